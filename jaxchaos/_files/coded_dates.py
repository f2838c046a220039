"""Read numbers that stand for dates: 20310131, 2031.03, Unix time, or a spreadsheet's days.

Each of them may also be a plain number. The tests here are heuristics, which ask for more signs of
a date the more easily a form arises by chance.
"""

import re
from collections.abc import Sequence

import numpy as np

from .clocks import DAY
from .column_names import hints_at_date, hints_at_time
from .dates import DAY_FIRST, FULL_YEARS, MONTH_FIRST, Reading, parse_dates
from .numbers import Floats
from .table import Ints, advances, in_order, steps_within

_UNIX_UNITS = "seconds", "milliseconds", "microseconds", "nanoseconds"
_SPREADSHEET_1970 = 25569  # The number that a spreadsheet gives to 1970-01-01.


def coded_dates(
    cells: Sequence[str],
    values: Floats,
    name: str,
    groups: Ints,
    dayfirst: bool | None = None,
    period: str | None = None,
) -> list[Reading]:
    """Return the readings of a column of numbers as dates, or none if they are plain numbers.

    `values` are the numbers in `cells`, and `name` is the column's. Their size selects the forms to
    try. The other arguments are those of `parse_dates`.
    """
    known = values[~np.isnan(values)]
    if len(known) == 0 or known.max() > 1e19:
        return []
    # Years are taken to lie between 1600 and 2200, here and in the longer codes below.
    if known.min() <= 1600:
        return _unix(values, known, name, groups)
    if known.max() < 2200:
        return _after_the_point(cells, values, name, groups, period)
    digits = [cell.removesuffix(".0") for cell in cells]
    readings = (
        _year_first(digits, known, name, groups, period)
        or _year_last(digits, len(known), groups, dayfirst)
        or _short_year(digits, known, name, groups, dayfirst)
    )
    # These day numbers are the years from 1908 to 2119.
    if not readings and known.min() > 3000 and known.max() < 80000 and hints_at_date(name):
        first, note = np.floor(known.min()), "Dates are a spreadsheet's day numbers."
        return [Reading((values - first) * DAY, [note], origin=(first - _SPREADSHEET_1970) * DAY)]
    return readings or _unix(values, known, name, groups)


def _count_valid(reading: Reading) -> int:
    return int(np.isfinite(reading.seconds).sum())


def _regular(readings: list[Reading], groups: Ints) -> list[Reading]:
    """Return the readings if one has a median step near its shortest, and else none.

    Such even steps are unlikely by chance. The factor is a heuristic that passes a month of 31 days
    beside one of 28, but no doubled step.
    """
    all_steps = (np.abs(steps_within(reading.seconds, groups)) for reading in readings)
    even = (s.any() and np.median(s[s > 0]) < 1.6 * s[s > 0].min() for s in all_steps)
    return readings if any(even) else []


def _after_the_point(
    cells: Sequence[str], values: Floats, name: str, groups: Ints, period: str | None
) -> list[Reading]:
    """Read year.month or year.quarter. A decimal year has digits beyond those of any month."""
    known = values[~np.isnan(values)]
    parts, several = known * 100 % 100, int(known.min()) < int(known.max())
    if not np.allclose(parts, parts.round()):
        return []
    seen = set(parts.round().tolist())
    if len(seen) > 1 and seen <= set(range(1, 13)) and (several or period or hints_at_date(name)):
        return parse_dates([f"{v:.2f}" for v in values], None, groups, period)
    # 2031.1 is then the first period, and 2031.10 the tenth.
    written = {re.split("[.,]", cell)[-1] for cell in cells}
    quarters = seen <= {10, 20, 30, 40} and (
        period is not None or (several and (40 in seen or seen == {10, 20}))
    )
    if quarters or (written >= {"1", "10"} and seen <= {11, 12, *range(10, 100, 10)}):
        texts = [f"{v:.1f}" for v in values] if quarters else cells
        readings = parse_dates(texts, None, groups, period)
        if len(seen) > 1 and _count_valid(readings[0]) == len(known):
            return readings if period or quarters else _regular(readings, groups)
    return []


