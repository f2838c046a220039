"""A scan of the model, and how little of the law can lie at each of its points.

Each point gets a level, and the law has at most about exp(−level) of its mass there. The level is
the larger of two bounds:

- Chernoff's. If ψ rises outward and L ψ = λ ψ, then exp(−λ t) ψ(X) is a martingale. So a path gets
  to x within a time T with a probability below exp(λ T) E ψ(X₀) / ψ(x). The best of a few λ counts.
- The potential's. As a share of the stationary density exp(∫ b / a) / a, the law is nowhere much
  denser than at a place that it had to pass.

Here b is the drift away from the start, and a = σ² / 2. `_steady` derives both. They only choose
the mesh, so a poor level costs digits that the estimate then reports.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.start import Normal, Start
from .._support.numerics import safe_divide, sums
from .._support.types import Time
from .frame import INWARD, Flags, Frame, Pair

# A running sum or a search is written as a sum over all pairs of points, up to so many pairs. That
# is one kernel where the usual way is several, but its work grows with the square of the points.
MOST_PAIRS = 10_000
# The values of λ T. For a Brownian motion the best one is the level itself. The least serves a law
# that is far wider than its noise makes it, and the largest one that grows exponentially. More of
# them would tighten the bound and slow the scan.
RATES = np.array([1e-3, 2, 12, 36, 200])
# Beyond its outermost points a start is taken to fade over this share of its standard deviation. A
# sharper end draws thinner elements, and a softer one wastes range.
SKIRT = 0.05
HIGHEST = 1e6  # It stands for an infinite level.

# These have a row for each side of the start, the lower first. Each row runs outward.
PerPoint = Float[Array, "2 points"]
Cells = Float[Array, "2 cells"]
Samples = Float[Array, "samples 2 points"]


class Window(NamedTuple):
    """The outputs that one mesh serves, counted from t0, and times at which to read the model."""

    first: Time
    last: Time
    ts: Float[Array, " samples"]
    borders: Float[Array, "2 samples"]  # Each of `ts` stands for the times between these,
    shares: Float[Array, "samples 1 1"]  # and for this share of all.

    @staticmethod
    def steady(first: Time, last: Time, t: Time) -> "Window":
        """Return the window of a model that is the same at all times."""
        return Window(first, last, t[None], jnp.full((2, 1), t), jnp.ones((1, 1, 1), t.dtype))

    def coefficients(self, frame: Frame, u: Array) -> tuple[Array, Array]:
        """Return b and a of the frame's coordinate u, at each sample.

        The frame's speed is its mean between the borders, so that its jumps count.
        """
        b, a = jax.vmap(frame.coefficients, (0, None))(self.ts, u)
        if not frame.moves:
            return b, a

        def speed(before: Time, after: Time) -> Array:
            return safe_divide(frame.located(before, frame.placed(after, u)) - u, after - before)

        return b - jax.vmap(speed)(*self.borders), a


class Ruler(NamedTuple):
    """A coordinate v ≥ 0 on each side of the start.

    With z = unit · sinh v, the distance from the start is z / (1 + z / room), where `room` is that
    to the limit. So even steps in v are even near the start, and then spread out geometrically, or
    crowd geometrically towards a limit.
    """

    x0: Float[Array, ""]
    limits: Pair
    unit: Float[Array, "2 1"]

    @staticmethod
    def around(x0: Array, limits: Pair, unit: Array) -> "Ruler":
        room = jnp.abs(limits - x0)[:, None]
        return Ruler(x0, limits, jnp.minimum(unit, jnp.where(room > 0, room, jnp.inf)))

    @property
    def room(self) -> Float[Array, "2 1"]:
        return jnp.abs(self.limits - self.x0)[:, None]

    def positions(self, v: PerPoint) -> tuple[PerPoint, PerPoint]:
        """Return x and |dx/dv|. Near a limit x is counted from there, which keeps its digits."""
        outward, room = -INWARD.astype(v.dtype)[:, None], self.room
        grown, unit = jnp.exp(v), jnp.where(room > 0, self.unit, 0)
        free = unit * (grown - 1 / grown) / 2
        left = 1 / (1 + safe_divide(free, room))
        near = self.limits[:, None] - outward * room * left
        x = jnp.where(left < 0.5, near, self.x0 + outward * free * left)
        return x, (free + unit / grown) * left * left

    def farthest(self, edges: Flags, roundings: int = 16) -> Float[Array, "2 1"]:
        """Return the v at which a scan ends: next to a limit, closer to an edge, or very far out.

        It stays so many `roundings` away from a limit. For a large v the distance that is left is
        room² / z with z = unit · exp(v) / 2, which is solved for v.
        """
        room, eps = self.room, np.finfo(self.x0.dtype).eps
        closest = jnp.where(edges[:, None], eps**1.5 * room, 1e-3 * self.unit)
        closest = jnp.maximum(closest, roundings * eps * jnp.abs(self.limits)[:, None])
        end = (jnp.log(2 * room / self.unit) + jnp.log(room / closest)).clip(1, -3 * np.log(eps))
        return jnp.where(jnp.isfinite(room) & (room > 0), end, -1.3 * np.log(eps) * (room > 0))


def middles(values: Array) -> Array:
    return (values[..., 1:] + values[..., :-1]) / 2


def summed(cells: Array) -> Array:
    """Return the running sums of the cells from the start to each point. They cannot overflow."""
    count, most = cells.shape[-1], np.finfo(cells.dtype).max / 2 / cells.shape[-1]
    bounded = jnp.where(cells < most, jnp.maximum(cells, -most), most)
    if count * count > MOST_PAIRS:
        return jnp.cumsum(jnp.concatenate([0 * bounded[..., :1], bounded], -1), -1)
    return bounded @ np.tri(count + 1, count, -1, dtype=cells.dtype).T


def interpolated(x: Array, known: Array, values: Array) -> Array:
    """Interpolate as `jnp.interp` does, but in one kernel if the arrays are small."""
    if len(x) * len(known) > MOST_PAIRS:
        return jnp.interp(x, known, values)
    x, before, after = x[:, None], known[None, :-1], known[None, 1:]
    cells = np.arange(len(known) - 1)[None]
    within = ((before <= x) | (cells == 0)) & (~(after <= x) | (cells == len(known) - 2))
    share = safe_divide(x - before, after - before).clip(0, 1)
    lines = values[None, :-1] + share * jnp.diff(values)[None]
    return jnp.divide(*sums(jnp.where(within, lines, 0), within.astype(lines.dtype)))


def start_levels(start: Start | None, x0: Array, x: PerPoint) -> PerPoint | None:
    """Return the levels of a random start: a Gaussian's, or 0 between the outermost points."""
    if start is None:
        return None
    gaps, variance = x - x0, start._variance()[0]
    if not isinstance(start, Normal):
        offsets, masses = start._points(0)
        offsets = jnp.where(masses > 0, offsets[0], 0)
        gaps, variance = gaps - gaps.clip(offsets.min(), offsets.max()), SKIRT**2 * variance
    return jnp.where(gaps == 0, 0, gaps**2 / (2 * variance))


