"""Calling a plan's kernels from Python, on memory that NumPy holds, with no XLA program.

A call is given one table of addresses: those of the operands, then of the results, and then of
what one kernel hands to the next. Nothing is compiled for a new number of series or steps.
"""

import contextlib
import ctypes
import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxtmm.compiler.allocate import ALIGNMENT
from jaxtmm.compiler.cpu import jit
from jaxtmm.compiler.cpu.codegen import SIZES, UNIT, TilePrinter
from jaxtmm.compiler.cpu.kernel import Kernel
from jaxtmm.compiler.cpu.team import LINE, TEAM_BYTES
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.llvm import Function
from jaxtmm.compiler.loop import Batch
from jaxtmm.compiler.plan import Axes, Buffer, Plan, passes_self_test
from jaxtmm.compiler.program import Halves, Program
from jaxtmm.compiler.whole_function import Feed, Whole
from jaxtmm.runtime.progress import report
from jaxtmm.runtime.resources import cores
from jaxtmm.runtime.threads import wait_for
from jaxtmm.runtime.tracing import cached

_HANDLER = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)
# The bits of an x86 CPU's control register that take subnormal numbers as zero, as XLA does.
_FLUSH_TO_ZERO = 0x8040
# JAX takes an array of at least this many bytes without a copy, if it is aligned.
_WORTH_ALIGNING = 2**16
# With this many operations a call takes some tens of milliseconds, and Ctrl-C must be heard in it.
_LONG_CALL = 10**8
# No thread starts until it is given work.
_HELPERS = ThreadPoolExecutor(cores(), "jaxtmm")


def _handler(f: Function, x86: bool) -> None:
    """Take tiles until none is left. It returns 1 if there is no memory to work in.

    `%shared` counts the tiles that all threads have claimed, and is null if there is one thread.
    A cache line further on, it has the fields of a team.
    """
    own, control = f.let("alloca i64"), f.let("alloca i32")
    f.store("i64", 0, own)
    claimed = f.let(f"select i1 {f.let('icmp eq ptr %shared, null')}, ptr {own}, ptr %shared")
    tiles, share = (f.entry("%sizes", SIZES.index(name)) for name in ("tiles", "share"))
    block = f.call("ptr", "malloc", "i64 " + f.let(f"mul i64 {share}, {UNIT}"))
    with f.when(f.let(f"icmp eq ptr {block}, null")):
        f.do("ret i32 1")
    gap = f.let("sub i64 0, " + f.let(f"ptrtoint ptr {block} to i64"))
    memory = f.offset(block, f.let(f"and i64 {gap}, {ALIGNMENT - 1}"))

    def set_control(value: str) -> None:
        f.store("i32", value, control)
        f.call("void", "llvm.x86.sse.ldmxcsr", f"ptr {control}")

    if x86:
        f.call("void", "llvm.x86.sse.stmxcsr", f"ptr {control}")
        usual = f.load("i32", control)
        set_control(f.let(f"or i32 {usual}, {_FLUSH_TO_ZERO}"))
    with f.forever():
        tile = f.let(f"atomicrmw add ptr {claimed}, i64 1 acq_rel")
        with f.when(f.let(f"icmp sge i64 {tile}, {tiles}")):
            if x86:
                set_control(usual)
            f.call("void", "free", f"ptr {block}")
            f.do("ret i32 0")
        f.call_own(
            "@tile",
            "ptr %frame",
            "ptr %sizes",
            f"ptr {memory}",
            tile,
            f"ptr {f.offset('%shared', LINE)}",
        )


