"""The filter, smoother, forecast and paths of every method that carries a Gaussian for each regime.

The equations of a step are in `recursion.py`. Going back needs only ρ: given the arriving regime
and the data so far, later data say nothing more of the leaving one.
"""

from abc import abstractmethod
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxtmm.methods.base import (
    BY_REGIME,
    RESIDUALS,
    AbstractMethod,
    Datum,
    Fields,
    PreviousStep,
    Step,
    key_of,
    subkey,
)
from jaxtmm.methods.regimes import recursion
from jaxtmm.methods.regimes.gaps import cross_gap
from jaxtmm.methods.regimes.recursion import (
    Branches,
    Mixture,
    Retrodiction,
    Weights,
    merge,
    over_pairs,
    weigh,
    weigh_best,
    with_known_jumps,
)
from jaxtmm.models.base import Model
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.regimes import Observation, RegimeModel
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.numerics.discrete import Law, draw_index, log, mixture_moments, normalise
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.linalg import choose, matmul, reciprocal
from jaxtmm.numerics.quantile_residuals import gaussian_tails, quantile_residuals
from jaxtmm.numerics.transitions import Edges, EveryPair, PairLaw, Shift, Stage

# --------------------------------------------------------------------------------------------------
# The fields that a mixture over regimes reports.


def summarise(model: RegimeModel, probs: Array, means: Array, covs: Array) -> Fields:
    """The reported laws of the regimes and of x; NaN once the data have ruled everything out."""
    probs = jnp.where(probs.sum() > 0, probs, jnp.nan)
    x = model.state_dim
    fields = model.regimes.margins(probs)
    if model._state_size is not None:
        mean, cov = mixture_moments(probs, means[:, :x], covs[:, :x, :x])
        fields |= {"mean": mean, "cov": cov}
    return fields


def by_regime(model: RegimeModel, log_probs: Float[Array, " V"], means: Array, covs: Array) -> dict:
    """The moments of x given r, and given (g, r). They are NaN where that value is impossible."""
    if model._state_size is None:
        return {}
    x, numbering = model.state_dim, model.regimes
    grid = numbering.num_auxiliary or 1, numbering.num_regimes
    means = means[:, :x]
    covs = covs[:, :x, :x]
    if numbering.size > numbering.count:  # each value first merges the tuples that end in it
        shares, log_probs = normalise(log_probs.reshape(-1, numbering.count))
        laws_of_x = means.reshape(*shares.shape, x), covs.reshape(*shares.shape, x, x)
        means, covs = mixture_moments(shares, *laws_of_x)
    shares, totals = normalise(log_probs.reshape(grid))
    merged = mixture_moments(shares, means.reshape(*grid, x), covs.reshape(*grid, x, x))
    laws = {"regime": (totals, *merged)}
    if numbering.num_auxiliary is not None:
        laws["joint"] = log_probs, means, covs
    fields = {}
    for name, (logs, mean, cov) in laws.items():
        possible = logs > -jnp.inf
        fields[f"{name}_mean"] = jnp.where(possible[:, None], mean, jnp.nan)
        fields[f"{name}_cov"] = jnp.where(possible[:, None, None], cov, jnp.nan)
    return fields


def residuals(
    model: RegimeModel, carry: Mixture, datum: Datum, stage: Stage, laws: tuple[Array, Array] | None
) -> Fields:
    """How y_n differs from its law given y_{0:n-1}, which is a mixture over the edges.

    Args:
        model: the model.
        carry: what enters the stage.
        datum: step n.
        stage: the step's last.
        laws: the Gaussian law of y_n for each edge, or None if it has no such law.
    """
    logs = with_known_jumps(model, stage.edges.leaving(carry.log_probs) + log(stage.factors), datum)
    fields = {}
    tails = None
    if laws is not None:
        means, covs = (jnp.broadcast_to(a, logs.shape + a.shape[2:]) for a in laws)
        tails = over_pairs(lambda m, c: gaussian_tails(datum.y, m, c, datum.observed), means, covs)
        logs, laws, tails = jax.tree.map(
            lambda a: a.reshape(-1, *a.shape[2:]), (logs, (means, covs), tails)
        )
    elif isinstance(model, HiddenMarkov):
        logs = normalise(logs)[1]
        law = model.emission
        regimes = jnp.arange(model.regimes.size)
        laws = model._emitted_moments(datum.input)
        seen = datum.y, datum.observed, model.memory(carry.y), datum.input, datum.index
        tails = jax.vmap(lambda v: law._tails(v, *seen))(regimes)
    if laws is not None:
        mean, fields["innovation_cov"] = mixture_moments(normalise(logs)[0], *laws)
        fields["predicted_observation"] = mean
        fields["innovation"] = jnp.where(datum.observed, datum.y - mean, jnp.nan)
    if tails is not None:
        white = quantile_residuals(logs, tails)
        fields["standardised_innovation"] = jnp.where(datum.observed, white, jnp.nan)
    return fields


