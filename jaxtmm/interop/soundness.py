"""Checking that what a file holds is a model or a state that could have been made."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtmm.engine.series import State
from jaxtmm.interop.registry import NAMES
from jaxtmm.models.arguments import holds_nan
from jaxtmm.models.base import PerSeries, check_fields
from jaxtmm.models.chains import AuxiliaryChain
from jaxtmm.models.component import Component, declared_fields, fields
from jaxtmm.models.parametric import Marker, Parametric
from jaxtmm.models.recipe import parts_of
from jaxtmm.models.validity import trusted


def _built_in(model: object) -> Iterator[Component]:
    """A component, and those within it, as far as they are of the package's own classes."""
    if type(model) in NAMES and isinstance(model, Component) and not isinstance(model, Parametric):
        yield model
        for field in declared_fields(model):
            value = getattr(model, field.name)
            for inner in value if type(value) is tuple else (value,):
                yield from _built_in(inner)


def _require_as_constructed(component: Component) -> None:
    """Give its constructor a component's own fields, which are traced and so have shapes alone."""
    made = (
        component.replace()
        if isinstance(component, AuxiliaryChain)
        else Component.replace(component)
    )
    for field in declared_fields(component):
        own, expected = getattr(component, field.name), getattr(made, field.name)
        if field.metadata.get("static") and own != expected:
            raise ValueError(f"{field.name}: expected {expected!r}, got {own!r}")
        if eqx.is_array(expected) and np.shape(own) != expected.shape:
            # One number has always served as the offset of one entry.
            if not (field.name.endswith("offset") and expected.size == 1 and np.ndim(own) == 0):
                raise ValueError(
                    f"{field.name}: expected shape {expected.shape}, got {np.shape(own)}"
                )
    if (parts := parts_of(component)) and sum(p.size for p in parts) != made._linear.hidden_dim:  # type: ignore[attr-defined]
        raise ValueError("its parts do not match its matrices")


def _require_shapes(model: Component, batch_axes: int) -> None:
    arrays, rest = eqx.partition(model, eqx.is_array)

    def check(arrays: Any) -> None:
        for component in _built_in(eqx.combine(arrays, rest)):
            _require_as_constructed(component)

    shapes = [a.shape for a in jax.tree.leaves(arrays)]
    if len({shape[:batch_axes] for shape in shapes}) > 1 or any(
        len(s) < batch_axes for s in shapes
    ):
        raise ValueError("its arrays do not have one number of series")
    with trusted():
        jax.eval_shape(
            check,
            jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[batch_axes:], a.dtype), arrays),
        )


def require_sound_model(model: object) -> None:
    """Raise `ValueError` or `TypeError` for a shape, a setting or a value that is not valid."""
    if not isinstance(model, Component | PerSeries):
        raise TypeError(f"it holds a {type(model).__name__}")
    batched = isinstance(model, PerSeries)
    inner = model.model if isinstance(model, PerSeries) else model
    try:
        _require_shapes(inner, int(batched))
    except ValueError as error:
        try:  # what `vmap` of a constructor gives can be saved without `PerSeries`
            _require_shapes(inner, batched + 1)
        except ValueError:
            raise error from None
    own = {id(getattr(c, f.name)) for c in _built_in(inner) for f in declared_fields(c)}
    # A user's own arrays may hold anything, such as infinite bounds.
    check_fields(model, [f for f in fields(model) if f.kind != "real" or id(f.value) in own])
    nodes = jax.tree.leaves(model, lambda node: isinstance(node, Marker))
    if holds_nan([node for node in nodes if isinstance(node, Marker)]):
        raise ValueError("a parameter is NaN")


def require_sound_state(state: State) -> None:
    """The same for a state. Its carry is checked when a model first goes on from it."""
    lead = state.num_steps.shape
    if any(leaf.shape[: len(lead)] != lead for leaf in jax.tree.leaves(state)):
        raise ValueError("its arrays do not have one number of series")
    counts, failures = np.asarray(state.num_steps), np.asarray(state.first_failure)
    kinds = counts.dtype.kind + failures.dtype.kind + state.log_likelihood.dtype.kind
    if kinds != "iif" or not failures.shape == state.log_likelihood.shape == lead:
        raise ValueError("its counts of steps or its likelihoods are misshapen")
    if (counts < 0).any() or (failures < -1).any():
        raise ValueError("it has taken a negative number of steps")
