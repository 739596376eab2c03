"""Levels, trends and seasons."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtmm.catalog.arguments import initial_law, scalar, with_structure
from jaxtmm.models.arguments import (
    whole_number,
)
from jaxtmm.models.linear import StateSpace


def _structural(
    transition: Any, variances: list, observation_var: Any, initial_mean: Any, initial_cov: Any
) -> StateSpace:
    """A model that observes its first state, with a diffuse start unless one is given."""
    size = len(transition)
    model = StateSpace(
        transition=np.asarray(transition).tolist(),
        transition_cov=jnp.diag(jnp.pad(jnp.stack(variances), (0, size - len(variances)))),
        observation=np.eye(1, size).tolist(),
        observation_cov=scalar("observation_var", observation_var),
        **initial_law(size, initial_mean, initial_cov),
    )
    noisy = np.diag(np.arange(size) < len(variances))
    return with_structure(model, transition, np.eye(1, size), noisy)


def local_level(
    level_var: Any, observation_var: Any = 0.0, *, initial_mean: Any = None, initial_cov: Any = None
) -> StateSpace:
    """A random walk seen through noise.

    Args:
        level_var: the variance of its steps.
        observation_var: the variance of the noise.
        initial_mean: zero by default.
        initial_cov: a matrix, or one variance for every state. By default the start is diffuse.
    """
    return _structural(
        [[1.0]], [scalar("level_var", level_var)], observation_var, initial_mean, initial_cov
    )


def local_linear_trend(
    level_var: Any,
    slope_var: Any,
    observation_var: Any = 0.0,
    *,
    initial_mean: Any = None,
    initial_cov: Any = None,
) -> StateSpace:
    """A level whose slope is a random walk. The state is (level, slope); see `local_level`."""
    variances = [scalar("level_var", level_var), scalar("slope_var", slope_var)]
    return _structural(
        [[1.0, 1.0], [0.0, 1.0]], variances, observation_var, initial_mean, initial_cov
    )


def seasonal(
    period: float,
    variance: Any,
    observation_var: Any = 0.0,
    *,
    harmonics: int | None = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
) -> StateSpace:
    """A season that drifts. The other arguments are those of `local_level`.

    Args:
        period: its length in steps.
        variance: the variance of its disturbances.
        harmonics: None for `period - 1` states, whose effects sum to noise over a period.
            Otherwise the number of rotating pairs of states, and the period may be fractional.
    """
    variance = scalar("variance", variance)
    if harmonics is None:
        transition = np.eye(whole_number("period", period, 2) - 1, k=-1)
        transition[0] = -1
        return _structural(transition, [variance], observation_var, initial_mean, initial_cov)
    if not whole_number("harmonics", harmonics, 1) <= period / 2:
        raise ValueError(f"harmonics: expected at most period / 2 = {period / 2}, got {harmonics}")
    transition = np.zeros((2 * harmonics, 2 * harmonics))
    for k in range(harmonics):
        cos, sin = np.cos(2 * np.pi * (k + 1) / period), np.sin(2 * np.pi * (k + 1) / period)
        transition[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [[cos, sin], [-sin, cos]]
    # At the highest frequency the second state of the pair is never seen.
    size = 2 * harmonics - (2 * harmonics == period)
    transition, observation = transition[:size, :size], [([1.0, 0.0] * harmonics)[:size]]
    model = StateSpace(
        transition=transition.tolist(),
        transition_cov=variance * jnp.eye(size, dtype=variance.dtype),
        observation=observation,
        observation_cov=scalar("observation_var", observation_var),
        **initial_law(size, initial_mean, initial_cov),
    )
    return with_structure(model, transition, observation, np.eye(size))
