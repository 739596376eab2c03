"""Targets in a plane, seen by range and bearing. Times are per track per step."""

import jax
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

import jaxtmm as tmm
from benchmarks.problems import drawn, range_and_bearing
from benchmarks.timing import Contest, Peer


def tracks(count=1024, steps=500):
    model = range_and_bearing()
    y = drawn(model, steps, count)
    # dynamax knows no angles, so the tracks must stay in front of the sensor.
    assert np.abs(y[..., 1]).max() < 3
    # It also adds 1e-9 to every variance, which would show in a bearing's unless that is in mrad.
    units = np.array([1.0, 1000.0])
    params = ParamsNLGSSM(
        model.initial_mean,
        model.initial_cov,
        model.transition,
        model.transition_cov,
        lambda x: units * model.observation(x, None),
        model.observation_cov * units**2,
    )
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
