"""The summaries of the data from which a model takes the values that it was not given.

They take NumPy arrays or JAX's and give the same kind, so a small sample needs no compilation.
"""

import dataclasses
from functools import cached_property
from typing import Any

from jaxtyping import Array, Float

from jaxtmm.numerics.placement import namespace

Rows = Float[Array, "B T dy"]


def average(x: Rows) -> Float[Array, " dy"]:
    """Each channel's mean over series and time, leaving NaN out; 0 if nothing is left."""
    xp = namespace(x)
    seen = ~xp.isnan(x)
    return xp.where(seen, x, 0).sum((0, 1)) / xp.maximum(seen.sum((0, 1)), 1).astype(x.dtype)


def centred(x: Rows) -> Rows:
    return x - average(x)[None, None]


def differences(x: Rows, lag: int = 1) -> Rows:
    """x_n - x_{n-lag}, and NaN at the first steps."""
    xp = namespace(x)
    return x - xp.concatenate([xp.full_like(x[:, :lag], xp.nan), x[:, : -lag or None]], axis=1)


def autocorrelation(x: Rows, lag: int) -> Float[Array, " dy"]:
    """About a mean of zero, and kept clear of 1 and -1."""
    xp = namespace(x)
    products, squares = average(x * (x - differences(x, lag))), average(x * x)
    return xp.clip(products / xp.where(squares > 0, squares, 1), -0.9, 0.9)


@dataclasses.dataclass(frozen=True)
class Sample:
    """The data, and what kind of model will explain it.

    Attributes:
        y: with NaN for gaps and padding.
        wanders: whether the model has a diffuse state, and so follows the level of y.
        has_mean: whether it has an offset to estimate.
    """

    y: Rows
    wanders: bool = False
    has_mean: bool = False

    @property
    def xp(self) -> Any:
        """NumPy or `jax.numpy`, whichever holds y."""
        return namespace(self.y)

    @cached_property
    def steady(self) -> Rows:
        """y without whatever level the model will account for."""
        if self.wanders:
            return centred(differences(self.y))
        return centred(self.y) if self.has_mean else self.y

    def power(self, x: Rows | None = None) -> Float[Array, " dy"]:
        """The mean square of x, or of `steady`. If that is zero, the next best size for it."""
        found = self.xp.ones(self.y.shape[-1], self.y.dtype)
        for rows in (self.y, centred(self.y), self.steady if x is None else x):
            found = self.xp.where((size := average(rows * rows)) > 0, size, found)
        return found

    @cached_property
    def variance(self) -> Float[Array, ""]:
        """`power`, averaged over the channels."""
        return self.power().mean()
