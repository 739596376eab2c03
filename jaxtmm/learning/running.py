"""Running a driver to its end: for many series and starts at once, and interruptible."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtmm.engine.batch import Layout, over_batch
from jaxtmm.engine.series import Series
from jaxtmm.engine.tiling import tiled
from jaxtmm.learning.optimisers.driver import Driver, Progress, Status
from jaxtmm.learning.optimisers.lbfgs import Climber, Point
from jaxtmm.learning.optimisers.terrain import Terrain
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.models.arguments import inside_jit, is_traced
from jaxtmm.models.recipe import Named
from jaxtmm.numerics.small import choose
from jaxtmm.verbs.batches import progress_bar

# Control returns to Python about this often, to draw the bar and to notice Ctrl-C.
_CHUNK_SECONDS = 0.3


class Outcome(NamedTuple):
    """What one fit gives. `objective` is the log-likelihood less the penalty.

    `redundant` is as `verdicts.redundant_channel` gives it. It is filled in for a fit that failed.
    """

    model: Any
    values: tuple[Array, ...]
    log_likelihood: Array
    objective: Array
    progress: Progress
    num_parameters: Array
    num_observations: Array
    repaired: Array
    redundant: Array


class Job(eqx.Module):
    """Fits of one kind, to data in memory.

    Attributes:
        problem: its template has an axis of starts if `starts`, after one of series if the
            layout is `per_series`. Its extent is filled in fit by fit.
        series: the data.
        layout: how that is batched.
        starts: whether there are several starts.
        loyal: whether the first start is kept unless another converges to a clearly higher point.
    """

    problem: Problem
    series: Series
    layout: Layout = eqx.field(static=True)
    starts: bool = eqx.field(static=True)
    loyal: bool = eqx.field(static=True, default=False)

    def map(self, function: Callable[..., Any], *rest: Any) -> Any:
        """Apply `function(problem, data, *rest)` to each fit."""

        def of_series(shared: Problem, template: Any, series: Series, *rest: Any) -> Any:
            alone = Layout() if self.layout.per_series else self.layout
            data = Data(series, alone)
            extent = data.extent(shared.spent)

            def one(template: Any, *rest: Any) -> Any:
                return function(
                    dataclasses.replace(shared, template=template, extent=extent), data, *rest
                )

            return (eqx.filter_vmap(one) if self.starts else one)(template, *rest)

        arguments = (
            dataclasses.replace(self.problem, template=None),
            self.problem.template,
            self.series,
        )
        if not self.layout.per_series:
            return of_series(*arguments, *rest)
        return over_batch(of_series, self.layout, *arguments, *rest)


def _outcome(driver: Driver, problem: Problem, state: Any, likelihood: Callable) -> Outcome:
    values, objective = driver.best(problem, state)
    cost = problem.cost(values)
    height = likelihood(values) if objective is None else objective + cost
    model, repaired = problem.finished(values)
    model, start = (eqx.filter(m, eqx.is_array) for m in (model, problem.template))
    if not any(block.tied for block in problem.blocks) and not isinstance(model, Named):
        model = choose(state.progress.steps <= 0, start, model)
    empty = state.progress.status == Status.NO_DATA
    height = jnp.where(empty, 0, height)
    count, progress = problem.active().sum(), state.progress
    # A prior makes up for missing data, and a network's weights often outnumber it.
    fewest = 1 if problem.penalty is not None or any(b.weights for b in problem.blocks) else count
    short = (problem.extent.scored < fewest) & ~empty
    progress = progress._replace(status=jnp.where(short, int(Status.TOO_SHORT), progress.status))
    rest = count, problem.extent.steps, repaired, jnp.full(2, -1, jnp.int32)
    return Outcome(model, values, height, height - cost, progress, *rest)


def _resumed(driver: Driver, state: Any, earlier: Progress | None) -> Any:
    return state if earlier is None else driver.resumed(state, earlier)


def _running(state: Any) -> Any:
    return state.progress.status == int(Status.RUNNING)


@eqx.filter_jit
def _begin(job: Job, driver: Driver, max_steps: int, earlier: Progress | None) -> Any:
    return job.map(
        lambda problem, _, p: _resumed(driver, driver.begin(problem, max_steps), p), earlier
    )


@eqx.filter_jit
def _advance(job: Job, driver: Driver, states: Any, budget: Array) -> tuple[Any, Array, Array]:
    """At most `budget` more measurements of each fit. Also the steps taken, and the fits left."""

    def advance(problem: Problem, data: Data, state: Any) -> Any:
        def step(carry: tuple) -> tuple:
            measured = driver.measure(problem, carry[1], data)
            return carry[0] + 1, driver.absorb(problem, carry[1], measured, data)

        def loop(state: Any) -> Any:
            return lax.while_loop(lambda c: (c[0] < budget) & _running(c[1]), step, (0, state))[1]

        # A tile of series then waits only for its own slowest member.
        return tiled(loop, state) if job.layout.per_series else loop(state)

    states = job.map(advance, states)
    return states, states.progress.steps.max(), _running(states).sum()


@eqx.filter_jit
def _finish(job: Job, driver: Driver, states: Any) -> Outcome:
    def finish(problem: Problem, data: Data, state: Any) -> Outcome:
        return _outcome(driver, problem, state, lambda values: problem.log_likelihood(values, data))

    outcome = job.map(finish, states)
    if not job.starts:
        return outcome

    def best(outcome: Outcome) -> Outcome:
        """The highest, but a collapse, whose likelihood has no bound, only if all collapsed."""
        height = jnp.nan_to_num(outcome.objective, nan=-jnp.inf)
        sound = (outcome.progress.status != Status.COLLAPSED) & jnp.isfinite(outcome.objective)
        index = jnp.where(sound | ~sound.any(), height, -jnp.inf).argmax()
        if job.loyal:
            # The same optimum under other labels of the regimes is no reason to leave.
            margin = 1e-2 + 100 * jnp.finfo(height.dtype).eps * jnp.abs(height)
            better = (outcome.progress.status == Status.CONVERGED) & (height - margin > height[0])
            index = jnp.where(better, height, -jnp.inf).argmax()
        return jax.tree.map(lambda a: a[index], outcome)

    return (jax.vmap(best) if job.layout.per_series else best)(outcome)


def _until_done(advance: Callable, state: Any, max_steps: int, progress: bool | None) -> Any:
    """Call `advance(state, budget)` until no fit is left, or Ctrl-C."""
    budget = 2
    with progress_bar(progress, total=max_steps, unit="step", desc="fit") as bar:
        try:
            while True:
                began = time.perf_counter()
                following, steps, left = advance(state, budget)
                left, state = int(left), following
                bar.update(max(int(steps), 0) - bar.n)
                if not left:
                    break
                pace = _CHUNK_SECONDS / (time.perf_counter() - began)
                budget = int(np.clip(budget * pace, 1, min(16 * budget, 2**20)))
                if jax.process_count() > 1:
                    budget = 16  # every process must make the same calls
        except KeyboardInterrupt:
            pass
    return state


@eqx.filter_jit
def _terrain(job: Job) -> Terrain:
    return job.map(lambda problem, _: Terrain.of(problem))


@partial(jax.jit, static_argnums=0)
def _slopes(rest: tuple, arrays: list, thetas: Array) -> tuple[Array, Array]:
    """Each start's loss and slope. The job comes flat, which makes each of many calls cheaper."""
    job = jax.tree.unflatten(
        rest[0], [b if a is None else a for a, b in zip(arrays, rest[1], strict=True)]
    )
    return job.map(lambda problem, data, x: jax.value_and_grad(problem.loss(data))(x), thetas)


