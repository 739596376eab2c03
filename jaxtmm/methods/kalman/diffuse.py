"""A step of the Kalman filter, with de Jong's (1991) augmentation for a diffuse start.

The start is a + A d plus finite noise, with a flat law on d. The ordinary filter runs as if d were
zero, and the columns of A go through its mean half beside the mean. Each channel's prediction error
is then linear in d, and is one row of a least-squares problem. The law of the state is that given
d, corrected by the solution. Nothing is asked of the covariance half, so every form of it serves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.methods.kalman.recursion import (
    Covariance,
    Gains,
    Innovation,
    Means,
    advance,
    gains,
    noise_reach,
)
from jaxtmm.models.gaussian import GaussianModel, LinearModel, System
from jaxtmm.numerics.gaussian import Channels, draw
from jaxtmm.numerics.least_squares import ENDED, SPENT, Design, Row, Solution, Triangle
from jaxtmm.numerics.linalg import (
    choose_lazily,
    diagonal,
    matmul,
    matvec,
    mirrored,
    outer,
    reciprocal,
    root,
    sandwich,
    traced_once,
)
from jaxtmm.runtime import sharding
from jaxtmm.runtime.keys import normal

_TREND_COST = 100
# Rows of larger whole numbers than this can be nearly collinear.
_LARGEST_WHOLE = 100

MeanAndCov = tuple[Float[Array, " n"], Float[Array, "n n"]]


class Diffuse(NamedTuple):
    """How the state depends on d, and what is known of d.

    Attributes:
        loadings: A'.
        factor: the rows so far.
        design: corrects the likelihood for rounding in the rows that it leaves out.
        floor: a variance natural to each state, by which rounding is judged. A diffuse state
            starts with it.
    """

    loadings: Float[Array, "q s"]
    factor: Triangle
    design: Design
    floor: Float[Array, " s"]

    @property
    def ended(self) -> Bool[Array, ""]:
        """Whether `diffuse_end.py` has folded it in, so that the loadings are zero."""
        return self.design.left == ENDED


class GaussianState(NamedTuple):
    """A Gaussian law of s. If there is a diffuse part, the other two fields are given d = 0."""

    mean: Float[Array, " s"]
    spread: Covariance
    diffuse: Diffuse | None = None

    def drawn(self, key: PRNGKeyArray) -> Float[Array, " s"]:
        """A draw of s. A direction of d that is still open is held at zero."""
        first, second = jax.random.split(key)
        s = draw(first, self.mean, self.spread.cov)
        if self.diffuse is None:
            return s
        start = self.diffuse.factor.solved()
        weights = start.values + root(start.variances) * normal(second, start.values.shape, s.dtype)
        return s + matvec(matmul(start.basis, self.diffuse.loadings).T, weights)

    def tracks(self, start: Solution | None) -> tuple[Array, ...]:
        """The mean at the solution for d, then any loadings on that solution's weights."""
        if start is None or self.diffuse is None:
            return (self.mean,)
        A = self.diffuse.loadings
        return self.mean + matvec(A.T, start.mean), matmul(start.basis, A)


def _resolution(system: System, noise: Float[Array, " s"]) -> Float[Array, " s"]:
    """About the variance with which one observation places each state, or 0 if none does."""
    F, _, _, H, _, R, _ = system
    # A level has little noise of its own if it is the slope that wanders.
    variances = diagonal(R) + matvec(H * H, jnp.maximum(noise, matvec(F * F, noise)))
    information = matvec((H * H).T, reciprocal(variances, variances > 0))
    information = noise_reach((F * F).T, information)
    return reciprocal(information, information > 0)


def start(model: GaussianModel) -> GaussianState:
    """The law of s_0.

    A diffuse state also gets a finite variance, which changes no result. Without it the filter
    given d could stay certain of a direction in which it is unstable, and A would overflow. It is
    also the yardstick for ending the start. If the matrices vary in time, their first values may
    be far from the others, so only the state's own noise is used.
    """
    mean, cov = model.start()
    if not isinstance(model, LinearModel) or (flags := model.diffuse) is None:
        return GaussianState(mean, Covariance(cov))
    flat = np.pad(flags, (0, len(mean) - len(flags)))
    system = lax.stop_gradient(model.system(None))
    floor = noise_reach(system.F**2, diagonal(system.Q))
    if model._time_invariant:
        floor += jnp.where(flat, _resolution(system, floor), 0)
    cov = jnp.where(flat[:, None] | flat[None], jnp.diag(floor), cov)
    A = jnp.asarray(np.eye(len(mean))[flat], mean.dtype)
    count = int(flat.sum())
    design = Design(A, jnp.int32(count), jnp.zeros((), mean.dtype))
    return GaussianState(
        mean, Covariance(cov), Diffuse(A, Triangle.empty(count, mean.dtype), design, floor)
    )


