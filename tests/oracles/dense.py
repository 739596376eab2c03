"""Every variable of a short linear series as one Gaussian vector, in NumPy.

A variable is a pair (mean, loading on independent standard normals), written straight from the
model's own equations.
"""

import numpy as np


def _root(cov):
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.where(values > 1e-13 * max(values.max(), 1e-300), values, 0))


class Dense:
    """`hidden[n]` and `y[n]` for a model given by its constructor's arguments."""

    def __init__(self, arguments, steps, inputs=None, per_step=()):
        def get(name, n, default=0.0):
            value = arguments.get(name)
            return default if value is None else np.asarray(value[n] if name in per_step else value)

        def push(name, n):
            return 0.0 if arguments.get(name) is None else get(name, n) @ inputs[n]

        start = np.asarray(arguments["initial_mean"], float)
        classical = "observation" in arguments
        d = len(start) + len(get("observation", 0)) if classical else len(get("transition", 0))
        width = len(start) + steps * d

        def noise(cov, first):
            loading = np.zeros((len(cov), width))
            loading[:, first : first + len(cov)] = _root(cov)
            return loading

        mean, loading = start, noise(np.asarray(arguments["initial_cov"]), 0)
        h = len(start) if classical else arguments["state_dim"] + arguments.get("auxiliary_dim", 0)
        lagged = arguments.get("timing") == "lagged"
        if lagged:
            mean, loading = np.pad(mean, (0, d - h)), np.pad(loading, ((0, d - h), (0, 0)))
        self.hidden, self.y = [(mean[:h], loading[:h])], []
        for n in range(steps):
            first, F = len(start) + n * d, get("transition", n)
            if classical:
                S, H = get("cross_cov", n, np.zeros((h, d - h))), get("observation", n)
                w = noise(
                    np.block([[get("transition_cov", n), S], [S.T, get("observation_cov", n)]]),
                    first,
                )
                shift = get("observation_offset", n) + push("observation_input", n)
                self.y.append((H @ mean + shift, H @ loading + w[h:]))
                mean = F @ mean + get("transition_offset", n) + push("transition_input", n)
                loading = F @ loading + w[:h]
            else:
                before = mean[h:], loading[h:]
                mean = F @ mean + get("offset", n) + push("input", n)
                loading = F @ loading + noise(get("noise_cov", n), first)
                self.y.append((mean[h:], loading[h:]) if lagged else before)
            self.hidden.append((mean[:h], loading[:h]))

    def draw(self, rng):
        """Hidden states and observations."""
        noise = rng.normal(size=self.y[0][1].shape[1])
        return [np.array([m + a @ noise for m, a in part]) for part in (self.hidden[:-1], self.y)]

    def given(self, y, states=None):
        """The posterior given the first rows of y, and perhaps of x. NaN is missing."""
        known = [(self.y[n], row) for n, row in enumerate(y)]
        if states is not None:
            known += [(self.hidden[n], row) for n, row in enumerate(states)]
        rows = [
            (a[i], v - m[i]) for (m, a), row in known for i, v in enumerate(row) if not np.isnan(v)
        ]
        return Posterior(rows, self.y[0][1].shape[1])


class Posterior:
    """The law of the standard normals given linear constraints. Redundant ones are dropped."""

    def __init__(self, rows, width):
        A, errors = np.zeros((0, width)), np.zeros(0)
        for row, error in rows:
            rest = row - row @ np.linalg.pinv(A) @ A
            if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(row):
                A, errors = np.vstack([A, row]), np.append(errors, error)
        self.shift = np.linalg.pinv(A) @ errors
        self.projector = np.eye(width) - np.linalg.pinv(A) @ A
        log_det = 2 * np.log(np.linalg.svd(A, compute_uv=False)).sum()
        self.log_likelihood = -(len(A) * np.log(2 * np.pi) + log_det + self.shift @ self.shift) / 2

    def mean(self, variable):
        return variable[0] + variable[1] @ self.shift

    def cov(self, variable, other=None):
        return variable[1] @ self.projector @ (other or variable)[1].T

    def moments(self, variables):
        return np.array([self.mean(v) for v in variables]), np.array(
            [self.cov(v) for v in variables]
        )


def filtered(dense, y):
    """The mean and covariance of the hidden state at each n given y_{0:n}."""
    laws = [dense.given(y[: n + 1]).moments([dense.hidden[n]]) for n in range(len(y))]
    return tuple(np.concatenate(part) for part in zip(*laws, strict=True))
