"""Tell what each column of a table is for: the values, the time, or the labels of series.

`find_layout` first brings the table to one row for each time of each series. A row with a column
for each month becomes twelve rows, and the rows of several series get their groups. The checks at
the end notice a table that holds several series although the user has not said so.
"""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from .column_names import fold, hints_at_label, means_part, means_time, words
from .dates import ANY_YEAR, ROMAN, is_year, months_by_name
from .numbers import Floats, is_whole
from .table import (
    Ints,
    Table,
    advances,
    filled_down,
    in_order,
    is_counter,
    is_numeric,
    numbered,
    steps_within,
)
from .time_columns import choose_time, rival_times
from .time_parts import Parts, likeliest, two_times
from .values import no_values

_YEAR = re.compile(rf"{ANY_YEAR}(?:[.,]0+|[-/–]\d\d(?:\d\d)?)?")  # Or a season: 1990-91.
# This splits a name such as M03 or "3. Quartal" into a word, a number and another word.
_NUMBERED = re.compile(r"([^\W\d]*?)[\s_.]*(\d\d?|\b[ivx]+\b)[\s_.]*([^\W\d]*)\.?")


class Layout(NamedTuple):
    """A layout is a table with a row for each time, and the indices of its columns by their use."""

    table: Table
    values: list[int]
    time: Parts
    rivals: list[Parts]  # Other columns that may as well be the time.
    unused: list[int]
    labels: list[str]  # The label of each of the table's groups. Empty for a single series.


def is_none(option: object) -> bool:
    """Whether the user says that no column has this use."""
    return isinstance(option, str) and fold(option) == "none"


def find_layout(
    table: Table,
    columns: list[object],
    time: object,
    by: list[object],
    merging: bool,
    period: str | None,
    notes: list[str],
) -> Layout:
    """Find the columns that the user has named, and guess the uses of the others.

    `columns`, `time`, `by` and `period` are the options of `read_series`. `merging` says that the
    user has told what to do with repeated times.
    """
    if table.across is not None and by:
        table = one_below_another(table)
    values = [table.find(column, "column") for column in columns]
    keys = [table.find(column, "by") for column in by]
    asked = None if time is None or is_none(time) else table.find(time, "time")
    if len(set(values)) < len(values):
        raise ValueError("column= (--column) names a column twice. Give each once.")
    for one, other, uses in (
        (values, [asked], "time and the values. Change column= (--column) or time= (--time)"),
        (keys, [asked, *values], "labels and the time or the values. Change by= (--by)"),
    ):
        if both := set(one) & set(other):
            name = table.name(both.pop())
            raise ValueError(f"{name!r} cannot be both the {uses}; columns count from 1.")
    table, labels = grouped(table, keys, notes)
    parts: Parts = {}
    if not values and (monthly := month_by_month(table, asked, keys, period, notes)):
        year, month, *values = range(len(table.columns), len(monthly.columns))
        table, keys = monthly, [*keys, year, month]
        parts = {} if is_none(time) else {"year": year, "month": month}
    free = set(range(len(table.columns))) - {*values, *keys}
    if sought := not parts and not is_none(time):
        parts = choose_time(table, asked, free, merging)
    free -= set(parts.values())
    values = values or [guess_value(table, sorted(free), bool(parts))]
    free -= set(values)
    rivals = rival_times(table, parts, free) if sought and parts and asked is None else []
    return Layout(table, values, parts, rivals, sorted(free), labels)


def guess_value(table: Table, free: Sequence[int], has_time: bool) -> int:
    """Return the one column of numbers among the `free` ones, or refuse if it is in doubt."""
    numeric = [i for i in free if is_numeric(table, i) and not means_time(table.names[i])]
    data = [i for i in numeric if not is_counter(table, i)]
    data = [i for i in data if table.varies(i)] or (data if len(table.lines) < 10 else [])
    # The statistical offices' common format, SDMX, fixes the name of the values.
    data = [i for i in data if words(table.names[i]) == "obs value"] or data
    if empty := [i for i in free if table.names[i] and not table.known(i)]:
        # What is left beside an empty column may be a time that has no telling name.
        lone = len(data) == 1 and not has_time and data[0] < empty[0]
        if not data or (lone and advances(table.floats(data[0]), table.groups)):
            raise ValueError(no_values(table, empty[0]))
    if len(data := data or numeric) == 1:
        return data[0]
    if data:
        raise ValueError(
            f"Several columns hold numbers: {table.listing(data)}. Choose one or more, by name or "
            "number, with column= (--column)."
        )
    if not (others := [i for i in free if table.known(i) and not is_numeric(table, i)]):
        raise ValueError("No column beside the time has any value. Export the data again.")
    raise ValueError(
        f"No column beside the time holds numbers: {table.name(others[-1])!r} has text such as "
        f"{table.known(others[-1])[0][:60]!r}. Write plain numbers, name codes with missing= "
        "(--missing), or name the values with column= (--column): "
        f"{table.listing(range(len(table.columns)))}."
    )


