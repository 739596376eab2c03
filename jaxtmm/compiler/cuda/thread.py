"""The IR of a CUDA kernel, in which each thread takes one series through the whole loop.

Every value is a register of its own, and NVIDIA's assembler decides where it lives. A branch is
taken by each thread for itself. Only the carries that the way back reads are stored in memory.

The kernel's parameters are a table of sizes, the operands that it reads, its results, and then one
history for each type of carry. The table has the numbers of series and of steps, then the size of
each batch axis, so one kernel serves any shape.
"""

import dataclasses
from collections import ChainMap, Counter, defaultdict
from collections.abc import Iterator, MutableMapping

import numpy as np

from jaxtmm.compiler.batch import Batch
from jaxtmm.compiler.cuda.formulas import FORMULAS
from jaxtmm.compiler.cuda.layout import WARP
from jaxtmm.compiler.ir.instructions import Lanes
from jaxtmm.compiler.ir.text import Function, Module, scalar_type
from jaxtmm.compiler.program import STEPWISE, Program
from jaxtmm.compiler.rules import BOOL
from jaxtmm.compiler.schedule import Branch, Code, Schedule, operands_of

ENTRY = "jaxtmm_kernel"
_BYTE = np.dtype(np.uint8)
# The name in the IR of each node that has been computed.
Values = MutableMapping[int, str]


class _OneThread(Lanes):
    formulas, library = FORMULAS, frozenset()


@dataclasses.dataclass(frozen=True, eq=False)
class Stored:
    """One of a kernel's arrays.

    Attributes:
        nodes: its entries for one series at one step.
        dtype: their type.
        by_step: whether it has them for every step.
        has: whether it has each batch axis.
        places: the positions of the loop's operands that it joins, or that of the result it is.
    """

    nodes: list[int]
    dtype: np.dtype
    by_step: bool
    has: tuple[bool, ...]
    places: tuple[int, ...] = ()


