"""The time of every row of some series, and where each series ends."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxtmm.labels.calendars import (
    RULE,
    Calendars,
    FrequencySource,
    Pairs,
    Unit,
    calendar_of,
    infer_frequency,
    is_dated,
    latest_days_of_month,
    rule,
    wall_clock,
)
from jaxtmm.labels.dates import date_codes, parse_times
from jaxtmm.runtime.warnings import warn

if TYPE_CHECKING:
    import pandas as pd


_SAY_WHICH = (
    "To say what the steps are, give from_long a freq=, or freq=False if they are the rows."
)


def clock_change_hint(time: Any, times: "pd.Index") -> str:
    """End a message about a time that stands twice, if a change of the clocks may be the cause."""
    if not is_dated(times) or times.tz is not None or times.is_normalized:
        return ""
    if time.hour > 3 or time.month not in (3, 4, 9, 10, 11):
        return ""
    return (
        " If the clocks went back then, either give the times their zone, with tz_localize(zone, "
        'ambiguous="infer"), to count elapsed time; or average those rows, to follow the wall '
        "clock."
    )


def format_time(time: object) -> str:
    """Format a time for a message."""
    return str(time).removesuffix(" 00:00:00")


def step_numbers(lengths: np.ndarray) -> Int[np.ndarray, " rows"]:
    """Number the steps of series of these lengths, which stand one after another."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def in_one_week(first: "pd.Index", last: "pd.Index") -> Bool[np.ndarray, " n"]:
    """Whether no weekend lies between two instants, or at either."""
    a, b = (wall_clock(times)[0] for times in (first, last))
    return np.busday_count(a, b + np.timedelta64(1, "D")) == (b - a).astype(np.int64) + 1


