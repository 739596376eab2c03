"""Warning that `Robust` has taken the wrong observations for the outliers.

A filter has nothing to judge an observation by while its state is vague. Once it has believed a
wild one, it doubts the good ones that follow, and its likelihood counts them all as outliers.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxtmm.engine import passes
from jaxtmm.methods.gaussian.robust import Robust
from jaxtmm.numerics.placement import is_readable
from jaxtmm.numerics.warning import warn
from jaxtmm.verbs.failures import some_series
from jaxtmm.verbs.matching import Request
from jaxtmm.verbs.running import run

# An observation under the first weight is doubted, and one over the second is believed.
_DOUBTED, _BELIEVED = 0.1, 0.5
# If one observation in twenty is an outlier, so many in a row come once in three million steps.
_LONGEST_RUN = 5


def _place(request: Request, flags: Bool[np.ndarray, "*B T"]) -> str:
    step = np.argwhere(flags)[0, -1]
    return f"{some_series(request, np.asarray(flags.any(-1)))} at step {step}"


def warn_of_long_doubts(request: Request, weights: Any) -> None:
    """Warn if many observations in a row were doubted. A gap does not end a run."""
    if not isinstance(request.method, Robust) or weights is None or not is_readable(weights):
        return
    weights = np.asarray(weights)
    count = np.cumsum(weights < _DOUBTED, -1)
    runs = count - np.maximum.accumulate(np.where(weights >= _DOUBTED, count, 0), -1)
    if (long := runs >= _LONGEST_RUN).any():
        warn(
            f"Robust had doubted {_LONGEST_RUN} observations in a row{_place(request, long)}. "
            "Unless they are all outliers, it has lost the state, through a jump that the model "
            "does not allow or an outlier that it believed. See .weight of the result. smooth "
            "recovers from such an outlier.",
            RuntimeWarning,
        )


def warn_of_believed_outliers(request: Request) -> None:
    """Warn if the filter, whose likelihood was fitted, believes what the smoother doubts."""
    if not is_readable(request.series):
        return
    early, late = (
        np.asarray(run(job, request, keep=("weight",))["weight"])
        for job in (passes.filter_series, passes.smooth_series)
    )
    if (misled := (early > _BELIEVED) & (late < _DOUBTED)).any():
        warn(
            f"Robust believed an outlier{_place(request, misled)}, having too little to judge it "
            "by, so the fitted variances may be far too large. Smooth with this model, set to NaN "
            f"each observation whose weight is under {_DOUBTED}, and fit again.",
            RuntimeWarning,
        )
