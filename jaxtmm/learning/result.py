"""`FitResult`, and the summary that it prints."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from operator import attrgetter, call
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtmm.labels.frames import in_library, series_index
from jaxtmm.labels.panel import Labels
from jaxtmm.labels.tables import TableFormat, require_pandas
from jaxtmm.learning import standard_errors
from jaxtmm.learning.callbacks import without_code
from jaxtmm.learning.collinearity import mean_slopes
from jaxtmm.learning.diagnostics import Diagnostics, diagnose_fitted
from jaxtmm.learning.loop import Outcome
from jaxtmm.learning.optimizer import Status
from jaxtmm.learning.parameters import Block
from jaxtmm.learning.problem import Problem
from jaxtmm.learning.standard_errors import FitContext, hessians_of
from jaxtmm.models.base import PerSeries
from jaxtmm.models.component import Component, cast
from jaxtmm.models.names import UNTAGGED, Names, Tag, positions_of, with_names
from jaxtmm.models.parametric import Parametric
from jaxtmm.models.parts import Noise
from jaxtmm.models.recipe import Named, entries_of
from jaxtmm.models.regimes import RegimeModel
from jaxtmm.runtime.devices import beside, is_host_array, to_device, to_host
from jaxtmm.runtime.numpy_eval import eval_or_map_numpy
from jaxtmm.runtime.precision import RoundsItself, float64, narrow, restore
from jaxtmm.runtime.tracing import allowing_nan, is_traced, namespace
from jaxtmm.runtime.types import AnyArray
from jaxtmm.runtime.warnings import warn
from jaxtmm.verbs.inference import residuals_of
from jaxtmm.verbs.match import Request
from jaxtmm.verbs.read import build_model, unwrap
from jaxtmm.verbs.user_code import require_same_code, with_code_key

# --------------------------------------------------------------------------------------------------
# Saying in words how a fit ended, and what to do about it.

_ENDINGS = {
    Status.RUNNING: "Interrupted after {steps} steps; this is the best model so far.",
    Status.CONVERGED: "Converged in {steps} steps.",
    Status.LEVELLED: "The noisy objective had levelled off by the last of {steps} steps.",
    Status.OUT_OF_STEPS: "Not converged in {steps} steps.",
    Status.STALLED: (
        "Stalled after {steps} steps: no nearby valid point is better, though this is no maximum."
    ),
    Status.SADDLE: "Stopped at a saddle after {steps} steps, and found no way off it.",
    Status.COLLAPSED: (
        "A variance collapsed toward zero after {steps} steps: part of the data is fitted exactly, "
        "so the likelihood has no maximum."
    ),
    Status.BAD_START: (
        "The likelihood or its gradient is not finite at the start, so nothing was fitted. "
        "Check that the model allows the data: that it has some noise, for instance. A ready-made "
        "part gains noise to estimate from observation_var=None. Counts need a finite "
        "initial_cov if those of a diffuse level or season are all 0."
    ),
    Status.UNIT_ROOT: (
        "An autoregression ran to a unit root in {steps} steps, so this is no stationary maximum. "
        "Try other starts, such as leaving its values out, or put a difference in its place."
    ),
    Status.IMPRECISE: (
        "Not converged: float32 is too coarse for this data. Call fit outside jit, or centre y."
    ),
    Status.OVERDISPERSED: (
        "Not converged to a usable model: the counts come in lumps, which the link could follow "
        "only by leaping about, so its forecasts would explode. The negative binomial family "
        'allows for lumps: use Generalized(model, "negative_binomial"). If you did, start it from '
        "a small dispersion, or hold the variances fixed."
    ),
    Status.NO_DATA: "There is no observation, so nothing was fitted.",
    Status.TOO_SHORT: (
        "Not converged: the series is too short for its model, which needs at least {needed} "
        "observations: {burn_in} for its start, and one for each of its {parameters} parameters."
    ),
}
X_ROWS = " The x rows were left alone, as the likelihood of y does not involve them; pass states=."
BARE = (
    " The matrices were no longer those of the model's parts, so they were fitted as bare matrices."
)
NO_EM = " EM has no closed-form step for this model and data, so L-BFGS was used."
_REPAIRED = " Covariances of x with y were rescaled to stay valid beside the new variances of y."


class MessageContext(NamedTuple):
    """What advice depends on, besides the outcome.

    Attributes:
        narrow: whether the fit was in float32.
        regimes: whether the model has regimes.
        burn_in: the number of observations that the start of each series uses up.
        columns: the names of the channels, if they have any.
        notes: sentences that end every message.
    """

    narrow: bool
    regimes: bool
    burn_in: int
    columns: tuple[str, ...] | None
    notes: str


def redundant_channel(y: np.ndarray, eps: float) -> tuple[int, int]:
    """Find the first channel that is constant, and the first that those before it determine.

    Either is -1 if there is none.

    Args:
        y: shape (T, dy), with NaN for gaps.
        eps: the rounding error of its values.
    """
    low, high = np.fmin.reduce(y, initial=np.inf), np.fmax.reduce(y, initial=-np.inf)
    constant = (low == high) & ((~np.isnan(y)).sum(0) > 1)
    varying = np.flatnonzero(high > low)
    rows = y[:, varying][~np.isnan(y[:, varying]).any(1)]
    given = varying[:0]
    if len(rows) > 2 * len(varying) > 2:
        rows = rows / np.maximum(abs(low), abs(high))[varying]
        left = np.abs(np.diag(np.linalg.qr(rows - rows.mean(0), mode="r"))) / len(rows) ** 0.5
        given = varying[left < 100 * eps]
    return (*np.flatnonzero(constant).tolist(), -1)[0], (*given.tolist(), -1)[0]


def _advice(status: Status, redundant: Int[np.ndarray, " 2"], setting: MessageContext) -> str:
    if status not in (Status.OUT_OF_STEPS, Status.STALLED, Status.SADDLE, Status.COLLAPSED):
        return ""
    faults = "is constant", "is a linear combination of the channels before it"
    for channel, fault in zip(redundant, faults, strict=True):
        if channel >= 0:
            name = channel if setting.columns is None else repr(setting.columns[channel])
            return (
                f" Channel {name} of y {fault}, so it can be fitted with no noise at all. "
                "Leave it out, or hold its variance fixed with free=."
            )
    if status == Status.OUT_OF_STEPS:
        return " Raise max_steps, or fit again from here."
    if status == Status.COLLAPSED and setting.regimes:
        return " Try fewer regimes, tied=, a penalty or other starts."
    if status == Status.COLLAPSED:
        return " Hold that variance fixed with free=, or give a penalty."
    return f" Try {'float64, ' if setting.narrow else ''}other starts or fewer free entries."


def message(
    setting: MessageContext,
    status: int,
    steps: int,
    parameters: int,
    repaired: bool,
    redundant: Int[np.ndarray, " 2"],
) -> str:
    """Say why one fit stopped."""
    ending = _ENDINGS[Status(status)].format(
        steps=steps,
        parameters=parameters,
        burn_in=setting.burn_in,
        needed=setting.burn_in + parameters,
    )
    return (
        ending
        + _advice(Status(status), redundant, setting)
        + setting.notes
        + (_REPAIRED if repaired else "")
    )


# --------------------------------------------------------------------------------------------------
# How the result of a fit holds its model: arrays as leaves, and all else as static data.


class StaticFields(NamedTuple):
    """The parts of a result that belong to its tree structure.

    Attributes:
        blocks: what was fitted.
        per_series: whether each series had its own fit.
        setting: what its messages depend on.
        derived: the arrays that follow from the parameters, and are reported beside them.
        rest: the leaves of the model that are not arrays, and its tree structure.
    """

    blocks: tuple[Block, ...]
    per_series: bool
    setting: MessageContext
    derived: tuple[str, ...]
    rest: Any


def static_part(tree: PyTree) -> tuple:
    """Return the leaves of a model that are not arrays, and its tree structure."""
    leaves, structure = jax.tree.flatten(eqx.filter(tree, eqx.is_array, inverse=True))
    return tuple(leaves), structure


def reuse_unmoved(fitted: PyTree, start: PyTree) -> Any:
    """Put the start's own JAX arrays into a fitted model where they are equal, to save copies."""

    def either(new: PyTree, old: PyTree) -> Any:
        alike = isinstance(new, np.ndarray) and isinstance(old, jax.Array) and is_host_array(old)
        alike = alike and (new.shape, new.dtype) == (old.shape, old.dtype)
        return old if alike and new.tobytes() == np.asarray(old).tobytes() else new

    leaves, structure = jax.tree.flatten(fitted)
    given = jax.tree.leaves(start)
    alike = len(leaves) == len(given)
    return jax.tree.unflatten(structure, list(map(either, leaves, given))) if alike else fitted


