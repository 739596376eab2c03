"""Saving and loading models and states.

A file is a zip archive of `model.json` and one `.npy` member for each array. The JSON describes a
tree of nodes, in the format that `docs/saving.md` gives.
"""

import io
import json
import os
import uuid
import zipfile
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtmm.engine.series import State
from jaxtmm.interop.registry import ADDED, CARRIES, CLASSES, NAMES
from jaxtmm.labels.stored import read_names, written_names
from jaxtmm.models.base import Component, PerSeries, check_fields, declared_fields, fields
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.leaves import replace_leaves
from jaxtmm.models.names import NO_NAMES, Labelled, names_of, unbuilt, with_names
from jaxtmm.models.recipe import parts_of, with_parts
from jaxtmm.models.sojourns import SemiMarkov
from jaxtmm.models.sparsity import with_sparsity_of_values
from jaxtmm.numerics.placement import is_traced, to_device
from jaxtmm.numerics.widths import warn_of_rounding

FORMAT_VERSION = 4
_ABSENT = object()
_OF_A_STATE = "carry", "num_steps", "log_likelihood", "first_failure", "key", "method"


class _Mismatch(ValueError):
    """A sound file that does not go with `like`."""


def _stored_leaves(tree: Any) -> dict[str, int]:
    """The positions, by path, of the arrays and numbers in a user's pytree."""
    leaves = enumerate(jax.tree.leaves_with_path(tree))
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): i
        for i, (path, leaf) in leaves
        if eqx.is_array_like(leaf)
    }


def _store(arrays: dict[str, np.ndarray], array: Any) -> str:
    arrays[name := f"{len(arrays)}.npy"] = np.asarray(array)
    return name


def _encode(node: Any, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    if eqx.is_array(node):
        if jnp.issubdtype(node.dtype, jax.dtypes.prng_key):
            kind = str(jax.random.key_impl(node))
            return {"key": _store(arrays, jax.random.key_data(node)), "kind": kind}
        if jnp.issubdtype(node.dtype, jax.dtypes.extended) or node.dtype.kind not in "biufc":
            raise TypeError(f"model: cannot save an array of dtype {node.dtype}")
        return {"array": _store(arrays, node)}
    if node is None or isinstance(node, bool | int | float | str):
        return {"value": node}
    if type(node) in (tuple, list):
        return {type(node).__name__: [_encode(item, arrays) for item in node]}
    if type(node) is dict and all(isinstance(key, str | int) for key in node):
        return {"dict": [[key, _encode(item, arrays)] for key, item in node.items()]}
    if type(node) in CARRIES.values():
        own = {name: _encode(item, arrays) for name, item in node._asdict().items()}
        return {"carry": NAMES[type(node)], "fields": own}
    if type(node) in NAMES:
        own = {f.name: _encode(getattr(node, f.name), arrays) for f in declared_fields(node)}
        encoded: dict[str, Any] = {"class": NAMES[type(node)], "fields": own}
        if parts := parts_of(node):
            encoded["parts"] = [_encode(part, arrays) for part in parts]
            encoded["stored"] = _encode(node._stored, arrays)
        return encoded
    leaves = jax.tree.leaves(node)
    stored = {path: _encode(leaves[i], arrays) for path, i in _stored_leaves(node).items()}
    return {"opaque": type(node).__name__, "leaves": stored}


def save(path: str | os.PathLike, model: Any) -> None:
    """Write a model or a filter's `State` to one file, with its labels and with no pickle.

    An existing file is replaced whole or not at all. Functions are not stored, though their arrays
    are; `load` then needs `like=`.
    """
    if not isinstance(model, Component | PerSeries | State):
        hints = {"FitResult": "; save its .model", "FilterResult": "; save its .state"}
        hint = hints.get(type(model).__name__, "")
        raise TypeError(
            f"model: expected a jaxtmm model or state, got {type(model).__name__}{hint}"
        )
    if is_traced(model):
        raise TypeError("model: expected concrete values; call save outside jit, vmap and grad")
    arrays: dict[str, np.ndarray] = {}
    header: dict[str, Any] = {"format": "jaxtmm", "version": FORMAT_VERSION}
    if isinstance(model, State):
        header["state"] = {name: _encode(getattr(model, name), arrays) for name in _OF_A_STATE}
    else:
        header["model"] = _encode(model, arrays)
    if (names := model._names if isinstance(model, State) else names_of(model)) is not NO_NAMES:
        header["labels"] = written_names(names, partial(_store, arrays))
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path: the folder {target.parent} does not exist")
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(header, indent=1))
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _member(like: Any, key: Any) -> Any:
    try:
        named = isinstance(like, eqx.Module | State) or type(like) in CARRIES.values()
        return getattr(like, key) if named else like[key]
    except (AttributeError, LookupError, TypeError):
        return _ABSENT


