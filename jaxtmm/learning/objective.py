"""The objective of a fit: its loss and gradient, for every series and every start."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxtmm.engine import eager
from jaxtmm.engine.batch import Layout, on_each_device, over_batch, take_series
from jaxtmm.engine.eager import LeadingAxes
from jaxtmm.engine.routes import plain_setting
from jaxtmm.engine.series import Series, rounded_length
from jaxtmm.learning.problem import Data, DataSummary, Problem
from jaxtmm.models.base import Model
from jaxtmm.models.component import Component
from jaxtmm.runtime.devices import all_on_cpu, to_default_device
from jaxtmm.runtime.numpy_eval import eval_numpy, map_numpy
from jaxtmm.runtime.pytrees import Skeleton, record, split_arrays, static
from jaxtmm.runtime.sharding import replicate
from jaxtmm.runtime.tracing import is_readable, with_floats_traced
from jaxtmm.runtime.types import AnyArray

# Reads data that is in `Batches`, from the first batch each time that it is called.
ReadBatches = Callable[[], Iterator[Data]]


@record
class ProblemSet:
    """A `Problem` with its data: once, or once for each series, each start, or both.

    Attributes:
        problem: its template has an axis of starts if `starts`. If the layout is `per_series`, the
            template and the extent have an axis of series before all others.
        series: the data.
        layout: how that is batched.
        starts: whether there are several starts.
        prefer_first: whether the first start is kept unless another converges to a clearly higher
            point.
    """

    problem: Problem
    series: Series
    layout: Layout = static()
    starts: bool = static(default=False)
    prefer_first: bool = static(default=False)

    def with_problem(self, **fields: Any) -> "ProblemSet":
        """Replace some fields of the set's problem."""
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, **fields))

    def with_floats_traced(
        self, probe: Callable[[Problem, Data], PyTree], purpose: Hashable
    ) -> "ProblemSet":
        """Replace the problem's Python floats by arrays, if `probe` can be traced with those."""

        def with_parts(template: Component, others: tuple) -> "ProblemSet":
            return self.with_problem(template=template, method=others[0], penalty=others[1])

        problem = self.problem
        parts = with_floats_traced(
            lambda *parts: with_parts(*parts).map(probe),
            problem.template,
            (problem.method, problem.penalty),
            self.lead,
            problem.dtype,
            (purpose, problem.code_key, jax.tree.structure(self.series)),
        )
        return with_parts(*parts)

    def _apart(self) -> tuple[Problem, tuple[Any, DataSummary]]:
        """Split the problem into what all series share, and what each may have of its own."""
        problem = self.problem
        shared = dataclasses.replace(problem, template=None, summary=None)  # type: ignore[arg-type]
        return shared, (problem.template, problem.summary)

    def map(self, function: Callable[..., Any], *rest: PyTree) -> Any:
        """Apply `function(problem, data, *rest)` to each fit, in a program that is being traced."""

        def of_series(shared: Problem, own: tuple, series: Series, *rest: PyTree) -> Any:
            data = Data(series, Layout() if self.layout.per_series else self.layout)
            return _of_starts(lambda p, *r: function(p, data, *r), self.starts, shared, own, *rest)

        if not self.layout.per_series:
            return of_series(*self._apart(), self.series, *rest)
        return over_batch(of_series, self.layout, *self._apart(), self.series, *rest)

    def _with(self, layout: Layout, shared: Problem, own: tuple, series: Series) -> "ProblemSet":
        problem = dataclasses.replace(shared, template=own[0], summary=own[1])
        return dataclasses.replace(self, problem=problem, series=series, layout=layout)

    def take(self, rows: Int[Array, " n"]) -> "ProblemSet":
        """Select some of the series, each of which has its own fit."""
        shared, own = self._apart()
        layout = dataclasses.replace(self.layout, size=len(rows))
        return self._with(layout, shared, *take_series(self.layout, rows, own, self.series))

    def on_each_device(self, function: Callable[..., Any], *rest: PyTree) -> Any:
        """Call `function(problems, *rest)` with each device's share of the series' own fits."""
        if self.layout.sharding is None:
            return function(*replicate((self, *rest)))

        def local(layout: Layout, shared: Problem, own: tuple, series: Series, *rest: Any) -> Any:
            return function(self._with(layout, shared, own, series), *rest)

        return on_each_device(local, self.layout, *self._apart(), self.series, *rest)

    def for_likelihood(self) -> "ProblemSet":
        """Use a method that finds the likelihood alone, if there is a faster one for this data."""
        if not is_readable(self) or plain_setting() is not None:
            return self

        def always(test: Callable[[Model], Array]) -> bool:
            return bool(np.all(self.each(_holds_anywhere, test)))

        return dataclasses.replace(self, problem=self.problem.for_likelihood(self.series, always))

    def each(self, function: Callable[..., Any], *rest: PyTree) -> Any:
        """Apply `function(problem, *rest)` to each fit, with nothing to compile if NumPy can."""
        shared, own = self._apart()
        if not self.layout.per_series:
            return eval_numpy(_of_starts, function, self.starts, shared, own, *rest)
        return map_numpy(_of_starts, (function, self.starts, shared), (own, *rest))

    def rounded_up(self) -> "ProblemSet":
        """Pad the data to a `rounded_length` for XLA to compile for, where that costs little."""
        problem, layout = self.problem, self.layout
        # A batch that shares a model would no longer share its covariances.
        if layout.size is not None and not layout.per_series or layout.sharding is not None:
            return self
        if (
            problem.timed
            or problem.method.needs_key
            or problem.method.associative
            or not all_on_cpu(self)
        ):
            return self
        steps = rounded_length(self.series.y.shape[-2])
        return dataclasses.replace(self, series=self.series.padded(steps))

    @property
    def lead(self) -> tuple[int, ...]:
        """The numbers of series with a fit of their own and of starts, where it has those axes."""
        rank = self.layout.per_series + self.starts
        return split_arrays(self.problem.template)[0][0].shape[:rank] if rank else ()


