"""Optimal filters of models with one state, on a fine grid, in NumPy."""

import numpy as np


def _cells(grid, centre, spread):
    weights = np.exp(-((grid - centre) ** 2) / (2 * spread))
    return weights / weights.sum(-1, keepdims=True)


def volatility_filter(y, mean=0.5, persistence=0.9, variance=0.19, scale=0.5):
    """E[x_n | y_{0:n}] for y of shape (B, T), and the total log-likelihood."""
    grid = np.linspace(-6, 7, 200)
    moves = _cells(grid, mean + persistence * (grid[:, None] - mean), variance)
    law, sd = _cells(grid, mean, variance / (1 - persistence**2)), scale * np.exp(grid / 2)
    estimates, total = [], 0.0
    for column in y.T:
        law = law * np.exp(-((column[:, None] / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        total += np.log(law.sum(1)).sum()
        law /= law.sum(1, keepdims=True)
        estimates.append(law @ grid)
        law = law @ moves
    return np.array(estimates).T, total


def count_smoother(masses, mean, persistence, variance):
    """The log-likelihood, and the smoothed mean and variance, of a stationary autoregressive link.

    `masses(grid)` gives the probability of each step's count at each link, with shape (T, G).
    """
    spread = variance / (1 - persistence**2)
    grid = mean + np.sqrt(spread) * np.linspace(-8, 8, 601)
    moves = _cells(grid, mean + persistence * (grid[:, None] - mean), variance)
    law, filtered, total = _cells(grid, mean, spread), [], 0.0
    for row in masses(grid):
        total += np.log(law @ row)
        filtered.append(law * row / (law @ row))
        law = filtered[-1] @ moves
    laws = [filtered[-1]]
    for law in filtered[-2::-1]:
        laws.insert(0, law * (moves @ (laws[0] / np.maximum(law @ moves, 1e-300))))
    means = np.array(laws) @ grid
    return total, means, np.array(laws) @ grid**2 - means**2
