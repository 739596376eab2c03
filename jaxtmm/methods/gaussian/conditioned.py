"""The Kalman filter of a model whose coefficients are functions of past observations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.hooks import GapMasks
from jaxtmm.methods.records import Datum, Fields, Step
from jaxtmm.models.base import Model
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.models.linear import StateSpace

NEEDS_DRAWS = "use method=RaoBlackwell(n), which draws the missing values"


class Recalled(NamedTuple):
    """The carry of the linear filter, the model's `past`, and whether no y in it was missing."""

    inner: PyTree
    past: Array
    intact: Bool[Array, ""]


def _at(model: ConditionallyLinear, past: Array, datum: Datum) -> tuple[StateSpace, Array]:
    """The linear model of a step, and the next `past`."""
    following = model.remembered(past, datum.y)
    return model.given(past, following, datum.input), following


class Conditioned(AbstractMethod[ConditionallyLinear]):
    """What `Kalman` runs for `ConditionallyLinear`: `base`, on the linear model of each step."""

    base: AbstractMethod

    @property
    def handles_diffuse(self) -> bool:
        return True

    def accepts(self, model: Model) -> bool:
        return isinstance(model, ConditionallyLinear)

    def configure(
        self, model: ConditionallyLinear, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if self.base.associative:
            raise ValueError("method: ConditionallyLinear has no parallel form; use Kalman()")
        if not patterns().all():
            raise ValueError(
                f"y: coefficients that depend on y have no exact filter across a gap; {NEEDS_DRAWS}"
            )
        return self

    def init(self, model: ConditionallyLinear, datum: Datum) -> Recalled:
        past = model.initial_past
        inner = self.base.init(model.given(past, past, datum.input), datum)
        return Recalled(inner, past, jnp.asarray(True))

    def _taken(
        self, hook: Callable[..., Step], model: ConditionallyLinear, carry: Recalled, datum: Datum
    ) -> Step:
        """A step. After a gap that was traced, and so could not be refused, all of it is NaN."""
        linear, following = _at(model, carry.past, datum)
        step = hook(linear, carry.inner, datum)

        def spoilt(a: Array) -> Array:
            return jnp.where(carry.intact, a, jnp.nan) if a.dtype.kind == "f" else a

        return Step(
            Recalled(step.carry, following, carry.intact & datum.observed.all()),
            spoilt(step.log_likelihood),
            jax.tree.map(spoilt, step.estimate),
            step.ok,
        )

    def step(self, model: ConditionallyLinear, carry: Recalled, datum: Datum) -> Step:
        return self._taken(self.base.step, model, carry, datum)

    def predict(self, model: ConditionallyLinear, carry: Recalled, datum: Datum) -> Step:
        return self._taken(self.base.predict, model, carry, datum)

    def _drawn(self, model: ConditionallyLinear, carry: Recalled, datum: Datum) -> PyTree:
        """The coefficients differ from path to path, so all of a diffuse start must be known."""
        linear = model.given(carry.past, carry.past, datum.input)
        x, diffuse = self.base._drawn(linear, carry.inner, datum), carry.inner.diffuse
        sound = carry.intact & (diffuse is None or diffuse.factor.known.all())
        return jnp.where(sound, x, jnp.nan), carry.past

    def backward_init(self, model: ConditionallyLinear, carry: Recalled, datum: Datum) -> PyTree:
        linear = model.given(carry.past, carry.past, datum.input)
        return self.base.backward_init(linear, carry.inner, datum)

    def backward_step(
        self, model: ConditionallyLinear, back: PyTree, carry: Recalled, datum: Datum
    ) -> tuple[PyTree, Fields]:
        return self.base.backward_step(_at(model, carry.past, datum)[0], back, carry.inner, datum)

    def sampler(self, model: ConditionallyLinear, num_samples: int) -> AbstractMethod:
        return Conditioned(self.base.sampler(model, num_samples))
