"""A CUDA kernel in which a block of threads takes a series, and the step runs from tables.

The series' values lie in slots of the block's shared memory. A run of independent instructions of
one kind is one call of a small routine, in which each thread takes some rows of the run's table.
The threads then wait for one another. So the code stays short however large the state is, and
assembles quickly.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence

import numpy as np

from jaxtmm.compiler.allocate import MemoryMap
from jaxtmm.compiler.cuda.codegen import SCALAR, Printer, read, special, write
from jaxtmm.compiler.cuda.layout import Stored
from jaxtmm.compiler.graph import BOOL
from jaxtmm.compiler.llvm import Function
from jaxtmm.compiler.loop import Batch
from jaxtmm.compiler.program import STEPWISE, Program
from jaxtmm.compiler.schedule import Branch, Code, Instruction, Schedule

# The tables lie one after another, and this many of their entries are copied to shared memory at a
# time. A short run would otherwise spend most of its time waiting for its table.
WINDOW = 1024


def _open_memory(f: Function) -> None:
    """Make `%memory` point at the slots."""
    f.module.declarations["slots"] = "@slots = external addrspace(3) global [0 x i8], align 16"
    f.do("%memory = addrspacecast ptr addrspace(3) @slots to ptr")


def _barrier(f: Function) -> None:
    f.call("void", "llvm.nvvm.barrier0")


@contextlib.contextmanager
def _own_rows(f: Function, width: int) -> Iterator[list[str]]:
    """Open a loop over this thread's rows of a table, which is stored column by column."""
    _open_memory(f)
    first = special(f, "tid")
    with f.when(f.let(f"icmp ult i64 {first}, %count")):
        with f.count(first, "%count", special(f, "ntid")) as i:
            row = f.offset("%rows", i, "i32")
            yield [f.entry(f.offset(row, "%count", f"[{k} x i32]"), 0) for k in range(width)]


