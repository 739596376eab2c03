"""The batches on which CUDA kernels are measured. Every series has its own parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxtmm as tmm
from benchmarks.problems import (
    drawn,
    exact_switching,
    gaussian_regimes,
    linear_arrays,
    range_and_bearing,
    state_space,
    trend_and_season,
)

DENSE = "4 dense states, 2 channels"
MONTHLY = "trend + 12 months"
HOURLY = "trend + 24 hours"
SWITCHING = "exact switching, 3 regimes"
HIDDEN_MARKOV = "hidden Markov, 6 regimes"
TRACKS = "range and bearing"
# The seasonal models have the catalog's default start, which is diffuse.
MODELS = {
    DENSE: lambda: state_space(*linear_arrays()),
    MONTHLY: lambda: trend_and_season(12, None)(0.5, 0.01, 0.1, 1.0),
    HOURLY: lambda: trend_and_season(24, None)(0.5, 0.01, 0.1, 1.0),
    SWITCHING: lambda: exact_switching(3),
    HIDDEN_MARKOV: lambda: gaussian_regimes(6),
    TRACKS: range_and_bearing,
}


def own_models(model, count):
    """A model for each series. They differ in their means, offsets, rates and observation noise."""
    rng = np.random.default_rng(0)

    def moved(path, leaf):
        moves = jax.tree_util.keystr(path).endswith(("mean", "offset", "rate", "observation_cov"))
        factors = rng.uniform(1, 1.01, (count, *[1] * (leaf.ndim - 1))).astype(leaf.dtype)
        return leaf * factors if moves else leaf

    return jax.tree.map_with_path(moved, tmm.PerSeries.repeat(model, count))


def seasonal_walks(count, steps):
    """Random walks with a yearly wave and noise."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(count, steps)).cumsum(1) + rng.normal(size=(count, steps))
    return (y + 3 * np.sin(np.arange(steps) * np.pi / 6))[..., None]


def batch_of(name, count, steps):
    """The models and the data of a job, on the default device. At most 1,000 series differ."""
    model = MODELS[name]()
    distinct = min(count, 1000)
    diffuse = name in (MONTHLY, HOURLY)  # such a start cannot be simulated
    y = seasonal_walks(distinct, steps) if diffuse else np.asarray(drawn(model, steps, distinct))
    given = own_models(model, count), jnp.asarray(y)[np.arange(count) % len(y)]
    return jax.device_put(given, jax.devices()[0])


def _method(models):
    return tmm.Extended() if isinstance(models.model, tmm.NonlinearStateSpace) else None


def _likelihood(models, y):
    return tmm.log_likelihood(models, y, method=_method(models))


def _gradient(models, y):
    """The gradient in every array, but for a seasonal model in its covariances alone."""
    if not getattr(models.model, "diffuse", None):
        return jax.grad(lambda models: _likelihood(models, y).sum())(models).model

    def noises(models):
        return models.model.transition_cov, models.model.observation_cov

    return jax.grad(lambda own: _likelihood(eqx.tree_at(noises, models, own), y).sum())(
        noises(models)
    )


def _estimates(verb, *horizon):
    def call(models, y):
        result = verb(models, y, *horizon, method=_method(models))
        return [getattr(result, n) for n in ("mean", "cov", "regime_probs") if n in result.fields]

    return call


# Each takes the models and the data.
WORK = {
    "likelihood": _likelihood,
    "gradient": _gradient,
    "filter": _estimates(tmm.filter),
    "smoother": _estimates(tmm.smooth),
    "forecast": _estimates(tmm.forecast, 12),
}
