"""Models of motion."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtmm.catalog.arguments import initial_law, scalar, with_structure
from jaxtmm.models.arguments import (
    whole_number,
)
from jaxtmm.models.linear import StateSpace


def constant_velocity(
    acceleration_var: Any,
    observation_var: Any,
    *,
    dim: int = 1,
    dt: Any = 1.0,
    initial_mean: Any = None,
    initial_cov: Any = None,
) -> StateSpace:
    """Noisy positions whose velocities are Brownian. The state is (positions, velocities).

    Args:
        acceleration_var: the variance that a velocity gains in unit time.
        observation_var: the variance of the noise on each position.
        dim: the number of space dimensions.
        dt: the time between steps.
        initial_mean: zero by default.
        initial_cov: as in `local_level`.
    """
    q = scalar("acceleration_var", acceleration_var)
    dt, eye = scalar("dt", dt).astype(q.dtype), jnp.eye(whole_number("dim", dim, 1), dtype=q.dtype)
    model = StateSpace(
        transition=jnp.kron(jnp.array([[1, dt], [0, 1]]), eye),
        transition_cov=q * jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), eye),
        observation=np.eye(dim, 2 * dim).tolist(),
        observation_cov=scalar("observation_var", observation_var) * eye,
        **initial_law(2 * dim, initial_mean, initial_cov),
    )
    transition = np.where(np.eye(2 * dim, k=dim), np.nan, np.eye(2 * dim))
    return with_structure(model, transition, np.eye(dim, 2 * dim), np.tile(np.eye(dim), (2, 2)))
