"""Saving and loading models and states."""

import enum
import math
import os
from collections import Counter
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxtmm.engine.series import State
from jaxtmm.interop.archive import Archive, Refusal, write
from jaxtmm.interop.migrations import Node
from jaxtmm.interop.registry import CARRIES, CLASSES, NAMES
from jaxtmm.labels.encoding import decode_names, encode_names
from jaxtmm.methods.kalman.robust import Doubts
from jaxtmm.models.arguments import OFFSET_FIELDS, holds_nan, whole_number
from jaxtmm.models.base import PerSeries, check_fields, mark_left_out
from jaxtmm.models.chains import AuxiliaryChain
from jaxtmm.models.component import Component, declared_fields, fields, replace_leaves
from jaxtmm.models.constraints import trusted
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.names import (
    NO_NAMES,
    Labelled,
    names_of,
    new_uninitialised,
    with_names,
)
from jaxtmm.models.parametric import Marker, Parametric
from jaxtmm.models.recipe import parts_of, with_parts
from jaxtmm.models.sparsity import with_sparsity_of_values
from jaxtmm.runtime.devices import to_device
from jaxtmm.runtime.keys import is_key
from jaxtmm.runtime.precision import float64, is_widened, narrow, restore, source_of
from jaxtmm.runtime.tracing import ARRAYS, is_traced
from jaxtmm.runtime.types import AnyArray
from jaxtmm.runtime.warnings import warn

# --------------------------------------------------------------------------------------------------
# A pytree as the nodes of JSON that `docs/saving.md` describes, and back again.


ABSENT = object()
_NUMBERS = *ARRAYS, int, float, complex


class Mismatch(ValueError):
    """An error for a sound file that does not go with `like`."""


