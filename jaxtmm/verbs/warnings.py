"""Warnings about series that failed."""

import numpy as np
from jaxtyping import ArrayLike

from jaxtmm.methods.base import Fields
from jaxtmm.methods.kalman.kalman import Kalman
from jaxtmm.methods.kalman.laplace import Laplace
from jaxtmm.methods.kalman.reduced import ReducedKalman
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
        return "Try more particles, or more state noise if the state can jump."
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
            "the weight fell on a few particles or on none, as when y is far from its prediction; "
            f"or else the model's functions are NaN or overflowed. {see} {advice}"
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
    """Warn of NaN. Minus infinity is an answer, unless an unknown symbol gives it."""
    if is_readable(values) and not np.isfinite(values := np.asarray(values)).all():
        failed = np.array(np.isnan(values))
        for series in np.flatnonzero(values == -np.inf):
            failed.flat[series] = _impossible_symbol(request, int(series)) is not None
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
