"""The parts of a ready-made linear model, and the summaries of the data that start them.

A part owns some states. It knows which entries of the matrices depend on its parameters, and how.
Fields have their names in a `StateSpace`, and a block is the piece of a field that one part owns.
"""

import dataclasses
import functools
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.models.constraints import Kind
from jaxtmm.numerics.linalg import diagonal
from jaxtmm.runtime.tracing import namespace

# --------------------------------------------------------------------------------------------------
# The summaries of the data from which a model takes the values that it was not given.
#
# They take NumPy arrays or JAX's and give the same kind, so a small sample needs no compilation.

Rows = Float[Array, "B T dy"]


def average(x: Rows) -> Float[Array, " dy"]:
    """Each channel's mean over series and time, leaving NaN out; 0 if nothing is left."""
    xp = namespace(x)
    seen = ~xp.isnan(x)
    return xp.where(seen, x, 0).sum((0, 1)) / xp.maximum(seen.sum((0, 1)), 1).astype(x.dtype)


def centred(x: Rows) -> Rows:
    return x - average(x)[None, None]


def differences(x: Rows, lag: int = 1) -> Rows:
    """x_n - x_{n-lag}, and NaN at the first steps."""
    xp = namespace(x)
    return x - xp.concatenate([xp.full_like(x[:, :lag], xp.nan), x[:, : -lag or None]], axis=1)


def autocorrelation(x: Rows, lag: int) -> Float[Array, " dy"]:
    """About a mean of zero, and kept clear of 1 and -1.

    It is 1/2 if no two values lie that far apart, since the likelihood is then flat at zero.
    """
    xp = namespace(x)
    pairs, squares = x * (x - differences(x, lag)), average(x * x)
    found = xp.clip(average(pairs) / xp.where(squares > 0, squares, 1), -0.9, 0.9)
    return xp.where(xp.isnan(pairs).all((0, 1)), 0.5, found)


def least_squares(X: Float[Array, "n k"], Y: Float[Array, "n m"]) -> Float[Array, "k m"]:
    """Regress Y on X. A column that is zero, or repeats others, does no harm."""
    xp = namespace(X, Y)
    lengths = xp.sqrt((X * X).sum(0))
    lengths = xp.where(lengths > 0, lengths, 1)
    X = X / lengths[None]
    sizes, axes = xp.linalg.eigh(X.T @ X)
    sizes = xp.where(sizes > 100 * xp.finfo(X.dtype).eps, sizes, xp.inf)
    return (axes / sizes[None]) @ axes.T @ (X.T @ Y) / lengths[:, None]


@dataclasses.dataclass(frozen=True)
class Sample:
    """The data, and what kind of model will explain it.

    Attributes:
        y: with NaN for gaps and padding.
        wanders: whether the model has a diffuse state, and so follows the level of y.
        has_mean: whether it has an offset to estimate.
        u: the inputs, if there are any.
        unexplained: the variance that a part has left in each channel, if one could tell.
    """

    y: Rows
    wanders: bool = False
    has_mean: bool = False
    u: Float[Array, "B T du"] | None = None
    unexplained: Float[Array, " dy"] | None = None

    @property
    def xp(self) -> Any:
        """NumPy or `jax.numpy`, whichever holds y."""
        return namespace(self.y)

    @cached_property
    def steady(self) -> Rows:
        """y without whatever level the model will account for."""
        if self.wanders:
            return centred(differences(self.y))
        return centred(self.y) if self.has_mean else self.y

    def power(self, x: Rows | None = None) -> Float[Array, " dy"]:
        """The mean square of x, or of `steady`. If that is zero, the next best size for it."""
        found = self.xp.ones(self.y.shape[-1], self.y.dtype)
        for rows in (self.y, centred(self.y), self.steady if x is None else x):
            found = self.xp.where((size := average(rows * rows)) > 0, size, found)
        return found

    @cached_property
    def variance(self) -> Float[Array, ""]:
        """`power`, averaged over the channels."""
        return self.power().mean()


# --------------------------------------------------------------------------------------------------
# The parts of a ready-made linear model.

Arrays = dict[str, Array]
Stencil = dict[str, np.ndarray]


class Constraint(NamedTuple):
    """What a fit must keep true of a parameter.

    Attributes:
        kind: as for the field of a model.
        bounds: an open interval that holds it.
        roots: 1 if its last axis is a stationary autoregression, -1 if an invertible moving
            average, and 0 if neither.
        structural: the entries that are structure and not estimates. "everywhere" is for every
            exact 0, 1 or -1, and "integrators" for every 0, and every 1 off the diagonal.
    """

    kind: Kind = "real"
    bounds: tuple[float, float] | None = None
    roots: int = 0
    structural: str = ""


