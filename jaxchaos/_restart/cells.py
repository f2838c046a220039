"""Which cell each point falls into. Points come centred, with a mean deviation of 1 or 0."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._expansion.hermite import rows
from .._support.numerics import added, extremes, materialised, once, safe_divide
from .._support.one_kernel import available, unless_transformed
from .nodes import MAX_APART

SPANNED = 1e-9  # A scalar's cells span the points with this share of the mass or of the variance.
BULK = 7.0  # Cells are about twice as wide this many mean deviations out.
BINS = 64
SHIFT = 1e-4
FINEST = 12.0  # For weak noise, cells shrink by up to this factor.
# If they crowd towards the ends of the law, the factor grows by this over the distance from an end.
# The cells that it adds are at most so many times the others.
TOWARDS_ENDS, MOST_ADDED = 0.3, 2.0

Points = Float[Array, " points"]
Scattered = Float[Array, "d points"]
Numbers = Float[Array, " cells"]
Cells = Int[Array, " points"]
Table = Float[Array, "points columns"]


def totals(
    values: Sequence[Points], cell: Cells, count: int, few: bool
) -> Float[Array, "values cells"]:
    """The sums over each cell. With `few` points they may be part of `one_kernel`."""
    add = functools.partial(_scattered, count=count)
    if few and available():
        add = unless_transformed(functools.partial(_looped, count=count), add)
    return add(_table(values), cell).T[: len(values)]


def _table(values: Sequence[Points]) -> Table:
    """XLA adds rows fastest whose length is a multiple of 4."""
    padding = [jnp.zeros_like(values[0])] * (-len(values) % 4 * (len(values) > 2))
    return jnp.stack([*values, *padding], axis=1)


def _scattered(table: Table, cell: Cells, count: int) -> Float[Array, "cells columns"]:
    return jax.ops.segment_sum(table, cell, count, mode="promise_in_bounds")


def _looped(table: Table, cell: Cells, count: int) -> Float[Array, "cells columns"]:
    """The same in a form that can be part of `one_kernel`."""
    row = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)

    def add(i: Array, sums: Array) -> Array:
        own = row(cell, i)[0]
        return jax.lax.dynamic_update_index_in_dim(
            sums, row(sums, own) + row(table, i), own, 0, allow_negative_indices=False
        )

    return jax.lax.fori_loop(0, len(cell), add, jnp.zeros((count, table.shape[1]), table.dtype))


class Grading(NamedTuple):
    noise: Callable[[Array], Array]  # A scalar's size at any offsets, or as in `straightened`.
    crowded: bool


def intervals(x: Points, significance: Points, grading: Grading | None, count: Array) -> Cells:
    """A scalar's cells. They grow in the tails, and shrink where the noise is weaker.

    The next segment's noise must span a cell, or the density would show the nodes.
    """

    def place(x: Array) -> Array:
        return jnp.sign(x) * (1 - jnp.sqrt(jnp.sqrt(BULK / (BULK + jnp.abs(x)))))

    spanned = jnp.where(significance > SPANNED, x, 0)
    first, last = map(place, extremes(spanned))
    share = (place(x) - first) * safe_divide(1, last - first)
    share = jnp.where(share > 0, jnp.minimum(share, 1), 0)
    if grading is not None:
        share = _graded(share, first, last - first, grading)
    # The slight shift keeps the points of a symmetric law off the borders.
    return jnp.minimum(share * count + 1e-3, count - 1).astype(jnp.int32)


def _graded(share: Points, first: Array, width: Array, grading: Grading) -> Points:
    """The share of the cells below each point. The noise is read in bins, which may crowd too."""
    marks = np.linspace(0, 1, 2 * BINS + 1, dtype=share.dtype) ** (4 if grading.crowded else 1)
    marks /= marks + marks[::-1]
    middles, widths = marks[1::2], np.diff(marks[::2])
    places = first + width * jnp.asarray(middles)
    offsets = BULK * jnp.sign(places) * ((1 - jnp.abs(places)) ** -4 - 1)
    sizes = grading.noise(offsets)
    wanted = jnp.nan_to_num(safe_divide(grading.noise(0 * offsets[:1]), sizes))
    lengths = jnp.clip(wanted, 1, FINEST) * widths
    if grading.crowded:
        most = TOWARDS_ENDS / np.minimum(middles, middles[::-1])
        more = widths * jnp.clip(wanted - FINEST, 0, most)
        lengths += more / jnp.maximum(more.sum() / MOST_ADDED, 1)
        below, above = (jnp.sqrt(jnp.sqrt(a)) for a in (share, 1 - share))
        share = below / (below + above)
    ends = jnp.cumsum(lengths)
    lengths, ends = lengths / ends[-1], ends / ends[-1]
    share = once(share * BINS)
    whole = jnp.minimum(share, BINS - 1).astype(jnp.int32)
    return rows(ends, whole) + (share - whole - 1) * rows(lengths, whole)


def boxes(x: Sequence[Points], weights: Points, halvings: Array, count: int) -> Cells:
    """A vector's cells, at most `count`: each box is halved about its mean, along its widest axis.

    Points count by the fourth root of their weight, which gives the tails their share of cells.
    """
    x = [once(a.astype(jnp.float32)) for a in _uneven(x)]
    counts, bits = jnp.sqrt(jnp.sqrt(weights.astype(jnp.float32))), jax.lax.bitcast_convert_type
    # Variances are only compared, so each is taken less the first.
    table = _table([counts * a for a in (1, *x, *(a * a - x[0] * x[0] for a in x[1:]))])

    def halve(level: Array, cell: Cells) -> Cells:
        sums = _scattered(table, cell, max(count // 2, 1)).T
        mean, squares = jnp.split(sums[1 : 2 * len(x)] * safe_divide(1, sums[:1]), [len(x)])
        excess = [a - (b * b - mean[0] * mean[0]) for a, b in zip(squares, mean[1:], strict=True)]
        axis = _largest([0 * mean[0], *excess])
        # The slight shift keeps the points of a symmetric law off the borders.
        cut = bits(_picked(mean, axis) + SHIFT, jnp.int32)
        # The last bits of a cut name its axis, which spares a gather.
        cut = rows(materialised(cut & -MAX_APART | axis, 0), cell)
        above = _picked(x, cut & (MAX_APART - 1)) > bits(cut, jnp.float32)
        # As the highest bit it parts neighbouring points, so that no sum waits for the one before.
        return cell + (above.astype(jnp.int32) << level)

    return jax.lax.fori_loop(jnp.int32(0), halvings, halve, jnp.zeros(len(weights), jnp.int32))


def straightened(x: Scattered, weights: Points, noise: Callable[[Array], Array]) -> Scattered:
    """Each component in Lamperti's coordinate u = ∫ dx / σ, again with a mean deviation of 1.

    Boxes that are even in u are fine where a noise dies away. Otherwise they would mix a population
    that is extinct with one that is only small. On each side of the mean σ² is taken as linear,
    σ²(x) = σ²(0) (1 + s x), which gives u ∝ 2x / (1 + √(1 + s x)). `noise` gives each component's
    σ² when that component alone is moved.
    """
    ends = jnp.stack(extremes(x))
    middle, *outer = jax.vmap(noise)(jnp.concatenate([0 * ends[:1], ends]))
    below, above = safe_divide(safe_divide(jnp.stack(outer) - middle[None], middle[None]), ends)
    slope = jnp.nan_to_num(jnp.where(x < 0, below[:, None], above[:, None]))
    u = 2 * x / (1 + jnp.sqrt(jnp.maximum(1 + slope * x, 0)))
    return u * safe_divide(1, jnp.sum(abs(u) * weights[None], axis=1, keepdims=True))


def widest(variances: Sequence[Numbers]) -> Int[Array, " cells"]:
    """The axis of each cell."""
    return _largest(_uneven(variances))


def _uneven(axes: Sequence[Array]) -> list[Array]:
    """Scaled a little, which settles the ties of a symmetric law."""
    return [a * (1 - 1.3e-3 * i) for i, a in enumerate(axes)]


def _largest(values: Sequence[Numbers]) -> Int[Array, " cells"]:
    """`argmax`, written out so that XLA fuses it."""
    most, number = values[0], jnp.zeros(len(values[0]), jnp.int32)
    for i, a in enumerate(values[1:], 1):
        most, number = jnp.maximum(a, most), jnp.where(a > most, i, number)
    return number


def _picked(values: Iterable[Array], number: Array) -> Array:
    return added(jnp.where(number == i, a, 0) for i, a in enumerate(values))
