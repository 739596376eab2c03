"""Random steps give the same values and derivatives in a kernel as in `lax.scan`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxtmm.compiler import program, schedule
from jaxtmm.compiler.cpu import kernel
from jaxtmm.engine.loop import scan, scan_and_return, summed_scan
from jaxtmm.numerics.linalg import matmul
from tests.compiler.programs import (
    NUM_SEEDS,
    agree,
    check_derivatives,
    check_gradients,
    check_there_and_back,
    differentiated,
    on_kernel,
    random_arguments,
    random_step,
    run,
    there_and_back,
)

QUICK = 4
SEEDS = [
    pytest.param(seed, marks=[pytest.mark.slow] * (seed >= QUICK)) for seed in range(NUM_SEEDS)
]


@pytest.fixture
def form(seed, monkeypatch):
    """The batch size, type and tolerance of a seed. Some seeds run from tables, or in spans."""
    if seed % 3 == 1:
        monkeypatch.setattr(schedule, "MOST_UNROLLED", 40)
    if seed % 5 in (2, 3):
        monkeypatch.setattr(kernel, "HISTORY_BYTES", 64)
    narrow = seed % 7 in (3, 6)
    return (19, 1, 3, 37)[seed % 4], *((np.float32, 2e-3) if narrow else (np.float64, 1e-10))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.quick
def test_values_there_and_back(seed, form):
    check_there_and_back(seed, *form)


@pytest.mark.parametrize("seed", SEEDS)
def test_gradients(seed, form):
    check_gradients(seed, *form)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("modes", ["f", "r"])
def test_derivatives_of_every_result(seed, modes, form):
    check_derivatives(seed, modes, *form)


@pytest.mark.parametrize("seed", SEEDS)
def test_higher_derivatives(seed, form):
    modes = ("rf", "fr", "rr", "ff", "rr", "rfr")[seed % 6]
    check_derivatives(seed, modes, *form)


@jax.custom_jvp
def with_own_rule(x):
    """A function whose rule is not its derivative, and calls the function again."""
    return jnp.sin(x)


with_own_rule.defjvps(lambda t, _, x: t * (jnp.tanh(x) + with_own_rule(x / 2)))


@pytest.mark.parametrize("modes", ["r", "ff", "rf", "fr", "rr", "frf"])
def test_a_custom_rule_holds_at_every_order(modes):
    """The reference is a Python loop, since `lax.scan` forgets such a rule after reverse mode."""

    def step(x, row):
        return (with_own_rule(x * row) + x / 2,) * 2

    def unrolled(x, rows):
        return jnp.stack([x := step(x, row)[0] for row in rows])

    arguments = np.array(0.3), np.array([0.9, -1.2, 0.4])
    ours, plain = (differentiated(f, modes, 0) for f in (lambda *a: scan(step, *a)[1], unrolled))
    agree(on_kernel(ours, *arguments), jax.jit(plain)(*arguments), 1e-12)


def test_a_rule_that_is_not_linear_is_left_to_jax():
    one_sided = jax.custom_jvp(jnp.abs)
    one_sided.defjvps(lambda t, _, x: jnp.where(x == 0, jnp.abs(t), jnp.sign(x) * t))

    def slopes(rows):
        return jax.jvp(
            lambda r: scan(lambda x, row: (x, one_sided(row)), 0.0, r)[1], [rows], [-rows - 1]
        )[1]

    found, routes = run(slopes, np.array([0.0, 2.0]))
    assert "not linear" in routes[-1].reason
    agree(found, np.array([1.0, -3.0]), 0)


def test_a_pullback_can_be_transposed():
    w, carry, rows = jax.tree.map(lambda a: a[0], random_arguments(0, 1, 5, np.float64))

    def pushed(scan, tangent):
        values, pullback = jax.vjp(lambda w: scan(partial(random_step(0), w), carry, rows)[1], w)
        return jax.linear_transpose(pullback, values)((tangent,))

    agree(on_kernel(partial(pushed, scan), w), pushed(lax.scan, w), 1e-11)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_work_that_all_series_share(seed, monkeypatch):
    """One chain of carries sees only what the series share, and drives a chain for each."""
    monkeypatch.setattr(program, "WORTH_SHARING", -np.inf)
    common, own = random_step(seed, 8), random_step(seed + NUM_SEEDS, 8)
    (w, *_), start, rows = jax.device_put(random_arguments(seed, 34, 7, np.float64))

    def step(w, carry, row):
        first, output = common(w, carry[0], row[0])
        second, mine = own(w, (*carry[1][:2], carry[1][2] + output), row[1])
        return (first, second), (output, mine)

    def term(w, carry, row):
        following, outputs = step(w, carry, row)
        return following, outputs[1].sum()

    def step_back(back, carry, row):
        return step(w, (back[0], (back[1][0], carry[0][0], carry[1][1])), row)

    def work(summed, both_ways, mine):
        carry, data = (tuple(c[0] for c in start),) * 2, (rows[0], mine)

        def total(w):
            return summed(partial(term, w), carry, data)

        def turn(last):
            return last[0][::-1], jax.tree.map(jnp.multiply, *last)

        return jax.value_and_grad(total)(w), both_ways(
            partial(step, w), turn, step_back, carry, data
        )

    ours = partial(work, partial(summed_scan, dtype=np.float64), scan_and_return)
    plain = partial(work, lambda *a: lax.scan(*a)[1].sum(), there_and_back)
    found, routes = run(jax.vmap(ours), rows)
    assert all("what all series share" in route.reason for route in routes)
    agree(found, jax.jit(jax.vmap(plain))(rows), 1e-10)


def test_axes_that_only_some_operands_have():
    step = random_step(0, 6)
    w, carry, rows = random_arguments(0, 6, 5, np.float64)

    def over_both(scan):
        def one(w, rows):
            return scan(partial(step, w), tuple(c[0] for c in carry), rows)

        return jax.vmap(jax.vmap(jax.vmap(one, (None, 1)), (0, None)), (None, 0), 2)

    rows = rows.reshape(2, 3, 5, 3).swapaxes(1, 2)
    agree(on_kernel(over_both(scan), w, rows), over_both(lax.scan)(w, rows), 1e-12)


@pytest.mark.parametrize(("size", "dtype"), [(1, np.float64), (1, np.float32), (5, np.float64)])
def test_large_matrix_products_from_tables(size, dtype, monkeypatch):
    monkeypatch.setattr(kernel, "MOST_WORK_ALONE", np.inf)
    rng = np.random.default_rng(0)
    w, carry = (rng.normal(size=(size, 27, n)).astype(dtype) / 6 for n in (27, 21))

    def ours(w, carry):
        return scan(lambda x, row: (matmul(w, x) + row, None), carry, jnp.ones(3, dtype))[0]

    expected = w @ (w @ (w @ carry + 1) + 1) + 1
    agree(on_kernel(jax.vmap(ours), w, carry), expected, 100 * np.finfo(dtype).eps)
