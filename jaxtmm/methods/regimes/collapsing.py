"""Approximations for `Switching` that merge Gaussians by matching their moments."""

from typing import Any

import jax.numpy as jnp

from jaxtmm.methods.base import Datum
from jaxtmm.methods.regimes import branches as pairs
from jaxtmm.methods.regimes.branches import Branches, Mixture
from jaxtmm.methods.regimes.mixture import MixtureMethod, Weights
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import mixture_moments, normalise


class GPB2(MixtureMethod):
    """The second-order generalised pseudo-Bayesian filter, with Kim's smoother.

    It updates a Gaussian for each pair of regimes, then merges those of each arriving regime.
    That is exact on an `ExactSwitching` model without gaps.
    """

    def accepts(self, model: Any) -> bool:
        return isinstance(model, Switching)

    def branches(self, model: Any, carry: Mixture, datum: Datum) -> Branches:
        laws = pairs.conditioned(
            *pairs.predicted(model, carry, datum.complete), datum.y, datum.observed
        )
        return Branches(pairs.jump_probs(model, carry.past), *laws)


class IMM(MixtureMethod):
    """The interacting multiple model filter, with Kim's smoother.

    It merges the Gaussians of each arriving regime before the update, so it makes V updates a
    step where `GPB2` makes V squared.
    """

    def accepts(self, model: Any) -> bool:
        return isinstance(model, Switching)

    def branches(self, model: Any, carry: Mixture, datum: Datum) -> Branches:
        factors = pairs.jump_probs(model, carry.past)
        origins = normalise(carry.log_probs[:, None], factors)[0]
        mean, cov = mixture_moments(origins, *pairs.predicted(model, carry, datum.complete))
        return Branches(factors, *pairs.conditioned(mean[None], cov[None], datum.y, datum.observed))


class KnownJumps(GPB2):
    """The Kalman filter along a known path of v: one pair has all the weight at each step."""

    def weights(self, model: Any, carry: Mixture, datum: Datum, branches: Branches) -> Weights:
        weights = super().weights(model, carry, datum, branches)
        known = model.regimes.allowed(datum.regime, datum.auxiliary).sum() == 1
        return weights._replace(log_likelihood=jnp.where(known, weights.log_likelihood, jnp.nan))
