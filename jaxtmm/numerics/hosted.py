"""Running the small programs around a filter without compiling them.

Building a model from its parameters takes NumPy a fraction of a millisecond, and XLA a tenth of a
second to compile. So such a function is written once, in JAX, and its trace is interpreted.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from jaxtmm.numerics.interpreter import NoRule, interpreted
from jaxtmm.numerics.meshes import gathered
from jaxtmm.numerics.modes import allowing_nan, noted
from jaxtmm.numerics.placement import at_home, cached, is_readable, to_device, untransformed
from jaxtmm.numerics.trees import Skeleton, taken_apart


def canonical(array: Any) -> np.ndarray:
    """A contiguous NumPy array of the type that JAX would give it."""
    array = np.asarray(array)
    return np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype), order="C")


def traced(function: Callable[..., Any], skeleton: Skeleton, types: Any) -> tuple[Any, Skeleton]:
    """A function's closed jaxpr from arrays to arrays, and the rest of its result.

    Args:
        function: takes the arguments in `skeleton`.
        skeleton: that of a tuple.
        types: the shape and type of each of its arrays.
    """
    rest = []

    def flat(*arrays: Any) -> list[Any]:
        results, others = taken_apart(function(*skeleton.filled(arrays)))
        rest.append(others)
        return results

    # The trace is to run on this host, whatever mesh has been set.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        closed = jax.make_jaxpr(flat)(*(jax.ShapeDtypeStruct(*kind) for kind in types))
    needed = dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)[0]
    return closed.replace(jaxpr=needed), rest[0]


@cached(512)
def _program(function: Callable[..., Any], skeleton: Skeleton, types: tuple, _x64: bool) -> Any:
    closed, rest = traced(function, skeleton, types)
    try:
        return (interpreted(closed), rest) if is_readable(closed.consts) else None
    except NoRule:
        return None


def hosted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `equinox.filter_jit`; but if it can, NumPy does the work, and gives NumPy arrays."""
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        arrays, skeleton = taken_apart(arguments)
        if all(map(at_home, arrays)):
            arrays = [canonical(array) for array in arrays]
            types = tuple((array.shape, array.dtype) for array in arrays)
            with np.errstate(all="ignore"):
                if found := _program(function, skeleton, types, jax.config.jax_enable_x64):  # type: ignore[attr-defined]
                    return found[1].filled([np.array(a) for a in found[0](*arrays)])
        with allowing_nan(), noted():
            return compiled(*arguments)

    return run


@hosted
def apply_hosted(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, hosted."""
    return function(*arguments)


def computed(function: Callable[..., Any], *arguments: Any) -> Any:
    """The same, with JAX arrays."""
    return to_device(apply_hosted(function, *arguments))


@hosted
def _mapped(function: Callable[..., Any], shared: tuple, own: tuple) -> Any:
    return eqx.filter_vmap(lambda own: function(*shared, *own))(gathered(own))


def for_each(function: Callable[..., Any], shared: tuple, own: tuple) -> Any:
    """`function(*shared, *own)`, hosted, for each entry on the first axis of the arrays of `own`.

    That axis is padded to a power of two, so that a new size is seldom traced.
    """
    arrays, skeleton = taken_apart(own)
    if not (untransformed() and all(map(at_home, arrays))):
        return _mapped(function, shared, own)
    size = len(arrays[0])
    rows = np.minimum(np.arange(max(8, 1 << (size - 1).bit_length())), size - 1)
    found = _mapped(function, shared, skeleton.filled([np.asarray(a)[rows] for a in arrays]))
    arrays, skeleton = taken_apart(found)
    return skeleton.filled([np.asarray(array)[:size] for array in arrays])


def for_all(function: Callable[..., Any], shared: tuple, own: tuple, batched: bool) -> Any:
    """`for_each` if `own` is a batch, and otherwise the one hosted call."""
    return for_each(function, shared, own) if batched else apply_hosted(function, *shared, *own)
