"""NVIDIA's assembler, and XLA's compiler for a GPU, take the kernels. Neither needs a device."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from jax.experimental import topologies

import jaxtmm as tmm
from benchmarks.gpu_jobs import (
    DENSE,
    HIDDEN_MARKOV,
    HOURLY,
    MODELS,
    MONTHLY,
    SWITCHING,
    TRACKS,
    WORK,
    seasonal_walks,
)
from benchmarks.registers import ARCHITECTURES, assembled, kernels_of
from jaxtmm.compiler.cuda import launch
from jaxtmm.runtime.pytrees import split_arrays

pytestmark = pytest.mark.cuda
STEPS = 77
H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 80000000000  memory_bandwidth: 3350000000000
}
platform_name: "CUDA"  device_description_str: "H100"
"""


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_dense_likelihood_spills_nothing_in_float32(architecture):
    with jax.enable_x64(False):
        (printer,) = kernels_of(DENSE, "likelihood")
    code = launch.compile_to_ptx(printer.text)
    assert assembled(code, architecture).spilled == 0
    with pytest.raises(RuntimeError, match="error"):
        assembled(code.replace("fma.rn", "fmb.rn"), architecture)


def for_an_h100(function, *arguments):
    """The optimised program of a call."""
    devices = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    place = jax.NamedSharding(jax.sharding.Mesh(np.array(devices.devices), ("gpu",)), jax.P())
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), arguments
    )
    return jax.jit(lambda *a: function(*a)).lower(*shapes).compile().as_text()


def job(name, work):
    """The program of a job on 1,000 series. The model's zeros are given, as in a bare call."""
    model = MODELS[name]()
    y = np.zeros((1000, STEPS, model.channels(None)), jax.dtypes.canonicalize_dtype(float))
    models = tmm.PerSeries.repeat(model, 1000)
    if name == MONTHLY:
        return for_an_h100(partial(WORK[work], models), y)
    return for_an_h100(WORK[work], models, y)


def rounds(program):
    """How often each loop of a program runs. XLA must know that of them all."""
    counts = re.findall(r' while\(.*known_trip_count":\{"n":"(\d+)"', program)
    assert len(counts) == program.count(" while(")
    return set(map(int, counts))


def require_kernels(program):
    """The loops that remain check the model's covariances, and whether float32 is fine enough."""
    assert launch.TARGET in program and ".visible .entry jaxtmm_kernel_" in program
    assert max(rounds(program), default=0) <= 13
    # No buffer is passed twice.
    for call in re.findall(
        rf'custom-call\((.*?)\), custom_call_target="{re.escape(launch.TARGET)}', program
    ):
        assert len(set(call.split(", "))) == len(call.split(", "))


@pytest.mark.parametrize(
    ("name", "work", "wide"),
    [
        *((DENSE, work, False) for work in WORK),
        (MONTHLY, "smoother", True),
        (SWITCHING, "filter", False),
        (HIDDEN_MARKOV, "gradient", False),
        (TRACKS, "filter", True),
    ],
)
def test_xla_leaves_no_loop_over_time(name, work, wide):
    with jax.enable_x64(wide):
        require_kernels(job(name, work))


def test_a_round_of_a_seasonal_fit_has_as_many_launches_for_any_length():
    start = tmm.catalog.local_linear_trend() + tmm.catalog.seasonal(12)

    def program(steps):
        y, lengths = seasonal_walks(1000, steps), np.arange(1000) % 9 + steps - 8
        fitted = tmm.fit(tmm.PerSeries.repeat(start, 1000), y, lengths=lengths, max_steps=0)
        problems = fitted._context.problems.for_likelihood()

        def evaluate(arrays, thetas):
            return skeleton.filled(arrays).map(lambda p, d, x: p.loss_and_gradient(x, d), thetas)

        arrays, skeleton = split_arrays(problems)
        return for_an_h100(evaluate, arrays, np.zeros((1000, 4)))

    short, long = program(STEPS), program(4 * STEPS)
    require_kernels(short)
    require_kernels(long)
    assert short.count(launch.TARGET) == long.count(launch.TARGET) == 1
    assert long.count(" fusion(") <= short.count(" fusion(") < 40


def test_xla_would_refuse_a_target_that_it_lacks(monkeypatch):
    launch.fault()
    monkeypatch.setattr(launch, "TARGET", launch.TARGET + "2")
    with pytest.raises(RuntimeError, match="ptx2"):
        job(DENSE, "likelihood")


def test_with_the_switch_off_there_is_no_ptx(monkeypatch):
    monkeypatch.setenv("JAXTMM_CUDA_KERNELS", "0")
    program = job(DENSE, "likelihood")
    assert launch.TARGET not in program and ".entry" not in program and STEPS in rounds(program)


@pytest.mark.parametrize("work", WORK)
def test_a_default_model_of_25_states_gets_a_kernel(work):
    assert kernels_of(HOURLY, work)
