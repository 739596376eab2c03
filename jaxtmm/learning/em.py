"""The EM algorithm for linear Gaussian, hidden Markov and switching models."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtmm.engine.batch import over_batch
from jaxtmm.engine.passes import smooth_series
from jaxtmm.engine.series import Series, Timeline
from jaxtmm.learning.optimizer import Fit, Optimizer, Point, Progress, Status
from jaxtmm.learning.parameters import Block
from jaxtmm.learning.problem import Data, Problem, Values
from jaxtmm.methods.base import INTERNALS, AbstractMethod, Datum
from jaxtmm.methods.kalman.base import GaussianMethod, JointLaw
from jaxtmm.methods.kalman.diffuse import GaussianState
from jaxtmm.methods.kalman.kalman import Kalman
from jaxtmm.methods.kalman.robust import Robust
from jaxtmm.methods.regimes.base import Arrivals, MixtureMethod
from jaxtmm.models import emissions
from jaxtmm.models.arguments import INITIAL_FIELDS
from jaxtmm.models.base import LinearLaw, Model, at_step, side_by_side
from jaxtmm.models.chains import Chain
from jaxtmm.models.component import Component, fields
from jaxtmm.models.emissions import BuiltInEmission
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.recipe import Named
from jaxtmm.models.regimes import ChainModel
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import log, reachable
from jaxtmm.numerics.gaussian import regress, whiten
from jaxtmm.numerics.linalg import (
    choose,
    diagonal,
    matmul,
    matvec,
    outer,
    reciprocal,
    root,
    sandwich,
    symmetric,
)
from jaxtmm.runtime.tracing import is_traced

# --------------------------------------------------------------------------------------------------
# The E step: expected counts, and the moments of each family's regressions.
#
# A regression is target = W regressor + noise, with a coefficient matrix and a noise covariance for
# each group: a regime, a pair of regimes, or just one. Sums are those of the residual under the
# current W, which do not cancel when the data has a large mean.

# The models that EM has steps for.
Solvable = LinearModel | Switching | HiddenMarkov


class Sums(NamedTuple):
    """For each group: its weight, and weighted sums of products of residual e and regressor z."""

    visits: Float[Array, " G"]
    ee: Float[Array, "G d d"]
    ez: Float[Array, "G d k"]
    zz: Float[Array, "G k k"]


class Expectations(NamedTuple):
    """What the M step needs of the data. Those of several series add up.

    Attributes:
        log_likelihood: that of the current parameters.
        sums: one for each of the model's regressions: that of a step, then that of the start.
        jumps: if there is a chain, the `_chain_gradient` of its expected jumps.
        first: likewise for its first value.
        emitted: for counts or symbols, each regime's weighted total and its weight.
    """

    log_likelihood: Float[Array, ""]
    sums: tuple[Sums, ...]
    jumps: Chain | None = None
    first: Chain | None = None
    emitted: tuple[Array, Array] | None = None


def _terms(W: Array, weights: Array, mean: Array, cov: Array | None, u: Array | None) -> tuple:
    """Compute one step's share, from each group's law of (target, state)."""
    d, k = W.shape[1:]
    fixed = jnp.ones(1, W.dtype) if u is None else jnp.concatenate([jnp.ones(1, W.dtype), u])
    z = side_by_side(mean[:, d:], fixed[None])
    spread = None
    if cov is not None:
        s = mean.shape[1] - d
        to_e = side_by_side(jnp.eye(d, dtype=W.dtype)[None], -W[..., :s])
        to_z = (jnp.eye(k, d + s, d, dtype=W.dtype))[None]
        spread = sandwich(
            jnp.concatenate([to_e, jnp.broadcast_to(to_z, (len(W), k, d + s))], 1), cov
        )
    return weights, side_by_side(mean[:, :d] - matvec(W, z), z), spread


def _summed(d: int, weights: Array, means: Array, covs: Array | None) -> Sums:
    """Add up the terms of all steps. Those of zero weight may hold NaN."""
    means = jnp.where(weights[..., None] > 0, means, 0)
    total = jnp.einsum("tga,tgb->gab", weights[..., None] * means, means, precision="highest")
    if covs is not None:
        total += jnp.where(weights[..., None, None] > 0, weights[..., None, None] * covs, 0).sum(0)
    return Sums(weights.sum(0), total[:, :d, :d], total[:, :d, d:], total[:, d:, d:])


def _of_start(time: Timeline, weights: Array, mean: Array, cov: Array | None) -> Sums:
    W = at_step(time.model, 0)._regressions()[1].W
    terms = _terms(W, time.if_live(0, weights, jnp.zeros_like(weights)), mean, cov, None)
    return _summed(W.shape[1], *jax.tree.map(lambda a: a[None], terms))


def _live(time: Timeline, weights: Array) -> Array:
    live = time.live(jnp.arange(time.size))
    return (
        weights
        if live is None
        else jnp.where(jnp.expand_dims(live, range(1, weights.ndim)), weights, 0)
    )


class _SeeingStates(Kalman):
    """The Kalman filter whose observation ends with x, free of noise."""

    if TYPE_CHECKING:  # a checker would derive a constructor from the fields
        __init__ = Kalman.__init__

    def system(self, model: LinearModel, state: GaussianState, datum: Datum) -> System:
        F, f, Q, H, h, R, S = model.system(datum.input)
        x = model.state_dim
        H = jnp.concatenate([H, jnp.eye(x, len(F), dtype=F.dtype)])
        S = None if S is None else jnp.pad(S, ((0, 0), (0, x)))
        return System(F, f, Q, H, jnp.pad(h, (0, x)), jnp.pad(R, (0, x)), S)


def _linear(method: AbstractMethod, model: LinearModel, series: Series) -> Expectations:
    if series.has_states:
        rows = dict(series.rows)
        rows["y"] = jnp.concatenate([rows["y"], rows.pop("state")], axis=1)
        method = _SeeingStates()
        series = dataclasses.replace(series, rows=rows, complete=False)
    found = smooth_series(method, model, series, keep=(INTERNALS,))
    time = Timeline(model, series)
    mean, cov = JointLaw(*found[INTERNALS])
    # From (s_n, y_n, s_{n+1}) to (target, s_n). A pairwise model's y is inside s already.
    s = len(model.start()[0])
    width = mean.shape[1]
    seen = range(s, s + model.observation_dim) if model.timing is None else ()
    order = jnp.array([*range(width - s, width), *seen, *range(s)])

    def step(now: Model, datum: Datum, mean: Array, cov: Array, weight: Array) -> tuple:
        law = mean[order][None], cov[order][:, order][None]
        return _terms(now._regressions()[0].W, weight, *law, datum.input)

    weights = _live(time, jnp.ones_like(mean[:, :1]))
    d = len(model.initial_mean)
    steps = _summed(s + len(seen), *time.over_time(step, mean, cov, weights))
    start = _of_start(time, weights[0], mean[:1, :d], cov[:1, :d, :d])
    return Expectations(found["log_likelihood"], (steps, start))


def _switching(
    model: Switching, time: Timeline, notes: Arrivals, pairs: Array, probs: Array
) -> tuple[Sums, Sums]:
    """Sum the moments of a switching model's step and start.

    Row n holds the step from n - 1 to n, which uses the coefficients of row n - 1.
    """
    d = model.initial_mean.shape[1]
    y = time.series.y
    copies = 1 if at_step(model, 0).by_pair else pairs.shape[1]
    # If z is y, and has no gaps, then it is the same for every pair and has no covariance.
    earlier = notes.earlier if model.state_dim or not time.series.complete else None
    if earlier is None:
        pairs, copies = (pairs.sum(1), 1) if copies > 1 else (pairs, copies)
        means = jnp.concatenate([jnp.roll(y, -1, 0), y], axis=1)[:, None]
        covs = None
        start: tuple[Array, Array | None] = y[:1], None
    else:
        before, spread, lag = earlier
        after = notes.means
        around = notes.covs
        start = after[0], around[0]
        around = jnp.broadcast_to(around[:, None], spread.shape)
        means = jnp.roll(side_by_side(after[:, None], before), -1, 0).reshape(time.size, -1, 2 * d)
        covs = jnp.block([[around, lag], [lag.mT, spread]])
        covs = jnp.roll(covs, -1, 0).reshape(time.size, -1, 2 * d, 2 * d)

    def step(now: Model, datum: Datum, weights: Array, means: Array, covs: Array | None) -> tuple:
        W = jnp.tile(now._regressions()[0].W, (copies, 1, 1))
        return _terms(W, weights, means, covs, datum.input)

    terms = time.over_time(step, jnp.roll(pairs, -1, 0).reshape(time.size, -1), means, covs)
    # The edges that arrive in one regime are one group if they share its coefficients.
    moments = jax.tree.map(lambda a: a.reshape(copies, -1, *a.shape[1:]).sum(0), _summed(d, *terms))
    return moments, _of_start(time, probs[0], *start)


def _emitted(
    law: emissions.AbstractEmission, time: Timeline, probs: Array
) -> tuple[tuple[Sums, ...], tuple[Array, Array] | None]:
    """Compute `sums` and `emitted` for a hidden Markov model. A user's own emission has neither."""

    def gaussian(now: HiddenMarkov, datum: Datum, probs: Array) -> tuple:
        """Compute one step's terms.

        A missing channel is hidden too, so its law given the others stands in for it.
        """
        W, noise = now._regressions()[0]
        mean = datum.y[None]
        cov = None
        if not datum.complete:
            given = jax.vmap(regress, (0, None))(noise, datum.observed)
            update = jax.vmap(lambda law, mean: law.update(mean, datum.y, datum.observed)[0])
            mean = update(given, W[..., 0])
            cov = given.cov
        return _terms(W, jnp.where(datum.observed.any(), probs, 0), mean, cov, None)

    def counted(_: HiddenMarkov, datum: Datum, probs: Array) -> tuple[Array, Array]:
        weights = jnp.where(datum.observed[None], probs[:, None], 0)
        if not isinstance(law, emissions.Categorical):
            return weights * datum.y[None], weights
        symbols = jnp.arange(law.probs.shape[-1], dtype=datum.y.dtype)
        return jnp.where((symbols == datum.y)[None], weights, 0), weights

    if isinstance(law, emissions.Gaussian):
        return (_summed(law.observation_dim, *time.over_time(gaussian, probs)),), None
    if isinstance(law, emissions.BuiltInEmission):
        return (), jax.tree.map(lambda a: a.sum(0), time.over_time(counted, probs))
    return (), None


