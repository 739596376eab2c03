"""The filter, smoother and forecast of every method that carries one Gaussian.

The equations of a step are in `recursion.py`, and those of a step back in `smoother.py`.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.methods.base import (
    FORWARD_FIELDS,
    LINEARISATION,
    OK_KEY,
    AbstractMethod,
    Datum,
    Fields,
    Keep,
    Passes,
    PassName,
    Scoring,
    Step,
    key_of,
    subkey,
)
from jaxtmm.methods.kalman import diffuse
from jaxtmm.methods.kalman.diffuse import GaussianState, Update, update
from jaxtmm.methods.kalman.recursion import Covariance, Gains, Means, advance, gains
from jaxtmm.methods.kalman.smoother import Backward, Smoothed, TwoStepLaw, keeps_digits, smooth_step
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import GaussianModel, System
from jaxtmm.numerics.gaussian import cholesky, whiten
from jaxtmm.numerics.least_squares import Solution
from jaxtmm.numerics.linalg import (
    choose_lazily,
    diagonal,
    matmul,
    matvec,
    mirrored,
    one_over,
    outer,
    reciprocal,
    root,
    sandwich,
)
from jaxtmm.runtime import sharding
from jaxtmm.runtime.keys import normal

# --------------------------------------------------------------------------------------------------
# What one pass over a series tells each step of the next.


class Linearisation(NamedTuple):
    """How a step is to be made linear and Gaussian. A method fills only the fields that it needs.

    Attributes:
        mean: shape (s,), the point at which to linearise the model's functions.
        cov: shape (s, s), the spread around that point.
        weight: a number that divides the covariance of the observation's noise.
        variances: shape (dy,), the noise of each channel, in place of the model's own.
        change: how far the pass that made this linearisation moved from the linearisation that it
            was given.
        jump: shape (s, s), a covariance that is added to the noise of the move to the next step.
    """

    mean: Any = None
    cov: Any = None
    weight: Any = None
    variances: Any = None
    change: Any = None
    jump: Any = None

    @classmethod
    def of(cls, datum: Datum) -> "Linearisation":
        """The linearisation of a step, which on a first pass is empty."""
        return cls() if datum._linearisation is None else datum._linearisation

    def given_to(self, datum: Datum) -> Datum:
        return dataclasses.replace(datum, _linearisation=self)

    def applied(self, system: System) -> System:
        """The system with the linearisation's noise."""
        if self.variances is not None:
            return system._replace(R=jnp.diag(self.variances), S=None)
        if self.jump is not None:
            system = system._replace(Q=system.Q + self.jump)
        if self.weight is None:
            return system
        scale = one_over(self.weight)
        _, _, Q, _, _, R, S = system
        if S is None:
            return system._replace(R=scale * R)
        # The law of w given v stays as it is, so the part of w that follows v grows with v.
        shared = mirrored(matmul(whiten(R).gain(S), S.T))
        return system._replace(Q=Q + (scale - 1) * shared, R=scale * R, S=scale * S)


# --------------------------------------------------------------------------------------------------
# The filter, smoother and forecast of every method that carries one Gaussian.

M = TypeVar("M", bound=GaussianModel)
# Every covariance that a filter, a smoother or a forecast reports.
COVARIANCE_FIELDS = (
    "cov",
    "auxiliary_cov",
    "predicted_cov",
    "innovation_cov",
    "lag_one_cov",
    "observation_cov",
)


class JointLaw(NamedTuple):
    """The `INTERNALS` of a backward step, for EM: the law of (s_n, y_n, s_{n+1}) given all of y."""

    mean: Float[Array, " 2s+y"]
    cov: Float[Array, "2s+y 2s+y"]


