"""Parameters that are not valid: an error if they are concrete, and no finite number if traced."""

import dataclasses
from contextlib import nullcontext

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from jaxtmm.models.constraints import check_contents, is_invalid
from tests.matrix import MODELS
from tests.support import KEY, close, compilations, local_level
from tests.tour import FAMILIES, options

pytestmark = pytest.mark.quick
C, Y = tmm.catalog, np.array([1.0, 0, 2, 1])
LEFT_TO_RIGHT = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]


def hidden(table, emission):
    return tmm.HiddenMarkov(chain=tmm.MarkovChain(transition=table), emission=emission)


def pair(a):
    return jnp.array([[1, a], [a, 1]])


def two_states(Q):
    return local_level(
        Q, transition=jnp.eye(2), observation=[[1, 0]], initial_mean=[0, 0], initial_cov=jnp.eye(2)
    )


POISSON = tmm.emissions.Poisson
# A model of one number, a valid value of it, and one that is not.
BUILDERS = {
    "a variance": (lambda a: C.local_level(30000.0, a), 1000, -1000),
    "a term of a valid sum": (lambda a: C.local_level(1.0, a) + C.seasonal(2, 1.0, 5.0), 1, -1e-9),
    "a state that y never shows": (lambda a: two_states(jnp.diag(jnp.array([1, a]))), 1, -1),
    "a correlation": (lambda a: two_states(pair(a)), 1, 1.001),
    "symmetry": (lambda a: two_states(jnp.array([[1, a], [0.5, 1]])), 0.5, 0.4),
    "cross_cov": (lambda a: local_level(1.0, 1.0, cross_cov=a), 0.9, 1.1),
    "replace": (lambda a: C.local_level(1.0, 1.0).replace(level_var=a), 1, -0.1),
    "a time step": (lambda a: C.constant_velocity(0.0, 1.0, dt=a), 1, -1),
    "a cycle's period": (lambda a: C.cycle(a, 0.5, 1.0), 5, 1.5),
    "a stationary start": (lambda a: C.arma([a], variance=1.0, observation_var=9.0), 0.5, 1.5),
    "coloured noise": (lambda a: C.coloured_noise(C.local_level(9.0, 1.0), a), 0.5, 1.1),
    "a sum of probabilities": (lambda a: hidden([[a, 0.5]] * 2, POISSON(rate=[1, 2])), 0.5, 0.6),
    "a probability": (lambda a: hidden([[a, 1 - a]] * 2, POISSON(rate=[1, 2])), 0.5, -0.1),
    "a rate": (lambda a: hidden([[0.5, 0.5]] * 2, POISSON(rate=[a, 2])), 1, -1),
    "a marker": (lambda a: tmm.Parametric(two_states, tmm.covariance(pair(a))), 0.5, 2),
}


QUICK = (
    "a variance",
    "a term of a valid sum",
    "a state that y never shows",
    "a sum of probabilities",
)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in BUILDERS]
)
def test_under_jit_the_likelihood_is_finite_only_for_a_valid_value(name):
    build, valid, invalid = BUILDERS[name]
    height = jax.jit(lambda a: tmm.log_likelihood(build(a), Y))
    assert np.isfinite(height(float(valid))) and np.isnan(height(float(invalid)))
    with pytest.raises(ValueError, match="expected"):
        build(float(invalid))


NOISES = {
    "Triplet": lambda m: m.noise_cov,
    "Switching": lambda m: m.noise_cov,
    "ConditionallyLinear": lambda m: m.observation_cov,
    "MarkovAutoregression": lambda m: m.variance,
    "NonlinearStateSpace": lambda m: m.transition_cov,
    "HiddenMarkov": lambda m: m.chain.transition,
}


@pytest.mark.slow
@pytest.mark.parametrize("family", NOISES)
def test_a_leaf_that_was_changed_is_checked_too(family):
    model = FAMILIES[family]()
    edited = eqx.tree_at(NOISES[family], model, -0.01 * NOISES[family](model))
    run = jax.jit(lambda m: tmm.filter(m, Y, keep=[], **options(family)))
    assert run(model).ok and not run(edited).ok and np.isnan(run(edited).log_likelihood)
    with pytest.raises(ValueError, match="was changed after the model was built"):
        tmm.filter(edited, Y, **options(family))


def test_a_gradient_without_jit_compiles_the_checks_only_once():
    slope = jax.grad(lambda a: tmm.log_likelihood(two_states(pair(a)), Y))
    slope(0.1)
    with compilations() as made:
        slope(0.2)
    assert not made


