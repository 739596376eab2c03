"""A loop as one CUDA kernel: the way into the compiler for a GPU."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtmm.compiler.cuda import codegen
from jaxtmm.compiler.cuda.codegen import ENTRY, FORMULAS, WARP, Stored, ThreadPrinter
from jaxtmm.compiler.elementary import LIBRARY
from jaxtmm.compiler.graph import TooLarge, Unsupported
from jaxtmm.compiler.llvm import FAILURES, LOCK, binding, checked_module
from jaxtmm.compiler.loop import Batch, Loop
from jaxtmm.compiler.program import STEPWISE, Program, build
from jaxtmm.compiler.schedule import Schedule, cost, instructions_of, schedule

# --------------------------------------------------------------------------------------------------
# Turning a kernel's IR into PTX, which NVIDIA's driver assembles, and having XLA launch it.

# XLA's own target for launching PTX. It is not a public one, so a later JAX may lack it.
TARGET = "__gpu$xla.gpu.ptx"
# PTX for one architecture serves every later one.
_TRIPLE = "nvptx64-nvidia-cuda"
_ARCHITECTURE = "sm_70"


def name_of(text: str) -> str:
    """Make the name of a kernel in its PTX, and so in a profile."""
    return f"{ENTRY}_{hashlib.sha256(text.encode()).hexdigest()[:16]}"


@functools.lru_cache(64)
def compile_to_ptx(text: str) -> str:
    """Compile a kernel's IR to PTX."""
    try:
        with LOCK:
            llvm = binding()
            llvm.initialize_all_targets()
            llvm.initialize_all_asmprinters()
            machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(
                _ARCHITECTURE, codemodel="default"
            )
            module = checked_module(text.replace(ENTRY, name_of(text)), _TRIPLE, machine)
            return machine.emit_assembly(module)
    except FAILURES as error:
        raise Unsupported(f"llvmlite cannot write PTX here: {error}") from error


def launch(
    text: str, blocks: int, operands: Sequence[Any], results: Sequence[jax.ShapeDtypeStruct]
) -> Sequence[Any]:
    """Run a kernel on some blocks of threads.

    A block is one warp, so that even a modest batch is spread over many multiprocessors.
    """
    shape = dict(grid_x=blocks, grid_y=1, grid_z=1, block_x=WARP, block_y=1, block_z=1)
    numbers = {name: np.int32(n) for name, n in (shape | {"shared_mem_bytes": 0}).items()}
    call = jax.ffi.ffi_call(TARGET, results)
    return call(
        *operands,
        name=name_of(text),
        kernel_type="ptx",
        kernel_data=compile_to_ptx(text),
        **numbers,
    )


# --------------------------------------------------------------------------------------------------
# How many registers a step needs, estimated before anything is assembled.


def registers_needed(program: Program, order: Schedule) -> int:
    """Compute the most 32-bit registers that are in use at once in a step, forward or back.

    A value is in use from where it is computed to where it is last read. One that the loop does
    not change, such as a parameter, is in use throughout. Booleans have registers of their own.
    """
    graph = program.graph
    most = 0

    def words(node: int) -> int:
        dtype = graph.types[node]
        return 0 if node in graph.values or dtype.kind == "b" else -(-dtype.itemsize // 4)

    for name in (name for name in STEPWISE if name in program.phases):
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


# --------------------------------------------------------------------------------------------------
# A loop as one CUDA kernel: the way into the compiler for a GPU.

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
        """Run the kernel's loop, at the length and the batch sizes given here."""
        printer = self._printer
        forms = batch.result_shapes(loop)

        def leading(array: Stored) -> tuple[int, ...]:
            return *batch.shape(array.has), *([loop.length] if array.by_step else [])

        given: list[Any] = [np.array([batch.size, loop.length, *batch.sizes], np.int32)]
        for array in printer.operands:
            parts = [jnp.reshape(operands[i], (*leading(array), -1)) for i in array.places]
            given.append(codegen.interleave(jnp.concatenate(parts, -1), sum(array.has)))
        wanted = [
            jax.ShapeDtypeStruct(
                codegen.stored_shape((*leading(a), len(a.nodes)), sum(a.has)), a.dtype
            )
            for a in (*printer.results, *printer.histories)
        ]
        written = launch(self.text, codegen.warps(batch.size), given, wanted)
        found = {
            i: codegen.deinterleave(values, forms[i][0], sum(array.has))
            for array, values in zip(printer.results, written, strict=False)
            for i in array.places
        }
        return [found[i] if i in found else np.empty(*form) for i, form in enumerate(forms)]
