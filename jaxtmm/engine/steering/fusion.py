"""Keeping XLA from repeating work inside a step.

XLA copies a cheap operation into each of its users, and evaluates it again for every element that
a broadcast makes of it. In a filter step that multiplies the work several times over. It does not
do so with a reduction, so a value that is worth keeping is passed through a trivial one.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxtmm.compiler.loop import apply
from jaxtmm.engine.staging import trace
from jaxtmm.engine.steering.inline import LIBRARY_SIZE, RULES
from jaxtmm.numerics.elementary import vector_log
from jaxtmm.numerics.jaxprs import called

VIEWS = frozenset("broadcast_in_dim reshape slice squeeze transpose".split())
REDUCTIONS = frozenset(
    "argmax argmin reduce reduce_and reduce_max reduce_min reduce_or reduce_sum".split()
)
FUSED = frozenset(
    """abs add add_any and atan2 ceil clamp concatenate convert_element_type copy cos div eq erf
    erf_inv exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min
    mul ne neg not or pad pow rem rsqrt select_n shift_left shift_right_logical sign sin sqrt square
    stack stop_gradient sub tan tanh xor""".split()
)
# The number of operations from which an expression is stored, not repeated.
_WORTH_KEEPING = 6


def _added(a: Any, b: Any) -> Any:
    """A sum that JAX does not know for one, and so does not start from +0."""
    return lax.add(a, b)


def _kept(value: Any) -> Any:
    """The value, as a reduction that LLVM folds away."""
    value = jnp.asarray(value)
    if value.dtype == bool:  # packing a vector of comparisons into bytes costs more than they do
        return _kept(jnp.where(value, 1.0, 0.0)) != 0
    first = lax.broadcasted_iota(jnp.int32, (2, *value.shape), 0) == 0
    # Adding -0 changes nothing, whereas adding +0 would turn a -0 into +0.
    nothing = np.asarray(-0.0).astype(value.dtype)
    pair = lax.select(first, lax.broadcast(value, (2,)), jnp.full((2, *value.shape), nothing))
    return lax.reduce(pair, nothing, _added, (0,))


def _size(variable: Any) -> int:
    return math.prod(variable.aval.shape)


def _is_view(eqn: Any) -> bool:
    """Whether an operation only rearranges its operand, as does a sum of one term."""
    name = eqn.primitive.name
    return name in VIEWS or name in REDUCTIONS and _size(eqn.invars[0]) == _size(eqn.outvars[0])


def _inlined(jaxpr: Any, *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr, looking through its calls. Derivative rules no longer matter by now."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    for eqn in jaxpr.eqns:
        operands, inner = _read(values, eqn.invars), called(eqn)
        results = apply(eqn, *operands) if inner is None else _inlined(inner, *operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return _read(values, jaxpr.outvars)


def _read(values: dict, atoms: Sequence[Any]) -> list[Any]:
    return [v.val if isinstance(v, Literal) else values[v] for v in atoms]


def without_repeats(whole: Any, loops: bool = False) -> Callable[..., Sequence[Any]]:
    """The function that a jaxpr computes, with its shared values marked for keeping.

    With `loops`, library operations are written out too, which pays only inside one function.
    """
    shapes = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype)
        for v in getattr(whole, "jaxpr", whole).invars
    ]
    body, constants, _ = trace(partial(_inlined, whole), *shapes)
    jaxpr = body.jaxpr
    reads: Counter = Counter(v for v in jaxpr.outvars if not isinstance(v, Literal))
    for eqn in reversed(jaxpr.eqns):
        for v in {v for v in eqn.invars if not isinstance(v, Literal)}:
            view, result = _is_view(eqn), eqn.outvars[0]
            spread = max(1, -(-_size(result) // max(1, _size(v))))
            reads[v] += spread * (reads[result] if view else 1)

    def function(*arguments: Any) -> list[Any]:
        values, costs = (
            dict(zip(jaxpr.invars, [*constants, *arguments], strict=True)),
            Counter[Any](),
        )
        for eqn in jaxpr.eqns:
            operands = _read(values, eqn.invars)
            name, result = eqn.primitive.name, eqn.outvars[0]
            wide_log = name == "log" and _size(result) >= 4
            if name == "cond" and not eqn.params.get("branches_platforms"):
                branches = [without_repeats(closed, loops) for closed in eqn.params["branches"]]
                results = lax.switch(operands[0], branches, *operands[1:])
            elif loops and name in RULES and (found := RULES[name](eqn, *operands)) is not None:
                results = [found]
            else:
                results = [vector_log(*operands)] if wide_log else apply(eqn, *operands)
            if _is_view(eqn) or name in FUSED:
                sources = [costs[v] for v in eqn.invars if not isinstance(v, Literal)]
                costs[result] = sum(sources) + (name in FUSED) + 20 * wide_log
                small = 0 < 2 * _size(result) < LIBRARY_SIZE
                numeric = not jnp.issubdtype(result.aval.dtype, jax.dtypes.extended)
                if small and numeric and reads[result] > 1 and costs[result] >= _WORTH_KEEPING:
                    results, costs[result] = [_kept(results[0])], 0
            values.update(zip(eqn.outvars, results, strict=True))
        return _read(values, jaxpr.outvars)

    return function
