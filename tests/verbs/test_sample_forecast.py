"""Drawn paths against the laws that are known by other means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm
from tests.matrix import METHODS, MODELS, PAIRS, suited
from tests.support import KEY, close, local_level

C, COUNT = tmm.catalog, 20_000
Y = np.random.default_rng(0).normal(size=(9, 1))
_QUICK = [("Triplet", "Kalman"), ("ExactSwitching", "Forward"), ("HiddenMarkov", "Particle")]


def agree(draws, mean, variance, errors=5, slack=0.0):
    """Compare the moments of draws with exact ones, to within some standard errors."""
    draws, mean, variance = (np.asarray(a, float) for a in (draws, mean, variance))
    squares, root = (draws - mean) ** 2, np.sqrt(len(draws))
    for values, wanted in ((draws, mean), (squares, variance)):
        allowed = (errors / root + slack) * values.std(0) + 1e-9
        np.testing.assert_array_less(abs(values.mean(0) - wanted), allowed)


def agree_with(paths, laws, **options):
    pairs = ("observations", "observation_"), ("states", "")
    for drawn, law in pairs[: 1 + ("mean" in laws.fields)]:
        fields = getattr(paths, drawn), getattr(laws, law + "mean"), getattr(laws, law + "cov")
        for draws, mean, cov in zip(*map(jax.tree.leaves, fields), strict=True):
            agree(draws, mean, np.diagonal(cov, 0, -2, -1).reshape(mean.shape), **options)
    if "regime_probs" in laws.fields:
        share = laws.regime_probs[:, 0]
        agree(paths.regimes == 0, share, share * (1 - share), **options)


def test_a_total_has_its_exact_mean_and_variance():
    """With a diffuse start and an input. For j >= i, Cov(x_j, x_i) is F^(j - i) Cov x_i."""
    model = C.local_linear_trend(0.5, 0.1, 2.0) + C.regression(1, coefficients=3.0)
    u = np.arange(15.0)
    paths = tmm.sample_forecast(model, Y, 6, COUNT, key=KEY, inputs=u, keep=["observations"])
    laws = tmm.forecast(model, Y, 6, inputs=u)
    F, cov = np.asarray(model.transition), np.asarray(laws.cov)
    joint = sum(
        (1 + (j > i)) * (np.linalg.matrix_power(F, j - i) @ cov[i])[0, 0]
        for i in range(6)
        for j in range(i, 6)
    )
    assert paths.fields == ("first_failure", "observations", "ok")
    assert joint + 12 > 3 * laws.observation_cov.sum()
    agree(paths.observations.sum((1, 2)), laws.observation_mean.sum(), joint + 6 * 2.0)


@pytest.mark.parametrize(
    ("family", "name"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * (pair not in _QUICK)) for pair in PAIRS],
)
def test_every_family_and_method(family, name):
    model, method = MODELS[family](), METHODS[name]
    method = type(method)(COUNT) if method.needs_key else method
    state = tmm.filter(model, suited(family, Y), method=method, key=KEY, keep=[]).state
    paths = tmm.sample_forecast(model, None, 3, COUNT, key=jax.random.key(1), state=state)
    # Paths follow the model itself, so an approximate filter's own forecast is no reference.
    own = method.needs_key or not family.startswith(("Nonlinear", "Jump", "Abstract"))
    if own:
        agree_with(paths, tmm.forecast(model, None, 3, state=state), errors=8)
    else:
        laws = tmm.forecast(model, Y, 3, method=tmm.Particle(COUNT), key=KEY)
        agree_with(paths, laws, errors=8, slack=0.0 if family.startswith("Abstract") else 0.3)


class Echo(tmm.emissions.AbstractEmission):
    observation_dim, autoregressive = 1, True

    def log_prob(self, regime, y, previous, u):
        return -((y - regime - previous / 2) ** 2).sum() / 2

    def sample(self, key, regime, previous, u):
        return regime + previous / 2 + jax.random.normal(key, (1,), previous.dtype)


def _slope(past, u):
    return jnp.tanh(past[0])


def _others():
    chain = tmm.MarkovChain(transition=[[0.8, 0.2], [0.3, 0.7]])
    parts = dict(
        transition_cov=1.0, observation=1.0, observation_cov=0.5, initial_mean=0.0, initial_cov=1.0
    )
    conditional = tmm.ConditionallyLinear(transition=_slope, **parts)
    hamilton = C.markov_autoregression(2, 2, mean=[-2, 3], ar=[0.9, -0.4], variance=0.5)
    echo = tmm.HiddenMarkov(chain=chain, emission=Echo())
    return {
        "hamilton": (hamilton, None, None),
        "conditional": (conditional, None, tmm.RaoBlackwell(COUNT)),
        "filling": (conditional, *[tmm.RaoBlackwell(COUNT)] * 2),
        "echo": (echo, None, tmm.Particle(COUNT)),
        "echo by particles": (echo, *[tmm.Particle(COUNT)] * 2),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["hamilton", "conditional", "filling", "echo", "echo by particles"]
)
def test_models_that_remember_y(name):
    model, method, reference = _others()[name]
    paths = tmm.sample_forecast(model, Y, 4, COUNT, key=KEY, method=method)
    agree_with(paths, tmm.forecast(model, Y, 4, method=reference, key=jax.random.key(1)), errors=8)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Pairwise", "ExactSwitching", "HiddenMarkov"])
def test_paths_from_the_start_are_simulations(family):
    model = MODELS[family]()
    state = tmm.init(model)
    paths = tmm.sample_forecast(model, None, 2, COUNT, key=KEY, state=state)
    agree_with(paths, tmm.forecast(model, None, 2, state=state))


def test_a_ragged_batch_with_its_own_parameters_under_jit():
    variances = np.random.default_rng(1).random((2, 12)) * 5
    models = tmm.PerSeries.stack([local_level(tmm.PerStep(v), 0.3) for v in variances])
    y, lengths = np.stack([Y, 9 + Y]), np.array([9, 4])
    paths = jax.jit(lambda m, y: tmm.sample_forecast(m, y, 3, COUNT, key=KEY, lengths=lengths))(
        models, y
    )
    laws = tmm.forecast(models, y, 3, lengths=lengths)
    agree(paths.observations.swapaxes(0, 1), laws.observation_mean, laws.observation_cov[..., 0])


def test_what_has_no_law_is_nan_with_a_warning():
    with pytest.warns(RuntimeWarning, match="too short to settle a diffuse start"):
        paths = tmm.sample_forecast(
            C.local_level(1.0, 1.0) + C.seasonal(3, 1.0), Y[:2], 3, 4, key=KEY
        )
    close(np.isnan(paths.observations[..., 0]), np.tile([True, False, False], (4, 1)))
    with pytest.raises(ValueError, match="regimes: sample_forecast draws those"):
        tmm.sample_forecast(MODELS["HiddenMarkov"](), Y, 1, 2, key=KEY, regimes=np.zeros(10, int))
