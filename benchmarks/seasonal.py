"""A trend plus a season, with 10% of the values missing. Times are per series per step."""

import jax
import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, KalmanSmoother

import jaxtmm as tmm
from benchmarks.problems import drawn, trend_and_season, with_gaps
from benchmarks.timing import Contest, Peer, equal


def statsmodels(model, y):
    """Its smoother for one series, with the model and the data bound beforehand."""
    peer = KalmanSmoother(
        1,
        model.state_dim,
        k_posdef=3,
        design=model.observation,
        obs_cov=model.observation_cov,
        transition=model.transition,
        selection=np.eye(model.state_dim, 3),
        state_cov=model.transition_cov[:3, :3],
    )
    peer.bind(np.array(y))
    if model.diffuse is None:
        peer.initialize_known(model.initial_mean, model.initial_cov)
    else:
        peer.initialize_diffuse()
    return peer


def equal_but_for_a_constant(ours, theirs):
    """The libraries differ in what they count for the values that pin a diffuse start down."""
    equal(ours - ours[0], theirs - theirs[0])


def batch(initial_cov, aims, count=1024, steps=200):
    variances = np.exp(np.random.default_rng(0).normal(size=(count, 4))) * [0.5, 0.01, 0.1, 1]
    proper, model = (jax.vmap(trend_and_season(12, c))(*variances.T) for c in (100.0, initial_cov))
    y, on_host = with_gaps(drawn(tmm.PerSeries(proper), steps)), jax.device_get(model)
    peers = [statsmodels(jax.tree.map(lambda a, i=i: a[i], on_host), y[i]) for i in range(count)]
    name = "1,024 x 200, trend + 12 months, own parameters" + ", diffuse" * (initial_cov is None)
    model = tmm.PerSeries(model)

    def likelihoods():
        return np.array([peer.loglike() for peer in peers])

    def means():
        return np.array([p.smooth(smoother_output=SMOOTHER_STATE).smoothed_state.T for p in peers])

    rivals = [
        Peer(likelihoods, aims[0], equal if initial_cov else equal_but_for_a_constant),
        Peer(means, aims[1]),
    ]
    calls = {
        "log-likelihood": lambda: tmm.log_likelihood(model, y),
        "smoothed means": lambda: tmm.smooth(model, y, keep=["mean"]).mean,
    }
    for (what, ours), rival in zip(calls.items(), rivals, strict=True):
        yield Contest(
            f"{what}, {name}", count * steps, ours, {"statsmodels loop": rival}, most_repeats=5
        )


def weekly(steps=2000):
    model = trend_and_season(52, 1e3)(0.5, 0.01, 0.1, 1.0)
    y = with_gaps(drawn(model, steps))
    peers = {"statsmodels": Peer(statsmodels(jax.device_get(model), y).loglike, 3)}
    name = "log-likelihood, trend + 52 weeks, T = 2,000"
    return Contest(name, steps, lambda: tmm.log_likelihood(model, y), peers)


def contests():
    yield from batch(1e3, (40, 15))
    yield from batch(None, (None, None))
    yield weekly()