def _chain_gradient(
    chain: Chain, counts: list[Array], tables: Callable[[Chain], list[Array]]
) -> Chain:
    """Differentiate some counts times the logs of their probabilities, in a chain's parameters."""

    def objective(chain: Chain) -> Array:
        pairs = zip(counts, tables(chain), strict=True)
        return jnp.stack([jnp.where(n > 0, n * log(p), 0).sum() for n, p in pairs]).sum()

    return jax.grad(objective)(chain)


def expectations(method: AbstractMethod, model: Solvable, series: Series) -> Expectations:
    """Take the E step for one series."""
    if isinstance(model, LinearModel):
        return _linear(method, model, series)
    found = smooth_series(method, model, series, keep=(INTERNALS,))
    time = Timeline(model, series)
    notes: Arrivals = found[INTERNALS]
    edges = notes.pairs.edges
    stages = [_live(time, a) for a in notes.pairs.stages]
    # Row 0 gives the law of v_0, but is no jump.
    probs = stages[-1].sum(1)
    stages = [a.at[0].set(0) for a in stages]
    if isinstance(model, HiddenMarkov):
        sums, emitted = _emitted(model.emission, time, probs)
    else:
        sums = _switching(model, time, notes, stages[-1], probs)
        emitted = None
    jumps = _chain_gradient(
        model.chain, [a.sum(0) for a in stages], lambda c: [*map(c.factors, edges)]
    )
    first = _chain_gradient(model.chain, [probs[0]], lambda c: [c.initial])
    return Expectations(found["log_likelihood"], sums, jumps, first, emitted)


