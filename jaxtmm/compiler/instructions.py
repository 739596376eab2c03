"""The code of a phase, in the order in which it runs: blocks, branches and loops over members."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxtmm.compiler.elementary import COST, EXPANSIONS, LIBRARY
from jaxtmm.compiler.graph import EXCHANGES, Graph

_COSTS = {"move": 0} | dict.fromkeys([*EXPANSIONS, *LIBRARY, *EXCHANGES], COST)


class Instruction(NamedTuple):
    """One operation. Besides those of the graph, `op` may be one of these:

    move(a)                a copy
    merge(test, a, b)      a `select` that writes over b, where b lies; merge_not negates the test
    fma, fms, fnma         see `Graph.fused`
    """

    node: int
    op: str
    args: tuple[int, ...]

    @property
    def cost(self) -> int:
        """About the number of machine instructions that it takes. Most moves need none."""
        return len(self.args) // 2 if self.op == "dot" else _COSTS.get(self.op, 1)


class CodeBlock(NamedTuple):
    """Instructions that run together, in groups.

    In a tabled block, each group is a run of independent instructions of one kind. Otherwise each
    group is one instruction.
    """

    groups: list[list[Instruction]]
    tabled: bool


class Branch(NamedTuple):
    """Code that is skipped unless the test equals `side` in some lane."""

    test: int
    side: bool
    code: "Code"


class MemberLoop(NamedTuple):
    """Code that runs for every member of a population, with a member in each lane."""

    code: "Code"


Code = list[CodeBlock | Branch | MemberLoop]


def blocks(code: Code) -> Iterator[CodeBlock]:
    """List every block, with those inside branches."""
    for item in code:
        yield from [item] if isinstance(item, CodeBlock) else blocks(item.code)


def instructions_of(code: Code) -> Iterator[Instruction]:
    """List every instruction, with those inside branches."""
    return (each for block in blocks(code) for group in block.groups for each in group)


def operands_of(code: Code) -> Iterator[int]:
    """List every node that the code reads, as often as it does so."""
    for item in code:
        if isinstance(item, Branch):
            yield item.test
        if isinstance(item, CodeBlock):
            yield from (arg for each in instructions_of([item]) for arg in each.args)
        else:
            yield from operands_of(item.code)


def cost(code: Code) -> int:
    """Compute the cost of the code when every branch is taken."""
    return sum(each.cost for each in instructions_of(code))


def member_cost(graph: Graph, code: Code) -> int:
    """Compute the part of that cost which is paid for each member of a population."""
    return sum(each.cost for each in instructions_of(code) if each.node in graph.per_member)
