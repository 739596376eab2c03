"""Fixed-lag smoothing."""

import jax
import numpy as np
import pytest

import jaxtmm as tmm
from tests.matrix import MODELS
from tests.support import KEY, Case, check_gradient, close, local_level, same
from tests.tour import FAMILIES, observations

PAIRS = {
    "Triplet": None,
    "HiddenMarkov": None,
    "diffuse": tmm.Kalman(square_root=True),
    "StateSpace": tmm.Kalman(parallel=True),
    "ExactSwitching": tmm.Forward(parallel=True),
    "Switching": tmm.IMM(),
    "JumpSystem": tmm.IMM(tmm.Unscented()),
    "semi-Markov": None,
    "MarkovAutoregression": None,
    "ConditionallyLinear": None,
    "NonlinearTriplet": tmm.Unscented(),
    "NonlinearStateSpace": tmm.Extended(iterations=3),
    "Pairwise": tmm.ReducedKalman(),
    "Parametric": tmm.Robust(iterations=3),
    "Generalized": tmm.Laplace(),
}


@pytest.mark.parametrize(
    "family", [pytest.param(f, marks=[pytest.mark.slow] * (i > 1)) for i, f in enumerate(PAIRS)]
)
@pytest.mark.quick
def test_each_row_is_that_of_the_truncated_series(family):
    model, y, lengths = FAMILIES[family](), observations(family, 2)[:, :7], [7, 5]
    if family not in ("ExactSwitching", "ConditionallyLinear", "Pairwise"):
        y[0, 3] = np.nan
    found = tmm.smooth(model, y, lag=2, lengths=lengths, method=PAIRS[family])
    ends = [min(n + 3, length) for length in lengths for n in range(7)]
    whole = tmm.smooth(model, y.repeat(7, 0), lengths=ends, method=PAIRS[family])
    assert found.fields == whole.fields and found.ok.all()
    close(found.log_likelihood, whole.log_likelihood[6::7])
    for name in set(found.fields) - {"state", "ok", "first_failure", "log_likelihood"}:
        rows = getattr(whole, name)[np.arange(14), np.arange(14) % 7]
        if (name, family) != ("step_log_likelihood", "Generalized"):
            close(getattr(found, name), rows.reshape(2, 7, *rows.shape[1:]), 1e-8)


def test_rows_equal_dense_conditioning_from_no_lag_to_a_long_one():
    case = Case("correlated", per_step=True)
    for lag in 0, 50:
        found = tmm.smooth(case.model, case.y, inputs=case.inputs, lag=lag, keep=["mean"])
        laws = [case.dense.given(case.y[: n + lag + 1]) for n in range(6)]
        close(found.mean, np.array([law.mean(case.dense.hidden[n]) for n, law in enumerate(laws)]))


@pytest.mark.slow
def test_a_lagged_batch_shares_its_covariances_and_has_a_gradient():
    model, y = MODELS["StateSpace"](), observations("StateSpace")
    found = tmm.smooth(model, y, lag=3)
    assert found.compact("cov").shape[0] == 1
    close(found.mean[1], tmm.smooth(model, y[1], lag=3).mean)
    check_gradient(lambda m: tmm.smooth(m, y, lag=3).mean.sum(), model)


@pytest.mark.parametrize(
    "method",
    [tmm.Particle(20_000), pytest.param(tmm.Ensemble(20_000), marks=pytest.mark.slow)],
    ids=["particle", "ensemble"],
)
def test_draws_approach_the_exact_lagged_smoother(method):
    model, y = local_level(0.5, 1.0, initial_cov=1.0), observations("StateSpace", 2)
    y[0, 4] = np.nan
    options = dict(lag=3, lengths=[12, 8])
    found = tmm.smooth(model, y, method=method, key=KEY, **options)
    same(found, tmm.smooth(model, y, **options), 0.04, ["mean", "cov", "step_log_likelihood"])
    assert found.ok.all()
    assert tmm.filter(model, y, state=found.state).ok.all()


def test_the_memory_of_lagged_particles_is_free_of_the_length():
    model, method = local_level(0.5, 1.0, initial_cov=1.0), tmm.Particle(1000)

    def working_bytes(steps):
        run = jax.jit(lambda y: tmm.smooth(model, y, lag=5, method=method, key=KEY).mean)
        return run.lower(np.zeros(steps)).compile().memory_analysis().temp_size_in_bytes

    # A stored step would take 16,000 bytes. What grows is only the rows of the result.
    assert working_bytes(4000) - working_bytes(1000) < 3000 * 100


@pytest.mark.slow
def test_a_lag_too_long_for_the_particles_is_reported():
    model, y = local_level(0.5, 1.0, initial_cov=1.0), np.random.default_rng(0).normal(size=200)
    with pytest.warns(RuntimeWarning, match="particle smoother failed.*shorter lag"):
        found = tmm.smooth(model, y, lag=100, method=tmm.Particle(100), key=KEY)
    assert not found.ok and found.state.ok and found.ess[:100].max() < 10


def test_a_lag_must_be_a_count():
    with pytest.raises(ValueError, match="lag: expected at least 0"):
        tmm.smooth(local_level(), [1.0], lag=-1)
    with pytest.raises(TypeError, match="Ensemble smooths only with a lag"):
        tmm.smooth(local_level(), [1.0], method=tmm.Ensemble(5), key=KEY)
