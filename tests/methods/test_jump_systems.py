"""Regimes of nonlinear and time-varying models."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from tests.oracles.dense import Dense
from tests.support import KEY, Case, as_nonlinear, close, local_level, same
from tests.tracking import Q, distance, tracker, wrap

TABLE, INITIAL = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.6, 0.4])
CHAIN = tmm.MarkovChain(transition=TABLE, initial=INITIAL)
switching = tmm.Switching.from_state_space


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("kind", "inner", "chain"),
    [
        (tmm.IMM, tmm.Extended(), CHAIN),
        slow(tmm.IMM, tmm.Unscented(iterations=2), CHAIN),
        slow(tmm.GPB2, tmm.Extended(), CHAIN),
        slow(
            tmm.IMM,
            tmm.Extended(),
            tmm.AuxiliaryChain.from_sojourns(jumps=TABLE, sojourns=[[0.3, 0.7], [0.6, 0.4]]),
        ),
    ],
)
def test_linear_models_written_as_functions_give_the_linear_filter(kind, inner, chain):
    cases = [Case("classical", seed, gaps=True, inputs=False) for seed in (0, 1)]
    models, y = [case.model for case in cases] * (chain.regimes.size // 2), cases[0].y
    linear, written = switching(chain, models), switching(chain, list(map(as_nonlinear, models)))
    keep = "mean cov regime_probs regime_mean innovation_cov standardised_innovation".split()
    calls = [(tmm.filter, dict(keep=keep)), (tmm.smooth, {}), (tmm.forecast, dict(horizon=2))]
    for verb, options in calls:
        expected = verb(linear, y, method=kind(), **options)
        same(verb(written, y, method=kind(inner), **options), expected, 1e-8)


@pytest.mark.slow
@pytest.mark.ci
def test_it_equals_filterpy():
    from filterpy.kalman import IMMEstimator, KalmanFilter

    models = [tmm.catalog.constant_velocity(q, 1.0, initial_cov=4.0) for q in (0.01, 2.0)]
    y, filters = np.cumsum(np.random.default_rng(0).normal(size=30)), []
    for model in models:
        filters.append(peer := KalmanFilter(2, 1))
        peer.F, peer.Q = np.array(model.transition), np.array(model.transition_cov)
        peer.H, peer.P = np.array(model.observation), 4 * np.eye(2)
    # Its first update weighs the regimes one step on, so the chain starts from its stationary law.
    peer = IMMEstimator(filters, np.array([0.75, 0.25]), TABLE)
    model = switching(tmm.MarkovChain(transition=TABLE), list(map(as_nonlinear, models)))
    found = tmm.filter(model, y, method=tmm.IMM(tmm.Extended()))
    for n, value in enumerate(y):
        peer.update(np.array([[value]]))
        close(found.mean[n], peer.x[:, 0])
        close(found.cov[n], peer.P)
        close(found.regime_probs[n], peer.mu)
        peer.predict()


def along(cases, path):
    """The dense model of one path: regime n + 1 moves x_n on, and regime n gives y_n."""
    arguments, following = dict(cases[path[0]].arguments), [*path[1:], 0]
    names = [n for n in arguments if not n.startswith(("initial", "cross"))]
    for name in names:
        regimes = following if name.startswith("transition") else path
        arguments[name] = np.array([cases[k].arguments[name][n] for n, k in enumerate(regimes)])
    return Dense(arguments, len(path), cases[0].inputs, names)


@pytest.mark.slow
@pytest.mark.ci
def test_time_varying_models_with_inputs_against_every_path():
    cases = [Case("classical", seed, steps=4, per_step=True) for seed in (0, 1)]
    model, y, u = switching(CHAIN, [case.model for case in cases]), cases[0].y, cases[0].inputs
    paths, y[2, 0] = np.array(list(np.ndindex(2, 2, 2, 2))), np.nan
    denses = [along(cases, path) for path in paths]
    laws = [dense.given(y) for dense in denses]
    priors = np.log(INITIAL[paths[:, 0]] * TABLE[paths[:, :-1], paths[:, 1:]].prod(1))
    logs = priors + [law.log_likelihood for law in laws]
    moments = [law.moments(d.hidden[:4]) for law, d in zip(laws, denses, strict=True)]
    means = np.array([mean for mean, _ in moments])

    known = tmm.smooth(model, np.stack([y] * 16), inputs=u, regimes=paths, method=tmm.IMM())
    close(known.log_likelihood, logs)
    close(known.mean, means)
    drawn = tmm.sample_posterior(
        model, y, 4000, inputs=u, regimes=paths[5], method=tmm.GPB2(), key=KEY
    )
    close(drawn.states.mean(0), means[5], 0.05)

    total = np.logaddexp.reduce(logs)
    found = tmm.smooth(model, y, inputs=u, method=tmm.Particle(5000, "auxiliary"), key=KEY)
    assert abs(found.log_likelihood - total) < 0.15
    close(found.mean, np.tensordot(np.exp(logs - total), means, 1), 0.1)


def _turn(x, u):
    c, s = np.cos(0.15), np.sin(0.15)
    velocity = jnp.stack([c * x[2] - s * x[3], s * x[2] + c * x[3]])
    return jnp.concatenate([x[:2] + velocity, velocity])


@pytest.mark.slow
def test_a_manoeuvring_target_behind_the_sensor():
    start = dict(start=(-100.0, 20.0, 0.0, -2.0))
    chain = tmm.MarkovChain(transition=[[0.96, 0.04], [0.06, 0.94]])
    model = switching(chain, [tracker(**start), tracker(**start, transition=_turn)])
    drawn = tmm.simulate(model, 80, key=KEY, num_series=20)
    y = np.asarray(drawn.observations)
    assert (np.abs(np.diff(y[..., 1])) > 6).any(1).sum() > 10
    found = tmm.filter(model, y, method=tmm.IMM(tmm.Unscented()))
    best = tmm.filter(model, y, method=tmm.Particle(3000, "optimal"), key=KEY)
    single = tmm.filter(tracker(**start, transition_cov=0.1 * Q), y, method=tmm.Unscented())
    errors = [distance(result, drawn.states) for result in (found, best, single)]
    assert errors[0] < 1.05 * errors[1] and errors[0] < 0.9 * errors[2]
    assert abs(np.std(tmm.diagnose(found).standardised_innovation) - 1) < 0.05
    ahead = tmm.forecast(model, y[:, :8], 4, method=tmm.IMM(tmm.Unscented()))
    assert np.abs(wrap(ahead.observation_mean - y[:, 8:12])[..., 1]).max() < 0.15
    assert ahead.observation_cov[..., 1, 1].max() < 0.05**2


@pytest.mark.slow
def test_a_fit_moves_each_regime_s_own_fields():
    def system(*noises):
        levels = (local_level(0.1, r, initial_cov=1.0) for r in noises)
        return switching(
            CHAIN, [a.replace(observation_offset=tmm.PerStep(np.zeros(1500))) for a in levels]
        )

    y = tmm.simulate(system(1.0, 25.0), 1500, key=KEY).observations
    fitted = tmm.fit(system(2.0, 10.0), y, method=tmm.IMM(), starts=1)
    noises = [fitted.params[f"models.{k}.observation_cov"].item() for k in (0, 1)]
    assert fitted.converged and fitted.model.models[0].transition == 1
    close(np.divide(noises, [1, 25]), np.ones(2), 0.1)


def test_models_that_do_not_go_together_are_refused():
    for other, words in [
        (local_level(), "same number of states"),
        (tracker(angles=[]), "same angles"),
        (tmm.catalog.local_level(1.0, 1.0), "diffuse"),
        (tmm.catalog.nonlinear_triplet(), "got NonlinearTriplet for regime 1"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            switching(CHAIN, [tracker(), other])
    model = switching(CHAIN, [tracker(), tracker()])
    with pytest.raises(ValueError, match=r"Choose among IMM\(Extended\(\)\)"):
        tmm.filter(model, np.ones((2, 2)), method=tmm.IMM())
    with pytest.raises(TypeError, match="IMM expected Extended"):
        tmm.IMM(tmm.Kalman())
