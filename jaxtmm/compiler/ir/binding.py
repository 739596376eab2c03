"""Loading LLVM, which takes time and memory, and so waits until a kernel is needed."""

import sys
import threading
from typing import Any

OLDEST_LLVMLITE = 0, 46
# What llvmlite raises when it is missing, or cannot work on this machine.
FAILURES = ImportError, OSError, RuntimeError, ValueError
# All modules live in one LLVM context, which only one thread may use at a time.
LOCK = threading.RLock()


def binding() -> Any:
    """The module `llvmlite.binding`. It raises `ImportError` if that is missing or too old."""
    import llvmlite

    version = tuple(int(part) for part in llvmlite.__version__.split(".")[:2])
    if version < OLDEST_LLVMLITE or sys.maxsize < 2**32:
        raise ImportError(f"version {llvmlite.__version__} is too old, or is not a 64-bit build")
    import llvmlite.binding

    return llvmlite.binding


def checked_module(text: str, triple: str, machine: Any) -> Any:
    """Some IR as a module for one of LLVM's code generators. It raises if the IR is unsound."""
    module = binding().parse_assembly(text)
    module.triple, module.data_layout = triple, str(machine.target_data)
    module.verify()
    return module
