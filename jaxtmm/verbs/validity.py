"""Checking a model's constraints at each verb, since `tree_at` or an optimiser can break them.

The check is looser than a constructor's, so that finite differences can step across a boundary.
"""

from functools import reduce
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jaxtmm.models.arguments import OF_COUNTS, OF_Y, check_contents, is_float_array
from jaxtmm.models.component import Component, Field, fields
from jaxtmm.models.leaves import replace_leaves
from jaxtmm.models.validity import MARGIN, is_invalid, spoilt
from jaxtmm.numerics.meshes import gathered
from jaxtmm.numerics.placement import is_readable, is_traced
from jaxtmm.numerics.small import diagonal

Checked = TypeVar("Checked", bound=Component)

# The JAX arrays that have passed, by their ids. They cannot change.
_PASSED: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()


def _noises(constrained: list[Field], field: Field) -> list[Field]:
    """The fields whose largest variance sets how far below zero one of this field's may be."""
    steady = [f for f in constrained if f.kind == "covariance" and "initial" not in f.name]
    return [field, *steady] if field.kind == "covariance" else []


def _require_valid(field: Field, constrained: list[Field]) -> None:
    values = np.asarray(field.value, np.float64)
    values = np.where(np.isfinite(values), values, 0)
    if field.kind == "covariance":
        variances = np.diagonal(values, 0, -2, -1)
        # This runs at every call, so a diagonal matrix passes without its eigenvalues.
        if variances.min() >= 0 and np.count_nonzero(variances) == np.count_nonzero(values):
            return
        # With entries left blank, the rest need not be a covariance. Only the variances are judged.
        if not np.isfinite(np.asarray(field.value)).all():
            values = values * np.eye(values.shape[-1])
        readable = (f.value for f in _noises(constrained, field) if is_readable(f.value))
        slack = MARGIN * max(np.nan_to_num(np.asarray(a), posinf=0).max() for a in readable)
        values = (values + values.mT) / 2 + max(slack, 0) * np.eye(values.shape[-1])
    elif field.kind == "probabilities":
        if np.isnan(field.value).any() or (
            values.min() >= -MARGIN and np.abs(values.sum(-1) - 1).max() <= 10 * MARGIN
        ):
            return
    try:
        check_contents(field.name, values, field.kind)
    except ValueError as error:
        raise ValueError(
            f"model: {error}. A leaf was changed after the model was built. To keep parameters "
            "valid under an optimiser, use fit, or build the model in a Parametric."
        ) from None


def _with_nan(own: list[Field], traced: set[int], may_lack: bool) -> dict[int, Any]:
    """New leaves for one series: NaN if a traced field is invalid, or was made NaN for it."""
    variances = {f.position: diagonal(f.value) for f in own if f.kind == "covariance"}
    largest = {key: jnp.where(a > 0, a, 0).max() for key, a in variances.items()}

    def is_wrong(field: Field) -> Any:
        sizes = (largest[f.position] for f in _noises(own, field))
        least: Any = 0.0
        slack = MARGIN * reduce(jnp.maximum, (a.astype(field.value.dtype) for a in sizes), least)
        wrong = is_invalid(field.value, field.kind, jax.lax.stop_gradient(slack)).any()
        may_be_nan = may_lack or field.per_step and field.name in OF_Y + OF_COUNTS
        return wrong if may_be_nan else wrong | jnp.isnan(field.value).any()

    suspects = [field for field in own if field.position in traced]
    wrong = reduce(jnp.logical_or, map(is_wrong, suspects))
    return {f.position: spoilt(f.value, f.kind, wrong) for f in suspects} | {
        f.position: jnp.where(wrong, jnp.nan, f.value) for f in own if _reaches_every_step(f)
    }


def _reaches_every_step(field: Field) -> bool:
    """A NaN variance of a state that y never shows would not reach the likelihood. These do."""
    return field.name == "initial_mean" or field.name.startswith("chain.")


def _constrained(model: Component) -> list[Field]:
    return [
        f for f in fields(model) if f.kind != "real" and is_float_array(f.value) and f.value.size
    ]


def validated(model: Checked, per_series: bool, may_lack: bool) -> Checked:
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
    return replace_leaves(model, jax.vmap(one)(gathered(values)) if per_series else one(values))
