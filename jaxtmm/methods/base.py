"""The protocol of a method, and the records that pass between a method and the engine."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.models.base import PREDICTIVE, Model, time_varying
from jaxtmm.models.component import replace_leaves

Stepwise = TypeVar("Stepwise", bound=Model)

# The arrays that a step reports, under the names of a result's fields.
Fields = dict[str, PyTree]
# Two entries of an estimate are not fields. A backward step that has failed sets the first to
# False. The second is there only if the datum asks for it. It holds a record for the package's own
# use, whose type is up to the method.
OK_KEY = "_ok"
INTERNALS = "_internals"
# If a method smooths a series several times, this entry goes to the same step of the next pass.
LINEARISATION = "_linearisation"
# The fields to store for each step, or None for all.
Keep = tuple[str, ...] | None
# The fields that concern a whole series. Every other has a row for each step.
SERIES_FIELDS = "log_likelihood", "log_prob", "state", "ok", "first_failure"
# The fields of a smoother that its forward pass gives.
FORWARD_FIELDS = "state", "log_likelihood", "step_log_likelihood"
# The fields that a method with regimes reports only when `keep` names them.
BY_REGIME = "regime_mean", "regime_cov", "joint_mean", "joint_cov"
RESIDUALS = "predicted_observation", "innovation", "innovation_cov", "standardised_innovation"


class Datum(eqx.Module):
    """What is known at one step.

    Attributes:
        y: the observation, with 0 in its missing channels.
        observed: which channels are present.
        index: the number of steps before this one.
        input: u_n, or None.
        state: x_n with NaN where unknown, or None.
        regime: r_n with -1 if unknown, or None.
        auxiliary: the auxiliary regime, likewise.
        key: a key for this step alone, or None.
        complete: True if no channel is missing at any step, known at trace time.
    """

    y: Float[Array, " dy"]
    observed: Bool[Array, " dy"]
    index: Int[Array, ""]
    input: Float[Array, " du"] | None = None
    state: Float[Array, " dx"] | None = None
    regime: Int[Array, ""] | None = None
    auxiliary: Int[Array, ""] | None = None
    key: PRNGKeyArray | None = None
    complete: bool = eqx.field(static=True, default=False)
    _asked: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)
    _live: Bool[Array, ""] | None = eqx.field(default=None, repr=False)
    _unknown: PyTree = eqx.field(default=None, repr=False)
    _linearisation: PyTree = eqx.field(default=None, repr=False)

    def _internals(self, make: Callable[[], PyTree]) -> Fields:
        """Make the entry `INTERNALS` of an estimate, if the call asks for it."""
        return {INTERNALS: make()} if INTERNALS in self._asked else {}

    def asks_for(self, names: tuple[str, ...]) -> bool:
        """Whether the call wants one of some fields that are reported only on request."""
        return any(name in self._asked for name in names)


class Step(NamedTuple):
    """The outcome of one step. The compiler drops whatever a verb does not use.

    Attributes:
        carry: what the next step needs; a pytree of arrays of fixed shapes.
        log_likelihood: log p(y_n | y_{0:n-1}). NaN or -inf marks the step as failed.
        estimate: the arrays to report for step n, by name.
        ok: False if the step failed in some other way.
    """

    carry: PyTree
    log_likelihood: Float[Array, ""]
    estimate: Fields
    ok: ArrayLike = True


class Scoring(NamedTuple):
    """The `INTERNALS` of a filter.

    `scored` says whether a step's log-likelihood is the density of all that it saw.

    It is not at a step that goes to settle a diffuse start, or to fill the lags of a model.
    """

    scored: Bool[Array, ""]


class PreviousStep(NamedTuple):
    """The previous step's `PerStep` entries and input, for methods that look one step back."""

    entries: dict[int, Array]
    input: Array | None
    exists: Bool[Array, ""]

    @classmethod
    def of(cls, model: Model, datum: Datum) -> "PreviousStep":
        """Keep the current step, to be recalled at the next."""
        return cls(time_varying(model), datum.input, jnp.asarray(True))

    @classmethod
    def before_start(cls, model: Model, datum: Datum) -> "PreviousStep":
        """Make a stand-in with the right shapes, for step 0."""
        return cls.of(model, datum)._replace(exists=jnp.asarray(False))

    def model(self, current: Stepwise) -> Stepwise:
        """Return the model with the entries that it had at the previous step."""
        return replace_leaves(current, self.entries)


def key_of(datum: Datum) -> PRNGKeyArray:
    """Return the key of a step that draws."""
    assert datum.key is not None
    return datum.key


def subkey(datum: Datum, purpose: int) -> PRNGKeyArray:
    """Make an independent key for one purpose within a step."""
    return jax.random.fold_in(key_of(datum), purpose)


