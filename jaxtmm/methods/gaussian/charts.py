"""Which entries of the state are left free by the noise-free channels of an observation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Float

from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.small import fold, matmul, matvec, outer, reciprocal, roundoff, sandwich, solve

# The last entries will do as the fixed ones unless some other has this many times their weight.
_WORST_PIVOT = 16


class Chart(NamedTuple):
    """Given y, s = basis e + fixing (y - h), where e = keep s are its free entries."""

    keep: Float[Array, "free s"]
    basis: Float[Array, "s free"]
    fixing: Float[Array, "s y"]
    sound: Bool[Array, ""]


def _first(flags: Bool[Array, " n"], count: int, dtype: DTypeLike) -> Float[Array, "count n"]:
    """The matrix that picks the first `count` flagged entries."""
    return (flags[None] & (jnp.cumsum(flags)[None] == jnp.arange(1, count + 1)[:, None])).astype(
        dtype
    )


def noise_free(
    model: LinearModel, system: System, observed: Array
) -> tuple[Array, Bool[Array, " y"]]:
    """Combinations of channels, and which of them are observed without noise."""
    if model.timing == "synchronous":
        exact = whiten(sandwich(system.H, system.Q)).precision == 0
        return jnp.eye(len(exact), dtype=system.H.dtype), exact & observed
    whitener = whiten(system.R, observed)
    return whitener.mixing, observed & (whitener.precision == 0)


def constraints(model: LinearModel, system: System, observed: Array, m: int) -> Float[Array, "m y"]:
    """The first m combinations of channels that have no noise, with zeros for any too few."""
    mixing, exact = noise_free(model, system, observed)
    return matmul(_first(exact, m, mixing.dtype), mixing)


def pivoted_chart(rows: Float[Array, "m y"], H: Float[Array, "y s"]) -> Chart:
    """The chart in which each constraint fixes the entry that it weighs most."""
    (m, _), s = rows.shape, H.shape[1]
    table = jnp.concatenate([matmul(rows, H), rows], axis=1)
    size = matmul(jnp.abs(rows), jnp.abs(H))

    def eliminate(i: Any, carry: tuple) -> tuple:
        table, pivots, sound = carry
        weights = jnp.abs(table[i, :s])
        # A weight that cancellation has left is no pivot: the constraints are then dependent.
        weights = jnp.where(weights > roundoff(rows) ** 0.75 * size[i], weights, 0)
        chosen = (jnp.arange(s) == weights.argmax()).astype(rows.dtype)
        column, current = matvec(table[:, :s], chosen), (jnp.arange(m) == i)[:, None]
        row = table[i] * reciprocal(column[i], weights.max() > 0)
        table = jnp.where(current, row[None], table - outer(column, row))
        return table, jnp.where(current, chosen[None], pivots), sound & (weights.max() > 0)

    table, pivots, sound = fold(
        m, eliminate, (table, jnp.zeros((m, s), rows.dtype), jnp.asarray(True))
    )
    keep = _first(pivots.sum(0) == 0, s - m, rows.dtype)
    basis = keep.T - matmul(pivots.T, matmul(table[:, :s], keep.T))
    return Chart(keep, basis, matmul(pivots.T, table[:, s:]), sound)


def trailing_chart(rows: Float[Array, "m y"], H: Float[Array, "y s"]) -> Chart:
    """The chart that fixes the last m entries, such as the noise of a triplet.

    Its `keep` is a constant, which spares a step about half its work.
    """
    Z, free = matmul(rows, H), H.shape[1] - len(rows)
    table = solve(Z[:, free:], jnp.concatenate([Z[:, :free], rows], axis=1))
    basis = jnp.concatenate([jnp.eye(free, dtype=H.dtype), -table[:, :free]])
    fixing = jnp.pad(table[:, free:], ((free, 0), (0, 0)))
    # This is NaN if the last block is singular, and large if that is so but for rounding.
    growth = matmul(jnp.abs(table[:, free:]), jnp.abs(H))
    sound = (growth <= _WORST_PIVOT).all()
    return Chart(jnp.eye(free, H.shape[1], dtype=H.dtype), basis, fixing, sound)
