"""The likelihood by differences and Chandrasekhar's recursions, against the Kalman filter's."""

import jax
import numpy as np
import pytest

import jaxtmm as tmm
from jaxtmm.learning.objective import CompiledObjective, KernelObjective, ProblemSet
from jaxtmm.methods.kalman.chandrasekhar import Chandrasekhar
from tests.oracles.flat import least_squares
from tests.support import close

C = tmm.catalog
MODELS = {
    "structural": lambda: C.local_linear_trend(0.5, 0.1, 1.0) + C.seasonal(4, 0.2),
    "with an ARMA": lambda: C.local_level(0.5, 0.2) + C.arma([0.6, 0.2], [0.3], 0.3),
    "noise-free SARIMA": lambda: C.sarima(
        (1, 1, 1), (1, 1, 0, 3), ar=0.4, ma=-0.3, seasonal_ar=0.5, variance=2.0, drift=0.1
    ),
    "stationary": lambda: (
        C.sarima((1, 0, 1), (1, 0, 0, 9), ar=0.4, ma=0.3, seasonal_ar=0.5, variance=2.0)
        + C.constant(1e4)
    ),
    "nested seasons": lambda: C.local_level(0.1, 1.0) + C.seasonal(2, 0.1) + C.seasonal(4, 0.3),
    "every harmonic": lambda: C.local_level(0.1, 1.0) + C.seasonal(5, 0.1, harmonics=2),
}


def ragged():
    """Series that are whole, start late, stop early, and are shorter than their differences."""
    y = 1e4 + np.random.default_rng(0).normal(size=(4, 40, 1)).cumsum(1)
    y[1, :7] = y[2, 31:] = np.nan
    return y, np.array([40, 35, 40, 2])


def by_kalman(model, y, **options):
    return tmm.filter(model, y, keep=[], **options).log_likelihood


@pytest.mark.parametrize("name", MODELS)
def test_a_ragged_batch_has_the_likelihood_of_the_kalman_filter(name, methods):
    model, (y, lengths) = MODELS[name](), ragged()
    found = tmm.log_likelihood(model, y, lengths=lengths)
    assert isinstance(methods[-1], Chandrasekhar)
    close(found, by_kalman(model, y, lengths=lengths), 1e-10)


@pytest.mark.quick
def test_it_equals_generalised_least_squares_where_every_state_is_fixed(methods):
    """Such differences have no power at all at the roots of their polynomial."""
    model = C.local_linear_trend(0.0, 0.0, 1.1) + C.seasonal(12, 0.0)
    y = np.random.default_rng(0).normal(size=400)
    close(tmm.log_likelihood(model, y), least_squares(model, y)[2], 1e-11)
    assert isinstance(methods[-1], Chandrasekhar)


def test_inputs_may_move_both_the_state_and_y(methods):
    rng = np.random.default_rng(0)
    model = MODELS["with an ARMA"]().replace(
        transition_input=rng.normal(size=(3, 2)),
        observation_input=rng.normal(size=(1, 2)),
        initial_mean=rng.normal(size=3),
    )
    y, u = rng.normal(size=30), rng.normal(size=(30, 2))
    found = tmm.log_likelihood(model, y, inputs=u)
    assert isinstance(methods[-1], Chandrasekhar)
    close(found, by_kalman(model, y, inputs=u))


def test_a_model_with_no_noise_rules_out_all_but_its_own_paths():
    model, line = C.local_linear_trend(0.0, 0.0, 0.0), 0.1 * np.arange(9)
    assert tmm.log_likelihood(model, line) == 0
    assert tmm.log_likelihood(model, line**2) == -np.inf


def test_whatever_it_would_get_wrong_is_left_to_the_kalman_filter(methods):
    y, trend, mixed = ragged()[0][0], C.local_linear_trend(0.5, 0.1, 1.0), MODELS["with an ARMA"]()
    narrow = jax.tree.map(lambda a: a.astype(np.float32), trend)
    for model, data in [
        (trend, np.where(np.arange(40)[:, None] == 20, np.nan, y)),
        (trend, np.tile(y, (50, 1))),
        (narrow, np.float32(y - 1e4)),
        (mixed.replace(initial_cov=np.eye(3)), y),
        (trend.replace(transition=[[1, 1], [0, 0.9]]), y),
        (trend.replace(transition=[[1, 1], [0, 0]]), y),
    ]:
        close(tmm.log_likelihood(model, data), by_kalman(model, data), 1e-6)
        assert isinstance(methods[-2], tmm.Kalman)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "with an ARMA")) for n in MODELS]
)
def test_a_fit_has_the_loss_and_gradient_of_the_kalman_filter(name, monkeypatch):
    y, lengths = ragged()
    problems = tmm.fit(MODELS[name](), y, lengths=lengths, max_steps=0)._context.problems
    assert isinstance(problems.for_likelihood().problem.method, Chandrasekhar)
    theta = 0.1 * np.random.default_rng(0).normal(size=(1, problems.problem.size))
    found = (KernelObjective.of(problems) or CompiledObjective(problems))(theta)
    monkeypatch.setattr(ProblemSet, "for_likelihood", lambda self: self)
    expected = (KernelObjective.of(problems) or CompiledObjective(problems))(theta)
    jax.tree.map(close, found, expected)


def test_a_fit_that_moves_the_start_away_from_its_long_run_law_does_without_it():
    model = MODELS["stationary"]().replace(initial_mean=np.zeros(10))
    fitted = tmm.fit(model, ragged()[0][0], free=["transition_cov"], max_steps=0)
    assert isinstance(fitted._context.problems.for_likelihood().problem.method, tmm.Kalman)
