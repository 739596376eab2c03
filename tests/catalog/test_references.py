"""Fits from default starts, against Stata, EViews and statsmodels.

The data, and the figures of Stata and EViews, are those in statsmodels' own tests.
"""

import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import (
    SARIMAX,
    VARMAX,
    DynamicFactor,
    MarkovAutoregression,
    UnobservedComponents,
)
from statsmodels.tsa.statespace.tests.results import results_sarimax, results_varmax

import jaxtmm as tmm
from tests.support import KEY, close

with warnings.catch_warnings(action="ignore"):  # it has pytest marks of its own
    from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as hamilton

C = tmm.catalog
WPI = np.array(results_sarimax.wpi1_data)
AIRLINE = np.log(results_sarimax.air2_data)
GNP = np.array(hamilton.rgnp)
LUTKEPOHL = np.diff(np.log(results_varmax.lutkepohl_data), axis=0)[:75]


def agree(fitted, peer, names, order=slice(None), tolerance=1e-3):
    """From our estimates, statsmodels' Newton step is nil and its Hessian gives our errors."""
    ours, errors = (
        np.hstack([np.ravel(a[n]) for n in names])[order]
        for a in (fitted.params, fitted.standard_errors())
    )
    theirs = peer.smooth(ours, cov_type="approx")
    assert fitted.converged and fitted.num_parameters == len(ours)
    assert (np.abs(theirs.cov_params() @ peer.score(ours)) < 1e-3 * errors).all()
    close(errors / theirs.bse, np.ones_like(errors), tolerance)
    return theirs


def same_forecast(model, y, expected, tolerance=1e-6, **options):
    low, high = tmm.forecast(model, y, len(expected.predicted_mean), **options).interval(
        0.9, "observation"
    )
    close(np.hstack([low, high]), expected.conf_int(alpha=0.1), tolerance)


@pytest.mark.slow
@pytest.mark.ci
def test_wpi1_with_a_drift():
    fitted = tmm.fit(C.sarima((1, 1, 1), drift=True), WPI)
    assert abs(fitted.log_likelihood + 135.35131) < 1e-5
    names = [f"sarima.{name}" for name in ("drift", "ar", "ma", "variance")]
    agree(fitted, SARIMAX(np.diff(WPI), np.ones(123), order=(1, 0, 1)), names)
    peer = SARIMAX(WPI, np.arange(124), order=(1, 1, 1), use_exact_diffuse=True)
    found = peer.smooth(np.hstack([fitted.params[name] for name in names]))
    same_forecast(fitted.model, WPI, found.get_forecast(8, exog=np.arange(124, 132)))


@pytest.mark.parametrize("start", [(0.5, 0.1), (0.0, 0.0), (-0.9, 3.0)])
def test_an_arma_stays_one_from_any_start(start):
    y = np.diff(WPI) - 0.7498197
    fitted = tmm.fit(C.arma([start[0]], [start[1]]), y)
    assert fitted.converged and abs(fitted.log_likelihood + 135.35131) < 1e-5
    again = C.arma(*(fitted.params[f"arma.{name}"] for name in ("ar", "ma", "variance")))
    for name in ("transition", "transition_cov", "initial_cov"):
        close(getattr(fitted.model, name), getattr(again, name))


def airline(**values):
    return C.sarima((0, 1, 1), (0, 1, 1, 12), **values)


@pytest.mark.slow
@pytest.mark.ci
def test_the_airline_model():
    fitted = tmm.fit(airline(), AIRLINE)
    assert abs(fitted.log_likelihood - 244.69651) < 5e-5
    names = [f"sarima.{name}" for name in ("ma", "seasonal_ma", "variance")]
    orders = dict(order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))
    found = agree(fitted, SARIMAX(AIRLINE, **orders, simple_differencing=True), names)
    whole = SARIMAX(AIRLINE, **orders, use_exact_diffuse=True).smooth(found.params)
    same_forecast(fitted.model, AIRLINE, whole.get_forecast(18))
    for variance in (1.0, 10.0):
        other = tmm.fit(airline(ma=0.0, seasonal_ma=0.0, variance=variance), AIRLINE)
        close(np.hstack([other.params[name] for name in names]), found.params, 1e-6)


@pytest.mark.slow
@pytest.mark.ci
def test_the_vector_autoregression():
    fitted = tmm.fit(C.varmax(3, 1), LUTKEPOHL)
    assert fitted.converged and abs(fitted.log_likelihood - 587.84810) < 1e-4
    ar, root = fitted.params["varmax.ar"].ravel(), np.linalg.cholesky(fitted.params["varmax.cov"])
    found = VARMAX(LUTKEPOHL, order=(1, 0), trend="n").smooth(
        np.r_[ar, root[np.tril_indices(3)]], cov_type="approx"
    )
    close(ar, results_varmax.lutkepohl_var1["params"][:9], 1e-3)
    close(fitted.standard_errors()["varmax.ar"].ravel() / found.bse[:9], np.ones(9), 1e-3)
    same_forecast(fitted.model, LUTKEPOHL, found.get_forecast(4))


