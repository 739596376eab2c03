"""How one particle moves and is weighed: the interface, and the Gaussian families."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtmm.methods.gaussian.linearising import tangent
from jaxtmm.methods.gaussian.method import hidden_moments
from jaxtmm.methods.gaussian.recursion import Spread, correct
from jaxtmm.methods.particles.recursion import Instant, M, score
from jaxtmm.methods.records import Datum, Fields
from jaxtmm.models.gaussian import GaussianModel, LinearModel
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.angles import facing, turns
from jaxtmm.numerics.discrete import draw_index, log, normalise
from jaxtmm.numerics.gaussian import cholesky, drop_residue, log_density, regress, whiten
from jaxtmm.numerics.small import diagonal, matmul, matvec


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


class Mover(ABC, Generic[M]):
    """A family's particle z_n, which holds all that the next step needs beyond the data.

    Args:
        optimal: whether to draw z_n given y_n as well.
    """

    def __init__(self, optimal: bool) -> None:
        self.optimal = optimal

    def num_normals(self, now: Instant[M]) -> int:
        """The length of `Draws.normals`."""
        return 0

    @abstractmethod
    def move(
        self, draws: Draws, z: PyTree, before: Instant[M] | None, now: Instant[M]
    ) -> tuple[PyTree, Array]:
        """Draw z_n from z_{n-1}, and give its log-weight. At step 0, `z` and `before` are None."""

    @abstractmethod
    def log_link(
        self, following: PyTree, after: Instant[M], z: PyTree, now: Instant[M]
    ) -> Float[Array, ""]:
        """log p(z_{n+1}, y_{n+1} | z_n, y_n), up to terms that are free of z_n."""

    @abstractmethod
    def hidden(self, z: PyTree, now: Instant[M]) -> tuple[PyTree, Array | None]:
        """The particle's hidden state and its regime, each None if the family has none."""

    @abstractmethod
    def observation(self, key: PRNGKeyArray, z: PyTree, now: Instant[M]) -> tuple[Array, Array]:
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
        self, draws: Draws, z: PyTree, before: Instant[M] | None, now: Instant[M]
    ) -> PyTree:
        """What a simulation carries into step n, at which nothing is observed, from z_{n-1}."""
        return self.move(draws, z, before, now)[0]

    def place(
        self, hidden: PyTree, z: PyTree, before: Instant[M], now: Instant[M]
    ) -> tuple[PyTree, Array]:
        """The particle with a proposed hidden state, and its full log-density with y_n."""
        raise TypeError(
            "proposal: a model with regimes takes only 'prior', 'optimal' or 'auxiliary'"
        )


def _draw_observing_tail(
    normals: Array, mean: Array, cov: Array, datum: Datum, optimal: bool
) -> tuple[Array, Array]:
    """Draw (x, y) with the observed channels of y in place, and give its log-weight."""
    x, factor = len(mean) - len(datum.y), cholesky(cov)
    drawn = mean + matvec(factor, normals[: len(mean)])
    if not optimal:
        # The draw of x stands, and y is conditioned in its law given x.
        mean, factor = mean + matvec(factor[:, :x], normals[:x]), factor[:, x:]
        cov = matmul(factor, factor.T)
    regression = regress(cov, datum.observed)
    return regression.update(drawn, datum.y, datum.observed)[0], regression.update(
        mean, datum.y, datum.observed
    )[1]


def _facing_y(mean: Array, now: Instant[GaussianModel]) -> Array:
    """A mean whose last entries are those of y, with its angles turned toward the observed ones."""
    (model, datum), first = now, len(mean) - len(now.datum.y)
    if not model._angles:
        return mean
    return mean + jnp.pad(turns(mean[first:], datum.y, model._angles, datum.observed), (first, 0))


