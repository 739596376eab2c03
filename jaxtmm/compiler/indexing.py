"""The primitives that read or write at an index, which may be known only at run time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxtmm.compiler.graph import Graph, Nodes, Scalar, Unsupported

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
    """`function(starts)`, with each start clamped to lie from 0 to its limit."""
    if not len(starts):
        return np.asarray(function(()))

    def given(first: int) -> Nodes:
        return _at_start(graph, starts[1:], limits[1:], lambda rest: function((first, *rest)))

    start, limit = int(starts[0]), limits[0]
    if start in graph.values:
        return given(min(max(int(graph.values[start]), 0), limit))
    if limit >= _MOST_CHOICES:
        raise Unsupported(f"the step indexes an axis of over {_MOST_CHOICES} entries at run time")
    index, result = Scalar(graph, start), given(0)
    for place in range(1, min(limit, np.iinfo(index.dtype).max) + 1):
        result = _select(graph, index >= place, given(place), result)
    return result


def _window(starts: Sequence[int], sizes: Sequence[int]) -> tuple:
    return (*(slice(a, a + size) for a, size in zip(starts, sizes, strict=True)), ...)


def _limits(x: Nodes, sizes: Sequence[int]) -> list[int]:
    return [whole - size for whole, size in zip(x.shape, sizes, strict=True)]


def dynamic_slice(graph: Graph, x: Nodes, *starts: Any, slice_sizes: tuple) -> Nodes:
    """`lax.dynamic_slice`."""
    return _at_start(graph, starts, _limits(x, slice_sizes), lambda a: x[_window(a, slice_sizes)])


def dynamic_update_slice(graph: Graph, x: Nodes, update: Nodes, *starts: Any) -> Nodes:
    """`lax.dynamic_update_slice`."""

    def updated(at: tuple[int, ...]) -> Nodes:
        result = x.copy()
        result[_window(at, update.shape)] = update
        return result

    return _at_start(graph, starts, _limits(x, update.shape), updated)


def _starts(
    graph: Graph, rank: int, indices: Nodes, at: tuple, mapped: tuple, batched: Sequence[tuple]
) -> list[int]:
    """Where the window of a gather or a scatter starts, for the row `at` of its indices."""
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
    """`lax.gather`, as one dynamic slice for each row of the indices."""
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
    """`lax.scatter`, or the variant that combines the old entries with the new by `op`."""

    def rule(graph: Graph, x: Nodes, indices: Nodes, updates: Nodes, **params: Any) -> Nodes:
        axes = params["dimension_numbers"]
        pairs = zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
        batched, dropped = list(pairs), (*axes.inserted_window_dims, *axes.operand_batching_dims)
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
