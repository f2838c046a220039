"""Finding pulses in time that are narrower than the cells on which a model is scanned.

A formula peaks where something within it passes through 0, as t − c does in exp(−(t − c)²). A long
table may peak at any entry.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, Float

from .._numerics import ratio

Times = Float[Array, " n"]

# Operations that turn, or are at their steepest, where their operand is 0.
_CENTRED = frozenset("abs square integer_pow pow exp exp2 cosh tanh logistic erf erfc atan".split())


def turning(eqn: JaxprEqn, operands: list[Array], watched: list[bool]) -> list[Array]:
    """What is 0 where this operation may make a pulse. `watched` operands depend on t."""
    name = eqn.primitive.name
    if not _is_real(eqn):
        return []
    if name in _CENTRED:
        return operands[:1] if watched[0] else []
    if name in ("sin", "cos"):
        return [(jnp.cos if name == "sin" else jnp.sin)(operands[0])]
    if name in ("max", "min"):
        return [operands[0] - operands[1]]
    if name == "clamp":
        return [operands[1] - operands[0], operands[1] - operands[2]]
    return operands if name == "mul" and all(watched) else []


def muted(eqn: JaxprEqn, operands: list[Array], watched: list[bool], t: Array) -> list[Array]:
    """A signal that this operation multiplies by 0, as it still acts on a derivative; else t."""
    if eqn.primitive.name != "mul" or all(watched) or not _is_real(eqn):
        return []
    signal, amplitude = operands if watched[0] else operands[::-1]
    return [jnp.where(amplitude == 0, signal, t)]


def table_length(eqn: JaxprEqn, operands: list[Array], watched: list[bool]) -> int:
    """Of the table in which this operation looks t up, or 0."""
    looks_up = eqn.primitive.name in ("gather", "dynamic_slice") and any(watched[1:])
    return max(jnp.shape(operands[0]), default=0) if looks_up else 0


def find_pulses(
    signals: Callable[[Times], Float[Array, "n signals"]],
    grid: Float[Array, " cells+1"],
    sampled: Float[Array, "cells+1 signals"],
    turns: Float[Array, "cells+1 turns"],
    entries: int,
    least: Float[Array, ""],
) -> tuple[Float[Array, " cells"], Bool[Array, " cells"]]:
    """For each cell a time, and whether a signal there is `least` higher than the grid shows."""
    cells = len(grid) - 1
    parts = -(-2 * entries // cells)
    shares = jnp.tile(jnp.arange(1, parts, dtype=grid.dtype) / max(parts, 1), (cells, 1))
    if turns.size:
        before, after = turns[:-1], turns[1:]
        crosses = jnp.sign(before) != jnp.sign(after)
        steepest = jnp.argmax(jnp.where(crosses, jnp.abs(after - before), -1), 1, keepdims=True)
        zero = jnp.take_along_axis(
            jnp.where(crosses, ratio(before, before - after), 0), steepest, 1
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


def _is_real(eqn: JaxprEqn) -> bool:
    return jnp.issubdtype(getattr(eqn.invars[0].aval, "dtype", bool), jnp.floating)
