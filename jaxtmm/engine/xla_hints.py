"""Hints that make XLA compile a plain scan as one function, on a CPU.

They serve the loops of one series that draw random numbers, such as a particle filter's, and those
whose step is too large for a kernel. Without them XLA dispatches every operation of every step.
"""

import math
from collections import Counter
from collections.abc import Callable, Container, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxtmm.compiler.loop import Loop, apply, equations, trace
from jaxtmm.engine.scan import row_shapes
from jaxtmm.numerics.special import add_compensated, vector_log
from jaxtmm.runtime.jaxprs import called_jaxpr, scan_counts
from jaxtmm.runtime.types import AnyJaxpr, Atom

# --------------------------------------------------------------------------------------------------
# Plain loops for the operations on a particle population that XLA would hand to a library.
#
# With them a particle filter compiles as one function. A rule that does not apply returns None.

# From this many elements XLA hands a reduction to a library, which one function cannot call.
LIBRARY_SIZE = 4096
_COMBINE: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_SHORT_AXIS = 16
_CHUNK_SIZE = 512


def _reduction(eqn: JaxprEqn, values: Array) -> Any:
    if values.size < LIBRARY_SIZE:
        return None
    combine = _COMBINE[eqn.primitive.name]
    for axis in sorted(eqn.params["axes"], key=lambda a: values.shape[a]):
        size = values.shape[axis]
        width = 1 if size <= _SHORT_AXIS else min(size, max(1, _CHUNK_SIZE * size // values.size))
        values = _fold_chunks(combine, values, axis, width, unroll=size <= _SHORT_AXIS)
    if all(values.shape[a] == 1 for a in eqn.params["axes"]):
        return lax.squeeze(values, eqn.params["axes"])
    return eqn.primitive.bind(values, **eqn.params)


def _fold_chunks(combine: Callable, values: Array, axis: int, width: int, unroll: bool) -> Any:
    """Combine the chunks of one axis elementwise, and append the entries that are left over."""
    count = values.shape[axis] // width
    if unroll:
        return reduce(combine, [lax.index_in_dim(values, i, axis) for i in range(count)])

    def absorb(i: Array, total: Array) -> Any:
        chunk = lax.dynamic_slice_in_dim(values, i * width, width, axis)
        return combine(total, chunk)

    total = lax.fori_loop(1, count, absorb, lax.slice_in_dim(values, 0, width, axis=axis))
    return lax.concatenate([total, lax.slice_in_dim(values, count * width, None, axis=axis)], axis)


def _running(eqn: JaxprEqn, values: Array) -> Any:
    if values.ndim != 1:
        return None
    floating = jnp.issubdtype(values.dtype, jnp.floating)
    if eqn.primitive.name == "cummax":
        start: Any = np.asarray(-np.inf if floating else np.iinfo(values.dtype).min, values.dtype)
        return lax.scan(
            lambda a, b: (lax.max(a, b),) * 2, start, values, reverse=eqn.params["reverse"]
        )[1]

    def add(total: tuple, term: Array) -> tuple:
        total = add_compensated(total, term) if floating else (total[0] + term, total[1])
        return total, total[0]

    zero = np.zeros((), values.dtype)
    return lax.scan(add, (zero, zero), values, reverse=eqn.params["reverse"])[1]


def _scatter_add(eqn: JaxprEqn, table: Array, indices: Array, updates: Array) -> Any:
    """Compute `table.at[indices].add(updates)` for vectors, dropping what is out of range."""
    if table.ndim != 1 or updates.ndim != 1 or indices.shape != (len(updates), 1):
        return None
    if eqn.params["mode"] == lax.GatherScatterMode.CLIP:
        return None

    def add(table: Array, entry: tuple) -> tuple:
        index, update = entry
        index = jnp.where((index < 0) | (index >= len(table)), len(table) - 1, index)
        old = lax.dynamic_slice(table, (index,), (1,), allow_negative_indices=False)
        return lax.dynamic_update_slice(
            table, old + update, (index,), allow_negative_indices=False
        ), None

    return lax.scan(add, jnp.pad(table, (0, 1)), (indices[:, 0], updates))[0][:-1]


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_COMBINE, _reduction),
    "cumsum": _running,
    "cummax": _running,
    "scatter-add": _scatter_add,
}


# --------------------------------------------------------------------------------------------------
# Keeping XLA from repeating work inside a step.
#
# XLA copies a cheap operation into each of its users, and evaluates it again for every element that
# a broadcast makes of it. In a filter step that multiplies the work several times over. It does not
# do so with a reduction, so a value that is worth keeping is passed through a trivial one.

