"""Running a driver to its end: for many series and starts at once, and interruptible."""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.engine.tiling import tiled
from jaxtmm.learning.climbing import Climb
from jaxtmm.learning.gauge import CompiledGauge, Gauge, KernelGauge
from jaxtmm.learning.interruption import is_long, stoppable
from jaxtmm.learning.optimisers.driver import Driver, Progress, Status
from jaxtmm.learning.optimisers.lbfgs import Climber
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.learning.problem_set import Outcome, ProblemSet
from jaxtmm.numerics import control
from jaxtmm.numerics.hosted import apply_hosted
from jaxtmm.numerics.placement import inside_jit, is_traced
from jaxtmm.verbs.batches import progress_bar

# Control returns to Python about this often, to draw the bar and to notice Ctrl-C.
_CHUNK_SECONDS = 0.3


def _outcome(
    problem: Problem, values: Any, objective: Any, height: Any, progress: Progress
) -> Outcome:
    """From the penalised log-likelihood if the driver knows it, or else the plain one."""
    height = height if objective is None else objective + problem.cost(values)
    return Outcome.of(problem, values, height, progress)


def _first_state(driver: Driver, max_steps: int, problem: Problem, earlier: Progress | None) -> Any:
    state = control.varying(driver.begin(problem, max_steps), control.varying_axes(problem))
    return state if earlier is None else driver.resumed(state, earlier)


def _running(state: Any) -> Any:
    return state.progress.status == int(Status.RUNNING)


@eqx.filter_jit
def _begin(problems: ProblemSet, driver: Driver, max_steps: int, earlier: Progress | None) -> Any:
    return problems.map(lambda problem, _, p: _first_state(driver, max_steps, problem, p), earlier)


@eqx.filter_jit
def _advance(
    problems: ProblemSet, driver: Driver, states: Any, budget: Any
) -> tuple[Any, Array, Array]:
    """At most `budget` more measurements of each fit. Also the steps taken, and the fits left."""

    def advance(problem: Problem, data: Data, state: Any) -> Any:
        def step(carry: tuple) -> tuple:
            measured = driver.measure(problem, carry[1], data)
            return carry[0] + 1, driver.absorb(problem, carry[1], measured, data)

        def loop(state: Any) -> Any:
            start = jnp.int32(0), state
            return control.while_loop(lambda c: (c[0] < budget) & _running(c[1]), step, start)[1]

        # A tile of series then waits only for its own slowest member.
        return tiled(loop, state) if problems.layout.per_series else loop(state)

    states = problems.map(advance, states)
    return states, states.progress.steps.max(), _running(states).sum()


@eqx.filter_jit
def _finish(problems: ProblemSet, driver: Driver, states: Any) -> Outcome:
    def finish(problem: Problem, data: Data, state: Any) -> Outcome:
        values, objective = driver.best(problem, state)
        height = problem.log_likelihood(values, data) if objective is None else None
        return _outcome(problem, values, objective, height, state.progress)

    outcome = problems.map(finish, states)
    return outcome.of_best_start(problems.loyal) if problems.starts else outcome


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


def _host_gauge(problems: ProblemSet) -> Gauge | None:
    """The gauge for a climb in NumPy, or None if XLA is better left to run the optimiser too."""
    if problems.layout.sharding is not None:
        return None
    gauge = KernelGauge.of(problems)
    return gauge if gauge is not None or problems.layout.per_series else CompiledGauge(problems)


def run_problems(
    problems: ProblemSet,
    driver: Driver,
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
    driver: Driver,
    max_steps: int,
    progress: bool | None,
    earlier: Progress | None,
) -> Outcome:
    if is_traced((problems, driver)) or inside_jit():
        # Inside a `shard_map`, each device makes its own fit of its own data.
        problems, driver, earlier = control.varying_alike((problems, driver, earlier))
        states = _advance(
            problems, driver, _begin(problems, driver, max_steps, earlier), np.int32(2**30)
        )[0]
        return _finish(problems, driver, states)
    if isinstance(driver, Climber) and (gauge := _host_gauge(problems)) is not None:
        with np.errstate(all="ignore"):
            climb = Climb(problems, driver, gauge, max_steps, earlier)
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
    driver: Driver,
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
    driver: Driver,
    max_steps: int,
    progress: bool | None,
    earlier: Progress | None,
) -> Outcome:

    def advance(state: Any, _: int) -> tuple[Any, Array, Array]:
        measured = summed(type(driver).measure, read(), driver, problem, state)
        state = _call(type(driver).absorb, driver, problem, state, measured, None)
        return state, state.progress.steps, _running(state)

    state = apply_hosted(_first_state, driver, max_steps, problem, earlier)
    state = _until_done(advance, state, max_steps, progress)
    values, objective = apply_hosted(type(driver).best, driver, problem, state)
    height = summed(_likelihood, read(), problem, values) if objective is None else None
    return apply_hosted(_outcome, problem, values, objective, height, state.progress)
