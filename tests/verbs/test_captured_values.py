"""A user's code reads today's values, and new code that computes the same compiles nothing."""

import gc
import pickle
import weakref
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxtmm as tmm
from jaxtmm.runtime.closures import Lifting, TracedFunction
from tests.matrix import Swinging
from tests.support import KEY, Autoregression, close, compilations, local_level, same

Y = np.array([0.9, 0.2, -0.4, 0.6, 1.1])
EXTENDED = dict(method=tmm.Extended())
A, TABLE, ARRAY, HOLDER = 0.2, {"a": 0.2}, np.array([0.2]), SimpleNamespace(a=0.2)


@pytest.fixture
def set_to(monkeypatch):
    """Gives every place that a function could read from a new value."""

    def change(value):
        monkeypatch.setitem(globals(), "A", value)
        TABLE["a"] = ARRAY[0] = HOLDER.a = value

    return change


def linear(a, q=0.5):
    return local_level(q, 1.0, transition=a, initial_cov=1.0)


def _itself(x, u):
    return x


def moving_by(transition, **changes):
    arguments = dict(transition_cov=0.5, observation_cov=1.0, initial_mean=0.0, initial_cov=1.0)
    return tmm.NonlinearStateSpace(
        transition=transition, observation=_itself, **arguments | changes
    )


def by_global(x, u):
    return A * x


class Holder:
    def move(self, x, u):
        return HOLDER.a * x


def _in_a_loop(x, u):
    return jax.lax.fori_loop(0, 1, lambda _, z: A * z, x)


def _by_callback(x, u):
    return jax.pure_callback(partial(np.multiply, A), x, x, vmap_method="sequential")


@pytest.mark.parametrize(
    "function",
    [by_global, lambda x, u: TABLE["a"] * x, lambda x, u: ARRAY * x, Holder().move],
    ids=["global", "dict", "array", "attribute"],
)
@pytest.mark.quick
def test_a_new_model_sees_todays_value_and_compiles_nothing(function, set_to):
    set_to(0.2)
    same(tmm.filter(moving_by(function), Y, **EXTENDED), expected := tmm.filter(linear(0.2), Y))
    set_to(0.9)
    with compilations() as made:
        found = tmm.filter(moving_by(function), Y, **EXTENDED)
    same(found, tmm.filter(linear(0.9), Y))
    assert not made and found.log_likelihood != expected.log_likelihood


@pytest.mark.parametrize("function", [_in_a_loop, _by_callback])
def test_a_value_that_cannot_be_an_operand_is_still_todays(function, set_to):
    for value in (0.2, 0.9):
        set_to(value)
        found = tmm.log_likelihood(moving_by(function), Y, method=tmm.Unscented())
        close(found, tmm.log_likelihood(linear(value), Y))


def test_a_new_lambda_compiles_nothing_in_any_verb():
    def answers(a):
        model = moving_by(lambda x, u: a * x, transition_cov=lambda x, u: a / 2)
        each = tmm.PerSeries.repeat(model, 2)
        return [
            tmm.log_likelihood(model, Y, **EXTENDED),
            tmm.log_likelihood(each, np.stack([Y, Y])[..., None], **EXTENDED)[1],
            tmm.fit(model, Y, **EXTENDED, max_steps=1).history[0],
            tmm.step(model, tmm.init(model, **EXTENDED), Y[0])[0].log_likelihood,
            tmm.simulate(model, 3, key=KEY).states,
        ]

    first = answers(0.3)
    with compilations() as made:
        second = answers(0.7)
    assert not made and not np.allclose(first[-1], second[-1])
    close(np.array(second[:3]), np.full(3, tmm.log_likelihood(linear(0.7, 0.35), Y)))


@pytest.mark.parametrize(
    "operation",
    [
        jax.nn.softplus,
        lambda x: jnp.where(x > 0, x, jnp.sort(x)),
        lambda x: jnp.linalg.solve(jnp.diag(x), x),
        lambda x: jax.lax.scan(lambda c, _: (jnp.sin(c), 0), x, length=3)[0],
        lambda x: jax.random.gamma(KEY, x),
        lambda x: jnp.interp(x, x, x),
    ],
)
def test_new_functions_with_the_same_code_have_equal_traces(operation):
    def trace(a, last):
        lifting = Lifting(np.dtype(float))
        return TracedFunction.of(lambda x: last(operation(a * x)), (np.ones(2),), lifting).trace

    assert trace(0.3, jnp.sin) == trace(0.7, jnp.sin) != trace(0.7, jnp.cos)


def test_a_new_build_of_a_ready_made_model_compiles_nothing():
    def fit(noise):
        start = tmm.Parametric(lambda q: tmm.catalog.local_level(q, noise), tmm.positive(1.0))
        return tmm.fit(start, np.cumsum(3 * Y))

    fit(0.3)
    with compilations() as made:
        fitted = fit(0.5)
    assert not made and fitted.model.observation_cov == 0.5
    close(fitted.log_likelihood, tmm.log_likelihood(fitted.model, np.cumsum(3 * Y)))


