"""Finding the calendar that some series' times follow, when the user has named none."""

import threading
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtmm.labels.calendars import RULE, TOLERANCE, Calendars, Trust, Unit, elapsed, is_dated, rule

# The units of dates, in the order to try them, each with fewer days than any step of it has.
_SHORTEST = {Unit.MONTH: 27, Unit.DAY: 0.9, Unit.BUSINESS_DAY: 0.9}


class Pairs(NamedTuple):
    """Each row's time and that of the next row of its series. A last row is paired with itself.

    A panel has millions of rows but few distinct pairs, so calendars are tried on those alone.

    Attributes:
        earlier: the first time of each distinct pair.
        later: its second.
        of_row: the pair of each row.
    """

    earlier: Any
    later: Any
    of_row: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, values: Any, codes: np.ndarray, lengths: np.ndarray) -> "Pairs":
        """From the distinct times, and each row's position among them, series after series."""
        import pandas as pd

        last, size = np.cumsum(lengths)[lengths > 0] - 1, len(values)
        keys = np.multiply(codes, size, dtype=np.int32 if size < 46000 else np.int64)
        keys[:-1] += codes[1:]
        keys[last] = codes[last].astype(keys.dtype) * (size + 1)
        if size**2 <= len(keys):
            seen = np.zeros(size**2, bool)
            seen[keys] = True
            of_row, distinct = (np.cumsum(seen, dtype=np.int32) - 1)[keys], np.flatnonzero(seen)
        else:
            of_row, distinct = pd.factorize(keys)
        return cls(values[distinct // size], values[distinct % size], of_row)

    @property
    def moving(self) -> Bool[np.ndarray, " pairs"]:
        """Which pairs are of two rows."""
        return np.asarray(self.earlier != self.later)


class Spacing(NamedTuple):
    """Each series' calendar. `absent` is a series and a row after which a step has no row."""

    calendars: Calendars
    absent: tuple[int, int] | None = None


# Two threads that both change the warning filters could leave them changed.
_ONE_THREAD = threading.Lock()


def _named_offset(pairs: Pairs, lengths: np.ndarray) -> Any:
    """What pandas makes of the longest series. It knows last business days, and the like."""
    import pandas as pd

    longest = int(lengths.argmax())
    times = pairs.earlier[pairs.of_row[lengths[:longest].sum() :][: lengths[longest]]]
    with _ONE_THREAD, warnings.catch_warnings():
        warnings.simplefilter("ignore", (DeprecationWarning, FutureWarning))  # type: ignore[arg-type]
        found = pd.infer_freq(times) if len(times) > 2 else None
    return None if found is None else pd.tseries.frequencies.to_offset(found)


def _measures(pairs: Pairs, lengths: np.ndarray) -> Iterator[tuple[Calendars, np.ndarray]]:
    """The units that a series may count in, likeliest first, each with the length of every pair."""
    a, b, dated = pairs.earlier, pairs.later, is_dated(pairs.earlier)
    plain = elapsed(a, b)
    units = [unit for unit, days in _SHORTEST.items() if dated and plain.max() > days * 86400e9]
    for exact in (True, False):
        for unit in units:
            calendar = Calendars(rule(unit))
            yield calendar, calendar.between(a, b, exact)
        if exact:
            yield Calendars(rule(Unit.PLAIN)), plain
    if dated and (offset := _named_offset(pairs, lengths)) is not None:
        calendar = Calendars(rule(Unit.OFFSET), offset)
        yield calendar, calendar.between(a, b)


def _rounded(size: Any) -> Any:
    """Sizes that differ by rounding alone, made equal."""
    fraction, power = np.frexp(size)
    return np.where(size == np.rint(size), size, np.ldexp(np.round(fraction, 12), power))


class _Fit(NamedTuple):
    """For each series: whether every pair is a whole number of steps, and the share of ones."""

    whole: Bool[np.ndarray, " B"]
    single: Float[np.ndarray, " B"]

    @classmethod
    def of(cls, steps: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> "_Fit":
        nearest = np.rint(steps)
        whole = (abs(steps - nearest) <= TOLERANCE * np.minimum(nearest, 1000)) & (nearest > 0)
        every = np.logical_and.reduceat(whole, starts)
        return cls(every, every * np.add.reduceat(nearest == 1, starts, dtype=np.intp) / counts)


def _of_uneven(measures: list, of_row: np.ndarray, lengths: np.ndarray) -> Spacing:
    """The calendars of series that do not all take one even step. `of_row` lacks the last rows."""
    series, offset = np.flatnonzero(lengths > 1), measures[-1][0].offset
    counts = lengths[series] - 1
    starts = np.cumsum(counts) - counts
    own, best, measure = np.zeros(len(series), RULE), np.zeros(len(series)), np.zeros_like(series)
    for i, (calendar, distances) in enumerate(measures):
        steps = distances[of_row]
        size = np.minimum.reduceat(steps, starts)
        share = _Fit.of(steps / np.repeat(size, counts), starts, counts).single
        better = share > best
        own["unit"][better], own["size"][better] = calendar.rules["unit"], _rounded(size[better])
        best[better], measure[better] = share[better], i
    rules, absent = (
        np.repeat(rule(Unit.NONE, trust=Trust.UNEVEN), len(lengths)),
        (0 < best) & (best < 1),
    )
    sizes = own["size"].copy()
    # Times that merely happen to be whole days or numbers show no calendar.
    if (clear := best >= 0.5).any():
        kinds, kind = np.unique(own[clear][["unit", "size"]], return_inverse=True)
        common = np.bincount(kind, counts[clear]).argmax()
        (unit, size), i = kinds[common].tolist(), measure[clear][kind == common].max()
        usual = _Fit.of(measures[i][1][of_row] / size, starts, counts)
        # A series keeps a step of its own if it is off the usual grid, or shows that step twice.
        apart = clear & (usual.single < 1) & (~usual.whole | (best == 1) & (counts > 1))
        rules["unit"], rules["size"] = unit, size
        for field in ("unit", "size"):
            rules[field][series[apart]] = own[field][apart]
        rules["trust"][series[(usual.single == 1) | apart & (best == 1)]] = Trust.SEEN
        rules["trust"][lengths == 1] = Trust.SEEN
        absent = np.where(usual.whole, usual.single < 1, absent)
        sizes[usual.whole], measure[usual.whole] = size, i
    if not absent.any():
        return Spacing(Calendars(rules, offset))
    k = int(absent.argmax())
    steps = measures[measure[k]][1][of_row[starts[k] :][: counts[k]]] / sizes[k]
    return Spacing(Calendars(rules, offset), (int(series[k]), int((steps > 1.5).argmax())))


def spacing(pairs: Pairs, lengths: np.ndarray) -> Spacing:
    """The calendar of each series. One that has a single row takes that of the others."""
    moving, measures = pairs.moving, list[tuple[Calendars, np.ndarray]]()
    if not moving.any():
        return Spacing(Calendars(np.repeat(rule(Unit.NONE, trust=Trust.UNKNOWN), len(lengths))))
    for calendar, distances in _measures(pairs, lengths):
        distances = np.where(distances > 0, distances, np.nan)
        steps = distances[moving]
        if steps.max() <= steps.min() * (1 + TOLERANCE):
            even = rule(calendar.rules["unit"][0], _rounded(np.median(steps)), Trust.SEEN)
            return Spacing(Calendars(np.repeat(even, len(lengths)), calendar.offset))
        if not np.isnan(steps).all() and not any(
            np.array_equal(distances, other, equal_nan=True) for _, other in measures
        ):
            measures.append((calendar, distances))
    return _of_uneven(measures, pairs.of_row[moving[pairs.of_row]], lengths)
