"""The recursion over regimes: weigh every pair of regimes, then merge those that arrive together.

It is the exact switching filter, Proposition 4.1 of N. Abbassi, S. Derrode, F. Desbouvries,
Y. Petetin and W. Pieczynski, "Filtrage statistique optimal rapide dans des systèmes linéaires à
sauts non stationnaires", Traitement du Signal 31 (2014). With z = (x, y), a prime for the next
step, leaving regime j and arriving regime k, the model is a chain with table P, and

    z' = [[A1, A2], [0, A4]] z + (cx, cy) + noise,     Cov noise = [[Qxx, Qxy], [Qyx, Qyy]]

Given the data so far, regime j has probability π(j), and in it x has mean m(j) and covariance C(j):

    1  e = y' - A4 y - cy                    J = Qxy Qyy⁻¹      G = Qxx - J Qyx
    2  w(j,k) = π(j) P(j,k) N(e; 0, Qyy)     p(y' | past) = Σ w
    3  π'(k) = Σ_j w(j,k) / Σ w              ρ(j|k) = w(j,k) / Σ_j w(j,k)
    4  m(j,k) = A1 m(j) + A2 y + cx + J e    C(j,k) = A1 C(j) A1ᵀ + G
    5  m'(k) = Σ_j ρ(j|k) m(j,k)             C'(k) = Σ_j ρ(j|k) [C(j,k) + d dᵀ],  d = m(j,k) - m'(k)

Line 1 puts the model in the form of the paper's equation (4.3). Lines 2 and 3 are its (4.4), and
lines 4 and 5 its (4.5) to (4.8). The paper carries the raw second moment of x, whereas C is
central, because the raw one loses all its digits when the mean is large.

Without x, lines 2 and 3 are the forward algorithm of a hidden Markov model. GPB2, IMM and
Hamilton's filter find N(e; 0, Qyy), m(j,k) and C(j,k) in their own ways, and share the rest.

An array over pairs holds only the chain's links, and so has leading shape (M, V); see
`numerics/links.py`. A leading 1 stands for every j.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtmm.models.regimes import Terms
from jaxtmm.numerics import control
from jaxtmm.numerics.discrete import (
    Law,
    below_peak,
    log,
    mixture_moments,
    normalise,
    smallest_plain,
)
from jaxtmm.numerics.gaussian import Whitener, regress
from jaxtmm.numerics.links import Links, Stage
from jaxtmm.numerics.small import matvec, mirrored, one_over, sandwich


class Branches(NamedTuple):
    """For each pair: log N(e; 0, Qyy), m(j,k) and C(j,k).

    The moments are those of x if y is all known, and otherwise those of z.
    """

    log_likelihoods: Float[Array, "#M V"]
    means: Float[Array, "#M V d"]
    covs: Float[Array, "#M V d d"]


class Weights(NamedTuple):
    """ρ(j|k); π' as plain numbers and as a `Law`, which cannot underflow; and log p(y' | past)."""

    rho: Float[Array, "M V"]
    probs: Float[Array, " V"]
    law: Law
    log_likelihood: Float[Array, ""]


Weigh = Callable[[Law, Stage, Array], Weights]


def over_pairs(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """Map a function over two leading axes, of which the first may be 1 in some arguments."""
    sizes = [len(jax.tree.leaves(tree)[0]) for tree in trees]
    rows = [
        tree if size > 1 else jax.tree.map(lambda a: a[0], tree)
        for tree, size in zip(trees, sizes, strict=True)
    ]
    axes = [0 if size > 1 else None for size in sizes]
    return jax.vmap(jax.vmap(function), axes, axis_size=max(sizes))(*rows)


def gaussian_terms(F: Array, c: Array, Q: Array, y: Array, following: Array) -> Terms:
    """Line 1, where F, c and Q are the coefficients of z', and `following` is y'."""
    x = F.shape[-1] - len(y)
    A1, A2, A4, cx, cy = F[..., :x, :x], F[..., :x, x:], F[..., x:, x:], c[..., :x], c[..., x:]
    y, following = y[None, None], following[None, None]
    expected = matvec(A4, y) + cy
    e = following - expected
    # Qyy is factored a channel at a time and never inverted, so it may be singular.
    Qyy, gain, rest = over_pairs(lambda cov: regress(cov, jnp.ones(e.shape[-1], bool)), Q)
    J, G = gain[..., :x, :], rest[..., :x, :x]
    density = over_pairs(Whitener.log_density, Qyy, e, jnp.abs(following) + jnp.abs(expected))
    return Terms(density, A1, matvec(A2, y) + cx + matvec(J, e), G)


def weigh(pi: Law, stage: Stage, log_likelihoods: Float[Array, "#M V"]) -> Weights:
    """Lines 2 and 3.

    Plain probabilities need few exponentials and no logarithms, so they are tried first. If some
    regime is near underflow the step is taken in logarithms instead, since a regime that has been
    rounded to zero could never come back.
    """
    (links, P), (log_likelihoods, peak) = stage, below_peak(log_likelihoods)
    prior, N = links.leaving(pi.plain) * P, jnp.exp(log_likelihoods)
    # A likelihood that is the same for every leaving regime cancels in ρ, so it is kept out of w.
    w, common = (prior, N[0]) if len(N) == 1 else (prior * N, 1)
    columns = w.sum(0) * common
    plain = ((pi.scales == 0) & (columns > smallest_plain(columns))).all()

    def directly() -> Weights:
        # Under `vmap` both sides are computed, so this one must not divide by zero even if unused.
        safe = jnp.where(plain, columns, 1)
        probs = safe * one_over(safe.sum())
        following = Law(probs, jnp.zeros_like(probs))
        rho = w * one_over(jnp.where(plain, w.sum(0), 1))[None]
        return Weights(rho, probs, following, jnp.log(safe.sum()) + peak)

    def by_logarithms() -> Weights:
        """Each column has its own scale, so no possible regime is lost."""
        if len(N) == 1:
            rho, totals = _arrivals(pi, stage)
            totals += log_likelihoods[0]
        else:
            rho, totals = normalise(links.leaving(pi.logs) + log_likelihoods, P)
        probs, total = normalise(totals)
        following = Law.from_logs(totals - jnp.where(total == -jnp.inf, 0, total))
        return Weights(rho, probs, following, total + peak)

    return control.cond(plain, directly, by_logarithms)


def branched(terms: Terms, m: Array, C: Array, links: Links) -> Branches:
    """Line 4. Any entries of y that follow those of x in m and C are left out."""
    (density, A1, shift, G), x = terms, terms.shift.shape[-1]
    return Branches(
        density,
        matvec(A1, links.leaving(m[:, :x])) + shift,
        sandwich(A1, links.leaving(mirrored(C[:, :x, :x]))) + G,
    )


def merge(
    pi: Law, stage: Stage, branches: Branches, weigh: Weigh = weigh
) -> tuple[Weights, Float[Array, "V d"], Float[Array, "V d d"]]:
    """Lines 2, 3 and 5: the weights, m' and C'."""
    weights = weigh(pi, stage, branches.log_likelihoods)
    return weights, *mixture_moments(weights.rho, branches.means, branches.covs)


def _arrivals(pi: Law, stage: Stage) -> tuple[Float[Array, "M V"], Float[Array, " V"]]:
    """p(j | k) and log p(k), before y' is seen.

    In float32 some regime is often near underflow. That rarely matters here, as a likely regime
    usually leads to every k, and V exponentials then do the work of V^2.
    """
    links, P = stage
    terms = links.leaving(pi.plain * jnp.exp(pi.scales)) * P
    reached = (terms.sum(0) > smallest_plain(terms)).all()

    def directly() -> tuple[Array, Array]:
        columns = jnp.where(reached, terms.sum(0), 1)
        return terms * one_over(columns)[None], jnp.log(columns)

    return control.cond(reached, directly, lambda: normalise(links.leaving(pi.logs), P))


def weigh_best(pi: Law, stage: Stage, log_likelihoods: Array) -> Weights:
    """Viterbi's form of lines 2 and 3, which keeps the best leaving regime in place of the sum."""
    log_likelihoods, peak = below_peak(log_likelihoods)
    scores = stage.links.leaving(pi.logs) + log(stage.factors) + log_likelihoods
    rho = (jnp.arange(len(scores))[:, None] == scores.argmax(0)[None]).astype(scores.dtype)
    best = scores.max(0)
    top = best.max()
    relative = best - jnp.where(top == -jnp.inf, 0, top)
    return Weights(rho, normalise(relative)[0], Law(jnp.ones_like(relative), relative), top + peak)
