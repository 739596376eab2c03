"""The method for counts. `count_mode.py` has its equations."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian import augmented
from jaxtmm.methods.gaussian.augmented import Belief
from jaxtmm.methods.gaussian.count_mode import (
    LONGEST_STRIDE,
    Expansion,
    Links,
    Working,
    approximate_log_likelihood,
    expanded,
    link_fields,
    mode_of,
)
from jaxtmm.methods.gaussian.guide import Guide
from jaxtmm.methods.hooks import GapMasks, Passes
from jaxtmm.methods.records import NOTES, OF_THE_WHOLE, Datum, Fields, Keep, Step, kept
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.base import Model
from jaxtmm.models.generalized import Generalized
from jaxtmm.numerics.discrete import mixture_moments, normalise
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.resampling import resample
from jaxtmm.numerics.small import fold, matvec, outer, root

_WORKING, _TERMS = Working(), "step_log_likelihood"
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
    """The same, from the moments of the link."""
    return _at_gaps(datum, *_count_moments(model, mean, cov))


def _log_weights(model: Generalized, passes: Passes, points: Links, links: Array) -> Array:
    """For each step and draw, the log-mass of the counts less its expansion around the mode."""

    def at_step(now: Generalized, datum: Datum, point: Array, links: Array) -> Array:
        (slope, curvature), seen = now.law.slopes(datum.y, point), datum.observed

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

    def init(self, model: Generalized, datum: Datum) -> Belief:
        return _WORKING.init(model.linear_model, datum)

    def _point(
        self, model: Generalized, datum: Datum, mean: Array, cov: Array
    ) -> tuple[Array, Array]:
        """From the Gaussian law of the link: its mode given y_n too, and whether that was found.

        Where a diffuse start leaves the link open, a count of zero would have no mode. The rough
        link stands in for it there.
        """
        seen, cov = augmented.settled(cov, datum.observed)

        def again(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            at = Expansion.of(model, datum, carry[0])
            used = seen & at.used
            gain = whiten(cov + jnp.diag(at.variances), used).gain(cov)
            move = jnp.where(
                used, mean + matvec(gain, jnp.where(used, at.y - mean, 0)) - carry[0], 0
            )
            near = (jnp.abs(move) < 0.05 * root(at.variances)).all()
            return carry[0] + jnp.clip(move, -LONGEST_STRIDE, LONGEST_STRIDE), near

        return fold(_ROUNDS, again, (model.law.rough(datum.y), jnp.asarray(False)))

    def step(self, model: Generalized, carry: Belief, datum: Datum) -> Step:
        linear = model.linear_model
        H, h, _ = _WORKING.observation(linear, carry, datum)
        link = augmented.signal(carry, H, h)
        point, found = self._point(model, datum, *link)
        at = Expansion.of(model, datum, point)
        working = dataclasses.replace(datum, y=jnp.where(at.used, at.y, 0), observed=at.used)
        done = _WORKING.halves(linear, carry, Guide(variances=at.variances).given_to(working))
        step = _WORKING.report(linear, working, done)
        expected, spread = _count_moments(model, *link)
        (seen, finite), error = augmented.settled(spread, at.used), datum.y - expected
        plain = whiten(finite, seen)
        fields = link_fields(*augmented.signal(done.filtered, H, h)) | {
            "predicted_observation": expected,
            "innovation": jnp.where(datum.observed, error, jnp.nan),
            "innovation_cov": spread,
            "standardised_innovation": plain.standardised(jnp.where(seen, error, 0)),
        }
        density = step.log_likelihood + at.excess.sum()
        return Step(step.carry, jnp.where(found, density, jnp.nan), step.estimate | fields, step.ok)

    def predict(self, model: Generalized, carry: Belief, datum: Datum) -> Step:
        quiet = Guide(variances=jnp.zeros_like(datum.y)).given_to(datum)
        step = _WORKING.predict(model.linear_model, carry, quiet)
        link = step.estimate["observation_mean"], step.estimate["observation_cov"]
        fields = link_fields(*link) | _filled_in(model, datum, *link)
        return step._replace(estimate=step.estimate | fields)

    def _drawn(self, model: Generalized, carry: Belief, datum: Datum) -> PyTree:
        return _WORKING._drawn(model.linear_model, carry, datum)

    # The whole series at once.

    def _repeats(self, model: Generalized) -> tuple[str, ...]:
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

    def _repeated(self, job: str, model: Generalized, passes: Passes, keep: Keep) -> Any:
        if job == "log_likelihood" and not self.num_samples:
            return approximate_log_likelihood(model, passes)
        mode, linear = mode_of(model, passes), model.linear_model
        at = expanded(model, passes, mode.points)
        if job == "smooth":
            fields = passes.smooth(_WORKING, linear, None, **at.rows)
            fields |= passes.over_time(_filled_in, model, fields["link_mean"], fields["link_cov"])
        else:
            fields = passes.filter(
                _WORKING, linear, (_TERMS, *[NOTES] * (NOTES in (keep or ()))), **at.rows
            )
        terms, failure = mode.terms(fields[_TERMS] + at.excess.sum(-1)), mode.failure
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
        if job == "log_likelihood":
            return terms.sum()
        if job == "filter" and (keep is None or set(keep) - set(fields)):
            rows = passes.filter(self, model, keep)
            failure = jnp.where(failure < 0, rows["first_failure"], failure)
            fields = rows | fields
        fields = passes.restated(fields, terms, failure)
        whole = {name: fields.pop(name) for name in OF_THE_WHOLE if name in fields}
        return kept(fields, keep) | whole

    def sampler(self, model: Generalized, num_samples: int) -> AbstractMethod:
        return _LinkSampler(self.num_samples, num_samples)


def _centres(smoothed: Fields) -> Fields:
    """The means of a smoother, under the names of the draws."""
    names = {"states": "mean", "auxiliary": "auxiliary_mean", "links": "link_mean"}
    return {name: smoothed[field] for name, field in names.items() if field in smoothed}


class _LinkSampler(Laplace):
    """Posterior paths: from the Gaussian, or chosen by weight among the importance draws."""

    num_paths: int = eqx.field(static=True, default=1)

    def _repeated(self, job: str, model: Generalized, passes: Passes, keep: Keep) -> Fields:
        mode, linear = mode_of(model, passes), model.linear_model
        at = expanded(model, passes, mode.points)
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
