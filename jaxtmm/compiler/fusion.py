"""Gathering the work on a population into as few loops over its members as possible.

Work alternates between two kinds of stage. An odd stage is one loop over the members, which does
their own arithmetic and adds up any totals. An even stage holds all the rest: uniform values, the
exchanges between members, and branches that all the members take together.
"""

from collections import defaultdict

from jaxtmm.compiler.elementary import EXPANSIONS
from jaxtmm.compiler.graph import EXCHANGES, TOTALS, Graph
from jaxtmm.compiler.instructions import (
    Branch,
    CodeBlock,
    Instruction,
    instructions_of,
    operands_of,
)

Item = Instruction | Branch

# About how many cycles pass before the result of a slow operation can be used.
_CYCLES = {"div": 13, "sqrt": 20} | dict.fromkeys(EXPANSIONS, 60)
_LONGEST_CHAIN = 80


def is_memberwise(graph: Graph, item: Item) -> bool:
    """Whether each member can do its part of an item without the others."""
    if isinstance(item, Branch):
        return item.test in graph.per_member
    return item.node in graph.per_member and item.op not in EXCHANGES


def stages(graph: Graph, items: list[Item]) -> list[tuple[bool, list[Item]]]:
    """Divide items into stages, and say for each stage whether it is a loop over the members."""
    makers: dict[int, int] = {}
    sources: list[set[int]] = []
    places: list[int] = []
    # The first stage that can read each item's values. A total is complete only after its loop.
    ready: list[int] = []
    for i, item in enumerate(items):
        reads = operands_of([item]) if isinstance(item, Branch) else item.args
        made = instructions_of([item]) if isinstance(item, Branch) else [item]
        sources.append({makers[node] for node in reads if node in makers})
        makers |= {each.node: i for each in made}
        is_total = isinstance(item, Instruction) and item.op in TOTALS
        earliest = max((ready[source] for source in sources[i]), default=0)
        places.append(earliest + (earliest % 2 != (is_total or is_memberwise(graph, item))))
        ready.append(places[i] + is_total)
    # A member's value moves to the last loop that is in time for its readers, so that it need not
    # be stored.
    latest: dict[int, int] = {}
    for i, item in reversed(list(enumerate(items))):
        if is_memberwise(graph, item):
            places[i] = latest.get(i, places[i])
        last_loop = places[i] - 1 + places[i] % 2
        latest |= {source: min(latest.get(source, last_loop), last_loop) for source in sources[i]}
    found = defaultdict(list)
    for place, item in zip(places, items, strict=True):
        found[place].append(item)
    return [(place % 2 == 1, found[place]) for place in sorted(found)]


def short_blocks(graph: Graph, blocks: list[CodeBlock]) -> list[CodeBlock]:
    """Cut the blocks of a loop wherever a chain of operations grows too long.

    A CPU looks only so far ahead. It overlaps the rounds of a short chain, but waits on a long one.
    """
    found = []
    for block in blocks:
        found.append(CodeBlock([], False))
        cycles: dict[int, int] = {}
        for group in block.groups:
            ((node, op, args),) = group
            own = _CYCLES.get(op, 3 if graph.types[node].kind == "f" else 1)
            waited = max(cycles.get(arg, 0) for arg in args)
            if waited and waited + own > _LONGEST_CHAIN:
                found.append(CodeBlock([], False))
                cycles, waited = {}, 0
            cycles[node] = waited + own
            found[-1].groups.append(group)
    return found
