"""JAX's default precision gives the right number. Under a transformation, the series may fail."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxtmm as tmm
from jaxtmm.numerics.special import draw_counts, gamma_tails, log_mass
from jaxtmm.runtime.precision import source_of
from tests.support import KEY, close, switching_model

C, TABLE = tmm.catalog, np.array([[0.95, 0.05], [0.1, 0.9]])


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


def in_both_widths(call):
    """What a call gives by default, and what it gives with `jax_enable_x64`."""
    with jax.enable_x64(True):
        wide = jax.device_get(call())
    return jax.device_get(call()), wide


def agree(call):
    found, wide = in_both_widths(call)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, wide, 1e-5)


@pytest.mark.parametrize("given_as", [np.float64, np.float32, lambda y: jnp.asarray(y, "f4")])
def test_positions_near_five_million_keep_their_digits(given_as):
    agree(lambda: tmm.log_likelihood(tracker(5.4e6), given_as(track(5.4e6))))


@pytest.mark.parametrize(("level", "slope"), [(5e6, 0.1), (1e8, -3.0)])
def test_a_slope_far_from_zero(level, slope):
    y = level + slope * np.arange(2000) + np.random.default_rng(0).normal(size=2000)
    model = C.local_linear_trend(0.0, 0.0, 1.0)
    right = np.polyfit(np.arange(2000), y - level, 1)[0]
    assert tmm.filter(model, y).mean[-1, 1] == pytest.approx(right, 1e-5)
    assert np.isnan(jax.jit(tmm.log_likelihood)(model, y))


@pytest.mark.parametrize("harmonics", [2, 5])
def test_slow_harmonics_beside_a_trend(harmonics):
    y = np.random.default_rng(0).normal(size=800).astype(np.float32)

    def likelihood():
        model = C.local_linear_trend(0.1, 1e-3, 1.0) + C.seasonal(365.25, 0.0, harmonics=harmonics)
        return tmm.log_likelihood(model, y)

    agree(likelihood)


def test_every_verb_keeps_its_digits():
    y = track(5.4e6, 30)

    def model():
        return tracker(5.4e6)

    def stepped():
        state = pickle.loads(pickle.dumps(tmm.filter(model(), y[:25]).state))
        for value in y[25:]:
            state, estimate = tmm.step(model(), state, value)
        return estimate.mean

    def levels():
        return hidden(tmm.emissions.Gaussian(mean=[5.4e6 + 0.1, 5.4e6 + 20.2], cov=[1, 1]))

    agree(lambda: tmm.filter(model(), y).innovation)
    agree(lambda: tmm.smooth(model(), y).mean)
    agree(lambda: tmm.forecast(model(), y, 2).mean)
    agree(stepped)
    agree(lambda: tmm.simulate(model(), 30, key=KEY).states)
    agree(lambda: tmm.simulate(tracker(0.0), 3000, key=KEY).observations)
    agree(lambda: tmm.fit(C.local_level(), y).params["level_var"])
    agree(lambda: tmm.log_likelihood(levels(), y))
    agree(lambda: tmm.log_likelihood(switching_model(dx=1, dy=1), y))


def test_a_fitted_model_keeps_its_digits_in_a_pickle_and_in_a_table():
    y = 1e8 + 0.3 + np.random.default_rng(0).normal(size=200)
    model = pickle.loads(pickle.dumps(tmm.fit(C.constant(observation_var=None), y))).model
    table = tmm.forecast(pickle.loads(pickle.dumps(model)), y, 1).to_frame()
    assert abs(table.filter(like="observation_mean").iloc[0, 0] - y.mean()) < 1e-4


def test_a_large_state_behind_small_observations():
    def likelihood():
        model = tracker(5.4e6).replace(observation_offset=-5.4e6)
        return tmm.log_likelihood(model, np.float32(track(0, 30)))

    agree(likelihood)


def test_float32_data_is_filtered_in_float32_where_that_will_do():
    model, y = tracker(0.0), np.float32(track(0, 30))
    bare, traced = (call(model, y).mean for call in (tmm.filter, jax.jit(tmm.filter)))
    assert source_of(tmm.filter(model, y).state.log_likelihood).dtype == np.float32
    close(bare, traced, 1e-4)


def test_a_callback_that_works_in_float32_alone_still_runs():
    def model(transition):
        return tmm.NonlinearStateSpace(
            transition=transition,
            transition_cov=0.1,
            observation=lambda x, u: x,
            observation_cov=1.0,
            initial_mean=0.0,
            initial_cov=1.0,
        )

    def by_numpy(x, u):
        return jax.pure_callback(np.tanh, x, x, vmap_method="sequential")

    y = np.random.default_rng(0).normal(size=20)
    found, right = (
        tmm.filter(model(f), y, method=tmm.Unscented())
        for f in (by_numpy, lambda x, u: jnp.tanh(x))
    )
    close(found.mean, right.mean, 1e-5)


def test_under_jit_the_series_fails_instead():
    y = np.stack([track(0, 30), track(5.4e6, 30)])[..., None]
    flags = jax.jit(lambda y: tmm.filter(tracker(0.0), y, keep=[]))(y)
    assert flags.ok.tolist() == [True, False] and flags.first_failure.tolist() == [-1, 0]


def test_ragged_data_that_rounding_would_flatten():
    y = np.stack([1e8 + np.arange(5.0), [0, 1, 2, np.inf, np.nan]])[..., None]
    agree(lambda: tmm.log_likelihood(C.local_level(1.0, 1.0), y, lengths=[5, 3]))


def test_over_many_trends_the_states_of_float32_data_are_right():
    """float64 is the judge. The error is in standard deviations of the filtered state."""
    rng = np.random.default_rng(0)
    for _ in range(80):
        steps, start = int(10 ** rng.uniform(1.5, 3.5)), 10 ** rng.uniform(2, 7)
        level, slope = 10 ** rng.uniform([-4, -10], [1, -1]) * (rng.random(2) < 0.7)
        slopes = rng.normal() + (slope**0.5 * rng.normal(size=steps)).cumsum()
        y = start + (slopes + level**0.5 * rng.normal(size=steps)).cumsum() + rng.normal(size=steps)
        y, law = np.float32(y), dict(initial_mean=[start, 0.0], initial_cov=10.0)
        with jax.enable_x64(True):
            exact = tmm.filter(C.local_linear_trend(level, slope, 1.0, **law), np.float64(y))
            mean, sd = np.float32(exact.mean), np.sqrt(np.diagonal(np.asarray(exact.cov), 0, 1, 2))
        found = tmm.filter(C.local_linear_trend(level, slope, 1.0, **law), y).mean
        assert np.abs((np.asarray(found) - mean) / sd).max() < 0.5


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
def test_a_fit_in_any_units_is_at_the_maximum(scale, shift):
    fitted = tmm.fit(C.local_level(), scale * tmm.datasets.nile().values + shift)
    found = np.array([fitted.params[name] for name in ("level_var", "observation_var")])
    np.testing.assert_allclose(np.float64(found) / scale**2, [1469.18, 15098.5], 1e-5)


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
