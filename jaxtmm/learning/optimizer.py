"""The protocol of an optimiser, and what an optimiser is told about the parameters.

An optimiser has no loop of its own. It is asked for a point, and is then told what the data says
there. So the data is read at one place in the program, which keeps compilation short, and it can
come a batch at a time. `loop.py` has the loops.

The default optimiser is written once, for JAX and NumPy arrays. Under `jit` it is compiled. In a
bare fit it runs in NumPy, which spares the seconds that XLA would take to compile its many small
operations. There every array may have one more axis, of N fits. That axis comes last, so that a
number for each fit broadcasts against a vector for each, and sums over coordinates use axis 0.
"""

import enum
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxtmm.learning.parameters import Block
from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.numerics.linalg import choose
from jaxtmm.numerics.polynomials import partial_correlations
from jaxtmm.runtime import sharding
from jaxtmm.runtime.tracing import namespace
from jaxtmm.runtime.types import Numeric

Tree = TypeVar("Tree")
# With more coordinates than this, measuring each on its own would cost more than the fit.
MOST_COORDINATES = 300
# Those that have units are then probed in this many groups.
_GROUPS = 13


def where(condition: Bool[Array, "*N"], if_true: Numeric, if_false: Numeric) -> Any:
    """Choose as `xp.where` does. For one fit in NumPy, Python's own `if` is quicker."""
    if type(condition) is np.bool_:
        return if_true if condition else if_false
    return namespace(condition, if_true, if_false).where(condition, if_true, if_false)


def increment_if(count: Int[Array, "*N"], condition: Bool[Array, "*N"]) -> Any:
    """Add one to a count where the condition holds."""
    return where(condition, count + 1, count)


def pick(condition: Bool[Array, "*N"], if_true: Tree, if_false: Tree) -> Tree:
    """Choose one of two pytrees, for each fit."""
    if type(condition) is np.bool_:
        return if_true if condition else if_false
    if isinstance(condition, jax.Array):
        return choose(condition, if_true, if_false)
    return branch(condition, lambda: if_true, lambda: if_false)


def branch(
    condition: Bool[Array, "*N"], if_true: Callable[[], Tree], if_false: Callable[[], Tree]
) -> Tree:
    """Choose as `pick` does, but compute a side only if some fit takes it."""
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
    """Multiply a matrix by a vector, for each fit."""
    if type(matrix) is np.ndarray:
        return matrix.dot(vector) if matrix.ndim == 2 else np.einsum("ijn,jn->in", matrix, vector)
    return (matrix * vector[None]).sum(1)


def dot(a: Float[Array, "P *N"], b: Float[Array, "P *N"]) -> Float[Array, "*N"]:
    """Compute the inner product, for each fit."""
    return a.dot(b) if type(a) is np.ndarray and a.ndim == 1 else (a * b).sum(0)


@functools.lru_cache(8, typed=True)
def _number(value: int | bool) -> Any:
    return np.bool_(value) if type(value) is bool else np.int32(value)


class ParameterInfo(NamedTuple):
    """Facts about the coordinates of a problem, as plain arrays.

    Attributes:
        numbers: the number of each.
        entries: the starting value of the entry that each moves.
        active: those that have an effect.
        logarithmic: those that have no units.
        interior: those that are neither a variance nor a probability, which often end at zero.
        units: the first scale of each logarithmic one.
        headroom: see `Problem.headroom`.
        correlations: for an autoregression, the inverse tanh of each partial correlation at the
            start, which its coordinate adds to. NaN for other coordinates.
        places: the place of each in a round of probes, or -1. Those that have units come first,
            and in a large problem several share a place.
        num_real: the number of their places.
        num_probed: the number of places.
        steps: the number of steps with an observation.
    """

    numbers: Int[Array, "P *N"]
    entries: Float[Array, "P *N"]
    active: Bool[Array, "P *N"]
    logarithmic: Bool[Array, "P *N"]
    interior: Bool[Array, "P *N"]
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
            """Give the first scales.

            One count places the log of its rate to within one over the root of that rate.
            """
            entries = value.ravel()[block.entries]
            is_rate = block.names == ("emission.rate",) and block.kind == "positive"
            return jax.lax.rsqrt(jnp.maximum(entries, 1)) if is_rate else jnp.ones_like(entries)

        logarithmic = problem.flags(lambda b: b.logarithmic)
        real, logs = map(
            np.flatnonzero, (~logarithmic & problem.flags(lambda b: not b.weights), logarithmic)
        )
        groups = len(real) if problem.size <= MOST_COORDINATES else min(len(real), _GROUPS)
        places = np.full(len(logarithmic), -1, np.int32)
        places[real] = np.arange(len(real)) % max(groups, 1)
        places[logs] = groups + np.arange(len(logs))
        return cls(
            jnp.arange(problem.size, dtype=jnp.int32),
            problem.entries(),
            problem.active(),
            jnp.asarray(logarithmic),
            jnp.asarray(problem.flags(lambda b: b.kind == "real" and not b.weights)),
            problem.gathered(units, problem.bases),
            problem.headroom(),
            problem.gathered(correlations, problem.bases),
            jnp.asarray(places),
            jnp.int32(groups),
            jnp.int32(groups + len(logs)),
            problem.summary.steps,
        )

    @property
    def xp(self) -> Any:
        return np if type(self.entries) is np.ndarray else jnp

    def each(self, value: int | bool) -> Any:
        """Repeat a count or a flag for each fit."""
        number = _number(value)
        return (
            number if isinstance(self.steps, np.generic) else self.xp.full(self.steps.shape, number)
        )

    @property
    def divisor(self) -> Float[Array, "*N"]:
        """The number that the loss was divided by."""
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
    IMPRECISE = 11
    OVERDISPERSED = 12


