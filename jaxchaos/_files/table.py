"""The data rows of a file, by column, and what the cells of a column show."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import filterfalse, islice
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .column_names import fold, listing, means_counter, words
from .numbers import Floats, is_missing, is_number, parse_numbers

Ints = NDArray[np.intp]
T = TypeVar("T")


@dataclass(frozen=True)
class Table:
    """Columns and rows count from 0 here, and from 1 in messages."""

    names: list[str]  # Empty text where a column has no name.
    aliases: list[list[str]]  # The other rows above the data, which may name columns too.
    columns: list[Sequence[str]]
    lines: list[int]  # The line of the file that each row comes from,
    rows: Ints  # and the data row. One with a column for each month gives twelve.
    groups: Ints  # The number of its series, or -1 if it belongs to none.
    separator: str
    across: str | None = None  # If time runs across the file, the name of what its rows are of.
    _known: dict[int, list[str]] = field(default_factory=dict, init=False)
    _floats: dict[int, Floats] = field(default_factory=dict, init=False)

    def spread(self, count: int, names: list[str], columns: list[Sequence[str]]) -> "Table":
        """A table of these columns, in which each row of this one has become `count`."""
        lines, rows, groups = (np.repeat(a, count) for a in (self.lines, self.rows, self.groups))
        return Table(names, [], columns, lines.tolist(), rows, groups, self.separator)

    def name(self, column: int) -> str:
        """The name of a column, or its number if it has none."""
        return self.names[column] or f"column {column + 1}"

    def listing(self, columns: Sequence[int]) -> str:
        """Their numbers and names, for a message."""
        return listing(self.names, columns)

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return f"row {self.rows[row] + 1} (line {self.lines[row]})"

    def find(self, wanted: object, option: str) -> int:
        """The column that the user gave as this option."""
        everything = range(len(self.columns))
        if isinstance(wanted, str):
            shown = [self.name(i) for i in everything]
            searches = [(shown, str), (shown, fold), (shown, words)]
            if not wanted.strip().isdecimal():
                searches += [(names[: len(shown)], fold) for names in self.aliases]
            for names, form in searches:
                found = [i for i, name in enumerate(names) if form(name) == form(wanted) != ""]
                if len(found) == 1:
                    return found[0]
                if found:
                    raise ValueError(
                        f"Several columns are called {wanted!r}: {self.listing(found)}. Pass the "
                        f"number of one as {option}= (--{option})."
                    )
        if str(wanted).strip().isdecimal() and int(str(wanted)) - 1 in everything:
            return int(str(wanted)) - 1
        raise ValueError(
            f"There is no column {wanted!r}. Pass a name or a number as {option}= (--{option}): "
            f"{self.listing(everything)}."
        )

    def numbers(self, column: int, decimal: str | None) -> tuple[Floats, list[str]]:
        """The numbers of a column, with notes."""
        others = (cell for cells in self.columns for cell in even_sample(cells))
        return parse_numbers(self.columns[column], decimal, self.separator, others)

    def floats(self, column: int) -> Floats:
        """The numbers of a column at a glance, good enough to tell what it is for."""
        if column not in self._floats:
            decimal = "," if "," in "".join(self.known(column)) else "."
            self._floats[column] = self.numbers(column, decimal)[0]
        return self._floats[column]

    def known(self, column: int) -> list[str]:
        """Some cells of a column that are not missing, however few it has."""
        if column not in self._known:
            cells = self.columns[column]
            sample = list(filterfalse(is_missing, even_sample(cells)))
            if len(sample) < 10:
                sample = list(islice(filterfalse(is_missing, dict.fromkeys(cells)), 200))
            self._known[column] = sample
        return self._known[column]

    def share(self, column: int, test: Callable[[str], object]) -> float:
        """Of those cells, the share that passes a test."""
        known = self.known(column)
        return sum(bool(test(cell)) for cell in known) / max(len(known), 1)

    def varies(self, column: int) -> bool:
        """Whether a column has two different cells that are not empty."""
        return len(set(self.columns[column]) - {""}) > 1


def filled_down(cells: Sequence[str]) -> Sequence[str]:
    """A label that stands only on the first row of its block, as a merged cell's does, for all."""
    written = list(filter(None, cells))
    if not cells[0] or len(written) == len(cells) or len(set(written)) < len(written):
        return cells
    last = ""
    return [last := cell or last for cell in cells]


def is_numeric(table: Table, column: int) -> bool:
    """Whether a column is meant to hold numbers, even if some of its cells do not."""
    return table.share(column, is_number) >= 0.2


def is_counter(table: Table, column: int) -> bool:
    """Whether a column only numbers the rows."""
    name, cells = table.names[column], table.columns[column]
    if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    if means_counter(name):
        return True
    start = min(int(cells[0]), int(cells[-1]))
    counts = sorted(map(int, cells)) == list(range(start, start + len(cells)))
    return counts and start <= 1 and not any(map(any, table.columns[:column]))


def without(
    table: Table, rows: Ints, lacking: NDArray[np.bool_], what: str, notes: list[str]
) -> Ints:
    """Leave out the rows that lack something, with a note."""
    if count := int(lacking.sum()):
        places = np.unique(table.rows[rows[lacking]]) + 1
        listing = ", ".join(map(str, places[:3])) + (", ..." if len(places) > 3 else "")
        noun = ("row" if table.rows[-1] == len(table.rows) - 1 else "cell") + "s" * (count > 1)
        where = f"row{'s' * (len(places) > 1)} {listing}"
        notes.append(f"Left out {count:,} {noun} with no {what} ({where}).")
    return rows[~lacking]


def numbered(cells: Iterable[object]) -> Ints:
    """The same number for the same cell, from 0 in the order of first appearance."""
    seen: dict[object, int] = {}
    return np.array([seen.setdefault(cell, len(seen)) for cell in cells], dtype=np.intp)


def steps_within(values: Floats, groups: Ints) -> Floats:
    """From each value that is known to the next of its group."""
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.argsort(groups[rows], kind="stable")]
    with np.errstate(over="ignore"):
        return np.diff(values[rows])[np.diff(groups[rows]) == 0]


def in_order(values: Floats, groups: Ints) -> bool:
    """Whether the values never change direction."""
    steps = steps_within(values, groups)
    return bool((steps >= 0).all() or (steps <= 0).all())


def advances(values: Floats, groups: Ints) -> bool:
    """Whether they change, and in one direction only, as a time does."""
    return bool(steps_within(values, groups).any()) and in_order(values, groups)


def even_sample(items: Sequence[T], count: int = 100) -> Sequence[T]:
    """About `count` items from all over a sequence. The step is odd, so alternating kinds show."""
    return items[:: len(items) // count | 1]
