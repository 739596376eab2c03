"""A derivative rule that holds a branch gives the same gradient inside `vmap` as outside it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxtmm as tmm
from jaxtmm.runtime.autodiff import transposable
from tests.support import KEY, close

X = np.array([[-2.0, 0.5, 3.0], [4.0, 9.0, 2.0]])


def piecewise(x):
    """The root and its slope are NaN where its side is not taken."""

    def step(total, _):
        return total + lax.switch(jnp.int32(x > 0) + (x > 1), [jnp.sin, jnp.exp, jnp.sqrt], x), None

    return lax.scan(step, 0.0, length=2)[0] / 2


def test_nested_batches_second_derivatives_and_a_side_that_gives_nan():
    function = jax.custom_jvp(piecewise)
    function.defjvp(transposable(partial(jax.jvp, piecewise)))
    slopes = jax.grad(lambda x: jax.vmap(jax.vmap(function))(x).sum())
    close(slopes(X), np.select([X < 0, X < 1], [np.cos(X), np.exp(X)], abs(X) ** -0.5 / 2))
    close(
        jax.grad(lambda x: slopes(x).sum())(X),
        np.select([X < 0, X < 1], [-np.sin(X), np.exp(X)], -(abs(X) ** -1.5) / 4),
    )


def _diffuse(variance, y, key):
    return tmm.filter(tmm.catalog.local_level(variance, 1.0), y).mean[-1, 0]


def _particles(variance, y, key):
    model = tmm.NonlinearStateSpace(
        transition=lambda x, u: lax.cond(u[0] > 0, jnp.sin, jnp.tanh, x),
        transition_cov=variance,
        observation=lambda x, u: x,
        observation_cov=1.0,
        initial_mean=0.3,
        initial_cov=1.0,
    )
    result = tmm.filter(model, y, inputs=jnp.nan_to_num(y), method=tmm.Particle(200), key=key)
    return result.mean[-1, 0]


@pytest.mark.parametrize("last_mean", [_diffuse, _particles])
def test_the_gradient_of_a_users_vmap_is_the_sum_of_those_of_its_series(last_mean):
    y, keys = np.random.default_rng(0).normal(size=(3, 6, 1)), jax.random.split(KEY, 3)
    y[0, 0] = y[1, 2] = np.nan
    found = jax.grad(lambda v: jax.vmap(partial(last_mean, v))(y, keys).sum())(0.5)
    one = jax.jit(jax.grad(last_mean))
    close(found, sum(one(0.5, *given) for given in zip(y, keys, strict=True)))
