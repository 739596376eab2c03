"""A diffuse start whose first steps can be worked out before the data is seen.

Suppose that one channel pins down m diffuse states in its first m steps. The gain at each of those
steps is then P H' / (H P H'), where P is the infinite part of the covariance. It
depends on F and H alone. Joseph's form is right for any gain, so with these it gives the finite
part, and from step m on the filter is an ordinary one. That is several times quicker than
`augmented.py`, but does not give the laws of the first m steps.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.augmented import Belief, Update, update
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.methods.gaussian.method import GaussianMethod
from jaxtmm.methods.gaussian.recursion import Spread, correct, propagate
from jaxtmm.methods.records import Datum
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import System
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics.small import choose_lazily

# The finite part of the covariance loses about the square of the first rows' condition number.
_WORST_CONDITION = {8: 2000, 4: 20}


class Opened(GaussianMethod[StateSpace]):
    """The Kalman filter with given gains at its first steps, for likelihoods and forecasts."""

    first_gains: Float[Array, "m s 1"]

    @property
    def covariances_ignore_data(self) -> bool:
        return True

    def accepts(self, model: Model) -> bool:
        return isinstance(model, StateSpace)

    def system(self, model: StateSpace, belief: Belief, datum: Datum) -> System:
        return model.system(datum.input)

    def init(self, model: StateSpace, datum: Datum) -> Belief:
        (mean, cov), flat = model.start(), np.array(model.diffuse)
        return Belief(mean, Spread(jnp.where(flat[:, None] | flat[None], 0, cov)))

    def halves(self, model: StateSpace, carry: Belief, datum: Datum) -> Update:
        system, early = model.system(datum.input), datum.index < len(self.first_gains)
        given = lax.dynamic_index_in_dim(self.first_gains, datum.index, keepdims=False)
        correction = correct(
            carry.spread,
            system.H,
            system.R,
            datum.observed,
            lambda K: choose_lazily(early, given, K),
        )
        gains = propagate(carry.spread, system, correction._replace(sound=correction.sound | early))
        done = update(carry, system, gains, datum.y, datum.observed)
        return done._replace(log_likelihood=jnp.where(early, 0, done.log_likelihood))

    def ahead(self, model: StateSpace, carry: Belief) -> tuple[AbstractMethod, Belief]:
        return Kalman(), carry


def _times(matrix: np.ndarray, A: np.ndarray) -> np.ndarray:
    """The product, which is NaN wherever an entry that is not known meets one that is not zero."""
    return np.where(np.isnan(matrix) @ (A != 0), np.nan, np.nan_to_num(matrix) @ A)


@functools.lru_cache(64)
def _opened(entries: bytes, diffuse: tuple[bool, ...], dtype: np.dtype) -> Opened | None:
    table = np.frombuffer(entries).reshape(-1, len(diffuse))
    F, H = table[:-1], table[-1:]
    whole = left = np.eye(len(diffuse))[:, list(diffuse)]
    rows, gains = [], []
    with np.errstate(all="ignore"):
        for _ in range(sum(diffuse)):
            rows.append(_times(H, whole)[0])
            seen = _times(H, left)
            gains.append(left @ seen.T / (seen @ seen.T))
            whole, left = _times(F, whole), _times(F, left - gains[-1] @ seen)
    sound = np.isfinite(rows).all() and np.isfinite(gains).all() and np.isfinite(whole).all()
    if not sound or not np.linalg.cond(rows) < _WORST_CONDITION[dtype.itemsize]:
        return None
    return Opened(first_gains=np.array(gains, dtype))  # type: ignore[arg-type]


def opened(
    method: AbstractMethod,
    model: Model,
    entries: Callable[[str], np.ndarray],
    observed: Callable[[int], bool],
) -> AbstractMethod:
    """`Opened` if it can stand in for the method, and otherwise the method.

    Args:
        method: the one that was asked for.
        model: the model, which may have a series axis.
        entries: returns a matrix in NumPy, with NaN for the entries that are not the same in every
            series and at every evaluation.
        observed: says whether every series has its first so many values, and no known state.
    """
    if type(model) is not StateSpace or model.diffuse is None or model.observation_dim != 1:
        return method
    if type(method) is not Kalman or method.square_root or method.parallel:
        return method
    if model.correlated or model.regressors or {"transition", "observation"} & set(model.per_step):
        return method
    # Near a unit root a stationary state's huge variance passes to the diffuse ones, and float32
    # then loses too many digits for a fit to see that it has reached no maximum.
    if model.transition.dtype.itemsize <= 4 and not all(model.diffuse):
        return method
    if not observed(sum(model.diffuse)):
        return method
    table = np.vstack([entries("transition"), entries("observation")], dtype=np.float64)
    return _opened(table.tobytes(), model.diffuse, model.transition.dtype) or method
