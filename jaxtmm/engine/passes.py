"""The passes over the data of one series: forward, and back again.

A sequential pass never uses the length of its series as a number, and reads no row outside its
loop but the first. That is what lets `direct.py` use one trace of it for every length.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxtmm.engine.loop import scan, scan_and_return, summed_scan
from jaxtmm.engine.series import Series, State, Timeline, initial_state
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.records import GUIDE, SOUND, Datum, Fields, Keep, Step, kept
from jaxtmm.models.base import Model
from jaxtmm.numerics.batch_axes import batch_first
from jaxtmm.numerics.elementary import add_compensated
from jaxtmm.numerics.keys import fixed_key
from jaxtmm.numerics.small import INLINE
from jaxtmm.numerics.transposable import transposable
from jaxtmm.numerics.trees import method_of, record

# Takes, from the carry of a method or of its faster variant, the part that is the method's own.
Own = Callable[[PyTree], PyTree]


def _hook(hook: str, method: AbstractMethod, *arguments: Any) -> Any:
    return getattr(method, hook)(*arguments)


# Calls one of a method's hooks. Every pass and every transformation reuses the first trace of it.
once: Callable[..., Any] = eqx.filter_jit(_hook, inline=INLINE)  # type: ignore[call-overload]


def _report(
    time: Timeline, n: Array, datum: Datum, step: Step, keep: Keep
) -> tuple[Array, Array, dict]:
    """A step's log-likelihood, whether it failed, and its fields."""
    term = time.if_live(n, step.log_likelihood, jnp.zeros_like(step.log_likelihood))
    failed = time.if_live(n, ~(jnp.isfinite(term) & step.ok), False)
    fields = {**time.blanked(n, datum, step.estimate), "step_log_likelihood": term}
    return term, failed, kept(fields, keep)


class _Progress(NamedTuple):
    """Where a forward pass stands: its next row, carry, compensated total and first failed row."""

    n: Int[Array, ""]
    carry: PyTree
    total: tuple[Array, Array]
    failure: Int[Array, ""]

    @classmethod
    def at_start(cls, state: State) -> "_Progress":
        zero = jnp.zeros_like(state.log_likelihood)
        return cls(jnp.int32(0), state.carry, (zero, zero), jnp.int32(-1))


def _advance(
    method: AbstractMethod, time: Timeline, keep: Keep, progress: _Progress, row: PyTree
) -> tuple[_Progress, dict]:
    n, carry, total, failure = progress
    model, datum = time.at(n, row)
    step = once("step", method, model, carry, datum)
    term, failed, fields = _report(time, n, datum, step, keep)
    failure = jnp.where(failed & (failure < 0), n, failure)
    following = time.if_live(n, step.carry, carry)
    return _Progress(n + 1, following, add_compensated(total, term), failure), fields


def _in_parallel(method: AbstractMethod, time: Timeline, carry: PyTree, keep: Keep) -> tuple:
    """The progress after the last row, the fields, and the carry entering each step."""
    carries, sound = method.carries(time.model, carry, time.over_time)

    def one(model: Model, datum: Datum, before: PyTree, sound: Array) -> tuple:
        step = once("step", method, model, before, datum)
        step = step._replace(log_likelihood=jnp.where(sound, step.log_likelihood, jnp.nan))
        return step.carry, *_report(time, datum.index - time.start, datum, step, keep)

    after, terms, failed, fields = time.over_time(one, carries, sound)
    last = (time.size if time.series.length is None else time.series.length) - 1
    carry = time.if_live(0, jax.tree.map(lambda a: a[last], after), carry)
    failure = jnp.where(failed.any(), failed.argmax(), -1).astype(jnp.int32)
    total = terms.sum()
    return (
        _Progress(jnp.int32(time.size), carry, (total, jnp.zeros_like(total)), failure),
        fields,
        carries,
    )


def check_state(method: AbstractMethod, model: Model, series: Series, state: State) -> None:
    """Raise unless the state's carry is of the form that this method has for this model."""
    keyed = dataclasses.replace(series, key=fixed_key())
    fresh = jax.eval_shape(lambda: initial_state(method, model, keyed).carry)
    expected, given = ([leaf.shape for leaf in jax.tree.leaves(c)] for c in (fresh, state.carry))
    trees: list[Any] = [jax.tree.structure(carry) for carry in (fresh, state.carry)]
    tops = {top and top[0] for top in (tree.node_data() for tree in trees)}
    if expected != given or len(tops) > 1:
        raise ValueError(
            f"state: expected one made by {type(method).__name__} for a model of these sizes and "
            f"inputs, with arrays of shapes {expected}; got {given}"
        )


def _whole(carry: PyTree) -> Any:
    return carry


def _summary(time: Timeline, state: State, end: _Progress, own: Own) -> Fields:
    """The fields that concern the whole series, from the state before it and its last progress."""
    length, total = time.series.length, end.total[0]
    first = jnp.where(state.ok & (end.failure >= 0), time.start + end.failure, state.first_failure)
    count = state.num_steps + (end.n if length is None else length)
    excess = jnp.zeros_like(total) if state._excess is None else state._excess
    height, excess = add_compensated((state.log_likelihood, excess), total)
    state = State(own(end.carry), count, height, first, state.key, _excess=excess)
    return {"log_likelihood": total, "ok": state.ok, "first_failure": first, "state": state}


