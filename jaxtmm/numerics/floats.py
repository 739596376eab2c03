"""Passing the Python floats in a pytree as arrays, so that a new value compiles nothing.

A method of a user's class may need its float to be known, to branch on it or to hand it to `math`.
It then fails on an array, and from there on its floats are compiled in.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxtmm.numerics.placement import cached

Result = TypeVar("Result")


@cached(256)
def _failures(_structure: Any) -> set:
    """The purposes for which pytrees of one structure have needed their floats to be known."""
    return set()


def floats_as_arrays(tree: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """The pytree with an array full of each of its Python floats."""
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda a: np.full(shape, a, dtype) if type(a) is float else a, tree)


def with_floats_traced(
    run: Callable[[Any, Any], Result],
    own: Any,
    shared: Any,
    lead: tuple[int, ...],
    dtype: Any,
    purpose: Any = None,
) -> Result:
    """`run(own, shared)`, with arrays for the floats in both if it can take them.

    Args:
        run: it is called again with the floats themselves if it raises.
        own: a pytree whose arrays have the batch axes `lead`.
        shared: one whose arrays have none.
        lead: the sizes of those axes.
        dtype: the type for the floats.
        purpose: tells this use of the pytrees from those that call other functions of theirs.
    """
    leaves, structure = jax.tree.flatten((own, shared))
    if float not in map(type, leaves) or purpose in _failures(structure):
        return run(own, shared)
    try:
        return run(floats_as_arrays(own, lead, dtype), floats_as_arrays(shared, (), dtype))
    except (TypeError, ValueError, AttributeError, LookupError, AssertionError):
        pass  # an error that has some other cause is raised again below
    result = run(own, shared)
    _failures(structure).add(purpose)
    return result
