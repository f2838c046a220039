"""Several series in one table: telling them apart, and noticing them when nobody asked."""

import dataclasses
from collections.abc import Iterator
from unicodedata import normalize

import numpy as np

from .column_names import hints_at_label, means_part, means_time
from .columns import is_numeric
from .dates import is_year
from .groups import Ints, advances, in_order, numbered
from .numbers import Floats, is_whole
from .table import Table, filled_down


def one_below_another(table: Table) -> Table:
    """A table whose time ran across, with three columns: the label, the time and the value."""
    count = len(table.columns) - 1
    times = [time for time in table.columns[0] for _ in range(count)]
    values = [cell for row in zip(*table.columns[1:], strict=True) for cell in row]
    names = [table.across or "", "time", "value"]
    return table.spread(count, names, [table.names[1:] * len(table.lines), times, values])


def grouped(table: Table, columns: list[int], notes: list[str]) -> tuple[Table, list[str]]:
    """The table with a group for each label in these columns, and the labels."""
    if not columns:
        return table, []
    own = ([normalize("NFKC", cell) for cell in filled_down(table.columns[i])] for i in columns)
    cells = list(zip(*own, strict=True))
    labelled = np.array(list(map(any, cells)))
    if not labelled.any():
        name = table.name(columns[0])
        raise ValueError(f"The column {name!r} is empty. Name another with by= (--by).")
    groups = np.full(len(cells), -1)
    groups[labelled] = numbered(filter(any, cells))
    labels = [", ".join(label) for label in dict.fromkeys(filter(any, cells))]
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
    """Name the column within whose labels the times repeat the least, if that is much less."""
    moments = numbered(zip(table.groups[rows].tolist(), times[rows].tolist(), strict=True))
    left = {
        i: len(rows) - len(np.unique(moments * len(rows) + labels))
        for i, labels in _labels(table, free, rows)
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
    """Refuse rows that are surely of several series, and give a note if they may be.

    `rows` are in the order of the file, and no two have the same time. `xs` is from the column
    `value`. A column of labels may as well be a flag or a season, so it takes two signs to refuse.
    """
    order = np.arange(len(rows)) if times is None else np.argsort(times[rows], kind="stable")
    suspects, searches = [], 0
    for i, labels in _labels(table, free, rows):
        count = int(labels.max()) + 1
        in_blocks = bool(np.count_nonzero(np.diff(labels)) < count)
        named, leaps = hints_at_label(table.names[i]), _leap(xs[rows][order], labels[order]) > 4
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
    """Refuse numbers that were taken for months or quarters, if no seasons differ so much."""
    for _, labels in _labels(table, [column], rows):
        if _leap(xs[rows], labels) > 30:
            raise ValueError(_several(table, column, int(labels.max()) + 1))


def _several(table: Table, column: int, count: int) -> str:
    return (
        f"The file seems to hold {count:,} series, one for each {table.name(column)!r}. Read them "
        f"with {_option(table, column)}, or as one with by='none' (--by none)."
    )


def _option(table: Table, column: int) -> str:
    name = table.names[column]
    return f"by={name or column + 1!r} (--by {name if name.isidentifier() else column + 1})"


def _labels(table: Table, free: list[int], rows: Ints) -> Iterator[tuple[int, Ints]]:
    """The columns of texts or whole numbers that repeat and are no time, numbered for `rows`."""
    for i in free:
        if means_time(table.names[i]) or means_part(table.names[i]) or table.share(i, is_year) == 1:
            continue
        if is_numeric(table, i) and table.share(i, is_whole) < 0.2:
            continue
        cells = filled_down(table.columns[i])
        labels = numbered(cells[row] for row in rows.tolist())
        if 2 <= labels.max() + 1 <= 2 * len(rows) / 3 and table.varies(i):
            yield i, labels


def _leap(xs: Floats, labels: Ints) -> float:
    """How many times as far the values move where the label changes as where it stays."""
    xs, labels = xs[~np.isnan(xs)] / 8, labels[~np.isnan(xs)]
    across = np.abs(np.diff(xs))[np.diff(labels) != 0]
    order = np.argsort(labels, kind="stable")
    within = np.abs(np.diff(xs[order]))[np.diff(labels[order]) == 0]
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
