"""Saying in words how a fit ended, and what to do about it."""

from typing import Any, NamedTuple

import numpy as np

from jaxtmm.learning.optimisers.driver import Status

_ENDINGS = {
    Status.RUNNING: "Interrupted after {steps} steps; this is the best model so far.",
    Status.CONVERGED: "Converged in {steps} steps.",
    Status.LEVELLED: "The noisy objective had levelled off by the last of {steps} steps.",
    Status.OUT_OF_STEPS: "Not converged in {steps} steps.",
    Status.STALLED: (
        "Stalled after {steps} steps: no nearby valid point is better, though this is no maximum."
    ),
    Status.SADDLE: "Stopped at a saddle after {steps} steps, and found no way off it.",
    Status.COLLAPSED: (
        "A variance collapsed toward zero after {steps} steps: part of the data is fitted exactly, "
        "so the likelihood has no maximum."
    ),
    Status.BAD_START: (
        "The likelihood or its gradient is not finite at the start, so nothing was fitted. "
        "Check that the model allows the data: that it has some noise, for instance. A ready-made "
        "part gains noise to estimate from observation_var=None. Counts need a finite "
        "initial_cov if those of a diffuse level or season are all 0."
    ),
    Status.UNIT_ROOT: (
        "An autoregression ran to a unit root in {steps} steps, so this is no stationary maximum. "
        "Try other starts, such as leaving its values out, or put a difference in its place."
    ),
    Status.NO_DATA: "There is no observation, so nothing was fitted.",
    Status.TOO_SHORT: (
        "Not converged: the series is too short for its model, which needs at least {needed} "
        "observations: {spent} for its start, and one for each of its {parameters} parameters."
    ),
}
X_ROWS = " The x rows were left alone, as the likelihood of y does not involve them; pass states=."
BARE = (
    " The matrices were no longer those of the model's parts, so they were fitted as bare matrices."
)
NO_EM = " EM has no closed-form step for these parts, so L-BFGS was used."
_REPAIRED = " Covariances of x with y were rescaled to stay valid beside the new variances of y."


class Setting(NamedTuple):
    """What advice depends on, besides the outcome.

    Attributes:
        narrow: whether the fit was in float32.
        regimes: whether the model has regimes.
        spent: the number of observations that the start of each series uses up.
        columns: the names of the channels, if they have any.
        notes: sentences that end every message.
    """

    narrow: bool
    regimes: bool
    spent: int
    columns: tuple[str, ...] | None
    notes: str


def redundant_channel(y: np.ndarray, eps: float) -> tuple[int, int]:
    """The first channel that is constant, and the first that the ones before it give; or -1.

    Args:
        y: shape (T, dy), with NaN for gaps.
        eps: the rounding error of its values.
    """
    low, high = np.fmin.reduce(y, initial=np.inf), np.fmax.reduce(y, initial=-np.inf)
    constant = (low == high) & ((~np.isnan(y)).sum(0) > 1)
    varying = np.flatnonzero(high > low)
    rows = y[:, varying][~np.isnan(y[:, varying]).any(1)]
    given = varying[:0]
    if len(rows) > 2 * len(varying) > 2:
        rows = rows / np.maximum(abs(low), abs(high))[varying]
        left = np.abs(np.diag(np.linalg.qr(rows - rows.mean(0), mode="r"))) / len(rows) ** 0.5
        given = varying[left < 100 * eps]
    return (*np.flatnonzero(constant).tolist(), -1)[0], (*given.tolist(), -1)[0]


def _advice(status: Status, redundant: Any, setting: Setting) -> str:
    if status not in (Status.OUT_OF_STEPS, Status.STALLED, Status.SADDLE, Status.COLLAPSED):
        return ""
    faults = "is constant", "is a linear combination of the channels before it"
    for channel, fault in zip(redundant, faults, strict=True):
        if channel >= 0:
            name = channel if setting.columns is None else repr(setting.columns[channel])
            return (
                f" Channel {name} of y {fault}, so it can be fitted with no noise at all. "
                "Leave it out, or hold its variance fixed with free=."
            )
    if status == Status.OUT_OF_STEPS:
        return " Raise max_steps, or fit again from here."
    if status == Status.COLLAPSED and setting.regimes:
        return " Try fewer regimes, tied=, a penalty or other starts."
    if status == Status.COLLAPSED:
        return " Hold that variance fixed with free=, or give a penalty."
    return f" Try {'float64, ' * setting.narrow}other starts or fewer free entries."


def message(
    setting: Setting, status: int, steps: int, parameters: int, repaired: bool, redundant: Any
) -> str:
    """Why one fit stopped."""
    ending = _ENDINGS[Status(status)].format(
        steps=steps, parameters=parameters, spent=setting.spent, needed=setting.spent + parameters
    )
    return (
        ending
        + _advice(Status(status), redundant, setting)
        + setting.notes
        + _REPAIRED * bool(repaired)
    )
