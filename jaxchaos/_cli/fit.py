"""`jaxchaos fit`."""

import re
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from .. import models
from .._files.read_series import Series, read_series
from .._files.saved_fit import FORMAT_VERSION
from .._fit.fit_series import fit_steps
from .._fit.result import Fit
from .._likelihood.series import Label, Steps, joined_series
from .._model.formulas import parameters_of
from .._model.sde import SDE
from .._search.parameters import Parameters
from .._support.checks import AccuracyWarning
from .common import assignments, check_output, console, print_json, save_figure


class Candidate(NamedTuple):
    """A model to fit. One that was given as formulas has no entry in the table."""

    name: str
    drift: str
    diffusion: str
    entry: models.NamedModel | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        return parameters_of(self.drift, self.diffusion)

    @property
    def title(self) -> str:
        return f"{self.name}: dX = ({self.drift}) dt + ({self.diffusion}) dW"


def _option(metavar: str, help: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=help, show_default=False)


def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A text table, such as a CSV file.")],
    model: Annotated[
        list[str] | None,
        _option(
            "NAME",
            f"Repeat it to rank several by AIC. One of {', '.join(models.names())}.",
            "--model",
        ),
    ] = None,
    drift: Annotated[str | None, _option("FORMULA", "Your own drift, in x and t.")] = None,
    diffusion: Annotated[
        str | None, _option("FORMULA", "Your own diffusion, the factor of dW.")
    ] = None,
    starts: Annotated[
        list[str] | None, _option("NAME=START", "A parameter's starting value.", "--set")
    ] = None,
    column: Annotated[str | None, _option("C", "The values: a name, or a number from 1.")] = None,
    time: Annotated[str | None, _option("C", "The column of the time, or none.")] = None,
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
    candidates, given = _candidates(model or [], drift, diffusion), assignments(starts)
    _check_starts(candidates, given)
    check_output(plot, "--plot", file)
    layout: dict[str, Any] = {
        "column": column,
        "time": time,
        "dt": dt,
        "reverse": reverse,
        "rows": _rows(rows),
    }
    series = read_series(
        file, **layout, dayfirst=dayfirst, decimal=decimal, encoding=encoding, repeats=repeats
    )
    if not as_json:
        print(*series.notes, sep="\n", file=sys.stderr)
    fits, refusals = _fit_all(candidates, given, series)
    if as_json:
        best, *others = (_fields(*pair, series) for pair in fits)
        print_json(best | {"others": others, "notes": [*series.notes, *best["notes"], *refusals]})
    else:
        _print(fits)
    if plot is not None:
        from .._figures.fit import overview

        save_figure(overview(fits[0][1], fits[0][0].title, series.column), plot)


def _candidates(names: list[str], drift: str | None, diffusion: str | None) -> list[Candidate]:
    if (drift is None) != (diffusion is None) or not (names or drift is not None):
        raise ValueError(
            "Name a model with --model, or give both --drift and --diffusion. The models are "
            f"{', '.join(models.names())}."
        )
    named = []
    for m in dict.fromkeys(map(models.get, names)):
        if isinstance(m, models.VectorModel):
            raise ValueError(
                f"fit takes a model of one state, but {m.name} has several. Use one of "
                f"{', '.join(models.names())}."
            )
        named.append(Candidate(m.name, m.drift, m.diffusion, m))
    return (
        named
        if drift is None or diffusion is None
        else [*named, Candidate("custom", drift, diffusion)]
    )


def _check_starts(candidates: list[Candidate], given: dict[str, float]) -> None:
    used = dict.fromkeys(name for candidate in candidates for name in candidate.parameters)
    if unused := [name for name in given if name not in used]:
        raise ValueError(
            f"--set gives {unused[0]}, which is no parameter. Use {', '.join(used) or 'none'}."
        )
    last = candidates[-1]
    if last.entry is None and (missing := [name for name in last.parameters if name not in given]):
        raise ValueError(
            "Each parameter of a formula needs a start (the state is x and the time is t): add "
            f"{' '.join(f'--set {name}=VALUE' for name in missing)}."
        )


def _rows(text: str | None) -> tuple[int | None, int | None] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*(\d{0,18})\s*:\s*(\d{0,18})\s*", text)):
        raise ValueError(f"--rows takes FIRST:LAST, such as 212:509 or 100:, but got {text!r}.")
    first, last = (int(end) if end else None for end in match.groups())
    return first, last


def _fit_all(
    candidates: list[Candidate], given: dict[str, float], series: Series
) -> tuple[list[tuple[Candidate, Fit]], list[str]]:
    """The fits, best first, and why any model was left out."""
    steps, _ = joined_steps(series.ts, series.xs)

    def label(step: int, end: bool) -> str:
        return f"the value in data row {series.rows[step + end]}"

    fits, refusals = [], []
    for candidate in candidates:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)  # They are among the fit's notes.
                fits.append((candidate, _fit_one(candidate, given, steps, label)))
        except (ValueError, RuntimeError) as error:
            refusals.append(f"Cannot fit {candidate.name}: {error}")
    if not fits:
        raise ValueError("\n".join(refusals))
    fits.sort(key=lambda pair: pair[1].aic)
    doubts = [f"{candidate.name}: {note}" for candidate, result in fits for note in result.notes]
    for message in refusals + doubts:
        print(f"Warning: {message}", file=sys.stderr)
    return fits, refusals


def _fit_one(candidate: Candidate, given: dict[str, float], steps: Steps, label: Label) -> Fit:
    entry = candidate.entry
    start = {} if entry is None else entry._start(steps, label)
    start |= {name: given[name] for name in candidate.parameters if name in given}
    parameters = Parameters(start, None if entry is None else entry.bounds, ())
    return fit_steps(
        SDE.from_formulas(candidate.drift, candidate.diffusion), steps, label, parameters
    )


def _fields(candidate: Candidate, result: Fit, series: Series) -> dict[str, Any]:
    keys = "params standard_errors names covariance loss log_likelihood aic bic converged notes"
    return {
        "format_version": FORMAT_VERSION,
        "model": candidate.name,
        "drift": candidate.drift,
        "diffusion": candidate.diffusion,
        **{key: getattr(result, key) for key in keys.split()},
        "intervals": result.intervals(0.95),
        "column": series.column,
        "observations": len(series.xs),
        "last_time": float(series.ts[-1]),
        "last_value": float(series.xs[-1]),
        "residuals": result.residuals,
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
