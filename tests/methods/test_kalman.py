"""The linear filters and smoothers against dense conditioning."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtmm as tmm
from tests.oracles.dense import Dense, filtered
from tests.support import FAMILIES, KEY, Case, close, same

seeds = st.integers(0, 2**31)
FORMS = {
    "rts": tmm.Kalman(smoother="rts"),
    "square_root": tmm.Kalman(square_root=True),
    "parallel": tmm.Kalman(parallel=True),
    "reduced": tmm.ReducedKalman(),
}


def check_moments(case, result, mean, cov, tolerance):
    x = case.dx
    close(result.mean, mean[:, :x], tolerance)
    close(result.cov, cov[:, :x, :x], tolerance)
    if x < mean.shape[1]:
        close(result.auxiliary_mean, mean[:, x:], tolerance)
        close(result.auxiliary_cov, cov[:, x:, x:], tolerance)


def check_filter(case, method=None, tolerance=1e-9):
    result = tmm.filter(case.model, case.y, inputs=case.inputs, method=method)
    check_moments(case, result, *filtered(case.dense, case.y), tolerance)
    close(result.log_likelihood, case.dense.given(case.y).log_likelihood, tolerance)
    before, y_n = case.dense.given(case.y[:-1]), case.dense.y[len(case.y) - 1]
    close(result.innovation[-1], case.y[-1] - before.mean(y_n), tolerance)
    close(result.innovation_cov[-1], before.cov(y_n), tolerance)
    close(
        result.predicted_mean[-1],
        before.mean(case.dense.hidden[len(case.y) - 1])[: case.dx],
        tolerance,
    )


def check_smoother(case, method=None, tolerance=1e-9):
    result = tmm.smooth(case.model, case.y, inputs=case.inputs, method=method)
    law, hidden = case.dense.given(case.y), case.dense.hidden
    check_moments(case, result, *law.moments(hidden[:-1]), tolerance)
    lags = np.array([law.cov(b, a) for a, b in zip(hidden, hidden[1:], strict=False)])
    close(result.lag_one_cov, lags[:, : case.dx, : case.dx], tolerance)
    close(result.observation_mean, law.moments(case.dense.y)[0], tolerance)
    close(result.observation_cov, law.moments(case.dense.y)[1], tolerance)
    close(result.log_likelihood, law.log_likelihood, tolerance)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("per_step", [False, True])
@given(seed=seeds, singular=st.booleans())
@pytest.mark.quick
def test_filter_equals_dense_conditioning(family, per_step, seed, singular):
    check_filter(Case(family, seed, gaps=True, singular=singular, per_step=per_step))


@pytest.mark.parametrize("family", FAMILIES)
@given(seed=seeds, singular=st.booleans())
@pytest.mark.quick
def test_smoother_equals_dense_conditioning(family, seed, singular):
    check_smoother(Case(family, seed, gaps=True, singular=singular, per_step=True))


def cases_of_forms():
    quick = dict(
        zip(FORMS, ["correlated", "triplet-lagged", "classical", "pairwise-lagged"], strict=True)
    )
    for form in FORMS:
        for family in FAMILIES:
            yield pytest.param(
                form, family, marks=[] if quick[form] == family else [pytest.mark.slow]
            )


@pytest.mark.parametrize(("form", "family"), list(cases_of_forms()))
@given(seed=seeds, singular=st.booleans())
@pytest.mark.quick
@pytest.mark.ci
def test_every_form_equals_dense_conditioning(form, family, seed, singular):
    reduced = form == "reduced"
    case = Case(family, seed, gaps=not reduced, singular=singular or reduced, per_step=True)
    if (
        reduced
        and not case.arguments.get("noise_cov", case.arguments.get("observation_cov"))[0, -1, -1]
    ):
        case.y[[1, 4], 0] = np.nan
    check_filter(case, FORMS[form], 1e-8)
    check_smoother(case, FORMS[form], 1e-8)


@pytest.mark.parametrize("family", ["correlated", "triplet-lagged", "pairwise-synchronous"])
def test_forecast_equals_dense_conditioning(family):
    case = Case(family, gaps=True, per_step=True, horizon=3)
    result, law = tmm.forecast(case.model, case.y, 3, inputs=case.inputs), case.dense.given(case.y)
    check_moments(case, result, *law.moments(case.dense.hidden[6:9]), 1e-9)
    close(result.observation_mean, law.moments(case.dense.y[6:])[0])
    close(result.observation_cov, law.moments(case.dense.y[6:])[1])


@pytest.mark.parametrize("family", ["classical", "triplet-lagged", "pairwise-synchronous"])
def test_joint_likelihood_with_known_states(family):
    case = Case(family, gaps=True)
    states = case.hidden[:, : case.dx].copy()
    states[2, 0] = np.nan
    value = tmm.log_likelihood(case.model, case.y, states=states, inputs=case.inputs)
    close(value, case.dense.given(case.y, states).log_likelihood)


@pytest.mark.parametrize("family", ["correlated", "triplet-lagged"])
def test_posterior_samples_have_the_smoothers_moments(family):
    case, count = Case(family, 3, gaps=True, singular=True), 40_000
    paths = np.asarray(
        tmm.sample_posterior(case.model, case.y, count, key=KEY, inputs=case.inputs).states
    )
    law, hidden, x = case.dense.given(case.y), case.dense.hidden[:-1], case.dx
    cov = np.block([[law.cov(a, b)[:x, :x] for b in hidden] for a in hidden])
    sd = np.sqrt(np.diag(cov))
    assert paths.shape == (count, 6, x)
    assert (
        np.abs(paths.mean(0) - law.moments(hidden)[0][:, :x]).ravel() < 4.5 * sd / count**0.5
    ).all()
    assert (
        np.abs(np.cov(paths.reshape(count, -1).T) - cov) < 6.5 * np.outer(sd, sd) / count**0.5
    ).all()


@pytest.mark.parametrize("family", ["classical", "pairwise-lagged"])
def test_reduced_filter_carries_a_smaller_state(family):
    case = Case(family, singular=True, inputs=False)
    whole, reduced = tmm.init(case.model), tmm.init(case.model, method=tmm.ReducedKalman())
    size = len(whole.carry.mean) - 1
    assert (reduced.carry.mean.shape, reduced.carry.cov.shape) == ((size,), (size, size))


def test_reduced_filter_points_to_kalman_when_its_conditions_fail():
    case = Case("classical", singular=True, gaps=True, inputs=False)
    with pytest.raises(ValueError, match=r"at every step; use Kalman\(\)"):
        tmm.filter(case.model, case.y, method=tmm.ReducedKalman())
    twice = tmm.StateSpace(
        **case.arguments | dict(observation=np.ones((2, 3)), observation_cov=np.zeros((2, 2)))
    )
    with pytest.raises(ValueError, match=r"independent parts.*Kalman\(\)"):
        tmm.filter(twice, np.ones((3, 2)), method=tmm.ReducedKalman())


@pytest.mark.parametrize("loading", [1.0, 0.0, 1e-3])
@pytest.mark.quick
def test_reduced_filter_of_a_triplet_without_noise_on_y_equals_dense_conditioning(loading):
    """The last entries are fixed if they can be, and otherwise those that y weighs most."""
    case = Case("triplet-lagged", per_step=True)
    arguments, names = dict(case.arguments), case.model.per_step
    arguments["noise_cov"] = arguments["noise_cov"] * np.outer(*[np.arange(5) < 3] * 2)
    arguments["transition"][::2, 3:, 2] *= loading
    model = tmm.Triplet(**{k: tmm.PerStep(v) if k in names else v for k, v in arguments.items()})
    dense = Dense(arguments, 6, case.inputs, names)
    y, options = (
        dense.draw(np.random.default_rng(0))[1],
        dict(inputs=case.inputs, method=tmm.ReducedKalman()),
    )
    result, (means, covs) = tmm.filter(model, y, **options), filtered(dense, y)
    assert result.state.carry.cov.shape == (1, 1)
    close(result.log_likelihood, dense.given(y).log_likelihood)
    close(np.hstack([result.mean, result.auxiliary_mean]), means)
    close(result.cov, covs[:, :2, :2])
    same(tmm.smooth(model, y, **options), tmm.smooth(model, y, inputs=case.inputs), 1e-7)
    slopes = [
        jax.grad(tmm.log_likelihood)(model, y, inputs=case.inputs, method=method).transition
        for method in (tmm.ReducedKalman(2), None)
    ]
    close(*slopes, 1e-7)


def test_reduced_filter_takes_a_channel_that_repeats_an_earlier_one():
    transition, noise = [[0.5, 0, 0], [1, 0, 0], [0, 1, 0]], np.diag([1.0, 0, 0])
    model = tmm.Pairwise(
        state_dim=1,
        timing="lagged",
        transition=transition,
        noise_cov=noise,
        initial_mean=0,
        initial_cov=1,
    )
    y = np.array([[1.0, 0], [2, 1], [-1, 2]])
    close(tmm.filter(model, y, method=tmm.ReducedKalman()).mean, y[:, :1])