class TimeColumn(NamedTuple):
    """A column of times that has been read and factorised.

    Attributes:
        values: its distinct times, in order.
        labels: each as it was written.
        codes: each row's position among them.
        text: whether they were text.
        real: False if the values are only the ranks of labels that are not times.
    """

    values: Any
    labels: Any
    codes: Int[np.ndarray, " rows"]
    text: bool
    real: bool

    @classmethod
    def of(
        cls,
        name: str,
        codes: np.ndarray,
        labels: "pd.Index",
        row: Callable[[int], str],
        dated: str = "",
    ) -> "TimeColumn":
        """Read the distinct labels, given each row's position among them.

        `row` names a row in a message, and `dated` is as for `parse_times`.
        """

        def complain(i: int, remark: str) -> Exception:
            where = f"column {labels.name!r}" if labels.name is not None else "the index"
            place = row(int((codes == i).argmax()))
            label = labels[i : i + 1].tolist()[0]
            return ValueError(
                f"{name}: cannot read the time {label!r} in {place} of {where}. {remark}"
            )

        values, text, real = parse_times(labels, complain, dated)
        values = values.rename(labels.name)
        if values.is_monotonic_increasing and values.is_unique:
            return cls(values, labels, codes, text, real)
        ranks, values = values.factorize(sort=True)
        firsts = np.unique(ranks, return_index=True)[1]
        return cls(
            values.rename(labels.name), labels[firsts], ranks.astype(np.int32)[codes], text, real
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Times(Sequence):
    """A pandas index for each series. It is made when it is read, as there may be very many.

    Attributes:
        values: the distinct times.
        labels: each as a table of results shows it.
        codes: each row's position among them, series after series.
        lengths: the number of rows of each series.
        calendars: that of each series.
        real: whether these are times to match by, and not row numbers or other labels.
        has_absent_rows: whether the calendars may have steps without a row.
        doubtful: see `InferredFrequency`.
    """

    values: Any
    labels: Any
    codes: Int[np.ndarray, " rows"]
    lengths: Int[np.ndarray, " B"]
    calendars: Calendars
    real: bool = True
    has_absent_rows: bool = False
    doubtful: tuple[int, int] | None = None

    @classmethod
    def of(
        cls, column: TimeColumn, lengths: np.ndarray, calendar: Calendars | None = None
    ) -> "Times":
        """Make the times of sorted rows.

        Unless a calendar is given, one is inferred for each series.
        """
        values, labels, codes, _, real = column
        absent = False
        doubtful = None
        periods = values.dtype.name.startswith("period")
        if not real:
            calendar = Calendars(rule(Unit.NONE, trust=FrequencySource.UNEVEN))
        elif calendar is None and periods and lengths.max() == 1:
            calendar = Calendars(rule(Unit.PLAIN, values.freq.n, FrequencySource.SEEN))
        if calendar is None:
            calendar, absent, doubtful = infer_frequency(Pairs.of(values, codes, lengths), lengths)
        rules = np.broadcast_to(calendar.rules, len(lengths)).copy()
        times = cls(
            values,
            labels,
            codes,
            lengths,
            Calendars(rules, calendar.offset),
            real,
            absent,
            doubtful,
        )
        if (rules["unit"] == Unit.MONTH).any():
            starts = np.minimum(times.starts, len(codes) - 1)
            rules["day"] = np.minimum.reduceat(
                latest_days_of_month(values).astype(np.int8)[codes], starts
            )
        daily = (
            (rules["unit"] == Unit.DAY)
            & (rules["size"] == 1)
            & (rules["trust"] == FrequencySource.SEEN)
        )
        # Any series with a row at a weekend shows that the days are not business days.
        if (short := daily & (lengths <= 5)).any() and in_one_week(values, values).all():
            rules["midweek"] = short & in_one_week(times.at(0), times.at(lengths - 1))
        return times

    @classmethod
    def inferred(cls, name: str, column: TimeColumn, lengths: np.ndarray) -> "Times":
        """Make the times of sorted rows whose frequency was not given, with any doubt about it."""
        if not column.real or not (readings := date_codes(column.values)):
            times = cls.of(column, lengths)
            if times.doubtful is not None:
                series, row = times.doubtful
                before, after = map(format_time, times[series][row : row + 2])
                warn(
                    f"{name}: its times are uneven, as from {before} to {after}, and follow no "
                    f"clear calendar, so each row is taken for one step. {_SAY_WHICH}"
                )
            return times
        import pandas as pd

        options = " or ".join(f'freq="{freq}"' for freq in sorted(readings))
        remark = (
            f"{name}: times such as {column.labels[0]} look like dates, but are numbers. To read "
            f"them as dates, give from_long {options}; to take the rows for the steps, freq=False."
        )
        dated = (
            column._replace(values=pd.DatetimeIndex(d.astype("M8[s]"))) for d in readings.values()
        )
        if all(cls.of(reading, lengths).has_absent_rows for reading in dated):
            raise ValueError(f"{remark} Some of those dates have no row, so the two would differ.")
        warn(remark)
        return cls.of(column, lengths, Calendars(rule(Unit.NONE, trust=FrequencySource.UNEVEN)))

    @classmethod
    def of_index(cls, name: str, index: "pd.Index") -> tuple["Times", np.ndarray | None]:
        """Read the index of one series.

        It also returns the order to put the rows in, if they are text that is not sorted.
        """
        import pandas as pd

        label = f"{name}: expected a time index" + (f" {index.name!r}" if index.name else "")
        if index.nlevels > 1:
            raise ValueError(f"{label} with one level; for a long table use jaxtmm.from_long")
        if index.hasnans:
            raise ValueError(
                f"{label} without missing values, got one in row {index.isna().argmax()}"
            )
        rows = np.arange(len(index))
        order = None
        ranged = isinstance(index, pd.RangeIndex)
        if ranged and index.step > 0:
            column = TimeColumn(index, index, rows, False, True)
        else:
            distinct = (rows, index) if index.is_unique else index.factorize()
            column = TimeColumn.of(
                name, distinct[0], distinct[1].rename(index.name), "row {}".format
            )
        if len(column.values) < len(index):
            first, second = np.flatnonzero(column.codes == np.bincount(column.codes).argmax())[:2]
            raise ValueError(
                f"{label} without duplicates, got {format_time(index[second])} twice, in rows "
                f"{first} and {second}. A table of several series goes through jaxtmm.from_long."
                + clock_change_hint(column.values[column.codes[second]], column.values)
            )
        if (column.codes != rows).any():
            if not column.text:
                raise ValueError(f"{label} that is sorted, got an unsorted one; call sort_index()")
            order = np.argsort(column.codes)
            column = column._replace(codes=rows)
        calendar = Calendars(rule(Unit.PLAIN, index.step, FrequencySource.SEEN)) if ranged else None
        if index.dtype.kind in "mM" and getattr(index, "freq", None) is not None:
            calendar = calendar_of(index.freq, index)
        lengths = np.array([len(index)])
        # pandas keeps evenly spaced integers, such as 202401 to 202412, as a range.
        known = calendar is not None and not (ranged and date_codes(index))
        times = cls.of(column, lengths, calendar) if known else cls.inferred(name, column, lengths)
        # pandas numbers the rows of any table that has no index, each table from 0.
        return dataclasses.replace(
            times, real=False
        ) if ranged and index.name is None else times, order

    @classmethod
    def of_list(cls, indexes: Sequence[Any]) -> "Times":
        """Read an index for each series, as a `Panel` that was made by hand has them."""
        import pandas as pd

        first, *rest = (pd.Index(index) for index in indexes)
        codes, labels = first.append(rest).factorize()
        column = TimeColumn.of("times", codes, labels.rename(first.name), "row {}".format)
        return cls.of(column, np.array([len(index) for index in indexes]))

    @functools.cached_property
    def starts(self) -> Int[np.ndarray, " B"]:
        """The first row of each series."""
        return np.cumsum(self.lengths) - self.lengths

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, series: int | slice) -> Any:
        if isinstance(series, slice):
            return [self[i] for i in range(len(self))[series]]
        if len(self) == 1 and series in (0, -1) and len(self.codes) == len(self.labels):
            return self.labels
        return self.labels[self.codes[self.starts[series] :][: self.lengths[series]]]

    def __repr__(self) -> str:
        first, last = format_time(self.labels[0]), format_time(self.labels[-1])
        return f"Times({len(self)} series, from {first} to {last})"

    def at(self, steps: np.ndarray | int) -> Any:
        """Return the time of one step of each series."""
        return self.values[self.codes[self.starts + steps]]

    def part(
        self, series: np.ndarray | slice = slice(None), lengths: np.ndarray | None = None
    ) -> "Times":
        """Select some series, or only the first rows of each."""
        own = self.lengths[series]
        if lengths is not None and np.array_equal(
            lengths := np.minimum(lengths, own), self.lengths
        ):
            return self
        own = own if lengths is None else lengths
        codes = self.codes[np.repeat(self.starts[series], own) + step_numbers(own)]
        calendars = self.calendars.take(series)
        return Times(
            self.values, self.labels, codes, own, calendars, self.real, self.has_absent_rows
        )

    def ends(self) -> "LastTimes":
        """Return the last time of each series."""
        known = self.lengths > 0
        rows = np.where(known, self.starts + self.lengths - 1, 0)
        return LastTimes(
            self.values[self.codes[rows] if known.any() else rows], known, self.calendars
        )


