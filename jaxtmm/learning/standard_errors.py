"""Standard errors from the observed information."""

import dataclasses
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.learning.objective import (
    BatchesObjective,
    CompiledObjective,
    KernelObjective,
    Objective,
    ProblemSet,
    ReadBatches,
    sum_over_batches,
)
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.verbs.match import Request

# A logarithmic coordinate with less information than this is not held away from its boundary.
LEAST_INFORMATION = 1e-3
# A direction is flat if a Hessian with a unit diagonal curves less than this along it, by the bytes
# in a float.
LEAST_CURVATURE = {8: 1e-6, 4: 1e-3}
# A probe's length in standard errors, and at most in a logarithm, by the bytes in a float.
_PROBES = {8: 3e-3, 4: 5e-2}
_MOST_RESIZINGS = 8


def differenced_hessian(
    gradients: Callable[[np.ndarray], np.ndarray],
    entries: np.ndarray,
    active: np.ndarray,
    logarithmic: np.ndarray,
) -> np.ndarray:
    """Compute the Hessians of N objectives at zero, shape (N, P, P), from their exact gradients.

    Each probe is resized until it is a set share of its coordinate's standard error, so that units
    do not matter. With D(h) for the central difference at a length h, (4 D(h) - D(2 h)) / 3 then
    has an error of order h^4.

    Args:
        gradients: the gradients at coordinates of shape (N, P).
        entries: the value of the entry that each coordinate moves, shape (N, P).
        active: the coordinates that have an effect, likewise.
        logarithmic: those that have no units, shape (P,).
    """
    probe = _PROBES[entries.itemsize]
    hessian = np.zeros((*entries.shape, entries.shape[1]))

    def along(j: int, length: np.ndarray) -> np.ndarray:
        move = np.zeros_like(entries)
        move[:, j] = length
        return move

    def difference(j: int, length: np.ndarray) -> np.ndarray:
        move = along(j, length)
        return (gradients(move).astype(float) - gradients(-move)) / (2 * move[:, j, None])

    def overshoots(j: int, length: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Whether both probes land on one plateau, as when they take a regime far from all data."""
        if not (level := (near == 0).all(1) & active[:, j]).any():
            return level
        return level & (gradients(along(j, length)) != gradients(np.zeros_like(entries))).any(1)

    for j in np.flatnonzero(active.any(0)).tolist():
        longest = probe if logarithmic[j] else np.inf
        length = probe * np.where(logarithmic[j] | (entries[:, j] == 0), 1, abs(entries[:, j]))
        near = difference(j, length)
        for _ in range(_MOST_RESIZINGS):
            factor = np.clip(probe / length / np.sqrt(abs(near[:, j])), 1e-4, 1e4)
            usable = np.isfinite(near).all(1) & ~overshoots(j, length, near)
            factor = np.minimum(np.where(usable, factor, 1e-2), longest / length)
            if (settled := (factor > 1 / 3) & (factor < 3) | usable & (near == 0).all(1)).all():
                break
            length = np.where(settled, length, length * factor)
            near = difference(j, length)
        far = difference(j, 2 * length)
        row = np.where(np.isfinite(far), (4 * near - far) / 3, near)
        # A curvature that changes with the probe is rounding error on a flat likelihood.
        noise = (abs(near - far)[:, j] > abs(near[:, j]) / 10) & ~logarithmic[j]
        hessian[:, j] = np.where(noise[:, None], 0, row)
    return hessian.astype(entries.dtype)


def exact_hessian(problem: Problem, data: Data, share: Array | float = 1.0) -> Float[Array, "P P"]:
    """Differentiate twice at the problem's own start.

    This serves a Monte Carlo likelihood, whose gradient jumps too much to be differenced.
    """
    gradient = jax.grad(lambda theta: problem.objective(theta, data, share=share))
    zero = problem.zero
    rows = jnp.eye(len(zero), dtype=zero.dtype)
    return jax.lax.map(
        lambda row: jax.jvp(gradient, (zero,), (row,))[1], rows, batch_size=_divisor(len(rows))
    )


def _divisor(size: int) -> int:
    """Choose how many rows to take at a time, which bounds memory.

    A remainder would be compiled a second time.
    """
    return max(n for n in range(1, 17) if size % n == 0)


class Sensitivity(NamedTuple):
    """The entries to report and their derivatives in the coordinates.

    `active` and `moved` are `Problem.active` and `Problem.entries`.
    """

    entries: Float[Array, " E"]
    gradients: Float[Array, "E P"]
    active: Array
    moved: Float[Array, " P"]


@dataclasses.dataclass(frozen=True)
class Reported:
    """Computes a problem's `Sensitivity`, for its blocks and then for the `derived` fields."""

    derived: tuple[str, ...]

    def __call__(self, problem: Problem) -> Sensitivity:
        # A coordinate that the fit held for want of data is to show as one with no information.
        problem = dataclasses.replace(problem, summary=problem.summary._replace(frozen=None))

        def entries(theta: Array) -> tuple[Array, Array]:
            values = problem.values(theta)
            model = problem.filtered(values) if self.derived else None
            arrays = *values, *(attrgetter(name)(model) for name in self.derived)
            return (jnp.concatenate([a.ravel() for a in arrays]),) * 2

        gradients, values = jax.jacfwd(entries, has_aux=True)(problem.zero)
        return Sensitivity(values, gradients, problem.active(), problem.entries())


class Errors(NamedTuple):
    """Standard errors: 0 for a fixed entry, infinity if unidentified, and NaN on a boundary.

    `saddle` says that the Hessian has a clearly negative eigenvalue, or is not finite.
    """

    values: np.ndarray
    saddle: bool


def delta_method(
    curvature: np.ndarray,
    entries: np.ndarray,
    gradients: np.ndarray,
    active: np.ndarray,
    logarithmic: np.ndarray,
) -> Errors:
    """Compute standard errors by the delta method, leaving out the directions that are flat."""
    least = LEAST_CURVATURE[curvature.itemsize]
    curvature = (curvature + curvature.T).astype(float) / 2
    gradients = gradients.astype(float)
    moving = (gradients != 0).any(1)
    if not np.isfinite(curvature[np.ix_(active, active)]).all():
        return Errors(np.where(moving, np.nan, 0), True)
    information = np.abs(np.diag(curvature))
    absent = active & (information == 0)
    edge = active & ~absent & logarithmic & (information < LEAST_INFORMATION)
    inner = active & ~absent & ~edge
    unit = 1 / np.sqrt(information[inner])
    spectrum, axes = np.linalg.eigh(curvature[np.ix_(inner, inner)] * np.outer(unit, unit))
    loadings = (gradients[:, inner] * unit) @ axes
    curved = spectrum > least
    values = np.sqrt((loadings[:, curved] ** 2 / spectrum[curved]).sum(1))
    # An entry is unidentified if the flat directions, at the little curvature that they show, would
    # give it more variance than all the others do.
    slight = np.maximum(np.abs(spectrum[~curved]), least / 100)
    along_flat = (loadings[:, ~curved] ** 2 / slight).sum(1) > values**2
    along_flat |= (loadings[:, ~curved] ** 2).sum(1) > 100 * least * (loadings**2).sum(1)
    at_edge = np.abs(gradients[:, edge]).sum(1)
    values[(at_edge > 1e-3 * np.abs(entries)) | (at_edge > 0) & (values == 0)] = np.nan
    values[along_flat | (gradients[:, absent] != 0).any(1)] = np.inf
    return Errors(values, bool((spectrum < -100 * least).any()))


# --------------------------------------------------------------------------------------------------
# What a fit was made from, and the curvature of its likelihood on that data.


class FitContext(NamedTuple):
    """What a `FitResult` keeps of its fit, so that it can go back to the data for standard errors.

    That is the problems, with a reader of `Batches` or else the request.

    `starts` is the number of starts that the fit had, though the set has no axis for them. A
    `PerSeries` fit to `Batches` has only `parts`, which gives the result of each batch again.
    If the problem has a code key, `code_key` gives the one that its code would have now.
    """

    problems: ProblemSet
    read: ReadBatches | None
    request: Request | None
    starts: int = 1
    parts: Callable[[], Iterator[Any]] | None = None
    code_key: Callable[[], Any] | None = None

    def checksum(self) -> int:
        """Compute the checksum of the data in the problems."""
        return Data(self.problems.series, self.problems.layout).checksum()


def require_unchanged(checksum: int, expected: int) -> None:
    """Raise unless `Batches`, which are too large to copy, still give the data that was fitted."""
    if checksum != expected:
        raise ValueError(
            "standard_errors: the Batches no longer give the data that was fitted. Ask for "
            "standard errors before you change it, or fit again."
        )


def read_unchanged(read: ReadBatches, expected: int) -> Iterator[Data]:
    """Yield what `read` gives, and then raise if its checksums do not add up as they once did."""
    total = 0
    for data in read():
        total += data.checksum()
        yield data
    require_unchanged(total, expected)


def _objective_at_start(problem: Problem, data: Data) -> Float[Array, ""]:
    return problem.objective(problem.zero, data)


def hessians_of(context: FitContext, problems: ProblemSet, local: Sensitivity) -> np.ndarray:
    """Compute the Hessian of each fit's objective at its own template, with the fits first."""
    problems = problems.with_floats_traced(_objective_at_start, _objective_at_start)
    problem = problems.problem
    read = context.read
    if problem.method.needs_key:
        if read is not None:
            return np.asarray(sum_over_batches(exact_hessian, read, problem))[None]
        found = eqx.filter_jit(ProblemSet.map)(problems, exact_hessian)
        return np.asarray(found).reshape(-1, problem.size, problem.size)
    objective: Objective
    if read is None:
        objective = KernelObjective.of(problems, context.starts) or CompiledObjective(problems)
    else:
        objective = BatchesObjective(problem, read)
    counts = np.maximum(np.asarray(problem.summary.steps), 1).reshape(-1, 1)
    moved, active = (np.reshape(a, (-1, problem.size)) for a in (local.moved, local.active))
    logarithmic = problem.flags(lambda b: b.logarithmic)
    with np.errstate(all="ignore"):
        return differenced_hessian(lambda x: objective(x)[1] * counts, moved, active, logarithmic)
