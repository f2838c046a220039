"""Choose the columns that hold the time, and notice others that look as if they did.

`_guesses` lists the heuristics in the order in which they are trusted. Throughout, `free` holds the
indices of the columns that have no other use yet.
"""

import re
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from .coded_dates import coded_dates
from .column_names import (
    hints_at_clock,
    hints_at_label,
    hints_at_time,
    means_part,
    means_step,
    means_time,
)
from .dates import is_calendar, is_year
from .numbers import Floats
from .table import Table, advances, is_counter, is_numeric, steps_within
from .time_parts import (
    HOUR_AND_MINUTE,
    Parts,
    count_repeats,
    finer_parts,
    holds_clock,
    likeliest,
    seconds_of_day,
    stated_parts,
)

# A packed date has only digits, as in 202401, 20240131 or 202401310830.
_PACKED_DATE = re.compile(r"(?:18|19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d(?:\d{4}|\d{6})?)?")
_DIGIT = re.compile(r"\d")
_DATE_LIKE = re.compile(r"\d[-/.: ]\w{1,12}[-/.: ]\d|\b(?:19|20)\d\d\b|\d:\d\d|^\d\d?[-/]\w{3}$")


def choose_time(table: Table, asked: int | None, free: set[int], merging: bool) -> Parts:
    """Return the parts of the time, from the column that the user `asked` for or from a guess.

    The result is empty if the table has no time. `merging` says that the user has told what to do
    with repeated times.
    """
    parts = next(_guesses(table, free), {}) if asked is None else stated_parts(table, asked, free)
    if not parts or not count_repeats(table, parts):
        return parts
    finer = finer_parts(table, parts, free)
    left = count_repeats(table, finer)
    if asked is None and left:
        coded = (i for i in sorted(free - {*finer.values()}) if _holds_coded_dates(table, i))
        for i in list(islice(coded, 3)):
            rival = finer_parts(table, stated_parts(table, i, free), free)
            if (count := count_repeats(table, rival)) < left:
                finer, left = rival, count
    # If the finest time has no repeats, a user who asks to merge them must mean the coarser one.
    return parts if merging and not left else finer


def rival_times(table: Table, parts: Parts, free: set[int]) -> list[Parts]:
    """Return the times among the `free` columns that have as good a claim as these `parts`."""
    free = free | set(parts.values())
    for kind in (_holds_dates, _holds_years):
        if (first := next(iter(parts.values()))) in (best := _likeliest(table, kind, free)):
            others = (stated_parts(table, i, free) for i in best if i != first)
            return [finer_parts(table, other, free) for other in others]
    return []


def _likeliest(table: Table, kind: Callable[[Table, int], bool], free: set[int]) -> list[int]:
    """Return the columns of this `kind` that have the best claim to be the time."""
    return likeliest(table, [i for i in sorted(free) if kind(table, i)], free)


def has_time(table: Table) -> bool:
    """Whether a table has a column of dates or years, or one that is named as a time."""
    tests = _holds_dates, _holds_years, lambda table, i: means_time(table.names[i])
    return any(test(table, i) for i in range(len(table.columns)) for test in tests)


def unused_times(table: Table, free: list[int], timed: bool, told: bool = True) -> list[str]:
    """Return notes on the `free` columns that look like a time.

    `timed` says that another column is the time. If none is, a time that is written out but cannot
    be read is refused, unless the user has `told` how to do without it.
    """

    def looks_like_time(i: int) -> bool:
        name, numeric = table.names[i], is_numeric(table, i)
        if means_time(name) or _holds_dates(table, i) or holds_clock(table, i):
            return True
        if _holds_coded_dates(table, i) or (means_part(name) and _may_count(table, i)):
            return True
        if hints_at_clock(name) and table.share(i, HOUR_AND_MINUTE.fullmatch) == 1:
            return True
        if timed or (numeric and is_counter(table, i)):
            return False
        if not numeric:
            return hints_at_time(name) or table.share(i, _DATE_LIKE.search) > 0.5
        steps = steps_within(table.floats(i), table.groups)
        mostly = max((steps > 0).sum(), (steps < 0).sum()) > 0.9 * len(steps)
        return mostly or means_step(name) or table.share(i, is_year) == 1

    suspects = [i for i in free if looks_like_time(i) and table.varies(i)]
    written = (
        i for i in suspects if not is_numeric(table, i) and table.share(i, _DIGIT.search) > 0.5
    )
    if not (timed or told) and (i := next(written, None)) is not None:
        raise ValueError(
            f"{table.name(i)!r} looks like a time, but {table.known(i)[0][:60]!r} does not read as "
            "a date. Write it as in 2024-01-31 08:30, or pass time='none' (--time none) and dt= "
            "(--dt) to go by the order of the rows."
        )
    note = (
        f"Not used, though like a time: {table.listing(suspects)}. To use one, pass time= (--time)."
    )
    empty = [i for i in free if not timed and means_time(table.names[i]) and not table.known(i)]
    return [note] * bool(suspects) + [f"The column {table.name(i)!r} is empty." for i in empty[:1]]


def _may_count(table: Table, column: int) -> bool:
    """Whether a column may be a part of a date. Under a short name, as min, it must be whole."""
    return len(table.names[column]) > 3 or table.share(column, str.isdecimal) == 1


