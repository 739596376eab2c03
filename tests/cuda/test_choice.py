"""When a loop on a GPU gets a kernel, and what happens when it cannot."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from benchmarks.problems import linear_arrays, state_space
from jaxtmm.compiler.cuda import launch
from jaxtmm.engine.loop import scan
from tests.compiler.programs import agree, on_kernel, run
from tests.cuda.problem import HEIGHTS, LEVEL, Y
from tests.support import KEY, close


def heights(y=Y):
    return tmm.log_likelihood(LEVEL, y)


def reasons(function, *arguments):
    """Why each loop of a call is a plain scan, which all must be."""
    routes = tmm.explain(function, *arguments)
    assert routes and not any(route.kernel or route.device != "gpu" for route in routes), routes
    return " ".join(route.reason for route in routes)


def test_by_default_one_kernel_serves_every_shape(gpu):
    close(heights(), HEIGHTS)
    close(heights(np.tile(Y, (2, 1, 1))), np.tile(HEIGHTS, 2))
    assert gpu.shapes[-2:] == [(35, 9), (70, 9)]
    assert len(gpu.written) == 1


@pytest.mark.parametrize("series", [0, slice(3)])
def test_less_than_a_warp_gets_a_kernel_too(gpu, series):
    close(heights(Y[series]), HEIGHTS[series])
    assert gpu.launches == [(np.size(HEIGHTS[series]), 9, 1)]


def test_the_switch_turns_kernels_off(gpu, monkeypatch):
    monkeypatch.setenv("JAXTMM_CUDA_KERNELS", "0")
    assert reasons(heights) == "JAXTMM_CUDA_KERNELS is 0" and not gpu.written


@pytest.mark.parametrize("fault", ["refused", "wrong"])
def test_a_launch_that_fails_warns_once_and_the_plain_scan_stands_in(emulator, monkeypatch, fault):
    """If it is refused, the launch goes to XLA itself, whose CPU back end has no such target."""
    if fault == "refused":
        monkeypatch.setattr(jax.ffi, "ffi_call", emulator.real_call)
    emulator.spoil = lambda text: text.replace("add i32", "sub i32")
    launch.fault.cache_clear()
    with pytest.warns(RuntimeWarning, match="cannot launch a CUDA kernel") as caught:
        close(heights(), HEIGHTS)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert "cannot launch" in reasons(heights, Y[:33]) and (35, 9) not in emulator.shapes


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="it needs a machine with no GPU")
def test_a_program_for_another_machine_gets_its_kernels():
    lowered = jax.jit(lambda y: heights(y)).trace(Y).lower(lowering_platforms=("cuda",))
    assert launch.TARGET in lowered.as_text()


def test_what_else_gets_the_plain_scan(gpu, monkeypatch):
    assert "random numbers" in reasons(
        lambda: tmm.log_likelihood(LEVEL, Y, method=tmm.Particle(5), key=KEY)
    )
    assert "no formula for `cosh`" in reasons(
        jax.vmap(lambda rows: scan(lambda c, row: (jnp.cosh(c + row), None), 0.0, rows)), Y[..., 0]
    )
    assert "XLA is faster" in reasons(tmm.log_likelihood, state_space(*linear_arrays(16, 1)), Y)
    exported = jax.export.export(jax.jit(lambda y: heights(y)))(Y)
    assert "custom_call" not in exported.mlir_module()
    monkeypatch.setattr("jaxtmm.engine.routes.HISTORY_BYTES", 64)
    assert "checkpoints" in reasons(jax.grad(lambda y: heights(y).sum()), Y)
    assert not gpu.launches


@pytest.mark.cuda
def test_a_changed_zero_is_obeyed(gpu, monkeypatch):
    trend = tmm.catalog.local_linear_trend(0.5, 0.1, 1.0, initial_cov=2.0)
    model = trend + tmm.catalog.seasonal(3, 0.2, initial_cov=1.0)
    changed = eqx.tree_at(lambda m: m.transition, model, model.transition + 0.05)

    def both(first, second):
        return tmm.log_likelihood(first, Y), tmm.log_likelihood(second, Y)

    found = on_kernel(both, model, changed)
    assert len(gpu.written) == 2 and not np.allclose(*found)
    # A bare call reads the zeros where they lie, and so needs no second kernel.
    each = jax.device_put(tmm.PerSeries.stack([model, changed]), jax.devices()[0])
    close(tmm.log_likelihood(each, Y[:2]), [found[0][0], found[1][1]])
    assert gpu.shapes.count((2, 9)) == 1
    monkeypatch.setenv("JAXTMM_CUDA_KERNELS", "0")
    agree(found, run(both, model, changed)[0], 1e-10)


def test_arrays_on_a_mesh_get_a_kernel_too(gpu):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("series",))
    close(tmm.log_likelihood(LEVEL, Y, mesh=mesh), HEIGHTS)
    assert gpu.shapes == [(35, 9)]
    placed = jax.device_put((LEVEL, Y), jax.NamedSharding(mesh, jax.P()))
    close(on_kernel(tmm.log_likelihood, *placed), HEIGHTS)
