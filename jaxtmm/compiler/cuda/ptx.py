"""Turning a kernel's IR into PTX, which NVIDIA's driver assembles, and having XLA launch it."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtmm.compiler.cuda.layout import WARP
from jaxtmm.compiler.cuda.thread import ENTRY
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.ir.binding import FAILURES, LOCK, binding, checked_module

# XLA's own target for launching PTX. It is not a public one, so a later JAX may lack it.
TARGET = "__gpu$xla.gpu.ptx"
# PTX for one architecture serves every later one.
_TRIPLE, _ARCHITECTURE = "nvptx64-nvidia-cuda", "sm_70"


def name_of(text: str) -> str:
    """The name of a kernel in its PTX, and so in a profile."""
    return f"{ENTRY}_{hashlib.sha256(text.encode()).hexdigest()[:16]}"


@functools.lru_cache(64)
def compiled(text: str) -> str:
    """The PTX of a kernel's IR."""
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
        *operands, name=name_of(text), kernel_type="ptx", kernel_data=compiled(text), **numbers
    )
