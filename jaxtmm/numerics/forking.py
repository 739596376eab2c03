"""Refusing to run in a forked process."""

import os

_first_use: dict[str, int] = {}


def require_unforked() -> None:
    """Raise in a process that was forked after JAX had started its threads, as it would hang."""
    if _first_use.setdefault("process", os.getpid()) != os.getpid():
        raise RuntimeError(
            "jaxtmm cannot run in a process that was forked after it had been used, since JAX's "
            "threads do not survive a fork. Start the workers with spawn, as in "
            'multiprocessing.get_context("spawn").Pool().'
        )
