"""Reading and comparing jaxprs, which are the programs that JAX makes by tracing."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.extend.linear_util import WrappedFun
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from jaxtmm.runtime.keys import is_key
from jaxtmm.runtime.tracing import ARRAYS, is_readable
from jaxtmm.runtime.types import Atom

_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}


def identity_primitive(name: str) -> Primitive:
    """Make a primitive that returns its operand.

    The caller adds its derivative and batching rules.
    """
    primitive = Primitive(name)
    primitive.def_impl(lambda value: value)
    primitive.def_abstract_eval(lambda kind: kind)
    mlir.register_lowering(primitive, lambda _, value: [value])
    return primitive


# The identity on a flag, but for its rule under `vmap`, which is in `sharding.py`.
ANY_MEMBER = identity_primitive("jaxtmm_any_member")


def called_jaxpr(eqn: JaxprEqn) -> Any:
    """Return the jaxpr that an equation merely calls, or None."""
    return eqn.params[_CALLS[eqn.primitive.name]] if eqn.primitive.name in _CALLS else None


def as_call(eqn: JaxprEqn, function: Callable[..., Any]) -> JaxprEqn:
    """Make an equation that calls a function in place of this one."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def rewrite(value: Any, rule: Callable[[JaxprEqn], JaxprEqn]) -> Any:
    """Apply a rule to every equation in a jaxpr, or in any other parameter of an equation."""
    if type(value) is tuple:
        return tuple(rewrite(part, rule) for part in value)
    if not hasattr(value, "eqns"):
        return value
    if getattr(value, "jaxpr", value) is not value:
        return value.replace(jaxpr=rewrite(value.jaxpr, rule))
    inner = ({name: rewrite(p, rule) for name, p in eqn.params.items()} for eqn in value.eqns)
    eqns = (eqn.replace(params=params) for eqn, params in zip(value.eqns, inner, strict=True))
    return value.replace(eqns=list(map(rule, eqns)))


def scan_counts(eqn: Any) -> tuple[int, int]:
    """Count the constants and the carries of a `scan`.

    The parameters that hold these counts vary between versions of JAX.
    """
    body = getattr(eqn.params["jaxpr"], "jaxpr", eqn.params["jaxpr"])
    # The rows and the outputs are the operands and results that have one more axis outside.
    fixed, carries = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))
        for outside, inside in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    return fixed - carries, carries


def unrolled_scan(
    eqn: JaxprEqn,
    body: Callable[..., list],
    operands: Sequence[np.ndarray],
    empty: Callable[[Any], np.ndarray] = lambda kind: np.empty(kind.shape, kind.dtype),
) -> list[np.ndarray]:
    """Run a `scan` on NumPy arrays. `empty` makes the array for an output of some type."""
    first, count = scan_counts(eqn)
    carry, rows = operands[first : first + count], operands[first + count :]
    outputs = [empty(v.aval) for v in eqn.outvars[count:]]
    for i in range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]:
        results = body(*operands[:first], *carry, *(row[i, ...] for row in rows))
        carry = results[:count]
        for output, result in zip(outputs, results[count:], strict=True):
            output[i] = result
    return [*carry, *outputs]


