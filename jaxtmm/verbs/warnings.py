"""Warnings about series that failed, or whose outliers may have been misjudged."""

import numpy as np
from jaxtyping import ArrayLike, Bool

from jaxtmm.engine import passes
from jaxtmm.engine.dispatch import run
from jaxtmm.methods.base import Fields
from jaxtmm.methods.kalman.kalman import Kalman
from jaxtmm.methods.kalman.laplace import Laplace
from jaxtmm.methods.kalman.reduced import ReducedKalman
from jaxtmm.methods.kalman.robust import Robust
from jaxtmm.methods.particles.particle import Particle
from jaxtmm.models.abstract import AbstractMarkovModel
from jaxtmm.models.base import Model
from jaxtmm.models.emissions import Categorical
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.runtime.tracing import is_readable
from jaxtmm.runtime.types import AnyArray
from jaxtmm.runtime.warnings import warn
from jaxtmm.verbs.match import Request
from jaxtmm.verbs.precision import retry_in_float64


def _impossible_symbol(request: Request, series: int) -> int | None:
    """Find the first symbol of one series that has no probability in any regime."""
    law = request.model.emission if isinstance(request.model, HiddenMarkov) else None
    y = request.series.y
    length = request.series.length
    if not isinstance(law, Categorical) or not is_readable(y):
        return None
    probs = np.asarray(law.probs[series] if request.layout.per_series else law.probs)
    seen = np.asarray(y if y.ndim == 2 else y[series])[
        : None if length is None else int(length[series]), 0
    ]
    absent = np.flatnonzero(~probs.reshape(-1, probs.shape[-1]).any(0))
    return next((int(symbol) for symbol in seen[np.isin(seen, absent)]), None)


def _remedies(request: Request) -> list[str]:
    """List what could restore lost precision, less whatever the call has done already."""
    method, model = request.method, request.model
    plain = isinstance(method, Kalman) and not method.square_root
    options = {
        "Kalman(square_root=True)": plain,
        "diffuse=True in place of a huge initial_cov": isinstance(method, Kalman)
        and model._diffuse is None,
    }
    return [text for text, applies in options.items() if applies]


def _for_particles(method: Particle, model: Model) -> str:
    """Advise on how to keep some weight on a particle."""
    if isinstance(model, AbstractMarkovModel | Generalized):
        return "Try more particles, or an AbstractProposal that draws given y."
    if method.optimal or method.look_ahead:
        return "Try more particles."
    return (
        'Try Particle(n, proposal="optimal"), which draws given y. No other built-in proposal can '
        "meet a channel that has no noise of its own."
    )


def _cause(request: Request, series: int, backward: bool) -> str:
    method = request.method
    see = "See .ok and .first_failure of the result."
    if (symbol := _impossible_symbol(request, series)) is not None:
        return (
            f"the symbol {symbol} has probability zero in every regime, as happens when the data "
            "of a fit lacks it. Fit with EM(pseudocount=...), from guess(num_symbols=...)."
        )
    if isinstance(method, ReducedKalman):
        return (
            "the model rules the data out, or a noise-free channel is missing or depends on the "
            f"others. {see} Kalman() needs no such condition."
        )
    if isinstance(method, Laplace):
        return (
            "the counts have no most probable path, or one of them is impossible or all but so. "
            f"{see} A diffuse level or season whose counts are all 0, or all at their trials, has "
            "none, so give the model a finite initial_cov."
        )
    if isinstance(method, Particle) and backward:
        return (
            "its paths have degenerated into a few, so its variances are too small. That happens "
            "when the state noise is singular, or nearly. Use more particles, a shorter lag or "
            "series, or a method that needs no density of the noise: Kalman(), Unscented() or "
            "GPB2()."
        )
    if isinstance(method, Particle):
        advice = _for_particles(method, request.model)
        return (
            "every particle has zero weight, the model's functions are NaN at all of them, or the "
            f"numbers overflowed. {see} {advice}"
        )
    remedies = _remedies(request)
    weights = "every particle has zero weight, " if method._noisy else ""
    return (
        f"the model rules the data out, {weights}or the numbers overflowed or "
        f"lost their precision. {see}"
    ) + (f" For lost precision, try {' or '.join(remedies)}." if remedies else "")


def some_series(request: Request, flags: np.ndarray) -> str:
    """Say which series of a batch are flagged, as a phrase that is empty for a single series."""
    if not flags.ndim:
        return ""
    first = request.labels.series(int(flags.argmax()))
    return f" in {flags.sum()} of {flags.size} series, first in {first}"


