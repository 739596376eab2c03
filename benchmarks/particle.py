"""Stochastic volatility: the bootstrap filter, and the learned exact filter beside it."""

import json
import os
import subprocess
from pathlib import Path

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.smc import particle_filter
from cuthbertlib import resampling
from jax.scipy.stats import norm

import jaxtmm as tmm
from benchmarks import plain_c
from benchmarks.problems import KEY, drawn
from benchmarks.timing import Contest, Peer

PEER_PYTHON = os.environ.get("PARTICLES_PYTHON", ".venv-particles/bin/python")


def within_monte_carlo_error(ours, theirs):
    assert np.sqrt(np.mean((ours[0] - np.asarray(theirs[0])) ** 2)) < 0.03
    assert abs(ours[1] - theirs[1]) < 1.5


def cuthbert_filter(y, count):
    peer = particle_filter.build_filter(
        lambda key: 0.5 + jax.random.normal(key),
        lambda key, x, _: 0.5 + 0.9 * (x - 0.5) + 0.19**0.5 * jax.random.normal(key),
        lambda _, x, row: norm.logpdf(row[0], 0, 0.5 * jnp.exp(x / 2)),
        count,
        resampling.ess_decorator(resampling.systematic.resampling, 0.5),
    )

    @jax.jit
    def call(y, key):
        first, rest = jax.random.split(key)
        found = cuthbert.filter(peer, y, peer.init_prepare(key=first), key=rest)
        means = (jax.nn.softmax(found.log_weights) * found.particles).sum(1)
        return means[1:], found.log_normalizing_constant[-1]

    return lambda: call(y, KEY)


def bootstrap(count=10_000, steps=1000):
    model = tmm.catalog.stochastic_volatility()
    y = drawn(model, steps)

    def ours():
        result = tmm.filter(model, y, method=tmm.Particle(count), key=KEY)
        return result.mean[:, 0], result.log_likelihood

    command = [PEER_PYTHON, Path(__file__).with_name("particles_peer.py")]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:

        def ask():
            print(json.dumps([np.ravel(y).tolist(), count]), file=peer.stdin, flush=True)
            return json.loads(peer.stdout.readline())

        peers = {
            "particles": Peer(ask, 10, within_monte_carlo_error),
            "cuthbert": Peer(cuthbert_filter(y, count), 10, within_monte_carlo_error),
        }
        yield Contest(
            "bootstrap filter, 10,000 particles, per particle per step", count * steps, ours, peers
        )


def against_c(num_series, count, aim, steps=1000):
    model = tmm.catalog.stochastic_volatility()
    y = np.array(drawn(model, steps, num_series))

    def ours():
        result = tmm.filter(model, y, method=tmm.Particle(count), key=KEY)
        return result.mean[..., 0], result.log_likelihood

    def agree(ours, theirs):
        assert np.sqrt(np.mean((ours[0] - theirs[0]) ** 2)) < 2.5 / np.sqrt(count)
        assert abs(np.mean(ours[1] - np.array(theirs[1]))) < 1

    peer = plain_c.bootstrap_filter(y, count)
    peers = {} if peer is None else {"plain C, one core": Peer(peer, aim, agree)}
    name = f"bootstrap filter, {num_series} series of {count:,} particles, per particle per step"
    return Contest(name, num_series * count * steps, ours, peers)


def learned(count=100, steps=1000):
    system = tmm.catalog.stochastic_volatility()
    train = tmm.simulate(system, 40_000, key=jax.random.key(1))
    test = tmm.simulate(system, steps, key=jax.random.key(2), num_series=count)
    model = tmm.learn_exact_filter(
        train.states, train.observations, num_regimes=7, key=KEY, progress=False
    )

    def means(model, **options):
        return lambda: tmm.filter(model, test.observations, keep=["mean"], **options).mean

    def no_worse(ours, theirs):
        errors = [float(((mean - test.states) ** 2).mean()) for mean in (ours, theirs)]
        print(f"(MSE: learned {errors[0]:.4f}, particles {errors[1]:.4f})")
        assert errors[0] <= errors[1]

    peers = {
        "our 100 particles": Peer(means(system, method=tmm.Particle(100), key=KEY), 5, no_worse)
    }
    yield Contest("learned filter, 7 regimes, 100 x 1,000", count * steps, means(model), peers)


def contests():
    yield against_c(1, 12_000, 0.6)
    yield against_c(96, 400, 1)
    yield from bootstrap()
    yield from learned()
