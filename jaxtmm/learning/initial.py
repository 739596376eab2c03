"""The starting values of a fit: those that a model lacks, and further starts at random."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtmm.engine.batch import Layout, over_batch
from jaxtmm.engine.series import Series
from jaxtmm.learning.objective import ProblemSet
from jaxtmm.learning.parameters import Block, Free, matching, usual_fields
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.models.arguments import holds_nan
from jaxtmm.models.base import Model, PerSeries, mark_left_out
from jaxtmm.models.chains import AuxiliaryChain, SemiMarkov
from jaxtmm.models.component import Component, fields, replace_leaves, replace_unchecked
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.models.parts import Sample
from jaxtmm.models.recipe import (
    Named,
    Parts,
    entries_of,
    every_value,
    fill_leaves,
    guess_values,
    over_members,
    parts_of,
    read_values,
)
from jaxtmm.models.regimes import ChainModel
from jaxtmm.numerics.linalg import diagonal, reciprocal
from jaxtmm.numerics.polynomials import partial_correlations
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.numpy_eval import eval_numpy, map_numpy
from jaxtmm.runtime.tracing import eagerly, is_readable, is_traced, namespace

# --------------------------------------------------------------------------------------------------
# Random starts around a model.
#
# The likelihood of a model with regimes has many maxima, and they are of two broad kinds: the
# regimes differ mainly in level, or mainly in variance. Starts near one kind seldom reach the
# other. So every other start puts all regimes at one level, with variances that are orders of
# magnitude apart.

# The fields that give each regime's level and noise, with the number of axes in one regime.
_LEVELS = {"emission.mean": 1, "offset": 1, "mean": 0}
_NOISES = {"emission.cov": 2, "noise_cov": 2, "variance": 0}
# The variances of the first and last regimes are e to this power from the average.
_LADDER = 4.0


def _noise_sd(model: Component) -> Float[Array, " d"] | None:
    """Return each channel's noise, averaged over the regimes, or None if there is no such noise."""
    noise = next((field for field in fields(model) if field.name in _NOISES), None)
    if noise is None or not isinstance(model, ChainModel):
        return None
    variances = diagonal(noise.value) if _NOISES[noise.name] else noise.value[..., None]
    return jnp.sqrt(variances.reshape(-1, variances.shape[-1]).mean(0))


def _spread(block: Block, value: Array, sd: Array | None, power: Array) -> Float[Array, " n"]:
    """Say how far to scatter each coordinate. The levels of regimes go by about their noise."""
    spread = jnp.ones_like(value) if block.logarithmic else jnp.abs(value) / 2
    name = block.names[0]
    if sd is not None and name in _LEVELS:
        spread = jnp.broadcast_to(sd if _LEVELS[name] else sd[0], value.shape)
    elif sd is not None and name == "transition":
        # A slope also moves the level, by as much as y is far from zero.
        share = sd[-len(power) :] / jnp.sqrt(power)
        spread = jnp.full_like(value, jnp.minimum(share.min(), 0.3))
    return spread.ravel()[block.entries]


def _to_ladder(block: Block, value: Array) -> Float[Array, " n"]:
    """Compute the move to a common level, or to variances that are far apart."""
    name = block.names[0]
    move = jnp.zeros_like(value)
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


def _moved(problem: Problem, moves: Float[Array, "count P"]) -> list[Array]:
    """Make the arrays of the starts at some coordinates. The first is the template itself."""

    def arrays(model: Component) -> list[Array]:
        return [field.value for field in fields(model)]

    drawn = jax.vmap(lambda move: arrays(problem.model(problem.values(move))))(moves)
    return [a.at[0].set(own) for a, own in zip(drawn, arrays(problem.template), strict=True)]


