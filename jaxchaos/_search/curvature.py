"""The loss near a point: whether that is an optimum, and how well it pins each parameter.

The Hessian comes from differences of the gradient, which needs no further compilation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from .objective import Objective, Point
from .parameters import Vector

# With more free parameters than this, no Hessian is formed, and there are no standard errors. A
# Hessian costs two gradients for each parameter.
MAX_PARAMETERS = 32
# Eigenvalues of the Hessian with its diagonal scaled to 1: below the first a direction is flat, and
# below the second its sign and size are in doubt. A higher `FLAT` calls more parameters not
# identified. A higher `WEAK` checks more directions against the loss, and lets more saddles pass.
FLAT, WEAK = 1e-8, 1e-4

Matrix = Float[np.ndarray, "free free"]
Mask = Bool[np.ndarray, " free"]


def sizes(objective: Objective, point: Point, hessian: Matrix | None) -> Vector:
    """Return a scale for each parameter: its size or, near 0, the width of the loss along it."""
    start = np.where(objective.start == 0, 1, np.abs(objective.start))
    if hessian is None:
        return np.where(point.vector == 0, start, np.abs(point.vector))
    widths = _widths(objective, point, hessian)
    reach = np.where((objective.start == 0) & np.isfinite(widths), math.inf, start)
    return np.maximum(np.abs(point.vector), np.clip(widths, 1e-9 * np.minimum(start, 1), reach))


def _widths(objective: Objective, point: Point, hessian: Matrix) -> Vector:
    """Return each parameter's standard error if the others were known: √(unit / Hᵢᵢ)."""
    diagonal = np.abs(np.diag(hessian))
    return np.where(diagonal > 0, np.sqrt(objective.unit(point.loss) / diagonal), math.inf)


def wide_steps(objective: Objective, point: Point, hessian: Matrix, share: float = 0.3) -> Vector:
    """Return steps for differences that pass over fine kinks, within the loss's parabola."""
    with np.errstate(all="ignore"):
        widths = _widths(objective, point, hessian)
        return np.minimum(0.1 * sizes(objective, point, hessian), share * widths)


def differences(
    function: Callable[[Vector], ArrayLike],
    vector: Vector,
    value: ArrayLike,
    steps: Vector,
    limits: tuple[Vector, Vector],
    both: bool = True,
) -> Float[np.ndarray, "free ..."]:
    """Return the slopes of a function, whose `value` at the vector is known, along each entry.

    They are central differences, and one-sided beside a bound or where the function fails. Without
    `both` all are one-sided, towards the further bound. A step of 0 gives a slope of 0.
    """

    def end(i: int, side: float) -> tuple[float, np.ndarray]:
        moved = np.clip(vector + side * steps * (np.arange(len(vector)) == i), *limits)
        there = np.asarray(function(moved) if moved[i] != vector[i] else value)
        return (moved[i], there) if np.isfinite(there).all() else (vector[i], np.asarray(value))

    def slope(i: int) -> np.ndarray:
        side = 1 if limits[1][i] - vector[i] > vector[i] - limits[0][i] else -1
        (ahead, rise), (behind, fall) = end(i, side), end(i, -side * both)
        return (rise - fall) / ((ahead - behind) or math.inf)

    return np.array([slope(i) for i in range(len(vector))])


def hessian_at(objective: Objective, point: Point, earlier: Matrix | None) -> Matrix:
    """Return the Hessian, from differences of the gradient.

    The best steps depend on the Hessian itself, so they start from an `earlier` one or from the
    parameters' sizes, and are corrected. A loss with jitter or kinks needs wide steps.
    """

    def steps_for(hessian: Matrix | None) -> Vector:
        steps = (2e-2 if objective.jitter else 1e-5) * sizes(objective, point, hessian)
        if hessian is None or not objective.terms:
            return steps
        if objective.kinked:  # Kinks harm a second difference more than a first.
            return wide_steps(objective, point, hessian, 1.0)
        return np.minimum(
            steps, np.maximum(1e-3 * _widths(objective, point, hessian), 1e-6 * steps)
        )

    def gradient(vector: Vector) -> Vector:
        there = objective(vector)
        return there.gradient if there.loss < math.inf else math.nan * vector

    count, limits = len(point.vector), (objective.low, objective.high)
    rows, used, hessian = np.zeros((count, count)), np.full(count, math.inf), earlier
    for _ in range(4):  # A row is taken again if its step was off by a factor of 100.
        steps = steps_for(hessian)
        again = np.abs(np.log10(steps / used)) > 2
        slopes = differences(gradient, point.vector, point.gradient, again * steps, limits)
        rows[again], used[again] = slopes[again], steps[again]
        hessian = np.nan_to_num(rows / 2 + rows.T / 2)
    assert hessian is not None
    return hessian


