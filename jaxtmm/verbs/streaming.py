"""Filtering one observation at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtmm.engine import passes
from jaxtmm.engine.series import State
from jaxtmm.labels.reading import one_step
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.methods.records import OF_THE_WHOLE, Fields
from jaxtmm.models.arguments import numbers, series_count
from jaxtmm.models.base import Model, PerSeries, dtype_of, time_varying
from jaxtmm.models.parametric import AnyModel
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.numerics.placement import to_device, to_host, untransformed
from jaxtmm.verbs.checked_model import read_model
from jaxtmm.verbs.matching import match
from jaxtmm.verbs.reading import read
from jaxtmm.verbs.results import Estimate
from jaxtmm.verbs.resuming import known_names, resumed
from jaxtmm.verbs.running import run, run_start
from jaxtmm.verbs.stream import Stream
from jaxtmm.verbs.wrapping import as_result, next_state


def init(
    model: AnyModel,
    *,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    num_series: int | None = None,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
) -> State:
    """The state before step 0, for `step` or `filter(state=...)`.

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
    one, dtype = checked.one, dtype_of(checked.one)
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
    return next_state(to_device(run_start(request)), request)


def _only_row(fields: Fields, batched: bool) -> Fields:
    """The fields of a filter of one step, without their time axis."""
    whole = {name: fields.pop(name) for name in OF_THE_WHOLE if name in fields}
    return jax.tree.map(lambda a: a.squeeze(int(batched)), to_host(fields)) | whole


def _as_row(name: str, value: Any, batch: tuple[int, ...], vector: bool, *known: Any) -> Any:
    """One step's value, with a time axis of length 1."""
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
    y: Any,
    *,
    method: AbstractMethod | None = None,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    regimes: Any = None,
    auxiliary: Any = None,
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
    plain = regimes is None and auxiliary is None and (method is None or method is state.method)
    if plain and "_next" in vars(state) and (done := vars(state)["_next"](model, y, inputs)):
        return done
    # A model that took the last step has the same code for this one.
    last, traces = vars(state).get("_traces", (None, None))
    traces = None if not untransformed() else traces if last is model else {}
    checked, batch = read_model(model)._replace(traces=traces), state.num_steps.shape
    known, ids = known_names(checked, state), state._names.ids
    data = read(
        _as_row("y", y, batch, True, ids, known.columns),
        inputs=_as_row("inputs", inputs, batch, True, ids, known.inputs),
        regimes=_as_row("regimes", regimes, batch, False, ids),
        auxiliary=_as_row("auxiliary", auxiliary, batch, False, ids),
    )
    request, state = resumed(checked, data, state, method, key)[:2]
    if (stream := Stream.of(model, request, state)) and (done := stream.first()):
        return done
    values = _only_row(
        run(passes.filter_series, request, state, keep=None, alone=False), bool(batch)
    )
    following = to_device(next_state(values.pop("state"), request))
    if traces and isinstance(model.model if isinstance(model, PerSeries) else model, Model):
        vars(following)["_traces"] = model, traces
    return following, as_result(Estimate, values, request)
