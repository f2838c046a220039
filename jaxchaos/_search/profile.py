"""Intervals from the profile likelihood: how far a parameter can move while the others follow."""

import functools
import math
from typing import cast

import numpy as np

from .curvature import Matrix, quadratic_model, sizes
from .minimise import Optimum
from .objective import Objective, Point
from .parameters import Vector
from .quasi_newton import sqp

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
    """Find one end, counted in multiples of `move`. The other parameters set out along `way`.

    The root of twice the loss's rise is nearly straight, so Brent's method needs few trials.
    """
    from scipy import optimize

    origin, bound = best.vector[i], (objective.high if move > 0 else objective.low)[i]
    room, inside = (bound - origin) / move, best

    @functools.cache
    def excess(trial: float) -> float:
        nonlocal inside, way
        if trial == 0:
            return -score
        value = bound if trial == room else origin + trial * move
        point = _least(objective, hessian, i, value, inside, way)
        root = min(math.sqrt(2 * max(point.loss - best.loss, 0)), 10 * score)
        if root < score:  # The next trial starts from here.
            way, inside = (point.vector - inside.vector) / (value - inside.vector[i]), point
        return 0.0 if abs(root - score) <= TOLERANCE else root - score

    near, far = 0.0, min(1.0, room)
    while excess(far) < 0:
        if far >= min(room, FARTHEST):
            return bound
        near, far = far, min(far * 1.05 * score / max(score + excess(far), score / 4), room)
    return origin + move * cast(
        float, optimize.brentq(excess, near, far, xtol=1e-4 * far, disp=False)
    )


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
