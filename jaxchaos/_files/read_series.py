"""Read the values of one or several columns of a file, in the order of time."""

import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .clocks import is_zone
from .column_names import PERIODS
from .find_table import table_in_lines
from .layout import (
    Layout,
    advice_on_repeats,
    check_period,
    check_single,
    find_layout,
    is_none,
    long_enough,
)
from .numbers import Floats
from .table import Ints, Table, leave_out
from .text import NOT_UNICODE, read_bytes, read_lines, unpack
from .time_columns import unused_times
from .times import (
    DateOptions,
    Times,
    by_position,
    check_rival,
    merged,
    new_times,
    oldest_first,
    read_times,
    time_axis,
    with_time,
)
from .values import Codes, check_length, read_values
from .workbook import read_workbook

Columns = str | int | Sequence[str | int] | None


@dataclass(frozen=True, eq=False)
class Series:
    """A time series read from a file. With `by`, the arrays are lists with one for each series.

    Attributes:
        ts: The times, strictly increasing.
        xs: The values, oldest first. For a list of columns they have a row for each time, with NaN
            where one is missing.
        column: The name of the column of the values, or a tuple of them for a list.
        rows: The data row of the file that each value comes from, counted from 1.
        notes: What was assumed in reading, a short sentence each.
        labels: With `by`, the label of each series, in the order of the file.
    """

    ts: Any
    xs: Any
    column: str | tuple[str, ...]
    rows: Any
    notes: tuple[str, ...]
    labels: tuple[str, ...] | None = None


