"""Skipping the covariance half of a time-invariant Kalman filter once it has converged."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.augmented import Belief, update
from jaxtmm.methods.gaussian.method import GaussianMethod
from jaxtmm.methods.gaussian.recursion import Spread
from jaxtmm.methods.records import Datum, Fields, Step
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.numerics import control
from jaxtmm.numerics.small import choose_lazily, diagonal, mirrored, outer, root


def _is_still(before: Spread, after: Spread) -> Bool[Array, ""]:
    """Whether a covariance has moved by no more than rounding."""
    eps = jnp.finfo(before.cov.dtype).eps
    tolerance, variances = (32 if eps < 1e-10 else 2) * eps, diagonal(before.cov)
    change, scale = jnp.abs(mirrored(after.cov - before.cov)), root(variances)
    # The variances are few, and nearly always settle the question.
    likely = (diagonal(change) <= tolerance * variances).all()
    return choose_lazily(likely, (change <= tolerance * outer(scale, scale)).all(), False)


class SteadyState(AbstractMethod[LinearModel]):
    """Reuses the last gains while they are a fixed point, to rounding, and the gaps repeat.

    A derivative may still be moving when its value has settled, so this is never differentiated.
    """

    base: GaussianMethod

    def accepts(self, model: Model) -> bool:
        return self.base.accepts(model)

    def _no_gains(self, model: LinearModel, belief: Belief, datum: Datum) -> tuple:
        shapes = jax.eval_shape(lambda: self.base.halves(model, belief, datum).gains)
        gains = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return gains, jnp.zeros_like(datum.observed), False

    def init(self, model: LinearModel, datum: Datum) -> PyTree:
        belief = self.base.init(model, datum)
        return belief, *self._no_gains(model, belief, datum)

    def step(self, model: LinearModel, carry: PyTree, datum: Datum) -> Step:
        belief, gains, observed, settled = carry
        system = self.base.system(model, belief, datum)

        def refresh() -> tuple[PyTree, Any]:
            fresh = self.base.gains(belief.spread, system, datum.observed)
            return fresh, _is_still(belief.spread, fresh.following)

        reusable = settled & (observed == datum.observed).all()
        kept = gains._replace(following=belief.spread), settled
        gains, settled = control.cond(reusable, lambda: kept, refresh)
        done = update(belief, system, gains, datum.y, datum.observed)
        step = self.base.report(model, datum, done)
        return step._replace(carry=(step.carry, gains, datum.observed, settled))

    def backward_init(self, model: LinearModel, carry: Belief, datum: Datum) -> PyTree:
        back = self.base.backward_init(model, carry, datum)
        return back, carry.spread, *self._no_gains(model, carry, datum)

    def backward_step(
        self, model: LinearModel, back: PyTree, carry: Belief, datum: Datum
    ) -> tuple[PyTree, Fields]:
        back, spread, gains, observed, filled = back
        system = self.base.system(model, carry, datum)
        same = jax.tree.map(jnp.array_equal, (spread, observed), (carry.spread, datum.observed))
        gains = control.cond(
            jax.tree.reduce(jnp.logical_and, same, filled),
            lambda: gains,
            lambda: self.base.gains(carry.spread, system, datum.observed),
        )
        done = update(carry, system, gains, datum.y, datum.observed)
        earlier, estimate = self.base.retreat(model, back, done, datum)
        return (earlier, carry.spread, gains, datum.observed, True), estimate
