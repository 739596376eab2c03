"""Running a pass on every series of a task, by the route that suits it.

`placement.py` chooses the device of a bare call. There are then two routes:

- A bare call on a CPU runs eagerly as a kernel if it can, and gives NumPy arrays. See `eager.py`.
- Any other call is compiled by XLA for its shapes, after rounding its length up where that is
  cheap. `routes.py` then makes each loop in the program a kernel or a plain scan.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtmm.engine import eager, passes
from jaxtmm.engine.batch import Layout, Shared, over_batch, shared_fields
from jaxtmm.engine.eager import BoundKernel, LeadingAxes
from jaxtmm.engine.passes import Pass
from jaxtmm.engine.placement import stays_on_cpu
from jaxtmm.engine.routes import plain_setting
from jaxtmm.engine.series import Series, State, rounded_length
from jaxtmm.methods.base import SERIES_FIELDS, AbstractMethod, Facts, Fields
from jaxtmm.models.arguments import float_dtype
from jaxtmm.models.base import Model, time_varying
from jaxtmm.models.component import replace_unchecked
from jaxtmm.models.sparsity import checked_patterns, common_entries, readable
from jaxtmm.runtime import resources
from jaxtmm.runtime.devices import on_cpu, runs_on_cpu, to_default_device
from jaxtmm.runtime.keys import is_key
from jaxtmm.runtime.numpy_eval import eval_numpy, eval_or_map_numpy
from jaxtmm.runtime.progress import watching
from jaxtmm.runtime.pytrees import Skeleton, method_of, split_arrays
from jaxtmm.runtime.sharding import cast_varying_alike
from jaxtmm.runtime.tracing import (
    allowing_nan,
    cached,
    debugs_floats,
    inside_jit,
    is_readable,
    is_traced,
    is_untransformed,
    mode_context,
    with_floats_traced,
)

_REMEDY = (
    "Keep fewer fields, as in keep=['mean']; pass the series a part at a time, as jaxtmm.Batches "
    "or by resuming from .state; or call log_likelihood, which stores no history."
)
# A call is watched by a progress bar if compiling for so many states may take seconds, or running
# so many entries of covariances may.
_LARGE_STATE = 24
_LONG_WORK = 5e7


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A method, a model and some data that are known to suit one another.

    Attributes:
        method: the algorithm.
        model: its arrays have a series axis if the layout is `per_series`.
        series: one series, or a batch of them.
        layout: how the series are batched.
    """

    method: AbstractMethod
    model: Model
    series: Series
    layout: Layout

    def replace(self, **fields: Any) -> Self:
        """Return a copy with other values for some fields."""
        return replace_unchecked(self, **fields)

    @property
    def shared_fields(self) -> tuple[str, ...]:
        """The names of the fields that are the same for every series."""
        return shared_fields(self.method, self.layout, self.series)

    def future(self, horizon: int, key: PRNGKeyArray | None = None) -> Self:
        """Return the task of the steps after y, at which no series has an observation."""
        series = dataclasses.replace(passes.future_steps(self.series, horizon), key=key)
        rows = (*self.layout.shared_rows, "y")
        layout = dataclasses.replace(self.layout, shared_rows=rows, maybe_complete=False)
        return self.replace(series=series, layout=layout)


def run(job: Pass, task: Task, state: State | None = None) -> Fields:
    """Run a pass on every series, from step 0 or from a state.

    Each field has the series axis first, unless it comes back as `Shared`.
    """
    if not _may_be_long(job, task):
        return _run(job, task, state)
    with watching(job.name or "jaxtmm"):
        return jax.block_until_ready(_run(job, task, state))


def _may_be_long(job: Pass, task: Task) -> bool:
    """Whether a bare call has enough work that it may keep someone waiting."""
    if not is_untransformed() or not runs_on_cpu():
        return False
    linear = task.model._linear
    states = 4 if linear is None else linear.hidden_dim
    channels = max(task.series.y.shape[-1], 1)
    steps, paths = _steps_and_paths(job, task)
    steps *= (task.layout.size or 1) * max(task.method._num_draws, paths)
    return states >= _LARGE_STATE or steps * states * (states + channels) > _LONG_WORK


def _steps_and_paths(job: Pass, task: Task) -> tuple[int, int]:
    """Count the steps that each series takes, and the paths that are drawn for it."""
    options: dict[str, Any] = dict(job.options)
    return task.series.y.shape[-2] + job.horizon, options.get("num_samples", 1)


def _run(job: Pass, task: Task, state: State | None) -> Fields:
    with _placed(job, task, state) as task:
        task, states = _prepare(job, task, state)
        task = task if job.reads is None else _with_shortcut(task, job.reads)
        fields = _run_eagerly(job, task, states) if _can_be_eager(job, task, states) else None
        return _run_by_xla(job, task, states) if fields is None else fields


def bind_kernel(job: Pass, task: Task, state: State) -> BoundKernel | None:
    """Return the kernel that `run` would call, for a caller who will call it many times."""
    with _placed(job, task, state) as task:
        task, states = _prepare(job, task, state)
        return _bind(job, task, states) if _can_be_eager(job, task, states) else None


