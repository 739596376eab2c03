"""NVIDIA's assembler, and XLA's compiler for a GPU, take the kernels. Neither needs a device."""

import re

import jax
import numpy as np
import pytest
from jax.experimental import topologies

import jaxtmm as tmm
from benchmarks.gpu_jobs import DENSE, MODELS, WORK
from benchmarks.registers import ARCHITECTURES, assembled, kernels_of
from jaxtmm.compiler.cuda import launch
from jaxtmm.engine import cuda_check

pytestmark = pytest.mark.cuda
STEPS = 77
A100 = """
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 80000000000  memory_bandwidth: 2039000000000
}
platform_name: "CUDA"  device_description_str: "A100"
"""


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_dense_likelihood_spills_nothing_in_float32(architecture):
    with jax.enable_x64(False):
        (code,) = kernels_of(DENSE, "likelihood")
    assert assembled(code, architecture).spilled == 0
    with pytest.raises(RuntimeError, match="error"):
        assembled(code.replace("fma.rn", "fmb.rn"), architecture)


def for_an_a100(name, work):
    """The optimised program for a batch of 1,000 series, in float32."""
    devices = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    place = jax.NamedSharding(jax.sharding.Mesh(np.array(devices.devices), ("gpu",)), jax.P())
    with jax.enable_x64(False):
        model = MODELS[name]()
        y = np.zeros((1000, STEPS, model.observation_dim), np.float32)
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place),
            (tmm.PerSeries.repeat(model, 1000), y),
        )
        return jax.jit(lambda *a: WORK[work](*a)).lower(*shapes).compile().as_text()


def rounds(program):
    """How often each loop of a program runs. XLA must know that of them all."""
    counts = re.findall(r' while\(.*known_trip_count":\{"n":"(\d+)"', program)
    assert len(counts) == program.count(" while(")
    return set(map(int, counts))


@pytest.fixture
def switched_on(monkeypatch):
    """The trial needs a real device, so it is passed over."""
    monkeypatch.setenv("JAXTMM_CUDA_KERNELS", "1")
    monkeypatch.setattr(cuda_check, "require_verified", lambda *_: None)


@pytest.mark.parametrize(
    ("name", "work"),
    [(DENSE, work) for work in WORK] + list(zip(list(MODELS)[1:], WORK, strict=False)),
)
def test_xla_leaves_no_loop_over_time(switched_on, name, work):
    """The loops that remain check the model's covariances, and whether float32 is fine enough."""
    program = for_an_a100(name, work)
    assert launch.TARGET in program and ".visible .entry jaxtmm_kernel_" in program
    assert max(rounds(program), default=0) <= 13
    # No buffer is passed twice.
    for call in re.findall(
        rf'custom-call\((.*?)\), custom_call_target="{re.escape(launch.TARGET)}', program
    ):
        assert len(set(call.split(", "))) == len(call.split(", "))


def test_xla_would_refuse_a_target_that_it_lacks(switched_on, monkeypatch):
    monkeypatch.setattr(launch, "TARGET", launch.TARGET + "2")
    with pytest.raises(RuntimeError, match="ptx2"):
        for_an_a100(DENSE, "likelihood")


def test_with_the_switch_off_there_is_no_ptx(monkeypatch):
    monkeypatch.delenv("JAXTMM_CUDA_KERNELS", raising=False)
    program = for_an_a100(DENSE, "likelihood")
    assert launch.TARGET not in program and ".entry" not in program and STEPS in rounds(program)
