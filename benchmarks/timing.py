"""Timing contestants in turns, after checking that they agree."""

import ctypes
import gc
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np


def equal(ours, theirs):
    """The default check. It allows for the 1e-9 that dynamax adds to each covariance."""
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6 * np.abs(a).max())


class Peer(NamedTuple):
    """A rival, the ratio of its time to ours that we aim for, and how answers are compared.

    `cold` is the aim for its first call over ours, compilation included. A rival that does other
    work than ours has no `check`.
    """

    call: Callable
    aim: float | None = None
    check: Callable | None = equal
    cold: float | None = None


class Contest(NamedTuple):
    """One piece of work. Times are reported for each of its `units`."""

    name: str
    units: int
    ours: Callable
    peers: dict[str, Peer]
    most_repeats: int = 1000


def _wait_until_idle(pause=0.01, most=50):
    """XLA may free a call's memory on another thread, which would take a core from the next."""
    for _ in range(most):
        used = time.process_time()
        time.sleep(pause)
        if time.process_time() - used < pause / 4:
            return


def timed(call):
    _wait_until_idle()
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def medians(calls, repeats):
    """The median seconds of each warm call, taken in turns so that noise hits all alike."""
    return np.median([[timed(call)[0] for call in calls] for _ in range(repeats)], axis=0)


def bytes_in_use():
    """The memory of the device, or else the resident memory of the process."""
    if stats := jax.devices()[0].memory_stats():
        return stats["bytes_in_use"]
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return np.nan


def peak_bytes(call):
    """The rise in resident or device memory during a call, sampled each millisecond."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed memory would hide the rise
    samples, done = [bytes_in_use()], threading.Event()

    def watch():
        while not done.wait(0.001):
            samples.append(bytes_in_use())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        _held = jax.block_until_ready(call())
        samples.append(bytes_in_use())
    finally:
        done.set()
        watcher.join()
    return np.max(samples) - samples[0]


def in_new_process(job, *arguments, **variables):
    """What a function returns in a process of its own. Its module must print that, as a script."""
    command = [sys.executable, "-W", "ignore", "-m", job.__module__, job.__name__, *arguments]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"} | variables
    return json.loads(subprocess.check_output(command, env=environment))


def verdict(ratio, aim):
    aimed = "" if aim is None else f" (aim {aim:.3g}: {'met' if ratio >= aim else 'MISSED'})"
    return f"{ratio:.2f}x{aimed}"


def report(contest, repeats):
    jax.clear_caches()
    calls = [contest.ours, *(peer.call for peer in contest.peers.values())]
    first, answers = zip(*map(timed, calls), strict=True)
    for peer, answer in zip(contest.peers.values(), answers[1:], strict=True):
        if peer.check is not None:
            peer.check(answers[0], answer)
    del answers
    warm = medians(calls, min(repeats, contest.most_repeats))
    print(contest.name)
    for i, (name, peer) in enumerate({"jaxtmm": None, **contest.peers}.items()):
        line = f"  {name:<22}{1e9 * warm[i] / contest.units:>10.1f} ns   first {first[i]:6.2f} s"
        line += f"   peak {peak_bytes(calls[i]) / 1e6:6.0f} MB"
        if peer is not None:
            line += f"   {verdict(warm[i] / warm[0], peer.aim)}"
            if peer.cold is not None:
                line += f"; first call {verdict(first[i] / first[0], peer.cold)}"
        print(line, flush=True)
