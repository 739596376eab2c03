"""Rewriting one linear model as another."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxtmm.models.arguments import PerStep, one_of
from jaxtmm.models.base import map_steps, time_varying
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.models.linear import JointLinearModel, Pairwise, StateSpace
from jaxtmm.numerics.small import block_diagonal, matmul, matvec, sandwich


def require_linear(model: Any, kind: type = LinearModel) -> None:
    """Raise unless `model` is a linear model of the given kind."""
    if not isinstance(model, kind):
        expected = "a StateSpace" if kind is StateSpace else "a StateSpace, Pairwise or Triplet"
        raise TypeError(f"model: expected {expected}, got {type(model).__name__}")


def _stepwise(build: Any, *models: Any) -> dict[str, Any]:
    """The arguments `build(*models)`, marked `PerStep` if any model varies in time."""
    lengths = {len(leaf) for leaf in time_varying(models).values()}
    if not lengths:
        return build(*models)
    if len(lengths) > 1:
        raise ValueError(f"expected PerStep parameters of one length, got {sorted(lengths)}")
    arrays = map_steps(lambda now: build(*now), models)
    return {name: None if a is None else PerStep(a) for name, a in arrays.items()}


def input_matrices(model: LinearModel, width: int) -> tuple[Array, Array]:
    """The effect of `width` inputs on s' and on y, in classical form."""
    system = model.system(None)
    B, D = (jnp.zeros((len(a), width), a.dtype) for a in (system.f, system.h))
    if isinstance(model, StateSpace):
        given = model.transition_input, model.observation_input
        return B if given[0] is None else given[0], D if given[1] is None else given[1]
    assert isinstance(model, JointLinearModel)
    B = B if model.input is None else model.input
    return B, B[model.hidden_dim :] if model.timing == "lagged" else D


def _classical(system: System, B: Array, D: Array) -> dict[str, Any]:
    names = "transition transition_offset transition_cov observation observation_offset"
    arguments = dict(zip([*names.split(), "observation_cov", "cross_cov"], system, strict=True))
    return arguments | ({"transition_input": B, "observation_input": D} if B.shape[1] else {})


def to_state_space(model: LinearModel) -> StateSpace:
    """The classical model with the same law of y, whose state is augmented with y.

    Its state is (x, r, y_{n-1}) for lagged timing, and (x, r, y_n) for synchronous timing.
    """
    require_linear(model)
    if isinstance(model, StateSpace):
        return model
    (mean, cov), flags = model.start(), model.diffuse
    arguments = _stepwise(
        lambda m: _classical(m.system(None), *input_matrices(m, m.input_dim)), model
    )
    diffuse = None if flags is None else [*flags, *[False] * (len(mean) - len(flags))]
    return StateSpace(**arguments, initial_mean=mean, initial_cov=cov, diffuse=diffuse)


def to_pairwise(model: StateSpace, *, timing: str = "lagged") -> Pairwise:
    """The pairwise model with the same law of (x, y).

    Args:
        model: a classical model.
        timing: "lagged" suits every model. "synchronous" needs one that is time-invariant, with a
            finite start and without `cross_cov` or `observation_input`.
    """
    require_linear(model, StateSpace)
    dx, dy, du = model.state_dim, model.observation_dim, model.input_dim
    if one_of("timing", timing, "lagged", "synchronous") == "lagged":

        def build(now: StateSpace) -> dict[str, Any]:
            system = now.system(None)
            return {
                "transition": jnp.pad(jnp.concatenate([system.F, system.H]), ((0, 0), (0, dy))),
                "noise_cov": system.noise_cov(),
                "offset": jnp.concatenate([system.f, system.h]),
                "input": jnp.concatenate(input_matrices(now, du)) if du else None,
            }

        return Pairwise(
            state_dim=dx,
            timing=timing,
            initial_mean=model.initial_mean,
            initial_cov=model.initial_cov,
            diffuse=model.diffuse,
            **_stepwise(build, model),
        )
    for name in ("per_step", "diffuse", "cross_cov", "observation_input"):
        if (value := getattr(model, name)) is not None and len(value):
            raise ValueError(f"{name}: a model that has it cannot be given synchronous timing")
    F, f, Q, H, h, R, _ = model.system(None)
    lift = jnp.concatenate([jnp.eye(dx, dtype=F.dtype), H])
    shift, noise = jnp.pad(h, (dx, 0)), jnp.pad(R, (dx, 0))
    return Pairwise(
        state_dim=dx,
        timing=timing,
        transition=jnp.pad(matmul(lift, F), ((0, 0), (0, dy))),
        noise_cov=sandwich(lift, Q) + noise,
        offset=matvec(lift, f) + shift,
        input=matmul(lift, input_matrices(model, du)[0]) if du else None,
        initial_mean=matvec(lift, model.initial_mean) + shift,
        initial_cov=sandwich(lift, model.initial_cov) + noise,
    )


def superpose(first: StateSpace, second: StateSpace) -> StateSpace:
    """The model of the sum of two independent observed processes, with their states stacked."""
    parts = first, second
    widths = {part.input_dim for part in parts} - {0}
    if first.observation_dim != second.observation_dim or len(widths) > 1:
        sizes = [(part.observation_dim, part.input_dim) for part in parts]
        raise ValueError(
            f"expected models with the same channels and inputs, got (dy, du) = {sizes}"
        )

    def build(*parts: StateSpace) -> dict[str, Any]:
        a, b = (part.system(None) for part in parts)
        (B1, D1), (B2, D2) = (input_matrices(part, max(widths, default=0)) for part in parts)
        crosses = [jnp.zeros_like(s.H.T) if s.S is None else s.S for s in (a, b)]
        system = System(
            block_diagonal(a.F, b.F),
            jnp.concatenate([a.f, b.f]),
            block_diagonal(a.Q, b.Q),
            jnp.concatenate([a.H, b.H], axis=1),
            a.h + b.h,
            a.R + b.R,
            None if a.S is None and b.S is None else jnp.concatenate(crosses),
        )
        return _classical(system, jnp.concatenate([B1, B2]), D1 + D2)

    arguments = _stepwise(build, *parts)
    for name, value in arguments.items():
        if isinstance(value, PerStep) and name not in first.per_step + second.per_step:
            arguments[name] = value.values[0]
    return StateSpace(
        **arguments,
        initial_mean=jnp.concatenate([first.initial_mean, second.initial_mean]),
        initial_cov=block_diagonal(first.initial_cov, second.initial_cov),
        diffuse=[flag for part in parts for flag in part.diffuse or [False] * part.state_dim],
    )
