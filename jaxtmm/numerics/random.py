"""Random draws in bulk: standard normal noise, and the resampling of particles.

Each pair of normal draws comes from one block of a cipher, whose counter is its place in an array.
So it does not matter in what order the draws are made, or by how many cores. `jax.random.normal`
is of that kind too, but it inverts the error function, which takes several times as long.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtmm.numerics.special import polynomial
from jaxtmm.runtime import sharding
from jaxtmm.runtime.keys import as_threefry, counters, uniform
from jaxtmm.runtime.tracing import under_checkify

_ROTATIONS = 13, 15, 26, 6, 17, 29, 16, 24
# The cipher's authors found no statistical flaw with this many rounds. The other seven are a margin
# of safety, which the key of each step still has.
_ROUNDS_FOR_NOISE = 13
_HALF_ROOT_TWO = int(np.float32(math.sqrt(0.5)).view(np.int32))
# Taylor's series of sin(x) / x and cos x in x^2, which are exact in float32 up to a quarter turn.
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(7)]


def threefry(key: Sequence[Any], a: Any, b: Any, rounds: int = 20) -> tuple[Any, Any]:
    """The Threefry-2x32 cipher of Salmon, Moraes, Dror and Shaw (2011). JAX uses 20 rounds.

    The key's two words and the counter's are unsigned arrays, or the compiler's scalars.
    """
    schedule = key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA
    a, b = a + schedule[0], b + schedule[1]
    for i in range(rounds):
        turn, block = _ROTATIONS[i % 8], i // 4 + 1
        a += b
        b = ((b << turn) | (b >> (32 - turn))) ^ a
        if i % 4 == 3:
            a, b = a + schedule[block % 3], b + (schedule[(block + 1) % 3] + block)
    return a, b


def _squared_radius(fraction: Float[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    """-2 log u, for a float32 u, to float32's precision.

    With u = 2^k m and m within a factor sqrt 2 of 1, log m = 2 atanh((m - 1) / (m + 1)). The split
    is exact and the rest is done in `dtype`, so any two devices agree up to rounding in that type.
    """
    bits = lax.bitcast_convert_type(fraction, jnp.int32)
    k = (bits - _HALF_ROOT_TWO) >> 23
    m = lax.bitcast_convert_type(bits - (k << 23), jnp.float32).astype(dtype)
    s = (m - 1) / (m + 1)
    return k.astype(dtype) * -math.log(4) + s * polynomial(s * s, [-4 / n for n in (1, 3, 5, 7)])


@partial(jax.jit, static_argnums=(1, 2))
def standard_normals(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "..."]:
    """Independent draws by the Box-Muller transform.

    They have float32's resolution in either width, and lie within 6.7 standard deviations.
    """
    words = jax.random.key_data(as_threefry(key))
    places = counters((*shape[:-1], -(-shape[-1] // 2)))
    blocks = threefry((words[0], words[1]), places, np.uint32(0), _ROUNDS_FOR_NOISE)
    a, b = (lax.bitcast_convert_type(w, jnp.int32).astype(jnp.float32) + 0.5 for w in blocks)
    radius = jnp.sqrt(_squared_radius(jnp.abs(a) * 2.0**-31, dtype))
    # The angle covers half a turn, and the sign of the first word chooses the half.
    angle = b.astype(dtype) * (math.pi * 2.0**-32)
    sine, cosine = (polynomial(angle * angle, terms) for terms in (_SINE, _COSINE))
    pair = radius * angle * sine, jnp.where(a < 0, -radius, radius) * cosine
    return jnp.concatenate(pair, -1)[..., : shape[-1]]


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
    """For each of some uniform points, the first index whose running total exceeds it.

    The bisection is written out, since a kernel has no rule for `jnp.searchsorted`.
    """
    points, totals = uniform(key, (size,), weights.dtype), _cumulative(weights)
    last = len(weights) - 1

    def halve(_: Array, search: tuple[Array, Array]) -> tuple[Array, Array]:
        found, stride = search
        further = jnp.minimum(found + stride, last)
        return jnp.where(totals[further - 1] <= points, further, found), stride // 2

    start = jnp.zeros(size, jnp.int32), jnp.int32(2 ** last.bit_length() // 2)
    return sharding.fori_loop(last.bit_length(), halve, start)[0]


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
