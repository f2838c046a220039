"""The law at t = ∞, from Feller's closed forms.

With the potential Φ = ∫ b / a, the scale density is s = exp(−Φ) and the speed density is
m = exp(Φ) / a. An end of the domain takes paths for good if it is an absorbing wall, or if ∫ s is
finite there and nothing pushes them back. If no end takes any, the law is m, provided that ∫ m is
finite. Otherwise, with A(x) = ∫ s from the lower end and B(x) = ∫ s to the upper, a path ends above
with the probability A / (A + B), after the mean time

    (B(x) ∫_low^x A m + A(x) ∫_x^high B m) / (A + B).

For an end that takes none, its factor and the divisor are 1. All terms are positive and are held as
logarithms, so a mean time of 1e22 keeps its digits. No matrix is needed, and so the mesh is fine.

A scan of the whole domain first finds what each end does, and where the wells lie. It reads m and s
for a unit of its own coordinate v, which is negative below the start.

The formulas are in Karlin and Taylor, "A Second Course in Stochastic Processes", 1981, chapter 15.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from .._expansion.elements import (
    DEGREE,
    ENDS,
    NODES,
    TO_INTEGRAL,
    WEIGHTS,
    Mesh,
    Nodal,
    both_ends,
    outermost,
)
from .._law.density import POWERS, Density, Spans
from .._model.problem import InitialValueProblem, Status
from .._model.start import MAX_DRAWS
from .._support.numerics import safe_divide
from .._support.types import Time
from .frame import INWARD, Flags, Frame, Pair, frame_of
from .generator import one_sided
from .levels import Ruler
from .mesh import at_time, layout_of
from .reach import ORDER, Reach, cutoff
from .snapshot import Snapshot, density_of, first_weights

# The long run takes so many times the elements of a finite time. More resolve narrower wells, and
# cost memory in every law of the same solve, which is padded to that size.
FINER = 16
# Two powers at an edge count as the same within this gap. It must be more than float32 is off by in
# a power, and less than models differ by.
SAME_POWER = 1e-2
# From the values at the nodes to the integrals up to each.
RUNNING = np.polynomial.legendre.legvander(2 * NODES - 1, DEGREE + 1) @ TO_INTEGRAL
# Each pass closes in on the wells by a factor of about 30. More find narrower ones, and cost time.
CELLS, PASSES = 512, 4
# An integral counts as finite if it falls by this share for each factor e in the distance. A higher
# share takes more slow powers for infinite, and a lower one may take rounding for a fall.
DECAYS = 1e-3
ROUNDINGS = 256  # The scan ends so far from an edge, which leaves room for elements there.
# A cell draws no more points than a change of the logarithm by this much does. With a higher cap,
# steep slopes that hold no mass take more points from the wells.
STEEPEST = 30.0

PerPoint = Float[Array, " points"]
Cells = Float[Array, " cells"]


def long_run(
    problem: InitialValueProblem, elements: int, twist: Array
) -> tuple[Density, Int[Array, ""], Array]:
    """Return the law, the status, and the share of the variance that may lie beyond the mesh."""
    frame, t = frame_of(problem), jnp.asarray(problem.t0)
    reach, (takes, finite, status) = scanned(problem, frame, elements)
    layout = layout_of(frame, t[None], reach, None, FINER * elements, twist)
    mesh, singular = at_time(frame, layout, t), layout.at_limits & frame.edges
    b, a = _coefficients(frame, t, mesh, singular)
    volume = jnp.log(mesh.slopes())
    rises = (safe_divide(b, a) * mesh.slopes()) @ RUNNING.T.astype(t.dtype)
    log_a = jnp.log(jnp.where(a > 0, a, 1))
    heaviest = jnp.argmax(jnp.cumsum(rises[:, -1]) + (volume - log_a)[:, -1])
    potential = running_from(heaviest, rises[:, -1])[:-1, None] + rises
    speed, scale = potential - log_a + volume, volume - potential

    def integrals(logs: Nodal) -> tuple[Nodal, Nodal]:
        """Return log ∫ exp(logs), from the lower end to each node and from each to the upper."""
        above = _running(logs[::-1, ::-1], mesh, singular[::-1], True)[::-1, ::-1]
        return _running(logs, mesh, singular, False), above

    below, above = integrals(scale)
    total = jnp.where(takes.all(), below[-1, -1], 0)
    below, above = jnp.where(takes[0], below, 0), jnp.where(takes[1], above, 0)
    lower, upper = integrals(below + speed)[0], integrals(above + speed)[1]
    times = jnp.logaddexp(above + lower, below + upper) - total
    start = first_weights(problem, mesh)

    def averaged(logs: Nodal, wanted: Array) -> Array:
        """Return the mean of exp(logs) over the start, or 1 if it is not `wanted`."""
        values = jnp.exp(jnp.where(wanted, logs, 0))
        return start @ jnp.append(values[:, :-1], values[-1, -1])

    shares = jnp.stack([averaged(logs - total, takes.all()) for logs in (above, below)])
    ended = jnp.where(takes.all(), shares / shares.sum(), takes.astype(t.dtype))
    ends_at_walls = takes.any() & (frame.absorbs == takes).all() & finite
    lived = jnp.where(ends_at_walls, averaged(times, ends_at_walls), jnp.inf)

    # Where a goes like the distance d, m goes like d^(p − 1) with p = b d / a. A small p then keeps
    # its digits, which it would lose in a difference of logarithms.
    pushes = both_ends(b.ravel()) * both_ends(jnp.diff(mesh.ends)) * INWARD.astype(t.dtype)
    powers = safe_divide(pushes, jnp.stack([a[0, -1], a[-1, 0]]))
    weights, top = _masses(speed, mesh, singular, jnp.where(powers > 0, powers, jnp.inf))
    weights *= jnp.exp(top - top.max())
    weights = jnp.where(takes.any(), 0, weights / weights.sum())
    absorbed, none = jnp.where(frame.absorbs, ended, 0), jnp.zeros_like(ended)
    places = jnp.where(takes, frame.limits, both_ends(mesh.ends))
    now = Snapshot(t, mesh, weights, absorbed, Spans.atoms(absorbed, places), none, lived)
    law = density_of(frame, layout.at_limits, now, Spans.atoms(ended - absorbed, places))
    # Without noise the paths end in points, which these formulas do not describe.
    return law, status, jnp.where((a[:, 1:-1] == 0).any(), jnp.inf, reach.lost)


def _coefficients(frame: Frame, t: Time, mesh: Mesh, singular: Flags) -> tuple[Nodal, Nodal]:
    """Return b and a at the nodes, with a corrected for the rounding of x next to an edge.

    Most of the mass may lie so close to an edge other than 0 that x is rounded there. That is so
    only where a goes like the distance, so a is scaled by the node's true distance over its rounded
    one. Without this, the law Beta(6, 0.02) is off by 0.9 in place of 5e-13.
    """
    x = one_sided(mesh)
    b, a = frame.coefficients(t, x)
    for edge, is_edge in zip(both_ends(mesh.ends), singular, strict=True):
        ratio = jax.lax.stop_gradient(safe_divide(mesh.places(origin=edge), x - edge))
        a *= jnp.where(is_edge & (ratio > 0), ratio, 1)
    return b, a


def _masses(
    logs: Nodal, mesh: Mesh, singular: Flags, likely: Pair | None = None
) -> tuple[Nodal, Float[Array, "elements 1"]]:
    """Return the nodes' masses for the density exp(logs) in s, as factors and their logarithms.

    An element's masses are the first result times the exponential of the second.

    The element on an edge, of width h, holds a power d^(p − 1) of the distance. Its mass is thus h
    / p times the density at its inner end. The power is the slope of the logarithms across the next
    element, or the `likely` one if that is much the same. Without that choice, Beta(2e-7, 6e-7) is
    off by 0.6 in float32, in place of 2e-6.
    """
    dtype, slopes, widths = logs.dtype, mesh.slopes(), jnp.diff(mesh.ends)
    top = jax.lax.stop_gradient(logs.max(axis=1, keepdims=True))
    masses = jnp.exp(logs - top) * WEIGHTS.astype(dtype)[None]
    for end, sign in zip(ENDS.tolist(), INWARD.tolist(), strict=True):
        other, inner = end + sign, -1 - end
        density = logs[other] - jnp.log(slopes[other])
        power = 1 + (density[inner] - density[end]) / jnp.log1p(widths[other] / widths[end])
        if likely is not None:
            power = jnp.where(jnp.abs(power - likely[end]) < SAME_POWER, likely[end], power)
        on_edge = jnp.zeros(DEGREE + 1, dtype).at[inner].set(WEIGHTS[0])
        on_edge = on_edge.at[end].set(1 / jnp.clip(power, *POWERS) - on_edge[inner])
        masses = masses.at[end].set(jnp.where(singular[end], on_edge, masses[end]))
        top = top.at[end].set(jnp.where(singular[end], logs[end, inner], top[end]))
    return masses, top


def _running(logs: Nodal, mesh: Mesh, singular: Flags, mirrored: bool) -> Nodal:
    """Return log ∫ exp(logs) ds from the first node to each.

    With `mirrored`, `logs` and `singular` are given from the upper end down.
    """
    mesh = Mesh(-mesh.ends[::-1], -mesh.stretch[::-1]) if mirrored else mesh
    (masses, top), dtype, count = _masses(logs, mesh, singular), logs.dtype, len(logs)
    within = masses @ (RUNNING / WEIGHTS).T.astype(dtype)
    on_edge = outermost(singular, count)
    even = masses.sum(axis=1, keepdims=True) * NODES.astype(dtype)[None]
    within = jnp.where(on_edge[:, None], even, within)
    held, nothing = within > np.finfo(dtype).eps ** 2, np.finfo(dtype).min / 64
    within = jnp.where(held, top + jnp.log(jnp.where(held, within, 1)), nothing)
    before = logsumexp(jnp.where(np.tri(count, k=-1, dtype=bool), within[None, :, -1], nothing), 1)
    return jnp.logaddexp(before[:, None], within)


class Fate(NamedTuple):
    """What becomes of the paths."""

    takes: Flags  # Whether an end takes them for good.
    finite: Bool[Array, ""]  # Whether ∫ m is finite at the other ends.
    status: Int[Array, ""]


class _Densities(NamedTuple):
    """m = exp(Φ) · `others`[0] and s = exp(−Φ) · `others`[1], in logarithms."""

    x: PerPoint
    rises: Cells  # Of Φ.
    others: Float[Array, "2 points"]
    peak: Cells  # By how much Φ may be higher within a cell than at its ends.


def running_from(origin: Array, rises: Cells) -> PerPoint:
    """Return running sums that are 0 at a chosen point, and so keep their digits around it."""
    later = np.arange(len(rises)) >= origin
    before = jax.lax.cumsum(jnp.where(later, 0, rises), reverse=True)
    return jnp.pad(jnp.cumsum(jnp.where(later, rises, 0)), (1, 0)) - jnp.pad(before, (0, 1))


def scanned(problem: InitialValueProblem, frame: Frame, elements: int) -> tuple[Reach, Fate]:
    """Scan the whole domain for the mesh and for the fate of the paths, without derivatives."""
    problem, frame = jax.lax.stop_gradient((problem, frame))
    x0, t, dtype = jnp.asarray(problem.x0)[0], jnp.asarray(problem.t0), problem.x0.dtype
    unit = np.finfo(dtype).eps ** 0.5 * jnp.where(x0 == 0, 1, jnp.abs(x0))
    origin = jnp.clip(x0, *(frame.limits + unit * INWARD.astype(dtype) * frame.edges))
    ruler = Ruler.around(origin, frame.limits, unit)
    below, above = ruler.farthest(frame.edges, ROUNDINGS)[:, 0]
    even = np.linspace(0, 1, CELLS + 1, dtype=dtype)
    v = (above + below) * even - below
    fate = _fate(frame, t, _densities(frame, t, ruler, v), v[1] - v[0])
    spread = 0 if problem.start is None else 2 * jnp.abs(problem.start._points(MAX_DRAWS)[0]).max()

    def scan(v: PerPoint, _: None) -> tuple[PerPoint, Reach]:
        densities = _densities(frame, t, ruler, v)
        started = jnp.abs(densities.x - x0) <= spread
        reach = _reach(frame, fate, v, densities, started, 2 * cutoff(elements, dtype))
        blend = reach.need / reach.need[-1] + (v - v[0]) / (v[-1] - v[0]) / 4
        return jnp.interp(even * blend[-1], blend, v), reach

    return jax.tree.map(lambda a: a[-1], jax.lax.scan(scan, v, length=PASSES)[1]), fate


def _densities(frame: Frame, t: Array, ruler: Ruler, v: PerPoint) -> _Densities:
    """Read the speed and the scale density at the points v. Φ is summed by Simpson's rule."""
    both, limits = jnp.concatenate([v, (v[:-1] + v[1:]) / 2]), np.finfo(v.dtype)
    x, volume = (jnp.where(both < 0, *a) for a in ruler.positions(jnp.stack([-both, both]).clip(0)))
    b, a = frame.coefficients(t, x)
    a, volume = (c.clip(limits.tiny, limits.max) for c in (a, volume))
    slopes, inner = jnp.split(jnp.nan_to_num(b * (volume / a)).clip(-1e30, 1e30), [len(v)])
    rises = (slopes[:-1] + 4 * inner + slopes[1:]) / 6 * jnp.diff(v)
    peak = jnp.where((slopes[:-1] > 0) & (slopes[1:] < 0), -jnp.diff(slopes) * jnp.diff(v), 0)
    others = jnp.stack([jnp.log(volume) - jnp.log(a), jnp.log(volume)])[:, : len(v)]
    return _Densities(x[: len(v)], rises, others, peak)


