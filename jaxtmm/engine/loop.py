"""The time loop: `lax.scan`, as a primitive that picks its layout when it is compiled.

Only then are the platform and the final shapes known, the user's own `vmap` included. On a CPU the
series of a batch go into SIMD lanes, tile by tile, and a small body becomes one kernel. Any other
platform, and any derivative taken through the loop, gets a plain `vmap` of `lax.scan`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, partial_eval

from jaxtmm.engine import blocks, cpu, lanes
from jaxtmm.engine.fusion import without_repeats
from jaxtmm.engine.inline import RULES
from jaxtmm.engine.primitive import available, register, varying_axes
from jaxtmm.engine.program import flat_jaxpr, stage

_SHORTEST_IN_BLOCKS = 16 * blocks.WIDTH


@dataclasses.dataclass(frozen=True)
class _Plan:
    """A flat scan. Operands are (constants, carry, rows) and results are (carry, outputs).

    Under `vmap`, `axes` holds each operand's series axis, and the `batched` results have theirs
    first.
    """

    body: Any
    constants: int
    carry: int
    length: int
    reverse: bool
    axes: tuple[int | None, ...] | None = None
    batched: tuple[bool, ...] = ()
    size: int = 0

    def scan(self, body: Callable[..., Sequence[Any]], *values: Any) -> list[Any]:
        fixed, first_row = values[: self.constants], self.constants + self.carry

        def step(carry: list[Any], row: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            results = list(body(*fixed, *carry, *row))
            return results[: self.carry], results[self.carry :]

        start, rows = list(values[self.constants : first_row]), values[first_row:]
        carry, outputs = lax.scan(step, start, rows, length=self.length, reverse=self.reverse)
        return [*carry, *outputs]

    def scan_by_series(self, body: Callable[..., Sequence[Any]], *values: Any) -> list[Any]:
        """`scan` in lanes, storing batched outputs series first while they are still in cache."""
        fixed, first_row = values[: self.constants], self.constants + self.carry
        batched = self.batched[self.carry :]

        def step(state: tuple, row: Sequence[Any]) -> tuple[tuple, None]:
            n, carry, stores = state
            results = list(body(*fixed, *carry, *row))
            stores = [
                lax.dynamic_update_index_in_dim(
                    store,
                    jnp.moveaxis(a, -1, 0) if b else a,
                    n,
                    int(b),
                    allow_negative_indices=False,
                )
                for store, a, b in zip(stores, results[self.carry :], batched, strict=True)
            ]
            return (n + (-1 if self.reverse else 1), results[: self.carry], stores), None

        width = next(
            v.shape[-1] for v, a in zip(values, self.axes or (), strict=True) if a is not None
        )
        stores = [
            jnp.zeros((width,) * b + (self.length, *v.aval.shape), v.aval.dtype)
            for v, b in zip(self.body.outvars[self.carry :], batched, strict=True)
        ]
        first = jnp.int32(self.length - 1 if self.reverse else 0)
        start = first, list(values[self.constants : first_row]), stores
        _, carry, stores = lax.scan(step, start, values[first_row:], self.length, self.reverse)[0]
        return [*carry, *stores]

    def one_series(self, *values: Any) -> list[Any]:
        return self.scan(partial(jax.core.eval_jaxpr, self.body, []), *values)

    def batched_inputs(self, axes: Sequence[int | None]) -> list[bool]:
        """The body's inputs that vary across series, once that has spread through the carry."""
        flags = [axis is not None for axis in axes]
        where = slice(self.constants, self.constants + self.carry)
        while True:
            results = lanes.dependence(self.body, flags)[0]
            spread = [a or b for a, b in zip(flags[where], results, strict=False)]
            if spread == flags[where]:
                return flags
            flags[where] = spread


def _portable(*values: Any, plan: _Plan) -> list[Any]:
    if plan.axes is None:
        return plan.one_series(*values)
    out_axes = [0 if b else None for b in plan.batched]
    return jax.vmap(plan.one_series, list(plan.axes), out_axes)(*values)


def _on_cpu(*values: Any, plan: _Plan) -> list[Any]:
    def single(*values: Any) -> list[Any]:
        flags = [False] * (len(values) + len(plan.body.outvars))
        return _in_kernel(plan, flags[: len(values)], flags[len(values) :], 1, values)

    if plan.axes is None:
        return single(*values)
    flags = plan.batched_inputs(plan.axes)
    varying = lanes.dependence(plan.body, flags)[1]
    width = cpu.TILE
    while width * cpu.largest_array(varying) >= cpu.LIBRARY_SIZE:
        width //= 2
    if width >= 4 and plan.size > 1 and lanes.suited(varying):
        tile = partial(_tile_in_lanes, plan, flags, min(width, plan.size))
        return cpu.in_tiles(tile, values, plan.axes, width, plan.batched)
    branches = any(eqn.primitive.name == "cond" for eqn in varying)
    if not branches and plan.size > 1:
        return _portable(*values, plan=plan)

    def alone(*tile: Any) -> list[Any]:
        """One series at a time, so that a branch not taken costs nothing."""
        pairs = zip(tile, plan.axes or (), strict=True)
        results = single(*[v if a is None else lax.squeeze(v, (a,)) for v, a in pairs])
        return [r[None] if b else r for r, b in zip(results, plan.batched, strict=True)]

    return cpu.in_tiles(alone, values, plan.axes, 1, plan.batched)


