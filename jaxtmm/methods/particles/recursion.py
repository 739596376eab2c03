"""The particle recursion: resample, move, and weigh again.

It is the algorithm of section 3 of B. Ait El Fquih and F. Desbouvries, "Filtrages de Kalman et
particulaire dans les chaînes de Markov triplet", GRETSI 2005, which follows from its equation (7).
With a prime for the next step, N particles z(i) and weights W(i) that sum to 1:

    1  if 1 / Σ W(i)² is too small, draw N particles by weight, and set each W(i) = 1 / N
    2  draw z'(i) from a proposal q(z' | z(i), y')
    3  w(i) = W(i) p(z'(i), y' | z(i), y) / q(z'(i) | z(i), y')
    4  W'(i) = w(i) / Σ w                    p(y' | past) ≈ Σ w

Line 2, and the ratio in line 3, depend on the model and the proposal; see `proposals.py`.

The auxiliary filter looks ahead in line 1. It draws by weights A(i) in proportion to W(i) times a
guess of p(y' | z(i)), and a particle that it draws then has the weight W(i) / (N A(i)).
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, DTypeLike, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.methods.base import AbstractMethod, Datum, Fields, PreviousStep, Step, subkey
from jaxtmm.models.arguments import is_float_array, one_of, whole_number
from jaxtmm.models.base import Model
from jaxtmm.numerics.discrete import below_peak, normalise
from jaxtmm.numerics.random import SCHEMES, resample
from jaxtmm.runtime import sharding
from jaxtmm.runtime.autodiff import transposable
from jaxtmm.runtime.keys import uniform
from jaxtmm.runtime.tracing import is_untransformed

# --------------------------------------------------------------------------------------------------
# Giving zero weight to the particles at which a user's function is NaN.
#
# A square root of the state is the usual cause. One such particle would otherwise make every
# weighted average NaN, and so would its derivative, even at a weight of zero.


class Moved(NamedTuple):
    """What each particle became, the log of its weight's factor, and whether either was NaN."""

    particles: PyTree
    increments: Float[Array, " N"]
    invalid: Bool[Array, " N"]

    @classmethod
    def unscreened(cls, particles: PyTree, increments: Array) -> "Moved":
        """For a move that runs no code of the user's."""
        return cls(particles, increments, jnp.zeros(increments.shape, bool))

    @property
    def num_invalid(self) -> Array:
        return self.invalid.sum(dtype=jnp.int32)


def where_each(flags: Bool[Array, " N"], if_true: PyTree, if_false: Array) -> Array:
    """`jnp.where`, with a flag for each entry on the first axis."""
    return jnp.where(jnp.expand_dims(flags, range(1, if_false.ndim)), if_true, if_false)


def has_nan(tree: PyTree) -> Any:
    """For each entry on the first axis of a pytree's arrays, whether any of it is NaN."""
    found: Any = False
    for leaf in filter(is_float_array, jax.tree.leaves(tree)):
        found |= jnp.isnan(leaf).any(range(1, leaf.ndim))
    return found


def _cleaned(particles: PyTree, increments: Array, invalid: Array, lost: Array) -> Moved:
    def clean(a: Array) -> Array:
        return where_each(lost, jnp.where(jnp.isfinite(a), a, 0), a) if is_float_array(a) else a

    return Moved(jax.tree.map(clean, particles), jnp.where(lost, -jnp.inf, increments), invalid)


def _faults(particles: PyTree, increments: Array, alive: Array) -> tuple[Array, Array]:
    """The particles that have just become invalid, and all those that have no weight."""
    invalid = alive & has_nan((particles, increments))
    return invalid, invalid | ~alive | (increments == -jnp.inf)


def _plainly(found: tuple[PyTree, Array], alive: Array) -> Moved:
    return _cleaned(*found, *_faults(*found, alive))


