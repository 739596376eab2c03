"""Reading a column of times that is text, or Python objects.

Text is read the same way throughout a column, and only if there is just one way to read it.
"""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {
    name[:size]: number for number, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)
}
_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d.*)?"
_CLOCK = re.compile(
    r"(?:[t\s,]+)(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?)\s*([ap]m)?\s*(z|utc|[-+]\d\d:?\d\d)?$"
)
_DECORATION = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bof\b")
# Text that holds a year beside some word or other number is surely meant as a date.
_DATE_LIKE = re.compile(r"\d\W+(\d+|\w{3,})\W+\d\d|[^\W\d]{3,}\W+\d{4}$|\d\W+(19|20)\d\d$")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_PARSE = (
    'Parse the column first, with pandas.to_datetime(column, format="%d/%m/%Y") or polars\' '
    'str.to_date("%d/%m/%Y"), in the format that your file has.'
)


class Parsed(NamedTuple):
    """Some distinct labels as times.

    Attributes:
        values: an index that sorts as time does.
        text: whether they were text, which the user cannot be asked to sort.
        real: False if the values are only ranks, of labels such as "t1" and "t2".
    """

    values: Any
    text: bool = False
    real: bool = True


def _day(year: str, month: Any, day: Any) -> str | None:
    """A date in ISO form, or None if there is none. A year of two digits is from 1969 to 2068."""
    if len(year) not in (2, 4):
        return None
    number = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
    try:
        return datetime.date(number, int(month), int(day)).isoformat()
    except ValueError:
        return None


def _whole_period(text: str) -> str | None:
    """The first day of a quarter, an ISO week or a month such as 2024M03."""
    found = re.fullmatch(r"(\d{4})\W*([qwm])(\d\d?)|([qwm])(\d\d?)\W+(\d{4})", text)
    if found is None:
        return None
    year, unit, number = found.group(1, 2, 3) if found[1] else found.group(6, 4, 5)
    if unit != "w":
        return _day(year, 3 * int(number) - 2 if unit == "q" else number, 1)
    try:
        return datetime.date.fromisocalendar(int(year), int(number), 1).isoformat()
    except ValueError:
        return None


def _days(text: str) -> dict[str, str | None]:
    """The date that some lower-case text gives, for each order of day, month and year."""
    parts = re.findall(r"\d+|[^\W\d]+", text)
    numbers, words = [p for p in parts if p.isdigit()], [p for p in parts if not p.isdigit()]
    sizes, month = list(map(len, numbers)), _MONTH_OF.get("".join(words))
    # A word, or a year in four digits at the front, leaves only one reading. It is then given for
    # every order, so that only the last case here can be ambiguous.
    if words and month is None:
        return dict.fromkeys(_ORDERS, _whole_period(text))
    if month is not None and sizes and len(sizes) == 1 + (sizes != [4]):
        year, day = (*numbers, "1")[:2] if sizes[0] == 4 else numbers[::-1]
        return dict.fromkeys(_ORDERS, _day(year, month, day))
    if month is None and sizes in ([8], [6]):
        return dict.fromkeys(_ORDERS, _day(text[:4], text[4:6], text[6:] or 1))
    if month is None and len(sizes) == 2 and sizes.count(4) == 1:
        year, number = numbers if sizes[0] == 4 else numbers[::-1]
        return dict.fromkeys(_ORDERS, _day(year, number, 1))
    if month is not None or len(sizes) != 3:
        return dict.fromkeys(_ORDERS)
    a, b, c = numbers
    if sizes[0] == 4:
        return dict.fromkeys(_ORDERS, _day(a, b, c))
    return {"dmy": _day(c, b, a), "mdy": _day(c, a, b), "ymd": _day(a, b, c)}


def _readings(label: str) -> dict[str, str | None]:
    """`_days`, with any time of day after each."""
    text, clock = _DECORATION.sub("", label.lower()).strip(), ""
    if found := _CLOCK.search(text):
        hour, rest, half, zone = found.groups()
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        text, clock = (
            text[: found.start()],
            f"T{hours:02}{rest}" + ("Z" if zone in ("z", "utc") else zone or ""),
        )
    return {order: day and day + clock for order, day in _days(text).items()}


def _from_iso(texts: Any, complain: Callable[[int, str], Exception]) -> Any:
    import pandas as pd

    texts = pd.Index(texts, dtype=object)
    zoned = np.asarray(texts.str.contains(r"[T ].*(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$"), bool)
    if zoned.any() and not zoned.all():
        raise complain(
            int((zoned != zoned[0]).argmax()), "Only some of its times have a time zone."
        )
    texts = texts.str.replace(r"\s*UTC$", "Z", regex=True)
    values = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=bool(zoned.any()))
    if values.hasnans:
        raise complain(int(values.isna().argmax()), "There is no such time.")
    # One offset throughout is kept, so that midnight stays midnight.
    if zoned.any() and texts.str[-6:].nunique() == 1:
        return values.tz_convert(pd.Timestamp(texts[0]).tz)
    return values


def _ranked(keys: list) -> Parsed:
    import pandas as pd

    ranks = np.empty(len(keys), np.intp)
    ranks[sorted(range(len(keys)), key=keys.__getitem__)] = np.arange(len(keys))
    return Parsed(pd.Index(ranks), real=False)


