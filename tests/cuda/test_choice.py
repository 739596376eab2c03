"""When a GPU gets a kernel: only if asked, only where it fits, and only after its trial."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from benchmarks.problems import linear_arrays, state_space
from jaxtmm.compiler.cuda import launch
from jaxtmm.engine import cuda_check
from jaxtmm.engine.loop import scan
from tests.compiler.programs import agree, on_kernel, run
from tests.oracles.dense import Dense
from tests.support import KEY, close, local_level

Y = np.random.default_rng(0).normal(size=(35, 9, 1))
Y[:, 3] = np.nan
LEVEL = local_level(0.5, 2.0, initial_cov=3.0)
_FIELDS = "transition transition_cov observation observation_cov initial_mean initial_cov".split()
_ORACLE = Dense({name: getattr(LEVEL, name) for name in _FIELDS}, 9, None, [])
HEIGHTS = np.array([_ORACLE.given(y).log_likelihood for y in Y])


def heights(y=Y):
    return tmm.log_likelihood(LEVEL, y)


def reasons(function, *arguments):
    """Why each loop of a call is a plain scan, which all must be."""
    routes = tmm.explain(function, *arguments)
    assert routes and not any(route.kernel for route in routes), routes
    return " ".join(route.reason for route in routes)


def test_a_kernel_is_tried_once_whatever_the_shape(gpu):
    close(heights(), HEIGHTS)
    tried = gpu.launches.count((cuda_check.SERIES, cuda_check.STEPS))
    assert tried and gpu.launches[tried:] == [(35, 9)]
    close(heights(np.tile(Y, (2, 1, 1))), np.tile(HEIGHTS, 2))
    assert gpu.launches[tried:] == [(35, 9), (70, 9)] and len(gpu.written) == 1


@pytest.mark.parametrize("setting", [None, "0", "true"])
def test_without_the_switch_there_is_no_kernel(gpu, monkeypatch, setting):
    monkeypatch.delenv("JAXTMM_CUDA_KERNELS")
    if setting:
        monkeypatch.setenv("JAXTMM_CUDA_KERNELS", setting)
    assert reasons(heights) == "JAXTMM_CUDA_KERNELS is not 1" and not gpu.written


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("fdiv", "fmul"),  # wrong arithmetic
        (r"(and i64 %v\d+), 31", r"\1, 30"),  # a neighbour's data
        (r"icmp uge i64 (%v\d+), %v\d+", r"icmp uge i64 \1, 32"),  # an idle last block
        (r"(icmp slt i64 %v\d+), %v\d+", r"\1, 6"),  # a step left out
        ("fcmp une", "fcmp one"),  # a gap taken for data
    ],
)
def test_a_wrong_kernel_warns_once_and_is_not_used(gpu, old, new):
    gpu.spoil = lambda text: re.sub(old, new, text)
    with pytest.warns(RuntimeWarning, match="disagreed with the plain scan") as caught:
        close(heights(), HEIGHTS)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert "disagreed" in reasons(heights, Y[:33]) and (35, 9) not in gpu.launches


def test_a_sample_that_gives_only_nan_proves_nothing(gpu):
    def roots(rows):
        return scan(lambda _, row: (None, jnp.sqrt(row - 100)), None, rows)[1]

    found, (route,) = run(jax.vmap(roots), np.full((32, 3), 104.0))
    assert not route.kernel and "no sample" in route.reason and (found == 2).all()


def test_a_jax_without_the_launch_target_gets_the_plain_scan(gpu, monkeypatch):
    """The launch now goes to XLA itself, whose CPU back end has no such target."""
    monkeypatch.setattr(jax.ffi, "ffi_call", gpu.real_call)
    assert "cannot launch" in reasons(heights)
    close(heights(), HEIGHTS)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="it needs a machine with no GPU")
def test_a_program_for_another_machine_has_no_untried_kernel(monkeypatch):
    monkeypatch.setenv("JAXTMM_CUDA_KERNELS", "1")
    monkeypatch.setattr(cuda_check, "_faults", {})
    lowered = jax.jit(lambda y: heights(y)).trace(Y).lower(lowering_platforms=("cuda",))
    text = lowered.as_text(debug_info=True)
    assert "has no GPU" in text and launch.TARGET not in text


def test_what_else_gets_the_plain_scan(gpu, monkeypatch):
    assert "at least 32 series" in reasons(heights, Y[:31])
    assert "at least 32 series" in reasons(heights, Y[0])
    assert "random numbers" in reasons(
        lambda: tmm.log_likelihood(LEVEL, Y, method=tmm.Particle(5), key=KEY)
    )
    assert "no formula for `sin`" in reasons(
        jax.vmap(lambda rows: scan(lambda c, row: (jnp.sin(c + row), None), 0.0, rows)), Y[..., 0]
    )
    large = state_space(*linear_arrays(12, 1))
    assert "registers in each thread" in reasons(tmm.log_likelihood, large, Y)
    exported = jax.export.export(jax.jit(lambda y: heights(y)))(Y)
    assert "custom_call" not in exported.mlir_module()
    monkeypatch.setattr("jaxtmm.engine.routes.HISTORY_BYTES", 64)
    assert "checkpoints" in reasons(jax.grad(lambda y: heights(y).sum()), Y)
    monkeypatch.setattr(launch, "MOST_OPERATIONS", 10)
    assert "more than 10 operations" in reasons(heights, Y[:33])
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
    monkeypatch.delenv("JAXTMM_CUDA_KERNELS")
    agree(found, run(both, model, changed)[0], 1e-10)


def test_arrays_on_a_mesh_get_a_kernel_too(gpu):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("series",))
    close(tmm.log_likelihood(LEVEL, Y, mesh=mesh), HEIGHTS)
    placed = jax.device_put((LEVEL, Y), jax.NamedSharding(mesh, jax.P()))
    close(on_kernel(tmm.log_likelihood, *placed), HEIGHTS)
    assert gpu.launches.count((35, 9)) == 2
