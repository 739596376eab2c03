"""Calling a plan's kernels from an XLA program, through its foreign function interface."""

import functools
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtmm.compiler.cpu import jit
from jaxtmm.compiler.cpu.codegen import SIZES, UNIT, TilePrinter
from jaxtmm.compiler.cpu.kernel import Kernel, for_one_series
from jaxtmm.compiler.cpu.team import LINE, TEAM_BYTES
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.llvm import Function, Module
from jaxtmm.compiler.loop import Batch, Loop
from jaxtmm.compiler.plan import Plan, XlaLaunch, self_test_fault
from jaxtmm.runtime.devices import first_device
from jaxtmm.runtime.warnings import warn

# --------------------------------------------------------------------------------------------------
# The function that XLA calls through its foreign function interface, which shares out the tiles.
#
# The first operand is a table of `SIZES`, followed by the size of each batch axis, each buffer's
# strides, and last the length of each result in units of `UNIT` bytes.
# The first result is working memory, with a part for each thread.
#
# XLA lends its thread pool, but the handler may itself be running on one of its workers, so it must
# never wait for a task to start. The caller takes tiles too, and waits only for the tiles that
# another thread has claimed. A task that starts late finds none, and touches only the shared job.

# The fields below keep their places for as long as the interface has this major version.
MAJOR_VERSION = 0
# The offsets in bytes of the fields used, by their names in `xla/ffi/api/c_api.h`.
OFFSETS = {
    "XLA_FFI_Api.XLA_FFI_Error_Destroy": 64,
    "XLA_FFI_Api.XLA_FFI_ThreadPool_Schedule": 136,
    "XLA_FFI_Buffer.data": 24,
    "XLA_FFI_CallFrame.api": 16,
    "XLA_FFI_CallFrame.args.args": 72,
    "XLA_FFI_CallFrame.ctx": 24,
    "XLA_FFI_CallFrame.extension_start": 8,
    "XLA_FFI_CallFrame.rets.rets": 112,
    "XLA_FFI_Error_Destroy_Args.error": 16,
    "XLA_FFI_Metadata_Extension.extension_base.type": 8,
    "XLA_FFI_Metadata.api_version.major_version": 24,
    "XLA_FFI_Metadata.api_version.minor_version": 28,
    "XLA_FFI_Metadata.traits": 32,
    "XLA_FFI_Metadata_Extension.metadata": 24,
    "XLA_FFI_ThreadPool_Schedule_Args.ctx": 16,
    "XLA_FFI_ThreadPool_Schedule_Args.data": 32,
    "XLA_FFI_ThreadPool_Schedule_Args.task": 24,
}
METADATA_EXTENSION = 1
_MADV_HUGEPAGE = 14
_MADV_POPULATE_WRITE = 23
_WORTH_ADVICE = 2**19
_WORTH_HUGE_PAGES = 2**22
_MOST_AT_ONCE = 2**24
# The fields of a job, which lives until the last thread that knows of it lets go. A cache line
# further on are those of a team.
_FRAME, _TILES, _CLAIMED, _DONE, _THREADS, _HOLDERS = range(0, 48, 8)


@functools.cache
def minor_version() -> int:
    """Read the minor version of the installed interface.

    XLA refuses a handler whose version is a year older.
    """
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    return int(header.partition("#define XLA_FFI_API_MINOR")[2].split()[0])


def _field(f: Function, pointer: str, name: str, kind: str = "ptr") -> str:
    return f.load(kind, pointer, OFFSETS[f"XLA_FFI_{name}"])


def buffer(f: Function, group: str, i: int, frame: str = "%frame") -> str:
    """Load the address of the data of one of the "operands" or "results"."""
    listed = _field(
        f, frame, "CallFrame.args.args" if group == "operands" else "CallFrame.rets.rets"
    )
    return _field(f, f.load("ptr", listed, 8 * i), "Buffer.data")


def _has(f: Function, struct: str, name: str, size: int = 8) -> str:
    """Whether a struct, whose first field is its own size, is long enough to have a field."""
    return f.let(f"icmp uge i64 {f.load('i64', struct)}, {OFFSETS[f'XLA_FFI_{name}'] + size}")


def _add(f: Function, job: str, field: int, amount: int) -> str:
    return f.let(f"atomicrmw add ptr {f.offset(job, field)}, i64 {amount} acq_rel")


def _work(f: Function) -> None:
    """Take tiles until none is left. The call's buffers are valid only while a tile is held."""
    tiles = f.load("i64", "%job", _TILES)
    first = _add(f, "%job", _CLAIMED, 1)
    with f.when(f.let(f"icmp sge i64 {first}, {tiles}")):
        f.do("ret void")
    frame = f.load("ptr", "%job", _FRAME)
    sizes, whole = buffer(f, "operands", 0, frame), buffer(f, "results", 0, frame)
    share = f.let(f"mul i64 {f.entry(sizes, SIZES.index('share'))}, {UNIT}")
    part = f.offset(whole, f.let(f"mul i64 {_add(f, '%job', _THREADS, 1)}, {share}"))
    address = f.let(f"ptrtoint ptr {part} to i64")
    memory = f.offset(part, f.let(f"and i64 {f.let(f'sub i64 0, {address}')}, 127"))
    f.store("i64", first, "%held")
    with f.forever():
        pointers = (f"ptr {pointer}" for pointer in (frame, sizes, memory))
        f.call_own("@tile", *pointers, f.load("i64", "%held"), f"ptr {f.offset('%job', LINE)}")
        _add(f, "%job", _DONE, 1)
        following = _add(f, "%job", _CLAIMED, 1)
        with f.when(f.let(f"icmp sge i64 {following}, {tiles}")):
            f.do("ret void")
        f.store("i64", following, "%held")