def _undated(texts: list[str], complain: Callable[[int, str], Exception]) -> Parsed:
    """Text that does not read as dates. "t2" comes before "t10", and "2024-09" before "2024-52"."""
    numbers = [tuple(map(int, re.findall(r"\d+", text))) for text in texts]
    alike = len({re.sub(r"\d+", "0", text) for text in texts}) == 1
    counted = alike and len(numbers[0]) == 1
    for i, text in enumerate(texts):
        if (
            _DATE_LIKE.search(text)
            and not counted
            or re.sub(r"[\W\d]", "", text.lower()) in _MONTH_OF
        ):
            raise complain(
                i, f"It does not give a day, a month and a year that can be read. {_PARSE}"
            )
    return _ranked(numbers)._replace(text=True) if alike else _ranked(texts)


def _from_text(labels: Any, complain: Callable[[int, str], Exception]) -> Parsed:
    import pandas as pd

    texts = labels.astype(object).str.strip()
    if np.all(texts.str.fullmatch(_ISO)):
        return Parsed(_from_iso(texts, complain), True)
    if np.all(texts.str.fullmatch(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")):
        return Parsed(pd.to_timedelta([t + ":00" * (t.count(":") == 1) for t in texts]), True)
    numeric = np.all(texts.str.fullmatch(r"-?\d+(\.\d*)?"))
    # Digits are plain numbers unless every one of them looks like 202403 or 20240318.
    if numeric and not np.all(texts.str.fullmatch(r"(19|2\d)\d\d(0[1-9]|1[0-2])([0-3]\d)?")):
        return Parsed(pd.to_numeric(texts), True)
    # One order of day, month and year must read the whole column. Choosing row by row would read
    # 01/02 and 13/02 in different ways, and nothing would show it.
    readings = [_readings(text) for text in texts]
    tables = {order: [reading[order] for reading in readings] for order in _ORDERS}
    best = min(tables.values(), key=lambda days: days.count(None))
    # Text such as 2024-13 is a year and a week, and must not be half read as months.
    if not any(best) or None in best and np.all(texts.str.fullmatch(r"\d{4}\D+\d+")):
        return _undated(list(texts), complain)
    if None in best:
        raise complain(best.index(None), "It is no date, or is not written as the others are.")
    for order, days in tables.items():
        if None not in days and days != best:
            i = next(i for i, day in enumerate(days) if day != best[i])
            first = next(name for name in tables if tables[name] is best)
            raise complain(
                i,
                f"That is ambiguous: it is {best[i]} with the {_ORDERS[first]} and {days[i]} with "
                f"the {_ORDERS[order]}, and no other row settles it. {_PARSE}",
            )
    return Parsed(_from_iso(best, complain), True)


def parse_times(
    labels: Any, complain: Callable[[int, str], Exception], dated: bool = False
) -> Parsed:
    """Read an index of distinct labels.

    Args:
        labels: none of them is missing.
        complain: gives the error for the label at a position, from a sentence about it.
        dated: whether they must be dates, so that integers are read as 2024, 202403 or 20240318.
    """
    import pandas as pd

    if isinstance(labels, pd.CategoricalIndex):
        plain = labels.astype(labels.categories.dtype)
        ordered = labels.ordered and plain.inferred_type == "string"
        # An order that the user has declared holds for words such as seasons. Dates have their own.
        if ordered and not any(any(_readings(text).values()) for text in plain):
            return _ranked(labels.codes.tolist())
        labels = plain
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return Parsed(labels)
    kind = labels.inferred_type
    if kind in ("date", "datetime", "datetime64", "timedelta", "timedelta64"):
        cells = list(labels)
        if kind.startswith("timedelta"):
            return Parsed(pd.TimedeltaIndex(cells))
        # Offsets that change with summer time can share an index only in UTC.
        zones = {str(getattr(cell, "tzinfo", None)) for cell in cells}
        return Parsed(pd.to_datetime(cells, utc=len(zones) > 1 and "None" not in zones))
    if kind in ("integer", "floating", "mixed-integer-float"):
        values = labels.to_numpy(np.int64 if kind == "integer" else np.float64)
        if not np.isfinite(values).all():
            raise complain(int(np.isfinite(values).argmin()), "A time must be finite.")
        found = Parsed(pd.Index(values))
    elif kind == "string":
        found = _from_text(labels, complain)
    else:
        odd = [type(cell) is not type(labels[0]) for cell in labels]
        if any(odd):
            raise complain(odd.index(True), f"It is not of the same type as {labels[0]!r}.")
        found = _ranked(list(labels))
    # 20240318 is a fine step number too, so numbers are read as dates only if the caller says so.
    if dated and not isinstance(found.values, pd.DatetimeIndex):
        digits = [f"{value:.15g}" if found.real else "" for value in found.values]
        days = [
            _days(text + "01" * (len(text) == 4))["ymd"] if text.isdigit() else None
            for text in digits
        ]
        if None in days:
            advice = (
                "A date is expected, such as 20240318. If the steps are numbered, freq= is a "
                "number too. A spreadsheet's serial dates need converting first."
            )
            raise complain(days.index(None), advice)
        return Parsed(pd.to_datetime(days), found.text)
    return found
