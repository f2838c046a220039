"""`jaxchaos solve`."""

import csv
import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import IO, Annotated, Any, TypeVar

import numpy as np
from jaxtyping import Array
from rich import box
from rich.table import Table
from typer import Option

from .._model.sde import SDE
from .._solve.auto import Auto
from .._solve.batch import solve_batch
from .._solve.solution import Solution
from .._solve.solve import solve as solve_sde
from .._support.checks import AccuracyWarning
from .common import assignments, check_output, console, number, print_json, save_figure, write
from .equation import equation, method

T = TypeVar("T")

MAX_POINTS = 10_000
MAX_SWEEP_ROWS = 20_000_000
TABLE_ROWS = 11
STATISTICS = "mean", "variance", "std", "error", "ok"


def solve(
    drift: Annotated[str | None, Option(help='The drift in t and x, such as "k*(1 - x)".')] = None,
    diffusion: Annotated[str | None, Option(help="The factor of dW (not its square).")] = None,
    set_: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter.")
    ] = None,
    x0: Annotated[str | None, Option(metavar="NUMBER", help="The start.")] = None,
    t1: Annotated[
        str | None, Option(metavar="NUMBER", help="The final time. [default: t0 + 1]")
    ] = None,
    t0: Annotated[
        str | None, Option(metavar="NUMBER", help="The starting time. [default: 0]")
    ] = None,
    points: Annotated[
        int | None, Option(min=2, max=MAX_POINTS, help="How many output times.")
    ] = None,
    model: Annotated[str | None, Option(help="A named model, such as cir.")] = None,
    params: Annotated[Path | None, Option(help="Forecast from the output of fit --json.")] = None,
    stratonovich: Annotated[
        bool, Option("--stratonovich", help="Read the noise as Stratonovich's.")
    ] = False,
    order: Annotated[int | None, Option(help="Use one expansion of this order.")] = None,
    modes: Annotated[int | None, Option(help="Use one expansion in so many modes.")] = None,
    basis: Annotated[
        str | None, Option(help="cosine, legendre, trigonometric, haar or kl.")
    ] = None,
    tail: Annotated[bool, Option(help="Correct for the dropped modes.")] = True,
    segments: Annotated[int | None, Option(help="Use so many restarted expansions.")] = None,
    max_error: Annotated[
        float | None, Option(help="[default: 1e-3, or 1e-2 for a given truncation]")
    ] = None,
    sweep: Annotated[
        list[str] | None, Option(metavar="NAME=LOW:HIGH:N", help="An axis of a grid.")
    ] = None,
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    csv: Annotated[Path | None, Option(help="Write the results to a CSV file.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the law to a picture file.")] = None,
) -> None:
    """Solve a scalar equation: its mean and spread over time, and their estimated error."""
    stated, values, axes = (
        equation(drift, diffusion, model, params),
        assignments(set_),
        _axes(sweep),
    )
    sde = SDE.from_formulas(stated.drift, stated.diffusion, stratonovich=stratonovich)
    stated.check_names([*values, *(name for name in axes if name != "x0")])
    start = stated.x0 if x0 is None else number(x0, "--x0")
    if start is None and "x0" not in axes:
        raise ValueError("Give the start with --x0, such as --x0 1.")
    begin = stated.t0 if t0 is None else number(t0, "--t0")
    end = begin + 1 if t1 is None else number(t1, "--t1")
    if not end > begin:
        raise ValueError(f"--t1 must be after the starting time {begin:g}, but is {end:g}.")
    ts = np.linspace(begin, end, points or (51 if plot else TABLE_ROWS))
    check_output(csv, "--csv", params, plot)
    check_output(plot, "--plot", params)
    if plot and axes:
        raise ValueError("--plot draws one solution. Leave it out, and write the sweep with --csv.")
    chosen = method(order, modes, basis, tail, segments)
    default = 1e-3 if isinstance(chosen, Auto) else 1e-2
    options: dict[str, Any] = {
        "t0": begin,
        "method": chosen,
        "max_error": default if max_error is None else max_error,
    }
    args = stated.params | values
    if axes:
        _report_sweep(_sweep(sde, start, ts, args, axes, options), json, csv)
        return
    sol = _in_flags(lambda: solve_sde(sde, start, ts, args, **options))  # pyright: ignore[reportArgumentType]
    columns = _statistics(sol)
    if csv:
        write(csv, lambda path: _write_csv(path, {"t": ts, **columns}))
    if plot:
        from .._figures.law import overview

        save_figure(overview(sol, _title(sde)), plot)
    if json:
        print_json(
            {"ts": ts, **columns, "method": repr(sol.method), "stats": sol.stats, "params": args}
        )
    else:
        _print_table(sde, ts, columns, repr(sol.method))


