"""SciPy's quasi-Newton methods, in coordinates in which the loss is well scaled."""

import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .objective import Objective, Point
from .parameters import Vector

# A failed trial counts as this rise of the scaled loss, from which a line search backs off.
FAILED = 1e3
ROUND = 50  # Evaluations.

Coordinates = Float[np.ndarray, " moving"]


def sqp(
    objective: Objective,
    point: Point,
    basis: Float[np.ndarray, "free moving"],
    enough: float,
    steps: int,
) -> Point:
    """SLSQP along the columns of `basis`, until a step gains less than `enough`.

    In that basis the Hessian is about the identity, so the first step is Newton's. The bounds are
    linear constraints there, which a step may reach or leave.
    """
    from scipy import optimize

    # SciPy's tolerances are absolute, so the first step gets the length 1.
    length = float(np.linalg.norm(point.gradient @ basis))
    if not 0 < length**2 < math.inf:
        return point
    basis, unit = basis * length, length**2
    lengths = np.linalg.norm(basis, axis=1)
    rows = (np.isfinite(objective.low) | np.isfinite(objective.high)) & (lengths > 0)
    limits = ((a - point.vector)[rows] / lengths[rows] for a in (objective.low, objective.high))
    bounds = optimize.LinearConstraint(basis[rows] / lengths[rows, None], *limits)
    loss = _ScaledLoss(objective, point, unit, lambda u: basis @ u, lambda g: g @ basis)
    optimize.minimize(
        loss,
        np.zeros(basis.shape[1]),
        method="SLSQP",
        jac=True,
        constraints=[bounds] if rows.any() else (),
        options={"maxiter": steps, "ftol": enough / unit},
    )
    return loss.best


def lbfgs(objective: Objective, point: Point, steps: int) -> Point:
    """L-BFGS-B, for more parameters than a Hessian is formed for.

    A bounded parameter moves on the scale of its distance to the bound, taken anew in each round.
    """
    from scipy import optimize

    bounded = np.isfinite(objective.low) | np.isfinite(objective.high)
    unit, count = objective.terms or abs(point.loss) or 1, ROUND if bounded.any() else steps
    for done in range(0, steps, count):
        below, above = point.vector - objective.low, objective.high - point.vector
        room = np.minimum(below, above)
        scale = np.where(bounded & (room > 0), room, 1)
        scaled = functools.partial(np.multiply, scale)
        loss = _ScaledLoss(objective, point, unit, scaled, scaled)
        optimize.minimize(
            loss,
            np.zeros(len(scale)),
            method="L-BFGS-B",
            jac=True,
            bounds=np.column_stack([-below / scale, above / scale]),
            options={"maxfun": min(count, steps - done), "maxiter": count, "ftol": 0, "gtol": 0},
        )
        if loss.best is point:
            break
        point = loss.best
    return point


class _ScaledLoss:
    """The loss and its gradient for SciPy, with the start at 0. It keeps the best point."""

    def __init__(
        self,
        objective: Objective,
        start: Point,
        unit: float,
        to_move: Callable[[Coordinates], Vector],
        to_slopes: Callable[[Vector], Coordinates],
    ):
        self.objective, self.start, self.best, self.unit = objective, start, start, unit
        self.to_move, self.to_slopes = to_move, to_slopes

    def __call__(self, u: Coordinates) -> tuple[float, Coordinates]:
        point = self.objective(self._moved(self.to_move(u))) if u.any() else self.start
        self.best = min(self.best, point, key=lambda p: p.loss)
        rise = min((point.loss - self.start.loss) / self.unit, FAILED)
        return rise, self.to_slopes(point.gradient) / self.unit

    def _moved(self, move: Vector) -> Vector:
        """A move that ends on a bound but for rounding ends on it exactly."""
        vector = self.start.vector + move
        for bound in self.objective.low, self.objective.high:
            vector = np.where(np.abs(vector - bound) < 1e-12 * np.abs(move), bound, vector)
        return vector
