"""Proposals: how one particle moves and is weighed, for each family of models."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtmm.methods.base import Datum, Fields
from jaxtmm.methods.kalman.base import hidden_moments
from jaxtmm.methods.kalman.nonlinear import tangent
from jaxtmm.methods.kalman.recursion import Covariance, correct
from jaxtmm.methods.particles.recursion import M, StepContext, score
from jaxtmm.models.abstract import AbstractExactSwitching, AbstractMarkovModel
from jaxtmm.models.arguments import check_returned_shape
from jaxtmm.models.base import Model
from jaxtmm.models.component import cast
from jaxtmm.models.gaussian import GaussianModel, LinearModel
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.jump_system import JumpSystem
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.angles import facing, turns
from jaxtmm.numerics.discrete import draw_index, log, normalise
from jaxtmm.numerics.gaussian import cholesky, coloured, drop_residue, log_density, regress, whiten
from jaxtmm.numerics.linalg import diagonal, matmul, matvec
from jaxtmm.runtime import sharding
from jaxtmm.runtime.autodiff import transposable


class Draws(NamedTuple):
    """One particle's randomness for one step. The compiler drops what is not used."""

    key: PRNGKeyArray
    normals: Float[Array, " k"]


def choose_regime(key: PRNGKeyArray, log_weights: Array, factors: Array) -> tuple[Array, Array]:
    """A regime drawn in proportion to `factors * exp(log_weights)`, and the log of their sum."""
    probs, total = normalise(log_weights, factors)
    k = draw_index(key, probs)
    return k, total + score(log(probs[k]))


def regime_factors(model: RegimeModel, probs: Array, datum: Datum) -> Array:
    """`probs`, with zeros for the regimes that contradict a known r_n or g_n."""
    allowed = model.regimes.allowed(datum.regime, datum.auxiliary)
    return probs if allowed is None else jnp.where(allowed, probs, 0)


class BuiltInProposal(ABC, Generic[M]):
    """A family's particle z_n, which holds all that the next step needs beyond the data.

    Args:
        optimal: whether to draw z_n given y_n as well.
    """

    def __init__(self, optimal: bool) -> None:
        self.optimal = optimal

    def num_normals(self, now: StepContext[M]) -> int:
        """The length of `Draws.normals`."""
        return 0

    @abstractmethod
    def move(
        self, draws: Draws, z: PyTree, before: StepContext[M] | None, now: StepContext[M]
    ) -> tuple[PyTree, Array]:
        """Draw z_n from z_{n-1}, and give its log-weight. At step 0, `z` and `before` are None."""

    @abstractmethod
    def log_transition(
        self, following: PyTree, after: StepContext[M], z: PyTree, now: StepContext[M]
    ) -> Float[Array, ""]:
        """log p(z_{n+1}, y_{n+1} | z_n, y_n), up to terms that are free of z_n."""

    @abstractmethod
    def hidden(self, z: PyTree, now: StepContext[M]) -> tuple[PyTree, Array | None]:
        """The particle's hidden state and its regime, each None if the family has none."""

    @abstractmethod
    def observation(self, key: PRNGKeyArray, z: PyTree, now: StepContext[M]) -> tuple[Array, Array]:
        """The mean and covariance of y_n given the particle, at a step with nothing observed."""

    def moments(self, model: M, mean: PyTree, cov: PyTree) -> Fields:
        """The fields that report the mean and covariance of the hidden state."""
        return {"mean": mean, "cov": cov}

    def paths(self, model: M, hidden: PyTree, v: Array | None) -> Fields:
        """The fields that report draws of what `hidden` gives."""
        fields = {} if hidden is None else {"states": hidden}
        if v is None:
            return fields
        assert isinstance(model, RegimeModel)
        return fields | model.regimes.split(v)

    def simulated(
        self, draws: Draws, z: PyTree, before: StepContext[M] | None, now: StepContext[M]
    ) -> PyTree:
        """What a simulation carries into step n, at which nothing is observed, from z_{n-1}."""
        return self.move(draws, z, before, now)[0]

    def place(
        self, hidden: PyTree, z: PyTree, before: StepContext[M], now: StepContext[M]
    ) -> tuple[PyTree, Array]:
        """The particle with a proposed hidden state, and its full log-density with y_n."""
        raise TypeError(
            "proposal: a model with regimes takes only 'prior', 'optimal' or 'auxiliary'"
        )


