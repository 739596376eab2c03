"""The second stage of a verb: matching the data to the model, and choosing the method."""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import Any, SupportsInt

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtmm.engine.batch import Layout
from jaxtmm.engine.dispatch import Task
from jaxtmm.engine.series import Series, State, entries_of_missing_channels, fields_allowing_nan
from jaxtmm.labels.calendars import Calendars
from jaxtmm.labels.panel import Labels
from jaxtmm.labels.tables import WIDE
from jaxtmm.methods.base import AbstractMethod, Fields, GapMasks
from jaxtmm.methods.kalman.ensemble import Ensemble
from jaxtmm.methods.kalman.kalman import Kalman
from jaxtmm.methods.kalman.laplace import Laplace
from jaxtmm.methods.kalman.nonlinear import Extended, Unscented
from jaxtmm.methods.kalman.reduced import ReducedKalman
from jaxtmm.methods.kalman.robust import Robust
from jaxtmm.methods.particles.particle import Particle
from jaxtmm.methods.particles.rao_blackwell import RaoBlackwell
from jaxtmm.methods.regimes.forward import AcrossGaps, Forward, Hamilton
from jaxtmm.methods.regimes.gaps import longest_gap
from jaxtmm.methods.regimes.imm import GPB2, IMM, KnownJumps
from jaxtmm.methods.regimes.recursion import Mixture
from jaxtmm.models.arguments import float_dtype, holds_nan
from jaxtmm.models.base import Model
from jaxtmm.models.component import cast, fields, replace_unchecked
from jaxtmm.models.gaussian import LinearModel, require_size
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.models.names import NO_NAMES, Ids, Names
from jaxtmm.models.parametric import AnyModel
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.models.switching import Switching
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.keys import as_threefry, is_key
from jaxtmm.runtime.precision import restore
from jaxtmm.runtime.pytrees import method_of
from jaxtmm.runtime.tracing import copy_numpy_arrays, eagerly, is_readable, is_traced, namespace
from jaxtmm.runtime.types import AnyArray
from jaxtmm.verbs.batches import Observations
from jaxtmm.verbs.calendar import GivenRows, on_calendar, require_steady_clock
from jaxtmm.verbs.precision import may_widen, require_digits
from jaxtmm.verbs.read import (
    CheckedData,
    CheckedModel,
    has_gaps,
    join_states,
    live_rows,
    read,
    read_model,
    select_ids,
)
from jaxtmm.verbs.user_code import Tracing

# --------------------------------------------------------------------------------------------------
# Choosing the method for a model.

_EXACT = (Kalman(), Forward())


def _list_methods(model: Model) -> str:
    """List the methods that accept a model, as a user would write them."""
    inner, each = ("", None) if IMM().accepts(model) else ("Extended()", Extended())
    named = {
        "Kalman()": Kalman(),
        "ReducedKalman()": ReducedKalman(),
        "Forward()": Forward(),
        f"IMM({inner})": IMM(each),
        f"GPB2({inner})": GPB2(each),
        "RaoBlackwell(num_particles)": RaoBlackwell(1),
        "Extended()": Extended(),
        "Linearized(nominal)": Extended(),
        "Unscented()": Unscented(),
        "Robust()": Robust(),
        "Ensemble(num_members)": Ensemble(2),
        "Laplace()": Laplace(),
        "Particle(num_particles)": Particle(1),
    }
    return ", ".join(text for text, method in named.items() if method.accepts(model))


