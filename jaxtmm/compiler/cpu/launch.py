"""The kernels of a loop on a CPU, and their launch from an XLA program or from Python."""

import contextlib
import ctypes
import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxtmm.compiler.cpu import jit
from jaxtmm.compiler.cpu.allocate import MemoryMap
from jaxtmm.compiler.cpu.codegen import ALIGNMENT, Buffer, TilePrinter
from jaxtmm.compiler.expand import equations, least_work
from jaxtmm.compiler.graph import Graph, TooLarge, Unsupported
from jaxtmm.compiler.llvm import Function
from jaxtmm.compiler.loop import Batch, Body, Loop
from jaxtmm.compiler.program import Halves, Output, Phase, Port, Program, build, split, writing
from jaxtmm.compiler.schedule import CodeBlock, cost, schedule
from jaxtmm.compiler.whole_function import Feed, ResultForm, Whole
from jaxtmm.runtime.resources import cores
from jaxtmm.runtime.threads import wait_for
from jaxtmm.runtime.tracing import cached
from jaxtmm.runtime.warnings import warn

# --------------------------------------------------------------------------------------------------
# A program as one kernel, and the call to it from JAX.

# A tile with a longer history than this takes its series in spans, at the cost of one more pass.
HISTORY_BYTES = 2**24
# LLVM's own vectoriser repays its time only on a short step with many like operations.
_MOST_TO_VECTORISE, _FEWEST_EXPONENTIALS = 2500, 24


