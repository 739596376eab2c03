"""Memory beyond the input, compilation included, and the cost of ten times the work."""

from functools import partial

import jax
import numpy as np

import jaxtmm as tmm
from benchmarks import problems
from benchmarks.timing import medians, peak_bytes, timed


def noise(*shape, dtype=np.float64):
    return np.random.default_rng(0).standard_normal(shape, dtype)


def memory():
    arrays = problems.linear_arrays()
    model, narrow = problems.state_space(*arrays), problems.state_space(*map(np.float32, arrays))
    volatility, many = tmm.catalog.stochastic_volatility(), tmm.Particle(10_000)
    for name, limit, call, y in [
        (
            "log-likelihoods, 100,000 x 1,000, float32",
            1000,
            partial(tmm.log_likelihood, narrow),
            lambda: noise(100_000, 1000, 2, dtype=np.float32),
        ),
        (
            "log-likelihood, T = 10 million",
            None,
            partial(tmm.log_likelihood, model),
            lambda: noise(10**7, 2),
        ),
        (
            "gradient, T = 10 million",
            2000,
            partial(jax.jit(jax.grad(tmm.log_likelihood)), model),
            lambda: noise(10**7, 2),
        ),
        (
            "10,000 particles, T = 2,000",
            None,
            partial(tmm.filter, volatility, method=many, key=problems.KEY),
            lambda: noise(2000),
        ),
        (
            "10,000 particles, T = 20,000",
            None,
            partial(tmm.filter, volatility, method=many, key=problems.KEY),
            lambda: noise(20_000),
        ),
    ]:
        peak = peak_bytes(partial(call, y())) / 1e6
        aimed = f" (at most {limit}: {'met' if peak <= limit else 'MISSED'})" if limit else ""
        print(f"  {name:<48}{peak:6.0f} MB{aimed}", flush=True)


def growth(repeats):
    linear, switching = problems.state_space(*problems.linear_arrays()), problems.exact_switching(6)
    for name, call, small, large in [
        ("Kalman log-likelihood, T", partial(tmm.log_likelihood, linear), (100_000, 2), (10**6, 2)),
        (
            "Kalman gradient, T",
            partial(jax.jit(jax.grad(tmm.log_likelihood)), linear),
            (10**6, 2),
            (10**7, 2),
        ),
        (
            "Kalman log-likelihood, B",
            partial(tmm.log_likelihood, linear),
            (2000, 500, 2),
            (20_000, 500, 2),
        ),
        ("exact switching filter, T", partial(tmm.filter, switching), (100_000, 1), (10**6, 1)),
    ]:
        calls = [partial(call, jax.device_put(noise(*shape))) for shape in (small, large)]
        for each in calls:
            timed(each)
        short, long = medians(calls, min(repeats, 5))
        met = "met" if long <= 12 * short else "MISSED"
        print(
            f"  {f'{name} = {small[0]:,} to {large[0]:,}':<56}{long / short:5.1f}x (at most 12: "
            f"{met})",
            flush=True,
        )


def main(repeats):
    memory()
    growth(repeats)
