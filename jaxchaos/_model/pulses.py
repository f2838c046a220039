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
) -> tuple[Float[Array, " edges-1"], Bool[Array, " edges-1"], Bool[Array, ""]]:
    """For each cell a time, and whether a signal has a pulse there that is `least` high.

    The last result says whether some cell holds two such pulses, of which one is then not placed.
    """
    cells = len(grid) - 1
    parts = -(-2 * entries // cells)
    shares = jnp.tile(jnp.arange(1, parts, dtype=grid.dtype) / max(parts, 1), (cells, 1))
    if turns.size:
        before, after = turns[:-1], turns[1:]
        crosses = jnp.sign(before) != jnp.sign(after)
        zeros = jnp.nan_to_num(jnp.where(crosses, safe_divide(before, before - after), 0))
        steepest = jnp.argmax(jnp.where(crosses, jnp.abs(after - before), -1), 1, keepdims=True)
        first, last = jnp.where(crosses, zeros, 1).min(axis=1), zeros.max(axis=1)
        # The golden section between the two keeps off the pulses of an evenly spaced train.
        ends = jnp.stack([first, first + 0.382 * (last - first), last], axis=1)
        shares = jnp.concatenate([shares, jnp.take_along_axis(zeros, steepest, 1), ends], axis=1)
    spikes = _spikes(sampled, least)
    if not shares.size:
        return grid[:-1], spikes, jnp.bool_(False)
    times = grid[:-1, None] + shares * jnp.diff(grid)[:, None]
    chords = sampled[:-1, None] + shares[..., None] * jnp.diff(sampled, axis=0)[:, None]
    bends = jnp.pad(jnp.abs(jnp.diff(sampled, 2, axis=0)), ((1, 1), (0, 0)), "edge")
    heights = jnp.abs(signals(times.ravel()).reshape(chords.shape) - chords)
    heights = (heights - jnp.maximum(bends[1:], bends[:-1])[:, None]).max(axis=2, initial=0)
    peaks = jnp.take_along_axis(times, jnp.argmax(heights, axis=1, keepdims=True), 1)
    twice = jnp.bool_(False)
    if turns.size:
        lower = jnp.minimum(heights[:, -3], heights[:, -1])
        twice = ((lower > least) & (heights[:, -2] < lower / 2)).any()
    return jnp.where(spikes, grid[:-1], peaks[:, 0]), spikes | (heights.max(axis=1) > least), twice


def _spikes(sampled: Float[Array, "edges signals"], least: Array) -> Bool[Array, " edges-1"]:
    """The cells whose first point happens to lie on a pulse that its two neighbours miss."""
    steps = jnp.pad(jnp.diff(sampled, axis=0), ((2, 1), (0, 0)))
    before, rise, fall, after = steps[:-3], steps[1:-2], steps[2:-1], steps[3:]
    height, beside = jnp.minimum(abs(rise), abs(fall)), jnp.maximum(abs(before), abs(after))
    return ((rise * fall < 0) & (height > least + 4 * beside)).any(axis=1)
