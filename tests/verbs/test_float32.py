"""JAX's default precision gives the right number, or a warning."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxtmm as tmm
from jaxtmm.numerics.special import draw_counts, gamma_tails, log_mass
from tests.support import KEY, as_nonlinear, close, switching_model

C, TABLE = tmm.catalog, np.array([[0.95, 0.05], [0.1, 0.9]])
LOST = "loses precision in float32.*jax_enable_x64"


@pytest.fixture(autouse=True)
def _default_precision():
    with jax.enable_x64(False):
        yield


def hidden(emission):
    chain = tmm.MarkovChain(transition=TABLE, initial=[0.3, 0.7])
    return tmm.HiddenMarkov(chain=chain, emission=emission)


def forward(logs):
    """The filtered probabilities and the log-likelihood, from each regime's log-densities."""
    law, rows, total = np.log([0.3, 0.7]), [], 0
    for row in logs:
        total += (step := special.logsumexp(law + row))
        rows.append(np.exp(law + row - step))
        law = np.log(rows[-1] @ TABLE)
    return np.array(rows), total


def test_poisson_regimes_near_a_million():
    rates, rng = np.array([1e6, 1.002e6]), np.random.default_rng(0)
    y = rng.poisson(rates[np.arange(300) // 30 % 2])
    probs, total = forward(stats.poisson.logpmf(y[:, None], rates))
    result = tmm.filter(hidden(tmm.emissions.Poisson(rate=rates)), y)
    assert np.abs(result.regime_probs - probs).max() < 1e-4
    assert abs(result.log_likelihood - total) < 1e-2


def test_the_poisson_law_keeps_its_digits_at_every_rate():
    rates = np.repeat([0.3, 5, 20, 250, 400, 1e4, 1e6], 25)
    y = np.maximum(np.round(rates + np.sqrt(rates) * np.tile(np.linspace(-5, 5, 25), 7)), 0)

    @jax.jit
    def laws(y, rates):
        slopes = jax.grad(lambda rates: log_mass(y, rates).sum())(rates)
        return log_mass(y, rates), slopes, *gamma_tails(y + 1, rates)

    logs, slopes, above, below = laws(y, rates)
    close(logs, stats.poisson.logpmf(y, rates), 1e-5)
    np.testing.assert_allclose(slopes, y / rates - 1, 1e-4, 1e-8)
    np.testing.assert_allclose(above, stats.poisson.sf(y, rates), 1e-3)
    np.testing.assert_allclose(below, stats.poisson.cdf(y, rates), 1e-3)


def test_large_counts_are_drawn_with_their_own_spread():
    rates = np.array([3.0, 2e4, 1e8, 1e10])
    drawn = np.float64(jax.jit(draw_counts)(KEY, np.tile(rates, (40_000, 1))))
    assert np.abs((drawn.mean(0) - rates) / np.sqrt(rates)).max() < 0.02
    close(drawn.var(0) / rates, np.ones(4), 0.015)


@pytest.mark.parametrize("method", [None, tmm.Forward(parallel=True), tmm.Particle(4000)], ids=str)
def test_an_outlier_that_all_regimes_explain_alike_leaves_their_odds_alone(method):
    model = hidden(tmm.emissions.Gaussian(mean=[0, 0], cov=[1, 1]))
    result = tmm.filter(model, [3e4, 3e4, 0.0], method=method, key=KEY)
    close(
        result.regime_probs,
        forward(np.zeros((3, 2)))[0],
        0.02 if method and method.needs_key else 1e-5,
    )
    assert np.abs(result.regime_probs.sum(1) - 1).max() < 1e-5


def track(start, steps=3000):
    rng = np.random.default_rng(0)
    return start + 1.2 * np.arange(steps) + rng.normal(size=steps)


def tracker(start, noise=1.0):
    return C.constant_velocity(0.01, noise, dt=0.1, initial_mean=[start, 12.0], initial_cov=100.0)


@pytest.mark.parametrize("given_as", [np.float64, np.float32, jnp.asarray])
def test_positions_near_five_million_warn_however_far_they_range(given_as):
    y = given_as(track(5.4e6))
    with pytest.warns(UserWarning, match="y " + LOST):
        tmm.log_likelihood(tracker(5.4e6), y)


def test_every_verb_warns():
    model, y = tracker(5.4e6), track(5.4e6, 30)
    batch = np.stack([track(0, 30), y])[..., None]
    calls = [
        lambda: tmm.filter(model, y),
        lambda: tmm.forecast(model, y, 2),
        lambda: tmm.step(model, tmm.step(model, tmm.init(model), np.nan)[0], y[0]),
        lambda: tmm.simulate(model, 30, key=KEY),
        lambda: tmm.fit(C.local_level(), y),
        lambda: tmm.log_likelihood(as_nonlinear(model), y, method=tmm.Extended()),
        lambda: tmm.log_likelihood(hidden(tmm.emissions.Gaussian(mean=[5e6, 6e6], cov=[1, 1])), y),
        lambda: tmm.log_likelihood(switching_model(dx=1, dy=1), y),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match=LOST):
            call()
    with pytest.warns(UserWarning, match="float32 in series 1"):
        tmm.log_likelihood(model, batch, lengths=[30, 20])
    # Neither padding nor a series with noise to match is a reason to warn.
    assert np.isfinite(tmm.log_likelihood(model, batch, lengths=[30, 0])).all()
    both = tmm.PerSeries.stack([tracker(0.0), tracker(5.4e6).replace(acceleration_var=1e6)])
    assert np.isfinite(tmm.log_likelihood(both.replace(observation_var=[1, 1e4]), batch)).all()


def test_a_large_state_behind_small_observations_warns():
    model = as_nonlinear(tracker(5.4e6).replace(observation_offset=-5.4e6))
    with pytest.warns(UserWarning, match="initial_mean " + LOST):
        tmm.log_likelihood(model, track(0, 30), method=tmm.Extended())


def test_under_jit_the_series_fails_instead():
    y = np.stack([track(0, 30), track(5.4e6, 30)])[..., None]
    flags = jax.jit(lambda y: tmm.filter(tracker(0.0), y, keep=[]))(y)
    assert flags.ok.tolist() == [True, False] and flags.first_failure.tolist() == [-1, 0]


def test_rounding_that_flattens_ragged_data_warns():
    y = np.stack([1e8 + np.arange(5.0), [0, 1, 2, np.inf, np.nan]])[..., None]
    with pytest.warns(UserWarning, match=LOST):
        tmm.log_likelihood(C.local_level(1e6, 1e6), y, lengths=[5, 3])


def test_over_many_trends_the_states_are_right_unless_there_is_a_warning():
    """float64 is the judge. The error is in standard deviations of the filtered state."""
    rng, errors = np.random.default_rng(0), {False: [], True: []}
    for _ in range(80):
        steps, start = int(10 ** rng.uniform(1.5, 3.5)), 10 ** rng.uniform(2, 7)
        level, slope = 10 ** rng.uniform([-4, -10], [1, -1]) * (rng.random(2) < 0.7)
        slopes = rng.normal() + (slope**0.5 * rng.normal(size=steps)).cumsum()
        y = start + (slopes + level**0.5 * rng.normal(size=steps)).cumsum() + rng.normal(size=steps)
        law = dict(initial_mean=[start, 0.0], initial_cov=10.0)
        with jax.enable_x64(True):
            exact = tmm.filter(C.local_linear_trend(level, slope, 1.0, **law), y)
            mean, sd = np.asarray(exact.mean), np.sqrt(np.diagonal(np.asarray(exact.cov), 0, 1, 2))
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            found = tmm.filter(C.local_linear_trend(level, slope, 1.0, **law), y).mean
        errors[bool(warned)].append(np.abs((np.asarray(found) - mean) / sd).max())
    assert len(errors[False]) > 25 and max(errors[False]) < 0.5
    assert len(errors[True]) > 15 and np.median(errors[True]) > 0.5 and min(errors[True]) > 0.01


def test_a_long_stream_keeps_its_total_likelihood():
    model, y = C.local_level(0.0, 1.0, initial_cov=0.0), np.full(300_000, 0.7)

    def step(state, row):
        return tmm.step(model, state, row)[0], None

    total = jax.lax.scan(step, tmm.init(model), y)[0].log_likelihood
    np.testing.assert_allclose(total, stats.norm.logpdf(y).sum(), 1e-6)


def test_the_chi_squared_test_of_a_long_series():
    y = np.random.default_rng(0).normal(size=400_000)
    found = tmm.diagnose(tmm.filter(C.local_level(0.0, 1.0, initial_cov=0.0), y), lags=1).nis_p
    tail = stats.chi2.sf((y * y).sum(), len(y))
    close(found, 2 * min(tail, 1 - tail), 1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1, 0), (1e12, 0), (1, 1e5), (1, 3e7)])
