"""Standard normal noise in bulk."""

from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray


def standard_normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """Independent standard normal draws."""
    return jax.random.normal(key, shape, dtype)
