"""Matplotlib figures of solutions and fits. Each function returns its `Figure`."""

from ._figures.fit import fit
from ._figures.joint import joint
from ._figures.law import density, exit_density, fan, variance

__all__ = ["density", "exit_density", "fan", "fit", "joint", "variance"]