def _holds_anywhere(problem: Problem, test: Callable[[Model], Array]) -> Array:
    """Test the model at the start, and at a point that shares no coordinate with it.

    An equation between its entries that holds at such a point does so at all.
    """
    theta = 0.01 * np.sin(1 + np.arange(problem.size)).astype(problem.dtype)
    return jax.vmap(lambda at: test(problem.filtered(problem.values(at))))(
        np.stack([0 * theta, theta])
    ).all()


def _of_starts(function: Callable, starts: bool, shared: Problem, own: tuple, *rest: PyTree) -> Any:
    def one(template: Component, *rest: PyTree) -> Any:
        return function(dataclasses.replace(shared, template=template, summary=own[1]), *rest)

    return (eqx.filter_vmap(one) if starts else one)(own[0], *rest)


# --------------------------------------------------------------------------------------------------
# The loss and its gradient for each fit of a `ProblemSet`, measured from Python.


class Objective(ABC):
    """The loss and gradient of N fits, for an optimiser that runs in NumPy.

    The fits are in the order of a `ProblemSet`, with the starts innermost.
    """

    @abstractmethod
    def __call__(self, thetas: np.ndarray) -> tuple[Any, Any]:
        """Evaluate coordinates of shape (N, P), giving losses of shape (N,) and their gradients."""

    def only(self, kept: np.ndarray) -> "Objective | None":
        """Keep only the fits at these places, or return None if that would need compiling."""
        return None


def _share_of_loss(theta: Array, share: ArrayLike, problem: Problem, series: Series) -> Any:
    return problem.loss(Data(series, Layout()), share=share)(theta)


