"""The starting values of a fit: from the data, from the model, and at random."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.engine.batch import Layout, over_batch
from jaxtmm.engine.series import Series
from jaxtmm.learning.objective import ProblemSet
from jaxtmm.learning.parameters import Block, matching, usual_fields
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.models import emissions
from jaxtmm.models.arguments import flag, float_dtype, holds_nan, one_of, whole_number
from jaxtmm.models.base import Model, PerSeries, mark_left_out
from jaxtmm.models.chains import AuxiliaryChain, MarkovChain, SemiMarkov
from jaxtmm.models.component import Component, cast, fields, replace_leaves, replace_unchecked
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.hidden_markov import HiddenMarkov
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
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.numerics.linalg import diagonal, reciprocal
from jaxtmm.runtime.numpy_eval import eval_numpy, map_numpy
from jaxtmm.runtime.tracing import eagerly, is_readable, is_traced, namespace, to_host
from jaxtmm.verbs.read import has_gaps, read, without_padding


def as_batch(y: Any, states: Any, lengths: Any) -> tuple[np.ndarray, int]:
    """z = (x, y) with shape (B, T, dz) and NaN in any padding, and dx."""
    data = read(y, states=states, lengths=lengths)
    y, lengths, parts = data.y, data.lengths, [np.asarray(data.y, np.float64)]
    if (x := data.states) is not None:
        parts.insert(0, np.broadcast_to(np.asarray(x, np.float64), (*y.shape[:-1], x.shape[-1])))
    z = without_padding(np.concatenate(parts, axis=-1), lengths)
    has_gaps("states", z, None)
    return z, z.shape[-1] - y.shape[-1]


def _groups(values: np.ndarray, count: int, rounds: int) -> np.ndarray:
    """Quantiles of the first principal component, then rounds of k-means; -1 for an empty row."""
    seen = ~np.isnan(values).all(-1)
    if seen.sum() < 2 * count or np.isnan(values[seen]).all(0).any():
        raise ValueError(
            f"y: expected at least {2 * count} observed steps, and some in every channel"
        )
    points = values[seen] - np.nanmean(values[seen], 0)
    points = np.nan_to_num(points / np.where((sd := np.nanstd(points, 0)) > 0, sd, 1))
    axis = np.linalg.eigh(points.T @ points)[1][:, -1]
    scores = points @ (axis * np.sign(axis[np.abs(axis).argmax()]))
    found = np.argsort(np.argsort(scores, kind="stable")) * count // len(points)
    for _ in range(rounds):
        centres = np.array([points[found == k].mean(0) for k in range(count)])
        nearest = ((centres**2).sum(1) - 2 * points @ centres.T).argmin(1)
        # k-means would give an outlier a group of its own, whose variance a fit then takes to zero.
        if np.bincount(nearest, minlength=count).min() < max(2, len(points) // (20 * count)):
            break
        found = nearest
    labels = np.full(seen.shape, -1)
    labels[seen] = found
    return labels


def _chain(labels: np.ndarray, count: int) -> MarkovChain:
    """The jumps between labels, blended with a sticky chain so that none is ruled out."""
    before, after = labels[:, :-1], labels[:, 1:]
    both = (before >= 0) & (after >= 0)
    jumps = 1 + np.bincount((before * count + after)[both], minlength=count**2).reshape(
        count, count
    )
    table = 0.7 * jumps / jumps.sum(1, keepdims=True) + 0.2 * np.eye(count) + 0.1 / count
    return MarkovChain(transition=table)


def _moments(rows: np.ndarray, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean, and its covariance shrunk toward that of the whole."""
    rows = np.where(np.isnan(rows), np.nanmean(rows, 0)[None], rows)
    whole = np.diag(np.where(rows.var(0) > 0, rows.var(0), 1))
    groups = [rows[labels == k] if (labels == k).sum() > 1 else rows for k in range(count)]
    covs = [0.9 * np.atleast_2d(np.cov(group.T, bias=True)) + 0.1 * whole for group in groups]
    return np.array([group.mean(0) for group in groups]), np.array(covs)


