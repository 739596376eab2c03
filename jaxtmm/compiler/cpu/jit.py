"""Turning LLVM IR into machine code, for XLA or Python to call."""

import ctypes
import functools
import hashlib
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxtmm.compiler.elementary import LIBRARY
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.llvm import FAILURES, LOCK, Function, Module, binding, checked_module
from jaxtmm.runtime.threads import call_interruptibly

# All that a kernel may call. LLVM itself adds calls for copies, and for rounding on an old CPU.
_MATHEMATICS = (*sorted(LIBRARY), "ceil", "floor", "rint")
_SYMBOLS = (
    *(name + suffix for name in _MATHEMATICS for suffix in ("", "f")),
    *("free", "malloc", "memcpy", "memmove", "memset", "sched_yield"),
)
# Windows has its own way to yield, and probes the stack in any function with a large frame.
_BY_SYSTEM = {
    "linux": {"madvise": "madvise"},
    "windows": {"sched_yield": "SwitchToThread", "__chkstk": "__chkstk"},
}
VECTORISE = "; Pack like operations into vectors.\n"
# How hard LLVM tries, from 0 to 3. At 0 it compiles three times as fast, and the code is slower.
OPTIMISATION = 2

# Code stays for the life of the process, since XLA can neither forget a name nor take it twice.
_registered: dict[str, Any] = {}


class Target(NamedTuple):
    """A kind of CPU, in LLVM's words."""

    triple: str
    cpu: str
    features: str

    @property
    def vector_bytes(self) -> int:
        """The width of its vectors. Wider ones would be split, and take far longer to compile."""
        features = self.features.split(",")
        return 64 if "+avx512dq" in features else 32 if "+avx2" in features else 16

    @property
    def symbols(self) -> dict[str, str]:
        """The functions that a kernel may call, each with its name in this system's C library."""
        own = [names for system, names in _BY_SYSTEM.items() if system in self.triple]
        return {name: name for name in _SYMBOLS} | (own[0] if own else {})

    def machine(self) -> Any:
        """LLVM's code generator for it."""
        target = binding().Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, opt=OPTIMISATION, jit=True)

    def parse(self, text: str) -> Any:
        """A checked module. LLVM's optimiser is slow, and runs only if the text asks for it."""
        llvm, machine = binding(), self.machine()
        module = checked_module(text, self.triple, machine)
        if OPTIMISATION and text.startswith(VECTORISE):
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            options.slp_vectorization = True
            options.loop_vectorization = options.loop_unrolling = False
            builder = llvm.create_pass_builder(machine, options)
            builder.getModulePassManager().run(module, builder)
        return module


def _provide_symbols(llvm: Any, target: Target) -> None:
    """Tell LLVM where the C library is. A symbol that it could not find would end the process."""
    windows = sys.platform == "win32"
    files = ("ucrtbase", "kernel32", "ntdll") if windows else (None,)
    libraries = [ctypes.CDLL(file) for file in files]
    for name, own in target.symbols.items():
        found = [getattr(library, own) for library in libraries if hasattr(library, own)]
        if not found:
            raise OSError(f"the C library has no `{own}`")
        address = ctypes.cast(found[0], ctypes.c_void_p).value
        for spelling in (name, f"_{name}") if sys.platform == "darwin" else (name,):
            llvm.add_symbol(spelling, address)


@functools.cache
def host() -> Target:
    """This machine's CPU. It raises `Unsupported` if code cannot be compiled and run here."""
    try:
        with LOCK:
            llvm = binding()
            llvm.check_jit_execution()
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            features = llvm.get_host_cpu_features().flatten()
            target = Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
            _provide_symbols(llvm, target)
        return target
    except FAILURES as error:
        raise Unsupported(f"llvmlite does not work here: {error}") from error


def name_of(text: str, target: Target) -> str:
    """A kernel's name. JAX's persistent cache knows a kernel by this alone, so it covers all."""
    return (
        "jaxtmm_"
        + hashlib.sha256("\n".join([*target, str(OPTIMISATION), text]).encode()).hexdigest()[:32]
    )


def _compiled(text: str, target: Target) -> Any:
    engine = binding().create_mcjit_compiler(target.parse(text), target.machine())
    engine.finalize_object()
    return engine


