"""L-BFGS, with a line search that backs off from non-finite points.

A descent ends when the slope is small or no step helps. A survey then measures the scales afresh,
and the fit has converged only if the slope is small in those as well.
"""

import dataclasses
from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtmm.learning.optimisers.driver import Driver, Progress, Standing, Status
from jaxtmm.learning.optimisers.survey import Survey
from jaxtmm.learning.optimisers.terrain import Terrain, branch, counted, dot, pick, times, where
from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.numerics.placement import namespace

MOST_TRIES = 20
# No variance or odds change by more than e to this power in a step.
_LONGEST_LOG_STEP = 3.0
_ROUNDING = {size: 32 * float(np.finfo(f"f{size}").eps) for size in (4, 8)}


class Point(NamedTuple):
    """Coordinates, with the loss and its slope there."""

    theta: Float[Array, "P *N"]
    loss: Float[Array, "*N"]
    slope: Float[Array, "P *N"]

    @property
    def finite(self) -> Bool[Array, "*N"]:
        return (abs(self.loss) < np.inf) & namespace(self.slope).isfinite(self.slope).all(0)

    @property
    def rounding(self) -> Float[Array, "*N"]:
        """The change in the loss that rounding can explain."""
        return _ROUNDING[self.loss.dtype.itemsize] * (1 + abs(self.loss))


class Line(NamedTuple):
    """A search along `direction`. `limit` falls to any length that proves too long."""

    direction: Float[Array, "P *N"]
    length: Float[Array, "*N"]
    limit: Float[Array, "*N"]
    tries: Int[Array, "*N"]

    @classmethod
    def along(cls, terrain: Terrain, direction: Float[Array, "P *N"]) -> "Line":
        """A search that starts with the whole step, if that is not too long."""
        xp = terrain.xp
        logs = xp.where(terrain.logarithmic, abs(direction), 0)
        limit = xp.minimum(_LONGEST_LOG_STEP / logs.max(0), 4.0**8)
        return cls(direction, xp.minimum(1, limit), limit, terrain.each(0))

    def searched(self, point: Point, trial: Point, finite: Any) -> tuple["Line", Bool[Array, "*N"]]:
        """The next length to try, and whether this one will do. `finite` is that of the trial."""
        xp, rise = namespace(self.direction), trial.loss - point.loss
        before, after = dot(point.slope, self.direction), dot(trial.slope, self.direction)
        # Close to the optimum, rounding hides the fall in the loss but not that in its slope.
        level = (rise <= point.rounding) & (abs(after) <= -0.9 * before)
        lower = finite & ((rise < 1e-4 * self.length * before) | level)
        short = (after < 0.9 * before) & (self.length < self.limit)
        parabola = -before * self.length / (2 * (rise - before * self.length))
        shorter = where(
            finite & (parabola > 0.1), self.length * xp.minimum(parabola, 0.5), self.length * 0.1
        )
        length = where(lower, xp.minimum(4 * self.length, self.limit), shorter)
        limit = where(lower, self.limit, length)
        return Line(self.direction, length, limit, self.tries + 1), lower & ~short


class _Memory(NamedTuple):
    """The latest steps and the changes in slope over them, oldest first. Unused rows are zero.

    With S and Y for those two, `inverse` is that of the upper triangle of S Y'. Dropping a
    triangle's first row and column drops those of its inverse, so nothing is ever factored.
    """

    steps: Float[Array, "m P *N"]
    changes: Float[Array, "m P *N"]
    inverse: Float[Array, "m m *N"]

    @classmethod
    def empty(cls, like: Float[Array, "P *N"]) -> "_Memory":
        xp, m = namespace(like), min(4 * len(like), 40)
        zeros = xp.zeros((m, *like.shape), like.dtype)
        return cls(zeros, zeros, xp.zeros((m, m, *like.shape[1:]), like.dtype))

    def extended(self, step: Array, change: Array) -> "_Memory":
        """With one more pair, unless it shows no upward curvature."""
        xp, curvature, kept = namespace(step), dot(step, change), self.inverse[1:, 1:]
        column = -times(kept, times(self.steps[1:], change))
        column = xp.concatenate([column, xp.ones(step[:1].shape, step.dtype)]) / curvature
        older = xp.concatenate([kept, xp.zeros(kept[:1].shape, step.dtype)])
        longer = _Memory(
            xp.concatenate([self.steps[1:], step[None]]),
            xp.concatenate([self.changes[1:], change[None]]),
            xp.concatenate([older, column[:, None]], axis=1),
        )
        return pick(curvature > 0, longer, self)

    def solve(self, slope: Float[Array, "P *N"]) -> Float[Array, "P *N"]:
        """The inverse Hessian times the slope. Each of the usual two loops is one product."""
        xp, (S, Y, inverse) = namespace(slope), self
        curvatures = (S * Y).sum(1)
        size = branch(
            curvatures[-1] > 0,
            lambda: curvatures[-1] / dot(Y[-1], Y[-1]),
            lambda: 1 / xp.maximum(1, xp.sqrt(dot(slope, slope))),
        )
        weights = times(inverse, times(S, slope))
        rest = size * (slope - times(Y.swapaxes(0, 1), weights))
        weights = times(inverse.swapaxes(0, 1), curvatures * weights - times(Y, rest))
        return rest + times(S.swapaxes(0, 1), weights)


