"""How the arrays of a CUDA kernel lie in memory.

A GPU runs 32 threads in step, as a warp, and is fastest when they ask for neighbouring numbers. So
where each thread has a series, an array of shape (series, steps, entries) is interleaved: it is
stored as (warps, steps, entries, 32), with the last warp padded. A thread then needs one pointer
for it, and finds each entry at a fixed offset. Any other array stays as it is, and is said to have
one lane.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

WARP = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Stored:
    """One of a kernel's arrays.

    Attributes:
        nodes: its entries for one series at one step.
        dtype: their type.
        by_step: whether it has them for every step.
        has: whether it has each batch axis.
        lanes: the number of series that are interleaved.
        places: the positions of the program's operands that it joins, or that of the result it is.
    """

    nodes: list[int]
    dtype: np.dtype
    by_step: bool
    has: tuple[bool, ...]
    lanes: int
    places: tuple[int, ...] = ()

    def shape(self, series: int, steps: int) -> tuple[int, int, int]:
        """Return its shape in memory, if it holds this many series."""
        return -(-series // self.lanes), len(self.nodes) * steps**self.by_step, self.lanes


def interleave(table: Shaped[Array, "series n"], lanes: int) -> Shaped[Array, "groups n lanes"]:
    """Rearrange an array into the order in which a kernel reads it."""
    padded = jnp.pad(table, [(0, -len(table) % lanes), (0, 0)])
    return padded.reshape(-1, lanes, table.shape[1]).mT


def deinterleave(
    stored: Shaped[Array, "groups n lanes"], shape: tuple[int, ...]
) -> Shaped[Array, "..."]:
    """Rearrange what a kernel has written into an array of this shape."""
    entries = stored.shape[1]
    return stored.mT.reshape(-1, entries)[: math.prod(shape) // entries].reshape(shape)
