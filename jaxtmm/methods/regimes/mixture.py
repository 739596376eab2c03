"""The one recursion over regimes: weigh every pair, then merge those that arrive together.

With pi the filtered law of v and w(j, k) = pi(j) p(k, y_n | j, past), the new law is the column
sums of w, and rho(j | k) is w normalised by column. The backward pass needs only rho.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtmm.methods.base import AbstractMethod, Datum, Past, Step, subkey
from jaxtmm.methods.regimes import branches as pairs
from jaxtmm.methods.regimes.branches import Branches, Mixture
from jaxtmm.models.general import AbstractExactSwitching
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.numerics.discrete import (
    Law,
    draw_index,
    log,
    mixture_moments,
    normalise,
    smallest_plain,
)
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.small import matmul, matvec, one_over, sandwich


class Weights(NamedTuple):
    """rho(j | k), the filtered law of v_n in two forms, and log p(y_n | y_{0:n-1})."""

    origins: Float[Array, "V V"]
    probs: Float[Array, " V"]
    law: Law
    log_likelihood: Float[Array, ""]


def with_known_jumps(model: Any, log_likelihoods: Array, datum: Datum) -> Array:
    """Rule out the arriving regimes that contradict a known r_n or u_n."""
    allowed = model.regimes.allowed(datum.regime, datum.auxiliary)
    return (
        log_likelihoods if allowed is None else jnp.where(allowed[None], log_likelihoods, -jnp.inf)
    )


def _arrivals(law: Law, factors: Array) -> tuple[Float[Array, "V V"], Float[Array, " V"]]:
    """p(j | k) and log p(k), before y_n is seen.

    In float32 some regime is often near underflow. That rarely matters here, as a likely regime
    usually leads to every k, and V exponentials then do the work of V^2.
    """
    terms = (law.plain * jnp.exp(law.scales))[:, None] * factors
    reached = (terms.sum(0) > smallest_plain(terms)).all()

    def directly() -> tuple[Array, Array]:
        columns = jnp.where(reached, terms.sum(0), 1)
        return terms * one_over(columns)[None], jnp.log(columns)

    return lax.cond(reached, directly, lambda: normalise(law.logs[:, None], factors))


def weigh(law: Law, factors: Array, log_likelihoods: Array) -> Weights:
    """The forward step, in plain probabilities unless some regime is near underflow."""
    peak = lax.stop_gradient(log_likelihoods.max())
    prior = law.plain[:, None] * factors
    likelihoods = jnp.exp(log_likelihoods - jnp.where(peak > -jnp.inf, peak, 0))
    # A likelihood that is the same for every leaving regime cancels in rho.
    terms, common = (prior, likelihoods[0]) if len(likelihoods) == 1 else (prior * likelihoods, 1)
    columns = terms.sum(0) * common
    plain = ((law.scales == 0) & (columns > smallest_plain(columns))).all()

    def directly() -> Weights:
        safe = jnp.where(plain, columns, 1)
        probs = safe * one_over(safe.sum())
        following = Law(probs, jnp.zeros_like(probs))
        origins = terms * one_over(jnp.where(plain, terms.sum(0), 1))[None]
        return Weights(origins, probs, following, jnp.log(safe.sum()) + peak)

    def by_logarithms() -> Weights:
        """Each column has its own scale, so no possible regime is lost."""
        if len(log_likelihoods) == 1:
            origins, totals = _arrivals(law, factors)
            totals += log_likelihoods[0]
        else:
            origins, totals = normalise(law.logs[:, None] + log_likelihoods, factors)
        probs, total = normalise(totals)
        following = Law.from_logs(totals - jnp.where(total == -jnp.inf, 0, total))
        return Weights(origins, probs, following, total)

    return lax.cond(plain, directly, by_logarithms)


def summarise(model: Any, probs: Array, means: Array, covs: Array) -> dict[str, Any]:
    """The reported laws of the regimes and of x; NaN once the data have ruled everything out."""
    probs, x = jnp.where(probs.sum() > 0, probs, jnp.nan), model.state_dim
    fields = model.regimes.margins(probs)
    if not isinstance(model, HiddenMarkov | MarkovAutoregression):
        mean, cov = mixture_moments(probs, means[:, :x], covs[:, :x, :x])
        fields |= {"mean": mean, "cov": cov}
    return fields


class Smoothed(NamedTuple):
    """The law of (v_n, z_n) given all of y, and that of (v_n, v_{n+1})."""

    probs: Float[Array, " V"]
    means: Float[Array, "V z"]
    covs: Float[Array, "V z z"]
    pairs: Float[Array, "V V"]


class MixtureMethod(AbstractMethod):
    """A method that carries one Gaussian for each regime. Subclasses define `branches`."""

    @abstractmethod
    def branches(self, model: Any, carry: Mixture, datum: Datum) -> Branches:
        """The weight and the law of z_n for each pair of regimes."""

    def init(self, model: Any, datum: Datum) -> Mixture:
        return pairs.start(model, datum)

    def weights(self, model: Any, carry: Mixture, datum: Datum, branches: Branches) -> Weights:
        """The discrete half of a step."""
        return weigh(
            carry.law,
            branches.factors,
            with_known_jumps(model, branches.log_likelihoods, datum),
        )

    def merged(self, model: Any, carry: Mixture, datum: Datum) -> tuple[Weights, Mixture]:
        """A step's weights, and the next carry."""
        branches = self.branches(model, carry, datum)
        weights = self.weights(model, carry, datum, branches)
        means, covs = mixture_moments(weights.origins, branches.means, branches.covs)
        if isinstance(model, Switching):
            x, d = model.state_dim, carry.means.shape[1]
            extra = d - means.shape[1]
            known = jnp.pad(datum.observed, (x, 0))
            means = jnp.where(
                known[None], jnp.pad(datum.y, (x, 0))[None], jnp.pad(means, ((0, 0), (0, extra)))
            )
            covs = jnp.where(
                (known[:, None] | known[None])[None],
                0,
                jnp.pad(covs, ((0, 0), (0, extra), (0, extra))),
            )
        return weights, Mixture(
            weights.law, means, covs, datum.y, datum.observed, Past.of(model, datum)
        )

    def step(self, model: Any, carry: Mixture, datum: Datum) -> Step:
        weights, after = self.merged(model, carry, datum)
        estimate = summarise(model, weights.probs, after.means, after.covs)
        return Step(after, weights.log_likelihood, estimate, jnp.isfinite(after.means).all())

    def predict(self, model: Any, carry: Mixture, datum: Datum) -> Step:
        if isinstance(model, AbstractExactSwitching):
            raise TypeError(
                "method: the general exact family has no closed-form forecast; use Particle(n)"
            )
        step = self.step(model, carry, datum)
        after, x = step.carry, model.state_dim
        probs, fields, laws = jnp.exp(after.log_probs), dict(step.estimate), None
        if isinstance(model, Switching):
            laws = after.means[:, x:], after.covs[:, x:, x:]
        elif not model.emission.autoregressive:
            laws = jax.vmap(lambda v: model.emission.moments(v, datum.input))(
                jnp.arange(len(probs))
            )
            if hasattr(model.emission, "probs") and model.emission.by_channel:
                fields["observation_probs"] = matvec(model.emission.probs.T, probs)
        if laws is not None:
            fields["observation_mean"], fields["observation_cov"] = mixture_moments(probs, *laws)
        return step._replace(estimate=fields)

    def backward_init(self, model: Any, carry: Mixture, datum: Datum) -> Any:
        probs = normalise(carry.log_probs)[0]
        ahead = (
            model.chain.transition
            if not isinstance(model, AbstractExactSwitching)
            else jnp.full((len(probs),) * 2, jnp.nan, probs.dtype)
        )
        return Smoothed(probs, carry.means, carry.covs, probs[:, None] * ahead)

    def backward_step(
        self, model: Any, back: Any, carry: Mixture, datum: Datum
    ) -> tuple[Any, dict]:
        weights, _ = self.merged(model, carry, datum)
        joint = weights.origins * back.probs[None]
        estimate = summarise(model, back.probs, back.means, back.covs)
        estimate |= {"transition_probs": back.pairs, "_arrival_probs": joint}
        earlier = Smoothed(joint.sum(1), carry.means, carry.covs, joint)
        exact = isinstance(model, ExactSwitching)
        if isinstance(model, Switching) and not (exact and datum.complete):
            means, covs, lags = _retrodicted(model, carry, back, model.state_dim if exact else 0)
            destinations = normalise(jnp.zeros_like(joint), joint.T)[0]
            means_j, covs_j = mixture_moments(
                destinations, means.swapaxes(0, 1), covs.swapaxes(0, 1)
            )
            earlier = earlier._replace(means=means_j, covs=covs_j)
            estimate |= {"_earlier": (means, covs, lags), "_later": (back.means, back.covs)}
        return earlier, estimate

    def sampler(self, model: Any, num_samples: int) -> AbstractMethod:
        return RegimeSampler(self, num_samples)


