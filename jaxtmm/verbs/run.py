"""The third stage of a verb: running one of the engine's passes on every series of a request.

A bare call on a CPU runs directly as a kernel if it can, and gives NumPy arrays. Any other call is
compiled by XLA for its shapes, after rounding its length up where that is cheap.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtmm.engine import eager, passes
from jaxtmm.engine.batch import Layout, is_shared, over_batch
from jaxtmm.engine.series import Series, State, initial_state, rounded_length
from jaxtmm.methods.base import SERIES_FIELDS, AbstractMethod, Fields
from jaxtmm.methods.kalman.kalman import use_exact_initialisation
from jaxtmm.models.arguments import float_dtype
from jaxtmm.models.base import Model, time_varying
from jaxtmm.models.sparsity import checked_patterns, common_entries, readable
from jaxtmm.runtime import resources
from jaxtmm.runtime.numpy_eval import numpy_or_jit
from jaxtmm.runtime.pytrees import Skeleton, method_of, split_arrays
from jaxtmm.runtime.sharding import cast_varying_alike
from jaxtmm.runtime.tracing import (
    allowing_nan,
    debugs_floats,
    inside_jit,
    is_readable,
    is_traced,
    mode_context,
    with_floats_traced,
)
from jaxtmm.verbs.match import Request

_REMEDY = (
    "Keep fewer fields, as in keep=['mean']; pass the series a part at a time, as jaxtmm.Batches "
    "or by resuming from .state; or call log_likelihood, which stores no history."
)
# One series that is longer than this gains more from a steady state than from a quick opening.
_LONGEST_OPENED = 2000


@eqx.filter_jit
def _compiled(
    function: Callable[..., Any],
    options: tuple,
    layout: Layout,
    bare: bool,
    method: AbstractMethod,
    model: Model,
    series: Series,
    *rest: Any,
) -> Any:
    method, model, series, rest = cast_varying_alike((method, model, series, rest))
    share = bare and function is not passes.series_log_likelihood
    result = over_batch(
        partial(function, **dict(options)), layout, method, model, series, *rest, share=share
    )
    # Under the caller's own jit, whatever they do not read is never stored.
    if share:
        parts = {name: resources.size_of(value) for name, value in result.items()}
        if function is passes.smooth_series or (
            function is passes.fixed_lag_series and method._fixed_lag_filter(0) is None
        ):
            alike = is_shared("cov", method, layout, series)
            carry = result["state"].carry
            parts["the filter's history"] = (
                resources.size_of(carry[0] if alike else carry) * series.y.shape[-2]
            )
        resources.require_memory(
            parts, _REMEDY, 1 if layout.sharding is None else layout.sharding.num_devices
        )
    return result


def _require_room(skeleton: Skeleton, shapes: list[tuple]) -> None:
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in shapes]
    if sum(sizes) > resources.memory_capacity():
        count = skeleton.structure.num_leaves - len(skeleton.others)
        fields = skeleton.filled(sizes[:count])
        fields = fields if isinstance(fields, dict) else {"log_likelihood": fields}
        resources.require_memory(
            {name: sum(jax.tree.leaves(a)) for name, a in fields.items()}, _REMEDY
        )


def _arguments_of(request: Request, *rest: State | None) -> tuple:
    method, model, series = request[:3]
    states = (s if s is None else s._bare for s in rest)
    return (
        method_of(method, "_specialised")(model, partial(readable, model)),
        model,
        dataclasses.replace(series, patterns=checked_patterns(model)),
        *states,
    )


def _directly(function: Callable[..., Any], layout: Layout, *arguments: Any, **options: Any) -> Any:
    if function is passes.fixed_lag_series or passes.repeats(function, *arguments[:2]):
        return None
    bound = eager.bind_pass(function, tuple(options.items()), layout, arguments, _require_room)
    return None if bound is None else eager.results_of(bound, layout.size)


def _debugged(call: Callable[[], Any]) -> Any:
    """`call()`. NaN marks gaps and padding, so `debug_nans` has its turn only if a series fails."""
    if not debugs_floats() or inside_jit():
        return call()
    with allowing_nan():
        found = call()
        sound = found.get("ok", True) if isinstance(found, dict) else jnp.isfinite(found)
        healthy = not is_readable(sound) or np.all(sound)
    return found if healthy else call()


def _by_xla(function: Callable[..., Any], layout: Layout, *arguments: Any, **options: Any) -> Any:
    method, model, series, *rest = arguments
    bare, steps = not is_traced(arguments) and not inside_jit(), _steps_to_pad(layout, *arguments)
    kept = options.get("horizon", steps)
    if steps and "horizon" in options:
        options["horizon"] = rounded_length(kept)
    if steps:
        series = series.padded(rounded_length(steps), options.get("horizon", 0))

    def call() -> Any:
        with mode_context():
            return _compiled(
                function, tuple(options.items()), layout, bare, method, model, series, *rest
            )

    found = _debugged(call)
    if not steps or not isinstance(found, dict):
        return found
    rows = {name: a for name, a in found.items() if name not in SERIES_FIELDS}
    return found | jax.tree.map(lambda a: np.asarray(a)[:kept], rows)


def _steps_to_pad(
    layout: Layout, method: AbstractMethod, model: Model, series: Series, *rest: Any
) -> int:
    """The length of one series if it is worth padding to a `rounded_length`, and otherwise 0."""
    if layout.size is not None or series.key is not None or method.associative or method.max_steps:
        return 0
    if time_varying(model) or not eager.is_possible(split_arrays((method, model, series, rest))[0]):
        return 0
    return steps if (steps := len(series.y)) > 1 else 0


def _stored_once(fields: Fields, request: Request) -> Fields:
    """The fields of a direct pass, without the series axis of those that a batch shares."""
    method, _, series, layout = request[:4]
    if layout.size is None:
        return fields
    return {n: a[0] if is_shared(n, method, layout, series) else a for n, a in fields.items()}


def _quickly_opened(
    request: Request, method: AbstractMethod, model: Model, series: Series
) -> tuple:
    """The arguments of a direct pass that reports nothing of its first steps."""
    long = request.layout.size is None and series.y.shape[-2] > _LONGEST_OPENED
    if not long and request.layout.sharding is None and model._diffuse:
        if eager.is_possible(split_arrays((model, series))[0]):
            method = use_exact_initialisation(
                method, model, lambda n: common_entries(getattr(model, n)), series.starts_observed
            )
    return method, model, series


def call_pass(
    function: Callable[..., Any], request: Request, *rest: State | None, purpose: Any = None
) -> Any:
    """`function(method, model, series, *rest)`, with the arguments as the engine takes them."""
    method, model, series, *states = _arguments_of(request, *rest)
    layout, dtype = request.layout, float_dtype(model, series.rows)
    return with_floats_traced(
        lambda model, method: function(method, model, series, *states),
        model,
        method,
        (layout.size,) if layout.per_series and layout.size is not None else (),
        dtype,
        purpose,
    )


def run(function: Callable[..., Any], request: Request, *rest: Any, **options: Any) -> Any:
    """The fields that a pass gives. `rest` is empty, or holds the state that it goes on from."""

    def either(*arguments: Any) -> Any:
        fields = _directly(function, request.layout, *arguments, **options)
        if fields is None:
            return _by_xla(function, request.layout, *arguments, **options)
        return _stored_once(fields, request)

    return call_pass(either, request, *rest, purpose=function)


@numpy_or_jit
def _start(layout: Layout, method: AbstractMethod, model: Model, series: Series) -> State:
    return over_batch(initial_state, layout, method, model, series)


def run_start(request: Request) -> State:
    """The state of each series before step 0."""
    return call_pass(partial(_start, request.layout), request, purpose=initial_state)


def run_likelihood(request: Request) -> Any:
    """The log-likelihood of each series."""
    function, layout, alone = passes.series_log_likelihood, request.layout, request.one_covariance

    def either(*arguments: Any) -> Any:
        values = _directly(function, layout, *_quickly_opened(request, *arguments), alone=alone)
        return _by_xla(function, layout, *arguments, alone=alone) if values is None else values

    return call_pass(either, request, purpose=function)


def _with_shared_y(layout: Layout) -> Layout:
    rows = (*layout.shared_rows, "y")
    return dataclasses.replace(layout, shared_rows=rows, maybe_complete=False)


def _unobserved(request: Request, horizon: int, key: PRNGKeyArray | None = None) -> Request:
    """The request for the steps after y."""
    series = dataclasses.replace(passes.future_steps(request.series, horizon), key=key)
    return request._replace(series=series, layout=_with_shared_y(request.layout))


def run_resumed_forecast(request: Request, state: State, horizon: int) -> Fields:
    """The fields of a forecast from a state."""
    return run(passes.resumed_predict_series, _unobserved(request, horizon), state)


def run_draws(request: Request, state: State, horizon: int, key: Any, **options: Any) -> Fields:
    """Paths from a state on, with a key for each series."""
    return run(passes.sample_forecast_series, _unobserved(request, horizon, key), state, **options)


def run_forecast(request: Request, horizon: int) -> Fields:
    """The fields of a forecast."""
    return call_pass(partial(_forecast, request, horizon), request, purpose=passes.forecast_series)


def _forecast(request: Request, horizon: int, *arguments: Any) -> Fields:
    """A kernel holds one loop, so the direct way takes two."""
    alone, layout = request.one_covariance, request.layout
    method, model, series = _quickly_opened(request, *arguments)
    summary = _directly(passes.filter_series, layout, method, model, series, keep=(), alone=alone)
    if summary is not None:
        later = _with_shared_y(layout)
        ahead = passes.future_steps(series, horizon), summary["state"]
        if (fields := _directly(passes.predict_series, later, method, model, *ahead)) is not None:
            return _stored_once(fields, request)
    return _by_xla(passes.forecast_series, layout, *arguments, horizon=horizon, alone=alone)
