"""A recurrence as the phases that a kernel runs: its sweeps, with the work before and after each.

    start, sweep 0, finish
    start, sweep 0, turn 1, sweep 1, ..., finish

A carry is an input node that phases give new values to. A sweep also reads the carries of earlier
sweeps, as they were when they entered its row, so those have a history.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtmm.compiler.graph import Graph
from jaxtmm.compiler.recurrence import Port, Recurrence


class Phase(NamedTuple):
    """The results that a phase writes, by position, and the values that it gives to carries.

    Its `direction` is that of a sweep, or 0 if it runs once.
    """

    results: dict[int, list[int]]
    updates: dict[int, int]
    direction: int = 0

    def roots(self) -> list[int]:
        """List the nodes that it must compute."""
        return [*(n for nodes in self.results.values() for n in nodes), *self.updates.values()]

    def renamed(self, new: dict[int, int]) -> "Phase":
        """Replace some of the phase's nodes by others."""
        return Phase(
            {i: [new.get(n, n) for n in nodes] for i, nodes in self.results.items()},
            {new.get(n, n): new.get(value, value) for n, value in self.updates.items()},
            self.direction,
        )


class Program(NamedTuple):
    """A graph, its operands, and its phases by name in the order in which they run."""

    graph: Graph
    operands: list[Port]
    phases: dict[str, Phase]

    @property
    def sweeps(self) -> list[str]:
        """The names of the phases that run for every row."""
        return [name for name, phase in self.phases.items() if phase.direction]

    def recalled(self) -> dict[str, dict[str, set[int]]]:
        """Find, for each sweep, the earlier sweeps that it reads, and which of their carries."""
        sweeps = self.sweeps
        found: dict[str, dict[str, set[int]]] = {name: {} for name in sweeps}
        for i, name in enumerate(sweeps[1:], 1):
            reads = self.graph.reachable(self.phases[name].roots())
            for earlier in sweeps[:i]:
                if carries := reads.intersection(self.phases[earlier].updates):
                    found[name][earlier] = carries
        return found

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


def _remade(graph: Graph, nodes: Iterable[int], replaced: dict[int, int]) -> dict[int, int]:
    """Make again those of the nodes that depend on a replaced one, and return every replacement."""
    new = dict(replaced)
    for node in sorted(nodes):
        if not new.keys().isdisjoint(graph.args[node]):
            args = (new.get(arg, arg) for arg in graph.args[node])
            new[node] = graph.node(graph.ops[node], graph.types[node], *args)
    return new


def program_of(recurrence: Recurrence) -> Program:
    """Divide a recurrence into phases, and drop the carries that no result depends on."""
    graph, ports, sweeps, outputs = recurrence

    def written(sweep: int | None) -> dict[int, list[int]]:
        return {i: x.nodes.ravel().tolist() for i, x in enumerate(outputs) if x.sweep == sweep}

    phases = {"start": Phase({}, sweeps[0].first)}
    for i, sweep in enumerate(sweeps):
        phases[f"sweep{i}"] = Phase(written(i), sweep.following, sweep.direction)
        is_last = i == len(sweeps) - 1
        after = Phase(written(None), {}) if is_last else Phase({}, sweeps[i + 1].first)
        # The next phase reads the last carry where it lies. Later sweeps restore its earlier
        # values there, so for any other phase it is set aside.
        last = {end: carry for carry, end in sweep.last.items()}
        # A node's operands have smaller numbers than it has, so older nodes cannot change.
        older = range(min(last, default=len(graph.ops)))
        after = after.renamed(_remade(graph, graph.reachable(after.roots(), stop=older), last))
        after.updates.update({} if is_last else last)
        phases["finish" if is_last else f"turn{i + 1}"] = after
    program = prune(Program(graph, ports, phases))
    return _simplify(program) if graph.differentiable else program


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
    """Copy a program into a new graph, without the nodes that served only its derivatives."""
    old = program.graph
    graph = Graph(population=old.population)
    graph.tables, graph.may_unpack = old.tables, old.may_unpack
    new = {}
    for node in sorted(_live(program).union(*(port.nodes for port in program.operands))):
        op = old.ops[node]
        dtype = old.types[node]
        if node in old.values:
            new[node] = graph.constant(old.values[node], dtype)
        elif op == "input":
            new[node] = graph.input(dtype, node in old.per_member)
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
                phase.direction,
            )
            for name, phase in phases.items()
        }

    first = part(True)
    second = part(False)
    copy = graph.copy()
    sweeps = program.sweeps
    # A step's value is handed over by the last of the sweeps whose carries it reads.
    ready = {n: i for i, name in enumerate(sweeps) for n in phases[name].updates}
    for node in sorted(common - ready.keys()):
        ready[node] = max((ready.get(arg, 0) for arg in graph.args[node]), default=0)
    handed: list[Port] = []
    # A carry means one thing inside the loops and another after each, so each is cut off apart.
    for names in (sweeps, *([name] for name in list(phases)[1:] if name not in sweeps)):
        needed = graph.reachable((n for s in names for n in second[s].roots()), stop=common)
        groups: dict[tuple[str, np.dtype], list[int]] = {}
        for node in sorted(needed & common):
            name = names[ready[node] if names is sweeps else 0]
            groups.setdefault((name, graph.types[node]), []).append(node)
        new = {node: copy.input(graph.types[node]) for node in sorted(needed & common)}
        for (name, dtype), nodes in groups.items():
            first[name].results[len(shared) + len(handed)] = nodes
            handed.append(
                Port([new[n] for n in nodes], dtype, names is sweeps, (len(nodes),), True)
            )
        new = _remade(copy, needed - common, new)
        second |= {name: second[name].renamed(new) for name in names}
    saved = sum(len(graph.args[n]) // 2 for n in common)
    handing = _COST_OF_HANDING * sum(len(p.nodes) for p in handed if p.by_step)
    left = sum(len(graph.args[n]) // 2 for n in varying - common)
    if saved < WORTH_SHARING + handing + _LEAST_SHARE * left:
        return None
    own = Program(copy, ports + handed, second)
    return Halves(prune(Program(graph, ports, first)), prune(own), handed)
