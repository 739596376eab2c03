"""The equations whose arrays have an axis over a population, such as the particles of a filter.

That axis is known by its length. An array of nodes has size 1 along it, and each node stands for
the values of all the members. So the graph is that of one member, however many there are.

An operation that treats each member alone follows its usual rule, with 1 for the population's size.
The few that join the members become the graph's own operations for that. Anything else is expanded
member by member, if the graph allows that, and is otherwise refused.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from jaxtmm.compiler.arithmetic import ARITHMETIC, Products
from jaxtmm.compiler.graph import INDEX, Graph, Nodes, Scalar, Unsupported, checked_type
from jaxtmm.compiler.packing import packed, unpacked

# A smaller population is expanded member by member. Its size could be that of any other axis.
FEWEST_MEMBERS = 8

# An equation's usual rule. It takes the operands, and any parameters that are to be replaced.
Usual = Callable[..., Any]


# The parameters by which an operation shows that it does not go entry by entry.
_AXES = {"axes", "axis"}


class _Mixes(Exception):
    """An operation mixes the members in a way that has no rule here."""


def shape_of(variable: Any) -> tuple[int, ...]:
    """Return the shape of a jaxpr's variable."""
    return getattr(variable.aval, "shape", ())


def involves_population(graph: Graph, eqn: Any) -> bool:
    """Whether an equation takes or gives an array that has an axis as long as the population."""
    size = graph.population
    return size > 0 and any(size in shape_of(v) for v in (*eqn.invars, *eqn.outvars))


def all_packed(graph: Graph, variables: Sequence[Any], arrays: Sequence[Any]) -> list[Any]:
    """Give the array of each variable one node for all the members, if its shape allows that."""
    return [packed(graph, x, shape_of(v)) for v, x in zip(variables, arrays, strict=True)]


