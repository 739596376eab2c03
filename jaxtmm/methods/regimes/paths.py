"""Whole paths of the regimes, drawn or most probable, as other backward passes of a mixture."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtmm.methods.base import Datum, Past, subkey
from jaxtmm.methods.regimes.branches import Branches, Mixture
from jaxtmm.methods.regimes.mixture import MixtureMethod
from jaxtmm.methods.regimes.weighing import Weights, weigh_best
from jaxtmm.numerics.discrete import Law, draw_index, normalise
from jaxtmm.numerics.links import Stage


class _Derived(MixtureMethod):
    """The stages and branches of `base`."""

    base: MixtureMethod

    def accepts(self, model: Any) -> bool:
        return self.base.accepts(model)

    def init(self, model: Any, datum: Datum) -> Mixture:
        return self.base.init(model, datum)

    def stages(self, model: Any, past: Past, datum: Datum) -> tuple[Stage, ...]:
        return self.base.stages(model, past, datum)

    def branches(self, model: Any, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        return self.base.branches(model, carry, datum, stage)


class RegimeSampler(_Derived):
    """Draws paths of v from the last step backwards."""

    num_samples: int = eqx.field(static=True)

    def merged(self, model: Any, carry: Mixture, datum: Datum) -> Any:
        return self.base.merged(model, carry, datum)

    def _draw(self, key: Array, probs: Array) -> Array:
        return jax.vmap(draw_index)(jax.random.split(key, self.num_samples), probs)

    def backward_init(self, model: Any, carry: Mixture, datum: Datum) -> Any:
        probs = normalise(carry.log_probs)[0]
        return self._draw(
            subkey(datum.key, 2), jnp.broadcast_to(probs, (self.num_samples, len(probs)))
        )

    def backward_step(
        self, model: Any, back: Any, carry: Mixture, datum: Datum
    ) -> tuple[Any, dict]:
        v = back
        for i, (links, origins) in enumerate(reversed(self.merged(model, carry, datum).origins)):
            v = jnp.asarray(links.origins)[self._draw(subkey(datum.key, 3 + i), origins.T[v]), v]
        return v, model.regimes.split(back)


class Viterbi(_Derived):
    """Keeps the best leaving regime in place of the sum. Its log-likelihood is log p(path, y)."""

    def weights(self, law: Law, stage: Stage, log_likelihoods: Array) -> Weights:
        return weigh_best(law, stage, log_likelihoods)

    def backward_init(self, model: Any, carry: Mixture, datum: Datum) -> Any:
        return carry.log_probs.argmax().astype(jnp.int32)

    def backward_step(
        self, model: Any, back: Any, carry: Mixture, datum: Datum
    ) -> tuple[Any, dict]:
        v = back
        for links, origins in reversed(self.merged(model, carry, datum).origins):
            values = jnp.arange(links.size, dtype=jnp.int32)
            best = jnp.where(origins > 0, links.leaving(values), 0).max(0)
            v = jnp.where(values == v, best, 0).max()
        return v, model.regimes.split(back)
