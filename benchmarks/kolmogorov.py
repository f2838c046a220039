"""The peer for scalar laws: the backward Kolmogorov equation on Chebyshev points."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm

from .sampling import Problem


def solver(problem: Problem, interval: tuple[float, float], size: int) -> Callable[[], np.ndarray]:
    """A function that gives E X and E X². What does not depend on the parameters is done here."""
    low, high = interval
    x = low + (high - low) * (1 - np.cos(np.pi * np.arange(size) / (size - 1))) / 2
    cardinal = BarycentricInterpolator(x, np.eye(size))
    slope, bend = cardinal.derivative(x), cardinal.derivative(x, 2)
    b, s = (np.broadcast_to(f(x), x.shape)[:, None] for f in (problem.drift, problem.diffusion))
    # An end with noise reflects. One without needs no condition.
    ends = [i for i in (0, size - 1) if abs(s[i, 0]) > 1e-12]
    free = np.setdiff1d(np.arange(size), ends)
    extend = np.eye(size)[:, free]
    extend[ends] = -np.linalg.solve(slope[np.ix_(ends, ends)], slope[np.ix_(ends, free)])
    slope, bend, start = (
        (slope @ extend)[free],
        (bend @ extend)[free],
        cardinal(problem.x0) @ extend,
    )
    b, s, final = b[free], s[free], np.asarray(problem.statistics(x[free])).T
    return lambda: start @ expm(problem.t1 * (b * slope + s * s / 2 * bend)) @ final
