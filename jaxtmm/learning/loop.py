"""The two loops that run an optimiser until it stops.

`_host_loop` is a Python loop, which can draw a progress bar and hear Ctrl-C. It serves every fit
outside a JAX transformation. `_traced_loop` is a `lax.while_loop`, which serves those inside one.

Where it can, the host loop runs the optimiser in NumPy, and only the function that gives the loss
and its gradient is compiled. Otherwise it calls the compiled loop, for a few steps at a time.
"""

import contextlib
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxtmm.engine.routes import TILE
from jaxtmm.learning.objective import (
    BatchesObjective,
    CompiledObjective,
    KernelObjective,
    Objective,
    ProblemSet,
    ReadBatches,
    sum_over_batches,
)
from jaxtmm.learning.optimizer import (
    Fit,
    Optimizer,
    OptimizerState,
    ParameterInfo,
    Progress,
    Status,
    pick,
)
from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.models.component import Component
from jaxtmm.models.recipe import Named
from jaxtmm.numerics.linalg import choose
from jaxtmm.runtime import sharding
from jaxtmm.runtime.devices import runs_on_cpu
from jaxtmm.runtime.numpy_eval import eval_numpy
from jaxtmm.runtime.progress import PATIENCE, progress_bar
from jaxtmm.runtime.tracing import inside_jit, is_traced, namespace
from jaxtmm.runtime.warnings import warn

# The fits that have ended are dropped once they are this share of those being evaluated.
_WORTH_DROPPING = 0.1
# A compiled loop drops them after this many evaluations.
_SWEEP = 8
# The number of fits that it takes at a time on a GPU. Fewer would leave much of an H100 idle, and
# more would make the last few fits wait on a larger tile.
GPU_TILE = 2**14
# A compiled loop returns to Python about this often, to draw the bar and to notice Ctrl-C.
_CHUNK_SECONDS = 0.3


class Outcome(NamedTuple):
    """What one fit gives.

    Attributes:
        model: the arrays of the fitted model.
        values: the value of each free block.
        log_likelihood: the log-likelihood of all the data.
        objective: the log-likelihood less the penalty.
        status: why the fit stopped, as a `Status`.
        steps: the number of steps taken, or -1 if not even the start was evaluated.
        num_parameters: the number of coordinates that have an effect.
        num_observations: the number of steps with an observation.
        repaired: whether Cov(x, y) had to shrink to suit new variances of y.
        redundant: for a fit that failed, the channels that `redundant_channel` found.
        history: the objective at the start and after each step. The rest of it is zero, so that
            a fit under `jit` gives `debug_nans` no alarm.
    """

    model: PyTree
    values: tuple[Array, ...]
    log_likelihood: Array
    objective: Array
    status: Array
    steps: Array
    num_parameters: Array
    num_observations: Array
    repaired: Array
    redundant: Array
    history: Array = None  # type: ignore[assignment]

    @classmethod
    def of(
        cls, problem: Problem, values: Values, log_likelihood: Array, progress: Progress
    ) -> "Outcome":
        """Make the outcome of a fit that reached these values. The loop adds the history."""
        model, repaired = problem.finished(values)
        model, start = (eqx.filter(m, eqx.is_array) for m in (model, problem.template))
        if not any(block.tied for block in problem.blocks) and not isinstance(model, Named):
            model = choose(progress.steps <= 0, start, model)
        empty = progress.status == Status.NO_DATA
        log_likelihood = jnp.where(empty, 0, log_likelihood)
        count = problem.active().sum()
        # A prior makes up for missing data, and a network's weights often outnumber it.
        lenient = problem.penalty is not None or any(b.weights for b in problem.blocks)
        short = (problem.summary.scored < (1 if lenient else count.astype(problem.dtype))) & ~empty
        return cls(
            model=model,
            values=values,
            log_likelihood=log_likelihood,
            objective=log_likelihood - problem.cost(values),
            status=jnp.where(short, int(Status.TOO_SHORT), progress.status),
            steps=progress.steps,
            num_parameters=count,
            num_observations=problem.summary.steps,
            repaired=repaired,
            redundant=jnp.full(2, -1, jnp.int32),
        )

    def with_arrays_of(self, template: Component) -> "Outcome":
        """Drop the arrays that stood for a template's Python floats."""
        if float not in map(type, jax.tree.leaves(template)):
            return self
        return self._replace(
            model=jax.tree.map(lambda a, b: b if eqx.is_array(a) else None, template, self.model)
        )

    def of_best_start(self, prefer_first: bool) -> "Outcome":
        """Select the highest start.

        A collapsed one, whose likelihood has no bound, is chosen only if all collapsed.
        """
        xp = namespace(self.objective)
        status = self.status
        axis = self.objective.ndim - 1
        objective = xp.nan_to_num(self.objective, nan=-xp.inf)
        sound = (status != Status.COLLAPSED) & xp.isfinite(self.objective)
        wanted = sound | ~sound.any(-1, keepdims=True)
        if prefer_first:
            # The same optimum under other labels of the regimes is no reason to leave.
            margin = 1e-3 + 100 * xp.finfo(objective.dtype).eps * abs(objective)
            wanted = (status == Status.CONVERGED) & (objective - margin > objective[..., :1])
        index = xp.where(wanted, objective, -xp.inf).argmax(-1)

        def chosen(array: Array) -> Array:
            places = index[(..., *[None] * (array.ndim - axis))]
            return xp.take_along_axis(array, places, axis).squeeze(axis)

        return jax.tree.map(chosen, self)


