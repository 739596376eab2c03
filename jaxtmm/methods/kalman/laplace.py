"""The Laplace approximation, which is the method for counts."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtmm.methods.base import (
    INTERNALS,
    SERIES_FIELDS,
    AbstractMethod,
    Datum,
    Fields,
    GapMasks,
    Keep,
    Passes,
    PassName,
    Step,
    select_fields,
)
from jaxtmm.methods.kalman import diffuse
from jaxtmm.methods.kalman.base import GaussianMethod, Linearisation, SmoothedStep
from jaxtmm.methods.kalman.diffuse import GaussianState
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.base import PREDICTIVE, Model
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.models.generalized import Generalized
from jaxtmm.numerics.discrete import mixture_moments, normalise
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.linalg import diagonal, fold, matvec, one_over, outer, root
from jaxtmm.numerics.random import resample
from jaxtmm.runtime import sharding
from jaxtmm.runtime.autodiff import transposable

# --------------------------------------------------------------------------------------------------
# The most probable path of a `Generalized` model's link, and the likelihood around it.
#
# Let l be the log-mass of a count as a function of its link. Up to the second order around a point
# m, it is the log-density of a Gaussian observation of the link, with
#
#     the value  z = m - l'(m) / l''(m),      the variance  R = -1 / l''(m)
#
# Smoothing these working observations is a step of Newton's method for the whole path. At its end,
# with g(z) the likelihood of the linear model that observes z, Laplace's approximation is
#
#     log p(y) ≈ log g(z) + Σ [l(m) - log N(z; m, R)]
#
# The search for m is a loop of unknown length, so derivatives are given by rules of their own.

Links = Float[Array, "*T dy"]

# The link is a logarithm, so these are free of units. Newton's method converges on a logistic curve
# from about this far off, and a longer step could leave that range.
LONGEST_STRIDE = 2.0
_MOST_PASSES = 100


def link_fields(mean: Float[Array, " dy"], cov: Float[Array, "dy dy"]) -> Fields:
    return {"link_mean": mean, "link_cov": cov}


class PseudoObservationFilter(GaussianMethod[LinearModel]):
    """The Kalman filter of the linear model, with the variances that its linearisation gives."""

    def accepts(self, model: Model) -> bool:
        return isinstance(model, LinearModel)

    def system(self, model: LinearModel, state: GaussianState, datum: Datum) -> System:
        return model.system(datum.input)

    def reconsidered(self, model: LinearModel, datum: Datum, seen: SmoothedStep) -> Fields:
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
        """What a pass of `PseudoObservationFilter` takes."""
        return {"y": self.y, "linearisation": Linearisation(variances=self.variances)}


def expand_log_density(model: Generalized, passes: Passes, points: Links) -> Expansion:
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
    at = expand_log_density(model, passes, points)
    law = passes.smooth(
        PseudoObservationFilter(), model.linear_model, ("link_mean", "link_cov"), **at.rows
    )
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
    return sharding.while_loop(going, again, (jnp.int32(0), first, jnp.ones((), start.dtype)))[1]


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
    return passes.log_likelihood(PseudoObservationFilter(), model.linear_model, **at.rows)


@eqx.filter_custom_jvp
def approximate_log_likelihood(model: Generalized, passes: Passes) -> Float[Array, ""]:
    """Laplace's approximation, or NaN if there is no mode."""
    mode = mode_of(model, passes)
    at = expand_log_density(model, passes, mode.points)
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

    def log_densities(model: Generalized, passes: Passes) -> Array:
        at = expand_log_density(model, passes, mode.points)
        signs = jnp.array([0, 1, -1], c.dtype)
        here, above, below = jax.vmap(
            lambda sign: _gaussian(model, passes, at._replace(y=at.y + sign * at.variances * c))
        )(signs)
        through_mode = (c * jnp.where(at.used, at.y, 0)).sum() + (above - below) / 2
        return jnp.stack([here + at.excess.sum(), through_mode])

    values, slopes = eqx.filter_jvp(log_densities, primals, tangents)
    found = jnp.where(mode.failure < 0, 1, jnp.nan).astype(c.dtype)
    return found * values[0], found * (0 if slopes is None else slopes.sum())


