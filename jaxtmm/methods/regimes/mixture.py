"""The one recursion over regimes: weigh every pair, then merge those that arrive together.

With pi the filtered law of v and w(j, k) = pi(j) p(k, y_n | j, past), the new law is the column
sums of w, and rho(j | k) is w normalised by column. The backward pass needs only rho. A step in two
stages does the same twice, and sees y_n in the second.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtmm.methods.base import BY_REGIME, RESIDUALS, AbstractMethod, Datum, Past, Step, subkey
from jaxtmm.methods.regimes import branches as pairs
from jaxtmm.methods.regimes import reports
from jaxtmm.methods.regimes.branches import Branches, Mixture
from jaxtmm.methods.regimes.recursion import Weights, weigh, weigh_best, with_known_jumps
from jaxtmm.models.general import AbstractExactSwitching
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.numerics.discrete import Law, draw_index, log, mixture_moments, normalise
from jaxtmm.numerics.gaussian import draw, whiten
from jaxtmm.numerics.links import EveryPair, Links, PairLaw, Stage
from jaxtmm.numerics.small import choose, matmul, matvec, reciprocal, sandwich


class Merged(NamedTuple):
    """A step forward.

    Attributes:
        origins: the links of each stage, with rho(j | k) for each.
        probs: the filtered law of v_n.
        log_likelihood: log p(y_n | y_{0:n-1}).
        after: the next carry.
        before: the mixture that entered the last stage.
    """

    origins: tuple[Stage, ...]
    probs: Float[Array, " V"]
    log_likelihood: Float[Array, ""]
    after: Mixture
    before: Mixture


class SmoothedMixture(NamedTuple):
    """The law of (v_n, z_n) given all of y, and that of (v_n, v_{n+1})."""

    probs: Float[Array, " V"]
    means: Float[Array, "V z"]
    covs: Float[Array, "V z z"]
    pairs: PairLaw


class MixtureMethod(AbstractMethod):
    """A method that carries one Gaussian for each regime. Subclasses define `branches`."""

    @abstractmethod
    def branches(self, model: Any, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        """The density of y_n and the law of z_n, for each link of a step's last stage."""

    def links(self, model: Any, datum: Datum) -> tuple[Links, ...]:
        """Those of each stage of a step."""
        return model.chain.links()

    def stages(self, model: Any, past: Past, datum: Datum) -> tuple[Stage, ...]:
        """The chain's step from `past` on. In the general family, `branches` has all the weight."""
        found = []
        for links in self.links(model, datum):
            general = isinstance(model, AbstractExactSwitching)
            factors = 1 if general else past.model(model).chain.factors(links)
            idle = links.standstill().astype(datum.y.dtype)
            found.append(Stage(links, jnp.where(past.exists, factors, idle)))
        return tuple(found)

    def weights(self, law: Law, stage: Stage, log_likelihoods: Array) -> Weights:
        """The discrete half of a stage."""
        return weigh(law, stage, log_likelihoods)

    def expected(self, model: Any, carry: Mixture, datum: Datum, links: Links) -> tuple | None:
        """The mean and covariance of y_n for each link, if its law there is Gaussian."""
        if not isinstance(model, Switching):
            return None
        # The carries of a parallel scan hold the last observation beside their means, not in them.
        x = model.state_dim
        filled = _with_observation(x, carry.means, carry.covs, carry)[0]
        means, covs = pairs.predicted(model, carry._replace(means=filled), links, datum.complete)
        return means[..., x:], covs[..., x:, x:]

    def init(self, model: Any, datum: Datum) -> Mixture:
        return pairs.start(model, datum)

    def merged(self, model: Any, carry: Mixture, datum: Datum) -> Merged:
        """Take a step."""
        *unseen, last = self.stages(model, carry.past, datum)
        opening = jax.tree.map(last.links.before_start, carry.law)
        carry = carry._replace(law=choose(carry.past.exists, carry.law, opening))
        origins, total = [], jnp.zeros((), datum.y.dtype)
        for stage in unseen:
            weights = self.weights(carry.law, stage, jnp.zeros_like(stage.factors[:1]))
            laws = map(stage.links.leaving, (carry.means, carry.covs))
            means, covs = mixture_moments(weights.origins, *laws)
            carry = carry._replace(law=weights.law, means=means, covs=covs)
            origins.append(Stage(stage.links, weights.origins))
            total += weights.log_likelihood
        branches = self.branches(model, carry, datum, last)
        densities = with_known_jumps(model, branches.log_likelihoods, datum)
        weights = self.weights(carry.law, last, densities)
        means, covs = mixture_moments(weights.origins, branches.means, branches.covs)
        if isinstance(model, Switching):
            means, covs = _with_observation(model.state_dim, means, covs, datum)
        after = Mixture(weights.law, means, covs, datum.y, datum.observed, Past.of(model, datum))
        every = *origins, Stage(last.links, weights.origins)
        return Merged(every, weights.probs, total + weights.log_likelihood, after, carry)

    def step(self, model: Any, carry: Mixture, datum: Datum) -> Step:
        done = self.merged(model, carry, datum)
        after = done.after
        estimate = reports.summarise(model, done.probs, after.means, after.covs)
        if datum.asks_for(BY_REGIME):
            estimate |= reports.by_regime(model, after.log_probs, after.means, after.covs)
        if datum.asks_for(RESIDUALS):
            stage = self.stages(model, carry.past, datum)[-1]
            laws = self.expected(model, done.before, datum, stage.links)
            estimate |= reports.residuals(model, done.before, datum, stage, laws)
        return Step(after, done.log_likelihood, estimate, jnp.isfinite(after.means).all())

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

    def _drawn(self, model: Any, carry: Mixture, datum: Datum) -> Any:
        first, second, third = jax.random.split(datum.key, 3)
        v = draw_index(first, normalise(carry.log_probs)[0])
        if isinstance(model, HiddenMarkov):
            row = carry.past.model(model).chain.row(v)
            previous = jnp.where(carry.observed, carry.y, jnp.nan)
            return draw_index(second, choose(carry.past.exists, row, model.chain.initial)), previous
        z = draw(second, carry.means[v], carry.covs[v])
        last = (v, z) if isinstance(model, Switching) else (v, carry.y, z)
        return pairs.drawn_onward(model, carry.past, third, last)

    def backward_init(self, model: Any, carry: Mixture, datum: Datum) -> Any:
        stages, probs = (
            self.stages(model, Past.of(model, datum), datum),
            normalise(carry.log_probs)[0],
        )
        if isinstance(model, AbstractExactSwitching):
            stages = (stages[0]._replace(factors=model._next_table(carry.y, datum.input)),)
        joints, reached = [], probs
        for links, factors in stages:
            joints.append(links.leaving(reached) * factors)
            reached = joints[-1].sum(0)
        ahead = PairLaw(tuple(joints), tuple(stage.links for stage in stages))
        return SmoothedMixture(probs, carry.means, carry.covs, ahead)

    def backward_step(
        self, model: Any, back: Any, carry: Mixture, datum: Datum
    ) -> tuple[Any, dict]:
        joints, probs = list[Array](), back.probs
        for links, origins in reversed(self.merged(model, carry, datum).origins):
            joints.insert(0, origins * probs[None])
            probs = links.by_origin(joints[0])
        arrivals = PairLaw(tuple(joints), back.pairs.links)
        estimate = reports.summarise(model, back.probs, back.means, back.covs)
        if datum.asks_for(BY_REGIME):
            estimate |= reports.by_regime(model, log(back.probs), back.means, back.covs)
        # A table that the chain's links would not fill is made only if it is read.
        onward = back.pairs.table() if isinstance(links, EveryPair) else back.pairs
        estimate |= {"transition_probs": onward, "_arrivals": arrivals}
        earlier = SmoothedMixture(probs, carry.means, carry.covs, arrivals)
        exact = isinstance(model, ExactSwitching)
        if isinstance(model, Switching) and not (exact and datum.complete):
            laws = _retrodicted(model, carry, back, links, model.state_dim if exact else 0)
            onto = joints[0] * links.leaving(reciprocal(probs, probs != 0))
            means, covs = mixture_moments(onto, laws[0], laws[1], links)
            earlier = earlier._replace(means=means, covs=covs)
            estimate |= {"_earlier": laws, "_later": (back.means, back.covs)}
        return earlier, estimate

    def sampler(self, model: Any, num_samples: int) -> AbstractMethod:
        return RegimeSampler(self, num_samples)


