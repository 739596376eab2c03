"""Algebra on small matrices, without library calls.

A LAPACK or BLAS call costs more than a whole filter step at these sizes, and no kernel can
hold one. Products broadcast over leading axes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from jaxtmm.runtime import sharding

Carry = TypeVar("Carry")
Function = TypeVar("Function", bound=Callable[..., Any])

# In a matrix product, a kernel leaves out the terms of known zeros. Elsewhere 0 * x must be
# computed, since it is NaN for an infinite x.
MATRIX_PRODUCT = "jaxtmm_matrix_product"
# In a lazy choice, a kernel skips the work behind a side that no series in its tile takes.
LAZY_CHOICE = "jaxtmm_lazy_choice"
# In a fixed point, a kernel unrolls the iteration, and differentiates it as a linear solve.
FIXED_POINT = "jaxtmm_fixed_point"
# The first row of an array over time is the one part of it that a kernel can read before its loop.
FIRST_ROW = "jaxtmm_first_row"
# A kernel that takes subnormal numbers as zero leaves out the test for them.
SUBNORMAL = "jaxtmm_subnormal"
# Asks `jit` to copy a function's equations into its caller. On JAX 0.12, True no longer does that.
INLINE: Any = jax.Inline.JAX_EARLY if hasattr(jax, "Inline") else True
_LARGEST_ELEMENTWISE_PRODUCT = 12**3
_LARGEST_UNROLLED_LOOP = 4


def _product(a: Array, b: Array) -> Array:
    rank = max(a.ndim, b.ndim)
    return lax.broadcast_to_rank(a, rank) * lax.broadcast_to_rank(b, rank)


def marked(mark: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Mark a function for the kernel compiler, by the name of a `jit` call around it.

    That name survives `vmap` and differentiation, and means nothing to XLA.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def named(*arguments: Any) -> Any:
            return function(*arguments)

        named.__name__ = named.__qualname__ = mark
        named.__doc__ = function.__doc__
        return jax.jit(named)

    return decorate


@marked(MATRIX_PRODUCT)
def matmul(a: Float[Array, "... i k"], b: Float[Array, "... k j"]) -> Float[Array, "... i j"]:
    """The matrix product, at full precision on every device."""
    if a.shape[-2] * a.shape[-1] * b.shape[-1] > _LARGEST_ELEMENTWISE_PRODUCT:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    # A reduction, unlike a chain of additions, is never recomputed inside its consumers.
    return _product(a[..., :, :, None], b[..., None, :, :]).sum(-2)


@marked(MATRIX_PRODUCT)
def matvec(a: Float[Array, "... i k"], x: Float[Array, "... k"]) -> Float[Array, "... i"]:
    """The product of a matrix and a vector."""
    if a.shape[-2] * a.shape[-1] > _LARGEST_ELEMENTWISE_PRODUCT // 4:
        return jnp.einsum("...ik,...k->...i", a, x, precision=lax.Precision.HIGHEST)
    return _product(a, x[..., None, :]).sum(-1)


@marked(MATRIX_PRODUCT)
def outer(a: Float[Array, "... i"], b: Float[Array, "... j"]) -> Float[Array, "... i j"]:
    """a b'."""
    return a[..., :, None] * b[..., None, :]


def sandwich(a: Float[Array, "... i k"], p: Float[Array, "... k k"]) -> Float[Array, "... i i"]:
    """A P A'."""
    return matmul(matmul(a, p), a.mT)


def symmetric(a: Float[Array, "... i i"]) -> Float[Array, "... i i"]:
    """The symmetric part."""
    return (a + a.mT) / 2


def mirrored(a: Float[Array, "... i i"]) -> Float[Array, "... i i"]:
    """The symmetric matrix with this lower triangle. A kernel never computes the upper one."""
    rows, columns = (lax.broadcasted_iota(jnp.int32, a.shape, a.ndim - k) for k in (2, 1))
    return lax.select(rows >= columns, a, a.mT)


def diagonal(a: Float[Array, "... i i"]) -> Float[Array, "... i"]:
    """The diagonal, as a strided slice: `jnp.diagonal` is a gather."""
    n = a.shape[-1]
    return lax.slice_in_dim(a.reshape(*a.shape[:-2], n * n), 0, n * n, n + 1, axis=a.ndim - 2)


