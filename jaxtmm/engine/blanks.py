"""Inputs and `PerStep` entries that are NaN at a step where y is missing, and nothing reads them.

A step takes them as zero, so that they cannot spread, and what it reports of y there is NaN. Any
other NaN is left alone, and fails the step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxtmm.methods.records import Fields
from jaxtmm.models.arguments import OF_COUNTS, OF_Y
from jaxtmm.models.base import Model
from jaxtmm.models.leaves import changed
from jaxtmm.models.linear import StateSpace
from jaxtmm.numerics.trees import method_of


class Unknown(NamedTuple):
    """The channels whose mean, and those whose variance, a step cannot give.

    `counts` marks those of which it can give the link, but nothing of the count itself.
    """

    mean: Bool[Array, " dy"]
    variance: Bool[Array, " dy"]
    counts: Bool[Array, " dy"]

    def blanked(self, estimate: Fields) -> Fields:
        """The fields of a step, with NaN for those channels."""
        mean, variance = self.mean | self.counts, self.variance | self.counts
        masks = {"link_mean": self.mean, "link_cov": unread("observation_cov", self.variance)}
        masks |= dict.fromkeys(("predicted_observation", "observation_mean"), mean)
        for prefix in "innovation", "observation":
            masks[f"{prefix}_cov"] = unread("observation_cov", variance)
            masks[f"{prefix}_variance"] = variance
        return estimate | {
            name: jnp.where(mask, jnp.nan, estimate[name])
            for name, mask in masks.items()
            if name in estimate
        }


def _holder(model: Model) -> Model:
    return model if model._linear is None else model._linear


def blankable(model: Model) -> list[str]:
    """The `PerStep` fields of a model that may hold NaN."""
    linear = [name for name in OF_Y if name in getattr(_holder(model), "per_step", ())]
    own = () if model._linear is None else getattr(model, "per_step", ())
    return linear + [name for name in OF_COUNTS if name in own]


def unread(name: str, missing: Bool[Array, "... dy"]) -> Any:
    """Which entries of one of those fields concern a missing channel."""
    if name == "observation_cov":
        return missing[..., :, None] | missing[..., None, :]
    return missing if name in ("observation_offset", *OF_COUNTS) else missing[..., None]


def excused(
    model: Model, u: Array | None, observed: Bool[Array, " dy"]
) -> tuple[Model, Array | None, Unknown | None]:
    """One step's model and input, with zeros for the NaN that it does not read."""
    idle = False if u is None else method_of(model, "_idle_inputs")()
    if idle is False and not blankable(model):
        return model, u, None
    mean = variance = counts = jnp.zeros(observed.shape, bool)
    if u is not None and idle is not False:
        blank = jnp.isnan(u) & ~observed.any() & idle
        u, mean = jnp.where(blank, 0, u), mean | blank.any()
        # Only in a plain linear model is the input sure to have no effect on a variance.
        variance = variance if isinstance(model, StateSpace) and not model.regressors else mean
    for name in blankable(model):
        value = getattr(model, name)
        blank = jnp.isnan(value) & unread(name, ~observed)
        filled = {name: jnp.where(blank, 0, value)}
        if name in OF_COUNTS:
            model, counts = changed(model, **filled), counts | blank
            continue
        model = model._with_linear(changed(_holder(model), **filled))
        channels = ~observed & blank.reshape(len(observed), -1).any(1)
        mean |= channels & (name != "observation_cov")
        variance |= channels & (name in ("observation", "observation_cov"))
    return model, u, Unknown(mean, variance, counts)
