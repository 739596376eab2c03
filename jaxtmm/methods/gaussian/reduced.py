"""The Kalman filter for singular observation noise, in a smaller state.

m noise-free combinations of y_n fix m combinations Z s_n = z exactly. So given y_n, s_n is an
affine function of all but m of its entries, and only the law of those is carried.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtmm.methods.base import AbstractMethod, Datum, Past, Step
from jaxtmm.methods.gaussian.augmented import Belief
from jaxtmm.methods.gaussian.conditioning import Spread
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.methods.gaussian.method import GaussianMethod
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.base import map_steps
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.numerics.gaussian import drop_residue, whiten
from jaxtmm.numerics.hosted import hosted
from jaxtmm.numerics.placement import is_traced
from jaxtmm.numerics.small import (
    choose,
    diagonal,
    fold,
    matmul,
    matvec,
    outer,
    reciprocal,
    roundoff,
    sandwich,
)


class _Carry(NamedTuple):
    """The law of the free entries of s_{n-1} given y_{0:n-1}, and that step's observation."""

    mean: Float[Array, " free"]
    cov: Float[Array, "free free"]
    y: Float[Array, " y"]
    observed: Bool[Array, " y"]
    past: Past


def _first(flags: Bool[Array, " n"], count: int, dtype: Any) -> Float[Array, "count n"]:
    """The matrix that picks the first `count` flagged entries."""
    return (flags[None] & (jnp.cumsum(flags)[None] == jnp.arange(1, count + 1)[:, None])).astype(
        dtype
    )


def _noise_free(model: Any, system: System, observed: Array) -> tuple[Array, Bool[Array, " y"]]:
    """Combinations of channels, and which of them are observed without noise."""
    if getattr(model, "timing", None) == "synchronous":
        exact = whiten(sandwich(system.H, system.Q)).precision == 0
        return jnp.eye(len(exact), dtype=system.H.dtype), exact & observed
    whitener = whiten(system.R, observed)
    return whitener.mixing, observed & (whitener.precision == 0)


def _chart(model: Any, system: System, y: Array, observed: Array, m: int) -> tuple[Array, ...]:
    """E, B and c such that s = B E s + c given y, and whether m constraints were found."""
    mixing, exact = _noise_free(model, system, observed)
    rows, s = matmul(_first(exact, m, y.dtype), mixing), len(system.F)
    table = matmul(rows, jnp.concatenate([system.H, (y - system.h)[:, None]], axis=1))
    size = matmul(jnp.abs(rows), jnp.abs(system.H))

    def eliminate(i: Any, carry: tuple) -> tuple:
        table, pivots, sound = carry
        weights = jnp.abs(table[i, :s])
        weights = jnp.where(weights > roundoff(y) ** 0.75 * size[i], weights, 0)
        chosen = (jnp.arange(s) == weights.argmax()).astype(y.dtype)
        column, current = matvec(table[:, :s], chosen), (jnp.arange(m) == i)[:, None]
        row = table[i] * reciprocal(column[i], weights.max() > 0)
        table = jnp.where(current, row[None], table - outer(column, row))
        return table, jnp.where(current, chosen[None], pivots), sound & (weights.max() > 0)

    table, pivots, sound = fold(
        m, eliminate, (table, jnp.zeros((m, s), y.dtype), jnp.asarray(True))
    )
    keep = _first(pivots.sum(0) == 0, s - m, y.dtype)
    basis = keep.T - matmul(pivots.T, matmul(table[:, :s], keep.T))
    return keep, basis, matvec(pivots.T, table[:, s]), sound


@hosted
def _fewest_noise_free(model: Any, observed: Any) -> Array:
    return map_steps(lambda now: _noise_free(now, now.system(None), observed)[1].sum(), model).min()


@hosted
def _holds(model: Any, observed: Any, m: int) -> Array:
    """Whether the observed channels give m constraints at every step."""
    y = jnp.zeros(len(observed), model.transition.dtype)
    return map_steps(lambda now: _chart(now, now.system(None), y, observed, m)[3], model).all()


