"""Joining new rows to the times at which some series last stood."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxtmm.labels.calendars import RULE, Calendars, Trust, Unit, is_dated, rule
from jaxtmm.labels.times import Ends, Times, in_one_week, shown
from jaxtmm.numerics.warning import warn


def _kind(times: Any) -> str:
    if is_dated(times):
        return "dates" + " with a time zone" * (times.tz is not None)
    return {"m": "durations", "O": str(times.dtype)}.get(times.dtype.kind, "numbers")


def comparable(name: str, times: Any, like: Any, whose: str) -> Any:
    """Some times in the zone of others; or an error if they are of another kind."""
    if _kind(times) != _kind(like):
        raise ValueError(
            f"{name}: expected {_kind(like)} such as {shown(like[0])}, like {whose}; got "
            f"{_kind(times)} such as {shown(times[0])}"
        )
    return times.tz_convert(like.tz) if getattr(like, "tz", None) is not None else times


def undated(like: Ends, count: int) -> Ends:
    """The ends of series that have no time yet."""
    rules = np.repeat(rule(Unit.NONE, trust=Trust.UNKNOWN), count)
    return Ends(like.last[np.zeros(count, np.intp)], np.zeros(count, bool), Calendars(rules))


def joined(first: Ends, second: Ends) -> Ends:
    """The ends of both sets of series."""
    rules = np.concatenate([first.calendars.rules, second.calendars.rules], dtype=RULE)
    return Ends(
        first.last.append(second.last).rename(second.last.name),
        np.concatenate([first.known, second.known]),
        Calendars(rules, first.calendars.offset or second.calendars.offset),
    )


def _carried(old: Calendars, new: Calendars, known: np.ndarray) -> Calendars:
    """The calendar that each series goes on with: the user's word, or else the longer history's."""
    said = np.isin(new.rules["trust"], (Trust.GIVEN, Trust.ROWS))
    fresh = said | ~known | (old.rules["trust"] == Trust.UNKNOWN)
    # freq=False names no step, and so leaves the old one to date a forecast.
    rules = np.where(fresh & (new.rules["unit"] != Unit.NONE) | ~known, new.rules, old.rules)
    rules["trust"] = np.where(fresh, new.rules["trust"], old.rules["trust"])
    rules["day"] = np.minimum(old.rules["day"], new.rules["day"])
    return Calendars(rules, new.offset if said.any() and new.offset else old.offset or new.offset)


def _past_a_weekend(calendars: Calendars, last: Any, final: Any, lengths: np.ndarray) -> None:
    """A history within one working week is daily only until a weekend is stepped over."""
    rules = calendars.rules
    if rules["midweek"].any():
        within = in_one_week(last, final)
        working = Calendars(rule(Unit.BUSINESS_DAY)).between(last, final) == lengths
        rules["unit"][rules["midweek"] & working & ~within] = Unit.BUSINESS_DAY
        rules["midweek"] &= within


def continued(
    before: Ends, times: Times, owner: Callable[[int], str]
) -> tuple[Int[np.ndarray, " B"], Ends]:
    """The number of steps that each series has missed since `before`, and where it ends now.

    Args:
        before: an end for each series of `times`.
        times: those of the new rows.
        owner: names a series, to start a message with.
    """
    after, old, new = times.ends(), before.calendars, times.calendars
    last, lengths, both = before.last, times.lengths, before.known & after.known
    first, final = (
        comparable("y", index, last, "the state's last time")
        for index in (times.values[times.codes.take(times.starts, mode="clip")], after.last)
    )
    if (again := both & np.asarray(first <= last)).any():
        i = int(again.argmax())
        raise ValueError(
            f"{owner(i)}: expected times after {shown(last[i])}, which the state has reached; got "
            f"{shown(first[i])}. A state takes each time once. To revise one, filter again from "
            "an earlier state."
        )
    given = (old.rules["trust"] == Trust.GIVEN) & (new.rules["trust"] == Trust.GIVEN)
    differs = old.rules[["unit", "size"]] != new.rules[["unit", "size"]]
    # One day may have been named as 24 hours, so it is the next time that has to agree.
    if (suspect := both & given & (differs | (old.offset != new.offset))).any():
        if (wrong := suspect & np.asarray(old.after(last, 1) != new.after(last, 1))).any():
            i = int(wrong.argmax())
            raise ValueError(
                f"{owner(i)}: expected the state's step of {old.describe(i, last)}, got "
                f"{new.describe(i, last)}"
            )
    calendars = _carried(old, new, before.known)
    _past_a_weekend(calendars, last, final, lengths)
    rules, strict = calendars.rules, calendars.strict & both
    steps = calendars.between(last, first)
    off = strict & ~(steps >= 1)
    # Without freq=, the new rows were not put on the grid, and may have left steps out.
    holed = (
        strict
        & (new.rules["trust"] == Trust.SEEN)
        & (calendars.between(first, final) != lengths - 1)
    )
    if (off | holed).any():
        refused = off & (rules["trust"] == Trust.GIVEN)
        i = int((refused if refused.any() else off | holed).argmax())
        fault = (
            f"{owner(i)}: its times from {shown(first[i])} on do not follow the state's, which end "
            f"at {shown(last[i])} and have a step of {calendars.describe(i, last)}"
        )
        if refused.any():
            raise ValueError(fault)
        warn(
            f"{fault}. Each row is taken for one step. Give from_long a freq= to make absent rows "
            "gaps, or freq=False if the rows are the steps."
        )
        rules["trust"][(off | holed) & (rules["trust"] == Trust.SEEN)] = Trust.UNEVEN
    missed = np.where(strict & ~off, np.nan_to_num(steps) - 1, 0).astype(np.int64)
    return missed, Ends(final.where(after.known, last), before.known | after.known, calendars)
