"""The passes over one series: filtering, smoothing, forecasting and the log-likelihood.

Each pass is a function of a method, a model and a series. At the end of this file, each is also
described by a `Pass`, from which `dispatch.py` chooses how to run it.

A sequential pass never uses the length of its series as a number, and reads no row outside its
loop but the first. That is what lets `eager.py` use one trace of it for every length.
"""

import dataclasses
from collections.abc import Callable, Hashable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtmm.engine.loop import scan, scan_and_return, summed_scan
from jaxtmm.engine.series import Series, State, Timeline, initial_state
from jaxtmm.methods.base import (
    LINEARISATION,
    OK_KEY,
    SERIES_FIELDS,
    AbstractMethod,
    AssociativeMethod,
    Datum,
    Fields,
    FixedLagMethod,
    Keep,
    MultiPassMethod,
    PassName,
    Step,
    select_fields,
    subkey,
)
from jaxtmm.models.base import Model
from jaxtmm.models.component import replace_leaves
from jaxtmm.numerics.linalg import INLINE, choose, diagonal
from jaxtmm.numerics.special import add_compensated
from jaxtmm.runtime import sharding
from jaxtmm.runtime.devices import runs_on_cpu
from jaxtmm.runtime.keys import fixed_key
from jaxtmm.runtime.pytrees import record

# Takes, from the carry of a method or of its faster variant, the part that is the method's own.
Own = Callable[[PyTree], PyTree]


def _hook(hook: str, method: AbstractMethod, *arguments: PyTree) -> Any:
    return getattr(method, hook)(*arguments)


# Calls one of a method's hooks. Every pass and every transformation reuses the first trace of it.
call_method: Callable[..., Any] = eqx.filter_jit(_hook, inline=INLINE)  # type: ignore[call-overload]


def _report(
    time: Timeline, n: Array, datum: Datum, step: Step, keep: Keep
) -> tuple[Array, Array, dict]:
    """Return a step's log-likelihood, whether it failed, and its fields."""
    term = time.if_live(n, step.log_likelihood, jnp.zeros_like(step.log_likelihood))
    failed = time.if_live(n, ~(jnp.isfinite(term) & step.ok), False)
    fields = {**time.mask(n, datum, step.estimate), "step_log_likelihood": term}
    return term, failed, select_fields(fields, keep)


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
    step = call_method("step", method, model, carry, datum)
    term, failed, fields = _report(time, n, datum, step, keep)
    failure = jnp.where(failed & (failure < 0), n, failure)
    following = time.if_live(n, step.carry, carry)
    return _Progress(n + 1, following, add_compensated(total, term), failure), fields


def _in_parallel(method: AbstractMethod, time: Timeline, carry: PyTree, keep: Keep) -> tuple:
    """Filter by associative scans.

    It returns the progress after the last row, the fields, and the carry that enters each step.
    """
    carries, sound = cast(AssociativeMethod, method).carries(time.model, carry, time.over_time)

    def one(model: Model, datum: Datum, before: PyTree, sound: Array) -> tuple:
        step = call_method("step", method, model, before, datum)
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
    """Compute the fields that concern the whole series, from its first state and last progress."""
    length = time.series.length
    total = end.total[0]
    first = jnp.where(state.ok & (end.failure >= 0), time.start + end.failure, state.first_failure)
    count = state.num_steps + (end.n if length is None else length)
    log_likelihood, excess = add_compensated((state.log_likelihood, state._excess), total)
    state = State(own(end.carry), count, log_likelihood, first, state.key, excess)
    return {"log_likelihood": total, "ok": state.ok, "first_failure": first, "state": state}


def _forward(
    method: AbstractMethod,
    model: Model,
    series: Series,
    state: State | None,
    keep: Keep,
    own: Own = _whole,
) -> Fields:
    """Make one forward pass, and return the fields of a filter."""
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
        end, fields = scan(
            advance, _Progress.at_start(state), time.rows, time.known, method._num_draws
        )
    return fields | _summary(time, state, end, own)


