"""Learning an exact switching filter that stands in for the optimal filter of any system."""

from typing import Any

import numpy as np

from jaxtmm.learning.em.maximiser import EM
from jaxtmm.learning.fit import fit
from jaxtmm.learning.refining import refined
from jaxtmm.learning.starts import as_batch, switching_start
from jaxtmm.models.arguments import float_dtype, whole_number
from jaxtmm.models.leaves import cast
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.verbs.matching import read_key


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
    refine_steps: int = 200,
    progress: bool | None = None,
) -> ExactSwitching:
    """An `ExactSwitching` model whose filter approximates the optimal filter of a simulator.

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
    model = refined(fitted.model, z, refine_steps, key, progress) if refine_steps else fitted.model
    return cast(_in_units(model, mean, sd), dtype)
