"""A whole loop as one scalar graph, divided into the phases that a kernel runs.

    start, forward for every row, finish
    start, forward for every row, turn, backward for every row from the last, finish

A carry is an input node that phases give new values to. The backward phase also reads the forward
carries, as they were when they entered its row.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtmm.compiler.adjoint import Adjoints, sources
from jaxtmm.compiler.expand import check, expand
from jaxtmm.compiler.graph import Graph, Nodes, nodes_of
from jaxtmm.compiler.loop import Loop

STEPWISE = "forward", "backward"


class Port(NamedTuple):
    """An operand: the nodes of its entries, and whether it has them for every step.

    If it is `shared`, it is sure to be the same for all series. `is_vector` says that it has one
    axis at a step.
    """

    nodes: list[int]
    dtype: np.dtype
    by_step: bool
    shared: bool = False
    is_vector: bool = False


class Phase(NamedTuple):
    """The results that a phase writes, by position, and the values that it gives to carries."""

    results: dict[int, list[int]]
    updates: dict[int, int]

    def roots(self) -> list[int]:
        """List the nodes that it must compute."""
        return [*(n for nodes in self.results.values() for n in nodes), *self.updates.values()]

    def renamed(self, new: dict[int, int]) -> "Phase":
        """Replace some of the phase's nodes by others."""
        return Phase(
            {i: [new.get(n, n) for n in nodes] for i, nodes in self.results.items()},
            {new.get(n, n): new.get(value, value) for n, value in self.updates.items()},
        )


class Output(NamedTuple):
    """The nodes of a result, and the phase that writes them. A stepwise one writes every row."""

    phase: str
    nodes: Nodes


class Program(NamedTuple):
    """A graph, its operands, and its phases by name in the order in which they run."""

    graph: Graph
    operands: list[Port]
    phases: dict[str, Phase]

    def varying(self, nodes: Iterable[int]) -> set[int]:
        """Find the nodes that change from step to step.

        They are given with all that they depend on.
        """
        found = {n for port in self.operands if port.by_step for n in port.nodes}
        found.update(*(phase.updates for phase in self.phases.values()))
        for node in sorted(nodes):
            if not found.isdisjoint(self.graph.args[node]):
                found.add(node)
        return found

    def downstream(self, seeds: Iterable[int], nodes: Iterable[int]) -> set[int]:
        """Find the seeds, and those of the nodes that depend on them, even through a carry."""
        readers = defaultdict(list)
        for node in nodes:
            for source in self.graph.args[node]:
                readers[source].append(node)
        for phase in self.phases.values():
            for carry, value in phase.updates.items():
                readers[value].append(carry)
        return self.graph.reachable(seeds, readers.__getitem__)


def _flat(arrays: Sequence[Nodes]) -> list[int]:
    return [node for array in arrays for node in array.ravel().tolist()]


def _paired(carry: Sequence[Nodes], values: Sequence[Nodes]) -> dict[int, int]:
    return dict(zip(_flat(carry), _flat(values), strict=True))


def _last_carry(graph: Graph, carry: Sequence[Nodes], updates: dict[int, int]) -> list[Nodes]:
    """Return the carry after the last step. Of entries that always get one value, one is kept.

    That is how a symmetric matrix comes to be carried as a triangle.
    """
    read = graph.reachable(updates.values())
    keeper = {updates[n]: n for n in sorted(updates, key=read.__contains__)}
    keeper |= {value: value for value in keeper if value in graph.values}
    return [nodes_of([keeper[updates[n]] for n in x.ravel().tolist()], x.shape) for x in carry]


def phases_of(
    graph: Graph, loop: Loop, arrays: Sequence[Nodes]
) -> tuple[dict[str, Phase], list[Output]]:
    """Make the phases of a loop, with no results yet, and list the results that it can give."""
    arrays = [np.array(nodes) for nodes in arrays]
    for nodes, (kind, _), pattern in zip(arrays, loop.operand_types(), loop.patterns, strict=True):
        if pattern is not None:
            nodes[pattern.known] = graph.constants(pattern.values[pattern.known], kind.dtype)
    operands = loop.split(arrays)
    count = loop.num_carries
    carry = [graph.inputs(k.shape, k.dtype) for k, _ in loop.split(loop.operand_types()).carry]
    results = expand(graph, loop.forward.jaxpr, [*operands.forward, *carry, *operands.rows])
    phases = {
        "start": Phase({}, _paired(carry, operands.carry)),
        "forward": Phase({}, _paired(carry, results[:count])),
    }
    last = _last_carry(graph, carry, phases["forward"].updates)
    outputs = [Output("forward", nodes) for nodes in results[count:]]
    if loop.turn is None or loop.backward is None:
        return phases, [Output("finish", nodes) for nodes in last] + outputs
    first = expand(graph, loop.turn.jaxpr, [*operands.turn, *last])
    back = [graph.inputs(v.aval.shape, v.aval.dtype) for v in loop.turn.jaxpr.outvars]
    results = expand(
        graph, loop.backward.jaxpr, [*operands.backward, *back, *carry, *operands.rows]
    )
    # The way back restores the earlier values of the forward carries, so the last are set aside.
    aside = {n: graph.input(graph.types[n]) for n in sorted(set(_flat(last)) - graph.values.keys())}
    last = [nodes_of([aside.get(n, n) for n in x.ravel().tolist()], x.shape) for x in last]
    phases["turn"] = Phase({}, _paired(back, first) | {held: n for n, held in aside.items()})
    phases["backward"] = Phase({}, _paired(back, results[: len(back)]))
    return phases, [
        *(Output("finish", nodes) for nodes in last),
        *outputs,
        *(Output("finish", nodes) for nodes in back),
        *(Output("backward", nodes) for nodes in results[len(back) :]),
    ]