VIEWS = frozenset("broadcast_in_dim reshape slice squeeze transpose".split())
REDUCTIONS = frozenset(
    "argmax argmin reduce reduce_and reduce_max reduce_min reduce_or reduce_sum".split()
)
FUSED = frozenset(
    """abs add add_any and atan2 ceil clamp concatenate convert_element_type copy cos div eq erf
    erf_inv exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min
    mul ne neg not one_minus_square or pad pow rem rsqrt select_n shift_left shift_right_logical
    sign sin sqrt square stack stop_gradient sub tan tanh xor""".split()
)
# The number of operations from which an expression is stored, not repeated.
_WORTH_KEEPING = 6


def _add(a: Array, b: Array) -> Any:
    """Add in a way that JAX does not recognise as a sum, and so does not start from +0."""
    return lax.add(a, b)


def _materialise(value: Array) -> Any:
    """Pass a value through a reduction that LLVM folds away, so that XLA computes it only once."""
    value = jnp.asarray(value)
    if value.dtype == bool:  # packing a vector of comparisons into bytes costs more than they do
        return _materialise(jnp.where(value, 1.0, 0.0)) != 0
    first = lax.broadcasted_iota(jnp.int32, (2, *value.shape), 0) == 0
    # Adding -0 changes nothing, whereas adding +0 would turn a -0 into +0.
    nothing = np.asarray(-0.0).astype(value.dtype)
    pair = lax.select(first, lax.broadcast(value, (2,)), jnp.full((2, *value.shape), nothing))
    return lax.reduce(pair, nothing, _add, (0,))


def _size(variable: Any) -> int:
    return math.prod(variable.aval.shape)


def _is_view(eqn: JaxprEqn) -> bool:
    """Whether an operation only rearranges its operand, as does a sum of one term."""
    name = eqn.primitive.name
    return name in VIEWS or name in REDUCTIONS and _size(eqn.invars[0]) == _size(eqn.outvars[0])


