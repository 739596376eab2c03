"""The JAX primitive that stands for a whole loop, with its rules for `vmap` and derivatives.

It picks its route when it is compiled. Only then are the platform and the final shapes known, with
every `vmap` around the loop. See `routes.py` for the choice. The derivative of a loop is another
loop, so it gets its route in the same way.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, ArrayLike, PyTree

from jaxtmm.compiler.loop import Batch, Body, Derivative, Loop
from jaxtmm.engine import routes
from jaxtmm.engine.scan import checkpointed_scan, dependent_results
from jaxtmm.runtime.jaxprs import as_call, rewrite
from jaxtmm.runtime.pytrees import Pattern
from jaxtmm.runtime.tracing import under_checkify
from jaxtmm.runtime.warnings import warn


def _result_types(*_: object, loop: Loop, batch: Batch) -> list[Any]:
    return [jax.core.ShapedArray(*kind) for kind in batch.result_shapes(loop)]


def _batch(values: Sequence[Any], axes: Sequence[Any], *, loop: Loop, batch: Batch) -> tuple:
    """Apply `vmap` to a loop, by adding an axis to its batch, however many that has already."""
    flags = [axis is not None for axis in axes]
    values = [v if a is None else jnp.moveaxis(v, a, 0) for v, a in zip(values, axes, strict=True)]
    varying = dependent_results(loop, flags)
    wider = Batch(
        (values[flags.index(True)].shape[0], *batch.sizes),
        tuple((flag, *has) for flag, has in zip(flags, batch.operands, strict=True)),
        tuple((flag, *has) for flag, has in zip(varying, batch.results, strict=True)),
    )
    return _loop.bind(*values, loop=loop, batch=wider), [0 if flag else None for flag in varying]


def _drop_unused(used: list[bool], *rest: PyTree) -> tuple[list[bool], Any]:
    """Stop computing and storing the results that nothing reads."""
    eqn = rest[-1]  # JAX 0.12 passes one more argument before it
    if all(used) or not any(used):
        return [any(used)] * len(eqn.invars), eqn if any(used) else None
    loop, batch = eqn.params["loop"], eqn.params["batch"]
    places = zip(loop.kept_places(), used, strict=True)
    loop = dataclasses.replace(loop, dropped=loop.dropped | {i for i, read in places if not read})
    batch = batch._replace(results=tuple(h for h, u in zip(batch.results, used, strict=True) if u))
    outvars = [v for v, read in zip(eqn.outvars, used, strict=True) if read]
    return [True] * len(eqn.invars), eqn.replace(
        params=dict(loop=loop, batch=batch), outvars=outvars
    )


def _lower(context: mlir.LoweringRuleContext, *operands: Array, **params: Any) -> Any:
    route = routes.choose_route(context)
    return mlir.lower_fun(route, multiple_results=True)(context, *operands, **params)


# --------------------------------------------------------------------------------------------------
# Derivatives.
#
# JAX asks for forward mode alone, and gets reverse mode by transposing that. So the values come
# from one call and their tangents from a second, which is linear in the tangents that it is given.


def _without_checkpoint(eqn: JaxprEqn) -> JaxprEqn:
    if eqn.primitive.name not in ("checkpoint", "remat2"):
        return eqn
    return as_call(eqn, Body(eqn.params["jaxpr"], 0))


def _differentiable_scan(*operands: Array, loop: Loop, batch: Batch, reason: str) -> list[Any]:
    """Run a loop as a plain scan that JAX may differentiate.

    A side effect must not be repeated, so a step that has one is stored whole. So is a step under
    `checkify`, which fails on a checkpoint that holds a check.
    """
    if checked := under_checkify():
        bodies = (Body(rewrite(b.jaxpr, _without_checkpoint), b.num_constants) for b in loop.bodies)
        names = "forward", "turn", "backward"
        loop = dataclasses.replace(loop, **dict[str, Any](zip(names, bodies, strict=False)))
    once = checked or any(body.jaxpr.effects for body in loop.bodies)
    scan = jax.lax.scan if once else checkpointed_scan
    return routes.by_plain_scan(*operands, loop=loop, batch=batch, reason=reason, scan=scan)


def _is_float(kind: Any) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.inexact)


def _differentiate(
    operands: Sequence[Array], tangents: Sequence[Array], *, loop: Loop, batch: Batch
) -> tuple[list, list]:
    """Give a loop's results and their tangents."""
    moving = {i: t for i, t in enumerate(tangents) if type(t) is not ad.Zero and _is_float(t)}
    if reason := routes.obstacle_to_derivative(loop, batch):

        def run(chosen: dict[int, Array]) -> list[Array]:
            given = [chosen.get(i, operand) for i, operand in enumerate(operands)]
            return _differentiable_scan(*given, loop=loop, batch=batch, reason=reason)

        return jax.jvp(run, ({i: operands[i] for i in moving},), (moving,))
    if moving and loop.gives_one_number:
        return _by_gradient(operands, moving, loop, batch)
    values = _loop.bind(*operands, loop=loop, batch=batch)
    slopes = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    floats = [k for k, value in enumerate(values) if _is_float(value)]
    if moving and floats:
        places = loop.kept_places()
        derivative = Derivative(False, tuple(moving), tuple(places[k] for k in floats))
        axes = batch._replace(
            operands=batch.operands + tuple(batch.operands[i] for i in moving),
            results=tuple(batch.results[k] for k in floats),
        )
        found = _loop.bind(
            *operands, *moving.values(), loop=loop.with_derivative(derivative), batch=axes
        )
        for k, slope in zip(floats, found, strict=True):
            slopes[k] = slope
    return values, slopes


