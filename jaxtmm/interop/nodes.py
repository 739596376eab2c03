"""A pytree as the nodes of JSON that `docs/saving.md` describes, and back again."""

import enum
import math
from collections import Counter
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtmm.engine.series import State
from jaxtmm.interop.archive import Archive, Refusal
from jaxtmm.interop.registry import ADDED, CARRIES, CLASSES, NAMES
from jaxtmm.models.base import PerSeries, marked
from jaxtmm.models.component import Component, declared_fields
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.leaves import replace_leaves
from jaxtmm.models.names import unbuilt
from jaxtmm.models.recipe import parts_of, with_parts
from jaxtmm.models.sojourns import SemiMarkov
from jaxtmm.models.sparsity import with_sparsity_of_values
from jaxtmm.numerics.keys import is_key
from jaxtmm.numerics.placement import ARRAYS, to_device
from jaxtmm.numerics.warning import warn
from jaxtmm.numerics.widths import ENABLE_X64

Node = dict[str, Any]

ABSENT = object()
_NUMBERS = *ARRAYS, int, float, complex


class Mismatch(ValueError):
    """A sound file that does not go with `like`."""


def _paths(tree: Any) -> list[tuple[list[str], Any]]:
    return [
        ([jax.tree_util.keystr((key,), simple=True) for key in path], leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def _stored_leaves(tree: Any) -> dict[str, int]:
    """The position of each array, number and string in a user's pytree, by a name of its own."""
    found, counts = {}, Counter[str]()
    for i, (keys, leaf) in enumerate(_paths(tree)):
        if isinstance(leaf, (*_NUMBERS, str)):
            name = ".".join(key.replace("\\", "\\\\").replace(".", "\\.") for key in keys)
            found[name + f"\\{counts[name]}" * (name in counts)] = i
            counts[name] += 1
    return found


def _stored_until_version_4(tree: Any, where: str) -> dict[str, int]:
    """The same without strings, and by names that two leaves could share."""
    names = [(".".join(k), i) for i, (k, a) in enumerate(_paths(tree)) if isinstance(a, _NUMBERS)]
    for name, count in Counter(name for name, _ in names).items():
        if count > 1:
            warn(
                f"load: {where} has {count} leaves named {name}, and a file of this age holds only "
                "the last. The others are taken from like."
            )
    return dict(names)


class Encoder:
    """Makes nodes, and collects the arrays that they name."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def store(self, array: Any) -> str:
        """Keep an array, and give the name of its member."""
        self.arrays[name := f"{len(self.arrays)}.npy"] = np.asarray(array)
        return name

    def __call__(self, value: Any) -> Node:
        if is_key(value):
            kind = str(jax.random.key_impl(value))
            return {"key": self.store(jax.random.key_data(value)), "kind": kind}
        if isinstance(value, ARRAYS) and not isinstance(value, str):
            if getattr(value.dtype, "kind", "V") not in "biufc":
                raise TypeError(f"model: cannot save an array of dtype {value.dtype}")
            return {"array": self.store(value)}
        if isinstance(value, complex):
            return {"complex": [self(value.real), self(value.imag)]}
        # JSON has no infinity or NaN.
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(float(value))}
        if value is None or isinstance(value, bool | int | float | str):
            return {"value": value}
        # From here on types must match exactly, as a subclass would not be the same class when
        # loaded.
        if type(value) in (tuple, list):
            return {type(value).__name__: list(map(self, value))}
        if type(value) is dict and all(isinstance(key, str | int) for key in value):
            return {"dict": [[key, self(item)] for key, item in value.items()]}
        if type(value) in CARRIES.values():
            own = {name: self(item) for name, item in value._asdict().items()}
            return {"carry": NAMES[type(value)], "fields": own}
        return self._of_class(value) if type(value) in NAMES else self._opaque(value)

    def _of_class(self, value: Any) -> Node:
        own = {field.name: self(getattr(value, field.name)) for field in declared_fields(value)}
        node: Node = {"class": NAMES[type(value)], "fields": own}
        if isinstance(value, LinearModel) and (parts := parts_of(value)):
            node |= {"parts": list(map(self, parts)), "stored": self(value._stored)}
        return node

    def _opaque(self, value: Any) -> Node:
        leaves, positions = jax.tree.leaves(value), _stored_leaves(value)
        others = (leaves[i] for i in set(range(len(leaves))) - set(positions.values()))
        if kinds := sorted({type(leaf).__name__ for leaf in others if not callable(leaf)}):
            warn(f"save: leaves of type {', '.join(kinds)} are not stored; like= supplies them.")
        stored = {name: self(leaves[i]) for name, i in positions.items()}
        return {"opaque": type(value).__name__, "leaves": stored}


def member_of(like: Any, key: Any) -> Any:
    """The part of `like` that goes with a node's child, or `ABSENT`."""
    try:
        named = isinstance(like, eqx.Module | State) or type(like) in CARRIES.values()
        return getattr(like, key) if named else like[key]
    except (AttributeError, LookupError, TypeError):
        return ABSENT


class Decoder:
    """Makes values from the nodes of a file. `rounded` says whether any float has lost digits."""

    def __init__(self, archive: Archive) -> None:
        self._archive, self.rounded = archive, False

    def _array(self, name: str, where: str) -> Any:
        array = self._archive[name]
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{where} is an array of {array.dtype}")
        if (dtype := jax.dtypes.canonicalize_dtype(array.dtype)) == array.dtype:
            return to_device(array)
        with np.errstate(all="ignore"):
            narrow, whole = array.astype(dtype), dtype.kind in "iu"
            changed = narrow != array if whole else np.isfinite(narrow) != np.isfinite(array)
        if changed.any():
            raise Refusal(
                f"{where} holds {array[changed][0]}, which {dtype} cannot. To load it with float64 "
                f"and int64, {ENABLE_X64}"
            )
        self.rounded |= not whole
        return to_device(narrow)

    def __call__(self, node: Node, like: Any, where: str) -> Any:
        def child(key: Any, item: Node) -> Any:
            return self(item, member_of(like, key), f"{where}.{key}")

        if "array" in node:
            return self._array(node["array"], where)
        if "value" in node:
            return type(like)(node["value"]) if isinstance(like, enum.Enum) else node["value"]
        if "float" in node:
            return float(node["float"])
        if "complex" in node:
            return complex(*(self(part, ABSENT, where) for part in node["complex"]))
        if "key" in node:
            return jax.random.wrap_key_data(self._array(node["key"], where), impl=node["kind"])
        if "carry" in node:
            return CARRIES[node["carry"]](**{k: child(k, a) for k, a in node["fields"].items()})
        if "dict" in node:
            return {key: child(key, item) for key, item in node["dict"]}
        if "opaque" in node:
            return self._opaque(node, like, where)
        if "class" in node:
            return self._of_class(node, like, where)
        kind = tuple if "tuple" in node else list
        return kind(child(i, item) for i, item in enumerate(node[kind.__name__]))

    def _of_class(self, node: Node, like: Any, where: str) -> Any:
        cls = CLASSES[node["class"]]
        # Version 1 holds a semi-Markov chain as its table, which needs nothing of `like`.
        compared = like is not ABSENT and not isinstance(like, SemiMarkov)
        if compared and issubclass(cls, Component | PerSeries) and type(like) is not cls:
            raise Mismatch(
                f"like: expected {where} to be a {node['class']}, got {type(like).__name__}"
            )
        made, given = unbuilt(cls), ADDED | node["fields"]
        names = [field.name for field in declared_fields(cls)]
        if unknown := set(node["fields"]) - set(names):
            raise ValueError(f"a {node['class']} has no field {min(unknown)}")
        for name in names:
            object.__setattr__(
                made, name, self(given[name], member_of(like, name), f"{where}.{name}")
            )
        if not isinstance(made, LinearModel):
            return marked(made, True)
        parts = tuple(self(part, ABSENT, where) for part in node.get("parts", ()))
        stored = self(node["stored"], ABSENT, where) if parts else None
        return marked(with_parts(with_sparsity_of_values(made), parts, stored), True)

    def _opaque(self, node: Node, like: Any, where: str) -> Any:
        if like is ABSENT:
            kind = where.partition(".")[0]
            raise Mismatch(
                f"like: {where} is a {node['opaque']} of your own; pass like=, a {kind} that has it"
            )
        old, leaves = self._archive.header["version"] < 5, jax.tree.leaves(like)
        positions = _stored_until_version_4(like, where) if old else _stored_leaves(like)
        if type(like).__name__ != node["opaque"] or set(positions) != set(node["leaves"]):
            raise Mismatch(
                f"like: expected {where} to be a {node['opaque']} holding {list(node['leaves'])}, "
                f"got a {type(like).__name__} holding {list(positions)}"
            )
        values = {}
        for path, i in positions.items():
            values[i] = self(node["leaves"][path], leaves[i], f"{where}.{path}")
            if np.shape(values[i]) != np.shape(leaves[i]):
                raise Mismatch(
                    f"like: expected {where}.{path} to have shape {np.shape(values[i])}, "
                    f"got {np.shape(leaves[i])}"
                )
        return replace_leaves(like, values)
