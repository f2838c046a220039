"""Carrying nodes over the horizon on two levels, and from these to steps of length 0.

The fine level has twice the steps of the coarse one. The error of any mean goes like h², so
Richardson's rule takes (4 · fine − coarse) / 3. Segments are even, but also end at the model's
breaks in time.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._law.cloud import Cloud
from .._model.breaks import STOP_ULPS, Breaks
from .._model.problem import InitialValueProblem
from .._support.derivatives import add_nans, checkpointed_loop, nan_derivative
from .._support.numerics import safe_divide, safe_sqrt
from .._support.types import Time
from .nodes import Nodes
from .step import Times, step
from .truncation import truncated

COARSE, FINE = 0, 1
# The coarse level is shrunk to at most so many times the fine one's variance. Beyond 4 the
# extrapolated variance would be negative, as it can be after an unstable step or on a wall that
# moves. A lower limit would stay further from 0, but spoil more extrapolations.
WIDEST = 2.5

Fraction = Float[Array, ""]
Count = Int[Array, ""] | int
T = TypeVar("T")


class Grid(NamedTuple):
    """Segments that are even between some knots, of which the first is 0 and the last 1."""

    segments: Count
    knots: Float[Array, " knots"]
    numbers: Int[Array, " knots"]  # Of the segment that begins at each knot.
    straddles: Bool[Array, ""] | bool  # Whether a segment holds a jump.
    # Whether one holds a kink. Its error would swing as the kink passed through its points.
    pinned: Bool[Array, ""] | bool

    def start(self, number: Array) -> Fraction:
        """Return where a segment begins, as a fraction of the horizon."""
        i = jnp.sum((self.numbers[1:-1] <= number) & (self.knots[1:-1] < 1))
        return self.knots[i] + (number - self.numbers[i]).astype(self.knots.dtype) * self._width(i)

    def branch(self, u: Fraction) -> Array:
        """Return the segment from whose start an output at the fraction `u` is reached.

        The stretch from there to the output is a half to one and a half segments long, unless that
        would pass a knot.
        """
        i = jnp.sum(self.knots[1:-1] < u - STOP_ULPS * jnp.finfo(u.dtype).eps)
        # The slight shift keeps round output times away from a tie.
        whole = jnp.floor(safe_divide(u - self.knots[i], self._width(i)) - 0.499).astype(jnp.int32)
        return jnp.clip(self.numbers[i] + whole, self.numbers[i], self.numbers[i + 1] - 1)

    def _width(self, i: Array) -> Fraction:
        count = self.numbers[i + 1] - self.numbers[i]
        return (self.knots[i + 1] - self.knots[i]) / count.astype(self.knots.dtype)


def grid_of(
    breaks: Breaks | None, segments: Count, check: Bool[Array, ""] | bool, dtype: np.dtype
) -> Grid:
    """Lay out so many segments, with knots at the model's breaks in time as far as they go round.

    Each jump gets a knot if there are more segments than jumps. Every stop, which includes kinks
    and pulses, gets one if there are two segments for each. A `check` has a knot at every stop, and
    two segments more for each.
    """
    if breaks is None:
        ends = jnp.arange(2, dtype=jnp.int32)
        return Grid(segments, ends.astype(dtype), jnp.int32(segments) * ends, False, False)
    stops = jnp.minimum(breaks.stops, 1)
    inner = jnp.ones(0, dtype) if breaks.jumps is None else breaks.jumps.ends[1:-1]
    jumps = jnp.pad(inner, (0, len(stops) - len(inner)), constant_values=1)
    stop_count, jump_count = (jnp.sum(a < 1, dtype=jnp.int32) for a in (stops, jumps))
    every = check | (2 * stop_count <= segments)
    straddles = ~every & (jump_count >= segments)
    knots = jnp.where(every, stops, jnp.where(straddles, 1, jumps))
    knots = jnp.pad(knots, 1, constant_values=(0, 1))
    count = segments if check is False else segments + check * 2 * (stop_count + 1)
    # Pieces get segments by their length. Around a pulse, half of all are shared out equally.
    pieces = jnp.sum(knots < 1, dtype=jnp.int32)
    each = jnp.where(every & (stop_count > jump_count), count // (2 * pieces), 0)
    each = jnp.maximum(each, 1 + check).astype(jnp.int32)
    shares = jnp.round(knots * (count - each * pieces).astype(dtype)).astype(jnp.int32)
    numbers = each * jnp.minimum(jnp.arange(len(knots), dtype=jnp.int32), pieces) + shares
    return Grid(count, knots, numbers, straddles, ~every & (stop_count > jump_count))


class Marched(NamedTuple):
    """The nodes at each output time. They have an axis for the levels after that of time."""

    nodes: Nodes
    elapsed: Float[Array, " time"]
    reached: Float[Array, ""]  # The time up to which all was finite.


def march(
    problem: InitialValueProblem,
    grid: Grid,
    steps: Count,
    start: Nodes,
    noise: Callable[[Array, Nodes, Times, Time], Nodes],
    *,
    levels: tuple[int, ...] = (COARSE, FINE),
    most: int | None = None,
) -> Marched:
    """Carry the nodes over the grid, and return them at each output time.

    An output branches off from the start of a segment and is not carried on, so the result at one
    time does not depend on the other times before the last.

    Args:
        problem: It must have been scanned for its breaks in time.
        grid: The segments.
        steps: The coarse steps in each segment.
        start: The nodes at t0.
        noise: The `Noise` of a step, which first takes the step's number on its level.
        levels: Which of the two levels are taken.
        most: The limit of the segments, which reverse mode needs if their number is traced.
    """
    model, dtype = problem.model, problem.x0.dtype
    clock = problem.clock.following(model, smooth=False, unsure=grid.straddles)
    stepped = truncated(problem) if len(problem.x0) > 1 else model
    ends = jnp.asarray(problem.elapsed)
    if clock.nans is not None:
        ends = add_nans(ends, clock.nans + nan_derivative(ends, grid.straddles))
    branch = jax.vmap(grid.branch)(jax.lax.stop_gradient(safe_divide(ends, problem.horizon)))

    def stretch(segment: Array, elapsed: Array, duration: Array, both: Nodes) -> Nodes:
        """Cross one segment, or go to an output: first all coarse steps, and then the fine."""

        def advance(turn: Array, both: Nodes) -> Nodes:
            turn = jnp.asarray(turn)  # Without `jit` a loop counts in Python.
            level = (turn >= steps).astype(jnp.int32)
            count, index = (1 + level) * steps, turn - level * steps
            length, number = duration / count.astype(dtype), segment * count + index
            time = functools.partial(clock.inside, elapsed + index.astype(dtype) * length, length)
            row = level - levels[0]
            nodes = jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, row, 0, False), both)
            nodes = step(stepped, time, length, nodes, functools.partial(noise, number))
            return _with(both, row, nodes)

        return jax.lax.fori_loop(levels[0] * steps, (1 + 2 * levels[-1]) * steps, advance, both)

    def advance(state: tuple) -> tuple:
        """Write the next output if it branches off here, or else cross the next segment."""
        done, written, reached, nodes, outputs = state
        output = branch[written] <= done
        elapsed, after = (clock.on_grid(grid.start(n), grid.pinned) for n in (done, done + 1))
        advanced = stretch(done, elapsed, jnp.where(output, ends[written], after) - elapsed, nodes)
        reached = jnp.where(jnp.isfinite(nodes.mean).all(), elapsed, reached)
        nodes = jax.tree.map(lambda a, b: jnp.where(output, a, b), nodes, advanced)
        return done + ~output, written + output, reached, nodes, _with(outputs, written, advanced)

    both, zero = jax.tree.map(lambda a: jnp.stack([a] * len(levels)), start), jnp.zeros((), dtype)
    outputs = jax.tree.map(lambda a: jnp.zeros((len(ends), *a.shape), dtype), both)
    state = jnp.int32(0), jnp.int32(0), zero, both, outputs
    size = sum(a.size for a in jax.tree.leaves(both))
    count, most = grid.segments - 1 + len(ends), most and most + len(ends)
    *_, reached, _, outputs = checkpointed_loop(advance, state, count, size, most)
    return Marched(outputs, ends, reached + problem.t0)


def _with(stacks: T, row: Array | int, values: T) -> T:
    """Return the stacks with these values in one row."""
    return jax.tree.map(
        lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, row, 0), stacks, values
    )


def extrapolated(nodes: Nodes) -> Cloud:
    """Join the nodes of both levels by Richardson's rule. The coarse ones get negative weights."""
    x, weights = nodes.offsets, nodes.masses
    variance = jnp.sum(weights[:, None] * x * x, axis=2)
    too_wide = variance[COARSE] > WIDEST * variance[FINE]
    shrunk = safe_divide(WIDEST * variance[FINE], jnp.where(too_wide, variance[COARSE], 0))
    coarse = x[COARSE] * jnp.where(too_wide, safe_sqrt(shrunk), 1)[:, None]
    gap = (nodes.mean[FINE] - nodes.mean[COARSE]) + (nodes.carry[FINE] - nodes.carry[COARSE])
    return Cloud(
        mean=nodes.mean[FINE] + (nodes.carry[FINE] + gap / 3),
        weights=jnp.concatenate([4 * weights[FINE], -weights[COARSE]]) / 3,
        offsets=jnp.concatenate([x[FINE], coarse], axis=1),
        count=weights.shape[1],
    )
