"""Where a value is: traced by JAX, on some device, or where NumPy can read it."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state

from jaxtmm.numerics.forking import require_unforked

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])
_NUMPY = np.ndarray, np.generic
ARRAYS = *_NUMPY, jax.Array

with jax.core.eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


def is_traced(tree: Any) -> bool:
    """Whether any value in a pytree is unknown because a JAX transformation is running."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(tree: Any) -> bool:
    """Whether NumPy can read a pytree: no array is traced, or spread over several processes."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(tree)
    )


def untransformed() -> bool:
    """Whether the code is running outside every JAX transformation."""
    return get_opaque_trace_state() == _NO_TRANSFORMATION


def inside_jit() -> bool:
    """Whether operations on constants are being staged out."""
    return not untransformed() and is_traced(jax.device_put(False))


def eagerly() -> AbstractContextManager:
    """A context in which constants give concrete results, even inside the user's `jit`.

    It is entered only there, as it runs even a jitted function one operation at a time.
    """
    return jax.ensure_compile_time_eval() if inside_jit() else nullcontext()


def on_host(array: Any) -> bool:
    """Whether NumPy can read an array without a transfer."""
    if not isinstance(array, jax.Array):
        return True
    devices: Any = () if isinstance(array, jax.core.Tracer) else array.sharding.device_set
    return [device.platform for device in devices] == ["cpu"]


def at_home(array: Any) -> bool:
    """Whether an array holds numbers on the host, and asks for no particular device.

    JAX would put the results of such arrays on its default device, as `to_device` does.
    """
    if isinstance(array, _NUMPY):
        return array.dtype.kind in "biuf"
    if not on_host(array) or getattr(array.dtype, "kind", "key") not in "biuf":
        return False
    return not array.committed or array.sharding.device_set == {jax.local_devices()[0]}


def runs_on_cpu() -> bool:
    """Whether JAX computes on a CPU unless it is told otherwise."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)
    ) == "cpu"


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    for array in arrays:
        if not isinstance(array, _NUMPY) and isinstance(array, jax.Array):
            return jnp
    return np


def to_host(tree: Tree) -> Tree:
    """The pytree with NumPy views of its arrays, if they are all at home; or else unchanged."""
    leaves, structure = jax.tree.flatten(tree)
    if not all(at_home(leaf) for leaf in leaves if isinstance(leaf, jax.Array)):
        return tree
    return jax.tree.unflatten(
        structure, [np.asarray(a) if isinstance(a, jax.Array) else a for a in leaves]
    )


def to_device(tree: Tree) -> Tree:
    """The pytree with JAX arrays for its NumPy ones. It compiles nothing, and stages nothing."""
    leaves, structure = jax.tree.flatten(tree)
    if places := [i for i, leaf in enumerate(leaves) if isinstance(leaf, _NUMPY)]:
        require_unforked()
        with jax.core.eval_context():
            for i, array in zip(places, jax.device_put([leaves[i] for i in places]), strict=True):
                leaves[i] = array
    return jax.tree.unflatten(structure, leaves)


def copied(tree: Tree) -> Tree:
    """The pytree with a copy of each NumPy array, to keep while its owner goes on changing it."""
    return jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, tree)


def cached(size: int) -> Callable[[Function], Function]:
    """`functools.lru_cache`, which `jax.clear_caches` empties along with JAX's own."""

    def decorate(function: Any) -> Any:
        wrapped = functools.lru_cache(size)(function)
        register_backend_cache(wrapped, function.__qualname__)
        return wrapped

    return decorate
