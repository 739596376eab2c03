"""From the model that `fit` is given to the one that its optimiser moves."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxtmm.engine.batch import Layout, over_batch
from jaxtmm.engine.series import Series
from jaxtmm.learning.problem import Data
from jaxtmm.learning.selection import matching
from jaxtmm.models.arguments import eagerly, is_readable, is_traced
from jaxtmm.models.base import lacking, replace_leaves
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.models.recipe import Named, Parts, entries_of, every_value, filled, guessed, parts_of

# NumPy summarises this many values sooner than XLA can compile the same work.
_MOST_ON_HOST = 10**6


@eqx.filter_jit
def _guessed(model: Any, parts: Parts, series: Series, layout: Layout) -> list[Array]:
    def one(_: Any, model: Any, series: Series) -> list[Array]:
        y = Data(series, layout).values()
        if not parts:
            return jax.tree.leaves(model.guessed(y))
        return filled(model, parts, guessed(model, parts, every_value(model, parts), y))

    return (
        over_batch(one, layout, None, model, series)
        if layout.per_series
        else one(None, model, series)
    )


def completed(model: Any, series: Series, layout: Layout) -> Any:
    """The model, or batch of models, with a start from the data for each value that it lacks."""
    parts = parts_of(model)
    may_lack = bool(parts) or isinstance(model, MarkovAutoregression)
    if not (may_lack and (is_traced(model) or lacking(model))):
        return model
    y = series.rows["y"]
    if parts and is_readable((model, series)) and not layout.per_series and y.size <= _MOST_ON_HOST:
        with eagerly(), np.errstate(all="ignore"):
            values = jax.device_get(every_value(model, parts))
            sample: Any = Data(series, layout).on_host().astype(y.dtype)
            leaves = filled(model, parts, guessed(model, parts, values, sample))
    else:
        leaves = _guessed(model, parts, series, layout)
    return replace_leaves(model, dict(enumerate(leaves)))


def free_parameters(model: Any, free: Any) -> tuple[str, ...]:
    """The parameters of a ready-made model that `free` names; none if it names fields alone."""
    keys = [entry.key for entry in entries_of(parts_of(model))]
    if free is None:
        return tuple(keys)
    names = [free] if isinstance(free, str) else free
    names = names if isinstance(names, Mapping | Sequence | set) else ()
    others = [name for name in names if not (isinstance(name, str) and hasattr(model, name))]
    if keys and (unknown := [name for name in others if not matching(name, keys)]):
        raise ValueError(
            f"free: expected names among {keys}, or fields of the model; got {unknown}"
        )
    return tuple(key for name in names for key in matching(name, keys)) if others else ()


@eqx.filter_jit
def _named(model: Any, parts: Parts, free: tuple[str, ...]) -> tuple[dict, dict]:
    if model.initial_mean.ndim > 1:
        return jax.vmap(lambda one: _named(one, parts, free))(model)
    named = Named.of(model, parts, free)
    return named.values, named.intact


def named(model: Any, free: tuple[str, ...]) -> Named:
    """A ready-made model, or a batch of them, as a function of its parameters."""
    with eagerly():
        values, intact = _named(model, parts_of(model), free)
    return Named(values, model, intact, parts_of(model))


def is_intact(template: Named) -> bool:
    """False if a concrete model's steps are no longer those of its parts. Its start may differ."""
    if is_traced(template.intact):
        return True
    return all(
        np.asarray(flags)[..., [name != "initial_cov" for name in template.parts[i].moving()]].all()
        for i, flags in template.intact.items()
    )
