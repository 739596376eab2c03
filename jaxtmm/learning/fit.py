"""The verb `fit`."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh
from jax.tree_util import Partial
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxtmm.engine.placement import stays_on_cpu
from jaxtmm.labels.panel import Labels
from jaxtmm.labels.tables import format_list
from jaxtmm.learning import initial
from jaxtmm.learning.callbacks import code_key_of, with_code, with_traces, without_code
from jaxtmm.learning.dispersion import is_overdispersed
from jaxtmm.learning.em import EM, EMOptimizer, require_closed_form
from jaxtmm.learning.identifiability import identified
from jaxtmm.learning.implicit import with_implicit_derivative
from jaxtmm.learning.initial import with_random_starts
from jaxtmm.learning.lbfgs import lbfgs
from jaxtmm.learning.loop import Outcome, is_timed, optimise, stoppable, timed
from jaxtmm.learning.objective import ProblemSet, ReadBatches
from jaxtmm.learning.optax import OptaxOptimizer
from jaxtmm.learning.optimizer import Optimizer, Status
from jaxtmm.learning.parameters import Free, Tied, select
from jaxtmm.learning.problem import Data, DataSummary, Problem, penalised
from jaxtmm.learning.result import BARE, NO_EM, X_ROWS, FitResult, MessageContext, redundant_channel
from jaxtmm.learning.standard_errors import FitContext, read_unchanged, require_unchanged
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.models.arguments import function, whole_number
from jaxtmm.models.base import Model, PerSeries, time_varying
from jaxtmm.models.component import Component, cast, first_member
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.names import NO_NAMES, Ids, Tag, names_of, with_names
from jaxtmm.models.parametric import AnyModel, Parametric
from jaxtmm.models.recipe import Named
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.models.validation import validate
from jaxtmm.numerics.linalg import choose
from jaxtmm.runtime.devices import has_choice, on_cpu, to_default_device, to_host
from jaxtmm.runtime.keys import fixed_key
from jaxtmm.runtime.numpy_eval import eval_or_map_numpy
from jaxtmm.runtime.pytrees import method_of
from jaxtmm.runtime.tracing import (
    allowing_nan,
    copy_numpy_arrays,
    debugs_floats,
    inside_jit,
    is_readable,
    is_traced,
    is_untransformed,
    mode_context,
    namespace,
)
from jaxtmm.runtime.types import Numbers, Tabular
from jaxtmm.runtime.warnings import warn
from jaxtmm.verbs.batches import Batches, Inputs, Observations, as_batches
from jaxtmm.verbs.match import Request, make_request, read_key
from jaxtmm.verbs.precision import (
    call_in_width,
    first_imprecise_row,
    has_wide_data,
    require_digits,
)
from jaxtmm.verbs.read import unwrap

if TYPE_CHECKING:
    from optax import GradientTransformation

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
        """Yield the arguments for each batch, with its columns in the order of the first."""
        for part, y, keywords in batches.calls(model, shared, quiet):
            own = names_of(part)._replace(columns=names.columns, inputs=names.inputs)
            yield with_names(part, own), y, keywords

    outcomes: list[Outcome] = []
    ids = []
    checksums = []
    names = names_of(model)
    stopped = False
    for part, y, keywords in calls(quiet):
        found = None
        if not stopped:
            with stoppable(lambda: bool(outcomes)):
                found = fit(part, y, **keywords)
        if found is None:  # after Ctrl-C, the other series keep their starts
            found = fit(part, y, **keywords, max_steps=0)
            stopped = True
        if not outcomes:
            about, names = found._about, found._names
        elif found._about[:2] != about[:2] or found._about.rest != about.rest:
            raise ValueError(
                f"model: the series of batch {len(outcomes)} do not have the free parameters of "
                "batch 0, as some of their matrices were changed by hand; name them in free="
            )
        outcome = jax.device_get(found._outcome)  # or they would pile up on a GPU
        if stopped:
            history = np.pad(outcome.history, ((0, 0), (0, outcomes[0].history.shape[1] - 1)))
            status = np.where(outcome.status == Status.OUT_OF_STEPS, Status.RUNNING, outcome.status)
            outcome = outcome._replace(status=status.astype(np.int32), history=history)  # type: ignore[arg-type]
        stopped |= bool((outcome.status == Status.RUNNING).any())
        outcomes.append(outcome)
        ids.append(found._names.ids)
        checksums.append(found._kept("fit").checksum())
        del found, y  # or two batches would be in memory at once
    sizes = [len(outcome.repaired) for outcome in outcomes]
    whole = jax.tree.map(lambda *arrays: np.concatenate(arrays), *outcomes)

    def again() -> Iterator[FitResult]:
        """Yield each batch's result with its data, which standard errors need."""
        if not batches.repeatable:
            raise ValueError(
                "standard_errors: they read the data again; fit with Batches(a function that "
                "returns the iterator)"
            )
        starts = np.cumsum([0, *sizes])
        for i, (part, y, keywords) in enumerate(calls(True)):
            found = fit(part, y, **keywords, max_steps=0)
            rows = slice(starts[i], starts[i + 1])
            require_unchanged(found._kept("fit").checksum(), checksums[i])
            outcome = jax.tree.map(lambda a, rows=rows: a[rows], whole)
            yield FitResult(outcome, about, found._context, found._tag)

    tag = Tag(names._replace(ids=_joined_ids(ids)), [whole.log_likelihood])
    return FitResult(whole, about, FitContext(None, None, None, parts=again), tag)  # type: ignore[arg-type]


