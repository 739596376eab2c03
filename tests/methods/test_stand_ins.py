"""Exact models that stand in for a classical jump system."""

import jax
import numpy as np
import pytest

import jaxtmm as tmm
from tests.oracles.dense import Dense
from tests.support import KEY, close, covariance, local_level, switching_model

SYSTEMS = [(0.8, (0.1, 4.0)), (0.98, (0.01, 0.3))]


def jumping(models):
    chain = tmm.MarkovChain(transition=[[0.95, 0.05], [0.1, 0.9]])
    return tmm.Switching.from_state_space(chain, models)


def scalar_system(a, variances):
    return jumping([local_level(q, 1.0, transition=a, initial_cov=1.0) for q in variances])


def scores(model, drawn, **options):
    """The mean squared error, the coverage of the 95% band, and the mean variance."""
    result = tmm.filter(model, drawn.observations, **options)
    low, high = result.interval()
    inside = (low < drawn.states) & (drawn.states < high)
    variances = np.diagonal(result.cov, 0, -2, -1)
    return ((result.mean - drawn.states) ** 2).mean(), np.mean(inside), variances.mean()


@pytest.mark.parametrize("dy", [2, 3])
def test_keeping_laws_keeps_those_of_the_next_x_and_of_y_given_x(dy):
    rng = np.random.default_rng(dy)
    parts = [
        tmm.StateSpace(
            transition=0.4 * rng.normal(size=(2, 2)),
            transition_cov=covariance(rng, 2) + np.eye(2),
            transition_offset=rng.normal(size=2),
            observation=rng.normal(size=(dy, 2)) + 2 * np.eye(dy, 2),
            observation_cov=0.3 * covariance(rng, dy),
            observation_offset=rng.normal(size=dy),
            initial_mean=rng.normal(size=2),
            initial_cov=covariance(rng, 2),
        )
        for _ in range(2)
    ]
    system, path = jumping(parts), np.array([0, 1, 1, 0, 0])
    exact = system.nearest_exact(keep="laws")
    assert type(exact) is tmm.ExactSwitching

    def along_path(model):
        names = "transition", "noise_cov", "offset"
        steps = {
            n: np.broadcast_to(model.paired(n), getattr(exact, n).shape)[path[:-1], path[1:]]
            for n in names
        }
        start = {n: np.asarray(getattr(model, n)[0]) for n in ("initial_mean", "initial_cov")}
        return Dense(steps | start | dict(state_dim=2, timing="synchronous"), 4, per_step=names)

    def law(dense, n):
        """That of (x_n, y_n, x_{n+1}), whose last two parts each depend on x_n as they should."""
        x, y, later = dense.hidden[n], dense.y[n], dense.hidden[n + 1]
        pairs = (x, x), (y, x), (y, y), (later, x), (later, later)
        return [x[0], y[0], *(a[1] @ b[1].T for a, b in pairs)]

    for n in range(4):
        jax.tree.map(close, law(along_path(exact), n), law(along_path(system), n))


def test_keeping_laws_of_a_local_level_in_closed_form_and_in_any_units():
    for unit in (1.0, 1e-6):
        parts = [local_level(q * unit**2, unit**2, initial_cov=unit**2) for q in (0.1, 2.0)]
        with pytest.raises(ValueError, match='stationary.*keep="laws"'):
            jumping(parts).nearest_exact()
        exact = jumping(parts).nearest_exact(keep="laws")
        close(exact.transition[0, 1], [[1 / 3, 2 / 3], [0, 1]])
        close(exact.noise_cov[0, 1] / unit**2, [[2 - 4 / 9, 4 / 3], [4 / 3, 2]])


