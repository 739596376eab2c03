"""Giving a slot to each value that outlives its block of code.

A kernel's working memory is one array of slots, each holding a value for every lane. Operands,
carries and the results of the start keep their slots. A phase's other values share the rest.
If a value is one for each member of a population, its slot holds an array of them all.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxtmm.compiler.instructions import Branch, Code, CodeBlock, Instruction, MemberLoop
from jaxtmm.compiler.program import Phase, Program
from jaxtmm.compiler.schedule import LONGEST_UNROLLED_COPY, Schedule

# The most members of a population that a loop takes at a time. Their slots are padded to suit.
MOST_MEMBER_LANES = 16
# The number of members in a strip, which one block of a loop finishes before the next begins.
STRIP = 512
# Memory that starts at a multiple of this many bytes suits any vector.
ALIGNMENT = 8 * MOST_MEMBER_LANES


class Routine(NamedTuple):
    """A phase, ready to be printed.

    Attributes:
        code: computes the phase's values.
        updates: after the results have been written, gives the carries their new values.
        slots: the offset in bytes of each node that has a slot.
        transient: the nodes that only one loop over members needs. Their slots hold no more than
            one strip of members, and are counted from the start of a thread's own.
    """

    code: Code
    updates: Code
    slots: dict[int, int]
    transient: set[int]


class Carries(NamedTuple):
    """The carries of a sweep, which lie together in memory. Those with a history come first.

    Attributes:
        offset: where they start, in bytes.
        recalled: the bytes of those that later sweeps read.
        size: the bytes of them all.
    """

    offset: int
    recalled: int
    size: int


class MemoryMap:
    """The routines of a program, and where its values lie.

    Args:
        program: what to lay out.
        schedule: the order of its operations.
        lanes: the number of series that a slot holds.
        mask: the integer type in which booleans are stored.

    Attributes:
        slots: the offsets of the values that keep their slots.
        recalls: for each sweep, the earlier ones whose carries it reads.
        carries: where the carries lie, for each sweep that a later one reads.
        size: the bytes in all, but for the transient values.
        transient_bytes: the bytes of those, which each thread has for itself.
    """

    def __init__(self, program: Program, schedule: Schedule, lanes: int, mask: np.dtype) -> None:
        self.program = program
        self.graph = program.graph
        self.lanes = lanes
        self.mask = mask
        self.slots: dict[int, int] = {}
        self.size = self.transient_bytes = 0
        phases = program.phases
        codes, hoisted, _ = schedule
        self.recalls = program.recalled()
        self.carries: dict[str, Carries] = {}
        for name in self.recalls:
            offset = self.size
            self._keep(n for read in self.recalls.values() for n in read.get(name, ()))
            recalled = self.size - offset
            self._keep(phases[name].updates)
            if recalled:
                self.carries[name] = Carries(offset, recalled, self.size - offset)
        used = self.graph.reachable(n for phase in phases.values() for n in phase.roots())
        self._keep(n for n in used if not self.graph.args[n] or n in hoisted)
        self._keep(n for phase in phases.values() for n in phase.updates)
        self.spare = self._fresh(8 * lanes)
        shared, largest = self.size, self.size
        self.routines = {}
        for name, phase in phases.items():
            self.size = shared
            self.routines[name] = self._routine(phase, codes[name])
            largest = max(largest, self.size)
        self.size = largest

    @property
    def code(self) -> Code:
        """The code of all the phases."""
        return [item for routine in self.routines.values() for item in routine.code]

    def _size(self, node: int) -> int:
        dtype = self.graph.types[node]
        return (self.mask if dtype.kind == "b" else dtype).itemsize

    def width(self, node: int, transient: bool = False) -> int:
        """Return the bytes in a node's slot."""
        size = self._size(node)
        if node not in self.graph.per_member:
            return self.lanes * size
        # Slots that lay a power of two apart would compete for one part of the cache.
        units = -(-(STRIP if transient else self.graph.population) * size // ALIGNMENT)
        return (units | 5) * ALIGNMENT

    def _fresh(self, width: int) -> int:
        start = self.size + -self.size % min(width, ALIGNMENT)
        self.size = start + width
        return start

    def _keep(self, nodes: Iterable[int]) -> None:
        for node in sorted(set(nodes) - self.slots.keys()):
            self.slots[node] = self._fresh(self.width(node))

    def _routine(self, phase: Phase, code: Code) -> Routine:
        lives = _Lifetimes(code, phase)
        owners = lives.owners(self.slots, self.graph.per_member)
        slots = dict(self.slots)
        # A merge whose result keeps its slot has its move write there too.
        slots |= {held: slots[node] for node, held in lives.merged.items() if node in slots}
        ends: defaultdict[int, float] = defaultdict(float)
        for node, end in lives.last.items():
            ends[owners.get(node, node)] = max(ends[owners.get(node, node)], end)
        # A carry's next value is computed straight into its slot if the old one is done with.
        for carry, value in phase.updates.items():
            owner = owners.get(value, value)
            alike = (owner in self.graph.per_member) == (carry in self.graph.per_member)
            if alike and owner not in slots and ends[carry] <= lives.written[owner]:
                slots[owner] = slots[carry]
        needed = {owners.get(node, node) for node in lives.stored} - slots.keys()
        transient = {n for n in needed & self.graph.per_member if lives.in_one_loop(n, ends[n])}
        self._share(sorted(needed - transient), lives.first, ends, slots, False)
        size, self.size = self.size, 0
        self._share(sorted(transient), lives.first, ends, slots, True)
        self.size, self.transient_bytes = size, max(self.transient_bytes, self.size)
        transient |= {node for node, owner in owners.items() if owner in transient}
        slots |= {node: slots[owner] for node, owner in owners.items()}
        updates = self._copies(phase, slots)
        return Routine(_without_idle(code, slots, transient), updates, slots, transient)

    def _share(
        self, nodes: list[int], first: dict, ends: dict, slots: dict[int, int], transient: bool
    ) -> None:
        """Give each node a slot that no other needs during its life."""
        free: defaultdict[tuple, list[int]] = defaultdict(list)
        events = [(first[n], False, n) for n in nodes] + [(ends[n], True, n) for n in nodes]
        for _, over, node in sorted(events):
            width = self.width(node, transient)
            # Members of one size lie at the same places, so a loop can pass a slot on as it goes.
            pool = free[width, self._size(node) * (node in self.graph.per_member)]
            if over:
                pool.append(slots[node])
            else:
                slots[node] = pool.pop() if pool else self._fresh(width)

    def _copies(self, phase: Phase, slots: dict[int, int]) -> Code:
        """List the updates that are not yet in place.

        A value about to be overwritten is set aside.
        """
        pending = {c: value for c, value in phase.updates.items() if slots[c] != slots[value]}
        targets = {slots[carry] for carry in pending}
        aside, copies = [], []
        for carry, value in pending.items():
            if slots[value] in targets:
                aside.append(Instruction(self.graph.input_like(value), "move", (value,)))
                value = aside[-1].node
                slots[value] = self._fresh(self.width(value))
            # The target is a new name for the carry's slot, since the carry itself is an operand.
            copies.append(Instruction(self.graph.input_like(carry), "move", (value,)))
            slots[copies[-1].node] = slots[carry]
        code: Code = []
        for moves in aside, copies:
            if looped := [[move] for move in moves if move.node in self.graph.per_member]:
                code.append(MemberLoop([CodeBlock(looped, False)]))
            if uniform := [move for move in moves if move.node not in self.graph.per_member]:
                code.append(self._moves(uniform))
        return code

    def _moves(self, moves: list[Instruction]) -> CodeBlock:
        if len(moves) <= LONGEST_UNROLLED_COPY:
            return CodeBlock([[move] for move in moves], False)
        runs = defaultdict(list)
        for move in moves:
            runs[self.graph.types[move.node]].append(move)
        return CodeBlock(list(runs.values()), True)


def _steps(
    code: Code, loop: MemberLoop | None = None
) -> Iterator[tuple[MemberLoop | None, CodeBlock | None, list[Instruction]]]:
    """Yield each group in order, with its loop over members and its block.

    The test of a branch counts as an instruction.
    """
    for item in code:
        if isinstance(item, CodeBlock):
            yield from ((loop, item, group) for group in item.groups)
        elif isinstance(item, Branch):
            yield loop, None, [Instruction(-1, "test", (item.test,))]
            yield from _steps(item.code, loop)
        else:
            yield from _steps(item.code, item)


class _Lifetimes:
    """When each value of a phase is written and last read, counted in groups.

    Attributes:
        first: the group that computes each node.
        written: the last group whose reads are sure to come before that node is written.
        last: the last group that reads each node; infinity for a root.
        stored: the nodes that need a slot.
        merged: for each merge, the move whose value it writes over.
    """

    def __init__(self, code: Code, phase: Phase) -> None:
        self.phase = phase
        self.first: dict[int, int] = {}
        self.written: dict[int, int] = {}
        self.last: dict[int, float] = {}
        self.stored = set(phase.roots())
        self._moved: dict[int, int] = {}
        self.merged: dict[int, int] = {}
        homes: dict[int, CodeBlock | None] = {}
        self._loops: dict[float, MemberLoop | None] = {}
        for time, (loop, block, group) in enumerate(_steps(code), 1):
            self._loops[time] = loop
            tabled = block is None or block.tabled
            for node, op, args in group:
                self.first[node] = time
                self.written[node] = time - tabled
                homes[node] = block
                self.last.update(dict.fromkeys(args, time))
                self.stored.update(
                    args if tabled else (a for a in args if homes.get(a) is not block)
                )
                if op == "move":
                    self._moved[node] = args[0]
                elif op.startswith("merge"):
                    self.merged[node] = args[2]
        self.last.update(dict.fromkeys(phase.roots(), math.inf))

    def in_one_loop(self, node: int, end: float) -> bool:
        """Whether a node is computed in the loop over members that holds the group `end`."""
        loop = self._loops[self.first[node]]
        return loop is not None and loop is self._loops.get(end)

    def owners(self, kept: dict[int, int], per_member: set[int]) -> dict[int, int]:
        """Map each node that takes over another's slot to the first node that had that slot.

        A merge writes where its move did. The move itself costs nothing if its operand is not read
        again once the merge is made, so a value that a branch rarely changes is never copied.
        """
        previous = {node: held for node, held in self.merged.items() if node not in kept}
        claimed = set()
        # An outer branch moves first, and is passed more often than those inside it.
        for node, held in sorted(previous.items(), key=lambda pair: self.first[pair[1]]):
            source = self._moved[held]
            own = source not in kept or source in self.phase.updates
            own &= (source in per_member) == (node in per_member)
            if own and source not in claimed and self.last[source] < self.first[node]:
                claimed.add(source)
                previous[held] = source
        owners: dict[int, int] = {}
        for node in sorted(previous, key=self.first.__getitem__):
            owners[node] = owners.get(previous[node], previous[node])
        return owners


def _without_idle(code: Code, slots: dict[int, int], transient: set[int]) -> Code:
    """Remove the moves from a slot to itself."""

    def busy(each: Instruction) -> bool:
        source, target = ((slots.get(n), n in transient) for n in (each.args[0], each.node))
        return each.op != "move" or source != target

    kept: Code = []
    for item in code:
        if isinstance(item, CodeBlock):
            groups = [g for group in item.groups if (g := list(filter(busy, group)))]
            kept += [item._replace(groups=groups)] if groups else []
        elif inner := _without_idle(item.code, slots, transient):
            kept.append(item._replace(code=inner))
    return kept
