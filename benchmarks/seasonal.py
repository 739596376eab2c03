"""A trend plus a season, with 10% of the values missing. Times are per series per step."""

import jax
import numpy as np
import ssfortran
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


def in_fortran(model, y):
    """The same for ssfortran."""
    peer = ssfortran.Representation(np.array(y[:, 0]), model.state_dim, 3)
    peer["design"], peer["obs_cov"] = model.observation, model.observation_cov
    peer["transition"], peer["selection"] = model.transition, np.eye(model.state_dim, 3)
    peer["state_cov"] = model.transition_cov[:3, :3]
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
    each = [jax.tree.map(lambda a, i=i: a[i], on_host) for i in range(count)]
    peers, compiled = (list(map(peer, each, np.array(y))) for peer in (statsmodels, in_fortran))
    name = "1,024 x 200, trend + 12 months, own parameters" + ", diffuse" * (initial_cov is None)
    model = tmm.PerSeries(model)

    def likelihoods():
        return np.array([peer.loglike() for peer in peers])

    def means():
        return np.array([p.smooth(smoother_output=SMOOTHER_STATE).smoothed_state.T for p in peers])

    check = equal if initial_cov else equal_but_for_a_constant
    of_likelihood = {
        "statsmodels loop": Peer(likelihoods, aims[0], check),
        "ssfortran loop": Peer(lambda: np.array([p.loglike() for p in compiled]), check=check),
    }
    if initial_cov is None:
        finite = tmm.PerSeries(proper)
        of_likelihood["finite start"] = Peer(lambda: tmm.log_likelihood(finite, y), 0.7, None)
    of_means = {
        "statsmodels loop": Peer(means, aims[1]),
        "ssfortran loop": Peer(lambda: np.array([peer.fast_smoother().T for peer in compiled])),
    }
    for what, ours, rivals in [
        ("log-likelihood", lambda: tmm.log_likelihood(model, y), of_likelihood),
        ("smoothed means", lambda: tmm.smooth(model, y, keep=["mean"]).mean, of_means),
    ]:
        yield Contest(f"{what}, {name}", count * steps, ours, rivals, most_repeats=5)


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
