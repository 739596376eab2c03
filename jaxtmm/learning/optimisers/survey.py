"""Probing coordinates one at a time, which frees a fit from the units of its parameters.

A real coordinate is moved until the change in its slope, times the move, is of a set size; that
gives its scale. A logarithmic one is moved far downhill, since the slope of a variance that has
become negligible is too small to show that it should grow.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxtmm.learning.optimisers.terrain import Terrain, counted, where

_MOST_TRIES = 8


class Survey(NamedTuple):
    """Where a survey stands, and the scales that it has found.

    Attributes:
        place: the probe's place in `Terrain.places`.
        end: the place at which the survey is over.
        tries: the number of probes made at this place.
        stretch: the next move of a real coordinate, in hundredths of its scale.
        scales: for each coordinate, the move that changes the loss by about 1/2.
    """

    place: Int[Array, "*N"]
    end: Int[Array, "*N"]
    tries: Int[Array, "*N"]
    stretch: Float[Array, "*N"]
    scales: Float[Array, "P *N"]

    @classmethod
    def first(cls, terrain: Terrain) -> "Survey":
        """A survey of the real coordinates."""
        xp, entries, zero = terrain.xp, abs(terrain.entries), terrain.each(0)
        sized = (terrain.places >= 0) & (terrain.places < terrain.num_real) & (entries > 0)
        one = xp.ones_like(terrain.steps)
        return cls(zero, terrain.num_real, zero, one, xp.where(sized, entries, terrain.units))

    def again(self, terrain: Terrain) -> "Survey":
        """A survey of every coordinate."""
        return self._replace(place=terrain.each(0), end=terrain.num_surveyed)

    @property
    def running(self) -> Bool[Array, "*N"]:
        return self.place < self.end

    def leaping(self, terrain: Terrain) -> Bool[Array, "*N"]:
        """Whether the probe is of a logarithmic coordinate."""
        return self.place >= terrain.num_real

    def move(self, terrain: Terrain, slope: Float[Array, "P *N"]) -> Float[Array, "P *N"]:
        """The displacement to try."""
        xp = terrain.xp
        gain = xp.where(self.tries == 0, 1e-3, 1e-6).astype(slope.dtype)
        leap = xp.where(slope == 0, 0, xp.minimum(xp.log1p(gain / abs(slope)), 60))
        size = where(self.leaping(terrain), leap, 0.01 * self.stretch * self.scales)
        return xp.where(terrain.places == self.place, xp.where(slope > 0, -size, size), 0)

    def absorb(self, terrain: Terrain, move: Array, change: Array) -> "Survey":
        """Take in the change of slope that a move made, which is NaN if the loss was not finite."""
        xp, here, real = terrain.xp, terrain.places == self.place, ~self.leaping(terrain)
        bend = abs(xp.where(here, move * change, 0).sum(0))
        sound = (bend > (1e-8 if terrain.entries.itemsize > 4 else 1e-5)) & (bend < 1e-2)
        factor = xp.where(xp.isfinite(bend), xp.clip(0.01 / xp.sqrt(bend), 1e-4, 1e4), 1e-3)
        idle = ~(here & terrain.active).any(0)
        done = idle | where(real, sound | (self.tries >= _MOST_TRIES - 1), self.tries >= 1)
        stretch = self.stretch * factor
        return self._replace(
            place=counted(self.place, done),
            tries=where(done, terrain.each(0), self.tries + 1),
            stretch=xp.where(done, 1, stretch),
            scales=xp.where(here & real & sound, self.scales * stretch, self.scales),
        )