def levels(
    window: Window, b: Samples, a: Samples, volume: PerPoint, v: PerPoint, initial: PerPoint | None
) -> Float[Array, "2 2 points"]:
    """Return the levels, and Chernoff's alone, which never fall again further out.

    `volume` is |dx/dv|, and `initial` holds the levels of a random start.

    Where the model changes in time, the bounds are those of its strongest noise and outward drift.
    A short pulse would make them far too wide. So the path is also taken as one with the mean
    drift, displaced by ∫ (b − mean) dt, and each point gets the mean drift's level from one range
    of that integral further in. This is a heuristic where b depends on x. Without it, 8 elements
    give no digit after a pulse of 0.002 of the horizon, in place of six.
    """
    if len(b) == 1:
        return _steady(window.last, b[0], a[0], volume, v, initial)
    mean = jnp.sum(window.shares * b, axis=0)
    each = jax.vmap(_steady, (None, 0, None, None, None, None))
    strongest, usual = each(window.last, jnp.stack([b.max(0), mean]), a.max(0), volume, v, initial)
    path = jnp.cumsum(window.last * window.shares * (b - mean[None]), axis=0)
    carried = jnp.maximum(jnp.ptp(path, axis=0), 1e-3 * volume)
    moves = summed(middles(safe_divide(volume, carried)) * jnp.diff(v))
    shifted = jax.vmap(jax.vmap(interpolated), (None, None, 0))(moves - 1, moves, usual)
    return jnp.fmax(strongest, shifted)