VARIANCE, COVARIANCE = Constraint("positive"), Constraint("covariance")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Part:
    """One term of a sum. Its fields hold no arrays, and are part of the file format.

    Attributes:
        name: names its component and its parameters.
        stored: whether the model keeps its values as leaves, since `read` could not find them.
        direct: whether its parameters are entries of the matrices, so that EM has a step for them.
        has_initial_law: whether it can be simulated even if its start is diffuse.
        usual_name: under this name, its variances need no prefix.
    """

    name: str
    stored: ClassVar[bool] = False
    direct: ClassVar[bool] = False
    has_initial_law: ClassVar[bool] = False
    usual_name: ClassVar[tuple[str, ...]] = ()

    @property
    def size(self) -> int:
        """The number of its states."""
        return _outline(self)[0]

    def stencil(self) -> Stencil:
        """Its blocks at one step, with NaN wherever they depend on its values."""
        raise NotImplementedError

    def moving(self) -> Stencil:
        """For each block that depends on its values, the entries that do."""
        return _outline(self)[1]

    def constraints(self) -> dict[str, Constraint]:
        """Its parameters. Any other value is a setting, which `fit` leaves alone."""
        raise NotImplementedError

    def entries(self, values: Arrays) -> Arrays:
        """The blocks that depend on its values. Only the entries that do are used."""
        raise NotImplementedError

    def read(self, blocks: Arrays) -> Arrays:
        """Its values, from its blocks."""
        raise NotImplementedError

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        """Starting values, made with `sample.xp`. Each is broadcast to its parameter's shape.

        An entry "unexplained" is no parameter, but goes into the sample for the parts after it.
        """
        return {}

    def input_effect(self, sample: Sample, values: Arrays) -> Any:
        """What its inputs add to the mean of each channel. An offset starts from the rest."""
        return 0

    def periods(self) -> tuple[float, ...]:
        """The length in steps of each season that it has."""
        return ()

    def whole_periods(self) -> tuple[float, ...]:
        """The periods of which it can follow every pattern."""
        return ()

    def harmonics(self) -> list[tuple[float, range]]:
        """The frequency in turns a step, and the states, of each harmonic that has its own."""
        return []

    def timed(self) -> tuple[str, ...]:
        """The fields in which its own blocks have a time axis."""
        return ()


@functools.lru_cache(256)
def _outline(part: Part) -> tuple[int, Stencil]:
    """Its size and its moving entries, which a fit asks for many times."""
    masks = {field: np.isnan(block) for field, block in sorted(part.stencil().items())}
    return len(masks.get("transition", ())), {name: m for name, m in masks.items() if m.any()}


def unknown(*shape: int) -> np.ndarray:
    """The stencil of a block in which every entry depends on a value."""
    return np.full(shape, np.nan)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Noise(Part):
    """The observation noise. A sum has one, whatever its terms.

    Attributes:
        form: "scalar" for one variance, "diagonal" for one for each channel, or "full".
    """

    name: str = "noise"
    channels: int = 1
    form: str = "scalar"
    direct = True
    usual_name = ("noise",)
    forms: ClassVar = ("scalar", "diagonal", "full")

    @property
    def parameter(self) -> str:
        return "observation_cov" if self.form == "full" else "observation_var"

    def stencil(self) -> Stencil:
        moving = np.eye(self.channels, dtype=bool) | (self.form == "full")
        return {"observation_cov": np.where(moving, np.nan, 0)}

    def constraints(self) -> dict[str, Constraint]:
        return {self.parameter: COVARIANCE if self.form == "full" else VARIANCE}

    def entries(self, values: Arrays) -> Arrays:
        value = values[self.parameter]
        if self.form != "full":
            value = jnp.diag(jnp.broadcast_to(value, (self.channels,)))
        return {"observation_cov": value}

    def read(self, blocks: Arrays) -> Arrays:
        R = blocks["observation_cov"]
        return {self.parameter: (R[0, 0], diagonal(R), R)[self.forms.index(self.form)]}

    def guess(self, sample: Sample, values: Arrays) -> dict[str, Any]:
        power = 0.3 * sample.power() if sample.unexplained is None else sample.unexplained
        options = power.mean(), power, sample.xp.diag(power)
        return {self.parameter: options[self.forms.index(self.form)]}


PLAIN_FIELDS = {
    "transition": Constraint(structural="everywhere"),
    "transition_cov": COVARIANCE,
    "transition_offset": Constraint(structural="everywhere"),
    "transition_input": Constraint(),
    "observation_offset": Constraint(structural="everywhere"),
    "observation_input": Constraint(),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plain(Part):
    """A term that was written as matrices. Its parameters are what `fit` frees in such a model.

    Attributes:
        shapes: the name and shape of each block that is a parameter.
    """

    name: str = "custom"
    states: int
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @property
    def size(self) -> int:
        return self.states

    def stencil(self) -> Stencil:
        return {name: unknown(*shape) for name, shape in self.shapes}

    def constraints(self) -> dict[str, Constraint]:
        return {name: PLAIN_FIELDS[name] for name, _ in self.shapes}

    def entries(self, values: Arrays) -> Arrays:
        return values

    def read(self, blocks: Arrays) -> Arrays:
        return blocks


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The parts of a model, in the order of their states. A model of bare matrices has none.

    A recipe is part of the tree structure, since it decides what `fit` moves.

    Attributes:
        parts: the parts.
        left_out: the number of the part and the name of each value that was left for `fit`. Such a
            value is NaN, which cannot be seen under `jit`.
    """

    parts: tuple[Part, ...] = ()
    left_out: frozenset[tuple[int, str]] = frozenset()

    def __repr__(self) -> str:
        return f"Recipe({' + '.join(part.name for part in self.parts)})"
