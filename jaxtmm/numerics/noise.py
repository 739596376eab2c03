"""Standard normal noise in bulk.

On a CPU, `jax.random.normal` runs its cipher as a loop of passes over memory and then inverts the
error function element by element; that was most of the time of a particle filter. Here one fused,
vectorised pass gives two draws for each block of the same cipher.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxtmm.numerics.elementary import polynomial

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(7)]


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
    size = math.prod(shape)
    words = jax.random.key_data(key)
    counter = lax.iota(jnp.uint32, (size + 1) // 2)
    a, b = threefry(words[:2] ^ words[-2:] * (len(words) > 2), counter, jnp.zeros_like(counter))
    # The top bit of `a` is a sign, which extends the half circle of angles to a whole one.
    uniform = (((a << 1) >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    radius = jnp.sqrt(-2 * jnp.log(uniform)) * jnp.where(a >> 31 == 0, 1, -1)
    angle = (lax.bitcast_convert_type(b, jnp.int32).astype(jnp.float32) + 0.5) * (math.pi * 2.0**-32)
    pair = angle * polynomial(angle * angle, _SINE), polynomial(angle * angle, _COSINE)
    return jnp.concatenate([radius * part for part in pair])[:size].astype(dtype).reshape(shape)
