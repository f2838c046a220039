"""The names of the months, and what a bare number beside a year counts."""

import re
from functools import cache
from itertools import product

import numpy as np
from babel.dates import get_month_names

from .numbers import Floats

PERIODS = "month", "quarter", "half", "week"
_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6}

# The languages whose names of months are read. A name that two share goes to the earlier one.
_LOCALES = "en de de_AT fr es it pt nl fi pl cs tr ru da nb sv".split()
# These spellings are in use too, but Babel does not list them.
_MORE_MONTHS = ("fevrier", 2), ("maerz", 3), ("mrz", 3), ("aout", 8), ("decembre", 12)
ROMAN = {numeral: n for n, numeral in enumerate("i ii iii iv v vi vii viii ix x xi xii".split(), 1)}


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
    """What the 3 in dates such as 2031:03 may count: some of `PERIODS`, or else "year".

    `example` is one of the dates as written. `named` is what the user or the column's name says.
    """
    pairs = np.unique(np.stack([years, numbers]), axis=1)
    top, several = numbers.max(), np.ptp(years) > 0
    spans = (numbers - years) % 100
    if named is None and several and np.ptp(spans) == 0 and 1 <= spans[0] <= 10:
        return ["year"]  # A season such as 2010-11, or several years as in 1990-94.
    if named:
        # Quarters and half-years also go by one of their months, as in 2031-09.
        return [named if named == "week" or top <= 12 / _MONTHS_IN[named] else "month"]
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
    """The days from 1970 to the start of each period, or NaN for one that no year has."""
    if period == "week":
        return _week_starts(years, numbers)
    months = np.zeros_like(years) if period == "year" else (numbers - 1) * _MONTHS_IN[period]
    valid = ~np.isnan(years) & (months >= 0) & (months < 12)
    starts = np.where(valid, (years - 1970) * 12 + months, 0).astype("datetime64[M]")
    return np.where(valid, starts.astype("datetime64[D]").astype(float), np.nan)


def _week_starts(years: Floats, numbers: Floats) -> Floats:
    """ISO weeks, unless the file shows another calendar by the years that have a 53rd week."""
    # Week 1 holds the 4th of January, and the 1st of January 1970 was a Thursday.
    fourths = (period_starts(years + later, np.ones_like(years), "month") + 3 for later in (0, 1))
    first, following = (day - (day + 3) % 7 for day in fourths)
    long_years, is_long = np.unique(years[numbers == 53]), following - first > 7 * 52
    whole = np.isin(years, years[numbers == 51]) & np.isin(years, years[numbers == 52])
    if ((whole | (numbers == 53)) & (is_long != np.isin(years, long_years))).any():
        weeks = 52 * (years - np.nanmin(years)) + np.searchsorted(long_years, years)
        first = np.nanmin(first) + 7 * weeks
    return np.where((numbers >= 1) & (numbers <= 53), first + 7 * (numbers - 1), np.nan)
