"""What `jaxchaos fit` is asked for: the models, and the columns that measure their states."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .. import models
from .._files.read_series import Series as FileSeries
from .._files.read_series import read_series
from .._fit.estimate import SeriesProblem
from .._likelihood.observed import Observation
from .._likelihood.series import Series
from .._model.formulas import Formula, Formulas
from .._search.parameters import Parameters
from .._support.types import Args
from .equation import Equation, equation

Texts = tuple[str, ...]


class Measured(NamedTuple):
    """The formulas of --observe, --noise and --x0."""

    observe: Texts
    noise: Texts
    x0: Texts

    @classmethod
    def of(cls, observe: list[str] | None, noise: list[str] | None, x0: str | None) -> "Measured":
        """Read the options. Each may be repeated, or hold formulas with commas between them."""
        options = observe or [], noise or [], [] if x0 is None else [_bare(x0)]
        return cls(*(tuple(part for text in texts for part in _split(text)) for texts in options))


def _bare(text: str) -> str:
    """Return the text without the brackets of a vector."""
    text = text.strip()
    return (
        text[1:-1] if text[:1] + text[-1:] in ("()", "[]") and len(_split(text[1:-1])) > 1 else text
    )


def _split(text: str) -> list[str]:
    """Split the text at the commas that are outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


class Candidate(NamedTuple):
    """A model to fit. One that the user wrote has no entry in the table."""

    name: str
    stated: Equation
    measured: Measured
    entry: models.NamedModel | None = None

    @property
    def has_formulas(self) -> bool:
        return isinstance(self.stated.sde.drift, Formula)

    @property
    def formulas(self) -> list[Formulas]:
        named = zip(self.measured, ("--observe", "--noise", "--x0"), strict=True)
        return [Formulas(texts, self.stated.states, flag) for texts, flag in named]

    @property
    def parameters(self) -> Texts:
        names = (name for formulas in self.formulas for name in formulas.names)
        measuring = (name for name in names if name not in ("t", *self.stated.states))
        return tuple(dict.fromkeys((*self.stated.parameters, *measuring)))

    @property
    def shown(self) -> Texts:
        """Return what each column holds."""
        return self.measured.observe or self.stated.states

    @property
    def guessed(self) -> Texts:
        """Return the parameters that need no --set."""
        of_model = self.entry.parameters if self.entry else tuple(self.stated.params)
        return *of_model, *(
            name for name in self.measured.noise if name not in self.stated.parameters
        )

    @property
    def title(self) -> str:
        lines = self.stated.title.splitlines()
        named = zip(("observed", "noise", "from"), self.measured, strict=True)
        seen = "; ".join(f"{name} {', '.join(texts)}" for name, texts in named if texts)
        return (
            f"{self.name}:"
            + (" " if len(lines) == 1 else "\n")
            + "\n".join(lines + [seen] * bool(seen))
        )

    def check(self) -> None:
        """Refuse --observe, --noise and --x0 if they do not suit the model's states."""
        states, (observe, noise, x0) = self.stated.states, self.measured
        if x0 and len(x0) != len(states):
            raise ValueError(
                f"--x0 needs a value for each of {', '.join(states)}, with commas between, but "
                f"has {len(x0)}."
            )
        if read := [name for name in self.formulas[2].names if name in ("t", *states)]:
            raise ValueError(
                f"--x0 may hold numbers and parameters, but not {read[0]}. To fit a start, give it "
                f"a name of its own, such as {read[0]}0."
            )
        if not x0 and len(self.shown) < len(states):
            example = ",".join(f"{state}0" for state in states)
            raise ValueError(
                f"--observe shows only a part of {', '.join(states)}. Give the state at the first "
                f"time with --x0, as numbers or as parameters to fit, such as --x0 {example}."
            )
        if len(noise) not in (0, 1, len(self.shown)):
            raise ValueError(
                f"--noise has {len(noise)} formulas for {len(self.shown)} column(s). Give one for "
                "all, or one for each."
            )
        for text in observe:
            if not set(Formulas((text,), states, "--observe").names) & set(states) and not noise:
                raise ValueError(f"--observe {text} reads none of the states {', '.join(states)}.")

    def problem(self, series: Series, given: dict[str, float]) -> SeriesProblem:
        """Return the problem of fitting this model, from the `given` starts and guesses."""
        if (count := series.columns.shape[1]) != len(self.shown):
            raise ValueError(
                f"{count} column(s) were read, for {', '.join(self.shown)}. Give a --column for "
                "each, or an --observe for each column."
            )
        start = self._guesses(series) | given
        start = {name: start[name] for name in self.parameters}
        observe, noise, x0 = (formulas if formulas.texts else None for formulas in self.formulas)
        if self.measured.observe == self.stated.states:
            observe = None

        def first(args: Args) -> Array:
            assert x0 is not None
            return x0(0.0, np.zeros(len(x0.states)), args).squeeze()

        parameters = Parameters(start, self.entry and self.entry.bounds, ())
        return SeriesProblem(
            self.stated.sde, Observation(observe, noise, x0 and first), series, parameters
        )

    def _guesses(self, series: Series) -> dict[str, float]:
        """Guess starting values. A noise starts at a third of its column's typical step."""
        start = dict(self.stated.params)
        for name, column in zip(self.measured.noise, series.columns.T, strict=False):
            steps = series._replace(xs=column).steps()[0]
            start.setdefault(name, float(np.std(steps.y - steps.x)) / 3 or 1.0)
        if self.entry is not None:
            steps, _, label = series.steps()
            start |= self.entry._start(steps, label, any(self.measured[:2]))
        return start