def select_fields(estimate: Fields, keep: Keep) -> Fields:
    """Keep the fields that were asked for.

    `INTERNALS` are kept only if they are named, and are None if the method has none.
    """
    public = [name for name in estimate if not name.startswith("_")]
    unknown = [name for name in keep or () if name not in estimate and name != INTERNALS]
    if unknown:
        optional = ". FilterResult lists the others that some models with regimes can report"
        raise ValueError(
            f"keep: expected names among {sorted(public)}, got {unknown}"
            + (optional if "regime_probs" in estimate else "")
        )
    names = (
        *(public if keep is None else keep),
        *(n for n in (LINEARISATION, OK_KEY) if n in estimate),
    )
    law = (PREDICTIVE,) if PREDICTIVE in estimate and "observation_mean" in names else ()
    return {name: estimate.get(name) for name in (*names, *law)}


# The models that a method serves.
M = TypeVar("M", bound=Model)
# Returns a mask whose rows are the distinct sets of channels observed, the full set included.
# It is a function because it reads all of y. Gaps in traced data do not show in it.
GapMasks = Callable[[], Bool[np.ndarray, "sets dy"]]
# Returns a field's values in NumPy, with NaN for the entries that are not certain, or None for all.
KnownEntries = Callable[[str], np.ndarray | None]


class Facts(NamedTuple):
    """What is sure of a bare call or a fit, in every series and at every evaluation.

    Attributes:
        entries: returns a matrix of the model in NumPy, with NaN for the entries that may differ.
        always: says whether a test, which takes one series' model, holds throughout.
        unbroken_length: returns the length of the longest series, or None if any has a gap between
            two of its values.
        repeated: whether the pass will be made many times, as in a fit.
    """

    entries: Callable[[str], np.ndarray]
    always: Callable[[Callable[[Any], Array]], bool]
    unbroken_length: Callable[[], int | None]
    repeated: bool = False


PassName = Literal["filter", "smooth", "log_likelihood"]


class OverTime(Protocol):
    """Maps `function(model, datum, *row)` over all steps at once. `idle` fills any padding."""

    def __call__(
        self, function: Callable[..., PyTree], *rows: PyTree, idle: PyTree = None
    ) -> PyTree: ...


class Passes(Protocol):
    """Single passes over one series from step 0, for a method that needs several.

    `y` stands in for the series' own observations, and row n of `linearisation` is given to step n.
    """

    @property
    def key(self) -> PRNGKeyArray | None: ...

    def filter(
        self, method: "AbstractMethod", model: Model, keep: Keep, **rows: PyTree
    ) -> Fields: ...

    def smooth(
        self, method: "AbstractMethod", model: Model, keep: Keep, **rows: PyTree
    ) -> Fields: ...

    def log_likelihood(
        self, method: "AbstractMethod", model: Model, **rows: PyTree
    ) -> Float[Array, ""]: ...

    def over_time(
        self, function: Callable[..., PyTree], model: Model, *rows: PyTree, idle: PyTree = None
    ) -> PyTree:
        """Map a function over all steps, as `OverTime` does. By default the padding is NaN."""

    def restated(
        self, fields: Fields, terms: Float[Array, " T"], failure: Int[Array, ""]
    ) -> Fields:
        """Replace the terms of the likelihood in a pass's fields. `failure` is a row, or -1."""


# --------------------------------------------------------------------------------------------------
# The protocol of a method.


