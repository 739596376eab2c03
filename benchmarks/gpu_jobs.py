"""The batches on which CUDA kernels are measured. Every series has its own parameters."""

import jax
import numpy as np

import jaxtmm as tmm
from benchmarks.problems import (
    exact_switching,
    gaussian_regimes,
    linear_arrays,
    state_space,
    trend_and_season,
)


def monthly():
    return trend_and_season(12, 10.0)(0.5, 0.01, 0.1, 1.0)


DENSE = "4 dense states, 2 channels"
MODELS = {
    DENSE: lambda: state_space(*linear_arrays()),
    "trend + 12-month season": monthly,
    "exact switching, 3 regimes": lambda: exact_switching(3),
    "hidden Markov, 6 regimes": lambda: gaussian_regimes(6),
}


def own_models(model, count):
    """A model for each series. They differ in their means, offsets, rates and observation noise."""
    rng = np.random.default_rng(0)

    def moved(path, leaf):
        moves = jax.tree_util.keystr(path).endswith(("mean", "offset", "rate", "observation_cov"))
        factors = rng.uniform(1, 1.5, (count, *[1] * (leaf.ndim - 1))).astype(leaf.dtype)
        return leaf * factors if moves else leaf

    return jax.tree.map_with_path(moved, tmm.PerSeries.repeat(model, count))


def _estimates(verb):
    def call(models, y):
        result = verb(models, y)
        return [getattr(result, n) for n in ("mean", "cov", "regime_probs") if n in result.fields]

    return call


def _gradient(models, y):
    return jax.grad(lambda models: tmm.log_likelihood(models, y).sum())(models).model


# Each takes the models and the data.
WORK = {
    "likelihood": tmm.log_likelihood,
    "gradient": _gradient,
    "filter": _estimates(tmm.filter),
    "smoother": _estimates(tmm.smooth),
}
