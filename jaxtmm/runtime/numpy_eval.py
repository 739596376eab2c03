"""Evaluating small JAX programs with NumPy, so that XLA need not compile them.

Building a model from its parameters takes NumPy a fraction of a millisecond, and XLA a tenth of a
second to compile. So such a function is written once, in JAX, and its trace is interpreted.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

from jaxtmm.runtime.devices import is_host_array, to_device
from jaxtmm.runtime.jaxprs import REARRANGEMENTS, called_jaxpr, unrolled_scan
from jaxtmm.runtime.pytrees import Skeleton, split_arrays
from jaxtmm.runtime.sharding import replicate
from jaxtmm.runtime.tracing import allowing_nan, cached, is_readable, is_untransformed, mode_context
from jaxtmm.runtime.types import AnyArray, AnyJaxpr, Atom

# --------------------------------------------------------------------------------------------------
# Evaluating a jaxpr with NumPy, for small programs that XLA would take longer to compile.

Function = Callable[..., list[np.ndarray]]
_LONGEST_SCAN = 200
# An operation that moves up to this many entries in a fixed way becomes one `take`.
_LARGEST_TAKE = 4096


class NoRule(Exception):
    """A jaxpr has an operation or a type that is left to XLA."""


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _select(index: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(index, cases[1], cases[0]) if len(cases) == 2 else np.choose(index, cases)


def _dot(
    a: np.ndarray, b: np.ndarray, *, dimension_numbers: lax.DotDimensionNumbers, **_: object
) -> np.ndarray:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    shared = dict(zip((*summed_b, *batch_b), (*summed_a, *batch_a), strict=True))
    of_a = list(range(a.ndim))
    of_b = [shared.get(i, a.ndim + i) for i in range(b.ndim)]
    free = [axis for axis in of_a + of_b if axis not in shared.values()]
    return np.einsum(a, of_a, b, of_b, [*batch_a, *free])


def _windows(
    shape: tuple,
    indices: np.ndarray,
    sizes: Sequence[int],
    mapped: tuple,
    batched: Iterable[tuple[int, int]],
) -> tuple[np.ndarray, np.ndarray]:
    """Find the flat places of a window for each row of the indices, and which windows had to move.

    Both have the axes of the rows, followed by those of the window.
    """
    rows = indices.shape[:-1]
    rank = len(shape)
    starts = dict(zip(mapped, np.moveaxis(indices, -1, 0), strict=True))
    starts |= {axis: np.indices(rows, sparse=True)[own] for axis, own in batched}
    places, outside = np.zeros(rows + (1,) * rank, np.int64), np.zeros(rows + (1,) * rank, bool)
    for axis, steps in enumerate(np.indices(sizes, sparse=True)):
        start = np.asarray(starts.get(axis, 0), np.int64)[(..., *[None] * rank)]
        kept = np.minimum(np.maximum(start, 0), shape[axis] - sizes[axis])
        places = places * shape[axis] + kept + steps
        outside = outside | (kept != start)
    return places, outside


def _gather(x: np.ndarray, indices: np.ndarray, **params: Any) -> np.ndarray:
    axes = params["dimension_numbers"]
    lead = indices.ndim - 1
    batched = zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True)
    places, outside = _windows(
        x.shape, indices, params["slice_sizes"], axes.start_index_map, batched
    )
    found = x.ravel()[places]
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        found = np.where(outside, params["fill_value"], found)
    dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    found = np.squeeze(found, tuple(lead + axis for axis in dropped))
    return np.moveaxis(found, range(lead, found.ndim), axes.offset_dims)


def _scatter(
    write: Callable, x: np.ndarray, indices: np.ndarray, updates: np.ndarray, **params: Any
) -> np.ndarray:
    axes = params["dimension_numbers"]
    lead = indices.ndim - 1
    batched = zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
    updates = np.moveaxis(updates, axes.update_window_dims, range(lead, updates.ndim))
    dropped = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    updates = np.expand_dims(updates, tuple(lead + axis for axis in dropped))
    places, outside = _windows(
        x.shape, indices, updates.shape[lead:], axes.scatter_dims_to_operand_dims, batched
    )
    wanted = ~outside | (params["mode"] == lax.GatherScatterMode.CLIP)
    wanted = np.broadcast_to(wanted, places.shape)
    result = x.flatten()
    write(result, places[wanted], updates[wanted])
    return result.reshape(x.shape)


def _slices(x: np.ndarray, starts: Sequence[Any], sizes: Sequence[int]) -> tuple:
    triples = zip(starts, x.shape, sizes, strict=True)
    firsts = [min(max(int(start), 0), whole - size) for start, whole, size in triples]
    return (*(slice(a, a + size) for a, size in zip(firsts, sizes, strict=True)), ...)


def _update_slice(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = x.copy()
    result[_slices(x, starts, update.shape)] = update
    return result


def _reduced(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, axes, **_: function(x, tuple(axes))


_SAME = "abs add ceil cos exp expm1 floor log log1p sign sin sqrt square tan tanh".split()
# Each takes a primitive's operands. Its result is then cast to the right type.
ENTRYWISE: dict[str, Any] = {name: getattr(np, name) for name in _SAME} | {
    "add_any": np.add,
    "and": np.bitwise_and,
    "atanh": np.arctanh,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "convert_element_type": np.asarray,
    "div": _divide,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
# These take its parameters too.
RULES: dict[str, Callable[..., Any]] = {
    **REARRANGEMENTS,
    "argmax": lambda x, axes, **_: x.argmax(*axes),
    "argmin": lambda x, axes, **_: x.argmin(*axes),
    "dot_general": _dot,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_slices(x, starts, slice_sizes)],
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
    "integer_pow": lambda x, y: x**y,
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "reduce_and": _reduced(np.bitwise_and.reduce),
    "reduce_max": _reduced(np.maximum.reduce),
    "reduce_min": _reduced(np.minimum.reduce),
    "reduce_or": _reduced(np.bitwise_or.reduce),
    "reduce_prod": _reduced(np.multiply.reduce),
    "reduce_sum": _reduced(np.add.reduce),
    "scatter": partial(_scatter, np.put),
    "scatter-add": partial(_scatter, np.add.at),
}


def _cond(eqn: JaxprEqn) -> Function:
    if eqn.params.get("branches_platforms"):
        raise NoRule("code for each platform")
    branches = [interpret(branch) for branch in eqn.params["branches"]]
    return lambda index, *operands: branches[int(index)](*operands)


def _while(eqn: JaxprEqn) -> Function:
    test, body = (interpret(eqn.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    first, second = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        carry = list(operands[first + second :])
        # Under `vmap` the test has batch axes, and the members that have stopped keep their carry.
        while (going := test(*operands[:first], *carry)[0]).any():
            pairs = zip(body(*operands[first : first + second], *carry), carry, strict=True)
            carry = [np.where(going.T, new.T, old.T).T for new, old in pairs]
        return carry

    return run


def _scan(eqn: JaxprEqn) -> Function:
    body = interpret(eqn.params["jaxpr"])
    if eqn.params["length"] > _LONGEST_SCAN:
        raise NoRule("a long scan")
    return lambda *operands: unrolled_scan(eqn, body, operands)


def _linear_solve(eqn: JaxprEqn) -> Function:
    solve = interpret(eqn.params["jaxprs"].solve)
    counts = eqn.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return lambda *xs: solve(*xs[first : first + counts.solve], *xs[sum(counts) :])


_CONTROL = {"cond": _cond, "custom_linear_solve": _linear_solve, "scan": _scan, "while": _while}


def _rule(eqn: Any) -> Callable[..., Any]:
    name = eqn.primitive.name
    if name in _CONTROL:
        return _CONTROL[name](eqn)
    if name in ENTRYWISE:
        return ENTRYWISE[name]
    if name not in RULES:
        raise NoRule(name)
    if not eqn.primitive.multiple_results and not math.prod(shape := eqn.outvars[0].aval.shape):
        return lambda *_: np.empty(shape)
    return partial(RULES[name], **eqn.params)


def _type(variable: Atom) -> np.dtype:
    dtype = getattr(variable.aval, "dtype", None)
    if not (isinstance(dtype, np.dtype) and dtype.kind in "biuf"):
        raise NoRule(f"the type {dtype}")
    return dtype


def _as_take(eqn: Any, rule: Callable[..., Any], known: list) -> tuple[Callable, int] | None:
    """Find a quicker rule for an operation that only moves entries, with its number of operands.

    The usual rule is run once on the numbers of the entries, which shows where each of them goes.
    """
    name = eqn.primitive.name
    shapes = [v.aval.shape for v in (*eqn.invars, *eqn.outvars)]
    sizes = list(map(math.prod, shapes))
    if eqn.primitive.multiple_results or not 0 < min(sizes) <= max(sizes) <= _LARGEST_TAKE:
        return None
    first = np.arange(sizes[0]).reshape(shapes[0])
    if name in REARRANGEMENTS and len(known) == 1:
        return methodcaller("take", rule(first)), 1
    if name == "gather" and known[1] is not None:
        places = np.asarray(_gather(first, known[1], **eqn.params | {"fill_value": -1}))
        return (methodcaller("take", places), 1) if places.min() >= 0 else None
    if name == "scatter" and known[1] is not None:
        places = rule(first, known[1], sizes[0] + np.arange(sizes[2]).reshape(shapes[2]))
        return lambda x, _, updates: np.concatenate([x, updates], None).take(places), 3
    return None


class _Program:
    """A jaxpr, and all that it calls, as one list of steps on one list of values."""

    def __init__(self, jaxpr: AnyJaxpr) -> None:
        count = len(getattr(jaxpr, "jaxpr", jaxpr).invars)
        self._start: list[Any] = [None] * count  # None for what is not a constant
        self._steps: list[tuple] = []
        self._results = self._add(jaxpr, range(count))

    def _new(self, value: np.ndarray | None) -> int:
        self._start.append(value)
        return len(self._start) - 1

    def _add(self, jaxpr: AnyJaxpr, arguments: Sequence[int]) -> list[int]:
        """Add the steps of a jaxpr, from the places of its arguments to those of its results."""
        constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        if jaxpr.effects:
            raise NoRule("a side effect")
        places = dict(zip(jaxpr.invars, arguments, strict=True))
        for v, constant in zip(jaxpr.constvars, constants, strict=True):
            places[v] = self._new(np.asarray(constant, _type(v)))

        def place(v: Atom) -> int:
            return self._new(np.asarray(v.val, _type(v))) if isinstance(v, Literal) else places[v]

        for eqn in jaxpr.eqns:
            sources = [place(v) for v in eqn.invars]
            inner = called_jaxpr(eqn)
            targets = self._step(eqn, sources) if inner is None else self._add(inner, sources)
            places.update(zip(eqn.outvars, targets, strict=True))
        return [place(v) for v in jaxpr.outvars]

    def _step(self, eqn: JaxprEqn, sources: list[int]) -> list[int]:
        types = list(map(_type, eqn.outvars))
        targets = [self._new(None) for _ in eqn.outvars]
        rule = _rule(eqn)
        known = [self._start[i] for i in sources]
        if all(value is not None for value in known):
            _follow([(rule, sources, targets, types, eqn.primitive.multiple_results)], self._start)
            return targets
        if (moved := _as_take(eqn, rule, known)) is not None:
            rule = moved[0]
            sources = sources[: moved[1]]
        self._steps.append((rule, sources, targets, types, eqn.primitive.multiple_results))
        return targets

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values = [*arguments, *self._start[len(arguments) :]]
        _follow(self._steps, values)
        return [values[i] for i in self._results]


def _follow(steps: list[tuple], values: list[Any]) -> None:
    for rule, sources, targets, types, several in steps:
        found = rule(*[values[i] for i in sources])
        if several:
            for target, result, dtype in zip(targets, found, types, strict=True):
                values[target] = np.asarray(result, dtype)
        else:
            values[targets[0]] = np.asarray(found, types[0])


def interpret(jaxpr: AnyJaxpr) -> Function:
    """Turn a jaxpr into a function of NumPy arrays. Work on constants alone is done here, once.

    It raises `NoRule` at once if it cannot take the jaxpr. The function gives NumPy's usual
    warnings of overflow and the like, which the caller may want to turn off.
    """
    return _Program(jaxpr)


# --------------------------------------------------------------------------------------------------
# Running the small programs around a filter without compiling them.


def canonicalise(array: AnyArray) -> np.ndarray:
    """Convert an array to a contiguous NumPy one, of the type that JAX would give it."""
    array = np.asarray(array)
    return np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype), order="C")


def trace_arrays(
    function: Callable[..., Any], skeleton: Skeleton, types: PyTree
) -> tuple[Any, Skeleton]:
    """Trace a function into a closed jaxpr from arrays to arrays, and the skeleton of its result.

    Args:
        function: takes the arguments in `skeleton`.
        skeleton: that of a tuple.
        types: the shape and type of each of its arrays.
    """
    rest = []

    def flat(*arrays: AnyArray) -> list[Any]:
        results, others = split_arrays(function(*skeleton.filled(arrays)))
        rest.append(others)
        return results

    # The trace is to run on this host, whatever mesh has been set.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        closed = jax.make_jaxpr(flat)(*(jax.ShapeDtypeStruct(*kind) for kind in types))
    needed = dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)[0]
    return closed.replace(jaxpr=needed), rest[0]


@cached(512)
def _program(function: Callable[..., Any], skeleton: Skeleton, types: tuple, _x64: bool) -> Any:
    closed, rest = trace_arrays(function, skeleton, types)
    try:
        return (interpret(closed), rest) if is_readable(closed.consts) else None
    except NoRule:
        return None


def numpy_or_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function like `equinox.filter_jit`, but evaluate it in NumPy where possible.

    It then returns NumPy arrays.
    """
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def run(*arguments: PyTree) -> Any:
        arrays, skeleton = split_arrays(arguments)
        if all(map(is_host_array, arrays)):
            arrays = [canonicalise(array) for array in arrays]
            types = tuple((array.shape, array.dtype) for array in arrays)
            with np.errstate(all="ignore"):
                if found := _program(function, skeleton, types, jax.config.jax_enable_x64):  # type: ignore[attr-defined]
                    return found[1].filled([np.array(a) for a in found[0](*arrays)])
        with allowing_nan(), mode_context():
            return compiled(*arguments)

    return run


