"""The verbs `init` and `step`, which filter one observation at a time."""

import dataclasses
import math
import threading
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxtmm.compiler.cpu.host import Call
from jaxtmm.engine import eager, passes
from jaxtmm.engine.dispatch import bind_kernel, initial_states, run
from jaxtmm.engine.series import State, StoredMethod
from jaxtmm.labels.panel import one_step
from jaxtmm.methods.base import SERIES_FIELDS, AbstractMethod, Fields
from jaxtmm.methods.kalman.kalman import Kalman
from jaxtmm.models.arguments import numbers, series_count
from jaxtmm.models.base import Model, PerSeries, dtype_of, time_varying
from jaxtmm.models.component import fields
from jaxtmm.models.names import tag_of
from jaxtmm.models.parametric import AnyModel
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.runtime.devices import is_host_array, on_cpu, to_device, to_host
from jaxtmm.runtime.precision import RoundsItself, has_x64, keeps_digits, narrow
from jaxtmm.runtime.pytrees import method_of
from jaxtmm.runtime.tracing import is_untransformed
from jaxtmm.runtime.types import Tabular
from jaxtmm.verbs.match import Request, match
from jaxtmm.verbs.precision import call_in_width, has_wide_data, largest_precise_value
from jaxtmm.verbs.read import read, read_model
from jaxtmm.verbs.results import Estimate, LazyFields, as_result, next_state
from jaxtmm.verbs.resume import known_names, resume

# A stream's shapes never change, and a compiled call makes an array sooner than `device_put`.
_as_jax = jax.jit(lambda tree: tree)
_LARGEST = 1e38


