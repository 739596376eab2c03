"""Models built from the user's own parameters, and the markers that constrain those."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from jax.scipy.special import logit
from jaxtyping import Array, PyTree

from jaxtmm.models.arguments import float_dtype, in_type, numbers
from jaxtmm.models.base import Model, PerSeries
from jaxtmm.models.component import Component
from jaxtmm.models.constraints import Kind, check_contents, valid_or_nan
from jaxtmm.models.names import Labelled
from jaxtmm.numerics.discrete import log
from jaxtmm.numerics.gaussian import cholesky
from jaxtmm.numerics.linalg import matmul
from jaxtmm.runtime.numpy_eval import eval_to_device
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.tracing import is_traced
from jaxtmm.runtime.types import Numbers


class Marker(paramax.AbstractUnwrappable[Array]):
    """A constrained value, held as a free one, so that any gradient step leaves it valid."""

    raw: Array
    kind: Kind = eqx.field(static=True)
    bounds: tuple[float, float] | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, value: Array, kind: Kind, bounds: tuple[float, float] | None = None) -> "Marker":
        """The marker that unwraps to `value`."""
        if bounds is not None:
            return cls(logit((value - bounds[0]) / (bounds[1] - bounds[0])), kind, bounds)
        if kind == "covariance":
            return cls(jnp.vectorize(cholesky, signature="(d,d)->(d,d)")(value), kind)
        return cls(log(value), kind)

    def unwrap(self) -> Array:
        if self.bounds is not None:
            return self.bounds[0] + (self.bounds[1] - self.bounds[0]) * jax.nn.sigmoid(self.raw)
        if self.kind == "covariance":
            return matmul(self.raw, self.raw.mT)
        return jax.nn.softmax(self.raw) if self.kind == "probabilities" else jnp.exp(self.raw)


def _array(name: str, value: Numbers, kind: Kind) -> Array:
    array = numbers(name, value)
    check_contents(name, array, kind)
    array = in_type(array, float_dtype(value)) if eqx.is_array(value) else jnp.asarray(array * 1.0)
    return valid_or_nan(array, kind) if is_traced(array) else array


@keeps_digits
def positive(value: Numbers) -> Any:
    """Marks an array of a `Parametric` as positive. An entry that is zero stays zero."""
    return eval_to_device(Marker.of, _array("positive", value, "positive"), "positive")


@keeps_digits
def bounded(value: Numbers, low: float, high: float) -> Any:
    """Marks an array of a `Parametric` as lying strictly between two finite numbers."""
    array = _array("bounded", value, "real")
    bounds = (float(low), float(high))
    if not (np.isfinite(bounds).all() and low < high):
        raise ValueError(f"bounded: expected finite bounds with low < high, got {bounds}")
    if not is_traced(array) and not np.all((np.asarray(array) > low) & (np.asarray(array) < high)):
        raise ValueError(f"bounded: expected values strictly between {low} and {high}, got {value}")
    return eval_to_device(Marker.of, array, "real", bounds)


@keeps_digits
def covariance(value: Numbers) -> Any:
    """Marks a matrix of a `Parametric`, or a stack of them, as a covariance."""
    shape = numbers("covariance", value).shape
    if shape and (len(shape) < 2 or shape[-1] != shape[-2]):
        raise ValueError(f"covariance: expected shape (..., d, d), got {shape}")
    return eval_to_device(
        Marker.of, _array("covariance", value if shape else [[value]], "covariance"), "covariance"
    )


@keeps_digits
def probabilities(value: Numbers) -> Any:
    """Marks an array of a `Parametric` as having rows that sum to 1. A zero stays zero."""
    if not numbers("probabilities", value).shape:
        raise ValueError("probabilities: expected shape (..., K), got a scalar")
    return eval_to_device(
        Marker.of, _array("probabilities", value, "probabilities"), "probabilities"
    )


@keeps_digits
def fixed(value: PyTree) -> Any:
    """Marks part of the parameters of a `Parametric` as not to be fitted."""
    return paramax.NonTrainable(_as_arrays(value))


def _as_arrays(params: PyTree) -> Any:
    """Python floats and lists of numbers as arrays. Modules keep their own leaves."""

    def is_numbers(node: object) -> bool:
        plain = isinstance(node, list) and bool(leaves := jax.tree.leaves(node))
        return plain and all(isinstance(leaf, int | float) for leaf in leaves)

    def convert(node: object) -> Any:
        if isinstance(node, float) or is_numbers(node):
            return jnp.asarray(np.asarray(node, np.float64))
        if isinstance(node, np.ndarray | np.floating):
            return jnp.array(numbers("params", node) if np.ma.isMaskedArray(node) else node)
        return node

    return jax.tree.map(
        convert, params, is_leaf=lambda n: is_numbers(n) or isinstance(n, eqx.Module)
    )


class Parametric(Component, Labelled):
    """The model `build(params)`. Every verb accepts it, and `fit` learns `params`.

    Args:
        build: takes `params` in natural units, with its markers removed, and returns a model.
        params: any pytree. Its float leaves are parameters, which `positive`, `bounded`,
            `covariance`, `probabilities` and `fixed` can mark. Python integers are settings.
    """

    build: Callable[[PyTree], Model] = eqx.field(static=True)
    params: PyTree

    kinds: ClassVar[dict[str, Kind]] = {}
    _builds: ClassVar[bool] = True

    @keeps_digits
    def __init__(self, build: Callable[[PyTree], Model], params: PyTree) -> None:
        if not callable(build):
            raise TypeError(f"build: expected a function, got {type(build).__name__}")
        self.build = build
        self.params = _as_arrays(params)

    @property
    @keeps_digits
    def values(self) -> PyTree:
        """The parameters in natural units."""
        return paramax.unwrap(self.params)

    @property
    @keeps_digits
    def model(self) -> Model:
        """The model at the current parameters."""
        model = self.build(self.values)
        if not isinstance(model, Model):
            raise TypeError(f"build: expected it to return a model, got {type(model).__name__}")
        return model

    def __repr__(self) -> str:
        return f"Parametric({eqx.tree_pformat(self.values, short_arrays=False)})"


# What a verb takes as its model.
AnyModel = Model | Parametric | PerSeries
