"""The loops over time: a scan, a scan there and back, and a sum.

Each traces its steps into a `Loop`, and hands that to the primitive of `primitive.py`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxtmm.compiler.expand import check
from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.loop import Body, Loop, Staged, trace
from jaxtmm.compiler.population import FEWEST_MEMBERS
from jaxtmm.engine.primitive import bind
from jaxtmm.engine.scan import hoist, row_shapes
from jaxtmm.numerics.special import add_compensated
from jaxtmm.runtime.pytrees import Pattern
from jaxtmm.runtime.sharding import cast_varying, varying_axes

Advance = Callable[[Any, Any], tuple[Any, Any]]
# Arrays that a step may close over, each with what is known of its entries.
Known = Sequence[tuple[Any, Pattern]]

_LARGEST_LITERAL = 4096


def _in_python() -> bool:
    """Whether loops run in Python, as under `disable_jit`.

    A user's function is then given numbers.
    """
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _in_lanes(population: int) -> int:
    """Return the size of a population, or 0 if it is too small to have the vector lanes."""
    return population if population >= FEWEST_MEMBERS else 0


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
    steps: Sequence[Staged], carry: list, rows: PyTree, known: Known, population: int
) -> tuple[Loop, list]:
    """Make a loop and its operands, from a forward step and perhaps a turn and a backward step."""
    constants = [constant for step in steps for constant in step.constants]
    rest = [*carry, *jax.tree.leaves(rows)]
    patterns = (*(_pattern(constant, known) for constant in constants), *[None] * len(rest))
    turn, backward = (step.body for step in steps[1:]) if steps[1:] else (None, None)
    loop = Loop(
        steps[0].body, len(carry), len(rest[-1]), patterns, turn, backward, population=population
    )
    return loop, constants + rest


def _stage(population: int, function: Callable[..., Any], *arguments: PyTree) -> Staged:
    """Trace a step of a loop.

    A kernel does its own hoisting, and sees more zeros for it. So the invariant work is evaluated
    here only if the compiler refuses the whole step, as that work may be all that it refuses.
    """
    staged = trace(function, *arguments)
    try:
        check(staged.body.jaxpr.eqns, population)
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


def _stage_forward(population: int, step: Advance, carry: PyTree, rows: PyTree) -> Staged:
    staged = _stage(population, _keeping_mesh_axes(step), carry, row_shapes(rows))
    _check_carry(carry, staged.results[0])
    return staged


def scan(
    step: Advance, carry: PyTree, rows: PyTree, known: Known = (), population: int = 0
) -> tuple[Any, Any]:
    """Run `lax.scan(step, carry, rows)`, as a kernel where that is possible.

    The last two arguments are those of `scan_and_return`.
    """
    carry, population = _as_carry(carry, rows), _in_lanes(population)
    if _in_python():
        return lax.scan(step, carry, rows)
    forward = _stage_forward(population, step, carry, rows)
    results = bind(*_assemble([forward], jax.tree.leaves(carry), rows, known, population))
    return jax.tree.unflatten(jax.tree.structure((carry, forward.results[1])), results)


def scan_and_return(
    step: Advance,
    turn: Callable[[Any], Any],
    step_back: Callable[[Any, Any, Any], tuple[Any, Any]],
    carry: PyTree,
    rows: PyTree,
    known: Known = (),
    population: int = 0,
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
        population: the number of particles, members or paths that each step takes, if any.

    Returns:
        The last carry and the outputs of the first scan, then those of the second.
    """
    carry, population = _as_carry(carry, rows), _in_lanes(population)
    if _in_python():

        def recorded(before: PyTree, row: PyTree) -> tuple[Any, tuple]:
            after, outputs = step(before, row)
            return after, (outputs, before)

        last, (outputs, history) = lax.scan(recorded, carry, rows)
        back = lax.scan(lambda b, a: step_back(b, *a), turn(last), (history, rows), reverse=True)
        return last, outputs, *back
    forward = _stage_forward(population, step, carry, rows)
    middle = _stage(population, lambda last: _as_carry(turn(last), last), carry)
    backward = _stage(
        population, _keeping_mesh_axes(step_back), middle.results, carry, row_shapes(rows)
    )
    _check_carry(middle.results, backward.results[0])
    results = bind(
        *_assemble([forward, middle, backward], jax.tree.leaves(carry), rows, known, population)
    )
    shapes = carry, forward.results[1], middle.results, backward.results[1]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def summed_scan(
    step: Advance,
    carry: PyTree,
    rows: PyTree,
    dtype: DTypeLike,
    known: Known = (),
    population: int = 0,
) -> Float[Array, ""]:
    """Add up the scalars that `step(carry, row)` returns over time, storing no history."""

    def accumulate(state: tuple, row: PyTree) -> tuple[tuple, None]:
        carry, term = step(state[0], row)
        return (carry, *add_compensated(state[:0:-1], term)[::-1]), None

    zero, population = jnp.zeros((), dtype), _in_lanes(population)
    state = _as_carry((carry, zero, zero), rows)
    if _in_python():
        return lax.scan(accumulate, state, rows)[0][-1]
    forward, start = _without_dead_carry(
        _stage_forward(population, accumulate, state, rows), jax.tree.leaves(state)
    )
    loop, operands = _assemble([forward], start, rows, known, population)
    return bind(dataclasses.replace(loop, dropped=frozenset(range(len(start) - 1))), operands)[0]
