"""The loop that tries ever finer methods until the error is small enough. It knows none by name."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._law.method import POINTS, STEPS, AbstractMethod, Attempt, Goal, Offer
from .._model.problem import InitialValueProblem, Status
from .._model.start import Points
from .._support.checks import AccuracyWarning
from .._support.progress import activity
from .comparisons import relative
from .mixture import groups_of
from .reading import rate_shares, unjudged
from .solution import Solution, to_solution

# The most tries in one stage. More let a slowly converging method go on, and delay the next stage.
MAX_TRIES = 12
# Most laws have a need of 10 to 30, and one that travels far over 60. A higher bound would deny
# short steps to some laws that they serve, and a lower one would trust them with more thin wells.
MODEST = 40.0

Statistic = Callable[[Solution], PyTree]


class Stage(NamedTuple):
    """Some kinds of method that compete: their first offers, and when to stop refining them.

    `goes_on` is given the attempts of this stage alone.
    """

    offers: list[Offer]
    goes_on: Callable[[list[Attempt]], bool] = lambda attempts: True
    aim: float = math.inf  # An error below the goal's, which is worth further tries of this stage.


def search(
    problem: InitialValueProblem,
    goal: Goal,
    stages: Callable[[list[Attempt]], Iterable[Stage]],
    tried: Callable[[AbstractMethod], Attempt],
) -> tuple[Attempt, list[Attempt]]:
    """Return the first attempt that meets the goal or else the best one, and all attempts.

    In each stage the cheapest offer is tried. Each kind that has been tried then offers a finer
    method, and the others keep their first offer. `stages` is given the list of attempts, which
    grows, so each stage may depend on how those before it ended. Bad input ends the search, and an
    error that comes from rounding ends the stage.
    """
    attempts: list[Attempt] = []
    with activity() as show:
        for first, goes_on, aim in stages(attempts):
            offers, tries, aimed = first, [], goal._replace(target=min(aim, goal.target))
            while offers and len(tries) < MAX_TRIES:
                method = min(offers, key=lambda offer: offer.cost).method
                least = min((attempt.worst for attempt in attempts), default=math.inf)
                so_far = f"; the least error so far is {least:.1e}" if least < math.inf else ""
                show(f"Trying {method!r}{so_far}")
                tries.append(last := tried(method))
                attempts.append(last)
                met = last.meets(goal.target) and last.worst <= aim
                if met or int(last.outcome.status) >= Status.BAD_INPUT:
                    return last, attempts
                if last.is_rounding or not goes_on(tries):
                    break
                latest = {type(attempt.method): attempt.method for attempt in tries}
                finer = (method._finer(problem, aimed, tries) for method in latest.values())
                offers = [*filter(None, finer), *(a for a in first if type(a.method) not in latest)]
            # Where only the densities stay rough, no later stage has smoother ones.
            if good := [attempt for attempt in tries if attempt.worst <= goal.target]:
                return good[-1], attempts
    return min(reversed(attempts), key=lambda a: (a.failed, a.worst)), attempts


def has_narrow_feature(
    problem: InitialValueProblem, attempt: Attempt, target: float
) -> Bool[Array, ""] | bool:
    """Return whether a mesh fell short although its `need` was modest.

    What defeats it then is taken to be a narrow feature of the model, such as a thin well. Short
    steps would jump over that, and agree with each other on a wrong law. Polynomial models are
    exempt, and so is a mesh that fell short by its time steps alone. The attempt may be traced.
    """
    if problem.model.structure.highest_degree < math.inf or attempt.parts is None:
        return False
    steps_alone = (attempt.parts[POINTS].max() <= target) & (attempt.parts[STEPS].max() > target)
    return (attempt.need > 0) & (attempt.need < MODEST) & ~jnp.asarray(steps_alone)


def with_roughness(problem: InitialValueProblem, attempt: Attempt) -> Attempt:
    """Add to an attempt the errors of its density and exit rates, if the law has them."""
    law, start = attempt.outcome.law, problem.start
    if law.roughness is None or attempt.failed:
        return attempt
    errors = [] if law.exits is None else [rate_shares(law.exits, problem.elapsed, 0.0)]
    if not isinstance(start, Points):
        errors.append(law.roughness)
    # The shape of a law from a few points is read from a solve for each, of which some are tried.
    # That from many is as rough as they are, on any mesh.
    elif (groups := groups_of(problem)) is not None and groups.shape[1] == 1:
        points = np.unique(np.asarray(start.values)[np.asarray(start.masses) > 0])
        for x0 in points[[0, len(points) // 2, -1], None]:
            part = dataclasses.replace(problem, x0=x0, start=None)
            errors.append(attempt.method._solve(part, 1.0).outcome.law.roughness)
    return attempt._replace(roughness=max((float(np.max(a)) for a in errors), default=0.0))


def with_statistic(problem: InitialValueProblem, statistic: Statistic, attempt: Attempt) -> Attempt:
    """Add to an attempt the statistic's error, as a share of its largest magnitude.

    The error's parts from the steps and from the points are appended to the attempt's `parts`. A
    method's `_finer` reads the largest entry of each, and so refines for the statistic as it does
    for the moments. Two adjustments come first:

    - A solve with other steps also has other points, so the points' error shows in the steps' part
      too. Unless that part is clearly the larger, by the heuristic factor 1.5, all the error is put
      down to the points.
    - The statistic's error is the sum s + p of the parts, but a method may add them in squares.
      Both are scaled by √2, since √(2s² + 2p²) ≥ s + p.
    """
    if attempt.failed:
        return attempt._replace(statistic_error=math.inf)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning), unjudged():
        value, error, parts = to_solution(problem, attempt, None)._errors_of(statistic)
    error, steps, points = (
        float(np.nan_to_num(relative(a, value), nan=np.inf, posinf=np.inf)) for a in (error, *parts)
    )
    steps, points = (2**0.5 * steps, 2**0.5 * points) if steps > 1.5 * points else (0, error)
    parts = attempt.parts and (
        np.append(attempt.parts[0], steps),
        np.append(attempt.parts[1], points),
    )
    return attempt._replace(statistic_error=error, parts=parts)