def _emission(kind: str, rows: np.ndarray, labels: np.ndarray, count: int, size: Any) -> Any:
    means, covs = _moments(rows, labels, count)
    if kind == "gaussian":
        return emissions.Gaussian(mean=means, cov=covs)
    if (rows < 0).any() or (rows % 1 > 0).any() or kind == "categorical" and rows.shape[1] > 1:
        raise ValueError(
            "y: expected non-negative integers, in one channel if categorical, "
            f"for a {kind} emission"
        )
    if kind == "poisson":
        return emissions.Poisson(rate=0.9 * means + 0.1 * means.mean(0))
    symbols = rows[:, 0].astype(int)
    least = int(symbols.max()) + 1
    size = least if size is None else whole_number("num_symbols", size, least)
    tallies = np.array([np.bincount(symbols[labels == k], minlength=size) for k in range(count)])
    shares = tallies / tallies.sum(1, keepdims=True)
    # The blend leaves no symbol at zero, since a fit could never move it from there.
    return emissions.Categorical(
        probs=0.5 * shares + 0.45 * shares.mean(0) + 0.05 / shares.shape[1]
    )


def switching_start(
    z: np.ndarray, x: int, count: int, by_pair: bool, given_first: bool = False
) -> ExactSwitching:
    """Regimes follow the level of x if there is one, or else the residuals of an autoregression."""
    d, pairs = z.shape[-1], np.concatenate([z[:, 1:], z[:, :-1]], axis=-1)
    whole = ~np.isnan(pairs).any(-1)
    if whole.sum() < 2 * count + d:
        raise ValueError(
            f"y: expected at least {2 * count + d} pairs of consecutive complete steps"
        )
    F = np.zeros((d, d))
    if not x:
        centred = pairs[whole] - pairs[whole].mean(0)
        sd = np.where(centred[:, d:].std(0) > 0, centred[:, d:].std(0), 1)
        # The level of a persistent series says little of its regime, so what persists is taken out.
        F = np.linalg.lstsq(centred[:, d:] / sd, centred[:, :d])[0].T / sd
    residuals = np.where(whole[..., None], z[:, 1:] - np.nan_to_num(z[:, :-1]) @ F.T, np.nan)
    labels = _groups(residuals[..., : x or d], count, 0)
    offset, noise = _moments(residuals[whole], labels[whole], count)
    start = (
        (offset, noise)
        if x
        else [a.repeat(count, 0) for a in _moments(pairs[whole][:, d:], 0 * labels[whole], 1)]
    )
    if given_first:
        if len(z) > 1 or np.isnan(z[0, 0]).any():
            raise ValueError("given_first: expected one series whose first step is observed")
        start = z[0, :1].repeat(count, 0), np.zeros((count, d, d))
    lead = (count, count) if by_pair else (count,)
    return ExactSwitching(
        chain=_chain(labels, count),
        state_dim=x,
        transition=np.broadcast_to(F, (*lead, d, d)),
        offset=np.broadcast_to(offset, (*lead, d)),
        noise_cov=np.broadcast_to(noise, (*lead, d, d)),
        initial_mean=start[0],
        initial_cov=start[1],
    )


def _with_auxiliary(
    model: HiddenMarkov | ExactSwitching, size: int
) -> HiddenMarkov | ExactSwitching:
    """The model with an auxiliary chain g that is slow, and sets how long the regimes last.

    From the first value of g to the last, the regimes go from far steadier than in `model` to
    changing at most steps. Every g starts with the same coefficients.
    """
    table, count = np.asarray(model.chain.transition, np.float64), model.chain.num_regimes
    boosts = np.exp(np.linspace(2, -2, size) * (size > 1))[:, None, None]
    tables = table * np.where(np.eye(count), boosts, 1)
    chain = AuxiliaryChain(
        auxiliary=MarkovChain(transition=0.93 * np.eye(size) + 0.07 / size),
        regime_transitions=tables / tables.sum(-1, keepdims=True),
    )

    def repeated(owner: Any, ranks: dict[str, int]) -> dict[str, np.ndarray]:
        arrays = {name: np.asarray(getattr(owner, name)) for name in ranks if hasattr(owner, name)}
        return {
            name: np.tile(a, [size] * (a.ndim - ranks[name]) + [1] * ranks[name])
            for name, a in arrays.items()
        }

    if isinstance(model, HiddenMarkov):
        law = model.emission
        arrays = repeated(law, dict(mean=1, cov=2, rate=1, probs=1))
        return HiddenMarkov(chain=chain, emission=law.replace(**arrays))
    ranks = dict(transition=2, noise_cov=2, offset=1, initial_mean=1, initial_cov=2)
    return model.replace(chain=chain, **repeated(model, ranks))


