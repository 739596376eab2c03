"""Closure conversion: a user's function as its trace, with whatever it captured as arrays.

Every cache of compiled code is looked up by tree structure. A Python function is a poor part of
such a key: the same function may read new values, and a new function may have the same code. A
`TracedFunction` has the trace in its structure and the captured values among its leaves, so it is
right on both counts.
"""

import dataclasses
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var
from jaxtyping import PyTree

from jaxtmm.runtime.jaxprs import array_key, jaxpr_key
from jaxtmm.runtime.keys import is_key
from jaxtmm.runtime.numpy_eval import trace_arrays
from jaxtmm.runtime.precision import DefaultWidthOnly, is_widened
from jaxtmm.runtime.pytrees import Skeleton, record, split_arrays, static
from jaxtmm.runtime.tracing import copy_numpy_arrays, is_readable, mode_context
from jaxtmm.runtime.types import AnyArray

# An array with a longer axis than this is data, and not a matrix whose zeros are worth knowing.
_LONGEST_STRUCTURE = 64


class Lifting(NamedTuple):
    """The rule for which captured values become operands.

    The others are compiled in, and so are part of the trace's key.

    Attributes:
        dtype: the model's float type. A wider array would lose digits as one of its leaves.
        steps: the length of the series, if that is known. An array of that length is data.
        largest: the most entries that an operand may have.
    """

    dtype: np.dtype
    steps: int | None = None
    largest: float = np.inf

    def fixed_entries(self, value: AnyArray, kind: jax.core.ShapedArray) -> np.ndarray:
        """Mark the entries that are compiled in: a matrix's zeros and ones, and small indices."""
        real = not is_key(value) and jnp.issubdtype(kind.dtype, jnp.floating)
        wide = real and kind.dtype.itemsize > self.dtype.itemsize and not kind.weak_type
        if not is_readable(value) or is_key(value):
            return np.array(False)
        if wide or kind.size > self.largest:
            return np.array(True)
        if any(n > _LONGEST_STRUCTURE or n == self.steps != 1 for n in kind.shape):
            return np.array(False)
        return np.isin(np.abs(np.asarray(value)), (0, 1, np.inf)) if real else np.array(True)


class _Constant(NamedTuple):
    """A value that a trace reads.

    `fixed` marks the entries that are compiled in, and `entries` holds them, with zeros elsewhere.
    """

    fixed: np.ndarray
    entries: Any

    @property
    def key(self) -> Hashable:
        return self.fixed.tobytes(), None if self.entries is None else array_key(self.entries)


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """What a function computes, given what it captured. It is compared by its `key` alone.

    Attributes:
        key: equal for functions that compute the same.
        jaxpr: takes the constants, the function's own arrays, and the arrays of its arguments.
        constants: what is fixed of each constant.
        result: the skeleton of what it returns.
        function: the skeleton of the function that was traced.
    """

    key: Hashable
    jaxpr: Any
    constants: list[_Constant]
    result: Skeleton
    function: Skeleton

    def __post_init__(self) -> None:
        vars(self)["_hash"] = hash(self.key)

    def __eq__(self, other: object) -> bool:
        return self is other or isinstance(other, Trace) and self.key == other.key

    def __hash__(self) -> int:
        return vars(self)["_hash"]

    def __repr__(self) -> str:
        return f"Trace({len(self.jaxpr.eqns)} equations)"


