"""Taking out of a batch's loop the work that is the same for every series.

When many series share a model, much of a step may never see their data. That part becomes a program
of its own, which runs once. It hands over, step by step, the values that the rest reads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtmm.compiler.program import STEPWISE, Phase, Port, Program, pruned

# Reading a value that is handed over costs about as much as this many operations.
_COST_OF_HANDING = 4
# A second kernel must save this many operations a step, and this share of those that are left.
WORTH_SHARING, _LEAST_SHARE = 60, 0.2


class Halves(NamedTuple):
    """A program in two parts.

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
    """The two parts of a program, or None if that would save little.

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

    first, second, copy = part(True), part(False), graph.copy()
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
    return Halves(pruned(Program(graph, ports, first)), pruned(own), handed)
