"""Steps and order within each series of a file. `groups` numbers the series of each row."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .numbers import Floats

Ints = NDArray[np.intp]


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