def variances_of(cov: Float[Array, "*d d"]) -> Float[Array, " d"]:
    """The diagonal of a covariance, which may have been given as that alone."""
    return cov if cov.ndim == 1 else diagonal(cov)


def block_diagonal(a: Float[Array, "... i j"], b: Float[Array, "... k l"]) -> Array:
    """[[a, 0], [0, b]]."""
    i, j = a.shape[-2:]
    k, m = b.shape[-2:]
    left = jnp.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, k), (0, m)])
    right = jnp.pad(b, [(0, 0)] * (b.ndim - 2) + [(i, 0), (j, 0)])
    return jnp.add(*jnp.broadcast_arrays(left, right))


def roundoff(x: Shaped[Array, "..."]) -> float:
    """The relative size under which a variance cannot be told from rounding error."""
    eps = float(jnp.finfo(x.dtype).eps)
    return eps * (1024 if eps < 1e-10 else 8)


def flush(x: Float[Array, "..."], where: Shaped[Array, "..."]) -> Float[Array, "..."]:
    """Set rounding residue to exactly zero, leaving its derivative alone."""
    return x - lax.stop_gradient(jnp.where(where, x, 0))


@jax.custom_jvp
def one_over(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """1 / x. JAX's own derivative forms 1 / x^2, which overflows long before the result does."""
    return 1 / x


@one_over.defjvp
def _one_over_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = one_over(*primals)
    return value, -(tangents[0] * value) * value


@marked(SUBNORMAL)
def _is_subnormal(x: Float[Array, "..."]) -> Shaped[Array, "..."]:
    size = jnp.abs(x)
    return (size < jnp.finfo(size.dtype).tiny) & (size > 0)


def reciprocal(x: Float[Array, "..."], where: Shaped[Array, "..."]) -> Float[Array, "..."]:
    """1 / x where asked and 0 elsewhere, with a finite derivative.

    A CPU takes a subnormal x as zero, so a test such as x > 0 leaves it out. A GPU does not, and
    its reciprocal would overflow there, so it is left out here.
    """
    where = where & ~_is_subnormal(x)
    return jnp.where(where, one_over(jnp.where(where, x, 1)), 0)


def root(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, taken as 0 with a zero derivative at and below 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def least_positive(x: Float[Array, "... d"]) -> Float[Array, " d"]:
    """The least positive value at each place of the last axis, or infinity if there is none."""
    return jnp.where(x > 0, x, jnp.inf).min(range(x.ndim - 1))


def fold(count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop`, unrolled with Python indices when it is short."""
    if count > _LARGEST_UNROLLED_LOOP:
        return sharding.fori_loop(count, body, carry)
    for i in range(count):
        carry = body(i, carry)
    return carry


def traced_once(function: Function) -> Function:
    """Reuse a function's trace for all calls with the same shapes. The jaxpr is as without it."""
    return jax.jit(function, inline=INLINE)  # type: ignore[return-value]


@marked(FIRST_ROW)
def first_row(rows: Shaped[Array, "T ..."]) -> Shaped[Array, "..."]:
    """The entry at step 0."""
    return rows[0]


def choose(condition: Shaped[Array, ""], if_true: Carry, if_false: Carry) -> Carry:
    """`jnp.where` over whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@marked(LAZY_CHOICE)
def choose_lazily(condition: Shaped[Array, ""], if_true: Carry, if_false: Carry) -> Carry:
    """`choose`, for a side that is costly and rarely taken.

    Unlike `lax.cond`, it costs a plain scan nothing, where a GPU would wait on each test.
    """
    return choose(condition, if_true, if_false)


def solve(a: Float[Array, "n n"], b: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """A^-1 B, by Gauss-Jordan elimination with partial pivoting."""
    n = a.shape[0]
    rows = jnp.asarray(np.arange(n))

    def eliminate(i: int | Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows >= i, jnp.abs(table[:, i]), -1))
        chosen = (rows == best)[:, None]
        pivot = jnp.where(chosen, table, 0).sum(0)
        table = jnp.where(chosen, table[i][None], table)
        pivot = pivot / pivot[i]
        return jnp.where((rows == i)[:, None], pivot[None], table - outer(table[:, i], pivot))

    return fold(n, eliminate, jnp.concatenate([a, b], axis=1))[:, n:]
