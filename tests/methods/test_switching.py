"""The switching filters against enumeration of every regime path, and against statsmodels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import jaxtmm as tmm
from tests.oracles.enumeration import Enumeration
from tests.support import (
    KEY,
    check_gradient,
    close,
    local_level,
    same,
    switching_arguments,
    switching_model,
)

STEPS = 5


def problem(seed=0, exact=True, horizon=0, **options):
    table, initial, arguments = switching_arguments(seed, exact=exact, inputs=True, **options)
    rng = np.random.default_rng(seed)
    u, y = rng.normal(size=(STEPS + horizon, 1)), rng.normal(size=(STEPS, 2))
    paths = Enumeration(table, initial, arguments, STEPS + horizon, u)
    return switching_model(seed, exact, inputs=True, **options), y, u, paths


def check_laws(result, paths, n, row=None):
    row = n if row is None else row
    close(result.regime_probs[row], paths.probs(n))
    close(result.mean[row], paths.moments(n)[0])
    close(result.cov[row], paths.moments(n)[1])


@pytest.mark.parametrize(
    "method", [None, tmm.GPB2(), tmm.Forward(parallel=True)], ids=["forward", "gpb2", "parallel"]
)
@pytest.mark.quick
def test_filter_and_smoother_equal_enumeration(method):
    for seed in range(3):
        model, y, u, paths = problem(seed)
        result = tmm.filter(model, y, inputs=u, method=method)
        for n in range(STEPS):
            check_laws(result, paths.given(y[: n + 1]), n)
        close(result.log_likelihood, paths.log_likelihood)
        result = tmm.smooth(model, y, inputs=u, method=method)
        for n in range(STEPS):
            check_laws(result, paths, n)
        close(result.transition_probs[:-1], [paths.pair_probs(n) for n in range(STEPS - 1)])


@pytest.mark.quick
def test_likelihoods_forecast_and_viterbi_equal_enumeration():
    model, y, u, paths = problem(horizon=2)
    ahead = tmm.forecast(model, y, 2, inputs=u)
    paths.given(y)
    for k in range(2):
        check_laws(ahead, paths, STEPS + k, k)
        close(ahead.observation_mean[k], paths.moments(STEPS + k, "y")[0])
        close(ahead.observation_cov[k], paths.moments(STEPS + k, "y")[1])
    model, y, u, paths = problem()
    best = tmm.viterbi(model, y, inputs=u)
    close(tmm.log_likelihood(model, y, inputs=u), paths.given(y).log_likelihood)
    close(best.regimes, paths.paths[paths.log_joint.argmax()])
    close(best.log_prob, paths.log_joint.max())
    x = y[::-1] / 2
    close(tmm.log_likelihood(model, y, inputs=u, states=x), paths.given(y, x).log_likelihood)


def test_posterior_paths_have_the_enumerated_law():
    model, y, u, paths = problem()
    drawn, count = tmm.sample_posterior(model, y, 20_000, key=KEY, inputs=u), 20_000
    shares = (
        np.bincount(np.asarray(drawn.regimes) @ 2 ** np.arange(STEPS)[::-1], minlength=32) / count
    )
    assert np.abs(shares - paths.given(y).weights).max() < 2.5 / count**0.5
    mean, cov = paths.moments(2)
    assert (np.abs(drawn.states[:, 2].mean(0) - mean) < 4.5 * np.sqrt(np.diag(cov) / count)).all()


def test_known_jumps_give_the_kalman_filter_of_that_path():
    model, y, u, paths = problem(exact=False)
    y[2, 0] = np.nan
    law, hidden = paths.given(y).laws[13], paths.models[13].hidden
    result = tmm.smooth(model, y, inputs=u, regimes=paths.paths[13])
    close(result.log_likelihood, paths.log_joint[13])
    close(result.mean, law.moments(hidden[:-1])[0])
    close(result.cov, law.moments(hidden[:-1])[1])


def test_a_gap_is_exact_when_y_drives_nothing():
    table, initial, arguments = switching_arguments()
    arguments["transition"][..., 2:] = 0
    y = np.random.default_rng(0).normal(size=(STEPS, 2))
    y[1], y[3, 0] = np.nan, np.nan
    model = tmm.ExactSwitching(
        chain=tmm.MarkovChain(transition=table, initial=initial), **arguments
    )
    paths = Enumeration(table, initial, arguments, STEPS).given(y)
    check_laws(tmm.filter(model, y), paths, STEPS - 1)
    check_laws(tmm.smooth(model, y), paths, 1)


@pytest.mark.parametrize("method", [tmm.IMM(), tmm.GPB2()], ids=["imm", "gpb2"])
@pytest.mark.quick
def test_approximations_are_exact_when_the_regimes_are_alike(method):
    one, y = local_level(), tmm.datasets.nile().values
    model = tmm.Switching.from_state_space(
        tmm.MarkovChain(transition=[[0.9, 0.1], [0.4, 0.6]]), [one, one]
    )
    for verb in (tmm.filter, tmm.smooth):
        same(verb(model, y, method=method), verb(one, y), names=["mean", "cov", "log_likelihood"])


@pytest.mark.quick
def test_imm_equals_the_textbook_recursion():
    table, q, r = np.array([[0.9, 0.1], [0.4, 0.6]]), np.array([0.1, 4.0]), np.array([1.0, 2.0])
    parts = [local_level(a, b, initial_cov=3.0) for a, b in zip(q, r, strict=True)]
    model = tmm.Switching.from_state_space(
        tmm.MarkovChain(transition=table, initial=[0.5, 0.5]), parts
    )
    y, prior, m, P = (
        np.array([0.3, -0.2, 4.0, 4.5, 1.0]),
        np.full(2, 0.5),
        np.zeros(2),
        np.full(2, 3.0),
    )
    for value in y:
        probs = prior * np.exp(-((value - m) ** 2) / (2 * (P + r))) / np.sqrt(P + r)
        probs, m, P = probs / probs.sum(), m + P / (P + r) * (value - m), P * r / (P + r)
        estimate, prior = probs @ m, probs @ table
        mixing = probs[:, None] * table / prior
        m, P = m @ mixing, (P + m**2) @ mixing - (m @ mixing) ** 2 + q
    result = tmm.filter(model, y, method=tmm.IMM())
    close(result.mean[-1, 0], estimate)
    close(result.regime_probs[-1], probs)


class Mirror(tmm.AbstractExactSwitching):
    """An `ExactSwitching` model with dx = dy = 2, written through the general interface."""

    model: tmm.ExactSwitching
    num_regimes = state_dim = observation_dim = 2

    @staticmethod
    def given(mean, cov, y):
        gain = cov[:2, 2:] @ jnp.linalg.inv(cov[2:, 2:])
        density = multivariate_normal.logpdf(y, mean[2:], cov[2:, 2:])
        return density, mean[:2] + gain @ (y - mean[2:]), cov[:2, :2] - gain @ cov[2:, :2]

    def initial_log_prob(self, k, y):
        m = self.model
        return jnp.log(m.chain.initial[k]) + self.given(m.initial_mean[k], m.initial_cov[k], y)[0]

    def initial_state(self, k, y):
        return self.given(self.model.initial_mean[k], self.model.initial_cov[k], y)[1:]

    def law(self, j, k, y, following):
        m = self.model
        return self.given(
            m.transition[j, k, :, 2:] @ y + m.offset[j, k], m.noise_cov[j, k], following
        )

    def transition_log_prob(self, j, k, y, following, u):
        return jnp.log(self.model.chain.transition[j, k]) + self.law(j, k, y, following)[0]

    def state_transition(self, j, k, y, following, u):
        _, shift, cov = self.law(j, k, y, following)
        return self.model.transition[j, k, :2, :2], shift, jnp.linalg.cholesky(cov)


def test_general_family_equals_the_concrete_one():
    model, y = switching_model(), np.random.default_rng(0).normal(size=(STEPS, 2))
    same(tmm.filter(Mirror(model), y), tmm.filter(model, y))
    same(tmm.smooth(Mirror(model), y), tmm.smooth(model, y), names=["mean", "cov", "regime_probs"])
    y[2] = np.nan
    with pytest.raises(ValueError, match="gap.*Particle"):
        tmm.filter(Mirror(model), y)


def test_fed_funds_equals_the_reference_and_statsmodels():
    y, (p, q) = tmm.datasets.fed_funds().values[:, 0], (0.6378175, 0.1306295)
    c, phi, variance = [0.724457, -0.0988764], [0.7631424, 1.061174], 0.6915759**2
    model = tmm.ExactSwitching(
        chain=tmm.MarkovChain(transition=[[p, 1 - p], [q, 1 - q]]),
        state_dim=0,
        transition=phi,
        offset=c,
        noise_cov=[variance] * 2,
        initial_mean=[y[0]] * 2,
        initial_cov=[0.0] * 2,
    )
    peer = MarkovRegression(y[1:], 2, exog=y[:-1]).smooth([p, q, *c, *phi, variance])
    assert abs(tmm.log_likelihood(model, y) + 264.71069) < 1e-5
    close(tmm.log_likelihood(model, y), peer.llf)
    close(tmm.filter(model, y).regime_probs[1:], peer.filtered_marginal_probabilities)
    close(tmm.smooth(model, y).regime_probs[1:], peer.smoothed_marginal_probabilities)


@pytest.mark.parametrize("trouble", ["zero transition", "outlier", "large mean"])
def test_hard_inputs_give_right_values_and_finite_gradients(trouble):
    table, initial, arguments = switching_arguments(dx=1, dy=1)
    y = np.random.default_rng(0).normal(size=(STEPS, 1))
    if trouble == "zero transition":
        table[0], initial = [1, 0], np.array([0.0, 1.0])
    if trouble == "outlier":
        y[2] = 1000 * arguments["noise_cov"][..., 1, 1].max() ** 0.5
    paths, shift = (
        Enumeration(table, initial, arguments, STEPS).given(y),
        1e6 * (trouble == "large mean"),
    )
    arguments["offset"] = arguments["offset"] + shift * (1 - arguments["transition"].sum(-1))
    arguments["initial_mean"] = arguments["initial_mean"] + shift
    model = tmm.ExactSwitching(
        chain=tmm.MarkovChain(transition=table, initial=initial), **arguments
    )
    result = tmm.filter(model, y + shift)
    close(result.log_likelihood, paths.log_likelihood)
    close(result.regime_probs[-1], paths.probs(STEPS - 1))
    close(result.mean[-1] - shift, paths.moments(STEPS - 1)[0])
    close(result.cov[-1], paths.moments(STEPS - 1)[1])
    gradient = jax.grad(tmm.log_likelihood)(model, y + shift)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_gradient_of_the_filtered_mean_matches_finite_differences():
    model, y = switching_model(dx=1, dy=1), np.random.default_rng(0).normal(size=(STEPS, 1))
    check_gradient(lambda m: tmm.filter(m, y).mean.sum() + tmm.log_likelihood(m, y), model)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_derivatives_stay_finite_while_a_regime_fades_to_underflow(dtype):
    model = jax.tree.map(lambda a: a.astype(dtype), switching_model(dx=1, dy=1))
    y = np.zeros((300, 4, 1), dtype)
    y[:, 2, 0] = np.geomspace(1, 300, 300)
    gradient = jax.grad(lambda y: tmm.filter(model, y).mean.sum())
    first, second = jax.jit(jax.vmap(lambda y: jax.jvp(gradient, (y,), (0 * y + 1,))))(y)
    assert np.isfinite(first).all() and np.isfinite(second).all()


def test_x_driving_y_is_an_error_that_points_to_nearest_exact():
    table, _, arguments = switching_arguments(exact=False)
    with pytest.raises(ValueError, match=r"Use Switching.*nearest_exact\(\)"):
        tmm.ExactSwitching(chain=tmm.MarkovChain(transition=table), **arguments)


def test_nearest_exact_keeps_the_marginal_moments():
    general = switching_model(exact=False, dx=1, dy=1)
    exact, (means, covs) = general.nearest_exact(), general.regime_moments()
    assert type(exact) is tmm.ExactSwitching
    jax.tree.map(close, exact.regime_moments(), (means, covs))
    drawn = tmm.simulate(general, 200_000, key=KEY)
    z = np.hstack([drawn.states, drawn.observations])[np.asarray(drawn.regimes) == 1]
    close(z.mean(0), means[1], 0.03)
    close(np.cov(z.T), covs[1], 0.03)


def test_auxiliary_chain_equals_its_joint_table_and_reports_both_parts():
    model = tmm.catalog.nonstationary_switching()
    chain, y = model.chain, np.linspace(-1, 3, 8)
    close(chain.transition[2 * 1 + 0, 2 * 2 + 1], 0.05 * 0.65)
    flat = tmm.MarkovChain(transition=chain.transition, initial=chain.initial)
    joint = tmm.filter(eqx.tree_at(lambda m: m.chain, model, flat), y).regime_probs.reshape(8, 3, 2)
    result = tmm.filter(model, y)
    close(result.regime_probs, joint.sum(1))
    close(result.auxiliary_probs, joint.sum(2))


def test_semi_markov_stays_have_the_given_lengths():
    sojourns = np.array([[0.0, 0.3, 0.7], [0.5, 0.0, 0.5]])
    chain = tmm.AuxiliaryChain.from_sojourns(jumps=[[0, 1], [1, 0]], sojourns=sojourns)
    model = tmm.HiddenMarkov(
        chain=chain, emission=tmm.emissions.Poisson(rate=chain.by_regime([1.0, 2.0]))
    )
    path = np.asarray(tmm.simulate(model, 20_000, key=KEY).regimes)
    starts = np.flatnonzero(np.diff(path)) + 1
    for k in (0, 1):
        stays = np.diff(starts)[path[starts[:-1]] == k]
        close(np.bincount(stays, minlength=4)[1:] / len(stays), sojourns[k], 0.03)


@pytest.mark.slow
def test_the_papers_experiment_at_full_size():
    full, plain = (tmm.catalog.nonstationary_switching(auxiliary) for auxiliary in (True, False))
    drawn = tmm.simulate(full, 2000, key=KEY, num_series=300)
    y, r, u = drawn.observations, drawn.regimes, drawn.auxiliary
    results = [
        tmm.filter(full, y, regimes=r, auxiliary=u),
        tmm.filter(full, y),
        tmm.filter(plain, y, regimes=r),
        tmm.filter(plain, y),
    ]
    errors = [((result.mean - drawn.states) ** 2).mean() for result in results]
    errors += [(results[i].regime_probs.argmax(-1) != r).mean() for i in (1, 3)]
    errors += [(results[1].auxiliary_probs.argmax(-1) != u).mean()]
    assert np.abs(np.array(errors) - [0.366, 0.621, 0.482, 0.660, 0.157, 0.169, 0.376]).max() < 0.01
