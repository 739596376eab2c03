"""CPU tuning: compiling a whole loop as one kernel, and working through a batch in tiles."""

import math
import os
from collections.abc import Callable, Container, Sequence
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
# Beyond this, sharing each operation among the cores gains more than one kernel does.
_LARGEST_KERNEL_ARRAY = 2**18
_INLINE = lanes.PLAIN | frozenset(
    """gather random_bits random_fold_in random_split random_unwrap random_wrap
    threefry2x32""".split()
)


def tuned() -> bool:
    """False if JAXTMM_CPU_TUNING=0 asks for plain `lax.scan` and `jax.vmap`."""
    return os.environ.get("JAXTMM_CPU_TUNING", "1") != "0"


def largest_array(eqns: Sequence[JaxprEqn]) -> int:
    """The number of elements in the largest array that the equations compute."""
    shapes = (getattr(v.aval, "shape", ()) for e in lanes.equations(eqns) for v in e.outvars)
    return max(map(math.prod, shapes), default=1)


def self_contained(eqns: Sequence[JaxprEqn], also: Container[str] = ()) -> bool:
    """Whether only operations that XLA writes out itself appear, or those named."""
    names = {eqn.primitive.name for eqn in lanes.equations(eqns)} - _INLINE
    return all(name in also for name in names)


def fits_one_kernel(body: Sequence[JaxprEqn]) -> bool:
    """Whether `as_one_kernel` is safe: the body calls no library, and this JAX was checked."""
    reduced = (
        e.invars[0].aval for e in lanes.equations(body) if e.primitive.name in lanes.REDUCTIONS
    )
    return (
        jax.__version_info__[:2] <= _NEWEST_CHECKED_JAX
        and self_contained(body)
        and largest_array(body) <= _LARGEST_KERNEL_ARRAY
        and all(math.prod(getattr(array, "shape", ())) < LIBRARY_SIZE for array in reduced)
    )


def as_one_kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to compile a loop whole, instead of dispatching each operation of each step.

    The hint is undocumented, and compilation fails if the loop needs a library call.
    """
    from jax.experimental.xla_metadata import set_xla_metadata

    def kernel(*values: Any) -> Any:
        # XLA aborts on a parameter that its own passes have left unread, so each is read once,
        # and a barrier keeps it from substituting those that are constants.
        filled = lax.optimization_barrier([v for v in values if v.size])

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
