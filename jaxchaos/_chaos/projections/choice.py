"""The cheapest projection that a function's degree allows."""

import functools
import math

import numpy as np

from ..._expansion import quadrature
from ..._expansion.index_set import IndexSet
from ..._support.numerics import on_device
from .affine import Affine
from .base import AbstractProjection
from .general import general
from .polynomial import polynomial

KINDS = "affine", "polynomial", "general"
MAX_PRODUCT_ENTRIES = 20_000_000
MAX_MATRIX_ENTRIES = 70_000_000
POINTS_PER_COEFFICIENT = 8
# One entry of a product costs about as much as this many of a matrix.
PRODUCT_COST = 8
# Exact products are preferred to least squares up to this many times its cost.
EXACTNESS_WORTH = 4


@functools.lru_cache(maxsize=32)
def choose_projection(
    indices: IndexSet, degree: float, kind: str | None, dtype: np.dtype
) -> AbstractProjection:
    """The projection for a function of this degree; `kind` overrides the choice."""
    least = KINDS[(degree > 1) + (degree == math.inf)]
    if kind is not None and KINDS.index(kind) < KINDS.index(least):
        raise ValueError(
            f"projection={kind!r} would be wrong: the drift or the diffusion is not proven {kind} "
            f"in x (after any tail correction). Use projection={least!r}, or leave it out."
        )
    if degree <= 1 and kind != "general":
        return Affine()
    sobol = max(512, 2 ** math.ceil(math.log2(POINTS_PER_COEFFICIENT * len(indices))))
    # A function that is no polynomial gets the rule of a cubic, or failing that a thinner one.
    spans = [int(degree) + 1] if degree < math.inf else [6, 4, 3]
    candidates = [quadrature.exact_counts(span * indices._degrees) for span in spans]
    counts, size = next((c for c in candidates if c[1] <= 2 * sobol), (None, sobol))
    if degree < math.inf and kind != "general":
        cost = size * len(indices) // PRODUCT_COST * (1 if counts else EXACTNESS_WORTH)
        # Rounded points would lose small noise on a large state in float32.
        cost = max(cost, 1_000_000) if dtype == np.float32 else cost
        forced = kind == "polynomial" or (degree == 2 and not counts)
        limit = MAX_PRODUCT_ENTRIES if forced else min(cost, MAX_PRODUCT_ENTRIES)
        if products := polynomial(indices, int(degree), limit):
            return on_device(products, dtype)
    if size * len(indices) > MAX_MATRIX_ENTRIES or (kind == "polynomial" and not counts):
        raise ValueError(
            f"A truncation of {len(indices):,} coefficients is too large for this nonlinear "
            f"model: the limits are {MAX_PRODUCT_ENTRIES:,} entries for exact products and "
            f"{MAX_MATRIX_ENTRIES // 16384:,} coefficients or so for quadrature. Lower the order "
            "or the modes, or use IndexSet.sparse or Restarted."
        )
    rule = (
        quadrature.gauss(counts)
        if counts
        else quadrature.sobol(quadrature.widening(indices._degrees), sobol)
    )
    return on_device(general(indices, rule), dtype)
