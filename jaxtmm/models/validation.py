"""Checking a whole model at each verb, since `tree_at` or an optimiser can break its constraints.

The check is looser than a constructor's, so that finite differences can step across a boundary.
"""

from functools import reduce
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jaxtmm.models.arguments import COUNT_FIELDS, OBSERVATION_FIELDS, is_float_array
from jaxtmm.models.component import Component, Field, fields, replace_leaves
from jaxtmm.models.constraints import (
    Tolerance,
    check_contents,
    is_diagonal_covariance,
    is_invalid,
    nan_where,
)
from jaxtmm.numerics.linalg import diagonal
from jaxtmm.runtime.sharding import replicate
from jaxtmm.runtime.tracing import is_readable, is_traced

Checked = TypeVar("Checked", bound=Component)


# The JAX arrays that have passed, by their ids. They cannot change.
_PASSED: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()


def _noises(constrained: list[Field], field: Field) -> list[Field]:
    """List the fields whose largest variance sets how far below zero one of this field's may be."""
    steady = [f for f in constrained if f.kind == "covariance" and f.own_name != "initial_cov"]
    return [field, *steady] if field.kind == "covariance" else []


def _require_valid(field: Field, constrained: list[Field]) -> None:
    values = np.asarray(field.value)
    if not (finite := np.isfinite(values)).all():
        if field.kind == "probabilities" and np.isnan(values).any():
            return
        values = np.where(finite, values, 0)
        if field.kind == "covariance":
            # With entries left blank, the rest need not be a covariance. Only variances are judged.
            values = values * np.eye(values.shape[-1], dtype=values.dtype)
    elif field.kind == "covariance" and is_diagonal_covariance(values):
        return
    noises = (np.asarray(f.value) for f in _noises(constrained, field) if is_readable(f.value))
    variance = max((float(np.nan_to_num(a, posinf=0).max(initial=0)) for a in noises), default=0)
    try:
        check_contents(
            field.name, values, field.kind, Tolerance.loose(values, field.kind, variance)
        )
    except ValueError as error:
        raise ValueError(
            f"model: {error}. A leaf was changed after the model was built. To keep parameters "
            "valid under an optimiser, use fit, or build the model in a Parametric."
        ) from None


def _with_nan(own: list[Field], traced: set[int], may_lack: bool) -> dict[int, Any]:
    """Make new leaves for one series, which are NaN if a traced field is invalid or NaN."""
    variances = {f.position: diagonal(f.value) for f in own if f.kind == "covariance"}
    largest = {key: jnp.where(a > 0, a, 0).max() for key, a in variances.items()}

    def is_wrong(field: Field) -> Any:
        sizes = (largest[f.position] for f in _noises(own, field))
        least: Any = 0.0
        variance = reduce(jnp.maximum, (a.astype(field.value.dtype) for a in sizes), least)
        wrong = is_invalid(field.value, field.kind, jax.lax.stop_gradient(variance)).any()
        may_be_nan = may_lack or field.per_step and field.name in OBSERVATION_FIELDS + COUNT_FIELDS
        return wrong if may_be_nan else wrong | jnp.isnan(field.value).any()

    suspects = [field for field in own if field.position in traced]
    wrong = reduce(jnp.logical_or, map(is_wrong, suspects))
    return {f.position: nan_where(f.value, f.kind, wrong) for f in suspects} | {
        f.position: jnp.where(wrong, jnp.nan, f.value) for f in own if _reaches_every_step(f)
    }


def _reaches_every_step(field: Field) -> bool:
    """Whether a NaN in a field is sure to reach the likelihood.

    That of a variance may not, if y never shows its state.
    """
    return field.name == "initial_mean" or field.name.startswith("chain.")


def _constrained(model: Component) -> list[Field]:
    return [
        f for f in fields(model) if f.kind != "real" and is_float_array(f.value) and f.value.size
    ]


def validate(model: Checked, per_series: bool, may_lack: bool) -> Checked:
    """Raise for a concrete parameter that is invalid. A traced one makes its series' results NaN.

    Args:
        model: a model, or a batch of them.
        per_series: whether it is a batch.
        may_lack: whether a NaN may be a value that is left for `fit`.
    """
    constrained = _constrained(model)
    unknown = {field.position for field in constrained if is_traced(field.value)}
    for field in constrained:
        if _PASSED.get(id(field.value)) is not field.value and is_readable(field.value):
            _require_valid(field, constrained)
            if isinstance(field.value, jax.Array):
                _PASSED[id(field.value)] = field.value
    if not unknown:
        return model

    others = (f for f in fields(model) if f.kind == "real" and is_float_array(f.value))
    read = [*constrained, *filter(_reaches_every_step, others)]

    def one(values: list) -> dict[int, Any]:
        own = [field._replace(value=value) for field, value in zip(read, values, strict=True)]
        return _with_nan(own, unknown, may_lack)

    values = [field.value for field in read]
    return replace_leaves(model, jax.vmap(one)(replicate(values)) if per_series else one(values))
