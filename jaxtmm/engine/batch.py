"""Running a pass over a batch: `vmap`, a shortcut for data without gaps, and sharding."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxtmm.engine.series import Series
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.numerics.transitions import linear_in_leaves
from jaxtmm.runtime import sharding
from jaxtmm.runtime.sharding import replicate, reshard_for_map


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a request is batched.

    Attributes:
        size: the number of series, or None for a single one.
        per_series: whether the model's arrays have a series axis.
        shared_rows: the names of the rows that have none.
        sharding: how the series are spread over devices, or None.
        maybe_complete: whether to look for gaps at run time, and take a shortcut if there is none.
        own_covariances: whether inputs give each series its own covariances under a shared model.
    """

    size: int | None = None
    per_series: bool = False
    shared_rows: tuple[str, ...] = ()
    sharding: NamedSharding | None = None
    maybe_complete: bool = False
    own_covariances: bool = False

    def axes(self, model: PyTree, series: Series, *rest: Any) -> tuple:
        """The series axis, 0 or None, of each leaf of a pass's arguments."""

        def fill(tree: Any, axis: int | None) -> Any:
            return jax.tree.map(lambda a: axis if eqx.is_array(a) else None, tree)

        rows = {k: fill(v, None if k in self.shared_rows else 0) for k, v in series.rows.items()}
        of_series = dataclasses.replace(fill(series, 0), rows=rows)
        return fill(model, 0 if self.per_series else None), of_series, *fill(rest, 0)


def is_shared(name: str, method: AbstractMethod, layout: Layout, series: Series) -> bool:
    """Whether a field comes back once for the whole batch, without a series axis."""
    alike = series.complete and series.length is None and not series.has_states
    alike &= not layout.own_covariances
    local = layout.size is not None and layout.sharding is None and not layout.per_series
    return alike and local and method.covariances_ignore_data and name.endswith("cov")


def over_batch(
    function: Callable[..., Any],
    layout: Layout,
    method: PyTree,
    model: PyTree,
    series: Series,
    *rest: Any,
    share: bool = False,
) -> Any:
    """Apply `function(method, model, series, *rest)` to every series.

    With `share`, the function returns a dict, and the fields that `is_shared` names are not
    repeated for each series.
    """
    if layout.sharding is not None:
        return _sharded(function, layout, method, model, series, *rest)
    model, series, rest = replicate((model, series, rest))
    if layout.maybe_complete:
        decided = dataclasses.replace(layout, maybe_complete=False)

        def branch(complete: bool) -> Callable[[], Any]:
            data = dataclasses.replace(series, complete=complete)
            # The branches must agree in form, and only one of them may take its steps in stages.
            return lambda: linear_in_leaves(
                over_batch(function, decided, method, model, data, *rest)
            )

        return sharding.branch(jnp.isnan(series.y).any(), branch(False), branch(True))
    if layout.size is None:
        return function(method, model, series, *rest)

    def one(*arguments: Any) -> tuple[Any, dict]:
        result = function(method, *arguments)
        names = (
            [name for name in result if is_shared(name, method, layout, series)] if share else []
        )
        shared = {name: result.pop(name) for name in names}
        return result, shared

    axes = layout.axes(model, series, *rest)
    result, shared = eqx.filter_vmap(one, in_axes=axes, out_axes=(0, None))(model, series, *rest)
    return {**result, **shared} if shared else result


def _sharded(function: Callable[..., Any], layout: Layout, method: PyTree, *arguments: Any) -> Any:
    """Give each device its own series, repeating the last one to make the shares equal."""
    sharding, size = layout.sharding, layout.size
    assert sharding is not None and size is not None
    mesh, spec = sharding.mesh, sharding.spec
    shares = mesh.size // sharding.shard_shape((mesh.size,))[0]
    extra = -size % shares
    local = dataclasses.replace(layout, size=(size + extra) // shares, sharding=None)
    marks = jax.tree.map(lambda _, axis: axis == 0, arguments, layout.axes(*arguments))
    split, rest = eqx.partition(arguments, marks)
    whole, static = eqx.partition((method, rest), eqx.is_array)
    if extra:
        rows = np.minimum(np.arange(size + extra), size - 1)
        split = jax.tree.map(lambda a: jnp.asarray(a)[rows], replicate(split))
    split, whole = reshard_for_map(split, mesh, spec), reshard_for_map(whole, mesh, PartitionSpec())

    def on_device(split: Any, whole: Any) -> Any:
        method, rest = eqx.combine(whole, static)
        return over_batch(function, local, method, *eqx.combine(split, rest))

    result = jax.shard_map(
        on_device, mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec, check_vma=False
    )(split, whole)
    return jax.tree.map(lambda a: a[:size], replicate(result)) if extra else result