def filter_with_history(
    method: AbstractMethod, model: Model, series: Series
) -> tuple[Fields, PyTree]:
    """Filter a series.

    It returns the fields of the likelihood, and the carry that entered each step.
    """
    state = initial_state(method, model, series)
    time = Timeline(model, series)
    terms = ("step_log_likelihood",)

    def advance(before: _Progress, row: PyTree) -> tuple[_Progress, tuple]:
        progress, fields = _advance(method, time, terms, before, row)
        return progress, (fields, before.carry)

    if method.associative:
        end, fields, carries = _in_parallel(method, time, state.carry, terms)
    else:
        end, (fields, carries) = scan(
            advance, _Progress.at_start(state), time.rows, time.known, method._num_draws
        )
    return fields | _summary(time, state, end, _whole), carries


def _fastest(method: AbstractMethod, model: Model, allowed: bool) -> tuple[AbstractMethod, Own]:
    """Choose the method's faster variant, if it has one and that is allowed.

    `over_batch` sees to it that no derivative is taken of the variant.
    """
    variant = method.without_derivatives(model) if allowed else None
    return (method, _whole) if variant is None else (variant, itemgetter(0))


def filter_series(
    method: AbstractMethod,
    model: Model,
    series: Series,
    state: State | None = None,
    *,
    keep: Keep = None,
) -> Fields:
    """Filter one series, from step 0 or from a state."""
    if state is None and "filter" in method._repeats(model):
        return cast(MultiPassMethod, method)._repeated("filter", model, SinglePasses(series), keep)
    method, own = _fastest(method, model, series.one_covariance and state is None)
    return _forward(method, model, series, state, keep, own)


def _log_likelihood(method: AbstractMethod, model: Model, series: Series) -> Float[Array, ""]:
    time = Timeline(model, series)

    def advance(progress: tuple, row: PyTree) -> tuple[tuple, Array]:
        n, carry = progress
        now, datum = time.at(n, row)
        step = call_method("step", method, now, carry, datum)
        idle = carry, jnp.zeros_like(step.log_likelihood)
        carry, term = time.if_live(n, (step.carry, step.log_likelihood), idle)
        return (n + 1, carry), term

    start = jnp.int32(0), initial_state(method, model, series).carry
    return summed_scan(advance, start, time.rows, series.y.dtype, time.known, method._num_draws)


def series_log_likelihood(method: AbstractMethod, model: Model, series: Series) -> Float[Array, ""]:
    """Compute log p(y), storing no history."""
    if "log_likelihood" in method._repeats(model):
        return cast(MultiPassMethod, method)._repeated(
            "log_likelihood", model, SinglePasses(series), ()
        )
    if method.associative:
        return _forward(method, model, series, None, ())["log_likelihood"]
    method, _ = _fastest(method, model, series.one_covariance and not series.has_states)
    return _log_likelihood(method, model, series)


def smooth_series(
    method: AbstractMethod, model: Model, series: Series, *, keep: Keep = None
) -> Fields:
    """Filter, then run the method's backward pass over the stored carries."""
    if "smooth" in method._repeats(model):
        return cast(MultiPassMethod, method)._repeated("smooth", model, SinglePasses(series), keep)
    method, own = _fastest(method, model, series.one_covariance)
    return _smooth(method, model, series, keep, own)


def _smooth(method: AbstractMethod, model: Model, series: Series, keep: Keep, own: Own) -> Fields:
    state = initial_state(method, model, series)
    time = Timeline(model, series, 0, keep)
    terms = ("step_log_likelihood",)

    def advance(before: tuple[_Progress, Any], row: PyTree) -> tuple[tuple, dict]:
        """Take a step forward. The last row that held data is carried beside the progress."""
        progress, fields = _advance(method, time, terms, before[0], row)
        return (progress, time.if_live(before[0].n, row, before[1])), fields

    def last(end: _Progress) -> Array:
        return (end.n if series.length is None else jnp.maximum(series.length, 1)) - 1

    def turn(after: tuple[_Progress, Any]) -> tuple[Any, Array]:
        end, row = after
        final, datum = time.at(last(end), row)
        return method.backward_init(final, own(end.carry), datum), end.n

    def retreat(later: tuple, n: Array, carry: PyTree, row: PyTree) -> tuple[tuple, dict]:
        """Take a step back.

        The first row that failed, or T, is carried beside the backward carry.
        """
        back, failure = later
        now, datum = time.at(n, row)
        earlier, estimate = call_method("backward_step", method, now, back, own(carry), datum)
        ok = time.if_live(n, jnp.asarray(estimate.pop(OK_KEY, True)), True)
        fields = select_fields(time.mask(n, datum, estimate) | dict.fromkeys(terms), keep)
        return (time.if_live(n, earlier, back), jnp.where(ok, failure, n)), fields

    if method.associative:
        end, forward, carries = _in_parallel(method, time, state.carry, terms)
        # Once the scans have given both carries of every step, the steps are independent of each
        # other.
        back, none = turn((end, time.row(last(end))))
        backs = cast(AssociativeMethod, method).backward_carries(
            model, back, carries, time.over_time
        )
        steps = jnp.arange(time.size, dtype=jnp.int32)
        each = jax.vmap(retreat, ((0, None), 0, 0, 0))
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
            method._num_draws,
        )
    summary = _summary(time, state, end, own)
    first = jnp.where(summary["ok"] & (failure < end.n), failure, summary["first_failure"])
    fields |= {name: value for name, value in forward.items() if name in fields}
    return {**fields, **summary, "ok": first < 0, "first_failure": first}


