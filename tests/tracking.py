"""A target seen by range and bearing."""

import jax.numpy as jnp
import numpy as np

import jaxtmm as tmm

F = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
Q = np.kron([[1 / 3, 1 / 2], [1 / 2, 1.0]], np.eye(2))


def straight(x, u):
    return jnp.asarray(F, x.dtype) @ x


def radar(x, u):
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def tracker(start=(-150.0, 100.0, 0.0, -2.0), noise=0.01, **changes):
    """By default the target passes behind the sensor, where its bearing jumps from π to -π."""
    arguments = dict(
        transition=straight,
        transition_cov=noise * Q,
        observation=radar,
        observation_cov=np.diag([1.0, 0.02**2]),
        initial_mean=np.array(start),
        initial_cov=np.diag([4.0, 4.0, 0.04, 0.04]),
        angles=[1],
    )
    return tmm.NonlinearStateSpace(**arguments | changes)


def distance(result, states):
    """The root mean square error of the position."""
    return np.sqrt(((np.asarray(result.mean) - states)[..., :2] ** 2).sum(-1).mean())


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi
