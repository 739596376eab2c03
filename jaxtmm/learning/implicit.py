"""The derivative of a fit, by the implicit function theorem.

At a maximum the score s(θ, a) is zero, where θ are the coordinates and a is the data or anything
that the fit holds fixed. So dθ/da = -(ds/dθ)⁻¹ ds/da, whatever way the optimiser took to get there.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtmm.learning.loop import Outcome
from jaxtmm.learning.objective import ProblemSet
from jaxtmm.learning.parameters import Block
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.learning.standard_errors import LEAST_CURVATURE, LEAST_INFORMATION, exact_hessian
from jaxtmm.runtime.autodiff import batch_first, transposable


def _with_best_start(problem: Problem, outcome: Outcome) -> Problem:
    """Keep, of several starts, one whose fixed entries are those of the fitted model."""

    def distance(template: PyTree) -> Array:
        model = dataclasses.replace(problem, template=template).finished(outcome.values)[0]
        own, fitted = (eqx.filter(m, eqx.is_inexact_array) for m in (model, outcome.model))
        pairs = zip(jax.tree.leaves(own), jax.tree.leaves(fitted), strict=True)
        return jnp.stack([jnp.nansum(abs(a - b)) for a, b in pairs]).sum()

    best = jax.lax.stop_gradient(eqx.filter_vmap(distance)(problem.template)).argmin()
    template = jax.tree.map(lambda a: a[best] if eqx.is_array(a) else a, problem.template)
    return dataclasses.replace(problem, template=template)


def _fitted_value(block: Block, start: Array, fitted: Array) -> Array:
    """Return a fitted value, in a form that follows the start wherever the fit had to."""
    if block.kind != "probabilities":
        return jnp.where(fitted == start, start, fitted)
    # The free entries of a row share whatever its fixed entries leave.
    free = block.movable(start)
    left, total = (jnp.where(free, a, 0).sum(-1, keepdims=True) for a in (start, fitted))
    return jnp.where(free, fitted * left / jnp.where(total > 0, total, 1), start)


def _at_maximum(several: bool, problem: Problem, outcome: Outcome) -> Problem:
    """Restate a problem so that its coordinates are zero at the fitted model."""
    problem = _with_best_start(problem, outcome) if several else problem
    values = tuple(map(_fitted_value, problem.blocks, problem.bases, outcome.values))
    return dataclasses.replace(problem, template=problem.model(values))


def _inverse_hessian(
    several: bool, problem: Problem, data: Data, outcome: Outcome
) -> Float[Array, "P P"]:
    """Invert the Hessian, over the directions that are neither flat nor on a boundary."""
    problem = _at_maximum(several, problem, outcome)
    hessian = exact_hessian(problem, data)
    information = abs(jnp.diagonal(hessian))
    edge = problem.flags(lambda block: block.logarithmic) & (information < LEAST_INFORMATION)
    inner = problem.active() & (information != 0) & ~edge
    unit = jnp.where(inner, jax.lax.rsqrt(jnp.where(inner, information, 1)), 0)
    scale = jax.lax.stop_gradient(jnp.outer(unit, unit))
    scaled = jnp.where(jnp.outer(inner, inner), hessian * scale, 0)
    return jnp.linalg.pinv(scaled, LEAST_CURVATURE[scaled.itemsize], hermitian=True) * scale


def _after_newton_step(
    several: bool, problem: Problem, data: Data, outcome: Outcome, inverse: Array
) -> dict[str, PyTree]:
    """Take a Newton step of length zero from the maximum. Its derivative is that of the fit."""
    problem = _at_maximum(several, problem, outcome)
    score = jax.grad(problem.objective)(problem.zero, data)
    values = problem.values((inverse * (jax.lax.stop_gradient(score) - score)[None]).sum(1))
    total = problem.log_likelihood(values, data)
    return {
        "model": eqx.filter(problem.finished(values)[0], eqx.is_array),
        "values": values,
        "log_likelihood": total,
        "objective": total - problem.cost(values),
    }


@eqx.filter_jit
@transposable
def _tangents(problems: ProblemSet, tangents: ProblemSet, outcome: Outcome) -> dict[str, PyTree]:
    def each(function: Callable[..., PyTree], problems: ProblemSet, *rest: PyTree) -> PyTree:
        whole = dataclasses.replace(problems, starts=False)
        return whole.map(partial(function, problems.starts), outcome, *rest)

    inverse = each(_inverse_hessian, problems)
    return eqx.filter_jvp(lambda p: each(_after_newton_step, p, inverse), [problems], [tangents])[1]


def with_implicit_derivative(
    search: Callable[[ProblemSet], Outcome], problems: ProblemSet
) -> Outcome:
    """Return `search(problems)`, with the derivative of the maximum and not that of the search."""

    @eqx.filter_custom_jvp
    def solve(problems: ProblemSet) -> Outcome:
        # Outside `jit` the search runs in NumPy, but the caller is to see JAX arrays.
        return batch_first(jax.tree.map(jnp.asarray, search(problems)))

    @solve.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
        outcome = solve(*primals)
        still = jax.tree.map(lambda _: None, outcome)
        return outcome, batch_first(still._replace(**_tangents(*primals, *tangents, outcome)))

    return solve(problems)
