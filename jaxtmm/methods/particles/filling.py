"""Gaps in a conditionally linear model: each particle draws them, and is exact given its draws."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxtmm.methods.base import Datum, Step, subkey
from jaxtmm.methods.gaussian.conditioned import Conditioned
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.methods.particles.recursion import Population, PopulationMethod
from jaxtmm.methods.particles.screening import screened
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.numerics.discrete import mixture_moments
from jaxtmm.numerics.gaussian import draw, regress

_EXACT = Conditioned(Kalman())


def _mixed(weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
    """`mixture_moments`, for laws that a diffuse start may still leave infinite."""
    infinite = jnp.isinf(covs)
    mean, cov = mixture_moments(weights, means, jnp.where(infinite, 0, covs))
    return mean, jnp.where(infinite.any(0), jnp.where(infinite, covs, 0).sum(0), cov)


class FillingGaps(PopulationMethod):
    """What `RaoBlackwell` runs for `ConditionallyLinear`."""

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = PopulationMethod.__init__

    @property
    def handles_diffuse(self) -> bool:
        return True

    def accepts(self, model: Any) -> bool:
        return isinstance(model, ConditionallyLinear)

    def init(self, model: Any, datum: Datum) -> Population:
        one, size = _EXACT.init(model, datum), self.num_particles
        return self.unborn(
            jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape)), one), model, datum
        )

    def _advance(self, model: Any, carry: Population, datum: Datum) -> tuple[Step, Any]:
        """The step, and the moments of y_n if nothing was observed at it."""

        def move(key: PRNGKeyArray, particle: Any) -> tuple:
            seen = _EXACT.step(model, particle, datum)
            mean, cov = seen.estimate["predicted_observation"], seen.estimate["innovation_cov"]
            finite = jnp.where(jnp.isinf(cov), 0, cov)
            y = regress(finite, datum.observed).update(
                draw(key, mean, finite), datum.y, datum.observed
            )[0]
            filled = dataclasses.replace(datum, y=y, observed=jnp.ones_like(datum.observed))
            step = _EXACT.step(model, particle, filled)
            # No value can be drawn from an infinite variance.
            drawn = datum.observed.all() | jnp.isfinite(cov).all()
            weight = jnp.where(drawn & step.ok, seen.log_likelihood, jnp.nan)
            return (step.carry, (seen.estimate["mean"], seen.estimate["cov"]), (mean, cov)), weight

        parents, log_weights = self.parents(carry, datum)
        keys = jax.random.split(subkey(datum.key, 1), self.num_particles)
        moved = screened(lambda a: jax.vmap(move)(*a), (keys, parents), log_weights > -jnp.inf)
        particles, of_x, of_y = moved.particles
        moved = moved._replace(particles=particles)
        after, weights, total = self.reweighed(moved, log_weights, model, datum)
        mean, cov = _mixed(weights, *of_x)
        fields = {"mean": mean, "cov": cov, "ess": after.ess, "num_invalid": moved.num_invalid}
        return Step(after, total, fields), _mixed(weights, *of_y)

    def step(self, model: Any, carry: Population, datum: Datum) -> Step:
        return self._advance(model, carry, datum)[0]

    def predict(self, model: Any, carry: Population, datum: Datum) -> Step:
        step, (mean, cov) = self._advance(model, carry, datum)
        ahead = {"observation_mean": mean, "observation_cov": cov}
        return step._replace(estimate=step.estimate | ahead)

    def _drawn(self, model: Any, carry: Population, datum: Datum) -> Any:
        return _EXACT._drawn(model, carry.one(subkey(datum.key, 0)), datum)

    def backward_init(self, model: Any, carry: Any, datum: Datum) -> Any:
        raise TypeError("method: RaoBlackwell cannot smooth")

    def sampler(self, model: Any, num_samples: int) -> Any:
        raise TypeError("method: RaoBlackwell cannot sample from the posterior")
