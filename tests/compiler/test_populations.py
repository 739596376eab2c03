"""Steps that draw random numbers or have a population, as kernels and as `lax.scan`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.special import erfinv

import jaxtmm as tmm
from jaxtmm.engine.loop import scan
from jaxtmm.numerics.linalg import choose_lazily, matvec
from jaxtmm.runtime.keys import normal
from tests.compiler.programs import SPECIAL, agree, differentiated, on_kernel, run


def _costly(a, b):
    return jnp.exp(-a * a) + jnp.log(1 + b * b)


def _order(a, row):
    """Some member's number for each member. It depends on no value that rounding could change."""
    return (jnp.arange(len(a), dtype=np.int32) * 7 + jnp.argmax(row).astype(np.int32)) // 3 % len(a)


# Each takes two arrays with a row of three entries for each member, a row of the loop and a matrix.
OPERATIONS = [
    lambda a, b, row, w: a * b + row[None],
    lambda a, b, row, w: _costly(a, b),
    lambda a, b, row, w: a @ w,
    lambda a, b, row, w: matvec(w[None], a),
    lambda a, b, row, w: a - b.mean(0, keepdims=True),
    lambda a, b, row, w: a @ (b.T @ a) / len(a),
    lambda a, b, row, w: a / (1 + lax.stop_gradient(b * b).max()),
    lambda a, b, row, w: lax.stop_gradient(jnp.cumsum(a, 0) / len(a) + lax.cummax(b, 0)),
    lambda a, b, row, w: a[_order(a, row)],
    lambda a, b, row, w: b + a[jnp.argmin(row) + 4][None] - a[-1:],
    lambda a, b, row, w: b * a[:, 0].at[_order(a, row) - 2].add(b[:, 1])[:, None],
    lambda a, b, row, w: a.at[:, 1].set(b[:, 2]),
    lambda a, b, row, w: jnp.broadcast_to(row * w[0], a.shape),
    lambda a, b, row, w: jax.vmap(lambda a, b: a * b[jnp.argmax(a * row)])(a, b),
    lambda a, b, row, w: choose_lazily(a[:, :1] > 0.9, _costly(a, b), b),
    lambda a, b, row, w: choose_lazily(a[:, :1] > 0.9, _costly(a, b).mean() * a, _costly(b, a)),
    lambda a, b, row, w: lax.cond(row[0] > 0, lambda: a[_order(a, row)], lambda: a),
    lambda a, b, row, w: lax.cond(
        row[1] > 0, lambda: _costly(a, b), lambda: b - _costly(b, a).sum() / b.size
    ),
    lambda a, b, row, w: lax.cond((a > 2.1).any(), lambda: _costly(a, a), lambda: b),
    lambda a, b, row, w: jnp.where(w[0, 0] > 0, _costly(a, b), b),
    lambda a, b, row, w: lax.fori_loop(0, 3, lambda i, x: x / 2 + b[:, i, None], a),
]


def random_loop(seed, scanner, length):
    """A function of a matrix, two arrays to carry, and rows."""
    rng = np.random.default_rng(seed)
    plan = [(rng.choice(OPERATIONS), rng.integers(2 + i, size=2)) for i in range(length)]
    kept = rng.integers(2 + length, size=2)

    def step(w, carry, row):
        values = list(carry)
        for operation, places in plan:
            values.append(operation(*(values[i] for i in places), row, w))
        mixed = jnp.tanh(sum(values[2:]) / length)
        following = jnp.tanh(values[kept[0]]), carry[0] if seed % 3 == 0 else mixed
        return following, (mixed.T, values[kept[1]].sum(0), mixed[:, 0] > 0.37)[: 2 + (length > 8)]

    return lambda w, carry, rows: scanner(partial(step, w), carry, rows)


@pytest.mark.parametrize(
    ("seed", "modes"),
    [
        pytest.param(seed, modes, marks=[pytest.mark.slow] * (seed >= 6))
        for seed, modes in enumerate(["", "", "r", "", "f", "rr", *["", "r", "", "r", "fr"] * 12])
    ],
)
def test_random_steps_and_their_derivatives(seed, modes):
    """The sizes leave the last vector and the last strip full, or not."""
    size, rng = [37, 1100, 16, 512][seed % 4], np.random.default_rng(seed)
    carry = tuple(rng.normal(size=(2, 2, size, 3)))
    arguments = rng.normal(size=(3, 3)), carry, rng.normal(size=(2, 5, 3))
    length = (12, 8, 5)[len(modes)]
    ours, plain = (
        differentiated(jax.vmap(random_loop(seed, scanner, length), (None, 0, 0)), modes, seed)
        for scanner in (partial(scan, population=size), lax.scan)
    )
    agree(on_kernel(ours, *arguments), jax.jit(plain)(*arguments), 1e-9)