class LastTimes(NamedTuple):
    """The last time of each series, whether that is known, and its calendar."""

    last: Any
    known: Bool[np.ndarray, " B"]
    calendars: Calendars

    def take(self, rows: np.ndarray | slice) -> "LastTimes":
        """Select the last times of some series."""
        return LastTimes(self.last[rows], self.known[rows], self.calendars.take(rows))

    def after(self, steps: np.ndarray | int) -> "LastTimes":
        """Move the times some steps on.

        Without a strict calendar a time stays, as a lower bound.
        """
        if not np.any(steps):
            return self
        return self._replace(last=self.calendars.after(self.last, steps * self.calendars.strict))

    def following(self, horizon: int) -> Times | None:
        """Return the next times of every series, or None unless each has a calendar."""
        import pandas as pd

        rules = self.calendars.rules
        size = len(self.last)
        if not (self.known & (rules["unit"] != Unit.NONE)).all():
            return None
        # Most series end alike, so each distinct end is continued once.
        kind = self.last.factorize()[0]
        for field in ("unit", "size", "day"):
            codes, distinct = pd.factorize(rules[field])
            kind = pd.factorize(kind * len(distinct) + codes)[0]
        some = np.zeros(kind.max() + 1, np.intp)
        some[kind] = np.arange(size)
        rows = np.repeat(some, horizon)
        steps = np.tile(np.arange(1, horizon + 1), len(some))
        return self.ahead(self.calendars.take(rows).after(self.last[rows], steps), kind)

    def ahead(self, times: "pd.Index", kind: np.ndarray | slice = slice(None)) -> Times:
        """Arrange times to come, given a run of them for each series or `kind` of series."""
        codes, values = times.factorize(sort=True)
        runs = len(self.last) if isinstance(kind, slice) else kind.max() + 1
        codes = codes.astype(np.int32).reshape(runs, -1)[kind]
        values = values.rename(self.last.name)
        lengths = np.full(len(codes), codes.shape[1])
        return Times(values, values, codes.ravel(), lengths, self.calendars)


# --------------------------------------------------------------------------------------------------
# Joining new rows to the times at which some series last stood.


def _kind(times: "pd.Index") -> str:
    if is_dated(times):
        return "dates" + (" with a time zone" if times.tz is not None else "")
    return {"m": "durations", "O": str(times.dtype)}.get(times.dtype.kind, "numbers")


def match_time_type(name: str, times: "pd.Index", like: "pd.Index", whose: str) -> Any:
    """Convert times to the zone of others, or raise if they are of another kind."""
    if _kind(times) != _kind(like):
        raise ValueError(
            f"{name}: expected {_kind(like)} such as {format_time(like[0])}, like {whose}; got "
            f"{_kind(times)} such as {format_time(times[0])}"
        )
    return times.tz_convert(like.tz) if getattr(like, "tz", None) is not None else times