def mask_nan_particles(
    move: Callable[[Any], tuple[PyTree, Array]], rows: PyTree, alive: Bool[Array, " N"]
) -> Moved:
    """`move(rows)`, with zero weight and finite values for each particle that it makes NaN.

    Args:
        move: gives the new particles and their increments. It treats each particle on its own.
        rows: arrays with an entry for each particle, such as its parent and its random draws.
        alive: the particles that have some weight before the move.
    """
    if is_untransformed():
        return _plainly(move(rows), alive)
    # A custom derivative must take as arguments all that the user's functions close over.
    closed, shapes = jax.make_jaxpr(move, return_shape=True)(rows)
    count = len(closed.consts)

    def moved(values: list) -> tuple[PyTree, Array]:
        results = jax.core.eval_jaxpr(closed.jaxpr, values[:count], *values[count:])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    @jax.custom_jvp
    def run(values: list, alive: Array) -> Moved:
        return _plainly(moved(values), alive)

    def derivative(primals: tuple, tangents: tuple) -> tuple[Moved, Moved]:
        """The move is made a second time, with a sound particle in the place of each lost one."""
        values, alive = primals
        invalid, lost = _faults(*moved(jax.lax.stop_gradient(values)), alive)
        donor = jnp.where(lost, 0, jnp.arange(len(lost), dtype=jnp.int32)).max()
        slopes = {
            i: slope
            for i, slope in enumerate(tangents[0])
            if not isinstance(slope, SymbolicZero) and slope.dtype != jax.dtypes.float0
        }

        def again(chosen: dict) -> Moved:
            given = [chosen.get(i, value) for i, value in enumerate(values)]
            own = [where_each(lost, a[donor][None], a) for a in given[count:]]
            return _cleaned(*moved(given[:count] + own), invalid, lost)

        return jax.jvp(again, ({i: values[i] for i in slopes},), (slopes,))

    run.defjvp(transposable(derivative), symbolic_zeros=True)
    return run([*closed.consts, *jax.tree.leaves(rows)], alive)


# --------------------------------------------------------------------------------------------------
# The particle recursion: resample, move, and weigh again.

M = TypeVar("M", bound=Model)
Extra = TypeVar("Extra")
# The share of the auxiliary filter's draws that ignore its guess. A guess can be far too low, and
# this keeps the weight of a particle that is drawn in spite of it under ten times the usual.
_BLIND_SHARE = 0.1


class StepContext(NamedTuple, Generic[M]):
    """The model and the datum of one step."""

    model: M
    datum: Datum


def score(log_prob: Array) -> Array:
    """Zero, with the derivative of `log_prob`: it carries gradients through a discrete draw."""
    finite = jnp.where(jnp.isfinite(log_prob), log_prob, 0)
    return finite - lax.stop_gradient(finite)


class Population(NamedTuple):
    """The particles of step n with their normalised log-weights, and what was seen there."""

    particles: PyTree
    log_weights: Float[Array, " N"]
    ess: Float[Array, ""]
    y: Float[Array, " dy"]
    observed: Array
    past: PreviousStep

    def one(self, key: PRNGKeyArray) -> PyTree:
        """A particle, drawn by weight."""
        totals = jnp.cumsum(jnp.exp(self.log_weights))
        chosen = jnp.searchsorted(totals, totals[-1] * uniform(key, (), totals.dtype), side="right")
        return jax.tree.map(lambda a: a[jnp.minimum(chosen, len(a) - 1)], self.particles)

    def instant(self, model: M, datum: Datum) -> StepContext[M]:
        """The population's own step, seen from the next one."""
        seen = jnp.ones_like(self.observed) if datum.complete else self.observed
        earlier = dataclasses.replace(datum, y=self.y, observed=seen, input=self.past.input)
        return StepContext(self.past.model(model), earlier)


class Generation(NamedTuple):
    """The outcome of the four lines.

    Attributes:
        carry: the new particles, with log W'.
        weights: W', or NaN if every particle has been lost.
        log_likelihood: log Σ w.
        num_invalid: the number of particles lost because a function of the model was NaN.
        parents: the particle of the step before that each one came from.
    """

    carry: Population
    weights: Float[Array, " N"]
    log_likelihood: Float[Array, ""]
    num_invalid: Int[Array, ""]
    parents: Int[Array, " N"]

    def step(self, fields: Fields) -> Step:
        """The step that reports these fields, and the effective size."""
        return Step(self.carry, self.log_likelihood, fields | {"ess": self.carry.ess})


