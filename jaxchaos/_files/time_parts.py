"""Assemble a time from several columns: year, month and day, or a date and a time of day.

`stated_parts` adds the columns whose names or spelling leave no doubt. `finer_parts` adds others,
on weaker evidence, but only while the time has repeats that they may explain.
"""

import re
from collections.abc import Iterator

import numpy as np

from .clocks import DAY, is_clock, is_dotted_clock
from .column_names import (
    hints_at_clock,
    hints_at_date,
    hints_at_hour,
    hints_at_label,
    hints_at_start,
    hints_at_time,
    means_age,
    means_part,
    means_time,
    words,
)
from .dates import ROMAN, is_date, is_year, months_by_name, parse_dates
from .numbers import Floats, is_missing, is_number, is_whole
from .table import Ints, Table, filled_down, in_order, numbered, steps_within

# The column of each part, from the largest down. The first is the "year", or else the "date",
# which may be a plain number if it stands alone. A "period" is a month, a quarter or a week.
Parts = dict[str, int]

# These match a time of day such as 0830 or 08.30, and an hour such as 8-9.
HOUR_AND_MINUTE = re.compile(r"[0-2]\d[.,]?[0-5]\d")
HOUR_TO_HOUR = re.compile(r"^(\d\d?)h?\s*[-–]\s*\d\d?h?$")
_FOUR_DIGITS = re.compile(r"\d{4}|[0-2]\d[.,][0-5]\d")
# A date may be a spreadsheet's day number, or have six to eight digits.
_DIGITS = re.compile(r"[1-7]\d{4}|\d{6,8}")


def stated_parts(table: Table, column: int, free: set[int]) -> Parts:
    """Return a column of time with the columns that complete it by their names or spelling."""
    named = means_part(table.names[column], "year") and table.share(column, is_whole) > 0.5
    if not (named or table.share(column, is_year) > 0.9):
        parts = {"date": column}
        if _holds_days(table, column):
            near = {i for i in free if abs(i - column) == 1 or _names_clock(table.names[i])}
            return next(_with_time_of_day(table, parts, near), parts)
        return parts
    parts = {"year": column}
    for choices in (("month", "quarter"), ("day",), ("hour",), ("minute",)):
        last = [*parts.values()][-1]
        candidates = [(i, p) for i in sorted(free) for p in choices if _is_part(table, i, p)]
        # "min" is a minute, and "mm" a month, only right after the part before it.
        candidates = [
            (i, p) for i, p in candidates if abs(i - last) == 1 or not _is_short(table.names[i])
        ]
        if not (candidates := [(i, p) for i, p in candidates if i not in parts.values()]):
            break
        i, part = candidates[0]
        parts[part if not holds_clock(table, i) else "clock"] = i
        if part == "quarter":
            break
    return parts if len(parts) > 1 else {"date": column}


def finer_parts(table: Table, parts: Parts, free: set[int]) -> Parts:
    """While a time repeats, add the column that divides it, as its name or its numbers show."""
    column = next(iter(parts.values()))
    if len(parts) == 1 and table.share(column, is_year) > 0.9:
        parts = {"year": column}
    elif len(parts) == 1 and not _holds_days(table, column):
        return parts
    while count_repeats(table, parts) and (finer := next(_divisions(table, parts, free), None)):
        parts = finer
    return parts if len(parts) > 1 else {"date": column}


def count_repeats(table: Table, parts: Parts) -> int:
    """Count the rows that have the time of an earlier one in their series."""
    keys = _keys(table, parts)
    first = table.columns[next(iter(parts.values()))]
    blank = {cell for cell in set(first) if is_missing(cell)} - ({""} if "year" in parts else set())
    keys = keys[(table.groups >= 0) & np.array([cell not in blank for cell in first])]
    return len(keys) - len(np.unique(keys))


