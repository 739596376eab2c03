"""Least squares for a vector d of which nothing is known at first, one row at a time.

Rows are folded into a triangular factor by Gentleman's (1973) rotations, which need no square
root. They are written here with variances in place of weights, so that a row with no noise is an
exact constraint. No normal equation is formed, so nearly collinear rows keep their digits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxtmm.numerics.linalg import (
    choose_lazily,
    diagonal,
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
from jaxtmm.runtime import sharding


def _tolerance(x: Array) -> float:
    """The share of a column's size under which what is left of it is rounding error."""
    return 2 * roundoff(x)


class Row(NamedTuple):
    """One observation: `value` = `loading` . d + noise of the given `variance`.

    Attributes:
        loading_size: the size of the terms that were summed into each loading.
        value_size: likewise, for the value.
        live: False for a row that is missing, or that has been used up.
    """

    loading: Float[Array, " q"]
    value: Float[Array, ""]
    variance: Float[Array, ""]
    loading_size: Float[Array, " q"]
    value_size: Float[Array, ""]
    live: Bool[Array, ""]


class Triangle(NamedTuple):
    """All that some rows say of d, as independent observations U d = `values` + noise.

    Attributes:
        upper: the entries of U above its diagonal of ones.
        values: zero where not `known`.
        variances: of the noise; zero where not `known`.
        known: whether a row has reached this place. If not, the variance is really infinite.
        scales: for each entry of d, the sum over rows of loading_size^2 / variance.
    """

    upper: Float[Array, "q q"]
    values: Float[Array, " q"]
    variances: Float[Array, " q"]
    known: Bool[Array, " q"]
    scales: Float[Array, " q"]

    @classmethod
    def empty(cls, size: int, dtype: DTypeLike) -> "Triangle":
        """Before any row."""
        zeros = jnp.zeros(size, dtype)
        return cls(jnp.zeros((size, size), dtype), zeros, zeros, jnp.zeros(size, bool), zeros)

    def absorb(self, row: Row) -> tuple["Triangle", Row, Float[Array, ""]]:
        """Fold a row in.

        Returns:
            The new factor; the row given the earlier ones, whose value and variance are those of
            its prediction error; and a pivot. A row that reaches a place not yet known has no
            prediction, and comes back dead. The pivot is then its loading there, and otherwise 1.
        """
        weight = reciprocal(row.variance, row.live & (row.variance > 0))
        scales = self.scales + lax.stop_gradient(row.loading_size**2 * weight)
        return self._replace(scales=scales)._rotated(row)

    def _rotated(self, row: Row) -> tuple["Triangle", Row, Array]:
        index = jnp.arange(len(self.values))
        # Rounding left in a loading matters only where it would pass for an exact piece of news.
        delicate = ~self.known.all() | (row.variance == 0)

        def rotate(carry: tuple[Row, Array], place: tuple) -> tuple[tuple[Row, Array], tuple]:
            row, pivot = carry
            j, (U, z, D, known, scale) = place
            # The gradient of an index would be a scatter, on which `checkify` fails under `vmap`.
            x = jnp.where(index == j, row.loading, 0).sum()
            v = row.variance
            U = jnp.where(index > j, U, 0)
            noise = _tolerance(x) ** 2 * (row.loading_size[j] ** 2 + scale * v)
            x = flush(x, choose_lazily(delicate, (~known | (v == 0)) & (x * x <= noise), False))
            first = row.live & ~known & (x != 0)
            total = v + x * (x * D)
            inverse = reciprocal(jnp.where(first, x, total), first | row.live & (total > 0))
            gain = jnp.where(first, 1, x * D) * inverse
            # A row with no news must keep exactly 1, or a long series would wear the factor down.
            kept = jnp.where(gain * x < 0.5, 1 - gain * x, v * inverse)
            settled = (
                jnp.where(index > j, kept * U + gain * row.loading, 0),
                kept * z + gain * row.value,
                kept * jnp.where(first, gain, D),
                known | first,
            )
            left = Row(
                row.loading - outer(x[None], U)[0],
                row.value - x * z,
                total,
                row.loading_size + jnp.abs(outer(x[None], U)[0]),
                row.value_size + jnp.abs(x * z),
                row.live & ~first,
            )
            return (left, jnp.where(first, x, pivot)), settled

        (left, pivot), parts = sharding.scan(rotate, (row, jnp.ones_like(row.value)), (index, self))
        upper, values, variances, known = parts
        return Triangle(upper, values, variances, known, self.scales), left, pivot

    def merged(self, later: "Triangle") -> "Triangle":
        """The factor of the rows of both."""
        loadings = later.upper + jnp.eye(len(later.values), dtype=later.upper.dtype)
        sizes = jnp.abs(loadings), jnp.abs(later.values)
        rows = Row(loadings, later.values, later.variances, *sizes, later.known)
        start = self._replace(scales=self.scales + later.scales)
        return sharding.scan(lambda factor, row: (factor._rotated(row)[0], None), start, rows)[0]

    def basis(self) -> Float[Array, "q q"]:
        """The transposed inverse of U. Its rows, weighted by U d, add up to d."""
        index = jnp.arange(len(self.values))

        def substitute(j: int | Array, basis: Array) -> Array:
            column = jnp.where(index < j, self.upper[:, j], 0)
            row = basis[j] - matvec(basis.T, column)
            return jnp.where((index == j)[:, None], row[None], basis)

        return fold(len(index), substitute, jnp.eye(len(index), dtype=self.upper.dtype))

    def solved(self, cost: Float[Array, "m q"] | None = None) -> "Solution":
        """The law of d. Where rows leave it open, its mean is the shortest that fits them.

        With `cost`, it is the one that makes `cost` d shortest, and d itself only breaks ties.
        """
        size = len(self.values)
        index = jnp.arange(size)

        def project(j: int | Array, basis: Array) -> Array:
            weighed = basis[j]
            if cost is not None:
                weighed = jnp.finfo(basis.dtype).eps * weighed + matvec(
                    cost.T, matvec(cost, weighed)
                )
            shares = matvec(basis, weighed)
            shares = jnp.where(index == j, 0, shares) * reciprocal(shares[j], ~self.known[j])
            return basis - outer(shares, basis[j])

        basis = self.basis()
        basis = sharding.cond(self.known.all(), lambda: basis, lambda: fold(size, project, basis))
        return Solution(basis, self.values, self.variances, self.known, self.scales)


