"""The loops that run an optimiser until it stops."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtmm.engine.tiling import tiled
from jaxtmm.learning.lbfgs import Climber, Point
from jaxtmm.learning.objective import (
    CompiledObjective,
    KernelObjective,
    Objective,
    Outcome,
    ProblemSet,
)
from jaxtmm.learning.optimizer import Optimizer, ParameterInfo, Progress, Status
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.runtime import sharding
from jaxtmm.runtime.numpy_eval import eval_numpy
from jaxtmm.runtime.tracing import inside_jit, is_traced
from jaxtmm.runtime.warnings import warn
from jaxtmm.verbs.batches import PATIENCE, progress_bar

# --------------------------------------------------------------------------------------------------
# Running the default optimiser in NumPy, for one fit or thousands. Only its gauge is compiled.

# The fits that have ended are dropped once they are this share of those being measured.
_WORTH_DROPPING = 0.1


class _Reached(NamedTuple):
    """The best point of each fit so far, with the fits on the last axis."""

    theta: Float[Array, "P *N"]
    loss: Float[Array, "*N"]
    status: Int[Array, "*N"]
    steps: Int[Array, "*N"]


def _host_outcome(problem: Problem, reached: _Reached) -> Outcome:
    values = problem.values(reached.theta)
    height = problem.cost(values) - reached.loss * problem.count
    return Outcome.of(problem, values, height, Progress(reached.status, reached.steps, None))  # type: ignore[arg-type]


class Climb:
    """The fits of a `ProblemSet` as they advance together, one measurement at a time.

    The optimiser sees the fits that are still running on the last axis of its arrays. A lone fit
    has no such axis, since NumPy is quicker on scalars.
    """

    def __init__(
        self,
        problems: ProblemSet,
        driver: Climber,
        objective_function: Objective,
        max_steps: int,
        earlier: Progress | None,
    ) -> None:
        self._problems, self._driver, self._objective, self._lead = (
            problems,
            jax.tree.map(lambda a: np.asarray(a)[()], driver),
            objective_function,
            problems.lead,
        )
        self._terrain = jax.tree.map(self._fits_last, problems.each(ParameterInfo.of))
        self._state = self._driver.start(self._terrain, max_steps)
        self._members = np.arange(self._terrain.steps.size)
        self._history = np.zeros((len(self._members), max_steps + 1), problems.problem.dtype)
        if earlier is not None:
            status, steps = map(self._fits_last, earlier[:2])
            self._state = self._driver.going_on(self._state, status, steps)
            self._history[:] = np.asarray(earlier.history).reshape(self._history.shape)
        self._ended = self._current()

    def _fits_last(self, array: Any) -> Any:
        array = np.asarray(array)
        if not self._lead:
            return array[()]
        return np.ascontiguousarray(array.reshape(-1, *array.shape[len(self._lead) :]).T)

    def _current(self) -> _Reached:
        (theta, loss, _), (status, steps, _) = self._state.point, self._state.standing
        found = theta, loss, status, steps
        return _Reached._make(
            np.array(a if self._lead else np.asarray(a)[..., None]) for a in found
        )

    def _reached(self) -> _Reached:
        wholes = [np.array(array) for array in self._ended]
        for whole, part in zip(wholes, self._current(), strict=True):
            whole[..., self._members] = part
        return _Reached._make(wholes)

    @property
    def steps(self) -> Any:
        """The steps taken by the fits that are being measured."""
        return self._state.standing.steps

    @property
    def running(self) -> Any:
        """Which of the fits that are being measured have not ended."""
        return self._state.standing.status == int(Status.RUNNING)

    def advance(self) -> None:
        """Take one more measurement. If it is interrupted, the fits stand as they did before."""
        driver, info, before = self._driver, self._terrain, self._state
        thetas: Any = driver.trial(info, before)
        losses, gradients = self._objective(thetas.T if self._lead else thetas[None])
        trial = (
            Point(thetas, losses, gradients.T)
            if self._lead
            else Point(thetas, losses[0], gradients[0])
        )
        state = driver.advanced(info, before, trial)
        steps, moved = state.standing.steps, state.standing.steps != before.standing.steps
        if self._lead:
            heights = -state.point.loss * info.divisor
            self._history[self._members[moved], steps[moved]] = heights[moved]
        elif moved:
            self._history[0, steps] = -state.point.loss * info.divisor
        self._state = state
        if self._lead and 0 < self.running.mean() <= 1 - _WORTH_DROPPING:
            self._drop_ended()

    def _drop_ended(self) -> None:
        kept = np.flatnonzero(self.running)
        if (objective_function := self._objective.only(kept)) is not None:
            info, state = jax.tree.map(lambda a: a.take(kept, -1), (self._terrain, self._state))
            # One call changes them all, so that Ctrl-C cannot come between two.
            vars(self).update(
                _ended=self._reached(),
                _members=self._members[kept],
                _objective=objective_function,
                _terrain=info,
                _state=state,
            )

    def outcome(self) -> Outcome:
        """The best so far of each fit."""
        reached = _Reached(*(a.T.reshape(self._lead + a.shape[:-1]) for a in self._reached()))
        outcome = self._problems.each(_host_outcome, reached)
        history = self._history.reshape(*self._lead, -1)
        outcome = outcome._replace(progress=outcome.progress._replace(history=history))
        return (
            outcome.of_best_start(self._problems.prefer_first) if self._problems.starts else outcome
        )


# --------------------------------------------------------------------------------------------------
# What Ctrl-C does to a fit: a long one returns its best so far, and a short one just stops.
#
# A short fit is most likely one of many in a loop, and it is the loop that the user wants to end.

_BEGAN: ContextVar[float | None] = ContextVar("began", default=None)


@contextlib.contextmanager
def timed() -> Iterator[None]:
    """The context of a whole fit. A fit that is part of another shares its clock."""
    token = _BEGAN.set(_BEGAN.get() or time.perf_counter())
    try:
        yield
    finally:
        _BEGAN.reset(token)


def is_long() -> bool:
    """Whether the current fit has run for `PATIENCE` seconds."""
    return (began := _BEGAN.get()) is not None and time.perf_counter() - began > PATIENCE


@contextlib.contextmanager
def stoppable(has_result: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """A context that Ctrl-C leaves with a warning, if the fit is long and has a result to give."""
    try:
        yield
    except KeyboardInterrupt:
        if not (is_long() and has_result()):
            raise
        warn("fit: interrupted before it had converged. The result is the best model so far.")


# --------------------------------------------------------------------------------------------------
# Running a driver to its end: for many series and starts at once, and interruptible.

# Control returns to Python about this often, to draw the bar and to notice Ctrl-C.
_CHUNK_SECONDS = 0.3


def _outcome(
    problem: Problem, values: Any, objective: Any, height: Any, progress: Progress
) -> Outcome:
    """From the penalised log-likelihood if the driver knows it, or else the plain one."""
    height = height if objective is None else objective + problem.cost(values)
    return Outcome.of(problem, values, height, progress)


def _first_state(
    driver: Optimizer, max_steps: int, problem: Problem, earlier: Progress | None
) -> Any:
    state = sharding.cast_varying(driver.begin(problem, max_steps), sharding.varying_axes(problem))
    return state if earlier is None else driver.resumed(state, earlier)


def _running(state: Any) -> Any:
    return state.progress.status == int(Status.RUNNING)


@eqx.filter_jit
def _begin(
    problems: ProblemSet, driver: Optimizer, max_steps: int, earlier: Progress | None
) -> Any:
    return problems.map(lambda problem, _, p: _first_state(driver, max_steps, problem, p), earlier)


@eqx.filter_jit
def _advance(
    problems: ProblemSet, driver: Optimizer, states: Any, budget: Any
) -> tuple[Any, Array, Array]:
    """At most `budget` more measurements of each fit. Also the steps taken, and the fits left."""

    def advance(problem: Problem, data: Data, state: Any) -> Any:
        def step(carry: tuple) -> tuple:
            measured = driver.measure(problem, carry[1], data)
            return carry[0] + 1, driver.absorb(problem, carry[1], measured, data)

        def loop(state: Any) -> Any:
            start = jnp.int32(0), state
            return sharding.while_loop(lambda c: (c[0] < budget) & _running(c[1]), step, start)[1]

        # A tile of series then waits only for its own slowest member.
        return tiled(loop, state) if problems.layout.per_series else loop(state)

    states = problems.map(advance, states)
    return states, states.progress.steps.max(), _running(states).sum()


@eqx.filter_jit
def _finish(problems: ProblemSet, driver: Optimizer, states: Any) -> Outcome:
    def finish(problem: Problem, data: Data, state: Any) -> Outcome:
        values, objective = driver.best(problem, state)
        height = problem.log_likelihood(values, data) if objective is None else None
        return _outcome(problem, values, objective, height, state.progress)

    outcome = problems.map(finish, states)
    return outcome.of_best_start(problems.prefer_first) if problems.starts else outcome


@contextlib.contextmanager
def _watched(max_steps: int, progress: bool | None) -> Iterator[Callable[[Any], None]]:
    """A `stoppable` context. It gives a function to report the steps taken to."""
    bars, measured = list[Any](), False

    def report(steps: Any) -> None:
        nonlocal measured
        measured = True
        if not bars and (progress or progress is None and is_long()):
            bars.append(progress_bar(progress, total=max_steps, unit="step", desc="fit", delay=0))
        for bar in bars:
            bar.update(max(int(steps.max()) - bar.n, 0))

    try:
        with stoppable(lambda: measured):
            yield report
    finally:
        for bar in bars:
            bar.close()


def _until_done(advance: Callable, state: Any, max_steps: int, progress: bool | None) -> Any:
    """Call `advance(state, budget)` until no fit is left, or Ctrl-C."""
    budget, left = 2, 1
    with _watched(max_steps, progress) as report:
        while left:
            began = time.perf_counter()
            following, steps, left = advance(state, budget)
            left, state = int(left), following
            report(steps)
            pace = _CHUNK_SECONDS / (time.perf_counter() - began)
            budget = int(np.clip(budget * pace, 1, min(16 * budget, 2**20)))
            if jax.process_count() > 1:
                budget = 16  # every process must make the same calls
    return state


def _host_gauge(problems: ProblemSet) -> Objective | None:
    """The gauge for a climb in NumPy, or None if XLA is better left to run the optimiser too."""
    if problems.layout.sharding is not None:
        return None
    objective_function = KernelObjective.of(problems)
    return (
        objective_function
        if objective_function is not None or problems.layout.per_series
        else CompiledObjective(problems)
    )


def run_problems(
    problems: ProblemSet,
    driver: Optimizer,
    max_steps: int,
    progress: bool | None,
    earlier: Progress | None = None,
) -> Outcome:
    """Fit data that is in memory, perhaps going on from another optimiser's progress."""
    outcome = problems.with_floats_traced(
        lambda problems: _run_problems(problems, driver, max_steps, progress, earlier)
    )
    return outcome.with_arrays_of(problems.problem.template)


