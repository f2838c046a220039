"""The density of a long step: short ones in a row, summed over grids of the states between.

Each grid is even in ∫ dx/σ, where the noise has the same size everywhere and the trapezoidal rule
converges geometrically. It follows the paths that reach the observation, so outliers keep their
accuracy.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from .._model.traced_model import TracedModel
from .._support.derivatives import checkpoint
from .._support.numerics import safe_divide
from .._support.types import Time
from . import kalman
from .series import Steps
from .transition import (
    Points,
    Scalar,
    diffusion,
    drift,
    lamperti_distance,
    shift_towards,
    transition,
)

# The widest gap between nodes, in standard deviations of one substep.
SPACING = 0.85
# The width of the points for a whole step, whose expansion is read at its centre only.
NARROW = 0.45
# A grid ends where σ changes by this factor between two nodes, as at the edge of the domain.
ROUGH = 16.0
# The log-weight of a node that is left out. An infinite one would give NaN gradients.
LOG_ZERO = -1e30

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
    dt = step.dt / substeps
    if model.structure.gaussian:
        change, shift, variance = kalman.transition(model, step.t, step.dt, 2 * substeps)
        return kalman.gaussian(step.y - step.x - (change[0, 0] * step.x + shift[0]), variance[0, 0])
    if substeps == 1:
        shift = shift_towards(model, *step)
        logs, below = transition(model, step.t, dt, step.x, shift, step.y[None], NARROW)
        return logs[0], below[0]
    times = step.t + dt * jnp.arange(substeps, dtype=dt.dtype)
    grids, widths = _grids(model, step, times, pinned)
    count = grids.shape[1]
    grids = jnp.concatenate([jnp.full((1, count), step.x), grids, jnp.full((1, count), step.y)])
    widths = jnp.concatenate([widths, jnp.zeros_like(widths[:1])])

    def advance(masses: Points, inputs: tuple[Array, ...]) -> tuple[Points, Scalar]:
        t, starts, ends, width = inputs

        def from_node(x: Scalar, aim: Scalar) -> tuple[Points, Points]:
            shift = shift_towards(model, t, dt, x, aim) if pinned else jnp.zeros_like(x)
            return transition(model, t, dt, x, shift, ends)

        logs, below = jax.vmap(from_node)(starts, ends)
        reached = logsumexp(masses[:, None] + logs, axis=0) + width
        return reached, jnp.sum(jax.nn.softmax(masses) * below[:, 0])

    masses = jnp.full(count, LOG_ZERO, dt.dtype).at[count // 2].set(0)
    advance = checkpoint(advance, prevent_cse=False)
    logs, below = jax.lax.scan(advance, masses, (times, grids[:-1], grids[1:], widths))
    return logs[0], below[-1]


def _grids(model: TracedModel, step: Any, times: Points, pinned: bool) -> tuple[Grids, Grids]:
    """The nodes at each time between the step's ends, and the logarithms of their weights."""
    substeps, dt = len(times), step.dt / len(times)
    half, share = nodes(substeps, pinned) // 2, np.arange(1, substeps) / substeps

    def follow(x: Scalar, t: Time) -> tuple[Scalar, Scalar]:
        x = _runge_kutta(lambda u, x: dt * drift(model, t + u * dt, x), x)[0]
        return x, x

    # The centre is the path without noise, moved by its share of what that path misses.
    end, path = jax.lax.scan(follow, step.x, times)
    miss = lamperti_distance(model, step.t + step.dt, end, step.y) if pinned else 0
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

    def move(state: tuple[Scalar, Array], _: None) -> tuple:
        x, alive = state
        after, first = _runge_kutta(lambda _, x: gap * diffusion(model, t, x), x)
        change = safe_divide(gap * diffusion(model, t, after), first)
        alive &= (change > 1 / ROUGH) & (change < ROUGH)
        state = jnp.where(alive, after, x), alive
        return state, state

    return jax.lax.scan(move, (x, jnp.asarray(True)), length=count)[1]


def _runge_kutta(slope: Callable[[Scalar, Scalar], Scalar], x: Scalar) -> tuple[Scalar, Scalar]:
    """One classical step of length 1, and its first slope."""

    def stage(k: Scalar, u: Scalar) -> tuple[Scalar, Scalar]:
        k = slope(u, x + u * k)
        return k, k

    k = jax.lax.scan(stage, jnp.zeros_like(x), jnp.asarray([0, 0.5, 0.5, 1], x.dtype))[1]
    return x + (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6, k[0]