def optimise(
    problems: ProblemSet,
    optimizer: Optimizer,
    max_steps: int,
    progress: bool | None,
    read: ReadBatches | None = None,
    earlier: Outcome | None = None,
) -> Outcome:
    """Run an optimiser on every fit of a set, and return the outcome of each one's best start.

    Args:
        problems: the fits.
        optimizer: the optimiser.
        max_steps: the most steps that a fit may take.
        progress: whether to show a bar, as for `fit`.
        read: gives the data a batch at a time, if the set holds only its first batch.
        earlier: another optimiser's outcome, whose steps and history this one goes on from.
    """
    template = problems.problem.template
    problems = problems.with_floats_traced(
        partial(_first_evaluation, optimizer, max_steps), type(optimizer)
    )
    start = None if earlier is None else _Earlier(earlier.status, earlier.steps, earlier.history)
    if read is None and (is_traced((problems, optimizer)) or inside_jit()):
        # Inside a `shard_map`, each device makes its own fit of its own data.
        problems, optimizer, start = sharding.cast_varying_alike((problems, optimizer, start))
        runs = _begin(problems, optimizer, max_steps, start)
        runs = _traced_loop(problems, optimizer, runs, np.int32(2**30))[0]
        return _finish(problems, optimizer, runs).with_arrays_of(template)
    fits: _HostFits
    if optimizer.runs_in_numpy and (objective := _host_objective(problems, read)) is not None:
        fits = NumpyFits(problems, optimizer, objective, max_steps, start)
    elif read is None:
        fits = _CompiledFits(problems, optimizer, max_steps, start)
    else:
        fits = _BatchesFit(problems.problem, optimizer, read, max_steps)
    return _host_loop(fits, max_steps, progress).with_arrays_of(template)


class _Earlier(NamedTuple):
    """The part of an earlier `Outcome` that a second optimiser goes on from."""

    status: Int[Array, "*N"]
    steps: Int[Array, "*N"]
    history: Float[Array, "*N max_steps+1"]


def _first_progress(info: ParameterInfo, max_steps: int, earlier: _Earlier | None) -> Progress:
    progress = Progress.begin(info.steps, max_steps)
    if earlier is None:
        return progress
    # The earlier optimiser's last point is this one's start, which counts as a step again.
    return progress._replace(status=earlier.status, steps=earlier.steps - 1)


