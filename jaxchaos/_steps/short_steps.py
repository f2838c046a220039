"""How `Restarted` and `Sampled` are refined. Each has steps, and points: cells or paths."""

import abc
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._law.method import AbstractMethod, Attempt, Goal, Offer, has_stalled
from .._model.problem import InitialValueProblem
from .._model.stiffness import rate
from .._support.compilation import compiled

# What a compilation adds to the cost of a finer try, in the units of `Goal`, as are the next two.
# More turns a search to the other kind of method sooner.
COMPILATION = 6.0
# The most that is spent on a try that is bound to fall short. More would return a better best try,
# after a longer wait.
IN_VAIN = 15.0
# Above this cost, a try with fewer points goes first, lest a dear one be sized wrongly. Without it,
# searches on four and six states took up to twice as long.
RISKY = 70.0
# What walls add to the cost of a step, counted in plain noises.
WALL_KICKS = 5
# Up to so many breaks in time, a first try has two segments for each. More would follow longer
# tables at once, and make that try dearer.
MAX_FOLLOWED_STOPS = 256
# The fewest segments where σ `may_vanish`. More give better prices there, and slower first tries.
EDGE_SEGMENTS = 16
# A lean search begins with so many times fewer points, which serve a nearly Gaussian law. A higher
# factor saves more time on such a law, and takes more tries on any other.
LEAN = 8

Growth = Float[np.ndarray, " 2"]  # Factors for the steps and for the points.


class ShortSteps(AbstractMethod):
    """A method whose cost is in proportion to its steps and to its points."""

    @classmethod
    @abc.abstractmethod
    def _first_counts(cls, problem: InitialValueProblem) -> tuple[int, int]:
        """Return the steps and the points with which a search begins."""

    @abc.abstractmethod
    def _usual_cost(self, problem: InitialValueProblem, target: float) -> float:
        """Guess the cost of a whole search from this first try."""

    @classmethod
    @abc.abstractmethod
    def _sized(cls, problem: InitialValueProblem, steps: int, points: int) -> Self:
        """Build the method with about these counts, or raise a ValueError beyond its limits."""

    @abc.abstractmethod
    def _counts(self, problem: InitialValueProblem) -> tuple[int, int]:
        """Return the method's steps and its points."""

    @abc.abstractmethod
    def _cost(self, problem: InitialValueProblem) -> float:
        """Estimate the cost of one solve, as in `Goal`."""

    @abc.abstractmethod
    def _growth(self, problem: InitialValueProblem, target: float, tries: list[Attempt]) -> Growth:
        """Predict the growth that the target needs, after these tries of the same method."""

    @classmethod
    def _within_limits(cls, problem: InitialValueProblem, steps: int, points: int) -> Self | None:
        try:
            return cls._sized(problem, int(steps), int(points))
        except ValueError:
            return None

    @classmethod
    def _first(cls, problem: InitialValueProblem, goal: Goal) -> Offer | None:
        steps, points = cls._first_counts(problem)
        lean = goal.lean and not may_vanish(problem)
        method = cls._within_limits(problem, steps, points // LEAN if lean else points)
        if method is None or method._cost(problem) > goal.budget:
            return None
        return Offer(method, method._usual_cost(problem, goal.target))

    def _is_futile(self, problem: InitialValueProblem, tries: list[Attempt]) -> bool:
        """Tell whether the last three tries together have gained less than a fifth."""
        return tries[-1].worst < math.inf and has_stalled(tries, 3, 1.25)

    def _why_stuck(self, attempt: Attempt) -> str:
        cause = "So much of the law lies where the model is not defined, whatever the method."
        return cause if attempt.is_beyond_refining(0) else ""

    def _finer(
        self, problem: InitialValueProblem, goal: Goal, attempts: list[Attempt]
    ) -> Offer | None:
        """Offer the predicted growth, or as much of it as the limits and the budget allow.

        If the target is out of reach, only the method that has done best goes on, and only with a
        cheap try.
        """
        tries, now = [a for a in attempts if type(a.method) is type(self)], self._cost(problem)
        if self._is_futile(problem, tries):
            return None
        finite = sum(tries[-1].worst_parts) < math.inf
        growth = self._growth(problem, goal.target, tries) if finite else np.array([4.0, 1])
        cost = now * growth.prod()
        # The prediction is poor until the steps are about right. Trusting it has made searches on
        # Van der Pol's oscillator up to a third dearer.
        if growth[0] > 2.5:
            growth = np.array([min(growth[0], 4), 1])
        elif cost > RISKY and growth[1] > 100:  # So few points hide the steps' error.
            growth[1] /= 16
        allowed = goal.budget if cost < goal.budget else IN_VAIN
        if allowed < cost and min(a.worst for a in tries) > min(a.worst for a in attempts):
            return None
        for share in np.linspace(1, 0, 20):
            method = self._within_limits(problem, *np.ceil(self._counts(problem) * growth**share))
            if method is not None and method._cost(problem) <= allowed:
                gains = method._cost(problem) > now * (1 if share == 1 else 1.5)
                return Offer(method, cost + COMPILATION) if gains else None
        return None


def may_vanish(problem: InitialValueProblem) -> bool:
    """Tell whether σ is no polynomial, so that it may vanish at an edge as a root does.

    Next to that, prices need more steps and points than the moments show.
    """
    return problem.model.structure.degree("diffusion") == math.inf


@compiled
def first_segments(problem: InitialValueProblem) -> Int[Array, ""]:
    """Count a first try's segments: a few for each turn or relaxation time, and for each break."""
    turns = jnp.nan_to_num(rate(problem) * problem.horizon).clip(0, 1e4)
    least = jnp.maximum(jnp.ceil(1.5 * turns), 6).astype(jnp.int32)
    if problem.breaks is None:
        return least
    stops, jumps, _ = problem.breaks
    pieces = 1 if jumps is None else jnp.where(jumps.incomplete, 1, jnp.sum(jumps.ends < 1))
    count = jnp.sum(stops < 1)
    followed = jnp.maximum(pieces, jnp.where(count <= MAX_FOLLOWED_STOPS, 2 * count, 1))
    return jnp.maximum(least, followed.astype(jnp.int32))
