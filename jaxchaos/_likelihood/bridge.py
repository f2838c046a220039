"""The density of a long step: short ones in a row, summed over grids of the states between.

Each grid is even in ∫ dx/σ, where the noise has the same size everywhere and the trapezoidal rule
converges geometrically. It follows the paths that reach the observation, so outliers keep their
accuracy.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from .._model.traced_model import TracedModel
from .._restart.step import inward
from .._support.derivatives import checkpoint
from .._support.numerics import LOG_ZERO, damping, runge_kutta, safe_divide
from .._support.types import Scalar, Time
from . import kalman
from .series import Steps
from .transition import (
    COUNTS,
    Aim,
    Levels,
    Points,
    aim_of,
    diffusion,
    drift,
    lamperti_distance,
    one_step,
    whole_step,
)

# The widest gap between nodes, in standard deviations of one substep.
SPACING = 0.85
# A grid ends where σ changes by this factor between two nodes, as at the edge of the domain.
ROUGH = 16.0
# What extrapolation may add to a log-density, besides a share of its depth below the peak.
MOST_GAIN, OUTLIER = 0.5, 0.1

Grids = Float[Array, "times nodes"]


def nodes(substeps: int, pinned: bool = True) -> int:
    """How many nodes a grid has. Finer ones also reach further, so that a comparison tests both."""
    reach = 4.5 + math.log(substeps) / 3
    return 2 * math.ceil(reach * math.sqrt(substeps) / (2 if pinned else 1) / SPACING) + 1


def log_density(model: TracedModel, step: Steps, substeps: int) -> Scalar:
    """The log-density of the step's end, given its start."""
    return log_density_and_cdf(model, step, substeps, True)[0]


def probability(model: TracedModel, step: Steps, substeps: int) -> Scalar:
    """The probability of ending below where the step did."""
    return log_density_and_cdf(model, step, substeps, False)[1]


def log_density_and_cdf(
    model: TracedModel, step: Any, substeps: int, pinned: bool
) -> tuple[Scalar, Scalar]:
    """Two levels of short steps, extrapolated. A cdf needs grids not `pinned` to the end."""
    if model.structure.gaussian:
        change, shift, variance = kalman.transition(model, step.t, step.dt, 2 * substeps)
        return kalman.gaussian(step.y - step.x - (change[0, 0] * step.x + shift[0]), variance[0, 0])
    aim = aim_of(model, step)
    if substeps == 1:
        (coarse, fine), (logs, below) = COUNTS, whole_step(model, step, aim)
    else:
        coarse, fine = substeps + 1, 2 * substeps + 2
        logs, below = _over_grids(model, step, fine, aim.centre if pinned else None)
    gain, rise = ((a[1] - a[0]) * coarse**2 / (fine**2 - coarse**2) for a in (logs, below))
    # A search would seek out parameters at which the coarse level fails.
    peak = -jnp.log(jnp.abs(diffusion(model, step.t + step.dt / 2, step.y)) * jnp.sqrt(step.dt))
    most = MOST_GAIN + OUTLIER * jnp.maximum(peak - logs[1], 0)
    share = jnp.clip(gain / most, -1e3, 1e3)
    return logs[1] + most * share * damping(share**2), jnp.clip(below[1] + rise, 0, 1)


