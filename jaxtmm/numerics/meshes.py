"""Arrays whose types say how they are sharded, as those of `jax.make_mesh` do.

JAX refuses to index such an array along a sharded axis, or to `vmap` over it beside one that is
sharded otherwise. So the engine takes them straight into a `shard_map`, and the small arrays that
it does not are gathered first.
"""

from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

Tree = TypeVar("Tree")


def explicit_sharding(value: Any) -> Any:
    """The sharding in an array's type, or None unless that is over a mesh with explicit axes."""
    if not isinstance(value, jax.Array):
        return None
    sharding = jax.typeof(value).sharding
    return sharding if sharding.mesh.explicit_axes else None


def resharded(array: Any, mesh: Any, spec: PartitionSpec) -> Any:
    """An array laid out over the explicit axes of a mesh."""
    own = getattr(array, "sharding", None) if not isinstance(array, jax.core.Tracer) else None
    if isinstance(mesh, AbstractMesh) and isinstance(own, NamedSharding):
        mesh = own.mesh
    named = jax.sharding.get_abstract_mesh().empty
    return jax.sharding.reshard(array, NamedSharding(mesh, spec) if named else spec)


def gathered(tree: Tree) -> Tree:
    """The pytree with a whole copy, on every device, of each array whose type is sharded."""

    def gather(leaf: Any) -> Any:
        sharding = explicit_sharding(leaf)
        if sharding is None or not any(sharding.spec):
            return leaf
        return resharded(leaf, sharding.mesh, PartitionSpec())

    return jax.tree.map(gather, tree)


def laid_out(tree: Tree, mesh: Any, spec: PartitionSpec) -> Tree:
    """Traced arrays with the types that a `shard_map` over this mesh and spec requires."""

    def lay_out(array: Any) -> Any:
        if mesh.explicit_axes:
            names = spec[0] if spec and isinstance(spec[0], tuple) else tuple(spec)
            own = tuple(name for name in names if name in mesh.explicit_axes)
            return resharded(array, mesh, PartitionSpec(*[own] * bool(own)))
        if explicit_sharding(array) is None:
            return array
        return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(lay_out, tree)
