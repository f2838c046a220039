"""Intervals from the profile likelihood: how far a parameter can move while the others follow."""

import math

import numpy as np

from .curvature import Matrix, quadratic_model, sizes
from .minimise import Optimum
from .objective import Objective, Point
from .parameters import Vector
from .quasi_newton import sqp

TRIALS = 30
TOLERANCE = 2e-3  # Of the root of twice the loss's rise, which counts in standard errors.
FARTHEST = 1e5  # In the first trial's distance. An end beyond it is infinite.


def profile_ends(objective: Objective, found: Optimum, score: float) -> tuple[Vector, Vector]:
    """For each parameter, the two values at which the least loss has risen by half `score`²."""
    assert found.hessian is not None and found.covariance is not None
    best, hessian, variances = (
        objective(found.point.vector),
        found.hessian,
        np.diag(found.covariance),
    )
    usable = (variances > 0) & ~found.unidentified
    with np.errstate(all="ignore"):
        # The Hessian's own ellipse tells where the others go.
        ways = np.where(usable[:, None], found.covariance / variances[:, None], np.eye(len(usable)))
        first = np.where(usable, score * np.sqrt(variances), 0.1 * sizes(objective, best, hessian))
        ends = [
            [_end(objective, best, hessian, i, side * first[i], ways[i], score) for side in (-1, 1)]
            for i in range(len(usable))
        ]
    return np.array(ends)[:, 0], np.array(ends)[:, 1]


def _end(
    objective: Objective,
    best: Point,
    hessian: Matrix,
    i: int,
    move: float,
    way: Vector,
    score: float,
) -> float:
    """Newton's method on the root of the rise, which is nearly straight, within a bracket."""
    origin, bound = best.vector[i], (objective.high if move > 0 else objective.low)[i]
    room, inside, outside, trial, last = (bound - origin) / move, 0.0, math.inf, 1.0, best
    for _ in range(TRIALS):
        trial = min(trial, room)
        value = bound if trial == room else origin + trial * move
        point = _least(objective, hessian, i, value, last, way)
        root = math.sqrt(2 * max(point.loss - best.loss, 0))
        if abs(root - score) <= TOLERANCE:
            return value
        if root > score:
            outside = trial
        elif trial >= min(room, FARTHEST):
            return bound
        else:
            way = (point.vector - last.vector) / (value - last.vector[i])
            inside, last = trial, point
        slope = np.divide(point.gradient[i] * move, root)
        trial = trial + (score - root) / slope if slope > 0 else math.inf
        if outside == math.inf:
            trial = min(trial, 4 * inside)
        elif not inside < trial < outside:
            trial = (inside + outside) / 2
        if outside - inside <= 1e-4 * inside:
            break
    return origin + min(trial, room) * move


def _least(
    objective: Objective, hessian: Matrix, i: int, value: float, near: Point, way: Vector
) -> Point:
    """The best point with this value of one parameter."""
    own = np.arange(len(way)) == i
    held = objective.holding(own, np.full(len(way), value))
    starts = near.vector + (value - near.vector[i]) * way, near.vector
    point = min(map(held, starts), key=lambda p: p.loss)
    for _ in range(8 if len(way) > 1 and point.loss < math.inf else 0):
        basis = quadratic_model(held, point, hessian, 0).whitening
        point, before = sqp(held, point, basis, own & False, 1e-4, 30), point
        if before.loss - point.loss < 0.01:
            break
    return point