def initial_states(task: Task) -> State:
    """Compute the state of each series before step 0."""
    with _placed(passes.START, task, None) as task:
        task = _prepare(passes.START, task, None)[0]
        given = task.layout, task.method, task.model, task.series
        return eval_numpy(over_batch, passes.START, *given)


@contextlib.contextmanager
def _placed(job: Pass, task: Task, state: State | None) -> Iterator[Task]:
    """Make the CPU the default device if the task is to stay there, and bring its model over."""
    steps, paths = _steps_and_paths(job, task)
    given = task.method, task.model, task.layout, task.series, state
    if not stays_on_cpu(*given, steps=steps, paths=paths):
        yield task
        return
    with on_cpu():
        yield task.replace(
            method=to_default_device(task.method), model=to_default_device(task.model)
        )


def _prepare(job: Pass, task: Task, state: State | None) -> tuple[Task, tuple[State, ...]]:
    """Tell the method and the series what is known of the model's values, and drop any labels.

    The state comes back in a tuple, which is empty if there is none.
    """
    layout = task.layout
    model = method_of(task.method, "_prepared")(task.model)
    states = () if state is None else (state._bare,)
    method = method_of(task.method, "_specialised")(model, partial(readable, model))
    series = dataclasses.replace(
        task.series,
        patterns=checked_patterns(model),
        one_covariance=bool(job.name and (layout.size is None or task.shared_fields)),
    )
    model, method = with_floats_traced(
        lambda model, method: _over_series(job, layout, False, method, model, series, *states),
        model,
        method,
        lead=(layout.size,) if layout.per_series and layout.size is not None else (),
        dtype=float_dtype(model, series.rows),
        purpose=(job, layout.maybe_complete, jax.tree.structure((series, states))),
    )
    return Task(method, model, series, layout), states


def _with_shortcut(task: Task, reads: tuple[str, ...]) -> Task:
    """Let the method of a bare call give way to one that finds only these fields, but sooner."""
    model, series = task.model, task.series
    bare = is_untransformed() and is_readable((model, series))
    if not bare or series.has_states or plain_setting() is not None:
        return task

    def always(test: Callable[[Model], Any]) -> bool:
        return bool(np.all(eval_or_map_numpy(test, (), (model,), task.layout.per_series)))

    facts = Facts(lambda name: common_entries(getattr(model, name)), always, series.unbroken_length)
    return task.replace(method=method_of(task.method, "_shortcut")(model, facts, reads))


def _is_bare_on_cpu(task: Task, states: tuple[State, ...]) -> bool:
    """Whether the call is sequential, and is outside any transformation on a CPU."""
    if task.layout.sharding is not None or task.method.associative:
        return False
    return eager.is_possible(split_arrays((task.method, task.model, task.series, states))[0])


def _can_be_eager(job: Pass, task: Task, states: tuple[State, ...]) -> bool:
    """Whether a call suits the eager route. The compiler may still refuse its step."""
    repeats = job.name in method_of(task.method, "_repeats")(task.model)
    return (job.one_loop or job.horizon > 0) and not repeats and _is_bare_on_cpu(task, states)


# --------------------------------------------------------------------------------------------------
# The eager route.


def _run_eagerly(job: Pass, task: Task, states: tuple[State, ...]) -> Fields | None:
    """Run a pass as a kernel, or return None if the compiler refuses it."""
    shared = task.shared_fields
    if job.horizon:  # a kernel holds one loop, so a forecast takes two kernels
        filtered = _run_eagerly(passes.filtering(keep=()), task, states)
        if filtered is None:
            return None
        state = filtered["state"]
        states = (dataclasses.replace(state, carry=task.method._pruned(state.carry)),)
        job, task = passes.PREDICTION, task.future(job.horizon)
    if (kernel := _bind(job, task, states)) is None:
        return None
    arrays = kernel.call()
    if (size := task.layout.size) is not None:
        # A result that no series can affect was computed once, so it gets its axis as a view.
        pairs = zip(arrays, kernel.call.launch.plan.result_axes, strict=True)
        arrays = [a if has[0] else np.broadcast_to(a, (size, *a.shape)) for a, has in pairs]
    fields = kernel.filled(arrays)
    return fields | {name: Shared(fields[name][0]) for name in shared if name in fields}


def _bind(job: Pass, task: Task, states: tuple[State, ...]) -> BoundKernel | None:
    """Bind the kernel of a pass to its arrays.

    An array over time that is longer than y is read from the state's own step on.
    """
    layout = task.layout
    steps = task.series.y.shape[-2]
    arrays, skeleton = split_arrays((task.method, task.model, task.series, *states))
    batched = layout.size is not None
    leads = list(_leading_axes(skeleton, batched, layout.per_series, layout.shared_rows))
    for i, lead in enumerate(leads):
        if is_key(arrays[i]):
            continue
        array = np.asarray(arrays[i])
        if any(lead.axes) and layout.size != 1 and array.size and not array.strides[0]:
            # This is a view of one array that all the series share.
            array = array[0]
            lead = LeadingAxes((False,), lead.timed)
        if lead.timed and array.shape[any(lead.axes)] != steps:
            array, lead = _window(
                array, lead, np.asarray(states[0].num_steps if states else 0), steps
            )
        arrays[i], leads[i] = array, lead
    sizes = () if layout.size is None else (layout.size,)
    return eager.bind(job, skeleton, arrays, tuple(leads), sizes, admit=_require_room)


