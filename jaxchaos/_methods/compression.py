"""Many weighted points become two in each of a few cells, which keep its first three moments."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import ratio, root
from .._truncation.hermite import rows

# A point's significance is its share of the mass or of the variance. Cells span the points
# above the first figure; nodes below the second are dropped, before they stray to where a fixed
# step is unstable.
SPANNED = 1e-9
KEPT = 1e-14

Points = Float[Array, " points"]


def compress(x: Points, weights: Points, cells: int, active: Array) -> tuple[Points, Points]:
    """`2 * cells` nodes and weights for points of mean 0, using the first `active` cells."""
    fixed, masses = jax.lax.stop_gradient((x, weights))
    unit = jnp.sum(masses * jnp.abs(fixed))
    unit = jnp.where(unit > 0, unit, 1)
    x, fixed = x / unit, fixed / unit
    variance = jnp.sum(masses * fixed * fixed)

    def significance(x: Array, weights: Array) -> Array:
        return weights + ratio(weights * x * x, variance)

    # Even cells near the centre, and growing ones in the tails.
    place = jnp.arcsinh(fixed / 2.5)
    spanned = significance(fixed, masses) > SPANNED
    low, high = jnp.min(place, where=spanned, initial=0), jnp.max(place, where=spanned, initial=0)
    cell = jnp.nan_to_num(ratio(place - low, high - low)) * active
    cell = jnp.clip(cell, 0, active - 1).astype(jnp.int32)

    def totals(*values: Array) -> Array:
        return jax.ops.segment_sum(jnp.stack(values, 1), cell, cells, mode="promise_in_bounds").T

    mass, first = totals(weights, weights * x)
    # Dividing by the fixed mass first keeps the slope of a ratio of tiny numbers finite.
    scale = jax.lax.stop_gradient(jnp.where(mass > 1e3 * jnp.finfo(x.dtype).tiny, 1 / mass, 0))
    centre = ratio(first * scale, mass * scale)
    gap = x - rows(centre, cell)
    second, third = (
        ratio(a * scale, mass * scale) for a in totals(weights * gap**2, weights * gap**3)
    )
    nodes, shares = _two_points(second, third, jnp.finfo(x.dtype).eps * (1 + centre**2))
    nodes, weights = (centre[:, None] + nodes).ravel(), (mass[:, None] * shares).ravel()
    dropped = significance(*jax.lax.stop_gradient((nodes, weights))) < KEPT
    safe = jax.lax.stop_gradient(nodes)[jnp.argmax(weights)]
    return unit * jnp.where(dropped, safe, nodes), jnp.where(dropped, 0, weights)


def _two_points(second: Array, third: Array, least: Array) -> tuple[Array, Array]:
    """The Gauss rule of two points with mean 0 and these moments, of shape (cells, 2)."""
    wide = second > least
    second = jnp.where(wide, second, 1)
    middle = jnp.where(wide, third, 0) / (2 * second)
    half = root(middle * middle + second)
    side = jnp.where(middle < 0, -1, 1).astype(middle.dtype)
    far = middle + side * half
    near = -second / far
    share = near / (near - far)
    return jnp.stack([near, far], 1) * wide[:, None], jnp.stack([1 - share, share], 1)
