"""The verb `fit`."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from jaxtmm.engine import passes
from jaxtmm.learning import initial
from jaxtmm.learning.callbacks import code_key_of, with_code, with_traces, without_code
from jaxtmm.learning.em import EM, EMOptimizer, require_closed_form
from jaxtmm.learning.initial import with_random_starts
from jaxtmm.learning.lbfgs import lbfgs
from jaxtmm.learning.loop import run_batches, run_problems, stoppable, timed
from jaxtmm.learning.objective import Outcome, ProblemSet
from jaxtmm.learning.optax import OptaxOptimizer
from jaxtmm.learning.optimizer import Optimizer, Status
from jaxtmm.learning.parameters import select
from jaxtmm.learning.problem import Data, DataSummary, Problem, penalised
from jaxtmm.learning.result import BARE, NO_EM, X_ROWS, FitResult, MessageContext, redundant_channel
from jaxtmm.learning.standard_errors import FitContext, read_unchanged, require_unchanged
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.kalman.robust import Robust
from jaxtmm.models.arguments import function, whole_number
from jaxtmm.models.base import Model, PerSeries, time_varying
from jaxtmm.models.component import Component, cast, fields, first_member
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.names import NO_NAMES, Ids, Tag, names_of, with_names
from jaxtmm.models.parametric import AnyModel, Parametric
from jaxtmm.models.recipe import Named, parts_of
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.numerics.linalg import choose
from jaxtmm.runtime.keys import fixed_key
from jaxtmm.runtime.numpy_eval import eval_numpy, eval_or_map_numpy
from jaxtmm.runtime.tracing import (
    allowing_nan,
    copy_numpy_arrays,
    debugs_floats,
    eagerly,
    inside_jit,
    is_on_cpu,
    is_readable,
    is_traced,
    mode_context,
    namespace,
    to_host,
)
from jaxtmm.runtime.warnings import warn
from jaxtmm.verbs.batches import Batches, as_batches
from jaxtmm.verbs.match import Request, make_request, read_key
from jaxtmm.verbs.precision import warn_of_lost_digits
from jaxtmm.verbs.read import unwrap, validate
from jaxtmm.verbs.warnings import warn_of_missed_outliers

# --------------------------------------------------------------------------------------------------
# A `PerSeries` fit of more series than memory holds, one batch at a time.


def _joined_ids(parts: list[Ids | None]) -> Ids | None:
    if (first := parts[0]) is None or None in parts:
        return None
    ids = Ids([key for part in parts for key in part.keys], first.names)  # type: ignore[union-attr]
    if not ids.are_distinct:
        twice = next(key for key, count in Counter(ids.keys).items() if count > 1)
        raise ValueError(
            f"y: expected all the rows of a series in one batch, but the id {twice!r} is in two"
        )
    return ids


def fit_out_of_core(
    fit: Callable[..., FitResult], model: PerSeries, batches: Batches, shared: dict, quiet: bool
) -> FitResult:
    """Call `fit(model, y, **keywords)` on each batch, and keep only what it has found."""

    def calls(quiet: bool) -> Iterator[tuple[Any, Any, dict]]:
        """Every batch has its columns in the order of the first."""
        for part, y, keywords in batches.calls(model, shared, quiet):
            own = names_of(part)._replace(columns=names.columns, inputs=names.inputs)
            yield with_names(part, own), y, keywords

    outcomes: list[Outcome] = []
    ids, checksums, names, stopped = [], [], names_of(model), False
    for part, y, keywords in calls(quiet):
        found = None
        if not stopped:
            with stoppable(lambda: bool(outcomes)):
                found = fit(part, y, **keywords)
        if found is None:  # after Ctrl-C, the other series keep their starts
            found, stopped = fit(part, y, **keywords, max_steps=0), True
        if not outcomes:
            about, names = found._about, found._names
        elif found._about[:2] != about[:2] or found._about.rest != about.rest:
            raise ValueError(
                f"model: the series of batch {len(outcomes)} do not have the free parameters of "
                "batch 0, as some of their matrices were changed by hand; name them in free="
            )
        progress: Any = found._outcome.progress
        if stopped:
            steps = outcomes[0].progress.history.shape[1]
            history = np.pad(progress.history, ((0, 0), (0, steps - 1)))
            status = np.where(
                progress.status == Status.OUT_OF_STEPS, Status.RUNNING, progress.status
            )
            progress = progress._replace(status=status.astype(np.int32), history=history)
        stopped |= bool((progress.status == Status.RUNNING).any())
        outcomes.append(found._outcome._replace(progress=progress))
        ids.append(found._names.ids)
        checksums.append(found._kept("fit").checksum())
        del found, y  # or two batches would be in memory at once
    sizes = [len(outcome.repaired) for outcome in outcomes]
    whole = jax.tree.map(lambda *arrays: np.concatenate(arrays), *outcomes)

    def again() -> Iterator[FitResult]:
        """Each batch's result with its data, which standard errors need."""
        if not batches.repeatable:
            raise ValueError(
                "standard_errors: they read the data again; fit with Batches(a function that "
                "returns the iterator)"
            )
        starts = np.cumsum([0, *sizes])
        for i, (part, y, keywords) in enumerate(calls(True)):
            found, rows = fit(part, y, **keywords, max_steps=0), slice(starts[i], starts[i + 1])
            require_unchanged(found._kept("fit").checksum(), checksums[i])
            outcome = jax.tree.map(lambda a, rows=rows: a[rows], whole)
            yield FitResult(outcome, about, found._context, found._tag)

    tag = Tag(names._replace(ids=_joined_ids(ids)), [whole.log_likelihood])
    return FitResult(whole, about, FitContext(None, None, None, parts=again), tag)  # type: ignore[arg-type]


