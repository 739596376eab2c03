"""The elementary functions of a CUDA kernel, in plain arithmetic.

A GPU has no C library to call, so a step that needs any other function gets no kernel there. The
arguments are of the class `graph.Scalar`.
"""

import functools
import math
from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from jaxtmm.compiler import elementary
from jaxtmm.compiler.elementary import exp, polynomial
from jaxtmm.compiler.graph import Scalar
from jaxtmm.numerics.special import STIRLING

# π / 2 is the sum of these, to 160 bits.
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
# Past this, neighbouring floats are a quarter of a radian apart, so a sine has no digits.
_LARGEST_ANGLE = 2.0**50
# `erfc` is a polynomial in (x - this) / (x + this), apart from a known factor.
_CENTRE = 3.0
# Stirling's series is used from here on.
_LARGE = 8


def log(x: Scalar) -> Any:
    """Compute log x.

    A GPU keeps subnormal numbers, so they are first scaled into the normal range.
    """
    info = np.finfo(x.dtype)
    small = x < info.tiny
    scaled = elementary.log(x.unless(small, x * 2.0**info.nmant))
    return scaled - x.like(0).unless(small, info.nmant * math.log(2))


def lgamma(x: Scalar) -> Any:
    """Compute log |Γ(x)|. Near its zeros, such as 1 and 2, the error is absolute and not relative.

    A small argument is raised by Γ(z + 1) = z Γ(z), and a negative one is reflected by
    Γ(x) Γ(1 - x) = π / sin πx.
    """
    z = x.unless(x < 0, 1 - x)
    small = z < _LARGE
    product = z.like(1).unless(small, reduce(mul, (z + k for k in range(_LARGE))))
    z = z.unless(small, z + _LARGE)
    inverse = 1 / z
    rest = (math.log(2 * math.pi) - 1) / 2 + inverse * polynomial(inverse * inverse, STIRLING)
    value = (z - 0.5) * (elementary.log(z) - 1) + rest - log(product)
    r = (x - x.apply("roundeven")).apply("abs")
    terms = [(-(math.pi**2)) ** n / math.factorial(2 * n + 1) for n in range(11)]
    reflected = -log(r * polynomial(r * r, terms)) - value
    return value.unless(x < 0, reflected).unless(x.apply("abs").equals(np.inf), np.inf)


def _wide(x: Scalar) -> Scalar:
    return x.apply("convert", dtype=np.float64)


def _has_minus(x: Scalar) -> Scalar:
    """Whether the sign bit is set, as it is for -0."""
    return x.apply("bitcast", dtype=f"i{x.dtype.itemsize}") < 0


def _is_whole(x: Scalar) -> Scalar:
    return x.apply("floor").equals(x)


def pow(x: Scalar, y: Scalar) -> Any:
    """Compute x^y as exp(y log |x|), in float64.

    Its error there is about what one rounding error in y would make.
    """
    base = x.apply("abs")
    size = exp(_wide(y) * log(_wide(base))).apply("convert", dtype=x.dtype)
    size = size.unless(base.equals(1) & ~y.apply("ne", y, dtype=bool), 1)
    value = size.unless(_has_minus(x) & _is_whole(y) & ~_is_whole(y / 2), -size)
    value = value.unless((x < 0) & (base < np.inf) & ~_is_whole(y), np.nan)
    return value.unless(y.equals(0) | x.equals(1), 1)


def _sine(x: Scalar, quarters: int) -> Any:
    """Compute sin(x + quarters π / 2).

    With x = k π / 2 + r and k whole, it is the sine or the cosine of r, with a sign. Each product
    of k is fused with its subtraction, in float64, which keeps the digits of r.
    """
    r = _wide(x)
    k = (r * (2 / math.pi)).apply("roundeven")
    for part in _HALF_PI:
        r = k.apply("fma", -part, r)
    r = r.apply("convert", dtype=x.dtype)
    turn = k.apply("convert", dtype=np.int64) + quarters
    orders = range(1, 10 if x.dtype.itemsize == 8 else 6)
    odd, even = (
        r * r * polynomial(r * r, [(-1) ** n / math.factorial(2 * n + extra) for n in orders])
        for extra in (1, 0)
    )
    value = (1 + even).unless((turn & 1).equals(0), r + r * odd)
    value = (-value).unless((turn & 2).equals(0), value)
    return x.like(np.nan).unless(x.apply("abs") < _LARGEST_ANGLE, value)


