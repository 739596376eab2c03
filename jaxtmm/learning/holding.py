"""How the result of a fit holds its model: arrays as leaves, and all else as static data."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxtmm.learning.coordinates import Block
from jaxtmm.learning.verdicts import Setting
from jaxtmm.numerics.placement import at_home


class Description(NamedTuple):
    """What is static in a result.

    Attributes:
        blocks: what was fitted.
        per_series: whether each series had its own fit.
        setting: what its messages depend on.
        derived: the arrays that follow from the parameters, and are reported beside them.
        rest: the leaves of the model that are not arrays, and its tree structure.
    """

    blocks: tuple[Block, ...]
    per_series: bool
    setting: Setting
    derived: tuple[str, ...]
    rest: Any


def static_part(tree: Any) -> tuple:
    """The leaves of a model that are not arrays, and its tree structure."""
    leaves, structure = jax.tree.flatten(eqx.filter(tree, eqx.is_array, inverse=True))
    return tuple(leaves), structure


def with_unmoved(fitted: Any, start: Any) -> Any:
    """The fitted model with the start's own JAX arrays where they are equal, which saves copies."""

    def either(new: Any, old: Any) -> Any:
        alike = isinstance(new, np.ndarray) and isinstance(old, jax.Array) and at_home(old)
        alike = alike and (new.shape, new.dtype) == (old.shape, old.dtype)
        return old if alike and new.tobytes() == np.asarray(old).tobytes() else new

    (leaves, structure), given = jax.tree.flatten(fitted), jax.tree.leaves(start)
    alike = len(leaves) == len(given)
    return jax.tree.unflatten(structure, list(map(either, leaves, given))) if alike else fitted
