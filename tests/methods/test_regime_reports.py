"""What a mixture reports on request: the moments in each regime, and one-step residuals."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy
from scipy import stats

import jaxtmm as tmm
from tests.matrix import Swinging
from tests.methods.test_structured_chains import semi_markov, switching
from tests.methods.test_switching import STEPS, Mirror, problem
from tests.oracles.enumeration import Enumeration
from tests.support import KEY, close, local_level, same, switching_model

BY_REGIME = ["regime_mean", "regime_cov"]
RESIDUALS = ["predicted_observation", "innovation", "innovation_cov", "standardised_innovation"]
CHAIN = dict(transition=[[0.9, 0.1], [0.2, 0.8]])


def given(paths, n, chosen):
    """The moments of x_n over the chosen paths alone."""
    weights = paths.weights
    paths.weights = weights * chosen / (weights @ chosen)
    moments, paths.weights = paths.moments(n), weights
    return moments


def test_moments_in_each_regime_equal_enumeration():
    chain, table, law = semi_markov()
    (model, arguments), y = switching(chain, by_pair=True), np.array([[0.3], [-1], [2], [0.5]])
    paths, keep = Enumeration(table, law, arguments, 4).given(y), [*BY_REGIME, "joint_mean"]
    for verb, n in ((tmm.filter, 3), (tmm.smooth, 1)):
        result, v = verb(model, y, keep=keep), paths.paths[:, n]
        for r in (0, 1):
            close(result.regime_mean[n, r], given(paths, n, v % 2 == r)[0])
            close(result.regime_cov[n, r], given(paths, n, v % 2 == r)[1])
        close(result.joint_mean[n], [given(paths, n, v == k)[0] for k in range(6)])
    assert list(result.to_frame())[-4:] == [
        f"regime_{s}_{r}" for s in ("mean", "std") for r in (0, 1)
    ]


def test_moments_come_only_on_request_and_are_nan_in_an_impossible_regime():
    model, y = switching_model(dx=1, dy=1), np.array([0.3, -1, 2])
    with pytest.raises(AttributeError, match="regime_mean.*keep="):
        _ = tmm.filter(model, y).regime_mean
    result = tmm.filter(model, y, regimes=[0, -1, 1], keep=["mean", *BY_REGIME])
    assert np.isnan(result.regime_mean[..., 0]).tolist() == [[0, 1], [0, 0], [1, 0]]
    close(result.regime_mean[2, 1], result.mean[2])


@pytest.mark.slow
@pytest.mark.parametrize("method", [tmm.RaoBlackwell(20_000), tmm.Particle(50_000, "optimal")])
def test_particles_agree_on_the_moments_in_each_regime(method):
    model, y = switching_model(dx=1, dy=1), np.array([0.3, -1, 1])
    found = tmm.filter(model, y, method=method, key=KEY, keep=BY_REGIME)
    same(found, tmm.filter(model, y, keep=BY_REGIME), 0.06, BY_REGIME)


@pytest.mark.parametrize("parallel", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.ci
def test_residuals_of_a_switching_model_equal_enumeration(parallel):
    model, y, u, paths = problem()
    result, n = (
        tmm.filter(model, y, inputs=u, keep=RESIDUALS, method=tmm.Forward(parallel)),
        STEPS - 1,
    )
    mean, cov = paths.given(y[:n]).moments(n, "y")
    close(result.predicted_observation[n], mean)
    close(result.innovation[n], y[n] - mean)
    close(result.innovation_cov[n], cov)
    for i in (0, 1):
        paths.given(np.vstack([y[:n], np.where(np.arange(2) < i, y[n], np.nan)]))
        laws = [
            (law.mean(m.y[n])[i], law.cov(m.y[n])[i, i] ** 0.5)
            for law, m in zip(paths.laws, paths.models, strict=True)
        ]
        below = paths.weights @ stats.norm.cdf(y[n, i], *np.transpose(laws))
        close(result.standardised_innovation[n, i], stats.norm.ppf(below))


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_with_like_regimes_they_are_the_kalman_innovations_however_far_out(dtype):
    one, y = local_level(1.0, 1.0, initial_cov=1.0), np.array([0.5, np.nan, 20, -90, 600], dtype)
    model = tmm.Switching.from_state_space(tmm.MarkovChain(**CHAIN), [one, one])
    model = jax.tree.map(lambda a: a.astype(dtype), model)
    found = tmm.filter(model, y, method=tmm.GPB2(), keep=RESIDUALS)
    same(found, tmm.filter(one, y), 1e-9 if dtype == "float64" else 1e-4, RESIDUALS)


class Heavy(tmm.emissions.AbstractEmission):
    centre: jax.Array
    observation_dim = 1

    def log_prob(self, regime, y, previous, u):
        return cauchy.logpdf(y, self.centre[regime]).sum()

    def sample(self, key, regime, previous, u):
        return self.centre[regime] + jax.random.cauchy(key, (1,), self.centre.dtype)


class HeavyWithCdf(Heavy):
    def cumulative_prob(self, regime, y, previous, u):
        return cauchy.cdf(y, self.centre[regime])


def hidden(emission):
    return tmm.HiddenMarkov(chain=tmm.MarkovChain(**CHAIN), emission=emission)


MODELS = {
    "gaussian": lambda: hidden(tmm.emissions.Gaussian(mean=[0, 5], cov=[1, 3])),
    "poisson": lambda: hidden(tmm.emissions.Poisson(rate=[[0.3, 9], [6, 1]])),
    "categorical": lambda: hidden(
        tmm.emissions.Categorical(probs=[[0.9, 0.1, 0], [0.1, 0.3, 0.6]])
    ),
    "own": lambda: hidden(HeavyWithCdf(jnp.array([0.0, 9.0]))),
    "switching": lambda: switching_model(dx=1, dy=1),
    "hamilton": lambda: tmm.catalog.markov_autoregression(
        2, 2, mean=[0, 5], ar=[0.5, -0.2], variance=1, **CHAIN
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "poisson")) for n in MODELS]
)
def test_the_true_model_passes_the_diagnostics_and_sorted_data_fails(name):
    model = MODELS[name]()
    y = np.array(tmm.simulate(model, 3000, key=KEY).observations)
    result = tmm.filter(model, y)
    y[:] = np.sort(y, axis=0)  # which the result must not see
    right, wrong = tmm.diagnose(result), tmm.diagnose(tmm.filter(model, y))
    assert min(*right.ljung_box_p, *right.jarque_bera_p, right.nis_p) > 0.002
    assert min(*wrong.ljung_box_p, wrong.nis_p) < 1e-6
    assert np.isnan(right.standardised_innovation).sum() == 2 * (name == "hamilton")
    close(pickle.loads(pickle.dumps(result)).regime_probs, result.regime_probs)


def test_a_switching_fit_has_diagnostics():
    y = tmm.datasets.fed_funds().values
    start = tmm.guess(tmm.ExactSwitching, y, num_regimes=2, given_first=True)
    fitted = tmm.fit(start, y, tied=["noise_cov"])
    model, white = fitted.model, fitted.diagnostics().standardised_innovation
    weights = tmm.filter(model, y).regime_probs[:-1] @ model.chain.transition
    means = y[:-1] * np.ravel(model.transition) + np.ravel(model.offset)
    below = (weights * stats.norm.cdf(y[1:], means, np.ravel(model.noise_cov) ** 0.5)).sum(1)
    close(stats.norm.cdf(white[:, 0]), np.r_[np.nan, below])


def test_diagnostics_say_what_a_model_lacks():
    with pytest.raises(TypeError, match="Heavy must define cumulative_prob"):
        tmm.diagnose(tmm.filter(hidden(Heavy(jnp.zeros(2))), np.arange(9.0)))
    with pytest.raises(TypeError, match="innovations, which Swinging lacks"):
        tmm.diagnose(tmm.filter(Swinging(jnp.ones(2)), np.arange(9.0)))


def test_the_last_pair_of_the_general_family_concerns_the_step_after_the_data():
    model, y, u, paths = problem(horizon=1)
    model = model.replace(input=None)
    table = np.asarray(model.chain.transition)
    result = tmm.smooth(Mirror(model), y)
    close(result.transition_probs[-1], result.regime_probs[-1][:, None] * table)
    same(result, tmm.smooth(model, y), names=["transition_probs"])


class Kinked(Swinging):
    def initial_log_prob(self, k, y):
        return jnp.log(0.25 / self.spread[k]) - jnp.sqrt(y * y).sum() / self.spread[k]


class KinkedWithJumps(Kinked):
    def next_regime_probs(self, j, y, u):
        return jnp.full(2, 0.5)


@pytest.mark.slow
def test_a_density_that_is_not_gaussian_needs_its_own_next_regime_probs():
    spread, y = jnp.array([0.7, 2.0]), np.array([0.3, -1, 2, 0.0])
    unknown, known = tmm.smooth(Kinked(spread), y), tmm.smooth(KinkedWithJumps(spread), y)
    assert unknown.ok and np.isnan(unknown.transition_probs[-1]).all()
    close(known.transition_probs[-1], np.outer(known.regime_probs[-1], [0.5, 0.5]))
    slopes = [
        jax.grad(lambda s, c=c: tmm.smooth(c(s), y).mean.sum())(spread)
        for c in (Kinked, KinkedWithJumps)
    ]
    assert np.isfinite(slopes[0]).all()
    close(*slopes)
