"""The interface of a method: it solves, and it names the methods that refine it or check it.

Nothing above the engines asks which one it has. All that a search, a batch or an error message
needs to know of a method is a member of `AbstractMethod`, and only `_solve` has no default.
"""

import abc
import math
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.problem import InitialValueProblem, Status
from .._support.compilation import compiled
from .._support.types import AnyArray
from .outcome import Outcome, mean_rounding

# A density has about half the digits of the moments. It may be this many times further off than
# they may, but by no more than the second figure. Higher figures end a search sooner, with rougher
# densities.
SHAPE, ROUGHEST = 50.0, 3e-3
STEPS, POINTS = 0, 1  # The parts of an error: from the steps, and from cells, paths or elements.

_mean_rounding = compiled(mean_rounding)


class Attempt(NamedTuple):
    """An outcome, its estimated error if one was asked for, and the method that repeats it.

    The properties are for a search, and need concrete values.
    """

    outcome: Outcome
    error: Float[Array, " time"] | None
    method: "AbstractMethod"
    parts: tuple[Float[AnyArray, " n"], Float[AnyArray, " n"]] | None = None  # Of the error.
    # In how many of its shortest lengths a mesh has to resolve the law.
    need: Float[Array, ""] | float = 0.0
    # A search adds the errors of the densities and of its statistic, as shares of their peaks.
    roughness: float = 0.0
    statistic_error: float = 0.0
    why_stopped: str = ""  # Why a search ended without reaching its goal.

    @property
    def failed(self) -> bool:
        return int(self.outcome.status) != Status.OK

    @property
    def worst(self) -> float:
        """Return the largest error of the moments at any time, or of the statistic."""
        return max(_largest(self.error), self.statistic_error)

    @property
    def worst_parts(self) -> tuple[float, float]:
        """Return the largest error from the steps, and that from the points."""
        steps, points = (np.inf, np.inf) if self.failed else map(_largest, self.parts or (0, 0))
        return steps, points

    @property
    def is_rounding(self) -> bool:
        """Return whether the last digit of the mean is what limits the error."""
        return self.worst < 4 * float(np.nan_to_num(_mean_rounding(self.outcome)).max())

    def meets(self, target: float) -> bool:
        """Return whether the error is within the target, and the densities smooth enough."""
        return self.worst <= target and not self.roughness > min(SHAPE * target, ROUGHEST)

    def is_beyond_refining(self, target: float) -> bool:
        """Return whether most of the excess error comes from neither steps nor points.

        That is so where mass lies outside the model's domain.
        """
        return self.parts is not None and 2 * sum(self.worst_parts) < self.worst - target


def _largest(errors: Any) -> float:
    """Return the largest error, with NaN counted as infinite."""
    return float(np.nan_to_num(np.asarray(errors), nan=np.inf, posinf=np.inf).max())


def has_stalled(attempts: list[Attempt], patience: int, factor: float) -> bool:
    """Return whether the last few attempts have not brought the least error down by this factor."""
    errors = [max(attempt.worst, attempt.roughness) for attempt in attempts]
    return len(errors) > patience and min(errors[-patience:]) >= min(errors[:-patience]) / factor


class Goal(NamedTuple):
    """The error that a search aims at, and what one of its tries may cost.

    Costs are counted from the sizes, roughly in seconds of two CPU cores, so that no choice depends
    on the machine.
    """

    target: float
    budget: float
    # Whether the method that is found will run many times, so that its size costs more than tries.
    lean: bool = False


class Offer(NamedTuple):
    """A method to try, and what methods of its kind would cost to reach the target."""

    method: "AbstractMethod"
    cost: float = 0.0


class Comparison(NamedTuple):
    """A solve that shows a statistic's error. The weighted gaps of one part add up in squares."""

    method: "AbstractMethod"
    part: int
    weight: float
    solve: Callable[[InitialValueProblem], Outcome] | None = None  # In place of the method's own.

    def outcome(self, problem: InitialValueProblem) -> Outcome:
        problem = problem.scanned().for_check()
        return self.solve(problem) if self.solve else self.method._solve(problem, None).outcome


class AbstractMethod(abc.ABC):
    """A method is static under JAX's transformations, and its `repr` is the code that builds it."""

    # Whether the law is one expansion over the horizon, which has coefficients and paths.
    _has_paths: ClassVar[bool] = False
    # Whether further digits cost so little that a call with no method takes them.
    _has_cheap_digits: ClassVar[bool] = False
    # Whether its loops differ much between members. A CPU then solves these one by one.
    _takes_own_way: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @abc.abstractmethod
    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        """Solve, and estimate the error unless `max_error` is None."""

    def _arguments(self) -> dict[str, object]:
        """Return the constructor's arguments, from which `repr`, equality and the hash follow."""
        return vars(self)

    def _finer(
        self, problem: InitialValueProblem, goal: Goal, attempts: list[Attempt]
    ) -> Offer | None:
        """Offer the next method of its kind, if any is worth a try after these attempts."""
        return None

    def _comparisons(self, problem: InitialValueProblem) -> list[Comparison]:
        """Name the other solves from which the error of a statistic follows."""
        return []

    def _checks_its_tails(self, problem: InitialValueProblem) -> bool:
        """Return whether its comparisons hold far out in a law, where many agree and err."""
        return False

    def _footprint(self, problem: InitialValueProblem) -> int:
        """Count about how many numbers one solve holds at once. That sizes a batch's chunks."""
        return 1

    def _for_batch(self, problem: InitialValueProblem, max_error: float) -> "AbstractMethod":
        """Turn a method that was found for one member into one that serves the others too."""
        return self

    def _advice(self, problem: InitialValueProblem) -> str:
        """Say what to change when the error is too large."""
        return "Pass method=jaxchaos.Auto() to refine it."

    @property
    def _most_stiffness(self) -> float:
        """Return how many of the model's shortest relaxation times it can follow."""
        return math.inf

    def _advice_if_stiff(self, problem: InitialValueProblem, stiffness: float) -> str:
        """Say what to change when the model is stiffer than `_most_stiffness`."""
        return self._advice(problem)

    def _why_stuck(self, attempt: Attempt) -> str:
        """Say why no finer method can lower this attempt's error, if that is so."""
        return ""

    # These three are for a method that searches among others, as `Auto` does.

    @property
    def _withholds(self) -> bool:
        """Return whether a result is NaN where its estimate is above `max_error`."""
        return False

    def _readable(self, inputs: PyTree, problem: InitialValueProblem) -> PyTree:
        """Return the values of the inputs if it will search on them, and otherwise None."""
        return None

    def _traced(
        self, problem: InitialValueProblem, max_error: float | None, lean: bool = False
    ) -> "AbstractMethod":
        """Return the method that runs where there is no search."""
        return self

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, AbstractMethod):
            return False
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key()[1])

    def _key(self) -> tuple[list[object], Hashable]:
        leaves, treedef = jax.tree.flatten(self._arguments())
        return [a.tolist() if hasattr(a, "tolist") else a for a in leaves], treedef