class KernelObjective(Objective):
    """An objective that is one kernel, which runs on each pair of a fit and one of its series."""

    def __init__(
        self, bound: eager.BoundKernel, leads: tuple[LeadingAxes, ...], sizes: tuple, as_for: int
    ) -> None:
        self._bound, self._leads, self._sizes, self._as_for = bound, leads, sizes, as_for

    @classmethod
    def of(cls, problems: ProblemSet, starts: int = 1) -> "KernelObjective | None":
        """Make the objective of some problems, or return None if no kernel can take them.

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
            or not eager.is_possible(split_arrays((problem, series))[0])
        ):
            return None
        lead = problems.lead
        each = layout.per_series
        count = math.prod(lead)
        pooled = 1 if each else layout.size or 1
        problem = problems.for_likelihood().problem
        own_starts = lead[-1] if problems.starts else 1
        own = np.arange(count) // own_starts
        starts = max(starts, own_starts)
        of_fit = (bool(lead) or starts > 1, False)
        none = (False, False)
        leads = (
            LeadingAxes(of_fit),
            LeadingAxes(none),
            *eager.model_axes(problem.template, of_fit),
            *[LeadingAxes(none)] * len(split_arrays((problem.method, problem.penalty))[0]),
            *[LeadingAxes((each, False))] * len(jax.tree.leaves(problem.summary)),
            *[LeadingAxes(none)] * len(split_arrays(problem.build)[0]),
            *eager.series_axes(
                series, layout.shared_rows, (each, not each and layout.size is not None)
            ),
        )
        thetas = np.zeros((*lead, problem.size), problem.dtype)
        arrays, skeleton = split_arrays(
            (thetas, np.array(1 / pooled, problem.dtype), problem, series)
        )
        arrays = list(map(np.asarray, arrays))
        of_series = 2 + len(split_arrays(problem.template)[0])
        for i, (array, leading) in enumerate(zip(arrays, leads, strict=True)):
            if leading.axes[0] and i < of_series:
                arrays[i] = array.reshape(count, *array.shape[len(lead) :])
            elif leading.axes[0] and problems.starts:
                arrays[i] = array[own]
        return cls._bind(
            skeleton, arrays, leads, (count, pooled), starts * (count // own_starts) * pooled
        )

    @classmethod
    def _bind(
        cls, skeleton: Skeleton, arrays: list, leads: tuple, sizes: tuple, as_for: int
    ) -> Any:
        bound = eager.bind(_share_of_loss, skeleton, arrays, leads, sizes, moving=0, as_for=as_for)
        return None if bound is None else cls(bound, leads, sizes, as_for)

    def __call__(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        call = self._bound.call
        call.arguments[0][...] = thetas
        results = call()
        axes = call.launch.plan.result_axes
        losses, gradients = map(self._summed, results, axes)
        return losses, gradients

    def _summed(self, parts: np.ndarray, has: tuple[bool, ...]) -> np.ndarray:
        """Add up a result over each fit's series.

        A result lacks any axis that it does not vary on.
        """
        count, pooled = self._sizes
        parts = parts if has[0] else parts[None] if count == 1 else parts[None].repeat(count, 0)
        return parts.sum(1, np.float64).astype(parts.dtype) if has[1] else parts * pooled

    def only(self, kept: np.ndarray) -> "Objective | None":
        pairs = zip(self._bound.call.arguments, self._leads, strict=True)
        arrays = [array[kept] if leading.axes[0] else array for array, leading in pairs]
        sizes = len(kept), self._sizes[1]
        return self._bind(self._bound.arguments, arrays, self._leads, sizes, self._as_for)


@partial(jax.jit, static_argnums=0)
def _losses_and_gradients(skeleton: Skeleton, arrays: list, thetas: AnyArray) -> tuple[Any, Any]:
    """Evaluate every fit. The problems come flattened, which makes each of many calls cheaper."""
    problems = skeleton.filled(arrays)
    return problems.map(lambda problem, data, x: problem.loss_and_gradient(x, data), thetas)


class CompiledObjective(Objective):
    """An objective that XLA compiles, which works on any device."""

    def __init__(self, problems: ProblemSet) -> None:
        arrays, self._skeleton = split_arrays(problems.for_likelihood().rounded_up())
        self._arrays = arrays if problems.layout.sharding is not None else to_default_device(arrays)
        self._lead = problems.lead

    def __call__(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = _losses_and_gradients(self._skeleton, self._arrays, thetas.reshape(*self._lead, -1))
        return np.asarray(found[0]).ravel(), np.asarray(found[1]).reshape(thetas.shape)


class BatchesObjective(Objective):
    """The objective of one fit, whose data is read a batch at a time at every evaluation."""

    def __init__(self, problem: Problem, read: ReadBatches) -> None:
        self._problem = problem
        self._read = read

    def __call__(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loss, gradient = sum_over_batches(
            Problem.loss_and_gradient, self._read, self._problem, thetas[0]
        )
        return np.asarray(loss)[None], np.asarray(gradient)[None]


@eqx.filter_jit
def _call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return function(*arguments)


def sum_over_batches(
    function: Callable[..., PyTree], read: ReadBatches, *arguments: PyTree
) -> PyTree:
    """Add up `function(*arguments, data, share)`. The share is 1 for the first batch alone."""
    total = None
    for data in read():
        part = _call(function, *arguments, data, np.asarray(total is None, data.series.y.dtype))
        total = jax.block_until_ready(part if total is None else jax.tree.map(jnp.add, total, part))
    return total
