"""Fixed-lag smoothing: row n is what the smoother gives if the series ends at step n + lag."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jaxtmm.engine.loop import scan
from jaxtmm.engine.passes import SinglePasses, once, recorded_filter, smooth_series
from jaxtmm.engine.series import Series, Timeline
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.records import OF_THE_WHOLE, SOUND, Datum, Fields, Keep, kept
from jaxtmm.models.base import Model
from jaxtmm.numerics import control
from jaxtmm.numerics.placement import runs_on_cpu
from jaxtmm.numerics.small import choose

_TERMS = "step_log_likelihood"


def _row(tree: PyTree, n: Int[Array, ""] | int) -> PyTree:
    return jax.tree.map(lambda a: a[n], tree)


def _with_failures(forward: Fields, failed: Bool[Array, " T"]) -> Fields:
    """The fields of the whole series, once some rows of the smoother may have failed too."""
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

    return scan(one, jnp.int32(0), (time.rows, *rows), time.known)[1]


def _by_backward_steps(
    method: AbstractMethod, time: Timeline, ends: Int[Array, " T"], lag: int, keep: Keep
) -> Fields:
    """One filter, and then a backward step at every row, lag + 1 times over.

    At first each row takes the series to end there. It then gets what the next row has passed
    back, and so sees one step further each time.
    """
    forward, carries = recorded_filter(method, time.model, time.series)

    def shifted(rows: PyTree, last: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), rows, last)

    def turn(now: Model, datum: Datum, carry: PyTree) -> tuple[PyTree, Array]:
        return jax.tree.map(jnp.asarray, method.backward_init(now, carry, datum)), jnp.asarray(True)

    first = _each_row(method, time, turn, shifted(carries, forward["state"].carry))
    at_end = _row(first, ends[-1])

    def retreat(now: Model, datum: Datum, later: tuple, carry: PyTree) -> tuple[tuple, Fields]:
        back, sound = choose(datum.index < ends[-1], later, at_end)
        earlier, estimate = once("backward_step", method, now, back, carry, datum)
        sound &= time.if_live(datum.index, jnp.asarray(estimate.pop(SOUND, True)), True)
        return (earlier, sound), time.blanked(datum.index, datum, estimate)

    def further(backs: PyTree, _: Array) -> tuple[PyTree, None]:
        passed = _each_row(method, time, lambda *row: retreat(*row)[0], backs, carries)
        return shifted(passed, at_end), None

    def report(*row: PyTree) -> tuple[Array, Fields]:
        (_, sound), estimate = retreat(*row[:-1])
        return ~sound, kept(estimate | {_TERMS: row[-1]}, keep)

    backs = control.scan(further, first, jnp.zeros(lag))[0]
    failed, fields = _each_row(method, time, report, backs, carries, forward[_TERMS])
    return fields | _with_failures(forward, failed)


def _by_trailing(
    method: AbstractMethod, time: Timeline, ends: Int[Array, " T"], lag: int, keep: Keep
) -> Fields:
    """One forward pass, whose step n reports row n - lag. Its last carry gives the last rows."""
    late = SinglePasses(time.series).filter(method, time.model, keep)
    whole = {name: late.pop(name) for name in (*OF_THE_WHOLE, _TERMS) if name in late}
    (now, datum), state = time.at(ends[-1], time.row(ends[-1])), whole["state"]
    sound = late.pop(SOUND, jnp.ones(time.size, bool))
    recent = kept(method._recent(now, state.carry, datum), tuple(late))

    def row(n: Array, end: Array) -> Fields:
        fields = choose(end - n == lag, _row(late, end), _row(recent, jnp.maximum(end - n, 0)))
        return time.blanked(n, time.at(n, time.row(n))[1], fields)

    fields = jax.vmap(row)(jnp.arange(time.size, dtype=jnp.int32), ends)
    whole["state"] = dataclasses.replace(state, carry=state.carry[0])
    return fields | whole | _with_failures(whole, ~sound[lag:])


def _by_truncation(
    method: AbstractMethod, time: Timeline, ends: Int[Array, " T"], lag: int, keep: Keep
) -> Fields:
    """A whole smoother for each row, for a method whose later passes revise its first steps."""

    def up_to(length: Array) -> Fields:
        series = dataclasses.replace(time.series, length=length)
        return smooth_series(method, time.model, series, keep=keep)

    def window(_: PyTree, row: tuple[Array, Array]) -> tuple[Fields, tuple]:
        n, end = row
        fields = up_to(end + time.if_live(0, 1, 0))
        whole = {name: fields.pop(name) for name in OF_THE_WHOLE if name in fields}
        terms = {_TERMS: fields.pop(_TERMS)} if _TERMS in fields else {}
        return whole | terms, (time.if_live(n, ~whole["ok"], False), _row(fields, n))

    rows = jnp.arange(time.size, dtype=jnp.int32), ends
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(window, None, _row(rows, 0))[0])
    # The last window is the whole series.
    whole, (failed, fields) = control.scan(window, blank, rows)
    return fields | whole | _with_failures(whole, failed)


def lagged_series(
    method: AbstractMethod, model: Model, series: Series, *, lag: int, keep: Keep = None
) -> Fields:
    """The fields of a smoother, of which row n is given y_{0:n+lag}."""
    time = Timeline(model, series, 0, keep)
    lag, length = min(lag, time.size - 1), time.size if series.length is None else series.length
    ends = jnp.clip(jnp.arange(time.size, dtype=jnp.int32) + lag, 0, jnp.maximum(length - 1, 0))
    if "smooth" in method._repeats(model):
        return _by_truncation(method, time, ends, lag, keep)
    if (trailing := method._trailing(lag)) is not None:
        return _by_trailing(trailing, time, ends, lag, keep)
    return _by_backward_steps(method, time, ends, lag, keep)
