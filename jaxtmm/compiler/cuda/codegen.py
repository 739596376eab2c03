"""The IR of a CUDA kernel, in which each thread takes one series through the whole loop.

Every value is a register of its own, and NVIDIA's assembler decides where it lives. A branch is
taken by each thread for itself. Only the carries that the way back reads are stored in memory.

The kernel's parameters are a table of sizes, the operands that it reads, its results, and then one
history for each type of carry. The table has the numbers of series and of steps, then the size of
each batch axis, so one kernel serves any shape.
"""

import dataclasses
import math
from collections import ChainMap, Counter, defaultdict
from collections.abc import Callable, Iterator, MutableMapping
from functools import reduce
from operator import mul
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from jaxtmm.compiler import elementary
from jaxtmm.compiler.elementary import exp, polynomial
from jaxtmm.compiler.graph import BOOL, Scalar
from jaxtmm.compiler.llvm import Function, Lanes, Module, scalar_type
from jaxtmm.compiler.loop import Batch
from jaxtmm.compiler.program import STEPWISE, Program
from jaxtmm.compiler.schedule import Branch, Code, Schedule, operands_of
from jaxtmm.numerics.special import STIRLING

# --------------------------------------------------------------------------------------------------
# The elementary functions of a CUDA kernel, in plain arithmetic.
#
# A GPU has no C library to call, so a step that needs any other function gets no kernel there.
# The arguments are of the class `graph.Scalar`.

# Stirling's series is used from here on.
_LARGE = 8


def log(x: Scalar) -> Any:
    """Compute log x.

    A GPU keeps subnormal numbers, so they are first scaled into the normal range.
    """
    info = np.finfo(x.dtype)
    small = x < info.tiny
    scaled = elementary.log(x.unless(small, x * 2.0**info.nmant))
    return scaled - x.like(0).unless(small, info.nmant * math.log(2))


def log1p(x: Scalar) -> Any:
    """Compute log(1 + x). With u = 1 + x as rounded, the factor x / (u - 1) undoes the rounding."""
    u = 1 + x
    return (elementary.log(u) * (x / (u - 1))).unless(u.equals(1) | u.equals(np.inf), x)


def expm1(x: Scalar) -> Any:
    """Compute exp x - 1, by Taylor's series near zero, where the difference would cancel."""
    orders = range(1, 16 if x.dtype.itemsize == 8 else 9)
    series = x * polynomial(x, [1 / math.factorial(n) for n in orders])
    return (exp(x) - 1).unless(x.apply("abs") < 0.5, series)


def tanh(x: Scalar) -> Any:
    """Compute tanh x. With t = exp(-2 |x|) - 1, its size is -t / (t + 2)."""
    t = expm1(x.apply("abs") * -2)
    size = -t / (t + 2)
    return size.unless(x < 0, -size).unless(x.equals(0), x)


def lgamma(x: Scalar) -> Any:
    """Compute log |Γ(x)|. Near its zeros, such as 1 and 2, the error is absolute and not relative.

    A small argument is raised by Γ(z + 1) = z Γ(z), and a negative one is reflected by
    Γ(x) Γ(1 - x) = π / sin πx.
    """
    z = x.unless(x < 0, 1 - x)
    small = z < _LARGE
    product = z.like(1).unless(small, reduce(mul, (z + k for k in range(_LARGE))))
    z = z.unless(small, z + _LARGE)
    inverse = 1 / z
    rest = (math.log(2 * math.pi) - 1) / 2 + inverse * polynomial(inverse * inverse, STIRLING)
    value = (z - 0.5) * (elementary.log(z) - 1) + rest - log(product)
    r = (x - x.apply("roundeven")).apply("abs")
    terms = [(-(math.pi**2)) ** n / math.factorial(2 * n + 1) for n in range(11)]
    reflected = -log(r * polynomial(r * r, terms)) - value
    return value.unless(x < 0, reflected).unless(x.apply("abs").equals(np.inf), np.inf)


FORMULAS: dict[str, Callable[[Any], Any]] = elementary.EXPANSIONS | {
    function.__name__: function for function in (expm1, lgamma, log, log1p, tanh)
}


# --------------------------------------------------------------------------------------------------
# How a kernel's arrays lie in memory.
#
# A GPU runs 32 threads in step, as a warp, and reads fastest when they ask for neighbouring
# numbers. So an array of shape (series, steps, entries) is stored as (warps, steps, entries, 32),
# with the last warp padded. A thread then needs one pointer for it, and finds each entry at a fixed
# offset. An array that all series share stays as it is, and the threads of a warp read the same
# number.

WARP = 32


def warps(series: int) -> int:
    """Return the number of warps that some series take."""
    return -(-series // WARP)


def stored_shape(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """Return the shape in memory of an array that starts with this number of batch axes."""
    entries = math.prod(shape[axes:])
    return (warps(math.prod(shape[:axes])), entries, WARP) if axes else (entries,)


def interleave(array: Shaped[Array, "..."], axes: int) -> Shaped[Array, "..."]:
    """Rearrange an array into the order in which a kernel reads it."""
    if not axes:
        return jnp.ravel(array)
    table = jnp.reshape(array, (math.prod(array.shape[:axes]), -1))
    padded = jnp.pad(table, [(0, -len(table) % WARP), (0, 0)])
    return padded.reshape(-1, WARP, table.shape[1]).mT


def deinterleave(
    stored: Shaped[Array, "..."], shape: tuple[int, ...], axes: int
) -> Shaped[Array, "..."]:
    """Rearrange what a kernel has written into an array of this shape."""
    if axes:
        stored = stored.mT.reshape(-1, stored.shape[1])[: math.prod(shape[:axes])]
    return stored.reshape(shape)


# --------------------------------------------------------------------------------------------------
# The IR of a CUDA kernel, in which each thread takes one series through the whole loop.

ENTRY = "jaxtmm_kernel"
_BYTE = np.dtype(np.uint8)
# The name in the IR of each node that has been computed.
Values = MutableMapping[int, str]


class _OneThread(Lanes):
    formulas = FORMULAS
    library = frozenset()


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
        self._graph = program.graph
        self._phases = program.phases
        self._codes = order.codes
        graph = program.graph
        phases = program.phases
        self._levels = len(batch.sizes)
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
            f"ptr noalias{' readonly' if i <= len(self.operands) else ''} {name}"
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
        digits = []
        rest = series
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
        """Yield each node of an array, with a pointer to its row and its offset in that row."""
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
        types = self._graph.types
        reads = self._reads[name]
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
                    op = "move"
                    args = args[1:2]
                given = (self._read(arg, values) for arg in args)
                values[node] = self._lanes.apply(f, op, types[node], types[args[-1]], *given)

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
