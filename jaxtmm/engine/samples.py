"""Made-up operands for a loop, on which two ways of running it can be compared.

They must agree on any operands at all. But a filter gives only NaN unless its operands look like a
model and its data, and nothing here knows which is which. So several styles are tried in turn.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxtmm.compiler.batch import Batch
from jaxtmm.compiler.loop import Loop


class _Style(NamedTuple):
    """How one sample is drawn.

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


def _floats(rng: Any, style: _Style, shape: tuple[int, ...], rank: int, by_step: bool) -> Any:
    """Numbers of size 1, in an array whose last `rank` axes belong to one series and step."""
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
    values = rng.integers(0, 2, shape) if style.counts else rng.normal(size=shape)
    return np.where(rng.random(shape) < style.gaps, np.nan, values)


def samples(loop: Loop, batch: Batch) -> Iterator[list[np.ndarray]]:
    """The operands of a loop, once in each style."""
    rng, kinds = np.random.default_rng(0), loop.operand_types()
    carried = loop.split(range(len(kinds))).carry
    for style in map(_Style._make, product((1, 0, 0.5), (False, True), (0, 0.15), (False, True))):
        operands = []
        for i, ((kind, by_step), has) in enumerate(zip(kinds, batch.operands, strict=True)):
            shape = (*batch.shape(has), *[loop.length] * by_step, *kind.shape)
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


def nudged(loop: Loop, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The operands with errors in their last few bits. Whole numbers stay as they are."""
    rng = np.random.default_rng(0)

    def moved(a: np.ndarray) -> np.ndarray:
        error = 32 * np.finfo(a.dtype).eps * rng.uniform(-1, 1, a.shape)
        return np.where(a == np.round(a), a, a * (1 + error)).astype(a.dtype)

    return _with_known(loop, [moved(a) if a.dtype.kind == "f" else a for a in operands])


def _with_known(loop: Loop, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The operands with the entries that a kernel takes for granted."""
    return [
        a if p is None else np.where(p.known, p.values, a).astype(a.dtype)
        for a, p in zip(operands, loop.patterns, strict=True)
    ]
