"""A user's program, written against the public names of the first release, commit 75edf5b.

`answers.json` holds what it printed on that commit. Neither file is ever changed: a later release
gets a program of its own. Monte Carlo draws may differ between releases, so they are recorded only
through statements that hold for any seed.
"""

import json
import pickle
import tempfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pandas as pd
from jax.scipy.stats import norm

import jaxtmm as tmm

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
C, KEY = tmm.catalog, jax.random.key(0)
Y = np.sin(np.arange(12.0)) + np.arange(12) % 3
CHAIN = [[0.9, 0.1], [0.3, 0.7]]


def linear():
    flow = tmm.datasets.nile().values
    fitted = tmm.fit(C.local_level(1e3, 1e4), flow, free=["transition_cov", "observation_cov"])
    assert isinstance(fitted, tmm.FitResult) and "transition_cov" in fitted.summary()
    errors, checks = fitted.standard_errors(), fitted.diagnostics(lags=5)
    assert isinstance(checks, tmm.Diagnostics)
    yield "fit", [fitted.converged, fitted.log_likelihood, fitted.aic, fitted.num_parameters]
    yield "estimates", [fitted.params["transition_cov"], errors["observation_cov"]]
    yield "diagnostics", [checks.ljung_box_p, checks.jarque_bera]

    model = C.local_linear_trend(0.5, 0.01, 1.0) + C.seasonal(3, 0.1)
    y = np.where(np.arange(12) == 7, np.nan, Y)
    result, smoothed, ahead = tmm.filter(model, y), tmm.smooth(model, y), tmm.forecast(model, y, 2)
    assert isinstance(result, tmm.FilterResult) and isinstance(smoothed, tmm.SmoothResult)
    assert isinstance(ahead, tmm.Forecast) and isinstance(result.state, tmm.State)
    yield "filter", [result.log_likelihood, result.mean[-1], result.innovation[-1], result.ok]
    yield "smooth", [smoothed.mean[0], smoothed.lag_one_cov[3], smoothed.observation_mean[7]]
    yield "forecast", [ahead.observation_mean, ahead.interval(0.9, of="observation")]
    yield "diagnose", tmm.diagnose(result).nis[-1]
    for axes in (
        tmm.plot.state(smoothed),
        tmm.plot.forecast(ahead),
        tmm.plot.innovations(result),
        tmm.plot.history(fitted),
    ):
        assert axes is not None

    timed = tmm.StateSpace(
        transition=tmm.PerStep(np.linspace(0.5, 1, 12)),
        transition_input=1.0,
        transition_cov=0.1,
        observation=1.0,
        observation_cov=0.5,
        cross_cov=0.1,
        initial_mean=0.0,
        initial_cov=1.0,
    )
    slopes = jax.grad(lambda m: tmm.log_likelihood(m, Y, inputs=Y[::-1]))(timed)
    yield "gradient", [slopes.transition, slopes.observation_cov, slopes.cross_cov]
    edited = eqx.tree_at(lambda m: m.transition, model, model.transition + 0.01)
    yield "edited", jax.jit(tmm.log_likelihood)(edited, Y)


def pairwise():
    tracker = C.constant_velocity(0.5, 1.0, dt=0.5, initial_cov=2.0)
    joint = tmm.to_pairwise(tracker, timing="synchronous")
    coloured = C.coloured_noise(tracker, 0.6)
    assert isinstance(joint, tmm.Pairwise) and isinstance(coloured, tmm.Triplet)
    yield "converted", [joint.transition, tmm.to_state_space(coloured).observation]
    yield "markov", [tmm.is_markov(joint), tmm.is_markov(coloured, "xy")]
    yield "reduced", tmm.filter(coloured, Y, method=tmm.ReducedKalman()).auxiliary_mean[-1]
    yield "square root", tmm.log_likelihood(joint, Y, method=tmm.Kalman(square_root=True))
    arma = C.arma([0.5], [0.2], 2.0)
    yield "stationary", [tmm.stationary_law(arma), tmm.with_stationary_start(arma).initial_cov]


