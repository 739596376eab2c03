"""A CUDA kernel whose values lie in slots of memory, as those of a CPU kernel do.

NVIDIA's assembler can take a minute to find registers for one large step. Here each block of code
is a small function, which keeps values in registers only while it runs, and the longest stretches
run from tables. So the time to assemble a kernel grows far more slowly than its step does.
"""

from collections.abc import Callable, Container

import numpy as np

from jaxtmm.compiler.allocate import MemoryMap
from jaxtmm.compiler.cuda.codegen import Printer, Thread, read, special, write
from jaxtmm.compiler.cuda.layout import WARP, Stored
from jaxtmm.compiler.graph import BOOL
from jaxtmm.compiler.instructions import Branch, Code, CodeBlock, Instruction
from jaxtmm.compiler.llvm import Function, write_block
from jaxtmm.compiler.loop import Batch
from jaxtmm.compiler.program import Program
from jaxtmm.compiler.schedule import Schedule

# A thread asks for about this many values before it uses any, so that their waits overlap.
_LOADS = 64
_MOST_ROWS = 16
# One function copies at most this many entries between an array and the slots.
_LONGEST_COPY = 8 * _LOADS


class _InSlots(Thread):
    """A slot holds a value for each thread of a warp, so a thread has a pointer for each width."""

    def open(self, f: Function) -> None:
        """Print those pointers, in a function that has the warp's memory as `%memory`."""
        # The two casts tell LLVM that the memory is global, which has quicker loads.
        known = f.let("addrspacecast ptr %memory to ptr addrspace(1)")
        memory, lane = f.let(f"addrspacecast ptr addrspace(1) {known} to ptr"), special(f, "tid")
        for size in 1, 2, 4, 8:
            f.do(f"%lane{size} = getelementptr [{size} x i8], ptr {memory}, i64 {lane}")

    def load(self, f: Function, dtype: np.dtype, slot: int | str) -> str:
        return read(f, dtype, f"%lane{dtype.itemsize}", slot)

    def store(self, f: Function, dtype: np.dtype, value: str, slot: int | str) -> None:
        write(f, dtype, value, f"%lane{dtype.itemsize}", slot)


_SLOTS = _InSlots()


class MemoryPrinter(Printer):
    """Prints a kernel whose values lie in memory."""

    description = "its values in memory"

    def __init__(self, program: Program, order: Schedule, batch: Batch) -> None:
        self._map = MemoryMap(program, order, WARP, _SLOTS.mask)
        self._parts = 0
        super().__init__(program, order, batch, -(-self._map.size // (8 * WARP)) * 8)

    def series(self, f: Function) -> None:
        graph, slots = self.graph, self._map.slots
        _SLOTS.open(f)
        for node in sorted(slots.keys() & graph.values.keys()):
            dtype = graph.types[node]
            _SLOTS.store(f, dtype, _SLOTS.literal(graph.values[node], dtype), slots[node])
        for array in self.operands:
            if not array.by_step:
                self._load(f, array, "0", slots)
        for name in self.phases:
            if not self.phases[name].direction:
                self._phase(f, name, "0")
                continue
            with f.count(*self.bounds(f, name)) as step:
                for array in self.operands:
                    if array.by_step:
                        self._load(f, array, step, self.reads[name])
                for array, owner in self.histories.items():
                    if name == owner:
                        self._store(f, array, step, slots)
                    else:
                        self._load(f, array, step, self.reads[name])
                self._phase(f, name, step)

    def _phase(self, f: Function, name: str, step: str) -> None:
        routine = self._map.routines[name]
        self._code(f, routine.code, routine.slots)
        for array in self.results_of(name):
            with f.when(self.writes[array]):
                self._store(f, array, step, routine.slots)
        self._code(f, routine.updates, routine.slots)

    def _code(self, f: Function, code: Code, slots: dict[int, int]) -> None:
        for item in code:
            if isinstance(item, Branch):
                test = _SLOTS.load(f, BOOL, slots[item.test])
                with f.when(test if item.side else f.let(f"xor i1 {test}, true")):
                    self._code(f, item.code, slots)
            elif isinstance(item, CodeBlock) and item.tabled:
                for run in item.groups:
                    self._run(f, run, slots)
            elif isinstance(item, CodeBlock):
                self._call(f, lambda g, b=item: write_block(g, _SLOTS, self.graph, b, slots))

    def _call(
        self, f: Function, body: Callable[..., None], *arguments: str, name: str = ""
    ) -> None:
        """Call a function of the warp's memory, and of any `%data` pointer and `%count`."""

        def opened(g: Function) -> None:
            _SLOTS.open(g)
            body(g)

        self._parts += 1
        parameters = ", ".join(["ptr %memory", "ptr %data", "i64 %count"][: 1 + len(arguments)])
        function = f.module.define(name or f"part{self._parts}", parameters, opened)
        f.call_own(function, "ptr %memory", *arguments)

    def _run(self, f: Function, run: list[Instruction], slots: dict[int, int]) -> None:
        """Print a run of independent instructions of one kind, as a loop over a table of slots."""
        node, op, args = run[0]
        result, *types = (self.graph.types[n] for n in (node, *args))
        width = 1 + len(args)
        together = max(1, min(_LOADS // len(args), _MOST_ROWS)) if len(run) > 1 else 1

        def body(g: Function) -> None:
            with g.count(0, "%count", together * width) as i:
                first = g.offset("%data", i, "i32")
                rows = [
                    [g.entry(first, j * width + k) for k in range(width)] for j in range(together)
                ]
                given = [[_SLOTS.load(g, *a) for a in zip(types, r[1:], strict=True)] for r in rows]
                for row, values in zip(rows, given, strict=True):
                    _SLOTS.store(g, result, _SLOTS.apply(g, op, result, types[-1], *values), row[0])

        padded = run + run[-1:] * (-len(run) % together)
        table = f.offset("%table", 2 + self.levels + len(self.tables), "i32")
        self.tables += [slots[n] for each in padded for n in (each.node, *each.args)]
        name = f"{op}{len(args)}_{result}_{types[-1]}_{together}"
        self._call(f, body, f"ptr {table}", str(len(padded) * width), name=name)

    def _load(self, f: Function, array: Stored, step: str, wanted: Container[int]) -> None:
        row, nodes = self.row(f, array, step)
        slots, constants = self._map.slots, self.graph.values
        pairs = [(at, slots[n]) for at, n in nodes.items() if n in wanted and n not in constants]
        self._copy(f, array.dtype, row, pairs, to_slots=True)

    def _store(self, f: Function, array: Stored, step: str, slots: dict[int, int]) -> None:
        row, nodes = self.row(f, array, step)
        self._copy(f, array.dtype, row, [(slots[n], at) for at, n in nodes.items()], to_slots=False)

    def _copy(
        self, f: Function, dtype: np.dtype, row: str, pairs: list[tuple[int, int]], to_slots: bool
    ) -> None:
        """Copy entries between a row of an array and the slots. A pair is a source and a target."""
        source, target = ("%data", f"%lane{dtype.itemsize}")[:: 1 if to_slots else -1]

        def body(g: Function, first: int) -> None:
            for i in range(first, min(first + _LONGEST_COPY, len(pairs)), _LOADS):
                values = {to: read(g, dtype, source, at) for at, to in pairs[i : i + _LOADS]}
                for to, value in values.items():
                    write(g, dtype, value, target, to)

        for first in range(0, len(pairs), _LONGEST_COPY):
            self._call(f, lambda g, first=first: body(g, first), f"ptr {row}")
