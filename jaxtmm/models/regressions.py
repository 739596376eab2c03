"""A model's Gaussian equations written as regressions, which is the form that EM solves."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class LinearLaw(NamedTuple):
    """target = W (state, 1, input) + noise, in each of G groups.

    A group is a regime or a pair of regimes, and a model without regimes has one.
    """

    W: Float[Array, "G d k"]
    noise_cov: Float[Array, "G d d"]


def side_by_side(*parts: Array | None) -> Array:
    """The arrays that are not None, broadcast and then joined on their last axis."""
    given = [p for p in parts if p is not None]
    lead = jnp.broadcast_shapes(*(p.shape[:-1] for p in given))
    return jnp.concatenate([jnp.broadcast_to(p, (*lead, p.shape[-1])) for p in given], axis=-1)
