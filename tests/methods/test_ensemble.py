"""The ensemble Kalman filter, and diagonal covariances."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from tests.support import KEY, Case, as_nonlinear, close, same


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(family, marks=[pytest.mark.slow] * (family != "classical"))
        for family in ("classical", "correlated", "triplet-lagged", "pairwise-synchronous")
    ],
)
@pytest.mark.quick
def test_it_approaches_the_kalman_filter(family):
    case = Case(family, gaps=True, per_step=True)
    exact, y = tmm.filter(case.model, case.y, inputs=case.inputs), np.stack([case.y] * 8)
    errors = []
    for count in 100, 10_000:
        found = tmm.filter(case.model, y, inputs=case.inputs, method=tmm.Ensemble(count), key=KEY)
        names = "mean", "cov", "innovation_cov", "standardised_innovation", "log_likelihood"
        gaps = (np.asarray(getattr(found, n)) - np.asarray(getattr(exact, n)) for n in names)
        errors.append(np.array([np.sqrt(np.nanmean(gap**2)) for gap in gaps]))
    # A hundred times the members should leave a tenth of the error.
    assert (errors[1] < errors[0] / 5).all() and errors[1][0] < 0.03


def _shift(x, u):
    return 0.9 * jnp.roll(x, 1)


def _every_other(x, u):
    return x[::2]


def ring(size):
    return tmm.NonlinearStateSpace(
        transition=_shift,
        transition_cov=np.full(size, 0.1),
        observation=_every_other,
        observation_cov=np.linspace(0.5, 1.0, size // 2),
        initial_mean=np.zeros(size),
        initial_cov=np.ones(size),
    )


@pytest.mark.parametrize("count", [5, 30])
def test_an_update_is_the_kalman_update_of_the_members_moments(count):
    """With 5 members the update goes through their mixture, and with 30 it does not."""
    model, y = ring(8), np.array([0.5, np.nan, -1.0, 2.0])
    state = tmm.init(model, method=tmm.Ensemble(count, inflation=1.1), key=KEY)
    found, seen = tmm.step(model, state, y)[1], [0, 2, 3]
    P, H = 1.21 * np.cov(state.carry.T), np.eye(8)[::2][seen]
    V = H @ P @ H.T + np.diag(model.observation_cov[np.array(seen)])
    K = P @ H.T @ np.linalg.inv(V)
    close(found.mean, K @ y[seen])
    close(found.variance, np.diag(P - K @ H @ P))
    square = y[seen] @ np.linalg.solve(V, y[seen])
    close(found.log_likelihood, -(np.linalg.slogdet(2 * np.pi * V)[1] + square) / 2)
    assert ("cov" in found.fields) == (count > 8)


def test_ten_thousand_states_need_no_matrix():
    model, method = ring(10_000), tmm.Ensemble(20)

    def run(model):
        y = tmm.simulate(model, 3, key=KEY).observations
        return tmm.filter(model, y, method=method, key=KEY)

    # The trace holds every array that is written, even those that the compiler would drop.
    shapes = set(re.findall(r"\w\[([\d,]+)\]", str(jax.make_jaxpr(run)(model))))
    assert max(math.prod(map(int, shape.split(","))) for shape in shapes) <= 20 * 15_000
    found = run(model)
    assert found.ok and found.variance.shape == (3, 10_000) and "cov" not in found.fields
    low, high = found.interval()
    close(high - low, 2 * 1.959963984540054 * np.sqrt(found.variance))


@pytest.mark.slow
def test_forecasts_tables_and_a_fit():
    truth = tmm.catalog.local_level(0.5, 1.0, initial_cov=1.0)
    y, options = tmm.simulate(truth, 200, key=KEY).observations, dict(key=KEY)
    options["method"] = tmm.Ensemble(3000)
    ahead, exact = tmm.forecast(truth, y, 3, **options), tmm.forecast(truth, y, 3)
    same(ahead, exact, 0.06)
    assert list(ahead.to_frame(0.9)) == list(exact.to_frame(0.9))
    paths = tmm.sample_forecast(truth, y, 3, 20_000, **options).observations
    close(paths.var(0), exact.observation_cov[..., 0], 0.06)
    fitted, best = tmm.fit(truth, y, **options), tmm.fit(truth, y)
    assert fitted.converged
    close(fitted.params["level_var"], best.params["level_var"], 0.02)


def test_variances_stand_for_a_diagonal_covariance():
    case = Case("classical", gaps=True, inputs=False)
    full = as_nonlinear(case.model)
    names = "transition_cov", "observation_cov", "initial_cov"
    vectors = {name: np.diag(getattr(full, name)) for name in names}
    expected = tmm.filter(case.model.replace(**{n: np.diag(v) for n, v in vectors.items()}), case.y)
    model = full.replace(**vectors | {"transition_cov": lambda x, u: vectors["transition_cov"]})
    same(tmm.filter(model, case.y, method=tmm.Extended()), expected)
    with pytest.raises(ValueError, match="initial_cov: expected non-negative"):
        full.replace(initial_cov=[1.0, -1.0, 1.0])
