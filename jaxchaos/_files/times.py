"""Turn the columns of the time into one number a row, sort the rows, and make the axis `ts`.

`rows` is an array of indices into the table. Once it is sorted, the rows of one series follow each
other, oldest first.
"""

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .clocks import DAY, is_clock, is_dotted_clock, is_zone, utc_offsets, zone_in_name
from .coded_dates import coded_dates
from .column_names import PERIODS, means_age, period_in_name
from .dates import Reading, parse_dates
from .numbers import Floats, is_missing, is_number
from .table import Ints, Table, filled_down, in_order, leave_out, steps_within
from .time_parts import HOUR_TO_HOUR, Parts, seconds_of_day, two_times

YEAR = 365.25 * DAY


class DateOptions(NamedTuple):
    """These are the user's options on how to read dates."""

    dayfirst: bool | None
    period: str | None
    zone: str | None
    order_only: bool  # Equal steps replace the times, so only their order matters.


@dataclass(frozen=True)
class Times:
    """These are the times of all rows: seconds if `dated`, else the file's numbers, or NaN."""

    name: str
    cells: Sequence[str]
    values: Floats
    dated: bool
    notes: list[str]


def read_times(table: Table, parts: Parts, options: DateOptions, decimal: str | None) -> Times:
    """Read the time, and refuse it if its cells can be read in ways that give different steps."""
    name = " ".join(map(table.name, parts.values()))
    cells = _joined([table.columns[i] for i in parts.values()])
    column, readings = next(iter(parts.values())), []
    named = period_in_name(table.names[parts.get("period", column)])
    period = next((p for p in PERIODS if p in parts), None) or named
    dayfirst, period = options.dayfirst, options.period or period
    if "date" in parts and table.share(column, is_number) > 0.5:
        values, _ = table.numbers(column, decimal)
        texts = table.columns[column]
        readings = coded_dates(texts, values, table.names[column], table.groups, dayfirst, period)
        if not readings and len(parts) == 1:
            serial = not means_age(name) and not ((values < 20000) | (values > 60000)).any()
            doubt = "If these are a spreadsheet's dates, they count days; call the column Date."
            return Times(name, cells, values, False, [doubt] if serial else [])
    first, *others = readings or _written_dates(table, parts, dayfirst, period)
    if not all(_agree(first, other, table.groups, options.order_only) for other in others):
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
    later, zones = _seconds_after_date(table, parts)
    seconds = first.seconds + later
    zones = zones or first.zones
    # Whole days stay a day apart, unless a cell or the user names a zone.
    if first.origin is not None and (any(zones) or options.zone or (seconds % DAY > 0).any()):
        _check_midnight(table, cells, seconds)
        zones = _zones(table, parts, zones)
        offsets = utc_offsets(first.origin + seconds, zones, table.groups, options.zone)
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
    """Whether two readings give the same times, or the same order if only that matters."""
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
    """Return the zone of each row, from its cell, its column's name or a column of zones."""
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
    """Join the cells of each row with spaces."""
    if len(columns) == 1:
        return columns[0]
    return [" ".join(row).strip() for row in zip(*columns, strict=True)]


def _written_dates(
    table: Table, parts: Parts, dayfirst: bool | None, period: str | None
) -> list[Reading]:
    """Return the readings of the date, from one column or from those of its year, month and day."""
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


def _seconds_after_date(table: Table, parts: Parts) -> tuple[Floats, Sequence[str]]:
    """Return the seconds that the other parts add to the date, and the zones that a clock names."""
    seconds, zones = np.zeros(len(table.lines)), ()
    if "clock" in parts:
        clocks = (HOUR_TO_HOUR.sub(r"\1:00", cell) for cell in table.columns[parts["clock"]])
        # A reading counts from its first day, so with any fixed date it gives the time of day.
        texts = [f"2000-01-01 {cell}".strip() for cell in clocks]
        clock = parse_dates(texts, None, table.groups)[0]
        seconds, zones = seconds + clock.seconds, clock.zones if any(clock.zones) else ()
    if "day of the year" in parts:
        days = table.floats(parts["day of the year"])
        is_common = ~np.vectorize(calendar.isleap)(np.nan_to_num(table.floats(parts["year"])))
        seconds += np.where((days >= 0) & (days < 367 - is_common), days - 1, np.nan) * DAY
    if "hour" in parts:
        seconds += seconds_of_day(table, parts["hour"])
    for part, size, limit in (("minute", 60, 60), ("second", 1, 61)):
        if part in parts:
            values = table.floats(parts[part])
            seconds += np.where((values >= 0) & (values < limit), values, np.nan) * size
    return seconds, zones


def with_time(table: Table, times: Times, rows: Ints, notes: list[str]) -> Ints:
    """Return the rows that have a time, and refuse a time that cannot be read."""
    unknown = np.isnan(times.values[rows])
    for row in rows[unknown].tolist():
        if not is_missing(cell := times.cells[int(row)]):
            if is_clock(cell) or (is_dotted_clock(cell) and ".00" in cell):
                fault = "is a time of day with no date. Add the date"
            else:
                fault = f"does not read as a {'date' if times.dated else 'time'}. "
                fault += " ".join([*times.notes, "Correct it"])
            raise ValueError(
                f"{times.name!r} has {cell[:60]!r} in {table.place(row)}, which {fault}, leave it "
                "out with rows= (--rows), or name another column with time= (--time); time='none' "
                "with dt= (--dt) goes by the order of the rows."
            )
    if unknown.all():
        raise ValueError(
            f"{times.name!r} is empty wherever there is a value. Name another column with time= "
            "(--time); time='none' with dt= (--dt) goes by the order of the rows."
        )
    return leave_out(table, rows, unknown, "time", notes)


