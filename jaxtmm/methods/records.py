"""What passes between the engine and a method."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.models.base import Model, time_varying
from jaxtmm.models.leaves import replace_leaves

Stepwise = TypeVar("Stepwise", bound=Model)

# The arrays that a step reports, under the names of a result's fields.
Fields = dict[str, PyTree]
# Two entries of an estimate are not fields. A backward step that has failed sets the first to
# False. The second is there only if the datum asks for it. It holds a record for the package's own
# use, whose type is up to the method.
SOUND, NOTES = "_ok", "_notes"
# If a method smooths a series several times, this entry goes to the same step of the next pass.
GUIDE = "_guide"
# The fields to store for each step, or None for all.
Keep = tuple[str, ...] | None
# The fields that concern a whole series. Every other has a row for each step.
OF_THE_WHOLE = "log_likelihood", "log_prob", "state", "ok", "first_failure"
# The fields of a smoother that its forward pass gives.
OF_THE_FILTER = "state", "log_likelihood", "step_log_likelihood"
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
    _unknown: PyTree = eqx.field(default=None, repr=False)
    _guide: PyTree = eqx.field(default=None, repr=False)

    def _notes(self, make: Callable[[], PyTree]) -> Fields:
        """The entry `NOTES` of an estimate if the call wants it, and otherwise no entry."""
        return {NOTES: make()} if NOTES in self._asked else {}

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
    """A filter's `NOTES`: whether its log-likelihood is the density of all that the step saw.

    It is not at a step that goes to settle a diffuse start, or to fill the lags of a model.
    """

    scored: Bool[Array, ""]


class Past(NamedTuple):
    """The previous step's `PerStep` entries and input, for methods that look one step back."""

    entries: dict[int, Array]
    input: Array | None
    exists: Bool[Array, ""]

    @classmethod
    def of(cls, model: Model, datum: Datum) -> "Past":
        """The current step, to be recalled at the next."""
        return cls(time_varying(model), datum.input, jnp.asarray(True))

    @classmethod
    def before_start(cls, model: Model, datum: Datum) -> "Past":
        """A stand-in with the right shapes."""
        return cls.of(model, datum)._replace(exists=jnp.asarray(False))

    def model(self, current: Stepwise) -> Stepwise:
        """The model as it was."""
        return replace_leaves(current, self.entries)


def key_of(datum: Datum) -> PRNGKeyArray:
    """The key of a step that draws."""
    assert datum.key is not None
    return datum.key


def subkey(datum: Datum, purpose: int) -> PRNGKeyArray:
    """An independent key for one purpose within a step."""
    return jax.random.fold_in(key_of(datum), purpose)


def kept(estimate: Fields, keep: Keep) -> Fields:
    """The fields asked for. `NOTES` are kept only if named, and are None if the method has none."""
    public = [name for name in estimate if not name.startswith("_")]
    unknown = [name for name in keep or () if name not in estimate and name != NOTES]
    if unknown:
        optional = ". FilterResult lists the others that some models with regimes can report"
        raise ValueError(
            f"keep: expected names among {sorted(public)}, got {unknown}"
            + optional * ("regime_probs" in estimate)
        )
    names = *(public if keep is None else keep), *(n for n in (GUIDE, SOUND) if n in estimate)
    return {name: estimate.get(name) for name in names}
