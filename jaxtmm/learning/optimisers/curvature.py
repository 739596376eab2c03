"""Checking that L-BFGS has stopped at a maximum, and moving it on if it has not.

A small slope is not enough: it is zero at a saddle, and along a narrow valley it can be small
with much left to gain. So the Hessian is measured there, by central differences of the gradient.
If it shows negative curvature, or a Newton step worth taking, that line is searched.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtmm.learning.optimisers.driver import Standing, Status
from jaxtmm.learning.optimisers.lbfgs import LBFGS, MOST_TRIES, Climber, Line, Point
from jaxtmm.learning.optimisers.terrain import Terrain, branch, counted, pick
from jaxtmm.learning.problem import Problem
from jaxtmm.numerics.placement import namespace

# With more coordinates, the Hessian would cost more than the fit.
MOST_COORDINATES = 300
# A gain for each observed step that is too small to pursue, whatever the precision.
_NEGLIGIBLE = 1e-7


class _Check(NamedTuple):
    """Where a check stands.

    Attributes:
        place: the number of probes made. At 2 P the line is being searched; -1 if no check is on.
        hessian: that of the loss, in the survey's scales.
        line: the search.
        promised: the gain that Newton's step should bring.
        lowest: the least curvature.
    """

    place: Int[Array, "*N"]
    hessian: Float[Array, "P P *N"]
    line: Line
    promised: Float[Array, "*N"]
    lowest: Float[Array, "*N"]


class _State(NamedTuple):
    inner: Any
    check: _Check

    @property
    def standing(self) -> Standing:
        return self.inner.standing

    @property
    def point(self) -> Point:
        return self.inner.point


def _settings(terrain: Terrain) -> tuple[float, float]:
    """The length of a probe, and the least curvature that such probes can tell from zero."""
    return (1e-4, 1e-7) if terrain.entries.itemsize > 4 else (2e-2, 1e-4)


def _probe(terrain: Terrain, check: _Check) -> Float[Array, "P *N"]:
    """Forward and then back along each coordinate, in units of the probe's length."""
    xp, sign = terrain.xp, (1 - 2 * (check.place % 2)).astype(terrain.entries.dtype)
    return xp.where(terrain.numbers == check.place // 2, sign, 0)


def _at_a_unit_root(terrain: Terrain, point: Point, hessian: Array) -> Bool[Array, "*N"]:
    """Whether an autoregression is at the edge of the stationary ones, and nothing holds it off.

    A stationary start does hold it off, unless a diffuse state or a moving average cancels it.
    """
    near = abs(terrain.xp.tanh(terrain.correlations + point.theta)) > 0.995
    return (near & ~(abs(hessian.diagonal().T) * terrain.divisor > 0.3)).any(0)


def _eigh(matrix: Float[Array, "P P *N"], due: Bool[Array, "*N"]) -> tuple[Any, Any]:
    """The eigenvalues and eigenvectors, for the fits that are due."""
    if matrix.ndim == 2:
        return namespace(matrix).linalg.eigh(matrix)
    spectrum, axes = np.zeros_like(matrix[0]), np.zeros_like(matrix)
    values, vectors = np.linalg.eigh(matrix[..., due].T)
    spectrum[:, due], axes[..., due] = values.T, np.moveaxis(vectors, 0, -1)
    return spectrum, axes


def _aimed(terrain: Terrain, inner: Any, check: _Check, due: Bool[Array, "*N"]) -> _Check:
    """Newton's step with every curvature taken as positive, plus a push off any saddle."""
    xp, least, scales = terrain.xp, _settings(terrain)[1], inner.survey.scales
    # A probe that left the valid region tells nothing of its coordinate. Under `vmap` this runs at
    # every step, and a matrix of zeros is quick to factor.
    sound = due & xp.isfinite(check.hessian).all(1)
    hessian = xp.where(
        sound[:, None] & sound[None], (check.hessian + check.hessian.swapaxes(0, 1)) / 2, 0
    )
    spectrum, axes = _eigh(hessian, due)
    slope = (xp.where(sound, inner.point.slope * scales, 0)[:, None] * axes).sum(0)
    step = -slope / xp.maximum(abs(spectrum), least)
    push = xp.where(spectrum[0] < -10 * least, xp.where(slope[0] > 0, -axes[:, 0], axes[:, 0]), 0)
    line = Line.along(terrain, scales * ((axes * step[None]).sum(1) + push / 2))
    return check._replace(line=line, promised=-(slope * step).sum(0) / 2, lowest=spectrum[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Checked(Climber):
    """L-BFGS, whose convergence stands only once the curvature confirms it."""

    inner: LBFGS

    def start(self, terrain: Terrain, max_steps: int) -> _State:
        xp, inner = terrain.xp, self.inner.start(terrain, max_steps)
        zero, size = inner.line.length, len(terrain.entries)
        hessian = xp.zeros((size, *terrain.entries.shape), terrain.entries.dtype)
        return _State(inner, _Check(terrain.each(-1), hessian, inner.line, zero, zero))

    def with_standing(self, state: _State, standing: Standing) -> _State:
        return _State(self.inner.with_standing(state.inner, standing), state.check)

    def trial(self, terrain: Terrain, state: _State) -> Float[Array, "P *N"]:
        inner, (place, _, line, *_) = state

        def checking() -> Array:
            probe = _probe(terrain, state.check) * inner.survey.scales * _settings(terrain)[0]
            move = pick(place < 2 * len(probe), probe, line.length * line.direction)
            return inner.point.theta + move

        return branch(place < 0, partial(self.inner.trial, terrain, inner), checking)

    def advance(self, terrain: Terrain, state: _State, trial: Point) -> _State:
        sides = (partial(side, terrain, state, trial) for side in (self._descend, self._check))
        return branch(state.check.place < 0, *sides)

    def _descend(self, terrain: Terrain, state: _State, trial: Point) -> _State:
        """A step of L-BFGS, whose convergence starts a check."""
        xp, inner = terrain.xp, self.inner.advance(terrain, state.inner, trial)

        def checking() -> _State:
            standing = inner.standing._replace(status=terrain.each(int(Status.RUNNING)))
            hessian = xp.zeros_like(state.check.hessian)
            fresh = state.check._replace(place=terrain.each(0), hessian=hessian)
            return _State(inner._replace(standing=standing), fresh)

        stopped = inner.standing.status == int(Status.CONVERGED)
        return branch(stopped, checking, lambda: _State(inner, state.check))

    def _check(self, terrain: Terrain, state: _State, trial: Point) -> _State:
        """A probe, or a try along the line that the probes have led to."""
        xp, (inner, before), (length, least) = terrain.xp, state, _settings(terrain)
        point, probe, finite = inner.point, _probe(terrain, before)[:, None], trial.finite
        # `place` counts two probes for each coordinate, which build the Hessian, and then stays on
        # the search.
        due, searching = before.place == 2 * len(probe) - 1, before.place == 2 * len(probe)
        slope = xp.where(finite, trial.slope * inner.survey.scales / (2 * length), xp.nan)
        hessian = before.hessian + xp.where(probe != 0, probe * slope[None], 0)
        search = partial(before.line.searched, point, trial, finite)
        line, found = branch(searching, search, lambda: (before.line, searching))
        probed = before._replace(
            place=counted(before.place, ~searching), hessian=hessian, line=line
        )
        check = branch(due, lambda: _aimed(terrain, inner, probed, due), lambda: probed)

        # A gain that rounding could explain must not restart the climb, or it would never end.
        enough = point.rounding + self.inner.tolerance**2 + _NEGLIGIBLE
        over = searching & (found | (line.tries >= MOST_TRIES))
        gained = over & finite & (point.loss - trial.loss > enough)
        settled = due & (check.promised <= enough) & (check.lowest >= -10 * least)
        failed, last = over & ~gained, inner.standing.steps >= inner.standing.most
        standing = inner.standing.with_status(
            (due & _at_a_unit_root(terrain, point, hessian), Status.UNIT_ROOT),
            (failed & (check.lowest < -1e-2), Status.SADDLE),
            (failed & (check.promised > 100 * enough), Status.STALLED),
            (failed | settled, Status.CONVERGED),
            (gained & last, Status.OUT_OF_STEPS),
        )
        stays = _State(inner._replace(standing=standing), check)
        moved = _State(
            self.inner.moved_to(terrain, inner, trial), check._replace(place=terrain.each(-1))
        )
        return pick(gained & ~last, moved, stays)


def lbfgs(problem: Problem, tolerance: Any) -> Climber:
    """The default optimiser for a problem."""
    small = problem.size <= MOST_COORDINATES
    return Checked(LBFGS(tolerance)) if small else LBFGS(tolerance)
