"""From a verb's arguments to a checked request for the engine."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtmm.engine.batch import Layout, is_shared
from jaxtmm.engine.series import Series, State
from jaxtmm.labels.reading import Labels, Panel
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.models.arguments import float_dtype, is_readable, is_traced, warn_of_lost_precision
from jaxtmm.models.base import Model, PerSeries, cast, fields, first_member, require_values
from jaxtmm.models.general import AbstractMarkovModel
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.models.parametric import Parametric
from jaxtmm.models.recipe import Named
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.verbs import data, memory
from jaxtmm.verbs.choice import choose_method


class Subject(NamedTuple):
    """A verb's model: all its arrays, one series' model, and the number of series if it has one."""

    model: Any
    one: Any
    size: int | None


class Request(NamedTuple):
    """What the engine needs. `joined` says that known states were made channels of y."""

    method: AbstractMethod
    model: Any
    series: Series
    layout: Layout
    labels: Labels
    joined: bool = False

    @property
    def one_covariance(self) -> bool:
        """Whether there is one series, or a batch whose covariances are all the same."""
        return self.layout.size is None or is_shared("cov", self.method, self.layout, self.series)


def built(model: Any) -> Any:
    """The model that some parameters build, or the model itself."""
    return model.model if isinstance(model, Parametric | Named) else model


def join_states(model: Switching) -> Switching:
    """The model whose observation is the whole of z."""
    return model.restricted(0, 0, ExactSwitching)


def read_model(model: Any, may_lack: bool = False) -> Subject:
    """Unwrap `PerSeries` and `Parametric`. Only `fit` takes a model that lacks values."""
    subject = _unwrapped(model)
    if not may_lack:
        require_values(subject.model)
    return subject


def _unwrapped(model: Any) -> Subject:
    if isinstance(model, PerSeries):
        stacked = (
            eqx.filter_vmap(built)(model.model)
            if isinstance(model.model, Parametric)
            else model.model
        )
        return Subject(stacked, _unwrapped(first_member(stacked)).one, len(model))
    model = built(model)
    if not isinstance(model, Model):
        hint = "; use PerSeries.stack for a list" if isinstance(model, list | tuple) else ""
        raise TypeError(f"model: expected a jaxtmm model, got {type(model).__name__}{hint}")
    ranks = {
        "initial_mean": 1 + isinstance(model, Switching),
        "chain.transition": 2,
        "chain.regime_transitions": 3,
        "chain.joint.transition": 2,
    }
    if not isinstance(model, AbstractMarkovModel):
        for field in fields(model):
            if field.name in ranks and field.value.ndim > ranks[field.name] + field.per_step:
                raise ValueError(
                    f"model: {field.name} has an extra leading axis, shape {field.value.shape}; "
                    "mark a batch of models with PerSeries"
                )
    return Subject(model, model, None)


def check_per_step(model: Any, steps: int, state: State | None = None, why: str = "") -> None:
    """Raise unless `PerStep` parameters cover the steps. A resumed run may index longer ones."""
    for field in fields(model):
        if field.per_step and (given := len(field.value)) != steps:
            taken = (
                0 if state is None or is_traced(state.num_steps) else int(np.max(state.num_steps))
            )
            if state is None or given < taken + steps:
                more = "" if state is None else f", or {taken + steps} and more counted from step 0"
                raise ValueError(
                    f"{field.name}: expected {steps} PerStep entries{why}{more}; got {given}"
                )


def read_inputs(
    model: Any, inputs: Any, size: int | None, steps: int, lengths: Any, labels: Labels
) -> dict:
    """The "input" row of a series, if there is one."""
    width = model.input_dim
    if inputs is None:
        if width:
            raise ValueError(
                f"inputs: expected shape ({steps}, {width}), as the model has input matrices; "
                "got None"
            )
        return {}
    if width == 0:
        raise ValueError("inputs: expected None, as the model has no input matrices")
    array = data.read_rows("inputs", inputs, size, steps, width, labels)
    if data.has_gaps("inputs", array, lengths):
        raise ValueError("inputs: expected finite values, got NaN; only y may have gaps")
    return {"input": array}


def read_key(key: Any, size: int | None, user: str) -> Any:
    """A typed key for each series."""
    if key is None:
        raise TypeError(f"key: {user} needs one, such as jax.random.key(0)")
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key: expected one such as jax.random.key(0), got {key!r}")
    if key.shape not in ((), (size,)):
        raise ValueError(
            f"key: expected a single key, or one for each series; got shape {key.shape}"
        )
    return key if size is None or key.shape else jax.random.split(key, size)


def _placement(y: Any, mesh: Any) -> tuple[Any, NamedSharding | None]:
    """y, and how series are spread over devices: as asked, or else as y is."""
    own: Any = None if is_traced(y) else getattr(y, "sharding", None)
    spread = isinstance(own, NamedSharding) and y.ndim == 3 and own.spec[:1] not in ((), (None,))
    if mesh is None and not spread:
        return y, None
    if mesh is not None and (not isinstance(mesh, Mesh) or y.ndim != 3):
        raise ValueError(
            "mesh: expected a jax.sharding.Mesh, with y of shape (B, T, dy); "
            f"got y of shape {y.shape}"
        )
    mesh, axes = (own.mesh, own.spec[0]) if mesh is None else (mesh, mesh.axis_names)
    sharding = NamedSharding(Mesh(mesh.devices, mesh.axis_names), PartitionSpec(axes))
    return (jax.device_put(y, sharding) if spread else y), sharding


def _known_paths(
    one: Any, y: Any, lengths: Any, labels: Labels, horizon: int, **paths: Any
) -> tuple[dict, bool]:
    """The rows for known r and u, and whether they give the whole of v."""
    numbering, rows = getattr(one, "regimes", None), {}
    counts = (None, None) if numbering is None else (numbering.num_regimes, numbering.num_auxiliary)
    known = numbering is not None
    for (name, path), row, count in zip(
        paths.items(), ("regime", "auxiliary"), counts, strict=True
    ):
        if path is None:
            known &= count is None
        elif count is None:
            raise ValueError(
                f"{name}: expected None, as this {type(one).__name__} has no such chain"
            )
        else:
            rows[row] = path = data.read_path(name, path, y, horizon, count, lengths, labels)
            if isinstance(path, np.ndarray):
                blocks = data.live_rows(path[..., : y.shape[-2], None], lengths)
                known &= all((block >= 0).all() for block in blocks)
    return rows, known


def _patterns(y: Any, lengths: Any, gaps: bool | None) -> Callable[[], np.ndarray]:
    def find() -> np.ndarray:
        if not gaps or not is_readable(y):
            return np.ones((1, y.shape[-1]), bool)
        masks = (~np.isnan(block) for block in data.live_rows(y, lengths))
        partial = (np.unique(m[~m.all(1)], axis=0) for m in masks)
        return np.unique(np.concatenate([np.ones((1, y.shape[-1]), bool), *partial]), axis=0)

    return find


def prepare(
    model: Any,
    y: Any,
    *,
    method: Any = None,
    inputs: Any = None,
    lengths: Any = None,
    key: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    mesh: Any = None,
    state: State | None = None,
    horizon: int = 0,
    draws_for: str | None = None,
    may_lack: bool = False,
) -> Request:
    """Check the arguments that verbs share. `draws_for` names a verb that needs a key."""
    subject, panel = read_model(model, may_lack), y if isinstance(y, Panel) else None
    y, labels = data.read_observations(y if panel is None else panel.y)
    if panel is not None:
        labels = Labels(panel.times, panel.columns, panel.ids)
        lengths, inputs = (
            panel.lengths if lengths is None else lengths,
            panel.inputs if inputs is None else inputs,
        )
    y, sharding = _placement(y, mesh)
    one, size, steps = subject.one, y.shape[0] if y.ndim == 3 else None, y.shape[-2]
    if subject.size is not None and subject.size != size:
        raise ValueError(
            f"y: expected shape ({subject.size}, T, dy) for a PerSeries model, got {y.shape}"
        )
    if sharding is None and not is_traced(y):
        memory.require({"y": memory.size_of(y)}, "Pass it a part at a time, as jaxtmm.Batches.")
    lengths = data.read_lengths(lengths, y)
    check_per_step(one, steps + horizon, state, " (T + horizon)" if horizon else "")
    rows = read_inputs(
        one, inputs, size, steps + horizon, None if lengths is None else lengths + horizon, labels
    )
    row = jax.ShapeDtypeStruct(rows["input"].shape[-1:], float_dtype(y)) if rows else None
    if y.shape[-1] != (dy := one.channels(row)):
        raise ValueError(
            f"y: expected {dy} channel(s) on the last axis, got shape {y.shape}; "
            f"a batch has shape (B, T, {dy})"
        )
    gaps = data.has_gaps("y", y, lengths)
    if gaps is not None and isinstance(one, HiddenMarkov) and is_readable(y):
        for block in data.live_rows(y, lengths):
            one.check_observations(block)
    paths, jumps_known = _known_paths(
        one, y, lengths, labels, horizon, regimes=regimes, auxiliary=auxiliary
    )

    model, joined = subject.model, states is not None and isinstance(one, Switching)
    if states is not None:
        if isinstance(one, HiddenMarkov | MarkovAutoregression | AbstractMarkovModel):
            raise ValueError(
                f"states: expected None for a {type(one).__name__}; known regimes go in regimes="
            )
        rows["state"] = data.read_rows("states", states, size, steps, one.state_dim, labels)
        unknown = data.has_gaps("states", rows["state"], lengths)
        if joined:
            if unknown or gaps:
                method = choose_method(one, method, jumps_known)
            xp: Any = (
                np if isinstance(y, np.ndarray) and isinstance(rows["state"], np.ndarray) else jnp
            )
            y = xp.concatenate(
                [xp.broadcast_to(rows.pop("state"), (*y.shape[:-1], one.state_dim)), y], axis=-1
            )
            model, one, gaps = join_states(model), join_states(one), data.has_gaps("y", y, lengths)

    method = choose_method(one, method, jumps_known)
    with jax.ensure_compile_time_eval():
        method = method.configure(one, _patterns(y, lengths, gaps), frozenset(rows | paths))
    if getattr(one, "diffuse", None) is not None and not method.handles_diffuse:
        raise ValueError(
            f"method: {type(method).__name__} does not handle a diffuse start, and would read its "
            "infinite variance as 0. Give the model a finite initial_cov, or use Kalman(). A "
            "method that does read model.diffuse says so with handles_diffuse = True."
        )
    if state is None and (method.max_steps or np.inf) < steps + horizon:
        raise ValueError(
            f"method: expected a nominal path of {steps + horizon} steps, got {method.max_steps}"
        )
    if state is None and (method.needs_key or draws_for):
        key = read_key(key, size, draws_for or type(method).__name__)
    else:
        key = None

    dtype = (
        float_dtype(eqx.filter(model, eqx.is_inexact_array), y, rows)
        if state is None
        else state.log_likelihood.dtype
    )
    rows["y"] = y
    for name, values in rows.items():
        if lengths is None or values.ndim == 2:
            warn_of_lost_precision({"y": "y"}.get(name, name + "s"), values, dtype, axis=-2)
    with np.errstate(over="ignore"):
        rows = {name: a if a.dtype == dtype else a.astype(dtype) for name, a in rows.items()}
    shared = [n for n, a in rows.items() if a.ndim == 2] + [
        n for n, a in paths.items() if a.ndim == 1
    ]
    # Padding is read as row 0, which in an empty series may be NaN.
    filled = lengths is None or isinstance(lengths, np.ndarray) and bool(lengths.all())
    alike = size is not None and subject.size is None and lengths is None
    layout = Layout(
        size=size,
        per_series=subject.size is not None,
        shared_rows=() if size is None else tuple(sorted(shared)),
        sharding=sharding,
        maybe_complete=gaps is None and state is None and method.gains_without_gaps(one, alike),
        own_covariances=bool(getattr(one, "regressors", ())) and "input" not in shared,
    )
    series = Series(rows | paths, lengths, key, complete=gaps is False and filled and state is None)
    return Request(method, cast(model, dtype), series, layout, labels, joined)


def without_method(state: State | None) -> State | None:
    """A state as the engine takes it."""
    return None if state is None else dataclasses.replace(state, method=None)
