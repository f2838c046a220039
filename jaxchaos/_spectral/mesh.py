"""Where the elements end: evenly in the need, and at the places where the law is not smooth.

Those places are anchors: the limits, each switch of b or σ in x, and the start. An anchor follows
the parameters that move it, and a switch follows time too. All other ends are held fixed under
differentiation, since the law does not depend on them.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._expansion.elements import Mesh, Positions, both_ends, outermost
from .._jaxprs.switches import evaluate
from .._model.traced_model import Structure
from .._support.numerics import safe_divide
from .._support.roots import bisect, newton
from .._support.types import Time
from .frame import Flags, Frame
from .levels import interpolated
from .reach import Reach

# An element's stretch is at most this. More would span more decades with one element, but a
# polynomial in the logarithm would no longer hold x itself.
MOST_STRETCH = 6.0
# A start is an anchor only if it lies so many elements from the others. A closer one would waste an
# element, and one that is no anchor costs some digits.
NEAREST = 0.1


class Layout(NamedTuple):
    """A mesh at one time, and which of its inner ends are switches."""

    mesh: Mesh
    at_limits: Flags
    switches: Int[Array, " inner"]  # The number of the switch at each end, or −1.
    unplaced: Bool[Array, ""]  # Whether there are more switches than ends.


def layout_of(
    frame: Frame,
    ts: Float[Array, " samples"],
    reach: Reach,
    x0: Array | None,
    elements: int,
    twist: Array,
) -> Layout:
    """Lay out the elements over the reach, for the first of `ts`.

    The `twist` is added to each stretch, so that a check differs also where its ends are the same.
    """
    x, total = reach.x, reach.need[-1] - reach.need[0]
    index = (reach.need - reach.need[0]) * (elements / total)  # The need, counted in elements.
    places, numbers, unplaced = _anchors(frame, ts, x, index, x0, elements)

    # Each anchor takes the nearest end that leaves room for the others.
    used, rank = jnp.isfinite(places), np.arange(len(places), dtype=x.dtype)
    wanted = interpolated(jax.lax.stop_gradient(places), x, index)
    slots = jax.lax.cummax(jnp.round(wanted) - rank).clip(1) + rank
    slots = jnp.where(used, jnp.minimum(slots, elements - used.sum() + rank), elements)
    known = (jnp.pad(a, 1, constant_values=(0, elements)) for a in (slots, wanted))
    marks = interpolated(jnp.arange(2 * elements + 1, dtype=x.dtype) / 2, *known)
    points = jnp.concatenate([x[:1], interpolated(marks[1:-1], index, x), x[-1:]])
    taken = slots[None] == np.arange(1, elements, dtype=x.dtype)[:, None]
    inner = jnp.where(taken, places[None], 0).sum(axis=1)
    inner = jnp.where(taken.any(axis=1), inner, points[2:-1:2])

    at_limits = reach.at_limits
    rims = jnp.where(at_limits, frame.limits, both_ends(x))

    # The middle of an element's need goes to the middle of its coordinate. The two halves of an
    # element have widths in the ratio exp(κ / 2), which gives the stretch κ. One on an edge is not
    # stretched, since f is smooth in x there. One that needs little is hardly stretched: without
    # that cap, a jump of σ between two walls has an estimate of 2e-4 on 4 elements, in place of
    # 1e-10.
    gaps = jnp.diff(points).reshape(-1, 2)
    most = jnp.minimum(MOST_STRETCH, 2 * jnp.diff(marks[::2]) * total / elements)
    stretch = jnp.nan_to_num(2 * jnp.log(gaps[:, 1] / gaps[:, 0])).clip(-most, most) + twist
    stretch = jnp.where(outermost(at_limits & frame.edges, elements), 0, stretch)
    mesh = Mesh(jnp.concatenate([rims[:1], inner, rims[1:]]), stretch)
    switches = jnp.where(taken, numbers[None], -1).max(axis=1, initial=-1)
    return Layout(mesh, at_limits, switches, unplaced)


def _anchors(
    frame: Frame, ts: Array, x: Positions, index: Positions, x0: Array | None, elements: int
) -> tuple[Float[Array, " anchors"], Int[Array, " anchors"], Bool[Array, ""]]:
    """Return the inner anchors in rising order, in the form that `_switches_in` gives.

    A start in one point is one too, if there is room: the solution is most exact at the ends.
    """
    tried = interpolated(jnp.linspace(0, elements, 16 * elements + 1, dtype=x.dtype), index, x)
    most = elements - 1 - elements // 4  # The other ends stay free to follow the need.
    places, numbers, unplaced = _switches_in(*jax.lax.stop_gradient((frame, ts)), tried, most)
    if x0 is not None:
        at = interpolated(jnp.append(places, jax.lax.stop_gradient(x0)), x, index)
        free = (jnp.abs(at[:-1] - at[-1]) > NEAREST).all()
        free &= (at[-1] > NEAREST) & (at[-1] < elements - NEAREST)
        free &= jnp.isfinite(places).sum() < elements - 1
        places, numbers = jnp.append(places, jnp.where(free, x0, jnp.inf)), jnp.append(numbers, -1)
    if len(places) < 2:
        return places, numbers, unplaced
    order = jnp.argsort(places)
    return places[order], numbers[order], unplaced


def at_time(frame: Frame, layout: Layout, t: Time) -> Mesh:
    """Return the mesh at time t. The switches move, and take the ends between them along."""
    ends, numbers = layout.mesh.ends, layout.switches
    if not _has_switches(frame) or not len(numbers):
        return layout.mesh
    moves = jax.vmap(functools.partial(_followed, frame, t))(ends[1:-1], numbers) - ends[1:-1]
    moves, anchored = jnp.pad(moves, 1), jnp.pad(numbers >= 0, 1, constant_values=True)
    index, fixed = np.arange(len(ends)), jax.lax.stop_gradient(ends)
    below = jax.lax.cummax(jnp.where(anchored, index, 0))
    above = jax.lax.cummin(jnp.where(anchored, index, len(ends)), reverse=True)
    share = safe_divide(fixed - fixed[below], fixed[above] - fixed[below])
    return layout.mesh._replace(ends=ends + moves[below] + share * (moves[above] - moves[below]))


def has_hidden_switches(structure: Structure) -> bool:
    """Tell whether b or σ passes x through something, such as a callback, that may hide one."""
    return structure.highest_degree == math.inf and bool(structure.scalar_switches.opaque)


def _has_switches(frame: Frame) -> bool:
    structure = frame.model.structure
    return structure.highest_degree == math.inf and structure.scalar_switches.size > 0


def _read(frame: Frame, what: str, t: Time, u: Array) -> Float[Array, " switches"]:
    """Return the switches' "levels" or "margins" at u."""
    model, x = frame.model, frame.placed(t, u)
    closed = getattr(model.structure.scalar_switches, what)
    return evaluate(closed, [*model.values, t], x.reshape(model.structure.state_shape))


