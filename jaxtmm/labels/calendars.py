"""Calendars: how to step from one time to the next, and how many steps lie between two.

Days, business days and months are counted on the wall clock, so that midnight stays midnight when
the clocks change. Local times that were stored in UTC move by an hour at such a change, and so an
hour's difference still counts as the same step.
"""

import datetime
import re
import threading
import warnings
from collections.abc import Iterator
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

if TYPE_CHECKING:
    import pandas as pd

HOUR, DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
# Times that are floats count as equal within this share of a step.
TOLERANCE = 1e-6
_NANOSECONDS = {"s": 1e9, "ms": 1e6, "us": 1e3, "ns": 1.0}
# pandas has dropped these names, which people still write.
_ALIASES = {"M": "ME", "Q": "QE", "Y": "YE", "A": "YE", "H": "h", "T": "min", "S": "s", "d": "D"}


class Unit(IntEnum):
    """What a step counts. These numbers are part of the file format."""

    NONE = 0
    PLAIN = 1  # a difference of numbers or of periods, or elapsed nanoseconds
    DAY = 2
    BUSINESS_DAY = 3
    MONTH = 4
    OFFSET = 5  # any other pandas offset


class FrequencySource(IntEnum):
    """How a series' frequency came to be known.

    From `SEEN` on, time that passes counts as steps. These numbers are part of the file format.
    """

    UNKNOWN = 0  # it has one row, and no other series shows a calendar
    UNEVEN = 1  # its times are uneven, so its rows are its steps
    ROWS = 2  # the user has said that its rows are its steps
    SEEN = 3  # its times follow a calendar
    GIVEN = 4  # the user has named its frequency


# `day` is the day of the month that a step from a month's last day aims for: from 28 February it is
# 28, 29, 30 or 31 March. `midweek` marks a daily series that has not yet reached a weekend.
RULE = np.dtype([("unit", "i1"), ("trust", "i1"), ("size", "f8"), ("day", "i1"), ("midweek", "?")])


def rule(unit: Unit, size: float = 1, trust: FrequencySource = FrequencySource.GIVEN) -> np.ndarray:
    """Make one rule, as an array of length 1."""
    return np.array([(unit, trust, size, 31, False)], RULE)


def is_dated(times: "pd.Index") -> bool:
    """Whether an index holds instants."""
    return times.dtype.kind == "M"


def _localised(wall: np.ndarray, zone: datetime.tzinfo) -> Any:
    import pandas as pd

    index = pd.DatetimeIndex(wall)
    early = np.ones(len(index), bool)
    return (
        index
        if zone is None
        else index.tz_localize(zone, ambiguous=early, nonexistent="shift_forward")
    )


def wall_clock(times: "pd.Index") -> tuple[np.ndarray, np.ndarray]:
    """Split some instants into their local day and their time of day."""
    wall = times.tz_localize(None).to_numpy()
    days = wall.astype("M8[D]")
    clock = wall - days
    if times.tz is not None and (late := clock == HOUR).any():
        # Where the clocks change at midnight, a day starts at one o'clock.
        clock[late & (_localised(wall - clock, times.tz) == times)] = 0 * HOUR
    return days, clock


