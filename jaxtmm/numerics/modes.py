"""JAX's modes for checking a program, which the package must notice or step out of."""

import inspect
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import jax

# The modes that change what is traced, but that JAX does not know to cache its traces by.
_NOTED = jax.make_user_context((False, False, False, False))
CUDA_SWITCH = "JAXTMM_CUDA_KERNELS"


def under_checkify() -> bool:
    """Whether `checkify` is tracing. It has no public hook or flag, but its frames show."""
    frame = inspect.currentframe()
    while frame is not None and not frame.f_globals.get("__name__", "").endswith(".checkify"):
        frame = frame.f_back
    return frame is not None


def tuning_is_off() -> bool:
    """Whether the user has asked for plain scans."""
    return os.environ.get("JAXTMM_CPU_TUNING") == "0"


def wants_cuda_kernels() -> bool:
    """Whether the user has asked for kernels on a GPU too."""
    return os.environ.get(CUDA_SWITCH) == "1"


def noted() -> AbstractContextManager:
    """A context in which `jit` reuses no trace that was made in other modes."""
    modes = tuning_is_off(), wants_cuda_kernels(), under_checkify(), debugs_floats()
    return nullcontext() if modes == _NOTED.value else _NOTED(modes)


def debugs_floats() -> bool:
    """Whether JAX raises when a computation gives NaN, or when it gives infinity."""
    return jax.config.jax_debug_nans or jax.config.jax_debug_infs  # type: ignore[attr-defined]


@contextmanager
def allowing_nan() -> Iterator[None]:
    """A context for work in which NaN marks a gap, or a trial that failed, and is no fault."""
    if not debugs_floats():
        yield
        return
    with jax.debug_nans(False), jax.debug_infs(False):
        yield