# --------------------------------------------------------------------------------------------------
# The verb `fit`.

# The number of starts for a model with regimes, unless the user says.
_USUAL_STARTS = 8
# In choosing its device, a fit counts as this many passes. It takes many more, but a GPU also
# spends far longer compiling it.
_REPEATS = 2
_FAILED = Status.COLLAPSED, Status.BAD_START, Status.NO_DATA, Status.TOO_SHORT
Function = TypeVar("Function", bound=Callable[..., FitResult])


def _warn_of_failures(result: FitResult) -> None:
    """Warn once if any series has not converged. One that was interrupted has had its warning."""
    if not is_readable(status := result._outcome.status):
        return
    failed = ~np.isin(status, (Status.CONVERGED, Status.LEVELLED, Status.RUNNING))
    if not failed.any():
        return
    if not failed.ndim:
        return warn(f"fit: {result.message}", RuntimeWarning)
    labels = Labels(ids=result._names.ids)
    places = np.flatnonzero(failed).tolist()
    warn(
        f"fit: {len(places)} of {failed.size} series did not converge: "
        f"{format_list([labels.series(i) for i in places])}. See .converged and .message, which "
        f"says of the first: {result.message[places[0]]}",
        RuntimeWarning,
    )


def _in_any_mode(function: Function) -> Function:
    """Wrap `fit` so that it keeps its digits and warns of failures.

    `debug_nans` looks only at the start, as an optimiser may try a point whose loss is NaN. A
    search in float32 would end with about three digits, so it is made in float64 whatever the data,
    unless an optax rule is to make it.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> FitResult:
        outermost = not is_timed()
        with nullcontext() if inside_jit() else allowing_nan(), mode_context(), timed():
            y = arguments[1] if len(arguments) > 1 else keywords.get("y")
            wide = not hasattr(keywords.get("optimizer"), "update") or has_wide_data(
                y, keywords.get("inputs"), keywords.get("states")
            )
            result = call_in_width(wide, function, *arguments, **keywords)
        status = result._outcome.status
        if outermost and keywords.get("max_steps") != 0:
            _warn_of_failures(result)
        if debugs_floats() and is_readable(status) and np.any(status == Status.BAD_START):
            raise FloatingPointError(
                "invalid value encountered in fit: the likelihood or its gradient is not finite at "
                "the start. Call log_likelihood and its jax.grad on that model to find where."
            )
        return result

    return wrapped  # type: ignore[return-value]


class _Options(NamedTuple):
    """The arguments of `fit` that say what to move and how. The others describe the data."""

    free: Free
    tied: Tied
    optimizer: "EM | GradientTransformation | None"
    max_steps: int
    tolerance: float | None
    penalty: Callable[[Any], ArrayLike] | None
    starts: int | Sequence[AnyModel] | None
    batch_size: int | None
    progress: bool | None


def _read_data(
    model: AnyModel,
    y: Observations,
    batches: Batches | None,
    data: dict[str, Any],
    options: _Options,
) -> tuple[Request, ReadBatches | None]:
    """Read and match the data. For `Batches`, return the first one's request and a reader."""
    if batches is None:
        # The result goes back to its data for standard errors and diagnostics, so it needs a copy.
        request = make_request(model, y, may_lack=True, **data).copied()
        layout = request.layout
        if options.batch_size is not None and (layout.size is None or layout.per_series):
            raise ValueError("batch_size: expected a batch of series that share one model")
        return request, None
    if options.starts is not None:
        raise ValueError("starts: expected None for a model that all the Batches share")
    requests = partial(_requests, batches, model, data)
    return next(requests()), lambda: (Data(r.series, r.layout) for r in requests())