def month_by_month(
    table: Table, year: int | None, kept: list[int], period: str | None, notes: list[str]
) -> Table | None:
    """Unfold a table with a row for each year and a column for each month or quarter.

    The result has a row for each month, or is None if the table is of another kind. Its last three
    columns are the year, the month and the value. The others keep their numbers, but only those
    that are `kept` or that repeat, as labels do, keep their cells.
    """
    outer = {*range(min(len(table.columns), 10)), len(table.columns) - 1} - set(kept)
    dated = [i for i in (sorted(outer) if year is None else [year]) if _has_years(table, i)]
    if not (dated := [i for i in dated if table.names[i].lower() not in months_by_name()]):
        return None
    year, *rivals = likeliest(table, dated, set())
    months = _named_months(table, year) or _unnamed_months(table, year, period)
    if not months or set(months) & set(kept):
        return None
    for i in rivals:
        if i not in months and table.columns[i] != table.columns[year]:
            raise ValueError(two_times(table.name(year), table.name(i)))
    count, order = len(months), list(months.values())
    # A water year begins in October, say. Columns in the order of the alphabet are no such year.
    turning = all((b - a) % 12 == 1 for a, b in zip(order, order[1:], strict=False))
    later = [turning and month < order[0] for month in order]
    years = [
        str(int(cell[:4]) + next_year) if _YEAR.fullmatch(cell) else cell
        for cell in table.columns[year]
        for next_year in later
    ]
    values = [cell for row in zip(*(table.columns[i] for i in months), strict=True) for cell in row]
    blank = ("",) * len(values)

    def spread(i: int) -> Sequence[str]:
        cells = table.columns[i]
        is_label = i < min(months) and i != year and len(set(cells)) < len(cells)
        return [cell for cell in cells for _ in months] if i in kept or is_label else blank

    span = f"{table.name(min(months))} to {table.name(max(months))}"
    notes.append(
        f"The {count} columns from {span} were read as one series through the year. To read one of "
        "them alone, pass column= (--column)."
    )
    columns = [
        *map(spread, range(len(table.columns))),
        years,
        [*map(str, order)] * len(table.lines),
    ]
    return table.spread(count, [*table.names, table.name(year), "month", span], [*columns, values])


def _has_years(table: Table, column: int) -> bool:
    """Whether a column holds years or seasons. Months such as 1990-01 differ by sharing a year."""
    known = table.known(column)
    distinct = len({cell[:4] for cell in known}) == len(set(known))
    return distinct and table.share(column, _YEAR.fullmatch) >= 0.9


def _named_months(table: Table, year: int) -> dict[int, int]:
    """Map each column that the header names as a month or a quarter to its first month."""
    header = {i: table.names[i].lower().rstrip(".") for i in range(len(table.columns))}
    # A name that returns begins a second table.
    months = _first_run({i: months_by_name().get(name) for i, name in header.items()})
    if len(months) == 12:
        return months
    for start in range(year + 1, min(year + 10, len(table.columns) - 2)):
        names = [header.get(i, "") for i in range(start, start + 13)]
        # Most languages share enough of the Latin names to show where the others stand.
        shared = sum(months_by_name().get(name[:3]) == month for month, name in enumerate(names, 1))
        initials = "".join(name[:1] for name in names)[:12] == "jfmamjjasond"
        numbers = [_period_number(name, "m", "month") for name in names]
        whole = start + 12 <= len(table.columns)
        if whole and (
            shared >= 4 or initials or numbers[:12] == [*range(1, 13)] and not numbers[12]
        ):
            return {start + k: k + 1 for k in range(12)}
        quarters = [_period_number(name, "qtk", "quarter") for name in names[:5]]
        if quarters == [1, 2, 3, 4, None] and not names[0].isdecimal():
            return {start + k: 3 * k + 1 for k in range(4)}
    return months if len(months) > 2 and not _has_twelve(table, year) else {}


