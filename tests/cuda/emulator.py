"""A stand-in for a GPU, which runs a kernel's own IR on the CPU, one thread after another.

It takes the place of XLA's launch, and so gets the same grid and the same buffers. The IR changes
only in how it meets the hardware: it reads its block and thread numbers from variables, its shared
memory is a buffer, and a barrier is a call. All else in the package runs as it would on a GPU.
"""

import ctypes
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxtmm.compiler.cpu import jit
from jaxtmm.compiler.cuda import codegen, launch
from jaxtmm.engine import routes
from jaxtmm.runtime.devices import first_device, runs_on_cpu

MARGIN, UNWRITTEN = 4096, 0xA5
_HARDWARE = """
@ctaid = global i32 0
@nctaid = global i32 0
@tid = global i32 0
@ntid = global i32 0
@shared = global ptr null
@waiter = global ptr null
define internal void @barrier() {
  %waiter = load ptr, ptr @waiter
  %alone = icmp eq ptr %waiter, null
  br i1 %alone, label %done, label %wait
wait:
  call void %waiter()
  br label %done
done:
  ret void
}
"""


def _for_the_cpu(text):
    text = re.sub(r"(declare \w+ @llvm\.nvvm|@slots =).*", "", text)
    text = re.sub(
        r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"load i32, ptr @\1", text
    )
    text = re.sub("addrspacecast .*", "load ptr, ptr @shared", text)
    text = text.replace("llvm.nvvm.barrier0", "barrier").replace("ptx_kernel", "")
    return _HARDWARE + text.replace(codegen.ENTRY, "handler")


def _in_turns(kernel, tid, waiter, count):
    """Run the threads of a block. Each goes on until a barrier, and then the next has its turn."""
    turns = [threading.Semaphore(0) for _ in range(count)]

    def take(own):
        assert turns[own].acquire(timeout=60), "the threads did not all reach a barrier"
        tid.value = own

    def wait():
        own = tid.value
        turns[own - 1].release()
        take(own)

    def thread(own):
        take(own)
        kernel()
        turns[own - 1].release()

    callback = ctypes.CFUNCTYPE(None)(wait)
    waiter.value = ctypes.cast(callback, ctypes.c_void_p).value
    turns[1].release()
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(thread, range(count)))
    waiter.value = None


def _run(text, blocks, threads, shared, operands, results):
    """Each buffer lies between margins, and no thread may write there or in an operand."""
    address, engine = jit.load(_for_the_cpu(text))
    arrays = *operands, *results, np.empty(shared, np.uint8)
    memory = [np.full(a.size * a.dtype.itemsize + 2 * MARGIN, UNWRITTEN, np.uint8) for a in arrays]
    *buffers, slots = (
        whole[MARGIN:-MARGIN].view(a.dtype).reshape(a.shape)
        for whole, a in zip(memory, arrays, strict=True)
    )
    for buffer, operand in zip(buffers, operands, strict=False):
        buffer[...] = operand
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(buffers))(address)
    pointers = [buffer.ctypes.data for buffer in buffers]

    def variable(name, kind=ctypes.c_int32):
        return kind.from_address(engine.get_global_value_address(name))

    block, tid = variable("ctaid"), variable("tid")
    variable("nctaid").value, variable("ntid").value = blocks, threads
    variable("shared", ctypes.c_void_p).value = slots.ctypes.data
    together = threads if shared else 1
    for number in np.random.default_rng(0).permutation(blocks * threads // together).tolist():
        block.value, tid.value = divmod(number * together, threads)
        slots[:] = UNWRITTEN
        if together == 1:
            function(*pointers)
        else:
            waiter = variable("waiter", ctypes.c_void_p)
            _in_turns(lambda: function(*pointers), tid, waiter, together)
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
        block: the number of threads that share a series, where a whole block would.
        real_call: JAX's own `ffi_call`.
    """

    def __init__(self, patch):
        super().__init__(patch)
        self.runs, self.spoil, self.block = [], lambda text: text, 1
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

        def launch(*operands, name, kernel_data, grid_x, block_x, shared_mem_bytes, **rest):
            (text,) = (text for text, code in self.written.items() if code == kernel_data)
            entry = kernel_data.split(f".entry {name}(")[1].split(")")[0]
            assert entry.count(".param ") == len(operands) + len(results)
            assert all(a.size for a in (*operands, *results))
            assert rest == dict(kernel_type="ptx", grid_y=1, grid_z=1, block_y=1, block_z=1)
            shared = int(shared_mem_bytes)
            grid = int(grid_x), self.block if shared else int(block_x), shared

            def run(*operands):
                operands = list(map(np.asarray, operands))
                self.runs.append(int(operands[0][0]))
                job = self.spoil(text), *grid, operands, results
                return self._worker.submit(_run, *job).result()

            return jax.pure_callback(run, results, *operands)

        return launch
