"""The M step. Masks, ties and coefficients shared among pairs all follow from one linear map."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.learning.coordinates import Block
from jaxtmm.learning.em.expectation import Moments, regressions
from jaxtmm.learning.problem import Problem, Values
from jaxtmm.models.base import at_step
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.recipe import Named
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.small import (
    block_diagonal,
    diagonal,
    matmul,
    outer,
    reciprocal,
    root,
    sandwich,
    symmetric,
)


def _model(problem: Problem, values: Values) -> Any:
    return at_step(problem.filtered(values), 0)


def is_noise(problem: Problem, block: Block) -> bool:
    """Whether a block is a Gaussian covariance, or a variance among a model's parameters."""
    return (
        block.kind == "covariance"
        or block.kind == "positive"
        and isinstance(problem.template, Named)
    )


def _shifted(moments: Moments, change: Array) -> Array:
    """The sum of squared residuals after W changes."""
    mixed = matmul(change, moments.ez.mT)
    return moments.ee - mixed - mixed.mT + sandwich(change, moments.zz)


def _coefficients(problem: Problem, values: Values, moments: dict[str, Moments]) -> Values:
    """Generalised least squares. The objective is quadratic, so one Newton step solves it."""
    real = np.flatnonzero(problem.flags(lambda b: b.kind == "real"))
    if not len(real):
        return values
    now = regressions(_model(problem, values))
    precisions = {k: jax.vmap(lambda c: whiten(c).inverse())(cov) for k, (_, cov) in now.items()}

    def moved(step: Array) -> Values:
        shifted = problem.values(problem.zero.at[real].set(step), values)
        return tuple(
            new if b.kind == "real" else old
            for b, new, old in zip(problem.blocks, shifted, values, strict=True)
        )

    def misfit(step: Array) -> Array:
        new = regressions(_model(problem, moved(step)))
        squares = {k: _shifted(moments[k], new[k][0] - now[k][0]) for k in now}
        return jnp.stack([(precisions[k] * squares[k]).sum() for k in now]).sum()

    zero = problem.zero[real]
    curvature, slope = jax.jacfwd(lambda step: (jax.grad(misfit)(step),) * 2, has_aux=True)(zero)
    unit = reciprocal(root(diagonal(curvature)), diagonal(curvature) > 0)
    inverse = jnp.linalg.pinv(curvature * outer(unit, unit), hermitian=True)
    return moved(-unit * (inverse * (unit * slope)[None]).sum(1))


def _noises(model: Any) -> dict[str, Array]:
    """The covariance of each regression's own noise w, which a gain may spread over its target."""
    covs = {name: cov for name, (_, cov) in regressions(model).items()}
    if getattr(model, "noise_gain", None) is not None:
        own = model.joint_noise_cov() if isinstance(model, StateSpace) else model.noise_cov
        covs["step"] = symmetric(own)[None]
    return covs


def _behind_gain(model: Any, squares: Array, visits: Array) -> Array:
    """The expected sum of w w', from that of the residuals G w. Both have one group."""
    G, (Q,) = model.noise_gain, _noises(model)["step"]
    if isinstance(model, StateSpace):
        G = block_diagonal(G, jnp.eye(model.observation_dim, dtype=G.dtype))
    K = whiten(sandwich(G, Q)).gain(matmul(Q, G.T))
    return symmetric(sandwich(K, squares) + visits[0] * (Q - matmul(K, matmul(G, Q)))[None])


def _covariances(problem: Problem, old: Values, new: Values, moments: dict[str, Moments]) -> Values:
    """Pool the squared residuals of the groups that share each entry."""
    before, after = (regressions(_model(problem, values)) for values in (old, new))
    squares = {k: symmetric(_shifted(moments[k], after[k][0] - before[k][0])) for k in after}
    if getattr(model := _model(problem, old), "noise_gain", None) is not None:
        squares["step"] = _behind_gain(model, squares["step"], moments["step"].visits)
    counts = {
        k: jnp.broadcast_to(moments[k].visits[:, None, None], squares[k].shape) for k in after
    }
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


def _discrete(problem: Problem, values: Values, found: dict[str, Any]) -> Values:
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
        total, weight = map(block.pooled, found["emitted"])
        if block.kind == "probabilities":
            return _renormalised(problem, block, value, total)
        return jnp.where(
            block.movable(value) & (weight > 0), total * reciprocal(weight, weight > 0), value
        )

    pull_back = jax.vjp(lambda values: _model(problem, values).chain, values)[1]
    jumps, first = (
        jax.tree.map(jnp.multiply, values, pull_back(found[name])[0]) for name in ("jumps", "first")
    )
    return tuple(map(update, problem.blocks, values, jumps, first))


def maximise(problem: Problem, values: Values, found: dict[str, Any], min_count: float) -> Values:
    """Raise the expected log-likelihood: coefficients first, then covariances given them."""

    def supported(moments: Moments) -> Moments:
        enough = moments.visits > max(min_count, float(jnp.finfo(moments.visits.dtype).eps))
        return Moments(
            *(a * jnp.expand_dims(enough, range(1, a.ndim)).astype(a.dtype) for a in moments)
        )

    moments = {k: supported(m) for k, m in found.items() if isinstance(m, Moments)}
    if moments:
        values = _covariances(problem, values, _coefficients(problem, values, moments), moments)
    return _discrete(problem, values, found) if "jumps" in found else values