@functools.lru_cache(256)
def _loaded(text: str) -> tuple[int, Any]:
    with LOCK:
        try:
            engine = _compiled(text, host())
        except RuntimeError as error:
            raise Unsupported(f"the kernel could not be loaded: {error}") from error
        return engine.get_function_address("handler"), engine


def load(text: str) -> tuple[int, Any]:
    """The address of a module's handler on this machine, and the object that keeps it there."""
    return call_interruptibly(_loaded, text)


def register(text: str) -> str:
    """Compile a module for this machine, once, and return the name by which XLA calls it."""
    target = host()
    name = name_of(text, target)
    # A registration made before the backend starts is checked only then, and a fault breaks JAX.
    jax.devices("cpu")
    with LOCK:
        if name not in _registered:
            try:
                engine = _compiled(text, target)
                handler = ctypes.c_void_p(engine.get_function_address("handler"))
                jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            except RuntimeError as error:
                raise Unsupported(f"the kernel could not be loaded: {error}") from error
            _registered[name] = engine
    return name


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

# `share` is the working memory of one thread, in units of `UNIT` bytes.
SIZES = ("series", "steps", "span", "tiles", "threads", "share")
UNIT = 4096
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
_MADV_HUGEPAGE, _WORTH_HUGE_PAGES = 14, 2**22
# The fields of a job, which lives until the last thread that knows of it lets go.
_FRAME, _TILES, _CLAIMED, _DONE, _THREADS, _HOLDERS = range(0, 48, 8)


@functools.cache
def minor_version() -> int:
    """That of the installed jaxlib, since XLA refuses a handler whose version is a year older."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    return int(header.partition("#define XLA_FFI_API_MINOR")[2].split()[0])


def _field(f: Function, pointer: str, name: str, kind: str = "ptr") -> str:
    return f.load(kind, pointer, OFFSETS[f"XLA_FFI_{name}"])


def buffer(f: Function, group: str, i: int, frame: str = "%frame") -> str:
    """The data of one of the "operands" or "results"."""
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
    tiles, first = f.load("i64", "%job", _TILES), _add(f, "%job", _CLAIMED, 1)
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
        f.do(
            f"call void @tile(ptr {frame}, ptr {sizes}, ptr {memory}, i64 {f.load('i64', '%held')})"
        )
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


def _ask_for_huge_pages(f: Function, sizes: str, lengths: range) -> None:
    """Linux maps fresh memory 4 KB at a time unless asked, which takes longer than filling it."""
    for i, place in enumerate(lengths):
        units = f.entry(sizes, place)
        with f.when(f.let(f"icmp sge i64 {units}, {_WORTH_HUGE_PAGES // UNIT}")):
            data = buffer(f, "results", i)
            address = f.let(f"ptrtoint ptr {data} to i64")
            # The advice must start on a page, which has 64 KB at most.
            start = f.offset(data, f.let(f"and i64 {f.let(f'sub i64 0, {address}')}, 65535"))
            size = f.let(f"sub i64 {f.let(f'mul i64 {units}, {UNIT}')}, {2 * 65536}")
            f.call("i32", "madvise", f"ptr {start}", f"i64 {size}", f"i32 {_MADV_HUGEPAGE}")


def _handler(f: Function, lengths: range) -> None:
    own, struct, held = (f.let(f"alloca [{count} x i64]") for count in (6, 5, 1))
    with f.when(f.let(f"xor i1 {_has(f, '%frame', 'CallFrame.rets.rets')}, true")):
        f.do("ret ptr null")  # the trial kernel then fails, and no other is used
    extension = _field(f, "%frame", "CallFrame.extension_start")
    with f.when(f.let(f"icmp ne ptr {extension}, null")):
        _describe(f, extension)
    sizes = buffer(f, "operands", 0)
    _ask_for_huge_pages(f, sizes, lengths)
    tiles, threads = (f.entry(sizes, SIZES.index(name)) for name in ("tiles", "threads"))

    def begin(job: str) -> None:
        f.store("ptr", "%frame", job, _FRAME)
        f.store("i64", tiles, job, _TILES)
        for field in (_CLAIMED, _DONE, _THREADS, _HOLDERS):
            f.store("i64", int(field == _HOLDERS), job, field)

    with f.when(f.let(f"icmp sgt i64 {threads}, 1")):
        job = f.call("ptr", "malloc", "i64 48")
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
