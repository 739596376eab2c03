"""Running a function of one series over a batch: by `vmap`, or on several devices."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jaxtmm.engine.series import Series
from jaxtmm.methods.base import AbstractMethod, Fields
from jaxtmm.numerics.transitions import linear_in_leaves
from jaxtmm.runtime import sharding
from jaxtmm.runtime.autodiff import batch_first, transposable
from jaxtmm.runtime.sharding import replicate, reshard_for_map


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the series of a task are batched.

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

    def axes(self, model: PyTree, series: Series, *rest: PyTree) -> tuple:
        """Return the series axis, 0 or None, of each leaf of a pass's arguments."""

        def fill(tree: PyTree, axis: int | None) -> Any:
            return jax.tree.map(lambda a: axis if eqx.is_array(a) else None, tree)

        rows = {k: fill(v, None if k in self.shared_rows else 0) for k, v in series.rows.items()}
        of_series = dataclasses.replace(fill(series, 0), rows=rows)
        return fill(model, 0 if self.per_series else None), of_series, *fill(rest, 0)


class Shared(NamedTuple):
    """A field that is the same for every series of a batch, and so has no series axis."""

    value: Array


def shared_fields(method: AbstractMethod, layout: Layout, series: Series) -> tuple[str, ...]:
    """Name the fields that are the same for every series of a batch, if a pass gives them."""
    same_gaps = series.complete and series.length is None and not series.has_states
    same_model = not (layout.per_series or layout.own_covariances)
    local = layout.size is not None and layout.sharding is None
    return method._data_free_fields if same_gaps and same_model and local else ()


def over_batch(
    function: Callable[..., Any],
    layout: Layout,
    method: PyTree,
    model: PyTree,
    series: Series,
    *rest: PyTree,
    shared: tuple[str, ...] = (),
) -> Any:
    """Apply `function(method, model, series, *rest)` to every series.

    If the function returns a dict, the entries that `shared` names come back once, as `Shared`.
    """
    if layout.sharding is not None:
        return on_each_device(partial(over_batch, function), layout, method, model, series, *rest)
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
    mapped = partial(_mapped, function, layout, shared)
    if rest or not series.one_covariance or method.without_derivatives(model) is None:
        return mapped(method, model, series, *rest)

    # A pass may now take the method's faster variant. Whenever a derivative is taken, it and the
    # value are those of the method itself.
    def plain(method: PyTree, model: PyTree, series: Series) -> Any:
        return batch_first(mapped(method, model, dataclasses.replace(series, one_covariance=False)))

    fast = eqx.filter_custom_jvp(lambda *arguments: batch_first(mapped(*arguments)))
    fast.def_jvp(transposable(partial(eqx.filter_jvp, plain)))
    return fast(method, model, series)


def _mapped(
    function: Callable[..., Any],
    layout: Layout,
    shared: tuple[str, ...],
    method: PyTree,
    *arguments: PyTree,
) -> Any:
    if layout.size is None:
        return function(method, *arguments)

    def one(*arguments: PyTree) -> tuple[PyTree, Fields]:
        result = function(method, *arguments)
        common = {name: Shared(result.pop(name)) for name in shared if name in result}
        return result, common

    axes = layout.axes(*arguments)
    result, common = eqx.filter_vmap(one, in_axes=axes, out_axes=(0, None))(*arguments)
    return result | common if common else result


def take_series(layout: Layout, rows: Int[Array | np.ndarray, " n"], *arguments: PyTree) -> tuple:
    """Select some series, from the model, the data and any further arguments of a pass."""

    def take(leaf: Any, axis: int | None) -> Any:
        return leaf if axis is None else jnp.asarray(replicate(leaf))[rows]

    return jax.tree.map(take, arguments, layout.axes(*arguments))


def on_each_device(
    function: Callable[..., Any], layout: Layout, method: PyTree, *arguments: PyTree
) -> Any:
    """Call `function(layout, method, model, series, *rest)` on each device's own series.

    The last series is repeated to make the shares equal.
    """
    sharding, size = layout.sharding, layout.size
    assert sharding is not None and size is not None
    mesh, spec = sharding.mesh, sharding.spec
    shares = mesh.size // sharding.shard_shape((mesh.size,))[0]
    extra = -size % shares
    local = dataclasses.replace(layout, size=(size + extra) // shares, sharding=None)
    if extra:
        arguments = take_series(layout, np.minimum(np.arange(size + extra), size - 1), *arguments)
    marks = jax.tree.map(lambda _, axis: axis == 0, arguments, layout.axes(*arguments))
    split, rest = eqx.partition(arguments, marks)
    whole, static = eqx.partition((method, rest), eqx.is_array)
    split, whole = reshard_for_map(split, mesh, spec), reshard_for_map(whole, mesh, PartitionSpec())

    def on_device(split: PyTree, whole: PyTree) -> Any:
        method, rest = eqx.combine(whole, static)
        return function(local, method, *eqx.combine(split, rest))

    result = jax.shard_map(
        on_device, mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec, check_vma=False
    )(split, whole)
    return jax.tree.map(lambda a: a[:size], replicate(result)) if extra else result