@pytest.mark.slow
@pytest.mark.ci
def test_the_dynamic_factor():
    fitted = tmm.fit(C.dynamic_factor(3, 1, 2), LUTKEPOHL)
    assert abs(fitted.log_likelihood - 594.09020) < 1e-4
    names = ["factors.loadings", "observation_var", "factors.ar"]
    found = agree(fitted, DynamicFactor(LUTKEPOHL, 1, 2), names)
    same_forecast(fitted.model, LUTKEPOHL, found.get_forecast(4))
    share = tmm.smooth(fitted.model, LUTKEPOHL).components()["factors"].mean
    close(share, np.outer(found.factors.smoothed[0], found.params[:3]))


@pytest.mark.slow
@pytest.mark.ci
def test_hamiltons_gnp():
    fitted = tmm.fit(C.markov_autoregression(2, 4), GNP)
    assert abs(fitted.log_likelihood + 181.26339) < 1e-5
    peer = MarkovAutoregression(GNP, 2, 4, switching_ar=False)
    found = agree(
        fitted, peer, ["chain.transition", "mean", "variance", "ar"], [0, 2, *range(4, 11)]
    )
    close(tmm.filter(fitted.model, GNP).regime_probs[4:], found.filtered_marginal_probabilities)
    close(tmm.smooth(fitted.model, GNP).regime_probs[4:], found.smoothed_marginal_probabilities)


@pytest.mark.slow
@pytest.mark.ci
def test_filardos_inputs_move_the_chain():
    table = pd.read_csv(Path(hamilton.__file__).with_name("results") / "mar_filardo.csv")
    y, lead = table["dlip"].to_numpy()[1:], table["dmdlleading"].to_numpy()[:-1]
    peer = MarkovAutoregression(y, 2, 4, switching_ar=False, exog_tvtp=np.c_[np.ones_like(y), lead])
    fitted = tmm.fit(C.markov_autoregression(2, 4, num_transition_inputs=1), y, inputs=lead)
    table, odds = np.asarray(fitted.params["chain.transition"]), fitted.params["odds"].ravel()
    rest = [fitted.params[name] for name in ("mean", "variance", "ar")]
    expected = peer.loglike(np.hstack([np.log(table[:, 0] / table[:, 1]), odds, *rest]))
    # statsmodels starts its chain four steps later, so that the first inputs differ.
    assert fitted.converged and abs(fitted.log_likelihood - expected) < 0.02
    assert fitted.log_likelihood > -586.5718 - 0.02


@pytest.mark.slow
@pytest.mark.ci
def test_a_structural_model_with_a_regressor():
    rng = np.random.default_rng(3)
    promo = 1.0 * (rng.random(138) < 0.3)
    parts = C.local_linear_trend(0.5, 0.02, 1.0, initial_cov=10.0) + C.seasonal(
        4, 0.3, initial_cov=10.0
    )
    y = np.asarray(tmm.simulate(parts, 130, key=KEY).observations[:, 0]) + 3 * promo[:130]
    fitted = tmm.fit(
        C.local_linear_trend() + C.seasonal(4) + C.regression(1), y, inputs=promo[:130]
    )
    names = "observation_var level_var slope_var seasonal.variance regression.coefficients".split()
    peer = UnobservedComponents(y, "lltrend", seasonal=4, exog=promo[:130], use_exact_diffuse=True)
    found = agree(fitted, peer, names)
    shares = tmm.smooth(fitted.model, y, inputs=promo[:130]).components()
    assert list(shares) == ["trend", "seasonal", "regression"]
    for name, theirs in [("trend", found.level), ("seasonal", found.seasonal)]:
        close(shares[name].mean[:, 0], theirs.smoothed, 1e-7)
        close(shares[name].cov[:, 0, 0], theirs.smoothed_cov, 1e-7)
    close(shares["regression"].mean[:, 0], found.params[-1] * promo[:130])
    same_forecast(fitted.model, y, found.get_forecast(8, exog=promo[130:]), inputs=promo)
    assert all(name in fitted.summary() for name in [*names, "uses up 5 observed"])


@pytest.mark.slow
def test_a_season_keeps_its_periods():
    start = C.local_level(0.01, 0.01) + C.seasonal(12, 0.01, harmonics=6)
    fitted = tmm.fit(start, AIRLINE)
    assert fitted.converged and fitted.num_parameters == 3
    assert (fitted.model.transition == start.transition).all()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("harmonics", "dtype"), [(4, np.float64), (6, np.float32)])
@pytest.mark.ci
def test_a_trend_and_harmonics_fit_co2(harmonics, dtype):
    y = tmm.datasets.co2().values
    with jax.enable_x64(dtype is np.float64):
        fitted = tmm.fit(C.local_linear_trend() + C.seasonal(52.18, harmonics=harmonics), dtype(y))
        assert fitted.converged
    season = [{"period": 52.18, "harmonics": harmonics}]
    peer = UnobservedComponents(y, "lltrend", freq_seasonal=season)
    names = "observation_var", "level_var", "slope_var", "seasonal.variance"
    ours = np.float64([fitted.params[name] for name in names])
    best = peer.fit(ours, method="nm", disp=False, maxiter=500, return_params=True)
    assert peer.loglike(best) - peer.loglike(ours) < 0.05
