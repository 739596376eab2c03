"""The model that a verb was given, unwrapped and checked."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np

from jaxtmm.labels.ids import LOST, listed
from jaxtmm.models.base import Model, PerSeries, require_values
from jaxtmm.models.component import Component, fields
from jaxtmm.models.leaves import first_member
from jaxtmm.models.names import NO_NAMES, Ids, Names, lookalike, names_of, with_names
from jaxtmm.models.parametric import AnyModel, Parametric
from jaxtmm.models.recipe import Named
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.numerics.forking import require_unforked
from jaxtmm.numerics.meshes import gathered
from jaxtmm.verbs.validity import validated


class CheckedModel(NamedTuple):
    """A user's model, unwrapped and checked, before it has met any data.

    Attributes:
        model: all its arrays, with a series axis if it was `PerSeries`.
        one: one series' model.
        size: the number of series, or None if all share the model.
        names: its labels. They are taken off both models, so that no cache can hold them.
        provisional: whether it is only the start of a fit.
        traces: those of its code from an earlier `step`, to use again and add to; or None.
    """

    model: Model
    one: Model
    size: int | None
    names: Names = NO_NAMES
    provisional: bool = False
    traces: dict | None = None


def built(model: Component) -> Model:
    """The model that some parameters build, or the model itself."""
    return model.model if isinstance(model, Parametric | Named) else cast(Model, model)


def join_states(model: Switching) -> Switching:
    """The model whose observation is the whole of z."""
    return model.restricted(0, 0, ExactSwitching)


def read_model(model: AnyModel, may_lack: bool = False) -> CheckedModel:
    """Unwrap a model and check its values. Only `fit` takes a model that lacks some."""
    require_unforked()
    checked = unwrapped(model)
    if any(map(np.ma.is_masked, jax.tree.leaves(checked.model))):
        name = next(f.name for f in fields(checked.model) if np.ma.is_masked(f.value))
        raise ValueError(f"{name}: expected a value for every entry, got a masked one")
    if not may_lack:
        require_values(checked.model)
    valid = validated(checked.model, checked.size is not None, may_lack)
    return checked._replace(model=valid, provisional=may_lack)


def unwrapped(model: Component | PerSeries) -> CheckedModel:
    """The same, with no check of the values."""
    if isinstance(model, PerSeries):
        stacked: Any = (
            eqx.filter_vmap(built)(gathered(model.model))
            if isinstance(model.model, Parametric)
            else model.model
        )
        stacked, names = with_names(stacked, NO_NAMES), names_of(model)
        return CheckedModel(stacked, unwrapped(first_member(stacked)).one, model._size, names)
    names, model = names_of(model), built(model)
    if not isinstance(model, Model):
        hint = "; use PerSeries.stack for a list" if isinstance(model, list | tuple) else ""
        raise TypeError(f"model: expected a jaxtmm model, got {type(model).__name__}{hint}")
    for field in fields(model):
        if field.value.ndim > model._ranks.get(field.name, np.inf) + field.per_step:
            raise ValueError(
                f"model: {field.name} has an extra leading axis, shape {field.value.shape}; "
                "mark a batch of models with PerSeries"
            )
    names, model = names_of(model) if names is NO_NAMES else names, with_names(model, NO_NAMES)
    return CheckedModel(model, model, None, names)


def _rows_for(names: Names, ids: Ids | None) -> np.ndarray | None:
    """Where a `PerSeries` model has the series of some ids, or None if they go by position."""
    if names.lost and ids is not None:
        raise ValueError(
            f"model: {LOST} Or give it ids again with PerSeries(model.model, ids); or match by "
            "position, by passing arrays such as panel.y with lengths=panel.lengths."
        )
    if names.ids is None or ids is None:
        return None
    rows = names.ids.positions(ids.keys)
    if len(unknown := np.flatnonzero(rows < 0)):
        keys = ids.take(unknown).keys
        raise ValueError(
            f"y: the PerSeries model has no series with the id{'s' * (len(keys) > 1)} "
            f"{listed([ascii(key) for key in keys])}{lookalike(keys[0], names.ids.keys) or '.'} "
            "Fit a model for a new id, or leave its rows out."
        )
    return None if np.array_equal(rows, np.arange(len(names.ids))) else rows


def of_rows(checked: CheckedModel, rows: np.ndarray | None) -> CheckedModel:
    """The model of some series. A shared model is that of all."""
    if checked.size is None or rows is None:
        return checked
    model = PerSeries.unchecked(checked.model)[rows].model
    names = checked.names.take(rows)
    return checked._replace(model=model, one=first_member(model), size=len(rows), names=names)


def of_ids(checked: CheckedModel, ids: Ids | None) -> CheckedModel:
    """The model of the series with these ids, in their order."""
    return checked if checked.size is None else of_rows(checked, _rows_for(checked.names, ids))
