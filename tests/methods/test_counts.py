"""`Generalized` models, and Laplace's approximation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxtmm as tmm
from tests.oracles.grid import count_smoother
from tests.support import KEY, check_gradient, close, local_level, same, slope

C, LAPLACE = tmm.catalog, tmm.Laplace()
FAMILIES = {
    "poisson": (dict(exposure=2.0), lambda link: stats.poisson(2 * np.exp(link))),
    "binomial": (dict(trials=6), lambda link: stats.binom(6, special.expit(link))),
    "negative_binomial": (
        dict(dispersion=3.0),
        lambda link: stats.nbinom(3, 3 / (3 + np.exp(link))),
    ),
}
EACH = [pytest.param(name, marks=[pytest.mark.slow] * (name != "poisson")) for name in FAMILIES]


def autoregressive(family):
    link = local_level(
        0.18, 1.0, transition=0.8, transition_offset=0.06, initial_mean=0.3, initial_cov=0.5
    )
    return tmm.Generalized(link, family, **FAMILIES[family][0])


@functools.cache
def counts(family, steps=40):
    y = np.array(tmm.simulate(autoregressive(family), steps, key=KEY).observations)
    y[[3, 17]] = np.nan
    return y


def by_newton(log_mass, precision, mean):
    """The mode, the covariance there and the log of Laplace's integral, from dense matrices."""
    link, h = mean.copy(), 1e-2
    for _ in range(40):
        f = [log_mass(link + k * h) for k in range(-3, 4)]
        first = np.array([-1, 9, -45, 0, 45, -9, 1]) @ f / (60 * h)
        second = np.array([2, -27, 270, -490, 270, -27, 2]) @ f / (180 * h * h)
        curvature = precision - np.diag(second)
        link += np.clip(np.linalg.solve(curvature, first - precision @ (link - mean)), -1, 1)
    height = log_mass(link).sum() - (link - mean) @ precision @ (link - mean) / 2
    return link, np.linalg.inv(curvature), height - np.linalg.slogdet(curvature)[1] / 2


@pytest.mark.parametrize("family", EACH)
@pytest.mark.quick
@pytest.mark.ci
def test_laplace_equals_the_dense_computation(family):
    model, y, law = autoregressive(family), counts(family)[:, 0], FAMILIES[family][1]
    precision = np.linalg.inv(0.5 * 0.8 ** np.abs(np.subtract.outer(*[np.arange(40)] * 2)))
    mode, cov, height = by_newton(
        lambda link: np.nan_to_num(law(link).logpmf(y)), precision, np.full(40, 0.3)
    )
    found = tmm.smooth(model, y, method=LAPLACE)
    close(found.link_mean[:, 0], mode, 1e-7)
    close(found.cov[:, 0, 0], np.diag(cov), 1e-7)
    close(found.log_likelihood, height + np.linalg.slogdet(precision)[1] / 2, 1e-7)
    close(found.step_log_likelihood.sum(), found.log_likelihood)
    close(tmm.log_likelihood(model, y, method=LAPLACE), found.log_likelihood)

    z, weights = np.polynomial.hermite_e.hermegauss(60)
    at_gap, weights = law(mode[3] + cov[3, 3] ** 0.5 * z), weights / weights.sum()
    mean = weights @ at_gap.mean()
    close(found.observation_mean[3, 0], mean, 1e-6)
    variance = weights @ (at_gap.var() + (at_gap.mean() - mean) ** 2)
    close(found.observation_cov[3, 0, 0], variance, 1e-6)


