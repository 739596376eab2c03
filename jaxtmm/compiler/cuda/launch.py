"""A loop as one CUDA kernel: the way into the compiler for a GPU."""

import functools
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtmm.compiler.cuda.codegen import ENTRY, Printer
from jaxtmm.compiler.cuda.formulas import FORMULAS
from jaxtmm.compiler.cuda.in_memory import MemoryPrinter
from jaxtmm.compiler.cuda.in_registers import RegisterPrinter, registers_needed
from jaxtmm.compiler.cuda.layout import WARP, deinterleave, interleave
from jaxtmm.compiler.elementary import LIBRARY
from jaxtmm.compiler.expand import least_work
from jaxtmm.compiler.graph import TooLarge, Unsupported
from jaxtmm.compiler.instructions import cost, instructions_of
from jaxtmm.compiler.llvm import FAILURES, LOCK, binding, checked_module
from jaxtmm.compiler.loop import Batch, Loop, equations
from jaxtmm.compiler.plan import Buffer, Plan, XlaLaunch, self_test_fault
from jaxtmm.compiler.program import Program
from jaxtmm.compiler.schedule import ALL_UNROLLED, MOST_UNROLLED, schedule
from jaxtmm.runtime.devices import first_device
from jaxtmm.runtime.resources import memory_capacity
from jaxtmm.runtime.tracing import CUDA_SWITCH
from jaxtmm.runtime.types import AnyJaxpr
from jaxtmm.runtime.warnings import warn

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
    printer: Printer, blocks: int, operands: Sequence[Any], results: Sequence[jax.ShapeDtypeStruct]
) -> Sequence[Any]:
    """Run a kernel on some blocks of threads."""
    numbers = dict(grid_x=blocks, grid_y=1, grid_z=1, block_x=WARP, block_y=1, block_z=1)
    numbers["shared_mem_bytes"] = 0
    return jax.ffi.ffi_call(TARGET, results)(
        *operands,
        name=name_of(printer.text),
        kernel_type="ptx",
        kernel_data=compile_to_ptx(printer.text),
        **{name: np.int32(number) for name, number in numbers.items()},
    )


# --------------------------------------------------------------------------------------------------
# A loop as one CUDA kernel: the way into the compiler for a GPU.

# A thread has 255 registers, and the assembler spills whatever does not fit. Past either of these
# limits that takes it many seconds, and gains little over a kernel that keeps its values in memory.
MOST_REGISTERS = 2500
MOST_OPERATIONS = 16_000
# A batch of this size keeps a GPU busy. A smaller one waits on the length of a step alone, so it
# has room to repeat the work that its series share.
LARGE_BATCH = 4000
# The histories and the working memory of all the threads may take this share of the GPU's memory.
MEMORY_SHARE = 0.2

# These say when a kernel beats the plain scan, as measured on an H100. A step with this many
# operations outside branches always does.
SHORT_STEP = 6500
# In a small batch, one of XLA's operations on arrays takes as long as this many of a thread's.
_FOR_EACH_EQUATION = 3.5
# In a large one, a kernel must leave out all but this share of the arithmetic that XLA would do.
_SHARE_OF_DENSE = 0.4
# Each derivative multiplies XLA's work by this.
_DERIVATIVE = 3


def dense_work(loop: Loop, count: Callable[[AnyJaxpr], int] = least_work) -> int:
    """Count the scalar operations that a plain scan does in a step."""
    work = sum(count(body.jaxpr) for body in (loop.forward, loop.backward) if body)
    return work * _DERIVATIVE ** len(loop.derivatives)


def _longest_step(loop: Loop, busy: bool) -> float:
    """Compute the operations in a step at which a kernel stops being faster than the plain scan."""
    bodies = (body for body in (loop.forward, loop.backward) if body)
    count = sum(repeats for body in bodies for _, repeats in equations(body.jaxpr.eqns))
    waiting = _FOR_EACH_EQUATION * count * _DERIVATIVE ** len(loop.derivatives)
    return max(SHORT_STEP, waiting, busy * _SHARE_OF_DENSE * dense_work(loop))


