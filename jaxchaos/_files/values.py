"""Read the values of a column, without the codes that stand for a missing one.

A code such as -999 that is read as a value ruins a fit, and so does a real extreme that is dropped.
Heuristics therefore sort the extremes in three: sure codes are dropped with a note, doubtful ones
are refused, and the rest are values.
"""

import numbers
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .column_names import fold
from .numbers import Floats, is_missing, is_number, parse_numbers, unit_of
from .table import Ints, Table

# A run of nines is the commonest code, as in -99, 999.9, -9.99 or 9.99e+20.
_NINES = re.compile(r"-9\.99+|-?99+(?:\.9+)?|-?9\.99+e\+\d+")
# Other codes in use: 8888, 77.7, 998, 999.25, the ends of 16-bit integers, and huge fill values.
_CUSTOMARY = re.compile(
    r"-?(?:([789])\.?\1\.?\1+(?:\.\1+)?|9\.9|99+[78]|999\.25|3276[78]|65535|.*e\+[2-9]\d+)"
)


class Codes(NamedTuple):
    """The codes are the numbers and texts that the user gave as `missing`."""

    numbers: list[float]
    texts: set[str]
    complete: bool  # The user says with "none" that every other number is a value.

    @classmethod
    def of(cls, missing: Any) -> "Codes":
        """Read one code or several. A text that is a number matches it however it is written."""
        several = isinstance(missing, Iterable) and not isinstance(missing, str | bytes)
        values, texts = [], set()
        for code in missing if several else [] if missing is None else [missing]:
            if isinstance(code, str) and is_number(code := code.strip()):
                values.append(parse_numbers([code], "." if "." in code else ",", "")[0][0])
            elif isinstance(code, str) and all(is_number(c.strip()) for c in code.split(",")):
                values += cls.of(code.split(",")).numbers
            elif isinstance(code, str):
                texts.add(fold(code))
            elif isinstance(code, numbers.Real) and not isinstance(code, bool):
                values.append(float(code))
            else:
                raise ValueError(
                    f"missing= (--missing) takes numbers and texts, such as -200, but got {code!r}."
                )
        return cls(values, texts - {"none"}, "none" in texts)


def read_values(
    table: Table, column: int, rows: Ints, decimal: str | None, codes: Codes, notes: list[str]
) -> Floats:
    """Return the values of all rows, with NaN where one is missing. Only `rows` are checked."""
    name, cells = table.name(column), table.columns[column]
    if not table.known(column):
        raise ValueError(no_values(table, column))
    xs, remarks = table.numbers(column, decimal)
    notes += remarks
    for row in rows[np.isnan(xs[rows])].tolist():
        if not is_missing(cell := cells[int(row)]) and fold(cell) not in codes.texts:
            cure = "Check decimal= (--decimal), correct it" if is_number(cell) else "Correct it"
            raise ValueError(
                f"{name!r} has {cell[:60]!r} in {table.place(row)}, which does not read as a "
                f"finite number. {cure}, name it with missing= (--missing) if it stands for no "
                "value, or choose other data with rows= (--rows) or column= (--column)."
            )
    # A workbook stores 4.5 % as 0.045, so a text beside such numbers is in another unit.
    units = {unit_of(cells[int(row)]): row for row in rows[~np.isnan(xs[rows])].tolist()}
    if len(units.keys() - {"", "stored"}) > 1 or units.keys() >= {"%", "stored"}:
        one, other = sorted(row for unit, row in units.items() if unit)[:2]
        raise ValueError(
            f"{name!r} mixes units: it has {cells[one][:60]!r} in {table.place(one)} and "
            f"{cells[other][:60]!r} in {table.place(other)}. Write all its numbers in one unit."
        )
    for code in codes.numbers:
        notes.append(f"The missing value {code:g} occurs {_tally(xs[rows] == code)} in {name!r}.")
        xs[xs == code] = np.nan
    if not codes.complete:
        with np.errstate(over="ignore", invalid="ignore"):
            _drop_nines(xs, rows, name, notes)
            _refuse_codes(table, xs, rows, name)
    check_length(table, column, int(np.sum(~np.isnan(xs[rows]))))
    return xs


def check_length(table: Table, column: int, count: int) -> None:
    """Refuse a count of values that makes no series."""
    if count < 2:
        raise ValueError(
            f"A series needs at least two values, but {table.name(column)!r} has {count} that "
            f"{'is' if count else 'are'} not missing. Check the file, column= (--column) and rows= "
            "(--rows)."
        )


def _tally(matches: np.ndarray) -> str:
    """Say how many of the `matches` are true, for a message."""
    count = int(matches.sum())
    return {0: "nowhere", 1: "once"}.get(count, f"{count:,} times")


