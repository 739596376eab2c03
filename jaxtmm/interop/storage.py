"""Saving and loading models and states."""

import os
from typing import Any

from jaxtmm.engine.series import State, excess_or_zero
from jaxtmm.interop.archive import Archive, Refusal, write
from jaxtmm.interop.nodes import ABSENT, Decoder, Encoder, Mismatch, member_of
from jaxtmm.interop.soundness import require_sound_model, require_sound_state
from jaxtmm.labels.stored import read_names, written_names
from jaxtmm.models.arguments import whole_number
from jaxtmm.models.base import PerSeries
from jaxtmm.models.component import Component
from jaxtmm.models.names import NO_NAMES, Labelled, names_of, with_names
from jaxtmm.numerics.placement import is_traced, to_device
from jaxtmm.numerics.warning import warn
from jaxtmm.numerics.widths import warn_of_rounding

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
    encode, contents = Encoder(), dict[str, Any]()
    if isinstance(model, State):
        values = {name: getattr(model, name) for name in _OF_A_STATE}
        values |= {"method": model._maker, "excess": model._excess}
        contents["state"], names = {name: encode(a) for name, a in values.items()}, model._names
    else:
        contents["model"], names = encode(model), names_of(model)
    if names is not NO_NAMES:
        contents["labels"] = written_names(names, encode.store)
    write(path, contents, encode.arrays)
    if not isinstance(model, State):
        try:
            require_sound_model(model)
        except (TypeError, ValueError) as error:
            warn(
                f"save: the model was written, but it is not valid and load will refuse it: {error}"
            )


def _model(archive: Archive, decode: Decoder, like: Any) -> Any:
    model, labels = decode(archive.header["model"], like, "model"), archive.header.get("labels")
    require_sound_model(model)
    if not isinstance(model, Labelled):
        return model
    size = len(model) if isinstance(model, PerSeries) else None
    # The labels are the file's, even if the code came from a `like` that has others.
    return with_names(model, NO_NAMES if labels is None else read_names(labels, archive, size))


def _state(archive: Archive, decode: Decoder, like: Any) -> State:
    nodes, labels = archive.header["state"], archive.header.get("labels")
    values = {n: decode(nodes[n], member_of(like, n), f"state.{n}") for n in _OF_A_STATE}
    excess = decode(nodes["excess"], ABSENT, "state.excess") if "excess" in nodes else None
    state = State(**values, _excess=excess_or_zero(excess, values["log_likelihood"]))
    require_sound_state(state)
    state = to_device(
        state._made_by(decode(nodes["method"], member_of(like, "_maker"), "state.method"))
    )
    return state if labels is None else state._named(read_names(labels, archive, state._size))


def load(path: str | os.PathLike, *, like: Any = None, max_bytes: int | None = None) -> Any:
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
    with open(path, "rb") as file:
        try:
            archive = Archive(file, limit)
            decode, read = Decoder(archive), _state if "state" in archive.header else _model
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
    if decode.rounded:
        warn_of_rounding(str(path))
    return loaded