def _steady(
    horizon: Array,
    b: PerPoint,
    a: PerPoint,
    volume: PerPoint,
    v: PerPoint,
    initial: PerPoint | None,
) -> Float[Array, "2 2 points"]:
    """Return both kinds of level for coefficients that do not change over the horizon T.

    For Chernoff's bound, time is counted in T and the state in y = ∫ dx / (σ √T). By Itô's rule y
    has the noise 1 and the drift β = √T (b / σ − σ′ / 2). With the potential Φ = ∫ b / a, that is

        β dy = dΦ / 2 − d(log a) / 4.

    `_log_psi` solves for ψ, and the bound's level is the largest log ψ(x) − log E ψ(X₀) − λ T. For
    a point start E ψ(X₀) is 1. For a random one it is taken as its largest term up to x, which is
    that of ψ exp(−initial).

    For the potential's bound, let m = exp(Φ) / a. The law's density over m solves the backward
    equation, so by the maximum principle it never exceeds the largest value that it has had at any
    z between the start and x. The level is thus the largest log m(z) − log m(x), if the law's
    density at z is taken to be of order 1 in the measure that the code gives m. That last step is a
    heuristic.
    """
    tiny, dv, on_edge = np.finfo(b.dtype).tiny, jnp.diff(v), a[:, :1] == 0
    # The floor keeps Φ finite where there is no noise.
    a = jnp.maximum(a, 1e-9 * jnp.abs(b) * volume + 16 * tiny)
    log_a, potential = jnp.log(a), middles(b * (volume / a)) * dv
    # `push` is β dy for each cell.
    dy = middles(volume * jax.lax.rsqrt(2 * a)) * dv * jax.lax.rsqrt(horizon)
    push, rates = potential / 2 - jnp.diff(log_a) / 4, jnp.asarray(RATES[:, None, None], b.dtype)
    logs = _log_psi(rates, dy[None], push[None])
    if initial is not None:
        logs -= jax.lax.cummax(logs - initial[None], axis=2)

    # Towards an edge the density counts. In a wide tail the mass does, and also from a start on an
    # edge, where the density may be infinite.
    measure = jnp.where(on_edge, volume * jnp.tanh(v), jnp.maximum(volume, volume[:, :1]))
    density = summed(potential) - log_a + jnp.log(measure + tiny)
    density = jnp.where(np.arange(density.shape[1])[None] == 0, density[:, 1:2], density)
    below = jax.lax.cummax(density, axis=1) - density
    below = below if initial is None else jnp.minimum(below, initial)
    passage = functools.reduce(jnp.maximum, logs - rates)
    return jnp.fmin(jnp.stack([jnp.maximum(passage, below), passage]), HIGHEST)


def _log_psi(rates: Array, dy: Array, push: Array) -> Float[Array, "rates 2 points"]:
    """Return log ψ at each point, where ψ″ / 2 + β ψ′ = λ ψ, and ψ = 1 and ψ′ = 0 at the start.

    A cell has the width h in y and a constant β, so it is solved exactly, however strong the drift.
    With p = β h and R = √(p² + 2 λ h²), the two solutions change over it by the factors exp(R − p)
    and exp(−R − p). Let q = ψ′ / ψ where the cell begins, and f = exp(−2 R). Matching ψ and ψ′
    there gives

        lower = (R + p) + (R − p) f,    upper = (R − p) + (R + p) f,    width = h (1 − f),
        ψ grows by the factor exp(R − p) (lower + width q) / (2 R),
        q becomes (2 λ width + upper q) / (lower + width q).

    R − |p| is computed as 2 λ h² / (R + |p|). All terms are then positive, so none cancel.
    """
    decay = jnp.sqrt(2 * rates) * jnp.minimum(dy, 1e12)
    root = jnp.sqrt(push * push + decay * decay) + 1e-12
    large = root + jnp.abs(push)
    small = decay * (decay / large) + 1e-30
    plus, minus = jnp.where(push > 0, large, small), jnp.where(push > 0, small, large)
    fading = jnp.exp(-2 * root)
    width = jnp.where(root < 1e-3, 2 * root, 1 - fading) * jnp.minimum(dy, 1e12)
    lower, upper = plus + minus * fading, minus + plus * fading

    def carry(i: Array, slopes: Array) -> Array:
        slope, low, up, wide = (a[..., i] for a in (slopes, lower, upper, width))
        after = (2 * rates[..., 0] * wide + up * slope) / (low + wide * slope)
        return jax.lax.dynamic_update_index_in_dim(slopes, after, i + 1, -1)

    slopes = jax.lax.fori_loop(0, root.shape[-1] - 1, carry, jnp.zeros_like(root))
    return summed(minus + jnp.log((lower + width * slopes) / (2 * root)))
