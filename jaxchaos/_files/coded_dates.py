"""Numbers that stand for dates: 20310131, 2031.03, Unix time, or a spreadsheet's day numbers."""

import re
from collections.abc import Sequence

import numpy as np

from .column_names import hints_at_date, hints_at_time
from .dates import DAY, Reading, parse_dates
from .groups import Ints, advances, in_order, steps_within
from .numbers import Floats

_UNIX_UNITS = "seconds", "milliseconds", "microseconds", "nanoseconds"


def coded_dates(
    cells: Sequence[str],
    values: Floats,
    name: str,
    groups: Ints,
    dayfirst: bool | None = None,
    period: str | None = None,
) -> list[Reading]:
    """As `parse_dates`, or no reading if the numbers are plain ones."""
    known = values[~np.isnan(values)]
    if len(known) == 0 or known.max() > 1e19:
        return []
    if known.min() <= 1600:
        return _unix(values, known, name, groups)
    if known.max() < 2200:
        return _after_the_point(cells, values, name, groups, period)
    digits = [cell.removesuffix(".0") for cell in cells]
    found = _year_first(digits, known, name, groups, period)
    found = found or _year_last(digits, len(known), groups, dayfirst)
    found = found or _short_year(digits, known, name, groups)
    if not found and known.min() > 3000 and known.max() < 80000 and hints_at_date(name):
        return [Reading((values - known.min()) * DAY, ["Dates are a spreadsheet's day numbers."])]
    return found or _unix(values, known, name, groups)


def _valid(reading: Reading) -> int:
    return int(np.isfinite(reading.seconds).sum())


def _regular(reading: Reading, groups: Ints) -> bool:
    """Whether most steps are about as short as the shortest, which chance does not bring about."""
    steps = np.abs(steps_within(reading.seconds, groups))
    return bool(steps.any()) and np.median(steps[steps > 0]) < 1.6 * steps[steps > 0].min()


def _after_the_point(
    cells: Sequence[str], values: Floats, name: str, groups: Ints, period: str | None
) -> list[Reading]:
    """Year.month or year.quarter. A decimal year has digits beyond those of any month."""
    known = values[~np.isnan(values)]
    parts, several = known * 100 % 100, int(known.min()) < int(known.max())
    if not np.allclose(parts, parts.round()):
        return []
    seen = set(parts.round().tolist())
    if len(seen) > 1 and seen <= set(range(1, 13)) and (several or period or hints_at_date(name)):
        seconds, notes = parse_dates([f"{v:.2f}" for v in values], None, groups, period)[0]
        return [Reading(seconds, notes or ["Times are year.month."])]
    # 2031.1 is then the first period, and 2031.10 the tenth.
    written = {re.split("[.,]", cell)[-1] for cell in cells}
    quarters = seen <= {10, 20, 30, 40} and (
        period == "quarter" or (several and (40 in seen or seen == {10, 20}))
    )
    if quarters or (written >= {"1", "10"} and seen <= {11, 12, *range(10, 100, 10)}):
        texts = [f"{v:.1f}" for v in values] if quarters else cells
        reading = parse_dates(texts, None, groups, period)[0]
        if len(seen) > 1 and _valid(reading) == len(known) and _regular(reading, groups):
            return [Reading(reading.seconds, reading.notes or ["Times are year.month."])]
    return []


def _year_first(
    digits: list[str], known: Floats, name: str, groups: Ints, period: str | None
) -> list[Reading]:
    """Such as 20310131, 2031031 for the day of the year, 203101, and 20311 for a quarter."""
    if known.min() > 16000 and known.max() < 22000 and set(known % 10) == {1, 2, 3, 4}:
        reading = parse_dates([f"{d[:4]}:{d[4:]}" for d in digits], None, groups, period)[0]
        several = known.min() // 10 < known.max() // 10
        return [reading] if several and _regular(reading, groups) else []
    if np.median(known) <= 160000:
        return []
    # A bare year among them belongs to another table, of yearly figures.
    texts = [text if len(text) > 4 and text.isdecimal() else "" for text in digits]
    reading = parse_dates(texts, None, groups, period)[0]
    if 1e6 < np.median(known) < 1e7:  # A third of all such numbers end like a day of the year.
        steps = np.abs(steps_within(reading.seconds, groups))
        is_dated = hints_at_date(name) or (steps <= 16 * DAY).sum() > len(steps) / 2
        return [reading] * bool(_valid(reading) == len(known) and is_dated)
    # Unix times from 2020 on begin like a year, and now and then go on like a date.
    share = 0.9 if 1e9 <= known.min() < 1e10 else 0.5
    return [reading] * (_valid(reading) > share * len(known))


def _year_last(digits: list[str], count: int, groups: Ints, dayfirst: bool | None) -> list[Reading]:
    """Such as 31012031, which as a number loses a leading zero."""
    if sum(bool(re.fullmatch(r"[0-3]?\d[0-3]\d(?:19|20)\d\d", text)) for text in digits) < count:
        return []
    texts = [f"{text[:-6]}/{text[-6:-4]}/{text[-4:]}" for text in digits]
    return [r for r in parse_dates(texts, dayfirst, groups) if _valid(r) == count]


def _short_year(digits: list[str], known: Floats, name: str, groups: Ints) -> list[Reading]:
    """Such as 310130. Of the orders of year, month and day, the one that spans the least time."""
    if sum(len(text) in (5, 6) and text.isdecimal() for text in digits) < len(known):
        return []
    # Without a name, it takes many such numbers, and a turn of the month, to rule out chance.
    if not hints_at_date(name) and (len(set(known)) < 6 or np.ptp(known // 100) == 0):
        return []
    if known.max() < 80000 and all(len(text) < 6 for text in digits):
        return []  # They may be a spreadsheet's.
    found = []
    for form in ("YYMMDD", "DDMMYY", "MMDDYY"):
        day, month, year = (slice(i := form.index(part), i + 2) for part in "DMY")
        texts = [f"{(t := text.zfill(6))[day]}.{t[month]}.{t[year]}" for text in digits]
        seconds, notes = parse_dates(texts, True, groups)[0]
        if np.isfinite(seconds).sum() == len(known) and in_order(seconds, groups):
            found.append(Reading(seconds, [f"Dates are written as {form}.", *notes[1:]]))
    return sorted(found, key=lambda r: np.nanmax(r.seconds) - np.nanmin(r.seconds))[:1]


def _unix(values: Floats, known: Floats, name: str, groups: Ints) -> list[Reading]:
    """Each number shows its own unit by its size, for the dates from 1979 to 2096."""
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
    return [Reading((values - np.floor(np.nanmin(seconds)) * ticks) / ticks, [note])]
