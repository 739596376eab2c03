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

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtmm.methods.base import KnownEntries
from jaxtmm.models.gaussian import System
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics.gaussian import Channels, Whitener, cholesky, drop_residue, update_cov, whiten
from jaxtmm.numerics.linalg import (
    choose_lazily,
    diagonal,
    flush,
    fold,
    matmul,
    matvec,
    mirrored,
    outer,
    reciprocal,
    root,
    roundoff,
    sandwich,
    traced_once,
)
from jaxtmm.runtime import sharding


class Covariance(NamedTuple):
    """A covariance, with its square root if that is kept."""

    cov: Float[Array, "s s"]
    root: Float[Array, "s s"] | None = None


class Correction(NamedTuple):
    """What an observation does to the covariance of s_n.

    Attributes:
        whitener: factors V over the observed channels; a `Whitener`, or a `SequentialWhitener`.
        gain: K.
        innovation_cov: V, over all channels.
        filtered: the spread of s_n given y_{0:n}.
        noise_free: whether some combination of channels has no noise of its own.
        sound: False if rounding has eaten the variance of some channel.
    """

    whitener: Any
    gain: Float[Array, "s y"]
    innovation_cov: Float[Array, "y y"]
    filtered: Covariance
    noise_free: Bool[Array, ""]
    sound: ArrayLike = True


class Gains(NamedTuple):
    """The covariance half of a step: its correction, S V^-, and the spread of s_{n+1}."""

    correction: Correction
    noise_gain: Float[Array, "s y"] | None
    following: Covariance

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

    def spread(_: int | Array, v: Array) -> Array:
        return choose_lazily((v > 0).all(), v, jnp.where(v > 0, v, matvec(F2, v)))

    return fold(len(noise) - 1, spread, noise)


def correct(
    spread: Covariance,
    H: Array,
    R: Array,
    observed: Array,
    onto: Float[Array, "k s"] | None = None,
) -> Correction:
    """Lines 2, 3 and 5.

    Line 5 is Joseph's form. With `onto` = E, the gain and the filtered covariance are those of E s
    alone.
    """
    P = mirrored(spread.cov)
    floor = noise_floor(R)
    cross = matmul(H, P).T
    V = mirrored(matmul(H, cross) + R)
    size = _size(H, P) + diagonal(R)
    whitener = whiten(V, observed, scale=size, floor=floor)
    K = whitener.gain(cross if onto is None else matmul(onto, cross))
    # A variance below the rounding error of its own terms is noise, however it came out.
    sound = (whitener.precision * size * roundoff(P) <= 1).all()
    noise_free = (floor == 0).any()
    # Known variables are made exactly known, lest a noise-free channel mistake rounding for news.
    # In this form a variance that should be zero is of the order of the rounding error squared.
    scale = roundoff(P) ** 0.5 * (diagonal(P) if onto is None else _size(onto, P)) + _size(K, R)
    filtered = drop_residue(update_cov(P, K, H, R, onto), scale, noise_free)
    return Correction(whitener, K, V, Covariance(filtered), noise_free, sound)


@traced_once
def gains(spread: Covariance, system: System, observed: Bool[Array, " y"]) -> Gains:
    """The covariance half of a step."""
    return propagate(spread, system, correct(spread, system.H, system.R, observed))


def propagate(spread: Covariance, system: System, correction: Correction) -> Gains:
    """Line 7, which completes the covariance half of a step."""
    F, _, Q, _, _, R, S = system
    filtered = correction.filtered
    if S is None:
        noise_gain = None
        cov = sandwich(F, filtered.cov) + Q
        scale = _size(F, filtered.cov)
    else:
        noise_gain = correction.whitener.gain(S)
        J, L = Gains(correction, noise_gain, spread).ahead(system)
        cov = sandwich(L, mirrored(spread.cov)) + Q - matmul(J, S.T) - matmul(S - matmul(J, R), J.T)
        scale = _size(L, spread.cov) + diagonal(Q) + roundoff(Q) ** 0.5 * _size(F, spread.cov)
    following = drop_residue(mirrored(cov), scale, correction.noise_free)
    return Gains(correction, noise_gain, Covariance(following))


