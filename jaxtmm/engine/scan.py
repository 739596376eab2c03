"""The time loops written with `lax.scan`: what a loop means, and how it runs without a kernel.

Differentiating `lax.scan` stores every intermediate of every step. The gradient of a loop here
stores only the carry, and takes each step again.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from jaxtmm.compiler.loop import Batch, Body, Loop, part_of
from jaxtmm.runtime.jaxprs import called_jaxpr, scan_counts
from jaxtmm.runtime.progress import report
from jaxtmm.runtime.resources import size_of
from jaxtmm.runtime.types import AnyJaxpr

# --------------------------------------------------------------------------------------------------
# Taking out of a step the work that every step would repeat.

# These cost nothing once fused, whereas hoisting them would store an enlarged array.
_REPEATED = {"broadcast_in_dim", "iota"}


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [v for v in atoms if not isinstance(v, Literal)]


def _first_rows(rows: PyTree) -> Any:
    return jax.tree.map(lambda a: a[0], rows)


def row_shapes(rows: PyTree) -> Any:
    """Return the shapes and types of one row, for arrays whose first axis is time."""
    return jax.eval_shape(_first_rows, rows)


def hoist(body: Body) -> tuple[Body, Body]:
    """Split a body into the work that depends on its constants alone, and the body that is left.

    Factoring a constant covariance thus happens once, and so does its derivative.
    """
    jaxpr, count = body.jaxpr, body.num_constants
    known = set(jaxpr.invars[:count])
    free = set[Any]()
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


# --------------------------------------------------------------------------------------------------
# Which results of a loop depend on some of its operands.
#
# Under `vmap`, a result that depends on no batched operand has no batch axis. That is how a shared
# model comes to store its covariances once.


def _fixed_point(step: Callable[[list[bool]], list[bool]], carry: list[bool]) -> list[bool]:
    """Spread flags through a scan's carry until they settle, and return those of its results."""
    while True:
        results = step(carry)
        spread = [a or b for a, b in zip(carry, results, strict=False)]
        if spread == carry:
            return carry + results[len(carry) :]
        carry = spread


def _of_equation(eqn: JaxprEqn, flags: list[bool]) -> list[bool]:
    name = eqn.primitive.name
    if any(flags) and called_jaxpr(eqn) is not None and name != "custom_vjp_call":
        return dependent_outputs(called_jaxpr(eqn), flags)
    if any(flags) and name == "cond" and not flags[0]:
        sides = [dependent_outputs(branch, flags[1:]) for branch in eqn.params["branches"]]
        return [any(result) for result in zip(*sides, strict=True)]
    if any(flags) and name == "scan":
        first, count = scan_counts(eqn)
        fixed, rows = flags[:first], flags[first + count :]
        return _fixed_point(
            lambda carry: dependent_outputs(eqn.params["jaxpr"], fixed + carry + rows),
            flags[first : first + count],
        )
    return [any(flags)] * len(eqn.outvars)


def dependent_outputs(jaxpr: AnyJaxpr, flags: Sequence[bool]) -> list[bool]:
    """Say for each result of a jaxpr whether it depends on a flagged argument."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    flagged = {v for v, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(v, Literal) and v in flagged for v in atoms]

    for eqn in jaxpr.eqns:
        results = _of_equation(eqn, read(eqn.invars))
        flagged.update(v for v, flag in zip(eqn.outvars, results, strict=True) if flag)
    return read(jaxpr.outvars)


def dependent_results(loop: Loop, flags: Sequence[bool]) -> list[bool]:
    """Say for each result of a loop, unless dropped, whether it depends on a flagged operand."""
    given = loop.split(flags)
    results = _fixed_point(
        lambda carry: dependent_outputs(loop.forward.jaxpr, given.forward + carry + given.rows),
        given.carry,
    )
    if loop.turn is not None and (backward := loop.backward) is not None:
        carry = results[: loop.num_carries]
        results += _fixed_point(
            lambda back: dependent_outputs(
                backward.jaxpr, given.backward + back + carry + given.rows
            ),
            dependent_outputs(loop.turn.jaxpr, given.turn + carry),
        )
    for derivative, places in zip(loop.derivatives, loop.seed_places(), strict=True):
        if derivative.reverse:
            results += [any(flags)] * len(derivative.operands)
        else:
            results += [results[i] or any(flags[k] for k in places) for i in derivative.results]
    return loop.kept(results)


# --------------------------------------------------------------------------------------------------
# A loop in terms of `lax.scan`: what it means, and how it runs wherever a kernel does not.

# `lax.scan`, or a stand-in for it.
Scan = Callable[..., tuple[Any, Any]]
# A longer history of carries, for one series, is replaced by square-root checkpoints.
HISTORY_BYTES = 64 * 2**20
# The number of times that a long scan tells the progress bar where it stands.
_REPORTS = 50


def over_axes(function: Callable[..., Sequence[Any]], batch: Batch) -> Callable[..., Any]:
    """Map a function of one series' operands over the axes of a batch."""
    for level in reversed(range(len(batch.sizes))):
        given, made = ([0 if has[level] else None for has in group] for group in batch[1:])
        function = jax.vmap(function, given, made)
    return function