def _run_problems(
    problems: ProblemSet,
    driver: Optimizer,
    max_steps: int,
    progress: bool | None,
    earlier: Progress | None,
) -> Outcome:
    if is_traced((problems, driver)) or inside_jit():
        # Inside a `shard_map`, each device makes its own fit of its own data.
        problems, driver, earlier = sharding.cast_varying_alike((problems, driver, earlier))
        states = _advance(
            problems, driver, _begin(problems, driver, max_steps, earlier), np.int32(2**30)
        )[0]
        return _finish(problems, driver, states)
    if isinstance(driver, Climber) and (objective_function := _host_gauge(problems)) is not None:
        with np.errstate(all="ignore"):
            climb = Climb(problems, driver, objective_function, max_steps, earlier)
            with _watched(max_steps, progress) as report:
                while climb.running.any():
                    climb.advance()
                    report(climb.steps)
            return climb.outcome()
    problems = problems.rounded_up()
    states = _begin(problems, driver, max_steps, earlier)
    states = _until_done(
        lambda s, n: _advance(problems, driver, s, np.int32(n)), states, max_steps, progress
    )
    return _finish(problems, driver, states)


@eqx.filter_jit
def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def summed(function: Callable[..., Any], batches: Iterator[Data], *arguments: Any) -> Any:
    """The sum of `function(*arguments, data, share)`, where only the first batch has a share."""
    total = None
    for data in batches:
        part = _call(function, *arguments, data, np.asarray(total is None, data.series.y.dtype))
        total = jax.block_until_ready(part if total is None else jax.tree.map(jnp.add, total, part))
    return total


