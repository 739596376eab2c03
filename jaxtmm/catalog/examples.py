"""Models from the literature: the triplet and switching examples, and stochastic volatility."""

from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxtmm.catalog.arguments import scalar
from jaxtmm.models.chains import AuxiliaryChain, MarkovChain
from jaxtmm.models.nonlinear import NonlinearStateSpace, NonlinearTriplet
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.types import Numbers


def _triplet_mean(hidden: Array, previous: Array, u: Array | None) -> Array:
    x = hidden[0]
    r = hidden[1]
    y = previous[0]
    return jnp.stack(
        [
            0.213 * x / (x**2 + 1) * x + 0.066 * x * r + 0.033 * x * r * y,
            0.033 * r * x + 0.030 * r / (r**2 + 1) * r + 0.036 * x * r * y,
            1.35 * x + 0.10 * r + 0.82 * y,
        ]
    )


@keeps_digits
def nonlinear_triplet() -> NonlinearTriplet:
    """The scalar nonlinear triplet chain of Ait El Fquih and Desbouvries (GRETSI 2005)."""
    return NonlinearTriplet(
        state_dim=1,
        auxiliary_dim=1,
        timing="lagged",
        transition=_triplet_mean,
        noise_cov=[[0.125, 0.015, 0.012], [0.015, 0.125, 0.013], [0.012, 0.013, 0.125]],
        initial_mean=[0.5, 0.5],
        initial_cov=[[2.5, 0.0], [0.0, 2.5]],
    )


@keeps_digits
def nonstationary_switching(auxiliary: bool = True) -> ExactSwitching:
    """The scalar example of Abbassi et al. (2014), whose regimes follow an auxiliary chain.

    Args:
        auxiliary: True for the model with 2 regimes and 3 auxiliary values, called F1; False for
            its approximation without U, called F2.
    """
    # Each row: mean y, var x, var y, then a, b, c and e of the two covariance matrices below.
    rows = [[0, 0.5, 1.1, 0.22, 0.6, 0.23, 0.28], [2, 1.0, 1.27, 0.4, 0.27, 0.13, 0.6]]
    chain: Any = MarkovChain(transition=[[0.7, 0.3], [0.3, 0.7]], initial=[0.5, 0.5])
    if auxiliary:
        rows = [
            [0, 0.5, 1.5, 0.30, 0.6, 0.30, 0.40],
            [2, 1.5, 0.8, 0.5, 0.3, 0.3, 0.8],
            [0, 0.5, 0.8, 0.15, 0.6, 0.18, 0.25],
            [2, 0.5, 1.0, 0.3, 0.3, 0.1, 0.4],
            [0, 0.5, 1.0, 0.20, 0.6, 0.20, 0.20],
            [2, 1.0, 2.0, 0.4, 0.2, 0.0, 0.6],
        ]
        chain = AuxiliaryChain(
            auxiliary=MarkovChain(
                transition=[[0.95, 0.05, 0], [0, 0.95, 0.05], [0.05, 0, 0.95]], initial=[1 / 3] * 3
            ),
            regime_transitions=[[[p, 1 - p], [1 - p, p]] for p in (0.95, 0.65, 0.35)],
            regime_initial=[0.5, 0.5],
        )
    return ExactSwitching.from_moments(
        chain=chain,
        state_dim=1,
        means=[[0, row[0]] for row in rows],
        covs=[[[vx, b], [b, vy]] for _, vx, vy, _, b, _, _ in rows],
        cross_covs=[[[a, e], [b * c / vy, c]] for _, _, vy, a, b, c, e in rows],
    )


# --------------------------------------------------------------------------------------------------
# Stochastic volatility.


def _reverting(x: Array, u: Array | None, *, mean: Array, persistence: Array) -> Array:
    return mean + persistence * (x - mean)


def _zero(x: Array, u: Array | None) -> Array:
    return jnp.zeros_like(x)


def _volatility(x: Array, u: Array | None, *, scale: Array) -> Array:
    return scale**2 * jnp.exp(x)


def _leveraged_mean(x: Array, y: Array, u: Array | None, **parameters: Array) -> Array:
    return jnp.concatenate([_reverting(x, u, **parameters), jnp.zeros_like(y)])


def _leveraged_cov(
    x: Array, y: Array, u: Array | None, *, variance: Array, scale: Array, leverage: Array
) -> Array:
    sd = scale * jnp.exp(x[0] / 2)
    cross = leverage * jnp.sqrt(variance) * sd
    return jnp.array([[variance, cross], [cross, sd**2]])


@keeps_digits
def stochastic_volatility(
    mean: Numbers = 0.5,
    persistence: Numbers = 0.9,
    variance: Numbers = 0.19,
    scale: Numbers = 0.5,
    leverage: Numbers | None = None,
) -> NonlinearStateSpace | NonlinearTriplet:
    """x_{n+1} = mean + persistence (x_n - mean) + w_n and y_n = scale exp(x_n / 2) v_n, stationary.

    Args:
        mean: of the log-variance x. With `scale`, only mean + 2 log(scale) is identified.
        persistence: between -1 and 1.
        variance: of w.
        scale: of y.
        leverage: the correlation of w_n with v_n, which makes the model pairwise.
    """
    mean = scalar("mean", mean, "real")
    persistence = scalar("persistence", persistence, "real", True)
    variance, scale = scalar("variance", variance), scalar("scale", scale)
    start = {"initial_mean": mean, "initial_cov": variance / (1 - persistence**2)}
    if leverage is None:
        return NonlinearStateSpace(
            transition=Partial(_reverting, mean=mean, persistence=persistence),
            transition_cov=variance,
            observation=_zero,
            observation_cov=Partial(_volatility, scale=scale),
            **start,  # type: ignore[arg-type]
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
