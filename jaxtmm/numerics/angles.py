"""Vectors in which some channels are angles, and so are known only up to whole turns."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

# The positions of the angles on a vector's last axis.
Angles = tuple[int, ...]


def turns(
    value: Float[Array, "... d"],
    target: Float[Array, " d"],
    angles: Angles,
    wanted: Bool[Array, " d"] | bool = True,
) -> Float[Array, "... d"]:
    """The multiples of 2π that bring each `wanted` angle nearest to its target; 0 elsewhere."""
    chosen = lax.broadcast_to_rank(np.isin(np.arange(len(target)), angles) & wanted, value.ndim)
    gap = lax.stop_gradient(lax.broadcast_to_rank(target, value.ndim) - value)
    return jnp.where(chosen, 2 * math.pi * jnp.round(gap / (2 * math.pi)), 0)


def facing(
    value: Float[Array, "... d"],
    target: Float[Array, " d"],
    angles: Angles,
    wanted: Bool[Array, " d"] | bool = True,
) -> Float[Array, "... d"]:
    """The same directions as `value`, each within half a turn of its target."""
    return value + turns(value, target, angles, wanted) if angles else value


def wrapped(value: Float[Array, " d"], angles: Angles) -> Float[Array, " d"]:
    """The vector with its angles between -π and π."""
    return facing(value, jnp.zeros_like(value), angles)


def together(
    values: Float[Array, "n d"], angles: Angles, weights: Float[Array, " n"] | None = None
) -> Float[Array, "n d"]:
    """The rows with their angles around the mean direction, so that they can be averaged."""
    if not angles:
        return values
    shares = 1 if weights is None else weights[:, None]
    centre = jnp.arctan2((shares * jnp.sin(values)).sum(0), (shares * jnp.cos(values)).sum(0))
    return facing(values, centre, angles)
