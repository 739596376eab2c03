"""Every model family and every verb, called as plainly as each allows."""

import jax.numpy as jnp
import numpy as np

import jaxtmm as tmm
from tests.matrix import MODELS
from tests.support import KEY

C, STEPS = tmm.catalog, 12


def _emitting(emission):
    chain = tmm.MarkovChain(transition=[[0.8, 0.2], [0.3, 0.7]])
    return tmm.HiddenMarkov(chain=chain, emission=emission)


def _damped(past, u):
    return 0.8 * jnp.cos(past)


def _conditionally_linear():
    return tmm.ConditionallyLinear(
        transition=_damped,
        transition_cov=0.5,
        observation=1.0,
        observation_cov=1.0,
        initial_mean=0.0,
        initial_cov=1.0,
    )


def _semi_markov():
    chain = tmm.AuxiliaryChain.from_sojourns(
        jumps=[[0.1, 0.9], [0.8, 0.2]], sojourns=[[0.3, 0.7], [0.6, 0.4]]
    )
    emission = tmm.emissions.Poisson(rate=chain.by_regime([1.0, 6.0]))
    return tmm.HiddenMarkov(chain=chain, emission=emission)


def _level(p):
    return C.local_level(p["level"], 2.0, initial_cov=1.0)


FAMILIES = MODELS | {
    "diffuse": lambda: C.local_level(1.0, 2.0) + C.seasonal(3, 0.5),
    "Parametric": lambda: tmm.Parametric(_level, {"level": tmm.positive(1.0)}),
    "ConditionallyLinear": _conditionally_linear,
    "MarkovAutoregression": lambda: C.markov_autoregression(
        2, 1, mean=[-1.0, 1.0], ar=0.5, variance=1.0
    ),
    "Categorical": lambda: _emitting(tmm.emissions.Categorical(probs=[[0.8, 0.2], [0.3, 0.7]])),
    "semi-Markov": _semi_markov,
}
# The families that have no exact filter, and so no default one.
NAMED = {
    "Switching": tmm.GPB2(),
    "NonlinearStateSpace": tmm.Extended(),
    "NonlinearTriplet": tmm.Unscented(),
    "AbstractMarkovModel": tmm.Particle(30),
    "JumpSystem": tmm.GPB2(tmm.Extended()),
    "Generalized": tmm.Laplace(),
}


def options(family, key=KEY):
    """The arguments that a family cannot do without."""
    if family not in NAMED:
        return {}
    return {"method": NAMED[family]} | ({"key": key} if NAMED[family].needs_key else {})


def observations(family, size=3):
    """A batch with no gaps."""
    rng, shape = np.random.default_rng(0), (size, STEPS, 1)
    if family in ("Categorical", "semi-Markov", "Generalized"):
        return rng.integers(0, 2 if family == "Categorical" else 8, shape).astype(float)
    return rng.normal(size=shape)


def _size(y):
    return y.shape[0] if y.ndim == 3 else None


def _stepped(model, y, **named):
    state = tmm.init(model, num_series=_size(y), **named)
    for n in range(2):
        state, estimate = tmm.step(model, state, y[..., n, :])
    return estimate


def call(verb, family, model, y, key=KEY, **more):
    """A verb's result, given only the arguments that it cannot do without."""
    named = options(family, key) | more
    if verb == "simulate":
        return tmm.simulate(model, STEPS, key=key, num_series=_size(y))
    if verb == "step":
        return _stepped(model, y, **named)
    if verb.startswith("sample"):
        named["key"] = key
    counts = {"forecast": (2,), "sample_forecast": (2, 3), "sample_posterior": (3,)}
    return getattr(tmm, verb)(model, y, *counts.get(verb, ()), **named)


def arrays(result):
    """A result's arrays by name, without its state."""
    if not hasattr(result, "fields"):
        return {"log_likelihood": result}
    return {name: getattr(result, name) for name in result.fields if name != "state"}


VERBS = """filter smooth log_likelihood forecast step viterbi simulate sample_posterior
sample_forecast""".split()
_WITH_REGIMES = """ExactSwitching Switching AbstractExactSwitching HiddenMarkov Categorical
MarkovAutoregression semi-Markov JumpSystem""".split()
# The calls that the manual says are refused, with some words of the refusal.
REFUSED = {
    (family, "viterbi"): "with regimes" for family in FAMILIES if family not in _WITH_REGIMES
}
REFUSED |= {
    ("diffuse", "simulate"): "diffuse start cannot be simulated",
    ("AbstractExactSwitching", "forecast"): "use Particle",
    ("ConditionallyLinear", "forecast"): "one step only",
}


def verbs_of(family):
    return [verb for verb in VERBS if (family, verb) not in REFUSED]
