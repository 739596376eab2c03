"""Loop bodies as jaxprs, with their loop-invariant work taken out."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr

# These cost nothing once fused, whereas hoisting them would store an enlarged array.
_REPEATED = {"broadcast_in_dim", "iota"}


def apply(eqn: JaxprEqn, *values: Any) -> list[Any]:
    """Evaluate one equation."""
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def flat_jaxpr(function: Callable[..., Sequence[Any]], *values: Any) -> tuple[Any, list[Any]]:
    """Trace a function of arrays. What it closed over is returned, and becomes its first inputs."""
    closed = jax.make_jaxpr(function)(*values)
    if not closed.consts:
        return closed.jaxpr, []
    count = len(closed.consts)
    opened = jax.make_jaxpr(lambda *a: jax.core.eval_jaxpr(closed.jaxpr, a[:count], *a[count:]))
    return opened(*closed.consts, *values).jaxpr, list(closed.consts)


class Body(NamedTuple):
    """A step as a closed program: (constants, carry, row) -> (carry, outputs), all flat."""

    jaxpr: Any
    carry_tree: Any
    output_tree: Any

    def __call__(self, constants: Sequence[Any], carry: Sequence[Any], row: Sequence[Any]) -> Any:
        results = jax.core.eval_jaxpr(self.jaxpr, [], *constants, *carry, *row)
        return results[: len(carry)], results[len(carry) :]


def without_dead_carry(body: Body, constants: list, carry: list) -> tuple[Body, list, list]:
    """The step without the constants and parts of the carry that its outputs never depend on."""
    first, count = len(constants), len(carry)
    outputs, live = [True] * (len(body.jaxpr.outvars) - count), [False] * count
    rows = [True] * (len(body.jaxpr.invars) - first - count)
    while True:
        jaxpr, used = dce_jaxpr(body.jaxpr, live + outputs, [False] * first + live + rows)
        if used[first : first + count] == live:
            kept = list(compress(constants, used)), list(compress(carry, live))
            return body._replace(jaxpr=jaxpr, carry_tree=None), *kept
        live = used[first : first + count]


def row_shapes(rows: Any) -> Any:
    """Stand-ins, for tracing, for one step of arrays whose first axis is time."""
    return jax.eval_shape(lambda rows: jax.tree.map(lambda a: a[0], rows), rows)


def stage(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: Any) -> tuple[Body, list]:
    """Trace `step(carry, row)`, evaluating now whatever depends on neither argument.

    Factoring a constant covariance thus happens once, and so does its derivative. Everything that
    the step closes over, traced values included, comes back as explicit constants.
    """
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(carry, row_shapes(rows))
    _check_carry(carry, shapes[0])
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    repeated: dict[Any, JaxprEqn] = {}
    remaining = []
    pure: set[Any] = set()
    for eqn in _live_equations(jaxpr):
        sources = [v for v in eqn.invars if not isinstance(v, Literal)]
        if eqn.effects or not all(v in known for v in sources):
            remaining.append(eqn)
            continue
        if all(v in pure for v in sources) and eqn.primitive.name != "random_seed":
            # Masks and identities stay in the body too, where the compiler can fold them.
            pure.update(eqn.outvars)
            remaining.append(eqn)
        values = apply(eqn, *[v.val if isinstance(v, Literal) else known[v] for v in eqn.invars])
        known.update(zip(eqn.outvars, values, strict=True))
        if eqn.primitive.name in _REPEATED:
            repeated[eqn.outvars[0]] = eqn

    def residual(*arguments: Any) -> list[Any]:
        values = dict(zip(jaxpr.invars, arguments, strict=True))

        def read(v: Any) -> Any:
            if isinstance(v, Literal):
                return v.val
            if v in repeated and v not in values:
                return apply(repeated[v], *map(read, repeated[v].invars))[0]
            return values[v] if v in values else known[v]

        for eqn in remaining:
            values.update(zip(eqn.outvars, apply(eqn, *map(read, eqn.invars)), strict=True))
        return [read(v) for v in jaxpr.outvars]

    body, constants = flat_jaxpr(residual, *jax.tree.leaves((carry, row_shapes(rows))))
    body = dce_jaxpr(body, [True] * len(body.outvars), instantiate=True)[0]
    return Body(body, jax.tree.structure(carry), jax.tree.structure(shapes[1])), constants


def _live_equations(jaxpr: Any) -> list[JaxprEqn]:
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0].eqns


def _check_carry(before: Any, after: Any) -> None:
    def describe(tree: Any) -> list[str]:
        return [f"{leaf.dtype}{list(leaf.shape)}" for leaf in jax.tree.leaves(tree)]

    if describe(before) != describe(after):
        raise TypeError(
            f"a step must return a carry like the one it was given: expected {describe(before)}, "
            f"got {describe(after)}. A state resumes only the model and method that made it."
        )