def _spelling(x: float) -> str:
    """Return the shortest text of a number, with no sign on zero and no trailing ".0"."""
    return repr(x + 0.0).removesuffix(".0")


def _drop_nines(xs: Floats, rows: Ints, name: str, notes: list[str]) -> None:
    """Replace by NaN a run of nines, such as -999 or 9999.9, that lies far outside the data.

    Its gap to the data must exceed both their `reach` and half its own size.

    The bounds are set to err towards keeping it, since `_refuse_codes` then asks the user.
    """
    distinct = np.unique(xs[~np.isnan(xs)]).tolist()
    nines = sorted({x for x in distinct[:3] + distinct[-3:] if _NINES.fullmatch(_spelling(x))})
    rest = xs[~np.isnan(xs) & ~np.isin(xs, nines)]
    for code in nines if len(rest) > 1 else []:
        small = abs(code) < 100  # Real prices and percentages reach 99.99 and -99.
        if code <= -99 and rest.min() >= 0:
            # A long upper tail, such as that of rainfall, makes a negative value no likelier.
            reach = (np.quantile(rest, 0.9) - rest.min()) * (3 if small else 1)
        elif code > 0 and len(rest) < 10:  # A few values say little about how high the data may go.
            reach = 100 * np.ptp(rest)
        else:
            reach = 3 * np.ptp(rest)
        if _gap(code, rest) > max(reach, abs(code) * (0.8 if small and code > 0 else 0.5)):
            if (matches := xs[rows] == code).any():
                notes.append(
                    f"{code:g} lies far from the other values of {name!r}, {_tally(matches)}, and "
                    "was taken to mean missing; missing='none' (--missing none) keeps it."
                )
            xs[xs == code] = np.nan


def _refuse_codes(table: Table, xs: Floats, rows: Ints, name: str) -> None:
    """Refuse the lowest or highest values if they may as well be codes for a missing one."""
    values = xs[~np.isnan(xs)]
    distinct = np.unique(values).tolist()
    # A file may have several codes, such as -7, -8 and -9, of which each hides the others' gap.
    for ends in (distinct[:1], distinct[:2], distinct[:3], distinct[-1:], distinct[-2:]):
        rest = values[~np.isin(values, ends)]
        matches = np.isin(xs[rows], ends)
        if len(rest) and matches.any() and all(_may_be_code(x, values, rest) for x in ends):
            row = rows[matches.argmax()]
            code = _spelling(float(xs[row]))
            raise ValueError(
                f"{name!r} has {code} in {table.place(row)}, and {_tally(xs[rows] == xs[row])} in "
                "all. It stands apart from the other values, so it may be a code. If it means "
                f"missing, pass missing={code} (--missing {code}). If it is a value, pass "
                "missing='none' (--missing none), along with any codes that the file does have."
            )


def _may_be_code(x: float, values: Floats, rest: Floats) -> bool:
    """Whether `x`, which lies above or below all the `rest` of the `values`, is like a code."""
    is_x = values == x
    repeats = x % 1 == 0 and is_x.sum() > 1
    customary = bool(_NINES.fullmatch(_spelling(x)) or _CUSTOMARY.fullmatch(_spelling(x)))
    if x < 0 <= rest.min():
        # A floor of prices is reached now and then. A code comes back again and again.
        visits = is_x[0] + np.sum(is_x[1:] & ~is_x[:-1])
        # Whole numbers that go on down through -1 and -2 are data, such as degrees of frost.
        frost = x > -10 and np.isin([-1, -2], values).all()
        if customary or (repeats and not frost and (x > -10 or visits > 2)):
            return True
    gap, steps = _gap(x, rest), np.abs(np.diff(rest))
    if customary or (repeats and x in (0, 255) and is_x.mean() < 0.5):
        # The median size of a normal step is 0.67 standard deviations, so ten times it is 6.7.
        return bool(steps.any()) and gap > max(10 * np.median(steps[steps > 0]), abs(x) / 3)
    return bool(repeats and x < min(rest.min(), 0) and len(rest) > 2 and gap > np.ptp(rest))


def _gap(x: float, rest: Floats) -> float:
    """Return how far a number lies outside the range of the others."""
    return max(rest.min() - x, x - rest.max())


def no_values(table: Table, column: int) -> str:
    """Return the message for a column whose cells are all missing."""
    mark = next(filter(None, table.columns[column]), "")
    return (
        f"The column {table.name(column)!r} is empty"
        + f": it has only marks for a missing value, such as {mark[:60]!r}" * bool(mark)
        + ". Export the data again, with the results of any formulas, or name another column with "
        "column= (--column)."
    )
