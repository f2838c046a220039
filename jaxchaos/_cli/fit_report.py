"""The ranked fits of `jaxchaos fit`, and what it prints of them."""

import sys
import warnings
from typing import Any

from .._files.read_series import Series
from .._files.saved_fit import FORMAT, state_fields
from .._fit.fit_series import fit_problem
from .._fit.result import Fit
from .._likelihood.series import Series as Data
from .._support.checks import AccuracyWarning
from .candidates import Candidate
from .common import console


def fit_all(
    candidates: list[Candidate], given: dict[str, float], data: Data
) -> tuple[list[tuple[Candidate, Fit]], list[str]]:
    """Return the fits, best first by AIC, and why any model was left out."""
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


def fields_of(candidate: Candidate, result: Fit, series: Series, data: Data) -> dict[str, Any]:
    """Return the JSON object of one fit, which `saved_fit` reads."""
    keys = "params standard_errors names covariance loss log_likelihood aic bic converged notes"
    formulas = candidate.stated.texts if candidate.has_formulas else (None, None)
    fields = {
        "format_version": FORMAT,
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
    filtered = result.filtered
    assert filtered is not None
    return fields | {
        "equations": None if candidate.has_formulas else candidate.stated.texts[0],
        "states": candidate.stated.states,
        **{key: texts or None for key, texts in candidate.measured._asdict().items()},
        "filtered": {"ts": filtered.ts, "mean": filtered.mean, "std": filtered.std},
        "last_state": state_fields(filtered.last),
    }


def report(fits: list[tuple[Candidate, Fit]]) -> None:
    """Print the ranking if there are several fits, and then the table of each."""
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