def guess(
    family: type,
    y: Any,
    *,
    num_regimes: int,
    emission: str = "gaussian",
    states: Any = None,
    lengths: Any = None,
    by_pair: bool = False,
    given_first: bool = False,
    num_symbols: int | None = None,
    num_auxiliary: int | None = None,
) -> Any:
    """A model for `fit` to start from, made from the data alone. Its chain is stationary.

    Args:
        family: `HiddenMarkov` or `ExactSwitching`. Without `states`, the latter is a
            Markov-switching autoregression of order 1.
        y: the data, as for `filter`.
        num_regimes: K.
        emission: "gaussian", "poisson" or "categorical", for `HiddenMarkov`.
        states: known x, for `ExactSwitching`.
        lengths: those of a ragged batch.
        by_pair: whether a switching model's coefficients depend on both regimes of a pair.
        given_first: make a switching model start exactly at y_0, so that its likelihood is
            conditional on y_0. Such a model suits only a series that starts there.
        num_symbols: M, for a categorical emission. By default, one more than the largest in y.
        num_auxiliary: L, for a model with an `AuxiliaryChain`. Its values of g start with the same
            coefficients, and differ in how long the regimes last. `fit(tied="auxiliary")` keeps
            the coefficients so.
    """
    count, (z, x) = whole_number("num_regimes", num_regimes, 1), as_batch(y, states, lengths)
    kind = one_of("emission", emission, "gaussian", "poisson", "categorical")
    by_pair, given_first = flag("by_pair", by_pair), flag("given_first", given_first)
    if num_symbols is not None and kind != "categorical":
        raise ValueError('num_symbols: expected None unless emission="categorical"')
    if family is ExactSwitching and kind == "gaussian":
        model: HiddenMarkov | ExactSwitching = switching_start(z, x, count, by_pair, given_first)
    elif family is HiddenMarkov and not (x or by_pair or given_first):
        labels = _groups(z, count, 0 if kind == "categorical" else 20)
        law = _emission(kind, z[labels >= 0], labels[labels >= 0], count, num_symbols)
        model = HiddenMarkov(chain=_chain(labels, count), emission=law)
    else:
        raise ValueError(
            "family: expected HiddenMarkov, which takes emission, or ExactSwitching, which takes "
            f"states, by_pair and given_first; got {family!r}"
        )
    if num_auxiliary is not None:
        model = _with_auxiliary(model, whole_number("num_auxiliary", num_auxiliary, 1))
    return cast(model, float_dtype(read(y, lengths=lengths).y))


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


def with_random_starts(problems: ProblemSet, key: Any, count: int) -> ProblemSet:
    """The set whose starts are its template, and then random ones around it."""
    problem, data = problems.problem, Data(problems.series, problems.layout)
    normals = to_host(jax.random.normal(key, (count, problem.size), problem.dtype))
    y = to_host(data).values()
    if problems.layout.per_series:
        power = map_numpy(_power, (), (y[:, None],))
        normals = namespace(normals).broadcast_to(normals, (len(y), *normals.shape))
    else:
        with np.errstate(all="ignore"):
            power = _power(y)
    drawn = zip(fields(problem.template), problems.each(_drawn, normals, power), strict=True)
    template = replace_leaves(problem.template, {field.position: values for field, values in drawn})
    return dataclasses.replace(problems.with_problem(template=template), starts=True)


# --------------------------------------------------------------------------------------------------
# From the model that `fit` is given to the one that its optimiser moves.

# The models that can start from the data.
Guessable = LinearModel | Generalized | MarkovAutoregression
Fitted = TypeVar("Fitted", bound=Component | PerSeries)

# NumPy summarises this many values sooner than XLA can compile the same work.
_MOST_ON_HOST = 10**6