def likeliest(table: Table, columns: list[int], free: set[int]) -> list[int]:
    """Return those of several columns of dates, or of years, with the best claim to be the time.

    Other dates, such as that of the last update or of a building, tell fewer rows apart than the
    time does, and have other names. A column's place in the table counts for nothing.
    """
    years = [i for i in columns if table.share(i, is_year) > 0.5]
    columns = ([i for i in years if means_part(table.names[i], "year")] or columns)[:10]
    if len(columns) < 2:
        return columns
    times = {i: finer_parts(table, stated_parts(table, i, free), free) for i in columns}
    counts = {i: len(np.unique(_keys(table, parts))) for i, parts in times.items()}
    columns = [i for i in columns if counts[i] > 0.9 * max(counts.values())]
    for named in (means_time, hints_at_start, hints_at_time):
        columns = [i for i in columns if named(table.names[i])] or columns
    return [i for i in columns if i in years and in_order(table.floats(i), table.groups)] or columns


def two_times(one: str, other: str) -> str:
    """Return the message for two columns of which either may be the time."""
    return f"Either {one!r} or {other!r} may be the time. Choose one with time= (--time)."


def holds_clock(table: Table, column: int) -> bool:
    """Whether a column has times of day that are no plain numbers."""
    name = table.names[column].removesuffix("s")
    named = hints_at_hour(name) or hints_at_clock(name)
    if table.share(column, lambda c: is_clock(c) or (named and HOUR_TO_HOUR.match(c))) > 0.5:
        return True
    if table.share(column, is_dotted_clock) < 1:
        return False
    # 10.11.12 is a date too, unless the date stands before it.
    cells, before = table.known(column), max(column - 1, 0)
    as_dates = parse_dates(cells, True, np.arange(len(cells)))[0].seconds
    after_date = table.share(before, lambda cell: is_date(cell) and not is_dotted_clock(cell)) > 0.5
    return bool(np.isnan(as_dates).any()) or after_date


def seconds_of_day(table: Table, column: int) -> Floats:
    """Return the seconds since midnight of a column of numbers, or NaN for what is no time of day.

    Half past eight may be 8.5, 8.30, 830, 83000 or 0.354167. The whole column decides which form it
    has, and all but the decimal ones are brought to the form HHMMSS.
    """
    values = table.floats(column)
    values = np.where((values >= 0) & (values <= 240000), values, np.nan)
    known, width = values[~np.isnan(values)], max(map(len, table.known(column)), default=0)
    if len(known) == 0:
        return values
    if known.max() < 1 and not np.allclose(known * 100, (known * 100).round()):
        return values * DAY  # A spreadsheet counts in days.
    if (known % 1).any():
        minutes = known % 1 * 100
        seen = set(minutes.round().tolist())
        # Fractions of an hour have more digits, go beyond .59, or are only quarters and halves.
        if not np.allclose(minutes, minutes.round()) or max(seen) > 59 or seen <= {0, 25, 50}:
            return np.where(values <= 24, values * 3600, np.nan)
        packed = (values * 100).round() * 100
    elif width == 6 and table.share(column, str.isdecimal) == 1 or np.median(known) > 2400:
        packed = values
    elif width == 4 and table.share(column, str.isdecimal) == 1 or known.max() >= 100:
        packed = values * 100
    else:
        packed = values * 10000
    hours, minutes, seconds = packed // 10000, packed // 100 % 100, packed % 100
    valid = (packed <= 240000) & (minutes < 60) & (seconds < 61)
    return np.where(valid, 3600 * hours + 60 * minutes + seconds, np.nan)


def _holds_days(table: Table, column: int) -> bool:
    """Whether a column has dates that a time of day may complete."""
    coded = hints_at_date(table.names[column]) and table.share(column, _DIGITS.fullmatch) == 1
    return coded or table.share(column, lambda cell: is_date(cell) and ":" not in cell) > 0.5


def _names_clock(name: str) -> bool:
    """Whether a name is that of a time of day, or of the start of an interval."""
    return hints_at_start(name) or (means_time(name) and hints_at_clock(name))


