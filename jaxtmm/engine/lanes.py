"""Vectorising a loop body over series, with the series axis last.

`jax.vmap` puts the batch axis first, which leaves a CPU's vector units working along axes of
length 2 or 4. Here each series takes one SIMD lane, and what the batch shares stays unbatched.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxtmm.engine.program import apply

ELEMENTWISE = frozenset(
    """abs add add_any and atan2 ceil clamp convert_element_type copy cos div eq erf erf_inv exp
    exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    not or pow rem rsqrt select_n shift_left shift_right_logical sign sin sqrt square stop_gradient
    sub tan tanh xor""".split()
)
REDUCTIONS = frozenset(
    "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_sum".split()
)
PLAIN = (
    ELEMENTWISE
    | REDUCTIONS
    | frozenset(
        """bitcast_convert_type broadcast_in_dim concatenate cond custom_jvp_call dynamic_slice
        dynamic_update_slice iota jit pad reshape rev scan slice split squeeze stack transpose
        unstack while""".split()
    )
)
# Their axis parameters count from the front, so a trailing axis changes nothing.
_FROM_FRONT = ELEMENTWISE | REDUCTIONS | {"concatenate", "rev", "split", "squeeze", "stack"}
# A short sum into a vector is faster written out. One into a matrix is not.
_LONGEST_WRITTEN_SUM = 8


def _called(eqn: JaxprEqn) -> Any:
    """The program behind a plain call. Derivative rules no longer matter at this stage."""
    name = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(eqn.primitive.name)
    inner = eqn.params.get(name) if name else None
    return None if inner is None or inner.consts else inner.jaxpr


def _walk(jaxpr: Any, inputs: Sequence[Any], literal: Callable, rule: Callable) -> list[Any]:
    values = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(v: Any) -> Any:
        return literal(v.val) if isinstance(v, Literal) else values[v]

    for eqn in jaxpr.eqns:
        operands, inner = [read(v) for v in eqn.invars], _called(eqn)
        results = rule(eqn, operands) if inner is None else _walk(inner, operands, literal, rule)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(v) for v in jaxpr.outvars]


def dependence(jaxpr: Any, batched: Sequence[bool]) -> tuple[list[bool], list[JaxprEqn]]:
    """Which outputs vary across series, and the equations that do."""
    varying = []

    def rule(eqn: JaxprEqn, operands: list[bool]) -> list[bool]:
        if any(operands):
            varying.append(eqn)
        return [any(operands)] * len(eqn.outvars)

    return _walk(jaxpr, batched, lambda _: False, rule), varying


def equations(eqns: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """The equations, with those nested in calls, branches and loops."""
    for eqn in eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner.eqns)


def suited(eqns: Sequence[JaxprEqn]) -> bool:
    """Whether every operation gains from lanes."""
    return all(eqn.primitive.name in PLAIN for eqn in equations(eqns))


def widen(value: Any, width: int) -> Any:
    """Copy a shared value into every lane."""
    value = jnp.asarray(value)
    return lax.broadcast_in_dim(value, (*value.shape, width), tuple(range(value.ndim)))


def _in_lanes(eqn: JaxprEqn, values: list[Any], batched: list[bool], width: int) -> list[Any]:
    name, params, first = eqn.primitive.name, eqn.params, values[0]
    shape = (*eqn.outvars[0].aval.shape, width)  # type: ignore[attr-defined]
    if name == "reduce_sum" and len(shape) <= 2 and len(params["axes"]) == 1:
        (axis,) = params["axes"]
        if 1 < (terms := first.shape[axis]) <= _LONGEST_WRITTEN_SUM:
            return [
                reduce(lax.add, (lax.index_in_dim(first, i, axis, False) for i in range(terms)))
            ]
    if name in _FROM_FRONT:
        values = [v if b else widen(v, width) for v, b in zip(values, batched, strict=True)]
        if name in ELEMENTWISE:
            values = [v if v.shape == shape else _stretch(v, shape) for v in values]
        return apply(eqn, *values)
    if name == "broadcast_in_dim":
        return [
            lax.broadcast_in_dim(first, shape, (*params["broadcast_dimensions"], len(shape) - 1))
        ]
    if name == "reshape" and params["dimensions"] is None:
        return [lax.reshape(first, shape)]
    if name == "transpose":
        return [lax.transpose(first, (*params["permutation"], len(shape) - 1))]
    if name == "slice":
        strides = None if params["strides"] is None else (*params["strides"], 1)
        limits = (*params["limit_indices"], width)
        return [lax.slice(first, (*params["start_indices"], 0), limits, strides)]
    if name == "cond" and len(params["branches"]) == 2 and not params.get("branches_platforms"):
        return _branches_in_lanes(params["branches"], values, batched, width)
    axes = [-1 if b else None for b in batched]
    return jax.vmap(partial(apply, eqn), in_axes=axes, out_axes=-1)(*values)


def _branches_in_lanes(branches: Any, values: list[Any], batched: list[bool], width: int) -> Any:
    """A two-way branch. The first, which is the rare one, is skipped if no lane takes it."""
    wanted = [True] * len(branches[0].jaxpr.outvars)
    rare, common = (
        partial(evaluate, branch.jaxpr, values[1:], batched[1:], wanted, width)
        for branch in branches
    )
    if not batched[0]:
        return lax.switch(values[0], [rare, common])
    taken, results = values[0] > 0, common()

    def mixed() -> list[Any]:
        pairs = zip(results, rare(), strict=True)
        return [lax.select(_stretch(taken, a.shape), a, b) for a, b in pairs]

    return lax.cond(taken.all(), lambda: results, mixed)


def _stretch(value: Any, shape: tuple[int, ...]) -> Any:
    kept = (len(shape) - 1,) if value.ndim == 1 else tuple(range(len(shape)))
    return lax.broadcast_in_dim(value, shape, kept)


def evaluate(
    jaxpr: Any, values: Sequence[Any], batched: Sequence[bool], wanted: Sequence[bool], width: int
) -> list[Any]:
    """Run a program whose `batched` inputs and `wanted` outputs have a trailing series axis."""

    def rule(eqn: JaxprEqn, operands: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        arrays, flags = [a for a, _ in operands], [b for _, b in operands]
        results = _in_lanes(eqn, arrays, flags, width) if any(flags) else apply(eqn, *arrays)
        return [(result, any(flags)) for result in results]

    results = _walk(jaxpr, list(zip(values, batched, strict=True)), lambda v: (v, False), rule)
    return [
        widen(value, width) if want and not has else value
        for (value, has), want in zip(results, wanted, strict=True)
    ]
