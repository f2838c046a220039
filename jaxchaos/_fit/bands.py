"""Where a fitted model expects each value, given the one before."""

import functools
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from .._likelihood.refinement import Indices, Refinement, Values
from .._likelihood.transition import diffusion
from .._search.parameters import Vector
from .exact_objective import ExactLikelihood

ITERATIONS = 12


def bands(
    likelihood: ExactLikelihood, vector: Vector, plan: Refinement, which: Indices, level: float
) -> tuple[Values, Values]:
    """The two quantiles that hold `level` between them, for some steps."""
    which, target = np.tile(which, 2), np.repeat([-1, 1], len(which)) * ndtri(0.5 + level / 2)
    steps: Any = likelihood.steps.take(which)
    with np.errstate(all="ignore"):
        sigma = jax.vmap(functools.partial(diffusion, likelihood.model(vector)))(steps.t, steps.x)
        # The secant method on the normal score, which is nearly straight. A trial that leaves the
        # domain or misses by more is dropped, and the next one is shorter.
        slope = 1 / (np.abs(sigma) * np.sqrt(steps.dt))
        best, miss, trial = steps.x, np.full(len(which), np.inf), steps.x
        for _ in range(ITERATIONS):
            rest = np.flatnonzero(np.abs(miss) > 1e-3)
            if len(rest) == 0:
                break
            new = miss.copy()
            below = likelihood.probabilities(vector, plan, which[rest], trial[rest])
            new[rest] = ndtri(np.clip(below, 1e-15, 1 - 1e-15)) - target[rest]
            better, secant = np.abs(new) < np.abs(miss), (new - miss) / (trial - best)
            slope = np.where(
                better, np.where((secant > 0) & (secant < np.inf), secant, slope), 3 * slope
            )
            best, miss = np.where(better, trial, best), np.where(better, new, miss)
            trial = best - miss / slope
    low, high = np.split(np.where(np.abs(miss) < 0.05, best, np.nan), 2)
    return low, high
