"""A fit with default arguments finds the right estimate, or says what it could not learn."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import jaxtmm as tmm
from tests.support import KEY, close

C = tmm.catalog
pytestmark = pytest.mark.filterwarnings("error:fit:RuntimeWarning")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def peer_height(y, order, start, trend=None):
    with warnings.catch_warnings(action="ignore"):
        return sm.tsa.SARIMAX(y, order=order, trend=trend).fit(start, disp=0, maxiter=500).llf


# --------------------------------------------------------------------------------------------------
# Starts.


@pytest.mark.parametrize(("ar", "every"), [(0.95, 3), (0.9, 2), (-0.9, 3)])
def test_an_autoregression_with_no_adjacent_values(ar, every):
    y = lfilter([1], [1, -ar], noise(550))[100:]
    y[np.arange(450) % every != every - 1] = np.nan
    fitted = tmm.fit(C.sarima((1, 0, 0)), y)
    assert fitted.log_likelihood > peer_height(y, (1, 0, 0), [ar, 1.0]) - 0.01
    assert abs(fitted.params["sarima.ar"][0] ** every - ar**every) < 0.1


def test_a_start_on_a_saddle_is_left():
    y = lfilter([1], [1, -0.95], noise(550))[100:]
    y[np.arange(450) % 3 != 2] = np.nan
    fitted = tmm.fit(C.sarima((1, 0, 0), ar=[0.0]), y, starts=1)
    assert fitted.params["sarima.ar"][0] == pytest.approx(0.934, abs=1e-3)


def test_a_quarterly_channel_of_a_monthly_factor_model():
    factor = lfilter([1], [1, -0.7], noise(600))
    y = factor[:, None] + lfilter([1], [1, -0.9], 0.5 * noise(600, 3, seed=1), axis=0)
    y[np.arange(600) % 3 != 2, 2] = np.nan
    fitted = tmm.fit(C.dynamic_factor(3, 1, error_order=1), y)
    close(fitted.params["factors.error_ar"][:, 0], np.full(3, 0.9), 0.05)


def test_an_arma_with_several_maxima():
    y = sm.datasets.sunspots.load_pandas().data.SUNACTIVITY.to_numpy()
    model = C.sarima((3, 0, 2)) + C.constant()
    assert tmm.fit(model, y).log_likelihood == pytest.approx(-1283.786, abs=1e-3)
    assert tmm.fit(model, y, starts=1).log_likelihood < -1300


def test_a_cycle_with_several_maxima():
    turn = 0.95 * np.exp(2j * np.pi / 25)
    y = lfilter([1], [1, -turn], noise(200, 2) @ [1, 1j]).real + 3 * noise(200, seed=1)
    fitted = tmm.fit(C.local_level() + C.cycle(), y)
    from_truth = tmm.fit(C.local_level(0.01, 9.0) + C.cycle(25.0, 0.95, 1.0), y, starts=1)
    assert fitted.log_likelihood > from_truth.log_likelihood - 0.01
    assert tmm.fit(C.local_level() + C.cycle(), y, starts=1).params["cycle.period"] < 10


@pytest.mark.parametrize("orders", [[(0, 1, 1), (0, 1, 1, 4)], [(4, 0, 0)]])
def test_a_model_with_one_maximum_keeps_one_start(orders):
    assert tmm.fit(C.sarima(*orders), noise(60))._context.starts == 1


@pytest.mark.parametrize("mean", [100.0, -1e4])
def test_an_input_with_a_mean(mean):
    A, b = np.array([[0.7, 0.1], [0, 0.8]]), np.array([2.0, 1.0])
    u, y = mean + 3 * noise(150, 1), noise(150, 2, seed=1)
    y[0] = np.linalg.solve(np.eye(2) - A, mean * b)
    for n in range(1, 150):
        y[n] += A @ y[n - 1] + b * u[n]
    least_squares = np.linalg.lstsq(np.c_[y[:-1], u[1:], np.ones(149)], y[1:])[0][2]
    fitted = tmm.fit(C.varmax(2, 1, num_inputs=1) + C.constant(num_channels=2), y, inputs=u)
    close(fitted.params["varmax.coefficients"][:, 0], least_squares, 1e-4)


# --------------------------------------------------------------------------------------------------
# What the data cannot identify.

SALES = 50 + np.cumsum(0.3 * noise(100)) + noise(100, seed=1)


@pytest.mark.parametrize(
    ("base", "past", "later"),
    [
        (C.local_level, np.full(100, 9.99), 7.99),
        (C.local_level, np.zeros(100), 1.0),
        (C.local_linear_trend, 2000 + np.arange(100) / 12, 0.0),
        (lambda: C.sarima((1, 0, 0)) + C.constant(), np.full(100, 9.99), 7.99),
    ],
    ids=["a fixed price", "a holiday that never came", "time beside a trend", "beside a constant"],
)
def test_an_input_that_shows_nothing_is_held_and_named(base, past, later):
    u = pd.DataFrame({"heat": noise(101, seed=2), "price": np.r_[past, later]})
    y = SALES + 2 * u.heat[:100].to_numpy()
    with pytest.warns(UserWarning, match="effect of input 'price'"):
        fitted = tmm.fit(base() + C.regression(2), y, inputs=u[:100])
    without = tmm.fit(base() + C.regression(1), y, inputs=u[["heat"]][:100])
    assert fitted.converged and "'price'" in fitted.message
    assert fitted.num_parameters == without.num_parameters
    ahead = tmm.forecast(fitted.model, y, 1, inputs=u)
    right = tmm.forecast(without.model, y, 1, inputs=u[["heat"]])
    close(ahead.observation_mean, right.observation_mean, 1e-4)


def test_an_input_is_held_series_by_series_and_under_jit():
    u = np.stack([np.full(100, 9.99), noise(100, seed=2)])[..., None]
    y = SALES[None, :, None] + 2 * u
    model = C.local_level() + C.regression(1)
    with pytest.warns(UserWarning, match="effect of input 0"):
        fitted = tmm.fit(tmm.PerSeries.repeat(model, 2), y, inputs=u)
    found = fitted.params["regression.coefficients"][:, 0]
    assert found[0] == 0 and found[1] == pytest.approx(2, abs=0.3)
    traced = jax.jit(lambda y, u: tmm.fit(model, y, inputs=u).params)(y[0], u[0])
    assert traced["regression.coefficients"][0] == 0


def test_a_drifting_coefficient_that_shows_nothing_has_an_endless_band():
    u = np.r_[np.full(100, 9.99), 7.99][:, None]
    model = C.local_level(0.1, 1.0) + C.regression(1, drift_var=0.0)
    ahead = tmm.forecast(model, SALES, 1, inputs=u)
    assert np.isinf(ahead.observation_cov).all()
    assert ahead.observation_mean[0, 0] == pytest.approx(SALES[-5:].mean(), abs=2)


@pytest.mark.parametrize(
    ("long", "short"),
    [((168, 7), (24, 1)), ((12, None), (4, 2)), ((12, None), (4, None))],
    ids=["a week and a day", "dummies and harmonics", "dummies twice"],
)
def test_a_repeated_harmonic_changes_nothing(long, short):
    y = 6 + np.cumsum(0.7 * noise(720)) + 2 * np.sin(2 * np.pi * np.arange(720) / short[0])
    differences = []
    for pair in (0.5, 0.01), (0.52, 1e-4), (0.1, 0.3):
        once = C.local_level(*pair) + C.seasonal(long[0], 0.0, harmonics=long[1])
        twice = once + C.seasonal(short[0], 0.0, harmonics=short[1])
        differences.append(tmm.log_likelihood(twice, y) - tmm.log_likelihood(once, y))
    assert np.ptp(differences) < 1e-6


def test_a_fit_names_a_repeated_harmonic():
    model = C.local_level() + C.seasonal(12, harmonics=3) + C.seasonal(4, harmonics=1, name="short")
    with pytest.warns(UserWarning, match="harmonic of short"):
        assert tmm.fit(model, SALES).converged


@pytest.mark.parametrize("orders", [[(0, 1, 1)], [(1, 0, 0), (0, 1, 0, 4)]])
def test_a_constant_beside_differences_is_refused(orders):
    with pytest.raises(ValueError, match="drift=True"):
        tmm.fit(C.sarima(*orders) + C.constant(), np.cumsum(2 + noise(100)))


def test_a_constant_beside_a_level_is_held_and_named():
    with pytest.warns(UserWarning, match="cannot tell constant.value"):
        fitted = tmm.fit(C.local_level() + C.constant(), SALES)
    close(fitted.log_likelihood, tmm.fit(C.local_level(), SALES).log_likelihood, 1e-7)


# --------------------------------------------------------------------------------------------------
# What a fit reports.


def test_a_fit_that_failed_warns_once():
    with pytest.warns(RuntimeWarning, match="fit: ") as heard:
        assert not tmm.fit(C.local_level() + C.seasonal(12), SALES[:8]).converged
    assert len(heard) == 1
    table = pd.DataFrame({"id": ["a", "b"] * 50, "t": np.arange(100) // 2, "y": SALES})
    panel = tmm.from_long(table, id="id", time="t", values="y")
    with pytest.warns(RuntimeWarning, match="2 of 2 series did not converge.*'a'.*'b'") as heard:
        tmm.fit(tmm.PerSeries.repeat(C.local_level(), 2), panel, max_steps=1)
    assert len(heard) == 1


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (C.sarima((4, 0, 0)), lambda e: lfilter([1], [1, -0.5, 0.3, -0.2, 0.1], e)[:, 100:]),
        (C.local_level(), lambda e: (e.cumsum(1) + noise(*e.shape, seed=1))[:, 100:]),
    ],
    ids=["AR(4)", "level"],
)
def test_ljung_box_rejects_one_true_model_in_twenty(model, y):
    fitted = tmm.fit(tmm.PerSeries.repeat(model, 1000), y(noise(1000, 300))[..., None])
    assert 0.035 < (fitted.diagnostics().ljung_box_p < 0.05).mean() < 0.07


@pytest.mark.parametrize("y", [np.full(8, np.nan), SALES[:8]], ids=["empty", "too young"])
def test_a_series_with_no_scored_step_has_no_criterion(y):
    both, lengths = tmm.pad([SALES, y])
    models = tmm.PerSeries.repeat(C.local_level() + C.seasonal(12), 2)
    with pytest.warns(RuntimeWarning, match="1 of 2 series"):
        fitted = tmm.fit(models, both, lengths=lengths)
    assert np.isnan(tmm.compare(fitted)["bic"]).tolist() == [False, True]


LUMPY = {
    "five lumps": np.bincount([10, 33, 70, 71, 120], [2, 5, 3, 4, 2], 140),
    "mostly zeros": np.where(
        (rng := np.random.default_rng(0)).random(200) < 0.8, 0, rng.poisson(30, 200)
    ),
}


@pytest.mark.parametrize("y", LUMPY.values(), ids=LUMPY)
def test_lumpy_counts(y):
    laplace = dict(method=tmm.Laplace())
    with pytest.warns(RuntimeWarning, match="negative binomial"):
        assert not tmm.fit(tmm.Generalized(C.local_level(), "poisson"), y, **laplace).converged
    fitted = tmm.fit(tmm.Generalized(C.local_level(), "negative_binomial"), y, **laplace)
    ahead = tmm.forecast(fitted.model, y, 7, **laplace).observation_mean[-1, 0]
    assert y.mean() / 2 < ahead < 2 * y.mean()


def test_counts_whose_level_truly_moves_are_not_called_lumpy():
    y = jax.random.poisson(KEY, np.exp(2 + np.cumsum(0.3 * noise(200))))
    assert tmm.fit(tmm.Generalized(C.local_level(), "poisson"), y, method=tmm.Laplace()).converged