# --------------------------------------------------------------------------------------------------
# The estimates of a fit, entry by entry, as text.


class Text(str):
    """A string that a notebook shows as it prints."""

    __repr__ = str.__str__


def label(name: str, index: Iterable[int], shape: tuple[int, ...]) -> str:
    return name if np.prod(shape) == 1 else f"{name}[{', '.join(map(str, index))}]"


def distinct_entries(
    blocks: tuple[Block, ...], moved: dict[str, np.ndarray]
) -> Iterator[tuple[str, str, tuple]]:
    """Yield the label, field and index of each distinct entry that `moved` flags."""
    for block in blocks:
        for name in filter(None, block.names):
            shown = moved[name]
            if block.kind == "covariance" and name != "cross_cov":
                shown = np.tril(shown)
            first = block.first_copy
            for index in map(tuple, np.argwhere(shown[first])):
                whole = (0,) * (shown.ndim - len(index)) + index
                yield label(name, index, shown[first].shape), name, whole


def error_text(error: float) -> str:
    return "boundary" if np.isnan(error) else "unidentified" if np.isinf(error) else f"{error:.4g}"


def table(rows: list) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    )


def caveats(errors: dict[str, np.ndarray]) -> list[str]:
    """Write sentences that name the entries with no standard error."""
    notes = []
    for test, text, advice in (
        (np.isnan, "On a boundary, where a standard error has no meaning (NaN)", ""),
        (
            np.isinf,
            "Not identified by the data (infinite standard error)",
            " Hold some of them fixed with free=, or drop a part that repeats another.",
        ),
    ):
        labels = [label(n, i, e.shape) for n, e in errors.items() for i in np.argwhere(test(e))]
        if labels:
            more = f" and {len(labels) - 12} more" if len(labels) > 12 else ""
            notes.append(f"{text}: {', '.join(labels[:12])}{more}.{advice}")
    return notes


