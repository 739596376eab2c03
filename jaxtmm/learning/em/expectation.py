"""The E step: expected counts, and the moments of each family's regressions.

A regression is target = W regressor + noise, with a coefficient matrix and a noise covariance for
each group: a regime, a pair of regimes, or just one. Sums are those of the residual under the
current W, which do not cancel when the data has a large mean.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtmm.engine.passes import smooth_series
from jaxtmm.engine.series import Series, Timeline
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.augmented import Belief
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.methods.gaussian.method import JointLaw
from jaxtmm.methods.records import NOTES, Datum
from jaxtmm.methods.regimes.mixture import Arrivals
from jaxtmm.models import emissions
from jaxtmm.models.base import Model, at_step
from jaxtmm.models.chains import Chain
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.regressions import side_by_side
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import log
from jaxtmm.numerics.gaussian import regress
from jaxtmm.numerics.small import matvec, sandwich

# The models that EM has steps for.
Solvable = LinearModel | Switching | HiddenMarkov


class Sums(NamedTuple):
    """For each group: its weight, and weighted sums of products of residual e and regressor z."""

    visits: Float[Array, " G"]
    ee: Float[Array, "G d d"]
    ez: Float[Array, "G d k"]
    zz: Float[Array, "G k k"]


class Expectations(NamedTuple):
    """What the M step needs of the data. Those of several series add up.

    Attributes:
        log_likelihood: that of the current parameters.
        sums: one for each of the model's regressions: that of a step, then that of the start.
        jumps: if there is a chain, the `_slopes` of its expected jumps.
        first: likewise for its first value.
        emitted: for counts or symbols, each regime's weighted total and its weight.
    """

    log_likelihood: Float[Array, ""]
    sums: tuple[Sums, ...]
    jumps: Chain | None = None
    first: Chain | None = None
    emitted: tuple[Array, Array] | None = None


def _terms(W: Array, weights: Array, mean: Array, cov: Array | None, u: Array | None) -> tuple:
    """One step's share, from each group's law of (target, state)."""
    d, k = W.shape[1:]
    fixed = jnp.ones(1, W.dtype) if u is None else jnp.concatenate([jnp.ones(1, W.dtype), u])
    z = side_by_side(mean[:, d:], fixed[None])
    spread = None
    if cov is not None:
        s = mean.shape[1] - d
        to_e = side_by_side(jnp.eye(d, dtype=W.dtype)[None], -W[..., :s])
        to_z = (jnp.eye(k, d + s, d, dtype=W.dtype))[None]
        spread = sandwich(
            jnp.concatenate([to_e, jnp.broadcast_to(to_z, (len(W), k, d + s))], 1), cov
        )
    return weights, side_by_side(mean[:, :d] - matvec(W, z), z), spread


def _summed(d: int, weights: Array, means: Array, covs: Array | None) -> Sums:
    """Add up the terms of all steps. Those of zero weight may hold NaN."""
    means = jnp.where(weights[..., None] > 0, means, 0)
    total = jnp.einsum("tga,tgb->gab", weights[..., None] * means, means, precision="highest")
    if covs is not None:
        total += jnp.where(weights[..., None, None] > 0, weights[..., None, None] * covs, 0).sum(0)
    return Sums(weights.sum(0), total[:, :d, :d], total[:, :d, d:], total[:, d:, d:])


def _of_start(time: Timeline, weights: Array, mean: Array, cov: Array | None) -> Sums:
    W = at_step(time.model, 0)._regressions()[1].W
    terms = _terms(W, time.if_live(0, weights, jnp.zeros_like(weights)), mean, cov, None)
    return _summed(W.shape[1], *jax.tree.map(lambda a: a[None], terms))


def _live(time: Timeline, weights: Array) -> Array:
    live = time.live(jnp.arange(time.size))
    return (
        weights
        if live is None
        else jnp.where(jnp.expand_dims(live, range(1, weights.ndim)), weights, 0)
    )


class _SeeingStates(Kalman):
    """The Kalman filter whose observation ends with x, free of noise."""

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = Kalman.__init__

    def system(self, model: LinearModel, belief: Belief, datum: Datum) -> System:
        (F, f, Q, H, h, R, S), x = model.system(datum.input), model.state_dim
        H = jnp.concatenate([H, jnp.eye(x, len(F), dtype=F.dtype)])
        S = None if S is None else jnp.pad(S, ((0, 0), (0, x)))
        return System(F, f, Q, H, jnp.pad(h, (0, x)), jnp.pad(R, (0, x)), S)


def _linear(method: AbstractMethod, model: LinearModel, series: Series) -> Expectations:
    if series.has_states:
        rows = dict(series.rows)
        rows["y"] = jnp.concatenate([rows["y"], rows.pop("state")], axis=1)
        method, series = _SeeingStates(), dataclasses.replace(series, rows=rows, complete=False)
    found, time = smooth_series(method, model, series, keep=(NOTES,)), Timeline(model, series)
    mean, cov = JointLaw(*found[NOTES])
    # From (s_n, y_n, s_{n+1}) to (target, s_n). A pairwise model's y is inside s already.
    s, width = len(model.start()[0]), mean.shape[1]
    seen = range(s, s + model.observation_dim) if model.timing is None else ()
    order = jnp.array([*range(width - s, width), *seen, *range(s)])

    def step(now: Model, datum: Datum, mean: Array, cov: Array, weight: Array) -> tuple:
        law = mean[order][None], cov[order][:, order][None]
        return _terms(now._regressions()[0].W, weight, *law, datum.input)

    weights, d = _live(time, jnp.ones_like(mean[:, :1])), len(model.initial_mean)
    steps = _summed(s + len(seen), *time.over_time(step, mean, cov, weights))
    start = _of_start(time, weights[0], mean[:1, :d], cov[:1, :d, :d])
    return Expectations(found["log_likelihood"], (steps, start))


def _switching(
    model: Switching, time: Timeline, notes: Arrivals, pairs: Array, probs: Array
) -> tuple[Sums, Sums]:
    """Row n holds the step from n - 1 to n, which uses the coefficients of row n - 1."""
    d, y = model.initial_mean.shape[1], time.series.y
    copies = 1 if at_step(model, 0).by_pair else pairs.shape[1]
    # If z is y, and has no gaps, then it is the same for every pair and has no covariance.
    earlier = notes.earlier if model.state_dim or not time.series.complete else None
    if earlier is None:
        pairs, copies = (pairs.sum(1), 1) if copies > 1 else (pairs, copies)
        means, covs = jnp.concatenate([jnp.roll(y, -1, 0), y], axis=1)[:, None], None
        start: tuple[Array, Array | None] = y[:1], None
    else:
        (before, spread, lag), after, around = earlier, notes.means, notes.covs
        start = after[0], around[0]
        around = jnp.broadcast_to(around[:, None], spread.shape)
        means = jnp.roll(side_by_side(after[:, None], before), -1, 0).reshape(time.size, -1, 2 * d)
        covs = jnp.block([[around, lag], [lag.mT, spread]])
        covs = jnp.roll(covs, -1, 0).reshape(time.size, -1, 2 * d, 2 * d)

    def step(now: Model, datum: Datum, weights: Array, means: Array, covs: Array | None) -> tuple:
        W = jnp.tile(now._regressions()[0].W, (copies, 1, 1))
        return _terms(W, weights, means, covs, datum.input)

    terms = time.over_time(step, jnp.roll(pairs, -1, 0).reshape(time.size, -1), means, covs)
    # The links that arrive in one regime are one group if they share its coefficients.
    moments = jax.tree.map(lambda a: a.reshape(copies, -1, *a.shape[1:]).sum(0), _summed(d, *terms))
    return moments, _of_start(time, probs[0], *start)


def _emitted(
    law: emissions.AbstractEmission, time: Timeline, probs: Array
) -> tuple[tuple[Sums, ...], tuple[Array, Array] | None]:
    """The `sums` and the `emitted` of a hidden Markov model. A user's own emission has neither."""

    def gaussian(now: HiddenMarkov, datum: Datum, probs: Array) -> tuple:
        """A missing channel is hidden too, so its law given the others stands in for it."""
        (W, noise), mean, cov = now._regressions()[0], datum.y[None], None
        if not datum.complete:
            given = jax.vmap(regress, (0, None))(noise, datum.observed)
            update = jax.vmap(lambda law, mean: law.update(mean, datum.y, datum.observed)[0])
            mean, cov = update(given, W[..., 0]), given.cov
        return _terms(W, jnp.where(datum.observed.any(), probs, 0), mean, cov, None)

    def counted(_: HiddenMarkov, datum: Datum, probs: Array) -> tuple[Array, Array]:
        weights = jnp.where(datum.observed[None], probs[:, None], 0)
        if not isinstance(law, emissions.Categorical):
            return weights * datum.y[None], weights
        symbols = jnp.arange(law.probs.shape[-1], dtype=datum.y.dtype)
        return jnp.where((symbols == datum.y)[None], weights, 0), weights

    if isinstance(law, emissions.Gaussian):
        return (_summed(law.observation_dim, *time.over_time(gaussian, probs)),), None
    if isinstance(law, emissions.BuiltInEmission):
        return (), jax.tree.map(lambda a: a.sum(0), time.over_time(counted, probs))
    return (), None


