"""The Kalman filter for singular observation noise, in a smaller state.

m noise-free combinations of y_n fix m combinations Z s_n = z exactly. So given y_n, s_n is an
affine function of all but m of its entries, and only the law of those is updated and
carried (Ait El Fquih and Desbouvries, GRETSI 2005, section 2.2, equations 10 to 30).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float

from jaxtmm.methods.base import AbstractMethod, Datum, GapMasks, Step
from jaxtmm.methods.kalman.base import COVARIANCE_FIELDS, GaussianMethod, filter_fields
from jaxtmm.methods.kalman.diffuse import GaussianState
from jaxtmm.methods.kalman.kalman import Kalman
from jaxtmm.methods.kalman.recursion import Correction, Covariance, Innovation, correct
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.base import Model, map_steps
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics.gaussian import drop_residue, whiten
from jaxtmm.numerics.linalg import (
    diagonal,
    fold,
    matmul,
    matvec,
    mirrored,
    outer,
    reciprocal,
    roundoff,
    sandwich,
    solve,
)
from jaxtmm.runtime import sharding
from jaxtmm.runtime.numpy_eval import numpy_or_jit
from jaxtmm.runtime.tracing import is_readable, is_traced

# --------------------------------------------------------------------------------------------------
# Which entries of the state are left free by the noise-free channels of an observation.

# The last entries will do as the fixed ones unless some other has this many times their weight.
_WORST_PIVOT = 16


class NullSpaceBasis(NamedTuple):
    """Given y, s = basis e + fixing (y - h), where e = keep s are its free entries."""

    keep: Float[Array, "free s"]
    basis: Float[Array, "s free"]
    fixing: Float[Array, "s y"]
    sound: Bool[Array, ""]


def _first(flags: Bool[Array, " n"], count: int, dtype: DTypeLike) -> Float[Array, "count n"]:
    """The matrix that picks the first `count` flagged entries."""
    return (flags[None] & (jnp.cumsum(flags)[None] == jnp.arange(1, count + 1)[:, None])).astype(
        dtype
    )


def noise_free(
    model: LinearModel, system: System, observed: Array
) -> tuple[Array, Bool[Array, " y"]]:
    """Combinations of channels, and which of them are observed without noise."""
    if model.timing == "synchronous":
        exact = whiten(sandwich(system.H, system.Q)).precision == 0
        return jnp.eye(len(exact), dtype=system.H.dtype), exact & observed
    whitener = whiten(system.R, observed)
    return whitener.mixing, observed & (whitener.precision == 0)


def constraints(model: LinearModel, system: System, observed: Array, m: int) -> Float[Array, "m y"]:
    """The first m combinations of channels that have no noise, with zeros for any too few."""
    mixing, exact = noise_free(model, system, observed)
    return matmul(_first(exact, m, mixing.dtype), mixing)


def pivoted_basis(rows: Float[Array, "m y"], H: Float[Array, "y s"]) -> NullSpaceBasis:
    """The basis in which each constraint fixes the entry that it weighs most."""
    m, _ = rows.shape
    s = H.shape[1]
    table = jnp.concatenate([matmul(rows, H), rows], axis=1)
    size = matmul(jnp.abs(rows), jnp.abs(H))

    def eliminate(i: int | Array, carry: tuple) -> tuple:
        table, pivots, sound = carry
        weights = jnp.abs(table[i, :s])
        # A weight that cancellation has left is no pivot: the constraints are then dependent.
        weights = jnp.where(weights > roundoff(rows) ** 0.75 * size[i], weights, 0)
        chosen = (jnp.arange(s) == weights.argmax()).astype(rows.dtype)
        column = matvec(table[:, :s], chosen)
        current = (jnp.arange(m) == i)[:, None]
        row = table[i] * reciprocal(column[i], weights.max() > 0)
        table = jnp.where(current, row[None], table - outer(column, row))
        return table, jnp.where(current, chosen[None], pivots), sound & (weights.max() > 0)

    table, pivots, sound = fold(
        m, eliminate, (table, jnp.zeros((m, s), rows.dtype), jnp.asarray(True))
    )
    keep = _first(pivots.sum(0) == 0, s - m, rows.dtype)
    basis = keep.T - matmul(pivots.T, matmul(table[:, :s], keep.T))
    return NullSpaceBasis(keep, basis, matmul(pivots.T, table[:, s:]), sound)


def trailing_basis(rows: Float[Array, "m y"], H: Float[Array, "y s"]) -> NullSpaceBasis:
    """The basis that fixes the last m entries, such as the noise of a triplet.

    Its `keep` is a constant, which spares a step about half its work.
    """
    Z = matmul(rows, H)
    free = H.shape[1] - len(rows)
    table = solve(Z[:, free:], jnp.concatenate([Z[:, :free], rows], axis=1))
    basis = jnp.concatenate([jnp.eye(free, dtype=H.dtype), -table[:, :free]])
    fixing = jnp.pad(table[:, free:], ((free, 0), (0, 0)))
    # This is NaN if the last block is singular, and large if that is so but for rounding.
    growth = matmul(jnp.abs(table[:, free:]), jnp.abs(H))
    sound = (growth <= _WORST_PIVOT).all()
    return NullSpaceBasis(jnp.eye(free, H.shape[1], dtype=H.dtype), basis, fixing, sound)


# --------------------------------------------------------------------------------------------------
# The Kalman filter for singular observation noise, in a smaller state.


class Reduced(NamedTuple):
    """The law of the free entries e of s_{n-1} given y_{0:n-1}, and how s_n follows from them.

    Given that past, s_n = A e + b + w, with Cov w = Q. `size` is that of the terms in the variances
    of s_n, by which rounding is judged, and `y` is y_{n-1}.
    """

    mean: Float[Array, " free"]
    cov: Float[Array, "free free"]
    A: Float[Array, "s free"]
    b: Float[Array, " s"]
    Q: Float[Array, "s s"]
    size: Float[Array, " s"]
    y: Float[Array, " y"]

    def predicted(self) -> tuple[Float[Array, " s"], Float[Array, "s s"]]:
        """The moments of s_n."""
        cov = mirrored(sandwich(self.A, mirrored(self.cov)) + self.Q)
        return matvec(self.A, self.mean) + self.b, drop_residue(cov, self.size)


def _width(model: LinearModel, m: int) -> int:
    """The entries of s that can be uncertain. If no channel may be missing, y_{n-1} is not."""
    known = model.timing == "lagged" and m == model.observation_dim
    return model.hidden_dim if known else len(model.start()[0])


def _uncertain(system: System, width: int, previous: Float[Array, " y"]) -> System:
    """The step of the first `width` entries of s, given that any others are `previous`."""
    F, f, Q, H, h, R, _ = system
    if width == len(F):
        return system
    f, h = f + matvec(F[:, width:], previous), h + matvec(H[:, width:], previous)
    return System(F[:width, :width], f[:width], Q[:width, :width], H[:, :width], h, R)


class _Gains(NamedTuple):
    """The covariance half of a step. With e for the free entries, s' = A e + B (y - h) + f + w."""

    null_space: NullSpaceBasis
    correction: Correction
    A: Float[Array, "s free"]
    B: Float[Array, "s y"]
    Q: Float[Array, "s s"]
    size: Float[Array, " s"]