def _is_short(name: str) -> bool:
    """Whether a name is an abbreviation that may mean something else, as mm and min may."""
    return len(words(name)) < 4 and words(name) not in ("day", "tag", "mes", "dia", "dag", "qtr")


def _is_part(table: Table, column: int, part: str) -> bool:
    """Whether a column is named as this part of a date and its numbers fit: mm may be rain."""
    if words(table.names[column]) == "period":
        return _spells(table, column, part)
    if not means_part(table.names[column], part):
        return False
    limit = {"month": 13, "quarter": 4, "day": 31, "hour": 24, "minute": 59}[part]
    return table.share(column, is_number) < 0.5 or (
        table.share(column, lambda c: is_whole(c) and len(c) < 6 and float(c) <= limit) > 0.5
    )


def _spells(table: Table, column: int, part: str) -> bool:
    """Whether the cells say themselves what they count, as Jan, M01 and Q1 do."""

    def says_so(cell: str) -> bool:
        if part == "month":
            return cell.lower().rstrip(".") in months_by_name() or bool(
                re.fullmatch(r"M[01]?\d", cell)
            )
        return part == "quarter" and bool(re.fullmatch(r"[QK]0?[1-5]", cell))

    return table.share(column, says_so) == 1


def _keys(table: Table, parts: Parts) -> Ints:
    """Give the same number to the rows of one series that have the same time."""
    columns = [table.columns[i] for i in parts.values()]
    if "year" in parts:
        columns[0] = filled_down(columns[0])
    return numbered(zip(table.groups.tolist(), *columns, strict=True))


def _with_time_of_day(table: Table, parts: Parts, columns: set[int]) -> Iterator[Parts]:
    """Yield the parts with each of these columns that reads as a time of day, a start first."""
    for i in sorted(columns, key=lambda i: (not hints_at_start(table.names[i]), i)):
        if holds_clock(table, i):
            yield parts | {"clock": i}
        elif hints_at_clock(table.names[i]):
            # Only a clock is written with a zero in front.
            padded = table.share(i, _FOUR_DIGITS.fullmatch) == 1 and min(table.known(i)) < "1"
            if padded or table.share(i, re.compile(r"[0-2]\d{5}").fullmatch) == 1:
                yield parts | {"hour": i}


def _divisions(table: Table, parts: Parts, free: set[int]) -> Iterator[Parts]:
    """Yield the ways to add the next finer part to a time, the surest first."""
    used, finest, keys = set(parts.values()), [*parts][-1], _keys(table, parts)
    free = {i for i in free - used if not hints_at_label(table.names[i])}
    beside = [i for i in (max(used) + 1, min(used) - 1) if i in free]

    def named(part: str) -> list[int]:
        near = (i for i in sorted(free) if i in beside or part not in ("minute", "second"))
        return [i for i in near if means_part(table.names[i], part)]

    def counting(low: int, high: int) -> list[int]:
        return [
            i
            for i in beside
            if _largest_whole(table, i, low, high) and in_order(table.floats(i), keys)
        ]

    if finest in ("year", "month", "quarter"):
        yield from ({"year": parts["year"], "day of the year": i} for i in named("day of the year"))
    if finest == "year":
        for part in ("month", "quarter"):
            yield from (parts | {part: i} for i in sorted(free) if _spells(table, i, part))
        yield from _with_month_and_day(table, parts["year"], free, keys)
        yield from (parts | {part: i} for part in ("week", "half") for i in named(part))
        yield from (parts | {"day of the year": i} for i in named("day"))
        yield from _with_period(table, parts, beside, keys)
    elif finest == "quarter":
        yield from ({"year": parts["year"], "month": i} for i in named("month"))
    elif finest == "month":
        days = [i for i in counting(1, 31) if _are_days(table, parts["month"], i)]
        yield from (parts | {"day": i} for i in named("day") + days)
    elif finest in ("date", "day", "day of the year"):
        yield from _with_time_of_day(table, parts, free)
        hours = [i for i in sorted(free) if _are_hours(table, i, i in beside, keys)]
        yield from (parts | {"hour": i} for i in hours)
    elif finest in ("hour", "minute"):
        part = "minute" if finest == "hour" else "second"
        whole = [i for i in counting(0, 59) if _fills(table.floats(i), 60)]
        yield from (parts | {part: i} for i in named(part) + whole)


