"""`Panel`, which holds labelled series of equal length, and the reading of a table into one."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtmm.labels.calendars import (
    Calendars,
    FrequencySource,
    Pairs,
    Unit,
    calendar_of,
    read_freq,
)
from jaxtmm.labels.dates import date_codes, looks_like_dates
from jaxtmm.labels.grid import fill_grid
from jaxtmm.labels.tables import (
    WIDE,
    Table,
    TableFormat,
    are_names,
    as_table,
    column_order,
    ids_of,
    is_pandas,
    joint_codes,
    lookalikes,
    merge_spellings,
    require_pandas,
)
from jaxtmm.labels.times import (
    LastTimes,
    TimeColumn,
    Times,
    clock_change_hint,
    format_time,
)
from jaxtmm.models.arguments import numbers
from jaxtmm.models.names import NO_NAMES, Ids, Names
from jaxtmm.runtime.types import AnyArray, FrameLike

if TYPE_CHECKING:
    import pandas as pd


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
    _form: TableFormat = TableFormat()

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.y, self.lengths))

    def __repr__(self) -> str:
        return (
            f"Panel({len(self.y)} series of up to {self.y.shape[1]} steps, columns {self.columns})"
        )

    @functools.cached_property
    def _labels(self) -> tuple[Any, Ids | None, Times | None]:
        """The ids as an index and as `Ids`, and the times.

        Any that a change by hand has outdated are None.
        """
        size = len(self.y)
        index = self.ids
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
    """Select some of a panel's series."""
    index, _, times = panel._labels
    steps = slice(max(panel.lengths[series].max(), 1))
    return dataclasses.replace(
        panel,
        y=panel.y[series, steps],
        lengths=panel.lengths[series],
        inputs=None if panel.inputs is None else panel.inputs[series, steps],
        ids=None if index is None else index[series],
        times=times and times.part(series),  # type: ignore[arg-type]
    )


# --------------------------------------------------------------------------------------------------
# Long tables as ragged batches.


