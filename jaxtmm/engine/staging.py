"""Tracing a step into a jaxpr, and taking out of it the work that every step would repeat."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jaxtmm.compiler.expand import check
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.loop import Body, Staged, part_of, trace

# These cost nothing once fused, whereas hoisting them would store an enlarged array.
_REPEATED = {"broadcast_in_dim", "iota"}


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [v for v in atoms if not isinstance(v, Literal)]


def hoist(body: Body) -> tuple[Body, Body]:
    """The work that depends on a body's constants alone, and the body that takes its results.

    Factoring a constant covariance thus happens once, and so does its derivative.
    """
    jaxpr, count = body.jaxpr, body.num_constants
    known, free = set(jaxpr.invars[:count]), set[Any]()
    before, inside = [], []
    for eqn in jaxpr.eqns:
        sources = _variables(eqn.invars)
        invariant = not eqn.effects and known.issuperset(sources)
        if invariant:
            known.update(eqn.outvars)
            before.append(eqn)
        # Masks and identities stay in the body too, where they can be folded.
        literal = invariant and free.issuperset(sources) and eqn.primitive.name != "random_seed"
        if literal:
            free.update(eqn.outvars)
        if literal or not invariant or eqn.primitive.name in _REPEATED:
            inside.append(eqn)
    made = {v for eqn in inside for v in eqn.outvars}
    handed = [
        v for v in (*jaxpr.invars[:count], *(v for e in before for v in e.outvars)) if v not in made
    ]
    inner = part_of(jaxpr, [*handed, *jaxpr.invars[count:]], inside, jaxpr.outvars)
    wanted = [False] * len(handed) + [True] * (len(jaxpr.invars) - count)
    inner, used = dce_jaxpr(inner, [True] * len(inner.outvars), wanted)
    handed = list(compress(handed, used))
    return Body(part_of(jaxpr, jaxpr.invars[:count], before, handed), count), Body(
        inner, len(handed)
    )


def stage(function: Callable[..., Any], *arguments: Any) -> Staged:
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


def without_dead_carry(step: Staged, carry: list) -> tuple[Staged, list]:
    """A step with no outputs, and its carry, less all that the carry's last entry never needs."""
    jaxpr, first = step.body.jaxpr, step.body.num_constants
    live, rows = [False] * (len(carry) - 1) + [True], len(jaxpr.invars) - first - len(carry)
    while True:
        pruned, used = dce_jaxpr(jaxpr, live, [False] * first + live + [True] * rows)
        if used[first : first + len(carry)] == live:
            constants = list(compress(step.constants, used))
            return Staged(Body(pruned, len(constants)), constants, None), list(
                compress(carry, live)
            )
        live = used[first : first + len(carry)]


def _first_rows(rows: Any) -> Any:
    return jax.tree.map(lambda a: a[0], rows)


def row_shapes(rows: Any) -> Any:
    """Stand-ins, for tracing, for one step of arrays whose first axis is time."""
    return jax.eval_shape(_first_rows, rows)


def check_carry(before: Any, after: Any) -> None:
    """Raise unless a step returns a carry with the types that it was given."""

    def describe(tree: Any) -> list[str]:
        return [f"{leaf.dtype}{list(leaf.shape)}" for leaf in jax.tree.leaves(tree)]

    if describe(before) != describe(after):
        raise TypeError(
            f"a step must return a carry like the one it was given: expected {describe(before)}, "
            f"got {describe(after)}. A state resumes only the model and method that made it."
        )
