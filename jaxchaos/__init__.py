"""Solve stochastic differential equations without sampling, by Wiener chaos in JAX."""

import importlib as _importlib
import typing as _typing

from . import models
from ._batch import solve_batch
from ._bound import error_bound
from ._calibration.likelihood import log_likelihood
from ._calibration.loss import fit
from ._calibration.moments import fit_moments
from ._calibration.result import Fit
from ._calibration.series import fit_series
from ._checks import AccuracyWarning
from ._methods.auto import Auto
from ._methods.chaos import Chaos
from ._methods.restarted import Restarted
from ._model.sde import SDE
from ._series import read_series
from ._solution import Solution
from ._solve import solve
from ._truncation.basis import AbstractBasis, Cosine, Haar, KarhunenLoeve, Legendre, Trigonometric
from ._truncation.index_set import IndexSet

if _typing.TYPE_CHECKING:
    from . import plot

__version__ = "0.1.0"

__all__ = [
    "SDE",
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
    "Restarted",
    "Solution",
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


def __getattr__(name: str) -> _typing.Any:
    if name == "plot":  # Matplotlib loads on first use.
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
