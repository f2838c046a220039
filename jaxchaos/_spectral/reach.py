"""How far the law reaches, and how finely it must be resolved there.

The model is scanned from the start outward on both sides, a few times, each closing in on the law.
The mesh ends where the law's level passes a cutoff. The need of a cell of the scan is its width in
the shortest length on which the law may change there, and is lowered where little is at stake.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model import start
from .._model.problem import InitialValueProblem
from .._support.chunks import for_whole_batch
from .._support.numerics import safe_divide
from .frame import INWARD, Flags, Frame
from .levels import (
    HIGHEST,
    Cells,
    Points,
    Ruler,
    Samples,
    Window,
    interpolated,
    levels,
    middles,
    start_levels,
    summed,
)

# The cells of a scan on each side. Up to `FEW` elements a fine scan would cost more than the solve.
QUICK_CELLS, CELLS, FEW = 31, 255, 6
COARSEST, MOST_PASSES = 1.5, 10  # A scan is repeated until no cell needs more than the first.
# These four share the elements between the bulk of the law and its tails and layers. More for the
# tails usually helps the moments and costs the density. They suit `benchmarks/known_laws.py`.
ORDER = 16.0  # An element's error goes like this power of its width, and like its mass.
PER_LEVEL = 0.3  # The need of a fall of the density by a factor e,
PER_LAYER = 0.7  # and of that factor in the distance from a limit.
DEPTH = 0.7  # An edge is approached by so many such factors for each unit of the cutoff.
BELOW = 100.0  # For the density at a point, it is approached so many times closer than that is.
FIRST = 11.0  # How far the first pass goes: 30,000 times the noise. Its last cells are wide.
RAREST = 60.0  # The level up to which an absorbing wall is kept in the mesh: a chance of 1e-26.


class Reach(NamedTuple):
    """Rising points over the range of the law, and the need that is summed up to each."""

    x: Float[Array, " points"]
    need: Float[Array, " points"]
    at_limits: Flags  # Whether the range ends at the frame's limits.
    lost: Float[Array, ""]  # About the share of the variance that lies beyond the range.


class _Pass(NamedTuple):
    number: Array
    settled: Array
    next: Points
    short: Array
    v: Points
    need: Points
    stake: Float[Array, " 2"]  # At its ends.
    whole: Flags  # Whether it went as far as any can.


def cutoff(elements: int, dtype: np.dtype) -> float:
    """The level at which the mesh ends. A finer mesh is wider too, so that both errors fall."""
    return float(min(3 + 9 * np.log(elements), -1.3 * np.log(np.finfo(dtype).eps)))


def reach_of(
    problem: InitialValueProblem, frame: Frame, window: Window, elements: int, apart: bool = False
) -> Reach:
    """It has no derivatives. With `apart`, the law from each starting point must be resolved."""
    if elements <= 2 and len(frame.model.structure.sides) == 2:
        # These end at the walls and at the start, which leaves a scan nothing to decide.
        x = jax.lax.stop_gradient(frame.limits)
        return Reach(x, jnp.arange(2, dtype=x.dtype), jnp.ones(2, bool), jnp.zeros((), x.dtype))
    highest = np.asarray(cutoff(elements, problem.x0.dtype), problem.x0.dtype)
    cells = QUICK_CELLS if elements <= FEW else CELLS
    return _reach(cells, apart, *jax.lax.stop_gradient((problem, frame, window)), highest)


@functools.partial(jax.jit, static_argnums=(0, 1))  # Meshes of many sizes then share one trace.
def _reach(
    cells: int,
    apart: bool,
    problem: InitialValueProblem,
    frame: Frame,
    window: Window,
    highest: Array,
) -> Reach:
    x0, dtype = problem.x0[0], problem.x0.dtype
    even = np.linspace(0, 1, cells + 1, dtype=dtype)
    spread = 0.0 if problem.start is None else jnp.sqrt(problem.start._variance()[0])
    ruler = Ruler.around(x0, frame.limits, _unit(frame, window, x0) + spread)
    farthest, nearest = ruler.farthest(frame.edges), jnp.full(2, jnp.inf, dtype)
    if apart and isinstance(problem.start, start.Points):  # No point may lie in an edge's element.
        nearest = jnp.abs(problem.start.values - frame.limits[None]).min(axis=0) / BELOW

    def scan(state: _Pass) -> _Pass:
        v = state.next
        (x, volume), dv = ruler.positions(v), jnp.diff(v)
        b, a = window.coefficients(frame, x)
        b *= -INWARD.astype(dtype)[None, :, None]
        initial = start_levels(problem.start, x0, x)
        if apart and initial is not None:  # Only what paths do beyond the points counts.
            initial = jnp.where(initial > 0, HIGHEST, initial)
        level, passage = levels(window, b, a, volume, v, initial)
        level = passage if apart else level
        whole = v[:, -1] >= farthest[:, 0]
        stake = _stakes(level, jnp.abs(x - x0), frame.absorbs & whole, apart)
        inside = safe_divide(highest - stake[:, :-1], jnp.diff(stake)).clip(0, 1)
        inside = jnp.where(stake[:, 1:] < highest, 1, inside)
        need = _need(
            frame,
            window,
            x,
            b,
            a,
            middles(volume) * dv,
            level,
            0.0 if apart else spread,
            highest,
            nearest,
        )
        need = jnp.where((inside > 0) & (need < jnp.inf), need, 0)
        need *= jnp.exp(-middles(stake.clip(0, highest)) / ORDER)

        # The first pass is short, which usually serves. If a path may get further, all is scanned.
        beyond, coarse = jnp.where(frame.absorbs, RAREST, highest + 8), summed(need)
        short = (state.number == 0) & ~whole & (passage[:, -1] < beyond)
        settled = (need <= jnp.maximum(COARSEST, 3 * coarse[:, -1:] / cells)).all()
        settled &= ~short.any() & ~state.short

        def following() -> Points:
            """The next pass ends a little further out, and crowds where this one was coarse."""
            end = jnp.where(stake < highest + 5, v[:, -1:], v).min(axis=1, keepdims=True)
            end = jnp.maximum(end, v[:, 1:2])
            blend = 2 * safe_divide(coarse, coarse[:, -1:]) + safe_divide(v, end).clip(max=1)
            finer = jax.vmap(interpolated)(blend[:, -1:] * even[None], blend, jnp.minimum(v, end))
            finer = jnp.where(even[None] == 1, end, finer)
            return jnp.where(short[:, None], farthest * even[None] ** 1.5, finer)

        finer = jax.lax.cond(for_whole_batch(~settled), following, lambda: v)
        kept = jnp.minimum(v, jnp.sum(inside * dv, axis=1, keepdims=True))
        found = short.any(), kept, summed(need * inside), stake[:, -1], whole
        return _Pass(state.number + 1, settled, finer, *found)

    plain_walls = (frame.walls & ~frame.edges)[:, None]
    # The first pass is even near the start, where the law usually lies, and thins out beyond.
    v = jnp.minimum(farthest, FIRST) * (even + even**6)[None] / 2
    v = jnp.where(plain_walls, farthest * even[None], v)
    first = _Pass(jnp.int32(0), jnp.bool_(False), v, jnp.bool_(False), v, v, v[:, 0], v[:, 0] > 0)

    def unsettled(state: _Pass) -> Array:
        return ~state.settled & (state.number < MOST_PASSES)

    *_, v, need, stake, whole = jax.lax.while_loop(unsettled, scan, first)
    at_limits = jnp.isfinite(frame.limits) & whole & (stake < highest)
    x = jnp.where(
        at_limits[:, None] & (even[None] == 1), frame.limits[:, None], ruler.positions(v)[0]
    )
    lost = jnp.where(at_limits | (stake >= highest), 0, jnp.exp(-stake)).sum()
    x, need = jnp.append(x[0, ::-1], x[1, 1:]), jnp.append(-need[0, ::-1], need[1, 1:])
    return Reach(x, need, at_limits, lost)


def _unit(frame: Frame, window: Window, x0: Array) -> Array:
    """How far the noise takes a path, before its drift takes over or the noise itself changes."""
    b, a = (jnp.abs(c).max() for c in window.coefficients(frame, x0))
    far = jnp.where(a > 0, jnp.sqrt(2 * a * window.last), 1e-3 * b * window.last)
    steps = far * np.geomspace(1e-20, 1, 32, dtype=x0.dtype)
    x = x0 + steps[None] * INWARD.astype(x0.dtype)[:, None]
    there = [jnp.abs(c).max(axis=0) for c in window.coefficients(frame, x)]
    alike = (there[0] * steps[None] <= 4 * a) & (there[1] <= 9 * a) | (a == 0)
    least = 64 * np.finfo(x0.dtype).eps * jnp.abs(x0) + steps[0] + np.finfo(x0.dtype).tiny ** 0.5
    return jnp.maximum(jnp.where(alike.all(axis=0), steps, 0).max(), least)


def _stakes(level: Points, distance: Points, exits: Flags, apart: bool) -> Points:
    """The level of what is at stake at each point: of the most that lies there or beyond it.

    Far mass weighs by its share of the variance, and a rare exit by its share of all exits. The
    density between two points has no use for the variance.
    """
    core = jnp.where((level < 2) | (np.arange(level.shape[1])[None] == 1), distance, 0).max()
    weighted = level - 2 * (not apart) * jnp.log(jnp.maximum(distance / core, 1))
    rarity = jnp.where(exits & (level[:, -1] < RAREST), level[:, -1], jnp.inf)
    rarity -= jnp.minimum(rarity.min(), RAREST)
    return jax.lax.cummin(jnp.minimum(weighted, rarity[:, None]), axis=1, reverse=True)


def _need(
    frame: Frame,
    window: Window,
    x: Points,
    b: Samples,
    a: Samples,
    dx: Cells,
    level: Points,
    spread: Array | float,
    highest: Array,
    nearest: Float[Array, " 2"],
) -> Cells:
    """Four lengths count: the law's width, and those of its tails, of σ and of layers."""
    shares, eps = window.shares, np.finfo(x.dtype).eps
    a, drift = jnp.sum(shares * a, axis=0), middles(jnp.sum(shares * b, axis=0))
    slope = safe_divide(jnp.sum(shares * jnp.abs(jnp.diff(b)), axis=0), dx)
    # The law gets to a high level only late, when it is wide.
    time = 1 / (1 / jnp.clip(window.last * middles(level) / 6, window.first, window.last) + slope)
    width = jnp.sqrt(2 * middles(a) * time)
    length = jnp.sqrt(width**2 + spread**2 * jnp.exp(-2 * slope * window.last))
    # On its way downhill the law is as wide as the drift times the spread of its time of arrival,
    # whose variance is ∫ σ² / b³ dx. That formula is for weak noise, so a few widths are taken off.
    speed = jnp.maximum(drift, 0) + width / time
    jitter = jnp.where(drift > 0, (width / speed) ** 2 / time, 0)
    travel, delay = summed(jnp.stack([dx, dx * jitter]) / speed[None])[..., 1:]
    length = jnp.fmax(length, drift * jnp.sqrt(delay) - 2 * width)
    # A law that has run downhill before the first output need not be resolved on its way.
    gone = jnp.where(drift > 0, travel < window.first / 2, slope * window.first > 5)
    length += jnp.where(gone, 0.5, 1e-3) * jnp.maximum(jnp.abs(drift) * time - 5 * width, 0)

    # At a wall the law has a layer. At an edge it is a power, which is followed to some depth.
    gaps = jnp.abs(x[None] - frame.limits[:, None, None])
    layer = jnp.fmin(jnp.sqrt(2 * a * window.first), a / jnp.abs(b).max(axis=0))[:, -1]
    depth = (jnp.exp(-DEPTH * highest)) * jnp.where(level[None] < 2, gaps, 0).max(axis=(1, 2))
    depth = jnp.minimum(depth, nearest) + 1e3 * eps * jnp.abs(frame.limits)
    layer = jnp.where(frame.edges, depth, layer)[:, None, None]
    layers = jnp.where(jnp.isfinite(gaps[..., 1:]), jnp.abs(jnp.diff(jnp.log(gaps + layer))), 0)
    above = middles(jnp.where(frame.edges[:, None, None], gaps / (gaps + layer), 1).prod(axis=0))
    noise = safe_divide(jnp.abs(jnp.diff(a)), 2 * middles(a))
    # Once it has settled, the law also falls back up the slope that it came down.
    downhill = jnp.maximum(drift, 0) * safe_divide(dx, middles(a)) * gone * (level[:, 1:] < 2)
    height = summed(downhill)
    downhill *= jnp.exp((height[:, 1:] - height[:, -1:]) / ORDER)
    rise = jnp.minimum(jnp.maximum(jnp.abs(jnp.diff(level)), downhill), 100)
    terms = dx / length, PER_LEVEL * rise * above, noise * above, PER_LAYER * layers.sum(axis=0)
    return jnp.sqrt(sum(term * term for term in terms))
