"""Gaussian conditioning, one channel at a time.

Taking channels in turn needs no inverse, so gaps and singular covariances are exact. Every
threshold is relative to the channel's own scale.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxtmm.numerics.linalg import (
    FIXED_POINT,
    choose,
    choose_lazily,
    diagonal,
    fold,
    marked,
    matmul,
    matvec,
    mirrored,
    outer,
    reciprocal,
    root,
    roundoff,
    sandwich,
    symmetric,
)
from jaxtmm.runtime import sharding
from jaxtmm.runtime.keys import normal


class Channels(NamedTuple):
    """The law of independent errors, of which some may be missing or certain.

    Attributes:
        precision: their inverse variances, and 0 for a channel that tells nothing.
        log_normaliser: the log-density at the mean.
        slack: for an observed channel of zero variance, the variance that rounding can explain;
            infinite for the others.
    """

    precision: Float[Array, " d"]
    log_normaliser: Float[Array, ""]
    slack: Float[Array, " d"]

    @classmethod
    def of(cls, variances: Array, used: Array, observed: Array, tolerance: Array) -> "Channels":
        """From the variances, of which those under `tolerance` were not `used`."""
        logs = jnp.log(jnp.where(used, 2 * math.pi * variances, 1))
        slack = jnp.where(observed & ~used, jax.lax.stop_gradient(tolerance), jnp.inf)
        return cls(reciprocal(variances, used), -logs.sum() / 2, slack)

    def log_density(
        self, error: Float[Array, " d"], magnitude: Float[Array, " d"]
    ) -> Float[Array, ""]:
        """The log-density of `error`, a sum of terms of about size `magnitude`."""
        density = self.log_normaliser - (error * self.precision * error).sum() / 2
        # A channel of zero variance rules out any error that rounding cannot explain.
        rounding = 256 * roundoff(error) * magnitude
        impossible = (jnp.abs(error) > 8 * jnp.sqrt(self.slack) + rounding).any()
        penalty = jnp.where(impossible, jnp.inf, jnp.zeros_like(density))
        return density - choose_lazily((self.slack < jnp.inf).any(), penalty, 0)

    def standardise(self, error: Float[Array, " d"]) -> Float[Array, " d"]:
        """Standard normal errors; NaN for the channels that tell nothing."""
        return jnp.where(self.precision > 0, error * root(self.precision), jnp.nan)


class Whitener(NamedTuple):
    """A vector's channels, each given the informative channels before it.

    Attributes:
        mixing: W, unit lower triangular. W e holds the successive prediction errors of e.
        channels: the law of those errors.
    """

    mixing: Float[Array, "d d"]
    channels: Channels

    @property
    def precision(self) -> Float[Array, " d"]:
        return self.channels.precision

    def gain(self, cross: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """The coefficients of the regression on the channels, from the covariance with them."""
        return matmul(matmul(cross, self.mixing.T) * self.precision[None], self.mixing)

    def inverse(self) -> Float[Array, "d d"]:
        """A generalised inverse of the observed channels' covariance, padded with zeros."""
        return matmul(self.mixing.T * self.precision[None], self.mixing)

    def successive(self, error: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """W e."""
        return matvec(self.mixing, error)

    def standardised(self, error: Float[Array, " d"]) -> Float[Array, " d"]:
        """The successive errors over their deviations; NaN for the channels that tell nothing."""
        return self.channels.standardise(self.successive(error))

    def bound(self, size: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """The size of the terms in W e, given that of the terms in e."""
        return matvec(jnp.abs(self.mixing), size)

    def log_density(
        self, error: Float[Array, " d"], magnitude: Float[Array, " d"]
    ) -> Float[Array, ""]:
        """The log-density of `error`, a difference of numbers of about size `magnitude`."""
        return self.channels.log_density(self.successive(error), self.bound(magnitude))


def whiten(
    cov: Float[Array, "d d"],
    observed: Bool[Array, " d"] | None = None,
    *,
    scale: Float[Array, " d"] | None = None,
    floor: Float[Array, " d"] | None = None,
) -> Whitener:
    """Factor a covariance over its observed channels.

    Args:
        cov: positive semidefinite. A clearly negative variance gives a NaN density.
        observed: the channels to condition on; all by default.
        scale: the size of the terms summed into each variance; the diagonal by default.
        floor: known lower bounds on the successive variances. A channel with a positive bound
            counts however much rounding has eaten.
    """
    d = cov.shape[0]
    index = jnp.arange(d)
    observed = jnp.ones(d, bool) if observed is None else observed
    tolerance = roundoff(cov) * jnp.abs(diagonal(cov) if scale is None else scale)
    least = jnp.zeros(d, cov.dtype) if floor is None else jax.lax.stop_gradient(floor)
    threshold = jnp.where(least > 0, 0, tolerance)

    def settle(variance: Array, i: int | slice | Array) -> tuple[Array, Array]:
        # After a vague start, cancellation can eat a variance that the noise alone guarantees.
        variance = jnp.where((least[i] > 0) & (variance < least[i] / 2), least[i], variance)
        return variance, observed[i] & ~(variance <= threshold[i])

    def eliminate(i: int | Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, mixing = carry
        variance, used = settle(rest[i, i], i)
        factor = jnp.where(index > i, rest[:, i], 0) * reciprocal(variance, used)
        return rest - outer(factor, rest[i]), mixing - outer(factor, mixing[i])

    rest, mixing = fold(d - 1, eliminate, (cov, jnp.eye(d, dtype=cov.dtype)))
    pivots = diagonal(rest)
    variances, used = settle(pivots, slice(None))
    # Rounding can leave a zero pivot slightly negative. One that is far below is an invalid input.
    negative = observed & (pivots < -tolerance / math.sqrt(roundoff(cov)))
    variances = jnp.where(negative, jnp.nan, variances)
    return Whitener(mixing, Channels.of(variances, used | negative, observed, tolerance))


def is_semidefinite(cov: Float[Array, "d d"]) -> Bool[Array, ""]:
    """Whether a matrix is a covariance, up to rounding."""
    return ~jnp.isnan(whiten(cov).channels.log_normaliser)


def cholesky(cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Lower triangular L with L L' = cov; a direction of zero variance gives a zero column."""
    index = jnp.arange(cov.shape[0])
    tolerance = roundoff(cov) * diagonal(cov)

    def peel(i: int | Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = carry
        weight = reciprocal(root(rest[i, i]), ~(rest[i, i] <= tolerance[i]))
        column = jnp.where(index >= i, rest[:, i], 0) * weight
        return rest - outer(column, column), jnp.where((index == i)[None], column[:, None], factor)

    return fold(cov.shape[0], peel, (cov, jnp.zeros_like(cov)))[1]


def drop_residue(
    cov: Float[Array, "d d"], scale: Float[Array, " d"], wanted: ArrayLike = True
) -> Float[Array, "d d"]:
    """Zero the rows and columns whose variance is rounding error on terms of size `scale`.

    Nothing is done unless it is `wanted`, and the derivative is always that of `cov`.
    """
    kept = jnp.where(diagonal(cov) <= roundoff(cov) * scale, 0, jnp.ones_like(scale))
    residue = jax.lax.stop_gradient(cov * (1 - outer(kept, kept)))
    return cov - choose_lazily(wanted, residue, 0)


def update_cov(
    cov: Float[Array, "n n"],
    gain: Float[Array, "k d"],
    loading: Array,
    noise_cov: Array,
    onto: Float[Array, "k n"] | None = None,
) -> Float[Array, "k k"]:
    """(E - K H) P (E - K H)' + K R K', which is first-order insensitive to rounding in K.

    E is `onto`, and by default the identity.
    """
    half = (cov if onto is None else matmul(onto, cov)) - matmul(gain, matmul(loading, cov))
    kept = half if onto is None else matmul(half, onto.T)
    return mirrored(kept - matmul(matmul(half, loading.T) - matmul(gain, noise_cov), gain.T))


class Conditional(NamedTuple):
    """What observing some of its trailing channels does to a Gaussian vector."""

    whitener: Whitener
    gain: Float[Array, "n d"]
    cov: Float[Array, "n n"]

    def update(self, mean: Array, y: Array, observed: Array) -> tuple[Array, Array]:
        """The posterior mean, and the log-density of the observed channels of y."""
        n = mean.shape[0] - y.shape[0]
        error = jnp.where(observed, y - mean[n:], 0)
        updated = mean + matvec(self.gain, error)
        updated = jnp.concatenate([updated[:n], jnp.where(observed, y, updated[n:])])
        return updated, self.whitener.log_density(error, jnp.abs(y) + jnp.abs(mean[n:]))


def regress(cov: Float[Array, "n n"], observed: Bool[Array, " d"]) -> Conditional:
    """Condition a covariance on the `observed` ones among its last d channels."""
    n = cov.shape[0] - observed.shape[0]
    whitener = whiten(cov[n:, n:], observed)
    gain = whitener.gain(cov[:, n:])
    half = cov - matmul(gain, cov[n:])
    updated = mirrored(half - matmul(half[:, n:], gain.T))
    return Conditional(whitener, gain, drop_residue(updated, diagonal(cov)))


def log_density(
    x: Float[Array, " d"],
    mean: Float[Array, " d"],
    cov: Float[Array, "d d"],
    observed: Bool[Array, " d"] | None = None,
) -> Float[Array, ""]:
    """The Gaussian log-density of the observed channels of x."""
    return whiten(cov, observed).log_density(x - mean, jnp.abs(x) + jnp.abs(mean))


def gaussian_integral(log_function: Callable[[Array], Array], point: Array) -> Float[Array, ""]:
    """The integral of a function whose logarithm is a concave quadratic, from any one point."""
    value, gradient = jax.value_and_grad(log_function)(point)
    absent = value == -jnp.inf
    eye = jnp.eye(len(point), dtype=point.dtype)
    whitener = whiten(jnp.where(absent, eye, -jax.hessian(log_function)(point)))
    peak = point + whitener.gain(jnp.where(absent, 0, gradient)[None])[0]
    volume = jnp.log(2 * math.pi * whitener.precision).sum() / 2
    return jnp.where(absent, 0, jnp.exp(log_function(peak) + volume))


def coloured(normals: Float[Array, "... d"], cov: Float[Array, "*d d"]) -> Float[Array, "... d"]:
    """Standard normals, given a covariance or else the variances of a diagonal one."""
    if cov.ndim == 1:
        return normals * jax.lax.broadcast_to_rank(root(cov), normals.ndim)
    return matvec(cholesky(cov), normals)


def draw(key: PRNGKeyArray, mean: Float[Array, " d"], cov: Float[Array, "*d d"]) -> Array:
    """One draw from a Gaussian law, singular or not."""
    return mean + coloured(normal(key, mean.shape, mean.dtype), cov)


# --------------------------------------------------------------------------------------------------
# Affine maps of Gaussian moments, composed over time at logarithmic depth.


class Affine(NamedTuple):
    """The map from (m, P) to (A m + b, A P A' + C). C is None if only means are wanted."""

    A: Float[Array, "n n"]
    b: Float[Array, "... n"]
    C: Float[Array, "n n"] | None = None

    @classmethod
    def identity(cls, mean: Array, with_cov: bool = True) -> "Affine":
        """The map that changes nothing."""
        eye = jnp.eye(mean.shape[-1], dtype=mean.dtype)
        return cls(eye, jnp.zeros_like(mean), 0 * eye if with_cov else None)

    @classmethod
    def constant(cls, mean: Array, cov: Array | None = None) -> "Affine":
        """The map that always gives these moments."""
        return cls(jnp.zeros((mean.shape[-1],) * 2, mean.dtype), mean, cov)

    def then(self, later: "Affine") -> "Affine":
        """This map followed by another."""
        cov = None if self.C is None or later.C is None else sandwich(later.A, self.C) + later.C
        return Affine(matmul(later.A, self.A), matvec(later.A, self.b) + later.b, cov)


def entering(
    compose: Callable[[Any, Any], Any], first: PyTree, elements: PyTree, reverse: bool = False
) -> Any:
    """For each step, `first` composed with all the elements before it (after it, if `reverse`).

    Each round of one loop doubles the span that every step has absorbed. That is T log T work,
    but the program holds `compose` once; `lax.associative_scan` holds it twice per round, and
    its compile time grows with T.
    """
    if reverse:
        flipped = entering(compose, first, jax.tree.map(lambda a: a[::-1], elements))
        return jax.tree.map(lambda a: a[::-1], flipped)
    items = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, elements)
    length = len(jax.tree.leaves(items)[0])
    index = jnp.arange(length)

    def double(items: PyTree, span: Array) -> tuple[Any, None]:
        earlier = jax.tree.map(lambda a: a[jnp.maximum(index - span, 0)], items)
        return jax.vmap(choose)(index >= span, jax.vmap(compose)(earlier, items), items), None

    return sharding.scan(double, items, 2 ** jnp.arange((length - 1).bit_length()))[0]


@marked(FIXED_POINT)
def fixed_point(step: Affine) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance that a map leaves unchanged; NaN if it is not stable."""
    assert step.C is not None
    eps = float(jnp.finfo(step.A.dtype).eps)
    A = step.A
    # The mean and covariance go side by side in one table, which one linear solve fills in.
    table = jnp.column_stack([step.b, step.C])

    def summed(A: Array, table: Array) -> Array:
        """Each round doubles the number of steps taken from a start at zero."""

        def remembers(carry: tuple[int, Affine]) -> Array:
            return (carry[0] < (48 if eps < 1e-10 else 26)) & (jnp.abs(carry[1].A) > eps**2).any()

        start = 0, Affine(A, table[:, 0], table[:, 1:])
        left, b, C = sharding.while_loop(remembers, lambda c: (c[0] + 1, c[1].then(c[1])), start)[1]
        assert C is not None
        return jnp.where((jnp.abs(left) < eps).all(), jnp.column_stack([b, C]), jnp.nan)

    def change(table: Array) -> Array:
        return table - jnp.column_stack([matvec(A, table[:, 0]), sandwich(A, table[:, 1:])])

    table = lax.custom_linear_solve(
        change, table, lambda _, b: summed(A, b), lambda _, b: summed(A.T, b)
    )
    return table[:, 0], symmetric(table[:, 1:])
