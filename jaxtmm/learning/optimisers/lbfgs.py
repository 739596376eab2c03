"""L-BFGS, with a line search that backs off from non-finite points.

A descent ends when the slope is small or no step helps. A survey then measures the scales afresh,
and the fit has converged only if the slope is small in those as well.
"""

import dataclasses
from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtmm.learning.optimisers.driver import Driver, Progress, Status
from jaxtmm.learning.optimisers.survey import Survey
from jaxtmm.learning.optimisers.terrain import Terrain, branch, pick
from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.numerics.small import namespace

MOST_TRIES = 20
# No variance or odds change by more than e to this power in a step.
_LONGEST_LOG_STEP = 3.0


class Point(NamedTuple):
    """Coordinates, with the loss and its slope there."""

    theta: Float[Array, " P"]
    loss: Float[Array, ""]
    slope: Float[Array, " P"]

    @property
    def finite(self) -> Bool[Array, ""]:
        xp = namespace(self.slope)
        return xp.isfinite(self.loss) & xp.isfinite(self.slope).all()

    @property
    def rounding(self) -> Float[Array, ""]:
        """The change in the loss that rounding can explain."""
        return 32 * float(np.finfo(self.loss.dtype).eps) * (1 + abs(self.loss))


class Line(NamedTuple):
    """A search along `direction`. `limit` falls to any length that proves too long."""

    direction: Float[Array, " P"]
    length: Float[Array, ""]
    limit: Float[Array, ""]
    tries: Int[Array, ""]

    @classmethod
    def along(cls, terrain: Terrain, direction: Float[Array, " P"]) -> "Line":
        """A search that starts with the whole step, if that is not too long."""
        xp = terrain.xp
        logs = xp.where(terrain.logarithmic, abs(direction), 0)
        limit = xp.minimum(_LONGEST_LOG_STEP / logs.max(), 4.0**8)
        return cls(direction, xp.minimum(1, limit), limit, xp.int32(0))

    def searched(self, point: Point, trial: Point) -> tuple["Line", Bool[Array, ""]]:
        """The next length to try, and whether this one will do."""
        xp, rise = namespace(self.direction), trial.loss - point.loss
        before, after = ((p.slope * self.direction).sum() for p in (point, trial))
        # Close to the optimum, rounding hides the fall in the loss but not that in its slope.
        level = (rise <= point.rounding) & (abs(after) <= -0.9 * before)
        lower = trial.finite & ((rise < 1e-4 * self.length * before) | level)
        short = (after < 0.9 * before) & (self.length < self.limit)
        parabola = -before * self.length / (2 * (rise - before * self.length))
        share = xp.where(trial.finite & (parabola > 0.1), xp.minimum(parabola, 0.5), 0.1)
        length = xp.where(lower, xp.minimum(4 * self.length, self.limit), self.length * share)
        limit = xp.where(lower, self.limit, length)
        return Line(self.direction, length, limit, self.tries + 1), lower & ~short


class _Memory(NamedTuple):
    """The latest steps and the changes in slope over them, oldest first. Unused rows are zero."""

    steps: Float[Array, "m P"]
    changes: Float[Array, "m P"]

    @classmethod
    def empty(cls, like: Float[Array, " P"]) -> "_Memory":
        zeros = namespace(like).zeros((min(4 * len(like), 40), len(like)), like.dtype)
        return cls(zeros, zeros)

    def extended(self, step: Array, change: Array) -> "_Memory":
        """With one more pair, unless it shows no upward curvature."""
        xp, pairs = namespace(step), zip(self, (step, change), strict=True)
        longer = _Memory(*(xp.concatenate([rows[1:], row[None]]) for rows, row in pairs))
        return pick((step * change).sum() > 0, longer, self)

    def solve(self, slope: Float[Array, " P"]) -> Float[Array, " P"]:
        """The inverse Hessian times the slope. Each of the usual two loops is one solve."""
        xp, (S, Y) = namespace(slope), self
        products = xp.triu(S @ Y.T)
        curvatures = xp.diagonal(products)
        inverse = xp.linalg.inv(products + xp.diag(curvatures == 0).astype(slope.dtype))
        first = 1 / xp.maximum(1, xp.sqrt((slope * slope).sum()))
        size = xp.where(curvatures[-1] > 0, curvatures[-1] / (Y[-1] * Y[-1]).sum(), first)
        weights = inverse @ (S @ slope)
        rest = size * (slope - weights @ Y)
        return rest + ((curvatures * weights - Y @ rest) @ inverse) @ S


class _State(NamedTuple):
    """`age` counts the steps since the last survey, and `stuck` the descents that took none.

    `first` says that the next measurement is of the point itself, where a descent begins.
    """

    progress: Progress
    point: Point
    line: Line
    memory: _Memory
    survey: Survey
    age: Int[Array, ""]
    stuck: Int[Array, ""]
    first: Bool[Array, ""]


def collapsed(terrain: Terrain, point: Point) -> Bool[Array, ""]:
    """Whether a variance has become negligible while the likelihood still rises as it falls."""
    return ((point.theta < -terrain.headroom) & (point.slope > 1e-4)).any()


