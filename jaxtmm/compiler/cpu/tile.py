"""The function that takes one tile of series through a whole loop.

Its memory holds the slots, then a pointer for each lane into each buffer, then the history of
carries that a backward phase reads. A long series is taken in spans: the first pass keeps the carry
at the start of each, and the way back runs each span forward again to refill the history.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtmm.compiler.cpu import handler
from jaxtmm.compiler.cpu.tables import Tables
from jaxtmm.compiler.ir.instructions import Lanes
from jaxtmm.compiler.ir.text import Function, Module, scalar_type
from jaxtmm.compiler.memory import MemoryMap
from jaxtmm.compiler.program import STEPWISE
from jaxtmm.compiler.rules import BOOL
from jaxtmm.compiler.schedule import Branch, Code, CodeBlock

ALIGNMENT = 128
_LONGEST_UNROLLED_TRANSFER = 16


class Buffer(NamedTuple):
    """An operand or a result: its type, its entries at one step, and whether it has a time axis.

    If it is `shared`, it is sure to be the same for all series.
    """

    dtype: np.dtype
    size: int
    by_step: bool
    shared: bool = False


def aligned(size: int) -> int:
    """The size, rounded up so that what follows it suits any vector."""
    return -(-size // ALIGNMENT) * ALIGNMENT


class TilePrinter:
    """Prints `@tile` and all that it calls.

    Args:
        memory_map: the loop.
        results: the buffer of each result that the loop has, by position.
        levels: the number of batch axes.
        vector_bytes: the width of the CPU's vectors.
        address: prints how to find the data of a buffer from `%frame`. It is given the buffer's
            place among the operands followed by the results.

    Attributes:
        fixed_bytes: the memory that a tile needs, without its history.
    """

    def __init__(
        self,
        memory_map: MemoryMap,
        results: dict[int, Buffer],
        levels: int,
        vector_bytes: int,
        address: Callable[[Function, int], str],
    ) -> None:
        self._address = address
        self.memory_map, self.program, self.graph = memory_map, memory_map.program, memory_map.graph
        operands = [Buffer(p.dtype, len(p.nodes), *p[2:]) for p in self.program.operands]
        self.buffers, self.levels = [*operands, *results.values()], levels
        self._places = {i: place for place, i in enumerate(results, len(operands))}
        self.lanes = lanes = Lanes(memory_map.lanes, memory_map.mask)
        self.module = Module()
        self._tables = Tables(lanes, self.graph.types, memory_map.spare, vector_bytes)
        self._pointers = aligned(memory_map.size)
        self._panel = aligned(self._pointers + 8 * lanes.count * len(self.buffers))
        for name in memory_map.routines:
            self._define_phase(name)
        self.fixed_bytes = aligned(self._panel + self._tables.panel_bytes)
        parameters = "ptr %frame, ptr %sizes, ptr %memory, i64 %tile"
        self.module.define("tile", parameters, self._tile)

    def _tile(self, f: Function) -> None:
        steps, span = (f.entry("%sizes", handler.SIZES.index(name)) for name in ("steps", "span"))
        first = f.let(f"mul i64 %tile, {self.lanes.count}")
        for place, buffer in enumerate(self.buffers):
            self._locate(f, place, buffer, first, steps)
        history = f.offset("%memory", self.fixed_bytes)

        def run(name: str, start: int | str = 0, stop: int | str = 0) -> None:
            f.call_own(
                f"@{name}", "ptr %memory", f"ptr {history}", start, stop, "%tile", "ptr %sizes"
            )

        run("start")
        if "backward" not in self.memory_map.routines:
            run("forward", 0, steps)
            run("finish")
            return
        checkpoints = f.offset(history, f.let(f"mul i64 {span}, {self.memory_map.history}"))
        last = f.let(f"udiv i64 {f.let(f'sub i64 {steps}, 1')}, {span}")

        def bounds(i: str) -> tuple[str, str, str]:
            start = f.let(f"mul i64 {i}, {span}")
            saved = f.offset(checkpoints, f.let(f"mul i64 {i}, {self.memory_map.carried}"))
            return start, f.least(f.let(f"add i64 {start}, {span}"), steps), saved

        with f.count(0, f.let(f"add i64 {last}, 1")) as i:
            start, stop, saved = bounds(i)
            _copy(f, saved, "%memory", self.memory_map.carried)
            run("forward", start, stop)
        run("turn")
        with f.count(last, -1, -1) as i:
            start, stop, saved = bounds(i)
            with f.when(f.let(f"icmp ne i64 {i}, {last}")):
                _copy(f, "%memory", saved, self.memory_map.carried)
                run("forward", start, stop)
            run("backward", start, stop)
        run("finish")

    def _locate(self, f: Function, i: int, buffer: Buffer, first: str, steps: str) -> None:
        """Point each lane at its series. Lanes past the end of the batch repeat the last series."""

        def body(g: Function) -> None:
            last = g.let(f"sub i64 {g.entry('%sizes', handler.SIZES.index('series'))}, 1")
            with g.count(0, self.lanes.count) as lane:
                rest, index = g.least(g.let(f"add i64 %first, {lane}"), last), "0"
                for level in range(self.levels):
                    digit = rest
                    if level < self.levels - 1:
                        size = g.entry("%sizes", len(handler.SIZES) + level)
                        digit, rest = (g.let(f"{op} i64 {rest}, {size}") for op in ("urem", "udiv"))
                    term = g.let(f"mul i64 {digit}, {g.entry('%strides', level)}")
                    index = g.let(f"add i64 {index}, {term}")
                series = g.offset("%data", g.let(f"mul i64 {index}, %bytes"))
                g.store("ptr", series, g.offset("%pointers", lane, "ptr"))

        parameters = "ptr %pointers, ptr %data, i64 %bytes, i64 %first, ptr %sizes, ptr %strides"
        routine = f.module.define("locate", parameters, body)
        data, size = self._address(f, i), buffer.size * buffer.dtype.itemsize
        length = f.let(f"mul i64 {steps if buffer.by_step else 1}, {size}")
        strides = f.offset("%sizes", self._strides(i), "i32")
        pointers = f.offset("%memory", self._pointers + 8 * self.lanes.count * i)
        f.call_own(
            routine, f"ptr {pointers}", f"ptr {data}", length, first, "ptr %sizes", f"ptr {strides}"
        )

    def _strides(self, i: int) -> int:
        return len(handler.SIZES) + self.levels * (i + 1)

    def _define_phase(self, name: str) -> None:
        memory_map, routine = self.memory_map, self.memory_map.routines[name]
        stepwise = name in STEPWISE
        reads = (
            self.graph.reachable(self.program.phases[name].roots())
            if stepwise
            else memory_map.slots
        )

        def once(f: Function, step: str) -> None:
            for i, port in enumerate(self.program.operands):
                if port.by_step == stepwise and (stepwise or name == "start"):
                    entries = [
                        (memory_map.slots[node], k)
                        for k, node in enumerate(port.nodes)
                        if node in reads and node not in self.graph.values
                    ]
                    self._transfer(f, "read", i, entries, step)
            self._code(f, routine.code, routine.slots)
            for i, slots in routine.results.items():
                entries = [(slot, k) for k, slot in enumerate(slots)]
                with f.when(self._writes(f, self._places[i])):
                    self._transfer(f, "write", self._places[i], entries, step)
            self._code(f, routine.updates, routine.slots)

        def body(f: Function) -> None:
            f.do(f"%panel = getelementptr i8, ptr %memory, i64 {self._panel}")
            if name == "start":
                for node in sorted(memory_map.slots.keys() & self.graph.values.keys()):
                    self.lanes.store(
                        f, self.graph.types[node], self._literal(node), memory_map.slots[node]
                    )
            if not stepwise:
                return once(f, "0")
            forward = name == "forward"
            first, end = "%start", "%stop"
            if not forward:
                first, end = f.let("sub i64 %stop, 1"), f.let("sub i64 %start, 1")
            with f.count(first, end, 1 if forward else -1) as step:
                # The carries lie together at the front of the memory, so one copy stores or recalls
                # a step.
                if memory_map.history:
                    place = f.let(
                        f"mul i64 {f.let(f'sub i64 {step}, %start')}, {memory_map.history}"
                    )
                    kept = f.offset("%history", place)
                    target, source = (kept, "%memory") if forward else ("%memory", kept)
                    _copy(f, target, source, memory_map.history)
                once(f, step)

        parameters = "ptr %memory, ptr %history, i64 %start, i64 %stop, i64 %tile, ptr %sizes"
        self.module.define(name, parameters, body)

    def _writes(self, f: Function, i: int) -> str:
        """Whether this tile writes a result. One that all series share is left to the first."""
        either = f.let("zext i1 " + f.let("icmp eq i64 %tile, 0") + " to i64")
        for level in range(self.levels):
            either = f.let(f"or i64 {either}, {f.entry('%sizes', self._strides(i) + level)}")
        return f.let(f"icmp ne i64 {either}, 0")

    def _transfer(
        self, f: Function, way: str, i: int, entries: list[tuple[int, int]], step: str
    ) -> None:
        """Read or write entries of a buffer at one step. Each is a slot and a place in the row."""
        dtype, size, by_step, shared = self.buffers[i]
        if not entries:
            return
        lanes, stored = self.lanes, np.dtype(np.uint8) if dtype == BOOL else dtype
        scalar, whole = scalar_type(stored), f"[{size} x {scalar_type(stored)}]"

        def rows(g: Function, pointers: str) -> list[str]:
            return [
                g.load("ptr", pointers, 8 * lane) for lane in range(1 if shared else lanes.count)
            ]

        def one(g: Function, rows: list[str], slot: int | str, place: int | str) -> None:
            places = [g.offset(row, place, scalar) for row in rows]
            if way == "read":
                values = [g.load(scalar, at) for at in places]
                value = lanes.joined(g, scalar, values * (lanes.count // len(values)))
                if dtype == BOOL:
                    value = lanes.apply(g, "convert", dtype, stored, value)
                return lanes.store(g, dtype, value, slot)
            value = lanes.load(g, dtype, slot)
            if dtype == BOOL:
                value = lanes.apply(g, "convert", stored, dtype, value)
            for lane, at in enumerate(places):
                g.store(scalar, lanes.lane(g, scalar, value, lane), at)

        def looped(g: Function) -> None:
            starts = [g.offset(row, "%first", scalar) for row in rows(g, "%pointers")]
            with g.count(0, "%size", 2) as k:
                entry = g.offset("%table", k, "i32")
                one(g, starts, g.entry(entry, 0), g.entry(entry, 1))

        pointers = f.offset("%memory", self._pointers + 8 * lanes.count * i)
        # A short row that moves at every step is worth its own code. Anything else runs from a
        # table, through one routine for each type, which keeps compilation short.
        if by_step and len(entries) <= _LONGEST_UNROLLED_TRANSFER:
            starts = [f.offset(row, step, whole) for row in rows(f, pointers)]
            for entry in entries:
                one(f, starts, *entry)
            return
        parameters = "ptr %memory, ptr %pointers, i64 %first, ptr %table, i64 %size"
        routine = f.module.define(f"{way}.{dtype}.{shared}", parameters, looped)
        first, table = (
            f.let(f"mul i64 {step}, {size}"),
            f.module.table([n for e in entries for n in e]),
        )
        f.call_own(routine, "ptr %memory", f"ptr {pointers}", first, table, 2 * len(entries))

    def _literal(self, node: int) -> str:
        return self.lanes.literal(self.graph.values[node], self.graph.types[node])

    def _code(self, f: Function, code: Code, slots: dict[int, int]) -> None:
        for item in code:
            if isinstance(item, Branch):
                test = self.lanes.load(f, BOOL, slots[item.test])
                with f.when(self.lanes.anywhere(f, test, item.side), likely=False):
                    self._code(f, item.code, slots)
            elif item.tabled:
                for run in item.groups:
                    self._tables.run(f, run, slots)
            elif item.groups:
                self._block(f, item, slots)

    def _block(self, f: Function, block: CodeBlock, slots: dict[int, int]) -> None:
        lanes, types, values = self.lanes, self.graph.types, {}

        def read(node: int) -> str:
            if node not in values:
                known = node in self.graph.values
                values[node] = (
                    self._literal(node) if known else lanes.load(f, types[node], slots[node])
                )
            return values[node]

        for ((node, op, args),) in block.groups:
            values[node] = lanes.apply(f, op, types[node], types[args[-1]], *map(read, args))
            if node in slots:
                lanes.store(f, types[node], values[node], slots[node])
        f.fence()


def _copy(f: Function, target: str, source: str, size: int) -> None:
    f.call(
        "void", "llvm.memcpy.p0.p0.i64", f"ptr {target}", f"ptr {source}", f"i64 {size}", "i1 false"
    )
