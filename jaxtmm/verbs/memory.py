"""Refusing a request that cannot fit in memory, before anything is allocated."""

import functools
import math
from typing import Any

import jax

from jaxtmm.numerics import machine


@functools.cache
def _of_accelerator() -> float | None:
    device = jax.local_devices()[0]
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")


def capacity(devices: int = 1) -> float:
    """The bytes that some devices have in all. Those of one CPU process share its memory."""
    if (own := _of_accelerator()) is not None:
        return devices * own
    return math.ceil(devices / jax.local_device_count()) * machine.memory()


def size_of(tree: Any) -> int:
    """The bytes in a pytree of arrays or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require(parts: dict[str, int], remedy: str, devices: int = 1) -> None:
    """Raise `MemoryError` if the named byte counts, spread over devices, cannot fit."""
    total = sum(parts.values())
    if total > capacity(devices):
        largest = max(parts, key=lambda name: parts[name])
        raise MemoryError(
            f"this request needs {total / 1e9:,.1f} GB ({parts[largest] / 1e9:,.1f} GB for "
            f"{largest}), but there are {capacity(devices) / 1e9:,.1f} GB. {remedy}"
        )
