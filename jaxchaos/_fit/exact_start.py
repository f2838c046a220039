"""Where the fit of an exactly observed scalar starts: at or on the way to Euler's optimum."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float

from .._search.curvature import MAX_PARAMETERS, WEAK
from .._search.minimise import Optimum, first_rounds, minimise
from .._search.objective import Objective
from .._search.optimisers import Optimiser
from .._search.parameters import Vector
from .estimate import NOT_FINITE, Show
from .exact_objective import ExactLikelihood, Group
from .fit import progress

CHECKED = 256  # Steps.
FEW = 12  # Parameters. A model with more may be a network.
OVERFIT = 1.0  # A gain in a network's log-likelihood that chance explains.


def by_euler(
    own: ExactLikelihood, optimiser: Optimiser, steps: int, show: Show
) -> tuple[Objective, Optimum]:
    """A flexible model overfits Euler's likelihood, which reads σ at the observations alone.

    So where that has no clear optimum, the accurate one picks a point from the search's path.
    """
    euler = own.objective([Group(0, own.every)], progress(show, "Euler log-likelihood", -1))
    path = [euler(own.parameters.start)]
    if path[0].loss == math.inf:
        raise ValueError(NOT_FINITE)

    def recorded(vector: Vector) -> tuple[float, Vector]:
        if (point := euler(vector)).loss < path[-1].loss:
            path.append(point)
        return point.loss, point.gradient

    objective = dataclasses.replace(euler, value_and_gradient=recorded, show=lambda _: None)
    search = functools.partial(
        minimise, objective, path[0], optimiser, tree=own.parameters.template
    )
    count = len(euler.start)
    found = (
        first_rounds(objective, path[0])
        if optimiser is None and FEW < count <= MAX_PARAMETERS
        else None
    )
    if found is None or not _flexible(found):
        found = search(steps)
    _check_noise(own, found.point.vector)
    if found.converged and not _flexible(found):
        return euler, found
    # One point for each halving of what was left to gain.
    left = np.array([point.loss for point in path]) - found.point.loss
    some = np.unique(np.floor(-np.log2(np.clip(left, 0.5, 1e3))), return_index=True)[1]
    points = [*(path[i] for i in some), found.point]
    losses, doubts = np.array([_checked_loss(own, point.vector) for point in points]).T
    if count > FEW and _flexible(found):
        # What wiggles within a step's noise is both overfitted and dear to resolve.
        losses += 5 * doubts
        first = points[np.argmax(losses <= losses.min() + OVERFIT)]
        return dataclasses.replace(euler, flexible=True), found._replace(point=first, hessian=None)
    good = losses[-1] <= losses.min() + OVERFIT
    return euler, found if good else found._replace(point=points[np.argmin(losses)])


def _flexible(found: Optimum) -> bool:
    """Whether the data leave many of the parameters loose."""
    if found.hessian is None:
        return True
    unit = np.maximum(np.abs(np.diag(found.hessian)), 1e-200) ** -0.5
    scaled = np.nan_to_num(unit[:, None] * found.hessian * unit[None]).clip(-1e100, 1e100)
    loose = found.unidentified if found.converged else np.linalg.eigvalsh(scaled) < 10 * WEAK
    return bool(loose.mean() > 0.2)


def _checked_loss(own: ExactLikelihood, vector: Vector) -> Float[np.ndarray, " 2"]:
    """With substeps for the steps that are least like Euler's, and the size of what they change."""
    rough, values = (own.densities(vector, own.every, n) for n in (0, 1))
    with np.errstate(invalid="ignore"):
        odd = np.argsort(-np.nan_to_num(np.abs(values - rough), nan=math.inf))[:CHECKED]
        change = own.densities(vector, odd, 3) - values[odd]
        both = -values.sum() - change.sum(), np.linalg.norm(change)
    return np.nan_to_num(both, nan=math.inf, posinf=math.inf)


def _check_noise(own: ExactLikelihood, vector: Vector) -> None:
    """Refuse data that the drift explains to the last digit, where no maximum exists."""
    steps, rough = own.steps, own.densities(vector, own.every, 0)
    with np.errstate(divide="ignore"):
        exact = rough + np.log(np.maximum(np.abs(steps.x), np.abs(steps.y))) > -math.log(1e-13)
    if exact.mean() > 0.25:
        raise ValueError(
            "The drift alone explains the series to its last digit, so the likelihood grows "
            "without limit as the noise vanishes. Check the data, or fit it with fit_moments."
        )