def choose_method(model: Model, method: AbstractMethod | None, jumps_known: bool) -> AbstractMethod:
    """Return the method that was asked for, or else the exact one.

    `jumps_known` says that the whole path of v is given.
    """
    if method is not None and not isinstance(method, AbstractMethod):
        raise TypeError(f"method: expected an instance such as jaxtmm.Kalman(), got {method!r}")
    if type(method) is GPB2 and isinstance(model, MarkovAutoregression):
        return Hamilton(exact=False)
    for candidate in _EXACT if method is None else (method,):
        if method_of(candidate, "accepts")(model):
            return candidate
    # Along a known path a switching model is linear. `KnownJumps` is its Kalman filter, in the one
    # plain form.
    plain = (
        method is None or isinstance(method, Kalman) and not (method.square_root or method.parallel)
    )
    if isinstance(model, Switching) and jumps_known and plain:
        return KnownJumps()
    name = type(model).__name__
    fault = f"{name} has no exact filter" if method is None else f"{method!r} does not suit {name}"
    hint = (
        ". With the jumps known, pass regimes= (and auxiliary=)"
        if isinstance(model, Switching)
        else ""
    )
    raise ValueError(
        f"method: {' '.join(fault.split())}. Choose among {_list_methods(model)}{hint}."
    )


# --------------------------------------------------------------------------------------------------
# Refusing a NaN in the inputs or the model that some step would read.


class MissingInputError(ValueError):
    """An input is NaN at a step that reads it."""


def _steps(data: CheckedData) -> tuple[Any, Any]:
    """Mark the missing channels of each series and step, and the steps that are not padding.

    Both masks cover the horizon too.

    A forecast concerns every channel, so none counts as missing there.
    """
    y = np.array(data.y, ndmin=3, copy=None)
    steps = np.arange(data.steps + data.horizon)
    lengths = (
        np.full((1, 1), data.steps) if data.lengths is None else np.asarray(data.lengths)[:, None]
    )
    missing = np.pad(np.isnan(y), ((0, 0), (0, data.horizon), (0, 0)))
    return missing & (steps < lengths)[..., None], steps < lengths + data.horizon


