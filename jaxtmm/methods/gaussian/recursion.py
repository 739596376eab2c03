"""The Kalman recursion, for a model in classical form.

It has two halves. `gains` advances the covariance, and sees the data only through its gaps.
`advance` then moves the mean. In the notation of `System`, with P the covariance of s_n given
y_{0:n-1} and V = H P H' + R, the gain is K = P H' V^- and that of the next state is F K + S V^-.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtmm.models.gaussian import System
from jaxtmm.numerics.gaussian import drop_residue, update_cov, whiten
from jaxtmm.numerics.small import (
    diagonal,
    fold,
    matmul,
    matvec,
    mirrored,
    reciprocal,
    roundoff,
    sandwich,
    traced_once,
)


class Spread(NamedTuple):
    """A covariance, with its square root if that is kept."""

    cov: Float[Array, "s s"]
    root: Float[Array, "s s"] | None = None


class Correction(NamedTuple):
    """What an observation does to the covariance of s_n.

    Attributes:
        whitener: factors V over the observed channels; a `Whitener`, or a `Cascade`.
        gain: K.
        innovation_cov: V, over all channels.
        filtered: the spread of s_n given y_{0:n}.
        noise_free: whether some combination of channels has no noise of its own.
        sound: False if rounding has eaten the variance of some channel.
    """

    whitener: Any
    gain: Float[Array, "s y"]
    innovation_cov: Float[Array, "y y"]
    filtered: Spread
    noise_free: Bool[Array, ""]
    sound: Any = True


class Gains(NamedTuple):
    """The covariance half of a step: its correction, S V^-, and the spread of s_{n+1}."""

    correction: Correction
    noise_gain: Float[Array, "s y"] | None
    following: Spread

    def ahead(self, system: System) -> tuple[Float[Array, "s y"], Float[Array, "s s"]]:
        """The gain G of s_{n+1} on the innovation, and F - G H."""
        gain = matmul(system.F, self.correction.gain)
        gain = gain if self.noise_gain is None else gain + self.noise_gain
        return gain, system.F - matmul(gain, system.H)


def _size(matrix: Array, cov: Array) -> Array:
    """The size of the terms in the diagonal of A P A'."""
    return matvec(matrix * matrix, diagonal(cov))


def noise_floor(R: Float[Array, "y y"]) -> Float[Array, " y"]:
    """Each channel's noise variance given the noises before it; it bounds its pivot in V."""
    precision = whiten(R).precision
    return reciprocal(precision, precision > 0)


def noise_reach(F2: Float[Array, "s s"], noise: Float[Array, " s"]) -> Float[Array, " s"]:
    """A variance natural to each state: that of its own noise, or else of the first to reach it.

    `F2` holds the squares of the entries of F. A state that no noise reaches gets zero.
    """
    return fold(len(noise) - 1, lambda _, v: jnp.where(v > 0, v, matvec(F2, v)), noise)


def correct(
    spread: Spread,
    H: Array,
    R: Array,
    observed: Array,
    impose: Callable[[Array], Array] | None = None,
    onto: Float[Array, "k s"] | None = None,
) -> Correction:
    """Condition the covariance on the observed channels, in Joseph's form.

    That form holds for any gain. `impose` is given the optimal one, and returns the one to use.
    With `onto` = E, the gain and the filtered covariance are those of E s alone.
    """
    P, floor = mirrored(spread.cov), noise_floor(R)
    cross = matmul(H, P).T
    V = mirrored(matmul(H, cross) + R)
    size = _size(H, P) + diagonal(R)
    whitener = whiten(V, observed, scale=size, floor=floor)
    K = whitener.gain(cross if onto is None else matmul(onto, cross))
    K = K if impose is None else impose(K)
    sound = (whitener.precision * size * roundoff(P) <= 1).all()
    noise_free = (floor == 0).any()
    # Known variables are made exactly known, lest a noise-free channel mistake rounding for news.
    # In this form a variance that should be zero is of the order of the rounding error squared.
    scale = roundoff(P) ** 0.5 * (diagonal(P) if onto is None else _size(onto, P)) + _size(K, R)
    filtered = drop_residue(update_cov(P, K, H, R, onto), scale, noise_free)
    return Correction(whitener, K, V, Spread(filtered), noise_free, sound)


@traced_once
def gains(spread: Spread, system: System, observed: Bool[Array, " y"]) -> Gains:
    """The covariance half of a step."""
    return propagate(spread, system, correct(spread, system.H, system.R, observed))


def propagate(spread: Spread, system: System, correction: Correction) -> Gains:
    """The covariance half of a step, given its correction."""
    (F, _, Q, _, _, R, S), filtered = system, correction.filtered
    if S is None:
        noise_gain, cov = None, sandwich(F, filtered.cov) + Q
        scale = _size(F, filtered.cov)
    else:
        noise_gain = correction.whitener.gain(S)
        G, L = Gains(correction, noise_gain, spread).ahead(system)
        cov = sandwich(L, mirrored(spread.cov)) + Q - matmul(G, S.T) - matmul(S - matmul(G, R), G.T)
        scale = _size(L, spread.cov) + diagonal(Q) + roundoff(Q) ** 0.5 * _size(F, spread.cov)
    following = drop_residue(mirrored(cov), scale, correction.noise_free)
    return Gains(correction, noise_gain, Spread(following))


class Means(NamedTuple):
    """The mean half of a step. `error` is the innovation, with 0 in the missing channels."""

    expected: Float[Array, " y"]
    error: Float[Array, " y"]
    filtered: Float[Array, " s"]
    following: Float[Array, " s"]


def advance(mean: Array, system: System, gains: Gains, y: Array, observed: Array) -> Means:
    """The mean half of a step."""
    expected = matvec(system.H, mean) + system.h
    error = jnp.where(observed, y - expected, 0)
    filtered = mean + matvec(gains.correction.gain, error)
    following = matvec(system.F, filtered) + system.f
    if gains.noise_gain is not None:
        following += matvec(gains.noise_gain, error)
    return Means(expected, error, filtered, following)
