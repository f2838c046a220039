"""The method that `jaxchaos solve` is asked for."""

from typing import NamedTuple

import jaxchaos

from .._chaos.chaos import Chaos
from .._expansion.basis import AbstractBasis
from .._expansion.index_set import IndexSet
from .._law.method import AbstractMethod
from .._spectral.spectral import Spectral
from .._steps.restarted import Restarted
from .._steps.sampled import Sampled

ABBREVIATIONS = {"trig": "trigonometric", "kl": "karhunenloeve"}


class MethodFlags(NamedTuple):
    """The flags that name a method. Those of only one kind may be given."""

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
        """Return the method that the flags name, or None for the default."""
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
        public = (getattr(jaxchaos, name) for name in dir(jaxchaos) if name[0].isupper())
        bases = {a.__name__.lower(): a for a in public if AbstractBasis in a.__mro__[1:]}
        if (basis := bases.get(ABBREVIATIONS.get(name, name))) is None:
            raise ValueError(f"There is no basis {self.basis!r}. Use one of {', '.join(bases)}.")
        order = 4 if self.order is None else self.order
        indices = IndexSet.full(order, 6 if self.modes is None else self.modes, noises)
        return Chaos(indices, basis(), tail=self.tail)
