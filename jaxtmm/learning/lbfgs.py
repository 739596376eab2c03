"""L-BFGS, with a line search that backs off from non-finite points.

A descent ends when the gradient is small or no step helps. A round of probes then measures the
scales afresh, and the fit has converged only if the gradient is small in those as well.
"""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtmm.learning.optimizer import (
    MOST_COORDINATES,
    Fit,
    Optimizer,
    ParameterInfo,
    Point,
    Progress,
    Status,
    branch,
    dot,
    increment_if,
    pick,
    times,
    where,
)
from jaxtmm.learning.problem import Problem
from jaxtmm.runtime.tracing import namespace

# --------------------------------------------------------------------------------------------------
# Probing coordinates one at a time, which frees a fit from the units of its parameters.
#
# A real coordinate is moved until the change in its gradient, times the move, is of a set size;
# that gives its scale. A logarithmic one is moved far downhill, since the gradient of a variance
# that has become negligible is too small to show that it should grow. A large problem moves many
# real coordinates at once, and passes over the logarithmic ones that are plainly not negligible.

_MOST_TRIES = 8


class DiagonalScaling(NamedTuple):
    """The scale of each coordinate, and where the round of probes that measures them stands.

    Attributes:
        place: the probe's place in `ParameterInfo.places`.
        end: the place at which the round is over.
        tries: the number of probes made at this place.
        stretch: the next move of each real coordinate, in hundredths of its scale.
        scales: for each coordinate, the move that changes the loss by about 1/2.
    """

    place: Int[Array, "*N"]
    end: Int[Array, "*N"]
    tries: Int[Array, "*N"]
    stretch: Float[Array, "P *N"]
    scales: Float[Array, "P *N"]

    @classmethod
    def first(cls, info: ParameterInfo) -> "DiagonalScaling":
        """Begin a round of probes of the real coordinates."""
        xp = info.xp
        entries = abs(info.entries)
        zero = info.each(0)
        sized = (info.places >= 0) & (info.places < info.num_real) & (entries > 0)
        one = xp.ones_like(entries)
        return cls(zero, info.num_real, zero, one, xp.where(sized, entries, info.units))

    def again(self, info: ParameterInfo) -> "DiagonalScaling":
        """Begin a round of probes of every coordinate."""
        return self._replace(place=info.each(0), end=info.num_probed)

    @property
    def running(self) -> Bool[Array, "*N"]:
        return self.place < self.end

    def leaping(self, info: ParameterInfo) -> Bool[Array, "*N"]:
        """Whether the probe is of a logarithmic coordinate."""
        return self.place >= info.num_real

    def move(self, info: ParameterInfo, gradient: Float[Array, "P *N"]) -> Float[Array, "P *N"]:
        """Return the displacement to try."""
        xp = info.xp
        gain = xp.where(self.tries == 0, 1e-3, 1e-6).astype(gradient.dtype)
        leap = xp.where(gradient == 0, 0, xp.minimum(xp.log1p(gain / abs(gradient)), 60))
        size = where(self.leaping(info), leap, 0.01 * self.stretch * self.scales)
        return xp.where(info.places == self.place, xp.where(gradient > 0, -size, size), 0)

    def absorb(
        self, info: ParameterInfo, theta: Array, move: Array, change: Array
    ) -> "DiagonalScaling":
        """Take in the change of gradient that a move from `theta` made.

        That change is NaN for a loss of NaN or inf.
        """
        xp = info.xp
        here = (info.places == self.place) & info.active
        real = ~self.leaping(info)
        bend = abs(move * change)
        sound = (bend > (1e-8 if info.entries.itemsize > 4 else 1e-5)) & (bend < 1e-2)
        factor = xp.where(xp.isfinite(bend), xp.clip(0.01 / xp.sqrt(bend), 1e-4, 1e4), 1e-3)
        measured = (sound | ~here).all(0) | (self.tries >= _MOST_TRIES - 1)
        done = ~here.any(0) | where(real, measured, self.tries >= 1)
        stretch = xp.where(here, self.stretch * factor, 1)
        place = increment_if(self.place, done)
        if len(theta) > MOST_COORDINATES:
            # A negligible variance has either fallen far, or had no gradient to move it at all.
            doubtful = (abs(theta) > 3) | (abs(theta) < 1e-5) | ~info.logarithmic
            place = xp.where(doubtful & (info.places >= place), info.places, self.end).min(0)
            place = xp.minimum(place, self.end)
        return self._replace(
            place=place,
            tries=where(done, info.each(0), self.tries + 1),
            stretch=xp.where(done, 1, stretch),
            scales=xp.where(here & real & sound & done, self.scales * stretch, self.scales),
        )


