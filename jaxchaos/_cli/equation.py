"""The equation that `jaxchaos solve` is asked for, with its walls."""

import dataclasses
import difflib
import functools
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import models
from .._files.text import read_text
from .._model.equations import Equations, Part, read_equations
from .._model.formulas import Formula, parameters_of
from .._model.problem import traced_model
from .._model.sde import SDE
from .._model.start import Start
from .._model.walls import Absorbing, Reflecting, Wall
from .._support.types import Args
from .common import number


class Equation(NamedTuple):
    """An equation, with any parameters and start that its source gives."""

    sde: SDE
    params: dict[str, float]
    x0: tuple[float, ...] | np.ndarray | Start | None = None
    t0: float = 0.0

    @property
    def states(self) -> tuple[str, ...]:
        return self.sde.states or ()

    @property
    def texts(self) -> tuple[str, ...]:
        """Return the two formulas, or the equations twice."""
        return tuple(cast(Formula | Part, a).text for a in (self.sde.drift, self.sde.diffusion))

    @property
    def _equations(self) -> Equations | None:
        return read_equations(self.texts[0]) if isinstance(self.sde.drift, Part) else None

    @property
    def parameters(self) -> tuple[str, ...]:
        of_model = self._equations.parameters if self._equations else parameters_of(*self.texts)
        levels = (formula.text for _, _, formula in formulas_of(self.sde))
        return tuple(dict.fromkeys(of_model + parameters_of(*levels)))

    @property
    def noises(self) -> int:
        return len(self._equations.noises) if self._equations else 1

    @property
    def title(self) -> str:
        lines = [f"dX = ({self.texts[0]}) dt + ({self.texts[1]}) {'o ' * self.sde.stratonovich}dW"]
        if self._equations:
            lines = [expression.line.strip() for expression in self._equations.lines]
            lines += ["(Stratonovich)"] * self.sde.stratonovich
        walls = [
            f"{type(wall).__name__.lower()} {end} wall at {wall.component} = {formula.text}"
            for end, wall, formula in formulas_of(self.sde)
        ]
        return "\n".join(lines + ["; ".join(walls)] * bool(walls))

    def start(self, text: str | None) -> np.ndarray | Start | None:
        """Return the start that `--x0` gives, or else the equation's own."""
        if text is None:
            return np.array(self.x0) if isinstance(self.x0, tuple) else self.x0
        if len(self.states) == 1:
            return np.array(number(text, "--x0"))
        parts = re.split(r"\s*,\s*|\s+", text.strip("()[] "))
        if len(parts) != len(self.states):
            raise ValueError(
                f"--x0 needs a number for each of {', '.join(self.states)}, with commas between "
                f"them, but got {text!r}."
            )
        return np.array([number(part, "--x0") for part in parts])

    def check_names(self, given: Iterable[str]) -> None:
        """Refuse a value that no formula reads, which is most likely a slip."""
        names = self.parameters
        for name in given:
            if name in self.states:
                raise ValueError(
                    f"{name} is a state, and no parameter. Give its start with --x0, or sweep that "
                    f"as {name}0."
                )
            if name not in names and not (name == "e" and "e" in "".join(self.texts)):
                close = difflib.get_close_matches(name, names, 1)
                raise ValueError(
                    f"The formulas have no parameter {name!r}; they have "
                    f"{', '.join(names) or 'none'}. "
                    + (f"Did you mean {close[0]!r}?" if close else "Leave it out.")
                )