@record
class SinglePasses:
    """The `Passes` of one series. It is a pytree, so that a custom derivative rule can take it."""

    series: Series

    @property
    def key(self) -> Any:
        return self.series.key

    def _with(self, y: Array | None = None, linearisation: PyTree = None) -> Series:
        series = (
            self.series
            if linearisation is None
            else self.series.with_rows(**{LINEARISATION: linearisation})
        )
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
            return time.mask(datum.index, datum, value)

        first = jax.tree.map(lambda a: jnp.where(jnp.isnan(a[0]), 1, a[0]), rows)
        return time.over_time(one, *rows)

    def restated(self, fields: Fields, terms: Array, failure: Array) -> Fields:
        total = terms.sum()
        wrong = ~jnp.isfinite(terms)
        own = fields["first_failure"]
        own = jnp.where(wrong.any(), wrong.argmax().astype(jnp.int32), own)
        failure = jnp.where(failure >= 0, failure, own)
        state = dataclasses.replace(
            fields["state"], log_likelihood=total, first_failure=failure, _excess=0 * terms[0]
        )
        whole = {"log_likelihood": total, "ok": failure < 0, "first_failure": failure}
        steps = {"step_log_likelihood": terms} if "step_log_likelihood" in fields else {}
        return fields | whole | steps | {"state": state}


# --------------------------------------------------------------------------------------------------
# The passes over steps at which nothing is observed: forecasts, their paths, and simulation.


def forecast_series(
    method: AbstractMethod, model: Model, series: Series, *, horizon: int
) -> Fields:
    """Filter, and then take `horizon` steps with nothing observed.

    The rows other than y cover those steps too.
    """
    state = filter_series(method, model, series, keep=())["state"]
    return predict_series(method, model, future_steps(series, horizon), state)


def future_steps(series: Series, horizon: int) -> Series:
    """Make the series of the steps after y.

    Its other rows stay whole, and are read from a state's step on.
    """
    y = series.y
    gaps = np.full((horizon, y.shape[-1]), np.nan, y.dtype)
    return Series(series.rows | {"y": gaps}, patterns=series.patterns)


def _as_gap(row: tuple) -> tuple:
    """Make a row's y a gap that is known when compiling, which spares the step its correction."""
    return row[0] | {"y": jnp.full_like(row[0]["y"], jnp.nan)}, row[1]


def predict_series(method: AbstractMethod, model: Model, series: Series, state: State) -> Fields:
    """Forecast from a state, over a series that `future_steps` made."""
    time = Timeline(model, dataclasses.replace(series, key=state.key), state.num_steps)
    method, carry = method.ahead(time.at(0, time.first_row())[0], state.carry)

    def advance(progress: tuple, row: PyTree) -> tuple[tuple, dict]:
        n, carry = progress
        now, datum = time.at(n, _as_gap(row), ahead=True)
        step = call_method("predict", method, now, carry, datum)
        return (n + 1, step.carry), step.estimate

    fields = scan(advance, (jnp.int32(0), carry), time.rows, time.known, method._num_draws)[1]
    return {**fields, "ok": state.ok, "first_failure": state.first_failure}


