"""Random draws in bulk: standard normal noise, and the resampling of particles.

On a CPU, `jax.random.normal` runs its cipher as a loop of passes over memory and then inverts the
error function element by element; that was most of the time of a particle filter. Here one fused,
vectorised pass makes a draw from each block of the same cipher.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxtmm.numerics.special import polynomial
from jaxtmm.runtime.keys import as_threefry, uniform
from jaxtmm.runtime.tracing import under_checkify

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
# The Pade approximant of sin(x) / x in x^2, exact in float32 up to a quarter turn.
_SINE = (
    (11511339840.0, -1640635920.0, 52785432.0, -479249.0),
    (11511339840.0, 277920720.0, 3177720.0, 18361.0),
)


def threefry(key: UInt32[Array, " 2"], a: UInt32[Array, " n"], b: Array) -> tuple[Array, Array]:
    """The Threefry-2x32 cipher with 20 rounds, of Salmon, Moraes, Dror and Shaw (2011)."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA
    a, b = a + schedule[0], b + schedule[1]
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            a += b
            b = ((b << turn) | (b >> (32 - turn))) ^ a
        a = a + schedule[block % 3]
        b = b + schedule[(block + 1) % 3] + block
    return a, b


def standard_normals(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "..."]:
    """Independent draws by the Box-Muller transform.

    They have float32's resolution in either width, and lie within 6.7 standard deviations.
    """
    words = jax.random.key_data(as_threefry(key))
    counter = lax.iota(jnp.uint32, math.prod(shape))
    blocks = threefry(words, counter, jnp.zeros_like(counter))
    a, b = (lax.bitcast_convert_type(w, jnp.int32).astype(jnp.float32) + 0.5 for w in blocks)
    radius = jnp.sqrt(-2 * jnp.log(jnp.abs(a) * 2.0**-31))
    angle = b * (math.pi * 2.0**-32)
    # XLA never repeats a division, so ending on one keeps the cipher from running for each user.
    above, below = (polynomial(angle * angle, coefficients) for coefficients in _SINE)
    return (radius * angle * above / below).astype(dtype).reshape(shape)


# --------------------------------------------------------------------------------------------------
# Drawing ancestors in proportion to weights.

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
    points = uniform(key, (size,), weights.dtype)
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
        points = uniform(key, (), weights.dtype)
    else:
        points = uniform(key, (size,), weights.dtype)[jnp.minimum(whole, size - 1)]
    return _from_running_counts(whole + jnp.int32(points < edges - jnp.floor(edges)), size)
