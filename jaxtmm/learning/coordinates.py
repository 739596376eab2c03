"""Free coordinates for constrained arrays.

Coordinates are displacements from a base value, so that zero is the base itself. Variances and
probabilities move on a log scale, and polynomials through their partial correlations. An entry
that is not free keeps its exact bits.
"""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float

from jaxtmm.models.arguments import Kind
from jaxtmm.models.parametric import Marker
from jaxtmm.numerics.discrete import log, reachable
from jaxtmm.numerics.gaussian import cholesky
from jaxtmm.numerics.polynomials import from_partial_correlations, partial_correlations
from jaxtmm.numerics.small import diagonal, matmul, outer, reciprocal, root, symmetric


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
        """The sum over the copies of the value."""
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
        """The value in natural units. Tied entries start from their average."""
        value, *rest = (leaves[i] for i in self.positions)
        if rest:
            return jnp.block([[value, rest[1]], [rest[1].T, rest[0]]])
        if self.marked:
            return Marker(value, self.kind, self.bounds).unwrap()
        return self.pooled(value) * (self.mask.size / value.size) if self.tied else value

    def parts(self, value: Any) -> tuple[Any, ...]:
        """The arrays that a value stands for, in natural units, in the order of `names`."""
        if x := self.split:
            return value[..., :x, :x], value[..., x:, x:], value[..., :x, x:]
        if self.period:
            return (jnp.tile(value, np.floor_divide(self.free.shape, value.shape)),)
        return (jnp.broadcast_to(value, self.free.shape) if self.tied else value,)

    def write(self, leaves: list[Any], value: Array) -> dict[int, Array]:
        """The leaves that hold a value, by position."""
        if not self.marked:
            pairs = zip(self.positions, self.parts(value), self.parts(self.mask), strict=True)
            return {i: jnp.where(mask, part, leaves[i]) for i, part, mask in pairs}
        raw, entrywise = (
            Marker.of(value, self.kind, self.bounds).raw,
            self.kind in ("real", "positive"),
        )
        (i,) = self.positions
        return {i: jnp.where(self.mask, raw, leaves[i]) if entrywise else raw}

    def movable(self, base: Any) -> Any:
        """The entries that can change, in NumPy or JAX. A zero probability or variance cannot."""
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
        """The coordinates that have an effect. In a row of probabilities one is redundant."""
        return self._independent(base).ravel()[self.entries]

    def at(self, base: Array, theta: Float[Array, " n"]) -> Array:
        """The value that the coordinates stand for."""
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
            low, width = self.bounds[0], self.bounds[1] - self.bounds[0]
            moved = low + width * jax.nn.sigmoid(logit((base - low) / width) + shift)
        else:
            moved = base + shift if self.kind == "real" else base * jnp.exp(shift)
        return jnp.where(movable, moved, base)

    def variances(self, value: Array) -> Float[Array, " n"]:
        """For each coordinate, the variance that it scales, or infinity if it scales none."""
        if self.kind not in ("covariance", "positive"):
            return jnp.full(len(self.entries), jnp.inf, value.dtype)
        if self.kind == "covariance":
            eye = np.broadcast_to(np.eye(value.shape[-1], dtype=bool), value.shape)
            value = jnp.where(eye, value, jnp.inf)
        return value.ravel()[self.entries]


def _covariance(base: Array, shift: Array, linked: np.ndarray) -> Array:
    """The diagonal of `shift` moves log-variances, and the rest a factor of the correlations."""
    if base.shape[-1] == 1:
        return base * jnp.exp(shift)
    sd = root(diagonal(base))
    unit, eye = (
        reciprocal(sd, sd > 0),
        np.broadcast_to(np.eye(sd.shape[-1], dtype=bool), base.shape),
    )
    correlation = jnp.where(eye, 1, jnp.where(linked, base * outer(unit, unit), 0))
    factor = jnp.vectorize(cholesky, signature="(d,d)->(d,d)")(correlation) + jnp.where(
        eye, 0, shift
    )
    factor *= (sd * jnp.exp(diagonal(shift) / 2) / jnp.sqrt((factor * factor).sum(-1)))[..., None]
    return symmetric(matmul(factor, factor.mT))
