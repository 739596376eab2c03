"""Quantile residuals: an observation's place in its predictive law, on the scale of a normal.

If C is the distribution function of a channel given the past and the channels before it, C(y) is
uniform and independent of them all (Rosenblatt's transform). So the normal quantile of C(y) is
standard normal under the model, even when C is that of a mixture.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Bool, Float

from jaxtmm.numerics.discrete import log, normalise
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.linalg import root


class Tails(NamedTuple):
    """Logarithms for each channel of y given those before it, under one law.

    Attributes:
        below: of the probability of a smaller value.
        above: of that of a larger one.
        density: of its density; 0 if the channel is missing or certain.
        certain: whether the law leaves it no freedom.
    """

    below: Float[Array, "*C d"]
    above: Float[Array, "*C d"]
    density: Float[Array, "*C d"]
    certain: Bool[Array, "*C d"]


def gaussian_tails(y: Array, mean: Array, cov: Array, observed: Array) -> Tails:
    """Those of a Gaussian law."""
    whitener = whiten(cov, observed)
    error = whitener.successive(y - mean)
    precision = whitener.precision
    certain = precision == 0
    z = jnp.where(certain, 1e4 * jnp.sign(error), error * root(precision))
    density = jnp.where(certain, 0, (log(precision / (2 * math.pi)) - z * z) / 2)
    return Tails(log_ndtr(z), log_ndtr(-z), density, certain)


def discrete_tails(below: Array, above: Array, log_mass: Array, share: Array) -> Tails:
    """Those of counts or symbols. A uniform `share` of the mass at y is put below it."""
    lower = jnp.logaddexp(log(below), log_mass + jnp.log(share))
    upper = jnp.logaddexp(log(above), log_mass + jnp.log1p(-share))
    return Tails(lower, upper, log_mass, jnp.zeros(lower.shape, bool))


def _normal_quantile(log_p: Array) -> Array:
    """The inverse of `log_ndtr`, also where the probability itself would underflow."""
    far = log_p < -60
    square = -2 * jnp.where(far, log_p, -60)
    z = -jnp.sqrt(square - jnp.log(2 * math.pi * square))
    for _ in range(4):
        # Newton's method, in which the slope of `log_ndtr` is about -(z + 1 / z).
        z += (log_ndtr(z) + square / 2) / (z + 1 / z)
    return jnp.where(far, z, ndtri(jnp.exp(jnp.where(far, -1, log_p))))


def quantile_residuals(log_weights: Float[Array, " C"], tails: Tails) -> Float[Array, " d"]:
    """Those of a mixture of C laws; NaN for a channel that all of them hold certain."""
    earlier = jnp.pad(jnp.cumsum(tails.density, axis=1)[:, :-1], ((0, 0), (1, 0)))
    logs = log_weights[:, None] + earlier
    total = normalise(logs)[1]
    below, above = (normalise(logs + side)[1] - total for side in (tails.below, tails.above))
    z = jnp.where(below < above, 1, -1) * _normal_quantile(jnp.minimum(below, above))
    return jnp.where((tails.certain | (logs == -jnp.inf)).all(0), jnp.nan, z)
