"""Finding where a model is not smooth in time: its jumps, its kinks and its narrow pulses.

What the model computes from t alone, its signals, is scanned on even cells. A cell that hides a
pulse is cut there, and cells in which a switch changes its level are then bisected.

A pulse may be narrower than a cell. A formula peaks where something within it passes through 0, as
t − c does in exp(−(t − c)²), and a long table may peak at any entry. So those times are tried too.

The tests are heuristics. They read each signal in units of its range, and take its fourth
difference on the cells as its bend, which is tiny where it is smooth.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jaxprs.switches import Switches, evaluate
from .._support.compilation import compiled
from .._support.numerics import safe_divide
from .._support.roots import bisect
from .._support.types import AnyArray, State, Time
from .traced_model import TracedModel

# The scan has so many cells, and finds at most so many jumps. More would tell closer breaks apart,
# and slow every solve that reads t. It is a prime, so that no period fits the cells.
CELLS = 1021
# So many cells are searched at once, and so many stops fit the short arrays of `trimmed`. The
# second figure is the jumps that fit those, and that `Jumps.piece` looks at.
BLOCK, FEW = 32, 4
# From this bend on, a cell with one of many switches is searched for a jump. A lower one finds
# smaller jumps, but searching all the 1,000 knots of a smooth table takes 24 ms in place of 2.
SUSPECT = 1e-4
# From this bend on, steps stop at such a switch. A higher one spares steps and costs digits: at
# `ROUGH`, a sine in a table of 100 knots is off by 5e-5 in place of 3e-6.
KINKED = 5e-4
# From this bend on, steps stop in a cell even without a switch. It is also the least height of a
# pulse. A lower one finds fainter pulses, and puts more needless stops into a fast smooth signal.
ROUGH = 3e-3
# Jumps that are lost within a cell make the solve refuse from this share of the range on. Lower
# ones are left to the control of the steps. At 0, a staircase of 5,000 stairs would be refused.
TALL = 0.9
# Stops are whole multiples of so many roundings, so that no two are next to each other.
STOP_ULPS = 64

Times = Float[Array, " n"]
Grid = Float[Array, " edges"]  # The ends of the cells.


class Jumps(NamedTuple):
    """The pieces between the jumps. Those that are not needed are empty, and come last."""

    ends: Float[Array, " pieces+1"]  # As fractions of the horizon, from 0 to 1.
    first: Float[Array, " pieces"]  # The first time within each piece,
    last: Float[Array, " pieces"]  # and the last.
    at_cell: Int[Array, " cells"] | None  # The piece where each cell starts, unless they are few.
    incomplete: Bool[Array, ""]

    def piece(self, u: Time) -> Int[Array, ""]:
        """Return the number of jumps up to `u`.

        It looks only at a few from the start of u's cell, as a full search would cost more than a
        small model does.
        """
        cell = jnp.clip((u * CELLS).astype(jnp.int32), 0, CELLS - 1)
        first = jnp.int32(0) if self.at_cell is None else self.at_cell[cell]
        later = (self.ends[jnp.minimum(first + i, len(self.first))] for i in range(1, FEW + 1))
        return sum((((end <= u) & (end < 1)).astype(jnp.int32) for end in later), first)


class Breaks(NamedTuple):
    """Where a model is not smooth in time. `jumps` is None if none of its switches can jump."""

    stops: Float[Array, " n"]  # Fractions that no step should pass, rising and filled up with inf.
    jumps: Jumps | None
    # Whether there are pulses that have no stops: several in a cell, and any that the state moves.
    unplaced: Bool[Array, " 2"]

    def trimmed(self) -> "Breaks":
        """Return concrete breaks in short arrays if they fit, which makes every step cheaper."""
        stops, jumps, unplaced = jax.tree.map(np.asarray, self)
        if stops[BLOCK] < 1 or (jumps is not None and jumps.ends[FEW + 1] < 1):
            return self
        if jumps is not None:
            ends, first, last = jumps.ends[: FEW + 2], jumps.first[: FEW + 1], jumps.last[: FEW + 1]
            jumps = Jumps(ends, first, last, None, jumps.incomplete)
        return Breaks(stops[:BLOCK], jumps, unplaced)


class _Brackets(NamedTuple):
    """Three brackets in each cell: at its first switch, its steepest rise, and its last switch."""

    low: Float[Array, "cells 3"]
    high: Float[Array, "cells 3"]
    jumped: Bool[Array, "cells 3"]
    bulges: Bool[Array, " cells"]  # Whether a signal leaves its chord between the switches.
    crowded: Bool[Array, " cells"]  # Whether it has further switches, and a tall jump at each end.


@compiled
def find_breaks(model: TracedModel, t0: Time, elapsed: Times, x0: State | None = None) -> Breaks:
    """Find the breaks from `t0` to the last output.

    Where t and the state meet inside a function, the model is scanned again with the state held at
    `x0`. A pulse that only this shows comes at another time on each path, and cannot be placed.
    """
    structure, values = model.structure, model.values
    breaks, rough, _ = _scan(structure.switches, values, t0, elapsed[-1])
    if x0 is None or (mixed := structure.switches_at_a_state) is None:
        return breaks
    *_, narrow = _scan(mixed, [*values, x0.reshape(structure.state_shape)], t0, elapsed[-1])
    moving = (narrow & ~_beside(rough)).any()
    return breaks._replace(unplaced=breaks.unplaced.at[1].set(moving))


def _beside(cells: Bool[Array, " cells"]) -> Bool[Array, " cells"]:
    """Mark these cells and two more on either side, which is as far as a bend shows."""
    return jnp.stack([jnp.pad(cells, 2)[i : i + CELLS] for i in range(5)]).any(axis=0)


def _scan(
    switches: Switches, values: list[AnyArray], start: Time, length: Time
) -> tuple[Breaks, Bool[Array, " cells"], Bool[Array, " cells"]]:
    """Return the breaks, the cells that are not smooth, and those that hold a whole pulse."""
    values, start, length = jax.lax.stop_gradient((values, start, length))
    eps = jnp.finfo(length.dtype).eps
    # A jump at either end is none.
    edge = jnp.minimum(4 * eps * length + 2 * eps * jnp.abs(start), length / 2)
    grid = start + edge + (length - 2 * edge) * jnp.linspace(0, 1, CELLS + 1, dtype=length.dtype)

    def fraction(t: Float[Array, "*times"]) -> Float[Array, "*times"]:
        u = jnp.round(safe_divide(t - start, length) / (STOP_ULPS * eps)) * (STOP_ULPS * eps)
        return jnp.where((u > 0) & (u < 1), u, jnp.inf)

    def signals(t: Times) -> Float[Array, "n signals"]:
        each = jax.vmap(functools.partial(evaluate, switches.signals, values))(t)
        return jnp.nan_to_num(each, posinf=0, neginf=0)

    sampled = signals(grid)
    span = jnp.ptp(sampled, axis=0)
    unit = span + 1e4 * eps * jnp.abs(sampled).max(axis=0)
    unit = jnp.where(unit > 0, unit, 1)[None]
    bends = (jnp.abs(jnp.diff(sampled, 4, axis=0)) / unit).max(axis=1, initial=0)
    bends = jnp.pad(bends, 2, "edge")
    noise = 64 * eps * safe_divide(jnp.abs(start), length)

    def scaled(t: Times) -> Float[Array, "n signals"]:
        return signals(t) / unit

    turns = jax.vmap(functools.partial(evaluate, switches.turns, values))(grid)
    peaks, hidden, twice = find_pulses(
        scaled, grid, sampled / unit, turns, switches.entries, ROUGH + noise
    )
    # A pulse takes the place of the point before it, or in the first cell of that after it.
    peaks, hidden = (a.at[1].set(jnp.where(hidden[0], a[0], a[1])) for a in (peaks, hidden))
    hidden = hidden.at[0].set(False)
    grid = grid.at[:-1].set(jnp.where(hidden, peaks, grid[:-1]))
    bends = jnp.where(jnp.pad(hidden, (0, 1)), 1, bends)
    bends = jnp.maximum(bends[1:], bends[:-1])
    rough, middles = bends > ROUGH + noise, (grid[1:] + grid[:-1]) / 2
    if not switches.size:
        u = fraction(jnp.stack([peaks, middles], axis=1))
        stops = _listed(u, jnp.stack([hidden, rough], axis=1))
        return Breaks(stops, None, jnp.array([twice, False])), rough, hidden

    pieces = jax.vmap(functools.partial(switches.piece, values))
    switched = jnp.diff(pieces(grid)) != 0
    # Only the many knots of a smooth table are spared. A step of height 0 still has a derivative.
    few = switched.sum() <= 2 * BLOCK
    suspect = (bends > SUSPECT) | few | (span == 0).any()
    brackets = _search(pieces, scaled, span == 0, grid, switched, switched & suspect)
    u = fraction(jnp.where(switched[:, None], (brackets.low + brackets.high) / 2, middles[:, None]))
    # A kink shows in the differences of the cells around it, where the kink itself is the stop.
    elsewhere = rough & ~_beside(switched)
    kinked = jnp.where(switched, few | brackets.bulges | (bends > KINKED + noise), elsewhere)
    kinked &= ~brackets.jumped.any(axis=1)
    # A cell's last switch is a stop too if a pulse may end there, which a long step would miss.
    kinks = jnp.stack(
        [kinked, kinked & False, kinked & (brackets.bulges | _beside(hidden))], axis=1
    )
    jumps, new = _pieces(jnp.where(brackets.jumped, u, jnp.inf).ravel(), brackets, grid)
    wanted = jnp.column_stack([hidden, new.reshape(u.shape) | kinks])
    # A long table has many jumps in each cell, and was searched for pulses entry by entry.
    crowded = twice | (brackets.crowded.any() & (switches.entries <= CELLS))
    breaks = Breaks(
        _listed(jnp.column_stack([fraction(peaks), u]), wanted),
        jumps if switches.may_jump else None,
        jnp.array([crowded, False]),
    )
    return breaks, rough | switched, hidden | (new.reshape(u.shape).sum(axis=1) > 1)


def _pieces(u: Times, brackets: _Brackets, grid: Grid) -> tuple[Jumps, Bool[Array, " n"]]:
    """Return the pieces between jumps at `u`, and where each begins. Close jumps count as one."""
    before = jnp.pad(jax.lax.cummax(jnp.where(u < 1, u, 0))[:-1], (1, 0))
    new = (u < 1) & ((u > before + 1.5 * STOP_ULPS * jnp.finfo(u.dtype).eps) | (before == 0))
    slot, empty = jnp.where(u < 1, jnp.cumsum(new) - 1, CELLS), jnp.full(CELLS, jnp.inf, u.dtype)
    u, low, high = (empty.at[slot].min(a.ravel()) for a in (u, brackets.low, -brackets.high))
    low, high = (jnp.where(u < 1, a, grid[-1]) for a in (low, -high))
    u = jnp.minimum(u, 1)
    counts = jnp.zeros(CELLS, jnp.int32).at[(u * CELLS).astype(jnp.int32) + 1].add(1)
    jumps = Jumps(
        ends=jnp.pad(u, 1, constant_values=(0, 1)),
        first=jnp.concatenate([grid[:1], high]),
        last=jnp.concatenate([low, grid[-1:]]),
        at_cell=jnp.cumsum(counts, dtype=jnp.int32),
        incomplete=brackets.jumped.all(axis=1).any() | (new.sum() > CELLS),
    )
    return jumps, new


def _listed(u: Float[Array, "cells n"], wanted: Bool[Array, "cells n"]) -> Float[Array, " slots"]:
    """Return the wanted ones of rising fractions, each once, at the front of a list of inf."""
    u = jnp.where(wanted & (u < 1), u, 0).ravel()
    new = u > jnp.pad(jax.lax.cummax(u)[:-1], (1, 0))
    slots = jnp.where(new, jnp.cumsum(new) - 1, 2 * CELLS)
    return jnp.full(2 * CELLS, jnp.inf, u.dtype).at[slots].set(u)


def _search(
    pieces: Callable[[Times], Array],
    signals: Callable[[Times], Array],
    flat: Bool[Array, " signals"],
    grid: Grid,
    switched: Bool[Array, " cells"],
    suspect: Bool[Array, " cells"],
) -> _Brackets:
    """Bracket the switches of the suspect cells, and of all others too if any is a jump.

    It works in blocks, so that its cost follows the number of such cells.
    """
    order = jnp.concatenate([suspect, switched & ~suspect])
    queue = jnp.nonzero(order, size=CELLS + BLOCK, fill_value=-1)[0]
    queue = jnp.where(queue < 0, CELLS, queue % CELLS)

    def unfinished(state: tuple[Array | int, _Brackets]) -> Array:
        return state[0] < jnp.where(state[1].jumped.any(), switched, suspect).sum()

    def block(state: tuple[Array | int, _Brackets]) -> tuple[Array | int, _Brackets]:
        cells = jax.lax.dynamic_slice_in_dim(queue, state[0], BLOCK)
        brackets = _within(pieces, signals, flat, grid[cells], grid[cells + 1])
        return state[0] + BLOCK, jax.tree.map(lambda a, b: a.at[cells].set(b), state[1], brackets)

    zeros = jnp.zeros((CELLS, 3), grid.dtype)
    empty = _Brackets(zeros, zeros, zeros > 0, *jnp.zeros((2, CELLS), bool))
    return jax.lax.while_loop(unfinished, block, (0, empty))[1]


def _within(
    pieces: Callable[[Times], Array],
    signals: Callable[[Times], Array],
    flat: Bool[Array, " signals"],
    start: Times,
    end: Times,
) -> _Brackets:
    """Bracket the switches in one block of cells by bisection, and tell which are jumps."""
    wanted, is_first = pieces(jnp.concatenate([start, end])), jnp.arange(2 * BLOCK) < BLOCK
    cells = jnp.tile(start, 2), jnp.tile(end, 2)
    halvings = jnp.finfo(start.dtype).nmant - 9  # From a cell down to the rounding of the horizon.
    lows, highs = bisect(lambda _, t, __: (pieces(t) != wanted) == is_first, *cells, halvings)

    def steeper(*ends: Times) -> Array:
        values = signals(jnp.concatenate(ends)).reshape(3, BLOCK, -1)
        return jnp.greater(*jnp.abs(jnp.diff(values, axis=0)).max(axis=2, initial=0))

    inner = highs[:BLOCK], lows[BLOCK:]
    more = (inner[0] < inner[1]) & jnp.not_equal(*jnp.split(pieces(jnp.concatenate(inner)), 2))
    rise = jax.lax.cond(more.any(), lambda: bisect(steeper, *inner, halvings), lambda: inner)
    low, high = (
        jnp.stack([a[:BLOCK], b, a[BLOCK:]], 1) for a, b in zip((lows, highs), rise, strict=True)
    )
    # Across a jump a signal changes more than in the rest of a wider bracket.
    reach = 4 * (high - low)
    middle = jnp.stack([inner[0], (inner[0] + inner[1]) / 2, inner[1]], 1)
    around = jnp.stack([low - reach, low, high, high + reach, middle])
    before, left, right, after, between = jax.vmap(jax.vmap(signals))(around)
    beside, eps = jnp.abs(left - before) + jnp.abs(after - right), jnp.finfo(start.dtype).eps
    jumped = (jnp.abs(right - left) > beside / 2 + 16 * eps * (jnp.abs(left) + 4)).any(axis=2)
    bulges = (jnp.abs(jnp.diff(between, 2, axis=1)) > ROUGH).any(axis=(1, 2))
    rests = pieces(jnp.concatenate([high[:, 0], high[:, 1], low[:, 1], low[:, 2]]))
    further = jnp.not_equal(*jnp.split(rests, 2)).reshape(2, BLOCK).any(axis=0)
    # Signals are in units of their range on the grid, unless the grid has missed all pulses.
    tall = (jnp.abs(right - left) > jnp.where(flat, 0, TALL)[None, None]).any(axis=2)
    tall = (jumped & tall)[:, ::2].all(axis=1)
    jumped = jumped.at[:, 1].set(jumped[:, 1] & more)
    return _Brackets(around[0], around[3], jumped, bulges, more & further & tall)


def find_pulses(
    signals: Callable[[Times], Float[Array, "n signals"]],
    grid: Grid,
    sampled: Float[Array, "edges signals"],
    turns: Float[Array, "edges turns"],
    entries: int,
    least: Float[Array, ""],
) -> tuple[Float[Array, " edges-1"], Bool[Array, " edges-1"], Bool[Array, ""]]:
    """Return a time in each cell, and whether a signal has a pulse there that is `least` high.

    The last result says whether some cell holds two such pulses, of which one is then not placed.

    The times that are tried are two for each of a table's `entries`, and those at which one of the
    `turns` passes through 0. A pulse's height is its distance from the cell's chord, less the
    second difference that a smooth signal would show.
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
    """Mark the cells whose first point happens to lie on a pulse that its two neighbours miss."""
    steps = jnp.pad(jnp.diff(sampled, axis=0), ((2, 1), (0, 0)))
    before, rise, fall, after = steps[:-3], steps[1:-2], steps[2:-1], steps[3:]
    height, beside = jnp.minimum(abs(rise), abs(fall)), jnp.maximum(abs(before), abs(after))
    return ((rise * fall < 0) & (height > least + 4 * beside)).any(axis=1)