def in_tiles(
    function: Callable[..., Sequence[Any]],
    values: Sequence[Any],
    axes: Sequence[int | None],
    width: int,
    batched: Sequence[bool] | None = None,
) -> list[Any]:
    """Apply a batched function to `width` series at a time.

    The last tile overlaps the one before, so that nothing is padded or copied.

    Args:
        function: takes tiles of `values`, and returns arrays with the series axis first.
        values: the whole batch.
        axes: the series axis of each value, or None.
        width: the number of series in a tile.
        batched: which results have a series axis; all by default.
    """
    size = next(v.shape[a] for v, a in zip(values, axes, strict=True) if a is not None)
    if size <= width:
        return list(function(*values))

    @jax.jit
    def tile(start: Array, *values: Array) -> Sequence[Any]:
        return function(
            *[
                v if a is None else lax.dynamic_slice_in_dim(v, start, width, a)
                for v, a in zip(values, axes, strict=True)
            ]
        )

    def fill(results: list[Any], start: Array) -> tuple[list[Any], None]:
        return [
            lax.dynamic_update_slice_in_dim(whole, part, start, 0) if b else part
            for whole, part, b in zip(results, tile(start, *values), flags, strict=True)
        ], None

    starts = jnp.minimum(jnp.arange(0, size, width, dtype=jnp.int32), size - width)
    shapes = jax.eval_shape(tile, starts[0], *values)
    flags = [True] * len(shapes) if batched is None else batched
    empty = [
        jnp.zeros((size, *s.shape[1:]) if b else s.shape, s.dtype)
        for s, b in zip(shapes, flags, strict=True)
    ]
    return lax.scan(fill, empty, starts)[0]


