"""Quantiles of the predictive laws that are not Gaussian: those of counts, and of mixtures.

A count y whose link η is known is at most k just when η is under a random threshold T(k):

    Poisson              T = log G(k+1)                  G(a) has a gamma law of shape a
    negative binomial    T = log (r G(k+1) / G(r))       r is the dispersion
    binomial             T = log (G(k+1) / G(n-k))       n is the number of trials

For a Gaussian link, P(y ≤ k) is therefore the average of Φ((T - mean) / sd) over T. That is summed
on a grid of T, with Φ averaged exactly over each cell, so it holds however wide or narrow the link.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxtmm.numerics.special import gamma_tails

# The edges of the cells, in standard deviations of T. They are far apart only in its long tails.
_EDGES = np.sinh(np.linspace(-4.5, 4.5, 241))
# A Poisson law is a negative binomial one of so large a dispersion.
_POISSON = 1e15
_LARGEST = 1e30


def _average_over_threshold(a: Array, b: Array, mean: Array, sd: Array) -> Array:
    """Compute P(η < x), where x is log (G(a) / G(b)) less its mode and η is Gaussian."""
    edges = jnp.sqrt(1 / a + 1 / b) * _EDGES.astype(a.dtype)
    x, widths = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)
    p, q = a / (a + b), b / (a + b)
    far = jnp.logaddexp(jnp.log(p) + x, jnp.log(q))
    logs = a * x - (a + b) * jnp.where(x > 50, far, jnp.log1p(p * jnp.expm1(x)))
    weights = jax.nn.softmax(logs + jnp.log(widths))
    # This is the integral of Φ up to each edge, less that of a step at the mean.
    z = jnp.minimum(jnp.abs(edges - mean) / jnp.maximum(sd, 1e-30), 40)
    tails = sd * (jnp.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
    exact = jnp.clip((edges[1:] - mean) / widths, 0, 1) + jnp.diff(tails) / widths
    # That difference has no digits left in a cell that is far narrower than the link.
    return (weights * jnp.where(widths < sd / 30, ndtr((x - mean) / sd), exact)).sum()


def _least_count(cdf: Callable[[Array], Array], p: Array, most: Array) -> Array:
    """Find the least whole number up to `most` at which a distribution function reaches p."""

    def search(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        k = jnp.floor(jnp.minimum(4 * low + 4, (low + high) / 2))
        reached = cdf(k) >= p
        return jnp.where(reached, low, k), jnp.where(reached, k, high)

    def is_open(bounds: tuple[Array, Array]) -> Array:
        low, high = bounds
        return (high - low > jnp.maximum(1, 4 * jnp.finfo(p.dtype).eps * low)) & (low < _LARGEST)

    return lax.while_loop(is_open, search, (-jnp.ones_like(p), most))[1]


def link_quantile(
    p: Array, mean: Array, variance: Array, dispersion: Array | None, trials: Array | None
) -> Float[Array, ""]:
    """Compute a quantile of one count whose link is Gaussian, with any exposure in its mean."""
    most = jnp.full_like(p, jnp.inf) if trials is None else trials
    known = jnp.isfinite(mean + variance)
    centre, sd = jnp.where(known, mean, 0), jnp.sqrt(jnp.where(known, jnp.maximum(variance, 0), 1))

    def cdf(k: Array) -> Array:
        if trials is not None:
            return _average_over_threshold(
                k + 1, trials - k, centre - jnp.log((k + 1) / (trials - k)), sd
            )
        shape = _POISSON * jnp.minimum(k + 1, 1e15) if dispersion is None else dispersion
        return _average_over_threshold(k + 1, shape, centre - jnp.log1p(k), sd)

    # A diffuse start may leave the link open, and an exposure of zero leaves no count but zero.
    widest = jnp.where((p < 0.5) | (mean == -jnp.inf), 0, most)
    found = jnp.where(known, _least_count(cdf, p, jnp.where(jnp.isnan(most), 0, most)), widest)
    return jnp.where(jnp.isnan(mean) | jnp.isnan(variance) | jnp.isnan(most), jnp.nan, found)


def poisson_mixture_quantile(p: Array, weights: Float[Array, " V"], rates: Array) -> Array:
    """Compute a quantile of a mixture of Poisson laws."""

    def cdf(k: Array) -> Array:
        below = jnp.where(rates > 0, gamma_tails(jnp.full_like(rates, k + 1), rates)[1], 1)
        return jnp.nan_to_num((weights * below).sum(), nan=1.0)

    return _least_count(cdf, p, jnp.full_like(p, jnp.inf)) + 0 * weights.sum()


def symbol_quantile(p: Array, probs: Float[Array, " S"]) -> Array:
    """Compute a quantile of a law on 0, 1, 2 and so on."""
    return (jnp.cumsum(probs)[:-1] < p).sum().astype(p.dtype) + 0 * probs.sum()


def gaussian_mixture_quantile(
    p: Array, weights: Float[Array, " V"], means: Array, variances: Array
) -> Array:
    """Compute a quantile of a mixture of Gaussian laws, by bisection."""
    sd = jnp.sqrt(variances)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        y = sum(bounds) / 2
        reached = (weights * jnp.where(sd > 0, ndtr((y - means) / sd), y >= means)).sum() >= p
        return jnp.where(reached, bounds[0], y), jnp.where(reached, y, bounds[1])

    own = means + sd * jax.scipy.special.ndtri(p)
    return lax.fori_loop(0, 60, halve, (own.min(), own.max()))[1] + 0 * weights.sum()