def _inlined(jaxpr: AnyJaxpr, *arguments: Array, apply: Callable[..., list] = apply) -> list[Any]:
    """Evaluate a jaxpr, looking through its calls. Derivative rules no longer matter by now."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    for eqn in jaxpr.eqns:
        operands = _read(values, eqn.invars)
        inner = called_jaxpr(eqn)
        results = (
            apply(eqn, *operands) if inner is None else _inlined(inner, *operands, apply=apply)
        )
        values.update(zip(eqn.outvars, results, strict=True))
    return _read(values, jaxpr.outvars)


def _read(values: dict, atoms: Sequence[Any]) -> list[Any]:
    return [v.val if isinstance(v, Literal) else values[v] for v in atoms]


def without_repeats(whole: ClosedJaxpr, loops: bool = False) -> Callable[..., Sequence[Any]]:
    """Turn a jaxpr into a function in which each value that has several users is computed once.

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
        for v in {v for v in eqn.invars if eqn.outvars and not isinstance(v, Literal)}:
            view = _is_view(eqn)
            result = eqn.outvars[0]
            spread = max(1, -(-_size(result) // max(1, _size(v))))
            reads[v] += spread * (reads[result] if view else 1)

    def function(*arguments: PyTree) -> list[Any]:
        values = dict(zip(jaxpr.invars, [*constants, *arguments], strict=True))
        costs = Counter[Any]()
        for eqn in jaxpr.eqns:
            operands = _read(values, eqn.invars)
            if not eqn.outvars:  # it has only a side effect
                apply(eqn, *operands)
                continue
            name = eqn.primitive.name
            result = eqn.outvars[0]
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
                    results = [_materialise(results[0])]
                    costs[result] = 0
            values.update(zip(eqn.outvars, results, strict=True))
        return _read(values, jaxpr.outvars)

    return function


# --------------------------------------------------------------------------------------------------
# A scan that XLA compiles as one function, where that is safe.

_NEWEST_CHECKED_JAX = (0, 12)
# Beyond this, sharing each operation among the cores gains more than one function does.
_LARGEST_ARRAY = 2**18
# The operations that XLA writes out itself.
_INLINE = (FUSED | REDUCTIONS | VIEWS).union(
    """bitcast_convert_type cond custom_jvp_call custom_vmap_call dynamic_slice dynamic_update_slice
    gather iota jaxtmm_any_member jaxtmm_stop_gradient jit random_bits random_fold_in random_split
    random_unwrap random_wrap remat2 rev scan split threefry2x32 unstack while""".split()
)


def _names(eqns: Sequence[JaxprEqn]) -> set[str]:
    return {eqn.primitive.name for eqn, _ in equations(eqns)}


def draws(loop: Loop) -> bool:
    """Whether a loop draws random numbers."""
    return any(n.startswith("random_") for body in loop.bodies for n in _names(body.jaxpr.eqns))


def branches(loop: Loop) -> bool:
    """Whether a loop's forward step has a `lax.cond`."""
    return "cond" in _names(loop.forward.jaxpr.eqns)


def _self_contained(eqns: Sequence[JaxprEqn], also: Container[str] = ()) -> bool:
    return all(name in also for name in _names(eqns) - _INLINE)


def _fits_one_call(eqns: Sequence[JaxprEqn]) -> bool:
    """Whether `_as_one_call` is safe: the step calls no library, and this JAX was checked."""

    def size(variable: Atom) -> int:
        return math.prod(getattr(variable.aval, "shape", ()))

    every = [eqn for eqn, _ in equations(eqns)]
    return (
        jax.__version_info__[:2] <= _NEWEST_CHECKED_JAX
        and _self_contained(eqns)
        and all(size(v) <= _LARGEST_ARRAY for eqn in every for v in eqn.outvars)
        and all(size(e.invars[0]) < LIBRARY_SIZE for e in every if e.primitive.name in REDUCTIONS)
    )


def _as_one_call(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to compile a loop whole, instead of dispatching each operation of each step.

    The hint is undocumented, and compilation fails if the loop needs a library call.
    """
    from jax.experimental.xla_metadata import set_xla_metadata

    def call(*values: Array) -> Any:
        # XLA aborts on a parameter that its own passes have left unread, so each is read once,
        # and a barrier keeps it from substituting those that are constants.
        filled = lax.optimization_barrier([v for v in values if v.size])

        @jax.jit
        def whole(*filled: Array) -> tuple[Any, list[Any]]:
            rest = iter(filled)
            arguments = [next(rest) if v.size else jnp.zeros(v.shape, v.dtype) for v in values]
            return loop(*arguments), [v[(0,) * v.ndim] for v in filled]

        return set_xla_metadata(whole(*filled), xla_cpu_small_call="true", inlineable="false")[0]

    return call


def _scan(
    step: Callable[..., Any], carry: PyTree, rows: PyTree, reverse: bool = False
) -> tuple[Any, Any]:
    """Run `lax.scan` on one series, with the hints where they are safe."""
    shapes = carry, row_shapes(rows)
    body, constants, results = trace(step, *shapes)
    whole = _fits_one_call(body.jaxpr.eqns)
    function = without_repeats(body.jaxpr)
    if not whole and _self_contained(body.jaxpr.eqns, also=RULES):
        written_out = without_repeats(body.jaxpr, loops=True)
        trial = trace(lambda *a: written_out(*constants, *jax.tree.leaves(a)), *shapes)
        if whole := _fits_one_call(trial.body.jaxpr.eqns):
            function = trial.body.__call__
            constants = trial.constants
    leaves, structure = jax.tree.flatten((constants, carry, rows))

    def loop(*leaves: Array) -> tuple[Any, Any]:
        constants, carry, rows = jax.tree.unflatten(structure, leaves)

        def flat(*arguments: PyTree) -> Any:
            values = function(*constants, *jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(results), values)

        return lax.scan(flat, carry, rows, reverse=reverse)

    return (_as_one_call(loop) if whole else loop)(*leaves)


def _with_hints(eqn: JaxprEqn, *operands: Array) -> list[Any]:
    """Evaluate an equation, with the hints if it is a scan over some rows."""
    first, count = scan_counts(eqn) if eqn.primitive.name == "scan" else (0, len(operands))
    if not (rows := list(operands[first + count :])):
        return apply(eqn, *operands)

    def step(carry: list, row: list) -> tuple[list, list]:
        results = _inlined(eqn.params["jaxpr"], *operands[:first], *carry, *row)
        return results[:count], results[count:]

    last, outputs = _scan(step, list(operands[first:][:count]), rows, eqn.params["reverse"])
    return last + outputs


def hinted(function: Callable[..., list]) -> Callable[..., list]:
    """Give the hints to the scans of a function of one series. It cannot then be differentiated."""

    def run(*arguments: Array) -> list[Any]:
        body, constants, _ = trace(function, *arguments)
        return _inlined(body.jaxpr, *constants, *arguments, apply=_with_hints)

    return run
