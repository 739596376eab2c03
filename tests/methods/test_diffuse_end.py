"""A diffuse start that ends once it is settled, against dense conditioning and least squares."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtmm as tmm
from tests.methods.test_diffuse import check_smoothed, flat_case
from tests.oracles.flat import least_squares
from tests.support import FAMILIES, check_gradient, close, same

C = tmm.catalog
# This form keeps the columns of the start to the last step.
UNENDING = tmm.Kalman(square_root=True)


def has_ended(result):
    return np.asarray(result.state.carry.diffuse.ended)


def quarterly(level=0.5, slope=0.01, season=0.1, noise=1.0):
    return C.local_linear_trend(level, slope, noise) + C.seasonal(4, season)


def batch():
    """Series whose starts are settled at once, late, never, and not before they stop."""
    y = 10 + np.random.default_rng(0).normal(size=(5, 40, 1)).cumsum(1)
    y[1, 2:27:4] = y[2, 1::4] = y[4, :9] = np.nan
    return y, np.array([40, 40, 40, 3, 33])


@pytest.mark.parametrize(
    "family", [pytest.param(f, marks=[pytest.mark.slow] * (f != "correlated")) for f in FAMILIES]
)
@pytest.mark.ci
def test_the_smoother_equals_dense_conditioning_on_both_sides_of_the_end(family):
    ended = []

    @given(seed=st.integers(0, 2**31), singular=st.booleans())
    def check(seed, singular):
        case, rest = flat_case(family, seed, singular=singular, steps=10)
        ended.append(has_ended(check_smoothed(case, case.dense.given(rest), inputs=case.inputs)))

    check()
    assert np.mean(ended) > 0.5


@pytest.mark.parametrize("noise", [1.0, 0.0])
def test_each_series_of_a_ragged_batch_ends_in_its_own_time(noise):
    (y, lengths), model = batch(), quarterly(noise=noise)
    names = ["mean", "step_log_likelihood"]
    for verb in tmm.filter, tmm.smooth:
        found = verb(model, y, lengths=lengths)
        assert has_ended(found).tolist() == [True, True, False, False, True]
        expected = verb(model, y, lengths=lengths, method=UNENDING)
        same(found, expected, 1e-9, names)
        close(*(np.diagonal(r.cov, 0, -2, -1) for r in (found, expected)))
    early = tmm.filter(model, y[:, :20])
    assert has_ended(early).tolist() == [True, False, False, True, True]


def test_a_forecast_and_a_saved_state_go_on_from_an_ended_start(tmp_path):
    y, model = batch()[0][:2], quarterly()
    same(tmm.forecast(model, y, 5), tmm.forecast(model, y, 5, method=UNENDING))
    tmm.save(tmp_path / "state", state := tmm.filter(model, y[:, :20]).state)
    assert state.carry.diffuse.ended.tolist() == [True, False]
    resumed = tmm.filter(model, y[:, 20:], state=tmm.load(tmp_path / "state"))
    close(resumed.mean, tmm.filter(model, y).mean[:, 20:])


@pytest.mark.parametrize("kernel", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.ci
def test_the_gradient_equals_finite_differences(kernel, monkeypatch):
    y, lengths = batch()
    if not kernel:
        monkeypatch.setenv("JAXTMM_CPU_TUNING", "0")

    def total(variances):
        return tmm.log_likelihood(quarterly(*variances), y, lengths=lengths).sum()

    check_gradient(total, np.array([0.5, 0.05, 0.1, 1.0]))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
@pytest.mark.parametrize("variances", [(0.5, 0.01, 0.1, 1.0), (0.0, 0.0, 0.0, 1.0)])
def test_a_long_series_keeps_its_digits_in_both_widths(variances, dtype, tolerance):
    rng = np.random.default_rng(1)
    y = np.float32(0.01 * np.arange(300) + np.tile([1, 0, -2, 1], 75) + rng.normal(size=300))
    y[rng.random(300) < 0.1] = np.nan
    means, spreads, total = least_squares(quarterly(*variances), np.float64(y))
    model = jax.tree.map(lambda a: a.astype(dtype), quarterly(*variances))
    smoothed = tmm.smooth(model, y.astype(dtype))
    assert has_ended(smoothed) and smoothed.mean.dtype == dtype
    close(smoothed.mean, means, 10 * tolerance)
    close(np.diagonal(smoothed.cov, 0, 1, 2) / spreads, np.ones_like(spreads), 100 * tolerance)
    close(smoothed.log_likelihood, total, tolerance)


def test_a_start_stays_open_while_the_data_has_barely_placed_it():
    """The first values carry next to no information, so to end there would be a vague start."""
    noise = np.r_[np.full(12, 1e14), np.ones(28)][:, None, None]
    model, y = quarterly().replace(observation_cov=tmm.PerStep(noise)), batch()[0][0]
    found, expected = (tmm.smooth(model, y, method=method) for method in (None, UNENDING))
    same(found, expected, 1e-8, ["mean", "cov"])