class HostKernel(Kernel):
    """A kernel that Python calls. The first two arguments count the arrays of the whole plan."""

    _worth_a_thread = 1_000_000

    def __init__(
        self,
        num_sources: int,
        num_results: int,
        program: Program,
        results: dict[int, Buffer],
        batch: Batch,
    ) -> None:
        # The operands past the sources are handed over by the first kernel, and follow the results.
        operands = [i if i < num_sources else i + num_results for i in range(len(program.operands))]
        self._places = operands + [num_sources + i for i in results]
        super().__init__(program, results, batch, jit.host(), compact=False)
        address, self._code = jit.load(self.text)
        self._handler = _HANDLER(address)

    def run(self, table: int, sizes: int, shared: int | None = None) -> None:
        """Call the handler. Its code is freed with this object, so no address is handed out."""
        if self._handler(table, sizes, shared):
            raise MemoryError("there is no memory left for a filter to work in")

    def _address(self, f: Function, place: int) -> str:
        return f.load("ptr", "%frame", 8 * self._places[place])

    def _define_handler(self, printer: TilePrinter, target: jit.Target) -> None:
        body = functools.partial(_handler, x86=target.triple.startswith("x86"))
        parameters = "ptr %frame, ptr %sizes, ptr %shared"
        printer.module.define("handler", parameters, body, "i32", "external")


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Allocate as `np.empty` does, but align the array if it is large."""
    if (size := math.prod(shape) * dtype.itemsize) < _WORTH_ALIGNING:
        return np.empty(shape, dtype)
    block = np.empty(size + ALIGNMENT, np.uint8)
    return block[-block.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


class HostProgram:
    """A plan that is kept for many launches. Each kernel is compiled when one first needs it.

    Args:
        plan: what to run.
        sources: the argument that each of its operands comes from.
    """

    def __init__(self, plan: Plan, sources: list[Feed]) -> None:
        self.plan = plan
        self.sources = sources
        # A thread holds the lock while it asks the plan for its halves or its kernels.
        self.lock = threading.Lock()
        self._kernels: dict[tuple[bool, bool], list[HostKernel]] = {}

    @classmethod
    def of(cls, whole: Whole, axes: Axes) -> "HostProgram":
        """Plan a whole function, given whether each of its arguments has each batch axis.

        A result lacks any axis that it cannot depend on.
        """
        program, sources, results = whole
        operand_axes = tuple(axes[source.argument] for source in sources)
        phases = program.phases.values()
        levels = range(len(axes[0]))
        live = program.graph.reachable(n for s in phases for n in s.roots()) if levels else ()
        nodes = {i: found for phase in phases for i, found in phase.results.items()}
        pairs = list(zip(program.operands, operand_axes, strict=True))
        reached = [
            program.downstream((n for port, has in pairs if has[k] for n in port.nodes), live)
            for k in levels
        ]
        result_axes = tuple(
            tuple(not varying.isdisjoint(nodes[i]) for varying in reached)
            for i in range(len(results))
        )
        return cls(Plan(program, results, operand_axes, result_axes), sources)

    def kernels(self, wide: bool, halves: Halves | None) -> list[HostKernel]:
        """Return the compiled kernels. If they are `wide`, a tile has several series."""
        with self.lock:
            if (key := (wide, halves is not None)) not in self._kernels:
                plan = self.plan
                make = functools.partial(HostKernel, len(self.sources), len(plan.results))
                # All that a kernel reads of these sizes is whether there is more than one series.
                sizes = tuple(2 if wide and k == 0 else 1 for k in range(len(plan.operand_axes[0])))
                self._kernels[key] = plan.kernels(make, sizes, halves)
            return self._kernels[key]


class HostLaunch:
    """A plan at some sizes, to be called from Python.

    Args:
        program: what to run.
        sizes: that of each batch axis.
        steps: the length of the arrays over time.
        as_for: the size of batch that the kernels are chosen for.
        admit: is shown the `shapes` before anything is compiled, and may raise.

    Attributes:
        shapes: the shape and type of each array that the table lists after the operands.
    """

    def __init__(
        self,
        program: HostProgram,
        sizes: tuple[int, ...],
        steps: int,
        as_for: int,
        admit: Callable[[list], None] | None = None,
    ) -> None:
        if (
            not 0 < math.prod(sizes) * steps
            or max(math.prod(sizes), math.prod(sizes[1:]) * steps) >= 2**31
        ):
            raise Unsupported("the batch or the series is empty, or has 2^31 entries or more")
        self.plan = program.plan
        self.sources = sources = program.sources
        with program.lock:
            halves = self.plan.halves(as_for, steps)
        self.shapes = self.plan.shapes(sizes, steps, halves)
        if admit is not None:
            admit(self.shapes)
        self._calls = []
        for kernel in program.kernels(as_for > 1, halves):
            axes = kernel.batch._replace(sizes=sizes) if kernel.batch.sizes else kernel.batch
            strides = [axes.strides(has) for has in (*axes.operands, *axes.results)]
            for i, source in enumerate(sources):
                # The first rows of two series lie a whole series apart.
                strides[i] = [stride * steps**source.first_row for stride in strides[i]]
            values = kernel.sizes(axes, steps)
            table = np.array([*values.values(), *axes.sizes[::-1], *sum(strides, [])], np.int32)
            long = values["tiles"] * steps * kernel.work > _LONG_CALL
            self._calls.append(
                (kernel, table.ctypes.data, values["threads"], long, values["tiles"], table)
            )

    def run(self, table: int, owner: object) -> None:
        """Run on the table at an address. `owner` keeps all the memory alive for other threads."""
        for kernel, sizes, threads, long, tiles, _ in self._calls:
            if threads == 1 and not long:
                kernel.run(table, sizes)
            else:
                work = functools.partial(kernel.run, table, sizes)
                _together(work, tiles, threads, long, self, owner)


def _together(
    work: Callable[[int], None], tiles: int, threads: int, long: bool, *owners: object
) -> None:
    """Share the tiles among some threads.

    The caller takes tiles too, and never waits for a helper that has not started. But in a `long`
    call the main thread only waits, since Python cannot handle Ctrl-C while it is in a kernel.
    """
    claimed = ctypes.c_int64.from_buffer(bytearray(LINE + TEAM_BYTES))
    if long:
        report(lambda: max(claimed.value - threads, 0) / tiles)
    helpers = []
    listens = long and threading.current_thread() is threading.main_thread()

    def take(_owners: tuple) -> None:
        work(ctypes.addressof(claimed))

    try:
        with contextlib.suppress(RuntimeError):  # no thread starts while Python is exiting
            for _ in range(threads - 1 + listens):
                helpers.append(_HELPERS.submit(take, owners))
        if listens and helpers:
            wait_for(helpers[0])
        else:
            take(owners)
        for helper in helpers:
            if not helper.cancel():
                wait_for(helper)
    finally:
        claimed.value = 2**62  # after Ctrl-C, each helper ends with the tile that it holds


class Call:
    """A launch on some arguments. It can be run again after they have been changed in place.

    `made` is the memory for the launch's `shapes`, which by default is allocated here.
    """

    def __init__(
        self, launch: HostLaunch, arguments: list[np.ndarray], made: list[np.ndarray] | None = None
    ) -> None:
        self.launch, self.arguments = launch, arguments
        self._made = made or [empty(*form) for form in launch.shapes]
        arrays = [arguments[source.argument] for source in launch.sources] + self._made
        self._table = (ctypes.c_void_p * len(arrays))(*[array.ctypes.data for array in arrays])

    def __call__(self) -> list[np.ndarray]:
        """Run the kernels, and return the results. The next run writes over them."""
        self.launch.run(ctypes.addressof(self._table), self)
        return self._made[: len(self.launch.plan.result_axes)]


@cached(1)
def works() -> bool:
    """Whether kernels compile here, and Python can call them."""

    def launch(plan: Plan, rows: np.ndarray) -> np.ndarray:
        return Call(HostLaunch(HostProgram(plan, [Feed(0)]), (), len(rows), 1), [rows])()[0]

    try:
        return passes_self_test(launch)
    except Unsupported:
        return False
