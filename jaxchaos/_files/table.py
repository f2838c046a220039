"""The table holds the data rows of a file by column, as text.

What a column is for is judged from a sample of its cells, so that guessing stays cheap in a long
file. A table may hold several series: `groups` numbers the series of each row, and the functions on
steps and order look only within each.
"""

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
    """A table holds the data as cells. Columns and rows count from 0, but from 1 in messages."""

    names: list[str]  # Empty text where a column has no name.
    aliases: list[list[str]]  # The other rows above the data, which may name columns too.
    columns: list[Sequence[str]]
    lines: list[int]  # The line of the file that each row comes from.
    rows: Ints  # The file's data row of each. One with a column for each month gives twelve.
    groups: Ints  # The number of each row's series, or -1 if it has none.
    separator: str
    across: str | None = None  # If time runs across the file, the heading of its labels.
    _known: dict[int, list[str]] = field(default_factory=dict, init=False)
    _floats: dict[int, Floats] = field(default_factory=dict, init=False)

    def spread(self, count: int, names: list[str], columns: list[Sequence[str]]) -> "Table":
        """Return a table of these columns, in which each row of this one has become `count`."""
        lines, rows, groups = (np.repeat(a, count) for a in (self.lines, self.rows, self.groups))
        return Table(names, [], columns, lines.tolist(), rows, groups, self.separator)

    def name(self, column: int) -> str:
        """Return the name of a column, or its number if it has none."""
        return self.names[column] or f"column {column + 1}"

    def listing(self, columns: Sequence[int]) -> str:
        """List the numbers and names of these columns, for a message."""
        return listing(self.names, columns)

    def place(self, row: int) -> str:
        """Say where a row is in the file, for a message."""
        return f"row {self.rows[row] + 1} (line {self.lines[row]})"

    def find(self, wanted: object, option: str) -> int:
        """Return the index of the column that the user gave, by name or number, as `option`."""
        everything = range(len(self.columns))
        if isinstance(wanted, str):
            shown = [self.name(i) for i in everything]
            searches = [(shown, str), (shown, fold), (shown, words)]
            if not wanted.strip().isdecimal():
                searches += [(names[: len(shown)], fold) for names in self.aliases]
            for names, form in searches:
                matches = [i for i, name in enumerate(names) if form(name) == form(wanted) != ""]
                if len(matches) == 1:
                    return matches[0]
                if matches:
                    raise ValueError(
                        f"Several columns are called {wanted!r}: {self.listing(matches)}. Pass the "
                        f"number of one as {option}= (--{option})."
                    )
        if str(wanted).strip().isdecimal() and int(str(wanted)) - 1 in everything:
            return int(str(wanted)) - 1
        raise ValueError(
            f"There is no column {wanted!r}. Pass a name or a number as {option}= (--{option}): "
            f"{self.listing(everything)}."
        )

    def numbers(self, column: int, decimal: str | None) -> tuple[Floats, list[str]]:
        """Return the numbers of a column, and notes on how they were read."""
        others = (cell for cells in self.columns for cell in even_sample(cells))
        return parse_numbers(self.columns[column], decimal, self.separator, others)

    def floats(self, column: int) -> Floats:
        """Return a column's numbers with a guessed decimal mark, to tell what it is for."""
        if column not in self._floats:
            decimal = "," if "," in "".join(self.known(column)) else "."
            self._floats[column] = self.numbers(column, decimal)[0]
        return self._floats[column]

    def known(self, column: int) -> list[str]:
        """Return a sample of a column's cells that are not missing, however few it has."""
        if column not in self._known:
            cells = self.columns[column]
            sample = list(filterfalse(is_missing, even_sample(cells)))
            if len(sample) < 10:
                sample = list(islice(filterfalse(is_missing, dict.fromkeys(cells)), 200))
            self._known[column] = sample
        return self._known[column]

    def share(self, column: int, test: Callable[[str], object]) -> float:
        """Return the share of a column's `known` cells that pass a test."""
        known = self.known(column)
        return sum(bool(test(cell)) for cell in known) / max(len(known), 1)

    def varies(self, column: int) -> bool:
        """Whether a column has two different cells that are not empty."""
        return len(set(self.columns[column]) - {""}) > 1


def filled_down(cells: Sequence[str]) -> Sequence[str]:
    """Repeat each label down its block, if only the first row has it, as with merged cells."""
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


def leave_out(
    table: Table, rows: Ints, lacking: NDArray[np.bool_], what: str, notes: list[str]
) -> Ints:
    """Return the `rows` that are not `lacking`, with a note on how many have no `what`."""
    if count := int(lacking.sum()):
        places = np.unique(table.rows[rows[lacking]]) + 1
        listing = ", ".join(map(str, places[:3])) + (", ..." if len(places) > 3 else "")
        noun = ("row" if table.rows[-1] == len(table.rows) - 1 else "cell") + "s" * (count > 1)
        where = f"row{'s' * (len(places) > 1)} {listing}"
        notes.append(f"Left out {count:,} {noun} with no {what} ({where}).")
    return rows[~lacking]


def numbered(cells: Iterable[object]) -> Ints:
    """Give equal cells the same number, from 0 in the order of their first appearance."""
    seen: dict[object, int] = {}
    return np.array([seen.setdefault(cell, len(seen)) for cell in cells], dtype=np.intp)


def steps_within(values: Floats, groups: Ints) -> Floats:
    """Return the step from each value that is not NaN to the next one of its group."""
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.argsort(groups[rows], kind="stable")]
    with np.errstate(over="ignore"):
        return np.diff(values[rows])[np.diff(groups[rows]) == 0]


def in_order(values: Floats, groups: Ints) -> bool:
    """Whether the values never rise, or never fall, within the groups."""
    steps = steps_within(values, groups)
    return bool((steps >= 0).all() or (steps <= 0).all())


def advances(values: Floats, groups: Ints) -> bool:
    """Whether the values change within the groups, and in one direction only, as a time does."""
    return bool(steps_within(values, groups).any()) and in_order(values, groups)


def even_sample(items: Sequence[T], count: int = 100) -> Sequence[T]:
    """Return about `count` items from all over a sequence, or all of a short one.

    The stride is odd, so that both kinds of row show where two kinds alternate.
    """
    return items[:: len(items) // count | 1]
