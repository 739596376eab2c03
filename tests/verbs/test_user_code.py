"""What users put in their functions, modules and methods."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import stats

import jaxtmm as tmm
from tests.matrix import Swinging
from tests.support import KEY, close, compilations, local_level, same, switching_model

Y = np.array([0.9, 0.2, -0.4, 0.6])
LINEAR = local_level(0.5, 1.0, transition=0.8, initial_mean=0.3, initial_cov=1.0)


def moving_by(transition, **changes):
    """`LINEAR`, if the transition multiplies by 0.8."""
    arguments = dict(
        transition=transition,
        transition_cov=0.5,
        observation=_itself,
        observation_cov=1.0,
        initial_mean=0.3,
        initial_cov=1.0,
    )
    return tmm.NonlinearStateSpace(**arguments | changes)


def _itself(x, u):
    return x


def _scaled(x, u, *, rho):
    return rho * x


@jax.custom_vjp
def _product(rho, x):
    return rho * x


_product.defvjp(lambda rho, x: (rho * x, (rho, x)), lambda at, g: ((g * at[1]).sum(), g * at[0]))


def _by_rule(x, u, *, rho):
    return _product(rho, x)


def _by_ode(x, u, *, rho):
    times = jnp.array([0.0, 1.0])
    return odeint(lambda x, t, rate: rate * x, x, times, jnp.log(rho), rtol=1e-9, atol=1e-9)[1]


def _by_callback(x, u):
    return jax.pure_callback(lambda x: 0.8 * np.asarray(x), jax.ShapeDtypeStruct((1,), x.dtype), x)


@pytest.mark.parametrize("method", [tmm.Unscented(), tmm.Extended()], ids=["Unscented", "Extended"])
@pytest.mark.parametrize("function", [_by_rule, pytest.param(_by_ode, marks=pytest.mark.slow)])
def test_a_transition_with_reverse_mode_alone(function, method):
    def height(rho):
        return tmm.log_likelihood(moving_by(Partial(function, rho=rho)), Y, method=method)

    def exact(rho):
        return tmm.log_likelihood(LINEAR.replace(transition=rho), Y)

    close(np.array(jax.value_and_grad(height)(0.8)), np.array(jax.value_and_grad(exact)(0.8)), 1e-6)
    model = moving_by(Partial(function, rho=jnp.asarray(0.8)))
    same(tmm.smooth(model, Y, method=method), tmm.smooth(LINEAR, Y), 1e-6)


def test_without_forward_mode_a_variance_of_zero_still_has_its_gradient():
    def height(cov):
        model = moving_by(Partial(_by_rule, rho=jnp.asarray(0.8)), initial_cov=cov)
        return tmm.log_likelihood(model, Y, method=tmm.Unscented())

    exact = jax.grad(lambda cov: tmm.log_likelihood(LINEAR.replace(initial_cov=cov), Y))
    close(jax.grad(height)(0.0), exact(0.0), 1e-6)


def test_a_callback_needs_no_derivative_unless_the_method_does():
    same(tmm.filter(moving_by(_by_callback), Y, method=tmm.Unscented()), tmm.filter(LINEAR, Y))
    with pytest.raises(TypeError, match="neither mode.*Use Unscented"):
        tmm.filter(moving_by(_by_callback), Y, method=tmm.Extended())


def _root(x, u, *, scale):
    return scale * jnp.sqrt(x)


def rooted(scale=1.0):
    """x is drawn afresh from N(2, 1) at every step, so 2.3% of the particles are negative."""
    observation = Partial(_root, scale=jnp.asarray(scale))
    return moving_by(
        lambda x, u: 2 + 0 * x, transition_cov=1.0, observation=observation, initial_mean=2.0
    )


def by_quadrature(scale=1.0):
    x = (np.arange(20_000) + 0.5) / 2000
    joint = stats.norm.pdf(x, 2) * stats.norm.pdf(Y[:, None], scale * np.sqrt(x)) / 2000
    return np.log(joint.sum(1)).sum(), joint @ x / joint.sum(1)


def test_a_particle_at_which_the_model_is_nan_gets_no_weight_and_is_counted():
    method = tmm.Particle(20_000, ess_threshold=1.0, expectation=jnp.log)
    result, (height, means) = tmm.filter(rooted(), Y, method=method, key=KEY), by_quadrature()
    assert result.ok and np.isfinite(result.expectation).all()
    assert np.abs(result.num_invalid / 20_000 - stats.norm.cdf(-2)).max() < 0.004
    close(result.mean[:, 0], means, 0.01)
    close(result.log_likelihood, height, 0.003)
    slope = jax.grad(lambda a: tmm.log_likelihood(rooted(a), Y, method=method, key=KEY))(1.0)
    close(slope, (by_quadrature(1.001)[0] - by_quadrature(0.999)[0]) / 0.002, 0.01)


@pytest.mark.slow
def test_a_transition_that_is_nan_spoils_no_smoother_and_no_forecast():
    model = moving_by(Partial(_root, scale=jnp.asarray(1.0)), initial_mean=1.5)
    options = dict(method=tmm.Particle(300, ess_threshold=0.0), key=KEY)
    assert tmm.filter(model, Y, **options).num_invalid[1:].all()
    # Only a positive x can have led to the next one.
    assert tmm.sample_posterior(model, Y, 50, **options).states[:, :-1].min() > 0
    ahead = tmm.forecast(rooted(), Y, 2, **options)
    assert ahead.ok and np.isfinite(ahead.observation_cov).all()
    with pytest.warns(RuntimeWarning, match="functions are NaN"):
        assert np.isnan(tmm.log_likelihood(rooted().replace(initial_mean=-9.0), Y, **options))


def test_a_new_python_float_compiles_nothing():
    def heights(rho):
        model, method = moving_by(Partial(_scaled, rho=rho)), tmm.Extended()
        fitted = tmm.fit(model, Y, method=method, free="observation_cov", max_steps=2)
        assert type(fitted.model.transition.keywords["rho"]) is float
        drawn = tmm.simulate(model, 2, key=KEY)
        return tmm.log_likelihood(model, Y, method=method), drawn.states[1], fitted.history[0]

    first = heights(0.5)
    with compilations() as made:
        second = heights(0.8)
    assert not made and first[1] != second[1]
    close(np.array(second[::2]), np.full(2, tmm.log_likelihood(LINEAR, Y)))


def test_a_float_is_no_parameter_and_a_function_may_branch_on_it():
    def decayed(x, u, *, rate):
        return x if rate == 0 else math.exp(-rate) * x

    model = moving_by(Partial(decayed, rate=-math.log(0.8)))
    close(tmm.log_likelihood(model, Y, method=tmm.Extended()), tmm.log_likelihood(LINEAR, Y))
    fitted = tmm.fit(model, Y, method=tmm.Extended(), max_steps=0)
    assert set(fitted.params) == {"transition_cov", "observation_cov"}


class BranchingGain(tmm.AbstractMethod):
    """Exponential smoothing that needs its gain as a Python float."""

    gain: float

    def accepts(self, model):
        return True

    def init(self, model, datum):
        return model.initial_mean

    def step(self, model, carry, datum):
        mean = datum.y if self.gain == 1 else carry + self.gain * (datum.y - carry)
        density = norm.logpdf(datum.y, carry, jnp.sqrt(model.observation_cov[0])).sum()
        return tmm.Step(mean, density, {"mean": mean})


@pytest.mark.quick
def test_a_fit_that_raises_is_not_run_again_with_its_floats_compiled_in():
    reads = []

    def batches():
        reads.append(1)
        if len(reads) == 4:
            raise ValueError("the disk is gone")
        yield Y.reshape(1, -1, 1)

    with pytest.raises(ValueError, match="the disk is gone"):
        tmm.fit(LINEAR, tmm.Batches(batches), method=FixedGain(0.25), free="initial_mean")
    assert len(reads) == 4
    fitted = tmm.fit(LINEAR, Y, method=BranchingGain(1.0), free="observation_cov")
    close(fitted.model.observation_cov[0, 0], np.mean(np.diff(Y, prepend=0.3) ** 2), 1e-6)


class Turning(eqx.Module):
    """Multiplies by 0.8, but only if its complex weight and its key are as they were given."""

    weight: jax.Array
    key: jax.Array

    def __call__(self, x, u):
        return self.weight.imag * x * (jax.random.key_data(self.key)[1] == 7).astype(x.dtype)


def test_complex_weights_and_keys_are_left_as_they_are(tmp_path):
    model = moving_by(Turning(jnp.asarray(2 + 0.8j), jax.random.key(7)))
    y, method = np.stack([Y, Y])[..., None], tmm.Extended()
    for each in (tmm.PerSeries.repeat(model, 2), tmm.PerSeries.stack([model, model])):
        close(tmm.log_likelihood(each, y, method=method), tmm.log_likelihood(LINEAR, y))
        tmm.save(tmp_path / "model", each)
        assert eqx.tree_equal(tmm.load(tmp_path / "model", like=each)[1], model)
    fitted = tmm.fit(each, y, method=method, max_steps=2)
    assert eqx.tree_equal(fitted.model[0].transition, model.transition)
    assert fitted.num_parameters.tolist() == [2, 2] and (fitted.num_steps == 2).all()


class FixedGain(tmm.AbstractMethod):
    gain: jax.Array

    def accepts(self, model):
        return True

    def init(self, model, datum):
        return model.initial_mean

    def step(self, model, carry, datum):
        mean = carry + self.gain * (datum.y - carry)
        return tmm.Step(mean, norm.logpdf(datum.y, carry).sum(), {"mean": mean})


@pytest.mark.parametrize("gain", [0.25, np.array(0.25)], ids=["float", "array"])
def test_a_state_goes_on_with_a_method_that_has_parameters(gain, tmp_path):
    expected = [0.3]
    for value in Y:
        expected.append(0.75 * expected[-1] + 0.25 * value)
    first = tmm.init(LINEAR, method=FixedGain(gain))
    close(jax.lax.scan(lambda s, y: tmm.step(LINEAR, s, y), first, Y)[1].mean[:, 0], expected[1:])
    tmm.save(tmp_path / "state", tmm.step(LINEAR, first, Y[0])[0])
    loaded = tmm.load(tmp_path / "state", like=tmm.init(LINEAR, method=FixedGain(0.5)))
    close(tmm.filter(LINEAR, Y[1:], state=loaded).mean[:, 0], expected[2:])
    batch = tmm.init(LINEAR, method=FixedGain(gain), num_series=3)
    batch = jax.tree.map(lambda a: a[:2], tmm.step(LINEAR, batch, np.full((3, 1), Y[0]))[0])
    close(tmm.step(LINEAR, batch, np.full((2, 1), Y[1]))[1].mean[:, 0], [expected[2]] * 2)


def test_states_of_methods_that_differ_are_not_taken_for_one():
    states = jax.vmap(lambda g: tmm.init(LINEAR, method=FixedGain(g)))(np.array([0.1, 0.2]))
    with pytest.raises(ValueError, match="methods with different parameters"):
        tmm.step(LINEAR, states, np.zeros((2, 1)))


def test_lookahead_climbs_and_a_line_search_says_why_it_cannot_take_batches():
    y = np.random.default_rng(0).normal(size=(2, 20, 1)) * 3
    options = dict(free="observation_cov")
    rule = optax.lookahead(optax.sgd(1.0), sync_period=2, slow_step_size=0.5)
    fitted = tmm.fit(LINEAR, y, optimizer=rule, **options)
    assert fitted.converged and fitted.history[2] < fitted.history[4]
    close(fitted.log_likelihood, tmm.fit(LINEAR, y, **options).log_likelihood)
    with pytest.raises(TypeError, match="searches along a line.*Batches"):
        tmm.fit(LINEAR, tmm.Batches(y), optimizer=optax.lbfgs(), **options)


def test_a_field_of_the_users_model_may_have_a_name_that_the_library_uses():
    class Homonyms(Swinging):
        diffuse: jax.Array
        initial_mean: jax.Array

    spread = jnp.array([0.7, 2.0])
    model = Homonyms(spread, jnp.ones(2), jnp.zeros((2, 3)))
    close(tmm.log_likelihood(model, Y), tmm.log_likelihood(Swinging(spread), Y))


def test_a_filter_that_began_with_known_jumps_asks_for_them():
    model = switching_model(dx=1, dy=1, exact=False)
    state = tmm.init(model, regimes=0)
    with pytest.raises(ValueError, match="regimes: expected the path"):
        tmm.step(model, state, 0.5)
