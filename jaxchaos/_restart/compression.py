"""Many weighted points become two in each of a few cells, which keep its first three moments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._expansion.hermite import rows
from .._support.derivatives import nan_derivative, tangent_only, zero_valued
from .._support.numerics import einsum, safe_divide, safe_sqrt

# A point's significance is its share of the mass or of the variance. Cells span the points
# above the first figure; nodes below the second are dropped, before they stray to where a fixed
# step is unstable.
SPANNED = 1e-9
KEPT = 1e-14
BULK = 7.0  # Cells are about twice as wide this many mean deviations out.
BINS = 64
FINEST = 12.0

Points = Float[Array, " points"]
Nodes = Float[Array, " nodes"]


def compress(
    x: Points, weights: Points, noise: Callable[[Array], Array], cells: int, active: Array
) -> tuple[Nodes, Nodes]:
    """`2 * cells` nodes and weights for points of mean 0, using the first `active` cells.

    `noise(x)` is the size of the diffusion.
    """
    fixed, masses = jax.lax.stop_gradient((x, weights))
    unit, variance = (einsum("q,q->", a, masses) for a in (jnp.abs(fixed), fixed * fixed))
    unit = jnp.where(unit > 0, unit, 1)
    x, fixed, variance = x / unit, fixed / unit, variance / unit**2

    def significance(x: Array, weights: Array) -> Array:
        return weights + weights * x * x * safe_divide(1, variance)

    spanned = jnp.where(significance(fixed, masses) > SPANNED, fixed, 0)
    share = _share(fixed, spanned.min(), spanned.max(), lambda y: noise(unit * y))
    cell = jnp.clip(jnp.nan_to_num(share) * active, 0, active - 1).astype(jnp.int32)

    def totals(*values: Array) -> list[Array]:
        return [jax.ops.segment_sum(a, cell, cells, mode="promise_in_bounds") for a in values]

    mass, first = totals(weights, weights * x)
    # Dividing by the fixed mass first keeps the slope of a ratio of tiny numbers finite.
    scale = jax.lax.stop_gradient(jnp.where(mass > 1e3 * jnp.finfo(x.dtype).tiny, 1 / mass, 0))
    centre = safe_divide(first * scale, mass * scale)
    gap = x - rows(centre, cell)
    second, third = (
        safe_divide(a * scale, mass * scale) for a in totals(weights * gap**2, weights * gap**3)
    )
    wide = second > jnp.finfo(x.dtype).eps * (1 + centre**2)
    nodes, shares = _two_points(second, third, wide)
    lost = jnp.where(wide, 0, mass * second).sum()
    nodes = _with_splitting((centre[:, None] + nodes).ravel(), lost, x, masses)
    weights = (mass[:, None] * shares).ravel()
    dropped = significance(*jax.lax.stop_gradient((nodes, weights))) < KEPT
    safe = jax.lax.stop_gradient(nodes)[jnp.argmax(weights)]
    return unit * jnp.where(dropped, safe, nodes), jnp.where(dropped, 0, weights)


def _share(x: Points, low: Array, high: Array, noise: Callable[[Array], Array]) -> Points:
    """A rising map from [low, high] onto [0, 1], in which the cells are even.

    Cells grow in the tails, and shrink where the noise is weaker than at the mean: the next
    segment's noise must span a cell, or the density would show the nodes.
    """

    def place(x: Array) -> Array:
        return jnp.sign(x) * (1 - jax.lax.rsqrt(jnp.sqrt(1 + jnp.abs(x) / BULK)))

    first, width = place(low), (place(high) - place(low)) / BINS
    middles = first + width * (jnp.arange(BINS, dtype=x.dtype) + 0.5)
    sizes = jax.vmap(noise)(
        jnp.append(BULK * jnp.sign(middles) * ((1 - jnp.abs(middles)) ** -4 - 1), 0)
    )
    sizes = jax.lax.stop_gradient(sizes)
    density = jnp.clip(jnp.nan_to_num(safe_divide(sizes[-1], sizes[:-1])), 1, FINEST)
    before = einsum("ij,j->i", np.tri(BINS, k=-1, dtype=x.dtype), density)
    bins = jnp.clip(jnp.nan_to_num(safe_divide(place(x) - first, width)), 0, BINS)
    whole = jnp.minimum(bins, BINS - 1).astype(jnp.int32)
    return (rows(before, whole) + (bins - whole) * rows(density, whole)) / (
        before[-1] + density[-1]
    )


def _with_splitting(nodes: Nodes, lost: Float[Array, ""], x: Points, masses: Points) -> Nodes:
    """The same nodes. Points that coincide, as a Brownian motion's do, may part as inputs move.

    Their cell has one node, so the variance that they gain, of second order, widens the whole law.
    A point mass cannot be widened, and its second derivatives in what gives it noise are NaN.
    """

    def widening(_: tuple, nodes: Nodes, lost: Array, x: Points, masses: Points) -> Nodes:
        gaps = jnp.where(masses > 0, x - x[jnp.argmax(masses)], 0)
        point = (gaps == 0).all()
        variance = jnp.where(point, 0, einsum("q,q->", x * x, masses))
        return (
            nodes * safe_divide(tangent_only(lost), 2 * variance)
            + nan_derivative(gaps, point, order=2).sum()
        )

    return nodes + zero_valued(widening, nodes, nodes, lost, x, masses)


def _two_points(second: Array, third: Array, wide: Array) -> tuple[Array, Array]:
    """The Gauss rule of two points with mean 0 and these moments, of shape (cells, 2)."""
    second = jnp.where(wide, second, 1)
    middle = jnp.where(wide, third, 0) / (2 * second)
    half = safe_sqrt(middle * middle + second)
    side = jnp.where(middle < 0, -1, 1).astype(middle.dtype)
    far = middle + side * half
    near = -second / far
    share = near / (near - far)
    return jnp.stack([near, far], 1) * wide[:, None], jnp.stack([1 - share, share], 1)
