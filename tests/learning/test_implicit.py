"""The derivative of a fit equals the change that fitting again shows."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads

import jaxtmm as tmm
from jaxtmm import catalog
from tests.support import KEY, close, local_level

NILE = np.asarray(tmm.datasets.nile().values, float).ravel()
RNG = np.random.default_rng(0)
WALKS = RNG.normal(size=(3, 60, 1)).cumsum(1) + RNG.normal(size=(3, 60, 1))
WALKS[1, [4, 30]] = np.nan
EXACTLY = dict(tolerance=1e-11)


def refitted(function, point, direction, step=1e-4):
    """The slope of a function along a direction, from two bare calls."""
    up, down = (function(point + sign * step * direction) for sign in (1, -1))
    return (np.asarray(up) - down) / (2 * step)


def check(function, point, transform=lambda f: f):
    """Compare the gradient of a random mixture of a function's results with refitting."""
    point, rng = np.asarray(point, float), np.random.default_rng(1)
    direction = rng.normal(size=point.shape)
    expected = refitted(function, point, direction)
    weights = rng.normal(size=expected.shape)
    gradient = transform(jax.grad(lambda a: (weights * function(a)).sum()))(point)
    assert abs(expected).max() > 1e-3
    np.testing.assert_allclose((gradient * direction).sum(), (weights * expected).sum(), 1e-4)


def joined(*arrays):
    return jnp.concatenate([jnp.ravel(a) for a in jax.tree.leaves(arrays)])


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["bare", "jit"])
def test_the_level_variance_of_the_nile_in_one_observation(transform):
    def variance(y):
        return tmm.fit(catalog.local_level(), y).params["level_var"]

    def exactly(y):
        return tmm.fit(catalog.local_level(), y, **EXACTLY).params["level_var"]

    gradient = transform(jax.grad(variance))(NILE)
    for year in (0, 28, 42):
        np.testing.assert_allclose(
            gradient[year], refitted(exactly, NILE, np.eye(100)[year], 0.1), 1e-4
        )
    # Doubling the data multiplies a variance by four, and a shift does not change it.
    np.testing.assert_allclose(gradient @ NILE, 2 * variance(NILE), 1e-5)
    assert abs(gradient.sum()) < 1e-5


def test_a_held_value_and_a_penalty_move_the_fit_but_a_start_does_not():
    def fitted(values):
        start, noise, weight = values
        model = local_level(start, noise)
        result = tmm.fit(
            model,
            WALKS,
            free="transition_cov",
            penalty=lambda model: weight * model.transition_cov.sum(),
            **EXACTLY,
        )
        return joined(result.model.transition_cov, result.model.observation_cov, result.aic)

    point = np.array([0.3, 0.8, 5.0])
    slopes = jax.jacfwd(fitted)(point)
    close(slopes, np.stack([refitted(fitted, point, row) for row in np.eye(3)], 1), 1e-5)
    assert not slopes[:, 0].any()


def test_the_value_beside_a_derivative_is_a_jax_array():
    def variance(y):
        return tmm.fit(catalog.local_level(), y).params["level_var"]

    value, slope = jax.jvp(variance, (NILE,), (NILE,))
    assert isinstance(value, jax.Array)
    close(slope, 2 * value, 1e-5)


@pytest.mark.slow
def test_each_series_with_gaps_and_its_own_length():
    models = tmm.PerSeries.repeat(catalog.local_level(), 3)

    def fitted(y):
        result = tmm.fit(models, y, lengths=[60, 60, 41], **EXACTLY)
        return joined(result.params, result.log_likelihood)

    check(fitted, WALKS)
    check(
        lambda y: jax.vmap(lambda y: joined(tmm.fit(catalog.local_level(), y, **EXACTLY).params))(
            y
        ),
        WALKS,
        jax.jit,
    )


@pytest.mark.slow
def test_inputs_and_a_forecast_from_the_fitted_model():
    u = np.random.default_rng(2).normal(size=(63, 1))
    model = local_level(1.0, 1.0).replace(observation_input=np.ones((1, 1)))
    free = ["transition_cov", "observation_cov", "observation_input"]

    def predicted(u):
        fitted = tmm.fit(model, WALKS[0], inputs=u[:60], free=free, **EXACTLY).model
        return tmm.forecast(fitted, WALKS[0], 3, inputs=u).observation_mean

    check(predicted, u)


