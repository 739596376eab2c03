"""Ids and column names: reading them from a table, and matching them to a model's."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxtmm.labels.tables import require_pandas
from jaxtmm.models.names import Ids, lookalike, plain_form
from jaxtmm.numerics.warning import warn

_MOST_SHOWN = 3
LOST = (
    "it has lost its ids and times, so it cannot be matched to labelled data. They do not pass "
    "through jit, or survive picking series with jax.tree.map. Call the verb outside jit."
)


def ids_of(index: Any) -> Ids:
    """From a pandas index."""
    return Ids(index.tolist(), index.names)


def index_of(ids: Ids) -> Any:
    """The reverse."""
    pd = require_pandas("to_frame")
    if len(ids.names) > 1:
        return pd.MultiIndex.from_tuples(ids.keys, names=ids.names)
    return pd.Index(ids.keys, name=ids.names[0], tupleize_cols=False)


def joint_codes(columns: Sequence[tuple[np.ndarray, Any]]) -> tuple[Int[np.ndarray, " rows"], Any]:
    """What `Table.coded` gives for one column, but for the combinations of several."""
    import pandas as pd

    if len(columns) == 1:
        return columns[0]
    codes, parts = columns[0][0], [np.arange(len(columns[0][1]))]
    for more, values in columns[1:]:
        codes, pairs = pd.factorize(codes.astype(np.int64) * len(values) + more)
        parts = [*(part[pairs // len(values)] for part in parts), pairs % len(values)]
    levels = [values[part] for (_, values), part in zip(columns, parts, strict=True)]
    return codes, pd.MultiIndex.from_arrays(levels)


def listed(items: Sequence[str], separator: str = ", ") -> str:
    """The first few of some things, for a message."""
    more = len(items) - _MOST_SHOWN
    return separator.join(items[:_MOST_SHOWN]) + f"{separator}and {more} more" * (more > 0)


def lookalikes(labels: Iterable[Hashable]) -> list[list[int]]:
    """The positions of each group of labels that differ only in how they are written."""
    first: dict[Hashable, int] = {}
    groups: dict[int, list[int]] = {}
    for i, label in enumerate(labels):
        if (earlier := first.setdefault(plain_form(label), i)) != i:
            groups.setdefault(earlier, [earlier]).append(i)
    return list(groups.values())


def warn_of_new_lookalikes(known: Ids, new: Sequence[Hashable]) -> None:
    """Warn if an id that is about to start afresh is nearly one that has a history."""
    keys = [*known.keys, *new]
    groups = [group for group in lookalikes(keys) if group[0] < len(known) <= group[-1]]
    if pairs := [f"{keys[group[-1]]!a} beside {keys[group[0]]!a}" for group in groups]:
        warn(
            f"y: some new ids nearly match those of the state: {listed(pairs)}. They start afresh, "
            "as separate series. If they are the same, write them alike."
        )


def are_names(columns: Sequence[Hashable]) -> bool:
    """Whether columns have names to match by. pandas numbers those that have none."""
    numbered = all(type(name) is int for name in columns) and list(columns) == [
        *range(len(columns))
    ]
    return not numbered and None not in columns


def column_order(name: str, given: Sequence[Hashable], wanted: tuple | None) -> list[int]:
    """The positions of the columns that a model was fitted to, in its own order."""
    own = list(range(len(given)))
    if wanted is None or not are_names(given) or tuple(given) == wanted:
        return own
    if all(given.count(column) == 1 for column in wanted):
        return [given.index(column) for column in wanted]
    # One column cannot be mistaken for another, whatever it is called.
    if len(given) == len(wanted) == 1:
        return own
    if len(given) == len(wanted) and not {*map(plain_form, given)} & {*map(plain_form, wanted)}:
        warn(
            f"{name}: its columns {list(given)} are taken, by position, for {list(wanted)}, which "
            "the model or state was made from. Rename them, or pass an array, to say so."
        )
        return own
    column = next(column for column in wanted if given.count(column) != 1)
    raise ValueError(
        f"{name}: expected one column named {column!r}, as the model or state was made from "
        f"{list(wanted)}; got {list(given)}" + lookalike(column, given) * (column not in given)
    )