def _followed(frame: Frame, t: Time, u: Array, number: Array) -> Array:
    """Find where a switch near u is at time t, by Newton's steps. Number −1 stays at u."""

    def margin(u: Array) -> Array:
        return jnp.where(number >= 0, _read(frame, "margins", t, u)[number], 0)

    return newton(margin, u, 6 if frame.model.structure.reads_time else 2)


def _switches_in(
    frame: Frame, ts: Float[Array, " samples"], x: Positions, most: int
) -> tuple[Float[Array, " most"], Int[Array, " most"], Bool[Array, ""]]:
    """Return the places and numbers of the switches among x, and whether any is left out.

    Places that are not needed are infinite. So are all, if there are more than `most`.
    """
    if not _has_switches(frame):
        return jnp.zeros(0, x.dtype), jnp.zeros(0, jnp.int32), jnp.bool_(False)
    levels, eps = functools.partial(_read, frame, "levels", ts[0]), np.finfo(x.dtype).eps
    flips = jnp.diff(jax.vmap(levels)(x), axis=0) != 0
    size = 4 * most + 4  # Several switches may lie in one place.
    cells, numbers = jnp.nonzero(flips, size=size)

    def flips_below(low: Positions, middle: Positions, _: Positions) -> Bool[Array, " points"]:
        each = jax.vmap(lambda u, number: levels(u)[number])
        return each(low, numbers) != each(middle, numbers)

    places = bisect(flips_below, x[cells], x[cells + 1], np.finfo(x.dtype).nmant + 8)[1]
    close = 64 * eps * (jnp.abs(places) + (x[cells + 1] - x[cells]))
    distinct = (np.arange(size) < flips.sum()) & (places > x[0] + close) & (places < x[-1] - close)
    earlier = np.tri(size, k=-1, dtype=bool)
    twins = earlier & (jnp.abs(places[:, None] - places[None]) <= close[:, None])
    kept = distinct = distinct & ~(twins & distinct[None]).any(axis=1)
    if len(ts) > 1:  # One that leaves the mesh at some time cannot be an end of it.
        each = jax.vmap(functools.partial(_followed, frame), (None, 0, 0))
        tracks = jax.vmap(each, (0, None, None))(ts, places, numbers)
        kept &= ((tracks > x[0]) & (tracks < x[-1])).all(axis=0)
    kept &= (kept.sum() <= most) & (flips.sum() <= size)
    first = jnp.argsort(~kept)[:most]
    places = jnp.where(kept, places, jnp.inf)[first]
    return places, numbers[first].astype(jnp.int32), (distinct & ~kept).any()
