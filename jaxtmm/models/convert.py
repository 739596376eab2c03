"""Rewriting one linear model as another."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtmm.models.arguments import one_of
from jaxtmm.models.assembly import classical_arguments, hints_of, stepwise
from jaxtmm.models.base import require_values
from jaxtmm.models.component import Component
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.linear import Pairwise, StateSpace
from jaxtmm.models.names import keeps_names
from jaxtmm.models.sparsity import with_sparsity
from jaxtmm.numerics.hosted import computed
from jaxtmm.numerics.small import block_diagonal, matmul, matvec, sandwich

_MATRICES = "transition", "observation", "transition_cov", "observation_cov"


def require_linear(model: Component, kind: type = LinearModel) -> None:
    """Raise unless `model` is a linear model of the given kind."""
    if not isinstance(model, kind):
        expected = "a StateSpace" if kind is StateSpace else "a StateSpace, Pairwise or Triplet"
        raise TypeError(f"model: expected {expected}, got {type(model).__name__}")
    require_values(model)


def _classical(model: LinearModel) -> dict[str, Any]:
    return classical_arguments(model.system(None), *model._input_matrices(model.input_dim))


@keeps_names
def to_state_space(model: LinearModel) -> StateSpace:
    """The classical model with the same law of y, whose state is augmented with y.

    Its state is (x, r, y_{n-1}) for lagged timing, and (x, r, y_n) for synchronous timing. A
    `noise_gain` is multiplied into the covariances.
    """
    require_linear(model)
    if isinstance(model, StateSpace):
        return model
    if model.regressors:
        # They would have to enter F as well as H, since y is part of the new state.
        raise ValueError("regressors: a pairwise model that has them has no classical form")
    (mean, cov), flags = computed(type(model).start, model), model.diffuse
    arguments = computed(stepwise, _classical, model)
    diffuse = None if flags is None else [*flags, *[False] * (len(mean) - len(flags))]
    return StateSpace(**arguments, initial_mean=mean, initial_cov=cov, diffuse=diffuse)


def lagged_arguments(model: StateSpace) -> dict[str, Any]:
    """Those of the lagged pairwise form of a classical model, but for its sizes."""
    dy, du = model.observation_dim, model.input_dim

    def build(now: StateSpace) -> dict[str, Any]:
        system, eye = now.system(None), jnp.eye(dy, dtype=now.transition.dtype)
        return {
            "transition": jnp.pad(jnp.concatenate([system.F, system.H]), ((0, 0), (0, dy))),
            "noise_cov": system.noise_cov() if now.noise_gain is None else now.joint_noise_cov(),
            "noise_gain": None if now.noise_gain is None else block_diagonal(now.noise_gain, eye),
            "offset": jnp.concatenate([system.f, system.h]),
            "input": jnp.concatenate(now._input_matrices(du)) if du else None,
        }

    kept = "initial_mean", "initial_cov", "diffuse", "regressors"
    return {"timing": "lagged", **{k: getattr(model, k) for k in kept}, **stepwise(build, model)}


def lagged_sparsity(hints: dict[str, np.ndarray], correlated: bool) -> dict[str, np.ndarray]:
    """The entries to expect in that form, from those of the classical model."""
    F, H, Q, R = (hints[name] for name in _MATRICES)
    S = np.full(H.T.shape, np.nan if correlated else 0)
    transition = np.pad(np.vstack([F, H]), ((0, 0), (0, len(R))))
    return {"transition": transition, "noise_cov": np.block([[Q, S], [S.T, R]])}


@keeps_names
def to_pairwise(model: StateSpace, *, timing: str = "lagged") -> Pairwise:
    """The pairwise model with the same law of (x, y). It has matrices, and no named parameters.

    Args:
        model: a classical model.
        timing: "lagged" suits every model. "synchronous" needs one that is time-invariant, with a
            finite start and without `cross_cov` or `observation_input`.
    """
    require_linear(model, StateSpace)
    if one_of("timing", timing, "lagged", "synchronous") == "lagged":
        pairwise = Pairwise(state_dim=model.state_dim, **computed(lagged_arguments, model))
        return with_sparsity(pairwise, **lagged_sparsity(hints_of(model), model.correlated))
    for name in ("per_step", "diffuse", "cross_cov", "observation_input"):
        if (value := getattr(model, name)) is not None and len(value):
            raise ValueError(f"{name}: a model that has it cannot be given synchronous timing")
    return Pairwise(
        state_dim=model.state_dim, timing="synchronous", **computed(_synchronous, model)
    )


def _synchronous(model: StateSpace) -> dict[str, Any]:
    dx, dy, du = model.state_dim, model.observation_dim, model.input_dim
    F, f, Q, H, h, R, _ = model.system(None)
    lift = jnp.concatenate([jnp.eye(dx, dtype=F.dtype), H])
    shift, noise = jnp.pad(h, (dx, 0)), jnp.pad(R, (dx, 0))
    noises = dict(noise_cov=sandwich(lift, Q) + noise)
    if (G := model.noise_gain) is not None:
        gain = jnp.concatenate([matmul(lift, G), jnp.eye(dx + dy, dy, -dx, F.dtype)], axis=1)
        noises = dict(noise_cov=model.joint_noise_cov(), noise_gain=gain)
    return dict(
        transition=jnp.pad(matmul(lift, F), ((0, 0), (0, dy))),
        **noises,
        offset=matvec(lift, f) + shift,
        input=matmul(lift, model._input_matrices(du)[0]) if du else None,
        initial_mean=matvec(lift, model.initial_mean) + shift,
        initial_cov=sandwich(lift, model.initial_cov) + noise,
    )
