"""Rewriting one linear model as another, and finding its stationary law and Markov properties."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.models.arguments import one_of
from jaxtmm.models.base import require_values
from jaxtmm.models.component import Component
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.linear import (
    JointLinearModel,
    Pairwise,
    StateSpace,
    classical_arguments,
    hints_of,
    stepwise,
)
from jaxtmm.models.names import keeps_names
from jaxtmm.models.sparsity import with_sparsity
from jaxtmm.numerics.gaussian import Affine, fixed_point
from jaxtmm.numerics.linalg import block_diagonal, matmul, matvec, sandwich
from jaxtmm.runtime.numpy_eval import eval_to_device
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.tracing import is_traced

_MATRICES = "transition", "observation", "transition_cov", "observation_cov"


def require_linear(model: Component, kind: type = LinearModel) -> None:
    """Raise unless `model` is a linear model of the given kind."""
    if not isinstance(model, kind):
        expected = "a StateSpace" if kind is StateSpace else "a StateSpace, Pairwise or Triplet"
        raise TypeError(f"model: expected {expected}, got {type(model).__name__}")
    require_values(model)


def _classical(model: LinearModel) -> dict[str, Any]:
    return classical_arguments(model.system(None), *model._input_matrices(model.input_dim))


@keeps_digits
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
    mean, cov = eval_to_device(type(model).start, model)
    flags = model.diffuse
    arguments = eval_to_device(stepwise, _classical, model)
    diffuse = None if flags is None else [*flags, *[False] * (len(mean) - len(flags))]
    return StateSpace(**arguments, initial_mean=mean, initial_cov=cov, diffuse=diffuse)


def lagged_arguments(model: StateSpace) -> dict[str, Any]:
    """Those of the lagged pairwise form of a classical model, but for its sizes."""
    dy, du = model.observation_dim, model.input_dim

    def build(now: StateSpace) -> dict[str, Any]:
        system = now.system(None)
        eye = jnp.eye(dy, dtype=now.transition.dtype)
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


@keeps_digits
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
        pairwise = Pairwise(state_dim=model.state_dim, **eval_to_device(lagged_arguments, model))
        return with_sparsity(pairwise, **lagged_sparsity(hints_of(model), model.correlated))
    for name in ("per_step", "diffuse", "cross_cov", "observation_input"):
        if (value := getattr(model, name)) is not None and len(value):
            raise ValueError(f"{name}: a model that has it cannot be given synchronous timing")
    return Pairwise(
        state_dim=model.state_dim, timing="synchronous", **eval_to_device(_synchronous, model)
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


# --------------------------------------------------------------------------------------------------
# Properties of a time-invariant linear model: its stationary law, and what in it is Markov.

Linear = TypeVar("Linear", bound=LinearModel)


def _require_invariant(model: LinearModel) -> None:
    require_linear(model)
    if model.per_step:
        raise ValueError(f"model: expected constant parameters, got PerStep {list(model.per_step)}")


@keeps_digits
def stationary_law(model: LinearModel) -> tuple[Float[Array, " s"], Float[Array, "s s"]]:
    """The stationary mean and covariance, with no input.

    They are those of x_n for a `StateSpace`, of (x_n, r_n, y_{n-1}) for lagged timing and of
    (x_n, r_n, y_n) for synchronous timing. A traced model that is not stable gives NaN.
    """
    _require_invariant(model)
    F, f, Q = model.system(None)[:3]
    if not is_traced(F) and (radius := np.abs(np.linalg.eigvals(F)).max()) >= 1 - 1e-12:
        raise ValueError(
            f"transition: expected a stable model, got an eigenvalue of modulus {radius:.6g}; "
            "start such states with diffuse="
        )
    return fixed_point(Affine(F, f, Q))


@keeps_digits
def with_stationary_start(model: Linear) -> Linear:
    """The model started from its stationary law.

    With lagged timing y_{-1} stays 0, so only the law of the hidden part is stationary at first.
    To keep the start stationary during a fit, call this inside a `Parametric`.
    """
    mean, cov = stationary_law(model)
    d = len(model.initial_mean)
    return model.replace(initial_mean=mean[:d], initial_cov=cov[:d, :d], diffuse=None)


def is_markov(model: LinearModel, part: str = "x") -> bool:
    """Whether part of a pairwise or triplet chain is a Markov chain by itself.

    A Gaussian chain a is Markov if and only if the error of the regression of a_{n+1} on a_n is
    uncorrelated with every earlier a_k. That is checked on the model's own covariances, from its
    initial law on. The model must hold concrete values.

    Args:
        model: a time-invariant linear model with a finite start.
        part: "x", or "xy" for the pair (x, y) as the model's timing pairs them.
    """
    _require_invariant(model)
    one_of("part", part, "x", "xy")
    if not isinstance(model, JointLinearModel):
        return True
    if model.diffuse is not None:
        raise ValueError("diffuse: is_markov needs a finite initial law")
    F, _, Q, cov = (np.asarray(a, np.float64) for a in (*model.system(None)[:3], model.start()[1]))
    kept = [*range(model.state_dim), *(range(model.hidden_dim, len(F)) if part == "xy" else ())]
    tolerance = float(jnp.finfo(model.transition.dtype).eps) ** 0.5
    # Cov(s_n, every a_k so far), with each a_k scaled to unit variance.
    past = np.zeros((len(F), 0))
    for _ in range(4 * len(F) + 4):
        sd = np.sqrt(np.diag(cov)[kept])
        unit = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        now = cov[:, kept] * unit
        slope = (F @ now)[kept] @ np.linalg.pinv(now[kept] * unit[:, None], 1e-12) * unit
        cov = F @ cov @ F.T + Q
        left = (F @ past)[kept] - slope @ past[kept]
        if (np.abs(left) > tolerance * np.sqrt(np.diag(cov)[kept])[:, None]).any():
            return False
        past = F @ np.hstack([past, now])
    return True
