"""`Names` as JSON and arrays, for a saved file. `docs/saving.md` describes the layout."""

import datetime
import decimal
import math
import uuid
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from jaxtmm.labels.calendars import RULE, Calendars, zone_name
from jaxtmm.labels.tables import TableFormat, require_pandas
from jaxtmm.labels.times import LastTimes
from jaxtmm.models.names import (
    Ids,
    Names,
)
from jaxtmm.runtime.warnings import warn

if TYPE_CHECKING:
    import pandas as pd


class Arrays(Protocol):
    """The arrays of a file, by the names that they were stored under."""

    def __getitem__(self, name: str) -> np.ndarray: ...


# For each kind of label that JSON lacks, its type and how it is read back from its text.
_KINDS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "float": (float, float),
    "uuid": (uuid.UUID, uuid.UUID),
}


def _encode_label(label: Hashable) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if type(label) is float and not math.isfinite(label):
        return {"float": repr(label)}
    if label is None or type(label) in (str, int, bool, float):
        return label
    if isinstance(label, tuple):
        return list(map(_encode_label, label))
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    for kind, (cls, _) in _KINDS.items():
        if isinstance(label, cls):
            return {kind: str(label)}
    if isinstance(label, str | int):
        return label
    warn(
        f"save: labels of type {type(label).__name__} are stored as text. To match them after "
        "loading, give that column as text too."
    )
    return str(label)


def _decode_label(label: Any) -> Hashable:
    if isinstance(label, list):
        return tuple(map(_decode_label, label))
    if not isinstance(label, dict):
        return label
    ((kind, text),) = label.items()
    return bytes.fromhex(text) if kind == "bytes" else _KINDS[kind][1](text)


def _zone(times: "pd.Index") -> Any:
    """Return the name of a time zone, or else its offset in seconds."""
    if (zone := getattr(times, "tz", None)) is None:
        return None
    if name := zone_name(zone):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise TypeError(f"state: cannot save the time zone {zone!r}; use one from zoneinfo")
    return offset.total_seconds()


def _encode_offset(offset: "pd.offsets.BaseOffset") -> Any:
    if offset is None:
        return None
    options: dict[str, Any] = {}
    for name, value in offset.kwds.items():
        if name == "holidays":
            options[name] = [str(day) for day in value]
        elif name in ("start", "end"):
            options[name] = [time.strftime("%H:%M") for time in value]
        elif name != "calendar" and not (name == "offset" and not value):
            if not isinstance(value, str | int | None):
                raise TypeError(f"state: cannot save the frequency {offset!r}, for its {name}")
            options[name] = value
    return {"class": type(offset).__name__, "n": offset.n, "options": options}


def _encode_last_times(ends: LastTimes, store: Callable[[np.ndarray], str]) -> dict[str, Any]:
    last = ends.last
    rules = ends.calendars.rules
    period = last.freqstr if last.dtype.kind == "O" else None
    zone = _zone(last)
    values = last.asi8 if period else (last if zone is None else last.tz_convert(None)).to_numpy()
    arrays = {"last": values, "known": ends.known} | {
        field: rules[field] for field in RULE.names or ()
    }
    return {name: store(array) for name, array in arrays.items()} | {
        "name": _encode_label(last.name),
        "period": period,
        "zone": zone,
        "offset": _encode_offset(ends.calendars.offset),
    }


def _decode_last_times(node: dict[str, Any], arrays: Arrays) -> LastTimes:
    pd = require_pandas("a state with times")
    values = arrays[node["last"]]
    zone = node["zone"]
    period, offset = node["period"], node["offset"]
    last = pd.PeriodIndex.from_ordinals(values, freq=period) if period else pd.Index(values)
    if zone is not None:
        zone = (
            zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
        )
        last = last.tz_localize("UTC").tz_convert(zone)
    if offset is not None:
        # The name comes from a file, so only one of pandas' own offsets may be called.
        kind = getattr(pd.offsets, offset["class"], None)
        if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
            raise ValueError(f"there is no frequency {offset['class']}")
        offset = kind(n=offset["n"], **offset["options"])
    rules, known = np.zeros(len(last), RULE), np.zeros(len(last), bool)
    known[:] = arrays[node["known"]]
    for field in RULE.names or ():
        rules[field] = arrays[node[field]]
    return LastTimes(last.rename(_decode_label(node["name"])), known, Calendars(rules, offset))


def encode_names(names: Names, store: Callable[[np.ndarray], str]) -> dict[str, Any]:
    """Encode some labels as JSON. `store` keeps an array, and gives the name to find it by."""
    ids, ends = names.ids, names.reached
    return {
        "ids": None if ids is None else _encode_label(tuple(ids.keys)),
        "id_columns": None if ids is None else _encode_label(ids.names),
        "columns": _encode_label(names.columns),
        "inputs": _encode_label(names.inputs),
        "ends": ends and _encode_last_times(ends, store),
        "form": names.form and list(names.form),
        "lost": names.lost,
    }


def decode_names(node: dict[str, Any], arrays: Arrays, size: int | None) -> Names:
    """Decode the labels of a model or a state of `size` series.

    `arrays` gives each array by its name.
    """
    keys, names, columns, inputs = (
        _decode_label(node[part]) for part in ("ids", "id_columns", "columns", "inputs")
    )
    ids = None if keys is None else Ids(keys, names)  # type: ignore[arg-type]
    ends = node["ends"] and _decode_last_times(node["ends"], arrays)
    if ids is not None and not (len(ids) == size and ids.are_distinct):
        raise ValueError("its ids do not match its series")
    if ends is not None and len(ends.last) != (size or 1):
        raise ValueError("its times do not match its series")
    form = node["form"] and TableFormat(*node["form"])
    return Names(ids, columns, inputs, ends, form=form, lost=bool(node["lost"]))  # type: ignore[arg-type]