def test_one_invalid_member_spoils_no_other_and_no_gradient_of_theirs():
    def heights(variances):
        models = tmm.PerSeries(jax.vmap(lambda a: local_level(1.0, a))(variances))
        values = tmm.log_likelihood(models, np.stack([Y, Y])[..., None])
        return values[0], values

    slopes, values = jax.jit(jax.grad(heights, has_aux=True))(np.array([2.0, -0.1]))
    assert np.isnan(values[1]) and np.isfinite(slopes[0])
    close(values[0], tmm.log_likelihood(local_level(1.0, 2.0), Y))


def test_particles_and_simulations_do_not_take_a_negative_variance_for_zero():
    @jax.jit
    def run(a):
        model = local_level(a)
        height = tmm.log_likelihood(model, Y, method=tmm.Particle(5), key=KEY)
        return height, tmm.simulate(model, 2, key=KEY).observations[-1, 0]

    assert np.isfinite(run(1.0)).all() and np.isnan(run(-1.0)).all()


def test_a_function_that_gives_a_negative_variance_fails_the_series():
    model = MODELS["NonlinearStateSpace"]().replace(observation_cov=lambda x, u: -0.01)
    with pytest.warns(RuntimeWarning, match="at step 0"):
        assert not tmm.filter(model, Y, method=tmm.Extended()).ok


def test_a_stationary_start_that_rules_regimes_out_is_refused():
    emission = tmm.emissions.Gaussian(mean=[0, 1, 2], cov=[1, 1, 1])
    steady = tmm.MarkovChain(transition=[[1.0]])
    for build in (
        lambda: hidden(LEFT_TO_RIGHT, emission),
        lambda: tmm.AuxiliaryChain.from_joint(transition=LEFT_TO_RIGHT, num_regimes=3),
        lambda: tmm.AuxiliaryChain(auxiliary=steady, regime_transitions=[LEFT_TO_RIGHT]),
        lambda: tmm.AuxiliaryChain.from_sojourns(jumps=LEFT_TO_RIGHT, sojourns=[[1.0]] * 3),
        lambda: C.markov_autoregression(3, 0, transition=LEFT_TO_RIGHT),
    ):
        with pytest.raises(ValueError, match="never reach regimes 0, 1.*initial="):
            build()
    given = C.markov_autoregression(3, 0, transition=LEFT_TO_RIGHT, initial=[1, 0, 0])
    assert given.chain.initial.tolist() == [1, 0, 0]
    # Neither a later table that reaches them, nor a pair (u, r) that is never used, is a fault.
    tmm.MarkovChain(transition=tmm.PerStep([LEFT_TO_RIGHT, np.full((3, 3), 1 / 3)]))
    stays = tmm.AuxiliaryChain.from_sojourns(jumps=[[0, 1], [1, 0]], sojourns=[[1, 0], [0.5, 0.5]])
    tmm.AuxiliaryChain.from_joint(transition=stays.transition, num_regimes=2).replace()


def test_replace_checks_and_dataclasses_replace_points_to_it():
    assert local_level().replace(observation_cov=2.0).observation_cov == 2
    with pytest.raises(ValueError, match="observation_cov"):
        local_level().replace(observation_cov=-2.0)
    with pytest.raises(TypeError, match=r"Use model.replace\(...\)"):
        dataclasses.replace(local_level(), observation_cov=2.0)


@pytest.mark.parametrize("kind", ["covariance", "probabilities", "positive"])
def test_concrete_and_traced_values_meet_the_same_constraint(kind):
    rng = np.random.default_rng(0)
    if kind == "covariance":
        factors = rng.normal(size=(40, 3, 2)) * 10.0 ** rng.integers(-6, 7, (40, 3, 1))
        factors[::4, 0] = 0
        signs = np.where(rng.random((40, 1, 2)) < 0.3, -1, 1)
        values = (factors * signs) @ factors.mT
        wrong = (signs < 0).any((1, 2))
    else:
        values = rng.dirichlet(np.ones(3), 40)
        wrong = rng.random(40) < 0.5
        values[wrong] += np.where(rng.random((wrong.sum(), 1)) < 0.5, [-1, 1, 0], [-2, 0, 0])
    assert 5 < wrong.sum() < 35
    traced = np.asarray(is_invalid(values, kind)).reshape(40, -1).any(1)
    np.testing.assert_array_equal(traced, wrong)
    for value, is_wrong in zip(values, wrong, strict=True):
        with pytest.raises(ValueError, match="x: expected") if is_wrong else nullcontext():
            check_contents("x", value, kind)
