"""Which parameters of a model are free, and the unconstrained coordinates in which they move.

Coordinates are displacements from a base value, so that zero is the base itself. Variances and
probabilities move on a log scale, and polynomials through their partial correlations. An entry
that is not free keeps its exact bits.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, PyTree

from jaxtmm.models.arguments import INPUT_FIELDS, is_float, is_float_array, one_of
from jaxtmm.models.base import Model
from jaxtmm.models.component import Component, fields, nodes_along, without_build
from jaxtmm.models.constraints import Kind
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.parametric import Marker, Parametric
from jaxtmm.models.recipe import Named, entries_of, moving_entries
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.numerics.discrete import log, reachable
from jaxtmm.numerics.gaussian import cholesky
from jaxtmm.numerics.linalg import diagonal, matmul, outer, reciprocal, root, symmetric
from jaxtmm.numerics.polynomials import from_partial_correlations, partial_correlations
from jaxtmm.runtime.pytrees import Skeleton, split_arrays
from jaxtmm.runtime.tracing import cached
from jaxtmm.runtime.types import AnyArray, Numbers

# The arguments `free` and `tied` of `fit`.
Free = str | Sequence[str] | Set[str] | Mapping[str, Any] | None
Tied = str | Sequence[str] | Mapping[str, str]


class Mask(NamedTuple):
    """A boolean array that can be hashed, and so be a static argument."""

    shape: tuple[int, ...]
    bits: bytes

    @classmethod
    def of(cls, mask: np.ndarray) -> "Mask":
        return cls(mask.shape, mask.tobytes())

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.bits, bool).reshape(self.shape)


@dataclasses.dataclass(frozen=True)
class Block:
    """One constrained array of a model.

    Attributes:
        names: its name. The joint covariance of (w, v) has three, with "" for a part not free.
        positions: where it is among the model's leaves.
        kind: its constraint.
        free: the entries that may move.
        split: the size of w, in the joint covariance.
        bounds: those of a `bounded` marker.
        marked: whether the leaf is the raw value of a marker.
        weights: whether it belongs to a network, whose entries are taken to be of order 1.
        structural: which entries that are exactly 0, 1 or -1 stay; see `Constraint`.
        roots: the sign that makes its last axis a stationary autoregression, or 0.
        tied: the number of leading axes, which are over regimes, along which it repeats.
        period: 0 if it is one value along those axes. Otherwise K, where v = g K + r, if it has a
            value for each r that every g shares.
    """

    names: tuple[str, ...]
    positions: tuple[int, ...]
    kind: Kind
    free: Mask
    split: int = 0
    bounds: tuple[float, float] | None = None
    marked: bool = False
    weights: bool = False
    structural: str = ""
    roots: int = 0
    tied: int = 0
    period: int = 0

    @property
    def first_copy(self) -> tuple:
        """The index of the value in the array that repeats it."""
        return (slice(self.period) if self.period else 0,) * self.tied + (...,)

    def pooled(self, array: Array) -> Array:
        """Add up the copies of a tied value."""
        if not self.period:
            return array.sum(tuple(range(self.tied)))
        split = array.reshape(
            (len(array) // self.period, self.period) * self.tied + array.shape[self.tied :]
        )
        return split.sum(tuple(range(0, 2 * self.tied, 2)))

    @property
    def mask(self) -> np.ndarray:
        """The free entries of the value, which has no tied axes."""
        return self.free.array[self.first_copy]

    @cached_property
    def entries(self) -> np.ndarray:
        """The flat index in the value of each coordinate."""
        mask = np.tril(self.mask) if self.kind == "covariance" else self.mask
        # JAX remembers how it has narrowed an array, even once float64 is turned on. Blocks are
        # cached, so this one has a type that is never narrowed.
        return np.flatnonzero(mask).astype(np.int32)

    @property
    def logarithmic(self) -> bool:
        """Whether the coordinates have no units, and reach a boundary only at infinity."""
        return self.kind != "real" or self.bounds is not None or self.roots != 0

    def read(self, leaves: list[Any]) -> Array:
        """Read the value in natural units. Tied entries start from their average."""
        value, *rest = (leaves[i] for i in self.positions)
        if rest:
            return jnp.block([[value, rest[1]], [rest[1].T, rest[0]]])
        if self.marked:
            return Marker(value, self.kind, self.bounds).unwrap()
        return self.pooled(value) * (self.mask.size / value.size) if self.tied else value

    def parts(self, value: AnyArray) -> tuple[Any, ...]:
        """List the arrays that a value stands for, in natural units, in the order of `names`."""
        if x := self.split:
            return value[..., :x, :x], value[..., x:, x:], value[..., :x, x:]
        if self.period:
            return (jnp.tile(value, np.floor_divide(self.free.shape, value.shape)),)
        return (jnp.broadcast_to(value, self.free.shape) if self.tied else value,)

    def write(self, leaves: list[Any], value: Array) -> dict[int, Array]:
        """Make the leaves that hold a value, by position."""
        if not self.marked:
            pairs = zip(self.positions, self.parts(value), self.parts(self.mask), strict=True)
            return {i: jnp.where(mask, part, leaves[i]) for i, part, mask in pairs}
        raw = Marker.of(value, self.kind, self.bounds).raw
        entrywise = self.kind in ("real", "positive")
        (i,) = self.positions
        return {i: jnp.where(self.mask, raw, leaves[i]) if entrywise else raw}

    def movable(self, base: AnyArray) -> Any:
        """Mark the entries that can change, in NumPy or JAX.

        A zero probability or variance cannot.
        """
        mask = self.mask
        if self.kind == "covariance":
            eye = np.broadcast_to(np.eye(mask.shape[-1], dtype=bool), mask.shape)
            positive = ((base > 0) & eye).any(-1)
            return mask & positive[..., :, None] & positive[..., None, :]
        if self.kind != "real":
            return mask & (base > 0)
        if not self.structural:
            return mask
        if self.structural == "integrators":
            return mask & (base != 0) & ((base != 1) | np.eye(len(mask), dtype=bool))
        return mask & (base != 0) & (abs(base) != 1)

    def _independent(self, base: Array) -> Bool[Array, "..."]:
        movable = self.movable(base)
        if self.kind != "probabilities":
            return movable
        largest = jnp.where(movable, base, -1).argmax(-1, keepdims=True)
        return movable & (
            jax.lax.broadcasted_iota(largest.dtype, base.shape, base.ndim - 1) != largest
        )

    def active(self, base: Array) -> Bool[Array, " n"]:
        """Mark the coordinates that have an effect. In a row of probabilities, one is redundant."""
        return self._independent(base).ravel()[self.entries]

    def at(self, base: Array, theta: Float[Array, " n"]) -> Array:
        """Compute the value that the coordinates stand for."""
        slots = np.zeros(base.size, np.int32)
        slots[self.entries] = np.arange(len(self.entries))
        whole = len(self.entries) == base.size
        shift = (theta if whole else theta[slots]).reshape(base.shape)
        movable = self.movable(base)
        if self.kind == "covariance":
            shift = jnp.tril(jnp.where(movable, shift, 0))
            return jnp.where(movable, _covariance(base, shift, reachable(self.mask)), base)
        shift = jnp.where(self._independent(base), shift, 0)
        if self.kind == "probabilities":
            weights = jax.nn.softmax(jnp.where(movable, log(base) + shift, -1e30))
            moved = jnp.where(movable, base, 0).sum(-1, keepdims=True) * weights
        elif self.roots:
            # The limit keeps a partial correlation from rounding to 1, whence it could not return.
            limit = 1 - 16 * float(jnp.finfo(base.dtype).eps)
            partials = jnp.clip(partial_correlations(self.roots * base) / limit, -limit, limit)
            partials = limit * jnp.tanh(jnp.arctanh(partials) + shift)
            moved = self.roots * from_partial_correlations(partials)
        elif self.bounds is not None:
            low = self.bounds[0]
            width = self.bounds[1] - self.bounds[0]
            moved = low + width * jax.nn.sigmoid(logit((base - low) / width) + shift)
        else:
            moved = base + shift if self.kind == "real" else base * jnp.exp(shift)
        return jnp.where(movable, moved, base)

    def variances(self, value: Array) -> Float[Array, " n"]:
        """Give the variance that each coordinate scales, or infinity if it scales none."""
        if self.kind not in ("covariance", "positive"):
            return jnp.full(len(self.entries), jnp.inf, value.dtype)
        if self.kind == "covariance":
            eye = np.broadcast_to(np.eye(value.shape[-1], dtype=bool), value.shape)
            value = jnp.where(eye, value, jnp.inf)
        return value.ravel()[self.entries]


def _covariance(base: Array, shift: Array, linked: np.ndarray) -> Array:
    """Move a covariance.

    The diagonal of `shift` moves its log-variances, and the rest moves a factor of its
    correlations.
    """
    if base.shape[-1] == 1:
        return base * jnp.exp(shift)
    sd = root(diagonal(base))
    unit = reciprocal(sd, sd > 0)
    eye = np.broadcast_to(np.eye(sd.shape[-1], dtype=bool), base.shape)
    correlation = jnp.where(eye, 1, jnp.where(linked, base * outer(unit, unit), 0))
    factor = jnp.vectorize(cholesky, signature="(d,d)->(d,d)")(correlation) + jnp.where(
        eye, 0, shift
    )
    factor *= (sd * jnp.exp(diagonal(shift) / 2) / jnp.sqrt((factor * factor).sum(-1)))[..., None]
    return symmetric(matmul(factor, factor.mT))


# --------------------------------------------------------------------------------------------------
# Which arrays of a model are fitted: `free`, `tied`, and each family's defaults.

_NOISE = ("transition_cov", "observation_cov", "cross_cov")


class Parameter(NamedTuple):
    """An array that could be fitted. `marked` says that the leaf is the raw value of a marker."""

    name: str
    position: int
    shape: tuple[int, ...]
    kind: Kind
    bounds: tuple[float, float] | None
    marked: bool
    weights: bool
    per_step: bool
    roots: int = 0
    structural: str = ""


def _by_shapes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Remember a function of a model that reads none of its values, and of some plain arguments."""

    @cached(64)
    def of_blank(skeleton: Skeleton, shapes: tuple, *rest: PyTree) -> Any:
        blanks = [np.empty(shape, "f" if real else "b") for shape, real in shapes]
        return function(skeleton.filled(blanks), *rest)

    @functools.wraps(function)
    def remembered(model: Component, *rest: PyTree) -> Any:
        arrays, skeleton = split_arrays(without_build(model))
        return of_blank(skeleton, tuple((a.shape, is_float(a.dtype)) for a in arrays), *rest)

    return remembered


