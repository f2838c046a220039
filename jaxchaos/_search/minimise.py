"""Finding an optimum from a poor start, in any units, and telling whether it is one.

Each round measures the Hessian H, and runs BFGS within the bounds in the coordinates in which H is
the identity. Progress is judged by the gain gᵀH⁻¹g / 2 that Newton's step predicts from the
gradient g, which does not depend on the parameters' units. A point that is z standard errors from
the optimum has the gain z²/2, counted in `Objective.unit`.

A search that ends in doubt is repeated from other starts. The thresholds are heuristics.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from . import optimisers
from .curvature import (
    MAX_PARAMETERS,
    WEAK,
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

# The most rounds of one search. More follow a longer valley, and each costs a Hessian.
ROUNDS = 40
# What is left to gain, in the loss's unit: where the search stops, and what counts as an optimum.
# The second is a seventieth of a standard error. Higher figures save rounds and call more fits
# converged, further from the optimum.
TOLERANCE, OPTIMAL = 1e-8, 1e-4
# What counts as an optimum among kinks, where a tenth of a standard error is as near as the
# gradient can tell. A lower figure would call such fits not converged.
KINKED = 5e-3
# After two rounds of a dear search, a round that gains less is the last. A higher figure saves time
# in a flat valley, and stops further from its bottom.
CRAWL = 0.1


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
        optimum = _descend(objective, _rescale(objective, point), None, steps)
        for start in _other_starts(objective, point, optimum, steps):
            other = _descend(objective, start, None, steps // 2)
            if other.point.loss < optimum.point.loss - OPTIMAL * objective.unit(optimum.point.loss):
                optimum = other
            if optimum.converged and not optimum.unidentified.any():
                break
        return _restore_signs(objective, optimum)


def first_rounds(objective: Objective, point: Point) -> Optimum:
    """Run the first few rounds of a search, which show what kind of loss it is."""
    with np.errstate(all="ignore"):
        return _descend(objective, _rescale(objective, point), None, 50)


def without_hessian(objective: Objective) -> bool:
    return objective.flexible or len(objective.start) > MAX_PARAMETERS


def _other_starts(
    objective: Objective, start: Point, optimum: Optimum, steps: int
) -> Iterator[Point]:
    """Yield starts that may lead out of a trap, unless the optimum is beyond doubt.

    One parameter can switch another off, as κ = 0 does θ in κ(θ − x). So up to four suspects are
    each held at their start while the others are fitted. If one parameter is on a bound and others
    are not identified, those are also moved far to either side, where they may pull it off.
    """
    if optimum.converged and not optimum.unidentified.any():
        return
    suspects = optimum.on_bound | optimum.unidentified | (not optimum.converged)
    for i in np.flatnonzero(suspects)[:4]:
        held = objective.holding(np.arange(len(suspects)) == i, start.vector)
        yield _descend(held, _rescale(held, start), None, steps // 4).point
    if optimum.on_bound.any() and optimum.unidentified.any():
        far = 1e3 * optimum.unidentified * sizes(objective, optimum.point, None)
        trials = (objective(optimum.point.vector + side * far) for side in (-1, 1))
        yield from (trial for trial in trials if trial.loss < math.inf)


def _rescale(objective: Objective, point: Point) -> Point:
    """Move parameters by factors of ten, for as long as the start is wrong by that much.

    A move must gain half a unit for each term of a likelihood, or divide any other loss by ten.
    """
    for _ in range(60):
        factors = 1 + np.concatenate([np.eye(len(point.vector)) * change for change in (9, -0.9)])
        best = min(map(objective, factors * point.vector), key=lambda trial: trial.loss)
        gain = point.loss - best.loss
        if not (gain > 0.5 * objective.terms if objective.terms else gain > 9 * best.loss > 0):
            break
        point = best
    return point


def _descend(objective: Objective, point: Point, hessian: Matrix | None, steps: int) -> Optimum:
    """Search in rounds from one point, and assess where that ends.

    A round measures the Hessian, except that the first takes a given one on trust. It ends the
    search if the loss is convex there and Newton's step would gain no more than `enough`. Otherwise
    it steps off any saddle, and runs `sqp` in the whitened coordinates. A round that gains no more
    than `least` has stalled, and is the last.

        loss        enough                   least
        smooth      TOLERANCE · unit         TOLERANCE · unit / 100
        on a ridge  1e-8 of that             as for a smooth loss
        kinked      OPTIMAL                  KINKED
        dear        at least OPTIMAL / 100   CRAWL, from the third round on

    No search tries for a gain that the loss's jitter hides. On a ridge, a dear search goes as far
    as any other. `measured` says whether the Hessian was taken at the present point: one that was
    not cannot show an optimum, and `_assess` then takes it again.
    """
    first, measured = point.loss, False
    for turn in range(min(ROUNDS, 1 + steps // 25)):
        if turn or hessian is None:
            hessian, measured = hessian_at(objective, point, hessian), True
        unit = _unit(objective, point, first)
        model = quadratic_model(objective, point, hessian, 0)
        # Only very near a ridge does its Hessian show that it is one.
        ridge = (model.eigenvalues < WEAK).any()
        enough = unit * TOLERANCE * (1e-8 if ridge else 1)
        enough = OPTIMAL if objective.kinked else max(enough, objective.noise(point.loss))
        enough = max(enough, OPTIMAL / 100) if objective.dear and not ridge else enough
        if measured and model.convex and (model.gain <= enough or _negligible_step(model, 1e-10)):
            break
        # The curvature that BFGS learns from rough gradients is poor, so its runs are kept short.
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
    """Return the best of a few points along the most negative curvature.

    BFGS keeps its model convex, so it would not see that direction.
    """
    down = model.axes[:, 0] / np.max(np.abs(model.axes[:, 0]) / model.sizes)
    trials = (objective(point.vector + length * down) for length in (1, -1, 0.1, -0.1, 1e-3, -1e-3))
    return min(point, *trials, key=lambda p: p.loss)


def _clear_of_one_bound(objective: Objective, point: Point, hessian: Matrix, unit: float) -> Mask:
    """Mark the parameters that have one bound, and are well clear of it.

    Newton's step along such a parameter, |g| / H, is shorter than the distance to the bound, and
    that distance is more than √10 of its standard error √(unit / H).
    """
    room = objective.room(point.vector)
    curvature = np.diag(hessian)
    clear = (room * curvature > np.abs(point.gradient)) & (room**2 * curvature > 10 * unit)
    return clear & (np.isfinite(objective.low) != np.isfinite(objective.high))


def _unit(objective: Objective, point: Point, first: float) -> float:
    """Return the change of the loss that matters, given its `first` value.

    A bare loss may hold a constant, so its size alone could be far too large. It gets a hundredth
    of its size or of its fall so far, whichever is less.
    """
    if objective.terms or objective.residuals:
        return objective.unit(point.loss)
    return min(abs(point.loss), max(first - point.loss, 1e-9 * abs(point.loss))) / 100


def _negligible_step(model: QuadraticModel, share: float) -> bool:
    return bool((np.abs(model.step) <= share * model.sizes).all())


def _assess(
    objective: Objective, point: Point, first: float, hessian: Matrix | None, measured: bool
) -> Optimum:
    """Judge whether a point is an optimum, and find its covariance.

    It is one if the loss is convex along the parameters that no bound holds, is not constant, and
    has next to nothing left to gain. Without a Hessian the loss must have fallen, and to first
    order no parameter may gain much by moving as far as its own size.
    """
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


def _restore_signs(objective: Objective, optimum: Optimum) -> Optimum:
    """Give its first sign back to a parameter whose sign makes no difference, as σ's does not."""
    for i in np.flatnonzero(optimum.point.vector * objective.start < 0):
        signs = 1 - 2 * np.eye(len(objective.start))[i]
        mirror = objective(signs * optimum.point.vector)
        same = abs(mirror.loss - optimum.point.loss) <= 1e-12 * abs(optimum.point.loss)
        if same and optimum.hessian is not None and optimum.covariance is not None:
            both = np.outer(signs, signs)
            optimum = optimum._replace(
                point=mirror, hessian=both * optimum.hessian, covariance=both * optimum.covariance
            )
    return optimum