# --------------------------------------------------------------------------------------------------
# The method that users name, which reports the Gaussian around that path.

_WORKING = PseudoObservationFilter()
_TERMS = "step_log_likelihood"
# The steps of Newton's method in one update of the filter.
_ROUNDS = 16


def _count_moments(model: Generalized, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Those of y, from those of its link. A variance that a diffuse start leaves open stays so."""
    expected, spread = model.law.moments(*(jnp.where(jnp.isfinite(a), a, 0) for a in (mean, cov)))
    return jnp.where(jnp.isnan(mean), mean, expected), jnp.where(jnp.isfinite(cov), spread, cov)


def _at_gaps(datum: Datum, mean: Array, cov: Array) -> Fields:
    """The smoother's fields for y, which has these moments unless it was observed."""
    missing = ~datum.observed
    return {
        "observation_mean": jnp.where(missing, mean, datum.y),
        "observation_cov": jnp.where(outer(missing, missing), cov, 0),
    }


def _filled_in(model: Generalized, datum: Datum, mean: Array, cov: Array) -> Fields:
    """The same, and the whole law of y, from the moments of the link."""
    law = model.predictive(mean, cov, jnp.where(datum.observed, datum.y, jnp.nan))
    return _at_gaps(datum, *_count_moments(model, mean, cov)) | law


def _log_weights(model: Generalized, passes: Passes, points: Links, links: Array) -> Array:
    """For each step and draw, the log-mass of the counts less its expansion around the mode."""

    def at_step(now: Generalized, datum: Datum, point: Array, links: Array) -> Array:
        slope, curvature = now.law.slopes(datum.y, point)
        seen = datum.observed

        def one(link: Array) -> Array:
            d = jnp.where(seen, link - point, 0)
            rise = now.log_masses(datum.y, link, seen) - now.log_masses(datum.y, point, seen)
            return (rise - d * (slope - curvature * d / 2)).sum()

        return jax.vmap(one)(links)

    return passes.over_time(at_step, model, points, links, idle=0)


def _corrections(log_weights: Float[Array, "T N"]) -> tuple[Float[Array, " T"], Float[Array, " N"]]:
    """Terms that add up to the log of the average weight, and each draw's share of the weight."""
    shares, totals = normalise(jnp.cumsum(log_weights, 0).T)
    return jnp.diff(totals, prepend=jnp.full(1, math.log(len(shares)), totals.dtype)), shares[:, -1]


def _reweighted(model: Generalized, passes: Passes, draws: Fields, shares: Array) -> Fields:
    """A smoother's fields, from weighted draws."""

    def at_step(now: Generalized, datum: Datum, draws: Fields) -> Fields:
        fields = {"ess": 1 / (shares * shares).sum()}
        for name, prefix in {"states": "", "auxiliary": "auxiliary_", "links": "link_"}.items():
            if name in draws:
                x = draws[name]
                law = mixture_moments(shares, x, jnp.zeros_like(outer(x, x)))
                fields |= {f"{prefix}mean": law[0], f"{prefix}cov": law[1]}
        each = jax.vmap(now.law.given)(draws["links"])
        return fields | _at_gaps(datum, *mixture_moments(shares, *each))

    return passes.over_time(at_step, model, draws)


class Laplace(AbstractMethod[Generalized]):
    """Inference in a `Generalized` model, by a Gaussian around the most probable path.

    The likelihood, the smoother and the final state of a call from step 0 use the mode of the whole
    series. The rows of `filter`, and any step from a state, take the mode of one update at a time.
    Results have `link_mean` and `link_cov` beside the moments of x.

    Args:
        num_samples: if not 0, the number of paths to draw from that Gaussian. Their importance
            weights make the likelihood and the smoother exact as it grows. It needs `key=`.
    """

    num_samples: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        whole_number("num_samples", self.num_samples, 0)

    @property
    def needs_key(self) -> bool:
        return self.num_samples > 0

    @property
    def _noisy(self) -> bool:
        return False

    @property
    def handles_diffuse(self) -> bool:
        return True

    def accepts(self, model: Model) -> bool:
        return isinstance(model, Generalized)

    def configure(
        self, model: Generalized, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if "state" in given:
            raise ValueError("states: Laplace cannot condition on known states")
        return self

    # One step at a time.

    def init(self, model: Generalized, datum: Datum) -> GaussianState:
        return _WORKING.init(model.linear_model, datum)

    def _point(
        self, model: Generalized, datum: Datum, mean: Array, cov: Array
    ) -> tuple[Array, Array]:
        """From the Gaussian law of the link: its mode given y_n too, and whether that was found.

        Where a diffuse start leaves the link open, a count of zero would have no mode. The rough
        link stands in for it there.
        """
        seen, cov = diffuse.settled(cov, datum.observed)

        def again(_: object, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            at = Expansion.of(model, datum, carry[0])
            used = seen & at.used
            gain = whiten(cov + jnp.diag(at.variances), used).gain(cov)
            move = jnp.where(
                used, mean + matvec(gain, jnp.where(used, at.y - mean, 0)) - carry[0], 0
            )
            near = (jnp.abs(move) < 0.05 * root(at.variances)).all()
            return carry[0] + jnp.clip(move, -LONGEST_STRIDE, LONGEST_STRIDE), near

        return fold(_ROUNDS, again, (model.law.rough(datum.y), jnp.asarray(False)))

    def step(self, model: Generalized, carry: GaussianState, datum: Datum) -> Step:
        linear = model.linear_model
        H, h, _ = _WORKING.observation(linear, carry, datum)
        cost = diffuse.motion(linear)
        link = diffuse.signal(carry, H, h, cost)
        point, found = self._point(model, datum, *link)
        at = Expansion.of(model, datum, point)
        working = dataclasses.replace(datum, y=jnp.where(at.used, at.y, 0), observed=at.used)
        done = _WORKING.halves(
            linear, carry, Linearisation(variances=at.variances).given_to(working)
        )
        step = _WORKING.report(linear, working, done)
        expected, spread = _count_moments(model, *link)
        seen, finite = diffuse.settled(spread, at.used)
        error = datum.y - expected
        plain = whiten(finite, seen)
        fields = link_fields(*diffuse.signal(done.filtered, H, h, cost)) | {
            "predicted_observation": expected,
            "innovation": jnp.where(datum.observed, error, jnp.nan),
            "innovation_cov": spread,
            "standardised_innovation": plain.standardised(jnp.where(seen, error, 0)),
        }
        density = step.log_likelihood + at.excess.sum()
        return Step(step.carry, jnp.where(found, density, jnp.nan), step.estimate | fields, step.ok)

    def predict(self, model: Generalized, carry: GaussianState, datum: Datum) -> Step:
        quiet = Linearisation(variances=jnp.zeros_like(datum.y)).given_to(datum)
        step = _WORKING.predict(model.linear_model, carry, quiet)
        link = step.estimate["observation_mean"], step.estimate["observation_cov"]
        fields = link_fields(*link) | _filled_in(model, datum, *link)
        return step._replace(estimate=step.estimate | fields)

    def _drawn(self, model: Generalized, carry: GaussianState, datum: Datum) -> PyTree:
        return _WORKING._drawn(model.linear_model, carry, datum)

    # The whole series at once.

    def _repeats(self, model: Generalized) -> tuple[PassName, ...]:
        return "filter", "smooth", "log_likelihood"

    def _draws(
        self, model: Generalized, passes: Passes, at: Expansion, centres: Fields, count: int
    ) -> Fields:
        """Paths from the Gaussian, with time first.

        Each has a mirror image about the mean. That cancels the skew of the true law in their
        weights, which is most of what varies.
        """
        sampler = _WORKING.sampler(model.linear_model, -(-count // 2))
        half = passes.smooth(sampler, model.linear_model, tuple(centres), **at.rows)
        return {
            name: jnp.concatenate([half[name], 2 * centre[:, None] - half[name]], axis=1)[:, :count]
            for name, centre in centres.items()
        }

    def _repeated(self, job: PassName, model: Generalized, passes: Passes, keep: Keep) -> Any:
        if job == "log_likelihood" and not self.num_samples:
            return approximate_log_likelihood(model, passes)
        mode = mode_of(model, passes)
        linear = model.linear_model
        at = expand_log_density(model, passes, mode.points)
        if job == "smooth":
            fields = passes.smooth(_WORKING, linear, None, **at.rows)
            fields |= passes.over_time(_filled_in, model, fields["link_mean"], fields["link_cov"])
        else:
            fields = passes.filter(
                _WORKING,
                linear,
                (_TERMS, *([INTERNALS] if INTERNALS in (keep or ()) else [])),
                **at.rows,
            )
        terms = mode.terms(fields[_TERMS] + at.excess.sum(-1))
        failure = mode.failure
        if self.num_samples:
            centres = _centres(fields) if job == "smooth" else {"links": mode.points}
            draws = self._draws(model, passes, at, centres, self.num_samples)
            extra, shares = _corrections(_log_weights(model, passes, mode.points, draws["links"]))
            terms += extra
            if job == "smooth":
                better = _reweighted(model, passes, draws, shares)
                del fields["lag_one_cov"]
                # A state that a diffuse start leaves open has no draws.
                fields |= {
                    n: jnp.where(jnp.isnan(a), fields.get(n, a), a) for n, a in better.items()
                }
                link = fields["link_mean"], fields["link_cov"]
                fields[PREDICTIVE] = passes.over_time(_filled_in, model, *link)[PREDICTIVE]
        if job == "log_likelihood":
            return terms.sum()
        if job == "filter" and (keep is None or set(keep) - set(fields)):
            rows = passes.filter(self, model, keep)
            failure = jnp.where(failure < 0, rows["first_failure"], failure)
            fields = rows | fields
        fields = passes.restated(fields, terms, failure)
        whole = {name: fields.pop(name) for name in SERIES_FIELDS if name in fields}
        return select_fields(fields, keep) | whole

    def sampler(self, model: Generalized, num_samples: int) -> AbstractMethod:
        return _LinkSampler(self.num_samples, num_samples)


def _centres(smoothed: Fields) -> Fields:
    """The means of a smoother, under the names of the draws."""
    names = {"states": "mean", "auxiliary": "auxiliary_mean", "links": "link_mean"}
    return {name: smoothed[field] for name, field in names.items() if field in smoothed}


class _LinkSampler(Laplace):
    """Posterior paths: from the Gaussian, or chosen by weight among the importance draws."""

    num_paths: int = eqx.field(static=True, default=1)

    def _repeated(self, job: PassName, model: Generalized, passes: Passes, keep: Keep) -> Fields:
        mode = mode_of(model, passes)
        linear = model.linear_model
        at = expand_log_density(model, passes, mode.points)
        sampler = _WORKING.sampler(linear, max(self.num_samples, self.num_paths))
        fields = passes.smooth(sampler, linear, None, **at.rows)
        fields = passes.restated(fields, fields[_TERMS] + at.excess.sum(-1), mode.failure)
        links = fields.pop("links")
        if not self.num_samples:
            return fields
        shares = _corrections(_log_weights(model, passes, mode.points, links))[1]
        key = jax.random.fold_in(passes.key, 2**31 - 1)  # type: ignore[arg-type]
        first, second = jax.random.split(key)
        chosen = jax.random.permutation(
            second, resample(first, shares, self.num_paths, "systematic")
        )
        return fields | {n: fields[n][:, chosen] for n in ("states", "auxiliary") if n in fields}