def candidates_of(
    names: list[str],
    formulas: tuple[str | None, str | None],
    lines: list[str] | None,
    file: Path | None,
    measured: Measured,
) -> list[Candidate]:
    """Return the named models, and last the user's own."""
    ways = [formulas != (None, None), bool(lines), file is not None]
    if formulas.count(None) == 1 or sum(ways) > 1 or not (names or any(ways)):
        raise ValueError(
            "Name a model with --model, or give your own in one way: both --drift and --diffusion, "
            "or an --equation for each state, or --equations FILE. The models are "
            f"{', '.join(models.names() + models.names(vector=True))}."
        )
    candidates = []
    for model in dict.fromkeys(map(models.get, names)):
        entry = model if isinstance(model, models.NamedModel) else None
        stated = equation((None, None), None, None, model.name, None, False)
        candidates.append(Candidate(model.name, stated, measured, entry))
    if any(ways):
        candidates.append(
            Candidate("custom", equation(formulas, lines, file, None, None, False), measured)
        )
    for candidate in candidates:
        candidate.check()
    return candidates


def check_starts(candidates: list[Candidate], given: dict[str, float]) -> None:
    """Refuse a --set that no model reads, and a parameter that has no start."""
    used = dict.fromkeys(name for candidate in candidates for name in candidate.parameters)
    if unused := [name for name in given if name not in used]:
        raise ValueError(
            f"--set gives {unused[0]}, which is no parameter. Use {', '.join(used) or 'none'}."
        )
    for candidate in candidates:
        if missing := [a for a in candidate.parameters if a not in (*given, *candidate.guessed)]:
            raise ValueError(
                f"Each parameter of a formula needs a start (the state is "
                f"{', '.join(candidate.stated.states)} and the time is t): add "
                f"{' '.join(f'--set {name}=VALUE' for name in missing)}."
            )


def read_columns(
    file: Path, columns: list[str], shown: tuple[str, ...], layout: dict[str, Any]
) -> FileSeries:
    """Read the series in the columns that --column names, of which one may list several.

    Without any --column, the columns of a vector are sought under the names `shown`.
    """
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


def row_range(text: str | None) -> tuple[int | None, int | None] | None:
    """Read the FIRST:LAST of --rows."""
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*(\d{0,18})\s*:\s*(\d{0,18})\s*", text)):
        raise ValueError(f"--rows takes FIRST:LAST, such as 212:509 or 100:, but got {text!r}.")
    first, last = (int(end) if end else None for end in match.groups())
    return first, last
