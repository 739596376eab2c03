"""Drawing ancestors in proportion to weights."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtmm.numerics.modes import under_checkify

SCHEMES = ("systematic", "stratified", "residual", "multinomial")


def _cumulative(weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Running totals that end at exactly 1, never fall, and are flat across a zero weight."""
    totals = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    return jnp.where(totals == totals[-1], 1, totals / totals[-1])


def _from_running_counts(counts: Int[Array, " n"], size: int) -> Int[Array, " size"]:
    """Slot i goes to the first index whose running count of copies exceeds i."""
    if under_checkify():
        # It takes an index that is dropped for a bad one, and fails on a scatter under `vmap`.
        found = jnp.searchsorted(counts, jnp.arange(size, dtype=jnp.int32), side="right")
        return jnp.minimum(found, len(counts) - 1)
    marks = jnp.zeros(size, jnp.int32).at[counts].add(1, mode="drop", indices_are_sorted=True)
    return jnp.minimum(jnp.cumsum(marks, dtype=jnp.int32), len(counts) - 1)


def _independent(key: PRNGKeyArray, weights: Array, size: int) -> Int[Array, " size"]:
    points = jax.random.uniform(key, (size,), weights.dtype)
    found = jnp.searchsorted(_cumulative(weights), points, side="right")
    return jnp.minimum(found, len(weights) - 1).astype(jnp.int32)


def resample(
    key: PRNGKeyArray, weights: Float[Array, " n"], size: int, scheme: str
) -> Int[Array, " size"]:
    """`size` indices, in which each index is expected `size` times its share of the weight."""
    weights = lax.stop_gradient(weights)
    if scheme == "multinomial":
        return _independent(key, weights, size)
    if scheme == "residual":
        expected = size * weights / weights.sum()
        counts = jnp.cumsum(jnp.floor(expected).astype(jnp.int32), dtype=jnp.int32)
        rest = _independent(key, expected - jnp.floor(expected), size)
        return jnp.where(
            jnp.arange(size, dtype=jnp.int32) < counts[-1], _from_running_counts(counts, size), rest
        )
    # There is one point in each unit interval; count those below each running total.
    edges = size * _cumulative(weights)
    whole = jnp.floor(edges).astype(jnp.int32)
    if scheme == "systematic":
        points = jax.random.uniform(key, (), weights.dtype)
    else:
        points = jax.random.uniform(key, (size,), weights.dtype)[jnp.minimum(whole, size - 1)]
    return _from_running_counts(whole + jnp.int32(points < edges - jnp.floor(edges)), size)
