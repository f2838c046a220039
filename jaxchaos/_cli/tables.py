"""What `jaxchaos solve` prints: its results as columns, on the screen, in JSON and in CSV."""

import csv
import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from rich import box
from rich.table import Table

from .._model.sde import SDE
from .._model.walls import Absorbing
from .._solve.solution import Solution
from .._support.checks import AccuracyWarning
from .common import console, print_json, write
from .equation import Equation

TABLE_ROWS = 11
STATISTICS = "mean", "variance", "std", "error", "ok"
EXITS, ENDS = ("absorbed", "exit_density"), ("lower", "upper")

# Each has a row for each time, and may have a second axis for the states or the walls.
Columns = dict[str, np.ndarray]
T = TypeVar("T")


def statistics(sde: SDE) -> tuple[str, ...]:
    """Return the names of the columns."""
    absorbs = isinstance(sde.lower, Absorbing) or isinstance(sde.upper, Absorbing)
    return STATISTICS + (*EXITS, "mean_exit_time") * absorbs


def print_table(ts: np.ndarray, columns: Columns, sde: SDE) -> None:
    """Print the results at some of the times. A vector has a row for each state at each."""
    table, states = Table(box=box.SIMPLE_HEAD), sde.states or ()
    ends = [n for n, end in enumerate(ENDS) if isinstance(getattr(sde, end), Absorbing)]
    vector, walls = len(states) > 1, [f"absorbed {('below', 'above')[n]}" for n in ends]
    walls += ["mean exit time"] * bool(ends)
    for name in "t", *["state"] * vector, "mean", "std", "variance", *walls, "error":
        table.add_column(name, justify="right", overflow="fold")
    for i in np.unique(np.linspace(0, len(ts) - 1, TABLE_ROWS).round().astype(int)):
        moments = (columns[name][i].reshape(-1) for name in ("mean", "std", "variance"))
        t, shared = f"{ts[i]:.6g}", [f"{columns['absorbed'][i, n]:.6g}" for n in ends]
        shared += [f"{columns['mean_exit_time'][i]:.6g}"] if ends else []
        shared.append(f"{columns['error'][i]:.1e}")
        for state, mean, std, variance in zip(states, *moments, strict=True):
            # Small noise on a large state needs more digits of the mean.
            digits = 6 + int(np.clip(math.log10(abs(mean) / std) - 1, 0, 9)) if mean and std else 6
            numbers = f"{mean:.{digits}g}", f"{std:.6g}", f"{variance:.6g}"
            table.add_row(t, *[state] * vector, *numbers, *shared)
            t, shared = "", []
    console.print(table)


def write_csv(path: Path, columns: Columns, states: tuple[str, ...]) -> None:
    def writer(draft: Path) -> None:
        with draft.open("w", newline="", encoding="utf-8") as file:
            write_rows(file, columns, states)

    write(path, writer)


def write_rows(file: IO[str], columns: Columns, states: tuple[str, ...]) -> None:
    """Write CSV. A vector's statistic has a column for each state, such as `mean_v`."""
    flat: Columns = {}
    for name, values in columns.items():
        each = (
            zip(ENDS if name in EXITS else states, values.T, strict=True) if values.ndim > 1 else ()
        )
        flat |= {f"{name}_{state}": a for state, a in each} or {name: values}
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(flat)
    for first in range(0, len(flat["t"]), 10_000):
        writer.writerows(
            zip(*(a[first : first + 10_000].tolist() for a in flat.values()), strict=True)
        )


def columns_of(sol: Solution, stated: Equation) -> Columns:
    names = statistics(stated.sde)
    values = {name: np.asarray(getattr(sol, name)) for name in names if name != "std"}
    return {name: values.get(name, np.sqrt(values["variance"])) for name in names}


def report(
    stated: Equation, sol: Solution, columns: Columns, args: dict[str, float], json: bool
) -> None:
    """Print one solution, as a table or as JSON."""
    ts, states = np.asarray(sol.ts), stated.states
    if json:
        fields = {"method": repr(sol.method), "stats": sol.stats, "params": args}
        vector = {"states": states, "covariance": sol.covariance} if len(states) > 1 else {}
        print_json({"ts": ts, **columns, **fields, **vector})
        return
    console.print(stated.title)
    if len(states) > 1 and args:
        console.print(", ".join(f"{name} = {value:.6g}" for name, value in args.items()))
    print_table(ts, columns, stated.sde)
    verdict = "ok" if columns["ok"].all() else "NOT ok"
    console.print(
        f"Estimated error at most {columns['error'].max():.1e}: {verdict}. Method: {sol.method!r}"
    )


def in_flags(run: Callable[[], T]) -> T:
    """Run a solve, with its advice put in the command's terms."""
    show = warnings.showwarning

    def reworded(message: object) -> str:
        finding = re.split(r"(?<=\.) (?=Raise|Use)", str(message))[0]
        return finding.replace("max_error =", "--max-error") + (
            " Try a larger --max-error, an earlier --t1, or a finer truncation if you gave one."
        )

    def showwarning(
        message: Warning | str, category: type[Warning], *where: Any, **more: Any
    ) -> None:
        show(
            reworded(message) if category is AccuracyWarning else message, category, *where, **more
        )

    with warnings.catch_warnings():
        warnings.showwarning = showwarning
        try:
            return run()
        except RuntimeError as error:
            if "max_error =" not in str(error):
                raise
            raise RuntimeError(reworded(error)) from None
