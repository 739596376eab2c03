"""A pytree of named parameters, and the walk over its arrays."""

import dataclasses
import inspect
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import Array, PyTree

from jaxtmm.models.arguments import PerStep, in_type, is_float_array
from jaxtmm.models.constraints import Kind
from jaxtmm.models.names import keeps_names
from jaxtmm.runtime.devices import is_on_cpu
from jaxtmm.runtime.keys import is_key
from jaxtmm.runtime.precision import for_pickle, from_pickle, keeps_digits
from jaxtmm.runtime.sharding import replicate
from jaxtmm.runtime.tracing import ARRAYS, cached, is_traced
from jaxtmm.runtime.types import AnyArray

# --------------------------------------------------------------------------------------------------
# Walking and editing the pytree of any model, without its checks.

Tree = TypeVar("Tree")


def replace_unchecked(module: Tree, **fields: Any) -> Tree:
    """Copy a module with other values for some fields, and run none of its checks."""
    made = object.__new__(type(module))
    vars(made).update(vars(module), **fields)
    return made


def _child(node: object, key: Any) -> Any:
    if isinstance(key, jax.tree_util.GetAttrKey):
        return getattr(node, key.name, None)
    if isinstance(node, Partial):
        return (node.args, node.keywords)[key.key]
    if isinstance(node, dict | list | tuple) and not isinstance(
        key, jax.tree_util.FlattenedIndexKey
    ):
        return node[key.key if isinstance(key, jax.tree_util.DictKey) else key.idx]
    return None


def nodes_along(tree: PyTree, path: Sequence[Any]) -> list[Any]:
    """List the nodes from the root down to a leaf's owner.

    Past a node that cannot be looked into, they are None.
    """
    nodes = [tree]
    for key in path[:-1]:
        nodes.append(_child(nodes[-1], key))
    return nodes


def replace_leaves(tree: Tree, values: dict[int, Any]) -> Tree:
    """Replace the leaves at some positions of a pytree."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """Cast all the real float arrays of a pytree to one width."""
    others = {
        i: in_type(leaf, dtype)
        for i, leaf in enumerate(jax.tree.leaves(tree))
        if getattr(leaf, "dtype", dtype) != dtype or getattr(leaf, "weak_type", False)
        if is_float_array(leaf)
    }
    return replace_leaves(tree, others) if others else tree


def first_member(batch: Tree) -> Tree:
    """Return the first of a batch of models.

    What is on the host is read there, so it stays concrete.
    """

    def first(array: AnyArray) -> Any:
        return (np.asarray(array) if is_on_cpu(array) and not is_key(array) else replicate(array))[
            0
        ]

    return jax.tree.map(lambda a: first(a) if eqx.is_array(a) else a, batch)


# --------------------------------------------------------------------------------------------------
# A pytree of named parameters, and the walk over its arrays.


def declared_fields(module: eqx.Module | type[eqx.Module]) -> list[dataclasses.Field]:
    """List the fields that define a module or its class, without those that the package adds."""
    private = "_depth", "_left_out", "_sparsity", "_recipe", "_stored", "_tag"
    return [field for field in dataclasses.fields(module) if field.name not in private]


class Component(eqx.Module):
    """A pytree of parameters: a model, a chain or an emission law.

    Attributes:
        kinds: the constraint on each array field that has one. `fit` keeps to it.
        nameless: whether its fields are named as if they belonged to the component that holds it.
    """

    kinds: ClassVar[dict[str, Kind]] = {}
    nameless: ClassVar[bool] = False
    # A field whose own fields are named as if they were this component's.
    _inlined: ClassVar[str | None] = None
    # The fields that `fit` leaves alone unless they are named.
    _held: ClassVar[tuple[str, ...]] = ()
    # Those in which, by default, an entry that is exactly 0, 1 or -1 is structure and not fitted.
    _structural: ClassVar[tuple[str, ...]] = ()
    # Those that, as a vector, hold the coefficients of an autoregression that is kept stationary.
    _polynomials: ClassVar[tuple[str, ...]] = ()

    def _kind_of(self, name: str) -> Kind:
        """Return the constraint on one of its fields."""
        return self.kinds.get(name, "real")

    def _is_free_by_default(self, name: str) -> bool:
        """Whether `fit` moves an array when it is not told which to move."""
        return name not in self._held

    def _is_structural(self, name: str) -> bool:
        """Whether, by default, the entries of an array that are 0, 1 or -1 are not fitted."""
        return name in self._structural

    def _fittable(self, name: str, mask: np.ndarray, with_states: bool) -> np.ndarray:
        """Narrow a mask to the entries that the data can inform, with x known or not."""
        return mask

    @keeps_digits
    @keeps_names
    def replace(self, **fields: Any) -> Self:
        """Make a copy with some arguments of the constructor changed.

        They are checked as the constructor checks them.
        """
        return type(self)(**arguments_with(self, fields))

    def __getstate__(self) -> dict[str, Any]:
        return for_pickle(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(from_pickle(state))

    def __repr__(self) -> str:
        shown = [
            f"    {field.name}={_describe(value)},".replace("\n", "\n    ")
            for field in declared_fields(self)
            if (value := getattr(self, field.name)) is not None
            and not (isinstance(value, tuple) and not value)
        ]
        return "\n".join([f"{type(self).__name__}(", *shown, ")"])


def arguments_of(module: Component) -> dict[str, Any]:
    """Return the arguments with which a class's constructor would make the same object again."""
    values = {
        f.name.removeprefix("given_"): getattr(module, f.name) for f in declared_fields(module)
    }
    marked = getattr(module, "per_step", ())
    return {
        name: PerStep(values[name]) if name in marked else values[name]
        for name in inspect.signature(type(module).__init__).parameters
        if name in values
    }


