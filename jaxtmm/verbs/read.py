"""The first stage of a call: checking the model and the data, each by itself."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxtmm.engine.series import State
from jaxtmm.labels.inputs import InputTable, future_of, input_table
from jaxtmm.labels.panel import Labels, Panel, split_labels, split_panel
from jaxtmm.labels.tables import LOST, TableFormat, format_list, is_pandas
from jaxtmm.labels.times import step_numbers
from jaxtmm.models.arguments import numbers
from jaxtmm.models.base import Model, PerSeries, require_values
from jaxtmm.models.component import Component, fields, first_member
from jaxtmm.models.names import NO_NAMES, Ids, Names, names_of, suggest_label, with_names
from jaxtmm.models.parametric import AnyModel, Parametric
from jaxtmm.models.recipe import Named
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.models.validation import validate
from jaxtmm.runtime import resources
from jaxtmm.runtime.devices import is_on_cpu, to_host
from jaxtmm.runtime.pytrees import method_of
from jaxtmm.runtime.sharding import explicit_sharding, replicate, reshard
from jaxtmm.runtime.threads import require_unforked
from jaxtmm.runtime.tracing import is_traced, namespace
from jaxtmm.runtime.types import AnyArray, Numbers, Tabular
from jaxtmm.verbs.batches import Observations

# --------------------------------------------------------------------------------------------------
# Ragged batches: padding series to one length, and looking at the data without its padding.

_BLOCK_SIZE = 2**22


def pad(series: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Join series of different lengths into a batch.

    Args:
        series: arrays of shape (T_i,) or (T_i, d).

    Returns:
        The batch, of shape (B, max T_i, d) and padded with NaN, and `lengths`.
    """
    arrays = [np.asarray(split_labels(f"series {i}", s)[0]) for i, s in enumerate(series)]
    arrays = [a[:, None] if a.ndim == 1 else a for a in arrays]
    if not arrays:
        raise ValueError("pad: expected at least one series, got none")
    for i, array in enumerate(arrays):
        if array.ndim != 2 or array.shape[1:] != arrays[0].shape[1:]:
            raise ValueError(
                f"pad: expected series of shape (T,) or (T, d) with one d, got {array.shape} for "
                f"series {i} and {arrays[0].shape} for series 0"
            )
    lengths = np.array([len(a) for a in arrays])
    dtype = np.float32 if all(a.dtype == np.float32 for a in arrays) else np.float64
    batch = np.full((len(arrays), lengths.max(), arrays[0].shape[1]), np.nan, dtype)
    for row, array in zip(batch, arrays, strict=True):
        row[: len(array)] = array
    return batch, lengths


def without_padding(array: AnyArray, lengths: AnyArray | None) -> np.ndarray:
    """Copy concrete data into a batch in float64, with NaN in place of its padding."""
    batch = np.array(array, np.float64, ndmin=3)
    if lengths is not None:
        batch[np.arange(batch.shape[1]) >= np.asarray(lengths)[:, None]] = np.nan
    return batch


