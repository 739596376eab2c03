"""A diffuse start, against dense conditioning and least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxtmm as tmm
from tests.methods.test_kalman import FORMS, check_moments
from tests.oracles.flat import eliminated, least_squares
from tests.support import FAMILIES, KEY, Case, check_gradient, close, local_level, same

C = tmm.catalog
CO2 = tmm.datasets.co2().values[:, 0]
EVERY_FORM = {"plain": None} | {name: FORMS[name] for name in ("rts", "square_root", "parallel")}


def flat_case(family, seed=0, **options):
    """A random case whose first and third states are flat, and the y that its likelihood scores."""
    case = Case(family, seed, gaps=True, **options)
    flat = np.isin(np.arange(len(case.model.initial_mean)), (0, 2))
    case.model = case.model.replace(diffuse=flat)
    case.dense, rest = eliminated(case.arguments, flat, case.y, case.inputs, case.model.per_step)
    return case, rest


def check_smoothed(case, law, **options):
    """Smooth a case, and compare every field with the dense law."""
    smoothed, hidden = tmm.smooth(case.model, case.y, **options), case.dense.hidden
    check_moments(case, smoothed, *law.moments(hidden[:-1]), 1e-8)
    lags = np.array([law.cov(b, a) for a, b in zip(hidden, hidden[1:], strict=False)])
    close(smoothed.lag_one_cov, lags[:, : case.dx, : case.dx], 1e-8)
    close(smoothed.observation_mean, law.moments(case.dense.y)[0], 1e-8)
    close(smoothed.observation_cov, law.moments(case.dense.y)[1], 1e-8)
    close(smoothed.log_likelihood, law.log_likelihood, 1e-8)
    return smoothed


def cases():
    quick = {"plain": "correlated", "square_root": "pairwise-synchronous"}
    for form in EVERY_FORM:
        for family in FAMILIES if form == "plain" else ("classical", "pairwise-synchronous"):
            yield pytest.param(form, family, marks=[pytest.mark.slow] * (quick.get(form) != family))


@pytest.mark.parametrize(("form", "family"), list(cases()))
@given(seed=st.integers(0, 2**31), singular=st.booleans())
@pytest.mark.quick
@pytest.mark.ci
def test_every_form_equals_dense_conditioning(form, family, seed, singular):
    case, rest = flat_case(family, seed, singular=singular, per_step=True)
    options, law = dict(inputs=case.inputs, method=EVERY_FORM[form]), case.dense.given(rest)
    smoothed = check_smoothed(case, law, **options)
    filtered = tmm.filter(case.model, case.y, **options)
    close(filtered.mean[-1], smoothed.mean[-1], 1e-8)
    close(filtered.cov[-1], smoothed.cov[-1], 1e-8)


def test_posterior_samples_and_known_states():
    (case, rest), count = flat_case("classical"), 40_000
    paths = tmm.sample_posterior(case.model, case.y, count, key=KEY, inputs=case.inputs).states
    law, hidden = case.dense.given(rest), case.dense.hidden[:-1]
    cov = np.block([[law.cov(a, b) for b in hidden] for a in hidden])
    sd = np.sqrt(np.diag(cov))
    assert (np.abs(paths.mean(0) - law.moments(hidden)[0]).ravel() < 4.5 * sd / count**0.5).all()
    assert (abs(np.cov(paths.reshape(count, -1).T) - cov) < 6.5 * np.outer(sd, sd) / 200).all()
    x, y = np.array([1.0, 3.0, 2.0]), np.array([0.5, 2.0, 2.5])
    joint = tmm.log_likelihood(local_level(1.0, 1.0, diffuse=True), y, states=x)
    close(joint, jax.scipy.stats.norm.logpdf(np.r_[np.diff(x), y - x]).sum())


@pytest.mark.parametrize(
    "form",
    ["plain", *(pytest.param(f, marks=pytest.mark.slow) for f in ("square_root", "parallel"))],
)
@pytest.mark.ci
def test_gradient_matches_finite_differences(form):
    case, method = flat_case("classical", inputs=False)[0], EVERY_FORM[form]
    check_gradient(lambda m: tmm.log_likelihood(m, case.y, method=method), case.model)


@pytest.mark.slow
@pytest.mark.ci
def test_gradient_of_the_smoother_matches_finite_differences():
    case = flat_case("classical", inputs=False)[0]
    check_gradient(lambda m: tmm.smooth(m, case.y).mean.sum(), case.model)


def test_the_first_steps_are_the_limit_of_a_vague_start():
    y, model = CO2[:12], C.local_linear_trend(0.3, 0.1, 0.5) + C.seasonal(4, 0.2)
    peer = UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True)
    expected, result = peer.filter([0.5, 0.3, 0.1, 0.2]), tmm.filter(model, y)
    # Until the fifth step, the data settles only the state's effect on y.
    close(result.mean[4:], expected.filtered_state.T[4:])
    close(result.mean @ model.observation.T, expected.filtered_state.T @ model.observation.T)
    infinite = np.diagonal(expected.predicted_diffuse_state_cov)[:-1] > 1e-9
    assert (np.isinf(np.diagonal(result.predicted_cov, 0, 1, 2)) == infinite).all()
    assert not result.step_log_likelihood[:5].any() and np.isinf(result.innovation_cov[:5]).all()
    assert np.isnan(result.standardised_innovation[:5]).all()


@pytest.mark.parametrize(
    ("harmonics", "form"),
    [(4, "plain")]
    + [pytest.param(6, f, marks=pytest.mark.slow) for f in ("plain", "square_root", "parallel")],
)
@pytest.mark.ci
def test_trend_and_harmonics_on_co2_equal_generalised_least_squares(harmonics, form):
    model = C.local_linear_trend(0.05, 1e-6, 0.1) + C.seasonal(52.18, 1e-5, harmonics=harmonics)
    y, method = CO2[:600], EVERY_FORM[form]
    means, variances, height = least_squares(model, y)
    smoothed = tmm.smooth(model, y, method=method, keep=["mean", "cov"])
    close(smoothed.mean, means, 1e-8)
    close(np.diagonal(smoothed.cov, 0, 1, 2) / variances, np.ones_like(means), 1e-7)
    assert abs(smoothed.log_likelihood - height) < 1e-7
    close(tmm.filter(model, y, method=method, keep="mean").mean[-1], means[-1], 1e-8)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 2e-3)])
def test_a_level_and_yearly_harmonics_of_daily_data_equal_least_squares(dtype, tolerance):
    angles = np.outer(np.arange(800), [1, 2]) * 2 * np.pi / 365.25
    X = np.c_[np.ones(800), np.cos(angles), np.sin(angles)]
    y = X @ [10, 3, 1, -2, 0.5] + np.random.default_rng(0).normal(size=800)
    model = C.local_level(0.0, 1.0) + C.seasonal(365.25, 0.0, harmonics=2)
    result = tmm.smooth(jax.tree.map(dtype, model), dtype(y), keep="mean")
    close(result.mean @ model.observation[0], X @ np.linalg.lstsq(X, y)[0], tolerance)


def static_regression(X):
    d = X.shape[-1]
    return tmm.StateSpace(
        transition=np.eye(d, dtype=X.dtype),
        transition_cov=np.zeros((d, d), X.dtype),
        observation=tmm.PerStep(X[:, None]),
        observation_cov=1.0,
        diffuse=True,
    )


@pytest.mark.parametrize(
    ("dtype", "centre", "spread", "trend", "tolerance"),
    [
        (np.float32, 10, 0.5, 0, 1e-3),
        (np.float64, 1e6, 1, 0, 1e-7),
        (np.float64, 1.7e9, 0, 86400, 1e-9),
        (np.float64, 1.7e9, 0, 1, 1e-5),
        (np.float32, 1900, 0, 1, 2e-3),
    ],
    ids=["price", "large price", "days in Unix time", "seconds in Unix time", "year"],
)
def test_static_regression_equals_least_squares(dtype, centre, spread, trend, tolerance):
    rng = np.random.default_rng(0)
    x = dtype(centre + spread * rng.normal(size=(40, 120)) + trend * np.arange(120))
    unit, middle = np.float64(x).std(1, keepdims=True), np.float64(x).mean(1, keepdims=True)
    z = (x - middle) / unit
    y = dtype(3 + 2 * z + rng.normal(size=x.shape))
    models = tmm.PerSeries(jax.vmap(static_regression)(jnp.stack([np.ones_like(x), x], -1)))
    result, slope = tmm.smooth(models, y[..., None]), (z * y).mean(1, keepdims=True)
    every = np.ones_like(z)
    close(result.mean[..., 1] * unit, slope * every, tolerance)
    close(result.mean[..., 0] / (y.mean(1)[:, None] - slope * middle / unit), every, tolerance)
    close(result.cov[..., 1, 1] * unit**2 * 120, every, tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_collinear_regressors_leave_another_identified(dtype, tolerance):
    celsius, price, y = np.random.default_rng(0).normal(size=(3, 20, 60))
    celsius = 15 + 8 * celsius
    X = np.stack([np.ones_like(y), celsius, 1.8 * celsius + 32, 10 + price], -1)
    models = tmm.PerSeries(jax.vmap(static_regression)(dtype(X)))
    reduced = X[..., [0, 1, 3]]
    inverse = np.linalg.inv(reduced.mT @ reduced)
    for verb in (tmm.filter, tmm.smooth):
        result = verb(models, dtype(y[..., None]), keep=["mean", "cov"])
        variances = np.diagonal(result.cov[:, -1], 0, 1, 2)
        assert np.isinf(variances[:, :3]).all()
        close(variances[:, 3], inverse[:, 2, 2], tolerance)
        close(result.mean[:, -1, 3], (inverse @ reduced.mT @ y[..., None])[:, 2, 0], tolerance)


def test_a_start_that_would_leave_the_filter_unstable_is_forgotten():
    model = C.arma([], [2.0]).replace(diffuse=True)
    y = np.random.default_rng(0).normal(size=2000)
    result, proper = tmm.filter(model, y), tmm.filter(C.arma([], [2.0]), y)
    close(result.step_log_likelihood[50:], proper.step_log_likelihood[50:])


@pytest.mark.slow
def test_the_parallel_form_takes_a_late_direction_and_a_ragged_batch():
    rng, method = np.random.default_rng(0), tmm.Kalman(parallel=True)
    model = static_regression(np.c_[np.ones(80), np.arange(80) > 50])
    y, lengths = rng.normal(size=(3, 80, 1)), np.array([80, 60, 10])
    for verb in (tmm.filter, tmm.smooth):
        same(verb(model, y, lengths=lengths, method=method), verb(model, y, lengths=lengths))


class Remembering(tmm.AbstractMethod):
    def accepts(self, model):
        return True

    def init(self, model, datum):
        return model.initial_cov

    def step(self, model, carry, datum):
        return tmm.Step(carry, -(datum.y.sum() ** 2), {"cov": carry})


class Aware(Remembering):
    handles_diffuse = True


def test_a_method_of_your_own_must_say_that_it_handles_a_diffuse_start():
    with pytest.raises(ValueError, match="Remembering does not handle a diffuse.*handles_diffuse"):
        tmm.filter(C.local_level(1.0, 1.0), [1.0], method=Remembering())
    assert tmm.log_likelihood(C.local_level(1.0, 1.0), [2.0], method=Aware()) == -4