def checkpointed_scan(
    step: Callable[..., Any], carry: PyTree, rows: PyTree, reverse: bool = False
) -> tuple[Any, Any]:
    """Run a `lax.scan` whose gradient stores only the carry of each step, and takes the step again.

    A smoother's backward step is stored whole, since on a batch taking it again is slower. Of a
    long series only every √T-th carry is stored, and the steps between two are taken once more.
    """
    length = len(jax.tree.leaves(rows)[0])
    short = length * size_of(jax.tree.map(jax.typeof, carry)) <= HISTORY_BYTES
    step = step if reverse and short else jax.checkpoint(step, prevent_cse=False)
    scan = partial(lax.scan, step, reverse=reverse)
    if short:
        return scan(carry, rows)
    width = math.isqrt(length)
    whole = length - length % width
    blocks = jax.tree.map(lambda a: a[:whole].reshape(whole // width, width, *a.shape[1:]), rows)
    tail = jax.tree.map(lambda a: a[whole:], rows)
    if reverse:
        carry, of_tail = scan(carry, tail)
    carry, outputs = lax.scan(
        jax.checkpoint(scan, prevent_cse=False), carry, blocks, reverse=reverse
    )
    if not reverse:
        carry, of_tail = scan(carry, tail)

    def joined(stacked: Array, rest: Array) -> Array:
        return jnp.concatenate([stacked.reshape(whole, *rest.shape[1:]), rest])

    return carry, jax.tree.map(joined, outputs, of_tail)


def reporting(passes: int) -> Scan:
    """Make a scan that tells the progress bar where it stands, in a loop of one or two passes."""

    def scan_and_report(step: Callable, carry: PyTree, rows: PyTree, reverse: bool = False) -> Any:
        length = len(jax.tree.leaves(rows)[0])

        def tell(taken: Array) -> None:
            share = (reverse + int(taken) / length) / passes
            report(lambda: share)

        def counted(both: tuple[Array, PyTree], row: PyTree) -> tuple[tuple, PyTree]:
            taken, (carry, outputs) = both[0], step(both[1], row)
            due = taken % -(-length // _REPORTS) == 0
            lax.cond(due, lambda: jax.debug.callback(tell, taken), lambda: None)
            return (taken + 1, carry), outputs

        (_, last), outputs = lax.scan(counted, (jnp.int32(0), carry), rows, reverse=reverse)
        return last, outputs

    return scan_and_report


def run(loop: Loop, *operands: Array, scan: Scan = lax.scan) -> list[Any]:
    """Run a loop on one series."""
    if loop.derivatives:
        return _with_derivative(loop, operands)
    given = loop.split(operands)
    count = loop.num_carries
    recalled = [False] * count
    if loop.backward is not None:
        jaxpr, first = loop.backward.jaxpr, loop.backward.num_constants
        # The history is most of a smoother's memory, so only the carries that are read back are
        # stored.
        used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
        recalled = used[first + loop.num_back_carries :][:count]

    def wanted(results: list, place: int) -> list:
        return [None if i in loop.dropped else a for i, a in enumerate(results, place)]

    forward = _hoisted(loop.forward, given.forward)

    def advance(carry: list, row: list) -> tuple[list, tuple]:
        results = forward(*carry, *row)
        history = [a if keep else None for a, keep in zip(carry, recalled, strict=True)]
        return results[:count], (wanted(results[count:], count), history)

    last, (outputs, history) = scan(advance, given.carry, given.rows)
    results = [*last, *outputs]
    if loop.turn is None or loop.backward is None:
        return loop.kept(results)
    backward = _hoisted(loop.backward, given.backward)
    place = len(results) + loop.num_back_carries

    def retreat(back: list, stored: tuple) -> tuple[list, list]:
        carry = [b if a is None else a for a, b in zip(stored[0], last, strict=True)]
        results = backward(*back, *carry, *stored[1])
        return results[: len(back)], wanted(results[len(back) :], place)

    first, outputs = scan(
        retreat, loop.turn(*given.turn, *last), (history, given.rows), reverse=True
    )
    return loop.kept([*results, *first, *outputs])


def _hoisted(body: Body, constants: list) -> Callable[..., list]:
    before, inner = hoist(body)
    return partial(inner.__call__, *before(*constants))


def _with_derivative(loop: Loop, operands: Sequence[Any]) -> list[Any]:
    """Run a loop that has a derivative, as JAX's own derivative of the loop without it."""
    reverse, moving, moved = loop.derivatives[-1]
    inner = loop.without_last_derivative()
    count = len(inner.patterns)
    seeds = list(operands[count:])

    def function(*chosen: Array) -> tuple[list, dict[int, Array]]:
        new = dict(zip(moving, chosen, strict=True))
        given = [new.get(i, operand) for i, operand in enumerate(operands[:count])]
        values = run(inner, *given, scan=checkpointed_scan if loop.is_reversed else lax.scan)
        results = dict(zip(inner.kept_places(), values, strict=True))
        return [results[i] for i in moved], results

    point = [operands[i] for i in moving]
    if reverse:
        _, pullback, results = jax.vjp(function, *point, has_aux=True)
        added = pullback(seeds)
    else:
        _, added, results = jax.jvp(function, point, seeds, has_aux=True)
    results |= enumerate(added, len(inner.result_types()))
    return [results[i] for i in loop.kept_places()]
