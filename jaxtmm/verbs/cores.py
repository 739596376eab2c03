"""Spreading a large batch's log-likelihoods over the cores of a CPU.

XLA runs a program's loops on one core. So the program is compiled for a share of the batch, and
threads run it on one share after another.
"""

import dataclasses
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax

from jaxtmm.engine import cpu, passes
from jaxtmm.engine.batch import Layout, over_batch
from jaxtmm.verbs.data import on_host
from jaxtmm.verbs.execute import is_bare, run
from jaxtmm.verbs.request import Request

# Counted in values of y. A smaller share does not repay a thread, and each share is copied.
_SMALLEST_SHARE = 2**17
_LARGEST_SHARE = 2**22


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _num_shares(request: Request) -> int:
    size, values = request.layout.size or 1, request.series.rows["y"].size
    cores = min(_cores(), size // cpu.TILE, values // _SMALLEST_SHARE)
    if cores < 2 or request.layout.sharding is not None or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return 1
    return min(cores * -(-values // (cores * _LARGEST_SHARE)), size // cpu.TILE)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _share(layout: Layout, alone: bool, static: tuple, arrays: Any, start: Any) -> Any:
    method, *arguments = eqx.combine(arrays, jax.tree.unflatten(*static))

    def cut(leaf: Any, axis: int | None) -> Any:
        return leaf if axis is None else lax.dynamic_slice_in_dim(leaf, start, layout.size or 1)

    arguments = jax.tree.map(cut, arguments, list(layout.axes(*arguments)))
    return over_batch(
        partial(passes.series_log_likelihood, alone=alone), layout, method, *arguments
    )


def log_likelihoods(request: Request) -> Any:
    """The log-likelihood of each series of a request."""
    count, alone = _num_shares(request), request.one_covariance
    if count > 1 and cpu.tuned() and is_bare(request[:3]):
        arrays, rest = eqx.partition(request[:3], eqx.is_array)
        arrays = jax.device_put(arrays)
        if all(map(on_host, jax.tree.leaves(arrays))):
            return _in_threads(request.layout, alone, arrays, rest, count)
    return run(passes.series_log_likelihood, request, alone=alone)


def _in_threads(layout: Layout, alone: bool, arrays: Any, rest: Any, count: int) -> Any:
    size = layout.size or 1
    width = -(-size // count)
    starts = np.minimum(np.arange(0, size, width), size - width).astype(np.int32)
    leaves, structure = jax.tree.flatten(rest)
    layout = dataclasses.replace(layout, size=width)
    # Compiled here, because JAX's settings belong to the calling thread.
    program = _share.lower(layout, alone, (structure, tuple(leaves)), arrays, starts[0]).compile()
    with ThreadPoolExecutor(_cores()) as pool:
        parts = list(pool.map(lambda start: program(arrays, start).block_until_ready(), starts))
    values = np.empty(size, parts[0].dtype)
    for start, part in zip(starts, parts, strict=True):
        values[start : start + width] = part
    return jax.device_put(values, parts[0].device if parts[0].committed else None)
