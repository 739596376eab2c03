"""Ready-made models keep their parts, and still behave as the matrices that they are."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov
from statsmodels.tsa.api import SARIMAX, VARMAX, DynamicFactor, UnobservedComponents

import jaxtmm as tmm
from jaxtmm.learning.initial import fill_from_data
from jaxtmm.verbs.match import match
from jaxtmm.verbs.read import read, read_model
from tests.support import KEY, check_gradient, close, local_level, same

C = tmm.catalog
NILE = tmm.datasets.nile().values
RNG = np.random.default_rng(0)
Y, U, DT = RNG.normal(size=(60, 3)), RNG.normal(size=(60, 2)), RNG.uniform(0.1, 2, 60)


@pytest.mark.parametrize(
    ("order", "seasonal"),
    [((1, 1, 1), (1, 1, 1, 4)), ((0, 2, 0), (0, 0, 0, 0)), ((3, 0, 1), (1, 0, 0, 4))],
)
@pytest.mark.quick
def test_sarima_equals_statsmodels_across_gaps(order, seasonal):
    sizes = dict(ar=order[0], ma=order[2], seasonal_ar=seasonal[0], seasonal_ma=seasonal[2])
    values = {
        name: np.linspace(0.3, -0.2, n) + 0.05 * i for i, (name, n) in enumerate(sizes.items())
    }
    y = np.where(np.isin(np.arange(60), (20, 33, 34)), np.nan, Y[:, 0].cumsum())
    peer = SARIMAX(y, order=order, seasonal_order=seasonal, use_exact_diffuse=True, tolerance=0)
    expected = peer.smooth(np.hstack([*values.values(), 2.0]), cov_type="none")
    found = tmm.smooth(C.sarima(order, seasonal, **values, variance=2.0), y)
    close(found.log_likelihood, expected.llf_obs[expected.nobs_diffuse :].sum())
    close(
        found.observation_mean[[20, 33], 0],
        expected.smoother_results.smoothed_forecasts[0, [20, 33]],
    )


def test_varmax_with_inputs_equals_statsmodels():
    ar, ma, B = 0.2 * np.random.default_rng(1).normal(size=(3, 2, 2))
    u, root = np.vstack([[0, 0], U[1:]]), np.array([[1.0, 0], [0.5, 2]])
    model = C.varmax(2, (1, 1), num_inputs=2, ar=ar, ma=ma, coefficients=B, cov=root @ root.T)
    with pytest.warns(Warning, match="VARMA"):
        peer = VARMAX(Y[:, :2], u, order=(1, 1), trend="n", tolerance=0)
    # statsmodels starts as if the first inputs had always held, so the first terms differ.
    expected = peer.loglikeobs(np.r_[ar.ravel(), ma.ravel(), B.ravel(), 1, 0.5, 2])
    close(tmm.filter(model, Y[:, :2], inputs=u).step_log_likelihood[25:], expected[25:])


def test_factors_with_autoregressive_errors_equal_statsmodels():
    values = dict(loadings=[1, 2, 3], error_var=[1, 2, 3], ar=[0.3, 0.2], error_ar=[0.1, 0.2, 0.3])
    expected = DynamicFactor(Y, 1, 2, error_order=1).loglike(np.hstack(list(values.values())))
    close(tmm.log_likelihood(C.dynamic_factor(3, 1, 2, error_order=1, **values), Y), expected)


def test_a_cycle_equals_statsmodels():
    model = C.cycle(9.0, 0.8, 2.0, 0.5)
    peer = UnobservedComponents(
        Y[:, 0],
        "irregular",
        cycle=True,
        damped_cycle=True,
        stochastic_cycle=True,
        loglikelihood_burn=0,
    )
    peer.ssm.initialize_stationary()
    close(tmm.log_likelihood(model, Y[:, 0]), peer.loglike([0.5, 2.0, 2 * np.pi / 9, 0.8]))


def test_a_continuous_model_is_discretised_exactly():
    A, W, dt = np.array([[0, 1.0], [-4, -0.5]]), np.array([[0.2, 0.1], [0.1, 1]]), [0, 0.3, 7, 5e3]
    model = C.continuous(A, W, [[1, 0]], 1.0, dt, initial_cov="stationary")
    close(model.transition, [expm(A * t) for t in dt])
    integrals = [quad_vec(lambda s: expm(A * s) @ W @ expm(A * s).T, 0, t)[0] for t in dt[1:3]]
    settled = solve_continuous_lyapunov(A, -W)
    close(model.transition_cov, [0 * W, *integrals, settled])
    close(model.initial_cov, settled)
    moving = C.continuous([[0, 1], [0, 0]], np.diag([0, 2.0]), [[1, 0]], 1.0, dt)
    close(moving.transition_cov, C.constant_velocity(2.0, 1.0, dt=dt).transition_cov)


def test_gradients_pass_through_a_stationary_start_and_a_discretisation():
    def height(p):
        spring = C.continuous(-p[0], p[1], 1.0, p[2], DT, initial_cov="stationary")
        return tmm.log_likelihood(spring + C.arma(p[3:5], p[5:]), Y[:, 0])

    check_gradient(height, jnp.array([0.7, 1.2, 0.3, 0.5, -0.2, 0.4]))


def test_drifting_coefficients_are_a_time_varying_observation():
    model, y = C.local_level(0.1, 1.0) + C.regression(2, drift_var=[0.0, 0.2]), Y.T[..., None]
    u = np.stack([U, U[::-1], U**2])
    found = tmm.smooth(model, y, inputs=u)
    by_hand = tmm.StateSpace(
        transition=np.eye(3),
        transition_cov=np.diag([0.1, 0, 0.2]),
        observation=tmm.PerStep(np.c_[np.ones(60), u[2]][:, None]),
        observation_cov=1.0,
        diffuse=True,
    )
    expected = tmm.smooth(by_hand, y[2])
    close(found.cov[2], expected.cov)
    close(found.components()["regression"].mean[2, :, 0], (expected.mean[:, 1:] * u[2]).sum(1))


def every_part():
    parts = C.local_level(0.1, 1.0) + C.seasonal(3, 0.2) + C.cycle(9.0, 0.8, 0.5) + C.constant(2.0)
    parts += C.regression(2, coefficients=[1, 2]) + C.regression(2, drift_var=0.1)
    return (
        parts
        + C.sarima((1, 0, 0), ar=0.5, variance=1.0)
        + C.continuous(-1.0, 1.0, 1.0, 0.0, DT, initial_cov=1.0)
    )


@pytest.mark.slow
def test_any_part_converts_to_a_pairwise_model_and_takes_coloured_noise():
    model, options = every_part(), dict(inputs=U, keep=["mean"])
    expected = tmm.filter(model, Y[:, 0], **options)
    for other in (tmm.to_pairwise(model), C.coloured_noise(model, 0.0)):
        same(tmm.filter(other, Y[:, 0], **options), expected, 1e-8)
    shares = tmm.smooth(C.coloured_noise(model, 0.5), Y[:, 0], inputs=U).components()
    names = "level seasonal cycle constant regression regression_2 sarima continuous noise"
    assert list(shares) == names.split()
    close(sum(share.mean for share in shares.values()), Y[:, :1], 1e-8)


def test_components_of_a_ragged_batch_and_of_its_forecast():
    model = C.local_level(0.1, 1.0) + C.regression(1, coefficients=3.0, name="promo")
    y, u, lengths = Y[:50].T[..., None], U[:54, :1], np.array([50, 20, 35])
    ahead = tmm.forecast(model, y, 4, inputs=u, lengths=lengths)
    shares = ahead.components()
    close(shares["promo"].mean[1], 3 * u[20:24])
    close(shares["level"].mean + shares["promo"].mean, ahead.observation_mean)
    close(shares["level"].cov + 1, ahead.observation_cov)
    filtered = tmm.filter(model, y, inputs=u[:50], lengths=lengths).components()
    assert np.isnan(filtered["promo"].mean[1, 20:]).all()
    table = filtered.to_frame(0.9)
    assert len(table) == 105 and {"level_lower", "promo_mean"} <= set(table)
    with pytest.raises(ValueError, match="from the catalog"):
        tmm.filter(local_level(), NILE).components()


def test_a_fit_starts_from_the_data_and_keeps_the_released_keys():
    fitted = tmm.fit(C.local_level(), NILE)
    assert fitted.converged and fitted.num_parameters == 2 and type(fitted.model) is tmm.StateSpace
    close([fitted.params["level_var"], fitted.params["observation_var"]], [1469.18, 15098.5], 1e-5)
    errors = fitted.standard_errors()
    assert (
        fitted.params["transition_cov"] == fitted.params["level_var"] and errors["transition"] == 0
    )
    close(errors["transition_cov"].item(), errors["level_var"])
    by_field = tmm.fit(C.local_level(1e3, 1e4), NILE, free=["transition_cov"])
    by_name = tmm.fit(C.local_level(1e3, 1e4), NILE, free=["level_var"])
    assert list(by_field.params) == ["transition_cov"] and by_name.model.observation_cov == 1e4
    close(by_name.model.transition_cov, by_field.model.transition_cov, 1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: C.local_level() + C.cycle() + C.sarima((1, 1, 1)),
        lambda: C.dynamic_factor(3, 1) + C.constant(num_channels=3),
        lambda: C.varmax(2, (0, 1)),
    ],
)
def test_a_start_is_the_same_from_numpy_as_under_jit(build):
    model = build()
    y = np.where(np.arange(60)[:, None] == 7, np.nan, 5 + Y[:, : model.observation_dim])
    request = match(read_model(model, may_lack=True), read(y))
    bare = fill_from_data(model, request.series, request.layout)
    traced = jax.jit(lambda series: fill_from_data(model, series, request.layout))(request.series)
    for found, expected in zip(*map(jax.tree.leaves, (bare, traced)), strict=True):
        assert np.isfinite(found).all()
        close(found, expected)


def test_each_series_starts_from_its_own_data_and_has_a_row():
    table = pd.DataFrame({"id": np.repeat(["b", "a"], 100), "t": np.tile(np.arange(100), 2)})
    panel = tmm.from_long(
        table.assign(y=np.r_[NILE[:, 0], 1e-9 * NILE[:, 0]]), id="id", time="t", values="y"
    )
    fitted = tmm.fit(tmm.PerSeries.repeat(C.local_level(), 2), panel)
    rows = fitted.to_frame()
    assert list(rows) == "level_var observation_var log_likelihood aic bic converged".split()
    close(rows.loc["a", "level_var"] * 1e18, rows.loc["b", "level_var"], 1e-9)
    assert fitted.num_steps[0] == fitted.num_steps[1] and rows["converged"].all()
    assert "level_var" in tmm.fit(fitted.model[0], NILE, max_steps=0).params


@pytest.mark.slow
def test_a_fit_works_under_jit_and_vmap_and_from_batches_and_other_starts():
    y = np.stack([NILE, NILE[::-1] / 10])
    fitted = jax.jit(jax.vmap(lambda y: tmm.fit(C.local_level(), y)))(y)
    close(fitted.params["level_var"], [1469.18, 14.6918], 1e-5)
    whole = tmm.fit(C.local_level(), y, starts=[C.local_level(1.0, 1.0)])
    close(
        tmm.fit(C.local_level(), tmm.Batches(y, 1)).params["level_var"],
        whole.params["level_var"],
        1e-6,
    )
    built = tmm.PerSeries(jax.vmap(lambda ar: C.arma(ar[None]))(jnp.array([0.1, 0.5])))
    slopes = tmm.fit(built, np.stack([Y[:, :1]] * 2)).params["arma.ar"]
    close(slopes[0], slopes[1], 1e-6)


def test_a_time_step_is_no_parameter():
    truth = C.constant_velocity(0.5, 1.0, dt=0.1, initial_cov=1.0)
    y = tmm.simulate(truth, 300, key=KEY).observations
    fitted = tmm.fit(C.constant_velocity(0.01, 1.0, dt=0.1), y)
    assert fitted.converged and fitted.num_parameters == 2 and fitted.model.transition[0, 1] == 0.1
    again = C.constant_velocity(fitted.params["acceleration_var"], 1.0, dt=0.1)
    close(fitted.model.transition_cov, again.transition_cov)


DT_LONG = np.random.default_rng(1).uniform(0.1, 1, 1500)
RECOVERED = {
    "cycle": lambda: (C.cycle(12.0, 0.9, 1.0, 0.5), C.cycle(observation_var=None)),
    "irregular": lambda: (
        C.constant_velocity(0.5, 1.0, dt=DT_LONG, initial_cov=1.0),
        C.constant_velocity(dt=DT_LONG),
    ),
    "continuous": lambda: (
        C.continuous(
            [[0, 1], [-2, -0.5]],
            np.diag([0, 1.0]),
            [[1, 0]],
            0.1,
            DT_LONG,
            initial_cov="stationary",
        ),
        C.continuous(
            [[0, 1], [-1, -1]], np.diag([0, 2.0]), [[1, 0]], None, DT_LONG, initial_cov="stationary"
        ),
    ),
    "coloured": lambda: (
        C.coloured_noise(C.local_level(0.1, 2.0, initial_cov=1.0), 0.5),
        C.coloured_noise(C.local_level()),
    ),
    "varma": lambda: (
        C.varmax(2, (1, 1), ar=[[0.5, 0.3], [0, 0.4]], ma=[[0.4, 0], [0.2, 0.3]], cov=np.eye(2))
        + C.constant([5.0, -3]),
        C.varmax(2, (1, 1)) + C.constant(num_channels=2),
    ),
    "by hand": lambda: (
        local_level(1.0, 0.5, transition=0.8, initial_cov=1.0) + C.constant(3.0),
        local_level(2.0, 1.0, transition=0.5, initial_cov=1.0) + C.constant(),
    ),
    "wide factor": lambda: (
        C.dynamic_factor(12, 1, loadings=np.linspace(0.5, 2, 12), ar=0.7, error_var=1.0),
        C.dynamic_factor(12, 1),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECOVERED)
def test_simulating_then_fitting_recovers_the_parameters(name):
    truth, start = RECOVERED[name]()
    y = tmm.simulate(truth, 1500, key=KEY).observations
    fitted, expected = tmm.fit(start, y), tmm.fit(truth, y, max_steps=0).params
    assert fitted.converged and fitted.num_parameters == len(fitted.to_frame().columns) - 4
    for key, error in fitted.standard_errors().items():
        assert (np.abs(fitted.params[key] - expected[key]) <= 4 * error + 1e-12).all(), key


def test_a_regression_alone_is_least_squares():
    y, X = 5 + U @ [1, -2] + Y[:, 0], np.c_[np.ones(60), U]
    fitted, (expected, squares) = (
        tmm.fit(C.constant() + C.regression(2, observation_var=None), y, inputs=U),
        np.linalg.lstsq(X, y)[:2],
    )
    close(
        np.r_[fitted.params["constant.value"], fitted.params["regression.coefficients"]],
        expected,
        1e-7,
    )
    close(fitted.params["observation_var"], squares[0] / 60, 1e-7)


@pytest.mark.slow
def test_em_learns_the_same_parameters():
    model = C.local_level() + C.seasonal(4, harmonics=2) + C.regression(2)
    truth = C.local_level(1.0, 1.0, initial_cov=1.0) + C.seasonal(
        4, 0.5, harmonics=2, initial_cov=1.0
    )
    y = tmm.simulate(truth, 60, key=KEY).observations[:, 0] + U @ [1, 2]
    few = tmm.fit(model, y, inputs=U, optimizer=tmm.EM(), max_steps=300, tolerance=0)
    assert few.num_parameters == 5 and (np.diff(few.history) > -1e-9).all()
    assert abs(few.log_likelihood - tmm.fit(model, y, inputs=U).log_likelihood) < 0.02
    assert "L-BFGS was used" in tmm.fit(C.arma([0.5]), Y[:, 0], optimizer=tmm.EM()).message


def test_a_fit_obeys_a_changed_leaf():
    model = C.local_level(1e3, 1e4)
    damped = eqx.tree_at(lambda m: m.transition, model, jnp.array([[0.99]]))
    doubled = eqx.tree_at(lambda m: m.transition_cov, damped, jnp.array([[2e3]]))
    fitted = tmm.fit(doubled, NILE)
    assert fitted.model.transition == 0.99 and fitted.num_parameters == 2
    close(fitted.history[0], tmm.log_likelihood(doubled, NILE))
    season = C.seasonal(4, 1.0, 1.0, harmonics=2).replace(transition_cov=np.diag([1.0, 2, 3]))
    fitted = tmm.fit(season, Y[:, 0], max_steps=0)
    assert "bare matrices" in fitted.message and eqx.tree_equal(fitted.model, season)


def test_different_parts_never_share_a_compiled_program():
    first, second = C.arma([0.5, 0.1]), C.arma([0.5], [0.2])
    assert jax.tree.structure(first) != jax.tree.structure(second)
    close(tmm.PerSeries.stack([first, second]).transition[1], second.transition)


def test_replace_checks_fields_and_parameters():
    model = (C.local_level() + C.arma([0.5])).replace(
        level_var=2.0, observation_var=1.0, **{"arma.ar": 0.1}
    )
    assert eqx.tree_equal(model, C.local_level(2.0, 1.0) + C.arma([0.1]))
    stepwise = local_level(tmm.PerStep([1.0, 2.0])).replace(observation_cov=3.0)
    assert eqx.tree_equal(stepwise, local_level(tmm.PerStep([1.0, 2.0]), 3.0))
    switching = C.nonstationary_switching()
    assert eqx.tree_equal(switching.replace(chain=switching.chain.replace()), switching)
    batch = tmm.PerSeries.repeat(C.local_level(1.0, 1.0), 2).replace(level_var=[2.0, 3.0])
    assert batch.transition_cov.ravel().tolist() == [2, 3]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tmm.filter(C.local_level(), NILE), "no value for level_var, observation_var"),
        (lambda: tmm.simulate(C.sarima((1, 0, 0)), 3, key=KEY), "no value for sarima.ar"),
        (
            lambda: tmm.smooth(tmm.PerSeries.repeat(C.seasonal(4), 2), Y[None, :, :1].repeat(2, 0)),
            "seasonal.variance",
        ),
        (lambda: tmm.filter(C.markov_autoregression(2, 1), NILE), "no value for mean, ar"),
        (lambda: tmm.to_pairwise(C.cycle()), "no value for cycle.period"),
        (lambda: C.local_level(1.0).replace(level_var=-1), "level_var: expected non-negative"),
        (lambda: C.local_level(1.0).replace(transition_cov=-1), "transition_cov.*negative"),
        (lambda: C.local_level(1.0).replace(level=1), "expected names among"),
        (lambda: C.arma([0.5]).replace(**{"arma.ar": 2}), "keep the model stable"),
        (lambda: C.arma([1.1]), "ar: expected a stationary"),
        (lambda: C.varmax(2, (0, 1), ma=2 * np.eye(2)), "ma: expected an invertible"),
        (lambda: C.sarima((1, 0)), r"order: expected \(p, d, q\)"),
        (lambda: C.sarima((1, 0, 0), drift=True), r"constant\(\)"),
        (lambda: C.sarima((2, 0, 0), ar=[0.1]), r"ar: expected shape \(2,\)"),
        (lambda: C.cycle(1.5), "period: expected a value strictly between 2"),
        (lambda: C.constant_velocity(dt=[1, -1]), "dt: expected non-negative"),
        (lambda: C.continuous(1.0, 1.0, 1.0, 1.0, 1.0, initial_cov="stationary"), "stable"),
        (lambda: C.constant() + C.constant(), "one constant"),
        (lambda: C.varmax(2) + C.constant(), "num_channels="),
        (lambda: C.seasonal(4, name="a.b"), "name"),
        (
            lambda: tmm.fit(C.local_level(), NILE, free=["level_var", "transition_cov"]),
            "one or the other",
        ),
        (lambda: tmm.fit(C.local_level(), NILE, free=["slope_var"]), "among.*level_var"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
