"""The extended, linearised and unscented filters."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from tests.support import Case, as_nonlinear, close, same

pytestmark = pytest.mark.quick
METHODS = {
    "extended": tmm.Extended(),
    "unscented": tmm.Unscented(),
    "linearized": tmm.Linearized([0.3, -1.0, 2.0]),
}
QUICK = [
    ("extended", "triplet-lagged"),
    ("unscented", "pairwise-synchronous"),
    ("linearized", "classical"),
]


@pytest.mark.parametrize(
    ("name", "family"),
    [
        pytest.param(name, family, marks=[pytest.mark.slow] * ((name, family) not in QUICK))
        for name in METHODS
        for family in ("classical", "triplet-lagged", "pairwise-synchronous")
    ],
)
@pytest.mark.ci
def test_a_linear_model_gives_the_kalman_filter(name, family):
    case = Case(family, gaps=True, inputs=False)
    for verb in (tmm.filter, tmm.smooth):
        same(verb(as_nonlinear(case.model), case.y, method=METHODS[name]), verb(case.model, case.y))


def squared(**changes):
    arguments = dict(
        transition=lambda x, u: jnp.sin(x), transition_cov=0.1, observation=lambda x, u: x**2
    )
    return tmm.NonlinearStateSpace(
        **arguments | dict(observation_cov=0.5, initial_mean=1.0, initial_cov=0.3) | changes
    )


def test_extended_filter_equals_the_textbook_recursion():
    y, m, P, means = [1.4, 0.2, 0.9], 1.0, 0.3, []
    for value in y:
        gain = 2 * m * P / (4 * m * m * P + 0.5)
        m, P = m + gain * (value - m * m), P * (1 - 2 * m * gain)
        means.append(m)
        m, P = np.sin(m), np.cos(m) ** 2 * P + 0.1
    close(tmm.filter(squared(), y, method=tmm.Extended()).mean[:, 0], means)


def test_unscented_moments_of_a_square_are_exact():
    result = tmm.filter(squared(), [1.4], method=tmm.Unscented(kappa=2))
    variance = 4 * 0.3 + 2 * 0.3**2 + 0.5
    close(result.predicted_observation.item(), 1.3)
    close(result.innovation_cov.item(), variance)
    close(result.mean.item(), 1 + 0.6 / variance * 0.1)


@pytest.mark.parametrize("name", ["transition", "observation", "transition_cov"])
def test_a_callable_of_the_wrong_shape_is_named(name):
    with pytest.raises(ValueError, match=rf"{name}: expected it to return shape.*got \(3,\)"):
        tmm.filter(squared(**{name: lambda x, u: jnp.ones(3)}), [1.0], method=tmm.Extended())


def test_an_approximation_has_to_be_named():
    with pytest.raises(ValueError, match=r"no exact filter.*Extended\(\).*Unscented.*Particle"):
        tmm.filter(squared(), [1.0])
