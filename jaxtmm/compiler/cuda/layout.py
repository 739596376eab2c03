"""How a kernel's arrays lie in memory.

A GPU runs 32 threads in step, as a warp, and reads fastest when they ask for neighbouring numbers.
So an array of shape (series, steps, entries) is stored as (warps, steps, entries, 32), with the
last warp padded. A thread then needs one pointer for it, and finds each entry at a fixed offset.
An array that all series share stays as it is, and the threads of a warp read the same number.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Shaped

WARP = 32


def warps(series: int) -> int:
    """The number of warps that some series take."""
    return -(-series // WARP)


def stored_shape(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """The shape in memory of an array that starts with this number of batch axes."""
    entries = math.prod(shape[axes:])
    return (warps(math.prod(shape[:axes])), entries, WARP) if axes else (entries,)


def interleaved(array: Shaped[Array, "..."], axes: int) -> Shaped[Array, "..."]:
    """An array as a kernel reads it."""
    if not axes:
        return jnp.ravel(array)
    table = jnp.reshape(array, (math.prod(array.shape[:axes]), -1))
    padded = jnp.pad(table, [(0, -len(table) % WARP), (0, 0)])
    return padded.reshape(-1, WARP, table.shape[1]).mT


def restored(
    stored: Shaped[Array, "..."], shape: tuple[int, ...], axes: int
) -> Shaped[Array, "..."]:
    """The array of this shape that a kernel has written."""
    if axes:
        stored = stored.mT.reshape(-1, stored.shape[1])[: math.prod(shape[:axes])]
    return stored.reshape(shape)
