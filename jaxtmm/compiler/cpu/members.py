"""The LLVM IR of the work on a population, for one series, with a member in each vector lane.

A loop takes the members a strip at a time, and each of its blocks goes through the whole strip
before the next one does. The CPU can then work on several rounds of a short block at once, and the
values between blocks stay in its cache.

A total is added up within each strip, and then over the strips in order. So it does not depend on
which thread took which strip, or on how many threads there are.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxtmm.compiler.allocate import ALIGNMENT, MOST_MEMBER_LANES, STRIP, MemoryMap, Routine
from jaxtmm.compiler.cpu import team
from jaxtmm.compiler.graph import BOOL, INDEX, TOTALS
from jaxtmm.compiler.instructions import (
    Branch,
    Code,
    CodeBlock,
    Instruction,
    MemberLoop,
    instructions_of,
    member_cost,
)
from jaxtmm.compiler.llvm import Function, Lanes, scalar_type
from jaxtmm.compiler.plan import Buffer

_SHORT_CODE = 2000
# A fixed exchange is written out if it has no more runs than this. A short run is one vector.
_MOST_RUNS = 32
_LONGEST_SPREAD = 32


def _neutral(op: str, dtype: np.dtype) -> float:
    """Return the value that a total starts from."""
    if op in ("total_max", "total_min"):
        info = np.iinfo(dtype) if dtype.kind != "f" else None
        low, high = (-np.inf, np.inf) if info is None else (info.min, info.max)
        return low if op == "total_max" else high
    return -1 if op == "total_and" else 0


def _combined(f: Function, lanes: Lanes, op: str, dtype: np.dtype, total: str, value: str) -> str:
    """Add a value to a total. An extreme passes over a NaN, and so is a single instruction."""
    if op not in ("total_max", "total_min"):
        return lanes.apply(f, op.removeprefix("total_"), dtype, dtype, total, value)
    order = (total, value) if op == "total_max" else (value, total)
    beats = lanes.apply(f, "lt", BOOL, dtype, *order)
    return lanes.apply(f, "select", dtype, dtype, beats, value, total)


def _counting(lanes: Lanes, first: int) -> str:
    """Write a vector of consecutive numbers, with its type."""
    return f"{lanes.type(INDEX)} <{', '.join(f'i32 {first + i}' for i in range(lanes.count))}>"


def _copy_runs(f: Function, runs: list[list[int]], dtype: np.dtype) -> None:
    """Copy the members that some runs name, from the array `%from` to the array `%to`."""
    scalar, done = scalar_type(dtype), 0
    for run in runs:
        target, source = f.offset("%to", done, scalar), f.offset("%from", run[0], scalar)
        if len(run) > _LONGEST_SPREAD:
            f.copy(target, source, len(run) * dtype.itemsize)
        else:
            lanes = Lanes(len(run), dtype)
            if run[0] == run[-1]:
                value = lanes.joined(f, scalar, [f.load(scalar, source)] * len(run))
            else:
                value = f.let(f"load {lanes.type(dtype)}, ptr {source}, align 1")
            f.do(f"store {lanes.type(dtype)} {value}, ptr {target}, align 1")
        done += len(run)


class _Position(NamedTuple):
    """Where a loop stands.

    Attributes:
        routine: the phase that it belongs to.
        member: the member in the first lane.
        in_strip: that member's place in its strip.
        transients: where this thread keeps the transient values.
    """

    routine: Routine
    member: str
    in_strip: str
    transients: str


class MemberPrinter:
    """Prints the loops over a population's members, and the exchanges between them.

    Args:
        memory_map: the program, laid out for one series.
        vector_bytes: the width of the CPU's vectors.
        start: where its own memory begins. That holds a note of the team, then each thread's
            transient values, and then the totals of each strip. Only the note must last from
            one loop to the next.

    Attributes:
        strips: the number of strips in a loop.
        end: where the memory ends that the loops printed so far need.
    """

    def __init__(self, memory_map: MemoryMap, vector_bytes: int, start: int) -> None:
        self.graph = memory_map.graph
        self.size = self.graph.population
        self.strips = -(-self.size // STRIP)
        self.one = Lanes(1, memory_map.mask)
        # The lanes fill one vector of 32-bit words, or two if the code is short. LLVM splits them
        # into the CPU's own vectors, which then do not wait for one another.
        lanes = vector_bytes // (
            2 if member_cost(self.graph, memory_map.code) <= _SHORT_CODE else 4
        )
        self.lanes = Lanes(min(lanes, MOST_MEMBER_LANES), memory_map.mask)
        self.start, self._transient_bytes = start, memory_map.transient_bytes
        threads = min(self.strips, team.MOST_THREADS)
        self.end = self._totals = start + ALIGNMENT + threads * self._transient_bytes
        self._names = (f"members{i}" for i in itertools.count())

    def _stored(self, dtype: np.dtype) -> np.dtype:
        return self.one.mask if dtype == BOOL else dtype

    def _spread(self, f: Function, dtype: np.dtype, value: str) -> str:
        """Put one value in every lane."""
        kind = self.lanes.type(dtype)
        first = f.let(f"insertelement {kind} poison, {scalar_type(dtype)} {value}, i32 0")
        zeros = f"{self.lanes.type(INDEX)} zeroinitializer"
        return f.let(f"shufflevector {kind} {first}, {kind} poison, {zeros}")

    def _numbers(self, f: Function, first: str) -> str:
        """Give the numbers of the members that a loop is at."""
        start = self._spread(f, INDEX, f.let(f"trunc i64 {first} to i32"))
        return f.let(f"add {_counting(self.lanes, 0)}, {start}")

    def _over_strips(self, f: Function, body: Callable[[Function, str, str], None]) -> None:
        """Run some code for every strip. It is given the strip's first member, and its length."""

        def strip(g: Function) -> None:
            first = g.let(f"mul i64 %strip, {STRIP}")
            body(g, first, g.least(g.let(f"sub i64 {self.size}, {first}"), STRIP))

        routine = f.module.define(next(self._names), team.LOOP_PARAMETERS, strip)
        if self.strips == 1:
            f.call_own(routine, "ptr %memory", 0, 0)
        else:
            team.run_loop(f, routine, self.strips, self.start)

    def loop(self, f: Function, loop: MemberLoop, routine: Routine) -> None:
        """Print a loop over the members. The lanes past the last member hold anything."""
        lanes, types = self.lanes, self.graph.types
        totals = [each for each in instructions_of(loop.code) if each.op in TOTALS]
        row = 8 * len(totals)
        self.end = max(self.end, self._totals + self.strips * row)

        def part(g: Function, strip: str, total: Instruction) -> str:
            """Find where one strip's part of a total lies."""
            place = self._totals + 8 * totals.index(total)
            return g.let(f"add i64 {g.let(f'mul i64 {strip}, {row}')}, {place}")

        def strip(g: Function, first: str, length: str) -> None:
            passed = g.let(f"mul i64 %rank, {self._transient_bytes}")
            transients = g.let(f"add i64 {passed}, {self.start + ALIGNMENT}")
            for item in loop.code:
                own = [each for each in instructions_of([item]) if each.op in TOTALS]
                sums = {each.node: self._empty(lanes, each) for each in own}
                with g.count(0, length, lanes.count, list(sums.values())) as i:
                    at = _Position(routine, g.let(f"add i64 {first}, {i}"), i, transients)
                    self._code(g, [item], at, sums)
                for each in own:
                    value = self._across_lanes(g, each, sums[each.node][1])
                    self.one.store(g, types[each.node], value, part(g, "%strip", each))

        self._over_strips(f, strip)
        if not totals:
            return
        sums = [self._empty(self.one, each) for each in totals]
        with f.count(0, self.strips, 1, sums) as i:
            for each, total in zip(totals, sums, strict=True):
                value = self.one.load(f, types[each.node], part(f, i, each))
                total[1] = _combined(f, self.one, each.op, types[each.node], total[1], value)
        for each, (_, value) in zip(totals, sums, strict=True):
            self.one.store(f, types[each.node], value, routine.slots[each.node])

    def _empty(self, lanes: Lanes, total: Instruction) -> list[str]:
        """Start a total, as a variable for `Function.count`."""
        dtype = self.graph.types[total.node]
        return [lanes.type(dtype), lanes.literal(_neutral(total.op, dtype), dtype)]

    def _across_lanes(self, f: Function, total: Instruction, value: str) -> str:
        """Reduce a total's lanes to one value, by halving them."""
        dtype, lanes = self.graph.types[total.node], self.lanes
        while lanes.count > 2:
            kind, half = lanes.type(dtype), Lanes(lanes.count // 2, lanes.mask)
            halves = (
                f.let(f"shufflevector {kind} {value}, {kind} poison, {_counting(half, first)}")
                for first in (0, half.count)
            )
            value, lanes = _combined(f, half, total.op, dtype, *halves), half
        both = (lanes.lane(f, scalar_type(dtype), value, i) for i in (0, 1))
        return _combined(f, self.one, total.op, dtype, *both)

    def _code(self, f: Function, code: Code, at: _Position, sums: dict) -> None:
        for item in code:
            if isinstance(item, CodeBlock):
                self._block(f, item, at, sums)
            elif isinstance(item, Branch):
                test = self._load(f, item.test, at)
                with f.when(self.lanes.anywhere(f, test, item.side), likely=False):
                    self._code(f, item.code, at, sums)

    def _place(self, f: Function, node: int, at: _Position) -> str:
        """Find where the values lie of the members that a loop is at."""
        transient = node in at.routine.transient
        first, base = (at.in_strip, at.transients) if transient else (at.member, 0)
        passed = f.let(f"mul i64 {first}, {self._stored(self.graph.types[node]).itemsize}")
        return f.let(f"add i64 {f.let(f'add i64 {base}, {passed}')}, {at.routine.slots[node]}")

    def _load(self, f: Function, node: int, at: _Position) -> str:
        dtype = self.graph.types[node]
        if node in self.graph.values:
            return self.lanes.literal(self.graph.values[node], dtype)
        if node in self.graph.per_member:
            return self.lanes.load(f, dtype, self._place(f, node, at))
        stored = self._stored(dtype)
        value = self._spread(f, stored, self.one.load(f, stored, at.routine.slots[node]))
        return (
            self.lanes.apply(f, "lt", BOOL, stored, value, "zeroinitializer")
            if dtype == BOOL
            else value
        )

    def _block(self, f: Function, block: CodeBlock, at: _Position, sums: dict) -> None:
        lanes, types = self.lanes, self.graph.types
        values: dict[int, str] = {}
        for ((node, op, args),) in block.groups:
            values |= {a: self._load(f, a, at) for a in args if a not in values}
            dtype, given = types[node], [values[a] for a in args]
            if op in TOTALS:
                if self.size % lanes.count:
                    limit = lanes.literal(self.size, INDEX)
                    inside = lanes.apply(f, "lt", BOOL, INDEX, self._numbers(f, at.member), limit)
                    neutral = lanes.literal(_neutral(op, dtype), dtype)
                    given = [lanes.apply(f, "select", dtype, dtype, inside, *given, neutral)]
                sums[node][1] = _combined(f, lanes, op, dtype, sums[node][1], *given)
                continue
            if op == "member":
                values[node] = self._numbers(f, at.member)
            elif op.startswith("merge") and args[0] not in self.graph.per_member:
                values[node] = given[1]  # the branch around it has decided for all the members
            else:
                values[node] = lanes.apply(f, op, dtype, types[args[-1]], *given)
            if node in at.routine.slots:
                lanes.store(f, dtype, values[node], self._place(f, node, at))

    def _runs(self, index: int) -> list[list[int]]:
        """Cut a table into a few runs, each of neighbours or of one member, if that is possible."""
        if self.graph.ops[index] != "table":
            return []
        runs: list[list[int]] = []
        for entry in self.graph.tables[self.graph.values[self.graph.args[index][0]]]:
            run = runs[-1] if runs else [-2]
            step = entry - run[-1]
            if (
                step == 1
                and run[-1] - run[0] == len(run) - 1
                or step == 0
                and run[0] == run[-1]
                and len(run) < _LONGEST_SPREAD
            ):
                run.append(entry)
            else:
                runs.append([entry])
        return runs if len(runs) <= _MOST_RUNS else []

    def moves(self, run: list[Instruction], slots: dict[int, int]) -> list[list[int]]:
        """List the target and the source of each value, if exchanges only move known members."""
        (node, op, args), values = run[0], self.graph.values
        size = self._stored(self.graph.types[node]).itemsize
        if op == "pack":
            return [[slots[node] + size * i, slots[source]] for i, source in enumerate(args)]
        if op == "gather" and args[1] in values:
            return [[slots[n], slots[x] + size * int(values[i])] for n, _, (x, i) in run]
        return []

    def exchange(self, f: Function, instruction: Instruction, slots: dict[int, int]) -> None:
        """Print an operation in which members read or write one another's values."""
        node, op, args = instruction
        dtype, one = self._stored(self.graph.types[node]), self.one

        def place(g: Function, node: int, i: str, dtype: np.dtype = dtype) -> str:
            passed = g.let(f"mul i64 {i}, {dtype.itemsize * (node in self.graph.per_member)}")
            return g.let(f"add i64 {passed}, {slots[node]}")

        def named(g: Function, i: str) -> str:
            """Read an index. It may be anything, if a skipped branch was to compute it."""
            index = one.load(g, INDEX, place(g, args[1], i, INDEX))
            return g.least(g.let(f"zext i32 {index} to i64"), self.size - 1)

        def gather(g: Function, first: str, length: str) -> None:
            with g.count(first, g.let(f"add i64 {first}, {length}")) as i:
                value = one.load(g, dtype, place(g, args[0], named(g, i)))
                one.store(g, dtype, value, place(g, node, i))

        def scatter(g: Function) -> None:
            with g.count(0, self.size) as i:
                one.store(g, dtype, one.literal(0, dtype), place(g, node, i))
            with g.count(0, self.size) as i:
                target = place(g, node, named(g, i))
                terms = (one.load(g, dtype, at) for at in (target, place(g, args[0], i)))
                one.store(g, dtype, one.apply(g, "add", dtype, dtype, *terms), target)

        def running(g: Function) -> None:
            kind = op.replace("running", "total")
            total, has_nan = self._empty(one, instruction._replace(op=kind)), ["i1", "false"]
            with g.count(0, self.size, 1, [total, has_nan]) as i:
                value = one.load(g, dtype, place(g, args[0], i))
                result = total[1] = _combined(g, one, kind, dtype, total[1], value)
                if op == "running_max" and dtype.kind == "f":
                    is_nan = one.apply(g, "ne", BOOL, dtype, value, value)
                    has_nan[1] = one.apply(g, "or", BOOL, BOOL, has_nan[1], is_nan)
                    nan = one.literal(np.nan, dtype)
                    result = one.apply(g, "select", dtype, dtype, has_nan[1], nan, result)
                one.store(g, dtype, result, place(g, node, i))

        if op == "table":
            entries = f.module.table(self.graph.tables[self.graph.values[args[0]]])
            f.copy(f.offset("%memory", slots[node]), entries.removeprefix("ptr "), 4 * self.size)
        elif op != "gather":
            body = scatter if op == "scatter_add" else running
            f.call_own(f.module.define(next(self._names), "ptr %memory", body), "ptr %memory")
        elif runs := self._runs(args[1]):
            routine = f.module.define(
                f"runs.{dtype}.{args[1]}",
                "ptr %to, ptr %from",
                partial(_copy_runs, runs=runs, dtype=dtype),
            )
            f.call_own(routine, *(f"ptr {f.offset('%memory', slots[n])}" for n in (node, args[0])))
        elif node in self.graph.per_member:
            self._over_strips(f, gather)
        else:
            gather(f, "0", "1")

    def transfer(
        self, f: Function, way: str, buffer: Buffer, row: str, node: int, slot: int, entry: int
    ) -> None:
        """Read or write one entry of every member, in a buffer's row."""
        dtype = buffer.dtype
        outside = np.dtype(np.uint8) if dtype == BOOL else dtype
        scalar = scalar_type(outside)
        stride = math.prod(buffer.shape[buffer.shape.index(self.size) + 1 :])

        def body(g: Function) -> None:
            with g.count(0, self.size) as i:
                there = g.offset("%row", g.let(f"mul i64 {i}, %stride"), scalar)
                here = g.let(f"mul i64 {i}, %bytes")
                if way == "read":
                    value = g.load(scalar, there)
                    if dtype == BOOL:
                        value = self.one.apply(g, "convert", dtype, outside, value)
                    self.one.store(g, dtype, value, here)
                else:
                    value = self.one.load(g, dtype, here)
                    if dtype == BOOL:
                        value = self.one.apply(g, "convert", outside, dtype, value)
                    g.store(scalar, value, there)

        parameters = "ptr %memory, i64 %bytes, ptr %row, i64 %stride"
        routine = f.module.define(f"{way}.members.{dtype}", parameters, body)
        first = f.offset(row, entry // stride * stride * self.size + entry % stride, scalar)
        width = self._stored(dtype).itemsize * (node in self.graph.per_member)
        f.call_own(routine, f"ptr {f.offset('%memory', slot)}", width, f"ptr {first}", stride)