class SmoothedStep(NamedTuple):
    """A step, and its law given all of y and the diffuse part of the start."""

    done: Update
    law: Smoothed
    start: Solution | None

    def signal(self) -> tuple[Float[Array, " y"], Float[Array, "y y"]]:
        """The moments of the noise-free y_n given all of y."""
        _, _, _, H, h, _, _ = self.done.system
        law = self.law
        s = H.shape[1]
        mean = matvec(H, law.means[0][:s]) + h
        cov = mirrored(sandwich(H, law.cov[:s, :s]))
        if self.start is None:
            return mean, cov
        size, floor = diffuse.scales(self.done)
        return mean, self.start.widened(cov, matvec(H, law.means[1][:, :s]), size[:, s:], floor[s:])

    def point(self, used: Linearisation, hidden: int) -> Linearisation:
        """The law of s_n as the next place to linearise, and its distance from the last.

        That is taken on the `hidden` entries. The variance of an observed y is rounding error.
        """
        filtered = self.done.gains.correction.filtered.cov
        s = len(filtered)
        uncertain = diagonal(filtered) > 0
        mean = self.law.means[0][:s]
        cov = jnp.where(outer(uncertain, uncertain), mirrored(self.law.cov[:s, :s]), 0)
        sd = root(diagonal(cov))
        before = mean if used.mean is None else used.mean
        moves = jnp.abs(mean - before) * reciprocal(sd, sd > 0)
        return Linearisation(mean, cov, change=moves[:hidden].max())


def hidden_moments(model: GaussianModel, mean: Array, cov: Array) -> dict[str, Array]:
    """The moments of x and r, from those of a vector that starts with them."""
    x = slice(model.state_dim)
    r = slice(model.state_dim, model.hidden_dim)
    fields = {"mean": mean[x], "cov": mirrored(cov[x, x])}
    if model.auxiliary_dim:
        fields |= {"auxiliary_mean": mean[r], "auxiliary_cov": mirrored(cov[r, r])}
    return fields


def filter_fields(
    model: GaussianModel, datum: Datum, laws: tuple, white: Array, scored: Array
) -> Fields:
    """The fields of a step, from the predicted moments of s_n and y_n, then the filtered of s_n."""
    state, (expected, innovation_cov), filtered = laws
    predicted = hidden_moments(model, *state)
    return {
        **hidden_moments(model, *filtered),
        "predicted_mean": predicted["mean"],
        "predicted_cov": predicted["cov"],
        "predicted_observation": expected,
        "innovation": jnp.where(datum.observed, datum.y - expected, jnp.nan),
        "innovation_cov": innovation_cov,
        "standardised_innovation": white,
        **datum._internals(lambda: Scoring(scored)),
    }


