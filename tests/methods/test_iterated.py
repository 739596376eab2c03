"""The iterated extended and unscented filters and smoothers."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxtmm as tmm
from tests.support import KEY, Case, as_nonlinear, check_gradient, close, same
from tests.tracking import F, Q, tracker, wrap

NEAR = dict(start=(-6.0, 8.0, 0.2, -1.0), noise=0.1, observation_cov=np.diag([0.25, 0.01]))


def most_probable(model, y):
    """The path that minimises the whitened residuals, by SciPy's own optimiser."""
    roots = [np.linalg.cholesky(a) for a in (model.initial_cov, 0.1 * Q, model.observation_cov)]

    def residuals(flat):
        x = flat.reshape(-1, 4)
        seen = np.column_stack(
            [y[:, 0] - np.hypot(*x.T[:2]), wrap(y[:, 1] - np.arctan2(x[:, 1], x[:, 0]))]
        )
        parts = x[:1] - np.asarray(model.initial_mean), x[1:] - x[:-1] @ F.T, np.nan_to_num(seen)
        return np.concatenate(
            [np.linalg.solve(L, a.T).ravel() for L, a in zip(roots, parts, strict=True)]
        )

    start = [np.linalg.matrix_power(F, n) @ model.initial_mean for n in range(len(y))]
    found = least_squares(residuals, np.ravel(start), "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    cov = np.linalg.inv(found.jac.T @ found.jac).reshape(len(y), 4, len(y), 4)
    return found.x.reshape(-1, 4), np.einsum("ninj->nij", cov)


def near_pass(steps=14):
    model = tracker(**NEAR)
    y = np.array(tmm.simulate(model, 14, key=KEY).observations)
    y[5] = y[8, 1] = np.nan
    return model, y[:steps]


def test_the_iterated_smoother_finds_the_most_probable_path():
    model, y = near_pass()
    (mean, cov), method = most_probable(model, y), tmm.Extended(iterations=25)
    found = tmm.smooth(model, y, method=method)
    close(found.mean, mean, 1e-6)
    close(found.cov, cov, 1e-6)
    assert found.change.max() < 1e-8
    assert np.abs(tmm.smooth(model, y, method=tmm.Extended()).mean - mean).max() > 1e-2
    filtered = tmm.filter(model, y, method=method)
    close(filtered.mean[0], most_probable(model, y[:1])[0][0], 1e-6)
    close(found.log_likelihood, filtered.log_likelihood)
    close(found.state.carry.mean, filtered.state.carry.mean)


def _cube(x, u):
    return x**3


def _same(x, u):
    return x


def test_iterated_unscented_moments_are_a_fixed_point_of_their_own_regression():
    noises = dict(transition_cov=0.05, observation_cov=0.1, initial_mean=1.0, initial_cov=0.2)
    model = tmm.NonlinearStateSpace(transition=_same, observation=_cube, **noises)
    y = np.array([2.5, 3.0, 1.5])
    found = tmm.smooth(model, y, method=tmm.Unscented(iterations=30))
    m, P = np.ravel(found.mean), np.ravel(found.cov)
    points, weights = m + np.sqrt(3 * P) * [[0], [1], [-1]], np.array([4, 1, 1]) / 6
    mean = weights @ points**3
    H = weights @ ((points - m) * points**3) / P
    R = 0.1 + weights @ (points**3 - mean - H * (points - m)) ** 2
    prior = 0.2 + 0.05 * np.minimum.outer(np.arange(3), np.arange(3))
    gain = prior * H @ np.linalg.inv(H[:, None] * prior * H + np.diag(R))
    close(m, 1 + gain @ (y - mean - H * (1 - m)), 1e-8)
    close(P, np.diag(prior - gain * H @ prior), 1e-8)


def test_a_shorter_stride_ends_a_swing():
    """From here, full Gauss-Newton steps on an arctangent jump from side to side for ever."""
    model = tmm.NonlinearStateSpace(
        transition=_same,
        observation=lambda x, u: jnp.arctan(x),
        **dict(transition_cov=1.0, observation_cov=0.01, initial_mean=3.0, initial_cov=10.0),
    )
    found = tmm.smooth(model, [0.0], method=tmm.Extended(iterations=40))
    mode = least_squares(lambda x: np.r_[(x - 3) / 10**0.5, np.arctan(x) / 0.1], [0.0], gtol=1e-15)
    close(found.mean[0], mode.x, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["classical", "triplet-lagged", "pairwise-synchronous"])
def test_iterations_change_nothing_in_a_linear_model(family):
    case = Case(family, gaps=True, inputs=False)
    found = tmm.smooth(as_nonlinear(case.model), case.y, method=tmm.Unscented(iterations=3))
    same(found, tmm.smooth(case.model, case.y))


@pytest.mark.slow
def test_ragged_batches_paths_and_gradients_of_the_iterated_smoother():
    (model, y), method = near_pass(), tmm.Extended(iterations=6)
    batch = tmm.smooth(model, np.stack([y, y]), lengths=[14, 9], method=method, keep=["mean"])
    alone = tmm.smooth(model, y[:9], method=method)
    close(batch.mean[1, :9], alone.mean)
    assert np.isnan(batch.mean[1, 9:]).all() and "change" not in batch.fields
    paths = tmm.sample_posterior(model, y[:9], 20_000, method=method, key=KEY).states
    close(paths.mean(0), alone.mean, 0.02)

    def loss(scale):
        scaled = model.replace(transition_cov=scale * 0.1 * Q)
        found = tmm.smooth(scaled, np.stack([y, y]), lengths=[14, 9], method=method)
        return found.mean[:, :9].sum()

    check_gradient(loss, jnp.array(1.0))


def test_iterations_are_checked():
    for kind in tmm.Extended, tmm.Unscented, tmm.Robust:
        with pytest.raises(ValueError, match="iterations: expected at least 1"):
            kind(iterations=0)
