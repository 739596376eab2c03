"""Learning an exact switching filter that stands in for the optimal filter of any system."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtmm.engine.passes import series_log_likelihood
from jaxtmm.engine.series import Series
from jaxtmm.learning.em import EM
from jaxtmm.learning.fit import fit
from jaxtmm.learning.guess import as_batch, switching_start
from jaxtmm.learning.lbfgs import LBFGS
from jaxtmm.learning.loop import Outcome, optimise, timed
from jaxtmm.learning.objective import ProblemSet
from jaxtmm.learning.optimizer import Status
from jaxtmm.learning.parameters import select
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.methods.base import AbstractMethod, Datum, Step
from jaxtmm.methods.regimes.forward import Forward
from jaxtmm.methods.regimes.recursion import Mixture
from jaxtmm.models.arguments import float_dtype, whole_number
from jaxtmm.models.base import Model
from jaxtmm.models.component import cast
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.numerics.gaussian import log_density
from jaxtmm.runtime.devices import to_device
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.types import Numbers, Tabular
from jaxtmm.runtime.warnings import warn
from jaxtmm.verbs.match import match, read_key
from jaxtmm.verbs.read import read, read_model

# --------------------------------------------------------------------------------------------------
# Refining a learned exact filter on the log score of the true states.
#
# The score is the log-density of x_n under the filter's mean and covariance, so it is highest when
# both are right. A filter with many regimes soon fits the noise in it, which gains about a half for
# each parameter. So after a first short round of steps, a round is kept only if it gains more.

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
        known = ~jnp.isnan(datum.state)
        law = step.estimate
        score = log_density(jnp.where(known, datum.state, 0), law["mean"], law["cov"], known)
        return Step(step.carry, score, {})


def _log_score(_: AbstractMethod, model: ExactSwitching, series: Series) -> Float[Array, ""]:
    return series_log_likelihood(_LogScore(), model, series)


def _windows(z: np.ndarray, x: int, key: PRNGKeyArray) -> np.ndarray:
    """Choose stretches of the data at random. Those with a gap in y are used only if needed."""
    width = min(_WINDOW, z.shape[1])
    windows = z[:, : z.shape[1] // width * width].reshape(-1, width, z.shape[2])
    windows = windows[~np.isnan(windows[..., :x]).all((1, 2))]
    whole = ~np.isnan(windows[..., x:]).any((1, 2))
    if whole.sum() >= min(_MOST_WINDOWS, len(windows) / 2):
        windows = windows[whole]
    return windows[np.asarray(jax.random.permutation(key, len(windows)))[:_MOST_WINDOWS]]


def _maximise_log_score(
    model: ExactSwitching, windows: np.ndarray, steps: int, progress: bool | None
) -> Outcome:
    x = model.state_dim
    request = match(read_model(model), read(windows[..., x:]))
    # The data is standardised, so the scales of the coefficients need not be measured.
    free = select(model, ["chain.transition", "transition", "offset", "noise_cov"], (), True)
    blocks = tuple(dataclasses.replace(block, weights=True) for block in free)
    series = request.series.with_rows(state=windows[..., :x])
    summary = Data(series, request.layout).summary()
    problem = Problem(model, request.method, None, summary, blocks, score=_log_score)
    optimizer = LBFGS(np.asarray(1e-6, problem.dtype))  # type: ignore[arg-type]
    return optimise(ProblemSet(problem, series, request.layout), optimizer, steps, progress)


def _unrefined(model: ExactSwitching, why: str) -> ExactSwitching:
    warn(f"refine_steps: {why}, so the model is that of EM", RuntimeWarning)
    return model


def refine(
    model: ExactSwitching, z: np.ndarray, steps: int, key: PRNGKeyArray, progress: bool | None
) -> ExactSwitching:
    """Improve a model by at most this many steps up the log score."""
    windows = _windows(z, model.state_dim, key)
    length = _FIRST_ROUND
    reached = -np.inf
    if not len(windows):
        return _unrefined(model, "no whole stretch of the data has a known state")
    while steps > 0:
        outcome = _maximise_log_score(model, windows, min(length, steps), progress)
        stuck = outcome.steps <= 0 and outcome.status != Status.CONVERGED
        if stuck and length == _FIRST_ROUND:
            return _unrefined(model, "no step raised the log score")
        if not outcome.log_likelihood - reached > outcome.num_parameters / 2:
            break
        model = eqx.combine(to_device(outcome.model), model)
        reached = float(outcome.log_likelihood)
        # It has converged or stalled, or the user has interrupted it.
        if outcome.steps < length:
            break
        steps = steps - length
        length = 2 * length
    return model


# --------------------------------------------------------------------------------------------------
# Learning an exact switching filter that stands in for the optimal filter of any system.


def _in_units(model: ExactSwitching, mean: np.ndarray, sd: np.ndarray) -> ExactSwitching:
    """Convert a model of standardised z to the model of mean + sd z."""
    F = np.asarray(model.transition) * np.outer(sd, 1 / sd)
    squares = np.outer(sd, sd)
    return ExactSwitching(
        chain=model.chain,
        state_dim=model.state_dim,
        transition=F,
        offset=np.asarray(model.offset) * sd + mean - F @ mean,
        noise_cov=np.asarray(model.noise_cov) * squares,
        initial_mean=np.asarray(model.initial_mean) * sd + mean,
        initial_cov=np.asarray(model.initial_cov) * squares,
    )


@keeps_digits
def learn_exact_filter(
    states: Tabular,
    observations: Tabular,
    *,
    num_regimes: int,
    key: PRNGKeyArray,
    lengths: Numbers | None = None,
    max_steps: int = 60,
    refine_steps: int = 200,
    progress: bool | None = None,
) -> ExactSwitching:
    """Learn an `ExactSwitching` model whose filter approximates a simulator's optimal filter.

    Its coefficients depend on the pair of regimes. The regimes start as quantiles of x, and EM
    then fits the law of (x, y). Last, the filter itself is refined.

    Allow a thousand steps or so for each pair of regimes.

    Args:
        states: simulated x, of shape (T,), (T, dx) or (B, T, dx), from a stationary system.
        observations: the y that go with them.
        num_regimes: K. Filtering costs K squared a step.
        key: picks the stretches of data that the refinement uses. EM itself draws nothing.
        lengths: those of a ragged batch.
        max_steps: the most EM steps.
        refine_steps: the most L-BFGS steps on the log-density of the true x under the filter's
            mean and covariance. They improve both, while the likelihood of y may get worse.
            They stop early once they gain no more than fitting noise would.
        progress: as for `fit`.
    """
    if states is None:
        raise TypeError("states: expected numbers, got None")
    key = read_key(key, None, "learn_exact_filter")
    count = whole_number("num_regimes", num_regimes, 1)
    refine_steps = whole_number("refine_steps", refine_steps, 0)
    z, x = as_batch(observations, states, lengths)
    dtype = float_dtype(states, observations)
    mean = np.nanmean(z, (0, 1))
    sd = np.nanstd(z, (0, 1))
    if not (sd > 0).all():
        raise ValueError(
            "states and observations: expected every entry to vary, got a constant one"
        )
    z = ((z - mean) / sd).astype(dtype)
    free = ["chain.transition", "transition", "offset", "noise_cov"]
    free += ["initial_mean", "initial_cov"] if len(z) > 20 * count else []
    with timed():  # EM need not converge here, and as part of a larger fit it does not warn
        fitted = fit(
            cast(switching_start(z.astype(np.float64), x, count, by_pair=True), dtype),
            z[..., x:],
            states=z[..., :x],
            lengths=lengths,
            free=free,
            optimizer=EM(min_count=4 * z.shape[-1] + 2),
            max_steps=max_steps,
            starts=1,
            progress=progress,
        )
    if not np.isfinite(fitted.log_likelihood) or fitted._outcome.status == Status.COLLAPSED:
        raise ValueError(f"states and observations: no filter could be learned. {fitted.message}")
    model = refine(fitted.model, z, refine_steps, key, progress) if refine_steps else fitted.model
    return cast(_in_units(model, mean, sd), dtype)