@pytest.mark.parametrize("family", EACH)
@pytest.mark.ci
def test_importance_weights_reach_the_grid_filter(family):
    model, y, law = autoregressive(family), counts(family), FAMILIES[family][1]
    height, mean, variance = count_smoother(
        lambda grid: np.nan_to_num(law(grid).pmf(y), nan=1), 0.3, 0.8, 0.18
    )
    found = tmm.smooth(model, np.stack([y] * 16), method=tmm.Laplace(4000), key=KEY)
    heights = np.asarray(found.log_likelihood)
    error = heights.std(ddof=1) / 4
    assert abs(heights.mean() - height) < 3 * error < 0.02
    assert abs(tmm.log_likelihood(model, y, method=LAPLACE) - height) > 3 * error
    close(found.mean[..., 0].mean(0), mean, 0.01)
    close(found.cov[..., 0, 0].mean(0), variance, 0.01)
    filled = law(np.linspace(-8, 8, 801) * variance[3] ** 0.5 + mean[3]).mean()
    near = stats.norm.pdf(np.linspace(-8, 8, 801))
    close(found.observation_mean[:, 3, 0].mean(), np.average(filled, weights=near), 0.02)
    assert 1000 < found.ess.min() and found.ess.max() < 4000


@pytest.mark.slow
@pytest.mark.ci
def test_particles_and_posterior_paths_agree_with_the_grid():
    model, y = autoregressive("poisson"), counts("poisson")
    law = FAMILIES["poisson"][1]
    height, mean, _ = count_smoother(lambda g: np.nan_to_num(law(g).pmf(y), nan=1), 0.3, 0.8, 0.18)
    found = tmm.smooth(model, y, method=tmm.Particle(4000, "auxiliary"), key=KEY)
    assert abs(found.log_likelihood - height) < 0.25
    close(found.mean[:, 0], mean, 0.06)
    paths = tmm.sample_posterior(model, y, 10_000, method=tmm.Laplace(20_000), key=KEY).states
    close(paths.mean(0)[:, 0], mean, 0.02)
    close(tmm.log_likelihood(model, y, method=tmm.Laplace(20_000), key=KEY), height, 2e-4)


@pytest.mark.slow
def test_first_and_second_derivatives():
    y = counts("negative_binomial")

    def height(theta, **options):
        link = C.local_level(jnp.exp(theta[0])) + C.seasonal(3, jnp.exp(theta[1]))
        model = tmm.Generalized(link, "negative_binomial", dispersion=16 * jnp.exp(theta[2]))
        return tmm.log_likelihood(model, y, **{"method": LAPLACE} | options)

    point, direction = jnp.array([-2.0, -3.0, 0.0]), np.array([0.3, -1.0, 0.7])
    value, gradient = jax.jit(height), jax.jit(jax.grad(height))
    close(gradient(point) @ direction, slope(value, point, direction, 1e-3), 1e-6)
    curve = jax.jit(lambda p: jax.jvp(jax.grad(height), (p,), (direction,))[1])(point)
    close(curve, slope(gradient, point, direction, 1e-3), 1e-5)


@pytest.mark.slow
def test_the_corrected_likelihood_has_a_gradient():
    y, method = counts("binomial"), tmm.Laplace(20)

    def height(link):
        model = tmm.Generalized(link, "binomial", trials=6)
        return tmm.log_likelihood(model, y, method=method, key=KEY)

    check_gradient(height, autoregressive("binomial").linear_model)


def test_the_filter_looks_only_back_and_its_state_is_the_smoother_s():
    model, y = autoregressive("poisson"), counts("poisson")
    found, whole = (verb(model, y, method=LAPLACE) for verb in (tmm.filter, tmm.smooth))
    same(found, whole, names=["log_likelihood", "step_log_likelihood"])
    m, P = 0.3, 0.5
    for n, value in enumerate(y[:, 0]):
        close(found.predicted_observation[n, 0], 2 * np.exp(m + P / 2))
        mode, cov, _ = by_newton(
            lambda link, k=value: np.nan_to_num(stats.poisson.logpmf(k, 2 * np.exp(link))),
            np.array([[1 / P]]),
            np.array([m]),
        )
        close(found.mean[n], mode, 1e-7)
        m, P = 0.8 * mode[0] + 0.06, 0.64 * cov[0, 0] + 0.18
    ahead = tmm.forecast(model, None, 2, state=found.state)
    close(ahead.link_mean[0], 0.8 * whole.mean[-1] + 0.06)
    same(ahead, tmm.forecast(model, y, 2, method=LAPLACE))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_forecast_moments_are_those_of_drawn_paths(family):
    link = C.varmax(2, ar=0.7 * np.eye(2), cov=[[0.2, 0.15], [0.15, 0.2]])
    model, y = tmm.Generalized(link, family, **FAMILIES[family][0]), np.array([[1.0, 4.0]] * 3)
    ahead = tmm.forecast(model, y, 2, method=LAPLACE)
    paths = tmm.sample_forecast(model, y, 2, 200_000, method=LAPLACE, key=KEY).observations
    close(paths.mean(0), ahead.observation_mean, 0.01)
    close(np.cov(paths[:, 1].T), ahead.observation_cov[1], 0.03)


