"""Long tables as ragged batches."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxtmm.labels.reading import Panel, check_index, frame_values, is_pandas
from jaxtmm.verbs.padding import pad


def _names(value: Any) -> list:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def from_long(
    table: Any, *, id: Hashable, time: Hashable, values: Any = None, inputs: Any = None
) -> Panel:
    """A table with a row for each series and time, as a batch that every verb accepts as `y`.

    Each row is one step, so a time at which nothing was seen needs a row of missing values.
    Series keep the order in which they first appear, and their rows may be interleaved.

    Args:
        table: a pandas DataFrame. `id` and `time` may be columns or levels of its index.
        id: the column that tells the series apart.
        time: the column of times, which must rise within each series.
        values: the column or columns of y; by default, all the others.
        inputs: the column or columns of u.
    """
    if not is_pandas(table) or table.ndim != 2 or not len(table):
        raise TypeError(f"table: expected a pandas DataFrame with rows, got {type(table).__name__}")
    import pandas as pd

    levels = [
        name for name in (id, time) if name not in table.columns and name in table.index.names
    ]
    table, driving = table.reset_index(levels) if levels else table, _names(inputs)
    channels = _names(values) or [
        name for name in table.columns if name not in (id, time, *driving)
    ]
    for name in (id, time, *channels, *driving):
        if list(table.columns).count(name) != 1:
            raise ValueError(
                f"table: expected one column named {name!r}; it has {list(table.columns)}"
            )
    codes, ids = pd.factorize(table[id])
    if (codes < 0).any():
        raise ValueError(f"table: expected an id in every row, but column {id!r} has a missing one")
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    clock = pd.Index(table[time], name=time)
    times = [clock[r] for r in rows]
    for label, index in zip(ids, times, strict=True):
        check_index(f"table, series {label!r}", index)

    def batch(name: str, columns: list) -> tuple[np.ndarray, np.ndarray]:
        numbers = frame_values(name, table[columns])
        return pad([numbers[r] for r in rows])

    y, lengths = batch("values", channels)
    u = batch("inputs", driving)[0] if driving else None
    return Panel(y, lengths, u, pd.Index(ids, name=id), times, channels)
