"""The time at each fraction of the horizon, and where the model changes abruptly in time.

Methods work in the fraction u. A jump in t would pass through their fixed points as the horizon
or the jump's own time changes, and no derivative would show it. So each jump keeps its u, and the
time between two jumps is stretched evenly.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._compile import compiled
from .._derivatives import change, unknown, zero_valued
from .._numerics import ratio
from .model import Model, Time
from .switches import Switches, crossing, evaluate

CELLS = 1024  # The model is scanned on so many parts of the horizon, and has at most so many jumps.
BLOCK = 32
# A signal's fourth difference on the cells, over its range, from which steps must stop there.
ROUGH = 3e-3
# Stops are whole multiples of so many roundings, so that no two are next to each other.
QUANTUM = 64

Fractions = Float[Array, " n"]


class Jumps(NamedTuple):
    """The pieces between the jumps. Those that are not needed are empty, and come last."""

    ends: Float[Array, " pieces+1"]  # From 0 to 1.
    first: Float[Array, " pieces"]  # The first time within each piece,
    last: Float[Array, " pieces"]  # and the last.
    incomplete: Bool[Array, ""]


class Breaks(NamedTuple):
    """Where a model is not smooth in time. It has `jumps` unless it cannot jump."""

    stops: Fractions  # Where no step should pass, in order and filled up with inf.
    jumps: Jumps | None


class Clock(NamedTuple):
    """The map from u to t. A model that does not read t has no breaks."""

    t0: Time
    horizon: Time
    breaks: Breaks | None = None
    moves: Float[Array, " pieces+1"] | None = None  # 0, with the derivatives of each end's time.

    @property
    def jumps(self) -> Jumps | None:
        return self.breaks and self.breaks.jumps

    def following(self, model: Model, unsure: Bool[Array, ""] | bool = False) -> "Clock":
        """The clock for derivatives. Where `unsure`, those that would move a jump are NaN."""
        if self.breaks is None:
            return self
        switches, jumps = model.equations.switches, self.jumps
        doubt = unknown(jnp.stack([self.t0, self.horizon])).sum() if switches.hidden else 0
        if jumps is None:
            return self._replace(horizon=self.horizon + doubt)
        u, brackets = jumps.ends[1:-1], (jumps.last[:-1], jumps.first[1:])
        values = switches.relevant(model.values)
        moves = zero_valued(functools.partial(_moves, switches), u, *brackets, *values)
        moves = jnp.concatenate([change(self.t0)[None], moves, moves[:1]])
        moves = jnp.where(jumps.ends < 1, moves, change(self.t0) + change(self.horizon))
        doubt += unknown(moves, jumps.incomplete | unsure).sum()
        return self._replace(moves=moves.at[1:].add(doubt))

    def piece(self, u: Time) -> Array:
        """How many jumps come up to `u`."""
        if self.jumps is None:
            return jnp.int32(0)
        inner = self.jumps.ends[1:-1]
        return jnp.sum((inner <= u) & (inner < 1), dtype=jnp.int32)

    def elapsed(self, u: Time, piece: Array) -> tuple[Time, Time]:
        """t − t0, and its slope in u."""
        if self.jumps is None or self.moves is None:
            return u * self.horizon, self.horizon
        ends, moves = (
            jax.lax.dynamic_slice_in_dim(a, piece, 2) for a in (self.jumps.ends, self.moves)
        )
        stretch = (moves[1] - moves[0]) / (ends[1] - ends[0])
        horizon, move = jax.lax.stop_gradient(self.horizon), moves[0] - change(self.t0)
        return u * horizon + move + (u - ends[0]) * stretch, horizon + stretch

    def time(self, elapsed: Time, piece: Array) -> Time:
        """t, which rounding may not take across a jump."""
        t = self.t0 + elapsed
        if self.jumps is None:
            return t
        kept = jnp.clip(t, self.jumps.first[piece], self.jumps.last[piece])
        return jax.lax.stop_gradient(kept) + change(t)

    def at(self, u: Time) -> tuple[Time, Time]:
        """t, and dt/du."""
        piece = self.piece(u)
        elapsed, rate = self.elapsed(u, piece)
        return self.time(elapsed, piece), rate

    def fractions(self, elapsed: Float[Array, " time"]) -> Float[Array, " time"]:
        """The u of each output. The last is a constant."""

        def inverse(elapsed: Time) -> Time:
            u = jax.lax.stop_gradient(ratio(elapsed, self.horizon))
            reached, rate = self.elapsed(u, self.piece(u))
            return u + change(ratio(elapsed - reached, rate))

        last = jnp.ones(1, elapsed.dtype)
        return (
            jnp.concatenate([jax.vmap(inverse)(elapsed[:-1]), last]) if elapsed[1:].size else last
        )


@compiled
def find_breaks(model: Model, t0: Time, elapsed: Float[Array, " time"]) -> Breaks:
    """Scan what the model computes from t alone for jumps, kinks and narrow pulses."""
    switches = model.equations.switches
    values, start, length = jax.lax.stop_gradient((model.values, t0, elapsed[-1]))
    eps = jnp.finfo(length.dtype).eps
    # A jump at either end is none.
    edge = jnp.minimum(4 * eps * length + 2 * eps * jnp.abs(start), length / 2)
    grid = start + edge + (length - 2 * edge) * jnp.linspace(0, 1, CELLS + 1, dtype=length.dtype)

    def fraction(t: Array) -> Array:
        u = jnp.round(ratio(t - start, length) / (QUANTUM * eps)) * (QUANTUM * eps)
        return jnp.where((u > 0) & (u < 1), u, jnp.inf)

    def signals(t: Array) -> Array:
        each = jax.vmap(functools.partial(evaluate, switches.signals, values))(t)
        return jnp.nan_to_num(each, posinf=0, neginf=0)

    sampled = signals(grid)
    unit = jnp.ptp(sampled, axis=0) + 1e4 * eps * jnp.abs(sampled).max(axis=0)
    least = (ROUGH + 64 * eps * jnp.abs(start) / length) * unit
    bends = jnp.pad((jnp.abs(jnp.diff(sampled, 4, axis=0)) > least[None]).any(axis=1), 2, "edge")
    rough, middles = bends[1:] | bends[:-1], (grid[1:] + grid[:-1]) / 2
    if not switches.count:
        return Breaks(_listed(fraction(middles), rough), None)

    pieces = jax.vmap(functools.partial(switches.piece, values))
    sampled = pieces(grid)
    switched = sampled[1:] != sampled[:-1]
    low, high, jumped, crowded = _search(
        pieces, lambda t: ratio(signals(t), unit[None]), grid, switched
    )
    places = (low + high) / 2
    # A kink shows in the differences of the cells around it, where the kink itself is the stop.
    beside = sum(jnp.pad(switched, 2)[i : i + CELLS] for i in range(5)) > 0
    kinked = rough & ~jumped.any(axis=1) & (switched | ~beside)
    kinks = _listed(fraction(jnp.where(switched, places[:, 0], middles)), kinked)

    # Jumps that are next to each other count as one.
    u = jnp.where(jumped, fraction(places), jnp.inf).ravel()
    before = jnp.pad(jax.lax.cummax(jnp.where(u < 1, u, 0))[:-1], (1, 0))
    new = (u < 1) & ((u > before + 1.5 * QUANTUM * eps) | (before == 0))
    slot = jnp.where(u < 1, jnp.cumsum(new) - 1, CELLS)
    empty = jnp.full(CELLS, jnp.inf, u.dtype)
    u, low = empty.at[slot].min(u), empty.at[slot].min(low.ravel())
    low, high = (jnp.where(u < 1, a, grid[-1]) for a in (low, (-empty).at[slot].max(high.ravel())))
    jumps = Jumps(
        jnp.pad(jnp.minimum(u, 1), 1, constant_values=(0, 1)),
        jnp.concatenate([grid[:1], high]),
        jnp.concatenate([low, grid[-1:]]),
        crowded.any() | (new.sum() > CELLS),
    )
    return Breaks(_merged(u, kinks), jumps)


def _moves(switches: Switches, probe: Any, low: Array, high: Array, *values: Array) -> Array:
    return jax.vmap(lambda a, b: crossing(switches, probe[2:], values, a, b)[1])(low, high)


def _listed(u: Fractions, wanted: Bool[Array, " n"]) -> Fractions:
    """The wanted ones of rising fractions, moved to the front."""
    wanted &= u < 1
    return jnp.full_like(u, jnp.inf).at[jnp.where(wanted, jnp.cumsum(wanted) - 1, len(u))].set(u)


def _merged(a: Fractions, b: Fractions) -> Fractions:
    """Two rising lists as one."""
    places = (
        jnp.arange(len(a)) + jnp.searchsorted(b, a),
        jnp.arange(len(b)) + jnp.searchsorted(a, b, "right"),
    )
    return (
        jnp.zeros(len(a) + len(b), a.dtype).at[jnp.concatenate(places)].set(jnp.concatenate([a, b]))
    )


def _search(pieces: Any, signals: Any, grid: Array, switched: Array) -> tuple[Array, ...]:
    """Bisect the cells that have a switch: for their first, their largest jump and their last.

    It gives the brackets, whether a signal jumps in each, and which cells may hide more jumps.
    """
    info = jnp.finfo(grid.dtype)
    queue = jnp.nonzero(switched, size=CELLS, fill_value=CELLS)[0]

    def size(a: Array, b: Array) -> Array:
        return jnp.abs(a - b).max(axis=1, initial=0)

    def bisect(low: Array, high: Array, is_before: Any) -> tuple[Array, Array]:
        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            before = is_before(ends[0], middle, ends[1])
            return jnp.where(before, ends[0], middle), jnp.where(before, middle, ends[1])

        return jax.lax.fori_loop(0, info.nmant - 9, halve, (low, high))

    def steeper(*ends: Array) -> Array:
        low, middle, high = jnp.split(signals(jnp.concatenate(ends)), 3)
        return size(low, middle) > size(middle, high)

    def block(state: tuple) -> tuple:
        done, found = state
        cells = jax.lax.dynamic_slice_in_dim(queue, done, BLOCK)
        start, end = grid[cells], grid[cells + 1]
        wanted, is_first = pieces(jnp.concatenate([start, end])), jnp.arange(2 * BLOCK) < BLOCK
        lows, highs = bisect(
            jnp.tile(start, 2), jnp.tile(end, 2), lambda _, t, __: (pieces(t) != wanted) == is_first
        )
        inner = highs[:BLOCK], lows[BLOCK:]
        more = (inner[0] < inner[1]) & jnp.not_equal(*jnp.split(pieces(jnp.concatenate(inner)), 2))
        inner = jax.lax.cond(more.any(), lambda: bisect(*inner, steeper), lambda: inner)
        low, high = (
            jnp.stack([a[:BLOCK], b, a[BLOCK:]], 1)
            for a, b in zip((lows, highs), inner, strict=True)
        )
        # Across a jump a signal changes more than in the wider bracket's rest.
        reach = 4 * (high - low)
        around = jnp.stack([low - reach, low, high, high + reach])
        before, left, right, after = jnp.split(signals(around.ravel()), 4)
        beside = jnp.abs(left - before) + jnp.abs(after - right)
        jumped = jnp.abs(right - left) > beside / 2 + 16 * info.eps * (jnp.abs(left) + 4)
        jumped = jumped.any(axis=1).reshape(low.shape)
        jumped = jumped.at[:, 1].set(jumped[:, 1] & more)
        low, high = around[0], around[3]
        results = low, high, jumped, more & jumped.all(axis=1)
        return done + BLOCK, tuple(a.at[cells].set(b) for a, b in zip(found, results, strict=True))

    brackets = jnp.zeros((CELLS, 3), grid.dtype)
    empty = brackets, brackets, brackets > 0, jnp.zeros(CELLS, bool)
    return jax.lax.while_loop(lambda s: s[0] < switched.sum(), block, (0, empty))[1]