def unknown_last_times(like: LastTimes, count: int) -> LastTimes:
    """Make the last times of series that have no time yet."""
    rules = np.repeat(rule(Unit.NONE, trust=FrequencySource.UNKNOWN), count)
    return LastTimes(like.last[np.zeros(count, np.intp)], np.zeros(count, bool), Calendars(rules))


def concatenate_last_times(first: LastTimes, second: LastTimes) -> LastTimes:
    """Join the last times of two sets of series."""
    rules = np.concatenate([first.calendars.rules, second.calendars.rules], dtype=RULE)
    return LastTimes(
        first.last.append(second.last).rename(second.last.name),
        np.concatenate([first.known, second.known]),
        Calendars(rules, first.calendars.offset or second.calendars.offset),
    )


def _merge_calendars(old: Calendars, new: Calendars, known: np.ndarray) -> Calendars:
    """Choose the calendar that each series goes on with: the user's, or else the older one."""
    said = np.isin(new.rules["trust"], (FrequencySource.GIVEN, FrequencySource.ROWS))
    fresh = said | ~known | (old.rules["trust"] == FrequencySource.UNKNOWN)
    # freq=False names no step, and so leaves the old one to date a forecast.
    rules = np.where(fresh & (new.rules["unit"] != Unit.NONE) | ~known, new.rules, old.rules)
    rules["trust"] = np.where(fresh, new.rules["trust"], old.rules["trust"])
    rules["day"] = np.minimum(old.rules["day"], new.rules["day"])
    return Calendars(rules, new.offset if said.any() and new.offset else old.offset or new.offset)


def _revise_after_weekend(
    calendars: Calendars, last: "pd.Index", final: "pd.Index", lengths: np.ndarray
) -> None:
    """Turn a daily calendar into business days, if its first weekend is stepped over."""
    rules = calendars.rules
    if rules["midweek"].any():
        within = in_one_week(last, final)
        working = Calendars(rule(Unit.BUSINESS_DAY)).between(last, final) == lengths
        rules["unit"][rules["midweek"] & working & ~within] = Unit.BUSINESS_DAY
        rules["midweek"] &= within


def continue_times(
    before: LastTimes, times: Times, owner: Callable[[int], str]
) -> tuple[Int[np.ndarray, " B"], LastTimes]:
    """Count the steps that each series has missed since `before`, and find where it ends now.

    Args:
        before: an end for each series of `times`.
        times: those of the new rows.
        owner: names a series, to start a message with.
    """
    after = times.ends()
    old = before.calendars
    new = times.calendars
    last = before.last
    lengths = times.lengths
    both = before.known & after.known
    first, final = (
        match_time_type("y", index, last, "the state's last time")
        for index in (times.values[times.codes.take(times.starts, mode="clip")], after.last)
    )
    if (again := both & np.asarray(first <= last)).any():
        i = int(again.argmax())
        raise ValueError(
            f"{owner(i)}: expected times after {format_time(last[i])}, which the state has "
            f"reached; got {format_time(first[i])}. A state takes each time once. To revise one, "
            "filter again from an earlier state."
        )
    given = (old.rules["trust"] == FrequencySource.GIVEN) & (
        new.rules["trust"] == FrequencySource.GIVEN
    )
    differs = old.rules[["unit", "size"]] != new.rules[["unit", "size"]]
    # One day may have been named as 24 hours, so it is the next time that has to agree.
    if (suspect := both & given & (differs | (old.offset != new.offset))).any():
        if (wrong := suspect & np.asarray(old.after(last, 1) != new.after(last, 1))).any():
            i = int(wrong.argmax())
            raise ValueError(
                f"{owner(i)}: expected the state's step of {old.describe(i, last)}, got "
                f"{new.describe(i, last)}"
            )
    calendars = _merge_calendars(old, new, before.known)
    _revise_after_weekend(calendars, last, final, lengths)
    strict = calendars.strict & both
    steps = calendars.between(last, first)
    if (off := strict & ~(steps >= 1)).any():
        i = int(off.argmax())
        raise ValueError(
            f"{owner(i)}: its times from {format_time(first[i])} on do not follow the state's, "
            f"which end at {format_time(last[i])} and have a step of "
            f"{calendars.describe(i, last)}. " + _SAY_WHICH
        )
    missed = np.where(strict, np.nan_to_num(steps) - 1, 0).astype(np.int64)
    return missed, LastTimes(final.where(after.known, last), before.known | after.known, calendars)
