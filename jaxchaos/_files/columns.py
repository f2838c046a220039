"""Which column holds the time, and which the values."""

import re
from collections.abc import Callable, Sequence
from itertools import filterfalse, islice

import numpy as np

from .cells import even_sample
from .column_names import fold, hints_at_time, means_counter, means_time, words
from .dates import in_order, is_clock, is_date
from .numbers import is_missing, is_number
from .table import Table

# The names of columns that each hold a part of the date, from the largest part down.
_PARTS = (
    r"year|yr|yy|yyyy|jahr",
    r"month|mon|mo|mm|mn|monat|quarter|qtr",
    r"day|dy|da|dd|tag",
    r"hour|hr|hh",
    r"minute|min|mm|mn",
)
_PACKED_DATE = re.compile(r"(?:18|19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d)?")


def choose_columns(
    table: Table, columns: Sequence[str | int], time: str | int | None
) -> tuple[list[int], list[int]]:
    """The columns of the values, and those that make up the time: none, one or several."""
    values = [_find(table, column, "column") for column in columns]
    if len(set(values)) < len(values):
        raise ValueError("column= (--column) names a column twice. Give each once.")
    numeric = [i for i, cells in enumerate(table.columns) if _share(cells, is_number) >= 0.2]
    if time is None:
        times = _guess_time(table, numeric, values)
    elif isinstance(time, str) and fold(time) == "none":
        times = []
    else:
        times = _with_parts(table, _find(table, time, "time"), values)
    values = values or [_guess_value(table, [i for i in numeric if i not in times])]
    if both := set(values) & set(times):
        raise ValueError(
            f"{table.name(min(both))!r} cannot be both the time and the values. Change column= "
            "(--column) or time= (--time); columns count from 1."
        )
    return values, times


def _find(table: Table, wanted: str | int, option: str) -> int:
    everything = range(len(table.columns))
    if isinstance(wanted, str):
        shown = [table.name(i) for i in everything]
        searches = [(shown, str), (shown, fold), (shown, words)]
        if not wanted.strip().isdecimal():
            searches += [(names[: len(shown)], fold) for names in table.aliases]
        for names, form in searches:
            found = [i for i, name in enumerate(names) if form(name) == form(wanted) != ""]
            if len(found) == 1:
                return found[0]
            if found:
                raise ValueError(
                    f"Several columns are called {wanted!r}: {_listing(table, found)}. Pass the "
                    f"number of one as {option}= (--{option})."
                )
    if str(wanted).strip().isdecimal() and int(wanted) - 1 in everything:
        return int(wanted) - 1
    raise ValueError(
        f"There is no column {wanted!r}. Pass a name or a number as {option}= (--{option}): "
        f"{_listing(table, everything)}."
    )


def _listing(table: Table, columns: Sequence[int]) -> str:
    shown = ", ".join(f"{i + 1} {table.names[i][:60]!r}".removesuffix(" ''") for i in columns[:50])
    return shown + (f" and {len(columns) - 50} more" if len(columns) > 50 else "")


def _known(cells: Sequence[str]) -> list[str]:
    """Some cells of a column that are not missing, however few it has."""
    sample = list(filterfalse(is_missing, even_sample(cells)))
    return sample if len(sample) > 9 else list(islice(filterfalse(is_missing, set(cells)), 200))


def _share(cells: Sequence[str], test: Callable[[str], bool]) -> float:
    known = _known(cells)
    return sum(map(test, known)) / max(len(known), 1)


def _guess_time(table: Table, numeric: list[int], values: list[int]) -> list[int]:
    free = [i for i in range(len(table.columns)) if i not in values]
    dated = [i for i in free if _share(table.columns[i], _is_written_date) > 0.5]
    # Other date columns, such as the day of the last update, vary less than the time does.
    dated.sort(key=lambda i: -len(set(table.columns[i])))
    if dated:
        parts = _with_parts(table, dated[0], values)
        if len(parts) > 1 or len(set(table.columns[dated[0]])) > 1:
            return parts
    if len(numeric) > 1:
        candidates = [i for i in free if i in numeric]
        for i in candidates:
            if means_time(table.names[i]) or len(_with_parts(table, i, values)) > 1:
                return _with_parts(table, i, values)
        for i in candidates:
            if _runs_like_time(table, i, first=i == numeric[0]):
                return [i]
    # A time that cannot be read must be reported, not replaced by the order of the rows.
    named = [i for i in free if i not in numeric and means_time(table.names[i])]
    return [i for i in dated + named if _known(table.columns[i])][:1]


