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
from .doubts import rate_shares, unjudged
from .mixture import groups_of
from .solution import Solution, to_solution

MAX_TRIES = 12  # In one stage.
# Most laws have a need of 10 to 30, and one that travels far over 60. A higher bound would deny
# short steps to some laws that they serve, and a lower one would trust them with more thin wells.
MODEST = 40.0

Statistic = Callable[[Solution], PyTree]


class Stage(NamedTuple):
    """The first tries of some kinds of method that compete, and whether their attempts go on."""

    offers: list[Offer]
    goes_on: Callable[[list[Attempt]], bool] = lambda attempts: True
    aim: float = math.inf  # An error below the goal's, which is worth further tries of this stage.


def search(
    problem: InitialValueProblem,
    goal: Goal,
    stages: Callable[[list[Attempt]], Iterable[Stage]],
    tried: Callable[[AbstractMethod], Attempt],
) -> tuple[Attempt, list[Attempt]]:
    """The first attempt that meets the goal or else the best one, and all attempts.

    In each stage the cheapest offer is tried, and then its kind makes a new one. `stages` is given
    the list of attempts, which grows, so each stage may depend on how those before it ended.
    """
    attempts: list[Attempt] = []
    with activity() as show:
        for first, goes_on, aim in stages(attempts):
            offers, own, aimed = first, [], goal._replace(target=min(aim, goal.target))
            while offers and len(own) < MAX_TRIES:
                method = min(offers, key=lambda offer: offer.cost).method
                least = min((attempt.worst for attempt in attempts), default=math.inf)
                so_far = f"; the least error so far is {least:.1e}" if least < math.inf else ""
                show(f"Trying {method!r}{so_far}")
                own.append(last := tried(method))
                attempts.append(last)
                met = last.meets(goal.target) and last.worst <= aim
                if met or int(last.outcome.status) >= Status.BAD_INPUT:
                    return last, attempts
                if last.is_rounding or not goes_on(own):
                    break
                latest = {type(attempt.method): attempt.method for attempt in own}
                finer = (method._finer(problem, aimed, own) for method in latest.values())
                offers = [*filter(None, finer), *(a for a in first if type(a.method) not in latest)]
            # Where only the densities stay rough, no later stage has smoother ones.
            if good := [attempt for attempt in own if attempt.worst <= goal.target]:
                return good[-1], attempts
    return min(reversed(attempts), key=lambda a: (a.failed, a.worst)), attempts


def has_narrow_feature(
    problem: InitialValueProblem, attempt: Attempt, target: float
) -> Bool[Array, ""] | bool:
    """Whether a mesh fell short although its need was modest. The attempt may be traced.

    What defeats it then is a narrow feature of the model, such as a thin well. Short steps would
    jump over that, and agree with each other on a wrong law.
    """
    if problem.model.structure.highest_degree < math.inf or attempt.parts is None:
        return False
    steps_alone = (attempt.parts[POINTS].max() <= target) & (attempt.parts[STEPS].max() > target)
    return (attempt.need > 0) & (attempt.need < MODEST) & ~jnp.asarray(steps_alone)


def with_roughness(problem: InitialValueProblem, attempt: Attempt) -> Attempt:
    """With the errors of its density and of its exit rates, if the law knows them."""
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
    """With the statistic's error as a share of its largest magnitude, also among the parts."""
    if attempt.failed:
        return attempt._replace(statistic_error=math.inf)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning), unjudged():
        value, error, parts = to_solution(problem, attempt, None)._errors_of(statistic)
    error, steps, points = (
        float(np.nan_to_num(relative(a, value), nan=np.inf, posinf=np.inf)) for a in (error, *parts)
    )
    # The points' error shows in the comparisons of the steps too. A method may add the two parts
    # in squares, where their sum counts here.
    steps, points = (2**0.5 * steps, 2**0.5 * points) if steps > 1.5 * points else (0, error)
    parts = attempt.parts and (
        np.append(attempt.parts[0], steps),
        np.append(attempt.parts[1], points),
    )
    return attempt._replace(statistic_error=error, parts=parts)
