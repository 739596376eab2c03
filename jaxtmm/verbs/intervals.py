"""A result's central intervals: from quantiles where its law is known, or else from moments."""

from operator import add, sub
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtmm.numerics import quantiles
from jaxtmm.runtime.tracing import allowing_nan, is_traced, namespace

# So many entries are searched at a time, which bounds the memory that their grids take.
_BLOCK = 256


def gaussian_interval(level: float, mean: PyTree, spread: PyTree, is_matrix: bool) -> tuple:
    """Compute the interval of a Gaussian, from its covariance matrix or else its variances."""
    z = NormalDist().inv_cdf((1 + level) / 2)

    def half(mean: Array, cov: Array) -> Array:
        xp = namespace(cov)
        sd = xp.sqrt(xp.maximum(xp.diagonal(cov, axis1=-2, axis2=-1) if is_matrix else cov, 0))
        return z * sd.reshape(sd.shape[:-1] + mean.shape[sd.ndim - 1 :])

    width = jax.tree.map(half, mean, spread)
    with np.errstate(invalid="ignore"):
        return jax.tree.map(sub, mean, width), jax.tree.map(add, mean, width)


def _quantile(p: Array, law: dict[str, Array]) -> Array:
    """Compute a quantile of one channel at one step. The keys of its law say which kind that is."""
    if "probs" in law:
        return quantiles.symbol_quantile(p, law["probs"])
    if "rates" in law:
        return quantiles.poisson_mixture_quantile(p, law["weights"], law["rates"])
    if "means" in law:
        return quantiles.gaussian_mixture_quantile(
            p, law["weights"], law["means"], law["variances"]
        )
    options = law.get("dispersion"), law.get("trials")
    found = quantiles.link_quantile(p, law["link_mean"], law["link_variance"], *options)
    return jnp.where(jnp.isnan(law["seen"]), found, law["seen"])


@jax.jit
def _ends(probs: Float[Array, " 2"], laws: dict[str, Array]) -> Float[Array, "n 2"]:
    return jax.vmap(lambda law: jax.vmap(_quantile, (0, None))(probs, law))(laws)


def predictive_interval(level: float, mean: Array, law: dict[str, Array]) -> tuple[Any, Any]:
    """Compute the interval of y from the quantiles of its own law.

    Args:
        level: its probability.
        mean: that of y, which gives the shape.
        law: the field `PREDICTIVE`. Each array has that shape, and perhaps one more axis.
    """
    probs = np.array([1 - level, 1 + level], mean.dtype) / 2
    flat = {name: a.reshape(mean.size, *a.shape[mean.ndim :]) for name, a in law.items()}
    if is_traced(flat):
        ends: Any = _ends(probs, jax.lax.stop_gradient(flat))
    else:
        flat = jax.device_get(flat)
        # Every block has one size, so a result of another length compiles nothing.
        rows = np.arange(0, mean.size, _BLOCK)[:, None] + np.arange(_BLOCK)
        with allowing_nan():
            parts = [
                _ends(probs, {k: a.take(i, 0, mode="clip") for k, a in flat.items()}) for i in rows
            ]
        ends = np.concatenate(parts)[: mean.size]
    return ends[:, 0].reshape(mean.shape), ends[:, 1].reshape(mean.shape)
