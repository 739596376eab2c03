"""Saving and loading models.

A file is a zip archive of `model.json` and one `.npy` member for each array. The JSON describes
the model as a tree of nodes, each an object with one of these keys:

    array     the name of a member
    value     a JSON scalar
    tuple     a list of nodes; likewise list
    dict      a list of [key, node] pairs
    class     a name in `_CLASSES`, with `fields`, a node for each. A ready-made linear model
              also has `parts`, a list of such nodes, and `stored`, a node
    opaque    the type of a user's function or module, with `leaves`, its arrays by path
"""

import io
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax

from jaxtmm.catalog import autoregressive, coloured, effects, multivariate, structural, tracking
from jaxtmm.models import emissions
from jaxtmm.models.arguments import warn_of_rounding
from jaxtmm.models.base import (
    Component,
    PerSeries,
    check_fields,
    declared_fields,
    fields,
    replace_leaves,
)
from jaxtmm.models.chains import AuxiliaryChain, MarkovChain
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.linear import Pairwise, StateSpace, Triplet
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.models.nonlinear import NonlinearStateSpace, NonlinearTriplet
from jaxtmm.models.parametric import Marker, Parametric
from jaxtmm.models.parts import Noise, Plain
from jaxtmm.models.recipe import parts_of, with_parts
from jaxtmm.models.sojourns import SemiMarkov
from jaxtmm.models.sparsity import with_sparsity_of_values
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.numerics.placement import is_traced, to_device

FORMAT_VERSION = 3
# These names, and the names of the classes' fields, are part of the format.
_CLASSES: dict[str, type] = {
    "StateSpace": StateSpace,
    "Pairwise": Pairwise,
    "Triplet": Triplet,
    "MarkovChain": MarkovChain,
    "AuxiliaryChain": AuxiliaryChain,
    "SemiMarkov": SemiMarkov,
    "ConditionallyLinear": ConditionallyLinear,
    "Switching": Switching,
    "ExactSwitching": ExactSwitching,
    "HiddenMarkov": HiddenMarkov,
    "Gaussian": emissions.Gaussian,
    "Categorical": emissions.Categorical,
    "Poisson": emissions.Poisson,
    "NonlinearStateSpace": NonlinearStateSpace,
    "NonlinearTriplet": NonlinearTriplet,
    "MarkovAutoregression": MarkovAutoregression,
    "Parametric": Parametric,
    "PerSeries": PerSeries,
    "Marker": Marker,
    "Fixed": paramax.NonTrainable,
    "Noise": Noise,
    "Plain": Plain,
    "Trend": structural.Trend,
    "Season": structural.Season,
    "Cycle": structural.Cycle,
    "Constant": effects.Constant,
    "Regression": effects.Regression,
    "DriftingRegression": effects.DriftingRegression,
    "Arma": autoregressive.Arma,
    "Sarima": autoregressive.Sarima,
    "Varmax": multivariate.Varmax,
    "Factors": multivariate.Factors,
    "Velocity": tracking.Velocity,
    "Diffusion": tracking.Diffusion,
    "Coloured": coloured.Coloured,
}
# The fields that earlier versions lack, with the value that their models have for them.
_ADDED: dict[str, dict] = {"regressors": {"tuple": []}, "noise_gain": {"value": None}}
_NAMES = {cls: name for name, cls in _CLASSES.items()}
_ABSENT = object()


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


