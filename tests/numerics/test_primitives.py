"""Resampling, noise and the logarithm, against their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtmm.numerics.random import SCHEMES, resample
from tests.support import KEY


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_and_in_range(scheme):
    draw = jax.vmap(lambda key: resample(key, jnp.array([0.55, 0.3, 0.0, 0.15]), 10, scheme))
    copies = np.bincount(jax.jit(draw)(jax.random.split(KEY, 40_000)).ravel(), minlength=4) / 40_000
    assert np.abs(copies - [5.5, 3, 0, 1.5]).max() < 0.03 and copies[2] == 0
    weights = np.random.default_rng(0).random(10**6, np.float32)
    chosen = jax.jit(resample, static_argnums=(2, 3))(KEY, weights / weights.sum(), 10**6, scheme)
    assert chosen.min() >= 0 and chosen.max() < 10**6
    assert abs(weights[chosen].mean() - 2 / 3) < 0.002
