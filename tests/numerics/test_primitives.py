"""Resampling, noise and the logarithm, against their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxtmm.numerics.random import SCHEMES, resample, standard_normals, threefry
from jaxtmm.numerics.special import vector_log
from tests.support import KEY, close


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_and_in_range(scheme):
    draw = jax.vmap(lambda key: resample(key, jnp.array([0.55, 0.3, 0.0, 0.15]), 10, scheme))
    copies = np.bincount(jax.jit(draw)(jax.random.split(KEY, 40_000)).ravel(), minlength=4) / 40_000
    assert np.abs(copies - [5.5, 3, 0, 1.5]).max() < 0.03 and copies[2] == 0
    weights = np.random.default_rng(0).random(10**6, np.float32)
    chosen = jax.jit(resample, static_argnums=(2, 3))(KEY, weights / weights.sum(), 10**6, scheme)
    assert chosen.min() >= 0 and chosen.max() < 10**6
    assert abs(weights[chosen].mean() - 2 / 3) < 0.002


def test_the_cipher_is_threefry():
    key, counts = jnp.array([7, 2**31 + 5], jnp.uint32), jnp.arange(8, dtype=jnp.uint32)
    close(jnp.concatenate(threefry(key, counts[:4], counts[4:])), threefry_2x32(key, counts), 0)


def test_noise_is_standard_normal_and_uncorrelated():
    draws = np.asarray(jax.jit(standard_normals, static_argnums=(1, 2))(KEY, (10**6, 2), float))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.cov(draws.T) - np.eye(2)).max() < 0.005
    assert abs(stats.kurtosis(draws.ravel())) < 0.015


def test_vector_log_is_accurate_to_two_ulps():
    x = np.concatenate([np.logspace(-307, 308, 20_001), np.linspace(0.5, 2, 20_000)])
    assert (np.abs(jax.jit(vector_log)(x) - np.log(x)) <= 2 * np.spacing(np.abs(np.log(x)))).all()
    close(
        vector_log(jnp.array([0, 1, np.inf, -1, np.nan])), [-np.inf, 0, np.inf, np.nan, np.nan], 0
    )