# --------------------------------------------------------------------------------------------------
# The filter, smoother, forecast and paths of every method that carries a Gaussian for each regime.

M = TypeVar("M", bound=RegimeModel)


class Merged(NamedTuple):
    """A step forward.

    Attributes:
        origins: the edges of each stage, with ρ(j|k) for each.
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


class Arrivals(NamedTuple):
    """The `INTERNALS` of a backward step, from which EM works: the step into n, given all of y.

    Attributes:
        pairs: the law of (v_{n-1}, v_n).
        means: those of z_n in each regime.
        covs: its covariances.
        earlier: the laws of z_{n-1}, or None if the smoother had no need of them.
    """

    pairs: PairLaw
    means: Float[Array, "V z"]
    covs: Float[Array, "V z z"]
    earlier: Retrodiction | None


class MixtureMethod(AbstractMethod[M]):
    """A method that carries one Gaussian for each regime. Subclasses define `branches`."""

    @abstractmethod
    def branches(self, model: M, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        """The density of y_n and the law of z_n, for each edge of a step's last stage."""

    def edges(self, model: M, datum: Datum) -> tuple[Edges, ...]:
        """Those of each stage of a step."""
        return model._edges(split=False)

    def stages(self, model: M, past: PreviousStep, datum: Datum) -> tuple[Stage, ...]:
        """The chain's step from `past` on."""
        found = []
        for edges in self.edges(model, datum):
            factors = past.model(model)._factors(edges)
            idle = edges.standstill().astype(datum.y.dtype)
            found.append(Stage(edges, jnp.where(past.exists, factors, idle)))
        return tuple(found)

    def weights(self, law: Law, stage: Stage, log_likelihoods: Array) -> Weights:
        """The discrete half of a stage."""
        return weigh(law, stage, log_likelihoods)

    def expected(
        self, model: M, carry: Mixture, datum: Datum, edges: Edges
    ) -> tuple[Array, Array] | None:
        """The mean and covariance of y_n for each edge, if its law there is Gaussian."""
        if not isinstance(model, Switching):
            return None
        # The carries of a parallel scan hold the last observation beside their means, not in them.
        x = model.state_dim
        filled = recursion.with_observation(x, carry.means, carry.covs, carry)[0]
        means, covs = recursion.predicted(
            model, carry._replace(means=filled), edges, datum.complete
        )
        return means[..., x:], covs[..., x:, x:]

    def is_scored(self, model: M, carry: Mixture) -> ArrayLike:
        """Whether the likelihood counts the step that this carry enters."""
        return True

    def _adopted(self, model: M, carry: PyTree) -> PyTree:
        return carry._replace(gap=None) if isinstance(carry, Mixture) else carry

    def init(self, model: M, datum: Datum) -> Mixture:
        law = Law.from_logs(model._initial_logs(datum.y.dtype))
        return Mixture.before_start(model, law, model._carried_size, datum)

    def merged(self, model: M, carry: Mixture, datum: Datum) -> Merged:
        """Take a step.

        A factored chain moves g and then r, and so visits far fewer pairs than its table has. Each
        stage is the whole recursion, but y_n is seen only in the last.
        """
        *unseen, last = self.stages(model, carry.past, datum)
        first_law = jax.tree.map(last.edges.before_start, carry.law)
        carry = carry._replace(law=choose(carry.past.exists, carry.law, first_law))
        origins = []
        total = jnp.zeros((), datum.y.dtype)
        for stage in unseen:
            laws = map(stage.edges.leaving, (carry.means, carry.covs))
            still = Branches(jnp.zeros_like(stage.factors[:1]), *laws)
            weights, means, covs = merge(carry.law, stage, still, self.weights)
            carry = carry._replace(law=weights.law, means=means, covs=covs)
            origins.append(Stage(stage.edges, weights.rho))
            total += weights.log_likelihood
        densities, *laws_of_z = self.branches(model, carry, datum, last)
        branches = Branches(with_known_jumps(model, densities, datum), *laws_of_z)
        weights, means, covs = merge(carry.law, last, branches, self.weights)
        if isinstance(model, Switching):
            means, covs = recursion.with_observation(model.state_dim, means, covs, datum)
        gap = carry.gap
        if gap is not None and not datum.complete:
            gap, exact = cross_gap(model, gap, datum, self.is_scored(model, carry))
            total += jnp.where(exact, 0, jnp.nan).astype(total.dtype)
        past = PreviousStep.of(model, datum)
        after = Mixture(weights.law, means, covs, datum.y, datum.observed, past, gap)
        every = *origins, Stage(last.edges, weights.rho)
        return Merged(every, weights.probs, total + weights.log_likelihood, after, carry)

    def step(self, model: M, carry: Mixture, datum: Datum) -> Step:
        done = self.merged(model, carry, datum)
        after = done.after
        estimate = summarise(model, done.probs, after.means, after.covs)
        if datum.asks_for(BY_REGIME):
            estimate |= by_regime(model, after.log_probs, after.means, after.covs)
        if datum.asks_for(RESIDUALS):
            stage = self.stages(model, carry.past, datum)[-1]
            laws = self.expected(model, done.before, datum, stage.edges)
            estimate |= residuals(model, done.before, datum, stage, laws)
        return Step(after, done.log_likelihood, estimate, jnp.isfinite(after.means).all())

    def predict(self, model: M, carry: Mixture, datum: Datum) -> Step:
        step = self.step(model, carry, datum)
        after = step.carry
        of_y = model._forecast(jnp.exp(after.log_probs), after.means, after.covs, datum.input)
        return step._replace(estimate=step.estimate | of_y)

    def _drawn(self, model: M, carry: Mixture, datum: Datum) -> PyTree:
        first, second, third = jax.random.split(key_of(datum), 3)
        v = draw_index(first, normalise(carry.log_probs)[0])
        z = draw(second, carry.means[v], carry.covs[v])
        return recursion.draw_next_state(model, carry.past, third, v, z, carry.seen)

    def backward_init(self, model: M, carry: Mixture, datum: Datum) -> PyTree:
        probs = reached = normalise(carry.log_probs)[0]
        joints = []
        stages = self.last_stages(model, carry, datum)
        for edges, factors in stages:
            joints.append(edges.leaving(reached) * factors)
            reached = joints[-1].sum(0)
        ahead = PairLaw(tuple(joints), tuple(stage.edges for stage in stages))
        return SmoothedMixture(probs, carry.means, carry.covs, ahead)

    def last_stages(self, model: M, carry: Mixture, datum: Datum) -> tuple[Stage, ...]:
        """The chain's step past the end of the data, whose last step is `datum`."""
        seen = Observation(carry.y, carry.observed, datum.input)
        return tuple(Stage(a, model._last_factors(a, seen)) for a in self.edges(model, datum))

    def backward_step(
        self, model: M, back: PyTree, carry: Mixture, datum: Datum
    ) -> tuple[PyTree, Fields]:
        # ρ is worked out again and not stored, since it is M times the size of the carry.
        joints = list[Array]()
        probs = back.probs
        for edges, rho in reversed(self.merged(model, carry, datum).origins):
            joints.insert(0, rho * probs[None])
            probs = edges.by_origin(joints[0])
        arrivals = PairLaw(tuple(joints), back.pairs.edges)
        estimate = summarise(model, back.probs, back.means, back.covs)
        if datum.asks_for(BY_REGIME):
            estimate |= by_regime(model, log(back.probs), back.means, back.covs)
        # A table that the chain's edges would not fill is made only if it is read.
        next_pairs = back.pairs.table() if isinstance(edges, EveryPair | Shift) else back.pairs
        means, covs = carry.means, carry.covs
        if (laws := self.retrodicted(model, back, carry, datum, edges)) is not None:
            onto = joints[0] * edges.leaving(reciprocal(probs, probs != 0))
            means, covs = mixture_moments(onto, laws.means, laws.covs, edges)
        estimate["transition_probs"] = next_pairs
        estimate |= datum._internals(lambda: Arrivals(arrivals, back.means, back.covs, laws))
        return SmoothedMixture(probs, means, covs, arrivals), estimate

    def retrodicted(
        self, model: M, back: SmoothedMixture, carry: Mixture, datum: Datum, edges: Edges
    ) -> Retrodiction | None:
        """What later data say of z_{n-1} for each edge, or None if they say nothing more.

        In the exact family x is independent of later data given its regime, so its filtered moments
        stand. Across a gap, those data reach it through y_n alone.
        """
        exact = isinstance(model, ExactSwitching)
        if not isinstance(model, Switching) or exact and datum.complete:
            return None
        F = recursion.coefficients(model, carry.past, edges)[0][..., model.state_dim * exact :, :]
        laws = *recursion.predicted(model, carry, edges), matmul(edges.leaving(carry.covs), F.mT)
        return recursion.retrodicted(carry, back.means, back.covs, edges, *laws)

    def sampler(self, model: M, num_samples: int) -> AbstractMethod:
        return RegimeSampler(self, num_samples)


