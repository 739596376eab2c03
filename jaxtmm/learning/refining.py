"""Refining a learned exact filter on the log score of the true states.

The score is the log-density of x_n under the filter's mean and covariance, so it is highest when
both are right. A filter with many regimes soon fits the noise in it, which gains about a half for
each parameter. So after a first short round of steps, a round is kept only if it gains more.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.engine.passes import series_log_likelihood
from jaxtmm.engine.series import Series
from jaxtmm.learning.optimisers.driver import Status
from jaxtmm.learning.optimisers.lbfgs import LBFGS
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.learning.problem_set import Outcome, ProblemSet
from jaxtmm.learning.running import run_problems
from jaxtmm.learning.selection import select
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.records import Datum, Step
from jaxtmm.methods.regimes.branches import Mixture
from jaxtmm.methods.regimes.forward import Forward
from jaxtmm.models.base import Model
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.numerics.gaussian import log_density
from jaxtmm.numerics.placement import to_device
from jaxtmm.numerics.warning import warn
from jaxtmm.verbs.checked_model import read_model
from jaxtmm.verbs.matching import match
from jaxtmm.verbs.reading import read

_WINDOW = 500
_MOST_WINDOWS = 128
# This many steps are too few to fit much noise. Each later round is twice as long as the last.
_FIRST_ROUND = 30


class _LogScore(AbstractMethod[ExactSwitching]):
    """The exact filter, with the log-density of the true x under its moments as the likelihood."""

    def accepts(self, model: Model) -> bool:
        return isinstance(model, ExactSwitching)

    def init(self, model: ExactSwitching, datum: Datum) -> Mixture:
        return Forward().init(model, datum)

    def step(self, model: ExactSwitching, carry: Mixture, datum: Datum) -> Step:
        step = Forward().step(model, carry, dataclasses.replace(datum, state=None))
        assert datum.state is not None
        known, law = ~jnp.isnan(datum.state), step.estimate
        score = log_density(jnp.where(known, datum.state, 0), law["mean"], law["cov"], known)
        return Step(step.carry, score, {})


def _log_score(_: AbstractMethod, model: ExactSwitching, series: Series) -> Float[Array, ""]:
    return series_log_likelihood(_LogScore(), model, series)


def _windows(z: np.ndarray, x: int, key: Any) -> np.ndarray:
    """Stretches of the data, chosen at random. Those with a gap in y are used only if needed."""
    width = min(_WINDOW, z.shape[1])
    windows = z[:, : z.shape[1] // width * width].reshape(-1, width, z.shape[2])
    windows = windows[~np.isnan(windows[..., :x]).all((1, 2))]
    whole = ~np.isnan(windows[..., x:]).any((1, 2))
    if whole.sum() >= min(_MOST_WINDOWS, len(windows) / 2):
        windows = windows[whole]
    return windows[np.asarray(jax.random.permutation(key, len(windows)))[:_MOST_WINDOWS]]


def _climbed(model: ExactSwitching, windows: np.ndarray, steps: int, progress: Any) -> Outcome:
    x = model.state_dim
    request = match(read_model(model), read(windows[..., x:]))
    # The data is standardised, so the coefficients need no survey of their scales.
    free = select(model, ["chain.transition", "transition", "offset", "noise_cov"], (), True)
    blocks = tuple(dataclasses.replace(block, weights=True) for block in free)
    series = request.series.with_rows(state=windows[..., :x])
    extent = Data(series, request.layout).extent()
    problem = Problem(model, request.method, None, extent, blocks, score=_log_score)
    driver = LBFGS(np.asarray(1e-6, problem.dtype))  # type: ignore[arg-type]
    return run_problems(ProblemSet(problem, series, request.layout), driver, steps, progress)


def _unrefined(model: ExactSwitching, why: str) -> ExactSwitching:
    warn(f"refine_steps: {why}, so the model is that of EM", RuntimeWarning)
    return model


def refined(
    model: ExactSwitching, z: np.ndarray, steps: int, key: Any, progress: bool | None
) -> ExactSwitching:
    """The model after at most this many steps up the log score."""
    windows, length, reached = _windows(z, model.state_dim, key), _FIRST_ROUND, -np.inf
    if not len(windows):
        return _unrefined(model, "no whole stretch of the data has a known state")
    while steps > 0:
        outcome = _climbed(model, windows, min(length, steps), progress)
        stuck = outcome.progress.steps <= 0 and outcome.progress.status != Status.CONVERGED
        if stuck and length == _FIRST_ROUND:
            return _unrefined(model, "no step raised the log score")
        if not outcome.log_likelihood - reached > outcome.num_parameters / 2:
            break
        model = eqx.combine(to_device(outcome.model), model)
        reached = float(outcome.log_likelihood)
        # It has converged or stalled, or the user has interrupted it.
        if outcome.progress.steps < length:
            break
        steps, length = steps - length, 2 * length
    return model
