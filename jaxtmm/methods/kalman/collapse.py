"""Collapsing many channels to as many as the states that they read.

Let the noises be independent, with variances R. Weighted Gram-Schmidt makes the columns of H
orthogonal, so that H = C U with Cᵀ R⁻¹ C = D diagonal. The regression of y on C gives

    y* = D⁻¹ Cᵀ R⁻¹ y = U s + noise of covariance D⁻¹

and leaves a residual e that is independent of both y* and s. So y* tells all that y does of s, and

    log p(y | past) = log p(y* | past) + log N(e; 0, R) - log N(0; 0, D⁻¹)

A missing channel has no weight. If the others then leave a column with nothing of its own, its
entry of y* is missing. No normal equation is formed, so a nearly noise-free channel does no harm.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxtmm.methods.base import OK_KEY, AbstractMethod, Datum, Facts, Fields, Step
from jaxtmm.methods.kalman.base import COVARIANCE_FIELDS, GaussianMethod
from jaxtmm.methods.kalman.diffuse import GaussianState, Update, update
from jaxtmm.methods.kalman.recursion import gains
from jaxtmm.methods.kalman.smoother import Backward
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import System
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics.linalg import (
    diagonal,
    fold,
    matvec,
    mirrored,
    one_over,
    outer,
    reciprocal,
    roundoff,
)


class Collapsed(NamedTuple):
    """A step with few channels, and what makes its log-density that of the step with many.

    Attributes:
        system: the step, in which H is U.
        y: y*.
        observed: its entries that are not missing.
        log_density: the terms that do not depend on the state.
        score: the log-density also gains this times s. It is zero, but where a column has nothing
            of its own its derivative says how the likelihood would change if it had.
    """

    system: System
    y: Float[Array, " k"]
    observed: Bool[Array, " k"]
    log_density: Float[Array, ""]
    score: Float[Array, " s"]


def collapse(
    system: System, read: tuple[int, ...], y: Float[Array, " y"], observed: Bool[Array, " y"]
) -> Collapsed:
    """Collapse one step, whose noises are all positive. H is zero but in the columns `read`."""
    variances = diagonal(system.R)
    weights = jnp.where(observed, one_over(variances), 0)
    columns = system.H.T[np.array(read)]
    least = roundoff(y) ** 2 * matvec(columns * columns, weights)
    index = jnp.arange(len(read))

    def eliminate(j: int | Array, carry: tuple) -> tuple:
        columns, e, U, coefficients, D = carry
        here, weighted = index == j, weights * columns[j]
        products = matvec(columns, weighted)
        used = products[j] > least[j]
        inverse = reciprocal(products[j], used)
        shares = jnp.where(here, used.astype(y.dtype), jnp.where(D > 0, 0, products * inverse))
        coefficient = matvec(e[None], weighted)[0] * inverse
        return (
            columns - outer(shares, columns[j]),
            e - coefficient * columns[j],
            jnp.where(here[:, None], shares[None], U),
            jnp.where(here, coefficient, coefficients),
            jnp.where(here, jnp.where(used, products[j], 0), D),
        )

    zeros = jnp.zeros(len(read), y.dtype)
    start = columns, jnp.where(observed, y - system.h, 0), outer(zeros, zeros), zeros, zeros
    columns, e, U, coefficients, D = fold(len(read), eliminate, start)
    used = D > 0
    logs = jnp.where(observed, jnp.log(2 * math.pi * variances), 0).sum()
    logs += jnp.log(jnp.where(used, D / (2 * math.pi), 1)).sum()
    weighted = weights * e
    score = jnp.where(used, 0, matvec(columns, weighted))
    placed = np.eye(len(system.F), dtype=y.dtype)[:, read]
    R = jnp.diag(one_over(jnp.where(used, D, 1)))
    return Collapsed(
        system._replace(H=matvec(placed, U), h=zeros, R=R),
        coefficients,
        used,
        -(logs + matvec(e[None], weighted)[0]) / 2,
        matvec(placed, score - lax.stop_gradient(score)),
    )


# --------------------------------------------------------------------------------------------------
# The Kalman filter of many channels, when nothing is asked of y itself.

_OF_THE_STATE = frozenset(
    "state step_log_likelihood mean cov predicted_mean predicted_cov lag_one_cov".split()
)


def _has_own_noises(model: StateSpace) -> Bool[Array, ""]:
    R = model.observation_cov
    return jnp.where(np.eye(len(R), dtype=bool), R > 0, R == 0).all()


class CollapsedKalman(GaussianMethod[StateSpace]):
    """Filters the collapsed channels of a model whose H is zero but in the columns `read`."""

    base: GaussianMethod
    read: tuple[int, ...] = eqx.field(static=True)

    @property
    def prefers_rts(self) -> bool:
        return self.base.prefers_rts

    @property
    def _data_free_fields(self) -> tuple[str, ...]:
        return COVARIANCE_FIELDS

    def accepts(self, model: Model) -> bool:
        return isinstance(model, StateSpace)

    def system(self, model: StateSpace, state: GaussianState, datum: Datum) -> System:
        return model.system(datum.input)

    def _collapsed(
        self, model: StateSpace, state: GaussianState, datum: Datum
    ) -> tuple[Update, Datum]:
        # Only the diagonal of R is read, so it need not be made symmetric.
        system = model.system(datum.input)._replace(R=model.observation_cov)
        few = collapse(system, self.read, datum.y, datum.observed)
        gained = few.log_density + matvec(few.score[None], state.mean)[0]
        state = state._replace(mean=state.mean + matvec(mirrored(state.spread.cov), few.score))
        step = gains(state.spread, few.system, few.observed)
        done = update(state, few.system, step, few.y, few.observed)
        datum = dataclasses.replace(datum, y=few.y, observed=few.observed)
        return done._replace(log_likelihood=done.log_likelihood + gained), datum

    def step(self, model: StateSpace, carry: GaussianState, datum: Datum) -> Step:
        done, datum = self._collapsed(model, carry, datum)
        step = self.report(model, datum, done)
        return step._replace(estimate=_of_the_state(step.estimate))

    def backward_step(
        self, model: StateSpace, back: Backward, carry: GaussianState, datum: Datum
    ) -> tuple[PyTree, Fields]:
        earlier, estimate = self.retreat(model, back, *self._collapsed(model, carry, datum))
        return earlier, _of_the_state(estimate)

    def ahead(self, model: StateSpace, carry: PyTree) -> tuple[AbstractMethod, PyTree]:
        return self.base, carry


def _of_the_state(estimate: Fields) -> Fields:
    return {name: a for name, a in estimate.items() if name in _OF_THE_STATE or name == OK_KEY}


def collapsed_for(
    base: GaussianMethod, model: StateSpace, facts: Facts, reads: tuple[str, ...]
) -> CollapsedKalman | None:
    """Make the method for a model and some fields, or return None if it cannot serve them."""
    varies = model.regressors or {"observation", "observation_cov"} & set(model.per_step)
    if model.diffuse is not None or varies or not _OF_THE_STATE.issuperset(reads):
        return None
    read = tuple(np.flatnonzero(facts.entries("observation").any(0)).tolist())
    pays = 0 < 2 * len(read) <= model.observation_dim
    return CollapsedKalman(base, read) if pays and facts.always(_has_own_noises) else None
