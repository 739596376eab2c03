import jax
import pytest

from benchmarks.registers import ARCHITECTURES, assembled
from tests.cuda.emulator import Emulator

_APART = jax.make_user_context()


@pytest.fixture
def gpu(monkeypatch, pytestconfig):
    """An `Emulator`. What is traced and compiled under it is kept apart from all else.

    With `--assemble`, NVIDIA's assembler must then take every kernel that the test has written.
    """
    with _APART(object()):
        yield (emulator := Emulator(monkeypatch))
    for code in emulator.written.values():
        assert ".approx" not in code and ".ftz" not in code, "a kernel gives up digits"
        if pytestconfig.getoption("assemble"):
            assert all(assembled(code, architecture).registers for architecture in ARCHITECTURES)
