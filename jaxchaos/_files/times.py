"""From the columns of the time to one number a row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .coded_dates import coded_dates
from .column_names import hints_at_time, means_age, means_part
from .dates import DAY, Reading, parse_dates
from .numbers import Floats, is_number
from .table import Table, filled_down
from .time_parts import Parts, seconds_of_day

YEAR = 365.25 * DAY
PERIODS = "month", "quarter", "week"


@dataclass(frozen=True)
class Times:
    """The time of each row: seconds if `dated`, else the file's numbers; NaN if unreadable."""

    name: str
    cells: Sequence[str]
    values: Floats
    dated: bool
    notes: list[str]


def read_times(
    table: Table,
    parts: Parts,
    dayfirst: bool | None,
    period: str | None,
    decimal: str | None,
    order_only: bool,
) -> Times:
    """Read the time. With `order_only`, day and month may stay open if the order is the same."""
    name = " ".join(map(table.name, parts.values()))
    cells = _joined([table.columns[i] for i in parts.values()])
    column, readings = next(iter(parts.values())), []
    named = (p for p in PERIODS if p in parts or means_part(table.names[column], p))
    period = period or next(named, None)
    if "date" in parts and table.share(column, is_number) > 0.5:
        values, _ = table.numbers(column, decimal)
        own = table.columns[column]
        readings = coded_dates(own, values, table.names[column], table.groups, dayfirst, period)
        if not readings and len(parts) == 1:
            serial = not means_age(name) and not ((values < 20000) | (values > 60000)).any()
            doubt = "If these are a spreadsheet's dates, they count days; call the column Date."
            return Times(name, cells, values, False, [doubt] if serial else [])
    first, *others = readings or _written(table, parts, dayfirst, period)
    later = _within(table, parts)
    notes = [_described(table, parts)] if len(parts) > 1 else []
    if not others:
        return Times(name, cells, first.seconds + later, True, first.notes + notes)
    order, other_order = (np.lexsort([r.seconds, table.groups]) for r in (first, others[0]))
    if order_only and np.array_equal(order, other_order):
        return Times(name, cells, first.seconds + later, True, notes)
    row = int(np.argmax(np.abs(np.nan_to_num(first.seconds - others[0].seconds)) > 0))
    raise ValueError(
        f"In dates such as {cells[row]!r}, {table.place(row)}, either the day or the month may "
        "come first. Pass dayfirst=True (--day-first) or dayfirst=False (--month-first)."
    )


def _joined(columns: list[Sequence[str]]) -> Sequence[str]:
    if len(columns) == 1:
        return columns[0]
    return [" ".join(row).strip() for row in zip(*columns, strict=True)]


def _described(table: Table, parts: Parts) -> str:
    told = (f"the {part} from {table.name(column)!r}" for part, column in parts.items())
    names = [table.names[column] for column in parts.values()][1:]
    guessed = not all(means_part(name) or hints_at_time(name) or not name for name in names)
    doubt = " If one of these tells series apart instead, pass by= (--by)." * guessed
    return f"A time takes {', '.join(told)}.{doubt * ('clock' not in parts)}"


def _written(
    table: Table, parts: Parts, dayfirst: bool | None, period: str | None
) -> list[Reading]:
    """The date, from its one column or from those of the year, the month and the day."""
    if "date" in parts:
        return parse_dates(table.columns[parts["date"]], dayfirst, table.groups, period)
    texts: list[Sequence[str]] = []
    for part in filter(parts.__contains__, ("year", "period", "month", "quarter", "week", "day")):
        cells = table.columns[parts[part]]
        # A part that is missing must not leave the start of the year or month in its place.
        cells = [c.removesuffix(".0") or "?" for c in (cells if texts else filled_down(cells))]
        texts.append(
            [f"Q{c}" if c.isdecimal() else c for c in cells] if part == "quarter" else cells
        )
    return parse_dates(_joined(texts), dayfirst, table.groups, period)


def _within(table: Table, parts: Parts) -> Floats:
    """The seconds that the other parts add to the date."""
    seconds = np.zeros(len(table.lines))
    if "clock" in parts:
        texts = [f"2000-01-01 {cell}".strip() for cell in table.columns[parts["clock"]]]
        seconds += parse_dates(texts, None, table.groups)[0].seconds
    if "day of the year" in parts:
        days = table.floats(parts["day of the year"])
        is_common = np.nan_to_num(table.floats(parts["year"])) % 4 != 0
        seconds += np.where((days >= 0) & (days < 367 - is_common), days - 1, np.nan) * DAY
    if "hour" in parts:
        seconds += seconds_of_day(table, parts["hour"])
    for part, size in (("minute", 60), ("second", 1)):
        if part in parts:
            values = table.floats(parts[part])
            seconds += np.where((values >= 0) & (values < 61), values, np.nan) * size
    return seconds
