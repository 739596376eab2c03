"""The particle filter, and smoothing by backward simulation. `recursion.py` has its equations."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.methods.base import (
    BY_REGIME,
    OK_KEY,
    AbstractMethod,
    Datum,
    Fields,
    GapMasks,
    Step,
    subkey,
)
from jaxtmm.methods.particles.proposals import (
    AbstractProposal,
    BuiltInProposal,
    CountProposal,
    Draws,
    ExactFamilyProposal,
    GaussianProposal,
    HiddenMarkovProposal,
    JumpSystemProposal,
    MarkovProposal,
    SwitchingProposal,
)
from jaxtmm.methods.particles.recursion import (
    Generation,
    Moved,
    Population,
    PopulationMethod,
    StepContext,
    has_nan,
    mask_nan_particles,
    where_each,
)
from jaxtmm.methods.regimes.base import by_regime
from jaxtmm.methods.regimes.forward import require_whole_gaps
from jaxtmm.models.abstract import AbstractExactSwitching, AbstractMarkovModel, like
from jaxtmm.models.arguments import check_returned_shape, flag, one_of, whole_number
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import GaussianModel
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.jump_system import JumpSystem
from jaxtmm.models.regimes import RegimeModel, observation_fields
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.angles import together
from jaxtmm.numerics.discrete import below_peak, draw_index, mixture_moments, normalise
from jaxtmm.numerics.linalg import matmul, outer
from jaxtmm.numerics.random import resample, standard_normals
from jaxtmm.runtime import sharding
from jaxtmm.runtime.keys import normal

# --------------------------------------------------------------------------------------------------
# Noticing that the paths of a particle smoother have merged.
#
# Where the state noise is singular, or nearly, a particle can have come only from its own parent.
# The backward paths then follow the filter's family tree, and far enough back they all meet. If two
# random paths share a value with probability p, their variance is too small by a share p.

# An outlier can bring the paths together for a few steps, after which they part again.
LONGEST_MERGER = 5
_MOST_SHARED = 0.1
# Paths are compared with this many others each.
_NEIGHBOURS = 8


def _shared(values: Float[Array, "N d"], shifts: Iterable[int]) -> Float[Array, " d"]:
    """For each entry, how often a row has the same value as one that is some rows on."""
    return jnp.stack([values == jnp.roll(values, k, axis=0) for k in shifts]).mean(
        (0, 1), dtype=jnp.float32
    )


def too_few(shared: Array, by_chance: Array) -> Bool[Array, "..."]:
    """Whether two paths share a value often, and far more often than two particles do."""
    return shared > jnp.clip(4 * by_chance, _MOST_SHARED)


def have_merged(cloud: PyTree, chosen: Int[Array, " paths"], ess: Array) -> Bool[Array, ""]:
    """Whether the paths agree on a continuous entry far more often than the particles do.

    Args:
        cloud: the hidden states of one step's particles.
        chosen: the particle that each path passes through.
        ess: the effective size of the particles.
    """
    merged = jnp.asarray(False)
    for leaf in jax.tree.leaves(cloud) if len(chosen) > 1 else ():
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            values = leaf.reshape(len(leaf), leaf[0].size)
            among_paths = _shared(values[chosen], range(1, min(_NEIGHBOURS + 1, len(chosen))))
            # Copies of one parent lie side by side, so particles are compared with distant ones.
            by_chance = 1 / jnp.float32(ess) + _shared(
                values, [len(values) // k for k in (2, 3, 5)]
            )
            merged |= too_few(among_paths, by_chance).any()
    return merged


# --------------------------------------------------------------------------------------------------
# Fixed-lag smoothing by particles: each one remembers its last ancestors, and nothing older.


class Filter(Protocol):
    """What it needs of `Particle`."""

    @property
    def _num_draws(self) -> int: ...

    def accepts(self, model: Model) -> bool: ...

    def init(self, model: Model, datum: Datum) -> Population: ...

    def generation(self, model: Model, carry: Population, datum: Datum) -> Generation: ...

    def weighed(self, model: Model, particles: PyTree, logs: Array, datum: Datum) -> Fields: ...


class AncestorHistory(NamedTuple):
    """The latest steps, with the latest first.

    Attributes:
        particles: those of each step.
        lineage: for each step, which of its particles each present one descends from.
        sizes: the effective size that the filter had at each step.
        run: the number of steps in a row at which the oldest ancestors were too few.
    """

    particles: PyTree
    lineage: Int[Array, "lag+1 N"]
    sizes: Float[Array, " lag+1"]
    run: Int[Array, ""]


class FixedLagSmoother(AbstractMethod[Model]):
    """Estimates step n - lag from the ancestors of the particles of step n, with their weights."""

    base: Filter
    lag: int = eqx.field(static=True)

    @property
    def _num_draws(self) -> int:
        return self.base._num_draws

    def accepts(self, model: Model) -> bool:
        return self.base.accepts(model)

    def init(self, model: Model, datum: Datum) -> tuple[Population, AncestorHistory]:
        own = self.base.init(model, datum)
        latest = own.particles, jnp.arange(len(own.log_weights), dtype=jnp.int32), own.ess
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.lag + 1, *a.shape)), latest)
        return own, AncestorHistory._make((*rows, jnp.int32(0)))

    def _estimate(self, model: Model, logs: Array, datum: Datum, row: tuple) -> Fields:
        """That of one step of the trail. Its `ess` counts the distinct ancestors, by weight."""
        particles, lineage = row
        fields = self.base.weighed(
            model, jax.tree.map(lambda a: a[lineage], particles), logs, datum
        )
        shares = jnp.zeros_like(logs).at[lineage].add(jnp.exp(logs))
        return fields | {"ess": 1 / (shares * shares).sum()}

    def step(self, model: Model, carry: tuple[Population, AncestorHistory], datum: Datum) -> Step:
        done = self.base.generation(model, carry[0], datum)
        trail = carry[1]
        own = done.carry
        latest = own.particles, jnp.arange(len(own.log_weights), dtype=jnp.int32), own.ess
        older = trail.particles, trail.lineage[:, done.parents], trail.sizes
        rows = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), latest, older)
        *oldest, size = jax.tree.map(lambda a: a[-1], rows)
        logs = jnp.where(own.ess > 0, own.log_weights, jnp.nan)
        fields = self._estimate(model, logs, datum, tuple(oldest))
        merged = (datum.index >= self.lag) & too_few(1 / fields["ess"], 1 / size)
        run = jnp.where(merged, trail.run + 1, 0)
        fields[OK_KEY] = run < LONGEST_MERGER
        return Step((own, AncestorHistory._make((*rows, run))), done.log_likelihood, fields)

    def _recent(
        self, model: Model, carry: tuple[Population, AncestorHistory], datum: Datum
    ) -> Fields:
        own, trail = carry
        return jax.vmap(lambda row: self._estimate(model, own.log_weights, datum, row))(trail[:2])


# --------------------------------------------------------------------------------------------------
# The particle filter, and smoothing by backward simulation. `recursion.py` has its equations.

_PROPOSALS = "prior", "optimal", "auxiliary"
_BUILT_IN: dict[type, type[BuiltInProposal]] = {
    GaussianModel: GaussianProposal,
    Switching: SwitchingProposal,
    JumpSystem: JumpSystemProposal,
    Generalized: CountProposal,
    HiddenMarkov: HiddenMarkovProposal,
    AbstractExactSwitching: ExactFamilyProposal,
    AbstractMarkovModel: MarkovProposal,
}


def _average(weights: Float[Array, " N"], values: Array) -> Array:
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return (weights * values.astype(weights.dtype)).sum(0)


def _leaf_cov(weights: Array, values: Array) -> Array:
    flat = values.reshape(len(values), -1).astype(weights.dtype)
    spread = flat - _average(weights, flat)[None]
    if flat.shape[1] > 4:
        return matmul((weights[:, None] * spread).T, spread)
    # For so few entries, a plain scan's call of a library would take longer than the product.
    return _average(weights, outer(spread, spread))


# The least effective sample size, at which the standard deviation of x is still good to a third.
_LEAST_SIZE = 5


def _regime_fields(
    model: RegimeModel, weights: Array, x: Array | None, v: Array, datum: Datum
) -> Fields:
    """The laws of the regimes, and on request the moments of x in each."""
    fields = model.regimes.margins(_average(weights, jax.nn.one_hot(v, model.regimes.size)))
    if x is None or not datum.asks_for(BY_REGIME):
        return fields
    joint = weights[:, None] * jax.nn.one_hot(v, model.regimes.size, dtype=weights.dtype)
    shares, logs = normalise(jnp.zeros_like(joint), joint)
    points = x[:, None], jnp.zeros_like(outer(x, x))[:, None]
    return fields | by_regime(model, logs, *mixture_moments(shares, *points))


def _shown(hidden: PyTree, v: Array | None) -> PyTree:
    return hidden if v is None else v if hidden is None else (hidden, v)


class Particle(PopulationMethod[Model]):
    """The particle filter, for every model. It needs `key=`.

    Its likelihood is unbiased, and its gradient is consistent through resampling. If the hidden
    state is a pytree, so are `mean` and `cov`, with one covariance for each flattened leaf.

    Args:
        num_particles: N.
        proposal: "prior"; "optimal", which draws given y_n too, linearising the observation if it
            must while keeping the weights exact; "auxiliary", which also resamples by how well each
            particle foresees y_n; or an `AbstractProposal`.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        ess_threshold: resample when the effective size falls below this fraction of N.
        store_particles: also report `particles` and `log_weights`, at a cost of T N in memory.
        expectation: a function of the hidden state, whose weighted average is reported as
            `expectation`. With regimes its argument is (x, v), or v if there is no x.
        num_paths: the number of paths that `smooth` averages; N, up to 500, by default. Each
            costs N density evaluations a step.
    """

    proposal: AbstractProposal | None
    optimal: bool = eqx.field(static=True)
    store_particles: bool = eqx.field(static=True)
    expectation: Callable[[Any], Any] | None = eqx.field(static=True)
    num_paths: int = eqx.field(static=True)
    look_ahead: bool = eqx.field(static=True, default=False, kw_only=True)

    def __init__(
        self,
        num_particles: int,
        proposal: str | AbstractProposal = "prior",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        *,
        store_particles: bool = False,
        expectation: Callable[[Any], Any] | None = None,
        num_paths: int | None = None,
    ) -> None:
        super().__init__(num_particles, resampling, ess_threshold)
        if not isinstance(proposal, str | AbstractProposal):
            raise TypeError(
                "proposal: expected 'prior', 'optimal', 'auxiliary' or an AbstractProposal, "
                f"got {proposal!r}"
            )
        if expectation is not None and not callable(expectation):
            raise TypeError(f"expectation: expected a function, got {expectation!r}")
        self.proposal = None if isinstance(proposal, str) else proposal
        named = isinstance(proposal, str) and one_of("proposal", proposal, *_PROPOSALS)
        self.optimal = named == "optimal"
        self.look_ahead = named == "auxiliary"
        self.store_particles = flag("store_particles", store_particles)
        self.expectation = expectation
        self.num_paths = (
            min(num_particles, 500)
            if num_paths is None
            else whole_number("num_paths", num_paths, 1)
        )

    def accepts(self, model: Model) -> bool:
        return isinstance(model, tuple(_BUILT_IN))

    def configure(self, model: Model, patterns: GapMasks, given: frozenset[str]) -> AbstractMethod:
        if model._diffuse is not None:
            raise ValueError(
                "method: Particle cannot draw from a diffuse start; give a finite initial_cov, or "
                f"use {'Laplace' if isinstance(model, Generalized) else 'Kalman'}()"
            )
        if "state" in given:
            raise ValueError("states: Particle cannot condition on known states")
        if self.optimal and isinstance(model, AbstractMarkovModel | Generalized):
            raise ValueError(
                "proposal: an AbstractMarkovModel or a Generalized takes 'prior', 'auxiliary' or "
                "an AbstractProposal"
            )
        if model._needs_whole_steps:
            require_whole_gaps(patterns(), "a density of your own")
        return self

    def _built_in_proposal(self, model: Model) -> BuiltInProposal:
        (proposal,) = (proposal for kind, proposal in _BUILT_IN.items() if isinstance(model, kind))
        return proposal(self.optimal or self.look_ahead)

    def _draws(self, now: StepContext) -> Draws:
        model, datum = now
        size = self.num_particles
        shape = size, self._built_in_proposal(model).num_normals(now)
        normals = standard_normals(subkey(datum, 2), shape, datum.y.dtype)
        return Draws(jax.random.split(subkey(datum, 1), size), normals)

    def _move(
        self, before: StepContext | None, now: StepContext, rows: tuple
    ) -> tuple[PyTree, Array]:
        proposal = self._built_in_proposal(now.model)
        datum = now.datum
        draws, particles = rows

        def by_model() -> tuple[PyTree, Array]:
            return jax.vmap(lambda d, z: proposal.move(d, z, before, now))(draws, particles)

        if before is None or (users := self.proposal) is None:
            return by_model()

        def by_user(key: PRNGKeyArray, z: PyTree) -> tuple[PyTree, Array]:
            hidden = proposal.hidden(z, before)[0]
            given = now.model, hidden, before.datum.y, datum.y, before.datum.input
            drawn = like("proposal.sample", users.sample(key, *given), hidden)
            z, density = proposal.place(drawn, z, before, now)
            return z, density - check_returned_shape(
                "proposal.log_prob", users.log_prob(drawn, *given), (), density.dtype
            )

        whole = datum.observed.all() & before.datum.observed.all()
        return sharding.cond(whole, lambda: jax.vmap(by_user)(draws.key, particles), by_model)

    def init(self, model: Model, datum: Datum) -> Population:
        # Step 0 draws afresh. These only give the other branch something valid to trace.
        now = StepContext(model, datum)
        particles = self._move(None, now, (self._draws(now), None))[0]
        return self.initial_population(lax.stop_gradient(particles), model, datum)

    def _moved(
        self, before: StepContext | None, now: StepContext, parents: PyTree, alive: Array
    ) -> Moved:
        move = partial(self._move, before, now)
        rows = (self._draws(now), parents)
        if not now.model._runs_user_code and self.proposal is None:
            return Moved.unscreened(*move(rows))
        return mask_nan_particles(move, rows, alive)

    def _parts(self, particles: PyTree, now: StepContext) -> tuple[PyTree, Array | None]:
        return jax.vmap(lambda z: self._built_in_proposal(now.model).hidden(z, now))(particles)

    def example(self, model: Model, datum: Datum) -> tuple[PyTree, PyTree]:
        """One particle as a proposal is given it, and as `expectation` is."""
        parts = self._parts(self.init(model, datum).particles, StepContext(model, datum))
        hidden, v = jax.tree.map(lambda a: a[0], parts)
        return hidden, _shown(hidden, v)

    def _summary(self, particles: PyTree, weights: Array, now: StepContext) -> Fields:
        model = now.model
        hidden, v = self._parts(particles, now)
        fields: Fields = {}
        if hidden is not None:
            mean = jax.tree.map(lambda a: _average(weights, a), hidden)
            cov = jax.tree.map(lambda a: _leaf_cov(weights, a), hidden)
            fields = self._built_in_proposal(model).moments(model, mean, cov)
        if v is not None:
            assert isinstance(model, RegimeModel)
            fields |= _regime_fields(model, weights, hidden, v, now.datum)
        shown = _shown(hidden, v)
        if self.expectation is not None:
            values = jax.vmap(self.expectation)(shown)
            fields["expectation"] = jax.tree.map(
                lambda a: _average(weights, where_each(weights == 0, jnp.zeros((), a.dtype), a)),
                values,
            )
        return fields | ({"particles": shown} if self.store_particles else {})

    def _guesses(self, model: Model, carry: Population, datum: Datum) -> Float[Array, " N"]:
        """About log p(y_n | z_{n-1}): the weight of a trial move, without its Gaussian noise."""
        now = StepContext(model, datum)
        before = carry.instant(model, datum)
        keys = jax.random.split(subkey(datum, 8), self.num_particles)
        still = Draws(keys, jnp.zeros_like(self._draws(now).normals))
        guesses = self._move(before, now, (still, carry.particles))[1]
        return jnp.where(carry.past.exists, guesses, 0)

    def generation(self, model: Model, carry: Population, datum: Datum) -> Generation:
        """Take a step."""
        now = StepContext(model, datum)

        def move(parents: PyTree, alive: Array) -> tuple[Moved, None]:
            return sharding.cond(
                carry.past.exists,
                lambda: self._moved(carry.instant(model, datum), now, parents, alive),
                lambda: self._moved(None, now, None, alive),
            ), None

        guesses = self._guesses(model, carry, datum) if self.look_ahead else None
        return self.advance(model, carry, datum, move, guesses)[0]

    def weighed(self, model: Model, particles: PyTree, logs: Array, datum: Datum) -> Fields:
        """The fields of particles with these log-weights."""
        fields = self._summary(particles, jnp.exp(logs), StepContext(model, datum))
        return fields | ({"log_weights": logs} if self.store_particles else {})

    def step(self, model: Model, carry: Population, datum: Datum) -> Step:
        done = self.generation(model, carry, datum)
        fields = self._summary(done.carry.particles, done.weights, StepContext(model, datum))
        fields["num_invalid"] = done.num_invalid
        if self.store_particles:
            fields["log_weights"] = done.carry.log_weights
        step = done.step(fields)
        # A few particles give the probabilities of regimes poorly, but claim no false precision.
        return step._replace(ok=~self.has_collapsed(done.carry.ess)) if "mean" in fields else step

    def has_collapsed(self, ess: Array) -> Array:
        """Whether so few particles have any weight that their moments mean nothing."""
        return ess < min(_LEAST_SIZE, 1 + self.num_particles / 100)

    def predict(self, model: Model, carry: Population, datum: Datum) -> Step:
        step = self.step(model, carry, datum)
        now = StepContext(model, datum)
        keys = jax.random.split(subkey(datum, 3), self.num_particles)
        laws = jax.vmap(lambda k, z: self._built_in_proposal(model).observation(k, z, now))(
            keys, step.carry.particles
        )
        invalid = has_nan(laws)
        weights = normalise(jnp.where(invalid, -jnp.inf, step.carry.log_weights))[0]
        weights = jnp.where(weights.sum() > 0, weights, jnp.nan)
        means, covs = (where_each(invalid, 0, a) for a in laws)
        of_y = observation_fields(weights, together(means, model._angles, weights), covs)
        if isinstance(model, HiddenMarkov):
            of_y |= model._predictive(
                step.estimate.get("joint_probs", step.estimate["regime_probs"])
            )
        elif isinstance(model, Generalized):
            links = jax.vmap(lambda s: model.linear_model.observation_law(s, datum.input)[0])(
                step.carry.particles
            )
            link = _average(weights, links), _leaf_cov(weights, links)
            of_y.update(model.predictive(*link, jnp.full_like(datum.y, jnp.nan)))  # type: ignore[arg-type]
        return step._replace(estimate=step.estimate | of_y)

    def _drawn(self, model: Model, carry: Population, datum: Datum) -> PyTree:
        proposal = self._built_in_proposal(model)
        now = StepContext(model, datum)
        z = carry.one(subkey(datum, 0))
        normals = normal(subkey(datum, 2), (proposal.num_normals(now),), datum.y.dtype)
        draws = Draws(subkey(datum, 1), normals)
        return sharding.cond(
            carry.past.exists,
            lambda: proposal.simulated(draws, z, carry.instant(model, datum), now),
            lambda: proposal.simulated(draws, None, None, now),
        )

    def backward_init(self, model: Model, carry: Population, datum: Datum) -> PyTree:
        chosen = resample(
            subkey(datum, 4), jnp.exp(carry.log_weights), self.num_paths, "multinomial"
        )
        return jax.tree.map(lambda a: a[chosen], carry.particles), jnp.int32(0)

    def backward_step(
        self, model: Model, back: PyTree, carry: Population, datum: Datum
    ) -> tuple[PyTree, Fields]:
        """The carry holds the weighted particles of step n - 1.

        `back` holds each path's z_n, and the number of steps in a row that the paths have merged.
        """
        paths, run = back
        proposal = self._built_in_proposal(model)
        now = StepContext(model, datum)
        before = carry.instant(model, datum)

        def ancestor(draw: tuple[PRNGKeyArray, Any]) -> Array:
            log_densities = jax.vmap(lambda z: proposal.log_transition(draw[1], now, z, before))(
                carry.particles
            )
            log_densities = below_peak(
                jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
            )[0]
            return draw_index(draw[0], normalise(carry.log_weights + log_densities)[0])

        keys = jax.random.split(subkey(datum, 5), self.num_paths)
        # Each path weighs every particle, so the paths go in blocks to bound the memory.
        block = max(1, 2**20 // self.num_particles)
        chosen = lax.map(ancestor, (keys, paths), batch_size=min(block, self.num_paths))
        cloud = self._parts(carry.particles, before)[0]
        merged = carry.past.exists & have_merged(cloud, chosen, carry.ess)
        run = jnp.where(merged, run + 1, 0)
        earlier = jax.tree.map(lambda a: a[chosen], carry.particles)
        return (earlier, run), self._paths(paths, now) | {OK_KEY: run < LONGEST_MERGER}

    def _paths(self, paths: PyTree, now: StepContext) -> Fields:
        return self._summary(
            paths, jnp.full(self.num_paths, 1 / self.num_paths, now.datum.y.dtype), now
        )

    def _fixed_lag_filter(self, lag: int) -> AbstractMethod:
        return FixedLagSmoother(self, lag)

    def sampler(self, model: Model, num_samples: int) -> AbstractMethod:
        proposal = self.proposal or _PROPOSALS[self.optimal + 2 * self.look_ahead]
        return _PathSampler(
            self.num_particles, proposal, self.resampling, self.ess_threshold, num_paths=num_samples
        )


class _PathSampler(Particle):
    """Reports the backward paths themselves."""

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = Particle.__init__

    def _paths(self, paths: PyTree, now: StepContext) -> Fields:
        return self._built_in_proposal(now.model).paths(now.model, *self._parts(paths, now))