# --------------------------------------------------------------------------------------------------
# L-BFGS, with a line search that backs off from non-finite points.

MOST_TRIES = 20
# No variance or odds change by more than e to this power in a step.
_LONGEST_LOG_STEP = 3.0


class LineSearch(NamedTuple):
    """A search along `direction`. `limit` falls to any length that proves too long."""

    direction: Float[Array, "P *N"]
    length: Float[Array, "*N"]
    limit: Float[Array, "*N"]
    tries: Int[Array, "*N"]

    @classmethod
    def along(cls, info: ParameterInfo, direction: Float[Array, "P *N"]) -> "LineSearch":
        """Make a search that starts with the whole step, if that is not too long."""
        xp = info.xp
        logs = xp.where(info.logarithmic, abs(direction), 0)
        limit = xp.minimum(_LONGEST_LOG_STEP / logs.max(0), 4.0**8)
        return cls(direction, xp.minimum(1, limit), limit, info.each(0))

    def searched(
        self, point: Point, trial: Point, finite: Array
    ) -> tuple["LineSearch", Bool[Array, "*N"]]:
        """Return the next length to try, and whether this one will do.

        `finite` says whether the trial was finite.
        """
        xp = namespace(self.direction)
        rise = trial.loss - point.loss
        before, after = dot(point.gradient, self.direction), dot(trial.gradient, self.direction)
        # Close to the optimum, rounding hides the fall in the loss but not that in its gradient.
        level = (rise <= point.rounding) & (abs(after) <= -0.9 * before)
        lower = finite & ((rise < 1e-4 * self.length * before) | level)
        short = (after < 0.9 * before) & (self.length < self.limit)
        parabola = -before * self.length / (2 * (rise - before * self.length))
        shorter = where(
            finite & (parabola > 0.1), self.length * xp.minimum(parabola, 0.5), self.length * 0.1
        )
        length = where(lower, xp.minimum(4 * self.length, self.limit), shorter)
        limit = where(lower, self.limit, length)
        return LineSearch(self.direction, length, limit, self.tries + 1), lower & ~short


class _Memory(NamedTuple):
    """The latest steps and the changes in gradient over them, oldest first. Unused rows are zero.

    With S and Y for those two, `inverse` is that of the upper triangle of S Y'. Dropping a
    triangle's first row and column drops those of its inverse, so nothing is ever factored.
    """

    steps: Float[Array, "m P *N"]
    changes: Float[Array, "m P *N"]
    inverse: Float[Array, "m m *N"]

    @classmethod
    def empty(cls, like: Float[Array, "P *N"]) -> "_Memory":
        xp = namespace(like)
        m = min(4 * len(like), 40)
        zeros = xp.zeros((m, *like.shape), like.dtype)
        return cls(zeros, zeros, xp.zeros((m, m, *like.shape[1:]), like.dtype))

    def extended(self, step: Array, change: Array) -> "_Memory":
        """Add one more pair, unless it shows no upward curvature."""
        xp = namespace(step)
        curvature = dot(step, change)
        kept = self.inverse[1:, 1:]
        column = -times(kept, times(self.steps[1:], change))
        column = xp.concatenate([column, xp.ones(step[:1].shape, step.dtype)]) / curvature
        older = xp.concatenate([kept, xp.zeros(kept[:1].shape, step.dtype)])
        longer = _Memory(
            xp.concatenate([self.steps[1:], step[None]]),
            xp.concatenate([self.changes[1:], change[None]]),
            xp.concatenate([older, column[:, None]], axis=1),
        )
        return pick(curvature > 0, longer, self)

    def solve(self, gradient: Float[Array, "P *N"]) -> Float[Array, "P *N"]:
        """Multiply the gradient by the inverse Hessian.

        Each of the usual two loops is one product.
        """
        xp = namespace(gradient)
        S, Y, inverse = self
        curvatures = (S * Y).sum(1)
        size = branch(
            curvatures[-1] > 0,
            lambda: curvatures[-1] / dot(Y[-1], Y[-1]),
            lambda: 1 / xp.maximum(1, xp.sqrt(dot(gradient, gradient))),
        )
        weights = times(inverse, times(S, gradient))
        rest = size * (gradient - times(Y.swapaxes(0, 1), weights))
        weights = times(inverse.swapaxes(0, 1), curvatures * weights - times(Y, rest))
        return rest + times(S.swapaxes(0, 1), weights)


