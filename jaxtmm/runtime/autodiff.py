"""Helpers for JAX's automatic differentiation: Jacobians, and custom rules under `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jax.interpreters import ad, batching
from jaxtyping import Array, Float, PyTree

from jaxtmm.runtime.jaxprs import as_call, identity_primitive, rewrite
from jaxtmm.runtime.sharding import branch, for_any_member
from jaxtmm.runtime.types import AnyJaxpr

Function = Callable[[Array], Array]
# What JAX raises for a `custom_vjp` in forward mode, a callback, or a primitive with no rule.
NO_RULE = TypeError, ValueError, NotImplementedError


def forward_jacobian(function: Function, point: Float[Array, " n"]) -> Float[Array, "m n"] | None:
    """Compute the Jacobian by forward mode, or return None if the function has no such mode."""
    try:
        return jax.jacfwd(function)(point)
    except NO_RULE:
        function(point)  # a fault of the function itself is not a missing rule
        return None


def jacobian(function: Function, point: Float[Array, " n"]) -> Float[Array, "m n"]:
    """Compute the Jacobian by either mode.

    An ODE solver or a `custom_vjp` often has reverse mode alone.
    """
    if (slope := forward_jacobian(function, point)) is not None:
        return slope
    try:
        return jax.jacrev(function)(point)
    except NO_RULE as error:
        raise TypeError(
            "method: this method linearises the model's functions, but JAX can differentiate one "
            f"of them in neither mode ({str(error).splitlines()[0]}). Use Unscented(), or "
            "Particle(n) with its default proposal, which need no derivative."
        ) from error


# --------------------------------------------------------------------------------------------------
# Fixing the position of `vmap`'s axis in the results of a function with its own derivative.
#
# JAX batches a `custom_jvp` function and its rule separately. Under `jit` it then assumes, without
# a check, that both have put the new axis in the same place. A `lax.scan` puts it after the time
# axis and the engine's loop puts it before, so such a function and its rule both end with
# `batch_first`.

Tree = TypeVar("Tree")

_BATCH_FIRST = identity_primitive("jaxtmm_batch_first")


def _batch(values: tuple, axes: tuple) -> tuple[Any, int | None]:
    (value,) = values
    (axis,) = axes
    if axis is None:
        return _BATCH_FIRST.bind(value), None
    return _BATCH_FIRST.bind(jnp.moveaxis(value, axis, 0)), 0


ad.deflinear2(_BATCH_FIRST, lambda cotangent, _: [cotangent])
batching.primitive_batchers[_BATCH_FIRST] = _batch


def batch_first(tree: Tree) -> Tree:
    """Return the pytree unchanged, but make each outer `vmap` put its axis first in every array."""
    return jax.tree.map(lambda a: _BATCH_FIRST.bind(a) if isinstance(a, jax.Array) else a, tree)


# --------------------------------------------------------------------------------------------------
# Derivative rules that hold branches, and that still give a gradient under `vmap`.
#
# If the test of a `lax.cond` has a batch axis, `vmap` computes every side and wraps each operand in
# `stop_gradient`. In the rule of a `custom_jvp` some of those operands are tangents, and JAX cannot
# transpose `stop_gradient`, so reverse mode raises. Here each branch of a rule is rewritten so that
# its test never has a batch axis.

Result = TypeVar("Result")

# `stop_gradient`, with a transpose that lets nothing through.
_STOP = identity_primitive("jaxtmm_stop_gradient")
ad.defjvp(_STOP, None)
ad.primitive_transposes[_STOP] = lambda *_: [None]
batching.defvectorized(_STOP)


def _evaluate_side(jaxpr: AnyJaxpr, taken: Array, operands: tuple) -> list:
    """Evaluate one side of a branch, if any member of a batch takes it.

    For the other members, no NaN gets into a gradient.
    """

    def gated(value: Array) -> Any:
        moves = jnp.issubdtype(value.dtype, jnp.inexact)
        return jnp.where(taken, value, _STOP.bind(value)) if moves else value

    return branch(
        for_any_member(taken),
        lambda: jaxpr_as_fun(jaxpr)(*map(gated, operands)),
        lambda: [jnp.zeros(kind.shape, kind.dtype) for kind in jaxpr.out_avals],
    )


def _switch(sides: tuple, index: Array, *operands: Array) -> list:
    results = [_evaluate_side(jaxpr, index == i, operands) for i, jaxpr in enumerate(sides)]
    return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _with_shared_test(eqn: JaxprEqn) -> JaxprEqn:
    if eqn.primitive.name != "cond" or eqn.effects or "branches_platforms" in eqn.params:
        return eqn
    return as_call(eqn, partial(_switch, eqn.params["branches"]))


def transposable(rule: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap the rule of a `custom_jvp`, so that it can be transposed after a `vmap`."""

    def run(*arguments: PyTree) -> Result:
        closed, shapes, others = eqx.filter_make_jaxpr(lambda: rule(*arguments))()
        arrays = jaxpr_as_fun(rewrite(closed, _with_shared_test))()
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), arrays), others)

    return run
