"""Progress bars, and the one that a long call shows while it runs."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import Any

# A bar that was not asked for appears after this many seconds.
PATIENCE = 2
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
# The calls that are being watched. Each has a function that gives the `share` of its work done.
_watched: list[SimpleNamespace] = []


def progress_bar(progress: bool | None, iterable: Iterable | None = None, **options: Any) -> Any:
    """Make a progress bar.

    With `progress=None`, it is shown only to someone who has been waiting.
    """
    # A notebook without widgets gets the text bar, and need not be told.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

    hidden = None if progress is None else not progress
    options = {"delay": PATIENCE if progress is None else 0} | options
    return tqdm(iterable, disable=hidden, leave=False, **options)


def is_watched() -> bool:
    """Whether some call is inside `watching`."""
    return bool(_watched)


def report(share: Callable[[], float]) -> None:
    """Say how far the running loop has come. XLA calls this from a thread of its own."""
    for call in _watched[-1:]:
        call.share = share


@contextlib.contextmanager
def watching(name: str) -> Iterator[None]:
    """Show a bar if this context lasts. Until a loop reports, only its clock moves."""
    done = threading.Event()
    call = SimpleNamespace(share=lambda: 0)

    def show() -> None:
        if done.wait(PATIENCE):
            return
        with progress_bar(None, total=1, desc=name, bar_format=_FORMAT, delay=0) as bar:
            while not done.wait(PATIENCE / 10):
                bar.n = min(call.share(), 1)
                bar.refresh()

    _watched.append(call)
    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        _watched.remove(call)
