"""What a model's own structure saves: semi-Markov and factored chains, and noise-free channels.

Times are per series per step.
"""

import numpy as np

import jaxtmm as tmm
from benchmarks.problems import drawn
from benchmarks.timing import Contest, Peer, equal


def _hidden_markov(chain):
    means = chain.by_regime(np.arange(chain.num_regimes, dtype=float))
    emission = tmm.emissions.Gaussian(mean=means, cov=np.ones(len(means)))
    return tmm.HiddenMarkov(chain=chain, emission=emission)


def _as_table(model):
    chain = model.chain
    table = dict(transition=chain.transition, initial=chain.initial, num_regimes=chain.num_regimes)
    return model.replace(chain=tmm.AuxiliaryChain.from_joint(**table))


def semi_markov(longest):
    sojourns = np.random.default_rng(0).dirichlet(np.full(longest, 5.0), 3)
    return _hidden_markov(
        tmm.AuxiliaryChain.from_sojourns(jumps=(1 - np.eye(3)) / 2, sojourns=sojourns)
    )


def stays(verb, longest, steps=5000):
    """The aim of 1 / 12 is that ten times the longest stay take at most twelve times as long."""
    long, short = semi_markov(longest), semi_markov(longest // 10)
    y = np.array(drawn(short, steps))
    peers = {f"stays up to {longest // 10}": Peer(lambda: verb(short, y), 1 / 12, None)}
    name = f"semi-Markov {verb.__name__}, 3 regimes, stays up to {longest}"
    return Contest(name, steps, lambda: verb(long, y), peers)


def against_table(name, model, steps=2000):
    table, y = _as_table(model), np.array(drawn(model, steps))
    peers = {"ours, as a table": Peer(lambda: tmm.log_likelihood(table, y))}
    return Contest(f"log-likelihood, {name}", steps, lambda: tmm.log_likelihood(model, y), peers)


def factored(size, count):
    rng = np.random.default_rng(0)
    slow = tmm.MarkovChain(transition=rng.dirichlet(np.ones(size), size))
    tables, initial = rng.dirichlet(np.ones(count), (size, count)), np.full(count, 1 / count)
    return _hidden_markov(
        tmm.AuxiliaryChain(auxiliary=slow, regime_transitions=tables, regime_initial=initial)
    )


def reduced(verb, count, steps, own=False):
    """Tracking in a plane at irregular times, with coloured noise on both channels."""
    dt = np.random.default_rng(0).uniform(0.5, 1.5, steps)
    track = tmm.catalog.constant_velocity(0.1, 1.0, dt=dt, dim=2, initial_cov=1.0)
    model = tmm.catalog.coloured_noise(track, 0.8)
    y = np.array(drawn(model, steps, count))
    model = tmm.PerSeries.repeat(model, count) if own else model

    def call(method):
        result = verb(model, y, method=method)
        return result if verb is tmm.log_likelihood else (result.mean, result.compact("cov"))

    size = f"T = {steps:,}" if count is None else f"{count:,} x {steps:,}"
    size += "" if count is None else ", own models" if own else ", one model"
    name = f"ReducedKalman {verb.__name__}, time-varying triplet with coloured noise, {size}"
    peers = {"ours, Kalman": Peer(lambda: call(tmm.Kalman()), 1, equal)}
    return Contest(name, (count or 1) * steps, lambda: call(tmm.ReducedKalman()), peers)


def contests():
    for verb in (tmm.log_likelihood, tmm.filter, tmm.smooth):
        for longest in (50, 100, 200, 500, 1000):
            yield stays(verb, longest)
    yield against_table("semi-Markov, 3 regimes, stays up to 50", semi_markov(50))
    yield against_table("factored chain, L = K = 10", factored(10, 10))
    for verb in (tmm.log_likelihood, tmm.filter):
        yield reduced(verb, None, 50_000)
        yield reduced(verb, 256, 500, own=True)
        yield reduced(verb, 1024, 500)
