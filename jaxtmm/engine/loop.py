"""The loops over time: a scan, a scan there and back, and a sum with a gradient of its own.

Each is one JAX primitive, which picks its route when it is compiled. Only then are the platform and
the final shapes known, with every `vmap` around the loop. See `routes.py` for the choice.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.interpreters.partial_eval import dce_jaxpr
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxtmm.compiler.expand import check
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.loop import Batch, Body, Loop, Staged, trace
from jaxtmm.engine import routes
from jaxtmm.engine.scan import checkpointed_scan, dependent_results, hoist, row_shapes
from jaxtmm.numerics.special import add_compensated
from jaxtmm.runtime.pytrees import Pattern
from jaxtmm.runtime.sharding import cast_varying, varying_axes
from jaxtmm.runtime.tracing import under_checkify
from jaxtmm.runtime.warnings import warn

Advance = Callable[[Any, Any], tuple[Any, Any]]
# Arrays that a step may close over, each with what is known of its entries.
Known = Sequence[tuple[Any, Pattern]]

_LARGEST_LITERAL = 4096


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
    places = zip(loop.kept(range(len(loop.result_types()))), used, strict=True)
    loop = dataclasses.replace(loop, dropped=loop.dropped | {i for i, read in places if not read})
    batch = batch._replace(results=tuple(h for h, u in zip(batch.results, used, strict=True) if u))
    outvars = [v for v, read in zip(eqn.outvars, used, strict=True) if read]
    return [True] * len(eqn.invars), eqn.replace(
        params=dict(loop=loop, batch=batch), outvars=outvars
    )


def _lower(context: mlir.LoweringRuleContext, *operands: Array, **params: Any) -> Any:
    route = routes.choose_route(context)
    return mlir.lower_fun(route, multiple_results=True)(context, *operands, **params)


def _differentiate(operands: Sequence[Array], tangents: Sequence[Array], **params: Any) -> tuple:
    """Take JAX's own derivative of the plain scan."""
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    reason = "only the first derivative of a log-likelihood has a kernel"

    def run(chosen: dict[int, Array]) -> list[Array]:
        given = [chosen.get(i, operand) for i, operand in enumerate(operands)]
        return routes.by_plain_scan(*given, **params, reason=reason, scan=checkpointed_scan)

    return jax.jvp(run, ({i: operands[i] for i in moving},), (moving,))


class _LoopPrimitive(Primitive):
    """A primitive that stands for a whole loop, which `checkify` cannot see into."""

    def bind(self, *values: Array, **params: Any) -> Any:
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
batching.primitive_batchers[_loop] = _batch
partial_eval.dce_rules[_loop] = _drop_unused


def _bind(loop: Loop, operands: Sequence[Any]) -> list[Any]:
    alone = Batch((), ((),) * len(operands), ((),) * len(loop.kept(loop.result_types())))
    if reason := routes.obstacle(loop, operands):
        return routes.by_plain_scan(*operands, loop=loop, batch=alone, reason=reason)
    return _loop.bind(*operands, loop=loop, batch=alone)


def _in_python() -> bool:
    """Whether loops run in Python, as under `disable_jit`.

    A user's function is then given numbers.
    """
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _as_carry(carry: PyTree, others: PyTree) -> Any:
    """Turn a carry into arrays.

    Inside a `shard_map`, they vary over every axis that the carry or `others` do.
    """
    return cast_varying(jax.tree.map(jnp.asarray, carry), varying_axes((carry, others)))


def _keeping_mesh_axes(step: Callable[..., tuple[Any, Any]]) -> Callable[..., tuple[Any, Any]]:
    """Wrap a step so that its carry leaves with the mesh axes that it entered with."""

    def closed(carry: PyTree, *rest: PyTree) -> tuple[Any, Any]:
        following, outputs = step(carry, *rest)
        return cast_varying(following, varying_axes(carry)), outputs

    return closed


def _pattern(constant: Array, known: Known) -> Pattern | None:
    """Find what is known of a constant.

    A NumPy array is part of the step's code, so all of it is known.
    """
    if not isinstance(constant, jax.Array) and np.size(constant) <= _LARGEST_LITERAL:
        exact = constant.dtype.kind in "bf" or np.abs(constant).max(initial=0) < 2**53
        return Pattern(constant, certain=True) if exact and constant.dtype.kind != "c" else None
    fitting = (p for array, p in known if array is constant and p.values.shape == array.shape)
    return next(fitting, None)


def _assemble(
    steps: Sequence[Staged], carry: list, rows: PyTree, known: Known
) -> tuple[Loop, list]:
    """Make a loop and its operands, from a forward step and perhaps a turn and a backward step."""
    constants = [constant for step in steps for constant in step.constants]
    rest = [*carry, *jax.tree.leaves(rows)]
    patterns = (*(_pattern(constant, known) for constant in constants), *[None] * len(rest))
    turn, backward = (step.body for step in steps[1:]) if steps[1:] else (None, None)
    loop = Loop(steps[0].body, len(carry), len(rest[-1]), patterns, turn, backward)
    return loop, constants + rest


def _stage(function: Callable[..., Any], *arguments: PyTree) -> Staged:
    """Trace a step of a loop.

    A kernel does its own hoisting, and sees more zeros for it. So the invariant work is evaluated
    here only if the compiler refuses the whole step, as that work may be all that it refuses.
    """
    staged = trace(function, *arguments)
    try:
        check(staged.body.jaxpr.eqns)
    except Unsupported:
        before, body = hoist(staged.body)
        return Staged(body, before(*staged.constants), staged.results)
    return staged


