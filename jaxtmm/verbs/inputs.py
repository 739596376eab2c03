"""Reading the inputs, and whatever else has a row for each step of y."""

from typing import Any

import numpy as np

from jaxtmm.labels.lookup import InputTable, future_of, input_table
from jaxtmm.labels.panel import Panel
from jaxtmm.labels.reading import Labels, unlabelled
from jaxtmm.labels.tables import is_pandas
from jaxtmm.labels.times import within
from jaxtmm.models.names import Names
from jaxtmm.numerics.placement import namespace, to_host


def aligned(
    name: str, value: Any, labels: Labels, steps: int, wanted: Any = None
) -> tuple[Any, Labels]:
    """An array whose rows go with those of y by position, and its own labels."""
    array, own = unlabelled(name, value, wanted)
    if own.times is None:
        if labels.order is not None and array.shape[:1] >= labels.order.shape:
            array = array[np.r_[labels.order, len(labels.order) : len(array)]]
    elif labels.times is not None and labels.ids is None and len(array) == steps:
        if not own.times.values[: len(labels.times.values)].equals(labels.times.values):
            raise ValueError(f"{name}: expected the time index of y, got a different one")
    return array, own


def as_rows(name: str, array: Any, size: int | None, steps: int, width: str) -> Any:
    """Vectors for each step, of shape (T, d), or (B, T, d) if each series has its own."""
    array = to_host(array)
    given, array = array.shape, array[:, None] if array.ndim == 1 else array
    leads = [(steps,)] if size is None else [(steps,), (size, steps)]
    if array.shape[:-1] not in leads:
        expected = " or ".join(str((*lead, width)).replace("'", "") for lead in leads)
        raise ValueError(f"{name}: expected shape {expected}, got {given}")
    return array


def _extended(past: Any, future: Any, lengths: Any) -> Any:
    """Inputs of shape (B, T + horizon, du), in which each series' future follows its last row."""
    xp = namespace(past, future, lengths)
    (size, steps, width), horizon = past.shape, future.shape[-2]
    whole = xp.concatenate([past, xp.broadcast_to(future, (size, horizon, width))], axis=1)
    if lengths is None:
        return whole
    rows = np.arange(steps + horizon)[None]
    rows = xp.where(rows < lengths[:, None], rows, rows - lengths[:, None] + steps)
    return xp.take_along_axis(whole, xp.minimum(rows, steps + horizon - 1)[..., None], axis=1)


def _looked_up(
    lookup: InputTable, own: Any, labels: Labels, y: Any, lengths: Any, horizon: int, lenient: bool
) -> tuple[Any, Labels]:
    """The inputs from a table, which gives the past too unless the panel has its `own`."""
    times: Any = labels.times
    size, steps, width = len(times), y.shape[-2], len(lookup.columns)
    if (inputs := own) is None or own.shape[-1] != width:
        inputs = np.full((size, steps, width), np.nan, lookup.values.dtype)
        values, found = lookup.at(times)
        places = np.repeat(np.arange(size), times.lengths)[found], within(times.lengths)[found]
        inputs[places] = values[found]
    labels = labels._replace(inputs=lookup.columns)
    if horizon:
        future, following = future_of(lookup, times.ends(), horizon, labels, lenient)
        inputs, labels = _extended(inputs, future, lengths), labels._replace(future=following)
    return inputs if y.ndim == 3 else inputs[0], labels


def _by_position(inputs: Any, labels: Labels, steps: int, wanted: Any) -> tuple[Any, Labels]:
    if isinstance(inputs, Panel):
        raise ValueError(
            "inputs: a Panel is matched by id and time, which y or its state lacks; pass an array"
        )
    return aligned("inputs", inputs, labels, steps, wanted)


def read_future_inputs(
    inputs: Any, labels: Labels, known: Names, size: int | None, horizon: int
) -> tuple[Any, Labels]:
    """u for the steps that follow a state, or None; and the labels, with any times that it gave."""
    if inputs is None:
        return None, labels
    if (ends := labels.ends) is not None and ends.known.all():
        if (lookup := input_table(inputs, labels, ends.last, size or 1, known.inputs)) is not None:
            future, following = future_of(lookup, ends, horizon, labels)
            labels = labels._replace(inputs=lookup.columns, future=following)
            return future if size else future[0], labels
    array, theirs = _by_position(inputs, labels, horizon, known.inputs)
    return as_rows("inputs", array, size, horizon, "du"), labels._replace(inputs=theirs.columns)


def read_inputs(
    inputs: Any, own: Any, labels: Labels, known: Names, y: Any, lengths: Any, horizon: int = 0
) -> tuple[Any, Labels]:
    """u for the steps of y and of any horizon, or None; and the labels, with those of u.

    Args:
        inputs: what the user gave: an array, which goes by position, or a table with times.
        own: the inputs of the `Panel` that y came from, or None.
        labels: those of y.
        known: those of the model or state.
        y: or anything else of its shape.
        lengths: those of a ragged batch, or None.
        horizon: the number of steps after y.
    """
    size, steps = y.shape[0] if y.ndim == 3 else None, y.shape[-2]
    if inputs is None:
        if own is not None and horizon:
            raise ValueError(
                f"inputs: expected those of the {horizon} steps to come too, as a table with the "
                "ids, times and inputs, or as an array; the Panel has only those of the past"
            )
        if own is not None:
            own = as_rows("inputs", unlabelled("inputs", own)[0], size, steps, "du")
        return own, labels
    wanted = known.inputs or labels.names().inputs
    if labels.times is not None and labels.dated:
        # A frame that starts with the index of y is in step with it, whatever comes after.
        along = is_pandas(inputs) and size is None and len(inputs) == steps + horizon
        along = along and inputs.index[:steps].equals(labels.times.labels)
        if horizon or not along:
            lookup = input_table(inputs, labels, labels.times.values, size or 1, wanted)
            if lookup is not None:
                # Inputs for every step replace a panel's own, as an array of that shape does.
                whole = is_pandas(inputs) and inputs.size == (steps + horizon) * len(lookup.columns)
                own = own if horizon and not (whole and len(inputs) == steps + horizon) else None
                return _looked_up(lookup, own, labels, y, lengths, horizon, along)
    array, theirs = _by_position(inputs, labels, steps + horizon, wanted)
    if own is not None and horizon and array.shape[array.ndim == 3 :][:1] == (horizon,):
        return _extended(own, as_rows("inputs", array, size, horizon, "du"), lengths), labels
    array = as_rows("inputs", array, size, steps + horizon, "du")
    return array, labels._replace(inputs=theirs.columns)