def _place(data: CheckedData, series: SupportsInt, step: SupportsInt) -> str:
    which = None if data.size is None else int(series)
    length = data.steps if data.lengths is None else int(data.lengths[which])
    if int(step) < length:
        return data.labels.place(which, int(step))
    place = f"step {int(step) - length + 1} of the forecast"
    return place if which is None else f"{place} of {data.labels.series(which)}"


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
                "that step a row with its inputs. If the rows are the steps, whatever their times, "
                "give from_long freq=False, or pass arrays."
            )
        raise MissingInputError(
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
    wrong = blank & ~entries_of_missing_channels(name, missing)
    wrong = wrong.reshape(*wrong.shape[:2], -1).any(-1) & taken
    if wrong.any():
        raise ValueError(
            f"{name}: expected finite values, got NaN at {_place(data, *np.argwhere(wrong)[0])}. "
            "A PerStep entry may be NaN only for a channel of y that is missing at that step."
        )


def check_missing_inputs(checked: CheckedModel, data: CheckedData, state: State | None) -> None:
    """Raise for a NaN that would be read. One that is traced fails its series instead."""
    names = [
        name for name in fields_allowing_nan(checked.one) if holds_nan(getattr(checked.model, name))
    ]
    if not (names or data.blank_inputs):
        return
    if is_readable((data.y, data.lengths, state and state.num_steps)):
        if data.blank_inputs and is_readable(data.inputs):
            _check_inputs(checked, data)
        for name in names:
            _check_parameter(name, checked, data, state)


# --------------------------------------------------------------------------------------------------
# Checking that the data suits the model, and making the request.


@dataclasses.dataclass(frozen=True, eq=False)
class Request(Task):
    """A task for the engine, with the labels that its result will need.

    Attributes:
        labels: the labels of the data.
        joined: whether known states were made channels of y.
        names: the labels that a state or a fitted model is to carry.
        given_rows: the rows that the result is to have, if gaps were added between them.
    """

    labels: Labels
    joined: bool = False
    names: Names = NO_NAMES
    given_rows: GivenRows | None = None

    def copied(self) -> "Request":
        """Return a copy that holds no array which the caller could go on to change."""
        method, model, series = copy_numpy_arrays((self.method, self.model, self.series))
        return self.replace(method=method, model=model, series=series)

    def restored(self) -> "Request":
        """Return a copy with any digits that unpickling took from a request in float64."""
        if self.series.y.dtype.itemsize <= 4:
            return self
        return self.replace(method=restore(self.method), model=restore(self.model))


def check_per_step(model: Model, steps: int, state: State | None = None, why: str = "") -> None:
    """Raise unless `PerStep` parameters cover the steps. A resumed run may index longer ones."""
    for field in fields(model):
        if field.per_step and (given := len(field.value)) != steps:
            taken = (
                0
                if state is None or is_traced(state.num_steps)
                else int(np.asarray(state.num_steps).max())
            )
            if state is None or given < taken + steps:
                more = "" if state is None else f", or {taken + steps} and more counted from step 0"
                raise ValueError(
                    f"{field.name}: expected {steps} PerStep entries{why}{more}; got {given}"
                )


def read_key(key: PRNGKeyArray | None, size: int | None, user: str, ids: Ids | None = None) -> Any:
    """Make a typed key for each series. Series with ids get theirs by id, whatever their order."""
    if key is None:
        raise TypeError(f"key: {user} needs one, such as jax.random.key(0)")
    if getattr(key, "dtype", None) == np.uint32 and key.ndim:
        # Raw words, as `jax.random.PRNGKey` gives, are of JAX's default kind unless there are two.
        with contextlib.suppress(TypeError):
            kind = "threefry2x32" if key.shape[-1] == 2 else None
            key = jax.random.wrap_key_data(jnp.asarray(key), impl=kind)
    if not is_key(key):
        raise TypeError(f"key: expected one such as jax.random.key(0), got {key!r}")
    if key.shape not in ((), (size,)):
        raise ValueError(
            f"key: expected a single key, or one for each series; got shape {key.shape}"
        )
    key = as_threefry(key)
    if size is None or key.shape:
        return key
    return jax.random.split(key, size) if ids is None else jax.random.split(key, size)[ids.ranks()]


def _gap_masks(data: CheckedData) -> GapMasks:
    y, gaps, lengths = data[:3]

    def find() -> np.ndarray:
        if not gaps or not is_readable(y):
            return np.ones((1, y.shape[-1]), bool)
        masks = (~np.isnan(block) for block in live_rows(y, lengths))
        partial = (np.unique(m[~m.all(1)], axis=0) for m in masks)
        return np.unique(np.concatenate([np.ones((1, y.shape[-1]), bool), *partial]), axis=0)

    return find


def _require_width(name: str, array: AnyArray, width: int | None) -> None:
    if width not in (None, array.shape[-1]):
        raise ValueError(f"{name}: expected shape {(*array.shape[:-1], width)}, got {array.shape}")


def input_rows(one: Model, inputs: AnyArray | None, steps: int) -> Fields:
    """Make the "input" row of a series, if its model takes one."""
    width = one.input_dim
    if inputs is None:
        if width:
            raise ValueError(
                f"inputs: expected shape ({steps}, {width}), as the model has input matrices; "
                "got None"
            )
        return {}
    if width == 0:
        raise ValueError("inputs: expected None, as the model has no input matrices")
    _require_width("inputs", inputs, width)
    return {"input": inputs}


def _check_observations(checked: CheckedModel, data: CheckedData) -> None:
    one = checked.one
    y = data.y
    if checked.size is not None and checked.size != data.size:
        wide = data.labels.columns and y.ndim == 2 and y.shape[1] > 1
        raise ValueError(
            f"y: expected shape ({checked.size}, T, dy) for a PerSeries model, got {y.shape}."
            + (WIDE if wide else "")
        )
    u = (
        None
        if data.inputs is None
        else jax.ShapeDtypeStruct(data.inputs.shape[-1:], float_dtype(y))
    )
    if y.shape[-1] != (dy := method_of(one, "channels")(u)):
        raise ValueError(
            f"y: expected {dy} channel(s) on the last axis, got shape {y.shape}; "
            f"a batch has shape (B, T, {dy})." + (WIDE if data.labels.columns and dy == 1 else "")
        )
    if data.gaps is not None and isinstance(one, HiddenMarkov | Generalized) and is_readable(y):
        # The most trials of any series is the limit that all counts can be held to.
        judge = checked.model if isinstance(one, Generalized) else one
        for block in live_rows(y, data.lengths):
            method_of(judge, "check_observations")(block)
    if one._angles and data.gaps is not None and is_readable(y):
        _require_radians(one._angles, data)


def _require_radians(angles: tuple[int, ...], data: CheckedData) -> None:
    """Raise if an angle seems to be in degrees.

    Radians may hold some whole turns, but seldom over three unless they hold many.
    """
    for i in angles:
        blocks = live_rows(data.y, data.lengths)
        most = max((np.fmax.reduce(abs(block[:, i]), initial=0) for block in blocks), default=0)
        if 6 * np.pi < most <= 360:
            raise ValueError(
                f"y: channel {i} is an angle in radians, but reaches {most:.4g}. If it is in "
                "degrees, convert it and its noise. If not, take it modulo 2π."
            )


def _known_paths(one: Model, data: CheckedData) -> tuple[dict[str, Any], bool]:
    """Make the rows for known r and g, and say whether they give the whole of v."""
    numbering = one.regimes if isinstance(one, RegimeModel) else None
    rows = {}
    counts = (None, None) if numbering is None else (numbering.num_regimes, numbering.num_auxiliary)
    known = numbering is not None
    for name, row, count in zip(
        ("regimes", "auxiliary"), ("regime", "auxiliary"), counts, strict=True
    ):
        if (path := getattr(data, name)) is None:
            known &= count is None
            continue
        if count is None:
            raise ValueError(
                f"{name}: expected None, as this {type(one).__name__} has no such chain"
            )
        if isinstance(path, np.ndarray):
            if (wrong := (path < -1) | (path >= count) | (path != np.floor(path))).any():
                raise ValueError(
                    f"{name}: expected integers from 0 to {count - 1}, or -1 if unknown; "
                    f"got {path[wrong][0]}"
                )
            blocks = live_rows(path[..., : data.steps, None], data.lengths)
            known &= all((block >= 0).all() for block in blocks)
        rows[row] = path.astype(np.int32)
    return rows, known


def _state_rows(one: Model, data: CheckedData) -> Fields:
    """Make the "state" row of a series, if x is known."""
    if data.states is None:
        return {}
    if one._state_size is None:
        raise ValueError(
            f"states: expected None for a {type(one).__name__}; known regimes go in regimes="
        )
    _require_width("states", data.states, one._state_size)
    has_gaps("states", data.states, data.lengths)
    return {"state": data.states}


def _join_states_to_y(checked: CheckedModel, data: CheckedData) -> tuple[CheckedModel, CheckedData]:
    """Make the known states of a switching model further channels of y, in model and data."""
    assert isinstance(checked.model, Switching) and isinstance(checked.one, Switching)
    y, x = to_host((data.y, data.states))
    xp = namespace(y, x)
    y = xp.concatenate([xp.broadcast_to(x, (*y.shape[:-1], x.shape[-1])), y], axis=-1)
    return (
        checked._replace(model=join_states(checked.model), one=join_states(checked.one)),
        data._replace(y=y, gaps=has_gaps("y", y, data.lengths), states=None),
    )


def _configured(
    method: AbstractMethod, one: Model, data: CheckedData, given: Iterable[str]
) -> AbstractMethod:
    if (linear := one._linear) is not None and not method.needs_key:
        require_size("model", linear.hidden_dim, linear.observation_dim)
    with eagerly():
        method = method_of(method, "configure")(one, _gap_masks(data), frozenset(given))
    if one._diffuse is not None and not method.handles_diffuse:
        raise ValueError(
            f"method: {type(method).__name__} does not handle a diffuse start, and would read its "
            "infinite variance as 0. Give the model a finite initial_cov, or use Kalman(). A "
            "method that does read model.diffuse says so with handles_diffuse = True."
        )
    return method


def _ready_for_gaps(
    method: AcrossGaps,
    checked: CheckedModel,
    data: CheckedData,
    state: State | None,
    missed: np.ndarray | None,
    jumps_known: bool,
) -> AcrossGaps:
    """Make an exact filter over regimes ready for the gaps of the data, and of any state."""
    one: Any = checked.one
    memory = one._memory(every_channel=True)
    if not checked.provisional and is_readable(checked.model):
        memory = memory._replace(channels=method_of(checked.model, "_memory")().channels)
    longest = method.longest_gap
    entering = None
    if state is not None and isinstance(state.carry, Mixture):
        size = state.carry.means.shape[-2]
        while size > replace_unchecked(method, longest_gap=longest)._prepared(one).regimes.size > 1:
            longest += 1
            if longest > size:
                return method  # the state is of another model, as its check will say
        gap = state.carry.gap
        if not is_readable(gap):
            return replace_unchecked(method, longest_gap=longest)
        entering = np.zeros((data.size or 1, 2), int) + (0 if gap is None else np.asarray(gap))
        if missed is not None and np.any(memory.channels):
            entering = np.where(
                missed[:, None] > 0,
                np.c_[entering[:, 0] + missed, 0 * missed + memory.lags],
                entering,
            )
    has_gaps = data.gaps or entering is not None and entering.any()
    if has_gaps and not jumps_known and is_readable((data.y, data.lengths)):
        seen = ~np.isnan(np.array(data.y, ndmin=3, copy=None))
        lengths = (
            np.full(len(seen), data.steps) if data.lengths is None else np.asarray(data.lengths)
        )
        longest = max(longest, longest_gap(one, memory, seen, lengths, entering))
    # A gap of one step needs no tuples in most models, and so no other program.
    return replace_unchecked(method, longest_gap=longest) if memory.depth(longest) > 1 else method


def _check_resumed(state: State, data: CheckedData) -> None:
    batch = () if data.size is None else (data.size,)
    if state.num_steps.shape != batch:
        raise ValueError(
            f"state: expected one with batch shape {batch}, like y; got {state.num_steps.shape}"
        )


def _in_one_width(rows: dict[str, Any], dtype: np.dtype) -> Fields:
    with np.errstate(over="ignore"):
        return {k: a if a.dtype == dtype else to_host(a).astype(dtype) for k, a in rows.items()}


def _layout(
    checked: CheckedModel, data: CheckedData, rows: dict[str, Any], maybe_complete: bool
) -> Layout:
    ranks = {"regime": 1, "auxiliary": 1}
    shared = tuple(sorted(name for name, a in rows.items() if a.ndim == ranks.get(name, 2)))
    regressed = isinstance(checked.one, LinearModel) and bool(checked.one.regressors)
    return Layout(
        size=data.size,
        per_series=checked.size is not None,
        shared_rows=() if data.size is None else shared,
        sharding=data.sharding,
        maybe_complete=maybe_complete,
        own_covariances=regressed and "input" not in shared,
    )


def _merge_names(own: Names, labels: Labels) -> Names:
    """Take the labels of the data, and those of the model wherever the data has none."""
    if own is NO_NAMES:
        return labels.names()
    return Names(*(a or b for a, b in zip(labels.names()[:3], own[:3], strict=True)))  # type: ignore[arg-type]


def match(
    checked: CheckedModel,
    data: CheckedData,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    *,
    state: State | None = None,
    calendars: Calendars | None = None,
    missed: np.ndarray | None = None,
    draws_for: str | None = None,
) -> Request:
    """Check that the data, the model, the method and any state suit one another.

    Args:
        checked: the model.
        data: what `read` gave.
        method: by default the one that made the state, or else the exact one.
        key: a random key, if one was given.
        state: where to go on from.
        calendars: those on which the state's series go on.
        missed: the number of steps that each has missed before the data.
        draws_for: the name of the verb, if it needs a key whatever the method.
    """
    fresh = state is None
    data, given_rows = on_calendar(checked.one, data, calendars)
    require_steady_clock(checked.one, data.labels, data.horizon, not fresh)
    steps = data.steps + data.horizon
    checked = select_ids(checked, data.labels.ids)
    if state is not None:
        _check_resumed(state, data)
        method = state.method if method is None else method
    check_per_step(checked.one, steps, state, " (T + horizon)" if data.horizon else "")
    rows = input_rows(checked.one, data.inputs, steps)
    _check_observations(checked, data)
    check_missing_inputs(checked, data, state)
    paths, jumps_known = _known_paths(checked.one, data)
    rows |= _state_rows(checked.one, data)
    # With x known, a switching model is one that observes all of z, and that is always exact. But
    # if x or y has gaps, some z is hidden again, and the method must suit the model as given.
    if joined := "state" in rows and isinstance(checked.one, Switching):
        apart = checked.one
        checked, data = _join_states_to_y(checked, data)
        del rows["state"]
        if data.gaps:
            method = choose_method(apart, method, jumps_known)

    method = choose_method(checked.one, method, jumps_known)
    method = _configured(method, checked.one, data, rows | paths)
    if isinstance(method, AcrossGaps) and method.counts_gaps(checked.one):
        method = _ready_for_gaps(method, checked, data, state, missed, jumps_known)
    if fresh and (method.max_steps or np.inf) < steps:
        raise ValueError(
            f"method: expected a nominal path of {steps} steps, got {method.max_steps}"
        )
    draws = fresh and (method.needs_key or draws_for)
    key = (
        read_key(key, data.size, draws_for or type(method).__name__, data.labels.ids)
        if draws
        else None
    )

    given = rows | {"y": data.y}
    lengths = data.lengths
    dtype = float_dtype(checked.model, given) if state is None else state.log_likelihood.dtype
    rows = _in_one_width(given, dtype) | paths
    # Padding is read as row 0, which in an empty series may be NaN.
    filled = lengths is None or isinstance(lengths, np.ndarray) and bool(lengths.all())
    series = Series(rows, lengths, key, complete=data.gaps is False and filled and fresh)
    # Traced data may turn out to have no gaps. If that would pay, both programs are compiled.
    alike = data.size is not None and checked.size is None and lengths is None
    undecided = data.gaps is None and fresh and method.gains_without_gaps(checked.one, alike)
    layout = _layout(checked, data, rows, undecided)
    names = _merge_names(checked.names, data.labels)
    model = cast(checked.model, dtype)
    if not checked.provisional:  # a fit traces the model's code as a function of its parameters
        method, model = Tracing.of(series, checked.traces).applied(method, model, checked.size)
    request = Request(method, model, series, layout, data.labels, joined, names, given_rows)
    if may_widen(series) and not checked.provisional:
        taken = 0 if fresh or not is_readable(state) else int(np.max(np.asarray(state.num_steps)))  # type: ignore[union-attr]
        require_digits(model, series, layout.per_series, taken)
    return request


def make_request(
    model: AnyModel,
    y: Observations,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    *,
    may_lack: bool = False,
    draws_for: str | None = None,
    **data: Any,
) -> Request:
    """Read a model and its data, and match them, for a call that starts at step 0."""
    checked = read_model(model, may_lack)
    return match(checked, read(y, checked.names, **data), method, key, draws_for=draws_for)
