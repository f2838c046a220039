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

# Costs, as in `Goal`: of a compilation, of a try that is bound to fall short, and of one that is
# so dear that a smaller one goes first.
COMPILATION, IN_VAIN, RISKY = 6.0, 15.0, 70.0
WALL_KICKS = 5  # What walls add to a step, in plain noises.
MAX_FOLLOWED_STOPS = 256
EDGE_SEGMENTS = 16  # The least where σ `may_vanish`.
LEAN = 8  # A lean search begins with so many times fewer points. They serve a nearly Gaussian law.

Growth = Float[np.ndarray, " 2"]  # Factors for the steps and for the points.


class ShortSteps(AbstractMethod):
    """A method whose cost is in proportion to its steps and to its points."""

    @classmethod
    @abc.abstractmethod
    def _first_counts(cls, problem: InitialValueProblem) -> tuple[int, int]:
        """The steps and the points with which a search begins."""

    @abc.abstractmethod
    def _usual_cost(self, problem: InitialValueProblem, target: float) -> float:
        """That of a whole search from this first try."""

    @classmethod
    @abc.abstractmethod
    def _sized(cls, problem: InitialValueProblem, steps: int, points: int) -> Self:
        """With about so many. It raises a ValueError beyond its limits."""

    @abc.abstractmethod
    def _counts(self, problem: InitialValueProblem) -> tuple[int, int]:
        """Its steps and its points."""

    @abc.abstractmethod
    def _cost(self, problem: InitialValueProblem) -> float: ...

    @abc.abstractmethod
    def _growth(self, problem: InitialValueProblem, target: float, own: list[Attempt]) -> Growth:
        """What the target takes after these attempts, if each error falls at its usual rate."""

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

    def _is_futile(self, problem: InitialValueProblem, own: list[Attempt]) -> bool:
        return own[-1].worst < math.inf and has_stalled(own, 3, 1.25)

    def _why_stuck(self, attempt: Attempt) -> str:
        cause = "So much of the law lies where the model is not defined, whatever the method."
        return cause if attempt.is_beyond_refining(0) else ""

    def _finer(
        self, problem: InitialValueProblem, goal: Goal, attempts: list[Attempt]
    ) -> Offer | None:
        own, now = [a for a in attempts if type(a.method) is type(self)], self._cost(problem)
        if self._is_futile(problem, own):
            return None
        finite = sum(own[-1].worst_parts) < math.inf
        growth = self._growth(problem, goal.target, own) if finite else np.array([4.0, 1])
        cost = now * growth.prod()
        if growth[0] > 2.5:  # The prediction is poor until the steps are about right.
            growth = np.array([min(growth[0], 4), 1])
        elif cost > RISKY and growth[1] > 100:  # So few points hide the steps' error.
            growth[1] /= 16
        allowed = goal.budget if cost < goal.budget else IN_VAIN
        if allowed < cost and min(a.worst for a in own) > min(a.worst for a in attempts):
            return None
        for share in np.linspace(1, 0, 20):
            method = self._within_limits(problem, *np.ceil(self._counts(problem) * growth**share))
            if method is not None and method._cost(problem) <= allowed:
                gains = method._cost(problem) > now * (1 if share == 1 else 1.5)
                return Offer(method, cost + COMPILATION) if gains else None
        return None


def may_vanish(problem: InitialValueProblem) -> bool:
    """Whether σ is no polynomial, as a root is not. It may then vanish at an edge of the domain.

    Next to that, prices need more steps and points than the moments show.
    """
    return problem.model.structure.degree("diffusion") == math.inf


@compiled
def first_segments(problem: InitialValueProblem) -> Int[Array, ""]:
    """A few for each turn or relaxation time, and enough to end at each break in time."""
    turns = jnp.nan_to_num(rate(problem) * problem.horizon).clip(0, 1e4)
    least = jnp.maximum(jnp.ceil(1.5 * turns), 6).astype(jnp.int32)
    if problem.breaks is None:
        return least
    stops, jumps, _ = problem.breaks
    pieces = 1 if jumps is None else jnp.where(jumps.incomplete, 1, jnp.sum(jumps.ends < 1))
    count = jnp.sum(stops < 1)
    followed = jnp.maximum(pieces, jnp.where(count <= MAX_FOLLOWED_STOPS, 2 * count, 1))
    return jnp.maximum(least, followed.astype(jnp.int32))