def _in_month(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the month of some days, their numbers in it, and whether each is its last."""
    months = days.astype("M8[M]")
    return months, (days - months) // DAY + 1, (days + DAY).astype("M8[M]") != months


def latest_days_of_month(times: "pd.Index") -> Int[np.ndarray, " n"]:
    """Find the latest `day` of the month that each time allows its series to have."""
    if not is_dated(times):
        return np.full(len(times), 31)
    _, number, last = _in_month(wall_clock(times)[0])
    return np.where(last | (number < 28), 31, number)


def _plain_step(times: "pd.Index", size: np.ndarray) -> np.ndarray:
    """Convert the sizes of steps to the type that is added to the times."""
    if times.dtype.kind in "mM":
        return np.rint(size / _NANOSECONDS[times.unit]).astype(f"m8[{times.unit}]")
    return size if times.dtype.kind == "f" else np.rint(size).astype(np.int64)


def _fine_enough(times: "pd.Index", size: np.ndarray) -> Any:
    """Convert instants or durations to a unit in which steps of these sizes are whole."""
    if times.dtype.kind not in "mM":
        return times
    units = list(_NANOSECONDS)
    finer = units[units.index(times.unit) :]
    return times.as_unit(next((u for u in finer if not (size % _NANOSECONDS[u]).any()), "ns"))


def last_place(times: "pd.Index") -> float:
    """Find the unit of the last decimal place to which some float times were rounded, or 0."""
    values = times.to_numpy()
    if times.dtype.kind != "f" or not (values % 1).any():
        return 0.0
    for places in range(1, 7):
        if (abs(values - values.round(places)) <= 4 * np.spacing(abs(values))).all():
            return 10.0**-places
    narrow = values.astype(np.float32)
    return float(np.spacing(abs(narrow).max())) if (narrow == values).all() else 0.0


def rounding_error(place: float, size: np.ndarray) -> Any:
    """Say by what share of a step the distance of two times that were rounded to a `place` may err.

    Months that are written as years with four decimals lie 0.0833 or 0.0834 apart. A step that has
    no more decimals than the times is not blurred, and one that is blurred too much cannot be told.
    """
    if not place:
        return 0.0
    places = size / place
    return np.where((places > 5) & (abs(places - np.rint(places)) > TOLERANCE), 1.001 / places, 0)


def zone_name(zone: datetime.tzinfo) -> str | None:
    """Return the name of a time zone in the IANA database, or None if it has none."""
    # dateutil knows a zone only by the file that it was read from.
    file = getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or file
    return name if name and not name.startswith("/") else None


def elapsed(earlier: "pd.Index", later: "pd.Index") -> Float[np.ndarray, " n"]:
    """Compute the difference of two indexes, in the units of a `PLAIN` size."""
    if earlier.dtype.kind in "mM":
        gap = (later - earlier).to_numpy()
        return gap.astype(np.int64) * _NANOSECONDS[np.datetime_data(gap.dtype)[0]]
    a, b = (
        index.asi8 if index.dtype.kind == "O" else index.to_numpy() for index in (earlier, later)
    )
    return (b - a).astype(np.float64)


def _moved(
    unit: int,
    rules: np.ndarray,
    offset: "pd.offsets.BaseOffset",
    times: "pd.Index",
    steps: np.ndarray,
) -> Any:
    import pandas as pd

    if unit == Unit.OFFSET:
        codes, pairs = pd.MultiIndex.from_arrays([times, steps]).factorize()
        return pd.DatetimeIndex([time + int(k) * offset for time, k in pairs]).as_unit(times.unit)[
            codes
        ]
    if unit == Unit.PLAIN:
        times = _fine_enough(times, rules["size"])
        shift = steps * _plain_step(times, rules["size"])
        if isinstance(times, pd.PeriodIndex):
            return pd.PeriodIndex.from_ordinals(times.asi8 + shift, freq=times.freq)
        return times + shift
    days, clock = wall_clock(times)
    count = steps * rules["size"].astype(np.int64)
    if unit == Unit.DAY:
        days = days + count * DAY
    elif unit == Unit.BUSINESS_DAY:
        days = np.busday_offset(days, count, roll="backward")
    else:
        months, number, last = _in_month(days)
        first, following = ((months + (count + k).astype("m8[M]")).astype("M8[D]") for k in (0, 1))
        # From 28 February a series on the 30th goes back to the 30th, which the date alone cannot
        # show.
        number = np.where(last, np.maximum(number, rules["day"]), number)
        days = np.minimum(first + (number - 1) * DAY, following - DAY)
    return _localised(days + clock, times.tz)


def _counted(
    unit: int,
    rules: np.ndarray,
    offset: "pd.offsets.BaseOffset",
    a: "pd.Index",
    b: "pd.Index",
    exact: bool,
) -> np.ndarray:
    import pandas as pd

    if unit == Unit.OFFSET:
        grid = pd.date_range(a.min(), b.max(), freq=offset)
        first, last = grid.get_indexer(a), grid.get_indexer(b)
        return np.where((first < 0) | (last < 0), np.nan, last - first)
    if unit == Unit.PLAIN:
        ratio = elapsed(a, b) / rules["size"]
        steps = np.rint(ratio)
        allowed = TOLERANCE * np.maximum(steps * (a.dtype.kind == "f"), 1)
        if a.dtype.kind == "f":
            allowed += rounding_error(last_place(a.append(b)), rules["size"])
        return np.where(abs(ratio - steps) <= allowed, steps, np.nan)
    start, clock = wall_clock(a)
    end, final_clock = wall_clock(b)
    days = (end - start + (final_clock - clock)) / DAY
    if unit == Unit.DAY and not (final_clock - clock).any():
        steps = days / rules["size"]
        return np.where(steps == np.rint(steps), steps, np.nan)
    # Months and business days have no fixed length. So the count is estimated, and then proved by
    # taking that many steps. A month's last day may stand for the 31st or for its own number.
    count: Any = days / 30.436875 if unit == Unit.MONTH else days
    if unit == Unit.BUSINESS_DAY:
        count = np.busday_count(start, start + np.rint(days).astype(np.int64) * DAY)
    steps = np.rint(count / rules["size"]).astype(np.int64)
    fits = np.zeros(len(a), bool)
    for day in (31, _in_month(end)[1])[: 1 + (unit == Unit.MONTH)]:
        aimed = rules.copy()
        aimed["day"] = day
        reached = wall_clock(_moved(unit, aimed, None, a, steps))
        error = abs(reached[0] - end + (reached[1] - final_clock))
        # An hour off is a change of the clocks, in local times that were stored in UTC.
        fits |= (error == 0 * HOUR) | (error == HOUR) & (not exact)
    fits &= np.is_busday(start) | (unit != Unit.BUSINESS_DAY)
    return np.where(fits, steps, np.nan)


class Calendars(NamedTuple):
    """A `RULE` for each of some series, and the pandas offset of those whose unit is `OFFSET`.

    One rule alone serves any number of times.
    """

    rules: np.ndarray
    offset: Any = None

    def take(self, rows: np.ndarray | slice) -> "Calendars":
        """Select the calendars of some series."""
        return Calendars(self.rules[rows], self.offset)

    @property
    def strict(self) -> Bool[np.ndarray, " n"]:
        """Whether time that passes counts as steps."""
        return self.rules["trust"] >= FrequencySource.SEEN

    def _by_unit(self, count: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        rules = np.broadcast_to(self.rules, count)
        for unit in list(Unit)[1:]:
            if len(rows := np.flatnonzero(rules["unit"] == unit)):
                yield unit, rows, rules[rows]

    def after(self, times: "pd.Index", steps: np.ndarray | int) -> Any:
        """Move each time some steps on. A time that has no calendar stays as it is."""
        steps = np.broadcast_to(steps, len(times))
        parts = []
        places = np.arange(len(times))
        size = len(times)
        for unit, rows, rules in self._by_unit(len(times)):
            parts.append(_moved(unit, rules, self.offset, times[rows], steps[rows]))
            places[rows] = np.where(steps[rows] == 0, rows, size + np.arange(len(rows)))
            size += len(rows)
        return times.append(parts)[places].rename(times.name)

    def between(
        self, earlier: "pd.Index", later: "pd.Index", exact: bool = False
    ) -> Float[np.ndarray, " n"]:
        """Count the steps from each time to another. The count is NaN unless it is whole.

        `exact` allows no hour for a change of the clocks.
        """
        steps = np.full(len(earlier), np.nan)
        for unit, rows, rules in self._by_unit(len(earlier)):
            steps[rows] = _counted(unit, rules, self.offset, earlier[rows], later[rows], exact)
        return steps

    def describe(self, series: int, times: "pd.Index") -> str:
        """Describe the step of one series in words."""
        import pandas as pd

        unit, _, size, *_ = self.rules[series if len(self.rules) > 1 else 0].tolist()
        if unit == Unit.OFFSET:
            return self.offset.freqstr
        if unit == Unit.PLAIN:
            return str(pd.Timedelta(size, "ns")) if times.dtype.kind in "mM" else f"{size:g}"
        return f"{size:g} {Unit(unit).name.lower().replace('_', ' ')}{'s' if size > 1 else ''}"


def read_freq(freq: object) -> Any:
    """Read the `freq` of `from_long` as a positive number, or else as a pandas offset."""
    import pandas as pd

    expected = 'freq: expected a frequency such as "D", "W", "MS" or "15min", a number or False'
    if isinstance(freq, int | float | np.integer | np.floating) and not isinstance(
        freq, bool | np.timedelta64
    ):
        step = freq
        size = float(freq)
    elif isinstance(freq, str | pd.offsets.BaseOffset | datetime.timedelta | np.timedelta64):
        if isinstance(freq, str):
            freq = re.sub(
                r"^(\d*)([A-Za-z])(?=$|-)", lambda m: m[1] + _ALIASES.get(m[2], m[2]), freq
            )
        try:
            step = pd.tseries.frequencies.to_offset(
                pd.Timedelta(freq) if isinstance(freq, np.timedelta64) else freq
            )
        except ValueError as error:
            raise ValueError(f"{expected}; got {freq!r}") from error
        size = step.n
    else:
        raise TypeError(f"{expected}; got {freq!r}")
    if not 0 < size < np.inf:
        raise ValueError(f"freq: expected a step forward in time, got {freq!r}")
    return step


def _of_offset(offset: "pd.offsets.BaseOffset") -> Calendars:
    """Make the calendar of a pandas offset.

    Only the length of a step is taken from it, since the data say on which day a step falls.
    """
    import pandas as pd

    kinds = pd.offsets
    n = offset.n
    months = {"MonthBegin": 1, "MonthEnd": 1, "QuarterBegin": 3, "QuarterEnd": 3}
    months |= {"YearBegin": 12, "YearEnd": 12}
    parts = offset.kwds if type(offset) is pd.DateOffset else {}
    if (name := type(offset).__name__) in months:
        return Calendars(rule(Unit.MONTH, n * months[name]))
    if parts and parts.keys() <= {"months", "years"}:
        return Calendars(
            rule(Unit.MONTH, n * (parts.get("months", 0) + 12 * parts.get("years", 0)))
        )
    if parts and parts.keys() <= {"days", "weeks"}:
        return Calendars(rule(Unit.DAY, n * (parts.get("days", 0) + 7 * parts.get("weeks", 0))))
    if isinstance(offset, kinds.Day | kinds.Week):
        return Calendars(rule(Unit.DAY, n * (7 if isinstance(offset, kinds.Week) else 1)))
    if isinstance(offset, kinds.Tick):
        return Calendars(rule(Unit.PLAIN, offset.nanos))
    if type(offset) is kinds.BusinessDay:
        return Calendars(rule(Unit.BUSINESS_DAY, n))
    return Calendars(rule(Unit.OFFSET), offset)


def calendar_of(step: "float | pd.offsets.BaseOffset", times: "pd.Index") -> Calendars:
    """Make the calendar for a frequency that `read_freq` gave, and for times of this kind."""
    import pandas as pd

    periods = isinstance(times, pd.PeriodIndex)
    unsuited = f"freq: {step!r} does not suit times such as {times[0]!r}"
    if not isinstance(step, pd.offsets.BaseOffset):
        if times.dtype.kind not in "if" or times.dtype.kind == "i" and step != int(step):
            raise ValueError(
                unsuited
                + (
                    '; for dates, give a frequency such as "D"'
                    if times.dtype.kind not in "if"
                    else ""
                )
            )
        return Calendars(rule(Unit.PLAIN, step))
    calendar = _of_offset(step)
    unit, _, size, *_ = calendar.rules[0].tolist()
    # Periods are numbered, so the step becomes a whole number of them, if it is one.
    if periods:
        following = calendar.after(times[:1].to_timestamp(), 1)
        if (period := following.to_period(times.freq)).to_timestamp()[0] != following[0]:
            raise ValueError(unsuited)
        return Calendars(rule(Unit.PLAIN, elapsed(times[:1], period)[0]))
    if times.dtype.kind == "m":
        if unit not in (Unit.PLAIN, Unit.DAY):
            raise ValueError(unsuited)
        return Calendars(rule(Unit.PLAIN, size * (86400e9 if unit == Unit.DAY else 1)))
    return calendar


# --------------------------------------------------------------------------------------------------
# Finding the calendar that some series' times follow, when the user has named none.

# The units of dates, in the order to try them, each with fewer days than any step of it has.
_SHORTEST = {Unit.MONTH: 27, Unit.DAY: 0.9, Unit.BUSINESS_DAY: 0.9}
# Times follow a grid if half of their steps are single ones, or if it has a row in so many steps.
_SPARSEST = 10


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
    def of(cls, values: "pd.Index", codes: np.ndarray, lengths: np.ndarray) -> "Pairs":
        """Pair the rows, given the distinct times and each row's position among them."""
        import pandas as pd

        last = np.cumsum(lengths)[lengths > 0] - 1
        size = len(values)
        keys = np.multiply(codes, size, dtype=np.int32 if size < 46000 else np.int64)
        keys[:-1] += codes[1:]
        keys[last] = codes[last].astype(keys.dtype) * (size + 1)
        if size**2 <= len(keys):
            seen = np.zeros(size**2, bool)
            seen[keys] = True
            of_row = (np.cumsum(seen, dtype=np.int32) - 1)[keys]
            distinct = np.flatnonzero(seen)
        else:
            of_row, distinct = pd.factorize(keys)
        return cls(values[distinct // size], values[distinct % size], of_row)

    @property
    def moving(self) -> Bool[np.ndarray, " pairs"]:
        """Which pairs join two different rows."""
        return np.asarray(self.earlier != self.later)


class InferredFrequency(NamedTuple):
    """Each series' calendar, and whether some of its steps have no row.

    `doubtful` is a series and a row after which a step may be absent, in times that lie on a grid
    but are too sparse or too odd to be sure that they follow it.
    """

    calendars: Calendars
    has_absent_rows: bool = False
    doubtful: tuple[int, int] | None = None


# Two threads that both change the warning filters could leave them changed.
_ONE_THREAD = threading.Lock()


def _named_offset(pairs: Pairs, lengths: np.ndarray) -> Any:
    """Ask pandas for the frequency of the longest series.

    It knows last business days, and the like.
    """
    import pandas as pd

    longest = int(lengths.argmax())
    times = pairs.earlier[pairs.of_row[lengths[:longest].sum() :][: lengths[longest]]]
    with _ONE_THREAD, warnings.catch_warnings():
        warnings.simplefilter("ignore", (DeprecationWarning, FutureWarning))
        found = pd.infer_freq(times) if len(times) > 2 else None
    return None if found is None else pd.tseries.frequencies.to_offset(found)


def _unrounded(distances: np.ndarray, place: float) -> np.ndarray:
    """Round the distances of times to whole steps, if their rounding to a `place` allows it."""
    if not place:
        return distances
    shortest = distances[distances > 0].min()
    # Such times are fractions of a unit as a rule, such as the months or the weeks of a year.
    near = distances[(distances > 0) & (distances < shortest + 1.5 * place)].mean()
    for size in 1 / max(np.rint(1 / near), 1), near:
        whole = np.rint(distances / size) * size
        if (abs(distances - whole) <= size * rounding_error(place, np.array(size))).all():
            return whole
    return distances


def _measures(pairs: Pairs, lengths: np.ndarray) -> Iterator[tuple[Calendars, np.ndarray]]:
    """Yield the units that a series may count in, likeliest first, with every pair's length."""
    a = pairs.earlier
    b = pairs.later
    dated = is_dated(pairs.earlier)
    plain = _unrounded(elapsed(a, b), last_place(a.append(b)) if a.dtype.kind == "f" else 0)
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


def _merge_near_sizes(size: np.ndarray) -> Any:
    """Make sizes equal if they differ by rounding alone."""
    fraction, power = np.frexp(size)
    return np.where(size == np.rint(size), size, np.ldexp(np.round(fraction, 12), power))


class _Fit(NamedTuple):
    """How well a calendar suits each series.

    It says whether every pair is a whole number of steps, and what share of them are one step.
    """

    whole: Bool[np.ndarray, " B"]
    single: Float[np.ndarray, " B"]

    @classmethod
    def of(cls, steps: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> "_Fit":
        nearest = np.rint(steps)
        whole = (abs(steps - nearest) <= TOLERANCE * np.minimum(nearest, 1000)) & (nearest > 0)
        every = np.logical_and.reduceat(whole, starts)
        return cls(every, every * np.add.reduceat(nearest == 1, starts, dtype=np.intp) / counts)


def _carries(pairs: Pairs) -> Bool[np.ndarray, " pairs"]:
    """Mark the numbers that jump to a round one, as 959 does to 1000 in times of day."""
    if pairs.earlier.dtype.kind not in "if":
        return np.zeros(len(pairs.earlier), bool)
    a, b = pairs.earlier.to_numpy(), pairs.later.to_numpy()
    return (b % 100 <= 1) & (b - a > 40) & (b - a < 100)


def _infer_uneven(
    measures: list, of_row: np.ndarray, lengths: np.ndarray, carries: np.ndarray
) -> InferredFrequency:
    """Infer the calendars of series that do not all take one even step.

    `of_row` lacks the last row of each series, and `carries` is what `_carries` gives.
    """
    series = np.flatnonzero(lengths > 1)
    offset = measures[-1][0].offset
    counts = lengths[series] - 1
    starts = np.cumsum(counts) - counts
    own = np.zeros(len(series), RULE)
    best = np.zeros(len(series))
    measure = np.zeros_like(series)
    spans = np.ones(len(series))
    for i, (calendar, distances) in enumerate(measures):
        steps = distances[of_row]
        size = np.minimum.reduceat(steps, starts)
        share = _Fit.of(steps / np.repeat(size, counts), starts, counts).single
        better = share > best
        own["unit"][better] = calendar.rules["unit"]
        own["size"][better] = _merge_near_sizes(size[better])
        best[better] = share[better]
        measure[better] = i
        spans[better] = (np.add.reduceat(steps, starts) / size)[better]
    rules = np.repeat(rule(Unit.NONE, trust=FrequencySource.UNEVEN), len(lengths))
    absent = (0 < best) & (best < 1)
    sizes = own["size"].copy()
    # Times that merely happen to be whole days or numbers show no calendar.
    clear = (best >= 0.5) | (best * counts >= 3) & (spans <= _SPARSEST * counts)
    clear &= (best == 1) | ~carries.any()
    filled = np.zeros(len(series), bool)
    if clear.any():
        kinds, kind = np.unique(own[clear][["unit", "size"]], return_inverse=True)
        common = np.bincount(kind, counts[clear]).argmax()
        unit, size = kinds[common].tolist()
        i = measure[clear][kind == common].max()
        usual = _Fit.of(measures[i][1][of_row] / size, starts, counts)
        # A series keeps a step of its own if it is off the usual grid, or shows that step twice.
        apart = clear & (usual.single < 1) & (~usual.whole | (best == 1) & (counts > 1))
        rules["unit"], rules["size"] = unit, size
        for field in ("unit", "size"):
            rules[field][series[apart]] = own[field][apart]
        even = (usual.single == 1) | apart & (best == 1)
        filled = ~even & (usual.whole | apart) & ~carries.any()
        rules["trust"][series[even | filled]] = FrequencySource.SEEN
        rules["trust"][lengths == 1] = FrequencySource.SEEN
        absent = np.where(usual.whole, usual.single < 1, absent) & ~even & ~filled
        sizes[usual.whole], measure[usual.whole] = size, i
    if not absent.any():
        return InferredFrequency(Calendars(rules, offset), bool(filled.any()))
    k = int(absent.argmax())
    steps = measures[measure[k]][1][of_row[starts[k] :][: counts[k]]] / sizes[k]
    return InferredFrequency(
        Calendars(rules, offset), bool(filled.any()), (int(series[k]), int((steps > 1.5).argmax()))
    )


def infer_frequency(pairs: Pairs, lengths: np.ndarray) -> InferredFrequency:
    """Infer the calendar of each series. A series with a single row takes that of the others."""
    moving = pairs.moving
    measures = list[tuple[Calendars, np.ndarray]]()
    if not moving.any():
        return InferredFrequency(
            Calendars(np.repeat(rule(Unit.NONE, trust=FrequencySource.UNKNOWN), len(lengths)))
        )
    for calendar, distances in _measures(pairs, lengths):
        distances = np.where(distances > 0, distances, np.nan)
        steps = distances[moving]
        if steps.max() <= steps.min() * (1 + TOLERANCE):
            even = rule(
                calendar.rules["unit"][0], _merge_near_sizes(np.median(steps)), FrequencySource.SEEN
            )
            return InferredFrequency(Calendars(np.repeat(even, len(lengths)), calendar.offset))
        if not np.isnan(steps).all() and not any(
            np.array_equal(distances, other, equal_nan=True) for _, other in measures
        ):
            measures.append((calendar, distances))
    return _infer_uneven(measures, pairs.of_row[moving[pairs.of_row]], lengths, _carries(pairs))
