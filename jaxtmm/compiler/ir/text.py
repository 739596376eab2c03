"""A small writer of LLVM IR. The same calls always give the same text."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np


def scalar_type(dtype: np.dtype) -> str:
    """The LLVM type of one value."""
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
        """The pointer `count` units further on."""
        return self.let(f"getelementptr {unit}, ptr {pointer}, i64 {count}") if count else pointer

    def load(self, kind: str, pointer: str, offset: int | str = 0) -> str:
        """The value at an offset in bytes."""
        return self.let(f"load {kind}, ptr {self.offset(pointer, offset)}")

    def store(self, kind: str, value: str | int, pointer: str, offset: int | str = 0) -> None:
        """Write a value at an offset in bytes."""
        self.do(f"store {kind} {value}, ptr {self.offset(pointer, offset)}")

    def entry(self, table: str, index: int) -> str:
        """An entry of a table of 32-bit integers, as a 64-bit one."""
        return self.let(f"zext i32 {self.load('i32', table, 4 * index)} to i64")

    def least(self, a: str, b: str | int) -> str:
        """The smaller of two 64-bit integers."""
        return self.let(f"select i1 {self.let(f'icmp slt i64 {a}, {b}')}, i64 {a}, i64 {b}")

    def call(self, result: str, name: str, *arguments: str) -> str:
        """Call an intrinsic or a function of the C library. Each argument starts with its type."""
        types = ", ".join(a[: a.index(">") + 1] if a[0] == "<" else a.split()[0] for a in arguments)
        self.module.declarations[name] = f"declare {result} @{name}({types})"
        text = f"call {result} @{name}({', '.join(arguments)})"
        if result != "void":
            return self.let(text)
        self.do(text)
        return ""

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
        """The instructions added inside run only if the test holds."""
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
        self, start: int | str, stop: int | str, step: int = 1, carry: Sequence[list[str]] = ()
    ) -> Iterator[str]:
        """A loop like `range(start, stop, step)`, which must not be empty.

        Each entry of `carry` is a list of a type and a value. Inside, the value is that of the
        current round, and is to be replaced by that of the next.
        """
        before, head, after = self.block, self._name("loop"), self._name("after")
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
        more = self.let(f"icmp {'slt' if step > 0 else 'sgt'} i64 {counter[1]}, {stop}")
        self.do(f"br i1 {more}, label %{head}, label %{after}")
        for i, ((kind, value), first) in enumerate(zip(variables, firsts, strict=True), place):
            self.lines[i] += f"phi {kind} [{first}, %{before}], [{value}, %{self.block}]"
        self._enter(after)

    @contextlib.contextmanager
    def forever(self) -> Iterator[None]:
        """A loop that only a `ret` leaves."""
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
        """A pointer to these numbers, with its type."""
        start = len(self._entries)
        self._entries += entries
        return f"ptr getelementptr (i32, ptr @tables, i64 {start})"

    def text(self) -> str:
        """The whole module."""
        data = np.array([*self._entries, 0], np.int32).tobytes()
        escaped = data.hex("\\")
        tables = f'@tables = internal constant [{len(data)} x i8] c"\\{escaped}", align 4'
        # Inlining would copy a table's loop to each of its uses, and take seconds to optimise.
        flags = 'noinline nounwind "no-builtins" "min-legal-vector-width"="512"'
        attributes = f"attributes #0 = {{ {flags} }}"
        parts = [*self.declarations.values(), *[tables] * bool(self._entries)]
        return "\n".join([*parts, *self._functions.values(), attributes])
