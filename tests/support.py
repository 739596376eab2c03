"""Seeded random models and data, and comparisons."""

import contextlib
import socket

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from jax.tree_util import Partial

import jaxtmm as tmm
from jaxtmm.compiler.cpu import jit
from tests.oracles.dense import Dense

KEY = jax.random.key(0)
FAMILIES = [
    "classical",
    "correlated",
    "pairwise-lagged",
    "pairwise-synchronous",
    "triplet-lagged",
    "triplet-synchronous",
]


def close(actual, expected, tolerance=1e-9):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def same(actual, expected, tolerance=1e-9, names=None):
    """Compare two results field by field, but for their states."""
    for name in names or [n for n in expected.fields if n != "state"]:
        jax.tree.map(
            lambda a, b: close(a, b, tolerance), getattr(actual, name), getattr(expected, name)
        )


@contextlib.contextmanager
def compilations():
    """A list that gains "xla" for each program that XLA compiles, and "kernel" for each kernel."""
    made, load = [], jit.load

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            made.append("xla")

    jax.monitoring.register_event_duration_secs_listener(listen)
    jit.load = lambda text: made.append("kernel") or load(text)
    try:
        yield made
    finally:
        jit.load = load
        jax.monitoring.unregister_event_duration_listener(listen)


def covariance(rng, size, lead=(), rank=None):
    factor = rng.normal(size=(*lead, size, size + 2 if rank is None else rank))
    return factor @ factor.swapaxes(-1, -2) / size


class Case:
    """A random linear model with 2 channels, its dense form, and data drawn from that."""

    def __init__(
        self,
        family,
        seed=0,
        steps=6,
        gaps=False,
        singular=False,
        per_step=False,
        inputs=True,
        horizon=0,
    ):
        rng, total = np.random.default_rng(seed), steps + horizon
        lead = (total,) if per_step else ()
        kind, _, timing = family.partition("-")
        h, d = 3, 5
        noise = covariance(rng, d, lead)
        if singular:
            # Rank-deficient state noise, and a channel with no noise or the other's noise.
            factor = rng.normal(size=(*lead, d, 3))
            factor[..., -1, :] = factor[..., -2, :] * rng.choice([0, 0.7])
            noise = factor @ factor.swapaxes(-1, -2) / d
        F, c, B = (
            0.4 * rng.normal(size=(*lead, d, d)),
            rng.normal(size=(*lead, d)),
            rng.normal(size=(*lead, d, 2)),
        )
        if timing:
            arguments = dict(transition=F, noise_cov=noise, offset=c, input=B if inputs else None)
        else:
            arguments = dict(
                transition=F[..., :h, :h],
                observation=2 * F[..., h:, :h],
                transition_cov=noise[..., :h, :h],
                observation_cov=noise[..., h:, h:],
                transition_offset=c[..., :h],
                observation_offset=c[..., h:],
                cross_cov=noise[..., :h, h:] if kind == "correlated" else None,
            )
            if singular:
                arguments["transition_cov"] = (
                    arguments["transition_cov"]
                    if kind == "correlated"
                    else covariance(rng, h, lead, 2)
                )
            if inputs:
                arguments |= dict(transition_input=B[..., :h, :], observation_input=B[..., h:, :])
        varying = [name for name, value in arguments.items() if per_step and value is not None]
        start = d if timing == "synchronous" else h
        arguments |= dict(initial_mean=rng.normal(size=start), initial_cov=covariance(rng, start))
        if timing:
            arguments |= dict(timing=timing, state_dim=h) | (
                dict(state_dim=2, auxiliary_dim=1) if kind == "triplet" else {}
            )
        self.arguments, self.dx = arguments, arguments.get("state_dim", h)
        self.cls = {"pairwise": tmm.Pairwise, "triplet": tmm.Triplet}.get(kind, tmm.StateSpace)
        self.model = self.cls(
            **{k: tmm.PerStep(v) if k in varying else v for k, v in arguments.items()}
        )
        self.inputs = rng.normal(size=(total, 2)) if inputs else None
        self.dense = Dense(arguments, total, self.inputs, varying)
        self.hidden, self.y = (a[:steps] for a in self.dense.draw(rng))
        if gaps:
            self.y[rng.random(self.y.shape) < 0.25] = np.nan
            self.y[rng.integers(steps)] = np.nan