def parameters(model: Component) -> Iterator[Parameter]:
    """Yield the float arrays of one series' model, but for those that are marked `fixed`."""
    if isinstance(model, Named):
        yield from _of_parts(model)
        return
    paths = [path for path, _ in jax.tree.leaves_with_path(model)]
    for name, position, value, kind, per_step in fields(model):
        owners = nodes_along(model, paths[position])
        if (
            name.startswith("_stored")
            or not is_float_array(value)
            or any(isinstance(o, paramax.NonTrainable) for o in owners)
        ):
            continue
        marker = owners[-1] if isinstance(owners[-1], Marker) else None
        if marker is not None:
            name = name.removesuffix(".raw")
            kind = marker.kind
        # An array inside a module of the user's is taken for a weight of a network.
        weights = any(
            isinstance(o, eqx.Module) and not isinstance(o, Component | Marker) for o in owners
        )
        name = name.removeprefix("params.") if isinstance(model, Parametric) else name
        bounds = None if marker is None else marker.bounds
        roots = name in model._polynomials and value.ndim == 1
        yield Parameter(
            name, position, value.shape, kind, bounds, marker is not None, weights, per_step, roots
        )


def _of_parts(model: Named) -> Iterator[Parameter]:
    """Yield a ready-made model's own parameters, and then its fields."""
    found = {field.name: field for field in fields(model)}
    for key, _, _, (kind, bounds, roots, structural) in entries_of(model.parts):
        position, value = found[f"values.{key}"][1:3]
        yield Parameter(
            key, position, value.shape, kind, bounds, False, False, False, roots, structural
        )
    for p in parameters(model.base):
        if p.name not in model.values:
            yield p._replace(position=found[f"base.{p.name}"].position)


