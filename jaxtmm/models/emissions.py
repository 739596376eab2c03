"""Emission laws: the interface, and those built in."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtmm.models.arguments import Reader, Stepped, check_returned_shape, require_counts
from jaxtmm.models.component import Component
from jaxtmm.models.constraints import Kind
from jaxtmm.numerics import special
from jaxtmm.numerics.discrete import draw_index, log
from jaxtmm.numerics.gaussian import draw, log_density
from jaxtmm.numerics.linalg import symmetric
from jaxtmm.numerics.quantile_residuals import Tails, discrete_tails, gaussian_tails
from jaxtmm.runtime.keys import fixed_key
from jaxtmm.runtime.precision import keeps_digits


class AbstractEmission(Component):
    """An emission law. Subclass it and define `log_prob`; array fields are parameters.

    In each function `regime` is an integer, and u is None without `inputs`.

    Attributes:
        observation_dim: dy, as a class attribute, a static field or a property.
        autoregressive: set it to True in the class to be given `previous` = y_{n-1}, which is
            zero at n = 0. Otherwise `previous` is None.
    """

    observation_dim: eqx.AbstractVar[int]
    autoregressive: ClassVar[bool] = False
    # Whether `log_probs` can leave out some channels and keep others.
    by_channel: ClassVar[bool] = False

    @abstractmethod
    def log_prob(
        self, regime: Array, y: Array, previous: Array | None, u: Array | None
    ) -> Float[Array, ""]:
        """log p(y_n | v_n = regime, y_{n-1})."""

    def sample(
        self, key: PRNGKeyArray, regime: Array, previous: Array | None, u: Array | None
    ) -> Array:
        """Draw y_n, of shape (dy,). Only simulation needs it."""
        raise TypeError(f"{type(self).__name__} must define sample for simulation")

    def moments(self, regime: Array, u: Array | None) -> tuple[Array, Array] | None:
        """The mean (dy,) and covariance (dy, dy) of y_n. Without it, forecasts hold only v."""
        return None

    def cumulative_prob(
        self, regime: Array, y: Array, previous: Array | None, u: Array | None
    ) -> Array | None:
        """P(y_n <= y | v_n = regime, y_{n-1}), for one continuous channel. Diagnostics need it."""
        return None

    @property
    def _has_tails(self) -> bool:
        """Whether `_tails` gives anything."""
        return self.by_channel or type(self).cumulative_prob is not AbstractEmission.cumulative_prob

    def _tails(
        self,
        regime: Array,
        y: Array,
        observed: Array,
        previous: Array | None,
        u: Array | None,
        index: Array,
    ) -> Tails | None:
        """Where y lies in the regime's law, at the step of this `index`; None if not known."""
        if (value := self.cumulative_prob(regime, y, previous, u)) is None:
            return None
        if y.shape != (1,):
            raise ValueError(
                f"cumulative_prob: expected an emission with one channel, got {len(y)}"
            )
        below = check_returned_shape("cumulative_prob", value, (1,), y.dtype)
        # A probability that has rounded to 0 or 1 would give an infinite residual.
        limits = jnp.finfo(y.dtype)
        sides = jnp.maximum(below, limits.tiny), jnp.maximum(1 - below, limits.epsneg / 2)
        return Tails(log(sides[0]), log(sides[1]), jnp.zeros_like(y), jnp.zeros(1, bool))

    def log_probs(
        self,
        size: int,
        y: Array,
        observed: Bool[Array, " dy"],
        previous: Array | None,
        u: Array | None,
    ) -> Float[Array, " V"]:
        """The log-density of the observed channels in every regime."""
        # The density may have no derivative at the zeros that stand in for a gap.
        live = jax.tree.map(
            lambda a: (
                jnp.where(observed.all(), a, jax.lax.stop_gradient(a))
                if eqx.is_inexact_array(a)
                else a
            ),
            self,
        )
        values = jax.vmap(
            lambda v: check_returned_shape(
                "log_prob", live.log_prob(v, y, previous, u), (), y.dtype
            )
        )(jnp.arange(size))
        return jnp.where(observed.all(), values, jnp.where(observed.any(), jnp.nan, 0))

    def check_observations(self, y: np.ndarray) -> None:
        """Raise if concrete data is not of the type that the law describes."""


class BuiltInEmission(AbstractEmission):
    """A law that handles gaps channel by channel."""

    by_channel: ClassVar[bool] = True

    @property
    @abstractmethod
    def num_regimes(self) -> int:
        """The number of regimes that it has parameters for."""

    def log_prob(
        self, regime: Array, y: Array, previous: Array | None = None, u: Array | None = None
    ) -> Array:
        return self.log_probs(self.num_regimes, y, jnp.ones(y.shape, bool), None, None)[regime]


def _shares(y: Array, index: Array) -> Array:
    """A number between 0 and 1 for each channel. It looks random, but depends on the step alone."""
    key = jax.random.fold_in(fixed_key(), index)
    return jax.random.uniform(key, y.shape, y.dtype, minval=jnp.finfo(y.dtype).eps)


def _table(reader: Reader, name: str, kind: Kind) -> Array:
    """An array of shape (V, d), or (V,) for d = 1."""
    shape = reader.shape(name)
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(f"{name}: expected shape (V,) or (V, d), got {shape}")
    return reader.read(name, shape[1:] or (1,), kind, shape[:1])


