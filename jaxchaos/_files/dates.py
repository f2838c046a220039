"""Read cells as dates, with one order of day and month for the whole column.

General date parsers guess that order cell by cell, which is how a series gets silently shuffled.

Here `_fields` takes each cell apart without deciding anything. `parse_dates` then looks at the
whole column and returns every `Reading` that it allows, for the caller to accept or refuse.
"""

import calendar
import contextlib
import datetime
import math
import re
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from babel.dates import get_month_names

from .clocks import DAY, clock_seconds, split_clock, without_interval_ends
from .column_names import means_part
from .numbers import Floats, is_number
from .table import Ints, in_order

# A number passes for a year from 1600 to 2199.
ANY_YEAR = r"(?:1[6-9]|2[01])\d\d"
# Messages offer these as the ways to choose a reading.
DAY_FIRST, MONTH_FIRST = "dayfirst=True (--day-first)", "dayfirst=False (--month-first)"
FULL_YEARS = "dates with four-digit years if the year comes first"

# These letters mark a month, a quarter, a half-year or a week, as in 2024M01 or 2024T1.
_PERIOD_MARKS = {"m": "m", "q": "q", "t": "q", "k": "q", "kv": "q", "h": "h", "s": "h", "w": "w"}
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}  # The months in a period, by its first letter.
# These words stand in a date and add nothing to it.
_FILLER = re.compile(
    r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|st|nd|rd|th|of|de|at|er"
    r"|kw|[年月日년월일]"
)
_YEAR = re.compile(rf"{ANY_YEAR}(?:[.,]0+)?")
# An ordinal date is as in 2024-031, and a compact one as in 202401 or 20240131T0830.
_ORDINAL = re.compile(rf"({ANY_YEAR})[-/: ]?(\d\d\d)")
_COMPACT = re.compile(rf"({ANY_YEAR})(\d\d)(?:(\d\d)(?:[t _]?(\d\d)(\d\d)?(\d\d)?z?)?)?")
_TOKEN = re.compile(r"\d+|[^\s\d,./'’:-]+")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T _-]\d\d(?::?\d\d(?::?\d\d(?:[.,]\d+)?)?)?)?")
# This stands between the ends of an interval.
_UNTIL = re.compile(r"\s*(?:--?|[–—~/]|\.\.|,(?=.*[)\]]$)|\s(?:to|until|bis|au|al|tot)\s)\s*")
_AM_PM = re.compile(r"\d\s*[ap]\.?m\b")
_DURATION = re.compile(r"p(?:t?[\d.]+[ymwdhs])+")  # As in ISO 8601, such as PT1H.


# The languages whose names of months are read. A name that two share goes to the earlier one.
_LOCALES = "en de de_AT fr es it pt nl fi pl cs tr ru da nb sv".split()
# These spellings are in use too, but Babel does not list them.
_MORE_MONTHS = ("fevrier", 2), ("maerz", 3), ("mrz", 3), ("aout", 8), ("decembre", 12)
ROMAN = {numeral: n for n, numeral in enumerate("i ii iii iv v vi vii viii ix x xi xii".split(), 1)}


class _Fields(NamedTuple):
    """The fields of one cell are as it is written, with the doubts that the column must settle."""

    year: float
    month: float = 1
    day: float = 1
    seconds: float = 0
    may_swap: bool = False  # Both day and month are numbers, and the year is not first.
    bare: bool = False  # It has no day, and its month is a number that may count something else.
    may_be_day: bool = False  # Its year follows the name of a month, as in Jan 24.
    zone: str = ""


_NO_DATE = _Fields(math.nan)


class Reading(NamedTuple):
    """A reading is one way to understand a column of dates."""

    seconds: Floats  # On the file's own clock, from `origin`. NaN where a cell is no date.
    notes: list[str]
    option: str = ""  # How the user asks for this reading, if there are others.
    origin: float | None = None  # In seconds from 1970. None if no zone applies, as to Unix time.
    zones: Sequence[str] = ()  # The zone that each cell names, or empty text.


def is_date(cell: str) -> bool:
    """Whether a cell has the form of a date, be it one that the calendar lacks."""
    return _fields(cell) is not _NO_DATE


def is_calendar(cell: str) -> bool:
    """Whether a cell is a date and no number."""
    return not is_number(cell) and is_date(cell)


def is_year(cell: str) -> bool:
    """Whether a cell is a whole number that may be a year."""
    return _YEAR.fullmatch(cell) is not None


