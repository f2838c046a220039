"""How far the law reaches, and how finely it must be resolved there.

The model is scanned from the start outward on both sides, a few times, each closing in on the law.
The mesh ends where the law's level, which `levels.py` defines, passes a cutoff.

The need of a cell of the scan is its width in the shortest length ℓ on which the law may change
there, and the elements share the need evenly. It is lowered where little is at stake. An element of
width h with the mass m is taken to err by m (h / ℓ)^ORDER. That is the same for all elements if h
goes like ℓ m^(−1 / ORDER), so the need is multiplied by exp(−level / ORDER).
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
    PerPoint,
    Ruler,
    Samples,
    Window,
    interpolated,
    levels,
    middles,
    start_levels,
    summed,
)

# A scan has so many cells on each side. More place the elements better, but up to `FEW` elements a
# fine scan would cost more than the solve.
QUICK_CELLS, CELLS, FEW = 31, 255, 6
# A scan is repeated until no cell needs more than the first figure, or than three times the mean. A
# lower one resolves thinner features, in more passes.
COARSEST, MOST_PASSES = 1.5, 10
# These four share the elements between the bulk of the law and its tails and layers. More for the
# tails usually helps the moments and costs the density. They suit `benchmarks/known_laws.py`.
ORDER = 16.0  # An element's error goes like this power of its width, and like its mass.
PER_LEVEL = 0.3  # The need of a fall of the density by a factor e,
PER_LAYER = 0.7  # and of that factor in the distance from a limit.
DEPTH = 0.7  # An edge is approached by so many such factors for each unit of the cutoff.
# For the density at a point, an edge is approached so many times closer than the point is. More
# keeps the point further from the edge's element, and takes elements from the bulk.
BELOW = 100.0
# The v up to which the first pass goes, which is 30,000 units. Further out, fewer laws need a
# second pass for their range, and more for their detail.
FIRST = 11.0
# An absorbing wall is kept in the mesh up to this level, a chance of 1e-26. A higher one gives
# rarer exits, and spends elements on the way to them.
RAREST = 60.0


class Reach(NamedTuple):
    """Rising points over the range of the law, and the need that is summed up to each."""

    x: Float[Array, " points"]
    need: Float[Array, " points"]
    at_limits: Flags  # Whether the range ends at the frame's limits.
    lost: Float[Array, ""]  # About the share of the variance that lies beyond the range.


class _Pass(NamedTuple):
    """The state of the scan after a pass."""

    number: Array
    settled: Array
    next: PerPoint  # The v of the next pass.
    short: Array  # Whether this was a first pass that paths may get beyond.
    v: PerPoint  # Its points, cut off where the mesh ends.
    need: PerPoint  # Summed from the start.
    stake: Float[Array, " 2"]  # The level at its two ends.
    whole: Flags  # Whether it went as far as any can.


def cutoff(elements: int, dtype: np.dtype) -> float:
    """Return the level at which the mesh ends.

    The mass that is cut off falls like the ninth power of the elements, down to a little below the
    rounding. So a finer mesh is wider too, and the gap between two meshes shows both errors.
    """
    return float(min(3 + 9 * np.log(elements), -1.3 * np.log(np.finfo(dtype).eps)))


def reach_of(
    problem: InitialValueProblem, frame: Frame, window: Window, elements: int, apart: bool = False
) -> Reach:
    """Scan the model for the range and the need of a mesh. The result has no derivatives.

    With `apart`, the mesh must resolve the law from each starting point by itself, as a likelihood
    needs, and not their mixture. Then the start's spread does not smooth the law, the variance does
    not weigh the tails, and only Chernoff's bound holds, since a point may lie where the stationary
    density is tiny.
    """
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
    """Repeat the scan until its cells resolve the need, and join its two sides."""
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

        def following() -> PerPoint:
            """Return the next pass's points, which crowd where this one was coarse."""
            end = jnp.where(stake < highest + 5, v[:, -1:], v).min(axis=1, keepdims=True)
            end = jnp.maximum(end, v[:, 1:2])
            blend = 2 * safe_divide(coarse, coarse[:, -1:]) + safe_divide(v, end).clip(max=1)
            finer = jax.vmap(interpolated)(blend[:, -1:] * even[None], blend, jnp.minimum(v, end))
            finer = jnp.where(even[None] == 1, end, finer)
            return jnp.where(short[:, None], farthest * even[None] ** 1.5, finer)

        finer = jax.lax.cond(for_whole_batch(~settled), following, lambda: v)
        kept = jnp.minimum(v, jnp.sum(inside * dv, axis=1, keepdims=True))
        results = short.any(), kept, summed(need * inside), stake[:, -1], whole
        return _Pass(state.number + 1, settled, finer, *results)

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
    """Return how far the noise takes a path, before the drift takes over or the noise changes.

    That is the longest step d, up to σ √T, at which |b| d ≤ 4a and σ has at most tripled. It sets
    how closely the first pass looks at the start. With σ √T alone, two wells at T = 1e17 are off by
    1e-4 on 24 elements, in place of 5e-8.
    """
    b, a = (jnp.abs(c).max() for c in window.coefficients(frame, x0))
    far = jnp.where(a > 0, jnp.sqrt(2 * a * window.last), 1e-3 * b * window.last)
    steps = far * np.geomspace(1e-20, 1, 32, dtype=x0.dtype)
    x = x0 + steps[None] * INWARD.astype(x0.dtype)[:, None]
    there = [jnp.abs(c).max(axis=0) for c in window.coefficients(frame, x)]
    alike = (there[0] * steps[None] <= 4 * a) & (there[1] <= 9 * a) | (a == 0)
    least = 64 * np.finfo(x0.dtype).eps * jnp.abs(x0) + steps[0] + np.finfo(x0.dtype).tiny ** 0.5
    return jnp.maximum(jnp.where(alike.all(axis=0), steps, 0).max(), least)


