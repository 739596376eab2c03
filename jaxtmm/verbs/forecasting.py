"""The verbs that look past the end of the data: the laws there, and draws of whole paths."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import PRNGKeyArray

from jaxtmm.engine import passes
from jaxtmm.engine.series import State
from jaxtmm.labels.reading import Labels
from jaxtmm.labels.times import Ends, shown
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.conditioned import NEEDS_DRAWS, Conditioned
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.parametric import AnyModel
from jaxtmm.numerics.placement import is_readable
from jaxtmm.verbs.batches import as_batches
from jaxtmm.verbs.checked_model import read_model
from jaxtmm.verbs.failures import warn_of_open_paths
from jaxtmm.verbs.inference import kept_fields
from jaxtmm.verbs.matching import Request, match, read_key, requested
from jaxtmm.verbs.reading import read, read_future
from jaxtmm.verbs.results import Forecast, Samples
from jaxtmm.verbs.resuming import known_names, require_entries, require_state, resumed
from jaxtmm.verbs.running import run, run_draws, run_forecast, run_resumed_forecast
from jaxtmm.verbs.wrapping import as_result


def _check_future(labels: Labels, ends: Ends | None, horizon: int) -> None:
    """A table of inputs was read by the calendar of y alone, but the state may know better."""
    planned = None if labels.future is None or ends is None else ends.following(horizon)
    if planned is not None:
        expected, given = (times.values[times.codes] for times in (planned, labels.future))  # type: ignore[union-attr]
        if (wrong := (expected != given) & ends.calendars.strict.repeat(horizon)).any():  # type: ignore[union-attr]
            i = int(wrong.argmax())
            raise ValueError(
                f"inputs: expected a row at {shown(expected[i])} for "
                f"{labels.series(i // horizon)}, as its state goes on; got one at {shown(given[i])}"
            )


def _from_state(
    model: AnyModel,
    y: Any,
    horizon: int,
    state: Any,
    method: AbstractMethod | None,
    key: Any,
    data: dict[str, Any],
) -> tuple[Request, State]:
    """The request for the steps to come, and the state of its series once they have taken in y."""
    if state is None:
        raise TypeError(
            "y: expected data, or else the state= of a filter that has seen it; got None"
        )
    require_state(state)
    checked = read_model(model)
    known = known_names(checked, state)
    if y is None:
        going = resumed(
            checked, read_future(checked.one, state, known, horizon, **data), state, method, key
        )
        request, state = going.request, going.entering
    else:
        past, future = read(y, known, horizon=horizon, **data).split()
        going = resumed(checked, past, state, method, key)
        require_entries(
            "y: a forecast goes on from it and a state",
            going.checked.one,
            going.entering,
            past.steps + horizon,
        )
        state = run(passes.filter_series, going.request, going.entering, keep=(), alone=False)[
            "state"
        ]
        _check_future(future.labels, going.ends, horizon)
        future = future._replace(labels=future.labels._replace(ends=going.ends))
        request = match(going.checked, future, going.request.method, state=state)
    # Results count their steps, and read `PerStep` entries, from where each series stands.
    taken: Any = np.asarray(state.num_steps) if is_readable(state.num_steps) else state.num_steps
    return request._replace(series=dataclasses.replace(request.series, length=taken)), state


def forecast(
    model: AnyModel,
    y: Any,
    horizon: int,
    *,
    state: State | None = None,
    method: AbstractMethod | None = None,
    inputs: Any = None,
    lengths: Any = None,
    key: PRNGKeyArray | None = None,
    regimes: Any = None,
    auxiliary: Any = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> Forecast:
    """The laws of x, y and any regimes at the `horizon` steps after y, given y.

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
    data = dict(inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh)
    if (batches := as_batches(y, state)) is not None:
        calls = batches.calls(model, data | dict(method=method, key=key))
        return (forecast(m, part, horizon, **k) for m, part, k in calls)  # type: ignore[return-value]
    if y is None or state is not None:
        request, state = _from_state(model, y, horizon, state, method, key, data)
    else:
        request = requested(model, y, method, key, horizon=horizon, **data)
    if isinstance(request.method, Conditioned) and horizon > 1:
        raise ValueError(
            "horizon: coefficients that depend on y have an exact forecast of one step only; "
            f"{NEEDS_DRAWS}, or call sample_forecast"
        )
    if state is None:
        return as_result(Forecast, run_forecast(request, horizon), request, ahead=True)
    return as_result(Forecast, run_resumed_forecast(request, state, horizon), request, ahead=True)


def sample_forecast(
    model: AnyModel,
    y: Any,
    horizon: int,
    num_samples: int,
    *,
    key: Any,
    state: State | None = None,
    method: AbstractMethod | None = None,
    inputs: Any = None,
    lengths: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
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
    horizon, count = (
        whole_number("horizon", horizon, 1),
        whole_number("num_samples", num_samples, 1),
    )
    data = dict(inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh)
    if (batches := as_batches(y, state)) is not None:
        calls = batches.calls(model, data | dict(method=method, key=key))
        return (sample_forecast(m, part, horizon, count, keep=keep, **k) for m, part, k in calls)  # type: ignore[return-value]
    if y is None or state is not None:
        request, state = _from_state(model, y, horizon, state, method, key, data)
    else:
        request = requested(model, y, method, key, horizon=horizon, **data)
        alone = request.one_covariance
        state = run(passes.filter_series, request, None, keep=(), alone=alone)["state"]
    _require_no_scenario(request)
    keys = read_key(key, request.layout.size, "sample_forecast", request.labels.ids)
    paths = run_draws(request, state, horizon, keys, num_samples=count, keep=kept_fields(keep))
    warn_of_open_paths(paths)
    return as_result(Samples, paths, request, ahead=True)


def _require_no_scenario(request: Request) -> None:
    """A path is simulated freely, and so could not honour a regime that is given for its steps."""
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
