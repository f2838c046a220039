"""The public names, and where each is defined."""

from . import models as models
from . import plot as plot
from ._chaos.chaos import Chaos as Chaos
from ._chaos.error_bound import error_bound as error_bound
from ._expansion.basis import AbstractBasis as AbstractBasis
from ._expansion.basis import Cosine as Cosine
from ._expansion.basis import Haar as Haar
from ._expansion.basis import KarhunenLoeve as KarhunenLoeve
from ._expansion.basis import Legendre as Legendre
from ._expansion.basis import Trigonometric as Trigonometric
from ._expansion.index_set import IndexSet as IndexSet
from ._files.read_series import read_series as read_series
from ._fit.fit import fit as fit
from ._fit.fit_moments import fit_moments as fit_moments
from ._fit.fit_series import fit_series as fit_series
from ._fit.result import Fit as Fit
from ._likelihood.log_likelihood import log_likelihood as log_likelihood
from ._model.sde import SDE as SDE
from ._model.start import Start as Start
from ._model.walls import Absorbing as Absorbing
from ._model.walls import Reflecting as Reflecting
from ._solve.auto import Auto as Auto
from ._solve.batch import solve_batch as solve_batch
from ._solve.solution import Solution as Solution
from ._solve.solve import solve as solve
from ._spectral.spectral import Spectral as Spectral
from ._steps.restarted import Restarted as Restarted
from ._steps.sampled import Sampled as Sampled
from ._support.checks import AccuracyWarning as AccuracyWarning

__version__: str
