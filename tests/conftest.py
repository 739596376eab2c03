"""Settings for every test: float64, strict rank promotion, and cheap compilation."""

import gc
import os
from functools import partial
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, Phase, settings

from jaxtmm.compiler.cpu import jit
from jaxtmm.engine import dispatch

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The operations of a compiled program need not say which lines of Python made them.
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects that stay, and Python would keep looking through them all.
gc.set_threshold(200_000, 50, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    phases=[Phase.generate],  # a smaller seed is no simpler a case
    database=None,
    deadline=None,
    max_examples=8,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile as for a user, not cheaply")
    parser.addoption("--assemble", action="store_true", help="give each CUDA kernel to ptxas too")


def pytest_configure(config):
    """Tiny problems spend nearly all their time in LLVM, so by default it does the least."""
    if config.getoption("optimise"):
        return
    jit.OPTIMISATION = 0
    flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    else:
        flags += " --xla_backend_extra_options=xla_cpu_disable_tiled_emitter"
    os.environ.setdefault("XLA_FLAGS", flags)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Send tests that share traces to one worker: those of a family, or else those of a file."""
    for item in items:
        family = getattr(item, "callspec", None) and item.callspec.params.get("family")
        crossed = item.path.stem in (
            "test_matrix",
            "test_routes",
            "test_sample_forecast",
            "test_sweep",
        )
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(crossed and family or item.path.stem))


def _in_a_large_frame(function):
    return function()


_in_a_large_frame.__code__ = _in_a_large_frame.__code__.replace(co_stacksize=2**17)


def pytest_runtest_setup(item):
    """Python maps and unmaps its stack in 16 KB pieces as JAX recurses, unless a frame is large."""
    item.runtest = partial(_in_a_large_frame, item.runtest)


def _crowded():
    """Whether the process is short of memory maps or holds 5 GB, which only Linux tells."""
    process = Path("/proc/self")
    if not process.exists():
        return True
    resident = int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return resident > 5e9 or (process / "maps").read_text().count("\n") > 30_000


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live executables would exhaust the process's memory and its maps."""
    yield
    if _crowded():
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def methods(monkeypatch):
    """The method that each bare call has run."""
    used, choose = [], dispatch._with_shortcut
    monkeypatch.setattr(
        dispatch, "_with_shortcut", lambda *a: used.append((t := choose(*a)).method) or t
    )
    return used
