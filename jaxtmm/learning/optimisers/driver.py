"""The protocol of an optimiser, and how a fit ends."""

import enum
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtmm.learning.optimisers.terrain import where
from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.numerics.placement import namespace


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
    SADDLE = 8
    TOO_SHORT = 9
    UNIT_ROOT = 10


_CODES = {status: np.int32(status) for status in Status}


class Standing(NamedTuple):
    """The status, the number of steps taken, and the most that may be."""

    status: Int[Array, "*N"]
    steps: Int[Array, "*N"]
    most: Int[Array, "*N"]

    @classmethod
    def begin(cls, observed: Float[Array, "*N"], max_steps: int) -> "Standing":
        """Before a fit to this many observed steps."""
        xp = namespace(observed)
        status = xp.where(observed > 0, int(Status.RUNNING), int(Status.NO_DATA)).astype(xp.int32)
        return cls(status[()], xp.full_like(status, -1)[()], xp.full_like(status, max_steps)[()])

    def with_status(self, *reasons: tuple[Any, Status]) -> "Standing":
        """With the status of the first reason that holds, if it is still running."""
        status = self.status
        for holds, reason in reversed(reasons):
            status = where(holds, _CODES[reason], status)
        status = where(self.status == int(Status.RUNNING), status, self.status)
        return Standing(status, self.steps, self.most)

    def ended(self, *reasons: tuple[Any, Status]) -> "Standing":
        """The same, or else with the status that the steps have run out."""
        return self.with_status(*reasons, (self.steps >= self.most, Status.OUT_OF_STEPS))


class Progress(NamedTuple):
    """The status, the number of steps taken, and the objective before each and after the last.

    The rest of the history is zero, so that a fit under `jit` gives `debug_nans` no alarm.
    """

    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps+1"]

    @classmethod
    def begin(cls, observed: Float[Array, ""], max_steps: int) -> "Progress":
        """Before a fit to this many observed steps."""
        status, steps, _ = Standing.begin(observed, max_steps)
        return cls(status, steps, jnp.zeros(max_steps + 1, observed.dtype))

    def recorded(self, when: Any, objective: Array) -> "Progress":
        """With one more entry, if `when`. The first is that of the start."""
        steps = self.steps + jnp.int32(when)
        here = when & (jnp.arange(len(self.history), dtype=jnp.int32) == steps)
        return self._replace(steps=steps, history=jnp.where(here, objective, self.history))

    def ended(self, *reasons: tuple[Any, Status]) -> "Progress":
        """With the status that `Standing.ended` gives."""
        standing = Standing(self.status, self.steps, jnp.int32(len(self.history) - 1))
        return self._replace(status=standing.ended(*reasons).status)


class Driver(ABC):
    """An optimiser as a state machine, which asks for one measurement of the data at a time.

    The data is thus read at one place in the program, which keeps compilation short, and it can
    come a batch at a time. A driver is a pytree, and a state has a field `progress`.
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

    def resumed(self, state: Any, progress: Progress) -> Any:
        """The first state, if it goes on from another optimiser's progress."""
        return state._replace(progress=progress)
