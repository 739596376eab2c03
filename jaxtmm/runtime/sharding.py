"""Control flow and array placement that work inside a user's `shard_map` or mesh.

In a `shard_map`, the type of each value names the mesh axes over which it differs between devices.
JAX then refuses a branch that gives a constant where the other gives data, and a loop whose carry
starts as a constant. These functions cast such values to one type. Elsewhere they are plain `lax`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import batching
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

from jaxtmm.runtime.jaxprs import ANY_MEMBER
from jaxtmm.runtime.tracing import under_checkify
from jaxtmm.runtime.types import AnyArray

Tree = TypeVar("Tree")
Axes = frozenset[str]


def _tracked() -> bool:
    """Whether the code is inside a `shard_map` that was not given `check_vma=False`."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return bool(manual) and bool(_axes_of(jax.typeof(lax.pcast(0, manual, to="varying"))))


def _axes_of(kind: Any) -> Axes:
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset(getattr(kind, "vma", ()) if manual is None else manual.varying)


def varying_axes(tree: PyTree) -> Axes:
    """Return the mesh axes over which some value of a pytree varies."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(_axes_of(jax.typeof(leaf)) for leaf in tracers))


def cast_varying(tree: Tree, axes: Axes) -> Tree:
    """Cast every number in a pytree to a type that varies over these mesh axes."""

    def cast(leaf: object) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def cast_varying_alike(tree: Tree) -> Tree:
    """Cast every array in a pytree to vary over all the mesh axes that any of them does."""
    axes = varying_axes(tree)
    if not axes:
        return tree
    return jax.tree.map(lambda a: cast_varying(a, axes) if hasattr(a, "dtype") else a, tree)


def _axes_of_result(function: Callable[..., Any], *arguments: PyTree) -> Axes:
    return frozenset().union(*map(_axes_of, jax.make_jaxpr(function)(*arguments).out_avals))


def branch(test: ArrayLike, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Branch as `lax.cond` does.

    The sides must close over no array that varies over fewer mesh axes than the test.
    """
    if not _tracked():
        return lax.cond(test, if_true, if_false)
    axes = varying_axes(test) | _axes_of_result(if_true) | _axes_of_result(if_false)
    return lax.cond(
        test, lambda: cast_varying(if_true(), axes), lambda: cast_varying(if_false(), axes)
    )


