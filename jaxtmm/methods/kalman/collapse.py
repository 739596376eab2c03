"""Collapsing many channels to as many as the states that they read.

Let the noises be independent, with variances R. Weighted Gram-Schmidt makes the columns of H
orthogonal, so that H = C U with Cᵀ R⁻¹ C = D diagonal. The regression of y on C gives

    y* = D⁻¹ Cᵀ R⁻¹ y = U s + noise of covariance D⁻¹

and leaves a residual e that is independent of both y* and s. So y* tells all that y does of s, and

    log p(y | past) = log p(y* | past) + log N(e; 0, R) - log N(0; 0, D⁻¹)

A missing channel has no weight. If the others then leave a column with nothing of its own, its
entry of y* is missing. No normal equation is formed, so a nearly noise-free channel does no harm.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtmm.models.gaussian import System
from jaxtmm.numerics.linalg import diagonal, fold, matvec, one_over, outer, reciprocal, roundoff


class Collapsed(NamedTuple):
    """A step with few channels, and what makes its log-density that of the step with many.

    Attributes:
        system: the step, in which H is U.
        y: y*.
        observed: its entries that are not missing.
        log_density: the terms that do not depend on the state.
        score: the log-density also gains this times s. It is zero, but where a column has nothing
            of its own its derivative says how the likelihood would change if it had.
    """

    system: System
    y: Float[Array, " k"]
    observed: Bool[Array, " k"]
    log_density: Float[Array, ""]
    score: Float[Array, " s"]


def collapse(
    system: System, read: tuple[int, ...], y: Float[Array, " y"], observed: Bool[Array, " y"]
) -> Collapsed:
    """Collapse one step, whose noises are all positive. H is zero but in the columns `read`."""
    variances = diagonal(system.R)
    weights = jnp.where(observed, one_over(variances), 0)
    columns = system.H.T[np.array(read)]
    least = roundoff(y) ** 2 * matvec(columns * columns, weights)
    index = jnp.arange(len(read))

    def eliminate(j: int | Array, carry: tuple) -> tuple:
        columns, e, U, coefficients, D = carry
        here, weighted = index == j, weights * columns[j]
        products = matvec(columns, weighted)
        used = products[j] > least[j]
        inverse = reciprocal(products[j], used)
        shares = jnp.where(here, used, jnp.where(D > 0, 0, products * inverse))
        coefficient = matvec(e[None], weighted)[0] * inverse
        return (
            columns - outer(shares, columns[j]),
            e - coefficient * columns[j],
            jnp.where(here[:, None], shares[None], U),
            jnp.where(here, coefficient, coefficients),
            jnp.where(here, jnp.where(used, products[j], 0), D),
        )

    zeros = jnp.zeros(len(read), y.dtype)
    start = columns, jnp.where(observed, y - system.h, 0), outer(zeros, zeros), zeros, zeros
    columns, e, U, coefficients, D = fold(len(read), eliminate, start)
    used = D > 0
    logs = jnp.where(observed, jnp.log(2 * math.pi * variances), 0).sum()
    logs += jnp.log(jnp.where(used, D / (2 * math.pi), 1)).sum()
    weighted = weights * e
    score = jnp.where(used, 0, matvec(columns, weighted))
    placed = np.eye(len(system.F), dtype=y.dtype)[:, read]
    R = jnp.diag(one_over(jnp.where(used, D, 1)))
    return Collapsed(
        system._replace(H=matvec(placed, U), h=zeros, R=R),
        coefficients,
        used,
        -(logs + matvec(e[None], weighted)[0]) / 2,
        matvec(placed, score - lax.stop_gradient(score)),
    )
