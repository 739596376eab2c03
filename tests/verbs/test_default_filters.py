"""Filters and forecasts with default arguments give the right number, or name what stops them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import jaxtmm as tmm
from tests.support import KEY, close

C = tmm.catalog


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize(
    "model",
    [
        C.local_linear_trend(1.0, 0.01, 1.0) + C.seasonal(12, 0.1),
        C.sarima((0, 1, 1), (0, 1, 1, 12), ma=[0.3], seasonal_ma=[0.2], variance=1.0),
        C.seasonal(52.18, 0.1, harmonics=2) + C.local_linear_trend(1.0, 0.01, 1.0),
    ],
    ids=["dummies", "airline", "harmonics"],
)
def test_a_series_younger_than_its_model_is_forecast_flat(model):
    ahead = tmm.forecast(model, np.full(5, 100.0), 3)
    close(ahead.observation_mean, np.full((3, 1), 100.0), 1e-6)
    assert np.isinf(ahead.observation_cov).all()


@pytest.mark.parametrize("model", [C.local_level(0.01, 1.0), C.arma([0.5], observation_var=1.0)])
def test_a_forecast_asks_which_band_is_meant(model):
    ahead = tmm.forecast(model, noise(30), 2)
    with pytest.raises(ValueError, match="of="):
        ahead.interval(0.95)
    reach = stats.norm.ppf(0.975) * np.sqrt(ahead.observation_cov[..., 0])
    close(ahead.interval(0.95, of="observation")[1], ahead.observation_mean + reach)


# --------------------------------------------------------------------------------------------------
# Counts.


def mixed_cdf(law, mean, variance):
    """Average a law's distribution function over a Gaussian link, on a fine grid."""
    z = np.linspace(-8, 8, 40_001)
    weights, given = stats.norm.pdf(z) / stats.norm.pdf(z).sum(), law(mean + variance**0.5 * z)
    return lambda k: weights @ given.cdf(k)


@pytest.mark.parametrize(
    ("family", "keywords", "law", "link", "variance"),
    [
        ("poisson", {}, lambda a: stats.poisson(np.exp(a)), np.log(0.3), 1e-6),
        ("poisson", {}, lambda a: stats.poisson(np.exp(a)), np.log(20), 0.04),
        ("binomial", {"trials": 10}, lambda a: stats.binom(10, expit(a)), 2.0, 0.04),
        (
            "negative_binomial",
            {"dispersion": 0.3},
            lambda a: stats.nbinom(0.3, 0.3 / (0.3 + np.exp(a))),
            np.log(20),
            1e-3,
        ),
    ],
    ids=["rare", "far ahead", "binomial", "negative binomial"],
)
def test_a_band_of_counts_is_made_of_their_quantiles(family, keywords, law, link, variance):
    model = tmm.Generalized(C.local_level(variance), family, **keywords)
    ahead = tmm.forecast(model, law(link).rvs(100, random_state=0), 90, method=tmm.Laplace())
    band = np.array(ahead.interval(0.95, of="observation"))[..., 0]
    for n in 0, 89:
        cdf = mixed_cdf(law, float(ahead.link_mean[n, 0]), float(ahead.link_cov[n, 0, 0]))
        for end, share in zip(band[:, n], (0.025, 0.975), strict=True):
            assert end == int(end) and cdf(end - 1) < share + 1e-5 and cdf(end) > share - 1e-5


@pytest.mark.parametrize("rates", [[0.3, 9.0], [0.01, 0.2]])
def test_a_band_of_counts_in_a_hidden_markov_model(rates):
    chain = tmm.MarkovChain(transition=[[0.9, 0.1], [0.2, 0.8]])
    model = tmm.HiddenMarkov(chain=chain, emission=tmm.emissions.Poisson(rate=rates))
    ahead = tmm.forecast(model, [0, 1, 0], 3)
    cdf = ahead.regime_probs @ stats.poisson(np.array(rates)[:, None]).cdf(np.arange(50))
    right = [(cdf >= share).argmax(1) for share in (0.025, 0.975)]
    close(np.array(ahead.interval(0.95, of="observation"))[..., 0], np.array(right))


# --------------------------------------------------------------------------------------------------
# Surprises.

LEVEL = np.cumsum(0.1**0.5 * noise(200))
SURPRISES = {"a wild first value": (1000 * (np.arange(200) == 0), 0)}
SURPRISES["a jump"] = (100 * (np.arange(200) >= 100),) * 2