# --------------------------------------------------------------------------------------------------
# What `fit` returns.

# The table of a semi-Markov chain has standard errors only if they take this many slopes or fewer.
_MOST_SLOPES = 2**24

Method = TypeVar("Method", bound=Callable[..., Any])


def _in_width_of_fit(method: Method) -> Method:
    """Decorate a method of a `FitResult`, so that it computes in the fit's width, on its device."""

    @functools.wraps(method)
    def wrapped(self: "FitResult", *arguments: Any, **keywords: Any) -> Any:
        with (
            float64(self._is_wide),
            beside(self._outcome.model if self._context is None else self._context.problems),
        ):
            return method(self, *arguments, **keywords)

    return wrapped  # type: ignore[return-value]


@jax.tree_util.register_pytree_node_class
class FitResult(RoundsItself):
    """A fitted model, and how the fit went. After a `PerSeries` fit, all has a series axis."""

    def __init__(
        self,
        outcome: Outcome,
        about: StaticFields,
        context: FitContext | None = None,
        tag: Tag = UNTAGGED,
    ) -> None:
        self._outcome, self._about, self._context, self._tag = outcome, about, context, tag

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        context: FitContext,
        template: Component,
        setting: MessageContext,
        derived: tuple[str, ...],
        request: Request,
    ) -> "FitResult":
        problem = context.problems.problem
        per_series = context.problems.layout.per_series
        about = StaticFields(problem.blocks, per_series, setting, derived, static_part(template))
        names = request.names if per_series else request.names.of_columns()
        outcome = to_host(outcome)
        names = names._replace(form=request.labels.form)
        return cls(outcome, about, context, Tag(names, [outcome.log_likelihood]))

    def __getstate__(self) -> tuple:
        """Leave out what cannot be pickled: a tree structure, devices, or a reader of batches."""
        context = self._context
        kept = context and context.request is not None and context.problems.layout.sharding is None
        about = self._about._replace(rest=None)
        outcome, fitted = jax.device_get((self._outcome, self._fitted))
        return outcome, about, fitted, context if kept else None, self._tag

    def __setstate__(self, state: tuple) -> None:
        self._outcome, about, fitted, context, self._tag = state
        self._about = about._replace(rest=static_part(fitted))
        if context is not None and self._is_wide:
            with float64():
                problems = restore(context.problems)
                context = context._replace(problems=problems, request=context.request.restored())
        self._context = context

    @property
    def _is_wide(self) -> bool:
        return self._outcome.log_likelihood.dtype.itemsize > 4

    def tree_flatten(self) -> tuple[tuple[Outcome, Tag], StaticFields]:
        # A fit keeps its outcome in NumPy, but a caller is to see JAX arrays.
        return (
            self._outcome if self._context is None else narrow(self._outcome),
            self._tag,
        ), self._about

    @classmethod
    def tree_unflatten(cls, about: StaticFields, children: tuple[Outcome, Tag]) -> "FitResult":
        return cls(children[0], about, None, children[1])

    @property
    def _fitted(self) -> Any:
        leaves, structure = self._about.rest
        return eqx.combine(jax.tree.unflatten(structure, leaves), self._outcome.model)

    @property
    def _names(self) -> Names:
        return self._tag.names_given([self._outcome.log_likelihood])

    def _named(self, model: Component | PerSeries) -> Any:
        return with_names(model, self._names._replace(form=None))

    @cached_property
    @_in_width_of_fit
    def _model(self) -> Any:
        """The fitted model, in the width of the fit."""
        fitted = self._fitted.base if isinstance(self._fitted, Named) else self._fitted
        request = self._context.request if self._context else None
        fitted = to_device(fitted if request is None else reuse_unmoved(fitted, request.model))
        if not self._about.per_series:
            return build_model(fitted)
        return PerSeries.unchecked(unwrap(PerSeries.unchecked(fitted)).model)

    @cached_property
    def model(self) -> Any:
        """The fitted model. For a `Parametric`, the model that it builds."""
        return self._named(narrow(self._model))

    @property
    def parametric(self) -> Any:
        """The fitted `Parametric`, with its markers, to save or to fit further."""
        if not isinstance(self._fitted, Parametric):
            raise AttributeError("parametric: the model that was fitted is not a Parametric")
        fitted = narrow(self._fitted)
        return self._named(PerSeries.unchecked(fitted) if self._about.per_series else fitted)

    def _by_name(self, values: Sequence[AnyArray]) -> dict[str, Any]:
        named: dict[str, Any] = {}
        for block, value in zip(self._about.blocks, values, strict=True):
            parts = eval_or_map_numpy(Block.parts, (block,), (value,), self._about.per_series)
            named |= {name: part for name, part in zip(block.names, parts, strict=True) if name}
        return named

    @cached_property
    def _derived(self) -> dict[str, Any]:
        return {name: attrgetter(name)(self._model) for name in self._about.derived}

    @property
    def params(self) -> Any:
        """The free fields by name; for a `Parametric`, its pytree in natural units.

        For a ready-made model or a semi-Markov chain, the matrices that they give come last.
        """
        if isinstance(self._fitted, Parametric):
            return narrow(self._fitted).values
        leaves = jax.tree.leaves(self._fitted)
        pairs = (zip(b.names, b.positions, strict=True) for b in self._about.blocks)
        own = {name: leaves[i] for pair in pairs for name, i in pair if name}
        return narrow(own) | {name: narrow(array) for name, array in self._derived.items()}

    @property
    def log_likelihood(self) -> Float[Array, "*B"]:
        """The log-likelihood of all the data, without any penalty."""
        return narrow(self._outcome.log_likelihood)

    @property
    def converged(self) -> Bool[Array, "*B"]:
        """Whether the fit ended at a maximum, or, if it was noisy, levelled off."""
        status = self._outcome.status
        return narrow((status == Status.CONVERGED) | (status == Status.LEVELLED))

    @property
    def num_steps(self) -> Int[Array, "*B"]:
        """The number of steps taken."""
        steps = self._outcome.steps
        return narrow(namespace(steps).maximum(steps, 0))

    @property
    def num_parameters(self) -> Int[Array, "*B"]:
        """The number of free parameters."""
        return narrow(self._outcome.num_parameters)

    @property
    def history(self) -> Float[Array, "*B steps"]:
        """The log-likelihood less any penalty, at the start and after each step; then NaN."""
        steps, history = to_host((self._outcome.steps, self._outcome.history))
        if not is_traced(history):
            history = history[..., : max(int(steps.max()), 0) + 1]
        xp = namespace(history)
        taken = xp.indices(history.shape, np.int32, sparse=True)[-1] <= steps[..., None]
        return narrow(xp.where(taken, history, np.nan))

    @property
    def aic(self) -> Float[Array, "*B"]:
        """Akaike's information criterion. Between models whose starts differ, use `compare`."""
        total = self._outcome.log_likelihood
        return narrow(2 * self._outcome.num_parameters.astype(total.dtype) - 2 * total)

    @property
    def bic(self) -> Float[Array, "*B"]:
        """The Bayesian information criterion. Its sample size is the steps with an observation."""
        steps, total = self._outcome.num_observations, self._outcome.log_likelihood
        weight = namespace(steps).log(namespace(steps).where(steps > 0, steps, np.nan))
        return narrow(self._outcome.num_parameters.astype(total.dtype) * weight - 2 * total)

    @property
    def message(self) -> Any:
        """Why the fit stopped, in words; a list after a `PerSeries` fit."""
        outcome = self._outcome
        columns = outcome.status, self.num_steps, self.num_parameters, outcome.repaired
        rows = zip(*map(np.atleast_1d, columns), np.atleast_2d(outcome.redundant), strict=True)
        messages = [message(self._about.setting, *row) for row in rows]
        return messages if outcome.repaired.ndim else messages[0]

    def _kept(self, what: str) -> FitContext:
        if self._context is None or is_traced(self._outcome):
            raise ValueError(
                f"{what}: expected the result of a fit made outside jit and vmap, "
                "which still has its data"
            )
        if (code_key := self._context.code_key) is not None:
            require_same_code(self._context.problems.problem.code_key, code_key, what)
        return self._context

    def _template(self, problem: Problem) -> Any:
        """Put the fitted model into the form of a problem's template."""
        return self._fitted if problem.build is None else without_code(self._fitted)

    @cached_property
    @_in_width_of_fit
    @allowing_nan()
    def _errors(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        context = self._kept("standard_errors")
        if context.parts is not None:
            each = [part._errors for part in context.parts()]
            named = {k: np.concatenate([found[k] for found, _ in each]) for k in each[0][0]}
            return named, np.concatenate([saddles for _, saddles in each])
        # The delta method needs a slope of each derived entry in each coordinate, and a semi-Markov
        # table can have millions of entries.
        room = _MOST_SLOPES // context.problems.problem.size * self.converged.size
        derived = tuple(
            name for name, array in self._derived.items() if array.size <= room or "." not in name
        )
        # Coordinates are displacements from the template, so with this one the optimum is at zero.
        problems = context.problems.with_problem(template=self._template(context.problems.problem))
        local = jax.tree.map(np.asarray, problems.each(standard_errors.Reported(derived)))
        problem = problems.problem
        hessians = hessians_of(context, problems, local)
        lead = self._outcome.repaired.shape
        logarithmic = problem.flags(lambda b: b.logarithmic)
        each = [
            standard_errors.delta_method(
                hessian, local.entries[i], local.gradients[i], local.active[i], logarithmic
            )
            for hessian, i in zip(hessians, np.ndindex(lead), strict=True)
        ]
        shapes = [b.mask.shape for b in problem.blocks]
        shapes += [self._derived[name].shape[len(lead) :] for name in derived]
        ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
        parts = np.split(np.array([e.values for e in each]), ends, axis=1)
        values = [part.reshape(lead + shape) for shape, part in zip(shapes, parts, strict=True)]
        count = len(problem.blocks)
        named = self._by_name(values[:count]) | dict(zip(derived, values[count:], strict=True))
        return {name: np.asarray(a) for name, a in named.items()}, np.array(
            [e.saddle for e in each]
        )

    def _caveats(self, at: Any = ...) -> list[str]:
        """List the caveats of every series, or of one."""
        errors, saddles = self._errors
        notes = caveats({k: e[at] for k, e in errors.items() if k not in self._about.derived})
        converged = np.asarray(self.converged)
        if saddles.reshape(converged.shape)[at].any() or not converged[at].all():
            notes.append("The fit has not reached a maximum, which standard errors assume.")
        return notes

    def standard_errors(self) -> dict[str, np.ndarray]:
        """Compute standard errors in natural units, by field name, from the likelihood's Hessian.

        A fixed entry has 0. An estimate on a boundary has NaN and an unidentified one infinity,
        and a warning names them. Under a penalty, the Hessian is that of the penalised objective.
        """
        if notes := self._caveats():
            warn(" ".join(notes))
        return dict(self._errors[0])

    def _request(self, user: str) -> Request:
        """Make the request that filters the fitted data with the fitted model."""
        context = self._kept(user)
        request = context.request
        problem = context.problems.problem
        if request is None or request.joined or request.series.has_states:
            advice = "; use diagnose(filter(...))" if user == "diagnostics" else ""
            raise ValueError(f"{user}: expected a fit that was given no Batches or states{advice}")
        if problem.build is None:
            model = with_code_key(unwrap(self._model).model, problem.code_key)
        else:
            own = (self._template(problem),)
            model = eval_or_map_numpy(call, (problem.build,), own, self._about.per_series)
        return request.replace(model=cast(model, request.series.y.dtype))

    @_in_width_of_fit
    def diagnostics(self, lags: int | None = None) -> Diagnostics:
        """Run `diagnose` on the fitted model's filter of the fitted data."""
        request = self._request("diagnostics")
        pooled = 1 if self._about.per_series else request.layout.size or 1
        share = 1 / (pooled * request.series.y.shape[-1] ** 2)
        return diagnose_fitted(residuals_of(request), None, lags, self._first_lags(request), share)

    def _first_lags(self, request: Request) -> np.ndarray:
        """List the first lag of the autocorrelations that each parameter of the dynamics shapes.

        Those of the mean shape none, and nor do the variances that set the size of the noise.
        """
        problem = self._kept("diagnostics").problems.problem
        parts = self._fitted.parts if isinstance(self._fitted, Named) else ()
        owners = {entry.key: (parts[entry.part], entry.name) for entry in entries_of(parts)}
        found = []
        for block in problem.blocks:
            part, name = owners.get(block.names[0], (None, ""))
            seasonal = part and part.periods() and (name.startswith("seasonal_") or part.direct)
            period = part.periods()[0] if part and seasonal else 0
            found += [max(period * (k + 1), 1) for k in range(len(block.entries))]
        wanted: Any = np.atleast_2d(self._kept("diagnostics").problems.each(Problem.active)).any(0)
        if isinstance(request.model, RegimeModel):
            return np.array(found)[problem.flags(lambda b: b.names[0] in ("ar", "transition"))]
        if (slopes := mean_slopes(problem, request.model, self._about.per_series)) is not None:
            wanted &= ~np.asarray(slopes.only_mean)
        channels = request.series.y.shape[-1]
        sizes = np.flatnonzero(
            wanted & problem.flags(lambda b: b.kind in ("positive", "covariance"))
        )
        wanted[sizes[::-1][: channels * (channels + 1) // 2]] = False
        return np.array(found)[wanted]

    @property
    def _title(self) -> str:
        if not isinstance(self._fitted, Named):
            return type(self._fitted).__name__
        return " + ".join(part.name for part in self._fitted.parts if type(part) is not Noise)

    @property
    def _index(self) -> Any:
        """The labels of the series that have a fit of their own."""
        request = self._context.request if self._context and self._about.per_series else None
        labels = Labels(ids=self._names.ids) if request is None else request.labels
        return series_index(labels, self.converged.size)

    def _estimates(self) -> list[tuple[str, str, tuple, np.ndarray]]:
        """List the label, field, index and value of each entry that was fitted."""
        blocks = self._about.blocks
        values = self._outcome.values
        moved = [
            np.broadcast_to(b.movable(v), v.shape)
            for b, v in zip(blocks, map(np.asarray, values), strict=True)
        ]
        flags = self._by_name(moved)
        named = jax.tree.map(np.asarray, self._by_name(values))
        flags = {
            k: np.any(m, 0) if self._about.per_series else np.asarray(m) for k, m in flags.items()
        }
        return [
            (text, name, i, named[name][(..., *i)])
            for text, name, i in distinct_entries(blocks, flags)
        ]

    @_in_width_of_fit
    def to_frame(self, standard_errors: bool = False, *, library: str | None = None) -> Any:
        """Make a table with a row for each series that had its own fit, or else one row.

        The columns are the estimates, then "log_likelihood", "aic", "bic" and "converged".

        Args:
            standard_errors: whether to follow each estimate with its own, under its name + "_se".
            library: "pandas", "polars" or "pyarrow". By default, that of the data's long table.
        """
        pd = require_pandas("to_frame")
        columns = {}
        for text, name, index, value in self._estimates():
            columns[text] = value
            if standard_errors:
                columns[f"{text}_se"] = self._errors[0][name][(..., *index)]
        columns |= {
            name: getattr(self, name) for name in ("log_likelihood", "aic", "bic", "converged")
        }
        table = pd.DataFrame({k: np.atleast_1d(a) for k, a in columns.items()}, self._index)
        return in_library(table, self._names.form or TableFormat(), library)

    @_in_width_of_fit
    def summary(self, series: Hashable = None) -> str:
        """Tabulate the estimates.

        After a `PerSeries` fit, it gives an overview or one series' table.

        `series` is an id, or a position if it is an integer.
        """
        if self._about.per_series and series is None:
            rows = [
                (text, *(f"{level:.6g}" for level in np.quantile(values, [0.05, 0.5, 0.95])))
                for text, _, _, values in self._estimates()
            ]
            return Text(f"{self!r}\n{table([('', '5%', 'median', '95%'), *rows])}")
        at = positions_of("series", series, self._names.ids) if self._about.per_series else ()
        rows = [("", "estimate", "std. error")]
        for text, name, index, value in self._estimates():
            if (error := self._errors[0][name][at][index]) != 0:
                rows.append((text, f"{value[at]:.6g}", error_text(error)))
        burn_in = self._about.setting.burn_in
        start = (
            f"The start uses up {burn_in} observed value{'s' if burn_in > 1 else ''}, which the "
            "likelihood leaves out. To rank models, use jaxtmm.compare."
        )
        numbers = self.num_parameters, self.log_likelihood, self.aic, self.bic
        count, total, aic, bic = (np.asarray(a)[at] for a in numbers)
        lines = [
            f"{self._title}: {count} parameters, "
            f"{int(self._outcome.num_observations[at])} observed steps",
            self.message[at] if self._about.per_series else self.message,
            f"log-likelihood {total:.4f}   AIC {aic:.2f}   BIC {bic:.2f}",
            *([start] if burn_in else []),
            table(rows),
            *self._caveats(at),
        ]
        return Text("\n".join(lines))

    @_in_width_of_fit
    def __repr__(self) -> str:
        if is_traced(self._outcome):
            return "FitResult(traced)"
        if self.converged.ndim:
            flags = np.asarray(self.converged)
            return f"FitResult({flags.sum()} of {flags.size} series converged)"
        return f"FitResult(log_likelihood={self.log_likelihood:.6f}, message={self.message!r})"