@cached(256)
def _leading_axes(skeleton: Skeleton, batched: bool, per_series: bool, shared_rows: tuple) -> tuple:
    count = skeleton.structure.num_leaves - len(skeleton.others)
    method, model, series, *rest = skeleton.filled([np.empty(0)] * count)
    return (
        *[LeadingAxes((False,) if batched else ())] * len(split_arrays(method)[0]),
        *eager.model_axes(model, ((per_series,) if batched else ())),
        *eager.series_axes(series, shared_rows, ((True,) if batched else ())),
        *[LeadingAxes((True,) if batched else ())] * len(split_arrays(rest)[0]),
    )


def _window(
    array: np.ndarray, lead: LeadingAxes, start: np.ndarray, steps: int
) -> tuple[np.ndarray, LeadingAxes]:
    """Take `steps` rows of an array from `start` on. The start may differ between series."""
    first = int(np.min(start))
    batched = any(lead.axes)
    if first == np.max(start):
        return array[((slice(None),) if batched else ()) + (slice(first, first + steps),)], lead
    rows = np.asarray(start)[:, None] + np.arange(steps)
    return array[np.arange(len(rows))[:, None], rows] if batched else array[rows], LeadingAxes(
        (True,), True
    )


def _require_room(skeleton: Skeleton, shapes: list[tuple]) -> None:
    """Raise `MemoryError` unless a kernel's results fit in memory."""
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in shapes]
    if sum(sizes) > resources.memory_capacity():
        count = skeleton.structure.num_leaves - len(skeleton.others)
        fields = skeleton.filled(sizes[:count])
        parts = {name: sum(jax.tree.leaves(field)) for name, field in fields.items()}
        resources.require_memory(parts, _REMEDY)


# --------------------------------------------------------------------------------------------------
# The route through XLA.


def _run_by_xla(job: Pass, task: Task, states: tuple[State, ...]) -> Fields:
    """Run a pass under `jit`. One series is padded to a length that other calls will share."""
    method, model, series = task.method, task.model, task.series
    bare = not is_traced((method, model, series, states)) and not inside_jit()
    num_rows = None
    if _is_worth_padding(task, states):
        num_rows = job.horizon or len(series.y)
        if job.horizon:
            job = passes.forecasting(rounded_length(job.horizon))
        series = series.padded(rounded_length(len(series.y)), job.horizon)

    def call() -> Fields:
        with mode_context():
            return _compiled(job, task.layout, bare, method, model, series, *states)

    fields = _debug_nans_on_failure(call)
    if num_rows is None:
        return fields
    rows = {name: field for name, field in fields.items() if name not in SERIES_FIELDS}
    return fields | jax.tree.map(lambda a: np.asarray(a)[:num_rows], rows)


def _is_worth_padding(task: Task, states: tuple[State, ...]) -> bool:
    if task.layout.size is not None or task.method.max_steps or time_varying(task.model):
        return False
    return task.series.key is None and _is_bare_on_cpu(task, states) and len(task.series.y) > 1


def _over_series(
    job: Pass,
    layout: Layout,
    bare: bool,
    method: AbstractMethod,
    model: Model,
    series: Series,
    *states: State,
) -> Fields:
    """Apply a pass to every series. Only a `bare` call can return fields without a series axis."""
    method, model, series, states = cast_varying_alike((method, model, series, states))
    shared = shared_fields(method, layout, series) if bare else ()
    fields = over_batch(job, layout, method, model, series, *states, shared=shared)
    # Under the caller's own jit, whatever they do not read is never stored.
    if bare:
        parts = {name: resources.size_of(field) for name, field in fields.items()}
        if job.stores_history:
            carry = fields["state"].carry
            each_step = resources.size_of(carry[0] if shared else carry)
            parts["the filter's history"] = each_step * series.y.shape[-2]
        devices = 1 if layout.sharding is None else layout.sharding.num_devices
        resources.require_memory(parts, _REMEDY, devices)
    return fields


_compiled = eqx.filter_jit(_over_series)


def _debug_nans_on_failure(call: Callable[[], Fields]) -> Fields:
    """Make a call, and let `jax_debug_nans` see it only if a series fails.

    NaN marks gaps and padding, so that setting would otherwise stop at every one of them.
    """
    if not debugs_floats() or inside_jit():
        return call()
    with allowing_nan():
        fields = call()
        ok = fields["ok"] if "ok" in fields else jnp.isfinite(fields.get("log_likelihood", 0))
        healthy = not is_readable(ok) or np.all(ok)
    return fields if healthy else call()
