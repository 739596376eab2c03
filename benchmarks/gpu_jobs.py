"""The batches on which CUDA kernels are measured. Every series has its own parameters."""

import jax

import jaxtmm as tmm
from benchmarks.problems import exact_switching, gaussian_regimes, linear_arrays, state_space


def monthly():
    trend = tmm.catalog.local_linear_trend(0.5, 0.01, 1.0, initial_cov=10.0)
    return trend + tmm.catalog.seasonal(12, 0.1, initial_cov=10.0)


DENSE = "4 dense states, 2 channels"
MODELS = {
    DENSE: lambda: state_space(*linear_arrays()),
    "trend + 12-month season": monthly,
    "exact switching, 3 regimes": lambda: exact_switching(3),
    "hidden Markov, 6 regimes": lambda: gaussian_regimes(6),
}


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
