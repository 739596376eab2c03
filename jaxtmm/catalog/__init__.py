"""Ready-made models. Linear ones with the same channels can be summed: `trend + season`.

A value that is None, or left out where that is the default, is for `fit` to start from the data.
Every function accepts traced numbers, so each works under `vmap` and inside a `Parametric`.
"""

from jaxtmm.catalog.arima import arma, coloured_noise, dynamic_factor, sarima, varmax
from jaxtmm.catalog.examples import (
    nonlinear_triplet,
    nonstationary_switching,
    stochastic_volatility,
)
from jaxtmm.catalog.structural import (
    constant,
    cycle,
    local_level,
    local_linear_trend,
    regression,
    seasonal,
)
from jaxtmm.catalog.switching import markov_autoregression
from jaxtmm.catalog.tracking import constant_velocity, continuous

__all__ = [
    "arma",
    "coloured_noise",
    "constant",
    "constant_velocity",
    "continuous",
    "cycle",
    "dynamic_factor",
    "local_level",
    "local_linear_trend",
    "markov_autoregression",
    "nonlinear_triplet",
    "nonstationary_switching",
    "regression",
    "sarima",
    "seasonal",
    "stochastic_volatility",
    "varmax",
]
