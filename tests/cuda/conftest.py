import jax
import pytest

from benchmarks.registers import ARCHITECTURES, assembled
from jaxtmm.compiler.cuda import launch
from jaxtmm.engine import placement
from tests.cuda.emulator import Emulator, Recorder

_APART = jax.make_user_context()


@pytest.fixture
def gpu(monkeypatch, pytestconfig):
    """A `Recorder` of the real GPU if JAX has one, and otherwise an `Emulator`.

    Even the smallest work goes to it. What is traced and compiled under it is kept apart from all
    else. With `--assemble`, NVIDIA's assembler must then take every kernel that was written.
    """
    monkeypatch.delenv("JAXTMM_CUDA_KERNELS", raising=False)
    monkeypatch.setattr(placement, "LEAST_WIDTH", 0)
    launch.fault.cache_clear()
    assert launch.fault() is None
    with _APART(object()):
        yield (device := (Recorder if jax.default_backend() == "gpu" else Emulator)(monkeypatch))
    launch.fault.cache_clear()
    for code in device.written.values():
        assert ".approx" not in code and ".ftz" not in code, "a kernel gives up digits"
        if pytestconfig.getoption("assemble"):
            assert all(assembled(code, architecture).registers for architecture in ARCHITECTURES)


@pytest.fixture
def emulator(gpu):
    if not isinstance(gpu, Emulator):
        pytest.skip("it needs the emulator, and so a machine with no GPU")
    return gpu


@pytest.fixture(params=["registers", "memory", "tables"])
def form(request, monkeypatch):
    """Gives these small steps each form of kernel. The last is what a large step mostly runs."""
    monkeypatch.setattr(launch, "SHORT_STEP", 10**6)
    if request.param != "registers":
        monkeypatch.setattr(launch, "MOST_OPERATIONS", -1)
    if request.param == "tables":
        monkeypatch.setattr(launch, "MOST_UNROLLED", 0)