def _complete(model: Component, request: Request, free: Free) -> Component:
    """Check a starting model, and take the values that it lacks from the data."""
    series, layout = request.series, request.layout
    model = cast(initial.with_free_table(model, free), series.y.dtype)
    return initial.fill_from_data(validate(model, layout.per_series, True), series, layout)


def _template(start: Component, free: Free) -> tuple[Component, str]:
    """Choose the form in which the optimiser moves a model, and give any note for the message."""
    if not (chosen := initial.free_parameters(start, free)):
        return start, ""
    template = initial.as_named(start, chosen)
    if free is None and not initial.is_intact(template):
        return start, BARE
    return template, ""


def _problem(template: Component, one: Component, request: Request, options: _Options) -> Problem:
    """State what a fit minimises. `one` is the template of one series."""
    model = request.model
    penalty = options.penalty
    blocks = select(one, options.free, options.tied, request.joined or request.series.has_states)
    return Problem(
        template=template,
        method=request.method,
        penalty=None if penalty is None else Partial(penalised, function("penalty", penalty)),
        summary=Data(request.series, request.layout).summary(model._burn_in),
        blocks=blocks,
        joined=request.joined,
        burn_in=model._burn_in,
        pseudocount=float(options.optimizer.pseudocount)
        if isinstance(options.optimizer, EM)
        else 0.0,
        timed=bool(time_varying(model)),
        repeats="log_likelihood" in method_of(request.method, "_repeats")(model),
    )


def _with_summary_of_batches(problem: Problem, read: ReadBatches) -> tuple[Problem, int]:
    """Read `Batches` once, since scales and tolerances depend on the amount of data.

    Returns:
        The problem with the summary of all the data, and a checksum of that data.
    """
    measured = [(data.summary(problem.burn_in), data.checksum()) for data in read()]
    summaries, checksums = zip(*measured, strict=True)
    steps, variances, scored = map(np.stack, zip(*(own[:3] for own in summaries), strict=True))
    summary = DataSummary(steps.sum(), variances.min(), scored.sum())
    return dataclasses.replace(problem, summary=summary), sum(checksums)


def _choose_optimizer(problem: Problem, options: _Options, key: PRNGKeyArray | None) -> Optimizer:
    given, tolerance = options.optimizer, options.tolerance
    noisy = problem.method._noisy or options.batch_size is not None
    if tolerance is not None and not (isinstance(tolerance, int | float) and tolerance >= 0):
        raise ValueError(f"tolerance: expected a number from 0 up, got {tolerance!r}")

    def by_default(in_float64: float, in_float32: float) -> Any:
        default = in_float64 if problem.dtype.itemsize > 4 else in_float32
        return np.asarray(default if tolerance is None else tolerance, problem.dtype)

    if given is None or isinstance(given, EM):
        # A line search, or EM's test of a gain, compares two values, which noise would confound.
        if noisy:
            raise ValueError(
                "optimizer: minibatches and Monte Carlo methods give a noisy likelihood; "
                "pass an optax optimiser such as optax.adam(0.05)"
            )
        if given is None:
            return lbfgs(problem, by_default(1e-8, 1e-4))
        if problem.penalty is not None:
            raise ValueError("penalty: EM takes none; use the default optimiser")
        return EMOptimizer(by_default(1e-10, 1e-7), given)
    if not (callable(getattr(given, "init", None)) and callable(getattr(given, "update", None))):
        raise TypeError(
            f"optimizer: expected None, jaxtmm.EM() or an optax optimiser, got {given!r}"
        )
    key = jax.random.fold_in(read_key(key, None, "a noisy fit"), 1) if noisy else None
    return OptaxOptimizer(by_default(1e-6, 1e-4), key, given, options.batch_size, options.max_steps)