def _forward(
    method: AbstractMethod,
    model: Model,
    series: Series,
    state: State | None,
    keep: Keep,
    own: Own = _whole,
) -> Fields:
    """The fields of a filter."""
    start = 0 if state is None else state.num_steps
    if state is None:
        state = initial_state(method, model, series)
    else:
        check_state(method, model, series, state)
    time = Timeline(model, dataclasses.replace(series, key=state.key), start, keep)
    if method.associative:
        end, fields, _ = _in_parallel(method, time, state.carry, keep)
    else:
        advance = partial(_advance, method, time, keep)
        end, fields = scan(advance, _Progress.at_start(state), time.rows, time.known)
    return fields | _summary(time, state, end, own)


def recorded_filter(method: AbstractMethod, model: Model, series: Series) -> tuple[Fields, PyTree]:
    """A filter's fields that concern its likelihood, and the carry that entered each step."""
    state, time = initial_state(method, model, series), Timeline(model, series)
    terms = ("step_log_likelihood",)

    def advance(before: _Progress, row: PyTree) -> tuple[_Progress, tuple]:
        progress, fields = _advance(method, time, terms, before, row)
        return progress, (fields, before.carry)

    if method.associative:
        end, fields, carries = _in_parallel(method, time, state.carry, terms)
    else:
        end, (fields, carries) = scan(advance, _Progress.at_start(state), time.rows, time.known)
    return fields | _summary(time, state, end, _whole), carries


def _fastest(
    run: Callable[..., Any], method: AbstractMethod, model: Model, series: Series, allowed: bool
) -> Any:
    """`run(method, model, series, own)`, by the method's faster variant if that is allowed.

    Whenever a derivative is taken, it and the value are those of the method itself.
    """

    def plain(method: AbstractMethod, model: Model, series: Series) -> Any:
        return batch_first(run(method, model, series, _whole))

    def fast(method: AbstractMethod, model: Model, series: Series) -> Any:
        return batch_first(run(method.without_derivatives(model), model, series, itemgetter(0)))

    if not allowed or method.without_derivatives(model) is None:
        return run(method, model, series, _whole)
    function = eqx.filter_custom_jvp(fast)
    function.def_jvp(transposable(partial(eqx.filter_jvp, plain)))
    return function(method, model, series)


def filter_series(
    method: AbstractMethod,
    model: Model,
    series: Series,
    state: State | None = None,
    *,
    keep: Keep = None,
    alone: bool = False,
) -> Fields:
    """Filter one series. `alone` says that no other in its batch has different covariances."""
    if state is None and "filter" in method._repeats(model):
        return method._repeated("filter", model, SinglePasses(series), keep)

    def run(method: AbstractMethod, model: Model, series: Series, own: Own) -> Fields:
        return _forward(method, model, series, state, keep, own)

    return _fastest(run, method, model, series, alone and state is None)


def _log_likelihood(
    method: AbstractMethod, model: Model, series: Series, _: Own = _whole
) -> Float[Array, ""]:
    time = Timeline(model, series)

    def advance(progress: tuple, row: PyTree) -> tuple[tuple, Array]:
        n, carry = progress
        now, datum = time.at(n, row)
        step = once("step", method, now, carry, datum)
        idle = carry, jnp.zeros_like(step.log_likelihood)
        carry, term = time.if_live(n, (step.carry, step.log_likelihood), idle)
        return (n + 1, carry), term

    start = jnp.int32(0), initial_state(method, model, series).carry
    return summed_scan(advance, start, time.rows, series.y.dtype, time.known)


def series_log_likelihood(
    method: AbstractMethod, model: Model, series: Series, *, alone: bool = False
) -> Float[Array, ""]:
    """log p(y), storing no history."""
    if "log_likelihood" in method._repeats(model):
        return method._repeated("log_likelihood", model, SinglePasses(series), ())
    if method.associative:
        return _forward(method, model, series, None, ())["log_likelihood"]
    return _fastest(_log_likelihood, method, model, series, alone and not series.has_states)


def smooth_series(
    method: AbstractMethod, model: Model, series: Series, *, keep: Keep = None, alone: bool = False
) -> Fields:
    """Filter, then run the method's backward pass over the stored carries."""
    if "smooth" in method._repeats(model):
        return method._repeated("smooth", model, SinglePasses(series), keep)

    def run(method: AbstractMethod, model: Model, series: Series, own: Own) -> Fields:
        return _smooth(method, model, series, keep, own)

    return _fastest(run, method, model, series, alone)


