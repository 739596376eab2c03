"""Approximations for switching models that merge Gaussians by matching their moments."""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.linearising import Extended, Unscented
from jaxtmm.methods.hooks import GapMasks
from jaxtmm.methods.records import Datum, Step
from jaxtmm.methods.regimes import branches as pairs
from jaxtmm.methods.regimes import systems
from jaxtmm.methods.regimes.branches import Mixture, Retrodiction
from jaxtmm.methods.regimes.mixture import Merged, MixtureMethod, SmoothedMixture
from jaxtmm.methods.regimes.recursion import Branches
from jaxtmm.models.base import Model
from jaxtmm.models.jump_system import JumpSystem
from jaxtmm.models.regimes import observation_fields
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import mixture_moments, normalise
from jaxtmm.numerics.links import Links, Stage

Jumping = Switching | JumpSystem


class Collapsing(MixtureMethod[Jumping]):
    """What `IMM` and `GPB2` share. They differ in whether they merge before the update."""

    method: eqx.AbstractVar[Extended | Unscented | None]

    def __check_init__(self) -> None:
        if not isinstance(self.method, Extended | Unscented | None):
            raise TypeError(
                f"method: {type(self).__name__} expected Extended() or Unscented(), "
                f"got {self.method!r}"
            )

    @abstractmethod
    def origins(self, carry: Mixture, stage: Stage) -> Array | None:
        """p(j | k) before y_n is seen, if it merges by those weights then."""

    @property
    def linearising(self) -> Extended | Unscented:
        """The filter of each regime. On linear models, the extended one is exact."""
        return Extended() if self.method is None else self.method

    def accepts(self, model: Model) -> bool:
        if isinstance(model, JumpSystem):
            return self.method is not None or model.is_linear
        return isinstance(model, Switching)

    def configure(
        self, model: Jumping, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if isinstance(model, JumpSystem):
            if "state" in given:
                raise ValueError("states: regimes of nonlinear or PerStep models cannot take them")
            self.linearising.configure(model.models[0], patterns, given)
        return self

    def _predicted(
        self, model: JumpSystem, carry: Mixture, datum: Datum, links: Links, origins: Array | None
    ) -> tuple[Array, Array, Array]:
        start = systems.departures(carry, links, origins)
        return systems.predicted(self.linearising, model, carry, datum, start)

    def branches(self, model: Jumping, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        origins = self.origins(carry, stage)
        if isinstance(model, JumpSystem):
            laws = self._predicted(model, carry, datum, stage.links, origins)[:2]
            return systems.conditioned(self.linearising, model, datum, laws)
        mean, cov = pairs.predicted(model, carry, stage.links, datum.complete)
        if origins is not None:
            mean, cov = (a[None] for a in mixture_moments(origins, mean, cov))
        return pairs.conditioned(mean, cov, datum.y, datum.observed)

    def expected(
        self, model: Jumping, carry: Mixture, datum: Datum, links: Links
    ) -> tuple[Array, Array] | None:
        if not isinstance(model, JumpSystem):
            return super().expected(model, carry, datum, links)
        laws = self._predicted(model, carry, datum, links, None)[:2]
        return systems.expected(self.linearising, model, datum, laws)

    def predict(self, model: Jumping, carry: Mixture, datum: Datum) -> Step:
        step = super().predict(model, carry, datum)
        if not isinstance(model, JumpSystem):
            return step
        after, probs = step.carry, jnp.exp(step.carry.log_probs)
        # A regime without weight has a law of zeros, at which the user's functions may be NaN.
        some = jnp.where(probs > 0, jnp.arange(len(probs)), probs.argmax())
        laws = after.means[some][None], after.covs[some][None]
        means, covs = systems.expected(self.linearising, model, datum, laws)
        of_y = observation_fields(probs, means[0], covs[0])
        return step._replace(estimate=step.estimate | of_y)

    def retrodicted(
        self, model: Jumping, back: SmoothedMixture, carry: Mixture, datum: Datum, links: Links
    ) -> Retrodiction | None:
        if not isinstance(model, JumpSystem):
            return super().retrodicted(model, back, carry, datum, links)
        laws = self._predicted(model, carry, datum, links, None)
        return pairs.retrodicted(carry, back.means, back.covs, links, *laws)


class GPB2(Collapsing):
    """The second-order generalised pseudo-Bayesian filter, with Kim's smoother.

    It updates a Gaussian for each pair of regimes, then merges those of each arriving regime.
    That is exact on an `ExactSwitching` model without gaps.

    Args:
        method: as for `IMM`.
    """

    method: Extended | Unscented | None = None

    def origins(self, carry: Mixture, stage: Stage) -> None:
        return None


class IMM(Collapsing):
    """The interacting multiple model filter, with Kim's smoother.

    It merges the Gaussians of each arriving regime before the update, so it makes V updates a
    step where `GPB2` makes V squared.

    Args:
        method: `Extended()` or `Unscented()`, the filter for regimes that are nonlinear models.
    """

    method: Extended | Unscented | None = None

    def origins(self, carry: Mixture, stage: Stage) -> Array:
        return normalise(stage.links.leaving(carry.log_probs), stage.factors)[0]


# A user's subclass may add fields that have no default, which could not follow a positional one.
for _class in IMM, GPB2:
    _class.__dataclass_fields__["method"].kw_only = True


class KnownJumps(GPB2):
    """The Kalman filter along a known path of v: one pair has all the weight at each step."""

    def merged(self, model: Jumping, carry: Mixture, datum: Datum) -> Merged:
        done = super().merged(model, carry, datum)
        allowed = model.regimes.allowed(datum.regime, datum.auxiliary)
        if allowed is None:
            raise ValueError("regimes: expected the path, as the filter began with the jumps known")
        known = allowed.sum() == 1
        return done._replace(log_likelihood=jnp.where(known, done.log_likelihood, jnp.nan))