def _in_flags(run: Callable[[], T]) -> T:
    """Run a solve, with its advice put in the command's terms."""
    show = warnings.showwarning

    def showwarning(
        message: Warning | str, category: type[Warning], *where: Any, **more: Any
    ) -> None:
        if category is AccuracyWarning:
            finding = re.split(r"(?<=\.) (?=Raise|Use)", str(message))[0]
            message = finding.replace("max_error =", "--max-error") + (
                " Try a larger --max-error, an earlier --t1, or a finer truncation if you gave one."
            )
        show(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = showwarning
        return run()


def _statistics(sol: Solution) -> dict[str, np.ndarray]:
    found = {name: np.asarray(getattr(sol, name)) for name in STATISTICS if name != "std"}
    return {name: found.get(name, np.sqrt(found["variance"])) for name in STATISTICS}


def _title(sde: Any) -> str:
    return f"dX = ({sde.drift.text}) dt + ({sde.diffusion.text}) {'o ' * sde.stratonovich}dW"


def _print_table(sde: SDE, ts: np.ndarray, columns: dict[str, np.ndarray], method: str) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for name in "t", "mean", "std", "variance", "error":
        table.add_column(name, justify="right", overflow="fold")
    for i in np.unique(np.linspace(0, len(ts) - 1, TABLE_ROWS).round().astype(int)):
        mean, std, variance, error = (
            columns[name][i] for name in ("mean", "std", "variance", "error")
        )
        # Small noise on a large state needs more digits of the mean.
        digits = 6 + int(np.clip(math.log10(abs(mean) / std) - 1, 0, 9)) if mean and std else 6
        table.add_row(
            f"{ts[i]:.6g}", f"{mean:.{digits}g}", f"{std:.6g}", f"{variance:.6g}", f"{error:.1e}"
        )
    verdict = "ok" if columns["ok"].all() else "NOT ok"
    console.print(_title(sde), table, sep="\n")
    console.print(
        f"Estimated error at most {columns['error'].max():.1e}: {verdict}. Method: {method}"
    )


def _axes(texts: list[str] | None) -> dict[str, tuple[float, float, int]]:
    axes: dict[str, tuple[float, float, int]] = {}
    for text in texts or ():
        match = re.fullmatch(r"\s*(\w+)\s*=([^:]+):([^:]+):\s*([1-9][0-9]{0,11})\s*", text)
        if not match or match[1] in axes:
            raise ValueError(
                "--sweep takes NAME=LOW:HIGH:N once for each name, such as sigma=0.1:0.5:5, "
                f"but got {text!r}."
            )
        axes[match[1]] = number(match[2], "--sweep"), number(match[3], "--sweep"), int(match[4])
    return axes


def _sweep(
    sde: SDE,
    x0: float | None,
    ts: np.ndarray,
    args: dict[str, float],
    axes: dict[str, tuple[float, float, int]],
    options: dict[str, Any],
) -> dict[str, np.ndarray]:
    """A row for each point of the grid and each time."""
    rows = math.prod(count for _, _, count in axes.values()) * len(ts)
    if rows > MAX_SWEEP_ROWS:
        raise ValueError(
            f"The sweep has {rows:,} rows; the limit is {MAX_SWEEP_ROWS:,}. Use a coarser grid."
        )
    mesh = np.meshgrid(*(np.linspace(*axis) for axis in axes.values()), indexing="ij")
    grid = {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}
    values, start = args | grid, grid["x0"] if x0 is None or "x0" in grid else x0
    in_axes = 0 if "x0" in grid else None, {name: 0 if name in grid else None for name in values}

    def keep(sol: Solution) -> list[Array]:
        return [getattr(sol, name) for name in STATISTICS]

    slow = console.is_terminal or rows > 100_000
    kept = _in_flags(
        lambda: solve_batch(
            sde, start, ts, values, in_axes=in_axes, keep=keep, progress=slow, **options
        )
    )
    # A parameter may share its name with a column.
    table = {
        name + "_" * (name in STATISTICS): np.repeat(values, len(ts))
        for name, values in grid.items()
    }
    table["t"] = np.tile(ts, rows // len(ts))
    table |= {
        name: np.asarray(values).ravel() for name, values in zip(STATISTICS, kept, strict=True)
    }
    if failed := int(np.isnan(table["mean"]).sum()) // len(ts):
        warnings.warn(
            f"{failed} of {rows // len(ts)} solves failed, and have ok = False.", stacklevel=2
        )
    return table


def _report_sweep(table: dict[str, np.ndarray], json: bool, path: Path | None) -> None:
    if path:
        write(path, lambda draft: _write_csv(draft, table))
    if json:
        print_json({"ts" if name == "t" else name: values for name, values in table.items()})
    elif path:
        console.print(
            f"Wrote {len(table['t']):,} rows to {path}; {np.sum(~table['ok']):,} are not ok."
        )
    else:
        _write_rows(console.file, table)


def _write_csv(path: Path, columns: dict[str, np.ndarray]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        _write_rows(file, columns)


def _write_rows(file: IO[str], columns: dict[str, np.ndarray]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    for first in range(0, len(columns["t"]), 10_000):
        writer.writerows(
            zip(*(a[first : first + 10_000].tolist() for a in columns.values()), strict=True)
        )
