"""Telling when a model of counts has been fitted to more scatter than its family allows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.engine.dispatch import run
from jaxtmm.engine.passes import filtering
from jaxtmm.methods.kalman.laplace import Laplace
from jaxtmm.models.base import at_step
from jaxtmm.models.generalized import Generalized
from jaxtmm.numerics.linalg import diagonal, sandwich
from jaxtmm.runtime.numpy_eval import eval_or_map_numpy
from jaxtmm.verbs.match import Request

# The variance that one step adds to the link through its levels. From the first figure on, each
# step of a forecast raises its mean by 2.5%, and from the second by a factor of e.
_RESTLESS, _EXPLOSIVE = 0.05, 2.0


def _level_noise(model: Generalized) -> tuple[Array, Array]:
    """Compute H for x, and the variance that the levels add to each link in one step."""
    linear = at_step(model.linear_model, 0)
    F, _, Q, H, *_ = linear.system(None)
    of_levels = jnp.where(diagonal(F)[None] == 1, H, 0)
    return H[:, : linear.state_dim], diagonal(sandwich(of_levels, Q))


def is_overdispersed(model: Generalized, request: Request) -> Any:
    """Mark each series whose fitted level leaps about to follow counts that are merely lumpy.

    A level that truly moves is corrected afresh at each step. One that chases noise has each
    correction undone by the next, so that the two are negatively correlated.
    """
    H, noise = eval_or_map_numpy(_level_noise, (), (model,), request.layout.per_series)
    noise = np.broadcast_to(noise, (*request.series.y.shape[:-2], noise.shape[-1]))
    if not (noise > _RESTLESS).any() or not isinstance(request.method, Laplace):
        return (noise > _EXPLOSIVE).any(-1)
    found = run(filtering(("mean", "predicted_mean")), request.replace(model=model))
    moves = np.asarray(found["mean"]) - np.asarray(found["predicted_mean"])
    moves = np.nan_to_num(moves @ np.swapaxes(H, -1, -2))[..., model._burn_in + 1 :, :]
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = (moves[..., 1:, :] * moves[..., :-1, :]).sum(-2) / (moves**2).sum(-2)
        undone = correlation < -np.maximum(0.15, 3 / np.sqrt((moves != 0).sum(-2)))
    return ((noise > _EXPLOSIVE) | (noise > _RESTLESS) & undone).any(-1)
