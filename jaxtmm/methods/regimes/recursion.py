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

An array over pairs holds only the chain's edges, and so has leading shape (M, V); see
`numerics/transitions.py`. A leading 1 stands for every j.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.methods.base import Datum, PreviousStep
from jaxtmm.models.regimes import Observation, RegimeModel, Terms
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.discrete import (
    Law,
    below_peak,
    log,
    mixture_moments,
    normalise,
    smallest_plain,
)
from jaxtmm.numerics.gaussian import Whitener, regress, whiten
from jaxtmm.numerics.linalg import (
    choose,
    choose_lazily,
    matmul,
    matvec,
    mirrored,
    one_over,
    sandwich,
)
from jaxtmm.numerics.transitions import Edges, Stage
from jaxtmm.runtime import sharding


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
    A1 = F[..., :x, :x]
    A2 = F[..., :x, x:]
    A4 = F[..., x:, x:]
    cx = c[..., :x]
    cy = c[..., x:]
    y = y[None, None]
    following = following[None, None]
    expected = matvec(A4, y) + cy
    e = following - expected
    # Qyy is factored a channel at a time and never inverted, so it may be singular.
    Qyy, gain, rest = over_pairs(lambda cov: regress(cov, jnp.ones(e.shape[-1], bool)), Q)
    J = gain[..., :x, :]
    G = rest[..., :x, :x]
    density = over_pairs(Whitener.log_density, Qyy, e, jnp.abs(following) + jnp.abs(expected))
    return Terms(density, A1, matvec(A2, y) + cx + matvec(J, e), G)


def weigh(pi: Law, stage: Stage, log_likelihoods: Float[Array, "#M V"]) -> Weights:
    """Lines 2 and 3.

    Plain probabilities need few exponentials and no logarithms, so they are tried first. If some
    regime is near underflow the step is taken in logarithms instead, since a regime that has been
    rounded to zero could never come back.
    """
    edges, P = stage
    log_likelihoods, peak = below_peak(log_likelihoods)
    prior = edges.leaving(pi.plain) * P
    N = jnp.exp(log_likelihoods)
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
            rho, totals = normalise(edges.leaving(pi.logs) + log_likelihoods, P)
        probs, total = normalise(totals)
        following = Law.from_logs(totals - jnp.where(total == -jnp.inf, 0, total))
        return Weights(rho, probs, following, total + peak)

    return sharding.cond(plain, directly, by_logarithms)