def _broadcast(
    x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: object
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    result = np.empty(shape, x.dtype)
    result[...] = x.reshape([sizes.get(i, 1) for i in range(len(shape))])
    return result


def _pad(x: np.ndarray, filler: np.ndarray, *, padding_config: tuple) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        places = before + np.arange(x.shape[axis]) * (between + 1)
        size = (places[-1] + 1 if len(places) else before) + after
        inside = (places >= 0) & (places < size)
        padded = np.full((*x.shape[:axis], size, *x.shape[axis + 1 :]), filler, x.dtype)
        padded[(slice(None),) * axis + (places[inside],)] = x.compress(inside, axis)
        x = padded
    return x


def _slice(
    x: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: Sequence[int] | None
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# Each takes a primitive's operands and parameters.
REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    ANY_MEMBER.name: lambda x: x,
    "name": lambda x, name: x,
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "reshard": lambda x, **_: x,
    "rev": lambda x, dimensions: np.flip(x, tuple(dimensions)),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


# --------------------------------------------------------------------------------------------------
# A hashable key for a jaxpr. Two jaxprs have equal keys only if they compute the same thing.

_WITH_RULES = "custom_jvp_call", "custom_vjp_call"


class JaxprKey(NamedTuple):
    """A hashable value that is equal for two jaxprs only if they compute the same thing.

    Attributes:
        content: its equations and constants.
        opaque: whether it holds a Python object, such as a callback, that `content` cannot
            describe. Equal keys then prove nothing unless they come from the same function.
    """

    content: Hashable
    opaque: bool


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    """A stand-in for an array that cannot be read.

    It equals only the stand-in for the very same array.
    """

    array: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.array is self.array

    def __hash__(self) -> int:
        return id(self.array)


def array_key(value: PyTree) -> Hashable:
    """Make the key of a number or an array."""
    if not is_readable(value):
        return _Identity(value)
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()


def _bound_numbers(value: object, depth: int = 4) -> Iterator[Hashable]:
    """Return the keys of the numbers that a callback was bound to when it was made."""
    held: list = []
    if isinstance(value, (*ARRAYS, int, float, complex)):
        yield array_key(value)
    elif isinstance(value, functools.partial):
        held = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, FunctionType):
        held = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            held += [cell.cell_contents for cell in value.__closure__ or ()]
    elif dataclasses.is_dataclass(value):
        held = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    for item in held if depth else ():
        yield from _bound_numbers(item, depth - 1)


def _is_own_key(value: object) -> bool:
    """Whether a parameter will be equal in the next trace, as a function made anew is not."""
    if isinstance(value, FunctionType):
        return "<" not in value.__qualname__
    if not callable(value) or isinstance(value, type | jax.sharding.Mesh):
        return isinstance(value, Hashable)
    wraps_function = dataclasses.is_dataclass(value) or isinstance(value, WrappedFun)
    compares = type(value).__eq__ is not object.__eq__
    return compares and isinstance(value, Hashable) and not wraps_function


def _parameter_key(value: object, rules: bool) -> JaxprKey:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        content, opaque = _nested_key(getattr(value, "jaxpr", value), rules)
        return JaxprKey((content, *map(array_key, getattr(value, "consts", ()))), opaque)
    if isinstance(value, tuple | list):
        keys = [_parameter_key(item, rules) for item in value]
        return JaxprKey(tuple(key.content for key in keys), any(key.opaque for key in keys))
    if isinstance(value, ARRAYS):
        return JaxprKey(array_key(value), False)
    if _is_own_key(value):
        return JaxprKey(value, False)
    return JaxprKey((type(value), *_bound_numbers(value)), True)


def _derivative(jaxpr: Jaxpr, eqn: Any) -> Any:
    """Trace an equation's custom derivative, which JAX holds as Python code, or return None."""
    inputs = [Var(atom.aval) for atom in eqn.invars]
    fixed = eqn.params["num_consts"]
    outputs = [Var(variable.aval) for variable in eqn.outvars]
    floats = [v for v in outputs if jnp.issubdtype(v.aval.dtype, jnp.inexact)]  # type: ignore[attr-defined]
    equation = eqn.replace(invars=inputs, outvars=outputs)
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=floats, eqns=[equation])

    def pulled_back(*values: Array) -> Any:
        run = functools.partial(jax.core.eval_jaxpr, alone, [], *values[:fixed])
        results, pull_back = jax.vjp(run, *values[fixed:])
        return pull_back(results)

    # A rule may refuse to be used, which is an error only if the user takes a derivative.
    with contextlib.suppress(Exception):
        kinds = (jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in eqn.invars)
        return jax.make_jaxpr(pulled_back)(*kinds)
    return None


def jaxpr_key(jaxpr: Jaxpr, rules: bool = True) -> JaxprKey:
    """Make the key of an open jaxpr. With `rules`, it covers the custom derivatives in it too."""
    numbers = {v: i for i, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    content = list[Hashable]([tuple(v.aval for v in numbers)])
    opaque = False

    def operands(atoms: Sequence[Atom]) -> tuple:
        return tuple(
            (a.aval, array_key(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms
        )

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _WITH_RULES:
            keys = {"call": _parameter_key(eqn.params["call_jaxpr"], rules)}
            keys["rule"] = _parameter_key(_derivative(jaxpr, eqn) if rules else None, False)
        else:
            keys = {name: _parameter_key(value, rules) for name, value in eqn.params.items()}
        opaque |= any(key.opaque for key in keys.values())
        content.append((eqn.primitive, operands(eqn.invars), *keys.items()))
        numbers |= {v: (len(content), i) for i, v in enumerate(eqn.outvars)}  # type: ignore[misc]
    return JaxprKey((*content, operands(jaxpr.outvars)), opaque)


# Most nested jaxprs are those of jitted functions, which JAX traces once and keeps.
_NESTED: WeakKeyDictionary[Any, dict[bool, JaxprKey]] = WeakKeyDictionary()


def _nested_key(jaxpr: Any, rules: bool) -> JaxprKey:
    keys = _NESTED.setdefault(jaxpr, {})
    if rules not in keys:
        keys[rules] = jaxpr_key(jaxpr, rules)
    return keys[rules]
