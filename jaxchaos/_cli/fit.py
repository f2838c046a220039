"""`jaxchaos fit`."""

import re
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from .. import models
from .._files.read_series import Series, read_series
from .._files.saved_fit import ANY_MODEL, EXACT_SCALAR, state_fields
from .._fit.fit_series import fit_problem
from .._fit.result import Fit
from .._likelihood.series import Series as Data
from .._likelihood.series import joined_series
from .._support.checks import AccuracyWarning
from .candidates import Candidate, Measured, candidates_of, check_starts
from .common import assignments, check_output, console, print_json, save_figure

NAMES = *models.names(), *models.names(vector=True)


def _option(metavar: str, help: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=help, show_default=False)


def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A text table or a workbook.")],
    model: Annotated[
        list[str] | None,
        _option(
            "NAME",
            f"Repeat it to rank several by AIC. One of {', '.join(NAMES)}.",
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
        list[str] | None, _option("CODE", "What else means a missing value. Repeat it for more.")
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
        str | None, _option("month|quarter|week", "What the 3 in 2024:03 counts.")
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
    measured, given = Measured.of(observe, noise, x0), assignments(starts)
    candidates = candidates_of(model or [], (drift, diffusion), lines, equations, measured)
    check_starts(candidates, given)
    check_output(plot, "--plot", file, equations)
    layout: dict[str, Any] = {
        "time": time,
        "dt": dt,
        "reverse": reverse,
        "period": period,
        "rows": _rows(rows),
    }
    layout |= {"dayfirst": dayfirst, "decimal": decimal, "encoding": encoding, "repeats": repeats}
    layout |= {"by": by[0] if by and len(by) == 1 else by, "sheet": sheet, "missing": missing or ()}
    series = _read(file, column or [], candidates[-1].shown, layout)
    if not as_json:
        print(*series.notes, sep="\n", file=sys.stderr)
    data = joined_series(series.ts, series.xs)
    data = data._replace(rows=np.concatenate(series.rows) if series.labels else series.rows)
    fits, refusals = _fit_all(candidates, given, data)
    if as_json:
        best, *others = (_fields(*pair, series, data) for pair in fits)
        print_json(best | {"others": others, "notes": [*series.notes, *best["notes"], *refusals]})
    else:
        _print(fits)
    if plot is not None:
        from .._figures.fit import overview

        save_figure(overview(fits[0][1], fits[0][0].title, series.column), plot)


def _read(file: Path, columns: list[str], shown: tuple[str, ...], layout: dict[str, Any]) -> Series:
    """One --column may list several. Without any, several are sought under the names `shown`."""
    if len(columns) > 1:
        return read_series(file, column=columns, **layout)
    if not columns and len(shown) > 1:
        try:
            return read_series(file, column=shown, **layout)
        except ValueError as error:
            raise ValueError(
                f"{error} Without --column, columns named {', '.join(shown)} are sought. Give a "
                "--column for each, or say with --observe what is measured."
            ) from None
    try:
        return read_series(file, column=columns[0] if columns else None, **layout)
    except ValueError as error:
        if not columns or "," not in columns[0] or "There is no column" not in str(error):
            raise
    return read_series(file, column=[name.strip() for name in columns[0].split(",")], **layout)


def _rows(text: str | None) -> tuple[int | None, int | None] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*(\d{0,18})\s*:\s*(\d{0,18})\s*", text)):
        raise ValueError(f"--rows takes FIRST:LAST, such as 212:509 or 100:, but got {text!r}.")
    first, last = (int(end) if end else None for end in match.groups())
    return first, last


def _fit_all(
    candidates: list[Candidate], given: dict[str, float], data: Data
) -> tuple[list[tuple[Candidate, Fit]], list[str]]:
    """The fits, best first, and why any model was left out."""
    fits, refusals = [], []
    for candidate in candidates:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)  # They are among the fit's notes.
                fits.append((candidate, fit_problem(candidate.problem(data, given))))
        except (ValueError, RuntimeError) as error:
            refusals.append(f"Cannot fit {candidate.name}: {error}")
    if not fits:
        raise ValueError("\n".join(refusals))
    fits.sort(key=lambda pair: pair[1].aic)
    doubts = [f"{candidate.name}: {note}" for candidate, result in fits for note in result.notes]
    for message in refusals + doubts:
        print(f"Warning: {message}", file=sys.stderr)
    return fits, refusals


def _fields(candidate: Candidate, result: Fit, series: Series, data: Data) -> dict[str, Any]:
    keys = "params standard_errors names covariance loss log_likelihood aic bic converged notes"
    formulas = candidate.stated.texts if candidate.has_formulas else (None, None)
    fields = {
        "format_version": EXACT_SCALAR,
        "model": candidate.name,
        **dict(zip(("drift", "diffusion"), formulas, strict=True)),
        **{key: getattr(result, key) for key in keys.split()},
        "intervals": result.intervals(0.95),
        "column": series.column,
        "observations": len(data.xs),
        "last_time": float(data.ts[-1]),
        "last_value": data.xs[-1].tolist(),
        "residuals": result.residuals,
    }
    if series.labels:
        fields["series"] = [
            {"label": label, "observations": len(ts)}
            for label, ts in zip(series.labels, series.ts, strict=True)
        ]
    if candidate.has_formulas and not any(candidate.measured):
        return fields
    filtered = result.filtered
    assert filtered is not None
    return fields | {
        "format_version": ANY_MODEL,
        "equations": None if candidate.has_formulas else candidate.stated.texts[0],
        "states": candidate.stated.states,
        **{key: texts or None for key, texts in candidate.measured._asdict().items()},
        "filtered": {"ts": filtered.ts, "mean": filtered.mean, "std": filtered.std},
        "last_state": state_fields(filtered.last),
    }


def _print(fits: list[tuple[Candidate, Fit]]) -> None:
    if len(fits) > 1:
        console.print(f"\n{'model':<14}{'log-likelihood':>16}{'AIC':>14}{'above best':>12}")
        for candidate, result in fits:
            behind = (result.aic or 0) - (fits[0][1].aic or 0)
            figures = f"{result.log_likelihood:>16.3f}{result.aic:>14.2f}{behind:>12.2f}"
            console.print(
                f"{candidate.name:<14}{figures}" + "  see the warnings" * bool(result.notes)
            )
    for candidate, result in fits:
        console.print(f"\n{candidate.title}\n{result._table()}")
