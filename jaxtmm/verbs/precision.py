"""Whether float32 is fine enough for the data, judged against the model's own noise.

Near 5,000,000, neighbouring float32 numbers are 0.5 apart. That is harmless if the noise is 100,
and ruinous if it is 1, however far the data ranges. It is also ruinous if the state has so little
noise that the filter's corrections, or a slope that it adds at each step, are rounded away.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.engine.series import Series
from jaxtmm.methods.base import Stepwise
from jaxtmm.methods.kalman.nonlinear import tangent
from jaxtmm.models.base import Model, time_varying
from jaxtmm.models.component import replace_leaves
from jaxtmm.models.gaussian import GaussianModel, LinearModel, System
from jaxtmm.numerics.gaussian import Affine
from jaxtmm.numerics.linalg import diagonal, matmul, reciprocal, sandwich, variances_of
from jaxtmm.runtime.autodiff import NO_RULE
from jaxtmm.runtime.numpy_eval import eval_numpy, eval_or_map_numpy
from jaxtmm.runtime.tracing import allowing_nan, eagerly, is_readable, namespace, to_host
from jaxtmm.runtime.types import AnyArray, Numeric
from jaxtmm.runtime.warnings import WIDEN, warn

# The spacing of the floats may be this share of one step's noise before a warning.
_WARNED = 0.1
# From this share on, a traced series fails, since no warning can be given.
_FAILED = 0.25
# Over many steps, rounding may move the state by this many of its standard deviations.
_DRIFT = 0.25
_DOUBLINGS = 24
# Judging that drift takes dense matrices, so a larger model is judged by its noise on y alone.
_MOST_STATES = 1000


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


def _sizes(series: Series) -> Any:
    """Return |y|, with zeros in the gaps and the padding."""
    y, length = to_host((series.y, series.length))
    xp = namespace(y, length)
    live = ~xp.isnan(y)
    if length is not None:
        live &= xp.arange(y.shape[-2])[None, :, None] < length[:, None, None]
    return xp.where(live, abs(y), 0)


def _linearised(model: GaussianModel, u: Array | None) -> System:
    if isinstance(model, LinearModel):
        return model.system(u)
    point = model.start()[0]
    laws = model.transition_law, model.observation_law
    return System(*(a for law in laws for a in tangent(lambda s, law=law: law(s, u), point)))  # type: ignore[misc]


def _tolerated_spacing(steps: Array, u: Array | None, model: GaussianModel) -> Float[Array, " dy"]:
    """Compute the largest spacing at which each channel's results keep their meaning.

    A rounding error of half the spacing enters the state at each step. If some small constant is
    added to the state, such as a slope, the errors have one sign and grow like n; and otherwise
    like the root of n. After n steps, the data places the state to within R / n plus the state
    noise that has built up. The worst ratio of the two is found over n = 1, 2, 4 and so on.
    """
    F, f, Q, H, _, R, _ = _linearised(_typical_step(model), u)
    steady = (F * (1 - jnp.eye(len(F), dtype=F.dtype)) != 0).any() | (f != 0).any()
    squares = (H * H).sum(1)

    def doubled(span: Affine, n: Array) -> tuple[Affine, Array]:
        assert span.C is not None
        kept = jnp.minimum(jnp.abs(diagonal(matmul(H, span.b.T))), n)
        noise = diagonal(R) / n + diagonal(sandwich(H, span.C))
        allowed = 2 * _DRIFT * jnp.sqrt(noise) / jnp.where(steady, kept, jnp.sqrt(kept))
        allowed = jnp.where(n == 1, jnp.minimum(allowed, _WARNED * jnp.sqrt(noise)), allowed)
        return span.then(span), jnp.where((n <= steps) & (allowed > 0), allowed, jnp.inf)

    first = Affine(F, H * reciprocal(squares, squares > 0)[:, None], Q)
    return jax.lax.scan(doubled, first, 2 ** np.arange(_DOUBLINGS, dtype=F.dtype))[1].min(0)


def _tolerated_by_state(model: GaussianModel) -> Float[Array, " s"]:
    """Compute the largest spacing that a nonlinear model's start can bear, or 0 if it is not known.

    The size of y need not show the size of that start.
    """
    noise = _typical_step(model)._state_noise()
    cov = model._compact_law("start")[1]
    return jnp.sqrt(jnp.maximum(noise, 1e-6 * variances_of(cov)[: len(noise)]))


def _worst(size: np.ndarray, tolerated: Numeric, wanted: np.ndarray | bool) -> tuple | None:
    """Find the index and the size of the entry that is furthest past its limit, if any is."""
    excess = np.where((np.asarray(tolerated) > 0) & wanted, _spacing(size) / tolerated, 0)
    if not (excess > 1).any():
        return None
    index = np.unravel_index(np.nanargmax(excess), excess.shape)
    return index, float(np.broadcast_to(size, excess.shape)[index])


def _imprecise_channel(
    model: Model,
    series: Series,
    per_series: bool,
    noise: AnyArray | None,
    steps: int,
    wanted: np.ndarray | bool,
) -> tuple | None:
    y = to_host(series.y)
    if noise is None or not y.size:
        return None
    gaussian = isinstance(model, GaussianModel) and model.hidden_dim <= _MOST_STATES
    # No model can tolerate less than this, and nearly all data is within it.
    noise = np.asarray(noise)
    least = np.sqrt(noise.min()) * min(_WARNED, 2 * _DRIFT / steps**1.5 if gaussian else 1)
    if not _spacing(_largest(y)) > least:
        return None
    tolerated = _WARNED * np.sqrt(noise)
    if gaussian:
        rows = series.inputs
        u = None if rows is None else np.ones(rows.shape[-1], np.float32)
        with contextlib.suppress(*NO_RULE):
            tolerated = eval_or_map_numpy(
                _tolerated_spacing, (np.float32(steps), u), (model,), per_series
            )
    return _worst(np.asarray(_sizes(series).max(-2)), tolerated, wanted)


def warn_of_lost_digits(
    model: Model, series: Series, per_series: bool, taken: int = 0, wanted: np.ndarray | bool = True
) -> bool | None:
    """Warn if concrete data is too large for float32 under this model, and say whether it was.

    Args:
        model: the model, or a batch of them.
        series: the data.
        per_series: whether the model is a batch.
        taken: the number of steps before the data.
        wanted: the series to judge; all by default.

    Returns:
        None if it could not be judged, as the model does not say what its noise is.
    """
    y = series.y
    if y.dtype != np.float32 or not is_readable((model, y, series.length)):
        return None
    wanted = np.asarray(wanted)[..., None]
    steps = max(taken + y.shape[-2], 1)
    with np.errstate(all="ignore"), allowing_nan(), eagerly():
        noise = eval_or_map_numpy(_step_noise, (), (model,), per_series)
        what = "y"
        found = _imprecise_channel(model, series, per_series, noise, steps, wanted)
        if found is None and isinstance(model, GaussianModel) and model._runs_user_code:
            tolerated = np.asarray(eval_or_map_numpy(_tolerated_by_state, (), (model,), per_series))
            start = np.abs(model.initial_mean)[..., : tolerated.shape[-1]]
            what = "initial_mean"
            found = _worst(start, tolerated, wanted)
    if found is not None:
        index, size = found
        warn(
            f"{what} loses precision in "
            f"float32{f' in series {index[0]}' if len(index) > 1 else ''}: near {size:.1g}, "
            f"numbers are about {_spacing(size):.1g} apart, which is too coarse beside the model's "
            f"noise, so the results may be wrong. {WIDEN}"
        )
        return True
    return False if noise is not None and (np.asarray(noise) > 0).all() else None


def largest_precise_value(model: Model) -> float:
    """Compute the size under which one step's y is sure to be precise enough for this model."""
    noise = eval_numpy(_step_noise, model)
    known = () if noise is None else np.asarray(noise)[np.asarray(noise) > 0]
    return float(_WARNED * np.sqrt(min(known, default=np.inf)) / _spacing(1.0))


def first_imprecise_row(model: Model, series: Series, per_series: bool) -> Any:
    """Find each series' first row that is far too coarse in float32, or -1.

    This is for traced data, which cannot be warned of. For any other it returns None.
    """
    y = series.rows.get("y")
    if y is None or y.dtype != np.float32 or not y.size or is_readable((model, y, series.length)):
        return None
    if (noise := eval_or_map_numpy(_step_noise, (), (model,), per_series)) is None:
        return None
    limit = _FAILED * jnp.sqrt(jax.lax.stop_gradient(noise))
    limit = limit[:, None] if per_series else jnp.expand_dims(limit, range(y.ndim - 1))
    blurred = ((limit > 0) & (_spacing(_sizes(series)) > limit)).any(-1)
    return jnp.where(blurred.any(-1), blurred.argmax(-1), -1).astype(jnp.int32)
