"""The verbs that read a whole series."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtmm.engine import lagging, passes
from jaxtmm.engine.series import State
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.regimes.mixture import MixtureMethod
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.base import without_innovations
from jaxtmm.models.leaves import first_member
from jaxtmm.models.parametric import AnyModel
from jaxtmm.numerics.placement import is_traced, namespace, to_device, to_host
from jaxtmm.verbs.batches import Batches, as_batches
from jaxtmm.verbs.checked_model import read_model
from jaxtmm.verbs.failures import warn_of_likelihoods
from jaxtmm.verbs.matching import Request, requested
from jaxtmm.verbs.reading import read
from jaxtmm.verbs.results import FilterResult, SmoothResult
from jaxtmm.verbs.resuming import known_names, require_state, resumed
from jaxtmm.verbs.running import run, run_likelihood
from jaxtmm.verbs.user_code import Tracing, require_same_code
from jaxtmm.verbs.wrapping import as_result

# A larger NumPy batch goes to the device in parts, so that it is never copied whole.
_LARGEST_COPY = 2**28


def kept_fields(keep: Sequence[str] | None) -> tuple[str, ...] | None:
    """The fields that `keep` names, less those that every result has."""
    names = None if keep is None else (keep,) if isinstance(keep, str) else tuple(keep)
    always = ("log_likelihood", "state", "ok", "first_failure")
    return None if names is None else tuple(name for name in names if name not in always)


def filter(
    model: AnyModel,
    y: Any,
    *,
    state: State | None = None,
    method: AbstractMethod | None = None,
    inputs: Any = None,
    lengths: Any = None,
    key: PRNGKeyArray | None = None,
    regimes: Any = None,
    auxiliary: Any = None,
    keep: Sequence[str] | None = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> FilterResult:
    """The law of x_n, and of any regimes, given y_{0:n}, for every n.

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
    data = dict(inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh)
    if (batches := as_batches(y, state)) is not None:
        calls = batches.calls(model, data | dict(method=method, key=key))
        return (filter(m, part, keep=keep, **k) for m, part, k in calls)  # type: ignore[return-value]
    if state is None:
        request, whole = requested(model, y, method, key, **data), None
    else:
        require_state(state)
        checked = read_model(model)
        going = resumed(checked, read(y, known_names(checked, state), **data), state, method, key)
        request, state, whole = going.request, going.entering, going.whole
    values = run(
        passes.filter_series, request, state, keep=kept_fields(keep), alone=request.one_covariance
    )
    result = as_result(FilterResult, values, request, whole=whole)
    if keep is None and isinstance(request.method, MixtureMethod) and not is_traced(values):
        # A mesh of devices could not be pickled with the result.
        layout = dataclasses.replace(request.layout, sharding=None)
        request = request.copied()._replace(layout=layout)
        vars(result)["_residuals"] = partial(_later_residuals, request, state)
    return result


def _later_residuals(request: Request, state: State | None) -> FilterResult:
    method, model, series, layout = request[:4]
    size = layout.size if layout.per_series else None
    require_same_code(
        model._tag, partial(Tracing.of(series).stamp, method, model, size), "diagnose"
    )
    return residuals_of(request, state)


def residuals_of(request: Request, state: State | None = None) -> FilterResult:
    """The filter of a request, with its standardised innovations alone."""
    one = first_member(request.model) if request.layout.per_series else request.model
    if request.method._noisy:
        raise without_innovations(request.method)
    one._require_residuals()
    keep, alone = ("standardised_innovation",), request.one_covariance
    values = run(passes.filter_series, request, state, keep=keep, alone=alone)
    return as_result(FilterResult, values, request)


def smooth(
    model: AnyModel,
    y: Any,
    *,
    lag: int | None = None,
    method: AbstractMethod | None = None,
    inputs: Any = None,
    lengths: Any = None,
    key: PRNGKeyArray | None = None,
    regimes: Any = None,
    auxiliary: Any = None,
    keep: Sequence[str] | None = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> SmoothResult:
    """The law of x_n, and of any regimes, given all of y.

    The arguments are those of `filter`, and `lag`: with lag=L, row n is given y_{0:n+L} alone,
    which is what a live system knows L steps later. `Particle` and `Ensemble` then hold their draws
    for L steps only.
    """
    lag = None if lag is None else whole_number("lag", lag, 0)
    data = dict(inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh)
    if (batches := as_batches(y)) is not None:
        calls = batches.calls(model, data | dict(method=method, key=key))
        return (smooth(m, part, lag=lag, keep=keep, **k) for m, part, k in calls)  # type: ignore[return-value]
    request = requested(model, y, method, key, **data)
    names = kept_fields(keep)
    if lag is None:
        fields = run(passes.smooth_series, request, keep=names, alone=request.one_covariance)
    else:
        fields = run(lagging.lagged_series, request, keep=names, lag=lag)
    return as_result(SmoothResult, fields, request)


def log_likelihood(
    model: AnyModel,
    y: Any,
    *,
    states: Any = None,
    method: AbstractMethod | None = None,
    inputs: Any = None,
    lengths: Any = None,
    key: PRNGKeyArray | None = None,
    regimes: Any = None,
    auxiliary: Any = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> Float[Array, "*B"]:
    """log p(y), one number for each series, storing no history. This is the one to differentiate.

    The arguments are those of `filter`, and `states`: x, of shape (T, dx) or (B, T, dx) with NaN
    where unknown, which makes the result log p(x, y).
    """
    data = dict(inputs=inputs, lengths=lengths, regimes=regimes, auxiliary=auxiliary, mesh=mesh)
    data["states"] = states
    large = isinstance(y, np.ndarray) and y.ndim == 3 and y.nbytes > _LARGEST_COPY and len(y) > 1
    if (
        large
        and key is None
        and mesh is None
        and not is_traced(model)
        and y[0].nbytes < _LARGEST_COPY // 8
    ):
        y = Batches(y)
    if (batches := as_batches(y)) is not None:
        calls = batches.calls(model, data | dict(method=method, key=key))
        parts = to_host([log_likelihood(m, part, **k) for m, part, k in calls])
        return to_device(namespace(*parts).concatenate(parts))
    request = requested(model, y, method, key, **data)
    values = run_likelihood(request)
    warn_of_likelihoods(request, values)
    return to_device(values)
