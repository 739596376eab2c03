"""The Kalman filter that a user chooses, and its shortcuts. `recursion.py` has its equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxtmm.methods.base import (
    AbstractMethod,
    Datum,
    Facts,
    Fields,
    GapMasks,
    KnownEntries,
    OverTime,
    Step,
)
from jaxtmm.methods.kalman import parallel
from jaxtmm.methods.kalman.base import COVARIANCE_FIELDS, GaussianMethod
from jaxtmm.methods.kalman.chandrasekhar import chandrasekhar_for
from jaxtmm.methods.kalman.collapse import collapsed_for
from jaxtmm.methods.kalman.diffuse import (
    GaussianState,
    Update,
    motion,
    update,
    without_needless_design,
)
from jaxtmm.methods.kalman.diffuse_end import DiffuseForecast, ended_if_settled, reopened
from jaxtmm.methods.kalman.recursion import (
    Covariance,
    Gains,
    gains,
    square_root_gains,
    suits_univariate_update,
    univariate_gains,
)
from jaxtmm.methods.kalman.smoother import Backward
from jaxtmm.models.arguments import flag, one_of
from jaxtmm.models.base import Model
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics.gaussian import cholesky
from jaxtmm.numerics.linalg import choose_lazily, diagonal, mirrored, outer, root
from jaxtmm.runtime import sharding

# --------------------------------------------------------------------------------------------------
# Skipping the covariance half of a time-invariant Kalman filter once it has converged.


def _has_converged(before: Covariance, after: Covariance) -> Bool[Array, ""]:
    """Whether a covariance has moved by no more than rounding."""
    eps = jnp.finfo(before.cov.dtype).eps
    tolerance = (32 if eps < 1e-10 else 2) * eps
    variances = diagonal(before.cov)
    change = jnp.abs(mirrored(after.cov - before.cov))
    scale = root(variances)
    # The variances are few, and nearly always settle the question.
    likely = (diagonal(change) <= tolerance * variances).all()
    return choose_lazily(likely, (change <= tolerance * outer(scale, scale)).all(), False)


class SteadyState(AbstractMethod[LinearModel]):
    """Reuses the last gains while they are a fixed point, to rounding, and the gaps repeat.

    A derivative may still be moving when its value has settled, so this is never differentiated.
    """

    base: "Kalman"

    def accepts(self, model: Model) -> bool:
        return self.base.accepts(model)

    def _no_gains(self, model: LinearModel, state: GaussianState, datum: Datum) -> tuple:
        shapes = jax.eval_shape(lambda: self.base.halves(model, state, datum).gains)
        gains = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return gains, jnp.zeros_like(datum.observed), False

    def init(self, model: LinearModel, datum: Datum) -> PyTree:
        state = self.base.init(model, datum)
        return state, *self._no_gains(model, state, datum)

    def step(self, model: LinearModel, carry: PyTree, datum: Datum) -> Step:
        state, gains, observed, settled = carry
        system = self.base.system(model, state, datum)

        def refresh() -> tuple[PyTree, Any]:
            fresh = self.base.gains(state.spread, system, datum.observed)
            return fresh, _has_converged(state.spread, fresh.following)

        reusable = settled & (observed == datum.observed).all()
        kept = gains._replace(following=state.spread), settled
        gains, settled = sharding.cond(reusable, lambda: kept, refresh)
        step = self.base.with_gains(model, state, system, gains, datum)
        if state.diffuse is not None:  # ending the start changes the covariance
            settled &= step.carry.diffuse.ended == state.diffuse.ended
        return step._replace(carry=(step.carry, gains, datum.observed, settled))

    def backward_init(self, model: LinearModel, carry: GaussianState, datum: Datum) -> PyTree:
        back = self.base.backward_init(model, carry, datum)
        return back, carry.spread, *self._no_gains(model, carry, datum)

    def backward_step(
        self, model: LinearModel, back: PyTree, carry: GaussianState, datum: Datum
    ) -> tuple[PyTree, Fields]:
        back, spread, gains, observed, filled = back
        system = self.base.system(model, carry, datum)
        same = jax.tree.map(jnp.array_equal, (spread, observed), (carry.spread, datum.observed))
        gains = sharding.cond(
            jax.tree.reduce(jnp.logical_and, same, filled),
            lambda: gains,
            lambda: self.base.gains(carry.spread, system, datum.observed),
        )
        done = update(carry, system, gains, datum.y, datum.observed)
        earlier, estimate = self.base.retreat(model, back, done, datum)
        return (earlier, carry.spread, gains, datum.observed, True), estimate


# --------------------------------------------------------------------------------------------------
# The Kalman filter of a model whose coefficients are functions of past observations.

NEEDS_DRAWS = "use method=RaoBlackwell(n), which draws the missing values"


class ConditionedCarry(NamedTuple):
    """The carry of the linear filter, the model's `past`, and whether no y in it was missing."""

    inner: PyTree
    past: Array
    intact: Bool[Array, ""]