class PopulationMethod(AbstractMethod[M]):
    """The settings and steps that the Monte Carlo filters share."""

    num_particles: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    ess_threshold: float = eqx.field(static=True)

    def __init__(
        self, num_particles: int, resampling: str = "systematic", ess_threshold: float = 0.5
    ) -> None:
        self.num_particles = whole_number("num_particles", num_particles, 1)
        self.resampling = one_of("resampling", resampling, *SCHEMES)
        if not isinstance(ess_threshold, int | float) or not 0 <= ess_threshold <= 1:
            raise ValueError(f"ess_threshold: expected a number from 0 to 1, got {ess_threshold!r}")
        self.ess_threshold = float(ess_threshold)

    @property
    def needs_key(self) -> bool:
        return True

    @property
    def _num_draws(self) -> int:
        return self.num_particles

    def even(self, dtype: DTypeLike) -> Float[Array, " N"]:
        """Equal log-weights."""
        return jnp.full(self.num_particles, -math.log(self.num_particles), dtype)

    def initial_population(self, particles: PyTree, model: M, datum: Datum) -> Population:
        """The carry before step 0."""
        dtype = datum.y.dtype
        seen = jnp.zeros_like(datum.y), jnp.ones_like(datum.observed)
        return Population(
            particles,
            self.even(dtype),
            jnp.asarray(self.num_particles, dtype),
            *seen,
            PreviousStep.before_start(model, datum),
        )

    def advance(
        self,
        model: M,
        carry: Population,
        datum: Datum,
        move: Callable[[PyTree, Bool[Array, " N"]], tuple[Moved, Extra]],
        guesses: Float[Array, " N"] | None = None,
    ) -> tuple[Generation, Extra]:
        """Take a step.

        `move` is given the particles, and which of them have any weight. It returns line 2 with the
        log of line 3's ratio, and whatever else its method wants back. `guesses` are the logs of
        those that the auxiliary filter looks ahead by.
        """
        chosen, parents, log_weights = self._resampled(carry, datum, guesses)
        moved, extra = move(parents, log_weights > -jnp.inf)
        return self._reweighed(moved, log_weights, chosen, model, datum), extra

    def _resampled(
        self, carry: Population, datum: Datum, guesses: Array | None
    ) -> tuple[Int[Array, " N"], PyTree, Float[Array, " N"]]:
        """Line 1: the places of the particles that go on, those particles, and their log-weights.

        Which particles are drawn depends on the parameters, but has no derivative. So each keeps
        the derivative of its old log-weight, which changes no value and makes the gradient of the
        log-likelihood consistent.
        """
        count = self.num_particles
        ess = carry.ess
        shares = None
        if guesses is not None:
            logs, guesses = lax.stop_gradient((carry.log_weights, guesses))
            ahead = normalise(
                logs + below_peak(jnp.where(guesses < jnp.inf, guesses, -jnp.inf))[0]
            )[0]
            shares = (1 - _BLIND_SHARE) * ahead + _BLIND_SHARE * jnp.exp(logs)
            shares /= shares.sum()
            ess = 1 / (shares * shares).sum()

        def renew() -> tuple[Array, PyTree, Array]:
            weights = jnp.exp(carry.log_weights) if shares is None else shares
            chosen = resample(subkey(datum, 0), weights, count, self.resampling).astype(jnp.int32)
            particles, kept = jax.tree.map(
                lambda a: a.at[chosen].get(mode="promise_in_bounds"),
                (carry.particles, carry.log_weights),
            )
            extra = score(kept) if shares is None else kept - jnp.log(shares[chosen])
            return chosen, particles, self.even(kept.dtype) + extra

        unchanged = jnp.arange(count, dtype=jnp.int32), carry.particles, carry.log_weights
        return sharding.cond(ess < self.ess_threshold * count, renew, lambda: unchanged)

    def _reweighed(
        self, moved: Moved, log_weights: Array, parents: Array, model: M, datum: Datum
    ) -> Generation:
        """Lines 3 and 4, in logarithms.

        If every weight is zero the step fails, and the population goes on with equal weights.
        """
        particles = moved.particles
        increments, peak = below_peak(moved.increments)
        weights, total = normalise(log_weights + increments)
        alive = jnp.isfinite(total)
        following = jnp.where(
            alive, log_weights + increments - jnp.where(alive, total, 0), self.even(total.dtype)
        )
        ess = jnp.where(alive, 1 / jnp.where(alive, (weights * weights).sum(), 1), 0)
        # Minus infinity would say that the data is impossible, which a NaN in the model does not
        # show.
        total = jnp.where(alive | ~moved.invalid.any(), total + peak, jnp.nan)
        if not datum.complete and datum.regime is None and datum.auxiliary is None:
            # With nothing observed the total is 1 but for rounding.
            total -= lax.stop_gradient(jnp.where(alive & ~datum.observed.any(), total, 0))
        carry = Population(
            particles, following, ess, datum.y, datum.observed, PreviousStep.of(model, datum)
        )
        return Generation(
            carry, jnp.where(alive, weights, jnp.nan), total, moved.num_invalid, parents
        )
