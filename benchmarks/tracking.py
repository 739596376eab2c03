"""Targets in a plane, seen by range and bearing. Times are per track per step."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

import jaxtmm as tmm
from benchmarks.problems import drawn
from benchmarks.timing import Contest, Peer

F = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
Q = 0.001 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1.0]], np.eye(2))
R = np.diag([1.0, 0.02**2])
START, SPREAD = np.array([400.0, -200.0, 1.0, 1.0]), np.diag([25.0, 25.0, 0.04, 0.04])


def move(x, u=None):
    return F @ x


def radar(x, u=None):
    return jnp.stack([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0])])


def tracks(count=1024, steps=500):
    model = tmm.NonlinearStateSpace(
        transition=move,
        transition_cov=Q,
        observation=radar,
        observation_cov=R,
        initial_mean=START,
        initial_cov=SPREAD,
        angles=[1],
    )
    y = drawn(model, steps, count)
    # dynamax knows no angles, so the tracks must stay in front of the sensor.
    assert np.abs(y[..., 1]).max() < 3
    # It also adds 1e-9 to every variance, which would show in a bearing's unless that is in mrad.
    units = np.array([1.0, 1000.0])
    params = ParamsNLGSSM(START, SPREAD, move, Q, lambda x: units * radar(x), R * units**2)
    scaled, shift = y * units, steps * np.log(units).sum()

    def ours():
        found = tmm.filter(model, y, method=tmm.Extended(), keep=["mean", "cov"])
        return found.mean, found.cov, found.log_likelihood

    @jax.jit
    @jax.vmap
    def theirs(y):
        fields = ["filtered_means", "filtered_covariances"]
        found = extended_kalman_filter(params, y, output_fields=fields)
        return found.filtered_means, found.filtered_covariances, found.marginal_loglik + shift

    name = "extended filter of 1,024 range-and-bearing tracks, means and covariances"
    return Contest(name, count * steps, ours, {"dynamax": Peer(lambda: theirs(scaled), 10)})


def contests():
    yield tracks()