class QuadraticModel(NamedTuple):
    """The quadratic model of the loss, along the parameters that no bound holds."""

    held: Mask
    sizes: Vector
    # Along each axis the model's curvature is its eigenvalue, and the axes are conjugate.
    axes: Float[np.ndarray, "free moving"]
    eigenvalues: Float[np.ndarray, " moving"]
    step: Vector
    gain: float

    @property
    def whitening(self) -> Float[np.ndarray, "free moving"]:
        """Return the basis W in which the Hessian is the identity: Wᵀ H W = I.

        Each eigenvalue counts by its magnitude and as at least `FLAT`, so Newton's step −W Wᵀ g
        leads downhill even at a saddle.
        """
        return self.axes / np.sqrt(np.maximum(np.abs(self.eigenvalues), FLAT))

    @property
    def convex(self) -> bool:
        return bool((self.eigenvalues > -WEAK).all())


def quadratic_model(
    objective: Objective, point: Point, hessian: Matrix, slack: float
) -> QuadraticModel:
    """Return the quadratic model at a point, with Newton's step and its gain.

    A bound holds a parameter if Newton's step along it would cross the bound, and moving onto the
    bound would gain no more than `slack`.
    """
    vector, gradient, diagonal = point.vector, point.gradient, np.diag(hessian)
    room = np.where(gradient > 0, vector - objective.low, objective.high - vector)
    pressing = (room * np.maximum(diagonal, 0) < np.abs(gradient)) & (
        room * np.abs(gradient) <= slack
    )
    held = pressing | (objective.low == objective.high)
    size = sizes(objective, point, hessian)
    # Where the loss is straight, a step is as long as the parameter is large.
    straight = np.where(gradient == 0, size, np.sqrt(size / np.abs(gradient)))
    scale = np.nan_to_num(np.where(diagonal == 0, straight, np.abs(diagonal) ** -0.5))
    scaled = np.nan_to_num(scale[:, None] * hessian * scale[None]).clip(-1e100, 1e100)
    eigenvalues, axes = np.linalg.eigh(scaled[np.ix_(~held, ~held)])
    model = QuadraticModel(held, size, np.diag(scale)[:, ~held] @ axes, eigenvalues, vector, 0.0)
    slopes = gradient @ model.whitening
    return model._replace(step=-model.whitening @ slopes, gain=float(slopes @ slopes) / 2)


def covariance_at(objective: Objective, point: Point, model: QuadraticModel) -> tuple[Matrix, Mask]:
    """Return the covariance, and a mask of the parameters that the loss does not pin.

    The covariance is unit · H⁻¹ = unit · Σ w wᵀ, over the columns w of the whitening. That is the
    inverse observed information of a likelihood, and s² H⁻¹ for least squares. Flat directions are
    left out of the sum.

    A direction whose eigenvalue is weak, or whose standard error is huge beside the parameters, is
    checked against the loss itself. A step of a tenth of a standard error, 0.1 √unit · w, should
    raise it by 0.1² unit / 2 = 0.005 unit. If the mean rise to both sides is not between 0.1 and 30
    times that, the direction counts as flat. Those limits are heuristic.
    """
    unit, flat = objective.unit(point.loss), model.eigenvalues < FLAT
    for i in np.flatnonzero(~flat):
        # A curved ridge has a small eigenvalue of either sign, and rounding can fake a wide one.
        # Neither rises as the Hessian says.
        step = 0.1 * math.sqrt(unit) * model.whitening[:, i]
        # A bare loss may hold a constant, which makes its unit, and so this step, far too large.
        far = (np.abs(step) > (1 if objective.terms else 1e3) * model.sizes).any()
        doubtful = model.eigenvalues[i] < WEAK or far
        if doubtful and (np.abs(step) > 1e-6 * model.sizes).any():
            ends = [point.vector + side * step for side in (-1, 1)]
            ends = [end for end in ends if ((end >= objective.low) & (end <= objective.high)).all()]
            rise = np.mean([objective(end).loss for end in ends] or math.inf) - point.loss
            flat[i] = not 0.1 < rise / (0.005 * unit) < 30
    # A parameter is lost where the flat directions would add much to its variance.
    known, lost = model.whitening[:, ~flat], model.whitening[:, flat]
    variance = np.sum(known**2, axis=1)
    unidentified = (np.sum(lost**2, axis=1) > variance) & ~model.held
    return unit * known @ known.T, unidentified
