"""Noticing that the paths of a particle smoother have merged.

Where the state noise is singular, or nearly, a particle can have come only from its own parent. The
backward paths then follow the filter's family tree, and far enough back they all meet. If two
random paths share a value with probability p, their variance is too small by a share p.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

# An outlier can bring the paths together for a few steps, after which they part again.
LONGEST_MERGER = 5
_MOST_SHARED = 0.1
# Paths are compared with this many others each.
_NEIGHBOURS = 8


def _shared(values: Float[Array, "N d"], shifts: Any) -> Float[Array, " d"]:
    """For each entry, how often a row has the same value as one that is some rows on."""
    return jnp.stack([values == jnp.roll(values, k, axis=0) for k in shifts]).mean(
        (0, 1), dtype=jnp.float32
    )


def too_few(shared: Array, by_chance: Array) -> Bool[Array, "..."]:
    """Whether two paths share a value often, and far more often than two particles do."""
    return shared > jnp.clip(4 * by_chance, _MOST_SHARED)


def have_merged(cloud: PyTree, chosen: Int[Array, " paths"], ess: Array) -> Bool[Array, ""]:
    """Whether the paths agree on a continuous entry far more often than the particles do.

    Args:
        cloud: the hidden states of one step's particles.
        chosen: the particle that each path passes through.
        ess: the effective size of the particles.
    """
    merged = jnp.asarray(False)
    for leaf in jax.tree.leaves(cloud) if len(chosen) > 1 else ():
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            values = leaf.reshape(len(leaf), leaf[0].size)
            among_paths = _shared(values[chosen], range(1, min(_NEIGHBOURS + 1, len(chosen))))
            # Copies of one parent lie side by side, so particles are compared with distant ones.
            by_chance = 1 / jnp.float32(ess) + _shared(
                values, [len(values) // k for k in (2, 3, 5)]
            )
            merged |= too_few(among_paths, by_chance).any()
    return merged