class Stream:
    """The kernel of one series' step, bound to memory of its own.

    All that a step gives is one string of bytes, which is unpacked only if it is read.
    """

    def __init__(self, model: AnyModel, request: Request, bound: eager.BoundKernel) -> None:
        launch = bound.call.launch
        arguments = list(bound.call.arguments)
        self._model = model
        self._leaves = jax.tree.leaves(model)
        self._frozen = isinstance(model, Model) and not model._runs_user_code
        self._check = method_of(request.model, "check_observations")
        self._method = StoredMethod(None, request.method)
        self._lock = threading.Lock()
        self._names = request.names
        self._tag = tag_of(request.names)
        coarse = request.series.y.dtype == np.float32
        self._largest = min(largest_precise_value(request.model), _LARGEST) if coarse else _LARGEST
        self._takes_gaps = type(request.method) is Kalman
        # All results lie in one buffer, each aligned to 8 bytes. The state is read from a second
        # buffer of the same form, so one copy of the bytes hands it from a step to the next.
        self._forms = []
        size = 0
        for (shape, dtype), result in zip(launch.shapes, launch.plan.results, strict=True):
            self._forms.append((shape[result.by_step :], dtype, size))
            size += -(-math.prod(shape) * dtype.itemsize // 8) * 8
        self._entering, self._leaving = bytearray(size), bytearray(size)
        self._places = bound.result.filled(range(len(self._forms)))
        self._state = self._places.pop("state")
        self._ok = self._forms[self._places["ok"]][2]
        *_, series, state = bound.arguments.filled(range(len(arguments)))
        for i, j in zip(*map(jax.tree.leaves, (state, self._state)), strict=True):
            arguments[i], given = self._view(self._entering, j), arguments[i]
            arguments[i][...] = given
        for i in series.rows.values():
            arguments[i] = arguments[i].copy()
        self._y = arguments[series.y][0]
        self._input: Any = arguments[series.rows["input"]][0] if "input" in series.rows else None
        made = [self._view(self._leaving, i) for i in range(len(self._forms))]
        self._call = Call(launch, arguments, made)

    @classmethod
    def of(cls, model: AnyModel, request: Request, state: State) -> "Stream | None":
        """Make a stream that is ready to take the request's step, or return None if none can."""
        if request.layout.size is not None or not request.series.rows.keys() <= {"y", "input"}:
            return None
        if jax.tree.leaves((request.method, state.key)):
            return None
        # A NumPy array in a model could be changed in place, behind the stream's back.
        if any(f.per_step or not isinstance(f.value, jax.Array) for f in fields(model)):
            return None
        if any(field.per_step for field in fields(request.model)):
            return None
        bound = bind_kernel(passes.filtering(keep=None), request, state)
        return None if bound is None else cls(model, request, bound)

    def _view(self, memory: bytes | bytearray, i: int) -> np.ndarray:
        shape, dtype, offset = self._forms[i]
        return np.ndarray(shape, dtype, memory, offset)

    def _unpacked(self, packed: bytes, places: PyTree) -> Any:
        view = partial(self._view, packed)
        arrays = view(places) if type(places) is int else jax.tree.map(view, places)
        direct = is_untransformed() and (has_x64() or self._y.itemsize <= 4)
        with on_cpu():
            return _as_jax(arrays) if direct else narrow(arrays, remember=places is self._state)

    def _is_of(self, model: AnyModel) -> bool:
        if model is not self._model:
            return False
        if self._frozen:
            return True
        # Other models may hold a user's dicts and lists, whose entries can be replaced.
        leaves = jax.tree.leaves(model)
        own = self._leaves
        return len(leaves) == len(own) and all(a is b for a, b in zip(leaves, own, strict=True))

    def _row(self, value: object, like: np.ndarray, gaps: bool, limit: float) -> np.ndarray | None:
        """Return one step's values if they plainly need no further check, and otherwise None."""
        if type(value) not in (float, int, np.ndarray):
            if not (isinstance(value, np.generic | jax.Array) and is_host_array(value)):
                return None
        row = np.asarray(value)
        if row.dtype.kind not in "fiu" or (row.shape or (1,)) != like.shape:
            return None
        # Any infinity or NaN shows in the sum, and so does a value too large for float32.
        if sum(map(abs, row.ravel().tolist())) < limit or gaps and not (abs(row) >= limit).any():
            return row
        return None

    def first(self) -> tuple[State, Estimate] | None:
        """Take the step that the stream was made for. It gives None if the step fails."""
        self._call()
        return self._wrapped(bytes(self._leaving), 0)

    def step(
        self, packed: bytes, count: int, model: AnyModel, y: Tabular, inputs: Tabular
    ) -> tuple[State, Estimate] | None:
        """Take a step from an earlier one. It gives None if the step needs the usual checks."""
        if not (self._is_of(model) and is_untransformed()):
            return None
        if (inputs is None) != (self._input is None):
            return None
        row = self._row(y, self._y, self._takes_gaps, self._largest)
        u = None if inputs is None else self._row(inputs, self._input, False, _LARGEST)
        if row is None or u is None and inputs is not None:
            return None
        self._check(row.reshape(1, -1))
        with self._lock:
            self._entering[:], self._y[...] = packed, row
            if u is not None:
                self._input[...] = u
            self._call()
            return self._wrapped(bytes(self._leaving), count + 1)

    def _wrapped(self, packed: bytes, count: int) -> tuple[State, Estimate] | None:
        if not packed[self._ok]:
            return None
        names = self._names
        tag = self._tag if names.ends is None else tag_of(names._replace(later=names.later + count))
        state = State.deferred(partial(self._unpacked, packed, self._state), self._method, tag)
        vars(state)["_next"] = partial(self.step, packed, count)
        places = self._places
        return state, Estimate(
            LazyFields(places, lambda name: self._unpacked(packed, places[name]))
        )


# --------------------------------------------------------------------------------------------------
# Filtering one observation at a time.


@keeps_digits
def init(
    model: AnyModel,
    *,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    num_series: int | None = None,
    inputs: Tabular | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
) -> State:
    """Make the state before step 0, for `step` or `filter(state=...)`.

    Args:
        model: a model. A `PerSeries` one gives a batch of states.
        method: the algorithm, which later steps keep to. The default is the exact one.
        key: a random key, for Monte Carlo methods.
        num_series: B, for a batch of states that share the model.
        inputs: one row of the inputs, if the model passes them to functions of yours. Only its
            width is read.
        regimes: any value, to say that the steps will be given the regimes.
        auxiliary: likewise.
    """
    checked = read_model(model)
    one = checked.one
    dtype = dtype_of(checked.one)
    size = checked.size if num_series is None else series_count(num_series)
    steps = max(map(len, time_varying(one).values()), default=1)
    width = one.input_dim if inputs is None else (numbers("inputs", inputs).shape or (1,))[-1]
    u = np.zeros((steps, width), dtype) if width else None
    dy = one.channels(None if u is None else u[0])
    # The checks and the choice of method are those of `filter`, so they are run on data of zeros.
    xp: Any = np if size is None or isinstance(size, int) else jnp
    y = xp.zeros((steps, dy) if size is None else (size, steps, dy), dtype)
    known = {"regimes": regimes, "auxiliary": auxiliary}
    paths: Fields = {
        name: np.zeros(steps, int) for name, value in known.items() if value is not None
    }
    if (
        isinstance(one, Switching)
        and not isinstance(one, ExactSwitching)
        and isinstance(method, Kalman)
    ):
        paths = {"regimes": np.zeros(steps, int)} | (
            {"auxiliary": np.zeros(steps, int)} if one.regimes.num_auxiliary else {}
        )
    request = match(checked, read(y, inputs=u, **paths), method, key)
    return next_state(to_device(initial_states(request)), request)


def _only_row(fields: Fields, batched: bool) -> Fields:
    """Remove the time axis from the fields of a filter of one step."""
    whole = {name: fields.pop(name) for name in SERIES_FIELDS if name in fields}
    return jax.tree.map(lambda a: a.squeeze(int(batched)), to_host(fields)) | whole


def _as_row(
    name: str, value: Tabular | None, batch: tuple[int, ...], vector: bool, *known: Any
) -> Any:
    """Give one step's value a time axis of length 1."""
    if value is None:
        return None
    array = to_host(one_step(name, value, bool(batch), *known))
    if not vector:
        return array[..., None]
    if array.ndim > len(batch) + 1 or name == "y" and batch and array.ndim != 2:
        raise ValueError(
            f"{name}: expected one step, of shape {(*batch, 'd')}; got {array.shape}".replace(
                "'", ""
            )
        )
    return array.reshape(1, 1) if array.ndim == 0 else array[..., None, :]


def step(
    model: AnyModel,
    state: State,
    y: Tabular,
    *,
    method: AbstractMethod | None = None,
    inputs: Tabular | None = None,
    key: PRNGKeyArray | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
) -> tuple[State, Estimate]:
    """Absorb one observation. It is pure, so it suits your own `lax.scan` or a live stream.

    Args:
        model: the model. `PerStep` parameters are read at the state's own step count.
        state: from `init`, an earlier `step`, or the `.state` of a result.
        y: y_n: a scalar, shape (dy,), or (B, dy) for a batch of states. A pandas row is matched by
            its column names and ids. Times are not read: this is the next step of every series.
        method: by default, the one that made the state.
        inputs: u_n: a scalar, shape (du,) or (B, du).
        key: not used: the state carries the key that `init` was given.
        regimes: r_n, if known.
        auxiliary: the auxiliary regime, if known.

    Returns:
        The next state, and the fields of `filter` at this step.
    """
    if not isinstance(state, State):
        raise TypeError(f"state: expected one from init(model), got {type(state).__name__}")
    if "_next" in vars(state) and regimes is None and auxiliary is None:
        same_method = method is None or method is state.method
        if same_method and (done := vars(state)["_next"](model, y, inputs)):
            return done
    # A model that took the last step has the same code for this one.
    last, traces = vars(state).get("_traces", (None, None))
    traces = None if not is_untransformed() else traces if last is model else {}
    wide = traces is not None and not has_x64() and has_wide_data(y, inputs, state)
    checked_step = partial(_checked_step, model, traces)
    taken = call_in_width(
        wide, checked_step, model, state, y, method, inputs, key, regimes, auxiliary
    )
    # A stream's state rounds its arrays when they are first read.
    following = taken.state if "_next" in vars(taken.state) else narrow(taken.state)
    if traces and isinstance(model.model if isinstance(model, PerSeries) else model, Model):
        vars(following)["_traces"] = model, traces
    return following, taken.estimate


@dataclasses.dataclass(frozen=True)
class _Taken(RoundsItself):
    state: State
    estimate: Estimate


def _checked_step(
    given: AnyModel,
    traces: dict | None,
    model: AnyModel,
    state: State,
    y: Tabular,
    method: AbstractMethod | None,
    inputs: Tabular | None,
    key: PRNGKeyArray | None,
    regimes: Tabular | None,
    auxiliary: Tabular | None,
) -> _Taken:
    """Take a step with every check. `model` is the `given` one, or a copy in float64."""
    checked = read_model(model)._replace(traces=traces)
    batch = state.num_steps.shape
    known = known_names(checked, state)
    ids = state._names.ids
    data = read(
        _as_row("y", y, batch, True, ids, known.columns),
        inputs=_as_row("inputs", inputs, batch, True, ids, known.inputs),
        regimes=_as_row("regimes", regimes, batch, False, ids),
        auxiliary=_as_row("auxiliary", auxiliary, batch, False, ids),
    )
    request, state = resume(checked, data, state, method, key)[:2]
    if (stream := Stream.of(given, request, state)) and (done := stream.first()):
        return _Taken(*done)
    values = _only_row(run(passes.filtering(keep=None), request, state), bool(batch))
    following = next_state(values.pop("state"), request)
    return _Taken(following, as_result(Estimate, values, request))
