"""The hidden Markov model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxtmm.models.arguments import check_returned_shape
from jaxtmm.models.base import PREDICTIVE, LinearLaw, dtype_of, overridden_methods
from jaxtmm.models.chains import Chain, read_chain
from jaxtmm.models.emissions import (
    AbstractEmission,
    BuiltInEmission,
    Categorical,
    Gaussian,
    Poisson,
)
from jaxtmm.models.regimes import ChainModel, Observation, Terms, observation_fields
from jaxtmm.numerics.discrete import draw_index
from jaxtmm.numerics.linalg import diagonal, least_positive, matvec
from jaxtmm.runtime.keys import fixed_key


class HiddenMarkov(ChainModel):
    """A hidden chain, and a law of y_n for each of its values.

    Args:
        chain: a `MarkovChain` or an `AuxiliaryChain`, on V values.
        emission: a law from `jaxtmm.emissions`, or your own `AbstractEmission`.
    """

    chain: Chain
    emission: AbstractEmission

    def __init__(self, *, chain: Chain, emission: AbstractEmission) -> None:
        self.chain = read_chain(chain)
        self.emission = emission
        if not isinstance(emission, AbstractEmission):
            raise TypeError(
                "emission: expected a subclass of jaxtmm.emissions.AbstractEmission, "
                f"got {type(emission).__name__}"
            )
        if isinstance(emission, BuiltInEmission) and emission.num_regimes != chain.regimes.size:
            raise ValueError(
                f"emission: expected parameters for the chain's {chain.regimes.size} values, "
                f"got {emission.num_regimes}"
            )

    @property
    def state_dim(self) -> int:
        return 0

    @property
    def observation_dim(self) -> int:
        return self.emission.observation_dim

    @property
    def input_dim(self) -> int | None:
        return 0 if isinstance(self.emission, BuiltInEmission) else None

    @property
    def _state_size(self) -> None:
        return None

    @property
    def _needs_whole_steps(self) -> bool:
        return not self.emission.by_channel

    @property
    def _gap_obstacle(self) -> str | None:
        """What keeps the exact filter from crossing a gap, if anything does."""
        return "an emission that depends on y_{n-1}" if self.emission.autoregressive else None

    def _require_residuals(self) -> None:
        if not self.emission._has_tails:
            name = type(self.emission).__name__
            raise TypeError(f"{name} must define cumulative_prob for diagnostics")

    def _regressions(self) -> tuple[LinearLaw, ...]:
        law = self.emission
        return (LinearLaw(law.mean[..., None], law.cov),) if isinstance(law, Gaussian) else ()

    def _may_split(self, complete: bool) -> bool:
        return True

    def _terms(self, before: Observation, now: Observation, started: Array) -> Terms:
        """The step from `before` to `now`. It is NaN across a gap that it cannot bear."""
        size = self.regimes.size
        previous = self.memory(before.y)
        values = self.emission.log_probs(size, now.y, now.observed, previous, now.input)
        if self.emission.autoregressive:
            values = jnp.where(before.observed.all() | ~now.observed.any(), values, jnp.nan)
        empty = jnp.zeros((1, size, 0, 0), now.y.dtype)
        return Terms(values[None], empty, empty.sum(-1), empty)

    def _emitted_moments(self, u: Array | None) -> tuple[Array, Array] | None:
        """The mean and covariance of y_n in each regime, if the regime alone settles them."""
        if self.emission.autoregressive:
            return None
        return jax.vmap(lambda v: self.emission.moments(v, u))(jnp.arange(self.regimes.size))

    def _forecast(self, probs: Array, means: Array, covs: Array, u: Array | None) -> dict:
        laws = self._emitted_moments(u)
        fields = {} if laws is None else observation_fields(probs, *laws)
        return fields | self._predictive(probs)

    def _predictive(self, probs: Array) -> dict:
        """The fields that give the whole law of y, from that of v, if its emission is built in."""
        emission = self.emission
        if isinstance(emission, Categorical):
            symbols = matvec(emission.probs.T, probs)
            return {"observation_probs": symbols, PREDICTIVE: {"probs": symbols[None]}}
        law = {"weights": jnp.broadcast_to(probs, (self.observation_dim, len(probs)))}
        if isinstance(emission, Poisson):
            return {PREDICTIVE: law | {"rates": emission.rate.T}}
        if isinstance(emission, Gaussian):
            return {
                PREDICTIVE: law | {"means": emission.mean.T, "variances": diagonal(emission.cov).T}
            }
        return {}

    def _draw_next(self, key: PRNGKeyArray, v: Array, z: Array, seen: Observation) -> PyTree:
        return draw_index(key, self.chain.row(v)), jnp.where(seen.observed, seen.y, jnp.nan)

    def _idle_inputs(self) -> ArrayLike:
        return not self.emission.autoregressive

    def _channel_noise(self) -> Array | None:
        law = self.emission
        return least_positive(diagonal(law.cov)) if isinstance(law, Gaussian) else None

    def _user_methods(self, y: np.ndarray, u: np.ndarray | None) -> tuple[Any, dict[str, tuple]]:
        if isinstance(self.emission, BuiltInEmission):
            return None, {}
        v = np.zeros((), np.int32)
        previous = y if self.emission.autoregressive else None
        return overridden_methods(
            self.emission,
            AbstractEmission,
            log_prob=(v, y, previous, u),
            sample=(fixed_key(), v, previous, u),
            moments=(v, u),
            cumulative_prob=(v, y, previous, u),
        )

    def check_observations(self, y: np.ndarray) -> None:
        self.emission.check_observations(y)

    def memory(self, previous: Array) -> Array | None:
        """What the emission is told of y_{n-1}."""
        return previous if self.emission.autoregressive else None

    def drawn_observation(
        self, key: PRNGKeyArray, v: Array, previous: Array, u: Array | None
    ) -> Array:
        y = self.emission.sample(key, v, self.memory(previous), u)
        return check_returned_shape("sample", y, previous.shape, previous.dtype)

    def draw_start(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        return draw_index(key, self.chain.initial), jnp.zeros(self.observation_dim, dtype_of(self))

    def draw_step(self, key: PRNGKeyArray, carry: PyTree, u: Array | None) -> tuple[PyTree, dict]:
        v, previous = carry
        first, second = jax.random.split(key)
        y = self.drawn_observation(first, v, previous, u)
        fields = {"states": v, "observations": y, **self.regimes.split(v)}
        return (draw_index(second, self.chain.row(v)), y), fields
