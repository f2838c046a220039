"""From the columns of the time to one number a row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .clocks import DAY, is_zone, utc_offsets, zone_in_name
from .coded_dates import coded_dates
from .column_names import means_age, period_in_name
from .dates import Reading, parse_dates
from .groups import Ints, in_order
from .numbers import Floats, is_number
from .periods import PERIODS
from .table import Table, filled_down
from .time_parts import HOUR_TO_HOUR, Parts, seconds_of_day, two_times

YEAR = 365.25 * DAY


class Calendar(NamedTuple):
    """The user's options on how to read dates."""

    dayfirst: bool | None
    period: str | None
    zone: str | None
    order_only: bool  # Equal steps replace the times, so only their order matters.


@dataclass(frozen=True)
class Times:
    """The time of each row: seconds if `dated`, else the file's numbers; NaN if unreadable."""

    name: str
    cells: Sequence[str]
    values: Floats
    dated: bool
    notes: list[str]


def read_times(table: Table, parts: Parts, calendar: Calendar, decimal: str | None) -> Times:
    """Read the time, and refuse it if its cells can be read in ways that give different steps."""
    name = " ".join(map(table.name, parts.values()))
    cells = _joined([table.columns[i] for i in parts.values()])
    column, readings = next(iter(parts.values())), []
    named = period_in_name(table.names[parts.get("period", column)])
    period = next((p for p in PERIODS if p in parts), None) or named
    dayfirst, period = calendar.dayfirst, calendar.period or period
    if "date" in parts and table.share(column, is_number) > 0.5:
        values, _ = table.numbers(column, decimal)
        texts = table.columns[column]
        readings = coded_dates(texts, values, table.names[column], table.groups, dayfirst, period)
        if not readings and len(parts) == 1:
            serial = not means_age(name) and not ((values < 20000) | (values > 60000)).any()
            doubt = "If these are a spreadsheet's dates, they count days; call the column Date."
            return Times(name, cells, values, False, [doubt] if serial else [])
    first, *others = readings or _written(table, parts, dayfirst, period)
    if not all(_agree(first, other, table.groups, calendar.order_only) for other in others):
        row = int(np.argmax(np.abs(np.nan_to_num(first.seconds - others[0].seconds)) > 0))
        raise ValueError(
            f"Dates such as {cells[row]!r}, {table.place(row)}, can be read in more than one way. "
            f"Pass {' or '.join(reading.option for reading in (first, *others))}."
            + " If a column tells series apart instead, pass by= (--by)."
            * ("period" in parts)
        )
    notes = [] if others else [*first.notes]
    if len(parts) > 1:
        told = (f"the {part} from {table.name(i)!r}" for part, i in parts.items())
        notes.append(f"A time takes {', '.join(told)}.")
    later, zones = _within(table, parts)
    seconds = first.seconds + later
    zones = zones or first.zones
    # Whole days stay a day apart, unless a cell or the user names a zone.
    if first.origin is not None and (any(zones) or calendar.zone or (seconds % DAY > 0).any()):
        _check_midnight(table, cells, seconds)
        zones = _zones(table, parts, zones)
        offsets = utc_offsets(first.origin + seconds, zones, table.groups, calendar.zone)
        if np.isnan(offsets).any():
            notes.append(
                "Its zone may be unknown, or its clocks may skip or repeat that hour. Name the "
                "zone with zone= (--zone), such as Europe/Paris, UTC or +01:00."
            )
        seconds = seconds - offsets
    return Times(name, cells, seconds, True, notes)


def check_rival(times: Times, rival: Times) -> None:
    """Refuse two columns with the same claim to be the time, unless their steps are the same."""
    offsets = times.values - rival.values
    if len(np.unique(offsets[~np.isnan(offsets)].round(3))) > 1:
        raise ValueError(two_times(times.name, rival.name))


def _agree(one: Reading, other: Reading, groups: Ints, order_only: bool) -> bool:
    if order_only:
        first, second = (np.lexsort([r.seconds, groups]) for r in (one, other))
        return np.array_equal(first, second)
    return np.array_equal(one.seconds, other.seconds, equal_nan=True)


