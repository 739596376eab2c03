"""LLVM IR as both back ends write it, and the loading of LLVM."""

import contextlib
import dataclasses
import struct
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxtmm.compiler.elementary import EXPANSIONS, LIBRARY
from jaxtmm.compiler.graph import BOOL, Graph, Scalar, Unsupported
from jaxtmm.compiler.instructions import CodeBlock
from jaxtmm.runtime.types import Numeric

OLDEST_LLVMLITE = 0, 46
# What llvmlite raises when it is missing, or cannot work on this machine.
FAILURES = ImportError, OSError, RuntimeError, ValueError
# All modules live in one LLVM context, which only one thread may use at a time.
LOCK = threading.RLock()


def binding() -> Any:
    """Import `llvmlite.binding`. It raises `ImportError` if that is missing or too old."""
    import llvmlite

    version = tuple(int(part) for part in llvmlite.__version__.split(".")[:2])
    if version < OLDEST_LLVMLITE or sys.maxsize < 2**32:
        raise ImportError(f"version {llvmlite.__version__} is too old, or is not a 64-bit build")
    import llvmlite.binding

    return llvmlite.binding


def checked_module(text: str, triple: str, machine: Any) -> Any:
    """Parse IR as a module for one of LLVM's code generators. It raises if the IR is unsound."""
    module = binding().parse_assembly(text)
    module.triple = triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return module


# --------------------------------------------------------------------------------------------------
# A small writer of LLVM IR. The same calls always give the same text.