def _fate(frame: Frame, t: Array, densities: _Densities, step: Array) -> Fate:
    """Make Feller's tests, by whether m and s fall over the last cell at each end.

    Near an end v is the logarithm of the distance, so a power of that has a finite integral just if
    its density in v falls. An end holds finite mass if m falls, and attracts paths if s does.
    """
    changes = jnp.stack([densities.rises, -densities.rises]) + jnp.diff(densities.others)
    plain, bounded = frame.walls & ~frame.edges, jnp.isfinite(frame.limits)
    held, attracts = plain[None] | (jnp.stack([-changes[:, 0], changes[:, -1]], 1) < -DECAYS * step)
    beside = both_ends(densities.x)
    on = jnp.where(bounded, frame.limits, beside)
    on, beside = (jnp.abs(frame.coefficients(t, x)[0]) for x in (on, beside))
    # A drift that does not vanish on an edge keeps ∫ m finite, however slowly m falls.
    pushes_back = bounded & (held | frame.edges) & (on > beside / 2)
    takes = attracts & (frame.absorbs | ~plain & ~pushes_back)
    finite = (held | takes | pushes_back).all()
    status = jnp.where(takes.any() | finite, Status.OK, Status.SPREADS)
    return Fate(takes, finite, jnp.where((takes & ~bounded).any(), Status.ESCAPES, status))


