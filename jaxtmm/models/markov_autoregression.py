"""Hamilton's (1989) autoregression about a level that switches, and switching regressions."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxtmm.models.arguments import Reader, holds_nan
from jaxtmm.models.chains import MarkovChain, Tuples
from jaxtmm.models.component import replace_unchecked
from jaxtmm.models.constraints import Kind
from jaxtmm.models.parts import Sample, autocorrelation, average, centred
from jaxtmm.models.regimes import ChainModel, Memory, Observation
from jaxtmm.numerics.discrete import draw_index, log, normalise, stationary_probs
from jaxtmm.numerics.linalg import least_positive, matvec
from jaxtmm.runtime.keys import normal
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.tracing import is_readable
from jaxtmm.runtime.types import Numbers

# The number of axes that each parameter has in one regime.
RANKS = {"mean": 0, "ar": 1, "variance": 0, "coefficients": 1}


class MarkovAutoregression(ChainModel):
    """The model of `catalog.markov_autoregression`, which describes it.

    A parameter that is named in `switching` has a leading axis of regimes.
    """

    chain: MarkovChain
    mean: Float[Array, "*K"]
    ar: Float[Array, "*K p"]
    variance: Float[Array, "*K"]
    coefficients: Float[Array, "*K du"]
    odds: Float[Array, "K K-1 dv"]
    switching: tuple[str, ...] = eqx.field(static=True)
    _left_out: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)
    # The least number of latest regimes that its filter tells apart. The engine raises it, for
    # gaps.
    _depth: int = eqx.field(static=True, default=1, kw_only=True, repr=False)

    kinds: ClassVar[dict[str, Kind]] = {"variance": "positive"}
    _polynomials: ClassVar[tuple[str, ...]] = ("ar",)

    @keeps_digits
    def __init__(
        self,
        *,
        chain: MarkovChain,
        mean: Numbers,
        ar: Numbers,
        variance: Numbers,
        coefficients: Numbers,
        odds: Numbers,
        switching: tuple[str, ...],
    ) -> None:
        if not isinstance(chain, MarkovChain) or chain.per_step:
            raise TypeError("chain: expected a MarkovChain that is not PerStep")
        self.chain = chain
        self.switching = switching
        count = chain.num_regimes
        self._left_out = ()
        reader = Reader(mean=mean, ar=ar, variance=variance, coefficients=coefficients, odds=odds)
        if reader.per_step:
            raise TypeError(f"{reader.per_step[0]}: expected a value that is not PerStep")
        for name, rank in RANKS.items():
            shape = ((count,) if name in switching else ()) + (
                reader.shape(name)[-1:] or (1,)
            ) * rank
            setattr(self, name, reader.read(name, shape, self.kinds.get(name, "real")))
        self.odds = reader.read("odds", (count, count - 1, *reader.shape("odds")[-1:]))

    @property
    def order(self) -> int:
        return self.ar.shape[-1]

    @property
    def regimes(self) -> Tuples:
        return Tuples(self.chain.num_regimes, None, max(self._lead, self._depth))

    @property
    def _lead(self) -> int:
        """Past regimes matter if they set the levels that past deviations are taken from."""
        return self.order * ("mean" in self.switching or "coefficients" in self.switching)

    def _memory(self, every_channel: bool = False) -> Memory | None:
        return Memory(self.order, self._lead, True) if self.order else None

    @property
    def state_dim(self) -> int:
        return 0

    @property
    def observation_dim(self) -> int:
        return 1

    @property
    def input_dim(self) -> int:
        return self.coefficients.shape[-1] + self.odds.shape[-1]

    @property
    def _state_size(self) -> None:
        return None

    @property
    def _burn_in(self) -> int:
        return self.order

    def _idle_inputs(self) -> ArrayLike:
        return np.arange(self.input_dim) < self.coefficients.shape[-1]

    def _channel_noise(self) -> Array:
        return least_positive(self.variance[..., None])

    def by_regime(self, name: str) -> Array:
        """A parameter with a leading axis of regimes, whether or not it switches."""
        value = getattr(self, name)
        shape = value.shape[name in self.switching :]
        return jnp.broadcast_to(value, (self.chain.num_regimes, *shape))

    def levels(self, u: Array | None) -> Float[Array, " K"]:
        """The mean of y_n in each regime."""
        mean = self.by_regime("mean")
        width = self.coefficients.shape[-1]
        return (
            mean
            if u is None or not width
            else mean + matvec(self.by_regime("coefficients"), u[:width])
        )

    def jumps(self, u: Array | None, started: ArrayLike) -> Float[Array, "K K"]:
        """p(r_n | r_{n-1}). Before the chain has `started`, every row is its initial law."""
        table = self.chain.transition
        if u is not None and (width := self.odds.shape[-1]):
            shifts = jnp.pad(matvec(self.odds, u[-width:]), ((0, 0), (0, 1)))
            table = normalise((log(table) + shifts).T)[0].T
        first = self.chain.given_initial
        first = stationary_probs(table) if first is None else first
        return jnp.where(started, table, first[None])

    def _missing_parameters(self) -> list[str]:
        return list((self._mark_left_out(True) if is_readable(self) else self)._left_out)

    def _mark_left_out(self, lacks: bool) -> Self:
        names = tuple(name for name in RANKS if lacks and holds_nan(getattr(self, name)))
        return replace_unchecked(self, _left_out=names)

    def guessed(self, y: Float[Array, "B T 1"]) -> "MarkovAutoregression":
        """The model with a start from the data wherever it lacks a value, from low to high."""
        variance = Sample(y, has_mean=True).variance
        rho = autocorrelation(centred(y), 1)[0]
        ranks = jnp.linspace(-1, 1, self.chain.num_regimes, dtype=y.dtype)
        noise = variance * (1 - rho**2 * bool(self.order))
        first = np.arange(self.order) == 0
        spread = {name: ranks if name in self.switching else ranks[0] * 0 for name in RANKS}
        starts: dict[str, Any] = {
            "mean": average(y)[0] + 0.7 * jnp.sqrt(noise) * spread["mean"],
            "ar": jnp.multiply.outer(0.8 * rho + 0.15 * spread["ar"], first),
            "variance": 0.7 * noise * jnp.exp(spread["variance"]),
            "coefficients": 0,
        }
        own = {name: getattr(self, name) for name in starts}
        return replace_unchecked(
            self, **{k: jnp.where(jnp.isnan(a), starts[k], a) for k, a in own.items()}
        )

    def _draw_next(
        self, key: PRNGKeyArray, v: Array, z: Array, seen: Observation
    ) -> tuple[Array, Array]:
        """Nothing is drawn yet: a step draws its own regime, from the last one and deviations."""
        return (v % self.chain.num_regimes).astype(v.dtype), z[::-1]

    def draw_start(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        return jnp.int32(-1), jnp.zeros(self.order, self.mean.dtype)

    def draw_step(self, key: PRNGKeyArray, carry: PyTree, u: Array | None) -> tuple[PyTree, dict]:
        before, deviations = carry
        first, second = jax.random.split(key)
        r = draw_index(first, self.jumps(u, before >= 0)[before])
        noise = jnp.sqrt(self.by_regime("variance")[r]) * normal(second, (1,), self.mean.dtype)
        deviation = (self.by_regime("ar")[r] * deviations).sum() + noise
        fields = {"states": r, "regimes": r, "observations": self.levels(u)[r] + deviation}
        return (r, jnp.concatenate([deviation, deviations])[:-1]), fields
