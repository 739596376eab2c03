"""Each operation that the compiler lists, against XLA's, at ordinary and extreme arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxtmm.compiler.arithmetic import ARITHMETIC, LOOKUPS
from jaxtmm.compiler.loop import equations
from jaxtmm.engine.loop import scan, summed_scan
from tests.compiler.programs import SPECIAL, agree, on_kernel

SMOOTH = """abs acos acosh asin asinh atan atanh cbrt cos cosh erf erf_inv erfc exp exp2 expm1 log
log1p logistic neg rsqrt sin sinh sqrt square tan tanh""".split()
BINARY = "add atan2 div max min mul pow rem sub".split()
COMPARISONS = "eq ge gt le lt ne".split()


def differentiable(a, b):
    return [
        *(getattr(lax, name)(a) for name in SMOOTH),
        *(getattr(lax, name)(a, b) for name in BINARY),
        *(a**n for n in (-3, 0, 2, 5)),
        *(lax.lgamma(jnp.abs(a)), lax.digamma(jnp.where(a == 0, 1, a))),
        lax.clamp(jnp.full_like(a, -1), a, b),
        jax.grad(lambda a: a * jnp.sin(a))(a),
        *(jax.grad(jnp.tanh)(a), jnp.log2(a), jnp.polyval(jnp.stack([b, 2 * b, -b]), a)),
    ]


def of_floats(a, b):
    steps = lax.ceil, lax.floor, lax.round, jnp.round, lax.sign, lax.is_finite, lax.stop_gradient
    return [
        *differentiable(a, b),
        *(function(a) for function in steps),
        *(getattr(lax, name)(a, b) for name in COMPARISONS),
        *(a.astype(kind) for kind in (bool, np.int32, np.uint8, np.float32, np.float64)),
        jnp.signbit(a * b) | jnp.isnan(a * b),
        0 * a,
    ]


def of_integers(a, b):
    names = """add bitwise_and bitwise_or bitwise_xor div max min mul rem shift_left
    shift_right_arithmetic shift_right_logical sub""".split()
    return [
        *(getattr(lax, name)(a, b) for name in (*names, *COMPARISONS)),
        *(~a, -a, jnp.abs(a), lax.sign(a), a // b, a % b),
        *(a.astype(kind) for kind in (bool, np.int8, np.int64, np.uint32, np.float64)),
    ]


def of_vectors(x, i):
    table = jnp.outer(x, x[:3])
    return [
        *(f(x) for f in (jnp.max, jnp.min, jnp.sum, jnp.prod, jnp.cumsum, jnp.cumprod, lax.cummax)),
        *(jnp.argmax(x), jnp.argmin(x), (x > 0).all(), (x > 0).any(), table.T @ table),
        *(x[i], table[:, i], x.at[i].set(7), x.at[jnp.array([i, 1])].add(x[:2])),
        *(jnp.take(x, jnp.array([i, 2]), mode=mode) for mode in ("fill", "clip")),
        lax.dynamic_update_slice(x, -x[:2], (i,)),
        lax.pad(x, x[0], [(-1, 2, 1)]),
        lax.switch(i, [jnp.sin, jnp.cos, jnp.negative], x),
        *(jnp.diagonal(table), jnp.tril(table), jnp.tile(x[::-2], 2), jnp.eye(2, dtype=x.dtype)),
    ]


def each_row(function, *rows):
    """The function applied to every row by a kernel, and by XLA."""

    def ours(*rows):
        return scan(lambda _, row: (None, function(*row)), None, rows)[1]

    # With two series, the operations run on vectors of lanes.
    found = on_kernel(jax.vmap(ours), *(np.stack([a, a[::-1]]) for a in rows))
    return [a[0] for a in found], jax.jit(jax.vmap(function))(*rows)


def pairs(values, dtype):
    return [a.ravel() for a in np.meshgrid(*[np.array(values).astype(dtype)] * 2)]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_floats(dtype):
    values = [*SPECIAL, 1, -1, 0.5, -0.5, 2.5, -1.5, 0.3, 7.1, -19.2, 1e-20, 1e4]
    agree(*each_row(of_floats, *pairs(values, dtype)), 64 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.int32, np.uint8, np.int64])
def test_integers(dtype):
    info = np.iinfo(dtype)
    values = [0, 1, -1, 2, -7, 13, info.bits, info.bits - 1, info.min, info.max]
    agree(*each_row(of_integers, *pairs(values, dtype)), 0)


def test_reductions_and_indices_out_of_bounds():
    rng = np.random.default_rng(0)
    x = rng.choice([*SPECIAL, *[1.0, 2.0, -3.0] * 8], size=(200, 4))
    agree(*each_row(of_vectors, x, rng.integers(-6, 7, 200)), 1e-14)


def test_those_cases_reach_every_rule():
    cases = (of_floats, 1.0, 1.0), (of_integers, 1, 1), (of_vectors, jnp.ones(4), 1)
    jaxprs = [jax.make_jaxpr(function)(*arguments) for function, *arguments in cases]
    seen = {eqn.primitive.name for jaxpr in jaxprs for eqn, _ in equations(jaxpr.eqns)}
    later = {name for name in ("log2", "one_minus_square", "polynomial") if not hasattr(lax, name)}
    assert not {*ARITHMETIC, *LOOKUPS} - seen - later


def test_derivatives_with_ties():
    def ours(rows):
        return summed_scan(lambda _, row: (None, sum(every(*row))), None, rows, np.float64)

    def every(a, b):
        """Each function has its own arguments, so that one's NaN does not hide another's slope."""
        x = jnp.stack([a[-1], b[-1]])
        return [*(differentiable(a[i], b[i])[i] for i in range(len(a) - 1)), x.max() + x.prod()]

    count = len(differentiable(1.0, 1.0)) + 1
    rows = [np.tile(a[:, None], count) for a in pairs([0.3, -0.6, 1.7, 2.0, -3.1], np.float64)]
    expected = jax.jit(jax.vmap(jax.grad(lambda row: sum(every(*row)))))(rows)
    for a, b in zip(on_kernel(jax.grad(ours), rows), expected, strict=True):
        agree(a[np.isfinite(b)], b[np.isfinite(b)], 1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exp_and_log_are_within_two_units_in_the_last_place(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    wide = rng.uniform(np.log(info.tiny) + 1, np.log(info.max) - 1e-3, 20_000)
    x = np.concatenate([wide, rng.normal(size=20_000)]).astype(dtype)
    found = each_row(lambda x, y: [jnp.exp(x), jnp.log(y)], x, np.exp(x))[0]
    exact = np.exp(np.longdouble(x)), np.log(np.longdouble(np.exp(x)))
    for a, b in zip(found, exact, strict=True):
        assert (np.abs(np.asarray(a) - b) <= 2 * np.spacing(np.abs(b).astype(dtype))).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_functions_of_networks_are_within_four_units(dtype):
    rng = np.random.default_rng(0)
    x = (rng.uniform(-0.99, 3, 40_000) * 10 ** rng.uniform(-6, 1, 40_000)).clip(-0.99).astype(dtype)
    found = each_row(lambda x: [jnp.expm1(x), jnp.log1p(x), jnp.tanh(x)], x)[0]
    for a, function in zip(found, (np.expm1, np.log1p, np.tanh), strict=True):
        b = function(np.longdouble(x))
        assert (np.abs(np.asarray(a) - b) <= 4 * np.spacing(np.abs(b).astype(dtype))).all()