# --------------------------------------------------------------------------------------------------
# The M step. Masks, ties and coefficients shared among pairs all follow from one linear map.


def _model(problem: Problem, values: Values) -> Model:
    return at_step(problem.filtered(values), 0)


def is_noise(problem: Problem, block: Block) -> bool:
    """Whether a block is a Gaussian covariance, or a variance among a model's parameters."""
    return (
        block.kind == "covariance"
        or block.kind == "positive"
        and isinstance(problem.template, Named)
    )


def _squares(
    sums: tuple[Sums, ...], old: tuple[LinearLaw, ...], new: tuple[LinearLaw, ...]
) -> list[Array]:
    """Compute each regression's sum of squared residuals, after its W has changed."""

    def shifted(own: Sums, before: LinearLaw, after: LinearLaw) -> Array:
        change = after.W - before.W
        mixed = matmul(change, own.ez.mT)
        return own.ee - mixed - mixed.mT + sandwich(change, own.zz)

    return list(map(shifted, sums, old, new))


def _coefficients(problem: Problem, values: Values, sums: tuple[Sums, ...]) -> Values:
    """Solve for the coefficients by generalised least squares.

    The objective is quadratic, so one Newton step is enough.
    """
    real = np.flatnonzero(problem.flags(lambda b: b.kind == "real"))
    if not len(real):
        return values
    now = _model(problem, values)._regressions()
    precisions = [jax.vmap(lambda cov: whiten(cov).inverse())(law.noise_cov) for law in now]

    def moved(step: Array) -> Values:
        shifted = problem.values(problem.zero.at[real].set(step), values)
        return tuple(
            new if b.kind == "real" else old
            for b, new, old in zip(problem.blocks, shifted, values, strict=True)
        )

    def misfit(step: Array) -> Array:
        squares = _squares(sums, now, _model(problem, moved(step))._regressions())
        return jnp.stack([(a * b).sum() for a, b in zip(precisions, squares, strict=True)]).sum()

    zero = problem.zero[real]
    curvature, slope = jax.jacfwd(lambda step: (jax.grad(misfit)(step),) * 2, has_aux=True)(zero)
    # With a unit diagonal, the rank that `pinv` finds does not depend on the units of the data.
    unit = reciprocal(root(diagonal(curvature)), diagonal(curvature) > 0)
    inverse = jnp.linalg.pinv(curvature * outer(unit, unit), hermitian=True)
    return moved(-unit * (inverse * (unit * slope)[None]).sum(1))


