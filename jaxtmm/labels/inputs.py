"""Finding the inputs of each series and step in a table of their own, by id and time."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtmm.labels.calendars import HOUR, TOLERANCE, Unit, is_dated, last_place, rounding_error
from jaxtmm.labels.panel import Labels, Panel, Rows, time_column
from jaxtmm.labels.tables import Table, as_table, column_order, ids_of, index_of
from jaxtmm.labels.times import LastTimes, Times, format_time, match_time_type
from jaxtmm.models.names import Ids, suggest_label
from jaxtmm.runtime.types import Tabular

if TYPE_CHECKING:
    import pandas as pd


class InputTable(NamedTuple):
    """A table of inputs, ready to be searched.

    Attributes:
        values: its numbers.
        columns: their names.
        times: its distinct times, in order.
        keys: for each row, `group * len(times)` plus the position of its time. They rise.
        groups: the group of rows that serves each series, or -1.
    """

    values: Float[np.ndarray, "rows du"]
    columns: list
    times: Any
    keys: Int[np.ndarray, " rows"]
    groups: Int[np.ndarray, " B"]

    def _positions(self, times: Times) -> np.ndarray:
        """Find each of some distinct times among the table's, or give -1."""
        wanted = times.values
        rules = times.calendars.rules
        if wanted.dtype.kind == "f" and (rules["unit"] == Unit.PLAIN).all():
            size = rules["size"].min()
            near = size * (TOLERANCE + rounding_error(last_place(self.times), size))
            return self.times.get_indexer(wanted, method="nearest", tolerance=near)
        found = self.times.get_indexer(wanted)
        if np.isin(rules["unit"], (Unit.DAY, Unit.BUSINESS_DAY, Unit.MONTH)).all():
            for shift in (HOUR, -HOUR):
                found = np.where(found < 0, self.times.get_indexer(wanted + shift), found)
        return found

    def at(self, times: Times) -> tuple[Float[np.ndarray, "rows du"], Bool[np.ndarray, " rows"]]:
        """Look up the inputs at some times, and say which were found. The others are NaN."""
        positions = self._positions(times)[times.codes]
        keys = np.repeat(self.groups, times.lengths) * len(self.times) + positions
        rows = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        found = (self.keys[rows] == keys) & (positions >= 0)
        return np.where(found[:, None], self.values[rows], np.nan), found

    def next_times(self, ends: LastTimes, horizon: int) -> tuple[Any, Bool[np.ndarray, " B"]]:
        """Find the times of the first rows after each series' end, and whether there are enough."""
        size = len(self.times)
        first = self.groups * size + self.times.searchsorted(ends.last, side="right")
        rows = np.searchsorted(self.keys, first)[:, None] + np.arange(horizon)
        keys = self.keys.take(rows, mode="clip")
        enough = (rows[:, -1] < len(self.keys)) & (keys[:, -1] // size == self.groups)
        return self.times[keys.ravel() % size], enough


def _as_long(panel: Panel, wanted: tuple | None) -> Any:
    """Make a long table of a panel's inputs, or of its values if those are what is wanted."""
    import pandas as pd

    _, ids, times = panel._labels
    own = panel.inputs is not None and not set(wanted or [None]) <= set(panel.columns)
    array, columns = (panel.inputs, panel.input_columns) if own else (panel.y, panel.columns)
    if ids is None or times is None:
        raise ValueError("inputs: expected a Panel with an id and times for each series")
    live = np.arange(array.shape[1]) < times.lengths[:, None]  # type: ignore[union-attr]
    index = index_of(ids).repeat(times.lengths)
    levels = [*map(index.get_level_values, range(index.nlevels)), times.values[times.codes]]
    return pd.DataFrame(array[live], pd.MultiIndex.from_arrays(levels), columns)  # type: ignore[index]


def _time_key(table: Table, name: Hashable) -> tuple[Any, tuple] | None:
    """Find the column or index that holds a table's times, and its `Table.coded` form."""
    import pandas as pd

    index = table.index
    # A column that is named as the index is may well be an input, such as the year.
    indexed = index is not None and index.nlevels == 1 and index.name == name
    if (
        name is not None
        and not indexed
        and name in (table.levels if table.flat else [*table.levels, *table.columns])
    ):
        return name, table.coded(name)
    if (i := time_column(table)) is not None:
        return table.columns[i], table.coded(table.columns[i])
    if index is None or index.nlevels > 1 or index.name is None and index.dtype.kind in "iu":
        return None
    codes, labels = pd.factorize(index)
    return None, (codes, labels.rename(index.name))


def _groups(ids: Ids | None, keys: list, own: "pd.Index | None", size: int) -> np.ndarray:
    """Find the id in a table that serves each series.

    The table may have only some of the id columns.
    """
    if ids is None or not keys:
        return np.zeros(size, np.int64)
    wanted = ids.keys
    places = [ids.names.index(key) for key in keys]
    if len(keys) < len(ids.names):
        parts = [[key[i] for key in wanted] for i in places]  # type: ignore[index]
        wanted = parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))
    return ids_of(own).positions(wanted).astype(np.int64)


