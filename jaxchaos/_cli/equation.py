"""The equation and the method that `jaxchaos solve` is asked for."""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from .. import models
from .._chaos.chaos import Chaos
from .._expansion import basis as bases
from .._expansion.index_set import IndexSet
from .._law.method import AbstractMethod
from .._model.formulas import parameters_of
from .._model.problem import traced_model
from .._model.sde import SDE
from .._restart.restarted import Restarted
from .._solve.auto import Auto

BASES = {
    "cosine": bases.Cosine,
    "legendre": bases.Legendre,
    "trigonometric": bases.Trigonometric,
    "trig": bases.Trigonometric,
    "haar": bases.Haar,
    "karhunenloeve": bases.KarhunenLoeve,
    "kl": bases.KarhunenLoeve,
}


class Equation(NamedTuple):
    """Formulas, with the parameters and the start of a saved fit."""

    drift: str
    diffusion: str
    params: dict[str, float]
    x0: float | None = None
    t0: float = 0.0

    def check_names(self, given: Iterable[str]) -> None:
        """A value that no formula reads is most likely a slip."""
        names = parameters_of(self.drift, self.diffusion)
        for name in given:
            if name not in names and not (name == "e" and "e" in self.drift + self.diffusion):
                close = difflib.get_close_matches(name, names, 1)
                raise ValueError(
                    f"The formulas have no parameter {name!r}; they have "
                    f"{', '.join(names) or 'none'}. "
                    + (f"Did you mean {close[0]!r}?" if close else "Leave it out.")
                )


def equation(
    drift: str | None, diffusion: str | None, model: str | None, params: Path | None
) -> Equation:
    """From formulas, a named model or a saved fit."""
    if params is not None and drift is None and diffusion is None:
        from .._files.saved_fit import read_fit

        fit = read_fit(params)
        named = fit if model is None else models.get(model)
        if (named.drift, named.diffusion) != (fit.drift, fit.diffusion):
            raise ValueError(f"{params} holds another model than {model}. Leave out --model.")
        if not fit.converged:
            warnings.warn(
                f"The fit in {params} did not converge, so its forecast may mislead.", stacklevel=2
            )
        # The clock goes on from the series only where the model reads it.
        sde = SDE.from_formulas(fit.drift, fit.diffusion)
        t0 = fit.last_time * traced_model(sde, fit.params, (), []).structure.reads_time
        return Equation(fit.drift, fit.diffusion, dict(fit.params), fit.last_value, t0)
    if model is not None and drift is None and diffusion is None:
        return Equation(models.get(model).drift, models.get(model).diffusion, {})
    if drift is None or diffusion is None or model is not None or params is not None:
        raise ValueError(
            "Give the equation in one way: both --drift and --diffusion, or --model NAME, or "
            '--params FIT.json. For example: --drift "-sin(x)" --diffusion 0.7'
        )
    return Equation(drift, diffusion, {})


def method(
    order: int | None, modes: int | None, basis: str | None, tail: bool, segments: int | None
) -> AbstractMethod:
    """`Auto`, unless a truncation is given."""
    expansion = not tail or any(option is not None for option in (order, modes, basis))
    if segments is not None and expansion:
        raise ValueError(
            "Give either --segments, or any of --order, --modes, --basis and --no-tail."
        )
    if not expansion:
        return Auto._for_one_answer() if segments is None else Restarted(segments)
    name = "".join(filter(str.isalpha, (basis or "cosine").lower().replace("è", "e")))
    if name not in BASES:
        raise ValueError(
            f"There is no basis {basis!r}. Use cosine, legendre, trigonometric, haar or "
            "karhunen-loeve."
        )
    indices = IndexSet.full(4 if order is None else order, 6 if modes is None else modes)
    return Chaos(indices, BASES[name](), tail=tail)