def test_a_diffuse_constant_is_the_log_of_the_average():
    y = np.array([3.0, 0.0, 5.0, 0.0, 2e6])
    exposure = np.array([1.0, 0.0, 2.0, 0.5, 1e6])
    model = tmm.Generalized(C.local_level(0.0, 9.0), exposure=tmm.PerStep(exposure))
    found = tmm.smooth(model, y, method=LAPLACE)
    close(found.mean, np.full((5, 1), np.log(y.sum() / exposure.sum())))
    close(found.cov, np.full((5, 1, 1), 1 / y.sum()))


@pytest.mark.parametrize("name", ["exposure", pytest.param("trials", marks=pytest.mark.slow)])
def test_a_missing_count_needs_no_exposure_or_trials(name):
    def built(*values):
        family = "poisson" if name == "exposure" else "binomial"
        return tmm.Generalized(C.local_level(0.1), family, **{name: tmm.PerStep(values)})

    blank, y = built(4, np.nan, 5), [1, np.nan, 3]
    found, known = (tmm.smooth(m, y, method=LAPLACE) for m in (blank, built(4, 7, 5)))
    same(found, known, names=["log_likelihood", "link_mean", "link_cov"])
    assert np.isnan(found.observation_mean[1]) and np.isnan(found.observation_cov[1])
    with pytest.raises(ValueError, match=f"{name}: expected finite values, got NaN at step 1"):
        tmm.smooth(blank, [1, 2, 3], method=LAPLACE)


def weekly(steps, size, rng):
    level = 1.5 + np.cumsum(rng.normal(0, 0.08, (size, steps)), 1)
    season, promo = 0.5 * np.sin(2 * np.pi * np.arange(steps) / 7), rng.random((steps, 1)) < 0.2
    rate = np.exp(level + season + 0.6 * promo[:, 0])
    return rng.negative_binomial(8, 8 / (8 + rate))[..., None].astype(float), promo * 1.0, season


@pytest.mark.slow
def test_a_ready_made_model_is_fitted_from_nothing():
    y, promo, season = weekly(350, 8, np.random.default_rng(0))
    y[:, 100], promo[100] = np.nan, np.nan
    link = C.local_level() + C.seasonal(7, 0.0) + C.regression(1)
    start = tmm.Generalized(link, "negative_binomial")
    with pytest.raises(ValueError, match="no value for level_var.*dispersion"):
        tmm.filter(start, y, inputs=promo, method=LAPLACE)
    lengths = [350] * 7 + [300]
    fitted = tmm.fit(start, y, inputs=promo, lengths=lengths, method=LAPLACE)
    assert fitted.converged and "observation_var" not in fitted.params
    errors = fitted.standard_errors()
    for name, truth in {
        "level_var": 0.0064,
        "dispersion": 8,
        "regression.coefficients": 0.6,
    }.items():
        assert abs(fitted.params[name] - truth) < 3 * errors[name] < truth
    smoothed = tmm.smooth(fitted.model, y, inputs=promo, lengths=lengths, method=LAPLACE)
    close(smoothed.log_likelihood.sum(), fitted.log_likelihood)
    parts = smoothed.components()
    close(parts["seasonal"].mean[0, :, 0], season, 0.15)
    close(sum(part.mean for part in parts.values()), smoothed.link_mean)
    assert np.isnan(smoothed.link_mean[:, 100]).all()
    assert abs(np.nanstd(fitted.diagnostics().standardised_innovation) - 1) < 0.1