def _without_dead_carry(step: Staged, carry: list) -> tuple[Staged, list]:
    """Remove from a step with no outputs all that the last entry of its carry never needs."""
    jaxpr, first = step.body.jaxpr, step.body.num_constants
    live = [False] * (len(carry) - 1) + [True]
    rows = len(jaxpr.invars) - first - len(carry)
    while True:
        pruned, used = dce_jaxpr(jaxpr, live, [False] * first + live + [True] * rows)
        if used[first : first + len(carry)] == live:
            constants = list(compress(step.constants, used))
            return Staged(Body(pruned, len(constants)), constants, None), list(
                compress(carry, live)
            )
        live = used[first : first + len(carry)]


def _check_carry(before: PyTree, after: PyTree) -> None:
    """Raise unless a step returns a carry with the types that it was given."""

    def describe(tree: PyTree) -> list[str]:
        return [f"{leaf.dtype}{list(leaf.shape)}" for leaf in jax.tree.leaves(tree)]

    if describe(before) != describe(after):
        raise TypeError(
            f"a step must return a carry like the one it was given: expected {describe(before)}, "
            f"got {describe(after)}. A state resumes only the model and method that made it."
        )


def _stage_forward(step: Advance, carry: PyTree, rows: PyTree) -> Staged:
    staged = _stage(_keeping_mesh_axes(step), carry, row_shapes(rows))
    _check_carry(carry, staged.results[0])
    return staged


def scan(step: Advance, carry: PyTree, rows: PyTree, known: Known = ()) -> tuple[Any, Any]:
    """Run `lax.scan(step, carry, rows)`, as a kernel where that is possible."""
    carry = _as_carry(carry, rows)
    if _in_python():
        return lax.scan(step, carry, rows)
    forward = _stage_forward(step, carry, rows)
    results = _bind(*_assemble([forward], jax.tree.leaves(carry), rows, known))
    return jax.tree.unflatten(jax.tree.structure((carry, forward.results[1])), results)


def scan_and_return(
    step: Advance,
    turn: Callable[[Any], Any],
    step_back: Callable[[Any, Any, Any], tuple[Any, Any]],
    carry: PyTree,
    rows: PyTree,
    known: Known = (),
) -> tuple[Any, Any, Any, Any]:
    """Run a scan, and then a second one from the last row to the first.

    Args:
        step: as for `lax.scan`.
        turn: makes the first backward carry from the last forward one.
        step_back: takes the backward carry, the forward carry that entered a row, and that row.
            It returns the next backward carry and the row's outputs.
        carry: the first forward carry.
        rows: arrays with time on their first axis.
        known: what is known of the arrays that the functions close over.

    Returns:
        The last carry and the outputs of the first scan, then those of the second.
    """
    carry = _as_carry(carry, rows)
    if _in_python():

        def recorded(before: PyTree, row: PyTree) -> tuple[Any, tuple]:
            after, outputs = step(before, row)
            return after, (outputs, before)

        last, (outputs, history) = lax.scan(recorded, carry, rows)
        back = lax.scan(lambda b, a: step_back(b, *a), turn(last), (history, rows), reverse=True)
        return last, outputs, *back
    forward = _stage_forward(step, carry, rows)
    middle = _stage(lambda last: _as_carry(turn(last), last), carry)
    backward = _stage(_keeping_mesh_axes(step_back), middle.results, carry, row_shapes(rows))
    _check_carry(middle.results, backward.results[0])
    results = _bind(*_assemble([forward, middle, backward], jax.tree.leaves(carry), rows, known))
    shapes = carry, forward.results[1], middle.results, backward.results[1]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def summed_scan(
    step: Advance, carry: PyTree, rows: PyTree, dtype: DTypeLike, known: Known = ()
) -> Float[Array, ""]:
    """Add up the scalars that `step(carry, row)` returns over time, storing no history.

    Its gradient is offered as a `custom_jvp`, so that forward mode and Hessians work as well.
    """

    def accumulate(state: tuple, row: PyTree) -> tuple[tuple, None]:
        carry, term = step(state[0], row)
        return (carry, *add_compensated(state[:0:-1], term)[::-1]), None

    zero = jnp.zeros((), dtype)
    state = _as_carry((carry, zero, zero), rows)
    if _in_python():
        return lax.scan(accumulate, state, rows)[0][-1]
    forward, start = _without_dead_carry(
        _stage_forward(accumulate, state, rows), jax.tree.leaves(state)
    )
    loop, operands = _assemble([forward], start, rows, known)

    def summed(*operands: Array) -> Array:
        others = frozenset(range(len(start) - 1))
        return _bind(dataclasses.replace(loop, dropped=others), operands)[0]

    # A gradient with respect to a value that all devices share would be summed over them, and then
    # counted on each. Only a user's function can close over such a value, and JAX handles it.
    tracers = [a for a in operands if isinstance(a, jax.core.Tracer) and a.dtype == dtype]
    if any(varying_axes(a) != varying_axes(state) for a in tracers):
        return summed(*operands)

    total = jax.custom_jvp(summed)

    def derivative(operands: tuple, tangents: tuple) -> tuple[Array, Array]:
        moving = tuple(
            i
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)
        )
        # The derivative with respect to an entry that was folded into the code would be zero.
        patterns = tuple(
            None if i in moving and pattern is not None and not pattern.certain else pattern
            for i, pattern in enumerate(loop.patterns)
        )
        value, *gradients = _bind(
            dataclasses.replace(loop, moving=moving, patterns=patterns), operands
        )
        slopes = ((g * tangents[i]).sum().real for i, g in zip(moving, gradients, strict=True))
        return value, sum((slope.astype(value.dtype) for slope in slopes), jnp.zeros_like(value))

    total.defjvp(derivative, symbolic_zeros=True)
    return total(*operands)
