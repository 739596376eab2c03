"""What ready-made models share: reading their arguments, and making a model of one part."""

import datetime
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.models.arguments import (
    INITIAL_FIELDS,
    PerStep,
    Reader,
    Stepped,
    check_array,
    check_between,
    float_dtype,
    holds_nan,
    in_type,
    numbers,
)
from jaxtmm.models.component import cast
from jaxtmm.models.constraints import Kind, trusted
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.parts import Noise, Part, Stencil
from jaxtmm.models.recipe import with_parts
from jaxtmm.models.sparsity import with_sparsity
from jaxtmm.runtime.devices import to_device, to_host
from jaxtmm.runtime.numpy_eval import numpy_or_jit
from jaxtmm.runtime.pytrees import zeros_and_ones
from jaxtmm.runtime.types import Numbers


def scalar(name: str, value: object, kind: Kind = "positive", within_one: bool = False) -> Array:
    """One checked number."""
    array = numbers(name, value)
    if array.size != 1:
        raise ValueError(f"{name}: expected a scalar, got shape {array.shape}")
    array = check_array(name, to_host(array).reshape(()), kind, float_dtype(value))
    return check_between(name, array, -1, 1) if within_one else array


def in_shape(name: str, value: object, shape: tuple[int, ...]) -> Any:
    """An array of this shape, which may be given without its axes of length 1."""
    array = numbers(name, value)
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{name}: expected shape {shape}, got {array.shape}")
    return to_host(array).reshape(shape)


def parameter(
    name: str, value: Numbers | None, shape: tuple[int, ...] = (), kind: Kind = "positive"
) -> Any:
    """A checked array, read by `in_shape`. None becomes NaN."""
    if value is None:
        return np.full(shape, np.nan)
    if not shape:
        return scalar(name, value, kind)
    return check_array(name, in_shape(name, value, shape), kind, float_dtype(value))


def each(name: str, value: Numbers | None, count: int, kind: Kind = "positive") -> Any:
    """A `parameter` of shape (count,), for which one number stands too."""
    if value is not None and numbers(name, value).ndim == 0:
        return jnp.broadcast_to(scalar(name, value, kind), (count,))
    return parameter(name, value, (count,), kind)


def time_steps(dt: Stepped) -> Array:
    """One time step, or one for each step of a series."""
    marked = isinstance(dt, PerStep)
    given = dt.values if isinstance(dt, PerStep) else dt
    first = next(iter(jax.tree.leaves(given)), None)
    if (
        isinstance(first, datetime.timedelta)
        or getattr(getattr(first, "dtype", None), "kind", "") == "m"
    ):
        raise TypeError(
            "dt: expected numbers, got a duration. Divide it by the unit of time that the "
            'variances are in, as in dt / np.timedelta64(1, "s").'
        )
    array = numbers("dt", given)
    if array.size == 1 and not marked:
        return scalar("dt", dt)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"dt: expected a scalar or shape (T,), got shape {array.shape}")
    return parameter("dt", array, array.shape)


def initial_law(size: int, mean: Numbers | None, cov: Numbers | None) -> dict[str, Any]:
    """The arguments of a start that is diffuse unless `cov` is given."""
    if cov is not None and numbers("initial_cov", cov).ndim == 0:
        variance = to_host(scalar("initial_cov", cov))
        cov = variance * np.eye(size, dtype=variance.dtype)
    reader = Reader(initial_mean=mean, initial_cov=cov)
    law: dict[str, Any] = {"diffuse": cov is None}
    if mean is not None:
        found = reader.read("initial_mean", (size,))
        # A list of numbers has no float width of its own, and must not set the model's.
        typed = any(map(eqx.is_array, jax.tree.leaves(mean)))
        law["initial_mean"] = found if typed else np.asarray(mean, float).reshape(size)
    if cov is not None:
        law["initial_cov"] = reader.read("initial_cov", (size, size), "covariance")
    return law


def part_name(name: object) -> str:
    """The `name` of a part, checked."""
    if not isinstance(name, str) or not name or "." in name:
        raise ValueError(f"name: expected some text without a dot, got {name!r}")
    return name


@numpy_or_jit
def _assembled(
    parts: tuple[Part, ...], values: list[dict], stencil: Stencil, others: dict, dtype: np.dtype
) -> StateSpace:
    """While it is traced the constructor checks shapes alone, so a value may be NaN for now."""
    arrays = {field: jnp.asarray(block, dtype) for field, block in stencil.items()}
    for part, own in zip(parts, values, strict=True):
        entries = part.entries({name: value.astype(dtype) for name, value in own.items()})
        for field, new in entries.items():
            fixed = jnp.broadcast_to(arrays[field], new.shape)
            arrays[field] = jnp.where(jnp.isnan(fixed), new, fixed)
    start = {"initial_mean": jnp.zeros(parts[0].size, dtype)}
    marked = {field: PerStep(arrays[field]) for field in parts[0].timed()}
    with trusted():
        arguments: dict[str, Any] = start | arrays | marked | cast(others, dtype)
        return StateSpace(**arguments)


def model_of(part: Part, values: dict[str, Any], noise: Any, **others: Any) -> StateSpace:
    """The model of one part and its observation noise.

    Args:
        part: the part.
        values: its values, checked.
        noise: one variance, one for each channel, or a covariance; checked.
        **others: further arguments of `StateSpace`, checked.
    """
    part_name(part.name)
    stencil = part.stencil()
    channels = len(next(block for field, block in stencil.items() if field.startswith("observ")))
    noisy = Noise(channels=channels, form=Noise.forms[noise.ndim])
    empty = np.zeros((0, 0))
    if not part.size:
        stencil |= dict(transition=empty, transition_cov=empty, initial_cov=empty)
        stencil["observation"] = np.zeros((channels, 0))
    arrays = [*values.values(), noise, *filter(eqx.is_array, others.values())]
    # What is still NumPy was given no float width, as the NaN for a value left out.
    dtype = float_dtype([a for a in arrays if isinstance(a, jax.Array)])
    parts = (part, noisy)
    model = _assembled(
        parts, [values, {noisy.parameter: noise}], stencil | noisy.stencil(), others, dtype
    )
    hints = {"transition_offset": np.zeros(part.size)} | {
        field: zeros_and_ones(block)
        for field, block in stencil.items()
        if field not in INITIAL_FIELDS
    }
    hints["transition_cov"] = np.where(stencil["transition_cov"] == 0, 0, np.nan)
    stored = [{name: in_type(a, dtype) for name, a in values.items()}] if part.stored else []
    given = enumerate([values, {noisy.parameter: noise}])
    left_out = [(i, name) for i, own in given for name, value in own.items() if holds_nan(value)]
    return with_parts(with_sparsity(to_device(model), **hints), parts, stored, left_out)
