"""Fits of one kind to data in memory, and what each of them gives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxtmm.engine.batch import Layout, over_batch
from jaxtmm.engine.series import Series, rounded_length
from jaxtmm.learning.optimisers.driver import Progress, Status
from jaxtmm.learning.problem import Data, Extent, Problem, Values
from jaxtmm.models.component import Component
from jaxtmm.models.recipe import Named
from jaxtmm.numerics.hosted import apply_hosted, for_each
from jaxtmm.numerics.placement import is_readable, namespace
from jaxtmm.numerics.small import choose
from jaxtmm.numerics.trees import record, static, taken_apart


@record
class ProblemSet:
    """A `Problem` with its data: once, or once for each series, each start, or both.

    Attributes:
        problem: its template has an axis of starts if `starts`. If the layout is `per_series`, the
            template and the extent have an axis of series before all others.
        series: the data.
        layout: how that is batched.
        starts: whether there are several starts.
        loyal: whether the first start is kept unless another converges to a clearly higher point.
    """

    problem: Problem
    series: Series
    layout: Layout = static()
    starts: bool = static(default=False)
    loyal: bool = static(default=False)

    def with_problem(self, **fields: Any) -> "ProblemSet":
        """The set with some fields of its problem replaced."""
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, **fields))

    def with_floats_traced(self, run: Callable[["ProblemSet"], Any]) -> Any:
        """See `Problem.with_floats_traced`."""
        return self.problem.with_floats_traced(
            lambda problem: run(dataclasses.replace(self, problem=problem)), self.lead
        )

    def _apart(self) -> tuple[Problem, tuple[Any, Extent]]:
        """What all series share of the problem, and what each may have of its own."""
        problem = self.problem
        shared = dataclasses.replace(problem, template=None, extent=None)  # type: ignore[arg-type]
        return shared, (problem.template, problem.extent)

    def map(self, function: Callable[..., Any], *rest: Any) -> Any:
        """Apply `function(problem, data, *rest)` to each fit, in a program that is being traced."""

        def of_series(shared: Problem, own: tuple, series: Series, *rest: Any) -> Any:
            data = Data(series, Layout() if self.layout.per_series else self.layout)
            return _of_starts(lambda p, *r: function(p, data, *r), self.starts, shared, own, *rest)

        if not self.layout.per_series:
            return of_series(*self._apart(), self.series, *rest)
        return over_batch(of_series, self.layout, *self._apart(), self.series, *rest)

    def each(self, function: Callable[..., Any], *rest: Any) -> Any:
        """Apply `function(problem, *rest)` to each fit, with nothing to compile if NumPy can."""
        shared, own = self._apart()
        if not self.layout.per_series:
            return apply_hosted(_of_starts, function, self.starts, shared, own, *rest)
        return for_each(_of_starts, (function, self.starts, shared), (own, *rest))

    def rounded_up(self) -> "ProblemSet":
        """The same fits for XLA to compile, at a `rounded_length` where that costs little."""
        problem, layout = self.problem, self.layout
        # A batch that shares a model would no longer share its covariances.
        if layout.size is not None and not layout.per_series or layout.sharding is not None:
            return self
        if (
            problem.timed
            or problem.method.needs_key
            or problem.method.associative
            or not is_readable(self)
        ):
            return self
        steps = rounded_length(self.series.y.shape[-2])
        return dataclasses.replace(self, series=self.series.padded(steps))

    @property
    def lead(self) -> tuple[int, ...]:
        """The numbers of series with a fit of their own and of starts, where it has those axes."""
        rank = self.layout.per_series + self.starts
        return taken_apart(self.problem.template)[0][0].shape[:rank] if rank else ()


def _of_starts(function: Callable, starts: bool, shared: Problem, own: tuple, *rest: Any) -> Any:
    def one(template: Component, *rest: Any) -> Any:
        return function(dataclasses.replace(shared, template=template, extent=own[1]), *rest)

    return (eqx.filter_vmap(one) if starts else one)(own[0], *rest)


class Outcome(NamedTuple):
    """What one fit gives. `objective` is the log-likelihood less the penalty.

    `redundant` is as `verdicts.redundant_channel` gives it. It is filled in for a fit that failed.
    """

    model: PyTree
    values: tuple[Array, ...]
    log_likelihood: Array
    objective: Array
    progress: Progress
    num_parameters: Array
    num_observations: Array
    repaired: Array
    redundant: Array

    @classmethod
    def of(cls, problem: Problem, values: Values, height: Array, progress: Progress) -> "Outcome":
        """From the values that a fit reached, and their log-likelihood."""
        model, repaired = problem.finished(values)
        model, start = (eqx.filter(m, eqx.is_array) for m in (model, problem.template))
        if not any(block.tied for block in problem.blocks) and not isinstance(model, Named):
            model = choose(progress.steps <= 0, start, model)
        empty = progress.status == Status.NO_DATA
        height, count = jnp.where(empty, 0, height), problem.active().sum()
        # A prior makes up for missing data, and a network's weights often outnumber it.
        lenient = problem.penalty is not None or any(b.weights for b in problem.blocks)
        short = (problem.extent.scored < (1 if lenient else count.astype(problem.dtype))) & ~empty
        progress = progress._replace(
            status=jnp.where(short, int(Status.TOO_SHORT), progress.status)
        )
        rest = count, problem.extent.steps, repaired, jnp.full(2, -1, jnp.int32)
        return cls(model, values, height, height - problem.cost(values), progress, *rest)

    def with_arrays_of(self, template: Component) -> "Outcome":
        """The outcome without the arrays that stood for a template's Python floats."""
        if float not in map(type, jax.tree.leaves(template)):
            return self
        return self._replace(
            model=jax.tree.map(lambda a, b: b if eqx.is_array(a) else None, template, self.model)
        )

    def of_best_start(self, loyal: bool) -> "Outcome":
        """The highest; but a collapse, whose likelihood has no bound, only if all collapsed."""
        xp, status, axis = namespace(self.objective), self.progress.status, self.objective.ndim - 1
        height = xp.nan_to_num(self.objective, nan=-xp.inf)
        sound = (status != Status.COLLAPSED) & xp.isfinite(self.objective)
        wanted = sound | ~sound.any(-1, keepdims=True)
        if loyal:
            # The same optimum under other labels of the regimes is no reason to leave.
            margin = 1e-2 + 100 * xp.finfo(height.dtype).eps * abs(height)
            wanted = (status == Status.CONVERGED) & (height - margin > height[..., :1])
        index = xp.where(wanted, height, -xp.inf).argmax(-1)

        def chosen(array: Array) -> Array:
            places = index[(..., *[None] * (array.ndim - axis))]
            return xp.take_along_axis(array, places, axis).squeeze(axis)

        return jax.tree.map(chosen, self)