def _is_written_date(cell: str) -> bool:
    return not is_number(cell) and is_date(cell)


def _runs_like_time(table: Table, column: int, first: bool) -> bool:
    name, cells = table.names[column], table.columns[column]
    hinted = hints_at_time(name) and (first or not re.search(r"\d", name))
    if not hinted and (not first or _is_counter(table, column)):
        return False
    if first and _share(cells, lambda cell: _PACKED_DATE.fullmatch(cell) is not None) > 0.5:
        return True
    times = table.numbers(column, "," if "," in "".join(_known(cells)) else ".")[0]
    steps = np.diff(times[~np.isnan(times)])
    if not steps.any() or not in_order(times):
        return False
    # A named series that only ever grows, such as a price index, is no time unless it is even.
    even = len(steps) > 2 and np.allclose(steps, steps[0], rtol=1e-2, atol=0)
    return hinted or not name or bool(even)


def _with_parts(table: Table, column: int, values: list[int]) -> list[int]:
    """A time column with those that complete it: month and day of a year, or the time of day."""
    names = ["" if i in values else name for i, name in enumerate(_part_names(table))]
    found, own = [column], table.columns[column]
    if re.fullmatch(_PARTS[0], names[column]) and _share(own, str.isdecimal) > 0.5:
        for part in _PARTS[1:]:
            matches = [i for i, n in enumerate(names) if i not in found and re.fullmatch(part, n)]
            # "min" is a minute, and "mm" a month, only right after the part before it.
            if not matches or (len(names[matches[0]]) < 4 and abs(matches[0] - found[-1]) > 1):
                break
            found.append(matches[0])
    elif _share(own, lambda cell: is_date(cell) and ":" not in cell) > 0.5:
        for i in range(max(column - 1, 0), min(column + 2, len(names))):
            cells = table.columns[i]
            packed = names[i] == "time" and all(re.fullmatch(r"\d{6}", c) for c in _known(cells))
            if i != column and _known(cells) and (packed or _share(cells, is_clock) > 0.5):
                return [column, i]
    return found


def _part_names(table: Table) -> list[str]:
    """The columns' names, completed where the cells show a part of a date."""
    names = [words(name) for name in table.names]
    if "period" in names:
        index = names.index("period")
        if all(re.fullmatch(r"[MQ]\d+", cell) for cell in _known(table.columns[index])):
            names[index] = "month"  # M01 and Q1 say themselves what they count.
    if not any(names) and len(names) > 2:
        # Without a header, a month shows by a year that repeats, and a day likewise.
        ranges = {"year": range(1600, 2200), "month": range(1, 13), "day": range(1, 32)}
        for i, (name, allowed) in enumerate(list(ranges.items())[: len(names) - 1]):
            fits = all(
                c.isdecimal() and len(c) < 5 and int(c) in allowed for c in _known(table.columns[i])
            )
            if not fits or (
                i and len(set(zip(*table.columns[:i], strict=True))) == len(table.lines)
            ):
                break
            names[i] = name
    return names


def _is_counter(table: Table, column: int) -> bool:
    name, cells = table.names[column], table.columns[column]
    if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    if means_counter(name):
        return True
    start = min(int(cells[0]), int(cells[-1]))
    counts = sorted(map(int, cells)) == list(range(start, start + len(cells)))
    return counts and start <= 1 and not any(map(any, table.columns[:column]))


def _guess_value(table: Table, numeric: list[int]) -> int:
    def is_constant(cells: Sequence[str]) -> bool:
        return len(cells) >= 10 and len(set(cells) - {""}) == 1

    numeric = [i for i in numeric if not means_time(table.names[i])]
    data = [i for i in numeric if not _is_counter(table, i) and not is_constant(table.columns[i])]
    # The statistical offices' common format, SDMX, fixes the name of the values.
    data = [i for i in data if words(table.names[i]) == "obs value"] or data or numeric
    if len(data) == 1:
        return data[0]
    if not data:
        raise ValueError(
            "No column beside the time holds numbers. Name the values with column= (--column): "
            f"{_listing(table, range(len(table.columns)))}."
        )
    raise ValueError(
        f"Several columns hold numbers: {_listing(table, data)}. Choose one, by name or number, "
        "with column= (--column)."
    )
