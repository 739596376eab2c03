"""The verb `fit`."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtmm.learning.em.maximiser import EM, Maximiser, require_closed_form
from jaxtmm.learning.optimisers.descent import Descent
from jaxtmm.learning.optimisers.driver import Driver
from jaxtmm.learning.optimisers.lbfgs import LBFGS
from jaxtmm.learning.problem import Data, Extent, Problem
from jaxtmm.learning.result import FitResult, Origin
from jaxtmm.learning.running import Job, run_batches, run_job
from jaxtmm.learning.selection import select
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.base import PerSeries, cast
from jaxtmm.verbs.batches import as_batches
from jaxtmm.verbs.request import Request, prepare, read_key


def _driver(
    optimizer: Any, tolerance: Any, problem: Problem, batch_size: int | None, key: Any
) -> Driver:
    wide, noisy = problem.dtype.itemsize > 4, problem.method.needs_key or batch_size is not None
    if tolerance is not None and not (isinstance(tolerance, int | float) and tolerance >= 0):
        raise ValueError(f"tolerance: expected a number from 0 up, got {tolerance!r}")

    def chosen(in_float64: float, in_float32: float) -> Any:
        default = in_float64 if wide else in_float32
        return np.asarray(default if tolerance is None else tolerance, problem.dtype)

    if optimizer is None or isinstance(optimizer, EM):
        if noisy:
            raise ValueError(
                "optimizer: minibatches and Monte Carlo methods give a noisy likelihood; "
                "pass an optax optimiser such as optax.adam(0.05)"
            )
        if optimizer is None:
            return LBFGS(chosen(1e-8, 1e-4))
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


@eqx.filter_jit
def _scattered(job: Job, key: Any, count: int) -> Any:
    """The template, followed by random starts around it."""

    def around(problem: Problem, _: Data) -> Any:
        spread = jnp.where(
            problem.flags(lambda b: b.logarithmic), 1, jnp.abs(problem.entries()) / 2
        )
        noise = jax.random.normal(key, (count, len(spread)), problem.dtype).at[0].set(0)
        return jax.vmap(
            lambda z: eqx.filter(problem.model(problem.values(z * spread)), eqx.is_array)
        )(noise)

    return job.map(around)


def _with_starts(job: Job, model: Any, starts: Any, key: Any) -> Job:
    template = job.problem.template
    if isinstance(starts, Sequence):
        if job.layout.per_series:
            raise ValueError("starts: expected a number for a PerSeries model, got a list")
        template = cast(PerSeries.stack([model, *starts]).model, job.problem.dtype)
    else:
        key = jax.random.fold_in(read_key(key, None, "starts"), 2)
        template = eqx.combine(_scattered(job, key, whole_number("starts", starts, 1)), template)
    return Job(dataclasses.replace(job.problem, template=template), job.series, job.layout, True)


def _problem(
    model: Any, request: Request, free: Any, tied: Any, penalty: Any, optimizer: Any
) -> Problem:
    dtype = request.series.rows["y"].dtype
    template, one = (model.model, model[0]) if isinstance(model, PerSeries) else (model, model)
    blocks = select(one, free, tied, request.joined or "state" in request.series.rows)
    if penalty is not None and not callable(penalty):
        raise TypeError(f"penalty: expected a function, got {type(penalty).__name__}")
    if isinstance(optimizer, EM):
        require_closed_form(one, request.method, blocks)
    extent = Extent(np.zeros((), dtype), np.zeros((), dtype))  # type: ignore[arg-type]
    return Problem(cast(template, dtype), request.method, penalty, extent, blocks, request.joined)


def fit(
    model: Any,
    y: Any,
    *,
    free: Any = None,
    tied: Sequence[str] = (),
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
    key: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    mesh: Any = None,
) -> FitResult:
    """Maximise the likelihood. Ctrl-C returns the best model so far.

    Covariances stay valid and probabilities stay on the simplex. A zero variance or probability
    stays zero. The arguments from `method` on are those of `filter`.

    Args:
        model: the start. A shared model is fitted to the whole batch, and a `PerSeries` model
            series by series.
        y: the data, as for `filter`. `Batches` are read once for each evaluation.
        free: the names of the fields to fit, dotted when nested; or a dict from name to a boolean
            mask. A name also stands for all that is under it. The defaults are in the manual.
        tied: free fields that take one value in all regimes, starting from their average.
        states: x where it is known, as for `log_likelihood`.
        optimizer: None for L-BFGS, `EM()`, or any optax optimiser.
        max_steps: the most steps to take.
        tolerance: for each observed step, the scaled slope (for EM, the gain) at which to stop.
        penalty: a function of the model, or of the values of a `Parametric`, that is subtracted
            from the log-likelihood. Minus a log-prior gives the posterior mode.
        starts: further starting models, or a number of starts in all, drawn around `model` with
            `key`. They run together, and the best is returned.
        batch_size: the number of series drawn for each step of an optax optimiser; needs `key`.
        progress: whether to show a bar. By default, in a terminal or notebook after two seconds.
    """
    max_steps = whole_number("max_steps", max_steps, 0)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    shared = dict(method=method, inputs=inputs, lengths=lengths, key=key, mesh=mesh)
    shared |= dict(regimes=regimes, auxiliary=auxiliary, states=states)
    if (batches := as_batches(y)) is None:
        request = prepare(model, y, **shared)
        if batch_size is not None and (request.layout.size is None or request.layout.per_series):
            raise ValueError("batch_size: expected a batch of series that share one model")
        problem = _problem(model, request, free, tied, penalty, optimizer)
        job = whole = Job(problem, request.series, request.layout, False)
        if starts is not None:
            job = _with_starts(job, model, starts, key)
        job = dataclasses.replace(job, problem=job.problem.with_held_entries())
        outcome = run_job(
            job, _driver(optimizer, tolerance, problem, batch_size, key), max_steps, progress
        )
        return FitResult.of(outcome, Origin(whole, None, request))

    if isinstance(model, PerSeries) or starts is not None:
        raise ValueError("y: with Batches, fit takes one shared model; fit each batch in turn")
    if not batches.repeatable:
        raise ValueError(
            "y: fit reads the data many times; pass Batches(a function that returns the iterator)"
        )

    def requests() -> Iterator[Request]:
        return (prepare(m, part, **k) for m, part, k in batches.calls(model, shared, quiet=True))

    def read() -> Iterator[Data]:
        return (Data(request.series, request.layout) for request in requests())

    request = next(requests())
    counts, variances = zip(*(jax.jit(Data.extent)(data) for data in read()), strict=True)
    problem = _problem(model, request, free, tied, penalty, optimizer)
    problem = dataclasses.replace(problem, extent=Extent(jnp.stack(counts).sum(), min(variances)))
    driver = _driver(optimizer, tolerance, problem, batch_size, key)
    outcome = run_batches(problem.with_held_entries(), read, driver, max_steps, progress)
    return FitResult.of(
        outcome, Origin(Job(problem, request.series, request.layout, False), read, None)
    )