def live_rows(array: AnyArray, lengths: AnyArray | None) -> Iterator[np.ndarray]:
    """Yield concrete data of shape (..., T, d) in blocks of rows, without the padding."""
    array = np.asarray(array)
    if not array.size:
        return
    step = max(1, _BLOCK_SIZE // array[0].size)
    for i in range(0, len(array), step):
        block = array[i : i + step]
        if array.ndim == 2:
            yield block
        elif lengths is None:
            yield block.reshape(block.shape[0] * block.shape[1], block.shape[2])
        else:
            yield block[np.arange(array.shape[1]) < np.asarray(lengths)[i : i + step, None]]


@jax.jit
def _faults_on_device(array: AnyArray, lengths: AnyArray | None) -> tuple[Any, Any]:
    if lengths is not None and array.ndim == 3:
        array = jnp.where(
            (jnp.arange(array.shape[1])[None] < lengths[:, None])[..., None], array, 0
        )
    return jnp.isnan(array).any(), jnp.isinf(array).any()


def has_gaps(name: str, array: AnyArray, lengths: AnyArray | None) -> bool | None:
    """Whether data holds NaN, or None if it is traced. Infinity is an error."""
    if is_traced((array, lengths)):
        return None
    gaps = infinite = False
    if is_on_cpu(array) and is_on_cpu(lengths):
        small = lengths is None and array.size <= _BLOCK_SIZE
        for block in [np.asarray(array)] if small else live_rows(array, lengths):
            if not np.isfinite(block).all():
                gaps = True
                infinite = infinite or bool(np.isinf(block).any())
    else:
        with jax.ensure_compile_time_eval():
            gaps, infinite = map(bool, _faults_on_device(array, lengths))
    if infinite:
        raise ValueError(f"{name}: expected finite values, got infinity; a missing value is NaN")
    return gaps


# --------------------------------------------------------------------------------------------------
# Reading the inputs, and whatever else has a row for each step of y.


def align_rows(
    name: str, value: object, labels: Labels, steps: int, wanted: tuple | None = None
) -> tuple[Any, Labels]:
    """Read an array whose rows go with those of y by position, and return it with its labels."""
    array, own = split_labels(name, value, wanted)
    if own.times is None:
        if labels.order is not None and array.shape[:1] >= labels.order.shape:
            array = array[np.r_[labels.order, len(labels.order) : len(array)]]
    elif labels.times is not None and labels.ids is None and len(array) == steps:
        if not own.times.values[: len(labels.times.values)].equals(labels.times.values):
            raise ValueError(f"{name}: expected the time index of y, got a different one")
    return array, own


def as_rows(name: str, array: AnyArray, size: int | None, steps: int, width: str) -> Any:
    """Check that an array has shape (T, d), or (B, T, d) if each series has its own."""
    array = to_host(array)
    given = array.shape
    array = array[:, None] if array.ndim == 1 else array
    leads = [(steps,)] if size is None else [(steps,), (size, steps)]
    if array.shape[:-1] not in leads:
        expected = " or ".join(str((*lead, width)).replace("'", "") for lead in leads)
        raise ValueError(f"{name}: expected shape {expected}, got {given}")
    return array


def _append_future(past: AnyArray, future: AnyArray, lengths: AnyArray | None) -> Any:
    """Join past and future inputs, so that each series' future follows its own last row."""
    xp = namespace(past, future, lengths)
    size, steps, width = past.shape
    horizon = future.shape[-2]
    whole = xp.concatenate([past, xp.broadcast_to(future, (size, horizon, width))], axis=1)
    if lengths is None:
        return whole
    rows = np.arange(steps + horizon)[None]
    rows = xp.where(rows < lengths[:, None], rows, rows - lengths[:, None] + steps)
    return xp.take_along_axis(whole, xp.minimum(rows, steps + horizon - 1)[..., None], axis=1)


def _look_up_inputs(
    lookup: InputTable,
    own: AnyArray | None,
    labels: Labels,
    y: AnyArray,
    lengths: AnyArray | None,
    horizon: int,
) -> tuple[Any, Labels]:
    """Look up the inputs in a table.

    The table gives the past too, unless the panel has its `own`.
    """
    times: Any = labels.times
    size = len(times)
    steps = y.shape[-2]
    width = len(lookup.columns)
    if (inputs := own) is None or inputs.shape[-1] != width:
        inputs = np.full((size, steps, width), np.nan, lookup.values.dtype)
        values, found = lookup.at(times)
        places = (
            np.repeat(np.arange(size), times.lengths)[found],
            step_numbers(times.lengths)[found],
        )
        inputs[places] = values[found]
    labels = labels._replace(inputs=lookup.columns)
    if horizon:
        future, following = future_of(lookup, times.ends(), horizon, labels)
        inputs = _append_future(inputs, future, lengths)
        labels = labels._replace(future=following)
    return inputs if y.ndim == 3 else inputs[0], labels


def _by_position(
    inputs: Tabular | Panel | None, labels: Labels, steps: int, wanted: tuple | None
) -> tuple[Any, Labels]:
    if isinstance(inputs, Panel):
        raise ValueError(
            "inputs: a Panel is matched by id and time, which y or its state lacks; pass an array"
        )
    return align_rows("inputs", inputs, labels, steps, wanted)


def read_future_inputs(
    inputs: Tabular | Panel | None, labels: Labels, known: Names, size: int | None, horizon: int
) -> tuple[Any, Labels]:
    """Read the inputs of the steps after a state, and add their columns and times to the labels."""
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
    inputs: Any,
    own: AnyArray | None,
    labels: Labels,
    known: Names,
    y: AnyArray,
    lengths: AnyArray | None,
    horizon: int = 0,
) -> tuple[Any, Labels, InputTable | None]:
    """Read the inputs of the steps of y and of any horizon, and add their columns to the labels.

    The last result is the table in which they were looked up, if they were.

    Args:
        inputs: what the user gave: an array, which goes by position, or a table with times.
        own: the inputs of the `Panel` that y came from, or None.
        labels: those of y.
        known: those of the model or state.
        y: or anything else of its shape.
        lengths: those of a ragged batch, or None.
        horizon: the number of steps after y.
    """
    size = y.shape[0] if y.ndim == 3 else None
    steps = y.shape[-2]
    if inputs is None:
        if own is not None and horizon:
            raise ValueError(
                f"inputs: expected those of the {horizon} steps to come too, as a table with the "
                "ids, times and inputs, or as an array; the Panel has only those of the past"
            )
        if own is not None:
            own = as_rows("inputs", split_labels("inputs", own)[0], size, steps, "du")
        return own, labels, None
    wanted = known.inputs or labels.names().inputs
    if labels.times is not None and labels.dated:
        # A frame with the very index of y needs no search.
        in_step = is_pandas(inputs) and size is None and inputs.index.equals(labels.times.labels)
        if horizon or not in_step:
            lookup = input_table(inputs, labels, labels.times.values, size or 1, wanted)
            if lookup is not None:
                # Inputs for every step replace a panel's own, as an array of that shape does.
                whole = is_pandas(inputs) and inputs.size == (steps + horizon) * len(lookup.columns)
                own = own if horizon and not (whole and len(inputs) == steps + horizon) else None
                return *_look_up_inputs(lookup, own, labels, y, lengths, horizon), lookup
    array, theirs = _by_position(inputs, labels, steps + horizon, wanted)
    if own is not None and horizon and array.shape[array.ndim == 3 :][:1] == (horizon,):
        return (
            _append_future(own, as_rows("inputs", array, size, horizon, "du"), lengths),
            labels,
            None,
        )
    array = as_rows("inputs", array, size, steps + horizon, "du")
    return array, labels._replace(inputs=theirs.columns), None