def _gain(model: Model) -> Array | None:
    """Return G if the noise of a step is G w, and otherwise None."""
    return model._own_noise()[0] if isinstance(model, LinearModel) else None


def _noises(model: Model) -> list[Array]:
    """Return the covariance of each regression's own noise w, before any gain spreads it."""
    covs = [law.noise_cov for law in model._regressions()]
    if isinstance(model, LinearModel) and model.noise_gain is not None:
        covs[0] = symmetric(model._own_noise()[1])[None]
    return covs


def _behind_gain(G: Array, Q: Array, squares: Array, visits: Array) -> Array:
    """Compute the expected sum of w w', from that of the residuals G w. Both have one group."""
    K = whiten(sandwich(G, Q)).gain(matmul(Q, G.T))
    return symmetric(sandwich(K, squares) + visits[0] * (Q - matmul(K, matmul(G, Q)))[None])


def _covariances(problem: Problem, old: Values, new: Values, sums: tuple[Sums, ...]) -> Values:
    """Pool the squared residuals of the groups that share each entry.

    The covariances are copies of the free values, by masks, ties and sums of parts. So the
    transpose of that map, which `vjp` gives, adds up just the copies of each.
    """
    model = _model(problem, old)
    laws = model._regressions(), _model(problem, new)._regressions()
    squares = [symmetric(a) for a in _squares(sums, *laws)]
    if (G := _gain(model)) is not None:
        squares[0] = _behind_gain(G, _noises(model)[0][0], squares[0], sums[0].visits)
    pairs = zip(sums, squares, strict=True)
    counts = [jnp.broadcast_to(own.visits[:, None, None], a.shape) for own, a in pairs]
    _, pool = jax.vjp(lambda v: _noises(_model(problem, v)), new)

    def update(block: Block, value: Array, total: Array, count: Array) -> Array:
        if not is_noise(problem, block):
            return value
        if block.kind == "covariance":
            total, count = symmetric(total), symmetric(count)
        return jnp.where(
            block.movable(value) & (count > 0), total * reciprocal(count, count > 0), value
        )

    return tuple(map(update, problem.blocks, new, pool(squares)[0], pool(counts)[0]))