def _lift_constants(
    closed: ClosedJaxpr, lifting: Lifting | None
) -> tuple[Any, list[_Constant], list]:
    """Turn the constants of a jaxpr into its first arguments.

    It returns the new jaxpr, what is fixed of each constant, and the values that become operands.
    """
    jaxpr = closed.jaxpr
    unmet = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    variables, constants, captured = [], [], []

    def operand(atom: Any) -> Any:
        literal = isinstance(atom, Literal)
        if not literal and atom not in unmet:
            return atom
        value = atom.val if literal else unmet.pop(atom)
        if not isinstance(value, jax.Array):
            value = np.array(value, atom.aval.dtype)
        fixed = np.array(True) if lifting is None else lifting.fixed_entries(value, atom.aval)
        if not fixed.all():
            real = lifting and not is_key(value) and jnp.issubdtype(value.dtype, jnp.floating)
            same = not real or value.dtype == lifting.dtype  # type: ignore[union-attr]
            captured.append(value if same else value.astype(lifting.dtype))  # type: ignore[union-attr]
            value = np.where(fixed, np.asarray(value), 0) if fixed.any() else None
        elif literal and not atom.aval.shape:
            return atom
        constants.append(_Constant(fixed, value))
        variables.append(Var(atom.aval) if literal else atom)
        return variables[-1]

    eqns = [eqn.replace(invars=list(map(operand, eqn.invars))) for eqn in jaxpr.eqns]
    outvars = list(map(operand, jaxpr.outvars))
    invars = [*variables, *jaxpr.invars]
    return (
        jaxpr.replace(constvars=[], invars=invars, outvars=outvars, eqns=eqns),
        constants,
        captured,
    )


def _result(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """Call a function.

    A Python float that it returns is made an array, so that it can be lifted.
    """
    result = function(*arguments)
    return jnp.asarray(result) if isinstance(result, float) else result


def _itself(function: Callable[..., Any]) -> Any:
    return function


@record
class TracedFunction:
    """A function that is replaced by its trace.

    It takes arguments of the shapes that it was traced with, and pickles as the original.

    Attributes:
        arrays: those of the function as a pytree, such as the weights of a module.
        captured: the values that it read from elsewhere, such as a global or an enclosing scope.
        trace: what it computes from them.
    """

    arrays: list
    captured: list
    trace: Trace = static()

    @classmethod
    def of(
        cls, function: Callable[..., Any], arguments: tuple, lifting: Lifting | None = None
    ) -> "TracedFunction":
        """Trace a function now. Only the shapes and types of the arrays in `arguments` matter."""
        own, outline = split_arrays(function)
        arrays, skeleton = split_arrays((function, *arguments))
        with mode_context():
            closed, result = trace_arrays(_result, skeleton, [(a.shape, a.dtype) for a in arrays])
        jaxpr, constants, captured = _lift_constants(closed, lifting)
        content, opaque = jaxpr_key(jaxpr)
        if opaque and is_widened() and re.search("(pure|io)_callback", str(jaxpr)):
            raise DefaultWidthOnly
        key = content, tuple(c.key for c in constants), result, outline if opaque else None
        return cls(own, copy_numpy_arrays(captured), Trace(key, jaxpr, constants, result, outline))

    def __call__(self, *arguments: PyTree) -> Any:
        jaxpr = self.trace.jaxpr
        captured = iter(self.captured)
        values = [
            entries if fixed.all() else next(captured) for fixed, entries in self.trace.constants
        ]
        values += [*self.arrays, *split_arrays(arguments)[0]]
        values = [
            value if value.dtype == variable.aval.dtype else value.astype(variable.aval.dtype)
            for value, variable in zip(values, jaxpr.invars, strict=True)
        ]
        for i, (fixed, entries) in enumerate(self.trace.constants):
            if fixed.any() and not fixed.all():
                values[i] = jnp.where(fixed, entries, values[i])
        return self.trace.result.filled(jax.core.eval_jaxpr(jaxpr, [], *values))

    def __reduce__(self) -> tuple:
        return _itself, (self.trace.function.filled(self.arrays),)


@dataclasses.dataclass(frozen=True)
class KeyedFunction:
    """A function for a static field, which is compared by its trace. It pickles as the original."""

    function: Callable[..., Any] = dataclasses.field(compare=False)
    trace: Trace

    def __call__(self, *arguments: PyTree) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple:
        return _itself, (self.function,)
