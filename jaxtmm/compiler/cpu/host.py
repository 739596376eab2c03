"""Calling kernels from Python, on memory that NumPy holds, with no XLA program around them.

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
from typing import Any

import numpy as np

from jaxtmm.compiler.batch import Batch
from jaxtmm.compiler.cpu import handler, native
from jaxtmm.compiler.cpu.kernel import Kernel
from jaxtmm.compiler.cpu.plan import FEWEST_TO_SHARE, halves_of, hands_over_little, parts_of
from jaxtmm.compiler.cpu.tile import ALIGNMENT, Buffer, TilePrinter
from jaxtmm.compiler.graph import Graph, Unsupported
from jaxtmm.compiler.ir.text import Function
from jaxtmm.compiler.program import Output, Phase, Port, Program, writing
from jaxtmm.compiler.whole import Feed, ResultForm, Whole
from jaxtmm.numerics.interruptible import awaited
from jaxtmm.numerics.machine import cores
from jaxtmm.numerics.placement import cached

Axes = tuple[tuple[bool, ...], ...]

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
    """
    own, control = f.let("alloca i64"), f.let("alloca i32")
    f.store("i64", 0, own)
    claimed = f.let(f"select i1 {f.let('icmp eq ptr %shared, null')}, ptr {own}, ptr %shared")
    tiles, share = (f.entry("%sizes", handler.SIZES.index(name)) for name in ("tiles", "share"))
    block = f.call("ptr", "malloc", "i64 " + f.let(f"mul i64 {share}, {handler.UNIT}"))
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
        f.call_own("@tile", "ptr %frame", "ptr %sizes", f"ptr {memory}", tile)


