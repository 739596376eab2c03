"""Seeded random steps, and helpers that run a loop as a kernel and as `lax.scan`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtmm.engine.loop import scan_and_return, summed_scan
from jaxtmm.engine.routes import recorded_in
from jaxtmm.numerics.linalg import choose_lazily, flush, matvec, one_over, outer

NUM_SEEDS = 24
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0]


def _costly(a, b):
    return jnp.exp(-a * a) + jnp.log(1 + b * b)


# Each takes three vectors of the step, then its row and its constants. No test compares two
# computed values, since a tie between them could fall either way with rounding.
OPERATIONS = [
    lambda a, b, c, row, w: a + b,
    lambda a, b, c, row, w: a - b * c,
    lambda a, b, c, row, w: a * row,
    lambda a, b, c, row, w: 0 * a + b,
    lambda a, b, c, row, w: a / (1 + b * b),
    lambda a, b, c, row, w: jnp.tanh(a / row),
    lambda a, b, c, row, w: jnp.sqrt(1 + a * a),
    lambda a, b, c, row, w: _costly(a, b),
    lambda a, b, c, row, w: jnp.sin(a) * jax.nn.sigmoid(b),
    lambda a, b, c, row, w: jnp.maximum(a, row) - jnp.minimum(b, 0.37),
    lambda a, b, c, row, w: (jnp.abs(row) + w[2]).max() * jnp.abs(b + 2),
    lambda a, b, c, row, w: jnp.roll(a, 1),
    lambda a, b, c, row, w: jnp.cumsum(a[::-1]),
    lambda a, b, c, row, w: w @ a,
    lambda a, b, c, row, w: matvec(outer(a, b) + w, c),
    lambda a, b, c, row, w: a.at[jnp.argmax(row)].set(b[jnp.argmin(row)]),
    lambda a, b, c, row, w: jnp.where(jnp.isnan(row), a, b),
    lambda a, b, c, row, w: jnp.where(a > 0.37, b, c),
    lambda a, b, c, row, w: jnp.where(w[0, 0] > 0, _costly(a, b), c),
    lambda a, b, c, row, w: jnp.where(w[0, 1] > 0, _costly(a, c), _costly(b, a)),
    lambda a, b, c, row, w: choose_lazily(row[1] > 1, _costly(a, b), c),
    lambda a, b, c, row, w: a - choose_lazily(b[0] > 0.37, _costly(c, c), 0),
    lambda a, b, c, row, w: lax.cond(row[0] > 0.5, _costly, lambda a, b: b, a, b),
    lambda a, b, c, row, w: lax.cond(c[2] > 0.37, _costly, lambda a, b: _costly(b, a), a, b),
    lambda a, b, c, row, w: lax.fori_loop(0, 3, lambda i, x: x / 2 + b[i], a),
    lambda a, b, c, row, w: flush(a, row > 0) + one_over(2 + b * b),
    lambda a, b, c, row, w: lax.stop_gradient(a) * b,
    lambda a, b, c, row, w: lax.cond(row[2] > 0, lambda x: jnp.log(x[2]) * a, lambda x: b, row),
]


def random_step(seed, length=14, operations=OPERATIONS):
    """A function from (constants, three carried vectors, row) to such a carry and a vector."""
    rng = np.random.default_rng(seed)
    plan = [(rng.choice(operations), rng.integers(4 + i, size=3)) for i in range(length)]
    kept = rng.integers(4 + length, size=2)

    def step(w, carry, row):
        values = [*carry, w[1]]
        for operation, places in plan:
            values.append(operation(*(values[i] for i in places), row, w))
        mixed = jnp.tanh(sum(values[4:]) / length)
        # The first carry moves to the last place, which a careless update would overwrite.
        return (jnp.tanh(values[kept[0]]), mixed, carry[0]), values[kept[1]] + mixed

    return step


def random_arguments(seed, size, steps, dtype, special=0.0):
    """Constants, a carry and rows for `size` series, with a share of special values in the rows."""
    rng = np.random.default_rng(seed)
    w, carry, rows = (rng.normal(size=(size, n, 3)) for n in (3, 3, steps))
    rows = np.where(rng.random(rows.shape) < special, rng.choice(SPECIAL, rows.shape), rows)
    return w.astype(dtype), tuple(carry.astype(dtype).swapaxes(0, 1)), rows.astype(dtype)


def run(function, *arguments):
    """The results of a function under `jit`, and the routes of its loops."""
    lowered = jax.jit(lambda *a: function(*a)).lower(*arguments)
    return lowered.compile()(*arguments), recorded_in(lowered.as_text(debug_info=True))


def on_kernel(function, *arguments):
    """The results of a function whose loops must all be kernels."""
    results, routes = run(function, *arguments)
    assert routes and all(route.kernel for route in routes), routes
    return results


def agree(found, expected, tolerance):
    """Compare two pytrees, in which NaN and infinity must fall in the same places."""
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype.kind == "f":
            np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)
        else:
            np.testing.assert_array_equal(a, b)


def there_and_back(step, turn, step_back, carry, rows):
    """What `scan_and_return` means."""

    def remembering(carry, row):
        following, output = step(carry, row)
        return following, (output, carry)

    last, (outputs, history) = lax.scan(remembering, carry, rows)
    back = lax.scan(lambda b, x: step_back(b, *x), turn(last), (history, rows), reverse=True)
    return last, outputs, *back


def check_there_and_back(seed, size, dtype, tolerance, operations=OPERATIONS):
    step, other = random_step(seed, 14, operations), random_step(seed + NUM_SEEDS, 6, operations)

    def step_back(w, back, carry, row):
        return other(w, (back[0], back[1] * carry[1], back[2] + carry[0]), row)

    def one(both_ways, w, carry, rows):
        return both_ways(partial(step, w), lambda c: c[::-1], partial(step_back, w), carry, rows)

    ours, plain = partial(one, scan_and_return), partial(one, there_and_back)
    arguments = random_arguments(seed, size, 11, dtype, special=0.02)
    agree(on_kernel(jax.vmap(ours), *arguments), jax.jit(jax.vmap(plain))(*arguments), tolerance)


def _like(rng, tree):
    return jax.tree.map(lambda a: rng.normal(size=a.shape).astype(a.dtype), tree)


def differentiated(function, modes, seed):
    """A function's derivative in each mode in turn, "f" or "r", with random tangents or cotangents.

    Each derivative also returns the values that it is taken at, so the next is taken of both.
    """
    if not modes:
        return function

    def derivative(*arguments):
        rng = np.random.default_rng([seed, len(modes)])
        if modes[0] == "f":
            return jax.jvp(function, arguments, _like(rng, arguments))
        values, pullback = jax.vjp(function, *arguments)
        return values, pullback(_like(rng, values))

    return differentiated(derivative, modes[1:], seed)


def check_derivatives(seed, modes, size, dtype, tolerance, operations=OPERATIONS):
    """A loop there and back, whose series share their constants if the seed is odd."""
    length = 14 // len(modes)
    step, other = random_step(seed, length, operations), random_step(seed + 99, 4, operations)

    def step_back(w, back, carry, row):
        return other(w, (back[0], back[1] * carry[1], back[2] + carry[0]), row)

    def one(both_ways, w, carry, rows):
        def turn(last):
            return last[2], last[0] * last[1], w[0]

        return both_ways(partial(step, w), turn, partial(step_back, w), carry, rows)

    w, carry, rows = random_arguments(seed, size, 7, dtype)
    rows += np.sign(rows) / 4  # a step divides by them, and each derivative does so once more
    arguments, axes = ((w[0], carry, rows), (None, 0, 0)) if seed % 2 else ((w, carry, rows), 0)
    ours, plain = (
        differentiated(jax.vmap(partial(one, f), axes), modes, seed)
        for f in (scan_and_return, there_and_back)
    )
    agree(on_kernel(ours, *arguments), jax.jit(plain)(*arguments), tolerance)


def check_gradients(seed, size, dtype, tolerance, operations=OPERATIONS):
    step = random_step(seed, 14, operations)

    def term(w, carry, row):
        following, output = step(w, carry, row)
        return following, jnp.tanh(output).sum()

    def ours(w, carry, rows):
        return summed_scan(partial(term, w), carry, rows, dtype)

    def plain(w, carry, rows):
        return lax.scan(partial(term, w), carry, rows)[1].sum()

    ours, plain = (jax.vmap(jax.value_and_grad(f, (0, 1, 2))) for f in (ours, plain))
    arguments = random_arguments(seed, size, 11, dtype, special=0.01 * (size > 3))
    (value, slopes), expected = on_kernel(ours, *arguments), jax.jit(plain)(*arguments)
    agree(value, expected[0], tolerance)
    # JAX multiplies NaN by adjoints of zero that a kernel never forms, so it may have more NaN.
    for a, b in zip(jax.tree.leaves(slopes), jax.tree.leaves(expected[1]), strict=True):
        known = np.isfinite(b) & np.isfinite(value).reshape(-1, *[1] * (b.ndim - 1))
        assert known.any()
        agree(a[known], b[known], tolerance)
