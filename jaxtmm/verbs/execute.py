"""Compiling and running a request, and wrapping what it gives."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxtmm.engine import passes
from jaxtmm.engine.batch import Layout, is_shared, over_batch
from jaxtmm.engine.primitive import plain_mode
from jaxtmm.engine.series import Series
from jaxtmm.models.arguments import inside_jit, is_readable, is_traced
from jaxtmm.models.sparsity import checked_patterns, readable
from jaxtmm.verbs import memory
from jaxtmm.verbs.components import Source
from jaxtmm.verbs.failures import warn_of_failures
from jaxtmm.verbs.request import Request
from jaxtmm.verbs.results import Result

Kind = TypeVar("Kind", bound=Result)

_REMEDY = (
    "Keep fewer fields, as in keep=['mean']; pass the series a part at a time, as jaxtmm.Batches "
    "or by resuming from .state; or call log_likelihood, which stores no history."
)


@eqx.filter_jit
def _compiled(
    function: Callable[..., Any],
    options: tuple,
    layout: Layout,
    bare: bool,
    _mode: str | None,
    method: Any,
    model: Any,
    series: Series,
    *rest: Any,
) -> Any:
    """`_mode` is only part of the key of JAX's cache: the loops ask `plain_mode` themselves."""
    share = bare and function is not passes.series_log_likelihood
    result = over_batch(
        partial(function, **dict(options)), layout, method, model, series, *rest, share=share
    )
    # Under the caller's own jit, whatever they do not read is never stored.
    if share:
        parts = {name: memory.size_of(value) for name, value in result.items()}
        if function is passes.smooth_series:
            alike = is_shared("cov", method, layout, series)
            carry = result["state"].carry
            parts["the filter's history"] = (
                memory.size_of(carry[0] if alike else carry) * series.rows["y"].shape[-2]
            )
        memory.require(
            parts, _REMEDY, 1 if layout.sharding is None else layout.sharding.num_devices
        )
    return result


def run(function: Callable[..., Any], request: Request, *rest: Any, **options: Any) -> Any:
    """Apply one of the engine's passes to every series of a request."""
    method, model, series, layout = request[:4]
    bare = is_bare((method, model, series, rest))
    series = dataclasses.replace(series, patterns=checked_patterns(model))
    method = method.specialised(model, partial(readable, model))
    return _compiled(
        function, tuple(options.items()), layout, bare, plain_mode(), method, model, series, *rest
    )


def is_bare(arguments: Any) -> bool:
    """Whether a call is made outside any JAX transformation."""
    return not is_traced(arguments) and not inside_jit()


def as_result(
    kind: type[Kind], values: dict[str, Any], request: Request, warn: bool = True
) -> Kind:
    """Wrap a pass's fields, warning of any failure."""
    method, _, series, layout, labels = request[:5]
    if warn and "ok" in values:
        ok = values["ok"]
        if is_readable(ok):
            warn_of_failures(request, ~np.asarray(ok), values["first_failure"])
    if "state" in values and not jax.tree.leaves(method):
        values["state"] = dataclasses.replace(values["state"], method=method)
    shared = {}
    if layout.size is not None and not is_traced(values):
        shared = {
            n: layout.size
            for n, v in values.items()
            if is_shared(n, method, layout, series) and v.ndim == 3
        }
    lengths = series.length if isinstance(series.length, np.ndarray) else None
    steps = series.rows["y"].shape[-2] if "y" in series.rows else 0
    source = Source.of(request.model, series, layout) if kind.splits else None
    return kind(values, shared, labels._replace(lengths=lengths, steps=steps), source)
