"""Checking a CUDA kernel against the plain scan, on the GPU, before a program relies on it.

A route is chosen while a program is compiled, when the user's data has no values yet. So the
sample is made up.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtmm.compiler.cuda.codegen import WARP
from jaxtmm.compiler.cuda.launch import CudaKernel
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.loop import Batch, Loop
from jaxtmm.engine import scan
from jaxtmm.runtime.tracing import CUDA_SWITCH, allowing_nan
from jaxtmm.runtime.warnings import warn

# --------------------------------------------------------------------------------------------------
# Made-up operands for a loop, on which two ways of running it can be compared.
#
# They must agree on any operands at all. But a filter gives only NaN unless its operands look like
# a model and its data, and nothing here knows which is which. So several styles are tried in turn.


class _Style(NamedTuple):
    """The way in which one sample of operands is drawn.

    Attributes:
        truth: the chance that a boolean is true.
        triangular: whether square matrices are zero below the diagonal, as some models require.
        gaps: the chance that a number in a row is NaN.
        counts: whether the numbers in a row are whole.
    """

    truth: float
    triangular: bool
    gaps: float
    counts: bool


def _floats(
    rng: np.random.Generator, style: _Style, shape: tuple[int, ...], rank: int, by_step: bool
) -> Any:
    """Draw numbers of about size 1, in an array whose last `rank` axes are one series' step."""
    if rank > 1:
        # A square matrix is positive, stable and dominated by its diagonal, as suits a covariance
        # or a transition. Any other is small enough to be a cross-covariance.
        rows, columns = shape[-2:]
        values = rng.uniform(0.1, 0.4, shape) / max(rows, columns, 1)
        if rows == columns:
            values += rng.uniform(0.4, 0.6, shape) * np.eye(rows)
        return np.triu(values) if rows == columns and style.triangular else values
    if not by_step:
        return rng.uniform(0.2, 1, shape)
    values = rng.integers(0, 2, shape) if style.counts else rng.normal(size=shape)  # type: ignore[assignment]
    return np.where(rng.random(shape) < style.gaps, np.nan, values)


def samples(loop: Loop, batch: Batch) -> Iterator[list[np.ndarray]]:
    """Draw the operands of a loop, once in each style."""
    rng = np.random.default_rng(0)
    kinds = loop.operand_types()
    carried = loop.split(range(len(kinds))).carry
    for style in map(_Style._make, product((1, 0, 0.5), (False, True), (0, 0.15), (False, True))):
        operands = []
        for i, ((kind, by_step), has) in enumerate(zip(kinds, batch.operands, strict=True)):
            shape = (*batch.shape(has), *([loop.length] if by_step else []), *kind.shape)
            if kind.dtype.kind == "f":
                values = _floats(rng, style, shape, kind.ndim, by_step)
                if i in carried and style.truth < 1:  # some carries start at zero
                    values *= rng.random((*batch.shape(has), *[1] * kind.ndim)) < 0.5
            elif kind.dtype.kind == "b":
                values = rng.random(shape) < style.truth
            elif i in carried:  # a count of steps, or -1 for a step that has not come
                values = -(rng.random(shape) > style.truth).astype(int)
            else:  # a regime, or the length of a series
                values = rng.integers(0, 2 if by_step else 2 * loop.length, shape)
            operands.append(np.asarray(values).astype(kind.dtype))
        yield _with_known(loop, operands)


def perturb(loop: Loop, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Add errors to the last few bits of some operands. Whole numbers stay as they are."""
    rng = np.random.default_rng(0)

    def moved(a: np.ndarray) -> np.ndarray:
        error = 32 * np.finfo(a.dtype).eps * rng.uniform(-1, 1, a.shape)
        return np.where(a == np.round(a), a, a * (1 + error)).astype(a.dtype)

    return _with_known(loop, [moved(a) if a.dtype.kind == "f" else a for a in operands])


def _with_known(loop: Loop, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Give the operands the entries that a kernel takes for granted."""
    return [
        a if p is None else np.where(p.known, p.values, a).astype(a.dtype)
        for a, p in zip(operands, loop.patterns, strict=True)
    ]


# --------------------------------------------------------------------------------------------------
# Checking a CUDA kernel against the plain scan, on the GPU, before a program relies on it.

# The series take more than one block of threads, and leave the last one partly empty.
SERIES = WARP + 5
STEPS = 7
_MISMATCH = "a CUDA kernel disagreed with the plain scan on a small sample"
# With a smaller share of finite results in every sample, agreement would say too little.
_LEAST_FINITE = 0.5

# What is wrong with each kernel that has been tried, or None, by its IR.
_faults: dict[str, str | None] = {}


def require_verified(kernel: CudaKernel, loop: Loop, batch: Batch) -> None:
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
    """Return the GPU that kernels are checked on."""
    return jax.local_devices(backend="cuda")[0]


def _fault(kernel: CudaKernel, loop: Loop, batch: Batch, wide: bool) -> str | None:
    try:
        place = device()
    except RuntimeError:
        return "this process has no GPU on which to check a CUDA kernel"
    ours = jax.jit(lambda *operands: kernel.run(loop, batch, operands))
    theirs = jax.jit(scan.over_axes(partial(scan.run, loop), batch))

    def results(function: Callable[..., Any], operands: list) -> list[np.ndarray]:
        with jax.enable_x64(wide), jax.transfer_guard("allow"), allowing_nan():
            return jax.device_get(function(*jax.device_put(operands, place)))

    finite = 0.0
    for operands in samples(loop, batch):
        try:
            found = results(ours, operands)
        except RuntimeError as error:
            return f"this JAX or its GPU cannot launch a CUDA kernel: {error}".splitlines()[0]
        expected, nearby = results(theirs, operands), results(theirs, perturb(loop, operands))
        if loop.moving is not None:
            expected = _mask_failed_series(expected, batch)
        widths = [a.dtype for a in (*operands, *expected) if a.dtype.kind == "f"]
        eps = float(np.finfo(min(widths, default=np.float64)).eps)
        if not all(map(partial(_agrees, eps), found, expected, nearby)):
            return _MISMATCH
        shares = [np.isfinite(a).mean() for a in expected if a.dtype.kind == "f" and a.size]
        finite = max(finite, float(np.mean(shares or 1)))
    return None if finite >= _LEAST_FINITE else "no sample was found to check a CUDA kernel on"


def _mask_failed_series(results: list[np.ndarray], batch: Batch) -> list[np.ndarray]:
    """Fill with NaN each series that has any.

    Two routes need not spread a NaN alike through a gradient.
    """
    tables = [
        a.reshape(*np.where(has, batch.sizes, 1), a.size // math.prod(batch.shape(has)))
        for a, has in zip(results, batch.results, strict=True)
    ]
    failed = reduce(np.logical_or, (np.isnan(table).any(-1, keepdims=True) for table in tables))
    return [
        np.where(failed, np.nan, table).reshape(a.shape) if all(has) else a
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
