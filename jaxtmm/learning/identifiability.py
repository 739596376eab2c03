"""What a fit can tell, before it does any work, that the data will not identify."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtmm.catalog.arima import Sarima
from jaxtmm.catalog.structural import Constant
from jaxtmm.labels.tables import format_list
from jaxtmm.learning.collinearity import Collinear, find_collinear
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.models.arguments import INITIAL_FIELDS, OFFSET_FIELDS
from jaxtmm.models.base import Model
from jaxtmm.models.component import Component, fields
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.recipe import Named, parts_of, repeated_states, spans
from jaxtmm.runtime.devices import is_on_cpu
from jaxtmm.runtime.numpy_eval import eval_numpy
from jaxtmm.runtime.tracing import eagerly, is_readable
from jaxtmm.runtime.warnings import warn
from jaxtmm.verbs.match import Request
from jaxtmm.verbs.warnings import some_series

# The test of a change of basis solves for this many states squared.
_MOST_STATES = 12


def _warn_of_a_mean(whole: Model, data: Data) -> None:
    """Warn if a ready-made model of mean zero meets data that plainly has another."""
    model = whole._linear
    parts = parts_of(whole)
    if not parts or model.diffuse is not None or model.input_dim:
        return
    offsets = [f.value for f in fields(model) if f.own_name in (*OFFSET_FIELDS, "initial_mean")]
    if not all(map(is_on_cpu, offsets)) or any(np.asarray(offset).any() for offset in offsets):
        return
    stencils = [part.stencil() for part in parts]
    if any("observation_offset" in stencil for stencil in stencils) or not all(
        "initial_cov" in stencil for stencil in stencils if "transition" in stencil
    ):
        return
    y = data.on_host()
    name = "y"
    if isinstance(whole, Generalized):
        with eagerly():
            links = eval_numpy(Generalized.roughly, whole, y.astype(data.series.y.dtype))[1]
        y = np.asarray(links)
        name = "the link"
    count = (~np.isnan(y)).sum(1)
    with np.errstate(all="ignore"):
        mean = np.nansum(y, 1) / count
        x = np.nan_to_num(y - mean[:, None])
        variance = (x * x).sum(1) / count
        rho = np.nan_to_num((x[:, 1:] * x[:, :-1]).sum(1) / count / variance).clip(0, 1)
        # A persistent series of mean zero can stay far from it, so count its independent values.
        independent = count * (1 - rho) / (1 + rho)
        far = (mean**2 > 4 * variance) & (mean**2 * independent > 100 * variance) & (count > 9)
    if far.any():
        series, channel = np.argwhere(far)[0]
        where = (f" in series {series}" if len(y) > 1 else "") + (
            f" in channel {channel}" if y.shape[2] > 1 else ""
        )
        warn(
            f"{name} has a mean of {mean[series, channel]:.4g}{where}, but the model's mean is "
            "zero, so the fit will mimic it with a root near 1. Add catalog.constant() to the "
            "model."
        )


def _tangent(name: str, value: np.ndarray, M: np.ndarray, hidden: int) -> np.ndarray:
    """Compute how a field changes as the hidden state s becomes (I + M) s, for a small M."""

    def padded(size: int) -> np.ndarray:
        return np.pad(M, (0, size - hidden))

    if name.startswith("observation"):
        return -value @ M if name == "observation" else 0 * value
    left = padded(len(value)) @ value
    if name == "transition":
        return left - value @ padded(len(value))
    return left + left.T if name in ("transition_cov", "noise_cov") else left


def _warn_of_a_free_basis(problem: Problem, model: LinearModel) -> None:
    """Warn if some change of the hidden state's basis moves free entries alone.

    The likelihood of y is then flat along it, but for the initial law.
    """
    if not all(map(is_on_cpu, jax.tree.leaves(model))):
        return
    hidden = model.hidden_dim
    rng = np.random.default_rng(0)
    if not 0 < hidden <= _MOST_STATES or model.per_step or model.regressors:
        return
    leaves = jax.tree.leaves(model)
    movable: dict[int, np.ndarray] = {}
    for block in problem.blocks:
        with eagerly():
            masks = block.parts(block.movable(np.asarray(block.read(leaves))))
        movable |= dict(zip(block.positions, map(np.asarray, masks), strict=True))
    rows = []
    for name, position, leaf, kind, _ in fields(model):
        # With a gain, the covariances are those of w, which a change of basis leaves alone.
        of_w = model.noise_gain is not None and (kind == "covariance" or name == "cross_cov")
        if of_w or name in INITIAL_FIELDS or name.startswith("_"):
            continue
        value = np.asarray(leaf, float)
        # Free entries take arbitrary values, and sizes do not matter to which entries move.
        free = movable.get(position, np.zeros(value.shape, bool))
        noise = rng.random(value.shape)
        value = value / (np.abs(value).max() or 1)
        value = np.where(free, noise + noise.T if kind == "covariance" else noise, value)
        changes = np.eye(hidden**2).reshape(-1, hidden, hidden)
        rows.append(np.array([_tangent(name, value, M, hidden)[~free] for M in changes]))
    held = np.hstack(rows)
    if left := hidden**2 - (np.linalg.matrix_rank(held) if held.size else 0):
        reading = "observation" if model.timing is None else "the rows of transition for y"
        warn(
            f"y fixes the hidden state only up to a change of basis, and {left} of the {hidden**2} "
            "entries of such a change are left free. The fit may predict y well, but its states "
            "will be on an arbitrary scale. Pass states=, or pin that many more entries with a "
            f"mask in free=, starting with {reading}."
        )


def _require_no_constant_beside_differences(problem: Problem, one: Component) -> None:
    parts = one.parts if isinstance(one, Named) else ()
    free = {name for block in problem.blocks for name in block.names}
    constants = [p for p in parts if isinstance(p, Constant) and f"{p.name}.value" in free]
    if constants and any(isinstance(part, Sarima) and part.lags() for part in parts):
        raise ValueError(
            "model: the differences of a sarima remove any constant, so constant() cannot be "
            "fitted beside them. For a mean of the differences, which makes y rise or fall "
            "steadily, pass drift=True to sarima. Otherwise leave the constant out."
        )


def _describe(found: Collinear, problem: Problem, request: Request) -> list[str]:
    """Say what a fit will hold, in a sentence for the inputs and one for any other coefficient."""
    notes = []
    names = request.labels.inputs or request.names.inputs
    held: Any
    inputs: Any
    held, inputs = np.asarray(found.coordinates), np.asarray(found.inputs)
    if inputs.any():
        columns = np.flatnonzero(np.atleast_2d(inputs).any(0)).tolist()
        listed = format_list([repr(names[i] if names else i) for i in columns])
        notes.append(
            f"The data cannot show the effect of input{'s' * (len(columns) > 1)} {listed}"
            f"{some_series(request, inputs.any(-1))}. Such an input never moves, or moves only as "
            "the rest of the model can. Its coefficient is held at its start, so a forecast "
            "learns nothing of a change in it."
        )
    if (others := held.any(-1) & ~inputs.any(-1)).any():
        owners = [block.names[0] for block in problem.blocks for _ in block.entries]
        listed = format_list(
            list(dict.fromkeys(np.array(owners)[np.atleast_2d(held)[np.atleast_1d(others)].any(0)]))
        )
        notes.append(
            f"The data cannot tell {listed} from the rest of the model"
            f"{some_series(request, others)}, so it is held at its start."
        )
    return notes


def _repeated_harmonics(one: Component) -> list[str]:
    if not isinstance(one, Named):
        return []
    flags = one.base._linear.diffuse or ()
    states = repeated_states(one.parts, flags) - set(np.flatnonzero(flags).tolist())
    names = [
        part.name for part, span in spans(one.parts) if set(range(span.start, span.stop)) & states
    ]
    return [
        f"A harmonic of {name} is also one of another season, so the data cannot tell the two "
        "apart. Its start is held at zero."
        for name in names
    ]


def identified(
    problem: Problem, one: Component, request: Request, whole: bool
) -> tuple[Problem, list[str]]:
    """Hold what y cannot identify, and describe it. Raise or warn where it cannot be held.

    Args:
        problem: a fit from y alone, with no penalty.
        one: the template of one series.
        request: its model and its data.
        whole: whether that is all of the data, and not the first of some `Batches`.
    """
    data = Data(request.series, request.layout)
    _require_no_constant_beside_differences(problem, one)
    if isinstance(one, LinearModel):
        _warn_of_a_free_basis(problem, one)
    elif isinstance(one, Named) and is_readable(request.series):
        _warn_of_a_mean(one.base, data)
    notes = _repeated_harmonics(one)
    found = find_collinear(problem, request.model, data) if whole else None
    if found is None or is_readable(found) and not np.any(found.coordinates):
        return problem, notes
    notes += _describe(found, problem, request) if is_readable(found) else []
    summary = problem.summary._replace(frozen=found.coordinates)
    return dataclasses.replace(problem, summary=summary), notes
