"""Finding pulses in time that are narrower than the cells on which a model is scanned.

A formula peaks where something within it passes through 0, as t − c does in exp(−(t − c)²). A long
table may peak at any entry.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support.numerics import safe_divide

Times = Float[Array, " n"]
Grid = Float[Array, " edges"]  # The ends of the cells.


def find_pulses(
    signals: Callable[[Times], Float[Array, "n signals"]],
    grid: Grid,
    sampled: Float[Array, "edges signals"],
    turns: Float[Array, "edges turns"],
    entries: int,
    least: Float[Array, ""],
) -> tuple[Float[Array, " edges-1"], Bool[Array, " edges-1"]]:
    """For each cell a time, and whether a signal there is `least` higher than the grid shows."""
    cells = len(grid) - 1
    parts = -(-2 * entries // cells)
    shares = jnp.tile(jnp.arange(1, parts, dtype=grid.dtype) / max(parts, 1), (cells, 1))
    if turns.size:
        before, after = turns[:-1], turns[1:]
        crosses = jnp.sign(before) != jnp.sign(after)
        steepest = jnp.argmax(jnp.where(crosses, jnp.abs(after - before), -1), 1, keepdims=True)
        zero = jnp.take_along_axis(
            jnp.where(crosses, safe_divide(before, before - after), 0), steepest, 1
        )
        shares = jnp.concatenate([shares, jnp.nan_to_num(zero)], axis=1)
    if not shares.size:
        return grid[:-1], jnp.zeros(cells, bool)
    times = grid[:-1, None] + shares * jnp.diff(grid)[:, None]
    chords = sampled[:-1, None] + shares[..., None] * jnp.diff(sampled, axis=0)[:, None]
    bends = jnp.pad(jnp.abs(jnp.diff(sampled, 2, axis=0)), ((1, 1), (0, 0)), "edge")
    heights = jnp.abs(signals(times.ravel()).reshape(chords.shape) - chords)
    heights = (heights - jnp.maximum(bends[1:], bends[:-1])[:, None]).max(axis=2, initial=0)
    peaks = jnp.take_along_axis(times, jnp.argmax(heights, axis=1, keepdims=True), 1)
    return peaks[:, 0], heights.max(axis=1) > least
