"""The hidden Markov model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxtmm.models.arguments import shaped
from jaxtmm.models.base import Model, dtype_of
from jaxtmm.models.chains import Chain, Regimes, read_chain
from jaxtmm.models.emissions import AbstractEmission, BuiltInEmission, Gaussian
from jaxtmm.numerics.discrete import draw_index
from jaxtmm.numerics.small import diagonal, least_positive


class HiddenMarkov(Model):
    """A hidden chain, and a law of y_n for each of its values.

    Args:
        chain: a `MarkovChain` or an `AuxiliaryChain`, on V values.
        emission: a law from `jaxtmm.emissions`, or your own `AbstractEmission`.
    """

    chain: Chain
    emission: AbstractEmission

    def __init__(self, *, chain: Chain, emission: AbstractEmission) -> None:
        self.chain, self.emission = read_chain(chain), emission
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
    def regimes(self) -> Regimes:
        return self.chain.regimes

    @property
    def state_dim(self) -> int:
        return 0

    @property
    def observation_dim(self) -> int:
        return self.emission.observation_dim

    @property
    def input_dim(self) -> int | None:
        return 0 if isinstance(self.emission, BuiltInEmission) else None

    def _idle_inputs(self) -> Any:
        return not self.emission.autoregressive

    def _channel_noise(self) -> Array | None:
        law = self.emission
        return least_positive(diagonal(law.cov)) if isinstance(law, Gaussian) else None

    def check_observations(self, y: np.ndarray) -> None:
        self.emission.check_observations(y)

    def memory(self, previous: Array) -> Array | None:
        """What the emission is told of y_{n-1}."""
        return previous if self.emission.autoregressive else None

    def drawn_observation(self, key: PRNGKeyArray, v: Array, previous: Array, u: Any) -> Array:
        y = self.emission.sample(key, v, self.memory(previous), u)
        return shaped("sample", y, previous.shape, previous.dtype)

    def draw_start(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        return draw_index(key, self.chain.initial), jnp.zeros(self.observation_dim, dtype_of(self))

    def draw_step(self, key: PRNGKeyArray, carry: Any, u: Array | None) -> tuple[Any, dict]:
        (v, previous), (first, second) = carry, jax.random.split(key)
        y = self.drawn_observation(first, v, previous, u)
        fields = {"states": v, "observations": y, **self.regimes.split(v)}
        return (draw_index(second, self.chain.row(v)), y), fields
