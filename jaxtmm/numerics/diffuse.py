"""Conditioning when some directions have infinite variance.

The infinite part of a covariance is kept as a factor A: the vector is A d + (finite part), with a
flat law on d. Each channel that sees a direction of d removes one column exactly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtmm.numerics.small import flush, fold, matmul, matvec, outer, reciprocal, root, roundoff


def _settled(value: Array, magnitude: Array) -> Array:
    return flush(value, jnp.abs(value) <= roundoff(value) ** 0.75 * magnitude)


def carry_through(matrix: Float[Array, "m n"], factor: Float[Array, "n q"]) -> Float[Array, "m q"]:
    """The product, with exact zeros where its terms cancel."""
    return _settled(matmul(matrix, factor), matmul(jnp.abs(matrix), jnp.abs(factor)))


class Resolution(NamedTuple):
    """What observed channels do to the infinite part.

    Attributes:
        gain: the coefficients of the channels that pin a direction down.
        transform: takes prediction errors to combinations, of which those in `finite` are free
            of the infinite part.
        finite: the observed channels that pinned nothing down.
        factor: what is left of A.
    """

    gain: Float[Array, "n d"]
    transform: Float[Array, "d d"]
    finite: Bool[Array, " d"]
    factor: Float[Array, "n q"]


def resolve(
    factor: Float[Array, "n q"], seen: Float[Array, "d q"], observed: Bool[Array, " d"]
) -> Resolution:
    """Condition a vector with factor A on channels whose own factor is `seen`."""
    (n, q), d = factor.shape, len(seen)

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

    start = jnp.concatenate([factor, seen]), jnp.eye(n + d, d, -n, dtype=factor.dtype), observed
    stack, mixing, finite = fold(d, take, start)
    return Resolution(-mixing[:n], mixing[n:], finite, stack[:n])


def with_infinities(cov: Float[Array, "n n"], factor: Float[Array, "n q"] | None) -> Array:
    """The covariance as it is reported: infinite where A A' is not zero."""
    if factor is None:
        return cov
    spread = carry_through(factor, factor.T)
    return jnp.where(spread == 0, cov, jnp.where(spread > 0, jnp.inf, -jnp.inf))
