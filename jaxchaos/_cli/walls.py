"""The walls that `jaxchaos solve` is asked for."""

import dataclasses
import re

import jax.numpy as jnp
from jaxtyping import Array

from .._model.formulas import Formula
from .._model.sde import SDE
from .._model.walls import Absorbing, Reflecting, Wall
from .._support.types import Args


@dataclasses.dataclass(frozen=True)
class Level:
    """A formula in t and the parameters."""

    formula: Formula

    def __call__(self, t: Array, args: Args) -> Array:
        return self.formula(t, jnp.zeros_like(t), args)


def with_walls(sde: SDE, absorb: str | None, reflect: str | None) -> SDE:
    """Each text is LOW:HIGH, after the name of a state and `=` unless that is the first."""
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
    """Each wall that `with_walls` gave: its end, itself and its level."""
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