class Solution(NamedTuple):
    """d as a sum of the rows of `basis`, whose weights are independent.

    The other fields are those of `Triangle`, and give the means and variances of the weights.
    """

    basis: Float[Array, "q q"]
    values: Float[Array, " q"]
    variances: Float[Array, " q"]
    known: Bool[Array, " q"]
    scales: Float[Array, " q"]

    @property
    def mean(self) -> Float[Array, " q"]:
        return matvec(self.basis.T, self.values)

    def between(self, a: Float[Array, "q m"], b: Float[Array, "q n"]) -> Float[Array, "m n"]:
        """The finite part of the covariance of two vectors with these loadings on the weights."""
        return matmul(a.T * self.variances[None], b)

    def open_loadings(
        self, loadings: Float[Array, "q n"], size: Float[Array, "q n"], sd: Float[Array, " n"]
    ) -> Float[Array, "q n"]:
        """A vector's loadings on the directions that are still open, scaled to unit length.

        Rounding tilts such a direction, by as much as the data cannot tell. So a loading counts
        only if it is larger than that tilt could make it.

        Args:
            loadings: on the weights.
            size: of the terms in the vector's loadings on d itself.
            sd: the scale of each entry's finite uncertainty.
        """
        spread = jnp.abs(self.basis)
        noise = matmul(spread, size) + outer(matvec(spread, root(self.scales)), sd)
        real = ~self.known[:, None] & (jnp.abs(loadings) > 4 * _tolerance(sd) * noise)
        return jnp.where(real, loadings * lax.rsqrt((spread * spread).sum(1))[:, None], 0)

    def widened(
        self, cov: Float[Array, "n n"], loadings: Array, size: Array, floor: Float[Array, " n"]
    ) -> Float[Array, "n n"]:
        """A covariance given d, plus the share of d; infinite where that is still open.

        `floor` is a variance natural to each entry. The rest is as for `open_loadings`.
        """
        finite = mirrored(cov + self.between(loadings, loadings))

        def marked() -> Array:
            left = self.open_loadings(loadings, size, root(diagonal(finite) + floor))
            spread = mirrored(_product(left.T, left))
            return jnp.where(spread == 0, finite, jnp.where(spread > 0, jnp.inf, -jnp.inf))

        return sharding.cond(self.known.all(), lambda: finite, marked)


