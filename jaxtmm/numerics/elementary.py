"""Elementary arithmetic: polynomials, a logarithm that vectorises, and compensated sums."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# The terms in 1 / x, 1 / x^3 and so on of Stirling's series for log Γ(x).
STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156
_HALF_ROOT_TWO = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TWO_TO_52 = int(np.float64(2.0**52).view(np.int64))


def polynomial(x: Float[Array, "..."], coefficients: Sequence[float]) -> Float[Array, "..."]:
    """The sum of coefficients[k] x^k, by Horner's rule."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def vector_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x to 2 ulps, with no derivative. Like XLA, it takes subnormal numbers as zero.

    XLA calls libm for each float64 element. With x = 2^k m and m within a factor sqrt(2) of 1,
    log m = 2 atanh((m - 1) / (m + 1)).
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(bits - _HALF_ROOT_TWO + (1023 << 52), jnp.int64(52))
    m = lax.bitcast_convert_type(bits - ((biased - 1023) << 52), jnp.float64)
    # AVX2 cannot convert 64-bit integers, but it can place one in the mantissa of 2^52.
    k = lax.bitcast_convert_type(biased | _TWO_TO_52, jnp.float64) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    value = k * math.log(2) + s * polynomial(s * s, [2 / n for n in range(1, 23, 2)])
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def add_compensated(total: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """Compensated addition in float32, where a long plain sum loses most of its digits."""
    value, lost = total
    if term.dtype.itemsize > 4:
        return value + term, lost
    term = term - lost
    updated = value + term
    return updated, lax.stop_gradient(jnp.where(jnp.isfinite(updated), updated - value - term, 0))