def _retrodicted(model: Switching, carry: Mixture, back: Smoothed, start: int) -> tuple[Array, ...]:
    """Kim's step: for each pair, the moments of z_{n-1} given all of y, and Cov(z_n, z_{n-1}).

    Later data reach z_{n-1} through z_n[start:], which in the exact family is y_n alone.
    """
    F = carry.past.model(model).coefficients(carry.past.input)[0]
    means, covs = pairs.predicted(model, carry)
    link = slice(start, None)
    cross = matmul(carry.covs[:, None], F[..., link, :].mT)
    G = pairs.over_pairs(lambda a, b: whiten(b).gain(a), cross, covs[..., link, link])
    return (
        carry.means[:, None] + matvec(G, (back.means[None] - means)[..., link]),
        carry.covs[:, None] + sandwich(G, (back.covs[None] - covs)[..., link, link]),
        matmul(back.covs[None, :, :, link], G.mT),
    )


class _Derived(MixtureMethod):
    """Another backward pass over the branches of `base`."""

    base: MixtureMethod

    def accepts(self, model: Any) -> bool:
        return self.base.accepts(model)

    def init(self, model: Any, datum: Datum) -> Mixture:
        return self.base.init(model, datum)

    def branches(self, model: Any, carry: Mixture, datum: Datum) -> Branches:
        return self.base.branches(model, carry, datum)

    def weights(self, model: Any, carry: Mixture, datum: Datum, branches: Branches) -> Weights:
        return self.base.weights(model, carry, datum, branches)


