"""The loss and its slope for each fit of a `ProblemSet`, measured from Python."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxtmm.engine import direct
from jaxtmm.engine.batch import Layout
from jaxtmm.engine.direct import Slot
from jaxtmm.engine.series import Series
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.learning.problem_set import ProblemSet
from jaxtmm.numerics.placement import to_device
from jaxtmm.numerics.trees import Skeleton, taken_apart


class Gauge(ABC):
    """Measures N fits at once. They are in the order of a `ProblemSet`, the starts innermost."""

    @abstractmethod
    def __call__(self, thetas: np.ndarray) -> tuple[Any, Any]:
        """From coordinates of shape (N, P): the losses, of shape (N,), and their slopes."""

    def only(self, kept: np.ndarray) -> "Gauge | None":
        """The gauge of the fits at these places, or None if it would have to be compiled."""
        return None


def _share_of_loss(theta: Any, share: Any, problem: Problem, series: Series) -> Any:
    return problem.loss(Data(series, Layout()), share=share)(theta)


class KernelGauge(Gauge):
    """One kernel takes each pair of a fit and one of its series from coordinates to a slope."""

    def __init__(
        self, bound: direct.Bound, slots: tuple[Slot, ...], sizes: tuple, as_for: int
    ) -> None:
        self._bound, self._slots, self._sizes, self._as_for = bound, slots, sizes, as_for

    @classmethod
    def of(cls, problems: ProblemSet, starts: int = 1) -> "KernelGauge | None":
        """None if no kernel can take the problems.

        `starts` is the number that the set once had, if the kernel of that set should be reused.
        """
        problem, series, layout = problems.problem, problems.series, problems.layout
        if layout.sharding is not None or series.key is not None or problem.method.associative:
            return None
        # The trace of a penalty has the true length of any `PerStep` array, which a kernel lacks.
        if (
            problem.repeats
            or problem.moves_in_time
            or problem.timed
            and problem.penalty is not None
            or not direct.is_possible(taken_apart((problem, series))[0])
        ):
            return None
        lead, each = problems.lead, layout.per_series
        count, pooled = math.prod(lead), 1 if each else layout.size or 1
        problem = problem.quickly_opened(series)
        own_starts = lead[-1] if problems.starts else 1
        own, starts = np.arange(count) // own_starts, max(starts, own_starts)
        of_fit, none = (bool(lead) or starts > 1, False), (False, False)
        slots = (
            Slot(of_fit),
            Slot(none),
            *direct.model_slots(problem.template, of_fit),
            *[Slot(none)] * len(taken_apart((problem.method, problem.penalty))[0]),
            *[Slot((each, False))] * len(problem.extent),
            *[Slot(none)] * len(taken_apart(problem.build)[0]),
            *direct.series_slots(
                series, layout.shared_rows, (each, not each and layout.size is not None)
            ),
        )
        thetas = np.zeros((*lead, problem.size), problem.dtype)
        arrays, skeleton = taken_apart(
            (thetas, np.array(1 / pooled, problem.dtype), problem, series)
        )
        arrays, of_series = list(map(np.asarray, arrays)), 2 + len(taken_apart(problem.template)[0])
        for i, (array, slot) in enumerate(zip(arrays, slots, strict=True)):
            if slot.axes[0] and i < of_series:
                arrays[i] = array.reshape(count, *array.shape[len(lead) :])
            elif slot.axes[0] and problems.starts:
                arrays[i] = array[own]
        return cls._bind(
            skeleton, arrays, slots, (count, pooled), starts * (count // own_starts) * pooled
        )

    @classmethod
    def _bind(
        cls, skeleton: Skeleton, arrays: list, slots: tuple, sizes: tuple, as_for: int
    ) -> Any:
        bound = direct.bind(_share_of_loss, skeleton, arrays, slots, sizes, moving=0, as_for=as_for)
        return None if bound is None else cls(bound, slots, sizes, as_for)

    def __call__(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        call = self._bound.call
        call.arguments[0][...] = thetas
        results, axes = call(), call.launch.plan.result_axes
        losses, slopes = map(self._summed, results, axes)
        return losses, slopes

    def _summed(self, parts: np.ndarray, has: tuple[bool, ...]) -> np.ndarray:
        """The total over each fit's series. A result lacks the axes that it is fixed on."""
        count, pooled = self._sizes
        parts = parts if has[0] else parts[None] if count == 1 else parts[None].repeat(count, 0)
        return parts.sum(1, np.float64).astype(parts.dtype) if has[1] else parts * pooled

    def only(self, kept: np.ndarray) -> "Gauge | None":
        pairs = zip(self._bound.call.arguments, self._slots, strict=True)
        arrays = [array[kept] if slot.axes[0] else array for array, slot in pairs]
        sizes = len(kept), self._sizes[1]
        return self._bind(self._bound.arguments, arrays, self._slots, sizes, self._as_for)


@partial(jax.jit, static_argnums=0)
def _slopes(skeleton: Skeleton, arrays: list, thetas: Any) -> tuple[Any, Any]:
    """The problems come flat, which makes each of many calls cheaper."""
    problems = skeleton.filled(arrays)
    return problems.map(lambda problem, data, x: jax.value_and_grad(problem.loss(data))(x), thetas)


class CompiledGauge(Gauge):
    """XLA measures all the fits, on any device."""

    def __init__(self, problems: ProblemSet) -> None:
        arrays, self._skeleton = taken_apart(problems.rounded_up())
        self._arrays = arrays if problems.layout.sharding is not None else to_device(arrays)
        self._lead = problems.lead

    def __call__(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = _slopes(self._skeleton, self._arrays, thetas.reshape(*self._lead, -1))
        return np.asarray(found[0]).ravel(), np.asarray(found[1]).reshape(thetas.shape)