def _drawn(problem: Problem, normals: Float[Array, "count P"], power: Array) -> list[Array]:
    sd = _noise_sd(problem.template)
    spread = problem.gathered(lambda b, value: _spread(b, value, sd, power), problem.bases)
    moves = spread[None] * normals
    if sd is not None and any(
        b.names[0] in _NOISES and b.mask.ndim > _NOISES[b.names[0]] for b in problem.blocks
    ):
        near = np.where(problem.flags(lambda b: b.logarithmic), 1, 0.1).astype(problem.dtype)
        ladder = problem.gathered(_to_ladder, problem.bases)
        moves = moves.at[1::2].set(ladder[None] + near[None] * moves[1::2])
    return _moved(problem, moves)


def _power(y: Array) -> Float[Array, " dy"]:
    return Sample(y).power()


def with_random_starts(problems: ProblemSet, key: PRNGKeyArray, count: int) -> ProblemSet:
    """Add an axis of starts to a set: first its template, and then random ones around it."""
    problem = problems.problem
    data = Data(problems.series, problems.layout)
    normals = to_host(jax.random.normal(key, (count, problem.size), problem.dtype))
    y = to_host(data).values()
    if problems.layout.per_series:
        power = map_numpy(_power, (), (y[:, None],))
        normals = namespace(normals).broadcast_to(normals, (len(y), *normals.shape))
    else:
        with np.errstate(all="ignore"):
            power = _power(y)
    return _with_starts(problems, problems.each(_drawn, normals, power))


def _with_starts(problems: ProblemSet, arrays: list[Array]) -> ProblemSet:
    template = problems.problem.template
    drawn = zip(fields(template), arrays, strict=True)
    template = replace_leaves(template, {field.position: values for field, values in drawn})
    return dataclasses.replace(problems.with_problem(template=template), starts=True)


# --------------------------------------------------------------------------------------------------
# Starts that are spread over all the dynamics that a model can have.
#
# Such a likelihood may have a maximum for each way in which the roots of two polynomials nearly
# cancel, for each peak of the spectrum that a cycle can take, and for each term that can take the
# part of white noise.


def _is_dynamic(block: Block) -> bool:
    """Whether a block is a polynomial, or a ready-made model's period, damping or correlation."""
    return block.mask.ndim == 1 if block.roots else block.bounds is not None and not block.marked


def may_have_several_maxima(problems: ProblemSet, given: Model) -> bool:
    """Whether the free parameters of a linear model call for more than one start.

    As a rule, one will do for variances alone, for an autoregression that is seen at most steps and
    without noise, and for moving averages of one term.
    """
    blocks = problems.problem.blocks
    dynamic = list(filter(_is_dynamic, blocks))
    ar, ma = ([len(b.entries) for b in dynamic if b.roots == sign] for sign in (1, -1))
    noises = sum(b.kind == "positive" and b.names != ("observation_var",) for b in blocks)
    on_y = getattr(given._linear, "observation_cov", np.zeros(0))
    noises += is_readable(on_y) and bool(np.asarray(on_y).any())
    if (
        any(b.bounds for b in dynamic)
        or max(ma, default=0) > 1
        or ar
        and ma
        or dynamic
        and noises > 1
    ):
        return True
    series = problems.series
    if not ar or not is_readable((series.y, series.length)):
        return False
    seen = np.isfinite(Data(series, problems.layout).on_host()).any(-1)
    spans = seen.shape[-1] - seen.argmax(-1) - seen[..., ::-1].argmax(-1)
    return bool((seen.any(-1) & (seen.sum(-1) < 0.75 * spans)).any())


