"""Ending a diffuse start, so that the rest of a series costs what it does from a finite one.

In `diffuse.py` the state is m + B' w plus an error of covariance P, where the weights w are
independent, with means z and variances D. Once the data has settled them all, they are folded in:

    m <- m + B' z          P <- P + B' D B          B <- 0

That is the same law, and still a state of the augmented filter, whose further work can be skipped.

Folding too soon would lose digits, as a huge initial variance does. So `diffuse.start` gives each
diffuse state a finite variance on the scale of the noise, and the start ends only once the data
has placed every state about as well as that variance would. P then grows by a modest factor.

A smoother that comes back to the fold has the score r and the information N of the later data.
With X = D B N, the weights given all of y have the mean z + D B r and the covariance
M = D - X B' D. Given the weights, the information is N + X' M⁻¹ X, and the score moves by -M⁻¹ X
for each unit that they do. From there on the augmented smoother takes over.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxtmm.methods.base import Datum, Step
from jaxtmm.methods.kalman.base import GaussianMethod
from jaxtmm.methods.kalman.diffuse import GaussianState, Update, reported, update
from jaxtmm.methods.kalman.recursion import Covariance, Gains
from jaxtmm.methods.kalman.smoother import Backward, BackwardMean
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.numerics.gaussian import whiten
from jaxtmm.numerics.least_squares import ENDED, SPENT, Solution
from jaxtmm.numerics.linalg import choose, diagonal, matmul, matvec, mirrored, reciprocal
from jaxtmm.runtime import sharding

# A start ends once no state's variance is more than this many times the finite one it was given.
_MOST_GROWTH = 30


def ended_if_settled(
    state: GaussianState, flat: Int[np.ndarray, " q"], index: Int[Array, ""]
) -> GaussianState:
    """The same law, with its diffuse part folded in if that loses no digits.

    `flat` has the positions in s of the entries of d, and `index` is the number of the step. A try
    costs about q steps, so it is made only every q / 2. The series of a batch then try together.
    """
    mean, (cov, _), diffuse = state
    assert diffuse is not None
    factor, design = diffuse.factor, diffuse.design
    limits = _MOST_GROWTH * diffuse.floor[flat]
    A = diffuse.loadings
    kept = mean, cov, A, design.left

    def folded() -> tuple[Array, ...]:
        basis = factor.basis()
        B = matmul(basis, A)
        shift, added = matvec(B.T, factor.values), matmul(B.T * factor.variances[None], B)
        new = mean + shift, mirrored(cov + added), jnp.zeros_like(B), jnp.int32(ENDED)
        return choose((matvec((basis * basis).T, factor.variances) < limits).all(), new, kept)

    # The variance of a weight is a lower bound on that of its state, and is at hand.
    likely = (design.left == SPENT) & (factor.known & (factor.variances < limits)).all()
    likely &= lax.rem(index, jnp.int32(max(len(flat) // 2, 1))) == 0
    mean, cov, loadings, left = sharding.rarely(likely, folded, lambda: kept)
    diffuse = diffuse._replace(loadings=loadings, design=design._replace(left=left))
    return GaussianState(mean, Covariance(cov), diffuse)


def reopened(back: Backward, state: GaussianState) -> Backward:
    """Restate what later data say of s, as given the weights. `state` is s before the fold."""
    (score, _), _ = back.tracks
    start, N = back.start, mirrored(back.information)
    assert start is not None and state.diffuse is not None
    B = matmul(start.basis, state.diffuse.loadings)
    weighted = start.variances[:, None] * B
    X = matmul(weighted, N)
    M = mirrored(jnp.diag(start.variances) - matmul(X, weighted.T))
    # The weights are now correlated. Their successive errors are the new, independent weights.
    whitener = whiten(M)
    W, precision = whitener.mixing, whitener.precision[:, None]
    regression = precision * matmul(W, M)
    start = start._replace(
        basis=matmul(regression, start.basis),
        values=matvec(W, start.values + matvec(weighted, score)),
        variances=reciprocal(whitener.precision, whitener.precision > 0),
    )
    Y = matmul(W, X)
    scores = -precision * Y
    loadings = matmul(regression, B) + matmul(scores, mirrored(state.spread.cov))
    information = mirrored(N - matmul(Y.T, scores))
    return Backward(
        (back.tracks[0], BackwardMean(scores, loadings)),
        information,
        jnp.maximum(back.peak, diagonal(information)),
        mirrored(back.cov - start.between(loadings, loadings)),
        start,
        jnp.asarray(False),
    )


class DiffuseForecast(GaussianMethod[LinearModel]):
    """Takes steps that observe nothing, and so solves only once for the law of a diffuse start."""

    base: GaussianMethod
    start: Solution

    def accepts(self, model: Model) -> bool:
        return self.base.accepts(model)

    def system(self, model: LinearModel, state: GaussianState, datum: Datum) -> System:
        return self.base.system(model, state, datum)

    def gains(self, spread: Covariance, system: System, observed: Array) -> Gains:
        return self.base.gains(spread, system, observed)

    def _laws(self, model: LinearModel, done: Update) -> tuple:
        return reported(done, unchanged=self.start)

    def step(self, model: LinearModel, carry: GaussianState, datum: Datum) -> Step:
        diffuse = carry.diffuse
        assert diffuse is not None
        done = self.halves(model, carry, datum)

        def taken(state: GaussianState) -> Step:
            again = update(state, done.system, done.gains, datum.y, datum.observed)
            loadings = (again.diffuse or diffuse).loadings
            following = again.following._replace(diffuse=diffuse._replace(loadings=loadings))
            return self.report(model, datum, again)._replace(carry=following)

        plain = carry._replace(diffuse=None)
        return sharding.rarely(~diffuse.ended, lambda: taken(carry), lambda: taken(plain))