def with_results(program: Program, outputs: Sequence[Output]) -> Program:
    """Give a program these results, and drop the carries that none of them depends on."""
    phases = {name: Phase({}, phase.updates) for name, phase in program.phases.items()}
    phases.setdefault("finish", Phase({}, {}))
    for i, (name, nodes) in enumerate(outputs):
        phases[name].results[i] = nodes.ravel().tolist()
    program = prune(program._replace(phases=phases))
    return _simplify(program) if program.graph.differentiable else program


def build(loop: Loop, on_gpu: bool = False) -> Program:
    """Build the program of a loop."""
    check([eqn for body in loop.bodies for eqn in body.jaxpr.eqns])
    graph = Graph(loop.moving is not None, on_gpu)
    kinds = loop.operand_types()
    arrays = [graph.inputs(kind.shape, kind.dtype) for kind, _ in kinds]
    ports = [
        Port(nodes.ravel().tolist(), kind.dtype, by_step, is_vector=nodes.ndim == 1)
        for nodes, (kind, by_step) in zip(arrays, kinds, strict=True)
    ]
    phases, outputs = phases_of(graph, loop, arrays)
    program = Program(graph, ports, phases)
    if loop.moving is not None:
        total = int(outputs[loop.num_carries - 1].nodes)
        program, outputs = with_gradient(program, total, loop.moving)
    return with_results(program, loop.kept(outputs))


def _active(program: Program, total: int, moving: Iterable[int]) -> set[int]:
    """Find the nodes that lie on a path of derivatives from a moving entry to the total."""
    graph = program.graph
    first = program.phases["start"].updates
    following = program.phases["forward"].updates

    def upstream(node: int) -> Sequence[int]:
        return (first[node], following[node]) if node in first else sources(graph, node)

    useful = graph.reachable([total], upstream)
    readers = defaultdict(list)
    for node in useful:
        for source in upstream(node):
            readers[source].append(node)
    return graph.reachable(useful.intersection(moving), readers.__getitem__)


def with_gradient(
    program: Program, total: int, moving: Sequence[int]
) -> tuple[Program, list[Output]]:
    """Add a reverse pass to a program.

    It also returns the outputs: a value, and then its gradient in some operands.

    `total` is a node that may depend on the last carry. The backward phase takes its step again
    and carries the adjoint of each forward carry. Work that is the same at every step is
    differentiated once, at the finish, from summed adjoints.
    """
    graph, ports, phases = program
    first = phases["start"].updates
    following = phases["forward"].updates
    active = _active(program, total, (n for i in moving for n in ports[i].nodes))
    varying = program.varying(graph.reachable([*following.values(), total]))
    after, step, once = (Adjoints(graph, active) for _ in range(3))
    after.add(total, graph.constant(1, graph.types[total]))
    after.sweep(active & varying)
    back = {node: graph.input(graph.types[node]) for node in following if node in active}
    for node, adjoint in back.items():
        step.add(following[node], adjoint)
        once.add(first[node], adjoint)
    step.sweep(active & varying)
    seeds = {adjoint: after.take(node) for node, adjoint in back.items()}
    updates = {adjoint: step.take(node) for node, adjoint in back.items()}
    for node in sorted({*step.pending(), *after.pending()} - varying):
        running = graph.input(graph.types[node])
        step.add(node, running)
        once.add(node, running)
        seeds[running], updates[running] = after.take(node), step.take(node)
    once.sweep(active - varying)

    def gradient(port: Port) -> Output:
        name, adjoints = ("backward", step) if port.by_step else ("finish", once)
        return Output(name, np.array(list(map(adjoints.take, port.nodes)), np.int64))

    phases = phases | {"turn": Phase({}, seeds), "backward": Phase({}, updates)}
    outputs = [Output("turn", nodes_of(total, ())), *(gradient(ports[i]) for i in moving)]
    return Program(graph, ports, phases), outputs