def _tile_in_lanes(plan: _Plan, flags: list[bool], width: int, *tile: Any) -> list[Any]:
    values = [
        jnp.moveaxis(v, axis, -1) if axis is not None else lanes.widen(v, width) if flag else v
        for v, axis, flag in zip(tile, plan.axes or (), flags, strict=True)
    ]
    # A lone tile's outputs may be read in lanes by another loop, and then both transposes cancel.
    by_series = plan.size > width
    results = _in_kernel(plan, flags, plan.batched, width, values, by_series)
    last = [b and (i < plan.carry or not by_series) for i, b in enumerate(plan.batched)]
    return [jnp.moveaxis(r, -1, 0) if b else r for r, b in zip(results, last, strict=True)]


def _in_kernel(
    plan: _Plan,
    flags: list[bool],
    wanted: Sequence[bool],
    width: int,
    values: Sequence[Any],
    by_series: bool = False,
) -> list[Any]:
    first_row = plan.constants + plan.carry
    shapes = [
        jax.ShapeDtypeStruct(v.shape[i >= first_row :], v.dtype) for i, v in enumerate(values)
    ]
    body, extra = flat_jaxpr(lambda *a: lanes.evaluate(plan.body, a, flags, wanted, width), *shapes)
    step: Callable[..., Sequence[Any]] = partial(without_repeats(body), *extra)
    whole = cpu.fits_one_kernel(body.eqns)
    long = plan.length >= _SHORTEST_IN_BLOCKS and not plan.reverse and not any(flags)
    if whole and long and len(body.outvars) == plan.carry:
        if parts := blocks.split(body, len(extra) + plan.constants, plan.carry):
            return cpu.as_one_kernel(
                lambda *v: parts.run(
                    [*extra, *v[: plan.constants]], v[plan.constants : first_row], v[first_row:]
                )
            )(*values)
    if not whole and cpu.self_contained(body.eqns, also=RULES):
        body, extra = flat_jaxpr(partial(without_repeats(body, loops=True), *extra), *shapes)
        if whole := cpu.fits_one_kernel(body.eqns):
            step = partial(jax.core.eval_jaxpr, body, [], *extra)
    loop = partial(plan.scan_by_series if by_series else plan.scan, step)
    return (cpu.as_one_kernel(loop) if whole else loop)(*values)


def _result_types(*_: Any, plan: _Plan) -> list[Any]:
    def result(i: int, aval: Any) -> Any:
        series = (plan.size,) if plan.batched and plan.batched[i] else ()
        time = (plan.length,) if i >= plan.carry else ()
        return jax.core.ShapedArray((*series, *time, *aval.shape), aval.dtype)

    return [result(i, v.aval) for i, v in enumerate(plan.body.outvars)]


def _batch(values: Sequence[Any], axes: Sequence[int | None], *, plan: _Plan) -> tuple[list, list]:
    if plan.axes is not None:
        results = jax.vmap(partial(_portable, plan=plan), list(axes))(*values)
        return results, [0] * len(results)
    flags = plan.batched_inputs(axes)
    batched = flags[plan.constants : plan.constants + plan.carry]
    batched += lanes.dependence(plan.body, flags)[0][plan.carry :]
    size = next(v.shape[a] for v, a in zip(values, axes, strict=True) if a is not None)
    plan = dataclasses.replace(plan, axes=tuple(axes), batched=tuple(batched), size=size)
    return _loop.bind(*values, plan=plan), [0 if b else None for b in batched]


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Stop computing and storing the outputs that nothing reads."""
    eqn = rest[-1]  # JAX 0.12 passes one more argument before it
    plan = eqn.params["plan"]
    if not any(used) and not plan.body.effects:
        return [False] * len(eqn.invars), None
    kept = [i < plan.carry or flag for i, flag in enumerate(used)]
    body = partial_eval.dce_jaxpr(plan.body, kept, instantiate=True)[0]
    batched = tuple(b for b, keep in zip(plan.batched, kept, strict=False) if keep)
    return [True] * len(eqn.invars), eqn.replace(
        params={"plan": dataclasses.replace(plan, body=body, batched=batched)},
        outvars=[v for v, keep in zip(eqn.outvars, kept, strict=True) if keep],
    )


_loop = Primitive("jaxtmm_loop")
register(_loop, _portable, _on_cpu, _result_types)
batching.primitive_batchers[_loop] = _batch
partial_eval.dce_rules[_loop] = _drop_unused


def like_rows(carry: Any, rows: Any) -> Any:
    """The carry as arrays that, inside a `shard_map`, vary over the mesh axes that rows do."""
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(rows)))

    def convert(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(convert, carry)


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: Any, *, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan(step, carry, rows)`, tuned for the platform."""
    carry = like_rows(carry, rows)
    body, constants = stage(step, carry, rows)
    values = [*constants, *jax.tree.leaves(carry), *jax.tree.leaves(rows)]
    count, length = body.carry_tree.num_leaves, len(values[-1])
    plan = _Plan(body.jaxpr, len(constants), count, length, reverse)
    run = _loop.bind if available(body.jaxpr, values) else _portable
    results = run(*values, plan=plan)
    return (
        jax.tree.unflatten(body.carry_tree, results[:count]),
        jax.tree.unflatten(body.output_tree, results[count:]),
    )
