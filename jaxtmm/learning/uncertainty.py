"""Standard errors: the exact Hessian in free coordinates, carried to natural units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.learning.problem import Data, Problem

# A logarithmic coordinate with less information than this is not held away from its boundary.
_LEAST_INFORMATION = 1e-3


def hessian(problem: Problem, data: Data, share: Array | float = 1.0) -> Float[Array, "P P"]:
    """The Hessian of the objective at the problem's own start."""
    slope = jax.grad(lambda theta: problem.objective(theta, data, share=share))
    origin = problem.origin
    rows = jnp.eye(len(origin), dtype=origin.dtype)
    return jax.lax.map(
        lambda row: jax.jvp(slope, (origin,), (row,))[1], rows, batch_size=_divisor(len(rows))
    )


def _divisor(size: int) -> int:
    """Rows are taken a few at a time, to bound memory; a remainder would compile a second time."""
    return max(n for n in range(1, 17) if size % n == 0)


def sensitivity(
    problem: Problem, derived: tuple[str, ...]
) -> tuple[Float[Array, " N"], Float[Array, "N P"], Array]:
    """Some entries, their derivatives in the coordinates, and the active coordinates.

    The entries are those of the blocks, and then those of the model's `derived` fields.
    """

    def entries(theta: Array) -> Array:
        values = problem.values(theta)
        model = problem.filtered(values) if derived else None
        return jnp.concatenate(
            [a.ravel() for a in (*values, *(getattr(model, n) for n in derived))]
        )

    return entries(problem.origin), jax.jacfwd(entries)(problem.origin), problem.active()


class Errors(NamedTuple):
    """For each entry: 0 if it is fixed, infinity if unidentified, NaN if on a boundary.

    `saddle` says that the Hessian has a clearly negative eigenvalue, or is not finite.
    """

    values: np.ndarray
    saddle: bool


def errors(
    curvature: np.ndarray,
    entries: np.ndarray,
    slopes: np.ndarray,
    active: np.ndarray,
    logarithmic: np.ndarray,
) -> Errors:
    """The delta method, leaving out directions along which the likelihood is flat."""
    least = 1e-6 if curvature.itemsize > 4 else 1e-3
    curvature, slopes = (curvature + curvature.T).astype(float) / 2, slopes.astype(float)
    moving = (slopes != 0).any(1)
    if not np.isfinite(curvature[np.ix_(active, active)]).all():
        return Errors(np.where(moving, np.nan, 0), True)
    information = np.abs(np.diag(curvature))
    absent = active & (information == 0)
    edge = active & ~absent & logarithmic & (information < _LEAST_INFORMATION)
    inner = active & ~absent & ~edge
    unit = 1 / np.sqrt(information[inner])
    spectrum, axes = np.linalg.eigh(curvature[np.ix_(inner, inner)] * np.outer(unit, unit))
    loadings, curved = (slopes[:, inner] * unit) @ axes, spectrum > least
    values = np.sqrt((loadings[:, curved] ** 2 / spectrum[curved]).sum(1))
    # An entry is unidentified if the flat directions, at the little curvature that they show, would
    # give it more variance than all the others do.
    slight = np.maximum(np.abs(spectrum[~curved]), least / 100)
    along_flat = (loadings[:, ~curved] ** 2 / slight).sum(1) > values**2
    along_flat |= (loadings[:, ~curved] ** 2).sum(1) > 100 * least * (loadings**2).sum(1)
    at_edge = np.abs(slopes[:, edge]).sum(1)
    values[(at_edge > 1e-3 * np.abs(entries)) | (at_edge > 0) & (values == 0)] = np.nan
    values[along_flat | (slopes[:, absent] != 0).any(1)] = np.inf
    return Errors(values, bool((spectrum < -100 * least).any()))
