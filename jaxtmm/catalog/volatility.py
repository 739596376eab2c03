"""Stochastic volatility."""

from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxtmm.catalog.arguments import scalar
from jaxtmm.models.nonlinear import NonlinearStateSpace, NonlinearTriplet


def _reverting(x: Array, u: Any, *, mean: Array, persistence: Array) -> Array:
    return mean + persistence * (x - mean)


def _zero(x: Array, u: Any) -> Array:
    return jnp.zeros_like(x)


def _volatility(x: Array, u: Any, *, scale: Array) -> Array:
    return scale**2 * jnp.exp(x)


def _leveraged_mean(x: Array, y: Array, u: Any, **parameters: Array) -> Array:
    return jnp.concatenate([_reverting(x, u, **parameters), jnp.zeros_like(y)])


def _leveraged_cov(
    x: Array, y: Array, u: Any, *, variance: Array, scale: Array, leverage: Array
) -> Array:
    sd = scale * jnp.exp(x[0] / 2)
    cross = leverage * jnp.sqrt(variance) * sd
    return jnp.array([[variance, cross], [cross, sd**2]])


def stochastic_volatility(
    mean: Any = 0.5,
    persistence: Any = 0.9,
    variance: Any = 0.19,
    scale: Any = 0.5,
    leverage: Any = None,
) -> NonlinearStateSpace | NonlinearTriplet:
    """x_{n+1} = mean + persistence (x_n - mean) + w_n and y_n = scale exp(x_n / 2) v_n, stationary.

    Args:
        mean: of the log-variance x. With `scale`, only mean + 2 log(scale) is identified.
        persistence: between -1 and 1.
        variance: of w.
        scale: of y.
        leverage: the correlation of w_n with v_n, which makes the model pairwise.
    """
    mean, persistence = (
        scalar("mean", mean, "real"),
        scalar("persistence", persistence, "real", True),
    )
    variance, scale = scalar("variance", variance), scalar("scale", scale)
    start = {"initial_mean": mean, "initial_cov": variance / (1 - persistence**2)}
    if leverage is None:
        return NonlinearStateSpace(
            transition=Partial(_reverting, mean=mean, persistence=persistence),
            transition_cov=variance,
            observation=_zero,
            observation_cov=Partial(_volatility, scale=scale),
            **start,
        )
    leverage = scalar("leverage", leverage, "real", True)
    return NonlinearTriplet(
        state_dim=1,
        timing="lagged",
        transition=Partial(_leveraged_mean, mean=mean, persistence=persistence),
        noise_cov=Partial(_leveraged_cov, variance=variance, scale=scale, leverage=leverage),
        initial_mean=start["initial_mean"],
        initial_cov=start["initial_cov"],
    )