def batches():
    def level(variance):
        return C.local_level(variance, 1.0, initial_cov=10.0)

    y, lengths = tmm.pad([Y, Y[:5]])
    models = tmm.PerSeries(jax.vmap(level)(np.array([0.1, 2.0])))
    yield "ragged", tmm.log_likelihood(models, y, lengths=lengths)
    yield "in parts", tmm.log_likelihood(level(1.0), tmm.Batches(y, batch_size=1))
    state, estimate = tmm.step(level(1.0), tmm.init(level(1.0)), Y[1])
    assert isinstance(estimate, tmm.Estimate)
    yield "streamed", [estimate.mean, tmm.filter(level(1.0), Y, state=state).state.log_likelihood]
    days = pd.date_range("2024-01-01", periods=6)
    table = pd.DataFrame({"shop": ["a"] * 6 + ["b"] * 6, "day": [*days, *days], "sold": Y})
    panel = tmm.from_long(table, id="shop", time="day", values="sold")
    assert isinstance(panel, tmm.Panel)
    frame = tmm.forecast(models, panel, 2).to_frame()
    yield "table", [frame.to_numpy(), [day.day for _, day in frame.index]]
    with tempfile.TemporaryDirectory() as folder:
        tmm.save(Path(folder) / "models.tmm", models)
        yield (
            "stored",
            pickle.loads(pickle.dumps(tmm.load(Path(folder) / "models.tmm")[1])).transition_cov,
        )
    yield "data", [tmm.datasets.fed_funds().values[-1], np.nanmean(tmm.datasets.co2().values)]


def parameters():
    def build(p):
        assert p["cov"].shape == (1, 1) and p["probs"].shape == (2,)
        return C.arma([p["ar"]], [], p["variance"], p["noise"])

    params = {"ar": tmm.bounded(0.3, -1, 1), "variance": tmm.positive(1.0), "noise": tmm.fixed(0.1)}
    params |= {
        "cov": tmm.fixed(tmm.covariance(1.0)),
        "probs": tmm.fixed(tmm.probabilities([0.4, 0.6])),
    }
    fitted = tmm.fit(tmm.Parametric(build, params), Y - 1, optimizer=optax.lbfgs())
    yield "parametric", [fitted.params["ar"], fitted.params["variance"], fitted.log_likelihood]


class Shifted(tmm.emissions.AbstractEmission):
    centre: jax.Array
    observation_dim = 1

    def log_prob(self, regime, y, previous, u):
        return norm.logpdf(y, self.centre[regime]).sum()


class Swings(tmm.AbstractExactSwitching):
    spread: jax.Array
    num_regimes, state_dim, observation_dim = 2, 1, 1

    def initial_log_prob(self, k, y):
        return jnp.log(0.5) + norm.logpdf(y, 0, self.spread[k]).sum()

    def initial_state(self, k, y):
        return y, 1.0

    def transition_log_prob(self, j, k, y, following, u):
        return jnp.log(0.5) + norm.logpdf(following, y, self.spread[k]).sum()

    def state_transition(self, j, k, y, following, u):
        return 0.9, jnp.tanh(following - y), 0.1 * self.spread[k]


def regimes():
    chain, E = tmm.MarkovChain(transition=CHAIN), tmm.emissions
    counts = np.arange(12) % 3
    for name, emission, y in (
        ("poisson", E.Poisson(rate=[0.5, 2.0]), counts),
        ("categorical", E.Categorical(probs=[[0.6, 0.3, 0.1], [0.2, 0.2, 0.6]]), counts),
        ("own emission", Shifted(jnp.array([0.0, 2.0])), Y),
    ):
        yield name, tmm.log_likelihood(tmm.HiddenMarkov(chain=chain, emission=emission), y)
    hidden = tmm.HiddenMarkov(chain=chain, emission=E.Gaussian(mean=[0, 2], cov=[1, 0.5]))
    best, smoothed = tmm.viterbi(hidden, Y), tmm.smooth(hidden, Y, method=tmm.Forward())
    assert isinstance(best, tmm.BestPath) and tmm.plot.regimes(smoothed) is not None
    yield "hidden", [best.regimes, best.log_prob, smoothed.transition_probs[4]]
    y = np.r_[Y, Y + 6, Y]
    fitted = tmm.fit(tmm.guess(tmm.HiddenMarkov, y, num_regimes=2), y, optimizer=tmm.EM())
    yield "baum-welch", [fitted.log_likelihood, fitted.model.emission.mean]

    paper = C.nonstationary_switching()
    assert isinstance(paper, tmm.ExactSwitching) and isinstance(paper.chain, tmm.AuxiliaryChain)
    result = tmm.filter(paper, Y)
    yield "exact", [result.mean[-1], result.regime_probs[-1], result.auxiliary_probs[-1]]
    stays = tmm.AuxiliaryChain.from_sojourns(jumps=CHAIN, sojourns=[[0.5, 0.5], [0.2, 0.8]])
    yield "sojourns", [stays.transition, stays.initial]
    yield "own family", tmm.filter(Swings(jnp.array([1.0, 3.0])), Y).mean[-1]
    levels = [C.local_level(q, 1.0, initial_cov=1.0) for q in (0.1, 3.0)]
    jumps = tmm.Switching.from_state_space(chain, levels)
    heights = [tmm.log_likelihood(jumps, Y, method=method) for method in (tmm.IMM(), tmm.GPB2())]
    drawn = tmm.log_likelihood(jumps, Y, method=tmm.RaoBlackwell(500), key=KEY)
    yield "collapsed", [*heights, abs(drawn - heights[1]) < 0.3]


