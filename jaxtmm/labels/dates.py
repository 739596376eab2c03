"""Reading a column of times that is text, or Python objects.

Text is read the same way throughout a column, and only if there is just one way to read it.
"""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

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
# These formats leave no doubt about the order of day, month and year. They are for text that
# `_normalise` has rewritten. A year of two digits is from 1969 to 2068.
_FORMATS = (
    *("%Y %m %d", "%Y %m", "%m %Y"),
    *("m%m %d %Y", "m%m %d %y", "m%m %Y %d", "m%m %Y"),
    "w%V %G %u",
)
# A whole column must be read in just one of these orders.
_ORDERS = {
    "day first": ("%d %m %Y", "%d %m %y"),
    "month first": ("%m %d %Y", "%m %d %y"),
    "year first": ("%y %m %d",),
}
_PARSE = (
    'Parse the column first, with pandas.to_datetime(column, format="%d/%m/%Y") or polars\' '
    'str.to_date("%d/%m/%Y"), in the format that your file has.'
)


class Parsed(NamedTuple):
    """Distinct labels that have been read as times.

    Attributes:
        values: an index that sorts as time does.
        text: whether they were text, which the user cannot be asked to sort.
        real: False if the values are only ranks, of labels such as "t1" and "t2".
    """

    values: Any
    text: bool = False
    real: bool = True


