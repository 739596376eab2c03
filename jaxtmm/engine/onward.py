"""The passes over steps at which nothing is observed: forecasts, their paths, and simulation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxtmm.engine.loop import scan
from jaxtmm.engine.passes import check_state, filter_series, once
from jaxtmm.engine.series import Series, State, Timeline
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.records import Datum, Fields, Keep, kept, subkey
from jaxtmm.models.base import Model, time_varying
from jaxtmm.models.leaves import replace_leaves
from jaxtmm.numerics import control
from jaxtmm.numerics.small import diagonal


def forecast_series(
    method: AbstractMethod, model: Model, series: Series, *, horizon: int, alone: bool = False
) -> Fields:
    """Filter, then take `horizon` steps with nothing observed. Rows other than y run on."""
    state = filter_series(method, model, series, keep=(), alone=alone)["state"]
    return ahead_series(method, model, unobserved(series, horizon), state)


def unobserved(series: Series, horizon: int) -> Series:
    """The steps after a series. Its rows other than y stay whole, and are read from a state on."""
    y = series.y
    gaps = np.full((horizon, y.shape[-1]), np.nan, y.dtype)
    return Series(series.rows | {"y": gaps}, patterns=series.patterns)


def _as_gap(row: tuple) -> tuple:
    """A gap that is known when compiling spares the step its correction."""
    return row[0] | {"y": jnp.full_like(row[0]["y"], jnp.nan)}, row[1]


def ahead_series(method: AbstractMethod, model: Model, series: Series, state: State) -> Fields:
    """The forecast from a state, over the steps of an `unobserved` series."""
    time = Timeline(model, dataclasses.replace(series, key=state.key), state.num_steps)
    method, carry = method.ahead(time.at(0, time.first_row())[0], state.carry)

    def advance(progress: tuple, row: PyTree) -> tuple[tuple, dict]:
        n, carry = progress
        now, datum = time.at(n, _as_gap(row), ahead=True)
        step = once("predict", method, now, carry, datum)
        return (n + 1, step.carry), step.estimate

    fields = scan(advance, (jnp.int32(0), carry), time.rows, time.known)[1]
    return {**fields, "ok": state.ok, "first_failure": state.first_failure}


def resumed_ahead_series(
    method: AbstractMethod, model: Model, series: Series, state: State
) -> Fields:
    """The same, from a state that the user gave."""
    check_state(method, model, series, state)
    return ahead_series(method, model, series, state)


def _without_the_open(drawn: dict[str, Array], laws: dict[str, Array]) -> dict[str, Array]:
    """Draws with NaN for each entry whose variance a diffuse start has left infinite."""
    names = {"states": "cov", "auxiliary": "auxiliary_cov", "observations": "observation_cov"}
    return {
        name: jnp.where(jnp.isinf(diagonal(laws[names[name]]))[None], jnp.nan, paths)
        for name, paths in drawn.items()
    }


def draw_ahead_series(
    method: AbstractMethod,
    model: Model,
    series: Series,
    state: State,
    *,
    num_samples: int,
    keep: Keep = None,
) -> Fields:
    """Paths from a state on, over the steps of an `unobserved` series, with that series' key.

    The method draws where each path starts, and from there the model is simulated.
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
            step = once("predict", method, now, carry, datum)
            carry, drawn = step.carry, _without_the_open(drawn, step.estimate)
        return (n + 1, paths, carry), kept(drawn, keep)

    starts = jax.vmap(lambda k: method._drawn(now, carry, dataclasses.replace(datum, key=k)))(
        keys(datum, 6)
    )
    fields = control.scan(advance, (jnp.int32(0), starts, carry if diffuse else None), time.rows)[1]

    def finished(rows: Array) -> Array:
        blank = jnp.nan if jnp.issubdtype(rows.dtype, jnp.inexact) else -1
        return jnp.where(state.ok, rows.swapaxes(0, 1), jnp.asarray(blank).astype(rows.dtype))

    return jax.tree.map(finished, fields) | {"ok": state.ok, "first_failure": state.first_failure}


def simulate_series(_: AbstractMethod, model: Model, series: Series, *, num_steps: int) -> Fields:
    """Draw one series. Only the inputs and the key of `series` are read."""
    first, rest = jax.random.split(series.key)

    def advance(carry: PyTree, row: tuple) -> tuple[Any, dict]:
        n, u, entries = row
        return replace_leaves(model, entries).draw_step(jax.random.fold_in(rest, n), carry, u)

    rows = jnp.arange(num_steps, dtype=jnp.int32), series.inputs, time_varying(model)
    opening = replace_leaves(model, {i: leaf[0] for i, leaf in rows[2].items()})
    return scan(advance, opening.draw_start(first), rows)[1]
