"""Turning the arguments of a constructor into checked arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxtmm.models.constraints import Kind, check_contents, valid_or_nan
from jaxtmm.runtime.devices import is_host_array, to_device, to_host
from jaxtmm.runtime.tracing import ARRAYS, is_readable, is_traced
from jaxtmm.runtime.types import AnyArray, Numbers

# Without `jit`, a bare `grad` or `vmap` would compile the loop again at every call.


# The fields of a `StateSpace` that y alone reads. A `PerStep` one may be NaN where y is missing.
OBSERVATION_FIELDS = "observation", "observation_offset", "observation_input", "observation_cov"
# The same, in a `Generalized`.
COUNT_FIELDS = "exposure", "trials"


# The fields that are added to the mean of a step, and those that multiply its input.
OFFSET_FIELDS = "offset", "transition_offset", "observation_offset"
INPUT_FIELDS = "input", "transition_input", "observation_input"


# The fields that give the law at step 0.
INITIAL_FIELDS = "initial", "regime_initial", "initial_mean", "initial_cov", "initial_past"


class PerStep:
    """Marks a parameter whose leading axis is time.

    Entry n gives y_n, and moves the state from step n to step n + 1. For example, with
    `transition=PerStep([2, 3, 5])`, x_1 = 2 x_0 and x_2 = 3 x_1, plus noise.

    The model's attribute reads back as the plain array, and `model.per_step` lists the marked
    names.

    Args:
        values: shape (T, ...), where ... is the parameter's usual shape.
    """

    def __init__(self, values: Numbers) -> None:
        self.values: Any = values


# A parameter that may change from step to step.
Stepped = Numbers | PerStep


jax.tree_util.register_pytree_node(PerStep, lambda p: ((p.values,), None), lambda _, v: PerStep(*v))


def holds_nan(tree: PyTree) -> bool:
    """Whether a pytree of arrays can be read now, and has a NaN."""
    leaves = list(filter(is_float_array, jax.tree.leaves(tree)))
    return is_readable(leaves) and any(np.isnan(np.asarray(leaf)).any() for leaf in leaves)


def _unmasked(value: PyTree) -> Any:
    if not np.ma.is_masked(value):
        return value
    return np.where(value.mask, np.nan, value.data) if value.dtype.kind in "biuf" else value.data


def numbers(name: str, value: object) -> Any:
    """Read a real-valued array. It is a JAX array if it came as one or is traced, and else NumPy's.

    The masked entries of a masked array become NaN.
    """
    if value is None:
        raise TypeError(f"{name}: expected numbers, got None")
    plain = type(value) is np.ndarray or isinstance(value, jax.Array)
    if not plain and any(isinstance(a, np.ma.MaskedArray) for a in jax.tree.leaves(value)):
        value = jax.tree.map(_unmasked, value)
    if plain:
        array: Any = value
    elif is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name}: expected a rectangular array, got ragged rows") from error
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"{name}: expected real numbers, got {type(value).__name__} of dtype {array.dtype}"
        )
    return array


@functools.cache
def is_float(dtype: DTypeLike) -> bool:
    """Whether a type is a floating one, of NumPy's or JAX's."""
    return jnp.issubdtype(dtype, jnp.floating)


def is_float_array(value: object) -> bool:
    """Whether a leaf is an array of real floats. Only those are cast, checked and fitted."""
    return isinstance(value, ARRAYS) and is_float(value.dtype)


def float_dtype(*values: PyTree) -> np.dtype:
    """Find the widest float type among some arrays, or JAX's default if there is none."""
    widths = [
        leaf.dtype
        for leaf in jax.tree.leaves(values)
        if is_float_array(leaf) and not getattr(leaf, "weak_type", False)
    ]
    narrow = bool(widths) and max(width.itemsize for width in widths) <= 4
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


def in_type(array: AnyArray, dtype: DTypeLike) -> Array:
    """Convert to a JAX array of this type, compiling nothing if NumPy can read the array."""
    if not (isinstance(array, ARRAYS) and is_host_array(array)):
        return jnp.asarray(array, dtype)
    if isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type:
        return array
    with np.errstate(over="ignore"):
        return to_device(np.array(array, dtype))  # type: ignore[return-value]


def series_count(value: int) -> int:
    """Check the argument `num_series`, which under `jax.export` may be a symbolic size."""
    symbolic = bool(jax.export.is_symbolic_dim(value))
    return value if symbolic else whole_number("num_series", value, 1)


def whole_number(name: str, value: object, least: int) -> int:
    """Check that an argument is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name}: expected a Python integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name}: expected at least {least}, got {value}")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Check that an argument is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}: expected True or False, got {value!r}")
    return bool(value)


def function(name: str, value: object) -> Callable[..., Any]:
    """Check that an argument is callable, and make it a pytree that can cross `jit`."""
    if not callable(value):
        raise TypeError(f"{name}: expected a function, got {type(value).__name__}")
    bare = jax.tree_util.treedef_is_leaf(jax.tree.structure(value)) and jax.tree.leaves(value)
    return jax.tree_util.Partial(value) if bare else value


def check_returned_shape(
    name: str, value: object, shape: tuple[int, ...], dtype: DTypeLike
) -> Array:
    """Check what a user's function returned. One number stands for a block of one entry."""
    array = jnp.asarray(numbers(name, value), dtype)
    if array.shape != shape and not (array.size == 1 and all(n == 1 for n in shape)):
        raise ValueError(f"{name}: expected it to return shape {shape}, got {array.shape}")
    return array.reshape(shape)