def choose_printer(program: Program, batch: Batch, longest: float) -> Printer:
    """Keep a step's values in registers if it is small enough for that, and otherwise in memory."""
    order = schedule(program, ALL_UNROLLED)
    used = {each.op for code in order.codes.values() for each in instructions_of(code)}
    if lacking := sorted(used & LIBRARY - FORMULAS.keys()):
        raise Unsupported(f"a CUDA kernel has no formula for `{lacking[0]}`")
    if (step := order.operations) > longest:
        raise TooLarge(
            f"XLA is faster on this batch, as a thread would do {step:,} operations a step"
        )
    short = sum(map(cost, order.codes.values())) <= MOST_OPERATIONS
    if short and registers_needed(program, order) <= MOST_REGISTERS:
        return RegisterPrinter(program, order, batch)
    return MemoryPrinter(program, schedule(program, MOST_UNROLLED), batch)


class CudaKernel:
    """The kernel of a program.

    Args:
        program: what to compile.
        results: the buffer of each result that the program has, by position.
        batch: the series that it is to run on.
        longest: the most operations that a step may have outside branches.
    """

    def __init__(
        self, program: Program, results: dict[int, Buffer], batch: Batch, longest: float = math.inf
    ) -> None:
        self.results = results
        self._batch = batch
        self._printer = choose_printer(program, batch, longest)
        self.description = f"by CUDA with a series to each thread and {self._printer.description}"

    def _blocks(self, steps: int) -> int:
        """Count the blocks: enough for every series, unless their memory would not fit."""
        printer = self._printer
        history = steps * sum(len(a.nodes) * a.dtype.itemsize for a in printer.histories)
        each = WARP * max(history + printer.working_bytes, 1)
        room = MEMORY_SHARE * memory_capacity(like=first_device("cuda")) / each
        needed = -(-self._batch.size // WARP)
        rounds = -(-needed // int(np.clip(room, 1, needed)))
        return -(-needed // rounds)

    def call(
        self, steps: int, operands: Sequence[Any], shapes: Sequence[tuple[int, ...]]
    ) -> list[Any]:
        """Launch the kernel, and return results of these shapes."""
        printer, batch = self._printer, self._batch
        blocks = self._blocks(steps)
        given: list[Any] = [np.array([batch.size, steps, *batch.sizes, *printer.tables], np.int32)]
        for array in printer.operands:
            series = math.prod(batch.shape(array.has))
            parts = [operands[i].reshape(series, steps**array.by_step, -1) for i in array.places]
            given.append(interleave(jnp.concatenate(parts, -1).reshape(series, -1), array.lanes))
        counts = [math.prod(batch.shape(array.has)) for array in printer.results]
        counts += [min(blocks * WARP, batch.size)] * len(printer.histories)
        wanted = [
            jax.ShapeDtypeStruct(array.shape(count, steps), array.dtype)
            for array, count in zip((*printer.results, *printer.histories), counts, strict=True)
        ]
        if printer.working_bytes:
            wanted.append(jax.ShapeDtypeStruct((blocks, WARP * printer.working_bytes), np.uint8))
        written = launch(printer, blocks, given, wanted) if printer.results else []
        found = {a.places[0]: values for a, values in zip(printer.results, written, strict=False)}
        return [
            deinterleave(found[i], shape) if i in found else np.empty(shape, buffer.dtype)
            for (i, buffer), shape in zip(self.results.items(), shapes, strict=True)
        ]


@functools.cache
def fault() -> str | None:
    """Say why XLA cannot launch kernels here, or return None. The first call warns of a reason.

    A process without a GPU can only be compiling for another machine, and can check nothing.
    """
    if (gpu := first_device("cuda")) is not None and (reason := self_test_fault(CudaKernel, gpu)):
        reason = f"this JAX or its GPU cannot launch a CUDA kernel: {reason.splitlines()[0]}"
        warn(
            f"Filters will run as plain scans, which are right but slower, since {reason}. "
            f"A newer jaxtmm may suit this JAX. Set {CUDA_SWITCH}=0 to ask for plain scans.",
            RuntimeWarning,
        )
        return reason
    return None


def launch_of(loop: Loop, batch: Batch) -> XlaLaunch:
    """Compile a loop for an NVIDIA GPU. It raises `Unsupported` if that cannot be done."""
    if loop.draws or loop.population:
        raise Unsupported("the step draws random numbers")
    plan = Plan.of_loop(loop, batch, on_gpu=True)
    if reason := fault():
        raise Unsupported(reason)
    large = batch.size >= LARGE_BATCH
    # XLA does shared work once, as for one series, however large the batch is.
    busy = large and plan.halves(batch.size, loop.length) is None
    make = functools.partial(CudaKernel, longest=_longest_step(loop, busy))
    return XlaLaunch(plan, batch.sizes, loop.length, make, shares=large)
