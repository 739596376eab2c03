"""CPU tuning: compiling a whole loop as one kernel, and working through a batch in tiles."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxtmm.engine import lanes

TILE = 32
# From this many elements XLA hands a reduction to a library, which a single kernel cannot call.
LIBRARY_SIZE = 4096
_NEWEST_CHECKED_JAX = (0, 12)
_INLINE = (
    lanes.ELEMENTWISE
    | lanes.REDUCTIONS
    | frozenset(
        """bitcast_convert_type broadcast_in_dim concatenate cond custom_jvp_call dynamic_slice
        dynamic_update_slice iota jit pad reshape rev scan slice split squeeze stack transpose
        unstack while""".split()
    )
)


def tuned() -> bool:
    """False if JAXTMM_CPU_TUNING=0 asks for plain `lax.scan` and `jax.vmap`."""
    return os.environ.get("JAXTMM_CPU_TUNING", "1") != "0"


def largest_array(eqns: Sequence[JaxprEqn]) -> int:
    """The number of elements in the largest array that the equations compute."""
    shapes = (getattr(v.aval, "shape", ()) for e in lanes.equations(eqns) for v in e.outvars)
    return max(map(math.prod, shapes), default=1)


def self_contained(eqns: Sequence[JaxprEqn]) -> bool:
    """Whether only operations that XLA writes out itself appear."""
    return all(eqn.primitive.name in _INLINE for eqn in lanes.equations(eqns))


def as_one_kernel(loop: Callable[..., Any], body: Sequence[JaxprEqn]) -> Callable[..., Any]:
    """Ask XLA to compile a loop whole, instead of dispatching each operation of each step.

    The hint is undocumented, and compilation fails if the loop needs a library call. It is given
    only after reading the body's final equations, and only on JAX versions that were checked.
    """
    safe = self_contained(body) and largest_array(body) < LIBRARY_SIZE
    if not safe or jax.__version_info__[:2] > _NEWEST_CHECKED_JAX:
        return loop
    from jax.experimental.xla_metadata import set_xla_metadata

    def kernel(*values: Any) -> Any:
        # XLA aborts on a parameter that its own passes have left unread, so each is read once.
        filled = [v for v in values if v.size]

        @jax.jit
        def whole(*filled: Any) -> tuple[Any, list[Any]]:
            rest = iter(filled)
            arguments = [next(rest) if v.size else jnp.zeros(v.shape, v.dtype) for v in values]
            return loop(*arguments), [v[(0,) * v.ndim] for v in filled]

        return set_xla_metadata(whole(*filled), xla_cpu_small_call="true", inlineable="false")[0]

    return kernel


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
