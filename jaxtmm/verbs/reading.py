"""The first stage of a verb: reading y and what goes with it, without a look at the model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtmm.labels.reading import Labels, Panel, unlabelled
from jaxtmm.models.arguments import numbers
from jaxtmm.numerics.placement import is_traced, on_host, to_host
from jaxtmm.verbs import memory
from jaxtmm.verbs.padding import has_gaps


class Reading(NamedTuple):
    """Data whose shapes agree with one another.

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

    @property
    def size(self) -> int | None:
        """The number of series, or None for a single one."""
        return self.y.shape[0] if self.y.ndim == 3 else None

    @property
    def steps(self) -> int:
        """T."""
        return self.y.shape[-2]


def read(
    y: Any,
    *,
    inputs: Any = None,
    lengths: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    mesh: Any = None,
    horizon: int = 0,
) -> Reading:
    """Check the data that verbs share."""
    if isinstance(y, Panel):
        lengths = y.lengths if lengths is None else lengths
        inputs = y.inputs if inputs is None else inputs
        y, labels = _observations(y.y)[0], Labels(y.times, y.columns, y.ids)
    else:
        y, labels = _observations(y)
    y, sharding = _placement(y, mesh)
    if sharding is None and not is_traced(y):
        memory.require({"y": y.nbytes}, "Pass it a part at a time, as jaxtmm.Batches.")
    lengths = _lengths(lengths, y)
    size, steps = y.shape[0] if y.ndim == 3 else None, y.shape[-2]
    reach = None if lengths is None else lengths + horizon
    inputs = read_inputs(inputs, size, steps + horizon, reach, labels)
    states = None if states is None else _rows("states", states, size, steps, "dx", labels)
    regimes, auxiliary = (
        None if path is None else _path(name, path, y, horizon, lengths, labels)
        for name, path in (("regimes", regimes), ("auxiliary", auxiliary))
    )
    gaps = has_gaps("y", y, lengths)
    return Reading(y, gaps, lengths, horizon, inputs, states, regimes, auxiliary, labels, sharding)


def read_inputs(inputs: Any, size: int | None, steps: int, lengths: Any, labels: Labels) -> Any:
    """u, which has no gaps; or None."""
    if inputs is None:
        return None
    array = _rows("inputs", inputs, size, steps, "du", labels)
    if has_gaps("inputs", array, lengths):
        raise ValueError("inputs: expected finite values, got NaN; only y may have gaps")
    return array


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


def _observations(y: Any) -> tuple[Any, Labels]:
    """y, of shape (T, dy) or (B, T, dy)."""
    y, labels = unlabelled("y", y)
    if y.ndim not in (1, 2, 3) or 0 in y.shape:
        raise ValueError(
            f"y: expected shape (T,), (T, dy) or (B, T, dy), none of them 0; got {y.shape}"
        )
    y = to_host(y) if y.ndim == 1 else y
    return y[:, None] if y.ndim == 1 else y, labels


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


def _aligned(name: str, value: Any, labels: Labels, steps: int) -> Any:
    array, own = unlabelled(name, value)
    if own.index is not None and labels.index is not None and labels.ids is None:
        if len(array) == steps and not own.index[: len(labels.index)].equals(labels.index):
            raise ValueError(f"{name}: expected the time index of y, got a different one")
    return array


def _rows(name: str, value: Any, size: int | None, steps: int, width: str, labels: Labels) -> Any:
    """Vectors for each step, of shape (T, d), or (B, T, d) if each series has its own."""
    array = to_host(_aligned(name, value, labels, steps))
    given, array = array.shape, array[:, None] if array.ndim == 1 else array
    leads = [(steps,)] if size is None else [(steps,), (size, steps)]
    if array.shape[:-1] not in leads:
        expected = " or ".join(str((*lead, width)).replace("'", "") for lead in leads)
        raise ValueError(f"{name}: expected shape {expected}, got {given}")
    return array


def _path(name: str, value: Any, y: Any, horizon: int, lengths: Any, labels: Labels) -> Any:
    """A path, with -1 where unknown. It need not cover the horizon."""
    path, steps = _aligned(name, value, labels, y.shape[-2]), y.shape[-2]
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
        end = lengths[:, None] + (path.shape[1] - steps)
        path = xp.where(xp.arange(path.shape[1])[None] < end, path, -1)
    after = [(0, 0)] * (path.ndim - 1) + [(0, steps + horizon - path.shape[-1])]
    return xp.pad(path, after, constant_values=-1)
