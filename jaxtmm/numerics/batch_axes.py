"""Fixing the position of `vmap`'s axis in the results of a function with its own derivative.

JAX batches a `custom_jvp` function and its rule separately. Under `jit` it then assumes, without a
check, that both have put the new axis in the same place. A `lax.scan` puts it after the time axis
and the engine's loop puts it before, so such a function and its rule both end with `batch_first`.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching

from jaxtmm.numerics.jaxprs import identity_primitive

Tree = TypeVar("Tree")

BATCH_FIRST = identity_primitive("jaxtmm_batch_first")


def _batch(values: tuple, axes: tuple) -> tuple[Any, int | None]:
    (value,), (axis,) = values, axes
    if axis is None:
        return BATCH_FIRST.bind(value), None
    return BATCH_FIRST.bind(jnp.moveaxis(value, axis, 0)), 0


ad.deflinear2(BATCH_FIRST, lambda cotangent, _: [cotangent])
batching.primitive_batchers[BATCH_FIRST] = _batch


def batch_first(tree: Tree) -> Tree:
    """The same pytree. Every `vmap` around it finds its own axis first in each array."""
    return jax.tree.map(lambda a: BATCH_FIRST.bind(a) if isinstance(a, jax.Array) else a, tree)
