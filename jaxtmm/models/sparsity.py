"""The zeros and ones that a model is built with, which spare a kernel most of its arithmetic.

They are a hint and never a promise: `equinox.tree_at` or an optimiser may change any entry. So they
are compared with the model's arrays before each use, on the host or else inside the program.
"""

from typing import Any, TypeVar

import jax
import numpy as np

from jaxtmm.models.arguments import OFFSET_FIELDS
from jaxtmm.models.component import Component, Field, fields, replace_unchecked
from jaxtmm.runtime.devices import is_on_cpu
from jaxtmm.runtime.pytrees import Pattern, Patterns, zeros_and_ones
from jaxtmm.runtime.tracing import is_readable, namespace
from jaxtmm.runtime.types import AnyArray, Numbers

Hinted = TypeVar("Hinted", bound=Component)


class Sparsity:
    """The expected entries of a model's fields, by name.

    All hints are equal to one another. A hint is a static field, and two models must not differ in
    tree structure merely because they have their zeros in other places.
    """

    def __init__(self, **values: Numbers) -> None:
        self.patterns = {name: Pattern(array) for name, array in values.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sparsity)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "Sparsity()"


def _hints(model: Component) -> dict[str, Pattern]:
    linear = getattr(model, "_linear", None)
    return {} if linear is None else linear._sparsity.patterns


def with_sparsity(model: Hinted, **values: Numbers) -> Hinted:
    """The model with a hint: for some fields, an array that is NaN where nothing is expected."""
    return replace_unchecked(model, _sparsity=Sparsity(**values))


def _common(matrix: AnyArray, rank: int) -> Any:
    axes = tuple(range(matrix.ndim - rank))
    low = matrix.min(axes)
    return namespace(matrix).where(low == matrix.max(axes), low, np.nan)


def common_entries(matrix: AnyArray, rank: int = 2) -> np.ndarray:
    """A concrete matrix, with NaN for the entries that differ between the series of a batch.

    A batch is compared on the device where it lies.
    """
    if is_on_cpu(matrix) or matrix.ndim == rank:
        return _common(np.asarray(matrix), rank)
    with jax.core.eval_context():
        return np.array(jax.jit(_common, static_argnums=1)(matrix, rank))


def structure_in(field: Field, entries: np.ndarray) -> np.ndarray:
    """The zeros and ones among some entries of a field. A variance of 1 is only a number."""
    return zeros_and_ones(np.where((entries == 0) | (field.kind == "real"), entries, np.nan))


def matrices(model: Component) -> list[Field]:
    """The constant matrices in a linear model's step."""
    others = "initial_mean", "initial_cov", *OFFSET_FIELDS
    public = (f for f in fields(model) if not f.name.startswith("_") and f.value.size)
    return [f for f in public if not (f.per_step or f.own_name in others)]


def with_sparsity_of_values(model: Hinted) -> Hinted:
    """A concrete linear model, or a batch of them, with the hint that its values suggest."""
    return with_sparsity(
        model, **{f.name: structure_in(f, common_entries(f.value)) for f in matrices(model)}
    )


def expected(model: Component, name: str, rank: int = 2) -> np.ndarray:
    """The expected entries of a field at one step of one series, with NaN for all others."""
    shape = getattr(model, name).shape[-rank:]
    pattern = _hints(model).get(name)
    if pattern is None or pattern.values.shape != shape:
        return np.full(shape, np.nan)
    return pattern.values


def hinted_patterns(model: Component) -> Patterns:
    """The patterns that a model, or a batch of models, expects of its leaves."""
    hints = _hints(model)
    return tuple(
        (field.position, pattern)
        for field in (fields(model) if hints else ())
        if (pattern := hints.get(field.name)) is not None and pattern.known.any()
        if not field.per_step and field.value.shape[-pattern.values.ndim :] == pattern.values.shape
    )


def checked_patterns(model: Component) -> Patterns:
    """The same, but certain wherever the leaf can be read now, without the entries that differ."""
    leaves = jax.tree.leaves(model)

    def checked(leaf: AnyArray, pattern: Pattern) -> Pattern:
        if is_on_cpu(leaf):
            return pattern.confirmed(np.asarray(leaf))
        readable = is_readable(leaf)
        return pattern.confirmed(common_entries(leaf, pattern.values.ndim)) if readable else pattern

    return tuple((i, checked(leaves[i], pattern)) for i, pattern in hinted_patterns(model))


def readable(model: Component, name: str) -> np.ndarray | None:
    """A field in NumPy, or None if it is traced or spread over several processes."""
    value = getattr(model, name)
    return np.asarray(value) if is_readable(value) else None
