"""Pytrees that are cheap to make, and the split of any pytree into arrays and the rest."""

import dataclasses
from collections.abc import Sequence
from types import MethodType
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxtmm.numerics.placement import ARRAYS

Class = TypeVar("Class", bound=type)


def static(**options: Any) -> Any:
    """A field of a `record` that belongs to its tree structure."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: Class) -> Class:
    """A frozen dataclass that is a pytree. It is made far sooner than an equinox module is."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return cls


def method_of(module: Any, name: str) -> Any:
    """`module.name`, for a method. Equinox would bind it as a new module, which is slow."""
    return MethodType(getattr(type(module), name), module)


def zeros_of(types: Any) -> Any:
    """Arrays to trace a function with, from a pytree of shapes and types."""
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
        """The pytree with these arrays."""
        leaves = list(arrays)
        for position, _, leaf in self.others:
            leaves.insert(position, leaf)
        return self.structure.unflatten(leaves)


def taken_apart(tree: Any, kinds: tuple[type, ...] = ARRAYS) -> tuple[list[Any], Skeleton]:
    """The arrays of a pytree, and the rest of it."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple((i, type(a), a) for i, a in enumerate(leaves) if not isinstance(a, kinds))
    arrays = [leaf for leaf in leaves if isinstance(leaf, kinds)] if others else leaves
    return arrays, Skeleton(structure, others)
