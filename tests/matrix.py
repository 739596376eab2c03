"""A small model of every family, every method, and the pairs that suit each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxtmm as tmm
from tests.support import Autoregression, local_level, switching_model


class Swinging(tmm.AbstractExactSwitching):
    """Independent regimes set the spread of y, and x follows the changes of y."""

    spread: jax.Array
    num_regimes, state_dim, observation_dim = 2, 1, 1

    def initial_log_prob(self, k, y):
        return norm.logpdf(y, 0, self.spread[k]).sum() - jnp.log(2.0)

    def initial_state(self, k, y):
        return y, 1.0

    def transition_log_prob(self, j, k, y, following, u):
        return self.initial_log_prob(k, following - y / 2)

    def state_transition(self, j, k, y, following, u):
        return jnp.tanh(following), following - y, self.spread[j]

    def sample_initial(self, key):
        first, second = jax.random.split(key)
        k = jax.random.randint(first, (), 0, 2)
        return k, self.spread[k] * jax.random.normal(second, (1,), self.spread.dtype)

    def sample_transition(self, key, j, y, u):
        k, noise = self.sample_initial(key)
        return k, y / 2 + noise


def _classical():
    return tmm.catalog.constant_velocity(0.5, 1.0, initial_cov=1.0)


def _hidden_markov():
    chain = tmm.MarkovChain(transition=[[0.8, 0.2], [0.3, 0.7]])
    return tmm.HiddenMarkov(chain=chain, emission=tmm.emissions.Gaussian(mean=[-1, 1], cov=[1, 2]))


def _nonlinear():
    return tmm.NonlinearStateSpace(
        transition=_sine,
        transition_cov=0.5,
        observation=_sine,
        observation_cov=1.0,
        initial_mean=0.3,
        initial_cov=1.0,
    )


def _sine(x, u):
    return jnp.sin(x)


def _jump_system():
    chain = tmm.MarkovChain(transition=[[0.8, 0.2], [0.3, 0.7]])
    return tmm.Switching.from_state_space(
        chain, [_nonlinear(), local_level(2.0, 0.5, initial_cov=1.0)]
    )


def _counts():
    return tmm.Generalized(tmm.catalog.local_level(0.2, initial_cov=1.0), "poisson")


MODELS = {
    "StateSpace": _classical,
    "Pairwise": lambda: tmm.to_pairwise(_classical(), timing="synchronous"),
    "Triplet": lambda: tmm.Triplet(
        state_dim=1,
        auxiliary_dim=1,
        timing="lagged",
        transition=[[0.5, 0.2, 0.1], [0.1, 0.4, 0.2], [1.0, 0.3, -0.2]],
        noise_cov=[[1.0, 0.1, 0.2], [0.1, 1.0, 0.1], [0.2, 0.1, 1.0]],
        initial_mean=[0.1, 0.2],
        initial_cov=[[1.0, 0.0], [0.0, 1.0]],
    ),
    "ExactSwitching": lambda: switching_model(dx=1, dy=1),
    "Switching": lambda: switching_model(dx=1, dy=1, exact=False),
    "AbstractExactSwitching": lambda: Swinging(jnp.array([0.7, 2.0])),
    "HiddenMarkov": _hidden_markov,
    "NonlinearStateSpace": _nonlinear,
    "NonlinearTriplet": tmm.catalog.nonlinear_triplet,
    "AbstractMarkovModel": lambda: Autoregression(jnp.asarray(0.8)),
    "JumpSystem": _jump_system,
    "Generalized": _counts,
}
METHODS = {
    "Kalman": tmm.Kalman(),
    "Kalman(square_root)": tmm.Kalman(square_root=True),
    "Kalman(parallel)": tmm.Kalman(parallel=True),
    "ReducedKalman": tmm.ReducedKalman(),
    "Extended": tmm.Extended(),
    "Unscented": tmm.Unscented(),
    "Ensemble": tmm.Ensemble(100),
    "Robust": tmm.Robust(iterations=3),
    "Laplace": tmm.Laplace(),
    "Forward": tmm.Forward(),
    "Forward(parallel)": tmm.Forward(parallel=True),
    "IMM": tmm.IMM(),
    "GPB2": tmm.GPB2(),
    "IMM(Extended)": tmm.IMM(tmm.Extended()),
    "RaoBlackwell": tmm.RaoBlackwell(100),
    "Particle": tmm.Particle(200),
}
_LINEAR, _EXACT, _SWITCHING = (
    list(METHODS)[:8],
    ["Forward", "Forward(parallel)"],
    ["IMM", "GPB2", "IMM(Extended)", "RaoBlackwell"],
)
_SUITED = {
    **dict.fromkeys(["StateSpace", "Triplet"], _LINEAR),
    "Pairwise": _LINEAR[:-1],
    **dict.fromkeys(["NonlinearStateSpace", "NonlinearTriplet"], _LINEAR[4:]),
    **dict.fromkeys(["AbstractExactSwitching", "HiddenMarkov"], _EXACT),
    "ExactSwitching": _EXACT + _SWITCHING,
    "Switching": _SWITCHING,
    "AbstractMarkovModel": [],
    "JumpSystem": ["IMM(Extended)"],
    "Generalized": ["Laplace"],
}
PAIRS = [(family, name) for family in MODELS for name in [*_SUITED[family], "Particle"]]
# Between them, these pairs have every family and every method.
COVERING = [
    ("StateSpace", "Kalman(square_root)"),
    ("StateSpace", "Kalman(parallel)"),
    ("StateSpace", "Robust"),
    ("Pairwise", "ReducedKalman"),
    ("Triplet", "Kalman"),
    ("ExactSwitching", "GPB2"),
    ("Switching", "IMM"),
    ("Switching", "RaoBlackwell"),
    ("AbstractExactSwitching", "Forward"),
    ("HiddenMarkov", "Forward"),
    ("HiddenMarkov", "Forward(parallel)"),
    ("NonlinearStateSpace", "Extended"),
    ("NonlinearStateSpace", "Ensemble"),
    ("NonlinearTriplet", "Unscented"),
    ("AbstractMarkovModel", "Particle"),
    ("JumpSystem", "IMM(Extended)"),
    ("Generalized", "Laplace"),
]


def suited(family, y):
    """Some real numbers, as data that the family takes."""
    return np.round(np.exp(y)) if family == "Generalized" else y


def pair_parameters(usual=COVERING):
    """All the pairs. Those that are not `usual` are `slow`."""
    # A linear switching model ignores the inner method, so that pair would run `IMM` again.
    pairs = [pair for pair in PAIRS if pair[1] != "IMM(Extended)" or pair[0] == "JumpSystem"]
    return [pytest.param(*pair, marks=[pytest.mark.slow] * (pair not in usual)) for pair in pairs]