def _first_run(months: dict[int, int | None]) -> dict[int, int]:
    """Return the columns that have a month, or none if a month repeats before all twelve came."""
    run: dict[int, int] = {}
    for column, month in months.items():
        if month in run.values():
            return run if len(run) == 12 else {}
        if month is not None:
            run[column] = month
    return run


def _period_number(name: str, letters: str, part: str) -> int | None:
    """Return the number in a name such as 3, III, M03 or Quarter 3, or None.

    A word beside the number must be one of the `letters`, or a name of this `part` of a date.
    """
    if not (match := _NUMBERED.fullmatch(name[:40])):
        return None
    word, number = (
        match[1] + match[3],
        int(match[2]) if match[2].isdecimal() else ROMAN.get(match[2]),
    )
    return number if not word or word in [*letters] or means_part(word, part) else None


def _has_twelve(table: Table, year: int) -> bool:
    """Whether twelve columns of numbers follow the years, with at most two of totals."""
    return (
        13 <= len(table.columns) - year <= 15
        and all(is_numeric(table, i) for i in range(year + 1, year + 13))
        and len(set(table.columns[year])) >= len(table.lines) / 2
    )


def _unnamed_months(table: Table, year: int, period: str | None) -> dict[int, int]:
    """Take twelve columns for the months, if the table has no header or if the user says so."""
    if not _has_twelve(table, year):
        return {}
    if any(table.names) and period != "month":
        raise ValueError(
            f"Several columns hold numbers: {table.listing(range(year + 1, year + 13))}. If they "
            "are months, pass period='month' (--period month). Else choose with column= (--column)."
        )
    return {year + month: month for month in range(1, 13)}


def one_below_another(table: Table) -> Table:
    """Stack the series of a table whose time ran across, as columns of label, time and value."""
    count = len(table.columns) - 1
    times = [time for time in table.columns[0] for _ in range(count)]
    values = [cell for row in zip(*table.columns[1:], strict=True) for cell in row]
    names = [table.across or "", "time", "value"]
    return table.spread(count, names, [table.names[1:] * len(table.lines), times, values])


def grouped(table: Table, columns: list[int], notes: list[str]) -> tuple[Table, list[str]]:
    """Return the table with a group for each label in these columns, and the labels."""
    if not columns:
        return table, []
    filled = ([normalize("NFKC", cell) for cell in filled_down(table.columns[i])] for i in columns)
    cells = list(zip(*filled, strict=True))
    labelled = np.array(list(map(any, cells)))
    if not labelled.any():
        name = table.name(columns[0])
        raise ValueError(f"The column {name!r} is empty. Name another with by= (--by).")
    groups = np.full(len(cells), -1)
    groups[labelled] = numbered(filter(any, cells))
    labels = [", ".join(label) for label in dict.fromkeys(filter(any, cells))]
    # Labels that differ only in case or in a trailing ".0" are likely to be meant as one.
    first: dict[str, str] = {}
    for label in labels:
        twin = first.setdefault(label.casefold().removesuffix(".0").strip("."), label)
        if twin != label:
            notes.append(f"{twin!r} and {label!r} are spelled differently, and so are two series.")
            break
    return dataclasses.replace(table, groups=groups), labels


def long_enough(table: Table, rows: Ints, labels: list[str], notes: list[str]) -> Ints:
    """Leave out the series that have less than two values."""
    sizes = np.bincount(table.groups[rows], minlength=len(labels))
    if sizes.max() < 2:
        raise ValueError("No label has two values, which a series needs. Check by= (--by).")
    if len(short := np.flatnonzero(sizes < 2)):
        example = labels[short[0]]
        notes.append(f"Left out {len(short):,} series of less than two values, as {example!r}.")
    return rows[sizes[table.groups[rows]] > 1]


def advice_on_repeats(table: Table, free: list[int], rows: Ints, times: Floats) -> list[str]:
    """Return advice to tell series apart by the column that removes the most repeated times.

    There is no advice unless that column removes at least half of the repeats.
    """
    moments = numbered(zip(table.groups[rows].tolist(), times[rows].tolist(), strict=True))
    # Labels are below len(rows), so moment * len(rows) + label numbers each pair of the two.
    left = {
        i: len(rows) - len(np.unique(moments * len(rows) + labels))
        for i, labels in _label_columns(table, free, rows)
    }
    best = min(left, key=lambda i: (left[i], not hints_at_label(table.names[i])), default=None)
    if best is None or left[best] > (len(rows) - moments.max() - 1) / 2:
        return []
    if table.groups.any():
        return [f"{table.name(best)!r} seems to tell series apart too: add it to by= (--by)."]
    return [f"If each {table.name(best)!r} is a series, read them with {_option(table, best)}."]


