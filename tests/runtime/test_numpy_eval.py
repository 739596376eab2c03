"""The NumPy interpreter of jaxprs, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxtmm.compiler.loop import equations
from jaxtmm.numerics.gaussian import Affine, fixed_point
from jaxtmm.runtime.jaxprs import REARRANGEMENTS
from jaxtmm.runtime.numpy_eval import ENTRYWISE, RULES, interpret, map_numpy, numpy_or_jit
from tests.support import close, compilations

pytestmark = pytest.mark.quick
UNARY = """abs atanh ceil cos exp expm1 floor is_finite log log1p logistic neg rsqrt sign sin
sqrt square stop_gradient tan tanh""".split()


def everything(x, i):
    """x has shape (3, 3), and i holds three indices, of which some are out of range."""
    stable, flags = jnp.nan_to_num(x, posinf=0) / 5, x > 0
    return [
        *(getattr(lax, name)(x) for name in UNARY),
        *(
            getattr(lax, n)(x, x.T)
            for n in "add div eq ge gt le lt max min mul ne pow rem sub".split()
        ),
        *(f(x, 0) for f in (jnp.argmax, jnp.argmin, jnp.max, jnp.min, jnp.prod, jnp.sum)),
        *(flags.all(1), flags.any(0), flags ^ flags.T, ~flags & flags.T | flags),
        *(
            lax.div(i, jnp.full_like(i, 2)),
            lax.rem(i, jnp.full_like(i, 2)),
            x**3,
            x.astype(np.float32),
        ),
        *(lax.clamp(0.0, x, 0.5), lax.select_n(jnp.clip(i, 0, 2), *x), stable @ stable[0]),
        *(x[i], x[:, i], x[i, i[::-1]], x.at[i].get(mode="fill"), x.at[1:, :2].set(x[:2, 1:])),
        *(x.at[i].add(x), x.at[i[0], 1].set(7.0, mode="clip"), jnp.pad(x, 1), jnp.eye(3)),
        *(lax.dynamic_slice(x, i[:2], (2, 1)), lax.dynamic_update_slice(x, x[:1, :2], i[1:])),
        lax.cond(i[0] > 0, jnp.sin, jnp.cos, x),
        lax.while_loop(lambda n: n < 9, lambda n: n + 4, i[0]),
        *lax.scan(lambda a, row: (a + row, a), x[0], x, reverse=True),
        *jax.jvp(lambda a: fixed_point(Affine(a, a[0], a @ a.T))[1], (stable,), (stable.T,)),
    ]


def test_every_rule_equals_xla():
    x = np.random.default_rng(0).uniform(-1, 1, (4, 3, 3))
    x[0, 0], i = [0, np.nan, np.inf], np.array([[0, 2, 1], [-1, 5, 0], [2, 2, -7], [3, 1, 1]])
    names = set()
    for function, arguments in [(jax.vmap(everything), (x, i)), (everything, (x[1], i[1]))]:
        traced = jax.jit(function).trace(*arguments)
        names |= {eqn.primitive.name for eqn, _ in equations(traced.jaxpr.jaxpr.eqns)}
        with np.errstate(all="ignore"):
            found = interpret(traced.jaxpr)(*arguments)
        for a, b in zip(found, traced.lower().compile()(*arguments), strict=True):
            assert a.dtype == b.dtype
            close(a, b, 1e-12)
    assert (RULES | ENTRYWISE).keys() - REARRANGEMENTS.keys() <= names


def test_what_has_no_rule_goes_to_xla():
    x = np.array([3.0, 1.0, 2.0])
    with compilations() as made:
        close(numpy_or_jit(lambda x, n: x * n)(x, 2), 2 * x)
        close(map_numpy(jnp.multiply, (2,), (x,)), 2 * x)
    assert not made
    close(numpy_or_jit(jnp.sort)(x), np.sort(x))
