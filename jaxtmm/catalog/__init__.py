"""Ready-made models. The linear ones with one channel can be summed: `trend + season`.

Every function accepts traced numbers, so each can be the `build` of a `Parametric`.
"""

from jaxtmm.catalog.autoregressive import arma, coloured_noise
from jaxtmm.catalog.papers import nonlinear_triplet, nonstationary_switching
from jaxtmm.catalog.structural import local_level, local_linear_trend, seasonal
from jaxtmm.catalog.tracking import constant_velocity
from jaxtmm.catalog.volatility import stochastic_volatility

__all__ = [
    "arma",
    "coloured_noise",
    "constant_velocity",
    "local_level",
    "local_linear_trend",
    "nonlinear_triplet",
    "nonstationary_switching",
    "seasonal",
    "stochastic_volatility",
]
