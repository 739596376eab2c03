"""Making gaps of the times that have no row, and taking those steps out of a result again.

Data whose times follow a calendar is filtered on that calendar, so that a season keeps its place.
The result still has one row for each row that was given.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxtmm.labels.calendars import DAY, Calendars, FrequencySource, Unit
from jaxtmm.labels.grid import grid_of
from jaxtmm.labels.panel import Labels
from jaxtmm.labels.times import Times, format_time, step_numbers
from jaxtmm.models.arguments import COUNT_FIELDS, OBSERVATION_FIELDS
from jaxtmm.models.base import Model
from jaxtmm.models.component import fields
from jaxtmm.models.recipe import parts_of
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.tracing import is_traced, namespace
from jaxtmm.runtime.types import AnyArray
from jaxtmm.verbs.read import CheckedData


def _take(array: AnyArray, rows: Int[np.ndarray, "*B T"], axis: int, blank: float) -> Any:
    """Take each series' own rows along an axis, with `blank` wherever a row is -1."""
    array = to_host(array)
    xp = namespace(array)
    index = np.expand_dims(rows, [i for i in range(rows.ndim - 1, array.ndim) if i != axis])
    taken = xp.take_along_axis(array, np.maximum(index, 0), axis)
    return taken if rows.min() >= 0 else xp.where(index < 0, xp.asarray(blank, array.dtype), taken)


class GivenRows(NamedTuple):
    """The rows that were given, for data that has been put on its calendar.

    Attributes:
        steps: the step of each row, with -1 in the padding.
        times: the times of the rows.
        lengths: the number of rows of each series of a batch, or None.
    """

    steps: Int[np.ndarray, "*B T"]
    times: Times
    lengths: Int[np.ndarray, " B"] | None

    def select(self, field: PyTree, skipped: int = 0, blank: float | None = None) -> PyTree:
        """Keep these rows of a field. `skipped` axes stand between those of series and of time."""

        def one(array: AnyArray) -> Any:
            empty = np.nan if array.dtype.kind == "f" else -1
            axis = self.steps.ndim - 1 + skipped
            return _take(array, self.steps, axis, empty if blank is None else blank)

        return jax.tree.map(one, field)


def _with_rows_as_steps(data: CheckedData, times: Times) -> CheckedData:
    rules = times.calendars.rules.copy()
    rules["trust"] = FrequencySource.UNEVEN
    own = dataclasses.replace(times, calendars=times.calendars._replace(rules=rules))
    return data._replace(labels=data.labels._replace(times=own))


def on_calendar(
    one: Model, data: CheckedData, calendars: Calendars | None = None
) -> tuple[CheckedData, GivenRows | None]:
    """Add a gap for each step of a calendar that has no row.

    Args:
        one: one series' model.
        data: what `read` gave.
        calendars: those of a state that the data goes on from. By default, those of its own times.
    """
    times = data.labels.times
    if times is None or not times.real or is_traced(data.lengths):
        return data, None
    if calendars is None and not times.has_absent_rows:
        return data, None
    stepwise = [field.own_name for field in fields(one) if field.per_step]
    if not set(stepwise) <= {*OBSERVATION_FIELDS, *COUNT_FIELDS}:
        # A move that is given for each row, as by an array of `dt`, allows for uneven times itself.
        return _with_rows_as_steps(data, times), None
    if (grid := grid_of(times, calendars or times.calendars)) is None:
        return data, None
    if stepwise:
        raise ValueError(
            f"{stepwise[0]}: y lacks rows for some steps of its calendar, and a PerStep parameter "
            "needs an entry for every step. Add those rows with from_long(..., freq=...) or "
            "asfreq, or pass freq=False or an array if the rows are the steps."
        )
    single = data.size is None
    lengths = grid.times.lengths
    size, longest = len(lengths), int(lengths.max())
    series = np.repeat(np.arange(size), times.lengths)
    rows, steps = step_numbers(times.lengths), step_numbers(lengths)[grid.seen]
    places = np.full((size, data.steps), -1)
    places[series, rows] = steps
    # This is the row of the data for each step. The rows of a horizon follow each series' own end.
    sources = np.full((size, longest + data.horizon), -1)
    sources[series, steps] = rows
    past = sources[:, :longest].copy()
    ahead = np.arange(data.horizon)
    sources[np.arange(size)[:, None], lengths[:, None] + ahead] = times.lengths[:, None] + ahead

    def spread(array: AnyArray | None, rows: np.ndarray, rank: int, blank: float) -> Any:
        if array is None:
            return None
        array = array if array.ndim > rank else array[None]
        array = array.astype(float) if np.isnan(blank) and array.dtype.kind != "f" else array
        array = namespace(array).broadcast_to(array, (size, *array.shape[1:]))
        filled = _take(array, rows, 1, blank)
        return filled[0] if single else filled

    inputs = spread(data.inputs, sources, 2, np.nan)
    if data.lookup is not None:
        values, found = data.lookup.at(grid.times)
        found &= ~grid.seen
        where = np.repeat(np.arange(size), lengths)[found], step_numbers(lengths)[found]
        inputs[where[single:]] = values[found]
    filled = data._replace(
        y=spread(data.y, past, 2, np.nan),
        gaps=None if data.gaps is None else True,
        lengths=None if single else lengths.astype(np.int32),
        inputs=inputs,
        blank_inputs=inputs is not None,
        states=spread(data.states, past, 2, np.nan),
        regimes=spread(data.regimes, sources, 1, -1),
        auxiliary=spread(data.auxiliary, sources, 1, -1),
        labels=data.labels._replace(times=grid.times),
    )
    return filled, GivenRows(places[0] if single else places, times, data.lengths)


def require_steady_clock(one: Model, labels: Labels, horizon: int, resumed: bool) -> None:
    """Raise if the clocks change under a season of whole days, in data with a shorter step.

    Such a season may follow the sun or the wall clock, and nothing says which.
    """
    known = labels.ends.last if labels.ends else labels.times.values if labels.times else None
    if getattr(known, "tz", None) is None:
        return
    ends = labels.ends or labels.times.ends()  # type: ignore[union-attr]
    rules = ends.calendars.rules
    sizes = np.unique(rules["size"][rules["unit"] == Unit.PLAIN]) / (DAY / np.timedelta64(1, "ns"))
    days = np.outer(
        [period for part in parts_of(one) for period in part.periods()], sizes[sizes < 1]
    )
    if not (np.isclose(days, np.rint(days)) & (days < 32)).any():
        return
    others = [ends.last]
    if labels.times is not None:
        others.append(labels.times.values)
    if labels.times is not None and resumed:
        others.append(ends.calendars.after(labels.times.at(0), -1))
    if horizon and (following := ends.following(horizon)) is not None:
        others.append(following.values)
    times = others[0].append(others[1:]).unique().sort_values()
    offsets = (times.tz_localize(None) - times.tz_convert(None)).to_numpy()
    if (changed := offsets != offsets[0]).any():
        raise ValueError(
            f"y: the clocks change before {format_time(times[changed.argmax()])}, so a daily or "
            "weekly season could follow the wall clock or elapsed time. For elapsed time, convert "
            'the times with tz_convert("UTC"). For the wall clock, drop the zone with '
            "tz_localize(None) and average the hour that comes twice; the skipped hour is then a "
            "gap."
        )
