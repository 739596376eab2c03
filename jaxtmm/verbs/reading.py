"""The first stage of a verb: reading y and what goes with it, without a look at the model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxtmm.engine.series import State
from jaxtmm.labels.panel import Panel
from jaxtmm.labels.reading import Labels, of_panel, unlabelled
from jaxtmm.labels.tables import Form
from jaxtmm.models.arguments import numbers
from jaxtmm.models.base import Model
from jaxtmm.models.names import NO_NAMES, Names
from jaxtmm.numerics.meshes import explicit_sharding, resharded
from jaxtmm.numerics.placement import is_traced, namespace, on_host, to_host
from jaxtmm.numerics.trees import method_of
from jaxtmm.verbs import memory
from jaxtmm.verbs.inputs import aligned, as_rows, read_future_inputs, read_inputs
from jaxtmm.verbs.padding import has_gaps


class CheckedData(NamedTuple):
    """A user's data, as arrays whose shapes agree with one another, before it has met a model.

    Attributes:
        y: shape (T, dy) or (B, T, dy).
        gaps: whether it has NaN outside its padding, or None if it is traced.
        lengths: shape (B,), or None.
        horizon: the number of steps after y that the inputs and the paths also cover.
        inputs: shape (T + horizon, du), perhaps after a series axis; or None.
        states: shape (T, dx), likewise.
        regimes: shape (T + horizon,), likewise, with -1 where unknown.
        auxiliary: the same for the auxiliary chain.
        labels: those of y.
        sharding: how the series are spread over devices, or None.
        blank_inputs: whether the inputs are known to have NaN outside their padding.
    """

    y: Any
    gaps: bool | None
    lengths: Any
    horizon: int
    inputs: Any
    states: Any
    regimes: Any
    auxiliary: Any
    labels: Labels
    sharding: NamedSharding | None
    blank_inputs: bool = False

    @property
    def size(self) -> int | None:
        """The number of series, or None for a single one."""
        return self.y.shape[0] if self.y.ndim == 3 else None

    @property
    def steps(self) -> int:
        """T."""
        return self.y.shape[-2]

    def split(self) -> tuple["CheckedData", "CheckedData"]:
        """The steps of y on their own, and those of the horizon with none before them."""
        rows: Any = self.steps if self.lengths is None else self.lengths[:, None]
        rows, past, future = rows + np.arange(self.horizon)[None], {}, {}
        for name, trailing in (("inputs", 1), ("regimes", 0), ("auxiliary", 0)):
            if (array := getattr(self, name)) is None:
                continue
            past[name] = array[(..., slice(self.steps), *[slice(None)] * trailing)]
            array = namespace(array, rows).asarray(array)
            if array.ndim > 1 + trailing:
                future[name] = array[np.arange(len(array))[:, None], rows]
            else:
                future[name] = array[rows[0] if self.lengths is None else rows]
        nothing = np.zeros((*self.y.shape[:-2], 0, self.y.shape[-1]), self.y.dtype)
        return (
            self._replace(horizon=0, **past),
            self._replace(y=nothing, gaps=False, lengths=None, **future),
        )


def read(
    y: Any,
    known: Names = NO_NAMES,
    *,
    inputs: Any = None,
    lengths: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    mesh: Mesh | AbstractMesh | None = None,
    horizon: int = 0,
) -> CheckedData:
    """Check the data that verbs share. Named columns are put in the order that is `known`."""
    own = None
    if isinstance(y, Panel):
        lengths = y.lengths if lengths is None else lengths
        y, own, labels = of_panel(y, known)
    else:
        y, labels = unlabelled("y", y, known.columns)
    y, sharding = _placement(_observations(y), mesh)
    if sharding is None and not is_traced(y):
        memory.require({"y": y.nbytes}, "Pass it a part at a time, as jaxtmm.Batches.")
    lengths = _lengths(lengths, y)
    if labels.times is not None and isinstance(lengths, np.ndarray):
        labels = labels._replace(times=labels.times.part(lengths=lengths))
    inputs, labels = read_inputs(inputs, own, labels, known, y, lengths, horizon)
    if states is not None:
        size, steps = y.shape[0] if y.ndim == 3 else None, y.shape[-2]
        states = as_rows("states", aligned("states", states, labels, steps)[0], size, steps, "dx")
    data = CheckedData(
        y, has_gaps("y", y, lengths), lengths, horizon, None, states, None, None, labels, sharding
    )
    return _with_rows(data, inputs, regimes, auxiliary)


def read_future(
    one: Model,
    state: State,
    known: Names,
    horizon: int,
    *,
    inputs: Any,
    lengths: Any,
    regimes: Any,
    auxiliary: Any,
    mesh: Any,
) -> CheckedData:
    """The steps that follow a state, for one series' model. Its y has no rows."""
    if lengths is not None:
        raise ValueError("lengths: expected None without y; the state knows where each series ends")
    names, dtype = state._names, state.log_likelihood.dtype
    labels = Labels(
        columns=known.columns and list(known.columns),  # type: ignore[arg-type]
        ids=names.ids or (known.ids if len(known.ids or ()) == state._size else None),
        form=names.form or Form(),
        ends=names.reached,
    )
    inputs, labels = read_future_inputs(inputs, labels, known, state._size, horizon)
    u = None if inputs is None else jax.ShapeDtypeStruct(inputs.shape[-1:], dtype)
    y = np.zeros((*state.num_steps.shape, 0, method_of(one, "channels")(u)), dtype)
    data = CheckedData(
        y, False, None, horizon, None, None, None, None, labels, _placement(y, mesh)[1]
    )
    return _with_rows(data, inputs, regimes, auxiliary)


