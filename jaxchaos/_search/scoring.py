"""The first steps on a likelihood that is dear: Fisher's scoring, which needs no Hessian."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .objective import Objective, Point
from .parameters import Vector

STEPS = 40
NEAR = 0.3  # What is left to gain when Newton's method takes over.
# A step multiplies or divides a parameter by at most this. None can then switch another off, as
# κ = 0 does θ in κ(θ − x), before the others have had their turn.
FACTOR = 3.0
RIDGE = 1e-3


def scoring(
    objective: Objective, point: Point, scores: Callable[[Vector], Float[np.ndarray, "terms free"]]
) -> Point:
    """`scores` gives the gradient of each term. Their scatter stands in for the Hessian."""
    length, own = 1.0, scores(point.vector)
    for _ in range(STEPS):
        unit = 1 / np.maximum(own.std(axis=0) * len(own) ** 0.5, 1e-100)
        scaled = (own - own.mean(axis=0)) * unit
        step = -unit * np.linalg.solve(
            scaled.T @ scaled + RIDGE * np.eye(len(unit)), unit * point.gradient
        )
        limits = np.sort([point.vector / FACTOR, point.vector * FACTOR], axis=0)
        ahead = point.vector + length * step
        trial = objective(np.where(point.vector == 0, ahead, np.clip(ahead, *limits)))
        expected, gain = (point.vector - trial.vector) @ point.gradient, point.loss - trial.loss
        if gain > 0:
            point, own = trial, scores(trial.vector)
        if 0 < gain < NEAR and gain < 0.75 * expected or length < 1e-3:
            break
        # Far from the optimum the scatter is too large, and the steps too short.
        length *= 3 if gain > 0.75 * expected > 0 else 1 if gain > 0.25 * expected > 0 else 1 / 3
    return point