def _draw_observing_tail(
    normals: Array, mean: Array, cov: Array, datum: Datum, optimal: bool
) -> tuple[Array, Array]:
    """Draw (x, y) with the observed channels of y in place, and give its log-weight."""
    x = len(mean) - len(datum.y)
    factor = cholesky(cov)
    drawn = mean + matvec(factor, normals[: len(mean)])
    if not optimal:
        # The draw of x stands, and y is conditioned in its law given x.
        mean = mean + matvec(factor[:, :x], normals[:x])
        factor = factor[:, x:]
        cov = matmul(factor, factor.T)
    regression = regress(cov, datum.observed)
    return regression.update(drawn, datum.y, datum.observed)[0], regression.update(
        mean, datum.y, datum.observed
    )[1]


def _facing_y(mean: Array, now: StepContext[GaussianModel]) -> Array:
    """A mean whose last entries are those of y, with its angles turned toward the observed ones."""
    model, datum = now
    first = len(mean) - len(now.datum.y)
    if not model._angles:
        return mean
    return mean + jnp.pad(turns(mean[first:], datum.y, model._angles, datum.observed), (first, 0))


class GaussianProposal(BuiltInProposal[GaussianModel]):
    """Linear and nonlinear Gaussian models. The particle is the vector s of `System`."""

    def num_normals(self, now: StepContext[GaussianModel]) -> int:
        return len(now.model.start()[0]) + (len(now.datum.y) if self.optimal else 0)

    def _law(self, s: Array, before: StepContext[GaussianModel]) -> tuple[Array, Array]:
        """The law of s_n given s_{n-1} and the observed channels of y_{n-1}."""
        model, datum = before
        mean, cov = model.transition_law(s, datum.input)
        if not model.correlated:
            return mean, cov
        if model.timing == "lagged":
            mean = _facing_y(mean, before)
            regression = regress(cov, datum.observed)
            return regression.update(mean, datum.y, datum.observed)[0], regression.cov
        expected, R = model.observation_law(s, datum.input)
        cross = model._cross_cov(datum.input)
        assert cross is not None
        gain = whiten(R, datum.observed).gain(cross)
        rest = drop_residue(cov - matmul(gain, cross.T), diagonal(cov))
        return mean + matvec(gain, datum.y - expected), rest

    def _emission(self, s: Array, now: StepContext[GaussianModel]) -> Array:
        model, datum = now
        mean, cov = model.observation_law(s, datum.input)
        return log_density(datum.y, _facing_y(mean, now), cov, datum.observed)

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: StepContext[GaussianModel] | None,
        now: StepContext[GaussianModel],
    ) -> tuple[PyTree, Array]:
        model, datum = now
        mean, cov = model.start() if before is None else self._law(z, before)
        if model.timing == "synchronous":
            mean = _facing_y(mean, now)
            return _draw_observing_tail(draws.normals, mean, cov, datum, self.optimal)
        s = mean + matvec(cholesky(cov), draws.normals[: len(mean)])
        if not self.optimal:
            return s, self._emission(s, now)
        H, h, R = tangent(lambda s: model.observation_law(s, datum.input), mean)
        if model._angles:
            h += turns(matvec(H, mean) + h, datum.y, model._angles, datum.observed)
        correction = correct(Covariance(cov), H, R, datum.observed)
        expected = matvec(H, mean) + h
        # A draw from the prior, moved by the gain times its own error in y, is a draw from the
        # posterior. That needs no root of the posterior covariance, which may be singular.
        drawn = matvec(H, s) + h + matvec(cholesky(R), draws.normals[len(mean) :])
        s += matvec(correction.gain, datum.y - drawn)
        weight = correction.whitener.log_density(
            datum.y - expected, jnp.abs(datum.y) + jnp.abs(expected)
        )
        if isinstance(model, LinearModel):
            return s, weight
        # Prior over proposal is the linearised evidence over the linearised emission.
        return s, weight + self._emission(s, now) - log_density(
            datum.y, matvec(H, s) + h, R, datum.observed
        )

    def log_transition(
        self,
        following: PyTree,
        after: StepContext[GaussianModel],
        z: PyTree,
        now: StepContext[GaussianModel],
    ) -> Array:
        mean, cov = self._law(z, now)
        return log_density(following, facing(mean, following, now.model._angles_of_state), cov)

    def hidden(self, z: PyTree, now: StepContext[GaussianModel]) -> tuple[PyTree, None]:
        return z[: now.model.hidden_dim], None

    def moments(self, model: GaussianModel, mean: Array, cov: Array) -> Fields:
        return hidden_moments(model, mean, cov)

    def paths(self, model: GaussianModel, hidden: Array, v: Array | None) -> Fields:
        return model.split(hidden)

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: StepContext[GaussianModel]
    ) -> tuple[Array, Array]:
        return now.model.observation_law(z, now.datum.input)

    def place(
        self,
        hidden: PyTree,
        z: PyTree,
        before: StepContext[GaussianModel],
        now: StepContext[GaussianModel],
    ) -> tuple[PyTree, Array]:
        timing = now.model.timing
        s = (
            hidden
            if timing is None
            else jnp.concatenate([hidden, (before if timing == "lagged" else now).datum.y])
        )
        return s, self.log_transition(s, now, z, before) + (
            0 if timing == "synchronous" else self._emission(s, now)
        )