def _with_rows(data: CheckedData, inputs: Any, regimes: Any, auxiliary: Any) -> CheckedData:
    regimes, auxiliary = (
        None if path is None else _path(name, path, data.y, data.horizon, data.lengths, data.labels)
        for name, path in (("regimes", regimes), ("auxiliary", auxiliary))
    )
    reach = None if data.lengths is None else data.lengths + data.horizon
    blank = inputs is not None and bool(has_gaps("inputs", inputs, reach))
    return data._replace(inputs=inputs, regimes=regimes, auxiliary=auxiliary, blank_inputs=blank)


def _placement(y: Any, mesh: Any) -> tuple[Any, NamedSharding | None]:
    """y, and how series are spread over devices: as asked, or else as y is."""
    typed, context = explicit_sharding(y), jax.sharding.get_abstract_mesh()
    own: Any = typed if is_traced(y) else getattr(y, "sharding", None)
    spread = isinstance(own, NamedSharding) and y.ndim == 3 and own.spec[:1] not in ((), (None,))
    if typed is not None and any(typed.spec[spread:]):
        # A filter needs all the steps and channels of a series on one device.
        y = resharded(y, typed.mesh, PartitionSpec(*typed.spec[:spread]))
    if mesh is None and not spread:
        return y, None
    if mesh is not None and (not isinstance(mesh, Mesh | AbstractMesh) or y.ndim != 3):
        raise ValueError(
            "mesh: expected a jax.sharding.Mesh, with y of shape (B, T, dy); "
            f"got y of shape {y.shape}"
        )
    mesh, axes = (own.mesh, own.spec[0]) if mesh is None else (mesh, mesh.axis_names)
    if not context.empty:
        if mesh.shape_tuple != context.shape_tuple:
            raise ValueError(
                f"mesh: expected the one that jax.set_mesh was given, {dict(context.shape)}; "
                f"got {dict(mesh.shape)}"
            )
        return y, NamedSharding(context, PartitionSpec(axes))
    if typed is not None and is_traced(y):
        return y, NamedSharding(typed.mesh, PartitionSpec(axes))
    # With no mesh set, the results get plain types, which can be indexed freely.
    sharding = NamedSharding(Mesh(mesh.devices, mesh.axis_names), PartitionSpec(axes))
    return (jax.device_put(y, sharding) if spread else y), sharding


def _observations(y: Any) -> Any:
    """y, of shape (T, dy) or (B, T, dy)."""
    if y.ndim not in (1, 2, 3) or 0 in y.shape:
        raise ValueError(
            f"y: expected shape (T,), (T, dy) or (B, T, dy), none of them 0; got {y.shape}"
        )
    y = to_host(y) if y.ndim == 1 else y
    return y[:, None] if y.ndim == 1 else y


def _lengths(lengths: Any, y: Any) -> Any:
    """The length of each series of a batch, or None."""
    if lengths is None:
        return None
    lengths = numbers("lengths", lengths)
    if y.ndim != 3 or lengths.shape != y.shape[:1]:
        raise ValueError(
            "lengths: expected shape (B,) with y of shape (B, T, dy); "
            f"got {lengths.shape} with y of shape {y.shape}"
        )
    if lengths.dtype.kind not in "iu":
        raise TypeError(f"lengths: expected integers, got dtype {lengths.dtype}")
    if on_host(lengths):
        lengths = np.asarray(lengths)
        if lengths.min() < 0 or lengths.max() > y.shape[1]:
            raise ValueError(
                f"lengths: expected 0 to T = {y.shape[1]}, got {lengths.min()} to {lengths.max()}"
            )
    return lengths.astype(np.int32)


def _path(name: str, value: Any, y: Any, horizon: int, lengths: Any, labels: Labels) -> Any:
    """A path, with -1 where unknown. It need not cover the horizon."""
    path, steps = aligned(name, value, labels, y.shape[-2])[0], y.shape[-2]
    if path.ndim == 3 and path.shape[2] == 1:
        path = path[..., 0]
    if path.shape[:-1] not in ((), y.shape[:-2]) or path.shape[-1:] not in (
        (steps,),
        (steps + horizon,),
    ):
        raise ValueError(f"{name}: expected shape {y.shape[:-1]}, got {path.shape}")
    xp: Any = np if on_host(path) and on_host(lengths) else jnp
    path = xp.asarray(path)
    path = xp.where(xp.isnan(path), -1, path if path.dtype.kind == "f" else path.astype(np.int32))
    if lengths is not None and path.ndim == 2:
        # The padding may hold anything, and must not be taken for a known regime.
        end = lengths[:, None] + (path.shape[1] - steps)
        path = xp.where(xp.arange(path.shape[1])[None] < end, path, -1)
    after = [(0, 0)] * (path.ndim - 1) + [(0, steps + horizon - path.shape[-1])]
    return xp.pad(path, after, constant_values=-1)