class HostKernel(Kernel):
    """A compiled kernel. `places` says where the table has each of its operands and results."""

    _worth_a_thread = 1_000_000

    def __init__(
        self, program: Program, results: dict[int, Buffer], batch: Batch, places: list[int]
    ) -> None:
        self._places = places
        super().__init__(program, results, batch, native.host(), compact=False)
        address, self._code = native.load(self.text)
        self._handler = _HANDLER(address)

    def run(self, table: int, sizes: int, shared: int | None = None) -> None:
        """Call the handler. Its code is freed with this object, so no address is handed out."""
        if self._handler(table, sizes, shared):
            raise MemoryError("there is no memory left for a filter to work in")

    def _address(self, f: Function, place: int) -> str:
        return f.load("ptr", "%frame", 8 * self._places[place])

    def _define_handler(self, printer: TilePrinter, target: native.Target) -> None:
        body = functools.partial(_handler, x86=target.triple.startswith("x86"))
        parameters = "ptr %frame, ptr %sizes, ptr %shared"
        printer.module.define("handler", parameters, body, "i32", "external")


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, aligned if it is large."""
    if (size := math.prod(shape) * dtype.itemsize) < _WORTH_ALIGNING:
        return np.empty(shape, dtype)
    block = np.empty(size + ALIGNMENT, np.uint8)
    return block[-block.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


class HostPlan:
    """The kernels of a whole function, each compiled when a launch first needs it.

    Args:
        whole: the function's program.
        axes: for each of its arguments, whether it has each batch axis.

    Attributes:
        result_axes: the same for each result. It lacks an axis that it cannot depend on.
        lock: a thread holds it while it asks for `halves` or `kernels`.
    """

    def __init__(self, whole: Whole, axes: Axes) -> None:
        self.whole, (program, sources, results) = whole, whole
        self.axes = tuple(axes[source.argument] for source in sources)
        phases, levels = program.phases.values(), range(len(axes[0]))
        live = program.graph.reachable(n for s in phases for n in s.roots()) if levels else ()
        nodes = {i: found for phase in phases for i, found in phase.results.items()}
        pairs = list(zip(program.operands, self.axes, strict=True))
        reached = [
            program.downstream((n for port, has in pairs if has[k] for n in port.nodes), live)
            for k in levels
        ]
        self.result_axes = tuple(
            tuple(not varying.isdisjoint(nodes[i]) for varying in reached)
            for i in range(len(results))
        )
        self._kernels: dict[tuple[bool, bool], list[tuple[HostKernel, Batch]]] = {}
        self.lock = threading.Lock()

    def _batch(self, size: int) -> Batch:
        return Batch((size, *[1] * len(self.axes[0]))[:-1], self.axes, self.result_axes)

    @functools.cached_property
    def halves(self) -> Any:
        """The program in two parts, if the series share enough work."""
        return halves_of(self.whole.program, self._batch(2))

    def kernels(self, wide: bool, in_halves: bool) -> list[tuple[HostKernel, Batch]]:
        """The kernels with their batch axes. If they are `wide`, a tile has several series."""
        if (wide, in_halves) not in self._kernels:
            program, sources, results = self.whole
            buffers = [Buffer(r.dtype, math.prod(r.shape), r.by_step) for r in results]
            parts = parts_of(
                program, buffers, self._batch(1 + wide), self.halves if in_halves else None
            )
            count, found = len(sources), []
            for part, made, batch in parts:
                given = [i + len(results) * (i >= count) for i in range(len(part.operands))]
                places = given + [count + i for i in made]
                found.append((HostKernel(part, made, batch, places), batch))
            self._kernels[wide, in_halves] = found
        return self._kernels[wide, in_halves]


class Launch:
    """A plan at some sizes.

    Args:
        plan: what to run.
        sizes: that of each batch axis.
        steps: the length of the arrays over time.
        as_for: the size of batch that the kernels are chosen for.
        admit: is shown the `shapes` before anything is compiled, and may raise.

    Attributes:
        shapes: the shape and type of each array that the table lists after the operands.
    """

    def __init__(
        self,
        plan: HostPlan,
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
        self.plan, (_, sources, results) = plan, plan.whole
        batch = Batch(sizes, plan.axes, plan.result_axes)
        with plan.lock:
            halves = plan.halves if as_for >= FEWEST_TO_SHARE else None
        halves = halves if halves and hands_over_little(halves, steps) else None
        self.shapes = [
            ((*batch.shape(has), *[steps] * r.by_step, *r.shape), r.dtype)
            for r, has in zip(results, plan.result_axes, strict=True)
        ]
        for port in halves.handed if halves else ():
            self.shapes.append(((*[steps] * port.by_step, len(port.nodes)), port.dtype))
        if admit is not None:
            admit(self.shapes)
        with plan.lock:
            kernels = plan.kernels(as_for > 1, halves is not None)
        self._calls = []
        for kernel, axes in kernels:
            axes = axes._replace(sizes=sizes) if axes.sizes else axes
            strides = [axes.strides(has) for has in (*axes.operands, *axes.results)]
            for i, source in enumerate(sources):
                # The first rows of two series lie a whole series apart.
                strides[i] = [stride * steps**source.first_row for stride in strides[i]]
            values = kernel.sizes(axes, steps)
            table = np.array([*values.values(), *axes.sizes[::-1], *sum(strides, [])], np.int32)
            long = values["tiles"] * steps * kernel.work > _LONG_CALL
            self._calls.append((kernel, table.ctypes.data, values["threads"], long, table))

    def run(self, table: int, owner: Any) -> None:
        """Run on the table at an address. `owner` keeps all the memory alive for other threads."""
        for kernel, sizes, threads, long, _ in self._calls:
            if threads == 1 and not long:
                kernel.run(table, sizes)
            else:
                _together(functools.partial(kernel.run, table, sizes), threads, long, self, owner)


def _together(work: Callable[[int], None], threads: int, long: bool, *owners: Any) -> None:
    """Share the tiles among some threads.

    The caller takes tiles too, and never waits for a helper that has not started. But in a `long`
    call the main thread only waits, since Python cannot handle Ctrl-C while it is in a kernel.
    """
    claimed, helpers = ctypes.c_int64(0), []
    listens = long and threading.current_thread() is threading.main_thread()

    def take(_owners: tuple) -> None:
        work(ctypes.addressof(claimed))

    try:
        with contextlib.suppress(RuntimeError):  # no thread starts while Python is exiting
            for _ in range(threads - 1 + listens):
                helpers.append(_HELPERS.submit(take, owners))
        if listens and helpers:
            awaited(helpers[0])
        else:
            take(owners)
        for helper in helpers:
            if not helper.cancel():
                awaited(helper)
    finally:
        claimed.value = 2**62  # after Ctrl-C, each helper ends with the tile that it holds


class Call:
    """A launch on some arguments. It can be run again after they have been changed in place.

    `made` is the memory for the launch's `shapes`, which by default is allocated here.
    """

    def __init__(
        self, launch: Launch, arguments: list[np.ndarray], made: list[np.ndarray] | None = None
    ) -> None:
        self.launch, self.arguments = launch, arguments
        self._made = made or [empty(*form) for form in launch.shapes]
        arrays = [arguments[source.argument] for source in launch.plan.whole.sources] + self._made
        self._table = (ctypes.c_void_p * len(arrays))(*[array.ctypes.data for array in arrays])

    def __call__(self) -> list[np.ndarray]:
        """The results, which the next run writes over."""
        self.launch.run(ctypes.addressof(self._table), self)
        return self._made[: len(self.launch.plan.result_axes)]


@cached(1)
def works() -> bool:
    """Whether a trial kernel, which adds three numbers up, compiles and runs here."""
    graph, whole = Graph(), np.dtype(np.int32)
    row, total = graph.input(whole), graph.input(whole)
    updates = graph.constant(0, whole), graph.node("add", whole, total, row)
    phases = {n: Phase({}, {total: v}) for n, v in zip(("start", "forward"), updates, strict=True)}
    program = Program(graph, [Port([row], whole, True)], phases)
    program = writing(program, [Output("finish", np.array(total))])
    try:
        plan = HostPlan(Whole(program, [Feed(0)], [ResultForm((), whole, False)]), ((),))
        return Call(Launch(plan, (), 3, 1), [np.array([7, 50, 300], whole)])()[0] == 357
    except Unsupported:
        return False
