"""Between the coefficients of a switching linear model and the moments of z in each regime."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.models.jump_linear import JumpLinear
from jaxtmm.numerics.discrete import stationary_probs
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.small import (
    diagonal,
    matmul,
    matvec,
    outer,
    reciprocal,
    root,
    solve,
    symmetric,
)


def coefficients_on(cross: Array, cov: Array) -> Array:
    """cross cov^-, over any leading axes."""
    return jnp.vectorize(lambda a, b: whiten(b).gain(a), signature="(n,d),(d,d)->(n,d)")(
        *_aligned(cross, cov)
    )


def _aligned(a: Array, b: Array) -> tuple[Array, Array]:
    lead = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return jnp.broadcast_to(a, lead + a.shape[-2:]), jnp.broadcast_to(b, lead + b.shape[-2:])


def coefficients_from(mean: Array, cov: Array, cross: Array, x: int | None) -> tuple[Array, ...]:
    """F, Cov w and c; see `Switching.from_moments`. `x` is dx if the model must be exact."""
    before, after = (cov[:, None], cov[None]) if cross.ndim == 4 else (cov, cov)
    F = coefficients_on(cross, before)
    if x is not None:
        # Only rounding is removed: the constructor refuses a block that is really there.
        scale = outer(
            root(diagonal(after)), reciprocal(root(diagonal(before)), diagonal(before) > 0)
        )
        block = np.zeros((1,) * (F.ndim - 2) + F.shape[-2:], bool)
        block[..., x:, :x] = True
        F = jnp.where(block & (jnp.abs(F) <= jnp.finfo(F.dtype).eps ** 0.5 * scale), 0, F)
    noise = symmetric(after - matmul(F, cross.mT))
    offset = mean[None] - matvec(F if F.ndim == 4 else F[None], mean[:, None])
    return F, noise, offset


def stationary_moments(model: JumpLinear) -> tuple[Array, ...]:
    """The means and covariances, and the matrix by which each step maps those covariances."""
    size, d = model.initial_mean.shape
    F, c, Q = (jnp.broadcast_to(a, (size, *a.shape[1:])) for a in model.coefficients(None))
    flow = stationary_probs(model.chain.transition)[:, None] * model.chain.transition
    leaving = flow * reciprocal(flow.sum(0), flow.sum(0) > 0)[None]

    def fixed_point(maps: Array, shifts: Array) -> tuple[Array, Array]:
        n = size * shifts.shape[-1]
        matrix = (leaving[:, :, None, None] * maps).transpose(1, 2, 0, 3).reshape(n, n)
        shift = (leaving[:, :, None] * shifts).sum(0).reshape(n, 1)
        return solve(jnp.eye(n, dtype=F.dtype) - matrix, shift).reshape(size, -1), matrix

    means = fixed_point(F, c)[0]
    gap = matvec(F, means[:, None]) + c - means[None]
    squares = jax.vmap(jax.vmap(jnp.kron))(F, F)
    covs, matrix = fixed_point(squares, (Q + outer(gap, gap)).reshape(size, size, -1))
    return means, symmetric(covs.reshape(size, d, d)), matrix
