"""Between the coefficients of a switching linear model and the moments of z in each regime."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.numerics.discrete import stationary_probs
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.small import (
    diagonal,
    matmul,
    matvec,
    outer,
    reciprocal,
    root,
    sandwich,
    solve,
    symmetric,
)


def _coefficients_on(cross: Array, cov: Array) -> Array:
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
    F = _coefficients_on(cross, before)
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


def stationary_moments(model: Any) -> tuple[Array, ...]:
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


def nearest_exact_coefficients(model: Any, means: Array, covs: Array) -> tuple[Array, ...]:
    """F, Cov w and c; see `Switching.nearest_exact`."""
    x = model.state_dim
    F, c, Q = model.coefficients(None)
    # x = E[x | y] + rest, and the rest stops driving y; the noise takes over its share.
    on_y = _coefficients_on(covs[:, :x, x:], covs[:, x:, x:])[:, None]
    rest = covs[:, None, :x, :x] - matmul(on_y, covs[:, None, x:, :x])
    through = jnp.broadcast_to(F[..., :x], (len(covs), *F.shape[1:-1], x))
    pooled = Q + sandwich(through, rest)
    kept = through.at[..., x:, :].set(0)

    def valid(share: Array) -> Array:
        cov = pooled - share * sandwich(kept, rest)
        scale = reciprocal(root(diagonal(pooled)), diagonal(pooled) > 0)
        return (
            jnp.linalg.eigvalsh(cov * outer(scale, scale))[..., :1, None]
            >= -10 * jnp.finfo(F.dtype).eps
        )

    def raised(low: Array, step: Array) -> tuple[Array, None]:
        return jnp.where((low < 1) & valid(low + step), low + step, low), None

    steps = 0.5 ** np.arange(21, dtype=F.dtype)
    low = jax.lax.scan(raised, jnp.zeros_like(pooled[..., :1, :1]), steps)[0]
    kept = root(jax.lax.stop_gradient(low)) * kept
    moved = through - kept
    return (
        jnp.concatenate([kept, F[..., x:] + matmul(moved, on_y)], axis=-1),
        symmetric(pooled - sandwich(kept, rest)),
        c + matvec(moved, means[:, None, :x] - matvec(on_y, means[:, None, x:])),
    )
