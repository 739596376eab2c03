"""The covariance half of the Kalman step, on a square root U with P = U U'.

Each variable is a row of loadings on independent standard normals. Conditioning on a channel
projects its row out of the others (modified Gram-Schmidt), so no variance is ever a difference.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtmm.methods.gaussian.recursion import Correction, Gains, Spread, gains, noise_floor
from jaxtmm.models.gaussian import System
from jaxtmm.numerics.gaussian import Channels, Whitener, cholesky
from jaxtmm.numerics.small import (
    flush,
    fold,
    matmul,
    matvec,
    outer,
    reciprocal,
    root,
    roundoff,
)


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

    def remove(i: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, mixing, steps = carry
        size = _norms(rows[i])
        step = matvec(rows, rows[i]) * reciprocal(size, observed[i] & ~(size <= tolerance[i]))
        steps = jnp.where((jnp.arange(d) == i)[None], step[:, None], steps)
        step = jnp.where(jnp.arange(n) > i, step, 0)
        return rows - outer(step, rows[i]), mixing - outer(step, mixing[i]), steps

    eye = jnp.eye(n, d, dtype=rows.dtype)
    return fold(d, remove, (rows, eye, 0 * eye))


def _gains(spread: Spread, system: System, observed: Array) -> Gains:
    F, _, _, H, _, R, S = system
    U, (d, s) = spread.root, H.shape
    assert U is not None
    noise, tiny = cholesky(system.noise_cov()), (4 * roundoff(U)) ** 2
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
        Spread(matmul(filtered, filtered.T)),
        noise_free.any(),
    )
    return Gains(correction, None if S is None else -mixing[d + s :], Spread(matmul(U, U.T), U))


square_root_gains = jax.custom_jvp(_gains)


@square_root_gains.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Gains, Gains]:
    """The derivative of the covariance form: a root has none where the rank can change."""
    value = square_root_gains(*primals)
    slope = jax.jvp(lambda p, s: gains(p, s, primals[2]), primals[:2], tangents[:2])[1]
    still = slope.following._replace(root=jnp.zeros_like(value.following.cov))
    return value, slope._replace(following=still)
