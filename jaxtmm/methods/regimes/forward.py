"""The exact filters over regimes: the forward algorithm, and Hamilton's filter."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxtmm.methods.base import (
    AbstractMethod,
    Datum,
    GapMasks,
    OverTime,
    PreviousStep,
    Scoring,
    Step,
    key_of,
)
from jaxtmm.methods.regimes import recursion
from jaxtmm.methods.regimes.base import M, MixtureMethod, SmoothedMixture
from jaxtmm.methods.regimes.gaps import deepened
from jaxtmm.methods.regimes.imm import GPB2
from jaxtmm.methods.regimes.recursion import Branches, Mixture, branched, with_known_jumps
from jaxtmm.models.abstract import AbstractExactSwitching
from jaxtmm.models.arguments import flag, whole_number
from jaxtmm.models.base import Model
from jaxtmm.models.component import replace_unchecked
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.models.regimes import Observation, Terms, observation_fields
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.numerics.discrete import Law, below_peak, draw_index, log, normalise
from jaxtmm.numerics.gaussian import Affine, draw, entering
from jaxtmm.numerics.linalg import matvec, mirrored, sandwich
from jaxtmm.numerics.transitions import Edges, EveryPair, PairLaw, Shift, Stage

# --------------------------------------------------------------------------------------------------
# What the exact filters share.


class AcrossGaps(MixtureMethod[M]):
    """A filter that crosses gaps of up to `longest_gap` steps exactly, as `gaps.py` explains."""

    longest_gap: eqx.AbstractVar[int]

    def counts_gaps(self, model: M) -> bool:
        """Whether a missing y drives later ones, and the filter is to be exact all the same."""
        return model._memory(every_channel=True) is not None

    def _prepared(self, model: M) -> M:
        memory = model._memory(every_channel=True)
        depth = 1 if memory is None else memory.depth(self.longest_gap)
        return model if depth == 1 else replace_unchecked(model, _depth=depth)

    def _adopted(self, model: M, carry: PyTree) -> PyTree:
        if not (isinstance(carry, Mixture) and self.counts_gaps(model)):
            return super()._adopted(model, carry)
        return deepened(carry, self._prepared(model).regimes.size)

    def counting(self, model: M, carry: Mixture) -> Mixture:
        """Give the carry before step 0 its counts."""
        return carry._replace(gap=jnp.zeros(2, jnp.int32)) if self.counts_gaps(model) else carry


# --------------------------------------------------------------------------------------------------
# Hamilton's (1989) filter: the recursion over regimes, run on tuples of the latest ones.
#
# Given a tuple, the last p deviations of y from its level are known. They are the means of the
# mixture, oldest first, and have a covariance only after a gap. One more entry of the means counts
# the observations in a row, up to the p on which the likelihood is conditional.


def _is_ready(model: MarkovAutoregression, carry: Mixture) -> Bool[Array, ""]:
    """Whether every lag has been observed once."""
    return carry.means[:, -1].max() > model.order - 0.5


def _edges(model: MarkovAutoregression) -> Shift:
    return Shift(model.regimes.size, model.regimes.count)


class Hamilton(AcrossGaps[MarkovAutoregression]):
    """What `Forward` runs for a Markov autoregression, and if not `exact`, what `GPB2` does."""

    longest_gap: int = eqx.field(static=True, default=0)
    exact: bool = eqx.field(static=True, default=True)

    def counts_gaps(self, model: MarkovAutoregression) -> bool:
        return self.exact and super().counts_gaps(model)

    def is_scored(self, model: MarkovAutoregression, carry: Mixture) -> Bool[Array, ""]:
        return _is_ready(model, carry)

    def accepts(self, model: Model) -> bool:
        return isinstance(model, MarkovAutoregression)

    def gains_without_gaps(self, model: MarkovAutoregression, shared: bool) -> bool:
        return True

    def init(self, model: MarkovAutoregression, datum: Datum) -> Mixture:
        """The regimes before step 0 are never read, so one tuple stands for them all."""
        size = model.regimes.size
        dtype = datum.y.dtype
        law = Law(jnp.eye(1, size, dtype=dtype)[0], jnp.zeros(size, dtype))
        return self.counting(
            model, Mixture.before_start(model, law, max(model.order, 1) + 1, datum)
        )

    def stages(
        self, model: MarkovAutoregression, past: PreviousStep, datum: Datum
    ) -> tuple[Stage, ...]:
        edges = _edges(model)
        return (Stage(edges, edges.of_pairs(model.jumps(datum.input, past.exists))),)

    def last_stages(
        self, model: MarkovAutoregression, carry: Mixture, datum: Datum
    ) -> tuple[Stage, ...]:
        return self.stages(model, PreviousStep.of(model, datum), datum)

    def _predicted(
        self, model: MarkovAutoregression, carry: Mixture, datum: Datum
    ) -> tuple[Array, Array, Array]:
        """For each tuple and arriving regime: the law of (deviations, y_n), and y_n's level."""
        d = carry.means.shape[1] - 1
        ar = model.by_regime("ar")
        shift = jnp.broadcast_to(jnp.eye(d - 1, d, 1, dtype=ar.dtype), (len(ar), d - 1, d))
        F = jnp.concatenate(
            [shift, jnp.pad(ar[:, None, ::-1], ((0, 0), (0, 0), (d - model.order, 0)))], 1
        )
        level = jnp.pad(model.levels(datum.input)[None, :, None], ((0, 0), (0, 0), (d - 1, 0)))
        cov = jnp.pad(
            model.by_regime("variance")[None, :, None, None], [(0, 0)] * 2 + [(d - 1, 0)] * 2
        )
        if not datum.complete:
            cov = mirrored(cov + sandwich(F[None], carry.covs[:, None, :d, :d]))
        return matvec(F[None], carry.means[:, None, :d]) + level, cov, level

    def expected(
        self, model: MarkovAutoregression, carry: Mixture, datum: Datum, edges: Edges
    ) -> tuple[Array, Array]:
        mean, cov, _ = self._predicted(model, carry, datum)
        mean = jnp.where(_is_ready(model, carry), mean[..., -1:], jnp.nan)
        return edges.of_pairs(mean), edges.of_pairs(cov[..., -1:, -1:])

    def branches(
        self, model: MarkovAutoregression, carry: Mixture, datum: Datum, stage: Stage
    ) -> Branches:
        mean, cov, level = self._predicted(model, carry, datum)
        density, mean, cov = recursion.conditioned(mean, cov, datum.y, datum.observed)
        ready = _is_ready(model, carry)
        run = carry.means[:, -1].max()
        run = jnp.where(ready, model.order, jnp.where(datum.observed[0], run + 1, 0))
        mean = jnp.concatenate([mean - level, jnp.full_like(mean[..., :1], run)], axis=-1)
        cov = jnp.pad(cov, [(0, 0)] * 2 + [(0, 1)] * 2)
        parts = map(stage.edges.of_pairs, (jnp.where(ready, density, 0), mean, cov))
        return Branches(*parts)

    def step(self, model: MarkovAutoregression, carry: Mixture, datum: Datum) -> Step:
        step = super().step(model, carry, datum)
        notes = datum._internals(lambda: Scoring(_is_ready(model, carry)))
        return step._replace(estimate=step.estimate | notes)

    def predict(self, model: MarkovAutoregression, carry: Mixture, datum: Datum) -> Step:
        step = super().step(model, carry, datum)
        latest = slice(-2, -1)
        after = step.carry
        levels = _edges(model).of_pairs(model.levels(datum.input)[None]).T
        laws = after.means[:, latest] + levels, after.covs[:, latest, latest]
        of_y = observation_fields(jnp.exp(after.log_probs), *laws)
        of_y["observation_cov"] = jnp.where(
            _is_ready(model, carry), of_y["observation_cov"], jnp.inf
        )
        return step._replace(estimate=step.estimate | of_y)

    def _drawn(
        self, model: MarkovAutoregression, carry: Mixture, datum: Datum
    ) -> tuple[Array, Array]:
        first, second = jax.random.split(key_of(datum))
        lags = slice(model.order)
        v = draw_index(first, normalise(carry.log_probs)[0])
        z = draw(second, carry.means[v, lags], carry.covs[v, lags, lags])
        r, deviations = recursion.draw_next_state(model, carry.past, second, v, z, carry.seen)
        return r, jnp.where(_is_ready(model, carry), deviations, jnp.nan)


