"""The discrete half of a step: the weight of each link, and the next law of the regimes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtmm.methods.base import Datum
from jaxtmm.numerics import control
from jaxtmm.numerics.discrete import Law, below_peak, log, normalise, smallest_plain
from jaxtmm.numerics.links import Stage
from jaxtmm.numerics.small import one_over


class Weights(NamedTuple):
    """rho(j | k), the filtered law of v_n in two forms, and log p(y_n | y_{0:n-1})."""

    origins: Float[Array, "M V"]
    probs: Float[Array, " V"]
    law: Law
    log_likelihood: Float[Array, ""]


def with_known_jumps(model: Any, log_likelihoods: Array, datum: Datum) -> Array:
    """Rule out the arriving regimes that contradict a known r_n or g_n."""
    allowed = model.regimes.allowed(datum.regime, datum.auxiliary)
    return (
        log_likelihoods if allowed is None else jnp.where(allowed[None], log_likelihoods, -jnp.inf)
    )


def _arrivals(law: Law, stage: Stage) -> tuple[Float[Array, "M V"], Float[Array, " V"]]:
    """p(j | k) and log p(k), before y_n is seen.

    In float32 some regime is often near underflow. That rarely matters here, as a likely regime
    usually leads to every k, and V exponentials then do the work of V^2.
    """
    links, factors = stage
    terms = links.leaving(law.plain * jnp.exp(law.scales)) * factors
    reached = (terms.sum(0) > smallest_plain(terms)).all()

    def directly() -> tuple[Array, Array]:
        columns = jnp.where(reached, terms.sum(0), 1)
        return terms * one_over(columns)[None], jnp.log(columns)

    return control.cond(reached, directly, lambda: normalise(links.leaving(law.logs), factors))


def weigh(law: Law, stage: Stage, log_likelihoods: Array) -> Weights:
    """The forward step, in plain probabilities unless some regime is near underflow."""
    (links, factors), (log_likelihoods, peak) = stage, below_peak(log_likelihoods)
    prior = links.leaving(law.plain) * factors
    likelihoods = jnp.exp(log_likelihoods)
    # A likelihood that is the same for every leaving regime cancels in rho.
    terms, common = (prior, likelihoods[0]) if len(likelihoods) == 1 else (prior * likelihoods, 1)
    columns = terms.sum(0) * common
    plain = ((law.scales == 0) & (columns > smallest_plain(columns))).all()

    def directly() -> Weights:
        safe = jnp.where(plain, columns, 1)
        probs = safe * one_over(safe.sum())
        following = Law(probs, jnp.zeros_like(probs))
        origins = terms * one_over(jnp.where(plain, terms.sum(0), 1))[None]
        return Weights(origins, probs, following, jnp.log(safe.sum()) + peak)

    def by_logarithms() -> Weights:
        """Each column has its own scale, so no possible regime is lost."""
        if len(log_likelihoods) == 1:
            origins, totals = _arrivals(law, stage)
            totals += log_likelihoods[0]
        else:
            origins, totals = normalise(links.leaving(law.logs) + log_likelihoods, factors)
        probs, total = normalise(totals)
        following = Law.from_logs(totals - jnp.where(total == -jnp.inf, 0, total))
        return Weights(origins, probs, following, total + peak)

    return control.cond(plain, directly, by_logarithms)


def weigh_best(law: Law, stage: Stage, log_likelihoods: Array) -> Weights:
    """Viterbi's step, which keeps the best leaving regime in place of the sum."""
    log_likelihoods, peak = below_peak(log_likelihoods)
    scores = stage.links.leaving(law.logs) + log(stage.factors) + log_likelihoods
    origins = (jnp.arange(len(scores))[:, None] == scores.argmax(0)[None]).astype(scores.dtype)
    best = scores.max(0)
    top = best.max()
    relative = best - jnp.where(top == -jnp.inf, 0, top)
    return Weights(
        origins, normalise(relative)[0], Law(jnp.ones_like(relative), relative), top + peak
    )