def resumed_predict_series(
    method: AbstractMethod, model: Model, series: Series, state: State
) -> Fields:
    """Check a state that the user gave, and forecast from it."""
    check_state(method, model, series, state)
    return predict_series(method, model, series, state)


def _mask_diffuse(drawn: dict[str, Array], laws: dict[str, Array]) -> dict[str, Array]:
    """Put NaN in the draws of each entry whose variance a diffuse start has left infinite."""
    names = {"states": "cov", "auxiliary": "auxiliary_cov", "observations": "observation_cov"}
    return {
        name: jnp.where(jnp.isinf(diagonal(laws[names[name]]))[None], jnp.nan, paths)
        for name, paths in drawn.items()
    }


def sample_forecast_series(
    method: AbstractMethod,
    model: Model,
    series: Series,
    state: State,
    *,
    num_samples: int,
    keep: Keep = None,
) -> Fields:
    """Draw paths from a state on, over a series that `future_steps` made, with that series' key.

    The method draws where each path starts, and from there the model is simulated. The paths are
    on the axis after time.
    """
    check_state(method, model, series, state)
    time = Timeline(model, series, state.num_steps)
    now, datum = time.at(0, _as_gap(time.first_row()), ahead=True)
    method, carry = method.ahead(now, state.carry)
    # Where each path has its own gain, as when y sets the coefficients, its own start shows that.
    diffuse = model._linear is not None and model._diffuse is not None

    def keys(datum: Datum, purpose: int) -> Array:
        return jax.random.split(subkey(datum, purpose), num_samples)

    def advance(progress: tuple, row: PyTree) -> tuple[tuple, dict]:
        n, paths, carry = progress
        now, datum = time.at(n, _as_gap(row), ahead=True)
        paths, drawn = jax.vmap(lambda k, path: now.draw_step(k, path, datum.input))(
            keys(datum, 7), paths
        )
        if diffuse:
            step = call_method("predict", method, now, carry, datum)
            carry = step.carry
            drawn = _mask_diffuse(drawn, step.estimate)
        return (n + 1, paths, carry), jax.tree.map(unless_failed, select_fields(drawn, keep))

    def unless_failed(paths: Array) -> Array:
        blank = jnp.nan if jnp.issubdtype(paths.dtype, jnp.inexact) else -1
        return jnp.where(state.ok, paths, jnp.asarray(blank).astype(paths.dtype))

    starts = jax.vmap(lambda k: method._drawn(now, carry, dataclasses.replace(datum, key=k)))(
        keys(datum, 6)
    )
    first = jnp.int32(0), starts, carry if diffuse else None
    fields = scan(advance, first, time.rows, time.known, num_samples)[1]
    return fields | {"ok": state.ok, "first_failure": state.first_failure}


def simulate_series(_: AbstractMethod, model: Model, series: Series) -> Fields:
    """Draw one series, from the inputs and the key of `series`. Its y gives only the length."""
    first, rest = jax.random.split(series.key)
    time = Timeline(model, series)

    def advance(progress: tuple, row: tuple) -> tuple[tuple, dict]:
        n, carry = progress
        now, key = replace_leaves(model, row[1]), jax.random.fold_in(rest, n)
        carry, drawn = now.draw_step(key, carry, row[0].get("input"))
        return (n + 1, carry), drawn

    start = replace_leaves(model, time.first_row()[1]).draw_start(first)
    return scan(advance, (jnp.int32(0), start), time.rows, time.known)[1]


# --------------------------------------------------------------------------------------------------
# Fixed-lag smoothing: row n is what the smoother gives if the series ends at step n + lag.

_TERMS = "step_log_likelihood"


def _row(tree: PyTree, n: Int[Array, ""] | int) -> PyTree:
    return jax.tree.map(lambda a: a[n], tree)


def _with_failures(forward: Fields, failed: Bool[Array, " T"]) -> Fields:
    """Combine a filter's fields of the whole series with the rows at which a smoother failed."""
    later = forward["ok"] & failed.any()
    first = jnp.where(later, failed.argmax().astype(jnp.int32), forward["first_failure"])
    return {name: forward[name] for name in ("log_likelihood", "state")} | {
        "ok": first < 0,
        "first_failure": first,
    }


