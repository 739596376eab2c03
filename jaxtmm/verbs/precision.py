"""The float width of a verb's call, and whether float32 is fine enough for its data.

A bare call computes in float32 only if its data is float32, and starts again in float64 if that
proves too coarse. A traced call cannot change its width, so there the series fails.

Near 5,000,000, neighbouring float32 numbers are 0.5 apart. That is harmless if the noise is 100,
and ruinous if it is 1, however far the data ranges. It is also ruinous if the state has so little
noise that the filter's corrections, or a slope that it adds at each step, are rounded away.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.engine.series import Series, State
from jaxtmm.labels.panel import Panel
from jaxtmm.methods.base import Stepwise
from jaxtmm.methods.kalman.nonlinear import tangent
from jaxtmm.models.base import Model, time_varying
from jaxtmm.models.component import first_member, replace_leaves
from jaxtmm.models.gaussian import GaussianModel, LinearModel, System
from jaxtmm.numerics.gaussian import Affine
from jaxtmm.numerics.least_squares import observability
from jaxtmm.numerics.linalg import diagonal, matmul, reciprocal, sandwich, variances_of
from jaxtmm.runtime import sharding
from jaxtmm.runtime.autodiff import NO_RULE
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.numpy_eval import eval_numpy, eval_or_map_numpy
from jaxtmm.runtime.precision import DefaultWidthOnly, call_in_float64, has_x64, source_of
from jaxtmm.runtime.pytrees import split_arrays
from jaxtmm.runtime.tracing import allowing_nan, is_readable, is_traced, is_untransformed, namespace
from jaxtmm.runtime.types import AnyArray, Numeric
from jaxtmm.verbs.batches import Batches

Verb = TypeVar("Verb", bound=Callable[..., Any])

# The spacing of the floats may be this share of one step's noise.
_STEP = 0.1
# Over many steps, rounding may move the state by this many of its standard deviations.
_DRIFT = 0.25
# A traced series fails only at this many times those limits, since it has no float64 to turn to.
_FAILED = 2.5
# Judging that drift takes dense matrices, so a larger model is judged by its noise on y alone.
_MOST_STATES = 1000
# The largest condition number of the rows that settle a diffuse start, for float32.
_WORST_CONDITION = 1e3

_MAY_WIDEN = ContextVar("may_widen", default=False)


class _TooCoarse(Exception):
    """Ends a bare call in float32, which then starts again in float64."""


def retry_in_float64(series: Series) -> None:
    """Start the verb again in float64, if it is a bare call in float32. Otherwise do nothing."""
    if may_widen(series):
        raise _TooCoarse


def may_widen(series: Series) -> bool:
    """Whether the verb is a bare call in float32, which could start again in float64."""
    narrow = any(rows.dtype == np.float32 for rows in series.rows.values())
    return narrow and _MAY_WIDEN.get() and is_untransformed()


def has_wide_data(y: object, *rest: object) -> bool:
    """Whether any data, or a state that has seen some, has more digits than float32 holds."""
    for data in (y, *rest):
        if isinstance(data, State):
            wide = source_of(data.log_likelihood).itemsize > 4 and np.any(data.num_steps)
        elif isinstance(data, Panel):
            wide = has_wide_data(data.y, data.inputs)
        else:
            wide = data is not None and getattr(getattr(data, "dtype", None), "itemsize", 8) > 4
        if wide:
            return True
    return False


def call_in_width(wide: bool, verb: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call a verb in float64 if `wide`, or if the width of its arrays proves too coarse.

    A user's code may work in float32 alone, as a callback does. The call then stays in float32, and
    is refused if that is too coarse.
    """
    if not is_untransformed():
        return verb(*arguments, **keywords)

    def attempt(may_widen: bool) -> Any:
        token = _MAY_WIDEN.set(may_widen)
        try:
            return (
                verb(*arguments, **keywords)
                if may_widen
                else call_in_float64(verb, arguments, keywords)
            )
        finally:
            _MAY_WIDEN.reset(token)

    if has_x64() or not wide:
        with contextlib.suppress(_TooCoarse):
            return attempt(True)
    # JAX raises a `TypeError` for code that mixes the float32 arrays that it holds with float64.
    with contextlib.suppress(*(() if has_x64() else (DefaultWidthOnly, TypeError))):
        return attempt(False)
    try:
        return attempt(True)
    except _TooCoarse:
        raise ValueError(
            "model: float32 is too coarse for this call, and your functions cannot be run in "
            'float64 for this call alone. Call jax.config.update("jax_enable_x64", True) first.'
        ) from None


def in_width_of_data(verb: Verb) -> Verb:
    """Decorate a verb whose second argument is y, so that a bare call loses no digits."""

    @functools.wraps(verb)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        y = arguments[1] if len(arguments) > 1 else keywords.get("y")
        if isinstance(y, Batches | Iterator) or not is_untransformed():
            return verb(*arguments, **keywords)  # each batch comes back here by itself
        rest = map(keywords.get, ("inputs", "states", "state"))
        return call_in_width(
            not has_x64() and has_wide_data(y, *rest), verb, *arguments, **keywords
        )

    return wrapped  # type: ignore[return-value]


