"""Random keys. Inside the package every key is of one kind, whatever kind the user gave.

The others would not do: under `vmap`, an "rbg" key draws for the whole batch from its first member,
and `numerics/random.py` runs the cipher itself on the two words of a key.
"""

from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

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
