"""Coefficients that are functions of past observations, against dense conditioning."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxtmm as tmm
from tests.oracles.dense import Dense
from tests.support import KEY, check_gradient, close, same

START = dict(initial_mean=np.array([0.3, -0.2]), initial_cov=np.eye(2))
FUNCTIONS = dict(
    transition=lambda past, u: 0.5 * jnp.tanh(past),
    transition_offset=lambda past, u: past[1] * u[0],
    transition_cov=lambda past, u: jnp.diag(1 + past[0] ** 2),
    observation=lambda past, u: jnp.cos(past),
    observation_offset=lambda past, u: 0.3 * past[0] + u[0],
    observation_cov=lambda past, u: jnp.diag(0.5 + jnp.abs(past[1])),
)


def problem(steps=6, horizon=1):
    """A model with every coefficient a function, data, and the linear model given that data."""
    rng = np.random.default_rng(0)
    y, u = rng.normal(size=(steps + 2, 2)), rng.normal(size=(steps + horizon, 1))
    model = tmm.ConditionallyLinear(**FUNCTIONS, **START, initial_past=y[1::-1], observation_dim=2)
    padded = np.vstack([y, np.zeros((horizon, 2))])
    arrays = {
        name: np.array([f(padded[n + ("trans" in name) :][1::-1], u[n]) for n in range(len(u))])
        for name, f in FUNCTIONS.items()
    }
    return model, y[2:], u, Dense(arrays | START, len(u), per_step=list(arrays))


@pytest.mark.parametrize(
    "method", [None, pytest.param(tmm.Kalman(square_root=True), marks=pytest.mark.slow)]
)
@pytest.mark.quick
@pytest.mark.ci
def test_every_verb_equals_dense_conditioning(method):
    model, y, u, dense = problem()
    law, options = dense.given(y), dict(inputs=u[:-1], method=method)
    filtered, smoothed = tmm.filter(model, y, **options), tmm.smooth(model, y, **options)
    means, covs = law.moments(dense.hidden[:6])
    close(filtered.log_likelihood, law.log_likelihood)
    close(filtered.mean[3], dense.given(y[:4]).mean(dense.hidden[3]))
    close(smoothed.mean, means)
    close(smoothed.cov, covs)
    ahead = tmm.forecast(model, y, 1, inputs=u, method=method)
    close(ahead.observation_mean[0], law.mean(dense.y[6]))
    close(ahead.observation_cov[0], law.cov(dense.y[6]))
    state = tmm.init(model, inputs=u[0], method=method)
    for n in range(6):
        state, estimate = tmm.step(model, state, y[n], inputs=u[n])
        close(estimate.mean, filtered.mean[n])


@pytest.mark.slow
@pytest.mark.ci
def test_batches_gradients_known_states_and_posterior_paths():
    model, y, u, dense = problem(horizon=0)
    ragged = tmm.smooth(model, np.stack([y, y]), inputs=u, lengths=np.array([6, 4]))
    close(ragged.mean[1, :4], dense.given(y[:4]).moments(dense.hidden[:4])[0])
    x = np.where(np.eye(6, 2), np.nan, y[::-1])
    close(tmm.log_likelihood(model, y, inputs=u, states=x), dense.given(y, x).log_likelihood)
    check_gradient(lambda pair: tmm.log_likelihood(*pair, inputs=u), (model, y))
    paths = tmm.sample_posterior(model, y, 20_000, key=KEY, inputs=u).states
    close(paths.mean(0), ragged.mean[0], 0.04)
    close(np.cov(paths[:, 2].T), ragged.cov[0, 2], 0.04)


def _latest(past, u):
    return past


def drifting(**changes):
    """An autoregression whose coefficient is the state."""
    arguments = dict(transition=0.9, transition_cov=0.02, observation=_latest, observation_cov=1.0)
    return tmm.ConditionallyLinear(**arguments | dict(initial_mean=0.0, initial_cov=0.1) | changes)


class Arch(eqx.Module):
    logs: jax.Array

    def __call__(self, past, u):
        return jnp.exp(self.logs[0]) + jnp.exp(self.logs[1]) * past


def _smoothed_square(past, y):
    return 0.5 * past + 0.5 * y[0] ** 2


def volatile(logs=(-1.0, -0.7), q=0.3):
    """The noise follows a weighted average of all the past squares."""
    return drifting(
        transition=0.5,
        transition_cov=q,
        observation=1.0,
        observation_cov=Arch(jnp.array(logs)),
        update=_smoothed_square,
        initial_past=1.0,
    )


def test_simulated_data_has_white_innovations_and_gives_the_parameters_back():
    drawn = tmm.simulate(volatile(), 1500, key=KEY, num_series=4)
    x, y = (np.asarray(a)[0, :, 0] for a in (drawn.states, drawn.observations))
    past = [1.0]
    for value in y[:-1]:
        past.append(0.5 * past[-1] + 0.5 * value**2)
    assert abs(np.var((y - x) / np.sqrt(np.exp(-1) + np.exp(-0.7) * np.array(past))) - 1) < 0.1
    fitted = tmm.fit(volatile((0.0, -2.0), 1.0), drawn.observations)
    assert fitted.converged and set(fitted.params) >= {"observation_cov.logs", "transition_cov"}
    assert fitted.num_parameters == 4 and fitted.diagnostics().jarque_bera_p.min() > 0.001
    errors = fitted.standard_errors()
    for name, truth in {
        "observation_cov.logs": [-1, -0.7],
        "transition": 0.5,
        "transition_cov": 0.3,
    }.items():
        assert (np.abs(fitted.params[name] - np.array(truth)) < 3 * errors[name]).all()


@pytest.mark.slow
def test_a_diffuse_start_equals_that_of_the_precomputed_model():
    y = tmm.datasets.fed_funds().values[:30, 0]
    shared = dict(transition=1.0, transition_cov=1e-3, observation_cov=0.5, diffuse=True)
    written = tmm.StateSpace(**shared, observation=tmm.PerStep(np.r_[2.0, y[:-1]]))
    model = drifting(**shared, initial_cov=None, initial_past=2.0)
    same(tmm.smooth(model, y), tmm.smooth(written, y))
    drawn = tmm.filter(model, y, method=tmm.RaoBlackwell(3), key=KEY)
    same(drawn, tmm.filter(written, y), names=["mean", "cov", "log_likelihood"])


def test_gaps_and_long_forecasts_name_the_method_that_takes_them():
    model, y = drifting(), np.array([1.0, np.nan, 0.5])
    with pytest.raises(ValueError, match="gap.*RaoBlackwell"):
        tmm.filter(model, y)
    with pytest.raises(ValueError, match="horizon.*one step only.*RaoBlackwell"):
        tmm.forecast(model, y[:1], 2)
    traced = jax.jit(tmm.filter)(model, y)
    assert traced.first_failure == 2 and np.isnan(traced.mean[2])
    with pytest.raises(ValueError, match=r"observation: expected it to return shape \(1, 1\)"):
        tmm.filter(drifting(lags=2), y[:1])
    with pytest.raises(ValueError, match="update: expected initial_past"):
        drifting(update=_smoothed_square)


@pytest.mark.slow
@pytest.mark.ci
def test_drawn_gaps_equal_integration_over_a_grid():
    model, grid = drifting(initial_cov=0.5, initial_past=1.0), np.linspace(-12, 12, 1201)
    y, method = np.array([1.5, np.nan, 2.0]), tmm.RaoBlackwell(50_000)
    filled = tmm.filter(model, np.where(np.isnan(y), grid[:, None], y)[..., None])
    weights = np.exp(filled.log_likelihood) * (grid[1] - grid[0])
    found = tmm.filter(model, y, method=method, key=KEY)
    close(found.log_likelihood, np.log(weights.sum()), 0.01)
    close(found.mean[2], weights @ filled.mean[:, 2] / weights.sum(), 0.01)
    first = filled.predicted_observation[0, 1, 0], filled.innovation_cov[0, 1, 0, 0] ** 0.5
    prior = norm.pdf(grid, *first) * (grid[1] - grid[0])
    means, variances = filled.predicted_observation[:, 2, 0], filled.innovation_cov[:, 2, 0, 0]
    ahead = tmm.forecast(model, y[:1], 2, method=method, key=KEY)
    close(ahead.observation_mean[1, 0], prior @ means, 0.02)
    close(
        ahead.observation_cov[1, 0, 0], prior @ (variances + means**2) - (prior @ means) ** 2, 0.03
    )
