"""Walking and editing the pytree of any model, without its checks."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from jaxtmm.models.arguments import (
    in_type,
    is_float_array,
)
from jaxtmm.numerics.keys import is_key
from jaxtmm.numerics.meshes import gathered
from jaxtmm.numerics.placement import (
    on_host,
)

Tree = TypeVar("Tree")


def changed(module: Tree, **fields: Any) -> Tree:
    """A copy with other fields, unchecked."""
    made = object.__new__(type(module))
    vars(made).update(vars(module), **fields)
    return made


def _child(node: Any, key: Any) -> Any:
    if isinstance(key, jax.tree_util.GetAttrKey):
        return getattr(node, key.name, None)
    if isinstance(node, Partial):
        return (node.args, node.keywords)[key.key]
    if isinstance(node, dict | list | tuple) and not isinstance(
        key, jax.tree_util.FlattenedIndexKey
    ):
        return node[key.key if isinstance(key, jax.tree_util.DictKey) else key.idx]
    return None


def nodes_along(tree: Any, path: Sequence[Any]) -> list[Any]:
    """The nodes from the root down to a leaf's owner; None past one that cannot be looked into."""
    nodes = [tree]
    for key in path[:-1]:
        nodes.append(_child(nodes[-1], key))
    return nodes


def replace_leaves(tree: Tree, values: dict[int, Any]) -> Tree:
    """The pytree with other leaves at the given positions."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """The pytree with all its real float arrays in one width."""
    others = {
        i: in_type(leaf, dtype)
        for i, leaf in enumerate(jax.tree.leaves(tree))
        if getattr(leaf, "dtype", dtype) != dtype or getattr(leaf, "weak_type", False)
        if is_float_array(leaf)
    }
    return replace_leaves(tree, others) if others else tree


def first_member(batch: Tree) -> Tree:
    """The first of a batch of models. What is on the host is read there, so it stays concrete."""

    def first(array: Any) -> Any:
        return (np.asarray(array) if on_host(array) and not is_key(array) else gathered(array))[0]

    return jax.tree.map(lambda a: first(a) if eqx.is_array(a) else a, batch)
