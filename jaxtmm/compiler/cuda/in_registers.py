"""A CUDA kernel whose values lie in registers, and whose code is all written out.

Every value is a register of its own, and NVIDIA's assembler decides where it lives. A branch is
taken by each thread for itself. This is the faster form, while the step is small enough for it.
"""

from collections import ChainMap, Counter
from collections.abc import MutableMapping

from jaxtmm.compiler.cuda.codegen import SCALAR, Printer, read, write
from jaxtmm.compiler.cuda.layout import Stored
from jaxtmm.compiler.instructions import Branch, Code, CodeBlock, instructions_of, operands_of
from jaxtmm.compiler.llvm import Function, scalar_type
from jaxtmm.compiler.loop import Batch
from jaxtmm.compiler.program import Program
from jaxtmm.compiler.schedule import Schedule

# The name in the IR of each node that has been computed.
Values = MutableMapping[int, str]


def registers_needed(program: Program, order: Schedule) -> int:
    """Compute the most 32-bit registers that are in use at once in a step of any sweep.

    A value is in use from where it is computed to where it is last read. One that the loop does
    not change, such as a parameter, is in use throughout. Booleans have registers of their own.
    """
    graph = program.graph
    most = 0

    def words(node: int) -> int:
        dtype = graph.types[node]
        return 0 if node in graph.values or dtype.kind == "b" else -(-dtype.itemsize // 4)

    for name in program.sweeps:
        code = order.codes[name]
        roots = program.phases[name].roots()
        steps = list(instructions_of(code))
        read = {arg for each in steps for arg in each.args} - {each.node for each in steps}
        live = {*roots, *(read - program.varying(read))}
        used = sum(map(words, live))
        most = max(most, used)
        for node, _, args in reversed(steps):
            fresh = set(args) - live
            used += sum(map(words, fresh)) - words(node) * (node in live)
            live |= fresh
            most = max(most, used)
    return most


class RegisterPrinter(Printer):
    """Prints a kernel whose values lie in registers, from a schedule that has no tables."""

    description = "its values in registers"

    def __init__(self, program: Program, order: Schedule, batch: Batch) -> None:
        self._codes = order.codes
        super().__init__(program, order, batch)

    def series(self, f: Function) -> None:
        values: Values = {}
        for name in self.phases:
            for array in self.operands:
                if not array.by_step:
                    self._load(f, array, "0", self.reads[name], values)
            if self.phases[name].direction:
                self._loop(f, name, values)
            else:
                values.update(self._phase(f, name, "0", values))

    def _load(self, f: Function, array: Stored, step: str, wanted: Counter, values: Values) -> None:
        row, nodes = self.row(f, array, step)
        for offset, node in nodes.items():
            if node in wanted and node not in self.graph.values:
                values[node] = read(f, array.dtype, row, offset)

    def _store(self, f: Function, array: Stored, step: str, values: Values) -> None:
        with f.when(self.writes[array]):
            row, nodes = self.row(f, array, step)
            for offset, node in nodes.items():
                write(f, array.dtype, self._read(node, values), row, offset)

    def _read(self, node: int, values: Values) -> str:
        if node in self.graph.values:
            return SCALAR.literal(self.graph.values[node], self.graph.types[node])
        return values[node]

    def _loop(self, f: Function, name: str, values: Values) -> None:
        types = self.graph.types
        reads = self.reads[name]
        carry = {n: [scalar_type(types[n]), values[n]] for n in self.phases[name].updates}
        with f.count(*self.bounds(f, name), carry=list(carry.values())) as step:
            inside = ChainMap({node: value for node, (_, value) in carry.items()}, values)
            for array in self.operands:
                if array.by_step:
                    self._load(f, array, step, reads, inside)
            for array, owner in self.histories.items():
                if name == owner:
                    self._store(f, array, step, inside)
                else:
                    self._load(f, array, step, reads, inside)
            for node, value in self._phase(f, name, step, inside).items():
                carry[node][1] = value
        values.update({node: value for node, (_, value) in carry.items()})

    def _phase(self, f: Function, name: str, step: str, values: Values) -> dict[int, str]:
        """Run a phase once, and return the new value of each carry that it updates."""
        self._code(f, self._codes[name], self.reads[name], values)
        for array in self.results_of(name):
            self._store(f, array, step, values)
        updates = self.phases[name].updates
        return {carry: self._read(node, values) for carry, node in updates.items()}

    def _code(self, f: Function, code: Code, reads: Counter, values: Values) -> None:
        types = self.graph.types
        for item in code:
            if isinstance(item, Branch):
                self._branch(f, item, reads, values)
                continue
            for node, op, args in instructions_of([item]):
                if op.startswith("merge"):  # inside its branch, the test is decided
                    op = "move"
                    args = args[1:2]
                given = (self._read(arg, values) for arg in args)
                values[node] = SCALAR.apply(f, op, types[node], types[args[-1]], *given)

    def _branch(self, f: Function, branch: Branch, reads: Counter, values: Values) -> None:
        """Print a branch.

        If it is skipped, a merge keeps its old value, and nothing else is used.
        """
        test = self._read(branch.test, values)
        made = dict[int, str]()
        before = f.block
        inside = Counter(operands_of(branch.code))
        with f.when(test if branch.side else f.let(f"xor i1 {test}, true")):
            self._code(f, branch.code, reads, ChainMap(made, values))
            last = f.block
        old = {
            node: self._read(args[2], values)
            for item in branch.code
            if isinstance(item, CodeBlock)
            for ((node, op, args),) in item.groups
            if op.startswith("merge")
        }
        for node, value in made.items():
            if reads[node] > inside[node]:
                sides = f"[{value}, %{last}], [{old.get(node, 'zeroinitializer')}, %{before}]"
                values[node] = f.let(f"phi {scalar_type(self.graph.types[node])} {sides}")