def _by_gradient(
    operands: Sequence[Array], moving: dict[int, Array], loop: Loop, batch: Batch
) -> tuple[list, list]:
    """Differentiate a loop that gives one number for each series, such as a log-likelihood.

    Its cotangent would only scale the gradient. So reverse mode starts from 1 at once, and one call
    gives both the value and the gradient, which then serves any number of tangents.
    """
    (has,) = batch.results
    seed = np.ones((), loop.kept(loop.result_types())[0][0].dtype)
    derivative = Derivative(True, tuple(moving), tuple(loop.kept_places()))
    both = loop.with_derivative(derivative, Pattern(seed, certain=True), values=True)
    levels = len(batch.sizes)
    axes = batch._replace(
        operands=(*batch.operands, (False,) * levels),
        results=(has, *[(True,) * levels] * len(moving)),
    )
    value, *gradients = _loop.bind(*operands, seed, loop=both, batch=axes)
    slope = jnp.zeros(batch.sizes, value.dtype)
    for (i, tangent), gradient in zip(moving.items(), gradients, strict=True):
        terms = gradient * jnp.expand_dims(tangent, _lacking(batch.operands[i]))
        slope += terms.sum(range(levels, terms.ndim)).real.astype(value.dtype)
    return [value], [slope[tuple(slice(None) if there else 0 for there in has)]]


def _lacking(has: tuple[bool, ...]) -> tuple[int, ...]:
    """List the batch axes that an array does not have."""
    return tuple(level for level, there in enumerate(has) if not there)


def _transpose(cotangents: Sequence[Any], *operands: Any, loop: Loop, batch: Batch) -> list:
    """Give the cotangents of the operands in which a loop is linear, by reverse mode."""
    seeded = [k for k, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    if not seeded:
        return [None] * len(operands)
    places = loop.kept_places()
    moving, moved = linear, [places[k] for k in seeded]
    if loop.derivatives and not loop.derivatives[-1].reverse:
        first = loop.seed_places()[-1].start
        # As a rule it is linear in its last tangents. Reverse mode then takes forward mode's place.
        if linear[0] >= first:
            forward, loop = loop.derivatives[-1], loop.without_last_derivative()
            moving = [forward.operands[i - first] for i in linear]
            moved = [forward.results[i - len(loop.result_types())] for i in moved]
    given = [
        jnp.zeros(a.aval.shape, a.aval.dtype) if ad.is_undefined_primal(a) else a
        for a in operands[: len(loop.patterns)]
    ]
    # The series that share a result each take an equal part of its cotangent.
    seeds = [
        cotangents[k] / math.prod(batch.sizes[level] for level in _lacking(batch.results[k]))
        for k in seeded
    ]
    axes = batch._replace(
        operands=batch.operands[: len(given)] + tuple(batch.results[k] for k in seeded),
        results=((True,) * len(batch.sizes),) * len(moving),
    )
    reverse = loop.with_derivative(Derivative(True, tuple(moving), tuple(moved)))
    found = dict(zip(linear, _loop.bind(*given, *seeds, loop=reverse, batch=axes), strict=True))
    return [
        found[i].sum(_lacking(has)) if i in found else None for i, has in enumerate(batch.operands)
    ]


# --------------------------------------------------------------------------------------------------
# The primitive.


class _LoopPrimitive(Primitive):
    """A primitive that stands for a whole loop, which `checkify` cannot see into."""

    def bind(self, *values: ArrayLike, **params: Any) -> Any:
        # It is never traced under `checkify`, so it can only come from a trace that JAX has kept.
        if under_checkify():
            warn(
                "checkify cannot see inside the filters of a jitted function that was first called "
                "without it. Check the function without its jit, or call jax.clear_caches() first."
            )
        return super().bind(*values, **params)


_loop = _LoopPrimitive("jaxtmm_loop")
_loop.multiple_results = True
_loop.def_impl(partial(routes.by_plain_scan, reason="the loop runs outside jit"))
_loop.def_abstract_eval(_result_types)
mlir.register_lowering(_loop, _lower)
ad.primitive_jvps[_loop] = _differentiate
ad.primitive_transposes[_loop] = _transpose
batching.primitive_batchers[_loop] = _batch
partial_eval.dce_rules[_loop] = _drop_unused


def bind(loop: Loop, operands: Sequence[Any]) -> list[Any]:
    """Run a loop on the operands of one series."""
    alone = Batch((), ((),) * len(operands), ((),) * len(loop.kept_places()))
    if reason := routes.obstacle(loop, operands):
        return _differentiable_scan(*operands, loop=loop, batch=alone, reason=reason)
    return _loop.bind(*operands, loop=loop, batch=alone)
