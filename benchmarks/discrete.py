"""The exact switching filter and hidden Markov models, with 6 regimes.

Times are per series per step.
"""

import numpy as np
from hmmlearn.hmm import GaussianHMM
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import jaxtmm as tmm
from benchmarks.problems import drawn, exact_switching, gaussian_regimes
from benchmarks.timing import Contest, Peer, equal


def _label(count, steps):
    return f"T = {steps:,}" if count is None else f"{count:,} x {steps:,}"


def switching(count, steps, aim, size=6):
    model = exact_switching(size)
    y = drawn(model, steps, count)
    rivals = [
        MarkovRegression(values[1:], size, exog=values[:-1], switching_variance=True)
        for values in np.array(y).reshape(-1, steps)
    ]
    parts = model.chain.transition.T[:-1].ravel(), model.offset[:, 1], model.transition[:, 1, 1]
    params = np.concatenate([*parts, model.noise_cov[:, 1, 1]])
    first = tmm.log_likelihood(model, y[..., :1, :])  # the peer conditions on y_0

    def ours():
        result = tmm.filter(model, y, keep=["mean", "cov", "regime_probs"])
        return result.log_likelihood, result.mean, result.cov, result.regime_probs

    def theirs():
        return np.squeeze([rival.loglike(params) for rival in rivals])

    peers = {"statsmodels, no x": Peer(theirs, aim, lambda a, b: equal(a[0] - first, b))}
    name = f"exact switching filter with x, {_label(count, steps)}"
    return Contest(name, len(rivals) * steps, ours, peers)


def hidden_markov(count, steps, aim, size=6):
    model = gaussian_regimes(size)
    chain, emission, y = model.chain, model.emission, drawn(model, steps, count)
    peer, on_host = GaussianHMM(size, implementation="scaling"), np.array(y).reshape(-1, 1)
    peer.startprob_, peer.transmat_ = np.array(chain.initial), np.array(chain.transition)
    peer.means_, peer.covars_ = np.array(emission.mean), np.array(emission.cov)[..., 0]
    lengths = None if count is None else [steps] * count
    peers = {
        "hmmlearn": Peer(lambda: peer.score(on_host, lengths), aim, lambda a, b: equal(a.sum(), b))
    }
    name = f"hidden Markov log-likelihood, {_label(count, steps)}"
    return Contest(name, len(on_host), lambda: tmm.log_likelihood(model, y), peers)


def contests():
    yield switching(None, 100_000, 8)
    yield switching(1024, 500, 30)
    yield hidden_markov(None, 100_000, 1.2)
    yield hidden_markov(1024, 500, 8)
