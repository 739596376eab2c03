"""Computing in float64 when JAX's default is float32, and keeping the digits afterwards.

A bare call runs inside `jax.enable_x64`. What it returns has JAX's default width, because a float64
array outside that context makes JAX warn at almost every use.

Rounding a model or a state would lose digits that the next call needs. So `narrow` remembers the
float64 array from which it made each float32 one, and `widen` gives that array back. A JAX array
never changes, so the memory cannot go stale. It is dropped when the float32 array is.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtmm.runtime.devices import beside, is_host_array, to_device
from jaxtmm.runtime.threads import is_forked
from jaxtmm.runtime.tracing import is_readable, is_untransformed
from jaxtmm.runtime.types import AnyArray

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

_NARROWER = {np.dtype(kind + "8"): np.dtype(kind + "4") for kind in "fiu"}
_NARROWER[np.dtype(np.complex128)] = np.dtype(np.complex64)
# For the id of each array that `narrow` has made: a weak reference to it, and its source.
_SOURCES: dict[int, tuple[weakref.ref, AnyArray]] = {}
_WIDENED = ContextVar("widened", default=False)


def has_x64() -> bool:
    """Whether JAX makes arrays of 64 bits here."""
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def is_widened() -> bool:
    """Whether this is inside `float64`, where a value may have been rounded to float32 before."""
    return _WIDENED.get()


class DefaultWidthOnly(BaseException):
    """Ends a call in `float64` whose code makes a callback, which XLA runs outside that context.

    It is no `Exception`, so that it passes the code that tries a user's function and goes on.
    """


@contextmanager
def float64(wanted: bool = True) -> Iterator[None]:
    """Return a context in which JAX has 64 bits. Under a transformation it changes nothing."""
    if not (wanted and is_untransformed()):
        yield
        return
    token = _WIDENED.set(_WIDENED.get() or not has_x64())
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _WIDENED.reset(token)


def source_of(array: Any) -> Any:
    """Return the array of 64 bits that this one was rounded from, or else the array itself."""
    return _SOURCES.get(id(array), (None, array))[1]


def _converted(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """Convert an array to another type, in NumPy if that needs no transfer."""
    if is_host_array(array):
        with np.errstate(over="ignore"):
            return np.asarray(array).astype(dtype)
    with jax.enable_x64(True), jax.core.eval_context():
        return array.astype(dtype)


def _is_wide(leaf: object) -> bool:
    arrays = np.ndarray | np.generic | jax.Array
    return isinstance(leaf, arrays) and leaf.dtype in _NARROWER


def narrow(tree: Tree, remember: bool = True) -> Tree:
    """Make a pytree's arrays into JAX arrays of the default width.

    Args:
        tree: the pytree.
        remember: whether `widen` is to be able to restore the digits. That keeps them in memory.
    """
    if has_x64():
        return to_device(tree)
    leaves, structure = jax.tree.flatten(tree)
    made = to_device([_converted(a, _NARROWER[a.dtype]) if _is_wide(a) else a for a in leaves])
    for source, array in zip(leaves, made, strict=True):
        if remember and _is_wide(source) and not isinstance(array, jax.core.Tracer):
            forget = functools.partial(_SOURCES.pop, id(array))
            own = source.copy() if isinstance(source, np.ndarray) else source
            _SOURCES[id(array)] = weakref.ref(array, forget), own
    return jax.tree.unflatten(structure, made)


def restore(tree: Tree, others: bool = False) -> Tree:
    """Give a pytree's JAX arrays back the digits that `narrow` took. Call it inside `float64`.

    With `others`, float32 arrays that never had more digits become float64 too.
    """
    leaves, structure = jax.tree.flatten(tree)
    changed = {}
    for i, leaf in enumerate(leaves):
        if (source := source_of(leaf)) is not leaf:
            changed[i] = source
        elif others and isinstance(leaf, jax.Array) and leaf.dtype == np.float32:
            changed[i] = _converted(leaf, np.dtype(np.float64))
    if not changed:
        return tree
    changed = to_device(changed)
    return jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])


def widen(argument: Any) -> Any:
    """Convert the float arrays of a call's argument to float64. Call it inside `float64`."""
    # JAX would sort the keys of a dict, whose order may matter.
    if type(argument) is dict:
        return {key: widen(value) for key, value in argument.items()}
    if isinstance(argument, np.ndarray | np.generic) and argument.dtype == np.float32:
        return argument.astype(np.float64)
    return restore(argument, others=True)


class RoundsItself:
    """The base of a result that keeps its digits, and rounds each array when that is read."""


def call_in_float64(function: Callable[..., Any], arguments: tuple, keywords: dict) -> Any:
    """Call a function with its arguments in float64, and round what it returns."""
    with float64():
        made = function(*map(widen, arguments), **widen(keywords))
    return made if isinstance(made, RoundsItself) else narrow(made)


def computes_wide(function: Function) -> Function:
    """Decorate a function so that a bare call computes what it would with `jax_enable_x64`."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        if has_x64() or not is_untransformed():
            return function(*arguments, **keywords)
        if function.__name__ != "__init__":
            return call_in_float64(function, arguments, keywords)
        made, *rest = arguments
        call_in_float64(functools.partial(function, made), tuple(rest), keywords)
        return vars(made).update(narrow(vars(made)))

    return wrapped  # type: ignore[return-value]


def keeps_digits(function: Function) -> Function:
    """Decorate as `computes_wide` does, and keep a call on host arrays on the CPU."""
    wide = computes_wide(function)
    first = function.__name__ == "__init__"  # an object that is being built has no leaves yet

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with beside((arguments[first:], keywords)):
            return wide(*arguments, **keywords)

    return wrapped  # type: ignore[return-value]


# --------------------------------------------------------------------------------------------------
# Pickling. JAX would round a float64 array as it reads it, and would not remember the digits.


@dataclasses.dataclass(frozen=True)
class _Pickled:
    values: np.ndarray


def for_pickle(tree: PyTree) -> PyTree:
    """Replace each JAX array that has 64 bits, or remembers them, by its NumPy values."""

    def replace(leaf: Any) -> Any:
        source = source_of(leaf)
        wide = isinstance(leaf, jax.Array) and _is_wide(source) and is_readable(source)
        return _Pickled(np.asarray(source)) if wide else leaf

    return jax.tree.map(replace, tree)


def from_pickle(tree: PyTree) -> PyTree:
    """Undo `for_pickle`, in this process's default width."""
    # An error here would kill a pool's worker and hang the pool, so it is left to the first call.
    convert: Any = np.asarray if is_forked() else narrow
    return jax.tree.map(lambda a: convert(a.values) if isinstance(a, _Pickled) else a, tree)
