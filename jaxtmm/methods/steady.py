"""Skipping the covariance half of a time-invariant Kalman filter once it has converged."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtmm.methods.base import AbstractMethod, Datum, Step
from jaxtmm.methods.conditioning import advance
from jaxtmm.methods.gaussian import GaussianMethod
from jaxtmm.numerics.small import diagonal, outer, root


class SteadyState(AbstractMethod):
    """Reuses the last gains while they are a fixed point, to rounding, and the gaps repeat.

    A derivative may still be moving when its value has settled, so this is never differentiated.
    """

    base: GaussianMethod

    def accepts(self, model: Any) -> bool:
        return self.base.accepts(model)

    def init(self, model: Any, datum: Datum) -> Any:
        belief = self.base.init(model, datum)
        shapes = jax.eval_shape(lambda: self.base.halves(model, belief, datum)[2])
        gains = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return belief, gains, jnp.zeros_like(datum.observed), False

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
