"""Student-t noise by reweighting."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxtmm as tmm
from tests.oracles.dense import Dense
from tests.support import KEY, Case, close, local_level, same
from tests.tracking import tracker, wrap

C = tmm.catalog


def spoilt(y, sd, seed=1):
    """5% of the steps of each series are off by 100 standard deviations, in every channel."""
    rng = np.random.default_rng(seed)
    wild = rng.random(y.shape[:-1]) < 0.05
    return y + 100 * sd * wild[..., None] * rng.choice([-1, 1], y.shape), wild


def errors(result, states):
    return np.sqrt(((np.asarray(result.mean) - states) ** 2).mean((-2, -1)))


SCENES = {
    "level": lambda: (C.local_level(0.1, 1.0, initial_cov=1.0), C.local_level(0.1, 1.0), 1.0),
    "velocity": lambda: (*[C.constant_velocity(0.1, 4.0, initial_cov=100.0)] * 2, 2.0),
    "radar": lambda: (tracker(), tracker(), np.array([1.0, 0.02])),
}


@pytest.mark.parametrize(
    "scene", [pytest.param(n, marks=[pytest.mark.slow] * (n != "level")) for n in SCENES]
)
def test_outliers_cost_the_smoother_little(scene):
    truth, model, sd = SCENES[scene]()
    drawn = tmm.simulate(truth, 200, key=KEY, num_series=40)
    y, wild = spoilt(np.asarray(drawn.observations), sd)
    assert wild[:, 0].any() and wild[:, -1].any()
    plain = tmm.Extended() if scene == "radar" else None
    clean = errors(tmm.smooth(model, drawn.observations, method=plain), drawn.states)
    found = tmm.smooth(model, y, method=tmm.Robust())
    assert (errors(found, drawn.states) < 1.5 * clean).all()
    assert np.median(errors(tmm.smooth(model, y, method=plain), drawn.states) / clean) > 5
    assert found.weight[wild].max() < 0.01 < found.weight[~wild].min()


@pytest.mark.parametrize(
    "family", ["classical", pytest.param("correlated", marks=pytest.mark.slow)]
)
@pytest.mark.quick
@pytest.mark.ci
def test_the_smoother_is_the_variational_fixed_point(family):
    """Given the weights it is dense conditioning, and the weights are those which that implies."""
    case = Case(family, gaps=True)
    given = case.arguments
    F, Q, H, R = (
        given[n] for n in ("transition", "transition_cov", "observation", "observation_cov")
    )
    S = np.zeros((3, 2)) if given["cross_cov"] is None else given["cross_cov"]
    wild = np.full(2, 40.0)
    case.y[2] = np.nan_to_num(case.y[2]) + wild
    # Correlated noise moves the state too. Later data that did not show this would mean a jump.
    for n in range(3, 6):
        case.y[n] += H @ np.linalg.matrix_power(F, n - 3) @ S @ np.linalg.solve(R, wild)
    found = tmm.smooth(case.model, case.y, inputs=case.inputs, method=tmm.Robust(3, iterations=60))
    assert found.weight[2] < 0.01
    scale = 1 / np.nan_to_num(found.weight, nan=1)[:, None, None]
    weighted = dict(
        observation_cov=scale * R,
        cross_cov=scale * S,
        transition_cov=Q + (scale - 1) * (S @ np.linalg.solve(R, S.T)),
    )
    dense = Dense(given | weighted, 6, case.inputs, list(weighted))
    posterior = dense.given(case.y)
    for n, seen in enumerate(~np.isnan(case.y)):
        mean, cov = posterior.mean(dense.hidden[n]), posterior.cov(dense.hidden[n])
        close(found.mean[n], mean, 1e-7)
        close(found.cov[n], cov, 1e-7)
        shift = given["observation_offset"] + given["observation_input"] @ case.inputs[n]
        r = (case.y[n] - H @ mean - shift)[seen]
        squares = np.outer(r, r) + (H @ cov @ H.T)[seen][:, seen]
        weight = (3 + seen.sum()) / (3 + np.trace(np.linalg.solve(R[seen][:, seen], squares)))
        close(found.weight[n], weight if seen.any() else np.nan, 1e-7)


@pytest.mark.parametrize(
    ("prior", "worst"), [(0, 1e-9), (0.05, 0.015), (1, 0.2), (10, 1), (1e4, 1)]
)
def test_the_likelihood_is_near_that_of_student_noise(prior, worst):
    """The error is largest where a move of the state and an outlier are about equally likely."""
    y = np.r_[0, np.geomspace(0.1, 100, 60)] * (1 + prior) ** 0.5
    weights = np.geomspace(1e-14, 60, 4001)
    densities = stats.norm.pdf(y[:, None], 0, (prior + 1 / weights) ** 0.5)
    shares = stats.gamma.pdf(weights, 2, scale=0.5) * weights
    exact = np.log(integrate.trapezoid(densities * shares, np.log(weights)))
    model = local_level(0.0, 1.0, initial_cov=float(prior))
    error = np.abs(tmm.log_likelihood(model, y[:, None, None], method=tmm.Robust(4)) - exact)
    assert error.max() < worst and error[:21].max() < 0.04 and error[-1] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("family", ["classical", "triplet-lagged"])
def test_many_degrees_of_freedom_give_the_kalman_filter(family):
    case = Case(family, gaps=True, per_step=True)
    method = tmm.Robust(1e9, tmm.Kalman(square_root=family == "classical"))
    for verb in tmm.filter, tmm.smooth:
        found = verb(case.model, case.y, inputs=case.inputs, method=method)
        same(found, verb(case.model, case.y, inputs=case.inputs), 1e-5)


@pytest.mark.slow
def test_the_filter_shows_outliers_and_a_fit_ignores_them():
    drawn = tmm.simulate(tracker(), 100, key=KEY)
    y, wild = spoilt(np.asarray(drawn.observations), np.array([1.0, 0.02]))
    y[:, 1] = wrap(y[:, 1])
    found = tmm.filter(tracker(), y, method=tmm.Robust(method=tmm.Unscented()))
    assert errors(found, drawn.states) < 1.2 and found.weight[wild].max() < 0.01
    assert np.abs(found.standardised_innovation[wild]).min() > 30

    truth = C.local_level(0.1, 1.0, initial_cov=1.0)
    rng, level = np.random.default_rng(0), tmm.simulate(truth, 3000, key=KEY).states
    fitted = tmm.fit(C.local_level(), level + rng.standard_t(3, level.shape), method=tmm.Robust(3))
    assert fitted.converged
    close(
        np.array([fitted.params[n] for n in ("level_var", "observation_var")]) / [0.1, 1],
        np.ones(2),
        0.1,
    )


@pytest.mark.slow
def test_an_outlier_that_a_vague_start_believes_misleads_no_fit():
    y = np.stack(
        [tmm.simulate(C.local_level(0.1, 1.0, initial_cov=1.0), 200, key=KEY).observations] * 2
    )
    y[0, 50], y[1, 0], y[1, 3] = 100, 15, np.nan
    start = tmm.PerSeries.repeat(C.local_level(), 2)
    noises = tmm.fit(start, y, method=tmm.Robust()).params["level_var"]
    assert abs(noises[1] / noises[0] - 1) < 0.1


def test_what_cannot_be_made_robust_says_so():
    y = np.zeros((5, 1))
    with pytest.raises(ValueError, match="dof: expected a value strictly between 0"):
        tmm.Robust(0)
    with pytest.raises(TypeError, match="Robust expected Extended"):
        tmm.Robust(method=tmm.Kalman(parallel=True))
    with pytest.raises(ValueError, match="does not suit Pairwise"):
        tmm.filter(tmm.to_pairwise(local_level(), timing="synchronous"), y, method=tmm.Robust())
    with pytest.raises(ValueError, match="EM has no closed-form step with Robust"):
        tmm.fit(local_level(), y, method=tmm.Robust(), optimizer=tmm.EM())
    with pytest.raises(ValueError, match="this model has none"):
        tmm.init(local_level(1.0, 0.0), method=tmm.Robust())


@pytest.mark.slow
@pytest.mark.parametrize("run", [4, 6])
def test_a_nonlinear_filter_comes_back_after_a_run_of_outliers(run):
    drawn = tmm.simulate(tracker(), 200, key=KEY, num_series=40)
    y = np.array(drawn.observations)
    clean = tmm.filter(tracker(), y, method=tmm.Extended())
    y[:, 100 : 100 + run] += [100, 2] * np.random.default_rng(0).choice([-1, 1], (40, run, 2))
    found = tmm.filter(tracker(), y, method=tmm.Robust())
    assert abs(found.mean - clean.mean)[:, -30:].max() < 5
