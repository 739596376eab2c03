"""The estimates of a fit, entry by entry, as text."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxtmm.learning.coordinates import Block


class Text(str):
    """A string that a notebook shows as it prints."""

    __repr__ = str.__str__


def label(name: str, index: Any, shape: tuple[int, ...]) -> str:
    return name if np.prod(shape) == 1 else f"{name}[{', '.join(map(str, index))}]"


def listed(
    blocks: tuple[Block, ...], moved: dict[str, np.ndarray]
) -> Iterator[tuple[str, str, tuple]]:
    """The label, field and index of each distinct entry that `moved` flags."""
    for block in blocks:
        for name in filter(None, block.names):
            shown = moved[name]
            if block.kind == "covariance" and name != "cross_cov":
                shown = np.tril(shown)
            first = block.first_copy
            for index in map(tuple, np.argwhere(shown[first])):
                whole = (0,) * (shown.ndim - len(index)) + index
                yield label(name, index, shown[first].shape), name, whole


def error_text(error: float) -> str:
    return "boundary" if np.isnan(error) else "unidentified" if np.isinf(error) else f"{error:.4g}"


def table(rows: list) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    )


def caveats(errors: dict[str, np.ndarray]) -> list[str]:
    """Sentences that name the entries with no standard error."""
    notes = []
    for test, text, advice in (
        (np.isnan, "On a boundary, where a standard error has no meaning (NaN)", ""),
        (
            np.isinf,
            "Not identified by the data (infinite standard error)",
            " Hold some of them fixed with free=, or drop a part that repeats another.",
        ),
    ):
        labels = [label(n, i, e.shape) for n, e in errors.items() for i in np.argwhere(test(e))]
        if labels:
            more = f" and {len(labels) - 12} more" * (len(labels) > 12)
            notes.append(f"{text}: {', '.join(labels[:12])}{more}.{advice}")
    return notes