def _normalise(text: str) -> str:
    """Rewrite a date in lower case as numbers with spaces between them, so that few formats serve.

    The name of a month or a quarter becomes "m" and the number of its month, and goes first. The
    names are looked up here, since the parser would read them in the language of the process.
    Text with any other word gives "".
    """
    parts = re.findall(r"\d+|[^\W\d]+", text)
    numbers = [part for part in parts if part.isdigit()]
    word = "".join(part for part in parts if not part.isdigit())
    if sorted(map(len, numbers)) == [3, 4]:  # some accounting systems write 003/2024 for a month
        numbers = [number.removeprefix("0") if len(number) == 3 else number for number in numbers]
    if not word:
        return re.sub(r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3", " ".join(numbers)).strip()
    if word in _MONTH_OF:
        return " ".join([f"m{_MONTH_OF[word]}", *numbers])
    if not (found := re.fullmatch(r"(\d{4})\W*([qwm])(\d\d?)|([qwm])(\d\d?)\W+(\d{4})", text)):
        return ""
    year, unit, number = found.group(1, 2, 3) if found[1] else found.group(6, 4, 5)
    month = 3 * int(number) - 2 if unit == "q" else number
    return f"w{number} {year} 1" if unit == "w" else f"m{month} {year}"


def _split_time_of_day(label: str) -> tuple[str, str]:
    """Return the date of some text in lower case, and any time of day in ISO form."""
    text = _DECORATION.sub("", label.lower()).strip()
    if not (found := _CLOCK.search(text)):
        return text, ""
    hour, rest, half, zone = found.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    return text[: found.start()], f"T{hours:02}{rest}" + (
        "Z" if zone in ("z", "utc") else zone or ""
    )


def _read_days(texts: Sequence[str]) -> dict[str, np.ndarray]:
    """Parse dates in each of the `_ORDERS`. A text that is no date in that order gives NaT."""
    import pandas as pd

    codes, distinct = pd.factorize(np.array(texts, object))
    normal = np.array([_normalise(text) for text in distinct], object)

    def parse(formats: Sequence[str], known: np.ndarray) -> np.ndarray:
        days = known.copy()
        for form in formats:
            if (left := np.isnat(days)).any():
                days[left] = pd.to_datetime(normal[left], format=form, errors="coerce").to_numpy()
        return days

    plain = parse(_FORMATS, np.full(len(normal), "NaT", "M8[D]"))
    return {order: parse(formats, plain)[codes] for order, formats in _ORDERS.items()}


def _has_a_date(labels: Iterable[str]) -> bool:
    readings = _read_days([_split_time_of_day(label)[0] for label in labels])
    return not np.isnat(list(readings.values())).all()


def _from_iso(texts: "pd.Index | np.ndarray", complain: Callable[[int, str], Exception]) -> Any:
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


def _rank_text(texts: list[str], complain: Callable[[int, str], Exception]) -> Parsed:
    """Rank text that does not read as dates.

    The label "t2" comes before "t10", and "2024-09" comes before "2024-52".
    """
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


def _from_text(labels: "pd.Index", complain: Callable[[int, str], Exception]) -> Parsed:
    import pandas as pd

    texts = labels.astype(object).str.strip()
    if np.all(texts.str.fullmatch(_ISO)):
        return Parsed(_from_iso(texts, complain), True)
    if np.all(texts.str.fullmatch(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")):
        return Parsed(
            pd.to_timedelta([t + (":00" if t.count(":") == 1 else "") for t in texts]), True
        )
    numeric = np.all(texts.str.fullmatch(r"-?\d+(\.\d*)?"))
    # Digits are plain numbers unless every one of them looks like 202403 or 20240318.
    if numeric and not np.all(texts.str.fullmatch(r"(19|2\d)\d\d(0[1-9]|1[0-2])([0-3]\d)?")):
        return Parsed(pd.to_numeric(texts), True)
    # One order of day, month and year must read the whole column. Choosing row by row would read
    # 01/02 and 13/02 in different ways, and nothing would show it.
    dates, times_of_day = zip(*map(_split_time_of_day, texts), strict=True)
    readings = _read_days(dates)
    first = min(readings, key=lambda order: np.isnat(readings[order]).sum())
    best = readings[first]
    unread = np.isnat(best)
    # Text such as 2024-13 is a year and a week, and must not be half read as months.
    if unread.all() or unread.any() and np.all(texts.str.fullmatch(r"\d{4}\D+\d+")):
        return _rank_text(list(texts), complain)
    if unread.any():
        raise complain(int(unread.argmax()), "It is no date, or is not written as the others are.")
    for order, days in readings.items():
        if not np.isnat(days).any() and (days != best).any():
            i = int((days != best).argmax())
            raise complain(
                i,
                f"That is ambiguous: it is {best[i]} with the {first} and {days[i]} with the "
                f"{order}, and no other row settles it. {_PARSE}",
            )
    return Parsed(_from_iso(np.char.add(best.astype(str), times_of_day), complain), True)


def _read_codes(values: Iterable[float]) -> dict[str, np.ndarray]:
    """Read numbers as the days, weeks, months, quarters and years of a calendar, in that order.

    Each reading has NaT for the numbers that it does not suit, and is named by its frequency.
    """
    digits = [f"{value:.15g}" for value in values]
    forms = {
        "D": (8, "{}{}"),
        "W": (6, "{}w{}"),
        "MS": (6, "{}{}"),
        "QS": (5, "{}q{}"),
        "YS": (4, "{}01{}"),
    }
    return {
        freq: _read_days(
            [form.format(t[:4], t[4:]) if len(t) == size and t.isdigit() else "" for t in digits]
        )["year first"]
        for freq, (size, form) in forms.items()
    }


def date_codes(values: "pd.Index") -> dict[str, np.ndarray]:
    """Find the ways in which sorted numbers, such as 202403 or 20240318, all read as dates.

    Each is named by its frequency. Plain years are left out, as they are even steps either way.
    """
    if values.dtype.kind not in "if" or not 19000 < values[0] <= values[-1] < 21000000:
        return {}
    if not all(str(value).startswith(("19", "20")) for value in (values[0], values[-1])):
        return {}
    few = _read_codes(values[:: max(len(values) // 64, 1)])
    if all(np.isnat(days).any() for days in few.values()):
        return {}
    return {freq: days for freq, days in _read_codes(values).items() if not np.isnat(days).any()}


def looks_like_dates(cell: object) -> bool:
    """Whether a cell of a column that has no type of its own holds a date."""
    if isinstance(cell, str):
        number = re.fullmatch(r"[-+]?[\d,' ]*[.,]?\d*", text := cell.strip())
        return not number and (bool(re.fullmatch(_ISO, text)) or _has_a_date([text]))
    return isinstance(cell, datetime.date)


def parse_times(
    labels: "pd.Index", complain: Callable[[int, str], Exception], dated: str = ""
) -> Parsed:
    """Read an index of distinct labels.

    Args:
        labels: none of them is missing.
        complain: gives the error for the label at a position, from a sentence about it.
        dated: "dates" if they must be dates, so that integers are read as 2024, 202403 or 20240318.
            "weeks" says the same, but that 202403 is the third ISO week of its year.
    """
    import pandas as pd

    if isinstance(labels, pd.CategoricalIndex):
        plain = labels.astype(labels.categories.dtype)
        ordered = labels.ordered and plain.inferred_type == "string"
        # An order that the user has declared holds for words such as seasons. Dates have their own.
        if ordered and not _has_a_date(plain):
            return _ranked(labels.codes.tolist())
        labels = plain
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return Parsed(labels)
    kind = labels.inferred_type
    if dated == "weeks" and kind == "string" and np.all(labels.str.fullmatch(r"\s*\d{6}\s*")):
        return parse_times(labels.astype(np.int64), complain, dated)._replace(text=True)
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
        readings = _read_codes(found.values if found.real else np.zeros(len(labels)))
        order = ("W", "MS") if dated == "weeks" else ("MS", "W")
        kinds = (*order, "D", "QS", "YS")
        days = min((readings[kind] for kind in kinds), key=lambda days: np.isnat(days).sum())
        if np.isnat(days).any():
            advice = (
                "A date is expected, such as 20240318, or a year and a month or ISO week, such as "
                "202403. If the steps are numbered, freq= is a "
                "number too. A spreadsheet's serial dates need converting first."
            )
            raise complain(int(np.isnat(days).argmax()), advice)
        return Parsed(pd.to_datetime(days.astype(str)), found.text)
    return found
