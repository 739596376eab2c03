"""optax's L-BFGS directions, with a line search that backs off from non-finite points.

A descent ends when the slope is small or no step helps. A survey then measures the scales afresh,
and the fit has converged only if the slope is small in those as well.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxtmm.learning.optimisers.driver import Driver, Progress, Status
from jaxtmm.learning.optimisers.survey import Survey, order
from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.numerics.small import choose

_MOST_TRIES = 20
# No variance or odds change by more than e to this power in a step.
_LONGEST_LOG_STEP = 3.0


class Point(NamedTuple):
    """Coordinates, with the loss and its slope there."""

    theta: Float[Array, " P"]
    loss: Float[Array, ""]
    slope: Float[Array, " P"]

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.loss) & jnp.isfinite(self.slope).all()


class _Line(NamedTuple):
    """A search along `direction`. `limit` falls to any length that proves too long."""

    direction: Float[Array, " P"]
    length: Float[Array, ""]
    limit: Float[Array, ""]
    tries: Int[Array, ""]


class _State(NamedTuple):
    """`age` counts the steps since the last survey, and `stuck` the descents that took none."""

    progress: Progress
    point: Point
    line: _Line
    memory: Any
    survey: Survey
    age: Int[Array, ""]
    stuck: Int[Array, ""]


def collapsed(problem: Problem, point: Point) -> Bool[Array, ""]:
    """Whether a variance has become negligible while the likelihood still rises as it falls."""
    return ((point.theta < -problem.headroom()) & (point.slope > 1e-4)).any()


def _directions(problem: Problem) -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(memory_size=min(4 * len(problem.origin), 40))


class LBFGS(Driver):
    """The default optimiser.

    Attributes:
        tolerance: the largest scaled slope of the loss, for each observed step, at convergence.
    """

    tolerance: Array

    def begin(self, problem: Problem, max_steps: int) -> _State:
        theta, zero = problem.origin, jnp.zeros((), problem.dtype)
        return _State(
            Progress.begin(problem, max_steps),
            Point(theta, zero + jnp.inf, theta),
            _Line(theta, zero, zero, jnp.int32(0)),
            _directions(problem).init(theta),
            Survey.first(problem),
            jnp.int32(0),
            jnp.int32(0),
        )

    def _move(self, problem: Problem, state: _State) -> Array:
        probe = state.survey.move(problem, state.point.slope)
        move = jnp.where(state.survey.running, probe, state.line.length * state.line.direction)
        return jnp.where(state.progress.steps < 0, 0, move)

    def measure(self, problem: Problem, state: _State, data: Data, share: Any = 1.0) -> Any:
        theta = state.point.theta + self._move(problem, state)
        return jax.value_and_grad(problem.loss(data, share=share))(theta)

    def _search(self, line: _Line, point: Point, trial: Point, noise: Array) -> tuple[_Line, Array]:
        """The next length to try, and whether this one will do."""
        before, after = ((p.slope * line.direction).sum() for p in (point, trial))
        rise = trial.loss - point.loss
        # Close to the optimum, rounding hides the fall in the loss but not that in its slope.
        level = (rise <= noise) & (jnp.abs(after) <= -0.9 * before)
        lower = trial.finite & ((rise < 1e-4 * line.length * before) | level)
        short = (after < 0.9 * before) & (line.length < line.limit)
        parabola = -before * line.length / (2 * (rise - before * line.length))
        shrunk = line.length * jnp.where(
            trial.finite & (parabola > 0.1), jnp.minimum(parabola, 0.5), 0.1
        )
        length = jnp.where(lower, jnp.minimum(4 * line.length, line.limit), shrunk)
        following = _Line(
            line.direction, length, jnp.where(lower, line.limit, length), line.tries + 1
        )
        return following, lower & ~short

    def _aim(self, problem: Problem, point: Point, scales: Array, memory: Any) -> tuple[_Line, Any]:
        """A new line. Memory that points uphill is dropped."""
        rule, slope = _directions(problem), point.slope * scales
        step, memory = rule.update(slope, memory, point.theta / scales)
        downhill = (step * slope).sum() > 0
        steepest = slope / jnp.maximum(1, jnp.abs(slope).max())
        direction = -scales * jnp.where(downhill, step, steepest)
        logs = jnp.where(problem.flags(lambda b: b.logarithmic), jnp.abs(direction), 0)
        limit = jnp.minimum(_LONGEST_LOG_STEP / logs.max(), 4.0**8)
        line = _Line(direction, jnp.minimum(1, limit), limit, jnp.int32(0))
        return line, choose(downhill, memory, rule.init(slope))

    def absorb(self, problem: Problem, state: _State, measured: Any, data: Data | None) -> _State:
        progress, point, line, memory, survey, age, stuck = state
        move, first = self._move(problem, state), progress.steps < 0
        trial = Point(point.theta + move, *measured)
        probing, searching = survey.running & ~first, ~survey.running & ~first
        noise = 32 * jnp.finfo(problem.dtype).eps * (1 + jnp.abs(point.loss))

        line, found = self._search(line, point, trial, noise)
        gain = point.loss - trial.loss
        leapt = (
            probing & survey.leaping(problem) & trial.finite & (gain > 10 * self.tolerance + noise)
        )
        change = jnp.where(trial.finite, trial.slope - point.slope, jnp.nan)
        survey = choose(probing, survey.absorb(problem, move, change), survey)
        accepted = first | leapt | searching & found
        point = choose(accepted, trial, point)
        progress = progress.recorded(accepted, -point.loss * problem.count)
        age += searching & found

        steepness = jnp.abs(point.slope * survey.scales).max()
        flat = steepness <= self.tolerance
        lost = searching & ~found & (line.tries >= _MOST_TRIES)
        stuck = jnp.where(
            lost & (age == 0), stuck + 1, jnp.where(searching & found & (gain > noise), 0, stuck)
        )
        stale = age >= max(100, 4 * len(order(problem)[0]))
        over = ~survey.running & (flat | lost | stale)
        # The first survey leaves the logarithmic coordinates out, so it confirms nothing.
        confirmed = over & ~searching & (survey.end == len(order(problem)[0]))
        survey = choose(over, survey.again(problem), survey)

        fresh = ~searching | over
        aimed = self._aim(
            problem, point, survey.scales, choose(fresh, _directions(problem).init(move), memory)
        )
        line, memory = choose(accepted | fresh, aimed, (line, memory))
        unprobed = over & flat & ~survey.running
        progress = progress.ended(
            (~point.finite, Status.BAD_START),
            (collapsed(problem, point), Status.COLLAPSED),
            (confirmed | unprobed, Status.CONVERGED),
            # No step can show a gain that is smaller than the rounding error of the loss.
            ((stuck > 0) & (steepness**2 <= 100 * noise), Status.CONVERGED),
            (stuck > 1, Status.STALLED),
        )
        return _State(progress, point, line, memory, survey, jnp.where(over, 0, age), stuck)

    def best(self, problem: Problem, state: _State) -> tuple[Values, Array]:
        return problem.values(state.point.theta), -state.point.loss * problem.count
