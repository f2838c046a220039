"""`jaxchaos fit`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from .common import MODELS, assignments, check_output, print_json, save_figure


def _option(metavar: str, help: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=help, show_default=False)


def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A text table or a workbook.")],
    model: Annotated[
        list[str] | None,
        _option(
            "NAME",
            f"Repeat it to rank several by AIC. One of {MODELS}.",
            "--model",
        ),
    ] = None,
    drift: Annotated[str | None, _option("FORMULA", "Your own drift, in x and t.")] = None,
    diffusion: Annotated[
        str | None, _option("FORMULA", "Your own diffusion, the factor of dW.")
    ] = None,
    lines: Annotated[
        list[str] | None,
        _option("TEXT", 'One for each state: "dv = -k*x*dt + sigma*dW".', "--equation"),
    ] = None,
    equations: Annotated[
        Path | None, _option("FILE", "A text file with an equation on each line.")
    ] = None,
    observe: Annotated[
        list[str] | None, _option("FORMULA", "What a column measures. Give one for each.")
    ] = None,
    noise: Annotated[
        list[str] | None,
        _option("FORMULA", "The standard deviation of a measurement: one, or one for each column."),
    ] = None,
    x0: Annotated[
        str | None, _option("FORMULAS", "The state at the first time, such as 1,0 or 1,v0.", "--x0")
    ] = None,
    starts: Annotated[
        list[str] | None, _option("NAME=START", "A parameter's starting value.", "--set")
    ] = None,
    column: Annotated[
        list[str] | None,
        _option("C", "The values: a name, or a number from 1. Repeat it for more."),
    ] = None,
    time: Annotated[str | None, _option("C", "The column of the time, or none.")] = None,
    by: Annotated[
        list[str] | None, _option("C", "The column that tells several series apart, or none.")
    ] = None,
    sheet: Annotated[
        str | None, _option("NAME", "The sheet of a workbook, or the file in an archive.")
    ] = None,
    missing: Annotated[
        list[str] | None,
        _option("CODE", "What else means a missing value; repeat it. none keeps other numbers."),
    ] = None,
    dt: Annotated[
        str | None, _option("STEP", "Equal steps in place of the times, such as 1/12.")
    ] = None,
    reverse: Annotated[bool, typer.Option("--reverse", help="The time runs backwards.")] = False,
    rows: Annotated[
        str | None, _option("FIRST:LAST", "Only these data rows, counted from 1.")
    ] = None,
    dayfirst: Annotated[
        bool | None,
        typer.Option(
            "--day-first/--month-first", help="How to read 01/02/2024.", show_default=False
        ),
    ] = None,
    period: Annotated[
        str | None, _option("month|quarter|half|week", "What the 3 in 2024:03 counts.")
    ] = None,
    zone: Annotated[
        str | None, _option("NAME", "The zone of the times, such as Europe/Paris or +01:00.")
    ] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark, . or ,")] = None,
    encoding: Annotated[str | None, _option("NAME", "The file's encoding.", "--encoding")] = None,
    repeats: Annotated[
        str | None, _option("first|last|mean", "What to keep at a repeated time.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the fit as solve --params reads it.")
    ] = False,
    plot: Annotated[
        Path | None, _option("FILE", "Draw the data, the bands and the residuals.", "--plot")
    ] = None,
) -> None:
    """Fit a model to a series by maximum likelihood."""
    from .._likelihood.series import joined_series
    from .candidates import Measured, candidates_of, check_starts, read_columns, row_range
    from .fit_report import fields_of, fit_all, report

    measured, given = Measured.of(observe, noise, x0), assignments(starts)
    candidates = candidates_of(model or [], (drift, diffusion), lines, equations, measured)
    check_starts(candidates, given)
    check_output(plot, "--plot", file, equations)
    layout: dict[str, Any] = {
        "time": time,
        "dt": dt,
        "reverse": reverse,
        "period": period,
        "zone": zone,
        "rows": row_range(rows),
    }
    layout |= {"dayfirst": dayfirst, "decimal": decimal, "encoding": encoding, "repeats": repeats}
    layout |= {"by": by[0] if by and len(by) == 1 else by, "sheet": sheet, "missing": missing or ()}
    series = read_columns(file, column or [], candidates[-1].shown, layout)
    if not as_json:
        print(*series.notes, sep="\n", file=sys.stderr)
    data = joined_series(series.ts, series.xs)
    data = data._replace(rows=np.concatenate(series.rows) if series.labels else series.rows)
    fits, refusals = fit_all(candidates, given, data)
    if as_json:
        best, *others = (fields_of(*pair, series, data) for pair in fits)
        print_json(best | {"others": others, "notes": [*series.notes, *best["notes"], *refusals]})
    else:
        report(fits)
    if plot is not None:
        from .._figures.fit import overview

        save_figure(overview(fits[0][1], fits[0][0].title, series.column), plot)
