"""Pytree records, the split of a pytree into arrays and the rest, and known entries of arrays."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from types import MethodType
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxtmm.runtime.tracing import ARRAYS
from jaxtmm.runtime.types import AnyArray, Numbers

Class = TypeVar("Class", bound=type)


def static(**options: Any) -> Any:
    """Make a field of a `record` that belongs to its tree structure."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: Class) -> Class:
    """Make a class a frozen dataclass that is a pytree.

    Its instances are far quicker to make than equinox modules are.
    """
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return cls


def method_of(module: object, name: str) -> Any:
    """Look up a method of an equinox module.

    Plain attribute access would wrap it in a new module, which is slow.
    """
    return MethodType(getattr(type(module), name), module)


def zeros_of(types: PyTree) -> Any:
    """Make arrays to trace a function with, from a pytree of shapes and types."""
    return jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), types)


class Skeleton(NamedTuple):
    """A pytree without its arrays. It can be hashed, and so be the key of a cache.

    Attributes:
        structure: that of the pytree.
        others: the position, type and value of each leaf that is no array.
    """

    structure: Any
    others: tuple[tuple[int, type, Any], ...]

    def filled(self, arrays: Sequence[Any]) -> Any:
        """Rebuild the pytree, with these arrays in its gaps."""
        leaves = list(arrays)
        for position, _, leaf in self.others:
            leaves.insert(position, leaf)
        return self.structure.unflatten(leaves)


def split_arrays(tree: PyTree, kinds: tuple[type, ...] = ARRAYS) -> tuple[list[Any], Skeleton]:
    """Split a pytree into a list of its arrays, and a skeleton that holds the rest."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple((i, type(a), a) for i, a in enumerate(leaves) if not isinstance(a, kinds))
    arrays = [leaf for leaf in leaves if isinstance(leaf, kinds)] if others else leaves
    return arrays, Skeleton(structure, others)


# --------------------------------------------------------------------------------------------------
# The entries of an array that are known when compiling, such as the zeros of a sparse matrix.


class Pattern:
    """The entries of one array that are known. It can be hashed, and so be a static argument.

    Args:
        values: the array, with NaN for each entry that is not known.
        certain: True if the entries are sure to have these values and no derivative with respect
            to them is wanted. Otherwise they are only expected, and must be checked before use.
    """

    def __init__(self, values: Numbers, certain: bool = False) -> None:
        self.values = np.array(values, np.float64)
        self.certain = certain
        self.known = ~np.isnan(self.values)
        self.values[~self.known] = np.nan  # NaN has many bit patterns
        self._key = self.values.shape, self.values.tobytes(), certain

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def agrees(self, array: AnyArray) -> Any:
        """Whether each entry is as expected, in a NumPy or JAX array that may have batch axes."""
        lead = (None,) * (array.ndim - self.values.ndim)
        return (array == self.values.astype(array.dtype)[lead]) | ~self.known[lead]

    def imposed(self, array: AnyArray) -> Any:
        """Return a traced array in which the known entries are constants."""
        return jnp.where(self.known, np.nan_to_num(self.values).astype(array.dtype), array)

    def confirmed(self, array: np.ndarray) -> "Pattern":
        """Return a certain pattern, of those entries that are as expected throughout a batch."""
        if (agreed := self.agrees(array)).all():
            return self._whole
        agreed = agreed.reshape(-1, *self.values.shape).all(0)
        return Pattern(np.where(agreed, self.values, np.nan), certain=True)

    @cached_property
    def _whole(self) -> "Pattern":
        return Pattern(self.values, certain=True)


# The patterns of some of a pytree's leaves, each after the leaf's position.
Patterns = tuple[tuple[int, Pattern], ...]


def zeros_and_ones(array: AnyArray) -> np.ndarray:
    """Keep the entries that are 0, 1 or -1, and make the rest NaN.

    Only those entries save any arithmetic.
    """
    return np.where((array == 0) | (abs(array) == 1), array, np.nan)
