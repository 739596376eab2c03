"""A loop as one CUDA kernel: the way into the compiler for a GPU."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtmm.compiler.batch import Batch
from jaxtmm.compiler.cuda import layout, ptx
from jaxtmm.compiler.cuda.formulas import FORMULAS
from jaxtmm.compiler.cuda.registers import registers_needed
from jaxtmm.compiler.cuda.thread import Stored, ThreadPrinter
from jaxtmm.compiler.elementary import LIBRARY
from jaxtmm.compiler.graph import TooLarge, Unsupported
from jaxtmm.compiler.loop import Loop
from jaxtmm.compiler.program import build
from jaxtmm.compiler.schedule import cost, instructions_of, schedule

# A thread has 255 registers, and spills what does not fit to cached memory. With this many in use,
# one warp spills about 100 KB, which is near the size of a multiprocessor's cache.
MOST_REGISTERS = 4 * 255
# All the code is written out, and NVIDIA's assembler takes many seconds over more than this.
MOST_OPERATIONS = 25_000


class CudaKernel:
    """The kernel of a loop. It serves any batch with the same axes, and any number of steps.

    Attributes:
        text: its IR.
        history_bytes: what it stores for the way back, for each series and step.
    """

    def __init__(self, loop: Loop, batch: Batch) -> None:
        batch.require_countable(loop.length)
        program = build(loop, on_gpu=True)
        order = schedule(program, tables=False)
        used = {each.op for code in order.codes.values() for each in instructions_of(code)}
        if lacking := sorted(used & LIBRARY - FORMULAS.keys()):
            raise Unsupported(f"a CUDA kernel has no formula for `{lacking[0]}`")
        if (registers := registers_needed(program, order)) > MOST_REGISTERS:
            raise TooLarge(f"the step needs about {registers:,} registers in each thread")
        if sum(map(cost, order.codes.values())) > MOST_OPERATIONS:
            raise TooLarge(f"a CUDA kernel would have more than {MOST_OPERATIONS:,} operations")
        self._printer = printer = ThreadPrinter(program, order, batch)
        self.text = printer.text
        self.history_bytes = sum(len(a.nodes) * a.dtype.itemsize for a in printer.histories)

    def run(self, loop: Loop, batch: Batch, operands: Sequence[Any]) -> list[Any]:
        """The results of its loop, at the length and the batch sizes given here."""
        printer, forms = self._printer, batch.result_shapes(loop)

        def leading(array: Stored) -> tuple[int, ...]:
            return *batch.shape(array.has), *[loop.length] * array.by_step

        given: list[Any] = [np.array([batch.size, loop.length, *batch.sizes], np.int32)]
        for array in printer.operands:
            parts = [jnp.reshape(operands[i], (*leading(array), -1)) for i in array.places]
            given.append(layout.interleaved(jnp.concatenate(parts, -1), sum(array.has)))
        wanted = [
            jax.ShapeDtypeStruct(
                layout.stored_shape((*leading(a), len(a.nodes)), sum(a.has)), a.dtype
            )
            for a in (*printer.results, *printer.histories)
        ]
        written = ptx.launch(self.text, layout.warps(batch.size), given, wanted)
        found = {
            i: layout.restored(values, forms[i][0], sum(array.has))
            for array, values in zip(printer.results, written, strict=False)
            for i in array.places
        }
        return [found[i] if i in found else np.empty(*form) for i, form in enumerate(forms)]
