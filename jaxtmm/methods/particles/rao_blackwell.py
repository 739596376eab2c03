"""The Rao-Blackwellised particle filter: regimes are drawn, and x is integrated exactly."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxtmm.methods.base import BY_REGIME, AbstractMethod, Datum, Step, subkey
from jaxtmm.methods.particles.filling import FillingGaps
from jaxtmm.methods.particles.movers import choose_regime, regime_factors
from jaxtmm.methods.particles.recursion import Population, PopulationMethod
from jaxtmm.methods.particles.screening import Moved
from jaxtmm.methods.regimes.branches import conditioned, drawn_onward
from jaxtmm.methods.regimes.reports import by_regime, summarise
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import log, mixture_moments, normalise
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.small import choose, matvec, sandwich, symmetric


class RaoBlackwell(PopulationMethod):
    """A particle filter for `Switching` in which each particle is a Kalman filter. It needs `key=`.

    Each particle tries every arriving regime and draws one given y_n. Estimates average over all
    those tried. It does not smooth; `GPB2` and `Particle` do.

    For `ConditionallyLinear` it draws the missing values of y, and so crosses gaps and forecasts.

    Args:
        num_particles: N.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        ess_threshold: resample when the effective size falls below this fraction of N.
    """

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = PopulationMethod.__init__

    def accepts(self, model: Any) -> bool:
        return isinstance(model, Switching | ConditionallyLinear)

    def configure(self, model: Any, patterns: Any, given: frozenset[str]) -> AbstractMethod:
        if isinstance(model, Switching):
            return self
        return FillingGaps(self.num_particles, self.resampling, self.ess_threshold)

    def init(self, model: Any, datum: Datum) -> Population:
        n, d, dtype = self.num_particles, model.initial_mean.shape[-1], datum.y.dtype
        blank = jnp.zeros(n, jnp.int32), jnp.zeros((n, d), dtype), jnp.zeros((n, d, d), dtype)
        return self.unborn(blank, model, datum)

    def _advance(
        self, model: Any, carry: Population, datum: Datum
    ) -> tuple[Step, tuple[Array, ...]]:
        before = carry.past.model(model)

        def move(key: PRNGKeyArray, particle: tuple) -> tuple:
            v, mean, cov = particle
            F, c, Q = (a[v if len(a) > 1 else 0] for a in before.coefficients(carry.past.input))
            later = (
                before.chain.row(v),
                matvec(F, mean[None]) + c,
                sandwich(F, cov[None]) + Q,
            )
            first = model.chain.initial, model.initial_mean, symmetric(model.initial_cov)
            probs, means, covs = choose(carry.past.exists, later, first)
            evidence, means, covs = (
                a[0] for a in conditioned(means[None], covs[None], datum.y, datum.observed)
            )
            probs = regime_factors(model, probs, datum)
            k, total = choose_regime(key, evidence, probs)
            return (k, means[k], covs[k]), total, (normalise(evidence, probs)[0], means, covs)

        parents, log_weights = self.parents(carry, datum)
        keys = jax.random.split(subkey(datum.key, 1), self.num_particles)
        particles, increments, (probs, means, covs) = jax.vmap(move)(keys, parents)
        after, weights, total = self.reweighed(
            Moved.unscreened(particles, increments), log_weights, model, datum
        )
        joint = weights[:, None] * probs
        laws = (
            joint.sum(0),
            *mixture_moments(normalise(jnp.zeros_like(joint), joint)[0], means, covs),
        )
        fields = summarise(model, *laws) | {"ess": after.ess}
        if datum.asks_for(BY_REGIME):
            fields |= by_regime(model, log(laws[0]), *laws[1:])
        return Step(after, total, fields), laws

    def step(self, model: Any, carry: Population, datum: Datum) -> Step:
        return self._advance(model, carry, datum)[0]

    def predict(self, model: Any, carry: Population, datum: Datum) -> Step:
        (step, (probs, means, covs)), x = self._advance(model, carry, datum), model.state_dim
        mean, cov = mixture_moments(probs, means[:, x:], covs[:, x:, x:])
        return step._replace(
            estimate={**step.estimate, "observation_mean": mean, "observation_cov": cov}
        )

    def _drawn(self, model: Any, carry: Population, datum: Datum) -> Any:
        v, *law = carry.one(subkey(datum.key, 0))
        last = v, draw(subkey(datum.key, 1), *law)
        return drawn_onward(model, carry.past, subkey(datum.key, 2), last)