class ThreadPrinter:
    """Prints a kernel.

    Args:
        program: the loop.
        order: its schedule, with no tables.
        batch: says which arrays have which axes. Its sizes do not matter.

    Attributes:
        operands: those that the kernel reads. Those of one form are joined, so that XLA rearranges
            them together, and never passes one buffer twice.
        results: those that have any entries.
        histories: the forward carries that the backward phase reads, in an array for each type.
        text: the IR.
    """

    def __init__(self, program: Program, order: Schedule, batch: Batch) -> None:
        self._graph, self._phases, self._codes = program.graph, program.phases, order.codes
        graph, phases, self._levels = program.graph, program.phases, len(batch.sizes)
        self._lanes = _OneThread(1, _BYTE)
        self._reads = {
            name: Counter([*operands_of(order.codes[name]), *phase.roots()])
            for name, phase in phases.items()
        }
        self._reads["start"].update(order.hoisted)
        read = set().union(*self._reads.values()) - graph.values.keys()
        alike = defaultdict(list)
        for i, port in enumerate(program.operands):
            if not read.isdisjoint(port.nodes):
                alike[port.dtype, port.by_step, batch.operands[i]].append(i)
        self.operands = [
            Stored([n for i in places for n in program.operands[i].nodes], *form, tuple(places))
            for form, places in alike.items()
        ]
        self.results = [
            Stored(nodes, graph.types[nodes[0]], name in STEPWISE, batch.results[i], (i,))
            for name, phase in phases.items()
            for i, nodes in phase.results.items()
            if nodes
        ]
        recalled = defaultdict(list)
        for node in phases["forward"].updates:
            if node in self._reads.get("backward", ()):
                recalled[graph.types[node]].append(node)
        every = (True,) * self._levels
        self.histories = [Stored(nodes, dtype, True, every) for dtype, nodes in recalled.items()]
        self._arrays = [*self.operands, *self.results, *self.histories]
        given = ["%sizes", *(f"%array{i}" for i in range(len(self._arrays)))]
        parameters = ", ".join(
            f"ptr noalias{' readonly' * (i <= len(self.operands))} {name}"
            for i, name in enumerate(given)
        )
        module = Module()
        module.define(ENTRY, parameters, self._thread, linkage="ptx_kernel")
        self.text = module.text()

    def _thread(self, f: Function) -> None:
        block, lane = (
            f.let(f"zext i32 {f.call('i32', f'llvm.nvvm.read.ptx.sreg.{name}.x')} to i64")
            for name in ("ctaid", "tid")
        )
        series = f.let(f"add i64 {f.let(f'mul i64 {block}, {WARP}')}, {lane}")
        with f.when(f.let(f"icmp uge i64 {series}, {f.entry('%sizes', 0)}")):
            f.do("ret void")
        self._steps = f.entry("%sizes", 1)
        self._locate(f, series)
        values: Values = {}
        for name in self._phases:
            for array in self.operands:
                if not array.by_step:
                    self._load(f, array, "0", self._reads[name], values)
            if name in STEPWISE:
                self._loop(f, name, values)
            else:
                values.update(self._phase(f, name, "0", values))

    def _locate(self, f: Function, series: str) -> None:
        """Find where this series starts in each array, and whether it is to write there."""
        sizes = [f.entry("%sizes", 2 + level) for level in range(self._levels)]
        digits, rest = [], series
        for size in sizes[:0:-1]:
            digits.append(f.let(f"urem i64 {rest}, {size}"))
            rest = f.let(f"udiv i64 {rest}, {size}")
        digits = [rest, *digits[::-1]]
        self._starts, self._writes = dict[Stored, str](), dict[Stored, str]()
        for i, array in enumerate(self._arrays):
            index, others = "0", "0"
            for digit, size, there in zip(digits, sizes, array.has, strict=True):
                if there:
                    index = f.let(f"add i64 {f.let(f'mul i64 {index}, {size}')}, {digit}")
                else:
                    others = f.let(f"or i64 {others}, {digit}")
            # Of the series that share a result, only the first writes it.
            self._writes[array] = f.let(f"icmp eq i64 {others}, 0")
            length = f.let(f"mul i64 {self._steps if array.by_step else 1}, {len(array.nodes)}")
            warp = f.let(f"mul i64 {f.let(f'and i64 {index}, {-WARP}')}, {length}")
            place = f.let(f"add i64 {warp}, {f.let(f'and i64 {index}, {WARP - 1}')}")
            self._starts[array] = f.offset(f"%array{i}", place, _in_memory(array.dtype))

    def _entries(self, f: Function, array: Stored, step: str) -> Iterator[tuple[int, str, int]]:
        """Each node of an array, with a pointer to the step's row and the offset of its entry."""
        apart = array.dtype.itemsize * (WARP if any(array.has) else 1)
        row = f.offset(self._starts[array], step, f"[{len(array.nodes) * apart} x i8]")
        return ((node, row, k * apart) for k, node in enumerate(array.nodes))

    def _load(self, f: Function, array: Stored, step: str, wanted: Counter, values: Values) -> None:
        dtype = array.dtype
        for node, row, offset in self._entries(f, array, step):
            if node in wanted and node not in self._graph.values:
                values[node] = f.load(_in_memory(dtype), row, offset)
                if dtype == BOOL:
                    values[node] = self._lanes.apply(f, "convert", BOOL, _BYTE, values[node])

    def _store(self, f: Function, array: Stored, step: str, values: Values) -> None:
        dtype = array.dtype
        with f.when(self._writes[array]):
            for node, row, offset in self._entries(f, array, step):
                value = self._read(node, values)
                if dtype == BOOL:
                    value = self._lanes.apply(f, "convert", _BYTE, BOOL, value)
                f.store(_in_memory(dtype), value, row, offset)

    def _read(self, node: int, values: Values) -> str:
        if node in self._graph.values:
            return self._lanes.literal(self._graph.values[node], self._graph.types[node])
        return values[node]

    def _loop(self, f: Function, name: str, values: Values) -> None:
        types, reads = self._graph.types, self._reads[name]
        carry = {n: [scalar_type(types[n]), values[n]] for n in self._phases[name].updates}
        bounds = "0", self._steps, 1
        if name == "backward":
            bounds = f.let(f"sub i64 {self._steps}, 1"), "-1", -1
        with f.count(*bounds, carry=list(carry.values())) as step:
            inside = ChainMap({node: value for node, (_, value) in carry.items()}, values)
            for array in self.operands:
                if array.by_step:
                    self._load(f, array, step, reads, inside)
            for array in self.histories:
                if name == "forward":
                    self._store(f, array, step, inside)
                else:
                    self._load(f, array, step, reads, inside)
            for node, value in self._phase(f, name, step, inside).items():
                carry[node][1] = value
        values.update({node: value for node, (_, value) in carry.items()})

    def _phase(self, f: Function, name: str, step: str, values: Values) -> dict[int, str]:
        """Run a phase once, and return the new value of each carry that it updates."""
        phase = self._phases[name]
        self._code(f, self._codes[name], self._reads[name], values)
        for array in self.results:
            if array.places[0] in phase.results:
                self._store(f, array, step, values)
        return {carry: self._read(node, values) for carry, node in phase.updates.items()}

    def _code(self, f: Function, code: Code, reads: Counter, values: Values) -> None:
        types = self._graph.types
        for item in code:
            if isinstance(item, Branch):
                self._branch(f, item, reads, values)
                continue
            for ((node, op, args),) in item.groups:
                if op.startswith("merge"):  # inside its branch, the test is decided
                    op, args = "move", args[1:2]
                given = (self._read(arg, values) for arg in args)
                values[node] = self._lanes.apply(f, op, types[node], types[args[-1]], *given)

    def _branch(self, f: Function, branch: Branch, reads: Counter, values: Values) -> None:
        """If it is skipped, a merge keeps its old value, and nothing else of it is used."""
        test, made = self._read(branch.test, values), dict[int, str]()
        before, inside = f.block, Counter(operands_of(branch.code))
        with f.when(test if branch.side else f.let(f"xor i1 {test}, true")):
            self._code(f, branch.code, reads, ChainMap(made, values))
            last = f.block
        old = {
            node: self._read(args[2], values)
            for item in branch.code
            if not isinstance(item, Branch)
            for ((node, op, args),) in item.groups
            if op.startswith("merge")
        }
        for node, value in made.items():
            if reads[node] > inside[node]:
                sides = f"[{value}, %{last}], [{old.get(node, 'zeroinitializer')}, %{before}]"
                values[node] = f.let(f"phi {scalar_type(self._graph.types[node])} {sides}")


def _in_memory(dtype: np.dtype) -> str:
    return scalar_type(_BYTE if dtype == BOOL else dtype)
