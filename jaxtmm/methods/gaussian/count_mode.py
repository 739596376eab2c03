"""The most probable path of a `Generalized` model's link, and the likelihood around it.

Let l be the log-mass of a count as a function of its link. Up to the second order around a point m,
it is the log-density of a Gaussian observation of the link, with

    the value  z = m - l'(m) / l''(m),      the variance  R = -1 / l''(m)

Smoothing these working observations is a step of Newton's method for the whole path. At its end,
with g(z) the likelihood of the linear model that observes z, Laplace's approximation is

    log p(y) ≈ log g(z) + Σ [l(m) - log N(z; m, R)]

The search for m is a loop of unknown length, so derivatives are given by rules of their own.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtmm.methods.gaussian.augmented import Belief
from jaxtmm.methods.gaussian.guide import Guide
from jaxtmm.methods.gaussian.method import GaussianMethod, Hindsight
from jaxtmm.methods.hooks import Passes
from jaxtmm.methods.records import Datum, Fields
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.models.generalized import Generalized
from jaxtmm.numerics import control
from jaxtmm.numerics.small import diagonal, matvec, one_over
from jaxtmm.numerics.transposable import transposable

Links = Float[Array, "*T dy"]

# The link is a logarithm, so these are free of units. Newton's method converges on a logistic curve
# from about this far off, and a longer step could leave that range.
LONGEST_STRIDE = 2.0
_MOST_PASSES = 100


def link_fields(mean: Float[Array, " dy"], cov: Float[Array, "dy dy"]) -> Fields:
    return {"link_mean": mean, "link_cov": cov}


class Working(GaussianMethod[LinearModel]):
    """The Kalman filter of the linear model, with the variances that its guide gives."""

    def accepts(self, model: Model) -> bool:
        return isinstance(model, LinearModel)

    def system(self, model: LinearModel, belief: Belief, datum: Datum) -> System:
        return model.system(datum.input)

    def reconsidered(self, model: LinearModel, datum: Datum, seen: Hindsight) -> Fields:
        return link_fields(*seen.signal())

    def path_fields(self, system: System, paths: Array) -> Fields:
        return {"links": matvec(system.H, paths[:, : len(system.f)]) + system.h[None]}


class Expansion(NamedTuple):
    """z, which is NaN where a count says nothing; R; and l(m) - log N(z; m, R)."""

    y: Links
    variances: Links
    excess: Links

    @classmethod
    def of(cls, model: Generalized, datum: Datum, point: Float[Array, " dy"]) -> "Expansion":
        point = jnp.where(datum.observed, point, 0)
        slope, curvature = model.law.slopes(datum.y, point)
        used = datum.observed & (curvature > 0)
        R = one_over(jnp.where(used, curvature, 1))
        square = jnp.where(used, slope * R * slope, 0)
        gaussian = jnp.where(used, -(jnp.log(2 * math.pi * R) + square) / 2, 0)
        # This square cancels against one in g. For a count that is all but impossible, none of the
        # digits that matter would be left.
        sound = square * jnp.finfo(R.dtype).eps < 0.01
        excess = model.log_masses(datum.y, point, datum.observed) - gaussian
        return cls(
            jnp.where(used, point + slope * R, jnp.nan), R, jnp.where(sound, excess, jnp.nan)
        )

    @property
    def used(self) -> Bool[Array, "*T dy"]:
        return ~jnp.isnan(self.y)

    @property
    def rows(self) -> dict[str, PyTree]:
        """What a pass of `Working` takes."""
        return {"y": self.y, "guide": Guide(variances=self.variances)}


def expanded(model: Generalized, passes: Passes, points: Links) -> Expansion:
    """The expansion of every step."""
    return passes.over_time(Expansion.of, model, points, idle=Expansion(jnp.nan, 1, 0))  # type: ignore[arg-type]


class Mode(NamedTuple):
    """The link and its variance where a count is observed, and 0 elsewhere; and the last step."""

    points: Links
    variances: Links
    moves: Links

    @property
    def failure(self) -> Int[Array, ""]:
        """The step at which the search was furthest from settling, or -1 if it settled."""
        moves = jnp.abs(self.moves).max(-1)
        settled = moves.max() <= jnp.finfo(moves.dtype).eps ** 0.25
        return jnp.where(settled, -1, moves.argmax().astype(jnp.int32))

    def terms(self, found: Float[Array, " T"]) -> Float[Array, " T"]:
        """The terms of the log-likelihood, with NaN at the step of a failure."""
        return jnp.where(jnp.arange(len(found), dtype=jnp.int32) == self.failure, jnp.nan, found)


def _newton(model: Generalized, passes: Passes, points: Links) -> tuple[Links, Links]:
    """The next points, and the variances of the link."""
    at = expanded(model, passes, points)
    law = passes.smooth(Working(), model.linear_model, ("link_mean", "link_cov"), **at.rows)
    variances = jnp.where(at.used, diagonal(law["link_cov"]), 0)
    return jnp.where(at.used, law["link_mean"], points), variances


@eqx.filter_custom_jvp
def mode_of(model: Generalized, passes: Passes) -> Mode:
    """Newton's method, from the links that explain each count by itself."""
    start = passes.over_time(
        lambda now, datum: jnp.where(datum.observed, now.law.rough(datum.y), 0), model, idle=0
    )
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.5

    def going(carry: tuple[Array, Mode, Array]) -> Array:
        count, mode, before = carry
        size = jnp.abs(mode.moves).max()
        # Near the end each step is far shorter than the last, unless only rounding is left.
        return (
            (count < _MOST_PASSES)
            & (size > tolerance)
            & ((size > tolerance**0.5) | (size < before / 2))
        )

    def again(carry: tuple[Array, Mode, Array]) -> tuple[Array, Mode, Array]:
        count, mode, _ = carry
        found, variances = _newton(model, passes, mode.points)
        moves = found - mode.points
        points = mode.points + jnp.clip(moves, -LONGEST_STRIDE, LONGEST_STRIDE)
        return count + 1, Mode(points, variances, moves), jnp.abs(mode.moves).max()

    first = Mode(start, jnp.zeros_like(start), jnp.ones_like(start))
    return control.while_loop(going, again, (jnp.int32(0), first, jnp.ones((), start.dtype)))[1]


