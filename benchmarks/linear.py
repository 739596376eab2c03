"""Kalman filtering, with 4 states and 2 channels unless stated. Times are per series per step."""

import jax
import jax.numpy as jnp
import kalman_py
import numpy as np
import simdkalman
from cuthbert import filter as cuthbert_filter
from cuthbert.gaussian import kalman as cuthbert_kalman
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, lgssm_smoother, make_lgssm_params
from statsmodels.tsa.statespace import kalman_smoother

import jaxtmm as tmm
from benchmarks import plain_c
from benchmarks.problems import drawn, linear_arrays, state_space, with_gaps
from benchmarks.timing import Contest, Peer, equal


def our_filter(model, y, verb=tmm.filter):
    result = verb(model, y, keep=["mean", "cov"])
    return result.mean, result.cov, result.log_likelihood


def our_likelihood(arrays, y):
    return tmm.log_likelihood(state_space(*arrays), y)


def dynamax_filter(arrays, y):
    result = lgssm_filter(make_lgssm_params(*arrays), y)
    return result.filtered_means, result.filtered_covariances, result.marginal_loglik


def dynamax_likelihood(arrays, y):
    return dynamax_filter(arrays, y)[2]


def dynamax_smoother(arrays, y):
    result = lgssm_smoother(make_lgssm_params(*arrays), y)
    return result.smoothed_means, result.smoothed_covariances, result.marginal_loglik


def bound(function, *arguments):
    compiled, arguments = jax.jit(function), jax.device_put(arguments)
    return lambda: compiled(*arguments)


def statsmodels(arrays, y):
    """Its filter, smoother and likelihood, with the data bound beforehand."""
    m, P, F, Q, H, R = arrays
    peer = kalman_smoother.KalmanSmoother(
        len(H), len(F), design=H, obs_cov=R, transition=F, selection=np.eye(len(F)), state_cov=Q
    )
    peer.bind(np.array(y))
    peer.initialize_known(m, P)
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV

    def filtered():
        result = peer.filter()
        return result.filtered_state.T, result.filtered_state_cov.T, result.llf_obs.sum()

    def smoothed():
        result = peer.smooth(smoother_output=wanted)
        return result.smoothed_state.T, result.smoothed_state_cov.T, result.llf_obs.sum()

    return filtered, smoothed, peer.loglike


def one_step_earlier(m, P, F, Q, H, R):
    """The start for peers that predict before they take the first observation."""
    back = np.linalg.inv(F)
    return back @ m, back @ (P - Q) @ back.T


def kalman_py_filter(arrays, y):
    _, _, F, Q, H, R = arrays
    peer = kalman_py.KalmanFilter(F, H, Q, R, *one_step_earlier(*arrays))

    def call():
        result = peer.filter(y, backend="jax")
        return result.means, result.covs, result.log_likelihood

    return call


def cuthbert(arrays, y):
    (_, _, F, Q, H, R), (m, P) = arrays, one_step_earlier(*arrays)
    P, Q, R = (jnp.asarray(np.linalg.cholesky(a)) for a in (P, Q, R))
    m, F, H = map(jnp.asarray, (m, F, H))
    peer = cuthbert_kalman.build_filter(
        m, P, lambda _: (F, jnp.zeros(len(F)), Q), lambda row: (H, jnp.zeros(len(H)), R, row)
    )

    def call(y):
        found = cuthbert_filter(peer, y, peer.init_prepare())
        root = found.chol_cov[1:]
        return found.mean[1:], root @ root.mT, found.log_normalizing_constant[-1]

    return bound(call, y)


def equal_gradients(ours, theirs):
    """Only the symmetric part of a covariance's gradient has a meaning."""

    def symmetrised(value, slopes):
        return value, [g + g.mT if i in (1, 3, 5) else g for i, g in enumerate(slopes)]

    equal(symmetrised(*ours), symmetrised(*theirs))


