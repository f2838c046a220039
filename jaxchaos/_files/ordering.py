"""From rows with values and times to each series in the order of time.

Rows are indices into the table. Once sorted, those of one series follow each other.
"""

import numpy as np
from numpy.typing import NDArray

from .clocks import is_clock, is_dotted_clock
from .column_names import means_age
from .groups import Ints, steps_within
from .numbers import Floats, is_missing
from .table import Table
from .times import YEAR, Times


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


def with_time(table: Table, times: Times, rows: Ints, notes: list[str]) -> Ints:
    """The rows that have a time. One that cannot be read is refused."""
    unknown = np.isnan(times.values[rows])
    for row in rows[unknown].tolist():
        if not is_missing(cell := times.cells[int(row)]):
            if is_clock(cell) or (is_dotted_clock(cell) and ".00" in cell):
                fault = "is a time of day with no date. Add the date"
            else:
                fault = f"does not read as a {'date' if times.dated else 'time'}. "
                fault += " ".join([*times.notes, "Correct it"])
            raise ValueError(
                f"{times.name!r} has {cell[:60]!r} in {table.place(row)}, which {fault}, leave it "
                "out with rows= (--rows), or name another column with time= (--time); time='none' "
                "with dt= (--dt) goes by the order of the rows."
            )
    if unknown.all():
        raise ValueError(
            f"{times.name!r} is empty wherever there is a value. Name another column with time= "
            "(--time); time='none' with dt= (--dt) goes by the order of the rows."
        )
    return without(table, rows, unknown, "time", notes)


def oldest_first(table: Table, times: Times, rows: Ints, reverse: bool, notes: list[str]) -> Ints:
    """Rows of the same time keep their order."""
    notes += times.notes
    backwards = reverse and not times.dated
    values = -times.values[rows] if backwards else times.values[rows]
    steps = steps_within(values, table.groups[rows])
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
    return rows[np.lexsort([values, table.groups[rows]])]


def new_times(table: Table, times: Times, rows: Ints) -> NDArray[np.bool_]:
    """For sorted rows, whether each is the first of its series at its time."""
    values, groups = times.values[rows], table.groups[rows]
    return np.append(True, (values[1:] != values[:-1]) | (groups[1:] != groups[:-1]))


def merged(xs: Floats, rows: Ints, is_new: NDArray[np.bool_], keep: str) -> tuple[Floats, Ints]:
    """Leave one row for each time. Each column keeps its own first, last or mean value."""
    starts = np.flatnonzero(is_new)
    kept = rows[np.append(starts[1:], len(rows)) - 1 if keep == "last" else starts]
    result, times_of = np.full_like(xs, np.nan), np.cumsum(is_new) - 1
    for values, column in zip(xs[rows].T, result.T, strict=True):
        seen = ~np.isnan(values)
        own, first, sizes = np.unique(times_of[seen], return_index=True, return_counts=True)
        if keep == "mean":
            # A power of 2 changes no digit, and keeps the sum of huge values finite.
            column[kept[own]] = np.add.reduceat(values[seen] / 2**24, first) / sizes * 2**24
        else:
            column[kept[own]] = values[seen][first + (sizes - 1) * (keep == "last")]
    return result, kept


def time_axis(
    table: Table, times: Times, rows: Ints, step: float | None, reverse: bool, notes: list[str]
) -> Floats:
    """The `ts` of sorted rows. Several series share the origin, so that t is one time in all."""
    values = times.values[rows]
    if step is not None:
        notes.append(f"Time goes in equal steps of {step:g}, in the order of {times.name!r}.")
        return (np.arange(len(rows), dtype=float) - _starts(table.groups[rows])) * step
    if times.dated:
        first = times.cells[rows[values.argmin()]]
        notes.append(f"Time is in years of 365.25 days since {first}, from {times.name!r}.")
        return (values - values.min()) / YEAR
    if reverse:
        first = times.cells[rows[values.argmax()]]
        notes.append(f"Time is {first} minus {times.name!r}, in the unit of that column.")
        with np.errstate(over="ignore", invalid="ignore"):
            ts = values.max() - values
            if not (np.isfinite(ts).all() and steps_within(ts, table.groups[rows]).all()):
                raise ValueError(f"{times.name!r} spans too much to reverse. Correct {first[:60]}.")
        return ts
    notes.append(f"Time is {times.name!r}, in the unit of that column.")
    return values


def by_position(
    table: Table, rows: Ints, step: float | None, reverse: bool, notes: list[str]
) -> tuple[Floats, Ints]:
    """`ts` and the sorted rows with no time to go by. A missing value still takes its step."""
    order = "last" if reverse else "first"
    notes.append(f"With no time column, the {order} row is the oldest and each row is one step.")
    if step is None:
        notes.append("A step is one unit of time; pass dt= (--dt) for another.")
    else:
        notes.append(f"A step is {step:g} units of time.")
    if table.lines[rows[-1]] - table.lines[rows[0]] > table.rows[rows[-1]] - table.rows[rows[0]]:
        notes.append("Blank lines and text among the data take no step; NA marks a missing value.")
    rows = rows[np.lexsort([-rows if reverse else rows, table.groups[rows]])]
    places = np.argsort(np.argsort(table.groups, kind="stable"))[rows]
    return np.abs(places - places[_starts(table.groups[rows])]) * (step or 1.0), rows


def _starts(groups: Ints) -> Ints:
    """For sorted groups, where that of each entry begins."""
    return np.searchsorted(groups, groups)
