"""Tracing the user's code at each call, so that compiled code is found by what it computes today.

A function in a model is replaced by a `TracedFunction`. The methods of a subclass cannot be
replaced, so their traces go into a `CodeKey` on the model, which is part of its tree structure. A
value that they capture is then compiled in, and a new value compiles again.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from operator import call
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxtmm.engine.series import Series, Timeline
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.particles.particle import Particle
from jaxtmm.models.base import Model, at_step
from jaxtmm.models.component import first_member, replace_unchecked
from jaxtmm.models.names import Tag
from jaxtmm.runtime.closures import KeyedFunction, Lifting, Trace, TracedFunction
from jaxtmm.runtime.keys import fixed_key
from jaxtmm.runtime.pytrees import Skeleton, method_of, split_arrays, zeros_of
from jaxtmm.runtime.tracing import cached, floats_as_arrays, namespace
from jaxtmm.verbs.angles import unlisted_angles

Keyed = TypeVar("Keyed")
Found = TypeVar("Found")
# Each series of a `PerSeries` model gets its own copy of a captured array, within this total size.
_MOST_REPEATED = 2**22


@jax.tree_util.register_pytree_node_class
class CodeKey(Tag):
    """The traces of code that cannot be replaced by them, as part of a model's tree structure.

    It takes the place of the labels, which the engine never reads.
    """

    def __init__(self, traces: tuple[Trace | None, ...]) -> None:
        super().__init__()
        self.traces = traces

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CodeKey) and self.traces == other.traces

    def __hash__(self) -> int:
        return hash(self.traces)

    @classmethod
    def tree_unflatten(cls, tag: Tag, _: tuple) -> Tag:
        return tag


def with_code_key(model: Keyed, code_key: Tag | None) -> Keyed:
    """Put a code key on a model, unless it is None."""
    return model if code_key is None else replace_unchecked(model, _tag=code_key)


def require_same_code(before: Tag | None, now: Callable[[], Tag | None], what: str) -> None:
    """Raise if code with a key, which cannot be run as it once was, reads other values `now`."""
    if isinstance(before, CodeKey) and before != now():
        raise ValueError(
            f"{what}: a value that your code reads, such as a global variable, has changed since "
            "this result was made. Ask before you change it, or make it a field of the model."
        )


def _call(name: str, owner: object, *arguments: PyTree) -> Any:
    return getattr(owner, name)(*arguments)


def _first_step(model: Model, series: Series) -> tuple:
    time = Timeline(model, series)
    return time.at(0, time.first_row())


def _one_step(name: str, method: AbstractMethod, model: Model, series: Series) -> Any:
    model, datum = _first_step(model, series)
    carry = method.init(model, datum)
    back = [method.backward_init(model, carry, datum)] if name == "backward_step" else []
    return carry, getattr(method, name)(model, *back, carry, datum)


@cached(64)
def _particle_types(skeleton: Skeleton, types: tuple, _x64: bool) -> Any:
    def parts(*arrays: Array) -> Any:
        return Particle(1).example(*_first_step(*skeleton.filled(arrays)))

    return jax.eval_shape(parts, *(jax.ShapeDtypeStruct(*kind) for kind in types))


def as_given(method: AbstractMethod) -> AbstractMethod:
    """Undo the tracing of a request's method, which gives the one that the user passed."""
    keyed = isinstance(method, Particle) and isinstance(method.expectation, KeyedFunction)
    return replace_unchecked(method, expectation=method.expectation.function) if keyed else method  # type: ignore[attr-defined]


def _has_user_code(method: AbstractMethod, model: Model) -> bool:
    """Whether there may be anything to trace."""
    if isinstance(method, Particle) and (method.proposal, method.expectation) != (None, None):
        return True
    return model._runs_user_code or _is_users(method)


def _is_users(method: AbstractMethod) -> bool:
    return not type(method).__module__.startswith("jaxtmm.")


