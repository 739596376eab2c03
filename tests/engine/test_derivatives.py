"""Any field has its derivatives on a kernel, and they are those of the plain scan."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxtmm as tmm
from jaxtmm.compiler.cpu import kernel
from jaxtmm.engine import scan
from tests.compiler.programs import agree, differentiated, on_kernel, run
from tests.engine.test_routes import COMPILED
from tests.matrix import METHODS, MODELS, PAIRS, Swinging, suited
from tests.support import KEY, close, local_level

QUICK = [("Triplet", "Kalman"), ("HiddenMarkov", "Forward")]
STEPS = 9


def real_fields(result):
    """Every real field of a result, with zero where it has no finite value, as at a gap."""
    arrays = [getattr(result, name) for name in result.fields if name != "state"]
    return [jnp.where(jnp.isfinite(a), a, 0) for a in arrays if a.dtype.kind == "f"]


def every_field(model, y, **options):
    results = [tmm.filter(model, y, **options), tmm.smooth(model, y, **options)]
    if not isinstance(
        getattr(model, "model", model), Swinging
    ):  # it has no forecast in closed form
        results.append(tmm.forecast(model, y, 2, **options))
    return list(map(real_fields, results))


def check_against_plain_scan(monkeypatch, function, modes, *arguments):
    derivative = differentiated(function, modes, 0)
    found = on_kernel(derivative, *arguments)
    with monkeypatch.context() as patch:
        patch.setenv("JAXTMM_CPU_TUNING", "0")
        expected, routes = run(derivative, *arguments)
    assert not any(route.kernel for route in routes)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(found))
    assert any(a.any() for a in jax.tree.leaves(found[1]))
    agree(found, expected, 1e-8)


def ragged(rng, size, channels, gaps=True):
    """Series with gaps and their lengths. One is empty, and the padding is NaN."""
    y, lengths = rng.normal(size=(size, STEPS, channels)), rng.integers(1, STEPS + 1, size)
    lengths[:2] = 0, STEPS
    y[(rng.random(y.shape) < 0.2 * gaps) | (np.arange(STEPS) >= lengths[:, None])[..., None]] = (
        np.nan
    )
    return y, lengths


@pytest.mark.parametrize(
    ("family", "name"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * (pair not in QUICK)) for pair in COMPILED],
)
@pytest.mark.parametrize("modes", ["r", pytest.param("f", marks=pytest.mark.slow)])
def test_every_field_of_every_method(monkeypatch, family, name, modes):
    """The series share the model for every other pair."""
    seed = COMPILED.index((family, name))
    rng, model = np.random.default_rng(seed), MODELS[family]()
    exact = "ExactSwitching" in family and name == "Forward"
    gaps = not exact and (family, name) != ("Pairwise", "ReducedKalman")
    y, lengths = ragged(rng, 5, model.observation_dim, gaps)
    arrays, rest = eqx.partition(
        tmm.PerSeries.repeat(model, 5) if seed % 2 else model, eqx.is_inexact_array
    )

    def fields(arrays, y):
        return every_field(eqx.combine(arrays, rest), y, method=METHODS[name], lengths=lengths)

    check_against_plain_scan(monkeypatch, fields, modes, arrays, np.array(suited(family, y)))


@pytest.mark.slow
@pytest.mark.parametrize(("family", "name"), [pair for pair in PAIRS if "parallel" in pair[1]])
def test_padding_does_not_reach_the_gradient_of_a_parallel_method(family, name):
    model = MODELS[family]()
    y, lengths = ragged(np.random.default_rng(0), 4, model.observation_dim, gaps=False)

    def slope(method):
        def total(y):
            return jnp.nansum(
                tmm.filter(model, y, method=method, lengths=lengths).step_log_likelihood
            )

        return jax.jit(jax.grad(total))(y)

    found = slope(METHODS[name])
    assert np.isfinite(found).all()
    close(found, slope(None))


def with_inputs(start, noises, gain):
    """A trend whose noise changes at every step, and which an input pushes."""
    model = tmm.catalog.local_linear_trend(0.5, 0.1, 1.0, initial_cov=start)
    return model.replace(observation_cov=tmm.PerStep(noises[:, None, None]), transition_input=gain)


@pytest.mark.parametrize("start", [2.0, pytest.param(None, marks=pytest.mark.slow)])
def test_inputs_and_parameters_that_change_at_every_step(monkeypatch, start):
    rng = np.random.default_rng(0)
    y, lengths = ragged(rng, 6, 1)
    u, noises = rng.normal(size=(6, STEPS + 2, 1)), rng.uniform(0.5, 2, STEPS + 2)
    u[0] = np.nan  # the padding of the empty series

    def fields(noises, gain, u, y):
        past, whole = (with_inputs(start, noises[:n], gain) for n in (STEPS, None))
        smoothed = tmm.smooth(past, y, inputs=u[:, :STEPS], lengths=lengths)
        ahead = tmm.forecast(whole, y[1:], 2, inputs=u[1:], lengths=lengths[1:])
        return real_fields(smoothed), real_fields(ahead)

    check_against_plain_scan(monkeypatch, fields, "r", noises, rng.normal(size=(2, 1)), u, y)


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["rf", "rr"])
@pytest.mark.parametrize("start", [2.0, None])
def test_second_derivatives_of_a_smoother(monkeypatch, start, modes):
    y, lengths = ragged(np.random.default_rng(1), 3, 1)

    def fields(variances, y):
        model = tmm.catalog.local_linear_trend(*variances, initial_cov=start)
        return real_fields(tmm.smooth(model, y, lengths=lengths, keep=["mean", "cov"]))

    check_against_plain_scan(monkeypatch, fields, modes, np.array([0.5, 0.1, 1.0]), y)


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["f", "r"])
@pytest.mark.parametrize("square_root", [False, True])
def test_an_exported_derivative_of_what_series_share(square_root, modes):
    """An export takes the plain scan only once the derivative is a loop, as a TPU would."""

    def fields(variance, y):
        model, method = (
            local_level(variance, 1.0, initial_cov=1.0),
            tmm.Kalman(square_root=square_root),
        )
        return real_fields(tmm.smooth(model, y, method=method))

    arguments = np.array(0.5), np.random.default_rng(0).normal(size=(3, 5, 1))
    derivative = differentiated(fields, modes, 0)
    exported = jax.export.export(jax.jit(derivative))(*arguments)
    agree(exported.call(*arguments), on_kernel(derivative, *arguments), 1e-10)


def _regimes(spread):
    chain = tmm.MarkovChain(transition=jax.nn.softmax(spread * jnp.eye(2)))
    emission = tmm.emissions.Gaussian(mean=jnp.array([-1, spread]), cov=np.array([1.0, 2.0]))
    return tmm.HiddenMarkov(chain=chain, emission=emission)


def _bent(rate):
    transition = jax.tree_util.Partial(lambda rate, x, u: jnp.tanh(rate * x), rate)
    return MODELS["NonlinearStateSpace"]().replace(transition=transition)


@pytest.mark.parametrize(
    ("build", "method", "field"),
    [
        (lambda v: local_level(v, 2.0, initial_cov=1.0), tmm.Kalman(), "mean"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (lambda v: tmm.catalog.local_level(v, 2.0), tmm.Kalman(), "mean"),
                (
                    lambda v: local_level(v, 2.0, initial_cov=1.0),
                    tmm.Kalman(square_root=True),
                    "cov",
                ),
                (_regimes, tmm.Forward(), "regime_probs"),
                (_bent, tmm.Extended(), "mean"),
                (_bent, tmm.Unscented(), "cov"),
            ]
        ),
    ],
)
def test_against_finite_differences_to_the_second_order(build, method, field):
    y = np.random.default_rng(0).normal(size=(2, 6, 1))
    seen = np.arange(6)[:, None] != 2

    def results(value, y):
        model, y = build(value), jnp.where(seen, y, jnp.nan)
        smoothed = getattr(tmm.smooth(model, y, method=method), field)
        return smoothed, tmm.log_likelihood(model, y, method=method)

    assert all(route.kernel for route in tmm.explain(jax.hessian(results), 0.7, y))
    check_grads(jax.jit(results), (0.7, y), order=2)


# --------------------------------------------------------------------------------------------------
# Long series.


def smoothed_error(variance, y):
    model = tmm.catalog.local_linear_trend(variance, 0.1, 1.0, initial_cov=1.0)
    return ((tmm.smooth(model, y).mean[..., :1] - y) ** 2).sum()


@pytest.mark.parametrize(("route", "tuning"), [(kernel, "1"), (scan, "0")])
def test_checkpoints_change_no_derivative(monkeypatch, route, tuning):
    y = np.random.default_rng(0).normal(size=(53, 1))
    expected = on_kernel(jax.grad(smoothed_error, (0, 1)), 0.5, y)
    monkeypatch.setattr(route, "HISTORY_BYTES", 64)
    monkeypatch.setenv("JAXTMM_CPU_TUNING", tuning)
    jax.clear_caches()
    agree(run(jax.grad(smoothed_error, (0, 1)), 0.5, y)[0], expected, 1e-11)


@pytest.mark.parametrize("verb", [tmm.filter, tmm.smooth])
def test_a_long_series_needs_memory_only_for_the_field_and_its_cotangent(verb):
    def loss(variance, y):
        model = tmm.catalog.local_level(variance, 1.0, initial_cov=1.0)
        model += tmm.catalog.seasonal(4, 0.1, initial_cov=1.0)
        return (verb(model, y).mean ** 2).sum()

    steps = 4 * 10**6
    compiled = jax.jit(jax.grad(loss)).lower(0.5, jax.ShapeDtypeStruct((steps, 1), float)).compile()
    means = steps * 4 * 8
    assert compiled.memory_analysis().temp_size_in_bytes < 2 * means + kernel.HISTORY_BYTES


# --------------------------------------------------------------------------------------------------
# The steps that XLA takes.


def by_network(network):
    transition = jax.tree_util.Partial(lambda network, x, u: network(x), network)
    return MODELS["NonlinearStateSpace"]().replace(transition=transition)


def test_a_large_network_has_a_kernel_only_if_each_series_has_its_own():
    y, method = np.random.default_rng(0).normal(size=(3, 4, 1)), tmm.Extended()

    def network(width):
        return eqx.nn.MLP(1, 1, width, 2, jnp.tanh, key=KEY)

    def routes(model):
        return tmm.explain(lambda y: tmm.log_likelihood(model, y, method=method), y)

    large = by_network(network(80))
    assert routes(by_network(network(8)))[0].kernel
    assert routes(tmm.PerSeries.repeat(large, 3))[0].kernel
    assert "network" in routes(large)[0].reason

    def slope(model):
        return jax.grad(lambda y: tmm.filter(model, y, method=method).mean.sum())

    found, (route,) = run(slope(large), y)
    assert "network" in route.reason
    close(found, on_kernel(slope(tmm.PerSeries.repeat(large, 3)), y))


def test_the_gradient_of_a_large_shared_model_goes_to_xla():
    rng = np.random.default_rng(0)
    model = tmm.StateSpace(
        transition=rng.normal(size=(16, 16)) / 5,
        transition_cov=np.eye(16),
        observation=rng.normal(size=(1, 16)),
        observation_cov=1.0,
        initial_mean=np.zeros(16),
        initial_cov=np.eye(16),
    )
    y = rng.normal(size=(40, 5, 1))

    def slope(spread):
        return jax.grad(lambda model: tmm.log_likelihood(spread(model), y).sum())

    found, (route,) = run(slope(lambda model: model), model)
    assert not route.kernel and "shared model" in route.reason
    agree(found, on_kernel(slope(lambda model: tmm.PerSeries.repeat(model, 40)), model), 1e-9)
