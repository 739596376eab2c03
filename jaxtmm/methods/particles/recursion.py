"""A weighted population: reweighing it, and resampling it without losing the gradient."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtmm.methods.base import AbstractMethod, Datum, Past, subkey
from jaxtmm.methods.particles.movers import Instant, score
from jaxtmm.methods.particles.screening import Moved
from jaxtmm.models.arguments import one_of, whole_number
from jaxtmm.numerics import control
from jaxtmm.numerics.discrete import below_peak, normalise
from jaxtmm.numerics.resampling import SCHEMES, resample


class Population(NamedTuple):
    """The particles of step n with their normalised log-weights, and what was seen there."""

    particles: Any
    log_weights: Float[Array, " N"]
    ess: Float[Array, ""]
    y: Float[Array, " dy"]
    observed: Array
    past: Past

    def one(self, key: PRNGKeyArray) -> Any:
        """A particle, drawn by weight."""
        totals = jnp.cumsum(jnp.exp(self.log_weights))
        chosen = jnp.searchsorted(
            totals, totals[-1] * jax.random.uniform(key, (), totals.dtype), side="right"
        )
        return jax.tree.map(lambda a: a[jnp.minimum(chosen, len(a) - 1)], self.particles)

    def instant(self, model: Any, datum: Datum) -> Instant:
        """The population's own step, seen from the next one."""
        seen = jnp.ones_like(self.observed) if datum.complete else self.observed
        earlier = dataclasses.replace(datum, y=self.y, observed=seen, input=self.past.input)
        return Instant(self.past.model(model), earlier)


class PopulationMethod(AbstractMethod):
    """The settings and steps that the Monte Carlo filters share."""

    num_particles: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    ess_threshold: float = eqx.field(static=True)

    def __init__(
        self, num_particles: int, resampling: str = "systematic", ess_threshold: float = 0.5
    ) -> None:
        self.num_particles = whole_number("num_particles", num_particles, 1)
        self.resampling = one_of("resampling", resampling, *SCHEMES)
        if not isinstance(ess_threshold, int | float) or not 0 <= ess_threshold <= 1:
            raise ValueError(f"ess_threshold: expected a number from 0 to 1, got {ess_threshold!r}")
        self.ess_threshold = float(ess_threshold)

    @property
    def needs_key(self) -> bool:
        return True

    def even(self, dtype: Any) -> Float[Array, " N"]:
        """Equal log-weights."""
        return jnp.full(self.num_particles, -math.log(self.num_particles), dtype)

    def unborn(self, particles: Any, model: Any, datum: Datum) -> Population:
        """The carry before step 0."""
        dtype = datum.y.dtype
        seen = jnp.zeros_like(datum.y), jnp.ones_like(datum.observed)
        return Population(
            particles,
            self.even(dtype),
            jnp.asarray(self.num_particles, dtype),
            *seen,
            Past.before_start(model, datum),
        )

    def parents(self, carry: Population, datum: Datum) -> tuple[Any, Float[Array, " N"]]:
        """The particles to move and their log-weights, resampled if too few of them count."""

        def renew() -> tuple[Any, Array]:
            weights = jnp.exp(carry.log_weights)
            chosen = resample(subkey(datum.key, 0), weights, self.num_particles, self.resampling)
            particles, kept = jax.tree.map(
                lambda a: a.at[chosen].get(mode="promise_in_bounds"),
                (carry.particles, carry.log_weights),
            )
            return particles, self.even(kept.dtype) + score(kept)

        depleted = carry.ess < self.ess_threshold * self.num_particles
        return control.cond(depleted, renew, lambda: (carry.particles, carry.log_weights))

    def reweighed(
        self, moved: Moved, log_weights: Array, model: Any, datum: Datum
    ) -> tuple[Population, Float[Array, " N"], Float[Array, ""]]:
        """The next carry, its weights, and the step's log-likelihood.

        If every weight is zero the step fails, and the population goes on with equal weights.
        """
        particles, (increments, peak) = moved.particles, below_peak(moved.increments)
        weights, total = normalise(log_weights + increments)
        alive = jnp.isfinite(total)
        following = jnp.where(
            alive, log_weights + increments - jnp.where(alive, total, 0), self.even(total.dtype)
        )
        ess = jnp.where(alive, 1 / jnp.where(alive, (weights * weights).sum(), 1), 0)
        total = jnp.where(alive | ~moved.invalid.any(), total + peak, jnp.nan)
        if not datum.complete and datum.regime is None and datum.auxiliary is None:
            # With nothing observed the total is 1 but for rounding.
            total -= lax.stop_gradient(jnp.where(alive & ~datum.observed.any(), total, 0))
        carry = Population(
            particles, following, ess, datum.y, datum.observed, Past.of(model, datum)
        )
        return carry, jnp.where(alive, weights, jnp.nan), total
