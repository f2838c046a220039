"""The values of a column, without the codes that stand for a missing one."""

import numbers
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .column_names import fold
from .columns import no_values
from .groups import Ints
from .numbers import Floats, is_missing, is_number, parse_numbers
from .table import Table

_NINES = re.compile(r"-9\.99+|-?99+\.[09]9*|-?9\.99+e\+\d+|-?1e\+\d+")
_DECIMAL_NINES = 9.9, 9.99, 99.9, 99.99, 999.9


class Codes(NamedTuple):
    """What the user gave as `missing`."""

    numbers: list[float]
    texts: set[str]
    guess: bool  # Whether further ones may be found by their looks.

    @classmethod
    def of(cls, missing: Any) -> "Codes":
        """From one code or several. A text that is a number matches it however it is written."""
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
        return cls(values, texts - {"none"}, "none" not in texts)


def read_values(
    table: Table, column: int, rows: Ints, decimal: str | None, codes: Codes, notes: list[str]
) -> Floats:
    """Those of all rows, with NaN where one is missing. They are checked in `rows`."""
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
    for code in codes.numbers:
        notes.append(f"The missing value {code:g} occurs {_times(xs[rows] == code)} in {name!r}.")
        xs[xs == code] = np.nan
    if codes.guess:
        with np.errstate(over="ignore", invalid="ignore"):
            _guess_codes(xs, rows, name, notes)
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


def _times(found: np.ndarray) -> str:
    count = int(found.sum())
    return {0: "nowhere", 1: "once"}.get(count, f"{count:,} times")


def _guess_codes(xs: Floats, rows: Ints, name: str, notes: list[str]) -> None:
    """Drop the values that can only be codes, and point out those that may be."""
    for find in (_nines, _far_below):
        for code in find(xs[~np.isnan(xs)]):
            if (found := xs[rows] == code).any():
                notes.append(
                    f"{code:g} lies far from the other values of {name!r}, {_times(found)}, and "
                    "was taken to mean missing; missing='none' (--missing none) keeps it."
                )
            xs[xs == code] = np.nan
    for code in _apart(xs[~np.isnan(xs)]):
        if (found := xs[rows] == code).any():
            notes.append(
                f"{code:g} lies apart from the other values of {name!r}, {_times(found)}. If it "
                f"means missing, pass missing={code:.12g} (--missing {code:.12g})."
            )


def _nines(values: Floats) -> list[float]:
    """Such as -999 or 9999.9, far from the rest."""
    distinct = np.unique(values)
    suspects = [
        x for x in distinct[:3].tolist() + distinct[-3:].tolist() if _NINES.fullmatch(str(x))
    ]
    rest = np.setdiff1d(distinct, suspects)
    if len(rest) < 2:
        return []
    low, high = float(rest[0]), float(rest[-1])

    def is_code(x: float) -> bool:
        # A few values say little about the range, so a positive code must then lie much further.
        ranges = 2 if x <= -99 or len(rest) >= 10 else 100
        return (x <= -99 and low >= 0) or max(low - x, x - high) > max(
            ranges * (high - low), abs(x) / 2
        )

    return sorted(set(filter(is_code, suspects)))


def _far_below(values: Floats) -> list[float]:
    """Such as -200, again and again. A 0, a -1 or a cap that repeats is often real."""
    distinct, counts = np.unique(values, return_counts=True)
    for k in (3, 2, 1):
        codes, rest = distinct[:k], distinct[k:]
        if len(rest) < 3 or counts[k:].sum() < 10:
            continue
        far = rest[0] >= 0 or rest[0] - codes[-1] > max(2 * np.ptp(rest), -codes[-1] / 2)
        if far and codes[-1] <= -99 and not (codes % 1).any() and counts[:k].min() > 1:
            return codes.tolist()
    return []


def _apart(values: Floats) -> list[float]:
    """The lowest or the highest few values, if a gap or the sign parts them from the rest."""
    found: list[float] = []
    if len(distinct := np.unique(values).tolist()) < 4:  # Too few to show a gap.
        return [
            x for x in distinct if x <= -99 and x % 1 == 0 or x == -1 or _NINES.fullmatch(str(x))
        ]
    for side in (1, -1):
        distinct, counts = np.unique(side * values, return_counts=True)
        for k in (3, 2, 1):
            codes, rest = distinct[:k], distinct[k:]
            repeated, plain = counts[:k] > 1, (codes % 1 == 0) | np.isin(abs(codes), _DECIMAL_NINES)
            if len(rest) <= k or not (repeated | plain).all():
                continue
            gap, like_codes = rest[0] - codes[-1], (repeated & plain).all()
            # A tail thins out, so a gap is measured against its last stretch and against a step.
            tail = np.ptp(rest[: max(len(rest) // 10, 3) + 1] if k == 1 else rest)
            step = np.median(np.abs(np.diff(values[side * values >= rest[0]])))
            alone_below_0 = side == 1 and codes[-1] < 0 <= rest[0] and (k == 1 or like_codes)
            if (
                alone_below_0
                or gap > 3 * np.ptp(rest)
                or (like_codes and gap > max(tail, 3 * step))
            ):
                found += (side * codes + 0.0).tolist()
                break
    return found
