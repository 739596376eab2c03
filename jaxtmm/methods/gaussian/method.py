"""The filter, smoother and forecast of every method that carries one Gaussian."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxtmm.methods.base import AbstractMethod, Datum, Step, subkey
from jaxtmm.methods.gaussian.conditioning import (
    Belief,
    Gains,
    Means,
    Spread,
    advance,
    gains,
    observe,
)
from jaxtmm.methods.gaussian.smoothing import Backward, Link, keeps_digits, smooth_step
from jaxtmm.models.gaussian import GaussianModel, System
from jaxtmm.numerics.diffuse import Diffuse, with_infinities
from jaxtmm.numerics.gaussian import cholesky
from jaxtmm.numerics.small import diagonal, matvec, mirrored


def hidden_moments(model: GaussianModel, mean: Array, cov: Array) -> dict[str, Array]:
    """The moments of x and r, from those of a vector that starts with them."""
    x, r = slice(model.state_dim), slice(model.state_dim, model.hidden_dim)
    fields = {"mean": mean[x], "cov": mirrored(cov[x, x])}
    if model.auxiliary_dim:
        fields |= {"auxiliary_mean": mean[r], "auxiliary_cov": mirrored(cov[r, r])}
    return fields


def _reported(spread: Spread) -> Array:
    return with_infinities(spread.cov, spread.diffuse)


def _innovation_cov(spread: Spread, system: System, step: Gains) -> Array:
    seen = None if spread.diffuse is None else spread.diffuse.through(system.H)
    return with_infinities(mirrored(step.correction.innovation_cov), seen)


class GaussianMethod(AbstractMethod):
    """A method that turns each step into a linear `System`, and carries the law of s_n.

    Subclasses say how by defining `system`.
    """

    smoother: eqx.AbstractVar[str]

    @abstractmethod
    def system(self, model: Any, belief: Belief, datum: Datum) -> System:
        """Step n in classical form, where `belief` is the law of s_n given y_{0:n-1}."""

    def gains(self, spread: Spread, system: System, observed: Array) -> Gains:
        """The covariance half of a step."""
        return gains(spread, system, observed)

    def predicted(self, model: Any, carry: Any) -> Belief:
        """The law of s_n given y_{0:n-1}, from the carry entering step n."""
        return carry

    def init(self, model: Any, datum: Datum) -> Any:
        mean, cov = model.start()
        flags = getattr(model, "diffuse", None)
        if flags is None:
            return Belief(mean, Spread(cov))
        flat = np.pad(flags, (0, len(mean) - len(flags)))
        factor = jnp.asarray(np.eye(len(mean))[:, flat], mean.dtype)
        finite = jnp.where(flat[:, None] | flat[None], 0, cov)
        return Belief(mean, Spread(finite, Diffuse.of(factor)))

    def halves(self, model: Any, carry: Any, datum: Datum) -> tuple[Belief, System, Gains, Means]:
        """Take a step, after conditioning on x_n if the datum holds it."""
        belief = self.predicted(model, carry)
        density: Any = 0.0
        if datum.state is not None:
            known = ~jnp.isnan(datum.state)
            select = jnp.eye(len(known), len(belief.mean), dtype=belief.mean.dtype)
            exact = jnp.zeros_like(select[:, : len(known)])
            x = jnp.where(known, datum.state, 0)
            belief, density = observe(belief, select, jnp.zeros_like(x), exact, x, known)
        system = self.system(model, belief, datum)
        step = self.gains(belief.spread, system, datum.observed)
        means = advance(belief.mean, system, step, datum.y, datum.observed)
        return belief, system, step, means._replace(log_likelihood=means.log_likelihood + density)

    def report(
        self, model: Any, datum: Datum, belief: Belief, system: System, step: Gains, means: Means
    ) -> Step:
        """The outcome of a step, from its halves."""
        predicted = hidden_moments(model, belief.mean, _reported(belief.spread))
        filtered = step.correction.filtered
        estimate = {
            **hidden_moments(model, means.filtered, _reported(filtered)),
            "predicted_mean": predicted["mean"],
            "predicted_cov": predicted["cov"],
            "predicted_observation": means.expected,
            "innovation": jnp.where(datum.observed, means.error, jnp.nan),
            "innovation_cov": _innovation_cov(belief.spread, system, step),
            "standardised_innovation": step.correction.whitener.standardise(means.error),
        }
        ok = jnp.isfinite(means.filtered + diagonal(filtered.cov)).all() & step.correction.sound
        return Step(Belief(means.following, step.following), means.log_likelihood, estimate, ok)

    def step(self, model: Any, carry: Any, datum: Datum) -> Step:
        return self.report(model, datum, *self.halves(model, carry, datum))

    def predict(self, model: Any, carry: Any, datum: Datum) -> Step:
        step = self.step(model, carry, datum)
        fields = step.estimate
        estimate = {
            k: v for k, v in fields.items() if k.removeprefix("auxiliary_") in ("mean", "cov")
        }
        estimate["observation_mean"] = fields["predicted_observation"]
        estimate["observation_cov"] = fields["innovation_cov"]
        return step._replace(estimate=estimate)

    def link(self, model: Any, carry: Any, datum: Datum) -> Link:
        """The joint law of (s_n, y_n, s_{n+1}) given y_{0:n}."""
        belief, system, step, means = self.halves(model, carry, datum)
        return Link(belief.spread, system, step, means, datum.observed)

    def backward_init(self, model: Any, carry: Any, datum: Datum) -> Any:
        return Backward.at_end(self.predicted(model, carry))

    def backward_step(self, model: Any, back: Any, carry: Any, datum: Datum) -> tuple[Any, dict]:
        return self.retreat(model, back, self.link(model, carry, datum), datum)

    def retreat(self, model: Any, back: Any, link: Link, datum: Datum) -> tuple[Any, dict]:
        """The outcome of a backward step, from its link."""
        earlier, law, diffuse = smooth_step(link, back, self.smoother == "rts")
        cov, s, x = with_infinities(law.cov, diffuse), len(back.score), model.state_dim
        later = back.smoothed
        return earlier, {
            **hidden_moments(model, law.mean, cov),
            "lag_one_cov": law.lag[:x, :x],
            "observation_mean": jnp.where(datum.observed, datum.y, law.mean[s:]),
            "observation_cov": mirrored(cov[s:, s:]),
            "_ok": keeps_digits(link, back),
            "_joint_mean": jnp.concatenate([law.mean, later.mean]),
            "_joint_cov": jnp.block([[law.cov, law.lag.T], [law.lag, later.spread.cov]]),
        }

    def sampler(self, model: Any, num_samples: int) -> AbstractMethod:
        return PerturbedSmoother(self, num_samples)


class PerturbedSmoother(AbstractMethod):
    """Posterior paths, as smoothed means of models whose noises are centred on random draws.

    All draws share the covariance half. No posterior covariance is factored, so singular ones and
    float32 do no harm.
    """

    base: GaussianMethod
    num_samples: int = eqx.field(static=True)

    def accepts(self, model: Any) -> bool:
        return self.base.accepts(model)

    def _noise(self, key: PRNGKeyArray, cov: Array) -> Array:
        return matvec(
            cholesky(cov), jax.random.normal(key, (self.num_samples, len(cov)), cov.dtype)
        )

    def _perturbed(self, starts: Array, system: System, step: Gains, datum: Datum) -> Means:
        def one(mean: Array, noise: Array) -> Means:
            s = len(mean)
            shifted = system._replace(f=system.f + noise[:s], h=system.h + noise[s:])
            return advance(mean, shifted, step, datum.y, datum.observed)

        return jax.vmap(one)(starts, self._noise(subkey(datum.key, 1), system.noise_cov()))

    def init(self, model: Any, datum: Datum) -> Any:
        carry = self.base.init(model, datum)
        mean, spread = self.base.predicted(model, carry)
        return carry, mean[None] + self._noise(subkey(datum.key, 0), spread.cov)

    def step(self, model: Any, carry: Any, datum: Datum) -> Step:
        _, system, step, _ = self.base.halves(model, carry[0], datum)
        outcome = self.base.step(model, carry[0], datum)
        following = self._perturbed(carry[1], system, step, datum).following
        return outcome._replace(carry=(outcome.carry, following))

    def backward_init(self, model: Any, carry: Any, datum: Datum) -> Any:
        back = self.base.backward_init(model, carry[0], datum)
        smoothed = Belief(carry[1], back.smoothed.spread)
        return back._replace(score=jnp.zeros_like(carry[1]), smoothed=smoothed)

    def backward_step(self, model: Any, back: Any, carry: Any, datum: Datum) -> tuple[Any, dict]:
        belief, system, step, _ = self.base.halves(model, carry[0], datum)

        def one(back: Backward, means: Means) -> Backward:
            link = Link(belief.spread, system, step, means, datum.observed)
            return smooth_step(link, back, self.base.smoother == "rts")[0]

        axes: Any = Backward(0, None, None, Belief(0, None))  # type: ignore[arg-type]
        earlier = jax.vmap(one, (axes, 0), axes)(
            back, self._perturbed(carry[1], system, step, datum)
        )
        paths, diffuse = earlier.smoothed.mean, earlier.smoothed.spread.diffuse
        if diffuse is not None:
            paths = jnp.where(jnp.any(diffuse.factor != 0, axis=1), jnp.nan, paths)
        link = self.base.link(model, carry[0], datum)
        return earlier, {**model.split(paths), "_ok": keeps_digits(link, back)}