def _gains(cov: Array, system: System, observed: Array, null_space: NullSpaceBasis) -> _Gains:
    """Condition the free entries of s_n on y_n, and write s_{n+1} in terms of them."""
    F, _, Q, H, _, R, S = system
    basis = null_space.basis
    correction = correct(Covariance(cov), H, R, observed, onto=null_space.keep)
    variances = diagonal(correction.filtered.cov)
    J = jnp.zeros_like(H.T)
    size = diagonal(Q) + roundoff(Q) ** 0.5 * matvec(F * F, matvec(basis * basis, variances))
    if S is not None:
        # Given s and y, the observed part of v is known, and so is its share of w.
        J = whiten(R, observed).gain(S)
        F, Q = F - matmul(J, H), Q - matmul(J, S.T)
    A = matmul(F, basis)
    B = matmul(F, null_space.fixing) + J
    return _Gains(null_space, correction, A, B, mirrored(Q), size + matvec(A * A, variances))


@numpy_or_jit
def _fewest_noise_free(model: LinearModel, observed: Array) -> Array:
    return map_steps(lambda now: noise_free(now, now.system(None), observed)[1].sum(), model).min()


@numpy_or_jit
def _holds(model: LinearModel, observed: Array, m: int, width: int) -> Array:
    """Whether the observed channels give m constraints on `width` entries, at every step."""
    y = jnp.zeros(len(observed), model.transition.dtype)

    def sound(now: LinearModel) -> Array:
        system = _uncertain(now.system(None), width, y)
        return pivoted_basis(constraints(now, system, observed, m), system.H).sound

    return map_steps(sound, model).all()


