"""The elementary functions of a CUDA kernel, in plain arithmetic.

A GPU has no C library to call, so a step that needs any other function gets no kernel there.
The arguments are of the class `graph.Scalar`.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from jaxtmm.compiler import elementary
from jaxtmm.compiler.elementary import exp, polynomial
from jaxtmm.numerics.elementary import STIRLING

# Stirling's series is used from here on.
_LARGE = 8


def log(x: Any) -> Any:
    """A GPU keeps subnormal numbers, so they are first scaled into the normal range."""
    info = np.finfo(x.dtype)
    small = x < info.tiny
    scaled = elementary.log(x.unless(small, x * 2.0**info.nmant))
    return scaled - x.like(0).unless(small, info.nmant * math.log(2))


def log1p(x: Any) -> Any:
    """With u = 1 + x as rounded, the factor x / (u - 1) undoes the rounding."""
    u = 1 + x
    return (elementary.log(u) * (x / (u - 1))).unless(u.equals(1) | u.equals(np.inf), x)


def expm1(x: Any) -> Any:
    """Taylor's series near zero, where exp x - 1 would cancel."""
    orders = range(1, 16 if x.dtype.itemsize == 8 else 9)
    series = x * polynomial(x, [1 / math.factorial(n) for n in orders])
    return (exp(x) - 1).unless(x.apply("abs") < 0.5, series)


def tanh(x: Any) -> Any:
    """With t = exp(-2 |x|) - 1, its size is -t / (t + 2)."""
    t = expm1(x.apply("abs") * -2)
    size = -t / (t + 2)
    return size.unless(x < 0, -size).unless(x.equals(0), x)


def lgamma(x: Any) -> Any:
    """log |Γ(x)|. Near its zeros, such as 1 and 2, the error is absolute and not relative.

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


FORMULAS: dict[str, Callable[[Any], Any]] = elementary.EXPANSIONS | {
    function.__name__: function for function in (expm1, lgamma, log, log1p, tanh)
}
