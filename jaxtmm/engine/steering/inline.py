"""Plain loops for the operations on a particle population that XLA would hand to a library.

With them a particle filter compiles as one function. A rule that does not apply returns None.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxtmm.numerics.elementary import add_compensated

# From this many elements XLA hands a reduction to a library, which one function cannot call.
LIBRARY_SIZE = 4096
_COMBINE: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_SHORT_AXIS = 16
_CHUNK_SIZE = 512


def _reduction(eqn: JaxprEqn, values: Any) -> Any:
    if values.size < LIBRARY_SIZE:
        return None
    combine = _COMBINE[eqn.primitive.name]
    for axis in sorted(eqn.params["axes"], key=lambda a: values.shape[a]):
        size = values.shape[axis]
        width = 1 if size <= _SHORT_AXIS else min(size, max(1, _CHUNK_SIZE * size // values.size))
        values = _folded(combine, values, axis, width, unroll=size <= _SHORT_AXIS)
    if all(values.shape[a] == 1 for a in eqn.params["axes"]):
        return lax.squeeze(values, eqn.params["axes"])
    return eqn.primitive.bind(values, **eqn.params)


def _folded(combine: Callable, values: Any, axis: int, width: int, unroll: bool) -> Any:
    """Chunks of one axis combined elementwise, followed by the entries left over."""
    count = values.shape[axis] // width
    if unroll:
        return reduce(combine, [lax.index_in_dim(values, i, axis) for i in range(count)])

    def absorb(i: Any, total: Any) -> Any:
        chunk = lax.dynamic_slice_in_dim(values, i * width, width, axis)
        return combine(total, chunk)

    total = lax.fori_loop(1, count, absorb, lax.slice_in_dim(values, 0, width, axis=axis))
    return lax.concatenate([total, lax.slice_in_dim(values, count * width, None, axis=axis)], axis)


def _running(eqn: JaxprEqn, values: Any) -> Any:
    if values.ndim != 1:
        return None
    floating = jnp.issubdtype(values.dtype, jnp.floating)
    if eqn.primitive.name == "cummax":
        start: Any = np.asarray(-np.inf if floating else np.iinfo(values.dtype).min, values.dtype)
        return lax.scan(
            lambda a, b: (lax.max(a, b),) * 2, start, values, reverse=eqn.params["reverse"]
        )[1]

    def add(total: tuple, term: Any) -> tuple:
        total = add_compensated(total, term) if floating else (total[0] + term, total[1])
        return total, total[0]

    zero = np.zeros((), values.dtype)
    return lax.scan(add, (zero, zero), values, reverse=eqn.params["reverse"])[1]


def _tally(eqn: JaxprEqn, table: Any, indices: Any, updates: Any) -> Any:
    """`table.at[indices].add(updates)` for vectors, dropping what is out of range."""
    if table.ndim != 1 or updates.ndim != 1 or indices.shape != (len(updates), 1):
        return None
    if eqn.params["mode"] == lax.GatherScatterMode.CLIP:
        return None

    def add(table: Any, entry: tuple) -> tuple:
        index, update = entry
        index = jnp.where((index < 0) | (index >= len(table)), len(table) - 1, index)
        old = lax.dynamic_slice(table, (index,), (1,), allow_negative_indices=False)
        return lax.dynamic_update_slice(
            table, old + update, (index,), allow_negative_indices=False
        ), None

    return lax.scan(add, jnp.pad(table, (0, 1)), (indices[:, 0], updates))[0][:-1]


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_COMBINE, _reduction),
    "cumsum": _running,
    "cummax": _running,
    "scatter-add": _tally,
}
