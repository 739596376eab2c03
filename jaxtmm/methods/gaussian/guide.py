"""What one pass over a series tells each step of the next."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxtmm.methods.records import Datum
from jaxtmm.models.gaussian import System
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.small import matmul, mirrored, one_over


class Guide(NamedTuple):
    """How a step is to be made linear and Gaussian. A method fills only the fields that it needs.

    Attributes:
        mean: shape (s,), the point at which to linearise the model's functions.
        cov: shape (s, s), the spread around that point.
        weight: a number that divides the covariance of the observation's noise.
        variances: shape (dy,), the noise of each channel, in place of the model's own.
        change: how far the pass that made this guide moved from the guide that it was given.
    """

    mean: Any = None
    cov: Any = None
    weight: Any = None
    variances: Any = None
    change: Any = None

    @classmethod
    def of(cls, datum: Datum) -> "Guide":
        """The guide of a step, which on a first pass is empty."""
        return cls() if datum._guide is None else datum._guide

    def given_to(self, datum: Datum) -> Datum:
        return dataclasses.replace(datum, _guide=self)

    def applied(self, system: System) -> System:
        """The system with the guide's noise."""
        if self.variances is not None:
            return system._replace(R=jnp.diag(self.variances), S=None)
        if self.weight is None:
            return system
        scale, (_, _, Q, _, _, R, S) = one_over(self.weight), system
        if S is None:
            return system._replace(R=scale * R)
        # The law of w given v stays as it is, so the part of w that follows v grows with v.
        shared = mirrored(matmul(whiten(R).gain(S), S.T))
        return system._replace(Q=Q + (scale - 1) * shared, R=scale * R, S=scale * S)