def _each_row(
    method: AbstractMethod, time: Timeline, function: Callable[..., PyTree], *rows: PyTree
) -> PyTree:
    """Map `function(model, datum, *row)` over the steps. On a CPU a loop is faster, as a kernel."""
    if method.associative or not runs_on_cpu():
        return time.over_time(function, *rows)

    def one(n: Array, row: tuple) -> tuple[Array, PyTree]:
        return n + 1, function(*time.at(n, row[0]), *row[1:])

    return scan(one, jnp.int32(0), (time.rows, *rows), time.known, method._num_draws)[1]


def _by_backward_steps(
    method: AbstractMethod, time: Timeline, ends: Int[Array, " T"], lag: int, keep: Keep
) -> Fields:
    """Smooth with a lag by one filter, and then a backward step at every row, lag + 1 times over.

    At first each row takes the series to end there. It then gets what the next row has passed
    back, and so sees one step further each time.
    """
    forward, carries = filter_with_history(method, time.model, time.series)

    def shifted(rows: PyTree, last: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), rows, last)

    def turn(now: Model, datum: Datum, carry: PyTree) -> tuple[PyTree, Array]:
        return jax.tree.map(jnp.asarray, method.backward_init(now, carry, datum)), jnp.asarray(True)

    first = _each_row(method, time, turn, shifted(carries, forward["state"].carry))
    at_end = _row(first, ends[-1])

    def retreat(now: Model, datum: Datum, later: tuple, carry: PyTree) -> tuple[tuple, Fields]:
        back, sound = choose(datum.index < ends[-1], later, at_end)
        earlier, estimate = call_method("backward_step", method, now, back, carry, datum)
        sound &= time.if_live(datum.index, jnp.asarray(estimate.pop(OK_KEY, True)), True)
        return (earlier, sound), time.mask(datum.index, datum, estimate)

    def further(backs: PyTree, _: Array) -> tuple[PyTree, None]:
        passed = _each_row(method, time, lambda *row: retreat(*row)[0], backs, carries)
        return shifted(passed, at_end), None

    def report(*row: PyTree) -> tuple[Array, Fields]:
        (_, sound), estimate = retreat(*row[:-1])
        return ~sound, select_fields(estimate | {_TERMS: row[-1]}, keep)

    backs = sharding.scan(further, first, jnp.zeros(lag))[0]
    failed, fields = _each_row(method, time, report, backs, carries, forward[_TERMS])
    return fields | _with_failures(forward, failed)


def _by_forward_pass(
    method: AbstractMethod, time: Timeline, ends: Int[Array, " T"], lag: int, keep: Keep
) -> Fields:
    """Smooth with a lag by one forward pass, whose step n reports row n - lag.

    Its last carry gives the last rows.
    """
    late = SinglePasses(time.series).filter(method, time.model, keep)
    whole = {name: late.pop(name) for name in (*SERIES_FIELDS, _TERMS) if name in late}
    now, datum = time.at(ends[-1], time.row(ends[-1]))
    state = whole["state"]
    sound = late.pop(OK_KEY, jnp.ones(time.size, bool))
    recent = select_fields(
        cast(FixedLagMethod, method)._recent(now, state.carry, datum), tuple(late)
    )

    def row(n: Array, end: Array) -> Fields:
        fields = choose(end - n == lag, _row(late, end), _row(recent, jnp.maximum(end - n, 0)))
        return time.mask(n, time.at(n, time.row(n))[1], fields)

    fields = jax.vmap(row)(jnp.arange(time.size, dtype=jnp.int32), ends)
    whole["state"] = dataclasses.replace(state, carry=state.carry[0])
    return fields | whole | _with_failures(whole, ~sound[lag:])


def _by_truncation(
    method: AbstractMethod, time: Timeline, ends: Int[Array, " T"], lag: int, keep: Keep
) -> Fields:
    """Smooth with a lag by running a whole smoother for each row.

    This serves a method whose later passes revise its first steps.
    """

    def up_to(length: Array) -> Fields:
        series = dataclasses.replace(time.series, length=length)
        return smooth_series(method, time.model, series, keep=keep)

    def window(_: PyTree, row: tuple[Array, Array]) -> tuple[Fields, tuple]:
        n, end = row
        fields = up_to(end + time.if_live(0, 1, 0))
        whole = {name: fields.pop(name) for name in SERIES_FIELDS if name in fields}
        terms = {_TERMS: fields.pop(_TERMS)} if _TERMS in fields else {}
        return whole | terms, (time.if_live(n, ~whole["ok"], False), _row(fields, n))

    rows = jnp.arange(time.size, dtype=jnp.int32), ends
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(window, None, _row(rows, 0))[0])
    # The last window is the whole series.
    whole, (failed, fields) = sharding.scan(window, blank, rows)
    return fields | whole | _with_failures(whole, failed)


