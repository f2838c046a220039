"""Which column holds the values, or why none does."""

from collections.abc import Sequence

from .column_names import means_counter, means_time, words
from .groups import advances
from .numbers import is_number
from .table import Table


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


def guess_value(table: Table, free: Sequence[int], has_time: bool) -> int:
    """The one column of numbers among those that have no other use."""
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


def no_values(table: Table, column: int) -> str:
    """The refusal of a column whose cells are all missing."""
    mark = next(filter(None, table.columns[column]), "")
    return (
        f"The column {table.name(column)!r} is empty"
        + f": it has only marks for a missing value, such as {mark[:60]!r}" * bool(mark)
        + ". Export the data again, with the results of any formulas, or name another column with "
        "column= (--column)."
    )
