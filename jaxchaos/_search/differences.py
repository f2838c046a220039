"""The gradient of a sum of squares from differences, where its own would take long to compile."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .parameters import Parameters, Vector

STEP = 2e-3  # Of a parameter.
VISIBLE = 1e-5  # A change of the residuals that the solver's own jumps do not hide.

Residuals = Float[np.ndarray, " residuals"]


def by_differences(
    residuals: Callable[[Vector], Residuals], parameters: Parameters, vector: Vector
) -> tuple[float, Vector]:
    """Half the sum of the squares, and its gradient. The residuals must be of the order of 1."""
    centre, gradient = residuals(vector), np.zeros(len(vector))
    if not np.isfinite(centre).all():
        return np.inf, gradient
    sizes = np.maximum(np.abs(vector), np.where(parameters.start == 0, 1, np.abs(parameters.start)))
    for i, axis in enumerate(np.eye(len(vector))):
        # Next to 0 a parameter's own size says little of its scale.
        for step in STEP * np.unique([abs(vector[i]) or sizes[i], sizes[i]]):
            ends = np.clip(
                [vector - step * axis, vector + step * axis], parameters.low, parameters.high
            )
            change = residuals(ends[1]) - residuals(ends[0])
            gradient[i] = centre @ change / (ends[1, i] - ends[0, i])
            if np.abs(change).max() > VISIBLE:
                break
    return float(centre @ centre) / 2, gradient
