"""Exact switching models that stand in for a general one, and a check of their bands."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.models.jump_linear import JumpLinear, coefficients_on
from jaxtmm.numerics.gaussian import drop_residue, is_semidefinite
from jaxtmm.numerics.linalg import (
    diagonal,
    matmul,
    matvec,
    outer,
    reciprocal,
    root,
    sandwich,
    symmetric,
)
from jaxtmm.runtime import sharding
from jaxtmm.runtime.tracing import eagerly, is_traced
from jaxtmm.runtime.warnings import warn

# Why `keep="laws"` may have no answer, for a leaving regime j and an arriving regime k.
OBSTACLES = (
    "needs a classical jump system, as from_state_space makes, in which y depends on the present x "
    "and regime alone. That is not so from regime {j} to regime {k}",
    "needs a matrix A with A H = H' F, so that y alone tells the mean of the next y. There is none "
    "from regime {j} to regime {k}: the next y depends on a part of x that y does not show, such "
    "as a velocity",
    "would give the next y a negative variance from regime {j} to regime {k}, since the "
    "observation noise that it carries over is more than all the noise of that step",
)
# A squared error of this many times the variance leaves a 95% band covering about 91%.
_MOST_OVERCONFIDENT = 1.3
_STEPS_CHECKED = 200


def keeping_moments(model: JumpLinear, means: Array, covs: Array) -> dict[str, Array]:
    """The coefficients for `keep="moments"`, from the stationary moments of z in each regime."""
    x = model.state_dim
    F, c, Q = model.coefficients(None)
    # x = E[x | y] + rest, and the rest stops driving y; the noise takes over its share.
    on_y = coefficients_on(covs[:, :x, x:], covs[:, x:, x:])[:, None]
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
    low = sharding.scan(raised, jnp.zeros_like(pooled[..., :1, :1]), steps)[0]
    # At the largest valid effect the noise is singular, and the filter claims to know x exactly.
    kept *= jnp.where((low >= 1).all(), 1, root(jax.lax.stop_gradient(low)) / 2)
    moved = through - kept
    return dict(
        transition=jnp.concatenate([kept, F[..., x:] + matmul(moved, on_y)], axis=-1),
        noise_cov=symmetric(pooled - sandwich(kept, rest)),
        offset=c + matvec(moved, means[:, None, :x] - matvec(on_y, means[:, None, x:])),
    )


def _negligible(value: Array, scale: Array) -> Array:
    """Whether a matrix for each pair is rounding error, on entries of about this size."""
    return (jnp.abs(value) <= jnp.finfo(value.dtype).eps ** 0.5 * scale).all((-1, -2))


def keeping_laws(model: JumpLinear) -> tuple[dict[str, Array], Array]:
    """The coefficients for `keep="laws"`, and for each of the `OBSTACLES` the pairs that meet it.

    This is Remark (iii) of Abbassi et al. (2014). In x' = F x + w and y = H x + v, with primes for
    the arriving regime, the stand-in lets the old observation noise v = y - H x drive the step:

        x' = F x + A2 v + noise,     y' = H' F x + A4 v + noise

    With A4 H = H' F, x drops out of the second equation. Taking the covariance of (A2 v, A4 v) from
    that of the noise leaves the law of (x', y') given x as it was.
    """
    x = model.state_dim
    size = model.regimes.size
    F, c, Q = (jnp.broadcast_to(a, (size, *a.shape[1:])) for a in model.coefficients(None))
    start = symmetric(model.initial_cov)
    through = F[..., :x]
    # Any spread of x would do to find H. This one has the right units, and leaves no entry out.
    sizes = diagonal(Q).mean((0, 1))[:x]
    at_start = diagonal(start).mean(0)[:x]
    spread = jnp.diag(jnp.where(sizes > 0, sizes, jnp.where(at_start > 0, at_start, 1)))
    stepped = (Q + sandwich(through, spread)).mean(0)
    reached = start + stepped
    H = coefficients_on(reached[:, x:, :x], reached[:, :x, :x])
    eye = jnp.broadcast_to(jnp.eye(H.shape[1], dtype=F.dtype), start[:, x:, x:].shape)
    to_noise = jnp.concatenate([-H, eye], axis=-1)
    noises = sandwich(to_noise[None], Q)
    h = matvec(to_noise, model.initial_mean)
    R = jax.vmap(drop_residue)(symmetric(noises[0]), diagonal(Q[0])[:, x:])

    # v must be free of z, of x' and of the leaving regime, and have the same law at step 0.
    # A step is judged on its own scale, as that of a vague start would hide any difference.
    sd, wide = root(diagonal(stepped)), root(diagonal(reached))
    of_y = sd[None, :, x:, None]
    own = jnp.pad(R, ((0, 0), (0, 0), (x, 0)))
    classical = _negligible(matmul(to_noise[None], Q) - own[None], outer(sd[:, x:], sd)[None])
    classical &= _negligible(matmul(to_noise, start) - own, outer(wide[:, x:], wide))[None]
    classical &= (F[..., x:] == 0).all((-1, -2))
    level = jnp.abs(c[..., x:]) + (sd + jnp.abs(model.initial_mean))[None, :, x:]
    classical &= _negligible((matvec(to_noise[None], c) - h[None])[..., None], level[..., None])
    classical &= _negligible(matmul(matmul(to_noise[None], through), root(spread)), of_y)
    if (B := model.paired("input")) is not None:
        classical &= _negligible(
            matmul(to_noise[None], B), matmul(jnp.abs(to_noise)[None], jnp.abs(B))
        )

    # Of the matrices A4 that serve, this one carries over the least noise.
    weighted = coefficients_on(H.mT, R + sandwich(H, spread))[:, None]
    A4 = matmul(coefficients_on(through[..., x:, :], matmul(weighted, H[:, None])), weighted)
    missed = matmul(matmul(A4, H[:, None]) - through[..., x:, :], root(spread))
    A = jnp.concatenate([matmul(coefficients_on(Q[..., :x, x:], Q[..., x:, x:]), A4), A4], axis=-2)
    noise = symmetric(Q - sandwich(A, R[:, None]))
    valid = jax.vmap(jax.vmap(is_semidefinite))(noise)
    noise = jax.vmap(jax.vmap(drop_residue))(noise, diagonal(Q))
    faults = ~jnp.stack([classical, _negligible(missed, of_y), valid])
    of_x = (through - matmul(A, H[:, None])).at[..., x:, :].set(0)
    # Where nothing can be raised, under a transformation, the model is to be plainly unusable.
    noise = jnp.where(faults.any(), jnp.nan, noise)
    transition = jnp.concatenate([of_x, A], axis=-1)
    offset = c - matvec(A, h[:, None])
    return dict(transition=transition, noise_cov=noise, offset=offset), faults


def require_no_obstacle(faults: Any) -> None:
    """Raise if `keeping_laws` has concretely failed."""
    if not is_traced(faults) and len(found := np.argwhere(np.asarray(faults))):
        kind, j, k = found[0]
        raise ValueError(
            f'keep="laws" {OBSTACLES[kind].format(j=j, k=k)}. Filter with GPB2(), or if the system '
            "is stationary use learn_exact_filter."
        )


def _overconfidence(system: JumpLinear, stand_in: JumpLinear) -> np.ndarray:
    """For each entry of x, the stand-in's squared error on the system over the variance it claims.

    Both are exact if the jumps are known. The estimate m is then linear in the data, so the second
    moments of (z, m, 1) in each regime follow a recursion, as does the variance that is claimed.
    """
    x = system.state_dim
    size, d = system.initial_mean.shape

    def by_pair(model: JumpLinear) -> list[np.ndarray]:
        arrays = (
            np.asarray(model.paired(name), float) for name in ("transition", "offset", "noise_cov")
        )
        return [np.broadcast_to(a, (size, *a.shape[1:])) for a in arrays]

    F, c, Q = by_pair(system)
    A, a, N = by_pair(stand_in)
    unit = 1 / np.sqrt(np.maximum(np.diagonal(N, 0, -2, -1)[..., x:], 1e-300))[..., None, :]
    J = (
        N[..., :x, x:]
        * unit
        @ np.linalg.pinv(N[..., x:, x:] * unit * unit.mT, hermitian=True)
        * unit
    )
    step = np.zeros((size, size, d + x + 1, d + x + 1))
    m = slice(d, d + x)
    step[..., :d, :d] = F
    step[..., :d, -1] = c
    step[..., -1, -1] = 1
    # m' = A1 m + A2 y + cx + J (y' - A4 y - cy)
    step[..., m, :] = J @ step[..., x:d, :]
    step[..., m, m] = A[..., :x, :x]
    step[..., m, x:d] += A[..., :x, x:] - J @ A[..., x:, x:]
    step[..., m, -1] += a[..., :x] - (J @ a[..., x:, None])[..., 0]
    lift = np.zeros((size, size, d + x + 1, d))
    lift[..., :d, :] = np.eye(d)
    lift[..., m, x:] = J
    noise = lift @ Q @ lift.mT
    left = N[..., :x, :x] - J @ N[..., x:, :x]

    # Both start with no error, at a point that the system could be in.
    table = np.asarray(system.chain.transition, float)
    probs = np.asarray(system.chain.initial, float)
    mean = np.asarray(system.initial_mean, float)
    point = np.hstack([mean, mean[:, :x], np.ones((size, 1))])
    squares = probs[:, None, None] * point[:, :, None] * point[:, None]
    claimed = np.zeros((size, x, x))
    A1 = A[..., :x, :x]
    for _ in range(_STEPS_CHECKED):
        weights = probs[:, None, None, None]
        squares = np.einsum(
            "jk,jkab->kab", table, step @ squares[:, None] @ step.mT + weights * noise
        )
        claimed = np.einsum("jk,jkab->kab", table, A1 @ claimed[:, None] @ A1.mT + weights * left)
        probs = probs @ table
    total = squares.sum(0)
    variances = np.diag(claimed.sum(0))
    of_x = np.diag(total[:x, :x])
    errors = of_x + np.diag(total[m, m] - 2 * total[:x, m])
    # The difference of the raw moments is blurred by rounding, which must not pass for an error.
    return errors / (variances + 1e-11 * of_x)


def warn_if_overconfident(system: JumpLinear, stand_in: JumpLinear) -> None:
    """Warn if the stand-in's filter would be much further from the system's x than it claims."""
    if is_traced((system, stand_in)) or not system.state_dim:
        return
    with eagerly(), np.errstate(all="ignore"):
        ratios = np.nan_to_num(_overconfidence(system, stand_in))
    if (worst := ratios.max()) > _MOST_OVERCONFIDENT:
        warn(
            f"nearest_exact: this stand-in is overconfident. Its squared error in "
            f"x[{ratios.argmax()}] is {worst:.3g} times the variance that it reports, so its bands "
            "are too narrow. Use learn_exact_filter, or filter the system itself with GPB2()."
        )
