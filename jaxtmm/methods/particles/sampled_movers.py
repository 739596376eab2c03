"""Particle movers for the families given by samplers. Each particle fills a gap for itself."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtmm.methods.particles.movers import (
    Draws,
    Mover,
    certain,
    choose_regime,
    regime_factors,
)
from jaxtmm.methods.particles.recursion import Instant, score
from jaxtmm.methods.records import Datum
from jaxtmm.models.arguments import shaped
from jaxtmm.models.general import AbstractExactSwitching, AbstractMarkovModel
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.leaves import cast
from jaxtmm.numerics import control
from jaxtmm.numerics.discrete import log
from jaxtmm.numerics.gaussian import cholesky, log_density
from jaxtmm.numerics.small import matvec
from jaxtmm.numerics.transposable import transposable


def _by_gap(datum: Datum, present: Callable[[], PyTree], absent: Callable[[], PyTree]) -> PyTree:
    return present() if datum.complete else control.cond(datum.observed.any(), present, absent)


def _whole(datum: Datum, weight: Array) -> Array:
    """NaN at a step with only some of its channels, which a black-box density cannot weigh."""
    return jnp.where(datum.observed.all(), weight, jnp.nan)


def _only_for_gradients(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """`score(function(*arguments))`, which is not called unless a derivative is taken."""
    zero = eqx.filter_custom_jvp(lambda *a: jnp.zeros((), jnp.result_type(float)))

    @zero.def_jvp
    @transposable
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        return eqx.filter_jvp(
            lambda *a: score(function(*a)).astype(jnp.result_type(float)), primals, tangents
        )

    return zero(*arguments)


class MarkovMover(Mover[AbstractMarkovModel]):
    """`AbstractMarkovModel`. The particle is (hidden_n, y_{n-1})."""

    def _emission(self, y: Array, z: PyTree, now: Instant[AbstractMarkovModel]) -> Array:
        value = now.model.observation_log_prob(y, z[0], z[1], now.datum.input)
        return shaped("observation_log_prob", value, (), y.dtype)

    def _transition(
        self, following: PyTree, y: Array, z: PyTree, now: Instant[AbstractMarkovModel]
    ) -> Array:
        value = now.model.transition_log_prob(following, z[0], z[1], y, now.datum.input)
        return shaped("transition_log_prob", value, (), y.dtype)

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: Instant[AbstractMarkovModel] | None,
        now: Instant[AbstractMarkovModel],
    ) -> tuple[PyTree, Array]:
        first, second = jax.random.split(draws.key)
        dtype = now.datum.y.dtype
        if before is None:
            hidden = cast(jax.tree.map(jnp.asarray, now.model.sample_initial(draws.key)), dtype)
            y = jnp.zeros_like(now.datum.y)
        else:
            model, datum = before
            y = _by_gap(
                datum,
                lambda: datum.y,
                lambda: model.drawn_observation(first, z[0], z[1], datum.input),
            )
            hidden = model.drawn_transition(second, z[0], z[1], y, datum.input)
        weight = jnp.zeros((), dtype)
        if not all(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(hidden)):
            # An integer draw has no derivative, so the whole draw is scored by its density.
            hidden = lax.stop_gradient(hidden)
            if before is None:
                extra = _only_for_gradients(lambda m, h: m.initial_log_prob(h), now.model, hidden)
            else:
                extra = _only_for_gradients(self._transition, hidden, y, z, before)
            weight += extra.astype(dtype)
        seen = _by_gap(
            now.datum,
            lambda: _whole(now.datum, self._emission(now.datum.y, (hidden, y), now)),
            lambda: jnp.zeros((), dtype),
        )
        return (hidden, y), weight + seen

    def log_link(
        self,
        following: PyTree,
        after: Instant[AbstractMarkovModel],
        z: PyTree,
        now: Instant[AbstractMarkovModel],
    ) -> Array:
        hidden, y = following
        filled = _by_gap(
            now.datum, lambda: jnp.zeros((), y.dtype), lambda: self._emission(y, z, now)
        )
        return filled + self._transition(hidden, y, z, now)

    def hidden(self, z: PyTree, now: Instant[AbstractMarkovModel]) -> tuple[PyTree, None]:
        return z[0], None

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: Instant[AbstractMarkovModel]
    ) -> tuple[Array, Array]:
        return certain(now.model.drawn_observation(key, z[0], z[1], now.datum.input))

    def place(
        self,
        hidden: PyTree,
        z: PyTree,
        before: Instant[AbstractMarkovModel],
        now: Instant[AbstractMarkovModel],
    ) -> tuple[PyTree, Array]:
        following = hidden, before.datum.y
        return following, self._transition(*following, z, before) + self._emission(
            now.datum.y, following, now
        )


class HiddenMarkovMover(Mover[HiddenMarkov]):
    """`HiddenMarkov`. The particle is (v_n, y_n)."""

    def _evidence(
        self, y: Array, observed: Array, previous: Array, now: Instant[HiddenMarkov]
    ) -> Array:
        model = now.model
        return model.emission.log_probs(
            model.regimes.size, y, observed, model.memory(previous), now.datum.input
        )

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: Instant[HiddenMarkov] | None,
        now: Instant[HiddenMarkov],
    ) -> tuple[PyTree, Array]:
        (model, datum), (first, second) = now, jax.random.split(draws.key)
        probs = model.chain.initial if before is None else before.model.chain.row(z[0])
        previous = jnp.zeros_like(datum.y) if before is None else z[1]
        evidence = self._evidence(datum.y, datum.observed, previous, now)
        guide = evidence if self.optimal else jnp.zeros_like(evidence)
        k, total = choose_regime(first, guide, regime_factors(model, probs, datum))
        y = datum.y
        if model.emission.autoregressive:
            y = _by_gap(
                datum,
                lambda: datum.y,
                lambda: model.drawn_observation(second, k, previous, datum.input),
            )
        return (k, y), total if self.optimal else total + evidence[k]

    def simulated(
        self,
        draws: Draws,
        z: PyTree,
        before: Instant[HiddenMarkov] | None,
        now: Instant[HiddenMarkov],
    ) -> PyTree:
        v, y = self.move(draws, z, before, now)[0]
        return v, jnp.zeros_like(y) if before is None else z[1]

    def log_link(
        self, following: PyTree, after: Instant[HiddenMarkov], z: PyTree, now: Instant[HiddenMarkov]
    ) -> Array:
        (k, y), link = following, log(now.model.chain.row(z[0])[following[0]])
        if not now.model.emission.autoregressive:
            return link
        return link + self._evidence(y, jnp.ones(y.shape, bool), z[1], after)[k]

    def hidden(self, z: PyTree, now: Instant[HiddenMarkov]) -> tuple[None, Array]:
        return None, z[0]

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: Instant[HiddenMarkov]
    ) -> tuple[Array, Array]:
        (v, y), (model, datum) = z, now
        if model.emission.autoregressive:
            return certain(y)
        return model.emission.moments(v, datum.input) or certain(
            model.drawn_observation(key, v, y, datum.input)
        )


class ExactFamilyMover(Mover[AbstractExactSwitching]):
    """`AbstractExactSwitching`. The particle is (v_n, y_n, x_n), and v_n is drawn given y_n."""

    def num_normals(self, now: Instant[AbstractExactSwitching]) -> int:
        return now.model.state_dim

    def _law(
        self,
        k: Array,
        y: Array,
        z: PyTree,
        before: Instant[AbstractExactSwitching] | None,
        model: AbstractExactSwitching,
    ) -> tuple[Array, ...]:
        if before is None:
            return model.start_law(k, y)
        density, F, H, Q = model.step_law(z[0], k, z[1], y, before.datum.input)
        return density, matvec(F, z[2]) + H, Q

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: Instant[AbstractExactSwitching] | None,
        now: Instant[AbstractExactSwitching],
    ) -> tuple[PyTree, Array]:
        model, datum = now
        factors = regime_factors(model, jnp.ones(model.regimes.size, datum.y.dtype), datum)

        def present() -> tuple[Array, ...]:
            evidence = jax.vmap(lambda k: self._law(k, datum.y, z, before, model)[0])(
                jnp.arange(len(factors))
            )
            k, total = choose_regime(draws.key, evidence, factors)
            return k, datum.y, _whole(datum, total)

        def absent() -> tuple[Array, ...]:
            if before is None:
                pair = model.sample_initial(draws.key)
            else:
                pair = model.sample_transition(draws.key, z[0], z[1], before.datum.input)
            k, y = lax.stop_gradient(model.drawn("sample_transition", pair, datum.y.dtype))
            return k, y, log(factors[k]) + score(self._law(k, y, z, before, model)[0])

        k, y, weight = _by_gap(datum, present, absent)
        _, mean, cov = self._law(k, y, z, before, model)
        return (k, y, mean + matvec(cholesky(cov), draws.normals)), weight

    def log_link(
        self,
        following: PyTree,
        after: Instant[AbstractExactSwitching],
        z: PyTree,
        now: Instant[AbstractExactSwitching],
    ) -> Array:
        density, mean, cov = self._law(following[0], following[1], z, now, now.model)
        return density + log_density(following[2], mean, cov)

    def hidden(self, z: PyTree, now: Instant[AbstractExactSwitching]) -> tuple[Array, Array]:
        return z[2], z[0]

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: Instant[AbstractExactSwitching]
    ) -> tuple[Array, Array]:
        return certain(z[1])