@pytest.mark.parametrize(("added", "true"), SURPRISES.values(), ids=SURPRISES)
@pytest.mark.parametrize(
    "model", [C.local_level(0.1, 1.0), C.local_linear_trend(0.1, 1e-4, 1.0)], ids=["level", "trend"]
)
def test_robust_recovers(model, added, true):
    truth, robust = LEVEL + true, dict(method=tmm.Robust())
    y = LEVEL + noise(200, seed=1) + added
    filtered = tmm.filter(model, y, **robust)
    for result in filtered, tmm.smooth(model, y, **robust):
        errors = abs(result.mean[:, 0] - truth)
        assert (errors > 3).sum() <= 8 and errors[-50:].mean() < 0.7
    assert abs(tmm.forecast(model, y, 1, **robust).observation_mean[0, 0] - truth[-1]) < 1.5
    state = tmm.filter(model, y[:102], **robust).state
    for value in y[102:110]:
        state, estimate = tmm.step(model, state, value)
    close(estimate.mean, filtered.mean[109])


@pytest.mark.parametrize(("added", "true"), SURPRISES.values(), ids=SURPRISES)
def test_a_robust_fit_is_not_misled(added, true):
    y = LEVEL + noise(200, seed=1) + added
    found = tmm.fit(C.local_level(), y, method=tmm.Robust()).params
    assert 0.02 < found["level_var"] < 0.3 and 0.5 < found["observation_var"] < 1.5


@pytest.mark.parametrize(("jump", "count"), [(15, 1000), (-30, 200)])
def test_particles_that_collapse_fail_the_series(jump, count):
    y = noise(100) + jump * (np.arange(100) >= 50)
    model, method = C.local_level(0.1, 1.0, initial_cov=1.0), tmm.Particle(count)
    with pytest.warns(RuntimeWarning, match="a few particles"):
        result = tmm.filter(model, y, method=method, key=KEY)
    assert not result.ok and result.first_failure == 50
    assert np.isfinite(jax.jit(lambda y: tmm.log_likelihood(model, y, method=method, key=KEY))(y))


# --------------------------------------------------------------------------------------------------
# Gaps in the exact switching filter.

SWITCHING = tmm.ExactSwitching(
    chain=tmm.MarkovChain(transition=[[0.8, 0.2], [0.3, 0.7]]),
    state_dim=1,
    transition=[[[0.5, 0.2], [0, 0.95]], [[0.9, -0.3], [0, -0.9]]],
    offset=[[0, 0], [1, 0.5]],
    noise_cov=[[[1, 0.6], [0.6, 1.0]]] * 2,
    initial_mean=np.zeros((2, 2)),
    initial_cov=[np.eye(2)] * 2,
)
PATHS = np.array(list(itertools.product([0, 1], repeat=8)))


def along(path, y):
    """Condition the joint Gaussian of every (x, y), given the regimes, on the values seen."""
    F, b, Q = map(np.asarray, (SWITCHING.transition, SWITCHING.offset, SWITCHING.noise_cov))
    means, roots = [np.zeros(2)], [np.eye(2, 16)]
    for n, r in enumerate(path[1:], 1):
        means.append(F[r] @ means[-1] + b[r])
        roots.append(F[r] @ roots[-1] + np.linalg.cholesky(Q[r]) @ np.eye(2, 16, 2 * n))
    mean, cov = np.concatenate(means), np.vstack(roots) @ np.vstack(roots).T
    seen, values = 2 * np.flatnonzero(~np.isnan(y)) + 1, y[~np.isnan(y)]
    law = stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)])
    chance = [0.6, 0.4][path[0]] * np.asarray(SWITCHING.chain.transition)[
        path[:-1], path[1:]
    ].prod()
    x = mean[::2] + cov[::2, seen] @ np.linalg.solve(law.cov, values - law.mean)
    return np.log(chance) + law.logpdf(values), x


