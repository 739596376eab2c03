"""A ragged batch with its labels."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxtmm.labels.ids import ids_of
from jaxtmm.labels.tables import Form, require_pandas
from jaxtmm.labels.times import Times
from jaxtmm.models.names import Ids


@dataclasses.dataclass(frozen=True)
class Panel:
    """A ragged batch with its labels. Pass it as `y`, or unpack it as `y, lengths`.

    Attributes:
        y: shape (B, T, dy), padded with NaN.
        lengths: shape (B,).
        inputs: shape (B, T, du), or None.
        ids: each series' id, as a pandas index with a level for each id column.
        times: each series' time index.
        columns: the names of the channels.
        input_columns: the names of the inputs, or None.
    """

    y: np.ndarray
    lengths: np.ndarray
    inputs: np.ndarray | None
    ids: Any
    times: Sequence[Any]
    columns: list
    input_columns: list | None = None
    _form: Form = Form()

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.y, self.lengths))

    def __repr__(self) -> str:
        return (
            f"Panel({len(self.y)} series of up to {self.y.shape[1]} steps, columns {self.columns})"
        )

    @functools.cached_property
    def _labels(self) -> tuple[Any, Ids | None, Times | None]:
        """The ids in both forms, and the times; less any that a change by hand has outdated."""
        size, index = len(self.y), self.ids
        times: Any = self.times
        if index is not None and not hasattr(index, "names"):
            index = require_pandas("a Panel").Index(index)
        index = index if index is not None and len(index) == size else None
        if times is not None and len(times) == size:
            times = times if isinstance(times, Times) else Times.of_list(times)
        else:
            times = None
        return index, None if index is None else ids_of(index), times


def part_of(panel: Panel, series: slice) -> Panel:
    """Some of a panel's series."""
    (index, _, times), steps = panel._labels, slice(max(panel.lengths[series].max(), 1))
    return dataclasses.replace(
        panel,
        y=panel.y[series, steps],
        lengths=panel.lengths[series],
        inputs=None if panel.inputs is None else panel.inputs[series, steps],
        ids=None if index is None else index[series],
        times=times and times.part(series),  # type: ignore[arg-type]
    )
