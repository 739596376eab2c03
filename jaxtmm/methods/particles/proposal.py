"""The base class for a proposal of the user's."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtmm.models.base import Model


class AbstractProposal(eqx.Module):
    """Your own proposal for `Particle`. Subclass it; its array fields may be differentiated.

    It draws hidden_n given hidden_{n-1}, `previous` = y_{n-1}, y_n and the input u_{n-1}. At step
    0, and wherever y_{n-1} or y_n has a gap, the model's prior is used instead.
    """

    @abstractmethod
    def sample(
        self,
        key: PRNGKeyArray,
        model: Model,
        hidden: PyTree,
        previous: Array,
        y: Array,
        u: Array | None,
    ) -> Any:
        """Draw hidden_n."""

    @abstractmethod
    def log_prob(
        self,
        drawn: PyTree,
        model: Model,
        hidden: PyTree,
        previous: Array,
        y: Array,
        u: Array | None,
    ) -> Float[Array, ""]:
        """The log-density of `sample` at `drawn`."""