class AbstractMethod(eqx.Module, Generic[M]):
    """An inference algorithm. Subclasses define `accepts`, `init` and `step`.

    Each function sees one series, and a model whose `PerStep` parameters hold the current step's
    entry. The engine adds time, batches, ragged lengths and gradients. Define `predict` to
    forecast, and `backward_init` and `backward_step` to smooth.
    """

    @property
    def needs_key(self) -> bool:
        """Whether steps use `Datum.key`."""
        return False

    @property
    def _num_draws(self) -> int:
        """The number of particles, members or paths that it carries for each series."""
        return 1

    @property
    def _noisy(self) -> bool:
        """Whether it draws discrete choices, so that its likelihood jumps even under one key."""
        return self.needs_key

    @property
    def handles_diffuse(self) -> bool:
        """Whether `init` reads `model.diffuse`. If not, a model with a diffuse start is refused."""
        return False

    @abstractmethod
    def accepts(self, model: Model) -> bool:
        """Whether the method suits the model."""

    @abstractmethod
    def init(self, model: M, datum: Datum) -> PyTree:
        """Make the carry before step 0. `datum` gives shapes and a key, but not values."""

    @abstractmethod
    def step(self, model: M, carry: PyTree, datum: Datum) -> Step:
        """Absorb one observation."""

    def predict(self, model: M, carry: PyTree, datum: Datum) -> Step:
        """Take a step with nothing observed, and report the fields of a forecast."""
        raise TypeError(f"method: {type(self).__name__} cannot forecast")

    def backward_init(self, model: M, carry: PyTree, datum: Datum) -> PyTree:
        """Make the first backward carry, from the forward carry after the last step."""
        raise TypeError(f"method: {type(self).__name__} cannot smooth")

    def backward_step(
        self, model: M, back: PyTree, carry: PyTree, datum: Datum
    ) -> tuple[PyTree, Fields]:
        """Return the backward carry for step n - 1 and the estimate at n.

        `carry` is the forward carry that entered step n.

        An entry "_ok" of the estimate that is False marks the step as failed.
        """
        raise NotImplementedError

    # The members below are not public. The package's own methods use them to check a request and to
    # take shortcuts. Each has a default that is always right, so a new method can ignore them.

    def configure(self, model: M, patterns: GapMasks, given: frozenset[str]) -> "AbstractMethod":
        """Raise for a request that cannot be served, or return the method that will serve it.

        `given` has the names of the optional fields of `Datum` that will be filled.
        """
        return self

    def _prepared(self, model: M) -> M:
        """Return the model as this method's steps are to see it."""
        return model

    def _adopted(self, model: M, carry: PyTree) -> PyTree:
        """Bring the carry of a state, or of a batch of them, into this method's own form."""
        return carry

    @property
    def max_steps(self) -> int | None:
        """The number of steps that the method has settings for, if that is limited."""
        return None

    @property
    def _data_free_fields(self) -> tuple[str, ...]:
        """The fields that depend on the gaps in y but not on its values. A batch can share them."""
        return ()

    def gains_without_gaps(self, model: M, shared: bool) -> bool:
        """Whether `Datum.complete` saves enough to compile a second program for traced data.

        `shared` says that a whole batch uses this model.
        """
        return False

    def _specialised(self, model: M, entries: KnownEntries) -> "AbstractMethod":
        """Return a variant that is faster for these entries, with the same carry and results."""
        return self

    def _shortcut(self, model: M, facts: Facts, reads: tuple[str, ...]) -> "AbstractMethod":
        """Return a variant that is faster, but gives only the likelihood and the fields `reads`.

        The model may have a series axis. The carry is this method's own if `reads` has "state".
        """
        return self

    def without_derivatives(self, model: M) -> "AbstractMethod | None":
        """Return a variant that is faster for one series but cannot be differentiated, or None.

        Its carry is a tuple that starts with this method's own, and its backward pass is given only
        that first part.
        """
        return None

    def _repeats(self, model: M) -> tuple[PassName, ...]:
        """Name the passes that the method makes several times, as a `MultiPassMethod`."""
        return ()

    def _fixed_lag_filter(self, lag: int) -> "AbstractMethod | None":
        """Return a `FixedLagMethod`, or None if backward passes are the better way to smooth."""
        return None

    @property
    def associative(self) -> bool:
        """Whether it is an `AssociativeMethod`, which runs in parallel over time."""
        return False

    def ahead(self, model: M, carry: PyTree) -> "tuple[AbstractMethod, PyTree]":
        """Return the method and the carry that a forecast goes on with."""
        return self, carry

    def _pruned(self, carry: PyTree) -> PyTree:
        """Drop from a concrete carry, or a batch of them, whatever its forecast will not need."""
        return carry

    def _drawn(self, model: M, carry: PyTree, datum: Datum) -> PyTree:
        """Draw what `model.draw_step` carries into this step, given the steps before it."""
        raise TypeError(f"method: {type(self).__name__} cannot draw the paths of a forecast")

    def sampler(self, model: M, num_samples: int) -> "AbstractMethod":
        """Return a method whose backward pass reports posterior draws, with the samples first."""
        raise TypeError(f"method: {type(self).__name__} cannot sample from the posterior")


class MultiPassMethod(Protocol):
    """A method that goes over a series several times, such as an iterated smoother."""

    def _repeated(self, job: PassName, model: Model, passes: Passes, keep: Keep) -> Any:
        """Compute what the single pass of that name would give, by calling `passes` as needed."""


class FixedLagMethod(Protocol):
    """A method whose step n reports step n - lag. Its carry starts with that of the filter."""

    def _recent(self, model: Model, carry: PyTree, datum: Datum) -> Fields:
        """Estimate the lag + 1 latest steps that the carry has seen, with the latest first."""


class AssociativeMethod(Protocol):
    """A method that finds the carries of all steps at once, by associative scans."""

    def carries(
        self, model: Model, carry: PyTree, over_time: OverTime
    ) -> tuple[PyTree, Bool[Array, " T"]]:
        """Compute the carry that enters every step, and whether each kept its precision."""

    def backward_carries(
        self, model: Model, back: PyTree, carries: PyTree, over_time: OverTime
    ) -> PyTree:
        """Compute the backward carry that enters every step."""
