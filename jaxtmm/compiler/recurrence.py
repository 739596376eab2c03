"""A whole loop as one scalar graph, and its derivatives in forward and reverse mode.

A recurrence is some sweeps over the rows, one after another. A filter has one, and a smoother has a
second that goes from the last row to the first. A step may read the carries of earlier sweeps, as
they were when they entered its row. Only work outside the steps reads a sweep's last carry.

The derivative of a recurrence is a recurrence too, so derivatives nest to any order.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtmm.compiler.autodiff import Adjoints, Tangents, sources
from jaxtmm.compiler.expand import check, expand
from jaxtmm.compiler.graph import Graph, Nodes, checked_type, nodes_of
from jaxtmm.compiler.loop import Body, Derivative, Loop
from jaxtmm.compiler.population import all_packed


class Port(NamedTuple):
    """An operand: the nodes of its entries, and whether it has them for every step.

    If it is `shared`, it is sure to be the same for all series. Its `shape` is that at one step.
    """

    nodes: list[int]
    dtype: np.dtype
    by_step: bool
    shape: tuple[int, ...]
    shared: bool = False

    @classmethod
    def of(cls, nodes: Nodes, kind: Any, by_step: bool) -> "Port":
        """Describe an operand, given its nodes and its type at one step."""
        return cls(nodes.ravel().tolist(), checked_type(kind.dtype), by_step, kind.shape)


class Sweep(NamedTuple):
    """One pass over the rows. A carry is an input node.

    Attributes:
        direction: 1 from the first row to the last, or -1 the other way.
        first: the value of each carry before the first step.
        following: its value after a step.
        last: the input node that stands for its value after the last step, if that can be read.
    """

    direction: int
    first: dict[int, int]
    following: dict[int, int]
    last: dict[int, int]


class Output(NamedTuple):
    """The nodes of a result, and the sweep that writes its rows, or None if it has no rows."""

    sweep: int | None
    nodes: Nodes


class Recurrence(NamedTuple):
    """A graph with its operands, its sweeps in the order in which they run, and its results."""

    graph: Graph
    operands: list[Port]
    sweeps: list[Sweep]
    outputs: list[Output]


def _flat(arrays: Iterable[Nodes]) -> list[int]:
    return [node for array in arrays for node in array.ravel().tolist()]


def _paired(these: Iterable[Nodes], those: Iterable[Nodes]) -> list[tuple[int, int]]:
    return list(zip(_flat(these), _flat(those), strict=True))


def _sweep(
    graph: Graph, direction: int, carry: list[Nodes], first: list[Nodes], following: list[Nodes]
) -> tuple[Sweep, list[Nodes]]:
    """Make a sweep, and the nodes of its last carry.

    Entries that always get one value share a node there. That is how a symmetric matrix comes to be
    carried as a triangle.
    """
    updates = dict(_paired(carry, following))
    read = graph.reachable(updates.values())
    keys = {n: (value, n in graph.per_member) for n, value in updates.items()}
    keepers = {keys[n]: n for n in sorted(updates, key=read.__contains__)}
    last = {n: graph.input_like(n) for n in keepers.values() if updates[n] not in graph.values}
    values = [[last.get(keepers[keys[n]], updates[n]) for n in x.ravel().tolist()] for x in carry]
    ends = [nodes_of(entries, x.shape) for entries, x in zip(values, carry, strict=True)]
    return Sweep(direction, dict(_paired(carry, first)), updates, last), ends


def with_known_entries(graph: Graph, loop: Loop, arrays: Sequence[Nodes]) -> list[Nodes]:
    """Put constants in place of the entries of a loop's operands that its patterns give."""
    arrays = [np.array(nodes) for nodes in arrays]
    for nodes, (kind, _), pattern in zip(arrays, loop.operand_types(), loop.patterns, strict=True):
        if pattern is not None and nodes.shape == kind.shape:
            nodes[pattern.known] = graph.constants(pattern.values[pattern.known], kind.dtype)
    return arrays


