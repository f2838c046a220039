"""From the columns of the time to one number a row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .cells import even_sample
from .column_names import hints_at_time, means_age, words
from .dates import DAY, Reading, parse_dates
from .numbers import Floats, is_missing, is_number
from .table import Table

YEAR = 365.25 * DAY
_UNIX_TICKS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}


@dataclass(frozen=True)
class Times:
    """The time of each data row: seconds if `dated`, else the file's numbers; NaN if unreadable."""

    name: str
    cells: Sequence[str]
    values: Floats
    dated: bool
    notes: list[str]


def read_times(
    table: Table, columns: list[int], dayfirst: bool | None, decimal: str | None, order_only: bool
) -> Times:
    """Read the time. With `order_only`, day and month may stay open if the order is the same."""
    name = " ".join(table.name(i) for i in columns)
    cells = _joined(table, columns)
    known = [cell for cell in even_sample(cells) if not is_missing(cell)]
    if len(columns) == 1 and 2 * sum(map(is_number, known)) > len(known):
        values, _ = table.numbers(columns[0], decimal)
        if reading := _coded_dates(cells, values, table.names[columns[0]]):
            return Times(name, cells, reading.seconds, True, reading.notes)
        serial = not means_age(name) and not ((values < 20000) | (values > 60000)).any()
        doubt = "If these times are a spreadsheet's dates, they count days; call the column Date."
        return Times(name, cells, values, False, [doubt] if serial else [])
    first, *others = parse_dates(cells, dayfirst)
    if not others:
        return Times(name, cells, first.seconds, True, first.notes)
    order, other_order = (np.argsort(r.seconds, kind="stable") for r in (first, others[0]))
    if order_only and np.array_equal(order, other_order):
        return Times(name, cells, first.seconds, True, [])
    row = int(np.argmax(np.abs(np.nan_to_num(first.seconds - others[0].seconds)) > 0))
    raise ValueError(
        f"In dates such as {cells[row]!r}, {table.place(row)}, either the day or the month may "
        "come first. Pass dayfirst=True (--day-first) or dayfirst=False (--month-first)."
    )


def _joined(table: Table, columns: list[int]) -> Sequence[str]:
    """One text a row, in a form that reads as a date."""
    parts = [table.columns[i] for i in columns]
    if len(parts) == 1:
        return parts[0]
    if words(table.names[columns[1]]) in ("quarter", "qtr"):
        return [f"{year} Q{q.lstrip('Qq')}" for year, q in zip(*parts[:2], strict=True)]
    if len(parts) > 3:
        rows = zip(*parts, ["0"] * len(parts[0]), strict=True)
        return [f"{y} {m} {d} {hour}:{rest[0]:0>2}" for y, m, d, hour, *rest in rows]
    return [" ".join(row).strip() for row in zip(*parts, strict=True)]


def _coded_dates(cells: Sequence[str], values: Floats, name: str) -> Reading | None:
    """Numbers that stand for dates: 20240131, 202401, 2024.01, Unix time or a spreadsheet's."""
    known = values[~np.isnan(values)]
    if len(known) == 0:
        return None
    low, high = known.min(), known.max()
    if np.median(known) > 160000:
        # A bare year among them belongs to another table, of yearly figures.
        texts = [cell.removesuffix(".0") if len(cell) > 4 else "" for cell in cells]
        reading = parse_dates(texts, None)[0]
        # Unix times from 2020 on begin like a year, and now and then go on like a date.
        share = 0.9 if 1e9 <= low < 1e10 else 0.5
        if np.isfinite(reading.seconds).sum() > share * len(known):
            return reading
    if low > 1600 and high < 2200:
        months = known * 100 % 100
        whole = np.allclose(months, months.round()) and 0.5 < months.min() < months.max() < 12.5
        if whole and (int(low) < int(high) or words(name) in ("date", "month")):
            texts = [f"{value:.2f}" for value in values]
            return Reading(parse_dates(texts, None)[0].seconds, ["Times are year.month."])
    if low > 3000 and high < 80000 and re.search(r"\b(date|datum|datetime|fecha)\b", words(name)):
        return Reading((values - low) * DAY, ["Dates are a spreadsheet's day numbers."])
    if not name or hints_at_time(name) or "unix" in words(name):
        for unit, ticks in _UNIX_TICKS.items():
            if low > 3e8 * ticks and high < 4e9 * ticks:
                return Reading((values - low) / ticks, [f"Times are Unix times, in {unit}."])
    return None
