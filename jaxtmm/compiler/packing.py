"""Changing between one node for all the members of a population, and a node for each member.

An operation that moves values between members in a fixed way, such as a shift, is expanded on a
node for each member. Its result is then packed again. The nodes in between are seldom computed,
since members that were only moved are read straight from where they were.
"""

from collections import Counter
from typing import Any

import numpy as np

from jaxtmm.compiler.graph import BOOL, INDEX, Graph, Nodes, Unsupported, population_axis


def _require_permission(graph: Graph) -> None:
    if not graph.may_unpack:
        raise Unsupported(
            "the step mixes its population in a way that the compiler has no rule for"
        )


def unpacked(graph: Graph, nodes: Nodes, shape: tuple[int, ...]) -> Nodes:
    """Give an array a node for each entry of its whole shape."""
    if nodes.shape == shape:
        return nodes
    _require_permission(graph)
    axis = next(i for i, size in enumerate(shape) if size != nodes.shape[i])
    numbers = graph.constants(np.arange(graph.population), INDEX)
    numbers = numbers.reshape(-1, *[1] * (len(shape) - axis - 1))
    if not nodes.size:
        return np.empty(shape, np.int64)
    return graph.map("gather", graph.types[nodes.flat[0]], nodes, numbers)


def _pack(graph: Graph, nodes: list[int]) -> int:
    """Make the node whose value for each member is that of one of these."""
    dtype = graph.types[nodes[0]]
    origins = [
        graph.args[n] if graph.ops[n] == "gather" and graph.args[n][1] in graph.values else (-1, -1)
        for n in nodes
    ]
    source, count = Counter(source for source, _ in origins).most_common(1)[0]
    if source < 0 or 2 * count <= len(nodes) or len(set(nodes)) == 1:
        return graph.node("pack", dtype, *nodes)
    moved = [own == source for own, _ in origins]
    places = [graph.values[k] if own == source else i for i, (own, k) in enumerate(origins)]
    found = source
    if places != list(range(len(nodes))):
        found = graph.node("gather", dtype, source, graph.table(places))
    if all(moved):
        return found
    zero = graph.constant(0, dtype)
    rest = graph.node("pack", dtype, *(zero if m else n for n, m in zip(nodes, moved, strict=True)))
    test = graph.node("convert", BOOL, graph.table(moved))
    return graph.node("select", dtype, test, found, rest)


def packed(graph: Graph, nodes: Any, shape: tuple[int, ...]) -> Any:
    """Give an array one node for all the members, if it has a population's axis.

    Anything that is not an array of nodes is returned as it is.
    """
    stored = graph.stored_shape(shape)
    if not isinstance(nodes, np.ndarray) or nodes.shape == stored:
        return nodes
    _require_permission(graph)
    rows = np.moveaxis(
        unpacked(graph, nodes, shape), population_axis(shape, graph.population) or 0, -1
    )
    found = []
    for row in rows.reshape(-1, graph.population).tolist():
        found.append(_pack(graph, row))
        graph.unpacked.setdefault(found[-1], row)
    return np.array(found, np.int64).reshape(stored)