def scalar_type(dtype: np.dtype) -> str:
    """Return the LLVM type of one value."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


class Function:
    """The text of one function, built a line at a time. `block` is the label of the last line."""

    def __init__(self, module: "Module") -> None:
        self.module = module
        self.lines = ["entry:"]
        self.block, self._count = "entry", 0

    def _name(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def do(self, instruction: str) -> None:
        """Add an instruction that has no value."""
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        """Add an instruction, and return the name of its value."""
        name = self._name("%v")
        self.lines.append(f"{name} = {instruction}")
        return name

    def offset(self, pointer: str, count: int | str, unit: str = "i8") -> str:
        """Move a pointer `count` units further on."""
        return self.let(f"getelementptr {unit}, ptr {pointer}, i64 {count}") if count else pointer

    def load(self, kind: str, pointer: str, offset: int | str = 0) -> str:
        """Load the value at an offset in bytes."""
        return self.let(f"load {kind}, ptr {self.offset(pointer, offset)}")

    def store(self, kind: str, value: str | int, pointer: str, offset: int | str = 0) -> None:
        """Write a value at an offset in bytes."""
        self.do(f"store {kind} {value}, ptr {self.offset(pointer, offset)}")

    def entry(self, table: str, index: int) -> str:
        """Load an entry of a table of 32-bit integers, as a 64-bit one."""
        return self.let(f"zext i32 {self.load('i32', table, 4 * index)} to i64")

    def least(self, a: str, b: str | int) -> str:
        """Take the smaller of two 64-bit integers."""
        return self.let(f"select i1 {self.let(f'icmp slt i64 {a}, {b}')}, i64 {a}, i64 {b}")

    def in_direction(self, start: str, stop: str, direction: int) -> tuple[str, str, int]:
        """Give the bounds for `count` that cover a range upwards, for 1, or downwards, for -1."""
        if direction > 0:
            return start, stop, 1
        return self.let(f"sub i64 {stop}, 1"), self.let(f"sub i64 {start}, 1"), -1

    def call(self, result: str, name: str, *arguments: str) -> str:
        """Call an intrinsic or a function of the C library. Each argument starts with its type."""
        types = ", ".join(a[: a.index(">") + 1] if a[0] == "<" else a.split()[0] for a in arguments)
        self.module.declarations[name] = f"declare {result} @{name}({types})"
        text = f"call {result} @{name}({', '.join(arguments)})"
        if result != "void":
            return self.let(text)
        self.do(text)
        return ""

    def copy(self, target: str, source: str, size: int) -> None:
        """Copy some bytes."""
        pointers = f"ptr {target}", f"ptr {source}"
        self.call("void", "llvm.memcpy.p0.p0.i64", *pointers, f"i64 {size}", "i1 false")

    def call_own(self, name: str, *arguments: int | str) -> None:
        """Call a function of this module. An argument that has no type is a 64-bit integer."""
        typed = (a if " " in a else f"i64 {a}" for a in map(str, arguments))
        self.do(f"call void {name}({', '.join(typed)})")

    def _enter(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def fence(self) -> None:
        """Keep LLVM from moving loads and stores across this point. It costs no instruction."""
        self.do('fence syncscope("singlethread") seq_cst')

    @contextlib.contextmanager
    def when(self, test: str, likely: bool = True) -> Iterator[None]:
        """Open a branch, whose instructions run only if the test holds."""
        inside, after = self._name("then"), self._name("after")
        weights = "" if likely else ', !prof !{!"branch_weights", i32 1, i32 20}'
        self.do(f"br i1 {test}, label %{inside}, label %{after}{weights}")
        self._enter(inside)
        yield
        if not self.lines[-1].startswith(("ret ", "br ")):
            self.do(f"br label %{after}")
        self._enter(after)

    @contextlib.contextmanager
    def count(
        self,
        start: int | str,
        stop: int | str,
        step: int | str = 1,
        carry: Sequence[list[str]] = (),
    ) -> Iterator[str]:
        """Open a loop like `range(start, stop, step)`, which must not be empty.

        The only step that may be negative is -1. Each entry of `carry` is a list of a type and a
        value. Inside, the value is that of the current round, and is to be replaced by the next.
        """
        before = self.block
        head = self._name("loop")
        after = self._name("after")
        counter = ["i64", str(start)]
        variables = [counter, *carry]
        firsts = [value for _, value in variables]
        self.do(f"br label %{head}")
        self._enter(head)
        place = len(self.lines)
        for variable in variables:
            variable[1] = self.let("")
        yield counter[1]
        counter[1] = self.let(f"add i64 {counter[1]}, {step}")
        more = self.let(f"icmp {'sgt' if step == -1 else 'slt'} i64 {counter[1]}, {stop}")
        self.do(f"br i1 {more}, label %{head}, label %{after}")
        for i, ((kind, value), first) in enumerate(zip(variables, firsts, strict=True), place):
            self.lines[i] += f"phi {kind} [{first}, %{before}], [{value}, %{self.block}]"
        self._enter(after)

    @contextlib.contextmanager
    def forever(self) -> Iterator[None]:
        """Open a loop that only a `ret` leaves."""
        head = self._name("loop")
        self.do(f"br label %{head}")
        self._enter(head)
        yield
        self.do(f"br label %{head}")


class Module:
    """Functions, and one constant array of 32-bit integers that holds all their tables."""

    def __init__(self) -> None:
        self.declarations: dict[str, str] = {}
        self._functions: dict[str, str] = {}
        self._entries: list[int] = []

    def define(
        self,
        name: str,
        parameters: str,
        body: Callable[[Function], None],
        result: str = "void",
        linkage: str = "internal",
    ) -> str:
        """Write a function unless one of that name exists, and return its name in the IR."""
        if name not in self._functions:
            function = Function(self)
            body(function)
            if not function.lines[-1].startswith(("ret ", "br ")):
                function.do("ret void")
            head = f"define {linkage} {result} @{name}({parameters}) #0 {{"
            self._functions[name] = "\n".join([head, *function.lines, "}"])
        return f"@{name}"

    def table(self, entries: Sequence[int]) -> str:
        """Return a pointer to these numbers, with its type."""
        start = len(self._entries)
        self._entries += entries
        return f"ptr getelementptr (i32, ptr @tables, i64 {start})"

    def text(self) -> str:
        """Return the text of the whole module."""
        data = np.array([*self._entries, 0], np.int32).tobytes()
        escaped = data.hex("\\")
        tables = f'@tables = internal constant [{len(data)} x i8] c"\\{escaped}", align 4'
        # Inlining would copy a table's loop to each of its uses, and take seconds to optimise.
        flags = 'noinline nounwind "no-builtins" "min-legal-vector-width"="512"'
        attributes = f"attributes #0 = {{ {flags} }}"
        parts = [*self.declarations.values(), *([tables] if self._entries else [])]
        return "\n".join([*parts, *self._functions.values(), attributes])


# --------------------------------------------------------------------------------------------------
# The LLVM IR of one instruction, on a vector of lanes.
#
# Only the operations listed here are ever emitted, because an error inside LLVM ends the process.

# Each operation's name for floats, signed integers, and unsigned integers or booleans.
_BINARY = {
    "add": ("fadd", "add", "add"),
    "and": (None, "and", "and"),
    "div": ("fdiv", "sdiv", "udiv"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "mul": ("fmul", "mul", "mul"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "or": (None, "or", "or"),
    "rem": (None, "srem", "urem"),
    "shift_left": (None, "shl", "shl"),
    "shift_right_arithmetic": (None, "ashr", "ashr"),
    "shift_right_logical": (None, "lshr", "lshr"),
    "sub": ("fsub", "sub", "sub"),
    "xor": (None, "xor", "xor"),
}
_INTRINSIC = {
    "abs": ("fabs", None, None),
    "ceil": ("ceil", None, None),
    "floor": ("floor", None, None),
    "fma": ("fmuladd", None, None),
    "max": ("maximum", "smax", "umax"),
    "min": ("minimum", "smin", "umin"),
    "roundeven": ("rint", None, None),
    "sqrt": ("sqrt", None, None),
}
_COLUMN = {"f": 0, "i": 1, "u": 2, "b": 2}


@dataclasses.dataclass(frozen=True)
class Lanes:
    """Vectors of `count` values. In memory a boolean is all ones or zero, in the type `mask`.

    An elementary function is written out if it is among the `formulas`, and is called if it is in
    the `library`.
    """

    count: int
    mask: np.dtype
    formulas: ClassVar[dict[str, Callable[..., Any]]] = EXPANSIONS
    library: ClassVar[frozenset[str]] = LIBRARY

    def of(self, scalar: str) -> str:
        """Return the type that has a value of an LLVM type in each lane."""
        return scalar if self.count == 1 else f"<{self.count} x {scalar}>"

    def type(self, dtype: np.dtype) -> str:
        """Return the type of a value."""
        return self.of(scalar_type(dtype))

    def literal(self, value: Numeric, dtype: np.dtype) -> str:
        """Return one number in every lane."""
        if dtype.kind == "f":
            text = "0x" + struct.pack(">d", float(value)).hex()
        else:
            text = str(bool(value)).lower() if dtype.kind == "b" else str(int(value))
        return text if self.count == 1 else f"splat ({scalar_type(dtype)} {text})"

    def load(self, f: Function, dtype: np.dtype, slot: int | str) -> str:
        """Load the value in a slot."""
        if dtype != BOOL:
            return f.load(self.type(dtype), "%memory", slot)
        stored = self.load(f, self.mask, slot)
        return f.let(f"icmp slt {self.type(self.mask)} {stored}, zeroinitializer")

    def store(self, f: Function, dtype: np.dtype, value: str, slot: int | str) -> None:
        """Put a value in a slot."""
        if dtype == BOOL:
            value = f.let(f"sext {self.type(BOOL)} {value} to {self.type(self.mask)}")
        f.store(self.type(self.mask if dtype == BOOL else dtype), value, "%memory", slot)

    def lane(self, f: Function, scalar: str, value: str, i: int) -> str:
        """Extract the value of one lane."""
        return (
            value
            if self.count == 1
            else f.let(f"extractelement {self.of(scalar)} {value}, i32 {i}")
        )

    def joined(self, f: Function, scalar: str, values: Sequence[str]) -> str:
        """Join one value for each lane into a vector."""
        if self.count == 1:
            return values[0]
        vector = "poison"
        for i, value in enumerate(values):
            vector = f.let(f"insertelement {self.of(scalar)} {vector}, {scalar} {value}, i32 {i}")
        return vector

    def anywhere(self, f: Function, test: str, side: bool) -> str:
        """Whether a test equals `side` in some lane."""
        bits = f.let(f"bitcast {self.type(BOOL)} {test} to i{self.count}")
        return f.let(f"icmp ne i{self.count} {bits}, {0 if side else -1}")

    def _suffix(self, dtype: np.dtype) -> str:
        scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else scalar_type(dtype)
        return scalar if self.count == 1 else f"v{self.count}{scalar}"

    def apply(self, f: Function, op: str, dtype: np.dtype, source: np.dtype, *args: str) -> str:
        """Write an operation, and return its value. `source` is the type of its last operand."""
        kind = self.type(source)
        column = _COLUMN[source.kind]
        if op in _BINARY and (name := _BINARY[op][column]):
            return f.let(f"{name} {kind} {args[0]}, {args[1]}")
        if op in _INTRINSIC and (name := _INTRINSIC[op][column]):
            return f.call(
                kind, f"llvm.{name}.{self._suffix(source)}", *(f"{kind} {a}" for a in args)
            )
        if op in self.formulas and source.kind == "f":
            return self._written_out(f, op, source, *args)
        if op in self.library and source.kind == "f":
            return self._from_library(f, op, source, args)

        def inner(op: str, *args: str) -> str:
            return self.apply(f, op, dtype, source, *args)

        match op, args:
            case "move", (a,):
                return a
            case ("select" | "merge", (test, a, b)) | ("merge_not", (test, b, a)):
                return f.let(f"select {self.type(BOOL)} {test}, {kind} {a}, {kind} {b}")
            case "neg", (a,):
                return (
                    f.let(f"fneg {kind} {a}") if column == 0 else inner("sub", "zeroinitializer", a)
                )
            case "not", (a,):
                return inner("xor", a, self.literal(-1, source))
            case "abs", (a,):
                return inner("max", a, inner("neg", a)) if source.kind == "i" else a
            case "fms", (a, b, c):
                return inner("fma", a, b, inner("neg", c))
            case "fnma", (a, b, c):
                return inner("fma", inner("neg", a), b, c)
            case "dot", _:
                return self._dot(f, source, args)
            case "bitcast", (a,):
                return f.let(f"bitcast {kind} {a} to {self.type(dtype)}")
            case "convert", (a,):
                return self._converted(f, dtype, source, a)
        raise Unsupported(f"the compiler has no rule for `{op}` on {source}")

    def _dot(self, f: Function, dtype: np.dtype, factors: Sequence[str]) -> str:
        """Write a sum of products.

        A long one is taken in several parts, so that no addition waits for the last.
        """
        pairs = list(zip(factors[::2], factors[1::2], strict=True))
        parts = 1 if len(pairs) < 8 else 4
        totals = []
        for (a, b), *rest in (pairs[i::parts] for i in range(parts)):
            totals.append(self.apply(f, "mul", dtype, dtype, a, b))
            for a, b in rest:
                totals[-1] = self.apply(f, "fma", dtype, dtype, a, b, totals[-1])
        while len(totals) > 1:
            totals = [*totals[2:], self.apply(f, "add", dtype, dtype, *totals[:2])]
        return totals[0]

    def _written_out(self, f: Function, op: str, dtype: np.dtype, *arguments: str) -> str:
        """Write an elementary function by its formula. LLVM drops the products that were fused."""
        graph = Graph()
        values = {graph.input(dtype): argument for argument in arguments}
        result = self.formulas[op](*(Scalar(graph, node) for node in values)).node
        for node in sorted(graph.reachable([result]) - values.keys()):
            name = graph.ops[node]
            kind = graph.types[node]
            args = graph.args[node]
            if node in graph.values:
                values[node] = self.literal(graph.values[node], kind)
                continue
            name, args = graph.fused(node, lambda _: True) or (name, args)
            values[node] = self.apply(
                f, name, kind, graph.types[args[-1]], *(values[a] for a in args)
            )
        return values[result]

    def _from_library(self, f: Function, op: str, dtype: np.dtype, args: Sequence[str]) -> str:
        scalar = scalar_type(dtype)
        name = op + ("f" if dtype.itemsize == 4 else "")
        results = [
            f.call(scalar, name, *(f"{scalar} {self.lane(f, scalar, a, i)}" for a in args))
            for i in range(self.count)
        ]
        return self.joined(f, scalar, results)

    def _converted(self, f: Function, dtype: np.dtype, source: np.dtype, value: str) -> str:
        before, after = self.type(source), self.type(dtype)
        if dtype == BOOL:
            return self.apply(f, "ne", dtype, source, value, "zeroinitializer")
        if source.kind == "f" and dtype.kind != "f":
            name = "fptosi" if dtype.kind == "i" else "fptoui"
            suffix = f"{self._suffix(dtype)}.{self._suffix(source)}"
            return f.call(after, f"llvm.{name}.sat.{suffix}", f"{before} {value}")
        wider = source == BOOL or dtype.itemsize > source.itemsize
        if source.kind == "f":
            name = "fpext" if wider else "fptrunc"
        elif dtype.kind == "f":
            name = "sitofp" if source.kind == "i" else "uitofp"
        elif wider:
            name = "sext" if source.kind == "i" else "zext"
        else:
            name = "bitcast" if before == after else "trunc"
        return f.let(f"{name} {before} {value} to {after}")


def write_block(
    f: Function, lanes: Lanes, graph: Graph, block: CodeBlock, slots: dict[int, int]
) -> None:
    """Write out a block of code, which loads from slots what it needs, and stores what has one."""
    types = graph.types
    values = {}

    def read(node: int) -> str:
        if node in graph.values:
            return lanes.literal(graph.values[node], types[node])
        if node not in values:
            values[node] = lanes.load(f, types[node], slots[node])
        return values[node]

    for ((node, op, args),) in block.groups:
        values[node] = lanes.apply(f, op, types[node], types[args[-1]], *map(read, args))
        if node in slots:
            lanes.store(f, types[node], values[node], slots[node])