def warn_of_failures(
    request: Request,
    failed: np.ndarray,
    first_failure: AnyArray | None = None,
    forward: ArrayLike = 0,
) -> None:
    """Warn if any concrete flag is set. `forward` is the first failure of the forward pass."""
    if not is_readable(failed) or not (failed := np.asarray(failed)).any():
        return
    retry_in_float64(request.series)
    first = int(failed.argmax())
    where = some_series(request, failed)
    if first_failure is not None:
        where += f" at step {np.asarray(first_failure).ravel()[first]}"
    backward = bool(np.broadcast_to(forward, failed.shape).flat[first] < 0)
    what = "particle smoother" if backward and isinstance(request.method, Particle) else "filter"
    cause = _cause(request, first, backward)
    warn(f"the {what} failed{where}: {cause}", RuntimeWarning)


def warn_of_likelihoods(request: Request, values: AnyArray) -> None:
    """Warn of NaN. Minus infinity is an answer, unless particles or an unknown symbol give it."""
    if is_readable(values) and not np.isfinite(values := np.asarray(values)).all():
        failed = np.array(np.isnan(values))
        for series in np.flatnonzero(values == -np.inf):
            unknown = _impossible_symbol(request, int(series)) is not None
            failed.flat[series] = unknown or isinstance(request.method, Particle)
        warn_of_failures(request, failed)


def warn_of_infinite_paths(paths: Fields) -> None:
    """Warn if the drawn paths of a series whose filter did not fail are not all numbers."""
    if (y := paths.get("observations")) is None or not is_readable((y, paths["ok"])):
        return
    if (blank := ~np.isfinite(np.asarray(y)).all((-3, -2, -1)) & np.asarray(paths["ok"])).any():
        warn(
            f"the paths of {blank.sum()} series are not finite: the data is too short to settle a "
            "diffuse start or to fill the lags, or else the paths overflowed",
            RuntimeWarning,
        )


# --------------------------------------------------------------------------------------------------
# Warning that `Robust` has taken the wrong observations for the outliers.
#
# A filter has nothing to judge an observation by while its state is vague. Once it has believed a
# wild one, it gives little weight to the good ones that follow, and its likelihood counts them all
# as outliers.

# An observation under the first weight counts as an outlier, and one over the second does not.
_OUTLIER_WEIGHT = 0.1
_INLIER_WEIGHT = 0.5
# If one observation in twenty is an outlier, so many in a row come once in three million steps.
_LONGEST_RUN = 5


def _place(request: Request, flags: Bool[np.ndarray, "*B T"]) -> str:
    step = np.argwhere(flags)[0, -1]
    return f"{some_series(request, np.asarray(flags.any(-1)))} at step {step}"


def warn_of_outlier_runs(request: Request, weights: np.ndarray | None) -> None:
    """Warn if many observations in a row were taken for outliers. A gap does not end a run."""
    if not isinstance(request.method, Robust) or weights is None or not is_readable(weights):
        return
    weights = np.asarray(weights)
    count = np.cumsum(weights < _OUTLIER_WEIGHT, -1)
    runs: np.ndarray = count - np.maximum.accumulate(
        np.where(weights >= _OUTLIER_WEIGHT, count, 0), -1
    )
    if (long := runs >= _LONGEST_RUN).any():
        warn(
            f"Robust had doubted {_LONGEST_RUN} observations in a row{_place(request, long)}. "
            "Unless they are all outliers, it has lost the state, through a jump that the model "
            "does not allow or an outlier that it believed. See .weight of the result. smooth "
            "recovers from such an outlier.",
            RuntimeWarning,
        )


def warn_of_missed_outliers(request: Request) -> None:
    """Warn if the filter, whose likelihood was fitted, believes what the smoother rejects."""
    if not is_readable(request.series):
        return
    early, late = (
        np.asarray(run(describe(keep=("weight",)), request)["weight"])
        for describe in (passes.filtering, passes.smoothing)
    )
    if (misled := (early > _INLIER_WEIGHT) & (late < _OUTLIER_WEIGHT)).any():
        warn(
            f"Robust believed an outlier{_place(request, misled)}, having too little to judge it "
            "by, so the fitted variances may be far too large. Smooth with this model, set to NaN "
            f"each observation whose weight is under {_OUTLIER_WEIGHT}, and fit again.",
            RuntimeWarning,
        )
