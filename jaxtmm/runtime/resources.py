"""The memory and the cores that this process may use, and the refusal of work that cannot fit."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax
from jaxtyping import PyTree

from jaxtmm.runtime.devices import default_device

ROOT = Path("/")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except (OSError, ValueError):
        return []


def _mounts(controller: str) -> Iterator[tuple[int, str, str]]:
    """Yield the cgroup version, top group and folder of each mount that can limit a resource."""
    for line in _lines(ROOT / "proc/self/mountinfo"):
        own, system = (part.split() for part in line.partition(" - ")[::2])
        if system[:1] == ["cgroup2"] or system[:1] == ["cgroup"] and controller in _listed(system):
            top, folder = (re.sub(r"\\(\d{3})", lambda m: chr(int(m[1], 8)), p) for p in own[3:5])
            yield 1 + (system[0] == "cgroup2"), top, folder
    # Some sandboxes list no mounts, but keep the usual places.
    yield 2, "/", "/sys/fs/cgroup"
    yield 1, "/", f"/sys/fs/cgroup/{controller}"


def _listed(words: list[str]) -> list[str]:
    return words[-1].split(",")


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of each control group that holds the process.

    The limits of all of them apply.
    """
    rows = [line.split(":", 2) for line in _lines(ROOT / "proc/self/cgroup")]
    for version, top, folder in _mounts(controller):
        yield (base := ROOT / folder.lstrip("/"))
        for _, names, group in (row for row in rows if len(row) == 3):
            ours = controller in names.split(",") if version == 1 else not names
            if ours and PurePosixPath(group).is_relative_to(top):
                inner = PurePosixPath(group).relative_to(top)
                yield from (base / part for part in (inner, *inner.parents))


def _number(folder: Path, name: str, place: int = 0) -> float:
    """Read a limit from a file, or return NaN if it has none. Such a file holds "max" or -1."""
    with contextlib.suppress(ValueError, IndexError):
        if (value := int(_lines(folder / name)[0].split()[place])) > 0:
            return value
    return math.nan


def _least(controller: str, *readers: Callable[[Path], float]) -> float:
    limits = (read(folder) for folder in set(_groups(controller)) for read in readers)
    return min((limit for limit in limits if limit > 0), default=math.inf)


@functools.cache
def memory() -> float:
    """Return the bytes of memory in the machine, or in the container or job if that has fewer."""
    limits = [
        _least(
            "memory",
            lambda folder: _number(folder, "memory.max"),
            lambda folder: _number(folder, "memory.limit_in_bytes"),
        )
    ]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


@functools.cache
def quota() -> float:
    """Return the CPU time that the process may take, in cores."""
    return _least(
        "cpu",
        lambda folder: _number(folder, "cpu.max") / _number(folder, "cpu.max", 1),
        lambda folder: _number(folder, "cpu.cfs_quota_us") / _number(folder, "cpu.cfs_period_us"),
    )


def cores() -> int:
    """Return the number of threads that can work at once without being held back."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(seen or 1, quota()))


# --------------------------------------------------------------------------------------------------
# Refusing a request that cannot fit in memory, before anything is allocated.


@functools.cache
def _of_accelerator(device: Any) -> float | None:
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")


def memory_capacity(devices: int = 1, like: Any = None) -> float:
    """Return the bytes of memory that some devices have in all.

    They are `like` a given one, or else the default. The CPU devices of one process share its
    memory.
    """
    if (own := _of_accelerator(like or default_device())) is not None:
        return devices * own
    return math.ceil(devices / jax.local_device_count()) * memory()


def size_of(tree: PyTree) -> int:
    """Count the bytes in a pytree of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require_memory(parts: dict[str, int], remedy: str, devices: int = 1) -> None:
    """Raise `MemoryError` if the named byte counts, spread over devices, cannot fit."""
    total = sum(parts.values())
    if total > memory_capacity(devices):
        largest = max(parts, key=lambda name: parts[name])
        raise MemoryError(
            f"this request needs {total / 1e9:,.1f} GB ({parts[largest] / 1e9:,.1f} GB for "
            f"{largest}), but there are {memory_capacity(devices) / 1e9:,.1f} GB. {remedy}"
        )
