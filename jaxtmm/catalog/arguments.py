"""What ready-made models share: reading their arguments, and noting their structure."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.models.arguments import (
    Kind,
    check_contents,
    float_dtype,
    is_traced,
    numbers,
)
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.sparsity import with_sparsity
from jaxtmm.numerics.patterns import zeros_and_ones


def scalar(name: str, value: Any, kind: Kind = "positive", within_one: bool = False) -> Array:
    """One checked number."""
    array = numbers(name, value)
    if array.size != 1:
        raise ValueError(f"{name}: expected a scalar, got shape {array.shape}")
    check_contents(name, array, kind)
    if within_one and not is_traced(array) and not np.abs(np.asarray(array)).max() < 1:
        raise ValueError(f"{name}: expected a value strictly between -1 and 1, got {value}")
    return jnp.asarray(array, float_dtype(value)).reshape(())


def initial_law(size: int, mean: Any, cov: Any) -> dict[str, Any]:
    """The arguments of a start that is diffuse unless `cov` is given."""
    if cov is not None and numbers("initial_cov", cov).ndim == 0:
        cov = (variance := scalar("initial_cov", cov)) * jnp.eye(size, dtype=variance.dtype)
    return {
        "initial_mean": [0.0] * size if mean is None else mean,
        "initial_cov": cov,
        "diffuse": cov is None,
    }


def with_structure(model: StateSpace, transition: Any, observation: Any, noisy: Any) -> StateSpace:
    """A model that has no offset, with a hint of its zeros and ones.

    Args:
        model: as built, perhaps from traced parameters.
        transition: its matrix, with NaN for each entry that depends on a parameter.
        observation: likewise.
        noisy: which entries of its `transition_cov` may differ from zero.
    """
    return with_sparsity(
        model,
        transition=zeros_and_ones(transition),
        transition_cov=np.where(noisy, np.nan, 0),
        transition_offset=np.zeros(model.state_dim),
        observation=zeros_and_ones(observation),
    )