def branched(terms: Terms, m: Array, C: Array, edges: Edges) -> Branches:
    """Line 4. Any entries of y that follow those of x in m and C are left out."""
    density, A1, shift, G = terms
    x = terms.shift.shape[-1]
    return Branches(
        density,
        matvec(A1, edges.leaving(m[:, :x])) + shift,
        sandwich(A1, edges.leaving(mirrored(C[:, :x, :x]))) + G,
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
    edges, P = stage
    terms = edges.leaving(pi.plain * jnp.exp(pi.scales)) * P
    reached = (terms.sum(0) > smallest_plain(terms)).all()

    def directly() -> tuple[Array, Array]:
        columns = jnp.where(reached, terms.sum(0), 1)
        return terms * one_over(columns)[None], jnp.log(columns)

    return sharding.cond(reached, directly, lambda: normalise(edges.leaving(pi.logs), P))


def weigh_best(pi: Law, stage: Stage, log_likelihoods: Array) -> Weights:
    """Viterbi's form of lines 2 and 3, which keeps the best leaving regime in place of the sum."""
    log_likelihoods, peak = below_peak(log_likelihoods)
    scores = stage.edges.leaving(pi.logs) + log(stage.factors) + log_likelihoods
    rho = (jnp.arange(len(scores))[:, None] == scores.argmax(0)[None]).astype(scores.dtype)
    best = scores.max(0)
    top = best.max()
    relative = best - jnp.where(top == -jnp.inf, 0, top)
    return Weights(rho, normalise(relative)[0], Law(jnp.ones_like(relative), relative), top + peak)


# --------------------------------------------------------------------------------------------------
# The carry of the recursion over regimes, and the laws of a `Switching` model for each pair.
#
# At step 0 the initial law plays the part of a step in which no regime changes.


class Mixture(NamedTuple):
    """The law of (v_n, z_n) given y_{0:n}, and step n's observation.

    z is (x, y) in a `Switching` model, x in the general exact family, and empty otherwise.
    `gap` has the two counts of `gaps.cross_gap`, for a method that is exact across gaps.
    """

    law: Law
    means: Float[Array, "V z"]
    covs: Float[Array, "V z z"]
    y: Float[Array, " dy"]
    observed: Bool[Array, " dy"]
    past: PreviousStep
    gap: Int[Array, " 2"] | None = None

    @property
    def log_probs(self) -> Float[Array, " V"]:
        return self.law.logs

    @property
    def seen(self) -> Observation:
        return Observation(self.y, self.observed, self.past.input)

    @classmethod
    def before_start(cls, model: RegimeModel, law: Law, width: int, datum: Datum) -> "Mixture":
        """The carry before step 0, for a z of `width` entries."""
        y = datum.y
        size = model.regimes.size
        moments = jnp.zeros((size, width), y.dtype), jnp.zeros((size, width, width), y.dtype)
        seen = jnp.zeros_like(y), jnp.ones_like(datum.observed)
        return cls(law, *moments, *seen, PreviousStep.before_start(model, datum))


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


def draw_next_state(
    model: RegimeModel, past: PreviousStep, key: PRNGKeyArray, v: Array, z: Array, seen: Observation
) -> PyTree:
    """What a simulation carries into this step, from a draw of v and z at the step before."""
    later = past.model(model)._draw_next(key, v, z, seen)
    first = jax.tree.map(lambda a, b: a.astype(b.dtype), model.draw_start(key), later)
    return choose(past.exists, later, first)


def coefficients(model: Switching, past: PreviousStep, edges: Edges) -> tuple[Array, ...]:
    """F, c + B u and Cov w for each edge, in the step that has just been taken."""
    return tuple(map(edges.of_pairs, past.model(model).coefficients(past.input)))


def conditioned(means: Array, covs: Array, y: Array, observed: Array) -> Branches:
    """Each pair's Gaussian given the observed ones among its trailing channels."""
    given = over_pairs(lambda cov: regress(cov, observed), covs)
    means, densities = over_pairs(lambda law, mean: law.update(mean, y, observed), given, means)
    return Branches(densities, means, given.cov)


def predicted(
    model: Switching, carry: Mixture, edges: Edges, complete: bool = False
) -> tuple[Array, Array]:
    """The moments of z_n given the pair and y_{0:n-1}. In `complete` data, only x is uncertain."""
    F, c, Q = coefficients(model, carry.past, edges)
    d = model.state_dim if complete else F.shape[-1]
    cov = sandwich(F[..., :d], edges.leaving(mirrored(carry.covs[:, :d, :d]))) + Q
    later = matvec(F, edges.leaving(carry.means)) + c, mirrored(cov)
    mean, cov = model._start()
    return choose(carry.past.exists, later, (mean[None], cov[None]))


def exact_terms(model: Switching, carry: Mixture, datum: Datum, edges: Edges) -> Terms:
    """The step of an `ExactSwitching` model. It is NaN next to a gap."""
    F, c, Q = coefficients(model, carry.past, edges)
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
    extra = x + len(seen.y) - means.shape[1]
    known = jnp.pad(seen.observed, (x, 0))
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
    edges: Edges,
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
        edges.leaving(carry.means) + matvec(G, (later_means[None] - means)[..., seen]),
        edges.leaving(carry.covs) + sandwich(G, (later_covs[None] - covs)[..., seen, seen]),
        matmul(later_covs[None, :, :, seen], G.mT),
    )
