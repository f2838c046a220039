"""The interface of a likelihood, which is all that `log_likelihood` and a fit know of one.

A likelihood is a sum of terms, log p(yᵢ | y₁ … yᵢ₋₁). Each kind computes them at a *resolution*,
whose form is its own affair: which way each step is taken, or how many cells a filter has.
"""

import abc
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.start import Start
from .._model.traced_model import TracedModel
from .._support.types import AnyArray, Args
from .observed import Observation
from .series import Series

R = TypeVar("R")  # A resolution.
Vector = Float[np.ndarray, " free"]
Logs = Float[np.ndarray, " terms"]
Show = Callable[[str], None]

NOT_FINITE = (
    "At the starting parameters, the likelihood or its gradient is not finite. Start nearer the "
    "size of the data."
)


class Family(eqx.Module):
    """The model as a function of the parameters that are fitted."""

    first: TracedModel
    args: Callable[[AnyArray], Args]  # A PyTree, so that fits of one form share compiled code.

    def __call__(self, vector: Float[AnyArray, " free"]) -> TracedModel:
        return self.first.with_args(jax.tree.leaves(self.args(vector)))


class Resolved(NamedTuple, Generic[R]):
    """The terms at a resolution that was refined until their error was small, or no further."""

    resolution: R
    logs: Logs
    errors: Logs  # Of each term, as estimated.
    error: float  # Of their sum.


class Task(NamedTuple, Generic[R]):
    """What one search maximises: the likelihood at the resolution that is `wanted`.

    Where that is too dear to differentiate, a cheaper one is `searched` in its place.
    """

    searched: R
    wanted: R


class Traits(NamedTuple):
    """What a search must know of the likelihood at one resolution."""

    most_steps: float = math.inf  # That a search with a Hessian should take.
    dear: bool = False  # Whether a gradient takes too long for the search to crawl.
    kinked: bool = False  # Whether it has tiny kinks as the parameters move.
    crosses_jumps: bool = False  # Whether its exact gradient misses a jump of the model in x.


class Bands(NamedTuple):
    """Where some observations were expected, given those before."""

    observations: Int[np.ndarray, " some"]
    ends: Float[np.ndarray, "some columns 2"]


class States(NamedTuple):
    """The state at each observation given those up to it, and its whole law at the last."""

    mean: Float[np.ndarray, "time d"]
    covariance: Float[np.ndarray, "time d d"]
    last: Start | np.ndarray


class Likelihood(abc.ABC, Generic[R]):
    """The likelihood of one concrete series under a family of models. It needs float64."""

    def __init__(self, family: Family, series: Series, observation: Observation):
        self.family, self.series, self.observation = family, series, observation

    @staticmethod
    @abc.abstractmethod
    def of_model(
        model: TracedModel, series: Series, observation: Observation, substeps: int | None
    ) -> Float[Array, " step"]:
        """Return what `log_likelihood` does. The inputs may be traced."""

    # The terms at a resolution.

    @abc.abstractmethod
    def logs(self, vector: Vector, resolution: R) -> Logs:
        """Return the terms. They are laid out alike at every resolution."""

    @abc.abstractmethod
    def with_gradient(self, vector: Vector, resolution: R) -> tuple[float, Vector]:
        """Return their sum and its gradient."""

    @abc.abstractmethod
    def traced(self, vector: Float[Array, " free"], resolution: R) -> Float[Array, ""]:
        """Return their sum in a form that a user's optimiser can trace."""

    @abc.abstractmethod
    def traits(self, resolution: R) -> Traits: ...

    def scores(self, vector: Vector, resolution: R) -> Float[np.ndarray, "terms free"] | None:
        """Return the gradient of each term, if that comes with the gradient of their sum."""
        return None

    # From a cheap first guess to ever finer resolutions.

    @abc.abstractmethod
    def first_guess(self, vector: Vector) -> R | None:
        """Refuse data that the model cannot have, and name a crude resolution if one pays."""

    @abc.abstractmethod
    def judged(self, vector: Vector) -> tuple[float, float]:
        """Return the sum at the cheapest resolution that is not crude, and about its error."""

    @abc.abstractmethod
    def first_task(self, vector: Vector, loose: bool) -> Task[R]:
        """Set the first search that is not crude. A `loose` one may be far less accurate."""

    @abc.abstractmethod
    def resolved(self, vector: Vector, loose: bool, show: Show) -> Resolved[R]:
        """Refine until the terms are accurate at these parameters."""

    @abc.abstractmethod
    def next_task(self, vector: Vector, last: Task[R], resolved: Resolved[R]) -> Task[R]:
        """Set the search that follows the `last` one, whose optimum was `resolved`."""

    def check_maximum(self, vector: Vector) -> None:  # noqa: B027
        """Refuse a series whose likelihood grows without limit beyond these parameters."""

    # What it says of the data at the estimate.

    @abc.abstractmethod
    def doubts(self, vector: Vector, resolved: Resolved[R]) -> list[str]:
        """Say why the terms cannot be trusted, with the cure."""

    @abc.abstractmethod
    def residuals(self, vector: Vector, resolution: R) -> Float[np.ndarray, "time columns"]:
        """Return the cdf at each value, given those before it. It is NaN where there is none."""

    @abc.abstractmethod
    def bands(self, vector: Vector, resolution: R, level: float) -> Bands:
        """Return the two quantiles of each such law that hold `level` between them."""

    @abc.abstractmethod
    def states(self, vector: Vector, resolution: R) -> States: ...
