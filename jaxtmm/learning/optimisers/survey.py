"""Probing coordinates one at a time, which frees a fit from the units of its parameters.

A real coordinate is moved until the change in its slope, times the move, is of a set size; that
gives its scale. A logarithmic one is moved far downhill, since the slope of a variance that has
become negligible is too small to show that it should grow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtmm.learning.problem import Problem

_MOST_COORDINATES = 1000
_MOST_TRIES = 8


def order(problem: Problem) -> tuple[np.ndarray, int]:
    """The coordinates to probe, and how many of them, which come first, are real."""
    real = np.flatnonzero(problem.flags(lambda b: not b.logarithmic and not b.weights))
    logarithmic = np.flatnonzero(problem.flags(lambda b: b.logarithmic))
    real, logarithmic = (a if len(a) <= _MOST_COORDINATES else a[:0] for a in (real, logarithmic))
    return np.concatenate([real, logarithmic]), len(real)


class Survey(NamedTuple):
    """Where a survey stands, and the scales that it has found.

    Attributes:
        place: the probe's place in `order`.
        end: the place at which the survey is over.
        tries: the number of probes made at this place.
        stretch: the next move of a real coordinate, in hundredths of its scale.
        scales: for each coordinate, the move that changes the loss by about 1/2.
    """

    place: Int[Array, ""]
    end: Int[Array, ""]
    tries: Int[Array, ""]
    stretch: Float[Array, ""]
    scales: Float[Array, " P"]

    @classmethod
    def first(cls, problem: Problem) -> "Survey":
        """A survey of the real coordinates."""
        places, real = order(problem)
        entries = jnp.abs(problem.entries())
        sized = np.isin(np.arange(len(entries)), places[:real]) & (entries > 0)
        zero = jnp.int32(0)
        return cls(
            zero, jnp.int32(real), zero, jnp.ones((), entries.dtype), jnp.where(sized, entries, 1)
        )

    def again(self, problem: Problem) -> "Survey":
        """A survey of every coordinate."""
        return self._replace(place=jnp.int32(0), end=jnp.int32(len(order(problem)[0])))

    @property
    def running(self) -> Bool[Array, ""]:
        return self.place < self.end

    def _target(self, problem: Problem) -> tuple[Bool[Array, " P"], Bool[Array, ""]]:
        places, real = order(problem)
        rank = np.full(len(self.scales), -1, np.int32)
        rank[places] = np.arange(len(places))
        return rank == self.place, self.place < real

    def move(self, problem: Problem, slope: Float[Array, " P"]) -> Float[Array, " P"]:
        """The displacement to try."""
        here, real = self._target(problem)
        gain = jnp.where(self.tries == 0, 1e-3, 1e-6).astype(slope.dtype)
        leap = jnp.minimum(jnp.log1p(gain / jnp.abs(slope)), 60)
        size = jnp.where(real, 0.01 * self.stretch * self.scales, jnp.where(slope == 0, 0, leap))
        return jnp.where(here, jnp.where(slope > 0, -size, size), 0)

    def absorb(self, problem: Problem, move: Array, change: Array) -> "Survey":
        """Take in the change of slope that a move made, which is NaN if the loss was not finite."""
        here, real = self._target(problem)
        bend = jnp.abs(jnp.where(here, move * change, 0).sum())
        sound = (bend > (1e-8 if bend.itemsize > 4 else 1e-5)) & (bend < 1e-2)
        factor = jnp.where(jnp.isfinite(bend), jnp.clip(0.01 / jnp.sqrt(bend), 1e-4, 1e4), 1e-3)
        idle = ~(here & problem.active()).any()
        done = idle | jnp.where(real, sound | (self.tries >= _MOST_TRIES - 1), self.tries >= 1)
        stretch = self.stretch * factor
        return self._replace(
            place=self.place + done,
            tries=jnp.where(done, 0, self.tries + 1),
            stretch=jnp.where(done, 1, stretch),
            scales=jnp.where(here & real & sound, self.scales * stretch, self.scales),
        )

    def leaping(self, problem: Problem) -> Bool[Array, ""]:
        """Whether the probe is of a logarithmic coordinate."""
        return ~self._target(problem)[1]
