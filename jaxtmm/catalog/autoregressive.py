"""Stationary autoregressions, as a signal or as observation noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtmm.catalog.arguments import scalar, with_structure
from jaxtmm.models.arguments import (
    numbers,
)
from jaxtmm.models.linear import StateSpace, Triplet
from jaxtmm.models.sparsity import expected, with_sparsity
from jaxtmm.models.structure import with_stationary_start
from jaxtmm.numerics.small import block_diagonal


def arma(ar: Any = (), ma: Any = (), variance: Any = 1.0, observation_var: Any = 0.0) -> StateSpace:
    """The stationary a_n = sum_i ar_i a_{n-i} + e_n + sum_j ma_j e_{n-j}; Var e = `variance`."""
    variance = scalar("variance", variance)
    ar, ma = (
        jnp.atleast_1d(jnp.asarray(numbers(n, v), variance.dtype))
        for n, v in (("ar", ar), ("ma", ma))
    )
    if ar.ndim > 1 or ma.ndim > 1:
        raise ValueError(f"ar and ma: expected vectors, got shapes {ar.shape} and {ma.shape}")
    size = max(len(ar), len(ma) + 1)
    loading = jnp.pad(ma, (1, size - 1 - len(ma))).at[0].set(1)
    model = StateSpace(
        transition=jnp.eye(size, k=1, dtype=ar.dtype).at[: len(ar), 0].set(ar),
        transition_cov=variance * jnp.outer(loading, loading),
        observation=np.eye(1, size).tolist(),
        observation_cov=scalar("observation_var", observation_var),
        diffuse=True,
    )
    companion, moved = np.eye(size, k=1), np.arange(size) <= len(ma)
    companion[: len(ar), 0] = np.nan
    return with_stationary_start(
        with_structure(model, companion, np.eye(1, size), np.outer(moved, moved))
    )


def coloured_noise(model: StateSpace, correlation: Any) -> Triplet:
    """A classical model whose observation noise is made autoregressive, as a lagged triplet.

    The auxiliary process is that noise: r_{n+1} = `correlation` r_n + e_n. It is stationary, and
    its covariance is the model's `observation_cov`.
    """
    if (
        not isinstance(model, StateSpace)
        or model.per_step
        or model.input_dim
        or model.cross_cov is not None
    ):
        raise ValueError("model: expected a time-invariant StateSpace without inputs or cross_cov")
    rho, (dy, dx) = scalar("correlation", correlation, "real", True), model.observation.shape
    eye, R = jnp.eye(dy, dtype=model.transition.dtype), model.observation_cov
    rho = rho.astype(eye.dtype)
    hidden = block_diagonal(model.transition, rho * eye)
    triplet = Triplet(
        state_dim=dx,
        auxiliary_dim=dy,
        timing="lagged",
        transition=jnp.pad(
            jnp.concatenate([hidden, jnp.hstack([model.observation, eye])]), ((0, 0), (0, dy))
        ),
        noise_cov=jnp.pad(block_diagonal(model.transition_cov, (1 - rho**2) * R), (0, dy)),
        offset=jnp.concatenate([model.transition_offset, 0 * eye[0], model.observation_offset]),
        initial_mean=jnp.pad(model.initial_mean, (0, dy)),
        initial_cov=block_diagonal(model.initial_cov, R),
        diffuse=None if model.diffuse is None else [*model.diffuse, *[False] * dy],
    )
    transition, noise = np.zeros((2, dx + 2 * dy, dx + 2 * dy))
    x, r, y = slice(dx), slice(dx, dx + dy), slice(dx + dy, None)
    transition[x, x], transition[y, x] = (
        expected(model, "transition"),
        expected(model, "observation"),
    )
    transition[r, r], transition[y, r] = np.diag(np.full(dy, np.nan)), np.eye(dy)
    noise[x, x], noise[r, r] = expected(model, "transition_cov"), np.nan
    return with_sparsity(triplet, transition=transition, noise_cov=noise)
