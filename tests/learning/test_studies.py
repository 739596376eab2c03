"""Diagnostics against statsmodels, and simulation studies of the estimators."""

from operator import attrgetter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera

import jaxtmm as tmm
from tests.matrix import MODELS
from tests.oracles.grid import volatility_filter
from tests.support import KEY, close, local_level


def test_diagnostics_equal_statsmodels_and_expose_a_wrong_model():
    model = local_level(1.0, 2.0, initial_cov=1.0)
    drawn = tmm.simulate(model, 2000, key=KEY)
    found = tmm.diagnose(tmm.filter(model, drawn.observations), states=drawn.states, lags=7)
    white = found.standardised_innovation[:, 0]
    close([found.ljung_box[0], found.ljung_box_p[0]], acorr_ljungbox(white, [7]).iloc[0])
    close([found.jarque_bera[0], found.jarque_bera_p[0]], jarque_bera(white)[:2])
    close([found.nis.mean(), found.nees.mean()], [1, 1], 0.06)
    wrong = tmm.diagnose(tmm.filter(local_level(0.01, 2.0), drawn.observations))
    assert wrong.ljung_box_p < 1e-6 and wrong.nis_p < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "free", "known"),
    [
        ("StateSpace", {"observation_cov": True, "transition": [[0, 0], [0, 1]]}, False),
        ("Pairwise", ["noise_cov", "transition"], True),
        ("Triplet", {"transition": [[1, 0, 0], [0, 0, 0], [0, 0, 1]]}, False),
        ("ExactSwitching", None, True),
        ("Switching", ["chain.transition", "transition"], True),
        ("AbstractExactSwitching", None, False),
        ("HiddenMarkov", None, False),
    ],
)
def test_simulating_then_fitting_recovers_the_parameters(family, free, known):
    truth = MODELS[family]()
    drawn = tmm.simulate(truth, 50, key=KEY, num_series=400)
    options = dict(free=free, states=drawn.states if known else None)
    expected, start = tmm.fit(truth, drawn.observations, max_steps=0, **options).params, truth
    for name, value in expected.items():
        if not name.startswith("chain"):
            mask = np.asarray(free[name], bool) if isinstance(free, dict) else True
            moved = jnp.where(mask, 0.8 * value, value)
            start = eqx.tree_at(lambda m, name=name: attrgetter(name)(m), start, moved)
    fitted = tmm.fit(start, drawn.observations, **options)
    assert fitted.converged
    for name, error in fitted.standard_errors().items():
        assert (np.abs(fitted.params[name] - expected[name]) <= 4 * error).all(), name


@pytest.mark.slow
@pytest.mark.optimised
def test_intervals_cover_at_their_nominal_rate():
    y = tmm.simulate(local_level(1.0, 2.0), 500, key=KEY, num_series=400).observations
    fitted = tmm.fit(tmm.PerSeries.repeat(local_level(5.0, 5.0), 400), y)
    assert fitted.converged.all()
    for name, truth in [("transition_cov", 1), ("observation_cov", 2)]:
        covered = np.abs(fitted.params[name] - truth) < 1.96 * fitted.standard_errors()[name]
        assert 0.915 < covered.mean() < 0.98


def volatility(p):
    return tmm.catalog.stochastic_volatility(**p)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.ci
def test_particle_gradients_recover_stochastic_volatility():
    truth = dict(mean=0.5, persistence=0.9, variance=0.19)
    y = tmm.simulate(volatility(truth), 100, key=KEY, num_series=40).observations
    start = dict(mean=0.0, persistence=tmm.bounded(0.6, -1, 1), variance=tmm.positive(0.6))
    rule = optax.adam(optax.cosine_decay_schedule(0.1, 200))
    options = dict(method=tmm.Particle(500), optimizer=rule, batch_size=10, max_steps=200)
    fitted = tmm.fit(tmm.Parametric(volatility, start), y, key=jax.random.key(1), **options)

    def height(p):
        return volatility_filter(np.asarray(y[..., 0]), *p)[1]

    point, steps = np.array(list(truth.values())), 1e-3 * np.eye(3)
    curvature = [
        [
            sum(s * t * height(point + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(curvature))))
    assert (np.abs([fitted.params[name] for name in truth] - point) < 3 * errors).all()


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, x, u):
        return self.layers(x)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_neural_transition_learns_through_the_filter():
    def model(transition):
        return tmm.NonlinearStateSpace(
            transition=transition,
            transition_cov=0.3,
            observation=lambda x, u: x,
            observation_cov=0.05,
            initial_mean=0.0,
            initial_cov=1.0,
        )

    y = tmm.simulate(
        model(lambda x, u: 2 * jnp.sin(1.5 * x)), 50, key=KEY, num_series=40
    ).observations
    start = model(Network(eqx.nn.MLP(1, 1, 12, 1, jnp.tanh, key=KEY)))
    fitted = tmm.fit(start, y, free="transition", method=tmm.Unscented(), max_steps=150)
    grid = np.linspace(-2, 2, 9)[:, None]
    close(jax.vmap(fitted.model.transition.layers)(grid), 2 * np.sin(1.5 * grid), 0.2)


@pytest.mark.slow
@pytest.mark.optimised
def test_learned_filter_is_within_two_percent_of_the_optimum():
    system, keys = tmm.catalog.stochastic_volatility(), jax.random.split(KEY)
    train, test = (
        tmm.simulate(system, 40_000, key=keys[0]),
        tmm.simulate(system, 1000, key=keys[1], num_series=100),
    )
    truth = np.asarray(test.states[..., 0])
    best = ((volatility_filter(np.asarray(test.observations[..., 0]))[0] - truth) ** 2).mean()
    for count, refine in [(7, 0), (4, 30)]:
        model = tmm.learn_exact_filter(
            train.states, train.observations, num_regimes=count, key=KEY, refine_steps=refine
        )
        error = ((tmm.filter(model, test.observations).mean[..., 0] - truth) ** 2).mean()
        assert best < error < 1.02 * best


@pytest.mark.slow
@pytest.mark.optimised
def test_from_y_alone_an_auxiliary_chain_beats_a_plain_one_on_fresh_data():
    truth, keys = tmm.catalog.nonstationary_switching(), jax.random.split(KEY)
    y = tmm.simulate(truth, 2000, key=keys[0], num_series=10).observations
    fresh, heights, errors = tmm.simulate(truth, 2000, key=keys[1], num_series=50), [], []
    for size, tied in ((None, ()), (3, "auxiliary")):
        start = tmm.guess(tmm.ExactSwitching, y, num_regimes=2, num_auxiliary=size)
        result = tmm.filter(tmm.fit(start, y, tied=tied).model, fresh.observations)
        wrong = np.mean(result.regime_probs.argmax(-1) != fresh.regimes)
        heights.append(np.asarray(result.log_likelihood) / 2000)
        errors.append(min(wrong, 1 - wrong))  # y cannot tell which regime is numbered first
    print(f"log-likelihood a step {np.mean(heights, 1)}, errors on r {errors}")
    gains = heights[1] - heights[0]
    assert gains.mean() > 5 * gains.std() / len(gains) ** 0.5
    assert errors[1] < min(errors[0], 0.18)
