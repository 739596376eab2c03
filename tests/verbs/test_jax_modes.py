"""Kinds of key, JAX's checking modes, and export. Strict promotion is on throughout the sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify

import jaxtmm as tmm
from tests.support import KEY, close, local_level, same
from tests.tour import FAMILIES, arrays, call, observations
from tests.verbs.test_user_code import LINEAR, Y, moving_by

WALK, PARTICLES = local_level(1.0, 1.0, initial_cov=1.0), tmm.Particle(2000)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_every_kind_of_key_draws_fresh_noise_for_each_step_and_series(kind):
    y, key = np.stack([Y, Y])[..., None], jax.random.key(1, impl=kind)
    ahead = tmm.forecast(WALK, y, 30, method=PARTICLES, key=key)
    np.testing.assert_allclose(ahead.cov, tmm.forecast(WALK, y, 30).cov, 0.15)
    assert ahead.mean[0, 0] != ahead.mean[1, 0]
    keys = jax.random.split(key, 2)
    both, turned = (tmm.forecast(WALK, y, 30, method=PARTICLES, key=k) for k in (keys, keys[::-1]))
    close(both.mean, turned.mean[::-1], 0)
    with jax.default_prng_impl(kind):
        raw = tmm.forecast(WALK, y, 30, method=PARTICLES, key=jax.random.key_data(keys))
    close(raw.mean, both.mean, 0)


def test_debug_nans_lets_healthy_calls_pass_though_they_have_gaps():
    y = tmm.datasets.nile().values.copy()
    y[20] = np.nan
    expected = tmm.fit(tmm.catalog.local_level(), y)
    with jax.debug_nans(), jax.debug_infs():
        fitted = tmm.fit(tmm.catalog.local_level(), y)
        assert fitted.converged and "level_var" in fitted.summary()
        close(fitted.log_likelihood, expected.log_likelihood)
        assert np.isnan(tmm.filter(fitted.model, y).innovation).sum() == 1
        assert np.isfinite(fitted.diagnostics().ljung_box_p)
        slopes = jax.grad(tmm.log_likelihood)(local_level(), y)
        assert np.isfinite(slopes.transition_cov.item())


@pytest.mark.slow
def test_a_fit_under_jit_returns_no_nan():
    with jax.debug_nans():
        fitted = jax.jit(lambda y: tmm.fit(LINEAR, y, free="observation_cov"))(Y + 3)
        assert fitted.converged and np.isfinite(fitted.history).all()


def test_debug_nans_raises_for_a_series_that_fails():
    model, method = moving_by(lambda x, u: jnp.log(x - 5)), tmm.Extended()
    with jax.debug_nans():
        for verb in (tmm.log_likelihood, tmm.fit):
            with pytest.raises(FloatingPointError, match="invalid value"):
                verb(model, Y, method=method)


def _looked_up(x, u):
    return x * jnp.array([0.8, 0.8])[jnp.int32(u[0])]


@pytest.mark.parametrize("method", [tmm.Extended(), tmm.Particle(5)], ids=["Extended", "Particle"])
def test_checkify_finds_a_bad_index_in_a_function_and_none_of_the_packages_own(method):
    model, y = moving_by(_looked_up), np.stack([Y, Y])[..., None]

    def height(u):
        return tmm.log_likelihood(model, y, inputs=u, method=method, key=KEY)

    expected, checked = (
        jax.jit(height)(np.ones(4)),
        checkify.checkify(height, checkify.index_checks),
    )
    error, found = checked(np.ones(4))
    assert error.get() is None
    close(found, expected)
    assert "out-of-bounds" in checked(np.array([0.0, 1, 2, 1]))[0].get()


def test_checkify_says_so_when_jit_hands_it_a_trace_that_it_cannot_see_into():
    height = jax.jit(lambda y: tmm.log_likelihood(LINEAR, y))
    height(Y)
    with pytest.warns(UserWarning, match="checkify cannot see"):
        checkify.checkify(height, checkify.index_checks)(Y)


def test_a_diffuse_start_under_checkify():
    def height(y):
        return tmm.log_likelihood(tmm.catalog.local_level(1.0, 1.0), y)

    error, found = checkify.checkify(height, checkify.index_checks)(y := observations("", 2))
    assert error.get() is None
    close(found, height(y))


@pytest.mark.slow
def test_a_fit_of_each_series_under_checkify():
    start, y = tmm.PerSeries.repeat(tmm.catalog.local_level(), 2), observations("", 2)

    def heights(y):
        return tmm.fit(start, y, max_steps=2).log_likelihood

    error, found = checkify.checkify(heights, checkify.index_checks)(y)
    assert error.get() is None
    close(found, heights(y), 1e-6)


@pytest.mark.parametrize(
    "family", ["StateSpace", pytest.param("AbstractMarkovModel", marks=pytest.mark.slow)]
)
def test_with_jit_disabled_the_results_are_the_same(family):
    model, y = FAMILIES[family](), observations(family)[0, :2]
    expected = call("smooth", family, model, y)
    with jax.disable_jit():
        same(call("smooth", family, model, y), expected)


def test_with_jit_disabled_a_function_sees_numbers():
    seen = []

    def spying(x, u):
        seen.append(float(u[0]))
        return 0.8 * x

    with jax.disable_jit():
        height = tmm.log_likelihood(
            moving_by(spying), Y[:2], inputs=[3.0, 4], method=tmm.Extended()
        )
    assert set(seen) == {3, 4}
    close(height, tmm.log_likelihood(LINEAR, Y[:2]))


def test_a_negative_zero_keeps_its_sign_in_every_kind_of_loop():
    def bearing(x, u):
        """The zero is worked for and used twice, so that a tuned loop would store it."""
        zero = -jnp.abs(jnp.tanh(jnp.sin(jnp.cos(x) * 2 + 1) * 3) * 0)
        return np.pi * jnp.sin(jnp.arctan2(zero, -1 - zero * zero) / 2)

    model = moving_by(lambda x, u: x, observation=bearing)
    expected = -2 * np.log(2 * np.pi) - ((Y + np.pi) ** 2).sum() / 2
    for method in (tmm.Unscented(), tmm.Particle(50)):
        close(tmm.log_likelihood(model, Y, method=method, key=KEY), expected)


@pytest.mark.parametrize(
    ("family", "verb"),
    [
        ("StateSpace", "filter"),
        *(
            pytest.param(*pair, marks=pytest.mark.slow)
            for pair in [
                ("diffuse", "step"),
                ("ExactSwitching", "smooth"),
                ("Categorical", "simulate"),
                ("AbstractMarkovModel", "forecast"),
            ]
        ),
    ],
)
def test_an_export_serves_any_batch_size(family, verb):
    model, y = FAMILIES[family](), observations(family)
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), *y.shape[1:]), y.dtype)
    exported = jax.export.export(jax.jit(lambda y: arrays(call(verb, family, model, y))))(shape)
    jax.tree.map(close, exported.call(y), arrays(call(verb, family, model, y)))


def test_an_export_serves_any_number_of_models_and_lengths():
    def heights(variances, y, lengths):
        models = tmm.PerSeries(jax.vmap(local_level)(variances))
        return tmm.log_likelihood(models, y, lengths=lengths)

    given = np.array([1.0, 2, 3]), observations(""), np.array([12, 3, 7])
    shapes = jax.export.symbolic_args_specs(given, ("b", "b, _, _", "b"))
    close(jax.export.export(jax.jit(heights))(*shapes).call(*given), heights(*given))


def test_one_process_can_fit_with_float64_turned_off_and_then_on():
    found = []
    for wide in (False, True):
        with jax.enable_x64(wide):
            start = tmm.Parametric(_noisy_level, {"noise": tmm.positive(1.0)})
            y = np.array([0.9, 0.2, -0.4, 0.6])
            found.append(tmm.fit(start, y, optimizer=optax.sgd(0.1), max_steps=2).params["noise"])
    assert [a.dtype for a in found] == [np.float32, np.float64]
    np.testing.assert_allclose(*found, 1e-4)


def _noisy_level(params):
    return tmm.catalog.local_level(1.0, params["noise"], initial_cov=1.0)
