"""Channels that are angles."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from tests.support import KEY, close, same
from tests.tracking import distance, tracker, wrap

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@functools.cache
def passing():
    drawn = tmm.simulate(tracker(), 100, key=KEY)
    y = np.array(drawn.observations)
    assert np.abs(y[:, 1]).max() <= np.pi and np.abs(np.diff(y[:, 1])).max() > 6
    return np.asarray(drawn.states), y


def in_front(y):
    """The same track turned by half a circle, so that its bearing never jumps."""
    front = tracker((150.0, -100.0, 0.0, 2.0), angles=[])
    return front, np.column_stack([y[:, 0], wrap(y[:, 1] + np.pi)])


@pytest.mark.parametrize(
    "method", [tmm.Extended(), tmm.Unscented(), tmm.Particle(2000)], ids=lambda m: type(m).__name__
)
def test_a_target_that_passes_behind_the_sensor_is_kept(method):
    states, y = passing()
    assert distance(tmm.filter(tracker(), y, method=method, key=KEY), states) < 1.8


@pytest.mark.parametrize(
    "method",
    [
        tmm.Extended(),
        slow(tmm.Unscented()),
        slow(tmm.Unscented(iterations=3)),
        slow(tmm.Robust()),
    ],
)
def test_a_turned_scene_gives_the_turned_answer(method):
    y = passing()[1].copy()
    y[20, 0] = y[48:52] = y[55, 1] = np.nan
    for verb in tmm.filter, tmm.smooth:
        behind, front = verb(tracker(), y, method=method), verb(*in_front(y), method=method)
        close(behind.mean, -front.mean, 1e-8)
        same(behind, front, 1e-8, ["cov", "log_likelihood"])
        if verb is tmm.filter:
            same(behind, front, 1e-8, ["innovation"])
            same(tmm.diagnose(behind), tmm.diagnose(front), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [tmm.Particle(3000, "optimal"), tmm.Particle(3000, "auxiliary"), tmm.Ensemble(3000)],
    ids=["optimal", "auxiliary", "ensemble"],
)
def test_monte_carlo_methods_cross_the_jump_and_forecast_on_it(method):
    y = passing()[1]
    found, expected = (
        tmm.filter(tracker(), y, method=m, key=KEY) for m in (method, tmm.Extended())
    )
    assert distance(found, expected.mean) < 0.4
    assert abs(found.log_likelihood - expected.log_likelihood) < 1.5
    jump = int(np.abs(np.diff(y[:, 1])).argmax())
    found, expected = (
        tmm.forecast(tracker(), y[: jump - 4], 8, method=m, key=KEY)
        for m in (method, tmm.Extended())
    )
    assert np.abs(wrap(found.observation_mean - expected.observation_mean)[:, 1]).max() < 0.01
    close(found.observation_cov[:, 1, 1] / expected.observation_cov[:, 1, 1], np.ones(8), 0.15)


def _heading(hidden, y, u, centre):
    """A rate of turn, and a heading that it drives and that is pulled back toward a centre."""
    ahead = y[0] + hidden[0] - 0.3 * jnp.sin(y[0] - centre)
    return jnp.stack([0.8 * hidden[0], jnp.arctan2(jnp.sin(ahead), jnp.cos(ahead))])


def compass(timing, centre, angles):
    return tmm.NonlinearTriplet(
        state_dim=1,
        timing=timing,
        transition=functools.partial(_heading, centre=centre),
        noise_cov=[[0.01, 0.003], [0.003, 0.02]],
        initial_mean=[0.0] if timing == "lagged" else [0.0, centre],
        initial_cov=0.01 * np.eye(1 if timing == "lagged" else 2),
        angles=angles,
    )


@pytest.mark.slow
@pytest.mark.parametrize("timing", ["lagged", "synchronous"])
def test_a_pairwise_model_may_feed_an_angle_back(timing):
    """Whole turns in the data change nothing, and every method agrees near the jump."""
    model = compass(timing, np.pi, [0])
    y = np.array(tmm.simulate(model, 60, key=KEY).observations)
    assert np.abs(y).max() <= np.pi and (np.abs(np.diff(y[:, 0])) > 5).sum() > 3
    y[[30, 41]] = np.nan
    turned = y + 2 * np.pi * np.random.default_rng(0).integers(-2, 3, y.shape)
    exact = tmm.smooth(model, y, method=tmm.Extended())
    for method in tmm.Extended(), tmm.Unscented(iterations=2):
        found = tmm.smooth(model, turned, method=method)
        same(found, tmm.smooth(model, y, method=method), 1e-8, ["mean", "cov", "log_likelihood"])
        close(found.mean, exact.mean, 0.01)
    if timing == "synchronous":
        plain = tmm.smooth(compass(timing, 0.0, []), wrap(y - np.pi), method=tmm.Extended())
        same(exact, plain, 1e-8, ["mean", "cov", "log_likelihood"])
    for method, lag in (tmm.Particle(2000), None), (tmm.Ensemble(2000), 20):
        found = tmm.smooth(model, turned, method=method, key=KEY, lag=lag)
        close(found.mean, exact.mean, 0.03)
        assert abs(found.log_likelihood - exact.log_likelihood) < 1


@pytest.mark.parametrize("angles", [[2], [-1], [0.5], [False, True], "bearing"])
def test_angles_must_be_channels(angles):
    with pytest.raises((TypeError, ValueError), match="angles: expected"):
        tracker(angles=angles)


def test_angles_that_look_like_degrees_are_refused():
    with pytest.raises(ValueError, match="channel 1 is an angle in radians, but reaches 1"):
        tmm.filter(tracker(), passing()[1] * [1, 180 / np.pi], method=tmm.Extended())


def test_angles_are_checked_once_a_function_shows_the_channels():
    model = tracker(observation_cov=lambda x, u: jnp.eye(2), angles=[2])
    with pytest.raises(ValueError, match="angles: expected channels of y, from 0 to 1"):
        tmm.filter(model, np.zeros((3, 2)), method=tmm.Extended())
