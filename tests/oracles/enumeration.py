"""Inference in a short switching series by summing over every regime path, in NumPy."""

import itertools

import numpy as np

from tests.oracles.dense import Dense


class Enumeration:
    """Every path of `steps` regimes of a switching model whose coefficients are given by pair."""

    def __init__(self, table, initial, arguments, steps, inputs=None):
        self.paths = np.array(list(itertools.product(range(len(table)), repeat=steps)))
        self.prior = initial[self.paths[:, 0]] * table[self.paths[:, :-1], self.paths[:, 1:]].prod(
            1
        )
        self.paths, self.prior = self.paths[self.prior > 0], self.prior[self.prior > 0]
        self.size, self.models = len(table), []
        names = [n for n in ("transition", "noise_cov", "offset", "input") if n in arguments]
        for path in self.paths:
            linear = {name: arguments[name][path, np.append(path[1:], 0)] for name in names}
            linear |= {name: arguments[name][path[0]] for name in ("initial_mean", "initial_cov")}
            linear |= {"state_dim": arguments["state_dim"], "timing": "synchronous"}
            self.models.append(Dense(linear, steps, inputs, per_step=names))

    def given(self, y, states=None):
        """Condition on the first rows of y."""
        self.laws = [model.given(y, states) for model in self.models]
        self.log_joint = np.log(self.prior) + [law.log_likelihood for law in self.laws]
        self.log_likelihood = np.logaddexp.reduce(self.log_joint)
        self.weights = np.exp(self.log_joint - self.log_likelihood)
        return self

    def probs(self, n):
        return np.bincount(self.paths[:, n], self.weights, self.size)

    def pair_probs(self, n):
        pairs = self.paths[:, n] * self.size + self.paths[:, n + 1]
        return np.bincount(pairs, self.weights, self.size**2).reshape(self.size, self.size)

    def moments(self, n, part="hidden"):
        variables = [getattr(model, part)[n] for model in self.models]
        means = np.array([law.mean(v) for law, v in zip(self.laws, variables, strict=True)])
        covs = np.array([law.cov(v) for law, v in zip(self.laws, variables, strict=True)])
        spread = means - self.weights @ means
        covs = covs + spread[:, :, None] * spread[:, None]
        return self.weights @ means, np.tensordot(self.weights, covs, 1)
