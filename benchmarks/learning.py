"""Fitting many local levels, each with its own variances. Times are per series per step."""

import warnings

import jax
import numpy as np
import ssfortran
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxtmm as tmm
from benchmarks.problems import drawn
from benchmarks.timing import Contest, Peer


def level(level_var, observation_var):
    return tmm.catalog.local_level(level_var, observation_var, initial_cov=1e4)


def statsmodels_fit(y):
    peer = UnobservedComponents(y, "llevel", loglikelihood_burn=0)
    peer.initialize_known(np.zeros(1), np.array([[1e4]]))
    with warnings.catch_warnings(action="ignore"):
        return peer.loglike(peer.fit(disp=False, return_params=True))


def ssfortran_fits(y):
    def one(series):
        peer = ssfortran.MappedModel(series[:, 0], k_states=1, k_params=2, start_params=[1.0, 1.0])
        peer["design"] = peer["transition"] = peer["selection"] = [[1.0]]
        peer.initialize_known(np.zeros(1), np.array([[1e4]]))
        peer.map(0, "obs_cov", 0, 0).map(1, "state_cov", 0, 0)
        peer.constrain([0, 1], "positive")
        return peer

    return np.array([found.llf for found in ssfortran.fit_many(map(one, y), compute_cov=False)])


def no_worse(ours, theirs):
    gains = np.asarray(ours) - theirs
    print(f"(our log-likelihood less theirs: from {gains.min():.2g} to {gains.max():.2g})")
    assert gains.min() > -1e-6


def contests(count=1000, steps=200):
    variances = np.exp(np.random.default_rng(0).normal(size=(2, count)))
    y = np.array(drawn(tmm.PerSeries(jax.vmap(level)(*variances)), steps))
    start = tmm.PerSeries.repeat(level(1.0, 1.0), count)
    peers = {
        "statsmodels loop": Peer(
            lambda: np.array([statsmodels_fit(one) for one in y]), 20, no_worse, cold=3
        ),
        "ssfortran": Peer(lambda: ssfortran_fits(y), check=no_worse),
    }
    yield Contest(
        "fit, 1,000 x 200, own parameters",
        count * steps,
        lambda: tmm.fit(start, y, progress=False).log_likelihood,
        peers,
        most_repeats=3,
    )