def on_both_routes(function, rows, population=0):
    def step(_, row):
        return None, function(row)

    found, routes = run(lambda rows: scan(step, None, rows, population=population)[1], rows)
    return found, jax.jit(lambda rows: lax.scan(step, None, rows)[1])(rows), routes


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_totals_and_exchanges_of_special_values(dtype):
    def function(x):
        places = (jnp.nan_to_num(x, posinf=9, neginf=-9) * 7).astype(np.int32)
        return [
            *(x.sum(), x.max(), x.min(), (x > 0).all(), (x < 0).any(), places.max()),
            *(jnp.cumsum(x), lax.cummax(x), jnp.cumsum(places), (x > 0)[places]),
            *(jnp.take(x, places, mode=mode) for mode in ("fill", "clip")),
            *(x.at[places].add(x, mode=mode) for mode in ("drop", "clip")),
        ]

    rows = np.random.default_rng(0).choice([*SPECIAL, *[1, 2, -3, 0.5] * 20], (60, 19))
    found, expected, (route,) = on_both_routes(function, rows.astype(dtype), 19)
    assert route.kernel
    agree(found, expected, 0)


def test_a_long_sum_keeps_its_digits_in_float32():
    rows = np.full((2, 10**6), 0.1, np.float32)
    found, _, (route,) = on_both_routes(lambda x: [x.sum(), jnp.cumsum(x)[-1]], rows, 10**6)
    assert route.kernel
    np.testing.assert_allclose(found, 1e5, rtol=2e-7)


MIXINGS = [
    lambda x: x[::-1],
    lambda x: jnp.roll(x, 1, 0),
    lambda x: lax.pad(x, 0.0, [(1, -1, 0), (0, 0, 0)]),
    lambda x: x.ravel(),
    lambda x: x.reshape(2, 12),
    lambda x: x @ x.T,
    lambda x: x * x.argmax(0)[None],
    lambda x: x.prod(0),
    lambda x: x.at[3].set(0),
    lambda x: lax.dynamic_update_slice(x, x[:1], (2, 0)),
    lambda x: x[jnp.array([1, 4])],
    lambda x: lax.cumsum(x, 0, reverse=True),
    lambda x: x[:, 0] * jnp.tile(x[0], 6),
    lambda x: jnp.tile(x[0], 6),
    lambda x: jnp.concatenate([x[3:], 2 * x[:3]]),
    lambda x: jnp.repeat(x[:4], 3, 0) + x.reshape(3, 4, 2).swapaxes(0, 1).reshape(12, 2),
    lambda x: (x[:, :1] * x[None, :, 1] + jnp.eye(12, k=1)).sum(0),
    lambda x: jnp.exp(x[:, :1] - x[None, :, 1]).T.sum(1),
]


def test_fixed_mixings_of_members_and_their_gradients():
    def function(scanner, carry, rows):
        def step(x, row):
            return jnp.tanh(x[::-1] + row), [mixing(x * row) for mixing in MIXINGS]

        return scanner(step, carry, rows)

    rows = np.random.default_rng(0).normal(size=(3, 12, 2))
    ours, plain = (
        differentiated(partial(function, scanner), "r", 0)
        for scanner in (partial(scan, population=12), lax.scan)
    )
    agree(on_kernel(ours, rows[0], rows), jax.jit(plain)(rows[0], rows), 1e-12)


@pytest.mark.parametrize("mixing", [*MIXINGS, lambda x: lax.map(jnp.sin, x)])
def test_a_population_of_draws_is_never_taken_apart(mixing):
    def step(_, seed):
        return None, mixing(jax.random.normal(jax.random.key(seed), (12, 2)))

    (route,) = tmm.explain(lambda: scan(step, None, np.arange(3), population=12))
    assert not route.kernel and "population" in route.reason


@pytest.mark.parametrize("population", [0, 10])
def test_keys_draw_what_they_draw_in_jax(population):
    size = population or 2

    def function(seed):
        key = jax.random.fold_in(jax.random.key(seed), 3)
        keys = jax.random.split(key, size)
        return [
            jax.random.key_data(keys),
            *(jax.random.bits(key, (2, size), kind) for kind in (np.uint8, np.uint32, np.uint64)),
            jax.vmap(lambda key: jax.random.randint(key, (), -3, 11))(keys),
            jax.vmap(lambda key: jax.random.categorical(key, jnp.arange(3.0)))(keys),
            jax.random.normal(jax.random.wrap_key_data(jax.random.key_data(keys[1])), (size, 2)),
            jax.random.uniform(key, (size,), np.float32),
            normal(key, (size, 2), np.float32) > 0.5,
        ]

    found, expected, (route,) = on_both_routes(function, np.array([0, -1, 2**40]), population)
    assert route.kernel
    agree(found, expected, 1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_inverse_error_function_keeps_its_digits_in_the_tails(dtype):
    eps = np.finfo(dtype).eps
    x = np.concatenate([np.linspace(-0.999, 0.999, 999), 1 - np.geomspace(eps / 2, 0.1, 999)])
    found, _, (route,) = on_both_routes(lax.erf_inv, x.astype(dtype))
    assert route.kernel
    np.testing.assert_allclose(found, erfinv(np.float64(x.astype(dtype))), rtol=16 * eps)
