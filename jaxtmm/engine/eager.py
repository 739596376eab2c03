"""A bare call on a CPU, as one kernel that Python calls itself.

The function is traced for one series of a stand-in length, and XLA compiles nothing. So one trace
and one kernel serve every length and every batch size. Whatever cannot run this way gives None,
and the caller then uses `jit`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtmm.compiler.cpu.launch import Call, HostPlan, Launch, require_light, works
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.whole_function import whole
from jaxtmm.engine.batch import Layout
from jaxtmm.engine.primitive import plain_setting
from jaxtmm.engine.series import Series
from jaxtmm.models.component import fields
from jaxtmm.runtime.numpy_eval import canonical, traced
from jaxtmm.runtime.pytrees import Skeleton, taken_apart
from jaxtmm.runtime.tracing import at_home, cached, is_readable, runs_on_cpu, untransformed

_STAND_IN_LENGTH = 2


class Slot(NamedTuple):
    """The leading axes of an array: whether it has each batch axis, and then one of time."""

    axes: tuple[bool, ...]
    timed: bool = False


class Bound(NamedTuple):
    """A function that is ready to run: its call, and the skeletons of its arguments and result."""

    call: Call
    arguments: Skeleton
    result: Skeleton


def is_possible(arrays: Sequence[Any]) -> bool:
    """Whether a call on these arrays is bare and on a CPU, with kernels turned on."""
    bare = untransformed() and all(map(at_home, arrays))
    return bare and runs_on_cpu() and plain_setting() is None


@cached(256)
def _traced(function: Callable[..., Any], skeleton: Skeleton, types: tuple, _x64: bool) -> tuple:
    return traced(function, skeleton, types)


@cached(256)
def _planned(
    trace: tuple, slots: tuple[Slot, ...], moving: int | None, alone: bool
) -> tuple[HostPlan, Skeleton] | None:
    closed, rest = _traced(*trace)
    if not is_readable(closed.consts):
        return None
    try:
        timed = [slot.timed for slot in slots]
        program = whole(closed, timed, moving, require_light if alone else lambda _: None)
    except Unsupported:
        return None
    return (HostPlan(program, tuple(s.axes for s in slots)), rest) if works() else None


@cached(64)
def _launch(planned: tuple, sizes: tuple[int, ...], steps: int, as_for: int, admit: Any) -> Any:
    plan, rest = planned
    try:
        return Launch(plan, sizes, steps, as_for, admit and functools.partial(admit, rest))
    except Unsupported:
        return None


def bind(
    function: Callable[..., Any],
    skeleton: Skeleton,
    arrays: Sequence[np.ndarray],
    slots: tuple[Slot, ...],
    sizes: tuple[int, ...],
    *,
    moving: int | None = None,
    as_for: int = 1,
    admit: Callable[..., None] | None = None,
) -> Bound | None:
    """Prepare a function of one series that holds one loop, for every member of a batch.

    Args:
        function: it must not use the length of its arrays over time.
        skeleton: that of its arguments.
        arrays: their arrays.
        slots: the leading axes of each array.
        sizes: the size of each batch axis.
        moving: the position of an array, if the function returns one number and its gradient with
            respect to that array is wanted too.
        as_for: use the kernels of a batch of this size if the batch is smaller.
        admit: is shown the skeleton and the shapes of the results first, and may raise.
    """
    arrays = [canonical(array) for array in arrays]
    types, steps = [], 0
    for array, (axes, timed) in zip(arrays, slots, strict=True):
        shape = array.shape[sum(axes) :]
        if timed:
            steps, shape = shape[0], (_STAND_IN_LENGTH, *shape[1:])
        types.append((shape, array.dtype))
    as_for = max(as_for, math.prod(sizes))
    trace = function, skeleton, tuple(types), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    planned = _planned(trace, slots, moving, as_for == 1)
    if planned is None or (launch := _launch(planned, sizes, steps, as_for, admit)) is None:
        return None
    return Bound(Call(launch, arrays), skeleton, planned[1])


def model_slots(model: PyTree, axes: tuple[bool, ...]) -> list[Slot]:
    """A slot for each array of a model, or of any other pytree."""
    return [Slot(axes, field.per_step) for field in fields(model)]


def series_slots(
    series: Series, shared_rows: tuple[str, ...], axes: tuple[bool, ...]
) -> list[Slot]:
    """A slot for each array of a series. Its shared rows have none of the batch axes."""
    none = (False,) * len(axes)
    rows = [Slot(none if name in shared_rows else axes, True) for name in sorted(series.rows)]
    return rows + [Slot(axes)] * (series.length is not None)


@cached(256)
def _pass_slots(skeleton: Skeleton, batched: bool, per_series: bool, shared_rows: tuple) -> tuple:
    count = skeleton.structure.num_leaves - len(skeleton.others)
    method, model, series, *rest = skeleton.filled([np.empty(0)] * count)
    return (
        *[Slot((False,) * batched)] * len(taken_apart(method)[0]),
        *model_slots(model, (per_series,) * batched),
        *series_slots(series, shared_rows, (True,) * batched),
        *[Slot((True,) * batched)] * len(taken_apart(rest)[0]),
    )


def _window(array: np.ndarray, slot: Slot, start: Any, steps: int) -> tuple[np.ndarray, Slot]:
    """The `steps` rows from `start` on, which may differ between series."""
    first, batched = int(np.min(start)), any(slot.axes)
    if first == np.max(start):
        return array[(slice(None),) * batched + (slice(first, first + steps),)], slot
    rows = np.asarray(start)[:, None] + np.arange(steps)
    return array[np.arange(len(rows))[:, None], rows] if batched else array[rows], Slot(
        (True,), True
    )


@functools.lru_cache(256)
def _with_options(function: Callable[..., Any], options: tuple) -> Callable[..., Any]:
    return functools.partial(function, **dict(options))


def bind_pass(
    function: Callable[..., Any],
    options: tuple,
    layout: Layout,
    arguments: tuple,
    admit: Callable[..., None] | None = None,
) -> Bound | None:
    """`bind`, for a pass whose arguments are a method, a model, a series and perhaps a state.

    An array over time that is longer than y is read from the state's own step on.
    """
    method, _, series, *rest = arguments
    if layout.sharding is not None or series.key is not None or method.associative:
        return None
    arrays, skeleton = taken_apart(arguments)
    if not is_possible(arrays):
        return None
    size, steps = layout.size, series.y.shape[-2]
    slots = list(_pass_slots(skeleton, size is not None, layout.per_series, layout.shared_rows))
    for i, slot in enumerate(slots):
        array = np.asarray(arrays[i])
        if any(slot.axes) and size != 1 and array.size and not array.strides[0]:
            array, slot = array[0], Slot((False,), slot.timed)  # a result that all series share
        if slot.timed and array.shape[any(slot.axes)] != steps:
            start = np.asarray(rest[0].num_steps) if rest and rest[0] is not None else 0
            array, slot = _window(array, slot, start, steps)
        arrays[i], slots[i] = array, slot
    sizes = () if size is None else (size,)
    return bind(
        _with_options(function, options), skeleton, arrays, tuple(slots), sizes, admit=admit
    )


def results_of(bound: Bound, size: int | None) -> Any:
    """Run a pass. Every array has the series axis, as a broadcast view if the series share it."""
    arrays = bound.call()
    if size is not None:
        pairs = zip(arrays, bound.call.launch.plan.result_axes, strict=True)
        arrays = [a if has[0] else np.broadcast_to(a, (size, *a.shape)) for a, has in pairs]
    return bound.result.filled(arrays)
