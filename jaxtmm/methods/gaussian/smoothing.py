"""The backward step of the Gaussian smoothers.

With q = (s_n, y_n), X = Cov(q, s_{n+1} | y_{0:n}) and P' the predicted covariance of s_{n+1}:

    Fraser-Potter          mean + X r,                  cov - X N X'
    Rauch-Tung-Striebel    mean + G (smoothed - predicted),   G = X P'^-

The first subtracts nearly equal terms after a vague start. The second amplifies rounding when P'
is nearly singular. So the one not asked for steps in where that happens.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtmm.methods.gaussian.conditioning import Belief, Gains, Means, Spread, gain_on, noise_floor
from jaxtmm.models.gaussian import System
from jaxtmm.numerics.affine import Affine
from jaxtmm.numerics.diffuse import Diffuse
from jaxtmm.numerics.small import (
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


class Backward(NamedTuple):
    """What later data say about s: the score r and information N, and the smoothed law.

    `peak` is the largest that each diagonal entry of N has been, which sets its rounding error.
    """

    score: Float[Array, " s"]
    information: Float[Array, "s s"]
    peak: Float[Array, " s"]
    smoothed: Belief

    @classmethod
    def at_end(cls, predicted: Belief) -> "Backward":
        """After the last step, where nothing is left to learn."""
        mean, spread = predicted
        return cls(
            jnp.zeros_like(mean),
            jnp.zeros_like(spread.cov),
            jnp.zeros_like(mean),
            Belief(mean, spread._replace(root=None)),
        )


class Smoothed(NamedTuple):
    """The law of q given all of y, and Cov(s_{n+1}, q)."""

    mean: Float[Array, " q"]
    cov: Float[Array, "q q"]
    lag: Float[Array, "s q"]


class Link:
    """The joint law of q and s_{n+1} given y_{0:n}.

    With e the error of the predicted s_n, q is off by a e + b v, and s_{n+1} by L e + w - K v.
    """

    def __init__(
        self, spread: Spread, system: System, gains: Gains, means: Means, observed: Array
    ) -> None:
        self.P, self.system, self.gains, self.means = mirrored(spread.cov), system, gains, means
        H, R, K = system.H, system.R, gains.correction.gain
        eye_s, eye_y = (jnp.eye(n, dtype=H.dtype) for n in K.shape)
        of_y = jnp.where(observed[:, None], eye_y, matmul(H, K) + gains.correction.whitener.gain(R))
        self.a = jnp.concatenate([eye_s - matmul(K, H), matmul(eye_y - of_y, H)])
        self.b = jnp.concatenate([-K, eye_y - of_y])
        self.K, self.L = gains.ahead(system)
        self.mean = jnp.concatenate([means.filtered, means.expected + matvec(of_y, means.error)])
        aP, bR = matmul(self.a, self.P), matmul(self.b, R)
        # The filter has the rows for s_n already, and without S it has most of their cross term.
        s, filtered = len(K), mirrored(gains.correction.filtered.cov)
        below = matmul(aP[s:], self.a.T) + matmul(bR[s:], self.b.T)
        self.cov = mirrored(jnp.concatenate([jnp.pad(filtered, ((0, 0), (0, len(R)))), below]))
        first = s if system.S is None else 0
        rest = matmul(aP[first:], self.L.T) - matmul(bR[first:], self.K.T)
        if system.S is None:
            self.cross = jnp.concatenate([matmul(filtered, system.F.T), rest])
        else:
            self.cross = rest + matmul(self.b, system.S.T)

    def information_map(self) -> Affine:
        """From (r, N) of s_{n+1} to those of s_n."""
        H = self.system.H
        weighted = matmul(H.T, self.gains.correction.whitener.inverse())
        return Affine(self.L.T, matvec(weighted, self.means.error), matmul(weighted, H))

    def fraser_potter(
        self, score: Array, information: Array, peak: Array
    ) -> tuple[Smoothed, Array]:
        """The smoothed law, and the size of the terms subtracted from each variance."""
        pulled = matmul(mirrored(information), self.cross.T)
        law = Smoothed(
            self.mean + matvec(self.cross, score),
            mirrored(self.cov - matmul(self.cross, pulled)),
            self.cross.T - matmul(mirrored(self.gains.following.cov), pulled),
        )
        return law, matvec(jnp.abs(self.cross), root(peak)) ** 2

    def regression(self) -> tuple[Affine, Diffuse | None]:
        """The law of q given s_{n+1} less its prediction, and the rest of its infinite part."""
        F, _, Q, H, _, R, S = self.system
        following, left = self.gains.following, self.gains.correction.filtered.diffuse
        diffuse = None
        if left is not None and following.diffuse is not None:
            stacked = jnp.concatenate([left.factor, left.through(H).factor])
            diffuse = Diffuse(stacked, left.present), following.diffuse
        scale = matvec(self.L**2, diagonal(self.P)) + matvec(self.K**2, diagonal(R)) + diagonal(Q)
        scale += roundoff(Q) ** 0.5 * matvec(F**2, diagonal(self.P))
        every = jnp.ones(len(F), bool)
        floor = noise_floor(Q) if S is None else None
        _, G, left = gain_on(self.cross, mirrored(following.cov), every, scale, floor, diffuse)
        b = self.b + matmul(G, self.K)
        cov = sandwich(self.a - matmul(G, self.L), self.P) + sandwich(G, Q) + sandwich(b, R)
        if S is not None:
            mixed = matmul(matmul(G, S), b.T)
            cov -= mixed + mixed.T
        return Affine(G, self.mean, mirrored(cov)), left


def cancels(law: Smoothed, subtracted: Array) -> Bool[Array, ""]:
    """Whether the Fraser-Potter variances have lost a fifth of their digits or more."""
    return (diagonal(law.cov) < jnp.finfo(law.cov.dtype).eps ** 0.2 * subtracted).any()


def keeps_digits(link: Link, back: Backward) -> Bool[Array, ""]:
    """Whether rounding in the predicted covariance is small beside what later data resolve."""
    predicted = diagonal(link.gains.following.cov)
    return ~(jnp.finfo(predicted.dtype).eps * predicted * back.peak > 0.01).any()


def smooth_step(
    link: Link, back: Backward, prefer_rts: bool
) -> tuple[Backward, Smoothed, Diffuse | None]:
    """The backward carry for step n - 1, the law of q, and its infinite part."""
    first, subtracted = link.fraser_potter(back.score, back.information, back.peak)
    later, s = back.smoothed, len(back.score)
    wanted = prefer_rts | cancels(first, subtracted)

    unknown, ahead = later.spread.diffuse, link.gains.following.diffuse

    def with_rts() -> tuple[Smoothed, Diffuse | None]:
        (G, mean, cov), left = link.regression()
        assert cov is not None
        lag = matmul(mirrored(later.spread.cov), G.T)
        mean += matvec(G, later.mean - link.means.following)
        second = Smoothed(mean, mirrored(cov + matmul(G, lag)), lag)
        # It is taken if it is within the first form's worst relative rounding error.
        prior = diagonal(link.cov)
        worst = (subtracted * reciprocal(prior, prior > 0)).max()
        allowed = 16 * roundoff(lag) * (subtracted + (1 + worst) * jnp.abs(prior))
        use_second = wanted & (jnp.abs(diagonal(first.cov) - diagonal(second.cov)) <= allowed).all()
        if left is not None and unknown is not None and ahead is not None:
            use_second |= (ahead.factor != 0).any()
            left = Diffuse.of(left.factor + unknown.through(G).factor)
        return choose(use_second, second, first), left

    if prefer_rts:
        law, left = with_rts()
    else:
        # Only the second form can take an infinite part. If s_n has none, nor has any later state.
        now = link.gains.correction.filtered.diffuse
        needed = wanted if now is None else wanted | now.present
        nothing = None if unknown is None else unknown.resized(len(link.mean))
        law, left = lax.cond(needed, with_rts, lambda: (first, nothing))
    earlier = Affine.constant(back.score, mirrored(back.information)).then(link.information_map())
    smoothed = Belief(
        law.mean[:s], Spread(law.cov[:s, :s], None if left is None else left.resized(s))
    )
    assert earlier.C is not None
    peak = jnp.maximum(back.peak, lax.stop_gradient(diagonal(earlier.C)))
    return Backward(earlier.b, mirrored(earlier.C), peak, smoothed), law, left
