"""Which calls reach a kernel, that they equal the plain scan there, and why others do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxtmm as tmm
from tests.compiler.programs import agree, on_kernel, run
from tests.matrix import METHODS, MODELS, PAIRS, suited
from tests.support import KEY, close, local_level

COMPILED = [p for p in PAIRS if not (METHODS[p[1]].needs_key or METHODS[p[1]].associative)]
QUICK = [("Triplet", "Kalman"), ("HiddenMarkov", "Forward")]
Y = np.random.default_rng(0).normal(size=(5, 9, 1))


@pytest.mark.parametrize(
    ("family", "name"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * (pair not in QUICK)) for pair in COMPILED],
)
def test_every_method_equals_the_plain_scan(monkeypatch, family, name):
    """Series 0 is empty, 1 meets an infinity and 2 an outlier, and the padding is NaN."""
    seed = COMPILED.index((family, name))
    rng, model, size = np.random.default_rng(seed), MODELS[family](), (7, 11, 19)[seed % 3]
    y = suited(family, rng.normal(size=(size, 12, model.observation_dim)))
    if family != "AbstractExactSwitching" and (family, name) != ("Pairwise", "ReducedKalman"):
        y[rng.random(y.shape) < 0.2] = np.nan
    outlier = 3 if "Nonlinear" in family else 300  # a nonlinear filter would turn chaotic
    lengths = np.array([0, 12, 12, *rng.integers(1, 13, size - 3)])
    y[1, 5], y[2, 5], y[np.arange(12) >= lengths[:, None]] = np.inf, outlier, np.nan
    options = dict(method=METHODS[name], lengths=lengths)
    if (family, name) == ("ExactSwitching", "Forward"):  # a traced gap has a stated length
        y[:, ::3] = np.where(np.arange(0, 12, 3)[:, None] < lengths[:, None, None], 0.5, np.nan)
        options["method"] = tmm.Forward(longest_gap=2)

    def everything(models, y):
        def total(models):
            values = tmm.log_likelihood(models, y, **options)
            return values.sum(), values

        slopes, values = jax.grad(total, has_aux=True)(models)
        results = tmm.filter(models, y, **options), tmm.smooth(models, y, **options)
        fields = [{n: getattr(r, n) for n in r.fields if n != "state"} for r in results]
        # The estimates of a failed series mean nothing, but its failure does.
        sound = jax.tree.map(lambda a: a[2:], (slopes.model, fields))
        return sound, values[0], jnp.isfinite(values), [r.first_failure for r in results]

    models = tmm.PerSeries.repeat(model, size)
    found = on_kernel(everything, models, y)
    monkeypatch.setenv("JAXTMM_CPU_TUNING", "0")
    expected, routes = run(everything, models, y)
    assert not any(route.kernel for route in routes)
    assert list(found[2]) == [True, False, *[True] * (size - 2)]
    agree(found, expected, 1e-8)


def height(variance, y=Y[0]):
    return tmm.log_likelihood(local_level(variance, 2.0), y)


def level(variance):
    return tmm.filter(local_level(variance, 2.0), Y[0]).mean.sum()


def grid(variances):
    return jax.vmap(lambda v: jax.vmap(lambda y: height(v, y))(Y))(variances)


PAIR = np.array([0.5, 1.5])


@pytest.mark.parametrize(
    ("function", "argument"),
    [
        (lambda v: jax.jit(lambda v: height(v))(v), 0.5),
        (jax.value_and_grad(height), 0.5),
        (jax.jacfwd(height), 0.5),
        (jax.grad(lambda y: height(0.5, y)), Y[0]),
        (jax.grad(jax.checkpoint(height)), 0.5),
        (jax.vmap(lambda v: height(v, Y)), PAIR),
        (jax.vmap(jax.grad(height)), PAIR),
        (jax.grad(lambda v: grid(v).sum()), PAIR),
        (lambda v: jax.lax.map(level, v), PAIR),
        (jax.hessian(height), 0.5),
        (jax.grad(jax.grad(height)), 0.5),
        (jax.grad(level), 0.5),
        (jax.jacfwd(level), 0.5),
        (jax.grad(lambda v: jax.lax.map(jax.checkpoint(level), v).sum()), PAIR),
        (jax.jacrev(lambda v: tmm.smooth(local_level(v, 2.0), Y).cov[:, 3]), 0.5),
        (jax.grad(lambda y: tmm.forecast(local_level(), y, 2).mean.sum()), Y),
    ],
)
@pytest.mark.quick
def test_transformations_reach_a_kernel(monkeypatch, function, argument):
    found = on_kernel(function, argument)
    monkeypatch.setenv("JAXTMM_CPU_TUNING", "0")
    agree(found, run(function, argument)[0], 1e-11)


def test_outer_vmaps_join_the_batch():
    (route,) = tmm.explain(jax.vmap(lambda v: height(v, Y[:1])), PAIR)
    assert "1 series a tile" not in route.reason
    assert "1 series a tile" in tmm.explain(height, 0.5)[0].reason


def nonlinear(transition):
    return tmm.NonlinearStateSpace(
        transition=transition,
        transition_cov=0.5,
        observation=lambda x, u: x,
        observation_cov=1.0,
        initial_mean=0.0,
        initial_cov=1.0,
    )


def printing(x, u):
    jax.debug.callback(lambda: None)
    return x


@pytest.mark.parametrize(
    ("transition", "words"),
    [(lambda x, u: jnp.sort(x), "no rule for the operation `sort`"), (printing, "side effect")],
)
def test_a_step_that_the_compiler_cannot_take(transition, words):
    options = dict(method=tmm.Unscented())
    (route,) = tmm.explain(tmm.log_likelihood, nonlinear(transition), Y, **options)
    assert (
        not route.kernel
        and words in route.reason
        and str(route).startswith("plain scan on the CPU: ")
    )
    expected = tmm.log_likelihood(local_level(0.5, 1.0, initial_cov=1.0), Y)
    close(tmm.log_likelihood(nonlinear(transition), Y, **options), expected)


def test_a_large_dense_step_is_not_compiled_for_one_series():
    rng, eye = np.random.default_rng(0), np.eye(24)
    model = tmm.StateSpace(
        transition=rng.normal(size=(24, 24)) / 8,
        transition_cov=eye,
        observation=rng.normal(size=(1, 24)),
        observation_cov=1.0,
        initial_mean=np.zeros(24),
        initial_cov=eye,
    )
    routes = tmm.explain(tmm.log_likelihood, model, Y[0], method=tmm.Extended())
    assert routes and all(not r.kernel and "large and dense" in r.reason for r in routes)


def test_the_lanes_take_the_values_of_one_long_chain_or_the_series_of_a_batch():
    chain = tmm.MarkovChain(transition=np.random.default_rng(0).dirichlet([1] * 40, 40))
    emission = tmm.emissions.Gaussian(mean=np.linspace(-2, 2, 40), cov=np.ones(40))
    model = tmm.HiddenMarkov(chain=chain, emission=emission)
    (route,) = tmm.explain(tmm.log_likelihood, model, Y[0])
    assert route.kernel and "40 members in lanes" in route.reason
    close(tmm.log_likelihood(model, Y[0]), on_kernel(lambda: tmm.log_likelihood(model, Y))[0])


@pytest.mark.parametrize("diffuse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_what_a_batch_shares_is_done_once(diffuse):
    model = tmm.catalog.local_linear_trend(0.5, 0.1, 1.0, initial_cov=None if diffuse else 1e4)
    model += tmm.catalog.seasonal(3, 0.2, initial_cov=1.0)
    y = np.random.default_rng(0).normal(size=(35, 40, 1))

    def everything(model):
        results = tmm.filter(model, y), tmm.smooth(model, y)
        fields = [[getattr(r, n) for n in r.fields if n != "state"] for r in results]
        return fields, tmm.log_likelihood(model, y)

    def slope(model):
        return jax.grad(lambda m: tmm.log_likelihood(m, y).sum())(model)

    found, routes = run(lambda: everything(model))
    assert all("what all series share" in route.reason for route in routes)
    own = tmm.PerSeries.repeat(model, 35)
    agree(found, on_kernel(lambda: everything(own)), 1e-9)
    agree(slope(model), jax.tree.map(lambda a: a.sum(0), slope(own).model), 1e-9)


def test_particles_take_a_kernel_unless_large_matrices_move_them():
    options = dict(method=tmm.Particle(50), key=KEY)
    (route,) = tmm.explain(tmm.filter, local_level(), Y[0], **options)
    assert route.kernel and "50 members" in route.reason
    large = tmm.catalog.seasonal(40, 1.0, initial_cov=1.0) + local_level()
    (route,) = tmm.explain(tmm.filter, large, Y[0], **options)
    assert not route.kernel and "large matrices" in route.reason


def test_the_switch_takes_effect_after_a_first_call(monkeypatch):
    assert tmm.explain(height, 0.5)[0].kernel
    monkeypatch.setenv("JAXTMM_CPU_TUNING", "0")
    assert tmm.explain(height, 0.5) == (tmm.Route(False, "JAXTMM_CPU_TUNING is 0"),)


def test_debugging_modes_see_inside_the_loop():
    expected = height(0.5)
    with jax.disable_jit():
        close(height(0.5, Y[0, :2]), tmm.filter(local_level(0.5, 2.0), Y[0, :2]).log_likelihood)
    with jax.debug_nans():
        assert "jax_debug_nans" in tmm.explain(tmm.log_likelihood, local_level(), Y)[0].reason
    error, value = checkify.checkify(lambda v: height(v))(0.5)
    assert error.get() is None
    close(value, expected)

    def checked(x, u):
        return jnp.log(x - 100)

    model, options = nonlinear(checked), dict(method=tmm.Unscented())
    call = checkify.checkify(lambda y: tmm.log_likelihood(model, y, **options), checkify.nan_checks)
    assert "log" in call(Y[0])[0].get()


def test_an_exported_program_holds_no_kernel():
    function = jax.jit(jax.value_and_grad(height))
    expected, exported = function(0.5), jax.export.export(function)(0.5)
    assert "custom_call" not in exported.mlir_module()
    agree(exported.call(0.5), expected, 1e-12)


def test_the_gradient_of_a_filtered_field_stores_little_more_than_the_carries():
    def loss(variance, y):
        model = tmm.catalog.local_linear_trend(variance, 0.1, 1.0)
        return (tmm.filter(model, y).mean ** 2).sum()

    def stored(steps):
        y = jax.ShapeDtypeStruct((steps, 1), float)
        pullback = jax.eval_shape(lambda y: jax.vjp(lambda v: loss(v, y), 0.5)[1], y)
        return sum(a.size for a in jax.tree.leaves(pullback))

    carry = tmm.init(tmm.catalog.local_linear_trend(0.5, 0.1, 1.0)).carry
    assert (stored(200) - stored(100)) / 100 < 3 * sum(map(np.size, jax.tree.leaves(carry)))