def _guesses(table: Table, free: set[int]) -> Iterator[Parts]:
    """Yield the candidates for the time, the likeliest first.

    They are written dates, numbers named as a time, numbers that are coded dates, years that
    another column divides, numbers that run as a time does, evenly spaced years, and numbers that
    several series share.
    """
    dated = _likeliest(table, _holds_dates, free)
    for i in dated[:1]:
        parts = stated_parts(table, i, free)
        if (
            len(parts) > 1
            or table.varies(i)
            or "hour" in (parts := finer_parts(table, parts, free))
            and _is_clock(table, parts["hour"])
        ):
            yield parts
    numeric = [i for i in range(len(table.columns)) if is_numeric(table, i)]
    candidates = [i for i in numeric if i in free] if len(numeric) > 1 else []
    numeric = [i for i in numeric if not table.groups.any() or not _is_fixed(table, i)]
    years = _likeliest(table, _holds_years, free) if candidates else []
    for i in candidates:
        if means_time(table.names[i]) or i in years:
            parts = stated_parts(table, i, free)
            # Each subject has one age, say, so the series go by something else.
            if len(parts) > 1 or (means_time(table.names[i]) and i in numeric):
                yield parts
    # By its values alone, a column is the time only if that leaves another for the values.
    if len(list(islice((i for i in numeric if not is_counter(table, i)), 2))) < 2:
        years = []
    else:
        coded = (i for i in candidates if _holds_coded_dates(table, i))
        yield from (stated_parts(table, i, free) for i in coded)
    for i in years:
        if len(parts := finer_parts(table, {"date": i}, free)) > 1:
            yield parts
    yield from ({"date": i} for i in candidates if _runs_like_time(table, i, [i] == numeric[:1]))
    for i in years:
        steps = np.abs(steps_within(values := table.floats(i), table.groups))
        if advances(values, table.groups) and steps.all() and np.median(steps) == steps.min():
            yield {"date": i}
    if table.groups.any():
        yield from ({"date": i} for i in candidates if _is_shared_time(table, i))
    # A time that cannot be read must be reported, not replaced by the order of the rows.
    named = [i for i in sorted(free) if not is_numeric(table, i) and means_time(table.names[i])]
    yield from ({"date": i} for i in dated + named if table.known(i))


def _is_clock(table: Table, column: int) -> bool:
    """Whether numbers such as 8.30 are times of day, by their spelling or by even steps as such."""
    readings = seconds_of_day(table, column), table.floats(column)
    even = [_is_even(steps_within(reading, table.groups)) for reading in readings]
    return even == [True, False] or table.share(column, HOUR_AND_MINUTE.fullmatch) == 1


def _is_fixed(table: Table, column: int) -> bool:
    """Whether a column's number stays the same within each series."""
    return not steps_within(table.floats(column), table.groups).any()


def _is_shared_time(table: Table, column: int) -> bool:
    """Whether the series are seen at the same numbers. Named ones may be in any order."""
    name, distinct = table.names[column], len(set(table.columns[column])) / len(table.lines)
    if hints_at_time(name) or means_step(name):
        likely = distinct < 0.9
    else:
        likely = distinct < 0.6 and advances(table.floats(column), table.groups)
    return likely and not count_repeats(table, {"date": column})


def _holds_dates(table: Table, column: int) -> bool:
    """Whether most cells of a column are written dates, not numbers or times of day."""
    return table.share(column, is_calendar) > 0.5 and not holds_clock(table, column)


def _holds_years(table: Table, column: int) -> bool:
    """Whether a column is named as the year, or holds only years and is not named as a label."""
    name = table.names[column]
    by_values = table.share(column, is_year) == 1 and not hints_at_label(name)
    return by_values or means_part(name, "year")


def _holds_coded_dates(table: Table, column: int) -> bool:
    """Whether a column's numbers show themselves to be dates, in order or written in full."""
    name, cells = table.names[column], table.columns[column]
    if table.share(column, re.compile(r"\d{4}[\d.,]").match) < 0.9 or hints_at_label(name):
        return False
    if _is_scattered(table.known(column)):
        return False
    # A name that says nothing asks the most of the numbers.
    values = table.floats(column)
    readings = coded_dates(cells, values, name or "?", table.groups)
    if not readings or np.isnan(seconds := readings[0].seconds).sum() > np.isnan(values).sum():
        return False
    in_full = table.share(column, re.compile(r"\d{8}").match) == 1 and np.nanmin(values) < 1e8
    return table.varies(column) and bool(in_full or advances(seconds, table.groups))


def _is_scattered(cells: list[str]) -> bool:
    """Whether cells vary too much in length or first digits for dates, which is quick to test."""
    return len({len(cell) for cell in cells}) > 3 or len({cell[:2] for cell in cells}) > 40


def _runs_like_time(table: Table, column: int, first: bool) -> bool:
    """Whether a column advances as a time does, and its name or its place suggests one.

    `first` says that it is the first column of numbers.
    """
    name = table.names[column]
    hinted = hints_at_time(name) and (first or not re.search(r"\d", name))
    if not (hinted or means_step(name)) and (not first or is_counter(table, column)):
        return False
    if first and table.share(column, _PACKED_DATE.fullmatch) > 0.5:
        return True
    if not advances(times := table.floats(column), table.groups):
        return False
    steps, stacked = steps_within(times, table.groups), bool(table.groups.any())
    if means_step(name) and (stacked or (np.abs(steps) > 1).any()):
        return bool(steps.all())
    if not hinted and (not first or is_counter(table, column)):
        return False
    # A named series that only ever grows, such as a price index, is no time unless it is even.
    return hinted or not name or (len(steps) > 2 - stacked and _is_even(steps))


def _is_even(steps: Floats) -> bool:
    """Whether all steps are within a hundredth of the first."""
    return bool(np.allclose(steps, steps[:1], rtol=1e-2, atol=0))