def switching_arguments(seed=0, size=2, dx=2, dy=2, exact=True, inputs=False):
    """A transition table, an initial law, and coefficients by pair."""
    rng, d, pair = np.random.default_rng(seed), dx + dy, (size, size)
    F = 0.35 * rng.normal(size=(*pair, d, d))
    F[..., dx:, :dx] *= not exact
    arguments = dict(
        state_dim=dx,
        transition=F,
        noise_cov=covariance(rng, d, pair),
        offset=rng.normal(size=(*pair, d)),
        initial_mean=rng.normal(size=(size, d)),
        initial_cov=covariance(rng, d, (size,)),
    )
    if inputs:
        arguments["input"] = rng.normal(size=(*pair, d, 1))
    return rng.dirichlet([2] * size, size), rng.dirichlet([2] * size), arguments


def switching_model(seed=0, exact=True, **options):
    table, initial, arguments = switching_arguments(seed, exact=exact, **options)
    cls = tmm.ExactSwitching if exact else tmm.Switching
    return cls(chain=tmm.MarkovChain(transition=table, initial=initial), **arguments)


def local_level(q=1469.1, r=15099.0, **changes):
    arguments = dict(
        transition=1.0,
        transition_cov=q,
        observation=1.0,
        observation_cov=r,
        initial_mean=0.0,
        initial_cov=1e7,
    )
    return tmm.StateSpace(**arguments | changes)


def slope(function, point, direction, step=1e-5):
    """A fourth-order central difference along a direction."""
    values = [np.asarray(function(point + k * step * direction)) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)


def check_gradient(function, tree, tolerance=1e-6, step=1e-5):
    """Compare `jax.grad` with a finite difference, along a direction that keeps zeros at zero."""
    point, rebuild = ravel_pytree(tree)
    direction = jnp.where(point == 0, 0, np.random.default_rng(0).normal(size=point.shape))
    both = jax.jit(jax.value_and_grad(lambda p: function(rebuild(p))))
    gradient = both(point)[1]
    assert np.isfinite(gradient).all()
    close(gradient @ direction, slope(lambda p: both(p)[0], point, direction, step), tolerance)


def _affine(x, u, *, matrix, offset):
    return matrix @ x + offset


def _joint_affine(hidden, y, u, *, matrix, offset):
    return matrix @ jnp.concatenate([hidden, y]) + offset


def as_nonlinear(model):
    """A linear model without inputs, written with callables."""
    start = dict(initial_mean=model.initial_mean, initial_cov=model.initial_cov)
    if isinstance(model, tmm.StateSpace):
        return tmm.NonlinearStateSpace(
            transition=Partial(_affine, matrix=model.transition, offset=model.transition_offset),
            observation=Partial(_affine, matrix=model.observation, offset=model.observation_offset),
            transition_cov=model.transition_cov,
            observation_cov=model.observation_cov,
            **start,
        )
    return tmm.NonlinearTriplet(
        state_dim=model.state_dim,
        auxiliary_dim=model.auxiliary_dim,
        timing=model.timing,
        transition=Partial(_joint_affine, matrix=model.transition, offset=model.offset),
        noise_cov=model.noise_cov,
        **start,
    )


class Autoregression(tmm.AbstractMarkovModel):
    """x' = rho x + N(0, 1/2) and y = x + N(0, 1), with a dict for its hidden state."""

    rho: jax.Array
    observation_dim = 1

    def noise(self, key):
        return jax.random.normal(key, (1,), self.rho.dtype)

    def sample_initial(self, key):
        return {"x": self.noise(key)}

    def sample_transition(self, key, hidden, previous, y, u):
        return {"x": self.rho * hidden["x"] + 0.5**0.5 * self.noise(key)}

    def transition_log_prob(self, following, hidden, previous, y, u):
        return norm.logpdf(following["x"], self.rho * hidden["x"], 0.5**0.5).sum()

    def observation_log_prob(self, y, hidden, previous, u):
        return norm.logpdf(y, hidden["x"]).sum()

    def sample_observation(self, key, hidden, previous, u):
        return hidden["x"] + self.noise(key)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
