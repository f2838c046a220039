"""Intervals from the profile likelihood: how far a parameter can move while the others follow.

The profile of a parameter is the least loss over all the others. By Wilks's theorem, twice its rise
from the optimum to the true value is about χ² with one degree of freedom. So an interval ends where
√(2 · rise) reaches the normal score of its level.
"""

import functools
import math
from typing import cast

import numpy as np

from .curvature import Matrix, quadratic_model, sizes
from .minimise import Optimum
from .objective import Objective, Point
from .parameters import Vector
from .quasi_newton import sqp

# How near √(2 · rise) must come to the score, in standard errors. A higher figure saves small fits,
# and gives the ends fewer digits.
TOLERANCE = 2e-3
# An end beyond so many times the first trial's distance is put at the bound, which may be infinite.
# A higher figure finds remoter ends, and takes more trials where there is none.
FARTHEST = 1e5


def profile_ends(objective: Objective, optimum: Optimum, score: float) -> tuple[Vector, Vector]:
    """Return each parameter's two values at which the profile has risen by `score`² / 2."""
    assert optimum.hessian is not None and optimum.covariance is not None
    best, hessian, variances = (
        objective(optimum.point.vector),
        optimum.hessian,
        np.diag(optimum.covariance),
    )
    usable = (variances > 0) & ~optimum.unidentified
    with np.errstate(all="ignore"):
        # In a quadratic loss, parameter j follows parameter i with the slope Cᵢⱼ / Cᵢᵢ.
        ways = np.where(
            usable[:, None], optimum.covariance / variances[:, None], np.eye(len(usable))
        )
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

    # Bracket the end: extrapolate the root as a straight line, 5 % beyond the score, by at most
    # about four times the distance.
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
    """Return the best point with this value of one parameter."""
    profiled = np.arange(len(way)) == i
    held = objective.holding(profiled, np.full(len(way), value))
    starts = near.vector + (value - near.vector[i]) * way, near.vector
    point = min(map(held, starts), key=lambda p: p.loss)
    for _ in range(8 if len(way) > 1 and point.loss < math.inf else 0):
        basis = quadratic_model(held, point, hessian, 0).whitening
        point, before = sqp(held, point, basis, profiled & False, 1e-4, 30), point
        if before.loss - point.loss < 0.01:
            break
    return point
