"""The protocol of an optimiser, and what an optimiser is told about the parameters."""

import enum
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtmm.learning.parameters import Block
from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.numerics.linalg import choose
from jaxtmm.numerics.polynomials import partial_correlations
from jaxtmm.runtime import sharding
from jaxtmm.runtime.tracing import namespace

# --------------------------------------------------------------------------------------------------
# What a climb needs to know of its problem, and the few helpers that let it run anywhere.
#
# The default optimiser is written once, for arrays of either kind. On JAX arrays it is compiled, as
# it must be under `jit`. On NumPy arrays it runs on the host, which spares a fit the seconds that
# XLA takes to compile its many small operations. There every array may have one more axis, of N
# fits. It comes last, so that a number for each fit broadcasts against a vector for each, and sums
# over the coordinates are along axis 0.

Tree = TypeVar("Tree")
# With more coordinates of one kind than this, a survey leaves that kind out.
_MOST_PROBED = 1000


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`xp.where`, which Python decides sooner for one fit on the host."""
    if type(condition) is np.bool_:
        return if_true if condition else if_false
    return namespace(condition, if_true, if_false).where(condition, if_true, if_false)


def increment_if(count: Any, condition: Any) -> Any:
    """The count, plus one if the condition holds."""
    return where(condition, count + 1, count)


def pick(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees, for each fit."""
    if type(condition) is np.bool_:
        return if_true if condition else if_false
    if isinstance(condition, jax.Array):
        return choose(condition, if_true, if_false)
    return branch(condition, lambda: if_true, lambda: if_false)


def branch(condition: Any, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`pick`, for sides that are worth not computing."""
    if type(condition) is np.bool_:
        return if_true() if condition else if_false()
    if isinstance(condition, jax.Array):
        return sharding.cond(condition, if_true, if_false)
    if (every := condition.all()) or not condition.any():
        return if_true() if every else if_false()
    return jax.tree.map(
        lambda a, b: a if a is b else np.where(condition, a, b), if_true(), if_false()
    )


def times(matrix: Float[Array, "m n *N"], vector: Float[Array, "n *N"]) -> Float[Array, "m *N"]:
    """A matrix times a vector, for each fit."""
    if type(matrix) is np.ndarray:
        return matrix.dot(vector) if matrix.ndim == 2 else np.einsum("ijn,jn->in", matrix, vector)  # type: ignore[return-value]
    return (matrix * vector[None]).sum(1)


def dot(a: Float[Array, "P *N"], b: Float[Array, "P *N"]) -> Float[Array, "*N"]:
    """The inner product, for each fit."""
    return a.dot(b) if type(a) is np.ndarray and a.ndim == 1 else (a * b).sum(0)


@functools.lru_cache(8, typed=True)
def _number(value: int | bool) -> Any:
    return np.bool_(value) if type(value) is bool else np.int32(value)


class ParameterInfo(NamedTuple):
    """The coordinates of a problem, as plain arrays.

    Attributes:
        numbers: the number of each.
        entries: the starting value of the entry that each moves.
        active: those that have an effect.
        logarithmic: those that have no units.
        units: the first scale of each logarithmic one.
        headroom: see `Problem.headroom`.
        correlations: for an autoregression, the inverse tanh of each partial correlation at the
            start, which its coordinate adds to. NaN for other coordinates.
        places: the place of each in a survey, or -1. Those that have units come first.
        num_real: the number of those.
        num_probed: the number of places.
        steps: the number of steps with an observation.
    """

    numbers: Int[Array, "P *N"]
    entries: Float[Array, "P *N"]
    active: Bool[Array, "P *N"]
    logarithmic: Bool[Array, "P *N"]
    units: Float[Array, "P *N"]
    headroom: Float[Array, "P *N"]
    correlations: Float[Array, "P *N"]
    places: Int[Array, "P *N"]
    num_real: Int[Array, "*N"]
    num_probed: Int[Array, "*N"]
    steps: Float[Array, "*N"]

    @classmethod
    def of(cls, problem: Problem) -> "ParameterInfo":
        def correlations(block: Block, value: Array) -> Array:
            if block.roots <= 0:
                return jnp.full(len(block.entries), jnp.nan, value.dtype)
            return jnp.arctanh(partial_correlations(value)).ravel()

        def units(block: Block, value: Array) -> Array:
            """One count places the log of its rate to within one over the root of that rate."""
            entries = value.ravel()[block.entries]
            is_rate = block.names == ("emission.rate",) and block.kind == "positive"
            return jax.lax.rsqrt(jnp.maximum(entries, 1)) if is_rate else jnp.ones_like(entries)

        logarithmic = problem.flags(lambda b: b.logarithmic)
        kinds = map(
            np.flatnonzero, (~logarithmic & problem.flags(lambda b: not b.weights), logarithmic)
        )
        # A survey measures each coordinate on its own, so a kind that has too many goes without.
        real, logs = (a if len(a) <= _MOST_PROBED else a[:0] for a in kinds)
        places = np.full(len(logarithmic), -1, np.int32)
        places[np.concatenate([real, logs])] = np.arange(len(real) + len(logs))
        return cls(
            jnp.arange(problem.size, dtype=jnp.int32),
            problem.entries(),
            problem.active(),
            jnp.asarray(logarithmic),
            problem.gathered(units, problem.bases),
            problem.headroom(),
            problem.gathered(correlations, problem.bases),
            jnp.asarray(places),
            jnp.int32(len(real)),
            jnp.int32(len(real) + len(logs)),
            problem.summary.steps,
        )

    @property
    def xp(self) -> Any:
        return np if type(self.entries) is np.ndarray else jnp

    def each(self, value: int | bool) -> Any:
        """A count or a flag, for each fit."""
        number = _number(value)
        return (
            number if isinstance(self.steps, np.generic) else self.xp.full(self.steps.shape, number)
        )

    @property
    def divisor(self) -> Float[Array, "*N"]:
        """What the loss was divided by."""
        return self.xp.maximum(self.steps, 1)


# --------------------------------------------------------------------------------------------------
# The protocol of an optimiser, and how a fit ends.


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


class Optimizer(ABC):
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
