"""Standard normal noise in bulk.

On a CPU, `jax.random.normal` runs its cipher as a loop of passes over memory and then inverts the
error function element by element; that was most of the time of a particle filter. Here one fused,
vectorised pass makes a draw from each block of the same cipher.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxtmm.numerics.elementary import polynomial
from jaxtmm.numerics.keys import of_usual_kind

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
        a, b = a + schedule[block % 3], b + schedule[(block + 1) % 3] + block
    return a, b


def standard_normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """Independent draws by the Box-Muller transform.

    They have float32's resolution in either width, and lie within 6.7 standard deviations.
    """
    words, counter = jax.random.key_data(of_usual_kind(key)), lax.iota(jnp.uint32, math.prod(shape))
    blocks = threefry(words, counter, jnp.zeros_like(counter))
    a, b = (lax.bitcast_convert_type(w, jnp.int32).astype(jnp.float32) + 0.5 for w in blocks)
    radius, angle = jnp.sqrt(-2 * jnp.log(jnp.abs(a) * 2.0**-31)), b * (math.pi * 2.0**-32)
    # XLA never repeats a division, so ending on one keeps the cipher from running for each user.
    above, below = (polynomial(angle * angle, coefficients) for coefficients in _SINE)
    return (radius * angle * above / below).astype(dtype).reshape(shape)