class GaussianMethod(AbstractMethod[M]):
    """A method that turns each step into a linear `System`, and carries the law of s_n.

    Subclasses say how by defining `system`.
    """

    @property
    def prefers_rts(self) -> bool:
        """Whether its `smoother`, if it has that option, is the Rauch-Tung-Striebel form."""
        return getattr(self, "smoother", None) == "rts"

    @property
    def handles_diffuse(self) -> bool:
        return True

    @abstractmethod
    def system(self, model: M, state: GaussianState, datum: Datum) -> System:
        """Step n in classical form, where `state` is the law of s_n given y_{0:n-1}."""

    def observation(
        self, model: M, state: GaussianState, datum: Datum
    ) -> tuple[Array, Array, Array]:
        """H, h and R, as they stand before y_n is seen."""
        return self.system(model, state, datum)[3:6]

    def gains(self, spread: Covariance, system: System, observed: Array) -> Gains:
        """The covariance half of a step."""
        return gains(spread, system, observed)

    def predicted(self, model: M, carry: PyTree) -> GaussianState:
        """The law of s_n given y_{0:n-1}, from the carry entering step n."""
        return carry

    def init(self, model: M, datum: Datum) -> PyTree:
        return diffuse.start(model)

    def halves(self, model: M, carry: PyTree, datum: Datum) -> Update:
        """Take a step, after conditioning on x_n if the datum holds it."""
        state = self.predicted(model, carry)
        density: Any = 0.0
        if datum.state is not None:
            known = ~jnp.isnan(datum.state)
            select = jnp.eye(len(known), len(state.mean), dtype=state.mean.dtype)
            exact = jnp.zeros_like(select[:, : len(known)])
            x = jnp.where(known, datum.state, 0)
            state, density = diffuse.observe(state, select, jnp.zeros_like(x), exact, x, known)
        done = self.corrected(model, state, datum)
        return done._replace(log_likelihood=done.log_likelihood + density)

    def corrected(self, model: M, state: GaussianState, datum: Datum) -> Update:
        """Take a step from the law of s_n given all but y_n."""
        system = Linearisation.of(datum).applied(
            self.system(model, state._replace(diffuse=None), datum)
        )
        step = self.gains(state.spread, system, datum.observed)
        return update(state, system, step, datum.y, datum.observed)

    def _laws(self, model: M, done: Update) -> tuple:
        return diffuse.reported(done, diffuse.motion(model))

    def report(self, model: M, datum: Datum, done: Update) -> Step:
        """The outcome of a step, from its halves."""
        laws = self._laws(model, done)
        correction = done.gains.correction
        estimate = filter_fields(model, datum, laws, done.standardised, done.scored)
        ok = jnp.isfinite(done.means.filtered + diagonal(correction.filtered.cov)).all()
        return Step(done.following, done.log_likelihood, estimate, ok & correction.sound)

    def step(self, model: M, carry: PyTree, datum: Datum) -> Step:
        return self.report(model, datum, self.halves(model, carry, datum))

    def predict(self, model: M, carry: PyTree, datum: Datum) -> Step:
        step = self.step(model, carry, datum)
        fields = step.estimate
        estimate = {
            k: v for k, v in fields.items() if k.removeprefix("auxiliary_") in ("mean", "cov")
        }
        estimate["observation_mean"] = fields["predicted_observation"]
        estimate["observation_cov"] = fields["innovation_cov"]
        return step._replace(estimate=estimate)

    def _drawn(self, model: M, carry: PyTree, datum: Datum) -> PyTree:
        return self.predicted(model, carry).drawn(key_of(datum))

    def backward_init(self, model: M, carry: PyTree, datum: Datum) -> PyTree:
        state = self.predicted(model, carry)
        start = (
            None if state.diffuse is None else state.diffuse.factor.solved(diffuse.motion(model))
        )
        return Backward.at_end(state.tracks(start), state.spread.cov, start)

    def backward_step(
        self, model: M, back: PyTree, carry: PyTree, datum: Datum
    ) -> tuple[PyTree, Fields]:
        return self.retreat(model, back, self.halves(model, carry, datum), datum)

    def retreat(
        self, model: M, back: Backward, done: Update, datum: Datum
    ) -> tuple[PyTree, Fields]:
        """The outcome of a backward step, from the halves of the forward one."""
        two_steps, means = backward_terms(done, back, datum)
        earlier, law = smooth_step(two_steps, means, back, self.prefers_rts)
        mean = law.means[0]
        cov = law.cov
        lag = law.lag
        later = back.cov
        s = len(later)
        x = model.state_dim
        shown = cov
        # So far all is given the diffuse part of the start, whose own uncertainty is now added.
        if (start := back.start) is not None:
            now = law.means[1]
            ahead = back.tracks[1].mean
            shown = start.widened(cov, now, *diffuse.scales(done))
            cov, lag = cov + start.between(now, now), lag + start.between(ahead, now)
            later += start.between(ahead, ahead)
        if back.ended is not None:  # the loadings are then zero, and a kernel skips all their work
            plain = law.cov, law.cov, law.lag, back.cov, back.tracks[1]
            carried = shown, cov, lag, later, earlier.tracks[1]
            shown, cov, lag, later, track = choose_lazily(back.ended, plain, carried)
            earlier = earlier._replace(tracks=(earlier.tracks[0], track))
        return earlier, {
            **hidden_moments(model, mean, shown),
            "lag_one_cov": lag[:x, :x],
            "observation_mean": jnp.where(datum.observed, datum.y, mean[s:]),
            "observation_cov": mirrored(shown[s:, s:]),
            OK_KEY: keeps_digits(two_steps, back),
            **self.reconsidered(model, datum, SmoothedStep(done, law, start)),
            **datum._internals(
                lambda: JointLaw(
                    jnp.concatenate([mean, back.tracks[0].mean]),
                    jnp.block([[cov, lag.T], [lag, later]]),
                )
            ),
        }

    def reconsidered(self, model: M, datum: Datum, seen: SmoothedStep) -> Fields:
        """Report further fields of a backward step, with the `LINEARISATION` for a next pass."""
        return {}

    def settled(self, model: M, passes: Passes, keep: Keep) -> tuple[Fields, Linearisation]:
        """Smooth several times, and return the fields and the linearisation of the last pass."""
        raise NotImplementedError

    def _repeated(self, job: PassName, model: M, passes: Passes, keep: Keep) -> Fields:
        return self.settled(model, passes, keep)[0]

    def path_fields(self, system: System, paths: Float[Array, "n s+y"]) -> Fields:
        """Further fields of a sampler, from its draws of (s_n, y_n)."""
        return {}

    def sampler(self, model: M, num_samples: int) -> AbstractMethod:
        return PerturbedSmoother(self, num_samples)


