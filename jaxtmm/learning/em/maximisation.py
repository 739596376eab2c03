"""The M step. Masks, ties and coefficients shared among pairs all follow from one linear map."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.learning.coordinates import Block
from jaxtmm.learning.em.expectation import Expectations, Sums
from jaxtmm.learning.problem import Problem, Values
from jaxtmm.models.base import Model, at_step
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.recipe import Named
from jaxtmm.models.regimes import ChainModel
from jaxtmm.models.regressions import LinearLaw
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.small import (
    diagonal,
    matmul,
    outer,
    reciprocal,
    root,
    sandwich,
    symmetric,
)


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
    """Each regression's sum of squared residuals, after its W has changed."""

    def shifted(own: Sums, before: LinearLaw, after: LinearLaw) -> Array:
        change = after.W - before.W
        mixed = matmul(change, own.ez.mT)
        return own.ee - mixed - mixed.mT + sandwich(change, own.zz)

    return list(map(shifted, sums, old, new))


def _coefficients(problem: Problem, values: Values, sums: tuple[Sums, ...]) -> Values:
    """Generalised least squares. The objective is quadratic, so one Newton step solves it."""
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
    """G, if the noise of a step is G w."""
    return model._own_noise()[0] if isinstance(model, LinearModel) else None


def _noises(model: Model) -> list[Array]:
    """The covariance of each regression's own noise w, which a gain may spread over its target."""
    covs = [law.noise_cov for law in model._regressions()]
    if isinstance(model, LinearModel) and model.noise_gain is not None:
        covs[0] = symmetric(model._own_noise()[1])[None]
    return covs


def _behind_gain(G: Array, Q: Array, squares: Array, visits: Array) -> Array:
    """The expected sum of w w', from that of the residuals G w. Both have one group."""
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
    """Baum-Welch. An entry's expected count is its value times its slope in the objective."""

    def update(block: Block, value: Array, jumps: Array, first: Array) -> Array:
        name = block.names[0]
        if name.startswith("chain") and name.endswith("initial"):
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