class RegimeSampler(_Derived):
    """Draws paths of v from the last step backwards."""

    num_samples: int = eqx.field(static=True)

    def _draw(self, key: Array, probs: Array) -> Array:
        return jax.vmap(draw_index)(jax.random.split(key, self.num_samples), probs)

    def backward_init(self, model: Any, carry: Mixture, datum: Datum) -> Any:
        probs = normalise(carry.log_probs)[0]
        return self._draw(
            subkey(datum.key, 2), jnp.broadcast_to(probs, (self.num_samples, len(probs)))
        )

    def backward_step(
        self, model: Any, back: Any, carry: Mixture, datum: Datum
    ) -> tuple[Any, dict]:
        origins = self.merged(model, carry, datum)[0].origins
        return self._draw(subkey(datum.key, 3), origins.T[back]), model.regimes.split(back)


class Viterbi(_Derived):
    """Keeps the best leaving regime in place of the sum. Its log-likelihood is log p(path, y)."""

    def weights(self, model: Any, carry: Mixture, datum: Datum, branches: Branches) -> Weights:
        scores = carry.log_probs[:, None] + log(branches.factors)
        scores += with_known_jumps(model, branches.log_likelihoods, datum)
        origins = (jnp.arange(len(scores))[:, None] == scores.argmax(0)[None]).astype(scores.dtype)
        best = scores.max(0)
        top = best.max()
        relative = best - jnp.where(top == -jnp.inf, 0, top)
        return Weights(origins, normalise(relative)[0], Law(jnp.ones_like(relative), relative), top)

    def backward_init(self, model: Any, carry: Mixture, datum: Datum) -> Any:
        return carry.log_probs.argmax().astype(jnp.int32)

    def backward_step(
        self, model: Any, back: Any, carry: Mixture, datum: Datum
    ) -> tuple[Any, dict]:
        best = self.merged(model, carry, datum)[0].origins.argmax(0).astype(jnp.int32)
        return jnp.where(jnp.arange(len(best)) == back, best, 0).max(), model.regimes.split(back)