class ReducedKalman(GaussianMethod):
    """The exact filter for linear models with noise-free channels, in a smaller state.

    The noise-free channels must never be missing, and must see independent parts of the state.
    `Kalman()` gives the same results without these conditions.

    Args:
        num_noise_free: m, the number of channels less the rank of their noise covariance. It is
            read from the model unless that is traced, by your own `jit` or `grad` for instance.
            Then nothing is reduced unless you give it.
    """

    num_noise_free: int | None = eqx.field(static=True)
    smoother: str = eqx.field(static=True)

    def __init__(self, num_noise_free: int | None = None) -> None:
        given = num_noise_free is not None
        self.num_noise_free = whole_number("num_noise_free", num_noise_free, 0) if given else None
        self.smoother = "fraser_potter"

    def accepts(self, model: Any) -> bool:
        return isinstance(model, LinearModel)

    def configure(self, model: Any, patterns: Any, given: frozenset[str]) -> AbstractMethod:
        advice = "; use Kalman(), which needs no such condition"
        if model.diffuse is not None:
            raise ValueError(f"method: ReducedKalman needs a finite initial_cov{advice}")
        if "state" in given:
            return Kalman()
        m, every = self.num_noise_free, np.ones(model.observation_dim, bool)
        least = _fewest_noise_free(model, every)
        if is_traced(least):
            return ReducedKalman(m or 0)
        m = int(least) if m is None else m
        if m > least:
            raise ValueError(f"num_noise_free: expected at most {least}, got {m}")

        if m > len(model.start()[0]) or not _holds(model, every, m):
            raise ValueError(
                f"method: ReducedKalman needs the {m} noise-free channels to see independent "
                f"parts of the state{advice}"
            )
        if not all(_holds(model, mask, m) for mask in patterns()):
            raise ValueError(
                f"y: ReducedKalman needs its noise-free channels at every step{advice}"
            )
        return ReducedKalman(m)

    def system(self, model: Any, belief: Belief, datum: Datum) -> System:
        return model.system(datum.input)

    def init(self, model: Any, datum: Datum) -> _Carry:
        free, dtype = len(model.start()[0]) - (self.num_noise_free or 0), datum.y.dtype
        nothing = jnp.zeros_like(datum.y), jnp.ones_like(datum.observed)
        return _Carry(
            jnp.zeros(free, dtype),
            jnp.zeros((free, free), dtype),
            *nothing,
            Past.before_start(model, datum),
        )

    def predicted(self, model: Any, carry: _Carry) -> Belief:
        before = carry.past.model(model)
        F, f, Q, H, h, R, S = system = before.system(carry.past.input)
        _, basis, offset, _ = _chart(
            before, system, carry.y, carry.observed, self.num_noise_free or 0
        )
        scale = diagonal(Q)
        if S is not None:
            # Given s and y, the observed part of v is known, and so is its share of w.
            J = whiten(R, carry.observed).gain(S)
            F, f, Q = F - matmul(J, H), f + matvec(J, carry.y - h), Q - matmul(J, S.T)
        mean = matvec(F, matvec(basis, carry.mean) + offset) + f
        scale += matvec(matmul(jnp.abs(system.F), jnp.abs(basis)) ** 2, diagonal(carry.cov))
        cov = drop_residue(sandwich(matmul(F, basis), carry.cov) + Q, scale)
        mean, cov = choose(carry.past.exists, (mean, cov), model.start())
        return Belief(mean, Spread(cov))

    def step(self, model: Any, carry: _Carry, datum: Datum) -> Step:
        done, m = self.halves(model, carry, datum), self.num_noise_free or 0
        keep, _, _, sound = _chart(model, done.system, datum.y, datum.observed, m)
        law = matvec(keep, done.means.filtered), sandwich(keep, done.gains.correction.filtered.cov)
        return self.report(model, datum, done)._replace(
            carry=_Carry(*law, datum.y, datum.observed, Past.of(model, datum)),
            log_likelihood=jnp.where(sound, done.log_likelihood, jnp.nan),
        )

    def ahead(self, model: Any, carry: Any) -> tuple[AbstractMethod, Any]:
        return Kalman(), self.predicted(model, carry)