# --------------------------------------------------------------------------------------------------
# The exact filter of hidden Markov models and of the exact switching family.

Exact = HiddenMarkov | ExactSwitching | AbstractExactSwitching


def _terms(model: Exact, carry: Mixture, datum: Datum, edges: Edges) -> Terms:
    """Line 1 of the recursion, or what a model that is not Gaussian gives in its place."""
    if datum._live is not None and not (datum.complete or isinstance(model, HiddenMarkov)):
        # These terms are NaN at a gap. Padding is discarded, but its NaN would reach a gradient.
        padding = ~datum._live
        y = jnp.where(padding, carry.y, datum.y)
        datum = dataclasses.replace(datum, y=y, observed=datum.observed | padding)
        carry = carry._replace(observed=carry.observed | padding)
    if isinstance(model, Switching):
        return recursion.exact_terms(model, carry, datum, edges)
    return model._terms(
        carry.seen, Observation(datum.y, datum.observed, datum.input), carry.past.exists
    )


class Forward(AcrossGaps[Exact]):
    """Exact inference in `HiddenMarkov` and the exact switching family, and their default.

    A missing y of a switching model drives the next one. So across a gap it weighs every path of
    the regimes, and it refuses a gap that has over 1,024 of them.

    Args:
        parallel: use associative scans, of depth log T and work T log T. For one long series on
            a GPU. A switching model then cannot have gaps.
        longest_gap: the number of steps of the longest gap, if y is traced and so cannot be
            inspected. A series with a gap that the filter is not ready for fails.
    """

    parallel: bool = eqx.field(static=True)
    longest_gap: int = eqx.field(static=True)

    def __init__(self, parallel: bool = False, *, longest_gap: int = 0) -> None:
        self.parallel = flag("parallel", parallel)
        self.longest_gap = whole_number("longest_gap", longest_gap, 0)
        if parallel and longest_gap:
            raise ValueError("longest_gap: Forward(parallel=True) cannot cross a gap")

    def counts_gaps(self, model: Exact) -> bool:
        return not self.parallel and super().counts_gaps(model)

    def init(self, model: Exact, datum: Datum) -> Mixture:
        return self.counting(model, super().init(model, datum))

    @property
    def associative(self) -> bool:
        return self.parallel

    def accepts(self, model: Model) -> bool:
        return isinstance(model, Exact | MarkovAutoregression)

    def configure(
        self, model: Exact | MarkovAutoregression, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if isinstance(model, MarkovAutoregression):
            if self.parallel:
                raise ValueError(
                    "method: a Markov autoregression has no parallel form; use Forward()"
                )
            return Hamilton(self.longest_gap)
        if isinstance(model, Switching):
            if self.parallel and not patterns().all():
                raise ValueError("y: Forward(parallel=True) cannot cross a gap; use Forward()")
        elif model._gap_obstacle and not patterns().all():
            raise ValueError(
                f"y: {model._gap_obstacle} has no exact filter across a gap; use method=Particle(n)"
            )
        elif model._needs_whole_steps:
            require_whole_gaps(patterns(), "your own emission")
        return Forward(longest_gap=self.longest_gap) if "state" in given else self

    def gains_without_gaps(self, model: Exact, shared: bool) -> bool:
        return not self.parallel and not isinstance(model, AbstractExactSwitching)

    def ahead(self, model: Exact, carry: Mixture) -> tuple[AbstractMethod, Mixture]:
        return Forward(), carry

    def edges(self, model: Exact, datum: Datum) -> tuple[Edges, ...]:
        if self.parallel:
            return (EveryPair(model.regimes.size),)
        return model._edges(model._may_split(datum.complete))

    def branches(self, model: Exact, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        if isinstance(model, ExactSwitching) and not (datum.complete or self.parallel):
            branches = GPB2().branches(model, carry, datum, stage)
        else:
            terms = _terms(model, carry, datum, stage.edges)
            branches = branched(terms, carry.means, carry.covs, stage.edges)
        if not isinstance(model, ExactSwitching):
            return branches if datum.state is None else _given_state(branches, datum.state)
        # A traced transition escapes the constructor's check.
        x = model.state_dim
        exact = (carry.past.model(model).transition[..., x:, :x] == 0).all()
        return branches._replace(
            log_likelihoods=branches.log_likelihoods + jnp.where(exact, 0, jnp.nan)
        )

    def carries(self, model: Exact, carry: Mixture, over_time: OverTime) -> tuple[Mixture, Array]:
        """The regime probabilities by one scan; then, given them, means and covariances."""
        size = model.regimes.size
        x = model.state_dim
        eye = jnp.eye(size, dtype=carry.y.dtype)

        def shifted(first: Array, rest: Array) -> Array:
            return jnp.concatenate([first[None], rest[:-1]])

        # What a step recalls of the one before is known from the data, with no scan.
        carries = over_time(
            lambda m, d: carry._replace(y=d.y, observed=d.observed, past=PreviousStep.of(m, d))
        )
        carries = jax.tree.map(shifted, carry, carries)

        def table(now: Exact, datum: Datum, before: Mixture) -> Array:
            ((edges, factors),) = self.stages(now, before.past, datum)
            terms = _terms(now, before, datum, edges)
            return log(factors) + below_peak(with_known_jumps(now, terms.log_likelihoods, datum))[0]

        tables = over_time(table, carries, idle=log(eye))
        totals = entering(_log_product, jnp.broadcast_to(carry.log_probs, eye.shape), tables)[:, 0]
        scale = jax.vmap(normalise)(totals)[1]
        log_probs = totals - jnp.where(scale == -jnp.inf, 0, scale)[:, None]
        carries = carries._replace(law=Law.from_logs(log_probs.at[0].set(carry.log_probs)))
        if x:
            carries = _scan_moments(self, x, carries, over_time)
        return carries, jnp.ones(len(totals), bool)

    def backward_carries(
        self, model: Exact, back: SmoothedMixture, carries: Mixture, over_time: OverTime
    ) -> SmoothedMixture:
        idle = Affine.identity(back.probs, with_cov=False)

        def origins(now: Exact, datum: Datum, before: Mixture) -> tuple[Affine, Mixture, Array]:
            done = self.merged(now, before, datum)
            return idle._replace(A=done.origins[0].factors), done.after, jnp.asarray(True)

        blank = jax.tree.map(lambda a: a[0], carries)
        maps, after, live = over_time(origins, carries, idle=(idle, blank, False))
        probs = entering(Affine.then, Affine.constant(back.probs), maps, reverse=True).b
        # Row n is to hold the pair (v_n, v_{n+1}), and the last row the step past the data.
        joint = jnp.roll(maps.A * probs[:, None], -1, axis=0)
        inner = jnp.roll(live, -1).at[-1].set(False)[:, None, None]
        joint = jnp.where(inner, joint, back.pairs.table()[None])
        return SmoothedMixture(probs, after.means, after.covs, PairLaw((joint,), back.pairs.edges))


def require_whole_gaps(observed: np.ndarray, what: str) -> None:
    """Raise if some step has both observed and missing channels."""
    if (observed.any(1) & ~observed.all(1)).any():
        raise ValueError(f"y: with {what}, a step must have all of its channels or none")


def _given_state(branches: Branches, x: Array) -> Branches:
    known = ~jnp.isnan(x)
    density, *law = recursion.conditioned(
        branches.means, branches.covs, jnp.where(known, x, 0), known
    )
    return Branches(branches.log_likelihoods + density, *law)


def _log_product(a: Float[Array, "V V"], b: Float[Array, "V V"]) -> Float[Array, "V V"]:
    """The product of two tables of logarithms, up to a constant that keeps it near zero."""
    return below_peak(normalise(a.T[:, :, None] + b[:, None, :])[1])[0]


def _scan_moments(method: Forward, x: int, carries: Mixture, over_time: OverTime) -> Mixture:
    """Given rho, the means follow an affine map; given the means, so do the covariances."""

    def scan(name: str, where: tuple, carries: Mixture) -> Mixture:
        first = getattr(carries, name)[0][where]

        def affine(now: Exact, datum: Datum, before: Mixture) -> Affine:
            def moved(flat: Array) -> Array:
                block = getattr(before, name).at[where].set(flat.reshape(first.shape))
                after = method.merged(now, before._replace(**{name: block}), datum).after
                return getattr(after, name)[where].ravel()

            zero = jnp.zeros(first.size, first.dtype)
            return Affine(jax.jacfwd(moved)(zero), moved(zero))

        maps = over_time(affine, carries, idle=Affine.identity(first.ravel(), with_cov=False))
        values = entering(Affine.then, Affine.constant(first.ravel()), maps).b
        whole = (
            getattr(carries, name).at[(slice(None), *where)].set(values.reshape(-1, *first.shape))
        )
        return carries._replace(**{name: whole})

    every, hidden = slice(None), slice(x)
    return scan("covs", (every, hidden, hidden), scan("means", (every, hidden), carries))
