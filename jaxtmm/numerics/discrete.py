"""Sums over discrete values, in log space, and moments of mixtures."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtmm.numerics.linalg import mirrored, outer, reciprocal, solve
from jaxtmm.numerics.transitions import Edges
from jaxtmm.runtime.keys import uniform


def log(p: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm, with a finite derivative at 0."""
    return jnp.where(p == 0, -jnp.inf, jnp.log(jnp.where(p == 0, 1, p)))


def below_peak(logs: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, ""]]:
    """Log-likelihoods less the largest, and that largest; or 0 if none is finite.

    Those of an outlier are so large that a log-probability added to them would be rounded away.
    """
    peak = lax.stop_gradient(logs.max())
    peak = jnp.where(peak > -jnp.inf, peak, 0)
    return logs - peak, peak


def normalise(
    log_weights: Float[Array, "k ..."], factors: Float[Array, "k ..."] | None = None
) -> tuple[Float[Array, "k ..."], Float[Array, "..."]]:
    """Normalise `factors * exp(log_weights)` along the first axis.

    Keeping probabilities as plain `factors` lets a zero among them keep its derivative.

    Returns:
        The weights and the log of their total; zeros and -inf if all are zero.
    """
    possible = log_weights if factors is None else jnp.where(factors > 0, log_weights, -jnp.inf)
    peak = lax.stop_gradient(possible.max(0))
    peak = jnp.where(peak == -jnp.inf, 0, peak)
    shifted = log_weights - peak[None]
    # Only an entry with a zero factor can pass the peak; the cap keeps 0 * inf away.
    weights = jnp.exp(shifted) if factors is None else factors * jnp.exp(jnp.minimum(shifted, 40))
    total = weights.sum(0)
    return weights * reciprocal(total, total != 0)[None], log(total) + peak


def smallest_plain(x: Array) -> float:
    """A probability above which underflow in its terms cannot show."""
    return 1e-200 if x.dtype.itemsize > 4 else 1e-15


class Law(NamedTuple):
    """Probabilities `plain * exp(scales)`. A scale is zero unless its probability is tiny."""

    plain: Float[Array, "*T V"]
    scales: Float[Array, "*T V"]

    @classmethod
    def from_logs(cls, logs: Array) -> "Law":
        """The law with these log-probabilities."""
        tiny = logs < math.log(smallest_plain(logs))
        return cls(jnp.exp(jnp.where(tiny, 0, logs)), jnp.where(tiny, logs, 0))

    @property
    def logs(self) -> Float[Array, "*T V"]:
        """The log-probabilities."""
        return log(self.plain) + self.scales


def mixture_moments(
    weights: Float[Array, "k *b"],
    means: Float[Array, "k *b d"],
    covs: Float[Array, "k *b d d"],
    links: Edges | None = None,
) -> tuple[Float[Array, "*b d"], Float[Array, "*b d d"]]:
    """The mean and covariance of a mixture, summing central moments so that nothing cancels.

    The mixture is over the first axis. If the arrays are over `links`, it is over those that leave
    each value.
    """
    total = (lambda a: a.sum(0)) if links is None else links.by_origin
    mean = total(weights[..., None] * means)
    spread = means - (mean[None] if links is None else links.leaving(mean))
    weighted = outer(weights[..., None] * spread, spread)
    return mean, mirrored(total(weights[..., None, None] * covs) + total(weighted))


def reachable(possible: np.ndarray) -> np.ndarray:
    """From the pairs that one step can join, those that any number can. Leading axes are kept."""
    reach = possible | np.eye(possible.shape[-1], dtype=bool)
    for _ in range(possible.shape[-1].bit_length()):
        reach = reach @ reach
    return reach


def stationary_probs(transition: Float[Array, "k k"]) -> Float[Array, " k"]:
    """The stationary law of a chain that has only one."""
    k = transition.shape[0]
    eye = jnp.eye(k, dtype=transition.dtype)
    jumps = transition * (1 - eye)
    # Rates of leaving are summed, not taken from 1 - P[i, i], which cancels in a sticky chain.
    generator = jumps - eye * jumps.sum(1)[:, None]
    law = solve(jnp.concatenate([generator.T[:-1], jnp.ones_like(eye[:1])]), eye[:, -1:])[:, 0]
    return jnp.where(law < 0, 0, law)


def draw_index(key: PRNGKeyArray, probs: Float[Array, " k"]) -> Int[Array, ""]:
    """One index, drawn in proportion to `probs`; never one of probability zero."""
    totals = jnp.cumsum(lax.stop_gradient(probs))
    point = uniform(key, (), probs.dtype) * totals[-1]
    return jnp.argmax((totals > point) & (probs > 0)).astype(jnp.int32)
