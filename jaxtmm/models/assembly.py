"""The constructor arguments, and the parts, of a linear model that is put together from others."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.models.arguments import PerStep
from jaxtmm.models.base import map_steps, time_varying
from jaxtmm.models.gaussian import LinearModel, System
from jaxtmm.models.leaves import changed
from jaxtmm.models.parts import PLAIN_FIELDS, Noise, Part, Plain
from jaxtmm.models.sparsity import expected
from jaxtmm.numerics.small import block_diagonal


def stepwise(build: Callable[..., dict[str, Any]], *models: LinearModel) -> dict[str, Any]:
    """The arguments `build(*models)`, marked `PerStep` if any model varies in time."""
    lengths = {len(leaf) for leaf in time_varying(models).values()}
    if not lengths:
        return build(*models)
    if len(lengths) > 1:
        raise ValueError(f"expected PerStep parameters of one length, got {sorted(lengths)}")
    arrays = map_steps(lambda now: build(*now), models)
    return {name: None if a is None else PerStep(a) for name, a in arrays.items()}


def classical_arguments(system: System, B: Array, D: Array) -> dict[str, Any]:
    """Those of a `StateSpace` with this step, and these input matrices."""
    names = "transition transition_offset transition_cov observation observation_offset"
    arguments = dict(zip([*names.split(), "observation_cov", "cross_cov"], system, strict=True))
    return arguments | ({"transition_input": B, "observation_input": D} if B.shape[1] else {})


def gain_of(model: LinearModel) -> Array:
    """G in a `StateSpace` at one step, which is the identity if none was given."""
    given = model.noise_gain
    return jnp.eye(model.state_dim, dtype=model.transition.dtype) if given is None else given


def _ungained(model: LinearModel) -> System:
    """The step of a `StateSpace`, with the covariances of w itself and not of G w."""
    return changed(model, noise_gain=None).system(None)


def summed_arguments(first: LinearModel, second: LinearModel) -> dict[str, Any]:
    """Those of the sum of two independent `StateSpace` models, with their states stacked."""
    parts = first, second
    widths = {part.input_dim for part in parts} - {0}
    if first.observation_dim != second.observation_dim or len(widths) > 1:
        sizes = [(part.observation_dim, part.input_dim) for part in parts]
        raise ValueError(
            f"expected models with the same channels and inputs, got (dy, du) = {sizes}"
            + "; a constant takes num_channels=" * (0 in (first.state_dim, second.state_dim))
        )

    def build(*parts: LinearModel) -> dict[str, Any]:
        a, b = map(_ungained, parts)
        (B1, D1), (B2, D2) = (part._input_matrices(max(widths, default=0)) for part in parts)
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
    # `stepwise` gives everything a time axis. A field that is constant in both terms loses it
    # again.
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


def hints_of(model: LinearModel) -> dict[str, np.ndarray]:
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


def _as_term(model: LinearModel) -> tuple[Part, ...]:
    """The parts of a `StateSpace`, or those that stand for its bare matrices."""
    if model._recipe.parts:
        return model._recipe.parts
    given = {name: getattr(model, name) for name in PLAIN_FIELDS if name not in model.per_step}
    shapes = tuple((name, array.shape) for name, array in given.items() if array is not None)
    dy = model.observation_dim
    noise = Noise(channels=dy, form="full" if dy > 1 else "scalar")
    return Plain(states=model.state_dim, shapes=shapes), noise


def _shared(part: Part) -> set[str]:
    """The fields that a part depends on and to which every term of a sum adds."""
    return {"observation_offset", "observation_input"} & set(part.stencil())


def summed_parts(first: LinearModel, second: LinearModel, summed: LinearModel) -> tuple[Part, ...]:
    """The parts of the sum of two `StateSpace` models."""
    if not (first._recipe.parts or second._recipe.parts) or summed.correlated:
        return ()
    every = _as_term(first) + _as_term(second)
    taken = [field for p in every if not isinstance(p, Plain) for field in _shared(p)]
    if len(set(taken)) < len(taken):
        raise ValueError(
            "expected one constant and one fixed regression at most in a sum: the terms share "
            "their inputs, so the data could not tell two apart. Give one regression every input."
        )
    parts: list[Part] = []
    for one in (p for p in every if not isinstance(p, Noise)):
        # All terms add to one offset and one input matrix of y, so only one part may fit each.
        if isinstance(one, Plain):
            shapes = tuple(pair for pair in one.shapes if pair[0] not in taken)
            taken += _shared(one := dataclasses.replace(one, shapes=shapes))
        names = (one.name if k == 1 else f"{one.name}_{k}" for k in range(1, len(every) + 2))
        name = next(name for name in names if name not in [p.name for p in parts])
        parts.append(dataclasses.replace(one, name=name))
    noises = [p for p in every if isinstance(p, Noise)]
    # The data sees only the total of the white noises, so the sum keeps one, of the widest form.
    if "observation_cov" not in summed.per_step:
        parts.append(max(noises, key=lambda noise: Noise.forms.index(noise.form)))
    return tuple(parts)


def summed_left_out(
    first: LinearModel, second: LinearModel, parts: tuple[Part, ...]
) -> Iterator[tuple[int, str]]:
    """The values that either of two terms has left for `fit`, numbered by their sum's parts."""
    start = 0
    for term in (first, second):
        own = _as_term(term)
        for i, name in term._recipe.left_out:
            if not isinstance(own[i], Noise):
                yield start + i, name
            elif isinstance(noise := parts[-1], Noise):
                yield len(parts) - 1, noise.parameter
        start += sum(not isinstance(part, Noise) for part in own)
