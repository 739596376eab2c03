"""The verb `fit`."""

import dataclasses
import functools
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
from jaxtmm.learning import forewarning, preparing, verdicts
from jaxtmm.learning.em.maximiser import EM, Maximiser, require_closed_form
from jaxtmm.learning.interruption import stoppable, timed
from jaxtmm.learning.optimisers.curvature import lbfgs
from jaxtmm.learning.optimisers.descent import Descent
from jaxtmm.learning.optimisers.driver import Driver, Status
from jaxtmm.learning.piecewise import fit_piecewise
from jaxtmm.learning.problem import Data, Extent, Problem, penalised
from jaxtmm.learning.problem_set import Outcome, ProblemSet
from jaxtmm.learning.provenance import Provenance, unchanged
from jaxtmm.learning.result import FitResult
from jaxtmm.learning.running import run_batches, run_problems
from jaxtmm.learning.scattering import scattered
from jaxtmm.learning.selection import select
from jaxtmm.learning.user_code import stamp_of, with_code, with_traces, without_code
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.robust import Robust
from jaxtmm.models.arguments import function, whole_number
from jaxtmm.models.base import PerSeries, time_varying
from jaxtmm.models.component import Component
from jaxtmm.models.leaves import cast, first_member
from jaxtmm.models.names import NO_NAMES, names_of, with_names
from jaxtmm.models.parametric import AnyModel, Parametric
from jaxtmm.models.recipe import Named
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.numerics.hosted import for_all
from jaxtmm.numerics.keys import fixed_key
from jaxtmm.numerics.modes import allowing_nan, debugs_floats, noted
from jaxtmm.numerics.placement import copied, inside_jit, is_readable, is_traced, namespace, to_host
from jaxtmm.numerics.small import choose
from jaxtmm.verbs.batches import Batches, as_batches
from jaxtmm.verbs.checked_model import unwrapped
from jaxtmm.verbs.digits import warn_of_lost_digits
from jaxtmm.verbs.doubts import warn_of_believed_outliers
from jaxtmm.verbs.matching import Request, read_key, requested
from jaxtmm.verbs.validity import validated

# The number of starts for a model with regimes, unless the user says.
_USUAL_STARTS = 8
_UNSOUND = Status.COLLAPSED, Status.BAD_START, Status.NO_DATA, Status.TOO_SHORT
Function = TypeVar("Function", bound=Callable[..., FitResult])


def _in_any_mode(function: Function) -> Function:
    """An optimiser may try a point whose loss is NaN, so `debug_nans` looks only at the start."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> FitResult:
        with nullcontext() if inside_jit() else allowing_nan(), noted(), timed():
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
) -> Driver:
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
        return Maximiser(chosen(1e-10, 1e-7), optimizer)
    if not (
        callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))
    ):
        raise TypeError(
            f"optimizer: expected None, jaxtmm.EM() or an optax optimiser, got {optimizer!r}"
        )
    key = jax.random.fold_in(read_key(key, None, "a noisy fit"), 1) if noisy else None
    return Descent(chosen(1e-6, 1e-4), key, optimizer, batch_size)


def _template(model: Component, free: Any) -> tuple[Component, str]:
    """What the optimiser moves, from a model or a batch of models; and a note for the message."""
    if not (chosen := preparing.free_parameters(model, free)):
        return model, ""
    template = preparing.named(model, chosen)
    if free is None and not preparing.is_intact(template):
        return model, verdicts.BARE
    return template, ""


def _problem(template: Component, request: Request, free: Any, tied: Any, penalty: Any) -> Problem:
    one = first_member(template) if request.layout.per_series else template
    blocks = select(one, free, tied, request.joined or request.series.has_states)
    model = request.model
    spent = model._spent
    extent, varies = Data(request.series, request.layout).extent(spent), bool(time_varying(model))
    repeats = passes.repeats(passes.series_log_likelihood, request.method, model)
    facts: dict[str, Any] = dict(spent=spent, timed=varies, repeats=repeats)
    penalty = None if penalty is None else Partial(penalised, function("penalty", penalty))
    return Problem(
        template, request.method, penalty, extent, blocks, joined=request.joined, **facts
    )


def _with_starts(
    problems: ProblemSet, starts: Any, key: Any, ready: Callable[[Any], Any]
) -> ProblemSet:
    """The set with an axis of starts. `ready` makes a template of one of the user's models."""
    if not isinstance(starts, Sequence):
        if whole_number("starts", starts, 1) == 1:
            return problems
        return scattered(problems, jax.random.fold_in(read_key(key, None, "starts"), 2), starts)
    if problems.layout.per_series:
        raise ValueError("starts: expected a number for a PerSeries model, got a list")
    return dataclasses.replace(problems.with_problem(template=ready(starts)), starts=True)


def _finished(
    outcome: Outcome, problem: Problem, first: Driver, tolerance: Any, run: Callable
) -> Outcome:
    """Let L-BFGS go on from where EM or an optax rule has stopped, and give the verdict.

    Neither can tell a saddle from a maximum, and the gains of EM vanish in rounding long before it
    arrives. A noisy fit has no such check, nor has EM with a `min_count`, which no gradient keeps.
    """
    by_em = isinstance(first, Maximiser) and not first.options.min_count
    if not (by_em or isinstance(first, Descent) and first.key is None):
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
    return for_all(choose, (), sides, bool(going.ndim))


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
        found[at] = verdicts.redundant_channel(seen[at].reshape(-1, y.shape[-1]), eps)
    return outcome._replace(redundant=found)


