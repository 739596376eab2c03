"""Special functions and sums, in forms that keep their digits and that vectorise."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc, gammaincc, gammaln, ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtmm.numerics.linalg import one_over
from jaxtmm.runtime.keys import normal

# The terms in 1 / x, 1 / x^3 and so on of Stirling's series for log Γ(x).
STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156


def polynomial(x: Float[Array, "..."], coefficients: Sequence[float]) -> Float[Array, "..."]:
    """The sum of coefficients[k] x^k, by Horner's rule."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def add_compensated(total: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """Compensated addition in float32, where a long plain sum loses most of its digits."""
    value, lost = total
    if term.dtype.itemsize > 4:
        return value + term, lost
    term = term - lost
    updated = value + term
    return updated, lax.stop_gradient(jnp.where(jnp.isfinite(updated), updated - value - term, 0))


# --------------------------------------------------------------------------------------------------
# The Poisson law, in forms that keep their digits however large the counts are.
#
# Its log-mass is y log(rate) - rate - log(y!). Near a million those terms are about 1e7 each, and
# their sum is about -8, so float32 would leave nothing of it. Here they are regrouped as in
# Loader's (2000) saddle-point form, in which every term is as small as the result.

# From this rate on, `jax.random.poisson` loses its digits. It works in float32 in either width.
_LARGEST_RATE_FOR_JAX = 1e4
# From this shape on, by the bytes in a float, an expansion is nearer the truth than `gammainc` is.
_LARGEST_SHAPE_FOR_JAX = {4: 300.0, 8: 1e5}


def _log_or_zero(x: Array) -> Array:
    return jnp.log(jnp.where(x > 0, x, 1))


def half_deviance(y: Float[Array, "..."], rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """y log(y / rate) - (y - rate). Where the two are close it is a series with no cancellation."""
    gap = y - rate
    total = y + rate
    near = 4 * jnp.abs(gap) < total
    v = jnp.where(near, gap, 0) / jnp.where(near, total, 1)
    terms = [2 / (2 * j + 3) for j in range(3 * y.dtype.itemsize // 2)]
    series = v * (gap + y * v * v * polynomial(v * v, terms))
    return jnp.where(near, series, y * (_log_or_zero(y) - _log_or_zero(rate)) - gap)


def stirling_error(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log Γ(x) less (x - ½) log x - x + log(2π) / 2, in a form that a kernel differentiates."""
    low = x < 10
    small = jnp.where(low, x, 1)
    # Γ(x + 10) = x (x + 1) ... (x + 9) Γ(x), which takes a small x to where the series holds.
    large = jnp.where(low, small + 10, x)
    rising = math.prod(small + k for k in range(10))
    shift = (small + 9.5) * jnp.log(small + 10) - (small - 0.5) * jnp.log(small) - jnp.log(rising)
    inverse = one_over(large)
    return polynomial(inverse * inverse, STIRLING) * inverse + jnp.where(low, shift - 10, 0)


def log_mass(y: Float[Array, "..."], rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """log P(Y = y), for a whole number y."""
    small, large = jnp.where(y < 16, y, 16), jnp.where(y < 16, 16, y)
    by_stirling = jnp.log(2 * math.pi * large) / 2 + polynomial(1 / large**2, STIRLING[:5]) / large
    directly = gammaln(small + 1) + small - small * _log_or_zero(small)
    mass = -half_deviance(y, rate) - jnp.where(y < 16, directly, by_stirling)
    return jnp.where((y < 0) | (y > 0) & (rate <= 0), -jnp.inf, mass)


def gamma_tails(shape: Float[Array, "..."], x: Float[Array, "..."]) -> tuple[Array, Array]:
    """The probabilities that a gamma variable of unit scale is below x, and above it.

    For a large shape they are those of a normal score: the signed root of the deviance, with the
    first two terms of Barndorff-Nielsen's correction.
    """
    large = shape > _LARGEST_SHAPE_FOR_JAX[x.dtype.itemsize]
    root = jnp.sign(x - shape) * jnp.sqrt(2 * half_deviance(shape, x))
    score = root + 1 / (3 * jnp.sqrt(shape)) - root / (36 * shape)
    score = jnp.where(x <= 0, -jnp.inf, score)
    modest = jnp.where(large, 1, shape), jnp.where(large, 1, x)
    return (
        jnp.where(large, ndtr(score), gammainc(*modest)),
        jnp.where(large, ndtr(-score), gammaincc(*modest)),
    )


def draw_counts(key: PRNGKeyArray, rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """Poisson draws. Large rates use the Cornish-Fisher expansion, good to 1e-3 of a count."""
    large = ~(rate < _LARGEST_RATE_FOR_JAX)
    z = normal(jax.random.fold_in(key, 1), rate.shape, rate.dtype)
    sd = jnp.sqrt(rate)
    excess = sd * z + (z * z - 1) / 6 + (z - z**3) / (72 * sd)
    modest = jax.random.poisson(key, jnp.where(large, 0, rate)).astype(rate.dtype)
    return jax.lax.stop_gradient(jnp.where(large, jnp.round(rate + excess), modest))