def sin(x: Scalar) -> Any:
    """Compute sin x."""
    return _sine(x, 0).unless(x.equals(0), x)


def cos(x: Scalar) -> Any:
    """Compute cos x."""
    return _sine(x, 1)


def tan(x: Scalar) -> Any:
    """Compute tan x."""
    return sin(x) / cos(x)


def atan2(y: Scalar, x: Scalar) -> Any:
    """Compute the angle of the point (x, y).

    Reflections bring its tangent t between 0 and 1. Above tan(π / 8), Taylor's series is taken for
    the angle less π / 4, whose tangent is (t - 1) / (t + 1).
    """
    across, up = x.apply("abs"), y.apply("abs")
    steep = across < up
    t = up.unless(steep, across) / across.unless(steep, up)
    t = t.unless(up.equals(across), 1).unless(up.equals(0) & across.equals(0), 0)
    far = t > math.tan(math.pi / 8)
    t = t.unless(far, (t - 1) / (t + 1))
    orders = range(1, 21 if x.dtype.itemsize == 8 else 9)
    angle = t + t * (t * t * polynomial(t * t, [(-1) ** n / (2 * n + 1) for n in orders]))
    angle = angle.unless(far, angle + math.pi / 4)
    angle = angle.unless(steep, math.pi / 2 - angle)
    angle = angle.unless(_has_minus(x), math.pi - angle)
    return angle.unless(_has_minus(y), -angle)


def atan(x: Scalar) -> Any:
    """Compute the angle whose tangent is x."""
    return atan2(x, x.like(1))


def asin(x: Scalar) -> Any:
    """Compute the angle whose sine is x."""
    return atan2(x, ((1 - x) * (1 + x)).apply("sqrt"))


def acos(x: Scalar) -> Any:
    """Compute the angle whose cosine is x."""
    return atan2(((1 - x) * (1 + x)).apply("sqrt"), x)


def _erf_near_zero(x: Scalar) -> Any:
    """Compute erf x by Taylor's series, for |x| under 1."""
    orders = range(19 if x.dtype.itemsize == 8 else 11)
    terms = [(-1) ** n / math.factorial(n) / (2 * n + 1) * 2 / math.sqrt(math.pi) for n in orders]
    return x * polynomial(x * x, terms)


@functools.cache
def _tail_coefficients(degree: int) -> list[float]:
    """Interpolate x exp(x²) erfc x, for x from 1 on, from Laplace's continued fraction."""

    def scaled(u: np.ndarray) -> np.ndarray:
        x = _CENTRE * (5 + 3 * u) / (3 - 3 * u)
        fraction = x
        for n in range(400, 0, -1):
            fraction = x + n / 2 / fraction
        return x / fraction / math.sqrt(math.pi)

    nodes = chebyshev.chebpts1(8 * degree)
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, scaled(nodes), degree)).tolist()


def _erfc_of_tail(x: Scalar) -> Any:
    """Compute erfc x for x from 1 on. The rounding of x² is undone, as exp would magnify it."""
    x = x.unless(x > 30, 30)
    u = (x - _CENTRE) / (x + _CENTRE) * (4 / 3) - 1 / 3
    value = polynomial(u, _tail_coefficients(22 if x.dtype.itemsize == 8 else 10)) / x
    square = x * x
    return (value - value * x.apply("fma", x, -square)) * exp(-square)


def erf(x: Scalar) -> Any:
    """Compute the error function."""
    size = 1 - _erfc_of_tail(x.apply("abs"))
    return size.unless(x < 0, -size).unless(x.apply("abs") < 1, _erf_near_zero(x))


def erfc(x: Scalar) -> Any:
    """Compute 1 - erf x, with all its digits far into the tail."""
    tail = _erfc_of_tail(x.apply("abs"))
    return tail.unless(x < 0, 2 - tail).unless(x.apply("abs") < 1, 1 - _erf_near_zero(x))


_OWN = acos, asin, atan, atan2, cos, erf, erfc, lgamma, log, pow, sin, tan
FORMULAS: dict[str, Callable[..., Any]] = elementary.EXPANSIONS | {f.__name__: f for f in _OWN}