class Rows(NamedTuple):
    """The rows of a long table, less those that are wholly blank.

    Attributes:
        table: where they are from.
        kept: their positions in it, or None if it has no others.
        series: each row's position among the ids.
        ids: the distinct ids, as a pandas index; or None if there is no id column.
        column: the times.
    """

    table: Table
    kept: Int[np.ndarray, " rows"] | None
    series: Int[np.ndarray, " rows"]
    ids: Any
    column: TimeColumn

    @classmethod
    def of(cls, table: Table, coded: list[tuple], values: np.ndarray, dated: str = "") -> "Rows":
        """Read the rows, given `Table.coded` of each id column and of time, and the numbers."""
        kept = None
        if any(codes.min() < 0 for codes, _ in coded):
            blank = np.all([codes < 0 for codes, _ in coded], 0) & np.isnan(values).all(1)
            for i, (codes, labels) in enumerate(coded, 1):
                if (missing := (codes < 0) & (~blank | blank.all())).any():
                    raise ValueError(
                        f"{table.name}: expected {'an id' if i < len(coded) else 'a time'} in "
                        f"every row, but column {labels.name!r} has a missing one in "
                        f"{table.row(missing.argmax())}"
                    )
            kept = np.flatnonzero(~blank)
            coded = [(codes[kept], labels) for codes, labels in coded]
        *keys, (codes, labels) = coded
        keys = [merge_spellings(*key) for key in keys]
        series, ids = joint_codes(keys) if keys else (np.zeros_like(codes), None)
        rows = cls(table, kept, series, ids, None)  # type: ignore[arg-type]
        return rows._replace(column=TimeColumn.of(table.name, codes, labels, rows.name, dated))

    def name(self, row: int | np.integer) -> str:
        """Name a row for a message."""
        return self.table.row(row if self.kept is None else self.kept[row])

    def owner(self, row: int | np.integer) -> str:
        """Name the argument and the series of a row, to start a message with."""
        if self.ids is None:
            return self.table.name
        return f"{self.table.name}, series {self.ids[[self.series[row]]].tolist()[0]!r}"

    def time(self, row: int | np.integer) -> str:
        """Give the time and the place of a row, for a message."""
        return f"{format_time(self.column.labels[self.column.codes[row]])} in {self.name(row)}"

    def keys(self) -> Int[np.ndarray, " rows"]:
        """Make a number for each row, which sorts by series and then by time."""
        size = len(self.column.values)
        narrow = size * (1 if self.ids is None else len(self.ids)) < 2**31
        keys = np.multiply(
            self.series, size, dtype=np.int32 if narrow else np.int64, casting="unsafe"
        )
        return np.add(keys, self.column.codes, out=keys, casting="unsafe")

    def ordered(self) -> tuple[Int[np.ndarray, " rows"] | None, Int[np.ndarray, " rows"]]:
        """Return the order that sorts the rows by series and time, and their times in that order.

        The order is None if the rows are sorted already.
        """
        keys = self.keys()
        count = len(self.column.values)
        if (keys[1:] > keys[:-1]).all():
            return None, self.column.codes
        # Where most places of the grid have a row, putting each in its place beats a sort.
        if (size := int(keys.max()) + 1) <= 4 * len(keys):
            places: Any = np.full(size, -1, np.int32 if size < 2**31 else np.int64)
            places[keys] = np.arange(len(keys), dtype=places.dtype)
            if len(order := places[taken := places >= 0]) == len(keys):
                steps = np.tile(np.arange(count, dtype=np.int32), size // count + 1)
                return order, steps[:size][taken]
        order = np.argsort(keys)
        if len(twice := np.flatnonzero(np.diff(keys[order]) == 0)):
            first, second = np.flatnonzero(keys == keys[order[twice].min()])[:2]
            raise ValueError(
                f"{self.owner(first)}: expected times {self.column.labels.name!r} without "
                f"duplicates, got {format_time(self.column.labels[self.column.codes[first]])} "
                f"twice, in {self.name(first)} and {self.name(second)}"
                + (f"; {len(twice) - 1} more rows repeat another" if len(twice) > 1 else "")
                + "."
                + clock_change_hint(
                    self.column.values[self.column.codes[first]], self.column.values
                )
            )
        return order, self.column.codes[order]


def _names(value: Any) -> list:
    if value is None or isinstance(value, str) or not hasattr(value, "__len__"):
        return [] if value is None else [value]
    return list(value)


def _require_clear_ids(rows: Rows) -> None:
    """Raise for ids that are written nearly alike and share no time, as they may be one series."""
    ids = rows.ids
    levels = () if ids is None else getattr(ids, "levels", [ids])
    if not any(level.dtype.kind in "OU" and lookalikes(level.tolist()) for level in levels):
        return
    keys = ids.tolist()
    for group in lookalikes(keys):
        own = {i: np.flatnonzero(rows.series == i) for i in group}
        for i, j in itertools.combinations(group, 2):
            if not np.isin(rows.column.codes[own[i]], rows.column.codes[own[j]]).any():
                raise ValueError(
                    f"table: the ids {keys[i]!a} in {rows.name(own[i][0])} and {keys[j]!a} in "
                    f"{rows.name(own[j][0])} differ only in how they are written, and have no time "
                    "in common. If they are one series, write them alike. If not, rename one."
                )


def _require_rising(rows: Rows, order: np.ndarray, lengths: np.ndarray) -> None:
    falls = order[1:] < order[:-1]
    falls[np.cumsum(lengths)[:-1] - 1] = False
    if falls.any():
        early, late = order[falls.argmax() :][:2]
        raise ValueError(
            f"{rows.owner(early)}: expected times {rows.column.labels.name!r} that are sorted, got "
            f"unsorted ones: {rows.time(late)} comes before {rows.time(early)}. Sort the table, "
            "or pass freq=, which does."
        )


def _on_grid(
    rows: Rows,
    order: np.ndarray | None,
    column: TimeColumn,
    lengths: np.ndarray,
    calendar: Calendars,
) -> tuple[Times, Bool[np.ndarray, " steps"] | None]:
    """Put each series on its calendar's grid.

    It returns the time of every step, and a mask of the steps that have a row, or None if all do.
    """
    pairs = Pairs.of(column.values, column.codes, lengths)
    words = calendar.describe(0, column.values)
    steps = calendar.between(pairs.earlier, pairs.later)
    moving = pairs.moving

    def fault(wrong: np.ndarray, remark: str) -> Exception:
        at = int(wrong[pairs.of_row].argmax())
        both = np.arange(at, at + 1 + moving[pairs.of_row[at]])
        both = both if order is None else order[both]
        return ValueError(
            f"{rows.owner(both[0])}: expected times on a grid of {words}, got "
            f"{' and then '.join(map(rows.time, both))}. {remark}"
        )

    # A distance that is off the grid is NaN, which fails this test too.
    if (wrong := ~(steps >= moving)).any():
        raise fault(wrong, "Round or sum the rows to that frequency, or pass another freq=.")
    steps = np.maximum(steps, 1).astype(np.int64)
    if steps.max() == 1:
        return Times.of(column._replace(labels=column.values), lengths, calendar), None
    return fill_grid(pairs, steps, calendar, lengths, calendar, fault)


def _batch(
    values: np.ndarray, lengths: np.ndarray, seen: np.ndarray | None
) -> Float[np.ndarray, "B T d"]:
    """Arrange sorted rows as a padded batch.

    `seen` marks the steps that have a row, or is None if all do.
    """
    shape = len(lengths), int(lengths.max()), values.shape[1]
    if seen is None and lengths.min() == shape[1]:
        return values.reshape(shape)
    batch = np.full(shape, np.nan, values.dtype)
    live = np.arange(shape[1]) < lengths[:, None]
    if seen is not None:
        live[live.copy()] = seen
    for i in range(shape[2]):
        batch[..., i][live] = values[:, i]
    return batch


def from_long(
    table: FrameLike,
    *,
    id: Hashable | Sequence[Hashable] | None = None,
    time: Hashable,
    values: Hashable | Sequence[Hashable] | None = None,
    inputs: Hashable | Sequence[Hashable] | None = None,
    freq: "str | float | pd.offsets.BaseOffset | None" = None,
) -> Panel:
    """Turn a table with a row for each series and time into a batch that every verb takes as `y`.

    Series keep the order in which they first appear, and their rows may be interleaved.

    Args:
        table: a pandas, polars or pyarrow table. In pandas, `id` and `time` may be index levels.
        id: the column, or a list of the columns, that tell the series apart. A table of one series
            needs none.
        time: the column of times: dates, periods, numbers, or text that gives one of those.
        values: the column or columns of y; by default, all the others.
        inputs: the column or columns of u.
        freq: the step, such as "D", "B", "W", "MS", "15min", a pandas offset, or a number for
            numbered times. The rows may then be in any order, and a step without a row is a gap.
            By default the times must rise within each series, and any calendar that they plainly
            follow is used, though results have only the rows given. With False, each row is a step.
    """
    frame = as_table("table", table)
    if frame is None or frame.flat:
        raise TypeError(
            f"table: expected a pandas, polars or pyarrow table, got {type(table).__name__}"
        )
    pd = require_pandas("from_long")
    gridded = freq is not None and freq is not False
    step = read_freq(freq) if gridded else None
    keys = [id] if isinstance(id, tuple) and id in frame.columns else _names(id)
    driving = _names(inputs)
    frame = frame.with_titles([*keys, time, *_names(values), *driving])
    channels = _names(values) or [c for c in frame.columns if c not in (*keys, time, *driving)]
    if len({*keys, time}) <= len(keys):
        raise ValueError(f"id: expected one or more columns, other than that of time; got {id!r}")
    coded = [frame.coded(column, WIDE * (column in keys)) for column in (*keys, time)]
    if not len(frame):  # a day on which no rows came
        y: Any
        u: Any
        y, u = (np.zeros((0, 0, len(names))) for names in (channels, driving))
        rest: Any = u if driving else None, None, None, channels, driving or None
        return Panel(y, np.zeros(0, int), *rest)
    numbers = [
        frame.numbers([*map(frame.find, names)])
        for names in (channels, driving)[: 1 + bool(driving)]
    ]
    for array, names in zip(numbers, (channels, driving), strict=False):
        frame.require_finite(array, names)
    dated = "weeks" if isinstance(step, pd.offsets.Week) else "dates"
    rows = Rows.of(frame, coded, numbers[0], dated * isinstance(step, pd.offsets.BaseOffset))
    _require_clear_ids(rows)

    order, codes = rows.ordered()
    lengths = np.bincount(rows.series)
    column = rows.column._replace(codes=codes)
    if order is not None and not (gridded or column.text):
        _require_rising(rows, order, lengths)
    if gridded:
        if not column.real:
            raise ValueError(f"freq: expected times that are dates or numbers, got {rows.time(0)}")
        times, seen = _on_grid(rows, order, column, lengths, calendar_of(step, column.values))
    elif freq is False:
        times = dataclasses.replace(Times.of(column, lengths), has_absent_rows=False)
        times.calendars.rules["trust"] = FrequencySource.ROWS
        if date_codes(column.values):
            times.calendars.rules["unit"] = Unit.NONE
        seen = None
    else:
        times = Times.inferred("table", column, lengths)
        seen = None
    for chosen in (rows.kept, order):
        numbers = numbers if chosen is None else [array.take(chosen, 0) for array in numbers]
    y, u = (*(_batch(array, times.lengths, seen) for array in numbers), None)[:2]
    form = TableFormat(
        frame.library, time in frame.columns and frame.kinds[frame.find(time)] == "date"
    )
    return Panel(y, times.lengths.copy(), u, rows.ids, times, channels, driving or None, form)  # type: ignore[arg-type]


# --------------------------------------------------------------------------------------------------
# Parting labelled data into an array and its labels.


class Labels(NamedTuple):
    """What a result remembers of y.

    Attributes:
        times: those of its rows.
        columns: the names of its channels, with None for one that has no name.
        inputs: the names of the columns of u.
        ids: those of the series.
        index: the same as a pandas index, if they came as one.
        form: the kind of table to give back.
        order: the rows as they were given, in order of time, if they had to be sorted.
        lengths: the number of steps of each series, if they may differ.
        steps: the number of steps otherwise.
        ahead: whether the result concerns the steps after y.
        ends: where each series ends, if a state says so.
        future: the times of the steps after y, if the inputs say so.
    """

    times: Times | None = None
    columns: list | None = None
    inputs: list | None = None
    ids: Ids | None = None
    index: Any = None
    form: TableFormat = TableFormat()
    order: np.ndarray | None = None
    lengths: Any = None
    steps: int = 0
    ahead: bool = False
    ends: LastTimes | None = None
    future: Times | None = None

    @property
    def dated(self) -> bool:
        """Whether the rows have times to match by."""
        return self.times is not None and self.times.real

    def names(self) -> Names:
        """Return the labels that a model which is fitted to this data is to carry."""
        columns, inputs = (
            tuple(names) if names is not None and are_names(names) else None
            for names in (self.columns, self.inputs)
        )
        ids = self.ids if self.ids is not None and self.ids.are_distinct else None
        return NO_NAMES if ids is columns is inputs is None else Names(ids, columns, inputs)

    def following(self, horizon: int) -> Times | None:
        """Return the times of the steps after y, or None if they cannot be told."""
        if self.future is not None:
            return self.future
        ends = self.times.ends() if self.ends is None and self.times is not None else self.ends
        return None if ends is None else ends.following(horizon)

    def series(self, i: int) -> str:
        """Name one series of a batch, for a message."""
        return f"series {i if self.ids is None else self.ids.keys[i]!r}"

    def place(self, series: int | None, step: int) -> str:
        """Name one step of one series, or of the only series, for a message."""
        where = f"step {step}"
        times = self.times if self.dated else None
        if times is not None and step < times.lengths[series or 0]:
            where = format_time(times[series or 0][step])
        return where if series is None else f"{where} of {self.series(series)}"


NO_LABELS = Labels()


def time_column(table: Table) -> int | None:
    """Find the one column of dates that stands in for the index of a table, or return None."""
    index = table.index
    if table.flat or len(table.columns) < 2 or not len(table):
        return None
    # pandas numbers the rows of a table that has no index.
    if index is not None and (index.name is not None or index.dtype.kind not in "iu"):
        return None
    dated = [i for i in range(len(table.columns)) if table.kinds[i] != "else"]
    dated = dated or [i for i in range(len(table.columns)) if looks_like_dates(table.first_cell(i))]
    return dated[0] if len(dated) == 1 else None


def _of_table(table: Table, wanted: tuple | None) -> tuple[np.ndarray, Labels]:
    index = table.index
    form = TableFormat()
    times = None
    order = None
    places = list(range(len(table.columns)))
    if (column := time_column(table)) is not None:
        codes, values = table.coded(table.columns[places.pop(column)])
        index = values.take(codes, fill_value=np.nan) if codes.min() < 0 else values[codes]
        form = TableFormat(table.library, table.kinds[column] == "date")
    places = [
        places[i] for i in column_order(table.name, [table.columns[i] for i in places], wanted)
    ]
    if index is not None and len(index):
        times, order = Times.of_index(table.name, index)
    array = table.numbers(places)
    columns = [table.columns[i] for i in places]
    table.require_finite(array, columns)
    array = array if order is None else array[order]
    return array[:, 0] if table.flat else array, Labels(times, columns, form=form, order=order)


def split_labels(name: str, value: object, wanted: tuple | None = None) -> tuple[Any, Labels]:
    """Split a value into an array, with NaN for whatever is missing, and its labels.

    Named columns are put in the `wanted` order.
    """
    if (table := as_table(name, value)) is not None:
        return _of_table(table, wanted)
    if isinstance(value, list | tuple) and any(map(is_pandas, value)):
        value = [split_labels(name, v, wanted)[0] for v in value]
    return numbers(name, value), NO_LABELS


def _chosen(
    name: str, array: AnyArray | None, columns: Sequence[Hashable] | None, wanted: tuple | None
) -> tuple[Any, list | None]:
    if array is None or columns is None or np.shape(array)[-1:] != (len(columns),):
        return array, None
    order = column_order(name, columns := list(columns), wanted)
    whole = order == list(range(len(columns)))
    return array if whole else array[..., np.array(order)], [columns[i] for i in order]


def split_panel(panel: Panel, known: Names = NO_NAMES) -> tuple[Any, Any, Labels]:
    """Split a panel into y, its inputs and its labels, with the columns in a model's order."""
    y, columns = _chosen("y", split_labels("y", panel.y)[0], panel.columns, known.columns)
    u, inputs = _chosen("inputs", panel.inputs, panel.input_columns, known.inputs)
    index, ids, times = panel._labels
    return y, u, Labels(times, columns, inputs, ids, index, panel._form)


def one_step(
    name: str, value: Any, batched: bool, ids: Ids | None = None, wanted: tuple | None = None
) -> Any:
    """Read the values of one step.

    A pandas index then holds ids for a batch, and otherwise column names.
    """
    if not is_pandas(value):
        return split_labels(name, value, wanted)[0]
    keys = value.index.tolist()
    rows = value.reset_index(drop=True)
    array = split_labels(name, rows, wanted if value.ndim == 2 else None)[0]
    # The labels of a Series are channels if they name the model's own, and otherwise ids.
    if value.ndim == 1 and (not batched or wanted is not None and set(wanted) <= set(keys)):
        return array[column_order(name, keys, wanted)]
    if ids is None or not are_names(keys) and value.index.name is None:
        return array
    rows = Ids(keys).positions(ids.keys)
    if len(keys) != len(ids) or rows.min() < 0:
        raise ValueError(
            f"{name}: expected one row for each id of the state. When ids come and go, pass "
            "filter(state=) a Panel."
        )
    return array[rows]
