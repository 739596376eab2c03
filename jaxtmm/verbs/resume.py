"""Going on from a state: matching its series and times to those of the new data.

The state keeps its own order, and gains any new ids at its end. Only the series that the data
names are taken out of it, moved on, and put back.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxtmm.engine import passes
from jaxtmm.engine.dispatch import initial_states, run
from jaxtmm.engine.series import State
from jaxtmm.labels.panel import Labels
from jaxtmm.labels.tables import LOST, require_distinct_new_ids
from jaxtmm.labels.times import (
    LastTimes,
    concatenate_last_times,
    continue_times,
    format_time,
    unknown_last_times,
)
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.models.base import Model, PerSeries, time_varying
from jaxtmm.models.names import NO_NAMES, UNTAGGED, Ids, Names
from jaxtmm.runtime.devices import is_host_array
from jaxtmm.runtime.sharding import replicate
from jaxtmm.runtime.tracing import inside_jit, is_readable, is_traced
from jaxtmm.runtime.types import AnyArray
from jaxtmm.verbs.match import MissingInputError, Request, match
from jaxtmm.verbs.read import CheckedData, CheckedModel, read, select_ids, select_rows


def require_state(state: object) -> None:
    """Raise unless this is a `State`."""
    if not isinstance(state, State):
        raise TypeError(
            f"state: expected the .state of a result, or init(model); got {type(state).__name__}"
        )


def require_entries(cause: str, one: Model, state: State, steps: np.ndarray | int) -> None:
    """Raise unless any `PerStep` parameters run from step 0 to some steps past a state."""
    entries = min(map(len, time_varying(one).values()), default=None)
    if entries is not None and is_readable(state.num_steps):
        if entries < (needed := np.max(np.asarray(state.num_steps) + steps)):
            raise ValueError(
                f"{cause}, so PerStep parameters need {needed} entries from step 0 on; "
                f"got {entries}"
            )


def known_names(checked: CheckedModel, state: State) -> Names:
    """Return the names that the data's columns are to be put in the order of.

    They are the model's, or else the state's.
    """
    own = checked.names
    theirs = state._tag.names
    if theirs is NO_NAMES:
        return own
    for mine, other in ((own.columns, theirs.columns), (own.inputs, theirs.inputs)):
        if mine and other and mine != other and set(mine) == set(other):
            raise ValueError(
                f"state: expected one made with the model's columns {list(mine)}, in that order; "
                f"got one made with {list(other)}"
            )
    return own._replace(columns=own.columns or theirs.columns, inputs=own.inputs or theirs.inputs)


def _take_series(state: State, rows: Int[np.ndarray, " n"]) -> State:
    """Take some series from a batch of states, without labels."""

    def take(array: AnyArray) -> Any:
        return (np.asarray(array) if is_host_array(array) else replicate(array))[rows]

    return jax.tree.map(take, dataclasses.replace(state, _tag=UNTAGGED))


def _put_series(whole: State, rows: Int[np.ndarray, " n"], part: State) -> State:
    """Replace some series in a batch of states. Rows just past its end are added."""
    size = len(whole.num_steps)
    order = np.arange(max(size, rows.max() + 1))
    order[rows] = size + np.arange(len(rows))

    def put(old: AnyArray, new: AnyArray) -> Any:
        if not (is_host_array(old) and is_host_array(new)):
            return jnp.concatenate(replicate([old, new]))[order]
        array = np.empty((len(order), *old.shape[1:]), old.dtype)
        array[:size], array[rows] = old, new
        return array

    return jax.tree.map(put, whole._bare, part._bare)


class Resumption(NamedTuple):
    """A request that goes on from a state.

    Attributes:
        request: its `names` are those of the whole state after it.
        entering: the state of each of its series, at the step before its first row.
        checked: the model of those series.
        given: the state that the user gave.
        rows: where those series belong in it, or None if they are the same.
    """

    request: Request
    entering: State
    checked: CheckedModel
    given: State
    rows: Int[np.ndarray, " B"] | None

    @property
    def ends(self) -> LastTimes | None:
        """Where the request's series end, once it has been run."""
        ends = self.request.names.reached
        return ends if ends is None or self.rows is None else ends.take(self.rows)

    def whole(self, leaving: State) -> State:
        """Put the state that the request's series have reached back among the other series."""
        return leaving if self.rows is None else _put_series(self.given, self.rows, leaving)


def _match_ids(ids: Ids | None, data: CheckedData) -> tuple[Ids | None, np.ndarray | None]:
    """Return the ids of the next state, and the place of each of the data's series among them."""
    own = data.labels.ids
    if ids is None or own is None:
        return ids, None
    if not own.are_distinct:
        raise ValueError("y: expected distinct ids, to match those of the state; some stand twice")
    if np.array_equal(rows := ids.positions(own.keys), np.arange(len(ids))):
        return ids, None
    if len(new := np.flatnonzero(rows < 0)):
        rows[new] = len(ids) + np.arange(len(new))
        ids = Ids([*ids.keys, *own.take(new).keys], ids.names)
    return ids, rows


def _new_states(request: Request, state: State, new: np.ndarray) -> State:
    """Compute the states before step 0 of the series that are new to a state."""
    series, layout = request.series, request.layout
    rows = {
        name: array[:1] if name in layout.shared_rows else array[new, :1]
        for name, array in series.rows.items()
    }
    model = PerSeries.unchecked(request.model)[new].model if layout.per_series else request.model
    keys = None
    if state.key is not None:
        # Steps fold in numbers below 2**31, and the size of a state only grows.
        seed = jax.random.fold_in(state.key[0], 2**31 + len(state.num_steps))
        keys = jax.random.split(seed, len(new))[request.labels.ids.take(new).ranks()]  # type: ignore[union-attr]
    part = request.replace(
        model=model,
        series=dataclasses.replace(series, rows=rows, length=None, key=keys),
        layout=dataclasses.replace(layout, size=len(new), sharding=None),
    )
    return initial_states(part)


