"""`read_series`: the values of one or several columns, in the order of time."""

import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .column_names import means_age
from .columns import choose_columns
from .numbers import Floats, is_missing, is_number, missing_codes
from .table import Table, find_table
from .text import read_lines
from .times import YEAR, Times, read_times

Rows = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Series:
    """A time series read from a file.

    Attributes:
        ts: The times, strictly increasing.
        xs: The values, oldest first. For a list of columns they have a row for each time, with NaN
            where one is missing.
        column: The name of the column of the values, or a tuple of them for a list.
        rows: The data row of the file that each value comes from, counted from 1.
        notes: What was assumed in reading, a short sentence each.
    """

    ts: Floats
    xs: Floats
    column: str | tuple[str, ...]
    rows: Rows
    notes: tuple[str, ...]


def read_series(
    path: str | os.PathLike[str],
    *,
    column: str | int | Sequence[str | int] | None = None,
    time: str | int | None = None,
    dt: float | str | None = None,
    reverse: bool = False,
    rows: tuple[int | None, int | None] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    repeats: str | None = None,
) -> Series:
    r"""Read one series from a text table of up to 50 MB and two million lines.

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
    _check_choice("dayfirst= (--day-first, --month-first)", dayfirst, (True, False))
    several = isinstance(column, list | tuple)
    asked: Any = column if several else [] if column is None else [column]
    if several and not asked:
        raise ValueError("column= is an empty list. Name at least one column.")
    notes: list[str] = []
    try:
        table = find_table(read_lines(path, encoding, notes), decimal, notes)
        values, time_columns = choose_columns(table, asked, time)
        chosen = _select(rows, len(table.lines))
        xs = np.stack([_values(table, value, chosen, decimal, notes) for value in values], axis=1)
        kept = _without(chosen, np.all(np.isnan(xs[chosen]), axis=1), "value", notes)
        if time_columns:
            times = read_times(table, time_columns, dayfirst, decimal, step is not None)
            kept = _sort(table, times, kept, reverse, notes)
            xs, kept = _merge(table, times, xs, kept, repeats, notes)
            _check_length(table, values[0], kept)
            ts = _axis(times, kept, step, reverse, notes)
        else:
            ts, kept = _count(table, kept, step, reverse, notes)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    names, xs = tuple(map(table.name, values)), xs[kept]
    counts = zip(np.sum(~np.isnan(xs), axis=0), names, strict=True)
    notes.insert(0, f"Read {' and '.join(f'{n:,} values of {name!r}' for n, name in counts)}.")
    found = (xs, names) if several else (xs[:, 0], names[0])
    return Series(ts, *found, kept + 1, tuple(dict.fromkeys(notes)))


def _check_choice(option: str, given: object, choices: tuple[object, ...]) -> None:
    if given is not None and given not in choices:
        raise ValueError(f"{option} must be {' or '.join(map(repr, choices))}, but got {given!r}.")


def _step(dt: float | str) -> float:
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


def _select(rows: tuple[int | None, int | None] | None, count: int) -> Rows:
    """The data rows that were asked for, counted from 0."""
    ends = (None, None) if rows is None else rows
    if isinstance(ends, tuple | list) and len(ends) == 2:
        first, last = (1 if ends[0] is None else ends[0]), (count if ends[1] is None else ends[1])
        whole = all(isinstance(end, numbers.Integral) for end in (first, last))
        if whole and 1 <= first <= last <= count:
            return np.arange(first - 1, last)
    raise ValueError(
        f"rows=(first, last) (--rows FIRST:LAST) must run upwards within the file's data rows, "
        f"1 to {count}, but got {rows!r}."
    )


def _values(table: Table, column: int, rows: Rows, decimal: str | None, notes: list[str]) -> Floats:
    """Those of all data rows. They are checked in `rows`."""
    xs, remarks = table.numbers(column, decimal)
    notes += remarks
    for row in rows[np.isnan(xs[rows])].tolist():
        if not is_missing(cell := table.columns[column][row]):
            cure = "Check decimal= (--decimal), correct it" if is_number(cell) else "Correct it"
            raise ValueError(
                f"{table.name(column)!r} has {cell[:60]!r} in {table.place(row)}, which does not "
                f"read as a finite number. {cure} or empty the cell, or choose other data with "
                "rows= (--rows) or column= (--column)."
            )
    for code in missing_codes(xs):
        if (xs[rows] == code).any():
            notes.append(f"{code:g} lies far from the other values and was taken to mean missing.")
        xs[xs == code] = np.nan
    _check_length(table, column, rows[~np.isnan(xs[rows])])
    return xs


def _without(rows: Rows, lacking: NDArray[np.bool_], what: str, notes: list[str]) -> Rows:
    if count := int(lacking.sum()):
        listing = ", ".join(map(str, rows[lacking][:3] + 1)) + (", ..." if count > 3 else "")
        noun = "row" if count == 1 else "rows"
        notes.append(f"Left out {count:,} {noun} with no {what} ({noun} {listing}).")
    return rows[~lacking]


def _check_length(table: Table, column: int, rows: Rows) -> None:
    if len(rows) < 2:
        raise ValueError(
            f"A series needs at least two values, but {table.name(column)!r} has {len(rows)}. "
            "Check the file, column= (--column) and rows= (--rows)."
        )


def _sort(table: Table, times: Times, rows: Rows, reverse: bool, notes: list[str]) -> Rows:
    """The rows that have a time, oldest first. Those of the same time keep their order."""
    unknown = np.isnan(times.values[rows])
    for row in rows[unknown].tolist():
        if not is_missing(cell := times.cells[int(row)]):
            raise ValueError(
                f"{times.name!r} has {cell[:60]!r} in {table.place(row)}, which does not read as "
                f"a {'date' if times.dated else 'time'}. {' '.join([*times.notes, 'Correct it'])}, "
                "leave it out with rows= (--rows), or name another column with time= (--time); "
                "time='none' with dt= (--dt) goes by the order of the rows."
            )
    rows = _without(rows, unknown, "time", notes)
    notes += times.notes
    backwards = reverse and not times.dated
    values = -times.values[rows] if backwards else times.values[rows]
    steps = np.diff(values)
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
    return rows[np.argsort(values, kind="stable")]


def _merge(
    table: Table, times: Times, xs: Floats, rows: Rows, repeats: str | None, notes: list[str]
) -> tuple[Floats, Rows]:
    """Leave one row for each time. Each column keeps its own first, last or mean value."""
    is_new = np.diff(times.values[rows], prepend=np.nan) != 0
    if is_new.all():
        return xs, rows
    extra = len(rows) - int(is_new.sum())
    if repeats is None:
        second = int(is_new.argmin())
        a, b = rows[second - 1 : second + 1].tolist()
        raise ValueError(
            f"The time {times.cells[a]!r} is repeated, in {table.place(a)} and {table.place(b)}; "
            f"repeats in all: {extra:,}. Pass repeats= (--repeats) as first, last or mean. If the "
            "file holds several series, choose one with rows= (--rows)."
        )
    notes.append(
        f"Of values with the same time the {repeats} was kept, which leaves {extra:,} fewer."
    )
    starts = np.flatnonzero(is_new)
    kept = rows[np.append(starts[1:], len(rows)) - 1 if repeats == "last" else starts]
    merged, times_of = np.full_like(xs, np.nan), np.cumsum(is_new) - 1
    for values, column in zip(xs[rows].T, merged.T, strict=True):
        seen = ~np.isnan(values)
        own, first, sizes = np.unique(times_of[seen], return_index=True, return_counts=True)
        if repeats == "mean":
            column[kept[own]] = np.add.reduceat(values[seen], first) / sizes
        else:
            column[kept[own]] = values[seen][first + (sizes - 1) * (repeats == "last")]
    return merged, kept


def _axis(times: Times, rows: Rows, step: float | None, reverse: bool, notes: list[str]) -> Floats:
    values, first = times.values[rows], times.cells[rows[0]]
    if step is not None:
        notes.append(f"Time goes in equal steps of {step:g}, in the order of {times.name!r}.")
        return np.arange(len(rows), dtype=float) * step
    if times.dated:
        notes.append(f"Time is in years of 365.25 days since {first}, from {times.name!r}.")
        return (values - values[0]) / YEAR
    if reverse:
        notes.append(f"Time is {first} minus {times.name!r}, in the unit of that column.")
        return values[0] - values
    notes.append(f"Time is {times.name!r}, in the unit of that column.")
    return values


def _count(
    table: Table, rows: Rows, step: float | None, reverse: bool, notes: list[str]
) -> tuple[Floats, Rows]:
    """Times from the rows' positions, so that a missing value still takes its step."""
    order = "last" if reverse else "first"
    notes.append(f"With no time column, the {order} row is the oldest and each row is one step.")
    if step is None:
        notes.append("A step is one unit of time; pass dt= (--dt) for another.")
    else:
        notes.append(f"A step is {step:g} units of time.")
    if table.lines[rows[-1]] - table.lines[rows[0]] > rows[-1] - rows[0]:
        notes.append("Blank lines and text among the data take no step; NA marks a missing value.")
    rows = rows[::-1] if reverse else rows
    return np.abs(rows - rows[0]) * (step or 1.0), rows
