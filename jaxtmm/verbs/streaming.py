"""Filtering one observation at a time."""

from typing import Any

import jax
import numpy as np

from jaxtmm.engine import passes
from jaxtmm.engine.series import Series, State, initial_state
from jaxtmm.labels.reading import is_pandas, unlabelled
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.models.arguments import numbers, whole_number
from jaxtmm.models.base import dtype_of, time_varying
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.verbs.execute import as_result, run
from jaxtmm.verbs.inference import resumed
from jaxtmm.verbs.request import prepare, read_model, without_method
from jaxtmm.verbs.results import Estimate


def _start(method: AbstractMethod, model: Any, series: Series) -> dict:
    return {"state": initial_state(method, model, series)}


def init(
    model: Any,
    *,
    method: AbstractMethod | None = None,
    key: Any = None,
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
    subject = read_model(model)
    one, dtype = subject.one, dtype_of(subject.one)
    size = subject.size if num_series is None else whole_number("num_series", num_series, 1)
    steps = max(map(len, time_varying(one).values()), default=1)
    width = one.input_dim if inputs is None else (numbers("inputs", inputs).shape or (1,))[-1]
    u = np.zeros((steps, width), dtype) if width else None
    dy = one.channels(None if u is None else u[0])
    y = np.zeros((steps, dy) if size is None else (size, steps, dy), dtype)
    known = {"regimes": regimes, "auxiliary": auxiliary}
    paths: dict[str, Any] = {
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
    request = prepare(model, y, method=method, key=key, inputs=u, **paths)
    return as_result(Estimate, run(_start, request), request).state


def _one_step(method: AbstractMethod, model: Any, series: Series, state: State) -> dict:
    fields = passes.filter_series(method, model, series, state)
    whole = {name: fields.pop(name) for name in ("state", "ok", "first_failure", "log_likelihood")}
    return jax.tree.map(lambda a: a[0], fields) | whole


def _as_row(name: str, value: Any, batch: tuple[int, ...], vector: bool) -> Any:
    """One step's value, with a time axis of length 1."""
    if value is None:
        return None
    array = unlabelled(name, value.reset_index(drop=True) if is_pandas(value) else value)[0]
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
    model: Any,
    state: State,
    y: Any,
    *,
    method: AbstractMethod | None = None,
    inputs: Any = None,
    key: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
) -> tuple[State, Estimate]:
    """Absorb one observation. It is pure, so it suits your own `lax.scan` or a live stream.

    Args:
        model: the model. `PerStep` parameters are read at the state's own step count.
        state: from `init`, an earlier `step`, or the `.state` of a result.
        y: y_n: a scalar, shape (dy,), or (B, dy) for a batch of states.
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
    batch = state.num_steps.shape
    request = resumed(
        model,
        _as_row("y", y, batch, True),
        state,
        method,
        inputs=_as_row("inputs", inputs, batch, True),
        regimes=_as_row("regimes", regimes, batch, False),
        auxiliary=_as_row("auxiliary", auxiliary, batch, False),
    )
    values = run(_one_step, request, without_method(state))
    estimate = as_result(Estimate, values, request)
    return values.pop("state"), estimate
