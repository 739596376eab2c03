"""The generator of a particle filter's noise: its law, its tails and its independence."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxtmm as tmm
from jaxtmm.numerics.random import standard_normals, threefry
from tests.support import KEY, close


@pytest.fixture(scope="module")
def noise():
    """Four million draws by series, step, particle and entry, as a filter's kernel makes them."""
    zero, eye = np.zeros((2, 2)), np.eye(2)
    model = tmm.StateSpace(
        transition=zero,
        transition_cov=eye,
        observation=zero,
        observation_cov=eye,
        initial_mean=np.zeros(2),
        initial_cov=eye,
    )
    method = tmm.Particle(1000, store_particles=True)
    return np.asarray(tmm.filter(model, np.zeros((20, 100, 2)), method=method, key=KEY).particles)


def test_the_cipher_is_threefry():
    key, counts = jnp.array([7, 2**31 + 5], jnp.uint32), jnp.arange(8, dtype=jnp.uint32)
    close(jnp.concatenate(threefry(key, counts[:4], counts[4:])), threefry_2x32(key, counts), 0)


@pytest.mark.parametrize("entry", [0, 1])
def test_moments_and_law(noise, entry):
    draws = noise[..., entry].ravel()
    assert stats.kstest(draws, "norm").pvalue > 0.01
    for order, expected in enumerate([0, 1, 0, 3, 0, 15], 1):
        powers = draws**order
        assert abs(powers.mean() - expected) < 4 * powers.std() / len(draws) ** 0.5


def test_tails(noise):
    for limit in (2, 3, 4, 4.5):
        for beyond in (noise > limit, noise < -limit):
            assert stats.binomtest(beyond.sum(), noise.size, stats.norm.sf(limit)).pvalue > 0.001


@pytest.mark.parametrize("axis", range(4), ids=["series", "steps", "particles", "entries"])
def test_independence(noise, axis):
    """Pairs of draws at some distance fill the cells of a square evenly, and are uncorrelated."""
    draws = np.moveaxis(noise, axis, 0)
    cells = np.searchsorted(stats.norm.ppf(np.arange(1, 32) / 32), draws)
    for lag in [lag for lag in (1, 2, 8, 256) if 2 * lag <= len(draws)]:
        first = np.flatnonzero(np.arange(len(draws) - lag) // lag % 2 == 0)
        counts = np.bincount((32 * cells[first] + cells[first + lag]).ravel())
        assert stats.chisquare(counts).pvalue > 0.001
        products = draws[first] * draws[first + lag]
        assert abs(products.mean()) < 4 / products.size**0.5


def test_both_widths_draw_the_same():
    wide, narrow = (standard_normals(KEY, (1000, 3), dtype) for dtype in (np.float64, np.float32))
    assert (wide.dtype, narrow.dtype) == (np.float64, np.float32)
    close(narrow, wide, 2e-6)