class Climber(Driver):
    """A driver that measures only the loss and its slope, and so can run on the host too.

    Its state has a `point`, which is the best so far. It is no equinox module, as each call of
    such a method would cost the host more than the step itself.
    """

    @abstractmethod
    def start(self, terrain: Terrain, max_steps: int) -> Any:
        """The first state."""

    @abstractmethod
    def trial(self, terrain: Terrain, state: Any) -> Float[Array, " P"]:
        """The coordinates to measure next."""

    @abstractmethod
    def advance(self, terrain: Terrain, state: Any, trial: Point) -> Any:
        """The next state, given that measurement."""

    def begin(self, problem: Problem, max_steps: int) -> Any:
        return self.start(Terrain.of(problem), max_steps)

    def measure(self, problem: Problem, state: Any, data: Data, share: Any = 1.0) -> Any:
        theta = self.trial(Terrain.of(problem), state)
        return jax.value_and_grad(problem.loss(data, share=share))(theta)

    def absorb(self, problem: Problem, state: Any, measured: Any, data: Data | None) -> Any:
        terrain = Terrain.of(problem)
        return self.advance(terrain, state, Point(self.trial(terrain, state), *measured))

    def best(self, problem: Problem, state: Any) -> tuple[Values, Array]:
        return problem.values(state.point.theta), -state.point.loss * problem.count


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LBFGS(Climber):
    """The default optimiser.

    Attributes:
        tolerance: the largest scaled slope of the loss, for each observed step, at convergence.
    """

    tolerance: Array

    def start(self, terrain: Terrain, max_steps: int) -> _State:
        xp = terrain.xp
        theta, zero, none = (
            xp.zeros_like(terrain.entries),
            xp.zeros_like(terrain.steps),
            xp.int32(0),
        )
        return _State(
            Progress.begin(terrain.steps, max_steps),
            Point(theta, zero + xp.inf, theta),
            Line(theta, zero, zero, none),
            _Memory.empty(theta),
            Survey.first(terrain),
            none,
            none,
            xp.asarray(True),
        )

    def moved_to(self, state: _State, point: Point) -> _State:
        """The state that begins a new descent from a better point."""
        xp = namespace(point.theta)
        return state._replace(point=point, stuck=xp.int32(0), first=xp.asarray(True))

    def resumed(self, state: _State, progress: Progress) -> _State:
        # Its first measurement records the other optimiser's last entry again.
        return state._replace(progress=progress._replace(steps=progress.steps - 1))

    def _move(self, terrain: Terrain, state: _State) -> Float[Array, " P"]:
        probe = state.survey.move(terrain, state.point.slope)
        move = pick(state.survey.running, probe, state.line.length * state.line.direction)
        return terrain.xp.where(state.first, 0, move)

    def trial(self, terrain: Terrain, state: _State) -> Float[Array, " P"]:
        return state.point.theta + self._move(terrain, state)

    def _aim(
        self, terrain: Terrain, slope: Array, scales: Array, memory: _Memory
    ) -> tuple[Line, _Memory]:
        """A new line. Memory that points uphill is dropped."""
        xp, slope = terrain.xp, slope * scales
        step = memory.solve(slope)
        downhill, steepest = (step * slope).sum() > 0, slope / xp.maximum(1, abs(slope).max())
        line = Line.along(terrain, -scales * pick(downhill, step, steepest))
        return line, pick(downhill, memory, _Memory.empty(slope))

    def advance(self, terrain: Terrain, state: _State, trial: Point) -> _State:
        xp, (progress, point, line, memory, survey, age, stuck, first) = terrain.xp, state
        probing, searching = survey.running & ~first, ~survey.running & ~first
        move, noise, gain = self._move(terrain, state), point.rounding, point.loss - trial.loss

        line, found = line.searched(point, trial)
        leapt = (
            probing & survey.leaping(terrain) & trial.finite & (gain > 10 * self.tolerance + noise)
        )
        change = xp.where(trial.finite, trial.slope - point.slope, xp.nan)
        survey = pick(probing, survey.absorb(terrain, move, change), survey)
        accepted = first | leapt | searching & found
        point = pick(accepted, trial, point)
        progress = progress.recorded(accepted, -point.loss * terrain.divisor)
        age = age + (searching & found)

        steepness = abs(point.slope * survey.scales).max()
        flat = steepness <= self.tolerance
        lost = searching & ~found & (line.tries >= MOST_TRIES)
        stuck = xp.where(
            lost & (age == 0), stuck + 1, xp.where(searching & found & (gain > noise), 0, stuck)
        )
        stale = age >= xp.maximum(100, 4 * terrain.num_surveyed)
        over = ~survey.running & (flat | lost | stale)
        # The first survey leaves the logarithmic coordinates out, so it confirms nothing.
        confirmed = over & ~searching & (survey.end == terrain.num_surveyed)
        survey = pick(over, survey.again(terrain), survey)

        fresh, scales = ~searching | over, survey.scales

        def aimed() -> tuple[Line, _Memory]:
            longer = memory.extended(move / scales, change * scales)
            return self._aim(terrain, point.slope, scales, pick(fresh, _Memory.empty(move), longer))

        following = branch((accepted | fresh) & ~survey.running, aimed, lambda: (line, memory))
        unprobed = over & flat & ~survey.running
        progress = progress.ended(
            (~point.finite, Status.BAD_START),
            (collapsed(terrain, point), Status.COLLAPSED),
            (confirmed | unprobed, Status.CONVERGED),
            # No step can show a gain that is smaller than the rounding error of the loss.
            ((stuck > 0) & (steepness**2 <= 100 * noise), Status.CONVERGED),
            (stuck > 1, Status.STALLED),
        )
        age = xp.where(over, 0, age)
        return _State(progress, point, *following, survey, age, stuck, xp.asarray(False))
