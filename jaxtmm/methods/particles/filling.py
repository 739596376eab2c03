"""Gaps in a conditionally linear model: each particle draws them, and is exact given its draws."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.conditioned import Conditioned
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.methods.particles.recursion import Population, PopulationMethod
from jaxtmm.methods.particles.screening import Moved, screened
from jaxtmm.methods.records import Datum, Step, subkey
from jaxtmm.models.base import Model
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.numerics.discrete import mixture_moments
from jaxtmm.numerics.gaussian import draw, regress

_EXACT = Conditioned(Kalman())


def _mixed(weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
    """`mixture_moments`, for laws that a diffuse start may still leave infinite."""
    infinite = jnp.isinf(covs)
    mean, cov = mixture_moments(weights, means, jnp.where(infinite, 0, covs))
    return mean, jnp.where(infinite.any(0), jnp.where(infinite, covs, 0).sum(0), cov)


class FillingGaps(PopulationMethod[ConditionallyLinear]):
    """What `RaoBlackwell` runs for `ConditionallyLinear`."""

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = PopulationMethod.__init__

    @property
    def handles_diffuse(self) -> bool:
        return True

    def accepts(self, model: Model) -> bool:
        return isinstance(model, ConditionallyLinear)

    def init(self, model: ConditionallyLinear, datum: Datum) -> Population:
        one, size = _EXACT.init(model, datum), self.num_particles
        return self.unborn(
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
            moved = screened(lambda rows: jax.vmap(move)(*rows), (keys, parents), alive)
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
