"""Telling the user that a filter failed, with advice that fits the call."""

import warnings
from typing import Any

import numpy as np

from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.models.emissions import Categorical
from jaxtmm.numerics.placement import is_readable
from jaxtmm.verbs.matching import Request


def _impossible_symbol(request: Request, series: int) -> int | None:
    """The first symbol of one series that has no probability in any regime."""
    law, y, length = (
        getattr(request.model, "emission", None),
        request.series.rows["y"],
        request.series.length,
    )
    if not isinstance(law, Categorical) or not is_readable(y):
        return None
    probs = np.asarray(law.probs[series] if request.layout.per_series else law.probs)
    seen = np.asarray(y if y.ndim == 2 else y[series])[
        : None if length is None else int(length[series]), 0
    ]
    absent = np.flatnonzero(~probs.reshape(-1, probs.shape[-1]).any(0))
    return next((int(symbol) for symbol in seen[np.isin(seen, absent)]), None)


def _remedies(request: Request) -> list[str]:
    """What could restore lost precision, less whatever the call has done already."""
    method, model = request.method, request.model
    plain = isinstance(method, Kalman) and not method.square_root
    options = {
        "float64": request.series.rows["y"].dtype.itemsize <= 4,
        "Kalman(square_root=True)": plain,
        "diffuse=True in place of a huge initial_cov": isinstance(method, Kalman)
        and model.diffuse is None,
    }
    return [text for text, applies in options.items() if applies]


def warn_of_failures(request: Request, failed: Any, first_failure: Any = None) -> None:
    """Warn if any concrete flag is set."""
    if not is_readable(failed) or not (failed := np.asarray(failed)).any():
        return
    first = int(failed.argmax())
    where = f" in {failed.sum()} of {failed.size} series, first in series {first}" * failed.ndim
    if first_failure is not None:
        where += f" at step {np.asarray(first_failure).ravel()[first]}"
    if (symbol := _impossible_symbol(request, first)) is not None:
        cause = (
            f"the symbol {symbol} has probability zero in every regime, as happens when the data "
            "of a fit lacks it. Fit with EM(pseudocount=...), from guess(num_symbols=...)."
        )
    else:
        remedies, weights = _remedies(request), "every particle has zero weight, "
        cause = (
            f"the model rules the data out, {weights * request.method.needs_key}or the numbers "
            "overflowed or lost their precision. See .ok and .first_failure of the result."
        ) + f" For lost precision, try {' or '.join(remedies)}." * bool(remedies)
    warnings.warn(f"the filter failed{where}: {cause}", RuntimeWarning, stacklevel=4)


def warn_of_likelihoods(request: Request, values: Any) -> None:
    """Warn of NaN. Minus infinity is an answer, unless a symbol with no chance gives it."""
    if is_readable(values) and not np.isfinite(values := np.asarray(values)).all():
        failed = np.array(np.isnan(values))
        for series in np.flatnonzero(values == -np.inf):
            failed.flat[series] = _impossible_symbol(request, int(series)) is not None
        warn_of_failures(request, failed)
