"""Finding, before a fit, the coefficients of the mean that its data cannot identify.

The mean of y is linear in offsets, in the coefficients of inputs and in a diffuse start. So each
has a column in a regression, with a row for every observed value. A coefficient cannot be
identified if its column is a combination of those before it. That is so for a price that never
moved beside a level, and for a holiday that never came. The likelihood is flat along such a
coefficient, so rounding alone could carry it anywhere, and a fit holds it where it starts.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtmm.learning.problem import Data, Problem
from jaxtmm.models.base import Model, at_step
from jaxtmm.models.component import first_member
from jaxtmm.models.recipe import Named
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.numpy_eval import eval_numpy
from jaxtmm.runtime.tracing import is_traced, namespace

Columns = Float[Array, "B k rows"]

# Series are taken in blocks whose columns have about this many entries.
_BLOCK = 2**22
# A regression that would take more operations than this, for one series, is not made.
_MOST_WORK = 1e10
_BESIDE_THE_MEAN = {"transition", "transition_cov", "observation", "observation_cov", "initial_cov"}


class MeanSlopes(NamedTuple):
    """The slopes of a linear model's mean in each coordinate of a fit, with its own F and H.

    Attributes:
        F: the transition.
        H: the observation matrix.
        of_state: the slopes of f and of B, side by side.
        of_y: those of h and of D.
        only_mean: the coordinates that move those, and no other matrix.
    """

    F: Float[Array, "s s"]
    H: Float[Array, "y s"]
    of_state: Float[Array, "s 1+du P"]
    of_y: Float[Array, "y 1+du P"]
    only_mean: Bool[Array, " P"]


def _mean_slopes(problem: Problem) -> MeanSlopes:
    def model_at(theta: Array) -> Any:
        return at_step(problem.filtered(problem.values(theta))._linear, 0)

    def offsets(theta: Array) -> tuple[Array, Array]:
        step = (model := model_at(theta)).system(None)
        B, D = model._input_matrices(model.input_dim)
        return jnp.c_[step.f, B], jnp.c_[step.h, D]

    def others(theta: Array) -> tuple[Array, tuple]:
        """Add up the other matrices, with weights under which no two changes cancel."""
        step = (model := model_at(theta)).system(None)
        arrays = step.F, step.Q, step.H, step.R, model.initial_mean
        entries = jnp.concatenate([a.ravel() for a in arrays])
        weights = np.random.default_rng(0).uniform(1, 2, len(entries)).astype(entries.dtype)
        return (weights * entries).sum(), (step.F, step.H)

    # The Jacobian of those matrices would have the square of the channels for each coordinate.
    elsewhere, (F, H) = jax.grad(others, has_aux=True)(problem.zero)
    means = jax.jacfwd(offsets)(problem.zero)
    moves = (means[0] != 0).any((0, 1)) | (means[1] != 0).any((0, 1))
    return MeanSlopes(F, H, means[0], means[1], moves & (elsewhere == 0))


def _may_move_the_mean(problem: Problem) -> bool:
    """Whether a fit may have a coordinate in an offset or in the effect of an input."""
    if problem.flags(lambda b: b.logarithmic).all():
        return False
    if not isinstance(template := problem.template, Named):
        return True
    fields = {field for part in template.parts for field in part.moving()}
    fields |= {name for b in problem.blocks for name in b.names if name not in template.values}
    return not fields <= _BESIDE_THE_MEAN


def mean_slopes(problem: Problem, model: Model, per_series: bool) -> MeanSlopes | None:
    """Find the slopes at the start of the first series' fit, or None if no coordinate has any."""
    if (linear := model._linear) is None or not _may_move_the_mean(problem):
        return None
    # Only a parameter that is the same at every step has one slope.
    if not set(linear.per_step) <= {"transition_cov", "observation_cov", "noise_cov"}:
        if not isinstance(problem.template, Named):
            return None
    if per_series:
        template, summary = first_member((problem.template, problem.summary))
        problem = dataclasses.replace(problem, template=template, summary=summary)
    summary = problem.summary._replace(frozen=None)
    return eval_numpy(_mean_slopes, dataclasses.replace(problem, penalty=None, summary=summary))