class Gaussian(BuiltInEmission):
    """y_n is Gaussian. For an autoregression, use `ExactSwitching` with `state_dim=0`.

    Args:
        mean: shape (V, dy), or (V,) for one channel.
        cov: shape (V, dy, dy), or (V,) for the variances of one channel.
    """

    mean: Float[Array, "... V dy"]
    cov: Float[Array, "... V dy dy"]
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = {"cov": "covariance"}

    @keeps_digits
    def __init__(self, *, mean: Stepped, cov: Stepped) -> None:
        reader = Reader(mean=mean, cov=cov)
        self.mean = _table(reader, "mean", "real")
        size, d = self.mean.shape[-2:]
        self.cov = reader.read("cov", (d, d), "covariance", (size,))
        self.per_step = reader.per_step

    @property
    def num_regimes(self) -> int:
        return self.mean.shape[-2]

    @property
    def observation_dim(self) -> int:
        return self.mean.shape[-1]

    def log_probs(
        self, size: int, y: Array, observed: Array, previous: Array | None, u: Array | None
    ) -> Array:
        return jax.vmap(lambda m, c: log_density(y, m, c, observed))(self.mean, symmetric(self.cov))

    def sample(
        self,
        key: PRNGKeyArray,
        regime: Array,
        previous: Array | None = None,
        u: Array | None = None,
    ) -> Array:
        return draw(key, self.mean[regime], self.cov[regime])

    def moments(self, regime: Array, u: Array | None = None) -> tuple[Array, Array]:
        return self.mean[regime], self.cov[regime]

    def _tails(
        self,
        regime: Array,
        y: Array,
        observed: Array,
        previous: Array | None,
        u: Array | None,
        index: Array,
    ) -> Tails:
        return gaussian_tails(y, self.mean[regime], symmetric(self.cov[regime]), observed)


class Categorical(BuiltInEmission):
    """y_n is one of the symbols 0 to M - 1. Forecasts also report `observation_probs`.

    Args:
        probs: entry (v, m) is the probability of symbol m in regime v; shape (V, M).
    """

    probs: Float[Array, "... V M"]
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = {"probs": "probabilities"}

    @keeps_digits
    def __init__(self, *, probs: Stepped) -> None:
        reader = Reader(probs=probs)
        shape = tuple(reader.size("probs", axis, ("V", "M")) for axis in (0, 1))
        self.probs = reader.read("probs", shape, "probabilities")
        self.per_step = reader.per_step

    @property
    def num_regimes(self) -> int:
        return self.probs.shape[-2]

    @property
    def observation_dim(self) -> int:
        return 1

    def check_observations(self, y: np.ndarray) -> None:
        last = self.probs.shape[-1] - 1
        require_counts(y, last, f"symbols from 0 to {last}")

    def log_probs(
        self, size: int, y: Array, observed: Array, previous: Array | None, u: Array | None
    ) -> Array:
        shown = jnp.arange(self.probs.shape[-1], dtype=y.dtype) == y
        return jnp.where(observed, jnp.where(shown[None], log(self.probs), -jnp.inf).max(1), 0)

    def sample(
        self,
        key: PRNGKeyArray,
        regime: Array,
        previous: Array | None = None,
        u: Array | None = None,
    ) -> Array:
        return draw_index(key, self.probs[regime])[None]

    def moments(self, regime: Array, u: Array | None = None) -> tuple[Array, Array]:
        probs = self.probs[regime]
        symbols = jnp.arange(len(probs), dtype=probs.dtype)
        mean = (probs * symbols).sum(keepdims=True)
        return mean, (probs * (symbols - mean) ** 2).sum().reshape(1, 1)

    def _tails(
        self,
        regime: Array,
        y: Array,
        observed: Array,
        previous: Array | None,
        u: Array | None,
        index: Array,
    ) -> Tails:
        offsets = jnp.arange(self.probs.shape[-1], dtype=y.dtype) - y
        below, above, mass = (
            jnp.where(side, self.probs[regime], 0).sum(keepdims=True)
            for side in (offsets < 0, offsets > 0, offsets == 0)
        )
        return discrete_tails(below, above, log(mass), _shares(y, index))


class Poisson(BuiltInEmission):
    """The channels of y_n are independent counts.

    Args:
        rate: their means, shape (V, dy), or (V,) for one channel.
    """

    rate: Float[Array, "... V dy"]
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = {"rate": "positive"}

    @keeps_digits
    def __init__(self, *, rate: Stepped) -> None:
        reader = Reader(rate=rate)
        self.rate = _table(reader, "rate", "positive")
        self.per_step = reader.per_step

    @property
    def num_regimes(self) -> int:
        return self.rate.shape[-2]

    @property
    def observation_dim(self) -> int:
        return self.rate.shape[-1]

    def check_observations(self, y: np.ndarray) -> None:
        require_counts(y)

    def log_probs(
        self, size: int, y: Array, observed: Array, previous: Array | None, u: Array | None
    ) -> Array:
        return self._log_masses(y, observed).sum(1)

    def _log_masses(self, y: Array, observed: Array) -> Float[Array, "V dy"]:
        y = y[None]
        terms = jnp.where(y == jnp.floor(y), special.log_mass(y, self.rate), -jnp.inf)
        return jnp.where(observed[None], terms, 0)

    def sample(
        self,
        key: PRNGKeyArray,
        regime: Array,
        previous: Array | None = None,
        u: Array | None = None,
    ) -> Array:
        return special.draw_counts(key, self.rate[regime])

    def moments(self, regime: Array, u: Array | None = None) -> tuple[Array, Array]:
        return self.rate[regime], jnp.diag(self.rate[regime])

    def _tails(
        self,
        regime: Array,
        y: Array,
        observed: Array,
        previous: Array | None,
        u: Array | None,
        index: Array,
    ) -> Tails:
        rate = self.rate[regime]
        mass = self._log_masses(y, observed)[regime]
        below = jnp.where(y > 0, special.gamma_tails(jnp.maximum(y, 1), rate)[1], 0)
        return discrete_tails(below, special.gamma_tails(y + 1, rate)[0], mass, _shares(y, index))
