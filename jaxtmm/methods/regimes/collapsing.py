"""Approximations for `Switching` that merge Gaussians by matching their moments."""

import jax.numpy as jnp

from jaxtmm.methods.records import Datum
from jaxtmm.methods.regimes import branches as pairs
from jaxtmm.methods.regimes.branches import Mixture
from jaxtmm.methods.regimes.mixture import Merged, MixtureMethod
from jaxtmm.methods.regimes.recursion import Branches
from jaxtmm.models.base import Model
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import mixture_moments, normalise
from jaxtmm.numerics.links import Stage


class GPB2(MixtureMethod[Switching]):
    """The second-order generalised pseudo-Bayesian filter, with Kim's smoother.

    It updates a Gaussian for each pair of regimes, then merges those of each arriving regime.
    That is exact on an `ExactSwitching` model without gaps.
    """

    def accepts(self, model: Model) -> bool:
        return isinstance(model, Switching)

    def branches(self, model: Switching, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        laws = pairs.predicted(model, carry, stage.links, datum.complete)
        return pairs.conditioned(*laws, datum.y, datum.observed)


class IMM(MixtureMethod[Switching]):
    """The interacting multiple model filter, with Kim's smoother.

    It merges the Gaussians of each arriving regime before the update, so it makes V updates a
    step where `GPB2` makes V squared.
    """

    def accepts(self, model: Model) -> bool:
        return isinstance(model, Switching)

    def branches(self, model: Switching, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        origins = normalise(stage.links.leaving(carry.log_probs), stage.factors)[0]
        laws = pairs.predicted(model, carry, stage.links, datum.complete)
        mean, cov = mixture_moments(origins, *laws)
        return pairs.conditioned(mean[None], cov[None], datum.y, datum.observed)


class KnownJumps(GPB2):
    """The Kalman filter along a known path of v: one pair has all the weight at each step."""

    def merged(self, model: Switching, carry: Mixture, datum: Datum) -> Merged:
        done = super().merged(model, carry, datum)
        allowed = model.regimes.allowed(datum.regime, datum.auxiliary)
        if allowed is None:
            raise ValueError("regimes: expected the path, as the filter began with the jumps known")
        known = allowed.sum() == 1
        return done._replace(log_likelihood=jnp.where(known, done.log_likelihood, jnp.nan))