# --------------------------------------------------------------------------------------------------
# Reading y and what goes with it, without a look at the model.


class CheckedData(NamedTuple):
    """A user's data, as arrays whose shapes agree with one another, before it has met a model.

    Attributes:
        y: shape (T, dy) or (B, T, dy).
        gaps: whether it has NaN outside its padding, or None if it is traced.
        lengths: shape (B,), or None.
        horizon: the number of steps after y that the inputs and the paths also cover.
        inputs: shape (T + horizon, du), perhaps after a series axis; or None.
        states: shape (T, dx), likewise.
        regimes: shape (T + horizon,), likewise, with -1 where unknown.
        auxiliary: the same for the auxiliary chain.
        labels: those of y.
        sharding: how the series are spread over devices, or None.
        blank_inputs: whether the inputs are known to have NaN outside their padding.
        lookup: the table in which the inputs were found by time, or None.
    """

    y: Any
    gaps: bool | None
    lengths: Any
    horizon: int
    inputs: Any
    states: Any
    regimes: Any
    auxiliary: Any
    labels: Labels
    sharding: NamedSharding | None
    blank_inputs: bool = False
    lookup: InputTable | None = None

    @property
    def size(self) -> int | None:
        """The number of series, or None for a single one."""
        return self.y.shape[0] if self.y.ndim == 3 else None

    @property
    def steps(self) -> int:
        """The number of steps, T."""
        return self.y.shape[-2]

    def split(self) -> tuple["CheckedData", "CheckedData"]:
        """Split the data into the steps of y and the steps of the horizon."""
        rows: Any = self.steps if self.lengths is None else self.lengths[:, None]
        rows = rows + np.arange(self.horizon)[None]
        past = {}
        future = {}
        for name, trailing in (("inputs", 1), ("regimes", 0), ("auxiliary", 0)):
            if (array := getattr(self, name)) is None:
                continue
            past[name] = array[(..., slice(self.steps), *[slice(None)] * trailing)]
            array = namespace(array, rows).asarray(array)
            if array.ndim > 1 + trailing:
                future[name] = array[np.arange(len(array))[:, None], rows]
            else:
                future[name] = array[rows[0] if self.lengths is None else rows]
        nothing = np.zeros((*self.y.shape[:-2], 0, self.y.shape[-1]), self.y.dtype)
        return (
            self._replace(horizon=0, **past),
            self._replace(y=nothing, gaps=False, lengths=None, **future),
        )


