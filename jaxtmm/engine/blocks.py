"""Taking the work that depends on the data alone out of one series' recursion.

A single series leaves the CPU's vector units idle. But an emission density, for one, does not
depend on the carry, so it can be evaluated for a block of steps at once, a step to each lane.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jaxtmm.engine import cpu, lanes
from jaxtmm.engine.fusion import VIEWS, without_repeats
from jaxtmm.engine.program import apply, flat_jaxpr

WIDTH = 64
_COSTLY = frozenset({"exp", "lgamma", "log"})


class Split(NamedTuple):
    """A step in two programs.

    `early` maps (constants, block of rows) to a block of shared values, with time last. `late`
    maps (constants, carry, row, shared values) to the next carry.
    """

    early: Callable[..., Sequence[Any]]
    late: Callable[..., Sequence[Any]]

    def run(self, constants: Sequence[Any], carry: Sequence[Any], rows: Sequence[Any]) -> list[Any]:
        """The carry after all the rows. The last block overlaps the one before."""
        length = len(rows[0])

        def block(number: Any, carry: list[Any]) -> list[Any]:
            start = jnp.minimum(number * WIDTH, length - WIDTH)
            parts = [jnp.moveaxis(lax.dynamic_slice_in_dim(a, start, WIDTH), 0, -1) for a in rows]
            parts += self.early(*constants, *parts)

            def step(i: Any, carry: list[Any]) -> list[Any]:
                at = (
                    lax.dynamic_index_in_dim(a, i, a.ndim - 1, False, allow_negative_indices=False)
                    for a in parts
                )
                return list(self.late(*constants, *carry, *at))

            return lax.fori_loop(number * WIDTH - start, WIDTH, step, carry)

        return lax.fori_loop(0, -(-length // WIDTH), block, list(carry))


def _shape(variable: Any, *last: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*variable.aval.shape, *last), variable.aval.dtype)


def split(body: Any, constants: int, carry: int) -> Split | None:
    """Split a flat step that has no outputs, if that is worth it and suits one kernel."""
    fixed, rows = body.invars[:constants], body.invars[constants + carry :]
    recursive, of_rows, movable = set(body.invars[constants : constants + carry]), set(rows), []
    for eqn in body.eqns:
        sources = {v for v in eqn.invars if not isinstance(v, Literal)}
        if sources & recursive:
            recursive.update(eqn.outvars)
        elif sources & of_rows:
            of_rows.update(eqn.outvars)
            movable.append(eqn)
    if not lanes.suited(movable) or not any(e.primitive.name in _COSTLY for e in movable):
        return None
    shared = [v for eqn in movable if eqn.primitive.name not in VIEWS for v in eqn.outvars]

    def given_shared(*arguments: Any) -> list[Any]:
        values = dict(zip([*body.invars, *shared], arguments, strict=True))

        def read(v: Any) -> Any:
            return v.val if isinstance(v, Literal) else values[v]

        for eqn in body.eqns:
            if eqn.outvars[0] not in values:
                values.update(zip(eqn.outvars, apply(eqn, *map(read, eqn.invars)), strict=True))
        return [read(v) for v in body.outvars]

    late = jax.make_jaxpr(given_shared)(*map(_shape, [*body.invars, *shared])).jaxpr
    late, used = dce_jaxpr(late, [True] * carry, [True] * len(body.invars) + [False] * len(shared))
    shared = list(compress(shared, used[len(body.invars) :]))
    needed = [True] * constants + [False] * carry + [True] * len(rows)
    early = dce_jaxpr(body.replace(outvars=shared), [True] * len(shared), needed)[0]
    flags = [False] * constants + [True] * len(rows)
    early, extra = flat_jaxpr(
        lambda *a: lanes.evaluate(early, a, flags, [True] * len(shared), WIDTH),
        *map(_shape, fixed),
        *(_shape(v, WIDTH) for v in rows),
    )
    if extra or not cpu.fits_one_kernel(early.eqns):
        return None
    return Split(without_repeats(early), without_repeats(late))
