"""Fixed points and weights that stand for independent standard Gaussians: E f(ξ) ≈ Σ w f(x).

A tensor Gauss rule is exact for polynomials, but grows exponentially with the number of Gaussians,
the columns. The rule of fifth degree is smaller, and Sobol points serve where both are too large.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# A widened column of Sobol points has this standard deviation s. A larger one reaches further into
# the tails, but makes the weights uneven: their mean square is s² / √(2s² − 1), here 1.07, and the
# effective number of points is divided by that.
WIDENING = 1.25
# So many columns are widened. More cover the tails of more Gaussians, but each divides the
# effective number of points once more, so that 8 leave 57% of it.
WIDENED_COLUMNS = 8
MAX_SOBOL_COLUMNS = 21_201  # SciPy has direction numbers for so many dimensions.


class Rule(NamedTuple):
    points: Float[np.ndarray, "columns points"]
    weights: Float[np.ndarray, " points"]


def gauss(counts: Sequence[int]) -> Rule:
    """Return the tensor Gauss–Hermite rule with so many points in each column."""
    points, weights = np.zeros((0, 1)), np.ones(1)
    for count in counts:
        nodes, masses = np.polynomial.hermite_e.hermegauss(count)
        points = np.vstack([np.repeat(points, count, axis=1), np.tile(nodes, len(weights))])
        weights = np.outer(weights, masses / masses.sum()).ravel()
    return Rule(points, weights)


def fifth_degree(size: int) -> Rule:
    """Return a small rule that is exact to degree five, with positive weights and 0 as first point.

    It is Gauss's rule on the line and Radon's hexagon in the plane. For n ≥ 3 Gaussians it takes
    the axes and the corners of a cube (Stroud, Approximate Calculation of Multiple Integrals,
    1971), all at the radius √(n + 2). Each of the 2n points on the axes weighs 1 / (n + 2)², and
    the 2ⁿ corners together n² / (n + 2)². Odd moments vanish by symmetry, and the others are, as
    axes plus corners, E x² = 2 / (n + 2) + n / (n + 2) = 1, E x⁴ = 2 + 1 and E x²y² = 0 + 1.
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
    """Return the counts with which `gauss` integrates these degrees exactly, and its size."""
    counts = [int(degree) // 2 + 1 for degree in degrees]
    return counts, math.prod(counts)


def sobol(spreads: Sequence[float] | np.ndarray, count: int) -> Rule:
    """Return at least `count` antithetic Sobol points, each column widened by its spread.

    Widened points reach the tails, where polynomials have their mass. A point x = s z of a standard
    Gaussian z has the importance weight φ(x) / (φ(z) / s), which is exp((z² − x²) / 2) up to a
    factor that the normalisation removes.
    """
    from scipy.special import ndtri  # SciPy's statistics take a second to import.
    from scipy.stats import qmc

    if len(spreads) > MAX_SOBOL_COLUMNS:
        raise ValueError(
            f"Points in {len(spreads):,} Gaussians are beyond the limit of {MAX_SOBOL_COLUMNS:,}. "
            "Use fewer modes."
        )
    sequence = qmc.Sobol(len(spreads), rng=np.random.default_rng(0))
    # The points are multiples of 2⁻³⁰. Half of that keeps them off 0, whose quantile is infinite.
    half = ndtri(sequence.random_base2(max(1, math.ceil(math.log2(count / 2)))) + 2.0**-31).T
    plain = np.hstack([half, -half])
    points = plain * np.asarray(spreads)[:, None]
    weights = np.exp(np.sum(plain**2 - points**2, axis=0) / 2)
    return Rule(points, weights / weights.sum())


def widening(degrees: np.ndarray) -> np.ndarray:
    """Return spreads for `sobol` that widen only the columns of the highest degrees."""
    high = np.argsort(-degrees, kind="stable")[:WIDENED_COLUMNS]
    spreads = np.ones(len(degrees))
    spreads[high] = WIDENING
    return spreads