def parse_dates(
    cells: Sequence[str], dayfirst: bool | None, groups: Ints, period: str | None = None
) -> list[Reading]:
    """Return every reading of a column of dates that its cells allow.

    An interval stands for its start. `groups` numbers the series of each cell.

    `period` is what a number beside a year counts, if the user or the column's name says so.
    """
    *numeric, zones = zip(*map(_fields, cells), strict=True)
    year, month, day, seconds, may_swap, bare, may_be_day = np.array(numeric, dtype=float)
    known, short = ~np.isnan(year), bool((year < 100).any())
    notes = ["Years of two digits are taken to lie within one hundred years."] if short else []
    zones = without_interval_ends(zones, np.where(known, seconds, np.nan))

    def reading(days: Floats, remarks: list[str], option: str = "") -> Reading:
        # Counting from a day of the series, not from 1970, keeps fractions of a second exact.
        first = float(np.nan_to_num(days[np.isfinite(days).argmax()]))
        return Reading((days - first) * DAY + seconds, remarks + notes, option, first * DAY, zones)

    if bare.any() and bare[known].all():
        weeks = ["If they are weeks, pass period='week' (--period week)."]
        example = cells[int(known.argmax())]
        return [
            reading(
                period_starts(year, month, unit),
                [f"Each time stands for the first day of its {unit}."]
                + weeks * bool(unit == "month" and month[known].max() > 12),
                f"period={unit!r} (--period {unit})",
            )
            for unit in likely_periods(year[known], month[known], example, period)
        ]
    days = _days(year, month, day)
    # Jan 24 is a month of 2024 or a day with no year. Two such cells in one month suggest days.
    if may_be_day[known].all() and period != "month" and (np.diff(month[known]) == 0).any():
        without_year = "time='none' (--time none) and dt= (--dt) if they are days with no year"
        return [
            reading(days, [], "period='month' (--period month)"),
            reading(_days(np.full_like(year, 2000), month, year), [], without_year),
        ]
    choices: list[tuple[Floats, list[str], str]] = [(days, [], "")]
    if may_swap.any():
        swapped = _days(year, *np.where(may_swap, [day, month], [month, day]))
        by_day = swapped, ["Dates have the day first."], DAY_FIRST
        by_month = days, ["Dates have the month first."], MONTH_FIRST
        if dayfirst is not None:
            return [reading(*(by_day if dayfirst else by_month))]
        # The order of day and month that gives fewer impossible dates wins, and a tie leaves both.
        lead = int(np.isnan(days).sum() - np.isnan(swapped).sum())
        dotted = cells[int(may_swap.argmax())][:6].count(".") == 2  # Nobody writes M.D.Y.
        choices = [by_day if lead >= 0 else by_month] if lead or dotted else [by_day, by_month]
        year_first = _days(month, day, year)
        # 21/01/13 may have its year first, if that reading is in order and spans less time.
        fits = may_swap[known].all() and short and in_order(year_first, groups)
        if fits and np.ptp(year_first[known]) < np.ptp(choices[0][0][known]):
            choices.append((year_first, [], FULL_YEARS))
    mixed = may_swap.any() and not may_swap[known].all()
    if (short or mixed) and not any(in_order(choice[0], groups) for choice in choices):
        # A spreadsheet that expects the other order converts only the dates up to the 12th.
        fault = "are mixed with other spellings" if mixed else "have no four-digit year"
        raise ValueError(
            f"Dates such as {cells[may_swap.argmax()]!r} {fault} and are out of order, so their "
            "meaning is uncertain. Write them all alike with the years in full, or pass "
            f"{DAY_FIRST} or {MONTH_FIRST}. If the file holds several series, name the column that "
            "tells them apart with by= (--by)."
        )
    return [reading(*choice) for choice in choices]


