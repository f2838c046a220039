"""What maximising the likelihood of a series ends with, whichever way that is computed."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._likelihood.observed import Observation
from .._likelihood.series import Series
from .._model.sde import SDE
from .._model.start import Start
from .._model.traced_model import TracedModel
from .._search.minimise import Optimum
from .._search.objective import Objective
from .._search.parameters import Parameters
from .._support.types import AnyArray

Show = Callable[[str], None]
NOT_FINITE = (
    "At the starting parameters, the likelihood or its gradient is not finite. Start nearer the "
    "size of the data."
)


class SeriesProblem(NamedTuple):
    """A model, its data, and the parameters that are sought."""

    sde: SDE
    observation: Observation
    series: Series
    parameters: Parameters

    def model(self, vector: AnyArray) -> TracedModel:
        return self.observation.model(self.sde, self.parameters.template(vector), self.series, [])


class Bands(NamedTuple):
    """Where some observations were expected, given those before."""

    observations: Int[np.ndarray, " some"]
    ends: Float[np.ndarray, "some columns 2"]


class States(NamedTuple):
    mean: Float[np.ndarray, "time d"]
    covariance: Float[np.ndarray, "time d d"]
    last: Start | np.ndarray


@dataclasses.dataclass(frozen=True)
class FilteredState:
    """The law of the state at each time, given the observations up to it.

    Attributes:
        ts: The times. Several series are joined, here and below.
        mean: Of shape `(time,)` for a scalar state, and `(time, d)` for a vector.
        std: Likewise.
        covariance: Of shape `(time,)` or `(time, d, d)`.
        last: The whole law at the last time, as the `x0` of a forecast.
    """

    ts: Float[np.ndarray, " time"]
    mean: Float[Array, "time *state"]
    std: Float[Array, "time *state"]
    covariance: Float[Array, "time ..."]
    last: Start | np.ndarray


@dataclasses.dataclass(frozen=True)
class Estimate(abc.ABC):
    """Its methods need float64 to be enabled."""

    problem: SeriesProblem
    found: Optimum
    log_likelihood: float
    error: float  # Of that, as estimated.
    doubts: list[str]
    below: Float[np.ndarray, "time columns"]  # Each value's cdf, or NaN.

    @abc.abstractmethod
    def objective(self, show: Callable[[float], None]) -> Objective:
        """The one that was minimised last."""

    @abc.abstractmethod
    def bands(self, level: float) -> Bands:
        """The two quantiles that hold `level` between them."""

    @abc.abstractmethod
    def states(self) -> States:
        """The filtered ones."""
