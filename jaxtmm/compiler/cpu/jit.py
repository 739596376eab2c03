"""Turning LLVM IR into machine code, for XLA or Python to call."""

import ctypes
import functools
import hashlib
import sys
from types import ModuleType
from typing import Any, NamedTuple

import jax

from jaxtmm.compiler.elementary import LIBRARY
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.llvm import FAILURES, LOCK, binding, checked_module
from jaxtmm.runtime.threads import call_interruptibly

# All that a kernel may call. LLVM itself adds calls for copies, and for rounding on an old CPU.
_MATHEMATICS = (*sorted(LIBRARY), "ceil", "floor", "rint")
_SYMBOLS = (
    *(name + suffix for name in _MATHEMATICS for suffix in ("", "f")),
    *("calloc", "free", "malloc", "memcpy", "memmove", "memset", "sched_yield"),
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
        """Make LLVM's code generator for it."""
        target = binding().Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, opt=OPTIMISATION, jit=True)

    def parse(self, text: str) -> Any:
        """Parse and check a module.

        LLVM's optimiser is slow, and runs only if the text asks for it.
        """
        llvm = binding()
        machine = self.machine()
        module = checked_module(text, self.triple, machine)
        if OPTIMISATION and text.startswith(VECTORISE):
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            options.slp_vectorization = True
            options.loop_vectorization = options.loop_unrolling = False
            builder = llvm.create_pass_builder(machine, options)
            builder.getModulePassManager().run(module, builder)
        return module


def _provide_symbols(llvm: ModuleType, target: Target) -> None:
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
    """Describe this machine's CPU.

    It raises `Unsupported` if code cannot be compiled and run here.
    """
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
    """Name a kernel.

    JAX's persistent cache knows a kernel by its name alone, so the name covers all that affects the
    code.
    """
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
    """Compile a module, and return its handler's address and the object that keeps it there."""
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