def _likelihood(problem: Problem, values: Any, data: Data, _: Any) -> Array:
    return problem.log_likelihood(values, data)


def run_batches(
    problem: Problem,
    read: Callable[[], Iterator[Data]],
    driver: Optimizer,
    max_steps: int,
    progress: bool | None,
    earlier: Progress | None = None,
) -> Outcome:
    """Fit one model to data that `read` gives a batch at a time. Each measurement reads it all."""
    run = partial(_run_batches, read=read, driver=driver, max_steps=max_steps, progress=progress)
    outcome = problem.with_floats_traced(partial(run, earlier=earlier))
    return outcome.with_arrays_of(problem.template)


def _run_batches(
    problem: Problem,
    read: Callable[[], Iterator[Data]],
    driver: Optimizer,
    max_steps: int,
    progress: bool | None,
    earlier: Progress | None,
) -> Outcome:

    def advance(state: Any, _: int) -> tuple[Any, Array, Array]:
        measured = summed(type(driver).measure, read(), driver, problem, state)
        state = _call(type(driver).absorb, driver, problem, state, measured, None)
        return state, state.progress.steps, _running(state)

    state = eval_numpy(_first_state, driver, max_steps, problem, earlier)
    state = _until_done(advance, state, max_steps, progress)
    values, objective = eval_numpy(type(driver).best, driver, problem, state)
    height = summed(_likelihood, read(), problem, values) if objective is None else None
    return eval_numpy(_outcome, problem, values, objective, height, state.progress)
