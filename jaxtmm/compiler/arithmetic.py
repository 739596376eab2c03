"""JAX's primitives, written in terms of the scalar operations of a graph.

Each follows XLA at the edges: NaN, ties, integer division by zero and shifts past the width.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxtmm.compiler.elementary import EXPANSIONS, LIBRARY, digamma, erf_inv
from jaxtmm.compiler.graph import Graph, Nodes, Scalar, Unsupported, nodes_of

_LONGEST_CHAIN = 8


class Products(NamedTuple):
    """The terms of a matrix product, entry by entry, kept apart until they are summed."""

    left: Nodes
    right: Nodes


def _rows(x: Nodes, axes: tuple[int, ...]) -> tuple[Nodes, tuple[int, ...]]:
    """Make a table with a row for each result of a reduction, and give the result's shape."""
    shape = tuple(size for i, size in enumerate(x.shape) if i not in axes)
    moved = np.moveaxis(x, axes, range(len(shape), x.ndim))
    return moved.reshape(math.prod(shape), math.prod(x.shape[i] for i in axes)), shape


def sum_products(graph: Graph, dtype: np.dtype, terms: Products, axes: tuple[int, ...]) -> Nodes:
    """Add up products along `axes`, leaving out those in which a factor is known to be zero."""
    (left, shape), (right, _) = (_rows(x, axes) for x in np.broadcast_arrays(*terms))
    factors = np.stack([left, right], -1).reshape(len(left), 2 * left.shape[1])
    with np.errstate(all="ignore"):
        return nodes_of([graph.node("dot", dtype, *row) for row in factors.tolist()], shape)


def matrix_terms(a: Nodes, b: Nodes, dimension_numbers: tuple) -> tuple[Products, tuple[int]]:
    """List the terms of `lax.dot_general`, and the axis along which to sum them."""
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    shared = len(batch_a)

    def table(x: Nodes, batch: tuple, summed: tuple) -> tuple[Nodes, tuple[int, ...]]:
        moved = np.moveaxis(x, (*batch, *summed), range(shared + len(summed)))
        return _rows(moved, tuple(range(shared, shared + len(summed))))

    left, shape_a = table(a, batch_a, summed_a)
    right, shape_b = table(b, batch_b, summed_b)
    left = left.reshape(*shape_a, *[1] * (len(shape_b) - shared), left.shape[1])
    right = right.reshape(
        *shape_b[:shared], *[1] * (len(shape_a) - shared), *shape_b[shared:], right.shape[1]
    )
    return Products(left, right), (left.ndim - 1,)


def _dot_general(graph: Graph, dtype: np.dtype, a: Nodes, b: Nodes, **params: Any) -> Nodes:
    a, b = (graph.map("convert", dtype, x) for x in (a, b))
    terms, axes = matrix_terms(a, b, params["dimension_numbers"])
    return _reduce_sum(graph, dtype, graph.map("mul", dtype, *terms), axes=axes)


def _reduce_sum(graph: Graph, dtype: np.dtype, x: Nodes, *, axes: tuple, **_: object) -> Nodes:
    return _reduction(_fold("add"), 0)(graph, dtype, x, axes=axes)


def _reduction(combine: Callable[[list[Scalar]], Scalar], empty: float | None = None) -> Callable:
    def rule(graph: Graph, dtype: np.dtype, x: Nodes, *, axes: tuple, **_: object) -> Nodes:
        rows, shape = _rows(x, tuple(axes))
        if not rows.shape[1]:
            if empty is None and len(rows):
                raise Unsupported("the step takes the extreme of an empty array")
            return graph.constants(np.full(shape, empty or 0), dtype)
        results = (combine([Scalar(graph, n) for n in row]) for row in rows.tolist())
        return nodes_of([result.apply("convert", dtype=dtype).node for result in results], shape)

    return rule


def _fold(op: str) -> Callable[[list[Scalar]], Scalar]:
    """Reduce a row. A long one is taken in groups, so that its operations do not form one chain."""

    def combine(row: list[Scalar]) -> Scalar:
        if len(row) > _LONGEST_CHAIN:
            parts = range(0, len(row), _LONGEST_CHAIN)
            return combine([combine(row[i : i + _LONGEST_CHAIN]) for i in parts])
        return reduce(lambda a, b: a.apply(op, b), row)

    return combine