def _spread_out(problem: Problem, shares: Float[Array, "count P"]) -> list[Array]:
    """Make the starts in which each coordinate is at some share of its usual range."""
    ends = np.cumsum([len(block.entries) for block in problem.blocks])

    def moves(block: Block, value: Array, share: Array) -> Array:
        if not _is_dynamic(block):
            return (6 * share - 3) * (block.kind == "positive")
        if block.roots:
            own = partial_correlations(block.roots * value)[block.entries]
            return jnp.arctanh(0.99 * jnp.cos(np.pi * share)) - jnp.arctanh(own)[None]
        assert block.bounds is not None
        low, high = block.bounds
        if low > 1:  # a period, from the shortest to half of the series
            wanted = low * (jnp.maximum(problem.summary.steps, 16).clip(None, 400) / 4) ** share
        else:  # a correlation, or a damping, which is near 1 in any cycle that can be seen
            wanted = 0.99 * jnp.cos(np.pi * share) if low < 0 else 0.97 - 0.2 * share
        own = value.ravel()[block.entries][None]
        return jnp.log((wanted - low) / (high - wanted) * (high - own) / (own - low))

    each = map(moves, problem.blocks, problem.bases, jnp.split(shares, ends[:-1], axis=1))
    return _moved(problem, jnp.concatenate(list(each), axis=1))


def with_spread_starts(problems: ProblemSet) -> ProblemSet:
    """Add an axis of starts to a set: first its template, and then a fixed Latin hypercube."""
    problem = problems.problem
    count = 16 if problem.flags(_is_dynamic).sum() <= 2 else 32
    ranks = np.tile(np.arange(count), (problem.size, 1))
    shares = (np.random.default_rng(0).permuted(ranks, axis=1).T + 0.5) / count
    shares = shares.astype(problem.dtype)
    if problems.layout.per_series:
        shares = np.broadcast_to(shares, (problems.lead[0], *shares.shape))
    return _with_starts(problems, problems.each(_spread_out, shares))


# --------------------------------------------------------------------------------------------------
# From the model that `fit` is given to the one that its optimiser moves.

# The models that can start from the data.
Guessable = LinearModel | Generalized | MarkovAutoregression
Fitted = TypeVar("Fitted", bound=Component | PerSeries)

# NumPy summarises this many values sooner than XLA can compile the same work.
_MOST_ON_HOST = 10**6


def _guessed(parts: Parts, model: Guessable, y: Array, u: Array | None = None) -> list[Array]:
    """Compute the leaves of one fit's completed model.

    Here y has shape (B, T, dy), with NaN in its padding.
    """
    if isinstance(model, MarkovAutoregression):
        return jax.tree.leaves(model.guessed(y))
    if isinstance(model, Generalized):
        model, links = model.roughly(y)
        inner = _guessed(parts, model.linear_model, links) if parts else []
        return [*inner, *jax.tree.leaves(model)[len(inner) :]]
    return fill_leaves(model, parts, guess_values(model, parts, read_values(model, parts), y, u))


def _beside(y: Array, inputs: Array | None) -> Array | None:
    """Give the inputs the batch axis of y, and NaN at the steps at which it has no value."""
    if inputs is None:
        return None
    xp = namespace(y, inputs)
    return xp.where(
        xp.isnan(y).all(-1, keepdims=True), np.nan, inputs.reshape(-1, *inputs.shape[-2:])
    )


@eqx.filter_jit
def _guessed_by_xla(model: Guessable, parts: Parts, series: Series, layout: Layout) -> list[Array]:
    def one(_: None, model: Guessable, series: Series) -> list[Array]:
        y = Data(series, layout).values()
        return _guessed(parts, model, y, _beside(y, series.inputs))

    if layout.per_series:
        return over_batch(one, layout, None, model, series)
    return one(None, model, series)