def without_needless_design(
    diffuse: Diffuse, system: System, flat: Int[np.ndarray, " q"]
) -> Diffuse:
    """Drop the correction of the likelihood, if F and H are constant and of small whole numbers.

    Their rows, such as those of trends and dummies, are never nearly collinear.
    """
    F, H = jnp.abs(system.F[:, flat]), jnp.abs(system.H[:, flat])
    leaks = np.isin(np.arange(len(F)), flat, invert=True)[:, None] & (F != 0)
    entries = jnp.concatenate([F, H])
    whole = (entries == jnp.floor(jnp.minimum(entries, _LARGEST_WHOLE))).all() & ~leaks.any()
    design = diffuse.design
    return diffuse._replace(design=design._replace(left=jnp.where(whole, SPENT, design.left)))


def motion(model: GaussianModel) -> Float[Array, "q q"] | None:
    """Make the matrix by which d is chosen where the data leave it open, or None for any d.

    It gives the move of the diffuse states in one step, so the choice has as little trend and
    season as the data allow, and a level takes the rest. The move of a level, which a slope makes,
    counts far more than that of a season. A regression coefficient counts as if it moved by its own
    size.
    """
    if not isinstance(model, LinearModel) or sum(flags := model.diffuse or ()) < 2:
        return None
    flat = np.flatnonzero(flags)
    F = lax.stop_gradient(model.system(None).F)[flat[:, None], flat[None]]
    kept = ~np.isin(flat, [state for _, state, _ in model.regressors])
    moves = F - np.diag(kept).astype(F.dtype)
    return jnp.where(diagonal(F)[:, None] == 1, _TREND_COST * moves, moves)


class Update(NamedTuple):
    """Everything about one step.

    Attributes:
        state: the law of s_n given y_{0:n-1}.
        system: the step.
        gains: its covariance half.
        means: its mean half.
        log_likelihood: that of y_n given y_{0:n-1}, less any channel that pins part of d down.
        standardised: the successive prediction errors of the channels, over their deviations.
        scored: False if the step went to pin d down.
        columns: the mean half of the loadings on d.
        rows: what the channels say of d.
        diffuse: the diffuse part of the next step.
        weight: what a robust filter divided the observation's covariance by.
        notes: whatever else a method wants to have at hand when it reports the step.
    """

    state: GaussianState
    system: System
    gains: Gains
    means: Means
    log_likelihood: Float[Array, ""]
    standardised: Float[Array, " y"]
    scored: Bool[Array, ""]
    columns: Any = None
    rows: PyTree = None
    diffuse: Any = None
    weight: Any = None
    notes: Any = None

    @property
    def filtered(self) -> GaussianState:
        """The law of s_n given y_{0:n}."""
        diffuse = self.diffuse and self.diffuse._replace(loadings=self.columns.filtered)
        return GaussianState(self.means.filtered, self.gains.correction.filtered, diffuse)

    @property
    def following(self) -> GaussianState:
        """The law of s_{n+1} given y_{0:n}."""
        return GaussianState(self.means.following, self.gains.following, self.diffuse)


def advance_loadings(loadings: Array, system: System, gains: Gains, observed: Array) -> Means:
    """The mean half of a step, for the linear part of means that depend on d."""
    linear = system._replace(f=jnp.zeros_like(system.f), h=jnp.zeros_like(system.h))
    return jax.vmap(lambda a: advance(a, linear, gains, linear.h, observed))(loadings)


def absorb_rows(diffuse: Diffuse, rows: Row, F: Array, H: Array) -> tuple[Diffuse, Row, Array]:
    """Fold in a step's rows. Also returns what is left of them, and a term for the likelihood."""

    def absorb(factor: Triangle, row: PyTree) -> tuple[Triangle, Any]:
        factor, left, pivot = factor.absorb(row)
        return factor, (left, pivot)

    design = diffuse.design
    resolved = diffuse.factor.known.all()
    factor, (left, pivots) = sharding.scan(absorb, diffuse.factor, rows)
    due = resolved & (design.left == 0)
    later = design.after(F, H, rows.live)
    later = later._replace(
        left=jnp.where(due, design.spent().left, later.left),
        excess=later.excess - choose_lazily(resolved, 0, jnp.log(jnp.abs(pivots)).sum()),
    )
    return diffuse._replace(factor=factor, design=later), left, jnp.where(due, design.excess, 0)


