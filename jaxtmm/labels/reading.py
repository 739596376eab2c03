"""Parting labelled data into an array and its labels."""

from typing import Any, NamedTuple

import numpy as np

from jaxtmm.labels.ids import are_names, column_order
from jaxtmm.labels.panel import Panel
from jaxtmm.labels.tables import Form, Table, as_table, is_pandas
from jaxtmm.labels.times import Ends, Times, shown
from jaxtmm.models.arguments import numbers
from jaxtmm.models.names import NO_NAMES, Ids, Names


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
    form: Form = Form()
    order: np.ndarray | None = None
    lengths: Any = None
    steps: int = 0
    ahead: bool = False
    ends: Ends | None = None
    future: Times | None = None

    @property
    def dated(self) -> bool:
        """Whether the rows have times to match by."""
        return self.times is not None and self.times.real

    def names(self) -> Names:
        """What a model that is fitted to this data is to carry."""
        columns, inputs = (
            tuple(names) if names is not None and are_names(names) else None
            for names in (self.columns, self.inputs)
        )
        ids = self.ids if self.ids is not None and self.ids.are_distinct else None
        return NO_NAMES if ids is columns is inputs is None else Names(ids, columns, inputs)

    def following(self, horizon: int) -> Times | None:
        """The times of the steps after y, if they can be told."""
        if self.future is not None:
            return self.future
        ends = self.times.ends() if self.ends is None and self.times is not None else self.ends
        return None if ends is None else ends.following(horizon)

    def series(self, i: int) -> str:
        """One series of a batch, for a message."""
        return f"series {i if self.ids is None else self.ids.keys[i]!r}"

    def place(self, series: int | None, step: int) -> str:
        """One step of one series, or of the only one, for a message."""
        where, times = f"step {step}", self.times if self.dated else None
        if times is not None and step < times.lengths[series or 0]:
            where = shown(times[series or 0][step])
        return where if series is None else f"{where} of {self.series(series)}"


NO_LABELS = Labels()


def time_column(table: Table) -> int | None:
    """A table that has no index may have one column of dates in its place."""
    if table.index is not None or table.flat:
        return None
    dated = [i for i in range(len(table.columns)) if table.kind(i) != "else"]
    return dated[0] if len(dated) == 1 else None


def _of_table(table: Table, wanted: tuple | None) -> tuple[np.ndarray, Labels]:
    index, form, times, order = table.index, Form(), None, None
    places = list(range(len(table.columns)))
    if (clock := time_column(table)) is not None:
        codes, values = table.coded(table.columns[places.pop(clock)])
        index = values.take(codes, fill_value=np.nan)
        form = Form(table.library, table.kind(clock) == "date")
    places = [
        places[i] for i in column_order(table.name, [table.columns[i] for i in places], wanted)
    ]
    if index is not None and len(index):
        times, order = Times.of_index(table.name, index)
    array, columns = table.numbers(places), [table.columns[i] for i in places]
    table.require_finite(array, columns)
    array = array if order is None else array[order]
    return array[:, 0] if table.flat else array, Labels(times, columns, form=form, order=order)


def unlabelled(name: str, value: Any, wanted: tuple | None = None) -> tuple[Any, Labels]:
    """An array with NaN for missing values, and the labels that it came with.

    Named columns are put in the `wanted` order.
    """
    if (table := as_table(name, value)) is not None:
        return _of_table(table, wanted)
    if isinstance(value, list | tuple) and any(map(is_pandas, value)):
        value = [unlabelled(name, v, wanted)[0] for v in value]
    return numbers(name, value), NO_LABELS


def _chosen(name: str, array: Any, columns: Any, wanted: tuple | None) -> tuple[Any, list | None]:
    if array is None or columns is None or np.shape(array)[-1:] != (len(columns),):
        return array, None
    order = column_order(name, columns := list(columns), wanted)
    whole = order == list(range(len(columns)))
    return array if whole else array[..., np.array(order)], [columns[i] for i in order]


def of_panel(panel: Panel, known: Names = NO_NAMES) -> tuple[Any, Any, Labels]:
    """A panel's y and inputs, with their columns in a model's order, and its labels."""
    y, columns = _chosen("y", unlabelled("y", panel.y)[0], panel.columns, known.columns)
    u, inputs = _chosen("inputs", panel.inputs, panel.input_columns, known.inputs)
    index, ids, times = panel._labels
    return y, u, Labels(times, columns, inputs, ids, index, panel._form)


def one_step(
    name: str, value: Any, batched: bool, ids: Ids | None = None, wanted: tuple | None = None
) -> Any:
    """The values of one step. A pandas index then holds ids for a batch, and else column names."""
    if not is_pandas(value):
        return unlabelled(name, value, wanted)[0]
    keys, rows = value.index.tolist(), value.reset_index(drop=True)
    array = unlabelled(name, rows, wanted if value.ndim == 2 else None)[0]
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