class Means(NamedTuple):
    """The mean half of a step. `error` is the innovation, with 0 in the missing channels."""

    expected: Float[Array, " y"]
    error: Float[Array, " y"]
    filtered: Float[Array, " s"]
    following: Float[Array, " s"]


def advance(m: Array, system: System, gains: Gains, y: Array, observed: Array) -> Means:
    """The mean half of a step: lines 1, 4 and 6."""
    F, f, _, H, h, _, _ = system
    K = gains.correction.gain
    expected = matvec(H, m) + h
    e = jnp.where(observed, y - expected, 0)
    filtered = m + matvec(K, e)
    following = matvec(F, filtered) + f
    if gains.noise_gain is not None:
        following += matvec(gains.noise_gain, e)
    return Means(expected, e, filtered, following)


class Innovation(NamedTuple):
    """The innovation as independent errors, each of one channel given the channels before it.

    `size` is that of the terms in each. It says how far rounding may move a certain channel.
    """

    errors: Float[Array, " y"]
    size: Float[Array, " y"]
    law: Channels

    @classmethod
    def of(cls, e: Array, m: Array, H: Array, y: Array, correction: Correction) -> "Innovation":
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


# --------------------------------------------------------------------------------------------------
# The covariance half of the Kalman step, on a square root U with P = U U'.
#
# Each variable is a row of loadings on independent standard normals. Conditioning on a channel
# projects its row out of the others (modified Gram-Schmidt), so no variance is ever a difference.


def _norms(rows: Array) -> Array:
    return (rows * rows).sum(-1)


def _project(
    rows: Float[Array, "n k"], observed: Bool[Array, " d"], tolerance: Float[Array, " d"]
) -> tuple[Float[Array, "n k"], Float[Array, "n d"], Float[Array, "n d"]]:
    """Project the first d rows, in turn, out of the rows after them.

    Returns:
        The residual rows, their coefficients on the original first d rows, and the coefficient
        of each projection.
    """
    n, d = len(rows), len(observed)

    def remove(i: int | Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, mixing, steps = carry
        size = _norms(rows[i])
        step = matvec(rows, rows[i]) * reciprocal(size, observed[i] & ~(size <= tolerance[i]))
        steps = jnp.where((jnp.arange(d) == i)[None], step[:, None], steps)
        step = jnp.where(jnp.arange(n) > i, step, 0)
        return rows - outer(step, rows[i]), mixing - outer(step, mixing[i]), steps

    eye = jnp.eye(n, d, dtype=rows.dtype)
    return fold(d, remove, (rows, eye, 0 * eye))


def _gains(spread: Covariance, system: System, observed: Array) -> Gains:
    F, _, _, H, _, R, S = system
    U = spread.root
    d, s = H.shape
    assert U is not None
    noise = cholesky(system.noise_cov())
    tiny = (4 * roundoff(U)) ** 2
    noise_free = (floor := noise_floor(R)) == 0
    seen = jnp.concatenate([matmul(H, U), noise[s:]], axis=1)
    # The rows are y, s and w, on the normals behind s and behind (w, v).
    rows = jnp.concatenate(
        [seen, jnp.pad(U, ((0, 0), (0, s + d))), jnp.pad(noise[:s], ((0, 0), (s, 0)))]
    )
    tolerance = jnp.where(floor > 0, 0, tiny * (matvec(H * H, _norms(U)) + _norms(noise[s:])))
    rest, mixing, _ = _project(rows, observed, tolerance)
    variances = _norms(rest[:d])
    used = observed & ~(variances <= tolerance)
    whitener = Whitener(mixing[:d], Channels.of(variances, used, observed, tolerance))

    def settled(rows: Array, scale: Array) -> Array:
        return flush(rows, (noise_free.any() & (_norms(rows) <= tiny * scale))[:, None])

    filtered = settled(rest[d : d + s], _norms(U))
    scale = matvec(F * F, _norms(U)) + _norms(noise[:s])
    following = settled(matmul(F, filtered) + rest[d + s :], scale)
    # The root of P' has gained columns. Projecting its rows out of one another makes it square.
    orthogonal, _, steps = _project(following, jnp.ones(s, bool), jnp.zeros_like(scale))
    U = jnp.tril(steps) * root(_norms(orthogonal))[None]
    correction = Correction(
        whitener,
        -mixing[d : d + s],
        matmul(seen, seen.T),
        Covariance(matmul(filtered, filtered.T)),
        noise_free.any(),
    )
    return Gains(correction, None if S is None else -mixing[d + s :], Covariance(matmul(U, U.T), U))


square_root_gains = jax.custom_jvp(_gains)


@square_root_gains.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Gains, Gains]:
    """The derivative of the covariance form: a root has none where the rank can change."""
    value = square_root_gains(*primals)
    slope = jax.jvp(lambda p, s: gains(p, s, primals[2]), primals[:2], tangents[:2])[1]
    still = slope.following._replace(root=jnp.zeros_like(value.following.cov))
    return value, slope._replace(following=still)


