"""A program as one kernel, and the call to it from JAX."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtmm.compiler.batch import Batch
from jaxtmm.compiler.cpu import handler, native
from jaxtmm.compiler.cpu.tile import ALIGNMENT, Buffer, TilePrinter
from jaxtmm.compiler.ir.text import Function
from jaxtmm.compiler.memory import MemoryMap
from jaxtmm.compiler.program import Program
from jaxtmm.compiler.schedule import CodeBlock, cost, schedule
from jaxtmm.numerics.machine import cores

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
        target: native.Target,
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
        self.text = native.VECTORISE * packed + printer.module.text()
        self._bytes = printer.fixed_bytes, memory_map.history, memory_map.carried

    def _address(self, f: Function, place: int) -> str:
        """XLA's first operand is the table of sizes, and its first result is working memory."""
        if place < self._num_operands:
            return handler.buffer(f, "operands", place + 1)
        return handler.buffer(f, "results", place - self._num_operands + 1)

    def _define_handler(self, printer: TilePrinter, target: native.Target) -> None:
        first = len(handler.SIZES) + printer.levels * (1 + len(printer.buffers))
        advised = 1 + len(self.results) if "madvise" in target.symbols else 0
        handler.define(printer.module, range(first, first + advised))

    def _memory(self, steps: int) -> tuple[int, int]:
        """The number of steps in a span, and the bytes that one thread needs."""
        fixed, history, carried = self._bytes
        span = math.isqrt(steps) if steps * history > HISTORY_BYTES else steps
        return span, ALIGNMENT + fixed + span * history + -(-steps // span) * carried

    def sizes(self, batch: Batch, steps: int) -> dict[str, int]:
        """The values of `handler.SIZES` for a call."""
        tiles, (span, memory) = -(-batch.size // self.lanes), self._memory(steps)
        threads = max(1, min(cores(), tiles, tiles * steps * self.work // self._worth_a_thread))
        values = batch.size, steps, span, tiles, threads, -(-memory // handler.UNIT)
        return dict(zip(handler.SIZES, values, strict=True))

    def call(
        self, batch: Batch, steps: int, operands: Sequence[Any], shapes: Sequence[tuple[int, ...]]
    ) -> list[Any]:
        """Compile the kernel unless that has been done, and return results of these shapes."""
        sizes = self.sizes(batch, steps)
        strides = [n for has in (*batch.operands, *batch.results) for n in batch.strides(has)]
        scratch = jax.ShapeDtypeStruct((sizes["threads"], sizes["share"], handler.UNIT), np.uint8)
        dtypes = [buffer.dtype for buffer in self.results.values()]
        results = [scratch, *map(jax.ShapeDtypeStruct, shapes, dtypes)]
        lengths = [a.size * a.dtype.itemsize // handler.UNIT for a in results]
        table = [*sizes.values(), *batch.sizes[::-1], *strides, *lengths]
        call = jax.ffi.ffi_call(native.register(self.text), results)
        return list(call(np.array(table, np.int32), *operands))[1:]
