"""Finding an optimum from a poor start, in any units, and telling whether it is one.

Each round measures the Hessian, and runs BFGS within the bounds in the coordinates in which that
Hessian is the identity.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from . import optimisers
from .curvature import (
    MAX_PARAMETERS,
    Mask,
    Matrix,
    QuadraticModel,
    covariance_at,
    hessian_at,
    quadratic_model,
    sizes,
)
from .objective import Objective, Point
from .optimisers import Optimiser
from .parameters import Template
from .quasi_newton import lbfgs, sqp

ROUNDS = 40
# What is left to gain, in the loss's unit: where the search stops, and what counts as an optimum.
# The second is a seventieth of a standard error.
TOLERANCE, OPTIMAL = 1e-8, 1e-4
# Among kinks, a tenth of a standard error is as near as the gradient can tell.
KINKED = 5e-3
CRAWL = 0.1  # After two rounds of a dear search, one that gains less is the last.


class Optimum(NamedTuple):
    """Where a search ended. With too many parameters it has no Hessian and no covariance."""

    point: Point
    converged: bool
    hessian: Matrix | None
    covariance: Matrix | None
    on_bound: Mask
    unidentified: Mask


def minimise(
    objective: Objective,
    point: Point,
    optimiser: Optimiser,
    steps: int,
    tree: Template,
    earlier: Optimum | None = None,
) -> Optimum:
    """Search from a point with a finite loss. `earlier` is the optimum of a loss much like it."""
    hessian = None if earlier is None else earlier.hessian
    with np.errstate(all="ignore"):
        if optimiser is not None:
            end = optimisers.run(optimiser, objective, point, steps, tree)
            return _assess(objective, end, point.loss, hessian, measured=False)
        if without_hessian(objective):
            return _assess(objective, lbfgs(objective, point, steps), point.loss, None, False)
        if earlier is not None:
            return _descend(objective, point, hessian, steps)
        found = _descend(objective, _rescale(objective, point), None, steps)
        for start in _other_starts(objective, point, found, steps):
            other = _descend(objective, start, None, steps // 2)
            if other.point.loss < found.point.loss - OPTIMAL * objective.unit(found.point.loss):
                found = other
            if found.converged and not found.unidentified.any():
                break
        return _restore_signs(objective, found)


def first_rounds(objective: Objective, point: Point) -> Optimum:
    """The first few rounds of a search, which show what kind of loss it is."""
    with np.errstate(all="ignore"):
        return _descend(objective, _rescale(objective, point), None, 50)


def without_hessian(objective: Objective) -> bool:
    return objective.flexible or len(objective.start) > MAX_PARAMETERS


def _other_starts(
    objective: Objective, start: Point, found: Optimum, steps: int
) -> Iterator[Point]:
    """Ways out of a trap. One parameter can switch another off, as κ = 0 does θ in κ(θ − x)."""
    if found.converged and not found.unidentified.any():
        return
    suspects = found.on_bound | found.unidentified | (not found.converged)
    for i in np.flatnonzero(suspects)[:4]:
        held = objective.holding(np.arange(len(suspects)) == i, start.vector)
        yield _descend(held, _rescale(held, start), None, steps // 4).point
    if found.on_bound.any() and found.unidentified.any():
        far = 1e3 * found.unidentified * sizes(objective, found.point, None)
        trials = (objective(found.point.vector + side * far) for side in (-1, 1))
        yield from (trial for trial in trials if trial.loss < math.inf)


def _rescale(objective: Objective, point: Point) -> Point:
    """Move parameters by factors of ten, for as long as the start is wrong by that much."""
    for _ in range(60):
        factors = 1 + np.concatenate([np.eye(len(point.vector)) * change for change in (9, -0.9)])
        best = min(map(objective, factors * point.vector), key=lambda trial: trial.loss)
        gain = point.loss - best.loss
        if not (gain > 0.5 * objective.terms if objective.terms else gain > 9 * best.loss > 0):
            break
        point = best
    return point


def _descend(objective: Objective, point: Point, hessian: Matrix | None, steps: int) -> Optimum:
    first, measured = point.loss, False
    for turn in range(min(ROUNDS, 1 + steps // 25)):
        if turn or hessian is None:
            hessian, measured = hessian_at(objective, point, hessian), True
        unit = _unit(objective, point, first)
        model = quadratic_model(objective, point, hessian, 0)
        # Only very near a ridge does its Hessian show that it is one.
        ridge = (model.eigenvalues < 1e-4).any()
        enough = unit * TOLERANCE * (1e-8 if ridge else 1)
        enough = OPTIMAL if objective.kinked else max(enough, objective.noise(point.loss))
        enough = max(enough, OPTIMAL / 100) if objective.dear and not ridge else enough
        if measured and model.convex and (model.gain <= enough or _negligible_step(model, 1e-10)):
            break
        rough = objective.kinked or objective.jitter
        count = 1 + min(steps, 8 if rough else 20 + 5 * len(point.vector))
        start = point if model.convex else _off_saddle(objective, point, model)
        logarithmic = _clear_of_one_bound(objective, start, hessian, unit)
        end = sqp(objective, start, model.whitening, logarithmic, enough / 10, count)
        least = KINKED if objective.kinked else unit * TOLERANCE / 100
        least = max(least, objective.noise(point.loss))
        stalled = measured and point.loss - end.loss <= least
        stalled |= objective.dear and turn > 1 and point.loss - end.loss < CRAWL
        # Where gradients are dear, so short a move leaves the Hessian as it is.
        point, measured = end, measured and (end is point or (stalled and objective.kinked))
        if stalled:
            break
    return _assess(objective, point, first, hessian, measured)


def _off_saddle(objective: Objective, point: Point, model: QuadraticModel) -> Point:
    """The best of a few points along the most negative curvature, which BFGS would not see."""
    down = model.axes[:, 0] / np.max(np.abs(model.axes[:, 0]) / model.sizes)
    trials = (objective(point.vector + length * down) for length in (1, -1, 0.1, -0.1, 1e-3, -1e-3))
    return min(point, *trials, key=lambda p: p.loss)


def _clear_of_one_bound(objective: Objective, point: Point, hessian: Matrix, unit: float) -> Mask:
    """The parameters that have one bound, which neither their slope nor their noise reaches."""
    room = objective.room(point.vector)
    curvature = np.diag(hessian)
    clear = (room * curvature > np.abs(point.gradient)) & (room**2 * curvature > 10 * unit)
    return clear & (np.isfinite(objective.low) != np.isfinite(objective.high))


def _unit(objective: Objective, point: Point, first: float) -> float:
    """The loss's unit. Any other loss may hold a constant, so how far it fell counts as well."""
    if objective.terms or objective.residuals:
        return objective.unit(point.loss)
    return min(abs(point.loss), max(first - point.loss, 1e-9 * abs(point.loss))) / 100