def _gated(side: Callable[[], Tree], taken: Array) -> Tree:
    """Evaluate one side of a branch.

    If it is not taken, a NaN in its derivative does not get out.
    """
    closed, shapes = jax.make_jaxpr(side, return_shape=True)()

    def gate(value: Array) -> Any:
        moves = jnp.issubdtype(value.dtype, jnp.inexact)
        if not (moves and varying_axes(value) >= varying_axes(taken)):
            return value
        return jnp.where(taken, value, lax.stop_gradient(value))

    results = jax.core.eval_jaxpr(closed.jaxpr, list(map(gate, closed.consts)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def cond(test: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Branch as `lax.cond` does. If the test varies between devices, both sides are computed.

    `vmap` does that too, but its own rule changes the type of each constant that a side reads.
    """
    if not varying_axes(test):
        return branch(test, if_true, if_false)
    sides = _gated(if_true, test), _gated(if_false, ~test)
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), *sides)


def rarely(test: Array, costly: Callable[[], Tree], usual: Callable[[], Tree]) -> Tree:
    """Branch as `cond` does, but under `vmap` too skip the costly side unless a member takes it.

    A gradient takes that side again, or the usual one would have to fill its records with zeros.
    """
    costly = jax.checkpoint(costly, prevent_cse=False)
    if varying_axes(test):
        return cond(test, costly, usual)
    return branch(for_any_member(test), lambda: branch(test, costly, usual), usual)


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: PyTree, rows: PyTree = None, **options: Any
) -> tuple[Any, Any]:
    """Run `lax.scan`, with a carry that varies over the same mesh axes at every step."""
    if not _tracked():
        return lax.scan(step, carry, rows, **options)
    row = jax.tree.map(lambda a: a[0] if len(a) else a.sum(0, a.dtype), rows)
    axes = varying_axes(carry) | _axes_of_result(step, carry, row)

    def alike(carry: PyTree, row: PyTree) -> tuple[Any, Any]:
        carry, outputs = step(carry, row)
        return cast_varying(carry, axes), outputs

    return lax.scan(alike, cast_varying(carry, axes), rows, **options)


def while_loop(going: Callable[[Tree], Any], step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """Run `lax.while_loop`, in a way that works inside `shard_map` and under `checkify`."""
    if under_checkify():
        # It refuses a loop whose test has a batch axis, so all members go on until the last stops.
        def masked(carry: Tree) -> Tree:
            return jax.tree.map(partial(jnp.where, going(carry)), step(carry), carry)

        return _while_loop(lambda carry: for_any_member(going(carry)), masked, carry)
    return _while_loop(going, step, carry)


def for_any_member(flag: Array) -> Array:
    """Return a flag, or under `vmap` whether it holds for any member."""
    return ANY_MEMBER.bind(flag)


batching.primitive_batchers[ANY_MEMBER] = lambda flags, _: (for_any_member(flags[0].any()), None)


def _while_loop(going: Callable[[Tree], Any], step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    if not _tracked():
        return lax.while_loop(going, step, carry)
    axes = varying_axes(carry) | _axes_of_result(lambda c: (going(c), step(c)), carry)
    return lax.while_loop(going, lambda c: cast_varying(step(c), axes), cast_varying(carry, axes))


def fori_loop(count: int, step: Callable[[Any, Tree], Tree], carry: Tree) -> Tree:
    """Run `lax.fori_loop` from 0, with a carry that keeps its mesh axes at every step."""
    if not _tracked():
        return lax.fori_loop(0, count, step, carry)
    axes = varying_axes(carry) | _axes_of_result(step, 0, carry)
    return lax.fori_loop(
        0, count, lambda i, c: cast_varying(step(i, c), axes), cast_varying(carry, axes)
    )


# --------------------------------------------------------------------------------------------------
# Arrays whose types say how they are sharded, as those of `jax.make_mesh` do.
#
# JAX refuses to index such an array along a sharded axis, or to `vmap` over it beside one that is
# sharded otherwise. So the engine takes them straight into a `shard_map`, and the small arrays that
# it does not are gathered first.


def explicit_sharding(value: object) -> Any:
    """Return the sharding in an array's type, or None unless its mesh has explicit axes."""
    if not isinstance(value, jax.Array):
        return None
    sharding = jax.typeof(value).sharding
    return sharding if sharding.mesh.explicit_axes else None


def reshard(array: AnyArray, mesh: Mesh | AbstractMesh, spec: PartitionSpec) -> Any:
    """Lay an array out over the explicit axes of a mesh."""
    own = getattr(array, "sharding", None) if not isinstance(array, jax.core.Tracer) else None
    if isinstance(mesh, AbstractMesh) and isinstance(own, NamedSharding):
        mesh = own.mesh
    named = jax.sharding.get_abstract_mesh().empty
    return jax.sharding.reshard(array, NamedSharding(mesh, spec) if named else spec)


def replicate(tree: Tree) -> Tree:
    """Put a whole copy on every device of each array whose type says that it is sharded."""

    def gather(leaf: PyTree) -> Any:
        sharding = explicit_sharding(leaf)
        if sharding is None or not any(sharding.spec):
            return leaf
        return reshard(leaf, sharding.mesh, PartitionSpec())

    return jax.tree.map(gather, tree)


def reshard_for_map(tree: Tree, mesh: Mesh | AbstractMesh, spec: PartitionSpec) -> Tree:
    """Give traced arrays the types that a `shard_map` over this mesh and spec requires."""

    def lay_out(array: Array) -> Any:
        if mesh.explicit_axes:
            names = spec[0] if spec and isinstance(spec[0], tuple) else tuple(spec)
            own = tuple(name for name in names if name in mesh.explicit_axes)
            return reshard(array, mesh, PartitionSpec(*([own] if own else [])))
        if explicit_sharding(array) is None:
            return array
        return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(lay_out, tree)
