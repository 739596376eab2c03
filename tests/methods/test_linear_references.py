"""The linear family against statsmodels, published values and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxtmm as tmm
from tests.support import FAMILIES, KEY, Case, check_gradient, close, local_level, same, slope

NILE = tmm.datasets.nile().values


def test_nile_reference_values():
    result, smoothed = tmm.filter(local_level(), NILE), tmm.smooth(local_level(), NILE)
    found = [
        result.log_likelihood,
        result.mean[-1, 0],
        result.cov[-1, 0, 0],
        smoothed.mean[0, 0],
        smoothed.cov[0, 0, 0],
    ]
    assert (
        np.abs(
            np.array(found) - [-641.585578, 798.370293, 4032.157942, 1111.220258, 4030.532767]
        ).max()
        < 1e-6
    )
    diffuse = tmm.smooth(local_level(diffuse=True), NILE)
    assert abs(diffuse.log_likelihood + 632.545625) < 1e-6
    assert abs(diffuse.mean[0, 0] - 1111.668319) < 1e-6


def test_a_classical_model_with_gaps_equals_statsmodels():
    case = Case("classical", steps=40, gaps=True, inputs=False)
    given, peer = case.arguments, KalmanSmoother(2, 3, tolerance=0)
    peer.bind(case.y.copy())
    names = dict(
        design="observation",
        obs_cov="observation_cov",
        transition="transition",
        state_cov="transition_cov",
    )
    for theirs, ours in (
        names | dict(obs_intercept="observation_offset", state_intercept="transition_offset")
    ).items():
        peer[theirs] = given[ours]
    peer["selection"] = np.eye(3)
    peer.initialize_known(given["initial_mean"], given["initial_cov"])
    expected, result, smoothed = (
        peer.smooth(),
        tmm.filter(case.model, case.y),
        tmm.smooth(case.model, case.y),
    )
    close(result.log_likelihood, expected.llf)
    close(result.mean, expected.filtered_state.T)
    close(result.cov, expected.filtered_state_cov.T)
    close(smoothed.mean, expected.smoothed_state.T)
    close(smoothed.cov, expected.smoothed_state_cov.T)


def test_trend_plus_season_on_co2_equals_statsmodels():
    y, period = tmm.datasets.co2().values, 365.25 / 7
    start = dict(initial_cov=100.0)
    trend = tmm.catalog.local_linear_trend(0.02, 1e-6, 0.08, initial_mean=[315, 0], **start)
    model = trend + tmm.catalog.seasonal(period, 1e-4, harmonics=2, **start)
    peer = UnobservedComponents(
        y, "lltrend", freq_seasonal=[{"period": period, "harmonics": 2}], loglikelihood_burn=0
    )
    peer.ssm.initialize_known(np.asarray(model.initial_mean), 100 * np.eye(6))
    expected, result = peer.smooth([0.08, 0.02, 1e-6, 1e-4]), tmm.smooth(model, y)
    assert np.isnan(y).sum() == 59
    close(result.log_likelihood, expected.llf, 1e-8)
    close(result.mean, expected.smoothed_state.T, 1e-8)
    close(result.cov[60:], expected.smoothed_state_cov.T[60:], 1e-8)


def test_diffuse_trend_with_a_leading_gap_equals_statsmodels():
    y = NILE[:30].copy()
    y[[0, 2]] = np.nan
    expected = UnobservedComponents(y, "lltrend", use_exact_diffuse=True).smooth([15000, 1400, 10])
    result = tmm.smooth(tmm.catalog.local_linear_trend(1400, 10, 15000), y)
    close(result.mean, expected.smoothed_state.T, 1e-8)
    close(result.cov, expected.smoothed_state_cov.T, 1e-8)
    close(result.log_likelihood, expected.llf_obs[4:].sum())


def test_arma_equals_statsmodels():
    y = (NILE - NILE.mean()) / 100
    expected = SARIMAX(y, order=(2, 0, 1), tolerance=0).loglike([0.5, 0.2, -0.3, 2.0])
    close(tmm.log_likelihood(tmm.catalog.arma([0.5, 0.2], [-0.3], 2.0), y), expected)


@pytest.mark.parametrize(
    "family",
    [pytest.param(f, marks=[pytest.mark.slow] * (f != "triplet-lagged")) for f in FAMILIES],
)
def test_gradient_matches_finite_differences(family):
    case = Case(family, gaps=True, per_step=True)
    check_gradient(
        lambda a: tmm.log_likelihood(a[0], case.y, inputs=a[1]), (case.model, case.inputs)
    )


def test_forward_mode_and_hessian_match_finite_differences():
    def height(p):
        model = tmm.Pairwise(
            state_dim=1,
            timing="lagged",
            transition=p[:4].reshape(2, 2),
            noise_cov=jnp.array([[1, p[4]], [p[4], 1]]),
            initial_mean=0.0,
            initial_cov=1.0,
        )
        return tmm.log_likelihood(model, [0.3, np.nan, -1.0, 0.5])

    point, gradient = jnp.array([0.5, 0.1, 1.0, 0.2, 0.3]), jax.jit(jax.grad(height))
    close(
        jax.jit(jax.jacfwd(height))(point),
        [slope(jax.jit(height), point, e) for e in np.eye(5)],
        1e-7,
    )
    close(jax.jit(jax.hessian(height))(point), [slope(gradient, point, e) for e in np.eye(5)], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        tmm.Kalman(),
        tmm.Kalman(smoother="rts"),
        tmm.Kalman(square_root=True),
        tmm.Kalman(parallel=True),
    ],
    ids=["plain", "rts", "square_root", "parallel"],
)
def test_gradient_of_the_smoother_matches_finite_differences(method):
    case = Case("pairwise-lagged", gaps=True, inputs=False)
    check_gradient(lambda m: tmm.smooth(m, case.y, method=method).mean.sum(), case.model)


def test_square_root_form_survives_float32_where_the_textbook_update_fails():
    H, R = np.array([[1, 1, 1], [1, 1, 1 + 2.0**-12]]), 2.0**-24 * np.eye(2)
    model = tmm.StateSpace(
        transition=np.eye(3),
        transition_cov=np.zeros((3, 3)),
        observation=H,
        observation_cov=R,
        initial_mean=np.zeros(3),
        initial_cov=np.eye(3),
    )
    y = np.ones((3, 2))
    reference = np.linalg.inv(np.eye(3) + 3 * H.T @ H * 2.0**24)
    P, narrow = np.eye(3, dtype=np.float32), np.float32(H)
    for _ in y:
        P = P - P @ narrow.T @ np.linalg.pinv(narrow @ P @ narrow.T + np.float32(R)) @ narrow @ P
    assert np.abs(P - reference).max() > 0.05
    result = tmm.filter(
        jax.tree.map(jnp.float32, model), np.float32(y), method=tmm.Kalman(square_root=True)
    )
    assert (
        result.cov.dtype == np.float32 and np.linalg.eigvalsh(np.float64(result.cov)).min() > -1e-7
    )
    close(result.cov[-1], reference, 1e-3)


@pytest.mark.parametrize("timing", ["lagged", "synchronous"])
def test_conversions_keep_the_law(timing):
    case, names = Case("classical", gaps=True, inputs=False), ["mean", "cov", "log_likelihood"]
    pairwise, expected = tmm.to_pairwise(case.model, timing=timing), tmm.filter(case.model, case.y)
    same(tmm.filter(pairwise, case.y), expected, names=names)
    augmented = tmm.filter(tmm.to_state_space(pairwise), case.y)
    close(augmented.mean[:, :3], expected.mean)
    close(augmented.log_likelihood, expected.log_likelihood)


def paper_example(transition=((0.5, 0.1), (1, 0))):
    return tmm.Pairwise(
        state_dim=1,
        timing="lagged",
        transition=transition,
        noise_cov=[[1, 0.3], [0.3, 1]],
        initial_mean=0.0,
        initial_cov=1.0,
    )


def test_structure_of_the_papers_example():
    assert not tmm.is_markov(paper_example())
    assert tmm.is_markov(paper_example([[0.5, 0], [1, 0.4]]))
    assert not tmm.is_markov(Case("triplet-lagged", inputs=False).model, "xy")
    model = paper_example()
    cov = tmm.stationary_law(model)[1]
    close(model.transition @ cov @ model.transition.T + model.noise_cov, cov)


def test_coloured_noise_has_the_stated_autocovariance():
    model = tmm.catalog.coloured_noise(local_level(0.0, 2.0, initial_cov=0.0), 0.6)
    y, lags = np.array([0.3, -1.0, 0.4, 2.0]), np.abs(np.subtract.outer(range(4), range(4)))
    close(
        tmm.log_likelihood(model, y),
        jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, 2 * 0.6**lags),
    )


def test_coefficients_may_depend_on_past_observations():
    y = np.random.default_rng(0).normal(size=12)
    previous = np.append(0, y[:-1])
    model = local_level(0.0, 1.0, observation=tmm.PerStep(previous), initial_cov=4.0)
    close(tmm.filter(model, y).mean[-1, 0], previous @ y / (previous @ previous + 1 / 4))


@pytest.mark.slow
def test_pairwise_filter_beats_the_fitted_classical_one():
    truth = paper_example([[0.3, 0.5], [1, -0.6]])
    train, test = (tmm.simulate(truth, 20_000, key=key) for key in jax.random.split(KEY))
    start, free = (
        local_level(1.0, 1.0, transition=0.5, initial_cov=1.0),
        ["transition", "observation"],
    )
    free += ["transition_cov", "observation_cov"]
    classical = tmm.fit(start, train.observations, states=train.states, free=free).model
    errors = [
        ((tmm.filter(m, test.observations).mean - test.states) ** 2).mean()
        for m in (truth, classical)
    ]
    assert errors[0] < 0.8 * errors[1]
    assert np.isfinite(ravel_pytree(classical)[0]).all()


def test_a_smoother_that_loses_its_digits_fails_the_series():
    def smoothed(initial_cov, dtype):
        model = tmm.catalog.local_linear_trend(0.05, 1e-6, 0.1, initial_cov=initial_cov)
        model += tmm.catalog.seasonal(52.18, 1e-5, harmonics=2, initial_cov=initial_cov)
        y = tmm.datasets.co2().values[:100]
        return jax.jit(tmm.smooth)(jax.tree.map(dtype, model), dtype(y))

    assert not smoothed(1e6, np.float32).ok
    narrow, wide = smoothed(None, np.float32), smoothed(None, np.float64)
    sd = np.sqrt(np.diagonal(wide.cov, 0, 1, 2))
    assert narrow.ok and (np.abs(narrow.mean - wide.mean) < 0.02 * sd).all()