def _owner(labels: Labels, series: int) -> str:
    return "y" if labels.ids is None else f"y, {labels.series(series)}"


def _skip_missed_steps(
    checked: CheckedModel, data: CheckedData, request: Request, state: State, missed: np.ndarray
) -> State:
    """Advance each series through the steps that it missed, with nothing observed."""
    late = np.flatnonzero(missed)
    single = data.size is None
    longest = int(missed.max())
    part = state if single else _take_series(state, late)
    dtype = state.log_likelihood.dtype
    first = late[0]
    count, time = int(missed[first]), format_time(data.labels.times[first][0])  # type: ignore[index]
    steps = f"{count} step{'s' if count > 1 else ''}"
    where = f"{_owner(data.labels, first)}: the state has missed {steps} before {time}"
    require_entries(where, checked.one, state, missed.reshape(state.num_steps.shape) + data.steps)
    lead = () if single else (len(late),)
    y = np.full((*lead, longest, data.y.shape[-1]), np.nan, dtype)
    inputs = (
        None if data.inputs is None else np.full((longest, data.inputs.shape[-1]), np.nan, dtype)
    )
    try:
        gap = read(y, inputs=inputs, lengths=None if single else missed[late])
        crossing = match(select_rows(checked, late), gap, request.method, state=part)
    except ValueError as error:
        no_inputs = isinstance(error, MissingInputError)
        why = "they have no inputs; give each a row with y missing" if no_inputs else error
        raise ValueError(f"{where}, which it cannot take as gaps: {why}") from None
    after = run(passes.filtering(keep=()), crossing, part)["state"]
    return after if single else _put_series(state, late, after)


def _pad_last_times(names: Names, size: int) -> LastTimes:
    """Return the last times of a state's series, followed by unknown ones up to this size."""
    ends = names.reached
    return (
        ends
        if len(ends.last) == size
        else concatenate_last_times(ends, unknown_last_times(ends, size - len(ends.last)))
    )


def _advance_last_times(
    names: Names, labels: Labels, size: int, rows: np.ndarray | None
) -> tuple[np.ndarray | None, LastTimes]:
    """Count the steps that each series of dated data has missed, and find the next last times."""
    times: Any = labels.times
    before = (
        unknown_last_times(times.ends(), size)
        if names.ends is None
        else _pad_last_times(names, size)
    )
    missed, after = continue_times(
        before if rows is None else before.take(rows), times, partial(_owner, labels)
    )
    if rows is not None:
        order = np.arange(size)
        order[rows] = size + np.arange(len(rows))
        after = concatenate_last_times(before, after).take(order)
    return missed if missed.any() else None, after


def resume(
    checked: CheckedModel,
    data: CheckedData,
    state: State,
    method: AbstractMethod | None,
    key: PRNGKeyArray | None,
) -> Resumption:
    """Match data to a model and to the state that it goes on from."""
    size: Any = state._size
    names = state._names
    labels = data.labels
    if names.lost and (labels.ids is not None or labels.dated):
        raise ValueError(
            f"state: {LOST} Or pass y as an array, to say that its rows are the next steps of the "
            "state's series, in their order."
        )
    ids, rows = _match_ids(names.ids, data)
    if ids is not None:
        # A model without ids was paired with the state's series by position, and stays so.
        if checked.size == size and checked.names.ids is None:
            checked = checked._replace(names=checked.names._replace(ids=names.ids))
        checked = select_ids(checked, ids if rows is None else labels.ids)
    entering = state if rows is None else _take_series(state, np.where(rows < size, rows, 0))
    count = len(ids) if ids else size or 1
    missed = calendars = None
    if dated := labels.dated and not is_traced(data.lengths):
        missed, ends = _advance_last_times(names, labels, count, rows)
        calendars = ends.calendars if rows is None else ends.calendars.take(rows)
    request = match(checked, data, method, key, state=entering, calendars=calendars, missed=missed)
    adopted = partial(request.method._adopted, checked.one)
    if (carry := adopted(entering.carry)) is not entering.carry:
        entering = dataclasses.replace(entering, carry=carry)
        state = entering if rows is None else dataclasses.replace(state, carry=adopted(state.carry))
    if rows is not None and len(new := np.flatnonzero(rows >= size)):
        require_distinct_new_ids(names.ids, ids.keys[size:], labels.ids)  # type: ignore[arg-type, union-attr]
        entering = _put_series(entering, new, _new_states(request, state, new))

    after = request.names
    if names is not NO_NAMES:
        after = Names(
            ids or after.ids, after.columns or names.columns, after.inputs or names.inputs
        )
    if dated:
        after = after._replace(ends=ends)
        if missed is not None:
            entering = _skip_missed_steps(checked, data, request, entering, missed)
    elif names.ends is not None and not is_traced(data.lengths):
        steps: Any = data.steps if data.lengths is None else np.asarray(data.lengths)
        if rows is None:
            ends = names.ends
            later = names.later + steps
        else:
            ends = _pad_last_times(names, count)
            later = np.zeros(count, int)
            later[rows] = steps
        after = after._replace(ends=ends, later=later, form=names.form)
    elif names.lost or names.ends is not None:
        after = after._replace(lost=labels.ids is None)
    if is_traced(state) and inside_jit() and labels.ids is None and not labels.dated:
        after = names  # the carry of a user's scan must keep its tree structure
    return Resumption(request.replace(names=after), entering, checked, state, rows)