def _expanded(graph: Graph, body: Body, arrays: Sequence[Nodes]) -> list[Nodes]:
    return all_packed(graph, body.jaxpr.outvars, expand(graph, body.jaxpr, arrays))


def sweeps_of(
    graph: Graph, loop: Loop, arrays: Sequence[Nodes]
) -> tuple[list[Sweep], list[Output]]:
    """Expand a loop's steps on the nodes of its operands. Its derivatives are not taken."""
    check(loop.equations, loop.population)
    given = loop.split(arrays)
    first_carry = loop.forward.jaxpr.invars[loop.forward.num_constants :][: loop.num_carries]
    given = given._replace(carry=all_packed(graph, first_carry, given.carry))
    carry = [graph.inputs(k.shape, k.dtype) for k, _ in loop.split(loop.operand_types()).carry]
    results = _expanded(graph, loop.forward, [*given.forward, *carry, *given.rows])
    there, last = _sweep(graph, 1, carry, given.carry, results[: len(carry)])
    outputs = [*(Output(None, x) for x in last), *(Output(0, x) for x in results[len(carry) :])]
    if loop.turn is None or loop.backward is None:
        return [there], outputs
    first = _expanded(graph, loop.turn, [*given.turn, *last])
    later = [graph.inputs(v.aval.shape, v.aval.dtype) for v in loop.turn.jaxpr.outvars]
    results = _expanded(graph, loop.backward, [*given.backward, *later, *carry, *given.rows])
    back, last = _sweep(graph, -1, later, first, results[: len(later)])
    outputs += *(Output(None, x) for x in last), *(Output(1, x) for x in results[len(later) :])
    return [there, back], outputs


def recurrence_of(loop: Loop, on_gpu: bool = False) -> Recurrence:
    """Expand a loop and take its derivatives. The results that it drops are left out."""
    graph = Graph(len(loop.derivatives), on_gpu, loop.population)
    # A population of draws may be far too large to take apart.
    graph.may_unpack = loop.population > 0 and not loop.draws
    kinds = loop.operand_types()
    inputs = [graph.inputs(kind.shape, kind.dtype) for kind, _ in kinds]
    ports = [Port.of(x, *kind) for x, kind in zip(inputs, kinds, strict=True)]
    arrays = with_known_entries(graph, loop, inputs)
    recurrence = Recurrence(graph, ports, *sweeps_of(graph, loop, arrays))
    for derivative, places in zip(loop.derivatives, loop.seed_places(), strict=True):
        mode = reverse_mode if derivative.reverse else forward_mode
        recurrence = mode(recurrence, derivative, [arrays[i] for i in places])
    return recurrence._replace(outputs=loop.kept(recurrence.outputs))


# --------------------------------------------------------------------------------------------------
# Derivatives. Each adds its results after those that the recurrence has.


def _active(recurrence: Recurrence, derivative: Derivative) -> set[int]:
    """Find the nodes that lie on a path of derivatives from a chosen operand to a chosen result."""
    graph, ports, sweeps, outputs = recurrence
    links: dict[int, tuple[int, ...]] = {}
    for _, first, following, last in sweeps:
        links |= {carry: (first[carry], following[carry]) for carry in first}
        links |= {end: (carry,) for carry, end in last.items()}
    readers = defaultdict(list)

    def upstream(node: int) -> Sequence[int]:
        found = links.get(node) or sources(graph, node)
        for source in found:
            readers[source].append(node)
        return found

    useful = graph.reachable(_flat(outputs[i].nodes for i in derivative.results), upstream)
    moving = useful.intersection(n for i in derivative.operands for n in ports[i].nodes)
    return graph.reachable(moving, readers.__getitem__)


def _varying(recurrence: Recurrence) -> set[int]:
    """Find the nodes that belong to a step, as they depend on a row or a carry."""
    found = {n for port in recurrence.operands if port.by_step for n in port.nodes}
    found.update(*(sweep.first for sweep in recurrence.sweeps))
    for node, args in enumerate(recurrence.graph.args):
        if not found.isdisjoint(args):
            found.add(node)
    return found


