"""Which values of a Markov chain can lead to which, so that a step need not visit every pair.

Each arriving value k has M edges, and each edge comes from one leaving value j. An array over edges
has leading shape (M, V). In a full table M = V, and the edge (j, k) comes from j. A semi-Markov
chain has M = K + 1, however long its stays are. A chain on (g, r) can take its step in two stages,
one that changes g and one that changes r, with M = L and M = K.
"""

import dataclasses
import functools
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from jaxtmm.runtime.pytrees import record, static
from jaxtmm.runtime.tracing import namespace
from jaxtmm.runtime.types import AnyArray


@dataclasses.dataclass(frozen=True)
class Edges(ABC):
    """The edges among `size` values, numbered v = g K + r, where K is `count`."""

    size: int
    count: int = 1

    @abstractmethod
    def leaving(self, values: AnyArray) -> Any:
        """From an entry for each value, that of each edge's origin. An axis may be left at 1."""

    @abstractmethod
    def by_origin(self, values: Shaped[Array, "M V ..."]) -> Shaped[Array, "V ..."]:
        """The sum over the edges that leave each value."""

    @functools.cached_property
    def origins(self) -> np.ndarray:
        """The value that each edge leaves, shape (M, V)."""
        found = self.leaving(np.arange(self.size, dtype=np.int32))
        return np.broadcast_to(found, (len(found), self.size))

    def of_pairs(self, values: Shaped[Array, "#V V ..."]) -> Shaped[Array, "#M V ..."]:
        """From an entry for each pair (j, k), or for each k alone, that of each edge."""
        return values if len(values) == 1 else values[self.origins, np.arange(self.size)[None]]

    def standstill(self) -> np.ndarray:
        """The edges that stand in for step 0, at which the initial law arrives unchanged."""
        return self.origins == np.arange(self.size)

    def before_start(self, values: Shaped[Array, " V"]) -> Shaped[Array, " V"]:
        """The law that `standstill` turns into this one."""
        return values

    def table(self, values: AnyArray) -> Any:
        """From shape (..., M, V) to (..., V, V), with zeros for the pairs that have no edge."""
        xp = namespace(values)
        columns = np.arange(self.size)
        # The padding of a ragged batch is NaN throughout.
        table = xp.zeros((*values.shape[:-2], self.size, self.size), values.dtype)
        table += 0 * values[..., :1, :1]
        if xp is jnp:
            return table.at[..., self.origins, columns[None]].add(values)
        for m, rows in enumerate(self.origins):
            table[..., rows, columns] += values[..., m, :]
        return table


class EveryPair(Edges):
    """A full table."""

    def leaving(self, values: AnyArray) -> Any:
        return values[:, None]

    def by_origin(self, values: Array) -> Array:
        return values.sum(1)

    def of_pairs(self, values: Array) -> Array:
        return values

    def table(self, values: AnyArray) -> Any:
        return values


class Countdown(Edges):
    """A semi-Markov chain. Edge j < K begins a stay, from (0, j); edge K comes from (g + 1, r)."""

    def leaving(self, values: AnyArray) -> Any:
        xp = namespace(values)
        ending = values[: self.count]
        renewals = xp.broadcast_to(ending[:, None], (self.count, *values.shape))
        return xp.concatenate([renewals, xp.concatenate([values[self.count :], ending])[None]])

    def by_origin(self, values: Array) -> Array:
        # The last K edges of the countdown wrap around to g = 0, and carry weight only at step 0.
        ending = values[:-1].sum(1) + values[-1, -self.count :]
        return jnp.concatenate([ending, values[-1, : -self.count]])

    def standstill(self) -> np.ndarray:
        return np.broadcast_to(np.arange(self.count + 1)[:, None] == self.count, self.origins.shape)

    def before_start(self, values: Array) -> Array:
        return jnp.concatenate([values[-self.count :], values[: -self.count]])


class AuxiliaryMoves(Edges):
    """The first stage of a factored chain. Edge m comes from (m, r)."""

    def leaving(self, values: AnyArray) -> Any:
        grid = values.reshape(self.size // self.count, self.count, *values.shape[1:])
        spread = namespace(values).broadcast_to(grid[:, None], (len(grid), *grid.shape))
        return spread.reshape(len(grid), *values.shape)

    def by_origin(self, values: Array) -> Array:
        grid = values.reshape(len(values), len(values), self.count, *values.shape[2:])
        return grid.sum(1).reshape(values.shape[1:])


class RegimeMoves(Edges):
    """The second stage of a factored chain. Edge m comes from (g, m)."""

    def leaving(self, values: AnyArray) -> Any:
        grid = values.reshape(self.size // self.count, self.count, *values.shape[1:])
        shape = self.count, *grid.shape
        spread = namespace(values).broadcast_to(grid.swapaxes(0, 1)[:, :, None], shape)
        return spread.reshape(self.count, *values.shape)

    def by_origin(self, values: Array) -> Array:
        grid = values.reshape(self.count, self.size // self.count, self.count, *values.shape[2:])
        return grid.sum(2).swapaxes(0, 1).reshape(values.shape[1:])


class Shift(Edges):
    """A chain on tuples of the latest values, of which there are `count`.

    Edge m comes from the tuple whose oldest value is m, and whose others the arriving one repeats.
    Tables over pairs have the `count` latest values on each axis, and not the tuples.
    """

    def leaving(self, values: AnyArray) -> Any:
        grid = values.reshape(self.count, self.size // self.count, *values.shape[1:])
        return namespace(values).repeat(grid, self.count, 1)

    def by_origin(self, values: Array) -> Array:
        grid = values.reshape(self.size, self.count, *values.shape[2:])
        return grid.sum(1)

    def of_pairs(self, values: Array) -> Array:
        """Read each edge's entry from a table by leaving value or tuple, and by arriving value."""
        latest = np.arange(self.size) % self.count
        if len(values) == 1:
            return values[:, latest]
        return values[self.origins % len(values), latest[None]]

    def table(self, values: AnyArray) -> Any:
        if self.size == self.count:
            return values
        return values.reshape(*values.shape[:-2], -1, self.count, self.count).sum(-3)


class Stage(NamedTuple):
    """A step of a chain, or half of one: its edges, and the probability of each."""

    edges: Edges
    factors: Float[Array, "M V"]


@record
class PairLaw:
    """The joint law of two successive values of a chain, as that of each stage's edges."""

    stages: tuple[Any, ...]
    edges: tuple[Edges, ...] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the table."""
        return *self.stages[0].shape[:-2], self.edges[0].size, self.edges[0].size

    @property
    def dtype(self) -> Any:
        return self.stages[0].dtype

    def table(self) -> Any:
        """p(v_n = j, v_{n+1} = k), of shape (..., V, V)."""
        first, *later = (edges.table(a) for edges, a in zip(self.edges, self.stages, strict=True))
        for second in later:
            xp = namespace(second)
            halfway = second.sum(-1, keepdims=True)
            conditional = second / xp.where(halfway > 0, halfway, 1)
            first = (
                first @ conditional
                if xp is np
                else jnp.matmul(first, conditional, precision="highest")
            )
        return first


def linear_in_leaves(tree: PyTree) -> Any:
    """The pytree with a table for each `PairLaw` that has two stages.

    Such a table is a product of the stages, so a mean over series of each would not give its mean.
    """

    def settle(node: object) -> Any:
        return node.table() if isinstance(node, PairLaw) and len(node.edges) > 1 else node

    return jax.tree.map(settle, tree, is_leaf=lambda node: isinstance(node, PairLaw))