def _extreme(op: str, row: list[Scalar]) -> Scalar:
    """Find the largest or smallest entry. Entries that tie share its derivative equally."""
    value = _fold(op)(row)
    if not value.graph.differentiable or value.dtype.kind != "f":
        return value
    ties = [entry.equals(value).apply("convert", dtype=value.dtype) for entry in row]
    total = _fold("add")([tie * entry for tie, entry in zip(ties, row, strict=True)])
    return value.apply("linked", total / _fold("add")(ties))


def _position(beats: Callable[[Scalar, Scalar], Scalar], row: list[Scalar]) -> Scalar:
    """Find the place of the first extreme entry, or of the first NaN."""
    best = row[0]
    place = Scalar(best.graph, best.graph.constant(0, np.dtype(np.int32)))
    for i, entry in enumerate(row[1:], 1):
        better = beats(entry, best) | ~entry.equals(entry) & best.equals(best)
        best, place = best.unless(better, entry), place.unless(better, i)
    return place


def _running(op: str) -> Callable[..., Nodes]:
    def rule(graph: Graph, dtype: np.dtype, x: Nodes, *, axis: int, reverse: bool) -> Nodes:
        totals = x.copy()
        rows = np.moveaxis(totals, axis, 0)[:: -1 if reverse else 1]
        for i in range(1, len(rows)):
            rows[i] = graph.map(op, dtype, rows[i - 1], rows[i])
        return totals

    return rule


def _iota(graph: Graph, result: np.dtype, /, *, shape: tuple, dimension: int, **_: object) -> Nodes:
    return graph.constants(np.arange(shape[dimension]), result)[np.indices(shape)[dimension]]


def _direct(op: str, swap: bool = False) -> Callable[..., Nodes]:
    return lambda graph, dtype, *xs, **_: graph.map(op, dtype, *xs[:: -1 if swap else 1])


def _bitcast(graph: Graph, dtype: np.dtype, x: Nodes, **_: object) -> Nodes:
    if x.size and graph.types[x.flat[0]].itemsize != dtype.itemsize:
        raise Unsupported("the step casts bits between types of different widths")
    return graph.map("bitcast", dtype, x)


def _formula(function: Callable[..., Scalar]) -> Callable[..., Nodes]:
    """Make the rule that applies a function of scalars entry by entry."""

    def rule(graph: Graph, dtype: np.dtype, *operands: Nodes, **params: Any) -> Nodes:
        return graph.each(partial(function, **params), *operands)

    return rule


def _select_n(graph: Graph, dtype: np.dtype, index: Nodes, *cases: Nodes) -> Nodes:
    if index.size and graph.types[index.flat[0]].kind == "b":
        return graph.map("select", dtype, index, cases[-1], cases[0])
    result = cases[0]
    for i, case in enumerate(cases[1:], 1):
        test = _formula(partial(Scalar.__ge__, other=i))(graph, dtype, index)
        result = graph.map("select", dtype, test, case, result)
    return result


