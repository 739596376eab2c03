"""The likelihood of one channel without gaps, at a cost for each step that is linear in the states.

`differences.py` first takes any diffuse start out. For the stationary model that is left, the
change in the covariance from step to step is M W Wᵀ, with a vector W and a number M.
Chandrasekhar's recursions carry those, and never the covariance itself. With V the variance of the
innovation e, K its covariance with the next state, and Z = H W:

    V' = V + M Z²          K' = K + M Z F W          m' = F m + K e / V
    M' = M V' / V          W' = F W - K' Z / V'

They start from W = K and M = -1 / V. Unlike the Kalman filter, they never forget a rounding error,
so they are used only in float64, and where such errors are known to stay small.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtmm.methods.base import AbstractMethod, Datum, Facts, Step
from jaxtmm.methods.kalman.differences import Differences, differences_of
from jaxtmm.models.base import Model
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics.gaussian import Channels
from jaxtmm.numerics.linalg import diagonal, outer, reciprocal, root, sandwich
from jaxtmm.runtime.pytrees import Pattern

# With fewer states and no differences, the Kalman filter is nearly as quick.
_FEWEST_STATES = 10
# At this `Differences.amplification`, a step's log-likelihood is off by 4e-12 at worst.
_MOST_AMPLIFICATION = 1e7
# The noise is what is left of a stationary variance, which may be this many times as large.
_MOST_CANCELLATION = 1e5


class _Carry(NamedTuple):
    """The letters of the recursion, and the number of values seen."""

    mean: Float[Array, " n"]
    K: Float[Array, " n"]
    W: Float[Array, " n"]
    V: Float[Array, ""]
    M: Float[Array, ""]
    seen: Int[Array, ""]


class Chandrasekhar(AbstractMethod[StateSpace]):
    """Gives the likelihood alone, of series that have no gap between two of their values."""

    differences: Differences = eqx.field(static=True)

    def accepts(self, model: Model) -> bool:
        return isinstance(model, StateSpace)

    def init(self, model: StateSpace, datum: Datum) -> _Carry:
        mean, cov = model.start()
        V, K = self.differences.autocovariances(model.system(None), cov)
        mean = mean[np.array(self.differences.others, np.int32)]
        mean = jnp.pad(mean, (len(K) - len(mean), 0))
        return _Carry(mean, K, jnp.zeros_like(K), V, -reciprocal(V, V != 0), jnp.int32(0))

    def step(self, model: StateSpace, carry: _Carry, datum: Datum) -> Step:
        form, system = self.differences, model.system(datum.input)
        mean, K, W, V, M, seen = carry
        (y,), (observed,) = datum.y, datum.observed
        # The first values only fill the lags. W is zero until then, so K and V stay as they are.
        lags = len(form.coefficients)
        scored = observed & (seen >= lags)
        expected = form.observed(system, mean) + system.h[0]
        e = y - expected
        law = Channels.of(V[None], (scored & (V != 0))[None], scored[None], jnp.zeros(1, V.dtype))
        density = law.log_density(e[None], (jnp.abs(y) + jnp.abs(expected))[None])
        mean = form.moved(system, mean) + form.offset(system, y) + K * (e * law.precision[0])

        W = W if lags else jnp.where(observed & (seen == 0), K, W)
        Z, FW = form.observed(system, W), form.moved(system, W)
        K, following = K + FW * (M * Z), V + M * Z * Z
        begins = observed & (seen == lags - 1)
        W = FW - K * jnp.where(begins, -1, Z * reciprocal(following, following != 0))
        M = jnp.where(scored, M * following * law.precision[0], M)
        return Step(_Carry(mean, K, W, following, M, seen + jnp.int32(observed)), density, {})


def _starts_stationary(model: StateSpace) -> Bool[Array, ""]:
    """Whether the states that are not diffuse start from their long-run covariance."""
    F, _, Q, H, _, R, _ = model.system(None)
    z = np.flatnonzero(np.logical_not(model.diffuse or [False] * len(F)))
    P, F, noise = model.start()[1][z][:, z], F[z][:, z], Q[z][:, z]
    sd = root(diagonal(P))
    steady = (jnp.abs(sandwich(F, P) + noise - P) <= 1e-13 * outer(sd, sd)).all()
    return steady & (diagonal(P).max() <= _MOST_CANCELLATION * diagonal(noise).max())


def chandrasekhar_for(model: StateSpace, facts: Facts) -> Chandrasekhar | None:
    """Make the method for a model and its data, or return None if it cannot serve them."""
    flags = model.diffuse or (False,) * model.state_dim
    simple = model.observation_dim == 1 and model._time_invariant and not model.correlated
    pays = any(flags) or len(flags) >= _FEWEST_STATES
    # To test the start of every model in a batch takes longer than one pass would save.
    pays &= all(flags) or facts.repeated or model.transition.ndim == 2
    if not (simple and pays and model.transition.dtype.itemsize == 8):
        return None
    if (steps := facts.unbroken_length()) is None:
        return None
    F, H, Q = map(facts.entries, ("transition", "observation", "transition_cov"))
    Q = Q if model.noise_gain is None else np.full_like(F, np.nan)
    # Only the diffuse columns and the zeros of Q matter, and the others change from call to call.
    columns = (Pattern(np.where(flags, matrix, np.nan)) for matrix in (F, H))
    found = differences_of(*columns, Pattern(Q.diagonal() != 0), flags)
    if found is None or found.amplification(steps) > _MOST_AMPLIFICATION:
        return None
    has_state = found.coefficients or found.others
    sound = has_state and (all(flags) or facts.always(_starts_stationary))
    return Chandrasekhar(found) if sound else None
