"""The chain on (g, r) that makes the regimes semi-Markov."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtmm.models.arguments import Kind, Reader
from jaxtmm.models.component import Component
from jaxtmm.numerics.discrete import stationary_probs
from jaxtmm.numerics.links import Countdown


class SemiMarkov(Component):
    """The joint chain of `AuxiliaryChain.from_sojourns`, which describes its arguments.

    While g > 0 the chain goes from (g, r) to (g - 1, r). From (0, j) it goes to (d, k) with
    probability jumps[j, k] sojourns[k, d]. Its fields are named as if they were its owner's.
    """

    jumps: Float[Array, "K K"]
    sojourns: Float[Array, "K L"]
    given_initial: Float[Array, " K"] | None

    kinds: ClassVar[dict[str, Kind]] = dict.fromkeys(
        ("jumps", "sojourns", "given_initial"), "probabilities"
    )
    nameless: ClassVar[bool] = True

    def __init__(self, *, jumps: Any, sojourns: Any, initial: Any = None) -> None:
        reader = Reader(jumps=jumps, sojourns=sojourns, initial=initial)
        if reader.per_step:
            raise TypeError(f"{reader.per_step[0]}: expected a value that is not PerStep")
        k = reader.size("jumps", 0, ("K", "K"))
        longest = reader.size("sojourns", 1, (str(k), "L"))
        self.jumps = reader.read("jumps", (k, k), "probabilities")
        self.sojourns = reader.read("sojourns", (k, longest), "probabilities")
        self.given_initial = (
            None if initial is None else reader.read("initial", (k,), "probabilities")
        )

    @property
    def num_regimes(self) -> int:
        """V, the number of values of the joint chain."""
        return self.sojourns.shape[-2] * self.sojourns.shape[-1]

    @property
    def links(self) -> Countdown:
        return Countdown(self.num_regimes, self.jumps.shape[-1])

    def _by_value(self, table: Float[Array, "... K L"]) -> Float[Array, "... V"]:
        return table.mT.reshape(*table.shape[:-2], self.num_regimes)

    def factors(self) -> Float[Array, "... K+1 V"]:
        """The probability of each of its links."""
        renewals = self._by_value(self.jumps[..., None] * self.sojourns[..., None, :, :])
        lasts = np.arange(self.num_regimes) < self.num_regimes - self.jumps.shape[-1]
        going_on = np.broadcast_to(lasts.astype(renewals.dtype), renewals[..., :1, :].shape)
        return jnp.concatenate([renewals, going_on], axis=-2)

    def row(self, v: Int[Array, ""]) -> Float[Array, " V"]:
        """The law of the value that follows v."""
        count = len(self.jumps)
        renewal = self._by_value(self.jumps[v % count][:, None] * self.sojourns)
        return jnp.where(
            v < count, renewal, jax.nn.one_hot(v - count, len(renewal), dtype=renewal.dtype)
        )

    @property
    def transition(self) -> Float[Array, "... V V"]:
        """The full table."""
        return self.links.table(self.factors())

    @property
    def initial(self) -> Float[Array, "... V"]:
        """The law of v_0.

        A stay passes through (g, r) if it lasts more than g steps. So the stationary law is the
        chance of that, times the share of all stays that are in r.
        """
        if self.given_initial is not None:
            return self._by_value(self.given_initial[..., None] * self.sojourns)
        shares = jnp.vectorize(stationary_probs, signature="(k,k)->(k)")(self.jumps)
        lasting = jnp.cumsum(self.sojourns[..., ::-1], axis=-1)[..., ::-1]
        law = self._by_value(shares[..., None] * lasting)
        return law / law.sum(-1, keepdims=True)