def _negligible_step(model: QuadraticModel, share: float) -> bool:
    return bool((np.abs(model.step) <= share * model.sizes).all())


def _assess(
    objective: Objective, point: Point, first: float, hessian: Matrix | None, measured: bool
) -> Optimum:
    on_bound = (point.vector == objective.low) | (point.vector == objective.high)
    unit = _unit(objective, point, first)
    if without_hessian(objective):
        size = np.maximum(sizes(objective, point, None), np.abs(point.vector).mean())
        ahead = np.clip(
            point.vector - np.sign(point.gradient) * size, objective.low, objective.high
        )
        slope = np.max(np.abs(point.gradient * (ahead - point.vector)))
        level = slope <= OPTIMAL * max(
            unit, 1e-4 * min(first - point.loss, abs(first)) * (not objective.terms)
        )
        return Optimum(
            point, bool(level and point.loss < first), None, None, on_bound, on_bound & False
        )
    if hessian is None or not measured:
        hessian = hessian_at(objective, point, hessian)
    model = quadratic_model(objective, point, hessian, OPTIMAL * unit)
    # Where the loss reaches 0 it has no unit, and the size of Newton's step decides.
    exact = not objective.terms and _negligible_step(model, 1e-6)
    exact = exact or model.gain < 3 * objective.noise(point.loss)
    converged = (
        model.convex
        and (model.gain <= (KINKED if objective.kinked else OPTIMAL * unit) or exact)
        and bool(hessian.any() or model.held.any())
    )
    covariance, unidentified = covariance_at(objective, point, model)
    return Optimum(point, converged, hessian, covariance, on_bound | model.held, unidentified)


def _restore_signs(objective: Objective, found: Optimum) -> Optimum:
    """Give its first sign back to a parameter whose sign makes no difference, as σ's does not."""
    for i in np.flatnonzero(found.point.vector * objective.start < 0):
        signs = 1 - 2 * np.eye(len(objective.start))[i]
        mirror = objective(signs * found.point.vector)
        same = abs(mirror.loss - found.point.loss) <= 1e-12 * abs(found.point.loss)
        if same and found.hessian is not None and found.covariance is not None:
            both = np.outer(signs, signs)
            found = found._replace(
                point=mirror, hessian=both * found.hessian, covariance=both * found.covariance
            )
    return found
