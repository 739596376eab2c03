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
from jaxtmm.learning.optimisers.terrain import Terrain, branch, pick, where
from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.numerics.placement import namespace

MOST_TRIES = 20
# No variance or odds change by more than e to this power in a step.
_LONGEST_LOG_STEP = 3.0


class Point(NamedTuple):
    """Coordinates, with the loss and its slope there."""

    theta: Float[Array, "P *N"]
    loss: Float[Array, "*N"]
    slope: Float[Array, "P *N"]

    @property
    def finite(self) -> Bool[Array, "*N"]:
        xp = namespace(self.slope)
        return xp.isfinite(self.loss) & xp.isfinite(self.slope).all(0)

    @property
    def rounding(self) -> Float[Array, "*N"]:
        """The change in the loss that rounding can explain."""
        return 32 * float(np.finfo(self.loss.dtype).eps) * (1 + abs(self.loss))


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

    def searched(self, point: Point, trial: Point) -> tuple["Line", Bool[Array, "*N"]]:
        """The next length to try, and whether this one will do."""
        xp, rise = namespace(self.direction), trial.loss - point.loss
        before, after = ((p.slope * self.direction).sum(0) for p in (point, trial))
        # Close to the optimum, rounding hides the fall in the loss but not that in its slope.
        level = (rise <= point.rounding) & (abs(after) <= -0.9 * before)
        lower = trial.finite & ((rise < 1e-4 * self.length * before) | level)
        short = (after < 0.9 * before) & (self.length < self.limit)
        parabola = -before * self.length / (2 * (rise - before * self.length))
        share = xp.where(trial.finite & (parabola > 0.1), xp.minimum(parabola, 0.5), 0.1)
        length = where(lower, xp.minimum(4 * self.length, self.limit), self.length * share)
        limit = where(lower, self.limit, length)
        return Line(self.direction, length, limit, self.tries + 1), lower & ~short


def times(matrix: Float[Array, "m n *N"], vector: Float[Array, "n *N"]) -> Float[Array, "m *N"]:
    """A matrix times a vector, for each fit."""
    if type(matrix) is np.ndarray:
        return matrix @ vector if matrix.ndim == 2 else np.einsum("ijn,jn->in", matrix, vector)  # type: ignore[return-value]
    return (matrix * vector[None]).sum(1)


class _Memory(NamedTuple):
    """The latest steps and the changes in slope over them, oldest first. Unused rows are zero.

    With S and Y for those two, `inverse` is that of the upper triangle of S Y' (Byrd, Nocedal and
    Schnabel, 1994). Dropping a triangle's first row and column drops those of its inverse.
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
        xp, curvature, kept = namespace(step), (step * change).sum(0), self.inverse[1:, 1:]
        column = -times(kept, times(self.steps[1:], change))
        column = xp.concatenate([column, xp.ones_like(step[:1])]) / curvature
        older = xp.concatenate([kept, xp.zeros_like(kept[:1])])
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
        first = 1 / xp.maximum(1, xp.sqrt((slope * slope).sum(0)))
        size = where(curvatures[-1] > 0, curvatures[-1] / (Y[-1] * Y[-1]).sum(0), first)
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

    def _move(self, terrain: Terrain, state: _State) -> Float[Array, "P *N"]:
        line, survey = state.line, state.survey
        probe = partial(survey.move, terrain, state.point.slope)
        move = branch(survey.running, probe, lambda: line.length * line.direction)
        return terrain.xp.where(state.first, 0, move)

    def trial(self, terrain: Terrain, state: _State) -> Float[Array, "P *N"]:
        return state.point.theta + self._move(terrain, state)

    def _aim(
        self, terrain: Terrain, slope: Array, scales: Array, memory: _Memory
    ) -> tuple[Line, _Memory]:
        """A new line. Memory that points uphill is dropped."""
        xp, slope = terrain.xp, slope * scales
        step = memory.solve(slope)
        downhill, steepest = (step * slope).sum(0) > 0, slope / xp.maximum(1, abs(slope).max(0))
        line = Line.along(terrain, -scales * pick(downhill, step, steepest))
        return line, branch(downhill, lambda: memory, lambda: _Memory.empty(slope))

    def advance(self, terrain: Terrain, state: _State, trial: Point) -> _State:
        xp, (standing, point, line, memory, survey, age, stuck, first) = terrain.xp, state
        probing, searching = survey.running & ~first, ~survey.running & ~first
        move, noise, gain = self._move(terrain, state), point.rounding, point.loss - trial.loss

        line, found = line.searched(point, trial)
        leapt = (
            probing & survey.leaping(terrain) & trial.finite & (gain > 10 * self.tolerance + noise)
        )
        change = xp.where(trial.finite, trial.slope - point.slope, xp.nan)
        survey = branch(
            probing, partial(survey.absorb, terrain, move, change), lambda: state.survey
        )
        accepted = first | leapt | searching & found
        point = pick(accepted, trial, point)
        standing = Standing(standing.status, standing.steps + accepted, standing.most)
        age = age + (searching & found)

        steepness = abs(point.slope * survey.scales).max(0)
        flat = steepness <= self.tolerance
        lost = searching & ~found & (line.tries >= MOST_TRIES)
        stuck = where(lost & (age == 0), stuck + 1, stuck * ~(searching & found & (gain > noise)))
        stale = age >= xp.maximum(100, 4 * terrain.num_surveyed)
        over = ~survey.running & (flat | lost | stale)
        # The first survey leaves the logarithmic coordinates out, so it confirms nothing.
        confirmed = over & ~searching & (survey.end == terrain.num_surveyed)
        survey = pick(over, survey.again(terrain), survey)

        fresh, scales = ~searching | over, survey.scales

        def aimed() -> tuple[Line, _Memory]:
            longer = partial(memory.extended, move / scales, change * scales)
            kept = branch(fresh, partial(_Memory.empty, move), longer)
            return self._aim(terrain, point.slope, scales, kept)

        following = branch((accepted | fresh) & ~survey.running, aimed, lambda: (line, memory))
        unprobed = over & flat & ~survey.running
        standing = standing.ended(
            (~point.finite, Status.BAD_START),
            (collapsed(terrain, point), Status.COLLAPSED),
            (confirmed | unprobed, Status.CONVERGED),
            # No step can show a gain that is smaller than the rounding error of the loss.
            ((stuck > 0) & (steepness**2 <= 100 * noise), Status.CONVERGED),
            (stuck > 1, Status.STALLED),
        )
        return _State(standing, point, *following, survey, age * ~over, stuck, terrain.each(False))
