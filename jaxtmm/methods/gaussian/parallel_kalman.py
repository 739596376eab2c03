"""The Kalman filter and smoother as associative scans.

Around a reference covariance, a step maps an excess D to C + A D (I + J D)^-1 A', and such maps
compose. Once the covariances are known, means and backward quantities follow affine maps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtmm.methods.base import Datum
from jaxtmm.methods.gaussian.conditioning import Belief, Spread, noise_floor
from jaxtmm.methods.gaussian.method import GaussianMethod
from jaxtmm.methods.gaussian.smoothing import Backward, cancels
from jaxtmm.numerics.affine import Affine, entering
from jaxtmm.numerics.small import (
    choose,
    diagonal,
    fold,
    matmul,
    matvec,
    outer,
    root,
    roundoff,
    sandwich,
    solve,
    symmetric,
)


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


def _reference(start: Spread, over_time: Any) -> Float[Array, "s s"]:
    """Zero, unless a channel is noise-free: then variances that keep its information finite."""

    def sizes(model: Any, datum: Datum) -> tuple[Array, Array, Array]:
        system = model.system(datum.input)
        return system.F**2, diagonal(system.Q), (noise_floor(system.R) == 0).any()

    reach, noise, noise_free = over_time(sizes)
    reach = reach.mean(0)
    variances = fold(len(reach), lambda _, v: jnp.where(v > 0, v, matvec(reach, v)), noise.mean(0))
    variances = jnp.where(variances > 0, variances, diagonal(start.cov))
    return jax.lax.stop_gradient(jnp.diag(jnp.where(noise_free.any(), variances, 0)))


def forward_carries(
    method: GaussianMethod, start: Belief, over_time: Any
) -> tuple[Belief, Bool[Array, " T"]]:
    """The predicted law at every step, and whether one sequential step reproduces each."""
    reference, still = _reference(start.spread, over_time), jnp.zeros_like(start.mean)
    zero, eye = jnp.zeros_like(reference), jnp.eye(len(still), dtype=still.dtype)

    def riccati(model: Any, datum: Datum) -> _Riccati:
        link = method.link(model, Belief(still, Spread(reference)), datum)
        information: Any = link.information_map().C
        return _Riccati(link.L, link.gains.following.cov - reference, information)

    maps = over_time(riccati, idle=_Riccati(eye, zero, zero))
    covs = entering(_Riccati.then, _Riccati(zero, start.spread.cov - reference, zero), maps).C
    covs = (covs + reference[None]).at[0].set(start.spread.cov)

    def defect(model: Any, datum: Datum, cov: Array, following: Array) -> Affine:
        link = method.link(*lax.stop_gradient((model, Belief(still, Spread(cov)), datum)))
        return Affine(link.L, still, link.gains.following.cov - lax.stop_gradient(following))

    # Composing maps loses digits after a vague start. One step of Newton's method restores them.
    maps = over_time(defect, covs, jnp.roll(covs, -1, 0), idle=Affine.identity(still))
    covs += entering(Affine.then, Affine.constant(still, zero), maps).C

    def affine(model: Any, datum: Datum, cov: Array) -> tuple[Affine, Array, Array]:
        link = method.link(model, Belief(still, Spread(cov)), datum)
        F, _, Q = link.system[:3]
        size = matvec(F**2, jnp.abs(diagonal(cov))) + diagonal(Q)
        return Affine(link.L, link.means.following), link.gains.following.cov, size

    maps, stepped, sizes = over_time(
        affine, covs, idle=(Affine.identity(still, False), zero, still)
    )
    means = entering(Affine.then, Affine.constant(start.mean), maps).b
    scale = root(diagonal(stepped[:-1]) + diagonal(reference)[None])
    # A variance that should be zero is rounding error on the terms that cancel in it.
    scale += roundoff(still) ** 0.25 * root(sizes[:-1] + diagonal(covs[:-1]))
    close = jnp.abs(stepped[:-1] - covs[1:]) <= 4 * roundoff(still) ** 0.5 * outer(scale, scale)
    return Belief(means, Spread(covs)), jnp.concatenate([jnp.ones(1, bool), close.all((1, 2))])


def backward_carries(
    method: GaussianMethod, last: Backward, carries: Belief, over_time: Any
) -> Backward:
    """The backward carry entering every step."""
    idle, s = Affine.identity(last.score), len(last.score)
    maps = over_time(lambda m, d, c: method.link(m, c, d).information_map(), carries, idle=idle)
    _, scores, informations = entering(
        Affine.then, Affine.constant(last.score, last.information), maps, reverse=True
    )

    peaks = lax.associative_scan(
        jnp.maximum, lax.stop_gradient(diagonal(informations)), reverse=True
    )

    def smoothing(model: Any, datum: Datum, carry: Belief, *later: Array) -> Affine:
        link = method.link(model, carry, datum)
        law, subtracted = link.fraser_potter(*later)
        G, mean, cov = link.regression()[0]
        assert cov is not None
        chained = Affine(G[:s], (mean - matvec(G, link.means.following))[:s], cov[:s, :s])
        wanted = (method.smoother == "rts") | cancels(law, subtracted)
        return choose(wanted, chained, Affine.constant(law.mean[:s], law.cov[:s, :s]))

    maps = over_time(smoothing, carries, scores, informations, peaks, idle=idle)
    end = Affine.constant(last.smoothed.mean, last.smoothed.spread.cov)
    _, means, covs = entering(Affine.then, end, maps, reverse=True)
    return Backward(scores, informations, peaks, Belief(means, Spread(covs)))