def _days(year: Floats, month: Floats, day: Floats) -> Floats:
    """Return the days since 1970, or NaN for a date that the calendar lacks."""
    start = period_starts(year := _full_years(year), month, "month")
    end = period_starts(year + month // 12, month % 12 + 1, "month")
    return np.where((day >= 1) & (day <= end - start), start + day - 1, np.nan)


def _full_years(year: Floats) -> Floats:
    """Give two-digit years the centuries that keep them closest together.

    On a circle of a hundred years, the series begins after the widest gap. It begins in the 2000s
    if it starts below 50 and does not pass from 99 to 00, and else in the 1900s.
    """
    short = np.unique(year[year < 100])
    if len(short) == 0:
        return year
    first = short[np.diff(short, prepend=short[-1] - 100).argmax()]
    start = first + (2000 if first == short[0] and first < 50 else 1900)
    return np.where(year < 100, start + (year - first) % 100, year)


def _fields(cell: str) -> _Fields:
    """Return the fields of the date in a cell, or of the start of its interval, or `_NO_DATE`."""
    if len(cell) > 120:
        return _NO_DATE
    if _ISO.fullmatch(cell):
        with contextlib.suppress(ValueError):
            t = datetime.datetime.fromisoformat(cell)
            seconds = clock_seconds(t.hour, t.minute, t.second + t.microsecond / 1e6)
            return _Fields(t.year, t.month, t.day, seconds)
    text = cell.lower()
    if (fields := _moment(text)) is not _NO_DATE:
        return fields
    for until in _UNTIL.finditer(text):
        start, end = text[: until.start()].lstrip("[("), text[until.end() :]
        fields = _moment(start)
        if fields is not _NO_DATE and (zone := _end_zone(start, end)) is not None:
            return fields._replace(zone=fields.zone or zone)
        if (fields := _shortened(start, end)) is not _NO_DATE:
            return fields
    return _NO_DATE


def _shortened(start: str, end: str) -> _Fields:
    """Read the start of "Jan-Mar 2024" or "1-7 Jan 2024", taking what it lacks from the end."""
    head, tail = _TOKEN.findall(start), _TOKEN.findall(end)
    if not (head and len(tail) > 1 and is_year(tail[-1])):
        return _NO_DATE
    if len(head) == len(tail) == 2:  # As in Jan 1-7, 2024.
        tail = [head[0], *tail]
    first, last = (_calendar(" ".join(date)) for date in (head + tail[len(head) :], tail))
    if last is _NO_DATE or first.year != last.year or first.may_swap or first.bare:
        return _NO_DATE
    if first.month > last.month:
        return first._replace(year=first.year - 1)
    return first if first[:3] < last[:3] else _NO_DATE


def _end_zone(start: str, end: str) -> str | None:
    """Return the zone of the end of an interval, or None if this is no end for that start.

    The start must be complete in itself, which that of "1:00 - 2:00 PM" is not.
    """
    end = end if re.search(r"[(\[]", end) else end.rstrip(")]")
    first, last = split_clock(start), split_clock(end)
    if (first is None) != (last is None) or bool(_AM_PM.search(end)) > bool(_AM_PM.search(start)):
        return "" if _DURATION.fullmatch(end) else None
    if first and last:
        start, end = first.date, last.date or first.date
    sizes = [[len(digits) > 2 for digits in re.findall(r"\d+", text)] for text in (start, end)]
    alike = sizes[0] == sizes[1] and _calendar(end) is not _NO_DATE
    return (last.zone if last else "") if alike or _DURATION.fullmatch(end) else None


def _moment(text: str) -> _Fields:
    """Read one date in lower case, with its time of day if it has one."""
    if not (clock := split_clock(text)):
        return _calendar(text)
    if (date := _calendar(clock.date)) is _NO_DATE:
        return _NO_DATE
    seconds = date.seconds + clock.seconds
    return _Fields(date.year, date.month, date.day, seconds, date.may_swap, zone=clock.zone)


@lru_cache(maxsize=1)  # Times of the same day follow each other.
def _calendar(text: str) -> _Fields:
    """Read a date without a time of day from the shape of its parts."""
    if compact := _COMPACT.fullmatch(text):
        year, month, day, *clock = map(int, compact.groups("0"))
        return _Fields(
            year, month, day if compact[3] else 1, clock_seconds(*clock), bare=not compact[3]
        )
    if ordinal := _ORDINAL.fullmatch(text):
        year, day = map(int, ordinal.groups())
        valid = 1 <= day <= 365 + calendar.isleap(year)
        return _Fields(year, 1, 1, (day - 1) * DAY) if valid else _NO_DATE
    shape, n = "", []  # Y: four digits, n: one or two, M: a month's name, or a period's letter.
    for token in (tokens := _TOKEN.findall(text)):
        if token.isdecimal() and len(token) in (1, 2, 4):
            shape += "Y" if len(token) == 4 else "n"
            n.append(int(token))
        elif token in months_by_name():
            shape += "M"
            n.append(months_by_name()[token])
        elif token in ROMAN and not re.search(rf"{token}\d", text):
            shape += "M" if sum(map(str.isdecimal, tokens)) > 1 else "n"
            n.append(ROMAN[token])
        elif token in _PERIOD_MARKS:
            shape += _PERIOD_MARKS[token]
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
            return _Fields(*reversed(n), may_be_day=shape == "Mn" and 1 <= n[1] <= 31)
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


@cache
def months_by_name() -> dict[str, int]:
    """Return the month, from 1, of each name in lower case and of its first three or more letters.

    The table is built on first use, as Babel takes up to a tenth of a second to load the languages.
    """
    forms = product(_LOCALES, range(1, 13), ("wide", "abbreviated"), ("format", "stand-alone"))
    names = [
        (get_month_names(width, context, locale)[month].lower().rstrip("."), month)
        for locale, month, width, context in forms
    ]
    months = {
        name[:length]: month
        for name, month in reversed([*names, *_MORE_MONTHS])
        for length in range(3, len(name) + 1)
    }
    del months["jui"]  # It begins both juin and juillet.
    return months


def likely_periods(years: Floats, numbers: Floats, example: str, named: str | None) -> list[str]:
    """Return what the 3 in dates such as 2031:03 may count: some of `PERIODS`, or else "year".

    `example` is one of the dates as written. `named` is what the user or the column's name says.
    """
    pairs = np.unique(np.stack([years, numbers]), axis=1)
    top, several = numbers.max(), np.ptp(years) > 0
    spans = (numbers - years) % 100
    if named is None and several and np.ptp(spans) == 0 and 1 <= spans[0] <= 10:
        return ["year"]  # A season such as 2010-11, or several years as in 1990-94.
    if named:
        # Quarters and half-years also go by one of their months, as in 2031-09.
        return [named if named == "week" or top <= 12 / _MONTHS_IN[named[0]] else "month"]
    if several and top in (52, 53) and 4 * np.sum(pairs[1] > 13) > pairs.shape[1]:
        return ["week"]
    # ISO 8601 writes months as 2031-03, and only a turn of the year after April casts doubt on it.
    standard = re.fullmatch(r"\d{4}[-/.]?\d\d|\d\d[-/.]\d{4}", example) and not several
    if top > 4 or standard or np.ptp(numbers) == 0:
        return ["month"]
    if top == 4 and several and re.search(r"\b[IV]+\b", example):
        return ["quarter"]  # Months in Roman numerals would go on to V.
    return ["month", "quarter", "half"][: 3 if top <= 2 else 2]


def period_starts(years: Floats, numbers: Floats, period: str) -> Floats:
    """Return the days from 1970 to the start of each period, or NaN for one that no year has."""
    if period == "week":
        return _week_starts(years, numbers)
    months = np.zeros_like(years) if period == "year" else (numbers - 1) * _MONTHS_IN[period[0]]
    valid = ~np.isnan(years) & (months >= 0) & (months < 12)
    starts = np.where(valid, (years - 1970) * 12 + months, 0).astype("datetime64[M]")
    return np.where(valid, starts.astype("datetime64[D]").astype(float), np.nan)


def _week_starts(years: Floats, numbers: Floats) -> Floats:
    """Return the days from 1970 to the Monday of each numbered week.

    The weeks are those of ISO 8601, unless the file disagrees with it on which years have a 53rd
    week. They are then counted on from the first year, with 52 a year and one more for each earlier
    year that has a 53rd in the file.
    """
    # Week 1 holds the 4th of January. Day 0 was a Thursday, so day d is (d + 3) % 7 after a Monday.
    fourths = (period_starts(years + later, np.ones_like(years), "month") + 3 for later in (0, 1))
    first, following = (day - (day + 3) % 7 for day in fourths)
    long_years, is_long = np.unique(years[numbers == 53]), following - first > 7 * 52
    # Only a year that the file follows to its end can show that it lacks a 53rd week.
    whole = np.isin(years, years[numbers == 51]) & np.isin(years, years[numbers == 52])
    if ((whole | (numbers == 53)) & (is_long != np.isin(years, long_years))).any():
        weeks = 52 * (years - np.nanmin(years)) + np.searchsorted(long_years, years)
        first = np.nanmin(first) + 7 * weeks
    return np.where((numbers >= 1) & (numbers <= 53), first + 7 * (numbers - 1), np.nan)
