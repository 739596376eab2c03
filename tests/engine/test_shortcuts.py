"""Every fast path equals the plain one, in value and gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from jaxtmm.compiler.cpu import kernel
from jaxtmm.engine import scan
from tests.support import KEY, Case, close, compilations, covariance, local_level, switching_model

pytestmark = pytest.mark.optimised


def linear(dx, dy, dtype=np.float64):
    rng = np.random.default_rng(dx)
    model = tmm.StateSpace(
        transition=0.7 * np.linalg.qr(rng.normal(size=(dx, dx)))[0],
        transition_cov=covariance(rng, dx),
        observation=rng.normal(size=(dy, dx)),
        observation_cov=covariance(rng, dy),
        initial_mean=rng.normal(size=dx),
        initial_cov=np.eye(dx),
    )
    return jax.tree.map(lambda a: a.astype(dtype), model)


def tuned_equals_plain(monkeypatch, function, *arguments, tolerance=1e-10):
    tuned = jax.jit(lambda *a: function(*a))(*arguments)
    monkeypatch.setenv("JAXTMM_CPU_TUNING", "0")
    lowered = jax.jit(lambda *a: function(*a)).lower(*arguments)
    assert "custom_call @jaxtmm" not in lowered.as_text()
    jax.tree.map(lambda a, b: close(a, b, tolerance), tuned, lowered.compile()(*arguments))


def value_and_gradient(model, y, **options):
    gradient = jax.grad(lambda m: tmm.log_likelihood(m, y, **options).sum())(model)
    return tmm.filter(model, y, **options).mean, gradient


@pytest.mark.parametrize(
    ("dx", "dy", "size", "dtype"),
    [(2, 1, 37, np.float32)]
    + [
        pytest.param(*row, marks=pytest.mark.slow)
        for row in [
            (4, 2, 70, np.float64),
            (7, 5, 9, np.float32),
            (12, 3, 5, np.float64),
            (13, 6, 2, np.float64),
            (32, 8, 1, np.float32),
        ]
    ],
)
def test_lanes_tiles_and_kernels(monkeypatch, dx, dy, size, dtype):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((size, 9, dy)) < 0.2, np.nan, rng.normal(size=(size, 9, dy))).astype(
        dtype
    )
    scales = np.linspace(0.8, 1.2, size, dtype=dtype)
    models = tmm.PerSeries(
        jax.vmap(lambda s: jax.tree.map(lambda a: a * s, linear(dx, dy, dtype)))(scales)
    )
    tolerance = 1e-10 if dtype == np.float64 else 2e-3
    tuned_equals_plain(monkeypatch, value_and_gradient, models, y, tolerance=tolerance)


@pytest.mark.slow
def test_lanes_that_take_different_branches(monkeypatch):
    y = np.random.default_rng(0).normal(size=(40, 9, 1))
    y[3, 4] = 1000
    tuned_equals_plain(monkeypatch, value_and_gradient, switching_model(dx=1, dy=1), y)


@pytest.mark.parametrize("scheme", ["systematic", pytest.param("residual", marks=pytest.mark.slow)])
def test_a_large_population_in_one_kernel(monkeypatch, scheme):
    def run(model, y):
        return value_and_gradient(
            model, y, method=tmm.Particle(5003, resampling=scheme, ess_threshold=1), key=KEY
        )

    tuned_equals_plain(monkeypatch, run, linear(2, 1), np.linspace(0, 2, 5))


def long_chain(kind):
    rng = np.random.default_rng(0)
    if kind == "semi-Markov":
        sojourns = rng.dirichlet(np.ones(25), 3)
        return tmm.AuxiliaryChain.from_sojourns(jumps=(1 - np.eye(3)) / 2, sojourns=sojourns)
    if kind == "table":
        return tmm.MarkovChain(transition=rng.dirichlet(np.ones(64), 64))
    return tmm.AuxiliaryChain(
        auxiliary=tmm.MarkovChain(transition=rng.dirichlet(np.ones(8), 8)),
        regime_transitions=rng.dirichlet(np.ones(9), (8, 9)),
        regime_initial=np.full(9, 1 / 9),
    )


@pytest.mark.parametrize(
    "kind",
    ["semi-Markov", *(pytest.param(k, marks=pytest.mark.slow) for k in ("table", "factored"))],
)
def test_the_values_of_one_long_chain_in_lanes(monkeypatch, kind):
    """The outlier takes the step through logarithms."""
    chain = long_chain(kind)
    means = (
        chain.by_regime(np.arange(chain.num_regimes) / 4) if kind != "table" else np.arange(64) / 4
    )
    emission = tmm.emissions.Gaussian(mean=means, cov=np.ones(len(means)))
    model, y = tmm.HiddenMarkov(chain=chain, emission=emission), [0, 1, np.nan, 2, 3000, 1, 0.5]

    def run(model, y):
        return value_and_grad(model, y), tmm.smooth(model, y).regime_probs

    value_and_grad = jax.value_and_grad(tmm.log_likelihood)
    assert all("members in lanes" in route.reason for route in tmm.explain(run, model, y))
    tuned_equals_plain(monkeypatch, run, model, np.array(y), tolerance=1e-8)


def test_nested_vmaps():
    y = np.random.default_rng(0).normal(size=(2, 3, 8))
    inner = jax.vmap(lambda y: tmm.log_likelihood(local_level(), y))
    close(jax.vmap(inner)(y).ravel(), tmm.log_likelihood(local_level(), y.reshape(6, 8, 1)))


def test_a_shared_model_stores_its_covariances_once():
    model, y = (
        Case("correlated", inputs=False).model,
        np.random.default_rng(0).normal(size=(40, 200, 2)),
    )
    shared, own = tmm.filter(model, y), tmm.filter(tmm.PerSeries.repeat(model, 40), y)
    assert shared.compact("cov").shape == (1, 200, 3, 3)
    for name in ("mean", "cov", "log_likelihood"):
        close(getattr(shared, name), getattr(own, name), 1e-12)


@pytest.mark.parametrize(
    "method",
    [
        tmm.Kalman(),
        pytest.param(tmm.Kalman(smoother="rts"), marks=pytest.mark.slow),
        pytest.param(tmm.Kalman(square_root=True), marks=pytest.mark.slow),
    ],
)
def test_settled_gains_are_renewed_at_gaps(method):
    model = Case("correlated", inputs=False).model
    y = np.random.default_rng(0).normal(size=(900, 2))
    y[200], y[400:600, 0], y[600:700, 1], y[-1, 1] = np.nan, np.nan, np.nan, np.nan
    settled = tmm.smooth(model, y, method=method)
    renewed = tmm.smooth(tmm.PerSeries.repeat(model, 1), y[None], method=method)
    for name in ("mean", "cov", "lag_one_cov", "observation_mean", "log_likelihood"):
        close(getattr(settled, name), getattr(renewed, name)[0], 1e-11)


@pytest.mark.parametrize(("route", "tuning"), [(kernel, "1"), (scan, "0")])
def test_checkpointed_gradient_equals_plain_differentiation(monkeypatch, route, tuning):
    monkeypatch.setattr(route, "HISTORY_BYTES", 64)
    monkeypatch.setenv("JAXTMM_CPU_TUNING", tuning)
    jax.clear_caches()
    model, y = local_level(1.0, 2.0), np.random.default_rng(0).normal(size=53)
    stored = jax.jit(jax.grad(lambda *a: tmm.filter(*a).step_log_likelihood.sum(), (0, 1)))(
        model, y
    )
    jax.tree.map(close, jax.jit(jax.grad(tmm.log_likelihood, (0, 1)))(model, y), stored)


def scratch_bytes(function, model, shape, dtype):
    compiled = jax.jit(function).lower(model, jax.ShapeDtypeStruct(shape, dtype)).compile()
    return compiled.memory_analysis().temp_size_in_bytes


def test_memory_of_likelihoods_and_gradients():
    assert scratch_bytes(tmm.log_likelihood, linear(4, 2), (10**6, 2), np.float64) < 10**6
    assert (
        scratch_bytes(tmm.log_likelihood, linear(4, 2, np.float32), (100_000, 1000, 2), np.float32)
        < 10**9 / 2
    )
    assert (
        scratch_bytes(jax.grad(tmm.log_likelihood), linear(4, 2), (10**7, 2), np.float64)
        < 10**9 / 2
    )


def test_a_request_that_cannot_fit_is_refused():
    y = np.broadcast_to(np.zeros(1), (400, 100_000, 1))
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB.*keep="):
        tmm.filter(tmm.PerSeries.repeat(linear(64, 1), 400), y)


def test_new_parameter_values_do_not_recompile():
    y = jnp.arange(7.0)
    tmm.filter(local_level(1.0, 2.0), y)
    with compilations() as made:
        tmm.filter(local_level(0.0, 5.0), y)
    assert not made
    with compilations() as made:
        jax.jit(lambda y: y + 1)(y)
    assert made == ["xla"]