def test_a_fit_in_any_units_is_at_the_maximum_or_says_that_it_may_not_be(scale, shift):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        fitted = tmm.fit(C.local_level(), scale * tmm.datasets.nile().values + shift)
    assert shift or fitted.converged and not warned
    if fitted.converged and not warned:
        found = np.array([fitted.params[name] for name in ("level_var", "observation_var")])
        np.testing.assert_allclose(np.float64(found) / scale**2, [1469.1, 15099], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, tmm.EM()], ids=["L-BFGS", "EM"])
def test_poisson_rates_near_a_million_are_fitted(optimizer):
    path = np.arange(300) // 30 % 2
    y = np.random.default_rng(0).poisson(np.array([1e6, 1.005e6])[path])
    start = hidden(tmm.emissions.Poisson(rate=[0.999e6, 1.004e6]))
    fitted = tmm.fit(start, y, optimizer=optimizer, starts=1, free="emission")
    assert fitted.converged, fitted.message
    means = [y[path == k].mean() for k in (0, 1)]
    assert np.abs(fitted.model.emission.rate[:, 0] - np.array(means)).max() < 20
    np.testing.assert_allclose(fitted.standard_errors()["emission.rate"], 1e3 / 150**0.5, 0.05)


@pytest.mark.slow
def test_regime_means_far_from_zero_have_their_standard_errors():
    y = 2e4 + 8 * (np.arange(300) // 30 % 2) + np.random.default_rng(0).normal(size=300)
    start = hidden(tmm.emissions.Gaussian(mean=[2e4, 2e4 + 8], cov=[1, 1]))
    fitted = tmm.fit(start, y, starts=1, free="emission.mean")
    np.testing.assert_allclose(fitted.standard_errors()["emission.mean"], 150**-0.5, 0.05)