def _largest_whole(table: Table, column: int, low: int, high: int) -> int:
    """Return the largest number of a column if all are whole and within this range, and else 0."""
    if table.share(column, is_whole) < 1:
        return 0
    values = table.floats(column)
    values = values[~np.isnan(values)]
    return int(values.max()) if len(values) and low <= values.min() <= values.max() <= high else 0


def _with_period(table: Table, parts: Parts, beside: list[int], keys: Ints) -> Iterator[Parts]:
    """Yield the year with a column beside it that counts months, quarters, weeks or days.

    Subjects are numbered from 1 too, so a period has to go as far as it does in the calendar.
    """
    several, bare = table.varies(parts["year"]), not any(table.names)
    for i in beside:
        if table.share(i, lambda cell: cell.lower() in ROMAN) == 1:
            yield parts | {"period": i}
        if not (top := _largest_whole(table, i, 0, 366)) or means_age(table.names[i]):
            continue
        values = table.floats(i)
        steps = np.abs(steps_within(values, keys))
        counts_rows = values[0] <= 1 and (np.diff(values) == 1).all()
        if top > (359 if several or counts_rows else 53) and in_order(values, keys):
            yield parts | {"day of the year": i}
        elif _largest_whole(table, i, 1, 53):
            whole = top == 12 or (several and top in (4, 52, 53)) or hints_at_time(table.names[i])
            counts = in_order(values, keys) and 2 * (steps == 1).sum() >= np.count_nonzero(steps)
            if (whole and counts) or (bare and (whole or top < 12)):
                yield parts | {"period": i}


def _with_month_and_day(table: Table, year: int, free: set[int], keys: Ints) -> Iterator[Parts]:
    """Yield the year with two columns next to it whose numbers run as a month and a day do."""
    for month, day in ((year + 1, year + 2), (year - 1, year - 2), (year - 2, year - 1)):
        if not (
            {month, day} <= free
            and _largest_whole(table, month, 1, 12)
            and _largest_whole(table, day, 1, 31)
        ):
            continue
        parts, dates = {"year": year, "month": month}, table.floats(month) * 32 + table.floats(day)
        if count_repeats(table, parts) and in_order(dates, keys) and _are_days(table, month, day):
            yield parts | {"day": day}


def _are_days(table: Table, month: int, day: int) -> bool:
    """Whether the numbers get near the end of a month before another begins."""
    return not table.varies(month) or _largest_whole(table, day, 1, 31) > 24 or not any(table.names)


def _are_hours(table: Table, column: int, beside: bool, keys: Ints) -> bool:
    """Whether a column's numbers are times of day that divide the rows of equal `keys`."""
    name = table.names[column]
    if not (beside or hints_at_hour(name) or hints_at_clock(name)):
        return False
    seconds = seconds_of_day(table, column)
    if np.isnan(seconds).mean() > 0.1 or not steps_within(seconds, keys).any():
        return False
    if hints_at_hour(name):
        return True
    # Small numbers under "time" may be seconds, and round ones under any other name anything.
    spelling = r"\d\d?[.,]\d\d?$|\d{3}" if hints_at_clock(name) else r"\d\d[.,][0-5][05]$|0\d\d[05]"
    spelled = table.share(column, re.compile(spelling).match) > 0.3
    return in_order(seconds, keys) and (spelled or _fills(seconds, DAY))


def _fills(values: Floats, whole: float) -> bool:
    """Whether the values fill a cycle of length `whole`, as the hours 0 to 23 fill a day.

    They do if their range and one more step add up to the cycle.
    """
    distinct = np.unique(values[~np.isnan(values)])
    return len(distinct) > 1 and bool(
        abs(np.ptp(distinct) + np.median(np.diff(distinct)) - whole) < whole / 1e4
    )
