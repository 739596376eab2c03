"""Affine maps of Gaussian moments, composed over time at logarithmic depth."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtmm.numerics import control
from jaxtmm.numerics.small import FIXED_POINT, choose, marked, matmul, matvec, sandwich, symmetric


class Affine(NamedTuple):
    """The map from (m, P) to (A m + b, A P A' + C). C is None if only means are wanted."""

    A: Float[Array, "n n"]
    b: Float[Array, "... n"]
    C: Float[Array, "n n"] | None = None

    @classmethod
    def identity(cls, mean: Array, with_cov: bool = True) -> "Affine":
        """The map that changes nothing."""
        eye = jnp.eye(mean.shape[-1], dtype=mean.dtype)
        return cls(eye, jnp.zeros_like(mean), 0 * eye if with_cov else None)

    @classmethod
    def constant(cls, mean: Array, cov: Array | None = None) -> "Affine":
        """The map that always gives these moments."""
        return cls(jnp.zeros((mean.shape[-1],) * 2, mean.dtype), mean, cov)

    def then(self, later: "Affine") -> "Affine":
        """This map followed by another."""
        cov = None if self.C is None or later.C is None else sandwich(later.A, self.C) + later.C
        return Affine(matmul(later.A, self.A), matvec(later.A, self.b) + later.b, cov)


def entering(
    compose: Callable[[Any, Any], Any], first: Any, elements: Any, reverse: bool = False
) -> Any:
    """For each step, `first` composed with all the elements before it (after it, if `reverse`).

    Each round of one loop doubles the span that every step has absorbed. That is T log T work,
    but the program holds `compose` once; `lax.associative_scan` holds it twice per round, and
    its compile time grows with T.
    """
    if reverse:
        flipped = entering(compose, first, jax.tree.map(lambda a: a[::-1], elements))
        return jax.tree.map(lambda a: a[::-1], flipped)
    items = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, elements)
    length = len(jax.tree.leaves(items)[0])
    index = jnp.arange(length)

    def double(items: Any, span: Array) -> tuple[Any, None]:
        earlier = jax.tree.map(lambda a: a[jnp.maximum(index - span, 0)], items)
        return jax.vmap(choose)(index >= span, jax.vmap(compose)(earlier, items), items), None

    return control.scan(double, items, 2 ** jnp.arange((length - 1).bit_length()))[0]


@marked(FIXED_POINT)
def fixed_point(step: Affine) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance that a map leaves unchanged; NaN if it is not stable."""
    assert step.C is not None
    eps, A = float(jnp.finfo(step.A.dtype).eps), step.A
    # The mean and covariance go side by side in one table, which one linear solve fills in.
    table = jnp.column_stack([step.b, step.C])

    def summed(A: Array, table: Array) -> Array:
        """Each round doubles the number of steps taken from a start at zero."""

        def remembers(carry: tuple[int, Affine]) -> Array:
            return (carry[0] < (48 if eps < 1e-10 else 26)) & (jnp.abs(carry[1].A) > eps**2).any()

        start = 0, Affine(A, table[:, 0], table[:, 1:])
        left, b, C = control.while_loop(remembers, lambda c: (c[0] + 1, c[1].then(c[1])), start)[1]
        assert C is not None
        return jnp.where((jnp.abs(left) < eps).all(), jnp.column_stack([b, C]), jnp.nan)

    def change(table: Array) -> Array:
        return table - jnp.column_stack([matvec(A, table[:, 0]), sandwich(A, table[:, 1:])])

    table = lax.custom_linear_solve(
        change, table, lambda _, b: summed(A, b), lambda _, b: summed(A.T, b)
    )
    return table[:, 0], symmetric(table[:, 1:])