class _Derived(MixtureMethod[RegimeModel]):
    """The stages and branches of `base`."""

    base: MixtureMethod

    def accepts(self, model: Model) -> bool:
        return self.base.accepts(model)

    def init(self, model: RegimeModel, datum: Datum) -> Mixture:
        return self.base.init(model, datum)

    def stages(self, model: RegimeModel, past: PreviousStep, datum: Datum) -> tuple[Stage, ...]:
        return self.base.stages(model, past, datum)

    def is_scored(self, model: RegimeModel, carry: Mixture) -> ArrayLike:
        return self.base.is_scored(model, carry)

    def branches(self, model: RegimeModel, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        return self.base.branches(model, carry, datum, stage)


class RegimeSampler(_Derived):
    """Draws paths of v from the last step backwards."""

    num_samples: int = eqx.field(static=True)

    @property
    def _num_draws(self) -> int:
        return self.num_samples

    def merged(self, model: RegimeModel, carry: Mixture, datum: Datum) -> Merged:
        return self.base.merged(model, carry, datum)

    def _draw(self, key: Array, probs: Array) -> Array:
        return jax.vmap(draw_index)(jax.random.split(key, self.num_samples), probs)

    def backward_init(self, model: RegimeModel, carry: Mixture, datum: Datum) -> Array:
        probs = normalise(carry.log_probs)[0]
        return self._draw(subkey(datum, 2), jnp.broadcast_to(probs, (self.num_samples, len(probs))))

    def backward_step(
        self, model: RegimeModel, back: Array, carry: Mixture, datum: Datum
    ) -> tuple[Array, Fields]:
        v = back
        for i, (edges, rho) in enumerate(reversed(self.merged(model, carry, datum).origins)):
            v = jnp.asarray(edges.origins)[self._draw(subkey(datum, 3 + i), rho.T[v]), v]
        return v, model.regimes.split(back)


class Viterbi(_Derived):
    """Keeps the best leaving regime in place of the sum. Its log-likelihood is log p(path, y)."""

    def weights(self, law: Law, stage: Stage, log_likelihoods: Array) -> Weights:
        return weigh_best(law, stage, log_likelihoods)

    def backward_init(self, model: RegimeModel, carry: Mixture, datum: Datum) -> Array:
        return carry.log_probs.argmax().astype(jnp.int32)

    def backward_step(
        self, model: RegimeModel, back: Array, carry: Mixture, datum: Datum
    ) -> tuple[Array, Fields]:
        v = back
        for edges, rho in reversed(self.merged(model, carry, datum).origins):
            values = jnp.arange(edges.size, dtype=jnp.int32)
            best = jnp.where(rho > 0, edges.leaving(values), 0).max(0)
            v = jnp.where(values == v, best, 0).max()
        return v, model.regimes.split(back)
