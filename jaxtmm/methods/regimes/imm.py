"""Approximations for switching models that merge Gaussians by matching their moments."""

from abc import abstractmethod
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtmm.methods.base import AbstractMethod, Datum, GapMasks, Step
from jaxtmm.methods.kalman.diffuse import GaussianState, observe, signal
from jaxtmm.methods.kalman.nonlinear import Extended, Linearising, Unscented
from jaxtmm.methods.kalman.recursion import Covariance
from jaxtmm.methods.regimes import recursion
from jaxtmm.methods.regimes.base import Merged, MixtureMethod, SmoothedMixture
from jaxtmm.methods.regimes.recursion import Branches, Mixture, Retrodiction
from jaxtmm.models.base import Model
from jaxtmm.models.jump_system import JumpSystem
from jaxtmm.models.regimes import observation_fields
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.angles import facing, together
from jaxtmm.numerics.discrete import mixture_moments, normalise
from jaxtmm.numerics.linalg import choose, matmul, matvec, mirrored
from jaxtmm.numerics.transitions import Edges, Stage

# --------------------------------------------------------------------------------------------------
# The laws of a `JumpSystem` for each pair of regimes, by a linearising filter's steps.
#
# The Gaussian of each regime is that of x alone. The arriving regimes have functions of their own,
# so they are taken one after another, and the leaving ones are mapped over.

Laws = tuple[Float[Array, "#M V x"], Float[Array, "#M V x x"]]


def _by_regime(function: Callable[..., PyTree], size: int, *arrays: Array) -> PyTree:
    """`function(k, *entries)` for each edge, from arrays over the edges."""
    columns = [
        jax.vmap(lambda *row, k=k: function(k, *row))(*(a[:, k % a.shape[1]] for a in arrays))
        for k in range(size)
    ]
    return jax.tree.map(lambda *each: jnp.stack(each, 1), *columns)


def departures(carry: Mixture, edges: Edges, origins: Array | None = None) -> tuple[Array, ...]:
    """The law of x_{n-1} that each edge starts from, and whether it has any weight.

    With `origins`, which are p(j | k), the edges of each arriving regime share their mixture.
    """
    laws = edges.leaving(carry.means), edges.leaving(carry.covs)
    if origins is None:
        return *laws, edges.leaving(carry.log_probs) > -jnp.inf
    return *(a[None] for a in mixture_moments(origins, *laws)), origins.sum(0)[None] > 0


def predicted(
    method: Linearising, model: JumpSystem, carry: Mixture, datum: Datum, start: tuple[Array, ...]
) -> tuple[Array, Array, Array]:
    """From the `departures`: the moments of x_n given y_{0:n-1}, and Cov(x_{n-1}, x_n)."""
    before = carry.past.model(model)
    past = carry.past

    def one(k: int, mean: Array, cov: Array, possible: Array) -> tuple[Array, Array, Array]:
        own = before.models[k]
        first = model.models[k].start()
        # A law without weight is all zeros, at which the user's functions may be NaN.
        mean, cov = choose(past.exists & possible, (mean, mirrored(cov)), first)
        state = GaussianState(mean, Covariance(cov))
        F, f, Q = method.fit(lambda x: own.transition_law(x, past.input), state, own, datum)
        cross = matmul(cov, F.T)
        later = matvec(F, mean) + f, mirrored(matmul(F, cross) + Q)
        return *choose(past.exists, later, first), cross

    return _by_regime(one, len(model.models), *start)


def conditioned(method: Linearising, model: JumpSystem, datum: Datum, laws: Laws) -> Branches:
    """The density of y_n and the law of x_n given it, from the predicted laws."""

    def one(k: int, mean: Array, cov: Array) -> Branches:
        state = GaussianState(mean, Covariance(cov))
        of_y = method.measured(model.models[k], state, datum)[0]
        filtered, density = observe(state, *of_y, datum.y, datum.observed)
        return Branches(density, filtered.mean, filtered.spread.cov)

    return _by_regime(one, len(model.models), *laws)


def expected(method: Linearising, model: JumpSystem, datum: Datum, laws: Laws) -> Laws:
    """The moments of y_n, from the predicted laws. Their angles are ready to be averaged."""

    def one(k: int, mean: Array, cov: Array) -> tuple[Array, Array]:
        state = GaussianState(mean, Covariance(cov))
        H, h, R = method.observation(model.models[k], state, datum)
        mean, cov = signal(state, H, h)
        return mean, cov + R

    means, covs = _by_regime(one, len(model.models), *laws)
    near = together(means.reshape(-1, len(datum.y)), model._angles).reshape(means.shape)
    return facing(near, datum.y, model._angles, datum.observed), covs


# --------------------------------------------------------------------------------------------------
# Approximations for switching models that merge Gaussians by matching their moments.

Jumping = Switching | JumpSystem


