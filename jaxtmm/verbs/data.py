"""Checking the shapes and contents of observations and of what goes with them."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtmm.labels.reading import Labels, unlabelled
from jaxtmm.models.arguments import is_traced, numbers, on_host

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


def live_rows(array: Any, lengths: Any) -> Iterator[np.ndarray]:
    """Concrete data of shape (..., T, d) as blocks of rows, without the padding."""
    array = np.asarray(array)
    step = max(1, _BLOCK_SIZE // max(1, array[0].size))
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
        for block in live_rows(array, lengths):
            if not np.isfinite(block).all():
                gaps, infinite = True, infinite or bool(np.isinf(block).any())
    else:
        with jax.ensure_compile_time_eval():
            gaps, infinite = map(bool, _faults_on_device(array, lengths))
    if infinite:
        raise ValueError(f"{name}: expected finite values, got infinity; a missing value is NaN")
    return gaps


def read_observations(y: Any) -> tuple[Any, Labels]:
    """y, of shape (T, dy) or (B, T, dy)."""
    y, labels = unlabelled("y", y)
    if y.ndim not in (1, 2, 3) or 0 in y.shape:
        raise ValueError(
            f"y: expected shape (T,), (T, dy) or (B, T, dy), none of them 0; got {y.shape}"
        )
    return y[:, None] if y.ndim == 1 else y, labels


def read_lengths(lengths: Any, y: Any) -> Any:
    """The length of each series of a batch, or None."""
    if lengths is None:
        return None
    lengths = numbers("lengths", lengths)
    if y.ndim != 3 or lengths.shape != y.shape[:1]:
        raise ValueError(
            "lengths: expected shape (B,) with y of shape (B, T, dy); "
            f"got {lengths.shape} with y of shape {y.shape}"
        )
    if lengths.dtype.kind not in "iu":
        raise TypeError(f"lengths: expected integers, got dtype {lengths.dtype}")
    if on_host(lengths):
        lengths = np.asarray(lengths)
        if lengths.min() < 0 or lengths.max() > y.shape[1]:
            raise ValueError(
                f"lengths: expected 0 to T = {y.shape[1]}, got {lengths.min()} to {lengths.max()}"
            )
    return lengths.astype(np.int32)


def _aligned(name: str, value: Any, labels: Labels, steps: int) -> Any:
    array, own = unlabelled(name, value)
    if own.index is not None and labels.index is not None and labels.ids is None:
        if len(array) == steps and not own.index[: len(labels.index)].equals(labels.index):
            raise ValueError(f"{name}: expected the time index of y, got a different one")
    return array


def read_rows(
    name: str, value: Any, size: int | None, steps: int, width: int | None, labels: Labels
) -> Any:
    """Vectors for each step, of shape (T, d), or (B, T, d) if each series has its own."""
    array = _aligned(name, value, labels, steps)
    given, array = array.shape, array[:, None] if array.ndim == 1 else array
    leads = [(steps,)] if size is None else [(steps,), (size, steps)]
    if array.shape[:-1] not in leads or width not in (None, array.shape[-1]):
        expected = " or ".join(
            str((*lead, "du" if width is None else width)).replace("'", "") for lead in leads
        )
        raise ValueError(f"{name}: expected shape {expected}, got {given}")
    return array


def read_path(
    name: str, value: Any, y: Any, horizon: int, count: int, lengths: Any, labels: Labels
) -> Any:
    """A path of integers under `count`, with -1 where unknown. It need not cover the horizon."""
    path, steps = _aligned(name, value, labels, y.shape[-2]), y.shape[-2]
    if path.ndim == 3 and path.shape[2] == 1:
        path = path[..., 0]
    if path.shape[:-1] not in ((), y.shape[:-2]) or path.shape[-1:] not in (
        (steps,),
        (steps + horizon,),
    ):
        raise ValueError(f"{name}: expected shape {y.shape[:-1]}, got {path.shape}")
    xp: Any = np if on_host(path) and on_host(lengths) else jnp
    path = xp.asarray(path)
    path = xp.where(xp.isnan(path), -1, path if path.dtype.kind == "f" else path.astype(np.int32))
    if lengths is not None and path.ndim == 2:
        end = lengths[:, None] + (path.shape[1] - steps)
        path = xp.where(xp.arange(path.shape[1])[None] < end, path, -1)
    if xp is np and (wrong := (path < -1) | (path >= count) | (path != np.floor(path))).any():
        raise ValueError(
            f"{name}: expected integers from 0 to {count - 1}, or -1 if unknown; "
            f"got {path[wrong][0]}"
        )
    after = [(0, 0)] * (path.ndim - 1) + [(0, steps + horizon - path.shape[-1])]
    return xp.pad(path.astype(np.int32), after, constant_values=-1)
