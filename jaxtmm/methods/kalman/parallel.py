"""The Kalman filter and smoother as associative scans.

Around a reference covariance, a step maps an excess D to C + A D (I + J D)^-1 A', and such maps
compose. Once the covariances are known, means and backward quantities follow affine maps. So do the
loadings on a diffuse start, and the triangular factors of two spans merge into that of both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtmm.methods.base import Datum, OverTime
from jaxtmm.methods.kalman.base import GaussianMethod, backward_terms
from jaxtmm.methods.kalman.diffuse import Diffuse, GaussianState, absorb_rows
from jaxtmm.methods.kalman.recursion import Covariance, noise_floor, noise_reach
from jaxtmm.methods.kalman.smoother import Backward, BackwardMean, TwoStepLaw, cancels
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.numerics.gaussian import Affine, entering
from jaxtmm.numerics.least_squares import Triangle
from jaxtmm.numerics.linalg import (
    choose,
    diagonal,
    matmul,
    matvec,
    outer,
    root,
    roundoff,
    sandwich,
    solve,
    symmetric,
)
from jaxtmm.runtime import sharding

# The first rows of a diffuse start are taken in turn, this many for each diffuse state.
_ROWS_IN_TURN = 16


class _Riccati(NamedTuple):
    A: Float[Array, "s s"]
    C: Float[Array, "s s"]
    J: Float[Array, "s s"]

    def then(self, later: "_Riccati") -> "_Riccati":
        s = len(self.A)
        pooled = jnp.eye(s, dtype=self.A.dtype) + matmul(self.C, later.J)
        A, C = jnp.split(solve(pooled, jnp.concatenate([self.A, self.C], axis=1)), 2, axis=1)
        J = matmul(matmul(self.A.T, later.J), A) + self.J
        return _Riccati(matmul(later.A, A), symmetric(sandwich(later.A, C) + later.C), symmetric(J))


def _reference(start: Covariance, over_time: OverTime) -> Float[Array, "s s"]:
    """Zero, unless a channel is noise-free: then variances that keep its information finite."""

    def sizes(model: LinearModel, datum: Datum) -> tuple[Array, Array, Array]:
        system = model.system(datum.input)
        return system.F**2, diagonal(system.Q), (noise_floor(system.R) == 0).any()

    reach, noise, noise_free = over_time(sizes)
    variances = noise_reach(reach.mean(0), noise.mean(0))
    variances = jnp.where(variances > 0, variances, diagonal(start.cov))
    return jax.lax.stop_gradient(jnp.diag(jnp.where(noise_free.any(), variances, 0)))


def forward_carries(
    method: GaussianMethod, start: GaussianState, over_time: OverTime
) -> tuple[GaussianState, Bool[Array, " T"]]:
    """The predicted law at every step, and whether one sequential step reproduces each."""
    reference = _reference(start.spread, over_time)
    still = jnp.zeros_like(start.mean)
    zero = jnp.zeros_like(reference)
    eye = jnp.eye(len(still), dtype=still.dtype)

    def bridge_from(model: LinearModel, datum: Datum, cov: Array) -> tuple[TwoStepLaw, Array]:
        """A step from a mean of zero, and the mean that it leads to."""
        done = method.halves(model, GaussianState(still, Covariance(cov)), datum)
        return TwoStepLaw(
            Covariance(cov), done.system, done.gains, datum.observed
        ), done.means.following

    def riccati(model: LinearModel, datum: Datum) -> _Riccati:
        two_steps = bridge_from(model, datum, reference)[0]
        return _Riccati(
            two_steps.L, two_steps.gains.following.cov - reference, two_steps.own_information()
        )

    maps = over_time(riccati, idle=_Riccati(eye, zero, zero))
    covs = entering(_Riccati.then, _Riccati(zero, start.spread.cov - reference, zero), maps).C
    covs = (covs + reference[None]).at[0].set(start.spread.cov)

    def defect(model: LinearModel, datum: Datum, cov: Array, following: Array) -> Affine:
        two_steps = bridge_from(*lax.stop_gradient((model, datum, cov)))[0]
        return Affine(
            two_steps.L, still, two_steps.gains.following.cov - lax.stop_gradient(following)
        )

    # Composing maps loses digits after a vague start. One step of Newton's method restores them.
    maps = over_time(defect, covs, jnp.roll(covs, -1, 0), idle=Affine.identity(still))
    covs += entering(Affine.then, Affine.constant(still, zero), maps).C

    def affine(model: LinearModel, datum: Datum, cov: Array) -> tuple[Affine, Array, Array]:
        two_steps, following = bridge_from(model, datum, cov)
        F, _, Q = two_steps.system[:3]
        size = matvec(F**2, jnp.abs(diagonal(cov))) + diagonal(Q)
        return Affine(two_steps.L, following), two_steps.gains.following.cov, size

    maps, stepped, sizes = over_time(
        affine, covs, idle=(Affine.identity(still, False), zero, still)
    )
    flows, means, _ = entering(Affine.then, Affine(eye, start.mean), maps)
    states = GaussianState(means, Covariance(covs))
    if start.diffuse is not None:
        states = _with_diffuse(method, start.diffuse, states, flows, over_time)
    scale = root(diagonal(stepped[:-1]) + diagonal(reference)[None])
    # A variance that should be zero is rounding error on the terms that cancel in it.
    scale += roundoff(still) ** 0.25 * root(sizes[:-1] + diagonal(covs[:-1]))
    close = jnp.abs(stepped[:-1] - covs[1:]) <= 4 * roundoff(still) ** 0.5 * outer(scale, scale)
    return states, jnp.concatenate([jnp.ones(1, bool), close.all((1, 2))])


def _with_diffuse(
    method: GaussianMethod,
    start: Diffuse,
    states: GaussianState,
    flows: Array,
    over_time: OverTime,
) -> GaussianState:
    """Add the diffuse part to the law entering each step. `flows` are the products of the L.

    The first rows go in turn, as they do in the plain filter. Their order decides which of them
    the likelihood leaves out, and their rounding errors cancel only within one chain of rotations.
    """
    loadings = matmul(start.loadings, flows.mT)
    steps = len(flows)
    empty = Triangle.empty(len(start.loadings), flows.dtype)
    head = min(steps, _ROWS_IN_TURN * len(start.loadings))

    def given(model: LinearModel, datum: Datum, state: GaussianState, loadings: Array) -> tuple:
        fresh = start._replace(loadings=loadings, factor=empty)
        done = method.halves(model, state._replace(diffuse=fresh), datum)
        return done.rows, done.system.F, done.system.H, done.diffuse.factor

    def absorb(diffuse: Diffuse, step: tuple) -> tuple[Diffuse, Diffuse]:
        rows, F, H, live = step
        return choose(live, absorb_rows(diffuse, rows, F, H)[0], diffuse), diffuse

    *parts, factors = over_time(given, states, loadings)
    live = over_time(lambda *_: jnp.asarray(True), idle=False)
    last, early = sharding.scan(absorb, start, jax.tree.map(lambda a: a[:head], (*parts, live)))
    if head < steps:
        # The design's correction is made once: in the head, or not at all.
        last = last._replace(design=last.design.spent())
        own = jax.vmap(choose, (0, 0, None))(live, factors, empty)
        merged = entering(Triangle.merged, last.factor, jax.tree.map(lambda a: a[head:], own))
        late = jax.vmap(lambda factor: last._replace(factor=factor))(merged)
        early = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), early, late)
    return states._replace(diffuse=early._replace(loadings=loadings))


def backward_carries(
    method: GaussianMethod, last: Backward, carries: GaussianState, over_time: OverTime
) -> Backward:
    """The backward carry entering every step."""
    s = len(last.cov)

    def scanned(part: str, maps: tuple[Affine, ...], cov: Array) -> tuple[list[Array], Array]:
        """One part of every track, and the matrix that goes with the first."""
        ends = [getattr(track, part) for track in last.tracks]
        firsts = Affine.constant(ends[0], cov), *map(Affine.constant, ends[1:])
        pairs = zip(firsts, maps, strict=True)
        found = [entering(Affine.then, *pair, reverse=True) for pair in pairs]
        return [each.b for each in found], found[0].C

    def affines(A: Array, shifts: list[Array], C: Array) -> tuple[Affine, ...]:
        return tuple(Affine(A, b, None if i else C) for i, b in enumerate(shifts))

    def informing(model: LinearModel, datum: Datum, carry: GaussianState) -> tuple[Affine, ...]:
        two_steps, means = backward_terms(method.halves(model, carry, datum), last, datum)
        return affines(
            two_steps.L.T, [two_steps.own_score(m) for m in means], two_steps.own_information()
        )

    # Two scans are needed. The first gives the scores and the information. Only with those can each
    # step tell which form of the smoother keeps its digits, and the second applies that form.
    idle = tuple(Affine.identity(track.score, not i) for i, track in enumerate(last.tracks))
    maps = over_time(informing, carries, idle=idle)
    scores, informations = scanned("score", maps, last.information)
    peaks = lax.associative_scan(
        jnp.maximum, lax.stop_gradient(diagonal(informations)), reverse=True
    )

    def smoothing(
        model: LinearModel, datum: Datum, carry: GaussianState, scores: list, *later: Array
    ) -> Any:
        two_steps, means = backward_terms(method.halves(model, carry, datum), last, datum)
        tracks = tuple(BackwardMean(score, score) for score in scores)
        law, subtracted = two_steps.fraser_potter(
            means, Backward(tracks, later[0], later[1], last.cov)
        )
        G, cov = two_steps.regression()
        shifts = [(two_steps.mean(m) - matvec(G, m.following))[..., :s] for m in means]
        chained = affines(G[:s], shifts, cov[:s, :s])
        # The Fraser-Potter form needs nothing of the next smoothed law, so its map is a constant.
        direct = affines(jnp.zeros_like(G[:s]), [m[..., :s] for m in law.means], law.cov[:s, :s])
        return choose(method.prefers_rts | cancels(law, subtracted), chained, direct)

    maps = over_time(smoothing, carries, scores, informations, peaks, idle=idle)
    means, covs = scanned("mean", maps, last.cov)
    start = jax.vmap(lambda _: last.start)(peaks)
    return Backward(tuple(map(BackwardMean, scores, means)), informations, peaks, covs, start)
