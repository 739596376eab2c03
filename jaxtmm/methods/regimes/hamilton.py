"""Hamilton's (1989) filter: the recursion over regimes, run on tuples of the latest ones.

Given a tuple, the last p deviations of y from its level are known. They are the means of the
mixture, oldest first, and have a covariance only after a gap. One more entry of the means counts
the observations in a row, up to the p on which the likelihood is conditional.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtmm.methods.base import Datum, Past, Step
from jaxtmm.methods.regimes import branches as pairs
from jaxtmm.methods.regimes.branches import Branches, Mixture
from jaxtmm.methods.regimes.mixture import MixtureMethod
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.numerics.discrete import Law, draw_index, mixture_moments, normalise
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.links import EveryPair, Links, Stage
from jaxtmm.numerics.small import matvec, mirrored, sandwich


def _for_tuples(model: MarkovAutoregression, by_regime: Array) -> Array:
    """Repeat an array along its second axis, from arriving regimes to arriving tuples."""
    copies = model.regimes.size // model.chain.num_regimes
    return jnp.concatenate([by_regime] * copies, axis=1)


def _table(model: MarkovAutoregression, datum: Datum, started: Any) -> Float[Array, "V V"]:
    """The chain of tuples. A tuple leads only to those that continue it."""
    size, count = model.regimes.size, model.chain.num_regimes
    continues = np.arange(size)[:, None] % (size // count) == np.arange(size) // count
    jumps = _for_tuples(model, _for_tuples(model, model.jumps(datum.input, started)).T).T
    return jnp.where(continues, jumps, 0)


def _is_ready(model: MarkovAutoregression, carry: Mixture) -> Bool[Array, ""]:
    """Whether every lag has been observed once."""
    return carry.means[:, -1].max() > model.order - 0.5


class Hamilton(MixtureMethod):
    """What `Forward` runs for a Markov autoregression."""

    def accepts(self, model: Any) -> bool:
        return isinstance(model, MarkovAutoregression)

    def gains_without_gaps(self, model: Any, shared: bool) -> bool:
        return True

    def init(self, model: Any, datum: Datum) -> Mixture:
        """The regimes before step 0 are never read, so one tuple stands for them all."""
        size, d, dtype = model.regimes.size, max(model.order, 1) + 1, datum.y.dtype
        law = Law(jnp.eye(1, size, dtype=dtype)[0], jnp.zeros(size, dtype))
        moments = jnp.zeros((size, d), dtype), jnp.zeros((size, d, d), dtype)
        seen = jnp.zeros_like(datum.y), jnp.ones_like(datum.observed)
        return Mixture(law, *moments, *seen, Past.before_start(model, datum))

    def stages(self, model: Any, past: Past, datum: Datum) -> tuple[Stage, ...]:
        return (Stage(EveryPair(model.regimes.size), _table(model, datum, past.exists)),)

    def _predicted(self, model: Any, carry: Mixture, datum: Datum) -> tuple[Array, Array, Array]:
        """For each tuple and arriving regime: the law of (deviations, y_n), and y_n's level."""
        d, ar = carry.means.shape[1] - 1, model.by_regime("ar")
        shift = jnp.broadcast_to(jnp.eye(d - 1, d, 1, dtype=ar.dtype), (len(ar), d - 1, d))
        F = jnp.concatenate(
            [shift, jnp.pad(ar[:, None, ::-1], ((0, 0), (0, 0), (d - model.order, 0)))], 1
        )
        level = jnp.pad(model.levels(datum.input)[None, :, None], ((0, 0), (0, 0), (d - 1, 0)))
        cov = jnp.pad(
            model.by_regime("variance")[None, :, None, None], [(0, 0)] * 2 + [(d - 1, 0)] * 2
        )
        if not datum.complete:
            cov = mirrored(cov + sandwich(F[None], carry.covs[:, None, :d, :d]))
        return matvec(F[None], carry.means[:, None, :d]) + level, cov, level

    def expected(self, model: Any, carry: Mixture, datum: Datum, links: Links) -> tuple:
        mean, cov, _ = self._predicted(model, carry, datum)
        mean = jnp.where(_is_ready(model, carry), mean[..., -1:], jnp.nan)
        return _for_tuples(model, mean), _for_tuples(model, cov[..., -1:, -1:])

    def branches(self, model: Any, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        mean, cov, level = self._predicted(model, carry, datum)
        density, mean, cov = pairs.conditioned(mean, cov, datum.y, datum.observed)
        ready, run = _is_ready(model, carry), carry.means[:, -1].max()
        run = jnp.where(ready, model.order, jnp.where(datum.observed[0], run + 1, 0))
        mean = jnp.concatenate([mean - level, jnp.full_like(mean[..., :1], run)], axis=-1)
        cov = jnp.pad(cov, [(0, 0)] * 2 + [(0, 1)] * 2)
        parts = (_for_tuples(model, a) for a in (jnp.where(ready, density, 0), mean, cov))
        return Branches(*parts)

    def step(self, model: Any, carry: Mixture, datum: Datum) -> Step:
        step = super().step(model, carry, datum)
        return step._replace(estimate=step.estimate | {"_scored": _is_ready(model, carry)})

    def predict(self, model: Any, carry: Mixture, datum: Datum) -> Step:
        step, latest = super().step(model, carry, datum), slice(-2, -1)
        after, levels = step.carry, _for_tuples(model, model.levels(datum.input)[None]).T
        laws = after.means[:, latest] + levels, after.covs[:, latest, latest]
        mean, cov = mixture_moments(jnp.exp(after.log_probs), *laws)
        cov = jnp.where(_is_ready(model, carry), cov, jnp.inf)
        return step._replace(
            estimate=step.estimate | {"observation_mean": mean, "observation_cov": cov}
        )

    def _drawn(self, model: Any, carry: Mixture, datum: Datum) -> Any:
        (first, second), lags = jax.random.split(datum.key), slice(model.order)
        v = draw_index(first, normalise(carry.log_probs)[0])
        deviations = draw(second, carry.means[v, lags], carry.covs[v, lags, lags])[::-1]
        r = jnp.where(carry.past.exists, v % model.chain.num_regimes, -1).astype(v.dtype)
        return r, jnp.where(_is_ready(model, carry), deviations, jnp.nan)

    def backward_step(
        self, model: Any, back: Any, carry: Mixture, datum: Datum
    ) -> tuple[Any, dict]:
        earlier, estimate = super().backward_step(model, back, carry, datum)
        count = model.chain.num_regimes
        copies = model.regimes.size // count
        jumps = estimate["transition_probs"].reshape(copies, count, copies, count).sum((0, 2))
        return earlier, estimate | {"transition_probs": jumps}
