"""Where the segments of a restart begin: evenly, but also at the model's breaks in time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model.breaks import STOP_ULPS, Breaks
from .._support.numerics import safe_divide

Fraction = Float[Array, ""]
Count = Int[Array, ""] | int


class Grid(NamedTuple):
    """Segments that are even between some knots, of which the first is 0 and the last 1."""

    segments: Count
    knots: Float[Array, " knots"]
    numbers: Int[Array, " knots"]  # Of the segment that begins at each knot.
    straddles: Bool[Array, ""] | bool  # Whether a segment holds a jump.
    # Whether one holds a kink. Its error would swing as the kink passed through its points.
    pinned: Bool[Array, ""] | bool

    def start(self, number: Array) -> Fraction:
        """Where a segment begins, as a fraction of the horizon."""
        i = jnp.sum((self.numbers[1:-1] <= number) & (self.knots[1:-1] < 1))
        return self.knots[i] + (number - self.numbers[i]).astype(self.knots.dtype) * self._width(i)

    def branch(self, u: Fraction) -> Array:
        """The segment in whose place a step goes to an output at `u`.

        That step is a half to one and a half segments long, but passes no knot.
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
    """So many segments, with a knot at each jump if they are enough, and at each kink if plenty.

    A `check` has a knot at every stop, and two segments more for each.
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
