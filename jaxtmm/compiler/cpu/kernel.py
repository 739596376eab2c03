"""A loop as one kernel, and the call to it from JAX."""

import functools
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtmm.compiler.cpu import handler, native
from jaxtmm.compiler.cpu.tile import ALIGNMENT, Buffer, TilePrinter
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.loop import Body, Loop
from jaxtmm.compiler.memory import Layout
from jaxtmm.compiler.program import build
from jaxtmm.compiler.schedule import Block, blocks, cost

# A tile with a longer history than this takes its series in spans, at the cost of one more pass.
HISTORY_BYTES = 2**24
# Waking a thread takes about as long as this many operations.
_WORTH_A_THREAD = 200_000


class Batch(NamedTuple):
    """The batch axes of a call, outermost first.

    Attributes:
        sizes: the size of each axis.
        operands: for each operand, whether it has each axis. Those that it has come first.
        results: the same for each result.
    """

    sizes: tuple[int, ...]
    operands: tuple[tuple[bool, ...], ...]
    results: tuple[tuple[bool, ...], ...]

    def shape(self, has: tuple[bool, ...]) -> tuple[int, ...]:
        """The batch axes of one array."""
        return tuple(size for size, there in zip(self.sizes, has, strict=True) if there)

    def result_shapes(self, loop: Loop) -> list[tuple[tuple[int, ...], Any]]:
        """The shape and the type of each of a loop's results."""
        return [
            ((*self.shape(has), *[loop.length] * by_step, *kind.shape), kind.dtype)
            for (kind, by_step), has in zip(
                loop.kept(loop.result_types()), self.results, strict=True
            )
        ]

    def strides(self, has: tuple[bool, ...]) -> list[int]:
        """How many series apart an array's neighbours are along each axis, innermost first."""
        shape = [size if there else 1 for size, there in zip(self.sizes, has, strict=True)]
        return [math.prod(shape[i + 1 :]) * there for i, there in enumerate(has)][::-1]


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Kernel:
    """The LLVM IR of a loop. It serves any number of series and steps.

    Args:
        loop: what to compile.
        batch: only its number of axes matters, and whether it has one series or more.
        target: the CPU to compile for.
        compact: whether to run all from tables, which is slower but compiles at once.

    Attributes:
        text: the IR.
        lanes: the number of series in a tile.
        operations: those of one step, forward and back, not counting what a branch may skip.
        tabled: whether some of those run from tables.
    """

    def __init__(
        self, loop: Loop, batch: Batch, target: native.Target, compact: bool = False
    ) -> None:
        self.loop, program = loop, build(loop)
        kinds = [*loop.operand_types(), *loop.kept(loop.result_types())]
        buffers = [Buffer(kind.dtype, kind.size, by_step) for kind, by_step in kinds]
        width = max((b.dtype.itemsize for b in buffers if b.dtype.kind == "f"), default=4)
        self.lanes = 1 if math.prod(batch.sizes) == 1 else target.vector_bytes // width
        layout = Layout(program, self.lanes, np.dtype(f"i{width}"), compact)
        printer = TilePrinter(layout, buffers, len(batch.sizes), target.vector_bytes)
        first = len(handler.SIZES) + len(batch.sizes) * (1 + len(buffers))
        advised = 1 + len(batch.results) if "madvise" in target.symbols else 0
        handler.define(printer.module, range(first, first + advised))
        self.text = printer.module.text()
        self._bytes = printer.fixed_bytes, layout.history, layout.carried
        steps = [r.code for name, r in layout.routines.items() if name in ("forward", "backward")]
        always: list[Any] = [item for code in steps for item in code if isinstance(item, Block)]
        self.operations, self.tabled = cost(always), any(block.tabled for block in blocks(always))
        # A guess at the time of a step, of which some branches will be taken.
        self._work = 20 + self.operations + sum(map(cost, steps)) // 8

    @property
    def description(self) -> str:
        """What it computes and in what form, for a user."""
        loop = self.loop
        work = "forward" if loop.backward is None else "forward and back"
        work = work if loop.moving is None else "value and gradient"
        form = "from tables" if self.tabled else "unrolled"
        return f"{work}, {self.operations:,} operations a step, {form}, {self.lanes} series a tile"

    def _memory(self) -> tuple[int, int]:
        """The number of steps in a span, and the bytes that one thread needs."""
        (fixed, history, carried), steps = self._bytes, self.loop.length
        span = steps
        if steps * history > HISTORY_BYTES:
            span = math.isqrt(steps)
        return span, ALIGNMENT + fixed + span * history + -(-steps // span) * carried

    def call(self, batch: Batch, operands: Sequence[Any]) -> list[Any]:
        """Compile the kernel unless that has been done, and apply it."""
        series, steps = math.prod(batch.sizes), self.loop.length
        if not 0 < min(series, steps) <= max(series, steps) < 2**31:
            raise Unsupported("the batch or the series is empty, or has 2^31 entries or more")
        tiles, (span, memory) = -(-series // self.lanes), self._memory()
        threads = max(1, min(cores(), tiles, tiles * steps * self._work // _WORTH_A_THREAD))
        share = -(-memory // handler.UNIT)
        given = dict(
            series=series, steps=steps, span=span, tiles=tiles, threads=threads, share=share
        )
        strides = [n for has in (*batch.operands, *batch.results) for n in batch.strides(has)]
        results = [jax.ShapeDtypeStruct(*kind) for kind in batch.result_shapes(self.loop)]
        scratch = jax.ShapeDtypeStruct((threads, share, handler.UNIT), np.uint8)
        lengths = [a.size * a.dtype.itemsize // handler.UNIT for a in (scratch, *results)]
        table = [*map(given.get, handler.SIZES), *batch.sizes[::-1], *strides, *lengths]
        call = jax.ffi.ffi_call(native.register(self.text), [scratch, *results])
        return list(call(np.array(table, np.int32), *operands))[1:]


@functools.cache
def fault() -> str | None:
    """What goes wrong with a trial kernel, which counts three steps."""

    def count(rows: Any) -> Any:
        step = jax.make_jaxpr(lambda total, row: [total + row])(np.int32(0), np.int32(0))
        loop, batch = Loop(Body(step.jaxpr, 0), 1, 3, (None, None)), Batch((), ((), ()), ((),))
        return Kernel(loop, batch, native.host()).call(batch, [np.int32(0), rows])[0]

    def trial() -> int:
        return int(
            jax.jit(count)(
                jax.device_put(np.int32([7, 50, 300]), jax.local_devices(backend="cpu")[0])
            )
        )

    try:
        # In a thread of its own, the trial is no part of whatever JAX is tracing in this one.
        with ThreadPoolExecutor(1) as pool:
            total = pool.submit(trial).result()
    except (Unsupported, RuntimeError) as error:
        return str(error)
    return None if total == 357 else "a trial kernel gave a wrong answer under this version of XLA"


def working_target() -> native.Target:
    """This machine's CPU, once a trial has shown that kernels compile and run here."""
    if reason := fault():
        raise Unsupported(reason)
    return native.host()
