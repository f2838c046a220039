"""From cells to dates, with one order of day and month for the whole column.

General date parsers guess that order cell by cell, which is how a series gets silently shuffled.
"""

import calendar
import datetime
import math
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from .column_names import means_part
from .groups import Ints, in_order
from .numbers import Floats, is_number
from .periods import MONTHS, ROMAN, within_year

DAY = 86400.0
ANY_YEAR = r"(?:1[6-9]|2[01])\d\d"

_PERIODS = {"m": "m", "q": "q", "t": "q", "k": "q", "kv": "q", "h": "h", "s": "h", "w": "w"}
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_FILLER = re.compile(
    r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|st|nd|rd|th|of|de|at|er"
    r"|kw|[年月日년월일]"
)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "uhr": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"jst": 9, "aest": 10, "aedt": 11, "et": -5, "": 0}
_CLOCK = re.compile(
    r"(?:^|[t\s,_:])(\d\d?):([0-5]\d)(?::([0-6]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*([a-z]{0,4})\s*(?:([-+])(\d\d?):?(\d\d)?)?(?:\s(\d{4}))?$"
)
# A time of day as in 08.30.00 or 8h30.
_DOTTED = r"([01]?\d|2[0-4])[.h]([0-5]\d)(?:[.:]([0-5]\d(?:[.,]\d+)?))?(?=$|\s*[-+a-z])"
_DOTTED_AFTER_DATE = re.compile(rf"(.{{6,}}?\d)(?:[t_-]|,?\s+(?:klo?\.?\s*)?){_DOTTED}")
_YEAR = re.compile(rf"{ANY_YEAR}(?:[.,]0+)?")
_ORDINAL = re.compile(rf"({ANY_YEAR})[-/: ]?(\d\d\d)")
_COMPACT = re.compile(rf"({ANY_YEAR})(\d\d)(?:(\d\d)(?:[t _]?(\d\d)(\d\d)?(\d\d)?z?)?)?")
_TOKEN = re.compile(r"\d+|[^\s\d,./'’:-]+")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")


class _Fields(NamedTuple):
    year: float
    month: float = 1
    day: float = 1
    seconds: float = 0
    may_swap: bool = False  # Both day and month are numbers, and the year is not first.
    bare: bool = False  # It has no day, and its month is a number that may count something else.


_NO_DATE = _Fields(math.nan)


class Reading(NamedTuple):
    """One way to read a column: seconds from some origin, NaN where a cell is no date."""

    seconds: Floats
    notes: list[str]


def is_date(cell: str) -> bool:
    """Whether a cell has the form of a date, be it one that the calendar lacks."""
    return _fields(cell) is not _NO_DATE


def is_calendar(cell: str) -> bool:
    """Whether a cell is a date and no number."""
    return not is_number(cell) and is_date(cell)


