"""Linear models whose start is flat in some states, in NumPy."""

from fractions import Fraction

import numpy as np
from scipy.linalg import solve_triangular

from tests.oracles.dense import Dense


def eliminated(arguments, flat, y, inputs=None, per_step=()):
    """The dense form given the first values of y that fix the flat states, and y without those."""
    dense = Dense(arguments, len(y), inputs, per_step)
    shifted = [
        Dense(arguments | {"initial_mean": arguments["initial_mean"] + e}, len(y), inputs, per_step)
        for e in np.eye(len(flat))[flat]
    ]

    def slopes(part, n):
        return np.array([getattr(d, part)[n][0] - getattr(dense, part)[n][0] for d in shifted]).T

    rows, first, rest = [], [], y.copy()
    for n, i in np.argwhere(~np.isnan(y)):
        if np.linalg.matrix_rank([*rows, slopes("y", n)[i]], 1e-9) > len(rows):
            rows.append(slopes("y", n)[i])
            first.append((y[n, i] - dense.y[n][0][i], dense.y[n][1][i]))
            rest[n, i] = np.nan
    shift, loading = (np.linalg.solve(rows, np.array(part)) for part in zip(*first, strict=True))

    def substituted(part):
        pairs = enumerate(getattr(dense, part))
        return [(m + slopes(part, n) @ shift, a - slopes(part, n) @ loading) for n, (m, a) in pairs]

    dense.hidden, dense.y = substituted("hidden"), substituted("y")
    return dense, rest


def _log_determinant(F, h, steps):
    """Of the rows h F^n, in exact arithmetic: they are too nearly collinear for floats."""
    exact = np.vectorize(Fraction, [object])
    F, rows, total = exact(F), [exact(h)], 0.0
    for _ in range(steps[-1]):
        rows.append(rows[-1] @ F)
    table = np.array([rows[n] for n in steps])
    while len(table):
        j = np.flatnonzero(table[0])[0]
        total += np.log(abs(float(table[0, j])))
        table = table[1:] - np.outer(table[1:, j] / table[0, j], table[0])
    return total


def least_squares(model, y):
    """Generalised least squares for one channel: the smoothed means, their variances, and log p."""
    F, Q, h = map(np.float64, (model.transition, model.transition_cov, model.observation[0]))
    steps, seen = len(y), np.flatnonzero(~np.isnan(y))
    powers, covs = [np.eye(len(F))], [0 * F]
    for _ in range(steps - 1):
        powers.append(F @ powers[-1])
        covs.append(F @ covs[-1] @ F.T + Q)
    powers, covs = np.array(powers), np.array(covs)
    X, cross = h @ powers, np.empty((steps, len(F), steps))
    for n in range(steps):
        cross[n, :, n:] = covs[n] @ X[: steps - n].T
        cross[n:, :, n] = powers[: steps - n] @ (covs[n] @ h)
    cov = (h @ cross)[np.ix_(seen, seen)] + float(model.observation_cov[0, 0]) * np.eye(len(seen))
    L = np.linalg.cholesky(cov)
    design, target = (solve_triangular(L, a[seen], lower=True) for a in (X, y))
    cross = solve_triangular(L, cross[..., seen].reshape(-1, len(seen)).T, lower=True).T
    cross, (orthogonal, upper) = cross.reshape(steps, len(F), -1), np.linalg.qr(design)
    start = np.linalg.solve(upper, orthogonal.T @ target)
    residual, spread = target - design @ start, (powers - cross @ design) @ np.linalg.inv(upper)
    variances = np.diagonal(covs, 0, 1, 2) - (cross**2).sum(-1) + (spread**2).sum(-1)
    height = -((len(seen) - len(F)) * np.log(2 * np.pi) + residual @ residual) / 2
    height -= np.log(np.diag(L)).sum() + np.log(np.abs(np.diag(upper))).sum()
    height += _log_determinant(F, h, seen[: len(F)])
    return powers @ start + cross @ residual, variances, height
