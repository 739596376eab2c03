"""With a GPU as JAX's default device, small work stays on the CPU, and other work does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from jaxtmm.engine import placement
from jaxtmm.engine.placement import LEAST_WIDTH
from jaxtmm.runtime import resources
from tests.cuda.problem import HEIGHTS, LEVEL, Y
from tests.support import KEY, close

needs_a_gpu = pytest.mark.skipif(jax.default_backend() != "gpu", reason="it needs a real GPU")


@pytest.fixture(autouse=True)
def _usual_limits(gpu, monkeypatch):
    monkeypatch.setattr(placement, "LEAST_WIDTH", LEAST_WIDTH)


def platforms(tree):
    return {device.platform for leaf in jax.tree.leaves(tree) for device in leaf.devices()}


def device_of(function, *arguments, **keywords):
    (device,) = {route.device for route in tmm.explain(function, *arguments, **keywords)}
    return device


def test_small_work_compiles_nothing_and_never_leaves_the_cpu(gpu, caplog):
    y = np.nan_to_num(Y).cumsum(1)
    with jax.log_compiles():
        model = tmm.catalog.local_linear_trend(0.5, 0.1, 1.0) + tmm.catalog.seasonal(3, 0.2)
        state, estimate = tmm.step(model, tmm.init(model), 1.0)
        fitted = tmm.fit(tmm.PerSeries.repeat(tmm.catalog.local_level(), 3), y[:3], max_steps=3)
        found = tmm.log_likelihood(LEVEL, Y), tmm.forecast(fitted.model, y[:3], 2), model
        assert "Compiling jit(_" not in caplog.text and not gpu.launches
        tmm.filter(LEVEL, Y[0], method=tmm.Kalman(parallel=True))
        assert "Compiling jit(_" in caplog.text
    assert platforms((found, state, estimate.mean, fitted.model)) == {"cpu"}
    close(found[0], HEIGHTS)


def test_large_work_on_host_data_goes_to_the_gpu(gpu, monkeypatch):
    monkeypatch.setattr(placement, "LEAST_WIDTH", 100)
    close(tmm.log_likelihood(LEVEL, Y), HEIGHTS)
    assert not gpu.launches
    monkeypatch.setattr(placement, "LEAST_WORK", 1000)
    close(tmm.log_likelihood(LEVEL, jax.device_put(Y, jax.devices("cpu")[0])), HEIGHTS)
    assert not gpu.launches
    close(tmm.log_likelihood(LEVEL, Y), HEIGHTS)
    assert gpu.shapes == [(35, 9)]


def test_explain_names_the_device():
    assert str(tmm.explain(tmm.filter, LEVEL, Y)[0]).startswith("kernel on the CPU: ")
    assert str(tmm.explain(jax.jit(tmm.filter), LEVEL, Y)[0]).startswith("kernel on the GPU: ")
    assert device_of(tmm.filter, LEVEL, Y, method=tmm.Particle(10), key=KEY) == "cpu"
    assert device_of(tmm.filter, LEVEL, Y, method=tmm.Particle(10_000), key=KEY) == "cpu"
    assert device_of(tmm.filter, LEVEL, Y, method=tmm.Particle(100_000), key=KEY) == "gpu"
    assert device_of(jax.grad(lambda model: tmm.log_likelihood(model, Y[0])), LEVEL) == "gpu"


@needs_a_gpu
def test_data_on_the_gpu_stays_there(gpu):
    result = tmm.filter(LEVEL, jnp.asarray(Y))
    assert platforms(result) == {"gpu"} and device_of(tmm.filter, LEVEL, jnp.asarray(Y)) == "gpu"
    close(result.log_likelihood, HEIGHTS)
    assert platforms(tmm.forecast(LEVEL, None, 2, state=result.state)) == {"gpu"}
    assert platforms(tmm.step(LEVEL, result.state, Y[:, 0])[0]) == {"gpu"}


@needs_a_gpu
def test_a_model_follows_its_data_unless_it_is_committed():
    assert platforms(tmm.log_likelihood(jax.tree.map(jnp.copy, LEVEL), Y)) == {"cpu"}
    assert platforms(tmm.log_likelihood(jax.device_put(LEVEL, jax.devices()[0]), Y)) == {"gpu"}
    assert platforms(tmm.PerSeries.repeat(LEVEL, 10)) == {"cpu"}
    assert platforms(tmm.PerSeries.repeat(LEVEL, 200_000)) == {"gpu"}


@needs_a_gpu
def test_memory_is_that_of_the_device_in_use():
    assert resources.memory_capacity() == jax.devices()[0].memory_stats()["bytes_limit"]
    with jax.default_device(jax.devices("cpu")[0]):
        assert resources.memory_capacity() == resources.memory()
