"""Weighted points sorted into boxes, and the smooth law that those boxes stand for.

The boxes are the leaves of a k-d tree: each is halved about its mean, along its widest axis.
`Restarted` compresses its points box by box, and calls a box with its nodes a cell.

A few nodes hold the moments of their box, but not how its mass lies on the two sides of a boundary.
For the mean of a function that jumps across several components, `blurred` therefore turns each box
into a Gaussian with its mass, mean and covariance, on many more points.
"""

import functools
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._expansion import quadrature
from .._expansion.hermite import rows
from .._support.cholesky import cholesky
from .._support.numerics import added, einsum, materialised, once, power_below, safe_divide

MAX_AXES = 8  # A cut keeps the number of its axis in its last three bits.
# Each cut lies so many mean deviations beside the mean. That is far above the rounding of float32,
# so rounding does not decide the side of a point at the mean. More would make the halves uneven.
SHIFT = 1e-4
# The points of a blurred law. Fewer are quicker, and make a probability noisier.
POINTS = 2**16

PerPoint = Float[Array, " points"]
Scattered = Float[Array, "d points"]
Numbers = Float[Array, " cells"]
Cells = Int[Array, " points"]


def totals(values: Sequence[PerPoint], cell: Cells, count: int) -> Float[Array, "values cells"]:
    """Return the sum of each of the values over each cell."""
    sums = jax.ops.segment_sum(_table(values), cell, count, mode="promise_in_bounds")
    return sums.T[: len(values)]


def _table(values: Sequence[PerPoint]) -> Float[Array, "points columns"]:
    """Stack the values as columns, padded to a multiple of 4, which XLA adds fastest."""
    padding = [jnp.zeros_like(values[0])] * (-len(values) % 4 * (len(values) > 2))
    return jnp.stack([*values, *padding], axis=1)


def boxes(x: Sequence[PerPoint], weights: PerPoint, halvings: Array, count: int) -> Cells:
    """Return each point's cell, after so many `halvings` into at most `count` cells.

    Points count by the fourth root of their weight, which gives the tails their share of cells.
    """
    x = [once(a.astype(jnp.float32)) for a in _uneven(x)]
    counts, bits = jnp.sqrt(jnp.sqrt(weights.astype(jnp.float32))), jax.lax.bitcast_convert_type
    # Variances are only compared, so each is taken less the first.
    table = _table([counts * a for a in (1, *x, *(a * a - x[0] * x[0] for a in x[1:]))])

    def halve(level: Array, cell: Cells) -> Cells:
        sums = jax.ops.segment_sum(table, cell, max(count // 2, 1), mode="promise_in_bounds").T
        mean, squares = jnp.split(sums[1 : 2 * len(x)] * safe_divide(1, sums[:1]), [len(x)])
        excess = [a - (b * b - mean[0] * mean[0]) for a, b in zip(squares, mean[1:], strict=True)]
        axis = _largest([0 * mean[0], *excess])
        # The slight shift keeps the points of a symmetric law off the borders.
        cut = bits(_picked(mean, axis) + SHIFT, jnp.int32)
        # The last bits of a cut name its axis, which spares a gather.
        cut = rows(materialised(cut & -MAX_AXES | axis, 0), cell)
        above = _picked(x, cut & (MAX_AXES - 1)) > bits(cut, jnp.float32)
        # As the highest bit it parts neighbouring points, so that no sum waits for the one before.
        return cell + (above.astype(jnp.int32) << level)

    return jax.lax.fori_loop(jnp.int32(0), halvings, halve, jnp.zeros(len(weights), jnp.int32))


def widest(variances: Sequence[Numbers]) -> Int[Array, " cells"]:
    """Return the axis along which each cell has its largest variance."""
    return _largest(_uneven(variances))


def _uneven(axes: Sequence[Array]) -> list[Array]:
    """Scale each axis a little differently, which settles the ties of a symmetric law."""
    return [a * (1 - 1.3e-3 * i) for i, a in enumerate(axes)]


def _largest(values: Sequence[Numbers]) -> Int[Array, " cells"]:
    """Return the `argmax` over the list, written out so that XLA fuses it."""
    most, number = values[0], jnp.zeros(len(values[0]), jnp.int32)
    for i, a in enumerate(values[1:], 1):
        most, number = jnp.maximum(a, most), jnp.where(a > most, i, number)
    return number


def _picked(values: Iterable[Array], number: Array) -> Array:
    """Return `values[number]` entry by entry, without a gather."""
    return added(jnp.where(number == i, a, 0) for i, a in enumerate(values))


def blurred(
    x: Scattered, weights: PerPoint
) -> tuple[Float[Array, "d more"], Float[Array, " more"]]:
    """Return the offsets and weights of a Gaussian for each box, a few nodes to a box."""
    size, masses = len(x), weights / weights.sum()
    count = power_below(len(weights) // (2 * size))
    unit = safe_divide(1, jnp.sum(abs(x) * masses[None], axis=1, keepdims=True))
    box = boxes(list(x * unit), masses, jnp.int32(count.bit_length() - 1), count)
    total = functools.partial(jax.ops.segment_sum, segment_ids=box, num_segments=count)
    shares = safe_divide(masses, total(masses)[box])[:, None]
    # Counted from one of its nodes, a box whose nodes coincide stays a point.
    first = x.T[jax.ops.segment_max(jnp.arange(len(box)), box, count).clip(0)]
    mean = first + total(shares * (x.T - first[box]))
    gaps = x.T - mean[box]
    covariance = total((shares * gaps)[:, :, None] * gaps[:, None])
    least = 64 * jnp.finfo(x.dtype).eps * jnp.diagonal(covariance, axis1=1, axis2=2)
    z = _gaussians(size, count).astype(x.dtype)
    root = jax.vmap(cholesky)(covariance, least).root
    points = mean.T[..., None] + einsum("bdk,bkp->dbp", root, z)
    return points.reshape(size, -1), jnp.repeat(total(weights) / z.shape[2], z.shape[2])


@functools.lru_cache(maxsize=2)
def _gaussians(size: int, count: int) -> Float[np.ndarray, "boxes d points"]:
    """Return different Sobol points for each box, with a mean of 0 and a covariance of 1."""
    total = count * max(POINTS // count, 4 * size)
    half = quadrature.sobol(np.ones(size), total).points[:, : total // 2].reshape(size, count, -1)
    z = np.concatenate([half, -half], axis=2).swapaxes(0, 1)
    return np.linalg.solve(np.linalg.cholesky(z @ z.swapaxes(1, 2) / z.shape[2]), z)