@pytest.mark.slow
def test_a_variance_on_its_boundary_stays_there():
    y = np.random.default_rng(1).normal(size=50)
    y[1:] -= 0.5 * y[:-1]
    slopes = jax.jacrev(lambda y: tmm.fit(catalog.local_level(), y).params)(y)
    close(slopes["level_var"], np.zeros(50), 1e-6)
    close(slopes["observation_var"], 2 * (y - y.mean()) / 49, 1e-5)


@pytest.mark.slow
def test_a_value_that_starts_from_the_data_and_is_held_stays_where_it_started():
    def fitted(model, y):
        return tmm.fit(model, y, free="level_var", **EXACTLY).model

    def slope(model):
        return jax.grad(lambda y: fitted(model, y).transition_cov.sum())(WALKS[0])

    noise = fitted(catalog.local_level(), WALKS[0]).observation_cov.item()
    close(slope(catalog.local_level()), slope(catalog.local_level(1.0, noise)), 1e-7)


@pytest.mark.slow
def test_parameters_that_the_data_cannot_tell_apart():
    def noise(y):
        def build(p):
            return local_level(p["level"], p["first"] + p["second"])

        values = dict.fromkeys(["level", "first", "second"], tmm.positive(1.0))
        return tmm.fit(tmm.Parametric(build, values), y, **EXACTLY).model.observation_cov

    check(noise, WALKS[0])


def two_regimes(stay=0.9):
    table = jnp.array([[stay, 1 - stay], [0.2, 0.8]])
    emission = tmm.emissions.Gaussian(mean=np.array([-1.0, 1.5]), cov=np.ones(2))
    return tmm.HiddenMarkov(chain=tmm.MarkovChain(transition=table), emission=emission)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [None, tmm.EM(), optax.adam(0.05)], ids=["lbfgs", "em", "adam"]
)
def test_regimes_whatever_the_optimiser(optimizer):
    def fitted(y):
        tolerance = 1e-16 if isinstance(optimizer, tmm.EM) else 1e-10
        model = tmm.fit(two_regimes(), y, optimizer=optimizer, tolerance=tolerance).model
        return joined(model.chain.transition, model.emission)

    check(fitted, tmm.simulate(two_regimes(), 200, key=KEY).observations)


@pytest.mark.slow
def test_a_held_probability_leaves_the_rest_of_its_row_to_the_others():
    def model(held):
        table = jnp.array([[held, 0.1, 0.9 - held], [0.2, 0.7, 0.1], [0.1, 0.2, 0.7]])
        emission = tmm.emissions.Gaussian(mean=np.array([-3.0, 0, 3]), cov=np.ones(3))
        return tmm.HiddenMarkov(chain=tmm.MarkovChain(transition=table), emission=emission)

    y, mask = tmm.simulate(model(0.7), 300, key=KEY).observations, np.arange(9).reshape(3, 3) > 0
    options = dict(free={"chain.transition": mask}, **EXACTLY)
    check(lambda held: tmm.fit(model(held), y, **options).model.chain.transition, 0.7)


@pytest.mark.slow
def test_the_held_values_are_those_of_the_best_start():
    def fitted(noises):
        first, second = (local_level(1.0, noise) for noise in noises)
        options = dict(free="transition_cov", starts=[second], **EXACTLY)
        return tmm.fit(first, WALKS[0], **options).model.transition_cov.sum()

    check(fitted, [30.0, 1.0])


@pytest.mark.slow
def test_second_derivatives():
    def fitted(y, noise):
        result = tmm.fit(local_level(1.0, noise), y, free="transition_cov", **EXACTLY)
        return result.model.transition_cov, result.log_likelihood

    check_grads(fitted, (WALKS[0], 0.8), order=2, atol=1e-4, rtol=1e-4)


def test_batches_are_refused():
    batches = tmm.Batches(lambda: iter([WALKS]))
    with pytest.raises(TypeError, match="Batches"):
        jax.grad(lambda noise: tmm.fit(local_level(1.0, noise), batches).log_likelihood)(1.0)