def _requests(batches: Batches, model: AnyModel, shared: dict) -> Iterator[Request]:
    if not batches.repeatable:
        raise ValueError(
            "y: fit reads the data many times; pass Batches(a function that returns the iterator)"
        )
    for _, part, keywords in batches.calls(model, shared, quiet=True):
        yield (request := requested(model, part, may_lack=True, **keywords))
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


def _setting(problem: Problem, request: Request, notes: str) -> verdicts.Setting:
    model, columns = problem.template, request.labels.columns
    unseen = isinstance(model, ExactSwitching) and model.state_dim > 0 and not problem.joined
    return verdicts.Setting(
        problem.dtype.itemsize <= 4,
        isinstance(request.model, RegimeModel),
        problem.spent,
        None if columns is None else tuple("y" if name is None else str(name) for name in columns),
        notes + verdicts.X_ROWS * unseen,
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
    model, batches, reader = preparing.with_free_table(model, free), as_batches(y), None
    again = None
    if batches is not None and isinstance(model, PerSeries):
        options = dict(free=free, tied=tied, optimizer=optimizer, tolerance=tolerance)
        options |= dict(max_steps=max_steps, penalty=penalty, starts=starts, batch_size=batch_size)
        each = partial(fit, **options, progress=False)
        return fit_piecewise(each, model, batches, shared, quiet=progress is False)
    if batches is None:
        # The result goes back to its data for standard errors and diagnostics.
        request = requested(model, y, may_lack=True, **shared).copied()  # type: ignore[arg-type]
        if batch_size is not None and (request.layout.size is None or request.layout.per_series):
            raise ValueError("batch_size: expected a batch of series that share one model")
    elif starts is not None:
        raise ValueError("starts: expected None for a model that all the Batches share")
    else:
        requests = partial(_requests, batches, model, shared)
        request, reader = next(requests()), lambda: (Data(r.series, r.layout) for r in requests())
    series, layout = request.series, request.layout

    def complete(model: Component) -> Component:
        model = cast(preparing.with_free_table(model, free), series.y.dtype)
        return preparing.completed(validated(model, layout.per_series, True), series, layout)

    def stacked(others: Sequence[Any]) -> Any:
        batch = PerSeries.stack([start, *map(complete, others)]).model
        chosen = preparing.free_parameters(start, free)
        if isinstance(template, Named):
            return preparing.named(batch, chosen)
        return batch if problem.build is None else without_code(batch)

    # Read and match are done. Now choose what to move, and the optimiser that moves it.
    start = complete(copied(_for_series(model, request)))
    template, notes = _template(start, free)
    problem = _problem(template, request, free, tied, penalty)
    one = first_member(template) if layout.per_series else template
    if isinstance(optimizer, EM):
        problem = dataclasses.replace(problem, pseudocount=float(optimizer.pseudocount))
        if isinstance(one, Named) and not all(part.direct for part in one.parts):
            optimizer, notes = None, notes + verdicts.NO_EM
        else:
            require_closed_form(one, request.method, problem.blocks)
    driver = _driver(optimizer, tolerance, problem, batch_size, key)
    if max_steps and states is None and penalty is None:
        forewarning.forewarn(problem, one, request)
    given, problem = problem, with_traces(problem, one, request)
    template = problem.template

    if reader is not None:
        # Scales and tolerances depend on the amount of data, so `Batches` are read once to measure
        # it.
        measured = [(data.extent(problem.spent), data.checksum()) for data in reader()]
        extents, sums = zip(*measured, strict=True)
        again = partial(unchanged, reader, sum(sums))
        steps, variances, scored = map(np.stack, zip(*extents, strict=True))
        problem = dataclasses.replace(
            problem, extent=Extent(steps.sum(), variances.min(), scored.sum())
        )
    problems = whole = ProblemSet(problem.with_held_entries(), series, layout)
    # Hidden regimes give a likelihood many maxima, so such a model gets several starts by default.
    hidden = isinstance(request.model, RegimeModel) and regimes is None and states is None
    if starts is not None:
        problems = _with_starts(
            dataclasses.replace(problems, problem=problem), starts, key, stacked
        )
        problems = dataclasses.replace(problems, problem=problems.problem.with_held_entries())
    elif hidden and max_steps and reader is None and not isinstance(driver, Descent):
        problems = dataclasses.replace(scattered(problems, fixed_key(), _USUAL_STARTS), loyal=True)

    def run(
        problem: Problem, driver: Driver, problems: ProblemSet = whole, earlier: Any = None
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
    stamp = None if problem.stamp is None else partial(stamp_of, given, request)
    provenance = Provenance(
        dataclasses.replace(whole, problem=problem),
        again,
        None if reader else request,
        starts,
        stamp=stamp,
    )
    result = FitResult.of(
        _with_redundant_channels(outcome, request),
        provenance,
        given.template,
        _setting(given, request, notes),
        preparing.derived_fields(one, free, problem.blocks),
        request,
    )
    if isinstance(given.template, Parametric) and is_readable(outcome):
        vars(result)["model"] = result.model  # later, `build` might read other values
    if series.y.dtype == np.float32 and not request.joined and is_readable(outcome):
        fitted = cast(unwrapped(result.model).model, np.dtype(np.float32))
        # Where a fit has collapsed or failed, its message is the one to read.
        sound = ~np.isin(outcome.progress.status, _UNSOUND)
        warn_of_lost_digits(fitted, series, layout.per_series, wanted=sound)
    if isinstance(request.method, Robust) and reader is None and is_readable(outcome):
        if not (request.joined or series.has_states):
            warn_of_believed_outliers(result._request("a check of outliers"))
    return result