class _State(NamedTuple):
    """`age` counts the steps since the last survey, and `stuck` the descents that took none.

    `first` says that the next measurement is of the point itself, where a descent begins.
    """

    standing: Standing
    point: Point
    line: Line
    memory: _Memory
    survey: Survey
    age: Int[Array, "*N"]
    stuck: Int[Array, "*N"]
    first: Bool[Array, "*N"]


def collapsed(terrain: Terrain, point: Point) -> Bool[Array, "*N"]:
    """Whether a variance has become negligible while the likelihood still rises as it falls."""
    return ((point.theta < -terrain.headroom) & (point.slope > 1e-4)).any(0)


class _Recorded(NamedTuple):
    """A climber's state in a compiled program, with its history."""

    climb: Any
    history: Float[Array, " max_steps+1"]

    @property
    def progress(self) -> Progress:
        return Progress(self.climb.standing.status, self.climb.standing.steps, self.history)


class Climber(Driver):
    """A driver that measures only the loss and its slope, and so can run on the host too.

    Its state has a `standing`, and a `point` that is the best so far. It is no equinox module, as
    each call of such a method would cost the host more than the step itself.
    """

    @abstractmethod
    def start(self, terrain: Terrain, max_steps: int) -> Any:
        """The first state."""

    @abstractmethod
    def trial(self, terrain: Terrain, state: Any) -> Float[Array, "P *N"]:
        """The coordinates to measure next."""

    @abstractmethod
    def advance(self, terrain: Terrain, state: Any, trial: Point) -> Any:
        """The next state, given that measurement."""

    @abstractmethod
    def with_standing(self, state: Any, standing: Standing) -> Any:
        """The state with another standing."""

    def going_on(self, state: Any, status: Array, steps: Array) -> Any:
        """The first state after another optimiser's steps. The last of those is recorded again."""
        return self.with_standing(state, state.standing._replace(status=status, steps=steps - 1))

    def advanced(self, terrain: Terrain, state: Any, trial: Point) -> Any:
        """`advance`, for fits of which some may have ended. Those stay as they are."""
        following, running = (
            self.advance(terrain, state, trial),
            state.standing.status == int(Status.RUNNING),
        )
        return pick(running, following, state)

    def begin(self, problem: Problem, max_steps: int) -> _Recorded:
        history = Progress.begin(problem.extent.steps, max_steps).history
        return _Recorded(self.start(Terrain.of(problem), max_steps), history)

    def resumed(self, state: _Recorded, progress: Progress) -> _Recorded:
        return _Recorded(self.going_on(state.climb, *progress[:2]), progress.history)

    def measure(self, problem: Problem, state: _Recorded, data: Data, share: Any = 1.0) -> Any:
        theta = self.trial(Terrain.of(problem), state.climb)
        return jax.value_and_grad(problem.loss(data, share=share))(theta)

    def absorb(self, problem: Problem, state: _Recorded, measured: Any, data: Data | None) -> Any:
        terrain, before = Terrain.of(problem), state.progress
        climb = self.advance(
            terrain, state.climb, Point(self.trial(terrain, state.climb), *measured)
        )
        moved, height = climb.standing.steps != before.steps, -climb.point.loss * problem.count
        return _Recorded(climb, before.recorded(moved, height).history)

    def best(self, problem: Problem, state: _Recorded) -> tuple[Values, Array]:
        point = state.climb.point
        return problem.values(point.theta), -point.loss * problem.count


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LBFGS(Climber):
    """The default optimiser.

    Attributes:
        tolerance: the largest scaled slope of the loss, for each observed step, at convergence.
    """

    tolerance: Array

    def start(self, terrain: Terrain, max_steps: int) -> _State:
        xp, none = terrain.xp, terrain.each(0)
        theta, zero = xp.zeros_like(terrain.entries), xp.zeros_like(terrain.steps)
        return _State(
            Standing.begin(terrain.steps, max_steps),
            Point(theta, zero + xp.inf, theta),
            Line(theta, zero, zero, none),
            _Memory.empty(theta),
            Survey.first(terrain),
            none,
            none,
            terrain.each(True),
        )

    def moved_to(self, terrain: Terrain, state: _State, point: Point) -> _State:
        """The state that begins a new descent from a better point."""
        return state._replace(point=point, stuck=terrain.each(0), first=terrain.each(True))

    def with_standing(self, state: _State, standing: Standing) -> _State:
        return state._replace(standing=standing)

    def trial(self, terrain: Terrain, state: _State) -> Float[Array, "P *N"]:
        (theta, _, slope), line, survey = state.point, state.line, state.survey
        probe = partial(survey.move, terrain, slope)
        move = branch(survey.running, probe, lambda: line.length * line.direction)
        return where(state.first, theta, theta + move)

    def _aim(
        self, terrain: Terrain, slope: Array, scales: Array, memory: _Memory
    ) -> tuple[Line, _Memory]:
        """A new line. Memory that points uphill is dropped."""
        xp, slope = terrain.xp, slope * scales
        step = memory.solve(slope)

        def steepest() -> tuple[Array, _Memory]:
            return slope / xp.maximum(1, abs(slope).max(0)), _Memory.empty(slope)

        direction, kept = branch(dot(step, slope) > 0, lambda: (step, memory), steepest)
        return Line.along(terrain, -scales * direction), kept

    def advance(self, terrain: Terrain, state: _State, trial: Point) -> _State:
        xp, (standing, point, line, memory, survey, age, stuck, first) = terrain.xp, state
        none, finite = terrain.each(0), trial.finite
        probing, searching = survey.running & ~first, ~survey.running & ~first
        move, noise, gain = trial.theta - point.theta, point.rounding, point.loss - trial.loss

        line, found = branch(
            searching, partial(line.searched, point, trial, finite), lambda: (state.line, searching)
        )
        leapt = probing & survey.leaping(terrain) & finite & (gain > 10 * self.tolerance + noise)
        change = branch(finite, lambda: trial.slope - point.slope, lambda: xp.nan * move)
        survey = branch(
            probing, partial(survey.absorb, terrain, move, change), lambda: state.survey
        )
        accepted = first | leapt | searching & found
        point = pick(accepted, trial, point)
        standing = Standing(standing.status, counted(standing.steps, accepted), standing.most)
        age = counted(age, searching & found)

        steepness = abs(point.slope * survey.scales).max(0)
        flat = steepness <= self.tolerance
        lost = searching & ~found & (line.tries >= MOST_TRIES)
        stuck = where(searching & found & (gain > noise), none, counted(stuck, lost & (age == 0)))
        stale = (age >= 4 * terrain.num_surveyed) & (age >= 100)
        over = ~survey.running & (flat | lost | stale)
        # The first survey leaves the logarithmic coordinates out, so it confirms nothing.
        confirmed = over & ~searching & (survey.end == terrain.num_surveyed)
        survey = branch(over, partial(survey.again, terrain), lambda: survey)

        fresh, scales = ~searching | over, survey.scales

        def aimed() -> tuple[Line, _Memory]:
            longer = partial(memory.extended, move / scales, change * scales)
            kept = branch(fresh, partial(_Memory.empty, move), longer)
            return self._aim(terrain, point.slope, scales, kept)

        following = branch((accepted | fresh) & ~survey.running, aimed, lambda: (line, memory))
        unprobed = over & flat & ~survey.running
        standing = standing.ended(
            (first & ~finite, Status.BAD_START),
            (collapsed(terrain, point), Status.COLLAPSED),
            (confirmed | unprobed, Status.CONVERGED),
            # No step can show a gain that is smaller than the rounding error of the loss.
            ((stuck > 0) & (steepness**2 <= 100 * noise), Status.CONVERGED),
            (stuck > 1, Status.STALLED),
        )
        return _State(
            standing, point, *following, survey, where(over, none, age), stuck, terrain.each(False)
        )
