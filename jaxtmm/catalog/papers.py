"""The examples of the papers on triplet and switching models."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxtmm.models.chains import AuxiliaryChain, MarkovChain
from jaxtmm.models.nonlinear import NonlinearTriplet
from jaxtmm.models.switching import ExactSwitching


def _triplet_mean(hidden: Array, previous: Array, u: Any) -> Array:
    x, r, y = hidden[0], hidden[1], previous[0]
    return jnp.stack(
        [
            0.213 * x / (x**2 + 1) * x + 0.066 * x * r + 0.033 * x * r * y,
            0.033 * r * x + 0.030 * r / (r**2 + 1) * r + 0.036 * x * r * y,
            1.35 * x + 0.10 * r + 0.82 * y,
        ]
    )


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
