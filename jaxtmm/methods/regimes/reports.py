"""The fields that a mixture over regimes reports."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtmm.methods.records import Datum, Fields
from jaxtmm.methods.regimes.branches import Mixture, with_known_jumps
from jaxtmm.methods.regimes.recursion import over_pairs
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.numerics.discrete import log, mixture_moments, normalise
from jaxtmm.numerics.links import Stage
from jaxtmm.numerics.tails import gaussian_tails, quantile_residuals


def summarise(model: RegimeModel, probs: Array, means: Array, covs: Array) -> Fields:
    """The reported laws of the regimes and of x; NaN once the data have ruled everything out."""
    probs, x = jnp.where(probs.sum() > 0, probs, jnp.nan), model.state_dim
    fields = model.regimes.margins(probs)
    if model._state_size is not None:
        mean, cov = mixture_moments(probs, means[:, :x], covs[:, :x, :x])
        fields |= {"mean": mean, "cov": cov}
    return fields


def by_regime(model: RegimeModel, log_probs: Float[Array, " V"], means: Array, covs: Array) -> dict:
    """The moments of x given r, and given (g, r). They are NaN where that value is impossible."""
    if model._state_size is None:
        return {}
    x, numbering = model.state_dim, model.regimes
    grid = numbering.num_auxiliary or 1, numbering.num_regimes
    means, covs = means[:, :x], covs[:, :x, :x]
    shares, totals = normalise(log_probs.reshape(grid))
    merged = mixture_moments(shares, means.reshape(*grid, x), covs.reshape(*grid, x, x))
    laws = {"regime": (totals, *merged)}
    if numbering.num_auxiliary is not None:
        laws["joint"] = log_probs, means, covs
    fields = {}
    for name, (logs, mean, cov) in laws.items():
        possible = logs > -jnp.inf
        fields[f"{name}_mean"] = jnp.where(possible[:, None], mean, jnp.nan)
        fields[f"{name}_cov"] = jnp.where(possible[:, None, None], cov, jnp.nan)
    return fields


def residuals(
    model: RegimeModel, carry: Mixture, datum: Datum, stage: Stage, laws: tuple[Array, Array] | None
) -> Fields:
    """How y_n differs from its law given y_{0:n-1}, which is a mixture over the links.

    Args:
        model: the model.
        carry: what enters the stage.
        datum: step n.
        stage: the step's last.
        laws: the Gaussian law of y_n for each link, or None if it has no such law.
    """
    logs = with_known_jumps(model, stage.links.leaving(carry.log_probs) + log(stage.factors), datum)
    fields, tails = {}, None
    if laws is not None:
        means, covs = (jnp.broadcast_to(a, logs.shape + a.shape[2:]) for a in laws)
        tails = over_pairs(lambda m, c: gaussian_tails(datum.y, m, c, datum.observed), means, covs)
        logs, laws, tails = jax.tree.map(
            lambda a: a.reshape(-1, *a.shape[2:]), (logs, (means, covs), tails)
        )
    elif isinstance(model, HiddenMarkov):
        logs, law, regimes = normalise(logs)[1], model.emission, jnp.arange(model.regimes.size)
        laws = model._emitted_moments(datum.input)
        seen = datum.y, datum.observed, model.memory(carry.y), datum.input, datum.index
        tails = jax.vmap(lambda v: law._tails(v, *seen))(regimes)
    if laws is not None:
        mean, fields["innovation_cov"] = mixture_moments(normalise(logs)[0], *laws)
        fields["predicted_observation"] = mean
        fields["innovation"] = jnp.where(datum.observed, datum.y - mean, jnp.nan)
    if tails is not None:
        white = quantile_residuals(logs, tails)
        fields["standardised_innovation"] = jnp.where(datum.observed, white, jnp.nan)
    return fields
