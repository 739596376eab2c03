"""The constructor arguments of a linear model that is put together from others."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.models.arguments import PerStep
from jaxtmm.models.base import map_steps, time_varying
from jaxtmm.models.gaussian import System
from jaxtmm.models.leaves import changed
from jaxtmm.models.sparsity import expected
from jaxtmm.numerics.small import block_diagonal


def stepwise(build: Any, *models: Any) -> dict[str, Any]:
    """The arguments `build(*models)`, marked `PerStep` if any model varies in time."""
    lengths = {len(leaf) for leaf in time_varying(models).values()}
    if not lengths:
        return build(*models)
    if len(lengths) > 1:
        raise ValueError(f"expected PerStep parameters of one length, got {sorted(lengths)}")
    arrays = map_steps(lambda now: build(*now), models)
    return {name: None if a is None else PerStep(a) for name, a in arrays.items()}


def input_matrices(model: Any, width: int) -> tuple[Array, Array]:
    """The effect of `width` inputs on s' and on y, in classical form."""
    system = model.system(None)
    B, D = (jnp.zeros((len(a), width), a.dtype) for a in (system.f, system.h))
    if not hasattr(model, "timing"):
        given = model.transition_input, model.observation_input
        return B if given[0] is None else given[0], D if given[1] is None else given[1]
    B = B if model.input is None else model.input
    return B, B[model.hidden_dim :] if model.timing == "lagged" else D


def classical_arguments(system: System, B: Array, D: Array) -> dict[str, Any]:
    """Those of a `StateSpace` with this step, and these input matrices."""
    names = "transition transition_offset transition_cov observation observation_offset"
    arguments = dict(zip([*names.split(), "observation_cov", "cross_cov"], system, strict=True))
    return arguments | ({"transition_input": B, "observation_input": D} if B.shape[1] else {})


def gain_of(model: Any) -> Array:
    """G in a `StateSpace` at one step, which is the identity if none was given."""
    given = model.noise_gain
    return jnp.eye(model.state_dim, dtype=model.transition.dtype) if given is None else given


def with_square_gain(model: Any) -> Any:
    """A `StateSpace` whose w is padded with zeros to the size of x, as a sum of parts needs."""
    if model.noise_gain is None or not (extra := model.state_dim - model.noise_gain.shape[-1]):
        return model
    if extra < 0:
        raise ValueError(
            f"noise_gain: in a sum with a ready-made model, expected at most {model.state_dim} "
            f"columns, got {model.noise_gain.shape[-1]}; multiply it into transition_cov"
        )

    def padded(array: Any, rows: int, columns: int) -> Any:
        lead = [(0, 0)] * (0 if array is None else array.ndim - 2)
        return None if array is None else jnp.pad(array, [*lead, (0, rows), (0, columns)])

    return changed(
        model,
        noise_gain=padded(model.noise_gain, 0, extra),
        transition_cov=padded(model.transition_cov, extra, extra),
        cross_cov=padded(model.cross_cov, extra, 0),
    )


def _ungained(model: Any) -> System:
    """The step of a `StateSpace`, with the covariances of w itself and not of G w."""
    return changed(model, noise_gain=None).system(None)


def summed_arguments(first: Any, second: Any) -> dict[str, Any]:
    """Those of the sum of two independent `StateSpace` models, with their states stacked."""
    parts = first, second
    widths = {part.input_dim for part in parts} - {0}
    if first.observation_dim != second.observation_dim or len(widths) > 1:
        sizes = [(part.observation_dim, part.input_dim) for part in parts]
        raise ValueError(
            f"expected models with the same channels and inputs, got (dy, du) = {sizes}"
            + "; a constant takes num_channels=" * (0 in (first.state_dim, second.state_dim))
        )

    def build(*parts: Any) -> dict[str, Any]:
        a, b = map(_ungained, parts)
        (B1, D1), (B2, D2) = (input_matrices(part, max(widths, default=0)) for part in parts)
        crosses = [
            jnp.zeros((len(s.Q), len(s.R)), s.R.dtype) if s.S is None else s.S for s in (a, b)
        ]
        system = System(
            block_diagonal(a.F, b.F),
            jnp.concatenate([a.f, b.f]),
            block_diagonal(a.Q, b.Q),
            jnp.concatenate([a.H, b.H], axis=1),
            a.h + b.h,
            a.R + b.R,
            None if a.S is None and b.S is None else jnp.concatenate(crosses),
        )
        arguments = classical_arguments(system, jnp.concatenate([B1, B2]), D1 + D2)
        if any(part.noise_gain is not None for part in parts):
            arguments["noise_gain"] = block_diagonal(*map(gain_of, parts))
        return arguments

    arguments = stepwise(build, *parts)
    for name, value in arguments.items():
        if isinstance(value, PerStep) and name not in first.per_step + second.per_step:
            arguments[name] = value.values[0]
    return dict(
        **arguments,
        regressors=first.regressors
        + tuple((i, first.state_dim + j, k) for i, j, k in second.regressors),
        initial_mean=jnp.concatenate([first.initial_mean, second.initial_mean]),
        initial_cov=block_diagonal(first.initial_cov, second.initial_cov),
        diffuse=np.array(
            [f for part in parts for f in part.diffuse or [False] * part.state_dim], bool
        ),
    )


def hints_of(model: Any) -> dict[str, np.ndarray]:
    """The entries to expect in a `StateSpace`."""
    names = "transition", "transition_cov", "observation", "observation_cov", "transition_offset"
    hints = {name: expected(model, name, 1 if name.endswith("offset") else 2) for name in names}
    unknown = np.full_like(hints["transition"], np.nan)
    return hints if model.noise_gain is None else hints | {"transition_cov": unknown}


def summed_sparsity(first: dict, second: dict) -> dict[str, np.ndarray]:
    """The entries to expect in the sum of two models, from those of each."""
    m, n = len(first["transition"]), len(second["transition"])
    squares = ("transition", "transition_cov")
    return {k: np.pad(first[k], (0, n)) + np.pad(second[k], (m, 0)) for k in squares} | {
        k: np.hstack([first[k], second[k]]) for k in ("observation", "transition_offset")
    }
