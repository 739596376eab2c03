"""Waiting for native work on another thread, so that the main thread can hear Ctrl-C."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

Result = TypeVar("Result")

_WORKER = ThreadPoolExecutor(1, "jaxtmm-worker")


def awaited(future: Future[Result]) -> Result:
    """The result of another thread's work. Python handles signals between the short waits."""
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


def interruptibly(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, for native work during which the main thread must hear Ctrl-C."""
    main = threading.main_thread()
    # The main thread counts as ended while Python is exiting, when no other thread can start.
    if threading.current_thread() is not main or not main.is_alive():
        return function(*arguments)
    return awaited(_WORKER.submit(function, *arguments))
