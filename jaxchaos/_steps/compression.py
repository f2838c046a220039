"""Compression of many weighted points to 2d nodes in each of a few cells, for d components.

A kick multiplies the number of points, and this brings it back. The points are centred, scaled to a
mean deviation of 1 in each component that varies, and sorted into the `boxes` of a k-d tree.

The nodes lie in pairs on the axes of their cell, which are the columns of a root of its covariance.
They keep its mass, its mean, its covariance and the skewness along each axis: for a scalar state,
that is Gauss's rule of two points.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from .._expansion.hermite import rows
from .._law.boxes import Cells, Numbers, PerPoint, Scattered, boxes, totals, widest
from .._support.cholesky import Factors, cholesky, diagonal_of
from .._support.derivatives import DECIDED, nan_derivative, tangent_only, zero_valued
from .._support.numerics import added, extremes, materialised, once, safe_divide, safe_sqrt, sums

# A node with a lesser share of the mass and of the variance is dropped, before it strays to where a
# fixed step is unstable. A higher share would cut more off the tails.
KEPT = 1e-14

# Each component's σ² when that component alone is moved by its offset.
Grading = Callable[[Array], Array]
Vectors = Float[Array, "d cells"]
Offsets = Float[Array, "d nodes"]


def straightened(x: Scattered, weights: PerPoint, noise: Grading) -> Scattered:
    """Map each component to Lamperti's coordinate u = ∫ dx / σ, again with a mean deviation of 1.

    Boxes that are even in u are fine where a noise dies away. Otherwise they would mix a population
    that is extinct with one that is only small: on 32 segments, the moments of an epidemic that can
    die out are then off by 14 % in place of under 1 %.

    On each side of the mean σ² is taken as linear, σ²(x) = σ²(0) (1 + s x), through its value at
    the outermost point. That gives u ∝ 2x / (1 + √(1 + s x)).
    """
    ends = jnp.stack(extremes(x))
    middle, *outer = jax.vmap(noise)(jnp.concatenate([0 * ends[:1], ends]))
    below, above = safe_divide(safe_divide(jnp.stack(outer) - middle[None], middle[None]), ends)
    slope = jnp.nan_to_num(jnp.where(x < 0, below[:, None], above[:, None]))
    u = 2 * x / (1 + jnp.sqrt(jnp.maximum(1 + slope * x, 0)))
    return u * safe_divide(1, jnp.sum(abs(u) * weights[None], axis=1, keepdims=True))


def compress(
    x: Scattered,
    weights: PerPoint,
    cells: int,
    active: Array,
    grading: Grading | None,
    rough: Array | None = None,
) -> tuple[Offsets, Float[Array, " nodes"]]:
    """Return nodes and weights that stand for these points, whose mean must be 0.

    Only `active` cells are used. With a `grading` they are finer where the noise is weaker.

    Where the drift is `rough`, which means that it jumps, a cell's skewness gets no derivative.
    That derivative moves weight between close nodes, and grows without bound where a jump parts
    them: with it, a slope of 0.55 under the drift −sign(x)/2 comes out as 3e5.
    """
    x, weights = once(x), once(weights)
    fixed, masses = jax.lax.stop_gradient((x, weights))
    unit, square = (a[:, None] for a in sums(abs(fixed) * masses[None], fixed**2 * masses[None]))
    unit = jnp.where(unit > 0, unit, 1)
    x, fixed, precision = x / unit, fixed / unit, safe_divide(unit**2, square)

    places = fixed
    if grading is not None:
        places = straightened(fixed, masses, lambda y: grading(unit[:, 0] * y))
    cell = boxes(list(places), masses, 31 - jax.lax.clz(active.astype(jnp.int32)), cells)
    cell = checkpoint_name(cell.astype(jnp.int16), DECIDED).astype(jnp.int32)
    nodes, weights, lost = _nodes(x, weights, cell, cells, rough)
    nodes = _with_splitting(nodes, lost, x, masses)
    dropped = weights * (1 + added(nodes * nodes * precision)) < KEPT
    safe = jax.lax.stop_gradient(nodes)[:, jnp.argmax(weights), None]
    return once(unit * jnp.where(dropped[None], safe, nodes)), jnp.where(dropped, 0, weights)


def _nodes(
    x: Scattered, weights: PerPoint, cell: Cells, cells: int, rough: Array | None
) -> tuple[Offsets, Float[Array, " nodes"], Vectors]:
    """Return the nodes, their weights, and the variance that each cell is too narrow to keep."""
    size, total = len(x), functools.partial(totals, cell=cell, count=cells)
    firsts = total([weights, *(x * weights[None])])
    mass = firsts[0]
    # Dividing by the fixed mass first keeps the slope of a ratio of tiny numbers finite.
    scale = jax.lax.stop_gradient(jnp.where(mass > 1e3 * jnp.finfo(x.dtype).tiny, 1 / mass, 0))

    def averages(sums: Array) -> Array:
        return sums * scale[None] * safe_divide(1, mass * scale)[None]

    def moments(values: list[PerPoint]) -> Array:
        return averages(total([weights * a for a in values]))

    centre = materialised(averages(firsts[1:]))
    gaps = [once(a - rows(mean, cell)) for a, mean in zip(x, centre, strict=True)]
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    entries = dict(zip(pairs, moments([gaps[i] * gaps[j] for i, j in pairs]), strict=True))
    matrix = [[entries[min(i, j), max(i, j)] for j in range(size)] for i in range(size)]
    root, duals, rest = _axes(jnp.array(matrix), centre)
    axes, duals, rest = materialised((list(root.swapaxes(0, 1)), list(duals), rest))
    along = (added(rows(a, cell) * b for a, b in zip(dual, gaps, strict=True)) for dual in duals)
    skews = moments([once(z) ** 3 for z in along])
    nodes, shares, span = [], [], extremes(x)
    for axis, skew in zip(axes, skews, strict=True):
        if rough is not None:
            skew = jnp.where(rough, jax.lax.stop_gradient(skew), skew)
        near, far = _pair(skew, size)
        if size > 1:
            near, far = _inside(near, far, size, axis, centre, span)
        # Reverse mode computes this again, and rounding may not change the order of the nodes.
        low, high = jnp.where(far > 0, near, far), jnp.where(far > 0, far, near)
        nodes += [centre + axis * low[None], centre + axis * high[None]]
        shares += [high / (high - low), low / (low - high)]
    weights = (jnp.stack(shares) * mass[None] / size).ravel()
    return jnp.concatenate(nodes, axis=1), weights, rest * mass[None]


def _axes(covariance: Float[Array, "d d cells"], centre: Vectors) -> Factors:
    """Factor each cell's covariance. The columns of the root are the cell's axes.

    The widest component goes first, or a thin cell's axes would swing with every small change.
    """
    # In a narrower cell, the derivatives of the two weights would be huge and cancel.
    least = jnp.finfo(centre.dtype).eps * added(1 + centre**2 + 16 * diagonal_of(covariance))
    least = jnp.broadcast_to(jax.lax.stop_gradient(least)[None], centre.shape)
    return cholesky(covariance, least, pivot=widest)


def _pair(skew: Numbers, size: int) -> tuple[Numbers, Numbers]:
    """Return the near and the far point on an axis, in the cell's deviations along that axis.

    The pair has 1/`size` of the cell's mass, and all other nodes lie at 0 on this axis. Two points
    a and b with the weights b / (b − a) and a / (a − b) have the mean 0, the variance −ab and the
    third moment −ab (a + b). So the cell gets the variance 1 and this skewness if ab = −size and
    a + b = skew, which makes the points the roots of u² − skew · u − size.
    """
    far = skew / 2 + jnp.where(skew < 0, -1, 1) * safe_sqrt(skew * skew / 4 + size)
    return -size / far, far


def _inside(
    near: Numbers,
    far: Numbers,
    size: int,
    axis: Vectors,
    centre: Vectors,
    span: tuple[Array, Array],
) -> tuple[Numbers, Numbers]:
    """Give a `_pair` another skewness where it would leave the range of all points.

    The law may end there, at a wall or at the edge of its domain. A scalar's nodes never leave it,
    as Gauss's points cannot. The far point moves in or out until both fit, and the near one follows
    so that their product stays −size. Where there is too little room on both sides, as in a corner,
    the pair loses some variance.

    Without this, the estimate for an epidemic that can die out is 7e-3 in place of 9e-4 on 32
    segments.
    """
    tiny = jnp.finfo(axis.dtype).eps ** 0.5
    low, high = (a[:, None] for a in span)
    outward = axis * jnp.sign(far)[None]
    above, below = jnp.maximum(high - centre, 0) + tiny, jnp.maximum(centre - low, 0) + tiny
    # The inverses of the room on the far side and on the near one.
    ahead = functools.reduce(jnp.maximum, jnp.maximum(outward / above, -outward / below))
    behind = functools.reduce(jnp.maximum, jnp.maximum(-outward / above, outward / below))
    length = jnp.minimum(jnp.maximum(jnp.abs(far), size * behind), 1 / jnp.maximum(ahead, tiny))
    return -jnp.sign(far) / jnp.maximum(length / size, behind), jnp.sign(far) * length


def _with_splitting(nodes: Offsets, lost: Vectors, x: Scattered, masses: PerPoint) -> Offsets:
    """Leave the nodes' values, but add the second derivatives from points that coincide.

    Such points, as a Brownian motion's are, may part as the inputs move. Their cell has no width,
    so the variance that they gain, of second order, widens the whole law instead: to add v to a
    variance V, each offset grows by the share v / 2V. A point mass cannot be widened, and its
    second derivatives in what gives it noise are NaN.
    """

    def widening(_: tuple, nodes: Offsets, lost: Array, x: Scattered, masses: PerPoint) -> Offsets:
        gaps = jnp.where(masses[None] > 0, x - x[:, jnp.argmax(masses), None], 0)
        point = (gaps == 0).all(axis=1, keepdims=True)
        variance = jnp.where(point, 0, jnp.sum(x * x * masses[None], axis=1, keepdims=True))
        nans = nan_derivative(gaps, point, order=2).sum(axis=1, keepdims=True)
        return (
            nodes * safe_divide(tangent_only(lost).sum(axis=1, keepdims=True), 2 * variance) + nans
        )

    return nodes + zero_valued(widening, nodes, nodes, lost, x, masses)