def _with_given_starts(
    problems: ProblemSet,
    start: Component,
    request: Request,
    options: _Options,
    key: PRNGKeyArray | None,
) -> ProblemSet:
    """Add the axis of the starts that `starts=` asks for. `start` is the completed first one."""
    starts = options.starts
    problem = problems.problem
    if not isinstance(starts, Sequence):
        if (count := whole_number("starts", starts, 1)) == 1:
            return problems
        key = jax.random.fold_in(read_key(key, None, "starts"), 2)
        return with_random_starts(problems, key, count)
    if problems.layout.per_series:
        raise ValueError("starts: expected a number for a PerSeries model, got a list")
    others = [_complete(other, request, options.free) for other in starts]  # type: ignore[arg-type]
    template = PerSeries.stack([start, *others]).model
    if isinstance(problem.template, Named):
        template = initial.as_named(template, initial.free_parameters(start, options.free))
    elif problem.build is not None:
        template = without_code(template)
    return dataclasses.replace(problems.with_problem(template=template), starts=True)


def _with_usual_starts(problems: ProblemSet, model: Model, hidden_regimes: bool) -> ProblemSet:
    """Add further starts if the likelihood is of a kind that often has several maxima."""
    if hidden_regimes:
        problems = with_random_starts(problems, fixed_key(), _USUAL_STARTS)
    elif initial.may_have_several_maxima(problems, model):
        problems = initial.with_spread_starts(problems)
    return dataclasses.replace(problems, prefer_first=problems.starts)


def _polish(
    outcome: Outcome,
    problems: ProblemSet,
    first: Optimizer,
    options: _Options,
    read: ReadBatches | None,
) -> Outcome:
    """Let L-BFGS go on from where EM or an optax rule has stopped, and decide on convergence.

    Neither can tell a saddle from a maximum, and the gains of EM vanish in rounding long before it
    arrives. A noisy fit has no such check, nor has EM with a `min_count`, which no gradient keeps.
    """
    by_em = isinstance(first, EMOptimizer) and not first.options.min_count
    if not (by_em or isinstance(first, OptaxOptimizer) and first.key is None):
        return outcome
    outcome = to_host(outcome)
    status = outcome.status
    going = (status == Status.CONVERGED) | (status == Status.STALLED) & by_em
    if not is_traced(going) and (not going.any() or (status == Status.RUNNING).any()):
        return outcome
    # EM's tolerance is for a gain, which is about the square of a gradient.
    tolerance = options.tolerance**0.5 if by_em and options.tolerance else options.tolerance
    plain = options._replace(optimizer=None, tolerance=tolerance, batch_size=None)
    optimizer = _choose_optimizer(problems.problem, plain, None)
    rest = eqx.filter(problems.problem.template, eqx.is_array, inverse=True)
    problems = problems.with_problem(template=eqx.combine(rest, outcome.model))
    # This also stands for the result, if Ctrl-C comes before L-BFGS has any.
    later = outcome._replace(
        status=namespace(status).where(going, np.int32(Status.RUNNING), status)
    )
    with nullcontext() if is_traced(going) else stoppable():
        later = optimise(problems, optimizer, options.max_steps, options.progress, read, later)
    later = later._replace(
        repaired=later.repaired | outcome.repaired, num_parameters=outcome.num_parameters
    )
    return eval_or_map_numpy(choose, (), (going, later, outcome), bool(going.ndim))


def _search(
    optimizer: Optimizer, options: _Options, read: ReadBatches | None, problems: ProblemSet
) -> Outcome:
    """Run the optimiser from every start, and polish the best."""
    outcome = optimise(problems, optimizer, options.max_steps, options.progress, read)
    best = ProblemSet(problems.problem, problems.series, problems.layout)
    return _polish(outcome, best, optimizer, options, read)


def _message_context(problem: Problem, request: Request, notes: str) -> MessageContext:
    model = problem.template
    columns = request.labels.columns
    if isinstance(model, ExactSwitching) and model.state_dim > 0 and not problem.joined:
        notes += X_ROWS
    return MessageContext(
        narrow=problem.dtype.itemsize <= 4,
        regimes=isinstance(request.model, RegimeModel),
        burn_in=problem.burn_in,
        columns=None if columns is None else tuple("y" if c is None else str(c) for c in columns),
        notes=notes,
    )


