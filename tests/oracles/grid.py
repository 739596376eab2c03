"""The optimal filter of the stochastic volatility model, on a fine grid, in NumPy."""

import numpy as np


def volatility_filter(y, mean=0.5, persistence=0.9, variance=0.19, scale=0.5):
    """E[x_n | y_{0:n}] for y of shape (B, T), and the total log-likelihood."""
    grid = np.linspace(-6, 7, 200)

    def cells(centre, spread):
        weights = np.exp(-((grid - centre) ** 2) / (2 * spread))
        return weights / weights.sum(-1, keepdims=True)

    moves = cells(mean + persistence * (grid[:, None] - mean), variance)
    law, sd = cells(mean, variance / (1 - persistence**2)), scale * np.exp(grid / 2)
    estimates, total = [], 0.0
    for column in y.T:
        law = law * np.exp(-((column[:, None] / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        total += np.log(law.sum(1)).sum()
        law /= law.sum(1, keepdims=True)
        estimates.append(law @ grid)
        law = law @ moves
    return np.array(estimates).T, total