def _encode(node: Any, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    if eqx.is_array(node):
        if jnp.issubdtype(node.dtype, jax.dtypes.extended) or node.dtype.kind not in "biufc":
            raise TypeError(f"model: cannot save an array of dtype {node.dtype}")
        arrays[name := f"{len(arrays)}.npy"] = np.asarray(node)
        return {"array": name}
    if node is None or isinstance(node, bool | int | float | str):
        return {"value": node}
    if type(node) in (tuple, list):
        return {type(node).__name__: [_encode(item, arrays) for item in node]}
    if type(node) is dict and all(isinstance(key, str | int) for key in node):
        return {"dict": [[key, _encode(item, arrays)] for key, item in node.items()]}
    if type(node) in _NAMES:
        own = {f.name: _encode(getattr(node, f.name), arrays) for f in declared_fields(node)}
        encoded: dict[str, Any] = {"class": _NAMES[type(node)], "fields": own}
        if parts := parts_of(node):
            encoded["parts"] = [_encode(part, arrays) for part in parts]
            encoded["stored"] = _encode(node._stored, arrays)
        return encoded
    leaves = jax.tree.leaves(node)
    stored = {path: _encode(leaves[i], arrays) for path, i in _stored_leaves(node).items()}
    return {"opaque": type(node).__name__, "leaves": stored}


def save(path: str | os.PathLike, model: Any) -> None:
    """Write a model to one file, with no pickle. An existing file is replaced whole or not at all.

    Functions are not stored, though their arrays are; `load` then needs `like=`.
    """
    if not isinstance(model, Component | PerSeries):
        hint = "; save its .model" if type(model).__name__ == "FitResult" else ""
        raise TypeError(f"model: expected a jaxtmm model, got {type(model).__name__}{hint}")
    if is_traced(model):
        raise TypeError("model: expected concrete values; call save outside jit, vmap and grad")
    arrays: dict[str, np.ndarray] = {}
    header = {"format": "jaxtmm", "version": FORMAT_VERSION, "model": _encode(model, arrays)}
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
        return getattr(like, key) if isinstance(like, eqx.Module) else like[key]
    except (AttributeError, LookupError, TypeError):
        return _ABSENT


def _opaque(node: dict, like: Any, arrays: dict[str, np.ndarray], where: str) -> Any:
    if like is _ABSENT:
        raise _Mismatch(
            f"like: {where} is a {node['opaque']} of your own; pass like=, a model that has it"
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
    if "dict" in node:
        return {key: child(key, item) for key, item in node["dict"]}
    if "opaque" in node:
        return _opaque(node, like, arrays, where)
    if "class" not in node:
        kind = tuple if "tuple" in node else list
        return kind(child(i, item) for i, item in enumerate(node[kind.__name__]))
    cls = _CLASSES[node["class"]]
    # Version 1 holds a semi-Markov chain as its table, which needs nothing of `like`.
    compared = like is not _ABSENT and not isinstance(like, SemiMarkov)
    if compared and issubclass(cls, Component | PerSeries) and type(like) is not cls:
        raise _Mismatch(
            f"like: expected {where} to be a {node['class']}, got {type(like).__name__}"
        )
    made: Any = object.__new__(cls)
    given = _ADDED | node["fields"]
    for field in declared_fields(cls):
        object.__setattr__(made, field.name, child(field.name, given[field.name]))
    if not isinstance(made, LinearModel):
        return made
    parts = tuple(_decode(part, _ABSENT, arrays, where) for part in node.get("parts", ()))
    if parts and sum(part.size for part in parts) != made.hidden_dim:
        raise ValueError("its parts do not match its matrices")
    stored = child("_stored", node["stored"]) if parts else None
    return with_parts(with_sparsity_of_values(made), parts, stored)


def load(path: str | os.PathLike, *, like: Any = None) -> Any:
    """Read a model that `save` wrote.

    Args:
        path: the file.
        like: for a model that holds functions or is of your own class, one of the same form. It
            supplies the code and any static fields, and the file supplies every array.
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
            model = _decode(header["model"], _ABSENT if like is None else like, arrays, "model")
            check_fields(model, [field for field in fields(model) if field.kind != "real"])
        except _Mismatch as error:
            raise ValueError(str(error)) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            LookupError,
            TypeError,
            ValueError,
            OSError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"path: {path} is not a jaxtmm model file, or is truncated or damaged ({error})"
            ) from error
    if any(
        a.dtype == np.float64 != jax.dtypes.canonicalize_dtype(a.dtype) for a in arrays.values()
    ):
        warn_of_rounding(str(path))
    return model