def _checked(result: FitResult, request: Request, in_batches: bool) -> FitResult:
    """Make the checks that need the fitted model, and mark each series that fails one."""
    series, layout = request.series, request.layout
    outcome = result._outcome
    narrow = series.y.dtype == np.float32
    if request.joined or not (narrow or isinstance(request.model, Generalized)):
        return result
    fitted = cast(unwrap(result._model).model, series.y.dtype)

    def marked(wrong: Any, status: Status) -> FitResult:
        wrong = wrong if layout.per_series else wrong.any()
        wrong &= outcome.status == Status.CONVERGED
        status = namespace(wrong).where(wrong, np.int32(status), outcome.status)
        vars(result)["_outcome"] = result._outcome._replace(status=status)
        return result

    if (row := first_imprecise_row(fitted, series, layout.per_series, False)) is not None:
        return marked(row >= 0, Status.IMPRECISE)
    if not is_readable(outcome):
        return result
    # Where a fit has collapsed or failed, its message is the one to read.
    require_digits(fitted, series, layout.per_series, wanted=~np.isin(outcome.status, _FAILED))
    if isinstance(fitted, Generalized) and fitted.trials is None and not in_batches:
        return marked(is_overdispersed(fitted, request), Status.OVERDISPERSED)
    return result


def _with_redundant_channels(outcome: Outcome, request: Request) -> Outcome:
    """Look at the data of each fit that did not converge, if it can be read."""
    y, lengths = request.series.y, request.series.length
    if is_traced(outcome) or not is_readable((y, lengths)):
        return outcome
    failed = np.asarray(outcome.status) != Status.CONVERGED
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
    """Strip a model of its labels. From a `PerSeries` one, select the series that y names."""
    if not isinstance(model, PerSeries):
        return with_names(model, NO_NAMES)
    own = names_of(model).ids
    wanted = request.labels.ids
    if own is None or wanted is None or own.keys == wanted.keys:
        return model.model
    return model[own.positions(wanted.keys)].model


@_in_any_mode
def fit(
    model: AnyModel,
    y: Observations,
    *,
    free: Free = None,
    tied: Tied = (),
    states: Tabular | None = None,
    optimizer: "EM | GradientTransformation | None" = None,
    max_steps: int = 1000,
    tolerance: float | None = None,
    penalty: Callable[[Any], Any] | None = None,
    starts: int | Sequence[AnyModel] | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    method: AbstractMethod | None = None,
    inputs: Inputs | None = None,
    lengths: Numbers | None = None,
    key: PRNGKeyArray | None = None,
    regimes: Tabular | None = None,
    auxiliary: Tabular | None = None,
    mesh: Mesh | AbstractMesh | None = None,
) -> FitResult:
    """Maximise the likelihood.

    Covariances stay valid and probabilities stay on the simplex. A zero variance or probability
    stays zero. Once a fit has run for two seconds, Ctrl-C makes it warn and return the best model
    so far. Under `grad` or `jvp`, the result has the derivative of the maximum with respect to the
    data and to whatever is held fixed. The arguments from `method` on are those of `filter`.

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
        tolerance: for each observed step, the scaled gradient (for EM, the gain) at which to stop.
        penalty: a function of the model, or of the values of a `Parametric`, that is subtracted
            from the log-likelihood. Minus a log-prior gives the posterior mode.
        starts: further starting models, or a number of starts in all, drawn around `model` with
            `key`. They run together, and the best is returned. A model with hidden regimes
            gets several by default, and so does an ARMA or a cycle that may have several maxima.
            Each keeps its own start unless another converges to a higher point.
        batch_size: the number of series drawn for each step of an optax optimiser; needs `key`.
        progress: whether to show a bar. By default, in a terminal or notebook after two seconds.
    """
    max_steps = whole_number("max_steps", max_steps, 0)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    options = _Options(
        free, tied, optimizer, max_steps, tolerance, penalty, starts, batch_size, progress
    )
    data = dict(method=method, inputs=inputs, lengths=lengths, key=key, mesh=mesh)
    data |= dict(regimes=regimes, auxiliary=auxiliary, states=states)
    model = initial.with_free_table(model, free)
    batches = as_batches(y)
    if batches is not None and isinstance(model, PerSeries):
        fit_one_batch = partial(fit, **options._replace(progress=False)._asdict())
        return fit_out_of_core(fit_one_batch, model, batches, data, quiet=progress is False)
    request, read = _read_data(model, y, batches, data, options)
    start = _for_series(model, request)
    steps = _REPEATS * request.series.y.shape[-2]
    small = stays_on_cpu(request.method, request.model, request.layout, request.series, steps=steps)
    large = not small and has_choice() and is_untransformed() and request.layout.sharding is None
    if large:  # every evaluation reads the data, so it goes to the accelerator once
        rows = to_default_device(request.series.rows)
        request = request.replace(series=request.series.with_rows(**rows))
    with on_cpu() if small else nullcontext():
        start = to_default_device(start) if small or large else start
        return _fit(start, request, read, options, key, states is not None, regimes is not None)