def fixed_lag_series(
    method: AbstractMethod, model: Model, series: Series, *, lag: int, keep: Keep = None
) -> Fields:
    """Smooth with a lag, so that row n is given y_{0:n+lag}."""
    time = Timeline(model, series, 0, keep)
    lag = min(lag, time.size - 1)
    length = time.size if series.length is None else series.length
    ends = jnp.clip(jnp.arange(time.size, dtype=jnp.int32) + lag, 0, jnp.maximum(length - 1, 0))
    if "smooth" in method._repeats(model):
        return _by_truncation(method, time, ends, lag, keep)
    if (fixed_lag := method._fixed_lag_filter(lag)) is not None:
        return _by_forward_pass(fixed_lag, time, ends, lag, keep)
    return _by_backward_steps(method, time, ends, lag, keep)


# --------------------------------------------------------------------------------------------------
# The descriptions of the passes.


@dataclasses.dataclass(frozen=True)
class Pass:
    """A pass with its options, and the facts that decide how it runs. It can be hashed.

    Attributes:
        function: takes a method, a model, one series, and the state to go on from if there is one.
        options: its keyword arguments, as pairs.
        name: the name under which a method may ask to make this pass several times.
        one_loop: whether it holds just one loop over time, as a kernel does.
        stores_history: whether it stores the filter's carry at every step.
        reads: the fields of a filter or smoother that it needs besides the likelihood, or None if
            those may be any.
        horizon: the number of steps after y that it goes on to predict, in a second loop.
    """

    function: Callable[..., PyTree]
    options: tuple[tuple[str, Hashable], ...] = ()
    name: PassName | None = None
    one_loop: bool = False
    stores_history: bool = False
    reads: Keep = None
    horizon: int = 0

    def __call__(
        self, method: AbstractMethod, model: Model, series: Series, *state: State
    ) -> PyTree:
        return self.function(method, model, series, *state, **dict(self.options))


def _log_likelihood_field(method: AbstractMethod, model: Model, series: Series) -> Fields:
    return {"log_likelihood": series_log_likelihood(method, model, series)}


START = Pass(initial_state)
LOG_LIKELIHOOD = Pass(_log_likelihood_field, name="log_likelihood", one_loop=True, reads=())
# The second loop of a forecast, from a state that the first has just made.
PREDICTION = Pass(predict_series, one_loop=True)
# The same loop from a state that the user gave, which has to be checked.
RESUMED_PREDICTION = Pass(resumed_predict_series, one_loop=True)
SIMULATION = Pass(simulate_series, one_loop=True)


def filtering(keep: Keep) -> Pass:
    """Describe a filter that stores these fields."""
    reads = None if keep is None else (*keep, "state")
    return Pass(filter_series, (("keep", keep),), "filter", one_loop=True, reads=reads)


def smoothing(keep: Keep) -> Pass:
    """Describe a smoother that stores these fields."""
    return dataclasses.replace(
        filtering(keep), function=smooth_series, name="smooth", stores_history=True
    )


def fixed_lag_smoothing(method: AbstractMethod, lag: int, keep: Keep) -> Pass:
    """Describe a smoother with a lag, which stores no history if the method has its own."""
    stores_history = method._fixed_lag_filter(0) is None
    return Pass(fixed_lag_series, (("lag", lag), ("keep", keep)), stores_history=stores_history)


def forecasting(horizon: int) -> Pass:
    """Describe a filter that is followed by a forecast."""
    options = (("horizon", horizon),)
    return Pass(forecast_series, options, "filter", reads=("state",), horizon=horizon)


def forecast_sampling(num_samples: int, keep: Keep) -> Pass:
    """Describe the drawing of paths from a state on."""
    options = ("num_samples", num_samples), ("keep", keep)
    return Pass(sample_forecast_series, options, one_loop=True)