def check_single(
    table: Table, free: list[int], rows: Ints, times: Floats | None, xs: Floats, value: int
) -> list[str]:
    """Refuse rows that are surely of several series, and return a note if they may be.

    `rows` are in the order of the file, and no two have the same time. `xs` is from the column
    `value`. A column of labels may as well be a flag or a season, so it takes two signs to refuse.

    The signs are heuristics: the labels come in blocks, the column is named like a label, and the
    values leap by over 4 usual steps where the label changes. The series also `overlap` if their
    times interleave or, with no time, if some column starts again with each label.
    """
    order = np.arange(len(rows)) if times is None else np.argsort(times[rows], kind="stable")
    suspects, searches = [], 0
    for i, labels in _label_columns(table, free, rows):
        count = int(labels.max()) + 1
        in_blocks = bool(np.count_nonzero(np.diff(labels)) < count)
        named, leaps = (
            hints_at_label(table.names[i]),
            _leap_ratio(xs[rows][order], labels[order]) > 4,
        )
        if times is None:
            searches += in_blocks  # Each goes through all columns, so a wide table gets only some.
            overlap = in_blocks and searches < 10 and _restarts(table, free, rows, labels)
        else:
            overlap = np.count_nonzero(np.diff(labels[order])) >= count
        if (in_blocks and (named or overlap)) or (overlap and named and leaps):
            raise ValueError(_several(table, i, count))
        if named or leaps or (in_blocks and (i < value or not is_numeric(table, i))):
            suspects.append(i)
    note = "The rows were read as one series. If they are several, pass by= (--by): "
    return [f"{note}{table.listing(suspects)}."] if suspects else []


def check_period(table: Table, column: int, rows: Ints, xs: Floats) -> None:
    """Refuse a column that was taken for months or quarters, if it more likely numbers series.

    The sign is that the values move over 30 times as far from one period to the next as from year
    to year within a period, which is a heuristic bound on how much seasons differ.
    """
    for _, labels in _label_columns(table, [column], rows):
        if _leap_ratio(xs[rows], labels) > 30:
            raise ValueError(_several(table, column, int(labels.max()) + 1))


def _several(table: Table, column: int, count: int) -> str:
    """Return the message for a table that seems to hold `count` series."""
    return (
        f"The file seems to hold {count:,} series, one for each {table.name(column)!r}. Read them "
        f"with {_option(table, column)}, or as one with by='none' (--by none)."
    )


def _option(table: Table, column: int) -> str:
    """Return the option `by` that names this column, as a message shows it."""
    name = table.names[column]
    return f"by={name or column + 1!r} (--by {name if name.isidentifier() else column + 1})"


def _label_columns(table: Table, free: list[int], rows: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each column that may hold labels, with its cells in `rows` numbered.

    Such a column has texts or whole numbers that repeat, and is no time.
    """
    for i in free:
        if means_time(table.names[i]) or means_part(table.names[i]) or table.share(i, is_year) == 1:
            continue
        if is_numeric(table, i) and table.share(i, is_whole) < 0.2:
            continue
        cells = filled_down(table.columns[i])
        labels = numbered(cells[row] for row in rows.tolist())
        if 2 <= labels.max() + 1 <= 2 * len(rows) / 3 and table.varies(i):
            yield i, labels


def _leap_ratio(xs: Floats, labels: Ints) -> float:
    """Return the median step of the values where the label changes, over that within a label."""
    # Dividing by a power of 2 changes no ratio, and keeps the steps of huge values finite.
    xs, labels = xs[~np.isnan(xs)] / 8, labels[~np.isnan(xs)]
    across = np.abs(np.diff(xs))[np.diff(labels) != 0]
    within = np.abs(steps_within(xs, labels))
    if not (len(across) and within.any()):
        return 0.0
    return float(np.median(across)) / float(np.median(within[within > 0]))


def _restarts(table: Table, free: list[int], rows: Ints, labels: Ints) -> bool:
    """Whether some column begins again with each label, as the frames of a track do."""
    for i in free:
        if is_numeric(table, i):
            values = table.floats(i)[rows]
            if advances(values, labels) and not in_order(values, np.zeros_like(labels)):
                return True
    return False