def expand_equation(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
    """Expand an equation that involves the population, and that holds no jaxpr of a call."""
    name = eqn.primitive.name
    variables = *eqn.invars, *eqn.outvars
    # The diagonal of a square matrix is a reshape and a slice, and the square of its size may
    # happen to be the size of the population.
    if name in ("reshape", "slice"):
        if _axis(eqn.invars[0], operands[0]) is None:
            return usual(operands)
    else:
        operands = all_packed(graph, eqn.invars, operands)
    try:
        if any(shape_of(v).count(graph.population) > 1 for v in variables):
            return _over_pairs(graph, eqn, operands, usual)
        return _RULES.get(name, _memberwise)(graph, eqn, operands, usual)
    except _Mixes:
        pairs = zip(operands, map(shape_of, eqn.invars), strict=True)
        return usual([unpacked(graph, x, shape) for x, shape in pairs])


def _over_pairs(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
    """Expand an equation on arrays with two axes as long as the population. Its own is first."""
    name = eqn.primitive.name
    if name in ("cond", "iota", "reshape", "slice", "squeeze") or name.startswith("reduce_"):
        return _RULES.get(name, _memberwise)(graph, eqn, operands, usual)
    shape = shape_of(eqn.outvars[0])
    entrywise = name in ARITHMETIC and name not in _RULES and not eqn.params.keys() & _AXES
    if not graph.may_unpack or not (entrywise or name == "broadcast_in_dim"):
        raise _Mixes
    places = eqn.params.get("broadcast_dimensions", range(len(shape)))
    operands = [
        x
        if (axis := _axis(v, x)) is None or places[axis] == shape.index(graph.population)
        else unpacked(graph, x, shape_of(v))
        for v, x in zip(eqn.invars, operands, strict=True)
    ]
    return usual(operands) if entrywise else _broadcast(graph, eqn, operands, usual)


def _axis(variable: Any, nodes: Nodes | Products) -> int | None:
    """Find the axis along which each node of an array stands for all the members."""
    shape = np.broadcast(*nodes).shape if isinstance(nodes, Products) else nodes.shape
    return next((i for i, size in enumerate(shape_of(variable)) if size != shape[i]), None)


def _memberwise(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
    """Apply the usual rule to an operation that leaves the population's axis alone."""
    params = eqn.params
    if eqn.primitive.name == "scan" and params["length"] == graph.population:
        raise Unsupported("the step has a loop over its population")
    axis = _axis(eqn.invars[0], operands[0]) if operands else None
    if axis is not None:
        along = {
            "argmax": lambda: axis in params["axes"],
            "argmin": lambda: axis in params["axes"],
            "cumprod": lambda: axis == params["axis"],
            "dynamic_update_slice": lambda: _axis(eqn.invars[1], operands[1]) != axis,
            "pad": lambda: any(params["padding_config"][axis]),
            "reduce_prod": lambda: axis in params["axes"],
            "rev": lambda: axis in params["dimensions"],
            "split": lambda: axis == params["axis"],
            "tile": lambda: params["reps"][axis] != 1,
            "unstack": lambda: axis == params["axis"],
        }
        if eqn.primitive.name in along and along[eqn.primitive.name]():
            raise _Mixes
    if eqn.primitive.name == "concatenate" and params["dimension"] in map(
        _axis, eqn.invars, operands
    ):
        raise _Mixes
    return usual(operands)


# --------------------------------------------------------------------------------------------------
# Making and rearranging arrays.


def _broadcast(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
    return usual(operands, shape=graph.stored_shape(eqn.params["shape"]))


def _iota(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
    shape = eqn.params["shape"]
    if eqn.params["dimension"] != shape.index(graph.population):
        return _broadcast(graph, eqn, operands, usual)
    numbers = np.full(graph.stored_shape(shape), graph.member())
    return graph.map("convert", checked_type(eqn.params["dtype"]), numbers)


def _reshape(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
    before, after = shape_of(eqn.invars[0]), eqn.params["new_sizes"]
    axis, stored = _axis(eqn.invars[0], operands[0]), graph.stored_shape(after)
    if stored == after or eqn.params["dimensions"] is not None:
        raise _Mixes
    if np.prod(before[:axis]) != np.prod(after[: after.index(graph.population)]):
        raise _Mixes
    return usual(operands, new_sizes=stored)


def _slice(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
    axis: Any = _axis(eqn.invars[0], operands[0])
    starts, limits = list(eqn.params["start_indices"]), list(eqn.params["limit_indices"])
    first = np.array(graph.constant(starts[axis], INDEX))
    x = _taken(graph, operands[0], first, shape_of(eqn.outvars[0])[axis])
    starts[axis], limits[axis] = 0, 1
    return usual([x], start_indices=starts, limit_indices=limits)


# --------------------------------------------------------------------------------------------------
# Sums and extremes.


def _total(op: str, x: Scalar) -> Scalar:
    if op in ("max", "min") and x.dtype.kind == "f":
        # The graph's own extremes pass over a NaN, which is quicker.
        has_nan = x.apply("ne", x, dtype=bool).apply("total_or")
        return x.apply(f"total_{op}").unless(has_nan, np.nan)
    return _widened(f"total_{op}", x)


def _widened(op: str, x: Scalar) -> Scalar:
    """Apply an operation. A long sum would lose its digits in float32, so it is made in float64."""
    wide = np.float64 if op.endswith("add") and x.dtype.kind == "f" else x.dtype
    return x.apply("convert", dtype=wide).apply(op).apply("convert", dtype=x.dtype)


def _reduction(op: str) -> Callable[..., Any]:
    def rule(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
        summed = eqn.params.get("axes") or eqn.params.get("dimension_numbers", [[()]])[0][0]
        own = usual(operands)
        across = _axis(eqn.invars[0], operands[0]) in summed
        return graph.each(partial(_total, op), own) if across else own

    return rule


def _running(op: str) -> Callable[..., Any]:
    def rule(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
        if _axis(eqn.invars[0], operands[0]) != eqn.params["axis"]:
            return usual(operands)
        if eqn.params["reverse"]:
            raise _Mixes
        return graph.each(partial(_widened, f"running_{op}"), operands[0])

    return rule


# --------------------------------------------------------------------------------------------------
# Reading and writing at a member's number.


def _clamped(graph: Graph, indices: Nodes) -> tuple[Scalar, Scalar]:
    """Take the one index in an array. Give the nearest member's number, and whether it differs."""
    if indices.size != 1:
        raise _Mixes
    index = Scalar(graph, indices.item())
    last = min(graph.population - 1, np.iinfo(index.dtype).max)
    inside = index.apply("max", 0).apply("min", last)
    return inside.apply("convert", dtype=INDEX), ~inside.equals(index)


def _taken(graph: Graph, x: Nodes, index: Nodes, count: int) -> Nodes:
    """Take the entries of `count` members from an index on, which must be one member or all."""
    if count not in (1, graph.population):
        raise _Mixes
    if count > 1 or not x.size:
        return x
    return graph.map("gather", graph.types[x.flat[0]], x, _clamped(graph, index)[0].node)


def _dynamic_slice(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
    x, *starts = operands
    sizes, axis = eqn.params["slice_sizes"], _axis(eqn.invars[0], x)
    if axis is None:
        raise _Mixes
    x = _taken(graph, x, starts[axis], sizes[axis])
    return usual([x, *starts], slice_sizes=graph.stored_shape(sizes))


def _gather(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
    x, indices = operands
    numbers, sizes = eqn.params["dimension_numbers"], eqn.params["slice_sizes"]
    axis = _axis(eqn.invars[0], x)
    if axis is None or axis in numbers.operand_batching_dims:
        return usual(operands)
    if axis not in numbers.start_index_map:
        first = np.array(graph.constant(0, INDEX))
        x = _taken(graph, x, first, sizes[axis])
        return usual([x, indices], slice_sizes=graph.stored_shape(sizes))
    if sizes[axis] != 1:
        raise _Mixes
    clip = lax.GatherScatterMode.CLIP
    found = usual([_taken(graph, x, indices, 1), indices], mode=clip)
    if eqn.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    dtype = checked_type(eqn.outvars[0].aval.dtype)
    filler = graph.constants(eqn.params["fill_value"], dtype)
    return graph.map("select", dtype, _clamped(graph, indices)[1].node, filler, found)


def _scatter(graph: Graph, eqn: Any, operands: list, usual: Usual) -> Any:
    x, indices, updates = operands
    numbers = eqn.params["dimension_numbers"]
    axis, of_indices, of_updates = map(_axis, eqn.invars, operands)
    in_window = of_updates in numbers.update_window_dims
    if axis in numbers.operand_batching_dims:
        return usual(operands)
    if in_window and axis is not None and axis not in numbers.scatter_dims_to_operand_dims:
        return usual(operands)
    if eqn.primitive.name != "scatter-add" or (x.ndim, axis, of_indices) != (1, 0, 0):
        raise _Mixes
    index, outside = _clamped(graph, indices)
    update = Scalar(graph, updates.item())
    if eqn.params["mode"] != lax.GatherScatterMode.CLIP:
        update = update.unless(outside, 0)
    return graph.map("add", update.dtype, x, update.apply("scatter_add", index).node)


_RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{op}": _reduction(op) for op in ("and", "max", "min", "or")},
    "broadcast_in_dim": _broadcast,
    "cummax": _running("max"),
    "cumsum": _running("add"),
    "dot_general": _reduction("add"),
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "iota": _iota,
    "reduce_sum": _reduction("add"),
    "reshape": _reshape,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "slice": _slice,
}