@pytest.mark.parametrize("gaps", [[2, 3, 4, 5], [1, 3, 4, 6]], ids=["one run", "three runs"])
def test_a_gap_in_an_exact_model_is_crossed_over_every_path(gaps):
    y = np.array([1, 3, 0.5, -1, 2, 0, -2, 1.0])
    y[gaps] = np.nan
    logs, states = map(np.array, zip(*(along(path, y) for path in PATHS), strict=True))
    weights, result = np.exp(logs - logsumexp(logs)), tmm.smooth(SWITCHING, y)
    close(result.log_likelihood, logsumexp(logs))
    close(result.regime_probs[:, 1], weights @ PATHS)
    close(result.mean[:, 0], weights @ states)
    close(tmm.viterbi(SWITCHING, y).regimes, PATHS[logs.argmax()])
    state = tmm.init(SWITCHING)
    for value in y:
        state, _ = tmm.step(SWITCHING, state, value)
    close(state.log_likelihood, logsumexp(logs))


def test_a_gap_in_a_markov_autoregression_is_crossed_over_every_path():
    model = C.markov_autoregression(
        2, 2, switching=["mean", "ar"], mean=[0.0, 2.0], ar=[[0.7, 0.1], [-0.5, 0.2]], variance=1.0
    )
    y = np.array([1, 3, 0, np.nan, np.nan, 1, -2, 1.0])
    each = tmm.log_likelihood(model, np.broadcast_to(y[:, None], (256, 8, 1)), regimes=PATHS)
    close(tmm.log_likelihood(model, y), logsumexp(each))


@pytest.mark.parametrize("by_pair", [False, True])
def test_a_model_for_each_series_crosses_gaps_and_goes_on(by_pair):
    offset = noise(2, 2, 2) if by_pair else SWITCHING.offset
    model, y = SWITCHING.replace(offset=offset), np.array([1, 3, np.nan, np.nan, -2, 1.0])
    models, both = tmm.PerSeries.repeat(model, 3), np.stack([y] * 3)[..., None]
    each = tmm.log_likelihood(
        model, np.broadcast_to(y[:, None], (64, 6, 1)), regimes=PATHS[::4, :6]
    )
    close(tmm.log_likelihood(models, both), np.full(3, logsumexp(each)))
    rest = tmm.filter(models, both[:, 3:], state=tmm.filter(models, both[:, :3]).state)
    close(rest.state.log_likelihood, np.full(3, logsumexp(each)))


def test_a_gap_with_too_many_paths_names_the_approximation():
    y = np.r_[1.0, np.full(40, np.nan), 1.0]
    with pytest.raises(ValueError, match=r"GPB2\(\)"):
        tmm.filter(SWITCHING, y)
    assert tmm.filter(SWITCHING, y, method=tmm.GPB2()).ok


def test_a_traced_gap_is_exact_or_fails():
    y = np.array([1, 3, np.nan, np.nan, -2, 1.0])
    assert np.isnan(jax.jit(tmm.log_likelihood)(SWITCHING, y))
    method = tmm.Forward(longest_gap=2)
    traced = jax.jit(lambda y: tmm.log_likelihood(SWITCHING, y, method=method))(y)
    close(traced, tmm.log_likelihood(SWITCHING, y))


# --------------------------------------------------------------------------------------------------
# Angles.


def radar(bearing, **keywords):
    return tmm.NonlinearStateSpace(
        transition=lambda x, u: jnp.concatenate([x[:2] + x[2:], x[2:]]),
        transition_cov=[0.01, 0.01, 0.001, 0.001],
        observation=lambda x, u: jnp.stack([jnp.hypot(x[0], x[1]), bearing(x)]),
        observation_cov=[1.0, 0.02**2],
        initial_mean=[-150.0, 100.0, 0.0, -2.0],
        initial_cov=[4.0, 4.0, 0.04, 0.04],
        **keywords,
    )


def azimuth(x):
    return jnp.arctan2(x[1], x[0])


@pytest.mark.parametrize("bearing", [azimuth, lambda x: jnp.angle(x[0] + 1j * x[1])])
def test_an_angle_that_is_not_listed_is_found(bearing):
    listed, extended = radar(azimuth, angles=[1]), dict(method=tmm.Extended())
    y = tmm.simulate(listed, 100, key=KEY).observations
    assert np.ptp(y[:, 1]) > 6
    close(tmm.filter(radar(bearing), y, **extended).mean, tmm.filter(listed, y, **extended).mean)


def test_an_angle_in_degrees_is_refused():
    with pytest.raises(ValueError, match=r"angles=\[1\]"):
        tmm.filter(radar(lambda x: jnp.degrees(azimuth(x))), np.ones((3, 2)), method=tmm.Extended())
