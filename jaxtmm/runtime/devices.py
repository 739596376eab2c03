"""Where arrays lie, and on which device JAX computes.

Even where JAX's default device is a GPU, the arrays that the package makes from NumPy stay on the
CPU, so that small work never waits for a transfer. They are not committed to it, so JAX moves them
to wherever a later computation runs.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtmm.runtime.keys import is_key
from jaxtmm.runtime.threads import require_unforked
from jaxtmm.runtime.tracing import is_readable, is_untransformed

Tree = TypeVar("Tree")
_NUMPY = np.ndarray, np.generic


def is_on_cpu(array: object) -> bool:
    """Whether NumPy can read an array without a transfer."""
    if not isinstance(array, jax.Array):
        return True
    devices: Any = () if isinstance(array, jax.core.Tracer) else array.sharding.device_set
    return [device.platform for device in devices] == ["cpu"]


def is_host_array(array: Any) -> bool:
    """Whether an array holds numbers on the host, and asks for no particular device."""
    if isinstance(array, _NUMPY):
        return array.dtype.kind in "biuf"
    if not is_on_cpu(array) or getattr(array.dtype, "kind", "key") not in "biuf":
        return False
    return not array.committed or array.sharding.device_set == {first_device("cpu")}


def runs_on_cpu() -> bool:
    """Whether JAX computes on a CPU unless it is told otherwise."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)
    ) == "cpu"


def first_device(backend: str) -> Any:
    """Return this process's first device of a kind, such as "cpu", or None if JAX has none."""
    try:
        return jax.local_devices(backend=backend)[0]
    except RuntimeError:
        return None


def default_device() -> Any:
    """Return the device on which JAX computes unless it is told otherwise."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def has_choice() -> bool:
    """Whether JAX would compute on an accelerator, and could be told to use a CPU instead."""
    if runs_on_cpu():
        return False
    return first_device("cpu") is not None and jax.sharding.get_abstract_mesh().empty


def on_cpu() -> AbstractContextManager:
    """Return a context in which JAX computes on a CPU, if it has that choice."""
    return jax.default_device(first_device("cpu")) if has_choice() else nullcontext()


def all_on_cpu(tree: PyTree) -> bool:
    """Whether all of a pytree is on the host. Keys do not count, as JAX makes them on a GPU."""
    return all(is_on_cpu(leaf) or is_key(leaf) for leaf in jax.tree.leaves(tree))


def beside(tree: PyTree) -> AbstractContextManager:
    """Return a context in which a bare call computes on a CPU, if that is where its arrays are."""
    return on_cpu() if has_choice() and is_untransformed() and all_on_cpu(tree) else nullcontext()


def to_host(tree: Tree) -> Tree:
    """Replace a pytree's JAX arrays by NumPy views, unless one of them is not a host array."""
    leaves, structure = jax.tree.flatten(tree)
    if not all(is_host_array(leaf) for leaf in leaves if isinstance(leaf, jax.Array)):
        return tree
    return jax.tree.unflatten(
        structure, [np.asarray(a) if isinstance(a, jax.Array) else a for a in leaves]
    )


def _put(tree: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    if places := [i for i, leaf in enumerate(leaves) if isinstance(leaf, _NUMPY)]:
        require_unforked()
        with jax.core.eval_context():
            for i, array in zip(places, jax.device_put([leaves[i] for i in places]), strict=True):
                leaves[i] = array
    return jax.tree.unflatten(structure, leaves)


def to_device(tree: Tree) -> Tree:
    """Replace a pytree's NumPy arrays by JAX arrays on the CPU. It compiles and stages nothing."""
    with on_cpu():
        return _put(tree)


def to_default_device(tree: Tree) -> Tree:
    """Put a pytree's arrays on the default device, but for keys and arrays that are committed."""

    def strayed(leaf: Any) -> bool:
        movable = isinstance(leaf, jax.Array) and not is_key(leaf) and is_readable(leaf)
        return movable and not leaf.committed and is_on_cpu(leaf) != runs_on_cpu()

    return _put(jax.tree.map(lambda a: jax.device_get(a) if strayed(a) else a, tree))
