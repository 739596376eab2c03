"""Markov autoregressions, against the enumeration of every path of regimes."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm

import jaxtmm as tmm
from tests.support import KEY, check_gradient, close

pytestmark = pytest.mark.quick
TABLE = np.array([[0.8, 0.2], [0.35, 0.65]])
VALUES = dict(
    mean=np.array([0.0, 2.0]),
    ar=np.array([[0.5, -0.2], [0.1, 0.3]]),
    variance=np.array([0.5, 1.5]),
    coefficients=np.array([[1.0], [-1.0]]),
    odds=np.array([[[0.7]], [[-0.4]]]),
)
RNG = np.random.default_rng(0)
Y, U = RNG.normal(size=7) + 1, RNG.normal(size=(8, 2))


def model():
    sizes = dict(num_inputs=1, num_transition_inputs=1, switching=list(VALUES)[:4])
    return tmm.catalog.markov_autoregression(2, 2, **sizes, **VALUES, transition=TABLE)


def enumerated(y, first=2):
    """Every path over one step more than y, its joint density with y, and its law of the next y."""
    paths = np.array(list(itertools.product(range(2), repeat=len(y) + 1)))
    tables = softmax(np.log(TABLE) + U[:, 1, None, None] * np.c_[VALUES["odds"][:, 0], [0, 0]], -1)
    weights = np.linalg.matrix_power(tables[0], 500)[0, paths[:, 0]]
    levels = VALUES["mean"][paths] + VALUES["coefficients"][paths, 0] * U[: len(y) + 1, 0]
    for n in range(1, len(y) + 1):
        weights, r = weights * tables[n, paths[:, n - 1], paths[:, n]], paths[:, n]
        if n >= first:
            lags = (y[n - 2 : n] - levels[:, n - 2 : n])[:, ::-1]
            law = norm(levels[:, n] + (VALUES["ar"][r] * lags).sum(1), VALUES["variance"][r] ** 0.5)
            weights = weights * (law.pdf(y[n]) if n < len(y) else 1)
    return paths, weights, law


def test_smoother_forecast_and_best_path_equal_enumeration():
    paths, weights, law = enumerated(Y)
    shares, smoothed = weights / weights.sum(), tmm.smooth(model(), Y, inputs=U[:7])
    close(smoothed.log_likelihood, np.log(weights.sum()))
    close(smoothed.regime_probs[:, 1], shares @ paths[:, :7])
    close(smoothed.transition_probs[:6, 0, 1], shares @ ((1 - paths[:, :6]) * paths[:, 1:7]))
    assert smoothed.regime_probs.shape == (7, 2) and "auxiliary_probs" not in smoothed.fields
    ahead, mean = tmm.forecast(model(), Y, 1, inputs=U), shares @ law.mean()
    close(ahead.observation_mean.item(), mean)
    close(ahead.observation_cov.item(), shares @ (law.var() + (law.mean() - mean) ** 2))
    best = paths[2 * weights.reshape(-1, 2).sum(1).argmax(), :7]
    assert (tmm.viterbi(model(), Y, inputs=U[:7]).regimes == best).all()


def test_a_gap_among_the_first_values_moves_the_conditioning_on():
    y = np.where(np.arange(7) == 1, np.nan, Y)
    close(tmm.log_likelihood(model(), y, inputs=U[:7]), np.log(enumerated(y, 4)[1].sum()))


@pytest.mark.slow
def test_one_regime_is_an_autoregression_across_gaps():
    y, ar = np.where(np.isin(np.arange(7), (3, 4)), np.nan, Y), [0.5, -0.2]
    single = tmm.catalog.markov_autoregression(1, 2, mean=1.0, ar=ar, variance=2.0)
    linear = tmm.catalog.arma(ar, variance=2.0) + tmm.catalog.constant(1.0)
    close(tmm.log_likelihood(single, y), tmm.filter(linear, y).step_log_likelihood[2:].sum())
    close(*(tmm.forecast(m, y, 5).observation_cov for m in (single, linear)))


@pytest.mark.slow
def test_gradients_streaming_batches_and_draws():
    check_gradient(lambda m: tmm.log_likelihood(m, Y, inputs=U[:7]), model())
    state = tmm.init(model())
    for y, u in zip(Y, U, strict=False):
        state = tmm.step(model(), state, y, inputs=u)[0]
    batch = tmm.log_likelihood(
        model(), np.stack([Y, Y])[..., None], inputs=U[:7], lengths=np.array([7, 5])
    )
    close(batch, [state.log_likelihood, np.log(enumerated(Y[:5])[1].sum())])
    drawn = tmm.sample_posterior(model(), Y, 20_000, key=KEY, inputs=U[:7]).regimes
    close(drawn.mean(0), tmm.smooth(model(), Y, inputs=U[:7]).regime_probs[:, 1], 0.015)


@pytest.mark.slow
def test_a_switching_regression_is_recovered_from_a_simulation():
    options = dict(num_inputs=1, switching=("mean", "coefficients", "variance"))
    values = {name: VALUES[name] for name in options["switching"]}
    truth = tmm.catalog.markov_autoregression(2, 0, **options, **values, transition=TABLE)
    u = np.random.default_rng(0).normal(size=2000)
    y = tmm.simulate(truth, 2000, key=KEY, inputs=u).observations
    fitted = tmm.fit(tmm.catalog.markov_autoregression(2, 0, **options), y, inputs=u)
    assert fitted.converged and fitted.num_parameters == 8
    for name, value in values.items():
        assert (np.abs(fitted.params[name] - value) < 4 * fitted.standard_errors()[name]).all()