def _is_usual(model: Component, parameter: Parameter) -> bool:
    return not parameter.per_step and model._is_free_by_default(parameter.name)


@_by_shapes
def usual_fields(model: Component) -> tuple[str, ...]:
    """List the names of what is free by default."""
    return tuple(p.name for p in parameters(model) if _is_usual(model, p))


def matching(name: object, known: Iterable[str]) -> list[str]:
    """List the known names that are `name`, or are under it."""
    return [k for k in known if isinstance(name, str) and (k == name or k.startswith(name + "."))]


def _matches(argument: str, name: object, known: dict[str, Parameter]) -> list[str]:
    found = matching(name, known)
    if not found:
        hint = ""
        if str(name).rpartition(".")[2] in ("initial", "regime_initial"):
            hint = " A chain without `initial` starts from its stationary law."
        raise ValueError(f"{argument}: expected names among {list(known)}, got {name!r}.{hint}")
    return found


def _read_mask(parameter: Parameter, given: Numbers) -> np.ndarray:
    mask = np.asarray(given)
    label = f"free[{parameter.name!r}]"
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise TypeError(f"{label}: expected booleans, got {given!r}")
    scalars = mask.size == np.prod(parameter.shape) and mask.shape == parameter.shape[: mask.ndim]
    if mask.shape not in ((), parameter.shape) and not scalars:
        raise ValueError(f"{label}: expected a mask of shape {parameter.shape}, got {mask.shape}")
    mask = mask.astype(bool)
    mask = mask.reshape(parameter.shape) if mask.ndim else np.full(parameter.shape, mask)
    if parameter.kind == "covariance" and (mask != mask.mT).any():
        raise ValueError(f"{label}: expected a symmetric mask for a covariance")
    return mask