def one_of(name: str, value: object, *options: str) -> str:
    """Check that an argument is one of the named options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name}: expected {' or '.join(map(repr, options))}, got {value!r}")
    return value


def check_array(name: str, array: AnyArray, kind: Kind, dtype: DTypeLike) -> Array:
    """Check an array and cast it to a float type.

    An invalid value is an error, or becomes NaN if it is traced.
    """
    check_contents(name, array, kind)
    return valid_or_nan(in_type(array, dtype), kind) if is_traced(array) else in_type(array, dtype)


def check_between(name: str, number: Array, low: float, high: float) -> Array:
    """Check that a number lies strictly between two bounds. A traced one becomes NaN if not."""
    if is_traced(number):
        return jnp.where((low < number) & (number < high), number, jnp.nan)
    if not low < np.asarray(number) < high:
        raise ValueError(
            f"{name}: expected a value strictly between {low:g} and {high:g}, got {number:g}"
        )
    return number


def positive_number(name: str, value: object) -> Array:
    """Read one positive number as an array, so that a new value compiles nothing."""
    if (number := numbers(name, value)).ndim:
        raise ValueError(f"{name}: expected a scalar, got shape {number.shape}")
    return check_between(name, check_array(name, number, "real", float_dtype(value)), 0, np.inf)


def require_counts(
    y: np.ndarray, most: float = np.inf, what: str = "counts, which are non-negative integers"
) -> None:
    """Raise unless each value is NaN, or a whole number from 0 to `most`."""
    if (wrong := (y < 0) | (y > most) | (y > np.floor(y))).any():
        raise ValueError(f"y: expected {what}, got {y[wrong][0]}")


def nan_to_zero(array: AnyArray) -> Any:
    """Put zeros for the NaN in a field that may hold some, so that the rest can be checked."""
    return array if is_traced(array) else np.where(np.isnan(array), 0, np.asarray(array))


class Reader:
    """Reads one constructor's array arguments into a common float type.

    Args:
        blankable: the names of those that may hold NaN if they are `PerStep`.
        **arguments: the raw arguments by name; None for those left out.
    """

    def __init__(self, blankable: tuple[str, ...] = (), /, **arguments: PyTree) -> None:
        given = {name: value for name, value in arguments.items() if value is not None}
        self.per_step = tuple(sorted(n for n, v in given.items() if isinstance(v, PerStep)))
        self.dtype = float_dtype(given)
        self._blankable = set(blankable) & set(self.per_step)
        self._arrays = {
            name: numbers(name, value.values if name in self.per_step else value)
            for name, value in given.items()
        }
        for name in self.per_step:
            if name in INITIAL_FIELDS:
                raise TypeError(f"{name}: the initial law cannot be PerStep")
            if self._arrays[name].ndim == 0:
                raise ValueError(f"{name}: PerStep expected a leading time axis, got a scalar")
        lengths = {name: len(self._arrays[name]) for name in self.per_step}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"expected PerStep parameters of one length, got {lengths}")

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the argument's shape at one step."""
        if name not in self:
            raise TypeError(f"{name}: expected numbers, got None")
        return self._arrays[name].shape[name in self.per_step :]

    def size(self, name: str, axis: int, layout: tuple[str, ...]) -> int:
        """Return the length of one axis of an argument whose axes are named by `layout`."""
        shape = self.shape(name)
        if shape and (len(shape) != len(layout) or 0 in shape):
            hint = " (a time axis needs PerStep)" if len(shape) > len(layout) else ""
            raise ValueError(f"{name}: expected shape ({', '.join(layout)}), got {shape}{hint}")
        return shape[axis] if shape else 1

    def read(
        self, name: str, shape: tuple[int, ...], kind: Kind = "real", lead: tuple[int, ...] = ()
    ) -> Array:
        """Read an argument of shape `lead + shape`. Scalars stand for blocks of a single entry."""
        given = self.shape(name)
        if given != lead + shape and not (given == lead and all(n == 1 for n in shape)):
            when = " at each step" if name in self.per_step else ""
            raise ValueError(f"{name}: expected shape {lead + shape}{when}, got {given}")
        array = to_host(self._arrays[name])
        array = array.reshape(array.shape[: name in self.per_step] + lead + shape)
        if isinstance(array, np.ndarray) and array.dtype.itemsize > self.dtype.itemsize:
            with np.errstate(over="ignore"):
                array = array.astype(self.dtype)
        if name in self._blankable and not is_traced(array):
            check_contents(name, nan_to_zero(array), kind)
            return in_type(array, self.dtype)
        return check_array(name, array, kind, self.dtype)

    def offset(self, name: str, *shape: int) -> Array:
        """Read an optional argument that defaults to zeros."""
        return self.read(name, shape) if name in self else in_type(np.zeros(shape), self.dtype)

    def optional(self, name: str, *shape: int) -> Array | None:
        """Read an optional argument that defaults to None."""
        return self.read(name, shape) if name in self else None