class SwitchingProposal(BuiltInProposal[Switching]):
    """`Switching` models. The particle is (v, (x, y))."""

    def num_normals(self, now: StepContext[Switching]) -> int:
        return now.model._carried_size

    def laws(
        self, z: PyTree, before: StepContext[Switching] | None, now: StepContext[Switching]
    ) -> tuple[Array, Array, Array]:
        """The probability of each arriving regime, and the mean and covariance that it gives."""
        if before is None:
            return now.model.chain.initial, *now.model._start()
        v, s = z
        model, datum = before
        F, c, Q = model._leaving(v, datum.input)
        return model.chain.row(v), matvec(F, s[None]) + c, Q

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: StepContext[Switching] | None,
        now: StepContext[Switching],
    ) -> tuple[PyTree, Array]:
        model, datum = now
        x = now.model.state_dim
        probs, means, covs = self.laws(z, before, now)
        evidence = jnp.zeros_like(probs)
        if self.optimal:
            evidence = jax.vmap(
                lambda m, c: log_density(datum.y, m[x:], c[x:, x:], datum.observed)
            )(means, covs)
        k, total = choose_regime(draws.key, evidence, regime_factors(model, probs, datum))
        s, weight = _draw_observing_tail(draws.normals, means[k], covs[k], datum, self.optimal)
        return (k, s), total if self.optimal else total + weight

    def log_transition(
        self,
        following: PyTree,
        after: StepContext[Switching],
        z: PyTree,
        now: StepContext[Switching],
    ) -> Array:
        k, s = following
        probs, means, covs = self.laws(z, now, after)
        return log(probs[k]) + log_density(s, means[k], covs[k])

    def hidden(self, z: PyTree, now: StepContext[Switching]) -> tuple[PyTree, Array]:
        return z[1][: now.model.state_dim], z[0]

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: StepContext[Switching]
    ) -> tuple[Array, Array]:
        return certain(z[1][now.model.state_dim :])


def certain(y: Array) -> tuple[Array, Array]:
    """The moments of a point mass."""
    return y, jnp.zeros((len(y), len(y)), y.dtype)


# --------------------------------------------------------------------------------------------------
# Particle proposals for the families given by samplers. Each particle fills a gap for itself.


def _by_gap(datum: Datum, present: Callable[[], PyTree], absent: Callable[[], PyTree]) -> PyTree:
    return present() if datum.complete else sharding.cond(datum.observed.any(), present, absent)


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


class MarkovProposal(BuiltInProposal[AbstractMarkovModel]):
    """`AbstractMarkovModel`. The particle is (hidden_n, y_{n-1})."""

    def _emission(self, y: Array, z: PyTree, now: StepContext[AbstractMarkovModel]) -> Array:
        value = now.model.observation_log_prob(y, z[0], z[1], now.datum.input)
        return check_returned_shape("observation_log_prob", value, (), y.dtype)

    def _transition(
        self, following: PyTree, y: Array, z: PyTree, now: StepContext[AbstractMarkovModel]
    ) -> Array:
        value = now.model.transition_log_prob(following, z[0], z[1], y, now.datum.input)
        return check_returned_shape("transition_log_prob", value, (), y.dtype)

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: StepContext[AbstractMarkovModel] | None,
        now: StepContext[AbstractMarkovModel],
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

    def log_transition(
        self,
        following: PyTree,
        after: StepContext[AbstractMarkovModel],
        z: PyTree,
        now: StepContext[AbstractMarkovModel],
    ) -> Array:
        hidden, y = following
        filled = _by_gap(
            now.datum, lambda: jnp.zeros((), y.dtype), lambda: self._emission(y, z, now)
        )
        return filled + self._transition(hidden, y, z, now)

    def hidden(self, z: PyTree, now: StepContext[AbstractMarkovModel]) -> tuple[PyTree, None]:
        return z[0], None

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: StepContext[AbstractMarkovModel]
    ) -> tuple[Array, Array]:
        return certain(now.model.drawn_observation(key, z[0], z[1], now.datum.input))

    def place(
        self,
        hidden: PyTree,
        z: PyTree,
        before: StepContext[AbstractMarkovModel],
        now: StepContext[AbstractMarkovModel],
    ) -> tuple[PyTree, Array]:
        following = hidden, before.datum.y
        return following, self._transition(*following, z, before) + self._emission(
            now.datum.y, following, now
        )


