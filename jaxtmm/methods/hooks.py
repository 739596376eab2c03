"""The hooks by which the package's own methods check a request and take shortcuts.

Every one has a default that is always right, so a new method can ignore this file. Those without
an underscore were on `AbstractMethod` in the first release, and a user's override is still obeyed.
"""

from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.methods.records import Datum, Fields, Keep
from jaxtmm.models.base import Model

# The models that a method serves.
M = TypeVar("M", bound=Model)
Method = TypeVar("Method")
# Returns a mask whose rows are the distinct sets of channels observed, the full set included.
# It is a function because it reads all of y. Gaps in traced data do not show in it.
GapMasks = Callable[[], Bool[np.ndarray, "sets dy"]]
# Returns a field's values in NumPy, with NaN for the entries that are not certain, or None for all.
KnownEntries = Callable[[str], np.ndarray | None]


class OverTime(Protocol):
    """Maps `function(model, datum, *row)` over all steps at once. `idle` fills any padding."""

    def __call__(
        self, function: Callable[..., PyTree], *rows: PyTree, idle: PyTree = None
    ) -> PyTree: ...


class Passes(Protocol):
    """Single passes over one series from step 0, for a method that needs several.

    `y` stands in for the series' own observations, and row n of `guide` is given to step n.
    """

    @property
    def key(self) -> PRNGKeyArray | None: ...

    def filter(self, method: Any, model: Model, keep: Keep, **rows: PyTree) -> Fields: ...

    def smooth(self, method: Any, model: Model, keep: Keep, **rows: PyTree) -> Fields: ...

    def log_likelihood(self, method: Any, model: Model, **rows: PyTree) -> Float[Array, ""]: ...

    def over_time(
        self, function: Callable[..., PyTree], model: Model, *rows: PyTree, idle: PyTree = None
    ) -> PyTree:
        """As for `OverTime`. By default the padding is NaN."""

    def restated(
        self, fields: Fields, terms: Float[Array, " T"], failure: Int[Array, ""]
    ) -> Fields:
        """A pass's fields with other terms of the likelihood, and a further failed row or -1."""


class EngineHooks(eqx.Module, Generic[M, Method]):
    """The base of `AbstractMethod`, for which `Method` stands."""

    # Before a call is traced.

    def configure(self, model: M, patterns: GapMasks, given: frozenset[str]) -> Method:
        """Raise for a request that cannot be served, or return the method that will serve it.

        `given` has the names of the optional fields of `Datum` that will be filled.
        """
        return cast(Method, self)

    @property
    def max_steps(self) -> int | None:
        """The number of steps that the method has settings for, if that is limited."""
        return None

    # Shortcuts, none of which changes a result.

    @property
    def covariances_ignore_data(self) -> bool:
        """Whether fields named `*cov` depend only on the gaps, so that a batch can share them."""
        return False

    def gains_without_gaps(self, model: M, shared: bool) -> bool:
        """Whether `Datum.complete` saves enough to compile a second program for traced data.

        `shared` says that a whole batch uses this model.
        """
        return False

    def _specialised(self, model: M, entries: KnownEntries) -> Method:
        """A variant with the same carry and results, which is faster given some of the values."""
        return cast(Method, self)

    def without_derivatives(self, model: M) -> Method | None:
        """A faster variant for one series, whose carry is (this method's, anything else).

        Its backward pass is given only the first part.
        """
        return None

    # Several passes over a series.

    def _repeats(self, model: M) -> tuple[str, ...]:
        """Those of "filter", "smooth" and "log_likelihood" for which `_repeated` is called."""
        return ()

    def _repeated(self, job: str, model: M, passes: Passes, keep: Keep) -> Any:
        """What the single pass of that name would give."""
        raise NotImplementedError

    # Fixed-lag smoothing.

    def _trailing(self, lag: int) -> Method | None:
        """A method whose step n reports step n - lag, if that beats a backward pass.

        Its carry is (this method's, anything else), and it defines `_recent`.
        """
        return None

    def _recent(self, model: M, carry: PyTree, datum: Datum) -> Fields:
        """The estimates of the lag + 1 latest steps that the carry has seen, the latest first."""
        raise NotImplementedError

    # Forecasts and paths.

    def ahead(self, model: M, carry: PyTree) -> tuple[Method, PyTree]:
        """The method and the carry that a forecast goes on with."""
        return cast(Method, self), carry

    def _drawn(self, model: M, carry: PyTree, datum: Datum) -> PyTree:
        """A draw of what `model.draw_step` carries into this step, given the steps before it."""
        raise TypeError(f"method: {type(self).__name__} cannot draw the paths of a forecast")

    def sampler(self, model: M, num_samples: int) -> Method:
        """A method whose backward pass reports posterior draws, samples first."""
        raise TypeError(f"method: {type(self).__name__} cannot sample from the posterior")

    # Parallel scans over time.

    @property
    def associative(self) -> bool:
        """Whether the engine should call `carries` in place of a sequential scan."""
        return False

    def carries(
        self, model: M, carry: PyTree, over_time: OverTime
    ) -> tuple[PyTree, Bool[Array, " T"]]:
        """The carries entering every step, by an associative scan, and whether each is sound."""
        raise NotImplementedError

    def backward_carries(
        self, model: M, back: PyTree, carries: PyTree, over_time: OverTime
    ) -> PyTree:
        """The backward carries entering every step, by an associative scan."""
        raise NotImplementedError