@numpy_or_jit
def eval_numpy(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """Call a JAX function, in NumPy if that is possible and otherwise under `jit`."""
    return function(*arguments)


def eval_to_device(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """Call a JAX function as `eval_numpy` does, and return JAX arrays."""
    return to_device(eval_numpy(function, *arguments))


@numpy_or_jit
def _mapped(function: Callable[..., Any], shared: tuple, own: tuple) -> Any:
    return eqx.filter_vmap(lambda own: function(*shared, *own))(replicate(own))


def map_numpy(function: Callable[..., Any], shared: tuple, own: tuple) -> Any:
    """Map `function(*shared, *own)` over the first axis of `own`, in NumPy if that is possible.

    That axis is padded to a power of two, so that a new size is seldom traced.
    """
    arrays, skeleton = split_arrays(own)
    if not (is_untransformed() and all(map(is_host_array, arrays))):
        return _mapped(function, shared, own)
    size = len(arrays[0])
    rows = np.minimum(np.arange(max(8, 1 << (size - 1).bit_length())), size - 1)
    found = _mapped(function, shared, skeleton.filled([np.asarray(a)[rows] for a in arrays]))
    arrays, skeleton = split_arrays(found)
    return skeleton.filled([np.asarray(array)[:size] for array in arrays])


def eval_or_map_numpy(
    function: Callable[..., Any], shared: tuple, own: tuple, batched: bool
) -> Any:
    """Call a function by `map_numpy` if `own` is a batch, and otherwise by `eval_numpy`."""
    return map_numpy(function, shared, own) if batched else eval_numpy(function, *shared, *own)