def is_year(cell: str) -> bool:
    """Whether a cell is a whole number that may be a year."""
    return _YEAR.fullmatch(cell) is not None


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day, with colons."""
    return _CLOCK.match(cell.lower()) is not None


def is_dotted_clock(cell: str) -> bool:
    """Whether a cell may be a time of day without colons, and is no number."""
    return not is_number(cell) and re.match(_DOTTED, cell.lower()) is not None


def parse_dates(
    cells: Sequence[str], dayfirst: bool | None, groups: Ints, period: str | None = None
) -> list[Reading]:
    """The readings of a column of dates: two if either of day and month may come first.

    `period` is what a number beside a year counts, if the user or the column's name says so.
    """
    fields = np.fromiter(chain.from_iterable(map(_fields, cells)), dtype=float)
    year, month, day, seconds, may_swap, bare = fields.reshape(len(cells), -1).T
    short = bool((year < 100).any())
    notes = ["Years of two digits are taken to lie within one hundred years."] if short else []
    if bare.any() and bare[~np.isnan(year)].all():
        month, days, notes = within_year(year, month, period)
        seconds = seconds + days * DAY
    as_written = _seconds(year, month, day, seconds)
    if not may_swap.any():
        readings = [Reading(as_written, notes)]
    else:
        month_2, day_2 = np.where(may_swap, [day, month], [month, day])
        swapped = _seconds(year, month_2, day_2, seconds)
        by_day = Reading(swapped, ["Dates have the day first.", *notes])
        by_month = Reading(as_written, ["Dates have the month first.", *notes])
        lead = int(np.isnan(as_written).sum() - np.isnan(swapped).sum())
        dotted = cells[int(may_swap.argmax())][:6].count(".") == 2  # Nobody writes M.D.Y.
        if dayfirst is not None:
            return [by_day if dayfirst else by_month]
        if lead or dotted or np.array_equal(as_written, swapped, equal_nan=True):
            readings = [by_day if lead >= 0 else by_month]
        else:
            readings = [by_day, by_month]
        if short and may_swap.all():
            year_first = _seconds(month, day, year, seconds)
            if not np.isnan(year_first).any() and in_order(year_first, groups):
                _refuse_year_first(year_first, readings[0].seconds, cells[0])
    if short and not any(in_order(reading.seconds, groups) for reading in readings):
        raise ValueError(
            f"Dates such as {cells[0]!r} have no four-digit year and are out of order, so their "
            "meaning is uncertain. Write the years in full. If the file holds several series, name "
            "the column that tells them apart with by= (--by)."
        )
    return readings


def _refuse_year_first(year_first: Floats, year_last: Floats, cell: str) -> None:
    if not np.ptp(year_last) <= np.ptp(year_first):
        raise ValueError(
            f"In dates such as {cell!r} the year may come first. If so, write it with four digits. "
            "If it comes last, pass dayfirst=True (--day-first) or dayfirst=False (--month-first)."
        )


def _seconds(year: Floats, month: Floats, day: Floats, seconds: Floats) -> Floats:
    valid = ~np.isnan(year) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (_full_years(year) - 1970) * 12 + month - 1, 0).astype(np.int64)
    start, end = (
        (months + shift).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        for shift in (0, 1)
    )
    # Counting from a day of the series, not from 1970, keeps fractions of a second exact.
    days = start - start[valid.argmax()] + day - 1
    return np.where(valid & (day <= end - start), days * DAY + seconds, np.nan)


def _full_years(year: Floats) -> Floats:
    """Give two-digit years the centuries that keep them closest together."""
    short = np.unique(year[year < 100])
    if len(short) == 0:
        return year
    first = short[np.diff(short, prepend=short[-1] - 100).argmax()]
    start = first + (2000 if first == short[0] and first < 50 else 1900)
    return np.where(year < 100, start + (year - first) % 100, year)


def _fields(cell: str) -> _Fields:
    if len(cell) > 60:
        return _NO_DATE
    if ("." in cell or "h" in cell) and (dotted := _DOTTED_AFTER_DATE.match(cell.lower())):
        date, hour, minute, second = dotted.groups("00")
        cell = f"{date} {hour:0>2}:{minute}:{second}{cell[dotted.end() :]}"
    if _ISO.match(cell):
        try:
            t = datetime.datetime.fromisoformat(cell)
        except ValueError:
            pass
        else:
            offset = (t.utcoffset() or datetime.timedelta()).total_seconds()
            seconds = t.hour * 3600 + t.minute * 60 + t.second + t.microsecond / 1e6
            return _Fields(t.year, t.month, t.day, seconds - offset)
    cell = cell.lower()
    if ":" not in cell or not (clock := _CLOCK.search(cell)):
        return _calendar(cell)
    hour, minute, second, half, zone, sign, zone_hour, zone_minute, year = clock.groups("")
    date = _calendar(f"{cell[: clock.start()]} {year}".strip())
    if date is _NO_DATE or zone not in _ZONES or int(hour) > 24:
        return _NO_DATE
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    offset = 60 * int(zone_hour or 0) + int(zone_minute or 0)
    offset = int(sign + "1") * offset if sign else 60 * _ZONES[zone]
    seconds = 60 * (60 * hours + int(minute) - offset) + float(second.replace(",", ".") or 0)
    return _Fields(date.year, date.month, date.day, seconds, date.may_swap)


@lru_cache(maxsize=1)  # Times of the same day follow each other.
def _calendar(text: str) -> _Fields:
    """Read a date without a time of day from the shape of its parts."""
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = map(int, compact.groups("0"))
        seconds = 3600 * hour + 60 * minute + second
        return _Fields(year, month, day if compact[3] else 1, seconds, bare=not compact[3])
    if ordinal := _ORDINAL.fullmatch(text):
        year, day = map(int, ordinal.groups())
        valid = 1 <= day <= 365 + calendar.isleap(year)
        return _Fields(year, 1, 1, (day - 1) * DAY) if valid else _NO_DATE
    shape, n = "", []  # Y: four digits, n: one or two, M: a month's name, or a period's letter.
    for token in (tokens := _TOKEN.findall(text)):
        if token.isdecimal() and len(token) in (1, 2, 4):
            shape += "Y" if len(token) == 4 else "n"
            n.append(int(token))
        elif token in MONTHS:
            shape += "M"
            n.append(MONTHS[token])
        elif token in ROMAN and not re.search(rf"{token}\d", text):
            shape += "M" if sum(map(str.isdecimal, tokens)) > 1 else "n"
            n.append(ROMAN[token])
        elif token in _PERIODS:
            shape += _PERIODS[token]
        elif _FILLER.fullmatch(token):
            continue
        elif means_part(token, "quarter", "week"):
            shape += "q" if means_part(token, "quarter") else "w"
        else:
            return _NO_DATE
    match shape:
        case "Yn" | "nY":
            return _Fields(*(n if shape == "Yn" else reversed(n)), bare="月" not in text)
        case "Mn" if len(tokens[-1]) < 2:
            return _NO_DATE  # A name such as out1.
        case "Y" | "YM" | "Ynn" | "YMn":
            return _Fields(*n)
        case "nnY" | "nnn":
            return _Fields(n[2], n[0], n[1], 0, True)
        case "MnY" | "Mnn":
            return _Fields(n[2], n[0], n[1])
        case "nMY" | "nMn" | "MY" | "Mn":
            return _Fields(*reversed(n))
        case "Ymn" | "Yqn" | "Yhn" | "Ynq" | "mnY" | "qnY" | "hnY" | "nqY" | "qnn" | "nqn":
            year, period = n if shape[0] == "Y" else reversed(n)
            return _Fields(year, (period - 1) * _MONTHS_IN[shape.strip("Yn")] + 1)
        case "Ywn" | "Ywnn" | "wnY":
            try:
                date = datetime.date.fromisocalendar(*[*(n if shape[0] == "Y" else n[::-1]), 1][:3])
            except ValueError:
                return _NO_DATE
            return _Fields(date.year, date.month, date.day)
    return _NO_DATE