def backward_terms(
    done: Update, back: Backward, datum: Datum
) -> tuple[TwoStepLaw, tuple[Means, ...]]:
    """What a backward step needs of the forward one: its `TwoStepLaw`, and its `Means`."""
    two_steps = TwoStepLaw(done.state.spread, done.system, done.gains, datum.observed)
    if back.start is None:
        return two_steps, (done.means,)
    mean, loadings = done.state.tracks(back.start)
    if back.ended is not None:
        mean = choose_lazily(back.ended, done.state.mean, mean)
    return two_steps, (
        advance(mean, done.system, done.gains, datum.y, datum.observed),
        diffuse.advance_loadings(loadings, done.system, done.gains, datum.observed),
    )


class PerturbedSmoother(AbstractMethod[GaussianModel]):
    """Posterior paths, as smoothed means of models whose noises are centred on random draws.

    All draws share the covariance half. No posterior covariance is factored, so singular ones and
    float32 do no harm. A diffuse start is drawn from its own posterior, and its effect is added.
    """

    base: GaussianMethod
    num_samples: int = eqx.field(static=True)

    @property
    def _num_draws(self) -> int:
        return self.num_samples

    def accepts(self, model: Model) -> bool:
        return self.base.accepts(model)

    def _repeats(self, model: GaussianModel) -> tuple[PassName, ...]:
        return self.base._repeats(model)

    def _repeated(self, job: PassName, model: GaussianModel, passes: Passes, keep: Keep) -> Fields:
        return passes.smooth(
            self, model, keep, linearisation=self.base.settled(model, passes, ())[1]
        )

    def _normals(self, key: PRNGKeyArray, like: Array) -> Array:
        return normal(key, (self.num_samples, len(like)), like.dtype)

    def _perturbed(self, starts: Array, done: Update, datum: Datum) -> Means:
        system = done.system
        cov = done.system.noise_cov()

        def one(mean: Array, noise: Array) -> Means:
            s = len(mean)
            shifted = system._replace(f=system.f + noise[:s], h=system.h + noise[s:])
            return advance(mean, shifted, done.gains, datum.y, datum.observed)

        noise = matvec(cholesky(cov), self._normals(subkey(datum, 1), cov))
        return jax.vmap(one)(starts, noise)

    def init(self, model: GaussianModel, datum: Datum) -> PyTree:
        carry = self.base.init(model, datum)
        mean, (cov, _), _ = self.base.predicted(model, carry)
        return carry, mean[None] + matvec(cholesky(cov), self._normals(subkey(datum, 0), cov))

    def step(self, model: GaussianModel, carry: PyTree, datum: Datum) -> Step:
        done = self.base.halves(model, carry[0], datum)
        outcome = self.base.report(model, datum, done)
        following = self._perturbed(carry[1], done, datum).following
        return outcome._replace(carry=(outcome.carry, following))

    def backward_init(self, model: GaussianModel, carry: PyTree, datum: Datum) -> PyTree:
        back = self.base.backward_init(model, carry[0], datum)
        means = carry[1], *(track.mean for track in back.tracks[1:])
        back, start = Backward.at_end(means, back.cov, back.start), back.start
        if start is None:
            return back, None
        normals = self._normals(subkey(datum, 2), start.values)
        return back, start.values[None] + normals * root(start.variances)[None]

    def backward_step(
        self, model: GaussianModel, back: PyTree, carry: PyTree, datum: Datum
    ) -> tuple[PyTree, Fields]:
        back, weights = back
        done = self.base.halves(model, carry[0], datum)
        two_steps, means = backward_terms(done, back, datum)
        means = self._perturbed(carry[1], done, datum), *means[1:]
        earlier, law = smooth_step(two_steps, means, back, self.base.prefers_rts)
        paths = shown = law.means[0]
        if back.start is not None:
            variances = diagonal(back.start.widened(law.cov, law.means[1], *diffuse.scales(done)))
            paths = paths + matmul(weights, law.means[1])
            shown = jnp.where(variances[None] < jnp.inf, paths, jnp.nan)
        fields = model.split(shown) | self.base.path_fields(done.system, paths)
        return (earlier, weights), fields | {OK_KEY: keeps_digits(two_steps, back)}