def _plainly_noise_free(model: LinearModel) -> bool:
    """Whether a concrete model is of the commonest kind, in which no channel has any noise.

    The full checks would take longer than the filter. This one reads H at a few steps only, and the
    filter fails at any other where the channels are dependent.
    """
    h = model.hidden_dim
    if model.timing == "synchronous" or model.regressors or not is_readable(model):
        return False
    if isinstance(model, StateSpace):
        H, R = np.asarray(model.observation), np.asarray(model.observation_cov)
    elif model.noise_gain is None:
        H = np.asarray(model.transition)[..., h:, :h]
        R = np.asarray(model._own_noise()[1])[..., h:, h:]
    else:
        return False
    H = H if H.ndim == 2 else H[:: max(len(H) // 16, 1)]
    independent = (np.linalg.matrix_rank(H, rtol=1e-4) == H.shape[-2]).all() if h else False
    return bool(independent) and not np.diagonal(R, 0, -2, -1).any()


class ReducedKalman(GaussianMethod[LinearModel]):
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

    @property
    def _data_free_fields(self) -> tuple[str, ...]:
        return COVARIANCE_FIELDS

    def gains_without_gaps(self, model: LinearModel, shared: bool) -> bool:
        return shared

    def accepts(self, model: Model) -> bool:
        return isinstance(model, LinearModel)

    def configure(
        self, model: LinearModel, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        advice = "; use Kalman(), which needs no such condition"
        if model.diffuse is not None:
            raise ValueError(f"method: ReducedKalman needs a finite initial_cov{advice}")
        if "state" in given:
            return Kalman()
        m = self.num_noise_free
        every = np.ones(model.observation_dim, bool)
        if m in (None, len(every)) and patterns().all() and _plainly_noise_free(model):
            return ReducedKalman(len(every))
        least = _fewest_noise_free(model, every)
        if is_traced(least):
            return ReducedKalman(m or 0)
        m = int(least) if m is None else m
        if m > least:
            raise ValueError(f"num_noise_free: expected at most {least}, got {m}")
        whole = len(model.start()[0])
        width = _width(model, m)
        if m > whole or not _holds(model, every, m, whole):
            raise ValueError(
                f"method: ReducedKalman needs the {m} noise-free channels to see independent "
                f"parts of the state{advice}"
            )
        if not all(_holds(model, mask, m, whole) for mask in patterns()):
            raise ValueError(
                f"y: ReducedKalman needs its noise-free channels at every step{advice}"
            )
        # A channel that only repeats an earlier observation tells nothing of the hidden state.
        reducible = width == whole or m <= width and _holds(model, every, m, width)
        return ReducedKalman(m) if reducible else Kalman()

    def system(self, model: LinearModel, state: GaussianState, datum: Datum) -> System:
        return model.system(datum.input)

    def init(self, model: LinearModel, datum: Datum) -> Reduced:
        mean, cov = model.start()
        m = self.num_noise_free or 0
        d = _width(model, m)
        zeros = partial(jnp.zeros, dtype=mean.dtype)
        nothing = zeros(d - m), zeros((d - m, d - m)), zeros((d, d - m))
        return Reduced(*nothing, mean[:d], cov[:d, :d], zeros(d), jnp.zeros_like(datum.y))

    def predicted(self, model: LinearModel, carry: Reduced) -> GaussianState:
        mean, cov = carry.predicted()
        if extra := len(model.start()[0]) - len(mean):
            mean = jnp.concatenate([mean, carry.y])
            cov = jnp.pad(cov, (0, extra))
        return GaussianState(mean, Covariance(cov))

    def _gains(self, model: LinearModel, cov: Array, system: System, observed: Array) -> _Gains:
        given = constraints(model, system, observed, self.num_noise_free or 0), system.H

        def by(make: Callable[..., NullSpaceBasis]) -> Callable[[], _Gains]:
            return lambda: _gains(cov, system, observed, make(*given))

        if not self.num_noise_free:
            return by(pivoted_basis)()
        suits = trailing_basis(*lax.stop_gradient(given)).sound
        return sharding.cond(suits, by(trailing_basis), by(pivoted_basis))

    def step(self, model: LinearModel, carry: Reduced, datum: Datum) -> Step:
        mean, cov = carry.predicted()
        y = datum.y
        observed = datum.observed
        _, f, _, H, h, _, _ = system = _uncertain(model.system(datum.input), len(mean), carry.y)
        (keep, basis, fixing, sound), correction, A, B, Q, size = self._gains(
            model, cov, system, observed
        )
        expected = matvec(H, mean) + h
        error = jnp.where(observed, y - expected, 0)
        free = matvec(keep, mean) + matvec(correction.gain, error)
        P = correction.filtered.cov
        whole_gain = matmul(basis, correction.gain) + fixing
        filtered = mean + matvec(whole_gain, error), sandwich(basis, P)
        laws = (mean, cov), (expected, correction.innovation_cov), filtered
        seen = Innovation.of(error, mean, H, y, correction)
        return Step(
            Reduced(free, P, A, matvec(B, y - h) + f, Q, size, y),
            jnp.where(sound, seen.log_density, jnp.nan),
            filter_fields(model, datum, laws, seen.standardised, jnp.asarray(True)),
            jnp.isfinite(free + diagonal(P)).all() & correction.sound,
        )

    def ahead(self, model: LinearModel, carry: Reduced) -> tuple[AbstractMethod, GaussianState]:
        return Kalman(), self.predicted(model, carry)
