"""Running a function eagerly on a CPU, as one kernel that Python calls itself.

The function is traced for one series of a stand-in length, and XLA compiles nothing. So one trace
and one kernel serve every length and every batch size. `bind` returns None for a function that
cannot run this way, and the caller then uses `jit`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtmm.compiler.cpu.host import Call, HostLaunch, HostProgram, works
from jaxtmm.compiler.cpu.kernel import require_light
from jaxtmm.compiler.expand import LARGEST_ARRAY
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.loop import Batch, Loop
from jaxtmm.compiler.whole_function import compile_whole
from jaxtmm.engine.costs import require_little_shared, require_small_products
from jaxtmm.engine.routes import plain_setting
from jaxtmm.engine.series import Series
from jaxtmm.models.component import fields
from jaxtmm.runtime.devices import is_host_array, runs_on_cpu
from jaxtmm.runtime.keys import is_key, key_type, pack_keys, unpack_keys
from jaxtmm.runtime.numpy_eval import canonicalise, trace_arrays
from jaxtmm.runtime.pytrees import Skeleton
from jaxtmm.runtime.tracing import cached, is_readable, is_untransformed

_STAND_IN_LENGTH = 2
# A kernel serves any batch, so it is chosen for one of this size.
_STAND_IN_SIZE = 32


class LeadingAxes(NamedTuple):
    """The leading axes of an array.

    `axes` has a flag for each batch axis, and `timed` is the flag for time.
    """

    axes: tuple[bool, ...]
    timed: bool = False


class BoundKernel(NamedTuple):
    """A kernel that is bound to its arrays, with the skeletons of its arguments and its result."""

    call: Call
    arguments: Skeleton
    result: Skeleton
    keys: tuple[int, ...]

    def filled(self, arrays: list[np.ndarray]) -> PyTree:
        """Make the function's result from the kernel's arrays, of which some may be `keys`."""
        return self.result.filled(
            [unpack_keys(a) if i in self.keys else a for i, a in enumerate(arrays)]
        )


def is_possible(arrays: Sequence[Any]) -> bool:
    """Whether a call on these arrays is bare and on a CPU, with kernels turned on."""
    numbers = (jax.random.key_data(array) if is_key(array) else array for array in arrays)
    bare = is_untransformed() and all(map(is_host_array, numbers))
    return bare and runs_on_cpu() and plain_setting() is None


@cached(256)
def _traced(function: Callable[..., Any], skeleton: Skeleton, types: tuple, _x64: bool) -> tuple:
    return trace_arrays(function, skeleton, types)


@cached(256)
def _planned(
    trace: tuple, leads: tuple[LeadingAxes, ...], moving: int | None, alone: bool
) -> tuple[HostProgram, Skeleton, tuple[int, ...]] | None:
    closed, rest = _traced(*trace)
    if not is_readable(closed.consts):
        return None

    def admit(loop: Loop, arguments: list[set[int]]) -> None:
        levels = [k for k in range(len(leads[0].axes)) if any(lead.axes[k] for lead in leads)]
        axes = [tuple(any(leads[i].axes[k] for i in own) for k in levels) for own in arguments]
        batch = Batch((_STAND_IN_SIZE,) * len(levels), tuple(axes), ())
        require_small_products(loop, batch)
        if alone:
            require_light(loop)
        elif moving is not None:
            require_little_shared(loop, batch)

    try:
        program = compile_whole(closed, [lead.timed for lead in leads], moving, admit)
    except Unsupported:
        return None
    keys = tuple(i for i, kind in enumerate(closed.out_avals) if kind.dtype == key_type())
    return (HostProgram.of(program, tuple(s.axes for s in leads)), rest, keys) if works() else None


@cached(64)
def _launch(
    planned: tuple,
    sizes: tuple[int, ...],
    steps: int,
    as_for: int,
    admit: Callable[..., None] | None,
) -> Any:
    plan, rest, _ = planned
    try:
        return HostLaunch(plan, sizes, steps, as_for, admit and functools.partial(admit, rest))
    except Unsupported:
        return None


def bind(
    function: Callable[..., Any],
    skeleton: Skeleton,
    arrays: Sequence[Any],
    leads: tuple[LeadingAxes, ...],
    sizes: tuple[int, ...],
    *,
    moving: int | None = None,
    as_for: int = 1,
    admit: Callable[..., None] | None = None,
) -> BoundKernel | None:
    """Prepare a function of one series that holds one loop, for every member of a batch.

    Args:
        function: it must not use the length of its arrays over time.
        skeleton: that of its arguments.
        arrays: their arrays.
        leads: the leading axes of each array.
        sizes: the size of each batch axis.
        moving: the position of an array, if the function returns one number and its gradient with
            respect to that array is wanted too.
        as_for: use the kernels of a batch of this size if the batch is smaller.
        admit: is shown the skeleton and the shapes of the results first, and may raise.
    """
    arrays = [array if is_key(array) else canonicalise(array) for array in arrays]
    types = []
    steps = 0
    for array, (axes, timed) in zip(arrays, leads, strict=True):
        shape = array.shape[sum(axes) :]
        if timed:
            steps = shape[0]
            shape = (_STAND_IN_LENGTH, *shape[1:])
        # The compiler would refuse it after tracing. With keys, it may be that of a population.
        if math.prod(shape[timed:]) > LARGEST_ARRAY and not any(map(is_key, arrays)):
            return None
        types.append((shape, array.dtype))
    as_for = max(as_for, math.prod(sizes))
    trace = function, skeleton, tuple(types), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    planned = _planned(trace, leads, moving, as_for == 1)
    if planned is None or (launch := _launch(planned, sizes, steps, as_for, admit)) is None:
        return None
    arrays = [pack_keys(array) if is_key(array) else array for array in arrays]
    return BoundKernel(Call(launch, arrays), skeleton, *planned[1:])


def model_axes(model: PyTree, axes: tuple[bool, ...]) -> list[LeadingAxes]:
    """List the leading axes of each array of a model, or of any other pytree."""
    return [LeadingAxes(axes, field.per_step) for field in fields(model)]


def series_axes(
    series: Series, shared_rows: tuple[str, ...], axes: tuple[bool, ...]
) -> list[LeadingAxes]:
    """List the leading axes of each array of a series.

    Its shared rows have none of the batch axes.
    """
    none = (False,) * len(axes)
    rows = [
        LeadingAxes(none if name in shared_rows else axes, True) for name in sorted(series.rows)
    ]
    return rows + [LeadingAxes(axes) for own in (series.length, series.key) if own is not None]
