"""Refusing a NaN in the inputs or the model that some step would read."""

from typing import Any

import numpy as np

from jaxtmm.engine.blanks import blankable, unread
from jaxtmm.engine.series import State
from jaxtmm.models.arguments import holds_nan
from jaxtmm.numerics.placement import is_readable
from jaxtmm.numerics.trees import method_of
from jaxtmm.verbs.checked_model import CheckedModel
from jaxtmm.verbs.reading import CheckedData


def _steps(data: CheckedData) -> tuple[Any, Any]:
    """For each series and step, the horizon's too: its missing channels, and whether it is taken.

    A forecast concerns every channel, so none counts as missing there.
    """
    y, steps = np.array(data.y, ndmin=3, copy=None), np.arange(data.steps + data.horizon)
    lengths = (
        np.full((1, 1), data.steps) if data.lengths is None else np.asarray(data.lengths)[:, None]
    )
    missing = np.pad(np.isnan(y), ((0, 0), (0, data.horizon), (0, 0)))
    return missing & (steps < lengths)[..., None], steps < lengths + data.horizon


def _place(data: CheckedData, series: Any, step: Any) -> str:
    series, step = None if data.size is None else int(series), int(step)
    length = data.steps if data.lengths is None else int(data.lengths[series])
    if step < length:
        return data.labels.place(series, step)
    return f"step {step - length + 1} of the forecast" + (
        "" if series is None else f" of {data.labels.series(series)}"
    )


def _check_inputs(checked: CheckedModel, data: CheckedData) -> None:
    idle = method_of(checked.model, "_idle_inputs")()
    if not is_readable(idle):
        idle = True
    missing, taken = _steps(data)
    wrong = (
        np.isnan(data.inputs) & taken[..., None] & ~(missing.all(-1)[..., None] & np.asarray(idle))
    )
    if wrong.any():
        series, step, column = np.argwhere(wrong)[0]
        name = int(column) if data.labels.inputs is None else data.labels.inputs[column]
        reason = "An input may be missing only where y is."
        if missing[series, step].all():
            reason = (
                "y is missing there too, but this model carries the input on to later steps. Give "
                "that step a row with its inputs."
            )
        raise ValueError(
            f"inputs: expected finite values, got NaN or no row for input {name!r} at "
            f"{_place(data, series, step)}. {reason}"
        )


def _check_parameter(
    name: str, checked: CheckedModel, data: CheckedData, state: State | None
) -> None:
    missing, taken = _steps(data)
    blank = np.isnan(getattr(checked.model, name))
    blank = blank if checked.size is not None else blank[None]
    if blank.shape[1] != missing.shape[1] and state is not None:
        rows = np.reshape(state.num_steps, (-1, 1)) + np.arange(missing.shape[1])
        blank = blank[np.arange(len(blank))[:, None], rows]
    wrong = blank & ~unread(name, missing)
    wrong = wrong.reshape(*wrong.shape[:2], -1).any(-1) & taken
    if wrong.any():
        raise ValueError(
            f"{name}: expected finite values, got NaN at {_place(data, *np.argwhere(wrong)[0])}. "
            "A PerStep entry may be NaN only for a channel of y that is missing at that step."
        )


def check_blanks(checked: CheckedModel, data: CheckedData, state: State | None) -> None:
    """Raise for a NaN that would be read. One that is traced fails its series instead."""
    names = [name for name in blankable(checked.one) if holds_nan(getattr(checked.model, name))]
    if not (names or data.blank_inputs):
        return
    if is_readable((data.y, data.lengths, state and state.num_steps)):
        if data.blank_inputs and is_readable(data.inputs):
            _check_inputs(checked, data)
        for name in names:
            _check_parameter(name, checked, data, state)