@dataclasses.dataclass(frozen=True)
class Tracing:
    """The sizes at which the code of one call is traced.

    Attributes:
        dtype: the float type of the call.
        channels: dy.
        width: du, or None without inputs.
        memo: the traces made so far for this very model, if they are to be reused.
    """

    dtype: np.dtype
    channels: int
    width: int | None
    memo: dict | None = dataclasses.field(default=None, compare=False)

    @classmethod
    def of(cls, series: Series, memo: dict | None = None) -> "Tracing":
        y, u = series.y, series.inputs
        return cls(y.dtype, y.shape[-1], None if u is None else u.shape[-1], memo)

    @property
    def replays(self) -> bool:
        """Whether a trace can stand for its function. Under a mesh, types hold the mesh's axes."""
        return jax.sharding.get_abstract_mesh().empty

    def _zeros(self, shape: tuple[int, ...] | None) -> Any:
        return None if shape is None else np.zeros(shape, self.dtype)

    @property
    def _input(self) -> tuple[int] | None:
        return None if self.width is None else (self.width,)

    def _once(self, function: Callable[..., Found], *arguments: PyTree) -> Found:
        """Call a function that reads only the shapes of its arrays, unless the memo has it."""
        if self.memo is None:
            return function(*arguments)
        arrays, skeleton = split_arrays(arguments)
        key = function, skeleton, tuple((a.shape, a.dtype) for a in arrays)
        if key not in self.memo:
            self.memo[key] = function(*arguments)
        return self.memo[key]

    def trace(self, function: Callable[..., Any], *arguments: PyTree) -> Trace | None:
        """Trace a call with all that it captured, or return None if the call fails.

        The call may be one that the verb never makes. If the verb does, the error is raised there.
        """
        for given in (floats_as_arrays(arguments, (), self.dtype), arguments):
            with contextlib.suppress(Exception):
                return TracedFunction.of(Partial(function), given).trace
        return None

    def with_functions_traced(self, model: Model, size: int | None = None) -> Model:
        """Replace each function of a model by a `TracedFunction`.

        `size` is that of a batch of models.
        """
        lead = () if size is None else (size,)
        lifting = Lifting(self.dtype, largest=np.inf if size is None else _MOST_REPEATED // size)

        def change(function: Callable[..., Any], *shapes: tuple[int, ...] | None) -> TracedFunction:
            one = first_member(function) if lead else function
            found = self._once(TracedFunction.of, one, tuple(map(self._zeros, shapes)), lifting)
            captured = [namespace(a).broadcast_to(a, lead + a.shape) for a in found.captured]
            return TracedFunction(split_arrays(function)[0], captured, found.trace)

        traced = method_of(model, "_with_functions")(change, self._input, len(lead))
        angles = unlisted_angles(traced)
        return traced._with_angles(angles) if angles else traced

    def with_angles(self, model: Model, size: int | None = None) -> Model:
        """List the angles that `with_functions_traced` would, but keep the functions themselves."""
        one = model if size is None else first_member(model)
        if model._angles or not one._sensors():
            return model
        # Without `jit`, a function may do what cannot be traced.
        with contextlib.suppress(jax.errors.JAXTypeError), jax.disable_jit(False):
            return model._with_angles(self.with_functions_traced(one)._angles)
        return model

    def _series(self) -> Series:
        rows = {"y": self._zeros((1, self.channels))}
        inputs = {} if self.width is None else {"input": self._zeros((1, self.width))}
        return Series(rows | inputs, key=fixed_key())

    def _particle(self, one: Model) -> tuple[Any, Any]:
        """Make zeros for the hidden state of a particle, and for what `expectation` is given."""
        arrays, skeleton = split_arrays((one, self._series()))
        types = tuple((a.shape, a.dtype) for a in arrays)
        return zeros_of(_particle_types(skeleton, types, jax.config.jax_enable_x64))  # type: ignore[attr-defined]

    def _of_model(self, one: Model, with_functions: bool) -> tuple[Trace | None, ...]:
        """Trace the methods of a user's subclass, and if asked the model's functions too."""
        found = []

        def note(function: Callable[..., Any], *shapes: tuple[int, ...] | None) -> Any:
            found.append(self.trace(call, function, *map(self._zeros, shapes)))
            return function

        if with_functions:
            method_of(one, "_with_functions")(note, self._input, 0)
        y, u = self._zeros((self.channels,)), self._zeros(self._input)
        owner, calls = method_of(one, "_user_methods")(y, u)
        return (*found, *(self.trace(_call, name, owner, *given) for name, given in calls.items()))

    def _keyed(self, expectation: Callable[[Any], Any], one: Model) -> Callable[[Any], Any]:
        trace = self.trace(call, expectation, self._particle(one)[1])
        return expectation if trace is None else KeyedFunction(expectation, trace)

    def _of_method(self, method: AbstractMethod, one: Model) -> list[Trace | None]:
        """Trace a user's method or proposal, given a model whose own code has been traced."""
        found = []
        for name in ("step", "predict", "backward_step") if _is_users(method) else ():
            if getattr(type(method), name) is not getattr(AbstractMethod, name):
                found.append(self.trace(_one_step, name, method, one, self._series()))
        if isinstance(method, Particle) and (proposal := method.proposal) is not None:
            hidden = self._particle(one)[0]
            y = self._zeros((self.channels,))
            given = at_step(one, 0), hidden, y, y, self._zeros(self._input)
            found.append(self.trace(_call, "sample", proposal, fixed_key(), *given))
            found.append(self.trace(_call, "log_prob", proposal, hidden, *given))
        return found

    def applied(
        self, method: AbstractMethod, model: Model, size: Any = None, replay: bool = True
    ) -> tuple[AbstractMethod, Model]:
        """Trace the code of a method and a model for the engine.

        `size` is that of a batch of models.
        """
        if not _has_user_code(method := as_given(method), model):
            return method, model
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return method, self.with_angles(model, size)
        if replay := replay and self.replays and not jax.export.is_symbolic_dim(size):
            model = self.with_functions_traced(model, size)
        else:
            model = self.with_angles(model, size)
        one = model if size is None else first_member(model)
        own = self._once(Tracing._of_model, self, one, not replay)
        one = with_code_key(one, CodeKey(own) if own else None)
        if isinstance(method, Particle) and method.expectation is not None:
            method = replace_unchecked(
                method, expectation=self._once(Tracing._keyed, self, method.expectation, one)
            )
        traces = *own, *self._once(Tracing._of_method, self, method, one)
        return method, with_code_key(model, CodeKey(traces) if traces else None)

    def has_subclass(self, method: AbstractMethod, model: Model) -> bool:
        """Whether one series' model, or the method, has code that needs a `CodeKey`."""
        y, u = self._zeros((self.channels,)), self._zeros(self._input)
        proposes = isinstance(method, Particle) and method.proposal is not None
        return proposes or _is_users(method) or bool(method_of(model, "_user_methods")(y, u)[1])

    def code_key(
        self, method: AbstractMethod, model: Model, size: int | None = None
    ) -> CodeKey | None:
        """Make the key of all the code as it is now, without replacing any function."""
        tag = self.applied(method, model, size, replay=False)[1]._tag
        return tag if isinstance(tag, CodeKey) else None