def read_series(
    path: str | os.PathLike[str],
    *,
    column: Columns = None,
    time: str | int | None = None,
    dt: float | str | None = None,
    reverse: bool = False,
    rows: tuple[int | None, int | None] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    repeats: str | None = None,
    by: Columns = None,
    sheet: str | int | None = None,
    missing: float | str | Sequence[float | str] = (),
    period: str | None = None,
    zone: str | None = None,
) -> Series:
    r"""Read series from a text table or a workbook, which may be packed, of up to 50 MB.

    The encoding, the separator, the header and the spelling of numbers and dates are found from
    the file. Dates become years of 365.25 days since the first. Rows without a value are left out.

    Args:
        path: The file.
        column: The values: a name, in any case, or a number counted from 1, or a list of those.
        time: The column of the time, likewise, or "none" for the order of the rows.
        dt: Equal steps in place of the file's times: a number, or text such as "1/12".
        reverse: The time runs backwards, as an age does. Dates are put in order without this.
        rows: The first and last data row to read, counted from 1. None leaves an end open.
        dayfirst: Whether 01/02/2024 is the first of February.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding, if it is none of UTF-8, UTF-16, UTF-32 and cp1252.
        repeats: For values of the same time, keep the "first" or "last" in the file, or the "mean".
        by: The column, or the columns, whose labels tell several series apart. The result then
            has lists, as `fit_series` takes them. "none" says that the file holds one series.
        sheet: The sheet of a workbook or the file in an archive: a name, or a number from 1.
        missing: Further numbers or texts that stand for a missing value. With "none" among them,
            every other number is a value, even one that looks like such a code.
        period: Whether the 3 in 2024:03 is a "month", a "quarter", a "half" or a "week".
        zone: The zone of times that state no fixed offset, such as "Europe/Paris" or "+01:00".

    Raises:
        ValueError: The file cannot be read, or can be read in several ways. The message names
            the option that settles it.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rates.csv")
        ...     _ = path.write_text("Datum;Zins\n29.02.2024;3,9\n31.01.2024;3,75\n")
        ...     series = read_series(path, dt="1/4")
        >>> series.ts.tolist(), series.xs.tolist(), series.rows.tolist()
        ([0.0, 0.25], [3.75, 3.9], [2, 1])
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, but got a {type(path).__name__}.")
    step = None if dt is None else _step(dt)
    _check_choice("decimal= (--decimal)", decimal, (".", ","))
    _check_choice("repeats= (--repeats)", repeats, ("first", "last", "mean"))
    _check_choice("period= (--period)", period, PERIODS)
    _check_choice("dayfirst= (--day-first, --month-first)", dayfirst, (True, False))
    if zone is not None and not (isinstance(zone, str) and is_zone(zone)):
        raise ValueError(
            f"zone= (--zone) must be a name such as Europe/Paris or ET, or an offset such as "
            f"+01:00, but got {zone!r}."
        )
    options = DateOptions(dayfirst, period, zone and zone.lower(), step is not None)
    asked, codes, notes = _listed(column, "column"), Codes.of(missing), []
    keys = [] if is_none(by) else _listed(by, "by")
    try:
        table = _read_table(path, sheet, encoding, decimal, asked, notes)
        layout = find_layout(table, asked, time, keys, repeats is not None, period, notes)
        table, times = layout.table, None
        xs, kept = _values(layout, _select(table, rows), decimal, codes, notes)
        if layout.time:
            times = read_times(table, layout.time, options, decimal)
            for rival in layout.rivals if step is None else []:
                check_rival(times, read_times(table, rival, options, decimal))
            kept = with_time(table, times, kept, notes)
            kept = oldest_first(table, times, kept, reverse, notes)
        if times and not new_times(table, times, kept).all():
            xs, kept = _merge(layout, times, xs, kept, repeats, notes)
        elif by is None:
            if "period" in layout.time and any(table.names):
                check_period(table, layout.time["period"], kept, xs[:, 0])
            moments, value = times.values if times else None, layout.values[0]
            notes += check_single(table, layout.unused, np.sort(kept), moments, xs[:, 0], value)
        if keys:
            kept = long_enough(table, kept, layout.labels, notes)
        check_length(table, layout.values[0], len(kept))
        if times:
            ts = time_axis(table, times, kept, step, reverse, notes)
        else:
            ts, kept = by_position(table, kept, step, reverse, notes)
        notes += unused_times(table, layout.unused, bool(times), bool(step or time))
    except ValueError as error:
        # Whatever was refused, a wrong code page may be the cause.
        hint = f" {NOT_UNICODE}" if NOT_UNICODE in notes else ""
        raise ValueError(f"{os.fspath(path)}: {error}{hint}") from None
    return _series(layout, ts, xs[kept], kept, isinstance(column, list | tuple), notes)


def _listed(columns: Columns, option: str) -> list[object]:
    """Return an option that names no, one or several columns as a list."""
    if not isinstance(columns, list | tuple):
        return [] if columns is None else [columns]
    if not columns:
        raise ValueError(f"{option}= is an empty list. Name at least one column.")
    return list(columns)


def _check_choice(option: str, given: object, choices: tuple[object, ...]) -> None:
    if given is not None and given not in choices:
        raise ValueError(f"{option} must be {' or '.join(map(repr, choices))}, but got {given!r}.")


def _step(dt: float | str) -> float:
    """Return `dt` as a positive number. It may be given as a fraction, such as "1/12"."""
    try:
        top, bottom = dt.split("/") if isinstance(dt, str) and "/" in dt else (dt, 1)
        step = float(top) / float(bottom)
    except (ArithmeticError, TypeError, ValueError):
        step = math.nan
    if isinstance(dt, bool) or not 0 < step < math.inf:
        raise ValueError(
            f"dt= (--dt) must be a positive number or a fraction such as 1/12, but got {dt!r}."
        )
    return step


def _read_table(
    path: str | os.PathLike[str],
    sheet: str | int | None,
    encoding: str | None,
    decimal: str | None,
    columns: list[object],
    notes: list[str],
) -> Table:
    """Return the table in a file, be it text or a workbook, packed or not."""
    data, is_workbook, sheet = unpack(read_bytes(path), sheet, notes)
    if is_workbook:
        table, remarks = read_workbook(data, sheet, columns, decimal)
        notes += remarks
        return table
    lines = read_lines(data, encoding, notes)
    if sheet is not None:
        raise ValueError(
            "The table is plain text, which has no sheets. Leave out sheet= (--sheet)."
        )
    return table_in_lines(lines, decimal, notes)


def _select(table: Table, rows: tuple[int | None, int | None] | None) -> Ints:
    """Return the indices of the table's rows that the option `rows` asks for."""
    ends, count = (None, None) if rows is None else rows, int(table.rows[-1]) + 1
    if isinstance(ends, tuple | list) and len(ends) == 2:
        first, last = (1 if ends[0] is None else ends[0]), (count if ends[1] is None else ends[1])
        whole = all(isinstance(end, numbers.Integral) for end in (first, last))
        if whole and 1 <= first <= last <= count:
            return np.flatnonzero((table.rows >= first - 1) & (table.rows < last))
    raise ValueError(
        f"rows=(first, last) (--rows FIRST:LAST) must run upwards within the file's data rows, "
        f"1 to {count}, but got {rows!r}."
    )