def _reach(
    frame: Frame, fate: Fate, v: PerPoint, densities: _Densities, started: Array, highest: float
) -> Reach:
    """Return the range and the need of the mesh from one pass of the scan.

    As in `reach.py`, a level is the logarithm of how far m lies below its peak, and far mass weighs
    by its share of the variance. The shares of the need are a heuristic.
    """
    x, rises, others, peak = densities
    mode = jnp.argmax(running_from(jnp.argmin(jnp.abs(v)), rises) + others[0])
    speed, ending = running_from(mode, rises) + others[0], fate.takes.any()

    # Paths that will end count from the start, and in every well that they meet on their way.
    below, above = (jnp.where(side, speed, -jnp.inf) for side in (v < 0, v >= 0))
    passed = jnp.where(v < 0, jax.lax.cummax(below, reverse=True), jax.lax.cummax(above))
    level, distance = jnp.where(ending, passed, speed.max()) - speed, x - x[jnp.argmax(speed)]
    far = safe_divide(distance, jnp.where(level < 2, jnp.abs(distance), 0).max())
    level -= 2 * jnp.log(jnp.maximum(jnp.abs(far), 1))
    level = jnp.where(jnp.where(v < 0, *fate.takes) | ending & started, 0, level)
    stake = jnp.minimum(level[:-1], level[1:]) - peak
    cells = jnp.arange(len(stake))
    first, last = (
        f(jnp.where(stake < highest, cells, e)) for f, e in ((jnp.min, CELLS), (jnp.max, 0))
    )
    inside = (cells >= first) & (cells <= last)

    # Half of the need is for the densities, and the rest for Φ, on all scales between the wells.
    change = jnp.abs(rises[None] * np.array([[1], [-1]], v.dtype) + jnp.diff(others))
    change = jnp.minimum(jnp.maximum(change[0], change[1] * ending) + peak, STEEPEST)
    edges = jnp.abs(jnp.diff(jnp.log(jnp.abs(x[None] - frame.limits[:, None]))))
    edges = jnp.where(frame.edges[:, None], edges, 0).sum(axis=0)
    parts = (
        change * jnp.exp(-stake.clip(0) / ORDER) + edges,
        jnp.diff(jnp.arcsinh(far)),
        jnp.diff(x),
    )
    parts = jnp.where(inside[None], jnp.stack(parts), 0)
    shares = np.array([[4], [3], [1]], v.dtype) * safe_divide(parts, parts.sum(1, keepdims=True))

    bounded, whole = jnp.isfinite(frame.limits), both_ends(inside)
    ends = jnp.where(whole & bounded, frame.limits, jnp.stack([x[first], x[last + 1]]))
    # Paths that end spend time where m lies, and the others have their variance there.
    counted = speed + jnp.where(ending, 0, 2 * jnp.log(jnp.abs(distance)))
    lost = jnp.where(bounded | ending & ~fate.finite, 0, _beyond(v, counted)).sum()
    need = CELLS * jnp.pad(jnp.cumsum(shares.sum(axis=0)), (1, 0))
    return Reach(jnp.clip(x, *ends).at[ENDS].set(ends), need, whole & bounded, lost)


def _beyond(v: PerPoint, logs: PerPoint) -> Pair:
    """Return twice the share of each side's ∫ exp(logs) dv that lies beyond the scan.

    A tail that is a power of x falls like exp(−k v), and so adds its last value over k. All meshes
    end with the scan, so no comparison shows this part. Without it, the estimate for Student's law
    with 2.2 degrees of freedom is 9e-11, where the error is 4e-3.
    """
    slopes, cells = both_ends(jnp.diff(logs) / jnp.diff(v)), jnp.minimum(logs[:-1], logs[1:])
    sides = jnp.stack([v[:-1] < 0, v[1:] > 0]) * jnp.diff(v)[None]
    totals = logsumexp(cells[None], axis=1, b=sides)
    shares = jnp.exp(both_ends(logs) - totals)
    return jnp.where(shares > 0, 2 * shares / jnp.maximum(slopes * INWARD.astype(v.dtype), 0), 0)
