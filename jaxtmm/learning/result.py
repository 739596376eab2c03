"""What `fit` returns."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtmm.engine import passes
from jaxtmm.learning import uncertainty
from jaxtmm.learning.coordinates import Block
from jaxtmm.learning.diagnostics import Diagnostics, diagnose
from jaxtmm.learning.optimisers.driver import Status
from jaxtmm.learning.problem import Data
from jaxtmm.learning.running import Job, Outcome, summed
from jaxtmm.models.arguments import is_traced
from jaxtmm.models.base import PerSeries, cast
from jaxtmm.models.parametric import Parametric
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.verbs.execute import as_result, run
from jaxtmm.verbs.request import Request, built, read_model
from jaxtmm.verbs.results import FilterResult

_MESSAGES = {
    Status.RUNNING: "Interrupted after {} steps; this is the best model so far.",
    Status.CONVERGED: "Converged in {} steps.",
    Status.LEVELLED: "The noisy objective had levelled off by the last of {} steps.",
    Status.OUT_OF_STEPS: "Not converged in {} steps. Raise max_steps, or fit again from here.",
    Status.STALLED: (
        "Stalled after {} steps: no nearby valid point is better, though the slope is not small. "
        "A covariance may be turning singular. Try float64, other starts or fewer free entries."
    ),
    Status.COLLAPSED: (
        "A variance collapsed toward zero after {} steps: part of the data is fitted exactly, so "
        "the likelihood has no maximum. Try fewer regimes, tied=, a penalty or other starts."
    ),
    Status.BAD_START: (
        "The likelihood or its gradient is not finite at the start, so nothing was fitted. "
        "Check that the model allows the data."
    ),
    Status.NO_DATA: "There is no observation, so nothing was fitted.",
}
_X_ROWS = " The x rows were left alone, as the likelihood of y does not involve them; pass states=."
_REPAIRED = " Covariances of x with y were rescaled to stay valid beside the new variances of y."


class Origin(NamedTuple):
    """What was fitted: the job, with a reader of `Batches` or else the request."""

    job: Job
    read: Callable[[], Iterator[Data]] | None
    request: Request | None


class _Description(NamedTuple):
    """What is static in a result."""

    blocks: tuple[Block, ...]
    per_series: bool
    x_rows_left: bool
    rest: Any


@eqx.filter_jit
def _local_shape(job: Job) -> tuple:
    return job.map(lambda p, data: (uncertainty.hessian(p, data), *uncertainty.sensitivity(p)))


@jax.tree_util.register_pytree_node_class
class FitResult:
    """A fitted model, and how the fit went. After a `PerSeries` fit, all has a series axis."""

    def __init__(self, outcome: Outcome, about: _Description, origin: Origin | None = None) -> None:
        self._outcome, self._about, self._origin = outcome, about, origin

    @classmethod
    def of(cls, outcome: Outcome, origin: Origin) -> "FitResult":
        problem = origin.job.problem
        hidden = isinstance(problem.template, ExactSwitching) and problem.template.state_dim > 0
        leaves, structure = jax.tree.flatten(
            eqx.filter(problem.template, eqx.is_array, inverse=True)
        )
        about = _Description(
            problem.blocks,
            origin.job.layout.per_series,
            hidden and not problem.joined,
            (tuple(leaves), structure),
        )
        return cls(outcome, about, origin)

    def tree_flatten(self) -> tuple[tuple[Outcome], _Description]:
        return (self._outcome,), self._about

    @classmethod
    def tree_unflatten(cls, about: _Description, children: tuple[Outcome]) -> "FitResult":
        return cls(children[0], about)

    @property
    def _fitted(self) -> Any:
        leaves, structure = self._about.rest
        return eqx.combine(self._outcome.model, jax.tree.unflatten(structure, leaves))

    @cached_property
    def model(self) -> Any:
        """The fitted model. For a `Parametric`, the model that it builds."""
        fitted = self._fitted
        if not self._about.per_series:
            return built(fitted)
        return PerSeries.unchecked(read_model(PerSeries.unchecked(fitted)).model)

    @property
    def parametric(self) -> Any:
        """The fitted `Parametric`, with its markers, to save or to fit further."""
        if not isinstance(self._fitted, Parametric):
            raise AttributeError("parametric: the model that was fitted is not a Parametric")
        return PerSeries.unchecked(self._fitted) if self._about.per_series else self._fitted

    def _by_name(self, values: Any) -> dict[str, Any]:
        named: dict[str, Any] = {}
        for block, value in zip(self._about.blocks, values, strict=True):
            parts = (jax.vmap(block.parts) if self._about.per_series else block.parts)(value)
            named |= {name: part for name, part in zip(block.names, parts, strict=True) if name}
        return named

    @property
    def params(self) -> Any:
        """The free fields by name; for a `Parametric`, its pytree in natural units."""
        if isinstance(self._fitted, Parametric):
            return self._fitted.values
        leaves = jax.tree.leaves(self._fitted)
        pairs = (zip(b.names, b.positions, strict=True) for b in self._about.blocks)
        return {name: leaves[i] for pair in pairs for name, i in pair if name}

    @property
    def log_likelihood(self) -> Float[Array, "*B"]:
        """The log-likelihood of all the data, without any penalty."""
        return self._outcome.log_likelihood

    @property
    def converged(self) -> Bool[Array, "*B"]:
        """Whether the fit met its tolerance, or, if it was noisy, levelled off."""
        status = self._outcome.progress.status
        return (status == Status.CONVERGED) | (status == Status.LEVELLED)

    @property
    def num_steps(self) -> Int[Array, "*B"]:
        """The number of steps taken."""
        return jnp.maximum(self._outcome.progress.steps, 0)

    @property
    def num_parameters(self) -> Int[Array, "*B"]:
        """The number of free parameters."""
        return self._outcome.num_parameters

    @property
    def history(self) -> Float[Array, "*B steps"]:
        """The log-likelihood less any penalty, at the start and after each step; then NaN."""
        history = self._outcome.progress.history
        return history if is_traced(history) else history[..., : int(self.num_steps.max()) + 1]

    @property
    def aic(self) -> Float[Array, "*B"]:
        """Akaike's information criterion."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> Float[Array, "*B"]:
        """The Bayesian information criterion. Its sample size is the steps with an observation."""
        return (
            self.num_parameters * jnp.log(self._outcome.num_observations) - 2 * self.log_likelihood
        )

    @property
    def message(self) -> Any:
        """Why the fit stopped, in words; a list after a `PerSeries` fit."""
        outcome = self._outcome
        columns = (
            np.atleast_1d(a) for a in (outcome.progress.status, self.num_steps, outcome.repaired)
        )
        messages = [
            _MESSAGES[Status(status)].format(steps)
            + _X_ROWS * self._about.x_rows_left
            + _REPAIRED * bool(repaired)
            for status, steps, repaired in zip(*columns, strict=True)
        ]
        return messages if outcome.repaired.ndim else messages[0]

    def _source(self, what: str) -> Origin:
        if self._origin is None or is_traced(self._outcome):
            raise ValueError(f"{what}: expected the result of a fit made outside jit and vmap")
        return self._origin

    @cached_property
    def _errors(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        job, read, _ = self._source("standard_errors")
        problem = dataclasses.replace(job.problem, template=self._fitted)
        if read is None:
            found = _local_shape(dataclasses.replace(job, problem=problem))
        else:
            found = summed(uncertainty.hessian, read(), problem), *uncertainty.sensitivity(problem)
        lead, logarithmic = self._outcome.repaired.shape, problem.flags(lambda b: b.logarithmic)
        arrays = [np.asarray(a) for a in found]
        each = [uncertainty.errors(*(a[i] for a in arrays), logarithmic) for i in np.ndindex(lead)]  # type: ignore[call-arg]
        ends = np.cumsum([block.mask.size for block in problem.blocks])[:-1]
        parts = np.split(np.array([e.values for e in each]), ends, axis=1)
        values = [
            part.reshape(lead + b.mask.shape) for b, part in zip(problem.blocks, parts, strict=True)
        ]
        return jax.tree.map(np.asarray, self._by_name(values)), np.array([e.saddle for e in each])

    def _caveats(self) -> list[str]:
        errors, saddles = self._errors
        notes = []
        for test, text in (
            (np.isnan, "On a boundary, where a standard error has no meaning (NaN)"),
            (np.isinf, "Not identified by the data (infinite standard error)"),
        ):
            labels = [
                _label(n, i, e.shape) for n, e in errors.items() for i in np.argwhere(test(e))
            ]
            if labels:
                more = f" and {len(labels) - 12} more" * (len(labels) > 12)
                notes.append(f"{text}: {', '.join(labels[:12])}{more}.")
        if saddles.any() or not self.converged.all():
            notes.append("The fit has not reached a maximum, which standard errors assume.")
        return notes

    def standard_errors(self) -> dict[str, np.ndarray]:
        """Standard errors in natural units, by field name, from the exact Hessian.

        A fixed entry has 0. An estimate on a boundary has NaN and an unidentified one infinity,
        and a warning names them. Under a penalty, the Hessian is that of the penalised objective.
        """
        if notes := self._caveats():
            warnings.warn(" ".join(notes), UserWarning, stacklevel=2)
        return dict(self._errors[0])

    def diagnostics(self, lags: int | None = None) -> Diagnostics:
        """`diagnose`, on the fitted model's filter of the fitted data."""
        request = self._source("diagnostics").request
        if request is None or request.joined or "state" in request.series.rows:
            raise ValueError(
                "diagnostics: after a fit to Batches or states, use diagnose(filter(...))"
            )
        request = request._replace(
            model=cast(read_model(self.model).model, request.series.rows["y"].dtype)
        )
        return diagnose(
            as_result(FilterResult, run(passes.filter_series, request), request), lags=lags
        )

    def summary(self, series: int | None = None) -> str:
        """A table of the estimates. After a `PerSeries` fit, an overview, or one series' table."""
        if self._about.per_series and series is None:
            return self._overview()
        at: Any = series if self._about.per_series else ()
        estimates, errors = self._by_name(self._outcome.values), self._errors[0]
        rows = [("", "estimate", "std. error")]
        for block in self._about.blocks:
            for name in filter(None, block.names):
                value, error = np.asarray(estimates[name])[at], errors[name][at]
                shown = error != 0
                shown = (
                    np.tril(shown) if block.kind == "covariance" and name != "cross_cov" else shown
                )
                for i in map(tuple, np.argwhere(shown)):
                    if not any(i[: block.tied]):
                        label = _label(name, i[block.tied :], value.shape[block.tied :])
                        rows.append((label, f"{value[i]:.6g}", _error_text(error[i])))
        message = self.message[series] if self._about.per_series else self.message
        return _Text(
            "\n".join(
                [
                    f"{type(self._fitted).__name__}: {self.num_parameters[at]} parameters, "
                    f"{int(self._outcome.num_observations[at])} observed steps",
                    message,
                    f"log-likelihood {self.log_likelihood[at]:.4f}   AIC {self.aic[at]:.2f}   BIC "
                    f"{self.bic[at]:.2f}",
                    _table(rows),
                    *self._caveats(),
                ]
            )
        )

    def _overview(self) -> str:
        rows = [("", "5%", "median", "95%")]
        values = self._outcome.values
        moved = [jax.vmap(b.movable)(v) for b, v in zip(self._about.blocks, values, strict=True)]
        fitted = self._by_name(moved)
        for name, value in self._by_name(values).items():
            levels = np.quantile(np.asarray(value), [0.05, 0.5, 0.95], axis=0)
            for i in map(tuple, np.argwhere(fitted[name].any(0))):
                rows.append((_label(name, i, value.shape[1:]), *(f"{a[i]:.6g}" for a in levels)))  # type: ignore[arg-type]
        return _Text(f"{self!r}\n{_table(rows)}")

    def __repr__(self) -> str:
        if is_traced(self._outcome):
            return "FitResult(traced)"
        if self.converged.ndim:
            return (
                f"FitResult({int(self.converged.sum())} of {self.converged.size} series converged)"
            )
        return f"FitResult(log_likelihood={self.log_likelihood:.6f}, message={self.message!r})"


class _Text(str):
    """A string that a notebook shows as it prints."""

    __repr__ = str.__str__


def _label(name: str, index: Any, shape: tuple[int, ...]) -> str:
    return name if np.prod(shape) == 1 else f"{name}[{', '.join(map(str, index))}]"


def _error_text(error: float) -> str:
    return "boundary" if np.isnan(error) else "unidentified" if np.isinf(error) else f"{error:.4g}"


def _table(rows: list) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    )