def _start_columns(
    slopes: MeanSlopes, diffuse: tuple[bool, ...], steps: int
) -> Float[Array, "q T y"]:
    """Compute the effect of each diffuse state on y, which is H Fⁿ, by doubling n."""
    F, rows = slopes.F, slopes.H[None]
    xp = namespace(F)
    while len(rows) < steps:
        rows, F = xp.concatenate([rows, rows @ F]), F @ F
    return xp.moveaxis(rows[:steps][..., np.flatnonzero(diffuse)], -1, 0)


def _coefficient_columns(
    slopes: MeanSlopes, u: Float[Array, "B T 1+du"]
) -> Float[Array, "B P T y"]:
    """Compute the effect of each coordinate on y, both direct and through the state."""
    xp = namespace(u, slopes.F)
    direct = xp.einsum("yjp,btj->bpty", slopes.of_y, u)
    if not is_traced(slopes) and not slopes.of_state.any():
        return direct

    def delayed(x: Array, lag: int) -> Array:
        return xp.concatenate([xp.zeros_like(x[:, :, :lag]), x[:, :, :-lag]], 2)

    x, F, lag = delayed(xp.einsum("sjp,btj->bpts", slopes.of_state, u), 1), slopes.F, 1
    while lag < u.shape[1]:
        x, F, lag = x + delayed(x, lag) @ F.T, F @ F, 2 * lag
    return direct + x @ slopes.H.T


def _without(basis: Columns, columns: Columns) -> Columns:
    """Take from some columns their part along an orthonormal basis. Twice over keeps the digits."""
    for _ in range(2):
        columns = columns - (columns @ basis.swapaxes(1, 2)) @ basis
    return columns


def _orthonormal(
    columns: Columns, floors: Float[Array, "B k"]
) -> tuple[Columns, Bool[Array, "B k"]]:
    """Run Gram-Schmidt, and mark each column of which no more than its floor is left."""
    xp = namespace(columns)
    basis = xp.zeros_like(columns)
    dependent = []
    for j in range(columns.shape[1]):
        left = _without(basis[:, :j], columns[:, j : j + 1])[:, 0]
        length = xp.linalg.norm(left, axis=-1)
        dependent.append(length <= floors[:, j])
        unit = left / xp.where(dependent[-1], xp.inf, length)[:, None]
        if xp is np:
            basis[:, j] = unit
        else:
            basis = basis.at[:, j].set(unit)
    return basis, xp.stack(dependent, 1)


def _residuals(start: Columns | None, columns: Columns, seen: Bool[Array, "B rows"]) -> tuple:
    """Take the start's part from each column, and give the squared length that counts as zero."""
    xp = namespace(columns, seen)
    eps = float(np.finfo(columns.dtype).eps)
    columns = xp.where(seen[:, None], columns, 0)
    mean = columns.sum(-1, keepdims=True) / xp.maximum(seen.sum(-1), 1)[:, None, None].astype(
        columns.dtype
    )
    spread = (xp.where(seen[:, None], columns - mean, 0) ** 2).sum(-1)
    # Inputs may have been stored in float32. A large origin, as of a time stamp, must hide none.
    floors = max(1e-6, 100 * eps) ** 2 * spread + max(1e-12, 10 * eps) ** 2 * (columns**2).sum(-1)
    if start is not None:
        start = xp.where(seen[:, None], start[None], 0)
        basis = _orthonormal(start, eps**0.75 * xp.linalg.norm(start, axis=-1))[0]
        columns = _without(basis, columns)
    return columns, floors