def _smooth(method: AbstractMethod, model: Model, series: Series, keep: Keep, own: Own) -> Fields:
    state, time = initial_state(method, model, series), Timeline(model, series, 0, keep)
    terms = ("step_log_likelihood",)

    def advance(before: tuple[_Progress, Any], row: PyTree) -> tuple[tuple, dict]:
        """A step forward. With the progress goes the last row that held data."""
        progress, fields = _advance(method, time, terms, before[0], row)
        return (progress, time.if_live(before[0].n, row, before[1])), fields

    def last(end: _Progress) -> Array:
        return (end.n if series.length is None else jnp.maximum(series.length, 1)) - 1

    def turn(after: tuple[_Progress, Any]) -> tuple[Any, Array]:
        end, row = after
        final, datum = time.at(last(end), row)
        return method.backward_init(final, own(end.carry), datum), end.n

    def retreat(later: tuple, n: Array, carry: PyTree, row: PyTree) -> tuple[tuple, dict]:
        """A step back. With the backward carry goes the first row that failed, or T."""
        (back, failure), (now, datum) = later, time.at(n, row)
        earlier, estimate = once("backward_step", method, now, back, own(carry), datum)
        ok = time.if_live(n, jnp.asarray(estimate.pop(SOUND, True)), True)
        fields = kept(time.blanked(n, datum, estimate) | dict.fromkeys(terms), keep)
        return (time.if_live(n, earlier, back), jnp.where(ok, failure, n)), fields

    if method.associative:
        end, forward, carries = _in_parallel(method, time, state.carry, terms)
        # Once the scans have given both carries of every step, the steps are independent of each
        # other.
        back, none = turn((end, time.row(last(end))))
        backs = method.backward_carries(model, back, carries, time.over_time)
        steps, each = (
            jnp.arange(time.size, dtype=jnp.int32),
            jax.vmap(retreat, ((0, None), 0, 0, 0)),
        )
        (_, failures), fields = each((backs, none), steps, carries, time.rows)
        failure = failures.min()
    else:
        (end, _), forward, (_, failure), fields = scan_and_return(
            advance,
            turn,
            lambda later, before, row: retreat(later, before[0].n, before[0].carry, row),
            (_Progress.at_start(state), time.first_row()),
            time.rows,
            time.known,
        )
    summary = _summary(time, state, end, own)
    first = jnp.where(summary["ok"] & (failure < end.n), failure, summary["first_failure"])
    fields |= {name: value for name, value in forward.items() if name in fields}
    return {**fields, **summary, "ok": first < 0, "first_failure": first}


@record
class SinglePasses:
    """The `Passes` that `methods/hooks.py` describes. It is a pytree, to pass to a custom rule."""

    series: Series

    @property
    def key(self) -> Any:
        return self.series.key

    def _with(self, y: Array | None = None, guide: PyTree = None) -> Series:
        series = self.series if guide is None else self.series.with_rows(**{GUIDE: guide})
        return series if y is None else dataclasses.replace(series.with_rows(y=y), complete=False)

    def filter(self, method: AbstractMethod, model: Model, keep: Keep, **rows: PyTree) -> Fields:
        return _forward(method, model, self._with(**rows), None, keep)

    def smooth(self, method: AbstractMethod, model: Model, keep: Keep, **rows: PyTree) -> Fields:
        return _smooth(method, model, self._with(**rows), keep, _whole)

    def log_likelihood(self, method: AbstractMethod, model: Model, **rows: PyTree) -> Array:
        return _log_likelihood(method, model, self._with(**rows))

    def over_time(
        self, function: Callable[..., PyTree], model: Model, *rows: PyTree, idle: PyTree = None
    ) -> PyTree:
        time = Timeline(model, self.series)

        def one(now: Model, datum: Datum, *row: PyTree) -> PyTree:
            # A NaN in the padding of a row would reach the gradient of the model.
            value = function(now, datum, *time.if_live(datum.index, row, first))
            if idle is not None:
                return time.if_live(datum.index, value, idle)
            return time.blanked(datum.index, datum, value)

        first = jax.tree.map(lambda a: jnp.where(jnp.isnan(a[0]), 1, a[0]), rows)
        return time.over_time(one, *rows)

    def restated(self, fields: Fields, terms: Array, failure: Array) -> Fields:
        total, wrong, own = terms.sum(), ~jnp.isfinite(terms), fields["first_failure"]
        own = jnp.where(wrong.any(), wrong.argmax().astype(jnp.int32), own)
        failure = jnp.where(failure >= 0, failure, own)
        state = dataclasses.replace(
            fields["state"], log_likelihood=total, first_failure=failure, _excess=0 * terms[0]
        )
        whole = {"log_likelihood": total, "ok": failure < 0, "first_failure": failure}
        steps = {"step_log_likelihood": terms} if "step_log_likelihood" in fields else {}
        return fields | whole | steps | {"state": state}


def repeats(function: Callable[..., Any], method: AbstractMethod, model: Model) -> bool:
    """Whether one of the passes above holds several loops for this method, and so is no kernel."""
    jobs = {
        filter_series: "filter",
        smooth_series: "smooth",
        series_log_likelihood: "log_likelihood",
    }
    return jobs.get(function) in method_of(method, "_repeats")(model)