def _outcome(problem: Problem, values: Values, loss: Array, progress: Progress) -> Outcome:
    return Outcome.of(problem, values, problem.cost(values) - loss * problem.count, progress)


# --------------------------------------------------------------------------------------------------
# The loop under a transformation.


class _Run(NamedTuple):
    """An optimiser's state in a traced program, with the history of its fit."""

    state: OptimizerState
    history: Float[Array, " max_steps+1"]


def _first_run(
    optimizer: Optimizer, max_steps: int, problem: Problem, earlier: _Earlier | None
) -> _Run:
    fit = Fit.of(problem)
    state = optimizer.init(fit, _first_progress(fit.info, max_steps, earlier))
    history = jnp.zeros(max_steps + 1, problem.dtype) if earlier is None else earlier.history
    return sharding.cast_varying(_Run(state, history), sharding.varying_axes(problem))


def _evaluate(
    optimizer: Optimizer, problem: Problem, run: _Run, data: Data, share: ArrayLike
) -> PyTree:
    theta = optimizer.ask(Fit.of(problem), run.state)
    return optimizer.evaluate(problem, run.state, theta, data, share)


def _first_evaluation(optimizer: Optimizer, max_steps: int, problem: Problem, data: Data) -> PyTree:
    return _evaluate(optimizer, problem, _first_run(optimizer, max_steps, problem, None), data, 1.0)


def _tell(
    optimizer: Optimizer, problem: Problem, run: _Run, evaluation: PyTree, data: Data | None
) -> _Run:
    """Give the optimiser an evaluation, and add to the history if that made it take a step."""
    fit = Fit.of(problem, data)
    state = optimizer.tell(fit, run.state, optimizer.ask(fit, run.state), evaluation)
    steps = state.progress.steps
    here = (steps != run.state.progress.steps) & (
        jnp.arange(len(run.history), dtype=jnp.int32) == steps
    )
    return _Run(state, jnp.where(here, -state.point.loss * problem.count, run.history))


@eqx.filter_jit
def _begin(
    problems: ProblemSet, optimizer: Optimizer, max_steps: int, earlier: _Earlier | None
) -> _Run:
    return problems.map(
        lambda problem, _, own: _first_run(optimizer, max_steps, problem, own), earlier
    )


@eqx.filter_jit
def _traced_loop(
    problems: ProblemSet, optimizer: Optimizer, runs: _Run, budget: ArrayLike
) -> tuple[_Run, Array, Array]:
    """Evaluate each fit about `budget` more times.

    Returns:
        The runs, the most steps that any has taken, and whether any is still running.
    """
    layout = problems.layout
    if layout.per_series and isinstance(layout.size, int):
        runs = problems.on_each_device(partial(_in_tiles, optimizer, budget), runs)
    else:
        runs = _together(optimizer, budget, problems, runs)
    progress = runs.state.progress
    return runs, progress.steps.max(), progress.running.any()


