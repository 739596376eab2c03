"""Hamilton's (1989) filter: the recursion over regimes, run on tuples of the latest ones.

Given a tuple, the last p deviations of y from its level are known. They are the means of the
mixture, oldest first, and have a covariance only after a gap. One more entry of the means counts
the observations in a row, up to the p on which the likelihood is conditional.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxtmm.methods.records import Datum, Fields, Past, Scoring, Step, key_of
from jaxtmm.methods.regimes import branches as pairs
from jaxtmm.methods.regimes.branches import Mixture
from jaxtmm.methods.regimes.mixture import MixtureMethod
from jaxtmm.methods.regimes.recursion import Branches
from jaxtmm.models.base import Model
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.models.regimes import observation_fields
from jaxtmm.numerics.discrete import Law, draw_index, normalise
from jaxtmm.numerics.gaussian import draw
from jaxtmm.numerics.links import EveryPair, Links, Stage
from jaxtmm.numerics.small import matvec, mirrored, sandwich


def _for_tuples(model: MarkovAutoregression, by_regime: Array) -> Array:
    """Repeat an array along its second axis, from arriving regimes to arriving tuples."""
    copies = model.regimes.size // model.chain.num_regimes
    return jnp.concatenate([by_regime] * copies, axis=1)


def _table(model: MarkovAutoregression, datum: Datum, started: ArrayLike) -> Float[Array, "V V"]:
    """The chain of tuples. A tuple leads only to those that continue it."""
    size, count = model.regimes.size, model.chain.num_regimes
    continues = np.arange(size)[:, None] % (size // count) == np.arange(size) // count
    jumps = _for_tuples(model, _for_tuples(model, model.jumps(datum.input, started)).T).T
    return jnp.where(continues, jumps, 0)


def _is_ready(model: MarkovAutoregression, carry: Mixture) -> Bool[Array, ""]:
    """Whether every lag has been observed once."""
    return carry.means[:, -1].max() > model.order - 0.5


class Hamilton(MixtureMethod[MarkovAutoregression]):
    """What `Forward` runs for a Markov autoregression."""

    def accepts(self, model: Model) -> bool:
        return isinstance(model, MarkovAutoregression)

    def gains_without_gaps(self, model: MarkovAutoregression, shared: bool) -> bool:
        return True

    def init(self, model: MarkovAutoregression, datum: Datum) -> Mixture:
        """The regimes before step 0 are never read, so one tuple stands for them all."""
        size, dtype = model.regimes.size, datum.y.dtype
        law = Law(jnp.eye(1, size, dtype=dtype)[0], jnp.zeros(size, dtype))
        return Mixture.before_start(model, law, max(model.order, 1) + 1, datum)

    def stages(self, model: MarkovAutoregression, past: Past, datum: Datum) -> tuple[Stage, ...]:
        return (Stage(EveryPair(model.regimes.size), _table(model, datum, past.exists)),)

    def last_stages(
        self, model: MarkovAutoregression, carry: Mixture, datum: Datum
    ) -> tuple[Stage, ...]:
        return self.stages(model, Past.of(model, datum), datum)

    def _predicted(
        self, model: MarkovAutoregression, carry: Mixture, datum: Datum
    ) -> tuple[Array, Array, Array]:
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

    def expected(
        self, model: MarkovAutoregression, carry: Mixture, datum: Datum, links: Links
    ) -> tuple[Array, Array]:
        mean, cov, _ = self._predicted(model, carry, datum)
        mean = jnp.where(_is_ready(model, carry), mean[..., -1:], jnp.nan)
        return _for_tuples(model, mean), _for_tuples(model, cov[..., -1:, -1:])

    def branches(
        self, model: MarkovAutoregression, carry: Mixture, datum: Datum, stage: Stage
    ) -> Branches:
        mean, cov, level = self._predicted(model, carry, datum)
        density, mean, cov = pairs.conditioned(mean, cov, datum.y, datum.observed)
        ready, run = _is_ready(model, carry), carry.means[:, -1].max()
        run = jnp.where(ready, model.order, jnp.where(datum.observed[0], run + 1, 0))
        mean = jnp.concatenate([mean - level, jnp.full_like(mean[..., :1], run)], axis=-1)
        cov = jnp.pad(cov, [(0, 0)] * 2 + [(0, 1)] * 2)
        parts = (_for_tuples(model, a) for a in (jnp.where(ready, density, 0), mean, cov))
        return Branches(*parts)

    def step(self, model: MarkovAutoregression, carry: Mixture, datum: Datum) -> Step:
        step = super().step(model, carry, datum)
        notes = datum._notes(lambda: Scoring(_is_ready(model, carry)))
        return step._replace(estimate=step.estimate | notes)

    def predict(self, model: MarkovAutoregression, carry: Mixture, datum: Datum) -> Step:
        step, latest = super().step(model, carry, datum), slice(-2, -1)
        after, levels = step.carry, _for_tuples(model, model.levels(datum.input)[None]).T
        laws = after.means[:, latest] + levels, after.covs[:, latest, latest]
        of_y = observation_fields(jnp.exp(after.log_probs), *laws)
        of_y["observation_cov"] = jnp.where(
            _is_ready(model, carry), of_y["observation_cov"], jnp.inf
        )
        return step._replace(estimate=step.estimate | of_y)

    def _drawn(
        self, model: MarkovAutoregression, carry: Mixture, datum: Datum
    ) -> tuple[Array, Array]:
        (first, second), lags = jax.random.split(key_of(datum)), slice(model.order)
        v = draw_index(first, normalise(carry.log_probs)[0])
        z = draw(second, carry.means[v, lags], carry.covs[v, lags, lags])
        r, deviations = pairs.drawn_onward(model, carry.past, second, v, z, carry.seen)
        return r, jnp.where(_is_ready(model, carry), deviations, jnp.nan)

    def backward_step(
        self, model: MarkovAutoregression, back: PyTree, carry: Mixture, datum: Datum
    ) -> tuple[PyTree, Fields]:
        earlier, estimate = super().backward_step(model, back, carry, datum)
        count = model.chain.num_regimes
        copies = model.regimes.size // count
        jumps = estimate["transition_probs"].reshape(copies, count, copies, count).sum((0, 2))
        return earlier, estimate | {"transition_probs": jumps}
