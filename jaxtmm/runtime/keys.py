"""Random keys. Inside the package every key is of one kind, whatever kind the user gave.

The others would not do: under `vmap`, an "rbg" key draws for the whole batch from its first member,
and `numerics/random.py` runs the cipher itself on the two words of a key.
"""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jax.extend.random import threefry_2x32
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

_KIND = "threefry2x32"


def is_key(value: object) -> bool:
    """Whether a value is an array of typed keys, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def fixed_key() -> PRNGKeyArray:
    """Return a key that is always the same, whatever JAX's default kind is."""
    return jax.random.key(0, impl=_KIND)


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


def _leading_bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Round JAX's uniform draws in float64 to float32, without computing any float64."""
    count = math.prod(shape)
    counter = jnp.concatenate([jnp.zeros(count, jnp.uint32), jnp.arange(count, dtype=jnp.uint32)])
    words = threefry_2x32(jax.random.key_data(as_threefry(key)), counter)[:count]
    return (((words >> 9).astype(jnp.float32) + 0.5) * 2.0**-23).reshape(shape)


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
