"""A whole loop as one scalar graph, divided into the stages that a kernel runs.

    start, forward for every row, finish
    start, forward for every row, turn, backward for every row from the last, finish

A carry is an input node that stages give new values to. The backward stage also reads the forward
carries, as they were when they entered its row.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtmm.compiler.adjoint import Adjoints, sources
from jaxtmm.compiler.expand import check, expand
from jaxtmm.compiler.graph import Graph, Nodes, nodes_of
from jaxtmm.compiler.loop import Loop, Operands

STEPWISE = "forward", "backward"


class Port(NamedTuple):
    """An operand: the nodes of its entries, and whether it has them for every step.

    If it is `shared`, it is sure to be the same for all series.
    """

    nodes: list[int]
    dtype: np.dtype
    by_step: bool
    shared: bool = False


class Stage(NamedTuple):
    """The results that a stage writes, by position, and the values that it gives to carries."""

    results: dict[int, list[int]]
    updates: dict[int, int]

    def roots(self) -> list[int]:
        """The nodes that it must compute."""
        return [*(n for nodes in self.results.values() for n in nodes), *self.updates.values()]

    def renamed(self, new: dict[int, int]) -> "Stage":
        """The stage with some nodes replaced by others."""
        return Stage(
            {i: [new.get(n, n) for n in nodes] for i, nodes in self.results.items()},
            {new.get(n, n): new.get(value, value) for n, value in self.updates.items()},
        )


class Program(NamedTuple):
    """A graph, its operands, and its stages by name in the order in which they run."""

    graph: Graph
    operands: list[Port]
    stages: dict[str, Stage]

    def varying(self, nodes: Iterable[int]) -> set[int]:
        """Which of the nodes, given with all that they depend on, change from step to step."""
        found = {n for port in self.operands if port.by_step for n in port.nodes}
        found.update(*(stage.updates for stage in self.stages.values()))
        for node in sorted(nodes):
            if not found.isdisjoint(self.graph.args[node]):
                found.add(node)
        return found

    def downstream(self, seeds: Iterable[int], nodes: Iterable[int]) -> set[int]:
        """The seeds, and those of the nodes that depend on them, even through a carry."""
        readers = defaultdict(list)
        for node in nodes:
            for source in self.graph.args[node]:
                readers[source].append(node)
        for stage in self.stages.values():
            for carry, value in stage.updates.items():
                readers[value].append(carry)
        return self.graph.reachable(seeds, readers.__getitem__)


def _flat(arrays: Sequence[Nodes]) -> list[int]:
    return [node for array in arrays for node in array.ravel().tolist()]


def _paired(carry: Sequence[Nodes], values: Sequence[Nodes]) -> dict[int, int]:
    return dict(zip(_flat(carry), _flat(values), strict=True))


def _numbered(arrays: Sequence[Nodes], first: int) -> dict[int, list[int]]:
    return {i: array.ravel().tolist() for i, array in enumerate(arrays, first)}


def _read_operands(graph: Graph, loop: Loop) -> list[Nodes]:
    operands = []
    for (kind, _), pattern in zip(loop.operand_types(), loop.patterns, strict=True):
        nodes = graph.inputs(kind.shape, kind.dtype)
        if pattern is not None:
            nodes[pattern.known] = graph.constants(pattern.values[pattern.known], kind.dtype)
        operands.append(nodes)
    return operands


def _last_carry(graph: Graph, carry: Sequence[Nodes], updates: dict[int, int]) -> list[Nodes]:
    """The carry after the last step. Of entries that always get one value, only one is kept.

    That is how a symmetric matrix comes to be carried as a triangle.
    """
    read = graph.reachable(updates.values())
    keeper = {updates[n]: n for n in sorted(updates, key=read.__contains__)}
    keeper |= {value: value for value in keeper if value in graph.values}
    return [nodes_of([keeper[updates[n]] for n in x.ravel().tolist()], x.shape) for x in carry]


def build(loop: Loop) -> Program:
    """The program of a loop, without the carries that no result depends on."""
    check([eqn for body in loop.bodies for eqn in body.jaxpr.eqns])
    graph, count = Graph(differentiable=loop.moving is not None), loop.num_carries
    arrays = _read_operands(graph, loop)
    ports = [
        Port(nodes.ravel().tolist(), kind.dtype, by_step)
        for nodes, (kind, by_step) in zip(arrays, loop.operand_types(), strict=True)
    ]
    operands = loop.split(arrays)
    carry = [
        graph.inputs(kind.shape, kind.dtype) for kind, _ in loop.split(loop.operand_types()).carry
    ]
    results = expand(graph, loop.forward.jaxpr, [*operands.forward, *carry, *operands.rows])
    stages = {
        "start": Stage({}, _paired(carry, operands.carry)),
        "forward": Stage(_numbered(results[count:], count), _paired(carry, results[:count])),
    }
    program = Program(graph, ports, stages)
    if loop.moving is not None:
        program = _with_gradient(program, int(carry[-1]), loop.moving)
        return _simplified(pruned(_without_dropped(program, loop)))
    last = _last_carry(graph, carry, stages["forward"].updates)
    if loop.backward is None:
        stages["finish"] = Stage(_numbered(last, 0), {})
    else:
        stages |= _way_back(graph, loop, operands, carry, last)
    return pruned(_without_dropped(program, loop))


def _without_dropped(program: Program, loop: Loop) -> Program:
    places = {old: new for new, old in enumerate(loop.kept(range(len(loop.result_types()))))}
    stages = {
        name: stage._replace(
            results={places[i]: x for i, x in stage.results.items() if i in places}
        )
        for name, stage in program.stages.items()
    }
    return program._replace(stages=stages)


def _way_back(
    graph: Graph, loop: Loop, operands: Operands, carry: list[Nodes], last: list[Nodes]
) -> dict[str, Stage]:
    assert loop.turn is not None and loop.backward is not None
    first = expand(graph, loop.turn.jaxpr, [*operands.turn, *last])
    back = [graph.inputs(v.aval.shape, v.aval.dtype) for v in loop.turn.jaxpr.outvars]
    results = expand(
        graph, loop.backward.jaxpr, [*operands.backward, *back, *carry, *operands.rows]
    )
    place, count = len(loop.forward.jaxpr.outvars), len(back)
    updates = _paired(back, results[:count])
    return {
        "turn": Stage(_numbered(last, 0), _paired(back, first)),
        "backward": Stage(_numbered(results[count:], place + count), updates),
        "finish": Stage(_numbered(back, place), {}),
    }


def _active(program: Program, total: int, moving: Iterable[int]) -> set[int]:
    """The nodes that lie on a path of derivatives from a moving entry to the total."""
    graph, first, following = (
        program.graph,
        program.stages["start"].updates,
        program.stages["forward"].updates,
    )

    def upstream(node: int) -> Sequence[int]:
        return (first[node], following[node]) if node in first else sources(graph, node)

    useful, readers = graph.reachable([total], upstream), defaultdict(list)
    for node in useful:
        for source in upstream(node):
            readers[source].append(node)
    return graph.reachable(useful.intersection(moving), readers.__getitem__)


def _with_gradient(program: Program, total: int, moving: Sequence[int]) -> Program:
    """The program that also differentiates the last value of the carry `total`.

    The backward stage takes its step again and carries the adjoint of each forward carry. Work
    that is the same at every step is differentiated once, at the finish, from summed adjoints.
    """
    graph, ports, stages = program
    first, following = stages["start"].updates, stages["forward"].updates
    active = _active(program, total, (n for i in moving for n in ports[i].nodes))
    varying = program.varying(graph.reachable(following.values()))
    step, once = Adjoints(graph, active), Adjoints(graph, active)
    back = {node: graph.input(graph.types[node]) for node in following if node in active}
    for node, adjoint in back.items():
        step.add(following[node], adjoint)
        once.add(first[node], adjoint)
    step.sweep(active & varying)
    seeds = {back[node]: graph.constant(node == total, graph.types[node]) for node in back}
    updates = {adjoint: step.take(node) for node, adjoint in back.items()}
    for node in step.pending():
        if node not in varying:
            running = graph.input(graph.types[node])
            step.add(node, running)
            once.add(node, running)
            seeds[running], updates[running] = graph.constant(0, graph.types[node]), step.take(node)
    once.sweep(active - varying)

    def gradients(adjoints: Adjoints, by_step: bool) -> dict[int, list[int]]:
        chosen = ((i, ports[k]) for i, k in enumerate(moving, 1) if ports[k].by_step == by_step)
        return {i: [adjoints.take(node) for node in port.nodes] for i, port in chosen}

    stages = stages | {
        "turn": Stage({0: [total]}, seeds),
        "backward": Stage(gradients(step, True), updates),
        "finish": Stage(gradients(once, False), {}),
    }
    return Program(graph, ports, stages)


def _live(program: Program) -> set[int]:
    graph, stages = program.graph, program.stages.values()

    def needs(node: int) -> Sequence[int]:
        return graph.args[node] or [s.updates[node] for s in stages if node in s.updates]

    results = (n for stage in stages for nodes in stage.results.values() for n in nodes)
    return graph.reachable(results, needs)


def pruned(program: Program) -> Program:
    """The program without the carries that no result depends on."""
    live = _live(program)
    stages = {
        name: stage._replace(updates={n: v for n, v in stage.updates.items() if n in live})
        for name, stage in program.stages.items()
    }
    return program._replace(stages=stages)


def _simplified(program: Program) -> Program:
    """The program in a new graph, without the nodes that served only reverse mode."""
    old, graph, new = program.graph, Graph(), {}
    for node in sorted(_live(program).union(*(port.nodes for port in program.operands))):
        op, dtype = old.ops[node], old.types[node]
        if node in old.values:
            new[node] = graph.constant(old.values[node], dtype)
        elif op == "input":
            new[node] = graph.input(dtype)
        else:
            new[node] = graph.node(op, dtype, *map(new.__getitem__, old.args[node]))
    ports = [port._replace(nodes=[new[n] for n in port.nodes]) for port in program.operands]
    stages = {name: stage.renamed(new) for name, stage in program.stages.items()}
    return pruned(Program(graph, ports, stages))