def _with_observation(
    x: int, means: Array, covs: Array, seen: Datum | Mixture
) -> tuple[Array, Array]:
    """The moments of z in each regime, from those of z or of x, with the observed channels set."""
    extra, known = x + len(seen.y) - means.shape[1], jnp.pad(seen.observed, (x, 0))
    means = jnp.pad(means, ((0, 0), (0, extra)))
    covs = jnp.pad(covs, ((0, 0), (0, extra), (0, extra)))
    return (
        jnp.where(known[None], jnp.pad(seen.y, (x, 0))[None], means),
        jnp.where((known[:, None] | known[None])[None], 0, covs),
    )


def _retrodicted(
    model: Switching, carry: Mixture, back: SmoothedMixture, links: Links, start: int
) -> tuple[Array, ...]:
    """Kim's step: for each pair, the moments of z_{n-1} given all of y, and Cov(z_n, z_{n-1}).

    Later data reach z_{n-1} through z_n[start:], which in the exact family is y_n alone.
    """
    F = pairs.coefficients(model, carry.past, links)[0]
    (means, covs), seen = pairs.predicted(model, carry, links), slice(start, None)
    cross = matmul(links.leaving(carry.covs), F[..., seen, :].mT)
    G = pairs.over_pairs(lambda a, b: whiten(b).gain(a), cross, covs[..., seen, seen])
    return (
        links.leaving(carry.means) + matvec(G, (back.means[None] - means)[..., seen]),
        links.leaving(carry.covs) + sandwich(G, (back.covs[None] - covs)[..., seen, seen]),
        matmul(back.covs[None, :, :, seen], G.mT),
    )


