"""Putting a program's nodes in order, as blocks of instructions and branches around blocks.

Whatever is the same at every step moves to the start. A `branch` node becomes a real branch, and
so does a `select` whose test is the same at every step: a side runs only if some lane takes it.
That is how a guard whose outcome is fixed for a series costs nothing in the loop.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from itertools import groupby, takewhile
from typing import NamedTuple

from jaxtmm.compiler.fusion import is_memberwise, short_blocks, stages
from jaxtmm.compiler.graph import EXCHANGES
from jaxtmm.compiler.instructions import Branch, Code, CodeBlock, Instruction, MemberLoop, cost
from jaxtmm.compiler.program import Program

# Skipping fewer operations than this saves less than the branch costs.
_WORTH_SKIPPING = 12
# The most operations that are written out as machine code in a phase; a branch gets a quarter.
# Compiling takes about 0.2 ms for each. A longer stretch runs from a table, at half the speed.
MOST_UNROLLED = 8000
MOST_UNROLLED_IF_COLD = 200
ALL_UNROLLED = 2**60
LONGEST_UNROLLED_COPY = 256
# Dense matrix products of this cost run faster from tables, which reuse each loaded factor.
_WORTH_A_PRODUCT = 800
_FEWEST_TERMS = 8
# LLVM's time grows faster than the length of a block.
_LONGEST_BLOCK = 600

# The sides of branches, outermost first, that must all be taken for a node to be needed.
Path = tuple[tuple[int, bool], ...]


class Schedule(NamedTuple):
    """The code of each phase, the nodes that the start computes for the rest, and the sweeps."""

    codes: dict[str, Code]
    hoisted: set[int]
    sweeps: list[str]

    @property
    def step(self) -> Code:
        """The code of one step, in all the sweeps."""
        return [item for name in self.sweeps for item in self.codes[name]]

    @property
    def operations(self) -> int:
        """The cost of one step, not counting what a branch may skip."""
        looped = [item for loop in self.step if isinstance(loop, MemberLoop) for item in loop.code]
        return cost([item for item in (*self.step, *looped) if isinstance(item, CodeBlock)])


def schedule(program: Program, unrolled: int = MOST_UNROLLED) -> Schedule:
    """Order a program.

    A step has at most `unrolled` operations written out, and the rest runs from tables. With
    `ALL_UNROLLED`, nothing does.
    """
    graph = program.graph
    cold = unrolled if unrolled == ALL_UNROLLED else min(unrolled, MOST_UNROLLED_IF_COLD)
    roots = {name: phase.roots() for name, phase in program.phases.items()}
    needed = {name: graph.reachable(nodes) for name, nodes in roots.items()}
    varying = program.varying(set().union(*needed.values()))
    codes = {}
    hoisted = set[int]()
    for name in list(roots)[1:]:
        own = needed[name] & varying
        hoisted.update(roots[name], *(graph.args[node] for node in own))
        limit = unrolled if program.phases[name].direction else cold
        codes[name] = _Scheduler(program, own, roots[name], varying, limit).code()
    hoisted -= varying
    first = [*roots["start"], *hoisted]
    start = _Scheduler(program, graph.reachable(first), first, varying, cold).code()
    return Schedule({"start": start} | codes, hoisted, program.sweeps)


class _Scheduler:
    """Orders the nodes of one phase, of which no more than `limit` are unrolled."""

    def __init__(
        self, program: Program, nodes: set[int], roots: list[int], varying: set[int], limit: int
    ) -> None:
        self.graph = graph = program.graph
        self.roots, self.varying, self.limit = roots, varying, limit
        self.plan = {n: Instruction(n, graph.ops[n], graph.args[n]) for n in sorted(nodes)}
        self.plan = {n: each for n, each in self.plan.items() if each.args}
        self.reads = Counter(roots)
        for each in self.plan.values():
            self.reads.update(each.args)
        # For each side of a test: the cost of its work so far, and of the part that is unrolled.
        self.costs, self.unrolled = Counter[tuple[int, bool]](), Counter[tuple[int, bool]]()
        self._fuse()
        self.paths = self._paths()

    def _fuse(self) -> None:
        """Join a product to the sum that is its only reader."""

        def absorb(product: int) -> bool:
            return self.reads[product] == 1 and self.plan.pop(product, None) is not None

        for node in list(self.plan):
            if fused := self.graph.fused(node, absorb):
                self.plan[node] = Instruction(node, *fused)

    def _is_lazy(self, each: Instruction) -> bool:
        fixed = each.op == "select" and each.args[0] not in self.varying
        return each.op == "branch" or fixed and each.node in self.varying

    def _is_uniform(self, side: tuple[int, bool]) -> bool:
        return side[0] not in self.graph.per_member

    def _paths(self) -> dict[int, Path]:
        paths: dict[int, Path] = dict.fromkeys(self.roots, ())

        def need(nodes: Iterable[int], path: Path) -> None:
            for node in nodes:
                known = paths.setdefault(node, path)
                if known is not path and known != path[: len(known)]:
                    paths[node] = tuple(side for side in known if side in path)

        for each in reversed(self.plan.values()):
            path = paths[each.node]
            if self.graph.population and not is_memberwise(self.graph, each):
                # It needs all the members, whichever side each of them takes.
                path = paths[each.node] = tuple(takewhile(self._is_uniform, path))
            if self._is_lazy(each):
                test, a, b = each.args
                need([test], path)
                need([a], (*path, (test, True)))
                need([b], (*path, (test, False)))
            else:
                need(each.args, path)
        return paths

    def code(self) -> Code:
        """Return the phase's code."""
        return self._in_loops(self._arranged(list(self.plan.values()), 0, False), self.limit, False)

    def _arranged(self, instructions: list[Instruction], depth: int, looped: bool) -> list:
        """Arrange the instructions that lie `depth` or more branches deep, into code and branches.

        The nodes behind a test wait until one of its selections is read, so that they form one
        branch and not many. They are also released if code behind another test reads them.
        `looped` says that one of the branches around them has a test for each member.
        """
        items: list = []
        sides: defaultdict[tuple[int, bool], list[Instruction]] = defaultdict(list)
        selections: defaultdict[int, list[Instruction]] = defaultdict(list)
        # The test that each node waits for, with its side if it is no selection.
        waiting: dict[int, tuple[int, bool | None]] = {}

        def release(test: int) -> None:
            chosen = selections.pop(test, [])
            true, false = (sides.pop((test, s), []) for s in (True, False))
            for each in (*chosen, *true, *false):
                del waiting[each.node]
            inside = looped or test in self.graph.per_member
            true, false = (self._arranged(side, depth + 1, inside) for side in (true, false))
            items.extend(self._branch(test, true, false, chosen, inside))

        for each in instructions:
            path = self.paths[each.node]
            selects = len(path) == depth and self._is_lazy(each)
            place = (each.args[0], None) if selects else path[depth] if path[depth:] else None
            if not waiting.keys().isdisjoint(each.args):
                for arg in each.args:
                    if arg in waiting:
                        test, side = waiting[arg]
                        if side is None or place not in ((test, side), (test, None)):
                            release(test)
            if place is None:
                items.append(each)
                continue
            waiting[each.node] = place
            (selections[place[0]] if selects else sides[path[depth]]).append(each)
        while waiting:
            release(next(iter(waiting.values()))[0])
        return items

    def _branch(
        self, test: int, true: list, false: list, selections: list[Instruction], looped: bool
    ) -> list:
        """Make a branch.

        The costlier side writes over the values of the other, in the lanes that take it.
        """
        for taken, items in (True, true), (False, false):
            self.costs[test, taken] += _cost_of(items)
        # A test may have several branches, since its work is released as it is needed.
        side = self.costs[test, True] > self.costs[test, False]
        rare, common = (true, false) if side else (false, true)
        skipped = _cost_of(rare) + len(selections) // 4
        if _cost_of(common) >= _WORTH_SKIPPING:
            common = [Branch(test, not side, self._in_branch(common, test, not side, looped))]
        if skipped < _WORTH_SKIPPING or not self.costs[test, side]:
            return [*common, *rare, *(each._replace(op="select") for each in selections)]
        moves, merges = [], []
        for node, _, (_, a, b) in selections:
            held = self.graph.input_like(node)
            moves.append(Instruction(held, "move", (b if side else a,)))
            merges.append(
                Instruction(node, "merge" if side else "merge_not", (test, a if side else b, held))
            )
        if self.graph.population and not looped:  # a loop of their own would be one more pass
            return [
                *common,
                *moves,
                Branch(test, side, self._in_branch(rare + merges, test, side, False)),
            ]
        # The merges have their own block, so that they follow every read of what they replace.
        code = self._in_branch(rare, test, side, looped)
        code += self._in_loops(merges, self.limit // 16, looped)
        return [*common, *moves, Branch(test, side, code)]

    def _in_branch(self, items: list, test: int, side: bool, looped: bool) -> Code:
        """Gather one side of a branch into blocks. All the branches of a test share one limit."""
        code = self._in_loops(items, self.limit // 4 - self.unrolled[test, side], looped)
        written = [item for item in code if isinstance(item, CodeBlock) and not item.tabled]
        self.unrolled[test, side] += cost(list(written))
        return code

    def _in_loops(self, items: list, limit: int, looped: bool) -> Code:
        """Gather items into blocks, and a population's into loops unless they are `looped` already.

        A member's code is all written out. An exchange between members is a tabled block.
        """
        code: Code = []
        if looped:
            for branching, run in groupby(items, lambda item: isinstance(item, Branch)):
                stretch = list(run)
                code += stretch if branching else short_blocks(self.graph, self._unrolled(stretch))
            return code
        if not self.graph.population:
            return self._in_blocks(items, limit)
        for is_loop, stage in stages(self.graph, items):
            if is_loop:
                code.append(MemberLoop(self._in_loops(stage, limit, True)))
                continue
            for kind, run in groupby(stage, self._kind_of_exchange):
                stretch = list(run)
                code += [CodeBlock([stretch], True)] if kind else self._in_blocks(stretch, limit)
        return code

    def _kind_of_exchange(self, item: Instruction | Branch) -> Hashable:
        """Return what the exchanges in one block have in common, or None for any other item.

        Only the reads of known members share a block.
        """
        if isinstance(item, Branch) or item.op not in EXCHANGES:
            return None
        known = item.op == "gather" and item.args[1] in self.graph.values
        return self.graph.types[item.node].str if known else item

    def _in_blocks(self, items: list, limit: int) -> Code:
        """Gather the stretches between branches into blocks. The longest become tables first."""
        parts: list = []
        for branching, run in groupby(items, lambda item: isinstance(item, Branch)):
            stretch = list(run)
            # The moves before a branch end a stretch. They may all turn out to be needed.
            moves = [] if branching else [each for each in stretch if each.op == "move"]
            if len(moves) > LONGEST_UNROLLED_COPY and self.limit != ALL_UNROLLED:
                rest = stretch[: -len(moves)]
                parts += *(self._around_products(rest) if rest else ()), self._tabled(moves)
            else:
                parts += stretch if branching else self._around_products(stretch)
        costs = {i: _cost_of(part) for i, part in enumerate(parts) if isinstance(part, list)}
        while sum(costs.values()) > limit:
            del costs[max(costs, key=costs.__getitem__)]
        code: Code = []
        for i, part in enumerate(parts):
            if isinstance(part, list):
                code += self._unrolled(part) if i in costs else [self._tabled(part)]
            else:
                code.append(part)
        return code

    def _around_products(self, stretch: list[Instruction]) -> list:
        """Divide a stretch into tabled blocks for large matrix products, and lists for the rest.

        The depth of a node is the most long sums on any path to it. So the long sums of one depth
        are independent, and the entries of one product come together.
        """
        depths = defaultdict[int, int](int)
        constants = self.graph.values.keys()
        sums, rest = defaultdict[int, list](list), defaultdict[int, list](list)
        factors = {
            each.node: (each.args[::2], each.args[1::2])
            for each in stretch
            if len(each.args) >= 2 * _FEWEST_TERMS and constants.isdisjoint(each.args)
        }
        uses = Counter(side for sides in factors.values() for side in sides)
        for each in stretch:
            long = each.node in factors and min(map(uses.__getitem__, factors[each.node])) > 1
            depths[each.node] = depth = long + max(map(depths.__getitem__, each.args))
            (sums if long else rest)[depth].append(each)
        if self.limit == ALL_UNROLLED or all(_cost_of(s) < _WORTH_A_PRODUCT for s in sums.values()):
            return [stretch]
        parts: list = [[]]
        for depth in range(max(depths.values()) + 1):
            if _cost_of(sums[depth]) < _WORTH_A_PRODUCT:
                parts[-1] += sums[depth] + rest[depth]
            else:
                parts += self._tabled(sums[depth]), rest[depth]
        return [part for part in parts if part]

    def _unrolled(self, instructions: list[Instruction]) -> list[CodeBlock]:
        """Order code that is written out.

        A value with one reader is computed just before it, and so needs no register for long.
        """
        inside = {each.node: each for each in instructions}
        late = {a for each in instructions for a in each.args if a in inside and self.reads[a] == 1}
        order = []
        stack = [(each, False) for each in instructions[::-1] if each.node not in late]
        while stack:
            each, ready = stack.pop()
            if ready:
                order.append(each)
            else:
                stack += [(each, True), *((inside[a], False) for a in each.args[::-1] if a in late)]
        chunks = []
        filled = _LONGEST_BLOCK
        for each in order:
            if filled >= _LONGEST_BLOCK:
                chunks.append(CodeBlock([], False))
                filled = 0
            chunks[-1].groups.append([each])
            filled += each.cost
        return chunks

    def _tabled(self, instructions: list[Instruction]) -> CodeBlock:
        """Order code that runs from tables.

        Instructions of one kind whose operands are ready at the same time form a run.
        """
        types = self.graph.types
        levels = defaultdict[int, int](int)
        runs = defaultdict(list)
        for each in instructions:
            levels[each.node] = level = 1 + max(map(levels.__getitem__, each.args))
            kind = types[each.node].char, types[each.args[-1]].char
            runs[level, each.op, len(each.args), kind].append(each)
        return CodeBlock([runs[key] for key in sorted(runs)], True)


def _cost_of(items: list) -> int:
    return sum(cost(item.code) if isinstance(item, Branch) else item.cost for item in items)
