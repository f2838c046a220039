"""Fixed points and weights that stand for independent standard Gaussians."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

WIDENING = 1.25
WIDENED_COLUMNS = 8
MAX_SOBOL_COLUMNS = 21_201


class Rule(NamedTuple):
    points: Float[np.ndarray, "columns points"]
    weights: Float[np.ndarray, " points"]


def gauss(counts: Sequence[int]) -> Rule:
    """The tensor Gauss–Hermite rule with so many points in each column."""
    points, weights = np.zeros((0, 1)), np.ones(1)
    for count in counts:
        nodes, masses = np.polynomial.hermite_e.hermegauss(count)
        points = np.vstack([np.repeat(points, count, axis=1), np.tile(nodes, len(weights))])
        weights = np.outer(weights, masses / masses.sum()).ravel()
    return Rule(points, weights)


def fifth_degree(size: int) -> Rule:
    """Few points, the first of them 0, that are exact to degree five and have positive weights.

    They are Radon's hexagon in the plane, and otherwise Stroud's axes and corners of a cube.
    """
    if size == 1:
        return Rule(np.array([[0, -(3**0.5), 3**0.5]]), np.array([4, 1, 1]) / 6)
    if size == 2:
        angles = np.arange(6) * np.pi / 3
        points, weights = 2 * np.stack([np.cos(angles), np.sin(angles)]), np.full(6, 1 / 12)
    else:
        axes, corners = np.hstack([np.eye(size), -np.eye(size)]), gauss([2] * size)
        points = np.hstack([axes, corners.points / size**0.5]) * (size + 2) ** 0.5
        weights = np.append(np.ones(2 * size), size**2 * corners.weights) / (size + 2) ** 2
    return Rule(np.hstack([np.zeros((size, 1)), points]), np.append(1 - weights.sum(), weights))


def exact_counts(degrees: Sequence[int] | np.ndarray) -> tuple[list[int], int]:
    """The counts for `gauss` that integrate these degrees exactly, and the size of that rule."""
    counts = [int(degree) // 2 + 1 for degree in degrees]
    return counts, math.prod(counts)


def sobol(spreads: Sequence[float] | np.ndarray, count: int) -> Rule:
    """At least `count` antithetic Sobol points, each column widened by its spread.

    Widened points with importance weights reach the tails, where polynomials have their mass.
    """
    from scipy.special import ndtri  # SciPy's statistics take a second to import.
    from scipy.stats import qmc

    if len(spreads) > MAX_SOBOL_COLUMNS:
        raise ValueError(
            f"Points in {len(spreads):,} Gaussians are beyond the limit of {MAX_SOBOL_COLUMNS:,}. "
            "Use fewer modes."
        )
    sequence = qmc.Sobol(len(spreads), rng=np.random.default_rng(0))
    half = ndtri(sequence.random_base2(max(1, math.ceil(math.log2(count / 2)))) + 2.0**-31).T
    plain = np.hstack([half, -half])
    points = plain * np.asarray(spreads)[:, None]
    weights = np.exp(np.sum(plain**2 - points**2, axis=0) / 2)
    return Rule(points, weights / weights.sum())


def widening(degrees: np.ndarray) -> np.ndarray:
    """Spreads for `sobol`. Weights grow uneven with each widened column, so few are."""
    high = np.argsort(-degrees, kind="stable")[:WIDENED_COLUMNS]
    spreads = np.ones(len(degrees))
    spreads[high] = WIDENING
    return spreads