def test_keeping_laws_says_why_it_has_no_answer():
    moving = [tmm.catalog.constant_velocity(q, 1.0, initial_cov=1.0) for q in (0.1, 4.0)]
    noisy = jumping([local_level(0.1, r, initial_cov=1.0) for r in (1.0, 9.0)])
    with pytest.raises(ValueError, match="such as a velocity.*GPB2"):
        jumping(moving).nearest_exact(keep="laws")
    with pytest.raises(ValueError, match="negative variance from regime 1 to regime 0"):
        noisy.nearest_exact(keep="laws")
    with pytest.raises(ValueError, match="classical jump system"):
        switching_model(exact=False, dx=1, dy=1).nearest_exact(keep="laws")
    vague = jumping([local_level(0.1, 1.0, initial_cov=1e9)] * 2)
    correlated = vague.replace(noise_cov=vague.noise_cov + np.array([[[0, 0.05], [0.05, 0]]]))
    with pytest.raises(ValueError, match="classical jump system"):
        correlated.nearest_exact(keep="laws")
    with pytest.raises(ValueError, match="keep: expected 'moments' or 'laws'"):
        noisy.nearest_exact(keep="law")
    assert np.isnan(jax.jit(lambda m: m.nearest_exact(keep="laws"))(noisy).noise_cov).all()


def test_the_bands_of_both_stand_ins_cover():
    for (a, variances), of_laws in zip(SYSTEMS, (0.623, 0.281), strict=True):
        system = scalar_system(a, variances)
        drawn = tmm.simulate(system, 1000, key=KEY, num_series=40)
        assert 0.93 < scores(system.nearest_exact(), drawn)[1] < 0.97
        error, coverage, _ = scores(system.nearest_exact(keep="laws"), drawn)
        assert abs(error - of_laws) < 0.01 and coverage > 0.95


def test_an_overconfident_stand_in_warns_by_how_much():
    system = scalar_system(0.9, (10.0, 20.0))
    with pytest.warns(UserWarning, match="overconfident.* 1.7 times") as caught:
        exact = system.nearest_exact()
    assert caught[0].filename == __file__
    drawn = tmm.simulate(system, 1000, key=KEY, num_series=40)
    error, _, variance = scores(exact, drawn, regimes=drawn.regimes)
    close(error / variance, 1.7, 0.03)


def vector_system():
    shared = dict(
        transition=[[0.8, 0.2], [0, 0.7]], observation=[[1, 0], [0.5, 1]], initial_mean=[0, 0]
    )
    shared |= dict(observation_cov=np.eye(2), initial_cov=np.eye(2))
    noise = np.array([[1, 0.3], [0.3, 1]])
    return jumping([tmm.StateSpace(**shared, transition_cov=q * noise) for q in (0.1, 3.0)])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("which", [0, 1, "vector"])
def test_a_learned_filter_is_close_to_gpb2_in_mean_and_band(which):
    system = vector_system() if which == "vector" else scalar_system(*SYSTEMS[which])
    pairs = tmm.simulate(system, 20_000, key=jax.random.key(1))
    learned = tmm.learn_exact_filter(pairs.states, pairs.observations, num_regimes=2, key=KEY)
    drawn = tmm.simulate(system, 1000, key=KEY, num_series=40)
    error, coverage, variance = scores(learned, drawn)
    assert error < 1.08 * scores(system, drawn, method=tmm.GPB2())[0]
    assert 0.92 < coverage < 0.97 and abs(variance / error - 1) < 0.1


@pytest.mark.slow
def test_a_filter_is_refined_on_ragged_data_with_gaps():
    system = scalar_system(*SYSTEMS[1])
    pairs, rng = tmm.simulate(system, 400, key=KEY, num_series=20), np.random.default_rng(0)
    x, y = (
        np.where(rng.random(a.shape) < 0.01, np.nan, a) for a in (pairs.states, pairs.observations)
    )
    options = dict(num_regimes=2, key=KEY, lengths=rng.integers(300, 400, 20))
    learned = tmm.learn_exact_filter(x, y, **options)
    assert scores(learned, pairs)[0] < 1.2 * scores(system, pairs, method=tmm.GPB2())[0]