@pytest.mark.slow
def test_a_table_of_counts_is_fitted_series_by_series_and_saved(tmp_path):
    y = np.random.default_rng(0).binomial(20, special.expit(np.sin(np.arange(60) / 9)), (3, 60))
    rows = [list("abc"), pd.date_range("2024-01-01", periods=60)]
    table = pd.MultiIndex.from_product(rows, names=["id", "day"]).to_frame(index=False)
    panel = tmm.from_long(table.assign(y=y.ravel()), id="id", time="day", freq="D")
    start = tmm.Generalized(C.local_level(), "binomial", trials=20)
    fitted = tmm.fit(tmm.PerSeries.repeat(start, 3), panel, method=LAPLACE)
    alone = tmm.fit(start, y[1], method=LAPLACE)
    close(fitted.params["level_var"][1], alone.params["level_var"], 1e-5)
    tmm.save(tmp_path / "model", fitted.model)
    frame = tmm.forecast(tmm.load(tmp_path / "model"), panel, 3, method=LAPLACE).to_frame(0.9)
    close(
        frame.loc["b", "link_mean_y"],
        tmm.forecast(alone.model, y[1], 3, method=LAPLACE).mean[:, 0],
        1e-5,
    )
    assert (frame.link_lower_y < frame.link_upper_y).all()
    close(alone.model.replace(level_var=0.5).transition_cov, [[0.5]])


@pytest.mark.slow
def test_large_counts_keep_their_likelihood_in_float32():
    y = np.round(1e6 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 50))))
    model = tmm.Generalized(C.local_level(1e-4))
    wide = tmm.log_likelihood(model, y, method=LAPLACE)
    with jax.enable_x64(False):
        narrow = tmm.log_likelihood(tmm.Generalized(C.local_level(1e-4)), y, method=LAPLACE)
    assert narrow.dtype == np.float32 and abs(float(narrow) - float(wide)) < 0.02


def test_counts_without_a_mode_fail_alone():
    y = np.array([[0.0] * 6, [0, 0, 1, 0, 0, 0]])[..., None]
    with pytest.warns(RuntimeWarning, match="1 of 2 series.*no most probable path.*initial_cov"):
        found = tmm.smooth(tmm.Generalized(C.local_level(0.1)), y, method=LAPLACE)
    assert found.ok.tolist() == np.isfinite(found.log_likelihood).tolist() == [False, True]
    with pytest.warns(RuntimeWarning, match="no most probable path"):
        assert np.isnan(
            tmm.log_likelihood(tmm.Generalized(C.local_level(0.1)), y[0], method=LAPLACE)
        )


def test_what_is_no_count_is_refused():
    link = C.local_level(0.1)
    for y, options in ([1.5], {}), ([-1.0], {}), ([2.0], dict(family="binomial")):
        with pytest.raises(ValueError, match="y: expected counts"):
            tmm.smooth(tmm.Generalized(link, **options), y, method=LAPLACE)
    for options, words in [
        (dict(family="gamma"), "family: expected 'poisson'"),
        (dict(trials=3), "trials: expected None"),
        (dict(family="binomial", trials=2.5), "trials: expected whole"),
        (dict(exposure=-1.0), "exposure: expected non-negative"),
        (dict(exposure=[1.0, 2.0]), r"exposure: expected shape \(1,\)"),
        (dict(family="negative_binomial", dispersion=0.0), "dispersion: expected positive"),
    ]:
        with pytest.raises(ValueError, match=words):
            tmm.Generalized(link, **options)
    with pytest.raises(ValueError, match=r"no exact filter. Choose among Laplace\(\), Particle"):
        tmm.filter(tmm.Generalized(link), [1.0])
