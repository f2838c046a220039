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
