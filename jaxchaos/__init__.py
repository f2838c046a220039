"""Solve stochastic differential equations without sampling, by Wiener chaos in JAX."""

import importlib as _importlib
import typing as _typing

from ._batch import solve_batch
from ._bound import error_bound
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
    "Haar",
    "IndexSet",
    "KarhunenLoeve",
    "Legendre",
    "Restarted",
    "Solution",
    "Trigonometric",
    "error_bound",
    "plot",
    "read_series",
    "solve",
    "solve_batch",
]


def __getattr__(name: str) -> _typing.Any:
    if name == "plot":  # Matplotlib loads on first use.
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
