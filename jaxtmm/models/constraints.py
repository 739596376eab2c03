"""The constraints on a model's parameters, each defined once for NumPy and JAX arrays.

A concrete value that breaks its constraint is an error. A traced one cannot be refused, so it is
made NaN instead. The likelihood is then NaN too, which a sampler or a line search rejects.
"""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtmm.numerics.linalg import diagonal, fold, outer, reciprocal
from jaxtmm.runtime import sharding
from jaxtmm.runtime.precision import is_widened
from jaxtmm.runtime.tracing import is_traced, namespace
from jaxtmm.runtime.types import AnyArray

Kind = Literal["real", "positive", "covariance", "probabilities"]


# How far a sum of probabilities, or the symmetry of a covariance, may be out in relative terms.
# It leaves room for the step of a finite difference.
MARGIN = 1e-4


_TRUSTED = ContextVar("trusted", default=False)


@contextmanager
def trusted() -> Iterator[None]:
    """Return a context for building a model from values that have been checked already."""
    token = _TRUSTED.set(True)
    try:
        yield
    finally:
        _TRUSTED.reset(token)


class Tolerance(NamedTuple):
    """How far a value may break its constraint.

    Attributes:
        negative: how far below zero a probability, a variance or an eigenvalue may be.
        total: how far from 1 a sum of probabilities may be.
        definite: the share of each variance that may be added to make a covariance semidefinite.
        asymmetry: how far two mirrored correlations may differ, or None for any distance.
    """

    negative: ArrayLike
    total: float
    definite: float
    asymmetry: float | None

    @classmethod
    def strict(cls, array: Array | np.ndarray) -> "Tolerance":
        """Give the tolerance of a constructor, which allows only for rounding.

        A traced value has usually been computed, and so has been rounded more often.
        """
        narrow = array.dtype.itemsize <= 4
        if is_traced(array):
            return cls(0.0, MARGIN, MARGIN if narrow else MARGIN**2, 10 * MARGIN)
        rounded = narrow or is_widened()
        return cls(0.0, 1e-5, 1e-5, 1e-5) if rounded else cls(0.0, 1e-6, 1e-8, 1e-8)

    @classmethod
    def loose(cls, array: Array | np.ndarray, kind: Kind, variance: ArrayLike) -> "Tolerance":
        """Give the tolerance of a verb, which lets a finite difference step across a boundary.

        `variance` is the largest variance of the model's noises, or 0 if `kind` is no covariance.
        """
        negative = MARGIN if kind == "probabilities" else MARGIN * variance
        return cls(negative, 10 * MARGIN, MARGIN if array.dtype.itemsize <= 4 else MARGIN**2, None)


def _violations(
    array: AnyArray, kind: Kind, tolerance: Tolerance, in_step: bool = False
) -> dict[str, Any]:
    """Test each rule of a constraint. This is the one definition of them all.

    Returns:
        For each rule, a mask that broadcasts against the array, and marks the values that break it.
        NaN breaks none.
    """
    if kind == "probabilities":
        return {
            "negative": (array < -tolerance.negative).any(-1, keepdims=True),  # type: ignore[operator]
            "total": abs(array.sum(-1, keepdims=True) - 1) > tolerance.total,
        }
    if kind == "positive":
        return {"negative": array < -tolerance.negative}  # type: ignore[operator]
    if array.shape[-1] == 1:
        return {"definite": array < -tolerance.negative}  # type: ignore[operator]
    xp = namespace(array)
    cov = (array + array.mT) / 2
    eye = np.broadcast_to(np.eye(cov.shape[-1], dtype=bool), cov.shape)
    cov = xp.where(eye, cov + tolerance.definite * abs(cov) + tolerance.negative, cov)
    if xp is np:
        indefinite = _least_scaled_eigenvalue(cov) < 0
    else:
        indefinite = jnp.vectorize(partial(_has_negative_pivot, in_step), signature="(d,d)->()")(
            cov
        )
    found = {"definite": indefinite[..., None, None]}
    if tolerance.asymmetry is not None:
        sd = xp.sqrt(abs(_variances(array)))
        uneven = abs(array - array.mT) > tolerance.asymmetry * sd[..., :, None] * sd[..., None, :]
        found["asymmetry"] = uneven.any((-2, -1), keepdims=True)
    return found


def _variances(cov: AnyArray) -> Any:
    return np.diagonal(cov, 0, -2, -1) if isinstance(cov, np.ndarray) else diagonal(cov)


def is_diagonal_covariance(cov: Float[np.ndarray, "... d d"]) -> bool:
    """Whether matrices are diagonal with no negative entry, and so are valid without more work."""
    variances = _variances(cov)
    return variances.min() >= 0 and np.count_nonzero(variances) == np.count_nonzero(cov)


