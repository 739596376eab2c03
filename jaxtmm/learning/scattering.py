"""Random starts around a model.

The likelihood of a model with regimes has many maxima, and they are of two broad kinds: the regimes
differ mainly in level, or mainly in variance. Starts near one kind seldom reach the other. So every
other start puts all regimes at one level, with variances that are orders of magnitude apart.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.learning.coordinates import Block
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.learning.problem_set import ProblemSet
from jaxtmm.models.component import Component, fields
from jaxtmm.models.leaves import replace_leaves
from jaxtmm.models.regimes import ChainModel
from jaxtmm.models.sample import Sample
from jaxtmm.numerics.hosted import for_each
from jaxtmm.numerics.placement import namespace, to_host
from jaxtmm.numerics.small import diagonal, reciprocal

# The fields that give each regime's level and noise, with the number of axes in one regime.
_LEVELS = {"emission.mean": 1, "offset": 1, "mean": 0}
_NOISES = {"emission.cov": 2, "noise_cov": 2, "variance": 0}
# The variances of the first and last regimes are e to this power from the average.
_LADDER = 4.0


def _noise_sd(model: Component) -> Float[Array, " d"] | None:
    """Each channel's noise, averaged over the regimes; None for a model with no such noise."""
    noise = next((field for field in fields(model) if field.name in _NOISES), None)
    if noise is None or not isinstance(model, ChainModel):
        return None
    variances = diagonal(noise.value) if _NOISES[noise.name] else noise.value[..., None]
    return jnp.sqrt(variances.reshape(-1, variances.shape[-1]).mean(0))


def _spread(block: Block, value: Array, sd: Array | None, power: Array) -> Float[Array, " n"]:
    """How far to scatter each coordinate. The levels of regimes go by about their noise."""
    spread, name = jnp.ones_like(value) if block.logarithmic else jnp.abs(value) / 2, block.names[0]
    if sd is not None and name in _LEVELS:
        spread = jnp.broadcast_to(sd if _LEVELS[name] else sd[0], value.shape)
    elif sd is not None and name == "transition":
        # A slope also moves the level, by as much as y is far from zero.
        share = sd[-len(power) :] / jnp.sqrt(power)
        spread = jnp.full_like(value, jnp.minimum(share.min(), 0.3))
    return spread.ravel()[block.entries]


def _to_ladder(block: Block, value: Array) -> Float[Array, " n"]:
    """The move to a common level, or to variances that are far apart."""
    name, move = block.names[0], jnp.zeros_like(value)
    axis = value.ndim - (_LEVELS | _NOISES).get(name, value.ndim) - 1
    if axis >= 0 and name in _LEVELS:
        move = value.mean(axis, keepdims=True) - value
    elif axis >= 0:
        others = [i for i in range(value.ndim) if i != axis]
        rungs = np.expand_dims(np.linspace(-_LADDER, _LADDER, value.shape[axis]), others)
        ratio = value.mean(axis, keepdims=True) * reciprocal(value, value > 0)
        scaled = jnp.log(jnp.where(ratio > 0, ratio, 1)) + rungs.astype(value.dtype)
        eye = np.eye(value.shape[-1], dtype=bool) if _NOISES[name] else True
        move = jnp.where(np.broadcast_to(eye, value.shape), scaled, 0)
    return move.ravel()[block.entries]


def _drawn(problem: Problem, normals: Float[Array, "count P"], power: Array) -> list[Array]:
    def arrays(model: Component) -> list[Array]:
        return [field.value for field in fields(model)]

    sd = _noise_sd(problem.template)
    spread = problem.gathered(lambda b, value: _spread(b, value, sd, power), problem.bases)
    moves = spread[None] * normals
    if sd is not None and any(
        b.names[0] in _NOISES and b.mask.ndim > _NOISES[b.names[0]] for b in problem.blocks
    ):
        near = np.where(problem.flags(lambda b: b.logarithmic), 1, 0.1).astype(problem.dtype)
        ladder = problem.gathered(_to_ladder, problem.bases)
        moves = moves.at[1::2].set(ladder[None] + near[None] * moves[1::2])
    drawn = jax.vmap(lambda move: arrays(problem.model(problem.values(move))))(moves)
    return [a.at[0].set(own) for a, own in zip(drawn, arrays(problem.template), strict=True)]


def _power(y: Array) -> Float[Array, " dy"]:
    return Sample(y).power()


def scattered(problems: ProblemSet, key: Any, count: int) -> ProblemSet:
    """The set whose starts are its template, and then random ones around it."""
    problem, data = problems.problem, Data(problems.series, problems.layout)
    normals = to_host(jax.random.normal(key, (count, problem.size), problem.dtype))
    y = to_host(data).values()
    if problems.layout.per_series:
        power = for_each(_power, (), (y[:, None],))
        normals = namespace(normals).broadcast_to(normals, (len(y), *normals.shape))
    else:
        with np.errstate(all="ignore"):
            power = _power(y)
    drawn = zip(fields(problem.template), problems.each(_drawn, normals, power), strict=True)
    template = replace_leaves(problem.template, {field.position: values for field, values in drawn})
    return dataclasses.replace(problems.with_problem(template=template), starts=True)