# --------------------------------------------------------------------------------------------------
# Judging float32 against the model's own noise.


def _typical_step(model: Stepwise) -> Stepwise:
    """Return one series' model with a middling entry for each `PerStep` parameter."""
    entries = time_varying(model).items()
    return replace_leaves(model, {i: jnp.nan_to_num(a[len(a) // 2]) for i, a in entries})


def _step_noise(model: Model) -> Any:
    return _typical_step(model)._channel_noise()


def _spacing(size: AnyArray | float) -> Any:
    """Estimate the gap between neighbouring float32 numbers of this size."""
    return size * np.float32(0.7 * np.finfo(np.float32).eps)


def _largest(y: AnyArray) -> float:
    if isinstance(y, np.ndarray):
        return max(np.fmax.reduce(y, None), -np.fmin.reduce(y, None))
    return float(jnp.nanmax(abs(y)))


def _values(series: Series) -> Any:
    """Return y, with zeros in the gaps and the padding."""
    y, length = to_host((series.y, series.length))
    xp = namespace(y, length)
    live = ~xp.isnan(y)
    if length is not None:
        live &= xp.arange(y.shape[-2])[None, :, None] < length[:, None, None]
    return xp.where(live, y, 0)


def _peaks(series: Series) -> Float[Array, "*B dy"]:
    """Find the largest |y| of each channel. XLA would store a copy of y for a plain maximum."""
    y, zero = _values(series), np.float32(0)

    def wider(a: tuple, b: tuple) -> tuple:
        return jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])

    low, high = jax.lax.reduce((y, y), (zero, zero), wider, (y.ndim - 2,))
    return jnp.maximum(-low, high)


def _linearised(model: GaussianModel, u: Array | None) -> System:
    if isinstance(model, LinearModel):
        return model.system(u)
    point = model.start()[0]
    laws = model.transition_law, model.observation_law
    return System(*(a for law in laws for a in tangent(lambda s, law=law: law(s, u), point)))  # type: ignore[misc]


def _tolerated_spacing(
    spans: Float[Array, " n"], u: Array | None, model: GaussianModel
) -> Float[Array, " dy"]:
    """Compute the largest spacing at which each channel's results keep their meaning.

    A rounding error of half the spacing enters the state at each step. If some small constant is
    added to the state, such as a slope, the errors have one sign and grow like n; and otherwise
    like the root of n. After n steps, the data places the state to within R / n plus the state
    noise that has built up. The worst ratio of the two is found over the `spans`, which are
    n = 1, 2, 4 and so on, up to the number of steps.
    """
    F, f, Q, H, _, R, _ = _linearised(_typical_step(model), u)
    steady = (F * (1 - jnp.eye(len(F), dtype=F.dtype)) != 0).any() | (f != 0).any()
    squares = (H * H).sum(1)

    def doubled(span: Affine, n: Array) -> tuple[Affine, Array]:
        assert span.C is not None
        kept = jnp.minimum(jnp.abs(diagonal(matmul(H, span.b.T))), n)
        noise = diagonal(R) / n + diagonal(sandwich(H, span.C))
        allowed = 2 * _DRIFT * jnp.sqrt(noise) / jnp.where(steady, kept, jnp.sqrt(kept))
        allowed = jnp.where(n == 1, jnp.minimum(allowed, _STEP * jnp.sqrt(noise)), allowed)
        return span.then(span), jnp.where(allowed > 0, allowed, jnp.inf)

    first = Affine(F, H * reciprocal(squares, squares > 0)[:, None], Q)
    return jax.lax.scan(doubled, first, spans.astype(F.dtype))[1].min(0)


def _tolerated_by_state(model: GaussianModel) -> Float[Array, " s"]:
    """Compute the largest spacing that a model's start can bear, or 0 if it is not known.

    The size of y need not show the size of that start.
    """
    noise = _typical_step(model)._state_noise()
    cov = model._compact_law("start")[1]
    return jnp.sqrt(jnp.maximum(noise, 1e-6 * variances_of(cov)[: len(noise)]))


def _is_judged_by_drift(model: Model) -> bool:
    return isinstance(model, GaussianModel) and model.hidden_dim <= _MOST_STATES


def _least_tolerated(model: Model, noise: AnyArray, steps: int) -> Any:
    """Compute a spacing that any model of this noise tolerates. Nearly all data is within it."""
    share = min(_STEP, 2 * _DRIFT / steps**1.5) if _is_judged_by_drift(model) else _STEP
    return share * namespace(noise).sqrt(noise)


def _tolerated(model: Model, series: Series, per_series: bool, noise: AnyArray, steps: int) -> Any:
    """Compute the largest spacing for each channel, or 0 where that is not known."""
    if _is_judged_by_drift(model):
        rows = series.inputs
        u = None if rows is None else np.ones(rows.shape[-1], np.float32)
        spans = 2 ** np.arange(int(steps).bit_length(), dtype=np.float32)
        with contextlib.suppress(*NO_RULE):
            return eval_or_map_numpy(_tolerated_spacing, (spans, u), (model,), per_series)
    return _STEP * namespace(noise).sqrt(noise)


def _exceeds(size: AnyArray, tolerated: Numeric, wanted: np.ndarray) -> bool:
    tolerated = np.asarray(tolerated)
    return bool(((tolerated > 0) & (_spacing(np.asarray(size)) > tolerated) & wanted).any())


def _has_delicate_start(model: Model, per_series: bool) -> bool:
    """Whether the first observations tell a diffuse start's states apart too faintly for float32.

    That is so for a trend beside the slow harmonics of a year. Regressors are not judged, since in
    float64 their own rounding would make those that are collinear look distinct.
    """
    if model._burn_in < 2 or (linear := model._linear) is None or "observation" in linear.per_step:
        return False
    system = eval_numpy(_first_system, first_member(linear) if per_series else linear)
    columns = observability(system.F, system.H, linear.diffuse, model._burn_in)
    if not np.isfinite(columns).all():
        return True
    columns = columns[:, columns.any(0)]
    lengths = np.linalg.norm(columns, axis=0)
    return bool(lengths.size) and np.linalg.cond(columns / lengths) > _WORST_CONDITION


def _first_system(model: LinearModel) -> System:
    return _typical_step(model).system(None)


def require_digits(
    model: Model, series: Series, per_series: bool, taken: int = 0, wanted: np.ndarray | bool = True
) -> None:
    """Start a bare call again in float64, if float32 is too coarse for its data and its model.

    Args:
        model: the model, or a batch of them.
        series: the data.
        per_series: whether the model is a batch.
        taken: the number of steps before the data.
        wanted: the series to judge; all by default.
    """
    if not may_widen(series) or not is_readable((model, series.y, series.length)):
        return
    y = to_host(series.y)
    wanted = np.asarray(wanted)[..., None]
    steps = max(taken + y.shape[-2], 1)
    with np.errstate(all="ignore"), allowing_nan():
        coarse = not taken and _has_delicate_start(model, per_series)
        noise = eval_or_map_numpy(_step_noise, (), (model,), per_series)
        if noise is not None and y.size:
            noise = np.asarray(noise)
            if _spacing(_largest(y)) > _least_tolerated(model, noise.min(), steps):
                tolerated = _tolerated(model, series, per_series, noise, steps)
                coarse |= _exceeds(abs(_values(series)).max(-2), tolerated, wanted)
        if isinstance(model, GaussianModel) and np.any(start := np.abs(model.initial_mean)):
            tolerated = eval_or_map_numpy(_tolerated_by_state, (), (model,), per_series)
            coarse |= _exceeds(start[..., : tolerated.shape[-1]], tolerated, wanted)
    if coarse:
        raise _TooCoarse


def largest_precise_value(model: Model) -> float:
    """Compute the size under which one step's y is sure to be precise enough for this model."""
    noise = eval_numpy(_step_noise, model)
    known = () if noise is None else np.asarray(noise)[np.asarray(noise) > 0]
    return float(_STEP * np.sqrt(min(known, default=np.inf)) / _spacing(1.0))


def first_imprecise_row(model: Model, series: Series, per_series: bool, exact: bool = True) -> Any:
    """Find each series' first row that is far too coarse in float32, or -1.

    This is for a call under a transformation. For any other it returns None. Unless `exact`, it
    gives 0 for every series that has such a row, which takes less memory.
    """
    y = series.rows.get("y")
    if y is None or y.dtype != np.float32 or not y.size or is_untransformed():
        return None
    arrays, rest = split_arrays((model, series))
    model, series = rest.filled([jax.lax.stop_gradient(a) if is_traced(a) else a for a in arrays])
    if (noise := eval_or_map_numpy(_step_noise, (), (model,), per_series)) is None:
        return None
    steps = y.shape[-2]
    peaks = _peaks(series)[..., None, :]

    def beyond(sizes: Array, limit: AnyArray) -> Array:
        limit = limit[:, None] if per_series else jnp.expand_dims(limit, range(y.ndim - 1))
        return ((limit > 0) & (_spacing(sizes) > _FAILED * limit)).any(-1)

    def first_row() -> Array:
        sizes = jnp.asarray(abs(_values(series))) if exact else peaks
        blurred = beyond(sizes, _tolerated(model, series, per_series, noise, steps))
        return jnp.where(blurred.any(-1), blurred.argmax(-1), -1).astype(jnp.int32)

    suspect = beyond(peaks, _least_tolerated(model, noise, steps)).any()
    return sharding.cond(suspect, first_row, lambda: jnp.full_like(peaks[..., 0, 0], -1, jnp.int32))