def _release(f: Function) -> None:
    with f.when(f.let(f"icmp eq i64 {_add(f, '%job', _HOLDERS, -1)}, 1")):
        f.call("void", "free", "ptr %job")


def _task(f: Function) -> None:
    f.do(f"call void @work(ptr %job, ptr {f.let('alloca i64')})")
    f.do("call void @release(ptr %job)")


def _describe(f: Function, extension: str) -> None:
    """Answer XLA's question, at registration, about the version that the handler speaks."""
    kind = _field(f, extension, "Metadata_Extension.extension_base.type", "i32")
    with f.when(f.let(f"icmp eq i32 {kind}, {METADATA_EXTENSION}")):
        metadata = _field(f, extension, "Metadata_Extension.metadata")
        with f.when(_has(f, metadata, "Metadata.traits", 4)):
            names = "api_version.major_version", "api_version.minor_version", "traits"
            for name, value in zip(names, (MAJOR_VERSION, minor_version(), 0), strict=True):
                f.store("i32", value, metadata, OFFSETS[f"XLA_FFI_Metadata.{name}"])
        f.do("ret ptr null")


def _request(f: Function, api: str, function: str, struct: str, **fields: str) -> str:
    """Call a function of XLA's with a struct of these pointers. It returns an error or null."""
    offsets = {OFFSETS[f"XLA_FFI_{function}_Args.{name}"]: value for name, value in fields.items()}
    f.store("i64", max(offsets) + 8, struct)
    for offset, value in ({8: "null"} | offsets).items():
        f.store("ptr", value, struct, offset)
    return f.let(f"call ptr {_field(f, api, f'Api.XLA_FFI_{function}')}(ptr {struct})")


def _ask_for_help(f: Function, job: str, threads: str, struct: str) -> None:
    api, context = (_field(f, "%frame", f"CallFrame.{name}") for name in ("api", "ctx"))
    with f.when(_has(f, api, "Api.XLA_FFI_ThreadPool_Schedule")), f.count(1, threads):
        _add(f, job, _HOLDERS, 1)
        error = _request(f, api, "ThreadPool_Schedule", struct, ctx=context, task="@task", data=job)
        with f.when(f.let(f"icmp ne ptr {error}, null")):  # there is no pool
            _add(f, job, _HOLDERS, -1)
            _request(f, api, "Error_Destroy", struct, error=error)


def _ask_for_pages(f: Function, sizes: str, lengths: range) -> None:
    """Ask for the results' memory in large pages, or all at once.

    Linux otherwise maps fresh memory 4 KB at a time, which takes longer than filling it. A result
    of a few megabytes is mostly outside any whole large page. A larger one is best left to the
    threads that fill it.
    """
    for i, place in enumerate(lengths):
        units = f.entry(sizes, place)
        with f.when(f.let(f"icmp sge i64 {units}, {_WORTH_ADVICE // UNIT}")):
            data = buffer(f, "results", i)
            address = f.let(f"ptrtoint ptr {data} to i64")
            # The advice must start on a page, which has 64 KB at most.
            start = f.offset(data, f.let(f"and i64 {f.let(f'sub i64 0, {address}')}, 65535"))
            size = f.let(f"sub i64 {f.let(f'mul i64 {units}, {UNIT}')}, {2 * 65536}")
            advise = partial(f.call, "i32", "madvise", f"ptr {start}", f"i64 {size}")
            with f.when(f.let(f"icmp sge i64 {units}, {_WORTH_HUGE_PAGES // UNIT}")):
                advise(f"i32 {_MADV_HUGEPAGE}")
            with f.when(f.let(f"icmp slt i64 {units}, {_MOST_AT_ONCE // UNIT}")):
                advise(f"i32 {_MADV_POPULATE_WRITE}")


