"""What the `version_*` folders hold. Users have saved such files: never rewrite them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxtmm as tmm
from tests.matrix import Swinging
from tests.support import Autoregression, local_level

CHAIN = dict(transition=[[0.75, 0.25], [0.5, 0.5]])
JOINT = dict(transition=[[0.5, 0.25], [0.0, 0.5]], noise_cov=[[1.0, 0.25], [0.25, 2.0]])


def _switching(cls, chain):
    size = chain.regimes.size
    start = dict(initial_mean=[[0.0, 1.0]] * size, initial_cov=[JOINT["noise_cov"]] * size)
    return cls(chain=chain, state_dim=1, **{k: [v] * size for k, v in JOINT.items()}, **start)


def _hidden(emission):
    return tmm.HiddenMarkov(chain=tmm.MarkovChain(**CHAIN, initial=[1, 0]), emission=emission)


def _level(p):
    return local_level(p["q"], p["r"], transition=p["rho"])


class Layer(eqx.Module):
    weight: jax.Array

    def __call__(self, x, u):
        return jnp.tanh(self.weight * x)


def array_only():
    chain = tmm.MarkovChain(**CHAIN)
    factored = tmm.AuxiliaryChain(auxiliary=chain, regime_transitions=[CHAIN["transition"]] * 2)
    return {
        "state_space": local_level(
            tmm.PerStep([1.0, 2.0]), cross_cov=0.5, transition_input=2.0, diffuse=True
        ),
        "pairwise": tmm.Pairwise(
            state_dim=1, timing="lagged", initial_mean=0, initial_cov=1, **JOINT
        ),
        "triplet": tmm.catalog.coloured_noise(local_level(1.0, 2.0), 0.5),
        "switching": _switching(tmm.Switching, factored),
        "exact_switching": _switching(
            tmm.ExactSwitching, tmm.AuxiliaryChain.from_joint(**CHAIN, num_regimes=1)
        ),
        "gaussian": _hidden(tmm.emissions.Gaussian(mean=[0, 1], cov=[1, 2])),
        "poisson": _hidden(tmm.emissions.Poisson(rate=[1, 2])),
        "categorical": _hidden(tmm.emissions.Categorical(probs=CHAIN["transition"])),
        "per_series": tmm.PerSeries.stack([local_level(1.0), local_level(2.0)]),
    }


def with_code(value):
    """Models that need `like=`; the files hold those with `value` 0.5."""
    array, noise = jnp.asarray(value, float), dict(initial_mean=0.0, initial_cov=value)
    params = dict(q=tmm.positive(2 * value), r=tmm.fixed(value), rho=tmm.bounded(value, 0, 1))
    return {
        "nonlinear_state_space": tmm.NonlinearStateSpace(
            transition=Layer(array),
            observation=Layer(-array),
            transition_cov=1.0,
            observation_cov=1.0,
            **noise,
        ),
        "nonlinear_triplet": tmm.catalog.stochastic_volatility(
            mean=value, persistence=value, variance=0.75, leverage=value
        ),
        "parametric": tmm.Parametric(_level, params),
        "markov_model": Autoregression(array),
        "general_switching": Swinging(jnp.array([value, 2.0])),
    }


def ready_made():
    """The models of `version_2/`, which between them have every kind of part."""
    C = tmm.catalog
    structural = C.local_linear_trend(1.0, 0.5, 2.0) + C.seasonal(3, 0.25, name="week")
    structural += C.seasonal(8, 0.5, harmonics=1) + C.cycle(8.0, 0.5, 1.0) + C.constant(2.0)
    structural += C.regression(1, coefficients=2.0) + C.regression(1, drift_var=0.5)
    airline = C.sarima((0, 1, 1), (0, 1, 1, 2), ma=0.5, seasonal_ma=0.25, variance=2.0, drift=1.0)
    timed = C.constant_velocity(1.0, 2.0, dt=[1.0, 2.0]) + C.continuous(-1.0, 1.0, 1.0, 0.0, 1.0)
    several = C.varmax(2, ar=[[0.5, 0.25], [0, 0.5]], cov=[[1, 0], [0, 2]])
    return {
        "structural": structural,
        "autoregressive": airline + C.arma([0.5], [0.25]) + local_level(1.0, 2.0),
        "coloured": C.coloured_noise(timed, 0.5),
        "multivariate": several + C.dynamic_factor(2, 1, loadings=[1, 2], ar=0.5, error_var=1.0),
        "markov_autoregression": C.markov_autoregression(2, 1, mean=[0, 1], ar=0.5, variance=2.0),
        "without_values": tmm.PerSeries.repeat(C.local_level() + C.sarima((1, 0, 0)), 2),
    }


def structured(value):
    """The models of `version_3/`. The files hold those with `value` 0.5."""
    stays = [[value, 1 - value], [0.25, 0.75]]
    chain = tmm.AuxiliaryChain.from_sojourns(jumps=CHAIN["transition"], sojourns=stays)
    start = dict(initial_mean=0.0, initial_cov=value)
    return {
        "semi_markov": _switching(tmm.ExactSwitching, chain),
        "noise_gain": tmm.Pairwise(
            state_dim=1,
            timing="lagged",
            **JOINT | dict(noise_cov=2.0),
            noise_gain=[value, 1],
            **start,
        ),
        "conditionally_linear": tmm.ConditionallyLinear(
            transition=value,
            transition_cov=1.0,
            observation=Layer(jnp.asarray(value, float)),
            observation_cov=2.0,
            initial_past=value,
            **start,
        ),
    }


def _table(times):
    rows = [(store, sku, time) for store, sku in [("n", 7), ("s", 2)] for time in times]
    table = pd.DataFrame(rows, columns=["store", "sku", "date"])
    return table.assign(sales=np.arange(len(table)) % 4 / 2, promo=np.arange(len(table)) % 2)


def labelled():
    """The labelled files of `version_4/`, each with the long table and the freq that made it."""
    model = tmm.catalog.local_level(1.0, 2.0) + tmm.catalog.regression(1, coefficients=0.5)
    holidays = pd.offsets.CustomBusinessDay(holidays=["2024-04-01"])
    calendars = {
        "days": pd.date_range("2024-03-27", periods=8, freq="D", tz="Europe/Paris"),
        "month_ends": pd.date_range("2023-11-30", periods=8, freq="ME"),
        "holidays": pd.date_range("2024-03-26", periods=8, freq=holidays),
        "periods": pd.period_range("2024-01", periods=8, freq="2M"),
    }
    return model, {name: (_table(times), times.freq) for name, times in calendars.items()}


def first_half(table, freq):
    rows = table[table.date < table.date[4]]
    return tmm.from_long(rows, id=["store", "sku"], time="date", inputs="promo", freq=freq)


def filters():
    """A model and a method for each other state of `version_4/`, which has seen `SEEN`."""
    models, C = array_only(), tmm.catalog
    conditional = structured(0.5)["conditionally_linear"]
    return {
        "kalman": (C.local_linear_trend(1.0, 0.5, 2.0), tmm.Kalman(square_root=True)),
        "reduced": (models["triplet"], tmm.ReducedKalman()),
        "extended": (local_level(), tmm.Extended()),
        "unscented": (local_level(), tmm.Unscented()),
        "conditioned": (conditional, None),
        "forward": (models["gaussian"], None),
        "hamilton": (ready_made()["markov_autoregression"], None),
        "imm": (models["switching"], tmm.IMM()),
        "gpb2": (models["switching"], tmm.GPB2()),
        "rao_blackwell": (models["switching"], tmm.RaoBlackwell(4)),
        "filling": (conditional, tmm.RaoBlackwell(4)),
        "particle": (local_level(), tmm.Particle(4)),
    }


def composed(value):
    """The models of `version_6/`. The files hold those with `value` 0.5."""
    C = tmm.catalog
    nonlinear = with_code(value)["nonlinear_state_space"]
    compass = nonlinear.replace(angles=[0], observation_cov=[value])
    link = C.local_level(value) + C.seasonal(3, 0.25)
    chain, jumps = tmm.MarkovChain(**CHAIN), tmm.Switching.from_state_space
    return {
        "angles": compass,
        "poisson": tmm.Generalized(link, exposure=tmm.PerStep([value, 2.0, 1.0])),
        "binomial": tmm.Generalized(local_level(value), "binomial", trials=6),
        "unfitted_counts": tmm.Generalized(C.local_level(), "negative_binomial"),
        "varying_regimes": jumps(chain, [local_level(tmm.PerStep([value, 2.0])), local_level()]),
        "nonlinear_regimes": jumps(chain, [nonlinear, local_level()]),
    }


def later_filters():
    """As `filters`, for the states of `version_6/`, which have seen `COUNTS`."""
    models = composed(0.5)
    return {
        "iterated": (models["angles"], tmm.Unscented(iterations=2)),
        "robust": (local_level(), tmm.Robust(3, tmm.Kalman(square_root=True), iterations=2)),
        "ensemble": (local_level(), tmm.Ensemble(4, inflation=1.25)),
        "laplace": (models["binomial"], tmm.Laplace()),
        "nonlinear_imm": (models["nonlinear_regimes"], tmm.IMM(tmm.Extended())),
        "auxiliary": (local_level(), tmm.Particle(4, "auxiliary")),
    }


def exact_across_gaps():
    """As `filters`, for the states of `version_7/`, which have seen `OPEN_GAP`."""
    return {
        "forward_in_a_gap": (array_only()["exact_switching"], None),
        "hamilton_in_a_gap": (ready_made()["markov_autoregression"], None),
        "robust_with_doubts": (local_level(), tmm.Robust()),
    }


OPEN_GAP = np.array([0.5, 30.0, np.nan])
SEEN, COUNTS = np.array([0.5, -1.0, 2.0]), np.array([0.0, 1.0, 3.0])


def awkward(value):
    """A model whose leaves JSON lacks, or whose paths read alike. `version_5/` has 0.5."""
    leaves = {"a.b": jnp.asarray(value), "a": {"b": jnp.asarray(-value)}, "a\\.b": value}
    leaves |= {"limit": float("inf") * (value - 0.4), "turn": value * 1j, "form": f"v{value}"}
    model = with_code(value)["nonlinear_state_space"]
    return model.replace(transition=jax.tree_util.Partial(_level, leaves))
