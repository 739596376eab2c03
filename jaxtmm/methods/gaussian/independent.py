"""The covariance half of the Kalman step, for channels whose noises are independent.

Each channel corrects the state in turn, as a scalar (Koopman and Durbin, 2000). The covariance of
the innovations is never factored, so a step takes time linear in the channels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtmm.methods.gaussian.recursion import Correction, Gains, Spread, correct, propagate
from jaxtmm.methods.hooks import KnownEntries
from jaxtmm.models.gaussian import System
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics import control
from jaxtmm.numerics.gaussian import Channels
from jaxtmm.numerics.small import diagonal, matvec, mirrored, outer, sandwich, traced_once

# With fewer channels, factoring their covariance is as cheap.
_FEWEST_CHANNELS = 8


class Cascade(NamedTuple):
    """What a `Whitener` offers the filter, without its matrix of channels by channels.

    Attributes:
        loadings: H.
        gains: row i is the gain of the state on channel i, given the channels before it.
        channels: the law of the successive prediction errors.
    """

    loadings: Float[Array, "y s"]
    gains: Float[Array, "y s"]
    channels: Channels

    def successive(self, error: Float[Array, "... y"]) -> Float[Array, "... y"]:
        """The prediction error of each channel, given those before it."""

        def take(shift: Array, channel: tuple) -> tuple[Array, Array]:
            loading, gain, error = channel
            left = error - matvec(loading[None], shift)[..., 0]
            return shift + left[..., None] * jnp.broadcast_to(gain, shift.shape), left

        start = jnp.zeros((*error.shape[:-1], self.gains.shape[1]), error.dtype)
        rows = self.loadings, self.gains, jnp.moveaxis(error, -1, 0)
        return jnp.moveaxis(control.scan(take, start, rows)[1], 0, -1)

    def bound(self, size: Float[Array, "... y"]) -> Float[Array, "... y"]:
        """The size of the terms in those errors."""
        return size + matvec(jnp.abs(self.loadings), matvec(jnp.abs(self.gains.T), size))

    def total_gain(self) -> Float[Array, "s y"]:
        """K. The channels after each one take back part of its correction."""

        def take(later: Array, channel: tuple) -> tuple[Array, Array]:
            gain = matvec(later, channel[1])
            return later - outer(gain, channel[0]), gain

        eye = jnp.eye(self.gains.shape[1], dtype=self.gains.dtype)
        return control.scan(take, eye, (self.loadings, self.gains), reverse=True)[1].T


@traced_once
def independent_gains(spread: Spread, system: System, observed: Bool[Array, " y"]) -> Gains:
    """The covariance half of a step. It is NaN unless R is diagonal."""
    H, R = system.H, system.R

    def take(before: Spread, channel: tuple) -> tuple[Spread, tuple]:
        loading, noise, seen = channel
        one = correct(before, loading[None], noise[None, None], seen[None])
        return one.filtered, (one.gain[:, 0], one.whitener.channels, one.noise_free, one.sound)

    noises = jnp.where(((R == 0) | np.eye(len(R), dtype=bool)).all(), diagonal(R), jnp.nan)
    filtered, (gains, each, noise_free, sound) = control.scan(take, spread, (H, noises, observed))
    channels = Channels(each.precision[:, 0], each.log_normaliser.sum(), each.slack[:, 0])
    cascade = Cascade(H, gains, channels)
    V = mirrored(sandwich(H, mirrored(spread.cov)) + R)
    correction = Correction(
        cascade, cascade.total_gain(), V, filtered, noise_free.any(), sound.all()
    )
    return propagate(spread, system, correction)


def is_worthwhile(model: StateSpace, entries: KnownEntries) -> bool:
    """Whether a model has many channels, whose noises are certain to be independent."""
    if model.observation_dim < _FEWEST_CHANNELS or model.correlated:
        return False
    R = entries("observation_cov")
    return R is not None and not R[..., ~np.eye(model.observation_dim, dtype=bool)].any()
