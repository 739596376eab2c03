"""What the two forms of CUDA kernel share: their parameters, and the way through the series.

A thread takes one series through the whole loop, and then goes on to another if there are more
series than threads. The history that later sweeps read belongs to the thread and not to the series,
so its memory need not grow with the batch. A block is one warp, so that even a modest batch is
spread over many multiprocessors.

The kernel's parameters are a table of integers, the operands that it reads, its results, one
history for each sweep and type of carry, and any working memory. The table starts with the numbers
of series and of steps, and the size of each batch axis, so one kernel serves any shape.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from typing import ClassVar

import numpy as np

from jaxtmm.compiler.cuda.formulas import FORMULAS
from jaxtmm.compiler.cuda.layout import WARP, Stored
from jaxtmm.compiler.graph import BOOL
from jaxtmm.compiler.instructions import operands_of
from jaxtmm.compiler.llvm import Function, Lanes, Module, scalar_type
from jaxtmm.compiler.loop import Batch
from jaxtmm.compiler.program import Program
from jaxtmm.compiler.schedule import Schedule

ENTRY = "jaxtmm_kernel"
_BYTE = np.dtype(np.uint8)
# A thread reads rows of up to this many bytes where they lie, since the cache then holds its next
# few steps. That spares a copy of y.
_NARROW = 32


@dataclasses.dataclass(frozen=True)
class Thread(Lanes):
    """The arithmetic of one thread."""

    count: int = 1
    mask: np.dtype = _BYTE
    formulas = FORMULAS
    library = frozenset()


SCALAR = Thread()


def special(f: Function, name: str) -> str:
    """Read the number of a thread or block ("tid", "ctaid"), or the count of blocks ("nctaid")."""
    return f.let(f"zext i32 {f.call('i32', f'llvm.nvvm.read.ptx.sreg.{name}.x')} to i64")


def in_memory(dtype: np.dtype) -> str:
    """Return the LLVM type of an entry of an array. XLA keeps a boolean in a byte."""
    return scalar_type(_BYTE if dtype == BOOL else dtype)


def read(f: Function, dtype: np.dtype, row: str, offset: int | str) -> str:
    """Load the entry of an array at an offset in bytes."""
    value = f.load(in_memory(dtype), row, offset)
    return SCALAR.apply(f, "convert", BOOL, _BYTE, value) if dtype == BOOL else value


def write(f: Function, dtype: np.dtype, value: str, row: str, offset: int | str) -> None:
    """Store the entry of an array at an offset in bytes."""
    value = SCALAR.apply(f, "convert", _BYTE, BOOL, value) if dtype == BOOL else value
    f.store(in_memory(dtype), value, row, offset)


class Printer(ABC):
    """Prints a kernel.

    Args:
        program: the loop.
        order: its schedule.
        batch: says which arrays have which axes. Its results are those of the program, in order.
        working_bytes: the working memory that a thread needs. Its warp's is `%memory`.

    Attributes:
        operands: those that the kernel reads. Those of one form are joined, so that XLA never
            passes one buffer twice.
        results: those that have any entries.
        histories: the carries that later sweeps read, in an array for each sweep and type. Each is
            given with the name of its sweep.
        tables: what follows the sizes in the table of integers.
        text: the IR.
        description: the form of the kernel, in words for a user.
    """

    description: ClassVar[str]

    def __init__(
        self, program: Program, order: Schedule, batch: Batch, working_bytes: int = 0
    ) -> None:
        graph, ports, phases = program
        self.graph, self.phases = graph, phases
        self.levels = len(batch.sizes)
        lanes = WARP if batch.size >= WARP else 1  # padding would multiply a few series' memory
        self.reads = {
            name: Counter([*operands_of(order.codes[name]), *phase.roots()])
            for name, phase in phases.items()
        }
        self.reads["start"].update(order.hoisted)
        needed = set().union(*self.reads.values()) - graph.values.keys()
        alike = defaultdict(list)
        for i, port in enumerate(ports):
            if not needed.isdisjoint(port.nodes):
                alike[port.dtype, port.by_step, batch.operands[i]].append(i)
        self.operands = []
        for (dtype, by_step, has), places in alike.items():
            nodes = [node for i in places for node in ports[i].nodes]
            wide = by_step and any(has) and len(nodes) * dtype.itemsize > _NARROW
            self.operands.append(Stored(nodes, dtype, by_step, has, lanes**wide, tuple(places)))
        written = [(name, *r) for name, phase in phases.items() for r in phase.results.items()]
        self.results = []
        for (name, i, nodes), has in zip(written, batch.results, strict=True):
            if nodes:
                by_step = phases[name].direction != 0
                own = lanes if by_step and any(has) else 1
                self.results.append(Stored(nodes, graph.types[nodes[0]], by_step, has, own, (i,)))
        recalled = defaultdict(list)
        recalls = program.recalled()
        for name in recalls:
            for node in sorted(set().union(*(read.get(name, ()) for read in recalls.values()))):
                recalled[name, graph.types[node]].append(node)
        self.histories = {
            Stored(nodes, kind, True, (), lanes): name for (name, kind), nodes in recalled.items()
        }
        self.tables: list[int] = []
        self.working_bytes = working_bytes
        self._arrays = [*self.operands, *self.results, *self.histories]
        given = ["%table", *(f"%array{i}" for i in range(len(self._arrays)))]
        given += ["%working"] * bool(working_bytes)
        parameters = ", ".join(
            f"ptr noalias{' readonly' if i <= len(self.operands) else ''} {name}"
            for i, name in enumerate(given)
        )
        module = Module()
        module.define(ENTRY, parameters, self._kernel, linkage="ptx_kernel")
        self.text = module.text()

    @abstractmethod
    def series(self, f: Function) -> None:
        """Print all the phases of one series."""

    def _kernel(self, f: Function) -> None:
        first, threads = (f.let(f"mul i64 {special(f, n)}, {WARP}") for n in ("ctaid", "nctaid"))
        thread = f.let(f"add i64 {first}, {special(f, 'tid')}")
        if self.working_bytes:
            f.do(f"%memory = getelementptr [{self.working_bytes} x i8], ptr %working, i64 {first}")
        count, self._steps = f.entry("%table", 0), f.entry("%table", 1)
        with f.when(f.let(f"icmp uge i64 {thread}, {count}")):
            f.do("ret void")
        with f.count(thread, count, threads) as series:
            self._locate(f, series, thread)
            self.series(f)

    def _locate(self, f: Function, series: str, thread: str) -> None:
        """Find where this series starts in each array, and whether it is to write there."""
        sizes = [f.entry("%table", 2 + level) for level in range(self.levels)]
        digits = []
        rest = series
        for size in sizes[:0:-1]:
            digits.append(f.let(f"urem i64 {rest}, {size}"))
            rest = f.let(f"udiv i64 {rest}, {size}")
        digits = [rest, *digits[::-1]]
        self._starts, self.writes = dict[Stored, str](), dict[Stored, str]()
        for i, array in enumerate(self._arrays):
            index, others = thread if array in self.histories else "0", "0"
            for digit, size, there in zip(digits, sizes, array.has, strict=False):
                if there:
                    index = f.let(f"add i64 {f.let(f'mul i64 {index}, {size}')}, {digit}")
                else:
                    others = f.let(f"or i64 {others}, {digit}")
            # Of the series that share a result, only the first writes it.
            self.writes[array] = f.let(f"icmp eq i64 {others}, 0")
            length = f.let(f"mul i64 {self._steps if array.by_step else 1}, {len(array.nodes)}")
            group = f.let(f"mul i64 {f.let(f'and i64 {index}, {-array.lanes}')}, {length}")
            place = f.let(f"add i64 {group}, {f.let(f'and i64 {index}, {array.lanes - 1}')}")
            self._starts[array] = f.offset(f"%array{i}", place, in_memory(array.dtype))

    def bounds(self, f: Function, name: str) -> tuple[str, str, int]:
        """Return the range of steps that a sweep takes."""
        return f.in_direction("0", self._steps, self.phases[name].direction)

    def row(self, f: Function, array: Stored, step: str) -> tuple[str, dict[int, int]]:
        """Return a pointer to an array's row at a step, and the node at each offset in it."""
        apart = array.dtype.itemsize * array.lanes
        row = f.offset(self._starts[array], step, f"[{len(array.nodes) * apart} x i8]")
        return row, {k * apart: node for k, node in enumerate(array.nodes)}

    def results_of(self, name: str) -> list[Stored]:
        """List the results that a phase writes."""
        return [array for array in self.results if array.places[0] in self.phases[name].results]
