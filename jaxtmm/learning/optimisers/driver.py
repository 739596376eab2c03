"""The protocol of an optimiser, and how a fit ends."""

import enum
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.numerics.small import namespace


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


class Progress(NamedTuple):
    """The status, the number of steps taken, and the objective before each and after the last."""

    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps+1"]

    @classmethod
    def begin(cls, observed: Float[Array, ""], max_steps: int) -> "Progress":
        """Before a fit to this many observed steps."""
        xp = namespace(observed)
        status = xp.where(observed > 0, int(Status.RUNNING), int(Status.NO_DATA))
        history = xp.full(max_steps + 1, xp.nan, observed.dtype)
        return cls(status.astype(xp.int32), xp.int32(-1), history)

    def recorded(self, when: Any, objective: Array) -> "Progress":
        """With one more entry, if `when`. The first is that of the start."""
        xp, steps = namespace(self.history), self.steps + when
        here = when & (xp.arange(len(self.history)) == steps)
        return self._replace(steps=steps, history=xp.where(here, objective, self.history))

    def with_status(self, *reasons: tuple[Any, Status]) -> "Progress":
        """With the status of the first reason that holds, if it is still running."""
        xp, status = namespace(self.history), self.status
        for holds, reason in reasons:
            status = xp.where(holds & (status == int(Status.RUNNING)), int(reason), status)
        return self._replace(status=status)

    def ended(self, *reasons: tuple[Any, Status]) -> "Progress":
        """The same, or else with the status that the steps have run out."""
        return self.with_status(
            *reasons, (self.steps >= len(self.history) - 1, Status.OUT_OF_STEPS)
        )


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
