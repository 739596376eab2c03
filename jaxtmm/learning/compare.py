"""Comparing fits of different models to the same data."""

from typing import Any

import numpy as np

from jaxtmm.engine.dispatch import run
from jaxtmm.engine.passes import filtering
from jaxtmm.labels.frames import in_library
from jaxtmm.labels.panel import Labels
from jaxtmm.labels.tables import require_pandas
from jaxtmm.learning.problem import Data
from jaxtmm.learning.result import FitResult
from jaxtmm.methods.base import INTERNALS, Scoring
from jaxtmm.models.names import Ids
from jaxtmm.runtime.precision import float64


def _order_like(own: Any, wanted: Any) -> Any:
    """Find the order in which some labels are those of the first fit, if they are the same set."""
    if own is None or wanted is None or len(own) != len(wanted):
        return slice(None)
    rows = Ids(own).positions(list(wanted))
    return rows if rows.min() >= 0 else slice(None)


def _scores(fit: FitResult, first: Labels) -> tuple[np.ndarray, ...]:
    """Return the data, each step's log-likelihood, and whether that scores all that was seen.

    Then the number of parameters. Series and channels are in the order of the `first` fit.
    """
    with float64(fit._is_wide):
        request = fit._request("compare")
        found = run(filtering(keep=("step_log_likelihood", INTERNALS)), request)
    y = Data(request.series, request.layout).on_host()
    terms = np.asarray(found["step_log_likelihood"], np.float64).reshape(y.shape[:2])
    # A step that the model takes as given, such as y_0 under `given_first`, adds exactly zero.
    scored = (terms != 0) & ~np.isnan(y).all(-1)
    if isinstance(notes := found[INTERNALS], Scoring):
        scored &= np.asarray(notes.scored).reshape(terms.shape).astype(bool)
    own = request.labels.names()
    wanted = first.names()
    count = np.asarray(fit.num_parameters)
    rows = _order_like(own.ids and own.ids.keys, wanted.ids and wanted.ids.keys)
    y = y[rows][..., _order_like(own.columns, wanted.columns)]
    return y, terms[rows], scored[rows], count[rows] if count.ndim else count


def compare(*fits: FitResult, **named: FitResult) -> Any:
    """Tabulate "log_likelihood", "aic" and "bic", over the steps that all the fits score.

    A diffuse start uses up its first observations, and an autoregression may be conditional on
    them. The `.aic` of two such fits then counts different data, and which is lower depends on the
    units of y. Here every fit is scored on the same steps, whose number is in "num_steps".

    Args:
        *fits: fits to the same y. Each has a row, in order, named after its model. If all are
            `PerSeries` fits, each has a row for each series.
        **named: further fits, under names of your own.
    """
    pd = require_pandas("compare")
    every = [*fits, *named.values()]
    if not every or not all(isinstance(fit, FitResult) for fit in every):
        raise TypeError(
            f"compare: expected results of fit, got {[type(f).__name__ for f in every]}"
        )
    with float64(every[0]._is_wide):
        first = every[0]._request("compare").labels
    ys, terms, scored, counts = zip(*(_scores(fit, first) for fit in every), strict=True)
    for i, y in enumerate(ys):
        if y.shape != ys[0].shape or not np.allclose(y, ys[0], 1e-6, 0, equal_nan=True):
            raise ValueError(f"compare: expected fits to the same y, but that of fit {i} differs")
    common = np.all(scored, 0)
    if not common.any():
        raise ValueError("compare: no step is scored by every fit, as the data is too short")
    titles = [fit._title for fit in fits]
    titles = [f"{t} ({i})" if titles.count(t) > 1 else t for i, t in enumerate(titles)] + [*named]
    each = all(fit.converged.ndim for fit in every)

    def table(count: np.ndarray, terms: np.ndarray) -> Any:
        columns = np.where(common, terms, 0).sum(1), count, common.sum(1)
        total, count, steps = columns if each else (np.sum(a)[None] for a in columns)
        total = np.where(steps > 0, total, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            criteria = {"aic": 2 * count - 2 * total, "bic": count * np.log(steps) - 2 * total}
        sizes = {"num_parameters": count, "num_steps": steps}
        return pd.DataFrame(
            {"log_likelihood": total, **criteria, **sizes}, every[0]._index if each else None
        )

    joined = pd.concat(map(table, counts, terms), keys=titles, names=["model"])
    return in_library(joined if each else joined.droplevel(1), every[0]._names.form, None)