# --------------------------------------------------------------------------------------------------
# Warnings that can be given before a fit does any work.

# The test of a change of basis solves for this many states squared.
_MOST_STATES = 12


def _warn_of_a_mean(whole: Model, data: Data) -> None:
    """Warn if a ready-made model of mean zero meets data that plainly has another."""
    model, parts = whole._linear, parts_of(whole)
    if not parts or model.diffuse is not None or model.input_dim:
        return
    offsets = [f.value for f in fields(model) if f.name.endswith(("offset", "initial_mean"))]
    if not all(map(is_on_cpu, offsets)) or any(np.asarray(offset).any() for offset in offsets):
        return
    stencils = [part.stencil() for part in parts]
    if any("observation_offset" in stencil for stencil in stencils) or not all(
        "initial_cov" in stencil for stencil in stencils if "transition" in stencil
    ):
        return
    y, name = data.on_host(), "y"
    if isinstance(whole, Generalized):
        with eagerly():
            links = eval_numpy(Generalized.roughly, whole, y.astype(data.series.y.dtype))[1]
        y, name = np.asarray(links), "the link"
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
        where = f" in series {series}" * (len(y) > 1) + f" in channel {channel}" * (y.shape[2] > 1)
        warn(
            f"{name} has a mean of {mean[series, channel]:.4g}{where}, but the model's mean is "
            "zero, so the fit will mimic it with a root near 1. Add catalog.constant() to the "
            "model."
        )


def _tangent(name: str, value: np.ndarray, M: np.ndarray, hidden: int) -> np.ndarray:
    """How a field changes as the hidden state s becomes (I + M) s, for a small M."""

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
    hidden, rng = model.hidden_dim, np.random.default_rng(0)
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
        if name.startswith(("initial", "_")) or model.noise_gain is not None and "cov" in name:
            continue
        value = np.asarray(leaf, float)
        # Free entries take arbitrary values, and sizes do not matter to which entries move.
        free, noise = movable.get(position, np.zeros(value.shape, bool)), rng.random(value.shape)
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


def check_identifiability(problem: Problem, one: Component, request: Request) -> None:
    """Give the warnings that apply to a fit from y alone. `one` is one series' template."""
    if isinstance(one, LinearModel):
        _warn_of_a_free_basis(problem, one)
    elif isinstance(one, Named) and is_readable(request.series):
        _warn_of_a_mean(one.base, Data(request.series, request.layout))