class GaussianMover(Mover[GaussianModel]):
    """Linear and nonlinear Gaussian models. The particle is the vector s of `System`."""

    def num_normals(self, now: Instant[GaussianModel]) -> int:
        return len(now.model.start()[0]) + (len(now.datum.y) if self.optimal else 0)

    def _law(self, s: Array, before: Instant[GaussianModel]) -> tuple[Array, Array]:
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

    def _emission(self, s: Array, now: Instant[GaussianModel]) -> Array:
        model, datum = now
        mean, cov = model.observation_law(s, datum.input)
        return log_density(datum.y, _facing_y(mean, now), cov, datum.observed)

    def move(
        self,
        draws: Draws,
        z: PyTree,
        before: Instant[GaussianModel] | None,
        now: Instant[GaussianModel],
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
        correction, expected = correct(Spread(cov), H, R, datum.observed), matvec(H, mean) + h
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

    def log_link(
        self,
        following: PyTree,
        after: Instant[GaussianModel],
        z: PyTree,
        now: Instant[GaussianModel],
    ) -> Array:
        mean, cov = self._law(z, now)
        return log_density(following, facing(mean, following, now.model._angles_of_state), cov)

    def hidden(self, z: PyTree, now: Instant[GaussianModel]) -> tuple[PyTree, None]:
        return z[: now.model.hidden_dim], None

    def moments(self, model: GaussianModel, mean: Array, cov: Array) -> Fields:
        return hidden_moments(model, mean, cov)

    def paths(self, model: GaussianModel, hidden: Array, v: Array | None) -> Fields:
        return model.split(hidden)

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: Instant[GaussianModel]
    ) -> tuple[Array, Array]:
        return now.model.observation_law(z, now.datum.input)

    def place(
        self, hidden: PyTree, z: PyTree, before: Instant[GaussianModel], now: Instant[GaussianModel]
    ) -> tuple[PyTree, Array]:
        timing = now.model.timing
        s = (
            hidden
            if timing is None
            else jnp.concatenate([hidden, (before if timing == "lagged" else now).datum.y])
        )
        return s, self.log_link(s, now, z, before) + (
            0 if timing == "synchronous" else self._emission(s, now)
        )


class SwitchingMover(Mover[Switching]):
    """`Switching` models. The particle is (v, (x, y))."""

    def num_normals(self, now: Instant[Switching]) -> int:
        return now.model._carried_size

    def laws(
        self, z: PyTree, before: Instant[Switching] | None, now: Instant[Switching]
    ) -> tuple[Array, Array, Array]:
        """The probability of each arriving regime, and the mean and covariance that it gives."""
        if before is None:
            return now.model.chain.initial, *now.model._start()
        (v, s), (model, datum) = z, before
        F, c, Q = model._leaving(v, datum.input)
        return model.chain.row(v), matvec(F, s[None]) + c, Q

    def move(
        self, draws: Draws, z: PyTree, before: Instant[Switching] | None, now: Instant[Switching]
    ) -> tuple[PyTree, Array]:
        (model, datum), x = now, now.model.state_dim
        probs, means, covs = self.laws(z, before, now)
        evidence = jnp.zeros_like(probs)
        if self.optimal:
            evidence = jax.vmap(
                lambda m, c: log_density(datum.y, m[x:], c[x:, x:], datum.observed)
            )(means, covs)
        k, total = choose_regime(draws.key, evidence, regime_factors(model, probs, datum))
        s, weight = _draw_observing_tail(draws.normals, means[k], covs[k], datum, self.optimal)
        return (k, s), total if self.optimal else total + weight

    def log_link(
        self, following: PyTree, after: Instant[Switching], z: PyTree, now: Instant[Switching]
    ) -> Array:
        (k, s), (probs, means, covs) = following, self.laws(z, now, after)
        return log(probs[k]) + log_density(s, means[k], covs[k])

    def hidden(self, z: PyTree, now: Instant[Switching]) -> tuple[PyTree, Array]:
        return z[1][: now.model.state_dim], z[0]

    def observation(
        self, key: PRNGKeyArray, z: PyTree, now: Instant[Switching]
    ) -> tuple[Array, Array]:
        return certain(z[1][now.model.state_dim :])


def certain(y: Array) -> tuple[Array, Array]:
    """The moments of a point mass."""
    return y, jnp.zeros((len(y), len(y)), y.dtype)