def _least_scaled_eigenvalue(cov: Float[np.ndarray, "... d d"]) -> Float[np.ndarray, "..."]:
    """Find the least eigenvalue of the correlations, or -1 if a zero variance has a covariance."""
    sd = np.sqrt(abs(_variances(cov)))
    scale = sd[..., :, None] * sd[..., None, :]
    correlations = cov / np.where(scale == 0, 1, scale)
    least = np.linalg.eigvalsh(correlations + np.eye(cov.shape[-1]) * (scale == 0)).min(-1)
    return np.where(((scale == 0) & (cov != 0)).any((-2, -1)), -1, least)


def _has_negative_pivot(in_step: bool, cov: Float[Array, "d d"]) -> Bool[Array, ""]:
    """Whether elimination meets a negative pivot, or a zero one beside a covariance."""

    def eliminate(_: int | Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, faulty = carry
        pivot, column = rest[0, 0], rest[1:, 0]
        faulty |= (pivot < 0) | (pivot == 0) & (column != 0).any()
        rest = rest[1:, 1:] - outer(column * reciprocal(pivot, pivot > 0), column)
        # The next pivot moves to the corner, and the padding keeps the shape for the loop.
        return jnp.pad(rest, (0, 1)), faulty

    loop = fold if in_step else sharding.fori_loop
    return loop(len(cov), eliminate, (cov, jnp.asarray(False)))[1]


def check_contents(
    name: str, array: Array | np.ndarray, kind: Kind, tolerance: Tolerance | None = None
) -> None:
    """Raise if concrete values are not of their kind. The array may have leading axes."""
    if is_traced(array) or array.size == 0:
        return
    values = np.asarray(array, np.float64)
    if not np.isfinite(values).all():
        where = tuple(np.argwhere(~np.isfinite(values))[0].tolist())
        raise ValueError(f"{name}: expected finite values, got {values[where]} at index {where}")
    if kind != "real" and not (kind == "covariance" and is_diagonal_covariance(values)):
        found = _violations(values, kind, tolerance or Tolerance.strict(array))
        if broken := [rule for rule, mask in found.items() if mask.any()]:
            raise ValueError(f"{name}: expected {_describe(values, broken)}")


def _describe(values: np.ndarray, broken: list[str]) -> str:
    """Say what was expected of some values and what they hold, given the rules that they break."""
    if "negative" in broken:
        return f"non-negative values, got {values.min():.6g}"
    if "total" in broken:
        sums = values.sum(-1).ravel()
        return f"rows that sum to 1, got a sum of {sums[np.abs(sums - 1).argmax()]:.8g}"
    expected = "a positive semidefinite covariance, got"
    variances = _variances(values)
    if (variances < 0).any():
        return f"{expected} a negative variance, {variances.min():.6g}"
    if "asymmetry" in broken:
        return f"a symmetric covariance, got an asymmetry of {np.abs(values - values.mT).max():.3g}"
    if ((variances == 0)[..., None] & (values != 0)).any():
        return f"{expected} a non-zero covariance beside a zero variance"
    least = _least_scaled_eigenvalue((values + values.mT) / 2).min()
    return f"{expected} an indefinite one (scaled eigenvalue {least:.3g})"


# Without `jit`, a bare `grad` or `vmap` would compile the loop again at every call.
@partial(jax.jit, static_argnames=("kind", "in_step"))
def is_invalid(
    array: Array, kind: Kind, variance: ArrayLike | None = None, *, in_step: bool = False
) -> Bool[Array, "..."]:
    """Mark the entries of a traced array that belong to a value which is not of its kind.

    Args:
        array: the values. NaN itself does not count as invalid.
        kind: their constraint.
        variance: as for `Tolerance.loose`, or None for the strict tolerance.
        in_step: whether the check is in every step of a filter, where an inner loop would be slow.
            Any other check keeps its loop, which XLA compiles much sooner than the unrolled form.
    """
    array = lax.stop_gradient(array)
    if variance is None:
        tolerance = Tolerance.strict(array)
    else:
        tolerance = Tolerance.loose(array, kind, jnp.asarray(variance, array.dtype))
    return reduce(operator.or_, _violations(array, kind, tolerance, in_step).values())


def nan_where(array: Array, kind: Kind, wrong: Array) -> Array:
    """Put NaN where an array is wrong. Its zeros stay, since a kernel may be built on them."""
    return jnp.where(wrong if kind == "probabilities" else wrong & (array != 0), jnp.nan, array)


def valid_or_nan(array: Array, kind: Kind, *, in_step: bool = False) -> Array:
    """Put NaN for each value of a traced array that is not of its kind."""
    if kind == "real" or not array.size or _TRUSTED.get():
        return array
    return nan_where(array, kind, is_invalid(array, kind, in_step=in_step))