def _renormalised(problem: Problem, block: Block, value: Array, counts: Array) -> Array:
    movable = block.movable(value)
    counts = jnp.where(movable, counts + problem.pseudocount, 0)
    total, mass = counts.sum(-1, keepdims=True), jnp.where(movable, value, 0).sum(-1, keepdims=True)
    return jnp.where(movable & (total > 0), mass * counts * reciprocal(total, total > 0), value)


def _discrete(problem: Problem, values: Values, found: Expectations) -> Values:
    """Take the Baum-Welch step.

    An entry's expected count is its value times the objective's derivative in it.
    """

    def update(block: Block, value: Array, jumps: Array, first: Array) -> Array:
        name = block.names[0]
        if name.startswith("chain") and name.rpartition(".")[2] in INITIAL_FIELDS:
            return _renormalised(problem, block, value, first)
        if name.startswith("chain"):
            # A stationary start depends on the table too. With this term the fixed point is exact.
            pull = first - value * first.sum(-1, keepdims=True)
            return _renormalised(problem, block, value, jnp.maximum(jumps + pull, jumps / 2))
        if block.kind not in ("probabilities", "positive"):
            return value
        total, weight = map(block.pooled, found.emitted or ())
        if block.kind == "probabilities":
            return _renormalised(problem, block, value, total)
        return jnp.where(
            block.movable(value) & (weight > 0), total * reciprocal(weight, weight > 0), value
        )

    pull_back = jax.vjp(lambda v: cast(ChainModel, _model(problem, v)).chain, values)[1]
    jumps, first = (
        jax.tree.map(jnp.multiply, values, pull_back(slopes)[0])
        for slopes in (found.jumps, found.first)
    )
    return tuple(map(update, problem.blocks, values, jumps, first))


def maximise(problem: Problem, values: Values, found: Expectations, min_count: float) -> Values:
    """Raise the expected log-likelihood: coefficients first, then covariances given them."""

    def supported(moments: Sums) -> Sums:
        enough = moments.visits > max(min_count, float(jnp.finfo(moments.visits.dtype).eps))
        return Sums(
            *(a * jnp.expand_dims(enough, range(1, a.ndim)).astype(a.dtype) for a in moments)
        )

    if sums := tuple(map(supported, found.sums)):
        values = _covariances(problem, values, _coefficients(problem, values, sums), sums)
    return values if found.jumps is None else _discrete(problem, values, found)


# --------------------------------------------------------------------------------------------------
# Expectation-maximisation.

_MOST_HALVINGS = 12


class EM(eqx.Module):
    """Closed-form steps for linear, switching and hidden Markov models; an `optimizer` for `fit`.

    For `HiddenMarkov` this is Baum-Welch. No step lowers the likelihood: where the smoother is an
    approximation, a step that would do so is halved until it does not. Once its steps
    gain nothing, L-BFGS checks that it is at a maximum, and finishes the fit if it is not.

    Args:
        min_count: a regime, or pair of regimes, that is expected at no more than this many steps
            does not inform Gaussian coefficients or covariances.
        pseudocount: added to the expected count of every free probability, so that a symbol or a
            jump that the data lacks is not ruled out. The fit is then the mode under a Dirichlet
            prior.
    """

    min_count: float = eqx.field(static=True, default=0.0)
    pseudocount: float = eqx.field(static=True, default=0.0)

    def __check_init__(self) -> None:
        for name in ("min_count", "pseudocount"):
            if not isinstance(value := getattr(self, name), int | float) or not value >= 0:
                raise ValueError(f"{name}: expected a number from 0 up, got {value!r}")


