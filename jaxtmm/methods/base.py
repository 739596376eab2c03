"""The protocol of a method: all that a new algorithm has to define."""

from abc import abstractmethod

from jaxtyping import PyTree

from jaxtmm.methods.hooks import EngineHooks, M
from jaxtmm.methods.records import Datum, Fields, Step
from jaxtmm.models.base import Model


class AbstractMethod(EngineHooks[M, "AbstractMethod"]):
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
        """The carry before step 0. `datum` gives shapes and a key, not values."""

    @abstractmethod
    def step(self, model: M, carry: PyTree, datum: Datum) -> Step:
        """Absorb one observation."""

    def predict(self, model: M, carry: PyTree, datum: Datum) -> Step:
        """A step with nothing observed, reporting the fields of a forecast."""
        raise TypeError(f"method: {type(self).__name__} cannot forecast")

    def backward_init(self, model: M, carry: PyTree, datum: Datum) -> PyTree:
        """The backward carry, from the forward carry after the last step."""
        raise TypeError(f"method: {type(self).__name__} cannot smooth")

    def backward_step(
        self, model: M, back: PyTree, carry: PyTree, datum: Datum
    ) -> tuple[PyTree, Fields]:
        """The backward carry for step n - 1 and the estimate at n, from the carry entering n.

        An entry "_ok" of the estimate that is False marks the step as failed.
        """
        raise NotImplementedError
