"""Refusing a request that cannot fit in memory, before anything is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import jax


@functools.cache
def capacity() -> float:
    """The bytes of one device: of the accelerator, or of the machine or its container."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def size_of(tree: Any) -> int:
    """The bytes in a pytree of arrays or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require(parts: dict[str, int], remedy: str, devices: int = 1) -> None:
    """Raise `MemoryError` if the named byte counts, spread over devices, cannot fit."""
    total = sum(parts.values())
    if total > devices * capacity():
        largest = max(parts, key=lambda name: parts[name])
        raise MemoryError(
            f"this request needs {total / 1e9:,.1f} GB ({parts[largest] / 1e9:,.1f} GB for "
            f"{largest}), but there are {devices * capacity() / 1e9:,.1f} GB. {remedy}"
        )
