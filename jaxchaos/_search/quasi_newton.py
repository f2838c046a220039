"""Steps that need no Hessian: SciPy's quasi-Newton methods, well scaled, and Fisher's scoring."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .curvature import Mask
from .objective import Objective, Point
from .parameters import Vector

# A failed trial counts as this rise of the scaled loss, from which a line search backs off. A
# higher figure makes it back off further.
FAILED = 1e3
# L-BFGS-B starts anew once a scale is off by this factor, but not within so many evaluations.
# Higher figures keep the curvature that it has learnt for longer, on worse scales.
OUTDATED, LEAST_RUN = 10, 50
# The most steps of `scoring`. More get further from a poor start, and each costs all the scores.
STEPS = 40
# Once a step of `scoring` gains less than this, Newton's method takes over. A higher figure hands
# over sooner, and leaves more to the rounds that each cost a Hessian.
NEAR = 0.3
# A step of `scoring` multiplies or divides a parameter by at most this. None can then switch
# another off, as κ = 0 does θ in κ(θ − x), before the others have had their turn. A higher factor
# takes fewer steps, and risks that more.
FACTOR = 3.0
# It is added to the diagonal of the scores' correlations. A higher figure steadies the steps where
# parameters are nearly redundant, and shortens them along a valley.
RIDGE = 1e-3

Coordinates = Float[np.ndarray, " moving"]


def sqp(
    objective: Objective,
    point: Point,
    basis: Float[np.ndarray, "free moving"],
    logarithmic: Mask,
    enough: float,
    steps: int,
) -> Point:
    """Run SLSQP along the columns of `basis`, until a step gains less than `enough`.

    In that basis the Hessian is about the identity, so the first step is Newton's. The bounds are
    linear constraints there, which a step may reach or leave. A `logarithmic` parameter has one
    bound, and moves by the logarithm of its distance to it: that straightens the valley of σ·x^γ.
    """
    from scipy import optimize

    # SciPy's tolerances are absolute, so the first step gets the length 1. Dividing the loss by the
    # square of the length keeps the Hessian the identity.
    length = float(np.linalg.norm(point.gradient @ basis))
    if not 0 < length**2 < math.inf:
        return point
    basis, unit = basis * length, length**2
    lengths = np.linalg.norm(basis, axis=1)
    rows = objective.bounded & (lengths > 0) & ~logarithmic
    limits = ((a - point.vector)[rows] / lengths[rows] for a in (objective.low, objective.high))
    bounds = optimize.LinearConstraint(basis[rows] / lengths[rows, None], *limits)
    distance = point.vector - np.where(np.isfinite(objective.low), objective.low, objective.high)

    def to_vector(u: Coordinates) -> Vector:
        move = np.where(logarithmic, distance * np.expm1(basis @ u / distance), basis @ u)
        return _onto_bounds(objective, point.vector + move, lengths * np.linalg.norm(u))

    def to_slopes(u: Coordinates, gradient: Vector) -> Coordinates:
        stretch = np.where(logarithmic & (gradient != 0), np.exp(basis @ u / distance), 1)
        return (stretch * gradient) @ basis

    loss = _ScaledLoss(objective, point, unit, to_vector, to_slopes)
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
    """Run L-BFGS-B, for more parameters than a Hessian is formed for.

    A parameter near a bound may be small by nature, or may only have started there. So runs on the
    scale of that distance take turns with runs on the scale 1, until neither gains.
    """
    unit, relative, idle = objective.terms or abs(point.loss) or 1, True, 0
    while steps > 0 and idle < 2:
        end, evaluations, outdated = _run(objective, point, unit, relative, steps)
        same_scales = (_scales(objective, point) == 1).all()
        idle = 0 if end.loss < point.loss else idle + 1 + same_scales
        point, steps, relative = end, steps - evaluations, outdated or not relative
    return point


def _scales(objective: Objective, point: Point) -> Vector:
    """Return a bounded parameter's distance to its bound, or its size if less, and else 1."""
    room = objective.room(point.vector)
    size = np.maximum(np.abs(point.vector), 1)
    return np.where((room > 0) & (room < math.inf), np.minimum(room, size), 1)


