"""The Kalman recursion, which serves classical, pairwise and triplet models alike.

It is the pairwise Kalman filter, Proposition 1 of W. Pieczynski and F. Desbouvries, "Kalman
filtering using pairwise Gaussian models", ICASSP 2003. Each model is first put in the form

    s' = F s + f + w,     y = H s + h + v,     Cov w = Q,  Cov v = R,  Cov(w, v) = S

where a prime marks the next step. s is x in a classical model. A pairwise model adds an
observation to s, and a triplet its second hidden process too (Desbouvries and Pieczynski, C. R.
Acad. Sci. Paris I 336, 2003, equation 11). If s has mean m and covariance P before y is seen:

                                                                      in the paper
    1  e  = y - H m - h                                               (22)
    2  V  = H P Hᵀ + R                      p(y | past) = N(e; 0, V)  (23)
    3  K  = P Hᵀ V⁻¹                                                  (24)
    4  m⁺ = m + K e                                                   (25)
    5  P⁺ = (I - K H) P (I - K H)ᵀ + K R Kᵀ                           (26)
    6  m' = F m⁺ + f + S V⁻¹ e                                        (20)
    7  P' = L P Lᵀ + Q - J Sᵀ - S Jᵀ + J R Jᵀ                         (21)
       with J = F K + S V⁻¹ and L = F - J H. If S = 0 this is F P⁺ Fᵀ + Q.

m⁺ and P⁺ are the filtered moments. The paper's (20) and (21) invert R, and its (26) subtracts
nearly equal terms. The forms here give the same values, but allow a singular R and keep their
digits. V⁻¹ is taken over the observed channels, one at a time, and skips any that is certain.

Lines 2, 3, 5 and 7 see the data only through its gaps. They are the covariance half of a step,
`gains`, which a batch can share. Lines 1, 4 and 6 are the mean half, `advance`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtmm.models.gaussian import System
from jaxtmm.numerics.gaussian import Channels, drop_residue, update_cov, whiten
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
    sound: ArrayLike = True


class Gains(NamedTuple):
    """The covariance half of a step: its correction, S V^-, and the spread of s_{n+1}."""

    correction: Correction
    noise_gain: Float[Array, "s y"] | None
    following: Spread

    def ahead(self, system: System) -> tuple[Float[Array, "s y"], Float[Array, "s s"]]:
        """J and L."""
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
    """Lines 2, 3 and 5.

    Line 5 is Joseph's form, which holds for any gain. `impose` is given the optimal one, and
    returns the one to use. With `onto` = E, the gain and the filtered covariance are those of E s
    alone.
    """
    P, floor = mirrored(spread.cov), noise_floor(R)
    cross = matmul(H, P).T
    V = mirrored(matmul(H, cross) + R)
    size = _size(H, P) + diagonal(R)
    whitener = whiten(V, observed, scale=size, floor=floor)
    K = whitener.gain(cross if onto is None else matmul(onto, cross))
    K = K if impose is None else impose(K)
    # A variance below the rounding error of its own terms is noise, however it came out.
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
    """Line 7, which completes the covariance half of a step."""
    (F, _, Q, _, _, R, S), filtered = system, correction.filtered
    if S is None:
        noise_gain, cov = None, sandwich(F, filtered.cov) + Q
        scale = _size(F, filtered.cov)
    else:
        noise_gain = correction.whitener.gain(S)
        J, L = Gains(correction, noise_gain, spread).ahead(system)
        cov = sandwich(L, mirrored(spread.cov)) + Q - matmul(J, S.T) - matmul(S - matmul(J, R), J.T)
        scale = _size(L, spread.cov) + diagonal(Q) + roundoff(Q) ** 0.5 * _size(F, spread.cov)
    following = drop_residue(mirrored(cov), scale, correction.noise_free)
    return Gains(correction, noise_gain, Spread(following))


class Means(NamedTuple):
    """The mean half of a step. `error` is the innovation, with 0 in the missing channels."""

    expected: Float[Array, " y"]
    error: Float[Array, " y"]
    filtered: Float[Array, " s"]
    following: Float[Array, " s"]


def advance(m: Array, system: System, gains: Gains, y: Array, observed: Array) -> Means:
    """The mean half of a step: lines 1, 4 and 6."""
    (F, f, _, H, h, _, _), K = system, gains.correction.gain
    expected = matvec(H, m) + h
    e = jnp.where(observed, y - expected, 0)
    filtered = m + matvec(K, e)
    following = matvec(F, filtered) + f
    if gains.noise_gain is not None:
        following += matvec(gains.noise_gain, e)
    return Means(expected, e, filtered, following)


class Surprise(NamedTuple):
    """The innovation as independent errors, each of one channel given the channels before it.

    `size` is that of the terms in each. It says how far rounding may move a certain channel.
    """

    errors: Float[Array, " y"]
    size: Float[Array, " y"]
    law: Channels

    @classmethod
    def of(cls, e: Array, m: Array, H: Array, y: Array, correction: Correction) -> "Surprise":
        V = correction.whitener
        size = V.bound(jnp.abs(y) + matvec(jnp.abs(H), jnp.abs(m)))
        return cls(V.successive(e), size, V.channels)

    @property
    def log_density(self) -> Float[Array, ""]:
        """log N(e; 0, V), the step's log-likelihood."""
        return self.law.log_density(self.errors, self.size)

    @property
    def standardised(self) -> Float[Array, " y"]:
        return self.law.standardise(self.errors)
