"""Fitting by gradient: reference optima, constraints, and how a fit ends."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import jaxtmm as tmm
from jaxtmm.learning import loop
from jaxtmm.learning.objective import KernelObjective
from tests.support import KEY, Case, close, local_level, switching_model

NILE = tmm.datasets.nile().values
VARIANCES = ["transition_cov", "observation_cov"]


def variances(model):
    return np.array([model.transition_cov.item(), model.observation_cov.item()])


@pytest.mark.parametrize("start", [(1e3, 1e4), (1.0, 1.0), (1e12, 1e-6), (1e-8, 1e9)])
@pytest.mark.quick
def test_nile_maximum_likelihood_from_any_start(start):
    fitted = tmm.fit(local_level(*start), NILE, free=VARIANCES)
    assert fitted.converged
    close(variances(fitted.model), [1468.50, 15099.69], 1e-5)
    close(fitted.log_likelihood, tmm.log_likelihood(fitted.model, NILE))
    close(fitted.aic, 4 - 2 * fitted.log_likelihood)
    close(fitted.bic, 2 * np.log(100) - 2 * fitted.log_likelihood)
    assert (np.diff(fitted.history) > -1e-9).all()


def test_default_fit_keeps_the_structure_and_summarises():
    fitted = tmm.fit(local_level(1e3, 1e4), NILE)
    assert fitted.model.transition == 1 and fitted.model.observation_offset == 0
    assert fitted.num_parameters == 2
    text = fitted.summary()
    assert "1468.5" in text and "15099.7" in text and "Converged" in text
    assert fitted.diagnostics().ljung_box_p > 0.05


@pytest.mark.quick
def test_standard_errors_equal_a_finite_difference_hessian():
    fitted = tmm.fit(local_level(1e3, 1e4), NILE, free=VARIANCES)
    point, steps = variances(fitted.model), np.diag([1.0, 5.0])

    def height(p):
        return float(tmm.log_likelihood(local_level(*p), NILE))

    def second(a, b):
        corners = [s * t * height(point + s * a + t * b) for s in (1, -1) for t in (1, -1)]
        return sum(corners) / (4 * a.sum() * b.sum())

    expected = np.sqrt(np.diag(np.linalg.inv([[-second(a, b) for a in steps] for b in steps])))
    close([fitted.standard_errors()[name].item() for name in VARIANCES], expected, 1e-4)


def autoregression(scale=1.0):
    return local_level(scale**2, scale**2, transition=0.3, initial_cov=scale**2)


def test_fit_is_free_of_units_and_agrees_with_scipy():
    free = ["transition", "observation_offset", *VARIANCES]
    y = (
        tmm.simulate(
            local_level(1.0, 0.5, transition=0.8, initial_cov=1.0), 300, key=KEY
        ).observations
        + 3
    )

    def loss(p):
        model = local_level(
            *np.exp(p[:2]), transition=p[2], observation_offset=p[3], initial_cov=1.0
        )
        return -float(tmm.log_likelihood(model, y))

    best = minimize(loss, [0, 0, 0.5, 3], method="BFGS", jac="3-point")
    for scale in (1.0, 1e-9, 1e9):
        fitted = tmm.fit(autoregression(scale), y * scale, free=free)
        assert fitted.converged
        close(fitted.log_likelihood + 300 * np.log(scale), -best.fun)
        close(fitted.model.observation_offset.item() / scale, best.x[3], 1e-5)


@pytest.mark.parametrize(
    "optimizer", [None, optax.adamw(0.05), tmm.EM()], ids=["lbfgs", "adamw", "em"]
)
def test_frozen_entries_are_bit_identical(optimizer):
    def model(h):
        return tmm.StateSpace(
            transition=0.7,
            transition_cov=1.1,
            observation=[[1.0], [h]],
            observation_cov=[[0.3, 0.1], [0.1, 0.7]],
            initial_mean=0.1,
            initial_cov=1.3,
        )

    y = tmm.simulate(model(2.0), 500, key=KEY).observations
    fitted = tmm.fit(model(0.5), y, free={"observation": [[False], [True]]}, optimizer=optimizer)
    h = fitted.model.observation[1, 0]
    assert abs(h - 2) < 0.15
    assert eqx.tree_equal(fitted.model, model(float(h)))


def test_covariances_with_cross_terms_stay_valid():
    case = Case("correlated", steps=1, inputs=False)
    y = tmm.simulate(case.model, 300, key=KEY).observations
    zeroed = dict(
        observation_cov=np.eye(2), transition_cov=np.diag([1.0, 0, 1]), cross_cov=np.zeros((3, 2))
    )
    start = tmm.StateSpace(**case.arguments | zeroed)
    fitted = tmm.fit(start, y, free=[*VARIANCES, "cross_cov"], max_steps=40).model
    assert np.linalg.eigvalsh(fitted.joint_noise_cov()).min() > -1e-12
    assert not fitted.transition_cov[1].any() and not fitted.cross_cov[1].any()
    assert fitted.observation_cov[0, 1] != 0 and fitted.cross_cov[0, 0] != 0
    assert tmm.log_likelihood(fitted, y) > tmm.log_likelihood(start, y)


def test_boundary_estimate_is_flagged():
    y = 5 + np.random.default_rng(1).normal(size=100)
    fitted = tmm.fit(local_level(1e3, 1e4), y, free=VARIANCES)
    assert fitted.converged and fitted.model.transition_cov < 1e-6
    with pytest.warns(UserWarning, match="boundary.*transition_cov"):
        errors = fitted.standard_errors()
    close(errors["observation_cov"].item(), y.var(ddof=1) * np.sqrt(2 / 99), 1e-3)
    assert "boundary" in fitted.summary()


def sum_of_two(p):
    return local_level(p["a"] + p["b"], p["noise"], transition=p["rho"], observation=p["h"])


def test_parametric_fit_names_what_is_unidentified():
    params = dict(a=tmm.positive(500.0), b=tmm.positive(900.0), noise=tmm.covariance(1e4))
    params |= dict(rho=tmm.bounded(0.9, -1, 1), h=tmm.fixed(1.0))
    fitted = tmm.fit(tmm.Parametric(sum_of_two, params), NILE)
    assert fitted.converged and fitted.params["h"] == 1 and 0.98 < fitted.params["rho"] < 1
    close(fitted.model.transition_cov.item(), fitted.params["a"] + fitted.params["b"])
    with pytest.warns(UserWarning, match=r"Not identified.*: a, b\."):
        assert np.isfinite(fitted.standard_errors()["noise"]).all()


@pytest.mark.quick
def test_per_series_fit_equals_separate_fits_and_isolates_a_bad_series():
    y, lengths = tmm.pad(
        [NILE, NILE[:60] / 10, np.full(30, np.nan), np.full(40, 3.0), NILE * 1e200]
    )
    fitted = tmm.fit(
        tmm.PerSeries.repeat(local_level(1e3, 1e4), 5), y, lengths=lengths, free=VARIANCES
    )
    assert fitted.converged.tolist() == [True, True, False, False, False]
    for words, message in zip(
        ["no observation", "collapsed", "not finite"], fitted.message[2:], strict=True
    ):
        assert words in message
    close(variances(fitted.model[0]), [1468.50, 15099.69], 1e-5)
    alone = tmm.fit(local_level(1e3, 1e4), NILE[:60] / 10, free=VARIANCES)
    close(variances(fitted.model[1]), variances(alone.model), 1e-5)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fitted.model))
    assert "2 of 5" in fitted.summary()


def test_penalty_gives_the_posterior_mode():
    y, start = NILE / 100, local_level(0.0, 4.0, initial_cov=0.0)
    fitted = tmm.fit(
        start, y, free=["initial_mean"], penalty=lambda m: (m.initial_mean**2).sum() / 2
    )
    close(fitted.model.initial_mean.item(), y.sum() / 4 / (25 + 1), 1e-7)
    close(fitted.log_likelihood, tmm.log_likelihood(fitted.model, y))


def test_batches_and_minibatches_reach_the_optimum_of_the_whole():
    y = np.asarray(tmm.simulate(local_level(1.0, 2.0), 40, key=KEY, num_series=60).observations)
    whole = tmm.fit(local_level(5.0, 5.0), y, free=VARIANCES)
    parts = tmm.fit(local_level(5.0, 5.0), tmm.Batches(y, 20), free=VARIANCES)
    close(variances(parts.model), variances(whole.model), 1e-6)
    close(
        parts.standard_errors()["transition_cov"], whole.standard_errors()["transition_cov"], 1e-5
    )
    rule = optax.adam(optax.cosine_decay_schedule(0.1, 400))
    noisy = tmm.fit(
        local_level(5.0, 5.0),
        y,
        free=VARIANCES,
        optimizer=rule,
        batch_size=20,
        key=KEY,
        max_steps=400,
    )
    close(variances(noisy.model), variances(whole.model), 0.03)
    close(noisy.log_likelihood, tmm.log_likelihood(noisy.model, y).sum())


def test_several_starts_escape_a_symmetric_saddle():
    def model(means):
        chain = tmm.MarkovChain(transition=[[0.9, 0.1], [0.1, 0.9]])
        return tmm.HiddenMarkov(
            chain=chain, emission=tmm.emissions.Gaussian(mean=means, cov=[1.0, 1.0])
        )

    y = tmm.simulate(model([1.0, 5.0]), 300, key=KEY).observations
    for starts in (4, [model([2.0, 4.0])] * 3):
        fitted = tmm.fit(model([3.0, 3.0]), y, free="emission.mean", starts=starts, key=KEY)
        close(np.sort(fitted.model.emission.mean[:, 0]), [1, 5], 0.15)


def test_fit_works_under_jit_and_vmap_and_in_float32():
    def run(y):
        return tmm.fit(jax.tree.map(jnp.float32, local_level(1e3, 1e4)), y, free=VARIANCES)

    fitted = jax.jit(jax.vmap(run))(np.float32([NILE, NILE[::-1]]))
    assert fitted.converged.all() and fitted.model.transition_cov.dtype == np.float32
    close(fitted.model.transition_cov.ravel(), [1468.5, 1468.5], 0.02)


@pytest.mark.parametrize(
    ("owner", "name", "allowed", "size", "optimizer"),
    [
        (KernelObjective, "__call__", 2, None, None),
        (KernelObjective, "__call__", 2, 5, None),
        (loop, "_traced_loop", 1, 5, tmm.EM()),
    ],
)
@pytest.mark.quick
def test_ctrl_c_stops_a_short_fit_and_a_long_one_returns_its_best(
    owner, name, allowed, size, optimizer, monkeypatch, capsys
):
    work, calls = getattr(owner, name), []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) > allowed:
            raise KeyboardInterrupt
        return work(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    start = local_level(1e2, 1e3)
    model, y = (
        (tmm.PerSeries.repeat(start, size), np.stack([NILE] * size)) if size else (start, NILE)
    )
    monkeypatch.setattr(loop, "PATIENCE", np.inf)
    with pytest.raises(KeyboardInterrupt):
        tmm.fit(model, y, free=VARIANCES, optimizer=optimizer)
    calls.clear()
    monkeypatch.setattr(loop, "PATIENCE", 0)
    with pytest.warns(UserWarning, match="interrupted.*best model so far"):
        fitted = tmm.fit(model, y, free=VARIANCES, optimizer=optimizer, progress=True)
    assert not fitted.converged.any() and "Interrupted" in str(fitted.message)
    assert (fitted.log_likelihood > tmm.log_likelihood(start, NILE)).all()
    assert "fit" in capsys.readouterr().err


def test_x_rows_are_left_alone_without_states():
    truth = tmm.catalog.nonstationary_switching(auxiliary=False)
    y = tmm.simulate(truth, 2000, key=KEY).observations
    fitted = tmm.fit(truth, y, max_steps=5)
    assert "x rows were left alone" in fitted.message
    for name in ("transition", "noise_cov"):
        assert (getattr(fitted.model, name)[..., 0, :] == getattr(truth, name)[..., 0, :]).all()
    close(fitted.log_likelihood, tmm.log_likelihood(fitted.model, y))
    shrunk = tmm.fit(truth, 0.01 * y, free=["noise_cov", "offset"], optimizer=tmm.EM(), max_steps=5)
    assert "rescaled" in shrunk.message and np.linalg.eigvalsh(shrunk.model.noise_cov).min() > 0


def test_fed_funds_from_default_starting_values():
    y = tmm.datasets.fed_funds().values
    start = tmm.guess(tmm.ExactSwitching, y, num_regimes=2, given_first=True)
    fitted = tmm.fit(start, y, tied=["noise_cov"])
    model, errors = fitted.model, fitted.standard_errors()
    order = np.argsort(model.transition.ravel())
    assert fitted.converged and fitted.num_parameters == 7
    assert abs(fitted.log_likelihood + 264.71069) < 1e-5
    close(model.chain.transition[order, order[0]], [0.6378175, 0.1306295], 1e-4)
    close(model.offset.ravel()[order], [0.724457, -0.0988764], 1e-4)
    close(model.transition.ravel()[order], [0.7631424, 1.061174], 1e-4)
    close(model.noise_cov.ravel() ** 0.5, [0.6915759] * 2, 1e-4)
    close(errors["chain.transition"][order, 0], [0.1203, 0.0496], 1e-4)
    close(errors["offset"].ravel()[order], [0.2887, 0.1184], 1e-4)
    close(errors["transition"].ravel()[order], [0.0337, 0.0185], 1e-4)


@pytest.mark.parametrize("optimizer", [None, tmm.EM()], ids=["lbfgs", "em"])
def test_collapse_and_an_unvisited_regime_end_cleanly(optimizer):
    noise = np.random.default_rng(0).normal(size=200)
    y = np.concatenate([np.full(100, 5.0), noise[:100]])
    start = tmm.guess(tmm.HiddenMarkov, y, num_regimes=3)
    fitted = tmm.fit(start, y, optimizer=optimizer)
    assert "collapsed" in fitted.message and not fitted.converged
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fitted.model))

    start = tmm.HiddenMarkov(
        chain=start.chain, emission=tmm.emissions.Gaussian(mean=[-1, 1, 1e6], cov=[1, 1, 1])
    )
    fitted = tmm.fit(start, noise, optimizer=optimizer)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fitted.model))
    close(fitted.model.chain.transition.sum(1), np.ones(3))
    assert fitted.log_likelihood > tmm.log_likelihood(start, noise)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(free=["level"]), "expected names among.*transition_cov"),
        (dict(free={"transition": [True, False]}), r"shape \(1, 1\), got \(2,\)"),
        (dict(free=[]), "nothing is left"),
        (dict(tied=["transition_cov"]), "regime axis"),
        (dict(optimizer="adam"), "optax"),
        (dict(batch_size=2), "batch_size"),
        (dict(starts=3), "key"),
        (dict(method=tmm.Particle(10), key=KEY), "noisy"),
        (dict(optimizer=tmm.EM(), penalty=lambda model: 0.0), "penalty"),
        (dict(tolerance=-1), "tolerance"),
    ],
)
@pytest.mark.quick
def test_bad_options_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tmm.fit(local_level(), NILE, **options)


def test_only_x_rows_free_points_to_states():
    with pytest.raises(ValueError, match="pass states="):
        tmm.fit(
            switching_model(), np.ones((5, 2)), free={"offset": np.tile([1, 1, 0, 0], (2, 2, 1))}
        )
