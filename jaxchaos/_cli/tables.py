"""The results of `jaxchaos solve` as columns, on the screen and in CSV."""

import csv
import math
from pathlib import Path
from typing import IO

import numpy as np
from rich import box
from rich.table import Table

from .common import console, write

TABLE_ROWS = 11
STATISTICS = "mean", "variance", "std", "error", "ok"

# Each has a row for each time, and may have a second axis for the states.
Columns = dict[str, np.ndarray]


def print_table(ts: np.ndarray, columns: Columns, states: tuple[str, ...]) -> None:
    """Some of the times. A vector has a row for each state at each."""
    table, vector = Table(box=box.SIMPLE_HEAD), len(states) > 1
    for name in "t", *["state"] * vector, "mean", "std", "variance", "error":
        table.add_column(name, justify="right", overflow="fold")
    for i in np.unique(np.linspace(0, len(ts) - 1, TABLE_ROWS).round().astype(int)):
        moments = (columns[name][i].reshape(-1) for name in ("mean", "std", "variance"))
        t, error = f"{ts[i]:.6g}", f"{columns['error'][i]:.1e}"
        for state, mean, std, variance in zip(states, *moments, strict=True):
            # Small noise on a large state needs more digits of the mean.
            digits = 6 + int(np.clip(math.log10(abs(mean) / std) - 1, 0, 9)) if mean and std else 6
            numbers = f"{mean:.{digits}g}", f"{std:.6g}", f"{variance:.6g}"
            table.add_row(t, *[state] * vector, *numbers, error)
            t = error = ""
    console.print(table)


def write_csv(path: Path, columns: Columns, states: tuple[str, ...]) -> None:
    def writer(draft: Path) -> None:
        with draft.open("w", newline="", encoding="utf-8") as file:
            write_rows(file, columns, states)

    write(path, writer)


def write_rows(file: IO[str], columns: Columns, states: tuple[str, ...]) -> None:
    """A vector's statistic has a column for each state, such as `mean_v`."""
    flat: Columns = {}
    for name, values in columns.items():
        each = zip(states, values.T, strict=True) if values.ndim > 1 else ()
        flat |= {f"{name}_{state}": a for state, a in each} or {name: values}
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(flat)
    for first in range(0, len(flat["t"]), 10_000):
        writer.writerows(
            zip(*(a[first : first + 10_000].tolist() for a in flat.values()), strict=True)
        )
