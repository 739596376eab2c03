"""Working through a batch a tile of series at a time, on a CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import batching

from jaxtmm.compiler.loop import trace
from jaxtmm.engine.primitive import Opaque, obstacle, register

TILE = 32
Axes = tuple[int | None, ...] | None


def in_tiles(
    function: Callable[..., Sequence[Any]],
    values: Sequence[Any],
    axes: Sequence[int | None],
    width: int,
    batched: Sequence[bool] | None = None,
) -> list[Any]:
    """Apply a batched function to `width` series at a time.

    The last tile overlaps the one before, so that nothing is padded or copied.

    Args:
        function: takes tiles of `values`, and returns arrays with the series axis first.
        values: the whole batch.
        axes: the series axis of each value, or None.
        width: the number of series in a tile.
        batched: which results have a series axis; all by default.
    """
    size = next(v.shape[a] for v, a in zip(values, axes, strict=True) if a is not None)
    if size <= width:
        return list(function(*values))

    @jax.jit
    def tile(start: Any, *values: Any) -> Sequence[Any]:
        return function(
            *[
                v if a is None else lax.dynamic_slice_in_dim(v, start, width, a)
                for v, a in zip(values, axes, strict=True)
            ]
        )

    def fill(results: list[Any], start: Any) -> tuple[list[Any], None]:
        return [
            lax.dynamic_update_slice_in_dim(whole, part, start, 0) if b else part
            for whole, part, b in zip(results, tile(start, *values), flags, strict=True)
        ], None

    starts = jnp.minimum(jnp.arange(0, size, width, dtype=jnp.int32), size - width)
    shapes = jax.eval_shape(tile, starts[0], *values)
    flags = [True] * len(shapes) if batched is None else batched
    empty = [
        jnp.zeros((size, *s.shape[1:]) if b else s.shape, s.dtype)
        for s, b in zip(shapes, flags, strict=True)
    ]
    return lax.scan(fill, empty, starts)[0]


def _portable(*values: Any, body: Any, axes: Axes, reason: str = "") -> list[Any]:
    return body(*values) if axes is None else jax.vmap(body, list(axes))(*values)


def _on_cpu(*values: Any, body: Any, axes: Axes) -> list[Any]:
    if axes is None:
        return body(*values)
    return in_tiles(jax.vmap(body, list(axes)), values, axes, TILE)


def _result_types(*values: Any, body: Any, axes: Axes) -> list[Any]:
    sizes = [v.shape[a] for v, a in zip(values, axes or (), strict=False) if a is not None]
    results = (v.aval for v in body.jaxpr.outvars)
    return [jax.core.ShapedArray((*sizes[:1], *kind.shape), kind.dtype) for kind in results]


def _batch(values: Sequence[Any], new: Sequence[int | None], *, body: Any, axes: Axes) -> tuple:
    if axes is None:
        results = _call.bind(*values, body=body, axes=tuple(new))
    else:
        results = jax.vmap(lambda *a: _portable(*a, body=body, axes=axes), list(new))(*values)
    return results, [0] * len(results)


_call = Opaque("jaxtmm_tiled")
register(_call, _portable, {"cpu": _on_cpu}, _result_types, differentiable=_portable)
batching.primitive_batchers[_call] = _batch


def tiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which under `vmap` on a CPU takes a tile of series at a time.

    A `while_loop` inside it then waits only for the slowest series of its own tile.
    """
    (body, constants, shapes), leaves = trace(function, *arguments), jax.tree.leaves(arguments)
    run = _portable if obstacle([body.jaxpr], leaves) else _call.bind
    results = run(*constants, *leaves, body=body, axes=None)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
