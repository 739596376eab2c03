"""An input or a `PerStep` entry may be NaN where y is missing and nothing reads it."""

import jax
import numpy as np
import pytest

import jaxtmm as tmm
from tests.support import KEY, close, local_level, same

C = tmm.catalog
RNG = np.random.default_rng(0)
GAP = np.isin(np.arange(12), [0, 5, 6])
Y, U = np.where(GAP, np.nan, RNG.normal(size=12)), RNG.normal(size=12)
BLANK = np.where(GAP, np.nan, U)
REGRESSION = C.local_level(1.0, 2.0) + C.regression(1, coefficients=2.0)
MODELS = {
    "regression": REGRESSION,
    "drifting": C.local_level(1.0, 2.0) + C.regression(1, drift_var=0.1),
    "coloured": C.coloured_noise(REGRESSION, 0.5),
    "switching": C.markov_autoregression(
        2, 1, num_inputs=1, mean=[0, 1], ar=0.5, variance=1.0, coefficients=2.0
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_input_that_nothing_reads(name):
    model = MODELS[name]
    expected = tmm.log_likelihood(model, Y, inputs=U)
    close(tmm.log_likelihood(model, Y, inputs=BLANK), expected)
    names = ["regime_probs"] if name == "switching" else ["mean", "cov"]
    same(tmm.smooth(model, Y, inputs=BLANK), tmm.smooth(model, Y, inputs=U), names=names)


def test_what_would_need_the_input_is_nan_and_the_rest_is_not():
    for model in (REGRESSION, MODELS["drifting"]):
        found, expected = (tmm.smooth(model, Y, inputs=u) for u in (BLANK, U))
        close(found.observation_mean[:, 0], np.where(GAP, np.nan, Y))
        shares = found.components()
        close(shares["level"].mean, expected.components()["level"].mean)
        assert (np.isnan(shares["regression"].mean[:, 0]) == GAP).all()
    filtered = tmm.filter(REGRESSION, Y, inputs=BLANK)
    assert (np.isnan(filtered.predicted_observation[:, 0]) == GAP).all()


def test_fits_and_traced_gradients_ignore_it():
    # A level that moves keeps both variances off their boundary, where no fit quite arrives.
    y = Y + 2 * np.sin(np.arange(12) / 2)
    for optimizer in (None, tmm.EM()):
        fits = [tmm.fit(REGRESSION, y, inputs=u, optimizer=optimizer) for u in (BLANK, U)]
        close(fits[0].log_likelihood, fits[1].log_likelihood, 1e-6)
    slope = jax.jit(jax.grad(lambda m, y, u: tmm.log_likelihood(m, y, inputs=u)))
    found, expected = (slope(REGRESSION, Y, u) for u in (BLANK, U))
    close(found.observation_input, expected.observation_input)


def test_an_input_that_is_read_is_refused_or_fails():
    driven = local_level(transition_input=1.0)
    with pytest.raises(ValueError, match="input 0 at step 0.*carries the input on"):
        tmm.filter(driven, Y, inputs=BLANK)
    with pytest.raises(ValueError, match="at step 1. An input may be missing only where y is"):
        tmm.filter(REGRESSION, Y, inputs=np.roll(BLANK, 1))
    with pytest.raises(ValueError, match="step 2 of the forecast"):
        tmm.forecast(REGRESSION, Y, 2, inputs=[*BLANK, 1, np.nan])
    assert np.isnan(jax.jit(lambda u: tmm.log_likelihood(driven, Y, inputs=u))(BLANK))
    ahead = jax.jit(lambda u: tmm.forecast(REGRESSION, Y, 1, inputs=u))(np.r_[U, np.nan])
    assert np.isnan(ahead.observation_mean).all()


def two_sensors(variances):
    return tmm.StateSpace(
        transition=0.9,
        transition_cov=1.0,
        observation=[[1.0], [2.0]],
        observation_cov=tmm.PerStep([np.diag([1.0, v]) for v in variances]),
        initial_mean=0.0,
        initial_cov=1.0,
    )


def test_a_variance_of_a_channel_that_is_missing(tmp_path):
    y, blank, full = np.stack([U, Y], 1), two_sensors(BLANK**2), two_sensors(U**2)
    tmm.save(tmp_path / "model", blank)
    for method in (None, tmm.Kalman(square_root=True), tmm.Unscented()):
        found = tmm.smooth(tmm.load(tmp_path / "model"), y, method=method)
        same(found, tmm.smooth(full, y, method=method), names=["mean", "cov", "log_likelihood"])
    assert (np.isnan(found.observation_cov[:, 1, 1]) == GAP).all()
    fits = [tmm.fit(model, y, free=["transition_cov"]) for model in (blank, full)]
    close(fits[0].model.transition_cov, fits[1].model.transition_cov, 1e-6)
    with pytest.raises(ValueError, match="observation_cov: .*NaN at step 0 of series 1"):
        tmm.filter(blank, np.stack([y, y[:, ::-1]]))
    with pytest.raises(ValueError, match="simulation reads them all"):
        tmm.simulate(blank, 12, key=KEY)
    with pytest.raises(ValueError, match="transition_cov: expected finite"):
        local_level(tmm.PerStep(BLANK**2))
