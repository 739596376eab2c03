"""One step of a switching model, for every pair of a leaving regime j and an arriving regime k.

Each family supplies its own `Branches`; the recursion over them is in `mixture.py`. At step 0
the initial law plays the part of a step in which no regime changes. Arrays over pairs hold only the
chain's links, and so have leading shape (M, V); see `numerics/links.py`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtmm.methods.base import Datum, Past
from jaxtmm.models.general import AbstractExactSwitching
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import Law, log
from jaxtmm.numerics.gaussian import regress
from jaxtmm.numerics.links import Links
from jaxtmm.numerics.small import choose, choose_lazily, matvec, mirrored, sandwich, symmetric


class Mixture(NamedTuple):
    """The law of (v_n, z_n) given y_{0:n}, and step n's observation.

    z is (x, y) in a `Switching` model, x in the general exact family, and empty otherwise.
    """

    law: Law
    means: Float[Array, "V z"]
    covs: Float[Array, "V z z"]
    y: Float[Array, " dy"]
    observed: Bool[Array, " dy"]
    past: Past

    @property
    def log_probs(self) -> Float[Array, " V"]:
        return self.law.logs


class Branches(NamedTuple):
    """The weight of (j, k) is its probability times `exp(log_likelihoods)`.

    `means` and `covs` are those of z given the pair and y_{0:n}, or of x alone if y is all known.
    A leading 1 stands for every j.
    """

    log_likelihoods: Float[Array, "#M V"]
    means: Float[Array, "#M V d"]
    covs: Float[Array, "#M V d d"]


class Terms(NamedTuple):
    """A step of the exact family: given the pair and the data, x' = A x + N(shift, noise)."""

    log_likelihoods: Float[Array, "#M V"]
    A: Float[Array, "#M V x x"]
    shift: Float[Array, "#M V x"]
    noise: Float[Array, "#M V x x"]

    def branches(self, carry: Mixture, links: Links) -> Branches:
        x = self.shift.shape[-1]
        means = matvec(self.A, links.leaving(carry.means[:, :x])) + self.shift
        covs = sandwich(self.A, links.leaving(mirrored(carry.covs[:, :x, :x]))) + self.noise
        return Branches(self.log_likelihoods, means, covs)


def start(model: Any, datum: Datum) -> Mixture:
    """The carry before step 0."""
    size, dtype = model.regimes.size, datum.y.dtype
    d = model.state_dim + (len(datum.y) if isinstance(model, Switching) else 0)
    general = isinstance(model, AbstractExactSwitching)
    return Mixture(
        Law.from_logs(jnp.zeros(size, dtype) if general else log(model.chain.initial)),
        jnp.zeros((size, d), dtype),
        jnp.zeros((size, d, d), dtype),
        jnp.zeros_like(datum.y),
        jnp.ones_like(datum.observed),
        Past.before_start(model, datum),
    )


def drawn_onward(model: Any, past: Past, key: PRNGKeyArray, last: Any) -> Any:
    """What a simulation carries into the next step, from what it carried into the last."""
    later = past.model(model).draw_step(key, last, past.input)[0]
    first = jax.tree.map(lambda a, b: a.astype(b.dtype), model.draw_start(key), later)
    return choose(past.exists, later, first)


def coefficients(model: Switching, past: Past, links: Links) -> tuple[Array, ...]:
    """F, c + B u and Cov w for each link, in the step that has just been taken."""
    return tuple(map(links.of_pairs, past.model(model).coefficients(past.input)))


def over_pairs(function: Any, *arrays: Array) -> Any:
    """Map a function over two leading axes, of which the first may be 1 in some arrays."""
    axes = [0 if len(a) > 1 else None for a in arrays]
    rows = [a if len(a) > 1 else a[0] for a in arrays]
    return jax.vmap(jax.vmap(function), axes, axis_size=max(map(len, arrays)))(*rows)


def conditioned(means: Array, covs: Array, y: Array, observed: Array) -> tuple[Array, Array, Array]:
    """Each pair's Gaussian given its observed trailing channels, after their log-density."""
    regressions = over_pairs(lambda cov: regress(cov, observed), covs)
    leaves, structure = jax.tree.flatten(regressions)
    means, densities = over_pairs(
        lambda mean, *r: jax.tree.unflatten(structure, r).update(mean, y, observed), means, *leaves
    )
    return densities, means, regressions.cov


def predicted(
    model: Switching, carry: Mixture, links: Links, complete: bool = False
) -> tuple[Array, Array]:
    """The moments of z_n given the pair and y_{0:n-1}. In `complete` data, only x is uncertain."""
    F, c, Q = coefficients(model, carry.past, links)
    d = model.state_dim if complete else F.shape[-1]
    cov = sandwich(F[..., :d], links.leaving(mirrored(carry.covs[:, :d, :d]))) + Q
    later = matvec(F, links.leaving(carry.means)) + c, mirrored(cov)
    return choose(
        carry.past.exists, later, (model.initial_mean[None], symmetric(model.initial_cov)[None])
    )


def exact_terms(model: Any, carry: Mixture, datum: Datum, links: Links) -> Terms:
    """The step of a model whose pair weights do not involve x. A gap that it cannot bear is NaN."""
    size, past, y = model.regimes.size, carry.past, datum.y
    if isinstance(model, HiddenMarkov):
        values = model.emission.log_probs(
            size, y, datum.observed, model.memory(carry.y), datum.input
        )
        if model.emission.autoregressive:
            values = jnp.where(carry.observed.all() | ~datum.observed.any(), values, jnp.nan)
        empty = jnp.zeros((1, size, 0, 0), y.dtype)
        return Terms(values[None], empty, empty.sum(-1), empty)
    if isinstance(model, AbstractExactSwitching):
        regimes, before = jnp.arange(size), jnp.where(past.exists, carry.y, y)
        later = jax.vmap(
            jax.vmap(lambda j, k: model.step_law(j, k, before, y, past.input), (None, 0)), (0, None)
        )(regimes, regimes)
        density, mean, cov = (a[None] for a in jax.vmap(lambda k: model.start_law(k, y))(regimes))
        density, *rest = choose_lazily(past.exists, later, (density, 0 * cov, mean, cov))
        return Terms(jnp.where(datum.observed.all(), density, jnp.nan), *rest)
    x, every = model.state_dim, jnp.ones(len(y), bool)
    F, c, Q = coefficients(model, past, links)
    later = conditioned(matvec(F[..., x:], carry.y[None, None]) + c, Q, y, every)
    first = conditioned(model.initial_mean[None], symmetric(model.initial_cov)[None], y, every)
    density, shift, noise = choose_lazily(past.exists, later, first)
    if not datum.complete:
        density = jnp.where(datum.observed.all() & carry.observed.all(), density, jnp.nan)
    # The carry's moments are zero before step 0, so A has no effect there.
    return Terms(density, F[..., :x, :x], shift[..., :x], noise[..., :x, :x])
