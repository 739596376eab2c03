"""The Rao-Blackwellised particle filter: regimes are drawn, and x is integrated exactly."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtmm.methods.base import BY_REGIME, AbstractMethod, Datum, GapMasks, Step, subkey
from jaxtmm.methods.kalman.kalman import Conditioned, Kalman
from jaxtmm.methods.particles.proposals import choose_regime, regime_factors
from jaxtmm.methods.particles.recursion import (
    Moved,
    Population,
    PopulationMethod,
    mask_nan_particles,
)
from jaxtmm.methods.regimes.base import by_regime, summarise
from jaxtmm.methods.regimes.recursion import conditioned, draw_next_state
from jaxtmm.models.base import Model
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.models.regimes import Observation
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import log, mixture_moments, normalise
from jaxtmm.numerics.gaussian import draw, regress
from jaxtmm.numerics.linalg import choose, matvec, sandwich

# --------------------------------------------------------------------------------------------------
# Gaps in a conditionally linear model: each particle draws them, and is exact given its draws.

_EXACT = Conditioned(Kalman())


def _mixed(weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
    """`mixture_moments`, for laws that a diffuse start may still leave infinite."""
    infinite = jnp.isinf(covs)
    mean, cov = mixture_moments(weights, means, jnp.where(infinite, 0, covs))
    return mean, jnp.where(infinite.any(0), jnp.where(infinite, covs, 0).sum(0), cov)


class ImputingFilter(PopulationMethod[ConditionallyLinear]):
    """What `RaoBlackwell` runs for `ConditionallyLinear`."""

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = PopulationMethod.__init__

    @property
    def handles_diffuse(self) -> bool:
        return True

    def accepts(self, model: Model) -> bool:
        return isinstance(model, ConditionallyLinear)

    def init(self, model: ConditionallyLinear, datum: Datum) -> Population:
        one = _EXACT.init(model, datum)
        size = self.num_particles
        return self.initial_population(
            jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape)), one), model, datum
        )

    def _advance(
        self, model: ConditionallyLinear, carry: Population, datum: Datum
    ) -> tuple[Step, tuple[Array, Array]]:
        """The step, and the moments of y_n if nothing was observed at it."""

        def move(key: PRNGKeyArray, particle: PyTree) -> tuple:
            seen = _EXACT.step(model, particle, datum)
            mean, cov = seen.estimate["predicted_observation"], seen.estimate["innovation_cov"]
            finite = jnp.where(jnp.isinf(cov), 0, cov)
            # The missing channels are drawn given those that are present.
            y = regress(finite, datum.observed).update(
                draw(key, mean, finite), datum.y, datum.observed
            )[0]
            filled = dataclasses.replace(datum, y=y, observed=jnp.ones_like(datum.observed))
            step = _EXACT.step(model, particle, filled)
            # No value can be drawn from an infinite variance.
            drawn = datum.observed.all() | jnp.isfinite(cov).all()
            weight = jnp.where(drawn & step.ok, seen.log_likelihood, jnp.nan)
            return (step.carry, (seen.estimate["mean"], seen.estimate["cov"]), (mean, cov)), weight

        def move_all(parents: PyTree, alive: Array) -> tuple[Moved, list]:
            keys = jax.random.split(subkey(datum, 1), self.num_particles)
            moved = mask_nan_particles(lambda rows: jax.vmap(move)(*rows), (keys, parents), alive)
            particles, *laws = moved.particles
            return moved._replace(particles=particles), laws

        done, (of_x, of_y) = self.advance(model, carry, datum, move_all)
        mean, cov = _mixed(done.weights, *of_x)
        step = done.step({"mean": mean, "cov": cov, "num_invalid": done.num_invalid})
        return step, _mixed(done.weights, *of_y)

    def step(self, model: ConditionallyLinear, carry: Population, datum: Datum) -> Step:
        return self._advance(model, carry, datum)[0]

    def predict(self, model: ConditionallyLinear, carry: Population, datum: Datum) -> Step:
        step, (mean, cov) = self._advance(model, carry, datum)
        ahead = {"observation_mean": mean, "observation_cov": cov}
        return step._replace(estimate=step.estimate | ahead)

    def _drawn(self, model: ConditionallyLinear, carry: Population, datum: Datum) -> PyTree:
        return _EXACT._drawn(model, carry.one(subkey(datum, 0)), datum)

    def backward_init(self, model: ConditionallyLinear, carry: PyTree, datum: Datum) -> PyTree:
        raise TypeError("method: RaoBlackwell cannot smooth")

    def sampler(self, model: ConditionallyLinear, num_samples: int) -> AbstractMethod:
        raise TypeError("method: RaoBlackwell cannot sample from the posterior")


# --------------------------------------------------------------------------------------------------
# The Rao-Blackwellised particle filter: regimes are drawn, and x is integrated exactly.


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
        return ImputingFilter(self.num_particles, self.resampling, self.ess_threshold)

    def init(self, model: Switching, datum: Datum) -> Population:
        n = self.num_particles
        d = model._carried_size
        dtype = datum.y.dtype
        blank = jnp.zeros(n, jnp.int32), jnp.zeros((n, d), dtype), jnp.zeros((n, d, d), dtype)
        return self.initial_population(blank, model, datum)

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
        z = draw(subkey(datum, 1), mean, cov)
        seen = Observation(carry.y, carry.observed, carry.past.input)
        return draw_next_state(model, carry.past, subkey(datum, 2), v, z, seen)
