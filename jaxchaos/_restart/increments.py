"""The increment of one noise over a step, with mean 0 and variance 1.

It is a standard Gaussian, except next to an edge at which σ vanishes like a square root. There it
is that of Feller's diffusion dζ = √(1 + 2γζ) dW, which cannot pass the edge at −1/(2γ) and has the
third moment 3γ. That γ is the `skew`, and is 0 at all other nodes.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._expansion import quadrature
from .._support.numerics import added, once, safe_divide
from .._support.types import AnyArray

LEAST_SKEW, MOST_SKEW = 0.3, 1e6
CURVED = 0.06  # Slopes of σ² on two sides that differ by more are not those of a square root.

Skew = Float[Array, " nodes"]
Values = Float[AnyArray, "points #nodes"]
# From the skew, if any node may have one, to the values of the increment and their probabilities.
Increments = Callable[[Skew | None], tuple[Values, Values]]


def edge_skew(
    s: Float[Array, "d nodes"], up: Float[Array, "d nodes"], down: Float[Array, "d nodes"]
) -> Skew:
    """γ, from σ√h at each node and one such step to either side."""
    small = jnp.abs(s) * MOST_SKEW <= jnp.maximum(jnp.abs(up), jnp.abs(down))
    unit = safe_divide(1, jnp.where(small, (jnp.abs(up) + jnp.abs(down)) / MOST_SKEW, s))
    up, down = (up * unit) ** 2, (down * unit) ** 2
    rise, fall = (jnp.maximum(up, down) - 1) / 2, (1 - jnp.minimum(up, down)) / 2
    like_a_root = (fall == 0.5) | ((fall > LEAST_SKEW) & (jnp.abs(rise - fall) < CURVED))
    skews = jnp.where(like_a_root & (s != 0), jnp.clip(rise, LEAST_SKEW, MOST_SKEW), 0)
    side = jnp.where(_over_rows(jnp.add, skews * jnp.sign(up - down)) < 0, -1, 1).astype(s.dtype)
    all_vanish = _over_rows(jnp.logical_and, (fall > LEAST_SKEW / 2) | (s == 0))
    return jnp.where(all_vanish, side * _over_rows(jnp.maximum, skews), 0)


def _over_rows(function: Any, rows: Array) -> Array:
    """A few are written out: XLA fuses that, and not a reduction."""
    return functools.reduce(function, rows) if len(rows) <= 8 else function.reduce(rows)


def on_points(count: int, dtype: np.dtype) -> Increments:
    """Gauss's rule. Next to an edge it is Radau's, of three points: one on it, and four moments."""
    points, shares = (a.reshape(-1, 1).astype(dtype) for a in quadrature.gauss([count]))

    def increments(skew: Skew | None) -> tuple[Values, Values]:
        if skew is None:
            return points, shares
        g = jnp.where(skew == 0, 1, skew)
        variance = 1 + 2 * g * g
        middle = g * (1.5 + 2 * g * g) / variance
        half = jnp.sqrt(middle * middle + variance)
        inner = [2 * g + middle + a for a in (-half, half)]
        masses = [
            (1 - middle / a) / (2 + 4 * g * z) for a, z in zip((-half, half), inner, strict=True)
        ]

        def chosen(plain: np.ndarray, *skewed: Array) -> Values:
            pairs = itertools.zip_longest(plain[:, 0], skewed, fillvalue=0)
            return jnp.stack([once(jnp.where(skew == 0, a, b)) for a, b in pairs])

        return chosen(points, -0.5 / g, *inner), chosen(shares, 1 - added(masses), *masses)

    return increments


def from_gaussians(z: Float[Array, " nodes"]) -> Increments:
    """One for each node. Next to an edge it is Andersen's quadratic-exponential one."""

    def increments(skew: Skew | None) -> tuple[Values, Values]:
        if skew is None:
            return z[None], np.ones((1, 1), z.dtype)
        g = jnp.where(skew == 0, 1, skew)
        inward, spread = jnp.sign(g) * z, 4 * g * g
        ratio = 2 / jnp.minimum(spread, 1.5)
        shift = ratio - 1 + jnp.sqrt(ratio * (ratio - 1))
        quadratic = (jnp.sqrt(shift) + inward) ** 2 / (1 + shift)
        leaves = 2 / (1 + spread)
        beyond = jax.lax.erfc(inward / math.sqrt(2)) / 2
        exponential = jnp.maximum(jnp.log(leaves / beyond), 0) / leaves
        skewed = (jnp.where(spread < 1.5, quadratic, exponential) - 1) / (2 * g)
        return jnp.where(skew == 0, z, skewed)[None], np.ones((1, 1), z.dtype)

    return increments
