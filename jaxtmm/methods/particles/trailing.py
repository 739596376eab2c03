"""Fixed-lag smoothing by particles: each one remembers its last ancestors, and nothing older."""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.particles.degeneracy import LONGEST_MERGER, too_few
from jaxtmm.methods.particles.recursion import Generation, Population
from jaxtmm.methods.records import SOUND, Datum, Fields, Step
from jaxtmm.models.base import Model


class Filter(Protocol):
    """What it needs of `Particle`."""

    def accepts(self, model: Model) -> bool: ...

    def init(self, model: Model, datum: Datum) -> Population: ...

    def generation(self, model: Model, carry: Population, datum: Datum) -> Generation: ...

    def weighed(self, model: Model, particles: PyTree, logs: Array, datum: Datum) -> Fields: ...


class Trail(NamedTuple):
    """The latest steps, with the latest first.

    Attributes:
        particles: those of each step.
        lineage: for each step, which of its particles each present one descends from.
        sizes: the effective size that the filter had at each step.
        run: the number of steps in a row at which the oldest ancestors were too few.
    """

    particles: PyTree
    lineage: Int[Array, "lag+1 N"]
    sizes: Float[Array, " lag+1"]
    run: Int[Array, ""]


class Trailing(AbstractMethod[Model]):
    """Estimates step n - lag from the ancestors of the particles of step n, with their weights."""

    base: Filter
    lag: int = eqx.field(static=True)

    def accepts(self, model: Model) -> bool:
        return self.base.accepts(model)

    def init(self, model: Model, datum: Datum) -> tuple[Population, Trail]:
        own = self.base.init(model, datum)
        latest = own.particles, jnp.arange(len(own.log_weights), dtype=jnp.int32), own.ess
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.lag + 1, *a.shape)), latest)
        return own, Trail._make((*rows, jnp.int32(0)))

    def _estimate(self, model: Model, logs: Array, datum: Datum, row: tuple) -> Fields:
        """That of one step of the trail. Its `ess` counts the distinct ancestors, by weight."""
        particles, lineage = row
        fields = self.base.weighed(
            model, jax.tree.map(lambda a: a[lineage], particles), logs, datum
        )
        shares = jnp.zeros_like(logs).at[lineage].add(jnp.exp(logs))
        return fields | {"ess": 1 / (shares * shares).sum()}

    def step(self, model: Model, carry: tuple[Population, Trail], datum: Datum) -> Step:
        done, trail = self.base.generation(model, carry[0], datum), carry[1]
        own = done.carry
        latest = own.particles, jnp.arange(len(own.log_weights), dtype=jnp.int32), own.ess
        older = trail.particles, trail.lineage[:, done.parents], trail.sizes
        rows = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), latest, older)
        *oldest, size = jax.tree.map(lambda a: a[-1], rows)
        logs = jnp.where(own.ess > 0, own.log_weights, jnp.nan)
        fields = self._estimate(model, logs, datum, tuple(oldest))
        merged = (datum.index >= self.lag) & too_few(1 / fields["ess"], 1 / size)
        run = jnp.where(merged, trail.run + 1, 0)
        fields[SOUND] = run < LONGEST_MERGER
        return Step((own, Trail._make((*rows, run))), done.log_likelihood, fields)

    def _recent(self, model: Model, carry: tuple[Population, Trail], datum: Datum) -> Fields:
        own, trail = carry
        return jax.vmap(lambda row: self._estimate(model, own.log_weights, datum, row))(trail[:2])