class Kernel:
    """The LLVM IR of a program. It serves any number of series and steps.

    Args:
        program: what to compile.
        results: the buffer of each result that the program has, by position.
        batch: only its number of axes matters, and whether it has one series or more.
        target: the CPU to compile for.
        compact: whether to run all from tables, which is slower but compiles at once.

    Attributes:
        text: the IR.
        lanes: the number of series in a tile.
        operations: those of one step, forward and back, not counting what a branch may skip.
        work: a guess at the time of a step in operations, given that some branches are taken.
    """

    # Waking a thread takes about as long as this many operations.
    _worth_a_thread = 200_000

    def __init__(
        self,
        program: Program,
        results: dict[int, Buffer],
        batch: Batch,
        target: jit.Target,
        compact: bool,
    ) -> None:
        self.results, order = results, schedule(program, compact)
        self._num_operands = len(program.operands)
        self.operations = cost([item for item in order.step if isinstance(item, CodeBlock)])
        self.work = 20 + self.operations + cost(order.step) // 8
        types = [port.dtype for port in program.operands] + [b.dtype for b in results.values()]
        width = max((dtype.itemsize for dtype in types if dtype.kind == "f"), default=4)
        self.lanes = 1 if batch.size == 1 else target.vector_bytes // width
        memory_map = MemoryMap(program, order, self.lanes, np.dtype(f"i{width}"))
        printer = TilePrinter(
            memory_map, results, len(batch.sizes), target.vector_bytes, self._address
        )
        self._define_handler(printer, target)
        # One series leaves the lanes idle. Many exponentials show a step that can fill them itself.
        packed = self.lanes == 1 and not compact and self.operations <= _MOST_TO_VECTORISE
        packed = packed and program.graph.ops.count("exp") >= _FEWEST_EXPONENTIALS
        self.text = jit.VECTORISE * packed + printer.module.text()
        self._bytes = printer.fixed_bytes, memory_map.history, memory_map.carried

    def _address(self, f: Function, place: int) -> str:
        """XLA's first operand is the table of sizes, and its first result is working memory."""
        if place < self._num_operands:
            return jit.buffer(f, "operands", place + 1)
        return jit.buffer(f, "results", place - self._num_operands + 1)

    def _define_handler(self, printer: TilePrinter, target: jit.Target) -> None:
        first = len(jit.SIZES) + printer.levels * (1 + len(printer.buffers))
        advised = 1 + len(self.results) if "madvise" in target.symbols else 0
        jit.define(printer.module, range(first, first + advised))

    def _memory(self, steps: int) -> tuple[int, int]:
        """The number of steps in a span, and the bytes that one thread needs."""
        fixed, history, carried = self._bytes
        span = math.isqrt(steps) if steps * history > HISTORY_BYTES else steps
        return span, ALIGNMENT + fixed + span * history + -(-steps // span) * carried

    def sizes(self, batch: Batch, steps: int) -> dict[str, int]:
        """The values of `handler.SIZES` for a call."""
        tiles, (span, memory) = -(-batch.size // self.lanes), self._memory(steps)
        threads = max(1, min(cores(), tiles, tiles * steps * self.work // self._worth_a_thread))
        values = batch.size, steps, span, tiles, threads, -(-memory // jit.UNIT)
        return dict(zip(jit.SIZES, values, strict=True))

    def call(
        self, batch: Batch, steps: int, operands: Sequence[Any], shapes: Sequence[tuple[int, ...]]
    ) -> list[Any]:
        """Compile the kernel unless that has been done, and return results of these shapes."""
        sizes = self.sizes(batch, steps)
        strides = [n for has in (*batch.operands, *batch.results) for n in batch.strides(has)]
        scratch = jax.ShapeDtypeStruct((sizes["threads"], sizes["share"], jit.UNIT), np.uint8)
        dtypes = [buffer.dtype for buffer in self.results.values()]
        results = [scratch, *map(jax.ShapeDtypeStruct, shapes, dtypes)]
        lengths = [a.size * a.dtype.itemsize // jit.UNIT for a in results]
        table = [*sizes.values(), *batch.sizes[::-1], *strides, *lengths]
        call = jax.ffi.ffi_call(jit.register(self.text), results)
        return list(call(np.array(table, np.int32), *operands))[1:]


# --------------------------------------------------------------------------------------------------
# The kernels that run a loop on this machine: the way into the compiler.

# Shared work gets a kernel of its own in a batch of at least this size. What it hands over grows
# with the number of steps, so that is done only within a limit of memory.
FEWEST_TO_SHARE, MOST_HANDED_BYTES = 32, 2**23
# One series cannot fill the lanes, so with a longer step XLA's own vector code is faster.
MOST_WORK_ALONE = 10_000
# A step on vectors, such as one over a chain's regimes, suits XLA sooner: with this much work on
# vectors of the first length, or with any on those of the second.
MOST_WORK_ON_VECTORS, LONG_VECTOR, VERY_LONG_VECTOR = 4500, 32, 64


def _density(loop: Loop) -> float:
    """The share of the entries that are not known, in the loop's largest constants."""
    kinds, patterns = loop.split(loop.operand_types()).forward, loop.split(loop.patterns).forward
    largest = max((kind.size for kind, _ in kinds), default=0)
    shares = [
        1.0 if pattern is None else 1 - pattern.known.mean()
        for (kind, _), pattern in zip(kinds, patterns, strict=True)
        if kind.size == largest > 0
    ]
    return max(shares, default=1.0)


def _works_on_vectors(loop: Loop, length: int) -> bool:
    """Whether a step carries vectors of this length, but no such matrix, and holds no loop."""
    jaxpr, count = loop.forward.jaxpr, loop.forward.num_constants
    carried = [v.aval.shape for v in jaxpr.invars[count : count + loop.num_carries]]
    if max((sum(size >= length for size in shape) for shape in carried), default=0) != 1:
        return False
    return not any(eqn.primitive.name in ("scan", "while") for eqn, _ in equations(jaxpr.eqns))


def require_light(loop: Loop) -> None:
    """Raise `TooLarge` unless a kernel suits the loop even when there is only one series."""
    most = MOST_WORK_ON_VECTORS if _works_on_vectors(loop, LONG_VECTOR) else MOST_WORK_ALONE
    if least_work(loop.forward.jaxpr) * _density(loop) > most:
        raise TooLarge("XLA is faster on one series whose step is this large and dense")
    if _works_on_vectors(loop, VERY_LONG_VECTOR):
        raise TooLarge("XLA is faster on one series whose step works on such long vectors")


def halves_of(program: Program, batch: Batch) -> Halves | None:
    """The work that the series of a batch share, and the rest; or None if it saves little."""
    return split(program, [*map(any, batch.operands)], [not any(has) for has in batch.results])


def hands_over_little(halves: Halves, steps: int) -> bool:
    """Whether what passes between two kernels is within the limit of memory."""
    return steps * sum(len(p.nodes) * p.dtype.itemsize for p in halves.handed) <= MOST_HANDED_BYTES


def parts_of(
    program: Program, results: list[Buffer], batch: Batch, halves: Halves | None
) -> list[tuple[Program, dict[int, Buffer], Batch]]:
    """The program, results and batch axes of each kernel, in the order in which they run."""
    parts = [(program, batch)]
    if halves is not None:
        handed = ((False,) * len(batch.sizes),) * len(halves.handed)
        alone = Batch((), ((),) * len(batch.operands), ((),) * (len(results) + len(handed)))
        own = batch._replace(operands=batch.operands + handed)
        parts = [(halves.common, alone), (halves.own, own)]
        results = results + [Buffer(p.dtype, len(p.nodes), p.by_step) for p in halves.handed]
    found = []
    for part, axes in parts:
        made = {i: results[i] for phase in part.phases.values() for i in phase.results}
        found.append((part, made, axes._replace(results=tuple(axes.results[i] for i in made))))
    return found


class Plan:
    """One kernel for a loop; or two, of which the first does once what all the series share.

    Args:
        loop: what to compile.
        batch: its batch axes.
        target: the CPU to compile for; this machine's by default.
        compact: whether to run all from tables, which is slower but compiles at once.
    """

    def __init__(
        self, loop: Loop, batch: Batch, target: jit.Target | None = None, compact: bool = False
    ) -> None:
        batch.require_countable(loop.length)
        if batch.size == 1 and not compact:
            require_light(loop)
        self.loop, program = loop, build(loop)
        # LLVM takes time and memory to load, so it waits until the loop has been accepted.
        target = target or working_target()
        results = [
            Buffer(k.dtype, k.size, by_step) for k, by_step in loop.kept(loop.result_types())
        ]
        self._shapes = [shape for shape, _ in batch.result_shapes(loop)]
        self._count = len(results)
        halves = None if compact or batch.size < FEWEST_TO_SHARE else halves_of(program, batch)
        halves = halves if halves and hands_over_little(halves, loop.length) else None
        for port in halves.handed if halves else ():
            self._shapes.append((*[loop.length] * port.by_step, len(port.nodes)))
        self._calls = [
            (Kernel(part, made, axes, target, compact), axes)
            for part, made, axes in parts_of(program, results, batch, halves)
        ]

    @property
    def description(self) -> str:
        """What it computes and in what form, for a user."""
        kernel = self._calls[-1][0]
        size = f"{kernel.operations:,} operations a step outside branches"
        shared = ", after one pass for what all series share" * (len(self._calls) > 1)
        return f"{self.loop.work}, {size}, {kernel.lanes} series a tile{shared}"

    def run(self, operands: Sequence[Any]) -> list[Any]:
        """The loop's results."""
        found: dict[int, Any] = {}
        for kernel, batch in self._calls:
            handed = [found[i] for i in sorted(found) if i >= self._count]
            shapes = [self._shapes[i] for i in kernel.results]
            values = kernel.call(batch, self.loop.length, [*operands, *handed], shapes)
            found.update(zip(kernel.results, values, strict=True))
        return [found[i] for i in range(self._count)]


def _trial_fault() -> str | None:
    """What goes wrong with a trial kernel, which counts three steps."""

    def count(rows: Any) -> Any:
        step = jax.make_jaxpr(lambda total, row: [total + row])(np.int32(0), np.int32(0))
        loop, batch = Loop(Body(step.jaxpr, 0), 1, 3, (None, None)), Batch((), ((), ()), ((),))
        return Plan(loop, batch, jit.host()).run([np.int32(0), rows])[0]

    def trial() -> int:
        rows = jax.device_put(np.array([7, 50, 300], np.int32), jax.local_devices(backend="cpu")[0])
        return int(jax.jit(count)(rows))

    try:
        # In a thread of its own, the trial is no part of whatever JAX is tracing in this one.
        with ThreadPoolExecutor(1) as pool:
            total = pool.submit(trial).result()
    except (Unsupported, RuntimeError, OSError) as error:
        return str(error)
    return None if total == 357 else "a trial kernel gave a wrong answer under this version of XLA"


@functools.cache
def fault() -> str | None:
    """Why XLA cannot call kernels here, or None. The first call warns if there is a reason."""
    if reason := _trial_fault():
        warn(
            f"Under jit, filters will run as plain scans, which are right but slower: {reason}. A "
            "newer jaxtmm may suit this JAX. Set JAXTMM_CPU_TUNING=0 to ask for plain scans.",
            RuntimeWarning,
        )
    return reason


def working_target() -> jit.Target:
    """This machine's CPU, once a trial has shown that kernels compile and run here."""
    target = jit.host()
    if reason := fault():
        raise Unsupported(reason)
    return target


# --------------------------------------------------------------------------------------------------
# Calling kernels from Python, on memory that NumPy holds, with no XLA program around them.
#
# A call is given one table of addresses: those of the operands, then of the results, and then of
# what one kernel hands to the next. Nothing is compiled for a new number of series or steps.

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
    tiles, share = (f.entry("%sizes", jit.SIZES.index(name)) for name in ("tiles", "share"))
    block = f.call("ptr", "malloc", "i64 " + f.let(f"mul i64 {share}, {jit.UNIT}"))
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
