"""The sum of a scan's outputs, with a reverse loop of its own for the gradient.

Differentiating `lax.scan` stores every intermediate of every step. Here the forward loop stores
only the carry, and the reverse loop takes the step again. The gradient is offered as a
`custom_jvp`, so that forward mode and higher derivatives work as well.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxtmm.engine.loop import like_rows, scan
from jaxtmm.engine.program import Body, stage, without_dead_carry
from jaxtmm.engine.tiling import tiled
from jaxtmm.numerics.elementary import add_compensated

# A longer history of carries, for one series, is replaced by square-root checkpoints.
HISTORY_BYTES = 64 * 2**20


def _forward(body: Body, constants: list, carry: list, rows: list, store: bool) -> tuple:
    def step(state: tuple, row: list) -> tuple[tuple, Any]:
        following, (term,) = body(constants, state[0], row)
        return (following, add_compensated(state[1], term)), state[0] if store else None

    zero = jnp.zeros((), body.jaxpr.outvars[-1].aval.dtype)
    (last, (total, _)), history = scan(step, (carry, (zero, zero)), rows)
    return last, total, history


def _substitute(values: list, chosen: dict[int, Array]) -> list:
    return [chosen.get(i, value) for i, value in enumerate(values)]


def _gradient(body: Body, constants: list, carry: list, rows: list, moving: tuple) -> tuple:
    """The total and its gradient. `moving` holds, by position, the operands that need one."""
    floats = [i for i, leaf in enumerate(carry) if jnp.issubdtype(leaf.dtype, jnp.floating)]

    def retrace(adjoints: tuple, stored: tuple) -> tuple[tuple, dict]:
        (of_carry, of_constants), (before, row) = adjoints, stored

        def step(c: dict, s: dict, r: dict) -> tuple[dict, Array]:
            after, (term,) = body(
                _substitute(constants, c), _substitute(before, s), _substitute(row, r)
            )
            return {i: after[i] for i in floats}, term

        here = moving[0], {i: before[i] for i in floats}, {i: row[i] for i in moving[2]}
        (_, term), pull = jax.vjp(step, *here)
        added, of_carry, of_row = pull((of_carry, jnp.ones_like(term)))
        return (of_carry, jax.tree.map(jnp.add, of_constants, added)), of_row

    def span(adjoints: tuple, start: list, rows: list) -> tuple[tuple, tuple[Array, dict]]:
        _, total, history = _forward(body, constants, start, rows, store=True)
        adjoints, of_rows = scan(retrace, adjoints, (history, rows), reverse=True)
        return adjoints, (total, of_rows)

    adjoints = jax.tree.map(jnp.zeros_like, ({i: carry[i] for i in floats}, moving[0]))
    length = len(rows[0])
    if length * sum(leaf.size * leaf.dtype.itemsize for leaf in carry) <= HISTORY_BYTES:
        adjoints, (total, of_rows) = span(adjoints, carry, rows)
        return total, (adjoints[1], adjoints[0], of_rows)

    width = math.isqrt(length)
    count = (length - 1) // width
    starts = jnp.arange(count) * width

    def block(start: Array) -> list:
        return [lax.dynamic_slice_in_dim(leaf, start, width) for leaf in rows]

    def checkpoint(before: list, start: Array) -> tuple[list, list]:
        return _forward(body, constants, before, block(start), store=False)[0], before

    last, saved = lax.scan(checkpoint, carry, starts)
    adjoints, (tail, of_tail) = span(adjoints, last, [leaf[count * width :] for leaf in rows])

    def revisit(adjoints: tuple, stored: tuple) -> tuple[tuple, Any]:
        return span(adjoints, stored[0], block(stored[1]))

    adjoints, (totals, of_blocks) = lax.scan(revisit, adjoints, (saved, starts), reverse=True)
    of_rows = jax.tree.map(
        lambda blocks, rest: jnp.concatenate([blocks.reshape(-1, *rest.shape[1:]), rest]),
        of_blocks,
        of_tail,
    )
    return totals.sum() + tail, (adjoints[1], adjoints[0], of_rows)


def summed_scan(
    step: Callable[[Any, Any], tuple[Any, Float[Array, ""]]], carry: Any, rows: Any
) -> Float[Array, ""]:
    """The sum over time of the scalars that `step(carry, row)` returns, storing no history."""
    carry = like_rows(carry, rows)
    body, constants, start = without_dead_carry(*stage(step, carry, rows), jax.tree.leaves(carry))

    @jax.custom_jvp
    def total(constants: list, carry: list, rows: list) -> Array:
        return _forward(body, constants, carry, rows, store=False)[1]

    def derivative(operands: tuple, tangents: tuple) -> tuple[Array, Array]:
        moving = tuple(
            {i: values[i] for i, t in enumerate(group) if not isinstance(t, SymbolicZero)}
            for values, group in zip(operands, tangents, strict=True)
        )
        value, gradients = tiled(partial(_gradient, body), *operands, moving)
        slopes = (
            (gradient[i] * group[i]).sum().astype(value.dtype)
            for gradient, group, chosen in zip(gradients, tangents, moving, strict=True)
            for i in chosen
            if i in gradient
        )
        return value, sum(slopes, jnp.zeros_like(value))

    total.defjvp(derivative, symbolic_zeros=True)
    return total(constants, start, jax.tree.leaves(rows))
