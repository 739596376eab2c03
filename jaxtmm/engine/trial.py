"""Checking a CUDA kernel against the plain scan, on the GPU, before a program relies on it.

A route is chosen while a program is compiled, when the user's data has no values yet. So the
sample is made up, by `samples.py`.
"""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import Any

import jax
import numpy as np

from jaxtmm.compiler.batch import Batch
from jaxtmm.compiler.cuda.kernel import CudaKernel
from jaxtmm.compiler.cuda.layout import WARP
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.loop import Loop
from jaxtmm.engine import plain
from jaxtmm.engine.samples import nudged, samples
from jaxtmm.numerics.modes import CUDA_SWITCH, allowing_nan
from jaxtmm.numerics.warning import warn

# The series take more than one block of threads, and leave the last one partly empty.
SERIES, STEPS = WARP + 5, 7
_MISMATCH = "a CUDA kernel disagreed with the plain scan on a small sample"
# With a smaller share of finite results in every sample, agreement would say too little.
_LEAST_FINITE = 0.5

# What is wrong with each kernel that has been tried, or None, by its IR.
_faults: dict[str, str | None] = {}


def require_sound(kernel: CudaKernel, loop: Loop, batch: Batch) -> None:
    """Raise `Unsupported` unless the kernel has passed its trial, which it takes only once."""
    if kernel.text not in _faults:
        short = dataclasses.replace(loop, length=STEPS)
        few = batch._replace(sizes=(*[2] * (len(batch.sizes) - 1), SERIES))
        wide = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        # In a thread of its own, the trial is no part of whatever JAX is tracing in this one.
        with ThreadPoolExecutor(1) as pool:
            _faults[kernel.text] = pool.submit(_fault, kernel, short, few, wide).result()
        if _faults[kernel.text] == _MISMATCH:
            warn(
                f"{_MISMATCH}, so this loop runs as a plain scan. Please report it, with your GPU "
                f"and your version of JAX. Unset {CUDA_SWITCH} to use no such kernels.",
                RuntimeWarning,
            )
    if fault := _faults[kernel.text]:
        raise Unsupported(fault)


def device() -> Any:
    """The GPU that trials run on."""
    return jax.local_devices(backend="cuda")[0]


def _fault(kernel: CudaKernel, loop: Loop, batch: Batch, wide: bool) -> str | None:
    try:
        place = device()
    except RuntimeError:
        return "this process has no GPU on which to check a CUDA kernel"
    ours = jax.jit(lambda *operands: kernel.run(loop, batch, operands))
    theirs = jax.jit(plain.over_axes(partial(plain.run, loop), batch))

    def results(function: Callable[..., Any], operands: list) -> list[np.ndarray]:
        with jax.enable_x64(wide), jax.transfer_guard("allow"), allowing_nan():
            return jax.device_get(function(*jax.device_put(operands, place)))

    finite = 0.0
    for operands in samples(loop, batch):
        try:
            found = results(ours, operands)
        except RuntimeError as error:
            return f"this JAX or its GPU cannot launch a CUDA kernel: {error}".splitlines()[0]
        expected, nearby = results(theirs, operands), results(theirs, nudged(loop, operands))
        if loop.moving is not None:
            expected = _without_spoilt_series(expected, batch)
        widths = [a.dtype for a in (*operands, *expected) if a.dtype.kind == "f"]
        eps = float(np.finfo(min(widths, default=np.float64)).eps)
        if not all(map(partial(_agrees, eps), found, expected, nearby)):
            return _MISMATCH
        shares = [np.isfinite(a).mean() for a in expected if a.dtype.kind == "f" and a.size]
        finite = max(finite, float(np.mean(shares or 1)))
    return None if finite >= _LEAST_FINITE else "no sample was found to check a CUDA kernel on"


def _without_spoilt_series(results: list[np.ndarray], batch: Batch) -> list[np.ndarray]:
    """NaN throughout a series that has any. Two routes need not spread it alike in a gradient."""
    tables = [
        a.reshape(*np.where(has, batch.sizes, 1), a.size // math.prod(batch.shape(has)))
        for a, has in zip(results, batch.results, strict=True)
    ]
    spoilt = reduce(np.logical_or, (np.isnan(table).any(-1, keepdims=True) for table in tables))
    return [
        np.where(spoilt, np.nan, table).reshape(a.shape) if all(has) else a
        for a, table, has in zip(results, tables, batch.results, strict=True)
    ]


def _agrees(eps: float, found: np.ndarray, expected: np.ndarray, nearby: np.ndarray) -> bool:
    """Whether a result is right to half its digits, or as far as rounding lets anyone tell.

    `nearby` is the plain scan's result on slightly different operands. The sample's numbers are of
    size 1, which sets the scale. A kernel may have a number where the plain scan has NaN.
    """
    if expected.dtype.kind != "f":
        return bool(((found == expected) | (nearby != expected)).all())
    with np.errstate(all="ignore"):
        allowed = np.sqrt(eps) * (1 + np.abs(expected)) + 10 * np.abs(nearby - expected)
        close = (np.abs(found - expected) <= allowed) & np.isfinite(expected)
    return bool((close | (found == expected) | np.isnan(expected) | np.isnan(nearby)).all())
