"""Native threads: waiting for one so that Ctrl-C is heard, and noticing that a fork lost them."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

Result = TypeVar("Result")

_WORKER = ThreadPoolExecutor(1, "jaxtmm-worker")


def wait_for(future: Future[Result]) -> Result:
    """Wait for another thread's result, in short waits between which Python handles signals."""
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


def call_interruptibly(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a native function in such a way that the main thread can hear Ctrl-C meanwhile."""
    main = threading.main_thread()
    # The main thread counts as ended while Python is exiting, when no other thread can start.
    if threading.current_thread() is not main or not main.is_alive():
        return function(*arguments)
    return wait_for(_WORKER.submit(function, *arguments))


# --------------------------------------------------------------------------------------------------
# Refusing to run in a forked process.

_first_use: dict[str, int] = {}


def is_forked() -> bool:
    """Whether this process was forked after JAX had started its threads."""
    return _first_use.setdefault("process", os.getpid()) != os.getpid()


def require_unforked() -> None:
    """Raise in a forked process, as JAX would hang there."""
    if is_forked():
        raise RuntimeError(
            "jaxtmm cannot run in a process that was forked after it had been used, since JAX's "
            "threads do not survive a fork. Start the workers with spawn, as in "
            'multiprocessing.get_context("spawn").Pool().'
        )
