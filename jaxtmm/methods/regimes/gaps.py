"""Crossing a gap exactly, by carrying a Gaussian for each path of the latest regimes.

A missing y is hidden, and drives the next y. So its law depends on the regimes of every step since
the gap opened, and merging those paths would be an approximation. The recursion is therefore run on
tuples of as many regimes as the longest gap needs. Once the missing values drive nothing more, the
tuples differ only in their weights and in x, and the usual merging is exact again.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxtmm.methods.base import Datum
from jaxtmm.methods.regimes.recursion import Mixture
from jaxtmm.models.regimes import Memory, RegimeModel
from jaxtmm.numerics.discrete import Law
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.tracing import namespace

# The most pairs of a tuple and an arriving regime that a step will weigh.
MOST_PATHS = 1024


def cross_gap(
    model: RegimeModel, gap: Int[Array, " 2"], datum: Datum, scored: ArrayLike
) -> tuple[Int[Array, " 2"], Bool[Array, ""]]:
    """Count the steps since a gap opened, and those for which its values will still act.

    A gap does not count until it meets a step whose regime is not given. The second result says
    whether this step is still exact, which it is unless it sees y after too long a gap.
    """
    memory = model._memory()
    assert memory is not None
    allowed = model.regimes.allowed(datum.regime, datum.auxiliary)
    hidden = (
        model.regimes.count > 1 if allowed is None else allowed[: model.regimes.count].sum() > 1
    )
    missing = (~datum.observed & memory.channels).any()
    left = jnp.where(missing, memory.lags, jnp.maximum(gap[1] - 1, 0))
    age = jnp.where((left > 0) & ((gap[0] > 0) | hidden), gap[0] + 1, 0)
    too_long = (gap[0] > 0) & (gap[0] + memory.lead > getattr(model.regimes, "depth", 1))
    return jnp.stack([age, left]).astype(gap.dtype), ~(too_long & datum.observed.any() & scored)


def _ages(
    seen: Bool[np.ndarray, "B T dy"], memory: Memory, entering: Int[np.ndarray, "B 2"]
) -> Int[np.ndarray, "B T+1"]:
    """Find the first count of `cross_gap` as it enters each step, and after the last."""
    steps = np.arange(seen.shape[1])
    missing = (~seen & np.asarray(memory.channels)).any(-1)
    until = np.maximum.accumulate(np.where(missing, steps + memory.lags, -1), 1)
    is_open = np.maximum(until, entering[:, 1:] - 1) > steps
    closed = np.maximum.accumulate(np.where(is_open, -1 - entering[:, :1], steps), 1)
    return np.concatenate([entering[:, :1], np.where(is_open, steps - closed, 0)], 1)


def longest_gap(
    model: RegimeModel,
    memory: Memory,
    seen: Bool[np.ndarray, "B T dy"],
    lengths: Int[np.ndarray, " B"],
    entering: Int[np.ndarray, "B 2"] | None,
) -> int:
    """Find the longest gap that a filter must be ready for, or raise if it has too many paths.

    Missing values that lie closer than the model's lags make one gap. `entering` has the counts of
    `cross_gap` before the first step, or is None at the start of the series.
    """
    ages = _ages(seen, memory, np.zeros((len(seen), 2), int) if entering is None else entering)
    steps = np.arange(seen.shape[1])
    scored = seen.any(-1) & (steps < lengths[:, None])
    if entering is None and model._burn_in:
        # The likelihood begins after the first run of values that fills the lags.
        runs = steps - np.maximum.accumulate(np.where(scored, -1, steps), 1)
        scored[:, 1:] &= np.logical_or.accumulate(runs >= model._burn_in, 1)[:, :-1]
        scored[:, :1] = False

    def paths(gap: int) -> float:
        return float(model.regimes.count) ** min(memory.depth(gap) + 1, 99)

    needed = max(int(ages[:, :-1][scored].max(initial=0)) - memory.lags + 1, 0)
    if memory.depth(needed) > 1 and paths(needed) > MOST_PATHS:
        raise ValueError(
            f"y: an exact filter across its gap of {needed} step{'s' * (needed > 1)} would weigh "
            f"{paths(needed):.4g} paths of the regimes, and the limit is {MOST_PATHS}. Pass "
            "method=GPB2(), which approximates across a gap and is exact elsewhere."
        )
    # A gap at the end needs no tuples itself, but a state may be asked to go on across it.
    last = np.maximum(ages[np.arange(len(ages)), lengths] - memory.lags + 1, 0)
    return max([needed, *(gap for gap in np.unique(last).tolist() if paths(gap) <= MOST_PATHS)])


def deepened(carry: Mixture, size: int) -> Mixture:
    """Convert a carry, or a batch of them, to one over `size` tuples that counts its gaps.

    The further regimes are never read, so the tuples in which they are all 0 take the weight.
    """
    carry = to_host(carry)
    axis = carry.y.ndim - 1
    extra = size - carry.means.shape[axis]

    def padded(array: Array, value: float = 0) -> Array:
        widths = [(0, extra * (i == axis)) for i in range(array.ndim)]
        return namespace(array).pad(array, widths, constant_values=value)

    gap: Any = np.zeros((*carry.y.shape[:-1], 2), np.int32) if carry.gap is None else carry.gap
    if extra <= 0:
        return carry._replace(gap=gap)
    law = Law(padded(carry.law.plain), padded(carry.law.scales))
    return carry._replace(law=law, means=padded(carry.means), covs=padded(carry.covs), gap=gap)
