"""A fit to a series: its inputs, and what it keeps to give states, bands and profiles on demand."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._likelihood.likelihood import Bands, Family, Likelihood, States
from .._likelihood.log_likelihood import kind_of
from .._likelihood.observed import Observation
from .._likelihood.series import Series
from .._model.sde import SDE
from .._model.start import Start
from .._search.objective import Objective
from .._search.parameters import Parameters
from .maximum_likelihood import Maximum, objective_of


class SeriesProblem(NamedTuple):
    """A model, its data, and the parameters that are sought."""

    sde: SDE
    observation: Observation
    series: Series
    parameters: Parameters

    def likelihood(self) -> Likelihood:
        template = self.parameters.template
        first = self.observation.model(self.sde, template(self.parameters.start), self.series, [])
        return kind_of(first.structure)(Family(first, template), self.series, self.observation)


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


class Estimate(NamedTuple):
    """It holds no traced model, so that it can be pickled. Its methods need float64."""

    problem: SeriesProblem
    maximum: Maximum
    observed: States  # NaN in the gaps of a series that needed no filter.

    def objective(self, show: Callable[[float], None]) -> Objective:
        """Return the loss of the last search."""
        problem = self.problem
        return objective_of(problem.likelihood(), problem.parameters, self.maximum.loss, show)

    def bands(self, level: float) -> Bands:
        optimum, resolved, _ = self.maximum
        return self.problem.likelihood().bands(optimum.point.vector, resolved.resolution, level)

    def states(self) -> States:
        """Return the filtered states. A filter fills in the gaps of an exact series."""
        problem, vector = self.problem, self.maximum.optimum.point.vector
        mean, covariance, last = self.observed
        if not problem.observation.exact(problem.series) or not (gaps := np.isnan(mean)).any():
            return self.observed
        filtered = problem._replace(observation=problem.observation.through_filter()).likelihood()
        guessed = filtered.states(
            vector, filtered.resolved(vector, False, lambda _: None).resolution
        )
        return States(
            np.where(gaps, guessed.mean, mean),
            np.where(gaps[..., None], guessed.covariance, covariance),
            guessed.last if gaps[-1, 0] else last,
        )
