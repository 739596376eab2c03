"""Ragged batches: padding series to one length, and looking at the data without its padding."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtmm.labels.reading import unlabelled
from jaxtmm.numerics.placement import is_traced, on_host

_BLOCK_SIZE = 2**22


def pad(series: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Join series of different lengths into a batch.

    Args:
        series: arrays of shape (T_i,) or (T_i, d).

    Returns:
        The batch, of shape (B, max T_i, d) and padded with NaN, and `lengths`.
    """
    arrays = [np.asarray(unlabelled(f"series {i}", s)[0]) for i, s in enumerate(series)]
    arrays = [a[:, None] if a.ndim == 1 else a for a in arrays]
    if not arrays:
        raise ValueError("pad: expected at least one series, got none")
    for i, array in enumerate(arrays):
        if array.ndim != 2 or array.shape[1:] != arrays[0].shape[1:]:
            raise ValueError(
                f"pad: expected series of shape (T,) or (T, d) with one d, got {array.shape} for "
                f"series {i} and {arrays[0].shape} for series 0"
            )
    lengths = np.array([len(a) for a in arrays])
    dtype = np.float32 if all(a.dtype == np.float32 for a in arrays) else np.float64
    batch = np.full((len(arrays), lengths.max(), arrays[0].shape[1]), np.nan, dtype)
    for row, array in zip(batch, arrays, strict=True):
        row[: len(array)] = array
    return batch, lengths


def without_padding(array: Any, lengths: Any) -> np.ndarray:
    """A copy of concrete data as a batch in float64, with NaN in place of its padding."""
    batch = np.array(array, np.float64, ndmin=3)
    if lengths is not None:
        batch[np.arange(batch.shape[1]) >= np.asarray(lengths)[:, None]] = np.nan
    return batch


def live_rows(array: Any, lengths: Any) -> Iterator[np.ndarray]:
    """Concrete data of shape (..., T, d) as blocks of rows, without the padding."""
    array = np.asarray(array)
    if not array.size:
        return
    step = max(1, _BLOCK_SIZE // array[0].size)
    for i in range(0, len(array), step):
        block = array[i : i + step]
        if array.ndim == 2:
            yield block
        elif lengths is None:
            yield block.reshape(block.shape[0] * block.shape[1], block.shape[2])
        else:
            yield block[np.arange(array.shape[1]) < np.asarray(lengths)[i : i + step, None]]


@jax.jit
def _faults_on_device(array: Any, lengths: Any) -> tuple[Any, Any]:
    if lengths is not None and array.ndim == 3:
        array = jnp.where(
            (jnp.arange(array.shape[1])[None] < lengths[:, None])[..., None], array, 0
        )
    return jnp.isnan(array).any(), jnp.isinf(array).any()


def has_gaps(name: str, array: Any, lengths: Any) -> bool | None:
    """Whether data holds NaN, or None if it is traced. Infinity is an error."""
    if is_traced((array, lengths)):
        return None
    gaps = infinite = False
    if on_host(array) and on_host(lengths):
        small = lengths is None and array.size <= _BLOCK_SIZE
        for block in [np.asarray(array)] if small else live_rows(array, lengths):
            if not np.isfinite(block).all():
                gaps, infinite = True, infinite or bool(np.isinf(block).any())
    else:
        with jax.ensure_compile_time_eval():
            gaps, infinite = map(bool, _faults_on_device(array, lengths))
    if infinite:
        raise ValueError(f"{name}: expected finite values, got infinity; a missing value is NaN")
    return gaps