def _values(
    layout: Layout, rows: Ints, decimal: str | None, codes: Codes, notes: list[str]
) -> tuple[Floats, Ints]:
    """Return the values of all rows, and the indices among `rows` that have any value."""
    table = layout.table
    rows = leave_out(table, rows, table.groups[rows] < 0, "label", notes)
    xs = np.stack([read_values(table, i, rows, decimal, codes, notes) for i in layout.values], 1)
    return xs, leave_out(table, rows, np.all(np.isnan(xs[rows]), axis=1), "value", notes)


def _merge(
    layout: Layout, times: Times, xs: Floats, rows: Ints, keep: str | None, notes: list[str]
) -> tuple[Floats, Ints]:
    """Merge rows of the same time as `keep` says, or refuse them and name a likely cause."""
    table, is_new = layout.table, new_times(layout.table, times, rows)
    extra = len(rows) - int(is_new.sum())
    advice = advice_on_repeats(table, layout.unused, rows, times.values)
    if keep is not None:
        note = f"Of values with the same time the {keep} was kept, which leaves {extra:,} fewer."
        notes += [note, *advice]
        return merged(xs, rows, is_new, keep)
    advice = advice or ["If a column tells several series apart, name it with by= (--by)."]
    advice += unused_times(table, layout.unused, True)
    second = int(is_new.argmin())
    a, b = rows[second - 1 : second + 1].tolist()
    raise ValueError(
        f"The time {times.cells[a]!r} is repeated, in {table.place(a)} and {table.place(b)}; "
        f"repeats in all: {extra:,}. {' '.join(advice)} To merge repeats, pass repeats= "
        "(--repeats) as first, last or mean; rows= (--rows) reads a part of the file, and "
        "time='none' (--time none) goes by the order of the rows."
    )


def _series(
    layout: Layout, ts: Floats, xs: Floats, rows: Ints, several: bool, notes: list[str]
) -> Series:
    """Assemble the result, with its arrays split by series if the table has labels."""
    table, labels = layout.table, None
    names, groups = tuple(map(table.name, layout.values)), table.groups[rows]
    counts = zip(np.sum(~np.isnan(xs), axis=0), names, strict=True)
    read = " and ".join(f"{n:,} values of {name!r}" for n, name in counts)
    arrays: list[Any] = [ts, xs if several else xs[:, 0], table.rows[rows] + 1]
    if layout.labels:
        labels = tuple(layout.labels[group] for group in np.unique(groups).tolist())
        arrays = [np.split(array, np.flatnonzero(np.diff(groups)) + 1) for array in arrays]
        read += f", in {len(labels):,} series"
    said = tuple(dict.fromkeys([f"Read {read}.", *notes]))
    return Series(arrays[0], arrays[1], names if several else names[0], arrays[2], said, labels)