def arguments_with(module: Component, fields: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of a module's constructor, with some of them changed."""
    arguments = arguments_of(module)
    if unknown := [name for name in fields if name not in arguments]:
        raise TypeError(f"replace: expected names among {list(arguments)}, got {unknown}")
    return arguments | fields


def _describe(value: PyTree) -> str:
    if not eqx.is_array(value):
        return getattr(getattr(value, "func", None), "__name__", None) or repr(value)
    if is_traced(value) or value.size > 9:
        return f"{value.dtype}{list(value.shape)}"
    text = np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.6g}".format})
    return " ".join(text.split())


class Field(NamedTuple):
    """One array of a model: its dotted name, its place in the pytree and its constraint."""

    name: str
    position: int
    value: Array
    kind: Kind
    per_step: bool

    @property
    def own_name(self) -> str:
        """Its name in the component that holds it, such as "transition" for "chain.transition"."""
        return self.name.rpartition(".")[2]


def without_build(model: PyTree) -> Any:
    """Remove a model's `build`, which its fields do not depend on and no cache should keep."""
    return replace_unchecked(model, build=None) if getattr(type(model), "_builds", False) else model


@cached(256)
def _descriptions(structure: PyTreeDef) -> list[tuple[str, Kind, bool]]:
    """List the name and kind of each leaf of a tree structure, and whether it is `PerStep`."""
    model = structure.unflatten([np.empty(0)] * structure.num_leaves)
    found = []
    for path, _ in jax.tree.leaves_with_path(model):
        nodes = nodes_along(model, path)
        names = [
            jax.tree_util.keystr((key,), simple=True)
            for node, key, child in zip(nodes, path, [*nodes[1:], None], strict=False)
            if not isinstance(node, Partial)
            if not (isinstance(child, Component) and child.nameless)
            if not (isinstance(node, Component) and getattr(key, "name", "") == node._inlined)
        ]
        owner = nodes[-1]
        last = names[-1] if names else ""
        kind = owner._kind_of(last) if isinstance(owner, Component) else "real"
        public = ".".join(name.removeprefix("given_") for name in names)
        found.append((public, kind, last in getattr(owner, "per_step", ())))
    return found


def fields(model: PyTree) -> Iterator[Field]:
    """Yield every array of a model, in the order of its leaves."""
    leaves, structure = jax.tree.flatten(without_build(model))
    for position, (name, kind, per_step) in enumerate(_descriptions(structure)):
        if isinstance(leaves[position], ARRAYS):
            yield Field(name, position, leaves[position], kind, per_step)