def test_the_zeros_and_ones_of_a_captured_matrix_spare_work_and_may_change():
    def height(F):
        start = dict(transition_cov=np.eye(3), initial_mean=np.zeros(3), initial_cov=np.eye(3))
        start |= dict(observation_cov=1.0)
        model = tmm.NonlinearStateSpace(
            transition=lambda x, u: F @ x, observation=lambda x, u: x[:1], **start
        )
        exact = tmm.StateSpace(transition=F, observation=np.eye(1, 3), **start)
        close(tmm.log_likelihood(model, Y, **EXTENDED), tmm.log_likelihood(exact, Y))
        (route,) = tmm.explain(tmm.log_likelihood, model, Y, **EXTENDED)
        return int(route.reason.split(" operations")[0].split()[-1])

    sparse = np.eye(3) + 0.1 * np.eye(3, k=1)
    assert height(sparse) < height(0.3 * sparse + 0.05)


def test_a_captured_tracer_has_its_gradient():
    def slope(a):
        return jax.grad(lambda a: tmm.log_likelihood(moving_by(lambda x, u: a * x), Y, **EXTENDED))(
            a
        )

    slope(0.3)
    with compilations() as made:
        found = slope(0.7)
    assert not made
    close(found, jax.grad(lambda a: tmm.log_likelihood(linear(a), Y))(0.7))


def test_functions_that_differ_only_in_their_own_derivative_are_told_apart():
    def with_slope(scale):
        rule = jax.custom_jvp(lambda x: 0.5 * x)
        rule.defjvps(lambda tangent, *_: scale * tangent)
        return tmm.filter(moving_by(lambda x, u: rule(x)), Y, **EXTENDED).cov

    for scale in (0.2, 0.9):
        close(with_slope(np.array([scale])), tmm.filter(linear(scale), Y).cov)


def _conditional():
    start = dict(observation=1.0, observation_cov=1.0, initial_mean=0.0, initial_cov=1.0)
    return tmm.ConditionallyLinear(transition=_coefficient, transition_cov=0.5, **start), {}


def _coefficient(past, u):
    return A


def _lagged(hidden, y, u):
    return jnp.concatenate([A * hidden, hidden])


def _triplet():
    start = dict(noise_cov=np.diag([0.5, 1.0]), initial_mean=0.0, initial_cov=1.0)
    return tmm.NonlinearTriplet(state_dim=1, transition=_lagged, timing="lagged", **start), EXTENDED


def _jumping():
    chain = tmm.MarkovChain(transition=[[0.8, 0.2], [0.3, 0.7]])
    model = tmm.Switching.from_state_space(chain, [moving_by(by_global)] * 2)
    return model, dict(method=tmm.IMM(tmm.Extended()))


@pytest.mark.parametrize("make", [_conditional, _triplet, _jumping])
def test_the_functions_of_every_family(make, set_to):
    for value in (0.2, 0.9):
        set_to(value)
        model, options = make()
        close(tmm.log_likelihood(model, Y, **options), tmm.log_likelihood(linear(value), Y))


class Drifting(Autoregression):
    def sample_transition(self, key, hidden, previous, y, u):
        return {"x": A * hidden["x"] + 0.5**0.5 * self.noise(key)}


class Spread(Swinging):
    def initial_log_prob(self, k, y):
        return norm.logpdf(y, 0, A * self.spread[k]).sum() - jnp.log(2.0)


class Emission(tmm.emissions.AbstractEmission):
    observation_dim = 1

    def log_prob(self, regime, y, previous, u):
        return norm.logpdf(y, 0, A).sum()


class Method(tmm.AbstractMethod):
    def accepts(self, model):
        return True

    def init(self, model, datum):
        return model.initial_mean

    def step(self, model, carry, datum):
        return tmm.Step(carry, norm.logpdf(datum.y, 0, A).sum(), {})


class Proposal(tmm.AbstractProposal):
    def sample(self, key, model, hidden, previous, y, u):
        return jnp.full_like(hidden, A)

    def log_prob(self, drawn, model, hidden, previous, y, u):
        return 0.0


def _drifting(a):
    options = dict(method=tmm.Particle(20), key=KEY)
    models = Drifting(jnp.zeros(())), Autoregression(jnp.asarray(a))
    return [tmm.log_likelihood(model, Y, **options) for model in models]


def _spread(a):
    models = Spread(jnp.array([0.7, 2.0])), Swinging(a * jnp.array([0.7, 2.0]))
    return [tmm.log_likelihood(model, Y) for model in models]


def _emission(a):
    chain = tmm.MarkovChain(transition=[[0.8, 0.2], [0.3, 0.7]])
    model = tmm.HiddenMarkov(chain=chain, emission=Emission())
    return tmm.log_likelihood(model, Y), norm.logpdf(Y, 0, a).sum()


def _method(a):
    return tmm.log_likelihood(linear(0.5), Y, method=Method()), norm.logpdf(Y, 0, a).sum()


