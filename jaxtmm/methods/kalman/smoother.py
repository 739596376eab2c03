"""The backward step of the Gaussian smoothers.

With q = (s_n, y_n), X = Cov(q, s_{n+1} | y_{0:n}) and P' the predicted covariance of s_{n+1}:

    Fraser-Potter          mean + X r,                  cov - X N X'
    Rauch-Tung-Striebel    mean + G (smoothed - predicted),   G = X P'^-

The first subtracts nearly equal terms after a vague start. The second amplifies rounding when P'
is nearly singular. So the one not asked for steps in where that happens. They are Theorems 2.15
and 2.11 of F. Le Gland, "Introduction au filtrage en temps discret".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtmm.methods.kalman.recursion import (
    Covariance,
    Gains,
    Means,
    SequentialWhitener,
    noise_floor,
)
from jaxtmm.models.gaussian import System
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.least_squares import Solution
from jaxtmm.numerics.linalg import (
    choose,
    diagonal,
    matmul,
    matvec,
    mirrored,
    reciprocal,
    root,
    roundoff,
    sandwich,
)
from jaxtmm.runtime import sharding


class BackwardMean(NamedTuple):
    """The score r and the smoothed mean of s. Leading axes hold means that share a covariance."""

    score: Float[Array, "... s"]
    mean: Float[Array, "... s"]


class Backward(NamedTuple):
    """What later data say about s.

    Attributes:
        tracks: one for each mean that is being smoothed.
        information: N.
        peak: the largest that each diagonal entry of N has been, which sets its rounding error.
        cov: the smoothed covariance.
        start: the law of a diffuse start given all of y. The other fields are then given it.
        ended: whether the start had been folded in by this step, if the filter may have done so.
    """

    tracks: tuple[BackwardMean, ...]
    information: Float[Array, "s s"]
    peak: Float[Array, " s"]
    cov: Float[Array, "s s"]
    start: Solution | None = None
    ended: Bool[Array, ""] | None = None

    @classmethod
    def at_end(cls, means: tuple[Array, ...], cov: Array, start: Solution | None) -> "Backward":
        """After the last step, where nothing is left to learn beyond the prediction."""
        tracks = tuple(BackwardMean(jnp.zeros_like(mean), mean) for mean in means)
        return cls(tracks, jnp.zeros_like(cov), jnp.zeros(len(cov), cov.dtype), cov, start)


class Smoothed(NamedTuple):
    """Given all of y: the mean of q on each track, its covariance, and Cov(s_{n+1}, q)."""

    means: tuple[Float[Array, "... q"], ...]
    cov: Float[Array, "q q"]
    lag: Float[Array, "s q"]


class TwoStepLaw:
    """The joint law of q and s_{n+1} given y_{0:n}.

    With e the error of the predicted s_n, q is off by a e + b v, and s_{n+1} by L e + w - K v.
    If the channels have independent noises, y_n is left out of q until `with_observation`.
    """

    def __init__(self, spread: Covariance, system: System, gains: Gains, observed: Array) -> None:
        self.P = mirrored(spread.cov)
        self.system = system
        self.gains = gains
        H = system.H
        R = system.R
        K = gains.correction.gain
        self.whitener = gains.correction.whitener
        self.observed = observed
        s = len(K)
        self.independent = isinstance(self.whitener, SequentialWhitener)
        self.K, self.L = gains.ahead(system)
        self.a = jnp.eye(s, dtype=H.dtype) - matmul(K, H)
        self.b = -K
        self.cov = mirrored(gains.correction.filtered.cov)
        self.cross = matmul(self.cov, system.F.T)
        if self.independent:
            return
        eye = jnp.eye(len(R), dtype=H.dtype)
        self.of_y = jnp.where(observed[:, None], eye, matmul(H, K) + self.whitener.gain(R))
        self.a = jnp.concatenate([self.a, matmul(eye - self.of_y, H)])
        self.b = jnp.concatenate([self.b, eye - self.of_y])
        aP, bR = matmul(self.a, self.P), matmul(self.b, R)
        # The filter has the rows for s_n already, and without S it has most of their cross term.
        below = matmul(aP[s:], self.a.T) + matmul(bR[s:], self.b.T)
        self.cov = mirrored(jnp.concatenate([jnp.pad(self.cov, ((0, 0), (0, len(R)))), below]))
        first = s if system.S is None else 0
        rest = matmul(aP[first:], self.L.T) - matmul(bR[first:], self.K.T)
        if system.S is None:
            self.cross = jnp.concatenate([self.cross, rest])
        else:
            self.cross = rest + matmul(self.b, system.S.T)

    def mean(self, means: Means) -> Float[Array, "... q"]:
        """That of q given y_{0:n}."""
        if self.independent:
            return means.filtered
        y = means.expected + matvec(self.of_y, means.error)
        return jnp.concatenate([means.filtered, y], axis=-1)

    def _weighted(self) -> tuple[Float[Array, "s y"], Float[Array, "s y"]]:
        """The loadings of the successive errors on s_n, with and without their precisions."""
        loadings = self.whitener.successive(self.system.H.T)
        return loadings * self.whitener.channels.precision[None], loadings

    def own_score(self, means: Means) -> Float[Array, "... s"]:
        """H' V^- e. The score of s_n is this plus L' r."""
        return matvec(self._weighted()[0], self.whitener.successive(means.error))

    def own_information(self) -> Float[Array, "s s"]:
        """H' V^- H. The information on s_n is this plus L' N L."""
        weighted, loadings = self._weighted()
        return matmul(weighted, loadings.T)

    def fraser_potter(self, means: tuple[Means, ...], back: Backward) -> tuple[Smoothed, Array]:
        """The smoothed law, and the size of the terms subtracted from each variance."""
        pulled = matmul(mirrored(back.information), self.cross.T)
        pairs = zip(means, back.tracks, strict=True)
        law = Smoothed(
            tuple(self.mean(m) + matvec(self.cross, track.score) for m, track in pairs),
            mirrored(self.cov - matmul(self.cross, pulled)),
            self.cross.T - matmul(mirrored(self.gains.following.cov), pulled),
        )
        return law, matvec(jnp.abs(self.cross), root(back.peak)) ** 2

    def regression(self) -> tuple[Float[Array, "q s"], Float[Array, "q q"]]:
        """The coefficients G of q on s_{n+1}, and the covariance of q given s_{n+1}."""
        F, _, Q, _, _, R, S = self.system
        scale = matvec(self.L**2, diagonal(self.P)) + matvec(self.K**2, diagonal(R)) + diagonal(Q)
        scale += roundoff(Q) ** 0.5 * matvec(F**2, diagonal(self.P))
        floor = noise_floor(Q) if S is None else None
        G = whiten(mirrored(self.gains.following.cov), scale=scale, floor=floor).gain(self.cross)
        b = self.b + matmul(G, self.K)
        bR = b * diagonal(R)[None] if self.independent else matmul(b, R)
        cov = sandwich(self.a - matmul(G, self.L), self.P) + sandwich(G, Q) + matmul(bR, b.T)
        if S is not None:
            mixed = matmul(matmul(G, S), b.T)
            cov -= mixed + mixed.T
        return G, mirrored(cov)

    def with_observation(self, law: Smoothed, means: tuple[Means, ...]) -> Smoothed:
        """The law of (s_n, y_n), given that of q."""
        if not self.independent:
            return law
        H = jnp.where(self.observed[:, None], 0, self.system.H)
        lift = jnp.concatenate([jnp.eye(len(self.P), dtype=H.dtype), H])
        noise = jnp.pad(jnp.where(self.observed, 0, diagonal(self.system.R)), (len(self.P), 0))

        def lifted(mean: Array, m: Means) -> Array:
            y = m.expected + m.error + matvec(H, mean - m.filtered)
            y += matvec(matmul(H, self.gains.correction.gain), m.error)
            return jnp.concatenate([mean, y], axis=-1)

        cov = mirrored(sandwich(lift, law.cov)) + jnp.diag(noise)
        return Smoothed(tuple(map(lifted, law.means, means)), cov, matmul(law.lag, lift.T))


def cancels(law: Smoothed, subtracted: Array) -> Bool[Array, ""]:
    """Whether the Fraser-Potter variances have lost a fifth of their digits or more."""
    return (diagonal(law.cov) < jnp.finfo(law.cov.dtype).eps ** 0.2 * subtracted).any()


def keeps_digits(two_steps: TwoStepLaw, back: Backward) -> Bool[Array, ""]:
    """Whether rounding in the predicted covariance is small beside what later data resolve.

    An error E in that covariance moves the smoothed law by about E N, in relative terms.
    """
    predicted = diagonal(two_steps.gains.following.cov)
    effect = jnp.finfo(predicted.dtype).eps * predicted * jnp.abs(diagonal(back.information))
    return ~(effect > 0.01).any()


def smooth_step(
    two_steps: TwoStepLaw, means: tuple[Means, ...], back: Backward, prefer_rts: bool
) -> tuple[Backward, Smoothed]:
    """The backward carry for step n - 1, and the law of (s_n, y_n), from each track's `Means`."""
    first, subtracted = two_steps.fraser_potter(means, back)
    s = len(two_steps.P)
    wanted = prefer_rts | cancels(first, subtracted)

    def with_rts() -> Smoothed:
        G, cov = two_steps.regression()
        lag = matmul(mirrored(back.cov), G.T)
        pairs = zip(means, back.tracks, strict=True)
        moved = tuple(two_steps.mean(m) + matvec(G, track.mean - m.following) for m, track in pairs)
        second = Smoothed(moved, mirrored(cov + matmul(G, lag)), lag)
        # It is taken if it is within the first form's worst relative rounding error.
        prior = diagonal(two_steps.cov)
        worst = (subtracted * reciprocal(prior, prior > 0)).max()
        allowed = 16 * roundoff(lag) * (subtracted + (1 + worst) * jnp.abs(prior))
        agree = (jnp.abs(diagonal(first.cov) - diagonal(second.cov)) <= allowed).all()
        return choose(agree, second, first)

    law = first
    if s:  # a regression has no state, and so nothing to regress on
        law = with_rts() if prefer_rts else sharding.cond(wanted, with_rts, lambda: first)
    tracks = tuple(
        BackwardMean(matvec(two_steps.L.T, track.score) + two_steps.own_score(m), mean[..., :s])
        for track, m, mean in zip(back.tracks, means, law.means, strict=True)
    )
    information = mirrored(
        sandwich(two_steps.L.T, mirrored(back.information)) + two_steps.own_information()
    )
    peak = jnp.maximum(back.peak, lax.stop_gradient(diagonal(information)))
    earlier = Backward(tracks, information, peak, law.cov[:s, :s], back.start, back.ended)
    return earlier, two_steps.with_observation(law, means)
