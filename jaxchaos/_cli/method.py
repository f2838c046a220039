"""The method that `jaxchaos solve` is asked for."""

from typing import NamedTuple

from .._chaos.chaos import Chaos
from .._expansion import basis as bases
from .._expansion.index_set import IndexSet
from .._law.method import AbstractMethod
from .._spectral.spectral import Spectral
from .._steps.restarted import Restarted
from .._steps.sampled import Sampled

BASES = {
    "cosine": bases.Cosine,
    "legendre": bases.Legendre,
    "trigonometric": bases.Trigonometric,
    "trig": bases.Trigonometric,
    "haar": bases.Haar,
    "karhunenloeve": bases.KarhunenLoeve,
    "kl": bases.KarhunenLoeve,
}


class MethodFlags(NamedTuple):
    order: int | None
    modes: int | None
    basis: str | None
    tail: bool
    segments: int | None
    cells: int | None
    paths: int | None
    steps: int | None
    elements: int | None

    def method(self, noises: int) -> AbstractMethod | None:
        """None, for the default, unless a flag is given."""
        expansion = not self.tail or (self.order, self.modes, self.basis) != (None, None, None)
        restart = (self.segments, self.cells) != (None, None)
        mesh = self.elements is not None
        sample = self.paths is not None or (self.steps is not None and not mesh)
        if expansion + restart + sample + mesh == 0:
            return None
        if expansion + restart + sample + mesh == 1:
            if self.elements is not None:
                return Spectral(self.elements, steps=self.steps)
            if expansion:
                return self._chaos(noises)
            if self.segments is not None:
                return Restarted(self.segments, cells=self.cells)
            if self.paths is not None and self.steps is not None:
                return Sampled(self.paths, self.steps)
        raise ValueError(
            "Give either --elements, with or without --steps; or --segments, with or without "
            "--cells; or both --paths and --steps; or any of --order, --modes, --basis and "
            "--no-tail."
        )

    def _chaos(self, noises: int) -> Chaos:
        name = "".join(filter(str.isalpha, (self.basis or "cosine").lower().replace("è", "e")))
        if name not in BASES:
            raise ValueError(
                f"There is no basis {self.basis!r}. Use cosine, legendre, trigonometric, haar or "
                "karhunen-loeve."
            )
        order = 4 if self.order is None else self.order
        indices = IndexSet.full(order, 6 if self.modes is None else self.modes, noises)
        return Chaos(indices, BASES[name](), tail=self.tail)
