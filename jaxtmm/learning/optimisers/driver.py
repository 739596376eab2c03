"""The protocol of an optimiser, and how a fit ends."""

import enum
from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtmm.learning.problem import Data, Problem, Values


class Status(enum.IntEnum):
    """Why a fit stopped."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    STALLED = 3
    COLLAPSED = 4
    BAD_START = 5
    LEVELLED = 6
    NO_DATA = 7


class Progress(NamedTuple):
    """The status, the number of steps taken, and the objective before each and after the last."""

    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps+1"]

    @classmethod
    def begin(cls, problem: Problem, max_steps: int) -> "Progress":
        status = jnp.where(problem.extent.steps > 0, Status.RUNNING, Status.NO_DATA)
        history = jnp.full(max_steps + 1, jnp.nan, problem.dtype)
        return cls(status.astype(jnp.int32), jnp.int32(-1), history)

    def recorded(self, when: Any, objective: Array) -> "Progress":
        """With one more entry, if `when`. The first is that of the start."""
        steps = self.steps + when
        here = when & (jnp.arange(len(self.history)) == steps)
        return self._replace(steps=steps, history=jnp.where(here, objective, self.history))

    def ended(self, *reasons: tuple[Any, Status]) -> "Progress":
        """With the status of the first reason that holds, else that the steps have run out."""
        status = self.status
        for holds, reason in (*reasons, (self.steps >= len(self.history) - 1, Status.OUT_OF_STEPS)):
            status = jnp.where(holds & (status == Status.RUNNING), int(reason), status)
        return self._replace(status=status)


class Driver(eqx.Module):
    """An optimiser as a state machine, which asks for one measurement of the data at a time.

    The data is thus read at one place in the program, which keeps compilation short, and it can
    come a batch at a time. A state has a field `progress`.
    """

    @abstractmethod
    def begin(self, problem: Problem, max_steps: int) -> Any:
        """The first state."""

    @abstractmethod
    def measure(self, problem: Problem, state: Any, data: Data, share: Any = 1.0) -> Any:
        """Sums over the series, which add up across batches. `share` is that of the penalty."""

    @abstractmethod
    def absorb(self, problem: Problem, state: Any, measured: Any, data: Data | None) -> Any:
        """The next state. `data` is None if it comes in batches."""

    @abstractmethod
    def best(self, problem: Problem, state: Any) -> tuple[Values, Array | None]:
        """The values to return, and their penalised log-likelihood if it is known."""