def _guessed(parts: Parts, model: Guessable, y: Array) -> list[Array]:
    """The leaves of one fit's completed model. y has shape (B, T, dy), with NaN in its padding."""
    if isinstance(model, MarkovAutoregression):
        return jax.tree.leaves(model.guessed(y))
    if isinstance(model, Generalized):
        model, links = model.roughly(y)
        inner = _guessed(parts, model.linear_model, links) if parts else []
        return [*inner, *jax.tree.leaves(model)[len(inner) :]]
    return fill_leaves(model, parts, guess_values(model, parts, read_values(model, parts), y))


@eqx.filter_jit
def _guessed_by_xla(model: Guessable, parts: Parts, series: Series, layout: Layout) -> list[Array]:
    def one(_: None, model: Guessable, series: Series) -> list[Array]:
        return _guessed(parts, model, Data(series, layout).values())

    if layout.per_series:
        return over_batch(one, layout, None, model, series)
    return one(None, model, series)


def fill_from_data(model: Component, series: Series, layout: Layout) -> Component:
    """The model, or batch of models, with a start from the data for each value that it lacks."""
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
    with eagerly(), np.errstate(all="ignore"):
        if isinstance(model, LinearModel) and not layout.per_series:
            values = jax.device_get(every_value(model, parts))
            leaves = fill_leaves(model, parts, guess_values(model, parts, values, y))
        else:
            # Gaps at the end let one trace serve many lengths. They change no average, though
            # they make the grid of a cycle's periodogram finer.
            extra = (1 << (y.shape[1] - 1).bit_length()) - y.shape[1]
            y = np.pad(y, ((0, 0), (0, extra), (0, 0)), constant_values=np.nan)
            if layout.per_series:
                leaves = map_numpy(_guessed, (parts,), (model, y[:, None]))
            else:
                leaves = eval_numpy(_guessed, parts, model, y)
    return replace_leaves(model, dict(enumerate(leaves)))


def _names(free: Any) -> Any:
    names = [free] if isinstance(free, str) else free
    return names if isinstance(names, Mapping | Sequence | set) else ()


def _semi_markov(model: object) -> AuxiliaryChain | None:
    """The model's chain, if that was made by `from_sojourns`."""
    chain = model.chain if isinstance(model, ChainModel) else None
    return (
        chain if isinstance(chain, AuxiliaryChain) and isinstance(chain.joint, SemiMarkov) else None
    )


def with_free_table(model: Fitted, free: Any) -> Fitted:
    """The model, with a full table for a semi-Markov chain if `free` asks for that table."""
    if isinstance(model, PerSeries):
        inner = with_free_table(model.model, free)
        return model if inner is model.model else replace_unchecked(model, model=inner)
    chain = _semi_markov(model)
    if chain is not None and any(str(name).startswith("chain.joint") for name in _names(free)):
        return replace_unchecked(model, chain=chain.as_table())
    return model


def derived_fields(template: Component, free: Any, blocks: Sequence[Block]) -> tuple[str, ...]:
    """The arrays that follow from one series' free parameters, and are reported beside them."""
    if isinstance(template, Named) and free is None:
        return tuple(name for name in usual_fields(template.base) if name not in template.values)
    joint = chain.joint if (chain := _semi_markov(template)) is not None else None
    if joint is None or not any(block.names[0].startswith("chain") for block in blocks):
        return ()
    return ("chain.joint.transition", "chain.joint.initial")[
        : 1 + (joint.given_initial is not None)
    ]


def free_parameters(model: Component, free: Any) -> tuple[str, ...]:
    """The parameters of a ready-made model that `free` names; none if it names fields alone."""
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
    """A ready-made model, or a batch of them, as a function of its parameters."""
    assert isinstance(model, Model)
    with eagerly():
        values, intact = over_members(_named, model._linear, parts_of(model), free)
    return Named(values, model, intact, parts_of(model))


def is_intact(template: Named) -> bool:
    """False if a concrete model's steps are no longer those of its parts. Its start may differ."""
    if is_traced(template.intact):
        return True
    return all(
        np.asarray(flags)[..., [name != "initial_cov" for name in template.parts[i].moving()]].all()
        for i, flags in template.intact.items()
    )