class MomentMatching(MixtureMethod[Jumping]):
    """What `IMM` and `GPB2` share. They differ in whether they merge before the update."""

    method: eqx.AbstractVar[Extended | Unscented | None]

    def __check_init__(self) -> None:
        if not isinstance(self.method, Extended | Unscented | None):
            raise TypeError(
                f"method: {type(self).__name__} expected Extended() or Unscented(), "
                f"got {self.method!r}"
            )

    @abstractmethod
    def origins(self, carry: Mixture, stage: Stage) -> Array | None:
        """p(j | k) before y_n is seen, if it merges by those weights then."""

    @property
    def linearising(self) -> Extended | Unscented:
        """The filter of each regime. On linear models, the extended one is exact."""
        return Extended() if self.method is None else self.method

    def accepts(self, model: Model) -> bool:
        if isinstance(model, JumpSystem):
            return self.method is not None or model.is_linear
        return isinstance(model, Switching)

    def configure(
        self, model: Jumping, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if isinstance(model, JumpSystem):
            if "state" in given:
                raise ValueError("states: regimes of nonlinear or PerStep models cannot take them")
            self.linearising.configure(model.models[0], patterns, given)
        return self

    def _predicted(
        self, model: JumpSystem, carry: Mixture, datum: Datum, edges: Edges, origins: Array | None
    ) -> tuple[Array, Array, Array]:
        start = departures(carry, edges, origins)
        return predicted(self.linearising, model, carry, datum, start)

    def branches(self, model: Jumping, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        origins = self.origins(carry, stage)
        if isinstance(model, JumpSystem):
            laws = self._predicted(model, carry, datum, stage.edges, origins)[:2]
            return conditioned(self.linearising, model, datum, laws)
        mean, cov = recursion.predicted(model, carry, stage.edges, datum.complete)
        if origins is not None:
            mean, cov = (a[None] for a in mixture_moments(origins, mean, cov))
        return recursion.conditioned(mean, cov, datum.y, datum.observed)

    def expected(
        self, model: Jumping, carry: Mixture, datum: Datum, edges: Edges
    ) -> tuple[Array, Array] | None:
        if not isinstance(model, JumpSystem):
            return super().expected(model, carry, datum, edges)
        laws = self._predicted(model, carry, datum, edges, None)[:2]
        return expected(self.linearising, model, datum, laws)

    def predict(self, model: Jumping, carry: Mixture, datum: Datum) -> Step:
        step = super().predict(model, carry, datum)
        if not isinstance(model, JumpSystem):
            return step
        after = step.carry
        probs = jnp.exp(step.carry.log_probs)
        # A regime without weight has a law of zeros, at which the user's functions may be NaN.
        some = jnp.where(probs > 0, jnp.arange(len(probs)), probs.argmax())
        laws = after.means[some][None], after.covs[some][None]
        means, covs = expected(self.linearising, model, datum, laws)
        of_y = observation_fields(probs, means[0], covs[0])
        return step._replace(estimate=step.estimate | of_y)

    def retrodicted(
        self, model: Jumping, back: SmoothedMixture, carry: Mixture, datum: Datum, edges: Edges
    ) -> Retrodiction | None:
        if not isinstance(model, JumpSystem):
            return super().retrodicted(model, back, carry, datum, edges)
        laws = self._predicted(model, carry, datum, edges, None)
        return recursion.retrodicted(carry, back.means, back.covs, edges, *laws)


class GPB2(MomentMatching):
    """The second-order generalised pseudo-Bayesian filter, with Kim's smoother.

    It updates a Gaussian for each pair of regimes, then merges those of each arriving regime.
    That is exact on an `ExactSwitching` model without gaps.

    Args:
        method: as for `IMM`.
    """

    method: Extended | Unscented | None = None

    def origins(self, carry: Mixture, stage: Stage) -> None:
        return None


class IMM(MomentMatching):
    """The interacting multiple model filter, with Kim's smoother.

    It merges the Gaussians of each arriving regime before the update, so it makes V updates a
    step where `GPB2` makes V squared.

    Args:
        method: `Extended()` or `Unscented()`, the filter for regimes that are nonlinear models.
    """

    method: Extended | Unscented | None = None

    def origins(self, carry: Mixture, stage: Stage) -> Array:
        return normalise(stage.edges.leaving(carry.log_probs), stage.factors)[0]


class KnownJumps(GPB2):
    """The Kalman filter along a known path of v: one pair has all the weight at each step."""

    def merged(self, model: Jumping, carry: Mixture, datum: Datum) -> Merged:
        done = super().merged(model, carry, datum)
        allowed = model.regimes.allowed(datum.regime, datum.auxiliary)
        if allowed is None:
            raise ValueError("regimes: expected the path, as the filter began with the jumps known")
        known = allowed.sum() == 1
        return done._replace(log_likelihood=jnp.where(known, done.log_likelihood, jnp.nan))