def one_series(steps=100_000):
    arrays = linear_arrays()
    model = state_space(*arrays)
    y = drawn(model, steps)
    filtered, smoothed, likelihood = statsmodels(arrays, y)
    peers = {
        "dynamax": Peer(bound(dynamax_filter, arrays, y), 25, cold=0.7),
        "statsmodels": Peer(filtered, 5),
        "kalman-py": Peer(kalman_py_filter(arrays, y), 5),
        "cuthbert": Peer(cuthbert(arrays, y), 5),
    }
    yield Contest("filter, T = 100,000", steps, lambda: our_filter(model, y), peers)
    half = y[: steps // 2]
    ours = bound(lambda arrays, y: our_filter(state_space(*arrays), y), arrays, half)
    peers = {"dynamax": Peer(bound(dynamax_filter, arrays, half), 45)}
    yield Contest("filter under jit, T = 50,000", len(half), ours, peers)
    gappy = with_gaps(y)
    peers = {"statsmodels": Peer(statsmodels(arrays, gappy)[0])}
    yield Contest(
        "filter, T = 100,000, 10% missing", steps, lambda: our_filter(model, gappy), peers
    )
    ours, theirs = (
        bound(jax.value_and_grad(f), arrays, y) for f in (our_likelihood, dynamax_likelihood)
    )
    peers = {"dynamax": Peer(theirs, 20, equal_gradients)}
    yield Contest("value and gradient, T = 100,000", steps, ours, peers)
    peers = {
        "dynamax": Peer(bound(dynamax_smoother, arrays, y), 5),
        "statsmodels": Peer(smoothed, 5),
    }
    yield Contest("smoother, T = 100,000", steps, lambda: our_filter(model, y, tmm.smooth), peers)


def large_state(steps=10_000):
    arrays = linear_arrays(32, 8)
    model = state_space(*arrays)
    y = drawn(model, steps)
    peers = {
        "dynamax": Peer(bound(dynamax_likelihood, arrays, y), 1),
        "statsmodels": Peer(statsmodels(arrays, y)[2], 1),
    }
    name = "log-likelihood, 32 states, 8 channels, T = 10,000"
    yield Contest(name, steps, lambda: tmm.log_likelihood(model, y), peers)
    gappy = with_gaps(y)
    peers = {"statsmodels": Peer(statsmodels(arrays, gappy)[2], 1)}
    yield Contest(f"{name}, 10% missing", steps, lambda: tmm.log_likelihood(model, gappy), peers)


def full_pairwise(m, P, F, Q, H, R):
    """A lagged pairwise model with no zero block."""
    transition = jnp.block([[0.8 * F, 0.02 * H.T], [H, 0.1 * R]])
    noise = jnp.block([[Q, 0 * H.T], [0 * H, R]]) + 0.01
    return tmm.Pairwise(
        state_dim=len(F),
        timing="lagged",
        transition=transition,
        noise_cov=noise,
        initial_mean=m,
        initial_cov=P,
    )


def own_parameters(count=1024, steps=500):
    arrays = jax.tree.map(lambda *a: np.stack(a), *(linear_arrays(seed=i) for i in range(count)))
    model, pairwise = (tmm.PerSeries(jax.vmap(f)(*arrays)) for f in (state_space, full_pairwise))
    y, units, name = drawn(model, steps), count * steps, "1,024 x 500, own parameters"

    def likelihood(model, y):
        return lambda: tmm.log_likelihood(model, y)

    peers = {"dynamax": Peer(bound(jax.vmap(dynamax_likelihood), arrays, y), 15)}
    yield Contest(f"log-likelihood, {name}", units, likelihood(model, y), peers)

    def each(arrays, y):
        return tmm.log_likelihood(tmm.PerSeries(jax.vmap(state_space)(*arrays)), y)

    def summed(arrays, y):
        return each(arrays, y).sum()

    peers = {"dynamax": peers["dynamax"]._replace(aim=40)}
    if in_c := plain_c.likelihoods(arrays, y):
        peers["plain C, one core"] = Peer(in_c, 0.4)
    yield Contest(f"log-likelihood under jit, {name}", units, bound(each, arrays, y), peers)
    theirs = jax.value_and_grad(lambda *a: jax.vmap(dynamax_likelihood)(*a).sum())
    peers = {"dynamax": Peer(bound(theirs, arrays, y), 40, equal_gradients)}
    yield Contest(
        f"value and gradient, {name}", units, bound(jax.value_and_grad(summed), arrays, y), peers
    )
    peers = {"dynamax": Peer(bound(jax.vmap(dynamax_filter), arrays, y), 15)}
    yield Contest(f"filter, {name}", units, lambda: our_filter(model, y), peers)
    for label, call, aim in [
        ("10% missing", likelihood(model, with_gaps(y)), 1 / 2),
        ("pairwise, 10% missing", likelihood(pairwise, with_gaps(drawn(pairwise, steps))), 1 / 3),
    ]:
        peers = {"classical, no gaps": Peer(likelihood(model, y), aim, check=None)}
        yield Contest(f"log-likelihood, {name}, {label}", units, call, peers)


def shared_model(count=1024, steps=500):
    m, P, F, Q, H, R = arrays = linear_arrays()
    model = state_space(*arrays)
    y = drawn(model, steps, count)
    peer, on_host = simdkalman.KalmanFilter(F, Q, H, R), np.array(y)
    options = dict(smoothed=False, filtered=True, covariances=False, observations=False)
    means = jax.vmap(lambda *a: dynamax_filter(*a)[0], (None, 0))
    peers = {
        "dynamax": Peer(bound(means, arrays, y), 3),
        "simdkalman": Peer(
            lambda: peer.compute(on_host, 0, m, P, **options).filtered.states.mean, 30
        ),
    }
    name = "filtered means, 1,024 x 500, shared model"
    yield Contest(name, count * steps, lambda: tmm.filter(model, y, keep=["mean"]).mean, peers)


def contests():
    for group in (one_series, own_parameters, shared_model, large_state):
        yield from group()