# --------------------------------------------------------------------------------------------------
# The verb `fit`.

# The number of starts for a model with regimes, unless the user says.
_USUAL_STARTS = 8
_UNSOUND = Status.COLLAPSED, Status.BAD_START, Status.NO_DATA, Status.TOO_SHORT
Function = TypeVar("Function", bound=Callable[..., FitResult])


def _in_any_mode(function: Function) -> Function:
    """An optimiser may try a point whose loss is NaN, so `debug_nans` looks only at the start."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> FitResult:
        with nullcontext() if inside_jit() else allowing_nan(), mode_context(), timed():
            result = function(*arguments, **keywords)
        status = result._outcome.progress.status
        if debugs_floats() and is_readable(status) and np.any(status == Status.BAD_START):
            raise FloatingPointError(
                "invalid value encountered in fit: the likelihood or its gradient is not finite at "
                "the start. Call log_likelihood and its jax.grad on that model to find where."
            )
        return result

    return wrapped  # type: ignore[return-value]


def _driver(
    optimizer: Any, tolerance: Any, problem: Problem, batch_size: int | None, key: Any
) -> Optimizer:
    wide, noisy = problem.dtype.itemsize > 4, problem.method._noisy or batch_size is not None
    if tolerance is not None and not (isinstance(tolerance, int | float) and tolerance >= 0):
        raise ValueError(f"tolerance: expected a number from 0 up, got {tolerance!r}")

    def chosen(in_float64: float, in_float32: float) -> Any:
        default = in_float64 if wide else in_float32
        return np.asarray(default if tolerance is None else tolerance, problem.dtype)

    if optimizer is None or isinstance(optimizer, EM):
        # A line search, or EM's test of a gain, compares two values, which noise would confound.
        if noisy:
            raise ValueError(
                "optimizer: minibatches and Monte Carlo methods give a noisy likelihood; "
                "pass an optax optimiser such as optax.adam(0.05)"
            )
        if optimizer is None:
            return lbfgs(problem, chosen(1e-8, 1e-4))
        if problem.penalty is not None:
            raise ValueError("penalty: EM takes none; use the default optimiser")
        return EMOptimizer(chosen(1e-10, 1e-7), optimizer)
    if not (
        callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))
    ):
        raise TypeError(
            f"optimizer: expected None, jaxtmm.EM() or an optax optimiser, got {optimizer!r}"
        )
    key = jax.random.fold_in(read_key(key, None, "a noisy fit"), 1) if noisy else None
    return OptaxOptimizer(chosen(1e-6, 1e-4), key, optimizer, batch_size)


def _template(model: Component, free: Any) -> tuple[Component, str]:
    """What the optimiser moves, from a model or a batch of models; and a note for the message."""
    if not (chosen := initial.free_parameters(model, free)):
        return model, ""
    template = initial.as_named(model, chosen)
    if free is None and not initial.is_intact(template):
        return model, BARE
    return template, ""


def _problem(template: Component, request: Request, free: Any, tied: Any, penalty: Any) -> Problem:
    one = first_member(template) if request.layout.per_series else template
    blocks = select(one, free, tied, request.joined or request.series.has_states)
    model = request.model
    burn_in = model._burn_in
    summary, varies = (
        Data(request.series, request.layout).summary(burn_in),
        bool(time_varying(model)),
    )
    repeats = passes.repeats(passes.series_log_likelihood, request.method, model)
    facts: dict[str, Any] = dict(burn_in=burn_in, timed=varies, repeats=repeats)
    penalty = None if penalty is None else Partial(penalised, function("penalty", penalty))
    return Problem(
        template, request.method, penalty, summary, blocks, joined=request.joined, **facts
    )


def _with_starts(
    problems: ProblemSet, starts: Any, key: Any, ready: Callable[[Any], Any]
) -> ProblemSet:
    """The set with an axis of starts. `ready` makes a template of one of the user's models."""
    if not isinstance(starts, Sequence):
        if whole_number("starts", starts, 1) == 1:
            return problems
        return with_random_starts(
            problems, jax.random.fold_in(read_key(key, None, "starts"), 2), starts
        )
    if problems.layout.per_series:
        raise ValueError("starts: expected a number for a PerSeries model, got a list")
    return dataclasses.replace(problems.with_problem(template=ready(starts)), starts=True)