def _check_midnight(table: Table, cells: Sequence[str], seconds: Floats) -> None:
    """Refuse a 00:00 that follows the other times of its date, as if it were 24:00."""
    moved = np.where(seconds % DAY == 0, seconds + DAY, seconds)
    late = np.flatnonzero((np.diff(seconds) < 0) & (np.diff(moved) > 0)) + 1
    if len(late) and in_order(moved, table.groups) and not in_order(seconds, table.groups):
        raise ValueError(
            f"{cells[late[0]]!r} in {table.place(late[0])} comes after later times, so it may be "
            "the start or the end of its day. Write 24:00 for the end, or sort the rows; "
            "time='none' (--time none) with dt= (--dt) goes by their order."
        )


def _zones(table: Table, parts: Parts, written: Sequence[str]) -> Sequence[str]:
    """The zone of each row: that of its cell, of its column's name, or in a column of zones."""
    default: Sequence[str] = [""] * len(table.lines)
    for i, name in enumerate(table.names):
        if re.search(r"(?i)\btz|time.?zone|^zone$|^$", name) and table.share(i, _names_zone) == 1:
            default = [cell.lower() for cell in table.columns[i]]
    for zone in filter(None, (zone_in_name(table.names[i]) for i in parts.values())):
        default = [zone] * len(table.lines)
    zones = [zone or other for zone, other in zip(written or default, default, strict=True)]
    # Beside times that name a zone, one that names none may be in that zone or in UTC.
    local = any(map(is_zone, set(zones) - {"z", "utc", "gmt"}))
    return [zone or "?" for zone in zones] if local else zones


def _names_zone(cell: str) -> bool:
    return not is_number(cell) and is_zone(cell)


def _joined(columns: list[Sequence[str]]) -> Sequence[str]:
    if len(columns) == 1:
        return columns[0]
    return [" ".join(row).strip() for row in zip(*columns, strict=True)]


def _written(
    table: Table, parts: Parts, dayfirst: bool | None, period: str | None
) -> list[Reading]:
    """The date, from its one column or from those of the year, the month and the day."""
    if "date" in parts:
        return parse_dates(table.columns[parts["date"]], dayfirst, table.groups, period)
    texts: list[Sequence[str]] = []
    for part in filter(parts.__contains__, ("year", "period", *PERIODS, "day")):
        cells = table.columns[parts[part]]
        # A part that is missing must not leave the start of the year or month in its place.
        cells = [c.removesuffix(".0") or "?" for c in (cells if texts else filled_down(cells))]
        texts.append(
            [f"Q{c}" if c.isdecimal() else c for c in cells] if part == "quarter" else cells
        )
    return parse_dates(_joined(texts), dayfirst, table.groups, period)


def _within(table: Table, parts: Parts) -> tuple[Floats, Sequence[str]]:
    """The seconds that the other parts add to the date, and the zones that a clock names."""
    seconds, zones = np.zeros(len(table.lines)), ()
    if "clock" in parts:
        clocks = (HOUR_TO_HOUR.sub(r"\1:00", cell) for cell in table.columns[parts["clock"]])
        texts = [f"2000-01-01 {cell}".strip() for cell in clocks]
        clock = parse_dates(texts, None, table.groups)[0]
        seconds, zones = seconds + clock.seconds, clock.zones if any(clock.zones) else ()
    if "day of the year" in parts:
        days = table.floats(parts["day of the year"])
        is_common = np.nan_to_num(table.floats(parts["year"])) % 4 != 0
        seconds += np.where((days >= 0) & (days < 367 - is_common), days - 1, np.nan) * DAY
    if "hour" in parts:
        seconds += seconds_of_day(table, parts["hour"])
    for part, size, limit in (("minute", 60, 60), ("second", 1, 61)):
        if part in parts:
            values = table.floats(parts[part])
            seconds += np.where((values >= 0) & (values < limit), values, np.nan) * size
    return seconds, zones
