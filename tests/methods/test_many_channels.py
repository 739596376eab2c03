"""Channels with independent noises, which the filter takes one at a time."""

import jax
import numpy as np
import pytest

import jaxtmm as tmm
from jaxtmm.compiler.expand import least_work
from jaxtmm.engine import passes
from jaxtmm.engine.scan import hoist
from jaxtmm.engine.series import Series
from tests.methods.test_kalman import check_filter, check_smoother
from tests.oracles.dense import Dense
from tests.oracles.flat import eliminated
from tests.support import check_gradient, close, covariance

DIAGONAL = tmm.Kalman(diagonal_noise=True)


class Wide:
    """Two states seen by many channels with gaps. One channel has no noise."""

    def __init__(self, channels=9):
        rng, self.dx, self.inputs = np.random.default_rng(0), 2, None
        self.arguments = dict(
            transition=0.5 * rng.normal(size=(2, 2)),
            transition_cov=covariance(rng, 2),
            observation=rng.normal(size=(channels, 2)),
            observation_cov=np.diag(rng.random(channels) * (np.arange(channels) != 3)),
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
        (total,) = (e for e in call(case.model, case.y).eqns if "call_jaxpr" in e.params)
        loop = total.params["call_jaxpr"].eqns[-1].params["loop"]
        return least_work(hoist(loop.forward)[1].jaxpr)

    assert work(100) < 10.5 * work(10)
