"""The exact switching filter and hidden Markov models, with 6 regimes. Times are per step."""

import numpy as np
from hmmlearn.hmm import GaussianHMM
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import jaxtmm as tmm
from benchmarks.problems import drawn, exact_switching, sticky_chain
from benchmarks.timing import Contest, Peer, equal


def switching(size=6, steps=100_000):
    model = exact_switching(size)
    y = drawn(model, steps)
    values = np.array(y[:, 0])
    peer = MarkovRegression(values[1:], size, exog=values[:-1], switching_variance=True)
    parts = model.chain.transition.T[:-1].ravel(), model.offset[:, 1], model.transition[:, 1, 1]
    params = np.concatenate([*parts, model.noise_cov[:, 1, 1]])
    first = tmm.log_likelihood(model, y[:1])  # the peer conditions on y_0

    def ours():
        result = tmm.filter(model, y, keep=["mean", "cov", "regime_probs"])
        return result.log_likelihood, result.mean, result.cov, result.regime_probs

    peers = {
        "statsmodels, no x": Peer(
            lambda: peer.loglike(params), 3, lambda a, b: equal(a[0] - first, b)
        )
    }
    return Contest("exact switching filter with x, T = 100,000", steps, ours, peers)


def hidden_markov(size=6, steps=100_000):
    chain, mean, variance = sticky_chain(size), np.arange(size) * 1.0, np.linspace(0.5, 1.5, size)
    model = tmm.HiddenMarkov(chain=chain, emission=tmm.emissions.Gaussian(mean=mean, cov=variance))
    y = drawn(model, steps)
    peer, on_host = GaussianHMM(size, implementation="scaling"), np.array(y)
    peer.startprob_, peer.transmat_ = np.array(chain.initial), np.array(chain.transition)
    peer.means_, peer.covars_ = mean[:, None], variance[:, None]
    peers = {"hmmlearn": Peer(lambda: peer.score(on_host), 1.2)}
    return Contest(
        "hidden Markov log-likelihood, T = 100,000",
        steps,
        lambda: tmm.log_likelihood(model, y),
        peers,
    )


def contests():
    yield switching()
    yield hidden_markov()