def _run(
    objective: Objective, point: Point, unit: float, relative: bool, steps: int
) -> tuple[Point, int, bool]:
    """Run L-BFGS-B once. Return its end, its evaluations, and whether its scales are outdated."""
    from scipy import optimize

    scale = _scales(objective, point) if relative else np.ones_like(point.vector)

    def to_vector(u: Coordinates) -> Vector:
        return _onto_bounds(objective, point.vector + scale * u, np.abs(scale * u))

    loss = _ScaledLoss(objective, point, unit, to_vector, lambda _, gradient: scale * gradient)

    def outdated() -> bool:
        change = np.abs(np.log(_scales(objective, loss.best) / scale)).max()
        return loss.evaluations >= LEAST_RUN and relative and change > math.log(OUTDATED)

    def after_step(_: Coordinates) -> None:
        if outdated():
            raise StopIteration

    limits = [(bound - point.vector) / scale for bound in (objective.low, objective.high)]
    optimize.minimize(
        loss,
        np.zeros(len(scale)),
        method="L-BFGS-B",
        jac=True,
        bounds=np.column_stack(limits),
        callback=after_step,
        options={"maxfun": steps, "maxiter": steps, "ftol": 0, "gtol": 0},
    )
    return loss.best, loss.evaluations, outdated()


class _ScaledLoss:
    """The loss and its gradient for SciPy, with the start at 0. It keeps the best point."""

    def __init__(
        self,
        objective: Objective,
        start: Point,
        unit: float,
        to_vector: Callable[[Coordinates], Vector],
        to_slopes: Callable[[Coordinates, Vector], Coordinates],
    ):
        self.objective, self.start, self.best, self.unit = objective, start, start, unit
        self.to_vector, self.to_slopes, self.evaluations = to_vector, to_slopes, 0

    def __call__(self, u: Coordinates) -> tuple[float, Coordinates]:
        point = self.objective(self.to_vector(u)) if u.any() else self.start
        self.best = min(self.best, point, key=lambda p: p.loss)
        self.evaluations += 1
        rise = min((point.loss - self.start.loss) / self.unit, FAILED)
        return rise, self.to_slopes(u, point.gradient) / self.unit


def _onto_bounds(objective: Objective, vector: Vector, move: Vector) -> Vector:
    """Put an entry exactly on a bound that a move of this size missed only by rounding."""
    for bound in objective.low, objective.high:
        vector = np.where(np.abs(vector - bound) < 1e-11 * move, bound, vector)
    return vector


def scoring(objective: Objective, point: Point, scores: Callable[[Vector], Any]) -> Point:
    """Approach the optimum of a likelihood by steps that need only each term's gradient.

    `scores` gives those gradients sₖ. At the true parameters their scatter B = Σ (sₖ − s̄)(sₖ −
    s̄)ᵀ estimates the Fisher information, and so stands in for the Hessian in the step −B⁻¹g
    (Berndt, Hall, Hall and Hausman, Annals of Economic and Social Measurement, 1974). B is never
    indefinite, so the step leads downhill. It is scaled to a unit diagonal before `RIDGE` is added.

    The step's `length` adapts to the ratio of the gain to the gain `expected` from the slope alone.
    On a parabola, a step that goes the share t of the way to the bottom has the ratio 1 − t/2. So
    above 0.75 the step went less than half way, and the length is tripled. Below 0.25 it overshot
    by more than half, and the length is cut to a third. A small gain ends the search only if it
    does not come from too short a step.
    """
    length, terms = 1.0, scores(point.vector)
    for _ in range(STEPS):
        unit = 1 / np.maximum(terms.std(axis=0) * len(terms) ** 0.5, 1e-100)
        scaled = (terms - terms.mean(axis=0)) * unit
        step = -unit * np.linalg.solve(
            scaled.T @ scaled + RIDGE * np.eye(len(unit)), unit * point.gradient
        )
        limits = np.sort([point.vector / FACTOR, point.vector * FACTOR], axis=0)
        ahead = point.vector + length * step
        trial = objective(np.where(point.vector == 0, ahead, np.clip(ahead, *limits)))
        expected, gain = (point.vector - trial.vector) @ point.gradient, point.loss - trial.loss
        if gain > 0:
            point, terms = trial, scores(trial.vector)
        if 0 < gain < NEAR and gain < 0.75 * expected or length < 1e-3:
            break
        # Far from the optimum the scatter is too large, and the steps too short.
        length *= 3 if gain > 0.75 * expected > 0 else 1 if gain > 0.25 * expected > 0 else 1 / 3
    return point
