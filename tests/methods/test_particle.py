"""The Monte Carlo filters against exact ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm

import jaxtmm as tmm
from tests.support import KEY, Autoregression, Case, close, local_level, switching_model

AR = local_level(0.5, 1.0, transition=0.8, initial_cov=1.0)
Y = np.random.default_rng(0).normal(size=(20, 1))


def repeated(y, count):
    return np.broadcast_to(y, (count, *y.shape))


def within_error(draws, expected, sigmas=4.5):
    """The mean of independent draws agrees with `expected`."""
    draws = np.asarray(draws)
    error = draws.std(0, ddof=1) / len(draws) ** 0.5
    assert (np.abs(draws.mean(0) - expected) <= sigmas * error + 1e-9).all()


@pytest.mark.parametrize(
    ("family", "proposal"),
    [("triplet-lagged", "prior"), ("pairwise-synchronous", "optimal")]
    + [
        pytest.param(*pair, marks=pytest.mark.slow)
        for pair in [
            ("correlated", "prior"),
            ("triplet-lagged", "optimal"),
            ("pairwise-synchronous", "prior"),
        ]
    ],
)
def test_linear_models_converge_to_kalman_with_an_unbiased_likelihood(family, proposal):
    case = Case(family, gaps=True)
    exact, errors = tmm.filter(case.model, case.y, inputs=case.inputs), []
    for size in (200, 3200):
        method = tmm.Particle(size, proposal)
        result = tmm.filter(
            case.model, repeated(case.y, 200), inputs=case.inputs, method=method, key=KEY
        )
        within_error(np.exp(result.log_likelihood - exact.log_likelihood), 1)
        errors.append(np.sqrt(((result.mean - exact.mean[None]) ** 2).mean()))
    assert 3 < errors[0] / errors[1] < 5.3
    close(result.cov.mean(0), exact.cov, 0.03)


@pytest.mark.parametrize("size", [100, pytest.param(5000, marks=pytest.mark.slow)])
def test_mean_gradient_agrees_with_the_kalman_score(size):
    def gradient(key):
        return ravel_pytree(
            jax.grad(tmm.log_likelihood)(AR, Y, method=tmm.Particle(size), key=key)
        )[0]

    draws = jax.jit(jax.vmap(gradient))(jax.random.split(KEY, 50))
    within_error(draws, ravel_pytree(jax.grad(tmm.log_likelihood)(AR, Y))[0])


def test_own_model_smooths_forecasts_and_takes_expectations():
    y = Y.copy()
    y[:3] = np.nan
    method = tmm.Particle(5000, expectation=lambda hidden: hidden["x"] ** 2, store_particles=True)
    model, exact = Autoregression(jnp.asarray(0.8)), tmm.filter(AR, y)
    result = tmm.filter(model, y, method=method, key=KEY)
    close(result.step_log_likelihood[:3], np.zeros(3), 0)
    close(result.log_weights[:3], np.full((3, 5000), -np.log(5000)))
    close(result.expectation, exact.mean**2 + exact.cov[:, 0], 0.08)
    close(
        tmm.smooth(model, y, method=tmm.Particle(1000), key=KEY).mean["x"],
        tmm.smooth(AR, y).mean,
        0.2,
    )
    ahead = tmm.forecast(model, y, 2, method=tmm.Particle(5000), key=KEY)
    close(ahead.observation_cov, tmm.forecast(AR, y, 2).observation_cov, 0.08)


class Wide(tmm.AbstractProposal):
    def sample(self, key, model, hidden, previous, y, u):
        return y / 2 + 1.5 * jax.random.normal(key, (1,))

    def log_prob(self, drawn, model, hidden, previous, y, u):
        return norm.logpdf(drawn, y / 2, 1.5).sum()


def test_own_proposal_keeps_the_likelihood_unbiased():
    values = tmm.log_likelihood(
        AR, repeated(Y, 200), method=tmm.Particle(200, Wide(), "residual"), key=KEY
    )
    within_error(np.exp(values - tmm.log_likelihood(AR, Y)), 1)


@pytest.mark.parametrize(
    "method", [tmm.RaoBlackwell(2000), tmm.Particle(2000, "optimal")], ids=["rao", "plain"]
)
@pytest.mark.quick
def test_switching_filters_converge_to_the_exact_one(method):
    model = switching_model(dx=1, dy=1)
    exact, result = tmm.filter(model, Y), tmm.filter(model, repeated(Y, 30), method=method, key=KEY)
    within_error(np.exp(result.log_likelihood - exact.log_likelihood), 1)
    for name in ("mean", "cov", "regime_probs"):
        close(getattr(result, name).mean(0), getattr(exact, name), 0.02)


@pytest.mark.parametrize(
    ("proposal", "error", "share"), [("prior", 0.0456, 0.42), ("optimal", 0.0447, 0.71)]
)
@pytest.mark.filterwarnings("ignore:the filter failed.*a few particles")
def test_the_papers_nonlinear_triplet(proposal, error, share):
    model = tmm.catalog.nonlinear_triplet()
    drawn = tmm.simulate(model, 100, key=KEY, num_series=400)
    method = tmm.Particle(100, proposal, ess_threshold=1 / 3)
    result = tmm.filter(model, drawn.observations, method=method, key=jax.random.key(1))
    assert abs(((result.mean - drawn.states)[:, 1:] ** 2).mean() - error) < 0.0015
    assert abs(result.ess[:, 1:].mean() / 100 - share) < 0.01


class Bounded(Autoregression):
    def observation_log_prob(self, y, hidden, previous, u):
        return jnp.where(jnp.abs(y - hidden["x"]).sum() < 5, -jnp.log(10.0), -jnp.inf)


def test_zero_weights_fail_one_series_at_that_step():
    y, options = np.stack([Y, Y]), dict(method=tmm.Particle(100), key=KEY)
    sound = tmm.filter(Bounded(jnp.asarray(0.8)), y, **options)
    y[1, 7] = 100
    with pytest.warns(RuntimeWarning, match="series 1 at step 7"):
        result = tmm.filter(Bounded(jnp.asarray(0.8)), y, **options)
    assert result.ok.tolist() == [True, False] and result.first_failure.tolist() == [-1, 7]
    assert result.log_likelihood[1] == -np.inf
    close(result.mean["x"][0], sound.mean["x"][0], 0)


def test_memory_does_not_grow_with_steps_times_particles():
    def run(y):
        return tmm.filter(AR, y, method=tmm.Particle(10_000), key=KEY).mean

    usage = jax.jit(run).lower(jax.ShapeDtypeStruct((10_000, 1), float)).compile().memory_analysis()
    assert usage.temp_size_in_bytes < 100 * 10_000 * 8


def test_a_smoother_whose_paths_have_merged_says_so():
    singular = tmm.catalog.local_linear_trend(0, 0.01, 1, initial_cov=1)
    y, method = tmm.simulate(singular, 200, key=KEY).observations, tmm.Particle(500)
    with pytest.warns(RuntimeWarning, match="particle smoother.*degenerated.*singular.*Kalman"):
        assert not tmm.smooth(singular, y, method=method, key=KEY).ok
    regular = singular.replace(level_var=0.3, slope_var=0.1)
    found, exact = tmm.smooth(regular, y, method=method, key=KEY), tmm.smooth(regular, y)
    assert found.ok and abs((found.cov / exact.cov)[:50, 0, 0].mean() - 1) < 0.1


@pytest.mark.slow
def test_merging_shows_in_a_fixed_parameter_and_in_drawn_paths_but_not_in_a_known_one():
    level = tmm.catalog.local_linear_trend(1, 0, 1, initial_cov=1)
    y, options = (
        tmm.simulate(level, 200, key=KEY).observations,
        dict(method=tmm.Particle(300), key=KEY),
    )
    with pytest.warns(RuntimeWarning, match="degenerated"):
        tmm.smooth(level, y, keep=["mean"], **options)
    with pytest.warns(RuntimeWarning, match="degenerated"):
        tmm.sample_posterior(level, y, 20, **options)
    known = level.replace(initial_cov=np.diag([1.0, 0.0]))
    assert tmm.smooth(known, tmm.simulate(known, 200, key=KEY).observations, **options).ok


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_a_failure_on_a_noise_free_channel_names_the_proposal_that_works(dtype):
    model = tmm.catalog.coloured_noise(tmm.catalog.local_level(0.5, 1.0, initial_cov=1.0), 0.7)
    model, y = jax.tree.map(lambda a: a.astype(dtype), model), np.sin(np.arange(20, dtype=dtype))
    for verb in (tmm.filter, tmm.log_likelihood):
        with pytest.warns(RuntimeWarning, match='proposal="optimal"') as caught:
            verb(model, y, method=tmm.Particle(100), key=KEY)
        assert "float64" not in str(caught[0].message)
    found, exact = (
        tmm.filter(model, y, method=tmm.Particle(5000, "optimal"), key=KEY),
        tmm.filter(model, y),
    )
    close(found.mean, exact.mean, 0.08)
    close(found.log_likelihood, exact.log_likelihood, 0.01)


@pytest.mark.parametrize(
    "family", ["classical", pytest.param("triplet-lagged", marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:the filter failed.*a few particles")
def test_the_auxiliary_filter_is_unbiased_and_varies_less(family):
    case = Case(family, gaps=True, steps=12)
    exact, y = tmm.filter(case.model, case.y, inputs=case.inputs), repeated(case.y, 20_000)
    ratios = {}
    for proposal in "prior", "optimal", "auxiliary":
        method = tmm.Particle(50, proposal, ess_threshold=1.0)
        found = tmm.log_likelihood(case.model, y, inputs=case.inputs, method=method, key=KEY)
        ratios[proposal] = np.exp(found - exact.log_likelihood)
    assert abs(ratios["auxiliary"].mean() - 1) < 3 * ratios["auxiliary"].std() / len(y) ** 0.5
    spreads = {name: np.log(values).std() for name, values in ratios.items()}
    assert spreads["auxiliary"] < spreads["optimal"] < spreads["prior"]


@pytest.mark.slow
def test_the_auxiliary_filter_of_a_sampled_model_has_a_consistent_gradient():
    y, method = (
        np.array([0.3, 2.5, np.nan, -1.0, 3.0, 0.5]),
        tmm.Particle(50_000, "auxiliary", ess_threshold=1.0),
    )

    def exact(rho):
        return tmm.log_likelihood(local_level(0.5, 1.0, transition=rho, initial_cov=1.0), y)

    def drawn(rho):
        return tmm.log_likelihood(Autoregression(rho), y, method=method, key=KEY)

    found, expected = (jax.jit(jax.value_and_grad(f))(np.float64(0.8)) for f in (drawn, exact))
    assert abs(found[0] - expected[0]) < 0.03 and abs(found[1] - expected[1]) < 0.1
