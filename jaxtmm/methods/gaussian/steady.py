"""Skipping the covariance half of a time-invariant Kalman filter once it has converged."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtmm.methods.base import AbstractMethod, Datum, Step
from jaxtmm.methods.gaussian.conditioning import Belief, advance
from jaxtmm.methods.gaussian.method import GaussianMethod
from jaxtmm.methods.gaussian.smoothing import Link
from jaxtmm.numerics.small import diagonal, outer, root


class SteadyState(AbstractMethod):
    """Reuses the last gains while they are a fixed point, to rounding, and the gaps repeat.

    A derivative may still be moving when its value has settled, so this is never differentiated.
    """

    base: GaussianMethod

    def accepts(self, model: Any) -> bool:
        return self.base.accepts(model)

    def _no_gains(self, model: Any, belief: Belief, datum: Datum) -> tuple:
        shapes = jax.eval_shape(lambda: self.base.halves(model, belief, datum)[2])
        gains = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return gains, jnp.zeros_like(datum.observed), False

    def init(self, model: Any, datum: Datum) -> Any:
        belief = self.base.init(model, datum)
        return belief, *self._no_gains(model, belief, datum)

    def step(self, model: Any, carry: Any, datum: Datum) -> Step:
        belief, gains, observed, settled = carry
        system = self.base.system(model, belief, datum)

        def refresh() -> tuple[Any, Any]:
            fresh = self.base.gains(belief.spread, system, datum.observed)
            P, eps = belief.spread.cov, jnp.finfo(system.F.dtype).eps
            scale = root(diagonal(P))
            allowed = (32 if eps < 1e-10 else 2) * eps * outer(scale, scale)
            still = (jnp.abs(fresh.following.cov - P) <= allowed).all()
            if belief.spread.diffuse is not None:
                still &= (belief.spread.diffuse == 0).all()
            return fresh, still

        reusable = settled & (observed == datum.observed).all()
        gains, settled = lax.cond(reusable, lambda: (gains, settled), refresh)
        means = advance(belief.mean, system, gains, datum.y, datum.observed)
        step = self.base.report(model, datum, belief, system, gains, means)
        return step._replace(carry=(step.carry, gains, datum.observed, settled))

    def backward_init(self, model: Any, carry: Belief, datum: Datum) -> Any:
        back = self.base.backward_init(model, carry, datum)
        return back, carry.spread, *self._no_gains(model, carry, datum)

    def backward_step(self, model: Any, back: Any, carry: Belief, datum: Datum) -> tuple[Any, dict]:
        back, spread, gains, observed, filled = back
        system = self.base.system(model, carry, datum)
        same = jax.tree.map(jnp.array_equal, (spread, observed), (carry.spread, datum.observed))
        gains = lax.cond(
            jax.tree.reduce(jnp.logical_and, same, filled),
            lambda: gains,
            lambda: self.base.gains(carry.spread, system, datum.observed),
        )
        means = advance(carry.mean, system, gains, datum.y, datum.observed)
        link = Link(carry.spread, system, gains, means, datum.observed)
        earlier, estimate = self.base.retreat(model, back, link, datum)
        return (earlier, carry.spread, gains, datum.observed, True), estimate
