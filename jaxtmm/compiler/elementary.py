"""The elementary functions that filters and networks call at every step, in plain arithmetic.

LLVM would call the C library once for each lane. These formulas run on all lanes at once. `exp` and
`log` are within 2 units in the last place, and the others within 4. Like XLA on a CPU, they take
subnormal numbers as zero. Their arguments are of the class `graph.Scalar`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from jaxtmm.compiler.graph import Scalar
from jaxtmm.numerics.special import STIRLING

_RAISED_BY = 10
# The two parts of `erf_inv` meet at this w. The second reaches the largest float below 1.
_CENTRAL = 6.25
_TAIL_CENTRE, _TAIL_WIDTH = 4.3, 1.8


def polynomial(x: Scalar, coefficients: Sequence[float]) -> Any:
    """Compute the sum of coefficients[k] x^k.

    Terms are joined in pairs, which shortens the wait for it.
    """
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def _bits(x: Scalar) -> Any:
    return x.apply("bitcast", dtype=f"i{x.dtype.itemsize}")


def _log_two(dtype: np.dtype) -> tuple[float, float]:
    """Split log 2 in two parts.

    The first is short, so that its product with an exponent is exact.
    """
    if dtype.itemsize == 8:
        return 0.6931471803691238, 1.9082149292705877e-10
    return 0.693359375, math.log(2) - 0.693359375


def exp(x: Scalar) -> Any:
    """With x = k log 2 + r and k whole, exp x = 2^k exp r, and |r| is at most (log 2) / 2."""
    info = np.finfo(x.dtype)
    high, low = _log_two(x.dtype)
    # Adding this rounds to a whole number, and leaves that number in the lowest bits.
    rounder = 1.5 * 2.0**info.nmant
    shifted = x * math.log2(math.e) + rounder
    k = shifted - rounder
    r = x - k * high - k * low
    orders = range(2, 14 if info.bits == 64 else 8)
    small = 1 + (r + r * r * polynomial(r, [1 / math.factorial(n) for n in orders]))
    value = (_bits(small) + (_bits(shifted) << info.nmant)).apply("bitcast", dtype=x.dtype)
    largest = np.nextafter(np.log(info.max), x.dtype.type(0))
    return value.unless(x < math.log(info.tiny), 0).unless(~(x <= largest), x + np.inf)


def log(x: Scalar) -> Any:
    """With x = 2^k m and m within a factor sqrt 2 of 1, log m = 2 atanh((m - 1) / (m + 1))."""
    info = np.finfo(x.dtype)
    bits = _bits(x)
    bias = info.maxexp - 1
    least = _bits(x.like(math.sqrt(0.5)))
    biased = (bits + ((bits.like(bias) << info.nmant) - least)) >> info.nmant
    m = (bits - ((biased - bias) << info.nmant)).apply("bitcast", dtype=x.dtype)
    # AVX2 cannot convert a 64-bit integer, but it can place one in the lowest bits of a float.
    whole = 2.0**info.nmant
    k = (biased | _bits(x.like(whole))).apply("bitcast", dtype=x.dtype) - (whole + bias)
    s = (m - 1) / (m + 1)
    series = polynomial(s * s, [2 / n for n in range(3, 21 if info.bits == 64 else 11, 2)])
    # 2 s = (m - 1) - s (m - 1), in which the larger term is exact.
    value = k * math.log(2) + ((m - 1) - s * ((m - 1) - s * s * series))
    special = x.unless(x < 0, np.nan).unless(x.equals(0), -np.inf)
    return special.unless((x > 0) & (x < np.inf), value)


def logistic(x: Scalar) -> Any:
    """Compute 1 / (1 + exp(-x))."""
    return 1 / (1 + exp(-x))


def log1p(x: Scalar) -> Any:
    """Compute log(1 + x). With u = 1 + x as rounded, the factor x / (u - 1) undoes the rounding."""
    u = 1 + x
    return (log(u) * (x / (u - 1))).unless(u.equals(1) | u.equals(np.inf), x)


def expm1(x: Scalar) -> Any:
    """Compute exp x - 1, by Taylor's series near zero, where the difference would cancel."""
    orders = range(1, 16 if x.dtype.itemsize == 8 else 9)
    series = x * polynomial(x, [1 / math.factorial(n) for n in orders])
    return (exp(x) - 1).unless(x.apply("abs") < 0.5, series)


def tanh(x: Scalar) -> Any:
    """Compute tanh x. With t = exp(-2 |x|) - 1, its size is -t / (t + 2)."""
    t = expm1(x.apply("abs") * -2)
    size = -t / (t + 2)
    return size.unless(x < 0, -size).unless(x.equals(0), x)


def digamma(x: Scalar) -> Any:
    """Compute ψ, the derivative of log Γ, from operations that have derivatives themselves.

    The argument is raised by ψ(z + 1) = ψ(z) + 1 / z until the derivative of Stirling's series
    holds. A negative one is reflected by ψ(1 - x) - ψ(x) = π / tan πx.
    """
    negative = x < 0
    z = x.unless(negative, 1 - x)
    inverse = 1 / (z + _RAISED_BY)
    slopes = [(2 * n + 1) * term for n, term in enumerate(STIRLING)]
    series = inverse / 2 + inverse * inverse * polynomial(inverse * inverse, slopes)
    value = (z + _RAISED_BY).apply("log") - series - sum(1 / (z + k) for k in range(_RAISED_BY))
    x = x.apply("gate", negative)
    fraction = x - x.apply("roundeven")
    reflection = (math.pi / (math.pi * fraction).apply("tan")).unless(fraction.equals(0), np.nan)
    return value - negative.apply("branch", reflection, x.like(0), dtype=x.dtype)


@functools.cache
def _quantile_coefficients(tail: bool, degree: int) -> list[float]:
    """Interpolate erf_inv(x) / x, as a function of the u that `erf_inv` has in one of its parts."""

    def ratio(u: float) -> float:
        w = (u * _TAIL_WIDTH + _TAIL_CENTRE) ** 2 if tail else (u + 1) * _CENTRAL / 2
        x = math.sqrt(-math.expm1(-w))
        return -NormalDist().inv_cdf(math.exp(-w) / (1 + x) / 2) / math.sqrt(2) / x

    nodes = chebyshev.chebpts1(8 * degree)
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, list(map(ratio, nodes)), degree)).tolist()


def erf_inv(x: Scalar) -> Any:
    """Compute the inverse of the error function, by which JAX makes a normal draw.

    As Giles (2011) found, it is x times a smooth function of w = -log(1 - x²). That function is a
    polynomial in w for all but one draw in a thousand, and in the root of w for the rest.
    """
    degree = 25 if x.dtype.itemsize == 8 else 10
    w = -((1 - x) * (1 + x)).apply("log")
    far = w > _CENTRAL
    central = w.apply("gate", ~far) * (2 / _CENTRAL) - 1
    tail = (w.apply("gate", far).apply("sqrt") - _TAIL_CENTRE) * (1 / _TAIL_WIDTH)
    sides = (
        polynomial(u, _quantile_coefficients(is_tail, degree + 4 * is_tail))
        for u, is_tail in ((tail, True), (central, False))
    )
    return x * far.apply("branch", *sides, dtype=x.dtype).unless(w.equals(np.inf), np.inf)


EXPANSIONS: dict[str, Callable[[Any], Any]] = {
    f.__name__: f for f in (exp, expm1, log, log1p, logistic, tanh)
}
# About the number of operations in each.
COST = 30
# The functions that are left to the C library, lane by lane.
LIBRARY = frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2 fmod lgamma pow sin sinh
    tan""".split()
)