_CODES = {status: np.int32(status) for status in Status}


_ROUNDING = {size: 32 * float(np.finfo(f"f{size}").eps) for size in (4, 8)}


class Progress(NamedTuple):
    """The status, the number of steps taken, and the most that may be."""

    status: Int[Array, "*N"]
    steps: Int[Array, "*N"]
    max_steps: Int[Array, "*N"]

    @classmethod
    def begin(cls, observed: Float[Array, "*N"], max_steps: int) -> "Progress":
        """Make the progress before a fit to this many observed steps."""
        xp = namespace(observed)
        status = xp.where(observed > 0, int(Status.RUNNING), int(Status.NO_DATA)).astype(xp.int32)
        return cls(status[()], xp.full_like(status, -1)[()], xp.full_like(status, max_steps)[()])

    def stepped(self, condition: Bool[Array, "*N"]) -> "Progress":
        """Count one more step if the condition holds. The start counts as step 0."""
        return Progress(self.status, increment_if(self.steps, condition), self.max_steps)

    @property
    def running(self) -> Bool[Array, "*N"]:
        return self.status == int(Status.RUNNING)

    def with_status(self, *reasons: tuple[Any, Status]) -> "Progress":
        """Take the status of the first reason that holds, if the fit is still running."""
        status = self.status
        for holds, reason in reversed(reasons):
            status = where(holds, _CODES[reason], status)
        status = where(self.status == int(Status.RUNNING), status, self.status)
        return Progress(status, self.steps, self.max_steps)

    def ended(self, *reasons: tuple[Any, Status]) -> "Progress":
        """Take a status as `with_status` does, with running out of steps as the last reason."""
        return self.with_status(*reasons, (self.steps >= self.max_steps, Status.OUT_OF_STEPS))


class Point(NamedTuple):
    """A point, with the loss and its gradient there.

    `theta` has the coordinates, of shape (P, *N). For EM it has the parameters' values instead.
    """

    theta: PyTree
    loss: Float[Array, "*N"]
    gradient: Float[Array, "P *N"]

    @property
    def finite(self) -> Bool[Array, "*N"]:
        return (abs(self.loss) < np.inf) & namespace(self.gradient).isfinite(self.gradient).all(0)

    @property
    def rounding(self) -> Float[Array, "*N"]:
        """The change in the loss that rounding can explain."""
        return _ROUNDING[self.loss.dtype.itemsize] * (1 + abs(self.loss))


class Fit(NamedTuple):
    """What an optimiser may read of its fit.

    Attributes:
        info: the facts about each coordinate.
        problem: the problem itself, or None if the optimiser is running in NumPy.
        data: all the data, or None if that is in `Batches` or the optimiser is running in NumPy.
    """

    info: ParameterInfo
    problem: Problem | None = None
    data: Data | None = None

    @classmethod
    def of(cls, problem: Problem, data: Data | None = None) -> "Fit":
        """Describe a fit that is being traced."""
        return cls(ParameterInfo.of(problem), problem, data)


class OptimizerState(Protocol):
    """What the loops read of an optimiser's state, which is a pytree of arrays."""

    @property
    def progress(self) -> Progress:
        """The status and the number of steps taken."""

    @property
    def point(self) -> Point:
        """The point that the last step reached. Its loss goes into the history of the fit."""


S = TypeVar("S", bound=OptimizerState)


class Optimizer(ABC, Generic[S]):
    """An optimiser in ask-and-tell form. It is a pytree, so a new tolerance compiles nothing.

    Attributes:
        runs_in_numpy: whether it works on NumPy arrays too. It then reads only `Fit.info`, and
            keeps the default `evaluate`.
    """

    runs_in_numpy: ClassVar[bool] = False

    @abstractmethod
    def init(self, fit: Fit, progress: Progress) -> S:
        """Make the first state. `progress` may count the steps of an earlier optimiser."""

    @abstractmethod
    def ask(self, fit: Fit, state: S) -> PyTree:
        """Choose the point to evaluate next."""

    def evaluate(
        self, problem: Problem, state: S, theta: PyTree, data: Data, share: ArrayLike
    ) -> PyTree:
        """Compute sums over the series at a point. By default they are the loss and its gradient.

        The sums of several batches are added up, so each counts only a `share` of the penalty.
        """
        return problem.loss_and_gradient(theta, data, share)

    @abstractmethod
    def tell(self, fit: Fit, state: S, theta: PyTree, evaluation: PyTree) -> S:
        """Take in the evaluation of the point that was asked for, and return the next state."""

    def best(self, state: S) -> tuple[PyTree, Float[Array, "*N"] | None]:
        """Return the point that the fit should report, and its loss if that is known exactly."""
        return state.point.theta, state.point.loss

    def values(self, problem: Problem, theta: PyTree) -> Values:
        """Convert one of this optimiser's points to the values of the free parameters."""
        return problem.values(theta)