def input_table(
    inputs: Tabular | Panel, labels: Labels, like: "pd.Index", size: int, wanted: tuple | None
) -> InputTable | None:
    """Read the inputs as an `InputTable`, or return None if they have no times to search by.

    Args:
        inputs: what the user gave.
        labels: those of the series.
        like: an index of some of their times.
        size: their number.
        wanted: the names of the inputs, if they are known.
    """
    table = as_table("inputs", _as_long(inputs, wanted) if isinstance(inputs, Panel) else inputs)
    if table is None or not len(table):
        return None
    known = () if labels.ids is None else labels.ids.names
    table = table.with_titles([*known, like.name])
    # The table may have only some of the id columns. A row then serves every series that agrees
    # with it.
    keys = [name for name in known if name is not None and name in (*table.columns, *table.levels)]
    if (time := _time_key(table, like.name)) is None:
        if keys:
            raise ValueError(
                f"inputs: expected a column of times {like.name!r}; it has {table.columns}"
            )
        return None
    others = [
        i for i, name in enumerate(table.columns) if table.flat or name not in (*keys, time[0])
    ]
    places = [others[i] for i in column_order("inputs", [table.columns[i] for i in others], wanted)]
    values = table.numbers(places)
    columns = [table.columns[i] for i in places]
    table.require_finite(values, columns)
    rows = Rows.of(table, [*map(table.coded, keys), time[1]], values, "dates" * is_dated(like))
    order = rows.ordered()[0]
    codes = rows.keys().astype(np.int64)
    values = values if rows.kept is None else values[rows.kept]
    if order is not None:
        values = values[order]
        codes = codes[order]
    groups = _groups(labels.ids, keys, rows.ids, size)
    # If no id at all is found they are probably spelt differently, which is the thing to say.
    if labels.ids is not None and (groups < 0).all():
        key = labels.ids.keys[0]
        raise ValueError(
            f"inputs: expected rows for {labels.series(0)}, got none{suggest_label(key, rows.ids)}"
        )
    times = match_time_type("inputs", rows.column.values, like, "the times of y")
    return InputTable(values, columns, times, codes, groups)


def _missing_row_error(labels: Labels, series: int, what: str) -> Exception:
    owner = "" if labels.ids is None else f" for {labels.series(series)}"
    return ValueError(f"inputs: expected a row for every step of the forecast{owner}, but {what}")


def future_of(
    lookup: InputTable, ends: LastTimes, horizon: int, labels: Labels
) -> tuple[Float[np.ndarray, "B horizon du"], Times]:
    """Look up the inputs of the steps after some series, and return them with their times.

    A series whose rows are its steps takes the table's next rows.
    """
    strict = ends.calendars.strict
    planned = ends.following(horizon)
    times: Any = planned
    if planned is None or not strict.all():
        listed, enough = lookup.next_times(ends, horizon)
        strict = strict & (planned is not None)
        if (short := ~(enough | strict)).any():
            after = format_time(ends.last[short.argmax()])
            raise _missing_row_error(
                labels, int(short.argmax()), f"it has fewer than {horizon} after {after}"
            )
        if planned is not None:
            listed = listed.where(~strict.repeat(horizon), planned.values[planned.codes])
        times = ends.ahead(listed)
    values, found = lookup.at(times)
    if not found.all():
        series, step = divmod(int(found.argmin()), horizon)
        raise _missing_row_error(
            labels, series, f"it has none at {format_time(times[series][step])}"
        )
    return values.reshape(len(strict), horizon, -1), times