def _live(program: Program) -> set[int]:
    graph = program.graph
    phases = program.phases.values()

    def needs(node: int) -> Sequence[int]:
        return graph.args[node] or [s.updates[node] for s in phases if node in s.updates]

    results = (n for phase in phases for nodes in phase.results.values() for n in nodes)
    return graph.reachable(results, needs)


def prune(program: Program) -> Program:
    """Drop the carries of a program that no result depends on."""
    live = _live(program)
    phases = {
        name: phase._replace(updates={n: v for n, v in phase.updates.items() if n in live})
        for name, phase in program.phases.items()
    }
    return program._replace(phases=phases)


def _simplify(program: Program) -> Program:
    """Copy a program into a new graph, without the nodes that served only reverse mode."""
    old = program.graph
    graph = Graph()
    new = {}
    for node in sorted(_live(program).union(*(port.nodes for port in program.operands))):
        op = old.ops[node]
        dtype = old.types[node]
        if node in old.values:
            new[node] = graph.constant(old.values[node], dtype)
        elif op == "input":
            new[node] = graph.input(dtype)
        else:
            new[node] = graph.node(op, dtype, *map(new.__getitem__, old.args[node]))
    ports = [port._replace(nodes=[new[n] for n in port.nodes]) for port in program.operands]
    phases = {name: phase.renamed(new) for name, phase in program.phases.items()}
    return prune(Program(graph, ports, phases))


# --------------------------------------------------------------------------------------------------
# Taking out of a batch's loop the work that is the same for every series.
#
# When many series share a model, much of a step may never see their data. That part becomes a
# program of its own, which runs once. It hands over, step by step, the values that the rest reads.

# Reading a value that is handed over costs about as much as this many operations.
_COST_OF_HANDING = 4
# A second kernel must save this many operations a step, and this share of those that are left.
WORTH_SHARING = 60
_LEAST_SHARE = 0.2


class Halves(NamedTuple):
    """A program in two parts: the work that all series share, and the work of each.

    Attributes:
        common: runs first, for one series. It has the results of the whole that no series' own
            operand affects, and after all the positions of the whole, one for each of `handed`.
        own: runs for every series. Its operands are those of the whole, then `handed`.
        handed: what the first gives to the second.
    """

    common: Program
    own: Program
    handed: list[Port]


def split(program: Program, batched: Sequence[bool], shared: Sequence[bool]) -> Halves | None:
    """Split a program into `Halves`, or return None if that would save little.

    Args:
        program: the whole.
        batched: for each operand, whether it differs between series.
        shared: for each result, whether it is the same for all series.
    """
    graph, ports, phases = program
    live = graph.reachable(n for phase in phases.values() for n in phase.roots())
    seeds = [n for port, flag in zip(ports, batched, strict=True) if flag for n in port.nodes]
    personal = program.downstream([n for n in seeds if n not in graph.values], live)
    varying = program.varying(live)
    common = varying - personal

    def part(is_common: bool) -> dict[str, Phase]:
        return {
            name: Phase(
                {i: nodes for i, nodes in phase.results.items() if shared[i] == is_common},
                {n: value for n, value in phase.updates.items() if (n in common) == is_common},
            )
            for name, phase in phases.items()
        }

    first = part(True)
    second = part(False)
    copy = graph.copy()
    backward = program.downstream(phases["turn"].updates if "turn" in phases else (), live)
    handed: list[Port] = []
    # A carry means one thing inside the loops and another after each, so each is cut off apart.
    for names in (STEPWISE, ["turn"], ["finish"]):
        names = [name for name in names if name in phases]
        needed = graph.reachable((n for s in names for n in second[s].roots()), stop=common)
        groups: dict[tuple[str, np.dtype], list[int]] = {}
        for node in sorted(needed & common):
            groups.setdefault((names[-(node in backward)], graph.types[node]), []).append(node)
        new = {node: copy.input(graph.types[node]) for node in sorted(needed & common)}
        for (name, dtype), nodes in groups.items():
            first[name].results[len(shared) + len(handed)] = nodes
            handed.append(Port([new[n] for n in nodes], dtype, name in STEPWISE, shared=True))
        for node in sorted(needed - common):
            args = tuple(new.get(a, a) for a in graph.args[node])
            if args != graph.args[node]:
                new[node] = copy.node(graph.ops[node], graph.types[node], *args)
        second |= {name: second[name].renamed(new) for name in names}
    saved = sum(len(graph.args[n]) // 2 for n in common)
    handing = _COST_OF_HANDING * sum(len(p.nodes) for p in handed if p.by_step)
    left = sum(len(graph.args[n]) // 2 for n in varying - common)
    if saved < WORTH_SHARING + handing + _LEAST_SHARE * left:
        return None
    own = Program(copy, ports + handed, second)
    return Halves(prune(Program(graph, ports, first)), prune(own), handed)
