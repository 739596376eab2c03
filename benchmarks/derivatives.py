"""Derivatives of a filter's results, under `jit`. Times are per series per step."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxtmm as tmm
from benchmarks.linear import bound, dynamax_filter, dynamax_smoother, equal_gradients
from benchmarks.problems import KEY, drawn, linear_arrays, state_space
from benchmarks.timing import Contest, Peer


def each_own(arrays):
    return tmm.PerSeries(jax.vmap(state_space)(*arrays))


def dense(count=192, steps=160):
    """Each series has its own model, with 4 states and 2 channels."""
    arrays = jax.tree.map(lambda *a: np.stack(a), *(linear_arrays(seed=i) for i in range(count)))
    x, y = (tmm.simulate(each_own(arrays), steps, key=KEY).states, drawn(each_own(arrays), steps))
    units, size = count * steps, f"{count} x {steps}"

    def error_of(means):
        return bound(
            jax.value_and_grad(lambda a, y, x: ((means(a, y) - x) ** 2).sum()), arrays, y, x
        )

    for name, verb, theirs, aim in [
        ("filtered", tmm.filter, dynamax_filter, 20),
        ("smoothed", tmm.smooth, dynamax_smoother, 10),
    ]:
        ours = error_of(lambda arrays, y, verb=verb: verb(each_own(arrays), y).mean)
        peer = error_of(lambda arrays, y, theirs=theirs: jax.vmap(theirs)(arrays, y)[0])
        peers = {"dynamax": Peer(peer, aim, equal_gradients)}
        yield Contest(f"gradient of a loss on {name} means, {size}", units, ours, peers)

    def hessians(likelihood):
        """The four parameters scale F, Q, H and R."""

        def one(theta, arrays, y):
            return likelihood((*arrays[:2], *map(jnp.multiply, theta, arrays[2:])), y)

        return bound(jax.vmap(jax.hessian(one)), np.ones((count, 4)), arrays, y)

    ours = hessians(lambda arrays, y: tmm.log_likelihood(state_space(*arrays), y))
    peers = {"dynamax": Peer(hessians(lambda *a: dynamax_filter(*a)[2]), 10)}
    yield Contest(f"Hessian of the log-likelihood in 4 parameters, {size}", units, ours, peers)

    def weighted(arrays, y, weights):
        return (weights * tmm.filter(each_own(arrays), y).step_log_likelihood).sum()

    def whole(arrays, y):
        return tmm.log_likelihood(each_own(arrays), y).sum()

    ours = bound(jax.value_and_grad(weighted), arrays, y, np.ones((count, steps)))
    peers = {"our log_likelihood": Peer(bound(jax.value_and_grad(whole), arrays, y), 0.5)}
    yield Contest(f"gradient of weighted steps' log-likelihoods, {size}", units, ours, peers)


# --------------------------------------------------------------------------------------------------
# Networks, against a scan that is written by hand for two channels, and so calls no solver.


def corrected(mean, cov, H, R, y):
    """The state's law once y is seen, the log-density of y, the gain, and S^-1 times the error."""
    (a, b), (c, d) = H @ cov @ H.T + R
    determinant, error = a * d - b * c, y - H @ mean
    inverse = jnp.array([[d, -b], [-c, a]]) / determinant
    gain, scaled = cov @ H.T @ inverse, inverse @ error
    term = -(jnp.log((2 * np.pi) ** 2 * determinant) + error @ scaled) / 2
    return mean + gain @ error, cov - gain @ H @ cov, term, gain, scaled


def plain_means(smoothed, m, P, F, Q, H, R, y):
    """Kalman's filter or de Jong's smoother, with Q and R for each step."""

    def forward(prior, row):
        mean, cov, _, *rest = corrected(*prior, H, row[1], row[2])
        return (F @ mean, F @ cov @ F.T + row[0]), (*prior, *rest) if smoothed else mean

    def backward(r, row):
        mean, cov, gain, scaled = row
        r = F.T @ r + H.T @ (scaled - gain.T @ (F.T @ r))
        return r, mean + cov @ r

    rows = lax.scan(forward, (m, P), (Q, R, y))[1]
    return lax.scan(backward, jnp.zeros_like(m), rows, reverse=True)[1] if smoothed else rows


def our_means(smoothed, m, P, F, Q, H, R, y):
    model = state_space(m, P, F, tmm.PerStep(Q), H, tmm.PerStep(R))
    return (tmm.smooth if smoothed else tmm.filter)(model, y).mean


def plain_extended(network, m, P, Q, H, R, y):
    def step(prior, row):
        mean, cov, term, *_ = corrected(*prior, H, R, row)
        F = jax.jacfwd(network)(mean)
        return (network(mean), F @ cov @ F.T + Q), term

    return lax.scan(step, (m, P), y)[1].sum()


def our_extended(network, m, P, Q, H, R, y):
    model = tmm.NonlinearStateSpace(
        transition=jax.tree_util.Partial(lambda network, x, u: network(x), network),
        transition_cov=Q,
        observation=lambda x, u: H @ x,
        observation_cov=R,
        initial_mean=m,
        initial_cov=P,
    )
    return tmm.log_likelihood(model, y, method=tmm.Extended())


def equal_in_float32(ours, theirs):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, atol=2e-3 * np.abs(a).max())


def gradient_in(network, loss, *data):
    weights, rest = eqx.partition(network, eqx.is_array)
    function = jax.value_and_grad(lambda w, *data: loss(eqx.combine(w, rest), *data))
    return bound(function, weights, *data)


def networks(count=128, steps=200, width=128):
    m, P, F, Q, H, R = (a.astype(np.float32) for a in linear_arrays())
    simulated = tmm.simulate(state_space(m, P, F, Q, H, R), steps, key=KEY, num_series=count)
    x, y = (np.asarray(a, np.float32) for a in (simulated.states, simulated.observations))
    units, size = count * steps, f"{count} x {steps} in float32"

    def error(means, network, y, x):
        """A network of 2 x 16 reads each observation, and gives the variances of that step."""

        def of_series(y):
            variances = jnp.exp(jax.vmap(network)(y))
            Q, R = (jax.vmap(jnp.diag)(part) for part in jnp.split(variances, [4], 1))
            return means(m, P, F, Q, H, R, y)

        return ((jax.vmap(of_series)(y) - x) ** 2).mean()

    noise = eqx.nn.MLP(2, 6, 16, 2, jnp.tanh, dtype=np.float32, key=KEY)
    for smoothed, name in enumerate(["filtered", "smoothed"]):
        ours, plain = (
            gradient_in(noise, partial(error, partial(means, smoothed)), y, x)
            for means in (our_means, plain_means)
        )
        peers = {"plain scan": Peer(plain, 2, equal_in_float32)}
        yield Contest(
            f"a network gives the noise, loss on {name} means, {size}", units, ours, peers
        )

    def total(likelihood, network, y):
        return jax.vmap(partial(likelihood, network, m, P, Q, H, R))(y).mean()

    transition = eqx.nn.MLP(4, 4, width, 2, jnp.tanh, dtype=np.float32, key=KEY)
    ours, plain = (
        gradient_in(transition, partial(total, f), y) for f in (our_extended, plain_extended)
    )
    peers = {"plain scan": Peer(plain, 0.95, equal_in_float32)}
    yield Contest(f"Extended, a transition of 2 x {width}, {size}", units, ours, peers)


def contests():
    yield from dense()
    yield from networks()