def _year_first(
    digits: list[str], known: Floats, name: str, groups: Ints, period: str | None
) -> list[Reading]:
    """Read 20310131, 203101, 2031031 with the day of the year, or 20311 with a quarter."""
    if known.min() > 16000 and known.max() < 22000 and set(known % 10) == {1, 2, 3, 4}:
        readings = parse_dates([f"{d[:4]}:{d[4:]}" for d in digits], None, groups, period)
        return _regular(readings, groups) if period or np.ptp(known // 10) else []
    if np.median(known) <= 160000:
        return []
    # A bare year among them belongs to another table, of yearly figures.
    texts = [text if len(text) > 4 and text.isdecimal() else "" for text in digits]
    readings = parse_dates(texts, None, groups, period)
    if 1e6 < np.median(known) < 1e7:  # A third of all such numbers end like a day of the year.
        steps = np.abs(steps_within(readings[0].seconds, groups))
        is_dated = hints_at_date(name) or (steps <= 16 * DAY).sum() > len(steps) / 2
        return readings if _count_valid(readings[0]) == len(known) and is_dated else []
    # Unix times from 2020 on begin like a year, and now and then go on like a date.
    share = 0.9 if 1e9 <= known.min() < 1e10 else 0.5
    return readings if _count_valid(readings[0]) > share * len(known) else []


def _year_last(digits: list[str], count: int, groups: Ints, dayfirst: bool | None) -> list[Reading]:
    """Read dates such as 31012031, if all `count` numbers are. They may lack a leading zero."""
    if sum(bool(re.fullmatch(r"[0-3]?\d[0-3]\d(?:19|20)\d\d", text)) for text in digits) < count:
        return []
    texts = [f"{text[:-6]}/{text[-6:-4]}/{text[-4:]}" for text in digits]
    return [r for r in parse_dates(texts, dayfirst, groups) if _count_valid(r) == count]


def _short_year(
    digits: list[str], known: Floats, name: str, groups: Ints, dayfirst: bool | None
) -> list[Reading]:
    """Read dates such as 310130, once for each form in which they are valid and in order."""
    if sum(len(text) in (5, 6) and text.isdecimal() for text in digits) < len(known):
        return []
    # Without a name, it takes many such numbers, and a turn of the month, to rule out chance.
    if not hints_at_date(name) and (len(set(known)) < 6 or np.ptp(known // 100) == 0):
        return []
    if known.max() < 80000 and all(len(text) < 6 for text in digits):
        return []  # They may be a spreadsheet's.
    forms = {"YYMMDD": "", "DDMMYY": DAY_FIRST, "MMDDYY": MONTH_FIRST}
    if dayfirst is not None:
        del forms["MMDDYY" if dayfirst else "DDMMYY"]
    readings = []
    for form, option in forms.items():
        day, month, year = (slice(i := form.index(part), i + 2) for part in "DMY")
        texts = [f"{(t := text.zfill(6))[day]}.{t[month]}.{t[year]}" for text in digits]
        reading = parse_dates(texts, True, groups)[0]
        if _count_valid(reading) == len(known) and in_order(reading.seconds, groups):
            readings.append(
                reading._replace(notes=[f"Dates are written as {form}."], option=option)
            )
    if dayfirst is not None:
        return readings[-1:]
    # YYMMDD has its month before its day too, so that option serves it unless MMDDYY fits.
    taken = any(reading.option == MONTH_FIRST for reading in readings)
    return [r._replace(option=r.option or (FULL_YEARS if taken else MONTH_FIRST)) for r in readings]


def _unix(values: Floats, known: Floats, name: str, groups: Ints) -> list[Reading]:
    """Read Unix times from 1979 to 2096, each in the unit that its size shows.

    Those years span 3e8 to 4e9 seconds, which is less than the factor of 1000 between two units. So
    a number v fits at most one unit: it has 1000^p ticks a second, with p = floor(log10(v / 3e8) /
    3).
    """
    powers = np.clip(np.floor(np.log10(np.maximum(values, 1) / 3e8) / 3), 0, 3)
    ticks = 1000**powers
    seconds = values / ticks
    if (outside := (seconds <= 3e8) | (seconds >= 4e9)).any():
        # Among mixed units, a number that fits none must not make plain numbers of them all.
        if outside.sum() > len(known) / 3 or np.nanmax(powers) == np.nanmin(powers[~outside]):
            return []
        values, seconds, powers = (np.where(outside, np.nan, a) for a in (values, seconds, powers))
        if not in_order(seconds, groups):
            return []  # A count of nanoseconds from 0 passes through these sizes too.
    if name and not hints_at_time(name):
        # Populations and frequencies have this size too, but take no steps of whole minutes.
        recent = np.nanmin(seconds) > 9e8 and np.nanmax(seconds) < 2.5e9
        steps = np.abs(steps_within(seconds, groups))
        timed = 2 * np.sum((steps % 60 == 0) & (steps < 32 * DAY)) > len(steps)
        mixed = np.nanmin(powers) < np.nanmax(powers)
        if not (recent and advances(seconds, groups) and (timed or mixed)):
            return []
    units = [_UNIX_UNITS[int(power)] for power in np.unique(powers[~np.isnan(powers)])]
    note = f"Times are Unix times, in {' and in '.join(units)}{', mixed' * (len(units) > 1)}."
    # Subtracting the first second before dividing keeps the fractions of a second accurate.
    return [Reading((values - np.floor(np.nanmin(seconds)) * ticks) / ticks, [note])]