def require_closed_form(
    template: Component, method: AbstractMethod, blocks: tuple[Block, ...]
) -> None:
    """Raise unless EM has closed-form steps for these blocks of one series' model."""

    def refuse(what: str) -> None:
        raise ValueError(f"optimizer: EM has no closed-form step {what}; use the default optimiser")

    model = template.base if isinstance(template, Named) else template
    if isinstance(model, LinearModel) and model.regressors:
        refuse("with regressors")
    if not isinstance(model, Solvable):
        refuse(f"for a {type(model).__name__}")
    if not isinstance(method, GaussianMethod | MixtureMethod) or isinstance(method, Robust):
        refuse(f"with {type(method).__name__}")
    names = {name for block in blocks for name in block.names}
    if isinstance(model, HiddenMarkov) and not isinstance(model.emission, BuiltInEmission):
        if any(name.startswith("emission") for name in names):
            refuse("for the parameters of your own emission")
    if "noise_gain" in names:
        refuse("for noise_gain")
    for field in fields(model):
        noise = field.kind == "covariance" or field.name in ("cross_cov", "noise_gain")
        if field.per_step and (noise or field.name in names or field.name.startswith("chain")):
            refuse(f"while {field.name} is PerStep")
    for block in blocks:
        # The mean of squared residuals is the best covariance only for a whole block that is
        # uncorrelated with the rest. Without states, the x part of a switching model is never read.
        if block.kind == "covariance":
            mask = block.mask
            value = block.read(jax.tree.leaves(template))
            rows = np.asarray(mask.any(-1))
            inside = reachable(mask) & rows[..., None]
            beside = (rows[..., :, None] | rows[..., None, :]) & ~inside
            unseen = isinstance(model, Switching) and not mask[..., : model.state_dim].any()
            if (
                (mask != inside).any()
                or not (unseen or is_traced(value))
                and np.any(np.asarray(value)[beside])
            ):
                refuse(
                    f"for part of {' and '.join(filter(None, block.names))}, "
                    "unless it is an uncorrelated block"
                )


class _State(NamedTuple):
    """Where EM stands. Its points are the values of the free parameters, and not coordinates.

    Attributes:
        progress: the status and the number of steps taken.
        trial: the values to evaluate next.
        point: the values that the last step reached, with their loss. It has no gradient.
        objective: their log-likelihood, less any penalty.
        halvings: the number of times that the current step has been halved.
    """

    progress: Progress
    trial: Values
    point: Point
    objective: Float[Array, ""]
    halvings: Int[Array, ""]


class EMOptimizer(eqx.Module, Optimizer[_State]):
    """Runs EM until a step gains less than `tolerance` for each observed step."""

    tolerance: Array
    options: EM

    def init(self, fit: Fit, progress: Progress) -> _State:
        problem = fit.problem
        assert problem is not None
        lowest = jnp.asarray(-jnp.inf, problem.dtype)
        point = Point(problem.bases, -lowest, None)  # type: ignore[arg-type]
        return _State(progress, problem.bases, point, lowest, jnp.int32(0))

    def ask(self, fit: Fit, state: _State) -> Values:
        return state.trial

    def evaluate(
        self, problem: Problem, state: _State, theta: Values, data: Data, share: ArrayLike
    ) -> Expectations:
        """Take the E step."""
        model = problem.filtered(theta)
        found = over_batch(expectations, data.layout, problem.method, model, data.series)
        return found if data.layout.size is None else jax.tree.map(lambda a: a.sum(0), found)

    def tell(self, fit: Fit, state: _State, theta: Values, evaluation: Expectations) -> _State:
        """Take the M step, or halve the last one if it lowered the likelihood."""
        problem = fit.problem
        assert problem is not None
        reached = evaluation.log_likelihood - problem.cost(theta)
        gain = (reached - state.objective) / problem.count
        accepted = (state.progress.steps < 0) | jnp.isfinite(reached) & (gain >= 0)
        values, objective = choose(accepted, (theta, reached), (state.point.theta, state.objective))
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, values, theta)
        maximised = maximise(problem, theta, evaluation, self.options.min_count)
        trial = choose(accepted, maximised, halfway)
        halvings = jnp.where(accepted, 0, state.halvings + 1)

        start, following = (problem.gathered(Block.variances, v) for v in (problem.bases, trial))
        vanishing = (start > 0) & (following < start * jnp.exp(-fit.info.headroom))
        gaussian = problem.flags(lambda b: is_noise(problem, b))
        noise = 32 * jnp.finfo(problem.dtype).eps * (1 + jnp.abs(objective) / problem.count)
        progress = state.progress.stepped(accepted).ended(
            (~jnp.isfinite(objective), Status.BAD_START),
            ((vanishing & gaussian).any(), Status.COLLAPSED),
            ((jnp.abs(gain) <= self.tolerance + noise) & (state.halvings == 0), Status.CONVERGED),
            (halvings >= _MOST_HALVINGS, Status.STALLED),
        )
        point = state.point._replace(theta=values, loss=-objective / problem.count)
        return _State(progress, trial, point, objective, halvings)

    def values(self, problem: Problem, theta: Values) -> Values:
        return theta
