"""Conditioning when some directions have infinite variance.

The infinite part of a covariance is kept as a factor A: the vector is A d + (finite part), with a
flat law on d. Each channel that sees a direction of d removes one column exactly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtmm.numerics.small import (
    choose_lazily,
    flush,
    fold,
    matmul,
    matvec,
    mirrored,
    outer,
    reciprocal,
    root,
    roundoff,
)


def _settled(value: Array, magnitude: Array) -> Array:
    return flush(value, jnp.abs(value) <= roundoff(value) ** 0.75 * magnitude)


def _product(matrix: Float[Array, "m n"], factor: Float[Array, "n q"]) -> Float[Array, "m q"]:
    """The product, with exact zeros where its terms cancel."""
    return _settled(matmul(matrix, factor), matmul(jnp.abs(matrix), jnp.abs(factor)))


class Diffuse(NamedTuple):
    """A, and a flag that is False only if A is zero.

    A is zero after the first few steps of most series. From then on, a kernel skips all work on it.
    """

    factor: Float[Array, "n q"]
    present: Bool[Array, ""]

    @classmethod
    def of(cls, factor: Float[Array, "n q"]) -> "Diffuse":
        """The infinite part with this factor."""
        return cls(factor, (factor != 0).any())

    def resized(self, size: int) -> "Diffuse":
        """That of the vector's first `size` entries, or of the vector followed by finite ones."""
        extra = max(size - len(self.factor), 0)
        return self._replace(factor=jnp.pad(self.factor[:size], ((0, extra), (0, 0))))

    def through(self, matrix: Float[Array, "m n"]) -> "Diffuse":
        """That of the product of a matrix and the vector."""
        # A factor of zeros stands for the product too, so that a kernel has nothing to copy.
        sides = _product(matrix, self.factor), self.resized(len(matrix)).factor
        return self._replace(factor=choose_lazily(self.present, *sides))


class Resolution(NamedTuple):
    """What observed channels do to the infinite part.

    Attributes:
        gain: the coefficients of the channels that pin a direction down.
        transform: takes prediction errors to combinations, of which those in `finite` are free
            of the infinite part.
        finite: the observed channels that pinned nothing down.
        left: what is left of the infinite part.
    """

    gain: Float[Array, "n d"]
    transform: Float[Array, "d d"]
    finite: Bool[Array, " d"]
    left: Diffuse


def resolve(own: Diffuse, seen: Diffuse, observed: Bool[Array, " d"]) -> Resolution:
    """Condition a vector on channels, given the infinite parts of both."""
    (n, q), d = own.factor.shape, len(observed)

    def take(i: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stack, mixing, finite = carry
        row = stack[n + i]
        size = (row * row).sum()
        pins = observed[i] & (size > 0)
        step = matvec(stack, row) * reciprocal(size, pins)
        # A reflection turns `row` into its largest column, which is then dropped.
        pivot = jnp.arange(q) == jnp.argmax(jnp.abs(row))
        normal = row + jnp.where(pivot, jnp.sign(row) * root(size), 0)
        weight = 2 * normal * reciprocal((normal * normal).sum(), pins)
        magnitude = jnp.abs(stack) + outer(matvec(jnp.abs(stack), jnp.abs(normal)), jnp.abs(weight))
        turned = _settled(stack - outer(matvec(stack, normal), weight), magnitude)
        stack = jnp.where((pivot & pins)[None], 0, turned)
        return stack, mixing - outer(step, mixing[n + i]), finite & ~(pins & (jnp.arange(d) == i))

    unmixed = jnp.eye(n + d, d, -n, dtype=own.factor.dtype)
    start = jnp.concatenate([own.factor, seen.factor]), unmixed, observed
    stack, mixing, finite = fold(d, take, start)
    mixing, finite, left = choose_lazily(
        own.present | seen.present,
        (mixing, finite, Diffuse.of(stack[:n])),
        (unmixed, observed, own),
    )
    return Resolution(-mixing[:n], mixing[n:], finite, left)


def with_infinities(cov: Float[Array, "n n"], diffuse: Diffuse | None) -> Array:
    """The covariance as it is reported: infinite where A A' is not zero."""
    if diffuse is None:
        return cov
    spread = mirrored(_product(diffuse.factor, diffuse.factor.T))
    marked = jnp.where(spread == 0, cov, jnp.where(spread > 0, jnp.inf, -jnp.inf))
    return choose_lazily(diffuse.present, marked, cov)
