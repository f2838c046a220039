"""Which cell each point falls into. Points come centred, with a mean deviation of 1 or 0."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._expansion.hermite import rows
from .._support.numerics import added, einsum, materialised, safe_divide

SPANNED = 1e-9  # A scalar's cells span the points with this share of the mass or of the variance.
BULK = 7.0  # Cells are about twice as wide this many mean deviations out.
BINS = 64
FINEST = 12.0  # For weak noise, cells shrink by up to this factor.
# If they crowd towards the ends of the law, the factor grows by this over the distance from an end.
# The cells that it adds are at most so many times the others.
TOWARDS_ENDS, MOST_ADDED = 0.3, 2.0

Points = Float[Array, " points"]
Cells = Int[Array, " points"]


def totals(values: Sequence[Points], cell: Cells, count: int) -> Float[Array, "values cells"]:
    """The sums over each cell."""
    return _totals(_table(values), cell, count)[: len(values)]


def _table(values: Sequence[Points]) -> Float[Array, "points columns"]:
    """XLA adds rows fastest whose length is a multiple of 4."""
    padding = [jnp.zeros_like(values[0])] * (-len(values) % 4 * (len(values) > 2))
    return jnp.stack([*values, *padding], axis=1)


def _totals(table: Float[Array, "points columns"], cell: Cells, count: int) -> Array:
    return jax.ops.segment_sum(table, cell, count, mode="promise_in_bounds").T


class Grading(NamedTuple):
    noise: Callable[[Array], Array]  # Its size at any offsets.
    crowded: bool


def intervals(x: Points, significance: Points, grading: Grading | None, count: Array) -> Cells:
    """A scalar's cells. They grow in the tails, and shrink where the noise is weaker.

    The next segment's noise must span a cell, or the density would show the nodes.
    """
    place = jnp.sign(x) * (1 - jax.lax.rsqrt(jnp.sqrt(1 + jnp.abs(x) / BULK)))
    spanned = jnp.where(significance > SPANNED, place, 0)
    first, width = spanned.min(), jnp.ptp(spanned)
    share = jnp.clip(jnp.nan_to_num((place - first) * safe_divide(1, width)), 0, 1)
    if grading is not None:
        share = _graded(share, first, width, grading)
    # The slight shift keeps the points of a symmetric law off the borders.
    return jnp.clip(share * count + 1e-3, 0, count - 1).astype(jnp.int32)


def _graded(share: Points, first: Array, width: Array, grading: Grading) -> Points:
    """The share of the cells below each point. The noise is read in bins, which may crowd too."""
    marks = np.linspace(0, 1, 2 * BINS + 1, dtype=share.dtype) ** (4 if grading.crowded else 1)
    marks /= marks + marks[::-1]
    middles, widths = marks[1::2], np.diff(marks[::2])
    places = first + width * jnp.asarray(middles)
    offsets = BULK * jnp.sign(places) * ((1 - jnp.abs(places)) ** -4 - 1)
    sizes = grading.noise(jnp.append(offsets, 0))
    wanted = jnp.nan_to_num(safe_divide(sizes[-1], sizes[:-1]))
    lengths = jnp.clip(wanted, 1, FINEST) * widths
    if grading.crowded:
        most = TOWARDS_ENDS / np.minimum(middles, middles[::-1])
        more = widths * jnp.clip(wanted - FINEST, 0, most)
        lengths += more / jnp.maximum(more.sum() / MOST_ADDED, 1)
        below, above = (jnp.sqrt(jnp.sqrt(a)) for a in (share, 1 - share))
        share = below / (below + above)
    before = einsum("ij,j->i", np.tri(BINS, k=-1, dtype=share.dtype), lengths)
    whole = jnp.minimum(share * BINS, BINS - 1).astype(jnp.int32)
    share = rows(before, whole) + (share * BINS - whole) * rows(lengths, whole)
    return share / (before[-1] + lengths[-1])


def boxes(x: Float[Array, "d points"], weights: Points, halvings: Array, count: int) -> Cells:
    """A vector's cells, at most `count`: each box is halved about its mean, along its widest axis.

    Points count by the fourth root of their weight, which gives the tails their share of cells.
    """
    single = jnp.float32
    x, counts = materialised((x.astype(single), weights.astype(single)))
    counts = jnp.sqrt(jnp.sqrt(counts))
    table = materialised(_table([counts, *(counts * a for a in x), *(counts * a * a for a in x)]))
    numbers, places = np.arange(len(x))[:, None], jnp.arange(len(weights), dtype=jnp.int32)

    def halve(_: Array, cell: Cells) -> Cells:
        sums = _totals(table, cell, max(count // 2, 1))
        mean, square = jnp.split(sums[1 : 1 + 2 * len(x)] * safe_divide(1, sums[:1]), 2)
        variance = jnp.maximum(square - mean**2, 1e-10)
        axis = widest(variance)
        # The slight shift keeps the points of a symmetric law off the borders.
        cut = added(jnp.where(numbers == axis[None], mean + 1e-2 * jnp.sqrt(variance), 0))
        row, cut = materialised((axis.astype(jnp.int32) * len(weights), cut))
        return 2 * cell + (rows(x.ravel(), rows(row, cell) + places) > rows(cut, cell))

    return jax.lax.fori_loop(0, halvings, halve, jnp.zeros_like(places))


def widest(variances: Float[Array, "d cells"]) -> Int[Array, " cells"]:
    """The axis of each cell. Uneven factors settle the ties of a symmetric law."""
    factors = 1 - 1.3e-3 * np.arange(len(variances), dtype=variances.dtype)
    return jnp.argmax(variances * factors[:, None], axis=0)
