"""From the model that `fit` is given to the one that its optimiser moves."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxtmm.engine.batch import Layout, over_batch
from jaxtmm.engine.series import Series
from jaxtmm.learning.coordinates import Block
from jaxtmm.learning.problem import Data
from jaxtmm.learning.selection import matching, usual_fields
from jaxtmm.models.arguments import holds_nan
from jaxtmm.models.base import Model, PerSeries, marked
from jaxtmm.models.chains import AuxiliaryChain
from jaxtmm.models.component import Component
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.leaves import changed, replace_leaves
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.models.recipe import (
    Named,
    Parts,
    entries_of,
    every_value,
    filled,
    guessed,
    over_members,
    parts_of,
    read_values,
)
from jaxtmm.models.regimes import ChainModel
from jaxtmm.models.sojourns import SemiMarkov
from jaxtmm.numerics.hosted import apply_hosted, for_each
from jaxtmm.numerics.placement import eagerly, is_readable, is_traced

# The models that can start from the data.
Guessable = LinearModel | Generalized | MarkovAutoregression
Fitted = TypeVar("Fitted", bound=Component | PerSeries)

# NumPy summarises this many values sooner than XLA can compile the same work.
_MOST_ON_HOST = 10**6


def _guessed(parts: Parts, model: Guessable, y: Array) -> list[Array]:
    """The leaves of one fit's completed model. y has shape (B, T, dy), with NaN in its padding."""
    if isinstance(model, MarkovAutoregression):
        return jax.tree.leaves(model.guessed(y))
    if isinstance(model, Generalized):
        model, links = model.roughly(y)
        inner = _guessed(parts, model.linear_model, links) if parts else []
        return [*inner, *jax.tree.leaves(model)[len(inner) :]]
    return filled(model, parts, guessed(model, parts, read_values(model, parts), y))


@eqx.filter_jit
def _guessed_by_xla(model: Guessable, parts: Parts, series: Series, layout: Layout) -> list[Array]:
    def one(_: None, model: Guessable, series: Series) -> list[Array]:
        return _guessed(parts, model, Data(series, layout).values())

    if layout.per_series:
        return over_batch(one, layout, None, model, series)
    return one(None, model, series)


def completed(model: Component, series: Series, layout: Layout) -> Component:
    """The model, or batch of models, with a start from the data for each value that it lacks."""
    model, parts = marked(model, False), parts_of(model)
    if not isinstance(model, Guessable) or isinstance(model, LinearModel) and not parts:
        return model
    if not (is_traced(model) or holds_nan(model)):
        return model
    given = series.y
    if not is_readable((model, series)) or given.size > _MOST_ON_HOST or layout.sharding:
        leaves = _guessed_by_xla(model, parts, series, layout)
        return replace_leaves(model, dict(enumerate(leaves)))
    y: Any = Data(series, layout).on_host().astype(given.dtype)
    with eagerly(), np.errstate(all="ignore"):
        if isinstance(model, LinearModel) and not layout.per_series:
            values = jax.device_get(every_value(model, parts))
            leaves = filled(model, parts, guessed(model, parts, values, y))
        else:
            # Gaps at the end let one trace serve many lengths. They change no average, though
            # they make the grid of a cycle's periodogram finer.
            extra = (1 << (y.shape[1] - 1).bit_length()) - y.shape[1]
            y = np.pad(y, ((0, 0), (0, extra), (0, 0)), constant_values=np.nan)
            if layout.per_series:
                leaves = for_each(_guessed, (parts,), (model, y[:, None]))
            else:
                leaves = apply_hosted(_guessed, parts, model, y)
    return replace_leaves(model, dict(enumerate(leaves)))


def _names(free: Any) -> Any:
    names = [free] if isinstance(free, str) else free
    return names if isinstance(names, Mapping | Sequence | set) else ()


def _semi_markov(model: object) -> AuxiliaryChain | None:
    """The model's chain, if that was made by `from_sojourns`."""
    chain = model.chain if isinstance(model, ChainModel) else None
    return (
        chain if isinstance(chain, AuxiliaryChain) and isinstance(chain.joint, SemiMarkov) else None
    )


def with_free_table(model: Fitted, free: Any) -> Fitted:
    """The model, with a full table for a semi-Markov chain if `free` asks for that table."""
    if isinstance(model, PerSeries):
        inner = with_free_table(model.model, free)
        return model if inner is model.model else changed(model, model=inner)
    chain = _semi_markov(model)
    if chain is not None and any(str(name).startswith("chain.joint") for name in _names(free)):
        return changed(model, chain=chain.as_table())
    return model


def derived_fields(template: Component, free: Any, blocks: Sequence[Block]) -> tuple[str, ...]:
    """The arrays that follow from one series' free parameters, and are reported beside them."""
    if isinstance(template, Named) and free is None:
        return tuple(name for name in usual_fields(template.base) if name not in template.values)
    joint = chain.joint if (chain := _semi_markov(template)) is not None else None
    if joint is None or not any(block.names[0].startswith("chain") for block in blocks):
        return ()
    return ("chain.joint.transition", "chain.joint.initial")[
        : 1 + (joint.given_initial is not None)
    ]


def free_parameters(model: Component, free: Any) -> tuple[str, ...]:
    """The parameters of a ready-made model that `free` names; none if it names fields alone."""
    keys = [entry.key for entry in entries_of(parts_of(model))]
    if free is None:
        return tuple(keys)
    names = _names(free)
    others = [name for name in names if not (isinstance(name, str) and hasattr(model, name))]
    if keys and (unknown := [name for name in others if not matching(name, keys)]):
        raise ValueError(
            f"free: expected names among {keys}, or fields of the model; got {unknown}"
        )
    return tuple(key for name in names for key in matching(name, keys)) if others else ()


def _named(parts: Parts, free: tuple[str, ...], model: LinearModel) -> tuple[dict, dict]:
    named = Named.of(model, parts, free)
    return named.values, named.intact


def named(model: Component, free: tuple[str, ...]) -> Named:
    """A ready-made model, or a batch of them, as a function of its parameters."""
    assert isinstance(model, Model)
    with eagerly():
        values, intact = over_members(_named, model._linear, parts_of(model), free)
    return Named(values, model, intact, parts_of(model))


def is_intact(template: Named) -> bool:
    """False if a concrete model's steps are no longer those of its parts. Its start may differ."""
    if is_traced(template.intact):
        return True
    return all(
        np.asarray(flags)[..., [name != "initial_cov" for name in template.parts[i].moving()]].all()
        for i, flags in template.intact.items()
    )