def _paths(tree: PyTree) -> list[tuple[list[str], Any]]:
    return [
        ([jax.tree_util.keystr((key,), simple=True) for key in path], leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def _stored_leaves(tree: PyTree) -> dict[str, int]:
    """Name each array, number and string in a user's pytree, and give its position."""
    found = {}
    counts = Counter[str]()
    for i, (keys, leaf) in enumerate(_paths(tree)):
        if isinstance(leaf, (*_NUMBERS, str)):
            name = ".".join(key.replace("\\", "\\\\").replace(".", "\\.") for key in keys)
            found[name + (f"\\{counts[name]}" if name in counts else "")] = i
            counts[name] += 1
    return found


def _leaves_by_plain_paths(tree: PyTree, where: str) -> dict[str, int]:
    """Name the arrays and numbers of a pytree by paths without escapes, which two could share."""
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

    def store(self, array: AnyArray | np.generic) -> str:
        """Keep an array, and give the name of its member."""
        self.arrays[name := f"{len(self.arrays)}.npy"] = np.asarray(source_of(array))
        return name

    def __call__(self, value: PyTree) -> Node:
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

    def _of_class(self, value: PyTree) -> Node:
        own = {field.name: self(getattr(value, field.name)) for field in declared_fields(value)}
        node: Node = {"class": NAMES[type(value)], "fields": own}
        if isinstance(value, LinearModel) and (parts := parts_of(value)):
            node |= {"parts": list(map(self, parts)), "stored": self(value._stored)}
        return node

    def _opaque(self, value: PyTree) -> Node:
        leaves = jax.tree.leaves(value)
        positions = _stored_leaves(value)
        others = (leaves[i] for i in set(range(len(leaves))) - set(positions.values()))
        if kinds := sorted({type(leaf).__name__ for leaf in others if not callable(leaf)}):
            warn(f"save: leaves of type {', '.join(kinds)} are not stored; like= supplies them.")
        stored = {name: self(leaves[i]) for name, i in positions.items()}
        return {"opaque": type(value).__name__, "leaves": stored}


def member_of(like: PyTree, key: Any) -> Any:
    """Return the part of `like` that goes with a node's child, or `ABSENT`."""
    try:
        named = isinstance(like, eqx.Module | State) or type(like) in CARRIES.values()
        return getattr(like, key) if named else like[key]
    except (AttributeError, LookupError, TypeError):
        return ABSENT


class Decoder:
    """Makes values from the nodes of a file."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive

    def _array(self, name: str, where: str) -> Any:
        array = self._archive[name]
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{where} is an array of {array.dtype}")
        if is_widened() and array.dtype.kind in "iu" and array.dtype.itemsize > 4:
            if (changed := array.astype(array.dtype.kind + "4") != array).any():
                raise Refusal(
                    f"{where} holds {array[changed][0]}, which an integer of 32 bits cannot. Call "
                    'jax.config.update("jax_enable_x64", True) first, in this process'
                )
        return to_device(array)

    def __call__(self, node: Node, like: PyTree, where: str) -> Any:
        def child(key: str | int, item: Node) -> Any:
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

    def _of_class(self, node: Node, like: PyTree, where: str) -> Any:
        cls = CLASSES[node["class"]]
        compared = like is not ABSENT and not node.get("any_like")
        if compared and issubclass(cls, Component | PerSeries) and type(like) is not cls:
            raise Mismatch(
                f"like: expected {where} to be a {node['class']}, got {type(like).__name__}"
            )
        made = new_uninitialised(cls)
        given = node["fields"]
        names = [field.name for field in declared_fields(cls)]
        if unknown := set(node["fields"]) - set(names):
            raise ValueError(f"a {node['class']} has no field {min(unknown)}")
        for name in names:
            object.__setattr__(
                made, name, self(given[name], member_of(like, name), f"{where}.{name}")
            )
        if not isinstance(made, LinearModel):
            return mark_left_out(made, True)
        parts = tuple(self(part, ABSENT, where) for part in node.get("parts", ()))
        stored = self(node["stored"], ABSENT, where) if parts else None
        return mark_left_out(with_parts(with_sparsity_of_values(made), parts, stored), True)

    def _opaque(self, node: Node, like: PyTree, where: str) -> Any:
        if like is ABSENT:
            kind = where.partition(".")[0]
            raise Mismatch(
                f"like: {where} is a {node['opaque']} of your own; pass like=, a {kind} that has it"
            )
        leaves = jax.tree.leaves(like)
        plain = node.get("plain_paths")
        positions = _leaves_by_plain_paths(like, where) if plain else _stored_leaves(like)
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


# --------------------------------------------------------------------------------------------------
# Checking that what a file holds is a model or a state that could have been made.


def _built_in(model: object) -> Iterator[Component]:
    """Yield a component and those within it, as far as they are of the package's own classes."""
    if type(model) in NAMES and isinstance(model, Component) and not isinstance(model, Parametric):
        yield model
        for field in declared_fields(model):
            value = getattr(model, field.name)
            for inner in value if type(value) is tuple else (value,):
                yield from _built_in(inner)


def _require_as_constructed(component: Component) -> None:
    """Give its constructor a component's own fields, which are traced and so have shapes alone."""
    made = (
        component.replace()
        if isinstance(component, AuxiliaryChain)
        else Component.replace(component)
    )
    for field in declared_fields(component):
        own, expected = getattr(component, field.name), getattr(made, field.name)
        if field.metadata.get("static") and own != expected:
            raise ValueError(f"{field.name}: expected {expected!r}, got {own!r}")
        if eqx.is_array(expected) and np.shape(own) != expected.shape:
            # One number has always served as the offset of one entry.
            if not (field.name in OFFSET_FIELDS and expected.size == 1 and np.ndim(own) == 0):
                raise ValueError(
                    f"{field.name}: expected shape {expected.shape}, got {np.shape(own)}"
                )
    if (parts := parts_of(component)) and sum(p.size for p in parts) != made._linear.hidden_dim:  # type: ignore[attr-defined]
        raise ValueError("its parts do not match its matrices")


def _require_shapes(model: Component, batch_axes: int) -> None:
    arrays, rest = eqx.partition(model, eqx.is_array)

    def check(arrays: PyTree) -> None:
        for component in _built_in(eqx.combine(arrays, rest)):
            _require_as_constructed(component)

    shapes = [a.shape for a in jax.tree.leaves(arrays)]
    if len({shape[:batch_axes] for shape in shapes}) > 1 or any(
        len(s) < batch_axes for s in shapes
    ):
        raise ValueError("its arrays do not have one number of series")
    with trusted():
        jax.eval_shape(
            check,
            jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[batch_axes:], a.dtype), arrays),
        )


def validate_model(model: object) -> None:
    """Raise `ValueError` or `TypeError` for a shape, a setting or a value that is not valid."""
    if not isinstance(model, Component | PerSeries):
        raise TypeError(f"it holds a {type(model).__name__}")
    batched = isinstance(model, PerSeries)
    inner = model.model if isinstance(model, PerSeries) else model
    try:
        _require_shapes(inner, int(batched))
    except ValueError as error:
        try:  # what `vmap` of a constructor gives can be saved without `PerSeries`
            _require_shapes(inner, batched + 1)
        except ValueError:
            raise error from None
    own = {id(getattr(c, f.name)) for c in _built_in(inner) for f in declared_fields(c)}
    # A user's own arrays may hold anything, such as infinite bounds.
    check_fields(model, [f for f in fields(model) if f.kind != "real" or id(f.value) in own])
    nodes = jax.tree.leaves(model, lambda node: isinstance(node, Marker))
    if holds_nan([node for node in nodes if isinstance(node, Marker)]):
        raise ValueError("a parameter is NaN")


