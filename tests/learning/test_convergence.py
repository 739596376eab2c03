"""A fit says that it converged only at a maximum, and otherwise names the cause."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from statsmodels.tsa.api import MarkovRegression
from statsmodels.tsa.statespace.tests.results import results_kalman_filter

import jaxtmm as tmm
from jaxtmm.learning import result
from jaxtmm.learning.optimizer import Status
from tests.support import KEY, close, local_level

C = tmm.catalog
NILE = tmm.datasets.nile().values
NOISE = np.random.default_rng(0).normal(size=(300, 3))


def narrow(model):
    return jax.tree.map(jnp.float32, model)


@pytest.mark.slow
@pytest.mark.ci
def test_clarks_model_reaches_its_maximum_in_float32():
    y = np.log(results_kalman_filter.uc_uni["data"])
    reached = []
    for variance in 10.0 ** np.arange(-6, 1):
        model = C.local_linear_trend(variance, variance / 100) + C.arma([0.0, 0.0], [], variance)
        fitted = tmm.fit(narrow(model), np.float32(y))
        reached.append(bool(fitted.converged))
        assert (
            abs(fitted.log_likelihood - 630.98) < 0.02
            if fitted.converged
            else "unit root" in fitted.message
        )
    assert any(reached)


def test_em_reaches_the_maximum_in_float32():
    fitted = tmm.fit(narrow(C.local_level(1e3, 1e4)), np.float32(NILE), optimizer=tmm.EM())
    assert fitted.converged and fitted.params["level_var"].dtype == np.float32
    close(fitted.params["level_var"] / 1469.18, 1.0, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_free_pairwise_model_is_flagged(dtype):
    model = jax.tree.map(dtype, tmm.to_pairwise(C.local_level(1469.0, 15099.0)))
    with pytest.warns(UserWarning, match="change of basis"):
        fitted = tmm.fit(model, dtype(NILE))
    with pytest.warns(UserWarning, match=r"Not identified.*transition\[1, 1\].*Hold some"):
        assert np.isinf(fitted.standard_errors()["transition"][1, 1])


def test_a_triplet_from_y_alone_warns_before_the_work(monkeypatch):
    model = C.coloured_noise(local_level(1.0, 2.0, transition=0.5), 0.3)
    monkeypatch.setattr(tmm.learning.loop, "_host_objective", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="up to a change of basis.*4 of the 4.*states=.*pin"):
        with pytest.raises(ZeroDivisionError):
            tmm.fit(model, NOISE[:, 0])
    for options in (dict(free={"transition": np.diag([1, 1, 0])}), dict(states=NOISE[:, 1])):
        with pytest.raises(ZeroDivisionError):
            tmm.fit(model, NOISE[:, 0], **options)


def two_means(means):
    chain = tmm.MarkovChain(transition=[[0.9, 0.1], [0.1, 0.9]])
    return tmm.HiddenMarkov(chain=chain, emission=tmm.emissions.Gaussian(mean=means, cov=[1, 1]))


@pytest.mark.parametrize(
    "options",
    [
        dict(starts=1),
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param(dict(optimizer=tmm.EM(), starts=1), marks=pytest.mark.slow),
        pytest.param(dict(optimizer=optax.lbfgs()), marks=pytest.mark.slow),
    ],
    ids=["one start", "default", "em", "optax"],
)
def test_equal_means_are_a_saddle_that_the_fit_leaves(options):
    y = tmm.simulate(two_means([0.0, 4.0]), 300, key=KEY).observations
    fitted = tmm.fit(two_means([2.0, 2.0]), y, **options)
    assert fitted.converged
    close(np.sort(fitted.model.emission.mean[:, 0]), [0, 4], 0.15)


@pytest.mark.slow
@pytest.mark.ci
def test_three_regimes_of_the_fed_funds_rate_leave_their_first_maximum():
    """Thousands of starts find no maximum above -197.11. Higher values are collapses."""
    y = tmm.datasets.fed_funds().values[:, 0]
    start = tmm.guess(tmm.ExactSwitching, y, num_regimes=3, given_first=True)
    fitted = tmm.fit(start, y)
    assert fitted.converged and fitted.log_likelihood > -197.32
    model, peer = fitted.model, MarkovRegression(y[1:], 3, exog=y[:-1], switching_variance=True)
    ours = model.chain.transition.T[:2], model.offset, model.transition, model.noise_cov
    close(peer.loglike(np.hstack([np.ravel(a) for a in ours])), fitted.log_likelihood, 1e-7)


@pytest.mark.parametrize("optimizer", [None, pytest.param(tmm.EM(), marks=pytest.mark.slow)])
def test_offsets_can_be_tied_across_the_auxiliary_chain(optimizer):
    chain = C.nonstationary_switching().chain
    start = dict(initial_mean=np.zeros(6), initial_cov=np.ones(6), noise_cov=np.ones(6))

    def model(offsets):
        return tmm.ExactSwitching(
            chain=chain,
            state_dim=0,
            transition=np.zeros(6),
            offset=chain.by_regime(offsets),
            **start,
        )

    y = tmm.simulate(model([0.0, 3.0]), 600, key=KEY).observations
    options = dict(free="offset", optimizer=optimizer, starts=1)
    fitted = tmm.fit(model([1.0, 2.0]), y, tied={"offset": "auxiliary"}, **options)
    offsets = fitted.model.offset.reshape(3, 2)
    assert fitted.converged and fitted.num_parameters == 2 and (offsets == offsets[:1]).all()
    slope = jax.grad(lambda o: tmm.log_likelihood(model(o), y))(offsets[0])
    assert np.abs(slope).max() < 1e-2 and np.abs(offsets[0] - np.array([0, 3])).max() < 0.2
    assert list(fitted.to_frame())[:3] == ["offset[0, 0]", "offset[1, 0]", "log_likelihood"]


def test_a_series_too_short_for_its_model_says_what_it_needs():
    y, lengths = 1e4 + 100 * np.stack([NOISE[:40, :1]] * 3), np.array([4, 6, 40])
    model = tmm.PerSeries.repeat(C.local_level() + C.seasonal(4), 3)
    fitted = tmm.fit(model, y, lengths=lengths)
    assert fitted.converged.tolist() == [False, False, True]
    assert all("needs at least 7 observations: 4 for its start" in m for m in fitted.message[:2])


@pytest.mark.slow
def test_twelve_months_do_not_fit_a_monthly_season():
    fitted = tmm.fit(C.local_level(1.0, 1.0) + C.seasonal(12, 1.0), 1e4 + 100 * NOISE[:12, 0])
    assert not fitted.converged and "at least 15 observations" in fitted.message


def test_data_with_a_mean_is_pointed_to_a_constant():
    y = 42 + NOISE[:, 0]
    with pytest.warns(UserWarning, match=r"mean of 41\.89.*constant\(\)"):
        tmm.fit(C.arma([0.5]), y, max_steps=1)
    fitted = tmm.fit(C.arma([0.5]) + C.constant(), y)
    assert abs(tmm.forecast(fitted.model, y, 50).observation_mean[-1, 0] - 42) < 0.2


@pytest.mark.slow
def test_compare_ranks_diffuse_starts_alike_in_any_units():
    for unit in (1, 1000):
        y = NILE / unit
        level = tmm.fit(C.local_level(), y)
        season = tmm.fit(C.local_level() + C.seasonal(12, 0.0), y)
        table = tmm.compare(level, season)
        assert list(table.index) == ["level", "level + seasonal"] and (table.num_steps == 88).all()
        assert abs(table["aic"].diff().iloc[1] - 27.77) < 0.01
        close(table["bic"] - table["aic"], [2 * np.log(88) - 4] * 2)
        close(table["log_likelihood"].iloc[1], season.log_likelihood)
    assert "The start uses up 12 observed values" in season.summary()
    with pytest.raises(ValueError, match="same y"):
        tmm.compare(level, other=tmm.fit(C.local_level(), NILE))


def test_advice_applies_to_the_fit():
    def stalled(narrow):
        setting = result.MessageContext(narrow, False, 0, None, "")
        return result.message(setting, Status.STALLED, 3, 2, False, (-1, -1))

    assert "float64" in stalled(True) and "float64" not in stalled(False)
    fitted = tmm.fit(C.local_level(), np.full(100, 3.0))
    assert not fitted.converged and "Channel 0 of y is constant" in fitted.message
    assert "regimes" not in fitted.message


def test_advice_applies_to_the_filter():
    impossible = local_level(0.0, 0.0, initial_cov=0.0)
    with pytest.warns(RuntimeWarning, match="failed") as caught:
        tmm.smooth(impossible, [1.0], method=tmm.Kalman(square_root=True))
    assert not any(
        word in str(caught[0].message) for word in ("square_root", "float64", "particle")
    )


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, tmm.EM()], ids=["lbfgs", "em"])
def test_a_redundant_channel_is_named(optimizer):
    a, b = NOISE[:, 0] + 3 * (np.arange(300) > 150), NOISE[:, 1]
    for third, words in [(a + b, "a linear combination"), (0 * a + 7, "constant")]:
        y = pd.DataFrame({"a": a, "b": b, "c": third})
        fitted = tmm.fit(tmm.guess(tmm.HiddenMarkov, y, num_regimes=2), y, optimizer=optimizer)
        assert not fitted.converged and f"Channel 'c' of y is {words}" in fitted.message
        assert "max_steps" not in fitted.message and "regimes" not in fitted.message


def test_an_unseen_symbol_is_named_and_can_be_prevented():
    y = np.random.default_rng(0).choice([0, 1, 3], 200)
    options = dict(num_regimes=2, emission="categorical")
    start = tmm.guess(tmm.HiddenMarkov, y, **options, num_symbols=5)
    bare = tmm.fit(start, y, optimizer=tmm.EM(), max_steps=1, starts=1).model
    with pytest.warns(RuntimeWarning, match="symbol 2 has probability zero.*pseudocount"):
        assert tmm.log_likelihood(bare, [0, 2]) == -np.inf
    fitted = tmm.fit(start, y, optimizer=tmm.EM(pseudocount=0.5), max_steps=1, starts=1)
    visits = tmm.smooth(start, y).regime_probs.sum(0)
    close(fitted.model.emission.probs[:, 4], 0.5 / (visits + 2.5))
    close(fitted.log_likelihood, tmm.log_likelihood(fitted.model, y))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a))])
def test_a_fit_survives_pickling(clone):
    fitted = tmm.fit(C.local_level(), NILE)
    again = clone(fitted)
    assert again.summary() == fitted.summary() and again.model._recipe.parts
    assert again.model.transition_cov == fitted.model.transition_cov


def test_one_long_step_is_no_false_alarm_in_float32():
    dt, method = np.where(np.arange(60) == 30, 600.0, 1.0), tmm.Kalman(square_root=True)
    model = C.constant_velocity(1.0, 1.0, dt=dt, initial_cov=10.0)
    y = np.float32(NOISE[:60, 0].cumsum())
    found, exact = tmm.smooth(narrow(model), y, method=method), tmm.smooth(model, y)
    sd = np.sqrt(np.diagonal(exact.cov, 0, 1, 2))
    assert found.ok and (np.abs(found.mean - exact.mean) < 1e-3 * sd).all()
    close(np.sqrt(np.diagonal(found.cov, 0, 1, 2)) / sd, np.ones_like(sd), 1e-3)


@pytest.mark.slow
def test_float32_tells_the_identified_from_the_rest():
    model = C.local_level(500.0, 1e4) + C.local_level(900.0, initial_cov=0.0)
    fitted = tmm.fit(narrow(model), np.float32(NILE))
    with pytest.warns(UserWarning, match=r"Not identified.*: level_var, level_2.level_var\."):
        close(fitted.standard_errors()["observation_var"] / 3145.5, 1.0, 0.01)
