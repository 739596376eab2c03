"""Reading a jaxpr: its calls and loops, and the primitives that only move entries about."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import mlir

_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}


def identity_primitive(name: str) -> Primitive:
    """A primitive that returns its operand. The caller adds its derivative and batching rules."""
    primitive = Primitive(name)
    primitive.def_impl(lambda value: value)
    primitive.def_abstract_eval(lambda kind: kind)
    mlir.register_lowering(primitive, lambda _, value: [value])
    return primitive


def called(eqn: JaxprEqn) -> Any:
    """The jaxpr that an equation merely calls, or None."""
    return eqn.params[_CALLS[eqn.primitive.name]] if eqn.primitive.name in _CALLS else None


def scan_counts(eqn: Any) -> tuple[int, int]:
    """The numbers of constants and of carries in a `scan`. JAX's own parameters for them vary."""
    body = getattr(eqn.params["jaxpr"], "jaxpr", eqn.params["jaxpr"])
    # The rows and the outputs are the operands and results that have one more axis outside.
    fixed, carries = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))
        for outside, inside in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    return fixed - carries, carries


def unrolled_scan(
    eqn: JaxprEqn, body: Callable[..., list], operands: Sequence[np.ndarray], dtype: Any = None
) -> list[np.ndarray]:
    """Run a `scan` on NumPy arrays. Its outputs have their own types unless one is given."""
    first, count = scan_counts(eqn)
    carry, rows = operands[first : first + count], operands[first + count :]
    outputs = [np.empty(v.aval.shape, dtype or v.aval.dtype) for v in eqn.outvars[count:]]  # type: ignore[attr-defined]
    for i in range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]:
        results = body(*operands[:first], *carry, *(row[i, ...] for row in rows))
        carry = results[:count]
        for output, result in zip(outputs, results[count:], strict=True):
            output[i] = result
    return [*carry, *outputs]


def _broadcast(x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    sizes, result = dict(zip(broadcast_dimensions, x.shape, strict=True)), np.empty(shape, x.dtype)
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
    x: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: Any
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# Each takes a primitive's operands and parameters.
REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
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