def _together(optimizer: Optimizer, budget: ArrayLike, problems: ProblemSet, runs: _Run) -> _Run:
    """Evaluate all the fits side by side, until the last has ended or the budget is spent."""

    def loop(problem: Problem, data: Data, run: _Run) -> _Run:
        def goes_on(carry: tuple[Array, _Run]) -> Array:
            return (carry[0] < budget) & carry[1].state.progress.running

        def step(carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
            count, run = carry
            evaluation = _evaluate(optimizer, problem, run, data, 1.0)
            return count + 1, _tell(optimizer, problem, run, evaluation, data)

        return sharding.while_loop(goes_on, step, (jnp.int32(0), run))[1]

    return problems.map(loop, runs)


def _in_tiles(optimizer: Optimizer, budget: ArrayLike, problems: ProblemSet, runs: _Run) -> _Run:
    """Evaluate the series' own fits a tile at a time, leaving out those that have ended.

    Each sweep gathers the series that are still running into tiles of one size, so one program
    serves however few are left.
    """
    size, starts = problems.lead[0], math.prod(problems.lead[1:])
    width = TILE if runs_on_cpu() else max(GPU_TILE // starts, 1)
    if size <= width:
        return _together(optimizer, budget, problems, runs)

    def running(runs: _Run) -> Array:
        return runs.state.progress.running.reshape(size, starts).any(1)

    def sweep(carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
        left, runs = carry
        going = running(runs)
        order = jnp.argsort(~going)

        def tile(carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
            first, runs = carry
            rows = jax.lax.dynamic_slice_in_dim(order, jnp.minimum(first, size - width), width)
            own = jax.tree.map(lambda a: a[rows], runs)
            own = _together(optimizer, jnp.minimum(left, _SWEEP), problems.take(rows), own)
            runs = jax.tree.map(lambda a, b: a.at[rows].set(b, unique_indices=True), runs, own)
            return first + width, runs

        count = going.sum(dtype=jnp.int32)
        runs = sharding.while_loop(lambda c: c[0] < count, tile, (jnp.int32(0), runs))[1]
        return left - _SWEEP, runs

    start = jnp.asarray(budget), runs
    return sharding.while_loop(lambda c: (c[0] > 0) & running(c[1]).any(), sweep, start)[1]


@eqx.filter_jit
def _finish(problems: ProblemSet, optimizer: Optimizer, runs: _Run) -> Outcome:
    def finish(problem: Problem, data: Data, run: _Run) -> Outcome:
        theta, loss = optimizer.best(run.state)
        values = optimizer.values(problem, theta)
        if loss is None:
            total = problem.log_likelihood(values, data)
            outcome = Outcome.of(problem, values, total, run.state.progress)
        else:
            outcome = _outcome(problem, values, loss, run.state.progress)
        return outcome._replace(history=run.history)

    outcome = problems.map(finish, runs)
    return outcome.of_best_start(problems.prefer_first) if problems.starts else outcome


# --------------------------------------------------------------------------------------------------
# The loop on the host.


class _HostFits(ABC):
    """Fits that the host loop advances.

    Attributes:
        running: whether any fit has not ended.
        steps: the most steps that any fit has taken.
    """

    running: bool = True
    steps: int = 0

    @abstractmethod
    def advance(self) -> None:
        """Make some progress. If that is interrupted, the fits stand as they did before."""

    @abstractmethod
    def outcome(self) -> Outcome:
        """Return the best that each fit has found so far."""


def _host_loop(fits: _HostFits, max_steps: int, progress: bool | None) -> Outcome:
    """Advance some fits until all have ended, or until Ctrl-C."""
    bar = None
    advanced = False
    # A trial point may overflow, and the optimiser then backs off from it.
    with np.errstate(all="ignore"):
        with contextlib.ExitStack() as stack, stoppable(lambda: advanced):
            while fits.running:
                fits.advance()
                advanced = True
                if bar is None and (progress or progress is None and is_long()):
                    bar = progress_bar(progress, total=max_steps, unit="step", desc="fit", delay=0)
                    stack.callback(bar.close)
                if bar is not None:
                    bar.update(max(fits.steps - bar.n, 0))
        return fits.outcome()


def _host_objective(problems: ProblemSet, read: ReadBatches | None) -> Objective | None:
    """Make the objective for an optimiser in NumPy, or return None if a compiled one is faster."""
    if read is not None:
        return BatchesObjective(problems.problem, read)
    if problems.layout.sharding is not None:
        return None
    kernel = KernelObjective.of(problems)
    return (
        kernel if kernel is not None or problems.layout.per_series else CompiledObjective(problems)
    )


class _Best(NamedTuple):
    """The best point of each fit so far, with the fits on the last axis."""

    theta: Float[Array, "P *N"]
    loss: Float[Array, "*N"]
    progress: Progress


def _outcome_of_best(problem: Problem, best: _Best) -> Outcome:
    return _outcome(problem, problem.values(best.theta), best.loss, best.progress)


class NumpyFits(_HostFits):
    """Fits whose optimiser runs in NumPy, one evaluation at a time.

    The optimiser sees the fits that are still running on the last axis of its arrays. A lone fit
    has no such axis, since NumPy is quicker on scalars.
    """

    def __init__(
        self,
        problems: ProblemSet,
        optimizer: Optimizer,
        objective: Objective,
        max_steps: int,
        earlier: _Earlier | None,
    ) -> None:
        self._problems = problems
        self._lead = problems.lead
        self._optimizer = jax.tree.map(lambda a: np.asarray(a)[()], optimizer)
        self._objective = objective
        info = jax.tree.map(self._fits_last, problems.each(ParameterInfo.of))
        self._fit = Fit(info)
        # These are the places, among all the fits, of those that are being evaluated.
        self._members = np.arange(info.steps.size)
        self._history = np.zeros((len(self._members), max_steps + 1), problems.problem.dtype)
        if earlier is not None:
            self._history[:] = np.asarray(earlier.history).reshape(self._history.shape)
            earlier = jax.tree.map(self._fits_last, earlier)
        with np.errstate(all="ignore"):
            self._state = self._optimizer.init(self._fit, _first_progress(info, max_steps, earlier))
        self._dropped = self._best_of_members()

    @property
    def running(self) -> bool:  # type: ignore[override]
        return self._state.progress.running.any()

    @property
    def steps(self) -> int:  # type: ignore[override]
        return int(self._state.progress.steps.max())

    def _fits_last(self, array: Array) -> np.ndarray:
        rows = np.asarray(array)
        if not self._lead:
            return rows[()]
        return np.ascontiguousarray(rows.reshape(-1, *rows.shape[len(self._lead) :]).T)

    def _best_of_members(self) -> _Best:
        best = *self._optimizer.best(self._state), self._state.progress
        return jax.tree.map(
            lambda a: np.array(a if self._lead else np.asarray(a)[..., None]), _Best(*best)
        )

    def _best_of_all(self) -> _Best:
        def merge(dropped: np.ndarray, members: np.ndarray) -> np.ndarray:
            merged = dropped.copy()
            merged[..., self._members] = members
            return merged

        return jax.tree.map(merge, self._dropped, self._best_of_members())

    def advance(self) -> None:
        fit, before = self._fit, self._state
        theta = self._optimizer.ask(fit, before)
        losses, gradients = self._objective(theta.T if self._lead else theta[None])
        evaluation = (losses, gradients.T) if self._lead else (losses[0], gradients[0])
        state = pick(
            before.progress.running, self._optimizer.tell(fit, before, theta, evaluation), before
        )
        steps = state.progress.steps
        moved = steps != before.progress.steps
        if self._lead:
            objectives = -state.point.loss * fit.info.divisor
            self._history[self._members[moved], steps[moved]] = objectives[moved]
        elif moved:
            self._history[0, steps] = -state.point.loss * fit.info.divisor
        self._state = state
        if self._lead and 0 < state.progress.running.mean() <= 1 - _WORTH_DROPPING:
            self._drop_ended()

    def _drop_ended(self) -> None:
        kept = np.flatnonzero(self._state.progress.running)
        if (objective := self._objective.only(kept)) is not None:
            fit, state = jax.tree.map(lambda a: a.take(kept, -1), (self._fit, self._state))
            # One call changes them all, so that Ctrl-C cannot come between two.
            vars(self).update(
                _dropped=self._best_of_all(),
                _members=self._members[kept],
                _objective=objective,
                _fit=fit,
                _state=state,
            )

    def outcome(self) -> Outcome:
        problems, lead = self._problems, self._lead
        best = jax.tree.map(lambda a: a.T.reshape(lead + a.shape[:-1]), self._best_of_all())
        outcome = problems.each(_outcome_of_best, best)
        outcome = outcome._replace(history=self._history.reshape(*lead, -1))
        return outcome.of_best_start(problems.prefer_first) if problems.starts else outcome


class _CompiledFits(_HostFits):
    """Fits that run in the compiled loop, for about `_CHUNK_SECONDS` at a time."""

    def __init__(
        self, problems: ProblemSet, optimizer: Optimizer, max_steps: int, earlier: _Earlier | None
    ) -> None:
        # Only an optimiser that reads nothing but the likelihood can take a shortcut to it.
        problems = problems.for_likelihood() if optimizer.runs_in_numpy else problems
        self._problems = problems.rounded_up()
        self._optimizer = optimizer
        self._runs = _begin(self._problems, optimizer, max_steps, earlier)
        self._budget = 2

    def advance(self) -> None:
        began = time.perf_counter()
        budget = self._budget
        runs, steps, running = _traced_loop(
            self._problems, self._optimizer, self._runs, np.int32(budget)
        )
        vars(self).update(_runs=runs, steps=int(steps), running=bool(running))
        pace = _CHUNK_SECONDS / (time.perf_counter() - began)
        if jax.process_count() > 1:
            self._budget = 16  # every process must make the same calls
        else:
            self._budget = int(np.clip(budget * pace, 1, min(16 * budget, 2**20)))

    def outcome(self) -> Outcome:
        return _finish(self._problems, self._optimizer, self._runs)


_compiled_tell = eqx.filter_jit(_tell)


def _log_likelihood(problem: Problem, values: Values, data: Data, _share: ArrayLike) -> Array:
    return problem.log_likelihood(values, data)


class _BatchesFit(_HostFits):
    """One fit by a compiled optimiser, to data that is read a batch at a time."""

    def __init__(
        self, problem: Problem, optimizer: Optimizer, read: ReadBatches, max_steps: int
    ) -> None:
        self._problem = problem
        self._optimizer = optimizer
        self._read = read
        self._run = eval_numpy(_first_run, optimizer, max_steps, problem, None)

    def advance(self) -> None:
        given = self._optimizer, self._problem, self._run
        run = _compiled_tell(*given, sum_over_batches(_evaluate, self._read, *given), None)
        progress = run.state.progress
        vars(self).update(_run=run, steps=int(progress.steps), running=bool(progress.running))

    def outcome(self) -> Outcome:
        optimizer, problem, run = self._optimizer, self._problem, self._run
        theta, loss = optimizer.best(run.state)
        values = eval_numpy(type(optimizer).values, optimizer, problem, theta)
        if loss is None:
            total = sum_over_batches(_log_likelihood, self._read, problem, values)
            outcome = eval_numpy(Outcome.of, problem, values, total, run.state.progress)
        else:
            outcome = eval_numpy(_outcome, problem, values, loss, run.state.progress)
        return outcome._replace(history=run.history)


# --------------------------------------------------------------------------------------------------
# What Ctrl-C does to a fit: a long one returns its best so far, and a short one just stops.
#
# A short fit is most likely one of many in a loop, and it is the loop that the user wants to end.

_BEGAN: ContextVar[float | None] = ContextVar("began", default=None)


@contextlib.contextmanager
def timed() -> Iterator[None]:
    """Start the clock of a fit. A fit that is part of another shares its clock."""
    token = _BEGAN.set(_BEGAN.get() or time.perf_counter())
    try:
        yield
    finally:
        _BEGAN.reset(token)


def is_timed() -> bool:
    """Whether a fit is running, of which any other would be a part."""
    return _BEGAN.get() is not None


def is_long() -> bool:
    """Whether the current fit has run for `PATIENCE` seconds."""
    return (began := _BEGAN.get()) is not None and time.perf_counter() - began > PATIENCE


@contextlib.contextmanager
def stoppable(has_result: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """Let Ctrl-C leave this context with a warning, if the fit is long and has a result to give."""
    try:
        yield
    except KeyboardInterrupt:
        if not (is_long() and has_result()):
            raise
        warn("fit: interrupted before it had converged. The result is the best model so far.")