def read(
    y: Observations,
    known: Names = NO_NAMES,
    *,
    inputs: Tabular | Panel | None = None,
    lengths: Numbers | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
    states: Tabular | None = None,
    mesh: Mesh | AbstractMesh | None = None,
    horizon: int = 0,
) -> CheckedData:
    """Check the data that verbs share. Named columns are put in the order that is `known`."""
    own = None
    if isinstance(y, Panel):
        lengths = y.lengths if lengths is None else lengths
        y, own, labels = split_panel(y, known)
    else:
        y, labels = split_labels("y", y, known.columns)
    y, sharding = _place_on_devices(_check_shape_of_y(y), mesh)
    if sharding is None and not is_traced(y):
        resources.require_memory({"y": y.nbytes}, "Pass it a part at a time, as jaxtmm.Batches.")
    lengths = _read_lengths(lengths, y)
    if labels.times is not None and isinstance(lengths, np.ndarray):
        labels = labels._replace(times=labels.times.part(lengths=lengths))
    inputs, labels, lookup = read_inputs(inputs, own, labels, known, y, lengths, horizon)
    if states is not None:
        size = y.shape[0] if y.ndim == 3 else None
        steps = y.shape[-2]
        states = as_rows(
            "states", align_rows("states", states, labels, steps)[0], size, steps, "dx"
        )
    data = CheckedData(
        y, has_gaps("y", y, lengths), lengths, horizon, None, states, None, None, labels, sharding
    )
    return _with_rows(data._replace(lookup=lookup), inputs, regimes, auxiliary)


def read_future(
    one: Model,
    state: State,
    known: Names,
    horizon: int,
    *,
    inputs: Tabular | Panel | None,
    lengths: Numbers | None,
    regimes: Tabular | None,
    auxiliary: Tabular | None,
    mesh: Mesh | AbstractMesh | None,
) -> CheckedData:
    """Read the data of the steps that follow a state, given one series' model.

    Its y has no rows.
    """
    if lengths is not None:
        raise ValueError("lengths: expected None without y; the state knows where each series ends")
    names = state._names
    dtype = state.log_likelihood.dtype
    labels = Labels(
        columns=known.columns and list(known.columns),  # type: ignore[arg-type]
        ids=names.ids or (known.ids if len(known.ids or ()) == state._size else None),
        form=names.form or TableFormat(),
        ends=names.reached,
    )
    inputs, labels = read_future_inputs(inputs, labels, known, state._size, horizon)
    u = None if inputs is None else jax.ShapeDtypeStruct(inputs.shape[-1:], dtype)
    y = np.zeros((*state.num_steps.shape, 0, method_of(one, "channels")(u)), dtype)
    data = CheckedData(
        y, False, None, horizon, None, None, None, None, labels, _place_on_devices(y, mesh)[1]
    )
    return _with_rows(data, inputs, regimes, auxiliary)


def _with_rows(
    data: CheckedData, inputs: AnyArray | None, regimes: Tabular | None, auxiliary: Tabular | None
) -> CheckedData:
    regimes, auxiliary = (
        None
        if path is None
        else _read_path(name, path, data.y, data.horizon, data.lengths, data.labels)
        for name, path in (("regimes", regimes), ("auxiliary", auxiliary))
    )
    reach = None if data.lengths is None else data.lengths + data.horizon
    blank = inputs is not None and bool(has_gaps("inputs", inputs, reach))
    return data._replace(inputs=inputs, regimes=regimes, auxiliary=auxiliary, blank_inputs=blank)