def oldest_first(table: Table, times: Times, rows: Ints, reverse: bool, notes: list[str]) -> Ints:
    """Sort the rows by series and then by time. Rows of the same time keep their order."""
    notes += times.notes
    backwards = reverse and not times.dated
    values = -times.values[rows] if backwards else times.values[rows]
    steps = steps_within(values, table.groups[rows])
    if (steps < 0).any() and (steps > 0).any():
        notes.append("The rows are not in the order of time and were sorted.")
    elif (steps < 0).any():
        notes.append("The file has the newest value first, so its order was reversed.")
    if reverse and times.dated:
        notes.append("Dates put themselves in order, so reverse= (--reverse) was not applied.")
    elif not (reverse or times.dated) and (means_age(times.name) or (steps < 0).all()):
        notes.append(
            f"{times.name!r} was taken to run forwards; if it is an age, pass reverse=True "
            "(--reverse)."
        )
    return rows[np.lexsort([values, table.groups[rows]])]


def new_times(table: Table, times: Times, rows: Ints) -> NDArray[np.bool_]:
    """Return, for sorted rows, whether each is the first of its series at its time."""
    values, groups = times.values[rows], table.groups[rows]
    return np.append(True, (values[1:] != values[:-1]) | (groups[1:] != groups[:-1]))


def merged(xs: Floats, rows: Ints, is_new: NDArray[np.bool_], keep: str) -> tuple[Floats, Ints]:
    """Leave one row for each time. Each column keeps its own first, last or mean value."""
    starts = np.flatnonzero(is_new)
    kept = rows[np.append(starts[1:], len(rows)) - 1 if keep == "last" else starts]
    result, times_of = np.full_like(xs, np.nan), np.cumsum(is_new) - 1
    for values, column in zip(xs[rows].T, result.T, strict=True):
        seen = ~np.isnan(values)
        moments, first, sizes = np.unique(times_of[seen], return_index=True, return_counts=True)
        if keep == "mean":
            # A power of 2 changes no digit, and keeps the sum of huge values finite.
            column[kept[moments]] = np.add.reduceat(values[seen] / 2**24, first) / sizes * 2**24
        else:
            column[kept[moments]] = values[seen][first + (sizes - 1) * (keep == "last")]
    return result, kept


def time_axis(
    table: Table, times: Times, rows: Ints, step: float | None, reverse: bool, notes: list[str]
) -> Floats:
    """Return the `ts` of sorted rows. Several series share the origin, so t is one time in all."""
    values = times.values[rows]
    if step is not None:
        notes.append(f"Time goes in equal steps of {step:g}, in the order of {times.name!r}.")
        return (np.arange(len(rows), dtype=float) - _starts(table.groups[rows])) * step
    if times.dated:
        first = times.cells[rows[values.argmin()]]
        notes.append(f"Time is in years of 365.25 days since {first}, from {times.name!r}.")
        return (values - values.min()) / YEAR
    if reverse:
        first = times.cells[rows[values.argmax()]]
        notes.append(f"Time is {first} minus {times.name!r}, in the unit of that column.")
        with np.errstate(over="ignore", invalid="ignore"):
            ts = values.max() - values
            if not (np.isfinite(ts).all() and steps_within(ts, table.groups[rows]).all()):
                raise ValueError(f"{times.name!r} spans too much to reverse. Correct {first[:60]}.")
        return ts
    notes.append(f"Time is {times.name!r}, in the unit of that column.")
    return values


def by_position(
    table: Table, rows: Ints, step: float | None, reverse: bool, notes: list[str]
) -> tuple[Floats, Ints]:
    """Return `ts` and the sorted rows of a table with no time. A missing value takes its step."""
    order = "last" if reverse else "first"
    notes.append(f"With no time column, the {order} row is the oldest and each row is one step.")
    if step is None:
        notes.append("A step is one unit of time; pass dt= (--dt) for another.")
    else:
        notes.append(f"A step is {step:g} units of time.")
    if table.lines[rows[-1]] - table.lines[rows[0]] > table.rows[rows[-1]] - table.rows[rows[0]]:
        notes.append("Blank lines and text among the data take no step; NA marks a missing value.")
    rows = rows[np.lexsort([-rows if reverse else rows, table.groups[rows]])]
    # The rank of a row among all, sorted by series, also counts the rows that were left out.
    places = np.argsort(np.argsort(table.groups, kind="stable"))[rows]
    return np.abs(places - places[_starts(table.groups[rows])]) * (step or 1.0), rows


def _starts(groups: Ints) -> Ints:
    """Return, for each entry of sorted groups, the index at which its group begins."""
    return np.searchsorted(groups, groups)