def _slopes(chain: Chain, counts: list[Array], tables: Callable[[Chain], list[Array]]) -> Chain:
    """The gradient in a chain's parameters of some counts times the logs of their probabilities."""

    def objective(chain: Chain) -> Array:
        pairs = zip(counts, tables(chain), strict=True)
        return jnp.stack([jnp.where(n > 0, n * log(p), 0).sum() for n, p in pairs]).sum()

    return jax.grad(objective)(chain)


def expectations(method: AbstractMethod, model: Solvable, series: Series) -> Expectations:
    """Those of one series."""
    if isinstance(model, LinearModel):
        return _linear(method, model, series)
    found, time = smooth_series(method, model, series, keep=(NOTES,)), Timeline(model, series)
    notes: Arrivals = found[NOTES]
    links, stages = notes.pairs.links, [_live(time, a) for a in notes.pairs.stages]
    # Row 0 gives the law of v_0, but is no jump.
    probs, stages = stages[-1].sum(1), [a.at[0].set(0) for a in stages]
    if isinstance(model, HiddenMarkov):
        sums, emitted = _emitted(model.emission, time, probs)
    else:
        sums, emitted = _switching(model, time, notes, stages[-1], probs), None
    jumps = _slopes(model.chain, [a.sum(0) for a in stages], lambda c: [*map(c.factors, links)])
    first = _slopes(model.chain, [probs[0]], lambda c: [c.initial])
    return Expectations(found["log_likelihood"], sums, jumps, first, emitted)
