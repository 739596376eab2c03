"""Run by test_sharding.py: with four CPU devices, or as one of two joined processes."""

import re
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

jax.config.update("jax_enable_x64", True)
joined = len(sys.argv) > 1
jax.config.update("jax_num_cpu_devices", 2 if joined else 4)
if joined:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[2]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

import jaxtmm as tmm  # noqa: E402

COLLECTIVES = (
    r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)
FREE = ["transition_cov", "observation_cov"]
mesh = Mesh(np.array(jax.devices()), ("series",))
model = tmm.catalog.local_level(2.0, 3.0, initial_cov=10.0)
y = np.random.default_rng(0).normal(size=(8, 30, 1))
y = y.cumsum(1) + y[::-1]
y[2, 5] = np.nan
spread = jax.make_array_from_callback(
    y.shape, NamedSharding(mesh, PartitionSpec("series")), y.__getitem__
)


def agree(found, expected):
    for shard in found.addressable_shards:
        np.testing.assert_allclose(shard.data, np.asarray(expected)[shard.index], rtol=1e-6)


def exchanged(function):
    return re.findall(COLLECTIVES, jax.jit(function).lower(model, spread).compile().as_text())


result = tmm.filter(model, spread)
assert result.mean.sharding.shard_shape(result.mean.shape) == (2, 30, 1)
agree(result.mean, tmm.filter(model, y).mean)
fitted, expected = tmm.fit(model, spread, free=FREE), tmm.fit(model, y, free=FREE)
agree(fitted.model.transition_cov, expected.model.transition_cov)
assert fitted.converged

if not joined:
    assert not exchanged(lambda m, y: tmm.filter(m, y, mesh=mesh).mean)
    assert not exchanged(lambda m, y: tmm.smooth(m, y, mesh=mesh).mean)
    routes = tmm.explain(jax.grad(lambda m: tmm.log_likelihood(m, y, mesh=mesh).sum()), model)
    routes += tmm.explain(tmm.smooth, model, spread)
    assert routes and all(route.kernel for route in routes)
    # Without a mesh, XLA itself divides the batch, which it could not do with a kernel.
    assert all("30" not in shapes for shapes, _ in exchanged(tmm.log_likelihood))
    sums = exchanged(jax.value_and_grad(lambda m, y: tmm.log_likelihood(m, y, mesh=mesh).sum()))
    assert sums and all(kind == "all-reduce" and "30" not in shapes for shapes, kind in sums)
    agree(jax.jit(tmm.log_likelihood)(model, spread), tmm.log_likelihood(model, y))
    lengths = np.array([30, 4, 30, 20, 11, 30, 9])
    agree(
        tmm.smooth(model, y[:7], lengths=lengths, mesh=mesh).mean,
        tmm.smooth(model, y[:7], lengths=lengths).mean,
    )
    models = tmm.PerSeries.repeat(model, 7)
    agree(
        tmm.fit(models, y[:7], free=FREE, mesh=mesh).log_likelihood,
        tmm.fit(models, y[:7], free=FREE).log_likelihood,
    )
print("agreed")
