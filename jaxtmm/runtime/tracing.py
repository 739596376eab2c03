"""What JAX is doing with a value: tracing it, or checking it."""

import functools
import inspect
import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike
from jaxtyping import PyTree

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])
_NUMPY = np.ndarray, np.generic
ARRAYS = *_NUMPY, jax.Array

with jax.core.eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


def is_traced(tree: PyTree) -> bool:
    """Whether any value in a pytree is unknown because a JAX transformation is running."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(tree: PyTree) -> bool:
    """Whether NumPy can read a pytree: no array is traced, or spread over several processes."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(tree)
    )


def is_untransformed() -> bool:
    """Whether the code is running outside every JAX transformation."""
    return get_opaque_trace_state() == _NO_TRANSFORMATION


def inside_jit() -> bool:
    """Whether operations on constants are being staged out."""
    return not is_untransformed() and is_traced(jax.device_put(False))


def eagerly() -> AbstractContextManager:
    """Return a context in which constants give concrete results, even inside the user's `jit`.

    It is entered only there, as it runs even a jitted function one operation at a time.
    """
    return jax.ensure_compile_time_eval() if inside_jit() else nullcontext()


def namespace(*arrays: object) -> Any:
    """Return `jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    for array in arrays:
        if not isinstance(array, _NUMPY) and isinstance(array, jax.Array):
            return jnp
    return np


def copy_numpy_arrays(tree: Tree) -> Tree:
    """Copy each NumPy array in a pytree, so that it can be kept while its owner changes it."""
    return jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, tree)


def cached(size: int) -> Callable[[Function], Function]:
    """Cache a function as `functools.lru_cache` does. `jax.clear_caches` empties this cache too."""

    def decorate(function: Any) -> Any:
        wrapped = functools.lru_cache(size)(function)
        register_backend_cache(wrapped, function.__qualname__)
        return wrapped

    return decorate


# --------------------------------------------------------------------------------------------------
# JAX's modes for checking a program, which the package must notice or step out of.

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


def cuda_kernels_are_off() -> bool:
    """Whether the user has asked for plain scans on a GPU."""
    return os.environ.get(CUDA_SWITCH) == "0"


def mode_context() -> AbstractContextManager:
    """Return a context in which `jit` reuses no trace that was made in other modes."""
    modes = tuning_is_off(), cuda_kernels_are_off(), under_checkify(), debugs_floats()
    return nullcontext() if modes == _NOTED.value else _NOTED(modes)


def debugs_floats() -> bool:
    """Whether JAX raises when a computation gives NaN, or when it gives infinity."""
    return jax.config.jax_debug_nans or jax.config.jax_debug_infs  # type: ignore[attr-defined]


@contextmanager
def allowing_nan() -> Iterator[None]:
    """Turn off `jax_debug_nans`, for work in which NaN only marks a gap or a failed trial."""
    if not debugs_floats():
        yield
        return
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


# --------------------------------------------------------------------------------------------------
# Passing the Python floats in a pytree as arrays, so that a new value compiles nothing.
#
# A method of a user's class may need its float to be known, to branch on it or to hand it to
# `math`. It then fails on an array, and from there on its floats are compiled in.


def floats_as_arrays(tree: PyTree, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    """Replace each Python float in a pytree by an array of this shape, filled with it."""
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda a: np.full(shape, a, dtype) if type(a) is float else a, tree)


@cached(256)
def _probed(_structure: PyTreeDef, _purpose: Hashable) -> list[bool]:
    """Hold the outcome of one probe. The list is empty until that probe has been made."""
    return []


def with_floats_traced(
    probe: Callable[[PyTree, PyTree], PyTree],
    own: PyTree,
    shared: PyTree,
    lead: tuple[int, ...],
    dtype: DTypeLike,
    purpose: Hashable,
) -> tuple[PyTree, PyTree]:
    """Return two pytrees with arrays for their Python floats, if the code that reads them allows.

    Args:
        probe: uses the pytrees as the caller will. It is traced to find that out, but never run.
        own: a pytree whose arrays have the batch axes `lead`.
        shared: a pytree whose arrays have no batch axis.
        lead: the sizes of the batch axes.
        dtype: the type for the floats.
        purpose: stands for the probe, whose outcome is remembered for each tree structure.
    """
    leaves, structure = jax.tree.flatten((own, shared))
    if float not in map(type, leaves) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return own, shared
    arrays = floats_as_arrays(own, lead, dtype), floats_as_arrays(shared, (), dtype)
    if not (outcome := _probed(structure, purpose)):
        with suppress(TypeError, ValueError, AttributeError, LookupError, AssertionError):
            eqx.filter_eval_shape(probe, *arrays)
            outcome.append(True)
    if not outcome:
        eqx.filter_eval_shape(probe, own, shared)  # an error of any other cause is raised here
        outcome.append(False)
    return arrays if outcome[0] else (own, shared)
