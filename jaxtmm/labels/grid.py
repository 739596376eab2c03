"""Putting the rows of some series on their calendars, with a step for each time that has no row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtmm.labels.calendars import Calendars, Pairs, latest_days_of_month
from jaxtmm.labels.times import TimeColumn, Times, format_time, step_numbers

# A grid of more cells than this, and a thousand to each row, comes of a wrong date or frequency.
_MOST_CELLS = 10**8
# Work on this many rows at a time stays in the cache.
_BLOCK = 2**16


class Grid(NamedTuple):
    """The time of every step of some series, and a mask of the steps that have a row."""

    times: Times
    seen: Bool[np.ndarray, " steps"]


def _runs(
    table: np.ndarray, starts: np.ndarray, of_row: np.ndarray, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Expand each row into `spans` entries of a table, and mark the first entry of each row."""
    size = int(spans.sum(dtype=np.int64))
    done = 0
    codes, first = np.empty(size, np.int32), np.empty(size, bool)
    for i in range(0, len(spans), _BLOCK):
        counts = spans[i : i + _BLOCK].astype(np.int64)
        steps = step_numbers(counts)
        part = slice(done, done + len(steps))
        done = done + len(steps)
        codes[part] = table[starts[of_row[i : i + _BLOCK]].repeat(counts) + steps]
        first[part] = steps == 0
    return codes, first


def fill_grid(
    pairs: Pairs,
    steps: Int[np.ndarray, " pairs"],
    of_pairs: Calendars,
    lengths: Int[np.ndarray, " B"],
    of_series: Calendars,
    fault: Callable[[Bool[np.ndarray, " pairs"], str], Exception],
) -> Grid:
    """Add the steps that lie between neighbouring rows.

    Args:
        pairs: the neighbours.
        steps: the number of steps from the first of each pair to its second; at least 1.
        of_pairs: the calendar of each pair, or one for all.
        lengths: the number of rows of each series.
        of_series: the calendar of each series, or one for all.
        fault: makes the error for some pairs, from a remark about them.
    """
    spans = steps.astype(np.min_scalar_type(steps.max()))[pairs.of_row]
    totals = np.zeros(len(lengths), np.int64)
    starts = (np.cumsum(lengths) - lengths)[lengths > 0]
    totals[lengths > 0] = np.add.reduceat(spans, starts, dtype=np.int64)
    # One mistyped year would otherwise ask for more memory than there is.
    if (cells := len(totals) * int(totals.max())) > max(_MOST_CELLS, 1000 * len(spans)):
        remark = f"The panel would have {cells:,} cells for {len(spans):,} rows."
        raise fault(steps == steps.max(), f"{remark} Is one of those times, or freq=, wrong?")
    # The absent times are made once for each distinct pair of neighbours, and not for each row.
    each = np.broadcast_to(of_pairs.rules, len(steps)).copy()
    each["day"] = np.minimum(latest_days_of_month(pairs.earlier), latest_days_of_month(pairs.later))
    pair = np.repeat(np.arange(len(steps)), steps)
    filled = Calendars(each[pair], of_pairs.offset).after(pairs.earlier[pair], step_numbers(steps))
    codes, values = filled.factorize(sort=True)
    values = values.rename(pairs.earlier.name)
    codes, seen = _runs(codes, np.cumsum(steps) - steps, pairs.of_row, spans)
    return Grid(Times.of(TimeColumn(values, values, codes, False, True), totals, of_series), seen)


def _count_steps(
    times: Times, calendars: Calendars
) -> tuple[Pairs, Calendars, Float[np.ndarray, " pairs"]]:
    """Pair the rows, and count each pair's steps on the calendar of its own series."""
    import pandas as pd

    pairs = Pairs.of(times.values, times.codes, times.lengths)
    rules = calendars.rules
    if (rules[["unit", "trust", "size"]] != rules[["unit", "trust", "size"]][0]).any():
        rules, kind = np.unique(rules, return_inverse=True)
        count = len(pairs.earlier)
        of_row, keys = pd.factorize(np.repeat(kind, times.lengths) * count + pairs.of_row)
        pairs = Pairs(pairs.earlier[keys % count], pairs.later[keys % count], of_row)
        own = Calendars(rules[keys // count], calendars.offset)
    else:
        own = calendars.take(slice(1))
    steps = np.where(own.strict & pairs.moving, own.between(pairs.earlier, pairs.later), 1)
    return pairs, own, steps


def grid_of(times: Times, calendars: Calendars) -> Grid | None:
    """Put some series on the calendars that they follow, or return None if no row is absent."""
    if not calendars.strict.any() or times.lengths.max() < 2:
        return None
    pairs, own, steps = _count_steps(times, calendars)

    def fault(wrong: np.ndarray, remark: str) -> Exception:
        i = int(wrong.argmax())
        return ValueError(
            f"y: expected times on a grid of {own.describe(i, times.values)}, got "
            f"{format_time(pairs.earlier[i])} and then {format_time(pairs.later[i])}. {remark} If "
            "the rows are the steps, give from_long freq=False, or pass an array."
        )

    if (wrong := ~(steps >= 1)).any():
        raise fault(wrong, "Round or sum the rows to that frequency.")
    if steps.max() == 1:
        return None
    return fill_grid(pairs, steps.astype(np.int64), own, times.lengths, calendars, fault)
