"""A call that, under `vmap` on a CPU, runs a tile of series at a time.

A gradient writes a history and reads it back. Tile by tile, that history stays in cache, and its
size does not grow with the batch. Other platforms get a plain `vmap`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxtmm.engine import cpu
from jaxtmm.engine.primitive import available, register
from jaxtmm.engine.program import flat_jaxpr

Axes = tuple[int | None, ...] | None


def _portable(*values: Any, body: Any, axes: Axes) -> list[Any]:
    function = partial(jax.core.eval_jaxpr, body, [])
    return function(*values) if axes is None else jax.vmap(function, list(axes))(*values)


def _on_cpu(*values: Any, body: Any, axes: Axes) -> list[Any]:
    function = partial(_portable, body=body, axes=axes)
    return function(*values) if axes is None else cpu.in_tiles(function, values, axes, cpu.TILE)


def _result_types(*values: Any, body: Any, axes: Axes) -> list[Any]:
    sizes = [v.shape[a] for v, a in zip(values, axes or (), strict=False) if a is not None]
    return [jax.core.ShapedArray((*sizes[:1], *v.aval.shape), v.aval.dtype) for v in body.outvars]


def _batch(values: Sequence[Any], new: Sequence[int | None], *, body: Any, axes: Axes) -> tuple:
    if axes is None:
        results = _call.bind(*values, body=body, axes=tuple(new))
    else:
        results = jax.vmap(partial(_portable, body=body, axes=axes), list(new))(*values)
    return results, [0] * len(results)


_call = Primitive("jaxtmm_tiled")
register(_call, _portable, _on_cpu, _result_types)
batching.primitive_batchers[_call] = _batch


def tiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for pytrees of arrays."""
    leaves, structure = jax.tree.flatten(arguments)
    found = []

    def flat(*leaves: Any) -> list[Any]:
        results, tree = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        found.append(tree)
        return results

    body, constants = flat_jaxpr(flat, *leaves)
    run = _call.bind if available(body, leaves) else _portable
    return jax.tree.unflatten(found[0], run(*constants, *leaves, body=body, axes=None))
