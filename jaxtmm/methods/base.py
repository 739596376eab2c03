"""The protocol between a method and the engine."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtmm.models.base import time_varying
from jaxtmm.models.leaves import replace_leaves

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
    state: Any = None
    regime: Int[Array, ""] | None = None
    auxiliary: Int[Array, ""] | None = None
    key: Any = None
    complete: bool = eqx.field(static=True, default=False)
    _asked: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)
    _unknown: Any = eqx.field(default=None, repr=False)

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

    carry: Any
    log_likelihood: Float[Array, ""]
    estimate: dict[str, Any]
    ok: Any = True


class AbstractMethod(eqx.Module):
    """An inference algorithm. Subclasses define `accepts`, `init` and `step`.

    Each function sees one series, and a model whose `PerStep` parameters hold the current step's
    entry. The engine adds time, batches, ragged lengths and gradients.
    """

    @property
    def needs_key(self) -> bool:
        """Whether steps use `Datum.key`."""
        return False

    @property
    def associative(self) -> bool:
        """Whether the engine should call `carries` in place of a sequential scan."""
        return False

    @property
    def covariances_ignore_data(self) -> bool:
        """Whether fields named `*cov` depend on the data through its gaps alone."""
        return False

    @property
    def handles_diffuse(self) -> bool:
        """Whether `init` reads `model.diffuse`. If not, a model with a diffuse start is refused."""
        return False

    @property
    def max_steps(self) -> int | None:
        """The number of steps that the method has settings for, if that is limited."""
        return None

    @abstractmethod
    def accepts(self, model: Any) -> bool:
        """Whether the method suits the model."""

    def configure(self, model: Any, patterns: Any, given: frozenset[str]) -> "AbstractMethod":
        """Check a request before it is traced, and return the method that will serve it.

        Args:
            model: one series' model.
            patterns: returns a NumPy mask whose rows are the distinct sets of channels
                observed, the full set included. Gaps in traced data do not show in it.
            given: the names of the optional fields of `Datum` that will be filled.
        """
        return self

    def specialised(self, model: Any, entries: Callable[[str], Any]) -> "AbstractMethod":
        """A variant with the same carry and results, which is faster given some of the values.

        Args:
            model: the model, which may have a series axis.
            entries: returns a field's values in NumPy, with NaN or None for what is not certain.
        """
        return self

    def gains_without_gaps(self, model: Any, shared: bool) -> bool:
        """Whether `Datum.complete` saves enough to compile a second program for it.

        Args:
            model: one series' model.
            shared: whether a whole batch uses that model.
        """
        return False

    def without_derivatives(self, model: Any) -> "AbstractMethod | None":
        """A faster variant for one series, whose carry is (this method's, anything else).

        Its backward pass is given only the first part.
        """
        return None

    @abstractmethod
    def init(self, model: Any, datum: Datum) -> Any:
        """The carry before step 0. `datum` gives shapes and a key, not values."""

    @abstractmethod
    def step(self, model: Any, carry: Any, datum: Datum) -> Step:
        """Absorb one observation."""

    def ahead(self, model: Any, carry: Any) -> tuple["AbstractMethod", Any]:
        """The method and the carry that a forecast goes on with."""
        return self, carry

    def predict(self, model: Any, carry: Any, datum: Datum) -> Step:
        """A step with nothing observed, reporting the fields of a forecast."""
        raise TypeError(f"method: {type(self).__name__} cannot forecast")

    def _drawn(self, model: Any, carry: Any, datum: Datum) -> Any:
        """A draw of what `model.draw_step` carries into this step, given the steps before it."""
        raise TypeError(f"method: {type(self).__name__} cannot draw the paths of a forecast")

    def backward_init(self, model: Any, carry: Any, datum: Datum) -> Any:
        """The backward carry, from the forward carry after the last step."""
        raise TypeError(f"method: {type(self).__name__} cannot smooth")

    def backward_step(self, model: Any, back: Any, carry: Any, datum: Datum) -> tuple[Any, dict]:
        """The backward carry for step n - 1 and the estimate at n, from the carry entering n.

        An entry "_ok" of the estimate that is False marks the step as failed.
        """
        raise NotImplementedError

    def sampler(self, model: Any, num_samples: int) -> "AbstractMethod":
        """A method whose backward pass reports posterior draws, samples first."""
        raise TypeError(f"method: {type(self).__name__} cannot sample from the posterior")

    def carries(self, model: Any, carry: Any, over_time: Any) -> Any:
        """The carries entering every step, by an associative scan, and whether each is sound.

        `over_time(f, *rows, idle=None)` maps f(model, datum, *row) over all steps at once, and
        gives `idle` for the padding of a ragged batch.
        """
        raise NotImplementedError

    def backward_carries(self, model: Any, back: Any, carries: Any, over_time: Any) -> Any:
        """The backward carries entering every step, by an associative scan."""
        raise NotImplementedError


class Past(NamedTuple):
    """The previous step's `PerStep` entries and input, for methods that look one step back."""

    entries: dict[int, Array]
    input: Array | None
    exists: Bool[Array, ""]

    @classmethod
    def of(cls, model: Any, datum: Datum) -> "Past":
        """The current step, to be recalled at the next."""
        return cls(time_varying(model), datum.input, jnp.asarray(True))

    @classmethod
    def before_start(cls, model: Any, datum: Datum) -> "Past":
        """A stand-in with the right shapes."""
        return cls.of(model, datum)._replace(exists=jnp.asarray(False))

    def model(self, current: Any) -> Any:
        """The model as it was."""
        return replace_leaves(current, self.entries)


def subkey(key: PRNGKeyArray, purpose: int) -> PRNGKeyArray:
    """An independent key for one purpose within a step."""
    return jax.random.fold_in(key, purpose)