def _dependent(data: Data, start: Array | None, columns_of: Any, count: int) -> Bool[Array, "*B k"]:
    """Mark the dependent ones among `count` columns, which `columns_of` makes from (1, u)."""
    seen, inputs = to_host((data.seen(), data.series.inputs))
    xp = namespace(seen, inputs, start)
    seen = seen.reshape(-1, *seen.shape[-2:])
    size, steps, channels = seen.shape
    u = xp.ones((1, steps, 1), data.series.y.dtype)
    if inputs is not None:
        inputs = xp.nan_to_num(inputs.reshape(-1, *inputs.shape[-2:]), posinf=0, neginf=0)
        u = xp.concatenate([xp.broadcast_to(u, (len(inputs), steps, 1)), inputs], -1)
    start = None if start is None else start.reshape(len(start), -1)
    width = steps * channels * (count + (0 if start is None else len(start)))
    block = max(_BLOCK // width, 1) if xp is np else size
    found, floors = [], []
    for i in range(0, size, block):
        own = seen[i : i + block].reshape(-1, steps * channels)
        columns = columns_of(u if len(u) == 1 else u[i : i + block])
        columns, floor = _residuals(start, columns.reshape(len(columns), count, -1), own)
        xp = namespace(columns)
        if data.layout.per_series:
            found.append(_orthonormal(columns, xp.sqrt(floor))[1])
        else:  # the triangular factor of a block's rows has the same dependences, and is small
            found.append(xp.linalg.qr(columns.swapaxes(1, 2).reshape(-1, count), mode="r"))
            floors.append(floor.sum(0))
    if data.layout.per_series:
        return xp.concatenate(found)
    return _orthonormal(xp.concatenate(found).T[None], xp.sqrt(sum(floors))[None])[1][0]


class Collinear(NamedTuple):
    """What the data of each fit cannot identify.

    Attributes:
        coordinates: the coordinates to hold.
        inputs: the inputs whose effect is among them.
    """

    coordinates: Bool[Array, "*B P"]
    inputs: Bool[Array, "*B du"]


def _of_regimes(problem: Problem, data: Data) -> Collinear:
    """In a model with regimes, an input is judged against a constant and the inputs before it."""
    width = data.series.inputs.shape[-1]  # type: ignore[union-attr]
    channels = data.series.y.shape[-1]
    names = [block.names[0] for block in problem.blocks]
    constant = float(any(name in ("offset", "mean") for name in names))

    def columns_of(u: Array) -> Array:
        u = u * np.r_[constant, np.ones(width)].astype(u.dtype)[None, None]
        return namespace(u).repeat(u.swapaxes(1, 2)[..., None], channels, -1)

    dead = _dependent(data, None, columns_of, 1 + width)[..., 1:]
    columns = [
        block.entries % block.mask.shape[-1]
        if name in ("input", "coefficients")
        else -1 + 0 * block.entries
        for name, block in zip(names, problem.blocks, strict=True)
    ]
    reads = np.concatenate(columns)[:, None] == np.arange(width)
    return Collinear(
        (dead[..., None, :] & reads[(None,) * (dead.ndim - 1)]).any(-1),
        dead & reads.any(0)[(None,) * (dead.ndim - 1)],
    )


def find_collinear(problem: Problem, model: Model, data: Data) -> Collinear | None:
    """Find what the data cannot identify, or return None if there is nothing to look for."""
    inputs = data.series.inputs
    if isinstance(model, RegimeModel):
        return None if inputs is None else _of_regimes(problem, data)
    if (slopes := mean_slopes(problem, model, data.layout.per_series)) is None:
        return None
    linear = model._linear
    if is_traced(slopes):
        chosen = np.flatnonzero(~problem.flags(lambda b: b.logarithmic))
    else:
        # Offsets go first, so that of an offset and a constant input it is the input that is held.
        reads = (slopes.of_y[:, 1:] != 0).any((0, 1)) | (slopes.of_state[:, 1:] != 0).any((0, 1))
        chosen = np.array(sorted(np.flatnonzero(slopes.only_mean), key=reads.__getitem__), int)
    steps, channels = data.series.y.shape[-2:]
    count = len(chosen)
    if not count or steps * channels * (count + model._burn_in) ** 2 > _MOST_WORK:
        return None
    wanted = slopes.only_mean[chosen]
    own = slopes._replace(
        of_state=slopes.of_state[..., chosen] * wanted[None, None],
        of_y=slopes.of_y[..., chosen] * wanted[None, None],
    )
    steady = linear.diffuse is not None and not {"transition", "observation"} & set(linear.per_step)
    with np.errstate(all="ignore"):
        start = _start_columns(slopes, linear.diffuse, steps) if steady else None
        dead = _dependent(data, start, lambda u: _coefficient_columns(own, u), count)
    lead = (None,) * (dead.ndim - 1)
    places = chosen[:, None] == np.arange(problem.size)
    held = ((dead & wanted[lead])[..., None] & places[lead]).any(-2)
    reads = (slopes.of_y[:, 1:] != 0).any(0) | (slopes.of_state[:, 1:] != 0).any(0)
    return Collinear(held, (held[..., None, :] & reads[lead]).any(-1))
