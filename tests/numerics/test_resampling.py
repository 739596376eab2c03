"""Resampling, against its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtmm.numerics.random import SCHEMES, resample
from tests.support import KEY


@pytest.mark.parametrize("count", [1, 2, 8, 9, 100])
def test_independent_draws_invert_the_running_totals(count):
    weights = np.random.default_rng(0).random(count) * (np.arange(count) % 3 != 1)
    points = jax.random.uniform(KEY, (500,)) * weights.sum()
    expected = np.searchsorted(np.cumsum(weights), points, "right")
    np.testing.assert_array_equal(resample(KEY, weights, 500, "multinomial"), expected)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_and_in_range(scheme):
    draw = jax.vmap(lambda key: resample(key, jnp.array([0.55, 0.3, 0.0, 0.15]), 10, scheme))
    copies = np.bincount(jax.jit(draw)(jax.random.split(KEY, 40_000)).ravel(), minlength=4) / 40_000
    assert np.abs(copies - [5.5, 3, 0, 1.5]).max() < 0.03 and copies[2] == 0
    weights = np.random.default_rng(0).random(10**6, np.float32)
    chosen = jax.jit(resample, static_argnums=(2, 3))(KEY, weights / weights.sum(), 10**6, scheme)
    assert chosen.min() >= 0 and chosen.max() < 10**6
    assert abs(weights[chosen].mean() - 2 / 3) < 0.002
