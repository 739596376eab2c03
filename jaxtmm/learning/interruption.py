"""What Ctrl-C does to a fit: a long one returns its best so far, and a short one just stops.

A short fit is most likely one of many in a loop, and it is the loop that the user wants to end.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from jaxtmm.numerics.warning import warn
from jaxtmm.verbs.batches import PATIENCE

_BEGAN: ContextVar[float | None] = ContextVar("began", default=None)


@contextlib.contextmanager
def timed() -> Iterator[None]:
    """The context of a whole fit. A fit that is part of another shares its clock."""
    token = _BEGAN.set(_BEGAN.get() or time.perf_counter())
    try:
        yield
    finally:
        _BEGAN.reset(token)


def is_long() -> bool:
    """Whether the current fit has run for `PATIENCE` seconds."""
    return (began := _BEGAN.get()) is not None and time.perf_counter() - began > PATIENCE


@contextlib.contextmanager
def stoppable(has_result: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """A context that Ctrl-C leaves with a warning, if the fit is long and has a result to give."""
    try:
        yield
    except KeyboardInterrupt:
        if not (is_long() and has_result()):
            raise
        warn("fit: interrupted before it had converged. The result is the best model so far.")
