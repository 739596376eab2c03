"""Channels with independent noises, which the filter collapses or takes one at a time."""

import jax
import numpy as np
import pytest

import jaxtmm as tmm
from benchmarks.problems import with_factors
from jaxtmm.compiler.expand import least_work
from jaxtmm.engine import passes
from jaxtmm.engine.scan import hoist
from jaxtmm.engine.series import Series
from jaxtmm.learning.objective import KernelObjective, ProblemSet
from jaxtmm.methods.kalman.collapse import CollapsedKalman
from tests.methods.test_kalman import check_filter, check_moments, check_smoother
from tests.oracles.dense import Dense, filtered
from tests.oracles.flat import eliminated
from tests.support import check_gradient, close, covariance, same

DIAGONAL = tmm.Kalman(diagonal_noise=True)


class Wide:
    """Two states seen by many channels with gaps. One channel has the `least` noise."""

    def __init__(self, channels=9, least=0.0):
        rng, self.dx, self.inputs = np.random.default_rng(0), 2, None
        self.arguments = dict(
            transition=0.5 * rng.normal(size=(2, 2)),
            transition_cov=covariance(rng, 2),
            observation=rng.normal(size=(channels, 2)),
            observation_cov=np.diag(
                np.where(np.arange(channels) == 3, least, rng.random(channels))
            ),
            observation_offset=rng.normal(size=channels),
            initial_mean=rng.normal(size=2),
            initial_cov=covariance(rng, 2),
        )
        self.model, self.dense = tmm.StateSpace(**self.arguments), Dense(self.arguments, 5)
        self.y = self.dense.draw(rng)[1]
        self.y[rng.random(self.y.shape) < 0.3] = np.nan


@pytest.mark.parametrize(
    "method",
    [
        None,
        pytest.param(tmm.Kalman(smoother="rts"), marks=pytest.mark.slow),
        pytest.param(tmm.Kalman(parallel=True), marks=pytest.mark.slow),
    ],
)
@pytest.mark.ci
def test_filter_and_smoother_equal_dense_conditioning(method):
    check_filter(Wide(), method, 1e-8)
    check_smoother(Wide(), method, 1e-8)


@pytest.mark.slow
@pytest.mark.ci
def test_a_diffuse_start_equals_dense_conditioning():
    case = Wide()
    dense, rest = eliminated(case.arguments, np.ones(2, bool), case.y)
    result, law = tmm.smooth(case.model.replace(diffuse=True), case.y), dense.given(rest)
    close(result.log_likelihood, law.log_likelihood)
    close(result.cov, law.moments(dense.hidden[:-1])[1])
    close(result.observation_mean, law.moments(dense.y)[0])
    close(result.observation_cov, law.moments(dense.y)[1])


def test_the_promise_holds_under_grad_and_a_broken_one_fails():
    case = Wide()
    check_gradient(lambda m: tmm.log_likelihood(m, case.y, method=DIAGONAL), case.model)
    correlated = case.model.replace(observation_cov=np.eye(9) + 0.1)
    with pytest.warns(RuntimeWarning, match="failed"):
        assert np.isnan(tmm.log_likelihood(correlated, case.y, method=DIAGONAL))


def test_the_work_of_a_step_is_linear_in_the_channels():
    def work(channels):
        case = Wide(channels)
        call = jax.make_jaxpr(
            lambda m, y: passes.series_log_likelihood(DIAGONAL, m, Series({"y": y}))
        )
        (loop,) = (e.params["loop"] for e in call(case.model, case.y).eqns if "loop" in e.params)
        return least_work(hoist(loop.forward)[1].jaxpr)

    assert work(100) < 10.5 * work(10)


def with_thin_steps(least):
    """A case in which one step has no channel, and another has fewer than there are states."""
    case = Wide(least=least)
    case.y[1] = case.y[2, 1:] = np.nan
    return case


@pytest.mark.parametrize("least", [0.5, 1e-10, 0.0])
def test_collapsed_channels_equal_dense_conditioning(least, methods):
    case, keep = with_thin_steps(least), ["mean", "cov"]
    law = case.dense.given(case.y)
    close(tmm.log_likelihood(case.model, case.y), law.log_likelihood)
    check_moments(
        case, tmm.filter(case.model, case.y, keep=keep), *filtered(case.dense, case.y), 1e-8
    )
    smoothed = tmm.smooth(case.model, case.y, keep=keep)
    check_moments(case, smoothed, *law.moments(case.dense.hidden[:-1]), 1e-8)
    # A channel with no noise cannot be weighted, so the channels are then taken in turn.
    assert [isinstance(method, CollapsedKalman) for method in methods] == [least > 0] * 3


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_a_ragged_batch_is_forecast_from_its_collapsed_channels(dtype, tolerance, methods):
    case, lengths = with_thin_steps(0.5), np.array([5, 3])
    model, y = jax.tree.map(lambda a: a.astype(dtype), (case.model, np.stack([case.y, -case.y])))
    found = tmm.forecast(model, y, 2, lengths=lengths)
    assert isinstance(methods[-1], CollapsedKalman) and found.mean.dtype == dtype
    state = tmm.filter(model, y, lengths=lengths).state
    same(found, tmm.forecast(model, None, 2, state=state), tolerance)


@pytest.mark.parametrize("alike", [False, True])
def test_a_fit_has_the_gradient_of_the_channels_in_turn(alike, monkeypatch):
    """Where two columns of H are alike, the gradient must still be able to part them."""
    case = with_thin_steps(0.5)
    model = case.model.replace(observation=np.ones((9, 2))) if alike else case.model
    free = {"observation": True, "transition": True, "observation_cov": np.eye(9, dtype=bool)}
    problems = tmm.fit(model, case.y, free=free, max_steps=0)._context.problems
    assert isinstance(problems.for_likelihood().problem.method, CollapsedKalman)
    theta = np.zeros((1, problems.problem.size))
    found = KernelObjective.of(problems)(theta)
    monkeypatch.setattr(ProblemSet, "for_likelihood", lambda self: self)
    jax.tree.map(close, found, KernelObjective.of(problems)(theta))


@pytest.mark.slow
@pytest.mark.ci
def test_a_wide_factor_model_starts_near_the_maximum_that_statsmodels_finds():
    from statsmodels.tsa.api import DynamicFactorMQ

    y = with_factors(110, 60) * np.geomspace(0.01, 100, 110)
    y[np.random.default_rng(0).random(y.shape) < 0.05] = np.nan
    fitted = tmm.fit(tmm.catalog.dynamic_factor(110, 2), y)
    options = dict(factor_multiplicities=2, idiosyncratic_ar1=False, standardize=False)
    peer = DynamicFactorMQ(y, factors=1, **options)
    found = peer.fit(disp=False, em_initialization=False, return_params=True)
    assert fitted.converged and fitted.num_parameters > 300
    assert -0.01 < fitted.log_likelihood - peer.loglike(found) < 1
    assert fitted.log_likelihood - fitted.history[0] < 10