class Walk(tmm.AbstractMarkovModel):
    sd: jax.Array
    observation_dim = 1

    def sample_initial(self, key):
        return jax.random.normal(key, (1,))

    def sample_transition(self, key, hidden, previous, y, u):
        return hidden + self.sd * jax.random.normal(key, (1,))

    def transition_log_prob(self, following, hidden, previous, y, u):
        return norm.logpdf(following, hidden, self.sd).sum()

    def observation_log_prob(self, y, hidden, previous, u):
        return norm.logpdf(y, hidden).sum()

    def sample_observation(self, key, hidden, previous, u):
        return hidden + jax.random.normal(key, (1,))


class Wider(tmm.AbstractProposal):
    def sample(self, key, model, hidden, previous, y, u):
        return hidden + 2 * jax.random.normal(key, (1,))

    def log_prob(self, drawn, model, hidden, previous, y, u):
        return norm.logpdf(drawn, hidden, 2).sum()


class FixedGain(tmm.AbstractMethod):
    gain: jax.Array

    def accepts(self, model):
        return True

    def init(self, model, datum):
        return model.initial_mean

    def step(self, model, carry, datum):
        assert isinstance(datum, tmm.Datum)
        mean = carry + self.gain * jnp.where(datum.observed, datum.y - carry, 0)
        return tmm.Step(mean, norm.logpdf(datum.y, carry).sum(), {"mean": mean})


def nonlinear():
    model = tmm.NonlinearStateSpace(
        transition=lambda x, u: jnp.sin(x),
        transition_cov=0.5,
        observation=jax.tree_util.Partial(lambda a, x, u: x + a * x**3, 0.1),
        observation_cov=1.0,
        initial_mean=0.3,
        initial_cov=1.0,
    )
    for method in (tmm.Extended(), tmm.Unscented(kappa=1.0), tmm.Linearized([0.2])):
        yield type(method).__name__, tmm.log_likelihood(model, Y, method=method)
    assert isinstance(paper := C.nonlinear_triplet(), tmm.NonlinearTriplet)
    yield "triplet", tmm.filter(paper, Y, method=tmm.Unscented()).mean[-1]

    level, method = C.local_level(1.0, 1.0, initial_cov=1.0), tmm.Particle(4000, proposal=Wider())
    exact, result = (
        tmm.smooth(level, Y),
        tmm.filter(Walk(jnp.array(1.0)), Y, method=method, key=KEY),
    )
    assert tmm.plot.ess(result) is not None
    yield "particles", abs(result.log_likelihood - exact.log_likelihood) < 0.3
    paths = tmm.sample_posterior(level, Y, 2000, key=KEY)
    assert isinstance(paths, tmm.Samples)
    yield "paths", abs(np.asarray(paths).mean(0) - exact.mean).max() < 0.1
    yield "own method", tmm.filter(level, Y, method=FixedGain(jnp.array(0.3))).mean[-1]

    drawn = tmm.simulate(C.stochastic_volatility(), 2000, key=KEY)
    assert isinstance(drawn, tmm.Simulation)
    learned = tmm.learn_exact_filter(
        drawn.states, drawn.observations, num_regimes=2, key=KEY, max_steps=5, refine_steps=0
    )
    error = tmm.filter(learned, drawn.observations).mean - drawn.states
    yield "learned", (error**2).mean() < 0.8 * drawn.states.var()


def flat(value):
    return [float(x) for leaf in jax.tree.leaves(value) for x in np.ravel(leaf)]


if __name__ == "__main__":
    parts = linear, pairwise, batches, parameters, regimes, nonlinear
    lines = [f" {json.dumps(k)}: {json.dumps(flat(a))}" for part in parts for k, a in part()]
    names = {"tmm": tmm, "catalog": C, "emissions": tmm.emissions, "plot": tmm.plot}
    exported = [f"{prefix}.{name}" for prefix, module in names.items() for name in module.__all__]
    print("{\n" + ",\n".join([*lines, f' "names": {json.dumps(exported)}']) + "\n}")
