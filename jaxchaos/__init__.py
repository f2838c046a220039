"""Solve stochastic differential equations without sampling, by Wiener chaos in JAX."""

import importlib as _importlib
import typing as _typing

from . import models
from ._chaos.chaos import Chaos
from ._chaos.error_bound import error_bound
from ._expansion.basis import AbstractBasis, Cosine, Haar, KarhunenLoeve, Legendre, Trigonometric
from ._expansion.index_set import IndexSet
from ._files.read_series import read_series
from ._fit.fit import fit
from ._fit.fit_moments import fit_moments
from ._fit.fit_series import fit_series
from ._fit.result import Fit
from ._likelihood.log_likelihood import log_likelihood
from ._model.sde import SDE
from ._model.start import Start
from ._model.walls import Absorbing, Reflecting
from ._restart.restarted import Restarted
from ._restart.sampled import Sampled
from ._solve.auto import Auto
from ._solve.batch import solve_batch
from ._solve.solution import Solution
from ._solve.solve import solve
from ._support.checks import AccuracyWarning

if _typing.TYPE_CHECKING:
    from . import plot

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "Absorbing",
    "AbstractBasis",
    "AccuracyWarning",
    "Auto",
    "Chaos",
    "Cosine",
    "Fit",
    "Haar",
    "IndexSet",
    "KarhunenLoeve",
    "Legendre",
    "Reflecting",
    "Restarted",
    "Sampled",
    "Solution",
    "Start",
    "Trigonometric",
    "error_bound",
    "fit",
    "fit_moments",
    "fit_series",
    "log_likelihood",
    "models",
    "plot",
    "read_series",
    "solve",
    "solve_batch",
]


def __getattr__(name: str) -> object:
    if name == "plot":  # Matplotlib loads on first use.
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