@mode_of.def_jvp
@transposable
def _mode_jvp(primals: tuple, tangents: tuple) -> tuple[Mode, Mode]:
    """At the mode, the result of a Newton step does not depend on where the step begins."""
    mode = mode_of(*primals)
    shifts = eqx.filter_jvp(lambda m, p: _newton(m, p, mode.points)[0], primals, tangents)[1]
    shifts = jnp.zeros_like(mode.points) if shifts is None else shifts
    spreads = eqx.filter_jvp(_newton, (*primals, mode.points), (*tangents, shifts))[1][1]
    return mode, Mode(shifts, spreads, jnp.zeros_like(mode.moves))


def _gaussian(model: Generalized, passes: Passes, at: Expansion) -> Float[Array, ""]:
    return passes.log_likelihood(Working(), model.linear_model, **at.rows)


@eqx.filter_custom_jvp
def approximate_log_likelihood(model: Generalized, passes: Passes) -> Float[Array, ""]:
    """Laplace's approximation, or NaN if there is no mode."""
    mode = mode_of(model, passes)
    at = expanded(model, passes, mode.points)
    return jnp.where(mode.failure < 0, _gaussian(model, passes, at) + at.excess.sum(), jnp.nan)


@approximate_log_likelihood.def_jvp
def _likelihood_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative, from likelihoods alone, since a kernel can differentiate those.

    The parameters also act through the mode. Moving m changes the approximation at the rate
    c = l‴(m) V / 2, where V is the variance of the link. The mode is m = z + R ∇ log g(z), and
    log g is quadratic in z. So c·m is exactly c·z + [log g(z + R c) - log g(z - R c)] / 2.
    """
    mode = mode_of(*primals)

    def bend(now: Generalized, datum: Datum, point: Array) -> Array:
        return -jax.grad(lambda link: now.law.slopes(datum.y, link)[1].sum())(point)

    c = primals[1].over_time(bend, primals[0], mode.points, idle=0) * mode.variances / 2

    def heights(model: Generalized, passes: Passes) -> Array:
        at, signs = expanded(model, passes, mode.points), jnp.array([0, 1, -1], c.dtype)
        here, above, below = jax.vmap(
            lambda sign: _gaussian(model, passes, at._replace(y=at.y + sign * at.variances * c))
        )(signs)
        through_mode = (c * jnp.where(at.used, at.y, 0)).sum() + (above - below) / 2
        return jnp.stack([here + at.excess.sum(), through_mode])

    values, slopes = eqx.filter_jvp(heights, primals, tangents)
    found = jnp.where(mode.failure < 0, 1, jnp.nan).astype(c.dtype)
    return found * values[0], found * (0 if slopes is None else slopes.sum())