class HiddenMarkovProposal(BuiltInProposal[HiddenMarkov]):
    """`HiddenMarkov`. The particle is (v_n, y_n)."""

    def _evidence(
        self, y: Array, observed: Array, previous: Array, now: StepContext[HiddenMarkov]
    ) -> Array:
        model = now.model
        return model.emission.log_probs(
            model.regimes.size, y, observed, model.memory(previous), now.datum.input
        )

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: StepContext[HiddenMarkov] | None,
        now: StepContext[HiddenMarkov],
    ) -> tuple[PyTree, Array]:
        model, datum = now
        first, second = jax.random.split(draws.key)
        probs = model.chain.initial if before is None else before.model.chain.row(z[0])
        previous = jnp.zeros_like(datum.y) if before is None else z[1]
        evidence = self._evidence(datum.y, datum.observed, previous, now)
        log_weights = evidence if self.optimal else jnp.zeros_like(evidence)
        k, total = choose_regime(first, log_weights, regime_factors(model, probs, datum))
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
        before: StepContext[HiddenMarkov] | None,
        now: StepContext[HiddenMarkov],
    ) -> PyTree:
        v, y = self.move(draws, z, before, now)[0]
        return v, jnp.zeros_like(y) if before is None else z[1]

    def log_transition(
        self,
        following: PyTree,
        after: StepContext[HiddenMarkov],
        z: PyTree,
        now: StepContext[HiddenMarkov],
    ) -> Array:
        k, y = following
        link = log(now.model.chain.row(z[0])[following[0]])
        if not now.model.emission.autoregressive:
            return link
        return link + self._evidence(y, jnp.ones(y.shape, bool), z[1], after)[k]

    def hidden(self, z: PyTree, now: StepContext[HiddenMarkov]) -> tuple[None, Array]:
        return None, z[0]

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: StepContext[HiddenMarkov]
    ) -> tuple[Array, Array]:
        v, y = z
        model, datum = now
        if model.emission.autoregressive:
            return certain(y)
        return model.emission.moments(v, datum.input) or certain(
            model.drawn_observation(key, v, y, datum.input)
        )


class ExactFamilyProposal(BuiltInProposal[AbstractExactSwitching]):
    """`AbstractExactSwitching`. The particle is (v_n, y_n, x_n), and v_n is drawn given y_n."""

    def num_normals(self, now: StepContext[AbstractExactSwitching]) -> int:
        return now.model.state_dim

    def _law(
        self,
        k: Array,
        y: Array,
        z: PyTree,
        before: StepContext[AbstractExactSwitching] | None,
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
        before: StepContext[AbstractExactSwitching] | None,
        now: StepContext[AbstractExactSwitching],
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

    def log_transition(
        self,
        following: PyTree,
        after: StepContext[AbstractExactSwitching],
        z: PyTree,
        now: StepContext[AbstractExactSwitching],
    ) -> Array:
        density, mean, cov = self._law(following[0], following[1], z, now, now.model)
        return density + log_density(following[2], mean, cov)

    def hidden(self, z: PyTree, now: StepContext[AbstractExactSwitching]) -> tuple[Array, Array]:
        return z[2], z[0]

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: StepContext[AbstractExactSwitching]
    ) -> tuple[Array, Array]:
        return certain(z[1])


# --------------------------------------------------------------------------------------------------
# Particle proposals for the models that are built on Gaussian ones: jump systems, and counts.