def _masks(model: Component, known: dict[str, Parameter], free: Free) -> dict[str, np.ndarray]:
    if free is None:
        free = usual_fields(model)
    if isinstance(free, str):
        free = [free]
    if not isinstance(free, Mapping | Sequence | set):
        raise TypeError(f"free: expected a list of names or a dict of masks, got {free!r}")
    given = free if isinstance(free, Mapping) else dict.fromkeys(free, True)
    return {
        name: _read_mask(known[name], mask)
        for key, mask in given.items()
        for name in _matches("free", key, known)
    }


def _period(model: Component, across: object) -> int:
    """Return the `period` of a block that is tied across the regimes or the auxiliary chain."""
    if one_of("tied", across, "regimes", "auxiliary") == "regimes":
        return 0
    if not isinstance(model, RegimeModel) or model.regimes.num_auxiliary is None:
        raise ValueError('tied: "auxiliary" expected a model with an AuxiliaryChain')
    return model.regimes.num_regimes


def _tied_axes(parameter: Parameter, mask: np.ndarray) -> int:
    matrix = parameter.kind == "covariance" or parameter.name.rpartition(".")[2] in (
        "transition",
        *INPUT_FIELDS,
    )
    count = mask.ndim - (2 if matrix else 1)
    if count <= 0 or parameter.marked or (mask != mask[(0,) * count]).any():
        raise ValueError(
            f"tied: expected {parameter.name} to have a regime axis and one mask for all regimes"
        )
    return count


