"""What the models with regimes share, and what each tells the recursion over regimes."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.models.base import Model
from jaxtmm.models.chains import Chain, Regimes
from jaxtmm.numerics.discrete import log, mixture_moments
from jaxtmm.numerics.transitions import Edges


class Observation(NamedTuple):
    """The data of one step: y with 0 in its gaps, the channels that are present, and the input."""

    y: Float[Array, " dy"]
    observed: Bool[Array, " dy"]
    input: Float[Array, " du"] | None


class Terms(NamedTuple):
    """A step in which x does not affect y, for each leaving regime j and arriving regime k.

    Given the pair and the data, x' = A x + shift + noise. A leading 1 stands for every j.

    Attributes:
        log_likelihoods: the log-density of y' given the pair and y.
        A: the effect of x on x'.
        shift: the rest of the mean of x'.
        noise: the covariance of the noise.
    """

    log_likelihoods: Float[Array, "#M V"]
    A: Float[Array, "#M V x x"]
    shift: Float[Array, "#M V x"]
    noise: Float[Array, "#M V x x"]


class Memory(NamedTuple):
    """How a missing y acts on later ones, and on which regimes its own law depends.

    Attributes:
        lags: the number of steps for which it acts.
        lead: the number of regimes before a gap on which its law depends.
        channels: the channels that act on later ones at all.
    """

    lags: int
    lead: int
    channels: Any

    def depth(self, longest_gap: int) -> int:
        """Count the latest regimes that a filter must tell apart, to cross a gap exactly."""
        return longest_gap + self.lags - 1 + self.lead if longest_gap else 1


class RegimeModel(Model):
    """A model with a discrete process v. Its filter carries a Gaussian vector z for each v."""

    state_dim: eqx.AbstractVar[int]

    @property
    @abstractmethod
    def regimes(self) -> Regimes:
        """How the values of v are numbered."""

    @property
    def _state_size(self) -> int | None:
        return self.state_dim

    @property
    def _carried_size(self) -> int:
        """The size of z."""
        return self.state_dim

    @abstractmethod
    def _initial_logs(self, dtype: DTypeLike) -> Float[Array, " V"]:
        """The log-weight of each value of v_0, before y_0 is seen."""

    @abstractmethod
    def _edges(self, split: bool) -> tuple[Edges, ...]:
        """The edges of each stage of a step. There is one stage unless `split` allows two."""

    @abstractmethod
    def _factors(self, edges: Edges) -> Float[Array, "M V"] | int:
        """The weight of each edge, before the next y is seen."""

    def _memory(self, every_channel: bool = False) -> Memory | None:
        """Say how a missing y acts on later ones, or return None if it does not.

        With `every_channel`, the model's values are not read.
        """
        return None

    def _may_split(self, complete: bool) -> bool:
        """Whether a step depends on the arriving value alone, so that two stages are exact."""
        return False

    def _last_factors(self, edges: Edges, seen: Observation) -> Float[Array, "M V"]:
        """The probability of each edge from the last step of the data to the one after it."""
        return jnp.asarray(self._factors(edges))

    def _forecast(
        self, probs: Float[Array, " V"], means: Array, covs: Array, u: Array | None
    ) -> dict[str, Array]:
        """A forecast's fields for y, from the law of v and the moments of z given v."""
        return {}

    @abstractmethod
    def _draw_next(
        self, key: PRNGKeyArray, v: Int[Array, ""], z: Array, seen: Observation
    ) -> PyTree:
        """Draw what a simulation carries into the next step, given v, z and the data of this."""


class ChainModel(RegimeModel):
    """A model whose v is a Markov chain by itself."""

    chain: eqx.AbstractVar[Chain]

    _ranks: ClassVar[dict[str, int]] = {
        "chain.transition": 2,
        "chain.regime_transitions": 3,
        "chain.joint.transition": 2,
        "chain.jumps": 2,
    }

    @property
    def regimes(self) -> Regimes:
        return self.chain.regimes

    def _initial_logs(self, dtype: DTypeLike) -> Float[Array, " V"]:
        return log(self.chain.initial)

    def _edges(self, split: bool) -> tuple[Edges, ...]:
        return self.chain.edges(split)

    def _factors(self, edges: Edges) -> Float[Array, "M V"]:
        return self.chain.factors(edges)


def observation_fields(weights: Array, means: Array, covs: Array) -> dict[str, Array]:
    """A forecast's fields for y, when its law is a mixture of laws with these moments."""
    mean, cov = mixture_moments(weights, means, covs)
    return {"observation_mean": mean, "observation_cov": cov}