class JumpSystemProposal(BuiltInProposal[JumpSystem]):
    """The particle is (v, x). It moves under every regime with one draw, and keeps one result."""

    def num_normals(self, now: StepContext[JumpSystem]) -> int:
        return GaussianProposal(self.optimal).num_normals(
            StepContext(now.model.models[0], now.datum)
        )

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: StepContext[JumpSystem] | None,
        now: StepContext[JumpSystem],
    ) -> tuple[PyTree, Array]:
        model, datum = now

        def under(k: int) -> tuple[Array, Array]:
            own: StepContext = StepContext(model.models[k], datum)
            if before is None:
                return GaussianProposal(self.optimal).move(draws, None, None, own)
            earlier: StepContext = StepContext(before.model.models[k], before.datum)
            return GaussianProposal(self.optimal).move(draws, z[1], earlier, own)

        xs, weights = map(jnp.stack, zip(*map(under, range(len(model.models))), strict=True))
        probs = model.chain.initial if before is None else before.model.chain.row(z[0])
        log_weights = weights if self.optimal else jnp.zeros_like(weights)
        k, total = choose_regime(draws.key, log_weights, regime_factors(model, probs, datum))
        return (k, xs[k]), total if self.optimal else total + weights[k]

    def log_transition(
        self,
        following: PyTree,
        after: StepContext[JumpSystem],
        z: PyTree,
        now: StepContext[JumpSystem],
    ) -> Array:
        k, x = following
        model, datum = now
        law = model.of_regime(k, lambda own: own.transition_law(z[1], datum.input))
        return log(model.chain.row(z[0])[k]) + log_density(x, *law)

    def hidden(self, z: PyTree, now: StepContext[JumpSystem]) -> tuple[PyTree, Array]:
        return z[1], z[0]

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: StepContext[JumpSystem]
    ) -> tuple[Array, Array]:
        return now.model.of_regime(z[0], lambda own: own.observation_law(z[1], now.datum.input))


class CountProposal(BuiltInProposal[Generalized]):
    """The particle is the linear model's state, which is always drawn from that model."""

    def num_normals(self, now: StepContext[Generalized]) -> int:
        return len(now.model.linear_model.start()[0])

    def _link(self, s: Array, now: StepContext[Generalized]) -> Array:
        return now.model.linear_model.observation_law(s, now.datum.input)[0]

    def _emission(self, s: Array, now: StepContext[Generalized]) -> Array:
        return now.model.log_masses(now.datum.y, self._link(s, now), now.datum.observed).sum()

    def _law(self, s: Array, before: StepContext[Generalized]) -> tuple[Array, Array]:
        return before.model.linear_model.transition_law(s, before.datum.input)

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: StepContext[Generalized] | None,
        now: StepContext[Generalized],
    ) -> tuple[PyTree, Array]:
        mean, cov = now.model.linear_model.start() if before is None else self._law(z, before)
        s = mean + coloured(draws.normals, cov)
        return s, self._emission(s, now)

    def log_transition(
        self,
        following: PyTree,
        after: StepContext[Generalized],
        z: PyTree,
        now: StepContext[Generalized],
    ) -> Array:
        return log_density(following, *self._law(z, now))

    def hidden(self, z: PyTree, now: StepContext[Generalized]) -> tuple[PyTree, None]:
        return z[: now.model.linear_model.hidden_dim], None

    def moments(self, model: Generalized, mean: Array, cov: Array) -> Fields:
        return hidden_moments(model.linear_model, mean, cov)

    def paths(self, model: Generalized, hidden: Array, v: Array | None) -> Fields:
        return model.linear_model.split(hidden)

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: StepContext[Generalized]
    ) -> tuple[Array, Array]:
        return now.model.law.given(self._link(z, now))

    def place(
        self,
        hidden: PyTree,
        z: PyTree,
        before: StepContext[Generalized],
        now: StepContext[Generalized],
    ) -> tuple[PyTree, Array]:
        if now.model.linear_model.timing is not None:
            raise TypeError("proposal: counts on a pairwise or triplet model take none of your own")
        return hidden, self.log_transition(hidden, now, z, before) + self._emission(hidden, now)


# --------------------------------------------------------------------------------------------------
# The base class for a proposal of the user's.


class AbstractProposal(eqx.Module):
    """Your own proposal for `Particle`. Subclass it; its array fields may be differentiated.

    It draws hidden_n given hidden_{n-1}, `previous` = y_{n-1}, y_n and the input u_{n-1}. At step
    0, and wherever y_{n-1} or y_n has a gap, the model's prior is used instead.
    """

    @abstractmethod
    def sample(
        self,
        key: PRNGKeyArray,
        model: Model,
        hidden: PyTree,
        previous: Array,
        y: Array,
        u: Array | None,
    ) -> Any:
        """Draw hidden_n."""

    @abstractmethod
    def log_prob(
        self,
        drawn: PyTree,
        model: Model,
        hidden: PyTree,
        previous: Array,
        y: Array,
        u: Array | None,
    ) -> Float[Array, ""]:
        """The log-density of `sample` at `drawn`."""
