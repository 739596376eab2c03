"""The laws of a `JumpSystem` for each pair of regimes, by a linearising filter's steps.

The Gaussian of each regime is that of x alone. The arriving regimes have functions of their own, so
they are taken one after another, and the leaving ones are mapped over.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtmm.methods.gaussian.augmented import Belief, observe, signal
from jaxtmm.methods.gaussian.linearising import Linearising
from jaxtmm.methods.gaussian.recursion import Spread
from jaxtmm.methods.records import Datum
from jaxtmm.methods.regimes.branches import Mixture
from jaxtmm.methods.regimes.recursion import Branches
from jaxtmm.models.jump_system import JumpSystem
from jaxtmm.numerics.angles import facing, together
from jaxtmm.numerics.discrete import mixture_moments
from jaxtmm.numerics.links import Links
from jaxtmm.numerics.small import choose, matmul, matvec, mirrored

Laws = tuple[Float[Array, "#M V x"], Float[Array, "#M V x x"]]


def _by_regime(function: Callable[..., PyTree], size: int, *arrays: Array) -> PyTree:
    """`function(k, *entries)` for each link, from arrays over the links."""
    columns = [
        jax.vmap(lambda *row, k=k: function(k, *row))(*(a[:, k % a.shape[1]] for a in arrays))
        for k in range(size)
    ]
    return jax.tree.map(lambda *each: jnp.stack(each, 1), *columns)


def departures(carry: Mixture, links: Links, origins: Array | None = None) -> tuple[Array, ...]:
    """The law of x_{n-1} that each link starts from, and whether it has any weight.

    With `origins`, which are p(j | k), the links of each arriving regime share their mixture.
    """
    laws = links.leaving(carry.means), links.leaving(carry.covs)
    if origins is None:
        return *laws, links.leaving(carry.log_probs) > -jnp.inf
    return *(a[None] for a in mixture_moments(origins, *laws)), origins.sum(0)[None] > 0


def predicted(
    method: Linearising, model: JumpSystem, carry: Mixture, datum: Datum, start: tuple[Array, ...]
) -> tuple[Array, Array, Array]:
    """From the `departures`: the moments of x_n given y_{0:n-1}, and Cov(x_{n-1}, x_n)."""
    before, past = carry.past.model(model), carry.past

    def one(k: int, mean: Array, cov: Array, possible: Array) -> tuple[Array, Array, Array]:
        own, first = before.models[k], model.models[k].start()
        # A law without weight is all zeros, at which the user's functions may be NaN.
        mean, cov = choose(past.exists & possible, (mean, mirrored(cov)), first)
        belief = Belief(mean, Spread(cov))
        F, f, Q = method.fit(lambda x: own.transition_law(x, past.input), belief, own, datum)
        cross = matmul(cov, F.T)
        later = matvec(F, mean) + f, mirrored(matmul(F, cross) + Q)
        return *choose(past.exists, later, first), cross

    return _by_regime(one, len(model.models), *start)


def conditioned(method: Linearising, model: JumpSystem, datum: Datum, laws: Laws) -> Branches:
    """The density of y_n and the law of x_n given it, from the predicted laws."""

    def one(k: int, mean: Array, cov: Array) -> Branches:
        belief = Belief(mean, Spread(cov))
        of_y = method.measured(model.models[k], belief, datum)[0]
        filtered, density = observe(belief, *of_y, datum.y, datum.observed)
        return Branches(density, filtered.mean, filtered.spread.cov)

    return _by_regime(one, len(model.models), *laws)


def expected(method: Linearising, model: JumpSystem, datum: Datum, laws: Laws) -> Laws:
    """The moments of y_n, from the predicted laws. Their angles are ready to be averaged."""

    def one(k: int, mean: Array, cov: Array) -> tuple[Array, Array]:
        belief = Belief(mean, Spread(cov))
        H, h, R = method.observation(model.models[k], belief, datum)
        mean, cov = signal(belief, H, h)
        return mean, cov + R

    means, covs = _by_regime(one, len(model.models), *laws)
    near = together(means.reshape(-1, len(datum.y)), model._angles).reshape(means.shape)
    return facing(near, datum.y, model._angles, datum.observed), covs
