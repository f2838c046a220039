"""A table with a row for each year and a column for each month, or for each quarter."""

import re
from collections.abc import Sequence

from .column_names import means_part
from .columns import is_numeric
from .dates import ANY_YEAR
from .periods import ROMAN, months_by_name
from .table import Table
from .time_parts import likeliest, two_times

_YEAR = re.compile(rf"{ANY_YEAR}(?:[.,]0+|[-/–]\d\d(?:\d\d)?)?")  # Or a season: 1990-91.
_NUMBERED = re.compile(r"([^\W\d]*?)[\s_.]*(\d\d?|\b[ivx]+\b)[\s_.]*([^\W\d]*)\.?")


def month_by_month(
    table: Table, year: int | None, kept: list[int], period: str | None, notes: list[str]
) -> Table | None:
    """The table with a row for each month, if it is of that kind.

    Its last three columns are the year, the month and the value. The others keep their numbers,
    but only those that are `kept` or that repeat, as labels do, keep their cells.
    """
    outer = {*range(min(len(table.columns), 10)), len(table.columns) - 1} - set(kept)
    dated = [i for i in (sorted(outer) if year is None else [year]) if _has_years(table, i)]
    if not (dated := [i for i in dated if table.names[i].lower() not in months_by_name()]):
        return None
    year, *rivals = likeliest(table, dated, set())
    months = _named(table, year) or _unnamed(table, year, period)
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
    """Months such as 1990-01 are spelled like seasons, but many share a year."""
    known = table.known(column)
    distinct = len({cell[:4] for cell in known}) == len(set(known))
    return distinct and table.share(column, _YEAR.fullmatch) >= 0.9


def _named(table: Table, year: int) -> dict[int, int]:
    """The month of each column, by the names in the header."""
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
        numbers = [_number(name, "m", "month") for name in names]
        whole = start + 12 <= len(table.columns)
        if whole and (
            shared >= 4 or initials or numbers[:12] == [*range(1, 13)] and not numbers[12]
        ):
            return {start + k: k + 1 for k in range(12)}
        quarters = [_number(name, "qtk", "quarter") for name in names[:5]]
        if quarters == [1, 2, 3, 4, None] and not names[0].isdecimal():
            return {start + k: 3 * k + 1 for k in range(4)}
    return months if len(months) > 2 and not _has_twelve(table, year) else {}


def _first_run(months: dict[int, int | None]) -> dict[int, int]:
    found: dict[int, int] = {}
    for column, month in months.items():
        if month in found.values():
            return found if len(found) == 12 else {}
        if month is not None:
            found[column] = month
    return found


def _number(name: str, letters: str, part: str) -> int | None:
    """Of a name such as 3, III, M03 or Quarter 3."""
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


def _unnamed(table: Table, year: int, period: str | None) -> dict[int, int]:
    """Twelve columns are months if the table has no header, or if the user says so."""
    if not _has_twelve(table, year):
        return {}
    if any(table.names) and period != "month":
        raise ValueError(
            f"Several columns hold numbers: {table.listing(range(year + 1, year + 13))}. If they "
            "are months, pass period='month' (--period month). Else choose with column= (--column)."
        )
    return {year + month: month for month in range(1, 13)}