def _place_on_devices(
    y: AnyArray, mesh: Mesh | AbstractMesh | None
) -> tuple[Any, NamedSharding | None]:
    """Decide how the series are spread over devices: by `mesh`, or else as y already is."""
    typed = explicit_sharding(y)
    context = jax.sharding.get_abstract_mesh()
    own: Any = typed if is_traced(y) else getattr(y, "sharding", None)
    spread = isinstance(own, NamedSharding) and y.ndim == 3 and own.spec[:1] not in ((), (None,))
    if typed is not None and any(typed.spec[spread:]):
        # A filter needs all the steps and channels of a series on one device.
        y = reshard(y, typed.mesh, PartitionSpec(*typed.spec[:spread]))
    if mesh is None and not spread:
        return y, None
    if mesh is not None and (not isinstance(mesh, Mesh | AbstractMesh) or y.ndim != 3):
        raise ValueError(
            "mesh: expected a jax.sharding.Mesh, with y of shape (B, T, dy); "
            f"got y of shape {y.shape}"
        )
    mesh, axes = (own.mesh, own.spec[0]) if mesh is None else (mesh, mesh.axis_names)
    if not context.empty:
        if mesh.shape_tuple != context.shape_tuple:
            raise ValueError(
                f"mesh: expected the one that jax.set_mesh was given, {dict(context.shape)}; "
                f"got {dict(mesh.shape)}"
            )
        return y, NamedSharding(context, PartitionSpec(axes))
    if typed is not None and is_traced(y):
        return y, NamedSharding(typed.mesh, PartitionSpec(axes))
    # With no mesh set, the results get plain types, which can be indexed freely.
    sharding = NamedSharding(Mesh(mesh.devices, mesh.axis_names), PartitionSpec(axes))
    return (jax.device_put(y, sharding) if spread else y), sharding


def has_no_rows(y: object) -> bool:
    """Whether y is a table, a panel or an array without a single step."""
    shape = getattr(
        y.y if isinstance(y, Panel) else y, "shape", (len(y),) if isinstance(y, list) else ()
    )
    return 0 in shape[: max(len(shape) - 1, 1)]


def _check_shape_of_y(y: AnyArray) -> Any:
    """Check the shape of y, and return it as (T, dy) or (B, T, dy)."""
    if y.ndim not in (1, 2, 3) or 0 in y.shape:
        raise ValueError(
            f"y: expected shape (T,), (T, dy) or (B, T, dy), none of them 0; got {y.shape}"
        )
    y = to_host(y) if y.ndim == 1 else y
    return y[:, None] if y.ndim == 1 else y


def _read_lengths(lengths: Numbers | None, y: AnyArray) -> Any:
    """Check the length of each series of a batch, if lengths were given."""
    if lengths is None:
        return None
    lengths = numbers("lengths", lengths)
    if y.ndim != 3 or lengths.shape != y.shape[:1]:
        raise ValueError(
            "lengths: expected shape (B,) with y of shape (B, T, dy); "
            f"got {lengths.shape} with y of shape {y.shape}"
        )
    if lengths.dtype.kind not in "iu":
        raise TypeError(f"lengths: expected integers, got dtype {lengths.dtype}")
    if is_on_cpu(lengths):
        lengths = np.asarray(lengths)
        if lengths.min() < 0 or lengths.max() > y.shape[1]:
            raise ValueError(
                f"lengths: expected 0 to T = {y.shape[1]}, got {lengths.min()} to {lengths.max()}"
            )
    return lengths.astype(np.int32)


def _read_path(
    name: str, value: Tabular, y: AnyArray, horizon: int, lengths: AnyArray | None, labels: Labels
) -> Any:
    """Read a path of regimes, with -1 where it is unknown. It need not cover the horizon."""
    path = align_rows(name, value, labels, y.shape[-2])[0]
    steps = y.shape[-2]
    if path.ndim == 3 and path.shape[2] == 1:
        path = path[..., 0]
    if path.shape[:-1] not in ((), y.shape[:-2]) or path.shape[-1:] not in (
        (steps,),
        (steps + horizon,),
    ):
        raise ValueError(f"{name}: expected shape {y.shape[:-1]}, got {path.shape}")
    xp: Any = np if is_on_cpu(path) and is_on_cpu(lengths) else jnp
    path = xp.asarray(path)
    path = xp.where(xp.isnan(path), -1, path if path.dtype.kind == "f" else path.astype(np.int32))
    if lengths is not None and path.ndim == 2:
        # The padding may hold anything, and must not be taken for a known regime.
        end = lengths[:, None] + (path.shape[1] - steps)
        path = xp.where(xp.arange(path.shape[1])[None] < end, path, -1)
    after = [(0, 0)] * (path.ndim - 1) + [(0, steps + horizon - path.shape[-1])]
    return xp.pad(path, after, constant_values=-1)


# --------------------------------------------------------------------------------------------------
# The model that a verb was given, unwrapped and checked.


