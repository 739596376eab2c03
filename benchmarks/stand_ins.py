"""How well exact switching models do in place of other systems. Nothing here is timed."""

import warnings

import jax
import numpy as np

import jaxtmm as tmm

KEYS = jax.random.split(jax.random.key(0), 3)
SYSTEMS = [(0.8, (0.1, 4.0)), (0.98, (0.01, 0.3)), (0.9, (10.0, 20.0)), (1.0, (0.1, 2.0))]


def tracker(a, variance):
    noises = dict(transition_cov=variance, observation_cov=1.0, initial_cov=1.0)
    return tmm.StateSpace(transition=a, observation=1.0, initial_mean=0.0, **noises)


def report(name, model, drawn, **options):
    result = tmm.filter(model, drawn.observations, **options)
    low, high = result.interval()
    error = ((result.mean - drawn.states) ** 2).mean()
    inside = ((low < drawn.states) & (drawn.states < high)).mean()
    print(f"  {name:<34}MSE {error:.4f}   the 95% band covers {inside:.1%}", flush=True)


def learned(system, steps, count, drawn):
    pairs = tmm.simulate(system, steps, key=KEYS[1])
    for name, options in {"EM only": dict(refine_steps=0), "refined": {}}.items():
        model = tmm.learn_exact_filter(
            pairs.states,
            pairs.observations,
            num_regimes=count,
            key=KEYS[2],
            progress=False,
            **options,
        )
        report(f"learned, {count} regimes, {name}", model, drawn)


def jump_systems():
    chain = tmm.MarkovChain(transition=[[0.95, 0.05], [0.1, 0.9]])
    for a, variances in SYSTEMS:
        print(f"x' = {a} x + w and y = x + v, with Var w = {variances}")
        system = tmm.Switching.from_state_space(chain, [tracker(a, q) for q in variances])
        drawn = tmm.simulate(system, 1000, key=KEYS[0], num_series=40)
        report("GPB2", system, drawn, method=tmm.GPB2())
        for keep in ["moments"] * (a < 1) + ["laws"]:
            with warnings.catch_warnings(record=True, action="always") as caught:
                stand_in = system.nearest_exact(keep)
            report(f'keep="{keep}"' + ", which warns" * bool(caught), stand_in, drawn)
        if a < 1:
            learned(system, 20_000, 2, drawn)


def volatility():
    print("stochastic volatility")
    system = tmm.catalog.stochastic_volatility()
    drawn = tmm.simulate(system, 1000, key=KEYS[0], num_series=100)
    for count in (2, 4, 7):
        learned(system, 40_000, count, drawn)


def auxiliary_chains():
    print("fits to y alone, from catalog.nonstationary_switching(), on fresh series")
    truth = tmm.catalog.nonstationary_switching()
    y = tmm.simulate(truth, 2000, key=KEYS[1], num_series=10).observations
    fresh, models = tmm.simulate(truth, 2000, key=KEYS[0], num_series=50), {"the truth": truth}
    for name, size, tied in (
        ("plain chain", None, ()),
        ("(U, R), tied", 3, "auxiliary"),
        ("(U, R)", 3, ()),
    ):
        start = tmm.guess(tmm.ExactSwitching, y, num_regimes=2, num_auxiliary=size)
        fitted = tmm.fit(start, y, tied=tied, progress=False)
        models[name + ", not converged" * (not fitted.converged)] = fitted.model
    for name, model in models.items():
        result = tmm.filter(model, fresh.observations)
        wrong = np.mean(result.regime_probs.argmax(-1) != fresh.regimes)
        height, error = result.log_likelihood.mean() / 2000, min(wrong, 1 - wrong)
        print(f"  {name:<34}log-likelihood a step {height:.4f}   error on r {error:.1%}")


def main(_):
    jump_systems()
    volatility()
    auxiliary_chains()
