"""The model that a verb was given, unwrapped and checked."""

from typing import Any, NamedTuple

import equinox as eqx

from jaxtmm.models.base import Model, PerSeries, fields, first_member, require_values
from jaxtmm.models.general import AbstractMarkovModel
from jaxtmm.models.parametric import Parametric
from jaxtmm.models.recipe import Named
from jaxtmm.models.switching import ExactSwitching, Switching


class Subject(NamedTuple):
    """A verb's model: all its arrays, one series' model, and the number of series if it has one."""

    model: Any
    one: Any
    size: int | None


def built(model: Any) -> Any:
    """The model that some parameters build, or the model itself."""
    return model.model if isinstance(model, Parametric | Named) else model


def join_states(model: Switching) -> Switching:
    """The model whose observation is the whole of z."""
    return model.restricted(0, 0, ExactSwitching)


def read_model(model: Any, may_lack: bool = False) -> Subject:
    """Unwrap `PerSeries` and `Parametric`. Only `fit` takes a model that lacks values."""
    subject = _unwrapped(model)
    if not may_lack:
        require_values(subject.model)
    return subject


def _unwrapped(model: Any) -> Subject:
    if isinstance(model, PerSeries):
        stacked = (
            eqx.filter_vmap(built)(model.model)
            if isinstance(model.model, Parametric)
            else model.model
        )
        return Subject(stacked, _unwrapped(first_member(stacked)).one, len(model))
    model = built(model)
    if not isinstance(model, Model):
        hint = "; use PerSeries.stack for a list" if isinstance(model, list | tuple) else ""
        raise TypeError(f"model: expected a jaxtmm model, got {type(model).__name__}{hint}")
    ranks = {
        "initial_mean": 1 + isinstance(model, Switching),
        "chain.transition": 2,
        "chain.regime_transitions": 3,
        "chain.joint.transition": 2,
        "chain.jumps": 2,
    }
    if not isinstance(model, AbstractMarkovModel):
        for field in fields(model):
            if field.name in ranks and field.value.ndim > ranks[field.name] + field.per_step:
                raise ValueError(
                    f"model: {field.name} has an extra leading axis, shape {field.value.shape}; "
                    "mark a batch of models with PerSeries"
                )
    return Subject(model, model, None)