# --------------------------------------------------------------------------------------------------
# The covariance half of the Kalman step, for channels whose noises are independent.
#
# Each channel corrects the state in turn, as a scalar (Koopman and Durbin, 2000). The covariance of
# the innovations is never factored, so a step takes time linear in the channels.

# With fewer channels, factoring their covariance is as cheap.
_FEWEST_CHANNELS = 8


class SequentialWhitener(NamedTuple):
    """What a `Whitener` offers the filter, without its matrix of channels by channels.

    Attributes:
        loadings: H.
        gains: row i is the gain of the state on channel i, given the channels before it.
        channels: the law of the successive prediction errors.
    """

    loadings: Float[Array, "y s"]
    gains: Float[Array, "y s"]
    channels: Channels

    def successive(self, error: Float[Array, "... y"]) -> Float[Array, "... y"]:
        """The prediction error of each channel, given those before it."""

        def take(shift: Array, channel: tuple) -> tuple[Array, Array]:
            loading, gain, error = channel
            left = error - matvec(loading[None], shift)[..., 0]
            return shift + left[..., None] * jnp.broadcast_to(gain, shift.shape), left

        start = jnp.zeros((*error.shape[:-1], self.gains.shape[1]), error.dtype)
        rows = self.loadings, self.gains, jnp.moveaxis(error, -1, 0)
        return jnp.moveaxis(sharding.scan(take, start, rows)[1], 0, -1)

    def bound(self, size: Float[Array, "... y"]) -> Float[Array, "... y"]:
        """The size of the terms in those errors."""
        return size + matvec(jnp.abs(self.loadings), matvec(jnp.abs(self.gains.T), size))

    def total_gain(self) -> Float[Array, "s y"]:
        """K. The channels after each one take back part of its correction."""

        def take(later: Array, channel: tuple) -> tuple[Array, Array]:
            gain = matvec(later, channel[1])
            return later - outer(gain, channel[0]), gain

        eye = jnp.eye(self.gains.shape[1], dtype=self.gains.dtype)
        return sharding.scan(take, eye, (self.loadings, self.gains), reverse=True)[1].T


@traced_once
def univariate_gains(spread: Covariance, system: System, observed: Bool[Array, " y"]) -> Gains:
    """The covariance half of a step. It is NaN unless R is diagonal."""
    H, R = system.H, system.R

    def take(before: Covariance, channel: tuple) -> tuple[Covariance, tuple]:
        loading, noise, seen = channel
        one = correct(before, loading[None], noise[None, None], seen[None])
        return one.filtered, (one.gain[:, 0], one.whitener.channels, one.noise_free, one.sound)

    noises = jnp.where(((R == 0) | np.eye(len(R), dtype=bool)).all(), diagonal(R), jnp.nan)
    filtered, (gains, each, noise_free, sound) = sharding.scan(take, spread, (H, noises, observed))
    channels = Channels(each.precision[:, 0], each.log_normaliser.sum(), each.slack[:, 0])
    sequential = SequentialWhitener(H, gains, channels)
    V = mirrored(sandwich(H, mirrored(spread.cov)) + R)
    correction = Correction(
        sequential, sequential.total_gain(), V, filtered, noise_free.any(), sound.all()
    )
    return propagate(spread, system, correction)


def suits_univariate_update(model: StateSpace, entries: KnownEntries) -> bool:
    """Whether a model has many channels, whose noises are certain to be independent."""
    if model.observation_dim < _FEWEST_CHANNELS or model.correlated:
        return False
    R = entries("observation_cov")
    return R is not None and not R[..., ~np.eye(model.observation_dim, dtype=bool)].any()