def _joined_noise(model: StateSpace, known: dict, masks: dict[str, np.ndarray]) -> Block:
    """Make one covariance for (w, v), which keeps `cross_cov` consistent with the other two."""
    if any(known[name].per_step for name in _NOISE):
        raise ValueError(
            "free: with cross_cov, noise covariances cannot be fitted while one is PerStep; "
            "build them in a Parametric"
        )
    Q, R, S = (masks.get(name, np.zeros(known[name].shape, bool)) for name in _NOISE)
    names = tuple(name if name in masks else "" for name in _NOISE)
    positions = tuple(known[name].position for name in _NOISE)
    return Block(names, positions, "covariance", Mask.of(np.block([[Q, S], [S.T, R]])), len(Q))


def select(model: Component, free: Free, tied: Tied, with_states: bool) -> tuple[Block, ...]:
    """Choose the blocks to fit in one series' model."""
    if free is None and isinstance(tied, tuple) and not tied:
        return _usual_blocks(model, with_states)
    return _selected(model, free, tied, with_states)


@_by_shapes
def _usual_blocks(model: Component, with_states: bool) -> tuple[Block, ...]:
    return _selected(model, None, (), with_states)


def _selected(model: Component, free: Free, tied: Tied, with_states: bool) -> tuple[Block, ...]:
    known = {p.name: p for p in parameters(model)}
    masks = _masks(model, known, free)
    masks = {name: model._fittable(name, mask, with_states) for name, mask in masks.items()}
    base = model.base if isinstance(model, Named) else model
    if isinstance(model, Named):
        written = moving_entries(model.base._linear, model.parts, set(model.intact))
        if both := [name for name in masks if name in written and name not in model.values]:
            raise ValueError(
                f"free: {both[0]} is set by the parameters that are free too; name one or the other"
            )
    if isinstance(base, Model) and base._diffuse is not None and "initial_cov" in masks:
        raise ValueError("free: initial_cov cannot be fitted with a diffuse start")
    masks = {name: mask for name, mask in masks.items() if mask.any()}
    if not masks:
        message = "free: nothing is left to fit."
        if isinstance(model, ExactSwitching):
            message += " The likelihood of y does not involve the x rows; pass states=."
        raise ValueError(message)
    chosen = {name: known[name] for name in masks}
    if tied == "auxiliary":
        tied = {name: tied for name in chosen if not name.startswith("chain")}
    tied = [tied] if isinstance(tied, str) else tied
    tied = tied if isinstance(tied, Mapping) else dict.fromkeys(tied, "regimes")
    shared = {
        name: _period(model, across)
        for key, across in tied.items()
        for name in _matches("tied", key, chosen)
    }
    blocks = []
    if isinstance(model, StateSpace) and model.cross_cov is not None and set(_NOISE) & set(masks):
        blocks.append(_joined_noise(model, known, masks))
        chosen = {name: p for name, p in chosen.items() if name not in _NOISE}
    for name, p in chosen.items():
        block = Block((name,), (p.position,), p.kind, Mask.of(masks[name]))
        structural = p.structural or ("everywhere" if model._is_structural(name) else "")
        blocks.append(
            dataclasses.replace(
                block,
                bounds=p.bounds,
                marked=p.marked,
                weights=p.weights,
                structural=structural if free is None else "",
                # A polynomial with some coefficients held has no partial correlations to move.
                roots=int(p.roots) if masks[name].all() else 0,
                tied=_tied_axes(p, masks[name]) if name in shared else 0,
                period=shared.get(name, 0),
            )
        )
    return tuple(blocks)