def _opaque(node: dict, like: Any, arrays: dict[str, np.ndarray], where: str) -> Any:
    if like is _ABSENT:
        kind = where.partition(".")[0]
        raise _Mismatch(
            f"like: {where} is a {node['opaque']} of your own; pass like=, a {kind} that has it"
        )
    positions, leaves = _stored_leaves(like), jax.tree.leaves(like)
    if type(like).__name__ != node["opaque"] or set(positions) != set(node["leaves"]):
        raise _Mismatch(
            f"like: expected {where} to be a {node['opaque']} holding {list(node['leaves'])}, "
            f"got a {type(like).__name__} holding {list(positions)}"
        )
    values = {}
    for path, i in positions.items():
        values[i] = _decode(node["leaves"][path], _ABSENT, arrays, where)
        if np.shape(values[i]) != np.shape(leaves[i]):
            raise _Mismatch(
                f"like: expected {where}.{path} to have shape {np.shape(values[i])}, "
                f"got {np.shape(leaves[i])}"
            )
    return replace_leaves(like, values)


def _decode(node: dict, like: Any, arrays: dict[str, np.ndarray], where: str) -> Any:
    def child(key: Any, item: dict) -> Any:
        return _decode(item, _member(like, key), arrays, f"{where}.{key}")

    if "array" in node:
        return to_device(arrays[node["array"]])
    if "value" in node:
        return node["value"]
    if "key" in node:
        return jax.random.wrap_key_data(jnp.asarray(arrays[node["key"]]), impl=node["kind"])
    if "carry" in node:
        return CARRIES[node["carry"]](
            **{name: child(name, item) for name, item in node["fields"].items()}
        )
    if "dict" in node:
        return {key: child(key, item) for key, item in node["dict"]}
    if "opaque" in node:
        return _opaque(node, like, arrays, where)
    if "class" not in node:
        kind = tuple if "tuple" in node else list
        return kind(child(i, item) for i, item in enumerate(node[kind.__name__]))
    cls = CLASSES[node["class"]]
    # Version 1 holds a semi-Markov chain as its table, which needs nothing of `like`.
    compared = like is not _ABSENT and not isinstance(like, SemiMarkov)
    if compared and issubclass(cls, Component | PerSeries) and type(like) is not cls:
        raise _Mismatch(
            f"like: expected {where} to be a {node['class']}, got {type(like).__name__}"
        )
    made = unbuilt(cls)
    given = ADDED | node["fields"]
    for field in declared_fields(cls):
        object.__setattr__(made, field.name, child(field.name, given[field.name]))
    if not isinstance(made, LinearModel):
        return made
    parts = tuple(_decode(part, _ABSENT, arrays, where) for part in node.get("parts", ()))
    if parts and sum(part.size for part in parts) != made.hidden_dim:
        raise ValueError("its parts do not match its matrices")
    stored = child("_stored", node["stored"]) if parts else None
    return with_parts(with_sparsity_of_values(made), parts, stored)


def _decode_model(header: dict, like: Any, arrays: dict[str, np.ndarray]) -> Any:
    model = _decode(header["model"], like, arrays, "model")
    check_fields(model, [field for field in fields(model) if field.kind != "real"])
    if not isinstance(model, Labelled):
        return model
    size = len(model) if isinstance(model, PerSeries) else None
    # The labels are the file's, even if the code came from a `like` that has others.
    return with_names(
        model, read_names(header["labels"], arrays, size) if "labels" in header else NO_NAMES
    )


def _decode_state(header: dict, like: Any, arrays: dict[str, np.ndarray]) -> State:
    nodes = header["state"]
    state = State(*(_decode(nodes[n], _member(like, n), arrays, f"state.{n}") for n in _OF_A_STATE))
    lead = state.num_steps.shape
    if any(leaf.shape[: len(lead)] != lead for leaf in jax.tree.leaves(state)):
        raise ValueError("its arrays do not have one number of series")
    return (
        state._named(read_names(header["labels"], arrays, state._size))
        if "labels" in header
        else state
    )


def load(path: str | os.PathLike, *, like: Any = None) -> Any:
    """Read a model or a state that `save` wrote.

    Args:
        path: the file.
        like: for a model that holds functions or is of your own class, one of the same form. It
            supplies the code and any static fields, and the file supplies every array. For a state
            that holds code of your own, it is a state of the same form.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read("model.json"))
                if header["format"] != "jaxtmm":
                    raise KeyError("format")
                if header["version"] > FORMAT_VERSION:
                    raise _Mismatch(
                        f"path: {path} has format version {header['version']}, and this jaxtmm "
                        f"reads up to {FORMAT_VERSION}; upgrade jaxtmm"
                    )
                members = (name for name in archive.namelist() if name.endswith(".npy"))
                arrays = {
                    n: np.load(io.BytesIO(archive.read(n)), allow_pickle=False) for n in members
                }
            decode = _decode_state if "state" in header else _decode_model
            model = decode(header, _ABSENT if like is None else like, arrays)
        except _Mismatch as error:
            raise ValueError(str(error)) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            AttributeError,
            LookupError,
            TypeError,
            ValueError,
            OSError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"path: {path} is not a jaxtmm model file, or is truncated or damaged ({error})"
            ) from error
    labels = set(map(str, (header.get("labels", {}).get("ends") or {}).values()))
    wide = any(a.dtype == np.float64 for name, a in arrays.items() if name not in labels)
    if wide and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        warn_of_rounding(str(path))
    return model
