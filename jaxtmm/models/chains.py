"""Markov chains on regimes, with or without an auxiliary process."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtmm.models.arguments import Reader, Stepped, numbers, whole_number
from jaxtmm.models.component import Component, arguments_with, replace_unchecked
from jaxtmm.models.constraints import Kind
from jaxtmm.numerics.discrete import reachable, stationary_probs
from jaxtmm.numerics.linalg import reciprocal
from jaxtmm.numerics.transitions import AuxiliaryMoves, Countdown, Edges, EveryPair, RegimeMoves
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.tracing import is_traced
from jaxtmm.runtime.types import AnyArray, Numbers

# --------------------------------------------------------------------------------------------------
# The chain on (g, r) that makes the regimes semi-Markov.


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

    @keeps_digits
    def __init__(
        self, *, jumps: Numbers, sojourns: Numbers, initial: Numbers | None = None
    ) -> None:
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
    def edges(self) -> Countdown:
        return Countdown(self.num_regimes, self.jumps.shape[-1])

    def _by_value(self, table: Float[Array, "... K L"]) -> Float[Array, "... V"]:
        return table.mT.reshape(*table.shape[:-2], self.num_regimes)

    def factors(self) -> Float[Array, "... K+1 V"]:
        """The probability of each of its edges."""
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
        return self.edges.table(self.factors())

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


# --------------------------------------------------------------------------------------------------
# Markov chains on regimes, with or without an auxiliary process.

# A second stage has a cost, which is repaid if a table has this many times the edges of both.
_WORTH_SPLITTING = 1.5


class Regimes(eqx.Module):
    """The numbering v = g K + r of K regimes r and L auxiliary values g."""

    num_regimes: int = eqx.field(static=True)
    num_auxiliary: int | None = eqx.field(static=True)

    @property
    def count(self) -> int:
        """V, the number of values of v."""
        return self.num_regimes * (self.num_auxiliary or 1)

    @property
    def size(self) -> int:
        """The number of values that a filter weighs."""
        return self.count

    def split(self, v: Int[Array, "..."]) -> dict[str, Array]:
        """The paths of r and g."""
        if self.num_auxiliary is None:
            return {"regimes": v}
        return {"regimes": v % self.num_regimes, "auxiliary": v // self.num_regimes}

    def margins(self, probs: Float[Array, " V"]) -> dict[str, Array]:
        """The laws of r and g, from that of v."""
        if self.num_auxiliary is None:
            return {"regime_probs": probs}
        table = probs.reshape(self.num_auxiliary, self.num_regimes)
        return {"regime_probs": table.sum(0), "auxiliary_probs": table.sum(1), "joint_probs": probs}

    def allowed(self, regime: Array | None, auxiliary: Array | None) -> Bool[Array, " V"] | None:
        """The values of v that fit known values of r and g, where -1 is unknown."""
        g, r = np.divmod(np.arange(self.size, dtype=np.int32) % self.count, self.num_regimes)
        masks = [(k < 0) | (k == v) for k, v in ((regime, r), (auxiliary, g)) if k is not None]
        return masks[0] & masks[-1] if masks else None


class Tuples(Regimes):
    """The numbering v_n + V v_{n-1} + ... of the last `depth` values. Only v_n is reported."""

    depth: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count**self.depth

    def split(self, v: Int[Array, "..."]) -> dict[str, Array]:
        return super().split(v % self.count)

    def margins(self, probs: Float[Array, " tuples"]) -> dict[str, Array]:
        return super().margins(probs.reshape(-1, self.count).sum(0))


def _check_stationary_start(name: str, tables: Array, count: int | None = None) -> None:
    """Raise unless the first table has one stationary law, from which every regime can be reached.

    Args:
        name: the argument that would give another start.
        tables: shape (V, V), or (T, V, V) if they are `PerStep`.
        count: K, if the chain is on v = g K + r.
    """
    if is_traced(tables):
        return
    possible = np.array(tables, ndmin=3) > 0
    lasting = np.asarray(reachable(possible[0]).all(0))
    if not lasting.any():
        raise ValueError(f"{name}: expected a value, as the chain has no unique stationary law")
    visited = reachable(possible.max(0))[lasting].any(0).reshape(-1, count or len(lasting))
    for what, seen in (("regime", visited.any(0)), ("auxiliary value", visited.any(1))):
        if never := np.flatnonzero(~seen).tolist():
            raise ValueError(
                f"{name}: the chain starts from its stationary law, from which it can never reach "
                f"{what}{'s' if len(never) > 1 else ''} {', '.join(map(str, never))}. If it is to "
                f"start there, as a left-to-right chain does, give {name}=."
            )


class MarkovChain(Component):
    """A Markov chain on K regimes.

    Args:
        transition: entry (j, k) is p(r_{n+1} = k | r_n = j); shape (K, K). May be `PerStep`.
        initial: the law of r_0, shape (K,). By default the stationary law (of the first entry,
            if `PerStep`), which then follows `transition` during a fit.
    """

    transition: Float[Array, "... K K"]
    given_initial: Float[Array, " K"] | None
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = dict.fromkeys(
        ("transition", "given_initial"), "probabilities"
    )

    @keeps_digits
    def __init__(self, *, transition: Stepped, initial: Numbers | None = None) -> None:
        reader = Reader(transition=transition, initial=initial)
        k = reader.size("transition", 0, ("K", "K"))
        self.transition = reader.read("transition", (k, k), "probabilities")
        self.given_initial = (
            None if initial is None else reader.read("initial", (k,), "probabilities")
        )
        self.per_step = reader.per_step
        if initial is None:
            _check_stationary_start("initial", self.transition)

    def _first_transition(self) -> Array:
        stepwise = self.per_step and self.transition.ndim > 2
        return self.transition[..., 0, :, :] if stepwise else self.transition

    @property
    def initial(self) -> Float[Array, " K"]:
        """The law of r_0."""
        if self.given_initial is not None:
            return self.given_initial
        return jnp.vectorize(stationary_probs, signature="(k,k)->(k)")(self._first_transition())

    @property
    def num_regimes(self) -> int:
        """K."""
        return self.transition.shape[-1]

    @property
    def regimes(self) -> Regimes:
        return Regimes(self.num_regimes, None)

    def edges(self, split: bool = False) -> tuple[Edges, ...]:
        """Those of each stage of a step. There is only one unless the caller allows a `split`."""
        return (EveryPair(self.num_regimes),)

    def factors(self, edges: Edges) -> Float[Array, "M V"]:
        """The probability of each of the edges."""
        return self.transition

    def row(self, v: Int[Array, ""]) -> Float[Array, " V"]:
        """The law of the value that follows v."""
        return self.transition[v]


class AuxiliaryChain(Component):
    """A Markov chain on v = (g, r), in which the regimes r alone need not be Markov.

    It is the (U, R) chain of Abbassi et al. (2014), whose U is g here.

    Values are numbered v = g K + r, and p(v' | v) = p(g' | g) p(r' | r, g'). `transition` and
    `initial` read back the table and the initial law of v.

    Args:
        auxiliary: the `MarkovChain` of g, on L values.
        regime_transitions: entry (g', r, r') is p(r' | r, g'); shape (L, K, K).
        regime_initial: the law of r_0, shape (K,), or its law given g_0, shape (L, K). By
            default, that of r given g under the stationary law.
    """

    auxiliary: MarkovChain | None
    regime_transitions: Float[Array, "... L K K"] | None
    given_regime_initial: Float[Array, "*L K"] | None
    joint: MarkovChain | SemiMarkov | None
    num_regimes: int = eqx.field(static=True)
    num_auxiliary: int = eqx.field(static=True)
    per_step: tuple[str, ...] = eqx.field(static=True)

    kinds: ClassVar[dict[str, Kind]] = dict.fromkeys(
        ("regime_transitions", "given_regime_initial"), "probabilities"
    )

    @keeps_digits
    def __init__(
        self,
        *,
        auxiliary: MarkovChain,
        regime_transitions: Stepped,
        regime_initial: Numbers | None = None,
    ) -> None:
        if not isinstance(auxiliary, MarkovChain):
            raise TypeError(f"auxiliary: expected a MarkovChain, got {type(auxiliary).__name__}")
        reader = Reader(regime_transitions=regime_transitions, regime_initial=regime_initial)
        self.num_auxiliary = size = auxiliary.num_regimes
        self.num_regimes = k = reader.size("regime_transitions", 1, (str(size), "K", "K"))
        self.auxiliary = auxiliary
        self.joint = None
        self.per_step = reader.per_step
        self.regime_transitions = reader.read("regime_transitions", (size, k, k), "probabilities")
        if regime_initial is not None:
            shape = (size, k) if len(reader.shape("regime_initial")) == 2 else (k,)
            self.given_regime_initial = reader.read("regime_initial", shape, "probabilities")
        elif self.per_step or auxiliary.per_step:
            raise ValueError("regime_initial: expected a value, as the chain is PerStep")
        else:
            self.given_regime_initial = None
            _check_stationary_start("regime_initial", self.transition, k)

    @classmethod
    @keeps_digits
    def from_joint(
        cls, *, transition: Stepped, num_regimes: int, initial: Numbers | None = None
    ) -> "AuxiliaryChain":
        """Any chain on (g, r). Its parameters are "joint.transition" and "joint.initial".

        Args:
            transition: the table over v = g K + r, shape (L K, L K).
            num_regimes: K.
            initial: the law of v_0, shape (L K,); the stationary law by default.
        """
        reader = Reader(transition=transition)
        size = reader.size("transition", 0, ("K", "K"))
        start = np.full(size, 1 / size, reader.dtype) if initial is None else initial
        joint = MarkovChain(transition=transition, initial=start)
        if joint.num_regimes % whole_number("num_regimes", num_regimes, 1):
            raise ValueError(
                f"transition: expected a size that is a multiple of num_regimes={num_regimes}, "
                f"got {joint.num_regimes}"
            )
        if initial is None:
            # A pair (g, r) may be out of reach by design, so only whole regimes are warned of.
            _check_stationary_start("initial", joint.transition, num_regimes)
            joint = replace_unchecked(joint, given_initial=None)
        return cls._around(joint, int(num_regimes))

    @classmethod
    def _around(cls, joint: MarkovChain | SemiMarkov, count: int) -> "AuxiliaryChain":
        chain = object.__new__(cls)
        values: dict[str, Any] = dict(joint=joint, num_regimes=count, per_step=())
        values |= dict.fromkeys(("auxiliary", "regime_transitions", "given_regime_initial"))
        vars(chain).update(values, num_auxiliary=joint.num_regimes // count)
        return chain

    def replace(self, **fields: Any) -> "AuxiliaryChain":
        if self.joint is None:
            return super().replace(**fields)
        arguments = arguments_with(self.joint, fields)
        if isinstance(self.joint, SemiMarkov):
            return self.from_sojourns(**arguments)
        return self.from_joint(**arguments, num_regimes=self.num_regimes)

    @classmethod
    @keeps_digits
    def from_sojourns(
        cls, *, jumps: Numbers, sojourns: Numbers, initial: Numbers | None = None
    ) -> "AuxiliaryChain":
        """A semi-Markov chain, in which g counts the further steps that the regime will last.

        Its parameters are "jumps", "sojourns" and "initial". A step takes time linear in L.

        Args:
            jumps: entry (j, k) is the probability that a stay in j is followed by one in k;
                shape (K, K).
            sojourns: entry (k, d) is the probability that a stay in k lasts d + 1 steps;
                shape (K, L).
            initial: the law of r_0, shape (K,), for a stay that begins at step 0. By default
                the chain is stationary.
        """
        joint = SemiMarkov(jumps=jumps, sojourns=sojourns, initial=initial)
        if initial is None:
            _check_stationary_start("initial", joint.jumps)
        return cls._around(joint, len(joint.jumps))

    def as_table(self) -> "AuxiliaryChain":
        """A semi-Markov chain, or a batch of them, with its full table as the parameter."""
        law = self._semi_markov("as_table")
        initial = None if law.given_initial is None else law.initial
        joint = object.__new__(MarkovChain)
        vars(joint).update(transition=law.transition, given_initial=initial, per_step=())
        return self._around(joint, self.num_regimes)

    def _semi_markov(self, name: str) -> SemiMarkov:
        if not isinstance(self.joint, SemiMarkov):
            raise AttributeError(f"{name}: expected a chain made by from_sojourns")
        return self.joint

    @property
    def jumps(self) -> Float[Array, "K K"]:
        """In a semi-Markov chain, the probability that a stay in j is followed by one in k."""
        return self._semi_markov("jumps").jumps

    @property
    def sojourns(self) -> Float[Array, "K L"]:
        """In a semi-Markov chain, the probability that a stay in k lasts d + 1 steps."""
        return self._semi_markov("sojourns").sojourns

    def edges(self, split: bool = False) -> tuple[Edges, ...]:
        """Those of each stage of a step. There is only one unless the caller allows a `split`."""
        size = self.regimes.size
        count = self.num_regimes
        if isinstance(self.joint, SemiMarkov):
            return (self.joint.edges,)
        if split and self.joint is None and size >= _WORTH_SPLITTING * (self.num_auxiliary + count):
            return AuxiliaryMoves(size, count), RegimeMoves(size, count)
        return (EveryPair(size),)

    def factors(self, edges: Edges) -> Float[Array, "M V"]:
        """The probability of each of the edges."""
        if isinstance(edges, EveryPair):
            return self.transition
        if isinstance(self.joint, SemiMarkov):
            return self.joint.factors()
        assert self.auxiliary is not None and self.regime_transitions is not None
        if isinstance(edges, RegimeMoves):
            return self.regime_transitions.swapaxes(0, 1).reshape(self.num_regimes, edges.size)
        return jnp.repeat(self.auxiliary.transition, self.num_regimes, axis=1)

    def row(self, v: Int[Array, ""]) -> Float[Array, " V"]:
        """The law of the value that follows v."""
        if self.joint is not None:
            return self.joint.row(v)
        assert self.auxiliary is not None and self.regime_transitions is not None
        g = v // self.num_regimes
        r = v % self.num_regimes
        return (self.auxiliary.row(g)[:, None] * self.regime_transitions[:, r]).ravel()

    @property
    def transition(self) -> Float[Array, "... V V"]:
        """The transition table of v."""
        if self.joint is not None:
            return self.joint.transition
        assert self.auxiliary is not None and self.regime_transitions is not None
        of_r = jnp.swapaxes(self.regime_transitions, -3, -2)[..., None, :, :, :]
        table = jnp.multiply(
            *jnp.broadcast_arrays(self.auxiliary.transition[..., :, None, :, None], of_r)
        )
        return table.reshape(*table.shape[:-4], self.regimes.size, self.regimes.size)

    @property
    def regime_initial(self) -> Float[Array, "*L K"]:
        """The law of r_0, or its law given g_0."""
        if self.given_regime_initial is not None:
            return self.given_regime_initial
        law = stationary_probs(self.transition) if self.joint is None else self.joint.initial
        table = law.reshape(self.num_auxiliary, self.num_regimes)
        totals = table.sum(1, keepdims=True)
        return jnp.where(totals > 0, table * reciprocal(totals, totals > 0), table.sum(0)[None])

    @property
    def initial(self) -> Float[Array, " V"]:
        """The law of v_0."""
        if self.joint is not None:
            return self.joint.initial
        assert self.auxiliary is not None
        return (self.auxiliary.initial[:, None] * jnp.atleast_2d(self.regime_initial)).ravel()

    @property
    def regimes(self) -> Regimes:
        return Regimes(self.num_regimes, self.num_auxiliary)

    @keeps_digits
    def by_regime(self, values: AnyArray) -> Float[Array, "V ..."]:
        """Repeat coefficients of shape (K, ...) for every value of g, giving shape (V, ...)."""
        array = jnp.asarray(numbers("values", values))
        if array.shape[:1] != (self.num_regimes,):
            raise ValueError(f"values: expected shape ({self.num_regimes}, ...), got {array.shape}")
        return jnp.concatenate([array] * self.num_auxiliary)


Chain = MarkovChain | AuxiliaryChain


def read_chain(chain: object) -> Chain:
    """The `chain` argument of a model, checked."""
    if not isinstance(chain, Chain):
        raise TypeError(
            f"chain: expected a MarkovChain or an AuxiliaryChain, got {type(chain).__name__}"
        )
    return chain
