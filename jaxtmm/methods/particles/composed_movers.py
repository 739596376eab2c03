"""Particle movers for the models that are built on Gaussian ones: jump systems, and counts."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtmm.methods.gaussian.method import hidden_moments
from jaxtmm.methods.particles.movers import (
    Draws,
    GaussianMover,
    Mover,
    choose_regime,
    regime_factors,
)
from jaxtmm.methods.particles.recursion import Instant
from jaxtmm.methods.records import Fields
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.jump_system import JumpSystem
from jaxtmm.numerics.discrete import log
from jaxtmm.numerics.gaussian import coloured, log_density


class JumpSystemMover(Mover[JumpSystem]):
    """The particle is (v, x). It moves under every regime with one draw, and keeps one result."""

    def num_normals(self, now: Instant[JumpSystem]) -> int:
        return GaussianMover(self.optimal).num_normals(Instant(now.model.models[0], now.datum))

    def move(
        self, draws: Draws, z: PyTree, before: Instant[JumpSystem] | None, now: Instant[JumpSystem]
    ) -> tuple[PyTree, Array]:
        model, datum = now

        def under(k: int) -> tuple[Array, Array]:
            own: Instant = Instant(model.models[k], datum)
            if before is None:
                return GaussianMover(self.optimal).move(draws, None, None, own)
            earlier: Instant = Instant(before.model.models[k], before.datum)
            return GaussianMover(self.optimal).move(draws, z[1], earlier, own)

        xs, weights = map(jnp.stack, zip(*map(under, range(len(model.models))), strict=True))
        probs = model.chain.initial if before is None else before.model.chain.row(z[0])
        guide = weights if self.optimal else jnp.zeros_like(weights)
        k, total = choose_regime(draws.key, guide, regime_factors(model, probs, datum))
        return (k, xs[k]), total if self.optimal else total + weights[k]

    def log_link(
        self, following: PyTree, after: Instant[JumpSystem], z: PyTree, now: Instant[JumpSystem]
    ) -> Array:
        (k, x), (model, datum) = following, now
        law = model.of_regime(k, lambda own: own.transition_law(z[1], datum.input))
        return log(model.chain.row(z[0])[k]) + log_density(x, *law)

    def hidden(self, z: PyTree, now: Instant[JumpSystem]) -> tuple[PyTree, Array]:
        return z[1], z[0]

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: Instant[JumpSystem]
    ) -> tuple[Array, Array]:
        return now.model.of_regime(z[0], lambda own: own.observation_law(z[1], now.datum.input))


class CountMover(Mover[Generalized]):
    """The particle is the linear model's state, which is always drawn from that model."""

    def num_normals(self, now: Instant[Generalized]) -> int:
        return len(now.model.linear_model.start()[0])

    def _link(self, s: Array, now: Instant[Generalized]) -> Array:
        return now.model.linear_model.observation_law(s, now.datum.input)[0]

    def _emission(self, s: Array, now: Instant[Generalized]) -> Array:
        return now.model.log_masses(now.datum.y, self._link(s, now), now.datum.observed).sum()

    def _law(self, s: Array, before: Instant[Generalized]) -> tuple[Array, Array]:
        return before.model.linear_model.transition_law(s, before.datum.input)

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: Instant[Generalized] | None,
        now: Instant[Generalized],
    ) -> tuple[PyTree, Array]:
        mean, cov = now.model.linear_model.start() if before is None else self._law(z, before)
        s = mean + coloured(draws.normals, cov)
        return s, self._emission(s, now)

    def log_link(
        self, following: PyTree, after: Instant[Generalized], z: PyTree, now: Instant[Generalized]
    ) -> Array:
        return log_density(following, *self._law(z, now))

    def hidden(self, z: PyTree, now: Instant[Generalized]) -> tuple[PyTree, None]:
        return z[: now.model.linear_model.hidden_dim], None

    def moments(self, model: Generalized, mean: Array, cov: Array) -> Fields:
        return hidden_moments(model.linear_model, mean, cov)

    def paths(self, model: Generalized, hidden: Array, v: Array | None) -> Fields:
        return model.linear_model.split(hidden)

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: Instant[Generalized]
    ) -> tuple[Array, Array]:
        return now.model.law.given(self._link(z, now))

    def place(
        self, hidden: PyTree, z: PyTree, before: Instant[Generalized], now: Instant[Generalized]
    ) -> tuple[PyTree, Array]:
        if now.model.linear_model.timing is not None:
            raise TypeError("proposal: counts on a pairwise or triplet model take none of your own")
        return hidden, self.log_link(hidden, now, z, before) + self._emission(hidden, now)
