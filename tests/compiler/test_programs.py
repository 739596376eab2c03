"""Random steps give the same values and gradients in a kernel as in `lax.scan`."""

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
    check_gradients,
    check_there_and_back,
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