# --------------------------------------------------------------------------------------------------
# Smoothing a series several times, with each pass linearised around the one before it.

# From the number of a further pass, the linearisation of the pass before it and the linearisation
# that this found: the linearisation to take.
Adjust = Callable[[Int[Array, ""], Linearisation, Linearisation], Linearisation]


def iterate_smoother(
    method: AbstractMethod,
    model: Model,
    passes: Passes,
    keep: Keep,
    count: int,
    adjust: Adjust = lambda _, __, found: found,
    begin: Callable[[Linearisation], Linearisation] = lambda found: found,
) -> tuple[Fields, Linearisation]:
    """The fields of a smoother after `count` further passes, and the linearisation of the last.

    The likelihood and the state are those of the first pass, which is the filter's own. `begin`
    makes the first linearisation from what that pass found.

    A full step to the new point of linearisation can overshoot, and then swing back for ever. So
    the stride is halved after each pass that changes more than the one before it did.
    """
    first = passes.smooth(method, model, keep)
    linearisation = first.pop(LINEARISATION)
    own = {n: first.pop(n) for n in FORWARD_FIELDS if n in first}

    def again(carry: tuple, i: Array) -> tuple[tuple, None]:
        _, used, found, stride, before = carry
        linearisation = adjust(i, used, found)
        if linearisation.mean is not None:
            linearisation = linearisation._replace(
                mean=used.mean + stride * (linearisation.mean - used.mean)
            )
        fields = passes.smooth(method, model, keep, linearisation=linearisation)
        found = fields.pop(LINEARISATION)
        size = lax.stop_gradient(jnp.nansum(found.change**2))
        stride = jnp.where(size > before, stride / 2, jnp.minimum(1.25 * stride, 1))
        return ({name: fields[name] for name in first}, linearisation, found, stride, size), None

    one = jnp.ones((), linearisation.change.dtype)
    start = first, begin(linearisation), linearisation, one, jnp.inf * one
    fields, used = sharding.scan(again, start, jnp.arange(count, dtype=jnp.int32))[0][:2]
    forward = own["state"].first_failure
    failure = jnp.where(forward < 0, fields["first_failure"], forward)
    return fields | own | {"ok": failure < 0, "first_failure": failure}, used