def _fit(
    model: Component,
    request: Request,
    read: ReadBatches | None,
    options: _Options,
    key: PRNGKeyArray | None,
    knows_states: bool,
    knows_regimes: bool,
) -> FitResult:
    """Fit a model that has no labels to data that has been read."""
    free, _, optimizer, max_steps, _, penalty, starts, *_ = options
    series = request.series
    if is_traced(series):  # starts and scales come from the data, but do not move the maximum
        request = request.replace(series=jax.lax.stop_gradient(series))

    # Choose what to move, and the optimiser that moves it.
    start = _complete(copy_numpy_arrays(model), request, free)
    template, notes = _template(start, free)
    one = first_member(template) if request.layout.per_series else template
    given = _problem(template, one, request, options)
    problem = with_traces(given, one, request)
    if max_steps and not knows_states and penalty is None:
        problem, held = identified(problem, one, request, whole=read is None)
        notes += "".join(f" {note}" for note in held)
        if held:
            warn(f"fit: {' '.join(held)}")
    if isinstance(optimizer, EM):
        indirect = isinstance(one, Named) and not all(part.direct for part in one.parts)
        gaps = isinstance(one, ExactSwitching) and bool(getattr(request.method, "longest_gap", 0))
        frozen = problem.summary.frozen
        if indirect or gaps or frozen is not None and is_readable(frozen):
            options = options._replace(optimizer=None)
            notes += NO_EM
        else:
            require_closed_form(one, request.method, given.blocks)
    chosen = _choose_optimizer(given, options, key)
    read_again = None
    if read is not None:
        if is_traced(problem):
            raise TypeError(
                "y: a fit reads Batches from Python, so it cannot run under jit, vmap or grad; "
                "pass the data as one array"
            )
        problem, checksum = _with_summary_of_batches(problem, read)
        read_again = partial(read_unchanged, read, checksum)

    # Add the starts.
    problems = ProblemSet(problem, request.series, request.layout)
    if starts is not None:
        problems = _with_given_starts(problems, start, request, options, key)
    problems = dataclasses.replace(problems, problem=problems.problem.with_held_entries())
    if starts is None and max_steps and read is None and not isinstance(chosen, OptaxOptimizer):
        hidden = isinstance(request.model, RegimeModel) and not (knows_regimes or knows_states)
        problems = _with_usual_starts(problems, request.model, hidden)
    num_starts = problems.lead[-1] if problems.starts else 1
    search = partial(_search, chosen, options, read)
    problems = dataclasses.replace(problems, series=series)
    outcome = (
        with_implicit_derivative(search, problems) if is_traced(problems) else search(problems)
    )
    # What follows concerns the best start alone, so it has no axis of starts.
    problem = dataclasses.replace(problems.problem, template=problem.template)
    problems = ProblemSet(problem, request.series, request.layout)

    if problem.build is not None:
        outcome = outcome._replace(model=with_code(outcome.model, template))
    code_key = None if problem.code_key is None else partial(code_key_of, given, request)
    result = FitResult.of(
        _with_redundant_channels(outcome, request),
        FitContext(problems, read_again, None if read else request, num_starts, code_key=code_key),
        template,
        _message_context(given, request, notes),
        initial.derived_fields(one, free, problem.blocks),
        request,
    )
    if isinstance(template, Parametric) and is_readable(outcome):
        vars(result)["_model"] = result._model  # later, `build` might read other values
    return _checked(result, request, in_batches=read is not None)
