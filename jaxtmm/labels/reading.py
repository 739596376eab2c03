"""Reading labelled and masked data. pandas is used only if the caller has imported it."""

import dataclasses
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxtmm.models.arguments import numbers


class Labels(NamedTuple):
    """What a result remembers of y. In a batch, `index` is a list with one for each series."""

    index: Any = None
    columns: Any = None
    ids: Any = None
    lengths: Any = None
    steps: int = 0


@dataclasses.dataclass(frozen=True)
class Panel:
    """A ragged batch with its labels. Pass it as `y`, or unpack it as `y, lengths`.

    Attributes:
        y: shape (B, T, dy), padded with NaN.
        lengths: shape (B,).
        inputs: shape (B, T, du), or None.
        ids: each series' id.
        times: each series' time index.
        columns: the names of the channels.
    """

    y: np.ndarray
    lengths: np.ndarray
    inputs: np.ndarray | None
    ids: Any
    times: list
    columns: list

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.y, self.lengths))

    def __repr__(self) -> str:
        return (
            f"Panel({len(self.y)} series of up to {self.y.shape[1]} steps, columns {self.columns})"
        )


def is_pandas(value: Any) -> bool:
    """Whether a value is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def check_index(name: str, index: Any) -> None:
    """Raise unless a time index rises strictly."""
    label = f"{name}: expected a time index" + (f" {index.name!r}" if index.name else "")
    if index.nlevels > 1:
        raise ValueError(f"{label} with one level; for a long table use jaxtmm.from_long")
    if index.hasnans:
        raise ValueError(f"{label} without missing values")
    if not index.is_unique:
        raise ValueError(f"{label} without duplicates, got {index[index.duplicated()][0]} twice")
    if not index.is_monotonic_increasing:
        raise ValueError(f"{label} that is sorted, got an unsorted one; call sort_index()")


def frame_values(name: str, frame: Any) -> np.ndarray:
    """A DataFrame's numbers, with NaN for whatever is missing."""
    columns = []
    for label, column in frame.items():
        if column.dtype == object:
            column = column.convert_dtypes()
        if getattr(column.dtype, "kind", "O") not in "biuf" and not column.isna().all():
            raise TypeError(f"{name}: expected numbers in column {label!r}, got {column.dtype}")
        narrow = column.dtype.kind == "f" and column.dtype.itemsize <= 4
        columns.append(column.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan))
    if not columns:
        raise ValueError(f"{name}: expected at least one column, got none")
    return np.stack(columns, axis=1)


def unlabelled(name: str, value: Any) -> tuple[Any, Labels]:
    """An array with NaN for missing values, and the labels that it came with."""
    if is_pandas(value):
        check_index(name, value.index)
        if value.ndim == 2:
            return frame_values(name, value), Labels(value.index, list(value.columns))
        frame = value.to_frame(name if value.name is None else value.name)
        return frame_values(name, frame)[:, 0], Labels(value.index, list(frame.columns))
    if isinstance(value, list | tuple) and any(
        isinstance(v, np.ma.MaskedArray) or is_pandas(v) for v in value
    ):
        value = [unlabelled(name, v)[0] for v in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, numbers(name, value.data)), Labels()
    return numbers(name, value), Labels()