def equation(
    formulas: tuple[str | None, str | None],
    lines: list[str] | None,
    file: Path | None,
    model: str | None,
    params: Path | None,
    stratonovich: bool,
) -> Equation:
    """Build the equation from formulas, equations, a named model or a saved fit."""
    ways = [
        formulas != (None, None),
        bool(lines),
        file is not None,
        (model, params) != (None, None),
    ]
    if sum(ways) != 1 or formulas.count(None) == 1:
        raise ValueError(
            "Give the equation in one way: both --drift and --diffusion, or an --equation for each "
            "state, or --equations FILE, or --model NAME, or --params FIT.json. For example: "
            '--equation "dx = -sin(x)*dt + 0.7*dW"'
        )
    from_formulas, from_equations = (
        functools.partial(make, stratonovich=stratonovich)
        for make in (SDE.from_formulas, SDE.from_equations)
    )
    if file is not None:
        try:
            return Equation(from_equations(read_text(file)), {})
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None
    if lines:
        return Equation(from_equations("\n".join(lines)), {})
    named = None if model is None else models.get(model)
    if params is not None:
        return _forecast(params, named, stratonovich)
    if isinstance(named, models.VectorModel):
        return Equation(from_equations(named.equations), named.args, named.x0)
    drift, diffusion = formulas if named is None else (named.drift, named.diffusion)
    return Equation(from_formulas(str(drift), str(diffusion)), {})


def _forecast(
    path: Path, named: models.NamedModel | models.VectorModel | None, stratonovich: bool
) -> Equation:
    """Return the equation of a saved fit, which starts where its series ended."""
    from .._files.saved_fit import read_fit

    fit = read_fit(path)
    make: Any = SDE.from_formulas if len(fit.texts) == 2 else SDE.from_equations
    if named is not None and named.sde != make(*fit.texts):
        raise ValueError(f"{path} holds another model than {named.name}. Leave out --model.")
    if not fit.converged:
        warnings.warn(
            f"The fit in {path} did not converge, so its forecast may mislead.", stacklevel=2
        )
    sde = make(*fit.texts, stratonovich=stratonovich)
    shape = (len(sde.states),) * (len(sde.states) > 1)
    # The clock goes on from the series only where the model reads it.
    t0 = fit.last_time * traced_model(sde, fit.params, shape, []).structure.reads_time
    return Equation(sde, dict(fit.params), fit.last_state, t0)


@dataclasses.dataclass(frozen=True)
class Level:
    """The level of a wall, as a formula in t and the parameters."""

    formula: Formula

    def __call__(self, t: Array, args: Args) -> Array:
        return self.formula(t, jnp.zeros_like(t), args)


def with_walls(sde: SDE, absorb: str | None, reflect: str | None) -> SDE:
    """Add the walls of --absorb and --reflect to an SDE.

    Each text is LOW:HIGH, after the name of a state and `=` unless that state is the first.
    """
    states, walls = sde.states or ("x",), {}
    for flag, kind, text in ("--absorb", Absorbing, absorb), ("--reflect", Reflecting, reflect):
        if text is None:
            continue
        match = re.fullmatch(r"(?:\s*(\w+)\s*=)?([^:=]*):([^:=]*)", text)
        if not match or not (match[2] + match[3]).strip():
            raise ValueError(
                f"{flag} takes LOW:HIGH, of which one may be empty, such as -1:1 or 0: or v=:2-t, "
                f"but got {text!r}."
            )
        if match[1] not in (None, *states):
            raise ValueError(f"{flag} names {match[1]}, but the states are {', '.join(states)}.")
        for end, level in ("lower", match[2].strip()), ("upper", match[3].strip()):
            if level and end in walls:
                raise ValueError(
                    f"--absorb and --reflect both give the {end} wall. Leave one empty."
                )
            if level:
                walls[end] = kind(_level(flag, level, states), match[1] or states[0])
    return SDE(sde.drift, sde.diffusion, stratonovich=sde.stratonovich, **walls) if walls else sde


def formulas_of(sde: SDE) -> list[tuple[str, Wall, Formula]]:
    """Return the end, the wall and the level's formula of each wall from `with_walls`."""
    walls = [(end, getattr(sde, end)) for end in ("lower", "upper")]
    return [(end, wall, wall.level.formula) for end, wall in walls if wall]


def _level(flag: str, text: str, states: tuple[str, ...]) -> Level:
    if text.lstrip("+-").lower() in ("inf", "infinity", "nan"):
        raise ValueError(f"{flag} needs a finite level. Leave an end empty where there is no wall.")
    try:
        formula = Formula(text)
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from None
    if read := {"x", *states}.intersection(re.findall(r"\w+", text)):
        raise ValueError(f"A level of {flag} may read t and parameters, but not {min(read)}.")
    return Level(formula)