def _climb_on_host(
    job: Job, driver: Climber, max_steps: int, progress: bool | None, earlier: Progress | None
) -> Any:
    """The last states of one fit's starts. Only the measurements are compiled."""
    leaves, structure = jax.tree.flatten(job)
    arrays = [jax.device_put(leaf) if eqx.is_array(leaf) else None for leaf in leaves]
    rest = structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    whole, driver, earlier = jax.device_get((_terrain(job), driver, earlier))
    dtype, lead = whole.entries.dtype, whole.steps.shape
    terrains = [jax.tree.map(itemgetter(i), whole) for i in np.ndindex(lead)]
    first = [_resumed(driver, driver.start(terrain, max_steps), earlier) for terrain in terrains]

    def advance(states: list, budget: int) -> tuple[list, int, int]:
        for _ in range(budget):
            if not any(map(_running, states)):
                break
            thetas = np.array(list(map(driver.trial, terrains, states)), dtype)
            losses, slopes = map(np.asarray, _slopes(rest, arrays, thetas.reshape(*lead, -1)))
            trials = map(Point, thetas, losses.ravel(), slopes.reshape(thetas.shape))
            triples = zip(terrains, states, trials, strict=True)
            states = [driver.advance(t, s, trial) if _running(s) else s for t, s, trial in triples]
        return states, max(s.progress.steps for s in states), sum(map(_running, states))

    def stacked(like: Any, *parts: Any) -> np.ndarray:
        return np.array(parts, like.dtype).reshape(lead + like.shape)

    with np.errstate(all="ignore"):
        return jax.tree.map(stacked, first[0], *_until_done(advance, first, max_steps, progress))


def run_job(
    job: Job, driver: Driver, max_steps: int, progress: bool | None, earlier: Progress | None = None
) -> Outcome:
    """Fit data that is in memory, perhaps going on from another optimiser's progress."""
    if is_traced((job, driver)) or inside_jit():
        states = _advance(job, driver, _begin(job, driver, max_steps, earlier), jnp.int32(2**30))[0]
    elif isinstance(driver, Climber) and not job.layout.per_series and job.layout.sharding is None:
        states = _climb_on_host(job, driver, max_steps, progress, earlier)
    else:
        states = _begin(job, driver, max_steps, earlier)
        states = _until_done(
            lambda s, n: _advance(job, driver, s, jnp.int32(n)), states, max_steps, progress
        )
    return _finish(job, driver, states)


@eqx.filter_jit
def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def summed(function: Callable[..., Any], batches: Iterator[Data], *arguments: Any) -> Any:
    """The sum of `function(*arguments, data, share)`, where only the first batch has a share."""
    total = None
    for data in batches:
        part = _call(
            function, *arguments, data, np.asarray(total is None, data.series.rows["y"].dtype)
        )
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

    def advance(state: Any, _: int) -> tuple[Any, Array, Array]:
        measured = summed(type(driver).measure, read(), driver, problem, state)
        state = _call(type(driver).absorb, driver, problem, state, measured, None)
        return state, state.progress.steps, _running(state)

    state = _resumed(driver, driver.begin(problem, max_steps), earlier)
    state = _until_done(advance, state, max_steps, progress)
    return _outcome(
        driver, problem, state, lambda values: summed(_likelihood, read(), problem, values)
    )