class BlockPrinter(Printer):
    """Prints a kernel with a series to each block, from a schedule that is all tables."""

    threads = 64
    workers = 1
    description = "a series to each block of threads"

    def __init__(self, program: Program, order: Schedule, batch: Batch) -> None:
        self._map = MemoryMap(program, order, 1, SCALAR.mask)
        self._window = -(-self._map.size // 4) * 4
        # Where in the tables the window starts, if that is known at this point of the code.
        self._copied: int | None = None
        super().__init__(program, order, batch, 1)
        self.shared_bytes = self._window + 4 * WINDOW
        self.tables += [0] * WINDOW

    def worker(self, f: Function) -> tuple[str, str]:
        _open_memory(f)
        return special(f, "ctaid"), special(f, "nctaid")

    def series(self, f: Function) -> None:
        graph, slots = self.graph, self._map.slots
        with f.when(f.let(f"icmp eq i64 {special(f, 'tid')}, 0")):
            for node in sorted(slots.keys() & graph.values.keys()):
                dtype = graph.types[node]
                SCALAR.store(f, dtype, SCALAR.literal(graph.values[node], dtype), slots[node])
        _barrier(f)
        for array in self.operands:
            if not array.by_step:
                self._load(f, array, "0", slots)
        for name in self.phases:
            if name not in STEPWISE:
                self._phase(f, name, "0")
                continue
            self._copied = None
            with f.count(*self.bounds(f, name)) as step:
                for array in self.operands:
                    if array.by_step:
                        self._load(f, array, step, self.reads[name])
                for array in self.histories:
                    if name == "forward":
                        self._store(f, array, step, slots)
                    else:
                        self._load(f, array, step, slots)
                self._phase(f, name, step)

    def _phase(self, f: Function, name: str, step: str) -> None:
        routine = self._map.routines[name]
        self._code(f, routine.code, routine.slots)
        for array in self.results_of(name):
            with self._when(f, self.writes[array]):
                self._store(f, array, step, routine.slots)
        self._code(f, routine.updates, routine.slots)

    def _code(self, f: Function, code: Code, slots: dict[int, int]) -> None:
        for item in code:
            if isinstance(item, Branch):
                test = SCALAR.load(f, BOOL, slots[item.test])
                _barrier(f)  # the branch may use the slot of its test for something else
                with self._when(f, test if item.side else f.let(f"xor i1 {test}, true")):
                    self._code(f, item.code, slots)
                continue
            for run in item.groups if item.tabled else self._by_type(item.groups):
                self._run(f, run, slots)

    @contextlib.contextmanager
    def _when(self, f: Function, test: str) -> Iterator[None]:
        """Open a branch, which all the threads of a block take alike."""
        before = self._copied
        with f.when(test):
            yield
        self._copied = before if self._copied == before else None

    def _by_type(self, moves: list[list[Instruction]]) -> list[list[Instruction]]:
        """Gather the moves that update the carries into runs. No other block lacks a table."""
        runs = defaultdict(list)
        for (move,) in moves:
            runs[self.graph.types[move.node]].append(move)
        return list(runs.values())

    def _run(self, f: Function, run: list[Instruction], slots: dict[int, int]) -> None:
        node, op, args = run[0]
        result, *types = (self.graph.types[n] for n in (node, *args))

        def one(g: Function, target: str, *sources: str) -> None:
            values = (SCALAR.load(g, *pair) for pair in zip(types, sources, strict=True))
            SCALAR.store(g, result, SCALAR.apply(g, op, result, types[-1], *values), target)

        rows = [[slots[n] for n in (each.node, *each.args)] for each in run]
        self._call(f, f"{op}{len(args)}_{result}_{types[-1]}", one, rows)

    def _load(self, f: Function, array: Stored, step: str, wanted: Container[int]) -> None:
        def one(g: Function, slot: str, offset: str) -> None:
            SCALAR.store(g, array.dtype, read(g, array.dtype, "%data", offset), slot)

        row, nodes = self.row(f, array, step)
        slots, constants = self._map.slots, self.graph.values
        rows = [[slots[n], at] for at, n in nodes.items() if n in wanted and n not in constants]
        if rows:
            self._call(f, f"read_{array.dtype}", one, rows, row)

    def _store(self, f: Function, array: Stored, step: str, slots: dict[int, int]) -> None:
        def one(g: Function, slot: str, offset: str) -> None:
            write(g, array.dtype, SCALAR.load(g, array.dtype, slot), "%data", offset)

        row, nodes = self.row(f, array, step)
        self._call(f, f"write_{array.dtype}", one, [[slots[n], at] for at, n in nodes.items()], row)

    def _call(
        self,
        f: Function,
        name: str,
        one: Callable[..., None],
        rows: Sequence[Sequence[int]],
        *data: str,
    ) -> None:
        """Have the threads share the rows of a table. `one` prints the work on a row."""

        def body(g: Function) -> None:
            with _own_rows(g, len(rows[0])) as entries:
                one(g, *entries)

        routine = f.module.define(name, "ptr %rows, i64 %count" + ", ptr %data" * len(data), body)
        table = self._table(f, np.transpose(rows).ravel().tolist())
        f.call_own(routine, f"ptr {table}", len(rows), *(f"ptr {pointer}" for pointer in data))
        _barrier(f)

    def _table(self, f: Function, entries: list[int]) -> str:
        """Add a table, and return a pointer to it, which for a short one is into the window."""
        start = len(self.tables)
        self.tables += entries
        whole = f.offset("%table", 2 + self.levels + start, "i32")
        if len(entries) > WINDOW // 4:
            return whole
        if self._copied is None or len(self.tables) > self._copied + WINDOW:
            f.call_own(f.module.define("copy_window", "ptr %rows", self._copy), f"ptr {whole}")
            _barrier(f)
            self._copied = start
        return f.offset("%memory", self._window + 4 * (start - self._copied))

    def _copy(self, f: Function) -> None:
        """Print the routine that fills the window. A thread's loads all come before its stores."""
        _open_memory(f)
        stride = 4 * self.threads
        with f.count(special(f, "tid"), self.threads, special(f, "ntid")) as i:
            source, target = (f.offset(pointer, i, "i32") for pointer in ("%rows", "%memory"))
            values = {at: f.load("i32", source, at) for at in range(0, 4 * WINDOW, stride)}
            for at, value in values.items():
                f.store("i32", value, target, self._window + at)