class CheckedModel(NamedTuple):
    """A user's model, unwrapped and checked, before it has met any data.

    Attributes:
        model: all its arrays, with a series axis if it was `PerSeries`.
        one: one series' model.
        size: the number of series, or None if all share the model.
        names: its labels. They are taken off both models, so that no cache can hold them.
        provisional: whether it is only the start of a fit.
        traces: those of its code from an earlier `step`, to use again and add to; or None.
    """

    model: Model
    one: Model
    size: int | None
    names: Names = NO_NAMES
    provisional: bool = False
    traces: dict | None = None


def build_model(model: Component) -> Model:
    """Return the model that some parameters build. A plain model is returned as it is."""
    return model.model if isinstance(model, Parametric | Named) else cast(Model, model)


def join_states(model: Switching) -> Switching:
    """Rewrite a switching model so that its observation is the whole of z."""
    return model.restricted(0, 0, ExactSwitching)


def read_model(model: AnyModel, may_lack: bool = False) -> CheckedModel:
    """Unwrap a model and check its values. Only `fit` takes a model that lacks some."""
    require_unforked()
    checked = unwrap(model)
    if any(map(np.ma.is_masked, jax.tree.leaves(checked.model))):
        name = next(f.name for f in fields(checked.model) if np.ma.is_masked(f.value))
        raise ValueError(f"{name}: expected a value for every entry, got a masked one")
    if not may_lack:
        require_values(checked.model)
    valid = validate(checked.model, checked.size is not None, may_lack)
    return checked._replace(model=valid, provisional=may_lack)


def unwrap(model: Component | PerSeries) -> CheckedModel:
    """Take a model out of any `PerSeries` or `Parametric`, without checking its values."""
    if isinstance(model, PerSeries):
        stacked: Any = (
            eqx.filter_vmap(build_model)(replicate(model.model))
            if isinstance(model.model, Parametric)
            else model.model
        )
        stacked = with_names(stacked, NO_NAMES)
        names = names_of(model)
        return CheckedModel(stacked, unwrap(first_member(stacked)).one, model._size, names)
    names = names_of(model)
    model = build_model(model)
    if not isinstance(model, Model):
        hint = "; use PerSeries.stack for a list" if isinstance(model, list | tuple) else ""
        raise TypeError(f"model: expected a jaxtmm model, got {type(model).__name__}{hint}")
    for field in fields(model):
        if field.value.ndim > model._ranks.get(field.name, np.inf) + field.per_step:
            raise ValueError(
                f"model: {field.name} has an extra leading axis, shape {field.value.shape}; "
                "mark a batch of models with PerSeries"
            )
    names = names_of(model) if names is NO_NAMES else names
    model = with_names(model, NO_NAMES)
    return CheckedModel(model, model, None, names)


def _rows_for(names: Names, ids: Ids | None) -> np.ndarray | None:
    """Find the series of some ids in a `PerSeries` model, or return None to go by position."""
    if names.lost and ids is not None:
        raise ValueError(
            f"model: {LOST} Or give it ids again with PerSeries(model.model, ids); or match by "
            "position, by passing arrays such as panel.y with lengths=panel.lengths."
        )
    if names.ids is None or ids is None:
        return None
    rows = names.ids.positions(ids.keys)
    if len(unknown := np.flatnonzero(rows < 0)):
        keys = ids.take(unknown).keys
        raise ValueError(
            f"y: the PerSeries model has no series with the id{'s' if len(keys) > 1 else ''} "
            f"{format_list([ascii(key) for key in keys])}"
            f"{suggest_label(keys[0], names.ids.keys) or '.'} "
            "Fit a model for a new id, or leave its rows out."
        )
    return None if np.array_equal(rows, np.arange(len(names.ids))) else rows


def select_rows(checked: CheckedModel, rows: np.ndarray | None) -> CheckedModel:
    """Select the series at some positions. A shared model serves them all, and is left as it is."""
    if checked.size is None or rows is None:
        return checked
    model = PerSeries.unchecked(checked.model)[rows].model
    names = checked.names.take(rows)
    return checked._replace(model=model, one=first_member(model), size=len(rows), names=names)


def select_ids(checked: CheckedModel, ids: Ids | None) -> CheckedModel:
    """Select the series with these ids, in their order."""
    return checked if checked.size is None else select_rows(checked, _rows_for(checked.names, ids))