class _State(NamedTuple):
    """Where L-BFGS stands.

    `age` counts the steps since the scales were last measured, and `stuck` counts the descents that
    took no step.

    `first` says that the next measurement is of the point itself, where a descent begins.
    """

    progress: Progress
    point: Point
    line: LineSearch
    memory: _Memory
    scaling: DiagonalScaling
    age: Int[Array, "*N"]
    stuck: Int[Array, "*N"]
    first: Bool[Array, "*N"]


def has_collapsed(info: ParameterInfo, point: Point) -> Bool[Array, "*N"]:
    """Whether a variance has become negligible while the likelihood still rises as it falls."""
    return ((point.theta < -info.headroom) & (point.gradient > 1e-4)).any(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LBFGS(Optimizer[_State]):
    """The default optimiser.

    Attributes:
        tolerance: the largest scaled gradient of the loss, for each observed step, at convergence.
    """

    tolerance: Array
    runs_in_numpy: ClassVar[bool] = True

    def init(self, fit: Fit, progress: Progress) -> _State:
        info = fit.info
        xp = info.xp
        none = info.each(0)
        theta, zero = xp.zeros_like(info.entries), xp.zeros_like(info.steps)
        return _State(
            progress,
            Point(theta, zero + xp.inf, theta),
            LineSearch(theta, zero, zero, none),
            _Memory.empty(theta),
            DiagonalScaling.first(info),
            none,
            none,
            info.each(True),
        )

    def moved_to(self, info: ParameterInfo, state: _State, point: Point) -> _State:
        """Begin a new descent from a better point."""
        return state._replace(point=point, stuck=info.each(0), first=info.each(True))

    def ask(self, fit: Fit, state: _State) -> Float[Array, "P *N"]:
        info = fit.info
        theta, _, gradient = state.point
        line = state.line
        scaling = state.scaling
        probe = partial(scaling.move, info, gradient)
        move = branch(scaling.running, probe, lambda: line.length * line.direction)
        return where(state.first, theta, theta + move)

    def _aim(
        self, info: ParameterInfo, gradient: Array, scales: Array, memory: _Memory
    ) -> tuple[LineSearch, _Memory]:
        """Begin a new line search. Memory that points uphill is dropped."""
        xp = info.xp
        gradient = gradient * scales
        step = memory.solve(gradient)

        def steepest() -> tuple[Array, _Memory]:
            return gradient / xp.maximum(1, abs(gradient).max(0)), _Memory.empty(gradient)

        direction, kept = branch(dot(step, gradient) > 0, lambda: (step, memory), steepest)
        return LineSearch.along(info, -scales * direction), kept

    def tell(
        self, fit: Fit, state: _State, theta: Array, evaluation: tuple[Array, Array]
    ) -> _State:
        info = fit.info
        trial = Point(theta, *evaluation)
        xp = info.xp
        progress, point, line, memory, scaling, age, stuck, first = state
        none = info.each(0)
        finite = trial.finite
        probing = scaling.running & ~first
        searching = ~scaling.running & ~first
        move = trial.theta - point.theta
        noise = point.rounding
        gain = point.loss - trial.loss

        line, found = branch(
            searching, partial(line.searched, point, trial, finite), lambda: (state.line, searching)
        )
        leapt = probing & scaling.leaping(info) & finite & (gain > 10 * self.tolerance + noise)
        change = branch(finite, lambda: trial.gradient - point.gradient, lambda: xp.nan * move)
        scaling = branch(
            probing, partial(scaling.absorb, info, point.theta, move, change), lambda: state.scaling
        )
        accepted = first | leapt | searching & found
        point = pick(accepted, trial, point)
        progress = progress.stepped(accepted)
        age = increment_if(age, searching & found)

        gradient_norm = abs(point.gradient * scaling.scales).max(0)
        flat = gradient_norm <= self.tolerance
        lost = searching & ~found & (line.tries >= MOST_TRIES)
        stuck = where(
            searching & found & (gain > noise), none, increment_if(stuck, lost & (age == 0))
        )
        stale = (age >= 4 * info.num_probed) & (age >= 100)
        over = ~scaling.running & (flat | lost | stale)
        # The first round of probes leaves the logarithmic coordinates out, so it confirms nothing.
        confirmed = over & ~searching & (scaling.end == info.num_probed)
        scaling = branch(over, partial(scaling.again, info), lambda: scaling)

        fresh = ~searching | over
        scales = scaling.scales

        def aimed() -> tuple[LineSearch, _Memory]:
            longer = partial(memory.extended, move / scales, change * scales)
            kept = branch(fresh, partial(_Memory.empty, move), longer)
            return self._aim(info, point.gradient, scales, kept)

        following = branch((accepted | fresh) & ~scaling.running, aimed, lambda: (line, memory))
        unprobed = over & flat & ~scaling.running
        progress = progress.ended(
            (first & ~finite, Status.BAD_START),
            (has_collapsed(info, point), Status.COLLAPSED),
            (confirmed | unprobed, Status.CONVERGED),
            # No step can show a gain that is smaller than the rounding error of the loss.
            ((stuck > 0) & (gradient_norm**2 <= 100 * noise), Status.CONVERGED),
            (stuck > 1, Status.STALLED),
        )
        return _State(
            progress, point, *following, scaling, where(over, none, age), stuck, info.each(False)
        )


# --------------------------------------------------------------------------------------------------
# Checking that L-BFGS has stopped at a maximum, and moving it on if it has not.
#
# A small gradient is not enough: it is zero at a saddle, and along a narrow valley it can be small
# with much left to gain. So the Hessian is measured there, by central differences of the gradient.
# If it shows negative curvature, or a Newton step worth taking, that line is searched. A direction
# with no curvature may still rise at a higher order, as an autoregression does from zero when only
# every third value is seen. So a few long steps are tried along any such direction, either way.

# A gain for each observed step that is too small to pursue, whatever the precision.
_NEGLIGIBLE = 1e-7
# The steps that are tried along a flat direction.
_FLAT_STEPS = 0.7, -0.7, 0.1, -0.1


class _Check(NamedTuple):
    """Where a check stands.

    Attributes:
        place: the number of probes made. At 2 P the line is being searched; -1 if no check is on.
        hessian: that of the loss, in the measured scales.
        line: the search.
        promised: the gain that Newton's step should bring.
        lowest: the least curvature.
        flat: a direction without curvature, which is searched in place of the line; or zeros.
    """

    place: Int[Array, "*N"]
    hessian: Float[Array, "P P *N"]
    line: LineSearch
    promised: Float[Array, "*N"]
    lowest: Float[Array, "*N"]
    flat: Float[Array, "P *N"]


class _CheckState(NamedTuple):
    inner: _State
    check: _Check

    @property
    def progress(self) -> Progress:
        return self.inner.progress

    @property
    def point(self) -> Point:
        return self.inner.point


def _settings(info: ParameterInfo) -> tuple[float, float]:
    """Return the length of a probe, and the least curvature that such probes can tell from zero."""
    return (1e-4, 1e-7) if info.entries.itemsize > 4 else (2e-2, 1e-4)


def _probe(info: ParameterInfo, check: _Check) -> Float[Array, "P *N"]:
    """Return the next probe, in units of its length.

    The probes go forward and then back along each coordinate.
    """
    xp = info.xp
    sign = (1 - 2 * (check.place % 2)).astype(info.entries.dtype)
    return xp.where(info.numbers == check.place // 2, sign, 0)


def _at_a_unit_root(info: ParameterInfo, point: Point, hessian: Array) -> Bool[Array, "*N"]:
    """Whether an autoregression is at the edge of the stationary ones, and nothing holds it off.

    A stationary start does hold it off, unless a diffuse state or a moving average cancels it.
    """
    near = abs(info.xp.tanh(info.correlations + point.theta)) > 0.995
    return (near & ~(abs(hessian.diagonal().T) * info.divisor > 0.3)).any(0)


def _eigh(matrix: Float[Array, "P P *N"], due: Bool[Array, "*N"]) -> tuple[Any, Any]:
    """Compute the eigenvalues and eigenvectors, for the fits that are due."""
    if matrix.ndim == 2:
        return namespace(matrix).linalg.eigh(matrix)
    spectrum, axes = np.zeros_like(matrix[0]), np.zeros_like(matrix)
    values, vectors = np.linalg.eigh(matrix[..., due].T)
    spectrum[:, due] = values.T
    axes[..., due] = np.moveaxis(vectors, 0, -1)
    return spectrum, axes


def _aim_newton_step(
    info: ParameterInfo, inner: _State, check: _Check, due: Bool[Array, "*N"]
) -> _Check:
    """Aim along Newton's step, with every curvature made positive and a push off any saddle."""
    xp = info.xp
    least = _settings(info)[1]
    scales = inner.scaling.scales
    # A probe that left the valid region tells nothing of its coordinate. Under `vmap` this runs at
    # every step, and a matrix of zeros is quick to factor.
    sound = due & xp.isfinite(check.hessian).all(1)
    hessian = xp.where(
        sound[:, None] & sound[None], (check.hessian + check.hessian.swapaxes(0, 1)) / 2, 0
    )
    spectrum, axes = _eigh(hessian, due)
    gradient = (xp.where(sound, inner.point.gradient * scales, 0)[:, None] * axes).sum(0)
    step = -gradient / xp.maximum(abs(spectrum), least)
    push = xp.where(
        spectrum[0] < -10 * least, xp.where(gradient[0] > 0, -axes[:, 0], axes[:, 0]), 0
    )
    line = LineSearch.along(info, scales * ((axes * step[None]).sum(1) + push / 2))
    # The likelihood is flat in a variance that has gone to zero, and in a root at its edge.
    inside = sound & info.active & info.interior & ~(abs(info.correlations + inner.point.theta) > 2)
    level = (abs(spectrum) < 10 * least)[None] & inside[:, None]
    flat = xp.where(level, axes, 0).sum(1)
    flat = xp.where(abs(flat).max(0) > 0.1, scales * flat, 0)
    promised = -(gradient * step).sum(0) / 2
    return check._replace(line=line, promised=promised, lowest=spectrum[0], flat=flat)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SecondOrderCheck(Optimizer[_CheckState]):
    """L-BFGS, whose convergence stands only once the curvature confirms it."""

    inner: LBFGS
    runs_in_numpy: ClassVar[bool] = True

    def init(self, fit: Fit, progress: Progress) -> _CheckState:
        info = fit.info
        xp = info.xp
        inner = self.inner.init(fit, progress)
        zero = inner.line.length
        size = len(info.entries)
        hessian = xp.zeros((size, *info.entries.shape), info.entries.dtype)
        return _CheckState(
            inner, _Check(info.each(-1), hessian, inner.line, zero, zero, inner.line.direction)
        )

    def ask(self, fit: Fit, state: _CheckState) -> Float[Array, "P *N"]:
        info = fit.info
        inner, (place, _, line, *_) = state

        def checking() -> Array:
            probe = _probe(info, state.check) * inner.scaling.scales * _settings(info)[0]
            move = pick(place < 2 * len(probe), probe, line.length * line.direction)
            return inner.point.theta + move

        return branch(place < 0, partial(self.inner.ask, fit, inner), checking)

    def tell(
        self, fit: Fit, state: _CheckState, theta: Array, evaluation: tuple[Array, Array]
    ) -> _CheckState:
        trial = Point(theta, *evaluation)
        return branch(
            state.check.place < 0,
            lambda: self._descend(fit, state, trial),
            lambda: self._check(fit.info, state, trial),
        )

    def _descend(self, fit: Fit, state: _CheckState, trial: Point) -> _CheckState:
        """Take a step of L-BFGS, and begin a check if it has converged."""
        info = fit.info
        xp = info.xp
        inner = self.inner.tell(fit, state.inner, trial.theta, (trial.loss, trial.gradient))

        def checking() -> _CheckState:
            progress = inner.progress._replace(status=info.each(int(Status.RUNNING)))
            hessian = xp.zeros_like(state.check.hessian)
            fresh = state.check._replace(place=info.each(0), hessian=hessian)
            return _CheckState(inner._replace(progress=progress), fresh)

        stopped = inner.progress.status == int(Status.CONVERGED)
        return branch(stopped, checking, lambda: _CheckState(inner, state.check))

    def _check(self, info: ParameterInfo, state: _CheckState, trial: Point) -> _CheckState:
        """Take in a probe, or a try along the line that the probes have led to."""
        xp = info.xp
        inner, before = state
        length, least = _settings(info)
        point = inner.point
        probe = _probe(info, before)[:, None]
        finite = trial.finite
        # `place` counts two probes for each coordinate, which build the Hessian, and then stays on
        # the search.
        due = before.place == 2 * len(probe) - 1
        searching = before.place == 2 * len(probe)
        gradient = xp.where(finite, trial.gradient * inner.scaling.scales / (2 * length), xp.nan)
        hessian = before.hessian + xp.where(probe != 0, probe * gradient[None], 0)
        enough = point.rounding + self.inner.tolerance**2 + _NEGLIGIBLE
        along_flat = searching & (before.flat != 0).any(0)

        def search() -> tuple[LineSearch, Array]:
            tries = before.line.tries + 1
            length = xp.asarray(_FLAT_STEPS, point.loss.dtype)[tries % len(_FLAT_STEPS)]
            ends = (tries == len(_FLAT_STEPS)) | finite & (point.loss - trial.loss > enough)
            tried = before.line._replace(length=length, tries=tries), ends
            return pick(along_flat, tried, before.line.searched(point, trial, finite))

        line, found = branch(searching, search, lambda: (before.line, searching))
        probed = before._replace(
            place=increment_if(before.place, ~searching), hessian=hessian, line=line
        )
        check = branch(due, lambda: _aim_newton_step(info, inner, probed, due), lambda: probed)

        # A gain that rounding could explain must not restart the descent, or it would never end.
        over = searching & (found | (line.tries >= MOST_TRIES))
        gained = over & finite & (point.loss - trial.loss > enough)
        level = (check.promised <= enough) & (check.lowest >= -10 * least)
        doubtful = level & (check.flat != 0).any(0)
        settled = due & level & ~doubtful

        def aimed() -> _Check:
            first = xp.full_like(check.line.length, _FLAT_STEPS[0])[()]
            line = pick(
                doubtful, check.line._replace(direction=check.flat, length=first), check.line
            )
            return check._replace(line=line, flat=xp.where(doubtful, check.flat, 0))

        check = branch(due, aimed, lambda: check)
        failed = over & ~gained
        last = inner.progress.steps >= inner.progress.max_steps
        progress = inner.progress.with_status(
            (due & _at_a_unit_root(info, point, hessian), Status.UNIT_ROOT),
            (failed & (check.lowest < -1e-2), Status.SADDLE),
            (failed & (check.promised > 100 * enough), Status.STALLED),
            (failed | settled, Status.CONVERGED),
            (gained & last, Status.OUT_OF_STEPS),
        )
        stays = _CheckState(inner._replace(progress=progress), check)
        moved = _CheckState(
            self.inner.moved_to(info, inner, trial), check._replace(place=info.each(-1))
        )
        return pick(gained & ~last, moved, stays)


def lbfgs(problem: Problem, tolerance: Array) -> Optimizer:
    """Make the default optimiser for a problem."""
    small = problem.size <= MOST_COORDINATES
    return SecondOrderCheck(LBFGS(tolerance)) if small else LBFGS(tolerance)