def _settled(value: Array, magnitude: Array) -> Array:
    return flush(value, jnp.abs(value) <= roundoff(value) ** 0.75 * magnitude)


def _product(a: Float[Array, "m n"], b: Float[Array, "n k"]) -> Float[Array, "m k"]:
    """The product, with exact zeros where its terms cancel."""
    return _settled(matmul(a, b), matmul(jnp.abs(a), jnp.abs(b)))


# The values of `Design.left` once it has made its correction, and once the start has ended.
SPENT, ENDED = -1, -2


class Design(NamedTuple):
    """The determinant of the first independent rows, found from the model's F and H alone.

    Leaving those rows out of a likelihood adds the log of this determinant to it. The pivots of a
    `Triangle` multiply to the same number, but when the first rows are nearly collinear their
    rounding error is large and changes with every variance. No optimiser can climb such a surface.

    Attributes:
        unseen: the loadings of the state on the directions of d that no row has reached.
        left: the number of those directions, or else `SPENT` or `ENDED`.
        excess: the log of the determinant so far, less the logs of the `Triangle`'s pivots.
    """

    unseen: Float[Array, "q s"]
    left: Array
    excess: Float[Array, ""]

    def spent(self) -> "Design":
        """The design that makes no further correction."""
        return self._replace(left=jnp.minimum(self.left, SPENT))

    def after(self, F: Array, H: Float[Array, "y s"], observed: Bool[Array, " y"]) -> "Design":
        """One step later. Each channel that sees a direction eliminates it."""

        def eliminate(i: int | Array, design: Design) -> Design:
            row = _product(design.unseen, H[i][:, None])[:, 0]
            chosen = jnp.arange(len(row)) == jnp.abs(row).argmax()
            pivot = jnp.where(chosen, row, 0).sum()
            seen = observed[i] & (pivot != 0)
            removed = outer(
                row, matvec(design.unseen.T, jnp.where(chosen, reciprocal(pivot, seen), 0))
            )
            return Design(
                _settled(design.unseen - removed, jnp.abs(removed)),
                design.left - jnp.int32(seen),
                design.excess + jnp.log(jnp.abs(jnp.where(seen, pivot, 1))),
            )

        def advanced() -> Design:
            design = fold(len(H), eliminate, self)
            return design._replace(unseen=_product(design.unseen, F.T))

        return sharding.cond(self.left > 0, advanced, lambda: self)


def observability(
    F: Float[np.ndarray, "s s"], H: Float[np.ndarray, "y s"], chosen: Sequence[bool], steps: int
) -> Float[np.ndarray, "rows q"]:
    """Compute how each channel of the first steps depends on some entries of the start, in float64.

    The rows are those of H, H F, H F² and so on, and the columns are the `chosen` ones.
    """
    F, rows = np.asarray(F, np.float64), [np.asarray(H, np.float64)]
    for _ in range(steps - 1):
        rows.append(rows[-1] @ F)
    return np.concatenate(rows)[:, np.flatnonzero(chosen)]