def validate_state(state: State) -> None:
    """Raise `ValueError` for a state that is not valid.

    Its carry is checked when a model first goes on from it.
    """
    lead = state.num_steps.shape
    if any(leaf.shape[: len(lead)] != lead for leaf in jax.tree.leaves(state)):
        raise ValueError("its arrays do not have one number of series")
    counts, failures = np.asarray(state.num_steps), np.asarray(state.first_failure)
    kinds = counts.dtype.kind + failures.dtype.kind + state.log_likelihood.dtype.kind
    if kinds != "iif" or not failures.shape == state.log_likelihood.shape == lead:
        raise ValueError("its counts of steps or its likelihoods are misshapen")
    if (counts < 0).any() or (failures < -1).any():
        raise ValueError("it has taken a negative number of steps")


# --------------------------------------------------------------------------------------------------
# Saving and loading models and states.

_OF_A_STATE = "carry", "num_steps", "log_likelihood", "first_failure", "key"


def save(path: str | os.PathLike, model: Component | PerSeries | State) -> None:
    """Write a model or a filter's `State` to one file, with its labels and with no pickle.

    An existing file is replaced whole or not at all, and keeps its permissions. Functions are not
    stored, though their arrays are; `load` then needs `like=`.
    """
    if not isinstance(model, Component | PerSeries | State):
        hints = {"FitResult": "; save its .model", "FilterResult": "; save its .state"}
        hint = hints.get(type(model).__name__, "")
        raise TypeError(
            f"model: expected a jaxtmm model or state, got {type(model).__name__}{hint}"
        )
    if is_traced(model):
        raise TypeError("model: expected concrete values; call save outside jit, vmap and grad")
    encode = Encoder()
    contents = dict[str, Any]()
    if isinstance(model, State):
        values = {name: getattr(model, name) for name in _OF_A_STATE}
        values |= {"method": model.method, "excess": model._excess}
        contents["state"] = {name: encode(a) for name, a in values.items()}
        names = model._names
    else:
        contents["model"] = encode(model)
        names = names_of(model)
    if names is not NO_NAMES:
        contents["labels"] = encode_names(names, encode.store)
    write(path, contents, encode.arrays)
    if not isinstance(model, State):
        try:
            with float64():
                validate_model(restore(model))
        except (TypeError, ValueError) as error:
            warn(
                f"save: the model was written, but it is not valid and load will refuse it: {error}"
            )


def _model(archive: Archive, decode: Decoder, like: PyTree) -> Any:
    model = decode(archive.header["model"], like, "model")
    labels = archive.header.get("labels")
    validate_model(model)
    if not isinstance(model, Labelled):
        return model
    size = len(model) if isinstance(model, PerSeries) else None
    # The labels are the file's, even if the code came from a `like` that has others.
    return with_names(model, NO_NAMES if labels is None else decode_names(labels, archive, size))


def _state(archive: Archive, decode: Decoder, like: PyTree) -> State:
    nodes = archive.header["state"]
    labels = archive.header.get("labels")
    values = {n: decode(nodes[n], member_of(like, n), f"state.{n}") for n in _OF_A_STATE}
    total = values["log_likelihood"]
    if isinstance(carry := values["carry"], Doubts) and carry.age is None:
        age = np.asarray(values["num_steps"]).astype(total.dtype)
        values["carry"] = carry._replace(run=0 * age, age=age)
    excess = np.full(total.shape, decode(nodes["excess"], ABSENT, "state.excess"), total.dtype)
    state = State(**values, _excess=to_device(excess))  # type: ignore[arg-type]
    validate_state(state)
    state = to_device(
        state._made_by(decode(nodes["method"], member_of(like, "method"), "state.method"))
    )
    return state if labels is None else state._named(decode_names(labels, archive, state._size))


def load(
    path: str | os.PathLike,
    *,
    like: Component | PerSeries | State | None = None,
    max_bytes: int | None = None,
) -> Any:
    """Read a model or a state that `save` wrote. A file that is damaged or not valid is an error.

    Args:
        path: the file.
        like: for a model that holds functions or is of your own class, one of the same form. It
            supplies the code and any static fields, and the file supplies every array. For a state
            that holds code of your own, it is a state of the same form.
        max_bytes: the size limit. A file whose contents are larger is refused before they are read.
            By default it is 128 MiB, or the file's own size on disk if that is more, so that
            whatever `save` wrote can be loaded.
    """
    limit = None if max_bytes is None else whole_number("max_bytes", max_bytes, 1)
    with open(path, "rb") as file, float64():
        try:
            archive = Archive(file, limit)
            decode = Decoder(archive)
            read = _state if "state" in archive.header else _model
            loaded = read(archive, decode, ABSENT if like is None else like)
            archive.require_intact()
        except Mismatch as error:
            raise ValueError(str(error)) from None
        except Refusal as error:
            raise ValueError(f"path: {path} was not loaded: {error}.") from None
        except (ImportError, MemoryError, Warning):
            raise
        # Damage can surface as an error of any kind, from zipfile, json, NumPy, JAX or pandas.
        except Exception as error:
            raise ValueError(
                f"path: {path} is not a jaxtmm model file, or is truncated or damaged ({error})"
            ) from error
    return narrow(loaded)
