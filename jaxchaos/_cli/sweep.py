"""`jaxchaos solve --sweep`."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array

from .._model.start import Start
from .._solve.batch import solve_batch
from .._solve.solution import Solution
from .common import console, number, print_json
from .equation import Equation
from .tables import ENDS, EXITS, Columns, statistics, write_csv, write_rows

MAX_ROWS = 20_000_000  # The limit on the rows times the states.

Axes = dict[str, tuple[float, float, int]]


def read_axes(texts: list[str] | None) -> Axes:
    """Read each NAME=LOW:HIGH:N of --sweep."""
    axes: Axes = {}
    for text in texts or ():
        match = re.fullmatch(r"\s*(\w+)\s*=([^:]+):([^:]+):\s*([1-9][0-9]{0,11})\s*", text)
        if not match or match[1] in axes:
            raise ValueError(
                "--sweep takes NAME=LOW:HIGH:N once for each name, such as sigma=0.1:0.5:5, "
                f"but got {text!r}."
            )
        axes[match[1]] = number(match[2], "--sweep"), number(match[3], "--sweep"), int(match[4])
    return axes


def swept_starts(stated: Equation, axes: Axes) -> dict[int, str]:
    """Return the axis that sets each component of the start: `v0` for v, or a scalar's `x0`."""
    if len(stated.states) == 1 and "x0" in axes:
        return {0: "x0"}
    names = enumerate(f"{state}0" for state in stated.states)
    return {i: name for i, name in names if name in axes and name not in stated.parameters}


def solve_grid(
    stated: Equation,
    x0: np.ndarray | Start,
    ts: np.ndarray,
    args: dict[str, float],
    axes: Axes,
    options: dict[str, Any],
) -> Columns:
    """Solve at each point of the grid, and return a row for each point and time."""
    count = math.prod(count for _, _, count in axes.values())
    rows, size = count * len(ts), len(stated.states)
    if rows * size > MAX_ROWS:
        raise ValueError(
            f"The sweep has {rows:,} rows; the limit is {MAX_ROWS // size:,}. Use fewer points."
        )
    mesh = np.meshgrid(*(np.linspace(*axis) for axis in axes.values()), indexing="ij")
    grid = {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}
    values, start = args | grid, x0
    if starts := swept_starts(stated, axes):
        if isinstance(x0, Start):
            if len(starts) < size:
                raise ValueError(
                    "The saved fit's start is random. To sweep a part of it, give --x0."
                )
            x0 = np.zeros(x0._shape)
        start = np.tile(x0, (count, 1))
        start[:, list(starts)] = np.transpose([grid[name] for name in starts.values()])
        start = start.reshape(count, *x0.shape)
    in_axes = 0 if starts else None, {name: 0 if name in grid else None for name in values}
    names = statistics(stated.sde)

    def keep(sol: Solution) -> list[Array]:
        return [getattr(sol, name) for name in names]

    slow = console.is_terminal or rows > 100_000
    kept = solve_batch(
        stated.sde, start, ts, values, in_axes=in_axes, keep=keep, progress=slow, **options
    )
    # A parameter may share its name with a column.
    taken = [*names, *(f"{a}_{end}" for a in EXITS if a in names for end in ENDS)]
    if size > 1:
        taken += ["states", *(f"{a}_{state}" for a in names for state in stated.states)]
    table = {name + "_" * (name in taken): np.repeat(a, len(ts)) for name, a in grid.items()}
    table["t"] = np.tile(ts, count)
    for name, a in zip(names, kept, strict=True):
        table[name] = np.asarray(a).reshape(rows, *a.shape[2:])
    if failed := int(np.isnan(table["mean"]).sum()) // (len(ts) * size):
        warnings.warn(f"{failed} of {count} solves failed, and have ok = False.", stacklevel=2)
    return table


def report_grid(table: Columns, states: tuple[str, ...], json: bool, path: Path | None) -> None:
    """Write the sweep to a CSV file, or print it as JSON or CSV."""
    if path:
        write_csv(path, table, states)
    if json:
        fields = {"ts" if name == "t" else name: values for name, values in table.items()}
        print_json(fields | ({"states": states} if len(states) > 1 else {}))
    elif path:
        console.print(
            f"Wrote {len(table['t']):,} rows to {path}; {np.sum(~table['ok']):,} are not ok."
        )
    else:
        write_rows(console.file, table, states)