def _stakes(level: PerPoint, distance: PerPoint, exits: Flags, apart: bool) -> PerPoint:
    """Return the level of what is at stake at each point: of the most that lies there or beyond.

    Far mass weighs by its share of the variance, so by the square of its distance in widths of the
    bulk, where the level is below 2. A rare exit weighs by its share of all exits. With `apart` the
    variance does not count.
    """
    core = jnp.where((level < 2) | (np.arange(level.shape[1])[None] == 1), distance, 0).max()
    weighted = level - 2 * (not apart) * jnp.log(jnp.maximum(distance / core, 1))
    rarity = jnp.where(exits & (level[:, -1] < RAREST), level[:, -1], jnp.inf)
    rarity -= jnp.minimum(rarity.min(), RAREST)
    return jax.lax.cummin(jnp.minimum(weighted, rarity[:, None]), axis=1, reverse=True)


def _need(
    frame: Frame,
    window: Window,
    x: PerPoint,
    b: Samples,
    a: Samples,
    dx: Cells,
    level: PerPoint,
    spread: Array | float,
    highest: Array,
    nearest: Float[Array, " 2"],
) -> Cells:
    """Return each cell's width, in the shortest length on which the law may change there.

    This is a heuristic. It is the root of the sum of the squares of four terms:

    - The cell's width over the law's. For a drift with the slope −k the variance is σ² t at first,
      and of the order σ² / k later. So the law's width is taken as σ √τ with 1 / τ = 1 / t + |b′|.
    - The change of the level, which is that of the logarithm of the density in a tail.
    - The change of log σ, since the density goes like 1 / σ² where σ changes quickly.
    - The change of the logarithm of the distance from a limit, down to the depth of its layer.

    The figures below are errors of the moments without a term and with it. Names in quotes are
    those of `benchmarks/known_laws.py`.
    """
    shares, eps = window.shares, np.finfo(x.dtype).eps
    a, drift = jnp.sum(shares * a, axis=0), middles(jnp.sum(shares * b, axis=0))
    slope = safe_divide(jnp.sum(shares * jnp.abs(jnp.diff(b)), axis=0), dx)
    # For a Brownian motion a level goes like 1 / t. So a place gets to the level 6, where the law
    # begins to count, at level / 6 of the last time. A random start adds its spread, as far as the
    # drift has not contracted it.
    time = 1 / (1 / jnp.clip(window.last * middles(level) / 6, window.first, window.last) + slope)
    width = jnp.sqrt(2 * middles(a) * time)
    length = jnp.sqrt(width**2 + spread**2 * jnp.exp(-2 * slope * window.last))
    # On its way downhill the law is as wide as the drift times the spread of its time of arrival.
    # Crossing dx takes dx / b, give or take σ √(dx / b) / b, so that variance is ∫ σ² / b³ dx. This
    # holds for weak noise, so the noise's own speed is added to b, and two widths are taken off. On
    # 8 elements "repelled" is off by 2e-1 without it, and by 8e-5 with it.
    speed = jnp.maximum(drift, 0) + width / time
    jitter = jnp.where(drift > 0, (width / speed) ** 2 / time, 0)
    travel, delay = summed(jnp.stack([dx, dx * jitter]) / speed[None])[..., 1:]
    length = jnp.fmax(length, drift * jnp.sqrt(delay) - 2 * width)
    # A law that has run downhill before the first output need not be resolved on its way. |b| τ is
    # about the distance that is left to run, and half of it counts, up to five widths from the end.
    # On 24 elements "stiff, weak noise" is off by 1e-1 without it, and by 4e-12 with it. The small
    # share elsewhere bounds the need of a law with hardly any noise.
    gone = jnp.where(drift > 0, travel < window.first / 2, slope * window.first > 5)
    length += jnp.where(gone, 0.5, 1e-3) * jnp.maximum(jnp.abs(drift) * time - 5 * width, 0)

    # At a wall the law has a layer, of the width σ √t at first, or a / |b| if the drift presses on
    # it. At an edge it is a power of the distance, which is followed to some depth.
    gaps = jnp.abs(x[None] - frame.limits[:, None, None])
    layer = jnp.fmin(jnp.sqrt(2 * a * window.first), a / jnp.abs(b).max(axis=0))[:, -1]
    depth = (jnp.exp(-DEPTH * highest)) * jnp.where(level[None] < 2, gaps, 0).max(axis=(1, 2))
    depth = jnp.minimum(depth, nearest) + 1e3 * eps * jnp.abs(frame.limits)
    layer = jnp.where(frame.edges, depth, layer)[:, None, None]
    layers = jnp.where(jnp.isfinite(gaps[..., 1:]), jnp.abs(jnp.diff(jnp.log(gaps + layer))), 0)
    # Below that depth one element holds the power, so the level and σ ask for nothing there. On 8
    # elements "root, far beyond it" is off by 2e-3 without this factor, and by 4e-10 with it.
    above = middles(jnp.where(frame.edges[:, None, None], gaps / (gaps + layer), 1).prod(axis=0))
    # Where σ = 1 + 0.8 tanh(20 x − 8), the estimate on 24 elements is 5e-4 without this term, and
    # 5e-8 with it. CIR would be better without it, by up to three digits on 4 elements.
    noise = safe_divide(jnp.abs(jnp.diff(a)), 2 * middles(a))
    # Once it has settled, the law also falls back up the slope that it came down, like exp(Φ). The
    # levels do not show that, as paths have been there. On 8 elements "pressed against a wall" has
    # no digit without this term, and four with it. A law that is still on its way may lose two.
    downhill = jnp.maximum(drift, 0) * safe_divide(dx, middles(a)) * gone * (level[:, 1:] < 2)
    height = summed(downhill)
    downhill *= jnp.exp((height[:, 1:] - height[:, -1:]) / ORDER)
    rise = jnp.minimum(jnp.maximum(jnp.abs(jnp.diff(level)), downhill), 100)
    terms = dx / length, PER_LEVEL * rise * above, noise * above, PER_LAYER * layers.sum(axis=0)
    return jnp.sqrt(sum(term * term for term in terms))
