"""The carry of the recursion over regimes, and the laws of a `Switching` model for each pair.

At step 0 the initial law plays the part of a step in which no regime changes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtmm.methods.records import Datum, Past
from jaxtmm.methods.regimes.recursion import Branches, gaussian_terms, over_pairs
from jaxtmm.models.regimes import RegimeModel, Seen, Terms
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import Law
from jaxtmm.numerics.gaussian import regress, whiten
from jaxtmm.numerics.links import Links
from jaxtmm.numerics.small import choose, choose_lazily, matmul, matvec, mirrored, sandwich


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

    @property
    def seen(self) -> Seen:
        return Seen(self.y, self.observed, self.past.input)

    @classmethod
    def before_start(cls, model: RegimeModel, law: Law, width: int, datum: Datum) -> "Mixture":
        """The carry before step 0, for a z of `width` entries."""
        y, size = datum.y, model.regimes.size
        moments = jnp.zeros((size, width), y.dtype), jnp.zeros((size, width, width), y.dtype)
        seen = jnp.zeros_like(y), jnp.ones_like(datum.observed)
        return cls(law, *moments, *seen, Past.before_start(model, datum))


class Retrodiction(NamedTuple):
    """For each pair, given all of y: the moments of z_{n-1}, and Cov(z_n, z_{n-1})."""

    means: Float[Array, "M V z"]
    covs: Float[Array, "M V z z"]
    lags: Float[Array, "M V z z"]


def with_known_jumps(model: RegimeModel, log_likelihoods: Array, datum: Datum) -> Array:
    """Rule out the arriving regimes that contradict a known r_n or g_n."""
    allowed = model.regimes.allowed(datum.regime, datum.auxiliary)
    return (
        log_likelihoods if allowed is None else jnp.where(allowed[None], log_likelihoods, -jnp.inf)
    )


def drawn_onward(
    model: RegimeModel, past: Past, key: PRNGKeyArray, v: Array, z: Array, seen: Seen
) -> PyTree:
    """What a simulation carries into this step, from a draw of v and z at the step before."""
    later = past.model(model)._draw_next(key, v, z, seen)
    first = jax.tree.map(lambda a, b: a.astype(b.dtype), model.draw_start(key), later)
    return choose(past.exists, later, first)


def coefficients(model: Switching, past: Past, links: Links) -> tuple[Array, ...]:
    """F, c + B u and Cov w for each link, in the step that has just been taken."""
    return tuple(map(links.of_pairs, past.model(model).coefficients(past.input)))


def conditioned(means: Array, covs: Array, y: Array, observed: Array) -> Branches:
    """Each pair's Gaussian given the observed ones among its trailing channels."""
    given = over_pairs(lambda cov: regress(cov, observed), covs)
    means, densities = over_pairs(lambda law, mean: law.update(mean, y, observed), given, means)
    return Branches(densities, means, given.cov)


def predicted(
    model: Switching, carry: Mixture, links: Links, complete: bool = False
) -> tuple[Array, Array]:
    """The moments of z_n given the pair and y_{0:n-1}. In `complete` data, only x is uncertain."""
    F, c, Q = coefficients(model, carry.past, links)
    d = model.state_dim if complete else F.shape[-1]
    cov = sandwich(F[..., :d], links.leaving(mirrored(carry.covs[:, :d, :d]))) + Q
    later = matvec(F, links.leaving(carry.means)) + c, mirrored(cov)
    mean, cov = model._start()
    return choose(carry.past.exists, later, (mean[None], cov[None]))


def exact_terms(model: Switching, carry: Mixture, datum: Datum, links: Links) -> Terms:
    """The step of an `ExactSwitching` model. It is NaN next to a gap."""
    F, c, Q = coefficients(model, carry.past, links)
    later = gaussian_terms(F, c, Q, carry.y, datum.y)
    mean, cov = (a[None] for a in model._start())
    first = conditioned(mean, cov, datum.y, jnp.ones_like(datum.observed))
    x = model.state_dim
    density, shift, noise = choose_lazily(
        carry.past.exists,
        (later.log_likelihoods, later.shift, later.noise),
        (first.log_likelihoods, first.means[..., :x], first.covs[..., :x, :x]),
    )
    if not datum.complete:
        density = jnp.where(datum.observed.all() & carry.observed.all(), density, jnp.nan)
    # The carry's moments are zero before step 0, so A has no effect there.
    return Terms(density, later.A, shift, noise)


def with_observation(
    x: int, means: Array, covs: Array, seen: Datum | Mixture
) -> tuple[Array, Array]:
    """The moments of z in each regime, from those of z or of x, with the observed channels set."""
    extra, known = x + len(seen.y) - means.shape[1], jnp.pad(seen.observed, (x, 0))
    means = jnp.pad(means, ((0, 0), (0, extra)))
    covs = jnp.pad(covs, ((0, 0), (0, extra), (0, extra)))
    return (
        jnp.where(known[None], jnp.pad(seen.y, (x, 0))[None], means),
        jnp.where((known[:, None] | known[None])[None], 0, covs),
    )


def retrodicted(
    carry: Mixture,
    later_means: Array,
    later_covs: Array,
    links: Links,
    means: Array,
    covs: Array,
    cross: Array,
) -> Retrodiction:
    """The step of Kim's (1994) smoother, from the smoothed moments of z_n in each regime.

    The last three arguments are each pair's predicted moments of z_n, and the covariance of z_{n-1}
    with those last entries of z_n through which later data reach it.
    """
    seen = slice(means.shape[-1] - cross.shape[-1], None)
    G = over_pairs(lambda a, b: whiten(b).gain(a), cross, covs[..., seen, seen])
    return Retrodiction(
        links.leaving(carry.means) + matvec(G, (later_means[None] - means)[..., seen]),
        links.leaving(carry.covs) + sandwich(G, (later_covs[None] - covs)[..., seen, seen]),
        matmul(later_covs[None, :, :, seen], G.mT),
    )