def fill_from_data(model: Component, series: Series, layout: Layout) -> Component:
    """Take each value that a model, or a batch of them, lacks from the data."""
    model, parts = mark_left_out(model, False), parts_of(model)
    if not isinstance(model, Guessable) or isinstance(model, LinearModel) and not parts:
        return model
    if not (is_traced(model) or holds_nan(model)):
        return model
    given = series.y
    if not is_readable((model, series)) or given.size > _MOST_ON_HOST or layout.sharding:
        leaves = _guessed_by_xla(model, parts, series, layout)
        return replace_leaves(model, dict(enumerate(leaves)))
    y: Any = Data(series, layout).on_host().astype(given.dtype)
    u: Any = _beside(y, jax.device_get(series.inputs))
    with eagerly(), np.errstate(all="ignore"):
        if isinstance(model, LinearModel) and not layout.per_series:
            values = jax.device_get(every_value(model, parts))
            leaves = fill_leaves(model, parts, guess_values(model, parts, values, y, u))
        else:
            # Gaps at the end let one trace serve many lengths. They change no average, though
            # they make the grid of a cycle's periodogram finer.
            extra = (1 << (y.shape[1] - 1).bit_length()) - y.shape[1]
            pad = partial(np.pad, pad_width=((0, 0), (0, extra), (0, 0)), constant_values=np.nan)
            data = jax.tree.map(pad, (y, u))
            if layout.per_series:
                data = jax.tree.map(lambda rows: rows[:, None], data)
                leaves = map_numpy(_guessed, (parts,), (model, *data))
            else:
                leaves = eval_numpy(_guessed, parts, model, *data)
    return replace_leaves(model, dict(enumerate(leaves)))


def _names(free: Free) -> Any:
    names = [free] if isinstance(free, str) else free
    return names if isinstance(names, Mapping | Sequence | set) else ()


def _semi_markov(model: object) -> AuxiliaryChain | None:
    """Return the model's chain if that was made by `from_sojourns`, and otherwise None."""
    chain = model.chain if isinstance(model, ChainModel) else None
    return (
        chain if isinstance(chain, AuxiliaryChain) and isinstance(chain.joint, SemiMarkov) else None
    )


def with_free_table(model: Fitted, free: Free) -> Fitted:
    """Give a semi-Markov chain its full table, if `free` asks for that table."""
    if isinstance(model, PerSeries):
        inner = with_free_table(model.model, free)
        return model if inner is model.model else replace_unchecked(model, model=inner)
    chain = _semi_markov(model)
    if chain is not None and any(str(name).startswith("chain.joint") for name in _names(free)):
        return replace_unchecked(model, chain=chain.as_table())
    return model


def derived_fields(template: Component, free: Free, blocks: Sequence[Block]) -> tuple[str, ...]:
    """Name the arrays that follow from the free parameters, and are reported beside them."""
    if isinstance(template, Named) and free is None:
        return tuple(name for name in usual_fields(template.base) if name not in template.values)
    joint = chain.joint if (chain := _semi_markov(template)) is not None else None
    if joint is None or not any(block.names[0].startswith("chain") for block in blocks):
        return ()
    return ("chain.joint.transition", "chain.joint.initial")[
        : 1 + (joint.given_initial is not None)
    ]


def free_parameters(model: Component, free: Free) -> tuple[str, ...]:
    """List the parameters of a ready-made model that `free` names.

    There are none if it names fields alone.
    """
    keys = [entry.key for entry in entries_of(parts_of(model))]
    if free is None:
        return tuple(keys)
    names = _names(free)
    others = [name for name in names if not (isinstance(name, str) and hasattr(model, name))]
    if keys and (unknown := [name for name in others if not matching(name, keys)]):
        raise ValueError(
            f"free: expected names among {keys}, or fields of the model; got {unknown}"
        )
    return tuple(key for name in names for key in matching(name, keys)) if others else ()


def _named(parts: Parts, free: tuple[str, ...], model: LinearModel) -> tuple[dict, dict]:
    named = Named.of(model, parts, free)
    return named.values, named.intact


def as_named(model: Component, free: tuple[str, ...]) -> Named:
    """Express a ready-made model, or a batch of them, as a function of its parameters."""
    assert isinstance(model, Model)
    with eagerly():
        values, intact = over_members(_named, model._linear, parts_of(model), free)
    return Named(values, model, intact, parts_of(model))


def is_intact(template: Named) -> bool:
    """Whether a model's steps are still those of its parts. Its start may differ."""
    if is_traced(template.intact):
        return True
    return all(
        np.asarray(flags)[..., [name != "initial_cov" for name in template.parts[i].moving()]].all()
        for i, flags in template.intact.items()
    )