def _finished(
    outcome: Outcome, problem: Problem, first: Optimizer, tolerance: Any, run: Callable
) -> Outcome:
    """Let L-BFGS go on from where EM or an optax rule has stopped, and give the verdict.

    Neither can tell a saddle from a maximum, and the gains of EM vanish in rounding long before it
    arrives. A noisy fit has no such check, nor has EM with a `min_count`, which no gradient keeps.
    """
    by_em = isinstance(first, EMOptimizer) and not first.options.min_count
    if not (by_em or isinstance(first, OptaxOptimizer) and first.key is None):
        return outcome
    outcome = to_host(outcome)
    status = outcome.progress.status
    going = (status == Status.CONVERGED) | (status == Status.STALLED) & by_em
    if not is_traced(going) and (not going.any() or (status == Status.RUNNING).any()):
        return outcome
    slope = tolerance**0.5 if by_em and tolerance else tolerance
    reached = dataclasses.replace(
        problem,
        template=eqx.combine(
            eqx.filter(problem.template, eqx.is_array, inverse=True), outcome.model
        ),
    )
    earlier = outcome.progress._replace(
        status=namespace(status).where(going, np.int32(Status.RUNNING), status)
    )
    later = outcome._replace(progress=earlier)
    with nullcontext() if is_traced(going) else stoppable():
        later = run(reached, _driver(None, slope, problem, None, None), earlier=earlier)
    later = later._replace(
        repaired=later.repaired | outcome.repaired, num_parameters=outcome.num_parameters
    )
    sides = going, later, outcome
    return eval_or_map_numpy(choose, (), sides, bool(going.ndim))


def _with_redundant_channels(outcome: Outcome, request: Request) -> Outcome:
    """Look at the data of each fit that did not converge, if it can be read."""
    y, lengths = request.series.y, request.series.length
    if is_traced(outcome) or not is_readable((y, lengths)):
        return outcome
    failed = np.asarray(outcome.progress.status) != Status.CONVERGED
    if not failed.any() or request.joined:
        return outcome
    found: Any = np.array(outcome.redundant)
    eps = float(np.finfo(y.dtype).eps)
    seen = Data(request.series, request.layout).on_host()
    for at in map(tuple, np.argwhere(failed)):
        found[at] = redundant_channel(seen[at].reshape(-1, y.shape[-1]), eps)
    return outcome._replace(redundant=found)


def _requests(batches: Batches, model: AnyModel, shared: dict) -> Iterator[Request]:
    if not batches.repeatable:
        raise ValueError(
            "y: fit reads the data many times; pass Batches(a function that returns the iterator)"
        )
    for _, part, keywords in batches.calls(model, shared, quiet=True):
        yield (request := make_request(model, part, may_lack=True, **keywords))
        # Every batch has its columns in the order of the first.
        model = with_names(model, request.names.of_columns())


def _for_series(model: AnyModel, request: Request) -> Component:
    """The model without labels; or, for a `PerSeries` one, the batch of those that y names."""
    if not isinstance(model, PerSeries):
        return with_names(model, NO_NAMES)
    own, wanted = names_of(model).ids, request.labels.ids
    if own is None or wanted is None or own.keys == wanted.keys:
        return model.model
    return model[own.positions(wanted.keys)].model


def _setting(problem: Problem, request: Request, notes: str) -> MessageContext:
    model, columns = problem.template, request.labels.columns
    unseen = isinstance(model, ExactSwitching) and model.state_dim > 0 and not problem.joined
    return MessageContext(
        problem.dtype.itemsize <= 4,
        isinstance(request.model, RegimeModel),
        problem.burn_in,
        None if columns is None else tuple("y" if name is None else str(name) for name in columns),
        notes + X_ROWS * unseen,
    )


