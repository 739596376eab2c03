"""Whatever draws random numbers gives the same on a kernel as on a plain scan, for the same key."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxtmm as tmm
from jaxtmm.compiler.cpu import kernel
from jaxtmm.numerics.random import SCHEMES
from tests.matrix import MODELS, suited
from tests.support import KEY, Autoregression, Case, close, compilations, same
from tests.tour import FAMILIES

Y = np.random.default_rng(0).normal(size=(3, 12, 1))
Y[1, 4] = np.nan
SV = tmm.catalog.stochastic_volatility()


def cases(usual, others):
    listed = (case if isinstance(case, tuple) else (case,) for case in others)
    return [*usual, *(pytest.param(*values, marks=pytest.mark.slow) for values in listed)]


def on_both_routes(monkeypatch, call, *arguments):
    """The results of a bare call, which must need no XLA program, and of the plain scan."""
    call(*arguments)
    with compilations() as made:
        found = call(*(a[..., 1:, :] if isinstance(a, np.ndarray) else a for a in arguments))
    assert not made, "another length was compiled for"
    found = call(*arguments)
    with monkeypatch.context() as patch:
        patch.setenv("JAXTMM_CPU_TUNING", "0")
        return found, call(*arguments)


EVERY_PROPOSAL = [
    (family, proposal)
    for family in MODELS
    for proposal in ("prior", "optimal", "auxiliary")
    if proposal != "optimal" or family not in ("AbstractMarkovModel", "Generalized")
]
USUAL = [
    ("NonlinearTriplet", "optimal"),
    ("Switching", "auxiliary"),
    ("AbstractMarkovModel", "prior"),
]


@pytest.mark.parametrize(
    ("family", "proposal"), cases(USUAL, [pair for pair in EVERY_PROPOSAL if pair not in USUAL])
)
def test_filters(monkeypatch, family, proposal):
    model, method = MODELS[family](), tmm.Particle(203, proposal, store_particles=True)

    def call(y):
        return tmm.filter(model, y, method=method, key=KEY, lengths=[11, 9, 5])

    same(*on_both_routes(monkeypatch, call, suited(family, Y)))


@pytest.mark.parametrize(
    ("family", "verb"),
    cases(
        [("Switching", "forecast")],
        [
            ("Switching", "filter"),
            ("ExactSwitching", "log_likelihood"),
            ("ConditionallyLinear", "filter"),
            ("ConditionallyLinear", "forecast"),
        ],
    ),
)
def test_rao_blackwell(monkeypatch, family, verb):
    model, more = FAMILIES[family](), [3] * (verb == "forecast")

    def call(y):
        return getattr(tmm, verb)(model, y, *more, method=tmm.RaoBlackwell(50), key=KEY)

    (close if verb == "log_likelihood" else same)(*on_both_routes(monkeypatch, call, Y[1]))


@pytest.mark.parametrize(
    "family", cases(["NonlinearStateSpace"], [f for f in MODELS if f != "NonlinearStateSpace"])
)
def test_forecasts(monkeypatch, family):
    model = MODELS[family]()

    def call(y):
        return tmm.forecast(model, y, len(y) // 2, method=tmm.Particle(400), key=KEY)

    same(*on_both_routes(monkeypatch, call, suited(family, Y[1])))


@pytest.mark.parametrize("scheme", cases(SCHEMES[:1], SCHEMES[1:]))
def test_gradients(monkeypatch, scheme):
    method = tmm.Particle(1100, resampling=scheme, ess_threshold=0.9)

    def loss(model):
        result = tmm.filter(model, Y[1], method=method, key=KEY)
        return result.log_likelihood + (result.mean**2).sum()

    slope = eqx.filter_jit(eqx.filter_value_and_grad(loss))
    assert all(route.kernel for route in tmm.explain(slope, SV))
    found = slope(SV)
    monkeypatch.setenv("JAXTMM_CPU_TUNING", "0")
    jax.tree.map(close, *map(jax.tree.leaves, (found, slope(SV))))


class Wide(tmm.AbstractProposal):
    def sample(self, key, model, hidden, previous, y, u):
        return {"x": y / 2 + jax.random.laplace(key, (1,))}

    def log_prob(self, drawn, model, hidden, previous, y, u):
        return -jnp.abs(drawn["x"] - y / 2).sum() - np.log(2)


def test_a_proposal_of_the_users(monkeypatch):
    model, method = Autoregression(jnp.asarray(0.8)), tmm.Particle(64, Wide())

    def call(y):
        return tmm.log_likelihood(model, y, method=method, key=KEY)

    close(*on_both_routes(monkeypatch, call, Y[1]))


class Heavy(Autoregression):
    def noise(self, key):
        return jax.random.t(key, 5.0, (1,))

    def observation_log_prob(self, y, hidden, previous, u):
        return norm.logpdf(y, hidden["x"], 3).sum()


def test_a_sampler_that_the_compiler_lacks_stays_a_plain_scan():
    arguments = Heavy(jnp.asarray(0.8)), Y[0]
    (route,) = tmm.explain(tmm.filter, *arguments, method=tmm.Particle(64), key=KEY)
    assert not route.kernel and "no rule" in route.reason
    assert tmm.filter(*arguments, method=tmm.Particle(64), key=KEY).ok


@pytest.mark.parametrize("count", cases([9], [2, 3, 5, 8, 25]))
def test_a_population_may_be_as_large_as_another_axis(monkeypatch, count):
    """The model has axes of 2, 3 and 5, and the diagonals of its matrices make 9 and 25."""
    case = Case("triplet-lagged", gaps=True)

    def call():
        method = tmm.Particle(count, "optimal")
        return tmm.log_likelihood(case.model, case.y, inputs=case.inputs, method=method, key=KEY)

    found = call()
    monkeypatch.setenv("JAXTMM_CPU_TUNING", "0")
    close(found, call())


@pytest.mark.parametrize("under_jit", [False, True])
def test_the_number_of_cores_changes_no_bit(monkeypatch, under_jit):
    results = []
    for cores in (1, 2, 5):
        monkeypatch.setattr(kernel, "cores", lambda cores=cores: cores)
        monkeypatch.setattr(kernel, "_WORTH_HELPING", 1)
        # Each length is planned anew, and the padding makes them all one series.
        y = np.concatenate([np.tile(Y[0], (5, 1)), np.zeros((cores, 1))])

        def call(y):
            result = tmm.filter(SV, y, method=tmm.Particle(3000), key=KEY)
            return result.mean[:60], result.step_log_likelihood[:60]

        results.append((jax.jit(call) if under_jit else call)(y))
    for other in results[1:]:
        jax.tree.map(np.testing.assert_array_equal, results[0], other)


DRAWN = [family for family in MODELS if family != "Generalized"]


@pytest.mark.parametrize("family", cases(["Switching"], [f for f in DRAWN if f != "Switching"]))
def test_simulations(monkeypatch, family):
    model = MODELS[family]()

    def call(y):
        return tmm.simulate(model, y.shape[1], key=KEY, num_series=5)

    same(*on_both_routes(monkeypatch, call, Y))


@pytest.mark.parametrize(
    "family", cases(["Triplet"], ["StateSpace", "HiddenMarkov", "ExactSwitching"])
)
def test_sampled_forecasts(monkeypatch, family):
    model = MODELS[family]()

    def call(y):
        return tmm.sample_forecast(model, y, y.shape[1] // 2, 30, key=KEY)

    same(*on_both_routes(monkeypatch, call, Y))