def _proposal(a):
    return tmm.filter(linear(0.5), Y, method=tmm.Particle(20, Proposal()), key=KEY).mean[-1, 0], a


def _scaled(x):
    return A * x


def _expectation(a):
    found = tmm.filter(linear(0.5), Y, method=tmm.Particle(20, expectation=_scaled), key=KEY)
    assert found.state.method.expectation is _scaled
    return found.expectation, a * found.mean


@pytest.mark.parametrize("both", [_drifting, _spread, _emission, _method, _proposal, _expectation])
def test_the_methods_of_a_subclass_see_todays_value(both, set_to):
    for value in (0.2, 0.9):
        set_to(value)
        close(*both(value))
    with compilations() as made:
        both(0.9)
    assert not made


def test_a_result_refuses_to_go_back_to_a_subclass_that_now_reads_other_values(set_to):
    set_to(0.5)
    fitted = tmm.fit(Spread(jnp.array([0.7, 2.0])), Y, max_steps=1)
    set_to(0.9)
    with pytest.raises(ValueError, match="standard_errors: a value that your code reads"):
        fitted.standard_errors()


def test_steps_with_one_model_trace_it_no_more():
    calls = []
    model = moving_by(lambda x, u: calls.append(1) or 0.5 * x)
    state = tmm.step(model, tmm.init(model, **EXTENDED, num_series=2), np.zeros((2, 1)))[0]
    calls.clear()
    for value in Y:
        state = tmm.step(model, state, np.full((2, 1), value))[0]
    assert not calls
    close(state.log_likelihood[0], tmm.log_likelihood(linear(0.5), np.r_[0, Y]))


def store(seed, steps=40):
    """A regressor, which for every other store is a dummy; and data with a known coefficient."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=steps) if seed % 2 else 1.0 * (rng.random(steps) < 0.5)
    return x, (seed % 7 - 2) * x + rng.normal(size=steps)


def regression_on(x, p):
    """y is the regression plus white noise of variance 1, so least squares gives the answers."""
    offset = tmm.PerStep(p["beta"] * x[:, None])
    return local_level(0.0, 1.0, initial_cov=0.0, observation_offset=offset)


@pytest.mark.quick
def test_one_build_that_reads_the_loops_regressor():
    def build(p):
        return regression_on(x, p)

    fits = []
    for seed in (1, 7):
        x, y = store(seed)
        fits.append((tmm.fit(tmm.Parametric(build, {"beta": 0.0}), y), x, y))
    for fitted, own, y in fits:
        close(fitted.params["beta"], own @ y / (own @ own), 1e-6)
        close(fitted.standard_errors()["beta"], (own @ own) ** -0.5, 1e-5)
        close(fitted.model.observation_offset[:, 0], fitted.params["beta"] * own)
        assert fitted.parametric.build is build


@pytest.mark.parametrize("count", [4, pytest.param(200, marks=pytest.mark.slow)])
def test_a_loop_of_fits_with_new_closures_compiles_once_and_keeps_nothing(count):
    def fit(seed):
        x, y = store(seed)
        fitted = tmm.fit(tmm.Parametric(lambda p: regression_on(x, p), {"beta": 0.0}), y)
        close(fitted.params["beta"], x @ y / (x @ x), 1e-6)
        return weakref.ref(x)

    fit(0)
    with compilations() as made:
        regressors = [fit(seed) for seed in range(1, count)]
    gc.collect()
    assert not made and not any(regressor() is not None for regressor in regressors)


@pytest.mark.quick
def test_a_penalty_sees_todays_weight():
    x, y = store(1)
    start = tmm.Parametric(partial(regression_on, x), {"beta": 0.0})

    def penalty(p):
        return weight * p["beta"] ** 2 / 2

    for weight in (0.0, 100.0, 30.0):
        with compilations() as made:
            fitted = tmm.fit(start, y, penalty=penalty)
        close(fitted.params["beta"], x @ y / (x @ x + weight), 1e-6)
    assert not made


def test_a_fit_pickles_with_its_functions():
    x, y = store(1)
    fitted = tmm.fit(tmm.Parametric(partial(regression_on, x), {"beta": 0.0}), y)
    close(pickle.loads(pickle.dumps(fitted)).standard_errors()["beta"], (x @ x) ** -0.5, 1e-5)


def test_a_build_whose_functions_close_over_its_parameters():
    y = tmm.simulate(linear(0.7), 50, key=KEY).observations
    expected = tmm.fit(linear(0.5), y, free="transition")
    fitted = tmm.fit(tmm.Parametric(_closing, {"a": 0.5}), y, **EXTENDED)
    close(fitted.params["a"], expected.params["transition"][0, 0], 1e-6)
    errors = fitted.standard_errors()
    close(errors["a"], expected.standard_errors()["transition"][0, 0], 1e-5)
    close(fitted.diagnostics().ljung_box, expected.diagnostics().ljung_box, 1e-4)


def _closing(p):
    return moving_by(lambda x, u: p["a"] * x)