def _power(x: Scalar, *, y: int) -> Scalar:
    if y < 0:
        return 1 / _power(x, y=-y)
    if y < 2:
        return x if y else x.like(1)
    return x * _power(x, y=y - 1) if y % 2 else _power(x * x, y=y // 2)


def _sign(x: Scalar) -> Scalar:
    sign = x.unless(x > 0, 1)
    return (sign if x.dtype.kind == "u" else sign.unless(x < 0, -1)).apply("stop")


def _clamp(low: Scalar, x: Scalar, high: Scalar) -> Scalar:
    """Expand `lax.clamp`. At a bound, the derivative is that of neither operand."""
    moving = x.like(0).unless((low < x) & (x < high), x)
    moving = moving.unless((x < low) & (low < high), low).unless(high < x, high)
    return x.apply("max", low).apply("min", high).apply("linked", moving)


def _division(op: str, a: Scalar, b: Scalar) -> Scalar:
    """Expand `div` or `rem`. The CPU would trap on the integer divisors that are replaced here."""
    if a.dtype.kind == "f":
        return a.apply("fmod" if op == "rem" else op, b)
    by_zero = b.equals(0)
    signed = a.dtype.kind == "i"
    overflows = a.equals(np.iinfo(a.dtype).min) & b.equals(-1) if signed else by_zero
    result = a.apply(op, b.unless(by_zero | overflows, 1))
    return result.unless(by_zero, a if op == "rem" else ~a.like(0))


def _shift(op: str, x: Scalar, count: Scalar) -> Scalar:
    last = 8 * x.dtype.itemsize - 1
    beyond = (count < 0) | (count > last)
    result = x.apply(op, count.unless(beyond, last))
    return result if op == "shift_right_arithmetic" else result.unless(beyond, 0)


def _round(x: Scalar, *, rounding_method: lax.RoundingMethod) -> Scalar:
    even = x.apply("roundeven")
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return even
    return even.unless((x - even).apply("abs").equals(0.5), x + _sign(x) / 2).apply("stop")


_UNCHANGED = "abs add and ceil eq floor le lt max min mul ne neg not or sqrt sub xor".split()
_SHIFTS = "shift_left", "shift_right_arithmetic", "shift_right_logical"
# Each takes the graph, the result's type, and a primitive's operands and parameters.
ARITHMETIC: dict[str, Callable[..., Nodes]] = {
    **{op: _direct(op) for op in (*_UNCHANGED, *EXPANSIONS, *sorted(LIBRARY - {"fmod"}))},
    **{op: _formula(partial(_shift, op)) for op in _SHIFTS},
    **{op: _formula(partial(_division, op)) for op in ("div", "rem")},
    "add_any": _direct("add"),
    "argmax": _reduction(partial(_position, Scalar.__gt__)),
    "argmin": _reduction(partial(_position, Scalar.__lt__)),
    "bitcast_convert_type": _bitcast,
    "clamp": _formula(_clamp),
    "convert_element_type": _direct("convert"),
    "cummax": _running("max"),
    "cumprod": _running("mul"),
    "cumsum": _running("add"),
    "digamma": _formula(digamma),
    "dot_general": _dot_general,
    "erf_inv": _formula(erf_inv),
    "ge": _direct("le", swap=True),
    "gt": _direct("lt", swap=True),
    "integer_pow": _formula(_power),
    "iota": _iota,
    "is_finite": _formula(lambda x: x.apply("abs") < np.inf),
    "log2": _formula(lambda x, **_: x.apply("log") * math.log2(math.e)),
    "one_minus_square": _formula(lambda x: (1 + x) * (1 - x)),
    "polynomial": _formula(lambda x, *terms, **_: reduce(lambda p, a: p * x + a, terms[::-1])),
    "pow": _formula(lambda x, y: x.apply("pow", y.apply("convert", dtype=x.dtype))),
    "reduce_and": _reduction(_fold("and"), -1),
    "reduce_max": _reduction(partial(_extreme, "max")),
    "reduce_min": _reduction(partial(_extreme, "min")),
    "reduce_or": _reduction(_fold("or"), 0),
    "reduce_prod": _reduction(_fold("mul"), 1),
    "reduce_sum": _reduce_sum,
    "round": _formula(_round),
    "rsqrt": _formula(lambda x, **_: 1 / x.apply("sqrt")),
    "select_n": _select_n,
    "sign": _formula(_sign),
    "square": _formula(lambda x: x * x),
    "stop_gradient": _direct("stop"),
}


# --------------------------------------------------------------------------------------------------
# The primitives that read or write at an index, which may be known only at run time.

# An index that is known only at run time is compared with each value that it could have.
_MOST_CHOICES = 256


def _select(graph: Graph, test: Scalar, a: Nodes, b: Nodes) -> Nodes:
    return graph.map("select", graph.types[a.flat[0]], test.node, a, b) if a.size else a


def _at_start(
    graph: Graph,
    starts: Sequence[int],
    limits: Sequence[int],
    function: Callable[[tuple[int, ...]], Nodes],
) -> Nodes:
    """Call `function(starts)`, with each start clamped to lie from 0 to its limit."""
    if not len(starts):
        return np.asarray(function(()))

    def given(first: int) -> Nodes:
        return _at_start(graph, starts[1:], limits[1:], lambda rest: function((first, *rest)))

    start = int(starts[0])
    limit = limits[0]
    if start in graph.values:
        return given(min(max(int(graph.values[start]), 0), limit))
    if limit >= _MOST_CHOICES:
        raise Unsupported(f"the step indexes an axis of over {_MOST_CHOICES} entries at run time")
    index = Scalar(graph, start)
    result = given(0)
    for place in range(1, min(limit, np.iinfo(index.dtype).max) + 1):
        result = _select(graph, index >= place, given(place), result)
    return result


def _window(starts: Sequence[int], sizes: Sequence[int]) -> tuple:
    return (*(slice(a, a + size) for a, size in zip(starts, sizes, strict=True)), ...)


def _limits(x: Nodes, sizes: Sequence[int]) -> list[int]:
    return [whole - size for whole, size in zip(x.shape, sizes, strict=True)]


def dynamic_slice(graph: Graph, x: Nodes, *starts: int, slice_sizes: tuple) -> Nodes:
    """Expand `lax.dynamic_slice`."""
    return _at_start(graph, starts, _limits(x, slice_sizes), lambda a: x[_window(a, slice_sizes)])


def dynamic_update_slice(graph: Graph, x: Nodes, update: Nodes, *starts: int) -> Nodes:
    """Expand `lax.dynamic_update_slice`."""

    def updated(at: tuple[int, ...]) -> Nodes:
        result = x.copy()
        result[_window(at, update.shape)] = update
        return result

    return _at_start(graph, starts, _limits(x, update.shape), updated)


def _starts(
    graph: Graph, rank: int, indices: Nodes, at: tuple, mapped: tuple, batched: Sequence[tuple]
) -> list[int]:
    """Find where the window of a gather or a scatter starts, for the row `at` of its indices."""
    given = dict(zip(mapped, indices[at].tolist(), strict=True))
    counted = {axis: at[of_indices] for axis, of_indices in batched}
    whole = np.dtype(np.int32)
    return [given.get(i, graph.constant(counted.get(i, 0), whole)) for i in range(rank)]


def _outside(graph: Graph, starts: Sequence[int], limits: Sequence[int]) -> Scalar:
    outside = Scalar(graph, graph.constant(False, np.dtype(bool)))
    for start, limit in zip(starts, limits, strict=True):
        index = Scalar(graph, start)
        outside |= (index < 0) | (index > min(limit, np.iinfo(index.dtype).max))
    return outside


def gather(graph: Graph, x: Nodes, indices: Nodes, **params: Any) -> Nodes:
    """Expand `lax.gather`, as one dynamic slice for each row of the indices."""
    axes, sizes = params["dimension_numbers"], params["slice_sizes"]
    batched = list(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    shape = [size for i, size in enumerate(sizes) if i not in dropped]
    result = np.empty((*indices.shape[:-1], *shape), np.int64)
    for at in np.ndindex(indices.shape[:-1]):
        starts = _starts(graph, x.ndim, indices, at, axes.start_index_map, batched)
        part = dynamic_slice(graph, x, *starts, slice_sizes=sizes).reshape(shape)
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP and part.size:
            filler = graph.constants(params["fill_value"], graph.types[x.flat[0]])
            part = _select(graph, _outside(graph, starts, _limits(x, sizes)), filler, part)
        result[at] = part
    return np.moveaxis(result, range(indices.ndim - 1, result.ndim), axes.offset_dims)


def _scatter(op: str | None) -> Callable[..., Nodes]:
    """Expand `lax.scatter`, or the variant that combines the old entries with the new by `op`."""

    def rule(graph: Graph, x: Nodes, indices: Nodes, updates: Nodes, **params: Any) -> Nodes:
        axes = params["dimension_numbers"]
        pairs = zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
        batched = list(pairs)
        dropped = (*axes.inserted_window_dims, *axes.operand_batching_dims)
        window = axes.update_window_dims
        updates = np.moveaxis(updates, window, range(updates.ndim - len(window), updates.ndim))
        for at in np.ndindex(indices.shape[:-1]):
            part = np.expand_dims(updates[at], dropped)
            starts = _starts(graph, x.ndim, indices, at, axes.scatter_dims_to_operand_dims, batched)
            old = dynamic_slice(graph, x, *starts, slice_sizes=part.shape)
            if op is not None and part.size:
                part = graph.map(op, graph.types[x.flat[0]], old, part)
            if params["mode"] != lax.GatherScatterMode.CLIP:
                part = _select(graph, _outside(graph, starts, _limits(x, part.shape)), old, part)
            x = dynamic_update_slice(graph, x, part, *starts)
        return x

    return rule


# Each takes the graph too, since an index may be known only at run time.
LOOKUPS: dict[str, Callable[..., Nodes]] = {
    "dynamic_slice": dynamic_slice,
    "dynamic_update_slice": dynamic_update_slice,
    "gather": gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter("add"),
}
