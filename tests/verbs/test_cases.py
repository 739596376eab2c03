"""Inputs of the kinds that break filtering libraries. Those that concern fitting, resampling,
particles and installation are with the tests of those parts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from tests.oracles.dense import Dense, filtered
from tests.support import (
    KEY,
    Case,
    as_nonlinear,
    check_gradient,
    close,
    local_level,
    same,
    slope,
    switching_model,
)

FORMS = {
    "plain": tmm.Kalman(),
    "square_root": tmm.Kalman(square_root=True),
    "parallel": tmm.Kalman(parallel=True),
}


def two_means(table, initial, means):
    chain = tmm.MarkovChain(transition=table, initial=initial)
    return tmm.HiddenMarkov(
        chain=chain, emission=tmm.emissions.Gaussian(mean=means, cov=[1.0, 1.0])
    )


@pytest.mark.parametrize("form", ["plain", pytest.param("square_root", marks=pytest.mark.slow)])
def test_lost_definiteness(form):
    model = tmm.catalog.constant_velocity(0.1, 1e-6, dim=2, initial_cov=1.0)
    y = np.float32(np.random.default_rng(0).normal(size=(10_000, 2)).cumsum(0))
    model, method = jax.tree.map(jnp.float32, model), FORMS[form]
    for verb in (tmm.filter, tmm.smooth):
        cov = np.asarray(verb(model, y, method=method, keep=["cov"]).cov)
        assert cov.dtype == np.float32 and (cov == cov.mT).all()
        assert np.linalg.eigvalsh(np.float64(cov)).min() >= 0
    assert np.isfinite(tmm.sample_posterior(model, y, 2, key=KEY, method=method).states).all()


def rescaled(model, s):
    def scale(path, leaf):
        name = jax.tree_util.keystr(path)
        return leaf * (s * s if "cov" in name else s if "mean" in name or "offset" in name else 1)

    return jax.tree.map_with_path(scale, model)


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: Case("pairwise-lagged", singular=True, inputs=False).model, None),
        (switching_model, None),
        (lambda: as_nonlinear(Case("classical", inputs=False).model), tmm.Unscented()),
        (lambda: Case("classical", inputs=False).model, tmm.Particle(50)),
    ],
    ids=["kalman", "forward", "unscented", "particle"],
)
def test_units(build, method):
    y = np.random.default_rng(0).normal(size=(6, 2))
    expected = tmm.filter(build(), y, method=method, key=KEY)
    for s in (1e-60, 1e60):
        result = tmm.filter(rescaled(build(), s), y * s, method=method, key=KEY)
        close(result.mean / s, expected.mean)
        close(result.log_likelihood + 12 * np.log(s), expected.log_likelihood)


def test_impossible_regimes():
    result = tmm.filter(two_means(np.eye(2), [1, 0], [0, 100]), [100.0])
    close(result.regime_probs, [[1, 0]], 0)
    assert abs(result.log_likelihood + 5000.919) < 1e-3


def test_underflow_loses_no_regime():
    result = tmm.filter(two_means(np.eye(2), [0.5, 0.5], [0, 1]), [1000.5, -999.5])
    close(result.regime_probs, [[0, 1], [0.5, 0.5]])
    close(result.log_likelihood, -(1000.5**2 + 999.5**2) / 2 - np.log(2 * np.pi))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_regime_near_underflow_keeps_its_weight_whether_or_not_another_leads_to_it(dtype):
    y, means, start = np.array([0.0, 41, 19, 0, 40, 21]), np.array([0.0, 40]), np.array([0.5, 0.5])
    paths = np.array(list(np.ndindex(*[2] * len(y))))
    for table in np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.9, 0.1], [0, 1]]]):
        with np.errstate(divide="ignore"):
            logs = np.log(start[paths[:, 0]] * table[paths[:, :-1], paths[:, 1:]].prod(1))
        logs -= (((y - means[paths]) ** 2 + np.log(2 * np.pi)) / 2).sum(1)
        total = np.logaddexp.reduce(logs)
        model = jax.tree.map(lambda a: a.astype(dtype), two_means(table, start, means))
        result = tmm.smooth(model, y.astype(dtype))
        tolerance = 1e-9 if dtype == "float64" else 1e-4
        np.testing.assert_allclose(result.log_likelihood, total, rtol=tolerance)
        close(result.regime_probs[:, 1], np.exp(logs - total) @ paths, tolerance)


def test_data_that_is_ruled_out_has_likelihood_minus_infinity():
    model = local_level(0.0, 0.0, initial_cov=1.0)
    close(tmm.log_likelihood(model, [1.0, 1.0]), -0.5 - np.log(2 * np.pi) / 2)
    assert tmm.log_likelihood(model, [1.0, 2.0]) == -np.inf
    with pytest.warns(RuntimeWarning, match="at step 1"):
        assert tmm.filter(model, [1.0, 2.0]).first_failure == 1


@pytest.mark.parametrize("form", ["plain", "square_root"])
def test_rank_deficient_gradient(form):
    model = tmm.StateSpace(
        transition=[[0.9, 0.3], [0.2, 0.7]],
        transition_cov=np.diag([1.0, 0]),
        observation=[[1, 0.5]],
        observation_cov=1.0,
        initial_mean=[0.1, 0.2],
        initial_cov=np.zeros((2, 2)),
    )
    y = np.random.default_rng(0).normal(size=20)
    check_gradient(lambda m: tmm.log_likelihood(m, y, method=FORMS[form]), model)


@pytest.mark.parametrize(
    ("form", "variance"),
    [
        ("plain", 1e6),
        ("plain", 1e8),
        *[pytest.param(form, 1e6, marks=pytest.mark.slow) for form in ("square_root", "parallel")],
    ],
)
def test_vague_prior(form, variance):
    vague = dict(initial_cov=variance)
    model = tmm.catalog.local_linear_trend(1e-3, 1e-6, 1e-2, **vague) + tmm.catalog.seasonal(
        7, 1e-4, **vague
    )
    y = np.sin(np.arange(60.0)) + np.arange(60) / 10
    exact = tmm.smooth(
        tmm.catalog.local_linear_trend(1e-3, 1e-6, 1e-2) + tmm.catalog.seasonal(7, 1e-4), y
    )
    variances = np.diagonal(tmm.smooth(model, y, method=FORMS[form]).cov, 0, 1, 2)
    assert variances.min() > 0
    np.testing.assert_allclose(variances, np.diagonal(exact.cov, 0, 1, 2), rtol=1e-3)


def test_algorithms_agree():
    model = tmm.StateSpace(
        transition=[[1, 0.1], [0, 0.9]],
        transition_cov=np.eye(2),
        observation=[[1, 0]],
        observation_cov=0.5,
        initial_mean=[500, -3],
        initial_cov=np.eye(2),
        transition_offset=[2, -1],
        observation_offset=7,
    )
    y = 505 + np.arange(13.0)
    for form in ("square_root", "parallel"):
        same(tmm.filter(model, y, method=FORMS[form]), tmm.filter(model, y))


def test_one_channel_missing():
    def model(p):
        R = jnp.array([[1, p], [p, 1]])
        return local_level(1.0, R, observation=jnp.stack([2 * p, 1.0])[:, None], initial_cov=1.0)

    y = [[2, np.nan]]
    result, gradient = (
        tmm.filter(model(0.5), y),
        jax.jit(jax.grad(lambda p: tmm.log_likelihood(model(p), y))),
    )
    close([result.mean.item(), result.cov.item()], [1, 0.5])
    assert abs(result.log_likelihood + 2.26551) < 1e-5
    close(jax.jit(jax.grad(gradient))(0.5), slope(gradient, 0.5, 1), 1e-7)


def test_gap_after_convergence():
    model, y = (
        Case("correlated", inputs=False).model,
        np.random.default_rng(0).normal(size=(500, 2)),
    )
    y[300:311], y[400, 0] = np.nan, np.nan
    same(tmm.filter(model, y), tmm.filter(model, y, state=tmm.init(model)), 1e-12)


def test_silent_broadcast():
    with pytest.raises(ValueError, match=r"transition_cov.*\(2, 2\).*\(1, 2\)"):
        local_level([[1.0, 1.0]], transition=np.eye(2), observation=[[1, 0]])


@pytest.mark.parametrize(("size", "steps"), [(2, 2), (3, 3), (1, 1)])
def test_coinciding_sizes(size, steps):
    case = Case("classical", steps=steps, per_step=True)
    result = tmm.filter(case.model, np.stack([case.y] * size), inputs=case.inputs)
    for found, expected in zip(
        (result.mean, result.cov), filtered(case.dense, case.y), strict=True
    ):
        close(found, np.stack([expected] * size))


def test_loose_types():
    expected = tmm.log_likelihood(local_level(), np.array([1.0, 2.0, 3.0]))
    for y in ([1, 2, 3], np.array([1, 2, 3], np.int8), np.float32([1, 2, 3]), jnp.array([1, 2, 3])):
        close(
            tmm.log_likelihood(local_level(r=np.float32(15099), transition=np.ones((1, 1))), y),
            expected,
        )


@pytest.mark.parametrize(
    "build",
    [lambda: Case("classical", inputs=False).model, lambda: switching_model(dx=1)],
    ids=["linear", "switching"],
)
def test_ragged_batch(build):
    model, y = build(), np.random.default_rng(0).normal(size=(3, 30, 2))
    lengths, both = (
        np.array([30, 2, 2]),
        jax.jit(jax.value_and_grad(lambda *a, **k: tmm.log_likelihood(*a, **k).sum())),
    )
    y[1, 2:], y[2, 2:] = np.inf, np.nan
    alone = [both(model, series[:n]) for series, n in zip(y, lengths, strict=True)]
    jax.tree.map(lambda a, *b: close(a, sum(b)), both(model, y, lengths=lengths), *alone)
    result = tmm.smooth(model, y, lengths=lengths)
    close(result.mean[1, :2], tmm.smooth(model, y[1, :2]).mean)
    assert np.isnan(result.mean[1, 2:]).all()


def test_off_by_one():
    F, u, y = (
        np.array([0.5, 2, -1, 1]),
        np.array([[1.0], [-2], [3], [0.5]]),
        np.array([[0.3], [1], [-2], [0.7]]),
    )
    one = np.ones((1, 1))
    arguments = dict(
        transition_cov=one,
        observation=one,
        observation_cov=one,
        initial_mean=one[0],
        initial_cov=one,
    )
    arguments |= dict(transition_input=one, observation_input=2 * one)
    dense = Dense(arguments | dict(transition=F[:, None, None]), 4, u, ["transition"])
    model = tmm.StateSpace(transition=tmm.PerStep(F), **arguments)
    close(tmm.filter(model, y, inputs=u).mean, filtered(dense, y)[0])
    close(tmm.smooth(model, y, inputs=u).mean, dense.given(y).moments(dense.hidden[:-1])[0])


def test_regime_forecast():
    ahead = tmm.forecast(two_means([[0.9, 0.1], [0.2, 0.8]], [1, 0], [0, 10]), [0.0], 2)
    close(ahead.observation_mean[:, 0], [1.0, 1.7])


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (local_level, None),
        (local_level, tmm.Particle(50)),
        (tmm.catalog.nonstationary_switching, None),
    ],
    ids=["kalman", "particle", "forward"],
)
def test_look_ahead_and_resuming(build, method):
    model, y, options = (
        build(),
        np.random.default_rng(0).normal(size=100),
        dict(method=method, key=KEY),
    )
    whole = tmm.filter(model, y, **options)
    close(
        tmm.filter(model, np.where(np.arange(100) > 50, 7, y), **options).mean[:51],
        whole.mean[:51],
        0,
    )
    state, means = tmm.init(model, **options), []
    for chunk in np.split(y, [1, 37]):
        part = tmm.filter(model, chunk, state=state)
        state, means = part.state, [*means, part.mean]
    close(np.concatenate(means), whole.mean)
    close(state.log_likelihood, whole.log_likelihood)
