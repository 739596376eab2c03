"""The E step: expected counts, and the moments of each family's regressions.

A regression is target = W regressor + noise, with a coefficient matrix and a noise covariance for
each group: a regime, a pair of regimes, or just one. Moments are those of the residual under the
current W, which do not cancel when the data has a large mean.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtmm.engine.passes import smooth_series
from jaxtmm.engine.series import Series, Timeline
from jaxtmm.methods.base import AbstractMethod, Datum
from jaxtmm.methods.gaussian.augmented import Belief
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.models import emissions
from jaxtmm.models.assembly import input_matrices
from jaxtmm.models.base import at_step
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import log
from jaxtmm.numerics.gaussian import regress
from jaxtmm.numerics.small import matvec, sandwich


class Moments(NamedTuple):
    """For each group: its weight, and weighted sums of products of residual e and regressor z."""

    visits: Float[Array, " G"]
    ee: Float[Array, "G d d"]
    ez: Float[Array, "G d k"]
    zz: Float[Array, "G k k"]


def _columns(*parts: Array | None) -> Array:
    given = [p for p in parts if p is not None]
    lead = jnp.broadcast_shapes(*(p.shape[:-1] for p in given))
    return jnp.concatenate([jnp.broadcast_to(p, (*lead, p.shape[-1])) for p in given], axis=-1)


def regressions(model: Any) -> dict[str, tuple[Float[Array, "G d k"], Float[Array, "G d d"]]]:
    """W and the noise covariance of a step, and of the start. Regressors are (state, 1, input)."""
    if isinstance(model, HiddenMarkov):
        law = model.emission
        return (
            {"step": (law.mean[..., None], law.cov)} if isinstance(law, emissions.Gaussian) else {}
        )
    if isinstance(model, Switching):
        (F, c, Q), (links,) = model.coefficients(None), model.chain.links()
        laws = [links.of_pairs(a) for a in (_columns(F, c[..., None], model.paired("input")), Q)]
        count = max(map(len, laws))
        step = [jnp.broadcast_to(a, (count, *a.shape[1:])).reshape(-1, *a.shape[2:]) for a in laws]
        return {
            "step": (step[0], step[1]),
            "start": (model.initial_mean[..., None], model.initial_cov),
        }
    system, (B, D) = model.system(None), input_matrices(model, model.input_dim)
    W, noise = _columns(system.F, system.f[:, None], B), system.Q
    if isinstance(model, StateSpace):
        W, noise = (
            jnp.concatenate([W, _columns(system.H, system.h[:, None], D)]),
            system.noise_cov(),
        )
    return {
        "step": (W[None], noise[None]),
        "start": (model.initial_mean[None, :, None], model.initial_cov[None]),
    }


def _terms(W: Array, weights: Array, mean: Array, cov: Array | None, u: Array | None) -> tuple:
    """One step's share, from each group's law of (target, state)."""
    d, k = W.shape[1:]
    fixed = jnp.ones(1, W.dtype) if u is None else jnp.concatenate([jnp.ones(1, W.dtype), u])
    z = _columns(mean[:, d:], fixed[None])
    spread = None
    if cov is not None:
        s = mean.shape[1] - d
        to_e = _columns(jnp.eye(d, dtype=W.dtype)[None], -W[..., :s])
        to_z = (jnp.eye(k, d + s, d, dtype=W.dtype))[None]
        spread = sandwich(
            jnp.concatenate([to_e, jnp.broadcast_to(to_z, (len(W), k, d + s))], 1), cov
        )
    return weights, _columns(mean[:, :d] - matvec(W, z), z), spread


def _summed(d: int, weights: Array, means: Array, covs: Array | None) -> Moments:
    """Add up the terms of all steps. Those of zero weight may hold NaN."""
    means = jnp.where(weights[..., None] > 0, means, 0)
    total = jnp.einsum("tga,tgb->gab", weights[..., None] * means, means, precision="highest")
    if covs is not None:
        total += jnp.where(weights[..., None, None] > 0, weights[..., None, None] * covs, 0).sum(0)
    return Moments(weights.sum(0), total[:, :d, :d], total[:, :d, d:], total[:, d:, d:])


def _of_start(time: Timeline, weights: Array, mean: Array, cov: Array | None) -> Moments:
    W = regressions(at_step(time.model, 0))["start"][0]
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

    def system(self, model: Any, belief: Belief, datum: Datum) -> System:
        (F, f, Q, H, h, R, S), x = model.system(datum.input), model.state_dim
        H = jnp.concatenate([H, jnp.eye(x, len(F), dtype=F.dtype)])
        S = None if S is None else jnp.pad(S, ((0, 0), (0, x)))
        return System(F, f, Q, H, jnp.pad(h, (0, x)), jnp.pad(R, (0, x)), S)


def _linear(method: AbstractMethod, model: LinearModel, series: Series) -> dict[str, Any]:
    if "state" in series.rows:
        rows = dict(series.rows)
        rows["y"] = jnp.concatenate([rows["y"], rows.pop("state")], axis=1)
        method, series = _SeeingStates(), dataclasses.replace(series, rows=rows, complete=False)
    found = smooth_series(method, model, series, keep=("_joint_mean", "_joint_cov"))
    mean, cov, time = found["_joint_mean"], found["_joint_cov"], Timeline(model, series)
    s, width = len(model.start()[0]), mean.shape[1]
    seen = range(s, s + model.observation_dim) if isinstance(model, StateSpace) else ()
    order = jnp.array([*range(width - s, width), *seen, *range(s)])

    def step(now: Any, datum: Datum, mean: Array, cov: Array, weight: Array) -> tuple:
        law = mean[order][None], cov[order][:, order][None]
        return _terms(regressions(now)["step"][0], weight, *law, datum.input)

    weights, d = _live(time, jnp.ones_like(mean[:, :1])), len(model.initial_mean)
    return {
        "log_likelihood": found["log_likelihood"],
        "step": _summed(s + len(seen), *time.over_time(step, mean, cov, weights)),
        "start": _of_start(time, weights[0], mean[:1, :d], cov[:1, :d, :d]),
    }


def _switching(time: Timeline, found: dict[str, Any], pairs: Array, probs: Array) -> dict[str, Any]:
    """Row n holds the step from n - 1 to n, which uses the coefficients of row n - 1."""
    d, y = time.model.initial_mean.shape[1], time.series.rows["y"]
    copies = 1 if at_step(time.model, 0).by_pair else pairs.shape[1]
    if "_later" not in found and copies > 1:
        pairs, copies = pairs.sum(1), 1
    if "_later" not in found:
        means, covs = jnp.concatenate([jnp.roll(y, -1, 0), y], axis=1)[:, None], None
        start = y[:1], None
    else:
        (before, spread, lag), (after, around) = found["_earlier"], found["_later"]
        start = after[0], around[0]
        around = jnp.broadcast_to(around[:, None], spread.shape)
        means = jnp.roll(_columns(after[:, None], before), -1, 0).reshape(time.size, -1, 2 * d)
        covs = jnp.block([[around, lag], [lag.mT, spread]])
        covs = jnp.roll(covs, -1, 0).reshape(time.size, -1, 2 * d, 2 * d)

    def step(now: Any, datum: Datum, weights: Array, means: Array, covs: Any) -> tuple:
        W = jnp.tile(regressions(now)["step"][0], (copies, 1, 1))
        return _terms(W, weights, means, covs, datum.input)

    terms = time.over_time(step, jnp.roll(pairs, -1, 0).reshape(time.size, -1), means, covs)
    # The links that arrive in one regime are one group if they share its coefficients.
    moments = jax.tree.map(lambda a: a.reshape(copies, -1, *a.shape[1:]).sum(0), _summed(d, *terms))
    return {"step": moments, "start": _of_start(time, probs[0], *start)}


def _emitted(time: Timeline, probs: Array) -> dict[str, Any]:
    def gaussian(now: Any, datum: Datum, probs: Array) -> tuple:
        mean, cov = datum.y[None], None
        if not datum.complete:
            given = jax.vmap(regress, (0, None))(now.emission.cov, datum.observed)
            update = jax.vmap(lambda law, mean: law.update(mean, datum.y, datum.observed)[0])
            mean, cov = update(given, now.emission.mean), given.cov
        return _terms(
            regressions(now)["step"][0], jnp.where(datum.observed.any(), probs, 0), mean, cov, None
        )

    def counted(now: Any, datum: Datum, probs: Array) -> tuple[Array, Array]:
        law, weights = now.emission, jnp.where(datum.observed[None], probs[:, None], 0)
        if isinstance(law, emissions.Poisson):
            return weights * datum.y[None], weights
        symbols = jnp.arange(law.probs.shape[1], dtype=datum.y.dtype)
        return jnp.where((symbols == datum.y)[None], weights, 0), weights

    law = time.model.emission
    if isinstance(law, emissions.Gaussian):
        return {"step": _summed(law.observation_dim, *time.over_time(gaussian, probs))}
    if isinstance(law, emissions.BuiltInEmission):
        return {"emitted": jax.tree.map(lambda a: a.sum(0), time.over_time(counted, probs))}
    return {}


def _slopes(chain: Any, counts: list[Array], tables: Callable[[Any], list[Array]]) -> Any:
    """The gradient in a chain's parameters of some counts times the logs of their probabilities."""

    def objective(chain: Any) -> Array:
        pairs = zip(counts, tables(chain), strict=True)
        return jnp.stack([jnp.where(n > 0, n * log(p), 0).sum() for n, p in pairs]).sum()

    return jax.grad(objective)(chain)


def expectations(method: AbstractMethod, model: Any, series: Series) -> dict[str, Any]:
    """One series' log-likelihood and `Moments`, and the `_slopes` of its jumps and its start."""
    if isinstance(model, LinearModel):
        return _linear(method, model, series)
    keep: tuple[str, ...] = ("_arrivals",)
    if isinstance(model, Switching) and (model.state_dim or not series.complete):
        keep += ("_earlier", "_later")
    found, time = smooth_series(method, model, series, keep=keep), Timeline(model, series)
    links, stages = found["_arrivals"].links, [_live(time, a) for a in found["_arrivals"].stages]
    probs, stages = stages[-1].sum(1), [a.at[0].set(0) for a in stages]
    rest = (
        _emitted(time, probs)
        if isinstance(model, HiddenMarkov)
        else _switching(time, found, stages[-1], probs)
    )
    return {
        "log_likelihood": found["log_likelihood"],
        "jumps": _slopes(
            model.chain, [a.sum(0) for a in stages], lambda c: [*map(c.factors, links)]
        ),
        "first": _slopes(model.chain, [probs[0]], lambda c: [c.initial]),
        **rest,
    }