def _inputs_like(graph: Graph, nodes: Iterable[int]) -> dict[int, int]:
    return {node: graph.input_like(node) for node in nodes}


def forward_mode(recurrence: Recurrence, derivative: Derivative, seeds: list[Nodes]) -> Recurrence:
    """Add the tangents of some results, given those of some operands.

    Each sweep carries the tangents of its own carries, so no sweep is added.
    """
    graph, ports, sweeps, outputs = recurrence
    active = _active(recurrence, derivative)
    moving = (np.array(ports[i].nodes) for i in derivative.operands)
    given = {node: seed for node, seed in _paired(moving, seeds) if node in active}
    for sweep in sweeps:
        carries = active.intersection(sweep.first)
        ends = (end for carry, end in sweep.last.items() if end in active)
        given |= _inputs_like(graph, [*sorted(carries), *ends])
    tangent = Tangents(graph, active, given)

    def extended(values: dict[int, int]) -> dict[int, int]:
        moved = (carry for carry in values if carry in active)
        return values | {given[carry]: tangent(values[carry]) for carry in moved}

    sweeps = [
        Sweep(
            direction,
            extended(first),
            extended(following),
            last | {given[carry]: given[end] for carry, end in last.items() if end in active},
        )
        for direction, first, following, last in sweeps
    ]
    tangents = [
        Output(sweep, nodes_of(list(map(tangent, _flat([nodes]))), nodes.shape))
        for sweep, nodes in (outputs[i] for i in derivative.results)
    ]
    return Recurrence(graph, ports, sweeps, outputs + tangents)


def reverse_mode(recurrence: Recurrence, derivative: Derivative, seeds: list[Nodes]) -> Recurrence:
    """Add the gradient in some operands, given the cotangents of some results.

    Every sweep gets a mirror image, which runs the other way and carries the adjoints of its
    carries. They come in the opposite order, and each takes again what it needs of the steps. The
    last of them also gives the gradient of each row, and adds up the adjoints of the work that is
    the same at every step, so that this work is differentiated once.
    """
    graph, ports, sweeps, outputs = recurrence
    active = _active(recurrence, derivative)
    varying = _varying(recurrence)
    step, once = Adjoints(graph, active), Adjoints(graph, active)
    for i, cotangents in zip(derivative.results, seeds, strict=True):
        for node, seed in _paired([outputs[i].nodes], [cotangents]):
            (once if outputs[i].sweep is None else step).add(node, seed, seed)
    adjoints = [_inputs_like(graph, (c for c in sweep.first if c in active)) for sweep in sweeps]
    ends = [_inputs_like(graph, own.values()) for own in adjoints]
    for sweep, own, last in zip(sweeps, adjoints, ends, strict=True):
        for carry, adjoint in own.items():
            step.add(sweep.following[carry], adjoint, carry)
            once.add(sweep.first[carry], last[adjoint], carry)
    step.sweep(active & varying)
    sums = _inputs_like(graph, sorted(set(step.pending()) - varying))
    ends[0] |= _inputs_like(graph, sums.values())
    for node, total in sums.items():
        step.add(node, total, node)
        once.add(node, ends[0][total], node)
    adjoints[0] |= sums
    once.sweep(active - varying)

    def mirrored(sweep: Sweep, own: dict[int, int], last: dict[int, int]) -> Sweep:
        zero = {node: graph.constant(0, graph.types[node]) for node in own}
        first = {own[n]: once.take(sweep.last[n]) if n in sweep.last else zero[n] for n in own}
        return Sweep(-sweep.direction, first, {own[n]: step.take(n) for n in own}, last)

    sweeps = sweeps + list(map(mirrored, sweeps, adjoints, ends))[::-1]

    def gradient(port: Port) -> Output:
        sweep, found = (len(sweeps) - 1, step) if port.by_step else (None, once)
        return Output(sweep, np.array(list(map(found.take, port.nodes)), np.int64))

    gradients = [gradient(ports[i]) for i in derivative.operands]
    return Recurrence(graph, ports, sweeps, outputs + gradients)