@_in_any_mode
def fit(
    model: AnyModel,
    y: Any,
    *,
    free: Any = None,
    tied: str | Sequence[str] | Mapping[str, str] = (),
    states: Any = None,
    optimizer: Any = None,
    max_steps: int = 1000,
    tolerance: float | None = None,
    penalty: Callable[[Any], Any] | None = None,
    starts: int | Sequence[Any] | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    method: AbstractMethod | None = None,
    inputs: Any = None,
    lengths: Any = None,
    key: PRNGKeyArray | None = None,
    regimes: Any = None,
    auxiliary: Any = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> FitResult:
    """Maximise the likelihood.

    Covariances stay valid and probabilities stay on the simplex. A zero variance or probability
    stays zero. Once a fit has run for two seconds, Ctrl-C makes it warn and return the best model
    so far. The arguments from `method` on are those of `filter`.

    Args:
        model: the start. A shared model is fitted to the whole batch, and a `PerSeries` model
            series by series. A value that a ready-made model lacks starts from the data.
        y: the data, as for `filter`. The fitted model carries its column names, and a `PerSeries`
            one its ids. `Batches` are read once for each evaluation of a shared model, and once in
            all for a `PerSeries` one.
        free: the names of the fields to fit, dotted when nested; or a dict from name to a boolean
            mask. A name also stands for all that is under it. The defaults are in the manual.
            A ready-made model takes the names of its own parameters too, which are its default.
        tied: free fields that take one value in all regimes, starting from their average. With an
            `AuxiliaryChain`, {"offset": "auxiliary"} gives a value for each r that every g shares,
            and "auxiliary" alone does so for every free coefficient or emission parameter.
        states: x where it is known, as for `log_likelihood`.
        optimizer: None for L-BFGS, `EM()`, or any optax optimiser.
        max_steps: the most steps to take.
        tolerance: for each observed step, the scaled slope (for EM, the gain) at which to stop.
        penalty: a function of the model, or of the values of a `Parametric`, that is subtracted
            from the log-likelihood. Minus a log-prior gives the posterior mode.
        starts: further starting models, or a number of starts in all, drawn around `model` with
            `key`. They run together, and the best is returned. A model with hidden regimes
            gets 8 by default, and keeps its own unless another converges to a higher point.
        batch_size: the number of series drawn for each step of an optax optimiser; needs `key`.
        progress: whether to show a bar. By default, in a terminal or notebook after two seconds.
    """
    max_steps = whole_number("max_steps", max_steps, 0)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    shared = dict(method=method, inputs=inputs, lengths=lengths, key=key, mesh=mesh)
    shared |= dict(regimes=regimes, auxiliary=auxiliary, states=states)
    model, batches, reader = initial.with_free_table(model, free), as_batches(y), None
    again = None
    if batches is not None and isinstance(model, PerSeries):
        options = dict(free=free, tied=tied, optimizer=optimizer, tolerance=tolerance)
        options |= dict(max_steps=max_steps, penalty=penalty, starts=starts, batch_size=batch_size)
        each = partial(fit, **options, progress=False)
        return fit_out_of_core(each, model, batches, shared, quiet=progress is False)
    if batches is None:
        # The result goes back to its data for standard errors and diagnostics.
        request = make_request(model, y, may_lack=True, **shared).copied()  # type: ignore[arg-type]
        if batch_size is not None and (request.layout.size is None or request.layout.per_series):
            raise ValueError("batch_size: expected a batch of series that share one model")
    elif starts is not None:
        raise ValueError("starts: expected None for a model that all the Batches share")
    else:
        requests = partial(_requests, batches, model, shared)
        request, reader = next(requests()), lambda: (Data(r.series, r.layout) for r in requests())
    series, layout = request.series, request.layout

    def complete(model: Component) -> Component:
        model = cast(initial.with_free_table(model, free), series.y.dtype)
        return initial.fill_from_data(validate(model, layout.per_series, True), series, layout)

    def stacked(others: Sequence[Any]) -> Any:
        batch = PerSeries.stack([start, *map(complete, others)]).model
        chosen = initial.free_parameters(start, free)
        if isinstance(template, Named):
            return initial.as_named(batch, chosen)
        return batch if problem.build is None else without_code(batch)

    # Read and match are done. Now choose what to move, and the optimiser that moves it.
    start = complete(copy_numpy_arrays(_for_series(model, request)))
    template, notes = _template(start, free)
    problem = _problem(template, request, free, tied, penalty)
    one = first_member(template) if layout.per_series else template
    if isinstance(optimizer, EM):
        problem = dataclasses.replace(problem, pseudocount=float(optimizer.pseudocount))
        if isinstance(one, Named) and not all(part.direct for part in one.parts):
            optimizer, notes = None, notes + NO_EM
        else:
            require_closed_form(one, request.method, problem.blocks)
    driver = _driver(optimizer, tolerance, problem, batch_size, key)
    if max_steps and states is None and penalty is None:
        check_identifiability(problem, one, request)
    given, problem = problem, with_traces(problem, one, request)
    template = problem.template

    if reader is not None:
        # Scales and tolerances depend on the amount of data, so `Batches` are read once to measure
        # it.
        measured = [(data.summary(problem.burn_in), data.checksum()) for data in reader()]
        extents, sums = zip(*measured, strict=True)
        again = partial(read_unchanged, reader, sum(sums))
        steps, variances, scored = map(np.stack, zip(*extents, strict=True))
        problem = dataclasses.replace(
            problem, summary=DataSummary(steps.sum(), variances.min(), scored.sum())
        )
    problems = whole = ProblemSet(problem.with_held_entries(), series, layout)
    # Hidden regimes give a likelihood many maxima, so such a model gets several starts by default.
    hidden = isinstance(request.model, RegimeModel) and regimes is None and states is None
    if starts is not None:
        problems = _with_starts(
            dataclasses.replace(problems, problem=problem), starts, key, stacked
        )
        problems = dataclasses.replace(problems, problem=problems.problem.with_held_entries())
    elif hidden and max_steps and reader is None and not isinstance(driver, OptaxOptimizer):
        problems = dataclasses.replace(
            with_random_starts(problems, fixed_key(), _USUAL_STARTS), prefer_first=True
        )

    def run(
        problem: Problem, driver: Optimizer, problems: ProblemSet = whole, earlier: Any = None
    ) -> Outcome:
        if reader is not None:
            return run_batches(problem, reader, driver, max_steps, progress, earlier)
        return run_problems(
            dataclasses.replace(problems, problem=problem), driver, max_steps, progress, earlier
        )

    # What follows the climb concerns the best start alone, so this has no axis of starts.
    problem = dataclasses.replace(problems.problem, template=template)
    outcome = _finished(run(problems.problem, driver, problems), problem, driver, tolerance, run)
    if problem.build is not None:
        outcome = outcome._replace(model=with_code(outcome.model, given.template))
    starts = problems.lead[-1] if problems.starts else 1
    code_key = None if problem.code_key is None else partial(code_key_of, given, request)
    context = FitContext(
        dataclasses.replace(whole, problem=problem),
        again,
        None if reader else request,
        starts,
        code_key=code_key,
    )
    result = FitResult.of(
        _with_redundant_channels(outcome, request),
        context,
        given.template,
        _setting(given, request, notes),
        initial.derived_fields(one, free, problem.blocks),
        request,
    )
    if isinstance(given.template, Parametric) and is_readable(outcome):
        vars(result)["model"] = result.model  # later, `build` might read other values
    if series.y.dtype == np.float32 and not request.joined and is_readable(outcome):
        fitted = cast(unwrap(result.model).model, np.dtype(np.float32))
        # Where a fit has collapsed or failed, its message is the one to read.
        sound = ~np.isin(outcome.progress.status, _UNSOUND)
        warn_of_lost_digits(fitted, series, layout.per_series, wanted=sound)
    if isinstance(request.method, Robust) and reader is None and is_readable(outcome):
        if not (request.joined or series.has_states):
            warn_of_missed_outliers(result._request("a check of outliers"))
    return result