def _over_grids(
    model: TracedModel, step: Any, count: int, increment: Scalar | None
) -> tuple[Levels, Levels]:
    """The log-density and the cdf after half so many short steps, and after so many."""
    dt, pinned = step.dt / count, increment is not None
    times = step.t + dt * jnp.arange(count, dtype=dt.dtype)
    grids, widths = _grids(model, step, times, pinned)
    size = grids.shape[1]
    grids = jnp.concatenate([jnp.full((1, size), step.x), grids, jnp.full((1, size), step.y)])
    widths = jnp.pad(widths, ((1, 1), (0, 0)))
    start = jnp.full(size, LOG_ZERO, dt.dtype).at[size // 2].set(0)

    def advance(masses: Points, inputs: tuple[Array, ...]) -> tuple[Points, tuple[Scalar, Scalar]]:
        first, t, share, starts, ends, width = inputs
        aim = Aim(jnp.sqrt(share) * (0 if increment is None else increment), jnp.ones_like(share))
        masses = jnp.where(first, start, masses)
        logs, below = jax.vmap(lambda x: one_step(model, t, share * step.dt, x, aim, ends))(starts)
        reached = logsumexp(masses[:, None] + logs, axis=0) + width
        return reached, (reached[0], jnp.sum(jax.nn.softmax(masses) * below[:, 0]))

    # Both levels share one loop, and so one compilation.
    i = np.append(np.arange(0, count, 2), np.arange(count))
    j = i + np.repeat([2, 1], [count // 2, count])
    inputs = i == 0, times[i], ((j - i) / count).astype(dt.dtype), grids[i], grids[j], widths[j]
    logs, below = jax.lax.scan(checkpoint(advance, prevent_cse=False), start, inputs)[1]
    return logs[j == count], below[j == count]


def _grids(model: TracedModel, step: Any, times: Points, pinned: bool) -> tuple[Grids, Grids]:
    """The nodes at each time between the step's ends, and the logarithms of their weights."""
    substeps, dt = len(times), step.dt / len(times)
    half, share = nodes(substeps, pinned) // 2, np.arange(1, substeps) / substeps

    def follow(x: Scalar, t: Time) -> tuple[Scalar, Scalar]:
        def slope(u: float, x: Scalar) -> Scalar:
            return dt * drift(model, t + u * dt + inward(t, dt, u), x)

        x = runge_kutta(slope, x, slope(0.0, x))
        return x, x

    # The centre is the path without noise, moved by its share of what that path misses.
    end, path = jax.lax.scan(follow, step.x, times)
    last = step.t + step.dt + inward(step.t, step.dt, 1.0)
    miss = lamperti_distance(model, last, end, step.y) if pinned else 0
    spreads = np.sqrt(4 * share * (1 - share) if pinned else share)

    def grid(t: Time, x: Scalar, move: Scalar, gap: Scalar) -> tuple[Points, Points]:
        centre = _walk(model, t, x, move / 4, 4)[0][-1]
        sides = jax.vmap(lambda gap: _walk(model, t, centre, gap, half))(jnp.stack([-gap, gap]))
        points, alive = (
            jnp.concatenate([a[0, ::-1], jnp.asarray(middle)[None], a[1]])
            for a, middle in zip(sides, (centre, True), strict=True)
        )
        points = jnp.where(alive, points, centre)
        sigma = jax.vmap(functools.partial(diffusion, model, t))(points)
        return points, jnp.where(alive, jnp.log(jnp.abs(sigma) * gap), LOG_ZERO)

    moves, gaps = (jnp.asarray(a, dt.dtype) for a in (share, SPACING * spreads))
    return jax.vmap(grid)(times[1:], path[:-1], miss * moves, jnp.sqrt(dt) * gaps)


def _walk(model: TracedModel, t: Time, x: Scalar, gap: Scalar, count: int) -> tuple[Points, Array]:
    """Points at equal gaps of ∫ dx/σ from x on, and whether each was reached."""

    def slope(_: float, x: Scalar) -> Scalar:
        return gap * diffusion(model, t, x)

    def move(state: tuple[Scalar, Array], _: None) -> tuple:
        x, alive = state
        after = runge_kutta(slope, x, first := slope(0.0, x))
        change = safe_divide(slope(0.0, after), first)
        alive &= (change > 1 / ROUGH) & (change < ROUGH)
        state = jnp.where(alive, after, x), alive
        return state, state

    return jax.lax.scan(move, (x, jnp.asarray(True)), length=count)[1]
