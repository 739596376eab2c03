"""Random keys. Inside the package every key is of one kind, whatever kind the user gave.

The others would not do: under `vmap`, an "rbg" key draws for the whole batch from its first member,
and a kernel runs the cipher itself on the two words of a key.
"""

import math
from functools import cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

_KIND = "threefry2x32"


def is_key(value: object) -> bool:
    """Whether a value is an array of typed keys, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def fixed_key() -> PRNGKeyArray:
    """Return a key that is always the same, whatever JAX's default kind is."""
    return jax.random.key(0, impl=_KIND)


@cache
def key_type() -> Any:
    """Return the `dtype` of the package's keys."""
    return jax.eval_shape(fixed_key).dtype


def pack_keys(keys: Any) -> np.ndarray:
    """Turn each key into one 64-bit integer, which NumPy can hold."""
    return np.ascontiguousarray(jax.random.key_data(keys)).view(np.uint64)[..., 0]


def unpack_keys(packed: np.ndarray) -> PRNGKeyArray:
    """Undo `pack_keys`."""
    words: Any = np.array(packed[..., None]).view(np.uint32)
    return jax.random.wrap_key_data(words, impl=_KIND)


def as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """Return Threefry keys. A key of any other kind is replaced by a hash of all its words."""
    if str(jax.random.key_impl(key)) == _KIND:
        return key

    def hashed(words: Array) -> Array:
        return jax.random.key_data(reduce(jax.random.fold_in, words, fixed_key()))

    words = jnp.vectorize(hashed, signature="(n)->(m)")(jax.random.key_data(key))
    return jax.random.wrap_key_data(words, impl=_KIND)


# --------------------------------------------------------------------------------------------------
# Draws that are the same in float32 as in float64, but for rounding.
#
# JAX makes a float64 draw from both words of a block of its cipher, and a float32 draw from their
# exclusive or, so the two are unrelated. Here a float32 draw is made from the leading word.


def counters(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """Number an array's entries in order. It has no reshape, so a kernel can follow each axis."""
    total = jnp.zeros(shape, jnp.uint32)
    for axis, size in enumerate(shape):
        total = total * np.uint32(size) + jax.lax.broadcasted_iota(jnp.uint32, shape, axis)
    return total


def _leading_bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Round JAX's uniform draws in float64 to float32, without computing any float64."""
    words = jax.random.key_data(as_threefry(key))
    given = jnp.broadcast_arrays(words[0], words[1], np.uint32(0), counters(shape))
    return ((threefry2x32_p.bind(*given)[0] >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Draw numbers from 0 up to, but not including, 1."""
    if dtype != jnp.float32:
        return jax.random.uniform(key, shape, dtype)
    return _leading_bits(key, shape)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Draw standard normal numbers."""
    if dtype != jnp.float32:
        return jax.random.normal(key, shape, dtype)
    return math.sqrt(2) * jax.lax.erf_inv(2 * _leading_bits(key, shape) - 1)
