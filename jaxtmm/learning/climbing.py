"""Running the default optimiser in NumPy, for one fit or thousands. Only its gauge is compiled."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtmm.learning.gauge import Gauge
from jaxtmm.learning.optimisers.driver import Progress, Status
from jaxtmm.learning.optimisers.lbfgs import Climber, Point
from jaxtmm.learning.optimisers.terrain import Terrain
from jaxtmm.learning.problem import Problem
from jaxtmm.learning.problem_set import Outcome, ProblemSet

# The fits that have ended are dropped once they are this share of those being measured.
_WORTH_DROPPING = 0.1


class _Reached(NamedTuple):
    """The best point of each fit so far, with the fits on the last axis."""

    theta: Float[Array, "P *N"]
    loss: Float[Array, "*N"]
    status: Int[Array, "*N"]
    steps: Int[Array, "*N"]


def _outcome(problem: Problem, reached: _Reached) -> Outcome:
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
        gauge: Gauge,
        max_steps: int,
        earlier: Progress | None,
    ) -> None:
        self._problems, self._driver, self._gauge, self._lead = (
            problems,
            jax.tree.map(lambda a: np.asarray(a)[()], driver),
            gauge,
            problems.lead,
        )
        self._terrain = jax.tree.map(self._fits_last, problems.each(Terrain.of))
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
        driver, terrain, before = self._driver, self._terrain, self._state
        thetas: Any = driver.trial(terrain, before)
        losses, slopes = self._gauge(thetas.T if self._lead else thetas[None])
        trial = (
            Point(thetas, losses, slopes.T) if self._lead else Point(thetas, losses[0], slopes[0])
        )
        state = driver.advanced(terrain, before, trial)
        steps, moved = state.standing.steps, state.standing.steps != before.standing.steps
        if self._lead:
            heights = -state.point.loss * terrain.divisor
            self._history[self._members[moved], steps[moved]] = heights[moved]
        elif moved:
            self._history[0, steps] = -state.point.loss * terrain.divisor
        self._state = state
        if self._lead and 0 < self.running.mean() <= 1 - _WORTH_DROPPING:
            self._drop_ended()

    def _drop_ended(self) -> None:
        kept = np.flatnonzero(self.running)
        if (gauge := self._gauge.only(kept)) is not None:
            terrain, state = jax.tree.map(lambda a: a.take(kept, -1), (self._terrain, self._state))
            # One call changes them all, so that Ctrl-C cannot come between two.
            vars(self).update(
                _ended=self._reached(),
                _members=self._members[kept],
                _gauge=gauge,
                _terrain=terrain,
                _state=state,
            )

    def outcome(self) -> Outcome:
        """The best so far of each fit."""
        reached = _Reached(*(a.T.reshape(self._lead + a.shape[:-1]) for a in self._reached()))
        outcome = self._problems.each(_outcome, reached)
        history = self._history.reshape(*self._lead, -1)
        outcome = outcome._replace(progress=outcome.progress._replace(history=history))
        return outcome.of_best_start(self._problems.loyal) if self._problems.starts else outcome
