"""The Rao-Blackwellised particle filter: regimes are drawn, and x is integrated exactly."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.hooks import GapMasks
from jaxtmm.methods.particles.filling import FillingGaps
from jaxtmm.methods.particles.movers import choose_regime, regime_factors
from jaxtmm.methods.particles.recursion import Population, PopulationMethod
from jaxtmm.methods.particles.screening import Moved
from jaxtmm.methods.records import BY_REGIME, Datum, Step, subkey
from jaxtmm.methods.regimes.branches import conditioned, drawn_onward
from jaxtmm.methods.regimes.reports import by_regime, summarise
from jaxtmm.models.base import Model
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.models.regimes import Seen
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import log, mixture_moments, normalise
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.small import choose, matvec, sandwich


class RaoBlackwell(PopulationMethod[Switching]):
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

    def accepts(self, model: Model) -> bool:
        return isinstance(model, Switching | ConditionallyLinear)

    def configure(
        self, model: Switching | ConditionallyLinear, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if isinstance(model, Switching):
            return self
        return FillingGaps(self.num_particles, self.resampling, self.ess_threshold)

    def init(self, model: Switching, datum: Datum) -> Population:
        n, d, dtype = self.num_particles, model._carried_size, datum.y.dtype
        blank = jnp.zeros(n, jnp.int32), jnp.zeros((n, d), dtype), jnp.zeros((n, d, d), dtype)
        return self.unborn(blank, model, datum)

    def _advance(
        self, model: Switching, carry: Population, datum: Datum
    ) -> tuple[Step, tuple[Array, ...]]:
        """The step, and the law of v with the moments of z in each regime."""
        before = carry.past.model(model)

        def move_one(key: PRNGKeyArray, particle: tuple) -> tuple:
            v, mean, cov = particle
            F, c, Q = before._leaving(v, carry.past.input)
            later = before.chain.row(v), matvec(F, mean[None]) + c, sandwich(F, cov[None]) + Q
            first = model.chain.initial, *model._start()
            probs, means, covs = choose(carry.past.exists, later, first)
            evidence, means, covs = (
                a[0] for a in conditioned(means[None], covs[None], datum.y, datum.observed)
            )
            probs = regime_factors(model, probs, datum)
            k, total = choose_regime(key, evidence, probs)
            return (k, means[k], covs[k]), total, (normalise(evidence, probs)[0], means, covs)

        def move(parents: tuple, _: Array) -> tuple[Moved, tuple]:
            keys = jax.random.split(subkey(datum, 1), self.num_particles)
            particles, increments, tried = jax.vmap(move_one)(keys, parents)
            return Moved.unscreened(particles, increments), tried

        # Averaging over every regime that was tried is less noisy than over those that were drawn.
        done, (probs, means, covs) = self.advance(model, carry, datum, move)
        joint = done.weights[:, None] * probs
        shares = normalise(jnp.zeros_like(joint), joint)[0]
        laws = joint.sum(0), *mixture_moments(shares, means, covs)
        fields = summarise(model, *laws)
        if datum.asks_for(BY_REGIME):
            fields |= by_regime(model, log(laws[0]), *laws[1:])
        return done.step(fields), laws

    def step(self, model: Switching, carry: Population, datum: Datum) -> Step:
        return self._advance(model, carry, datum)[0]

    def predict(self, model: Switching, carry: Population, datum: Datum) -> Step:
        step, (probs, means, covs) = self._advance(model, carry, datum)
        of_y = model._forecast(probs, means, covs, datum.input)
        return step._replace(estimate=step.estimate | of_y)

    def _drawn(self, model: Switching, carry: Population, datum: Datum) -> PyTree:
        v, mean, cov = carry.one(subkey(datum, 0))
        z, seen = draw(subkey(datum, 1), mean, cov), Seen(carry.y, carry.observed, carry.past.input)
        return drawn_onward(model, carry.past, subkey(datum, 2), v, z, seen)