@traced_once
def update(state: GaussianState, system: System, gains: Gains, y: Array, observed: Array) -> Update:
    """The mean half of a step, and the density of its observation."""
    means = advance(state.mean, system, gains, y, observed)
    whitener = gains.correction.whitener
    error, size, law = seen = Innovation.of(means.error, state.mean, system.H, y, gains.correction)
    if state.diffuse is None:
        scored = jnp.asarray(True)
        return Update(state, system, gains, means, seen.log_density, seen.standardised, scored)

    # Each channel is a row of the least-squares problem in d. A row that pins down a new direction
    # is used up, and adds nothing to the likelihood. What is left of any other is an innovation.
    A = state.diffuse.loadings
    columns = advance_loadings(A, system, gains, observed)
    rows = Row(
        -whitener.successive(columns.error).T,
        error,
        reciprocal(law.precision, law.precision != 0),
        whitener.bound(matvec(jnp.abs(system.H), jnp.abs(A))).T,
        size,
        observed,
    )
    diffuse, left, excess = absorb_rows(state.diffuse, rows, system.F, system.H)
    after = Channels.of(left.variance, left.live & (left.variance != 0), left.live, law.slack)
    density = after.log_density(left.value, left.value_size) + excess
    scored = (left.live == observed).all() & (jnp.abs(excess) < 1e-3)
    diffuse = diffuse._replace(loadings=columns.following)
    white = after.standardise(left.value)
    return Update(state, system, gains, means, density, white, scored, columns, rows, diffuse)


def observe(
    state: GaussianState, H: Array, h: Array, R: Array, y: Array, observed: Array
) -> tuple[GaussianState, Float[Array, ""]]:
    """The law of s given y = H s + h + v, and the log-density of y."""
    eye = jnp.eye(len(state.mean), dtype=H.dtype)
    system = System(eye, jnp.zeros_like(state.mean), 0 * eye, H, h, R)
    done = update(state, system, gains(state.spread, system, observed), y, observed)
    return done.filtered, done.log_likelihood


def signal(
    state: GaussianState, H: Float[Array, "y s"], h: Float[Array, " y"], cost: Array | None = None
) -> MeanAndCov:
    """The moments of H s + h, with infinite variances where a diffuse start is still open."""
    mean = matvec(H, state.mean) + h
    cov = mirrored(sandwich(H, mirrored(state.spread.cov)))
    if (diffuse := state.diffuse) is None:
        return mean, cov
    start = diffuse.factor.solved(cost)
    A = matvec(H, diffuse.loadings)
    size, floor = matvec(jnp.abs(H), jnp.abs(diffuse.loadings)), matvec(H * H, diffuse.floor)
    return mean + matvec(A.T, start.mean), start.widened(cov, matmul(start.basis, A), size, floor)


def settled(cov: Array, observed: Array) -> tuple[Bool[Array, " y"], Float[Array, "y y"]]:
    """The observed channels that no diffuse start leaves open, and their part of a covariance."""
    seen = observed & (diagonal(cov) < jnp.inf)
    return seen, jnp.where(outer(seen, seen), cov, 0)


def scales(done: Update) -> tuple[Float[Array, "q s+y"], Float[Array, " s+y"]]:
    """For (s_n, y_n): the size of the terms in its loadings on d, and its natural variances."""
    size, H, floor = jnp.abs(done.state.diffuse.loadings), done.system.H, done.diffuse.floor  # type: ignore[union-attr]
    return (
        jnp.concatenate([size, matvec(jnp.abs(H), size)], axis=1),
        jnp.concatenate([floor, matvec(H * H, floor)]),
    )


@traced_once
def reported(
    done: Update, cost: Array | None = None, unchanged: Solution | None = None
) -> tuple[MeanAndCov, MeanAndCov, MeanAndCov]:
    """The moments of s_n and of y_n given y_{0:n-1}, and those of s_n given y_{0:n}.

    `cost` is the model's `motion`. `unchanged` is the law of d, if the step observes nothing.
    """
    state = done.state
    means = done.means
    correction = done.gains.correction
    laws = (
        (state.mean, state.spread.cov),
        (means.expected, mirrored(correction.innovation_cov)),
        (means.filtered, correction.filtered.cov),
    )
    if state.diffuse is None:
        return laws
    before, after = (unchanged or own.factor.solved(cost) for own in (state.diffuse, done.diffuse))
    size, floor = scales(done)
    s = len(state.mean)

    def corrected(law: MeanAndCov, start: Solution, A: Array, part: slice) -> MeanAndCov:
        cov = start.widened(law[1], matmul(start.basis, A), size[:, part], floor[part])
        return law[0] + matvec(A.T, start.mean), cov

    return (
        corrected(laws[0], before, state.diffuse.loadings, slice(s)),
        corrected(laws[1], before, done.columns.expected, slice(s, None)),
        corrected(laws[2], after, done.columns.filtered, slice(s)),
    )
