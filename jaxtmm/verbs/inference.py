"""The verbs that infer: `filter`, `smooth`, `log_likelihood`, `forecast` and their relatives."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtmm.engine import passes
from jaxtmm.engine.batch import Layout
from jaxtmm.engine.dispatch import run
from jaxtmm.engine.passes import Pass
from jaxtmm.engine.placement import noting_choices
from jaxtmm.engine.routes import Route, recorded_in
from jaxtmm.engine.series import Series, State, fields_allowing_nan
from jaxtmm.labels.panel import Labels, Panel, split_labels
from jaxtmm.labels.times import LastTimes, format_time
from jaxtmm.methods.base import FORWARD_FIELDS, SERIES_FIELDS, AbstractMethod, Fields
from jaxtmm.methods.kalman.kalman import NEEDS_DRAWS, Conditioned, Kalman
from jaxtmm.methods.particles.particle import Particle
from jaxtmm.methods.regimes.base import MixtureMethod, Viterbi
from jaxtmm.methods.regimes.imm import IMM, MomentMatching
from jaxtmm.models.abstract import AbstractExactSwitching
from jaxtmm.models.arguments import holds_nan, series_count, whole_number
from jaxtmm.models.base import Model, dtype_of, without_innovations
from jaxtmm.models.component import cast, first_member
from jaxtmm.models.jump_system import JumpSystem
from jaxtmm.models.parametric import AnyModel
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.models.switching import Switching
from jaxtmm.runtime.devices import on_cpu, runs_on_cpu, to_device, to_host
from jaxtmm.runtime.precision import float64, has_x64, restore, source_of
from jaxtmm.runtime.tracing import is_readable, is_traced, is_untransformed, namespace
from jaxtmm.runtime.types import Numbers, Tabular
from jaxtmm.verbs.batches import Batches, Inputs, Observations, as_batches
from jaxtmm.verbs.match import Request, check_per_step, input_rows, make_request, match, read_key
from jaxtmm.verbs.precision import (
    call_in_width,
    first_imprecise_row,
    has_wide_data,
    in_width_of_data,
    require_digits,
)
from jaxtmm.verbs.read import as_rows, has_gaps, has_no_rows, read, read_future, read_model
from jaxtmm.verbs.results import (
    BestPath,
    FilterResult,
    Forecast,
    RoundedFields,
    Samples,
    Simulation,
    SmoothResult,
    as_result,
)
from jaxtmm.verbs.resume import known_names, require_entries, require_state, resume
from jaxtmm.verbs.user_code import Tracing, require_same_code
from jaxtmm.verbs.warnings import warn_of_infinite_paths, warn_of_likelihoods

# A larger NumPy batch goes to the device in parts, so that it is never copied whole.
_LARGEST_COPY = 2**28


def kept_fields(keep: Sequence[str] | None) -> tuple[str, ...] | None:
    """List the fields that `keep` names, less those that every result has."""
    names = None if keep is None else (keep,) if isinstance(keep, str) else tuple(keep)
    always = ("log_likelihood", "state", "ok", "first_failure")
    return None if names is None else tuple(name for name in names if name not in always)


@in_width_of_data
def filter(
    model: AnyModel,
    y: Observations,
    *,
    state: State | None = None,
    method: AbstractMethod | None = None,
    inputs: Inputs | None = None,
    lengths: Numbers | None = None,
    key: PRNGKeyArray | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
    keep: Sequence[str] | None = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> FilterResult:
    """Compute the law of x_n, and of any regimes, given y_{0:n}, for every n.

    Args:
        model: a model, shared by a batch unless it is `PerSeries`.
        y: shape (T,), (T, dy) or (B, T, dy), with NaN for missing values; a pandas, polars or
            pyarrow table; or a `Panel`. Labels that the model or state has too are matched by name.
            Given `Batches` or an iterator, the verb returns an iterator of results.
        state: the `.state` of an earlier result, to go on from. `PerStep` parameters then hold
            either this part's steps alone, or every step from 0 on. If both it and y have times,
            steps between them are gaps.
        method: the algorithm. The default is the exact one, where there is one.
        inputs: u, of shape (T,), (T, du) or (B, T, du); or a table to look it up in by time.
        lengths: the number of steps of each series of a ragged batch, shape (B,).
        key: a random key, for Monte Carlo methods. A resumed run keeps the key that it began with.
        regimes: the path of r where known, and -1 elsewhere; shape (T,) or (B, T). Likelihoods
            are then joint: log p(y, r).
        auxiliary: the path of the auxiliary chain g, likewise.
        keep: the fields to store for each step, such as ["mean"]. By default all, but for those
            that a model with regimes reports only on request; see `FilterResult`.
        mesh: a `jax.sharding.Mesh` to spread the series over. By default, that of y.
    """
    data: dict[str, Any] = dict(
        inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh
    )
    if (batches := as_batches(y, state)) is not None:
        calls = batches.calls(model, data | dict(method=method, key=key))
        return (filter(m, part, keep=keep, **k) for m, part, k in calls)  # type: ignore[return-value]
    if state is None:
        request = make_request(model, y, method, key, **data)
        whole = None
    else:
        require_state(state)
        checked = read_model(model)
        if has_no_rows(y):
            return _unchanged(state)
        going = resume(checked, read(y, known_names(checked, state), **data), state, method, key)
        request, state, whole = going.request, going.entering, going.whole
    values = run(passes.filtering(kept_fields(keep)), request, state)
    result = as_result(FilterResult, values, request, whole=whole)
    if keep is None and isinstance(request.method, MixtureMethod) and not is_traced(values):
        # A mesh of devices could not be pickled with the result.
        layout = dataclasses.replace(request.layout, sharding=None)
        request = request.copied().replace(layout=layout)
        vars(result)["_residuals"] = partial(_later_residuals, request, state)
    return result


def _unchanged(state: State) -> FilterResult:
    """Make the result of going on from a state with no rows at all."""
    total = to_host(state.log_likelihood)
    values = {"log_likelihood": namespace(total).zeros_like(total), "state": state}
    return FilterResult(
        RoundedFields(values | {"ok": state.ok, "first_failure": state.first_failure})
    )


def _later_residuals(request: Request, state: State | None) -> FilterResult:
    method, model, series, layout = request.method, request.model, request.series, request.layout
    size = layout.size if layout.per_series else None
    with float64(series.y.dtype.itemsize > 4):
        now = partial(Tracing.of(series).code_key, method, model, size)
        require_same_code(model._tag, now, "diagnose")
        return residuals_of(request.restored(), restore(state) if has_x64() else state)


def residuals_of(request: Request, state: State | None = None) -> FilterResult:
    """Filter a request, keeping only its standardised innovations."""
    one = first_member(request.model) if request.layout.per_series else request.model
    if request.method._noisy:
        raise without_innovations(request.method)
    one._require_residuals()
    values = run(passes.filtering(keep=("standardised_innovation",)), request, state)
    return as_result(FilterResult, values, request)


@in_width_of_data
def smooth(
    model: AnyModel,
    y: Observations,
    *,
    lag: int | None = None,
    method: AbstractMethod | None = None,
    inputs: Inputs | None = None,
    lengths: Numbers | None = None,
    key: PRNGKeyArray | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
    keep: Sequence[str] | None = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> SmoothResult:
    """Compute the law of x_n, and of any regimes, given all of y.

    The arguments are those of `filter`, and `lag`: with lag=L, row n is given y_{0:n+L} alone,
    which is what a live system knows L steps later. `Particle` and `Ensemble` then hold their draws
    for L steps only.
    """
    lag = None if lag is None else whole_number("lag", lag, 0)
    data: dict[str, Any] = dict(
        inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh
    )
    if (batches := as_batches(y)) is not None:
        calls = batches.calls(model, data | dict(method=method, key=key))
        return (smooth(m, part, lag=lag, keep=keep, **k) for m, part, k in calls)  # type: ignore[return-value]
    request = make_request(model, y, method, key, **data)
    names = kept_fields(keep)
    if lag is None:
        fields = run(passes.smoothing(names), request)
    else:
        fields = run(passes.fixed_lag_smoothing(request.method, lag, names), request)
    return as_result(SmoothResult, fields, request)


def _is_too_large_to_copy(y: np.ndarray) -> bool:
    """Whether a batch is large, and its series are small enough to be taken a few at a time."""
    return y.ndim == 3 and y.nbytes > _LARGEST_COPY and y[0].nbytes < _LARGEST_COPY // 8


@in_width_of_data
def log_likelihood(
    model: AnyModel,
    y: Observations,
    *,
    states: Tabular | None = None,
    method: AbstractMethod | None = None,
    inputs: Inputs | None = None,
    lengths: Numbers | None = None,
    key: PRNGKeyArray | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> Float[Array, "*B"]:
    """Compute log p(y) for each series, storing no history. This is the verb to differentiate.

    The arguments are those of `filter`, and `states`: x, of shape (T, dx) or (B, T, dx) with NaN
    where unknown, which makes the result log p(x, y).
    """
    data: dict[str, Any] = dict(
        inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh
    )
    data["states"] = states
    if isinstance(y, np.ndarray) and _is_too_large_to_copy(y):
        if key is None and mesh is None and not is_traced(model):
            y = Batches(y)
    if (batches := as_batches(y)) is not None:
        calls = batches.calls(model, data | dict(method=method, key=key))
        parts = to_host([log_likelihood(m, part, **k) for m, part, k in calls])
        return to_device(namespace(*parts).concatenate(parts))
    request = make_request(model, y, method, key, **data)
    if isinstance(request.method, Particle) and is_untransformed():
        # Only the filter's flags show a collapse, which as a rule makes the estimate far too low.
        return as_result(
            FilterResult, run(passes.filtering(keep=()), request), request
        ).log_likelihood
    values = run(passes.LOG_LIKELIHOOD, request)["log_likelihood"]
    warn_of_likelihoods(request, values)
    row = first_imprecise_row(request.model, request.series, request.layout.per_series, False)
    if row is not None:  # a product makes the gradient NaN too
        values = values * jnp.where(row < 0, 1, jnp.nan).astype(values.dtype)
    return to_device(values)


# --------------------------------------------------------------------------------------------------
# The verbs that look past the end of the data: the laws there, and draws of whole paths.


def _check_future(labels: Labels, ends: LastTimes | None, horizon: int) -> None:
    """Raise if the inputs were looked up at other times than those at which the state goes on."""
    planned = None if labels.future is None or ends is None else ends.following(horizon)
    if planned is not None:
        expected, given = (times.values[times.codes] for times in (planned, labels.future))  # type: ignore[union-attr]
        if (wrong := (expected != given) & ends.calendars.strict.repeat(horizon)).any():  # type: ignore[union-attr]
            i = int(wrong.argmax())
            raise ValueError(
                f"inputs: expected a row at {format_time(expected[i])} for "
                f"{labels.series(i // horizon)}, as its state goes on; got one at "
                f"{format_time(given[i])}"
            )


def _from_state(
    model: AnyModel,
    y: Observations | None,
    horizon: int,
    state: State | None,
    method: AbstractMethod | None,
    key: PRNGKeyArray | None,
    data: dict[str, Any],
) -> tuple[Request, State]:
    """Filter any y from a state, and return the request for the steps to come and that state."""
    if state is None:
        raise TypeError(
            "y: expected data, or else the state= of a filter that has seen it; got None"
        )
    require_state(state)
    checked = read_model(model)
    known = known_names(checked, state)
    if y is None or has_no_rows(y):
        going = resume(
            checked, read_future(checked.one, state, known, horizon, **data), state, method, key
        )
        request, state = going.request, going.entering
    else:
        past, future = read(y, known, horizon=horizon, **data).split()
        going = resume(checked, past, state, method, key)
        require_entries(
            "y: a forecast goes on from it and a state",
            going.checked.one,
            going.entering,
            past.steps + horizon,
        )
        state = run(passes.filtering(keep=()), going.request, going.entering)["state"]
        _check_future(future.labels, going.ends, horizon)
        future = future._replace(labels=future.labels._replace(ends=going.ends))
        request = match(going.checked, future, going.request.method, state=state)
    # Results count their steps, and read `PerStep` entries, from where each series stands.
    taken: Any = np.asarray(state.num_steps) if is_readable(state.num_steps) else state.num_steps
    return request.replace(series=dataclasses.replace(request.series, length=taken)), state


@in_width_of_data
def forecast(
    model: AnyModel,
    y: Observations | None,
    horizon: int,
    *,
    state: State | None = None,
    method: AbstractMethod | None = None,
    inputs: Inputs | None = None,
    lengths: Numbers | None = None,
    key: PRNGKeyArray | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> Forecast:
    """Compute the laws of x, y and any regimes at the `horizon` steps after y, given y.

    In a ragged batch, each forecast starts where its series ends. The arguments that are not listed
    here are those of `filter`.

    Args:
        model: the model. `PerStep` parameters need T + horizon entries. With a state, they hold
            every step from 0 on, or else, if y is None, the horizon's alone.
        y: the data; or None, to forecast every series of `state`.
        horizon: the number of steps.
        state: the `.state` of a filter, which y goes on from.
        inputs: u, with T + horizon rows; or with `horizon` rows, if y is None or a `Panel` that has
            its own. Or a table with the times to come, and perhaps ids, to look them up in.
    """
    horizon = whole_number("horizon", horizon, 1)
    data: dict[str, Any] = dict(
        inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh
    )
    if (batches := as_batches(y, state)) is not None:
        calls = batches.calls(model, data | dict(method=method, key=key))
        return (forecast(m, part, horizon, **k) for m, part, k in calls)  # type: ignore[return-value]
    if y is None or state is not None:
        request, state = _from_state(model, y, horizon, state, method, key, data)
    else:
        request = make_request(model, y, method, key, horizon=horizon, **data)
    if isinstance(request.method, Conditioned) and horizon > 1:
        raise ValueError(
            "horizon: coefficients that depend on y have an exact forecast of one step only; "
            f"{NEEDS_DRAWS}, or call sample_forecast"
        )
    if state is None:
        fields = run(passes.forecasting(horizon), request)
    else:
        fields = run(passes.RESUMED_PREDICTION, request.future(horizon), state)
    return as_result(Forecast, fields, request, ahead=True)


@in_width_of_data
def sample_forecast(
    model: AnyModel,
    y: Observations | None,
    horizon: int,
    num_samples: int,
    *,
    key: PRNGKeyArray,
    state: State | None = None,
    method: AbstractMethod | None = None,
    inputs: Inputs | None = None,
    lengths: Numbers | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
    keep: Sequence[str] | None = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> Samples:
    """Draw `num_samples` whole paths of x, y and any regimes over the `horizon` steps after y.

    Each path starts from a draw of the filter's last law and then follows the model itself. So the
    paths give the law of a total or a peak, which the intervals of single steps cannot.

    The result has `observations`, of shape (num_samples, horizon, dy), and the other fields of a
    `Simulation`. `keep=["observations"]` stores those alone. The other arguments are those of
    `forecast`, except that regimes can be given for the past only.
    """
    horizon = whole_number("horizon", horizon, 1)
    count = whole_number("num_samples", num_samples, 1)
    data: dict[str, Any] = dict(
        inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh
    )
    if (batches := as_batches(y, state)) is not None:
        calls = batches.calls(model, data | dict(method=method, key=key))
        return (sample_forecast(m, part, horizon, count, keep=keep, **k) for m, part, k in calls)  # type: ignore[return-value]
    if y is None or state is not None:
        request, state = _from_state(model, y, horizon, state, method, key, data)
    else:
        request = make_request(model, y, method, key, horizon=horizon, **data)
        state = run(passes.filtering(keep=()), request)["state"]
    _require_no_scenario(request)
    keys = read_key(key, request.layout.size, "sample_forecast", request.labels.ids)
    paths = run(
        passes.forecast_sampling(count, kept_fields(keep)), request.future(horizon, keys), state
    )
    time = int(request.layout.size is not None)
    paths |= {
        name: jax.tree.map(lambda a: a.swapaxes(time, time + 1), field)
        for name, field in paths.items()
        if name not in SERIES_FIELDS
    }
    warn_of_infinite_paths(paths)
    return as_result(Samples, paths, request, ahead=True)


def _require_no_scenario(request: Request) -> None:
    """Raise if regimes are given for the steps to come, which a simulated path could not honour."""
    rows, length = request.series.rows, request.series.length
    steps = rows["y"].shape[-2]
    for name, argument in (("regime", "regimes"), ("auxiliary", "auxiliary")):
        if name in rows and is_readable((rows[name], length)):
            path = np.asarray(rows[name])
            ends = length if length is not None and steps and path.ndim == 2 else steps
            if ((path >= 0) & (np.arange(path.shape[-1]) >= np.asarray(ends)[..., None])).any():
                raise ValueError(
                    f"{argument}: sample_forecast draws those of the steps to come; give those of "
                    "y alone. forecast takes both."
                )


# --------------------------------------------------------------------------------------------------
# The verbs that give whole paths: simulated, drawn from the posterior, or most probable.


def simulate(
    model: AnyModel,
    num_steps: int,
    *,
    key: PRNGKeyArray,
    num_series: int | None = None,
    inputs: Tabular | None = None,
) -> Simulation:
    """Draw hidden states and observations from a model.

    Args:
        model: a model. A `PerSeries` one gives a series for each of its members.
        num_steps: T.
        key: a random key.
        num_series: B, for a batch.
        inputs: u, of shape (T,), (T, du) or (B, T, du).
    """
    wide = has_wide_data(inputs) or any(source_of(a) is not a for a in jax.tree.leaves(model))
    return call_in_width(wide, _simulate, model, num_steps, key, num_series, inputs)


def _simulate(
    model: AnyModel,
    num_steps: int,
    key: PRNGKeyArray,
    num_series: int | None,
    inputs: Tabular | None,
) -> Simulation:
    checked = read_model(model)
    steps = whole_number("num_steps", num_steps, 1)
    size = checked.size if num_series is None else series_count(num_series)
    if checked.size not in (None, size):
        raise ValueError(
            f"num_series: expected {checked.size}, as in the PerSeries model; got {size}"
        )
    check_per_step(checked.one, steps)
    dtype = dtype_of(checked.one)
    if inputs is not None:
        array = split_labels("inputs", inputs, checked.names.inputs)[0]
        inputs = as_rows("inputs", array, size, steps, "du")
    if inputs is not None and has_gaps("inputs", inputs, None):
        raise ValueError("inputs: expected finite values, got NaN; a simulation reads them all")
    for name in fields_allowing_nan(checked.one):
        if holds_nan(getattr(checked.model, name)):
            raise ValueError(
                f"{name}: expected finite values, got NaN; a simulation reads them all"
            )
    rows = {k: v.astype(dtype) for k, v in input_rows(checked.one, inputs, steps).items()}
    rows["y"] = np.empty((steps, 0), dtype)
    layout = Layout(
        size, checked.size is not None, tuple(k for k, v in rows.items() if v.ndim == 2)
    )
    series = Series(rows, key=read_key(key, size, "simulate"))
    u = None if inputs is None else jax.ShapeDtypeStruct(inputs.shape[-1:], dtype)
    tracing = Tracing(dtype, checked.one.channels(u), None if u is None else u.shape[0])
    method, traced = tracing.applied(Kalman(), cast(checked.model, dtype), checked.size)
    request = Request(method, traced, series, layout, Labels())
    drawn = run(passes.SIMULATION, request)
    require_digits(request.model, series.with_rows(y=drawn["observations"]), layout.per_series)
    return as_result(Simulation, drawn, request)


def _draw_paths(
    method: AbstractMethod, model: Model, series: Series, *, num_samples: int
) -> Fields:
    """Draw posterior paths, and return them with the state and the flags of the pass.

    A method for regimes draws v alone. Given v the model has no regimes, so x is then drawn as in
    any Gaussian model, one path for each path of v.
    """
    fields = passes.smooth_series(method.sampler(model, num_samples), model, series)
    whole = {name: fields.pop(name) for name in ("ok", "first_failure", "state")}
    paths = jax.tree.map(
        lambda a: a.swapaxes(0, 1), {k: v for k, v in fields.items() if k not in FORWARD_FIELDS}
    )
    if not isinstance(model, RegimeModel) or "states" in paths:
        return paths | whole
    v = jnp.maximum(paths["regimes"] + model.regimes.num_regimes * paths.get("auxiliary", 0), -1)
    if not isinstance(model, Switching | JumpSystem | AbstractExactSwitching):
        return paths | whole | {"states": v}

    def states(path: Array, key: PRNGKeyArray) -> Array:
        live = (path >= 0)[:, None]
        y, u = jax.tree.map(lambda a: jnp.where(live, a, a[:1]), (series.y, series.inputs))
        known, seen = model.given_path(jnp.maximum(path, 0), y, u)
        gaussian: AbstractMethod = Kalman()
        rows = {"y": seen}
        if isinstance(model, JumpSystem) and isinstance(method, MomentMatching):
            gaussian = method.linearising
            rows = rows | ({} if u is None else {"input": u})
        along = Series(rows, series.length, key)
        return _draw_paths(gaussian, known, along, num_samples=1)["states"][0]

    keys = jax.random.split(jax.random.fold_in(series.key, 2**31 - 1), num_samples)
    return paths | whole | {"states": jax.vmap(states)(v, keys)}


@in_width_of_data
def sample_posterior(
    model: AnyModel,
    y: Tabular | Panel,
    num_samples: int,
    *,
    key: PRNGKeyArray,
    method: AbstractMethod | None = None,
    inputs: Inputs | None = None,
    lengths: Numbers | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> Samples:
    """Draw `num_samples` whole hidden paths given y. The other arguments are those of `filter`."""
    count = whole_number("num_samples", num_samples, 1)
    data: dict[str, Any] = dict(
        inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh
    )
    request = make_request(model, y, method, key, draws_for="sample_posterior", **data)
    paths = run(Pass(_draw_paths, (("num_samples", count),)), request)
    forward = paths.pop("state").first_failure
    return as_result(Samples, paths, request, forward_failure=forward)


def _best_path(method: MixtureMethod, model: RegimeModel, series: Series) -> Fields:
    fields = passes.smooth_series(Viterbi(method), model, series)
    return {
        "log_prob": fields["log_likelihood"],
        **{k: v for k, v in fields.items() if k not in FORWARD_FIELDS},
    }


@in_width_of_data
def viterbi(
    model: AnyModel,
    y: Tabular | Panel,
    *,
    method: AbstractMethod | None = None,
    inputs: Inputs | None = None,
    lengths: Numbers | None = None,
    key: PRNGKeyArray | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> BestPath:
    """Find the most probable path of v given y. The arguments are those of `filter`.

    It is exact wherever `Forward` is. With `GPB2()`, each regime keeps the Kalman filter of its
    best path so far, which is an approximation.
    """
    if not isinstance((checked := read_model(model)).one, RegimeModel):
        raise TypeError(f"model: viterbi expected one with regimes, got {type(model).__name__}")
    if isinstance(method, AbstractMethod) and (
        not isinstance(method, MixtureMethod) or isinstance(method, IMM)
    ):
        raise ValueError(
            f"method: viterbi expected Forward() or GPB2(), got {type(method).__name__}"
        )
    data = read(
        y,
        checked.names,
        inputs=inputs,
        lengths=lengths,
        regimes=regimes,
        auxiliary=auxiliary,
        mesh=mesh,
    )
    request = match(checked, data, method, key)
    return as_result(
        BestPath, run(Pass(_best_path, name="smooth", one_loop=True), request), request
    )


# --------------------------------------------------------------------------------------------------
# Telling a user which path a call takes.


def explain(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> tuple[Route, ...]:
    """Say how each loop over time in `function(*arguments, **keywords)` would run, where, and why.

    The call is traced and its kernels are compiled, but no filter is run. If the program chooses
    among several loops as it runs, for instance by whether y has gaps, all of them are listed.

    Args:
        function: a verb such as `filter`, or any function that `jax.jit` can trace. To ask about
            a transformed call, pass it transformed, as in `explain(jax.grad(loss), model)`.
        *arguments: its arguments.
        **keywords: its keyword arguments.
    """

    def call() -> list:
        results = jax.tree.leaves(function(*arguments, **keywords))
        return [result for result in results if isinstance(result, jax.Array)]

    with noting_choices() as choices:
        traced = jax.jit(call).trace()
    with on_cpu() if choices and all(choices) else nullcontext():
        program = traced.lower().compiler_ir()
        device = "cpu" if runs_on_cpu() else jax.default_backend()
    text = program.operation.get_asm(enable_debug_info=True, large_elements_limit=16)  # type: ignore[union-attr]
    return recorded_in(text, device)
