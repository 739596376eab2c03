"""Learning an exact switching filter that stands in for the optimal filter of any system."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.engine.passes import filter_series
from jaxtmm.engine.series import Series
from jaxtmm.learning.em.maximiser import EM
from jaxtmm.learning.fit import fit
from jaxtmm.learning.job import Job
from jaxtmm.learning.optimisers.driver import Status
from jaxtmm.learning.optimisers.lbfgs import LBFGS
from jaxtmm.learning.problem import Data, Problem
from jaxtmm.learning.running import run_job
from jaxtmm.learning.selection import select
from jaxtmm.learning.starts import as_batch, switching_start
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.models.arguments import float_dtype, whole_number
from jaxtmm.models.base import cast
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.numerics.placement import to_device
from jaxtmm.verbs.matching import match, read_key
from jaxtmm.verbs.reading import read
from jaxtmm.verbs.subject import read_model

_WINDOW = 500
_MOST_WINDOWS = 128


def _accuracy(method: AbstractMethod, model: Any, series: Series) -> Float[Array, ""]:
    """Minus half the squared filtering error."""
    rows = dict(series.rows)
    truth = rows.pop("state")
    mean = filter_series(method, model, dataclasses.replace(series, rows=rows), keep=("mean",))[
        "mean"
    ]
    return -((mean - truth) ** 2).sum() / 2


def _refined(
    model: ExactSwitching, z: np.ndarray, steps: int, key: Any, progress: bool | None
) -> Any:
    """Descend the filtering error on complete windows of the data, chosen at random."""
    x, width = model.state_dim, min(_WINDOW, z.shape[1])
    windows = z[:, : z.shape[1] // width * width].reshape(-1, width, z.shape[2])
    windows = windows[~np.isnan(windows).any((1, 2))]
    if not len(windows):
        raise ValueError(f"refine_steps: expected some {width} consecutive steps without a gap")
    windows = windows[np.asarray(jax.random.permutation(key, len(windows)))[:_MOST_WINDOWS]]
    request = match(read_model(model), read(windows[..., x:]))
    # The data is standardised, so the coefficients need no survey of their scales.
    free = select(model, ["chain.transition", "transition", "offset", "noise_cov"], (), True)
    blocks = tuple(dataclasses.replace(block, weights=True) for block in free)
    series = request.series.with_rows(state=windows[..., :x])
    extent = Data(series, request.layout).extent()
    problem = Problem(model, request.method, None, extent, blocks, score=_accuracy)
    driver = LBFGS(np.asarray(1e-6, problem.dtype))  # type: ignore[arg-type]
    outcome = run_job(Job(problem, series, request.layout), driver, steps, progress)
    if outcome.progress.steps <= 0 and outcome.progress.status != Status.CONVERGED:
        warnings.warn(
            "refine_steps: no step lowered the filtering error, so the model is that of EM",
            RuntimeWarning,
            stacklevel=3,
        )
    return eqx.combine(to_device(outcome.model), model)


def _in_units(model: ExactSwitching, mean: np.ndarray, sd: np.ndarray) -> ExactSwitching:
    """The model of mean + sd z."""
    F, squares = np.asarray(model.transition) * np.outer(sd, 1 / sd), np.outer(sd, sd)
    return ExactSwitching(
        chain=model.chain,
        state_dim=model.state_dim,
        transition=F,
        offset=np.asarray(model.offset) * sd + mean - F @ mean,
        noise_cov=np.asarray(model.noise_cov) * squares,
        initial_mean=np.asarray(model.initial_mean) * sd + mean,
        initial_cov=np.asarray(model.initial_cov) * squares,
    )


def learn_exact_filter(
    states: Any,
    observations: Any,
    *,
    num_regimes: int,
    key: Any,
    lengths: Any = None,
    max_steps: int = 60,
    refine_steps: int = 0,
    progress: bool | None = None,
) -> ExactSwitching:
    """An `ExactSwitching` model whose filter approximates the optimal filter of a simulator.

    Its coefficients depend on the pair of regimes. The regimes start as quantiles of x, and EM
    then fits the law of (x, y). Allow a thousand steps or so for each pair of regimes.

    Args:
        states: simulated x, of shape (T,), (T, dx) or (B, T, dx), from a stationary system.
        observations: the y that go with them.
        num_regimes: K. Filtering costs K squared a step.
        key: picks the stretches of data that the refinement uses. EM itself draws nothing.
        lengths: those of a ragged batch.
        max_steps: the most EM steps.
        refine_steps: further L-BFGS steps on the squared filtering error itself. They improve
            `mean`, while `cov` and the likelihood may get worse.
        progress: as for `fit`.
    """
    if states is None:
        raise TypeError("states: expected numbers, got None")
    key, count = (
        read_key(key, None, "learn_exact_filter"),
        whole_number("num_regimes", num_regimes, 1),
    )
    refine_steps, (z, x) = (
        whole_number("refine_steps", refine_steps, 0),
        as_batch(observations, states, lengths),
    )
    dtype, mean, sd = float_dtype(states, observations), np.nanmean(z, (0, 1)), np.nanstd(z, (0, 1))
    if not (sd > 0).all():
        raise ValueError(
            "states and observations: expected every entry to vary, got a constant one"
        )
    z = ((z - mean) / sd).astype(dtype)
    free = ["chain.transition", "transition", "offset", "noise_cov"]
    free += ["initial_mean", "initial_cov"] * (len(z) > 20 * count)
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
    if not np.isfinite(fitted.log_likelihood) or "collapsed" in fitted.message:
        raise ValueError(f"states and observations: no filter could be learned. {fitted.message}")
    model = _refined(fitted.model, z, refine_steps, key, progress) if refine_steps else fitted.model
    return cast(_in_units(model, mean, sd), dtype)
