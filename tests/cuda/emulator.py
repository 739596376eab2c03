"""A stand-in for a GPU, which runs a kernel's own IR on the CPU, one thread after another.

It takes the place of XLA's launch, and so gets the same grid and the same buffers. The IR changes
in two ways only: its function is an ordinary one, and it reads its block and thread numbers from
variables. Everything else in the package runs as it would on a GPU.
"""

import ctypes
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxtmm.compiler.cpu import jit
from jaxtmm.compiler.cuda import codegen, launch
from jaxtmm.engine import routes
from jaxtmm.runtime.devices import first_device, runs_on_cpu

MARGIN, UNWRITTEN = 4096, 0xA5


def _for_the_cpu(text):
    number = r"i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)"
    text = re.sub(f"call {number}", r"load i32, ptr @\1", text)
    text = re.sub(f"declare {number}", r"@\1 = global i32 0", text)
    return text.replace("ptx_kernel", "").replace(codegen.ENTRY, "handler")


def _run(text, blocks, threads, operands, results):
    """Each buffer lies between margins, and no thread may write there or in an operand."""
    address, engine = jit.load(_for_the_cpu(text))
    sizes = [a.size * a.dtype.itemsize for a in (*operands, *results)]
    memory = [np.full(size + 2 * MARGIN, UNWRITTEN, np.uint8) for size in sizes]
    buffers = [
        whole[MARGIN:-MARGIN].view(a.dtype).reshape(a.shape)
        for whole, a in zip(memory, (*operands, *results), strict=True)
    ]
    for buffer, operand in zip(buffers, operands, strict=False):
        buffer[...] = operand
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(buffers))(address)
    grid, block, lane = (
        ctypes.c_int32.from_address(engine.get_global_value_address(name))
        for name in ("nctaid", "ctaid", "tid")
    )
    grid.value = blocks
    pointers = [buffer.ctypes.data for buffer in buffers]
    for number in np.random.default_rng(0).permutation(blocks * threads).tolist():
        block.value, lane.value = divmod(number, threads)
        kernel(*pointers)
    assert all((m[:MARGIN] == UNWRITTEN).all() and (m[-MARGIN:] == UNWRITTEN).all() for m in memory)
    assert all(a.tobytes() == b.tobytes() for a, b in zip(buffers, operands, strict=False))
    return buffers[len(operands) :]


class Recorder:
    """Notes the kernels that go into programs for a real GPU.

    Attributes:
        written: the PTX of each kernel, by its IR.
        launches: the numbers of series, of steps and of blocks in each launch that was compiled.
    """

    def __init__(self, patch):
        self.written, self.launches, real = {}, [], launch.launch

        def noted(printer, blocks, operands, results):
            self.written[printer.text] = launch.compile_to_ptx(printer.text)
            self.launches.append((*operands[0][:2].tolist(), blocks))
            return real(printer, blocks, operands, results)

        patch.setattr(launch, "launch", noted)

    @property
    def shapes(self):
        """The numbers of series and of steps in each launch."""
        return [each[:2] for each in self.launches]


class Emulator(Recorder):
    """Makes the package take the CPU for a GPU, unless the CPU is asked for by name.

    Attributes:
        runs: the number of series in each launch that has run.
        spoil: is applied to the IR before it runs.
        real_call: JAX's own `ffi_call`.
    """

    def __init__(self, patch):
        super().__init__(patch)
        self.runs, self.spoil = [], lambda text: text
        self.real_call = jax.ffi.ffi_call
        # XLA's threads take subnormal numbers as zero. A GPU does not, and nor does this thread.
        self._worker = ThreadPoolExecutor(1)
        self._worker.submit(jit.host).result()
        patch.setattr(routes, "platform_of", lambda _: "cpu" if runs_on_cpu() else "cuda")
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(launch, "first_device", lambda _: first_device("cpu"))
        patch.setattr(jax.ffi, "ffi_call", self._call)

    def _call(self, target, results):
        if target != "__gpu$xla.gpu.ptx":
            return self.real_call(target, results)

        def launch(*operands, name, kernel_data, grid_x, block_x, **rest):
            (text,) = (text for text, code in self.written.items() if code == kernel_data)
            entry = kernel_data.split(f".entry {name}(")[1].split(")")[0]
            assert entry.count(".param ") == len(operands) + len(results)
            assert all(a.size for a in (*operands, *results))
            assert rest == dict(
                kernel_type="ptx", grid_y=1, grid_z=1, block_y=1, block_z=1, shared_mem_bytes=0
            )

            def run(*operands):
                operands = list(map(np.asarray, operands))
                self.runs.append(int(operands[0][0]))
                job = self.spoil(text), int(grid_x), int(block_x), operands, results
                return self._worker.submit(_run, *job).result()

            return jax.pure_callback(run, results, *operands)

        return launch
