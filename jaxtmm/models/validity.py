"""Parameters that are traced, and so cannot be refused. An invalid one is made NaN instead.

The likelihood is then NaN too, which a sampler or a line search rejects.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtmm.numerics import control
from jaxtmm.numerics.small import diagonal, fold, outer, reciprocal, symmetric

Kind = Literal["real", "positive", "covariance", "probabilities"]

# How far a sum of probabilities, or the symmetry of a covariance, may be out in relative terms.
# It leaves room for the step of a finite difference.
MARGIN = 1e-4
_TRUSTED = ContextVar("trusted", default=False)


@contextmanager
def trusted() -> Iterator[None]:
    """A context for building a model from values that have been checked already."""
    token = _TRUSTED.set(True)
    try:
        yield
    finally:
        _TRUSTED.reset(token)


def _is_indefinite(cov: Float[Array, "d d"], slack: Array, in_step: bool) -> Bool[Array, ""]:
    """Whether elimination meets a negative pivot, or a zero one beside a covariance."""
    rounding = MARGIN if cov.dtype.itemsize <= 4 else MARGIN**2
    cov = jnp.where(np.eye(len(cov), dtype=bool), cov + rounding * jnp.abs(cov) + slack, cov)

    def eliminate(_: int | Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, faulty = carry
        pivot, column = rest[0, 0], rest[1:, 0]
        faulty |= (pivot < 0) | (pivot == 0) & (column != 0).any()
        rest = rest[1:, 1:] - outer(column * reciprocal(pivot, pivot > 0), column)
        # The next pivot moves to the corner, and the padding keeps the shape for the loop.
        return jnp.pad(rest, (0, 1)), faulty

    loop = fold if in_step else control.fori_loop
    return loop(len(cov), eliminate, (cov, jnp.asarray(False)))[1]


# Without `jit`, a bare `grad` or `vmap` would compile the loop again at every call.
@partial(jax.jit, static_argnames=("kind", "in_step"))
def is_invalid(
    array: Array, kind: Kind, slack: Any = None, *, in_step: bool = False
) -> Bool[Array, "..."]:
    """Which entries belong to a value that is not of its kind. NaN itself does not count.

    With a `slack`, a variance may be that far below zero, and a covariance need not be symmetric.
    `in_step` is for a check in every step of a filter, where an inner loop would be slow. Any
    other check keeps its loop, which XLA compiles much sooner than the unrolled form.
    """
    array, strict = lax.stop_gradient(array), slack is None
    slack = jnp.asarray(0 if strict else slack, array.dtype)
    if kind == "probabilities":
        wrong = (array < -MARGIN * (not strict)).any(-1, keepdims=True)
        return wrong | (jnp.abs(array.sum(-1, keepdims=True) - 1) > MARGIN * (1 if strict else 10))
    if kind == "positive" or array.shape[-1] == 1:
        return array < -slack
    test = jnp.vectorize(lambda cov: _is_indefinite(cov, slack, in_step), signature="(d,d)->()")
    wrong = test(symmetric(array))
    if strict:
        sd = jnp.sqrt(jnp.abs(diagonal(array)))
        wrong |= (jnp.abs(array - array.mT) > 10 * MARGIN * outer(sd, sd)).any((-2, -1))
    return wrong[..., None, None]


def spoilt(array: Array, kind: Kind, wrong: Any) -> Array:
    """The array with NaN where it is wrong. Its zeros stay, as a kernel may be built on them."""
    return jnp.where(wrong if kind == "probabilities" else wrong & (array != 0), jnp.nan, array)


def valid_or_nan(array: Array, kind: Kind, *, in_step: bool = False) -> Array:
    """A traced array of floats, with NaN for each value in it that is not of its kind."""
    if kind == "real" or not array.size or _TRUSTED.get():
        return array
    return spoilt(array, kind, is_invalid(array, kind, in_step=in_step))
