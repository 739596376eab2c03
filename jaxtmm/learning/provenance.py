"""What a fit was made from, and the curvature of its likelihood on that data."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxtmm.learning import uncertainty
from jaxtmm.learning.gauge import CompiledGauge, KernelGauge
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.learning.problem_set import ProblemSet
from jaxtmm.learning.running import summed
from jaxtmm.verbs.matching import Request


class Provenance(NamedTuple):
    """What a `FitResult` keeps of its fit, so that it can go back to the data for standard errors.

    That is the problems, with a reader of `Batches` or else the request.

    `starts` is the number of starts that the fit had, though the set has no axis for them. A
    `PerSeries` fit to `Batches` has only `parts`, which gives the result of each batch again.
    If the problem has a stamp, `stamp` gives the one that its code would have now.
    """

    problems: ProblemSet
    read: Callable[[], Iterator[Data]] | None
    request: Request | None
    starts: int = 1
    parts: Callable[[], Iterator[Any]] | None = None
    stamp: Callable[[], Any] | None = None

    def checksum(self) -> int:
        """That of the data in the problems."""
        return Data(self.problems.series, self.problems.layout).checksum()


def require_unchanged(checksum: int, expected: int) -> None:
    """Raise unless `Batches`, which are too large to copy, still give the data that was fitted."""
    if checksum != expected:
        raise ValueError(
            "standard_errors: the Batches no longer give the data that was fitted. Ask for "
            "standard errors before you change it, or fit again."
        )


def unchanged(read: Callable[[], Iterator[Data]], expected: int) -> Iterator[Data]:
    """What `read` gives, followed by an error if its checksums do not add up as they once did."""
    total = 0
    for data in read():
        total += data.checksum()
        yield data
    require_unchanged(total, expected)


def _slope(problem: Problem, theta: Array, data: Data, share: Array) -> Array:
    return jax.grad(problem.objective)(theta, data, share=share)


def hessians_of(
    provenance: Provenance, problems: ProblemSet, local: uncertainty.Sensitivity
) -> np.ndarray:
    """The Hessian of each fit's objective, at its own template. It has an axis of fits."""
    problem, read = problems.problem, provenance.read
    if problem.method.needs_key:
        if read is not None:
            return np.asarray(summed(uncertainty.exact_hessian, read(), problem))[None]
        found = eqx.filter_jit(ProblemSet.map)(problems, uncertainty.exact_hessian)
        return np.asarray(found).reshape(-1, problem.size, problem.size)
    if read is None:
        gauge = KernelGauge.of(problems, provenance.starts) or CompiledGauge(problems)
        counts = np.maximum(np.asarray(problem.extent.steps), 1).reshape(-1, 1)

    def slopes(thetas: np.ndarray) -> np.ndarray:
        if read is None:
            return gauge(thetas)[1] * counts
        return np.asarray(summed(_slope, read(), problem, thetas[0]))[None]

    moved, active = (np.reshape(a, (-1, problem.size)) for a in (local.moved, local.active))
    with np.errstate(all="ignore"):
        logarithmic = problem.flags(lambda b: b.logarithmic)
        return uncertainty.differenced_hessian(slopes, moved, active, logarithmic)