class _Derived(MixtureMethod):
    """The stages and branches of `base`."""

    base: MixtureMethod

    def accepts(self, model: Any) -> bool:
        return self.base.accepts(model)

    def init(self, model: Any, datum: Datum) -> Mixture:
        return self.base.init(model, datum)

    def stages(self, model: Any, past: Past, datum: Datum) -> tuple[Stage, ...]:
        return self.base.stages(model, past, datum)

    def branches(self, model: Any, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        return self.base.branches(model, carry, datum, stage)


class RegimeSampler(_Derived):
    """Draws paths of v from the last step backwards."""

    num_samples: int = eqx.field(static=True)

    def merged(self, model: Any, carry: Mixture, datum: Datum) -> Merged:
        return self.base.merged(model, carry, datum)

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
        v = back
        for i, (links, origins) in enumerate(reversed(self.merged(model, carry, datum).origins)):
            v = jnp.asarray(links.origins)[self._draw(subkey(datum.key, 3 + i), origins.T[v]), v]
        return v, model.regimes.split(back)


class Viterbi(_Derived):
    """Keeps the best leaving regime in place of the sum. Its log-likelihood is log p(path, y)."""

    def weights(self, law: Law, stage: Stage, log_likelihoods: Array) -> Weights:
        return weigh_best(law, stage, log_likelihoods)

    def backward_init(self, model: Any, carry: Mixture, datum: Datum) -> Any:
        return carry.log_probs.argmax().astype(jnp.int32)

    def backward_step(
        self, model: Any, back: Any, carry: Mixture, datum: Datum
    ) -> tuple[Any, dict]:
        v = back
        for links, origins in reversed(self.merged(model, carry, datum).origins):
            values = jnp.arange(links.size, dtype=jnp.int32)
            best = jnp.where(origins > 0, links.leaving(values), 0).max(0)
            v = jnp.where(values == v, best, 0).max()
        return v, model.regimes.split(back)