def _handler(f: Function, lengths: range) -> None:
    own, struct, held = (
        f.let(f"alloca [{count} x i64]") for count in ((LINE + TEAM_BYTES) // 8, 5, 1)
    )
    with f.when(f.let(f"xor i1 {_has(f, '%frame', 'CallFrame.rets.rets')}, true")):
        f.do("ret ptr null")  # the trial kernel then fails, and no other is used
    extension = _field(f, "%frame", "CallFrame.extension_start")
    with f.when(f.let(f"icmp ne ptr {extension}, null")):
        _describe(f, extension)
    sizes = buffer(f, "operands", 0)
    _ask_for_pages(f, sizes, lengths)
    tiles, threads = (f.entry(sizes, SIZES.index(name)) for name in ("tiles", "threads"))

    def begin(job: str) -> None:
        f.store("ptr", "%frame", job, _FRAME)
        f.store("i64", tiles, job, _TILES)
        for field in (_CLAIMED, _DONE, _THREADS, _HOLDERS):
            f.store("i64", int(field == _HOLDERS), job, field)

    with f.when(f.let(f"icmp sgt i64 {threads}, 1")):
        job = f.call("ptr", "calloc", "i64 1", f"i64 {LINE + TEAM_BYTES}")
        with f.when(f.let(f"icmp ne ptr {job}, null")):
            begin(job)
            _ask_for_help(f, job, threads, struct)
            f.do(f"call void @work(ptr {job}, ptr {held})")
            with f.forever():
                done = f.let(f"load atomic i64, ptr {f.offset(job, _DONE)} acquire, align 8")
                with f.when(f.let(f"icmp eq i64 {done}, {tiles}")):
                    f.do(f"call void @release(ptr {job})")
                    f.do("ret ptr null")
                f.call("i32", "sched_yield")
    f.store("i64", 0, own, LINE)  # all that a team needs, if its leader must work alone
    begin(own)
    f.do(f"call void @work(ptr {own}, ptr {held})")
    f.do("ret ptr null")


def define(module: Module, lengths: range) -> None:
    """Add `@handler` to a module that has `@tile`.

    `lengths` are the places of the results' lengths in the table. It is empty except on Linux.
    """
    module.define("work", "ptr %job, ptr %held", _work)
    module.define("release", "ptr %job", _release)
    module.define("task", "ptr %job", _task)
    module.define("handler", "ptr %frame", lambda f: _handler(f, lengths), "ptr", "external")


# --------------------------------------------------------------------------------------------------
# The call from JAX.


class XlaKernel(Kernel):
    """A kernel that XLA calls."""

    _worth_a_thread = 200_000

    def _address(self, f: Function, place: int) -> str:
        """Find a buffer.

        XLA's first operand is the table of sizes, and its first result is working memory.
        """
        if place < self._num_operands:
            return buffer(f, "operands", place + 1)
        return buffer(f, "results", place - self._num_operands + 1)

    def _define_handler(self, printer: TilePrinter, target: jit.Target) -> None:
        first = len(SIZES) + printer.levels * (1 + len(printer.buffers))
        advised = 1 + len(self.results) if "madvise" in target.symbols else 0
        define(printer.module, range(first, first + advised))

    @property
    def description(self) -> str:
        """Its form, in words for a user."""
        lanes = (
            f"{self.population:,} members in lanes"
            if self.population
            else f"{self.lanes} series a tile"
        )
        return f"{self.operations:,} operations a step outside branches, {lanes}"

    def call(
        self, steps: int, operands: Sequence[Any], shapes: Sequence[tuple[int, ...]]
    ) -> list[Any]:
        """Compile the kernel unless that has been done, and return results of these shapes."""
        batch = self.batch
        sizes = self.sizes(batch, steps)
        strides = [n for has in (*batch.operands, *batch.results) for n in batch.strides(has)]
        parts = sizes["threads"] // sizes["team"]
        scratch = jax.ShapeDtypeStruct((parts, sizes["share"], UNIT), np.uint8)
        if sizes["team"] > 1:  # whichever thread leads, it finds the one part
            sizes["share"] = 0
        dtypes = [buffer.dtype for buffer in self.results.values()]
        results = [scratch, *map(jax.ShapeDtypeStruct, shapes, dtypes)]
        lengths = [a.size * a.dtype.itemsize // UNIT for a in results]
        table = [*sizes.values(), *batch.sizes[::-1], *strides, *lengths]
        call = jax.ffi.ffi_call(jit.register(self.text), results)
        return list(call(np.array(table, np.int32), *operands))[1:]


def launch_of(loop: Loop, batch: Batch, compact: bool = False) -> XlaLaunch:
    """Compile a loop for this machine. It raises `Unsupported` if that cannot be done.

    With `compact`, all runs from tables, which is slower but compiles at once.
    """
    if batch.size == 1 and not compact:
        loop = for_one_series(loop)
    plan = Plan.of_loop(loop, batch)
    # LLVM takes time and memory to load, so it waits until the loop has been accepted.
    make = partial(XlaKernel, target=working_target(), compact=compact)
    return XlaLaunch(plan, batch.sizes, loop.length, make, shares=not compact)


@functools.cache
def fault() -> str | None:
    """Say why XLA cannot call kernels here, or return None.

    The first call warns if there is a reason.
    """
    make = partial(XlaKernel, target=jit.host(), compact=False)
    if reason := self_test_fault(make, first_device("cpu")):
        warn(
            f"Under jit, filters will run as plain scans, which are right but slower: {reason}. A "
            "newer jaxtmm may suit this JAX. Set JAXTMM_CPU_TUNING=0 to ask for plain scans.",
            RuntimeWarning,
        )
    return reason


def working_target() -> jit.Target:
    """Return this machine's CPU, once the self-test has shown that kernels compile and run here."""
    target = jit.host()
    if reason := fault():
        raise Unsupported(reason)
    return target
