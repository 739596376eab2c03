"""Derivative rules that hold branches, and that still give a gradient under `vmap`.

If the test of a `lax.cond` has a batch axis, `vmap` computes every side and wraps each operand in
`stop_gradient`. In the rule of a `custom_jvp` some of those operands are tangents, and JAX cannot
transpose `stop_gradient`, so reverse mode raises. Here each branch of a rule is rewritten so that
its test never has a batch axis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jax.interpreters import ad, batching

from jaxtmm.numerics.control import branch, for_any_member
from jaxtmm.numerics.jaxprs import identity_primitive

Result = TypeVar("Result")

# `stop_gradient`, with a transpose that lets nothing through.
_STOP = identity_primitive("jaxtmm_stop_gradient")
ad.defjvp(_STOP, None)
ad.primitive_transposes[_STOP] = lambda *_: [None]
batching.defvectorized(_STOP)


def _side(jaxpr: Any, taken: Any, operands: tuple) -> list:
    """A side, if any member of a batch takes it. For the others, no NaN gets into a gradient."""

    def gated(value: Any) -> Any:
        moves = jnp.issubdtype(value.dtype, jnp.inexact)
        return jnp.where(taken, value, _STOP.bind(value)) if moves else value

    return branch(
        for_any_member(taken),
        lambda: jaxpr_as_fun(jaxpr)(*map(gated, operands)),
        lambda: [jnp.zeros(kind.shape, kind.dtype) for kind in jaxpr.out_avals],
    )


def _switch(sides: tuple, index: Any, *operands: Any) -> list:
    results = [_side(jaxpr, index == i, operands) for i, jaxpr in enumerate(sides)]
    return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _equation(eqn: JaxprEqn) -> JaxprEqn:
    eqn = eqn.replace(params={name: _rewritten(value) for name, value in eqn.params.items()})
    if eqn.primitive.name != "cond" or eqn.effects or "branches_platforms" in eqn.params:
        return eqn
    switch = jax.jit(partial(_switch, eqn.params["branches"]))
    (call,) = jax.make_jaxpr(switch)(*(v.aval for v in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _rewritten(value: Any) -> Any:
    """A jaxpr, or any other parameter of an equation, with its branches rewritten."""
    if type(value) is tuple:
        return tuple(map(_rewritten, value))
    if not hasattr(value, "eqns"):
        return value
    if getattr(value, "jaxpr", value) is not value:
        return value.replace(jaxpr=_rewritten(value.jaxpr))
    return value.replace(eqns=list(map(_equation, value.eqns)))


def transposable(rule: Callable[..., Result]) -> Callable[..., Result]:
    """The same rule for a `custom_jvp`, in a form that can be transposed after a `vmap`."""

    def run(*arguments: Any) -> Result:
        closed, shapes, others = eqx.filter_make_jaxpr(lambda: rule(*arguments))()
        arrays = jaxpr_as_fun(_rewritten(closed))()
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), arrays), others)

    return run
