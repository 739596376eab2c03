"""The particle filter, and smoothing by backward simulation."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtmm.methods.base import BY_REGIME, AbstractMethod, Datum, Step, subkey
from jaxtmm.methods.gaussian.method import hidden_moments
from jaxtmm.methods.particles.degeneracy import LONGEST_MERGER, have_merged
from jaxtmm.methods.particles.movers import Draws, GaussianMover, Instant, Mover, SwitchingMover
from jaxtmm.methods.particles.recursion import Population, PopulationMethod
from jaxtmm.methods.particles.sampled_movers import (
    ExactFamilyMover,
    HiddenMarkovMover,
    MarkovMover,
)
from jaxtmm.methods.particles.screening import Moved, has_nan, screened, where_each
from jaxtmm.methods.regimes.forward import require_whole_gaps
from jaxtmm.methods.regimes.reports import by_regime
from jaxtmm.models.arguments import flag, one_of, shaped, whole_number
from jaxtmm.models.gaussian import GaussianModel, LinearModel
from jaxtmm.models.general import AbstractExactSwitching, AbstractMarkovModel, like
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.switching import Switching
from jaxtmm.numerics import control
from jaxtmm.numerics.discrete import below_peak, draw_index, mixture_moments, normalise
from jaxtmm.numerics.noise import standard_normals
from jaxtmm.numerics.resampling import resample
from jaxtmm.numerics.small import matmul, outer

_MOVERS: dict[type, type[Mover]] = {
    GaussianModel: GaussianMover,
    Switching: SwitchingMover,
    HiddenMarkov: HiddenMarkovMover,
    AbstractExactSwitching: ExactFamilyMover,
    AbstractMarkovModel: MarkovMover,
}


class AbstractProposal(eqx.Module):
    """Your own proposal for `Particle`. Subclass it; its array fields may be differentiated.

    It draws hidden_n given hidden_{n-1}, `previous` = y_{n-1}, y_n and the input u_{n-1}. At step
    0, and wherever y_{n-1} or y_n has a gap, the model's prior is used instead.
    """

    @abstractmethod
    def sample(
        self, key: PRNGKeyArray, model: Any, hidden: Any, previous: Array, y: Array, u: Any
    ) -> Any:
        """Draw hidden_n."""

    @abstractmethod
    def log_prob(
        self, drawn: Any, model: Any, hidden: Any, previous: Array, y: Array, u: Any
    ) -> Float[Array, ""]:
        """The log-density of `sample` at `drawn`."""


def _average(weights: Float[Array, " N"], values: Array) -> Array:
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return (weights * values.astype(weights.dtype)).sum(0)


def _leaf_cov(weights: Array, values: Array) -> Array:
    flat = values.reshape(len(values), -1).astype(weights.dtype)
    spread = flat - _average(weights, flat)[None]
    if flat.shape[1] > 4:
        return matmul((weights[:, None] * spread).T, spread)
    # A matrix product would be a library call, and the filter no longer one CPU kernel.
    return _average(weights, outer(spread, spread))


class Particle(PopulationMethod):
    """The particle filter, for every model. It needs `key=`.

    Its likelihood is unbiased, and its gradient is consistent through resampling. If the hidden
    state is a pytree, so are `mean` and `cov`, with one covariance for each flattened leaf.

    Args:
        num_particles: N.
        proposal: "prior"; "optimal", which draws given y_n too, linearising the observation if it
            must while keeping the weights exact; or an `AbstractProposal`.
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
                f"proposal: expected 'prior', 'optimal' or an AbstractProposal, got {proposal!r}"
            )
        if expectation is not None and not callable(expectation):
            raise TypeError(f"expectation: expected a function, got {expectation!r}")
        self.proposal = None if isinstance(proposal, str) else proposal
        self.optimal = (
            isinstance(proposal, str)
            and one_of("proposal", proposal, "prior", "optimal") == "optimal"
        )
        self.store_particles = flag("store_particles", store_particles)
        self.expectation = expectation
        self.num_paths = (
            min(num_particles, 500)
            if num_paths is None
            else whole_number("num_paths", num_paths, 1)
        )

    def accepts(self, model: Any) -> bool:
        return isinstance(model, tuple(_MOVERS))

    def configure(self, model: Any, patterns: Any, given: frozenset[str]) -> AbstractMethod:
        if getattr(model, "diffuse", None) is not None:
            raise ValueError("method: Particle cannot draw from a diffuse start; use Kalman()")
        if "state" in given:
            raise ValueError("states: Particle cannot condition on known states")
        if self.optimal and isinstance(model, AbstractMarkovModel):
            raise ValueError(
                "proposal: an AbstractMarkovModel takes 'prior' or an AbstractProposal"
            )
        own = isinstance(model, HiddenMarkov) and not model.emission.by_channel
        if own or isinstance(model, AbstractMarkovModel | AbstractExactSwitching):
            require_whole_gaps(patterns(), "a density of your own")
        return self

    def _mover(self, model: Any) -> Mover:
        return next(mover for kind, mover in _MOVERS.items() if isinstance(model, kind))(
            self.optimal
        )

    def _draws(self, now: Instant) -> Draws:
        (model, datum), size = now, self.num_particles
        shape = size, self._mover(model).num_normals(now)
        normals = standard_normals(subkey(datum.key, 2), shape, datum.y.dtype)
        return Draws(jax.random.split(subkey(datum.key, 1), size), normals)

    def _move(self, before: Instant | None, now: Instant, rows: tuple) -> tuple[Any, Array]:
        mover, datum, (draws, particles) = self._mover(now.model), now.datum, rows

        def by_model() -> tuple[Any, Array]:
            return jax.vmap(lambda d, z: mover.move(d, z, before, now))(draws, particles)

        if before is None or (proposal := self.proposal) is None:
            return by_model()

        def by_user(key: PRNGKeyArray, z: Any) -> tuple[Any, Array]:
            hidden = mover.hidden(z, before)[0]
            given = now.model, hidden, before.datum.y, datum.y, before.datum.input
            drawn = like("proposal.sample", proposal.sample(key, *given), hidden)
            z, density = mover.place(drawn, z, before, now)
            return z, density - shaped(
                "proposal.log_prob", proposal.log_prob(drawn, *given), (), density.dtype
            )

        whole = datum.observed.all() & before.datum.observed.all()
        return control.cond(whole, lambda: jax.vmap(by_user)(draws.key, particles), by_model)

    def init(self, model: Any, datum: Datum) -> Population:
        # Step 0 draws afresh. These only give the other branch something valid to trace.
        now = Instant(model, datum)
        particles = self._move(None, now, (self._draws(now), None))[0]
        return self.unborn(lax.stop_gradient(particles), model, datum)

    def _moved(self, before: Instant | None, now: Instant, parents: Any, alive: Array) -> Moved:
        move, rows = partial(self._move, before, now), (self._draws(now), parents)
        if isinstance(now.model, LinearModel | Switching) and self.proposal is None:
            return Moved.unscreened(*move(rows))
        return screened(move, rows, alive)

    def _parts(self, particles: Any, now: Instant) -> tuple[Any, Array | None]:
        return jax.vmap(lambda z: self._mover(now.model).hidden(z, now))(particles)

    def _summary(self, particles: Any, weights: Array, now: Instant) -> dict[str, Any]:
        model, (hidden, v) = now.model, self._parts(particles, now)
        fields: dict[str, Any] = {}
        if hidden is not None:
            mean = jax.tree.map(lambda a: _average(weights, a), hidden)
            cov = jax.tree.map(lambda a: _leaf_cov(weights, a), hidden)
            fields = (
                hidden_moments(model, mean, cov)
                if isinstance(model, GaussianModel)
                else {"mean": mean, "cov": cov}
            )
        if v is not None:
            fields |= model.regimes.margins(
                _average(weights, jax.nn.one_hot(v, model.regimes.size))
            )
        if v is not None and hidden is not None and now.datum.asks_for(BY_REGIME):
            joint = weights[:, None] * jax.nn.one_hot(v, model.regimes.size, dtype=weights.dtype)
            shares, logs = normalise(jnp.zeros_like(joint), joint)
            points = hidden[:, None], jnp.zeros_like(outer(hidden, hidden))[:, None]
            fields |= by_regime(model, logs, *mixture_moments(shares, *points))
        shown = hidden if v is None else v if hidden is None else (hidden, v)
        if self.expectation is not None:
            values = jax.vmap(self.expectation)(shown)
            fields["expectation"] = jax.tree.map(
                lambda a: _average(weights, where_each(weights == 0, jnp.zeros((), a.dtype), a)),
                values,
            )
        return fields | ({"particles": shown} if self.store_particles else {})

    def step(self, model: Any, carry: Population, datum: Datum) -> Step:
        now, (parents, log_weights) = Instant(model, datum), self.parents(carry, datum)
        alive = log_weights > -jnp.inf
        moved = control.cond(
            carry.past.exists,
            lambda: self._moved(carry.instant(model, datum), now, parents, alive),
            lambda: self._moved(None, now, None, alive),
        )
        after, weights, total = self.reweighed(moved, log_weights, model, datum)
        fields = self._summary(after.particles, weights, now)
        fields |= {"ess": after.ess, "num_invalid": moved.num_invalid}
        return Step(
            after,
            total,
            fields | ({"log_weights": after.log_weights} if self.store_particles else {}),
        )

    def predict(self, model: Any, carry: Population, datum: Datum) -> Step:
        step, now = self.step(model, carry, datum), Instant(model, datum)
        keys = jax.random.split(subkey(datum.key, 3), self.num_particles)
        laws = jax.vmap(lambda k, z: self._mover(model).observation(k, z, now))(
            keys, step.carry.particles
        )
        invalid = has_nan(laws)
        weights = normalise(jnp.where(invalid, -jnp.inf, step.carry.log_weights))[0]
        weights = jnp.where(weights.sum() > 0, weights, jnp.nan)
        means, covs = (where_each(invalid, 0, a) for a in laws)
        mean, cov = mixture_moments(weights, means, covs)
        return step._replace(
            estimate={**step.estimate, "observation_mean": mean, "observation_cov": cov}
        )

    def _drawn(self, model: Any, carry: Population, datum: Datum) -> Any:
        mover, now, z = self._mover(model), Instant(model, datum), carry.one(subkey(datum.key, 0))
        normals = jax.random.normal(subkey(datum.key, 2), (mover.num_normals(now),), datum.y.dtype)
        draws = Draws(subkey(datum.key, 1), normals)
        return control.cond(
            carry.past.exists,
            lambda: mover.simulated(draws, z, carry.instant(model, datum), now),
            lambda: mover.simulated(draws, None, None, now),
        )

    def backward_init(self, model: Any, carry: Population, datum: Datum) -> Any:
        chosen = resample(
            subkey(datum.key, 4), jnp.exp(carry.log_weights), self.num_paths, "multinomial"
        )
        return jax.tree.map(lambda a: a[chosen], carry.particles), jnp.int32(0)

    def backward_step(
        self, model: Any, back: Any, carry: Population, datum: Datum
    ) -> tuple[Any, dict]:
        """The carry holds the weighted particles of step n - 1.

        `back` holds each path's z_n, and the number of steps in a row that the paths have merged.
        """
        paths, run = back
        mover, now, before = self._mover(model), Instant(model, datum), carry.instant(model, datum)

        def ancestor(draw: tuple[PRNGKeyArray, Any]) -> Array:
            links = jax.vmap(lambda z: mover.log_link(draw[1], now, z, before))(carry.particles)
            links = below_peak(jnp.where(jnp.isnan(links), -jnp.inf, links))[0]
            return draw_index(draw[0], normalise(carry.log_weights + links)[0])

        keys = jax.random.split(subkey(datum.key, 5), self.num_paths)
        block = max(1, 2**20 // self.num_particles)
        chosen = lax.map(ancestor, (keys, paths), batch_size=min(block, self.num_paths))
        cloud = self._parts(carry.particles, before)[0]
        merged = carry.past.exists & have_merged(cloud, chosen, carry.ess)
        run = jnp.where(merged, run + 1, 0)
        earlier = jax.tree.map(lambda a: a[chosen], carry.particles)
        return (earlier, run), self._paths(paths, now) | {"_ok": run < LONGEST_MERGER}

    def _paths(self, paths: Any, now: Instant) -> dict[str, Any]:
        return self._summary(
            paths, jnp.full(self.num_paths, 1 / self.num_paths, now.datum.y.dtype), now
        )

    def sampler(self, model: Any, num_samples: int) -> AbstractMethod:
        proposal = self.proposal or ("optimal" if self.optimal else "prior")
        return _PathSampler(
            self.num_particles, proposal, self.resampling, self.ess_threshold, num_paths=num_samples
        )


class _PathSampler(Particle):
    """Reports the backward paths themselves."""

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = Particle.__init__

    def _paths(self, paths: Any, now: Instant) -> dict[str, Any]:
        model, (hidden, v) = now.model, self._parts(paths, now)
        if isinstance(model, GaussianModel):
            return model.split(hidden)
        return ({} if hidden is None else {"states": hidden}) | (
            {} if v is None else model.regimes.split(v)
        )
