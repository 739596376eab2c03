"""Seeded models and data."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxtmm as tmm

KEY = jax.random.key(0)


def linear_arrays(dx=4, dy=2, seed=0):
    """A stable model with full covariances, in the order that dynamax takes it."""
    rng = np.random.default_rng(seed)

    def covariance(size):
        factor = rng.normal(size=(size, 2 * size))
        return factor @ factor.T / (2 * size)

    F = 0.95 * np.linalg.qr(rng.normal(size=(dx, dx)))[0]
    H = rng.normal(size=(dy, dx))
    return rng.normal(size=dx), np.eye(dx), F, 0.1 * covariance(dx), H, covariance(dy)


def state_space(m, P, F, Q, H, R):
    return tmm.StateSpace(
        initial_mean=m,
        initial_cov=P,
        transition=F,
        transition_cov=Q,
        observation=H,
        observation_cov=R,
    )


def trend_and_season(period, initial_cov):
    def build(level, slope, season, noise):
        trend = tmm.catalog.local_linear_trend(level, slope, noise, initial_cov=initial_cov)
        return trend + tmm.catalog.seasonal(period, season, initial_cov=initial_cov)

    return build


def drawn(model, steps, count=None):
    return tmm.simulate(model, steps, key=KEY, num_series=count).observations


def with_gaps(y):
    return jnp.where(np.random.default_rng(0).random(y.shape) < 0.1, jnp.nan, y)


def sticky_chain(size):
    table = 0.8 * np.eye(size) + 0.2 * np.random.default_rng(0).dirichlet([5] * size, size)
    return tmm.MarkovChain(transition=table)


def gaussian_regimes(size):
    emission = tmm.emissions.Gaussian(mean=np.arange(size) * 1.0, cov=np.linspace(0.5, 1.5, size))
    return tmm.HiddenMarkov(chain=sticky_chain(size), emission=emission)


def exact_switching(size):
    """Scalar x and y, with coefficients for each arriving regime."""
    rng = np.random.default_rng(0)
    levels = np.stack([rng.normal(size=size), np.arange(size)], axis=1)
    covs = rng.uniform(0.5, 1.5, (size, 1, 1)) * np.array([[1, 0.4], [0.4, 1]])
    return tmm.ExactSwitching(
        chain=sticky_chain(size),
        state_dim=1,
        transition=np.triu(rng.uniform(0.1, 0.6, (size, 2, 2))),
        offset=levels,
        noise_cov=covs,
        initial_mean=np.zeros((size, 2)),
        initial_cov=np.tile(np.eye(2), (size, 1, 1)),
    )


def _move(x, u=None):
    return np.kron([[1, 1], [0, 1]], np.eye(2)).astype(x.dtype) @ x


def _radar(x, u=None):
    return jnp.stack([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0])])


def range_and_bearing():
    """A target in a plane, with nearly constant velocity, seen from the origin."""
    return tmm.NonlinearStateSpace(
        transition=_move,
        transition_cov=0.001 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1.0]], np.eye(2)),
        observation=_radar,
        observation_cov=np.diag([1.0, 0.02**2]),
        initial_mean=np.array([400.0, -200.0, 1.0, 1.0]),
        initial_cov=np.diag([25.0, 25.0, 0.04, 0.04]),
        angles=[1],
    )


def with_seasons(periods, steps, missing=0.0):
    """A level and some seasons that all drift, seen through noise of variance 1."""
    rng = np.random.default_rng(0)
    y = np.cumsum(0.3 * rng.normal(size=steps)) + rng.normal(size=steps)
    for period in periods:
        turns = rng.normal(size=(-(-steps // period), period))
        y += (2 * rng.normal(size=period) + np.cumsum(0.2 * turns, 0)).ravel()[:steps]
    return np.where(rng.random(steps) < missing, np.nan, y)


def with_factors(channels, steps=200):
    rng, factors = np.random.default_rng(0), np.zeros((steps, 2))
    for n in range(steps):
        factors[n] = [0.8, 0.5] * factors[n - 1] + rng.normal(size=2)
    noise = rng.normal(size=(steps, channels)) * rng.uniform(0.5, 1.5, channels)
    return factors @ rng.normal(size=(2, channels)) + noise