def _at(model: ConditionallyLinear, past: Array, datum: Datum) -> tuple[StateSpace, Array]:
    """The linear model of a step, and the next `past`."""
    following = model.remembered(past, datum.y)
    return model.given(past, following, datum.input), following


class Conditioned(AbstractMethod[ConditionallyLinear]):
    """What `Kalman` runs for `ConditionallyLinear`: `base`, on the linear model of each step."""

    base: AbstractMethod

    @property
    def handles_diffuse(self) -> bool:
        return True

    @property
    def _num_draws(self) -> int:
        return self.base._num_draws

    def accepts(self, model: Model) -> bool:
        return isinstance(model, ConditionallyLinear)

    def configure(
        self, model: ConditionallyLinear, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if self.base.associative:
            raise ValueError("method: ConditionallyLinear has no parallel form; use Kalman()")
        if not patterns().all():
            raise ValueError(
                f"y: coefficients that depend on y have no exact filter across a gap; {NEEDS_DRAWS}"
            )
        return self

    def init(self, model: ConditionallyLinear, datum: Datum) -> ConditionedCarry:
        past = model.initial_past
        inner = self.base.init(model.given(past, past, datum.input), datum)
        return ConditionedCarry(inner, past, jnp.asarray(True))

    def _taken(
        self,
        hook: Callable[..., Step],
        model: ConditionallyLinear,
        carry: ConditionedCarry,
        datum: Datum,
    ) -> Step:
        """A step. After a gap that was traced, and so could not be refused, all of it is NaN."""
        linear, following = _at(model, carry.past, datum)
        step = hook(linear, carry.inner, datum)

        def nan_after_gap(a: Array) -> Array:
            return jnp.where(carry.intact, a, jnp.nan) if a.dtype.kind == "f" else a

        return Step(
            ConditionedCarry(step.carry, following, carry.intact & datum.observed.all()),
            nan_after_gap(step.log_likelihood),
            jax.tree.map(nan_after_gap, step.estimate),
            step.ok,
        )

    def step(self, model: ConditionallyLinear, carry: ConditionedCarry, datum: Datum) -> Step:
        return self._taken(self.base.step, model, carry, datum)

    def predict(self, model: ConditionallyLinear, carry: ConditionedCarry, datum: Datum) -> Step:
        return self._taken(self.base.predict, model, carry, datum)

    def _drawn(self, model: ConditionallyLinear, carry: ConditionedCarry, datum: Datum) -> PyTree:
        """The coefficients differ from path to path, so all of a diffuse start must be known."""
        linear = model.given(carry.past, carry.past, datum.input)
        x = self.base._drawn(linear, carry.inner, datum)
        diffuse = carry.inner.diffuse
        sound = carry.intact & (diffuse is None or diffuse.factor.known.all())
        return jnp.where(sound, x, jnp.nan), carry.past

    def backward_init(
        self, model: ConditionallyLinear, carry: ConditionedCarry, datum: Datum
    ) -> PyTree:
        linear = model.given(carry.past, carry.past, datum.input)
        return self.base.backward_init(linear, carry.inner, datum)

    def backward_step(
        self, model: ConditionallyLinear, back: PyTree, carry: ConditionedCarry, datum: Datum
    ) -> tuple[PyTree, Fields]:
        return self.base.backward_step(_at(model, carry.past, datum)[0], back, carry.inner, datum)

    def sampler(self, model: ConditionallyLinear, num_samples: int) -> AbstractMethod:
        return Conditioned(self.base.sampler(model, num_samples))


# --------------------------------------------------------------------------------------------------
# The forms of the Kalman filter that a user chooses among. `recursion.py` has its equations.


class Kalman(GaussianMethod[LinearModel]):
    """Exact inference in `StateSpace`, `Pairwise` and `Triplet`, and their default.

    It also serves `ConditionallyLinear`, and `Switching` when the jumps are known.

    Args:
        square_root: carry a square root of the covariance, which keeps about twice the digits of
            its small eigenvalues. For float32 and ill-conditioned problems.
        parallel: use associative scans, of depth log T and work T log T. For one long series on
            a GPU.
        smoother: "fraser_potter", whose recursion inverts no state covariance, or "rts". At a
            step where the chosen form would lose its digits, the other stands in.
        diagonal_noise: promise that a `StateSpace` has a diagonal `observation_cov`, so that a
            step takes time linear in the channels. A call finds that out by itself unless the
            model is traced, by your own `jit` or `grad` for instance. The gradient with respect to
            the other entries is then zero, and if one of them is not zero the series fails.
    """

    square_root: bool = eqx.field(static=True)
    parallel: bool = eqx.field(static=True)
    smoother: str = eqx.field(static=True)
    diagonal_noise: bool = eqx.field(static=True)

    def __init__(
        self,
        square_root: bool = False,
        parallel: bool = False,
        smoother: str = "fraser_potter",
        diagonal_noise: bool = False,
    ) -> None:
        self.square_root = flag("square_root", square_root)
        self.parallel = flag("parallel", parallel)
        self.smoother = one_of("smoother", smoother, "fraser_potter", "rts")
        self.diagonal_noise = flag("diagonal_noise", diagonal_noise)
        if square_root and (parallel or diagonal_noise):
            other = "parallel" if parallel else "diagonal_noise"
            raise ValueError(f"Kalman: square_root and {other} cannot be combined; choose one")

    @property
    def associative(self) -> bool:
        return self.parallel

    @property
    def _data_free_fields(self) -> tuple[str, ...]:
        return COVARIANCE_FIELDS

    def accepts(self, model: Model) -> bool:
        return isinstance(model, LinearModel | ConditionallyLinear)

    def configure(
        self, model: LinearModel | ConditionallyLinear, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        method = Kalman(smoother=self.smoother) if "state" in given else self
        if isinstance(model, ConditionallyLinear):
            return Conditioned(method).configure(model, patterns, given)
        if self.diagonal_noise and (not isinstance(model, StateSpace) or model.correlated):
            raise ValueError("method: diagonal_noise expected a StateSpace without cross_cov")
        return method

    def _specialised(self, model: LinearModel, entries: KnownEntries) -> AbstractMethod:
        plain = type(self) is Kalman and not self.square_root
        if plain and isinstance(model, StateSpace) and suits_univariate_update(model, entries):
            return Kalman(False, self.parallel, self.smoother, diagonal_noise=True)
        return self

    def _shortcut(self, model: LinearModel, facts: Facts, reads: tuple[str, ...]) -> AbstractMethod:
        plain = type(self) is Kalman and not (self.square_root or self.parallel)
        if not plain or type(model) is not StateSpace:
            return self
        if not self.diagonal_noise:
            return self if reads else chandrasekhar_for(model, facts) or self
        return collapsed_for(self, model, facts, reads) or self

    def gains_without_gaps(self, model: LinearModel, shared: bool) -> bool:
        return shared

    def without_derivatives(self, model: LinearModel) -> AbstractMethod | None:
        return SteadyState(self) if model._time_invariant and not self.parallel else None

    def system(self, model: LinearModel, state: GaussianState, datum: Datum) -> System:
        return model.system(datum.input)

    def gains(self, spread: Covariance, system: System, observed: Array) -> Gains:
        form = univariate_gains if self.diagonal_noise else gains
        return (square_root_gains if self.square_root else form)(spread, system, observed)

    def init(self, model: LinearModel, datum: Datum) -> GaussianState:
        state = super().init(model, datum)
        if not self.square_root:
            return state
        return state._replace(spread=Covariance(state.spread.cov, cholesky(state.spread.cov)))

    def _ends_start(self, state: GaussianState) -> bool:
        """Whether there is a diffuse start that this form folds in once it is settled."""
        return state.diffuse is not None and not (self.square_root or self.parallel)

    def step(self, model: LinearModel, carry: GaussianState, datum: Datum) -> Step:
        if datum.state is not None or not self._ends_start(carry):
            return super().step(model, carry, datum)
        done = self.halves(model, carry, datum)
        return self.with_gains(model, carry, done.system, done.gains, datum)

    def with_gains(
        self, model: LinearModel, state: GaussianState, system: System, gains: Gains, datum: Datum
    ) -> Step:
        """Take a step whose covariance half is at hand."""

        def taken(state: GaussianState) -> Step:
            return self.report(model, datum, update(state, system, gains, datum.y, datum.observed))

        if state.diffuse is None or not self._ends_start(state):
            return taken(state)

        diffuse, flat = state.diffuse, np.flatnonzero(np.asarray(model.diffuse))
        lean = without_needless_design(diffuse, system, flat) if model._time_invariant else diffuse

        def augmented() -> Step:
            step = taken(state._replace(diffuse=lean))
            return step._replace(carry=ended_if_settled(step.carry, flat, datum.index))

        def plain() -> Step:
            step = taken(state._replace(diffuse=None))
            return step._replace(carry=step.carry._replace(diffuse=diffuse))

        return sharding.rarely(~diffuse.ended, augmented, plain)

    def _pruned(self, carry: GaussianState) -> GaussianState:
        ended = carry.diffuse is not None and np.all(carry.diffuse.ended)
        return carry._replace(diffuse=None) if ended else carry

    def ahead(self, model: LinearModel, carry: GaussianState) -> tuple[AbstractMethod, PyTree]:
        if carry.diffuse is None:
            return self, carry
        return DiffuseForecast(self, carry.diffuse.factor.solved(motion(model))), carry

    def backward_init(self, model: LinearModel, carry: GaussianState, datum: Datum) -> Backward:
        back = super().backward_init(model, carry, datum)
        ends = carry.diffuse is not None and self._ends_start(carry)
        return back._replace(ended=carry.diffuse.ended) if ends else back  # type: ignore[union-attr]

    def retreat(
        self, model: LinearModel, back: Backward, done: Update, datum: Datum
    ) -> tuple[PyTree, Fields]:
        if back.ended is not None and (diffuse := done.state.diffuse) is not None:
            later, at_fold = back, back.ended & ~diffuse.ended
            back = sharding.rarely(at_fold, lambda: reopened(later, done.following), lambda: later)
        return super().retreat(model, back, done, datum)

    def carries(
        self, model: LinearModel, carry: GaussianState, over_time: OverTime
    ) -> tuple[GaussianState, Array]:
        return parallel.forward_carries(self, carry, over_time)

    def backward_carries(
        self, model: LinearModel, back: Backward, carries: GaussianState, over_time: OverTime
    ) -> Backward:
        return parallel.backward_carries(self, back, carries, over_time)
